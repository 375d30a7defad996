"""Turns a column of dates with times into whole microseconds since a fixed date, `ORIGIN`.

The module `times` calls this one, which deals with two difficulties.

The *date order*, such as "day-first", is often not stated, and 03/04/2024 can be read in two ways. So the
functions here take a date order, and `read_in_any_date_order` tries them all and insists on one answer.

Clocks change for summer time. A *wall time* is what the local clock showed. An *instant* is that time in UTC,
so that the difference of two instants is right across a change of the clocks. If neither the cell nor the
option `timezone` gives an offset from UTC, the wall time serves as the instant.

A `position` counts the rows from 0. If the date and the time stand in separate columns, `column.indices`
lists them, and each cell of the `column` is a tuple. An error that `advises_option` tells the user which
option to set.
"""

from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any, NamedTuple

from worldviews.datafiles.dates import is_date, parse_date_time, parse_time, possible_date_orders
from worldviews.datafiles.numbers import is_number, parse_with_either_mark, read_numbers
from worldviews.datafiles.options import DATE_ORDERS, Options
from worldviews.datafiles.rollover import MICROSECOND, ORIGIN, find_steps_back, unwind_dated_times
from worldviews.datafiles.table import Column
from worldviews.errors import ModelError, bad_value, quote_value


class _NumericFormat(NamedTuple):
    """A way of writing a date as a number."""

    epoch: datetime  # the date that 0 stands for
    seconds_per_unit: float
    decimals: int  # seconds are rounded to this many decimals, since any more are floating-point noise


_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# The option `dates` is either a date order or one of these. A "serial" date is a spreadsheet's count of days.
NUMERIC_DATE_FORMATS = {
    "serial": _NumericFormat(datetime(1899, 12, 30), seconds_per_unit=86_400, decimals=3),
    "unix": _NumericFormat(_UNIX_EPOCH, seconds_per_unit=1, decimals=6),
    "unix-ms": _NumericFormat(_UNIX_EPOCH, seconds_per_unit=0.001, decimals=6),
}
_IN_CLOCK_CHANGE = "is in an hour that the clocks skip or repeat; add its UTC offset, or correct timezone"


class _NotADate(Exception):
    """A cell is not a date in the date order that is being tried."""

    def __init__(self, column: Column, position: int):
        self.column = column
        self.position = position


def read_in_any_date_order(columns: Sequence[Column], read: Callable[[str], Sequence[int]]) -> Sequence[int]:
    """Call `read(date_order)` with each possible order, and return the result on which they agree.

    `read` gets its times from `columns` through the functions below, which raise `_NotADate` if a cell does
    not fit the order. Such an order is ruled out, as 13/04/2024 rules out "month-first". It is an error if no
    order fits, or if those that fit have different outcomes.
    """
    stated = columns[0].options.dates
    all_cells = (cell for column in columns for cell in column)
    date_orders = [stated] if stated in DATE_ORDERS else possible_date_orders(all_cells)

    misfits: list[_NotADate] = []
    fitting_orders: list[str] = []  # each of these adds to either `results` or `errors`
    results: list[Sequence[int]] = []
    errors: list[ModelError] = []
    for date_order in date_orders:
        try:
            results.append(read(date_order))
        except _NotADate as misfit:
            misfits.append(misfit)
            continue
        except ModelError as error:
            errors.append(error)
        fitting_orders.append(date_order)

    if not fitting_orders:
        # The order that got furthest is likeliest to be the right one, so its bad cell is reported.
        furthest = max(misfits, key=lambda misfit: misfit.position)
        raise _not_a_date_error(furthest.column, furthest.position)
    if not results:
        raise errors[0]
    times, *others = results
    if errors or any(other != times for other in others):
        raise _ambiguous_order_error(columns[0], fitting_orders)
    return times


def _not_a_date_error(column: Column, position: int) -> ModelError:
    has_separate_time = len(column.indices) > 1
    if has_separate_time:
        day, time, *_ = column[position]
        if is_number(day) and not is_date(day):
            problem = 'begins with a number; set dates = "serial" if that is a date'
            return column.error(position, problem, advises_option=True)
        if is_number(time):
            problem = 'has a time in doubt; set clock = "hhmm", "hhmmss" or "h.mm"'
            return column.error(position, problem, advises_option=True)
    stated = column.options.dates
    if stated in DATE_ORDERS:
        return column.bad_cell(position, f"a {stated} date")
    if position == 0 and stated is None:
        return column.bad_cell(position, "a date such as 2024-03-01 08:00:00")
    return column.bad_cell(position, "a date like those above it")


def _ambiguous_order_error(column: Column, date_orders: list[str]) -> ModelError:
    """Return the error that asks for the date order. It shows the first cell on which the orders differ."""
    example_position = 0
    for position, cell in enumerate(column):
        readings = {parse_date_time(cell, date_order) for date_order in date_orders}
        if len(readings) > 1:
            example_position = position
            break
    choices = " or ".join(f'dates = "{date_order}"' for date_order in date_orders)
    problem = f"can be read as more than one date; set {choices}"
    return column.error(example_position, problem, advises_option=True)


def read_instants(column: Column, date_order: str, *, is_chronological: bool) -> Sequence[int]:
    """Return the instant of each cell.

    `is_chronological` says that the rows should be in order of time, as arrivals are. A time that goes back
    may then mean that midnight has passed while the date stayed, and is corrected if the options say so.
    """
    zone = _time_zone(column.options)
    # A cell with its own offset, such as 08:00+01:00, becomes an instant at once. The rest are wall times.
    times = array("q")
    has_own_offset = bytearray()  # one truth value for each row; a list would be eight times as large
    for moment in _parse_cells(column, date_order):
        offset = moment.utcoffset()
        has_own_offset.append(offset is not None)
        if offset is not None:
            moment = moment.replace(tzinfo=None) - offset
        times.append((moment - ORIGIN) // MICROSECOND)

    only_some_have_offsets = any(has_own_offset) and not all(has_own_offset)
    if zone is None and only_some_have_offsets:
        first_different = has_own_offset.index(not has_own_offset[0])
        problem = "differs from the first in having a UTC offset or not; set timezone"
        raise column.error(first_different, problem, advises_option=True)

    corrected: Sequence[int] = times
    if is_chronological and not any(has_own_offset):
        corrected = unwind_dated_times(column, times)
    return corrected if zone is None else _convert_to_utc(column, corrected, has_own_offset, zone)


def read_wall_times(column: Column, date_order: str) -> Sequence[int]:
    """Return the wall time of each cell, with the corrections that the option `rollover` asks for."""
    zone = _time_zone(column.options)
    times = array("q")
    for moment in _parse_cells(column, date_order):
        if zone is not None and moment.tzinfo is not None:
            moment = moment.astimezone(zone)
        times.append(_wall_time(moment))
    return unwind_dated_times(column, times) if column.options.rollover else times


def _wall_time(moment: datetime) -> int:
    return (moment.replace(tzinfo=None) - ORIGIN) // MICROSECOND


def is_tied_to_utc(column: Column, date_order: str) -> bool:
    """Whether the option `timezone`, or an offset in the first cell, relates the column's times to UTC."""
    return column.options.timezone is not None or next(_parse_cells(column, date_order)).tzinfo is not None


def start_instant(column: Column, date_order: str) -> int:
    """Return the instant of the option `start`, the date and time that becomes the model's time 0."""
    start = column.options.start
    zone = _time_zone(column.options)
    not_one_moment = "must be one date and time, such as 2024-03-01T08:00:00"
    moment = parse_date_time(start, date_order)
    if moment is None:
        raise bad_value(start, not_one_moment, "start")
    start_has_offset = moment.tzinfo is not None
    if zone is None and start_has_offset != is_tied_to_utc(column, date_order):
        problem = "differs from the data in having a UTC offset or not; write it as they are, or set timezone"
        raise bad_value(start, problem, "start")
    offset = moment.utcoffset()
    if offset is not None:
        return _wall_time(moment) - offset // MICROSECOND
    before_change, after_change = _possible_instants(_wall_time(moment), zone)
    if before_change != after_change:  # the start is in an hour that the clocks skip or repeat
        raise bad_value(start, not_one_moment, "start")
    return before_change


def _parse_cells(column: Column, date_order: str) -> Iterator[datetime]:
    """Yield each cell as a `datetime`. Raise `_NotADate` at the first that is no date in this order."""
    options = column.options
    date_column = replace(column, indices=column.indices[:1])  # this leaves out a separate column of times
    if options.dates in NUMERIC_DATE_FORMATS and is_number(date_column[0]):
        yield from _parse_numeric_dates(column, read_numbers(date_column))
        return
    for position, cell in enumerate(column):
        moment = parse_date_time(cell, date_order, options.clock)
        if moment is None:
            raise _NotADate(column, position)
        yield moment


def _parse_numeric_dates(column: Column, numbers: Sequence[float]) -> Iterator[datetime]:
    """Yield the dates that `numbers` stand for. A second column may add a time, or a fraction of a day."""
    options = column.options
    epoch, seconds_per_unit, decimals = NUMERIC_DATE_FORMATS[str(options.dates)]
    if options.dates == "serial" and column.workbook is not None:
        epoch = column.workbook.epoch  # some workbooks count from 1904
    for position, (number, cell) in enumerate(zip(numbers, column, strict=True)):
        time_of_day = timedelta()
        if isinstance(cell, tuple):
            written_time = parse_time(cell[1], options.clock)
            fraction = parse_with_either_mark(cell[1])
            if written_time is not None:
                time_of_day = written_time
            elif fraction is not None and 0 <= fraction < 1:
                number += fraction
            else:
                raise column.bad_cell(position, "a date and a time")
        try:
            yield epoch + timedelta(seconds=round(number * seconds_per_unit, decimals)) + time_of_day
        except OverflowError:
            problem = f"is too large for dates = {quote_value(options.dates)}"
            if options.dates == "unix":
                problem += '; for milliseconds, set dates = "unix-ms"'
            raise column.error(position, problem, advises_option=True) from None


def _possible_instants(wall_time: int, zone: tzinfo | None) -> tuple[int, int]:
    """Return the instant of `wall_time` by the zone's offset before a change of the clocks, and after it.

    Nearly always the two are equal. In the hour that autumn repeats, they are the two instants at which the
    clock shows this time. In the hour that spring skips, the second is earlier than the first.
    """
    if zone is None:
        return wall_time, wall_time
    moment = ORIGIN + wall_time * MICROSECOND
    offset_before: Any = zone.utcoffset(moment)
    offset_after: Any = zone.utcoffset(moment.replace(fold=1))
    return wall_time - offset_before // MICROSECOND, wall_time - offset_after // MICROSECOND


class _AmbiguousRow(NamedTuple):
    """A row whose wall time comes twice, because the clocks go back, with both its possible instants."""

    position: int
    before_change: int
    after_change: int


def _convert_to_utc(
    column: Column, times: Sequence[int], has_own_offset: bytearray, zone: tzinfo
) -> Sequence[int]:
    """Return the instants of wall `times` in `zone`. A time that had its own offset is an instant already.

    Each row is first given its instant before the change. Consecutive rows in a repeated hour are collected,
    and are corrected together once the log has left that hour.
    """
    instants = array("q", times)
    ambiguous: list[_AmbiguousRow] = []
    for position, time in enumerate(times):
        before_change, after_change = _possible_instants(time, None if has_own_offset[position] else zone)
        if after_change < before_change:  # the clocks skipped this time
            raise column.error(position, _IN_CLOCK_CHANGE)
        instants[position] = before_change
        repeated_length = after_change - before_change  # usually an hour, and 0 if the time is not repeated
        if ambiguous:
            # The log has left the hour if this time is not repeated, or is in another year's repeated hour.
            distance = abs(before_change - ambiguous[0].before_change)
            if repeated_length == 0 or distance > repeated_length:
                _correct_repeated_hour(column, ambiguous, instants)
                ambiguous = []
        if repeated_length > 0:
            ambiguous.append(_AmbiguousRow(position, before_change, after_change))
    if ambiguous:
        _correct_repeated_hour(column, ambiguous, instants)
    return instants


def _correct_repeated_hour(column: Column, rows: list[_AmbiguousRow], instants: "array[int]") -> None:
    """Correct the `instants` of those `rows` that were logged after the clocks went back.

    In 02:10, 02:50, 02:05, 02:40, the clocks went back just before 02:05. Without exactly one such step back,
    the change cannot be placed, and that is an error.
    """
    steps_back = find_steps_back([row.before_change for row in rows])
    if len(steps_back) != 1:
        raise column.error(rows[0].position, _IN_CLOCK_CHANGE)
    for row in rows[steps_back[0] :]:
        instants[row.position] = row.after_change


def _time_zone(options: Options) -> tzinfo | None:
    if options.timezone is None:
        return None
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(options.timezone)
    except (KeyError, ValueError, OSError):
        problem = 'is not known; name one like "Europe/Berlin" (on Windows, pip install tzdata)'
        raise bad_value(options.timezone, problem, "timezone") from None
