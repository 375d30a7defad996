"""`Trace`, a whole trajectory in memory.

Users see a trace as a sequence of `Record`. Inside, it keeps the run's chunks: `Records`, whose columns are
numpy arrays in which events, stations and sources are indices into the trace's `names`.

The records of a hand-written program may also carry named *values*. Such a trajectory is marked by names of
the class `OpenNames`, and its chunks have an extra column, `values`.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import chain
from typing import Any, overload

import numpy as np

from worldviews.rules.records import EVENTS
from worldviews.support.exports import import_pandas
from worldviews.support.files import StrPath
from worldviews.trace.recorder import Recorder, Sink
from worldviews.trace.records import Names, OpenNames, Record, Records, Values
from worldviews.trace.writing import VALUE_COLUMN, csv_file, json_file
from worldviews.trace.writing import trace_file as trace_file  # it is also imported from this module


class Trace:
    """The records of a run, in order: a read-only sequence of `Record`."""

    def __init__(self, names: Names, chunks: Iterable[Records] = ()):
        self.chunks = tuple(chunks)
        # A record without values has `None` in the column `values`, so `any` finds the others.
        has_values = any(chunk.values is not None and chunk.values.any() for chunk in self.chunks)
        # A program's lists of names may go on growing, so they are copied.
        fixed_names = [tuple(listed) for listed in names]
        self.names = OpenNames(*fixed_names) if has_values else Names(*fixed_names)
        if isinstance(names, OpenNames) and not has_values:
            # The program attached no values, so drop the empty column, as if a model file had been run.
            self.chunks = tuple(replace(chunk, values=None) for chunk in self.chunks)

    @classmethod
    def from_records(cls, records: Iterable[Record], names: Names | None = None) -> "Trace":
        """A trace of `records`. By default, the names are listed in the order in which they first appear."""
        records = list(records)
        if names is None:
            stations = dict.fromkeys(record.station for record in records)
            sources = dict.fromkeys(record.source for record in records if record.source is not None)
            events = dict.fromkeys(chain(EVENTS, (record.event for record in records)))
            names = Names(tuple(stations), tuple(sources), tuple(events))
        if any(values_of(record) for record in records):
            names = OpenNames(*names)
        return cls(names, chunked(records, names))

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
        position = range(len(self))[index]  # counts a negative index from the end, and raises IndexError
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
        self._write(csv_file(path, self.names))

    def to_json(self, path: StrPath) -> None:
        """Write the trajectory as a JSON array of objects, whose keys are the columns of the CSV form."""
        self._write(json_file(path, self.names))

    def _write(self, file: AbstractContextManager[Sink]) -> None:
        with file as write:
            for chunk in self.chunks:
                write(chunk)

    def to_dataframe(self) -> Any:
        """The trajectory as a pandas DataFrame with the columns of the CSV form."""
        pd = import_pandas()
        records = Records.join(self.chunks)
        names = self.names
        values: list[Values] = []
        if records.values is not None:
            values = [{} if row is None else row for row in records.values]
        value_names = dict.fromkeys(chain.from_iterable(values))
        return pd.DataFrame(
            {
                "time": records.time,
                "event": pd.Categorical.from_codes(records.event, list(names.events)),
                "station": pd.Categorical.from_codes(records.station, list(names.stations)),
                # The second argument of `IntegerArray` masks the zeros, which mean no server or no job.
                "server": pd.arrays.IntegerArray(records.server.astype(np.int64), records.server == 0),
                "source": pd.Categorical.from_codes(records.source, list(names.sources)),
                "job": pd.arrays.IntegerArray(records.job.copy(), records.job == 0),
                **{VALUE_COLUMN + name: [row.get(name) for row in values] for name in value_names},
            }
        )


def values_of(record: Any) -> Values | None:
    """The values that a `Record` carries, or `None`. Unlike `record.values`, this accepts a plain tuple."""
    return getattr(record, "_values", None)


def chunked(records: Iterable[Record], names: Names) -> Iterator[Records]:
    """Yield `records` as the chunks that a run would have written.

    A `Recorder` checks the records and cuts them into chunks. It knows nothing of values, so those are
    collected here, and added to each chunk that the recorder completes.
    """
    completed: list[Records] = []  # a chunk that the recorder has completed, until it is yielded
    values: list[Values | None] = []  # the values of each record in the chunk being filled

    def on_chunk(chunk: Records) -> None:
        if isinstance(names, OpenNames):
            chunk = replace(chunk, values=np.array(values, object))
        completed.append(chunk)
        values.clear()

    recorder = Recorder(names, on_chunk)
    for record in records:
        values.append(values_of(record))
        recorder.record(*record)
        if completed:
            yield completed.pop()
    recorder.close()
    yield from completed
