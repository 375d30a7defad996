"""The kernels' quick way of writing records: three numbers each, in three lists.

The numbers are the time in ticks, the kind plus the id of a place, and the id of a job. A place's id packs
a station and a server into one number, and a job's id packs its source and its number. `Log.flush` unpacks
whole lists of them at once.
"""

from struct import Struct
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from worldviews.rules import limits
from worldviews.rules.records import KINDS
from worldviews.streams import Clock
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Records

_NO_JOB = -1
_NO_SOURCE = -1


class _Identified(Protocol):
    id: int


def place_id(station: int, server: int = 0) -> int:
    """The id of a station, or of one of its servers. A record's kind is added to it."""
    return (server * limits.STATIONS + station) * len(KINDS)


def job_id(source: int, number: int) -> int:
    """The id of the job with this `number` from the source with this index."""
    return number * limits.SOURCES + source


class Log:
    """Collects the records of a run, until `flush` hands them to the recorder."""

    def __init__(self, clock: Clock, recorder: Recorder):
        self._clock = clock
        self._recorder = recorder
        self._ticks: list[float] = []
        self._codes: list[int] = []
        self._jobs: list[int] = []
        self._flushed = 0

    def record(self, now: float, kind: int, place: _Identified, job: _Identified | None = None) -> None:
        """Write a record of `kind` at a station or a server."""
        self._ticks.append(now)
        self._codes.append(kind + place.id)
        self._jobs.append(_NO_JOB if job is None else job.id)

    def __len__(self) -> int:
        """How many records have been written."""
        return self._flushed + len(self._ticks)

    def flush(self) -> None:
        """Hand what has been written to the recorder."""
        ticks = _drained(self._ticks, "d")
        codes = _drained(self._codes, "q")
        ids = _drained(self._jobs, "q")
        self._flushed += len(ticks)
        places, kinds = _split(codes, len(KINDS))
        servers, stations = _split(places, limits.STATIONS)
        jobs, sources = _split(ids, limits.SOURCES)
        without_job = ids == _NO_JOB
        jobs[without_job] = 0
        sources[without_job] = _NO_SOURCE
        time = self._clock.time(ticks)
        self._recorder.write(Records.from_columns(time, kinds, stations, servers, sources, jobs))


def _drained(numbers: list[Any], code: str) -> NDArray[Any]:
    """Move `numbers` into an array, which leaves the list empty. `code` is their `struct` type."""
    # struct reads Python numbers several times faster than numpy does.
    array = np.frombuffer(Struct(f"{len(numbers)}{code}").pack(*numbers), code)
    numbers.clear()
    return array


def _split(ids: NDArray[np.int64], size: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The quotients and remainders, several times faster than numpy's `divmod` gives them."""
    quotients = ids // size
    return quotients, ids - quotients * size
