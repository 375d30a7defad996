"""The two forms of a trajectory's records.

A `Record` is one record with names, as users see it: `Record(2.5, "start", "cut", 1, "parts", 7)`. `Records`
holds many as numpy columns, in which each name is replaced by its index in a `Names`. That is the form in
which kernels pass them to statistics and files.

A run of a model file has only the standard events, and its names are known beforehand. A *program*, which is
a model written by hand in Python, may invent names as it runs (see `OpenNames`), and may attach named
*values* to a record.
"""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.errors import bad_value
from worldviews.model import Model
from worldviews.rules import fields

# Users' own kernels import the event codes, such as ARRIVE, from this module.
from worldviews.rules.records import *  # noqa: F403
from worldviews.rules.records import EVENTS, KINDS, Kind

# Whichever kernel runs, its records are passed on in chunks of exactly this many, except for the last chunk.
# Anything that is computed a chunk at a time therefore comes out the same for every kernel.
CHUNK = 1 << 15

# The named numbers and words that a program may attach to a record.
Values = Mapping[str, float | str]

NO_STATION = "system"  # the station of a program's record, if the program names none

# A program may invent this many event names. All the codes then stay below 256, with room left for standard
# events that may be added later.
MOST_OWN_EVENTS = 200

_MOST_NAMES = {"event": len(EVENTS) + MOST_OWN_EVENTS, "station": 32767, "source": 32767}  # 32767 fits int16
_naming_lock = threading.Lock()  # runs in different threads may add to the same `OpenNames`


def array_by_event(fact: Callable[[Kind], Any], *more: Any) -> NDArray[Any]:
    """An array with `fact(kind)` at the code of each standard event, followed by any `more` values.

    For example, `array_by_event(lambda kind: kind.leaves)[records.event]` tells for each record whether its
    job leaves the system.
    """
    return np.array([*map(fact, KINDS), *more])


class Record(NamedTuple):
    """One line of a trajectory, in the model's own time."""

    time: float
    event: str
    station: str
    server: int | None = None
    source: str | None = None
    job: int | None = None

    @property
    def values(self) -> Values:
        """The named numbers and words that it carries. They count in `==`, but are not part of the tuple."""
        return MappingProxyType(getattr(self, "_values", {}))

    def carrying(self, values: Values | None) -> "Record":
        """The same record with these `values`."""
        if not values:
            return Record(*self)
        record = _ValuedRecord(*self)
        vars(record)["_values"] = dict(values)
        return record


class _ValuedRecord(Record):
    """A `Record` with `values`.

    Users unpack a record into six fields, so the values cannot be a seventh. A subclass of a named tuple has
    a `__dict__`, and they are kept there.
    """

    def __eq__(self, other: object) -> bool:
        same_fields = tuple.__eq__(self, other) is True  # it is `NotImplemented` if `other` is no tuple
        return same_fields and self.values == getattr(other, "values", None)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = Record.__hash__

    def __repr__(self) -> str:
        return f"{Record(*self)}.carrying({dict(self.values)})"

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"values": dict(self.values)}

    def _replace(self, **changes: Any) -> Any:
        return super()._replace(**changes).carrying(self.values)


class Names(NamedTuple):
    """What the numbers in the columns of `Records` stand for."""

    stations: tuple[str, ...]
    sources: tuple[str, ...]
    events: tuple[str, ...] = EVENTS

    @classmethod
    def of(cls, model: Any) -> "Names":
        """The names of a `Model`, or the names that the runs of some `Programs` have used so far."""
        if not isinstance(model, Model):
            names: Names = model.names
            return names
        return cls(tuple(model.stations), tuple(model.sources))


class OpenNames(Names):
    """The names of a program's trajectory, whose records may carry values.

    The names are not known before the run. So `empty` starts the three fields as lists instead of tuples, and
    `position` appends each new name. Other code tests for this class to learn that records may have values.
    """

    @classmethod
    def empty(cls) -> "OpenNames":
        lists: Any = [], [], list(EVENTS)
        return cls(*lists)

    def position(self, kind: str, name: str) -> int:
        """Return the index of `name`, adding it if it is new. `kind` is "event", "station" or "source"."""
        lists: dict[str, Any] = {"event": self.events, "station": self.stations, "source": self.sources}
        known = lists[kind]
        with _naming_lock:
            if name not in known:
                fields.validate_at(kind, fields.name, name)
                if len(known) == _MOST_NAMES[kind]:
                    raise bad_value(name, f"a trajectory holds at most {len(known):,} {kind} names", kind)
                known.append(name)
            return int(known.index(name))


# The types of the six columns of `Records`, in order.
DTYPES = (np.float64, np.int8, np.int16, np.int32, np.int16, np.int64)


@dataclass(frozen=True, eq=False)
class Records:
    """Consecutive records as contiguous columns, which nobody changes once they are handed on.

    `event`, `station` and `source` are positions in `Names`. An empty `server` or `job` is 0, and an
    empty `source` is -1. Under `OpenNames`, `values` holds each record's `Values` or `None`.
    `event` is int16 instead if one of its positions is above 127.
    """

    time: NDArray[np.float64]
    event: NDArray[np.int8]
    station: NDArray[np.int16]
    server: NDArray[np.int32]
    source: NDArray[np.int16]
    job: NDArray[np.int64]
    values: NDArray[np.object_] | None = None

    @classmethod
    def from_columns(cls, *columns: Any) -> "Records":
        """Records from six columns of any types of number, in the order of the fields."""
        event = np.asarray(columns[1])
        # A program's own events can have codes from 128 to 255, which do not fit the usual int8. No valid
        # code is higher.
        dtypes: list[Any] = list(DTYPES)
        if event.dtype != np.int8 and 127 < event.max(initial=0) < 256:
            dtypes[1] = np.int16
        arrays = [np.ascontiguousarray(column, dtype) for column, dtype in zip(columns, dtypes, strict=True)]
        return cls(*arrays)

    @classmethod
    def from_rows(cls, rows: Sequence[tuple[float, int, int, int, int, int]]) -> "Records":
        columns = zip(*rows, strict=True) if rows else [() for _ in DTYPES]
        return cls.from_columns(*columns)

    @classmethod
    def join(cls, parts: Sequence["Records"]) -> "Records":
        if not parts:
            return cls.from_rows([])
        if len(parts) == 1:
            return parts[0]
        # Empty parts are dropped, because they may lack the column `values` that the others have.
        filled = [part for part in parts if len(part)]
        if not filled:
            filled = [parts[0]]
        pieces_by_column = zip(*(part._field_arrays for part in filled), strict=True)
        return cls(*map(np.concatenate, pieces_by_column))

    @property
    def columns(self) -> tuple[NDArray[Any], ...]:
        """The six columns of numbers. If there are `values`, a seventh has a hash of each record's values.

        Two chunks can thus be compared by their numbers alone.
        """
        six = self.time, self.event, self.station, self.server, self.source, self.job
        return six if self.values is None else (*six, self._digests)

    @property
    def _field_arrays(self) -> tuple[NDArray[Any], ...]:
        """The arguments from which an equal `Records` could be made."""
        six = self.time, self.event, self.station, self.server, self.source, self.job
        return six if self.values is None else (*six, self.values)

    @cached_property
    def _digests(self) -> NDArray[np.int64]:
        assert self.values is not None
        return np.frombuffer(b"".join(map(_digest, self.values.tolist())), "<i8")

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """Each record's six numbers, and its values or `None`."""
        columns = [array.tolist() for array in self._field_arrays]
        if self.values is None:
            columns.append([None] * len(self))
        return zip(*columns, strict=True)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, part: slice | NDArray[Any]) -> "Records":
        return Records(*(column[part] for column in self._field_arrays))

    def named(self, names: Names) -> Iterator[Record]:
        """Yield each record as a `Record`, with its indices replaced by `names`."""
        events = names.events
        stations = names.stations
        sources = (*names.sources, None)  # a record without a source has the code -1
        for time, event, station, server, source, job, values in self.rows():
            record = Record(
                time, events[event], stations[station], server or None, sources[source], job or None
            )
            yield record.carrying(values) if values else record


def _digest(values: Values | None) -> bytes:
    """An 8-byte hash that is the same for equal values, whatever their order, and for 3 as for 3.0.

    Golden files, in which users store a run to test against, depend on these hashes. So the formula must not
    change.
    """
    if not values:
        return bytes(8)
    items = []
    for name, value in sorted(values.items()):
        is_whole = type(value) is float and value.is_integer()
        items.append((name, int(value) if is_whole else value))
    return blake2b(ascii(items).encode(), digest_size=8).digest()
