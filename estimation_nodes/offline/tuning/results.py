"""What `tune` writes: the parameter file, and the report of before and after."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from estimation_nodes.formats.parameters import EVERY_NODE, write_parameters
from estimation_nodes.health import Level, Notice
from estimation_nodes.offline.report import write_report
from estimation_nodes.offline.result_folder import result_folder, write_summary
from estimation_nodes.offline.sections import Plot, Table
from estimation_nodes.offline.tuning.loss import FITTED_SHARE, loss, means
from estimation_nodes.offline.tuning.search import Outcome
from estimation_nodes.offline.tuning.space import Knob
from estimation_nodes.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def verdict(outcome: Outcome) -> str:
    """One sentence for the user."""
    if outcome.is_better:
        return "The tuned settings are better, also on the data that the search did not see."
    return "Nothing was clearly better on the data that the search did not see: your settings are kept."


def comparison(outcome: Outcome) -> Table:
    """Each measure before and after, on both parts of the data."""
    columns = [{"loss": loss(each), **means(each)} for each in (*outcome.fitted, *outcome.unseen)]
    return Table(
        "Before and after",
        ("mean", "fitted, before", "fitted, after", "unseen, before", "unseen, after"),
        [(name, *(column.get(name) for column in columns)) for name in columns[0]],
        f"The search saw the first {FITTED_SHARE:.0%} of each recording. A lower loss is better.",
    )


def save_outcome(
    out: Path,
    job: str,
    settings: Settings,
    knobs: Mapping[str, Knob],
    outcome: Outcome,
    report: bool,
) -> None:
    """Write `params.yaml`, `summary.json` and the report."""
    given = settings.to_parameters()
    parameters = outcome.parameters if outcome.is_better else given
    comments = {
        name: "Tuned" + (f" from {given[name]}." if isinstance(given.get(name), float) else ".")
        for name, value in parameters.items()
        if value != given.get(name)
    }
    table = comparison(outcome)
    rows = [
        (name, knob.start, outcome.best[name], knob.low, knob.high) for name, knob in knobs.items()
    ]
    caption = "A name that ends in a block of the process noise is a factor on that block."
    searched = Table(
        "Settings searched", ("name", "before", "best trial", "from", "to"), rows, caption
    )
    with result_folder(out, "tune") as folder:
        write_parameters(
            folder / "params.yaml", {EVERY_NODE: parameters}, comments, verdict(outcome)
        )
        content = {
            "job": job,
            "improved": outcome.is_better,
            "trials": len(outcome.losses),
            "best": outcome.best,
        }
        measures = {
            row[0]: dict(zip(table.columns[1:], row[1:], strict=True)) for row in table.rows
        }
        write_summary(folder, "tune", content | {"metrics": measures})
        if report:
            notice = Notice(Level.INFO if outcome.is_better else Level.WARNING, verdict(outcome))
            write_report(
                folder / "report.html",
                f"tune of {job}",
                [table, searched, _history(outcome)],
                [notice],
            )


def _history(outcome: Outcome) -> Plot:
    def draw(figure: "Figure") -> None:
        axes, losses, start = figure.subplots(), np.array(outcome.losses), loss(outcome.fitted[0])
        axes.plot(losses, ".", label="trial")
        axes.plot(np.minimum.accumulate(losses), drawstyle="steps-post", label="best so far")
        axes.axhline(start, color="black", ls="--", lw=1, label="your settings")
        low, high = (
            min(start, losses.min()),
            max(start, float(np.median(np.nan_to_num(losses, posinf=start)))),
        )
        margin = 0.1 * (high - low) + 0.01
        axes.set(
            xlabel="trial", ylabel="loss on the fitted part", ylim=(low - margin, high + 3 * margin)
        )
        axes.legend(loc="upper right")

    return Plot("The search", draw, "Far worse trials lie above the plot.")
