"""The auditor's clock and timers. Without the run's own draws, it knows a time only between bounds."""

import math
from bisect import bisect_left, insort
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter
from typing import Any

from worldviews.harness.audit.violations import Impossible
from worldviews.model import Model
from worldviews.rules.steps import timed_order
from worldviews.streams import Clock
from worldviews.support.tables import exact

Span = tuple[float, float]  # the least and the most that a time or duration can be, in ticks
NEVER: Span = (math.inf, math.inf)

_STEPS = {
    "arrive": "the next arrival of {0}",
    "finish": "the finish on {0}",
    "fail": "the failure of {0}",
    "repair_end": "the end of the repair of {0}",
    "shift": "the change of shift at {0}",
    "renege": "the end of the patience of {0}",
}
_ROUNDING = 1e-8  # relative; a spreadsheet keeps about ten digits


@dataclass(eq=False, slots=True)
class Timer:
    """`rank` is its place among timers due together. `owner` is a source, station, server or job."""

    step: str
    owner: Any
    rank: tuple[int, int, int]
    earliest: float
    latest: float

    def __str__(self) -> str:
        return _STEPS[self.step].format(self.owner)


_KEY = attrgetter("latest", "rank")


class Timers:
    """The present time and the timers that are set, in the order in which they must have fired."""

    def __init__(self, model: Model, draws: bool, tolerance: float):
        self.clock = Clock.of(model)
        self.exact = draws and not tolerance
        self.time = 0.0  # as the records give it
        self.now = 0.0  # in ticks
        self._per_time = float(1 / self.clock.unit)
        self._tolerance = tolerance * self._per_time
        self._gridded = not tolerance and (self.clock.rounds or _all_whole(model, self.clock))
        self._ranks = {step: rank for rank, step in enumerate((*timed_order(model.ties), "renege"))}
        self._set: list[Timer] = []

    def blur(self, ticks: float) -> float:
        """How far off a time may be through rounding, in the trace's file or in the simulator behind it."""
        if self.exact or ticks == math.inf or (self._gridded and ticks.is_integer()):
            return 0.0
        return ticks * _ROUNDING + self._tolerance

    def move_to(self, time: float) -> Iterator[Timer]:
        """Go to the time of the next record. Yields the timers that should have fired before it."""
        self.time, self.now = time, time * self._per_time
        if not math.isfinite(self.now):
            raise Impossible("time", "the time is too large for the model's clock")
        if self.clock.time(float(round(self.now))) == time:
            self.now = float(round(self.now))
        while self._set and self._is_past(self._set[0].latest):
            yield self.excuse(self._set[0])
        if self.exact and self._set and self.fits(self._set[0]):
            self.now = self._set[0].latest

    def _is_past(self, ticks: float) -> bool:
        return self.clock.time(ticks) < self.time if self.exact else ticks < self.now - self.blur(self.now)

    def excuse(self, timer: Timer) -> Timer:
        """Let a timer fire at any time, so that it is reported only once. Returns it as it was."""
        was = copy(timer)
        self.cancel(timer)
        timer.earliest, timer.latest = 0.0, math.inf
        return was

    def first(self) -> Timer | None:
        return self._set[0] if self._set else None

    def after(self, span: Span, since: float | None = None) -> Span:
        start = self.now if since is None else since
        earliest, latest = start + span[0], start + span[1]
        if self.exact:
            return earliest, latest
        return earliest - self.blur(earliest), latest + self.blur(latest)

    def left(self, timer: Timer) -> Span:
        blur = self.blur(self.now)
        return max(timer.earliest - self.now - blur, 0.0), max(timer.latest - self.now + blur, 0.0)

    def set(
        self, step: str, owner: Any, among: tuple[int, int], span: Span, since: float | None = None
    ) -> Timer | None:
        """A timer for `span` from now or `since` some ticks, or `None` if that is never."""
        if span[0] == math.inf:
            return None
        timer = Timer(step, owner, (self._ranks[step], *among), *self.after(span, since))
        if timer.latest < math.inf:
            insort(self._set, timer, key=_KEY)
        return timer

    def cancel(self, timer: Timer | None) -> None:
        if timer is not None and timer.latest < math.inf:
            del self._set[bisect_left(self._set, _KEY(timer), key=_KEY)]

    def fits(self, timer: Timer) -> bool:
        """Whether a timer can be due at the present record's time."""
        if self.exact:
            # Two ticks a bit apart can have one time, so ticks cannot be had from the record.
            return self.clock.time(timer.earliest) <= self.time <= self.clock.time(timer.latest)
        blur = self.blur(self.now)
        return timer.earliest - blur <= self.now <= timer.latest + blur

    def pin(self, timer: Timer | None) -> None:
        """Learn that a timer is due now, because its record is coming."""
        if timer is not None and self.fits(timer):
            self.cancel(timer)
            timer.earliest = timer.latest = self.now
            insort(self._set, timer, key=_KEY)

    def when(self, timer: Timer) -> str:
        """The time for which a timer is set, in words."""
        low, high = (self.clock.time(max(ticks, 0.0)) for ticks in (timer.earliest, timer.latest))
        if low == high:
            return f"at {exact(low)}"
        if high - low < 100 * _ROUNDING * high:
            return f"at {(low + high) / 2:.8g}"
        return f"from {low:.6g} on" if high == math.inf else f"between {low:.6g} and {high:.6g}"


def _all_whole(model: Model, clock: Clock) -> bool:
    """Whether every time of a run is a whole number of ticks."""
    listed = [duration.written_times for _, duration in model.durations() if not duration.of]
    listed += [source.times or (source.first or 0.0,) for source in model.sources.values()]
    listed += [station.shifts.periods for station in model.stations.values() if station.shifts]
    by_chance = any(source.profile for source in model.sources.values()) or any(
        x.breakdown and x.breakdown.probability for x in model.stations.values()
    )
    whole = (time == math.inf or clock.ticks(time).is_integer() for time in chain.from_iterable(listed))
    return not by_chance and all(listed) and all(whole)
