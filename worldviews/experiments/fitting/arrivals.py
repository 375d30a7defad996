"""Turns a log of arrival times into a rate, the gaps between arrivals, and a profile.

A *profile* divides time into *periods*, and gives the number of arrivals to be expected in each. A log is
seldom kept all the time, so a rate is a count divided by the time that was *observed*. That time is a list of
`Span` objects, each with a start and an end. A period's *exposure* is how long it was observed, summed over
all days.

`fit` calls one of two functions, and passes on the user's options `every` (the length of a period) and
`observed` (the time observed, as text). Either is `None` if it is to be worked out from the log.

- `arrivals_from_numbers` is for plain numbers. Its profile runs once from the log's start to its end.
- `arrivals_from_clock_times` is for dates or times of day. Its profile is one average day. It and its
  helpers work in minutes, and `DAY` is the number of minutes in a day.
"""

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
    check_spans_cover_arrivals,
    date_warning,
    format_clock,
    hours_table,
    inferred_hours_warnings,
    parse_clock_spans,
    parse_number_spans,
    silence_warning,
)
from worldviews.experiments.fitting.observed_hours import (
    DAY,
    Hours,
    Span,
    gaps_inside_spans,
    inferred_hours,
    stated_hours,
)
from worldviews.experiments.fitting.rounding import restore_whole_seconds
from worldviews.model.sources_and_stations import Profile
from worldviews.streams.clock import Floats
from worldviews.support.tables import Block, format_value

FEWEST_VALUES = 5  # a fit needs so many durations or gaps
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
    steady_rate_p: float | None
    """The p-value of a test that all periods have the same rate, or `None` if there are too few to test."""
    profile_note: str
    """Words that tell the user which times the profile covers, such as "where time 0 is 8:30"."""
    observed: list[dict[str, Any]]
    """The `from` and `to` of each span that was observed, for JSON output."""
    observation_report: list[Block]
    """Those spans and the rate, for printing."""
    warnings: list[str]


def arrivals_from_numbers(times: Floats, every: float | None, observed: str | None) -> Arrivals:
    """Analyse sorted arrival times that are plain numbers."""
    spans, warnings = _observed_spans(times, observed)
    start, end = spans[0].start, spans[-1].end
    if every is None:
        every = _round_period(end - start, len(times))
    periods = max(round(_checked_period_count(end - start, every)), 1)
    edges = np.append(start + np.arange(periods) * every, end)  # the last period is cut or stretched to fit
    lengths = np.diff(edges)
    counts, _ = np.histogram(times, edges)
    exposure = _exposure(spans, edges)
    time_observed = float(exposure.sum())
    rate = len(times) / time_observed

    # A period that was partly observed has its count scaled up to its whole length. A period that was not
    # observed at all, apart from rounding error, gets the mean rate.
    seen = exposure >= 1e-9 * lengths
    expected = rate * lengths
    expected[seen] = counts[seen] * lengths[seen] / exposure[seen]
    if not seen.all():
        warnings.append("the profile gives the mean rate to the periods that were not observed")

    listed = ", ".join(f"{span.start:.10g} to {span.end:.10g}" for span in spans)
    report: list[Block] = [
        f"Taken as observed: {listed}.",
        f"{len(times):,} arrivals in a time of {format_value(time_observed)}: "
        f"a rate of {format_value(rate)}.",
    ]
    all_gaps = np.diff(restore_whole_seconds(times))  # so that 0.02 minutes counts as exactly one second
    return Arrivals(
        gaps=all_gaps[gaps_inside_spans(times, spans)],
        rate=rate,
        profile=_profile(expected, lengths, digits=6, repeat=False),
        steady_rate_p=_steady_rate_p(counts, exposure),
        profile_note=f"where time 0 is the log's {start:.10g}" if start else f"from time 0 to {end:.10g}",
        observed=[{"from": span.start, "to": span.end} for span in spans],
        observation_report=report,
        warnings=warnings,
    )


def _observed_spans(times: Floats, observed: str | None) -> tuple[list[Span], list[str]]:
    """Return the time observed in a log of plain numbers, and any warnings about it."""
    if observed is not None:
        spans = parse_number_spans(observed)
        check_spans_cover_arrivals(times, spans, observed, format_value)
        return spans, []
    # The log is taken to run from 0 to its last arrival. But if the first arrival comes after more than ten
    # typical gaps, the observation probably began only then.
    typical_early_gap = np.diff(times)[:20].mean()
    start = float(times[0]) if times[0] > 10 * typical_early_gap else 0.0
    # Warn if the numbers look like dates, or if a long gap suggests that the log was not kept all the time.
    warnings = date_warning(times) + silence_warning(times)
    return [Span(start, float(times[-1]))], warnings


def _round_period(extent: float, arrivals: int) -> float:
    """Return a round length, such as 20 or 50, that cuts the log's `extent` into periods.

    It aims at 2 to 12 periods of about 30 arrivals or more.
    """
    periods = min(max(arrivals // 30, 2), 12)
    rough = extent / periods
    power = 10.0 ** math.floor(math.log10(rough))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)


def arrivals_from_clock_times(
    times: Floats, readings: ClockReadings, every: float | None, unit: timedelta, observed: str | None
) -> Arrivals:
    """Analyse sorted arrivals that were logged as dates or times of day.

    The arrivals are given twice. `times` are in the model's `unit`, and give the gaps. `readings` are what
    the clock showed, counted from the midnight before the first arrival, and give the times of day.
    """
    microseconds = np.array(readings.microseconds)
    minutes = microseconds / _MINUTE
    minutes_per_unit = unit / timedelta(minutes=1)
    # The resolution is the step of the log's clock, such as 15 if all times are whole quarters of an hour.
    resolution = int(np.gcd.reduce(microseconds, initial=DAY_IN_MICROSECONDS)) / _MINUTE
    calendar = Calendar(readings.first_day)

    # `hours.days` has each day's observed spans, as times of day. `hours.usual` has the times of day that
    # were observed on any day. `hours.spans()` has all the time observed, counted from the first midnight.
    hours, warnings = _observed_hours(np.sort(minutes), resolution, observed, calendar)
    spans = hours.spans()
    minutes_observed = sum(span.end - span.start for span in spans)
    mean_rate = len(times) / minutes_observed

    if every is None:
        period = _default_period(hours, extent=float(np.ptp(minutes)), resolution=resolution)
    else:
        period = _checked_period(every, minutes_per_unit, resolution)
    edges = _period_edges(hours, period)
    lengths = np.diff(edges)
    counts = _counts_by_time_of_day(minutes, edges)
    spans_of_all_days = list(chain.from_iterable(hours.days.values()))
    exposure = _exposure(spans_of_all_days, edges)
    rates, rate_warnings = _rates(counts, exposure, edges, hours, mean_rate)

    note = f"where time 0 is {format_clock(edges[0])}"
    if len(hours.days) > 1:
        note += f", as the mean of {len(hours.days):,} days"
    report = hours_table(hours, calendar)
    report.append(
        f"{len(times):,} arrivals in {format_value(minutes_observed / 60)} hours observed: "
        f"{mean_rate * 60:.4g} an hour."
    )
    if observed is None:
        report.append("If every day had other hours, give them, as in --observed 8:30-12:00,13:00-17:00.")
    return Arrivals(
        gaps=np.diff(times)[gaps_inside_spans(minutes, spans)],
        rate=mean_rate * minutes_per_unit,
        profile=_profile(rates * lengths, lengths / minutes_per_unit, digits=4, repeat=hours.round_the_clock),
        steady_rate_p=_steady_rate_p(counts, exposure),
        profile_note=note,
        observed=[
            {"from": calendar.format_moment(span.start), "to": calendar.format_moment(span.end)}
            for span in spans
        ],
        observation_report=report,
        warnings=warnings + rate_warnings,
    )


def _observed_hours(
    minutes: Floats, resolution: float, observed: str | None, calendar: Calendar
) -> tuple[Hours, list[str]]:
    """Return the hours observed, as the user states them or as the arrivals suggest, and any warnings."""
    if observed is not None:
        hours = stated_hours(minutes, parse_clock_spans(observed))
        check_spans_cover_arrivals(minutes, hours.spans(), observed, calendar.format_moment)
        return hours, []
    hours = inferred_hours(minutes, resolution)
    if gaps_inside_spans(minutes, hours.spans()).sum() < FEWEST_VALUES:
        # Hardly any day has a second arrival, so these hours would leave too few gaps to fit. Take the log to
        # have run day and night instead.
        hours = Hours(usual=[Span(0, DAY)])
        all_days = range(int(minutes[0] // DAY), int(minutes[-1] // DAY) + 1)
        hours.days = dict.fromkeys(all_days, hours.usual)
    return hours, inferred_hours_warnings(hours, minutes, resolution, calendar)


def _counts_by_time_of_day(minutes: Floats, edges: Floats) -> NDArray[np.intp]:
    """Return the number of arrivals in each period, over all days. `edges` are the bounds of the periods."""
    # The hours may run past midnight, as from 22:00 to 6:00. So start each day in the middle of the time that
    # the periods do not cover, instead of at midnight.
    night = DAY - (edges[-1] - edges[0])
    day_begins = edges[0] - night / 2
    times_of_day = (minutes - day_begins) % DAY + day_begins
    # An arrival that rounding has put just outside the periods counts for the nearest.
    counts, _ = np.histogram(np.clip(times_of_day, edges[0], edges[-1]), edges)
    return counts


def _rates(
    counts: NDArray[np.intp], exposure: Floats, edges: Floats, hours: Hours, mean_rate: float
) -> tuple[Floats, list[str]]:
    """Return the arrivals per minute in each period, and warnings about periods that no day observed.

    Such a period gets a rate of 0 if it looks like a regular closing, as for lunch. Otherwise it gets the
    mean rate.
    """
    unseen = exposure < 1e-6  # this allows for rounding error
    seen = ~unseen
    rates = np.full(len(counts), mean_rate)
    rates[seen] = counts[seen] / exposure[seen]
    middles = (edges[:-1] + edges[1:]) / 2
    warnings = []
    for pause in _breaks_between(hours.usual):
        if _is_regular_closing(hours, pause):
            closed = (pause.start < middles) & (middles < pause.end)
            rates[closed] = 0
            unseen[closed] = False
            warnings.append(
                f"the rate leaves out {format_clock(pause.start)} to {format_clock(pause.end)}, "
                "and the profile has no arrivals then, which is right only if the doors were shut"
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
    for span, count in Counter(spans).items():  # many days have the same span
        overlap_with_each_period = np.diff(np.clip(edges, span.start, span.end))
        exposure += count * overlap_with_each_period
    return exposure


def _profile(expected: Floats, lengths: Floats, *, digits: int, repeat: bool) -> Profile:
    """Return a profile for printing, with the `expected` arrivals rounded to `digits` significant digits."""
    listed = tuple(float(f"{length:.10g}") for length in lengths)
    return Profile(
        expected=tuple(float(f"{mean:.{digits}g}") for mean in expected),
        lengths=listed if len(set(listed)) > 1 else listed[0],  # equal lengths are written once
        repeat=repeat,
    )


def _steady_rate_p(counts: NDArray[np.intp], exposure: Floats) -> float | None:
    """Return the p-value of a chi-square test that all periods have one rate, or `None` if data are few."""
    expected = exposure * counts.sum() / exposure.sum()
    testable = expected >= 2  # the test is not valid for a period that expects hardly any arrivals
    counts, exposure = counts[testable], exposure[testable]
    if len(counts) < 2 or not counts.any():
        return None
    expected = exposure * counts.sum() / exposure.sum()  # again, so that it has the same total as `counts`
    return float(stats.chisquare(counts, expected).pvalue)


def _checked_period_count(extent: float, length: float) -> float:
    """Return how many periods of this `length` fit into `extent`, or raise an error if they are too many."""
    count = extent / length
    if count > _MOST_PERIODS:
        raise bad_value(f"{count:,.0f} periods", f"the limit is {_MOST_PERIODS:,}; make them longer", "every")
    return count


def _default_period(hours: Hours, extent: float, resolution: float) -> float:
    """Return a period in minutes: an hour, or less for a short log or for hours that use the half hour.

    `extent` is the time from the first arrival to the last.
    """
    past_the_hour = {edge % 60 for span in hours.usual for edge in span}
    if extent <= 180:
        period = 15
    elif 30 in past_the_hour and past_the_hour <= {0, 30}:
        period = 30
    else:
        period = 60
    # A period must hold a whole number of the clock's steps, or some would get more readings than others. A
    # log in steps of 10 minutes thus turns a period of 15 into 30.
    return math.lcm(period, round(resolution)) if resolution > 1 else period


def _checked_period(every: float, minutes_per_unit: float, resolution: float) -> float:
    """Return the user's period, `every`, in minutes. It must divide a day, and be no finer than the log."""
    period = every * minutes_per_unit
    count = _checked_period_count(DAY, period)
    if abs(count - round(count)) > 1e-6 * count:
        raise bad_value(
            every, f"must divide a day, which is {DAY / minutes_per_unit:g} in this unit", "every"
        )
    if period < resolution * (1 - 1e-6):
        raise bad_value(
            every,
            f"is finer than the log, whose times go in steps of {resolution / minutes_per_unit:g}",
            "every",
        )
    return DAY / round(count)


def _period_edges(hours: Hours, period: float) -> Floats:
    """Return the bounds of the periods: each multiple of `period`, and each end of a usual span.

    With hourly periods and a day from 8:30 to 11:00, the bounds are 8:30, 9:00, 10:00 and 11:00.
    """
    first, last = hours.usual[0].start, hours.usual[-1].end
    multiples = np.arange(math.ceil(first / period), math.floor(last / period) + 1) * period
    edges = np.append(multiples, hours.usual)  # this flattens the spans into their starts and ends
    return np.unique(np.round(edges, 9))  # rounding merges two edges that differ by floating-point error


def _breaks_between(spans: list[Span]) -> list[Span]:
    """The stretches between successive spans."""
    return [Span(a.end, b.start) for a, b in pairwise(spans) if a.end < b.start]


def _is_regular_closing(hours: Hours, pause: Span) -> bool:
    """Whether most days, and at least two, have exactly this break, as they would if closed for lunch."""
    days = sum(pause in _breaks_between(spans) for spans in hours.days.values())
    return days > max(len(hours.days) / 2, 1)
