"""A logged time that is before the one above it: midnight, a 12-hour clock, or autumn's repeated hour.

Times are whole microseconds here, counted from a midnight.
"""

from array import array
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import islice, pairwise

from worldviews.datafiles.dates import clock_time, is_date, says_half
from worldviews.datafiles.numbers import is_number
from worldviews.datafiles.options import TOP
from worldviews.datafiles.table import Column
from worldviews.errors import show

MICROSECOND = timedelta(microseconds=1)
ORIGIN = datetime(2000, 1, 1)
HOUR = 3_600_000_000
DAY = 24 * HOUR
SWAPPED = "list the columns as [start, end], or correct it"

_PERIODS = {"midnight": DAY, "12-hour": DAY // 2}
# A clock is taken to have come round, unasked, only if that leaves a gap no longer than this.
_LIKELY_GAP = {"midnight": 6 * HOUR, "12-hour": 3 * HOUR}
_CAUSES = {"midnight": "midnight has passed", "12-hour": "this is a 12-hour clock that never skips a night"}


def times_of_day(column: Column, times: Sequence[int]) -> Sequence[int]:
    """A log of times without dates, counted on from its first day."""
    options, back = column.options, _steps_back(times)
    rollover = options.rollover
    if rollover is None:
        _check_for_dates(column, back)
        rollover = _likely(column, times, back, dated=False)
        if rollover == "12-hour" and len(back) > 1:
            rollover = None  # the evenings would pass for the next mornings
    if rollover in _PERIODS:
        return _unwound(times, _PERIODS[rollover], nearest=options.sort)
    if back and not (options.sort and (rollover or not _straddles(column, times))):
        on_a_dial = min(times) >= HOUR and max(times) < 13 * HOUR and not says_half(column[0])
        cause = "12-hour" if on_a_dial and times[back[0] - 1] - times[back[0]] >= 6 * HOUR else "midnight"
        other = 'set rollover = "none"' if options.sort else "correct it"
        way_out = f'if {_CAUSES[cause]}, set rollover = "{cause}"; if not, {other}'
        raise column.error(back[0], f"is before {show(column[back[0] - 1])} above it; {way_out}")
    return times


def wall_times(column: Column, times: Sequence[int]) -> Sequence[int]:
    """A log of dates with times, some of which may belong 12 or 24 hours later than they say."""
    options, back = column.options, _steps_back(times)
    if options.rollover is None and back:
        above = f"is before {show(column[back[0] - 1])} above it"
        other = 'if not, set rollover = "none"' + ("" if options.sort else " and sort = true")
        if options.timezone is None and all(_in_autumn(times[p - 1], times[p]) for p in back):
            way_out = 'if the clocks went back, name the zone, as in timezone = "Europe/Berlin"'
            raise column.error(back[0], f"{above}; {way_out}; {other}")
        if cause := _likely(column, times, back, dated=True):
            why = "the date is that of a night shift" if cause == "midnight" else "this is a 12-hour clock"
            raise column.error(back[0], f'{above}; if {why}, set rollover = "{cause}"; {other}')
    if options.rollover not in _PERIODS:
        return times
    period, unwound, first = _PERIODS[options.rollover], array("q"), 0
    for end in range(1, len(times) + 1):
        if end == len(times) or times[end] // DAY != times[first] // DAY:
            if options.rollover == "12-hour" and times[first] % DAY < 6 * HOUR:
                raise column.error(first, "opens its day, and may be early or in the afternoon; add AM or PM")
            unwound.extend(_unwound(times[first:end], period, nearest=options.sort))
            first = end
    return unwound


def lengths(ends: Column, starts: Sequence[int], stops: Sequence[int], *, may_wrap: bool) -> Sequence[int]:
    """From each start to its stop. If they have no dates of their own, the clock may come round between."""
    found, stated = array("q"), ends.options.rollover
    for position, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        if stop < start and may_wrap:
            rollover = stated or _cause(start, stop, says_half(ends[position]))
            stop += _PERIODS.get(rollover or "", 0)
        if stop < start:
            way_out = ', or set rollover = "midnight" if that has passed' if may_wrap and not stated else ""
            raise ends.error(position, f"is before its start; {SWAPPED}{way_out}")
        found.append(stop - start)
    return found


def _steps_back(times: Sequence[int]) -> list[int]:
    return [position for position, (above, time) in enumerate(pairwise(times), 1) if time < above]


def _cause(above: int, time: int, has_half: bool) -> str | None:
    """Why `time` is before `above`, if a clock that came round is the likely reason."""
    on_a_dial = not has_half and all(HOUR <= t % DAY < 13 * HOUR for t in (above, time))
    cause = "12-hour" if on_a_dial else "midnight"
    same_day = time // DAY == (above - 1) // DAY  # 24:00 belongs to the day that it ends
    return cause if same_day and 0 <= time + _PERIODS[cause] - above <= _LIKELY_GAP[cause] else None


def _likely(column: Column, times: Sequence[int], back: Sequence[int], *, dated: bool) -> str | None:
    """The one cause of all these steps back."""
    cause = None
    for position in back:
        this = _cause(times[position - 1], times[position], says_half(column[position]))
        if this is None or cause not in (None, this):
            return None
        cause = this
    if cause == "12-hour" and not all(HOUR <= time % DAY < 13 * HOUR for time in times):
        return None
    if cause is None or dated:
        return cause
    # A leap forward of nearly a whole turn is a row from before the turn that was logged after it.
    leap = max(time - above for above, time in pairwise(times))
    return cause if max(times) <= DAY and leap < _PERIODS[cause] - _LIKELY_GAP[cause] else None


def _straddles(column: Column, times: Sequence[int]) -> bool:
    """Whether the times lie round midnight, or round one o'clock on a dial, so that a sort would err."""
    ordered = sorted(times)
    widest = max(later - earlier for earlier, later in pairwise(ordered))
    cause = _cause(ordered[-1], ordered[0], says_half(column[0]))
    if cause is None:
        return False
    return widest > max(_LIKELY_GAP[cause], ordered[0] + _PERIODS[cause] - ordered[-1])


def _unwound(times: Sequence[int], period: int, *, nearest: bool) -> Sequence[int]:
    """Each time as the next at which the clock shows it or, in a log that is to be sorted, the nearest."""
    unwound = array("q", times[:1])
    for above, time in pairwise(times):
        step = time - above
        if nearest:
            step = (step + period // 2) % period - period // 2
        unwound.append(unwound[-1] + (step % period if step < 0 and not nearest else step))
    return unwound


def _in_autumn(above: int, time: int) -> bool:
    """Whether a step back is under an hour, in the small hours of a Sunday on which some zone repeats one."""
    moment = ORIGIN + time * MICROSECOND
    return above - time <= HOUR and moment.weekday() == 6 and moment.month in (4, 10, 11) and moment.hour < 4


def _check_for_dates(column: Column, back: Sequence[int]) -> None:
    """Refuse to read times alone where a column beside them shows that the day changes."""
    index, rows = column.indices[0], column.rows
    sample = [*islice(rows, TOP), rows[-1]]
    for other in sorted(range(len(sample[0].cells)), key=lambda other: abs(other - index + 0.25)):
        days = [row.cell(other) for row in sample]
        if all(not is_number(day) and clock_time(day) is None and _is_day(day) for day in days):
            runs = 1 + sum(above != day for above, day in pairwise(days))
            # Dates that are all different and out of the way, such as birthdays, are not the log's.
            if runs > 1 and (abs(other - index) == 1 or len(set(days)) < len(days)):
                both = show([column.name(other), column.name(index)])
                way_out = f'set column = {both}, or rollover = "none" if those dates do not matter'
                raise column.error(back[0] if back else 0, f"has its date in another column; {way_out}")
            return


def _is_day(cell: object) -> bool:
    text = str(cell).removesuffix(" 00:00:00")
    return ":" not in text and is_date(cell)
