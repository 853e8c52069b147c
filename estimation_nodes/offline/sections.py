"""The parts of a report. Only `Html` is trusted: all other text is escaped on the page."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plot:
    """`draw` fills an empty figure of `size` inches. It is called only if a report is written."""

    title: str
    draw: Callable[["Figure"], object]
    caption: str = ""
    size: tuple[float, float] = (9.0, 4.5)


@dataclass(frozen=True)
class Table:
    """Rows of text and numbers under `columns`."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""


@dataclass(frozen=True)
class Html:
    """A template of `offline/templates`, rendered with autoescape and `context`."""

    title: str
    template: str
    context: dict[str, object]
    caption: str = ""


Section: TypeAlias = Plot | Table | Html
