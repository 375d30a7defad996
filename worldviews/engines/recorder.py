"""The `log` to which a model written directly on an engine writes its records.

Start at `Recorder.record`. A model calls it for nearly every event, so it does very little: it appends three
numbers to a flat list, `_buffer`. They are the time, the job and a *code*. The code stands for a combination
of event, station, server and source. Few combinations occur, so each is checked only the first time.

`_flush` turns the buffer into `Records`, which are numpy columns. A recorder that is used on its own keeps
them for its `trace`. When the model runs as a program, `programs/execution.py` gives it a *sink*, a
function to which it passes them instead. That module calls `_send_to`, `_count` and `_flush`, which are
private only to keep them from the model's author.
"""

import numbers
from collections.abc import Iterator
from dataclasses import replace
from math import isfinite
from struct import Struct
from typing import TYPE_CHECKING, Any

import numpy as np

from worldviews.engines.statistics import HasNow, is_finite, with_now
from worldviews.errors import SimulationError, bad_value
from worldviews.rules import fields
from worldviews.trace.recorder import Sink
from worldviews.trace.records import CHUNK, NO_STATION, OpenNames, Record, Records, Values
from worldviews.trace.trace import Trace

if TYPE_CHECKING:
    from worldviews.engines.processes.watching import Watchers

_HIGHEST = {"server": 2**31 - 1, "job": 2**37 - 1}  # the highest numbers that a trajectory can hold
# A positive int below this is sure to be valid, so it skips the full check. The bound is lower than it need
# be, because Python compares small numbers fastest.
_SMALL = 1 << 29
_NUMBERS_PER_RECORD = 3  # in the buffer: time, job and code
# A record can carry named values. The names are limited, because each becomes a column of a CSV trace.
_MOST_VALUE_NAMES = 1000
# A recorder caches its codes, and the text values that it has checked. A flush empties both caches if
# together they hold more entries than this, to bound their memory.
_MOST_CACHED = 4096


class Recorder:
    """Writes a trajectory, at the engine's times, that `worldviews.diff` can compare with any other.

    `station` and `source` are the defaults for records that name none, and can be assigned later. With no
    station at all, a record's station is `system`. The default source applies only to records that have a
    job.
    """

    def __init__(self, engine: HasNow, station: str | None = None, source: str | None = None):
        self._engine = with_now(engine)  # This refuses anything that has no clock.
        self.station = station
        self.source = source
        self._names = OpenNames.empty()  # numbers the names of events, stations and sources as they appear
        self._sink: Sink | None = None
        self._chunks: list[Records] = []  # the flushed records, if there is no sink
        self._flushed_count = 0
        self._buffer: list[float] = []
        # The named values of each buffered record that has any, by the record's offset in the buffer.
        self._values_by_offset: dict[int, Values] = {}
        # The code for each (event, station, server, source), as the model has written them.
        self._codes: dict[tuple[Any, ...], int] = {}
        # The same four as the numbers that `Records` holds. A code is an index into this list.
        self._columns_by_code: list[tuple[int, int, int, int]] = []
        self._value_names: set[str] = set()  # all that have been used, such as `size`
        self._checked_words: set[str] = set()  # text values that have passed their check, such as `rush`
        self._watchers: Watchers | None = None  # made by the first call of `watch`

    def record(
        self,
        event: str,
        job: int | None = None,
        *,
        server: int | None = None,
        station: str | None = None,
        source: str | None = None,
        **values: float | str | None,
    ) -> None:
        """Write one record. Any name will do for `event`; jobs and servers are numbered from 1.

        Further keywords, as in `record("order", size=40, kind="rush")`, are finite numbers or words that
        the record carries. One that is `None` is left out.
        """
        if station is None:
            station = self.station
        if job is None:
            job = 0  # In `Records`, this means no job.
        else:
            if type(job) is not int or not 0 < job < _SMALL:
                job = _checked_number("job", job)
            if source is None:
                source = self.source
        try:
            code = self._codes[event, station, server, source]
        except (KeyError, TypeError):  # A `TypeError` comes from a list, say, which `_new_code` refuses.
            code = self._new_code(event, station, server, source)
        if values:
            self._keep_values(values)
        self._buffer += self._engine.now, job, code

    def watch(self, name: str, resource: Any) -> Any:
        """Record what happens to a `simpy.Resource`, `Container` or `Store`, which behaves as before.

        The records have `name` as their station. The result is for a program to return: a resource's
        `utilization`, `waits`, `queue` and `busy`, or a `TimeWeighted` of the level or the number of items.
        """
        from worldviews.engines.processes.watching import Watchers  # Only a model that watches loads SimPy.

        if self._watchers is None:
            self._watchers = Watchers(self._engine, self)
        return self._watchers.add(name, resource)

    def _new_code(self, event: str, station: str | None, server: int | None, source: str | None) -> int:
        """Check a combination that has no code yet, and return its new code."""
        number_of_name = self._names.position  # This checks a name, and adds it if it is new.
        # In `Records`, server 0 means no server, and source -1 means no source.
        server_number = 0 if server is None else _checked_number("server", server)
        event_number = number_of_name("event", event)
        station_number = number_of_name("station", NO_STATION if station is None else station)
        source_number = -1 if source is None else number_of_name("source", source)
        code = len(self._columns_by_code)
        self._columns_by_code.append((event_number, station_number, server_number, source_number))
        self._codes[event, station, server, source] = code
        return code

    def _keep_values(self, values: dict[str, Any]) -> None:
        """Check the named values of the record that is about to be buffered, and keep them for it."""
        # The full check is slow, so each value first gets a quick test. If one fails that test, all the
        # values get the full check, which may also convert or drop some.
        for value in values.values():
            kind = type(value)
            if kind is int and -_SMALL < value < _SMALL:
                continue
            if kind is float and isfinite(value):
                continue
            if kind is str and value in self._checked_words:
                continue
            values = self._checked_values(values)
            break
        if not self._value_names.issuperset(values):
            self._add_value_names(values.keys() - self._value_names)
        self._values_by_offset[len(self._buffer)] = values

    def _checked_values(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return `values` without those that are `None`, and with each of the others checked."""
        return {name: self._checked_value(name, value) for name, value in values.items() if value is not None}

    def _checked_value(self, name: str, value: Any) -> float | str:
        """Return `value` as a plain str, int or float. Raise unless it is a word or a finite number."""
        if isinstance(value, str):
            text = str.__str__(value)  # Unlike `str(value)`, this gives the text of a string enum's member.
            word = fields.validate_at(name, fields.name, text)  # A word must obey the rules for a name.
            self._checked_words.add(word)
            return word
        if isinstance(value, numbers.Integral | np.bool_):
            value = int(value)
        if not is_finite(value):
            # The model may have passed a `TimeWeighted` in place of its value.
            advice = f"; give its value, as {name}=x.value" if hasattr(value, "value") else ""
            raise SimulationError(
                f"the record's {name} is {value!r}, which is no finite number or word{advice}"
            )
        return value if type(value) is int else float(value)

    def _add_value_names(self, new_names: set[str]) -> None:
        for name in new_names:
            if not name.isidentifier() or len(self._value_names) == _MOST_VALUE_NAMES:
                raise bad_value(name, f"values take up to {_MOST_VALUE_NAMES:,} names such as order_size")
            self._value_names.add(name)

    def _send_to(self, names: OpenNames, sink: Sink) -> None:
        """From now on, number names by `names`, and pass flushed records to `sink` rather than keep them."""
        self._names = names
        self._sink = sink

    def _count(self) -> int:
        """How many records have been written, flushed or not."""
        return self._flushed_count + len(self._buffer) // _NUMBERS_PER_RECORD

    def _flush(self) -> None:
        """Empty the buffer, and pass its records to the sink or keep them."""
        if not self._buffer:
            return
        records = self._buffered_records()
        self._flushed_count += len(records)
        self._buffer = []
        self._values_by_offset = {}
        if len(self._columns_by_code) + len(self._checked_words) > _MOST_CACHED:
            self._codes = {}
            self._columns_by_code = []
            self._checked_words = set()
        if self._sink is None:
            self._chunks.append(records)
        else:
            self._sink(records)

    def _buffered_records(self) -> Records:
        # Packing the buffer as doubles with `struct` is several times faster than `np.array(self._buffer)`.
        packed = Struct(f"{len(self._buffer)}d").pack(*self._buffer)
        rows = np.frombuffer(packed).reshape(-1, _NUMBERS_PER_RECORD)
        times, jobs, codes = rows.T

        columns_by_row = np.array(self._columns_by_code)[codes.astype(np.intp)]
        events, stations, servers, sources = columns_by_row.T
        records = Records.from_columns(times, events, stations, servers, sources, jobs)

        values = np.full(len(rows), None, object)  # for each row, a dict of its named values or `None`
        offsets = np.fromiter(self._values_by_offset, np.intp)
        values[offsets // _NUMBERS_PER_RECORD] = np.array(list(self._values_by_offset.values()), object)
        return replace(records, values=values)

    @property
    def trace(self) -> Trace:
        """The records so far."""
        if self._sink is not None:
            raise SimulationError(
                "a program's log keeps no records; they are in the result of worldviews.run"
            )
        self._flush()
        records = Records.join(self._chunks)
        chunks = (records[start : start + CHUNK] for start in range(0, len(records), CHUNK))
        return Trace(self._names, chunks)

    def __iter__(self) -> Iterator[Record]:
        return iter(self.trace)

    def __repr__(self) -> str:
        return f"<Recorder of {self._count():,} records>"


def _checked_number(kind: str, number: int) -> int:
    """Return the number of a `job` or a `server`, as `kind` says. Raise unless it is whole and in range."""
    return fields.validate_at(kind, fields.whole(1, _HIGHEST[kind]), number)
