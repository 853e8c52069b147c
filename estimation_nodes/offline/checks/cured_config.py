"""Write the fusion's parameters with every cure that a setting can give."""

from collections import Counter, defaultdict
from pathlib import Path

from estimation_nodes.errors import InputError
from estimation_nodes.formats.parameters import EVERY_NODE, write_parameters
from estimation_nodes.fusion.assembly import selected_variables
from estimation_nodes.fusion.layout import ACCELERATING, TURNING
from estimation_nodes.fusion.settings import FusionSettings
from estimation_nodes.offline.checks.checkup import Checkup, odometry_broadcast_switch
from estimation_nodes.offline.checks.findings import Finding
from estimation_nodes.settings import Parameters

_PLANAR_POSE = 0o43


class _Draft:
    """Parameters, and the findings for which they were changed."""

    def __init__(self, parameters: Parameters) -> None:
        self.settings = FusionSettings.from_parameters(parameters, lambda _: None)
        self.parameters = dict(parameters)
        self.reasons: dict[str, list[str]] = defaultdict(list)

    def cure_input(self, name: str, findings: list[Finding]) -> None:
        """Apply the cures of the `findings` about the input `name`."""
        settings = self.settings
        mask = selected_variables(settings, settings.inputs()[name])
        # What the readings show of a mount overrides the stand-in for a missing one.
        for finding in sorted(findings, key=lambda each: each.code != "missing_transform"):
            for suffix, value in finding.input_settings.items():
                self._set(f"{name}_{suffix}", value, finding)
            for key, value in finding.settings.items():
                if not (value is True and settings.uses(getattr(settings, key))):
                    self._set(key, value, finding)
        differential = [each for each in findings if "differential" in each.input_settings]
        for finding in differential + findings:
            kept = _PLANAR_POSE if finding in differential and mask >> 6 else mask
            kept &= ~sum(1 << index for index in finding.unfused)
            if mask & TURNING and not kept & TURNING:
                kept &= ~ACCELERATING  # Without a gyro, gravity cannot be told from acceleration.
            if kept != mask:
                mask = kept
                self._set(f"{name}_config", [bool(mask >> k & 1) for k in range(15)], finding)
        for finding in sorted(findings, key=lambda each: each in differential):
            if own := {k: value for k, value in finding.variances.items() if mask >> k & 1}:
                stated = self.parameters.get(f"{name}_variances") or [0.0] * 15
                self._set(
                    f"{name}_variances", [float(own.get(k, stated[k])) for k in range(15)], finding
                )

    def _set(self, key: str, value: object, finding: Finding) -> None:
        self.parameters[key] = value
        self.reasons[key].append(f"{finding.code}: {finding.evidence}")


def cured_parameters(checkup: Checkup) -> tuple[Parameters, dict[str, str]]:
    """The parameters, and for each the reason why it is set, or else what it means."""
    if not checkup.parameters:
        raise InputError(f"{checkup.recording.name} has nothing to fuse, so no file was written")
    draft = _Draft(checkup.parameters)
    settings, parameters = draft.settings, draft.parameters
    for name in settings.inputs():
        topic = checkup.inputs.get(name)
        draft.cure_input(name, [each for each in checkup.findings if each.subject == topic])
    comments = {entry.name: entry.declaration.meaning for entry in settings.entries()}
    comments |= {key: " ".join(texts) for key, texts in draft.reasons.items()}
    if checkup.driver_broadcasts and (switch := odometry_broadcast_switch(settings)):
        parameters[switch] = False
        comments[switch] = (
            f"The wheels' driver broadcasts {settings.odom} -> {settings.base}. Better: turn that "
            "off, and remove this line."
        )
    # A name that the node does not know would stop it.
    known = FusionSettings.known_among(parameters)
    for name in FusionSettings.without_foreign(parameters).keys() - known:
        del parameters[name]
    return _by_input(parameters, comments, list(settings.inputs()))


def _by_input(
    parameters: Parameters, comments: dict[str, str], inputs: list[str]
) -> tuple[Parameters, dict[str, str]]:
    """The filter's own settings, then each input's. One with nothing left to fuse is taken out."""
    names = {key: key for key in parameters if key.split("_")[0] not in inputs}
    counts: Counter[str] = Counter()
    for name in inputs:
        if any(parameters.get(f"{name}_config") or [True]):
            kind = name.rstrip("0123456789")
            own = [key for key in parameters if key.split("_")[0] == name]
            names |= {key: f"{kind}{counts[kind]}{key[len(name) :]}" for key in own}
            counts[kind] += 1
    renamed = {new: comments.get(old, "") for old, new in names.items()}
    return {new: parameters[old] for old, new in names.items()}, renamed


def write_cured_config(path: Path, checkup: Checkup) -> None:
    """A file for `ekf_node`, `ukf_node` and `fuse --config`."""
    parameters, comments = cured_parameters(checkup)
    heading = f"For ekf_node, from `estimation-nodes check` of {Path(checkup.recording.name).name}."
    left = [
        f"{each.code} ({each.subject})"
        for each in checkup.faults
        if not (each.input_settings or each.settings or each.variances)
        or each.subject not in checkup.inputs.values()
    ]
    heading += f" Still to mend: {', '.join(dict.fromkeys(left))}." if left else ""
    fused = [each.topic for each in FusionSettings.from_parameters(parameters).inputs().values()]
    if dropped := [
        t for name, t in checkup.inputs.items() if checkup.parameters[name] not in fused
    ]:
        heading += f" Left out, as nothing of it can be used: {', '.join(dropped)}."
    node = checkup.own.node if checkup.own else EVERY_NODE
    write_parameters(path, {node: parameters}, comments, heading)
