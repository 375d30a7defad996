"""Durations and arrival times from the data files that a model names."""

import math
import os
from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from worldviews.datafiles.options import FILE_KEYS, TIMES_KEYS, Options
from worldviews.errors import ModelError, refuse, show
from worldviews.rules import limits
from worldviews.support.files import note_input, read_bytes, tell

# The readers are imported where they are needed, because most models have no data file and must load at once.
if TYPE_CHECKING:
    from worldviews.datafiles.table import Column
    from worldviews.datafiles.times import Times

__all__ = ["FILE_KEYS", "Logged", "folder", "read_column", "read_durations", "read_times"]

# The folder of the model file being read, which data files are relative to.
folder: ContextVar[Path] = ContextVar("folder", default=Path())

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


class Logged(tuple[float, ...]):
    """Valid times that remember their `rows` of a `sheet`, and that each is a whole number of 1 / `parts`."""

    sheet: tuple[str, str | None] | None  # the file's real path, and the name of a workbook's sheet
    rows: Sequence[int]
    parts: int

    def __new__(cls, values: Iterable[float], sheet: Any, rows: Sequence[int], parts: int) -> Self:
        logged = super().__new__(cls, values)
        logged.sheet, logged.rows, logged.parts = sheet, rows, parts
        return logged

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return Logged, (tuple(self), self.sheet, self.rows, self.parts)

    def reordered(self, positions: Sequence[int]) -> "Logged":
        rows = array("I", map(self.rows.__getitem__, positions))
        return Logged(map(self.__getitem__, positions), self.sheet, rows, self.parts)


def read_durations(keys: Mapping[str, Any]) -> Logged:
    """The column of numbers that `keys`, the `FILE_KEYS` of a duration, describe."""
    from worldviews.datafiles.times import durations

    column = read_column(Options.of(keys, FILE_KEYS))
    return logged(column, durations(column))


def read_times(keys: Mapping[str, Any]) -> Logged:
    """The arrival times that `keys`, a source's `times` table, describe, in order of time."""
    from worldviews.datafiles.table import Column, Row, Rows
    from worldviews.datafiles.times import arrival_times

    options = Options.of(keys, TIMES_KEYS)
    if options.values is None:
        column = read_column(options)
    else:
        for key in FILE_KEYS[: FILE_KEYS.index("unit")]:
            if keys.get(key) is not None:
                raise refuse(keys[key], "is for a data file; give either values or file, not both", key)
        column = Column(options, Rows(Row(n, [value]) for n, value in enumerate(options.values, 1)))
    times = logged(column, arrival_times(column))
    return times.reordered(sorted(range(len(times)), key=times.__getitem__)) if options.sort else times


def read_column(options: Options) -> "Column":
    """The cells that `options` ask for, without totals."""
    from worldviews.datafiles.text_column import text_column
    from worldviews.datafiles.totals import without_totals
    from worldviews.datafiles.workbook import check_calculated, workbook_column

    if not options.file:
        raise ModelError("is missing; name a data file, or list the values", ("file",))
    path = _path(options)
    try:
        data = read_bytes(path, limits.DATA_BYTES)
    except ModelError as error:
        looked = "" if os.path.exists(path) else f"; it was looked for at {os.path.abspath(path)}"
        raise options.error(error.problem + looked) from None
    note_input(path, "a data file of the model")
    if data.startswith(_OLD_OFFICE):
        raise options.error("is an old .xls or a workbook with a password; save it as plain .xlsx or as CSV")
    column = (workbook_column if data.startswith(b"PK\x03\x04") else text_column)(data, options)
    del data
    return check_calculated(without_totals(column))


def logged(column: "Column", times: "Times") -> Logged:
    """The values of a column, which a command also sums up in one line."""
    options, values, rows = column.options, times.values, column.rows.numbers
    if not options.file:
        return Logged(values, None, rows, times.parts)
    sheet = column.workbook.sheet if column.workbook else None
    place = options.file + (f", sheet {show(sheet)}" if sheet else "")
    tell(
        f"read {place}, column {column.label}, rows {rows[0]} to {rows[-1]}: "
        f"{len(values):,} value{'s' * (len(values) != 1)}, least {min(values):g}, "
        f"mean {math.fsum(values) / len(values):g}, greatest {max(values):g}"
    )
    return Logged(values, (os.path.realpath(_path(options)), sheet), rows, times.parts)


def _path(options: Options) -> Path:
    path = folder.get() / options.file
    # A model written on Windows has backslashes.
    return path if os.path.exists(path) else folder.get() / options.file.replace("\\", "/")
