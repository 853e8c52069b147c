"""What a check reports."""

from dataclasses import dataclass, field

from estimation_nodes.settings import Parameters

# Indices of a fusion input's `config`.
POSITION, ORIENTATION = (0, 1, 2), (3, 4, 5)
VELOCITY, TURN_RATE, ACCELERATION = (6, 7, 8), (9, 10, 11), (12, 13, 14)


@dataclass(frozen=True)
class Finding:
    """A fault, or else a note. `code` is stable; `subject` is a topic, a transform or a node.

    The rest is the cure as settings, where there is one. `input_settings` go under the name of the
    subject's input, `variances` and `unfused` are by index of its `config`, and `settings` are the
    filter's own.
    """

    code: str
    subject: str
    evidence: str
    cure: str
    is_fault: bool = True
    input_settings: Parameters = field(default_factory=dict)
    variances: dict[int, float] = field(default_factory=dict)
    unfused: tuple[int, ...] = ()
    settings: Parameters = field(default_factory=dict)


def counted(count: int, thing: str) -> str:
    """Such as `1 gap` or `3 gaps`."""
    return f"{count} {thing}" + ("" if count == 1 else "es" if thing.endswith("x") else "s")


def span(seconds: float) -> str:
    """A length of time in the unit that suits it."""
    for unit, size in (("years", 31_557_600.0), ("days", 86_400.0), ("hours", 3600.0)):
        if abs(seconds) >= 2.0 * size:
            return f"{abs(seconds) / size:.1f} {unit}"
    return f"{abs(seconds):.0f} s" if abs(seconds) >= 100.0 else f"{abs(seconds):.3g} s"
