"""Finds the header of a table, and the column that the user asked for.

`find_column` is the entry point, for the rows of a text file and of a workbook alike. People put titles and
notes above a table, so the header need not be the first row. The option `header` may be the number of its
row, or true for the first row, or false if there is none. Otherwise the header is found in one of two ways:

- If the user named the column, the header is the row that contains the name.
- If the user gave the column's number, or gave no column because the file has only one, the header is the row
  just above the first *value*. A value is a cell that looks like a number, a date or a time. The first value
  might be mistyped and pass for a header, so a doubtful case is an error.

A row's `number` counts from 1, as in a spreadsheet. Blank rows have been dropped, and leave gaps in the
numbers. An `index` counts the columns from 0.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise, takewhile
from typing import Any

from worldviews.datafiles.dates import parse_time
from worldviews.datafiles.delimited import WIDE_SPACE, too_many_cells_message
from worldviews.datafiles.numbers import has_percent_sign, is_number
from worldviews.datafiles.options import MOST_ROWS, SAMPLE_ROWS, DataFileError, Name, Options
from worldviews.datafiles.table import Column, Row, Rows, Workbook
from worldviews.errors import quote_value, spelling_hint

ENCODING_ADVICE = 'the file is not UTF-8, so encoding may be needed, as in encoding = "cp1252"'

# What people and programs write for a missing value, such as #DIV/0!, a dash or N/A.
MISSING_VALUE = re.compile(r"#\S+[!?]|[#\W]*|#?n[/.]?a\.?|nan|nat|null|none|nil|missing|unknown|error", re.I)
_LOOKS_LIKE_VALUE = re.compile(
    r"[-+−(\[]?[.,]?\d[\d\s.,:/'’eETZ+\-]*(?:[AP]M)?"  # digits, with the marks of a number or a date
    r"|.*\d:\d\d.*"  # any text with a time in it
    r"|\d\d?\W[A-Za-z]{3,9}\W\d+"  # a date such as 1-Mar-24
)
_LOOKS_LIKE_BAD_VALUE = re.compile(
    r"\W*\d.*"  # text that begins with a digit, such as 1O or 3 approx
    r"|.*\s[\d.,]+"  # text that ends in a number, such as about 3
    rf"|{MISSING_VALUE.pattern}"
    r"|[-+]?inf\w*|true|false",
    re.I,
)
_LONGEST_VALUE = 80  # characters; a longer cell is prose
_MOST_NAMES_LISTED = 12  # in a message that asks the user to choose a column


class NoSuchColumn(DataFileError):
    """The header lacks a name that was asked for."""


def find_column(
    rows: Iterable[Row], options: Options, *, delimiter: str | None = None, workbook: Workbook | None = None
) -> Column:
    """Return the column that `options` ask for, from its first row of data to its last.

    Give the `delimiter` if the rows come from a text file, and the `workbook` if they come from a sheet.
    """
    # The header is sought in the `top` rows. Once they are taken, `remaining` holds the rows below them.
    remaining = takewhile(lambda row: options.last_row is None or row.number <= options.last_row, rows)
    top = list(islice(remaining, top_row_count(options)))
    if not top:
        raise options.error("is empty down to last_row" if options.last_row else "is empty")
    header, indices = _find_header_and_indices(top, options)
    index_by_name = {name: _index_of(name, header, options) for name in options.names}

    start = _first_data_row_number(header, options)
    data_rows: Iterable[Row] = (row for row in chain(top, remaining) if row.number >= start)
    if header is not None:
        # Two files that were joined end to end repeat the header.
        data_rows = (row for row in data_rows if row.cells != header.cells)
    sample = [row for row in top if row.number >= start]
    checked = _checked_rows(data_rows, sample, header, max(indices), options, delimiter)
    column = Column(options, Rows(checked), indices, header, delimiter, workbook, index_by_name)
    if len(column) == 0:
        raise options.error(f"column {column.label} has no values from row {start} on")
    return column


def sibling_column(column: Column, name: Name) -> Column:
    """Return another column of the same rows, by its name or its number."""
    return replace(column, indices=(_index_of(name, column.header, column.options),))


def top_row_count(options: Options) -> int:
    """Return how many rows must be read to see the header and a sample of the data below it."""
    rows_above_data = max(options.first_row or 0, options.header or 0)
    return rows_above_data + SAMPLE_ROWS


def is_value(cell: Any) -> bool:
    """Whether a cell looks like a number, a date or a time, rather than a name."""
    if not isinstance(cell, str):
        return True  # a workbook has stored it as a number, a date or a time
    if has_percent_sign(cell):
        return False  # a header may have a name such as 95%
    if len(cell) >= _LONGEST_VALUE:
        return False
    return bool(_LOOKS_LIKE_VALUE.fullmatch(cell)) or is_number(cell) or parse_time(cell) is not None


def normalize_name(name: Any) -> str:
    """Return a name without its case, spaces, underscores and leading `#`, so that names match loosely."""
    lower_case = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_\ufeff\u200b]|^#", "", lower_case)  # the two codes are invisible characters


def _find_header_and_indices(top: list[Row], options: Options) -> tuple[Row | None, tuple[int, ...]]:
    """Return the header, if there is one, and the index of each column that is to be read.

    There may be several, as when a date and a time stand in two columns. `options.names` lists their names or
    numbers, and is empty if the user gave no column.
    """
    if options.name_in_header is not None:
        header = find_named_header(top, options)
        if header is None:
            raise no_such_column_error(top, options, options.name_in_header)
    else:
        header, index = _find_header_without_name(top, options)
        if not options.names:
            return header, (index,)
    return header, tuple(_index_of(name, header, options) for name in options.names)


def _first_data_row_number(header: Row | None, options: Options) -> int:
    below_header = header.number + 1 if header else 1
    return max(options.first_row or 1, below_header)


def _possible_headers(rows: Sequence[Row], options: Options) -> Sequence[Row]:
    """Return the rows that the options `header` and `first_row` allow to be the header."""
    if options.header is True:
        return rows[:1]
    if options.header is False:
        return []
    if options.header is not None:
        return [row for row in rows if row.number == options.header]
    if options.first_row is not None:
        return [row for row in rows[:SAMPLE_ROWS] if row.number < options.first_row]
    return rows[:SAMPLE_ROWS]


# The first way: the user has named the column.


def find_named_header(rows: Sequence[Row], options: Options) -> Row | None:
    """Return the row that holds the column's name, or None if no row does.

    A title may hold the name too, so the header is the last such row above the column's first value.
    """
    wanted = normalize_name(options.name_in_header)
    header = None
    index = 0  # where `header` has the name
    for row in _possible_headers(rows, options):
        names = [normalize_name(cell) if cell != "" else None for cell in row.cells]
        if wanted in names:
            header = row
            index = names.index(wanted)
        elif header is not None and is_value(row.cell(index)):
            break
    if header is None or options.header is not None:
        return header
    # Two files joined end to end repeat the header. If the first file has only mistyped values, the search
    # above runs on to the second header. Go back to the first, so that they are reported rather than skipped.
    return next(row for row in rows if row.cells == header.cells)


def _index_of(name: Name, header: Row | None, options: Options) -> int:
    """Return the index of the column with this name or number. An exact name wins over a loose match."""
    if isinstance(name, int):
        return name - 1
    if header is None:
        raise no_such_column_error([], options, name)
    wanted = normalize_name(name)
    loose_matches = [index for index, cell in enumerate(header.cells) if normalize_name(cell) == wanted]
    exact_matches = [index for index in loose_matches if header.cells[index] == name]
    matches = exact_matches or loose_matches
    if not matches:
        raise no_such_column_error([header], options, name)
    if len(matches) > 1:
        choices = " or ".join(f"column = {index + 1}" for index in matches[:4])
        raise options.error(
            f"row {header.number} names {quote_value(name)} more than once; set {choices}",
            advises_option=True,
        )
    return matches[0]


def no_such_column_error(rows: Sequence[Row], options: Options, wanted: str) -> DataFileError:
    """Return the error for a name that was not found. It suggests a name from the likeliest header."""
    if options.header is False:
        problem = "with header = false a column has no name; give its number, as in column = 1"
        return options.error(problem, advises_option=True)
    # The likeliest header is the widest row that holds no value.
    candidates = _possible_headers(rows, options)
    if options.header is None:
        candidates = [row for row in candidates if not any(map(is_value, row.cells))]
    widest = max((row.cells for row in candidates), key=len, default=[])
    names = [str(cell) for cell in widest if cell != ""]
    advice = spelling_hint(wanted, names) if names else "it shows no header, so give column as a number"
    # U+FFFD stands for a byte that could not be decoded, so the name may be there in another encoding.
    is_garbled = options.encoding is None and any("\ufffd" in name for name in names)
    if is_garbled:
        advice += f"; {ENCODING_ADVICE}"
    error = NoSuchColumn(
        f"has no column {quote_value(wanted)}; {advice}", ("file",), value=quote_value(options.file)
    )
    error.advises_option = is_garbled
    return error


# The second way: the user has given the column's number, or no column at all.


def _find_header_without_name(top: list[Row], options: Options) -> tuple[Row | None, int]:
    """Return the header, if there is one, and the index of the column that is to be read.

    `options.names` holds only column numbers here. If there are several, the index is that of the rightmost.
    """
    header = _stated_header(top, options)
    start = _first_data_row_number(header, options)
    rows = [row for row in top if row.number >= start]

    # If no option says where the data begin, the last row above the first value is taken for the header.
    above_values: list[Row] = []
    if options.header is None and options.first_row is None:
        above_values = _rows_above_first_value(rows[:SAMPLE_ROWS], options)
    if above_values:
        header = above_values[-1]

    if options.names:
        column_numbers = [int(name) for name in options.names]
        index = max(column_numbers) - 1
    else:
        index = _index_of_only_column(rows[len(above_values) :], header, options)

    if above_values:
        _check_guessed_header(above_values, index, options)
    if rows and index >= max(len(row.cells) for row in rows):
        raise options.error(
            f"has no column {index + 1}; set a lower number, or set delimiter", advises_option=True
        )
    return header, index


def _stated_header(top: list[Row], options: Options) -> Row | None:
    """Return the row that the option `header` names, or None if that option is false or was not given."""
    if not options.header:
        return None
    stated = _possible_headers(top, options)
    if not stated:
        problem = f"has nothing in the row that header = {quote_value(options.header)} names"
        raise options.error(problem, advises_option=True)
    return stated[0]


def _rows_above_first_value(rows: list[Row], options: Options) -> list[Row]:
    # `is_value` rejects percentages. If nothing else is found, `is_number`, which accepts them, is tried.
    for is_data in (is_value, is_number):
        for position, row in enumerate(rows):
            if any(map(is_data, row.cells)):
                return rows[:position]
    raise options.error(
        "shows no numbers or times; check the file, or set column and delimiter", advises_option=True
    )


def _check_guessed_header(above_values: list[Row], index: int, options: Options) -> None:
    """Raise an error if the last of these rows, which was taken for the header, may be a bad first value."""
    header = above_values[-1]
    name = header.cell(index)
    # An empty cell may be a missing value. But if its row has names in other cells, it is a nameless column.
    is_unnamed_column = name == "" and _count_filled(header) > 0
    beginning = name[:200]  # the pattern could be slow on a huge cell
    looks_like_bad_value = not is_unnamed_column and _LOOKS_LIKE_BAD_VALUE.fullmatch(beginning)
    # In a column of "minutes", "three" and "4", the guess is "three", but the header is the row above that.
    row_above_may_be_header = len(above_values) > 1 and not _is_title(above_values[-2], header)
    if looks_like_bad_value or row_above_may_be_header:
        raise options.error(
            f"row {header.number}, column {index + 1}: {quote_value(name)} may be a header or a bad value; "
            f"correct it, or set header = {header.number} if it is the header",
            advises_option=True,
        )


def _is_title(row: Row, header: Row) -> bool:
    """Whether `row`, which stands above `header`, is clearly a title or a comment."""
    first_cell = str(row.cell(0))
    is_comment = first_cell.startswith("#") and not MISSING_VALUE.fullmatch(first_cell)
    has_blank_row_between = row.number < header.number - 1
    return is_comment or has_blank_row_between or _count_filled(row) < _count_filled(header)


def _count_filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _index_of_only_column(rows: list[Row], header: Row | None, options: Options) -> int:
    """Return the index of the one column that has data. Empty columns may stand to its left."""
    _check_single_column(rows, header, options)
    filled = _filled_indices(rows)
    return filled[0] if filled else 0


def _filled_indices(rows: list[Row]) -> list[int]:
    """Return the indices of the columns that have something in any of these rows."""
    filled: set[int] = set()
    for row in rows:
        filled.update(index for index, cell in enumerate(row.cells) if cell != "")
    return sorted(filled)


def _check_single_column(rows: list[Row], header: Row | None, options: Options) -> None:
    """Raise an error that asks the user to choose a column, if these rows fill more than one."""
    filled = _filled_indices(rows)
    if len(filled) <= 1:
        return
    names = []
    if header is not None:
        names = [str(header.cell(index)) for index in filled if header.cell(index) != ""]
    listed = ", ".join(map(quote_value, names[:_MOST_NAMES_LISTED]))
    if len(names) > _MOST_NAMES_LISTED:
        listed += ", ..."
    choices = f"one of {listed}" if names else "a number counted from 1"
    problem = f"has {len(filled)} columns; set column to {choices}"
    # A single column of numbers such as "1 250" may have been split at its spaces.
    if all(is_number(" ".join(map(str, row.cells))) for row in rows):
        problem += ', or set delimiter = "none" if the spaces stand between thousands'
    raise options.error(problem, advises_option=True)


# Once the column is known, each row of data is checked as it is read.


def _checked_rows(
    rows: Iterable[Row],
    sample: list[Row],
    header: Row | None,
    last_index: int,
    options: Options,
    delimiter: str | None,
) -> Iterator[Row]:
    """Yield the `rows` of data, but raise an error at one that does not fit the table's layout.

    `sample` holds the first of these rows. `last_index` is the rightmost column that is to be read.
    """
    if not sample:
        return
    # A workbook has no delimiter, so its cells cannot have slipped into another column.
    width_check = None if delimiter is None else _WidthCheck(sample, header, last_index, options, delimiter)
    must_be_single_column = not options.names
    for count, row in enumerate(rows):
        if count == MOST_ROWS:
            raise options.error(f"has more than the limit of {MOST_ROWS:,} rows")
        if width_check is not None:
            width_check.check(row)
        if must_be_single_column and len(row.cells) > 1:
            # The sample had only one column, but a second may begin further down.
            fills_another_column = any(index != last_index for index in _filled_indices([row]))
            if fills_another_column:
                _check_single_column([*sample, row], header, options)
        yield row


class _WidthCheck:
    """Raises an error at a row of text whose cells may have slipped into the wrong columns.

    For example, the row `Smith, Ann,4` under the header `name,minutes` has a cell too many, so its minutes
    are not in the second column. A row's *width* is its number of cells. Call `check` with each row in turn.
    """

    def __init__(
        self, sample: list[Row], header: Row | None, last_index: int, options: Options, delimiter: str
    ):
        self._sample = sample
        self._last_index = last_index
        self._options = options
        self._delimiter = delimiter
        self._is_split_at_spaces = delimiter in (" ", WIDE_SPACE)
        # The reference row has the width that all rows should have. Without a header it is the narrowest row,
        # since a stray delimiter only adds cells. But if spaces are the delimiter, an empty cell vanishes and
        # makes its row too narrow, so the first row is taken instead.
        if header is not None:
            self._reference = header
        elif self._is_split_at_spaces:
            self._reference = sample[0]
        else:
            self._reference = min(sample, key=lambda row: len(row.cells))
        self._widths_vary = False  # whether the rows of data have differed in width so far
        self._row_with_split_number: Row | None = None  # the first row in which 1,5 may have become two cells

    def check(self, row: Row) -> None:
        width = len(row.cells)
        reference_width = len(self._reference.cells)
        if width != len(self._sample[0].cells):
            self._widths_vary = True
        # A reference row that stops short of the column to be read says nothing about how wide a row may be.
        if width > reference_width and self._last_index < reference_width:
            self._check_wide_row(row)
        # Under the header `minutes,note`, the row `1,5,` has an empty extra cell. That is harmless if all
        # rows have the same width, since some programs end every row with a delimiter. If the widths vary,
        # the row probably means 1.5 minutes and no note. They may first vary in a later row, which is why the
        # suspect row is remembered.
        if self._row_with_split_number is not None and self._widths_vary:
            raise self._too_wide_error(self._row_with_split_number)
        # A row too narrow to reach the column at all is left to be reported later, as an empty cell.
        if self._is_split_at_spaces and width < reference_width and self._last_index < width:
            self._check_narrow_row(row)

    def _check_wide_row(self, row: Row) -> None:
        """Raise an error if the row's extra cells hold anything. If not, note whether a number was split."""
        extra_cells = row.cells[len(self._reference.cells) :]
        if any(extra_cells):
            raise self._too_wide_error(row)
        if self._delimiter == "," and self._row_with_split_number is None:
            # A number that was split at its decimal comma matters only if it begins in a column to be read,
            # or to the left of one. So the last pair to test is that of `_last_index` and the cell after it.
            neighbours = pairwise(row.cells[: self._last_index + 2])
            if any(left.isdigit() and right.isdigit() for left, right in neighbours):
                self._row_with_split_number = row

    def _check_narrow_row(self, row: Row) -> None:
        """Raise an error if the row may lack a value, so that the cells after the gap have slipped left.

        If wider rows have only words in their further cells, this row probably just lacks a closing remark.
        """
        width = len(row.cells)
        ends_of_longer_rows = (cell for other in self._sample for cell in other.cells[width:])
        if any(map(is_value, ends_of_longer_rows)):
            raise self._options.error(
                f"row {row.number} has {width} cells, "
                f"but row {self._reference.number} has {len(self._reference.cells)}, "
                "and spaces do not show which is missing; fill it in"
            )

    def _too_wide_error(self, row: Row) -> DataFileError:
        problem = too_many_cells_message(row, self._reference, self._delimiter)
        return self._options.error(f"{problem}, or set delimiter", advises_option=True)
