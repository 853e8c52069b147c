"""The package's errors. Each message names its cause, so that it can be shown without a traceback."""

__all__ = [
    "ArgumentError",
    "EstimationError",
    "InputError",
    "LimitError",
    "MissingDependencyError",
    "NumericalError",
    "SettingsError",
    "TransformError",
]


class EstimationError(Exception):
    """Base of every error that the package raises on purpose."""


class ArgumentError(EstimationError, ValueError):
    """A function got a value that it cannot use, such as a wrong shape."""


class NumericalError(EstimationError, ArithmeticError):
    """A computation broke down. The filter that raised it is left as it was."""


class SettingsError(EstimationError, ValueError):
    """A setting is unknown, has the wrong type, or contradicts another."""


class InputError(EstimationError):
    """A file or recording is missing, damaged, or holds nothing that can be used."""


class LimitError(InputError):
    """Input is larger than a stated limit."""


class TransformError(EstimationError, LookupError):
    """Two frames are not linked at the time asked for."""


class MissingDependencyError(EstimationError, ImportError):
    """An optional library is needed. The message says how to install it."""
