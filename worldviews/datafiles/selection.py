"""Leaves out the rows that the keys `where`, `blank` and `totals` do not want."""

import unicodedata
from array import array
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, time
from typing import Any

from worldviews.datafiles.header import NoSuchColumn, beside
from worldviews.datafiles.numbers import number
from worldviews.datafiles.options import Name, Word
from worldviews.datafiles.table import Column, Rows
from worldviews.datafiles.totals import totals_to_skip
from worldviews.datafiles.workbook import check_calculated
from worldviews.errors import show, suggest

_MOST_SUGGESTED = 1000  # different cells


def chosen_rows(column: Column) -> Column:
    """The column without those rows, which its `left_out` then lists."""
    options = column.options
    unmatched: set[int] = set()
    notes: list[str] = []
    for name, words in options.where or ():
        cells = _where_column(column, name)
        failing, absent = _compare(cells, words)
        unmatched |= failing
        if len(failing) == len(column):
            raise options.error(_absence(cells, absent[0]))
        notes += [_absence(cells, word) for word in absent]
    blank = _blank_positions(column) - unmatched if options.blank else set()
    # A total sums the rows of every desk, so it is sought in the whole table.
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


def _where_column(column: Column, name: Name) -> Column:
    try:
        return check_calculated(beside(column, _name_or_number(column, name)))
    except NoSuchColumn as error:
        # A caller that catches `NoSuchColumn` would try another `column`, which cannot help.
        raise column.options.error(f"for where, it {error.problem}") from None


def _name_or_number(column: Column, name: Name) -> Name:
    """A key in TOML or JSON is always text, so digits count columns unless the header has them."""
    header = column.header.cells if column.header else []
    if isinstance(name, str) and name.isdecimal() and len(name) < 8 and name not in map(str, header):
        return int(name) or name
    return name


def _compare(cells: Column, words: Sequence[Word]) -> tuple[set[int], list[Word]]:
    """The positions of the cells that are none of `words`, and the words that no cell is."""
    texts: dict[str, Word] = {_spelling(word): word for word in words if isinstance(word, str)}
    numbers: dict[float, Word] = {word: word for word in words if not isinstance(word, str)}
    mark = cells.options.decimal or ("," if cells.delimiter == ";" else ".")
    failing, seen = set(), set()
    for position, cell in enumerate(cells):
        word = texts.get(_spelling(cell))
        if word is None and numbers and (value := _number(cell, mark)) is not None:
            word = numbers.get(value)
        if word is None:
            failing.add(position)
        seen.add(word)
    return failing, [word for word in (*texts.values(), *numbers) if word not in seen]


def _number(cell: Any, mark: str) -> float | None:
    """Whole numbers stay exact, since a float cannot tell long serial numbers apart."""
    if isinstance(cell, str) and cell.isdecimal() and len(cell) < 80:
        return int(cell)
    value = number(cell, mark)
    return number(cell, ".") if value is None else value


def _spelling(cell: Any) -> str:
    """A cell as text, without its case and surplus spaces."""
    return " ".join(unicodedata.normalize("NFKC", _text(cell)).casefold().split())


def _text(cell: Any) -> str:
    if isinstance(cell, datetime) and cell.time() == time():
        return str(cell.date())
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)


def _absence(cells: Column, word: Word) -> str:
    present = list(dict.fromkeys(_text(cell)[:80] for cell in cells if cell != ""))[:_MOST_SUGGESTED]
    way_out = suggest(word, present) if present else "the column is empty"
    if any("\ufffd" in text for text in present):
        way_out += '; the file is not UTF-8, so encoding may be needed, as in encoding = "cp1252"'
    return f"no row has {show(word)} in column {cells.label}, which where asks for; {way_out}"


def _blank_positions(column: Column) -> set[int]:
    return {
        position
        for index in column.indices
        for position, cell in enumerate(column.rows.column(index))
        if cell == ""
    }
