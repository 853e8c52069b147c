"""How good a set of settings is on some recordings. Lower is better.

A measure is a sum and a count. Estimators are causal, so the measures of a recording's end are those
of the whole less those of its start: the end is judged with the filter running as it really would.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimation_nodes.formats.recording import MemoryRecording, Recording
from estimation_nodes.fusion import FusionSettings
from estimation_nodes.offline import metrics
from estimation_nodes.offline.job import Job, Result, RunOptions
from estimation_nodes.offline.jobs import job_named
from estimation_nodes.offline.jobs.track import TrackResult
from estimation_nodes.offline.tuning.withheld import WITHHELD, WITHHELD_LIKELIHOOD, withheld_fixes
from estimation_nodes.readings import SECOND, Pose, Transforms, VelocityCommand
from estimation_nodes.settings import Parameters, Settings

Measures = dict[str, tuple[float, float]]

FITTED_SHARE = 0.7
# Fixes are withheld for this long, or for a twelfth of a short recording, and used for as long.
_STRETCH = 60 * SECOND
# A wild error would otherwise decide the mean NEES alone.
_LARGEST_NEES = 50.0
_CALIBRATION_WEIGHT = 0.05
_LIKELIHOOD_WEIGHT = 0.25
_LOST_WEIGHT = 2.0

SQUARED_ERROR, NEES, COVERAGE = "squared error (m²)", "NEES", "inside the 95 % ellipse"
FIT, LOST = "scan fit", "lost share"
TRACK_ERROR, LIKELIHOOD = "GOSPA (m)", "log-likelihood"


@dataclass(frozen=True)
class Case:
    """A decoded recording, its `start` that the search may see, and its truth if there is one."""

    whole: MemoryRecording
    start: MemoryRecording
    truth: Any
    stretch: int

    @classmethod
    def of(cls, recording: Recording, settings: Settings, truth: Any) -> "Case":
        """Decode the transforms and the topics that the settings name, once."""
        values = settings.to_parameters().values()
        texts = [
            each for value in values for each in (value if isinstance(value, list) else [value])
        ]
        named = (recording.find(text) for text in texts if text and isinstance(text, str))
        others = recording.topics_of(Transforms, VelocityCommand, Pose)
        records = list(recording.read({*filter(None, named), *others}))
        start = records[: round(FITTED_SHARE * len(records))]
        duration = records[-1][1] - records[0][1] if records else 0
        stretch = max(1, min(_STRETCH, duration // 12))
        return cls(
            MemoryRecording(recording.name, records),
            MemoryRecording(recording.name, start),
            truth,
            stretch,
        )


@dataclass(frozen=True)
class Problem:
    """All that a worker needs to try settings."""

    job: str
    cases: Sequence[Case]
    options: RunOptions


def measure(problem: Problem, task: tuple[Parameters, bool]) -> Measures:
    """The measures of these parameters, summed over the whole recordings or over their starts."""
    parameters, whole = task
    job = job_named(problem.job)
    settings = job.settings_type.from_parameters(parameters)
    total: defaultdict[str, tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))

    def replay(recording: Recording) -> Result:
        return job.run(recording, settings, problem.options)

    for case in problem.cases:
        recording = case.whole if whole else case.start
        result = replay(recording)
        found = (
            _without_truth(result) if case.truth is None else _with_truth(job, result, case.truth)
        )
        parts = list(found)
        if case.truth is None and isinstance(settings, FusionSettings) and settings.receivers:
            parts += withheld_fixes(recording, settings, case.stretch, replay)
        for name, amount, count in parts:
            total[name] = total[name][0] + amount, total[name][1] + count
    return dict(total)


def of_the_end(whole: Measures, start: Measures) -> Measures:
    """The measures of the part that the search did not see."""
    nothing = (0.0, 0.0)
    return {
        name: (amount - start.get(name, nothing)[0], count - start.get(name, nothing)[1])
        for name, (amount, count) in whole.items()
    }


def means(measures: Mapping[str, Sequence[float]]) -> dict[str, float]:
    """Each measure that has a count, as its mean."""
    return {name: amount / count for name, (amount, count) in measures.items() if count > 0}


def loss(measures: Mapping[str, Sequence[float]]) -> float:
    """One number, in which 0.01 is about 1 % of error."""
    mean = means(measures)

    def log(name: str) -> float:
        return math.log(max(mean[name], 1e-12)) if name in mean else 0.0

    likelihoods = [value for name, value in mean.items() if name.startswith(LIKELIHOOD)]
    total = (
        0.5 * log(SQUARED_ERROR)
        + _CALIBRATION_WEIGHT * (abs(log(NEES) - math.log(2.0)) if NEES in mean else 0.0)
        + log(TRACK_ERROR)
        + 0.5 * log(WITHHELD)
        - _LIKELIHOOD_WEIGHT * mean.get(WITHHELD_LIKELIHOOD, 0.0)
        - log(FIT)
        + _LOST_WEIGHT * mean.get(LOST, 0.0)
        - _LIKELIHOOD_WEIGHT * sum(likelihoods) / max(1, len(likelihoods))
    )
    return total if mean and math.isfinite(total) else math.inf


def _with_truth(job: Job[Any], result: Result, truth: Any) -> Iterator[tuple[str, float, float]]:
    if result.trajectory is None:
        # Truth after the last frame would count as missed.
        assert isinstance(result, TrackResult)
        frames = result.frames
        seen = truth.stamps <= frames[-1].stamp
        truth = type(truth)(
            truth.stamps[seen], truth.ids[seen], truth.positions[seen], truth.visible[seen]
        )
        yield TRACK_ERROR, job.score(result, truth)[0]["gospa"] * len(frames), len(frames)
        return
    pairs = metrics.interpolate(result.trajectory, truth)
    yield SQUARED_ERROR, float(np.square(pairs.offsets[:, :2]).sum()), len(pairs.truth)
    if (nees := metrics.position_nees(pairs)) is not None:
        yield NEES, float(nees.clip(max=_LARGEST_NEES).sum()), len(nees)
        yield COVERAGE, float((nees <= metrics.ELLIPSE_95).sum()), len(nees)


def _without_truth(result: Result) -> Iterator[tuple[str, float, float]]:
    health = result.health
    for topic, counts in health.inputs.items():
        if "log_likelihood" in counts.values:
            yield (
                f"{LIKELIHOOD} of {topic}",
                float(counts.values["log_likelihood"]),
                counts.received,
            )
    if "log_likelihood" in health.values:
        count = sum(int(counts.values.get("detections", 0)) for counts in health.inputs.values())
        yield f"{LIKELIHOOD} of a detection", float(health.values["log_likelihood"]) * count, count
    if result.trajectory is not None and "mean_scan_fit" in result.metrics:
        count = len(result.trajectory)
        yield FIT, result.metrics["mean_scan_fit"] * count, count
        yield LOST, result.metrics["lost_share"] * count, count
