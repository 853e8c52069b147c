"""Faults of the transform tree: links that are missing, invalid, or have two owners."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from estimation_nodes.arrays import AnyArray
from estimation_nodes.offline.checks.findings import Finding, counted
from estimation_nodes.offline.checks.sensors import FEWEST, Sensor
from estimation_nodes.offline.checks.signals import are_numbers
from estimation_nodes.offline.checks.streams import Stream, Streams
from estimation_nodes.readings import GpsFix, GridMap, Imu, Odometry, Scan, Twist

_APART = 0.01  # m, or about twice that in radians
_ONE_OWNER = (
    "Let one node broadcast it: turn off publish_tf, enable_odom_tf or the like in the other."
)


def check_edges(edges: Sequence[Stream], used: Collection[str]) -> Iterator[Finding]:
    """Each frame must have one parent and one owner. The sensors hang on the `used` frames."""
    by_child = defaultdict(list)
    for edge in edges:
        by_child[edge.child_frame].append(edge)
    parents = {child: own[0].frame for child, own in by_child.items() if len(own) == 1}
    for child, own in by_child.items():
        if len(own) > 1:
            ways = [
                f"from '{each.frame}' on {'/tf_static' if each.static else '/tf'}" for each in own
            ]
            evidence = f"Frame '{child}' is placed {' and '.join(ways)}."
            cure = f"A frame has one parent. {_ONE_OWNER}"
            yield Finding("transform_conflict", own[0].name, evidence, cure)
        elif child == min(_loop_through(child, parents), default=None):
            evidence = f"The frames {', '.join(_loop_through(child, parents))} form a loop."
            yield Finding("transform_conflict", own[0].name, evidence, "Remove one of these links.")
    idle = []
    for edge in edges:
        sound = are_numbers(edge.values)
        sound[sound] = np.abs(np.linalg.norm(edge.values[sound, 3:], axis=1) - 1.0) < 0.1
        if not sound.all():
            evidence = (
                f"{(~sound).sum()} of {len(sound)} are not finite, or have no unit quaternion."
            )
            yield Finding("non_finite", edge.name, evidence, "Mend the node that broadcasts it.")
        evidence = _second_owner(edge, sound)
        if evidence and edge.static and edge.child_frame not in used:
            idle.append(edge.child_frame)
        elif evidence:
            yield Finding("transform_conflict", edge.name, evidence, _ONE_OWNER)
        elif edge.frame.endswith("map") and edge.child_frame.endswith("odom") and not edge.static:
            yield Finding(
                "recorded_localization",
                edge.name,
                "A localiser ran during the recording. On playback its transform collides with that "
                "of a node which localises or maps.",
                f"Nothing offline. Play with --drop-tf {edge.child_frame}.",
                is_fault=False,
            )
    if idle:
        evidence = (
            f"{counted(len(idle), 'frame')} that no recorded sensor uses, such as '{idle[0]}', "
        )
        evidence += "are given different values on /tf_static."
        yield Finding("transform_conflict", "/tf_static", evidence, _ONE_OWNER, is_fault=False)


def frames_in_use(streams: Streams) -> set[str]:
    """The frames of the recorded readings, and all above them."""
    parents, used = streams.tree.parents(), set()
    for stream in streams.topics.values():
        for frame in (*stream.frames, stream.child_frame):
            while frame and frame not in used:
                used.add(frame)
                frame = parents.get(frame, "")
    return used


def _loop_through(frame: str, parents: dict[str, str]) -> list[str]:
    frames = [frame]
    while (parent := parents.get(frames[-1])) is not None and parent not in frames:
        frames.append(parent)
    return frames if parent == frame else []


def _second_owner(edge: Stream, sound: AnyArray) -> str:
    """The evidence that two nodes broadcast this link, if there is any."""
    order = np.argsort(edge.stamps[sound], kind="stable")
    stamps, poses = edge.stamps[sound][order], edge.values[sound][order]
    # A quaternion and its negative are one rotation; these products are the same for both.
    places = np.hstack([poses[:, :3], poses[:, 3:] * poses[:, 6:], poses[:, 3:6] * poses[:, 5:6]])
    steps = np.diff(places, axis=0)
    sizes = np.linalg.norm(steps, axis=1)
    if edge.static:
        return "It is given different values on /tf_static." if (sizes > _APART).any() else ""
    if len(steps) < FEWEST:
        return ""
    if (twins := (np.diff(stamps) == 0) & (sizes > _APART)).sum() > max(FEWEST, 0.05 * len(steps)):
        return f"{twins.sum()} stamps come twice, with poses up to {sizes[twins].max():.2g} apart."
    # Two owners make it leap to and fro, and unlike noise along much the same line each time.
    there, back = sizes[:-1], sizes[1:]
    across = np.linalg.norm(steps[:-1] + steps[1:], axis=1)
    leaps = np.flatnonzero(np.minimum(there, back) > np.maximum(_APART, 1.5 * across))
    if len(leaps) < max(FEWEST, 0.01 * len(steps)):
        return ""
    ways = steps[leaps] / sizes[leaps, None]
    alike = np.abs((ways[3:] * ways[:-3]).sum(axis=1)) > 0.95
    alike &= np.abs(np.log(sizes[leaps[3:]] / sizes[leaps[:-3]])) < 0.2
    if alike.mean() < 0.5:
        return ""
    return (
        f"It flickers {len(leaps)} times between two poses, about {np.median(sizes[leaps]):.2g} "
        "apart in metres and radians: two nodes broadcast it."
    )


def check_mount(sensor: Sensor, body: str, has_transforms: bool) -> Iterator[Finding]:
    """A sensor must be linked to the `body`."""
    stream, frame = sensor.stream, sensor.stream.sensor_frame
    if stream.kind in (Odometry, Imu, Twist, GpsFix) and not frame:
        field = "child_frame_id" if stream.kind is Odometry else "frame_id"
        evidence = f"Its {field} is empty, which is taken to mean '{body}'."
        yield Finding("empty_frame", sensor.name, evidence, "Set it in the driver.", is_fault=False)
    if sensor.mount is None:
        cure = f"Broadcast it, and record /tf_static. Offline: --static-tf {body} {frame} X Y Z "
        cure += "ROLL PITCH YAW" + (f"; or set {sensor.input}_mount." if sensor.input else ".")
        yield Finding(
            "missing_transform",
            sensor.name,
            f"No transform links its frame '{frame}' to '{body}'."
            + ("" if has_transforms else " The recording has no transforms at all."),
            cure,
            # Without one, an antenna is taken to be at the body's origin.
            is_fault=has_transforms or stream.kind is not GpsFix,
            input_settings={"mount": [0.0] * 6},
        )


def check_world(streams: Streams, wheels: Sensor | None, body: str) -> Iterator[Finding]:
    """The links above the body, which a running estimator may be meant to give."""
    maps = [each for each in streams.topics.values() if each.kind is GridMap]
    has_scans = any(each.kind is Scan for each in streams.topics.values())
    for stream in [*([wheels.stream] if wheels and has_scans else []), *maps]:
        if stream.kind is not Twist and not streams.tree.linked(stream.frame, body):
            cure = (
                "Have the driver or ekf_node broadcast it, or give the lidar nodes an odom_topic."
            )
            yield Finding(
                "missing_transform",
                stream.name,
                f"No transform links its frame '{stream.frame}' to '{body}'.",
                "Run a localiser." if stream.kind is GridMap else cure,
                is_fault=False,
            )


def driver_broadcasts(streams: Streams, wheels: Sensor | None) -> bool:
    """Whether tf holds the very poses of the wheel odometry, so that its driver owns that link."""
    if wheels is None or wheels.stream.kind is not Odometry:
        return False
    own = wheels.stream
    return any(
        (edge.frame, edge.child_frame) == (own.frame, own.child_frame)
        and np.isin(own.values[:, 0].round(6), edge.values[:, 0].round(6)).mean() > 0.5
        for edge in streams.edges
    )
