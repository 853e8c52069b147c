"""Which settings are searched, and over what ranges. All are searched on a log scale."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimation_nodes.errors import SettingsError
from estimation_nodes.fusion import FusionSettings
from estimation_nodes.fusion.assembly import PROCESS_NOISE
from estimation_nodes.settings import Parameters, Settings

_PROCESS_NOISE = "process_noise_covariance"
# Factors on five blocks of robot_localization's matrix, whose errors are not all in one direction.
_BLOCKS = tuple(
    f"{_PROCESS_NOISE}.{block}"
    for block in ("position", "orientation", "velocity", "turn_rate", "acceleration")
)
_BLOCK_RANGE = (1e-3, 1e3)
_GPS_NOISE = re.compile(r"gps\d+_noise_scale")


@dataclass(frozen=True)
class Knob:
    """A positive number to search between `low` and `high`."""

    start: float
    low: float
    high: float


def judgeable_without_truth(settings: Settings) -> Settings:
    """The settings to search from. Fusion with GPS gets the adaptive model, and keeps its inputs.

    A model that takes each fix's error to be new scores best, on every measure that needs no truth,
    by following the fixes blindly. That raises its true error.
    """
    if isinstance(settings, FusionSettings) and settings.receivers and not settings.adaptive:
        return replace(
            settings, adaptive=True, process_noise_covariance=(), process_noise_scale=1.0
        )
    return settings


def knobs_of(settings: Settings, chosen: Sequence[str] = ()) -> dict[str, Knob]:
    """Those that the settings declare, or the `chosen` ones, each `NAME` or `NAME=LOW:HIGH`."""
    entries = {entry.name: entry for entry in settings.entries()}
    starts = {name: entry.value for name, entry in entries.items()}
    ranges = {
        name: each.declaration.tune for name, each in entries.items() if each.declaration.tune
    }
    if isinstance(settings, FusionSettings):
        if not settings.adaptive:
            ranges = {name: span for name, span in ranges.items() if not name.startswith("model.")}
        if settings.process_noise_covariance or not settings.adaptive:
            del ranges["process_noise_scale"]
            ranges |= dict.fromkeys(_BLOCKS, _BLOCK_RANGE)
            starts |= dict.fromkeys(_BLOCKS, 1.0)
    if chosen:
        declared = {name: each.declaration.tune for name, each in entries.items()} | ranges
        ranges = dict(_parse(text, declared, starts) for text in chosen)
    knobs = {}
    for name, (low, high) in ranges.items():
        start = starts[name] if (starts[name] or 0.0) > 0.0 else math.sqrt(low * high)
        knobs[name] = Knob(start, min(low, start), max(high, start))
    return knobs


def sparing_lasting_errors(knobs: Mapping[str, Knob]) -> dict[str, Knob]:
    """The knobs for a search without truth, which may not trust a GPS more than it states.

    The part of a fix's error that lasts shows in no innovation, so such a search would explain it away.
    """
    return {
        name: Knob(max(knob.start, 1.0), 1.0, knob.high) if _GPS_NOISE.fullmatch(name) else knob
        for name, knob in knobs.items()
        if name != "model.gps_error_time"
    }


def turned(settings: Settings, values: Mapping[str, float]) -> Parameters:
    """The settings' parameters with the knobs at `values`."""
    parameters = settings.to_parameters() | {
        name: value for name, value in values.items() if name not in _BLOCKS
    }
    if values.keys() & set(_BLOCKS):
        factors = np.repeat([values.get(name, 1.0) for name in _BLOCKS], 3)
        noise = np.array(parameters.get(_PROCESS_NOISE, PROCESS_NOISE))
        scale = (
            factors if len(noise) == len(factors) else np.sqrt(np.outer(factors, factors)).ravel()
        )
        parameters[_PROCESS_NOISE] = [float(f"{value:.12g}") for value in noise * scale]
    return parameters


def _parse(
    text: str, declared: Mapping[str, tuple[float, float] | None], starts: Parameters
) -> tuple[str, tuple[float, float]]:
    name, _, span = text.partition("=")
    if name not in declared or not isinstance(starts[name], float | None):
        raise SettingsError(f"--tune: '{name}' is no setting that holds a number with a fraction")
    usual = declared[name]
    if not span and usual:
        return name, usual
    number = r"(\d*\.?\d+(?:e[-+]?\d{1,2})?)"
    match = re.fullmatch(f"{number}:{number}", span)
    if not match or not 0 < float(match[1]) < float(match[2]):
        raise SettingsError(f"--tune: give a positive range, as in {name}=0.01:10")
    return name, (float(match[1]), float(match[2]))
