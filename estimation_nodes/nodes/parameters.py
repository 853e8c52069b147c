"""A node's ROS parameters, from the one declaration of its settings."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor

from estimation_nodes.compiled import announce_compiling
from estimation_nodes.formats.parameters import ParameterFile, write_parameters
from estimation_nodes.settings import Settings, SettingsType

# For `Node(name, **NODE_OPTIONS)`: numbered inputs and misspelt names cannot be declared beforehand.
NODE_OPTIONS = {"automatically_declare_parameters_from_overrides": True}


def load_settings(
    node: Any, kind: type[SettingsType], defaults: Mapping[str, Any] | None = None
) -> SettingsType:
    """The node's settings, which are then declared with their descriptions, and read-only.

    `defaults` replace the declared ones. A wrong value raises; an unknown name is logged, because
    one parameter file often serves several nodes. From here on, compiling is logged too.
    """
    logger = node.get_logger()
    announce_compiling(lambda text: logger.info(text))
    given = {
        name: parameter.value
        for name, parameter in node.get_parameters_by_prefix("").items()
        if parameter.value is not None
    }
    settings = kind.from_parameters(
        {**(defaults or {}), **given}, on_unknown=lambda text: logger.warning(text)
    )
    if ignored := settings.without_effect():
        logger.info(f"These settings have no effect here: {', '.join(ignored)}.")
    _declare(node, settings)
    return settings


def with_readable_files(arguments: Sequence[str], folder: Path) -> list[str]:
    """A command line whose parameter files are rewritten into `folder`, so that ROS takes them.

    ROS refuses mixed lists such as `[0.05, 0, 0]` and ROS 1 files before any node code runs.
    """
    rewritten = list(arguments)
    for index, argument in enumerate(arguments[:-1]):
        if argument == "--params-file":
            sections = {
                node: {
                    name: _one_type(value)
                    for name, value in values.items()
                    if value not in (None, [])
                }
                for node, values in ParameterFile.load(arguments[index + 1]).sections.items()
            }
            rewritten[index + 1] = str(folder / f"{index}-{Path(arguments[index + 1]).name}")
            filled = {node: values for node, values in sections.items() if values}
            write_parameters(rewritten[index + 1], filled)
    return rewritten


def _one_type(value: Any) -> Any:
    if isinstance(value, list) and {type(member) for member in value} == {int, float}:
        return [float(member) for member in value]
    return value


def _declare(node: Any, settings: Settings) -> None:
    for entry in settings.entries():
        if entry.value in (None, ()):
            continue
        if node.has_parameter(entry.name):
            if node.describe_parameter(entry.name).read_only:
                continue
            node.undeclare_parameter(entry.name)
        unit = entry.declaration.unit
        description = entry.declaration.meaning + (f" ({unit})" if unit else "")
        node.declare_parameter(
            entry.name,
            list(entry.value) if isinstance(entry.value, tuple) else entry.value,
            ParameterDescriptor(description=description, read_only=True),
            ignore_override=True,
        )
