"""What the auditor knows of draws: the very values with the run's own streams, and else their bounds."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate, repeat
from typing import Any

import numpy as np

from worldviews.errors import KeyPath, key_path
from worldviews.harness.audit.timers import NEVER, Span
from worldviews.harness.audit.violations import Impossible
from worldviews.model import Duration, Model, Source
from worldviews.model.spec import Routed
from worldviews.streams import Clock, Streams
from worldviews.streams.arrivals import source_gaps
from worldviews.streams.distributions import transform

_EXTREME_UNIFORMS = (2.0**-53, 1 - 2.0**-53)  # a draw beyond these has a chance of 1 in 10**16


class Chance:
    """Gives draws by their key's path. Unless they are `known`, a random one is any that could come up."""

    def __init__(self, model: Model, clock: Clock, replication: int, known: bool):
        self.known = known
        self._clock = clock
        self._streams = Streams(model.seed, replication, model.generator)
        self._opened: dict[KeyPath, Iterator[Any]] = {}

    def draw(self, duration: Duration | None, *path: str | int, may_end: bool = False) -> Span:
        """The next duration of a key. A sequence that has run out gives `NEVER` if it `may_end`."""
        if duration is None:
            return NEVER
        if path not in self._opened:
            self._opened[path] = self._spans(duration, key_path(path), self._clock)
        span: Span | None = next(self._opened[path], NEVER if may_end else None)
        if span is None:
            raise Impossible("timing", f"the sequence {key_path(path)} has run out, which is an error")
        return span

    def profile_gap(self, name: str, source: Source) -> Span:
        """The time to a profile's next arrival, with no regard to `limit` or `last`."""
        path = ("sources", name, "profile")
        if not self.known:
            return 0.0, math.inf
        if path not in self._opened:
            unbounded = source.replace(limit=None, last=None)
            self._opened[path] = _one_by_one(source_gaps(name, unbounded, self._streams, self._clock))
        gap = next(self._opened[path])
        return gap, gap

    def uniform(self, *path: str | int) -> float | None:
        if self.known and path not in self._opened:
            self._opened[path] = _one_by_one(self._streams.generator(key_path(path)))
        return next(self._opened[path]) if self.known else None

    def places(self, table: Routed, *path: str | int) -> tuple[str, ...]:
        """The places to which the table at `path` may send its next job."""
        if not isinstance(table.to, Mapping) or (u := self.uniform(*path, "to")) is None:
            return table.destinations
        sums = list(accumulate(table.to.values()))
        return (list(table.to)[bisect_right(sums, u, key=lambda total: total / sums[-1])],)

    def _spans(self, duration: Duration, name: str, clock: Clock) -> Iterator[Span]:
        if self.known or duration.dist in ("constant", "sequence"):
            return ((x, x) for x in _one_by_one(self._streams.blocks(name, duration, clock)))
        if duration.dist == "sum":
            parts = [self._spans(part, name, Clock(clock.unit)) for part in duration.drawn_parts]
            return (_total(spans, clock) for spans in zip(*parts, strict=False))
        low, high = _bounds(duration, clock)
        return repeat((low, math.inf if duration.ends else high))  # a mixture may run out at any draw


def _bounds(duration: Duration, clock: Clock) -> Span:
    """The least and the most that any draw of `duration` can be."""
    if duration.dist == "sum":
        return _total(tuple(_bounds(part, Clock(clock.unit)) for part in duration.drawn_parts), clock)
    if duration.dist == "mixture":
        possible = [bound for part in duration.drawn_parts for bound in _bounds(part, clock)]
    elif duration.written_times:
        weighted = zip(duration.written_times, duration.weights or repeat(1.0), strict=False)
        possible = [clock.ticks(value) for value, weight in weighted if weight]
    else:
        possible = transform(duration, clock)(np.array(_EXTREME_UNIFORMS)).tolist()
    return min(possible), max(possible)


def _total(spans: tuple[Span, ...], clock: Clock) -> Span:
    low = high = 0.0
    for least, most in spans:  # not `sum`, which rounds otherwise than adding in turn does
        low, high = low + least, high + most
    return clock.round(low), clock.round(high) if high < math.inf else high


def _one_by_one(block: Callable[[int], Any]) -> Iterator[float]:
    while values := block(64).tolist():
        yield from values
