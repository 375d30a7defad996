"""Parses cells as numbers, whose *decimal mark* may be a point, as in 1.5, or a comma, as in 1,5.

`parse_number` reads one cell with a given mark. `read_numbers` reads a whole column, and works out its mark.
The other mark may separate thousands, so 1,500 can be one and a half, or fifteen hundred. One mark must
therefore fit every cell of a column. If both fit and give different numbers, 1,500 is read as one and a half
only if the file's first rows or its delimiter suggest decimal commas. It is never read as fifteen hundred on
such a guess: the user is asked to set the option `decimal`.

A cell is text, or a value from a workbook. A `position` counts a column's rows from 0.
"""

import re
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

from worldviews.datafiles.table import Column
from worldviews.errors import ModelError, quote_value
from worldviews.rules import limits

_MARKS = (".", ",")
_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}
# East Asian text has full-width forms of the ASCII characters, which stand in the same order in Unicode.
_FULL_WIDTH_TO_ASCII = {0xFF00 + offset: 0x20 + offset for offset in range(1, 95)}
_TYPESET_TO_ASCII = {
    "\N{NO-BREAK SPACE}": " ",
    "\N{NARROW NO-BREAK SPACE}": " ",
    "\N{THIN SPACE}": " ",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "\N{MINUS SIGN}": "-",
}
_TO_ASCII = _FULL_WIDTH_TO_ASCII | str.maketrans(_TYPESET_TO_ASCII)


def _number_pattern(mark: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, such as -1,234.5e3 for the point."""
    separator = f"[{_OTHER_MARK[mark]} ']"  # the other mark, a space or an apostrophe separates thousands
    grouped_digits = rf"[1-9]\d?\d?(?P<separator>{separator})\d{{3}}((?P=separator)\d{{3}})*"
    sign = "[-+]?"
    has_a_digit = rf"(?=\{mark}?\d)"  # either of the next two parts may be empty, but not both
    whole_part = rf"(\d*|{grouped_digits})"
    fraction = rf"(\{mark}\d*)?"
    exponent = r"([eE][-+]?\d+)?"
    return re.compile(sign + has_a_digit + whole_part + fraction + exponent, re.ASCII)


_PATTERNS = {mark: _number_pattern(mark) for mark in _MARKS}


def parse_number(cell: Any, mark: str) -> float | None:
    """Return the number in a cell, or None if it is not a number with this decimal mark."""
    if not isinstance(cell, str):
        if isinstance(cell, bool) or not isinstance(cell, Real) or cell != cell:  # NaN differs from itself
            return None
        value: Any = cell  # the type checker would not let a `Real` be compared with a float
        return float(min(max(value, -1e300), 1e300))  # a larger integer could overflow a float
    text = cell if cell.isascii() else cell.translate(_TO_ASCII)
    # Most cells are just digits with at most one mark, and need not go through the slower pattern.
    if text.replace(mark, "", 1).isdigit() and text.isascii():
        return float(text.replace(",", "."))
    match = _PATTERNS[mark].fullmatch(text)
    if match is None:
        return None
    if match["separator"]:
        text = text.replace(match["separator"], "")
    return float(text.replace(",", "."))


def parse_with_either_mark(cell: Any) -> float | None:
    """Return the number in a cell, read with a decimal point if that fits and otherwise with a comma."""
    value = parse_number(cell, ".")
    return parse_number(cell, ",") if value is None else value


def parse_number_or_percent(cell: Any, mark: str) -> float | None:
    """Like `parse_number`, but also read a percentage: `84%` is 0.84."""
    if not has_percent_sign(cell):
        return parse_number(cell, mark)
    percent = parse_number(cell[:-1].rstrip(), mark)
    # Dividing a float by 100 can leave a rounding error, so the point is moved in decimal arithmetic.
    return None if percent is None else float(Decimal(repr(percent)).scaleb(-2))


def has_percent_sign(cell: Any) -> bool:
    return isinstance(cell, str) and cell.endswith(("%", "％"))


def is_number(cell: Any) -> bool:
    """Whether a cell is a number or a percentage, with either decimal mark."""
    return any(parse_number_or_percent(cell, mark) is not None for mark in _MARKS)


def evident_decimal_marks(cells: Iterable[Any]) -> Iterator[str]:
    """Yield the decimal mark of each cell that fits only one mark, as 1,5 does and 1,500 does not."""
    for cell in cells:
        fitting = [mark for mark in _MARKS if parse_number(cell, mark) is not None]
        if len(fitting) == 1:
            yield fitting[0]


def likely_decimal_mark(column: Column) -> str:
    """Guess the mark from the file's delimiter. Spreadsheets use semicolons where the comma is decimal."""
    return "," if column.delimiter == ";" else "."


def read_numbers(column: Column) -> Sequence[float]:
    """Return every cell of a column as a number. A cell that is negative or no number raises an error."""
    marks = [column.options.decimal] if column.options.decimal else _MARKS
    values_by_mark = {mark: _read_until_misfit(column, mark) for mark in marks}
    fitting_marks = [mark for mark in marks if len(values_by_mark[mark]) == len(column)]
    if not fitting_marks:
        raise _no_mark_fits_error(column, values_by_mark)
    mark = fitting_marks[0]
    if len(fitting_marks) > 1 and values_by_mark["."] != values_by_mark[","]:
        first_ambiguous = next(
            position
            for position in range(len(column))
            if values_by_mark["."][position] != values_by_mark[","][position]
        )
        mark = _settle_ambiguous_mark(column, first_ambiguous)
    values = values_by_mark[mark]
    _check_range(column, values)
    _check_percent_signs(column, values)
    return values


def _read_until_misfit(column: Column, mark: str) -> Sequence[float]:
    """Return the cells as numbers, stopping before the first that is not a number with this decimal mark."""
    values = array("d")
    for cell in column:
        value = parse_number_or_percent(cell, mark)
        if value is None:
            break
        values.append(value + 0.0)  # adding 0 turns -0 into 0
    return values


def _no_mark_fits_error(column: Column, values_by_mark: Mapping[str, Sequence[float]]) -> ModelError:
    """Return the error for a cell that is no number, or else for a column that mixes the two marks."""
    for position, cell in enumerate(column):
        if all(parse_number_or_percent(cell, mark) is None for mark in values_by_mark):
            if is_number(cell):  # it has the mark that the option `decimal` rules out
                return column.bad_cell(
                    position, f"a number with decimal = {quote_value(column.options.decimal)}"
                )
            return column.bad_cell(position, "a number")
    # The column mixes the marks, as in "1.5", "2.5", "3,5". The point was used first, so reading with it gets
    # further. The error blames "3,5", where that reading stopped, and cites "1.5", where the other stopped.
    stopped_at = {mark: len(values) for mark, values in values_by_mark.items()}
    first_mark = max(stopped_at, key=stopped_at.__getitem__)
    cited_position = stopped_at[_OTHER_MARK[first_mark]]
    cited = f"row {column.rows.numbers[cited_position]} has {quote_value(column[cited_position])}"
    problem = f"has no decimal {_MARK_NAMES[first_mark]}, but {cited}; use one decimal mark"
    return column.error(stopped_at[first_mark], problem)


def _settle_ambiguous_mark(column: Column, position: int) -> str:
    """Return the column's decimal mark, given the `position` of an ambiguous cell such as 1,234.

    That cell's comma is taken as decimal if the file's first rows have decimal commas and no decimal points
    or, where they have neither, if the delimiter suggests it. A point is treated likewise. Otherwise an error
    is raised, since a mark is never taken for a separator of thousands on a guess.
    """
    mark = "." if "." in column[position].translate(_TO_ASCII) else ","
    cells_of_all_columns = (cell for row in column.rows.top() for cell in row.cells)
    marks_in_file = set(evident_decimal_marks(cells_of_all_columns))
    if not marks_in_file:
        marks_in_file = {likely_decimal_mark(column)}
    if marks_in_file == {mark}:
        return mark
    raise column.error(
        position,
        f"may have a decimal {_MARK_NAMES[mark]} or a mark between thousands; "
        f'set decimal = "{mark}" for the first, or decimal = "{_OTHER_MARK[mark]}" for the second',
        advises_option=True,
    )


def _check_range(column: Column, values: Sequence[float]) -> None:
    for position, value in enumerate(values):
        if not 0 <= value <= limits.NUMBER:
            problem = "is negative" if value < 0 else f"is above the limit of {limits.NUMBER:g}"
            raise column.error(position, f"{problem}; correct it")


def _check_percent_signs(column: Column, values: Sequence[float]) -> None:
    """Raise an error at a cell such as 91 among cells such as 84%, since its % was probably forgotten."""
    if not any(map(has_percent_sign, column)):
        return
    for position, cell in enumerate(column):
        if values[position] > 1 and not has_percent_sign(cell):
            raise column.error(position, "has no % sign, but other cells have; add it")
