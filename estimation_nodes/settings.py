"""Settings are declared once, as fields of a frozen dataclass.

Validation, ROS parameters, `params.yaml` and the reference page all come from that declaration.
Parameters are the flat form: a mapping from dotted ROS names to plain values.
"""

import difflib
import math
import re
import types
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from estimation_nodes.errors import SettingsError

__all__ = ["Settings"]

Parameters = dict[str, Any]
SettingsType = TypeVar("SettingsType", bound="Settings")

# These belong to ROS, its launch files or Nav2's node base, and may stand in any node's section.
_FOREIGN = re.compile(
    r"use_sim_time|start_type_description_service|clear_params|(qos_overrides|diagnostic_updater)\..*"
)
_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


@dataclass(frozen=True)
class Declaration:
    """What `setting` records about a field."""

    meaning: str
    unit: str = ""
    name: str | None = None
    aliases: tuple[str, ...] = ()
    minimum: float | None = None
    above: float | None = None
    maximum: float | None = None
    choices: tuple[str, ...] = ()
    lengths: tuple[int, ...] = ()
    no_effect: bool = False
    tune: tuple[float, float] | None = None


def setting(default: Any, meaning: str, **details: Any) -> Any:
    """Declare a field of type bool, int, float, str, `tuple[T, ...]` of these, or any `| None`.

    Details: `unit`; `name`, the parameter's name where it is not the field's; `aliases`; the bounds
    `minimum`, `above` and `maximum`, which hold for each element of a list; `choices`; allowed list
    `lengths`; `no_effect`, for a peer's setting that cannot matter here; and `tune`, the (low,
    high) range that `estimation-nodes tune` searches on a log scale.
    """
    return field(default=default, metadata={"declaration": Declaration(meaning, **details)})


def section(kind: type["Settings"], prefix: str = "") -> Any:
    """Declare a field that holds other settings, whose parameter names start with `prefix`."""
    return field(default_factory=kind, metadata={"section": (kind, prefix)})


def numbered(kind: type["Settings"], prefix: str) -> Any:
    """Declare a tuple of inputs. With prefix `odom`: `odom0`, `odom0_config`, `odom1`, and so on.

    `kind` has a field `topic`, which is the parameter `odomN` itself.
    """
    return field(default=(), metadata={"numbered": (kind, prefix)})


@dataclass(frozen=True)
class Entry:
    """One parameter: its full name, declaration, type and value."""

    name: str
    declaration: Declaration
    type: Any
    default: Any
    value: Any
    aliases: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Base of every estimator's settings. Values are checked on construction."""

    def __post_init__(self) -> None:
        for each in fields(self):
            if declaration := each.metadata.get("declaration"):
                name, kind = declaration.name or each.name, _hints(type(self))[each.name]
                value = _checked(name, getattr(self, each.name), kind, declaration)
                object.__setattr__(self, each.name, value)
        self.check()

    def check(self) -> None:
        """Override to raise `SettingsError` where settings contradict each other."""

    @classmethod
    def from_parameters(
        cls: type[SettingsType],
        parameters: Mapping[str, Any],
        on_unknown: Callable[[str], object] | None = None,
    ) -> SettingsType:
        """Build from flat parameters. An unknown name is an error, or a text for `on_unknown`."""
        rest = cls.without_foreign(parameters)
        known: list[str] = []
        settings = _build(cls, rest, "", known)
        for key in rest:
            message = _describe_unknown(key, known)
            if on_unknown is None:
                raise SettingsError(message)
            on_unknown(message)
        return settings

    @staticmethod
    def without_foreign(parameters: Mapping[str, Any]) -> Parameters:
        """`parameters` without those that belong to ROS itself, such as `use_sim_time`."""
        return {key: value for key, value in parameters.items() if not _FOREIGN.fullmatch(key)}

    @classmethod
    def known_among(cls, names: Iterable[str]) -> set[str]:
        """Those of `names` that these settings declare, whatever the number of an input."""
        declared = {
            spelling for each in declarations(cls) for spelling in (each.name, *each.aliases)
        }
        return {name for name in names if declared & {name, re.sub(r"\d+", "N", name, count=1)}}

    def to_parameters(self) -> Parameters:
        """The flat parameters that rebuild these settings, in a form that ROS can load."""
        return {
            entry.name: list(entry.value) if isinstance(entry.value, tuple) else entry.value
            for entry in self.entries()
            if entry.value not in (None, ())
            and not (entry.declaration.no_effect and entry.value == entry.default)
        }

    def entries(self, prefix: str = "") -> Iterator[Entry]:
        """Every parameter, with those of sections and numbered inputs."""
        for each in fields(self):
            value = getattr(self, each.name)
            if declaration := each.metadata.get("declaration"):
                name = _parameter_name(prefix, declaration.name or each.name)
                yield Entry(name, declaration, _hints(type(self))[each.name], each.default, value)
            elif "section" in each.metadata:
                yield from value.entries(prefix + each.metadata["section"][1])
            else:
                for index, member in enumerate(value):
                    yield from member.entries(f"{prefix}{each.metadata['numbered'][1]}{index}_")

    def without_effect(self) -> list[str]:
        """Names of the settings that were changed, but cannot matter in this package."""
        return [
            entry.name
            for entry in self.entries()
            if entry.declaration.no_effect and entry.value != entry.default
        ]


def declarations(kind: type[Settings], prefix: str = "") -> Iterator[Entry]:
    """Each declared parameter at its default, with N for the number of an input."""
    for each in fields(kind):
        if declaration := each.metadata.get("declaration"):
            name = _parameter_name(prefix, declaration.name or each.name)
            aliases = tuple(prefix + alias for alias in declaration.aliases)
            hint = _hints(kind)[each.name]
            yield Entry(name, declaration, hint, each.default, each.default, aliases)
        elif "section" in each.metadata:
            member, start = each.metadata["section"]
            yield from declarations(member, prefix + start)
        else:
            member, start = each.metadata["numbered"]
            yield from declarations(member, f"{prefix}{start}N_")


_hints: Callable[[type], dict[str, Any]] = cache(get_type_hints)


def _parameter_name(prefix: str, name: str) -> str:
    is_input_topic = name == "topic" and re.search(r"[\dN]_$", prefix)
    return prefix[:-1] if is_input_topic else prefix + name


def _build(
    kind: type[SettingsType], rest: Parameters, prefix: str, known: list[str]
) -> SettingsType:
    """Build `kind` from the parameters that it names, which leave `rest` and enter `known`."""
    values: Parameters = {}
    for each in fields(kind):
        if declaration := each.metadata.get("declaration"):
            for spelling in (*declaration.aliases, declaration.name or each.name):
                name = _parameter_name(prefix, spelling)
                known.append(name)
                if name in rest:
                    hint = _hints(kind)[each.name]
                    values[each.name] = _checked(name, rest.pop(name), hint, declaration)
        elif "section" in each.metadata:
            member, start = each.metadata["section"]
            values[each.name] = _build(member, rest, prefix + start, known)
        else:
            member, start = each.metadata["numbered"]
            members: list[Settings] = []
            while f"{prefix}{start}{len(members)}" in rest:
                members.append(_build(member, rest, f"{prefix}{start}{len(members)}_", known))
            known.append(f"{prefix}{start}{len(members)}")
            values[each.name] = tuple(members)
    return kind(**values)


def _describe_unknown(key: str, known: Sequence[str]) -> str:
    if match := re.match(r"(.*?[a-z])(\d+)(_|$)", key):
        inputs = [name for name in known if re.fullmatch(re.escape(match[1]) + r"\d+", name)]
        if inputs and match[1] + match[2] not in inputs[:-1]:
            return (
                f"setting '{key}' is not read, because '{inputs[-1]}' is not set: "
                "inputs are numbered from 0 without gaps"
            )
    nearest = difflib.get_close_matches(key, known, n=1, cutoff=0.5)
    return f"unknown setting '{key}'" + (f"; did you mean '{nearest[0]}'?" if nearest else "")


def _checked(name: str, value: Any, kind: Any, declaration: Declaration) -> Any:
    if get_origin(kind) is types.UnionType:
        return None if value is None else _checked(name, value, get_args(kind)[0], declaration)
    if get_origin(kind) is not tuple:
        return _checked_scalar(name, value, kind, declaration)
    if isinstance(value, str | bytes | Mapping) or not hasattr(value, "__len__"):
        raise SettingsError(f"setting '{name}' must be a list, not {value!r}")
    if declaration.lengths and len(value) not in declaration.lengths:
        lengths = " or ".join(map(str, declaration.lengths))
        raise SettingsError(f"setting '{name}' must have {lengths} values, not {len(value)}")
    return tuple(
        _checked_scalar(f"{name}[{index}]", element, get_args(kind)[0], declaration)
        for index, element in enumerate(value)
    )


def _checked_scalar(name: str, value: Any, kind: type, declaration: Declaration) -> Any:
    if hasattr(value, "item") and getattr(value, "ndim", 1) == 0:
        value = value.item()
    if kind is float and type(value) is int and abs(value) < 1e300:
        value = float(value)
    elif kind is int and type(value) is float and value.is_integer():
        value = int(value)
    if type(value) is not kind or (isinstance(value, float) and math.isnan(value)):
        raise SettingsError(f"setting '{name}' must be {_TYPE_NAMES[kind]}, not {value!r}")
    demand = _unmet_demand(value, declaration)
    if demand:
        raise SettingsError(f"setting '{name}' must be {demand}, not {value!r}")
    return value


def _unmet_demand(value: Any, declaration: Declaration) -> str:
    if declaration.choices and value not in declaration.choices:
        return "one of " + ", ".join(declaration.choices)
    if declaration.minimum is not None and value < declaration.minimum:
        return f"at least {declaration.minimum:g}"
    if declaration.above is not None and value <= declaration.above:
        return f"above {declaration.above:g}"
    if declaration.maximum is not None and value > declaration.maximum:
        return f"at most {declaration.maximum:g}"
    if isinstance(value, float) and math.isinf(value) and declaration.maximum != math.inf:
        return "finite"
    return ""
