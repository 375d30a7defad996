"""Reads durations and arrival times from tables as people save them: delimited text and .xlsx workbooks.

A model names its data with a table of keys, such as `{ file = "log.csv", column = "service time" }`. Loading
the model passes that table to `read_durations` or `read_times`, below, and these modules do the work:

1. `options` validates the keys.
2. `text_column` or `workbook` splits the file into rows, and `header` finds the wanted column among them.
   The result is a `Column`, from `table`, which holds the raw cells.
3. `selection` leaves out the unwanted rows, among them those that `totals` finds.
4. `times` turns the cells into durations or arrival times. `numbers` and `dates` parse the cells, `moments`
   deals with time zones, and `rollover` with logs that run past midnight.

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

# The other modules are imported inside the functions, so that a model without a data file loads quickly.
if TYPE_CHECKING:
    from worldviews.datafiles.table import Column
    from worldviews.datafiles.times import Times

__all__ = ["FILE_KEYS", "Logged", "model_folder", "read_column", "read_durations", "read_times"]

# The paths of data files are relative to this folder. The loader sets it while it reads a model file.
model_folder: ContextVar[Path] = ContextVar("folder", default=Path())

# Files of these kinds begin with these bytes.
_OLD_OFFICE_FILE = b"\xd0\xcf\x11\xe0"
_ZIP_ARCHIVE = b"PK\x03\x04"  # an .xlsx workbook is one


class Origin(NamedTuple):
    """Where some values were read.

    A model may take its arrival times and its service times from the same rows. It uses their origins to
    keep each job's values together, even if rows are left out or sorted.
    """

    sheet: tuple[str, str | None] | None = None
    """The file's real path and, for a workbook, the sheet's name. None if the model lists the values."""
    left_out: Sequence[int] = ()
    """The numbers of the rows that the keys `where` and `blank` left out."""
    starts_at_earliest: bool = False
    """Whether time 0 is the earliest value, as it is for dates and times of day without the key `start`."""


class Logged(tuple[float, ...]):
    """A tuple of times from a log, in the model's unit, that remembers where they were read.

    `rows` has the number of each value's row, as a spreadsheet shows it. Every value is a whole multiple of
    1 / `parts`: for whole seconds in a model of minutes, `parts` is 60. That lets the model choose a tick in
    which the times are exact. If no such fraction is known, `parts` is 1.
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
        # By default, pickle would rebuild a tuple from its values alone, which `__new__` does not accept.
        return Logged, (tuple(self), self.origin, self.rows, self.parts)

    def at(self, positions: Sequence[int]) -> "Logged":
        """Return the values at these positions in the tuple, in this order, with their rows."""
        values = (self[position] for position in positions)
        rows = array("I", (self.rows[position] for position in positions))
        return Logged(values, self.origin, rows, self.parts)


def read_durations(keys: Mapping[str, Any]) -> Logged:
    """Return the durations in the file and column that `keys` name."""
    from worldviews.datafiles.times import durations

    column = read_column(Options.of(keys, known=FILE_KEYS))
    return announce_and_wrap(column, durations(column))


def read_times(keys: Mapping[str, Any]) -> Logged:
    """Return, in order of time, the arrival times that the `keys` of a source's `times` table describe."""
    from worldviews.datafiles.table import Column, Row, Rows
    from worldviews.datafiles.times import arrival_times

    options = Options.of(keys, known=TIMES_KEYS)
    if options.values is None:
        column = read_column(options)
    else:
        # The model lists the cells itself, as in `values = ["08:00", "08:10"]`. They are made into a table of
        # one column, so that they are parsed just as a file's cells are.
        for key in LAYOUT_KEYS:
            if keys.get(key) is not None:
                raise bad_value(keys[key], "is for a data file; give either values or file, not both", key)
        rows = Rows(Row(number, [value]) for number, value in enumerate(options.values, 1))
        column = Column(options, rows)
    times = announce_and_wrap(column, arrival_times(column))
    if not options.sort:  # then `arrival_times` has checked that they are in order
        return times
    positions_by_time = sorted(range(len(times)), key=times.__getitem__)
    return times.at(positions_by_time)


def read_column(options: Options) -> "Column":
    """Return the raw cells that `options` ask for, without the unwanted rows."""
    from worldviews.datafiles.selection import select_rows
    from worldviews.datafiles.text_column import read_text_column
    from worldviews.datafiles.workbook import check_formulas_calculated, read_workbook_column

    if not options.file:
        raise ModelError("is missing; name a data file, or list the values", ("file",))
    path = _path_of_file(options)
    try:
        data = read_bytes(path, limits.DATA_BYTES)
    except ModelError as error:
        hint = "" if os.path.exists(path) else f"; it was looked for at {os.path.abspath(path)}"
        raise options.error(error.problem + hint) from None
    protect_input(path, "a data file of the model")  # no output of the command may now overwrite it
    if data.startswith(_OLD_OFFICE_FILE):
        raise options.error("is an old .xls or a workbook with a password; save it as plain .xlsx or as CSV")
    read = read_workbook_column if data.startswith(_ZIP_ARCHIVE) else read_text_column
    column = read(data, options)
    del data  # selecting rows may copy them, so the file's bytes are freed first
    column = select_rows(column)
    check_formulas_calculated(column)
    return column


def _path_of_file(options: Options) -> Path:
    path = model_folder.get() / options.file
    if os.path.exists(path):
        return path
    # The model may have been written on Windows, with backslashes in its paths.
    return model_folder.get() / options.file.replace("\\", "/")


def announce_and_wrap(column: "Column", times: "Times") -> Logged:
    """Tell the user what was read from a file, and return the `times` from that `column` as a `Logged`."""
    options = column.options
    if not options.file:  # the model lists the values itself
        return Logged(times.values, Origin(), column.rows.numbers, times.parts)
    sheet_name = column.workbook.sheet if column.workbook else None
    _announce(column, sheet_name, times.values)
    has_dates_or_times = options.unit is not None  # these need the key `unit`, and plain numbers refuse it
    origin = Origin(
        sheet=(os.path.realpath(_path_of_file(options)), sheet_name),
        left_out=array("I", [*column.left_out.get("where", ()), *column.left_out.get("blank", ())]),
        starts_at_earliest=has_dates_or_times and options.start is None,
    )
    return Logged(times.values, origin, column.rows.numbers, times.parts)


def _announce(column: "Column", sheet_name: str | None, values: Sequence[float]) -> None:
    """Give the warnings about the column, after a summary that lets a command's user spot a misread file."""
    place = column.options.file
    if sheet_name:
        place += f", sheet {quote_value(sheet_name)}"
    place += f", column {column.label}"
    rows = column.rows.numbers
    count = format_count(len(values), "value")
    print_notice(
        f"read {place}, rows {rows[0]} to {rows[-1]}: {count}, least {min(values):g}, "
        f"mean {math.fsum(values) / len(values):g}, greatest {max(values):g}{_describe_left_out(column)}"
    )
    for warning in column.warnings:
        warn_user(f"{place}: {warning}")


def _describe_left_out(column: "Column") -> str:
    """Return the end of the summary, such as "; left out 2 rows by where", or "" if no row was left out."""
    from worldviews.datafiles.table import format_row_numbers

    clauses = []
    if unmatched := column.left_out.get("where"):
        clauses.append(f"{format_count(len(unmatched), 'row')} by where")
    if blank := column.left_out.get("blank"):
        clauses.append(f"{format_count(len(blank), 'row')} with an empty cell")
    if totals := column.left_out.get("totals"):
        clauses.append(
            f"{format_count(len(totals), 'row')} of totals ({format_row_numbers(totals, most=40)})"
        )
    return f"; left out {', '.join(clauses)}" if clauses else ""
