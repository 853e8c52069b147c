"""The report's views of tracks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.formats.track_files import TrackTable
from estimation_nodes.offline.sections import Html, Plot
from estimation_nodes.offline.track_metrics import TrackScore
from estimation_nodes.readings import SECOND
from estimation_nodes.tracking import Tracks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The player leaves out frames evenly to hold at most this many tracks and detections.
_MAX_MARKS = 100_000


def track_player(frames: Sequence[Tracks], truth: TrackTable | None = None) -> Html:
    """Tracks, detections and truth from above, with a time slider."""
    marks = sum(1 + len(frame.ids) + len(frame.detections) for frame in frames)
    shown = frames[:: marks // _MAX_MARKS + 1]
    places = np.concatenate([frame.positions[:, :2] for frame in shown])
    if not len(places):
        places = np.concatenate([np.zeros((1, 2)), *(frame.detections[:, :2] for frame in shown)])
    low, high = np.percentile(places, [0.1, 99.9], axis=0)
    data = {
        "bounds": [*low.tolist(), *high.tolist()],
        "frames": [
            {
                "time": round((frame.stamp - shown[0].stamp) / SECOND, 3),
                "tracks": _rounded(
                    np.column_stack(
                        [frame.ids, frame.positions[:, :2], frame.velocities[:, :2], frame.unseen]
                    )
                ),
                "detections": _rounded(frame.detections[:, :2]),
                "truth": [] if truth is None else _rounded(_truth_at(truth, frame.stamp)),
            }
            for frame in shown
        ],
    }
    caption = (
        f"In the frame '{shown[-1].frame}'. Discs are tracks, hollow while unseen, with their last "
        "five seconds and their way in the next one. Crosses are detections"
        + ("." if truth is None else ", and squares the truth.")
    )
    return Html("Tracks", "tracks.html", {"data": data}, caption)


def count_plot(frames: Sequence[Tracks]) -> Plot:
    """Detections and tracks in each frame."""

    def draw(figure: "Figure") -> None:
        axes = figure.subplots()
        times = [(frame.stamp - frames[0].stamp) / SECOND for frame in frames]
        axes.plot(
            times, [len(each.detections) for each in frames], "0.7", lw=0.7, label="detections"
        )
        axes.plot(times, [len(each.ids) for each in frames], label="tracks")
        axes.set(xlabel="time [s]", ylabel="count", ylim=(0, None))
        axes.legend()

    return Plot("Detections and tracks", draw, size=(9.0, 3.0))


def score_plot(score: TrackScore) -> Plot:
    """The number of tracks beside the truth's, and GOSPA, in each frame."""

    def draw(figure: "Figure") -> None:
        above, below = figure.subplots(2, sharex=True)
        times = (score.stamps - score.stamps[0]) / SECOND
        above.plot(times, score.true_counts, "k", lw=1.0, label="truth")
        above.plot(times, score.track_counts, lw=1.0, label="tracks")
        above.set(ylabel="count", ylim=(0, None))
        above.legend()
        below.plot(times, score.gospa, lw=1.0)
        below.set(xlabel="time [s]", ylabel="GOSPA [m]", ylim=(0, None))

    return Plot("Tracks against the truth", draw)


def _truth_at(truth: TrackTable, stamp: int) -> FloatArray:
    start = np.searchsorted(truth.stamps, stamp - SECOND // 100)
    if start == len(truth.stamps) or truth.stamps[start] > stamp + SECOND // 10:
        return np.zeros((0, 2))
    rows = slice(start, np.searchsorted(truth.stamps, truth.stamps[start], "right"))
    return truth.positions[rows][truth.visible[rows]]


def _rounded(values: FloatArray) -> list[list[float]]:
    return np.round(values, 2).tolist()
