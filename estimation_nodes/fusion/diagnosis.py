"""Turn the filter's counts and statistics into health values and notices."""

import math
from collections import Counter
from itertools import combinations

import numpy as np

from estimation_nodes.fusion import layout
from estimation_nodes.fusion.assembly import Assembly, Memory
from estimation_nodes.fusion.layout import GROUPS, NEVER, OUTCOMES, Record
from estimation_nodes.fusion.review import names_of
from estimation_nodes.fusion.settings import FusionSettings
from estimation_nodes.fusion.standstill import IDLE_TWISTS
from estimation_nodes.health import Health, InputHealth, Level

# Why readings are dropped, and what to do about it.
_CURES = {
    "zero_stamp": "have a stamp of zero. The driver must fill in header.stamp",
    "future_stamp": "have stamps in the future. Check use_sim_time, /clock and the sender's clock",
    "other_epoch": "have stamps far behind the others'. Check use_sim_time and the sender's clock",
    "too_late": "came later than history_length allows. Raise it, or set the input's time_offset",
    "duplicate_stamp": "repeat a stamp",
    "no_datum": "came before a datum was set",
    "no_fix": "say that the receiver has no fix",
    "not_finite": "hold NaN, infinite or absurd values",
    "malformed": "are not of this input's type",
    "numerical_failure": "could not be fused, and were taken back",
    "frozen": "repeat one position while the robot moves, and are set aside",
}


class Diagnosis:
    """Reads a `Memory`. Notices about events stay active until the next look finds no new ones."""

    def __init__(self, settings: FusionSettings, assembly: Assembly, health: Health) -> None:
        self._settings, self._assembly, self._health = settings, assembly, health
        self._inputs = [(name, each.topic) for name, each in settings.inputs().items()]
        self._events: dict[str, float] = {}
        self._heard: dict[str, tuple[int, float]] = {}
        self._looks = 0

    def update(self, memory: Memory, clock: int | None) -> None:
        """Bring `health` up to date."""
        self._looks += 1
        totals: dict[str, Counter[str]] = {topic: Counter() for _, topic in self._inputs}
        for (name, topic), sensor, track in zip(
            self._inputs, self._assembly.sensors, memory.tracks, strict=True
        ):
            totals[topic].update(dict(zip(OUTCOMES, track["outcomes"].tolist(), strict=True)))
            counts, label = self._health.input(topic), f"{name} ('{topic}')"
            self._report_fit(name, label, counts, sensor, track)
            self._report_faults(name, label, track)
            self._report_calibration(name, label, counts, sensor, track, memory)
            if sensor["selected"]:
                self._report_silence(name, label, counts, track, memory, clock)
        for topic, outcomes in totals.items():
            counts = self._health.input(topic)
            counts.used = outcomes.pop("used")
            counts.dropped |= outcomes
            for reason, count in counts.dropped.items():
                if reason in _CURES:
                    text = f"{count} readings of '{topic}' {_CURES[reason]}."
                    is_rare = count < 0.01 * counts.received or (reason == "frozen" and count < 10)
                    level = Level.INFO if is_rare else Level.WARNING
                    self._event(f"{reason}:{topic}", count, text, level)
        self._report_opposition(memory)
        if self._assembly.model["aligns"][0]:
            self._health.values["heading"] = "found" if memory.status["aligned"][0] else "unproven"

    def note_restart(self) -> None:
        """The filter starts again."""
        self._health.values["restarts"] = int(self._health.values.get("restarts", 0)) + 1
        self._health.report("restart", "The filter was reset, or time went back.", Level.INFO)
        self._heard.clear()

    def _event(self, key: str, count: float, text: str, level: Level = Level.WARNING) -> None:
        if count > self._events.get(key, 0):
            self._health.report(key, text, level)
            self._events["look:" + key] = self._looks
        elif self._looks - self._events.get("look:" + key, 0) > 10:
            self._health.clear(key)
        self._events[key] = count

    def _state(self, key: str, holds: object, text: str, level: Level = Level.WARNING) -> None:
        if holds:
            self._health.report(key, text, level)
        else:
            self._health.clear(key)

    def _report_fit(
        self, name: str, label: str, counts: InputHealth, sensor: Record, track: Record
    ) -> None:
        tested, refused, rows, nis, recent = (
            track[field].tolist() for field in ("tested", "refused", "rows", "nis", "recent_nis")
        )
        if not any(tested):
            return
        values, factors = counts.values, track["noise_factor"][[0, 5, 6, 11, 12]].tolist()
        values["log_likelihood"] = float(track["log_likelihood"].sum())
        values["nis"] = sum(nis) / sum(rows)
        values["refused_share"] = sum(refused) / sum(tested)
        if 0.0 < track["gate_metres"] < math.inf:
            values["gate_metres"] = float(track["gate_metres"])
        for index, group in enumerate(GROUPS):
            if not tested[index]:
                continue
            words, mean = group.replace("_", " "), nis[index] / rows[index]
            values[f"nis_{group}"], values[f"recent_nis_{group}"] = mean, recent[index]
            if self._assembly.model["learns_noise"][0]:
                values[f"noise_factor_{group}"] = factors[index]
            if tested[index] < 50:
                continue
            self._state(
                f"inconsistent:{name}:{group}",
                recent[index] > 3.0 and mean > 1.5,
                f"The {words} of {label} surprises the filter: its normalised innovation squared "
                f"is {recent[index]:.1f}, where 1 is right. Its covariance or the process noise is "
                "too small, and the estimate may lag.",
            )
            self._state(
                f"cautious:{name}:{group}",
                mean < 0.05 and not self._settings.adaptive,
                f"The {words} of {label} fits too well: its normalised innovation squared is "
                f"{mean:.2g}, where 1 is right. Its covariance or the process noise is too large.",
                Level.INFO,
            )
            self._state(
                f"understated:{name}:{group}",
                factors[index] > 30.0,
                f"The {words} of {label} is {math.sqrt(factors[index]):.0f} times as noisy as "
                "stated. The learned noise is used.",
                Level.INFO,
            )
        for index, group in enumerate(GROUPS):
            text = f"{refused[index]:.0f} of {tested[index]:.0f} readings of "
            text += f"{group.replace('_', ' ')} from {label} were refused as outliers."
            level = Level.WARNING if refused[index] > 0.01 * tested[index] else Level.INFO
            self._event(f"outliers:{name}:{group}", refused[index], text, level)

    def _report_faults(self, name: str, label: str, track: Record) -> None:
        if track["unstated"]:
            self._health.report(
                f"zero_covariance:{name}",
                f"{label} states a covariance of zero for {names_of(int(track['unstated']))}. That "
                f"is taken as unknown, and a usual value is used. Set {name}_variances to choose.",
            )
        if track["idle_twists"] >= IDLE_TWISTS:
            text = (
                f"The twist of {label} is zero while its pose moves: the pose's changes are used."
            )
            self._health.report(f"zero_twist:{name}", text)
        together, size = track["agreement"].tolist()
        self._state(
            f"opposed:{name}",
            size > 0.02 and together < -0.5 * size,
            f"The yaw rate of {label} is opposed to the gyro's. One of them is mounted upside "
            "down, or is not right-handed: check the IMU's transform.",
            Level.ERROR,
        )
        text = f"{label} has NaN, infinite or absurd values. They are left out."
        self._event(f"partly_finite:{name}", track["unfinite"] - 12 * track["outcomes"][4], text)
        text = f"The acceleration of {label} lacks gravity or is not in m/s², and is left out."
        self._event(f"weightless:{name}", track["weightless"] - 20, text)
        text = f"{label} was refused for a while but agreed with itself, so the estimate has moved "
        text += f"to it ({track['recoveries']} times so far)."
        self._event(f"recovered:{name}", track["recoveries"], text)

    def _report_calibration(
        self,
        name: str,
        label: str,
        counts: InputHealth,
        sensor: Record,
        track: Record,
        memory: Memory,
    ) -> None:
        x, values, scale = memory.x.tolist(), counts.values, int(self._assembly.model["scale"][0])
        if sensor["wheels"] and scale >= 0:
            values["wheel_scale"] = 1.0 / max(1e-3, 1.0 + x[scale])
            self._state(
                f"turn_scale:{name}",
                abs(1.0 + x[scale + 1]) < 0.2 and track["agreement"][1] > 0.5,
                f"{label} turns far less than the gyro does. The gyro may be in degrees a second.",
            )
            values["turn_scale"], values["veer_per_metre"] = 1.0 + x[scale + 1], x[scale + 2]
        for field, title, group in (("gyro_bias", "gyro", 3), ("force_bias", "accelerometer", 4)):
            if sensor[field] >= 0 and track["tested"][group]:
                for axis, bias in zip("xyz", x[sensor[field] :], strict=False):
                    values[f"{title}_bias_{axis}"] = bias
        if sensor["gps_error"] >= 0:
            values["delay"] = x[sensor["gps_error"] + 5]
        if sensor["wander"] >= 0:
            self._state(
                f"compass:{name}",
                abs(x[sensor["wander"]]) > max(0.7, 7.0 * self._settings.model.heading_wander),
                f"The heading of {label} parts from its turn rate. It is disturbed, or given "
                f"against north-east-down ({name}_ned).",
            )
        if sensor["offset"] >= 0 and track["tested"][layout.ANGLES]:
            offset = math.remainder(x[sensor["offset"]], math.tau)
            values["heading_offset"] = offset
            self._state(
                f"heading_offset:{name}",
                abs(offset) > 0.35,
                f"The heading of {label} is {math.degrees(offset):.0f} degrees off the way that "
                f"the robot moves. This is corrected; adding {-offset:.2f} to {name}_yaw_offset "
                "would make it right from the start.",
                Level.INFO,
            )

    def _report_silence(
        self,
        name: str,
        label: str,
        counts: InputHealth,
        track: Record,
        memory: Memory,
        clock: int | None,
    ) -> None:
        now = float(memory.status["time"][0]) if clock is None else clock / 1e9
        usual = max(2.0, 5.0 * float(track["interval"]))
        received, since = self._heard.get(name, (-1, now))
        if counts.received != received:
            self._heard[name], since = (counts.received, now), now
        if clock is None:
            since = max(0.0, float(track["time"]))
        text = f"{label} fell silent, for {now - since:.0f} s or more."
        if track["time"] == NEVER:
            text = f"Nothing from {label} has reached the filter: {counts.describe()}."
        self._state(f"silent:{name}", now - since > usual, text)
        gap = float(track["longest_gap"])
        text = f"{label} had gaps, the longest of {gap:.1f} s."
        self._event(f"gaps:{name}", gap if gap > max(1.0, usual / 2) else 0.0, text, Level.INFO)

    def _report_opposition(self, memory: Memory) -> None:
        residuals = memory.tracks["mean_residual"]
        for first, second in combinations(np.flatnonzero(np.abs(residuals).max(axis=1) > 0.0), 2):
            opposed = residuals[first] * residuals[second] < 0.0
            opposed &= np.abs(residuals[first] - residuals[second]) > 4.0
            one, other = self._inputs[first][0], self._inputs[second][0]
            self._state(
                f"disagree:{one}:{other}",
                opposed.any(),
                f"{one} and {other} keep pulling {names_of(int(opposed @ (1 << np.arange(6))))} "
                "opposite ways. Make the one that drifts differential.",
            )
