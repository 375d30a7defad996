"""Tells the auditor, which checks a trajectory against the rules, what each random draw can have been.

Every key of a model that is random has its own stream of random numbers. A key is identified by its *path*,
such as `("stations", "desk", "service")`.

If the run used the model's own streams, the auditor opens the same streams and so knows each draw. If the run
used other random numbers, the auditor knows only the least and the greatest value that the distribution can
give. In both cases a duration is returned as a `Bounds` in ticks of the model's clock, and the two ends are
equal if the value is known.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import accumulate, repeat
from typing import Any

import numpy as np

from worldviews.errors import KeyPath, key_path
from worldviews.harness.audit.timers import ANY_TIME, NEVER, Bounds
from worldviews.harness.audit.violations import FatalViolation
from worldviews.model import Duration, Model, Source
from worldviews.model.spec import Routed
from worldviews.streams import Clock, Streams
from worldviews.streams.arrivals import source_gaps
from worldviews.streams.distributions import inverse_transform

# A continuous distribution is bounded by its quantiles at these two probabilities. A draw falls outside
# them about once in 10**16.
_EXTREME_UNIFORMS = (2.0**-53, 1 - 2.0**-53)
_BLOCK_SIZE = 64  # how many values are taken from a stream at a time; it does not affect the values


class PossibleDraws:
    """The draws of one replication. Each call of a method uses up the next draw of one key.

    `known` says whether the run used the model's own streams.
    """

    def __init__(self, model: Model, clock: Clock, replication: int, known: bool):
        self.known = known
        self._clock = clock
        self._streams = Streams(model.seed, replication, model.generator)
        self._opened: dict[KeyPath, Iterator[Any]] = {}  # the remaining draws of each key used so far

    def duration(self, duration: Duration | None, *path: str | int, may_end: bool = False) -> Bounds:
        """Return the next draw of `duration`, the model's key at `path`, or `NEVER` if the key is not set.

        A `sequence` of values can run out. For a key that `may_end`, such as a source's gaps, the result is
        then `NEVER`. For any other key it is a violation.
        """
        if duration is None:
            return NEVER
        if path not in self._opened:
            self._opened[path] = self._successive_draws(duration, key_path(path), self._clock)
        draw: Bounds | None = next(self._opened[path], None)
        if draw is not None:
            return draw
        if may_end:
            return NEVER
        raise FatalViolation("timing", f"the sequence {key_path(path)} has run out, which is an error")

    def profile_gap(self, name: str, source: Source) -> Bounds:
        """Return the time to the next arrival of a source that has a `profile` of arrival rates.

        The source's `limit` and `last` are ignored here, because the caller applies them.
        """
        if not self.known:
            return ANY_TIME
        path = ("sources", name, "profile")
        if path not in self._opened:
            unbounded = source.replace(limit=None, last=None)
            self._opened[path] = _one_by_one(source_gaps(name, unbounded, self._streams, self._clock))
        gap = next(self._opened[path])
        return Bounds(gap, gap)

    def uniform(self, *path: str | int) -> float | None:
        """The next uniform draw of a key, or `None` if the draws are not known."""
        if not self.known:
            return None
        if path not in self._opened:
            self._opened[path] = _one_by_one(self._streams.generator(key_path(path)))
        uniform: float = next(self._opened[path])
        return uniform

    def destinations(self, route: Routed, *path: str | int) -> tuple[str, ...]:
        """Return the places to which the next job may go from `route`, the source or station at `path`.

        If `to` gives each place a probability and the draw is known, the result is the one place that it
        picks.
        """
        if not isinstance(route.to, Mapping):
            return route.destinations
        uniform = self.uniform(*path, "to")
        if uniform is None:
            return route.destinations
        # With shares of 0.3 and 0.7, a draw below 0.3 picks the first place and any other the second.
        running_totals = list(accumulate(route.to.values()))
        thresholds = [total / running_totals[-1] for total in running_totals]
        chosen = bisect_right(thresholds, uniform)
        return (list(route.to)[chosen],)

    def _successive_draws(self, duration: Duration, stream: str, clock: Clock) -> Iterator[Bounds]:
        """Return an iterator over the draws of `duration`, with random numbers from the named `stream`."""
        is_deterministic = duration.dist in ("constant", "sequence")
        if self.known or is_deterministic:
            values = _one_by_one(self._streams.blocks(stream, duration, clock))
            return (Bounds(value, value) for value in values)
        if duration.dist == "sum":
            # The parts are bounded anew for each draw, since one may be a sequence, whose values are known.
            parts = [
                self._successive_draws(part, stream, _without_rounding(clock))
                for part in duration.drawn_parts
            ]
            return (_total(draws, clock) for draws in zip(*parts, strict=False))
        bounds = _bounds_of_any_draw(duration, clock)
        if duration.ends:  # this is a mixture that contains a sequence, which may run out at any draw
            bounds = Bounds(bounds.least, math.inf)
        return repeat(bounds)


def _bounds_of_any_draw(duration: Duration, clock: Clock) -> Bounds:
    """Return bounds that hold for every draw. `drawn_parts` leaves out a mixture's parts of weight 0."""
    if duration.dist == "sum":
        parts = [_bounds_of_any_draw(part, _without_rounding(clock)) for part in duration.drawn_parts]
        return _total(parts, clock)
    possible: list[float] = []  # values that a draw can take, among which are the least and the greatest
    if duration.dist == "mixture":
        for part in duration.drawn_parts:
            bounds = _bounds_of_any_draw(part, clock)
            possible += [bounds.least, bounds.most]
    elif duration.written_times:  # a constant or a list of values, of which some may have a weight of 0
        weighted = zip(duration.written_times, duration.weights or repeat(1.0), strict=False)
        possible = [clock.ticks(value) for value, weight in weighted if weight]
    else:
        uniforms_to_ticks = inverse_transform(duration, clock)
        possible = uniforms_to_ticks(np.array(_EXTREME_UNIFORMS)).tolist()
    return Bounds(min(possible), max(possible))


def _without_rounding(clock: Clock) -> Clock:
    """Return the clock for the parts of a sum. If a model rounds its times, only the total is rounded."""
    return Clock(clock.unit)


def _total(parts: Iterable[Bounds], clock: Clock) -> Bounds:
    # Add the parts one by one, as a run does. From Python 3.12, `sum` compensates for rounding errors, so its
    # result could differ from the run's in the last bit.
    least = most = 0.0
    for part in parts:
        least += part.least
        most += part.most
    if most < math.inf:
        most = clock.round(most)
    return Bounds(clock.round(least), most)


def _one_by_one(next_block: Callable[[int], Any]) -> Iterator[float]:
    """Yield single values from `next_block(size)`, which returns an array, until an array is empty."""
    while values := next_block(_BLOCK_SIZE).tolist():
        yield from values
