"""A column of numbers, date-times or clock times, as durations or as arrival times in the model's unit."""

from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from typing import Any

from worldviews.datafiles.dates import ORDERS, clock_time, date_time, possible_orders
from worldviews.datafiles.numbers import is_number, read_numbers
from worldviews.datafiles.options import Column, Options
from worldviews.errors import ModelError, refuse, show
from worldviews.rules import fields

_NEEDS_UNIT = 'so the model\'s unit of time is needed; add a key such as unit = "minutes"'
_EPOCHS = {"serial": (datetime(1899, 12, 30), 86_400), "unix": (datetime(1970, 1, 1, tzinfo=UTC), 1)}


def durations(column: Column) -> list[float]:
    cells, unit = column.cells, column.options.unit
    if unit is None:
        if clock_time(cells[0]) is not None:
            raise column.error(0, f"is in hours, minutes and seconds, {_NEEDS_UNIT}")
        return read_numbers(column)
    if is_number(cells[0]):
        raise column.error(0, "is a plain number, read as it stands; take out unit, which is for h:mm:ss")
    lengths = _clock_times(column)
    for position, cell in enumerate(cells):
        if isinstance(cell, str) and cell.count(":") < 2:
            raise column.error(position, "may be h:mm or m:ss; write it as h:mm:ss")
        if lengths[position] < timedelta():
            raise column.error(position, "is negative; correct it")
    return [length / unit for length in lengths]


def arrival_times(column: Column) -> list[float]:
    options, first = column.options, column.rows[0].cell(column.index)
    is_moment = clock_time(first) is not None or any(date_time(first, order) for order in ORDERS)
    if options.unit is None:
        if is_moment or (options.dates in _EPOCHS and is_number(first)):
            raise column.error(0, f"is a date or a time, {_NEEDS_UNIT}")
        times = _plain_times(column)
    elif options.dates in _EPOCHS and not is_moment:
        times = _elapsed(column, _counted_dates(column), ORDERS[0])
    elif is_number(first):
        way_out = 'take out unit or, if it stands for a date, set dates = "serial" or dates = "unix"'
        raise column.error(0, f"is a plain number; {way_out}")
    elif clock_time(first) is not None:
        times = _times_of_day(column, options.unit)
    else:
        times = _dated_times(column)
    for position, time in enumerate(times):
        if time < 0:
            raise column.error(position, f"is before start, {show(options.start)}; set an earlier start")
        if position and time < times[position - 1] and not options.sort:
            above = show(column.rows[position - 1].cell(column.index))
            raise column.error(position, f"is before {above} above it; correct it, or set sort = true")
    return sorted(times)


def _plain_times(column: Column) -> list[float]:
    times, options = read_numbers(column), column.options
    for key, value in (("dates", options.dates), ("timezone", options.timezone)):
        if value is not None:
            raise refuse(value, "is for dates, but the times are plain numbers; take it out", key)
    if options.start is None:
        return times
    # Subtracting the decimals as written keeps 100.3 - 100 equal to 0.3.
    start = Decimal(repr(fields.at("start", fields.real, options.start)))
    return [float(Decimal(repr(time)) - start) for time in times]


def _clock_times(column: Column) -> list[timedelta]:
    times = []
    for position, cell in enumerate(column.cells):
        if (time := clock_time(cell)) is None:
            raise column.bad_cell(position, "a time such as 0:01:30")
        times.append(time)
    return times


def _times_of_day(column: Column, unit: timedelta) -> list[float]:
    times, given = _clock_times(column), column.options.start
    start = min(times) if given is None else clock_time(given)
    if start is None:
        raise refuse(given, 'must be a time of day like the data, such as "08:00"', "start")
    return [(time - start) / unit for time in times]


def _counted_dates(column: Column) -> list[datetime]:
    """Spreadsheets' serial days and Unix seconds, to the precision that a float holds them in."""
    epoch, seconds = _EPOCHS[str(column.options.dates)]
    moments = []
    for position, count in enumerate(read_numbers(column)):
        try:
            moments.append(epoch + timedelta(seconds=round(count * seconds, 6 if seconds == 1 else 3)))
        except OverflowError:
            raise column.error(position, f"is too large for dates = {show(column.options.dates)}") from None
    return moments


def _dated_times(column: Column) -> list[float]:
    """Every order of day, month and year that fits all the cells must give the same times."""
    cells, given = column.cells, column.options.dates
    orders = [given] if given in ORDERS else possible_orders(cells)
    readings: dict[str, list[datetime]] = {}
    furthest = 0
    for order in orders:
        moments: list[datetime] = []
        while len(moments) < len(cells) and (moment := date_time(cells[len(moments)], order)):
            moments.append(moment)
        furthest = max(furthest, len(moments))
        if len(moments) == len(cells):
            readings[order] = moments
    if not readings:
        like = f"a {given} date" if given in ORDERS else "a date like those above it"
        raise column.bad_cell(furthest, like if furthest or given else "a date such as 2024-03-01 08:00:00")
    results: dict[str, list[float]] = {}
    errors: list[ModelError] = []
    for order, moments in readings.items():
        try:
            results[order] = _elapsed(column, moments, order)
        except ModelError as error:
            errors.append(error)
    if not results:
        raise errors[0]
    times, *others = results.values()
    if errors or any(other != times for other in others):
        differing = (n for n, row in enumerate(zip(*readings.values(), strict=True)) if len(set(row)) > 1)
        choices = " or ".join(f'dates = "{order}"' for order in readings)
        raise column.error(next(differing, 0), f"can be read as more than one date; set {choices}")
    return times


def _elapsed(column: Column, moments: list[datetime], order: str) -> list[float]:
    options, zone = column.options, _time_zone(column.options)
    assert options.unit is not None
    instants = []
    for position, moment in enumerate(moments):
        if zone is None and (moment.tzinfo is None) != (moments[0].tzinfo is None):
            raise column.error(position, "differs from the first in having a UTC offset or not; set timezone")
        if (instant := _instant(moment, zone)) is None:
            raise column.error(position, "is in an hour that the clocks skip or repeat; add its UTC offset")
        instants.append(instant)
    start = min(instants) if options.start is None else _start(options, moments[0], zone, order)
    return [(instant - start) / options.unit for instant in instants]


def _start(options: Options, first: datetime, zone: tzinfo | None, order: str) -> timedelta:
    moment = date_time(options.start, order)
    if moment is not None and zone is None and (moment.tzinfo is None) != (first.tzinfo is None):
        problem = "differs from the data in having a UTC offset or not; write it as they are, or set timezone"
        raise refuse(options.start, problem, "start")
    if moment is None or (instant := _instant(moment, zone)) is None:
        raise refuse(options.start, "must be one date and time, such as 2024-03-01T08:00:00", "start")
    return instant


def _instant(moment: datetime, zone: tzinfo | None) -> timedelta | None:
    """The time since a fixed moment, so that a change of the clocks counts. `None` if it is not unique."""
    offset: Any = moment.utcoffset()
    if offset is None and zone is not None:
        offset = zone.utcoffset(moment.replace(fold=0))
        if offset != zone.utcoffset(moment.replace(fold=1)):
            return None
    return moment.replace(tzinfo=None) - datetime(2000, 1, 1) - (offset or timedelta())


def _time_zone(options: Options) -> tzinfo | None:
    if options.timezone is None:
        return None
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(options.timezone)
    except (KeyError, ValueError, OSError):
        problem = 'is not known; name one like "Europe/Berlin" (on Windows, pip install tzdata)'
        raise refuse(options.timezone, problem, "timezone") from None
