"""Faults of stamps: zero, repeated, backward, of another epoch; and gaps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.offline.checks.findings import Finding, counted, span
from estimation_nodes.offline.checks.sensors import FEWEST, Sensor
from estimation_nodes.offline.checks.signals import is_bunched, usual_interval
from estimation_nodes.offline.checks.streams import Stream
from estimation_nodes.readings import Transforms

_OTHER_CLOCK = 1.0  # s ahead of the other sensors
_FAR_BEHIND = 3.0  # Up to this, a stamp may be right and its reading late.
_DATED_AHEAD = 5.0  # Localisers date their transform ahead on purpose.
_LATE = 0.1
_WILD = 30.0
_LONG_GAP, _MUCH_LOST = 2.0, 0.25


class Clock:
    """The clock that most sensors stamp by. Times are seconds since the recording's `start`."""

    def __init__(self, streams: Sequence[Stream], start: int) -> None:
        self.start = start
        self._arrivals = self._leads = np.zeros(1)
        stamped = [each for each in streams if (each.stamps > 0).sum() > 1]
        leads = np.array([np.median(self._own_leads(each)[each.stamps > 0]) for each in stamped])
        self.lead = 0.0  # of that clock over the recorder's
        if len(leads) and np.abs(leads).min() > _OTHER_CLOCK:
            # Simulated time may run at any pace, so one sensor has to stand for it.
            company = (np.abs(leads[:, None] - leads) < 2.0 * _DATED_AHEAD).sum(axis=1)
            best = int(np.lexsort((np.abs(leads), -company))[0])
            own = self._own_leads(stamped[best])
            sound = (stamped[best].stamps > 0) & (np.abs(own - leads[best]) < 86_400.0)
            if sound.any():
                self._arrivals, self._leads = self._arrived(stamped[best])[sound], own[sound]
            self.lead = float(leads[best])

    def leads(self, stream: Stream) -> FloatArray:
        """How far each stamp was ahead of this clock when it arrived."""
        return self._own_leads(stream) - np.interp(
            self._arrived(stream), self._arrivals, self._leads
        )

    def _arrived(self, stream: Stream) -> FloatArray:
        return (stream.arrivals - self.start) / 1e9

    @staticmethod
    def _own_leads(stream: Stream) -> FloatArray:
        return (stream.stamps - stream.arrivals) / 1e9


@dataclass(frozen=True)
class Stamping:
    """A stream's usual `lead` over the clock, in seconds, and the mask of its `wild` stamps."""

    lead: float
    wild: AnyArray
    is_other_clock: bool

    @classmethod
    def of(cls, stream: Stream, clock: Clock, offset: float = 0.0) -> "Stamping":
        """`offset` is the input's `time_offset`."""
        leads, stamped = clock.leads(stream) + offset, stream.stamps != 0
        lead = float(np.quantile(leads[stamped], 0.5, method="lower")) if stamped.any() else 0.0
        limit = _DATED_AHEAD if stream.kind is Transforms else _OTHER_CLOCK
        return cls(
            lead,
            stamped & (np.abs(leads - lead) > _WILD),
            not -max(limit, _FAR_BEHIND) <= lead <= limit,
        )


def timeline(stream: Stream, clock: Clock, offset: float) -> tuple[IntArray, FloatArray]:
    """The rows with a sound stamp of their own, in order, and their times on the common clock."""
    stamping = Stamping.of(stream, clock, offset)
    rows = np.flatnonzero((stream.stamps != 0) & ~stamping.wild)
    shift = offset - clock.lead - (stamping.lead if stamping.is_other_clock else 0.0)
    whole = round(shift)
    times = (stream.stamps[rows] - clock.start + whole * 10**9) / 1e9 + (shift - whole)
    if len(np.unique(times)) < len(stream.stamps) / 10:  # Arrival is the better guide then.
        rows, times = np.arange(len(stream.stamps)), (stream.arrivals - clock.start) / 1e9
    times, firsts = np.unique(times, return_index=True)
    return rows[firsts], times


def check_clock(clock: Clock) -> Iterator[Finding]:
    """All stamps may be of another clock than the recorder's, which harms only playback."""
    if clock.lead:
        side = "ahead of" if clock.lead > 0 else "behind"
        yield Finding(
            "other_epoch",
            "recording",
            f"The stamps are {span(clock.lead)} {side} the times of recording: simulated time, a "
            "replay that was recorded again, or a recorder on another clock.",
            "Nothing offline. `estimation-nodes play` makes /clock follow the stamps.",
            is_fault=False,
        )


def check_stamps(sensor: Sensor, clock: Clock) -> Iterator[Finding]:
    """Each stamp against the one before it, and against the other sensors' clock."""
    stream, offset = sensor.stream, sensor.setting("time_offset", 0.0)
    stamping, total = Stamping.of(stream, clock, offset), len(stream.stamps)
    # A simulation may begin at zero.
    if (zeros := int((stream.stamps == 0).sum())) > (stream.stamps[0] == 0 and total > 1):
        evidence = f"{zeros} of {total} stamps are zero."
        yield Finding("zero_stamp", stream.name, evidence, "Fill in header.stamp in the driver.")
    yield from _check_epoch(sensor, stamping, offset)
    if stream.kind is Transforms or len(stream.frames) > 1:
        return  # These may have several senders.
    sound = (stream.stamps != 0) & ~stamping.wild
    steps = np.diff(stream.stamps[sound]) / 1e9
    arrivals = (stream.arrivals[sound][1:] - clock.start) / 1e9
    if repeats := int((steps == 0).sum()):
        yield Finding(
            "repeated_stamp",
            stream.name,
            f"{repeats} of {total} stamps repeat the one before, first at "
            f"{arrivals[steps == 0][0]:.1f} s. Such readings are dropped.",
            "Stamp each reading when it is measured, and publish it once. In a simulation, "
            "publish /clock faster than the sensor.",
            is_fault=repeats > max(1, total // 1000),
        )
    if (steps < 0).any():
        yield Finding(
            "backward_stamp",
            stream.name,
            f"{(steps < 0).sum()} of {total} stamps go back, by up to {span(steps.min())}, first at "
            f"{arrivals[steps < 0][0]:.1f} s.",
            "Look for a second publisher, or a clock that is being stepped. The fusion puts "
            "readings in order if they are no later than history_length.",
        )


def _check_epoch(sensor: Sensor, stamping: Stamping, offset: float) -> Iterator[Finding]:
    lead, name = stamping.lead, sensor.name
    advice = "Give all nodes the same use_sim_time, and synchronise the computers' clocks"
    if stamping.is_other_clock:
        cure = round(offset - lead, 3)
        yield Finding(
            "other_epoch",
            name,
            f"Its stamps are {span(lead)} {'ahead of' if lead > 0 else 'behind'} the clock of the "
            "rest of the recording.",
            advice + (f"; or set {sensor.input}_time_offset: {cure}." if sensor.input else "."),
            input_settings={"time_offset": cure} if abs(cure) < 4e9 else {},
        )
    elif lead - offset < -_LATE and sensor.input:
        evidence = f"Readings arrive {span(lead - offset)} after their stamps."
        cure_text = "Nothing, if the stamps are right: the fusion rewinds for late readings."
        yield Finding("late_arrival", name, evidence, cure_text, is_fault=False)
    if wild := int(stamping.wild.sum()):
        evidence = f"{wild} of {len(stamping.wild)} stamps are over {_WILD:.0f} s from the others."
        yield Finding("other_epoch", name, evidence, f"{advice} before the drivers start.")


def check_gaps(sensor: Sensor, end: float) -> Iterator[Finding]:
    """Silences of a sensor that should be steady. The other sensors go on until `end`."""
    if len(sensor.times) < FEWEST:
        return
    interval, steps = usual_interval(sensor.times), np.diff(sensor.times)
    if is_bunched(sensor.times):
        yield Finding(
            "bunched_stamps",
            sensor.name,
            f"Readings come every {span(interval)} on average, but half of the stamps lie within "
            f"{span(float(np.median(steps)))} of the one before.",
            "The driver stamps readings as it empties a buffer. Stamp them when they are measured.",
        )
        return
    # Where the pace is uneven, its slower beats are no loss.
    beat = max(interval, float(np.quantile(steps, 0.8)))
    lost = float((steps - interval)[steps > 2.5 * beat].sum() / steps.sum())
    if end - sensor.times[-1] > _DATED_AHEAD:
        steps = np.append(steps, end - sensor.times[-1])
    gaps = steps > max(0.5, 5.0 * beat)
    if gaps.any() or lost > 0.1:
        longest = int(steps.argmax())
        yield Finding(
            "gaps",
            sensor.name,
            f"{counted(int(gaps.sum()), 'long gap')} in a stream of {1 / interval:.3g} Hz; the "
            f"longest lasts {span(steps[longest])} from {sensor.times[longest]:.1f} s."
            + (f" About {lost:.0%} of the readings are missing." if lost > 0.01 else ""),
            "Check the cable or network, the load of the computer, and the recorder's queue.",
            is_fault=bool(steps[longest] > max(_LONG_GAP, 10.0 * beat) or lost > _MUCH_LOST),
        )
