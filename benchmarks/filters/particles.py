"""How the particle filter scales with its particles and its threads."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.harness import Row, best_seconds, duration
from estimation_nodes import filters
from estimation_nodes.arrays import FloatArray

COUNTS = (10_000, 100_000, 1_000_000)
STEPS = 8


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    motion, sensor = (
        filters.constant_velocity(0.5, 1.0, axes=2),
        filters.range_bearing([0.1, 0.001]),
    )
    start = np.array([20.0, 10.0, 1.0, 0.0])
    zs = sensor.mean(start + np.outer(np.arange(1, STEPS + 1), [0.5, 0.0, 0.0, 0.0]))
    clouds = [start + rng.normal(size=(count, 4)) for count in COUNTS]

    def run(particles: FloatArray, threads: int) -> FloatArray:
        one = filters.ParticleFilter(
            motion, sensor, particles, resample_below=1.0, seed=1, threads=threads
        )
        return one.run(zs).x

    results = [run(clouds[-1], threads) for threads in (1, 2, 3)]
    calls = [partial(run, cloud, 1) for cloud in clouds]
    *single, double = best_seconds(*calls, partial(run, clouds[-1], 2), repeats=3)
    costs = [seconds / STEPS / count for seconds, count in zip(single, COUNTS, strict=True)]
    yield Row(
        "particle filter, 4 states: a particle's step among 10,000, 100,000, 1,000,000",
        ", ".join(f"{cost * 1e9:.0f} ns" for cost in costs),
        goal="linear (within 1.5x)",
        met=max(costs) <= 1.5 * min(costs),
    )
    yield Row(
        "a step of 1,000,000 particles on two threads",
        f"{duration(double / STEPS)} ({single[-1] / double:.2f}x)",
        f"one thread {duration(single[-1] / STEPS)}",
        "1.6x faster",
        single[-1] / double >= 1.6,
    )
    same = all(np.array_equal(result, results[0]) for result in results)
    yield Row("results on 1, 2 and 3 threads", "equal" if same else "differ", "", "equal", same)
