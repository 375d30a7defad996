"""Dates, times of day and lengths of time, as cells hold them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from itertools import chain
from typing import Any

from worldviews.datafiles.options import ORDERS

_MONTHS = "january february march april may june july august september october november december"
# A month is known by its name, and by its first three or four letters.
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_LONGEST_TEXT = 80  # a longer cell is no date or time, and is kept from the patterns

# In the patterns, the groups d, h, m and s are days, hours, minutes and seconds, and `half` is AM or PM.
_HALF = r"\s*(?P<half>[ap])\.?\s?m\.?"
_SECONDS = r"(?P<s>[0-5]\d([.,]\d+)?)"
# These forms cannot be taken for a plain number.
_TIMES = [
    re.compile(pattern, re.I)
    for pattern in (
        # 8:30, 8:30:15 or 8:30 pm
        rf"(?P<h>\d{{1,6}}):(?P<m>[0-5]\d)(:{_SECONDS})?({_HALF})?",
        # 1 day, 8:30:15 or 1.08:30:15
        r"(?P<d>[-+]?\d{1,5})"
        r"( days?,? \+?|\.(?=\d\d:\d\d:))"  # the word "day", or a dot before a full hh:mm:ss
        rf"(?P<h>\d\d?):(?P<m>[0-5]\d):{_SECONDS}",
        # 3:25.7, from a stopwatch
        rf"(?P<m>\d{{1,6}}):(?=\d\d[.,]){_SECONDS}",
        # 8 pm or 8.30 pm
        rf"(?P<h>\d\d?)(\.?(?P<m>[0-5]\d)(\.{_SECONDS})?)?{_HALF}",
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
# Only the key `clock` can tell these forms from numbers or from one another.
_STATED = {
    "h:mm": re.compile(r"(?P<h>\d{1,6}):(?P<m>[0-5]\d)"),
    "m:ss": re.compile(rf"(?P<m>\d{{1,6}}):{_SECONDS}"),
    "h.mm": re.compile(r"(?P<h>\d{1,6})([.,](?P<m>[0-5]\d?))?"),
    "m.ss": re.compile(r"(?P<m>\d{1,6})([.,](?P<s>[0-5]\d?))?"),
    "hhmm": re.compile(r"(?P<h>\d\d)(?P<m>[0-5]\d)"),
    "hhmmss": re.compile(r"(?P<h>\d\d)(?P<m>[0-5]\d)(?P<s>[0-5]\d)"),
}

# These make up the time that follows a date, such as 8:30, 08.30.15, 0830 or 8 pm.
_MINUTES_AND_SECONDS = rf"(?P<sep>[:.h]?)(?P<m>[0-5]\d)((?P=sep){_SECONDS})?"  # both have the same separator
_BEFORE_HALF = r"(?=\s*[ap])"  # an hour may stand without minutes only before AM or PM
_CLOCK = rf"(?P<h>\d\d?)({_MINUTES_AND_SECONDS}|{_BEFORE_HALF})({_HALF})?"
_ZONE = r"\s*(?P<zone>Z|UTC|GMT|[-+]\d\d(:?[0-5]\d)?)?"  # such as +01, +0100 or +01:00
_BEFORE_CLOCK = r"([T:,_\s]+|-(?=\d\d\.))"  # a dash counts only before a dotted time: 2024-03-01-08.30.15
# A date has three parts, as in 2024-03-01, 1 Mar 24 or Friday, March 1, 2024.
# Which of them is the day, the month and the year is settled after the match.
_SEPARATED_DATE = re.compile(
    r"\[?"  # a web server's log has its dates in brackets
    r"([a-z]{3,9},?\s+)??"  # a word is taken for a weekday only if it cannot be the month
    r"(?P<first>\d{1,4}|[a-z]{3,9})([-/.]|\.?\s)\s*"
    r"(?P<second>\d\d?|[a-z]{3,9})[-/.,\s]+"
    r"(?P<third>\d{1,4})"
    rf"({_BEFORE_CLOCK}{_CLOCK}{_ZONE})?"
    r"\]?",
    re.I,
)
# 20240301 or 20240301T0830
_COMPACT_DATE = re.compile(
    rf"(?P<first>(19|20)\d\d)(?P<second>\d\d)(?P<third>\d\d)([T_\s]*{_CLOCK}{_ZONE})?", re.I
)
# A dot or comma that does not follow the seconds, as in 08.30. `fromisoformat` would read a fraction there.
_NOT_ISO = re.compile(r"(?<!:\d\d:\d\d)(?<!\d{6})[.,]")


class HoursAndMinutes(timedelta):
    """A workbook's cell that shows as h:mm. Whoever typed 3:25 into it may have meant m:ss."""


def parse_time(cell: Any, spelling: str | None = None) -> timedelta | None:
    """The length of time in a cell, or its time since midnight. `spelling` is the key `clock`."""
    if isinstance(cell, timedelta):
        if spelling == "m:ss" and isinstance(cell, HoursAndMinutes):
            return cell / 60
        return cell
    if isinstance(cell, time):
        if cell.tzinfo is not None:
            return None
        return datetime.combine(date.min, cell) - datetime.min
    if spelling in _STATED:
        stated = as_spelt(cell, spelling)
        if stated is not None:
            return stated
    if isinstance(cell, str) and len(cell) < _LONGEST_TEXT:
        for pattern in _TIMES:
            if match := pattern.fullmatch(cell):
                return _length(match.groupdict())
    return None


def as_spelt(cell: Any, spelling: str) -> timedelta | None:
    """The time in a cell, if it has this very spelling."""
    text = f"{cell:.10g}" if isinstance(cell, float) else str(cell)
    if not text:
        return None
    # A spreadsheet takes 0830 and 8.30 for numbers and drops their zeros, so these are put back.
    if spelling in ("hhmm", "hhmmss"):
        text = text.removesuffix(".0").zfill(len(spelling))
    elif re.fullmatch(r"\d+[.,]\d", text):
        text += "0"
    match = _STATED[spelling].fullmatch(text)
    return _length(match.groupdict()) if match else None


def has_am_or_pm(cell: Any) -> bool:
    """Whether a cell has AM or PM."""
    return re.search(r"[\d\s'][ap]\.?\s?m\b", str(cell), re.I) is not None


def date_time(cell: Any, order: str, spelling: str | None = None) -> datetime | None:
    """The moment in a cell, or in a tuple of cells that hold a date, a time and perhaps AM or PM.

    `order` is one of `ORDERS`. It counts only where the cell leaves doubt, as 03/04/2024 does.
    """
    if isinstance(cell, tuple):
        day, *rest = cell
        clock = rest[0] if len(rest) == 1 else " ".join(map(str, rest))
        return _joined(day, clock, order, spelling)
    if isinstance(cell, date):
        if cell != cell:  # pandas' missing value NaT is a date that differs from itself
            return None
        return cell if isinstance(cell, datetime) else datetime.combine(cell, time())
    text = str(cell) if isinstance(cell, int) else cell
    if not isinstance(text, str) or len(text) > _LONGEST_TEXT:
        return None
    return _parsed(text, order)


def _parsed(text: str, order: str) -> datetime | None:
    has_mark = "." in text or "," in text
    may_be_iso = not text.isdigit() and not (has_mark and _NOT_ISO.search(text))
    if may_be_iso and text[4:5] == "-":
        with suppress(ValueError):  # ISO 8601 is the usual case, and much faster to read
            return datetime.fromisoformat(text)
    try:
        match = _SEPARATED_DATE.fullmatch(text) or _COMPACT_DATE.fullmatch(text)
        if match:
            return _from_parts(match, order)
        return datetime.fromisoformat(text) if may_be_iso else None
    except (ValueError, KeyError, OverflowError):  # there is no such day, month or year
        return None


def is_date(cell: Any) -> bool:
    return any(date_time(cell, order) for order in ORDERS)


def _joined(day: Any, clock: Any, order: str, spelling: str | None) -> datetime | None:
    """The moment whose date and time stand in two cells."""
    moment = date_time(day, order)
    if moment is None or clock == "":
        return None
    if isinstance(clock, datetime):
        return datetime.combine(moment.date(), clock.timetz())
    since_midnight = parse_time(clock, spelling)
    if since_midnight is None:
        # Some times, such as those with a UTC offset, are known only after a date.
        return date_time(f"{moment.date()} {clock}", order)
    if not 0 <= since_midnight.days < 2:  # a timetable may count on past 24:00
        return None
    return datetime.combine(moment.date(), time()) + since_midnight


def _from_parts(match: re.Match[str], order: str) -> datetime | None:
    day, month, year = _day_month_year(match["first"].lower(), match["second"].lower(), match["third"], order)
    clock = _length(match.groupdict())
    if len(year) not in (2, 4) or len(day) > 2 or clock is None or clock > timedelta(days=1):
        return None
    century = 0
    if len(year) == 2:
        century = 2000 if int(year) < 69 else 1900  # this is the rule of `strptime`
    month_number = _MONTH_NUMBERS[month] if month.isalpha() else int(month)
    return datetime(century + int(year), month_number, int(day), tzinfo=_zone(match["zone"])) + clock


def _day_month_year(first: str, second: str, third: str, order: str) -> tuple[str, str, str]:
    """The parts of a date, sorted out. A month's name or a year of four digits overrules `order`."""
    if first.isalpha():
        order = "month-first"
    elif len(first) == 4:
        order = "year-first"
    elif second.isalpha() and (order == "month-first" or len(third) == 4):
        order = "day-first"
    if order == "day-first":
        return first, second, third
    if order == "month-first":
        return second, first, third
    return third, second, first


def possible_orders(cells: Iterable[Any]) -> tuple[str, ...]:
    """The orders of day, month and year that are worth trying on these cells."""
    days = (cell[0] if isinstance(cell, tuple) else cell for cell in cells)
    texts = (day for day in days if isinstance(day, str))
    first = next(texts, None)
    if first is None or all(text[:4].isdigit() for text in chain([first], texts)):
        return ORDERS[:1]  # no cell depends on the order, so any one will do
    if re.match(r"\d\d?\.\s?\d\d?\.", first):
        return ("day-first", "year-first")  # a date with dots, as in 01.03.2024, never has the month first
    return ORDERS


def _length(groups: dict[str, str | None]) -> timedelta | None:
    """The time that a pattern has matched; `None` for an impossible one such as 13 pm."""
    days = int(groups.get("d") or 0)
    hours = int(groups.get("h") or 0)
    minutes = int(groups.get("m") or 0)
    seconds = float((groups.get("s") or "0").replace(",", "."))
    if half := groups.get("half"):
        if not 1 <= hours <= 12:
            return None
        hours %= 12
        if half.lower() == "p":
            hours += 12
    return timedelta(days=days, hours=hours, minutes=minutes) + timedelta(seconds=seconds)


def _zone(text: str | None) -> timezone | None:
    if text is None:
        return None
    if text.isalpha():
        return UTC
    offset = timedelta(hours=int(text[1:3]), minutes=int(text[3:].lstrip(":") or 0))
    return timezone(-offset if text[0] == "-" else offset)
