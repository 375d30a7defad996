"""`fit`, which turns observed durations or arrival times into a line that can be pasted into a model.

This file reads the data, and hands them to the other modules in turn:

1. `column_kind` decides whether the values are durations or arrival times, unless the user has said.
2. For arrival times, `arrivals` works out the gaps between them, and a *profile* of the arrivals to be
   expected in each period. It leaves out the hours in which nobody was observing.
3. `result` has the class `Fit`, which fits distributions to the durations or gaps and recommends one.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np

from worldviews.datafiles import announce_and_wrap, read_column
from worldviews.datafiles import times as reading
from worldviews.datafiles.dates import is_date, parse_time
from worldviews.datafiles.numbers import is_number
from worldviews.datafiles.options import FILE_KEYS, TIMES_KEYS, Options
from worldviews.datafiles.table import Column
from worldviews.errors import ModelError, bad_value
from worldviews.experiments.fitting.arrivals import (
    FEWEST_VALUES,
    Arrivals,
    arrivals_from_clock_times,
    arrivals_from_numbers,
)
from worldviews.experiments.fitting.column_kind import (
    has_dates,
    is_safe_to_sort,
    kind_of_column,
    kind_of_numbers,
)
from worldviews.experiments.fitting.result import Fit
from worldviews.rules import fields
from worldviews.streams.clock import Floats
from worldviews.support.files import StrPath


def fit(
    data: StrPath | Iterable[float],
    column: Any = None,
    *,
    arrivals: bool | None = None,
    every: float | None = None,
    observed: str | None = None,
    **keys: Any,
) -> Fit:
    """Fit the distributions that a model can use to `data`, a data file or some numbers, and rank them.

    `column` and `keys` say how to read a file, as they do in a model. Dates and clock times are converted to
    minutes, unless `unit` is given.

    `arrivals` says whether the values are arrival times or durations, and is needed only where that is in
    doubt. For arrival times, the gaps between them are fitted. The arrivals are also counted in periods of
    length `every`, for a `profile`. `observed` gives the hours in which they were logged, as in
    `"8:30-12:00,13:00-17:00"`.
    """
    if every is not None:
        every = fields.validate_at("every", fields.positive, every)
    if observed is not None:
        observed = fields.validate_at("observed", fields.text, observed)
    if isinstance(data, str | os.PathLike):
        return _fit_file({"file": os.fspath(data), "column": column, **keys}, arrivals, every, observed)
    _refuse_given({"column": column} | keys, "is for a data file")
    values = np.array(fields.validate_at("data", fields.array(fields.non_negative), data))
    return _fit_numbers(values, arrivals, every, observed)


def _fit_numbers(values: Floats, arrivals: bool | None, every: float | None, observed: str | None) -> Fit:
    _check_count(len(values), FEWEST_VALUES)
    reason = None  # why the values were taken as arrivals or as durations, if the user did not say
    if arrivals is None:
        arrivals, reason = kind_of_numbers(values.tolist(), has_periods=bool(every or observed))
    if not arrivals:
        _refuse_given({"every": every, "observed": observed}, "is for arrival times, and these are durations")
        return Fit(values, reason=reason)
    times = np.sort(values)
    _check_times(times)
    found = arrivals_from_numbers(times, every, observed)
    return Fit(_checked_gaps(found.gaps), arrivals=found, reason=reason)


def _fit_file(keys: dict[str, Any], arrivals: bool | None, every: float | None, observed: str | None) -> Fit:
    # `FILE_KEYS` are the keys for reading durations. `TIMES_KEYS` adds those for arrival times, such as
    # `start` and `sort`. For durations `sort` is accepted too, but has no effect.
    allowed_keys = (*FILE_KEYS, "sort") if arrivals is False else TIMES_KEYS
    cells = read_column(Options.of(keys, allowed_keys))
    if cells.options.unit is None and not _has_plain_numbers(cells):
        cells = _with_options(cells, unit=timedelta(minutes=1))
        keys["unit"] = "minutes"
    unit = keys.get("unit")
    reason = None
    if arrivals is None:
        arrivals, reason = kind_of_column(cells, has_periods=bool(every or observed))
    if not arrivals:
        values = _announced(cells, reading.durations(cells))
        _check_count(len(values), FEWEST_VALUES)
        _refuse_given({"every": every, "observed": observed}, "is for arrival times, and these are durations")
        # If no distribution fits, the model can draw from the file itself, and needs these keys to read it.
        source = {key: value for key, value in keys.items() if key in FILE_KEYS and value is not None}
        return Fit(values, source=source, unit=unit, reason=reason)
    found = _logged_arrivals(cells, every, observed, may_sort="sort" not in keys)
    return Fit(_checked_gaps(found.gaps), arrivals=found, unit=unit, reason=reason)


def _logged_arrivals(cells: Column, every: float | None, observed: str | None, *, may_sort: bool) -> Arrivals:
    """Analyse a column of arrival times. `may_sort` is false if the user has set `sort` either way."""
    # The reader refuses times that are out of order unless `sort` is set. But a log is often written as
    # people leave, and so is slightly out of order.
    sorts_unasked = may_sort and is_safe_to_sort(cells)
    if sorts_unasked:
        cells = _with_options(cells, sort=True)
    in_file_order = _announced(cells, _arrival_times(cells))
    order = np.argsort(in_file_order, kind="stable")
    times = in_file_order[order]
    _check_times(times)
    # `times` count from the start of the log. `clock_times` say at what time of day each arrival came.
    clock_times = reading.clock_readings(cells)
    if clock_times is None or cells.options.unit is None:  # The cells are plain numbers.
        found = arrivals_from_numbers(times, every, observed)
    else:
        in_time_order = np.array(clock_times.microseconds)[order].tolist()
        clock_times = clock_times._replace(microseconds=in_time_order)
        found = arrivals_from_clock_times(times, clock_times, every, cells.options.unit, observed)
    was_reordered = sorts_unasked and not np.array_equal(times, in_file_order)
    if was_reordered and not has_dates(cells):
        found.observation_report.append(
            "The rows were sorted as those of one day. If they are of several, the rate is too high; "
            "name the date's column too, or choose one day with --read where.COLUMN=DAY."
        )
    return found


def _announced(column: Column, times: reading.Times) -> Floats:
    """Return the values read from `column` as an array. On the command line, also say what was read."""
    return np.array(announce_and_wrap(column, times))


def _arrival_times(column: Column) -> reading.Times:
    """Read the arrival times in `column`, and improve the error for undated times that are out of order.

    Setting `sort` would get past that error, but would mix up the days if the log covers several.
    """
    try:
        return reading.arrival_times(column)
    except ModelError as error:
        if column.options.sort or has_dates(column) or not _is_readable_if_sorted(column):
            raise
        # The message is to end with "set sort = true if all are of one day". For plain numbers, the reader's
        # message already ends with the first half of that. For times of day it does not.
        is_clock = reading.kind_of(column, of_day=True) == "clock"
        advice = ", or set sort = true" if is_clock else ""
        problem = f"{error.problem}{advice} if all are of one day"
        raise column.options.error(problem, advises_option=True) from None


def _is_readable_if_sorted(column: Column) -> bool:
    try:
        reading.arrival_times(_with_options(column, sort=True))
    except ModelError:
        return False
    return True


def _with_options(column: Column, **changes: Any) -> Column:
    return replace(column, options=replace(column.options, **changes))


def _has_plain_numbers(column: Column) -> bool:
    """Whether the cells are numbers in the model's own unit, and not dates or clock times."""
    options = column.options
    if options.dates is not None or options.clock not in (None, "number"):
        return False
    # Judge by the first cell. If the user has named several columns, take the cell of the first.
    first = column.part(options.names[0])[0] if options.names else column[0]
    if is_number(first):
        return True
    # Text that is neither a date nor a time is taken for a mistyped number, which the reader will report.
    return not is_date(first) and parse_time(first) is None


def _refuse_given(keys: Mapping[str, Any], problem: str) -> None:
    """Raise an error for the first of `keys` that has a value."""
    for key, value in keys.items():
        if value is not None:
            raise bad_value(value, f"{problem}; take it out", key)


def _check_count(count: int, fewest: int) -> None:
    if count < fewest:
        raise ModelError(f"a fit needs {fewest} values or more, and there are {count}")


def _check_times(times: Floats) -> None:
    _check_count(len(times), FEWEST_VALUES + 1)  # there is one gap fewer than there are times
    if times[0] == times[-1]:
        raise ModelError("all the arrival times are the same, so there are no gaps to fit")


def _checked_gaps(gaps: Floats) -> Floats:
    if len(gaps) < FEWEST_VALUES or not gaps.any():
        raise ModelError(
            "too few arrivals share a span of observed time for their gaps to be fitted; "
            "give longer spans with --observed"
        )
    return gaps
