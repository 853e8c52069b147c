"""Lidar graph SLAM: scans become keyframes, and loop closures pull them into place."""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.geometry.se2 import Pose2, between, compose, invert
from estimation_nodes.health import Health, Level
from estimation_nodes.lidar.outline import Outline
from estimation_nodes.readings import GridMap
from estimation_nodes.slam.graph.backend import Backend
from estimation_nodes.slam.graph.closures import LoopCloser
from estimation_nodes.slam.graph.consensus import Closure, View
from estimation_nodes.slam.graph.drawing import Drawing
from estimation_nodes.slam.graph.frontend import Frontend
from estimation_nodes.slam.graph.georeference import Georeference
from estimation_nodes.slam.graph.keyframes import EdgeKind, KeyframeGraph, as_pose
from estimation_nodes.slam.graph.path import ScanPath
from estimation_nodes.slam.graph.smoother import Smoother
from estimation_nodes.slam.graph.smoother_process import SmootherProcess
from estimation_nodes.slam.graph.uncertainty import FLOOR, carried, turned
from estimation_nodes.slam.mapper import SCAN_FIT, MappedPath
from estimation_nodes.slam.settings import SlamSettings

_ORIGIN = (0.0, 0.0, 0.0)
_VIEWS_PER_UPDATE = 4
_LIVE_PATH_SCANS = 20_000
# Where no old submap fits any more, the place has changed and may have this many times its share.
_CHANGED_PLACE_FACTOR = 3
# An edge between keyframes that the graph ties this closely would only take memory.
_REDUNDANT_SLACK = 8.0
# How well the start in a loaded graph is known, with `graph.initial_pose` and without.
_ROUGH_START = np.diag([2.0, 2.0, 3.0]) ** 2
_UNKNOWN_START = np.diag([1e4, 1e4, 3.0]) ** 2


class GraphMapper:
    """A `Mapper` that holds the robot's pose as an offset from one keyframe, its anchor.

    It goes on from a copy of `loaded`. If `live`, GTSAM runs in a process of its own, and the path
    is thinned as it grows.
    """

    def __init__(
        self,
        settings: SlamSettings,
        health: Health,
        loaded: KeyframeGraph | None = None,
        live: bool = False,
    ) -> None:
        self.revision = 1 if loaded else 0
        self._graph = graph = loaded.head(len(loaded)) if loaded else KeyframeGraph()
        self._settings, self._health = settings.graph, health
        self._is_live = live
        self.gps = Georeference(graph, settings, health)
        self._frontend = Frontend(settings, health)
        self._backend = Backend(graph, SmootherProcess() if live else Smoother(), health)
        self._closer = LoopCloser(graph, settings)
        self._drawing = Drawing(settings, health)
        self._path = ScanPath(_LIVE_PATH_SCANS if live else None)
        self._anchor, self._views = -1, 0
        # This run's first keyframe, for as long as no closure joins it to the loaded ones.
        self._unjoined = len(graph) or None

    def add(self, stamp: int, odometry: Pose2, outline: Outline) -> tuple[Pose2, FloatArray]:
        """Take a scan and the wheels' pose then. Returns the body's pose and (3, 3) covariance."""
        leg = self._frontend.add(odometry, outline)
        if self._anchor < 0:
            self._start(stamp, odometry, outline)
        elif leg.is_complete:
            self._views += 1
            self._use(stamp, View(self._views, self._anchor, leg.offset, leg.covariance, outline))
        leg = self._frontend.leg
        self._path.add(stamp, self._anchor, leg)
        self.gps.add_scan(stamp, self._anchor, leg.offset, self._unjoined is None)
        pose = compose(self._graph.pose(self._anchor), leg.offset)
        return pose, turned(self._covariance(self._anchor, leg.offset, leg.covariance), pose[2])

    def finish(self) -> None:
        """Input has ended: make the path and the map final."""
        if self.gps.align(final=True):
            self._backend.restart()
        if self._anchor >= 0:
            self._optimise(settle=True)
            if not self._is_live:  # It takes long, and a node that ends has no use for it.
                self._backend.refresh_covariances(self._path.anchors())
        self._drawing.clear()

    def path(self) -> MappedPath:
        """Today's best estimate of the whole path."""
        return self._path.resolve(self._graph.poses, self._backend.covariances)

    def grid_map(self) -> GridMap:
        """Today's best map. The caller sets its stamp and frame."""
        return self._drawing.of(self.graph())

    def series(self) -> dict[str, tuple[IntArray, FloatArray]]:
        """Stamps and values to plot over time, by title."""
        return {SCAN_FIT: self._path.fits()}

    def graph(self) -> KeyframeGraph:
        """A copy to save. It lacks this run while the robot's place in a loaded map is unknown."""
        return self._graph.head(
            self._unjoined if self._unjoined and self.is_lost else len(self._graph)
        )

    @property
    def is_lost(self) -> bool:
        """Whether the robot has yet to be found in the loaded graph."""
        return self._unjoined is not None and self._settings.initial_pose is None

    def _start(self, stamp: int, odometry: Pose2, outline: Outline) -> None:
        graph, given = self._graph, self._settings.initial_pose
        if self._unjoined is None:
            self._anchor = graph.add_keyframe(stamp, odometry, outline)
        else:
            self._optimise(settle=True)
            pose = as_pose(graph.poses[-1] if given is None else np.array(given))
            nearest = int(np.hypot(*(graph.poses[:, :2] - pose[:2]).T).argmin())
            self._anchor = graph.add_keyframe(stamp, pose, outline)
            offset, spread = (
                between(graph.pose(nearest), pose),
                _ROUGH_START if given else _UNKNOWN_START,
            )
            graph.add_edge(nearest, self._anchor, EdgeKind.MOTION, offset, spread)
            self._health.report("loaded", "The robot has not been found in the loaded map yet.")
        self._optimise(settle=False)

    def _use(self, stamp: int, view: View) -> None:
        """One step of the method, at the end of a leg."""
        old_anchor = invert(view.offset)
        tied, confirmed = self._closer.add(view) if self._settings.loop_closing else ([], [])
        room = self._settings.keyframes_per_place * (1 if tied else _CHANGED_PLACE_FACTOR)
        if self._keyframes_near(view) < room:
            self._add_keyframe(stamp, view)
        elif tied:
            self._return_to(min(tied, key=lambda each: math.hypot(*each.measurement[:2])), view)
            tied = []
        if confirmed:
            self._join_loaded(confirmed[-1])
        for closure in tied:
            self._add_closure(closure, EdgeKind.CLOSURE)
        for closure in confirmed:
            self._add_closure(closure, EdgeKind.CONFIRMED)
        aligned = self.gps.align()
        if aligned:
            self._backend.restart()

        self._path.end_leg(view.anchor, compose(view.offset, old_anchor), self._frontend.leg.way)
        self._frontend.start_leg(view.offset, view.covariance)
        self._anchor = view.anchor
        if aligned or confirmed or view.number % _VIEWS_PER_UPDATE == 0:
            self._optimise(settle=aligned or bool(confirmed))

    def _covariance(self, anchor: int, offset: Pose2, covariance: FloatArray) -> FloatArray:
        """That of a pose in the map, in its own axes, from that of its `offset`."""
        return carried(self._backend.covariances[anchor], offset) + covariance

    def _keyframes_near(self, view: View) -> int:
        x, y, yaw = view.pose(self._graph)
        poses = self._graph.poses[self._unjoined :]
        near = np.hypot(poses[:, 0] - x, poses[:, 1] - y) < self._settings.keyframe_distance
        return int((np.cos(poses[near, 2] - yaw) > math.cos(self._settings.keyframe_angle)).sum())

    def _add_keyframe(self, stamp: int, view: View) -> None:
        graph = self._graph
        pose = view.pose(graph)
        new = graph.add_keyframe(stamp, pose, view.outline, self._settings.submap_keyframes)
        graph.add_edge(view.anchor, new, EdgeKind.MOTION, view.offset, view.covariance + FLOOR)
        self._backend.add_covariance(self._covariance(view.anchor, view.offset, view.covariance))
        self.revision += 1
        view.anchor, view.offset, view.covariance = new, _ORIGIN, np.zeros((3, 3))

    def _return_to(self, closure: Closure, view: View) -> None:
        """Make an old keyframe the anchor instead of adding one, as in Johannsson et al. 2013."""
        if closure.slack > _REDUNDANT_SLACK:
            self._add_closure(closure, EdgeKind.CLOSURE)
        pose = view.pose(self._graph)
        expected, spread = (
            between(self._graph.pose(closure.keyframe), pose),
            view.covariance + FLOOR,
        )
        gain = spread @ np.linalg.inv(spread + closure.covariance)
        view.offset = compose(expected, as_pose(gain @ between(expected, closure.measurement)))
        view.anchor, view.covariance = closure.keyframe, spread - gain @ spread
        self._backend.refresh_covariances(np.array([view.anchor]))

    def _add_closure(self, closure: Closure, kind: EdgeKind) -> None:
        view = closure.view
        if closure.keyframe != view.anchor and not self._graph.joins(closure.keyframe, view.anchor):
            back = invert(view.offset)
            covariance = carried(closure.covariance + view.covariance, back)
            measurement = compose(closure.measurement, back)
            self._graph.add_edge(closure.keyframe, view.anchor, kind, measurement, covariance)

    def _join_loaded(self, closure: Closure) -> None:
        """At the first closure with the loaded graph, carry this run over to where it belongs."""
        graph, start, view = self._graph, self._unjoined, closure.view
        if start is None or closure.keyframe >= start:
            return
        graph.move(compose(closure.implied(graph, view), invert(view.pose(graph))), start)
        guess = np.flatnonzero(graph.edges["second"] == start)[0]
        first = graph.pose(graph.edges["first"][guess])
        graph.edges["measurement"][guess] = between(first, graph.pose(start))
        self._unjoined = None
        self._backend.restart()
        self._health.report("loaded", "The robot has been found in the loaded map.", Level.INFO)

    def _optimise(self, settle: bool) -> None:
        if self._backend.update(settle):
            self.revision += 1
        self._backend.refresh_covariances(np.array([self._anchor]))
        self._health.values |= {
            "keyframes": len(self._graph),
            "loop_closures": int((self._graph.edges["kind"] != EdgeKind.MOTION).sum()),
            "closures_unconfirmed": self._closer.consensus.unconfirmed,
            "closures_removed": self._backend.closures_removed,
        }
