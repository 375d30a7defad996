"""A source's timers: the gaps that its keys describe, until it stops."""

import math

import numpy as np

from worldviews.errors import key_path
from worldviews.model import Profile, Source
from worldviews.streams.clock import Clock, Floats
from worldviews.streams.recipes import (
    Blocks,
    Generators,
    Recipe,
    at_most,
    duration_recipe,
    joined,
    listed,
    listed_recipe,
    then_never,
)
from worldviews.streams.stream import Streams

_LATEST = 1e300  # a tiny rate must not overflow into "never"


def source_gaps(name: str, source: Source, streams: Streams, clock: Clock) -> Blocks:
    """The timers of `source` in ticks, from the one set at time 0; `inf` once it has stopped."""
    return gaps_recipe(name, source, clock)(streams.generator)


def gaps_recipe(name: str, source: Source, clock: Clock) -> Recipe:
    """The recipe of `source_gaps`: the gaps as described, then cut short by `limit` and `last`."""
    first = None
    if source.profile is not None:
        unbounded: Recipe = _ProfileRecipe(key_path(("sources", name, "profile")), source.profile, clock)
    elif source.times is not None:
        unbounded = listed_recipe(_gaps_between(clock.written(source.times)))
    elif source.interarrival is None:
        unbounded = listed_recipe(clock.written([source.first or 0.0]))
    else:
        unbounded = duration_recipe(key_path(("sources", name, "interarrival")), source.interarrival, clock)
        first = None if source.first is None else clock.written([source.first])
    last = clock.ticks(source.last)

    def recipe(generators: Generators) -> Blocks:
        gaps = unbounded(generators)
        if first is not None:
            gaps = joined(listed(first), gaps)
        if source.limit is not None:
            gaps = at_most(gaps, math.ceil(source.limit / source.batch))
        if source.last is not None:
            gaps = _closing_at(gaps, last)
        return then_never(gaps)

    return recipe


def _gaps_between(times: Floats) -> Floats:
    """Gaps taken from where the clock will really stand, so that rounding errors do not add up."""
    gaps = []
    now = 0.0
    for time in times.tolist():
        gaps.append(max(time - now, 0.0))
        now += gaps[-1]
    return np.array(gaps)


def _running_sums(start: float, terms: Floats) -> Floats:
    """`start`, and then each term added in turn, as a clock does. The size of a block changes no bit."""
    return np.concatenate(([start], terms)).cumsum()


def _closing_at(gaps: Blocks, last: float) -> Blocks:
    """The gaps of the arrivals that come no later than `last`."""
    now = 0.0

    def block(count: int) -> Floats:
        nonlocal now
        values = gaps(count if now <= last else 0)
        due = _running_sums(now, values)
        now = due[-1]
        return values[due[1:] <= last]

    return block


class _ProfileRecipe:
    """The n-th arrival comes when the number expected so far reaches the sum of n unit exponentials."""

    def __init__(self, name: str, profile: Profile, clock: Clock):
        self._name = name
        self._repeats = profile.repeat
        self._rounds = clock.rounds
        # The scale and the unit exponentials are no times, so their clock has a tick of 1. It is of the
        # same class, since golden files run a model on a clock that cuts every draw to 24 bits.
        self._plain_numbers = type(clock)()
        self._scale: Recipe | None = None
        if profile.scale is not None:
            self._scale = duration_recipe(f"{name}.scale", profile.scale, self._plain_numbers)
        self._expected = np.array(profile.expected, np.float64)
        self._lengths = clock.written(profile.periods)
        self._starts = _running_sums(0, self._lengths)

    def __call__(self, generators: Generators) -> Blocks:
        expected = self._expected
        if self._scale is not None:
            scales = self._scale(generators)
            expected = expected * scales(1)[0]  # one draw holds for the whole replication
        reached = _running_sums(0, expected)
        if reached[-1] == 0:  # the scale was 0, so nobody comes
            return listed(np.empty(0))
        uniforms = generators(self._name)
        level = 0.0  # the sum of the unit exponentials so far
        now = 0.0

        def block(count: int) -> Floats:
            nonlocal level, now
            levels = _running_sums(level, self._plain_numbers.drawn(-np.log(uniforms(count))))
            level = levels[-1]
            times = self._times(levels[1:], expected, reached)
            # Times are rounded, not gaps: rounded gaps would drift away from the periods.
            if self._rounds:
                times = np.rint(times)
            # A rounding error must not put an arrival before the one ahead of it.
            times = np.maximum.accumulate(np.concatenate(([now], times)))
            now = times[-1]
            return times[1:] - times[:-1]

        return block

    def _times(self, levels: Floats, expected: Floats, reached: Floats) -> Floats:
        """When the number expected reaches each of `levels`, as far as it ever does.

        `expected` has the arrivals of each period, and `reached` their running sum at each period's start.
        """
        whole = reached[-1]
        if self._repeats:
            cycles, within = np.divmod(levels, whole)
            # A level on the border between two cycles is reached at the end of the earlier one.
            on_border = within == 0
            cycles[on_border] -= 1
            within[on_border] = whole
        else:
            within = levels[: levels.searchsorted(whole, "right")]
        # This finds the period in which each level is first reached, so that period expects more than 0.
        period = reached.searchsorted(within) - 1
        share = np.minimum((within - reached[period]) / expected[period], 1)
        times = self._starts[period] + share * self._lengths[period]
        if self._repeats:
            times += cycles * self._starts[-1]
        bounded: Floats = np.minimum(times, _LATEST)
        return bounded
