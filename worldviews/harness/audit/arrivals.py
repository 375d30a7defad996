"""When a source's next arrival is due, and when it has stopped."""

import math
from bisect import bisect_left, bisect_right
from itertools import accumulate

from worldviews.harness.audit.draws import PossibleDraws
from worldviews.harness.audit.state import Source
from worldviews.harness.audit.timers import NEVER, Span, Timers


def set_arrival_timer(source: Source, timers: Timers, draws: PossibleDraws) -> None:
    """Set the source's timer, and note whether unknown draws may have stopped the source instead."""
    spec = source.spec
    gap = _next_gap(source, timers, draws)
    earliest, latest = timers.after(gap)
    last = timers.clock.ticks(spec.last)
    if earliest > last:
        gap = NEVER  # the arrival would surely come after the source's last time
    elif latest > last:
        gap = Span(gap.least, math.inf)  # it may come after that time, and so never
    # A profile's unknown gap has no upper bound either. But a profile that repeats, with no last time and no
    # scale that could be 0, surely brings another arrival.
    is_endless = spec.profile and spec.profile.repeat and not spec.profile.scale and spec.last is None
    source.may_have_stopped = gap.most == math.inf and not is_endless
    source.timer = timers.set("arrive", source, (source.index, 0), gap)


def _next_gap(source: Source, timers: Timers, draws: PossibleDraws) -> Span:
    spec = source.spec
    if source.jobs_made >= (spec.limit or math.inf):
        return NEVER
    if spec.profile is not None:
        return draws.profile_gap(source.name, spec)
    fixed_times = _fixed_times(source)
    if source.batches_made < len(fixed_times):
        gap = max(timers.clock.ticks(fixed_times[source.batches_made]) - timers.now, 0.0)
        return Span(gap, gap)
    return draws.duration(spec.interarrival, "sources", source.name, "interarrival", may_end=True)


def _fixed_times(source: Source) -> tuple[float, ...]:
    """The times of the arrivals that come before any gap is drawn."""
    spec = source.spec
    if spec.times:
        return spec.times
    if spec.first is None and spec.interarrival:
        return ()
    return (spec.first or 0.0,)


def why_no_arrival_now(source: Source, timers: Timers) -> str | None:
    """Why no draws could have led to an arrival of this source now, or `None` if some could."""
    margin = timers.margin(timers.now)
    if timers.now - margin > timers.clock.ticks(source.spec.last):
        return f"{source} has no arrival after its last time"
    profile = source.spec.profile
    if profile is None:
        return None

    if not source.period_ends:
        source.period_ends = list(accumulate(map(timers.clock.ticks, profile.periods)))
    ends = source.period_ends
    cycle_length = ends[-1]
    cycle_starts = [0.0]
    if profile.repeat:
        # Within the margin of rounding, the time may belong to the cycle before or after.
        cycle = timers.now // cycle_length
        cycle_starts = [cycle_length * number for number in (cycle - 1, cycle, cycle + 1) if number >= 0]
    for start in cycle_starts:
        # The time within this cycle lies between these two, and so in one of the periods that they touch.
        earliest = timers.now - start - margin
        latest = timers.now - start + margin
        first_period = bisect_left(ends, earliest)
        last_period = bisect_right(ends, latest)
        if latest >= 0 and any(profile.expected[first_period : last_period + 1]):
            return None
    return f"the profile of {source} expects no arrivals at this time"
