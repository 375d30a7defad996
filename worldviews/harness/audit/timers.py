"""The auditor's clock and timers.

With the run's own draws, the auditor knows when each timer is due. Without them it knows only bounds, so
every duration is a `Span`, and every timer has an earliest and a latest time.
"""

import math
from bisect import bisect_left, insort
from copy import copy
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

from worldviews.harness.audit.violations import FatalViolation
from worldviews.model import Model
from worldviews.rules.steps import timed_order
from worldviews.streams import Clock
from worldviews.support.tables import format_exact


class Span(NamedTuple):
    """The least and the most that a time or duration can be, in ticks."""

    least: float
    most: float


NEVER = Span(math.inf, math.inf)
ANY_TIME = Span(0.0, math.inf)

_DESCRIPTIONS = {
    "arrive": "the next arrival of {0}",
    "finish": "the finish on {0}",
    "fail": "the failure of {0}",
    "repair_end": "the end of the repair of {0}",
    "shift": "the change of shift at {0}",
    "renege": "the end of the patience of {0}",
}
_RELATIVE_ROUNDING = 1e-8  # a spreadsheet keeps about ten digits


@dataclass(eq=False, slots=True)
class Timer:
    """A timed step that is to come. Its `owner` is a source, station, server or job.

    Of the timers that are due together, the one with the lowest `rank` fires first.
    """

    step: str
    owner: Any
    rank: tuple[int, int, int]
    earliest: float
    latest: float

    def __str__(self) -> str:
        return _DESCRIPTIONS[self.step].format(self.owner)


_FIRING_ORDER = attrgetter("latest", "rank")


class Timers:
    """The present time and the timers that are set, in the order in which they must have fired.

    If `exact`, the draws are known and the records' times must match them bit for bit.
    """

    def __init__(self, model: Model, draws: bool, tolerance: float):
        self.clock = Clock.of(model)
        self.exact = draws and not tolerance
        self.time = 0.0  # as the records give it
        self.now = 0.0  # in ticks
        self._ticks_per_unit = float(1 / self.clock.unit)
        self._tolerance = tolerance * self._ticks_per_unit
        self._whole_ticks = not tolerance and (self.clock.rounds or _has_only_whole_times(model, self.clock))
        steps = (*timed_order(model.ties), "renege")
        self._step_ranks = {step: rank for rank, step in enumerate(steps)}
        # A timer with no latest time can never be overdue, so it is left out of this list.
        self._pending: list[Timer] = []

    def margin(self, ticks: float) -> float:
        """How far off a time may be through rounding, in the trace's file or in the simulator behind it."""
        if self.exact or ticks == math.inf or (self._whole_ticks and ticks.is_integer()):
            return 0.0
        return ticks * _RELATIVE_ROUNDING + self._tolerance

    def move_to(self, time: float) -> list[Timer]:
        """Go to the time of the next record. Returns the timers that should have fired before it."""
        self.time = time
        self.now = time * self._ticks_per_unit
        if not math.isfinite(self.now):
            raise FatalViolation("time", "the time is too large for the model's clock")
        nearest_tick = float(round(self.now))
        if self.clock.time(nearest_tick) == time:
            self.now = nearest_tick

        overdue = []
        while self._pending and self._is_overdue(self._pending[0]):
            timer = self._pending.pop(0)
            overdue.append(copy(timer))
            # From here on the timer may fire at any time, so that it is reported only once.
            timer.earliest, timer.latest = ANY_TIME
        if self.exact and self._pending and self.may_be_due(self._pending[0]):
            # The timer has the ticks exactly, whereas converting the record's time may round them.
            self.now = self._pending[0].latest
        return overdue

    def _is_overdue(self, timer: Timer) -> bool:
        if self.exact:
            return self.clock.time(timer.latest) < self.time
        return timer.latest < self.now - self.margin(self.now)

    def first(self) -> Timer | None:
        """The timer that must fire soonest."""
        return self._pending[0] if self._pending else None

    def after(self, duration: Span, since: float | None = None) -> Span:
        """The time at which a `duration` ends, if it begins now or at the tick `since`."""
        start = self.now if since is None else since
        earliest = start + duration.least
        latest = start + duration.most
        if self.exact:
            return Span(earliest, latest)
        return Span(earliest - self.margin(earliest), latest + self.margin(latest))

    def time_left(self, timer: Timer) -> Span:
        margin = self.margin(self.now)
        return Span(max(timer.earliest - self.now - margin, 0.0), max(timer.latest - self.now + margin, 0.0))

    def set(
        self, step: str, owner: Any, tie_break: tuple[int, int], duration: Span, since: float | None = None
    ) -> Timer | None:
        """Set a timer for a `duration` from now or from the tick `since`. An endless one gives `None`.

        `tie_break` orders the timers of one `step` that are due together, lowest first.
        """
        if duration.least == math.inf:
            return None
        earliest, latest = self.after(duration, since)
        timer = Timer(step, owner, (self._step_ranks[step], *tie_break), earliest, latest)
        if latest < math.inf:
            insort(self._pending, timer, key=_FIRING_ORDER)
        return timer

    def cancel(self, timer: Timer | None) -> None:
        if timer is not None and timer.latest < math.inf:
            del self._pending[bisect_left(self._pending, _FIRING_ORDER(timer), key=_FIRING_ORDER)]

    def may_be_due(self, timer: Timer) -> bool:
        """Whether a timer can be due at the present record's time."""
        if self.exact:
            # Ticks that differ in their last bit can convert to one time, so the times are compared.
            return self.clock.time(timer.earliest) <= self.time <= self.clock.time(timer.latest)
        margin = self.margin(self.now)
        return timer.earliest - margin <= self.now <= timer.latest + margin

    def narrow_to_now(self, timer: Timer | None) -> None:
        """Make a timer due exactly now, if its bounds allow that. The caller has seen its record coming."""
        if timer is not None and self.may_be_due(timer):
            self.cancel(timer)
            timer.earliest = timer.latest = self.now
            insort(self._pending, timer, key=_FIRING_ORDER)

    def when(self, timer: Timer) -> str:
        """The time for which a timer is set, in words."""
        low = self.clock.time(max(timer.earliest, 0.0))
        high = self.clock.time(max(timer.latest, 0.0))
        if low == high:
            return f"at {format_exact(low)}"
        if high - low < 100 * _RELATIVE_ROUNDING * high:  # the bounds differ only by rounding
            return f"at {(low + high) / 2:.8g}"
        if high == math.inf:
            return f"from {low:.6g} on"
        return f"between {low:.6g} and {high:.6g}"


def _has_only_whole_times(model: Model, clock: Clock) -> bool:
    """Whether every time of a run is a whole number of ticks."""
    times: list[float] = []
    for _, duration in model.durations():
        if duration.of:
            continue  # the parts of a sum or mixture are listed too
        if not duration.written_times:
            return False
        times += duration.written_times
    for source in model.sources.values():
        if source.profile:
            return False
        times += source.times or [source.first or 0.0]
    for station in model.stations.values():
        if station.breakdown and station.breakdown.probability:
            return False  # such a failure comes at a random point of the service
        if station.shifts:
            times += station.shifts.periods
    return all(time == math.inf or clock.ticks(time).is_integer() for time in times)
