"""What the auditor knows of random draws: their values with the run's own streams, and else their bounds."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import accumulate, repeat
from typing import Any

import numpy as np

from worldviews.errors import KeyPath, key_path
from worldviews.harness.audit.timers import ANY_TIME, NEVER, Span
from worldviews.harness.audit.violations import FatalViolation
from worldviews.model import Duration, Model, Source
from worldviews.model.spec import Routed
from worldviews.streams import Clock, Streams
from worldviews.streams.arrivals import source_gaps
from worldviews.streams.distributions import inverse_transform

_EXTREME_UNIFORMS = (2.0**-53, 1 - 2.0**-53)  # a draw beyond these has a chance of 1 in 10**16
_BLOCK_SIZE = 64


class PossibleDraws:
    """Gives the next draw of each key of a model, by the key's path.

    If the draws are `known`, that is the value which the run's stream gives. Otherwise it is every value
    that could come up.
    """

    def __init__(self, model: Model, clock: Clock, replication: int, known: bool):
        self.known = known
        self._clock = clock
        self._streams = Streams(model.seed, replication, model.generator)
        self._opened: dict[KeyPath, Iterator[Any]] = {}

    def duration(self, duration: Duration | None, *path: str | int, may_end: bool = False) -> Span:
        """The next duration of a key. A sequence that has run out gives `NEVER` if it `may_end`."""
        if duration is None:
            return NEVER
        if path not in self._opened:
            self._opened[path] = self._spans(duration, key_path(path), self._clock)
        span: Span | None = next(self._opened[path], None)
        if span is not None:
            return span
        if may_end:
            return NEVER
        raise FatalViolation("timing", f"the sequence {key_path(path)} has run out, which is an error")

    def profile_gap(self, name: str, source: Source) -> Span:
        """The time to a profile's next arrival, with no regard to `limit` or `last`."""
        if not self.known:
            return ANY_TIME
        path = ("sources", name, "profile")
        if path not in self._opened:
            unbounded = source.replace(limit=None, last=None)
            self._opened[path] = _one_by_one(source_gaps(name, unbounded, self._streams, self._clock))
        gap = next(self._opened[path])
        return Span(gap, gap)

    def uniform(self, *path: str | int) -> float | None:
        """The next uniform draw of a key, or `None` if the draws are not known."""
        if not self.known:
            return None
        if path not in self._opened:
            self._opened[path] = _one_by_one(self._streams.generator(key_path(path)))
        uniform: float = next(self._opened[path])
        return uniform

    def destinations(self, route: Routed, *path: str | int) -> tuple[str, ...]:
        """The places to which the table at `path` may send its next job."""
        if not isinstance(route.to, Mapping):
            return route.destinations
        uniform = self.uniform(*path, "to")
        if uniform is None:
            return route.destinations
        running_totals = list(accumulate(route.to.values()))
        chosen = bisect_right(running_totals, uniform, key=lambda total: total / running_totals[-1])
        return (list(route.to)[chosen],)

    def _spans(self, duration: Duration, stream: str, clock: Clock) -> Iterator[Span]:
        """The successive draws of `duration`."""
        if self.known or duration.dist in ("constant", "sequence"):
            values = _one_by_one(self._streams.blocks(stream, duration, clock))
            return (Span(value, value) for value in values)
        if duration.dist == "sum":
            unrounded = Clock(clock.unit)  # a sum is rounded once, as a total
            parts = [self._spans(part, stream, unrounded) for part in duration.drawn_parts]
            return (_total(spans, clock) for spans in zip(*parts, strict=False))
        bounds = _bounds(duration, clock)
        if duration.ends:  # a mixture that holds a sequence may run out at any draw
            bounds = Span(bounds.least, math.inf)
        return repeat(bounds)


def _bounds(duration: Duration, clock: Clock) -> Span:
    """The least and the most that any draw of `duration` can be."""
    if duration.dist == "sum":
        unrounded = Clock(clock.unit)
        return _total([_bounds(part, unrounded) for part in duration.drawn_parts], clock)
    if duration.dist == "mixture":
        possible = [bound for part in duration.drawn_parts for bound in _bounds(part, clock)]
    elif duration.written_times:
        weighted = zip(duration.written_times, duration.weights or repeat(1.0), strict=False)
        possible = [clock.ticks(value) for value, weight in weighted if weight]
    else:
        possible = inverse_transform(duration, clock)(np.array(_EXTREME_UNIFORMS)).tolist()
    return Span(min(possible), max(possible))


def _total(spans: Iterable[Span], clock: Clock) -> Span:
    # The streams add the parts in turn. Python's `sum` compensates for rounding, so its last bit may differ.
    least = most = 0.0
    for span in spans:
        least += span.least
        most += span.most
    if most < math.inf:
        most = clock.round(most)
    return Span(clock.round(least), most)


def _one_by_one(next_block: Callable[[int], Any]) -> Iterator[float]:
    while values := next_block(_BLOCK_SIZE).tolist():
        yield from values
