"""Finds the totals among the rows of a table. docs/data-files.md states the rules and defines their terms.

A row is suspected only if it has a *sign*: a word for a total, or the lack of a *key*, such as a running
number or a date. A number often equals the sum of a few others by chance, so arithmetic only confirms a sign.
Without one, the row is read and the user gets a note.

`Layout` finds the signs, `Figures` does the arithmetic, and `_Search` combines them. All three know a row by
its position in the column, and a column by its index.
"""

import math
import re
import statistics
from array import array
from collections import Counter
from collections.abc import Collection, Container, Iterable, Mapping, Sequence, Set
from datetime import date
from enum import Enum, auto
from functools import cached_property, lru_cache
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from worldviews.datafiles.dates import is_date, parse_time
from worldviews.datafiles.header import MISSING
from worldviews.datafiles.numbers import evident_decimal_marks, is_number, likely_mark, parse_number, quantity
from worldviews.datafiles.options import SAMPLE_ROWS
from worldviews.datafiles.table import Column, Row, format_row_numbers
from worldviews.errors import ModelError, quote_value

LONGEST_FOOTER = 20  # rows
BEYOND_CHANCE = 5  # an observation is seldom the sum of this many others
_MOST_COLUMNS = 50  # signs are sought in this many columns
_MOST_FIGURE_COLUMNS = 3  # this many columns beside the one to be read may confirm a total

# These are the two marks of a row that lacks its key.
EMPTY_KEY = "an empty key"
WORDS_FOR_KEY = "words for a key"

_WAYS_OUT = 'last_row or first_row leaves out a total, and totals = "read" says that there is none'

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

    reason: str
    """The words for a message. They continue a sentence that begins with "it"."""
    mark: str
    """What the row shows: a cell such as "Total", or else `EMPTY_KEY` or `WORDS_FOR_KEY`.

    A mark is *ordinary* if observations have it too.
    """
    is_label: bool
    """Whether this is the strong kind of sign: a word for a total on its own, or words in place of a key."""


def kind(cell: Any) -> Kind:
    if isinstance(cell, str):
        # With every digit made a 1, a long column has few different texts, and the cache holds them.
        return _kind_of_text(cell[:200].translate(_DIGITS_AS_ONES))
    return Kind.DATE if isinstance(cell, date) else Kind.FIGURE


@lru_cache(4096)
def _kind_of_text(text: str) -> Kind:
    """The kind of a text whose digits are all ones."""
    if "1" not in text:
        return Kind.EMPTY if MISSING.fullmatch(text) else Kind.WORDS
    if is_number(text) or parse_time(text) is not None:
        return Kind.FIGURE
    if is_date(text) and not _OTHER_WORD_FIRST.match(text):
        return Kind.DATE
    if _TOTAL.search(text):
        return Kind.WORDS
    return Kind.PHRASE if " " in text else Kind.CODE


class Layout:
    """The part that each column of a table plays, and the signs of the rows that depart from it."""

    def __init__(self, column: Column):
        self.column = column
        self.keys: dict[int, Kind] = {}  # the columns that identify a row, and what they hold
        self.figures: list[int] = []  # the columns that could be summed
        self._remarks: set[int] = set()  # the columns that are mostly empty
        self._usual: dict[int, Kind | None] = {}  # what each column mostly holds
        self._words_by_position: dict[int, tuple[str, ...]] = {}
        top = column.rows.top()
        self._width = min(max(len(row.cells) for row in top), _MOST_COLUMNS)
        self._am_pm_columns = {index for index in column.indices if _AM_PM.fullmatch(str(top[0].cell(index)))}
        for index in sorted({*range(self._width), *column.indices}):
            cells = [row.cell(index) for row in top]
            usual = _usual_kind(cells, is_first=index == 0)
            self._usual[index] = usual
            if index not in column.indices and usual is not None and _is_key(cells, usual, index):
                self.keys[index] = usual
            elif usual is Kind.FIGURE:
                self.figures.append(index)
            elif cells.count("") >= len(cells) / 2:
                self._remarks.add(index)

    def signs(self) -> dict[int, Sign]:
        """The rows that have a word for a total or lack their key."""
        found = {}
        above = Row(0, [])
        for position, row in enumerate(self.column.rows):
            sign = self._total_word_sign(row, above) or self._missing_key_sign(row, above)
            if sign is not None:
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
            if index not in self._am_pm_columns
        )

    def is_below_blank_row(self, position: int) -> bool:
        numbers = self.column.rows.numbers
        return position > 0 and numbers[position] - numbers[position - 1] > 1

    def is_first_with_empty_cell(self, position: int) -> bool:
        """Whether the row leaves a column empty that every row above it fills."""
        return position in self._first_empty_cells

    def words(self, position: int) -> tuple[str, ...]:
        """The cells of a row that hold words."""
        if position not in self._words_by_position:
            self._words_by_position[position] = _words(self.column.rows[position])
        return self._words_by_position[position]

    def has_new_words(self, position: int) -> bool:
        """Whether the row has no words, or words that the rows just above it do not have."""
        words = self.words(position)
        just_above = reversed(range(max(0, position - SAMPLE_ROWS), position))
        return not words or all(self.words(above) != words for above in just_above)

    @cached_property
    def _first_empty_cells(self) -> set[int]:
        """The position of the first empty cell of each column."""
        firsts: dict[int, int] = {}
        for position, row in enumerate(self.column.rows):
            if "" in row.cells or len(row.cells) < self._width:
                for index in range(self._width):
                    if row.cell(index) == "":
                        firsts.setdefault(index, position)
        return set(firsts.values())

    def _has_only_other_figures(self, row: Row) -> bool:
        """Whether the row has figures but no value to read, as a total has no arrival time."""
        return not self.has_value(row) and any(kind(row.cell(index)) is Kind.FIGURE for index in self.figures)

    def _has_own_key(self, row: Row, above: Row) -> bool:
        """Whether the row has a key unlike the one above. A subtotal may repeat its group's date."""
        return any(
            kind(row.cell(index)) is usual and row.cell(index) != above.cell(index)
            for index, usual in self.keys.items()
        )

    def _total_word_sign(self, row: Row, above: Row) -> Sign | None:
        cell = next(filter(_has_total_word, row.cells[:_MOST_COLUMNS]), None)
        if cell is None:
            return None
        index = row.cells.index(cell)
        is_whole_cell = _TOTAL.fullmatch(cell.rstrip(": ")) is not None
        is_only_text = is_whole_cell and len(_words(row)) == 1
        has_key = self._has_own_key(row, above)
        # The word may be part of a remark on an observation, as in "total loss".
        if has_key and not is_only_text:
            return None
        if index in self._remarks and not is_whole_cell:
            return None
        is_label = not has_key and (is_only_text or index in self.keys)
        return Sign("has a word for a total", cell, is_label)

    def _missing_key_sign(self, row: Row, above: Row) -> Sign | None:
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
    begins_alike = len(kinds) > 1 and kinds[0] is kinds[1]
    if is_first and begins_alike and kinds[0] not in (Kind.EMPTY, Kind.WORDS):
        # The labels of a footer may outnumber the keys of a short table, so the last rows do not vote.
        kinds = kinds[: max(2, len(kinds) - LONGEST_FOOTER)]
    usual, count = Counter(kinds).most_common(1)[0]
    return usual if count >= len(kinds) / 2 and usual not in (Kind.EMPTY, Kind.WORDS) else None


def _is_key(cells: Sequence[Any], usual: Kind, index: int) -> bool:
    """Whether a column, which mostly holds the `usual` kind, identifies its rows."""
    if usual is Kind.PHRASE:
        # "Call 17" is a key, and "17 Mill Lane" is not.
        return is_date(cells[0]) or _are_running([re.sub(r"\D", "", str(cell)) for cell in cells])
    if usual is Kind.CODE:
        return not _recur([cell for cell in cells if kind(cell) is Kind.CODE])
    if usual is Kind.FIGURE:
        return index == 0 or _are_running(cells)
    return usual is Kind.DATE


def _recur(codes: Sequence[str]) -> bool:
    """Whether codes come back after others, as those of beds or queues do. Such codes identify no row."""
    runs = [code for code, _ in groupby(codes)]
    return len(set(runs)) <= 0.75 * len(runs)


def _are_running(cells: Sequence[Any]) -> bool:
    """Whether the cells are a running number, which mostly rises by one from row to row."""
    values = (parse_number(cell, ".") for cell in cells)
    numbers = [value for value in values if value is not None]
    steps = [below - above for above, below in pairwise(numbers)]
    rises = steps.count(1)
    falls = sum(step < 0 for step in steps)
    # A running number may begin again each day, but staff of 1, 2, 1, 2 are no running number.
    return rises >= len(steps) / 2 and rises > 2 * falls


class Group(NamedTuple):
    """The count and the sum of some figures that a total may sum up."""

    size: int = 0
    sum: float = 0.0

    def plus(self, figures: Iterable[float]) -> "Group":
        """This group with more figures. NaN stands for a cell without one, and does not count."""
        known = [figure for figure in figures if not math.isnan(figure)]
        return Group(self.size + len(known), self.sum + sum(known))


class Figures:
    """One column as numbers, with NaN for any other cell. Bad cells are refused once totals are gone."""

    def __init__(self, column: Column, index: int):
        shown = evident_decimal_marks(row.cell(index) for row in column.rows.top())
        mark = column.options.decimal or next(shown, likely_mark(column))
        self.values = array("d", (_figure(cell, mark) for cell in column.rows.column(index)))
        upper_half = self.values[: (len(self.values) + 1) // 2]  # a footer may have more decimals
        self._decimals = max(map(_decimals, upper_half[:SAMPLE_ROWS]))

    def is_sum(self, position: int, group: Group) -> bool:
        """Whether the figure at `position` is the sum of `group`."""
        allowed = 1e-9 * group.sum
        if self._decimals and group.size > 3:
            # Figures that were saved as they are displayed need not add up to the last digit.
            allowed += 0.5 * 10**-self._decimals * math.sqrt(group.size)
        return group.sum > 0 and abs(self.values[position] - group.sum) <= allowed

    def is_mean(self, position: int, group: Group) -> bool:
        return group.size > 1 and _is_rounded(self.values[position], group.sum / group.size)

    def has_more_decimals(self, position: int) -> bool:
        """Whether the figure has more decimals than the data, as a mean often has."""
        return _decimals(self.values[position]) > self._decimals

    def are_among(self, positions: Iterable[int], figures: Iterable[float]) -> bool:
        """Whether each of these rows holds one of `figures`, and no figure is needed twice."""
        unused = list(figures)
        for position in positions:
            matches = [figure for figure in unused if _is_rounded(self.values[position], figure)]
            if not matches:
                return False
            unused.remove(matches[0])
        return True

    def sums_among(self, positions: Sequence[int]) -> list[int]:
        """The positions whose figures look like totals by arithmetic alone."""
        if len(positions) < 3:
            return []
        greatest = max(positions, key=self.values.__getitem__)
        rest = Group().plus(self.values[position] for position in positions if position != greatest)
        if self.is_sum(greatest, rest):
            return [greatest]
        return self._subtotals(positions) or self._sum_in_footer(positions)

    def _subtotals(self, positions: Sequence[int]) -> list[int]:
        """Sums that close one group after another, down to the last row or a grand total."""
        found = []
        size = 0  # `size` and `total` are those of the rows since the last subtotal
        total = 0.0
        for position in positions:
            is_near = self.values[position] > total / 2  # this quick test spares a long log most of the work
            if size > 1 and is_near and self.is_sum(position, Group(size, total)):
                found.append(position)
                size = 0
                total = 0.0
            else:
                size += 1
                total += self.values[position]
        # One row that is left over may be the grand total.
        subtotals = Group().plus(self.values[position] for position in found)
        if size == 1 and self.is_sum(positions[-1], subtotals):
            return [*found, positions[-1]]
        return found if size == 0 else []

    def _sum_in_footer(self, positions: Sequence[int]) -> list[int]:
        """A sum of all the rows above it, which a few other statistics may follow."""
        start = max(BEYOND_CHANCE, len(positions) - LONGEST_FOOTER)
        above = Group().plus(self.values[position] for position in positions[:start])
        for position in positions[start:]:
            if self.is_sum(position, above):
                return [position]
            above = above.plus([self.values[position]])
        return []


def usual_statistics(values: Sequence[float]) -> list[float]:
    """The figures that people put below two or more values."""
    count = len(values)
    total = sum(values)
    mean = total / count
    squares = sum((value - mean) * (value - mean) for value in values)
    variances = [squares / count, squares / (count - 1)]
    deviations = map(math.sqrt, variances)
    return [total, count, mean, statistics.median(values), min(values), max(values), *variances, *deviations]


def _figure(cell: Any, mark: str) -> float:
    """A cell's number, or its time in seconds, or NaN."""
    value = quantity(cell, mark)
    if value is not None:
        return value if math.isfinite(value) else math.nan
    time = parse_time(cell, "m:ss" if isinstance(cell, str) else None)
    return math.nan if time is None else time.total_seconds()


def _is_rounded(value: float, figure: float) -> bool:
    """Whether `value` is `figure`, to the decimals that it shows. A whole number must be exact."""
    decimals = _decimals(value)
    rounding = 0.5 * 10**-decimals if decimals else 0
    return abs(value - figure) <= 1e-9 * abs(value) + rounding


def _decimals(value: float) -> int:
    """How many digits follow the point. A whole number, NaN and a number with an exponent have none."""
    text = repr(value)
    has_fraction = value % 1 > 0
    if "e" in text or not has_fraction:
        return 0
    _, fraction = text.split(".")
    return len(fraction)


class _Confirmed(NamedTuple):
    """A sign that arithmetic has confirmed."""

    reason: str
    size: int  # how many rows a sum covers; the more, the less likely is chance


def totals_to_skip(column: Column, unwanted: Container[int]) -> tuple[set[int], list[str]]:
    """The positions that `totals = "skip"` leaves out, and notes on doubtful rows that are read.

    Without the key, a total is an error. The `unwanted` positions are left out anyway, and raise no doubt.
    """
    options = column.options
    if options.totals == "read" or len(column) < 2:
        return set(), []
    search = _Search(column)
    found = {position: reason for position, reason in search.totals.items() if position not in unwanted}
    if len(search.totals) == len(column):
        return set(), []  # there would be nothing left for them to be totals of
    if found and options.totals is None:
        end = len(column)  # the totals that close the table begin here
        while end - 1 in search.totals:
            end -= 1
        only_at_the_end = min(found) >= end
        if only_at_the_end and options.last_row is not None:
            return set(), []  # the key has said where the data end
        way_out = f"last_row = {column.rows.numbers[end - 1]}" if only_at_the_end else 'totals = "skip"'
        raise _refusal(search.layout, found, way_out)
    return set(found), search.notes(unwanted)


def _refusal(layout: Layout, found: Mapping[int, str], way_out: str) -> ModelError:
    column = layout.column
    first, *others = sorted(found)
    problem = f"is probably no observation, as it {found[first]}"
    if words := layout.words(first):
        problem += f", labelled {quote_value(words[0])}"
    if others:
        problem += f"; so may be {format_row_numbers([column.rows.numbers[position] for position in others])}"
    them = "them" if others else "it"
    return column.error(
        first,
        f'{problem}; set {way_out} to leave {them} out, or totals = "read" to read {them}',
        advises_key=True,
    )


class _Search:
    """Finds the totals of one column. `totals` then has the position of each, with the reason for it."""

    def __init__(self, column: Column):
        self.column = column
        self.layout = Layout(column)
        self.signs = self.layout.signs()
        self._figures_by_index: dict[int, Figures] = {}
        # Totals are confirmed by the figures that are to be read, or else by those in a few other columns.
        self._read_columns = [index for index in self.layout.figures if index in column.indices]
        others = [index for index in self.layout.figures if index not in column.indices]
        self._other_columns = others[:_MOST_FIGURE_COLUMNS]
        self.totals: dict[int, str] = {}
        self._apply_rules()

    def _figures(self, index: int) -> Figures:
        if index not in self._figures_by_index:
            self._figures_by_index[index] = Figures(self.column, index)
        return self._figures_by_index[index]

    def _apply_rules(self) -> None:
        """Try each rule in turn. The later ones leave the totals found so far out of their sums."""
        self._add(self._formulas())

        # Sums are confirmed next. Rows that may be a footer must stay out of them, so the footer is first
        # sought on the assumption that no observation has a mark.
        possible_footer = self._marked_footer(ordinary=set())
        if 0 in self.signs:
            self._add(self._above_their_groups(possible_footer))
        self._add(self._confirmed_signs(upward=False, footer=possible_footer))

        # The other rows are observations. The footer is sought again, without the marks that they have too.
        ordinary = self._ordinary_marks({*self.totals, *possible_footer})
        footer = self._marked_footer(ordinary)
        unconfirmed = {
            position for position in footer if position not in self.totals and self._has_value(position)
        }
        self._add(footer)
        self._add(self._footer_of_statistics(unconfirmed))

    def _add(self, found: Mapping[int, str]) -> None:
        """Add totals. A row that two rules find keeps the first reason."""
        for position, reason in found.items():
            self.totals.setdefault(position, reason)

    def _formulas(self) -> dict[int, str]:
        """The cells of a workbook that are a formula over their own column."""
        column = self.column
        if column.workbook is None:
            return {}
        positions = {column.position(row) for row, index in column.workbook.summed if index in column.indices}
        found = {position: "is a formula over its column" for position in positions if position is not None}
        others = len(column) - len(found)
        # Where most rows have such a formula, the formulas are the data.
        return found if others >= 2 and len(found) <= others + 2 else {}

    def _marked_footer(self, ordinary: Container[str]) -> dict[int, str]:
        """The last rows, if they begin with a sign that needs no arithmetic and is not `ordinary`."""
        layout = self.layout
        all_have_keys = EMPTY_KEY not in ordinary and WORDS_FOR_KEY not in ordinary
        for start in self._footer_starts:
            rest = range(start, len(self.column))
            sign = self.signs.get(start)
            if sign is not None and sign.is_label and sign.mark not in ordinary:
                all_marked = all(position in self.signs or not self._has_value(position) for position in rest)
                if all_marked and not self._may_be_observations(rest):
                    return dict.fromkeys(rest, sign.reason)
            if all_have_keys and layout.is_below_blank_row(start) and all(map(layout.lacks_key, rest)):
                return dict.fromkeys(rest, "ends the table below a blank row, without a number or date")
        return {}

    def _may_be_observations(self, rest: range) -> bool:
        """Whether these last rows differ only by words for a key, as "walk-in" does among tickets."""
        if not self._read_columns or not all(map(self._has_value, rest)):
            return False
        if any(self.signs[position].mark != WORDS_FOR_KEY for position in rest):
            return False
        for index in self._read_columns:
            figures = self._figures(index)
            greatest = max(self._observed(index, range(rest.start)), default=0)
            for position in rest:
                if figures.values[position] > greatest or figures.has_more_decimals(position):
                    return False
        return True

    def _ordinary_marks(self, totals: Container[int]) -> set[str]:
        """The marks that say little, because observations have them too, as with a firm called Total."""
        return {sign.mark for position, sign in self.signs.items() if position not in totals}

    @cached_property
    def _footer_starts(self) -> range:
        """The rows at which a footer could begin."""
        count = len(self.column)
        start = count
        while start > max(2, count - LONGEST_FOOTER):
            if self.layout.has_own_key(start - 1) and self._has_value(start - 1):
                break
            start -= 1
        return range(start, count)

    def _above_their_groups(self, footer: Collection[int]) -> dict[int, str]:
        """The totals of a pivot table, which has each above its rows and so begins with one."""
        found = self._confirmed_signs(upward=True, footer=footer)
        return found if 0 in found else {}

    def _confirmed_signs(self, *, upward: bool, footer: Collection[int]) -> dict[int, str]:
        """The rows with a sign that arithmetic confirms, less those where that may be chance."""
        signs = self.signs
        found = self._summing_up(signs, upward, footer)
        ordinary = self._ordinary_marks({*found, *footer})
        trusted = {
            position: signs[position]
            for position, confirmed in found.items()
            if confirmed.size >= BEYOND_CHANCE or signs[position].mark not in ordinary
        }
        if len(trusted) < len(found):  # the distrusted rows are observations, which changes the sums
            found = self._summing_up(trusted, upward, footer)
        if all(confirmed.size < 2 for confirmed in found.values()):
            return {}  # a sum of one row counts only beside a longer one
        return {position: confirmed.reason for position, confirmed in found.items()}

    def _summing_up(
        self, signs: Mapping[int, Sign], upward: bool, footer: Collection[int]
    ) -> dict[int, _Confirmed]:
        """The rows of `signs` that sum up the rows since the last total, or all rows before them.

        With `upward` the table is read from the bottom, so "before" means below.
        """
        found: dict[int, _Confirmed] = {}
        if not signs:
            return found
        columns = self._read_columns + self._other_columns
        recent = dict.fromkeys(columns, Group())  # each column's figures since the last total
        whole = dict.fromkeys(columns, Group())  # each column's figures so far
        downward = range(len(self.column))
        positions = reversed(downward) if upward else downward
        # The sums are needed only at a row with a sign, so observations wait here until the next one.
        observations: list[int] = []
        for position in positions:
            if position in signs:
                for index in columns:
                    figures = [self._figures(index).values[row] for row in observations]
                    recent[index] = recent[index].plus(figures)
                    whole[index] = whole[index].plus(figures)
                observations = []
                sign = signs[position]
                if confirmed := self._confirm(position, sign, recent, whole):
                    found[position] = confirmed
                elif sign.is_label and position - 1 in found and not upward:
                    found[position] = _Confirmed(f"{sign.reason} and follows a total", size=0)
            if position in found or position in self.totals or position in footer:
                recent = dict.fromkeys(columns, Group())
            else:
                observations.append(position)
        return found

    def _confirm(
        self, position: int, sign: Sign, recent: Mapping[int, Group], whole: Mapping[int, Group]
    ) -> _Confirmed | None:
        """Confirm a sign if the row is the sum of either group, or the mean of the recent one.

        A mean is weak evidence however many rows it has, so it counts only as much as a sum of two.
        """
        for index in self._judged_by(position):
            figures = self._figures(index)
            for group in (recent[index], whole[index]):
                if figures.is_sum(position, group):
                    return _Confirmed(f"{sign.reason} and is the sum of other rows", group.size)
            may_be_mean = sign.is_label or figures.has_more_decimals(position)
            if may_be_mean and figures.is_mean(position, recent[index]):
                return _Confirmed(f"{sign.reason} and is the mean of other rows", size=2)
        return None

    def _footer_of_statistics(self, unconfirmed: Set[int]) -> dict[int, str]:
        """The last rows, if they hold nothing but statistics, and stand apart or go with a total.

        A total in `unconfirmed` does not sum up the rows above it, so those may be statistics too.
        """
        layout = self.layout
        for start in self._footer_starts:
            rest = range(start, len(self.column))
            if not all(map(layout.has_new_words, reversed(rest[1:]))):
                continue  # a row that repeats the words of one above is an observation
            if start in self.totals and self._are_statistics(rest):
                return dict.fromkeys(rest, "follows a total")
            stands_apart = layout.is_below_blank_row(start) or layout.is_first_with_empty_cell(start)
            if not (stands_apart or unconfirmed) or not layout.has_new_words(start):
                continue
            if self._has_sum_or_mean(rest) and self._are_statistics(rest):
                return dict.fromkeys(rest, "is one of the statistics that end the table")
        return {}

    def _are_statistics(self, footer: range) -> bool:
        """Whether each figure in these last rows is a statistic of the observations above them."""
        doubtful = [
            position for position in footer if position not in self.totals and self._has_value(position)
        ]
        if not doubtful:
            return True
        for index in self._read_columns:
            values = self._observed(index, range(footer.start))
            if len(values) > 1 and self._figures(index).are_among(doubtful, usual_statistics(values)):
                return True
        return False

    def _has_sum_or_mean(self, footer: range) -> bool:
        """Whether one of these last rows is the sum or the mean of the observations above them."""
        for index in self._judged_by(footer.start):
            figures = self._figures(index)
            above = Group().plus(self._observed(index, range(footer.start)))
            for position in footer:
                if above.size > 2 and figures.is_sum(position, above):
                    return True
                may_be_mean = position in self.totals or figures.has_more_decimals(position)
                if may_be_mean and figures.is_mean(position, above):
                    return True
        return False

    def _has_value(self, position: int) -> bool:
        return self.layout.has_value(self.column.rows[position])

    def _judged_by(self, position: int) -> list[int]:
        """The columns whose figures can confirm a total in this row."""
        return self._read_columns if self._has_value(position) else self._other_columns

    def _observed(self, index: int, positions: Iterable[int]) -> list[float]:
        """The figures of one column at these positions, without the totals."""
        values = self._figures(index).values
        kept = (values[position] for position in positions if position not in self.totals)
        return [value for value in kept if not math.isnan(value)]

    def notes(self, unwanted: Container[int]) -> list[str]:
        """What the user should know of rows that are read, though they may be totals."""
        doubts = {
            "the sum of other rows": self._unmarked_sums(),
            "labelled like a total": self._rare_labels(),
            "at the end of the table without a number or date": self._last_without_key(),
            "set apart, and equal to a statistic of the rows above": self._unconfirmed_footer(),
        }
        notes = []
        settled = set(self.totals)
        for doubt, positions in doubts.items():
            read = [
                position for position in positions if position not in settled and position not in unwanted
            ]
            if read:
                rows = format_row_numbers([self.column.rows.numbers[position] for position in read])
                verb = "is" if len(read) == 1 else "are"
                notes.append(f"{rows} {verb} read as data, though {doubt}; {_WAYS_OUT}")
                settled.update(read)
        return notes

    def _rare_labels(self) -> list[int]:
        """The rows that are read although they have a label."""
        labelled = [position for position, sign in self.signs.items() if sign.is_label]
        read = [position for position in labelled if position not in self.totals]
        # Many rows with words in place of a key are ordinary, as with "walk-in" among ticket numbers.
        is_rare = len(read) <= len(self.column) / 10 or len(read) <= 3
        return [position for position in read if is_rare or self.signs[position].mark != WORDS_FOR_KEY]

    def _last_without_key(self) -> list[int]:
        """The rows with an empty key that end the table, perhaps among totals."""
        found = []
        for position in reversed(self._footer_starts):
            sign = self.signs.get(position)
            if sign is not None and sign.mark == EMPTY_KEY:
                found.append(position)
            elif position not in self.totals:
                break
        return sorted(found)

    def _unmarked_sums(self) -> list[int]:
        """The rows that are read although they are the sum of others."""
        if len(self.column.indices) > 1 or not self._read_columns:
            return []
        figures = self._figures(self._read_columns[0])
        positions = [
            position
            for position, value in enumerate(figures.values)
            if position not in self.totals and not math.isnan(value)
        ]
        return figures.sums_among(positions)

    def _unconfirmed_footer(self) -> list[int]:
        """The last rows, if they stand below a blank row and hold nothing but statistics."""
        for start in self._footer_starts:
            rest = range(start, len(self.column))
            stands_apart = self.layout.is_below_blank_row(start) and self.layout.has_new_words(start)
            if stands_apart and self._are_statistics(rest):
                return list(rest)
        return []
