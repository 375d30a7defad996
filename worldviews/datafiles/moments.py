"""Columns of dates as instants: microseconds from a fixed moment, so that a change of the clocks counts."""

from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import pairwise
from typing import Any

from worldviews.datafiles.dates import clock_time, date_time, is_date, possible_orders
from worldviews.datafiles.numbers import is_number, number, read_numbers
from worldviews.datafiles.options import ORDERS, Options
from worldviews.datafiles.rollover import MICROSECOND, ORIGIN, wall_times
from worldviews.datafiles.table import Column
from worldviews.errors import ModelError, refuse, show

_UNIX = datetime(1970, 1, 1, tzinfo=UTC)
# Day 0, the seconds in a count of 1, and the decimals of a second that a float holds.
COUNTS = {"serial": (datetime(1899, 12, 30), 86_400, 3), "unix": (_UNIX, 1, 6), "unix-ms": (_UNIX, 0.001, 6)}
_UNCLEAR = "is in an hour that the clocks skip or repeat; add its UTC offset, or correct timezone"


class _NoDate(Exception):
    """The cell at position `args[1]` of column `args[0]` is no date in the order being tried."""


def in_any_order(columns: Sequence[Column], read: Callable[[str], Sequence[int]]) -> Sequence[int]:
    """`read(order)`, which must be the same for every order of day, month and year that fits all cells."""
    given, first = columns[0].options.dates, columns[0]
    orders = [given] if given in ORDERS else possible_orders(cell for column in columns for cell in column)
    results: dict[str, Sequence[int] | ModelError] = {}
    misfits = []
    for order in orders:
        try:
            results[order] = read(order)
        except _NoDate as misfit:
            misfits.append(misfit.args)
        except ModelError as error:
            results[order] = error
    if not results:
        column, position = max(misfits, key=lambda misfit: misfit[1])
        like = f"a {given} date" if given in ORDERS else "a date like those above it"
        like = like if position or given else "a date such as 2024-03-01 08:00:00"
        day, time, *_ = column[position] if len(column.indices) > 1 else ("", "")
        if is_number(day) and not is_date(day):
            raise column.error(position, 'begins with a number; set dates = "serial" if that is a date')
        if is_number(time):
            raise column.error(position, 'has a time in doubt; set clock = "hhmm", "hhmmss" or "h.mm"')
        raise column.bad_cell(position, like)
    times, *others = results.values()
    if all(isinstance(result, ModelError) for result in results.values()) and isinstance(times, ModelError):
        raise times
    if isinstance(times, ModelError) or any(other != times for other in others):
        readings = ({date_time(cell, order) for order in results} for cell in first)
        position = next((n for n, moments in enumerate(readings) if len(moments) > 1), 0)
        choices = " or ".join(f'dates = "{order}"' for order in results)
        raise first.error(position, f"can be read as more than one date; set {choices}")
    return times


def instants(column: Column, order: str, *, in_order: bool) -> Sequence[int]:
    """With `in_order` the column is a log of arrivals, in which a step back has a cause."""
    zone, times, offsets = _time_zone(column.options), array("q"), bytearray()
    for moment in _moments(column, order):
        offset = moment.utcoffset()
        offsets.append(offset is not None)
        wall = moment if offset is None else moment.replace(tzinfo=None) - offset
        times.append((wall - ORIGIN) // MICROSECOND)
    if zone is None and (position := offsets.find(not offsets[0])) > 0:
        raise column.error(position, "differs from the first in having a UTC offset or not; set timezone")
    walls = wall_times(column, times) if in_order and not any(offsets) else times
    return walls if zone is None else _in_zone(column, walls, offsets, zone)


def local_times(column: Column, order: str) -> Sequence[int]:
    """What the clock on the wall showed."""
    zone = _time_zone(column.options)
    moments = (m.astimezone(zone) if zone and m.tzinfo else m for m in _moments(column, order))
    times = array("q", ((moment.replace(tzinfo=None) - ORIGIN) // MICROSECOND for moment in moments))
    return wall_times(column, times) if column.options.rollover else times


def has_offset(column: Column, order: str) -> bool:
    """Whether the column's instants are tied to UTC."""
    return column.options.timezone is not None or next(_moments(column, order)).tzinfo is not None


def start_of(column: Column, order: str) -> int:
    """The instant that the key `start` names."""
    start, zone = column.options.start, _time_zone(column.options)
    moment = date_time(start, order)
    if moment is not None and zone is None and (moment.tzinfo is not None) != has_offset(column, order):
        problem = "differs from the data in having a UTC offset or not; write it as they are, or set timezone"
        raise refuse(start, problem, "start")
    if moment is not None:
        wall, offset = (moment.replace(tzinfo=None) - ORIGIN) // MICROSECOND, moment.utcoffset()
        early, late = _readings(wall, zone) if offset is None else [wall - offset // MICROSECOND] * 2
        if early == late:
            return early
    raise refuse(start, "must be one date and time, such as 2024-03-01T08:00:00", "start")


def _moments(column: Column, order: str) -> Iterator[datetime]:
    options = column.options
    days = replace(column, indices=column.indices[:1])
    if options.dates in COUNTS and is_number(days[0]):
        yield from _counted(column, read_numbers(days))
        return
    for position, cell in enumerate(column):
        if (moment := date_time(cell, order, options.clock)) is None:
            raise _NoDate(column, position)
        yield moment


def _counted(column: Column, counts: Sequence[float]) -> Iterator[datetime]:
    options = column.options
    epoch, seconds, decimals = COUNTS[str(options.dates)]
    if options.dates == "serial" and column.workbook is not None:
        epoch = column.workbook.epoch
    for position, (count, cell) in enumerate(zip(counts, column, strict=True)):
        since: timedelta | None = timedelta()
        if isinstance(cell, tuple) and (since := clock_time(cell[1], options.clock)) is None:
            part = number(cell[1], ".") or number(cell[1], ",")
            if part is None or not 0 <= part < 1:
                raise column.bad_cell(position, "a date and a time")
            count, since = count + part, timedelta()
        assert since is not None
        try:
            yield epoch + timedelta(seconds=round(count * seconds, decimals)) + since
        except OverflowError:
            way_out = '; for milliseconds, set dates = "unix-ms"' if options.dates == "unix" else ""
            raise column.error(position, f"is too large for dates = {show(options.dates)}{way_out}") from None


def _in_zone(column: Column, walls: Sequence[int], offsets: bytearray, zone: tzinfo) -> Sequence[int]:
    """A repeated hour is told apart by the log's order: its second pass begins at its one step back."""
    times = array("q", walls)
    run: list[tuple[int, int, int]] = []
    for position in range(len(walls) + 1):
        early = late = 0
        if position < len(walls) and not offsets[position]:
            early, late = _readings(walls[position], zone)
            times[position] = early
            if late < early:
                raise column.error(position, _UNCLEAR)
        if run and (early == late or abs(early - run[0][1]) > late - early):
            back = [n for n, (above, this) in enumerate(pairwise(run), 1) if this[1] < above[1]]
            if len(back) != 1:
                raise column.error(run[0][0], _UNCLEAR)
            for place, _, second in run[back[0] :]:
                times[place] = second
            run = []
        if early != late:
            run.append((position, early, late))
    return times


def _readings(wall: int, zone: tzinfo | None) -> tuple[int, int]:
    """The instant of a wall time on its first pass and on its second. In a skipped hour they cross."""
    if zone is None:
        return wall, wall
    moment = ORIGIN + wall * MICROSECOND
    offsets: list[Any] = [zone.utcoffset(moment), zone.utcoffset(moment.replace(fold=1))]
    return wall - offsets[0] // MICROSECOND, wall - offsets[1] // MICROSECOND


def _time_zone(options: Options) -> tzinfo | None:
    if options.timezone is None:
        return None
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(options.timezone)
    except (KeyError, ValueError, OSError):
        problem = 'is not known; name one like "Europe/Berlin" (on Windows, pip install tzdata)'
        raise refuse(options.timezone, problem, "timezone") from None
