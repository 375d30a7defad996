"""Sinks that write a trajectory to a CSV or a JSON file as it comes."""

import json
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import IO

from worldviews.support.files import StrPath, as_cell, whole_file
from worldviews.trace.recorder import Sink
from worldviews.trace.records import Names, OpenNames, Record, Records, Values

# The heading of a value's column begins so. Any other extra column in a trace file is passed over.
VALUE_COLUMN = "values."


def trace_file(path: StrPath, names: Names) -> AbstractContextManager[Sink]:
    """A sink that streams records to `path`: as JSON if it ends in `.json`, else as CSV."""
    if os.fspath(path).lower().endswith(".json"):
        return json_file(path, names)
    return csv_file(path, names)


def _spelled(names: Names, spell: Callable[[str], str], none: str) -> tuple[list[str], ...]:
    """The cells for events, stations and sources, by position. The last source, at -1, stands for `none`."""
    return [*map(spell, names.events)], [*map(spell, names.stations)], [*map(spell, names.sources), none]


@contextmanager
def json_file(path: StrPath, names: Names) -> Iterator[Sink]:
    separator, spell = "\n", cache(json.dumps)

    def write(records: Records) -> None:
        nonlocal separator
        events, stations, sources = _spelled(names, spell, "null")
        for time, event, station, server, source, job, values in records.rows():
            more = f', "values": {json.dumps(values)}' if values else ""
            file.write(
                f'{separator}{{"time": {time!r}, "event": {events[event]}, "station": {stations[station]}, '
                f'"server": {server or "null"}, "source": {sources[source]}, "job": {job or "null"}{more}}}'
            )
            separator = ",\n"

    with whole_file(path) as file:
        file.write("[")
        yield write
        file.write("\n]\n")


@contextmanager
def csv_file(path: StrPath, names: Names) -> Iterator[Sink]:
    lines = _CsvLines(names)
    with whole_file(path) as file:
        if isinstance(names, OpenNames):
            yield from _with_the_header_last(file, lines)
        else:
            file.write(lines.header())
            yield lambda records: file.writelines([lines.of(records)])


def _with_the_header_last(file: IO[str], lines: "_CsvLines") -> Iterator[Sink]:
    """A program's columns of values are known only at the end, so its rows wait in a temporary file."""
    chunks: list[tuple[int, int]] = []  # the size of each in bytes, and how many columns of values it has

    def write(records: Records) -> None:
        size = waiting.write(lines.of(records).encode())
        chunks.append((size, len(lines.value_names)))

    with tempfile.TemporaryFile() as waiting:
        yield write
        file.write(lines.header())
        waiting.seek(0)
        for size, width in chunks:
            empty_cells = "," * (len(lines.value_names) - width)
            file.write(waiting.read(size).decode().replace("\n", empty_cells + "\n"))


class _CsvLines:
    """The lines of a CSV trace, with a column for each name of a value that has come so far."""

    def __init__(self, names: Names):
        self.value_names: dict[str, None] = {}
        self._names = names
        self._spell = cache(lambda name: quoted(as_cell(name)))

    def header(self) -> str:
        value_columns = [quoted(VALUE_COLUMN + name) for name in self.value_names]
        return ",".join([*Record._fields, *value_columns]) + "\n"

    def of(self, records: Records) -> str:
        events, stations, sources = _spelled(self._names, self._spell, "")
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
    """A word that a reader could take for a number or a formula stands behind an apostrophe."""
    if not isinstance(value, str):
        return "" if value is None else repr(value)
    return quoted(value if value[0].isalpha() and value == value.strip() else f"'{value}")


def quoted(cell: str) -> str:
    # A spreadsheet may split on semicolons instead, so a cell that holds one is quoted too.
    return '"' + cell.replace('"', '""') + '"' if re.search('[,;"\r\n]', cell) else cell
