"""Works out the *gaps* between a source's arrivals, which are the durations of its timers.

A source describes its arrivals by a `profile` of rates, a list of `times`, or an `interarrival` duration, and
may be cut short by a `limit` on its jobs or by a `last` time. `gaps_recipe` turns all these into one series
of gaps. The first gap runs from time 0, and the gaps are `inf` once the source has stopped.

A series (`Blocks`) is a function that returns its next n values, or fewer if it runs out. A `Recipe` is made
once for a model, and makes a new series from each replication's random `Generators`. Times are in the
kernels' ticks, to which `clock.written` and `clock.ticks` convert the times that are written in the model.
"""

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

_LATEST = 1e300  # caps arrival times, since a tiny rate could overflow to `inf`, which means "stopped"


def source_gaps(name: str, source: Source, streams: Streams, clock: Clock) -> Blocks:
    """The series of gaps of the source called `name`, in the replication that `streams` belongs to."""
    return gaps_recipe(name, source, clock)(streams.generator)


def gaps_recipe(name: str, source: Source, clock: Clock) -> Recipe:
    """The recipe for the gaps of the source called `name`."""
    # `uncut` makes the gaps before `limit` and `last` are applied. Any `first_gap` is put in front of them.
    first_gap = None
    if source.profile is not None:
        uncut: Recipe = _ProfileRecipe(key_path(("sources", name, "profile")), source.profile, clock)
    elif source.times is not None:
        uncut = listed_recipe(_gaps_between(clock.written(source.times)))
    elif source.interarrival is None:  # there is a single arrival
        uncut = listed_recipe(clock.written([source.first or 0.0]))
    else:
        uncut = duration_recipe(key_path(("sources", name, "interarrival")), source.interarrival, clock)
        first_gap = None if source.first is None else clock.written([source.first])
    last = clock.ticks(source.last)

    def recipe(generators: Generators) -> Blocks:
        gaps = uncut(generators)
        if first_gap is not None:
            gaps = joined(listed(first_gap), gaps)
        if source.limit is not None:
            # `limit` counts jobs, and each arrival brings a batch of them.
            gaps = at_most(gaps, math.ceil(source.limit / source.batch))
        if source.last is not None:
            gaps = _closing_at(gaps, last)
        return then_never(gaps)

    return recipe


def _gaps_between(times: Floats) -> Floats:
    """The gaps that lead to arrivals at `times`.

    A kernel adds each gap to its clock, which may round. Each gap is therefore measured from that sum, and
    not from the previous listed time, so that rounding errors do not add up.
    """
    gaps = []
    now = 0.0
    for time in times.tolist():
        gaps.append(max(time - now, 0.0))
        now += gaps[-1]
    return np.array(gaps)


def _running_sums(start: float, terms: Floats) -> Floats:
    """Return `start`, `start + terms[0]`, and so on: one element more than `terms` has.

    `start` is added first, so the sums round as a kernel's clock does, however the terms are cut into blocks.
    """
    return np.concatenate(([start], terms)).cumsum()


def _closing_at(gaps: Blocks, last: float) -> Blocks:
    """The gaps of the arrivals that come no later than `last`."""
    now = 0.0

    def block(count: int) -> Floats:
        nonlocal now
        values = gaps(count if now <= last else 0)  # once past `last`, nothing more is drawn
        due = _running_sums(now, values)
        now = due[-1]
        return values[due[1:] <= last]

    return block


class _ProfileRecipe:
    """The recipe for a Poisson process whose rate is constant within each period of a `profile`.

    It first draws the arrivals of a process of rate 1, as running sums of exponentials with mean 1. Each sum,
    called a *target*, is then mapped to the time by which the profile expects that many arrivals. If the
    first hour expects 2 arrivals and the second 10, the target 7 is reached halfway through the second hour.
    """

    def __init__(self, name: str, profile: Profile, clock: Clock):
        self._name = name
        self._repeats = profile.repeat
        self._has_resolution = clock.rounds
        # The exponentials and the scale are not times, so they pass through a clock with a tick of 1, which
        # normally leaves them as they are. Golden tests, however, use a subclass of `Clock` that rounds every
        # draw so that all machines agree. These draws need that too, so the clock is of the same class.
        self._unit_clock = type(clock)()
        self._scale: Recipe | None = None  # a random factor on all the rates, as for a busy or a quiet day
        if profile.scale is not None:
            self._scale = duration_recipe(f"{name}.scale", profile.scale, self._unit_clock)
        self._expected = np.array(profile.expected, np.float64)  # the arrivals expected in each period
        self._lengths = clock.written(profile.periods)
        self._starts = _running_sums(0, self._lengths)  # of each period, followed by the end of the last

    def __call__(self, generators: Generators) -> Blocks:
        expected = self._expected
        if self._scale is not None:
            scales = self._scale(generators)
            expected = expected * scales(1)[0]  # one draw holds for the whole replication
        expected_before = _running_sums(0, expected)
        if expected_before[-1] == 0:  # the scale was 0, so nobody comes
            return listed(np.empty(0))
        uniforms = generators(self._name)
        last_target = 0.0
        now = 0.0

        def block(count: int) -> Floats:
            nonlocal last_target, now
            exponentials = self._unit_clock.drawn(-np.log(uniforms(count)))
            targets = _running_sums(last_target, exponentials)
            last_target = targets[-1]
            times = self._times(targets[1:], expected, expected_before)
            # Round the times. If the gaps were rounded instead, arrivals would drift out of their periods.
            if self._has_resolution:
                times = np.rint(times)
            # A rounding error must not put an arrival before the one ahead of it.
            times = np.maximum.accumulate(np.concatenate(([now], times)))
            now = times[-1]
            return times[1:] - times[:-1]  # the gaps, of which the first runs from the previous block

        return block

    def _times(self, targets: Floats, expected: Floats, expected_before: Floats) -> Floats:
        """Return the time at which each of `targets` is reached, leaving out those that never are.

        `expected` has the arrivals expected in each period. `expected_before` has the total expected before
        each period begins, followed by the total for the whole profile.
        """
        total = expected_before[-1]
        if self._repeats:
            cycles, in_cycle = np.divmod(targets, total)
            # A target on the border between two cycles is reached at the end of the earlier one.
            on_border = in_cycle == 0
            cycles[on_border] -= 1
            in_cycle[on_border] = total
        else:
            in_cycle = targets[: targets.searchsorted(total, "right")]  # greater targets are never reached
        # Find the first period by whose end each target is reached. That is never a period which expects no
        # arrivals, so the division is safe.
        period = expected_before.searchsorted(in_cycle) - 1
        share_of_period = np.minimum((in_cycle - expected_before[period]) / expected[period], 1)
        times = self._starts[period] + share_of_period * self._lengths[period]
        if self._repeats:
            times += cycles * self._starts[-1]
        bounded: Floats = np.minimum(times, _LATEST)
        return bounded
