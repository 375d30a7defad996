"""A column of numbers, date-times or clock times, as durations or as arrival times in the model's unit."""

import math
from array import array
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from decimal import Decimal
from functools import reduce
from itertools import islice, pairwise
from typing import Any, NamedTuple

from worldviews.datafiles import rollover
from worldviews.datafiles.dates import as_spelt, clock_time, is_date
from worldviews.datafiles.moments import COUNTS, has_offset, in_any_order, instants, local_times, start_of
from worldviews.datafiles.numbers import is_number, number, read_numbers
from worldviews.datafiles.options import ORDERS, TOP
from worldviews.datafiles.rollover import DAY, HOUR, MICROSECOND
from worldviews.datafiles.table import Column
from worldviews.errors import refuse, show
from worldviews.rules import fields

_NEEDS_UNIT = 'so the model\'s unit of time is needed; add a key such as unit = "minutes"'


class Times(NamedTuple):
    """Times in the model's unit, in the order of the rows. Each is a whole number of 1 / `parts`."""

    values: Sequence[float]
    parts: int = 1  # also 1 for plain numbers, and for times finer than milliseconds


class ClockReadings(NamedTuple):
    """Times from the midnight that begins `first_day`, which is `None` if the log does not tell it."""

    microseconds: Sequence[int]
    first_day: date | None


def durations(column: Column) -> Times:
    options = column.options
    if isinstance(options.column, tuple):
        return _differences(column)
    kind = kind_of(column)
    if kind == "date":
        raise column.error(0, "is a date; for the time between two columns, set column = [start, end]")
    if kind == "number":
        return Times(_plain(column))
    _check_not_minutes(column, enumerate(column))
    lengths = _clock_times(column)
    if min(lengths) < 0:
        raise column.error(lengths.index(min(lengths)), "is negative; correct it")
    return _in_unit(column, lengths)


def arrival_times(column: Column) -> Times:
    options, kind = column.options, kind_of(column, of_day=True)
    if kind == "number":
        found = Times(_plain(column))
        if options.start is not None:
            start = fields.at("start", fields.real, options.start)
            found = Times(array("d", (_minus(time, start) for time in found.values)))
    elif kind == "clock":
        found = _in_unit(column, _since_start(column))
    else:
        found = _in_unit(column, in_any_order([column], lambda order: _elapsed(column, order)))
    for position, time in enumerate(found.values):
        if time < 0:
            raise column.error(position, f"is before start, {show(options.start)}; set an earlier start")
    if not options.sort:
        for position, (above, time) in enumerate(pairwise(found.values), 1):
            if time < above:
                way_out = "correct it" + (", or set sort = true" if kind != "clock" else "")
                raise column.error(position, f"is before {show(column[position - 1])} above it; {way_out}")
    return found


def clock_readings(column: Column) -> ClockReadings | None:
    """What the clock showed at each arrival, unless the times are plain numbers."""
    kind = kind_of(column, of_day=True)
    if kind == "clock":
        return ClockReadings(_times_of_day(column), None)
    if kind == "number":
        return None
    first_days = set()

    def from_the_first_midnight(order: str) -> Sequence[int]:
        times = local_times(column, order)
        day = min(times) // DAY
        first_days.add(rollover.ORIGIN.date() + timedelta(days=day))
        return array("q", (time - day * DAY for time in times))

    readings = in_any_order([column], from_the_first_midnight)
    # A lone 03/04/2024 gives the same times in either order, but not the same date.
    return ClockReadings(readings, first_days.pop() if len(first_days) == 1 else None)


def kind_of(column: Column, *, of_day: bool = False) -> str:
    """`number`, `clock` or `date`, as the first cell and the keys show. The keys must fit that kind."""
    options, first = column.options, column[0]
    if isinstance(first, tuple):
        kind = "date"
    elif options.clock != "number" and clock_time(first, options.clock) is not None:
        kind = "clock"
    elif is_number(first):
        kind = "date" if options.dates in COUNTS or (options.dates in ORDERS and is_date(first)) else "number"
    else:
        kind = "date" if is_date(first) else _kind_of_the_rest(column)
    if kind != "number" and options.unit is None:
        raise column.error(0, f"is a date or a time, {_NEEDS_UNIT}")
    if kind == "number" and is_number(first):
        if options.clock not in (None, "number"):
            raise column.bad_cell(0, f"a time in the form {options.clock}")
        _check_plain(column, of_day)
    return kind


def _check_not_minutes(column: Column, cells: Iterable[tuple[int, Any]]) -> None:
    for position, cell in () if column.options.clock in ("h:mm", "m:ss") else cells:
        if isinstance(cell, str) and as_spelt(cell, "h:mm") is not None:
            way_out = 'set clock = "m:ss" for minutes and seconds, or clock = "h:mm" for hours and minutes'
            raise column.error(position, f"may be h:mm or m:ss; {way_out}")


def _kind_of_the_rest(column: Column) -> str:
    """The kind that a bad first cell should have been."""
    if column.options.unit is None:
        return "number"
    return "clock" if clock_time(column[-1], column.options.clock) is not None else "date"


def _check_plain(column: Column, of_day: bool) -> None:
    """Refuse numbers that have a `unit`, or that look too much like times of day, with what they may be."""
    options, cells = column.options, list(islice(column, TOP))
    spelling = _clock_in_disguise(cells, of_day) if options.clock is None else None
    if options.unit is None:
        if spelling and of_day and _surely_a_clock(cells, spelling):
            way_out = f'set clock = "{spelling}" and a key such as unit = "minutes", or else clock = "number"'
            raise column.error(0, f"looks like a time of day; {way_out}")
        return
    first = number(cells[0], ".") or number(cells[0], ",") or 0
    ways = []
    if spelling:
        ways.append(f'set clock = "{spelling}" if it is the time {as_spelt(cells[0], spelling)}')
    if of_day and is_date(cells[0]):
        ways.append('set dates = "year-first" if it is a date')
    elif of_day and (2e4 < first < 8e4 or 0 < first < 1 or first > 1e8):
        unix = "unix" if first < 1e11 else "unix-ms"
        dates = "serial" if first < 8e4 else unix
        ways.append(f'set dates = "{dates}" if it stands for a date or a time')
    ways.append("take out unit if it is in the model's unit already")
    raise column.error(0, f"is a plain number; {', or '.join(ways)}")


def _clock_in_disguise(cells: list[Any], of_day: bool) -> str | None:
    texts = [str(cell) for cell in cells]
    whole = all(text.isdigit() for text in texts)
    if whole and not (of_day and max(map(len, texts)) > 2):
        return None
    with_a_point = "h.mm" if of_day else "m.ss"
    for spelling in ("hhmm", "hhmmss") if whole else (with_a_point,):
        times = [as_spelt(cell, spelling) for cell in cells]
        if all(time is not None and (not of_day or time // MICROSECOND <= DAY) for time in times):
            return spelling
    return None


def _surely_a_clock(cells: list[Any], spelling: str) -> bool:
    """A leading zero as in 0830 shows it, and so do many times over several hours that never reach 60."""
    times = [time // MICROSECOND for cell in cells if (time := as_spelt(cell, spelling)) is not None]
    hours, minutes = {time // HOUR for time in times}, {time % HOUR for time in times}
    padded = str(cells[0])[0] == "0" and times[0] >= HOUR
    return padded or (len(hours) > 2 and len(minutes) >= 20)


def _plain(column: Column) -> Sequence[float]:
    numbers = read_numbers(column)
    for key in ("dates", "timezone", "rollover"):
        if (value := getattr(column.options, key)) is not None:
            raise refuse(value, "is for dates, but the times are plain numbers; take it out", key)
    return numbers


def _minus(later: float, earlier: float) -> float:
    """Subtracting the decimals as written keeps 100.3 - 100 equal to 0.3."""
    return float(Decimal(repr(later)) - Decimal(repr(earlier)))


def _in_unit(column: Column, microseconds: Sequence[int]) -> Times:
    assert column.options.unit is not None
    unit = column.options.unit // MICROSECOND
    step = reduce(math.gcd, microseconds, unit)
    return Times(array("d", (time / unit for time in microseconds)), 1 if step % 1000 else unit // step)


def _clock_times(column: Column) -> Sequence[int]:
    times, spelling = array("q"), column.options.clock
    for position, cell in enumerate(column):
        if (time := clock_time(cell, spelling)) is None:
            raise column.bad_cell(position, f"a time in the form {spelling or 'h:mm:ss'}")
        times.append(time // MICROSECOND)
    return times


def _times_of_day(column: Column) -> Sequence[int]:
    times = _clock_times(column)
    # Timetables count a night on to 29:59. Anything later may well be from a stopwatch.
    _check_not_minutes(column, ((n, column[n]) for n, time in enumerate(times) if time >= 30 * HOUR))
    return rollover.times_of_day(column, times)


def _since_start(column: Column) -> Sequence[int]:
    options, times = column.options, _times_of_day(column)
    start = min(times)
    if options.start is not None:
        given = clock_time(options.start, options.clock)
        if given is None:
            raise refuse(options.start, 'must be a time of day like the data, such as "08:00"', "start")
        # A night shift may open before midnight and have its first arrival after it.
        earliest, start = start, given // MICROSECOND
        if earliest < start and (options.rollover == "midnight" or earliest + DAY - start <= 6 * HOUR):
            start -= DAY
    return array("q", (time - start for time in times))


def _elapsed(column: Column, order: str) -> Sequence[int]:
    times = instants(column, order, in_order=True)
    start = min(times) if column.options.start is None else start_of(column, order)
    return array("q", (time - start for time in times))


def _differences(column: Column) -> Times:
    names: Any = column.options.column
    if len(names) != 2:
        raise refuse(names, "must be one column, or [start, end] for the time between two", "column")
    starts, ends = map(column.part, names)
    kind = kind_of(starts, of_day=True)
    if kind != kind_of(ends, of_day=True):
        raise ends.error(0, f"is not of the same kind as its start, {show(starts[0])}; name two like columns")
    if kind == "number":
        lengths = array("d", map(_minus, _plain(ends), _plain(starts)))
        if min(lengths) < 0:
            raise ends.error(lengths.index(min(lengths)), f"is before its start; {rollover.SWAPPED}")
        return Times(lengths)
    if kind == "clock":
        return _in_unit(column, rollover.lengths(ends, *map(_clock_times, (starts, ends)), may_wrap=True))

    def between(order: str) -> Sequence[int]:
        first, last = (instants(part, order, in_order=False) for part in (starts, ends))
        if has_offset(starts, order) != has_offset(ends, order):
            raise ends.error(0, "differs from its start in having a UTC offset or not; set timezone")
        return rollover.lengths(ends, first, last, may_wrap=starts.indices[0] == ends.indices[0])

    return _in_unit(column, in_any_order([starts, ends], between))
