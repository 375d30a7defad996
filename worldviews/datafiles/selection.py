"""Leaves out the rows that the keys `where`, `blank` and `totals` do not want."""

import unicodedata
from array import array
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, time
from typing import Any

from worldviews.datafiles.header import ENCODING_ADVICE, NoSuchColumn, sibling_column
from worldviews.datafiles.numbers import likely_mark, parse_number
from worldviews.datafiles.options import DataFileError, Name, Word
from worldviews.datafiles.table import Column, Rows
from worldviews.datafiles.totals import totals_to_skip
from worldviews.datafiles.workbook import check_calculated
from worldviews.errors import quote_value, spelling_hint

_MOST_SUGGESTED = 1000  # a near match is sought among this many different cells
_MOST_COLUMN_DIGITS = 7  # a longer number is taken for a name


def chosen_rows(column: Column) -> Column:
    """The column without the unwanted rows. Its `left_out` lists their numbers, by the key responsible."""
    options = column.options
    unmatched, notes = _unmatched_positions(column)
    blank = _blank_positions(column) - unmatched if options.blank else set()
    # A total also sums the rows that `where` leaves out, so it is sought in the whole table.
    totals, doubts = totals_to_skip(column, unmatched | blank)
    unwanted = unmatched | blank | totals
    if len(unwanted) == len(column):
        causes = (("where", unmatched), ("blank", blank), ("totals", totals))
        keys = " and ".join(key for key, positions in causes if positions)
        raise options.error(f"column {column.label} has no values in the rows that are left by {keys}")

    def numbers(positions: set[int]) -> Sequence[int]:
        return array("I", (column.rows.numbers[position] for position in sorted(positions)))

    rows = column.rows
    if unwanted:
        rows = Rows(row for position, row in enumerate(rows) if position not in unwanted)
    left_out = {"where": numbers(unmatched), "blank": numbers(blank), "totals": numbers(totals)}
    return replace(column, rows=rows, left_out=left_out, notes=(*notes, *doubts))


def _unmatched_positions(column: Column) -> tuple[set[int], list[str]]:
    """The rows that fail a condition of `where`, and a note for each of its words that no row has."""
    unmatched: set[int] = set()
    notes: list[str] = []
    for name, words in column.options.where or ():
        cells = _where_column(column, name)
        failing, absent = _compare(cells, words)
        if len(failing) == len(column):
            raise _absence(cells, absent[0])
        unmatched |= failing
        notes += [_absence(cells, word).problem for word in absent]
    return unmatched, notes


def _where_column(column: Column, name: Name) -> Column:
    try:
        return check_calculated(sibling_column(column, _name_or_number(column, name)))
    except NoSuchColumn as error:
        # A caller that catches `NoSuchColumn` would try another `column`, which cannot help.
        raise column.options.error(f"for where, it {error.problem}", advises_key=error.advises_key) from None


def _name_or_number(column: Column, name: Name) -> Name:
    """The column that a key of `where` means.

    A key in TOML or JSON is always text, so "3" means the third column, unless a column has that name.
    """
    if not isinstance(name, str) or not name.isdecimal() or len(name) > _MOST_COLUMN_DIGITS:
        return name
    header = column.header.cells if column.header else []
    if name in map(str, header) or int(name) == 0:
        return name
    return int(name)


def _compare(cells: Column, words: Sequence[Word]) -> tuple[set[int], list[Word]]:
    """The positions of the cells that match none of `words`, and the words that match no cell."""
    by_spelling: dict[str, Word] = {_spelling(word): word for word in words if isinstance(word, str)}
    by_value: dict[float, Word] = {word: word for word in words if not isinstance(word, str)}
    mark = cells.options.decimal or likely_mark(cells)

    def matching_word(cell: Any) -> Word | None:
        word = by_spelling.get(_spelling(cell))
        if word is not None or not by_value:
            return word
        value = _number(cell, mark)
        return None if value is None else by_value.get(value)

    failing = set()
    matched = set()
    for position, cell in enumerate(cells):
        word = matching_word(cell)
        if word is None:
            failing.add(position)
        else:
            matched.add(word)
    absent = [word for word in (*by_spelling.values(), *by_value.values()) if word not in matched]
    return failing, absent


def _number(cell: Any, mark: str) -> float | None:
    """The number in a cell. Whole numbers stay exact, since a float cannot tell long serial numbers apart."""
    if isinstance(cell, str) and cell.isdecimal() and len(cell) < 80:
        return int(cell)
    value = parse_number(cell, mark)
    return parse_number(cell, ".") if value is None else value


def _spelling(cell: Any) -> str:
    """A cell as text, without its case and surplus spaces."""
    return " ".join(unicodedata.normalize("NFKC", _text(cell)).casefold().split())


def _text(cell: Any) -> str:
    """A cell as a spreadsheet shows it: a date without its midnight, and a whole number without `.0`."""
    if isinstance(cell, datetime) and cell.time() == time():
        return str(cell.date())
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)


def _absence(cells: Column, word: Word) -> DataFileError:
    """The error for a word of `where` that no cell has. It is only a note if other words match."""
    distinct = dict.fromkeys(_text(cell)[:80] for cell in cells if cell != "")
    present = list(distinct)[:_MOST_SUGGESTED]
    way_out = spelling_hint(word, present) if present else "the column is empty"
    is_garbled = any("\ufffd" in text for text in present)
    if is_garbled:
        way_out += f"; {ENCODING_ADVICE}"
    problem = f"no row has {quote_value(word)} in column {cells.label}, which where asks for; {way_out}"
    return cells.options.error(problem, advises_key=is_garbled)


def _blank_positions(column: Column) -> set[int]:
    blank: set[int] = set()
    for index in column.indices:
        blank.update(position for position, cell in enumerate(column.rows.column(index)) if cell == "")
    return blank
