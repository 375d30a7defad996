"""Finds the header and the wanted column among the rows of a sheet."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise, takewhile
from typing import Any

from worldviews.datafiles.dates import parse_time
from worldviews.datafiles.delimited import GAPS, too_many_cells_message
from worldviews.datafiles.numbers import has_percent_sign, is_number
from worldviews.datafiles.options import MOST_ROWS, SAMPLE_ROWS, DataFileError, Name, Options
from worldviews.datafiles.table import Column, Row, Rows, Workbook
from worldviews.errors import quote_value, spelling_hint

ENCODING_ADVICE = 'the file is not UTF-8, so encoding may be needed, as in encoding = "cp1252"'

# What people and programs write for a missing value, such as #DIV/0!, a dash or N/A.
MISSING = re.compile(r"#\S+[!?]|[#\W]*|#?n[/.]?a\.?|nan|nat|null|none|nil|missing|unknown|error", re.I)
_VALUE = re.compile(
    r"[-+−(\[]?[.,]?\d[\d\s.,:/'’eETZ+\-]*(?:[AP]M)?"  # digits, with the marks of a number or a date
    r"|.*\d:\d\d.*"  # any text with a time in it
    r"|\d\d?\W[A-Za-z]{3,9}\W\d+"  # a date such as 1-Mar-24
)
# Text that may be a spoilt value, and so must not be passed over as a header.
_SPOILT = re.compile(rf"\W*\d.*|.*\s[\d.,]+|{MISSING.pattern}|[-+]?inf\w*|true|false", re.I)


class NoSuchColumn(DataFileError):
    """The header lacks a name that was asked for."""


def normalize_name(name: Any) -> str:
    """A name without what people do not count: case, spaces, underscores and the `#` of a comment."""
    return re.sub(r"[\s_\ufeff\u200b]|^#", "", unicodedata.normalize("NFKC", str(name)).casefold())


def is_value(cell: Any) -> bool:
    """Whether a cell looks like a number, a date or a time, rather than a name."""
    if not isinstance(cell, str):
        return True
    if has_percent_sign(cell):
        return False  # a header may have a name such as 95%
    return len(cell) < 80 and bool(_VALUE.fullmatch(cell) or is_number(cell) or parse_time(cell) is not None)


def top_size(options: Options) -> int:
    """How many rows must be seen to find the header and the first values."""
    return SAMPLE_ROWS + max(options.first_row or 0, options.header or 0)


def named_header(rows: Sequence[Row], options: Options) -> Row | None:
    """The row that holds the column's name.

    A title may hold the name too, so the header is the last such row above the column's first value.
    """
    wanted = normalize_name(options.name)
    header = None
    index = 0
    for row in _possible_headers(rows, options):
        names = [normalize_name(cell) if cell != "" else None for cell in row.cells]
        if wanted in names:
            header = row
            index = names.index(wanted)
        elif header is not None and is_value(row.cell(index)):
            break
    if header is None or options.header is not None:
        return header
    # If the header is repeated below a spoilt first value, its first copy counts, so that value is seen.
    return next(row for row in rows if row.cells == header.cells)


def _possible_headers(rows: Sequence[Row], options: Options) -> Sequence[Row]:
    """The rows that the keys `header` and `first_row` allow to be the header."""
    if options.header is True:
        return rows[:1]
    if options.header is False:
        return []
    if options.header is not None:
        return [row for row in rows if row.number == options.header]
    if options.first_row is not None:
        return [row for row in rows[:SAMPLE_ROWS] if row.number < options.first_row]
    return rows[:SAMPLE_ROWS]


def find_column(
    rows: Iterable[Row], options: Options, *, delimiter: str | None = None, workbook: Workbook | None = None
) -> Column:
    """The column that `options` ask for, from its first value to its last."""
    unread = takewhile(lambda row: options.last_row is None or row.number <= options.last_row, rows)
    top = list(islice(unread, top_size(options)))  # `unread` goes on below these rows
    if not top:
        raise options.error("is empty down to last_row" if options.last_row else "is empty")
    header, indices = _header_and_indices(top, options)
    places = {name: _index(name, header, options) for name in options.names}

    start = _first_row_number(header, options)
    body: Iterable[Row] = (row for row in chain(top, unread) if row.number >= start)
    if header is not None:
        # Files that were put end to end have the header again.
        body = (row for row in body if row.cells != header.cells)
    sample = [row for row in top if row.number >= start]
    checked = _checked(body, sample, header, max(indices), options, delimiter)
    column = Column(options, Rows(checked), indices, header, delimiter, workbook, places)
    if not column:
        raise options.error(f"column {column.label} has no values from row {start} on")
    return column


def _header_and_indices(top: list[Row], options: Options) -> tuple[Row | None, tuple[int, ...]]:
    """The header, if there is one, and the index of each column that is to be read."""
    if options.name is not None:
        header = named_header(top, options)
        if header is None:
            raise no_such_column(top, options, options.name)
    else:
        header, index = _header_and_index_without_a_name(top, options)
        if not options.names:  # the file has only this column
            return header, (index,)
    return header, tuple(_index(name, header, options) for name in options.names)


def _first_row_number(header: Row | None, options: Options) -> int:
    below_header = header.number + 1 if header else 1
    return max(options.first_row or 1, below_header)


def sibling_column(column: Column, name: Name) -> Column:
    """Another column of the same rows."""
    return replace(column, indices=(_index(name, column.header, column.options),))


def no_such_column(rows: Sequence[Row], options: Options, wanted: str) -> DataFileError:
    """The error for a name that no header has. It suggests a name from the likeliest header among `rows`."""
    if options.header is False:
        problem = "with header = false a column has no name; give its number, as in column = 1"
        return options.error(problem, advises_key=True)
    headers = _possible_headers(rows, options)
    if options.header is None:
        headers = [row for row in headers if not any(map(is_value, row.cells))]
    widest = max((row.cells for row in headers), key=len, default=[])
    names = [str(cell) for cell in widest if cell != ""]
    way_out = spelling_hint(wanted, names) if names else "it shows no header, so give column as a number"
    is_garbled = options.encoding is None and any("\ufffd" in name for name in names)
    if is_garbled:
        way_out += f"; {ENCODING_ADVICE}"
    error = NoSuchColumn(
        f"has no column {quote_value(wanted)}; {way_out}", ("file",), value=quote_value(options.file)
    )
    error.advises_key = is_garbled
    return error


def _index(name: Name, header: Row | None, options: Options) -> int:
    """Where the column is. An exact name comes before one that differs in case or spaces."""
    if isinstance(name, int):
        return name - 1
    if header is None:
        raise no_such_column([], options, name)
    alike = [index for index, cell in enumerate(header.cells) if normalize_name(cell) == normalize_name(name)]
    exact = [index for index in alike if header.cells[index] == name]
    matches = exact if exact else alike
    if not matches:
        raise no_such_column([header], options, name)
    if len(matches) > 1:
        choices = " or ".join(f"column = {index + 1}" for index in matches[:4])
        raise options.error(
            f"row {header.number} names {quote_value(name)} more than once; set {choices}", advises_key=True
        )
    return matches[0]


def _header_and_index_without_a_name(top: list[Row], options: Options) -> tuple[Row | None, int]:
    """The header, if there is one, and the index of the column that is given by number or is the only one."""
    header = None
    if options.header:
        stated = _possible_headers(top, options)
        if not stated:
            problem = f"has nothing in the row that header = {quote_value(options.header)} names"
            raise options.error(problem, advises_key=True)
        header = stated[0]
    start = _first_row_number(header, options)
    rows = [row for row in top if row.number >= start]

    # If no key says where the values begin, the last row above them is taken for the header.
    above_values: list[Row] = []
    if options.header is None and options.first_row is None:
        above_values = rows[: _first_with_values(rows[:SAMPLE_ROWS], options)]
    if above_values:
        header = above_values[-1]

    if options.names:
        index = max(map(int, options.names)) - 1
    else:
        index = _only_column(rows[len(above_values) :], header, options)
    if above_values:
        _check_is_header(above_values, index, options)
    if rows and index >= max(len(row.cells) for row in rows):
        raise options.error(
            f"has no column {index + 1}; set a lower number, or set delimiter", advises_key=True
        )
    return header, index


def _first_with_values(rows: list[Row], options: Options) -> int:
    """The position of the first row with a value. Percentages count only if there are no other values."""
    for is_data in (is_value, is_number):
        for position, row in enumerate(rows):
            if any(map(is_data, row.cells)):
                return position
    raise options.error(
        "shows no numbers or times; check the file, or set column and delimiter", advises_key=True
    )


def _check_is_header(above_values: list[Row], index: int, options: Options) -> None:
    """Refuse to take the last of these rows for the header if it may be a mistyped first value."""
    header = above_values[-1]
    name = header.cell(index)
    is_unnamed_among_names = name == "" and _filled(header) > 0
    looks_spoilt = not is_unnamed_among_names and _SPOILT.fullmatch(name[:200])
    has_rival = len(above_values) > 1 and not _is_title(above_values[-2], header)
    if looks_spoilt or has_rival:
        raise options.error(
            f"row {header.number}, column {index + 1}: {quote_value(name)} may be a header or a bad value; "
            f"correct it, or set header = {header.number} if it is the header",
            advises_key=True,
        )


def _only_column(rows: list[Row], header: Row | None, options: Options) -> int:
    """The index of the one column that has anything in it. Several are an error."""
    used = _used_indices(rows)
    if len(used) > 1:
        raise _several_columns(rows, header, options)
    return used[0] if used else 0


def _used_indices(rows: list[Row]) -> list[int]:
    used: set[int] = set()
    for row in rows:
        used.update(index for index, cell in enumerate(row.cells) if cell != "")
    return sorted(used)


def _several_columns(rows: list[Row], header: Row | None, options: Options) -> DataFileError:
    used = _used_indices(rows)
    names = []
    if header is not None:
        names = [str(header.cell(index)) for index in used if header.cell(index) != ""]
    choices = f"one of {', '.join(map(quote_value, names[:12]))}" if names else "a number counted from 1"
    problem = f"has {len(used)} columns; set column to {choices}"
    if all(is_number(" ".join(map(str, row.cells))) for row in rows):
        problem += ', or set delimiter = "none" if the spaces stand between thousands'
    return options.error(problem, advises_key=True)


def _is_title(row: Row, header: Row) -> bool:
    """Whether `row` is set apart from `header`. If not, it may be the header, and `header` a bad value."""
    first_cell = str(row.cell(0))
    is_comment = first_cell.startswith("#") and not MISSING.fullmatch(first_cell)
    has_blank_row_between = row.number < header.number - 1
    return is_comment or has_blank_row_between or _filled(row) < _filled(header)


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _checked(
    rows: Iterable[Row],
    sample: list[Row],
    header: Row | None,
    index: int,
    options: Options,
    delimiter: str | None,
) -> Iterator[Row]:
    """The `rows`, unless one of them shows that the column at `index` cannot be trusted.

    `sample` is the first of them, from which the layout was worked out.
    """
    if not sample:
        return
    widths = None if delimiter is None else _WidthCheck(sample, header, index, options, delimiter)
    is_only_column = not options.names
    for count, row in enumerate(rows):
        if count == MOST_ROWS:
            raise options.error(f"has more than the limit of {MOST_ROWS:,} rows")
        if widths is not None:
            widths.check(row)
        if is_only_column and len(row.cells) > 1 and any(other != index for other in _used_indices([row])):
            # A second column begins below the sample, which `_only_column` refuses.
            _only_column([*sample, row], header, options)
        yield row


class _WidthCheck:
    """Refuses a row of text in which a cell too many or too few has moved values into the wrong column."""

    def __init__(self, sample: list[Row], header: Row | None, index: int, options: Options, delimiter: str):
        self._sample = sample
        self._index = index
        self._options = options
        self._delimiter = delimiter
        self._is_spaced = delimiter in (" ", GAPS)
        # The standard is the row whose width the others should have.
        if header is not None:
            self._standard = header
        elif self._is_spaced:
            self._standard = sample[0]
        else:
            self._standard = min(sample, key=lambda row: len(row.cells))
        self._widths_differ = False
        self._split_number: Row | None = None  # the first wide row in which 1,5 may have become two cells

    def check(self, row: Row) -> None:
        """Take the next row."""
        width = len(row.cells)
        standard_width = len(self._standard.cells)
        if width != len(self._sample[0].cells):
            self._widths_differ = True
        if self._index < standard_width < width:
            if any(row.cells[standard_width:]):
                raise self._too_wide(row)
            if (
                self._delimiter == ","
                and self._split_number is None
                and _may_split_a_number(row, self._index)
            ):
                self._split_number = row
        # Empty cells at the end are harmless if every row has them. If not, a decimal comma may be the cause.
        if self._split_number is not None and self._widths_differ:
            raise self._too_wide(self._split_number)
        if self._is_spaced and self._index < width < standard_width and _may_have_shifted(row, self._sample):
            raise self._options.error(
                f"row {row.number} has {width} cells, but row {self._standard.number} has {standard_width}, "
                "and spaces do not show which is missing; fill it in"
            )

    def _too_wide(self, row: Row) -> DataFileError:
        problem = too_many_cells_message(row, self._standard, self._delimiter)
        return self._options.error(f"{problem}, or set delimiter", advises_key=True)


def _may_split_a_number(row: Row, index: int) -> bool:
    """Whether a decimal comma may have been taken for a delimiter, at the column `index` or left of it."""
    return any(left.isdigit() and right.isdigit() for left, right in pairwise(row.cells[: index + 2]))


def _may_have_shifted(row: Row, others: list[Row]) -> bool:
    """False if all that a short row lacks is the words, such as a note, that end the longer rows."""
    return any(is_value(cell) for other in others for cell in other.cells[len(row.cells) :])
