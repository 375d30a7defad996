"""Finds totals and summaries among the rows of a table.

Each sign alone also occurs in ordinary data: a cell is left empty, or 5 happens to follow 2 and 3. So a row
is doubted only if it has no number or time of its own, and its pattern and its arithmetic agree.
"""

import math
import re
import statistics
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

from worldviews.datafiles.dates import clock_time, is_date
from worldviews.datafiles.header import MISSING
from worldviews.datafiles.numbers import is_number, marks_shown, number
from worldviews.datafiles.table import Column, Row, Rows
from worldviews.errors import show

_LONGEST_SUMMARY = 20  # rows
_DIGIT = re.compile(r"\d")
# No list covers every language. These words only tip the balance where the structure leaves doubt.
_WORD = re.compile(
    r"\b(sub|grand )?(totals?|totale|totaal|sum|summe|suma|somme|gesamt|average|mean|mittelwert|итого)\b"
    r"|合计|合計",
    re.I,
)


def without_totals(column: Column) -> Column:
    """The column without its totals if `totals = "skip"`. Without a key, finding any is an error."""
    options, numbers = column.options, column.rows.numbers
    found = {} if options.totals == "read" else _doubted(column)
    end = len(column)
    while end - 1 in found:
        end -= 1
    if options.last_row is not None and options.totals is None and min(found, default=end) >= end:
        return column  # the key has said where the data end
    if not found or len(found) == len(column):
        return column
    if options.totals == "skip":
        return replace(column, rows=Rows(row for n, row in enumerate(column.rows) if n not in found))
    first, *others = sorted(found)
    listed = ", ".join(str(numbers[n]) for n in others[:8]) + (", ..." if len(others) > 8 else "")
    more, them = (f"; so may be row{'s' * (len(others) > 1)} {listed}", "them") if others else ("", "it")
    leave = f"last_row = {numbers[end - 1]}" if first == end else 'totals = "skip"'
    label = next((cell for cell in column.rows[first].cells if _kind(cell) == "text"), None)
    problem = f"is probably no observation, as it {found[first]}" + (
        f", labelled {show(label)}" if label else ""
    )
    problem += f'{more}; set {leave} to leave {them} out, or totals = "read" to read {them}'
    raise column.error(first, problem)


def _doubted(column: Column) -> dict[int, str]:
    """The positions of the rows in doubt, each with its reason."""
    if len(column) < 2:
        return {}
    found = _formulas(column)
    pattern, own = _Pattern(column), column.indices[0]
    judged = [own]
    values = _figures(column, own)
    if len(column.indices) > 1 or any(map(math.isnan, values)):
        # A total has no arrival time, so it shows by the figures in its other columns.
        judged = pattern.measures[:3] or judged
    for index in judged:
        search = _Search(pattern, index, values if index == own else _figures(column, index))
        found = search.run() | found
    return found


def _formulas(column: Column) -> dict[int, str]:
    summed = column.workbook.summed if column.workbook else ()
    positions = {column.position(row) for row, index in summed if index in column.indices}
    found = {position: "is a formula over its column" for position in positions if position is not None}
    return found if 2 * len(found) < len(column) + 3 and len(found) < len(column) - 1 else {}


def _figures(column: Column, index: int) -> Sequence[float]:
    """A column as numbers, with NaN for what is none. The strict reading comes after the totals have gone."""
    top = [row.cell(index) for row in column.rows.top()]
    if sum(is_number(cell) or clock_time(cell) is not None for cell in top) * 2 < len(top):
        return array("d", (0.0 if _kind(cell) == "value" else math.nan for cell in column.rows.column(index)))
    mark = column.options.decimal or next(marks_shown(top), "," if column.delimiter == ";" else ".")

    def figure(cell: Any) -> float:
        if (value := number(cell, mark)) is not None:
            return value
        time = clock_time(cell, "m:ss" if isinstance(cell, str) else None)
        return math.nan if time is None else time.total_seconds()

    return array("d", map(figure, column.rows.column(index)))


def _kind(cell: Any) -> str:
    if not isinstance(cell, str):
        return "value"
    if _DIGIT.search(cell):
        return "text" if _WORD.search(cell) else "value"
    return "empty" if MISSING.fullmatch(cell) else "text"


class _Pattern:
    """What the rows of a table usually hold in each column, and how one row departs from that."""

    def __init__(self, column: Column):
        self.rows = column.rows
        top = self.rows.top()
        self.usual: dict[int, str] = {}
        self.keys: list[int] = []  # columns that say which row it is: running numbers, codes, dates
        self.measures: list[int] = []
        for index in range(min(max(len(row.cells) for row in top), 50)):
            cells = [row.cell(index) for row in top]
            kinds = [_kind(cell) for cell in cells]
            # Summaries may outnumber the rows of a small table, but they do not come first.
            agree = len(kinds) > 2 and kinds[0] == kinds[1]
            self.usual[index] = kinds[0] if agree and len(top) < 40 else statistics.mode(kinds)
            values = [cell for cell, kind in zip(cells, kinds, strict=True) if kind == "value"]
            if self.usual[index] != "value":
                continue
            counts = 2 * sum(_follows(a, b) for a, b in pairwise(values)) >= max(len(values) - 1, 1)
            figures = is_number(values[0]) or clock_time(values[0]) is not None
            if index not in column.indices and (index == 0 or counts or not figures):
                self.keys.append(index)
            if figures and (index in column.indices or not counts):
                self.measures.append(index)
        self._own = column.indices

    def goes_on(self, position: int, step: int) -> bool:
        """Whether the row has the next number, or a code or time of its own, after the row `step` away."""
        row, other = self.rows[position], self.rows[position - step]
        for index in self.keys:
            this, that = row.cell(index), other.cell(index)
            if _follows(*(that, this)[::step]):
                return True
            coded = this != that and not is_number(this) and clock_time(this) is None
            if coded and _kind(this) == "value" and _mask(this) == _mask(that):
                return True
        return False

    def misnamed(self, position: int) -> bool:
        """Whether words stand where the other rows have their number, code or date."""
        row = self.rows[position]
        return any(_is_words(row.cell(index)) for index in self.keys)

    def broken(self, position: int, step: int, measure: int) -> bool:
        """Whether a cell is of another kind than is usual, and than in the row `step` away."""
        row, other = self.rows[position], self.rows[position - step]
        return any(
            index != measure and _kind(row.cell(index)) != usual == _kind(other.cell(index))
            for index, usual in self.usual.items()
        )

    def label(self, position: int) -> str:
        row = self.rows[position]
        cells = (row.cell(index) for index in self.usual)
        return " ".join(str(cell) for cell in cells if cell != "" and not _is_figure(cell))

    def named_as_total(self, position: int, step: int) -> bool:
        """Whether a label adds a word to that in the row `step` away, as `Mon Total` does, or has `_WORD`."""
        row, other = self.rows[position], self.rows[position - step]
        return any(_extends(row.cell(index), other, index) for index in self.usual)


def _extends(cell: Any, other: Row, index: int) -> bool:
    that = other.cell(index)
    if not isinstance(cell, str) or cell == that or _is_figure(cell):
        return False
    if _WORD.search(cell):
        return True
    rest = cell.replace(that, "", 1) if isinstance(that, str) and that != "" else cell
    return rest != cell and not (rest[0].isalnum() and rest[-1].isalnum()) and _kind(rest.strip()) == "text"


def _is_figure(cell: Any) -> bool:
    return is_number(cell) or clock_time(cell) is not None


def _is_words(cell: Any) -> bool:
    return _kind(cell) == "text" and not is_date(cell)


def _follows(above: Any, cell: Any) -> bool:
    first, second = number(above, "."), number(cell, ".")
    return first is not None and first.is_integer() and second == first + 1


def _mask(cell: Any) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", str(cell)))


class _Search:
    """The rows whose figure in one column sums up other rows."""

    def __init__(self, pattern: _Pattern, index: int, values: Sequence[float]):
        self.pattern, self.index, self.values = pattern, index, values
        self.found: dict[int, str] = {}
        shown = max((_decimals(value) for value in islice(values, 200)), default=0)
        self.slip = 0.5 * 10**-shown if shown else 0  # of a figure that was saved as it is displayed

    def run(self) -> dict[int, str]:
        count = len(self.values)
        self.subtotals(range(count))
        self.summary()
        if not self.found and not self.pattern.goes_on(0, -1):
            self.subtotals(range(count - 1, -1, -1))  # a pivot table has them above their groups
        return self.found

    def subtotals(self, order: range) -> None:
        """Rows that sum up those since the last such row, or all before them."""
        values, pattern, step = self.values, self.pattern, order.step
        side = "above" if step == 1 else "below"
        group: list[float] = []  # the last group that was summed up
        run, total, whole, count = array("d"), 0.0, 0.0, 0
        unlabelled: dict[int, str] = {}
        misnamed = self._misnamed()
        for position in order:
            value = values[position]
            reason = sure = None
            if count:
                if run and self._near(value, total, len(run)):
                    reason = f"is the sum of the rows {side}"
                elif len(run) < count and self._near(value, whole, count):
                    reason = f"is the sum of all rows {side}"
                elif len(run) > 1 and value != run[-1] and self._is_mean(value, total / len(run)):
                    reason = f"is the mean of the rows {side}"
                if position in misnamed and not reason and self._describes(value, run or group):
                    reason = "breaks the pattern of the other columns"
            if reason and not pattern.goes_on(position, step):
                after = position - step in self.found
                marked = pattern.broken(position, step, self.index) and (len(run) != 1 or bool(self.found))
                sure = position in misnamed or marked or after or pattern.named_as_total(position, step)
                sure = sure and (not after or self._stands_alone(position, order))
                if sure or ("sum" in reason and count > 1 and self._stands_alone(position, order)):
                    (self.found if sure else unlabelled)[position] = reason
                    group, run, total = list(run) or group, array("d"), 0.0
                    continue
            if value == value:
                run.append(value)
                total, whole, count = total + value, whole + value, count + 1
        # Labels that mean nothing to us mark subtotals if every group, to the end of the table, has one.
        everything = unlabelled | self.found
        if len(everything) > 1 and order[-1] in everything and self._all_alike(unlabelled):
            self.found |= unlabelled

    def summary(self) -> None:
        """A block of statistics that ends the table."""
        count, pattern = len(self.values), self.pattern
        start = count
        while start > max(count - _LONGEST_SUMMARY, 2) and not pattern.goes_on(start - 1, 1):
            start -= 1
        # Labels such as Q1 and Q3 look like codes, but the block that they are in begins below a gap.
        numbers = pattern.rows.numbers
        gaps = [n for n in range(max(count - _LONGEST_SUMMARY, 2), count) if numbers[n] - numbers[n - 1] > 1]
        for first in sorted({*range(start, count), *gaps}):
            if not pattern.goes_on(first, 1) and (reason := self._is_summary(first, first in gaps)):
                self.found = dict.fromkeys(range(first, count), reason) | self.found
                return
        if count > 8 and self._is_huge_sum(count - 1, 8):
            self.found.setdefault(count - 1, "is the sum of the rows above")

    def _is_summary(self, first: int, below_gap: bool) -> str | None:
        pattern, block = self.pattern, range(first, len(self.values))
        if pattern.misnamed(first) and (below_gap or all(map(self._is_odd, block))):
            return "breaks the pattern of the other columns"
        labels = [pattern.label(position) for position in block]
        known = [pattern.label(position) for position in range(max(first - 200, 0), first)]
        if any(labels) and (len(set(labels)) < len(labels) or set(labels) & set(known)):
            return None
        if len(block) == 1 and _WORD.fullmatch(labels[0].rstrip(": ")):
            return "ends the table"
        broken = pattern.broken(first, 1, self.index)
        if not (any(labels) or broken or below_gap):
            return "is the sum of the rows above" if len(block) == 1 and self._is_huge_sum(first, 5) else None
        above = self._data(first)
        if len(above) < 2:
            return None
        figures = _Statistics(above)
        matches = [self._matches(self.values[position], figures) for position in block]
        if not matches[0] or 2 * sum(map(bool, matches)) < len(matches):
            return None
        # A sum, or a mean or spread that is no whole number, is hardly met by chance.
        telling = any(
            (
                "sum" in names
                and (len(above) > 2 or len(set(known)) < len(known) > 1)
                and bool(labels[0] or broken)
            )
            or ("sum" in names and len(above) > 2)
            or (names & {"mean", "spread"} and not value.is_integer() and value not in above)
            for names, value in zip(matches, self.values[first:], strict=True)
        )
        several = len(block) > 1 and any("mean" in names or "sum" in names for names in matches)
        signs = below_gap + broken + (any(labels) and len(set(known)) < len(known))
        if telling or (several and any(labels) and signs) or (below_gap and broken and any(labels)):
            return "sums up the rows above" + (" a gap" if below_gap else "")
        return None

    def _data(self, end: int) -> Sequence[float]:
        kept = (v for n, v in enumerate(islice(self.values, end)) if v == v and n not in self.found)
        return array("d", kept)

    def _is_huge_sum(self, position: int, least: int) -> bool:
        """Whether a figure is the sum of so many that it needs no other sign."""
        value, above = self.values[position], self._data(position)
        return len(above) >= least and value > 3 * max(above) and self._near(value, sum(above), len(above))

    def _is_odd(self, position: int) -> bool:
        return self.pattern.misnamed(position) or not self.pattern.goes_on(position, 1)

    def _misnamed(self) -> set[int]:
        columns = map(self.pattern.rows.column, self.pattern.keys[:3])
        return {
            position
            for cells in columns
            for position, cell in enumerate(cells)
            if isinstance(cell, str) and not cell[-1:].isdigit() and _is_words(cell)
        }

    def _stands_alone(self, position: int, order: range) -> bool:
        """Whether a row's label is neither of its neighbours'."""
        label = self.pattern.label(position)
        beside = [n for n in (position - 1, position + 1) if n in order]
        broken = self.pattern.broken(position, order.step, self.index) or label == "" != self.pattern.label(0)
        return broken or (label != "" and all(label != self.pattern.label(n) for n in beside))

    def _all_alike(self, positions: dict[int, str]) -> bool:
        """Whether no ordinary row at the top has the label of one of these."""
        labels = {self.pattern.label(position) for position in positions}
        top = range(min(len(self.values), 200))
        return not any(self.pattern.label(n) in labels for n in top if n not in positions)

    def _describes(self, value: float, rows: Sequence[float]) -> bool:
        return bool(rows) and (value > max(rows) or bool(self._matches(value, _Statistics(rows))))

    def _near(self, value: float, total: float, count: int) -> bool:
        return total > 0 and abs(value - total) <= 1e-9 * total + self.slip * (count > 3) * math.sqrt(count)

    def _is_mean(self, value: float, mean: float) -> bool:
        return abs(value - mean) < 0.051 and abs(value - mean) <= 1e-9 * mean + _half_digit(value)

    def _matches(self, value: float, figures: "_Statistics") -> set[str]:
        names = {
            name for name, figure in figures if abs(value - figure) <= 1e-9 * figure + _half_digit(value)
        }
        return names | ({"sum"} if self._near(value, figures.total, figures.count) else set())


class _Statistics:
    def __init__(self, values: Sequence[float]):
        self.values, self.count, self.total = values, len(values), math.fsum(values)
        self._all: list[tuple[str, float]] = []

    def __iter__(self) -> Iterator[tuple[str, float]]:
        if not self._all:
            values, count, mean = self.values, self.count, self.total / self.count
            self._all = [("mean", mean), ("count", count), ("rank", min(values)), ("rank", max(values))]
            self._all.append(("rank", statistics.median(values) if count < 100_000 else mean))
            with suppress(OverflowError, ZeroDivisionError):
                squares = math.fsum((value - mean) ** 2 for value in values)
                variances = (squares / count, squares / (count - 1))
                self._all += [("spread", figure) for v in variances for figure in (v, math.sqrt(v))]
        return iter(self._all)


def _decimals(value: float) -> int:
    text = repr(value)
    return len(text.partition(".")[2]) if "e" not in text and value % 1 > 0 else 0


def _half_digit(value: float) -> float:
    """How far a figure may be from what it stands for, if it was rounded to the decimals that it shows."""
    decimals = _decimals(value)
    return 0.5 * 10**-decimals if decimals else 0
