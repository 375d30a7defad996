"""A whole trajectory in memory, and its CSV and JSON forms."""

import csv
import io
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import chain
from typing import Any, overload

import numpy as np

from worldviews.rules.records import EVENTS
from worldviews.support.exports import import_pandas
from worldviews.support.files import StrPath, as_cell, whole_file
from worldviews.trace.recorder import Recorder, Sink
from worldviews.trace.records import Names, Record, Records


class Trace:
    """The records of a run, in order: a read-only sequence of `Record`."""

    def __init__(self, names: Names, chunks: Iterable[Records] = ()):
        self.names = names
        self.chunks = tuple(chunks)

    @classmethod
    def from_records(cls, records: Iterable[Record], names: Names | None = None) -> "Trace":
        """A trace of `records`. Without `names`, they are taken from the records as they come."""

        records = list(records)
        if names is None:
            stations = dict.fromkeys(record.station for record in records)
            sources = dict.fromkeys(record.source for record in records if record.source is not None)
            events = dict.fromkeys(chain(EVENTS, (record.event for record in records)))
            names = Names(tuple(stations), tuple(sources), tuple(events))
        chunks: list[Records] = []
        recorder = Recorder(names, chunks.append)
        for record in records:
            recorder.record(*record)
        recorder.close()
        return cls(names, chunks)

    def __len__(self) -> int:
        return sum(len(chunk) for chunk in self.chunks)

    def __iter__(self) -> Iterator[Record]:
        return chain.from_iterable(chunk.named(self.names) for chunk in self.chunks)

    @overload
    def __getitem__(self, index: int) -> Record: ...
    @overload
    def __getitem__(self, index: slice) -> list[Record]: ...
    def __getitem__(self, index: int | slice) -> Record | list[Record]:
        if isinstance(index, slice):
            return list(Records.join(self.chunks)[index].named(self.names))
        position = range(len(self))[index]
        for chunk in self.chunks:
            if position < len(chunk):
                break
            position -= len(chunk)
        return next(chunk[position : position + 1].named(self.names))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Trace):
            return NotImplemented
        return len(self) == len(other) and all(a == b for a, b in zip(self, other, strict=True))

    def __repr__(self) -> str:
        return f"<Trace of {len(self):,} records>"

    def to_csv(self, path: StrPath) -> None:
        """Write the trajectory as CSV, with times that read back bit for bit."""
        self._write(_csv_file(path, self.names))

    def to_json(self, path: StrPath) -> None:
        """Write the trajectory as a JSON array of objects, whose keys are the columns of the CSV form."""
        self._write(_json_file(path, self.names))

    def _write(self, file: AbstractContextManager[Sink]) -> None:
        with file as write:
            for chunk in self.chunks:
                write(chunk)

    def to_dataframe(self) -> Any:
        """The trajectory as a pandas DataFrame with the columns of the CSV form."""
        pd = import_pandas()
        records, names = Records.join(self.chunks), self.names
        return pd.DataFrame(
            {
                "time": records.time,
                "event": pd.Categorical.from_codes(records.event, list(names.events)),
                "station": pd.Categorical.from_codes(records.station, list(names.stations)),
                "server": pd.arrays.IntegerArray(records.server.astype(np.int64), records.server == 0),
                "source": pd.Categorical.from_codes(records.source, list(names.sources)),
                "job": pd.arrays.IntegerArray(records.job.copy(), records.job == 0),
            }
        )


def trace_file(path: StrPath, names: Names) -> AbstractContextManager[Sink]:
    """A sink that streams records to `path`: as JSON if it ends in `.json`, else as CSV."""
    return (_json_file if os.fspath(path).lower().endswith(".json") else _csv_file)(path, names)


@contextmanager
def _csv_file(path: StrPath, names: Names) -> Iterator[Sink]:
    events, stations = ([_quoted(name) for name in kind] for kind in (names.events, names.stations))
    sources = [*map(_quoted, names.sources), ""]

    def write(records: Records) -> None:
        rows = zip(*(column.tolist() for column in records.columns), strict=True)
        file.writelines(
            f"{time!r},{events[event]},{stations[station]},{server or ''},{sources[source]},{job or ''}\n"
            for time, event, station, server, source, job in rows
        )

    with whole_file(path) as file:
        file.write(",".join(Record._fields) + "\n")
        yield write


@contextmanager
def _json_file(path: StrPath, names: Names) -> Iterator[Sink]:
    events, stations, sources = (
        [json.dumps(name) for name in kind] for kind in (names.events, names.stations, (*names.sources, None))
    )
    separator = "\n"

    def write(records: Records) -> None:
        nonlocal separator
        rows = zip(*(column.tolist() for column in records.columns), strict=True)
        for time, event, station, server, source, job in rows:
            file.write(
                f'{separator}{{"time": {time!r}, "event": {events[event]}, "station": {stations[station]}, '
                f'"server": {server or "null"}, "source": {sources[source]}, "job": {job or "null"}}}'
            )
            separator = ",\n"

    with whole_file(path) as file:
        file.write("[")
        yield write
        file.write("\n]\n")


def _quoted(name: str) -> str:
    # A spreadsheet may split on semicolons instead, so a name that holds one is quoted too.
    line = io.StringIO()
    quoting: Any = csv.QUOTE_ALL if ";" in name else csv.QUOTE_MINIMAL
    csv.writer(line, quoting=quoting).writerow([as_cell(name), ""])
    return line.getvalue().rpartition(",")[0]
