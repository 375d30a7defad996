"""Numbers with a decimal point or a decimal comma. One mark holds for a whole column."""

import re
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

from worldviews.datafiles.table import Column
from worldviews.errors import ModelError, quote_value
from worldviews.rules import limits

# These tables turn full-width digits and signs, and typographers' spaces, apostrophe and minus, into ASCII.
_FULL_WIDTH_TO_ASCII = {0xFF00 + offset: 0x20 + offset for offset in range(1, 95)}
_TO_ASCII = _FULL_WIDTH_TO_ASCII | str.maketrans("\xa0\u202f\u2009’−", "   '-")
_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(mark: str) -> re.Pattern[str]:
    """A number with this decimal mark. The other mark, a space or an apostrophe may separate thousands."""
    separator = f"[{_OTHER_MARK[mark]} ']"
    in_thousands = rf"[1-9]\d?\d?(?P<separator>{separator})\d{{3}}((?P=separator)\d{{3}})*"
    has_a_digit = rf"(?=\{mark}?\d)"
    return re.compile(rf"[-+]?{has_a_digit}(\d*|{in_thousands})(\{mark}\d*)?([eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


def parse_number(cell: Any, mark: str) -> float | None:
    """The number in a cell, if it is one when `mark` is the decimal mark."""
    if not isinstance(cell, str):
        if isinstance(cell, bool) or not isinstance(cell, Real) or cell != cell:  # NaN differs from itself
            return None
        value: Any = cell
        return float(min(max(value, -1e300), 1e300))  # a huge integer would overflow
    text = cell if cell.isascii() else cell.translate(_TO_ASCII)
    if text.replace(mark, "", 1).isdigit() and text.isascii():  # the usual case, at a third of the cost
        return float(text.replace(",", "."))
    match = _PATTERNS[mark].fullmatch(text)
    if match is None:
        return None
    if match["separator"]:
        text = text.replace(match["separator"], "")
    return float(text.replace(",", "."))


def number_with_either_mark(cell: Any) -> float | None:
    """The number in a cell, with a decimal point if that fits and otherwise with a comma."""
    value = parse_number(cell, ".")
    return parse_number(cell, ",") if value is None else value


def likely_mark(column: Column) -> str:
    """The mark that the delimiter suggests: spreadsheets use semicolons where the comma is decimal."""
    return "," if column.delimiter == ";" else "."


def quantity(cell: Any, mark: str) -> float | None:
    """Like `number`, but `84%` is 0.84."""
    if not has_percent_sign(cell):
        return parse_number(cell, mark)
    percent = parse_number(cell[:-1].rstrip(), mark)
    # Moving the decimal point gives 0.841 for 84.1%, which dividing a float does not.
    return None if percent is None else float(Decimal(repr(percent)).scaleb(-2))


def has_percent_sign(cell: Any) -> bool:
    return isinstance(cell, str) and cell.endswith(("%", "％"))


def is_number(cell: Any) -> bool:
    return any(quantity(cell, mark) is not None for mark in _PATTERNS)


def evident_decimal_marks(cells: Iterable[Any]) -> Iterator[str]:
    """The decimal mark of each cell that leaves no doubt of it, as 1,5 does and 1,500 does not."""
    for cell in cells:
        fitting = [mark for mark in _PATTERNS if parse_number(cell, mark) is not None]
        if len(fitting) == 1:
            yield fitting[0]


def read_numbers(column: Column) -> Sequence[float]:
    """Every cell as a number, 0 or more."""
    marks = [column.options.decimal] if column.options.decimal else list(_PATTERNS)
    readings = {mark: _leading_numbers(column, mark) for mark in marks}
    fitting = [mark for mark in marks if len(readings[mark]) == len(column)]
    if not fitting:
        raise _no_mark_fits(column, readings)
    mark = fitting[0]
    if len(fitting) > 1 and readings["."] != readings[","]:
        ambiguous = next(n for n in range(len(column)) if readings["."][n] != readings[","][n])
        mark = _mark_from_other_cells(column, ambiguous)
    values = readings[mark]
    for position, value in enumerate(values):
        if not 0 <= value <= limits.NUMBER:
            problem = "is negative" if value < 0 else f"is above the limit of {limits.NUMBER:g}"
            raise column.error(position, f"{problem}; correct it")
    _check_percent_signs(column, values)
    return values


def _no_mark_fits(column: Column, readings: Mapping[str, Sequence[float]]) -> ModelError:
    """The error for a cell that is no number, or else for a column that mixes the two marks."""
    for position, cell in enumerate(column):
        if all(quantity(cell, mark) is None for mark in readings):
            if is_number(cell):
                return column.bad_cell(
                    position, f"a number with decimal = {quote_value(column.options.decimal)}"
                )
            return column.bad_cell(position, "a number")
    # Each reading stops at the first cell that has the other mark.
    first_misfit = {mark: len(values) for mark, values in readings.items()}
    earlier_mark = max(first_misfit, key=first_misfit.__getitem__)
    example = first_misfit[_OTHER_MARK[earlier_mark]]
    other = f"row {column.rows.numbers[example]} has {quote_value(column[example])}"
    problem = f"has no decimal {_NAMES[earlier_mark]}, but {other}; use one decimal mark"
    return column.error(first_misfit[earlier_mark], problem)


def _check_percent_signs(column: Column, values: Sequence[float]) -> None:
    """Refuse 91 among cells like 84%: its sign was probably forgotten."""
    if not any(map(has_percent_sign, column)):
        return
    for position, cell in enumerate(column):
        if values[position] > 1 and not has_percent_sign(cell):
            raise column.error(position, "has no % sign, but other cells have; add it")


def _leading_numbers(column: Column, mark: str) -> Sequence[float]:
    """The cells as numbers, down to the first that is none with this decimal mark."""
    values = array("d")
    for cell in column:
        value = quantity(cell, mark)
        if value is None:
            break
        values.append(value + 0.0)  # adding 0 turns -0 into 0
    return values


def _mark_from_other_cells(column: Column, position: int) -> str:
    """The decimal mark of a cell like 1.234 or 1,234, if the rest of the file shows that it is one."""
    written = "." if "." in column[position].translate(_TO_ASCII) else ","
    shown = set(evident_decimal_marks(cell for row in column.rows.top() for cell in row.cells))
    if not shown:
        shown = {likely_mark(column)}
    if shown == {written}:
        return written
    raise column.error(
        position,
        f"may have a decimal {_NAMES[written]} or a mark between thousands; "
        f'set decimal = "{written}" for the first, or decimal = "{_OTHER_MARK[written]}" for the second',
        advises_key=True,
    )
