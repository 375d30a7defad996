"""Turns a column of a data file into durations or arrival times, in the model's unit of time.

The entry points are `durations`, `arrival_times` and `clock_readings`. Each first asks `kind_of` which of
three kinds of cell the column holds:

    "number"   2.5                a plain number, which is in the model's unit already
    "clock"    8:30 or 0:02:30    a time of day or a length of time, without a date
    "date"     2024-03-01 08:30   a date, usually with a time

The last two are read as whole microseconds, and then divided by the option `unit`, such as minutes. Some
cells could be of two kinds: 0830 may be a number or a time. The option `clock` then gives the time's format,
such as "hhmm", or is "number". Without it, a doubtful column raises an error that says what to set.

A *date order*, such as "day-first", says how to read 03/04/2024. Unless the option `dates` gives one,
`moments.read_in_any_date_order` reads the column in each order that fits, and the results must agree.

A `position` counts the rows from 0. `column.options` holds the user's options. `column.error` makes an error
that quotes the cell at a position, and its `advises_option` has the command explain how to set an option.
"""

import math
from array import array
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from decimal import Decimal
from functools import partial, reduce
from itertools import islice
from typing import Any, Literal, NamedTuple

from worldviews.datafiles import moments, rollover
from worldviews.datafiles.dates import is_date, parse_time, parse_time_in_format
from worldviews.datafiles.numbers import is_number, parse_with_either_mark, read_numbers
from worldviews.datafiles.options import DATE_ORDERS, SAMPLE_ROWS
from worldviews.datafiles.rollover import DAY, HOUR, MICROSECOND
from worldviews.datafiles.table import Column
from worldviews.errors import ModelError, bad_value, quote_value
from worldviews.rules import fields

Kind = Literal["number", "clock", "date"]


class Times(NamedTuple):
    """Times in the model's unit, in the order of the rows."""

    values: Sequence[float]
    parts: int = 1
    """Every value is a whole multiple of 1 / `parts`. For 0:00:20 and 0:01:40 in minutes, `parts` is 3.

    It lets the model choose a *tick*, the smallest step of its clock, in which the values are exact. For
    plain numbers, and for times finer than milliseconds, it is 1 and promises nothing.
    """


class ClockReadings(NamedTuple):
    """Local times, counted from the midnight that begins the log's first day."""

    microseconds: Sequence[int]
    first_day: date | None  # None if the log has no dates, or if they can be read in several ways


def durations(column: Column) -> Times:
    """Return the lengths of time in a column, or the differences of two columns given as `[start, end]`."""
    if isinstance(column.options.column, tuple):
        return _differences(column)
    kind = kind_of(column)
    if kind == "date":
        raise column.error(
            0, "is a date; for the time between two columns, set column = [start, end]", advises_option=True
        )
    if kind == "number":
        return Times(_read_plain_numbers(column))
    _check_hours_or_minutes_known(column, enumerate(column))
    lengths = _read_clock_cells(column)
    if min(lengths) < 0:
        raise column.error(lengths.index(min(lengths)), "is negative; correct it")
    return _to_model_unit(column, lengths)


def arrival_times(column: Column) -> Times:
    """Return the time from the option `start` to each row.

    Without `start`, plain numbers count from 0, and dates and times of day count from the earliest of them.
    The rows must be in order of time, unless the option `sort` says that the caller will sort them.
    """
    options = column.options
    kind = kind_of(column, of_day=True)
    if kind == "number":
        times = Times(_numbers_since_start(column))
    elif kind == "clock":
        times = _to_model_unit(column, _times_of_day_since_start(column))
    else:
        microseconds = moments.read_in_any_date_order([column], partial(_dates_since_start, column))
        times = _to_model_unit(column, microseconds)
    for position, time in enumerate(times.values):
        if time < 0:
            problem = f"is before start, {quote_value(options.start)}; set an earlier start"
            raise column.error(position, problem, advises_option=True)
    if not options.sort:
        _check_chronological(column, times.values, kind)
    return times


def clock_readings(column: Column) -> ClockReadings | None:
    """Return what the local clock showed at each arrival, or None if the times are plain numbers.

    Fitting uses these to see how the rate of arrivals depends on the time of day.
    """
    kind = kind_of(column, of_day=True)
    if kind == "clock":
        return ClockReadings(_read_times_of_day(column), None)
    if kind == "number":
        return None
    first_days = set()  # the log's first date, under each order of day, month and year that fits

    def since_first_midnight(date_order: str) -> Sequence[int]:
        times = moments.read_wall_times(column, date_order)  # these count from `rollover.ORIGIN`
        days_from_origin = min(times) // DAY
        first_days.add(rollover.ORIGIN.date() + timedelta(days=days_from_origin))
        return array("q", (time - days_from_origin * DAY for time in times))

    readings = moments.read_in_any_date_order([column], since_first_midnight)
    # A log of the one day 03/04/2024 gives the same times in either order, but not the same date.
    return ClockReadings(readings, first_days.pop() if len(first_days) == 1 else None)


# Which kind of cell the column holds.


def kind_of(column: Column, *, of_day: bool = False) -> Kind:
    """Return the kind of the column, judging by its first cell. Raise an error if the options do not fit it.

    `of_day` says that the cells are points in time, such as times of day, rather than lengths of time.
    """
    options = column.options
    kind = _kind_of_first_cell(column)
    if kind != "number" and options.unit is None:
        advice = 'add a key such as unit = "minutes"'
        problem = f"is a date or a time, so the model's unit of time is needed; {advice}"
        raise column.error(0, problem, advises_option=True)
    if kind == "number" and is_number(column[0]):  # a bad first cell is reported when the numbers are read
        if options.clock not in (None, "number"):
            raise column.bad_cell(0, f"a time in the form {options.clock}")
        if options.unit is not None:
            raise _number_with_unit_error(column, of_day)
        if of_day:
            _check_not_times_of_day(column)
    return kind


def _kind_of_first_cell(column: Column) -> Kind:
    options = column.options
    first = column[0]
    if isinstance(first, tuple):  # a date and a time, from two columns
        return "date"
    if options.clock != "number" and parse_time(first, options.clock) is not None:
        return "clock"
    if is_number(first):
        # A number is a date only if the option `dates` says so. With "serial", 45352 is a spreadsheet's count
        # of days. With a date order such as "year-first", 20240301 is a compact date.
        is_numeric_date = options.dates in moments.NUMERIC_DATE_FORMATS
        is_compact_date = options.dates in DATE_ORDERS and is_date(first)
        return "date" if is_numeric_date or is_compact_date else "number"
    if is_date(first):
        return "date"
    # The cell is bad, and reading it will raise an error. That error should say what the cell ought to have
    # been, so the kind is guessed from the options and the last cell.
    if options.unit is None:
        return "number"
    return "clock" if parse_time(column[-1], options.clock) is not None else "date"


def _number_with_unit_error(column: Column, of_day: bool) -> ModelError:
    """Return the error for plain numbers that come with the option `unit`.

    Plain numbers need no unit, so the user probably means them as times or dates. The error suggests how.
    """
    first = column[0]
    suggestions = []
    if time_format := _possible_time_format(column, of_day):
        time = parse_time_in_format(first, time_format)
        suggestions.append(f'set clock = "{time_format}" if it is the time {time}')
    if of_day:
        if is_date(first):
            suggestions.append('set dates = "year-first" if it is a date')
        elif date_format := _possible_numeric_date_format(parse_with_either_mark(first) or 0):
            suggestions.append(f'set dates = "{date_format}" if it stands for a date or a time')
    advice = ", or ".join([*suggestions, "take out unit if it is in the model's unit already"])
    return column.error(0, f"is a plain number; {advice}", advises_option=bool(suggestions))


def _possible_numeric_date_format(number: float) -> str | None:
    """Return a value of the option `dates` under which the number is a plausible date or time, or None."""
    # A spreadsheet's "serial" dates count days, so a fraction alone is a time of day.
    if 0 < number < 1 or 20_000 < number < 80_000:  # the second range is from 1954 to 2119
        return "serial"
    if number >= 1e11:  # as Unix seconds, this would be after the year 5000
        return "unix-ms"
    if number > 1e8:  # as Unix seconds, this is in 1973 or later
        return "unix"
    return None


def _possible_time_format(column: Column, of_day: bool) -> str | None:
    """Return a value of the option `clock` under which the column's first numbers are all valid times.

    Return None if there is no such format, or if the user has set `clock` already.
    """
    if column.options.clock is not None:
        return None
    cells = list(islice(column, SAMPLE_ROWS))
    texts = [str(cell) for cell in cells]
    if not all(text.isdigit() for text in texts):  # such as 8.30
        candidates = ["h.mm" if of_day else "m.ss"]
    elif of_day and max(map(len, texts)) > 2:  # such as 830
        candidates = ["hhmm", "hhmmss"]
    else:
        return None
    limit = timedelta(days=1) if of_day else timedelta.max
    for time_format in candidates:
        times = [parse_time_in_format(cell, time_format) for cell in cells]
        if all(time is not None and time <= limit for time in times):
            return time_format
    return None


def _check_not_times_of_day(column: Column) -> None:
    """Raise an error if plain numbers look so much like times of day that it can hardly be chance."""
    time_format = _possible_time_format(column, of_day=True)
    if time_format is None:
        return
    parsed = (parse_time_in_format(cell, time_format) for cell in islice(column, SAMPLE_ROWS))
    times = [time // MICROSECOND for time in parsed if time is not None]
    # Nobody writes a plain number as 0830 or 08.30. The test of the hour lets the number 0.30 pass.
    has_leading_zero = str(column[0]).startswith("0") and times[0] >= HOUR
    # Every cell is a valid time. Among many varied plain numbers, some would have ended in 60 to 99.
    different_hours = {time // HOUR for time in times}
    different_minutes = {time % HOUR for time in times}
    are_varied = len(different_hours) > 2 and len(different_minutes) >= 20
    if has_leading_zero or are_varied:
        advice = f'set clock = "{time_format}" and a key such as unit = "minutes", or else clock = "number"'
        raise column.error(0, f"looks like a time of day; {advice}", advises_option=True)


# Reading the cells of each kind.


def _read_plain_numbers(column: Column) -> Sequence[float]:
    """Return the cells as numbers. Raise an error if the user has set an option that is for dates."""
    numbers = read_numbers(column)
    for option in ("dates", "timezone", "rollover"):
        value = getattr(column.options, option)
        if value is not None:
            raise bad_value(value, "is for dates, but the times are plain numbers; take it out", option)
    return numbers


def _read_clock_cells(column: Column) -> Sequence[int]:
    """Return each cell as a length of time or a time since midnight, in microseconds."""
    time_format = column.options.clock
    times = array("q")
    for position, cell in enumerate(column):
        time = parse_time(cell, time_format)
        if time is None:
            raise column.bad_cell(position, f"a time in the form {time_format or 'h:mm:ss'}")
        times.append(time // MICROSECOND)
    return times


def _read_times_of_day(column: Column) -> Sequence[int]:
    """Return the microseconds since the log's first midnight. In 23:50, 00:10, the second becomes 24:10."""
    times = _read_clock_cells(column)
    # An arrival at 3:25 is taken for hours and minutes. So is 27:25, which is how a timetable writes 3:25 on
    # the next morning. From 30:00 on, the cell may well be a stopwatch's minutes and seconds, so we ask.
    late_positions = (position for position, time in enumerate(times) if time >= 30 * HOUR)
    _check_hours_or_minutes_known(column, ((position, column[position]) for position in late_positions))
    return rollover.unwind_times_of_day(column, times)


def _check_hours_or_minutes_known(column: Column, positions_and_cells: Iterable[tuple[int, Any]]) -> None:
    """Raise an error at a cell such as 3:25, unless the option `clock` says whether it is h:mm or m:ss."""
    if column.options.clock in ("h:mm", "m:ss"):
        return
    for position, cell in positions_and_cells:
        if isinstance(cell, str) and parse_time_in_format(cell, "h:mm") is not None:
            advice = 'set clock = "m:ss" for minutes and seconds, or clock = "h:mm" for hours and minutes'
            raise column.error(position, f"may be h:mm or m:ss; {advice}", advises_option=True)


def _to_model_unit(column: Column, microseconds: Sequence[int]) -> Times:
    assert column.options.unit is not None
    unit = column.options.unit // MICROSECOND
    values = array("d", (time / unit for time in microseconds))
    resolution = reduce(math.gcd, microseconds, unit)  # the longest time that divides the unit and every time
    is_finer_than_milliseconds = resolution % 1000 != 0
    if is_finer_than_milliseconds:
        return Times(values)
    return Times(values, parts=unit // resolution)


def _subtract_decimals(later: float, earlier: float) -> float:
    """Subtract the numbers as they were written, so that 100.3 - 100 is 0.3 and not 0.29999999999999716."""
    return float(Decimal(repr(later)) - Decimal(repr(earlier)))


# Arrival times of each kind, counted from the option `start`.


def _numbers_since_start(column: Column) -> Sequence[float]:
    numbers = _read_plain_numbers(column)
    if column.options.start is None:
        return numbers
    start = fields.validate_at("start", fields.real, column.options.start)
    return array("d", (_subtract_decimals(number, start) for number in numbers))


def _times_of_day_since_start(column: Column) -> Sequence[int]:
    options = column.options
    times = _read_times_of_day(column)
    earliest = min(times)
    start = earliest
    if options.start is not None:
        stated_start = parse_time(options.start, options.clock)
        if stated_start is None:
            raise bad_value(options.start, 'must be a time of day like the data, such as "08:00"', "start")
        start = stated_start // MICROSECOND
        # A night shift may start at 22:00 and have its first arrival at 00:30, on the next day. This is
        # assumed if the wait for that arrival is short, or if the user has set rollover = "midnight".
        wait_across_midnight = earliest + DAY - start
        if earliest < start and (options.rollover == "midnight" or wait_across_midnight <= 6 * HOUR):
            start -= DAY
    return array("q", (time - start for time in times))


def _dates_since_start(column: Column, date_order: str) -> Sequence[int]:
    times = moments.read_instants(column, date_order, is_chronological=True)
    start = min(times) if column.options.start is None else moments.start_instant(column, date_order)
    return array("q", (time - start for time in times))


def _check_chronological(column: Column, times: Sequence[float], kind: Kind) -> None:
    """Raise an error at the first time that is earlier than the time above it."""
    steps_back = rollover.find_steps_back(times)
    if not steps_back:
        return
    if kind == "clock":
        # Sorting is not advised here. Without dates, it would mix up the times of several days.
        raise rollover.step_back_error(column, steps_back[0], "correct it", advises_option=False)
    raise rollover.step_back_error(column, steps_back[0], "correct it, or set sort = true")


# Durations from a start and an end in each row.


def _differences(column: Column) -> Times:
    """Return end minus start for each row, where the option `column` is `[start, end]`."""
    names: Any = column.options.column
    if len(names) != 2:
        raise bad_value(names, "must be one column, or [start, end] for the time between two", "column")
    starts = column.part(names[0])
    ends = column.part(names[1])
    kind = kind_of(starts, of_day=True)
    if kind != kind_of(ends, of_day=True):
        raise ends.error(
            0, f"is not of the same kind as its start, {quote_value(starts[0])}; name two like columns"
        )
    if kind == "number":
        lengths = array("d", map(_subtract_decimals, _read_plain_numbers(ends), _read_plain_numbers(starts)))
        if min(lengths) < 0:
            problem = f"is before its start; {rollover.SWAPPED_COLUMNS_ADVICE}"
            raise ends.error(lengths.index(min(lengths)), problem)
        return Times(lengths)
    if kind == "clock":
        start_times = _read_clock_cells(starts)
        end_times = _read_clock_cells(ends)
        microseconds = rollover.time_differences(ends, start_times, end_times, may_roll_over=True)
    else:
        microseconds = moments.read_in_any_date_order(
            [starts, ends], partial(_date_differences, starts, ends)
        )
    return _to_model_unit(column, microseconds)


def _date_differences(starts: Column, ends: Column, date_order: str) -> Sequence[int]:
    start_times = moments.read_instants(starts, date_order, is_chronological=False)
    end_times = moments.read_instants(ends, date_order, is_chronological=False)
    if moments.is_tied_to_utc(starts, date_order) != moments.is_tied_to_utc(ends, date_order):
        problem = "differs from its start in having a UTC offset or not; set timezone"
        raise ends.error(0, problem, advises_option=True)
    # With column = [["date", "start"], ["date", "end"]], an end after midnight still has the start's date.
    share_their_date = starts.indices[0] == ends.indices[0]
    return rollover.time_differences(ends, start_times, end_times, may_roll_over=share_their_date)
