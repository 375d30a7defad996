"""A log of arrival times as a rate, as a `profile`, and as the gaps between arrivals."""

import math
from collections import Counter
from dataclasses import dataclass
from datetime import timedelta
from itertools import chain, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from worldviews.datafiles.rollover import DAY as DAY_IN_MICROSECONDS
from worldviews.datafiles.times import ClockReadings
from worldviews.errors import bad_value
from worldviews.experiments.fitting.hours_in_words import (
    Calendar,
    check_inside,
    clock,
    date_warning,
    doubts,
    hours_table,
    silence_warning,
    stated_numbers,
    stated_times,
)
from worldviews.experiments.fitting.observed_hours import (
    DAY,
    Hours,
    Span,
    in_one_span,
    inferred_hours,
    stated_hours,
)
from worldviews.experiments.fitting.rounding import exact_sixtieths
from worldviews.model.sources_and_stations import Profile
from worldviews.streams.clock import Floats
from worldviews.support.tables import Block, format_value

FEWEST = 5  # values that a fit needs
_MOST_PERIODS = 2000
_MINUTE = 60_000_000  # microseconds


@dataclass(frozen=True)
class Arrivals:
    """What a log says of its arrivals. Times are in the model's unit."""

    gaps: Floats
    """The gaps between successive arrivals, except those that span time that was not observed."""
    rate: float
    """The number of arrivals divided by the time observed."""
    profile: Profile
    p: float | None
    """The p of a chi-square test that the rate is the same in all periods."""
    basis: str
    """What the profile covers, in words."""
    observed: list[dict[str, Any]]
    """Each span that was observed, for `to_dict`."""
    account: list[Block]
    """Those spans and the rate, as they are printed."""
    warnings: list[str]


def along_the_log(times: Floats, every: float | None, observed: str | None) -> Arrivals:
    """The arrivals at sorted `times` that are plain numbers, with a profile that runs once through the log.

    Without `observed`, the log is taken to run from 0 to its last arrival. If the first arrival comes
    after more than ten usual gaps, the log is taken to begin there instead.
    """
    warnings = []
    if observed is not None:
        spans = stated_numbers(observed)
        check_inside(times, spans, observed, format_value)
    else:
        begins_late = times[0] > 10 * np.diff(times)[:20].mean()
        spans = [Span(float(times[0]) if begins_late else 0.0, float(times[-1]))]
        warnings += date_warning(times) + silence_warning(times)
    start, end = spans[0].start, spans[-1].end
    if every is None:
        every = _round_period(end - start, len(times))
    periods = max(round(_count_periods(end - start, every)), 1)
    edges = np.append(start + np.arange(periods) * every, end)
    counts, _ = np.histogram(times, edges)
    exposure = _exposure(spans, edges)
    total = float(exposure.sum())
    rate = len(times) / total
    lengths = np.diff(edges)
    unseen = exposure < 1e-9 * lengths
    seen = ~unseen
    # A period's count is scaled up to its whole length. One that was not observed keeps the mean rate.
    expected = rate * lengths
    expected[seen] = counts[seen] * lengths[seen] / exposure[seen]
    if unseen.any():
        warnings.append("the profile gives the mean rate to the periods that were not observed")
    listed = ", ".join(f"{span.start:.10g} to {span.end:.10g}" for span in spans)
    account: list[Block] = [
        f"Taken as observed: {listed}.",
        f"{len(times):,} arrivals in a time of {format_value(total)}: a rate of {format_value(rate)}.",
    ]
    return Arrivals(
        gaps=np.diff(exact_sixtieths(times))[in_one_span(times, spans)],
        rate=rate,
        profile=_profile(expected, lengths, digits=6, repeat=False),
        p=_steady_rate_p(counts, exposure),
        basis=f"where time 0 is the log's {start:.10g}" if start else f"from time 0 to {end:.10g}",
        observed=[{"from": span.start, "to": span.end} for span in spans],
        account=account,
        warnings=warnings,
    )


def _round_period(extent: float, arrivals: int) -> float:
    """A round length that gives from 2 to 12 periods, with about 30 arrivals or more in each."""
    periods = min(max(arrivals // 30, 2), 12)
    rough = extent / periods
    power = 10.0 ** math.floor(math.log10(rough))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)


def by_time_of_day(
    times: Floats, readings: ClockReadings, every: float | None, unit: timedelta, observed: str | None
) -> Arrivals:
    """The arrivals at sorted dates or times of day, with a profile that is the mean of all days."""
    microseconds = np.array(readings.microseconds)
    minutes = microseconds / _MINUTE
    per_unit = unit / timedelta(minutes=1)  # the minutes in one of the model's units
    # The log's clock goes in steps of this many minutes.
    resolution = int(np.gcd.reduce(microseconds, initial=DAY_IN_MICROSECONDS)) / _MINUTE
    calendar = Calendar(readings.first_day)
    hours, warnings = _hours(np.sort(minutes), resolution, observed, calendar)
    spans = hours.spans()
    total = sum(span.end - span.start for span in spans)
    rate = len(times) / total
    if every is None:
        period = _default_period(hours, float(np.ptp(minutes)), resolution)
    else:
        period = _checked_period(every, per_unit, resolution)
    edges = _period_edges(hours, period)
    counts = _counts(minutes, edges)
    spans_of_all_days = list(chain.from_iterable(hours.days.values()))
    exposure = _exposure(spans_of_all_days, edges)
    rates, rate_warnings = _rates(counts, exposure, edges, hours, rate)
    lengths = np.diff(edges)
    basis = f"where time 0 is {clock(edges[0])}"
    if len(hours.days) > 1:
        basis += f", as the mean of {len(hours.days):,} days"
    account = hours_table(hours, calendar)
    account.append(
        f"{len(times):,} arrivals in {format_value(total / 60)} hours observed: {rate * 60:.4g} an hour."
    )
    if observed is None:
        account.append("If every day had other hours, give them, as in --observed 8:30-12:00,13:00-17:00.")
    return Arrivals(
        gaps=np.diff(times)[in_one_span(minutes, spans)],
        rate=rate * per_unit,
        profile=_profile(rates * lengths, lengths / per_unit, digits=4, repeat=hours.round_the_clock),
        p=_steady_rate_p(counts, exposure),
        basis=basis,
        observed=[{"from": calendar.moment(span.start), "to": calendar.moment(span.end)} for span in spans],
        account=account,
        warnings=warnings + rate_warnings,
    )


def _hours(
    minutes: Floats, resolution: float, observed: str | None, calendar: Calendar
) -> tuple[Hours, list[str]]:
    """The hours observed, and the doubts about them."""
    if observed is not None:
        hours = stated_hours(minutes, stated_times(observed))
        check_inside(minutes, hours.spans(), observed, calendar.moment)
        return hours, []
    hours = inferred_hours(minutes, resolution)
    if in_one_span(minutes, hours.spans()).sum() < FEWEST:  # hardly a day has a second arrival
        hours = Hours([Span(0, DAY)])
        hours.days = dict.fromkeys(range(int(minutes[0] // DAY), int(minutes[-1] // DAY) + 1), hours.usual)
    return hours, doubts(hours, minutes, resolution, calendar)


def _counts(minutes: Floats, edges: Floats) -> NDArray[np.intp]:
    """The arrivals of all days in each period."""
    night = DAY - (edges[-1] - edges[0])
    day_begins = edges[0] - night / 2
    times_of_day = (minutes - day_begins) % DAY + day_begins
    return np.histogram(np.clip(times_of_day, edges[0], edges[-1]), edges)[0]


def _rates(
    counts: NDArray[np.intp], exposure: Floats, edges: Floats, hours: Hours, mean: float
) -> tuple[Floats, list[str]]:
    """The rate in each period, and warnings of those that no day observed."""
    unseen = exposure < 1e-6
    seen = ~unseen
    rates = np.full(len(counts), mean)
    rates[seen] = counts[seen] / exposure[seen]
    middles = (edges[:-1] + edges[1:]) / 2
    warnings = []
    for hole in _holes(hours.usual):
        if _is_closed(hours, hole):
            closed = (hole.start < middles) & (middles < hole.end)
            rates[closed] = 0
            unseen[closed] = False
            warnings.append(
                f"the rate leaves out {clock(hole.start)} to {clock(hole.end)}, and the profile has no "
                "arrivals then, which is right only if the doors were shut"
            )
    if unseen.any():
        warnings.append(
            "the profile gives the mean rate to the hours that no day observed; if the doors were shut "
            "then, give --observed with the whole day's hours, and they will have no arrivals"
        )
    return rates, warnings


def _exposure(spans: list[Span], edges: Floats) -> Floats:
    """How long each period was observed, over all `spans`."""
    exposure = np.zeros(len(edges) - 1)
    for span, count in Counter(spans).items():
        exposure += count * np.diff(np.clip(edges, span.start, span.end))
    return exposure


def _profile(expected: Floats, lengths: Floats, *, digits: int, repeat: bool) -> Profile:
    listed = tuple(float(f"{length:.10g}") for length in lengths)
    return Profile(
        expected=tuple(float(f"{mean:.{digits}g}") for mean in expected),
        lengths=listed if len(set(listed)) > 1 else listed[0],
        repeat=repeat,
    )


def _steady_rate_p(counts: NDArray[np.intp], exposure: Floats) -> float | None:
    """The p of a chi-square test that all periods have one rate, or `None` if too few can be tested."""
    expected = exposure * counts.sum() / exposure.sum()
    known = expected >= 2  # the test does not hold for a period that was hardly observed
    counts, exposure = counts[known], exposure[known]
    if len(counts) < 2 or not counts.any():
        return None
    return float(stats.chisquare(counts, exposure * counts.sum() / exposure.sum()).pvalue)


def _count_periods(span: float, length: float) -> float:
    if span / length > _MOST_PERIODS:
        raise bad_value(
            f"{span / length:,.0f} periods", f"the limit is {_MOST_PERIODS:,}; make them longer", "every"
        )
    return span / length


def _default_period(hours: Hours, extent: float, resolution: float) -> float:
    """An hour, or less for a short log or for hours that begin or end on the half hour."""
    past_the_hour = {edge % 60 for span in hours.usual for edge in span}
    if extent <= 180:
        period = 15
    elif 30 in past_the_hour and past_the_hour <= {0, 30}:
        period = 30
    else:
        period = 60
    # A period must hold a whole number of the clock's steps, or some would get more readings than others.
    return math.lcm(period, round(resolution)) if resolution > 1 else period


def _checked_period(every: float, per_unit: float, resolution: float) -> float:
    period = every * per_unit
    count = _count_periods(DAY, period)
    if abs(count - round(count)) > 1e-6 * count:
        raise bad_value(every, f"must divide a day, which is {DAY / per_unit:g} in this unit", "every")
    if period < resolution * (1 - 1e-6):
        raise bad_value(
            every, f"is finer than the log, whose times go in steps of {resolution / per_unit:g}", "every"
        )
    return DAY / round(count)


def _period_edges(hours: Hours, period: float) -> Floats:
    """Periods follow the clock, and also end where the usual hours do."""
    first, last = hours.usual[0].start, hours.usual[-1].end
    by_clock = np.arange(math.ceil(first / period), math.floor(last / period) + 1) * period
    return np.unique(np.round(np.append(by_clock, hours.usual), 9))


def _holes(spans: list[Span]) -> list[Span]:
    """The stretches between successive spans."""
    return [Span(a.end, b.start) for a, b in pairwise(spans) if a.end < b.start]


def _is_closed(hours: Hours, hole: Span) -> bool:
    """Whether `hole` is the very same break on most days, as one for lunch is."""
    days = sum(hole in _holes(spans) for spans in hours.days.values())
    return days > max(len(hours.days) / 2, 1)
