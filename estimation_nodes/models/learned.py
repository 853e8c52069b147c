"""What `estimation-nodes learn` makes: networks, each with the inputs on which it may be trusted."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from estimation_nodes.arrays import BoolArray, FloatArray
from estimation_nodes.errors import ArgumentError
from estimation_nodes.health import Health
from estimation_nodes.models.network import Network

# Uses of a model after which its share of fall-backs is judged, and the share worth a notice.
_REVIEW_EVERY = 256
_NOTABLE_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Corrector:
    """A network of the named `inputs`, to be trusted while each lies between `low` and `high`.

    It returns a correction for each of `outputs`, and then the logarithm of each one's variance,
    which is to be used only if `states_noise`.
    """

    network: Network
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    low: FloatArray
    high: FloatArray
    states_noise: bool = True

    def __post_init__(self) -> None:
        shapes = {self.low.shape, self.high.shape, self.network.centre.shape, (len(self.inputs),)}
        if len(shapes) > 1 or len(self.network.biases[-1]) != 2 * len(self.outputs):
            raise ArgumentError("the network does not fit its inputs and outputs")
        if not ((self.low <= self.high) & (self.low > -1e12) & (self.high < 1e12)).all():
            raise ArgumentError("the range of the inputs is empty or wild")

    def restricted(self, strength: float, states_noise: bool) -> "Corrector":
        """With its corrections times `strength`, and with its noise or without."""
        network = self.network
        kept = np.repeat([strength, 1.0], len(self.outputs))
        weights = (*network.weights[:-1], network.weights[-1] * kept[:, None])
        biases = (*network.biases[:-1], network.biases[-1] * kept)
        network = replace(network, weights=weights, biases=biases)
        return replace(self, network=network, states_noise=states_noise)

    def covers(self, inputs: FloatArray) -> BoolArray:
        """(n,) whether each row of `inputs` is like those of the training."""
        return np.all((inputs >= self.low) & (inputs <= self.high), axis=1)


@dataclass(frozen=True, eq=False)
class LearnedModel:
    """`purpose` is `fusion` or `tracking`. `training` tells people how the model came about."""

    purpose: str
    parts: dict[str, Corrector]
    training: dict[str, Any] = field(default_factory=dict)

    def warn_if_unhelpful(self, health: Health) -> None:
        """Remind the user of what `learn` said."""
        if self.training.get("helped") is False:
            text = "The learned model did not help on the data that was held out of its training."
            health.report("model_unhelpful", text)


class Usage:
    """Counts in `values` how often a model was applied, and how often the physics stood in."""

    def __init__(self, health: Health, values: dict[str, float | str], name: str) -> None:
        self._health, self._values, self._name = health, values, name
        self._applied = self._fallbacks = self._reviewed = self._fallbacks_reviewed = 0
        values.update(model_applied=0, model_fallbacks=0)

    def count(self, applied: int, fallbacks: int) -> None:
        """Add to the counts. A notice stands while the model is mostly out of its range."""
        self._values["model_applied"] = self._applied = self._applied + applied
        self._values["model_fallbacks"] = self._fallbacks = self._fallbacks + fallbacks
        uses = self._applied + self._fallbacks - self._reviewed
        if uses < _REVIEW_EVERY:
            return
        key = f"model_out_of_range:{self._name}"
        if self._fallbacks - self._fallbacks_reviewed > _NOTABLE_SHARE * uses:
            self._health.report(
                key,
                f"The learned model is not used for {self._name}: its inputs are missing or far "
                "from those of its training. Train it on a recording of this kind of motion.",
            )
        else:
            self._health.clear(key)
        self._reviewed, self._fallbacks_reviewed = self._reviewed + uses, self._fallbacks
