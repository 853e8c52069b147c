"""Training data for odometry: each reading's signals, beside what the robot truly did."""

from array import array
from collections.abc import Sequence

import numpy as np

from estimation_nodes.arrays import AnyArray, BoolArray, FloatArray, IntArray
from estimation_nodes.errors import LimitError
from estimation_nodes.formats.csv_sensors import UNMEASURED
from estimation_nodes.formats.recording import Recording
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.fusion import FusionSettings
from estimation_nodes.fusion.learned import correctable_topics, heading_of
from estimation_nodes.learning.corrections import Signature, Windows
from estimation_nodes.models.learned_odometry import (
    COMPASS,
    GYRO,
    PARTS,
    SIGNALS,
    WHEELS,
    new_signals,
    observe,
)
from estimation_nodes.readings import Imu, Odometry, Twist

MAX_READINGS = 2_000_000
# Short windows show the noise, and long ones the small errors that add up.
_WINDOWS = (1.0, 3.0, 10.0, 30.0)  # s
_LONGEST_GAP = 2.5  # s, in the readings or in the truth
_TIME, _VALUES, _FIRST_SIGNAL = (
    0,
    {"speed": 1, "sideways": 2, "turn": 3, "gyro": 1, "heading": 1},
    4,
)


class Drive:
    """One recording. `rows[part]` has for each reading its time, its values and the `SIGNALS`."""

    def __init__(self, recording: Recording, settings: FusionSettings, truth: Trajectory) -> None:
        self._origin, self.still = int(truth.stamps[0]), settings.model.standstill_speed
        self._times = (truth.stamps - self._origin) / 1e9
        yaws = np.unwrap(truth.yaws)
        steps = np.diff(truth.positions[:, :2] @ (1.0, 1j)) * np.exp(-0.5j * (yaws[1:] + yaws[:-1]))
        steps /= np.sinc(np.diff(yaws) / (2.0 * np.pi))  # From the chord to the arc.
        way = np.append(0.0, np.cumsum(steps))
        self._integrals = {"speed": way.real, "sideways": way.imag, "turn": yaws, "heading": yaws}
        self.rows = self._read(recording, settings)

        wheels, gyro = self.rows["wheels"], self.rows["gyro"]
        self.wheels_turn = bool(wheels[:, _VALUES["turn"]].any())
        # A gyro on its side tells nothing of turning, and one upside down tells it backwards.
        turned = np.diff(self.truth("turn", gyro[:: max(1, len(gyro) // 1000), _TIME]))
        sensed = np.diff(np.cumsum(gyro[:, 1] * _durations(gyro))[:: max(1, len(gyro) // 1000)])
        known = np.isfinite(turned)
        turned, sensed = turned[known], sensed[known]
        agreement = turned @ sensed / (np.linalg.norm(turned) * np.linalg.norm(sensed) + 1e-12)
        self._integrals["gyro"] = np.sign(agreement) * yaws
        self.has_gyro = bool(abs(agreement) > 0.4)
        imu = settings.imus[0] if settings.imus else None
        plain = imu and not (imu.ned or imu.yaw_offset or imu.relative or imu.differential)
        errors = self.errors_of_compass()
        errors = errors[np.isfinite(errors)]
        # A large error is a matter of mounting or convention, for tf and the settings to settle.
        self.has_compass = bool(plain and len(errors) and np.median(np.abs(errors)) < 0.5)

    def truth(self, output: str, times: FloatArray) -> FloatArray:
        """The true integral of a rate, or the heading, at `times`. NaN where the truth has a gap."""
        after = np.searchsorted(self._times, times).clip(1, len(self._times) - 1)
        values = np.interp(times, self._times, self._integrals[output], np.nan, np.nan)
        return np.where(np.diff(self._times)[after - 1] <= _LONGEST_GAP, values, np.nan)

    def errors_of_compass(self) -> FloatArray:
        """The true heading minus the compass's, for each of its rows."""
        rows = self.rows["compass"]
        return np.angle(np.exp(1j * (self.truth("heading", rows[:, _TIME]) - rows[:, 1])))

    def _read(self, recording: Recording, settings: FusionSettings) -> dict[str, FloatArray]:
        offsets = {each.topic: each.time_offset for each in settings.inputs().values()}
        topics = {
            found: offsets[topic]
            for topic in correctable_topics(settings)
            if topic and (found := recording.find(topic))
        }
        if sum(recording.topics[topic].count for topic in topics) > MAX_READINGS:
            raise LimitError(f"{recording.name} has over {MAX_READINGS:,} readings to learn from")
        signals, stores = new_signals(), [array("d") for _ in PARTS]

        def keep(channel: int, time: float, value: float, aside: float, turn: float) -> None:
            if observe(signals, channel, time, float(value), float(turn)) and abs(aside) < 1e3:
                stores[channel].extend((time, value, aside, turn))
                stores[channel].frombytes(signals[: len(SIGNALS)].tobytes())

        for topic, _, reading in recording.read(topics):
            time = (reading.stamp - self._origin) / 1e9 + topics[topic]
            if isinstance(reading, Odometry | Twist):
                noise = (
                    reading.covariance if isinstance(reading, Twist) else reading.twist_covariance
                )
                turn = reading.twist[5] if noise[35] < UNMEASURED else 0.0
                keep(WHEELS, time, reading.twist[0], reading.twist[1], turn)
            elif isinstance(reading, Imu):
                keep(GYRO, time, reading.angular_velocity[2], 0.0, 0.0)
                keep(COMPASS, time, heading_of(reading), 0.0, 0.0)
        tables = (np.array(store).reshape(-1, _FIRST_SIGNAL + len(SIGNALS)) for store in stores)
        return {
            part: rows[np.unique(rows[:, _TIME], return_index=True)[1]]
            for part, rows in zip(PARTS, tables, strict=True)
        }


def rate_windows(
    drives: Sequence[Drive], part: str, signature: Signature
) -> tuple[FloatArray, Windows]:
    """The inputs of every reading of `part`, and the windows in which all is known and it moves."""
    pieces, count = [], 0
    for run, drive in enumerate(drives):
        rows = drive.rows[part]
        inputs, durations = _inputs(rows, signature), _durations(rows)
        # A rate holds since the reading before it, as wheel counts do, and as the fusion takes it.
        edges = np.concatenate([rows[:1, _TIME], rows[:, _TIME]])
        rates = rows[:, [_VALUES[name] for name in signature.outputs]]
        true = np.column_stack([drive.truth(name, edges) for name in signature.outputs])
        missed = np.diff(true, axis=0) - rates * durations[:, None]
        known = np.isfinite(np.hstack([inputs, missed])).all(axis=1) & (durations < _LONGEST_GAP)
        moving = known & (np.abs(rates) > drive.still * (part == "wheels")).any(axis=1)
        spans, kinds = _spans(edges, known, moving)
        pieces.append(
            (
                np.nan_to_num(inputs),
                durations,
                moving * 1.0,
                spans + count,
                _totals(np.nan_to_num(missed), spans),
                kinds,
                np.full(len(kinds), run),
            )
        )
        count += len(rows)
    inputs, *fields = map(np.concatenate, zip(*pieces, strict=True))
    return inputs, Windows(*fields)


def heading_errors(
    drives: Sequence[Drive], signature: Signature
) -> tuple[FloatArray, FloatArray, float]:
    """The compass's inputs (n, k) and errors (n, 1), and the seconds that they cover."""
    rows = np.concatenate([drive.rows["compass"] for drive in drives])
    errors = np.concatenate([drive.errors_of_compass() for drive in drives])
    durations = np.concatenate([_durations(drive.rows["compass"]) for drive in drives])
    known = np.isfinite(errors)
    seconds = float(durations[known].clip(max=_LONGEST_GAP).sum())
    return _inputs(rows[known], signature), errors[known, None], seconds


def _inputs(rows: FloatArray, signature: Signature) -> FloatArray:
    return rows[:, [_FIRST_SIGNAL + SIGNALS.index(name) for name in signature.inputs]]


def _durations(rows: FloatArray) -> FloatArray:
    return np.diff(rows[:, _TIME], prepend=rows[:1, _TIME])


def _totals(values: AnyArray, spans: IntArray) -> FloatArray:
    sums = np.concatenate([np.zeros((1, *values.shape[1:])), np.cumsum(values, axis=0)])
    return sums[spans[:, 1]] - sums[spans[:, 0]]


def _spans(edges: FloatArray, known: BoolArray, moving: BoolArray) -> tuple[IntArray, IntArray]:
    """Windows of each length that overlap by half, and the index of each one's length."""
    spans, kinds = [], []
    for kind, length in enumerate(_WINDOWS):
        firsts = np.unique(edges[:-1] // (length / 2.0), return_index=True)[1]
        own = np.column_stack([firsts, np.searchsorted(edges, edges[firsts] + 0.9 * length)])
        own = own[own[:, 1] < len(edges)]
        own = own[(_totals(1.0 - known, own) == 0.0) & (_totals(1.0 * moving, own) > 0.0)]
        spans.append(own)
        kinds.append(np.full(len(own), kind))
    return np.concatenate(spans), np.concatenate(kinds)
