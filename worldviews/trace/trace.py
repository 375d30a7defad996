"""A whole trajectory in memory, and its CSV form."""

import csv
import io
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import IO, Any, overload

import numpy as np

from worldviews.errors import ModelError
from worldviews.files import StrPath, as_cell, whole_file
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import EVENTS, Names, Record, Records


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
        with whole_file(path) as file:
            write = CsvWriter(file, self.names)
            for chunk in self.chunks:
                write(chunk)

    def to_dataframe(self) -> Any:
        """The trajectory as a pandas DataFrame with the columns of the CSV form."""
        try:
            import pandas as pd
        except ImportError:
            raise ModelError("a DataFrame needs pandas; install it with: pip install pandas") from None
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


class CsvWriter:
    """A sink that writes the header at once and each chunk as it comes."""

    def __init__(self, file: IO[str], names: Names):
        self._file = file
        self._events = [_quoted(name) for name in names.events]
        self._stations = [_quoted(name) for name in names.stations]
        self._sources = [*(_quoted(name) for name in names.sources), ""]
        file.write(",".join(Record._fields) + "\n")

    def __call__(self, records: Records) -> None:
        events, stations, sources = self._events, self._stations, self._sources
        rows = zip(*(column.tolist() for column in records.columns), strict=True)
        self._file.writelines(
            f"{time!r},{events[event]},{stations[station]},{server or ''},{sources[source]},{job or ''}\n"
            for time, event, station, server, source, job in rows
        )


def _quoted(name: str) -> str:
    # A spreadsheet may split on semicolons instead, so a name that holds one is quoted too.
    line = io.StringIO()
    quoting: Any = csv.QUOTE_ALL if ";" in name else csv.QUOTE_MINIMAL
    csv.writer(line, quoting=quoting).writerow([as_cell(name), ""])
    return line.getvalue().rpartition(",")[0]
