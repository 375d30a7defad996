"""Sinks that write a trajectory to a CSV or a JSON file as it comes."""

import json
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

from worldviews.support.files import StrPath, as_cell, whole_file
from worldviews.trace.recorder import Sink
from worldviews.trace.records import Names, OpenNames, Record, Records, Values

# The heading of a value's column begins so. Any other extra column in a trace file is passed over.
VALUE_COLUMN = "values."


def trace_file(path: StrPath, names: Names) -> AbstractContextManager[Sink]:
    """A sink that streams records to `path`: as JSON if it ends in `.json`, else as CSV."""
    return (json_file if os.fspath(path).lower().endswith(".json") else csv_file)(path, names)


def _spelled(names: Names, spell: Callable[[str], str], none: str) -> tuple[list[str], ...]:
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
    carried: dict[str, None] = {}
    spell = cache(lambda name: quoted(as_cell(name)))

    def cells(values: Values | None) -> str:
        return "".join(f",{_cell(values.get(name))}" for name in carried) if values else "," * len(carried)

    def text(records: Records) -> str:
        events, stations, sources = _spelled(names, spell, "")
        for values in filter(None, () if records.values is None else records.values):
            carried.update(dict.fromkeys(values))
        return "".join(
            f"{time!r},{events[event]},{stations[station]},{server or ''},{sources[source]},{job or ''}"
            f"{cells(values) if carried else ''}\n"
            for time, event, station, server, source, job, values in records.rows()
        )

    def header() -> str:
        return ",".join([*Record._fields, *(quoted(VALUE_COLUMN + name) for name in carried)]) + "\n"

    with whole_file(path) as file:
        if not isinstance(names, OpenNames):
            file.write(header())
            yield lambda records: file.writelines([text(records)])
            return
        # The columns are known only at the end, so the rows wait on disk, each chunk with its size and width.
        with tempfile.TemporaryFile() as rows:
            chunks: list[tuple[int, int]] = []
            yield lambda records: chunks.append((rows.write(text(records).encode()), len(carried)))
            file.write(header())
            rows.seek(0)
            for size, width in chunks:
                file.write(rows.read(size).decode().replace("\n", "," * (len(carried) - width) + "\n"))


def _cell(value: float | str | None) -> str:
    """A word that a reader could take for a number or a formula stands behind an apostrophe."""
    if not isinstance(value, str):
        return "" if value is None else repr(value)
    return quoted(value if value[0].isalpha() and value == value.strip() else f"'{value}")


def quoted(cell: str) -> str:
    # A spreadsheet may split on semicolons instead, so a cell that holds one is quoted too.
    return '"' + cell.replace('"', '""') + '"' if re.search('[,;"\r\n]', cell) else cell
