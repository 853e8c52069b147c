"""What a filter is trained on: its error, its likelihood, and the laws that its states must obey."""

from torch import Tensor

from estimation_nodes.errors import ArgumentError
from estimation_nodes.learning.gaussian import Estimates
from estimation_nodes.learning.tensors import log_gaussian


def squared_error(estimates: Estimates, states: Tensor) -> Tensor:
    """The mean over the entries of the true `states` (batch, steps, n) that are not NaN."""
    _check_states(estimates, states)
    return (estimates.x - states)[~states.isnan()].square().mean()


def negative_log_likelihood(estimates: Estimates, states: Tensor | None = None) -> Tensor:
    """The mean over the steps: of the measurements, or else of the true `states` that have no NaN."""
    if states is None:
        return -estimates.log_likelihood.mean()
    _check_states(estimates, states)
    known = ~states.isnan().any(-1)
    return -log_gaussian((states - estimates.x)[known], estimates.P[known]).mean()


def speed_penalty(velocities: Tensor, limit: float) -> Tensor:
    """The mean squared excess of the length of `velocities` (..., d) over `limit`."""
    return (velocities.norm(dim=-1) - limit).relu().square().mean()


def side_slip_penalty(velocities: Tensor, headings: Tensor) -> Tensor:
    """The mean square of `velocities` (..., 2) across the `headings` (...), in radians."""
    across = velocities[..., 1] * headings.cos() - velocities[..., 0] * headings.sin()
    return across.square().mean()


def energy_penalty(before: Tensor, after: Tensor, *, may_fall: bool = False) -> Tensor:
    """The mean squared change between energies. With `may_fall`, as under friction, only gains."""
    change = after - before
    return (change.relu() if may_fall else change).square().mean()


def _check_states(estimates: Estimates, states: Tensor) -> None:
    shape = estimates.x.shape
    if states.shape != shape:
        raise ArgumentError(f"states must be {tuple(shape)}, not {tuple(states.shape)}")
