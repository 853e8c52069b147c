"""The systematic errors and noise levels of odometry and sightings, which are learnt on the way."""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.slam.landmarks.settings import LandmarkSettings

# Each term is zero for perfect sensors. The value is its standard deviation before any data.
TERMS = {
    "speed_scale": 0.04,
    "loss_in_turns": 0.04,  # m/rad: wheels that slip or saturate in a curve
    "lever_sideways": 0.05,  # m: the body's offset from the point that odometry follows
    "lever_forward": 0.05,
    "turn_scale": 0.05,
    "turn_per_meter": 0.03,  # rad/m: unequal wheels, or a steering offset
    "odometry_lead": 0.1,  # s: commands lead the motion, and late-stamped sightings do the same
    "range_is_depth": 0.4,  # 1 for a camera that gives the distance along its axis as the range
    "range_offset": 0.05,  # m
    "bearing_offset": 0.02,  # rad
}
ODOMETRY_TERMS, SENSOR_TERMS = 7, 3
LEAD = 6
_LEVERS, _UNKNOWN_LEVER = (2, 3), 1.0
NOISES = ("range_noise", "bearing_noise", "travel_noise", "drift_noise", "turn_noise")

# No camera sees wider than this, so the depth term stops growing here.
_WIDEST_BEARING = 0.7
# In degrees of freedom: what the settings count for, and how much evidence is remembered.
_PRIOR_WEIGHT, _MEMORY = 5.0, 2000.0
# How far each deviation may shrink. Innovations show only the part of an error that changes from
# view to view, and odometry's errors last: the ground stays slippery for a while.
_SMALLEST_FACTORS, _LARGEST_FACTOR = (0.3, 0.3, 1.0, 0.5, 0.5), 30.0


class Calibration:
    """`terms` as in `TERMS`, their `covariance`, and `factors` on the variances of `NOISES`."""

    def __init__(self, settings: LandmarkSettings) -> None:
        self.terms = np.zeros(len(TERMS))
        self.covariance = np.diag(np.square(list(TERMS.values()))) * settings.calibrate
        self.factors = np.ones(len(NOISES))
        self._settings = settings
        self._sensor = (
            settings.range_noise,
            settings.range_noise_per_meter,
            settings.bearing_noise,
        )
        self._motion = np.square([settings.travel_noise, settings.drift_noise, settings.turn_noise])
        self._squares, self._freedom = np.zeros(len(NOISES)), np.zeros(len(NOISES))

    def doubt_mount(self) -> None:
        """Nobody said where the sensor is: learn how far from odometry's own point it swings."""
        self.covariance[_LEVERS, _LEVERS] += _UNKNOWN_LEVER**2 * self._settings.calibrate

    def motion_variances(self) -> FloatArray:
        """(3,) per metre of travel, second of motion and radian of turn."""
        return self._motion * self.factors[2:]

    def correct(
        self, polar: FloatArray, with_doubt: bool = False
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Ranges and bearings (n, 2) without their systematic errors.

        Also their variances (n, 2), and their derivatives (n, 2, 3) by the sensor's terms.
        `with_doubt` adds the uncertainty of those terms to the variances.
        """
        corrected, variances, slopes = _correct(polar, self.terms, self._sensor, self.factors)
        if with_doubt:
            variances += slopes**2 @ self.covariance.diagonal()[ODOMETRY_TERMS:]
        return corrected, variances, slopes

    def learn_noise(self, squares: FloatArray, freedom: FloatArray) -> None:
        """Variance component estimation (Förstner), from one update.

        `squares` holds each noise's share of the squared normalised innovation, and `freedom` what
        that share would be on average if the noise were as assumed.
        """
        if self._settings.adapt_noise:
            _learn_noise(squares, freedom, self._squares, self._freedom, self.factors)

    def summary(self) -> dict[str, float]:
        """The terms, and the noise settings that match the data."""
        values = dict(zip(TERMS, self.terms.tolist(), strict=True))
        scales = dict(zip(NOISES, np.sqrt(self.factors).tolist(), strict=True))
        scales["range_noise_per_meter"] = scales["range_noise"]
        return values | {name: by * getattr(self._settings, name) for name, by in scales.items()}


@kernel
def _correct(
    polar: FloatArray, terms: FloatArray, noise: tuple[float, float, float], factors: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    count = len(polar)
    corrected, variances = np.empty((count, 2)), np.empty((count, 2))
    slopes = np.zeros((count, 2, SENSOR_TERMS))
    for index in range(count):
        distance, bearing = polar[index, 0], polar[index, 1]
        beyond_depth = distance * (1.0 / math.cos(min(abs(bearing), _WIDEST_BEARING)) - 1.0)
        shift = terms[ODOMETRY_TERMS] * beyond_depth + terms[ODOMETRY_TERMS + 1]
        corrected[index, 0] = max(distance + shift, 0.5 * distance)
        corrected[index, 1] = bearing + terms[ODOMETRY_TERMS + 2]
        slopes[index, 0, 0], slopes[index, 0, 1] = beyond_depth, 1.0
        slopes[index, 1, 2] = 1.0
        variances[index, 0] = factors[0] * (noise[0] + noise[1] * distance) ** 2
        # Close by, the landmark's own size blurs its direction.
        variances[index, 1] = factors[1] * (noise[2] ** 2 + (noise[0] / distance) ** 2)
    return corrected, variances, slopes


@kernel
def _learn_noise(
    squares: FloatArray,
    freedom: FloatArray,
    all_squares: FloatArray,
    all_freedom: FloatArray,
    factors: FloatArray,
) -> None:
    for part in range(len(factors)):
        kept = math.exp(-freedom[part] / _MEMORY)
        all_squares[part] = kept * all_squares[part] + factors[part] * squares[part]
        all_freedom[part] = kept * all_freedom[part] + freedom[part]
        factor = (all_squares[part] + _PRIOR_WEIGHT) / (all_freedom[part] + _PRIOR_WEIGHT)
        factors[part] = min(max(factor, _SMALLEST_FACTORS[part] ** 2), _LARGEST_FACTOR**2)
