"""Durations and arrival times from the data files that a model names."""

import os
from collections.abc import Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from worldviews.datafiles.options import FILE_KEYS, TIMES_KEYS, Column, Options, Row
from worldviews.errors import ModelError, refuse
from worldviews.rules import limits
from worldviews.support.files import note_input, read_bytes

__all__ = ["FILE_KEYS", "folder", "read_durations", "read_times"]

# The folder of the model file being read, which data files are relative to.
folder: ContextVar[Path] = ContextVar("folder", default=Path())

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def read_durations(keys: Mapping[str, Any]) -> list[float]:
    """The column of numbers that `keys`, the `FILE_KEYS` of a duration, describe."""
    from worldviews.datafiles.times import durations

    return durations(_column(Options.of(keys, FILE_KEYS)))


def read_times(keys: Mapping[str, Any]) -> list[float]:
    """The arrival times that `keys`, a source's `times` table, describe."""
    from worldviews.datafiles.times import arrival_times

    options = Options.of(keys, TIMES_KEYS)
    if options.values is None:
        return arrival_times(_column(options))
    for key in FILE_KEYS:
        if key != "unit" and keys.get(key) is not None:
            raise refuse(keys[key], "is for a data file; give either values or file, not both", key)
    return arrival_times(Column(options, [Row(n, [value]) for n, value in enumerate(options.values, 1)]))


def _column(options: Options) -> Column:
    # The readers are imported here because most models have no data file, and must load at once.
    from worldviews.datafiles.text_column import text_column
    from worldviews.datafiles.workbook import workbook_column

    if not options.file:
        raise ModelError("is missing; name a data file, or list the values", ("file",))
    path = folder.get() / options.file
    if not os.path.exists(path):
        path = folder.get() / options.file.replace("\\", "/")  # a model written on Windows
    try:
        data = read_bytes(path, limits.DATA_BYTES)
    except ModelError as error:
        looked = "" if os.path.exists(path) else f"; it was looked for at {os.path.abspath(path)}"
        raise options.error(error.problem + looked) from None
    note_input(path, "a data file of the model")
    if data.startswith(_OLD_OFFICE):
        raise options.error("is an old .xls or a workbook with a password; save it as plain .xlsx or as CSV")
    return workbook_column(data, options) if data.startswith(b"PK\x03\x04") else text_column(data, options)
