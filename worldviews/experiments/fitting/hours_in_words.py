"""The time observed in the user's terms: as `--observed` states it, and as `fit` reports and doubts it."""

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
    in_one_span,
    unlikely_gaps,
)
from worldviews.streams.clock import Floats
from worldviews.support.tables import Block, Grid, format_count

_MOST_LISTED = 12
_FEW_A_DAY = 10  # fewer arrivals than this in a day leave the hours in doubt
_FEW_FOR_OWN_HOURS = 40  # the same where days differ, since each day's start and end are then unsure
_DOUBT = 0.05  # the level at which a silence is worth a warning
_THIN_NIGHT = 9  # a gap is this many times the sum of three others once in a thousand
_SILENT_SHARE = 0.03  # of the time, above which unexplained silences are warned of
# Each way of counting dates gives these numbers to the years from about 1990 to 2060.
_COUNTED_DATES = {"serial": (33e3, 58e3), "unix": (6e8, 2.8e9), "unix-ms": (6e11, 2.8e12)}
_CLOCK_SPAN = re.compile(r"(\d\d?)(?::([0-5]\d))?\s*-\s*(\d\d?)(?::([0-5]\d))?")
_NUMBER_SPAN = re.compile(r"(\d+(?:\.\d+)?)\s*-\s*(\d+(?:\.\d+)?)")


@dataclass(frozen=True)
class Calendar:
    """Names the days of a log, by their dates if it has any."""

    first_day: date | None

    def day(self, number: int) -> str:
        return f"day {number + 1}" if self.first_day is None else str(self.first_day + timedelta(number))

    def moment(self, minutes: float) -> str:
        day, time = divmod(minutes, DAY)
        return f"{self.day(int(day))} {clock(time)}"


def clock(minutes: float) -> str:
    """A time of day, such as 8:30. Only the end of a day is 24:00."""
    if minutes != DAY:
        minutes %= DAY
    hour, seconds_past_hour = divmod(round(minutes * 60), 3600)
    minute, second = divmod(seconds_past_hour, 60)
    return f"{hour}:{minute:02}:{second:02}" if second else f"{hour}:{minute:02}"


def hours_table(hours: Hours, calendar: Calendar) -> list[Block]:
    """A row for each set of hours, with the days that have them."""
    alike: dict[tuple[Span, ...], list[int]] = {}
    for day, spans in sorted(hours.days.items()):
        alike.setdefault(tuple(spans), []).append(day)
    commonest = sorted(alike, key=lambda spans: -len(alike[spans]))
    rows = []
    for usual in commonest[:_MOST_LISTED]:
        days = [calendar.day(day) for day in alike[usual]]
        which = ", ".join(days) if len(days) <= 3 else f"between {days[0]} and {days[-1]}"
        spans_text = ", ".join(f"{clock(span.start)} to {clock(span.end)}" for span in usual)
        rows.append([spans_text, len(days), which])
    blocks: list[Block] = [Grid("Taken as observed", ["hours", "days", "which"], rows, notes=1)]
    unlisted = sum(len(alike[usual]) for usual in commonest[_MOST_LISTED:])
    if unlisted:
        blocks.append(f"--json also lists the hours of {format_count(unlisted, 'other day')}.")
    left_out = max(hours.days) - min(hours.days) + 1 - len(hours.days)
    if left_out:
        blocks.append(f"Left out: {format_count(left_out, 'day')} without an arrival.")
    return blocks


def _stated_spans(text: str, pattern: re.Pattern[str], example: str) -> list[tuple[str, ...]]:
    """The groups of `pattern` in each span of `text`. Minutes that are left out come as "0"."""
    matches = [pattern.fullmatch(part.strip()) for part in text.split(",")]
    if not all(matches):
        raise bad_value(text, f"must be spans of time, such as {example}", "observed")
    return [match.groups("0") for match in matches if match]


def _are_rising(edges: Iterable[float]) -> bool:
    return all(earlier < later for earlier, later in pairwise(edges))


def stated_numbers(text: str) -> list[Span]:
    """The spans of `--observed` for a log of plain numbers."""
    parts = _stated_spans(text, _NUMBER_SPAN, "0-480,1440-1920, since the times are plain numbers")
    spans = [Span(float(start), float(end)) for start, end in parts]
    if not _are_rising(chain.from_iterable(spans)):
        raise bad_value(text, "must be spans that follow one another, with time between them", "observed")
    return spans


def stated_times(text: str) -> list[Span]:
    """The spans of `--observed` for a log of times of day, in minutes from midnight."""
    edges: list[float] = []
    stated = _stated_spans(text, _CLOCK_SPAN, "8:30-12:00,13:00-17:00")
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


def check_inside(times: Floats, spans: list[Span], observed: str, show: Callable[[float], str]) -> None:
    """Refuse stated `spans` that leave out an arrival. `show` puts a time into words."""
    starts, ends = np.array(spans).T
    places = np.searchsorted(starts, times, side="right") - 1
    outside = times[(places < 0) | (times > ends[places])]
    if len(outside):
        problem = (
            f"leaves out {format_count(len(outside), 'arrival')}, the first at {show(float(outside[0]))}"
        )
        raise bad_value(observed, f"{problem}; widen it, or leave out those rows", "observed")


def date_warning(times: Floats) -> list[str]:
    """Dates that are counted in days or seconds pass for plain numbers, and so hide their nights."""
    for dates, (earliest, latest) in _COUNTED_DATES.items():
        if earliest < times[0] and times[-1] < latest and times[-1] - times[0] < times[0] / 10:
            return [f"these numbers may be dates; if so, give --read dates={dates}"]
    return []


def silence_warning(times: Floats) -> list[str]:
    """Plain numbers have no clock that could tell a night from a lull, so a silence is only pointed out."""
    distinct = np.unique(times)
    gaps = np.diff(distinct)
    silences = unlikely_gaps(gaps, float(gaps.min()), _DOUBT)
    share = gaps[silences].sum() / gaps.sum()
    if share < _SILENT_SHARE:
        return []
    longest = max(silences, key=lambda at: gaps[at])
    return [
        f"{share:.0%} of the time is in silences too long for chance, such as from {distinct[longest]:.10g} "
        f"to {distinct[longest + 1]:.10g}; if nobody watched then, the rate is too low, so give the spans "
        "that were watched, as in --observed 0-480,1440-1920"
    ]


def doubts(hours: Hours, minutes: Floats, resolution: float, calendar: Calendar) -> list[str]:
    """What the arrivals leave open about the hours that were taken from them."""
    found = _short_silences(hours, minutes, resolution, calendar)
    if hours.breaks:
        first = hours.breaks[0]
        found.append(
            f"{format_count(len(hours.breaks), 'silence')} within a day, "
            f"as from {calendar.moment(first.start)} "
            f"to {clock(first.end)}, counted as not observed; if somebody did watch, the rate is too high"
        )
    different_hours = {tuple(spans) for spans in hours.days.values()}
    days_differ = len(different_hours) > len(hours.days) / 3 + 1
    needed_a_day = _FEW_FOR_OWN_HOURS if days_differ else _FEW_A_DAY
    if len(minutes) < len(hours.days) * needed_a_day:
        found.append(
            "a day has too few arrivals to show its hours; check the hours and days taken as observed"
        )
    return found + _quiet_night(hours, minutes)


def _short_silences(hours: Hours, minutes: Floats, resolution: float, calendar: Calendar) -> list[str]:
    """Warns of silences that count as observed, though chance does not explain them."""
    distinct = np.unique(minutes)
    observed = in_one_span(distinct, hours.spans())
    starts = distinct[:-1][observed]
    gaps = np.diff(distinct)[observed]
    silences = unlikely_gaps(gaps, resolution, _DOUBT)
    if hours.round_the_clock:  # a long silence is then a quiet night, or the other days would have shown it
        silences = [at for at in silences if gaps[at] < SHORTEST_BREAK]
    share = gaps[silences].sum() / gaps.sum() if silences else 0
    if share < _SILENT_SHARE:
        return []
    longest = max(silences, key=lambda at: gaps[at])
    return [
        f"{share:.0%} of the time taken as observed is in silences too long for chance, such as from "
        f"{calendar.moment(starts[longest])} to {clock(starts[longest] + gaps[longest])}; "
        "if nobody watched then, the rate is too low"
    ]


def _quiet_night(hours: Hours, minutes: Floats) -> list[str]:
    """Doors that shut end the arrivals at once. If they thin out instead, the night may only be quiet."""
    opens, closes = hours.usual[0].start, hours.usual[-1].end
    night = DAY - (closes - opens)
    since_opening = np.sort((minutes - opens) % DAY)
    # This is the time that the first three gaps of the day take or, if longer, the last three.
    three_gaps = max(since_opening[3] - since_opening[0], since_opening[-1] - since_opening[-4])
    if hours.round_the_clock or night > _THIN_NIGHT * three_gaps:
        return []
    return [
        f"{clock(closes)} to {clock(opens)} counts as not observed, but may only have been quiet; "
        "if the log ran round the clock, the rate is too high, so give --observed 0:00-24:00"
    ]
