"""One record with names, and many records as columns of numbers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Model
from worldviews.rules.records import *  # noqa: F403  (outside kernels take the codes for `Records` from here)
from worldviews.rules.records import EVENTS, KINDS, Kind

# Records travel in chunks of exactly this many, but for the last, whichever kernel wrote them.
# Sums are therefore rounded alike, and statistics agree to the bit.
CHUNK = 1 << 15


def by_kind(fact: Callable[[Kind], Any], *more: Any) -> NDArray[Any]:
    """An array of `fact`, to be indexed by a column of events. `more` follow the last kind."""
    return np.array([*map(fact, KINDS), *more])


class Record(NamedTuple):
    """One line of a trajectory, in the model's own time."""

    time: float
    event: str
    station: str
    server: int | None = None
    source: str | None = None
    job: int | None = None


class Names(NamedTuple):
    """What the numbers in the columns of `Records` stand for."""

    stations: tuple[str, ...]
    sources: tuple[str, ...]
    events: tuple[str, ...] = EVENTS

    @classmethod
    def of(cls, model: Model) -> "Names":
        return cls(tuple(model.stations), tuple(model.sources))


DTYPES = (np.float64, np.int8, np.int16, np.int32, np.int16, np.int64)


@dataclass(frozen=True, eq=False)
class Records:
    """Consecutive records as contiguous columns, which nobody changes once they are handed on.

    `event`, `station` and `source` are positions in `Names`. An empty `server` or `job` is 0, and an
    empty `source` is -1.
    """

    time: NDArray[np.float64]
    event: NDArray[np.int8]
    station: NDArray[np.int16]
    server: NDArray[np.int32]
    source: NDArray[np.int16]
    job: NDArray[np.int64]

    @classmethod
    def from_columns(cls, *columns: Any) -> "Records":
        arrays: list[Any] = [np.ascontiguousarray(c, dtype) for c, dtype in zip(columns, DTYPES, strict=True)]
        return cls(*arrays)

    @classmethod
    def from_rows(cls, rows: Sequence[tuple[float, int, int, int, int, int]]) -> "Records":
        return cls.from_columns(*(zip(*rows, strict=True) if rows else [()] * len(DTYPES)))

    @classmethod
    def join(cls, parts: Sequence["Records"]) -> "Records":
        if len(parts) <= 1:
            return parts[0] if parts else cls.from_rows([])
        return cls(
            *(np.concatenate(pieces) for pieces in zip(*(part.columns for part in parts), strict=True))
        )

    @property
    def columns(self) -> tuple[NDArray[Any], ...]:
        return self.time, self.event, self.station, self.server, self.source, self.job

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, part: slice | NDArray[Any]) -> "Records":
        return Records(*(column[part] for column in self.columns))

    def named(self, names: Names) -> Iterator[Record]:
        stations, sources, events = names.stations, (*names.sources, None), names.events
        for time, event, station, server, source, job in zip(
            *(c.tolist() for c in self.columns), strict=True
        ):
            yield Record(time, events[event], stations[station], server or None, sources[source], job or None)
