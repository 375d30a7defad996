"""Parses one cell as a date, a time of day or a length of time, in the many forms that people write.

`parse_time` reads cells like 8:30 pm or 1h 30min, and `parse_date_time` reads cells like 1 Mar 24 08:30.
Both return None if the cell is no such thing. A cell may be text, a number, or one of Python's date and time
objects, which workbooks and DataFrames supply. Two arguments settle what a cell alone cannot show:

- A *time format*, such as "hhmm" or "m:ss", says how to read 0830 or 3:25. It is the user's option `clock`.
- A *date order*, which is "day-first", "month-first" or "year-first", says how to read 03/04/05.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from itertools import chain
from typing import Any

from worldviews.datafiles.options import DATE_ORDERS

_MONTHS = "january february march april may june july august september october november december"
# A month is known by its name, and by its first three or four letters.
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_LONGEST_TEXT = 80  # characters; a longer cell is no date or time, so the patterns are not tried on it

# In the patterns, the groups d, h, m and s are days, hours, minutes and seconds.
_AM_PM = r"\s*(?P<am_pm>[ap])\.?\s?m\.?"
_SECONDS = r"(?P<s>[0-5]\d([.,]\d+)?)"
# These times need no stated format, because they cannot be taken for a plain number.
_EVIDENT_TIMES = [
    re.compile(pattern, re.I)
    for pattern in (
        # 8:30, 8:30:15 or 8:30 pm
        rf"(?P<h>\d{{1,6}}):(?P<m>[0-5]\d)(:{_SECONDS})?({_AM_PM})?",
        # "1 day, 8:30:15" as Python writes it, "-1 days +23:00:00" as pandas does, or 1.08:30:15
        r"(?P<d>[-+]?\d{1,5})"
        r"( days?,? \+?|\.(?=\d\d:\d\d:))"  # the word "day", or a dot before a full hh:mm:ss
        rf"(?P<h>\d\d?):(?P<m>[0-5]\d):{_SECONDS}",
        # 3:25.7, from a stopwatch
        rf"(?P<m>\d{{1,6}}):(?=\d\d[.,]){_SECONDS}",
        # 8 pm or 8.30 pm
        rf"(?P<h>\d\d?)(\.?(?P<m>[0-5]\d)(\.{_SECONDS})?)?{_AM_PM}",
        # 08.30.15
        rf"(?P<h>\d\d?)\.(?P<m>[0-5]\d)\.{_SECONDS}",
        # 8h30
        r"(?P<h>\d\d?)\s?h\s?(?P<m>[0-5]\d)",
        # 1h 30min, 45 s or PT1H30M
        r"P?(?=.*\d)"  # every part is optional, but there must be one
        r"((?P<d>\d{1,5})\s?d(ays?)?\s?)?"
        r"T?"
        r"((?P<h>\d{1,6})\s?h(rs?|ours?)?\s?)?"
        r"((?P<m>\d{1,6})\s?m(ins?|inutes?)?\s?)?"
        r"((?P<s>\d{1,9}([.,]\d+)?)\s?s(ecs?|econds?)?)?",
    )
]
# These times look like numbers, or like one another, so each is tried only if its format is stated.
_TIME_FORMATS = {
    "h:mm": re.compile(r"(?P<h>\d{1,6}):(?P<m>[0-5]\d)"),
    "m:ss": re.compile(rf"(?P<m>\d{{1,6}}):{_SECONDS}"),
    "h.mm": re.compile(r"(?P<h>\d{1,6})([.,](?P<m>[0-5]\d?))?"),
    "m.ss": re.compile(r"(?P<m>\d{1,6})([.,](?P<s>[0-5]\d?))?"),
    "hhmm": re.compile(r"(?P<h>\d\d)(?P<m>[0-5]\d)"),
    "hhmmss": re.compile(r"(?P<h>\d\d)(?P<m>[0-5]\d)(?P<s>[0-5]\d)"),
}

# The next pieces make up the time that follows a date, such as 8:30, 08.30.15, 0830 or 8 pm.
_MINUTES_AND_SECONDS = rf"(?P<sep>[:.h]?)(?P<m>[0-5]\d)((?P=sep){_SECONDS})?"  # both have the same separator
_BEFORE_AM_PM = r"(?=\s*[ap])"  # an hour may stand without minutes only before AM or PM
_TIME_AFTER_DATE = rf"(?P<h>\d\d?)({_MINUTES_AND_SECONDS}|{_BEFORE_AM_PM})({_AM_PM})?"
_ZONE = r"\s*(?P<zone>Z|UTC|GMT|[-+]\d\d(:?[0-5]\d)?)?"  # such as +01, +0100 or +01:00
# A dash may separate the date only from a time with dots, as in 2024-03-01-08.30.15.
_BETWEEN_DATE_AND_TIME = r"([T:,_\s]+|-(?=\d\d\.))"
# A date has three parts, as in 2024-03-01, 1 Mar 24 or Friday, March 1, 2024.
# Which of them is the day, the month and the year is settled after the match.
_SEPARATED_DATE = re.compile(
    r"\[?"  # a web server's log has its dates in brackets
    r"([a-z]{3,9},?\s+)??"  # a leading word is a weekday, unless it can be the month
    r"(?P<first>\d{1,4}|[a-z]{3,9})([-/.]|\.?\s)\s*"
    r"(?P<second>\d\d?|[a-z]{3,9})[-/.,\s]+"
    r"(?P<third>\d{1,4})"
    rf"({_BETWEEN_DATE_AND_TIME}{_TIME_AFTER_DATE}{_ZONE})?"
    r"\]?",
    re.I,
)
# 20240301 or 20240301T0830
_COMPACT_DATE = re.compile(
    rf"(?P<first>(19|20)\d\d)(?P<second>\d\d)(?P<third>\d\d)([T_\s]*{_TIME_AFTER_DATE}{_ZONE})?", re.I
)
# This finds a dot or comma that does not follow the seconds. `datetime.fromisoformat` must not be given such
# a text, because it would take the .30 of 2024-03-01 08.30 for a fraction of a second.
_MARK_BEFORE_SECONDS = re.compile(r"(?<!:\d\d:\d\d)(?<!\d{6})[.,]")


class HoursAndMinutes(timedelta):
    """A time from a workbook's cell that is shown without seconds.

    A spreadsheet stores 3:25 as 3 hours and 25 minutes, even if whoever typed it meant minutes and seconds.
    This class marks such cells, so that the format "m:ss" can put them right.
    """


def parse_time(cell: Any, time_format: str | None = None) -> timedelta | None:
    """Return the length of time in a cell, or its time since midnight if it holds a time of day."""
    if isinstance(cell, timedelta):
        if time_format == "m:ss" and isinstance(cell, HoursAndMinutes):
            return cell / 60  # hours become minutes, and minutes become seconds
        return cell
    if isinstance(cell, time):
        if cell.tzinfo is not None:
            return None
        return datetime.combine(date.min, cell) - datetime.min
    if time_format in _TIME_FORMATS:
        in_stated_format = parse_time_in_format(cell, time_format)
        if in_stated_format is not None:
            return in_stated_format
    if isinstance(cell, str) and len(cell) < _LONGEST_TEXT:
        for pattern in _EVIDENT_TIMES:
            if match := pattern.fullmatch(cell):
                return _matched_time(match)
    return None


def parse_time_in_format(cell: Any, time_format: str) -> timedelta | None:
    """Return the time in a cell if it has exactly this format, and None otherwise."""
    text = f"{cell:.10g}" if isinstance(cell, float) else str(cell)
    if not text:
        return None
    # A spreadsheet takes 0830 and 8.30 for numbers, and saves 830 and 8.3. The lost zeros are put back.
    if time_format in ("hhmm", "hhmmss"):
        text = text.removesuffix(".0").zfill(len(time_format))
    elif re.fullmatch(r"\d+[.,]\d", text):
        text += "0"
    match = _TIME_FORMATS[time_format].fullmatch(text)
    return _matched_time(match) if match else None


def _matched_time(match: re.Match[str]) -> timedelta | None:
    """Return the time that a pattern has matched, or None for an impossible time such as 13 pm."""
    groups = match.groupdict()
    days = int(groups.get("d") or 0)
    hours = int(groups.get("h") or 0)
    minutes = int(groups.get("m") or 0)
    seconds = float((groups.get("s") or "0").replace(",", "."))
    if am_pm := groups.get("am_pm"):
        if not 1 <= hours <= 12:
            return None
        hours %= 12
        if am_pm.lower() == "p":
            hours += 12
    return timedelta(days=days, hours=hours, minutes=minutes) + timedelta(seconds=seconds)


def has_am_or_pm(cell: Any) -> bool:
    # AM or PM may follow a digit, a space or an apostrophe. The last is for a tuple of cells from several
    # columns, whose text looks like ('2024-03-01', '8:30', 'PM').
    return re.search(r"[\d\s'][ap]\.?\s?m\b", str(cell), re.I) is not None


def is_date(cell: Any) -> bool:
    """Whether a cell holds a date, with or without a time, in any date order."""
    return any(parse_date_time(cell, date_order) for date_order in DATE_ORDERS)


def parse_date_time(cell: Any, date_order: str, time_format: str | None = None) -> datetime | None:
    """Return the date and time in a cell. A date without a time stands for its midnight.

    `cell` may also be a tuple of cells from several columns: a date, a time, and perhaps AM or PM.
    """
    if isinstance(cell, tuple):
        date_cell, *time_cells = cell
        time_cell = time_cells[0] if len(time_cells) == 1 else " ".join(map(str, time_cells))
        return _combine_cells(date_cell, time_cell, date_order, time_format)
    if isinstance(cell, date):
        if cell != cell:  # pandas' missing value, NaT, is a date that differs from itself
            return None
        return cell if isinstance(cell, datetime) else datetime.combine(cell, time())
    text = str(cell) if isinstance(cell, int) else cell  # an integer may be a date such as 20240301
    if not isinstance(text, str) or len(text) > _LONGEST_TEXT:
        return None
    return _parse_date_text(text, date_order)


def _combine_cells(
    date_cell: Any, time_cell: Any, date_order: str, time_format: str | None
) -> datetime | None:
    day = parse_date_time(date_cell, date_order)
    if day is None or time_cell == "":
        return None
    if isinstance(time_cell, datetime):
        return datetime.combine(day.date(), time_cell.timetz())
    since_midnight = parse_time(time_cell, time_format)
    if since_midnight is None:
        # Some times, such as 08:30+01:00, are recognised only after a date, so the two are parsed together.
        return parse_date_time(f"{day.date()} {time_cell}", date_order)
    if not 0 <= since_midnight.days < 2:  # a timetable may count on past 24:00, into the next day
        return None
    return datetime.combine(day.date(), time()) + since_midnight


def _parse_date_text(text: str, date_order: str) -> datetime | None:
    has_dot_or_comma = "." in text or "," in text  # this quick test usually saves the search below
    would_be_misread = has_dot_or_comma and _MARK_BEFORE_SECONDS.search(text)
    # Bare digits are left to `_COMPACT_DATE`, because `fromisoformat` would take even 12340101 for a date.
    may_be_iso = not text.isdigit() and not would_be_misread
    # The usual form is ISO 8601 with dashes, as in 2024-03-01. Python reads it much faster than our patterns.
    has_dash_after_year = text[4:5] == "-"
    if may_be_iso and has_dash_after_year:
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    try:
        match = _SEPARATED_DATE.fullmatch(text) or _COMPACT_DATE.fullmatch(text)
        if match:
            return _matched_date_time(match, date_order)
        return datetime.fromisoformat(text) if may_be_iso else None  # a rarer ISO form, such as 2024W095
    except (ValueError, KeyError, OverflowError):  # there is no such day, month or year
        return None


def _matched_date_time(match: re.Match[str], date_order: str) -> datetime | None:
    first = match["first"].lower()
    second = match["second"].lower()
    day, month, year = _day_month_year(first, second, match["third"], date_order)
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    since_midnight = _matched_time(match)  # this is 0 if the text has no time
    if since_midnight is None or since_midnight > timedelta(days=1):  # 24:00 is allowed
        return None
    century = 0
    if len(year) == 2:
        century = 2000 if int(year) < 69 else 1900  # this is the rule of `strptime`
    month_number = _MONTH_NUMBERS[month] if month.isalpha() else int(month)
    midnight = datetime(century + int(year), month_number, int(day), tzinfo=_parse_zone(match["zone"]))
    return midnight + since_midnight


def _day_month_year(first: str, second: str, third: str, date_order: str) -> tuple[str, str, str]:
    """Return a date's parts as day, month and year. `date_order` is used only if they leave it open."""
    if first.isalpha():  # March 1, 2024
        date_order = "month-first"
    elif len(first) == 4:  # 2024-03-01
        date_order = "year-first"
    elif second.isalpha():
        # With the month in the middle, the day is first, except that 24-Mar-01 can also be year-first.
        may_begin_with_year = date_order == "year-first" and len(third) != 4
        date_order = "year-first" if may_begin_with_year else "day-first"
    if date_order == "day-first":
        return first, second, third
    if date_order == "month-first":
        return second, first, third
    return third, second, first


def _parse_zone(text: str | None) -> timezone | None:
    if text is None:
        return None
    if text.isalpha():  # Z, UTC or GMT
        return UTC
    sign = text[0]
    hours = int(text[1:3])
    minutes = int(text[3:].lstrip(":") or 0)
    offset = timedelta(hours=hours, minutes=minutes)
    return timezone(-offset if sign == "-" else offset)


def possible_date_orders(cells: Iterable[Any]) -> tuple[str, ...]:
    """Return the date orders that are worth trying on these cells."""
    date_cells = (cell[0] if isinstance(cell, tuple) else cell for cell in cells)
    texts = (cell for cell in date_cells if isinstance(cell, str))
    first_text = next(texts, None)
    # If every text begins with a four-digit year, all orders give the same dates, so one try is enough.
    if first_text is None or all(text[:4].isdigit() for text in chain([first_text], texts)):
        return DATE_ORDERS[:1]
    if re.match(r"\d\d?\.\s?\d\d?\.", first_text):
        return ("day-first", "year-first")  # a date with dots, as in 01.03.2024, never has the month first
    return DATE_ORDERS
