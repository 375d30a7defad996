"""Numbers with a decimal point or a decimal comma. One mark holds for a whole column."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import repeat, takewhile
from numbers import Real
from typing import Any

from worldviews.datafiles.table import Column
from worldviews.errors import show
from worldviews.rules import limits

_PLAIN = {0xFF00 + n: 0x20 + n for n in range(1, 95)} | str.maketrans("\xa0\u202f\u2009’−", "   '-")
_NAMES = {".": "point", ",": "comma"}
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(?=\{mark}?\d)(\d*|[1-9]\d?\d?(?P<group>[{other} '])\d{{3}}((?P=group)\d{{3}})*)"
        rf"(\{mark}\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


def number(cell: Any, mark: str) -> float | None:
    """The number in a cell, if it is one when `mark` is the decimal mark."""
    if not isinstance(cell, str):
        if isinstance(cell, bool) or not isinstance(cell, Real) or cell != cell:
            return None
        value: Any = cell
        return float(min(max(value, -1e300), 1e300))  # a huge integer would overflow
    text = cell if cell.isascii() else cell.translate(_PLAIN)
    if text.replace(mark, "", 1).isdigit() and text.isascii():  # the usual case, at a third of the cost
        return float(text.replace(",", "."))
    if not (match := _PATTERNS[mark].fullmatch(text)):
        return None
    return float((text.replace(match["group"], "") if match["group"] else text).replace(",", "."))


def quantity(cell: Any, mark: str) -> float | None:
    """Like `number`, but `84%` is 0.84."""
    if not has_percent_sign(cell):
        return number(cell, mark)
    percent = number(cell[:-1].rstrip(), mark)
    # Moving the decimal point gives 0.841 for 84.1%, which dividing a float does not.
    return None if percent is None else float(Decimal(repr(percent)).scaleb(-2))


def has_percent_sign(cell: Any) -> bool:
    return isinstance(cell, str) and cell.endswith(("%", "％"))


def is_number(cell: Any) -> bool:
    return any(quantity(cell, mark) is not None for mark in _PATTERNS)


def marks_shown(cells: Iterable[Any]) -> Iterator[str]:
    """The decimal mark of each cell that is a number with one mark only."""
    fitting = ([mark for mark in _PATTERNS if number(cell, mark) is not None] for cell in cells)
    return (marks[0] for marks in fitting if len(marks) == 1)


def read_numbers(column: Column) -> Sequence[float]:
    """Every cell as a number, 0 or more."""
    given = column.options.decimal
    readings = {mark: _until_a_misfit(column, mark) for mark in given or _PATTERNS}
    complete = [mark for mark, values in readings.items() if len(values) == len(column)]
    if not complete:
        for position, cell in enumerate(column):
            if all(quantity(cell, mark) is None for mark in readings):
                with_mark = f" with decimal = {show(given)}" if is_number(cell) else ""
                raise column.bad_cell(position, f"a number{with_mark}")
        (first, _), (second, mark) = sorted((len(values), mark) for mark, values in readings.items())
        other = f"row {column.rows.numbers[first]} has {show(column[first])}"
        raise column.error(second, f"has no decimal {_NAMES[mark]}, but {other}; use one decimal mark")
    mark = complete[0]
    if len(complete) > 1 and readings["."] != readings[","]:
        mark = _settle(column, next(n for n, value in enumerate(readings["."]) if value != readings[","][n]))
    for position, value in enumerate(readings[mark]):
        if not 0 <= value <= limits.NUMBER:
            problem = "is negative" if value < 0 else f"is above the limit of {limits.NUMBER:g}"
            raise column.error(position, f"{problem}; correct it")
    _check_percent_signs(column, readings[mark])
    return readings[mark]


def _check_percent_signs(column: Column, values: Sequence[float]) -> None:
    """Refuse 91 among cells like 84%: its sign was probably forgotten."""
    if not any(map(has_percent_sign, column)):
        return
    for position, cell in enumerate(column):
        if values[position] > 1 and not has_percent_sign(cell):
            raise column.error(position, "has no % sign, but other cells have; add it")


def _until_a_misfit(column: Column, mark: str) -> Sequence[float]:
    values = takewhile(lambda value: value is not None, map(quantity, column, repeat(mark)))
    return array("d", (value or 0.0 for value in values))  # -0 is 0


def _settle(column: Column, position: int) -> str:
    """The decimal mark of a column of cells like 1.234 or 1,234, if the rest of the file leaves no doubt."""
    cell = column[position]
    written, opposite = (".", ",") if "." in cell.translate(_PLAIN) else (",", ".")
    shown = set(marks_shown(other for row in column.rows.top() for other in row.cells))
    # Spreadsheets separate with semicolons where the comma is the decimal mark.
    if (shown or {"," if column.delimiter == ";" else "."}) == {written}:
        return written
    raise column.error(
        position,
        f"may have a decimal {_NAMES[written]} or a mark between thousands; "
        f'set decimal = "{written}" for the first, or decimal = "{opposite}" for the second',
    )
