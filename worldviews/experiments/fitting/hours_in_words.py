"""The text that concerns when a log of arrivals was kept: reading it from the user, and writing it back.

To get a rate of arrivals, `fit` must know the time that was *observed*, which is a list of `Span` objects.
The user can state it with `--observed`. Otherwise it is inferred from the *silences*, the long gaps between
arrivals. This file prints the time observed, parses `--observed`, and words the warnings for an inference
that is unsure.

A log has either plain numbers or clock times. Clock times are in minutes from the log's first midnight, and
`DAY` is the number of minutes in a day. Their time observed is an `Hours`, which has each day's spans in
`days`, and in `usual` the times of day that were observed on at least one day. `resolution` is the step of
the log's clock, such as 1 for whole minutes.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import chain, pairwise

import numpy as np

from worldviews.errors import bad_value
from worldviews.experiments.fitting.observed_hours import (
    DAY,
    SHORTEST_BREAK,
    Hours,
    Span,
    gaps_inside_spans,
    unlikely_gaps,
)
from worldviews.streams.clock import Floats
from worldviews.support.tables import Block, Grid, format_count

_MOST_LISTED = 12  # rows in the table of hours
_FEW_A_DAY = 10  # with fewer arrivals a day than this, the inferred hours are in doubt
# This takes the place of `_FEW_A_DAY` if the days have different hours. It is higher because the days cannot
# then be pooled, so each day's start and end are inferred from that day's arrivals alone.
_FEW_FOR_OWN_HOURS = 40
_WARNING_LEVEL = 0.05  # the significance level at which a silence is too long for chance
_SILENT_SHARE = 0.03  # such silences get a warning if they take this share of the time
# A night is clearly a closure if it is over this many times the sum of the three gaps before it, and also of
# the three after it. At a steady rate, a gap is so long beside three others with a chance of (1 / (1 + 9))³,
# or one in a thousand.
_CLEAR_NIGHT_RATIO = 9
# Dates can be written as counts of days, seconds or milliseconds. For each such format, these are the counts
# for about the years 1990 and 2060.
_COUNTED_DATES = {"serial": (33e3, 58e3), "unix": (6e8, 2.8e9), "unix-ms": (6e11, 2.8e12)}
# These match "8:30-12" and "0-480".
_CLOCK_SPAN = re.compile(r"(\d\d?)(?::([0-5]\d))?\s*-\s*(\d\d?)(?::([0-5]\d))?")
_NUMBER_SPAN = re.compile(r"(\d+(?:\.\d+)?)\s*-\s*(\d+(?:\.\d+)?)")


@dataclass(frozen=True)
class Calendar:
    """Names the days of a log, by their dates if it has any."""

    first_day: date | None  # the date of day 0

    def format_day(self, number: int) -> str:
        return f"day {number + 1}" if self.first_day is None else str(self.first_day + timedelta(number))

    def format_moment(self, minutes: float) -> str:
        day, time = divmod(minutes, DAY)
        return f"{self.format_day(int(day))} {format_clock(time)}"


def format_clock(minutes: float) -> str:
    """Format minutes from midnight as a time of day, such as 8:30. Exactly one day gives 24:00, not 0:00."""
    if minutes != DAY:
        minutes %= DAY
    hour, seconds_past_hour = divmod(round(minutes * 60), 3600)
    minute, second = divmod(seconds_past_hour, 60)
    return f"{hour}:{minute:02}:{second:02}" if second else f"{hour}:{minute:02}"


def hours_table(hours: Hours, calendar: Calendar) -> list[Block]:
    """Return a table with a row for each different set of hours and the days that had them, and its notes."""
    days_by_spans: dict[tuple[Span, ...], list[int]] = {}
    for day, spans in sorted(hours.days.items()):
        days_by_spans.setdefault(tuple(spans), []).append(day)
    commonest_first = sorted(days_by_spans, key=lambda spans: -len(days_by_spans[spans]))
    rows = []
    for day_spans in commonest_first[:_MOST_LISTED]:
        days = [calendar.format_day(day) for day in days_by_spans[day_spans]]
        which = ", ".join(days) if len(days) <= 3 else f"between {days[0]} and {days[-1]}"
        spans_text = ", ".join(
            f"{format_clock(span.start)} to {format_clock(span.end)}" for span in day_spans
        )
        rows.append([spans_text, len(days), which])
    # `notes=1` makes the last column text, which is aligned left.
    blocks: list[Block] = [Grid("Taken as observed", ["hours", "days", "which"], rows, notes=1)]
    unlisted = sum(len(days_by_spans[day_spans]) for day_spans in commonest_first[_MOST_LISTED:])
    if unlisted:
        blocks.append(f"--json also lists the hours of {format_count(unlisted, 'other day')}.")
    days_from_first_to_last = max(hours.days) - min(hours.days) + 1
    left_out = days_from_first_to_last - len(hours.days)
    if left_out:
        blocks.append(f"Left out: {format_count(left_out, 'day')} without an arrival.")
    return blocks


def _match_spans(text: str, pattern: re.Pattern[str], example: str) -> list[tuple[str, ...]]:
    """Split `text` at its commas, and return each part's groups in `pattern`. A missing group gives "0"."""
    matches = [pattern.fullmatch(part.strip()) for part in text.split(",")]
    if not all(matches):
        raise bad_value(text, f"must be spans of time, such as {example}", "observed")
    return [match.groups("0") for match in matches if match]


def _are_rising(edges: Iterable[float]) -> bool:
    return all(earlier < later for earlier, later in pairwise(edges))


def parse_number_spans(text: str) -> list[Span]:
    """Parse `--observed` for a log of plain numbers, such as "0-480,1440-1920"."""
    parts = _match_spans(text, _NUMBER_SPAN, "0-480,1440-1920, since the times are plain numbers")
    spans = [Span(float(start), float(end)) for start, end in parts]
    if not _are_rising(chain.from_iterable(spans)):
        raise bad_value(text, "must be spans that follow one another, with time between them", "observed")
    return spans


def parse_clock_spans(text: str) -> list[Span]:
    """Parse `--observed` for a log of clock times into minutes from midnight.

    The hours may pass midnight: "22:00-6:00" gives one span from 1320 to 1800.
    """
    edges: list[float] = []  # the start and the end of each span, in turn
    stated = _match_spans(text, _CLOCK_SPAN, "8:30-12:00,13:00-17:00")
    for start_hour, start_minute, end_hour, end_minute in stated:
        for hour, minute in ((start_hour, start_minute), (end_hour, end_minute)):
            edge = 60.0 * int(hour) + int(minute)
            if edges and edge <= edges[-1]:  # the hours have passed midnight
                edge += DAY
            edges.append(edge)
    if edges[-1] - edges[0] > DAY or not _are_rising(edges):
        raise bad_value(
            text, "must be spans of one day that follow one another, with time between", "observed"
        )
    return [Span(start, end) for start, end in zip(edges[::2], edges[1::2], strict=True)]


def check_spans_cover_arrivals(
    times: Floats, spans: list[Span], observed: str, format_time: Callable[[float], str]
) -> None:
    """Raise an error if an arrival lies outside the `spans`, which the user gave as the text `observed`."""
    starts, ends = np.array(spans).T
    # For each arrival, this is the index of the last span to start at or before it, or -1 if there is none.
    span_index = np.searchsorted(starts, times, side="right") - 1
    outside = times[(span_index < 0) | (times > ends[span_index])]
    if len(outside):
        first = format_time(float(outside[0]))
        problem = f"leaves out {format_count(len(outside), 'arrival')}, the first at {first}"
        raise bad_value(observed, f"{problem}; widen it, or leave out those rows", "observed")


def date_warning(times: Floats) -> list[str]:
    """Warn if sorted plain numbers look like dates. Read as plain numbers, their nights count as observed."""
    # Counted dates are large numbers that lie close together, such as 45,000 to 45,030 for a month of days.
    are_close_together = times[-1] - times[0] < times[0] / 10
    for date_format, (earliest, latest) in _COUNTED_DATES.items():
        if are_close_together and earliest < times[0] and times[-1] < latest:
            return [f"these numbers may be dates; if so, give --read dates={date_format}"]
    return []


def silence_warning(times: Floats) -> list[str]:
    """Warn of long silences in a log of plain numbers.

    Without times of day, a night cannot be told from a quiet spell, so the silences still count as observed.
    """
    distinct = np.unique(times)
    gaps = np.diff(distinct)
    silences = unlikely_gaps(gaps, resolution=float(gaps.min()), level=_WARNING_LEVEL)  # indices into `gaps`
    share = gaps[silences].sum() / gaps.sum()
    if share < _SILENT_SHARE:
        return []
    longest = max(silences, key=lambda index: gaps[index])
    return [
        f"{share:.0%} of the time is in silences too long for chance, such as from {distinct[longest]:.10g} "
        f"to {distinct[longest + 1]:.10g}; if nobody watched then, the rate is too low, so give the spans "
        "that were watched, as in --observed 0-480,1440-1920"
    ]


def inferred_hours_warnings(
    hours: Hours, minutes: Floats, resolution: float, calendar: Calendar
) -> list[str]:
    """Return the warnings about `hours` that were inferred from the arrivals at `minutes`."""
    found = _observed_silence_warning(hours, minutes, resolution, calendar)
    if hours.breaks:  # these are silences in the middle of a day that were taken as not observed
        first = hours.breaks[0]
        found.append(
            f"{format_count(len(hours.breaks), 'silence')} within a day, "
            f"as from {calendar.format_moment(first.start)} to {format_clock(first.end)}, "
            "counted as not observed; if somebody did watch, the rate is too high"
        )
    different_hours = {tuple(spans) for spans in hours.days.values()}
    # The days differ if there is more than about one set of hours for every three days.
    days_differ = len(different_hours) > len(hours.days) / 3 + 1
    needed_a_day = _FEW_FOR_OWN_HOURS if days_differ else _FEW_A_DAY
    if len(minutes) < len(hours.days) * needed_a_day:
        found.append(
            "a day has too few arrivals to show its hours; check the hours and days taken as observed"
        )
    return found + _quiet_night_warning(hours, minutes)


def _observed_silence_warning(
    hours: Hours, minutes: Floats, resolution: float, calendar: Calendar
) -> list[str]:
    """Warn of silences that count as observed, although they are too long for chance."""
    distinct = np.unique(minutes)
    is_observed = gaps_inside_spans(distinct, hours.spans())
    starts = distinct[:-1][is_observed]
    gaps = np.diff(distinct)[is_observed]
    silences = unlikely_gaps(gaps, resolution, _WARNING_LEVEL)
    if hours.round_the_clock:
        # The inference has already compared each silence of `SHORTEST_BREAK` or more with the same hours of
        # the other days. If it still counts as observed, those hours are simply quiet, as at night.
        silences = [index for index in silences if gaps[index] < SHORTEST_BREAK]
    share = gaps[silences].sum() / gaps.sum() if silences else 0
    if share < _SILENT_SHARE:
        return []
    longest = max(silences, key=lambda index: gaps[index])
    return [
        f"{share:.0%} of the time taken as observed is in silences too long for chance, such as from "
        f"{calendar.format_moment(starts[longest])} to {format_clock(starts[longest] + gaps[longest])}; "
        "if nobody watched then, the rate is too low"
    ]


def _quiet_night_warning(hours: Hours, minutes: Floats) -> list[str]:
    """Warn if the night that was taken as not observed may only have been quiet.

    When doors shut, arrivals stop abruptly, so the night is far longer than the gaps next to it. If arrivals
    instead thin out toward the night, somebody may have been watching all along.
    """
    opens, closes = hours.usual[0].start, hours.usual[-1].end
    night = DAY - (closes - opens)
    since_opening = np.sort((minutes - opens) % DAY)  # the arrivals of all days, as if on one day
    first_three_gaps = since_opening[3] - since_opening[0]
    last_three_gaps = since_opening[-1] - since_opening[-4]
    if hours.round_the_clock or night > _CLEAR_NIGHT_RATIO * max(first_three_gaps, last_three_gaps):
        return []
    return [
        f"{format_clock(closes)} to {format_clock(opens)} counts as not observed, "
        "but may only have been quiet; "
        "if the log ran round the clock, the rate is too high, so give --observed 0:00-24:00"
    ]
