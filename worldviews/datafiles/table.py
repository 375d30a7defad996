"""The rows of a sheet, and the column of them that is to be read.

Three kinds of number are kept apart. A row's *number* is the one that a spreadsheet shows. Its *position*
counts from 0 among the rows that are held. An *index* counts the columns from 0.
"""

import pickle
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import chain, islice
from typing import Any, NamedTuple

from worldviews.datafiles.options import SAMPLE_ROWS, Name, Options
from worldviews.errors import ModelError, bad_value, quote_value

_ROWS_IN_A_BLOCK = 512
_MOST_OPEN_BLOCKS = 4


class Row(NamedTuple):
    """A row that is not blank, numbered as a spreadsheet shows it. An empty cell is `""`."""

    number: int
    cells: list[Any]

    def cell(self, index: int) -> Any:
        return self.cells[index] if index < len(self.cells) else ""


class Rows:
    """A sequence of rows, pickled in blocks because as objects they take 15 times their file's size."""

    def __init__(self, rows: Iterable[Row]):
        self.numbers = array("I")
        self._blocks: list[bytes] = []
        self._opened: dict[int, list[list[Any]]] = {}
        rest = iter(rows)
        while block := list(islice(rest, _ROWS_IN_A_BLOCK)):
            self.numbers.extend(row.number for row in block)
            self._blocks.append(pickle.dumps([row.cells for row in block]))

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, position: int) -> Row:
        position = range(len(self))[position]  # this resolves a negative position, and checks the bounds
        block, place = divmod(position, _ROWS_IN_A_BLOCK)
        if block not in self._opened:
            if len(self._opened) >= _MOST_OPEN_BLOCKS:
                self._opened.clear()
            self._opened[block] = pickle.loads(self._blocks[block])
        return Row(self.numbers[position], self._opened[block][place])

    def __iter__(self) -> Iterator[Row]:
        return map(Row, self.numbers, self._cells())

    def column(self, index: int) -> Iterator[Any]:
        return (cells[index] if index < len(cells) else "" for cells in self._cells())

    def top(self) -> list[Row]:
        """The first rows, from which the layout is worked out."""
        return list(islice(self, SAMPLE_ROWS))

    def _cells(self) -> Iterator[list[Any]]:
        return chain.from_iterable(map(pickle.loads, self._blocks))


def format_row_numbers(numbers: Sequence[int], most: int = 8) -> str:
    """Row numbers for a message, as in `rows 4, 9 and 12`."""
    names = [str(number) for number in numbers[:most]]
    if len(numbers) > most:
        names.append(f"{len(numbers) - most:,} more")
    if len(names) == 1:
        return f"row {names[0]}"
    return f"rows {', '.join(names[:-1])} and {names[-1]}"


class Workbook(NamedTuple):
    """What a workbook says of a sheet beside its cells."""

    sheet: str
    epoch: datetime  # day 0 of its serial dates
    summed: Set[tuple[int, int]]  # the row number and column index of each formula over its own column


@dataclass(frozen=True)
class Column:
    """The cells to be read. With several `indices`, as for a date and a time, a cell is a tuple."""

    options: Options
    rows: Rows
    indices: tuple[int, ...] = (0,)
    header: Row | None = None
    delimiter: str | None = None
    workbook: Workbook | None = None
    places: Mapping[Name, int] = field(default_factory=dict)  # the index of each name in `options.column`
    left_out: Mapping[str, Sequence[int]] = field(default_factory=dict)  # row numbers, by the key that did it
    notes: tuple[str, ...] = ()  # doubts that are no reason to refuse the file

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Any]:
        columns = [self.rows.column(index) for index in self.indices]
        return columns[0] if len(columns) == 1 else zip(*columns, strict=True)

    def __getitem__(self, position: int) -> Any:
        cells = tuple(map(self.rows[position].cell, self.indices))
        return cells[0] if len(cells) == 1 else cells

    def part(self, names: Name | tuple[Name, ...]) -> "Column":
        """One of the columns that `options.column` lists."""
        listed = names if isinstance(names, tuple) else (names,)
        return replace(self, indices=tuple(self.places[name] for name in listed))

    def name(self, index: int) -> Name:
        """What to write as `column` for the column at `index`."""
        name = self.header.cell(index) if self.header else ""
        return name if name != "" and isinstance(name, str) else index + 1

    @property
    def label(self) -> str:
        """The column as a message names it."""
        return " and ".join(quote_value(self.name(index)) for index in self.indices)

    def error(self, position: int, problem: str, *, advises_key: bool = False) -> ModelError:
        """An error whose `problem` continues a sentence that begins with the cell, as in `is negative`."""
        cell = self[position]
        number = self.rows.numbers[position]
        if self.options.values is not None:
            return bad_value(cell, problem, "values", number - 1)
        place = f"row {number}, column {self.label}"
        if self.workbook is not None:
            place = f"sheet {quote_value(self.workbook.sheet)}, {place}"
        content = "the cell" if cell == "" else quote_value(cell)
        return self.options.error(f"{place}: {content} {problem}", advises_key=advises_key)

    def bad_cell(self, position: int, wanted: str) -> ModelError:
        """The error for a cell that is not `wanted`, with the keys that would leave it out."""
        problem = "is empty" if self[position] == "" else f"is not {wanted}"
        advice = self._ways_to_leave_out(position)
        way_out = ", or ".join(["correct it", *advice])
        return self.error(position, f"{problem}; {way_out}", advises_key=bool(advice))

    def _ways_to_leave_out(self, position: int) -> list[str]:
        if self.options.values is not None or len(self) < 2:
            return []
        ways = []
        if any(self.rows[position].cell(index) == "" for index in self.indices):
            ways.append('set blank = "skip" to leave out the rows with an empty cell')
        if position == 0:
            ways.append(f"set first_row = {self.rows.numbers[1]} if the data begin below it")
        elif self._data_end_above(position):
            ways.append(f"set last_row = {self.rows.numbers[position - 1]} if the data end there")
        return ways

    def _data_end_above(self, position: int) -> bool:
        """Whether what stands from `position` on looks like a second table, or like notes without digits."""
        numbers = self.rows.numbers
        is_below_gap = numbers[position] - numbers[position - 1] > 1
        is_first_gap = numbers[position - 1] - numbers[0] == position - 1
        if is_below_gap and is_first_gap:
            return True
        cells_below = islice(self, position + 1, None)
        return not any(character.isdigit() for cell in cells_below for character in str(cell))

    def position(self, number: int) -> int | None:
        """Where the row with this number is, if it is among these."""
        position = bisect_left(self.rows.numbers, number)
        return position if position < len(self) and self.rows.numbers[position] == number else None
