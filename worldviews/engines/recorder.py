"""The recorder of a model written directly on an engine."""

import numbers
from collections.abc import Iterator
from dataclasses import replace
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

_HIGHEST = {"server": 2**31 - 1, "job": 2**37 - 1}  # what the columns of `Records` can hold
_SMALL = 1 << 29  # whole numbers below this need no check, and Python compares them fastest
_MOST_VALUE_NAMES = 1000
_MOST_REMEMBERED = 4096  # A flush forgets the codes and the checked words once there are more than this.


class Recorder:
    """Writes a trajectory, at the engine's times, that `worldviews.diff` can compare with any other.

    `station` and `source` stand for those that a record leaves out, and can be assigned later. Without a
    station it is `system`. A record of no job has no source.
    """

    def __init__(self, engine: HasNow, station: str | None = None, source: str | None = None):
        self._engine = with_now(engine)
        self.station = station
        self.source = source
        self._names = OpenNames.empty()
        self._chunks: list[Records] = []
        self._sink: Sink | None = None
        self._flushed = 0
        # Until it is flushed, a record is three numbers: its time, its job and a code. The code is a position
        # in `_coded`, and stands for its event, station, server and source, which repeat.
        self._numbers: list[float] = []
        self._codes: dict[tuple[Any, ...], int] = {}
        self._coded: list[tuple[int, int, int, int]] = []  # event, station, server and source
        self._values: dict[int, Values] = {}  # by where the record begins in `_numbers`
        self._value_names: set[str] = set()
        self._words: set[str] = set()
        self._watchers: Watchers | None = None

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
            job = 0
        else:
            if type(job) is not int or not 0 < job < _SMALL:
                job = _numbered("job", job)
            if source is None:
                source = self.source
        try:
            code = self._codes[event, station, server, source]
        except (KeyError, TypeError):
            code = self._new_code(event, station, server, source)
        if values:
            self._carry(values)
        self._numbers += self._engine.now, job, code

    def watch(self, name: str, resource: Any) -> Any:
        """Record what happens to a `simpy.Resource`, `Container` or `Store`, which behaves as before.

        The records have `name` as their station. The result is for a program to return: a resource's
        `utilization`, `waits`, `queue` and `busy`, or a `TimeWeighted` of the level or the number of items.
        """
        from worldviews.engines.processes.watching import Watchers

        if self._watchers is None:
            self._watchers = Watchers(self._engine, self)
        return self._watchers.add(name, resource)

    def _new_code(self, event: str, station: str | None, server: int | None, source: str | None) -> int:
        position = self._names.position
        number = 0 if server is None else _numbered("server", server)
        self._coded.append(
            (
                position("event", event),
                position("station", NO_STATION if station is None else station),
                number,
                -1 if source is None else position("source", source),
            )
        )
        self._codes[event, station, server, source] = code = len(self._coded) - 1
        return code

    def _carry(self, values: dict[str, Any]) -> None:
        """Keep `values` for the record that is about to be written. Usual ones skip the full check."""
        for value in values.values():
            kind = type(value)
            if not (
                (kind is int and -_SMALL < value < _SMALL)
                or (kind is float and value - value == 0)  # This is false for nan and inf.
                or (kind is str and value in self._words)
            ):
                values = {name: self._checked(name, v) for name, v in values.items() if v is not None}
                break
        if not self._value_names.issuperset(values):
            for name in values.keys() - self._value_names:
                if not name.isidentifier() or len(self._value_names) == _MOST_VALUE_NAMES:
                    raise bad_value(name, f"values take up to {_MOST_VALUE_NAMES:,} names such as order_size")
                self._value_names.add(name)
        self._values[len(self._numbers)] = values

    def _checked(self, name: str, value: Any) -> float | str:
        if isinstance(value, str):
            word = fields.validate_at(name, fields.name, str.__str__(value))
            self._words.add(word)
            return word
        if isinstance(value, numbers.Integral | np.bool_):
            value = int(value)
        if not is_finite(value):
            way = f"; give its value, as {name}=x.value" if hasattr(value, "value") else ""
            raise SimulationError(f"the record's {name} is {value!r}, which is no finite number or word{way}")
        return value if type(value) is int else float(value)

    def _send_to(self, names: OpenNames, sink: Sink) -> None:
        """Keep no records, but pass them to `sink` at each `_flush`."""
        self._names, self._sink = names, sink

    def _count(self) -> int:
        return self._flushed + len(self._numbers) // 3

    def _flush(self) -> None:
        """Turn the numbers so far into `Records`, and pass them to the sink or keep them."""
        numbers, count = self._numbers, len(self._numbers) // 3
        if not count:
            return
        # struct reads Python numbers several times faster than numpy does.
        packed = Struct(f"{3 * count}d").pack(*numbers)
        times, jobs, codes = np.frombuffer(packed).reshape(count, 3).T
        rows_with_values = np.fromiter(self._values, np.intp) // 3
        values = np.full(count, None, object)
        values[rows_with_values] = np.array(list(self._values.values()), object)
        events, stations, servers, sources = np.array(self._coded)[codes.astype(np.intp)].T
        records = Records.from_columns(times, events, stations, servers, sources, jobs)
        self._numbers, self._values = [], {}
        self._flushed += count
        if len(self._coded) + len(self._words) > _MOST_REMEMBERED:
            self._codes, self._coded, self._words = {}, [], set()
        records = replace(records, values=values)
        if self._sink is None:
            self._chunks.append(records)
        else:
            self._sink(records)

    @property
    def trace(self) -> Trace:
        """The records so far."""
        if self._sink is not None:
            raise SimulationError(
                "a program's log keeps no records; they are in the result of worldviews.run"
            )
        self._flush()
        whole = Records.join(self._chunks)
        return Trace(self._names, (whole[start : start + CHUNK] for start in range(0, len(whole), CHUNK)))

    def __iter__(self) -> Iterator[Record]:
        return iter(self.trace)

    def __repr__(self) -> str:
        return f"<Recorder of {self._count():,} records>"


def _numbered(kind: str, number: int) -> int:
    return fields.validate_at(kind, fields.whole(1, _HIGHEST[kind]), number)
