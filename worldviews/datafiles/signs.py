"""The signs by which a row differs from an observation: a word for a total, or a key that it lacks."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import date
from enum import Enum, auto
from functools import cache, cached_property, lru_cache
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from worldviews.datafiles.dates import clock_time, is_date
from worldviews.datafiles.header import MISSING
from worldviews.datafiles.numbers import is_number, number
from worldviews.datafiles.options import TOP
from worldviews.datafiles.table import Column, Row

LONGEST_FOOTER = 20  # rows
EMPTY_KEY, WORDS_FOR_KEY = "an empty key", "words for a key"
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
_AM_PM = re.compile(r"[ap]\.?\s?m\.?", re.I)  # in a column of its own, beside the time
_LETTER = re.compile(r"[^\W\d]")
_DAY_OR_MONTH = "mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_OTHER_WORD_FIRST = re.compile(rf"(?!{_DAY_OR_MONTH})[a-z]+,?\s", re.I)  # as in "Printed 2024-03-01"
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
    mark: str  # the cell with the word for a total, or else `EMPTY_KEY` or `WORDS_FOR_KEY`
    is_label: bool  # whether it is a word for a total on its own, or words in place of a key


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
    if is_date(text) and not _OTHER_WORD_FIRST.match(text):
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
        self._notes: set[int] = set()  # the columns that are mostly empty
        self._usual: dict[int, Kind | None] = {}
        self.words = cache(self._words_at)
        top = column.rows.top()
        self._width = min(max(len(row.cells) for row in top), _MOST_COLUMNS)
        self._half_of_day = {index for index in column.indices if _AM_PM.fullmatch(str(top[0].cell(index)))}
        for index in sorted({*range(self._width), *column.indices}):
            cells = [row.cell(index) for row in top]
            usual = self._usual[index] = _usual_kind(cells, is_first=index == 0)
            if index not in column.indices and usual is not None and _is_key(cells, usual, index):
                self.keys[index] = usual
            elif usual is Kind.FIGURE:
                self.figures.append(index)
            elif 2 * cells.count("") >= len(cells):
                self._notes.add(index)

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
        is_unusual = any(kind(row.cell(index)) is not usual for index, usual in self.keys.items())
        return is_unusual or self._has_only_other_figures(row)

    def has_value(self, row: Row) -> bool:
        """Whether the cells to be read hold a figure, a date, or what their columns usually hold."""
        return all(
            kind(row.cell(index)) in (Kind.FIGURE, Kind.DATE, self._usual[index])
            for index in self.column.indices
            if index not in self._half_of_day
        )

    def is_below_blank_row(self, position: int) -> bool:
        numbers = self.column.rows.numbers
        return position > 0 and numbers[position] - numbers[position - 1] > 1

    def is_first_with_empty_cell(self, position: int) -> bool:
        """Whether the row leaves a column empty that every row above it fills."""
        return position in self._first_empty_cells

    def _words_at(self, position: int) -> tuple[str, ...]:
        return _words(self.column.rows[position])

    def has_new_words(self, position: int) -> bool:
        """Whether the row has no words, or words that the rows just above it do not have."""
        words = self.words(position)
        return not words or all(self.words(above) != words for above in reversed(range(position)[-TOP:]))

    @cached_property
    def _first_empty_cells(self) -> set[int]:
        firsts: dict[int, int] = {}
        for position, row in enumerate(self.column.rows):
            if "" in row.cells or len(row.cells) < self._width:
                for index in range(self._width):
                    if row.cell(index) == "":
                        firsts.setdefault(index, position)
        return set(firsts.values())

    def _has_only_other_figures(self, row: Row) -> bool:
        """A total has no arrival time, though it has figures in other columns."""
        return not self.has_value(row) and any(kind(row.cell(index)) is Kind.FIGURE for index in self.figures)

    def _has_own_key(self, row: Row, above: Row) -> bool:
        """A subtotal may repeat the date of its group, so a key must differ from the one above."""
        return any(
            kind(row.cell(index)) is usual and row.cell(index) != above.cell(index)
            for index, usual in self.keys.items()
        )

    def _word(self, row: Row, above: Row) -> Sign | None:
        label = next(filter(_has_total_word, row.cells[:_MOST_COLUMNS]), None)
        if label is None:
            return None
        index = row.cells.index(label)
        is_bare = _TOTAL.fullmatch(label.rstrip(": ")) is not None
        is_alone = is_bare and len(_words(row)) == 1
        has_key = self._has_own_key(row, above)
        if (has_key and not is_alone) or (index in self._notes and not is_bare):
            return None  # a remark such as "total loss"
        is_clear = (is_alone or index in self.keys) and not has_key
        return Sign("has a word for a total", label, is_clear)

    def _lacking_key(self, row: Row, above: Row) -> Sign | None:
        if self._has_own_key(row, above):
            return None
        lacking = [index for index in self.keys if kind(row.cell(index)) in (Kind.EMPTY, Kind.WORDS)]
        if self._has_only_other_figures(row):
            lacking += self.column.indices
        if not lacking:
            return None
        has_label = any(kind(row.cell(index)) is Kind.WORDS for index in lacking)
        mark = WORDS_FOR_KEY if has_label else EMPTY_KEY
        return Sign("lacks the number or date that the other rows have", mark, has_label)


def _words(row: Row) -> tuple[str, ...]:
    return tuple(cell for cell in row.cells[:_MOST_COLUMNS] if kind(cell) is Kind.WORDS)


def _has_total_word(cell: Any) -> bool:
    # Most cells hold no letter, which is much faster to see.
    return isinstance(cell, str) and _LETTER.search(cell) is not None and _is_text_with_total_word(cell)


@lru_cache(4096)
def _is_text_with_total_word(text: str) -> bool:
    return kind(text) is Kind.WORDS and _TOTAL.search(text) is not None


def _usual_kind(cells: Sequence[Any], *, is_first: bool) -> Kind | None:
    """What most of a column's cells hold, unless that is words or nothing."""
    kinds = [kind(cell) for cell in cells]
    if is_first and kinds[:2] == kinds[:1] * 2 and kinds[0] not in (Kind.EMPTY, Kind.WORDS):
        # The labels of a footer may outnumber the keys of a short table.
        kinds = kinds[: max(2, len(kinds) - LONGEST_FOOTER)]
    usual, count = Counter(kinds).most_common(1)[0]
    return usual if 2 * count >= len(kinds) and usual not in (Kind.EMPTY, Kind.WORDS) else None


def _is_key(cells: Sequence[Any], usual: Kind, index: int) -> bool:
    if usual is Kind.PHRASE:
        # "Call 17" is a key, and "17 Mill Lane" is not.
        return is_date(cells[0]) or _are_running([re.sub(r"\D", "", str(cell)) for cell in cells])
    if usual is Kind.CODE:
        return not _recur([cell for cell in cells if kind(cell) is Kind.CODE])
    return index == 0 or usual is not Kind.FIGURE or _are_running(cells)


def _recur(codes: Sequence[str]) -> bool:
    """Whether codes come back after others, as those of beds or queues do. Such codes identify no row."""
    runs = [code for code, _ in groupby(codes)]
    return 4 * len(set(runs)) <= 3 * len(runs)


def _are_running(cells: Sequence[Any]) -> bool:
    numbers = [value for cell in cells if (value := number(cell, ".")) is not None]
    steps = [below - above for above, below in pairwise(numbers)]
    rises, falls = steps.count(1), sum(step < 0 for step in steps)
    # A running number may begin again each day, but staff of 1, 2, 1, 2 are no running number.
    return 2 * rises >= len(steps) and rises > 2 * falls
