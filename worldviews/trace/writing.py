"""Sinks that write a trajectory to a CSV or a JSON file as it comes."""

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

# The heading of a value's column begins so. Any other extra column in a trace file is passed over.
VALUE_COLUMN = "values."


def trace_file(path: StrPath, names: Names) -> AbstractContextManager[Sink]:
    """A sink that streams records to `path`: as JSON if it ends in `.json`, else as CSV."""
    if os.fspath(path).lower().endswith(".json"):
        return json_file(path, names)
    return csv_file(path, names)


def _spelled(names: Names, spell: Callable[[str], str], no_source: str) -> tuple[list[str], ...]:
    """The texts of the events, the stations and the sources, in lists that a record's codes index."""
    events = [spell(name) for name in names.events]
    stations = [spell(name) for name in names.stations]
    sources = [spell(name) for name in names.sources]
    sources.append(no_source)  # a record without a source has the code -1
    return events, stations, sources


@contextmanager
def json_file(path: StrPath, names: Names) -> Iterator[Sink]:
    spell = cache(json.dumps)
    separator = "\n"  # no comma comes before the first record
    with atomic_write(path) as file:

        def write(records: Records) -> None:
            nonlocal separator
            # A program's names may grow during the run, so they are spelled again for each chunk.
            events, stations, sources = _spelled(names, spell, no_source="null")
            for time, event, station, server, source, job, values in records.rows():
                more = f', "values": {json.dumps(values)}' if values else ""
                file.write(
                    f'{separator}{{"time": {time!r}, "event": {events[event]}, '
                    f'"station": {stations[station]}, "server": {server or "null"}, '
                    f'"source": {sources[source]}, "job": {job or "null"}{more}}}'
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
            yield from _after_the_run(file, lines)
        else:
            file.write(lines.header())
            yield lambda records: file.writelines([lines.of(records)])


def _after_the_run(file: IO[str], lines: "_CsvLines") -> Iterator[Sink]:
    """A sink that writes the header and the rows only when the run has ended.

    A program's columns of values are not known before, so its rows wait in a temporary file.
    """
    chunks: list[tuple[int, int]] = []  # the size of each in bytes, and how many columns of values it has
    with tempfile.TemporaryFile() as waiting:

        def write(records: Records) -> None:
            size = waiting.write(lines.of(records).encode())
            chunks.append((size, len(lines.value_names)))

        yield write
        file.write(lines.header())
        waiting.seek(0)
        for size, width in chunks:
            # Earlier rows get an empty cell for each column that came after them.
            empty_cells = "," * (len(lines.value_names) - width)
            file.write(waiting.read(size).decode().replace("\n", empty_cells + "\n"))


class _CsvLines:
    """The lines of a CSV trace, with a column for each name of a value that has come so far."""

    def __init__(self, names: Names):
        self.value_names: dict[str, None] = {}  # this is a set that keeps its order
        self._names = names
        self._spell = cache(lambda name: csv_quoted(escape_formula(name)))

    def header(self) -> str:
        value_columns = [csv_quoted(VALUE_COLUMN + name) for name in self.value_names]
        return ",".join([*Record._fields, *value_columns]) + "\n"

    def of(self, records: Records) -> str:
        events, stations, sources = _spelled(self._names, self._spell, no_source="")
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
        return "".join(f",{_cell(values.get(name))}" for name in self.value_names)


def _cell(value: float | str | None) -> str:
    if value is None:
        return ""
    if not isinstance(value, str):
        return repr(value)
    # An apostrophe keeps a word from being taken for a number or a formula, and from losing its spaces.
    is_plain_word = value[0].isalpha() and value == value.strip()
    return csv_quoted(value if is_plain_word else f"'{value}")


def csv_quoted(cell: str) -> str:
    # A spreadsheet may split on semicolons instead, so a cell that holds one is quoted too.
    return '"' + cell.replace('"', '""') + '"' if re.search('[,;"\r\n]', cell) else cell
