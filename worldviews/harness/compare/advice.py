"""Says when a difference may be no fault, and names the option that would allow for it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from worldviews.harness.compare.findings import Pair
from worldviews.harness.compare.following import Follower
from worldviews.harness.waivers import Waivers
from worldviews.trace.records import Names, Record

_NOISE = 1e-10  # relative: far above what sums of floats lose, and far below any mistake in a model
_DECIMALS = range(3, 13)


def advised(
    pair: Pair, a: Follower, b: Follower, names: Names, waivers: Waivers, until: float | None
) -> Pair:
    """A `pair` that has not passed, with what may let it."""
    shown = (pair.explanation and pair.explanation.records) or (pair.difference and pair.difference.records)
    x, y = shown.values() if shown else (None, None)
    if (
        x
        and y
        and (x[1:], x.values) == (y[1:], y.values)
        and (enough := _rounding(x, y, a, b)) > waivers.tolerance
    ):
        gap = f"These times differ by only {abs(x.time - y.time):.2g}"
        return replace(
            pair,
            rounding=enough,
            advice=(f"{gap}, which is rounding; --tolerance {enough:g} allows for it.",),
        )
    return replace(pair, advice=tuple(_advice(pair, x, y, a, b, names, waivers, until)))


def _advice(
    pair: Pair,
    x: Record | None,
    y: Record | None,
    a: Follower,
    b: Follower,
    names: Names,
    waivers: Waivers,
    until: float | None,
) -> Iterator[str]:
    if x and y and x.server != y.server and (x[1:3], x[4:]) == (y[1:3], y[4:]):
        yield "These records name different servers; if any will do, give --ignore servers."
    for one, other, record, own in ((a.lane, b.lane, x, y), (b.lane, a.lane, y, x)):
        if record and record.time == until and own is None and other.last_time < record.time:
            yield f"{other.name} has no records at until itself, whose instant is part of the run."
        judged = [(code, e) for code, e in enumerate(names.events) if e in (waivers.events or names.events)]
        logged = [event for code, event in judged if other.kinds[code]]
        missing = [event for code, event in judged if one.kinds[code] and not other.kinds[code]]
        if logged and missing and record and record.event in missing:
            yield (
                f"{other.name} has no {', '.join(missing)} records at all; if it does not log them, "
                f"--events {','.join(logged)} judges the rest."
            )
    if pair.grade != "different":
        yield f"If that is close enough, --accept {pair.grade} passes it."


def _rounding(x: Record, y: Record, a: Follower, b: Follower) -> float:
    """A tolerance for the whole run, if rounding explains these two times; otherwise 0."""
    if abs(x.time - y.time) <= _NOISE * max(x.time, y.time) < math.inf:
        return max(1e-9, 10.0 ** math.ceil(math.log10(max(a.lane.last_time, 1.0) * 1e-13)))
    for full, short, follower in ((x, y, b), (y, x, a)):
        if any(round(full.time, decimals) == short.time for decimals in _DECIMALS):
            # Its last times have the fewest decimals, if it prints so many digits in all.
            times = follower.recent[-1].time[-50:]
            fewest = next((n for n in range(_DECIMALS.stop) if np.all(times.round(n) == times)), None)
            here = max(n for n in _DECIMALS if round(full.time, n) == short.time)
            return 0.0 if fewest is None else 10.0 ** -min(here, fewest if len(times) == 50 else here)
    return 0.0
