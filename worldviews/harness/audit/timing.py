"""What the auditor knows of times: exactly with the run's own draws, and else between bounds."""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate, chain, cycle, repeat
from typing import Any

import numpy as np

from worldviews.errors import key_path
from worldviews.harness.audit.findings import Impossible
from worldviews.model import Duration, Model
from worldviews.streams import Clock, Streams
from worldviews.streams.distributions import transform
from worldviews.support.tables import exact

Span = tuple[float, float]  # the least and the most that a time or duration can be, in ticks
NEVER: Span = (math.inf, math.inf)

_ROUNDING = 1e-8  # relative; a spreadsheet keeps about ten digits
_EXTREME_UNIFORMS = (2.0**-53, 1 - 2.0**-53)  # a draw beyond these has a chance of 1 in 10**16
_BLOCK = 64


class Chance:
    """The draws of a run, one key at a time. Without `known`, a random one is any that could come up."""

    def __init__(self, model: Model, clock: Clock, replication: int, known: bool):
        self._clock = clock
        self._streams = Streams(model.seed, replication, model.generator)
        self._known = known

    def spans(self, duration: Duration | None, *path: str) -> Iterator[Span]:
        """The durations of a key. They end only if it is a sequence that is read once."""
        if duration is None:
            yield from repeat(NEVER)
        elif duration.dist in ("constant", "sequence"):
            written = ((ticks, ticks) for ticks in map(self._clock.ticks, duration.written_times))
            yield from written if duration.runs_out else cycle(written)
        elif self._known:
            block = self._streams.blocks(key_path(path), duration, self._clock)
            while True:
                yield from ((ticks, ticks) for ticks in block(_BLOCK).tolist())
        else:
            if duration.values is None:
                possible = transform(duration, self._clock)(np.array(_EXTREME_UNIFORMS)).tolist()
            else:
                weighted = zip(duration.values, duration.weights or repeat(1.0), strict=False)
                possible = [self._clock.ticks(value) for value, weight in weighted if weight]
            yield from repeat((min(possible), max(possible)))

    def uniforms(self, *path: str) -> Iterator[float | None]:
        if not self._known:
            yield from repeat(None)
        uniforms = self._streams.generator(key_path(path))
        while True:
            yield from uniforms(_BLOCK).tolist()

    def places(self, shares: Mapping[str, float], *path: str) -> Iterator[tuple[str, ...]]:
        """For each routing number in turn, the places that it can stand for."""
        names, sums = list(shares), list(accumulate(shares.values()))
        bounds = [total / sums[-1] for total in sums]
        possible = tuple(name for name in names if shares[name])
        for u in self.uniforms(*path):
            yield possible if u is None else (names[bisect_right(bounds, u)],)


def draw(spans: Iterator[Span], *path: str) -> Span:
    span = next(spans, None)
    if span is None:
        raise Impossible("timing", f"the sequence {key_path(path)} has run out, which ends a run in an error")
    return span


@dataclass(eq=False, slots=True)
class Timer:
    """`rank` is its place among timers due together. `owner` is a source, a server or a waiting job."""

    step: str
    owner: Any
    rank: tuple[int, int, int]
    earliest: float
    latest: float


_KEY: Callable[[Timer], Any] = lambda timer: (timer.latest, timer.rank)  # noqa: E731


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
        self._ranks = {step: rank for rank, step in enumerate((*model.ties, "renege"))}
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
        was = Timer(timer.step, timer.owner, timer.rank, timer.earliest, timer.latest)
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
    by_chance = any(
        station.breakdown and station.breakdown.probability for station in model.stations.values()
    )
    whole = (time == math.inf or clock.ticks(time).is_integer() for time in chain.from_iterable(listed))
    return not by_chance and all(listed) and all(whole)
