"""Run every check on a recording."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from estimation_nodes.errors import InputError
from estimation_nodes.formats.recording import Recording
from estimation_nodes.fusion.assembly import selected_variables
from estimation_nodes.fusion.settings import FusionSettings
from estimation_nodes.geometry.se3 import euler_to_pose, pose_to_matrix
from estimation_nodes.offline.checks import frames, satellites, timing
from estimation_nodes.offline.checks.configuration import (
    INPUT_KINDS,
    Configuration,
    Filter,
    check_double_fusion,
)
from estimation_nodes.offline.checks.covariances import check_covariances
from estimation_nodes.offline.checks.findings import Finding
from estimation_nodes.offline.checks.motion import check_motion
from estimation_nodes.offline.checks.sensors import FEWEST, Sensor, motion_of
from estimation_nodes.offline.checks.streams import Stream, Streams, gather
from estimation_nodes.offline.checks.values import check_values
from estimation_nodes.offline.fusion_setup import DERIVED, choose_fusion_parameters
from estimation_nodes.offline.job import RunOptions
from estimation_nodes.readings import (
    GpsFix,
    GridMap,
    Imu,
    Odometry,
    Scan,
    Transforms,
    Twist,
    VelocityCommand,
)
from estimation_nodes.settings import Parameters

# A log or a table has no place for these, so their absence is nobody's mistake.
_ONLY_IN_MESSAGES = ("zero_covariance", "zero_twist", "unfilled")
_MET = "Nothing: the given settings deal with this."


@dataclass(frozen=True)
class Checkup:
    """`parameters` are the fusion's before any cure, and `inputs` its inputs' recorded topics.

    They are those of `own`, the user's filter, if the file has just one, and else `fuse`'s choice.
    """

    recording: Recording
    streams: Streams
    findings: list[Finding]
    parameters: Parameters
    inputs: dict[str, str]
    own: Filter | None
    driver_broadcasts: bool

    @property
    def faults(self) -> list[Finding]:
        """The findings that are more than notes."""
        return [each for each in self.findings if each.is_fault]


@np.errstate(all="ignore")  # NaN marks what is not known, and compares as false.
def check_recording(
    recording: Recording, options: RunOptions, node: str | None = None, is_bag: bool = True
) -> Checkup:
    """Check the recording, and `options.config` or only its `node`."""
    configuration = Configuration(options.config, node, recording) if options.config else None
    filters = configuration.filters if configuration else []
    notes = list(recording.notes)
    try:
        chosen = choose_fusion_parameters(recording, options)
    except InputError:
        chosen = {}
    # What the set-up says of its guesses, the checks say better.
    recording.notes[:] = notes
    recording.unreadable.clear()
    streams = gather(recording, options)
    own = filters[0] if len(filters) == 1 else None
    inputs = {name: topic for name, topic in chosen.items() if name[:-1] in INPUT_KINDS}
    robot = _Robot(streams, filters, inputs, chosen.get("base_link_frame", ""))

    findings = list(_check_file(recording))
    findings += robot.check()
    broadcasts = frames.driver_broadcasts(streams, robot.wheels)
    findings += configuration.findings if configuration else []
    for each in filters:
        findings += check_double_fusion(each, streams)
        findings += _check_broadcast(each) if broadcasts else []
    idle = robot.idle_topics()
    findings = [
        replace(each, is_fault=False) if each.subject in idle else each for each in findings
    ]
    findings = [_weighed(each, configuration, is_bag) for each in findings]
    findings.sort(key=lambda each: not each.is_fault)
    parameters, inputs = (own.parameters, own.topics) if own else (chosen, inputs)
    return Checkup(recording, streams, findings, parameters, inputs, own, broadcasts)


class _Robot:
    """The sensors of a recording, as the user's filters or else `fuse` would use them."""

    def __init__(
        self, streams: Streams, filters: list[Filter], chosen: dict[str, str], body: str
    ) -> None:
        self._streams, self._filters, self._chosen = streams, filters, chosen
        named = {topic for each in filters for topic in each.topics.values()}
        measured = [
            each
            for each in streams.topics.values()
            if each.kind not in (Transforms, VelocityCommand, GridMap)
            and (each.name in named or not DERIVED.search(each.name.lower()))
        ]
        moving = [each for each in streams.edges if not each.static]
        self._clock = timing.Clock(measured or moving, streams.start)
        known = {frame for edge in streams.edges for frame in (edge.frame, edge.child_frame)}
        bodies = [name for name in ("base_link", "base_footprint") if name in known]
        self._body = filters[0].settings.base if filters else body or next(iter(bodies), "")
        self._sensors = [self._sensor(each) for each in measured]
        self._edges = [self._sensor(each) for each in moving]
        drives = [each for each in self._sensors if each.stream.kind in (Odometry, Twist)]
        usual = chosen.get("odom0") or chosen.get("twist0")
        drives.sort(key=lambda each: (each.given is None, each.name != usual))
        drives += [each for each in self._edges if self._is_odometry(each.stream)]
        self.wheels = next((each for each in drives if len(each.times) >= FEWEST), None)

    def check(self) -> Iterator[Finding]:
        """All findings about the readings."""
        streams, body = self._streams, self._body
        motion = motion_of(self.wheels) if self.wheels else None
        starts = [each.times[0] for each in self._sensors if len(each.times)]
        ends = [each.times[-1] for each in self._sensors if len(each.times)]
        yield from timing.check_clock(self._clock)
        for sensor in self._sensors:
            kind = sensor.stream.kind
            yield from timing.check_stamps(sensor, self._clock)
            if kind is GpsFix:
                yield from satellites.check_fixes(sensor, min(starts), max(ends))
            elif kind in (Odometry, Twist, Imu, Scan):
                yield from timing.check_gaps(sensor, max(ends))
            yield from check_values(sensor, motion)
            yield from check_covariances(sensor)
            if body and (sensor.input or kind is Scan or streams.edges):
                yield from frames.check_mount(sensor, body, bool(streams.edges))
        for edge in self._edges:
            yield from timing.check_stamps(edge, self._clock)
        yield from frames.check_edges(streams.edges, frames.frames_in_use(streams))
        yield from frames.check_world(streams, self.wheels, body) if body else ()
        yield from check_motion(self._sensors, self.wheels, motion, self._clock, body)

    def idle_topics(self) -> set[str]:
        """Those that only a filter would read, and that the user's filters do not."""
        return {
            each.name
            for each in self._sensors
            if self._filters and each.input and not each.given
            if each is not self.wheels and each.stream.kind is not GpsFix
        }

    def _is_odometry(self, edge: Stream) -> bool:
        return "odom" in edge.frame and self._streams.tree.linked(edge.child_frame, self._body)

    def _sensor(self, stream: Stream) -> Sensor:
        prefix = next((name for name, kind in INPUT_KINDS.items() if kind is stream.kind), "")
        chosen = [name for name, topic in self._chosen.items() if topic == stream.name]
        name = chosen[0] if chosen and not self._filters else prefix and f"{prefix}N"
        given, fused = None, 0
        for own in self._filters:
            for key, each in own.settings.inputs().items():
                if own.topics.get(key) == stream.name and key.startswith(prefix or "?"):
                    fused |= selected_variables(own.settings, each)
                    name, given = (name, given) if given else (key, each)
        tree, frame, mount = self._streams.tree, stream.sensor_frame or self._body, None
        if given and given.mount:
            mount = pose_to_matrix(euler_to_pose(*given.mount))
        elif tree.linked(self._body, frame):
            mount = tree.lookup(self._body, frame)
        rows, times = timing.timeline(stream, self._clock, given.time_offset if given else 0.0)
        sensor = Sensor(stream, rows, times, mount, name, given)
        return replace(sensor, fused=fused) if given else sensor


def _check_file(recording: Recording) -> Iterator[Finding]:
    for text in recording.notes:
        yield Finding("file", "recording", text, "", is_fault=False)
    for topic, count in (+recording.unreadable).items():
        evidence = f"{count} of {recording.topics[topic].count} messages cannot be decoded."
        cure = "The file is damaged, or the message type differs from the standard one."
        yield Finding("undecodable", topic, evidence, cure)


def _check_broadcast(own: Filter) -> Iterator[Finding]:
    if (switch := odometry_broadcast_switch(own.settings)) is not None:
        yield Finding(
            "transform_conflict",
            own.node,
            f"It would broadcast {own.settings.odom} -> {own.settings.base}, as the wheels' driver "
            "does in this recording.",
            f"Turn the driver's broadcast off while the filter runs, or set {switch}: false.",
            is_fault=False,
        )


def odometry_broadcast_switch(settings: FusionSettings) -> str | None:
    """The setting that stops a filter from broadcasting odom -> base, if it does so."""
    if not settings.publish_tf:
        return None
    if settings.world == settings.odom:
        return "publish_tf"
    own = settings.publish_odom_tf
    return "publish_odom_tf" if own or (own is None and settings.receivers) else None


def _weighed(finding: Finding, configuration: Configuration | None, is_bag: bool) -> Finding:
    """A fault is only a note where the format explains it, or the user's settings meet it."""
    if not is_bag and finding.code in _ONLY_IN_MESSAGES:
        return replace(finding, is_fault=False)
    if configuration is None:
        return finding
    users = [each for each in configuration.filters if finding.subject in each.topics.values()]
    is_met = (
        users
        and finding.settings
        and all(_meets(each.settings, finding.settings) for each in users)
    )
    if finding.code == "heading_offset" and configuration.navsat_offset:
        left = finding.input_settings["yaw_offset"] - configuration.navsat_offset
        is_met = abs(math.remainder(left, math.tau)) < satellites.LARGE_OFFSET
    if is_met:
        return Finding(finding.code, finding.subject, finding.evidence, _MET, is_fault=False)
    return finding


def _meets(settings: FusionSettings, wanted: Parameters) -> bool:
    return all(
        getattr(settings.model, name.removeprefix("model.")) >= value / 2.0
        if name.startswith("model.")
        else settings.uses(getattr(settings, name))
        for name, value in wanted.items()
    )
