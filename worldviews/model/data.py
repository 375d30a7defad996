"""Durations and arrival times from the data files that a model names."""

import csv
import io
from collections.abc import Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from worldviews.errors import refuse, suggest
from worldviews.files import read_text
from worldviews.model import fields, limits

FILE_KEYS = ("file", "column")

# The folder of the model file being read, which data files are relative to.
folder: ContextVar[Path] = ContextVar("folder", default=Path())


def read_durations(options: Mapping[str, Any]) -> list[float]:
    """The column of numbers that `options`, the `FILE_KEYS` of a duration, describe."""
    text = read_text(folder.get() / fields.text(options["file"]), limits.DATA_BYTES)
    rows = csv.DictReader(io.StringIO(text))
    column = options.get("column")
    if column not in (rows.fieldnames or ()):
        raise refuse(column, f"is not a column; {suggest(column, rows.fieldnames or ())}", "column")
    return [float(row[column]) for row in rows]


def read_times(options: Mapping[str, Any]) -> list[float]:
    """The arrival times that `options`, a source's `times` table, describe."""
    return read_durations(options)
