"""Textbook estimation on arrays, without ROS. `docs/filters.md` helps to choose a filter.

Names are imported on first use, so that a node which needs one kernel does not load them all.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from estimation_nodes.filters.adaptive import (
        Adaptation,
        LMSFilter,
        NLMSFilter,
        OptimalStepLMSFilter,
        RLSFilter,
    )
    from estimation_nodes.filters.cloud import effective_sample_size, resample
    from estimation_nodes.filters.detection import (
        MatchedFilter,
        bayes_threshold,
        likelihood_ratio_test,
    )
    from estimation_nodes.filters.digital import DigitalFilter, LatticeFilter
    from estimation_nodes.filters.fixed_gain import (
        AlphaBetaFilter,
        FixedGainFilter,
        benedict_bordner_gains,
        kalata_gains,
    )
    from estimation_nodes.filters.gaussian import FixedLagSmoother
    from estimation_nodes.filters.grid import DiscreteBayesFilter, HistogramFilter
    from estimation_nodes.filters.imm import InteractingMultipleModels
    from estimation_nodes.filters.information import InformationFilter
    from estimation_nodes.filters.kalman import KalmanBank, KalmanFilter, steady_state
    from estimation_nodes.filters.likelihoods import SteppedSensor, UniformSensor
    from estimation_nodes.filters.models import LinearMotion, LinearSensor, Motion, Sensor
    from estimation_nodes.filters.nonlinear import (
        ExtendedKalmanFilter,
        SquareRootKalmanFilter,
        UnscentedKalmanFilter,
        sigma_points,
        unscented_transform,
    )
    from estimation_nodes.filters.particle import ParticleFilter
    from estimation_nodes.filters.point_estimates import map_estimate, ml_estimate, mmse_estimate
    from estimation_nodes.filters.sequential import Estimates, Filter
    from estimation_nodes.filters.spectra import Spectrum, spectral_factor
    from estimation_nodes.filters.state_space import (
        autoregressive_model,
        constant_acceleration,
        constant_turn,
        constant_velocity,
        discretize,
        range_bearing,
        shaped_noise,
        stationary_covariance,
        transfer_function_model,
        with_colored_noise,
    )
    from estimation_nodes.filters.structured import BlockParticleFilter, RaoBlackwellizedFilter
    from estimation_nodes.filters.unknown_noise import StudentTFilter, VariationalKalmanFilter
    from estimation_nodes.filters.wiener import (
        causal_wiener,
        fir_wiener,
        noncausal_wiener,
        noncausal_wiener_gain,
        wiener_hopf,
    )

__all__ = [
    "Adaptation",
    "AlphaBetaFilter",
    "BlockParticleFilter",
    "DigitalFilter",
    "DiscreteBayesFilter",
    "Estimates",
    "ExtendedKalmanFilter",
    "Filter",
    "FixedGainFilter",
    "FixedLagSmoother",
    "HistogramFilter",
    "InformationFilter",
    "InteractingMultipleModels",
    "KalmanBank",
    "KalmanFilter",
    "LMSFilter",
    "LatticeFilter",
    "LinearMotion",
    "LinearSensor",
    "MatchedFilter",
    "Motion",
    "NLMSFilter",
    "OptimalStepLMSFilter",
    "ParticleFilter",
    "RLSFilter",
    "RaoBlackwellizedFilter",
    "Sensor",
    "Spectrum",
    "SquareRootKalmanFilter",
    "SteppedSensor",
    "StudentTFilter",
    "UniformSensor",
    "UnscentedKalmanFilter",
    "VariationalKalmanFilter",
    "autoregressive_model",
    "bayes_threshold",
    "benedict_bordner_gains",
    "causal_wiener",
    "constant_acceleration",
    "constant_turn",
    "constant_velocity",
    "discretize",
    "effective_sample_size",
    "fir_wiener",
    "kalata_gains",
    "likelihood_ratio_test",
    "map_estimate",
    "ml_estimate",
    "mmse_estimate",
    "noncausal_wiener",
    "noncausal_wiener_gain",
    "range_bearing",
    "resample",
    "shaped_noise",
    "sigma_points",
    "spectral_factor",
    "stationary_covariance",
    "steady_state",
    "transfer_function_model",
    "unscented_transform",
    "wiener_hopf",
    "with_colored_noise",
]

_NAMES = {
    "adaptive": ("Adaptation", "LMSFilter", "NLMSFilter", "OptimalStepLMSFilter", "RLSFilter"),
    "cloud": ("effective_sample_size", "resample"),
    "detection": ("MatchedFilter", "bayes_threshold", "likelihood_ratio_test"),
    "digital": ("DigitalFilter", "LatticeFilter"),
    "fixed_gain": ("AlphaBetaFilter", "FixedGainFilter", "benedict_bordner_gains", "kalata_gains"),
    "gaussian": ("FixedLagSmoother",),
    "grid": ("DiscreteBayesFilter", "HistogramFilter"),
    "imm": ("InteractingMultipleModels",),
    "information": ("InformationFilter",),
    "kalman": ("KalmanBank", "KalmanFilter", "steady_state"),
    "likelihoods": ("SteppedSensor", "UniformSensor"),
    "models": ("LinearMotion", "LinearSensor", "Motion", "Sensor"),
    "nonlinear": (
        "ExtendedKalmanFilter",
        "SquareRootKalmanFilter",
        "UnscentedKalmanFilter",
        "sigma_points",
        "unscented_transform",
    ),
    "particle": ("ParticleFilter",),
    "point_estimates": ("map_estimate", "ml_estimate", "mmse_estimate"),
    "sequential": ("Estimates", "Filter"),
    "spectra": ("Spectrum", "spectral_factor"),
    "state_space": (
        "autoregressive_model",
        "constant_acceleration",
        "constant_turn",
        "constant_velocity",
        "discretize",
        "range_bearing",
        "shaped_noise",
        "stationary_covariance",
        "transfer_function_model",
        "with_colored_noise",
    ),
    "structured": ("BlockParticleFilter", "RaoBlackwellizedFilter"),
    "unknown_noise": ("StudentTFilter", "VariationalKalmanFilter"),
    "wiener": (
        "causal_wiener",
        "fir_wiener",
        "noncausal_wiener",
        "noncausal_wiener_gain",
        "wiener_hopf",
    ),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
