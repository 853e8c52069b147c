"""`estimation-nodes slam`: build a map from a recording."""

from collections import deque
from typing import Any

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.errors import InputError
from estimation_nodes.formats.keyframe_graph import graph_files, read_keyframe_graph
from estimation_nodes.formats.maps import map_files
from estimation_nodes.formats.recording import Recording
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.offline.graph_plots import keyframe_graph_plot
from estimation_nodes.offline.job import Job, Result, RunOptions
from estimation_nodes.offline.lidar_setup import find_lidar_setup, require_scans_used
from estimation_nodes.offline.map_plots import fit_plot, map_plot, sample_size_plot
from estimation_nodes.offline.relations import (
    Relations,
    is_relations_file,
    read_relations,
    score_relations,
)
from estimation_nodes.offline.replay import replay
from estimation_nodes.offline.sections import Plot, Section
from estimation_nodes.readings import SECOND
from estimation_nodes.settings import Parameters
from estimation_nodes.slam.estimator import LidarSlam
from estimation_nodes.slam.mapper import SAMPLE_SIZE, SCAN_FIT
from estimation_nodes.slam.settings import SlamSettings


class SlamJob(Job[SlamSettings]):
    """Lidar SLAM. The trajectory is the final estimate, with a pose for every scan."""

    name = "slam"
    node_names = ("slam_gmapping", "slam_node", "slam")
    settings_type = SlamSettings
    seed_parameter = "seed"
    shares_truth_frame = False

    def choose_parameters(self, recording: Recording, options: RunOptions) -> Parameters:
        """The likeliest scan topic, and the frames."""
        setup = find_lidar_setup(recording, options)
        parameters: Parameters = {
            "scan_topic": setup.scan_topics[0],
            "odom_frame": setup.odom_frame,
            "base_frame": setup.base_frame,
        }
        return parameters | ({"odom_topic": setup.odom_topic} if setup.odom_topic else {})

    def run(self, recording: Recording, settings: SlamSettings, options: RunOptions) -> Result:
        """The path, the map, and plots of how well the scans fitted."""
        loaded = read_keyframe_graph(settings.graph.load) if settings.graph.load else None
        slam = LidarSlam(settings, overlap=True, loaded=loaded)
        deque(replay(recording, slam, slam.topics, options), maxlen=0)
        require_scans_used(slam.health, settings.scan_topic)
        if slam.graph_mapper and slam.graph_mapper.is_lost:
            raise InputError(
                f"the robot was not found in {settings.graph.load}: it must drive a few metres "
                "through a mapped place, or --initial-pose must say where it starts"
            )
        grid, path, series = slam.grid_map(), slam.mapper.path(), slam.mapper.series()
        if not (grid.cells >= 0).any():
            limit = slam.health.notices.get("map_limit")
            empty = f"no scan on '{settings.scan_topic}' has a return within its range limits"
            raise InputError(limit.message if limit else empty)
        trajectory = Trajectory.from_planar(path.stamps, path.poses, path.covariances, grid.frame)
        sections: list[Section] = [map_plot(grid, trajectory)]
        sections += [_plot(title, *values) for title, values in series.items()]
        files = map_files(grid)
        if slam.graph_mapper:
            graph = slam.graph_mapper.graph()
            files |= graph_files(graph)
            sections.append(keyframe_graph_plot(graph))
        cell_area = grid.resolution**2
        metrics = {
            "free_area": float(np.count_nonzero(grid.cells == 0) * cell_area),
            "occupied_area": float(np.count_nonzero(grid.cells > 0) * cell_area),
        }
        if SCAN_FIT in series and len(fits := series[SCAN_FIT][1]):
            metrics["median_scan_fit"] = float(np.median(fits))
        return Result(
            slam.health,
            trajectory,
            metrics,
            files,
            sections,
            records=lambda: [("/map", grid.stamp, grid)],
        )

    def load_truth(self, source: str, recording: Recording) -> Any:
        """Relations from a `.relations` file, or else a trajectory."""
        if is_relations_file(source):
            return read_relations(source)
        return super().load_truth(source, recording)

    def score(self, result: Result, truth: Any) -> tuple[dict[str, Any], list[Section]]:
        """The relations score, or the error after alignment."""
        if isinstance(truth, Relations) and result.trajectory is not None:
            return score_relations(result.trajectory, truth)
        return super().score(result, truth)


def _plot(title: str, stamps: IntArray, values: FloatArray) -> Plot:
    if title in (SCAN_FIT, SAMPLE_SIZE):
        return (fit_plot if title == SCAN_FIT else sample_size_plot)(stamps, values)

    def draw(figure: Any) -> None:
        axes = figure.add_subplot()
        axes.plot((stamps - stamps[:1]) / SECOND, values, linewidth=0.7)
        axes.set(xlabel="time (s)")

    return Plot(title, draw, size=(9.0, 2.8))


JOB = SlamJob()
