"""Finds totals and summaries among the rows of a table.

Each sign alone also occurs in ordinary data: a cell is left empty, or 5 happens to follow 2 and 3. So a row
is doubted only if it has no number or time of its own, and its pattern and its arithmetic agree.
"""

import math
import statistics
from array import array
from collections.abc import Container, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from worldviews.datafiles.dates import clock_time
from worldviews.datafiles.numbers import marks_shown, number
from worldviews.datafiles.options import TOP
from worldviews.datafiles.pattern import TOTAL, Pattern, is_figure, kind
from worldviews.datafiles.table import Column, Rows
from worldviews.errors import show

_LONGEST_SUMMARY = 20  # rows
_LONGEST_GROUP = 1000  # of rows whose median and spread are worked out for each odd row below them
_BREAKS = "breaks the pattern of the other columns"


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
    label = next((cell for cell in column.rows[first].cells if kind(cell) == "text"), None)
    problem = f"is probably no observation, as it {found[first]}" + (
        f", labelled {show(label)}" if label else ""
    )
    problem += f'{more}; set {leave} to leave {them} out, or totals = "read" to read {them}'
    raise column.error(first, problem)


def _doubted(column: Column) -> dict[int, str]:
    """The positions of the rows in doubt, each with its reason."""
    if len(column) < 2:
        return {}
    found, pattern, own = _formulas(column), Pattern(column), column.indices[0]
    values = _figures(column, own)
    judged = [own]
    unread = {position for position, value in enumerate(values) if math.isnan(value)}
    if len(column.indices) > 1 or 0 < len(unread) < len(column) / 2:
        # A total has no arrival time, so it shows by the figures in its other columns.
        judged = pattern.measures[:3] or judged
    for index in judged:
        figures = values if index == own else _figures(column, index)
        found = _Search(column, pattern, unread, index, figures).run() | found
    return found


def _formulas(column: Column) -> dict[int, str]:
    summed = column.workbook.summed if column.workbook else ()
    positions = {column.position(row) for row, index in summed if index in column.indices}
    found = {position: "is a formula over its column" for position in positions if position is not None}
    return found if 2 * len(found) < len(column) + 3 and len(found) < len(column) - 1 else {}


def _figures(column: Column, index: int) -> Sequence[float]:
    """A column as numbers, with NaN for what is none. The strict reading comes after the totals have gone."""
    top = [row.cell(index) for row in column.rows.top()]
    if sum(is_figure(cell) for cell in top) * 2 < len(top):
        known = (str(cell)[-1:].isdigit() or kind(cell) == "value" for cell in column.rows.column(index))
        return array("d", (0.0 if is_known else math.nan for is_known in known))
    mark = column.options.decimal or next(marks_shown(top), "," if column.delimiter == ";" else ".")

    def figure(cell: Any) -> float:
        if (value := number(cell, mark)) is not None:
            return value
        time = clock_time(cell, "m:ss" if isinstance(cell, str) else None)
        return math.nan if time is None else time.total_seconds()

    return array("d", map(figure, column.rows.column(index)))


class _Search:
    """The rows whose figure in one column sums up other rows."""

    def __init__(
        self, column: Column, pattern: Pattern, unread: set[int], index: int, values: Sequence[float]
    ):
        self.column, self.pattern, self.index, self.values = column, pattern, index, values
        self.misnamed, self.unread = pattern.misnamed(), unread
        self.decimals = max(map(_decimals, islice(values, max(min(len(values) // 2, TOP), 1))))

    def run(self) -> dict[int, str]:
        rows = range(len(self.values))
        found = self._subtotals(rows)
        if not self.pattern.goes_on(0, -1) and self.values[0] >= self.values[1]:
            upward = self._subtotals(rows[::-1])  # a pivot table has them above their groups
            found |= upward if "sum" in upward.get(0, "") else {}
        return self._summary(found) | found

    def _subtotals(self, order: range) -> dict[int, str]:
        """Rows that sum up those since the last such row, or all before them."""
        values, pattern, step = self.values, self.pattern, order.step
        side = "above" if step == 1 else "below"
        found: dict[int, str] = {}
        unmarked: dict[int, str] = {}  # sums whose only other sign is a label unlike their neighbours'
        group = run = array("d")
        total = whole = 0.0
        count = 0
        for position in order:
            value, reason = values[position], ""
            if run and self._is_sum(value, total, len(run)):
                reason = f"is the sum of the rows {side}"
            elif len(run) < count and self._is_sum(value, whole, count):
                reason = f"is the sum of all rows {side}"
            elif len(run) > 1 and value != run[-1] and _is_rounded(value, total / len(run)):
                reason = f"is the mean of the rows {side}"
            elif position in self.misnamed and 0 < len(last := run or group) < _LONGEST_GROUP:
                reason = _BREAKS * (value > max(last) or bool(_names(value, _statistics(last))))
            called_so = "sum" in reason and len(run) > 1 and TOTAL.fullmatch(pattern.label(position))
            if called_so or (reason and not pattern.goes_on(position, step)):
                # A mean is met by chance in any long table, and so is a sum of one row.
                rare = "sum" in reason and (len(run) > 1 or "all" in reason)
                broken = pattern.broken(position, self.index)
                keyless = position in self.unread or (bool(pattern.keys) and not pattern.has_key(position))
                if (
                    position in self.misnamed
                    or (pattern.named_as_total(position, step) and (len(run) > 1 or self._is_alone(position)))
                    or (keyless and broken and (rare or ("sum" in reason and bool(found))))
                ):
                    found[position] = reason
                elif "sum" in reason and (broken or self._is_alone(position)):
                    again = pattern.label(position) in map(pattern.label, islice(unmarked, 1))
                    if rare or again:
                        unmarked[position] = reason
                if position in found or position in unmarked:
                    group, run, total = run or group, array("d"), 0.0
                    continue
            if value == value:
                run.append(value)
                total, whole, count = total + value, whole + value, count + 1
        # Labels that mean nothing to us mark subtotals if every group, to the end of the table, has one.
        every = unmarked | found
        if unmarked and len(every) > 1 and order[-1] in every:
            labels = set(map(pattern.label, unmarked))
            if not any(pattern.label(n) in labels for n in order[:TOP] if n not in every):
                return every
        return found

    def _summary(self, found: dict[int, str]) -> dict[int, str]:
        """A block of statistics that ends the table."""
        count, numbers = len(self.values), self.pattern.rows.numbers
        starts = range(max(count - _LONGEST_SUMMARY, 2), count)
        data = array("d", (v for n, v in enumerate(self.values[: starts.start]) if v == v and n not in found))
        for first in starts:
            below_gap = numbers[first] - numbers[first - 1] > 1
            if reason := self._is_summary(range(first, count), data, below_gap, found):
                return dict.fromkeys(range(first, count), reason)
            if first not in found and not math.isnan(self.values[first]):
                data.append(self.values[first])
        return {}

    def _is_summary(
        self, block: range, above: Sequence[float], below_gap: bool, found: Container[int]
    ) -> str | None:
        pattern, first, value = self.pattern, block[0], self.values[block[0]]
        goes_on = any(map(pattern.goes_on, block[:1] if below_gap else block))
        # A sum of so many rows that it dwarfs each of them needs no other sign.
        huge = len(block) == 1 and len(above) >= (8 if goes_on else 5) and value > 3 * max(above)
        nameless = len(block) == 1 and len(above) > 3 and not goes_on and pattern.broken(first, self.index)
        if (huge or nameless) and self._is_sum(value, sum(above), len(above)):
            return "is the sum of the rows above"
        if goes_on or len(above) < 2:
            return None
        labels = list(map(pattern.label, block))
        keyless = bool(pattern.keys) and not any(map(pattern.has_key, block))
        if keyless and (first in self.misnamed or below_gap):
            return _BREAKS
        ordinary = range(max(first - TOP, 0), first)
        known = list(map(pattern.label, ordinary))
        labelled = all(labels) and len(set(labels) - set(known)) == len(labels)
        if labelled and all(TOTAL.fullmatch(label.rstrip(": ")) for label in labels):
            return "ends the table"
        broken = all(pattern.broken(position, self.index) for position in block)
        broken = broken and not any(pattern.broken(n, self.index) for n in ordinary if n not in found)
        bare = not any(labels) and not any(known)
        if not (labelled or broken or (bare and (below_gap or len(block) == 1))):
            return None
        figures = _statistics(above)
        names = [_names(self.values[position], figures) for position in block]
        if self._is_sum(value, sum(above), len(above)):
            names[0].add("sum")
        met = sum(map(bool, names))
        if not names[0] or met < len(block) * (0.5 if below_gap else 0.75):
            return None
        repeats = all(known) and len(set(known)) < len(known)
        if bare and not (below_gap or broken):
            telling = "sum" in names[0] and len(above) > 2 and self._sums_elsewhere(first)
        else:
            # Seldom met by chance: a sum, and a mean or spread with more decimals than the data have.
            decimals = 0 if broken or repeats else self.decimals
            telling = any(
                ("sum" in these and (len(above) > 2 or repeats))
                or (
                    these & {"mean", "spread" * (len(block) > 1)}
                    and _decimals(self.values[position]) > decimals
                )
                for these, position in zip(names, block if below_gap or broken else block[:2], strict=False)
            )
        named = set().union(*names)
        several = met > 1 and ("mean" in named or met == len(block) <= len(named)) and (labelled or broken)
        # Below a gap, rows that each give another statistic need no mean or sum among them.
        each = met == len(block) <= len(named) and len(above) > 3 and (labelled or len(block) > 1)
        telling = telling or (each and below_gap and not repeats)
        if telling or (several and (below_gap or repeats)) or (broken and (below_gap or labelled)):
            return "sums up the rows above" + " a gap" * below_gap
        return None

    def _sums_elsewhere(self, position: int) -> bool:
        others = [index for index in {*self.pattern.measures, *self.pattern.keys} if index != self.index]
        columns = (_figures(self.column, index) for index in others[:3])
        return any(self._is_sum(other[position], sum(other[:position]), position) for other in columns)

    def _is_alone(self, position: int) -> bool:
        """Whether a row has a label, which is neither of its neighbours'."""
        label, beside = self.pattern.label(position), (position - 1, position + 1)
        return bool(label) and all(
            label != self.pattern.label(n) for n in beside if 0 <= n < len(self.values)
        )

    def _is_sum(self, value: float, total: float, count: int) -> bool:
        """Figures that were saved as they are displayed need not add up to the last digit."""
        slip = 0.5 * 10**-self.decimals * math.sqrt(count) if self.decimals and count > 3 else 0
        return total > 0 and abs(value - total) <= 1e-9 * total + slip


def _statistics(values: Sequence[float]) -> list[tuple[str, float]]:
    count, total = len(values), sum(values)
    if count > 1 and min(values) == max(values):
        return [("sum", total)] if total else []  # any ordinary row would pass for their mean
    figures = [("sum", total), ("mean", total / count), ("count", count)]
    figures += [("least", min(values)), ("greatest", max(values))]
    if 1 < count < 100_000:  # it only confirms the others
        squares = sum((value - total / count) * (value - total / count) for value in values)
        variances = (squares / count, squares / (count - 1))
        figures += [
            ("spread", figure) for variance in variances for figure in (variance, math.sqrt(variance))
        ]
        figures.append(("median", statistics.median(values)))
    return figures


def _names(value: float, figures: list[tuple[str, float]]) -> set[str]:
    return {name for name, figure in figures if _is_rounded(value, figure)}


def _is_rounded(value: float, figure: float) -> bool:
    """Whether `value` is `figure`, to the decimals that it shows. A whole number must be exact."""
    if abs(value - figure) > 0.051 + 1e-9 * figure:
        return False
    decimals = _decimals(value)
    return abs(value - figure) <= 1e-9 * figure + (0.5 * 10**-decimals if decimals else 0)


def _decimals(value: float) -> int:
    text = repr(value)
    return len(text.partition(".")[2]) if "e" not in text and value % 1 > 0 else 0
