"""A column of numbers, date-times or clock times, as durations or as arrival times in the model's unit."""

import math
from array import array
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from decimal import Decimal
from functools import reduce
from itertools import islice
from typing import Any, Literal, NamedTuple

from worldviews.datafiles import rollover
from worldviews.datafiles.dates import as_spelt, is_date, parse_time
from worldviews.datafiles.moments import (
    NUMERIC_DATE_FORMATS,
    has_offset,
    in_any_order,
    instants,
    local_times,
    start_of,
)
from worldviews.datafiles.numbers import is_number, number_with_either_mark, read_numbers
from worldviews.datafiles.options import ORDERS, SAMPLE_ROWS
from worldviews.datafiles.rollover import DAY, HOUR, MICROSECOND
from worldviews.datafiles.table import Column
from worldviews.errors import ModelError, bad_value, quote_value
from worldviews.rules import fields

Kind = Literal["number", "clock", "date"]

_NEEDS_UNIT = 'so the model\'s unit of time is needed; add a key such as unit = "minutes"'


class Times(NamedTuple):
    """Times in the model's unit, in the order of the rows."""

    values: Sequence[float]
    parts: int = 1
    """The steps of the log's clock in one unit: 60 for whole seconds in a model of minutes.

    It is 1 if no step is known, as with plain numbers and with times finer than milliseconds.
    """


class ClockReadings(NamedTuple):
    """Times from the midnight that begins `first_day`, which is `None` if the log does not tell it."""

    microseconds: Sequence[int]
    first_day: date | None


def durations(column: Column) -> Times:
    """The lengths of time in a column, or the times between the two columns `[start, end]`."""
    options = column.options
    if isinstance(options.column, tuple):
        return _differences(column)
    kind = kind_of(column)
    if kind == "date":
        raise column.error(
            0, "is a date; for the time between two columns, set column = [start, end]", advises_key=True
        )
    if kind == "number":
        return Times(_plain(column))
    _check_not_minutes(column, enumerate(column))
    lengths = _clock_times(column)
    if min(lengths) < 0:
        raise column.error(lengths.index(min(lengths)), "is negative; correct it")
    return _in_unit(column, lengths)


def arrival_times(column: Column) -> Times:
    """The times since the key `start`. Without it, dates and times of day count from the earliest."""
    options = column.options
    kind = kind_of(column, of_day=True)
    if kind == "number":
        found = Times(_plain(column))
        if options.start is not None:
            start = fields.validate_at("start", fields.real, options.start)
            found = Times(array("d", (_minus(time, start) for time in found.values)))
    elif kind == "clock":
        found = _in_unit(column, _clock_times_since_start(column))
    else:
        found = _in_unit(column, in_any_order([column], lambda order: _dates_since_start(column, order)))
    for position, time in enumerate(found.values):
        if time < 0:
            problem = f"is before start, {quote_value(options.start)}; set an earlier start"
            raise column.error(position, problem, advises_key=True)
    if not options.sort:
        _check_in_order(column, found.values, kind)
    return found


def _check_in_order(column: Column, times: Sequence[float], kind: Kind) -> None:
    back = rollover.steps_back(times)
    if not back:
        return
    if kind == "clock":
        # A sort is not advised, since it would lay the times of several days over one another.
        raise rollover.step_back_error(column, back[0], "correct it", advises_key=False)
    raise rollover.step_back_error(column, back[0], "correct it, or set sort = true")


def clock_readings(column: Column) -> ClockReadings | None:
    """What the clock showed at each arrival, unless the times are plain numbers."""
    kind = kind_of(column, of_day=True)
    if kind == "clock":
        return ClockReadings(_times_of_day(column), None)
    if kind == "number":
        return None
    first_days = set()  # the log's first date, under each order of day, month and year that fits

    def from_the_first_midnight(order: str) -> Sequence[int]:
        times = local_times(column, order)
        day = min(times) // DAY
        first_days.add(rollover.ORIGIN.date() + timedelta(days=day))
        return array("q", (time - day * DAY for time in times))

    readings = in_any_order([column], from_the_first_midnight)
    # A lone 03/04/2024 gives the same times in either order, but not the same date.
    return ClockReadings(readings, first_days.pop() if len(first_days) == 1 else None)


def kind_of(column: Column, *, of_day: bool = False) -> Kind:
    """What the column holds, as its first cell and the keys show. Keys that do not fit that kind are refused.

    `of_day` says that the cells are points in time, and not lengths of time.
    """
    options = column.options
    kind = _kind_of_first_cell(column)
    if kind != "number" and options.unit is None:
        raise column.error(0, f"is a date or a time, {_NEEDS_UNIT}", advises_key=True)
    if kind == "number" and is_number(column[0]):
        if options.clock not in (None, "number"):
            raise column.bad_cell(0, f"a time in the form {options.clock}")
        if options.unit is not None:
            raise _number_with_a_unit(column, of_day)
        if of_day:
            _check_not_times_of_day(column)
    return kind


def _kind_of_first_cell(column: Column) -> Kind:
    options = column.options
    first = column[0]
    if isinstance(first, tuple):
        return "date"
    if options.clock != "number" and parse_time(first, options.clock) is not None:
        return "clock"
    if is_number(first):
        is_compact_date = options.dates in ORDERS and is_date(first)  # such as 20240301
        return "date" if options.dates in NUMERIC_DATE_FORMATS or is_compact_date else "number"
    if is_date(first):
        return "date"
    # The cell is bad. Its error should say what it ought to have been, so the kind is guessed.
    if options.unit is None:
        return "number"
    return "clock" if parse_time(column[-1], options.clock) is not None else "date"


def _check_not_minutes(column: Column, cells: Iterable[tuple[int, Any]]) -> None:
    """Refuse a cell such as 3:25, unless the key `clock` says what it means. `cells` come with positions."""
    if column.options.clock in ("h:mm", "m:ss"):
        return
    for position, cell in cells:
        if isinstance(cell, str) and as_spelt(cell, "h:mm") is not None:
            way_out = 'set clock = "m:ss" for minutes and seconds, or clock = "h:mm" for hours and minutes'
            raise column.error(position, f"may be h:mm or m:ss; {way_out}", advises_key=True)


def _check_not_times_of_day(column: Column) -> None:
    """Refuse plain numbers that look too much like times of day, as 0830 and 0845 do."""
    spelling = _possible_clock_spelling(column, of_day=True)
    if spelling and _surely_a_clock(column, spelling):
        way_out = f'set clock = "{spelling}" and a key such as unit = "minutes", or else clock = "number"'
        raise column.error(0, f"looks like a time of day; {way_out}", advises_key=True)


def _number_with_a_unit(column: Column, of_day: bool) -> ModelError:
    """The error for plain numbers with the key `unit`, which suggests that they stand for something else."""
    first = column[0]
    keys = []
    if spelling := _possible_clock_spelling(column, of_day):
        keys.append(f'set clock = "{spelling}" if it is the time {as_spelt(first, spelling)}')
    if of_day:
        if is_date(first):
            keys.append('set dates = "year-first" if it is a date')
        elif count := _possible_count(number_with_either_mark(first) or 0):
            keys.append(f'set dates = "{count}" if it stands for a date or a time')
    way_out = ", or ".join([*keys, "take out unit if it is in the model's unit already"])
    return column.error(0, f"is a plain number; {way_out}", advises_key=bool(keys))


def _possible_count(value: float) -> str | None:
    """The key of `COUNTS` under which this number is a plausible date or time."""
    if 0 < value < 1 or 20_000 < value < 80_000:  # a time of day, or a day from 1954 to 2119
        return "serial"
    if value >= 1e11:  # as seconds, this would be after the year 5000
        return "unix-ms"
    if value > 1e8:  # this is after 1973
        return "unix"
    return None


def _possible_clock_spelling(column: Column, of_day: bool) -> str | None:
    """A value of the key `clock` under which the first numbers are all times, unless that key is given."""
    if column.options.clock is not None:
        return None
    cells = list(islice(column, SAMPLE_ROWS))
    texts = [str(cell) for cell in cells]
    if not all(text.isdigit() for text in texts):
        spellings = ["h.mm" if of_day else "m.ss"]
    elif of_day and max(map(len, texts)) > 2:
        spellings = ["hhmm", "hhmmss"]
    else:
        return None
    longest = timedelta(days=1) if of_day else timedelta.max
    for spelling in spellings:
        times = [as_spelt(cell, spelling) for cell in cells]
        if all(time is not None and time <= longest for time in times):
            return spelling
    return None


def _surely_a_clock(column: Column, spelling: str) -> bool:
    """Whether numbers that all fit `spelling` can hardly do so by chance."""
    spelt = (as_spelt(cell, spelling) for cell in islice(column, SAMPLE_ROWS))
    times = [time // MICROSECOND for time in spelt if time is not None]
    has_leading_zero = str(column[0]).startswith("0") and times[0] >= HOUR  # as 0830 has, and 0.30 has not
    # Among many different plain numbers, some would have "minutes" from 60 to 99.
    hours = {time // HOUR for time in times}
    minutes = {time % HOUR for time in times}
    return has_leading_zero or (len(hours) > 2 and len(minutes) >= 20)


def _plain(column: Column) -> Sequence[float]:
    """Numbers that are in the model's unit already."""
    numbers = read_numbers(column)
    for key in ("dates", "timezone", "rollover"):
        value = getattr(column.options, key)
        if value is not None:
            raise bad_value(value, "is for dates, but the times are plain numbers; take it out", key)
    return numbers


def _minus(later: float, earlier: float) -> float:
    """The difference of the decimals as they were written, so that 100.3 - 100 is exactly 0.3."""
    return float(Decimal(repr(later)) - Decimal(repr(earlier)))


def _in_unit(column: Column, microseconds: Sequence[int]) -> Times:
    assert column.options.unit is not None
    unit = column.options.unit // MICROSECOND
    values = array("d", (time / unit for time in microseconds))
    step = reduce(math.gcd, microseconds, unit)  # the longest step that divides the unit and every time
    if step % 1000 != 0:  # the times are finer than milliseconds
        return Times(values)
    return Times(values, parts=unit // step)


def _clock_times(column: Column) -> Sequence[int]:
    """Each cell as a length of time, in microseconds."""
    spelling = column.options.clock
    times = array("q")
    for position, cell in enumerate(column):
        time = parse_time(cell, spelling)
        if time is None:
            raise column.bad_cell(position, f"a time in the form {spelling or 'h:mm:ss'}")
        times.append(time // MICROSECOND)
    return times


def _times_of_day(column: Column) -> Sequence[int]:
    times = _clock_times(column)
    # Timetables count a night on to 29:59. Anything later may well be from a stopwatch.
    late = (position for position, time in enumerate(times) if time >= 30 * HOUR)
    _check_not_minutes(column, ((position, column[position]) for position in late))
    return rollover.times_of_day(column, times)


def _clock_times_since_start(column: Column) -> Sequence[int]:
    options = column.options
    times = _times_of_day(column)
    earliest = min(times)
    start = earliest
    if options.start is not None:
        given = parse_time(options.start, options.clock)
        if given is None:
            raise bad_value(options.start, 'must be a time of day like the data, such as "08:00"', "start")
        start = given // MICROSECOND
        # A night shift may open before midnight and have its first arrival after it.
        soon_after_opening = earliest + DAY - start <= 6 * HOUR
        if earliest < start and (options.rollover == "midnight" or soon_after_opening):
            start -= DAY
    return array("q", (time - start for time in times))


def _dates_since_start(column: Column, order: str) -> Sequence[int]:
    times = instants(column, order, in_order=True)
    start = min(times) if column.options.start is None else start_of(column, order)
    return array("q", (time - start for time in times))


def _differences(column: Column) -> Times:
    """The time from the start to the end in each row."""
    names: Any = column.options.column
    if len(names) != 2:
        raise bad_value(names, "must be one column, or [start, end] for the time between two", "column")
    starts, ends = map(column.part, names)
    kind = kind_of(starts, of_day=True)
    if kind != kind_of(ends, of_day=True):
        raise ends.error(
            0, f"is not of the same kind as its start, {quote_value(starts[0])}; name two like columns"
        )
    if kind == "number":
        lengths = array("d", map(_minus, _plain(ends), _plain(starts)))
        if min(lengths) < 0:
            raise ends.error(lengths.index(min(lengths)), f"is before its start; {rollover.SWAPPED}")
        return Times(lengths)
    if kind == "clock":
        return _in_unit(
            column, rollover.lengths(ends, _clock_times(starts), _clock_times(ends), may_wrap=True)
        )

    def between(order: str) -> Sequence[int]:
        start_times = instants(starts, order, in_order=False)
        end_times = instants(ends, order, in_order=False)
        if has_offset(starts, order) != has_offset(ends, order):
            problem = "differs from its start in having a UTC offset or not; set timezone"
            raise ends.error(0, problem, advises_key=True)
        share_their_date = starts.indices[0] == ends.indices[0]
        return rollover.lengths(ends, start_times, end_times, may_wrap=share_their_date)

    return _in_unit(column, in_any_order([starts, ends], between))
