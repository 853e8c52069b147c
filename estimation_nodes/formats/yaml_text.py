"""YAML as ROS's parameter parser reads it: `1e-9` is a number, and a key is always text."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from estimation_nodes.errors import InputError, LimitError
from estimation_nodes.formats.files import open_text

MAX_BYTES = 16 << 20
MAX_DEPTH = 50
MAX_VALUES = 1_000_000

_WORDS: dict[str, Any] = {
    **{
        form: True
        for word in ("y", "yes", "true", "on")
        for form in (word, word.title(), word.upper())
    },
    **{
        form: False
        for word in ("n", "no", "false", "off")
        for form in (word, word.title(), word.upper())
    },
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
}
_INTEGER = re.compile(r"[-+]?(0[xX][0-9a-fA-F]{1,16}|0[0-7]{0,22}|[1-9][0-9]{0,18})")
_FLOAT = re.compile(
    r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|\.?inf|infinity|\.?nan)", re.I
)
_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def load_yaml(path: str | Path) -> Any:
    """The file's documents, joined, as plain values. Faults raise `InputError` with file and line."""
    with open_text(path, MAX_BYTES) as file:
        return parse_yaml(file.read(), str(path))


def parse_yaml(text: str, source: str) -> Any:
    """Like `load_yaml`, for text that came from `source`."""
    try:
        events = yaml.parse(text, _Loader)
        builder, value = _Builder(events, source), None
        for event in events:  # ROS reads on after `---`, as if it were not there.
            if isinstance(event, yaml.NodeEvent):
                document = builder.build(event, 0)
                value = value if document is None else _merged(value, document)
        return value
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{source}, line {mark.line + 1}" if mark else source
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(f"{place}: not valid YAML: {problem}") from None


def format_yaml(value: Any) -> str:
    """One value on one line, which PyYAML and ROS both read back with its type."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(format_yaml, value))}]"
    if isinstance(value, str):
        text = yaml.safe_dump(value, default_style='"', width=math.inf, allow_unicode=True)
    else:
        text = yaml.safe_dump(value)
    return text.removesuffix("...\n").strip()


class _Builder:
    """Builds values from parser events, counting what aliases would expand to."""

    def __init__(self, events: Iterator[Any], source: str) -> None:
        self._events, self._source = events, source
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._count = self._deepest = 0

    def build(self, event: Any, depth: int) -> Any:
        count_before, deepest_before = self._count, self._deepest
        self._deepest = depth
        self._grow(1, depth)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._fault(event, f"the alias *{event.anchor} has no anchor before it")
            value, size, height = self._anchors[event.anchor]
            self._grow(size, depth + height)
        else:
            value = self._plain(event, depth)
            if event.anchor:
                size, height = self._count - count_before, self._deepest - depth
                self._anchors[event.anchor] = value, size, height
        self._deepest = max(self._deepest, deepest_before)
        return value

    def _plain(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.ScalarEvent):
            is_text = event.style or event.tag == "tag:yaml.org,2002:str"
            return event.value if is_text else _scalar(event.value)
        if isinstance(event, yaml.SequenceStartEvent):
            return [self.build(member, depth + 1) for member in self._members()]
        mapping: dict[str, Any] = {}
        for key in self._members():
            if not isinstance(key, yaml.ScalarEvent):
                raise self._fault(key, "a key must be plain text")
            value = self.build(next(self._events), depth + 1)
            if key.value == "<<" and isinstance(value, dict):
                mapping = value | mapping
            else:
                mapping[key.value] = _merged(mapping.get(key.value), value)
        return mapping

    def _members(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _grow(self, values: int, depth: int) -> None:
        self._count += values
        self._deepest = max(self._deepest, depth)
        if self._count > MAX_VALUES:
            raise LimitError(f"{self._source} holds over {MAX_VALUES} values, aliases included")
        if depth > MAX_DEPTH:
            raise LimitError(f"{self._source} is nested more than {MAX_DEPTH} deep")

    def _fault(self, event: Any, problem: str) -> InputError:
        return InputError(f"{self._source}, line {event.start_mark.line + 1}: {problem}")


def _merged(earlier: Any, later: Any) -> Any:
    """ROS joins the mappings under a repeated key; of other values the later one holds."""
    if not (isinstance(earlier, dict) and isinstance(later, dict)):
        return later
    return earlier | {key: _merged(earlier.get(key), value) for key, value in later.items()}


def _scalar(text: str) -> Any:
    if text in _WORDS:
        return _WORDS[text]
    if _INTEGER.fullmatch(text):
        return int(text, 8) if re.fullmatch(r"[-+]?0[0-7]+", text) else int(text, 0)
    if len(text) < 1000 and _FLOAT.fullmatch(text):
        return float(re.sub(r"\.(?=[inIN])", "", text))
    return text
