"""From observed durations or arrival times to a line of a model.

`column_kind` tells which of the two the data are. `arrivals` turns arrival times into gaps and a profile,
over the hours that `observed_hours` finds. `candidates` fits the distributions, and `result` picks one.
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
from worldviews.experiments.fitting.arrivals import FEWEST, Arrivals, along_the_log, by_time_of_day
from worldviews.experiments.fitting.column_kind import (
    has_dates,
    kind_of_column,
    kind_of_numbers,
    may_be_sorted,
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
    """Fit our distributions to `data`, which is a data file or some numbers, and rank them.

    `column` and `keys` say how to read the file, as they do in a model; `unit` is minutes unless given.
    `arrivals` says whether the values are arrival times or durations, and is needed where that is in doubt.
    The gaps between arrivals are fitted, and they are counted in periods of length `every` for a `profile`.
    `observed` gives the hours in which they were logged, as in `"8:30-12:00,13:00-17:00"`.
    """
    if every is not None:
        every = fields.validate_at("every", fields.positive, every)
    if observed is not None:
        observed = fields.validate_at("observed", fields.text, observed)
    if isinstance(data, str | os.PathLike):
        return _fit_file({"file": os.fspath(data), "column": column, **keys}, arrivals, every, observed)
    _refuse_given({"column": column} | keys, "is for a data file")
    values = np.array(fields.validate_at("data", fields.array(fields.non_negative), data))
    _check_count(len(values), FEWEST)
    reason = None
    if arrivals is None:
        arrivals, reason = kind_of_numbers(values.tolist(), has_periods=bool(every or observed))
    if not arrivals:
        _refuse_given({"every": every, "observed": observed}, "is for arrival times, and these are durations")
        return Fit(values, reason=reason)
    times = np.sort(values)
    _check_times(times)
    found = along_the_log(times, every, observed)
    return Fit(_enough_gaps(found.gaps), arrivals=found, reason=reason)


def _fit_file(keys: dict[str, Any], arrivals: bool | None, every: float | None, observed: str | None) -> Fit:
    cells = read_column(Options.of(keys, (*FILE_KEYS, "sort") if arrivals is False else TIMES_KEYS))
    if cells.options.unit is None and not _is_plain(cells):
        cells = _with_options(cells, unit=timedelta(minutes=1))
        keys["unit"] = "minutes"
    unit = keys.get("unit")
    reason = None
    if arrivals is None:
        arrivals, reason = kind_of_column(cells, has_periods=bool(every or observed))
    if not arrivals:
        values = np.array(announce_and_wrap(cells, reading.durations(cells)))
        _check_count(len(values), FEWEST)
        _refuse_given({"every": every, "observed": observed}, "is for arrival times, and these are durations")
        source = {key: value for key, value in keys.items() if key in FILE_KEYS and value is not None}
        return Fit(values, source=source, unit=unit, reason=reason)
    found = _logged_arrivals(cells, every, observed, may_sort="sort" not in keys)
    return Fit(_enough_gaps(found.gaps), arrivals=found, unit=unit, reason=reason)


def _logged_arrivals(cells: Column, every: float | None, observed: str | None, *, may_sort: bool) -> Arrivals:
    sorts_unasked = may_sort and may_be_sorted(cells)  # a log is often written as people leave
    if sorts_unasked:
        cells = _with_options(cells, sort=True)
    values = np.array(announce_and_wrap(cells, _arrival_times(cells)))
    order = np.argsort(values, kind="stable")
    times = values[order]
    _check_times(times)
    readings = reading.clock_readings(cells)
    if readings is None or cells.options.unit is None:
        found = along_the_log(times, every, observed)
    else:
        readings = readings._replace(microseconds=np.array(readings.microseconds)[order].tolist())
        found = by_time_of_day(times, readings, every, cells.options.unit, observed)
    if sorts_unasked and not has_dates(cells) and not np.array_equal(times, values):
        found.account.append(
            "The rows were sorted as those of one day. If they are of several, the rate is too high; "
            "name the date's column too, or choose one day with --read where.COLUMN=DAY."
        )
    return found


def _arrival_times(column: Column) -> reading.Times:
    """The times in `column`. If only a sort would mend them, the error adds that it suits one day alone."""
    try:
        return reading.arrival_times(column)
    except ModelError as error:
        if column.options.sort or has_dates(column):
            raise
        try:
            reading.arrival_times(_with_options(column, sort=True))
        except ModelError:
            raise error from None
        # The reader advises a sort of plain numbers, but never one of times of day.
        is_clock = reading.kind_of(column, of_day=True) == "clock"
        advice = ", or set sort = true" if is_clock else ""
        raise column.options.error(
            f"{error.problem}{advice} if all are of one day", advises_key=True
        ) from None


def _with_options(column: Column, **changes: Any) -> Column:
    return replace(column, options=replace(column.options, **changes))


def _is_plain(column: Column) -> bool:
    """Whether the cells are numbers in the model's own unit."""
    options = column.options
    if options.dates is not None or options.clock not in (None, "number"):
        return False
    first = column.part(options.names[0])[0] if options.names else column[0]
    return is_number(first) or not (is_date(first) or parse_time(first) is not None)


def _refuse_given(keys: Mapping[str, Any], problem: str) -> None:
    for key, value in keys.items():
        if value is not None:
            raise bad_value(value, f"{problem}; take it out", key)


def _check_count(count: int, fewest: int) -> None:
    if count < fewest:
        raise ModelError(f"a fit needs {fewest} values or more, and there are {count}")


def _check_times(times: Floats) -> None:
    _check_count(len(times), FEWEST + 1)
    if times[0] == times[-1]:
        raise ModelError("all the arrival times are the same, so there are no gaps to fit")


def _enough_gaps(gaps: Floats) -> Floats:
    if len(gaps) < FEWEST or not gaps.any():
        raise ModelError(
            "too few arrivals share a span of observed time for their gaps to be fitted; "
            "give longer spans with --observed"
        )
    return gaps
