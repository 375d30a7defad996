"""The auditor's clock, and its timers for the steps that are still to come, such as the end of a service.

The auditor checks a trajectory by replaying its records. It sets a timer wherever a simulator would, and then
checks that the matching record comes when the timer is due.

If the auditor has the run's random draws, it knows exactly when each timer is due. Otherwise it knows only
bounds: a service that starts at 10 and is uniform from 1 to 9 must end between 11 and 19. Every duration is
therefore a `Bounds`, whose two ends are equal if the value is known.

Records give times in the model's own unit. Timers count in *ticks*, as kernels do. A tick is a step such as
0.01 of that unit, chosen so that the model's constants are whole numbers and add up without rounding.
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


class Bounds(NamedTuple):
    """The least and the most that a time or duration can be, in ticks."""

    least: float
    most: float


NEVER = Bounds(math.inf, math.inf)
ANY_TIME = Bounds(0.0, math.inf)

# How a message names the timer of each step. The timer's owner fills the braces.
_DESCRIPTIONS = {
    "arrive": "the next arrival of {0}",
    "finish": "the finish on {0}",
    "fail": "the failure of {0}",
    "repair_end": "the end of the repair of {0}",
    "shift": "the change of shift at {0}",
    "renege": "the end of the patience of {0}",
}
# The share of its value by which a time may be off. It allows for a trace that has been through a
# spreadsheet, which keeps about ten digits.
_RELATIVE_ROUNDING = 1e-8


@dataclass(eq=False, slots=True)
class Timer:
    """A step that must happen at some tick from `earliest` to `latest`."""

    step: str  # a key of `_DESCRIPTIONS`
    owner: Any  # the source, station, server or job that the step happens to
    rank: tuple[int, int, int]  # of the timers that are due together, the lowest rank fires first
    earliest: float
    latest: float

    def __str__(self) -> str:
        return _DESCRIPTIONS[self.step].format(self.owner)


_FIRING_ORDER = attrgetter("latest", "rank")


class Timers:
    """The present time, and the timers that are set.

    `draws` says whether the run's random draws are known. `tolerance` is how far the user allows a record's
    time to be off, in the model's unit.
    """

    def __init__(self, model: Model, draws: bool, tolerance: float):
        self.clock = Clock.of(model)
        # When `exact` is true, each record's time must equal that of its timer bit for bit.
        self.exact = draws and not tolerance
        self.record_time = 0.0  # the present time as the records give it, in the model's unit
        self.now = 0.0  # the present time in ticks
        self._ticks_per_unit = float(1 / self.clock.unit)
        self._tolerance = tolerance * self._ticks_per_unit
        # In some models every time is a whole number of ticks. A record whose time is a whole tick is then
        # taken to be accurate, and gets no margin for rounding.
        has_whole_times = self.clock.rounds or _has_only_whole_times(model, self.clock)
        self._trusts_whole_ticks = has_whole_times and not tolerance
        # The model's `ties` orders the steps that are due together. Reneging always comes after them.
        steps = (*timed_order(model.ties), "renege")
        self._step_ranks = {step: rank for rank, step in enumerate(steps)}
        # The timers that are set, sorted by `_FIRING_ORDER`. A timer whose `latest` is infinite can never be
        # overdue, so it is left out.
        self._pending: list[Timer] = []

    def margin(self, ticks: float) -> float:
        """Return by how many ticks a time near `ticks` may be off, through rounding and the tolerance."""
        if self.exact or ticks == math.inf:
            return 0.0
        if self._trusts_whole_ticks and ticks.is_integer():
            return 0.0
        return ticks * _RELATIVE_ROUNDING + self._tolerance

    def move_to(self, time: float) -> list[Timer]:
        """Move the clock to a record's `time`, and return the timers that should have fired before then."""
        self.record_time = time
        self.now = self._to_ticks(time)
        overdue = self._take_overdue()
        if self.exact and self._pending and self.may_be_due(self._pending[0]):
            # Converting the record's time to ticks may have rounded it. The timer that is due has the exact
            # value, and the timers that are set next must count from that.
            self.now = self._pending[0].latest
        return overdue

    def _to_ticks(self, time: float) -> float:
        ticks = time * self._ticks_per_unit
        if not math.isfinite(ticks):
            raise FatalViolation("time", "the time is too large for the model's clock")
        # The product can just miss a whole tick: 0.07 * 100 gives 7.000000000000001.
        nearest_tick = float(round(ticks))
        return nearest_tick if self.clock.time(nearest_tick) == time else ticks

    def _take_overdue(self) -> list[Timer]:
        """Remove the overdue timers from the pending list, and return copies of them."""
        overdue = []
        while self._pending and self._is_overdue(self._pending[0]):
            timer = self._pending.pop(0)
            overdue.append(copy(timer))
            # The owner still holds the timer, and its record may yet come. Let the timer fire at any time,
            # so that the late record is not reported as a second violation.
            timer.earliest, timer.latest = ANY_TIME
        return overdue

    def _is_overdue(self, timer: Timer) -> bool:
        if self.exact:
            return self.clock.time(timer.latest) < self.record_time
        return timer.latest < self.now - self.margin(self.now)

    def first(self) -> Timer | None:
        """Return the timer with the earliest deadline, or `None` if no timer has a deadline."""
        return self._pending[0] if self._pending else None

    def after(self, duration: Bounds, since: float | None = None) -> Bounds:
        """Return the bounds on the tick at which `duration` ends, if it begins now or at the tick `since`."""
        start = self.now if since is None else since
        earliest = start + duration.least
        latest = start + duration.most
        if self.exact:
            return Bounds(earliest, latest)
        return Bounds(earliest - self.margin(earliest), latest + self.margin(latest))

    def time_left(self, timer: Timer) -> Bounds:
        margin = self.margin(self.now)
        least = timer.earliest - self.now - margin
        most = timer.latest - self.now + margin
        return Bounds(max(least, 0.0), max(most, 0.0))

    def set(
        self, step: str, owner: Any, tie_break: tuple[int, int], duration: Bounds, since: float | None = None
    ) -> Timer | None:
        """Set and return a timer that is due `duration` after now, or after the tick `since`.

        Return `None` if the duration is infinite. Among the timers of one `step` that are due together, the
        lowest `tie_break` fires first. A caller passes, for example, a station's index and a server's number.
        """
        if duration.least == math.inf:
            return None
        earliest, latest = self.after(duration, since)
        timer = Timer(step, owner, (self._step_ranks[step], *tie_break), earliest, latest)
        if latest < math.inf:
            insort(self._pending, timer, key=_FIRING_ORDER)
        return timer

    def cancel(self, timer: Timer | None) -> None:
        if timer is not None and timer.latest < math.inf:  # other timers are not in the pending list
            del self._pending[bisect_left(self._pending, _FIRING_ORDER(timer), key=_FIRING_ORDER)]

    def may_be_due(self, timer: Timer) -> bool:
        """Whether a timer can be due at the present record's time."""
        if self.exact:
            # Compare in the model's unit. Two tick values that differ in their last bit can convert to the
            # same time, and a record cannot tell them apart.
            return self.clock.time(timer.earliest) <= self.record_time <= self.clock.time(timer.latest)
        margin = self.margin(self.now)
        return timer.earliest - margin <= self.now <= timer.latest + margin

    def narrow_to_now(self, timer: Timer | None) -> None:
        """Make a timer due exactly now, if its bounds allow that.

        The caller uses this when it has looked ahead and found the timer's record at the present time.
        """
        if timer is not None and self.may_be_due(timer):
            self.cancel(timer)
            timer.earliest = timer.latest = self.now
            insort(self._pending, timer, key=_FIRING_ORDER)

    def when(self, timer: Timer) -> str:
        """Say when a timer is due, as in "at 2" or "between 1 and 9"."""
        low = self.clock.time(max(timer.earliest, 0.0))
        high = self.clock.time(max(timer.latest, 0.0))
        if low == high:
            return f"at {format_exact(low)}"
        # Bounds within a millionth of each other, as the margins for rounding leave them, would look equal in
        # the six digits used below.
        if high - low < 100 * _RELATIVE_ROUNDING * high:
            return f"at {(low + high) / 2:.8g}"
        if high == math.inf:
            return f"from {low:.6g} on"
        return f"between {low:.6g} and {high:.6g}"


def _has_only_whole_times(model: Model, clock: Clock) -> bool:
    """Whether every time of a run is a whole number of ticks."""
    times: list[float] = []
    for _, duration in model.durations():
        if duration.of:
            continue  # this is a sum or a mixture, and the loop visits its parts separately
        if not duration.written_times:
            return False  # it has neither a constant nor listed values, so its draws are continuous
        times += duration.written_times
    for source in model.sources.values():
        if source.profile:
            return False  # a profile's arrivals come at continuous random times
        times += source.times or [source.first or 0.0]  # its listed arrivals, or the time of its first
    for station in model.stations.values():
        if station.breakdown and station.breakdown.probability:
            return False  # such a failure comes at a random point of the service
        if station.shifts:
            times += station.shifts.periods  # the lengths of the shifts
    return all(time == math.inf or clock.ticks(time).is_integer() for time in times)
