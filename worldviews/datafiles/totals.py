"""Finds the rows of a table that are totals, so that they are not read as observations.

    job,minutes
    1,4
    2,7
    Total,11     <- a total: it has a word for one, and 11 is the sum of the rows above

`totals_to_skip` is the entry point. In a column of small numbers, a value often equals the sum of a few
others by chance. So a row must first look different from the data, and arithmetic can only confirm that
suspicion. A row that merely adds up is read, with a warning. docs/data-files.md states the rules for users.

- A *key* is a cell that identifies its row, such as the job's number above, a code or a date.
- A *sign* is what makes a row look different: it has a word for a total, or it lacks its key.
- A *label* is a strong sign: a word for a total is the row's only text, or words stand in place of the key.
- The *footer* is the rows below the data, such as a total, a mean and "Checked by Ann".
- A *figure* is a cell that can be added up: a number or a time.
- A row's *value* is its cell in the column that the user wants to read, such as the minutes above.

`_Layout` finds the signs, `_Figures` does the arithmetic, and `_Search` combines the two in four rules.

A `position` counts the rows from 0, and an `index` counts the columns from 0. The `column` that is passed
around is the one to be read. It has several `indices` if a value is spread over several cells, such as a date
and a time. `column.rows` has the whole rows of the table.
"""

import math
import re
import statistics
from array import array
from collections import Counter
from collections.abc import Callable, Collection, Container, Iterable, Mapping, Sequence
from datetime import date
from enum import Enum, auto
from functools import cached_property, lru_cache
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from worldviews.datafiles.dates import is_date, parse_time
from worldviews.datafiles.header import MISSING_VALUE
from worldviews.datafiles.numbers import (
    evident_decimal_marks,
    is_number,
    likely_decimal_mark,
    parse_number,
    parse_number_or_percent,
)
from worldviews.datafiles.options import SAMPLE_ROWS
from worldviews.datafiles.table import Column, Row, format_row_numbers
from worldviews.errors import ModelError, quote_value

_MOST_FOOTER_ROWS = 20
_ROWS_BEYOND_CHANCE = 5  # an observation is seldom the sum of this many others by chance
# These two limits keep the search of a very wide table short.
_MOST_COLUMNS = 50  # signs are sought in this many columns
_MOST_OTHER_COLUMNS = 3  # this many columns, besides those to be read, may confirm a total

# docs/data-files.md lists these words.
TOTAL_WORDS = (
    *("total", "totals", "subtotal", "subtotals", "grand total", "sum", "average", "mean"),
    *("summe", "gesamt", "ergebnis", "gesamtergebnis", "mittelwert", "somme", "moyenne", "totale", "totaal"),
    *("suma", "promedio", "totalt", "summa", "i alt", "yhteensä", "razem", "celkem", "összesen", "toplam"),
    *("итого", "итог", "всего", "합계"),
)
# Chinese and Japanese have no spaces, so these count inside a longer word too.
UNSPACED_TOTAL_WORDS = ("合计", "合計", "总计", "總計", "総計", "小计", "小計")
_TOTAL_WORD = re.compile(rf"\b({'|'.join(TOTAL_WORDS)})\b|{'|'.join(UNSPACED_TOTAL_WORDS)}", re.I)
_AM_PM = re.compile(r"[ap]\.?\s?m\.?", re.I)
_LETTER = re.compile(r"[^\W\d]")
_DAY_OR_MONTH = "mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# `is_date` takes any first word for a weekday. This pattern tells "Printed 2024-03-01" from "Fri 2024-03-01".
_BEGINS_WITH_CAPTION = re.compile(rf"(?!{_DAY_OR_MONTH})[a-z]+,?\s", re.I)
_DIGITS_AS_ONES = str.maketrans("0123456789", "1" * 10)


def totals_to_skip(column: Column, already_left_out: Container[int]) -> tuple[set[int], list[str]]:
    """Return the positions of the totals to leave out, and warnings about doubtful rows that are kept.

    The user's option `totals` decides what happens. With "read" there is no search, with "skip" the totals
    are returned, and without the option a total raises an error. The rows at the positions `already_left_out`
    count towards sums, but cause no error or warning, since they will not be read anyway.
    """
    options = column.options
    if options.totals == "read" or len(column) < 2:
        return set(), []
    search = _Search(column)
    if len(search.totals) == len(column):
        return set(), []  # no row would be left for them to be the totals of
    reasons = {
        position: reason for position, reason in search.totals.items() if position not in already_left_out
    }
    if options.totals == "skip" or not reasons:
        return set(reasons), search.warnings(already_left_out)

    # The error advises `last_row` if all the totals stand below the data, and otherwise `totals = "skip"`.
    last_observation = len(column) - 1
    while last_observation in search.totals:
        last_observation -= 1
    if min(reasons) < last_observation:
        raise _totals_error(search.layout, reasons, 'totals = "skip"')
    if options.last_row is not None:
        return set(), []  # the user has said where the data end, so the rows down to there are data
    raise _totals_error(search.layout, reasons, f"last_row = {column.rows.numbers[last_observation]}")


def _totals_error(layout: "_Layout", reasons: Mapping[int, str], advised_option: str) -> ModelError:
    """Return the error that lists the totals. `reasons` says, by position, why each row is taken for one."""
    column = layout.column
    first, *others = sorted(reasons)
    problem = f"is probably no observation, as it {reasons[first]}"
    if words := layout.words(first):
        problem += f", labelled {quote_value(words[0])}"
    if others:
        other_rows = format_row_numbers([column.rows.numbers[position] for position in others])
        problem += f"; so may be {other_rows}"
    them = "them" if others else "it"
    return column.error(
        first,
        f'{problem}; set {advised_option} to leave {them} out, or totals = "read" to read {them}',
        advises_option=True,
    )


# Signs: which rows look different from the data.


class _Kind(Enum):
    """What a cell holds."""

    EMPTY = auto()  # nothing, or a placeholder such as N/A
    WORDS = auto()  # text without digits, or with a word for a total, as in "Week 1 total"
    FIGURE = auto()  # a number, a length of time or a time of day
    DATE = auto()
    CODE = auto()  # one word with a digit in it, such as A17
    PHRASE = auto()  # several words with a digit among them, such as "Call 17"


def _kind(cell: Any) -> _Kind:
    if isinstance(cell, str):
        # With every digit made a 1, a long column has few different texts, so nearly all are found in the
        # cache. A very long text is judged by its beginning.
        return _kind_of_text(cell[:200].translate(_DIGITS_AS_ONES))
    return _Kind.DATE if isinstance(cell, date) else _Kind.FIGURE


@lru_cache(4096)
def _kind_of_text(text: str) -> _Kind:
    """Return the kind of a text whose digits have all been made ones."""
    has_digit = "1" in text
    if not has_digit:
        return _Kind.EMPTY if MISSING_VALUE.fullmatch(text) else _Kind.WORDS
    if is_number(text) or parse_time(text) is not None:
        return _Kind.FIGURE
    if is_date(text) and not _BEGINS_WITH_CAPTION.match(text):
        return _Kind.DATE
    if _TOTAL_WORD.search(text):
        return _Kind.WORDS
    return _Kind.PHRASE if " " in text else _Kind.CODE


# These are the two forms of `_Sign` for a row that lacks its key.
_EMPTY_KEY = "an empty key"
_WORDS_FOR_KEY = "words for a key"


class _Sign(NamedTuple):
    """Why a row may be a total."""

    reason: str
    """The words for a message, such as "has a word for a total". They follow the subject "it"."""
    form: str
    """What the sign looks like: the text of the cell, such as "Total", or `_EMPTY_KEY` or `_WORDS_FOR_KEY`.

    A form is *ordinary* if observations show it too, as in a list of fuel sales where one firm is called
    Total. A sign of an ordinary form is weak evidence.
    """
    is_label: bool


class _Layout:
    """Learns from the first rows what each column usually holds, and finds the rows that differ."""

    def __init__(self, column: Column):
        self.column = column
        sample = column.rows.top()
        self._width = min(max(len(row.cells) for row in sample), _MOST_COLUMNS)
        # A time may be read from two columns, as in "8:30,AM". The word AM must not pass for a label.
        self._am_pm_columns = {
            index for index in column.indices if _AM_PM.fullmatch(str(sample[0].cell(index)))
        }
        self._words_by_position: dict[int, tuple[str, ...]] = {}  # the cache of `words`

        # These four describe the columns, by index.
        self._usual_kinds: dict[int, _Kind | None] = {}
        self._key_kinds: dict[int, _Kind] = {}  # the columns of keys, each with the kind of its keys
        self.figure_columns: list[int] = []
        self._remark_columns: set[int] = set()  # these are mostly empty
        for index in sorted({*range(self._width), *column.indices}):
            cells = [row.cell(index) for row in sample]
            usual = _usual_kind(cells, index)
            self._usual_kinds[index] = usual
            is_to_be_read = index in column.indices
            if not is_to_be_read and usual is not None and _is_key_column(cells, usual, index):
                self._key_kinds[index] = usual
            elif usual is _Kind.FIGURE:
                self.figure_columns.append(index)
            elif cells.count("") >= len(cells) / 2:
                self._remark_columns.add(index)

    def has_value(self, row: Row) -> bool:
        """Whether the row has something to read: a figure, a date, or what the column usually holds."""
        return all(
            _kind(row.cell(index)) in (_Kind.FIGURE, _Kind.DATE, self._usual_kinds[index])
            for index in self.column.indices
            if index not in self._am_pm_columns
        )

    def has_own_key(self, row: Row, above: Row) -> bool:
        """Whether the row has a key that differs from the key in the row above.

        A repeated key does not count, because a day's subtotal often repeats the date of that day.
        """
        return any(
            _kind(row.cell(index)) is usual and row.cell(index) != above.cell(index)
            for index, usual in self._key_kinds.items()
        )

    def _has_figures_but_no_value(self, row: Row) -> bool:
        """Whether the row has nothing to read, but has a figure in another column.

        Suppose that arrival times are being read from a log that also has durations. A total then has the sum
        of the durations, and no arrival time.
        """
        if self.has_value(row):
            return False
        return any(_kind(row.cell(index)) is _Kind.FIGURE for index in self.figure_columns)

    def find_signs(self) -> dict[int, _Sign]:
        """Return the sign of each row that has one, by position."""
        signs = {}
        above = Row(0, [])  # an empty row stands in for the one above the first
        for position, row in enumerate(self.column.rows):
            sign = self._total_word_sign(row, above) or self._missing_key_sign(row, above)
            if sign is not None:
                signs[position] = sign
            above = row
        return signs

    def _total_word_sign(self, row: Row, above: Row) -> _Sign | None:
        cell = next(filter(_has_total_word, row.cells[:_MOST_COLUMNS]), None)
        if cell is None:
            return None
        index = row.cells.index(cell)
        word_is_whole_cell = _TOTAL_WORD.fullmatch(cell.rstrip(": ")) is not None
        word_is_only_text = word_is_whole_cell and len(_cells_of_words(row)) == 1
        has_key = self.has_own_key(row, above)
        # In the next two cases the word is probably part of a remark on an observation, as in "total loss".
        if has_key and not word_is_only_text:
            return None
        if index in self._remark_columns and not word_is_whole_cell:
            return None
        word_replaces_key = index in self._key_kinds
        is_label = not has_key and (word_is_only_text or word_replaces_key)
        return _Sign("has a word for a total", cell, is_label)

    def _missing_key_sign(self, row: Row, above: Row) -> _Sign | None:
        if self.has_own_key(row, above):
            return None
        lacking = [index for index in self._key_kinds if _kind(row.cell(index)) in (_Kind.EMPTY, _Kind.WORDS)]
        if self._has_figures_but_no_value(row):
            lacking += self.column.indices  # the missing value is treated as a missing key
        if not lacking:
            return None
        reason = "lacks the number or date that the other rows have"
        if any(_kind(row.cell(index)) is _Kind.WORDS for index in lacking):
            return _Sign(reason, _WORDS_FOR_KEY, is_label=True)
        return _Sign(reason, _EMPTY_KEY, is_label=False)

    # The remaining methods help to tell where a footer begins.

    def has_unusual_key(self, position: int) -> bool:
        """Whether the row's key is missing or of the wrong kind, as the code Q1 is among running numbers."""
        row = self.column.rows[position]
        is_wrong_kind = any(_kind(row.cell(index)) is not usual for index, usual in self._key_kinds.items())
        return is_wrong_kind or self._has_figures_but_no_value(row)

    def is_below_blank_row(self, position: int) -> bool:
        # Blank rows have been dropped, so they show only as gaps in the rows' numbers.
        numbers = self.column.rows.numbers
        return position > 0 and numbers[position] - numbers[position - 1] > 1

    @cached_property
    def rows_with_first_empty_cell(self) -> set[int]:
        """The positions of the rows that leave empty a column which every row above them fills."""
        first_empty_by_index: dict[int, int] = {}
        for position, row in enumerate(self.column.rows):
            if "" in row.cells or len(row.cells) < self._width:
                for index in range(self._width):
                    if row.cell(index) == "":
                        first_empty_by_index.setdefault(index, position)
        return set(first_empty_by_index.values())

    def words(self, position: int) -> tuple[str, ...]:
        """Return the cells of a row that hold words."""
        if position not in self._words_by_position:
            self._words_by_position[position] = _cells_of_words(self.column.rows[position])
        return self._words_by_position[position]

    def repeats_words(self, position: int) -> bool:
        """Whether the row has the same words as a row not far above it.

        Observations repeat words, such as a clerk's name, whereas each row of a footer has a new caption.
        """
        words = self.words(position)
        if not words:
            return False
        not_far_above = range(max(0, position - SAMPLE_ROWS), position)
        return any(self.words(above) == words for above in reversed(not_far_above))


def _cells_of_words(row: Row) -> tuple[str, ...]:
    return tuple(cell for cell in row.cells[:_MOST_COLUMNS] if _kind(cell) is _Kind.WORDS)


def _has_total_word(cell: Any) -> bool:
    # The quick search for a letter rules out most cells, and keeps their numbers out of the cache.
    return isinstance(cell, str) and _LETTER.search(cell) is not None and _is_text_with_total_word(cell)


@lru_cache(4096)
def _is_text_with_total_word(text: str) -> bool:
    return _kind(text) is _Kind.WORDS and _TOTAL_WORD.search(text) is not None


def _usual_kind(cells: Sequence[Any], index: int) -> _Kind | None:
    """Return the kind that at least half of a column's cells have. Return None if there is no such kind.

    WORDS and EMPTY do not count, since such a column holds neither keys nor figures.
    """
    kinds = [_kind(cell) for cell in cells]
    first_two_agree = len(kinds) > 1 and kinds[0] is kinds[1]
    if index == 0 and first_two_agree and kinds[0] not in (_Kind.EMPTY, _Kind.WORDS):
        # A footer has its captions in the first column, where they may outnumber the keys of a short table,
        # as in 1, 2, Sum, Mean, Max. So the rows that could be a footer are not counted.
        kinds = kinds[: max(2, len(kinds) - _MOST_FOOTER_ROWS)]
    commonest, count = Counter(kinds).most_common(1)[0]
    if count < len(kinds) / 2 or commonest in (_Kind.EMPTY, _Kind.WORDS):
        return None
    return commonest


def _is_key_column(cells: Sequence[Any], usual: _Kind, index: int) -> bool:
    """Whether a column, whose cells are mostly of the `usual` kind, identifies its rows."""
    if usual is _Kind.PHRASE:
        # "Montag 01.03.2024" and "Call 17" are keys, but the address "17 Mill Lane" is not.
        digits = [re.sub(r"\D", "", str(cell)) for cell in cells]
        return is_date(cells[0]) or _is_running_number(digits)
    if usual is _Kind.CODE:
        return not _codes_recur([cell for cell in cells if _kind(cell) is _Kind.CODE])
    if usual is _Kind.FIGURE:
        # Figures in the first column are taken for keys even if they do not rise by one.
        return index == 0 or _is_running_number(cells)
    return usual is _Kind.DATE


def _codes_recur(codes: Sequence[str]) -> bool:
    """Whether codes keep coming back, as the beds B2, B1, B2, B3, B1 do. Such codes identify no row."""
    changes = [code for code, _ in groupby(codes)]  # a code that fills several rows in a run counts once
    returns = len(changes) - len(set(changes))
    return returns >= len(changes) / 4


def _is_running_number(cells: Sequence[Any]) -> bool:
    """Whether the numbers in the cells mostly rise by one from row to row."""
    parsed = (parse_number(cell, ".") for cell in cells)
    numbers = [number for number in parsed if number is not None]
    steps = [below - above for above, below in pairwise(numbers)]
    rises_by_one = steps.count(1)
    falls = sum(step < 0 for step in steps)
    # A few falls are allowed, because a running number may begin again each day. Many falls mean something
    # else, such as a number of staff that goes 1, 2, 1, 2.
    return rises_by_one >= len(steps) / 2 and rises_by_one > 2 * falls


# Arithmetic: whether a row's figure is the sum, the mean or another statistic of other rows.

_FLOAT_ERROR = 1e-9  # the relative error that is put down to floating-point arithmetic


class _Group(NamedTuple):
    """The count and the sum of the figures in some rows."""

    size: int = 0
    sum: float = 0.0

    def plus(self, figures: Iterable[float]) -> "_Group":
        """Return this group with more figures added. NaN stands for a cell without one, and is ignored."""
        known = [figure for figure in figures if not math.isnan(figure)]
        return _Group(self.size + len(known), self.sum + sum(known))


class _Figures:
    """One column's cells as numbers, by position, and the tests of whether one of them is a total.

    A cell without a figure is NaN. It is no error here, because its row may turn out to be part of a footer.
    """

    def __init__(self, column: Column, index: int):
        evident_marks = evident_decimal_marks(row.cell(index) for row in column.rows.top())
        decimal_mark = column.options.decimal or next(evident_marks, likely_decimal_mark(column))
        self.values = array("d", (_parse_figure(cell, decimal_mark) for cell in column.rows.column(index)))
        # The data's precision is taken from the upper half, because a mean in the footer has more decimals.
        upper_half = self.values[: (len(self.values) + 1) // 2]
        self._data_decimals = max(map(_count_decimals, upper_half[:SAMPLE_ROWS]))

    def is_sum(self, position: int, group: _Group) -> bool:
        """Whether the figure at `position` is the sum of `group`. A sum of 0 does not count."""
        tolerance = _FLOAT_ERROR * group.sum
        if self._data_decimals > 0 and group.size > 3:
            # A spreadsheet adds exact values, but may save them rounded. The rounding errors partly cancel,
            # so their sum grows as the square root of their number. Up to three figures must add up exactly.
            tolerance += _rounding_error(self._data_decimals) * math.sqrt(group.size)
        return group.sum > 0 and abs(self.values[position] - group.sum) <= tolerance

    def is_mean(self, position: int, group: _Group) -> bool:
        return group.size > 1 and _equals_when_rounded(self.values[position], group.sum / group.size)

    def has_more_decimals(self, position: int) -> bool:
        """Whether the figure has more decimals than the data, as a mean often has."""
        return _count_decimals(self.values[position]) > self._data_decimals

    def are_statistics_of(self, positions: Iterable[int], observations: Sequence[float]) -> bool:
        """Whether each row at `positions` holds a different statistic of two or more `observations`."""
        unused = _usual_statistics(observations)
        for position in positions:
            shown = self.values[position]
            matches = [statistic for statistic in unused if _equals_when_rounded(shown, statistic)]
            if not matches:
                return False
            unused.remove(matches[0])
        return True

    def sums_among(self, positions: Sequence[int]) -> list[int]:
        """Return those of `positions` whose figures look like totals by arithmetic alone."""
        if len(positions) < 3:
            return []
        # If the table has a single total, it is the greatest figure, wherever that stands.
        greatest = max(positions, key=self.values.__getitem__)
        all_others = _Group().plus(self.values[position] for position in positions if position != greatest)
        if self.is_sum(greatest, all_others):
            return [greatest]
        return self._subtotals(positions) or self._sum_near_end(positions)

    def _subtotals(self, positions: Sequence[int]) -> list[int]:
        """Return the positions of the subtotals, such as those of 5 and 6 in 2, 3, 5, 4, 2, 6.

        The whole column must consist of such groups, but for a grand total. If not, the list is empty.
        """
        subtotals = []
        size = 0  # `size` and `total` describe the rows since the last subtotal
        total = 0.0
        for position in positions:
            may_be_sum = size > 1 and self.values[position] > total / 2  # this rules out most rows quickly
            if may_be_sum and self.is_sum(position, _Group(size, total)):
                subtotals.append(position)
                size = 0
                total = 0.0
            else:
                size += 1
                total += self.values[position]
        if size == 0:
            return subtotals
        all_subtotals = _Group().plus(self.values[position] for position in subtotals)
        ends_in_grand_total = size == 1 and self.is_sum(positions[-1], all_subtotals)
        return [*subtotals, positions[-1]] if ends_in_grand_total else []

    def _sum_near_end(self, positions: Sequence[int]) -> list[int]:
        """Return, as a list of one or none, a row near the end that is the sum of all the rows above it."""
        start = max(_ROWS_BEYOND_CHANCE, len(positions) - _MOST_FOOTER_ROWS)
        above = _Group().plus(self.values[position] for position in positions[:start])
        for position in positions[start:]:
            if self.is_sum(position, above):
                return [position]
            above = above.plus([self.values[position]])
        return []


def _parse_figure(cell: Any, decimal_mark: str) -> float:
    """Return a cell's number, or its time in seconds, or NaN if it holds neither."""
    number = parse_number_or_percent(cell, decimal_mark)
    if number is not None:
        return number if math.isfinite(number) else math.nan
    # The text 3:25 is taken for minutes and seconds. If it means hours, the column adds up just as well.
    time = parse_time(cell, "m:ss" if isinstance(cell, str) else None)
    return math.nan if time is None else time.total_seconds()


def _usual_statistics(values: Sequence[float]) -> list[float]:
    """Return the statistics that people put below two or more values."""
    count = len(values)
    total = sum(values)
    mean = total / count
    squares = sum((value - mean) * (value - mean) for value in values)
    variances = [squares / count, squares / (count - 1)]  # of a population and of a sample
    deviations = map(math.sqrt, variances)
    return [total, count, mean, statistics.median(values), min(values), max(values), *variances, *deviations]


def _equals_when_rounded(shown: float, exact: float) -> bool:
    """Whether `shown` is `exact` after rounding, as 3.33 is 10/3. A whole number must match unrounded."""
    decimals = _count_decimals(shown)
    rounding = _rounding_error(decimals) if decimals > 0 else 0
    return abs(shown - exact) <= _FLOAT_ERROR * abs(shown) + rounding


def _rounding_error(decimals: int) -> float:
    """Return the most by which rounding to this many decimals changes a number."""
    return float(0.5 * 10**-decimals)


def _count_decimals(value: float) -> int:
    """Return how many digits follow the point. This is 0 for a whole number, NaN and a number like 1e-07."""
    text = repr(value)
    has_fraction = value % 1 > 0
    if "e" in text or not has_fraction:
        return 0
    _, fraction = text.split(".")
    return len(fraction)


# The search: signs and arithmetic together.


class _RunningSums:
    """The sums of some columns, by index, during a walk through the table.

    Sums are needed only at the few rows that have a sign. So the walk just notes each observation in
    `pending`, and calls `add_pending` before it reads the sums.
    """

    def __init__(self, indices: Sequence[int], figures_of: Callable[[int], _Figures]):
        self._indices = indices
        self._figures_of = figures_of
        self.pending: list[int] = []  # positions
        self.since_start = dict.fromkeys(indices, _Group())
        self.since_last_total = dict.fromkeys(indices, _Group())

    def add_pending(self) -> None:
        for index in self._indices:
            figures = [self._figures_of(index).values[position] for position in self.pending]
            self.since_start[index] = self.since_start[index].plus(figures)
            self.since_last_total[index] = self.since_last_total[index].plus(figures)
        self.pending = []

    def start_next_group(self) -> None:
        self.add_pending()  # the pending rows belong to the group that has just ended
        self.since_last_total = dict.fromkeys(self._indices, _Group())


class _Confirmation(NamedTuple):
    """How arithmetic has confirmed a row's sign."""

    reason: str  # the words for a message
    strength: int
    """How unlikely the match is to be chance. For a sum, this is the number of rows that were added.

    A mean has strength 2, and a label that merely follows a total has 0.
    """


class _Search:
    """Finds the totals of a table, as soon as it is constructed.

    `totals` then maps the position of each total to the words for a message that say why it is one. Each
    method that carries out a rule returns its findings in that same form.
    """

    def __init__(self, column: Column):
        self.column = column
        self.layout = _Layout(column)
        self._signs = self.layout.find_signs()
        self._figures_by_index: dict[int, _Figures] = {}  # the cache of `_figures`
        figure_columns = self.layout.figure_columns
        self._read_columns = [index for index in figure_columns if index in column.indices]
        not_read = [index for index in figure_columns if index not in column.indices]
        self._other_columns = not_read[:_MOST_OTHER_COLUMNS]
        self._formulas = self._formula_totals()
        self.totals: dict[int, str] = {}
        self._apply_rules()

    def _figures(self, index: int) -> _Figures:
        if index not in self._figures_by_index:
            self._figures_by_index[index] = _Figures(self.column, index)
        return self._figures_by_index[index]

    def _has_value(self, position: int) -> bool:
        return self.layout.has_value(self.column.rows[position])

    def _columns_to_check(self, position: int) -> list[int]:
        """Return the columns in which to test this row: those to be read, unless it has no value there."""
        return self._read_columns if self._has_value(position) else self._other_columns

    def _observations_above(self, end: int, index: int) -> list[float]:
        """Return one column's figures above the position `end`, without the totals found so far."""
        values = self._figures(index).values
        kept = (values[position] for position in range(end) if position not in self.totals)
        return [value for value in kept if not math.isnan(value)]

    def _ordinary_forms(self, supposed_totals: Container[int]) -> set[str]:
        """Return the forms of sign that observations show, meaning the rows not in `supposed_totals`."""
        return {sign.form for position, sign in self._signs.items() if position not in supposed_totals}

    def _apply_rules(self) -> None:
        """Apply the rules in turn. Each leaves the totals that are known by then out of its sums."""
        # Rule 1: in a workbook, a formula such as SUM(B2:B9) is a total.
        self._add_totals(self._formulas)

        # Rule 2: a row with a sign is a total if it is the sum or the mean of other rows.
        # The footer must be kept out of those sums, but it cannot be known for sure until this rule has shown
        # which signs are ordinary. So it is guessed first, as if none were.
        guessed_footer = self._footer_by_signs(ordinary_forms=set())
        if 0 in self._signs:
            # A pivot table has each total above its rows, and so begins with a total.
            totals_above_rows = self._confirmed_totals(guessed_footer, from_bottom=True)
            if 0 in totals_above_rows:
                self._add_totals(totals_above_rows)
        self._add_totals(self._confirmed_totals(guessed_footer, from_bottom=False))

        # Rule 3: at the end of the table, a sign needs no arithmetic, unless its form is ordinary.
        footer = self._footer_by_signs(self._ordinary_forms({*self.totals, *guessed_footer}))
        has_unconfirmed_total = any(
            position not in self.totals and self._has_value(position) for position in footer
        )
        self._add_totals(footer)

        # Rule 4: last rows without a sign are a footer if they hold statistics of the data, such as a median.
        self._add_totals(self._footer_of_statistics(has_unconfirmed_total))

    def _add_totals(self, reasons: Mapping[int, str]) -> None:
        """Record what a rule has found. A row that two rules find keeps the first reason."""
        for position, reason in reasons.items():
            self.totals.setdefault(position, reason)

    # Rule 1: formulas.

    def _formula_totals(self) -> dict[int, str]:
        """Return the rows in which the cell to be read is a formula over other cells of its own column."""
        column = self.column
        if column.workbook is None:
            return {}
        positions = {
            column.position_of(row_number)
            for row_number, index in column.workbook.formulas_over_own_column
            if index in column.indices
        }
        formulas = [position for position in positions if position is not None]
        plain_rows = len(column) - len(formulas)
        # If such formulas fill most of the column, they are the data, as in a running total. The margin of
        # two is for a short table, such as two observations above their sum, mean, least and greatest.
        if plain_rows < 2 or len(formulas) > plain_rows + 2:
            return {}
        return dict.fromkeys(formulas, "is a formula over its column")

    # Rule 2: signs that arithmetic confirms.

    def _confirmed_totals(self, footer: Collection[int], *, from_bottom: bool) -> dict[int, str]:
        """Return the rows whose sign is confirmed by arithmetic, except where that may well be chance.

        The rows of `footer` are kept out of the sums. `from_bottom` seeks totals that stand above their rows.
        """
        confirmed = self._confirm_signs(self._signs, footer, from_bottom)
        # Suppose that several rows are labelled Total, and only some add up. Total may then be a firm's name,
        # so such a row is trusted only if it is the sum of too many rows for that to be chance.
        ordinary_forms = self._ordinary_forms({*confirmed, *footer})
        trusted = {}
        for position, confirmation in confirmed.items():
            sign = self._signs[position]
            if sign.form not in ordinary_forms or confirmation.strength >= _ROWS_BEYOND_CHANCE:
                trusted[position] = sign
        if len(trusted) < len(confirmed):
            # The rows that are not trusted are observations after all, which changes the sums.
            confirmed = self._confirm_signs(trusted, footer, from_bottom)
        # The "sum" of a single row is just a repeated value. It counts only beside a surer total.
        all_are_weak = all(confirmation.strength < 2 for confirmation in confirmed.values())
        if all_are_weak and not self._formulas:
            return {}
        return {position: confirmation.reason for position, confirmation in confirmed.items()}

    def _confirm_signs(
        self, signs: Mapping[int, _Sign], footer: Collection[int], from_bottom: bool
    ) -> dict[int, _Confirmation]:
        """Walk through the table, and test each row in `signs` against the observations passed so far."""
        confirmed: dict[int, _Confirmation] = {}
        if not signs:
            return confirmed
        sums = _RunningSums(self._read_columns + self._other_columns, self._figures)
        positions = range(len(self.column))
        for position in reversed(positions) if from_bottom else positions:
            if position in signs:
                sums.add_pending()
                sign = signs[position]
                above = position - 1
                follows_total = not from_bottom and (above in confirmed or above in self._formulas)
                if confirmation := self._as_sum_or_mean(position, sign, sums):
                    confirmed[position] = confirmation
                elif sign.is_label and follows_total:  # such as a row "Max" below each group's "Sum"
                    confirmed[position] = _Confirmation(f"{sign.reason} and follows a total", strength=0)
            is_total = position in confirmed or position in self.totals or position in footer
            if is_total:
                sums.start_next_group()
            else:
                sums.pending.append(position)
        return confirmed

    def _as_sum_or_mean(self, position: int, sign: _Sign, sums: _RunningSums) -> _Confirmation | None:
        """Return a confirmation if the row is a subtotal, a grand total, or the mean of its group."""
        for index in self._columns_to_check(position):
            figures = self._figures(index)
            for group in (sums.since_last_total[index], sums.since_start[index]):
                if figures.is_sum(position, group):
                    return _Confirmation(f"{sign.reason} and is the sum of other rows", group.size)
            # An observation easily equals the mean of any number of rows by chance. So a mean needs a label
            # or extra decimals, and counts only as much as a sum of two rows.
            may_be_mean = sign.is_label or figures.has_more_decimals(position)
            if may_be_mean and figures.is_mean(position, sums.since_last_total[index]):
                return _Confirmation(f"{sign.reason} and is the mean of other rows", strength=2)
        return None

    # Rule 3: a footer that is known by its signs.

    @cached_property
    def _possible_footers(self) -> list[range]:
        """The positions of the rows in each possible footer, longest first. All run to the table's end.

        A footer has at least two rows above it. It lies below the last row that has both its own key and a
        value, since that row is surely an observation.
        """
        rows = self.column.rows
        end = len(rows)
        earliest_start = max(2, end - _MOST_FOOTER_ROWS)
        footers = []
        for start in reversed(range(earliest_start, end)):
            if self.layout.has_own_key(rows[start], above=rows[start - 1]) and self._has_value(start):
                break
            footers.append(range(start, end))
        return footers[::-1]

    def _footer_by_signs(self, ordinary_forms: Container[str]) -> dict[int, str]:
        """Return the longest footer that begins with a label, or that has no keys and follows a blank row."""
        layout = self.layout
        observations_have_keys = _EMPTY_KEY not in ordinary_forms and _WORDS_FOR_KEY not in ordinary_forms
        for footer in self._possible_footers:
            sign = self._signs.get(footer.start)
            begins_with_label = sign is not None and sign.is_label and sign.form not in ordinary_forms
            if begins_with_label and not self._may_be_observations(footer):
                return dict.fromkeys(footer, self._signs[footer.start].reason)
            stands_apart = layout.is_below_blank_row(footer.start)
            if observations_have_keys and stands_apart and all(map(layout.has_unusual_key, footer)):
                return dict.fromkeys(footer, "ends the table below a blank row, without a number or date")
        return {}

    def _may_be_observations(self, footer: range) -> bool:
        """Whether these last rows may be data, although the first of them has a label."""
        has_plain_row = any(position not in self._signs and self._has_value(position) for position in footer)
        if has_plain_row:
            return True
        # A log of ticket numbers may happen to end with "walk-in" in place of a ticket. Such rows are data
        # if their values are like the others: no greater, and with no more decimals.
        all_have_words_for_key = all(
            self._has_value(position) and self._signs[position].form == _WORDS_FOR_KEY for position in footer
        )
        if not all_have_words_for_key or not self._read_columns:
            return False
        for index in self._read_columns:
            figures = self._figures(index)
            greatest = max(self._observations_above(footer.start, index), default=0)
            for position in footer:
                if figures.values[position] > greatest or figures.has_more_decimals(position):
                    return False
        return True

    # Rule 4: a footer that is known by its statistics.

    def _footer_of_statistics(self, has_unconfirmed_total: bool) -> dict[int, str]:
        """Return the longest footer that holds only statistics, and follows a total or stands apart.

        `has_unconfirmed_total` says that rule 3 found a total which is not the sum of the rows above it. The
        cause may be that some of those rows are statistics too, as in "Least, Mean, Total". A footer that
        includes them then need not stand apart.
        """
        layout = self.layout
        for footer in self._possible_footers:
            first, *others = footer
            includes_observations = any(map(layout.repeats_words, reversed(others)))
            if includes_observations:
                continue
            if first in self.totals and self._holds_only_statistics(footer):
                return dict.fromkeys(footer, "follows a total")
            stands_apart = layout.is_below_blank_row(first) or first in layout.rows_with_first_empty_cell
            may_begin_here = (stands_apart or has_unconfirmed_total) and not layout.repeats_words(first)
            if may_begin_here and self._has_sum_or_mean(footer) and self._holds_only_statistics(footer):
                return dict.fromkeys(footer, "is one of the statistics that end the table")
        return {}

    def _holds_only_statistics(self, footer: range) -> bool:
        """Whether each value in these last rows is a known total, or a statistic of the rows above them."""
        unexplained = [
            position for position in footer if position not in self.totals and self._has_value(position)
        ]
        if not unexplained:
            return True
        for index in self._read_columns:
            observations = self._observations_above(footer.start, index)
            if len(observations) > 1 and self._figures(index).are_statistics_of(unexplained, observations):
                return True
        return False

    def _has_sum_or_mean(self, footer: range) -> bool:
        """Whether one of these last rows is the sum or the mean of the observations above them.

        The other statistics prove little, since an observation often equals the least or the median.
        """
        for index in self._columns_to_check(footer.start):
            figures = self._figures(index)
            above = _Group().plus(self._observations_above(footer.start, index))
            for position in footer:
                if above.size > 2 and figures.is_sum(position, above):  # a sum of two may well be chance
                    return True
                may_be_mean = position in self.totals or figures.has_more_decimals(position)
                if may_be_mean and figures.is_mean(position, above):
                    return True
        return False

    # Warnings about the rows that no rule took for totals.

    def warnings(self, already_left_out: Container[int]) -> list[str]:
        """Return a warning for each kind of row that is read as data although it may be a total."""
        positions_by_doubt = {
            "the sum of other rows": self._sums_by_arithmetic_alone(),
            "labelled like a total": self._unconfirmed_labels(),
            "at the end of the table without a number or date": self._last_rows_with_empty_key(),
            "set apart, and equal to a statistic of the rows above": self._statistics_below_blank_row(),
        }
        advice = 'last_row or first_row leaves out a total, and totals = "read" says that there is none'
        warnings = []
        dealt_with = set(self.totals)  # no row is named in two warnings
        for doubt, positions in positions_by_doubt.items():
            to_name = [
                position
                for position in positions
                if position not in dealt_with and position not in already_left_out
            ]
            if to_name:
                rows = format_row_numbers([self.column.rows.numbers[position] for position in to_name])
                verb = "is" if len(to_name) == 1 else "are"
                warnings.append(f"{rows} {verb} read as data, though {doubt}; {advice}")
                dealt_with.update(to_name)
        return warnings

    def _sums_by_arithmetic_alone(self) -> list[int]:
        """Return the rows that are kept as data, although their value is the sum of other rows."""
        reads_one_column_of_figures = len(self.column.indices) == 1 and bool(self._read_columns)
        if not reads_one_column_of_figures:
            return []
        figures = self._figures(self._read_columns[0])
        positions = [
            position
            for position, value in enumerate(figures.values)
            if position not in self.totals and not math.isnan(value)
        ]
        return figures.sums_among(positions)

    def _unconfirmed_labels(self) -> list[int]:
        """Return the rows that are kept as data, although they have a label."""
        labelled = [
            position
            for position, sign in self._signs.items()
            if sign.is_label and position not in self.totals
        ]
        are_few = len(labelled) <= max(3, len(self.column) / 10)
        if are_few:
            return labelled
        # If many rows have words in place of a key, such as "walk-in", they are normal for this log.
        return [position for position in labelled if self._signs[position].form != _WORDS_FOR_KEY]

    def _last_rows_with_empty_key(self) -> list[int]:
        """Return the rows with an empty key that end the table. Totals may stand among or below them."""
        positions = []
        last_rows = self._possible_footers[0] if self._possible_footers else range(0)
        for position in reversed(last_rows):
            sign = self._signs.get(position)
            if sign is not None and sign.form == _EMPTY_KEY:
                positions.append(position)
            elif position not in self.totals:
                break
        return sorted(positions)

    def _statistics_below_blank_row(self) -> list[int]:
        """Return last rows that stand below a blank row and hold only statistics, such as "Min" and "Max"."""
        layout = self.layout
        for footer in self._possible_footers:
            stands_apart = layout.is_below_blank_row(footer.start) and not layout.repeats_words(footer.start)
            if stands_apart and self._holds_only_statistics(footer):
                return list(footer)
        return []
