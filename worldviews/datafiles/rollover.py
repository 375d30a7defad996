"""Deals with a logged time that is earlier than the time in the row above it.

Such a *step back* is either a mistake or a *rollover*, where the clock has come round. There are two kinds:

    "midnight"   23:50, 00:10   add 24 hours to the second time
    "12-hour"    12:50, 1:10    add 12 hours, since the log was written without AM and PM

To *unwind* a log is to add those hours. The user's option `rollover` names the kind, or is "none". Without
that option only a clear case is unwound, and a doubtful one raises an error that says what to set. If the
option `sort` is set, the caller sorts the times afterwards, so a step back may also be mere disorder.

There is an entry point for each kind of data: `unwind_times_of_day`, `unwind_dated_times` and
`time_differences`. Times are whole microseconds since a midnight, which for times with dates is `ORIGIN`.
A `position` counts the rows from 0, and `column` is where the times were read from.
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
HOUR = 3_600_000_000  # in microseconds, like all the times here
DAY = 24 * HOUR
SWAPPED_COLUMNS_ADVICE = "list the columns as [start, end], or correct it"

# What each kind of rollover adds.
_PERIODS = {"midnight": DAY, "12-hour": DAY // 2}
# A rollover is likely only if, once it is unwound, the two rows are at most this far apart.
_LONGEST_LIKELY_GAP = {"midnight": 6 * HOUR, "12-hour": 3 * HOUR}
# A message suggests "12-hour" rather than "midnight" only for a step back of at least this length. A step
# from 11:00 back to 4:00 suggests an afternoon, whereas one from 9:30 to 8:00 suggests a new day.
_SHORTEST_STEP_INTO_AFTERNOON = 6 * HOUR
# On a 12-hour clock, a date's first time is taken for AM if it is no earlier than this. 3:00 may well be PM.
_EARLIEST_SURE_MORNING = 6 * HOUR
# How a message describes each kind, for times without dates and for times with them. Without dates, "12-hour"
# is right only for a log that never skips a night: after 5:00 PM, it would read the next day's 8:00 as PM.
_WORDING = {"midnight": "midnight has passed", "12-hour": "this is a 12-hour clock that never skips a night"}
_WORDING_WITH_DATES = {"midnight": "the date is that of a night shift", "12-hour": "this is a 12-hour clock"}


def find_steps_back(times: Sequence[float]) -> list[int]:
    """Return the positions of the times that are earlier than the time above them."""
    return [position for position, (above, time) in enumerate(pairwise(times), 1) if time < above]


def step_back_error(column: Column, position: int, advice: str, *, advises_option: bool = True) -> ModelError:
    problem = f"is before {quote_value(column[position - 1])} above it; {advice}"
    return column.error(position, problem, advises_option=advises_option)


def _unwind(times: Sequence[int], period: int, *, may_be_disordered: bool) -> Sequence[int]:
    """Return the times with whole periods added, so that none is earlier than the time above it.

    If the log `may_be_disordered`, each time is instead put as near as possible to the time above it, on
    either side. So 23:50, 00:10, 23:55 become 23:50, 24:10, 23:55.
    """
    half_period = period // 2
    unwound = array("q", times[:1])
    for above, time in pairwise(times):
        step = time - above
        if may_be_disordered:
            step = (step + half_period) % period - half_period  # this is within half a period of 0
        elif step < 0:
            step %= period
        unwound.append(unwound[-1] + step)
    return unwound


def _fits_12_hour_clock(time: int) -> bool:
    """Whether a time of day is from 1:00 to 12:59."""
    return HOUR <= time < 13 * HOUR


def _likely_rollover(above: int, time: int, cell: object) -> str | None:
    """Return the kind of rollover that probably explains the step back from `above` to `time`, or None.

    `cell` is a cell of the log as it was written, which shows whether the log has AM and PM.
    """
    # A step back to an earlier date is no rollover. Subtracting 1 counts 24:00 with the day that it ends.
    is_same_day = time // DAY == (above - 1) // DAY
    if not is_same_day:
        return None
    both_fit_12_hours = _fits_12_hour_clock(above % DAY) and _fits_12_hour_clock(time % DAY)
    kind = "12-hour" if not has_am_or_pm(cell) and both_fit_12_hours else "midnight"
    gap = time + _PERIODS[kind] - above
    return kind if 0 <= gap <= _LONGEST_LIKELY_GAP[kind] else None


def _common_rollover(column: Column, times: Sequence[int], steps_back: Sequence[int]) -> str | None:
    """Return the one kind of rollover that probably explains all the `steps_back`, or None."""
    common = None
    for position in steps_back:
        kind = _likely_rollover(times[position - 1], times[position], column[position])
        if kind is None or (common is not None and kind != common):
            return None
        common = kind
    if common == "12-hour" and not all(_fits_12_hour_clock(time % DAY) for time in times):
        return None
    return common


# Times of day without dates.


def unwind_times_of_day(column: Column, times: Sequence[int]) -> Sequence[int]:
    """Return a log's times of day, counted on from the midnight that begins its first day."""
    options = column.options
    steps_back = find_steps_back(times)
    rollover = options.rollover
    if rollover is None:
        _check_no_column_of_dates(column, steps_back)
        rollover = _assumed_rollover(column, times, steps_back)
    if rollover in _PERIODS:
        return _unwind(times, _PERIODS[rollover], may_be_disordered=options.sort)
    if not steps_back:
        return times
    if options.sort and (rollover == "none" or not _seem_to_span_a_rollover(column, times)):
        return times  # the caller's sort will put them right
    raise _unexplained_step_error(column, times, steps_back[0])


def _check_no_column_of_dates(column: Column, steps_back: Sequence[int]) -> None:
    """Raise an error if the times belong to several days, whose dates stand in another column.

    The error points to the first of the `steps_back`, if there is any.
    """
    times_index = column.indices[0]
    sample = [*column.rows.top(), column.rows[-1]]
    dates_index = _nearest_column_of_dates(sample, times_index)
    if dates_index is None:
        return
    dates = [row.cell(dates_index) for row in sample]
    different_dates = len(set(dates))
    # The dates of a log stand next to its times, or they repeat. Others, such as birthdays, do neither.
    belong_to_log = abs(dates_index - times_index) == 1 or different_dates < len(dates)
    if different_dates > 1 and belong_to_log:
        both = quote_value([column.name(dates_index), column.name(times_index)])
        advice = f'set column = {both}, or rollover = "none" if those dates do not matter'
        position = steps_back[0] if steps_back else 0
        raise column.error(position, f"has its date in another column; {advice}", advises_option=True)


def _nearest_column_of_dates(rows: list[Row], times_index: int) -> int | None:
    """Return the index of the column of dates that is nearest to the times. In a tie, the left one wins."""
    nearest_first = sorted(range(len(rows[0].cells)), key=lambda index: abs(index - times_index))
    for index in nearest_first:
        if all(_is_date_without_time(row.cell(index)) for row in rows):
            return index
    return None


def _is_date_without_time(cell: object) -> bool:
    if is_number(cell) or parse_time(cell) is not None:
        return False  # 20240301 and 01.03.24 could be dates, but could also be a number and a time
    text = str(cell).removesuffix(" 00:00:00")  # a workbook gives a plain date as its midnight
    return ":" not in text and is_date(cell)


def _assumed_rollover(column: Column, times: Sequence[int], steps_back: Sequence[int]) -> str | None:
    """Return the kind of rollover that is safe to assume without asking the user, or None."""
    kind = _common_rollover(column, times, steps_back)
    counts_past_midnight = max(times) > DAY  # a log with times such as 25:10 does not roll over
    if kind is None or counts_past_midnight:
        return None
    if kind == "12-hour" and len(steps_back) > 1:
        return None  # the log may have several days, and unwinding by 12 hours would lose the nights
    # In 23:50, 00:10, 23:55, the last row probably belongs between the other two, and unwinding would put it
    # a day too late. Such disorder shows as a step forward of nearly a whole period.
    longest_step = max(time - above for above, time in pairwise(times))
    nearly_a_period = _PERIODS[kind] - _LONGEST_LIKELY_GAP[kind]
    return kind if longest_step < nearly_a_period else None


def _seem_to_span_a_rollover(column: Column, times: Sequence[int]) -> bool:
    """Whether disordered times cluster on both sides of a rollover, so that a plain sort would be wrong.

    For example, sorting gives 00:10, 00:40, 23:20, 23:50. The gap in the middle is long, and the gap from the
    last time round to the first is short, so this log really begins at 23:20.
    """
    ordered = sorted(times)
    kind = _likely_rollover(ordered[-1], ordered[0], column[0])
    if kind is None:
        return False
    longest_gap = max(later - earlier for earlier, later in pairwise(ordered))
    gap_across_rollover = ordered[0] + _PERIODS[kind] - ordered[-1]
    return longest_gap > max(_LONGEST_LIKELY_GAP[kind], gap_across_rollover)


def _unexplained_step_error(column: Column, times: Sequence[int], position: int) -> ModelError:
    """Return the error for the step back at `position`. It suggests the more plausible kind of rollover."""
    all_fit_12_hours = _fits_12_hour_clock(min(times)) and _fits_12_hour_clock(max(times))
    may_be_12_hour = all_fit_12_hours and not has_am_or_pm(column[0])
    is_long_step = times[position - 1] - times[position] >= _SHORTEST_STEP_INTO_AFTERNOON
    kind = "12-hour" if may_be_12_hour and is_long_step else "midnight"
    otherwise = 'set rollover = "none"' if column.options.sort else "correct it"
    advice = f'if {_WORDING[kind]}, set rollover = "{kind}"; if not, {otherwise}'
    return step_back_error(column, position, advice)


# Times with dates.


def unwind_dated_times(column: Column, times: Sequence[int]) -> Sequence[int]:
    """Return a log's dated times, with the rows of each date unwound if the option `rollover` asks for it.

    A night shift may keep the date on which it began, so that 00:10 follows 23:50 on the same date.
    """
    options = column.options
    if options.rollover is None:
        _check_no_rollover_or_clock_change(column, times)
    if options.rollover not in _PERIODS:
        return times
    unwound = array("q")
    for _, group in groupby(times, key=lambda time: time // DAY):
        times_of_one_date = list(group)
        may_begin_in_afternoon = times_of_one_date[0] % DAY < _EARLIEST_SURE_MORNING
        if options.rollover == "12-hour" and may_begin_in_afternoon:
            position = len(unwound)
            raise column.error(position, "opens its day, and may be early or in the afternoon; add AM or PM")
        unwound.extend(_unwind(times_of_one_date, _PERIODS[options.rollover], may_be_disordered=options.sort))
    return unwound


def _check_no_rollover_or_clock_change(column: Column, times: Sequence[int]) -> None:
    """Raise an error if the steps back look like a rollover, or like the end of summer time.

    A written date is never overruled on a guess, so the error asks the user. Other steps back are left for
    the caller to sort or to report.
    """
    steps_back = find_steps_back(times)
    if not steps_back:
        return
    otherwise = 'if not, set rollover = "none"'
    if not column.options.sort:
        otherwise += " and sort = true"
    may_be_clock_change = all(
        _may_be_end_of_summer_time(times[position - 1], times[position]) for position in steps_back
    )
    if column.options.timezone is None and may_be_clock_change:
        advice = 'if the clocks went back, name the zone, as in timezone = "Europe/Berlin"'
        raise step_back_error(column, steps_back[0], f"{advice}; {otherwise}")
    if kind := _common_rollover(column, times, steps_back):
        advice = f'if {_WORDING_WITH_DATES[kind]}, set rollover = "{kind}"'
        raise step_back_error(column, steps_back[0], f"{advice}; {otherwise}")


def _may_be_end_of_summer_time(above: int, time: int) -> bool:
    """Whether a step back is at most an hour long, and falls early on a Sunday in autumn."""
    moment = ORIGIN + time * MICROSECOND
    is_sunday = moment.isoweekday() == 7
    is_autumn = moment.month in (4, 10, 11)  # April is autumn in the southern hemisphere
    return above - time <= HOUR and is_sunday and is_autumn and moment.hour < 4


# A start and an end in each row.


def time_differences(
    end_column: Column, starts: Sequence[int], ends: Sequence[int], *, may_roll_over: bool
) -> Sequence[int]:
    """Return the time from each start to its end. The `ends` were read from `end_column`.

    `may_roll_over` says that the ends have no dates of their own, so 23:50 to 00:10 may be 20 minutes.
    """
    stated_rollover = end_column.options.rollover
    differences = array("q")
    for position, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if end < start and may_roll_over:
            rollover = stated_rollover or _likely_rollover(start, end, end_column[position])
            if rollover in _PERIODS:
                end += _PERIODS[rollover]
        if end < start:
            problem = f"is before its start; {SWAPPED_COLUMNS_ADVICE}"
            may_be_midnight = may_roll_over and stated_rollover is None
            if may_be_midnight:
                problem += ', or set rollover = "midnight" if that has passed'
            raise end_column.error(position, problem, advises_option=may_be_midnight)
        differences.append(end - start)
    return differences
