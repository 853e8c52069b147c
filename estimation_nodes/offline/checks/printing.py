"""A checkup as text for people, and as JSON for programs."""

import json
import textwrap
from collections import defaultdict
from typing import Any

import numpy as np

from estimation_nodes.offline.checks.checkup import Checkup
from estimation_nodes.offline.checks.findings import Finding, counted
from estimation_nodes.offline.checks.streams import Stream

FORMAT_VERSION = 1
_WIDTH, _DEEPEST_INDENT = 100, 20


def as_document(checkup: Checkup) -> str:
    """One JSON object. Rates are in hertz and gaps in seconds, by time of arrival, or null."""
    document = {
        "format_version": FORMAT_VERSION,
        "recording": checkup.recording.name,
        "duration": checkup.streams.duration,
        "topics": _topics(checkup),
        "transforms": [
            {"parent": edge.frame, "child": edge.child_frame, "static": edge.static, **_pace(edge)}
            for edge in checkup.streams.edges
        ],
        "faults": [_entry(each) for each in checkup.faults],
        "notes": [_entry(each) for each in checkup.findings if not each.is_fault],
    }
    return json.dumps(document, indent=2, allow_nan=False)


def as_text(checkup: Checkup) -> str:
    """Topics, the transform tree, notes, and last the faults, where the eye ends up."""
    lines = [f"{checkup.recording.name}: {checkup.streams.duration:.1f} s", ""]
    rows = [("topic", "type", "messages", "Hz", "longest gap", "frame")]
    rows += [
        (
            each["name"],
            each["type"].replace("/msg/", "/"),
            str(each["count"]),
            f"{each['rate']:.1f}" if each["rate"] else "",
            f"{each['longest_gap']:.2f} s" if each["rate"] else "",
            each["frame"],
        )
        for each in _topics(checkup)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines += ["", *_tree(checkup.streams.edges), ""]
    for finding in sorted(checkup.findings, key=lambda each: each.is_fault):
        lines.append(f"{'FAULT' if finding.is_fault else 'note'} {finding.code}: {finding.subject}")
        lines += _paragraph(finding.evidence) + _paragraph(finding.cure and f"Cure: {finding.cure}")
        lines.append("")
    faults, notes = len(checkup.faults), len(checkup.findings) - len(checkup.faults)
    lines.append(
        f"{counted(faults, 'fault') if faults else 'No faults'}, {counted(notes, 'note')}."
    )
    # Names from a recording must not steer the terminal.
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _paragraph(text: str) -> list[str]:
    return textwrap.wrap(
        text, _WIDTH, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
    )


def _entry(finding: Finding) -> dict[str, Any]:
    return {name: getattr(finding, name) for name in ("code", "subject", "evidence", "cure")}


def _pace(stream: Stream | None) -> dict[str, float | None]:
    steps = np.diff(np.sort(stream.arrivals)) / 1e9 if stream and not stream.static else np.zeros(0)
    if len(steps) < 2 or not steps.sum():
        return {"rate": None, "longest_gap": None}
    return {"rate": float(len(steps) / steps.sum()), "longest_gap": float(steps.max())}


def _topics(checkup: Checkup) -> list[dict[str, Any]]:
    streams = checkup.streams.topics
    return [
        {
            "name": name,
            "type": topic.message_type,
            "count": topic.count,
            **_pace(streams.get(name)),
            "frame": streams[name].frame if name in streams else "",
        }
        for name, topic in sorted(checkup.recording.topics.items())
    ]


def _tree(edges: list[Stream]) -> list[str]:
    if not edges:
        return ["No transforms."]
    children = defaultdict(list)
    for edge in edges:
        children[edge.frame].append(edge)
    placed = {edge.child_frame for edge in edges}
    lines = []
    # Frames that have a parent come last: only a loop leaves any of them unlisted until then.
    for root in sorted(children, key=lambda frame: (frame in placed, frame)):
        pending = [(edge, 1) for edge in reversed(children.pop(root, []))]
        lines += [root] if pending else []
        while pending:
            edge, depth = pending.pop()
            rate = _pace(edge)["rate"]
            pace = "static" if edge.static else f"{rate:.1f} Hz" if rate else "rare"
            lines.append(f"{'  ' * min(depth, _DEEPEST_INDENT)}{edge.child_frame} ({pace})")
            pending += [(each, depth + 1) for each in reversed(children.pop(edge.child_frame, []))]
    return lines
