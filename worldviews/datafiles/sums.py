"""The arithmetic that confirms a total: whether a figure sums up others."""

import math
import statistics
from array import array
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from worldviews.datafiles.dates import clock_time
from worldviews.datafiles.numbers import marks_shown, quantity
from worldviews.datafiles.options import TOP
from worldviews.datafiles.signs import LONGEST_FOOTER
from worldviews.datafiles.table import Column

BEYOND_CHANCE = 5  # an observation is seldom the sum of this many others


class Group(NamedTuple):
    """Some rows that a total may sum up."""

    size: int = 0
    sum: float = 0.0

    def plus(self, figures: Iterable[float]) -> "Group":
        known = [figure for figure in figures if not math.isnan(figure)]
        return Group(self.size + len(known), self.sum + sum(known))


class Figures:
    """One column as numbers, with NaN for any other cell. The strict reading comes after totals have gone."""

    def __init__(self, column: Column, index: int):
        shown = marks_shown(row.cell(index) for row in column.rows.top())
        mark = column.options.decimal or next(shown, "," if column.delimiter == ";" else ".")
        self.values = array("d", (_figure(cell, mark) for cell in column.rows.column(index)))
        upper_half = self.values[: (len(self.values) + 1) // 2]  # a footer may have more decimals
        self._decimals = max(map(_decimals, upper_half[:TOP]))

    def is_sum(self, position: int, group: Group) -> bool:
        allowed = 1e-9 * group.sum
        if self._decimals and group.size > 3:
            # Figures that were saved as they are displayed need not add up to the last digit.
            allowed += 0.5 * 10**-self._decimals * math.sqrt(group.size)
        return group.sum > 0 and abs(self.values[position] - group.sum) <= allowed

    def is_mean(self, position: int, group: Group) -> bool:
        return group.size > 1 and _is_rounded(self.values[position], group.sum / group.size)

    def has_more_decimals(self, position: int) -> bool:
        """An observation often equals the mean of others, but not with more decimals than they have."""
        return _decimals(self.values[position]) > self._decimals

    def are_among(self, positions: Iterable[int], figures: Iterable[float]) -> bool:
        """Whether each of these rows has another of `figures`."""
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
        size, total = 0, 0.0
        for position in positions:
            is_near = 2 * self.values[position] > total  # this spares a long log most of the work
            if size > 1 and is_near and self.is_sum(position, Group(size, total)):
                found.append(position)
                size, total = 0, 0.0
            else:
                size, total = size + 1, total + self.values[position]
        if size == 1 and self.is_sum(positions[-1], Group().plus(self.values[row] for row in found)):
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
    count, total = len(values), sum(values)
    mean = total / count
    squares = sum((value - mean) * (value - mean) for value in values)
    variances = [squares / count, squares / (count - 1)]
    deviations = map(math.sqrt, variances)
    return [total, count, mean, statistics.median(values), min(values), max(values), *variances, *deviations]


def _figure(cell: Any, mark: str) -> float:
    if (value := quantity(cell, mark)) is not None:
        return value if math.isfinite(value) else math.nan
    time = clock_time(cell, "m:ss" if isinstance(cell, str) else None)
    return math.nan if time is None else time.total_seconds()


def _is_rounded(value: float, figure: float) -> bool:
    """Whether `value` is `figure`, to the decimals that it shows. A whole number must be exact."""
    decimals = _decimals(value)
    rounding = 0.5 * 10**-decimals if decimals else 0
    return abs(value - figure) <= 1e-9 * abs(value) + rounding


def _decimals(value: float) -> int:
    text = repr(value)
    return len(text.partition(".")[2]) if "e" not in text and value % 1 > 0 else 0
