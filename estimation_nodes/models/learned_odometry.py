"""The signals from which odometry is corrected. Training and live use share this code.

Their names and meanings are part of the model file's format.
"""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.geometry.se2 import wrap_angle
from estimation_nodes.models.network import evaluate

# Each rate comes as its quick running mean, the reading minus that, and that minus the slow mean.
SIGNALS = (
    *("speed", "speed_jump", "speed_trend"),
    *("turn", "turn_jump", "turn_trend"),
    *("gyro", "gyro_jump", "gyro_trend"),
    *("cos_heading", "sin_heading", "cos_2_heading", "sin_2_heading"),
    *("compass_drift", "compass_unrest"),
    *("speed_times_turn", "speed_times_gyro"),
)
WHEELS, GYRO, COMPASS = range(3)
# The parts of a model by their channel, and what each may correct.
PARTS = ("wheels", "gyro", "compass")
OUTPUTS = {
    "wheels": (("speed", "sideways"), ("speed", "sideways", "turn")),
    "gyro": (("gyro",),),
    "compass": (("heading",),),
}

_SPEED, _TURN, _GYRO, _HEADING, _DRIFT, _UNREST, _PRODUCTS = 0, 3, 6, 9, 13, 14, 15
_TIMES = len(SIGNALS)
_LAST_HEADING = _TIMES + 3
_QUICK, _SLOW, _COMPASS_TIME = 0.1, 1.0, 10.0  # s
_SILENCE = 3.0  # s, after which a sensor's signals are unknown
_WILD = 1e3


def new_signals() -> FloatArray:
    """The state of `observe`. It starts with the `SIGNALS`, which are NaN while unknown."""
    return np.full(_LAST_HEADING + 1, np.nan)


@kernel
def observe(signals: FloatArray, channel: int, time: float, value: float, turn: float) -> bool:
    """Take the wheels' speed and `turn` rate, a gyro's rate, or a heading. False if it is wild."""
    if not (abs(value) < _WILD and abs(turn) < _WILD):
        return False
    for each, (first, last) in enumerate(((0, _GYRO), (_GYRO, _HEADING), (_HEADING, _PRODUCTS))):
        if not abs(time - signals[_TIMES + each]) < _SILENCE:
            signals[first:last] = signals[_TIMES + each] = math.nan
    dt = time - signals[_TIMES + channel]
    if dt < 0.0:  # A late reading leaves the running means as they are.
        dt = 0.0
    else:
        signals[_TIMES + channel] = time
    if channel == WHEELS:
        _follow_rate(signals, _SPEED, value, dt)
        _follow_rate(signals, _TURN, turn, dt)
    elif channel == GYRO:
        _follow_rate(signals, _GYRO, value, dt)
    else:
        _follow_heading(signals, value, dt)
    signals[_PRODUCTS] = signals[_SPEED] * signals[_TURN]
    signals[_PRODUCTS + 1] = signals[_SPEED] * signals[_GYRO]
    return True


@kernel
def correct(
    signals: FloatArray,
    columns: IntArray,
    bounds: FloatArray,
    widths: IntArray,
    parameters: FloatArray,
    channel: int,
    time: float,
    value: float,
    turn: float,
) -> tuple[bool, float, float, float, float, float, float]:
    """`observe`, then run a packed network on `signals[columns]` if they are within `bounds` (2, n).

    Returns whether it ran, three corrections and three variances; zero where it has fewer outputs.
    """
    usable = observe(signals, channel, time, value, turn)
    inputs = np.zeros(len(columns) + 6)
    for index, column in enumerate(columns):
        inputs[index] = signals[column]
        usable = usable and bounds[0, index] <= inputs[index] <= bounds[1, index]
    result = inputs[len(columns) :]
    if usable:
        outputs = evaluate(widths, parameters, inputs)
        count = len(outputs) // 2
        for index in range(count):
            result[index] = outputs[index]
            result[3 + index] = math.exp(min(max(outputs[count + index], -18.0), 5.0))
    return usable, result[0], result[1], result[2], result[3], result[4], result[5]


@kernel
def _follow_rate(signals: FloatArray, at: int, value: float, dt: float) -> None:
    quick = slow = value
    if not math.isnan(dt):
        quick += (signals[at] - value) * math.exp(-dt / _QUICK)
        slow += (signals[at] - signals[at + 2] - value) * math.exp(-dt / _SLOW)
    signals[at], signals[at + 1], signals[at + 2] = quick, value - quick, quick - slow


@kernel
def _follow_heading(signals: FloatArray, heading: float, dt: float) -> None:
    """A compass near iron turns while the gyro does not: drift and unrest tell by how much."""
    for order in range(2):
        signals[_HEADING + 2 * order] = math.cos((order + 1) * heading)
        signals[_HEADING + 2 * order + 1] = math.sin((order + 1) * heading)
    surprise = wrap_angle(heading - signals[_LAST_HEADING] - signals[_GYRO] * dt)
    if math.isnan(surprise):
        signals[_DRIFT] = signals[_UNREST] = 0.0
    elif dt > 0.0:
        kept = math.exp(-dt / _COMPASS_TIME)
        signals[_DRIFT] = kept * signals[_DRIFT] + surprise
        signals[_UNREST] = kept * signals[_UNREST] + (1.0 - kept) * abs(signals[_DRIFT])
    if dt != 0.0:
        signals[_LAST_HEADING] = heading
