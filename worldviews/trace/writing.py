"""Writes a trajectory to a CSV or a JSON file while the run goes on.

`trace_file` is a context manager that provides a *sink*: a function to call with each chunk of records. The
file appears under its name only when the `with` block ends without an error.

In a chunk, events, stations and sources are indices into `names`, and a server or job of 0 means none. A
hand-written program has `OpenNames`, which grow during the run. Its records may also carry named *values*,
as in `record("order", size=40, kind="rush")`. A value is a finite number or a word.
"""

import json
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import IO

from worldviews.support.files import StrPath, atomic_write, escape_formula
from worldviews.trace.recorder import Sink
from worldviews.trace.records import Names, OpenNames, Record, Records, Values

# In a CSV trace, the value `size` has a column headed `values.size`. This is the prefix of such headers.
VALUE_COLUMN = "values."


def trace_file(path: StrPath, names: Names) -> AbstractContextManager[Sink]:
    """A sink that streams records to `path`: as JSON if it ends in `.json`, else as CSV."""
    if os.fspath(path).lower().endswith(".json"):
        return json_file(path, names)
    return csv_file(path, names)


def _name_texts(names: Names, to_text: Callable[[str], str], no_source: str) -> tuple[list[str], ...]:
    """Return the events, the stations and the sources as the file writes them, in three lists by index."""
    events = [to_text(name) for name in names.events]
    stations = [to_text(name) for name in names.stations]
    sources = [to_text(name) for name in names.sources]
    sources.append(no_source)  # a record without a source has the index -1
    return events, stations, sources


@contextmanager
def json_file(path: StrPath, names: Names) -> Iterator[Sink]:
    to_text = cache(json.dumps)
    separator = "\n"  # no comma comes before the first record
    with atomic_write(path) as file:

        def write(records: Records) -> None:
            nonlocal separator
            # A program's names may grow during the run, so the lists are made again for each chunk.
            events, stations, sources = _name_texts(names, to_text, no_source="null")
            for time, event, station, server, source, job, values in records.rows():
                values_entry = f', "values": {json.dumps(values)}' if values else ""
                file.write(
                    f'{separator}{{"time": {time!r}, "event": {events[event]}, '
                    f'"station": {stations[station]}, "server": {server or "null"}, '
                    f'"source": {sources[source]}, "job": {job or "null"}{values_entry}}}'
                )
                separator = ",\n"

        file.write("[")
        yield write
        file.write("\n]\n")


@contextmanager
def csv_file(path: StrPath, names: Names) -> Iterator[Sink]:
    lines = _CsvLines(names)
    with atomic_write(path) as file:
        if isinstance(names, OpenNames):
            with _deferred_csv_sink(file, lines) as sink:
                yield sink
        else:
            file.write(lines.header())
            yield lambda records: file.writelines([lines.text_of(records)])


@contextmanager
def _deferred_csv_sink(file: IO[str], lines: "_CsvLines") -> Iterator[Sink]:
    """A sink that writes the header and the rows only when the run has ended.

    Any record of a program may carry a value with a new name, which needs a new column. So the header is not
    known until the end, and meanwhile the rows are kept in a temporary file.
    """
    chunks: list[tuple[int, int]] = []  # each chunk's size in bytes, and its number of value columns
    with tempfile.TemporaryFile() as temporary:

        def write(records: Records) -> None:
            size = temporary.write(lines.text_of(records).encode())
            chunks.append((size, len(lines.value_names)))

        yield write
        file.write(lines.header())
        temporary.seek(0)
        for size, value_columns in chunks:
            # A row gets an empty cell for each column that was added after it was written. No cell holds a
            # line break, so each "\n" ends a row.
            empty_cells = "," * (len(lines.value_names) - value_columns)
            file.write(temporary.read(size).decode().replace("\n", empty_cells + "\n"))


class _CsvLines:
    """Formats the lines of a CSV trace, with a column for each value that any record so far has carried."""

    def __init__(self, names: Names):
        self.value_names: dict[str, None] = {}  # this is a set that keeps its order
        self._names = names
        self._name_to_cell = cache(lambda name: csv_quoted(escape_formula(name)))

    def header(self) -> str:
        value_columns = [csv_quoted(VALUE_COLUMN + name) for name in self.value_names]
        return ",".join([*Record._fields, *value_columns]) + "\n"

    def text_of(self, records: Records) -> str:
        events, stations, sources = _name_texts(self._names, self._name_to_cell, no_source="")
        if records.values is not None:
            for values in filter(None, records.values):
                self.value_names.update(dict.fromkeys(values))
        return "".join(
            f"{time!r},{events[event]},{stations[station]},{server or ''},{sources[source]},{job or ''}"
            f"{self._value_cells(values) if self.value_names else ''}\n"
            for time, event, station, server, source, job, values in records.rows()
        )

    def _value_cells(self, values: Values | None) -> str:
        if not values:
            return "," * len(self.value_names)
        return "".join(f",{_value_cell(values.get(name))}" for name in self.value_names)


def _value_cell(value: float | str | None) -> str:
    if value is None:
        return ""
    if not isinstance(value, str):
        return repr(value)
    # A leading apostrophe marks a cell as text. It keeps a word such as "007", "=x" or " a" from being read
    # as a number or a formula, and from losing its spaces.
    is_plain_word = value[0].isalpha() and value == value.strip()
    return csv_quoted(value if is_plain_word else f"'{value}")


def csv_quoted(cell: str) -> str:
    """Quote a cell if it needs it. That includes a semicolon, at which some spreadsheets split lines."""
    if re.search('[,;"\r\n]', cell):
        return '"' + cell.replace('"', '""') + '"'
    return cell
