"""`fuse` for a parameter file with several nodes: one or two filters, and navsat_transform.

A launch file wires these by remapping, which the parameter file does not show. Here navsat gets the
estimate and the first IMU of the filter that reads `odometry/gps`, and the recording's fixes.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from estimation_nodes.errors import InputError, SettingsError
from estimation_nodes.formats.model_file import read_model
from estimation_nodes.formats.parameters import ParameterFile, write_parameters
from estimation_nodes.formats.recording import Recording
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.formats.trajectory_files import write_tum
from estimation_nodes.fusion import Fusion, FusionSettings
from estimation_nodes.fusion.learned import new_fusion
from estimation_nodes.fusion.navsat import (
    FIX_TOPIC,
    GPS_ODOMETRY_TOPIC,
    ODOMETRY_TOPIC,
    NavsatTransform,
)
from estimation_nodes.fusion.navsat_settings import NavsatSettings
from estimation_nodes.geometry.geodesy import LocalTangentPlane
from estimation_nodes.geometry.se3 import planar_to_pose, pose_to_matrix
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health
from estimation_nodes.offline.job import Result, RunOptions
from estimation_nodes.offline.jobs.fuse import JOB, FuseJob, fusion_result, recorder_for
from estimation_nodes.offline.metrics import moved
from estimation_nodes.offline.plots import path_plot
from estimation_nodes.offline.replay import pin_static_transforms, replay
from estimation_nodes.readings import GpsFix, Reading, Transforms
from estimation_nodes.settings import Parameters

_NAVSAT_NAMES = ("navsat_transform", "navsat_transform_node")


def job_for(config: Path | None, node: str | None, overrides: Parameters) -> FuseJob:
    """The job that replays all of the file's filters, or the plain one if there is one to replay."""
    if config is None or node is not None:
        return JOB
    file = ParameterFile.load(config)
    navsats = file.nodes_for(NavsatSettings, _NAVSAT_NAMES)
    filters = [name for name in file.sections if name not in navsats and _has_inputs(file, name)]
    fed = [name for name in filters if _gps_input(file.for_node(name))]
    in_one_namespace = len({name.rpartition("/")[0] for name in (*filters, *navsats)}) == 1
    if len(navsats) != 1 or len(fed) != 1 or not in_one_namespace:
        return JOB
    return ChainJob(file, fed[0], filters, navsats[0], overrides)


class ChainJob(FuseJob):
    """The result is that of the filter `main`. `overrides` apply to every filter."""

    def __init__(
        self,
        file: ParameterFile,
        main: str,
        filters: Sequence[str],
        navsat: str,
        overrides: Parameters,
    ) -> None:
        self._main, self._navsat_name = main, navsat
        self._navsat = NavsatSettings.from_parameters(file.select(NavsatSettings, (), navsat))
        self._others = {
            name: FusionSettings.from_parameters(
                _overridden(file.select(FusionSettings, (), name), overrides)
            )
            for name in filters
            if name != main
        }

    def read_parameters(self, file: ParameterFile, node: str | None) -> Parameters:
        """The main filter's section."""
        return super().read_parameters(file, self._main)

    def run(self, recording: Recording, settings: FusionSettings, options: RunOptions) -> Result:
        """Also writes the other filters' paths, and all nodes' parameters."""
        recorder = recorder_for(recording, settings, options)
        fusion = new_fusion(settings, read_model, recorder)
        chain = _Chain(fusion, NavsatTransform(self._navsat), _fixes_in(recording))
        pin_static_transforms(chain.navsat.transforms, options)
        for _ in replay(recording, chain, chain.topics, options):
            pass
        result = fusion_result(chain.fusion, recorder, options)
        if settings.datum and not settings.receivers and result.trajectory is not None:
            result.trajectory = _about_datum(result.trajectory, chain.navsat, settings.datum)
        _report_under(self._navsat_name, chain.navsat.health, result.health)

        sections = {
            self._main: settings.to_parameters(),
            self._navsat_name: self._navsat.to_parameters(),
        }
        for name, other_settings in self._others.items():
            other = JOB.run(recording, other_settings, replace(options, details=False))
            assert other.trajectory is not None
            _report_under(name, other.health, result.health)
            file_name = f"trajectory_{name.rpartition('/')[2]}.tum"
            result.files[file_name] = partial(write_tum, trajectory=other.trajectory)
            result.sections.append(path_plot({name: other.trajectory}, title=f"Path of {name}"))
            sections[name] = other_settings.to_parameters()
        result.files["params.yaml"] = partial(write_parameters, sections=sections)
        return result


class _Chain:
    """A filter and the navsat that it both feeds and listens to, as one estimator."""

    def __init__(self, fusion: Fusion, navsat: NavsatTransform, fix_topic: str) -> None:
        self.fusion, self.navsat, self._fix_topic = fusion, navsat, fix_topic
        self.health: Health = fusion.health
        self.transforms: TransformTree = fusion.transforms
        self._gps_input = _gps_input(fusion.settings.to_parameters())
        self._imu_topic = next((imu.topic for imu in fusion.settings.imus), None)
        self._inputs = {topic for topic, _, _ in fusion.subscriptions} - {self._gps_input}
        self.topics = [*sorted(self._inputs), fix_topic]
        fusion.enable()

    def add(self, topic: str, reading: Reading) -> Sequence[None]:
        is_transforms = isinstance(reading, Transforms)
        if is_transforms or topic in self._inputs:
            self.fusion.add(topic, reading)
        wants_heading = topic == self._imu_topic and not self.navsat.is_anchored
        if is_transforms:
            self.navsat.add(topic, reading)
        elif topic == self._fix_topic or wants_heading:
            if estimate := self.fusion.estimate():
                self.navsat.add(ODOMETRY_TOPIC, estimate)
            for output_topic, output in self.navsat.add(topic, reading):
                if output_topic == GPS_ODOMETRY_TOPIC:
                    self.fusion.add(self._gps_input, output)
        return ()

    def finish(self) -> Sequence[None]:
        self.fusion.finish()
        if self._fix_topic not in self._inputs:
            self.health.inputs[self._fix_topic] = self.navsat.health.inputs.pop(self._fix_topic)
        return ()

    def reset(self) -> None:
        self.fusion.reset()
        self.navsat.reset()


def _about_datum(path: Trajectory, navsat: NavsatTransform, datum: Sequence[float]) -> Trajectory:
    """`path`, which is in navsat's world frame, as east-north-up about `datum`."""
    if not navsat.is_anchored:
        raise InputError("the path cannot be placed about the datum: navsat_transform used no fix")
    plane = LocalTangentPlane(*datum)
    points = np.vstack([path.positions, path.positions[0] + (1.0, 0.0, 0.0)])
    places = np.array([navsat.to_geodetic(point) for point in points])
    local = np.column_stack(plane.to_local(*places.T))
    east, north, _ = local[-1] - local[0]
    turn = pose_to_matrix(planar_to_pose((0.0, 0.0, np.arctan2(north, east))))[:3, :3]
    placed = moved(path, turn, np.zeros(3))
    placed.poses[:, :3] = local[:-1]  # Point by point, because UTM's metres are not quite true.
    return placed


def _has_inputs(file: ParameterFile, node: str) -> bool:
    return not node.endswith("*") and bool(
        file.sections[node].keys() & {"odom0", "imu0", "pose0", "twist0"}
    )


def _gps_input(parameters: Parameters) -> str:
    """The filter's spelling of navsat's output, if it reads it."""
    topics = (value for name, value in parameters.items() if name.startswith("odom"))
    return next((topic for topic in topics if str(topic).endswith(GPS_ODOMETRY_TOPIC)), "")


def _overridden(parameters: Parameters, overrides: Parameters) -> Parameters:
    """Without the overrides of numbered inputs that this filter does not have."""

    def applies(name: str) -> bool:
        stem = name.partition("_")[0]
        return not stem[-1:].isdigit() or stem in parameters

    return parameters | {name: value for name, value in overrides.items() if applies(name)}


def _fixes_in(recording: Recording) -> str:
    topics = recording.topics_of(GpsFix)
    if (usual := recording.find(FIX_TOPIC)) in topics:
        return str(usual)
    topics = [topic for topic in topics if not topic.endswith("filtered")]
    if not topics:
        raise InputError(
            f"{recording.name} has no NavSatFix for navsat_transform: choose a filter with --node"
        )
    if len(topics) > 1:
        raise SettingsError(
            f"navsat_transform could read {' or '.join(topics)}, and none is {FIX_TOPIC}"
        )
    return topics[0]


def _report_under(node: str, own: Health, whole: Health) -> None:
    name = node.lstrip("/")
    whole.inputs |= {f"{name}: {topic}": counts for topic, counts in own.inputs.items()}
    whole.values |= {f"{name}: {key}": value for key, value in own.values.items()}
    for key, notice in own.notices.items():
        whole.notices[f"{name}: {key}"] = replace(notice, message=f"{name}: {notice.message}")
