"""The signs by which a row differs from an observation: a word for a total, or a key that it lacks."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import date
from enum import Enum, auto
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from worldviews.datafiles.dates import clock_time, is_date
from worldviews.datafiles.header import MISSING
from worldviews.datafiles.numbers import is_number, number
from worldviews.datafiles.table import Column, Row

LONGEST_FOOTER = 20  # rows
_MOST_COLUMNS = 50

# docs/data-files.md lists these words.
TOTAL_WORDS = (
    *("total", "totals", "subtotal", "subtotals", "grand total", "sum", "average", "mean"),
    *("summe", "gesamt", "ergebnis", "gesamtergebnis", "mittelwert", "somme", "moyenne", "totale", "totaal"),
    *("suma", "promedio", "totalt", "summa", "i alt", "yhteensä", "razem", "celkem", "összesen", "toplam"),
    *("итого", "итог", "всего", "합계"),
)
# Chinese and Japanese have no spaces, so these count inside a longer word too.
UNSPACED_TOTAL_WORDS = ("合计", "合計", "总计", "總計", "総計", "小计", "小計")
_TOTAL = re.compile(rf"\b({'|'.join(TOTAL_WORDS)})\b|{'|'.join(UNSPACED_TOTAL_WORDS)}", re.I)
_DIGITS_AS_ONES = str.maketrans("0123456789", "1" * 10)


class Kind(Enum):
    """What a cell holds."""

    EMPTY = auto()
    WORDS = auto()
    FIGURE = auto()  # a number, a length of time or a time of day
    DATE = auto()
    CODE = auto()  # one word with a digit in it, such as A17
    PHRASE = auto()  # several words with a digit among them


class Sign(NamedTuple):
    """Why a row may be a total."""

    reason: str  # goes on from "it"
    label: str  # the cell that shows the sign, which may be empty
    enough_at_the_end: bool = False  # whether it marks a footer without arithmetic


def kind(cell: Any) -> Kind:
    if isinstance(cell, str):
        return _kind_of_text(cell[:200].translate(_DIGITS_AS_ONES))
    return Kind.DATE if isinstance(cell, date) else Kind.FIGURE


@lru_cache(4096)
def _kind_of_text(text: str) -> Kind:
    """All digits are ones here, so that a long column has few texts to classify."""
    if "1" not in text:
        return Kind.EMPTY if MISSING.fullmatch(text) else Kind.WORDS
    if is_number(text) or clock_time(text) is not None:
        return Kind.FIGURE
    if is_date(text):
        return Kind.DATE
    if _TOTAL.search(text):
        return Kind.WORDS
    return Kind.PHRASE if " " in text else Kind.CODE


class Layout:
    """The part that each column of a table plays. Rows are known by their position in `column`."""

    def __init__(self, column: Column):
        self.column = column
        self.keys: dict[int, Kind] = {}  # the columns that identify a row, and what they hold
        self.figures: list[int] = []  # the columns that could be summed
        top = column.rows.top()
        self._width = min(max(len(row.cells) for row in top), _MOST_COLUMNS)
        for index in sorted({*range(self._width), *column.indices}):
            cells = [row.cell(index) for row in top]
            usual = _usual_kind(cells, is_first=index == 0)
            if index not in column.indices and usual is not None and _is_key(cells, usual, index):
                self.keys[index] = usual
            elif usual is Kind.FIGURE:
                self.figures.append(index)

    def signs(self) -> dict[int, Sign]:
        """The rows that have a word for a total or lack their key."""
        found = {}
        above = Row(0, [])
        for position, row in enumerate(self.column.rows):
            if sign := self._word(row, above) or self._lacking_key(row, above):
                found[position] = sign
            above = row
        return found

    def has_own_key(self, position: int) -> bool:
        rows = self.column.rows
        return self._has_own_key(rows[position], rows[position - 1])

    def lacks_key(self, position: int) -> bool:
        """Whether a key column holds something unusual in this row, such as Q1 among numbers."""
        row = self.column.rows[position]
        return any(kind(row.cell(index)) is not usual for index, usual in self.keys.items())

    def has_value(self, row: Row) -> bool:
        """Whether the cells to be read hold more than words."""
        return all(kind(row.cell(index)) not in (Kind.EMPTY, Kind.WORDS) for index in self.column.indices)

    def is_below_blank_row(self, position: int) -> bool:
        numbers = self.column.rows.numbers
        return position > 0 and numbers[position] - numbers[position - 1] > 1

    def is_first_with_empty_cell(self, position: int) -> bool:
        """Whether the row leaves a column empty that every row above it fills."""
        return position in self._first_empty_cells

    def words(self, position: int) -> tuple[str, ...]:
        return _words(self.column.rows[position])

    def has_new_words(self, position: int) -> bool:
        """Whether the row has no words, or words that the rows just above it do not have."""
        words = self.words(position)
        return not words or all(self.words(above) != words for above in range(position)[-200:])

    @cached_property
    def _first_empty_cells(self) -> set[int]:
        firsts: dict[int, int] = {}
        for position, row in enumerate(self.column.rows):
            if "" in row.cells or len(row.cells) < self._width:
                for index in range(self._width):
                    if row.cell(index) == "":
                        firsts.setdefault(index, position)
        return set(firsts.values())

    def _has_own_key(self, row: Row, above: Row) -> bool:
        """A subtotal may repeat the date of its group, so a key must differ from the one above."""
        return any(
            kind(row.cell(index)) is usual and row.cell(index) != above.cell(index)
            for index, usual in self.keys.items()
        )

    def _word(self, row: Row, above: Row) -> Sign | None:
        words = _words(row)
        label = next(filter(_has_total_word, words), None)
        if label is None:
            return None
        is_bare = len(words) == 1 and _TOTAL.fullmatch(label.rstrip(": ")) is not None
        has_key = self._has_own_key(row, above)
        if has_key and not is_bare:
            return None  # a note such as "total loss" on a numbered row
        in_place_of_key = any(row.cell(index) == label for index in self.keys)
        return Sign("has a word for a total", label, (is_bare or in_place_of_key) and not has_key)

    def _lacking_key(self, row: Row, above: Row) -> Sign | None:
        lacking = [index for index in self.keys if kind(row.cell(index)) in (Kind.EMPTY, Kind.WORDS)]
        if not self.has_value(row) and any(kind(row.cell(index)) is Kind.FIGURE for index in self.figures):
            # A total has no arrival time, though it has figures in other columns.
            lacking += self.column.indices
        if not lacking or self._has_own_key(row, above):
            return None
        label = next((row.cell(index) for index in lacking if kind(row.cell(index)) is Kind.WORDS), "")
        return Sign("lacks the number or date that the other rows have", label, bool(label))


def _words(row: Row) -> tuple[str, ...]:
    return tuple(cell for cell in row.cells[:_MOST_COLUMNS] if kind(cell) is Kind.WORDS)


@lru_cache(4096)
def _has_total_word(text: str) -> bool:
    return _TOTAL.search(text) is not None


def _usual_kind(cells: Sequence[Any], *, is_first: bool) -> Kind | None:
    """What most of a column's cells hold, unless that is words or nothing."""
    kinds = [kind(cell) for cell in cells]
    if is_first and kinds[:2] == kinds[:1] * 2 and kinds[0] not in (Kind.EMPTY, Kind.WORDS):
        # The labels of a footer may outnumber the keys of a short table.
        kinds = kinds[: max(2, len(kinds) - LONGEST_FOOTER)]
    usual, count = Counter(kinds).most_common(1)[0]
    return usual if 2 * count >= len(kinds) and usual not in (Kind.EMPTY, Kind.WORDS) else None


def _is_key(cells: Sequence[Any], usual: Kind, index: int) -> bool:
    if index == 0 or usual is not Kind.FIGURE:
        return True
    numbers = [value for cell in cells if (value := number(cell, ".")) is not None]
    steps = [below - above for above, below in pairwise(numbers)]
    return bool(steps) and 2 * steps.count(1) >= len(steps)
