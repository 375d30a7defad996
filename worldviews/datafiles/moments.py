"""Turns a column of dates into whole microseconds since `ORIGIN`.

A *wall time* is what the local clock showed. An *instant* is in UTC if the zone is known, so that the
difference of two instants is right across a change of the clocks.
"""

from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any, NamedTuple

from worldviews.datafiles.dates import date_time, is_date, parse_time, possible_orders
from worldviews.datafiles.numbers import is_number, number_with_either_mark, read_numbers
from worldviews.datafiles.options import ORDERS, Options
from worldviews.datafiles.rollover import MICROSECOND, ORIGIN, steps_back, wall_times
from worldviews.datafiles.table import Column
from worldviews.errors import ModelError, bad_value, quote_value


class _Count(NamedTuple):
    """A way of writing a date as a number."""

    epoch: datetime  # the date that 0 stands for
    seconds: float  # the time that 1 stands for
    decimals: int  # a float holds a second to this many decimals; any more are noise


_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# These are the values of the key `dates` which say that dates are numbers.
NUMERIC_DATE_FORMATS = {
    "serial": _Count(datetime(1899, 12, 30), seconds=86_400, decimals=3),
    "unix": _Count(_UNIX_EPOCH, seconds=1, decimals=6),
    "unix-ms": _Count(_UNIX_EPOCH, seconds=0.001, decimals=6),
}
_UNCLEAR = "is in an hour that the clocks skip or repeat; add its UTC offset, or correct timezone"


class _NoDate(Exception):
    """A cell is no date in the order of day, month and year that is being tried."""

    def __init__(self, column: Column, position: int):
        self.column = column
        self.position = position


def in_any_order(columns: Sequence[Column], read: Callable[[str], Sequence[int]]) -> Sequence[int]:
    """`read(order)`, which must be the same for every order of day, month and year that fits all cells."""
    stated = columns[0].options.dates
    orders = [stated] if stated in ORDERS else possible_orders(cell for column in columns for cell in column)
    results: dict[str, Sequence[int]] = {}
    errors: list[ModelError] = []
    fitting: list[str] = []  # an order fits if every cell is a date in it, even if `read` then objects
    misfits: list[_NoDate] = []
    for order in orders:
        try:
            results[order] = read(order)
        except _NoDate as misfit:
            misfits.append(misfit)
            continue
        except ModelError as error:
            errors.append(error)
        fitting.append(order)
    if not fitting:
        # The order that got furthest is likeliest to be the right one.
        furthest = max(misfits, key=lambda misfit: misfit.position)
        raise _not_a_date(furthest.column, furthest.position)
    if not results:
        raise errors[0]
    times, *others = results.values()
    if errors or any(other != times for other in others):
        raise _ambiguous_order(columns[0], fitting)
    return times


def _not_a_date(column: Column, position: int) -> ModelError:
    if len(column.indices) > 1:
        day, time, *_ = column[position]
        if is_number(day) and not is_date(day):
            problem = 'begins with a number; set dates = "serial" if that is a date'
            return column.error(position, problem, advises_key=True)
        if is_number(time):
            problem = 'has a time in doubt; set clock = "hhmm", "hhmmss" or "h.mm"'
            return column.error(position, problem, advises_key=True)
    stated = column.options.dates
    if stated in ORDERS:
        return column.bad_cell(position, f"a {stated} date")
    if position == 0 and stated is None:
        return column.bad_cell(position, "a date such as 2024-03-01 08:00:00")
    return column.bad_cell(position, "a date like those above it")


def _ambiguous_order(column: Column, orders: list[str]) -> ModelError:
    example = 0
    for position, cell in enumerate(column):
        if len({date_time(cell, order) for order in orders}) > 1:
            example = position
            break
    choices = " or ".join(f'dates = "{order}"' for order in orders)
    return column.error(example, f"can be read as more than one date; set {choices}", advises_key=True)


def instants(column: Column, order: str, *, in_order: bool) -> Sequence[int]:
    """The instant of each cell. With `in_order` the column is a log, in which a step back needs a cause."""
    zone = _time_zone(column.options)
    times = array("q")
    has_offsets = bytearray()  # each byte is a truth value, since a list of them is eight times as large
    for moment in _moments(column, order):
        offset = moment.utcoffset()
        has_offsets.append(offset is not None)
        if offset is not None:
            moment = moment.replace(tzinfo=None) - offset
        times.append((moment - ORIGIN) // MICROSECOND)
    if zone is None and any(has_offsets) and not all(has_offsets):
        first_unlike = has_offsets.index(not has_offsets[0])
        problem = "differs from the first in having a UTC offset or not; set timezone"
        raise column.error(first_unlike, problem, advises_key=True)
    walls = wall_times(column, times) if in_order and not any(has_offsets) else times
    return walls if zone is None else _in_zone(column, walls, has_offsets, zone)


def local_times(column: Column, order: str) -> Sequence[int]:
    """The wall time of each cell."""
    zone = _time_zone(column.options)
    times = array("q")
    for moment in _moments(column, order):
        if zone is not None and moment.tzinfo is not None:
            moment = moment.astimezone(zone)
        times.append(_wall_time(moment))
    return wall_times(column, times) if column.options.rollover else times


def _wall_time(moment: datetime) -> int:
    return (moment.replace(tzinfo=None) - ORIGIN) // MICROSECOND


def has_offset(column: Column, order: str) -> bool:
    """Whether the column's instants are tied to UTC."""
    return column.options.timezone is not None or next(_moments(column, order)).tzinfo is not None


def start_of(column: Column, order: str) -> int:
    """The instant that the key `start` names."""
    start = column.options.start
    zone = _time_zone(column.options)
    not_one_moment = "must be one date and time, such as 2024-03-01T08:00:00"
    moment = date_time(start, order)
    if moment is None:
        raise bad_value(start, not_one_moment, "start")
    if zone is None and (moment.tzinfo is not None) != has_offset(column, order):
        problem = "differs from the data in having a UTC offset or not; write it as they are, or set timezone"
        raise bad_value(start, problem, "start")
    offset = moment.utcoffset()
    if offset is not None:
        return _wall_time(moment) - offset // MICROSECOND
    first_pass, second_pass = _passes(_wall_time(moment), zone)
    if first_pass != second_pass:
        raise bad_value(start, not_one_moment, "start")
    return first_pass


def _moments(column: Column, order: str) -> Iterator[datetime]:
    """Each cell as a `datetime`. The first that is no date in this `order` raises `_NoDate`."""
    options = column.options
    days = replace(column, indices=column.indices[:1])
    if options.dates in NUMERIC_DATE_FORMATS and is_number(days[0]):
        yield from _counted(column, read_numbers(days))
        return
    for position, cell in enumerate(column):
        moment = date_time(cell, order, options.clock)
        if moment is None:
            raise _NoDate(column, position)
        yield moment


def _counted(column: Column, counts: Sequence[float]) -> Iterator[datetime]:
    """The dates that are written as these numbers. A second column may add a time, or a fraction of a day."""
    options = column.options
    epoch, seconds, decimals = NUMERIC_DATE_FORMATS[str(options.dates)]
    if options.dates == "serial" and column.workbook is not None:
        epoch = column.workbook.epoch
    for position, (count, cell) in enumerate(zip(counts, column, strict=True)):
        time_of_day = timedelta()
        if isinstance(cell, tuple):
            clock = parse_time(cell[1], options.clock)
            fraction = number_with_either_mark(cell[1])
            if clock is not None:
                time_of_day = clock
            elif fraction is not None and 0 <= fraction < 1:
                count += fraction
            else:
                raise column.bad_cell(position, "a date and a time")
        try:
            yield epoch + timedelta(seconds=round(count * seconds, decimals)) + time_of_day
        except OverflowError:
            problem = f"is too large for dates = {quote_value(options.dates)}"
            if options.dates == "unix":
                problem += '; for milliseconds, set dates = "unix-ms"'
            raise column.error(position, problem, advises_key=True) from None


class _Repeated(NamedTuple):
    """A row whose wall time comes twice, because the clocks go back."""

    position: int
    first_pass: int
    second_pass: int


def _in_zone(column: Column, walls: Sequence[int], has_offsets: bytearray, zone: tzinfo) -> Sequence[int]:
    """Wall times as instants. Those that had an offset of their own are instants already."""
    times = array("q", walls)
    repeated: list[_Repeated] = []  # the rows just above, while they are in one repeated hour
    for position, wall in enumerate(walls):
        first_pass, second_pass = _passes(wall, None if has_offsets[position] else zone)
        if second_pass < first_pass:
            raise column.error(position, _UNCLEAR)
        times[position] = first_pass
        shift = second_pass - first_pass
        if repeated and (shift == 0 or abs(first_pass - repeated[0].first_pass) > shift):
            _settle_repeated_hour(column, repeated, times)
            repeated = []
        if shift > 0:
            repeated.append(_Repeated(position, first_pass, second_pass))
    if repeated:
        _settle_repeated_hour(column, repeated, times)
    return times


def _settle_repeated_hour(column: Column, rows: list[_Repeated], times: "array[int]") -> None:
    """Correct `times` for the hour's second pass, which begins where the log takes its one step back."""
    back = steps_back([row.first_pass for row in rows])
    if len(back) != 1:
        raise column.error(rows[0].position, _UNCLEAR)
    for row in rows[back[0] :]:
        times[row.position] = row.second_pass


def _passes(wall: int, zone: tzinfo | None) -> tuple[int, int]:
    """The instants at which the clock shows `wall` for the first time and for the second.

    They are equal except when the clocks change. In an hour that is skipped, the second is the earlier.
    """
    if zone is None:
        return wall, wall
    moment = ORIGIN + wall * MICROSECOND
    first_offset: Any = zone.utcoffset(moment)
    second_offset: Any = zone.utcoffset(moment.replace(fold=1))
    return wall - first_offset // MICROSECOND, wall - second_offset // MICROSECOND


def _time_zone(options: Options) -> tzinfo | None:
    if options.timezone is None:
        return None
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(options.timezone)
    except (KeyError, ValueError, OSError):
        problem = 'is not known; name one like "Europe/Berlin" (on Windows, pip install tzdata)'
        raise bad_value(options.timezone, problem, "timezone") from None
