"""Finds the header and the wanted column among the rows of a sheet."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise, takewhile
from typing import Any

from worldviews.datafiles.dates import clock_time
from worldviews.datafiles.delimited import GAPS, too_wide
from worldviews.datafiles.numbers import has_percent_sign, is_number
from worldviews.datafiles.options import MOST_ROWS, TOP, Name, Options
from worldviews.datafiles.table import Column, Row, Rows, Workbook
from worldviews.errors import ModelError, show, suggest

MISSING = re.compile(r"#\S+[!?]|[#\W]*|#?n[/.]?a\.?|nan|nat|null|none|nil|missing|unknown|error", re.I)
_VALUE = re.compile(r"[-+−(\[]?[.,]?\d[\d\s.,:/'’eETZ+\-]*(?:[AP]M)?|.*\d:\d\d.*|\d\d?\W[A-Za-z]{3,9}\W\d+")
# Text that may be a spoilt value, and so must not be passed over as a header.
_SPOILT = re.compile(rf"\W*\d.*|.*\s[\d.,]+|{MISSING.pattern}|[-+]?inf\w*|true|false", re.I)


class NoSuchColumn(ModelError):
    """The header lacks a name that was asked for."""


def fold(name: Any) -> str:
    """A name without what people do not count: case, spaces, underscores and the `#` of a comment."""
    return re.sub(r"[\s_\ufeff\u200b]|^#", "", unicodedata.normalize("NFKC", str(name)).casefold())


def is_value(cell: Any) -> bool:
    """Whether a cell looks like a number, a date or a time, rather than a name."""
    if not isinstance(cell, str):
        return True
    if has_percent_sign(cell):
        return False  # a header may have a name such as 95%
    return len(cell) < 80 and bool(_VALUE.fullmatch(cell) or is_number(cell) or clock_time(cell) is not None)


def top_size(options: Options) -> int:
    """How many rows must be seen to find the header and the first values."""
    return TOP + max(options.first_row or 0, options.header or 0)


def named_header(rows: Sequence[Row], options: Options) -> Row | None:
    """The row that holds the column's name. A title may hold it too, so it is the last before any value."""
    wanted, found, index = fold(options.name), None, 0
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
    rows: Iterable[Row], options: Options, *, delimiter: str | None = None, workbook: Workbook | None = None
) -> Column:
    """The column that `options` ask for, from its first value to its last."""
    rest = takewhile(lambda row: row.number <= (options.last_row or row.number), rows)
    top = list(islice(rest, top_size(options)))
    if not top:
        raise options.error("is empty" + (" down to last_row" if options.last_row else ""))
    if options.name is None:
        header, index = _unnamed(top, options)
    elif (header := named_header(top, options)) is None:
        raise no_such_column(top, options, options.name)
    places = {name: _index(name, header, options) for name in options.names}
    indices = tuple(places[name] for name in options.names) or (index,)
    start = max(options.first_row or 1, header.number + 1 if header else 1)
    # Files that were put end to end have the header again.
    body = (
        row for row in chain(top, rest) if row.number >= start and not (header and row.cells == header.cells)
    )
    checked = _checked(body, top, header, start, max(indices), options, delimiter)
    column = Column(options, Rows(checked), indices, header, delimiter, workbook, places)
    if not column:
        raise options.error(f"column {column.label} has no values from row {start} on")
    return column


def beside(column: Column, name: Name) -> Column:
    """Another column of the same rows."""
    return replace(column, indices=(_index(name, column.header, column.options),))


def no_such_column(rows: Sequence[Row], options: Options, wanted: str) -> ModelError:
    if options.header is False:
        return options.error("with header = false a column has no name; give its number, as in column = 1")
    allowed = _allowed_headers(rows, options)
    headers = [row for row in allowed if options.header or not any(map(is_value, row.cells))]
    names = [str(cell) for cell in max((row.cells for row in headers), key=len, default=[]) if cell != ""]
    way_out = suggest(wanted, names) if names else "it shows no header, so give column as a number"
    if options.encoding is None and any("\ufffd" in name for name in names):
        way_out += '; the file is not UTF-8, so encoding may be needed, as in encoding = "cp1252"'
    return NoSuchColumn(f"has no column {show(wanted)}; {way_out}", ("file",), value=show(options.file))


def _index(name: Name, header: Row | None, options: Options) -> int:
    if isinstance(name, int):
        return name - 1
    if header is None:
        raise no_such_column([], options, name)
    alike = [index for index, cell in enumerate(header.cells) if fold(cell) == fold(name)]
    matches = [index for index in alike if header.cells[index] == name] or alike
    if not matches:
        raise no_such_column([header], options, name)
    if len(matches) > 1:
        choices = " or ".join(f"column = {index + 1}" for index in matches[:4])
        raise options.error(f"row {header.number} names {show(name)} more than once; set {choices}")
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
        first = _first_with_values(rows[:TOP], options)
        header = rows[first - 1] if first else None
    index = max(map(int, options.names)) - 1 if options.names else _only_column(rows[first:], header, options)
    if first and header is not None:
        _check_is_header(header, rows[first - 2] if first > 1 else None, index, options)
    if rows and index >= max(len(row.cells) for row in rows):
        raise options.error(f"has no column {index + 1}; set a lower number, or set delimiter")
    return header, index


def _first_with_values(rows: list[Row], options: Options) -> int:
    """Percentages count only in a table that has no other values."""
    for is_data in (is_value, is_number):
        for position, row in enumerate(rows):
            if any(map(is_data, row.cells)):
                return position
    raise options.error("shows no numbers or times; check the file, or set column and delimiter")


def _check_is_header(header: Row, above: Row | None, index: int, options: Options) -> None:
    name = header.cell(index)
    spoilt = (name or not _filled(header)) and _SPOILT.fullmatch(name[:200])
    if spoilt or (above and not _is_title(above, header)):
        raise options.error(
            f"row {header.number}, column {index + 1}: {show(name)} may be a header or a bad value; "
            f"correct it, or set header = {header.number} if it is the header"
        )


def _only_column(rows: list[Row], header: Row | None, options: Options) -> int:
    used = sorted({index for row in rows for index, cell in enumerate(row.cells) if cell != ""})
    if len(used) > 1:
        names = [str(header.cell(index)) for index in used if header.cell(index) != ""] if header else []
        choices = f"one of {', '.join(map(show, names[:12]))}" if names else "a number counted from 1"
        problem = f"has {len(used)} columns; set column to {choices}"
        if all(is_number(" ".join(map(str, row.cells))) for row in rows):
            problem += ', or set delimiter = "none" if the spaces stand between thousands'
        raise options.error(problem)
    return used[0] if used else 0


def _is_title(row: Row, header: Row) -> bool:
    """Whether `row` is set apart from `header`. If not, it may be the header, and `header` a bad value."""
    is_comment = str(row.cell(0)).startswith("#") and not MISSING.fullmatch(str(row.cell(0)))
    return is_comment or row.number < header.number - 1 or _filled(row) < _filled(header)


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _checked(
    rows: Iterator[Row], top: list[Row], header: Row | None, start: int, index: int, options: Options,
    delimiter: str | None,
) -> Iterator[Row]:  # fmt: skip
    """The rows, unless a cell too many or too few has moved values into the wrong column."""
    body = [row for row in top if row.number >= start]
    if not body:
        return
    spaced = delimiter in (" ", GAPS)
    narrowest = min(body, key=lambda row: len(row.cells))
    model = header or (body[0] if spaced else narrowest)
    width, usual = len(model.cells), len(body[0].cells)
    even, first_split = True, None
    only = None if options.names else index
    for count, row in enumerate(rows):
        if count == MOST_ROWS:
            raise options.error(f"has more than the limit of {MOST_ROWS:,} rows")
        size = len(row.cells)
        even = even and size == usual
        if size > width > index and delimiter is not None:
            if delimiter == "," and first_split is None and _may_split_a_number(row, index):
                first_split = row
            if any(row.cells[width:]):
                raise options.error(too_wide(row, model, delimiter) + ", or set delimiter")
        if first_split and not even:
            raise options.error(too_wide(first_split, model, ",") + ", or set delimiter")
        if spaced and index < size < width and _may_have_shifted(row, body):
            problem = f"row {row.number} has {size} cells, but row {model.number} has {width}"
            raise options.error(f"{problem}, and spaces do not show which is missing; fill it in")
        if only is not None and size > 1 and _filled(row) > (row.cell(only) != ""):
            _only_column([*body, row], header, options)
        yield row


def _may_split_a_number(row: Row, index: int) -> bool:
    """Whether a decimal comma may have been taken for a delimiter, at the column `index` or left of it."""
    return any(left.isdigit() and right.isdigit() for left, right in pairwise(row.cells[: index + 2]))


def _may_have_shifted(row: Row, others: list[Row]) -> bool:
    """False if all that a short row lacks is the words, such as a note, that end the longer rows."""
    return any(is_value(cell) for other in others for cell in other.cells[len(row.cells) :])
