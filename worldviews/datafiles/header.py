"""Finds the header and the wanted column among the rows of a sheet."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from worldviews.datafiles.delimited import too_wide
from worldviews.datafiles.numbers import is_number
from worldviews.datafiles.options import TOP, Column, Options, Row
from worldviews.errors import ModelError, show, suggest

_VALUE = re.compile(r"[-+−(\[]?[.,]?\d[\d\s.,:/'’eETZ+\-]*(?:[AP]M)?|.*\d:\d\d.*|\d\d?\W[A-Za-z]{3,9}\W\d+")
# Text that may be a spoilt value, and so must not be passed over as a header.
_SPOILT = re.compile(
    r"\W*\d.*|.*\s[\d.,]+|#\S+[!?]|[#\W]*|#?n/?a|nan|null|none|nil|missing|error|[-+]?inf\w*|true|false", re.I
)
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale?|totaal|sum|summe|suma|somme|gesamt|average|mean"
    r"|mittelwert|итого|合计|合計)(\W.*)?",
    re.I,
)


def fold(name: Any) -> str:
    """A name without what people do not count: case, spaces, underscores and the `#` of a comment."""
    return re.sub(r"[\s_\ufeff\u200b]|^#", "", unicodedata.normalize("NFKC", str(name)).casefold())


def is_value(cell: Any) -> bool:
    """Whether a cell looks like a number, a date or a time, rather than a name."""
    return not isinstance(cell, str) or (len(cell) < 80 and bool(_VALUE.fullmatch(cell) or is_number(cell)))


def named_header(rows: Sequence[Row], options: Options) -> Row | None:
    """The row that holds the column's name. A title may hold it too, so it is the last before any value."""
    wanted, found, index = fold(options.column), None, 0
    for row in _allowed_headers(rows, options):
        names = [fold(cell) if cell != "" else None for cell in row.cells]
        if wanted in names:
            found, index = row, names.index(wanted)
        elif found is not None and is_value(row.cell(index)):
            break
    if found is None:
        return None
    # A header that is repeated below a spoilt first value must not hide that value.
    return next(row for row in rows if row.cells == found.cells) if options.header is None else found


def _allowed_headers(rows: Sequence[Row], options: Options) -> Sequence[Row]:
    if options.header is None:
        return [row for row in rows[:TOP] if row.number < (options.first_row or row.number + 1)]
    if isinstance(options.header, bool):
        return rows[: int(options.header)]
    return [row for row in rows if row.number == options.header]


def find_column(
    rows: list[Row], options: Options, *, sheet: str | None = None, delimiter: str | None = None
) -> Column:
    """The column that `options` ask for, from its first value to its last."""
    if not rows:
        raise options.error("is empty")
    rows = [row for row in rows if row.number <= (options.last_row or row.number)]
    if isinstance(options.column, str):
        header = named_header(rows, options)
        if header is None:
            raise no_such_column(rows, options)
        index = _named_index(header, options)
    else:
        header, index = _unnamed(rows, options)
    start = max(options.first_row or 1, header.number + 1 if header else 1)
    name = header.cell(index) if header else ""
    body = [row for row in rows if row.number >= start]
    column = Column(options, body, index, show(name) if name != "" else str(index + 1), sheet, delimiter)
    if not body:
        raise options.error(f"column {column.label} has no values from row {start} on")
    if delimiter is not None:
        _check_widths(column, header or min(body, key=lambda row: len(row.cells)))
    if options.last_row is None:
        _check_totals(column)
    return column


def no_such_column(rows: Sequence[Row], options: Options) -> ModelError:
    if options.header is False:
        return options.error("with header = false a column has no name; give its number, as in column = 1")
    allowed = _allowed_headers(rows, options)
    headers = [row for row in allowed if options.header or not any(map(is_value, row.cells))]
    names = [str(cell) for cell in max((row.cells for row in headers), key=len, default=[]) if cell != ""]
    way_out = suggest(options.column, names) if names else "it shows no header, so give column as a number"
    if options.encoding is None and any("\ufffd" in name for name in names):
        way_out += '; the file is not UTF-8, so encoding may be needed, as in encoding = "cp1252"'
    return options.error(f"has no column {show(options.column)}; {way_out}")


def _named_index(header: Row, options: Options) -> int:
    alike = [index for index, cell in enumerate(header.cells) if fold(cell) == fold(options.column)]
    matches = [index for index in alike if header.cells[index] == options.column] or alike
    if len(matches) > 1:
        choices = " or ".join(f"column = {index + 1}" for index in matches[:4])
        raise options.error(f"row {header.number} names {show(options.column)} more than once; set {choices}")
    return matches[0]


def _unnamed(rows: list[Row], options: Options) -> tuple[Row | None, int]:
    """The header, if there is one, and the column given by its number or by being the only one."""
    header = None
    if options.header:
        header = next(iter(_allowed_headers(rows, options)), None)
        if header is None:
            raise options.error(f"has nothing in the row that header = {show(options.header)} names")
    start = max(options.first_row or 1, header.number + 1 if header else 1)
    rows = [row for row in rows if row.number >= start]
    first = 0
    if options.header is None and options.first_row is None:
        first = next((n for n, row in enumerate(rows[:TOP]) if any(map(is_value, row.cells))), -1)
        if first < 0:
            raise options.error("shows no numbers or times; check the file, or set column and delimiter")
        header = rows[first - 1] if first else None
    index = int(options.column or 1 + _only_column(rows[first:], header, options)) - 1
    if first and header is not None:
        above = rows[first - 2] if first > 1 else None
        name = header.cell(index)
        spoilt = (name or not _filled(header)) and _SPOILT.fullmatch(name[:200])
        if spoilt or (above and not _is_title(above, header)):
            raise options.error(
                f"row {header.number}, column {index + 1}: {show(name)} may be a header or a bad value; "
                f"correct it, or set header = {header.number} if it is the header"
            )
    if rows and index >= max(len(row.cells) for row in rows):
        raise options.error(f"has no column {index + 1}; set a lower number, or set delimiter")
    return header, index


def _only_column(rows: list[Row], header: Row | None, options: Options) -> int:
    used = sorted({index for row in rows for index, cell in enumerate(row.cells) if cell != ""})
    if len(used) > 1:
        names = [str(header.cell(index)) for index in used if header.cell(index) != ""] if header else []
        choices = f"one of {', '.join(map(show, names[:12]))}" if names else "a number counted from 1"
        raise options.error(f"has {len(used)} columns; set column to {choices}")
    return used[0] if used else 0


def _is_title(row: Row, header: Row) -> bool:
    """Whether `row` is set apart from `header`. If not, it may be the header, and `header` a bad value."""
    is_comment = str(row.cell(0)).startswith("# ")
    return is_comment or row.number < header.number - 1 or _filled(row) < _filled(header)


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _check_widths(column: Column, model: Row) -> None:
    width = len(model.cells)
    if width <= column.index:
        return  # that row's missing cell is the error
    even = len({len(row.cells) for row in column.rows}) == 1
    for row in column.rows:
        if len(row.cells) > width:
            pairs = zip(row.cells[: column.index + 1], row.cells[1:], strict=False)
            split = column.delimiter == "," and any(a.isdigit() and b.isdigit() for a, b in pairs)
            if any(row.cells[width:]) or (split and not even):
                raise column.options.error(too_wide(row, model, str(column.delimiter)) + ", or set delimiter")


def _check_totals(column: Column) -> None:
    for position in range(max(len(column.rows) - 5, 1), len(column.rows)):
        row = column.rows[position]
        label = next((cell for cell in row.cells if cell != ""), "")
        if isinstance(label, str) and _TOTAL.fullmatch(label) and label != column.rows[0].cell(0):
            raise column.error(
                position,
                f"is in a row labelled {show(label)}; set last_row = {column.rows[position - 1].number} "
                f"to leave it out, or last_row = {column.rows[-1].number} to read it",
            )
