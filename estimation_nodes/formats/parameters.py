"""ROS parameter files, for any node and offline alike."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from estimation_nodes.errors import InputError, SettingsError
from estimation_nodes.formats.files import write_text
from estimation_nodes.formats.yaml_text import format_yaml, load_yaml, parse_yaml
from estimation_nodes.settings import Parameters, Settings

__all__ = ["ParameterFile"]

_MARKER = "ros__parameters"
EVERY_NODE = "/**"


@dataclass(frozen=True)
class ParameterFile:
    """`sections` maps a node's full name, which may hold wildcards, to its flat parameters."""

    path: Path
    sections: dict[str, Parameters]

    @classmethod
    def load(cls, path: str | Path) -> "ParameterFile":
        """Read a ROS 2 file, or a ROS 1 file, which has no `ros__parameters`."""
        document = load_yaml(path)
        if not isinstance(document, dict) or not document:
            raise InputError(f"{path} holds no parameters: expected lines of 'name: value'")
        sections: dict[str, Parameters] = {}
        if _has_marker(document):
            _collect(document, "", sections, path)
        elif all(isinstance(value, dict) for value in document.values()) and not (
            # These are settings with dotted names, not nodes.
            document.keys() & {"initial_pose", "qos_overrides"}
        ):
            sections = {f"/{name.strip('/')}": _flat(value) for name, value in document.items()}
        else:
            sections[EVERY_NODE] = _flat(document)
        return cls(Path(path), sections)

    def for_node(self, full_name: str) -> Parameters:
        """What ROS would give the node of this name, such as `/robot1/amcl`."""
        parameters: Parameters = {}
        for pattern, section in self.sections.items():
            if _matches(pattern, full_name):
                parameters |= section
        return parameters

    def nodes_for(self, kind: type[Settings], usual_names: Sequence[str] = ()) -> list[str]:
        """The named sections that hold settings of `kind`: by their name, or else their content."""
        named = [name for name in self.sections if not name.endswith("*")]
        by_name = [name for name in named if name.rsplit("/", 1)[-1] in usual_names]
        shares = {name: _known_share(kind, self.sections[name]) for name in named}
        by_content = [name for name in named if shares[name] > 0.6]
        if not by_name and not by_content and len(self.sections) == 1:
            return [name for name in named if shares[name] > 0]
        return by_name or by_content

    def select(
        self, kind: type[Settings], usual_names: Sequence[str], node: str | None = None
    ) -> Parameters:
        """The parameters for one estimator: those of `node`, or of the only node that fits."""
        if node is not None:
            wanted = "/" + node.strip("/")
            nodes = [name for name in self.sections if name == wanted] or [
                name for name in self.sections if name.endswith(wanted)
            ]
        else:
            nodes = self.nodes_for(kind, usual_names)
        if len(nodes) > 1:
            raise SettingsError(f"{self.path} sets up {', '.join(nodes)}: choose one with --node")
        if nodes:
            # A wildcard beside named nodes may hold what only the other nodes know.
            shared = self.for_node(nodes[0])
            known = kind.known_among(shared)
            own = self.sections[nodes[0]]
            return {key: value for key, value in shared.items() if key in known or key in own}
        wildcards = [name for name in self.sections if name.endswith("*")]
        parameters = {
            key: value for name in wildcards for key, value in self.sections[name].items()
        }
        has_named = len(wildcards) < len(self.sections)
        if node is not None or (has_named and not kind.known_among(parameters)):
            raise SettingsError(
                f"{self.path} has no section for {node or usual_names[0]}, "
                f"only {', '.join(self.sections)}"
            )
        return parameters


def parse_assignment(text: str) -> tuple[str, Any]:
    """`KEY=VALUE` or `KEY:=VALUE` from a command line, with the value read as in a file."""
    match = re.fullmatch(r"\s*([^=\s]+?)\s*:?=(.*)", text, re.S)
    if not match:
        raise SettingsError(f"expected KEY=VALUE, not '{text}'")
    value = parse_yaml(match[2], f"the value of '{match[1]}'")
    return match[1], "" if value is None else value


def write_parameters(
    path: str | Path,
    sections: Mapping[str, Parameters],
    comments: Mapping[str, str] | None = None,
    heading: str = "",
) -> None:
    """Save a ROS 2 parameter file. `comments` stand above the parameters that they are keyed by."""
    lines = _comment(heading, "")
    for node, parameters in sections.items():
        lines += [f"{_key(node)}:", f"  {_MARKER}:" + ("" if parameters else " {}")]
        for name, value in parameters.items():
            lines += _comment((comments or {}).get(name, ""), "    ")
            lines.append(f"    {_key(name)}: {format_yaml(value)}")
    write_text(path, "\n".join(lines) + "\n")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w/][\w/*.]*", name) else format_yaml(name)


def _comment(text: str, indent: str) -> list[str]:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return [f"{indent}# {line}" for line in textwrap.wrap(printable, 94)]


def _has_marker(mapping: dict[str, Any]) -> bool:
    return _MARKER in mapping or any(
        _has_marker(value) for value in mapping.values() if isinstance(value, dict)
    )


def _collect(
    mapping: dict[str, Any], name: str, sections: dict[str, Parameters], path: str | Path
) -> None:
    for key, value in mapping.items():
        if value is None:
            continue
        if not isinstance(value, dict):
            raise InputError(f"{path}: '{key}' stands outside '{_MARKER}'; check its indentation")
        if key == _MARKER:
            sections.setdefault(name or EVERY_NODE, {}).update(_flat(value))
        else:
            _collect(value, f"{name}/{key.strip('/')}", sections, path)


def _flat(mapping: dict[str, Any], prefix: str = "") -> Parameters:
    flat: Parameters = {}
    for key, value in mapping.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _matches(pattern: str, full_name: str) -> bool:
    """`*` stands for one part of the name, and `**` for any number."""
    parts = full_name.strip("/").split("/")
    reached = {0}
    for token in pattern.strip("/").split("/"):
        if token == "**":
            reached = set(range(min(reached, default=len(parts) + 1), len(parts) + 1))
        else:
            reached = {at + 1 for at in reached if at < len(parts) and token in ("*", parts[at])}
    return len(parts) in reached


def _known_share(kind: type[Settings], parameters: Parameters) -> float:
    own = Settings.without_foreign(parameters)
    return len(kind.known_among(own)) / max(1, len(own))
