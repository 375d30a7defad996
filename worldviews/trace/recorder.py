"""The recorder, to which a kernel writes its trajectory: one record for each event of the run.

A kernel writes records one at a time with `record`, or as arrays with `write`. The recorder cuts them into
chunks of `CHUNK` records, and passes each chunk to a *sink*: a function that adds it to the statistics,
writes it to a file or the like. A sink thus gets the same chunks, however the kernel wrote them.
"""

import math
import operator
from collections.abc import Callable

from worldviews.errors import spelling_hint
from worldviews.trace.records import CHUNK, Names, Records

# Servers and jobs are numbered from 1, and their numbers must lie below these bounds.
SERVER_BOUND = 1 << 31  # `Records` stores a server's number as a signed 32-bit integer
JOB_BOUND = 1 << 37  # this is the first power of two above 10**11, the most jobs that a source may make

_NO_SOURCE = -1  # `Records` has this in place of a source's index, in a record that is about no job

Sink = Callable[[Records], None]


class TooLong(BaseException):
    """A kernel has written more than its recorder's `most` records.

    It does not derive from `Exception`, which a comparison of kernels would catch and report as a crash.
    """


class Recorder:
    """Collects records and passes them to `sink` in chunks of `CHUNK`, and the rest at `close`."""

    def __init__(self, names: Names, sink: Sink):
        self.most = math.inf
        """The harness may lower this to stop a runaway kernel. Writing more records raises `TooLong`."""
        self._on_engine: Callable[[object], object] | None = None
        """If this is set, a world-view kernel calls it just before its run, and passes its *engine*.

        The engine is the object that keeps the clock and picks the next step. `compare --cost` sets this hook
        in order to count the engine's work. The hook is on the recorder because every kernel is handed one.
        """
        self._sink = sink
        # `Records` stores each name as its index in `names`.
        self._events = {name: index for index, name in enumerate(names.events)}
        self._stations = {name: index for index, name in enumerate(names.stations)}
        self._sources = {name: index for index, name in enumerate(names.sources)}
        # Records from `record` wait in this list, since converting many to arrays at once is quicker.
        self._single_rows: list[tuple[float, int, int, int, int, int]] = []
        self._chunk_parts: list[Records] = []  # the pieces of the chunk that is being filled
        self._chunk_length = 0  # the number of records in those pieces
        self._written = 0  # the number of records so far, not counting `_single_rows`

    @property
    def count(self) -> int:
        """How many records have been written."""
        return self._written + len(self._single_rows)

    def record(
        self,
        time: float,
        event: str,
        station: str,
        server: int | None = None,
        source: str | None = None,
        job: int | None = None,
    ) -> None:
        """Write one record. `time` is in the model's unit, not in the ticks that a kernel may count in."""
        self._single_rows.append(
            (
                float(time),
                _index_of("event", event, self._events),
                _index_of("station", station, self._stations),
                _checked_number("server", server, SERVER_BOUND),
                _NO_SOURCE if source is None else _index_of("source", source, self._sources),
                _checked_number("job", job, JOB_BOUND),
            )
        )
        if len(self._single_rows) + self._chunk_length >= CHUNK:
            self._write_single_rows()

    def write(self, records: Records) -> None:
        """Write many records at once. The caller must not change their arrays afterwards."""
        self._write_single_rows()
        self._written += len(records)
        if self._written > self.most:
            raise TooLong
        while self._chunk_length + len(records) >= CHUNK:
            room = CHUNK - self._chunk_length
            chunk = Records.join([*self._chunk_parts, records[:room]])
            records = records[room:]
            self._chunk_parts = []
            self._chunk_length = 0
            self._sink(chunk)
        if len(records):
            self._chunk_parts.append(records)
            self._chunk_length += len(records)

    def close(self) -> None:
        """Pass on what is left. Whoever started the kernel calls this, not the kernel."""
        self._write_single_rows()
        parts = self._chunk_parts
        self._chunk_parts = []
        self._chunk_length = 0
        if parts:
            self._sink(Records.join(parts))

    def _write_single_rows(self) -> None:
        if self._single_rows:
            rows = self._single_rows
            self._single_rows = []
            self.write(Records.from_rows(rows))


def _index_of(kind: str, name: str, indices: dict[str, int]) -> int:
    if name not in indices:
        raise LookupError(f"a record names the unknown {kind} {name!r}; {spelling_hint(name, indices)}")
    return indices[name]


def _checked_number(kind: str, number: int | None, bound: int) -> int:
    """The number of a server or a job as it is stored in `Records`, where 0 stands for none."""
    if number is None:
        return 0
    if not 0 < operator.index(number) < bound:  # `operator.index` refuses a float
        raise ValueError(f"a record has {kind} {number}; {kind}s are numbered from 1 to {bound - 1:,}")
    return number
