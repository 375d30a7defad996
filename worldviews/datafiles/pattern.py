"""What the rows of a table usually hold in each column, and how one row departs from that."""

import re
from functools import lru_cache
from itertools import pairwise
from statistics import mode
from typing import Any

from worldviews.datafiles.dates import clock_time, is_date
from worldviews.datafiles.header import MISSING
from worldviews.datafiles.numbers import is_number, number
from worldviews.datafiles.options import TOP
from worldviews.datafiles.table import Column

_MOST_COLUMNS = 50
_DIGIT = re.compile(r"\d")
# No list covers every language. These words only tip the balance where the structure leaves doubt.
TOTAL = re.compile(
    r"\b(sub|grand )?(totals?|totale|totaal|sum|summe|suma|somme|gesamt|average|mean|mittelwert|итого)\b"
    r"|合计|合計",
    re.I,
)


class Pattern:
    """Rows are known by position. `step` is 1 to compare a row with the one above it, and -1 for below."""

    def __init__(self, column: Column):
        self.rows = column.rows
        self.keys: list[int] = []  # the columns that say which row it is: running numbers, codes, dates
        self.measures: list[int] = []  # the columns that could be summed
        self._usual: dict[int, str] = {}
        self._masks: dict[int, str] = {}
        self.label, self.broken = lru_cache(4 * TOP)(self._label), lru_cache(4 * TOP)(self._broken)
        top = self.rows.top()
        for index in range(min(max(len(row.cells) for row in top), _MOST_COLUMNS)):
            cells = [row.cell(index) for row in top]
            kinds = [kind(cell) for cell in cells]
            # Summaries may outnumber the data in a small table, but then they do not come first.
            self._usual[index] = "value" if len(top) < 40 and kinds[:2] == ["value"] * 2 else mode(kinds)
            if self._usual[index] != "value":
                continue
            values = [cell for cell in cells if kind(cell) == "value"]
            counts = 2 * sum(_follows(a, b) for a, b in pairwise(values)) >= max(len(values) - 1, 1)
            own, figures = index in column.indices, is_figure(values[0])
            if not own and (index == 0 or counts or not figures):
                self.keys.append(index)
                self._masks[index] = mode(map(_mask, values))
            if figures and (own or not counts):
                self.measures.append(index)

    def goes_on(self, position: int, step: int = 1) -> bool:
        """Whether the row has the next number, or a code or date of its own."""
        row, other = self.rows[position], self.rows[position - step]
        for index in self.keys:
            this, that = row.cell(index), other.cell(index)
            if _follows(*(that, this)[::step]):
                return True
            if this != that and not is_figure(this) and _mask(this) == self._masks[index]:
                return True
        return False

    def has_key(self, position: int) -> bool:
        """Whether the row has a number, code or date in the usual form where the others have theirs."""
        row = self.rows[position]
        return bool(self.keys) and all(_mask(row.cell(index)) == self._masks[index] for index in self.keys)

    def misnamed(self) -> set[int]:
        """The rows that have words where the others have their number, code or date."""
        return {
            position
            for cells in map(self.rows.column, self.keys[:3])
            for position, cell in enumerate(cells)
            if isinstance(cell, str)
            and not cell[-1:].isdigit()
            and kind(cell) == "text"
            and not is_date(cell)
        }

    def _broken(self, position: int, measure: int) -> bool:
        """Whether a column, other than `measure`, that is usually filled is empty or holds another kind."""
        row = self.rows[position]
        return any(
            index != measure and usual not in ("empty", kind(row.cell(index)))
            for index, usual in self._usual.items()
        )

    def _label(self, position: int) -> str:
        """The words in the row, and any cell that is unlike its column, such as Q1 among numbers."""
        words = {
            index: str(cell)
            for index, cell in zip(self._usual, self.rows[position].cells, strict=False)
            if kind(cell) == "text"
            or (kind(cell) == "value" and not is_figure(cell) and _mask(cell) != self._masks.get(index))
        }
        # A note, in a column that is mostly empty, counts only where there is nothing else.
        names = [word for index, word in words.items() if self._usual[index] != "empty"]
        return " ".join(names or words.values())

    def named_as_total(self, position: int, step: int) -> bool:
        """Whether a label adds a word to its neighbour's, as `Mon Total` does, or has a word of `TOTAL`."""
        row, other = self.rows[position], self.rows[position - step]
        return any(_extends(row.cell(index), other.cell(index)) for index in self._usual)


def kind(cell: Any) -> str:
    """`value` if the cell has a digit, else `text` or `empty`."""
    if not isinstance(cell, str):
        return "value"
    if _DIGIT.search(cell):
        return "text" if TOTAL.search(cell) else "value"
    return "empty" if MISSING.fullmatch(cell) else "text"


def is_figure(cell: Any) -> bool:
    return is_number(cell) or clock_time(cell) is not None


def _extends(cell: Any, other: Any) -> bool:
    if not isinstance(cell, str) or cell == other or is_figure(cell):
        return False
    rest = cell.replace(other, "", 1) if isinstance(other, str) and other else cell
    added = rest != cell and not (rest[0].isalnum() and rest[-1].isalnum()) and kind(rest.strip()) == "text"
    return added or TOTAL.search(cell) is not None


def _follows(above: Any, cell: Any) -> bool:
    first = number(above, ".")
    return first is not None and first.is_integer() and number(cell, ".") == first + 1


def _mask(cell: Any) -> str:
    return "9" if is_figure(cell) else re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", str(cell)))
