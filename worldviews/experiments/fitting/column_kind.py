"""Guesses whether a column of data holds arrival times or durations, for when the user of `fit` has not said.

Some columns leave no doubt: dates are arrivals, and a start with an end is a duration. Otherwise there are
two clues. The values suggest arrivals if they are in order, and durations if they are not. The column's name
may have a word such as "arrival" or "service". If the clues conflict, or neither says anything, a
`ModelError` asks the user to choose.

Durations that somebody has sorted are in order too. They are told from arrivals by their spacing: arrivals
are spread evenly from about 0, whereas sorted durations begin well above 0 or thin out toward the longest.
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

_SAMPLE_SIZE = 2000  # at most so many values are examined, taken evenly from the whole column
# A trend is the rank correlation of the values with their row numbers. It is 1 if they rise throughout.
_STRONG_TREND = 0.8  # the values count as being in order
_CLEAR_TREND = 0.4  # they are not in order, but not shuffled either
# These patterns match at the start of a word in a column's name.
_ARRIVAL_NAME = re.compile(r"(?<![a-z])(arriv|timestamp)", re.I)
_DURATION_NAME = re.compile(
    r"(?<![a-z])(inter|gap|between|since|duration|length|servic|talk|handl|wait|took)", re.I
)
_MOMENT_NAME = re.compile(r"(?<![a-z])(start|beg[aiu]n|end|at)(ed)?(?![a-z])", re.I)
# A cell such as 9:15 can be a time of day or a duration. Few durations exceed four hours, and few arrivals
# come before four in the morning.
_MORNING = timedelta(hours=4).total_seconds()
_LATEST_TIME = timedelta(hours=30).total_seconds()  # some timetables write 5:59 after midnight as 29:59


class Kind(NamedTuple):
    """A guess at what some values are."""

    arrivals: bool | None  # true for arrival times, false for durations, and `None` if in doubt
    reason: str  # words that can follow "because" in a message


def kind_of_column(column: Column, *, has_periods: bool) -> Kind:
    """Decide what a file's column holds, or raise `ModelError` if that stays in doubt.

    `has_periods` says that the user gave `every` or `observed`, the options that divide a log of arrivals
    into periods. They apply only to arrivals, and so settle any doubt.
    """
    options = column.options
    if isinstance(column[0], tuple):  # the user has named two columns, so each cell is a pair
        if not _has_nested_names(column) and _is_date_and_time(column):
            return Kind(True, "the columns are a date and a time")
        return Kind(False, "the columns are a start and an end")
    if _is_dated(column):
        return Kind(True, "they are dates")
    if options.sort or options.start is not None:  # these options are for arrival times
        return Kind(True, "sort or start is given")
    values = _sample(column)
    if len(values) < 2:
        return Kind(False, "there are hardly any")  # reading or fitting the column will report the problem
    times_of_day = _may_be_times_of_day(column, values)
    heading = str(column.name(column.indices[0]))
    by_name = _kind_by_name(heading)
    by_values = _kind_by_values(values, times_of_day)
    name_suggests_durations = by_name is not None and not by_name.arrivals
    if name_suggests_durations and times_of_day and min(values) >= _MORNING:
        # A "service time" of 9:15 may say when the service began. Make the clues conflict, so that the name
        # alone does not decide.
        by_values = Kind(True, "they look like times of day")
    return _combine_clues(by_values, by_name, has_periods)


def kind_of_numbers(values: Sequence[float], *, has_periods: bool) -> Kind:
    """Like `kind_of_column`, for numbers that were given in Python and so have no name."""
    sample = values[:: len(values) // _SAMPLE_SIZE + 1]
    return _combine_clues(_kind_by_values(sample, times_of_day=False), None, has_periods)


def is_safe_to_sort(column: Column) -> bool:
    """Whether arrival times have dates or are nearly in order.

    Undated times that are far out of order may come from several days, which a sort would mix.
    """
    return has_dates(column) or abs(_trend(_sample(column))) >= _STRONG_TREND


def has_dates(column: Column) -> bool:
    """Whether a column of arrival times has dates, either in its cells or in a column paired with it."""
    return isinstance(column[0], tuple) or _is_dated(column)


def _has_nested_names(column: Column) -> bool:
    """Whether the user wrote something like `[[date, time], [date, time]]`, which is a start and an end."""
    names = column.options.column
    return isinstance(names, tuple) and any(isinstance(name, tuple) for name in names)


def _is_dated(column: Column) -> bool:
    """Whether the user gave a format for `dates`, or the first cell is a date and cannot be a number."""
    return column.options.dates is not None or (is_date(column[0]) and not is_number(column[0]))


def _is_date_and_time(column: Column) -> bool:
    """Whether a pair of columns holds a date and a time of day, to judge by the first row."""
    day, time, *_ = column[0]
    if column.options.dates in NUMERIC_DATE_FORMATS and is_number(day):
        # The user has said that dates are written as numbers. The second cell is a time if it looks like one,
        # or if it is below 1, since a spreadsheet holds a time as a fraction of a day.
        return _parse_clock_cell(column, time) is not None or _as_number(time) < 1
    return is_date(day) and not is_date(time)


def _combine_clues(by_values: Kind, by_name: Kind | None, has_periods: bool) -> Kind:
    """Return the only guess, or the guess that both clues share. Raise `ModelError` if doubt remains."""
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


def _kind_by_name(name: str) -> Kind | None:
    """Guess from a column's name, or return `None` if the name gives no clue."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)  # "ServiceTime" becomes "Service Time"
    # Durations are tested first, because a name such as "time between arrivals" matches both patterns.
    if _DURATION_NAME.search(words):
        if _MOMENT_NAME.search(words):
            return None  # a "service start" or an "end of wait" is neither a duration nor an arrival
        return Kind(False, "the column's name suggests durations")
    if _ARRIVAL_NAME.search(words):
        return Kind(True, "the column's name suggests arrivals")
    return None


def _kind_by_values(values: Sequence[float], times_of_day: bool) -> Kind:
    """Guess from the order and spacing of the values. `times_of_day` says that they may be times of day."""
    if not _in_order(values):
        if times_of_day:
            return Kind(None, "they look like times of day, but are in no order")
        # A log that is written as people leave lists their arrivals only loosely in order.
        tends_to_rise = _is_real_trend(_trend(values), _CLEAR_TREND, len(values))
        if tends_to_rise and not _thins_out_at_the_top(values):
            return Kind(None, "they tend to rise, as arrival times do in order of leaving")
        return Kind(False, "they are in no order")
    if times_of_day:
        may_be_sorted_durations = min(values) < _MORNING and _thins_out_at_the_top(values)
        if not may_be_sorted_durations:
            return Kind(True, "they are times of day, in order or nearly so")
    if _trend(values) > 0 and _is_even_from_zero(values):
        return Kind(True, "they rise evenly from 0")
    return Kind(None, "they are in order, but do not rise evenly from 0")


def _sample(column: Column) -> list[float]:
    """Return cells from all along the column as numbers, with clock times in seconds. Skip other cells."""
    values = []
    for cell in islice(column, 0, None, len(column) // _SAMPLE_SIZE + 1):
        if (time := _parse_clock_cell(column, cell)) is not None:
            values.append(time.total_seconds())
        elif is_number(cell):
            values.append(_as_number(cell))
    return values


def _as_number(cell: Any) -> float:
    """The number in `cell` with either decimal mark, or 0 if it holds none."""
    return parse_number(cell, ".") or parse_number(cell, ",") or 0.0


def _parse_clock_cell(column: Column, cell: Any) -> timedelta | None:
    """Return the time in a cell such as 9:15, or `None` if the cell is not written as a clock time."""
    clock = column.options.clock  # the user's format for times, or "number" if the cells are not times
    return None if clock == "number" else parse_time(cell, clock)


def _may_be_times_of_day(column: Column, seconds: Sequence[float]) -> bool:
    if _parse_clock_cell(column, column[0]) is None:
        return False
    if has_am_or_pm(column[0]):
        return True
    # At least a tenth of the values must be 4:00 or later, and all must be before 30:00.
    return bool(np.quantile(seconds, 0.9) >= _MORNING and max(seconds) < _LATEST_TIME)


def _in_order(values: Sequence[float]) -> bool:
    """Whether the values are nearly in order, either rising or falling."""
    up = sum(a < b for a, b in pairwise(values))
    down = sum(a > b for a, b in pairwise(values))
    # A log of several days' times has little trend, since it starts again each day, but nearly all its steps
    # go the same way. It takes at least five such steps to count.
    usual_way, other_way = max(up, down), min(up, down)
    if usual_way >= 5 and other_way <= usual_way / 10:
        return True
    return _is_real_trend(abs(_trend(values)), _STRONG_TREND, len(values))


def _is_real_trend(trend: float, least: float, count: int) -> bool:
    """Whether the `trend` of `count` values is at least `least`, and too strong to have come by chance."""
    z_score = trend * math.sqrt(count - 1)  # the trend of shuffled values has an sd of 1 / sqrt(count - 1)
    return trend >= least and z_score > 3


def _trend(values: Sequence[float]) -> float:
    """Return the rank correlation of the values with their positions, from -1 to 1."""
    if len(set(values)) < 2:
        return 0.0
    return float(np.corrcoef(stats.rankdata(values), np.arange(len(values)))[0, 1])


def _is_even_from_zero(values: Sequence[float]) -> bool:
    """Whether the values are spaced like arrivals at a steady rate from time 0."""
    mean_gap = (max(values) - min(values)) / (len(values) - 1)
    # The first of such arrivals comes later than seven mean gaps about once in a thousand logs.
    return min(values) <= 7 * mean_gap and not _thins_out_at_the_top(values)


def _thins_out_at_the_top(values: Sequence[float]) -> bool:
    """Whether the greatest values lie far apart, as in the tail of a distribution of durations."""
    gaps = np.diff(np.sort(values))
    top_tenth = gaps[-max(len(gaps) // 10, 3) :]  # at least three, since one or two are often long by chance
    # For steady arrivals these gaps have the same mean as the rest. Twice that mean leaves room for chance.
    return bool(top_tenth.mean() > 2 * gaps.mean())
