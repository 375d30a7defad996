"""When a source's next arrival is due, and when it has stopped."""

import math
from bisect import bisect_left, bisect_right
from itertools import accumulate

from worldviews.harness.audit.draws import Chance
from worldviews.harness.audit.state import Source
from worldviews.harness.audit.timers import NEVER, Span, Timers


def set_arrival(source: Source, timers: Timers, chance: Chance) -> None:
    """Set the source's timer. Where only unknown draws could tell whether it has one, it `may_stop`."""
    spec, gap = source.spec, _gap(source, timers, chance)
    earliest, latest = timers.after(gap)
    last = timers.clock.ticks(spec.last)
    if earliest > last:
        gap = NEVER
    elif latest > last:
        gap = (gap[0], math.inf)
    endless = spec.profile and spec.profile.repeat and not spec.profile.scale and spec.last is None
    source.may_stop = gap[1] == math.inf and not endless
    source.timer = timers.set("arrive", source, (source.index, 0), gap)


def _gap(source: Source, timers: Timers, chance: Chance) -> Span:
    spec = source.spec
    if source.made >= (spec.limit or math.inf):
        return NEVER
    if spec.profile is not None:
        return chance.profile_gap(source.name, spec)
    written = spec.times or (() if spec.first is None and spec.interarrival else (spec.first or 0.0,))
    if source.arrivals < len(written):
        wait = max(timers.clock.ticks(written[source.arrivals]) - timers.now, 0.0)
        return wait, wait
    return chance.draw(spec.interarrival, "sources", source.name, "interarrival", may_end=True)


def why_closed(source: Source, timers: Timers) -> str | None:
    """Why no draws could have led to an arrival of this source now, if that is so."""
    profile, blur = source.spec.profile, timers.blur(timers.now)
    if timers.now - blur > timers.clock.ticks(source.spec.last):
        return f"{source} has no arrival after its last time"
    if profile is None:
        return None
    ends = source.period_ends = source.period_ends or [*accumulate(map(timers.clock.ticks, profile.periods))]
    rounds = timers.now // ends[-1] if profile.repeat else 0
    for start in (
        ends[-1] * n for n in (rounds - 1, rounds, rounds + 1) if n == 0 or (n > 0 and profile.repeat)
    ):
        early, late = timers.now - start - blur, timers.now - start + blur
        if late >= 0 and any(profile.expected[bisect_left(ends, early) : bisect_right(ends, late) + 1]):
            return None
    return f"the profile of {source} expects no arrivals at this time"
