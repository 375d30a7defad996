"""Dates, times of day and lengths of time, as cells hold them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from itertools import chain
from typing import Any

from worldviews.datafiles.options import ORDERS

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:length]: n for n, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)}
_HALF = r"\s*(?P<half>[ap])\.?\s?m\.?"
_SECONDS = r"(?P<s>[0-5]\d([.,]\d+)?)"
# The forms that cannot be taken for a plain number. 08.30.15 and 8.30 pm are among them.
_TIMES = [
    re.compile(pattern, re.I)
    for pattern in (
        rf"(?P<h>\d{{1,6}}):(?P<m>[0-5]\d)(:{_SECONDS})?({_HALF})?",
        r"(?P<d>[-+]?\d{1,5})( days?,? \+?|\.(?=\d\d:\d\d:))(?P<h>\d\d?):(?P<m>[0-5]\d):" + _SECONDS,
        rf"(?P<m>\d{{1,6}}):(?=\d\d[.,]){_SECONDS}",
        rf"(?P<h>\d\d?)(\.?(?P<m>[0-5]\d)(\.{_SECONDS})?)?{_HALF}",
        rf"(?P<h>\d\d?)\.(?P<m>[0-5]\d)\.{_SECONDS}",
        r"(?P<h>\d\d?)\s?h\s?(?P<m>[0-5]\d)",
        r"P?(?=.*\d)((?P<d>\d{1,5})\s?d(ays?)?\s?)?T?((?P<h>\d{1,6})\s?h(rs?|ours?)?\s?)?"
        r"((?P<m>\d{1,6})\s?m(ins?|inutes?)?\s?)?((?P<s>\d{1,9}([.,]\d+)?)\s?s(ecs?|econds?)?)?",
    )
]
# The forms that only the key `clock` can tell from others.
_STATED = {
    "h:mm": re.compile(r"(?P<h>\d{1,6}):(?P<m>[0-5]\d)"),
    "m:ss": re.compile(rf"(?P<m>\d{{1,6}}):{_SECONDS}"),
    "h.mm": re.compile(r"(?P<h>\d{1,6})([.,](?P<m>[0-5]\d?))?"),
    "m.ss": re.compile(r"(?P<m>\d{1,6})([.,](?P<s>[0-5]\d?))?"),
    "hhmm": re.compile(r"(?P<h>\d\d)(?P<m>[0-5]\d)"),
    "hhmmss": re.compile(r"(?P<h>\d\d)(?P<m>[0-5]\d)(?P<s>[0-5]\d)"),
}
_CLOCK = rf"(?P<h>\d\d?)((?P<sep>[:.h]?)(?P<m>[0-5]\d)((?P=sep){_SECONDS})?|(?=\s*[ap]))({_HALF})?"
_ZONE = r"\s*(?P<zone>Z|UTC|GMT|[-+]\d\d(:?[0-5]\d)?)?"
_DATE_TIMES = [
    re.compile(pattern, re.I)
    for pattern in (
        r"\[?([a-z]{3,9},?\s+)??(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/.]|\.?\s)\s*(?P<b>\d\d?|[a-z]{3,9})"
        rf"[-/.,\s]+(?P<c>\d{{1,4}})(([T:,_\s]+|-(?=\d\d\.)){_CLOCK}{_ZONE})?\]?",
        rf"(?P<a>(19|20)\d\d)(?P<b>\d\d)(?P<c>\d\d)([T_\s]*{_CLOCK}{_ZONE})?",
    )
]
# `fromisoformat` takes what follows the dot in 08.30 or 08:30.5 for a part of a second.
_NOT_ISO = re.compile(r"(?<!:\d\d:\d\d)(?<!\d{6})[.,]")


class HoursAndMinutes(timedelta):
    """A workbook's cell that shows as h:mm. Whoever typed 3:25 into it may have meant m:ss."""


def clock_time(cell: Any, spelling: str | None = None) -> timedelta | None:
    """A length of time, or the time since midnight. `spelling` is the key `clock`."""
    if isinstance(cell, timedelta):
        return cell / 60 if spelling == "m:ss" and isinstance(cell, HoursAndMinutes) else cell
    if isinstance(cell, time):
        return datetime.combine(date.min, cell) - datetime.min if cell.tzinfo is None else None
    if spelling in _STATED and (stated := as_spelt(cell, spelling)) is not None:
        return stated
    if isinstance(cell, str) and len(cell) < 80:
        for pattern in _TIMES:
            if match := pattern.fullmatch(cell):
                return _length(match.groupdict())
    return None


def as_spelt(cell: Any, spelling: str) -> timedelta | None:
    """The time in a cell that has this very spelling. A spreadsheet drops the zeros of 0830 and 8.30."""
    text = f"{cell:.10g}" if isinstance(cell, float) else str(cell)
    if spelling.isalpha():
        text = text.removesuffix(".0").zfill(len(spelling)) if text else text
    elif re.fullmatch(r"\d+[.,]\d", text):
        text += "0"
    match = _STATED[spelling].fullmatch(text)
    return _length(match.groupdict()) if match else None


def says_half(cell: Any) -> bool:
    """Whether a cell has AM or PM."""
    return re.search(r"[\d\s'][ap]\.?\s?m\b", str(cell), re.I) is not None


def date_time(cell: Any, order: str, spelling: str | None = None) -> datetime | None:
    """The moment in a cell, or in a tuple of a date and a time. `order` counts where there is doubt."""
    if isinstance(cell, tuple):
        return _joined(cell[0], cell[1] if len(cell) == 2 else " ".join(map(str, cell[1:])), order, spelling)
    if isinstance(cell, date):
        if cell != cell:  # pandas' NaT
            return None
        return cell if isinstance(cell, datetime) else datetime.combine(cell, time())
    text = str(cell) if isinstance(cell, int) else cell
    if not isinstance(text, str) or len(text) > 80:
        return None
    is_iso = not text.isdigit() and not (("." in text or "," in text) and _NOT_ISO.search(text))
    if is_iso and text[4:5] == "-":
        with suppress(ValueError):  # ISO 8601 is the usual case, and much faster to read
            return datetime.fromisoformat(text)
    try:
        match = _DATE_TIMES[0].fullmatch(text) or _DATE_TIMES[1].fullmatch(text)
        if match:
            return _from_parts(match, order)
        return datetime.fromisoformat(text) if is_iso else None
    except (ValueError, KeyError, OverflowError):
        return None


def is_date(cell: Any) -> bool:
    return any(date_time(cell, order) for order in ORDERS)


def _joined(day: Any, clock: Any, order: str, spelling: str | None) -> datetime | None:
    if (moment := date_time(day, order)) is None or clock == "":
        return None
    if isinstance(clock, datetime):
        return datetime.combine(moment.date(), clock.timetz())
    if (since := clock_time(clock, spelling)) is None:
        return date_time(f"{moment.date()} {clock}", order)
    return datetime.combine(moment.date(), time()) + since if 0 <= since.days < 2 else None


def _from_parts(match: re.Match[str], order: str) -> datetime | None:
    a, b, c = match["a"].lower(), match["b"].lower(), match["c"]
    if a.isalpha():
        order = "month-first"
    elif len(a) == 4:
        order = "year-first"
    elif b.isalpha():
        order = "year-first" if order == "year-first" and len(c) < 4 else "day-first"
    day, month, year = {"day-first": (a, b, c), "month-first": (b, a, c), "year-first": (c, b, a)}[order]
    clock = _length(match.groupdict())
    if len(year) not in (2, 4) or len(day) > 2 or clock is None or clock > timedelta(days=1):
        return None
    century = 0
    if len(year) == 2:
        century = 2000 if int(year) < 69 else 1900
    month_number = _MONTH_NUMBERS[month] if month.isalpha() else int(month)
    return datetime(century + int(year), month_number, int(day), tzinfo=_zone(match["zone"])) + clock


def possible_orders(cells: Iterable[Any]) -> tuple[str, ...]:
    """The orders worth trying. Any one will do if the year leads, and 01.03.2024 is never month first."""
    days = (cell[0] if isinstance(cell, tuple) else cell for cell in cells)
    texts = (day for day in days if isinstance(day, str))
    first = next(texts, "2000")
    if all(text[:4].isdigit() for text in chain([first], texts)):
        return ORDERS[:1]
    return ("day-first", "year-first") if re.match(r"\d\d?\.\s?\d\d?\.", first) else ORDERS


def _length(parts: dict[str, str | None]) -> timedelta | None:
    days, hours, minutes = int(parts.get("d") or 0), int(parts.get("h") or 0), int(parts["m"] or 0)
    if half := parts.get("half"):
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + 12 * (half.lower() == "p")
    return timedelta(days, 3600 * hours + 60 * minutes) + timedelta(
        seconds=float((parts.get("s") or "0").replace(",", "."))
    )


def _zone(text: str | None) -> timezone | None:
    if text is None or text.isalpha():
        return UTC if text else None
    offset = timedelta(hours=int(text[1:3]), minutes=int(text[3:].lstrip(":") or 0))
    return timezone(-offset if text[0] == "-" else offset)
