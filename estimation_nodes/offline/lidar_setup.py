"""What the lidar jobs read from a recording to set themselves up, and how they say it failed."""

from collections.abc import Iterable
from typing import NamedTuple

from estimation_nodes.errors import InputError
from estimation_nodes.formats.recording import Recording
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health
from estimation_nodes.offline.job import RunOptions
from estimation_nodes.offline.replay import survey
from estimation_nodes.readings import Odometry, Scan

_BODY_NAMES = ("base_link", "base_footprint")
_ODOMETRY_NAMES = ("odom", "odom_combined")


class LidarSetup(NamedTuple):
    """`scan_topics` has the likeliest first. `odom_topic` is empty where tf holds the odometry."""

    scan_topics: list[str]
    odom_frame: str
    base_frame: str
    odom_topic: str


def find_lidar_setup(recording: Recording, options: RunOptions) -> LidarSetup:
    """Topics and frames, from the start of `recording`. `InputError` without scans or odometry."""
    scan_topics = _likeliest_first(recording.topics_of(Scan), ("scan", "base_scan"))
    if not scan_topics:
        raise InputError(f"'{recording.name}' has no laser scans (sensor_msgs/LaserScan)")
    odometry_topics = _likeliest_first(recording.topics_of(Odometry), ("odom",))[:1]
    tree, scanner, odometry = TransformTree(), "", None
    for _, reading in survey(recording, [scan_topics[0], *odometry_topics], options, tree):
        if isinstance(reading, Odometry):
            odometry = reading
        elif isinstance(reading, Scan):
            scanner = reading.frame or scanner

    parents = tree.parents()
    frames = tree.lineage(scanner) + sorted({*parents, *parents.values()})
    odom = _first_named(frames, _ODOMETRY_NAMES) or (odometry.frame if odometry else "")
    base = _first_named(frames, _BODY_NAMES) or (odometry.child_frame if odometry else "")
    if not (odom and base):
        # Unusual names: odometry is the first moving link above the scanner.
        for frame in tree.lineage(scanner)[:-1]:
            if tree.newest_stamp(parents[frame], frame) is not None:
                odom, base = odom or parents[frame], base or frame
                break
    odom, base = odom or "odom", base or "base_link"
    if odom != base and tree.linked(odom, base):
        return LidarSetup(scan_topics, odom, base, "")
    if odometry is None:
        raise InputError(
            f"'{recording.name}' has no odometry: neither a transform from '{odom}' to '{base}' "
            "nor a nav_msgs/Odometry topic"
        )
    return LidarSetup(scan_topics, odom, base, odometry_topics[0])


def require_scans_used(health: Health, *topics: str) -> None:
    """Raise `InputError`, with the cause, if no scan of any of `topics` was used."""
    if any(health.input(topic).used for topic in topics):
        return
    counts = health.input(topics[0])
    if not counts.received:
        raise InputError(f"the recording has no scans on '{topics[0]}'")
    reasons = ", ".join(f"{count} {reason}" for reason, count in counts.dropped.most_common())
    message = f"none of the {counts.received} scans on '{topics[0]}' could be used ({reasons})"
    if cause := counts.values.get("transform_error"):
        message += f": {cause}"
        if "scanner" in str(cause):
            message += ". Give the mount with --static-tf PARENT CHILD X Y Z ROLL PITCH YAW"
    raise InputError(message)


def _likeliest_first(topics: Iterable[str], names: tuple[str, ...]) -> list[str]:
    return sorted(topics, key=lambda topic: (_last_part(topic) not in names, len(topic), topic))


def _first_named(frames: list[str], names: tuple[str, ...]) -> str:
    return next((frame for frame in frames if _last_part(frame) in names), "")


def _last_part(name: str) -> str:
    return name.rpartition("/")[2]
