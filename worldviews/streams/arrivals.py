"""A source's timers: the gaps that its keys describe, until it stops."""

import numpy as np

from worldviews.errors import key_path
from worldviews.model import Profile, Source
from worldviews.streams.blocks import Blocks, at_most, joined, listed, then_never
from worldviews.streams.clock import Clock, Floats
from worldviews.streams.stream import Streams

_LATEST = 1e300  # a tiny rate must not overflow into "never"


def source_gaps(name: str, source: Source, streams: Streams, clock: Clock) -> Blocks:
    """The timers of `source` in ticks, from the one set at time 0; `inf` once it has stopped."""
    if source.profile is not None:
        gaps = _profile_gaps(key_path(("sources", name, "profile")), source.profile, streams, clock)
    elif source.times is not None:
        gaps = listed(_gaps_between(clock.written(source.times)))
    elif source.interarrival is None:
        gaps = listed(clock.written([source.first or 0.0]))
    else:
        gaps = streams.blocks(key_path(("sources", name, "interarrival")), source.interarrival, clock)
        if source.first is not None:
            gaps = joined(listed(clock.written([source.first])), gaps)
    if source.limit is not None:
        gaps = at_most(gaps, -(-source.limit // source.batch))
    if source.last is not None:
        gaps = _closing_at(gaps, clock.ticks(source.last))
    return then_never(gaps)


def _gaps_between(times: Floats) -> Floats:
    """Gaps taken from where the clock will really stand, so that rounding errors do not add up."""
    gaps, now = [], 0.0
    for time in times.tolist():
        gaps.append(max(time - now, 0.0))
        now += gaps[-1]
    return np.array(gaps)


def _running_sums(start: float, terms: Floats) -> Floats:
    """`start`, and then each term added in turn, as a clock does. The size of a block changes no bit."""
    return np.cumsum(np.append(start, terms))


def _closing_at(gaps: Blocks, last: float) -> Blocks:
    now = 0.0

    def block(count: int) -> Floats:
        nonlocal now
        values = gaps(count if now <= last else 0)
        due = _running_sums(now, values)
        now = due[-1]
        return values[due[1:] <= last]

    return block


def _profile_gaps(name: str, profile: Profile, streams: Streams, clock: Clock) -> Blocks:
    """The n-th arrival comes when the number expected so far reaches the sum of n unit exponentials."""
    pure = type(clock)()  # for numbers that are no times; a clock of another kind may still cut its draws
    scale = 1.0 if profile.scale is None else streams.blocks(f"{name}.scale", profile.scale, pure)(1)[0]
    expected, lengths = np.array(profile.expected) * scale, clock.written(profile.periods)
    reached, starts = _running_sums(0, expected), _running_sums(0, lengths)
    if not reached[-1]:
        return listed(np.empty(0))
    uniforms, level, now = streams.generator(name), 0.0, 0.0

    def block(count: int) -> Floats:
        nonlocal level, now
        levels = _running_sums(level, pure.drawn(-np.log(uniforms(count))))
        level, levels = levels[-1], levels[1:]
        if not profile.repeat:
            levels = levels[levels <= reached[-1]]
        rounds, within = np.divmod(levels, reached[-1])
        rounds, within = rounds - (within == 0), np.where(within == 0, reached[-1], within)
        period = np.searchsorted(reached, within) - 1  # never one that expects nothing
        share = np.minimum((within - reached[period]) / expected[period], 1)
        times = np.minimum(rounds * starts[-1] + (starts[period] + share * lengths[period]), _LATEST)
        # Times are rounded, not gaps: rounded gaps would drift away from the periods.
        times = np.maximum.accumulate(np.append(now, np.rint(times) if clock.rounds else times))
        now = times[-1]
        return np.diff(times)

    return block
