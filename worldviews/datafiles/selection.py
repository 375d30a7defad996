"""Leaves out the rows of a data file that the user does not want. `select_rows` is the entry point.

Three options choose the rows:

    where = { desk = ["A", "C"] }   keeps the rows whose column "desk" holds one of the *words* A and C
    blank = "skip"                  leaves out the rows in which the cell to be read is empty
    totals = "skip"                 leaves out the rows that sum up other rows

A word of `where` may be text or a number. A `position` counts the rows of data from 0, whereas a row's
`number` is the one that a spreadsheet shows.
"""

import unicodedata
from array import array
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, time
from typing import Any

from worldviews.datafiles.header import ENCODING_ADVICE, NoSuchColumn, sibling_column
from worldviews.datafiles.numbers import likely_decimal_mark, parse_number
from worldviews.datafiles.options import DataFileError, Name, Word
from worldviews.datafiles.table import Column, Rows
from worldviews.datafiles.totals import totals_to_skip
from worldviews.datafiles.workbook import check_formulas_calculated
from worldviews.errors import quote_value, spelling_hint

_MOST_CELLS_TO_SUGGEST_FROM = 1000  # a misspelt word is compared with this many different cells
_MOST_COLUMN_DIGITS = 7  # a longer string of digits is a column's name, not its number
_LONGEST_CELL = 80  # characters; a longer cell is not read as an integer, and is cut short in a suggestion


def select_rows(column: Column) -> Column:
    """Return the column without the unwanted rows. Its `left_out` lists them, by the option responsible."""
    options = column.options
    unmatched, where_warnings = _apply_where(column)
    blank = _blank_positions(column) - unmatched if options.blank else set()
    # A total is the sum of all its rows, even those that `where` rejects. So no row is removed until the
    # totals have been found.
    totals, totals_warnings = totals_to_skip(column, already_left_out=unmatched | blank)
    positions_by_option = {"where": unmatched, "blank": blank, "totals": totals}

    unwanted = unmatched | blank | totals
    if len(unwanted) == len(column):
        causes = " and ".join(option for option, positions in positions_by_option.items() if positions)
        raise options.error(f"column {column.label} has no values in the rows that are left by {causes}")

    rows = column.rows
    if unwanted:
        rows = Rows(row for position, row in enumerate(rows) if position not in unwanted)
    left_out = {option: _row_numbers(column, positions) for option, positions in positions_by_option.items()}
    return replace(column, rows=rows, left_out=left_out, warnings=(*where_warnings, *totals_warnings))


def _row_numbers(column: Column, positions: set[int]) -> Sequence[int]:
    return array("I", (column.rows.numbers[position] for position in sorted(positions)))


def _blank_positions(column: Column) -> set[int]:
    """Return the positions of the rows with an empty cell in any of the columns that are to be read."""
    blank: set[int] = set()
    for index in column.indices:
        blank.update(position for position, cell in enumerate(column.rows.column(index)) if cell == "")
    return blank


def _apply_where(column: Column) -> tuple[set[int], list[str]]:
    """Return the positions of the rows that `where` rejects, and a warning for each word that no row has.

    If no row has any of the words for some column, raise an error instead.
    """
    unmatched: set[int] = set()
    warnings: list[str] = []
    for name, words in column.options.where or ():
        filter_column = _find_filter_column(column, name)
        rejected, absent_words = _match_words(filter_column, words)
        if len(rejected) == len(column):
            raise _absent_word_error(filter_column, absent_words[0])
        unmatched |= rejected
        warnings += [_absent_word_error(filter_column, word).problem for word in absent_words]
    return unmatched, warnings


def _find_filter_column(column: Column, name: Name) -> Column:
    """Return the column that `where` calls `name`, in the same table as `column`."""
    try:
        filter_column = sibling_column(column, _name_or_number(column, name))
    except NoSuchColumn as error:
        # The command `validate` catches `NoSuchColumn` to try another name for the column to be read. That
        # cannot help here, so the error is raised again as an ordinary one.
        raise column.options.error(
            f"for where, it {error.problem}", advises_option=error.advises_option
        ) from None
    check_formulas_calculated(filter_column)
    return filter_column


def _name_or_number(column: Column, name: Name) -> Name:
    """Return `name` as an integer if it stands for a column's number, and otherwise as it is.

    The keys of a TOML or JSON table are always text. So in `where = { 3 = "A" }`, "3" means the third column,
    unless the header has a column of that name.
    """
    if not isinstance(name, str) or not name.isdecimal() or len(name) > _MOST_COLUMN_DIGITS:
        return name
    header = column.header.cells if column.header else []
    if name in map(str, header) or int(name) == 0:  # columns are numbered from 1
        return name
    return int(name)


def _match_words(filter_column: Column, words: Sequence[Word]) -> tuple[set[int], list[Word]]:
    """Return the positions of the cells that match none of the `words`, and the words that match no cell.

    Text matches whatever its case and spacing. A number matches by value, so the word 2 matches the cell 2.0.
    """
    text_words: dict[str, Word] = {_normalize(word): word for word in words if isinstance(word, str)}
    number_words: dict[float, Word] = {word: word for word in words if not isinstance(word, str)}
    decimal_mark = filter_column.options.decimal or likely_decimal_mark(filter_column)

    def matching_word(cell: Any) -> Word | None:
        word = text_words.get(_normalize(cell))
        if word is not None or not number_words:
            return word
        number = _number_in_cell(cell, decimal_mark)
        return None if number is None else number_words.get(number)

    rejected = set()
    matched_words = set()
    for position, cell in enumerate(filter_column):
        word = matching_word(cell)
        if word is None:
            rejected.add(position)
        else:
            matched_words.add(word)
    all_words = (*text_words.values(), *number_words.values())
    return rejected, [word for word in all_words if word not in matched_words]


def _number_in_cell(cell: Any, decimal_mark: str) -> float | None:
    """Return the number in a cell, or None. If `decimal_mark` does not fit, a decimal point is tried."""
    if isinstance(cell, str) and cell.isdecimal() and len(cell) < _LONGEST_CELL:
        return int(cell)  # a float could not tell two long serial numbers apart
    number = parse_number(cell, decimal_mark)
    return parse_number(cell, ".") if number is None else number


def _normalize(cell: Any) -> str:
    """Return a cell's text in lower case, trimmed, and with each run of spaces made a single space."""
    lower_case = unicodedata.normalize("NFKC", _displayed_text(cell)).casefold()
    return " ".join(lower_case.split())


def _displayed_text(cell: Any) -> str:
    """Return a cell as a spreadsheet shows it: a date without 00:00:00, and a whole number without `.0`."""
    if isinstance(cell, datetime) and cell.time() == time():
        return str(cell.date())
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)


def _absent_word_error(filter_column: Column, word: Word) -> DataFileError:
    """Return the error for a word that no cell has. It suggests a similar word that the column does have."""
    distinct = dict.fromkeys(_displayed_text(cell)[:_LONGEST_CELL] for cell in filter_column if cell != "")
    present = list(distinct)[:_MOST_CELLS_TO_SUGGEST_FROM]
    advice = spelling_hint(word, present) if present else "the column is empty"
    # U+FFFD stands for a byte that could not be decoded, so the word may be there in another encoding.
    is_garbled = any("\ufffd" in text for text in present)
    if is_garbled:
        advice += f"; {ENCODING_ADVICE}"
    problem = (
        f"no row has {quote_value(word)} in column {filter_column.label}, which where asks for; {advice}"
    )
    return filter_column.options.error(problem, advises_option=is_garbled)
