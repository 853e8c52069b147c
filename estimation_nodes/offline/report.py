"""One self-contained page of plots and tables."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from estimation_nodes import __version__
from estimation_nodes.formats.files import write_text
from estimation_nodes.health import Health, Notice
from estimation_nodes.offline.sections import Html, Plot, Section, Table

_STYLE: dict[Any, Any] = {
    "axes.grid": True,
    "grid.alpha": 0.3,
    "font.size": 10,
    "axes.formatter.useoffset": False,
    "agg.path.chunksize": 10_000,
    "text.parse_math": False,  # Labels hold users' topic names.
    "axes.formatter.use_mathtext": False,
}


def write_report(
    path: Path, title: str, sections: Sequence[Section], notices: Sequence[Notice] = ()
) -> None:
    """Save the page, with `notices` at its top."""
    import jinja2

    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    pages.filters["cell"] = format_cell
    parts = [
        {
            "section": section,
            "image": base64.b64encode(render(section)).decode()
            if isinstance(section, Plot)
            else "",
            "html": pages.get_template(section.template).render(section.context)
            if isinstance(section, Html)
            else "",
        }
        for section in sections
    ]
    page = pages.get_template("report.html")
    write_text(path, page.render(title=title, parts=parts, notices=notices, version=__version__))


def render(plot: Plot) -> bytes:
    """The plot as a PNG."""
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, NullFormatter

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=plot.size, dpi=110, layout="constrained")
        plot.draw(figure)
        for axis in (each for axes in figure.axes for each in (axes.xaxis, axes.yaxis)):
            if axis.get_scale() in ("log", "symlog"):  # Their usual labels are mathematical text.
                axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
                axis.set_minor_formatter(NullFormatter())
        image = io.BytesIO()
        figure.savefig(image, format="png", metadata={"Software": None})
    return image.getvalue()


def format_cell(value: object) -> str:
    """A table's cell, with four digits for a float."""
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
    return "" if value is None else str(value)


def flattened(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested metrics under dotted names."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        flat |= (
            flattened(value, f"{prefix}{name}.")
            if isinstance(value, Mapping)
            else {prefix + name: value}
        )
    return flat


def figures_table(title: str, values: Mapping[str, Any]) -> Table:
    """Names and values, one a row."""
    return Table(title, ("name", "value"), list(flattened(values).items()))


def inputs_table(health: Health) -> Table:
    """Each input's counts."""
    rows = [
        (
            topic,
            counts.received,
            counts.used,
            _listed(dict(sorted((+counts.dropped).items()))),
            _listed(counts.values),
        )
        for topic, counts in health.inputs.items()
    ]
    return Table("Inputs", ("topic", "received", "used", "dropped", "details"), rows)


def _listed(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name} {format_cell(value)}" for name, value in values.items())
