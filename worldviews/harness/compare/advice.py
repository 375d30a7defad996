"""Says when a difference may be no fault, and names the option that would allow for it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from worldviews.harness.compare.divergence import Follower
from worldviews.harness.compare.trajectories import Lane
from worldviews.harness.compare.verdict import Pair
from worldviews.harness.waivers import Waivers
from worldviews.trace.records import Names, Record

_NOISE = 1e-10  # relative: far above what sums of floats lose, and far below any mistake in a model
_DECIMALS = range(3, 13)
_LAST_TIMES = 50
_A_HABIT = 3  # records of a kind that must all be missing before that looks deliberate


def advised(
    pair: Pair, a: Follower, b: Follower, names: Names, waivers: Waivers, until: float | None
) -> Pair:
    """A `pair` that has not passed, with what may let it."""
    parting = pair.explanation.records if pair.explanation else {}
    shown = parting or (pair.difference.records if pair.difference else {})
    x, y = shown.get(pair.first), shown.get(pair.second)
    only_in_time = x and y and (x[1:], x.values) == (y[1:], y.values)
    if x and y and only_in_time and (enough := _rounding(x, y, a, b)) > waivers.tolerance:
        gap = f"These times differ by only {abs(x.time - y.time):.2g}, which is rounding"
        return replace(pair, rounding=enough, advice=(f"{gap}; --tolerance {enough:g} allows for it.",))
    advice = []
    if x and y and x.server != y.server and (x[1:3], x[4:]) == (y[1:3], y[4:]):
        advice.append("These records name different servers; if any will do, give --ignore servers.")
    for one, other, record in ((a.lane, b.lane, x), (b.lane, a.lane, y)):
        if other in other.yardsticks:
            continue
        if record and record.time == until and other.last_time < record.time:
            advice.append(f"{other.name} has no records at until itself, whose instant is part of the run.")
        advice += _unlogged(one, other, names, waivers)
    if pair.grade != "different":
        advice.append(f"If that is close enough, --accept {pair.grade} passes it.")
    return replace(pair, advice=tuple(advice))


def _unlogged(one: Lane, other: Lane, names: Names, waivers: Waivers) -> Iterator[str]:
    judged = {event: code for code, event in enumerate(names.events) if waivers.judges(event)}
    logged = [event for event, code in judged.items() if other.kinds[code]]
    missing = [event for event, code in judged.items() if one.kinds[code] >= _A_HABIT and event not in logged]
    if logged and missing and 2 * other.last_time >= one.last_time:
        way_out = f"if it does not log them, --events {','.join(logged)} judges the rest"
        yield f"{other.name} has no {', '.join(missing)} records at all; {way_out}."


def _rounding(x: Record, y: Record, a: Follower, b: Follower) -> float:
    """A tolerance for the whole run, if rounding explains these two times; otherwise 0."""
    if abs(x.time - y.time) <= _NOISE * max(x.time, y.time) < math.inf:
        return max(1e-9, 10.0 ** math.ceil(math.log10(max(a.lane.last_time, 1.0) * 1e-13)))
    for full, short, follower in ((x, y, b), (y, x, a)):
        if here := [n for n in _DECIMALS if round(full.time, n) == short.time]:
            # If it prints so many digits in all, its last times have the fewest decimals.
            times = follower.recent[-1].time[-_LAST_TIMES:]
            fewest = next((n for n in range(_DECIMALS.stop) if np.all(times.round(n) == times)), None)
            if fewest is not None:
                return 10.0 ** -(min(here[-1], fewest) if len(times) == _LAST_TIMES else here[-1])
    return 0.0
