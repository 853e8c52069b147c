"""The `fuse` command: odometry, IMU and GPS of a recording into one path."""

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import InputError, SettingsError
from estimation_nodes.formats.model_file import read_model
from estimation_nodes.formats.recording import Recording
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.fusion import Fusion, FusionSettings, Recorder
from estimation_nodes.fusion.learned import new_fusion
from estimation_nodes.fusion.smoother import smooth
from estimation_nodes.health import Level
from estimation_nodes.offline.fusion_plots import (
    fused_path_plot,
    innovation_plots,
    uncertainty_plot,
)
from estimation_nodes.offline.fusion_setup import choose_fusion_parameters
from estimation_nodes.offline.job import Job, Result, RunOptions
from estimation_nodes.offline.replay import replay
from estimation_nodes.settings import Parameters

# Beyond this many readings, poses at an IMU's stamps are thinned to the output's frequency.
_EVERY_STAMP_UP_TO = 200_000
_FAR_FROM_DATUM = 10.0  # m


class FuseJob(Job[FusionSettings]):
    """Replays a recording through `Fusion`."""

    name = "fuse"
    node_names = ("ekf_filter_node", "ukf_filter_node")
    settings_type = FusionSettings

    def choose_parameters(self, recording: Recording, options: RunOptions) -> Parameters:
        """The adaptive model, with the recording's sensors as inputs."""
        return choose_fusion_parameters(recording, options)

    def run(self, recording: Recording, settings: FusionSettings, options: RunOptions) -> Result:
        """The causal path, or with `options.smooth` the smoothed one."""
        recorder = recorder_for(recording, settings, options)
        fusion = new_fusion(settings, read_model, recorder)
        if not fusion.subscriptions:
            raise SettingsError(
                "no input is set up: name one, such as odom0, and give it a _config or set adaptive"
            )
        fusion.enable()
        topics = [topic for topic, _, _ in fusion.subscriptions]
        for _ in replay(recording, fusion, topics, options):
            pass
        return fusion_result(fusion, recorder, options)


def recorder_for(recording: Recording, settings: FusionSettings, options: RunOptions) -> Recorder:
    """A recorder that keeps what these options need."""
    found = (recording.find(each.topic) for each in settings.inputs().values())
    count = sum(recording.topics[topic].count for topic in found if topic)
    interval = 1.0 / settings.frequency if count > _EVERY_STAMP_UP_TO else 0.0
    return Recorder(interval, options.details, options.smooth)


def fusion_result(fusion: Fusion, recorder: Recorder, options: RunOptions) -> Result:
    """The result of a finished replay. Raises `InputError` if nothing was fused."""
    settings, health, stamps = fusion.settings, fusion.health, recorder.stamps
    if not len(stamps):
        causes = [f"{topic}: {counts.describe()}" for topic, counts in health.inputs.items()]
        causes += [notice.message for key, notice in health.notices.items() if "silent" not in key]
        raise InputError("nothing could be fused. " + "\n".join(causes))
    poses, covariances = recorder.poses, recorder.covariances
    if options.smooth:
        poses, covariances = smooth(settings, recorder)
    elif settings.receivers and _lead_up_to_first_fix(poses, recorder.unplaced):
        text = f"The poses before the first fix ({recorder.unplaced}) were moved to lead up to it."
        health.report("before_first_fix", text, Level.INFO)
    path = Trajectory(stamps, poses, covariances, settings.world)
    metrics = {
        "duration": float(stamps[-1] - stamps[0]) / 1e9,
        "distance": float(np.linalg.norm(np.diff(poses[:, :3], axis=0), axis=1).sum()),
        "log_likelihood": sum(
            float(counts.values.get("log_likelihood", 0.0)) for counts in health.inputs.values()
        ),
    }
    result = Result(health, path, metrics)
    if options.details:
        inputs = settings.inputs().items()
        labels = {index: f"{name}, {each.topic}" for index, (name, each) in enumerate(inputs)}
        result.sections += [fused_path_plot(path, recorder.fixes), uncertainty_plot(path)]
        result.sections += innovation_plots(recorder.trace, labels)
    return result


def _lead_up_to_first_fix(poses: FloatArray, unplaced: int) -> bool:
    """Before its first fix the filter says "at the datum, or anywhere". That is no use on a map."""
    if 0 < unplaced < len(poses):
        jump = poses[unplaced, :3] - poses[unplaced - 1, :3]
        if np.linalg.norm(jump) > _FAR_FROM_DATUM:
            poses[:unplaced, :3] += jump
            return True
    return False


JOB = FuseJob()
