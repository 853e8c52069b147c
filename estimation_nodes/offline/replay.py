"""Feed a recording to an estimator."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeVar

from estimation_nodes.estimator import Estimator, store_transforms
from estimation_nodes.formats.recording import Recording
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health
from estimation_nodes.offline.job import RunOptions
from estimation_nodes.readings import Reading, Transforms

Estimate = TypeVar("Estimate")

_PROGRESS_EVERY = 64
_SURVEYED_READINGS = 1500


def replay(
    recording: Recording,
    estimator: Estimator[Estimate],
    topics: Iterable[str],
    options: RunOptions,
    with_transforms: bool = True,
) -> Iterator[Estimate]:
    """Stream the estimates for `topics`, spelled as in the settings, and the recorded transforms."""
    health = estimator.health
    names: dict[str, str] = {}
    for topic in topics:
        health.input(topic)
        if recorded := recording.find(topic):
            names[recorded] = topic
        else:
            health.report(f"missing:{topic}", f"The recording has no topic '{topic}'.")
    if with_transforms:
        names |= {topic: topic for topic in recording.topics_of(Transforms)}
    pin_static_transforms(estimator.transforms, options)

    total = sum(recording.topics[topic].count for topic in names)
    add, progress = estimator.add, options.progress
    for done, (topic, _, reading) in enumerate(recording.read(names)):
        yield from add(names[topic], reading)
        if progress and not done % _PROGRESS_EVERY:
            progress(done, total)
    yield from estimator.finish()

    for topic, count in recording.unreadable.items():
        health.input(names[topic]).received += count
        health.input(names[topic]).drop("undecodable", count)


def survey(
    recording: Recording, topics: Iterable[str], options: RunOptions, tree: TransformTree
) -> Iterator[tuple[str, Reading]]:
    """The first readings on `topics`, for an automatic set-up. The transforms go into `tree`."""
    pin_static_transforms(tree, options)
    records = recording.read([*topics, *recording.topics_of(Transforms)])
    for topic, _, reading in islice(records, _SURVEYED_READINGS):
        if isinstance(reading, Transforms):
            store_transforms(tree, reading, Health(), topic)
        else:
            yield topic, reading


def pin_static_transforms(tree: TransformTree, options: RunOptions) -> None:
    """Put the transforms of `--static-tf` into `tree`, above any recorded ones."""
    for each in options.static_transforms:
        tree.pin(each.frame, each.child_frame, each.pose)
