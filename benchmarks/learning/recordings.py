"""`learn` on real recordings, each held out in turn, and what its model costs a replay."""

import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness import DATA, ROOT, Row, best_seconds, duration
from benchmarks.learning.trials import for_each_seed, spread
from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.recording import MemoryRecording, Recording
from estimation_nodes.formats.trajectory_files import write_tum
from estimation_nodes.learning.corrections import Effort
from estimation_nodes.offline.learn import Course, Lesson, Outcome, learn
from estimation_nodes.offline.learn_fusion import FusionCourse
from estimation_nodes.offline.learn_odometry import Drive
from estimation_nodes.offline.learn_tracking import TrackingCourse
from estimation_nodes.offline.run import Request, choose_settings

sys.path.append(str(ROOT / "test"))

from support import fusion_runs as runs
from support.learning_runs import drive_with_imu

Sources = Sequence[tuple[Recording, str]]


def quietly(_: str) -> None:
    """Takes a course's remarks."""


def in_turn(course: Course, sources: Sources) -> list[list[Outcome]]:
    """For each seed, the outcome with each recording held out."""
    orders = [[*(other for other in sources if other is not each), each] for each in sources]
    return for_each_seed(lambda seed: [learn(course, order, Effort(seed=seed)) for order in orders])


def figures(outcomes: list[list[Outcome]], name: str) -> tuple[np.ndarray, np.ndarray]:
    """Learned (seeds, recordings) and classical (recordings,)."""
    learned = np.array([[each.learned[name] for each in seed] for seed in outcomes])
    return learned, np.array([each.classical[name] for each in outcomes[0]])


def listed(values: np.ndarray, form: str = ".3g") -> str:
    return ", ".join(format(value, form) for value in values)


def calibrated_error(course: Course, training: Sequence[Lesson], held_out: Lesson) -> float:
    """The classical cure: one factor on the speed and one on the turn rate, by least squares."""
    sums = np.zeros((2, 2))
    for lesson in training:
        drive = Drive(lesson.recording, lesson.settings, lesson.truth)
        times, speeds, _, turns = drive.rows["wheels"][:, :4].T
        for total, name, rates in zip(sums, ("speed", "turn"), (speeds, turns), strict=True):
            sensed = np.diff(np.cumsum(rates * np.diff(times, prepend=times[0]))[::150])
            total += sensed @ np.diff(drive.truth(name, times[::150])), sensed @ sensed
    factors = np.repeat(sums[:, 0] / sums[:, 1], 3)
    records = [
        (topic, stamp, replace(reading, twist=tuple(factors * reading.twist)))
        for topic, stamp, reading in held_out.recording.read(held_out.recording.topics)
    ]
    lesson = replace(held_out, recording=MemoryRecording("calibrated", records))
    return next(iter(course.score(lesson, course.replay(lesson)).values()))


def wifibot(folder: Path) -> Iterator[Row]:
    course, sources = FusionCourse(Request(), quietly), []
    for run in range(1, 6):
        recording, truth, _ = runs.wifibot(DATA, run)
        write_tum(folder / f"{run}.tum", truth)
        sources.append((recording, str(folder / f"{run}.tum")))
    learned, plain = figures(in_turn(course, sources), "dead-reckoning error (m)")
    lessons = [course.prepare(*source) for source in sources]
    scaled = np.array(
        [
            calibrated_error(course, [one for one in lessons if one is not each], each)
            for each in lessons
        ]
    )
    gains = 1.0 - learned.mean(axis=1) / min(plain.mean(), scaled.mean())
    yield Row(
        "wifibot 1 to 5: dead-reckoning error (m)",
        f"{listed(learned.mean(axis=0), '.3f')}: {spread(gains, '.0%')} less than the better, "
        f"{1.0 - learned.mean() / plain.mean():.0%} less than the default",
        f"default {listed(plain, '.3f')}; with fitted scales {listed(scaled, '.3f')}",
        "25 % less than the better",
        gains.min() >= 0.25,
    )


def nclt() -> Iterator[Row]:
    course, sources = FusionCourse(Request(overrides={"datum": runs.NCLT_DATUM}), quietly), []
    for name in runs.NCLT_PEER:
        bag = open_recording(DATA / "nclt" / name / "bag")
        sources.append(
            (
                MemoryRecording(name, bag.read(list(bag.topics))),
                str(DATA / "nclt" / name / "truth.tum"),
            )
        )
    outcomes = in_turn(course, sources)
    learned, plain = figures(outcomes, "position error (m)")
    coverage = figures(outcomes, "share in the 95 % ellipse")[0]
    gains = 1.0 - learned.mean(axis=1) / plain.mean()
    yield Row(
        "nclt: position error (m)",
        f"{listed(learned.mean(axis=0))}: {spread(gains, '.1%')} less; "
        f"coverage {listed(coverage.mean(axis=0), '.0%')}",
        f"default {listed(plain)}",
        "10 % less, coverage 85 to 99 %",
        gains.min() >= 0.1 and coverage.min() >= 0.85 and coverage.max() <= 0.99,
    )


def cost(folder: Path) -> Iterator[Row]:
    """The dearest case: a bag in which every reading is corrected, by all three parts."""
    recording, truth = drive_with_imu(600)
    course = FusionCourse(Request(), quietly)
    settings = choose_settings(course.job, recording, Request(overrides={"gps0": "/fix"}))
    parts = course.train([Lesson(recording, settings, truth)], Effort(steps=5))
    write_bag(folder / "bag", recording.records)
    lesson = Lesson(open_recording(folder / "bag"), settings, truth)
    slower, plain = best_seconds(
        lambda: course.replay(lesson, parts), lambda: course.replay(lesson)
    )
    yield Row(
        f"replay of a bag with a model of {', '.join(parts)}",
        f"{duration(slower)} ({slower / plain - 1.0:+.0%})",
        f"without {duration(plain)}",
        "at most +50 %",
        slower <= 1.5 * plain,
    )


def ucy() -> Iterator[Row]:
    scenes = [DATA / "tracking" / name for name in ("zara02", "students003")]
    sources = [
        (open_recording(each / "detections.csv"), str(each / "truth.csv")) for each in scenes
    ]
    outcomes = in_turn(TrackingCourse(Request(), quietly), sources)
    scores = {name: figures(outcomes, name) for name in ("GOSPA", "MOTA", "IDF1")}
    for index, scene in enumerate(scenes):
        ours = ", ".join(
            f"{name} {spread(own[:, index], '.3f')}" for name, (own, _) in scores.items()
        )
        peer = ", ".join(f"{name} {plain[index]:.3f}" for name, (_, plain) in scores.items())
        met = all(
            sign * (own[:, index].mean() - plain[index]) >= -1e-9
            for sign, (own, plain) in zip((-1, 1, 1), scores.values(), strict=True)
        )
        yield Row(
            f"{scene.name}, trained on the other scene", ours, f"default {peer}", "no worse", met
        )


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from wifibot(Path(folder))
        yield from cost(Path(folder))
    yield from nclt()
    yield from ucy()
