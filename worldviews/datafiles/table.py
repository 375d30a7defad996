"""The rows of a table, and the column of them that is to be read.

The readers of text files and of workbooks both produce a `Column`, and the rest of the package works on it.
A `Column` keeps the whole rows, because filters and the search for totals need the other cells too. It also
makes the errors that point to a cell.

Three ways of counting are kept apart:

- A row's *number* is the one that a spreadsheet shows. It counts from 1, and includes the header and blanks.
- A row's *position* counts from 0, among the rows of data that are kept.
- An *index* counts the columns from 0.

The user picks a column by a `Name`, which is its heading, or else its number counted from 1.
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
_MOST_CACHED_BLOCKS = 4


class Row(NamedTuple):
    """A row that is not blank, numbered as a spreadsheet shows it. An empty cell is `""`."""

    number: int
    cells: list[Any]

    def cell(self, index: int) -> Any:
        """Return the cell in a column, which is empty if the row ends before that column."""
        return self.cells[index] if index < len(self.cells) else ""


class Rows:
    """A read-only sequence of rows, stored compactly.

    As Python objects, rows take 15 times the size of their file. So their cells are pickled in blocks, and a
    block is unpickled when it is needed.
    """

    def __init__(self, rows: Iterable[Row]):
        self.numbers = array("I")  # the number of the row at each position
        self._blocks: list[bytes] = []
        self._cached_blocks: dict[int, list[list[Any]]] = {}  # a few unpickled blocks, by place in `_blocks`
        rest = iter(rows)
        while block := list(islice(rest, _ROWS_IN_A_BLOCK)):
            self.numbers.extend(row.number for row in block)
            self._blocks.append(pickle.dumps([row.cells for row in block]))

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, position: int) -> Row:
        position = range(len(self))[position]  # this resolves a negative position, and checks the bounds
        block, offset = divmod(position, _ROWS_IN_A_BLOCK)
        if block not in self._cached_blocks:
            if len(self._cached_blocks) >= _MOST_CACHED_BLOCKS:
                self._cached_blocks.clear()
            self._cached_blocks[block] = pickle.loads(self._blocks[block])
        return Row(self.numbers[position], self._cached_blocks[block][offset])

    def __iter__(self) -> Iterator[Row]:
        return map(Row, self.numbers, self._cells_of_each_row())

    def column(self, index: int) -> Iterator[Any]:
        """Yield the cell at `index` of every row."""
        return (cells[index] if index < len(cells) else "" for cells in self._cells_of_each_row())

    def top(self) -> list[Row]:
        """Return the first rows, as a sample from which to learn what the columns hold."""
        return list(islice(self, SAMPLE_ROWS))

    def _cells_of_each_row(self) -> Iterator[list[Any]]:
        return chain.from_iterable(map(pickle.loads, self._blocks))


def format_row_numbers(numbers: Sequence[int], most: int = 8) -> str:
    """Return row numbers for a message, as in `rows 4, 9 and 12`. Beyond `most`, they are only counted."""
    names = [str(number) for number in numbers[:most]]
    if len(numbers) > most:
        names.append(f"{len(numbers) - most:,} more")
    if len(names) == 1:
        return f"row {names[0]}"
    return f"rows {', '.join(names[:-1])} and {names[-1]}"


class Workbook(NamedTuple):
    """What is known about a workbook's sheet, apart from its cells."""

    sheet: str  # its name
    epoch: datetime  # a spreadsheet stores a date as the number of days since this one
    formulas_over_own_column: Set[tuple[int, int]]
    """The row number and the column index of each cell that may be a total, as B10 is with SUM(B2:B9)."""


@dataclass(frozen=True)
class Column:
    """The cells that are to be read, as a sequence by position.

    One value may be spread over several columns of the table, such as a date and a time. There are then
    several `indices`, and each item of the sequence is a tuple of cells.
    """

    options: Options  # what the user asked for
    rows: Rows
    indices: tuple[int, ...] = (0,)
    header: Row | None = None
    delimiter: str | None = None  # this is set if the rows come from a text file
    workbook: Workbook | None = None  # this is set if they come from a workbook
    index_by_name: Mapping[Name, int] = field(default_factory=dict)  # for each name in `options.column`
    left_out: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """The numbers of the rows that were left out, under the option responsible: where, blank or totals."""
    warnings: tuple[str, ...] = ()  # doubts about the data, to be shown once the column has been read

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Any]:
        columns = [self.rows.column(index) for index in self.indices]
        return columns[0] if len(columns) == 1 else zip(*columns, strict=True)

    def __getitem__(self, position: int) -> Any:
        cells = tuple(map(self.rows[position].cell, self.indices))
        return cells[0] if len(cells) == 1 else cells

    def position_of(self, row_number: int) -> int | None:
        """Return the position of the row with this number, or None if it is not among these rows."""
        position = bisect_left(self.rows.numbers, row_number)
        return position if position < len(self) and self.rows.numbers[position] == row_number else None

    def part(self, names: Name | tuple[Name, ...]) -> "Column":
        """Return a `Column` of only these `names`, such as just the start of `column = [start, end]`."""
        listed = names if isinstance(names, tuple) else (names,)
        return replace(self, indices=tuple(self.index_by_name[name] for name in listed))

    def name(self, index: int) -> Name:
        """Return the header's name for the column at `index`, or else that column's number from 1."""
        name = self.header.cell(index) if self.header else ""
        return name if name != "" and isinstance(name, str) else index + 1

    @property
    def label(self) -> str:
        """The column as a message names it, such as `"date" and "time"`."""
        return " and ".join(quote_value(self.name(index)) for index in self.indices)

    def error(self, position: int, problem: str, *, advises_option: bool = False) -> ModelError:
        """Return an error about one cell. `problem` follows the cell's content, as "is negative" would.

        `advises_option` says that the problem tells the user to set an option. A command then explains how.
        """
        cell = self[position]
        number = self.rows.numbers[position]
        if self.options.values is not None:
            # There is no file. The model lists the cells under `values`, so the error points into that list.
            return bad_value(cell, problem, "values", number - 1)
        place = f"row {number}, column {self.label}"
        if self.workbook is not None:
            place = f"sheet {quote_value(self.workbook.sheet)}, {place}"
        content = "the cell" if cell == "" else quote_value(cell)
        return self.options.error(f"{place}: {content} {problem}", advises_option=advises_option)

    def bad_cell(self, position: int, expected: str) -> ModelError:
        """Return the error for a cell that is not what was `expected`, such as "a number"."""
        problem = "is empty" if self[position] == "" else f"is not {expected}"
        ways_to_leave_out = self._ways_to_leave_out(position)
        advice = ", or ".join(["correct it", *ways_to_leave_out])
        return self.error(position, f"{problem}; {advice}", advises_option=bool(ways_to_leave_out))

    def _ways_to_leave_out(self, position: int) -> list[str]:
        """Return advice on the options that would leave out a bad cell's row, where that makes sense."""
        if self.options.values is not None or len(self) < 2:
            return []
        ways = []
        if any(self.rows[position].cell(index) == "" for index in self.indices):
            ways.append('set blank = "skip" to leave out the rows with an empty cell')
        if position == 0:
            ways.append(f"set first_row = {self.rows.numbers[1]} if the data begin below it")
        elif self._data_seem_to_end_above(position):
            ways.append(f"set last_row = {self.rows.numbers[position - 1]} if the data end there")
        return ways

    def _data_seem_to_end_above(self, position: int) -> bool:
        """Whether the row at `position` seems to begin a second table, or has no digits in cells below it."""
        # A blank row shows as a gap in the rows' numbers. The first such gap may well end the table.
        numbers = self.rows.numbers
        previous = position - 1
        is_below_gap = numbers[position] > numbers[previous] + 1
        has_no_earlier_gap = numbers[previous] - numbers[0] == previous  # the numbers have risen by 1 a row
        if is_below_gap and has_no_earlier_gap:
            return True
        cells_below = islice(self, position + 1, None)
        return not any(character.isdigit() for cell in cells_below for character in str(cell))
