"""Refine the prediction of each track by a learned model of how targets move."""

from collections.abc import Callable

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.errors import SettingsError
from estimation_nodes.health import Health
from estimation_nodes.models.learned import LearnedModel, Usage
from estimation_nodes.models.learned_motion import HORIZON, motion_inputs
from estimation_nodes.tracking.settings import TrackerSettings
from estimation_nodes.tracking.tracker import Tracker


def new_tracker(settings: TrackerSettings, read: Callable[[str, str], LearnedModel]) -> Tracker:
    """A tracker with the `learned_model` of its settings, if any, which `read` loads."""
    if not settings.learned_model:
        return Tracker(settings)
    motion = LearnedMotion(read(settings.learned_model, "tracking"), settings)
    tracker = Tracker(settings, motion)
    motion.report_to(tracker.health)
    return tracker


class LearnedMotion:
    """A `MotionCorrection`. Its counts go to the `health` that `report_to` names."""

    def __init__(self, model: LearnedModel, settings: TrackerSettings) -> None:
        if settings.dimensions != 2:
            raise SettingsError(
                f"learned_model '{settings.learned_model}' is for targets on the ground: "
                "set dimensions to 2, or leave it out"
            )
        self._model, self._part = model, model.parts["motion"]
        self.report_to(Health())
        self._part.network(self._part.low)  # Load the kernel now, and not at the first frame.

    def report_to(self, health: Health) -> None:
        """Count in the values of `health` from now on."""
        self._usage = Usage(health, health.values, "the targets")
        self._model.warn_if_unhelpful(health)

    def __call__(
        self, velocities: FloatArray, recent: FloatArray, dt: float
    ) -> tuple[FloatArray, FloatArray]:
        """The acceleration (n, 2), zero out of range. The tracker finds the noise by itself."""
        inputs, axes = motion_inputs(velocities, recent)
        usable = self._part.covers(inputs) & (dt <= 2.0 * HORIZON)
        applied = int(np.count_nonzero(usable))
        self._usage.count(applied, len(usable) - applied)
        outputs = np.where(usable[:, None], self._part.network(inputs), 0.0)
        return (outputs[:, None, :2] @ axes)[:, 0], np.ones(len(usable))
