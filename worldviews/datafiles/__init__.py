"""Reads tables as people save them: delimited text and workbooks, with their numbers and dates.

`columns` is the way in. A file passes through these steps:

1. `options` validates the keys that say how to read it.
2. `text_column` or `workbook` splits it into rows, and `header` finds the wanted column among them.
3. `selection` leaves out the unwanted rows, among them those that `totals` finds.
4. `times` turns the cells into durations or arrival times. `numbers` and `dates` parse the cells, and
   `moments` and `rollover` deal with time zones and with clocks that come round.

Where a file can be read in two ways, the error names the key that would settle it.
"""

import math
import os
from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from worldviews.datafiles.options import FILE_KEYS, LAYOUT_KEYS, TIMES_KEYS, Options
from worldviews.errors import ModelError, bad_value, quote_value
from worldviews.rules import limits
from worldviews.support.files import print_notice, protect_input, read_bytes, warn_user
from worldviews.support.tables import format_count

# The readers are imported where they are needed, because most models have no data file and must load at once.
if TYPE_CHECKING:
    from worldviews.datafiles.table import Column
    from worldviews.datafiles.times import Times

__all__ = ["FILE_KEYS", "Logged", "model_folder", "read_column", "read_durations", "read_times"]

# The folder of the model file being read, which data files are relative to.
model_folder: ContextVar[Path] = ContextVar("folder", default=Path())

# Files of these kinds begin with these bytes.
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_ZIP_ARCHIVE = b"PK\x03\x04"  # an .xlsx workbook is one


class Origin(NamedTuple):
    """Where logged values come from."""

    sheet: tuple[str, str | None] | None = None  # the file's real path, and the name of a workbook's sheet
    left_out: Sequence[int] = ()  # the rows that `where` and `blank` passed over
    starts_at_earliest: bool = False  # whether they are dates or times of day without a `start`


class Logged(tuple[float, ...]):
    """Validated times that remember where they were read.

    `rows` has the row number of each. Each is a whole multiple of 1 / `parts`, as seconds are of 1/60 of a
    minute, which lets times be added without rounding errors.
    """

    origin: Origin
    rows: Sequence[int]
    parts: int

    def __new__(cls, values: Iterable[float], origin: Origin, rows: Sequence[int], parts: int) -> Self:
        logged = super().__new__(cls, values)
        logged.origin = origin
        logged.rows = rows
        logged.parts = parts
        return logged

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return Logged, (tuple(self), self.origin, self.rows, self.parts)

    def at(self, positions: Sequence[int]) -> "Logged":
        """The values at these positions, in this order."""
        values = (self[position] for position in positions)
        rows = array("I", (self.rows[position] for position in positions))
        return Logged(values, self.origin, rows, self.parts)


def read_durations(keys: Mapping[str, Any]) -> Logged:
    """The column of numbers that `keys`, the `FILE_KEYS` of a duration, describe."""
    from worldviews.datafiles.times import durations

    column = read_column(Options.of(keys, FILE_KEYS))
    return announce_and_wrap(column, durations(column))


def read_times(keys: Mapping[str, Any]) -> Logged:
    """The arrival times that `keys`, a source's `times` table, describe, in order of time."""
    from worldviews.datafiles.table import Column, Row, Rows
    from worldviews.datafiles.times import arrival_times

    options = Options.of(keys, TIMES_KEYS)
    if options.values is None:
        column = read_column(options)
    else:
        for key in LAYOUT_KEYS:
            if keys.get(key) is not None:
                raise bad_value(keys[key], "is for a data file; give either values or file, not both", key)
        rows = Rows(Row(number, [value]) for number, value in enumerate(options.values, 1))
        column = Column(options, rows)
    times = announce_and_wrap(column, arrival_times(column))
    if not options.sort:
        return times
    in_order_of_time = sorted(range(len(times)), key=times.__getitem__)
    return times.at(in_order_of_time)


def read_column(options: Options) -> "Column":
    """The cells that `options` ask for, in the rows that they choose."""
    from worldviews.datafiles.selection import chosen_rows
    from worldviews.datafiles.text_column import text_column
    from worldviews.datafiles.workbook import check_calculated, workbook_column

    if not options.file:
        raise ModelError("is missing; name a data file, or list the values", ("file",))
    path = _path(options)
    try:
        data = read_bytes(path, limits.DATA_BYTES)
    except ModelError as error:
        looked = "" if os.path.exists(path) else f"; it was looked for at {os.path.abspath(path)}"
        raise options.error(error.problem + looked) from None
    protect_input(path, "a data file of the model")
    if data.startswith(_OLD_OFFICE):
        raise options.error("is an old .xls or a workbook with a password; save it as plain .xlsx or as CSV")
    reader = workbook_column if data.startswith(_ZIP_ARCHIVE) else text_column
    column = reader(data, options)
    del data  # choosing rows may copy them, so the file's bytes are freed first
    return check_calculated(chosen_rows(column))


def announce_and_wrap(column: "Column", times: "Times") -> Logged:
    """The `times` of a column, with their origin. A command also says in one line what was read."""
    options = column.options
    values = times.values
    rows = column.rows.numbers
    if not options.file:
        return Logged(values, Origin(), rows, times.parts)
    sheet = column.workbook.sheet if column.workbook else None
    place = options.file
    if sheet:
        place += f", sheet {quote_value(sheet)}"
    place += f", column {column.label}"
    count = format_count(len(values), "value")
    print_notice(
        f"read {place}, rows {rows[0]} to {rows[-1]}: {count}, least {min(values):g}, "
        f"mean {math.fsum(values) / len(values):g}, greatest {max(values):g}{_left_out(column)}"
    )
    for note in column.notes:
        warn_user(f"{place}: {note}")
    origin = Origin(
        sheet=(os.path.realpath(_path(options)), sheet),
        left_out=array("I", [*column.left_out.get("where", ()), *column.left_out.get("blank", ())]),
        starts_at_earliest=options.unit is not None and options.start is None,
    )
    return Logged(values, origin, rows, times.parts)


def _left_out(column: "Column") -> str:
    """The end of the line that says what was read."""
    from worldviews.datafiles.table import format_row_numbers

    parts = []
    if unmatched := column.left_out.get("where"):
        parts.append(f"{format_count(len(unmatched), 'row')} by where")
    if blank := column.left_out.get("blank"):
        parts.append(f"{format_count(len(blank), 'row')} with an empty cell")
    if totals := column.left_out.get("totals"):
        parts.append(f"{format_count(len(totals), 'row')} of totals ({format_row_numbers(totals, most=40)})")
    return f"; left out {', '.join(parts)}" if parts else ""


def _path(options: Options) -> Path:
    path = model_folder.get() / options.file
    if os.path.exists(path):
        return path
    # A model that was written on Windows has backslashes.
    return model_folder.get() / options.file.replace("\\", "/")
