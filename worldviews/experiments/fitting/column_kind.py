"""Whether a column holds arrival times or durations.

Its values give one opinion and its name another. If they differ, or neither has one, the user is asked.
"""

import math
import re
from collections.abc import Sequence
from datetime import timedelta
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from worldviews.datafiles.dates import has_am_or_pm, is_date, parse_time
from worldviews.datafiles.moments import NUMERIC_DATE_FORMATS
from worldviews.datafiles.numbers import is_number, parse_number
from worldviews.datafiles.table import Column
from worldviews.errors import ModelError

_SAMPLE = 2000
_STRONG_TREND, _CLEAR_TREND = 0.8, 0.4  # rank correlations of the values with their places
_ARRIVAL_NAME = re.compile(r"(?<![a-z])(arriv|timestamp)", re.I)
_DURATION_NAME = re.compile(
    r"(?<![a-z])(inter|gap|between|since|duration|length|servic|talk|handl|wait|took)", re.I
)
_MORNING = timedelta(hours=4).total_seconds()  # few durations are longer, and few times of day earlier
_LATEST_TIME = timedelta(hours=30).total_seconds()  # timetables count a night on to 29:59


class Kind(NamedTuple):
    """Whether values are `arrivals`, or `None` if that is in doubt. `reason` follows "because"."""

    arrivals: bool | None
    reason: str


def kind_of_column(column: Column, *, has_periods: bool) -> Kind:
    """With `has_periods`, the user has asked for a profile, which settles a doubt."""
    options, first = column.options, column[0]
    if isinstance(first, tuple):
        nested = isinstance(options.column, tuple) and any(isinstance(n, tuple) for n in options.column)
        if not nested and _is_date_and_time(column):
            return Kind(True, "the columns are a date and a time")
        return Kind(False, "the columns are a start and an end")
    if _is_dated(column):
        return Kind(True, "they are dates")
    if options.sort or options.start is not None:
        return Kind(True, "sort or start is given")
    values = _sample(column)
    if len(values) < 2:
        return Kind(False, "there are hardly any")  # the reader or the fit will say what is wrong
    times_of_day = _may_be_times_of_day(column, values)
    by_name = _by_name(str(column.name(column.indices[0])))
    by_values = _by_values(values, times_of_day)
    if by_name is not None and not by_name.arrivals and times_of_day and min(values) >= _MORNING:
        # A "service time" of 9:15 may say when the service began, so the name alone does not decide.
        by_values = Kind(True, "they look like times of day")
    return _decided(by_values, by_name, has_periods)


def kind_of_numbers(values: Sequence[float], *, has_periods: bool) -> Kind:
    sample = values[:: len(values) // _SAMPLE + 1]
    return _decided(_by_values(sample, times_of_day=False), None, has_periods)


def may_be_sorted(column: Column) -> bool:
    """Whether a sort is safe. Times of day in no order may be those of several days, which it would mix."""
    return has_dates(column) or abs(_trend(_sample(column))) >= _STRONG_TREND


def has_dates(column: Column) -> bool:
    """Whether each of these arrival times says its day."""
    return isinstance(column[0], tuple) or _is_dated(column)


def _is_dated(column: Column) -> bool:
    return column.options.dates is not None or (is_date(column[0]) and not is_number(column[0]))


def _is_date_and_time(column: Column) -> bool:
    day, time, *_ = column[0]
    if column.options.dates in NUMERIC_DATE_FORMATS and is_number(day):
        # A spreadsheet may hold the time as a fraction of a day.
        return _clock_cell(column, time) is not None or _as_number(time) < 1
    return is_date(day) and not is_date(time)


def _decided(by_values: Kind, by_name: Kind | None, has_periods: bool) -> Kind:
    """The one opinion, or the one that both share. A doubt that is left raises `ModelError`."""
    if by_name is None:
        kind = by_values
    elif by_values.arrivals is None:
        kind = by_name
    elif by_values.arrivals == by_name.arrivals:
        kind = by_values
    else:
        kind = Kind(None, f"{by_values.reason}, yet {by_name.reason}")
    if kind.arrivals is not None:
        return kind
    if has_periods:
        return Kind(True, "periods are asked for")
    raise ModelError(
        f"these may be arrival times or durations: {kind.reason}; "
        "give --arrivals or --durations (in Python, arrivals=True or False)"
    )


def _by_name(name: str) -> Kind | None:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    if _DURATION_NAME.search(words):
        # A "service start" or an "end of wait" is a moment, though not an arrival.
        is_moment = re.search(r"(?<![a-z])(start|beg[aiu]n|end|at)(ed)?(?![a-z])", words, re.I)
        return None if is_moment else Kind(False, "the column's name suggests durations")
    if _ARRIVAL_NAME.search(words):
        return Kind(True, "the column's name suggests arrivals")
    return None


def _by_values(values: Sequence[float], times_of_day: bool) -> Kind:
    if not _in_order(values):
        if times_of_day:
            return Kind(None, "they look like times of day, but are in no order")
        # Arrivals in order of leaving are only loosely in order if the stays are long.
        if _is_real_trend(_trend(values), _CLEAR_TREND, len(values)) and not _thin_at_the_top(values):
            return Kind(None, "they tend to rise, as arrival times do in order of leaving")
        return Kind(False, "they are in no order")
    if times_of_day and (min(values) >= _MORNING or not _thin_at_the_top(values)):
        return Kind(True, "they are times of day, in order or nearly so")
    if _trend(values) > 0 and _evenly_from_zero(values):
        return Kind(True, "they rise evenly from 0")
    return Kind(None, "they are in order, but do not rise evenly from 0")


def _sample(column: Column) -> list[float]:
    """Cells from all along the column, as numbers or seconds. The reader will refuse any that is neither."""
    values = []
    for cell in islice(column, 0, None, len(column) // _SAMPLE + 1):
        if (time := _clock_cell(column, cell)) is not None:
            values.append(time.total_seconds())
        elif is_number(cell):
            values.append(_as_number(cell))
    return values


def _as_number(cell: Any) -> float:
    """The number in `cell` with either decimal mark, or 0 if it holds none."""
    return parse_number(cell, ".") or parse_number(cell, ",") or 0.0


def _clock_cell(column: Column, cell: Any) -> timedelta | None:
    return None if column.options.clock == "number" else parse_time(cell, column.options.clock)


def _may_be_times_of_day(column: Column, seconds: Sequence[float]) -> bool:
    if _clock_cell(column, column[0]) is None:
        return False
    if has_am_or_pm(column[0]):
        return True
    return bool(np.quantile(seconds, 0.9) >= _MORNING and max(seconds) < _LATEST_TIME)


def _in_order(values: Sequence[float]) -> bool:
    """Whether nearly all steps go one way, as in a log that passes midnight, or the trend is strong."""
    up = sum(a < b for a, b in pairwise(values))
    down = sum(a > b for a, b in pairwise(values))
    if max(up, down) >= 5 and min(up, down) <= max(up, down) / 10:
        return True
    return _is_real_trend(abs(_trend(values)), _STRONG_TREND, len(values))


def _is_real_trend(trend: float, least: float, count: int) -> bool:
    return trend >= least and trend * math.sqrt(count - 1) > 3  # chance alone orders a few values


def _trend(values: Sequence[float]) -> float:
    """The rank correlation of the values with their places."""
    if len(set(values)) < 2:
        return 0.0
    return float(np.corrcoef(stats.rankdata(values), np.arange(len(values)))[0, 1])


def _evenly_from_zero(values: Sequence[float]) -> bool:
    """Sorted durations begin well above 0, or thin out at the top. Arrivals at a steady rate do neither."""
    mean_gap = (max(values) - min(values)) / (len(values) - 1)
    return min(values) <= 7 * mean_gap and not _thin_at_the_top(values)


def _thin_at_the_top(values: Sequence[float]) -> bool:
    """Whether the greatest values lie far apart, as in the tail of a distribution of durations."""
    gaps = np.diff(np.sort(values))
    top_tenth = gaps[-max(len(gaps) // 10, 3) :]
    return bool(top_tenth.mean() > 2 * gaps.mean())
