"""Dates, times of day and lengths of time, as cells hold them."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from typing import Any

ORDERS = ("day-first", "month-first", "year-first")

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:length]: n for n, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)}
_CLOCK = r"(?P<h>\d{1,6}):(?P<m>[0-5]\d)(:(?P<s>[0-5]\d([.,]\d+)?))?(\s*(?P<half>[ap])\.?m\.?)?"
_TIME = re.compile(_CLOCK, re.I)
_DATE_TIME = re.compile(
    r"\[?([a-z]{3,9},?\s+)??(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/.]|\.?\s)\s*(?P<b>\d\d?|[a-z]{3,9})"
    rf"[-/.,\s]+(?P<c>\d{{1,4}})([T:,\s]+{_CLOCK}\s*(?P<zone>Z|UTC|GMT|[-+]\d\d(:?[0-5]\d)?)?)?\]?",
    re.I,
)


def clock_time(cell: Any) -> timedelta | None:
    """A length of time, or the time since midnight."""
    if isinstance(cell, time) and cell.tzinfo is None:
        return datetime.combine(date.min, cell) - datetime.min
    if isinstance(cell, str):
        match = _TIME.fullmatch(cell)
        return _since_midnight(match) if match else None
    return cell if isinstance(cell, timedelta) else None


def date_time(cell: Any, order: str) -> datetime | None:
    """The moment in a cell. `order` counts only where the spelling does not show it."""
    if isinstance(cell, date):
        if cell != cell:  # pandas' NaT
            return None
        return cell if isinstance(cell, datetime) else datetime.combine(cell, time())
    if not isinstance(cell, str) or len(cell) > 80 or cell.isdigit():
        return None
    if cell[4:5] == "-":
        with suppress(ValueError):  # ISO 8601 is the usual case, and much faster to read
            return datetime.fromisoformat(cell)
    try:
        match = _DATE_TIME.fullmatch(cell)
        return _from_parts(match, order) if match else datetime.fromisoformat(cell)
    except (ValueError, KeyError, OverflowError):
        return None


def _from_parts(match: re.Match[str], order: str) -> datetime | None:
    a, b, c = match["a"].lower(), match["b"].lower(), match["c"]
    if a.isalpha():
        order = "month-first"
    elif len(a) == 4:
        order = "year-first"
    elif b.isalpha():
        order = "year-first" if order == "year-first" and len(c) < 4 else "day-first"
    day, month, year = {"day-first": (a, b, c), "month-first": (b, a, c), "year-first": (c, b, a)}[order]
    clock = _since_midnight(match) if match["h"] else timedelta()
    if len(year) not in (2, 4) or len(day) > 2 or clock is None or clock > timedelta(days=1):
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    month_number = _MONTH_NUMBERS[month] if month.isalpha() else int(month)
    return datetime(century + int(year), month_number, int(day), tzinfo=_zone(match["zone"])) + clock


def possible_orders(cells: list[Any]) -> tuple[str, ...]:
    """The orders worth trying. Any one will do if the year leads, and 01.03.2024 is never month first."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    if all(text[:4].isdigit() for text in texts):
        return ORDERS[:1]
    return ("day-first", "year-first") if re.match(r"\d\d?\.\s?\d\d?\.", texts[0]) else ORDERS


def _since_midnight(match: re.Match[str]) -> timedelta | None:
    hours = int(match["h"])
    if match["half"]:
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + 12 * (match["half"].lower() == "p")
    seconds = float((match["s"] or "0").replace(",", "."))
    return timedelta(hours=hours, minutes=int(match["m"]), seconds=seconds)


def _zone(text: str | None) -> timezone | None:
    if text is None or text.isalpha():
        return UTC if text else None
    offset = timedelta(hours=int(text[1:3]), minutes=int(text[3:].lstrip(":") or 0))
    return timezone(-offset if text[0] == "-" else offset)
