"""Write the fusion's parameters with every cure that a setting can give."""

from collections import defaultdict
from pathlib import Path

from estimation_nodes.errors import InputError
from estimation_nodes.formats.parameters import EVERY_NODE, write_parameters
from estimation_nodes.fusion.assembly import selected_variables
from estimation_nodes.fusion.settings import FusionSettings
from estimation_nodes.offline.checks.checkup import Checkup, odometry_broadcast_switch
from estimation_nodes.offline.checks.findings import Finding
from estimation_nodes.settings import Parameters

_PLANAR_POSE = 0o43


def cured_parameters(checkup: Checkup) -> tuple[Parameters, dict[str, str]]:
    """The parameters, and for each the reason why it is set."""
    if not checkup.parameters:
        raise InputError(f"{checkup.recording.name} has nothing to fuse, so no file was written")
    parameters = dict(checkup.parameters)
    settings = FusionSettings.from_parameters(parameters, lambda _: None)
    meanings = {entry.name: entry.declaration.meaning for entry in settings.entries()}
    reasons: dict[str, list[str]] = defaultdict(list)

    def cure(key: str, value: object, finding: Finding) -> None:
        parameters[key] = value
        reasons[key].append(f"{finding.code}, {finding.subject}: {finding.evidence}")

    for name, each in settings.inputs().items():
        usual = selected_variables(settings, each)
        found = [one for one in checkup.findings if one.subject == checkup.inputs.get(name)]
        # A mount that the readings show overrides the stand-in for a missing one.
        for finding in sorted(found, key=lambda one: one.code != "missing_transform"):
            for suffix, value in finding.input_settings.items():
                cure(f"{name}_{suffix}", value, finding)
            for key, value in finding.settings.items():
                if not (value is True and settings.uses(getattr(settings, key))):
                    cure(key, value, finding)
            if finding.variances:
                stated = parameters.get(f"{name}_variances") or [0.0] * 15
                variances = [finding.variances.get(index, stated[index]) for index in range(15)]
                cure(f"{name}_variances", [float(value) for value in variances], finding)
            mask = _PLANAR_POSE if finding.input_settings.get("differential") else usual
            mask &= ~sum(1 << index for index in finding.unfused)
            if mask != usual:
                usual = mask
                cure(f"{name}_config", [bool(mask >> index & 1) for index in range(15)], finding)
    comments = meanings | {key: " ".join(texts) for key, texts in reasons.items()}
    if checkup.driver_broadcasts and (switch := odometry_broadcast_switch(settings)):
        parameters[switch] = False
        comments[switch] = (
            f"The wheels' driver broadcasts {settings.odom} -> {settings.base}. Better: turn that "
            "off, and remove this line."
        )
    return _grouped(parameters, list(settings.inputs())), comments


def _grouped(parameters: Parameters, inputs: list[str]) -> Parameters:
    """The filter's own settings, then each input's together."""
    places = {name: place for place, name in enumerate(inputs)}
    return dict(sorted(parameters.items(), key=lambda item: places.get(item[0].split("_")[0], -1)))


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
    node = checkup.own.node if checkup.own else EVERY_NODE
    write_parameters(path, {node: parameters}, comments, heading)
