"""A log of arrival times as a `profile`, and as the gaps between arrivals."""

import math
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from worldviews.datafiles.rollover import DAY, HOUR, MICROSECOND
from worldviews.errors import refuse
from worldviews.model.periods import Profile
from worldviews.streams.clock import Floats

_MOST_PERIODS = 2000


@dataclass(frozen=True)
class Arrivals:
    """`p` is that of a chi-square test that the rate is the same in all periods. `basis` is for people."""

    gaps: Floats
    profile: Profile
    p: float | None
    basis: str


def along_the_log(times: Floats, every: float | None) -> Arrivals:
    """For plain numbers, whose periods run from 0 to the last arrival."""
    end = float(times[-1])
    if every is None:
        rough = end / min(max(len(times) // 30, 2), 12)
        power = 10.0 ** math.floor(math.log10(rough))
        every = next(n * power for n in (1, 2, 5, 10) if n * power >= rough)
    edges = np.append(np.arange(max(round(_periods(end, every)), 1)) * every, end)
    counts, lengths = np.histogram(times, edges)[0], np.diff(edges)
    listed = (every,) * (len(counts) - 1) + (float(f"{lengths[-1]:.6g}"),)
    profile = Profile(expected=counts.tolist(), lengths=listed if listed[-1] != every else every)
    return Arrivals(np.diff(times), profile, _steady(counts, lengths), "from time 0 to the last arrival")


def by_time_of_day(
    times: Floats, readings: NDArray[np.int64], every: float | None, unit: timedelta
) -> Arrivals:
    """For dates and times of day, whose `readings` are microseconds from a midnight. Days are averaged."""
    size = unit // MICROSECOND
    step = round(every * size) if every else HOUR if np.ptp(readings) > 3 * HOUR else HOUR // 4
    if step == 0 or DAY % step:
        raise refuse(every, f"must divide a day, which is {DAY / size:g} in this unit", "every")
    slots, per_day = readings // step, int(_periods(DAY, step))
    used = np.unique(slots % per_day)
    idle = np.diff(used, prepend=used[-1] - per_day) - 1
    closes = idle.max() * step >= 2 * HOUR or np.ptp(readings) < DAY
    opening = int(used[idle.argmax()]) if closes else 0
    days, periods = np.divmod(slots - opening, per_day)
    counts = np.bincount(periods, minlength=0 if closes else per_day)
    gaps = np.diff(times)
    if closes:  # a day without arrivals is taken to be a holiday, and a night is no gap
        seen = np.full(len(counts), float(len(np.unique(days))))
        gaps, exposure = gaps[np.diff(days) == 0], seen.copy()
        within = readings % step / step  # the doors may open and shut within a period
        exposure[0] -= seen[0] * within[periods == 0].min()
        exposure[-1] -= seen[-1] * (1 - within[periods == periods.max()].max())
    else:
        seen = exposure = 1.0 * np.bincount(np.arange(slots.min(), slots.max() + 1) % per_day)
    expected = tuple(float(f"{mean:.4g}") for mean in counts / seen)
    profile = Profile(expected=expected, lengths=step / size, repeat=not closes)
    start = str(opening * step * MICROSECOND).removesuffix(":00")
    basis = f"where time 0 is {start}" + f", as the mean of {seen.max():g} days" * bool(seen.max() > 1)
    return Arrivals(gaps, profile, _steady(counts, exposure), basis)


def _periods(span: float, length: float) -> float:
    if span / length > _MOST_PERIODS:
        raise refuse(
            f"{span / length:,.0f} periods", f"the limit is {_MOST_PERIODS:,}; make them longer", "every"
        )
    return span / length


def _steady(counts: NDArray[np.intp], exposure: Floats) -> float | None:
    known = exposure > 0.2 * exposure.max()  # a sliver of a period holds its one arrival by construction
    counts, exposure = counts[known], exposure[known]
    if len(counts) < 2 or counts.sum() < 2 * len(counts):
        return None
    return float(stats.chisquare(counts, exposure * counts.sum() / exposure.sum()).pvalue)
