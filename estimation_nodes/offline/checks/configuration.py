"""Faults of a parameter file, by itself and against the recording."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np

from estimation_nodes.errors import SettingsError
from estimation_nodes.formats.parameters import ParameterFile
from estimation_nodes.formats.recording import Recording
from estimation_nodes.fusion.assembly import fused_variables, selected_variables
from estimation_nodes.fusion.navsat import GPS_ODOMETRY_TOPIC, ODOMETRY_TOPIC
from estimation_nodes.fusion.review import names_of, review_settings
from estimation_nodes.fusion.settings import FusionSettings
from estimation_nodes.health import Health, Level
from estimation_nodes.offline.checks.findings import Finding
from estimation_nodes.offline.checks.streams import Stream, Streams
from estimation_nodes.readings import GpsFix, Imu, Odometry, Pose, Scan, Twist
from estimation_nodes.settings import Parameters

INPUT_KINDS: dict[str, type] = {
    "odom": Odometry,
    "pose": Pose,
    "twist": Twist,
    "imu": Imu,
    "gps": GpsFix,
}
_INPUT = re.compile(rf"({'|'.join(INPUT_KINDS)})\d+")
# The sensor topics of the other nodes, and of Nav2's. A map may come from a file or a server.
_SENSOR_TOPIC = re.compile(
    r"(.*\.)?(extra_)?(scan|odom|gps|sightings|cloud|pose|detection)_topics?|.*(scan|cloud)\w*\.topic"
)
_OUR_NODES = re.compile(r"amcl|mcl|slam|landmark|track")
_REVIEW_CODES = {"unobserved": "unobserved", "absolute": "two_absolute_sources"}


@dataclass(frozen=True)
class Filter:
    """A fusion node of the file. `topics` maps its inputs' names to recorded topics."""

    node: str
    parameters: Parameters
    settings: FusionSettings
    topics: dict[str, str]


class Configuration:
    """The nodes of a parameter file, or only `node`. `findings` are those that need no readings."""

    def __init__(self, path: Path, node: str | None, recording: Recording) -> None:
        file, self._recording = ParameterFile.load(path), recording
        everything = {name: file.for_node(name) | own for name, own in file.sections.items()}
        if any(not name.endswith("*") for name in everything):
            # What stands under a wildcard is checked with each named node, unless it is a filter.
            everything = {
                name: own
                for name, own in everything.items()
                if not name.endswith("*") or _is_filter(own)
            }
        self._made = {ODOMETRY_TOPIC} if any(map(_is_filter, everything.values())) else set()
        self.filters: list[Filter] = []
        self.findings: list[Finding] = []
        # What navsat_transform adds to the IMU's heading.
        self.navsat_offset = sum(
            value
            for name, own in everything.items()
            for key in ("yaw_offset", "magnetic_declination_radians")
            if "navsat" in name and isinstance(value := own.get(key), float) and abs(value) < 10.0
        )
        names = [
            name for name in everything if node is None or name.endswith("/" + node.strip("/"))
        ]
        if not names:
            raise SettingsError(
                f"{path} has no section for {node}, only {', '.join(file.sections)}"
            )
        for name in names:
            own = file.sections[name]
            if _is_filter(own) or (_is_filter(everything[name]) and re.search("[eu]kf", name)):
                known = FusionSettings.known_among(everything[name]) | own.keys()
                self._add_filter(name, {k: v for k, v in everything[name].items() if k in known})
            else:
                self.findings += self._check_other_node(name, everything[name])

    def _add_filter(self, node: str, parameters: Parameters) -> None:
        topics = {}
        for name, topic in parameters.items():
            if (match := _INPUT.fullmatch(name)) and isinstance(topic, str) and topic:
                if found := self._find(node, topic):
                    topics[name] = found
                self.findings += self._check_topic(node, name, topic, INPUT_KINDS[match[1]])
        unknown: list[str] = []
        try:
            settings = FusionSettings.from_parameters(parameters, unknown.append)
        except SettingsError as error:
            self.findings.append(
                Finding("bad_setting", node, f"{error}.", "Correct it: the node refuses it.")
            )
            return
        self.findings += [
            Finding(
                "bad_setting",
                node,
                text.rstrip(".") + "." * (text[-1] != "?"),
                "Correct or remove it.",
            )
            for text in unknown
        ]
        self.filters.append(Filter(node, parameters, settings, topics))
        health = Health()
        review_settings(settings, health)
        for key, notice in health.notices.items():
            evidence, _, cure = notice.message.partition(". ")
            code = _REVIEW_CODES.get(key.partition(":")[0], "idle_setting")
            is_fault = notice.level > Level.INFO
            self.findings.append(
                Finding(
                    code,
                    node,
                    evidence.rstrip(".") + ".",
                    cure or "Correct or remove it.",
                    is_fault,
                )
            )

    def _check_other_node(self, node: str, parameters: Parameters) -> Iterator[Finding]:
        name = node.rpartition("/")[2]
        is_ours = name.endswith("*") or bool(_OUR_NODES.search(name))
        if re.search("mcl|^slam", name):
            parameters = {"scan_topic": "scan"} | parameters
        elif name.startswith("landmark_slam"):
            parameters = {"odom_topic": "odom", "sightings_topic": "detections"} | parameters
        elif "navsat" in name and not self._recording.topics_of(GpsFix):
            evidence = "It needs fixes, and the recording has no NavSatFix."
            yield Finding(
                "missing_topic", node, evidence, "Start the receiver's driver, and record it."
            )
        for key, value in parameters.items():
            for topic in value if isinstance(value, list) else [value]:
                is_made = any(str(topic).endswith(each) for each in self._made)
                if (
                    _SENSOR_TOPIC.fullmatch(key)
                    and topic
                    and isinstance(topic, str)
                    and not is_made
                ):
                    kind = Scan if "scan_topic" in key else Odometry if "odom_" in key else None
                    yield from self._check_topic(node, key, topic, kind, is_ours)

    def _find(self, node: str, topic: str) -> str | None:
        namespace = node.rpartition("/")[0]
        inside = None if topic.startswith("/") else self._recording.find(f"{namespace}/{topic}")
        return inside or self._recording.find(topic)

    def _check_topic(
        self, node: str, key: str, topic: str, kind: type | None, is_fault: bool = True
    ) -> Iterator[Finding]:
        recording, found = self._recording, self._find(node, topic)
        others = ", ".join(recording.topics_of(kind)) if kind else ""
        cure = f"Set {key} to a recorded topic of that type: {others}." if others else ""
        if found and recording.topics[found].count:
            if kind and recording.topics[found].kind is not kind:
                evidence = (
                    f"{key} is '{topic}', which holds {recording.topics[found].message_type}."
                )
                cure = cure or "Use the kind of input that takes this type."
                yield Finding("wrong_type", node, evidence, cure, is_fault)
        elif not (topic.endswith(GPS_ODOMETRY_TOPIC) and recording.topics_of(GpsFix)):
            evidence = f"{key} is '{topic}', and the recording has no message on that topic."
            cure = cure or f"Start its driver and record it, or remove {key}."
            yield Finding("missing_topic", node, evidence, cure, is_fault)


def _is_filter(parameters: Parameters) -> bool:
    return any(map(_INPUT.fullmatch, parameters))


def check_double_fusion(own: Filter, streams: Streams) -> Iterator[Finding]:
    """The same information must enter a filter once, or the filter grows too sure of it."""
    settings, inputs = own.settings, own.settings.inputs()

    def twice(evidence: str, cure: str) -> Finding:
        return Finding("fused_twice", own.node, evidence, cure)

    for name, each in inputs.items():
        mask = selected_variables(settings, each)
        if name.startswith("odom") and (both := mask & mask >> 6 & 0o43):
            yield twice(
                f"{name} fuses {names_of(both)} and also {names_of(both << 6)}, though an odometry's "
                "pose is only the sum of its twist.",
                f"Keep the velocities in {name}_config, and drop the pose.",
            )
        if each.topic.strip("/") == ODOMETRY_TOPIC and settings.world == settings.odom:
            yield twice(f"{name} is '{each.topic}', the filter's own output.", f"Remove {name}.")
        if each.topic.endswith(GPS_ODOMETRY_TOPIC) and settings.receivers:
            evidence = f"gps0 fuses the fixes, and {name} what navsat_transform makes of them."
            yield twice(evidence, f"Remove {name}.")
    for first, second in combinations(inputs, 2):
        masks = [fused_variables(settings, inputs[name]) for name in (first, second)]
        one, other = (streams.topics.get(own.topics.get(name, "")) for name in (first, second))
        same = inputs[first].topic.strip("/") == inputs[second].topic.strip("/")
        if shared := masks[0] & masks[1] & (-1 if same else _copied(one, other)):
            yield twice(
                f"{first} ('{inputs[first].topic}') and {second} ('{inputs[second].topic}') both "
                f"fuse {names_of(shared)}, and hold the same readings.",
                f"Take that out of {second}_config, or remove {second}.",
            )


def _copied(one: Stream | None, other: Stream | None) -> int:
    """The mask of the variables whose noisy values both streams hold."""
    if one is None or other is None or not one.variances.size or not other.variances.size:
        return 0
    mask = 0
    for index, column in enumerate((*range(6), *range(7, 16))):
        few, many = sorted((np.unique(each.values[:, column]) for each in (one, other)), key=len)
        # Two sensors of one make share their few quantised values, but not hundreds in step.
        if len(few) > 50 and np.isin(few, many).mean() > 0.8 and _in_step(one, other, column):
            mask |= 1 << index
    return mask | (mask & 63) << 6


def _in_step(one: Stream, other: Stream, column: int) -> bool:
    sparse, dense = sorted((one, other), key=lambda each: len(each.stamps))
    near = np.searchsorted(dense.arrivals, sparse.arrivals)[:, None] + np.arange(-2, 2)
    values = dense.values[np.clip(near, 0, len(dense.stamps) - 1), column]
    return bool((values == sparse.values[:, column, None]).any(axis=1).mean() > 0.8)
