"""What the auditor knows of times: exactly with the run's own draws, and else between bounds."""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass
from itertools import accumulate, chain, repeat
from operator import attrgetter
from typing import Any

import numpy as np

from worldviews.errors import key_path
from worldviews.harness.audit.findings import Impossible
from worldviews.model import Duration, Model
from worldviews.model.spec import Routed
from worldviews.rules.steps import timed_order
from worldviews.streams import Clock, Streams
from worldviews.streams.distributions import transform
from worldviews.support.tables import exact

Path = tuple[str, ...]
Span = tuple[float, float]  # the least and the most that a time or duration can be, in ticks
NEVER: Span = (math.inf, math.inf)

_STEPS = {
    "arrive": "the next arrival of {0}",
    "finish": "the finish on {0}",
    "fail": "the failure of {0}",
    "repair_end": "the end of the repair of {0}",
    "renege": "the end of the patience of {0}",
}
_ROUNDING = 1e-8  # relative; a spreadsheet keeps about ten digits
_EXTREME_UNIFORMS = (2.0**-53, 1 - 2.0**-53)  # a draw beyond these has a chance of 1 in 10**16


class Chance:
    """The draws of a run, each by its key's path. Without `known`, a random one is any that could come up."""

    def __init__(self, model: Model, clock: Clock, replication: int, known: bool):
        self._clock = clock
        self._streams = Streams(model.seed, replication, model.generator)
        self._known = known
        self._opened: dict[Path, Iterator[Any]] = {}

    def draw(self, duration: Duration | None, *path: str, may_end: bool = False) -> Span:
        """The next duration of a key. A sequence that has run out gives `NEVER` if it `may_end`."""
        if duration is None:
            return NEVER
        if path not in self._opened:
            self._opened[path] = self._spans(duration, key_path(path))
        span: Span | None = next(self._opened[path], NEVER if may_end else None)
        if span is None:
            raise Impossible("timing", f"the sequence {key_path(path)} has run out, which is an error")
        return span

    def uniform(self, *path: str) -> float | None:
        if self._known and path not in self._opened:
            self._opened[path] = _one_by_one(self._streams.generator(key_path(path)))
        return next(self._opened[path]) if self._known else None

    def places(self, table: Routed, *path: str) -> tuple[str, ...]:
        """The places to which the table at `path` may send its next job."""
        if not isinstance(table.to, Mapping) or (u := self.uniform(*path, "to")) is None:
            return table.destinations
        sums = list(accumulate(table.to.values()))
        return (list(table.to)[bisect_right(sums, u, key=lambda total: total / sums[-1])],)

    def _spans(self, duration: Duration, name: str) -> Iterator[Span]:
        if self._known or duration.dist in ("constant", "sequence"):
            return ((x, x) for x in _one_by_one(self._streams.blocks(name, duration, self._clock)))
        if duration.values is None:
            possible = transform(duration, self._clock)(np.array(_EXTREME_UNIFORMS)).tolist()
        else:
            weighted = zip(duration.values, duration.weights or repeat(1.0), strict=False)
            possible = [self._clock.ticks(value) for value, weight in weighted if weight]
        return repeat((min(possible), max(possible)))


def _one_by_one(block: Callable[[int], Any]) -> Iterator[float]:
    while values := block(64).tolist():
        yield from values


@dataclass(eq=False, slots=True)
class Timer:
    """`rank` is its place among timers due together. `owner` is a source, a server or a waiting job."""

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

    def after(self, span: Span) -> Span:
        earliest, latest = self.now + span[0], self.now + span[1]
        if self.exact:
            return earliest, latest
        return earliest - self.blur(earliest), latest + self.blur(latest)

    def left(self, timer: Timer) -> Span:
        blur = self.blur(self.now)
        return max(timer.earliest - self.now - blur, 0.0), max(timer.latest - self.now + blur, 0.0)

    def set(self, step: str, owner: Any, among: tuple[int, int], span: Span) -> Timer | None:
        """A timer for `span` from now, or `None` if that is never."""
        if span[0] == math.inf:
            return None
        timer = Timer(step, owner, (self._ranks[step], *among), *self.after(span))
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
            return f"at {(low + high) / 2:.9g}"
        return f"from {low:.6g} on" if high == math.inf else f"between {low:.6g} and {high:.6g}"


def _all_whole(model: Model, clock: Clock) -> bool:
    """Whether every time of a run is a whole number of ticks."""
    listed = [duration.written_times for _, duration in model.durations()]
    listed += [source.times or (source.first or 0.0,) for source in model.sources.values()]
    by_chance = any(x.breakdown and x.breakdown.probability for x in model.stations.values())
    whole = (time == math.inf or clock.ticks(time).is_integer() for time in chain.from_iterable(listed))
    return not by_chance and all(listed) and all(whole)
