"""Explains a logged time that is before the one above it.

Such a *step back* may be midnight, one o'clock on a 12-hour clock, or the hour that autumn repeats. The key
`rollover` says which; without it, only a clear case is taken. Times are whole microseconds since a midnight.
"""

from array import array
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import groupby, pairwise

from worldviews.datafiles.dates import has_am_or_pm, is_date, parse_time
from worldviews.datafiles.numbers import is_number
from worldviews.datafiles.table import Column, Row
from worldviews.errors import ModelError, quote_value

MICROSECOND = timedelta(microseconds=1)
ORIGIN = datetime(2000, 1, 1)
HOUR = 3_600_000_000
DAY = 24 * HOUR
SWAPPED = "list the columns as [start, end], or correct it"

_PERIODS = {"midnight": DAY, "12-hour": DAY // 2}
# Without the key, a rollover is assumed only if it leaves a gap between two rows that is at most this long.
_LIKELY_GAP = {"midnight": 6 * HOUR, "12-hour": 3 * HOUR}
_CAUSES = {"midnight": "midnight has passed", "12-hour": "this is a 12-hour clock that never skips a night"}
_CAUSES_WITH_DATES = {"midnight": "the date is that of a night shift", "12-hour": "this is a 12-hour clock"}
_SUNDAY = 6
_AUTUMN_MONTHS = (4, 10, 11)  # April is autumn in the south


def times_of_day(column: Column, times: Sequence[int]) -> Sequence[int]:
    """A log of times without dates, counted on from the midnight that begins its first day."""
    options = column.options
    back = steps_back(times)
    rollover = options.rollover
    if rollover is None:
        _check_for_dates(column, back)
        rollover = _assumed_rollover(column, times, back)
    if rollover in _PERIODS:
        return _unwound(times, _PERIODS[rollover], nearest=options.sort)
    if not back:
        return times
    if options.sort and (rollover == "none" or not _lie_round_a_rollover(column, times)):
        return times  # the sort will put them right
    raise _unexplained_step(column, times, back[0])


def _unexplained_step(column: Column, times: Sequence[int], position: int) -> ModelError:
    may_be_12_hour = _on_a_dial(min(times)) and _on_a_dial(max(times)) and not has_am_or_pm(column[0])
    is_long_step = times[position - 1] - times[position] >= 6 * HOUR
    cause = "12-hour" if may_be_12_hour and is_long_step else "midnight"
    otherwise = 'set rollover = "none"' if column.options.sort else "correct it"
    way_out = f'if {_CAUSES[cause]}, set rollover = "{cause}"; if not, {otherwise}'
    return step_back_error(column, position, way_out)


def step_back_error(column: Column, position: int, way_out: str, *, advises_key: bool = True) -> ModelError:
    problem = f"is before {quote_value(column[position - 1])} above it; {way_out}"
    return column.error(position, problem, advises_key=advises_key)


def wall_times(column: Column, times: Sequence[int]) -> Sequence[int]:
    """A log of dates with times, some of which may belong 12 or 24 hours later than they say."""
    options = column.options
    if options.rollover is None:
        _check_for_a_rollover(column, times)
    if options.rollover not in _PERIODS:
        return times
    unwound = array("q")
    for _, of_one_date in groupby(times, key=lambda time: time // DAY):
        day = list(of_one_date)
        if options.rollover == "12-hour" and day[0] % DAY < 6 * HOUR:
            position = len(unwound)
            raise column.error(position, "opens its day, and may be early or in the afternoon; add AM or PM")
        unwound.extend(_unwound(day, _PERIODS[options.rollover], nearest=options.sort))
    return unwound


def _check_for_a_rollover(column: Column, times: Sequence[int]) -> None:
    """Ask about steps back that have a likely cause. A written date is never overruled without a key."""
    back = steps_back(times)
    if not back:
        return
    otherwise = 'if not, set rollover = "none"'
    if not column.options.sort:
        otherwise += " and sort = true"
    all_in_autumn = all(_in_autumn(times[position - 1], times[position]) for position in back)
    if column.options.timezone is None and all_in_autumn:
        way_out = 'if the clocks went back, name the zone, as in timezone = "Europe/Berlin"'
        raise step_back_error(column, back[0], f"{way_out}; {otherwise}")
    if cause := _common_cause(column, times, back):
        way_out = f'if {_CAUSES_WITH_DATES[cause]}, set rollover = "{cause}"'
        raise step_back_error(column, back[0], f"{way_out}; {otherwise}")


def lengths(ends: Column, starts: Sequence[int], stops: Sequence[int], *, may_wrap: bool) -> Sequence[int]:
    """The time from each start to its stop, which was read from `ends`.

    `may_wrap` says that the stops have no dates of their own, so the clock may have come round in between.
    """
    stated = ends.options.rollover
    found = array("q")
    for position, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        if stop < start and may_wrap:
            rollover = stated or _cause_of_step(start, stop, has_am_or_pm(ends[position]))
            if rollover in _PERIODS:
                stop += _PERIODS[rollover]
        if stop < start:
            problem = f"is before its start; {SWAPPED}"
            may_be_midnight = may_wrap and stated is None
            if may_be_midnight:
                problem += ', or set rollover = "midnight" if that has passed'
            raise ends.error(position, problem, advises_key=may_be_midnight)
        found.append(stop - start)
    return found


def steps_back(times: Sequence[float]) -> list[int]:
    """The positions of the times that are before the one above."""
    return [position for position, (above, time) in enumerate(pairwise(times), 1) if time < above]


def _on_a_dial(time: int) -> bool:
    """Whether a 12-hour clock can show this time, which is so from 1:00 to 12:59."""
    return HOUR <= time < 13 * HOUR


def _cause_of_step(above: int, time: int, is_explicit: bool) -> str | None:
    """The rollover that is the likely reason why `time` is before `above`, if one is."""
    same_day = time // DAY == (above - 1) // DAY  # 24:00 belongs to the day that it ends
    if not same_day:
        return None
    may_be_12_hour = not is_explicit and _on_a_dial(above % DAY) and _on_a_dial(time % DAY)
    cause = "12-hour" if may_be_12_hour else "midnight"
    gap = time + _PERIODS[cause] - above
    return cause if 0 <= gap <= _LIKELY_GAP[cause] else None


def _common_cause(column: Column, times: Sequence[int], back: Sequence[int]) -> str | None:
    """The one rollover that explains all these steps back, if there is one."""
    common = None
    for position in back:
        cause = _cause_of_step(times[position - 1], times[position], has_am_or_pm(column[position]))
        if cause is None or (common is not None and cause != common):
            return None
        common = cause
    if common == "12-hour" and not all(_on_a_dial(time % DAY) for time in times):
        return None
    return common


def _assumed_rollover(column: Column, times: Sequence[int], back: Sequence[int]) -> str | None:
    """The rollover that is safe to assume of times without dates."""
    cause = _common_cause(column, times, back)
    if cause is None or max(times) > DAY:
        return None
    if cause == "12-hour" and len(back) > 1:
        return None  # the log has several days, and the evenings would pass for the next mornings
    # A leap forward of nearly a whole period is a row from before the rollover that was logged after it.
    longest_leap = max(time - above for above, time in pairwise(times))
    return cause if longest_leap < _PERIODS[cause] - _LIKELY_GAP[cause] else None


def _lie_round_a_rollover(column: Column, times: Sequence[int]) -> bool:
    """Whether the times lie round midnight, or round one o'clock on a dial, so that a sort would err."""
    ordered = sorted(times)
    widest_gap = max(later - earlier for earlier, later in pairwise(ordered))
    cause = _cause_of_step(ordered[-1], ordered[0], has_am_or_pm(column[0]))
    if cause is None:
        return False
    gap_across_rollover = ordered[0] + _PERIODS[cause] - ordered[-1]
    return widest_gap > max(_LIKELY_GAP[cause], gap_across_rollover)


def _unwound(times: Sequence[int], period: int, *, nearest: bool) -> Sequence[int]:
    """Add whole periods, so that each time follows the one above it.

    With `nearest`, for a log that is to be sorted, a time goes as near as it can to that one, on either side.
    """
    unwound = array("q", times[:1])
    for above, time in pairwise(times):
        step = time - above
        if nearest:
            step = (step + period // 2) % period - period // 2
        elif step < 0:
            step %= period
        unwound.append(unwound[-1] + step)
    return unwound


def _in_autumn(above: int, time: int) -> bool:
    """Whether a step back is under an hour, in the small hours of a Sunday on which some zone repeats one."""
    moment = ORIGIN + time * MICROSECOND
    is_autumn_sunday = moment.weekday() == _SUNDAY and moment.month in _AUTUMN_MONTHS
    return above - time <= HOUR and is_autumn_sunday and moment.hour < 4


def _check_for_dates(column: Column, back: Sequence[int]) -> None:
    """Refuse to read times alone where the nearest column of dates shows that the day changes."""
    index = column.indices[0]
    sample = [*column.rows.top(), column.rows[-1]]
    dates_index = _nearest_dates(sample, index)
    if dates_index is None:
        return
    days = [row.cell(dates_index) for row in sample]
    different_days = len(set(days))
    is_adjacent = abs(dates_index - index) == 1
    # Dates that are all different and stand further off, such as birthdays, are not those of the log.
    if different_days > 1 and (is_adjacent or different_days < len(days)):
        both = quote_value([column.name(dates_index), column.name(index)])
        way_out = f'set column = {both}, or rollover = "none" if those dates do not matter'
        position = back[0] if back else 0
        raise column.error(position, f"has its date in another column; {way_out}", advises_key=True)


def _nearest_dates(rows: list[Row], index: int) -> int | None:
    """The index of the column of dates that is nearest to `index`. Of two, it is the one on the left."""
    for other in sorted(range(len(rows[0].cells)), key=lambda other: abs(other - index)):
        if all(_is_day(row.cell(other)) for row in rows):
            return other
    return None


def _is_day(cell: object) -> bool:
    """Whether a cell holds a date without a time, and cannot be anything else."""
    if is_number(cell) or parse_time(cell) is not None:
        return False
    text = str(cell).removesuffix(" 00:00:00")
    return ":" not in text and is_date(cell)
