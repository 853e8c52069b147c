"""Filters that learn, as PyTorch modules. See docs/learning.md.

The package imports without the extra `[learn]`; the first use of one of its names then raises
`MissingDependencyError`.
"""

import importlib
from typing import Any

from estimation_nodes.errors import MissingDependencyError

_MODULES = {
    "gaussian": ("Estimates", "ExtendedKalmanFilter", "KalmanFilter", "UnscentedKalmanFilter"),
    "losses": (
        "energy_penalty",
        "negative_log_likelihood",
        "side_slip_penalty",
        "speed_penalty",
        "squared_error",
    ),
    "models": ("Covariance", "Linear", "Motion", "Residual", "Sensor"),
    "networks": ("Perceptron",),
    "particle": ("LearnedLikelihood", "LearnedProposal", "ParticleFilter"),
    "symbolic": ("Formula", "discover_formula"),
    "training": ("train",),
    "variational": ("VariationalFilter",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = sorted(_HOMES)


def require(library: str) -> None:
    """Raise `MissingDependencyError`, with the cure, unless `library` can be imported."""
    try:
        importlib.import_module(library)
    except ImportError as error:
        raise MissingDependencyError(
            f"learning needs {library} ({error}): pip install 'estimation_nodes[learn]'. "
            "Running a trained model does not need it"
        ) from None


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    if _HOMES[name] != "symbolic":
        require("torch")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
