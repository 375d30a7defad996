"""Where a kernel writes its trajectory."""

import math
import operator
from collections.abc import Callable

from worldviews.errors import spelling_hint
from worldviews.trace.records import CHUNK, Names, Records

# The numbers of servers and of jobs lie below these.
SERVER_BOUND = 1 << 31
JOB_BOUND = 1 << 37

Sink = Callable[[Records], None]


class TooLong(BaseException):
    """More than a recorder's `most` records. Not an `Exception`, which would count as a crash."""


class Recorder:
    """Collects records and passes them to `sink` in chunks of `CHUNK`, and the rest at `close`."""

    def __init__(self, names: Names, sink: Sink):
        self.most = math.inf
        """A kernel that writes more records than this raises `TooLong`."""
        self._on_engine: Callable[[object], object] | None = None
        """Our kernels call this with their engine before they use it, so that its work can be counted."""
        self._sink = sink
        self._events = {name: index for index, name in enumerate(names.events)}
        self._stations = {name: index for index, name in enumerate(names.stations)}
        self._sources = {name: index for index, name in enumerate(names.sources)}
        self._rows: list[tuple[float, int, int, int, int, int]] = []
        self._parts: list[Records] = []  # of the chunk that is being filled
        self._held = 0  # how many records those have
        self._taken = 0  # how many have come so far, not counting `_rows`

    @property
    def count(self) -> int:
        """How many records have been written."""
        return self._taken + len(self._rows)

    def record(
        self,
        time: float,
        event: str,
        station: str,
        server: int | None = None,
        source: str | None = None,
        job: int | None = None,
    ) -> None:
        """Write one record. `time` is in the model's own time, not in ticks."""
        self._rows.append(
            (
                float(time),
                _position("event", event, self._events),
                _position("station", station, self._stations),
                _number("server", server, SERVER_BOUND),
                -1 if source is None else _position("source", source, self._sources),
                _number("job", job, JOB_BOUND),
            )
        )
        if len(self._rows) + self._held >= CHUNK:
            self._pass_on_rows()

    def write(self, records: Records) -> None:
        """Write many records at once. The caller must not change their arrays afterwards."""
        self._pass_on_rows()
        self._taken += len(records)
        if self._taken > self.most:
            raise TooLong
        while self._held + len(records) >= CHUNK:
            room = CHUNK - self._held
            chunk = Records.join([*self._parts, records[:room]])
            records = records[room:]
            self._parts = []
            self._held = 0
            self._sink(chunk)
        if len(records):
            self._parts.append(records)
            self._held += len(records)

    def close(self) -> None:
        """Pass on what is left. Whoever started the kernel calls this, not the kernel."""
        self._pass_on_rows()
        parts = self._parts
        self._parts = []
        self._held = 0
        if parts:
            self._sink(Records.join(parts))

    def _pass_on_rows(self) -> None:
        if self._rows:
            rows = self._rows
            self._rows = []
            self.write(Records.from_rows(rows))


def _position(kind: str, name: str, positions: dict[str, int]) -> int:
    if name not in positions:
        raise LookupError(f"a record names the unknown {kind} {name!r}; {spelling_hint(name, positions)}")
    return positions[name]


def _number(kind: str, number: int | None, bound: int) -> int:
    if number is None:
        return 0
    if not 0 < operator.index(number) < bound:
        raise ValueError(f"a record has {kind} {number}; {kind}s are numbered from 1")
    return number
