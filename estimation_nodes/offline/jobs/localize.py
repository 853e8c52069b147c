"""`estimation-nodes localize`: replay a recording against a map."""

from array import array
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from estimation_nodes.errors import InputError
from estimation_nodes.formats.maps import read_map
from estimation_nodes.formats.recording import Recording
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.geometry.se2 import compose, invert
from estimation_nodes.geometry.se3 import pose_to_planar
from estimation_nodes.localization import Localization, Localizer, LocalizerSettings
from estimation_nodes.localization.localizer import INITIAL_POSE_TOPIC
from estimation_nodes.localization.smoothing import smooth_path
from estimation_nodes.offline.job import Job, Result, RunOptions
from estimation_nodes.offline.lidar_setup import find_lidar_setup, require_scans_used
from estimation_nodes.offline.map_plots import fit_plot, map_plot, sample_size_plot
from estimation_nodes.offline.replay import replay
from estimation_nodes.readings import GridMap
from estimation_nodes.settings import Parameters

_SERIES = np.dtype(
    [("odometry", float, 3), ("fit", float), ("lost", float), ("updated", float), ("share", float)]
)


class LocalizeJob(Job[LocalizerSettings]):
    """Monte Carlo localisation. Without a start pose it searches the map, as no one can send one."""

    name = "localize"
    node_names = ("amcl", "mcl_node", "mcl")
    settings_type = LocalizerSettings
    seed_parameter = "random_seed"

    def choose_parameters(self, recording: Recording, options: RunOptions) -> Parameters:
        """The likeliest scan topic, and the frames."""
        setup = find_lidar_setup(recording, options)
        parameters: Parameters = {
            "scan_topic": setup.scan_topics[0],
            "odom_frame_id": setup.odom_frame,
            "base_frame_id": setup.base_frame,
            "global_start": True,
            "autostart": True,
        }
        return parameters | ({"odom_topic": setup.odom_topic} if setup.odom_topic else {})

    def run(self, recording: Recording, settings: LocalizerSettings, options: RunOptions) -> Result:
        """One pose for each scan, with plots of how well the scans fit."""
        settings = replace(settings, start=replace(settings.start, global_start=True))
        localizer = Localizer(settings)
        grid = _load_map(recording, localizer)
        localizer.set_map(grid)
        topics = [*settings.scan_topics, *filter(None, [settings.odom_topic])]
        if not settings.start.set_initial_pose and recording.find(INITIAL_POSE_TOPIC):
            topics.append(INITIAL_POSE_TOPIC)

        rows = array("d")
        estimates = replay(recording, localizer, topics, options)
        trajectory = Trajectory.from_estimates(_noting(estimates, rows))
        require_scans_used(localizer.health, *settings.scan_topics)
        series = np.frombuffer(rows, _SERIES)
        lost, updated = series["lost"] > 0, series["updated"] > 0
        if lost[-1]:
            message = "The robot is lost at the end. Check the map, the start pose and the mount."
            localizer.health.report("ends_lost", message)
        doubtful = lost
        if options.smooth:
            trajectory = _smoothed(trajectory, series, settings)
            doubtful = np.logical_and.accumulate(lost[::-1])[::-1]
        metrics = {
            "median_scan_fit": float(np.median(series["fit"])),
            "mean_scan_fit": float(np.mean(series["fit"])),
            "lost_share": float(lost.mean()),
            "filter_updates": int(updated.sum()),
        }
        plots = [
            map_plot(grid, trajectory, doubtful),
            fit_plot(trajectory.stamps, series["fit"]),
            sample_size_plot(trajectory.stamps[updated], series["share"][updated]),
        ]
        return Result(localizer.health, trajectory, metrics, sections=list(plots))


def _load_map(recording: Recording, localizer: Localizer) -> GridMap:
    """From the file that the settings name, or else the last one in the recording."""
    settings = localizer.settings
    if settings.yaml_filename:
        return read_map(
            settings.yaml_filename,
            lambda text: localizer.health.report("map_file", text),
            settings.global_frame_id,
        )
    grid, topic = None, recording.find(settings.map_topic)
    if topic in recording.topics_of(GridMap):
        for _, _, grid in recording.read([str(topic)]):  # noqa: B007
            pass
    if not isinstance(grid, GridMap):
        raise InputError(
            f"there is no map: give --map MAP.yaml, as '{recording.name}' "
            f"has none on the topic '{settings.map_topic}'"
        )
    return grid


def _noting(estimates: Iterable[Localization], rows: "array[float]") -> Iterator[Localization]:
    """Pass `estimates` on, and add a row of `_SERIES` for each."""
    for each in estimates:
        odometry = compose(invert(each.correction), pose_to_planar(each.pose))
        rows.extend((*odometry, each.fit, each.lost, each.updated, each.effective_share))
        yield each


def _smoothed(causal: Trajectory, series: np.ndarray, settings: LocalizerSettings) -> Trajectory:
    assert causal.covariances is not None
    poses, covariances = smooth_path(
        np.column_stack([causal.positions[:, :2], causal.yaws]),
        causal.covariances,
        series["odometry"],
        series["lost"] > 0,
        settings.motion.alphas,
    )
    return Trajectory.from_planar(causal.stamps, poses, covariances, causal.frame)


JOB = LocalizeJob()
