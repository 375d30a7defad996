"""The kernels' quick way of writing records: three numbers each, in a flat list.

The numbers are the time in ticks, the kind plus the id of a place, and the id of a job.
"""

from struct import Struct
from typing import Protocol

import numpy as np

from worldviews.rules import limits
from worldviews.rules.records import KINDS
from worldviews.streams import Clock
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Records

_NO_JOB = -1


class _Identified(Protocol):
    id: int


def place_id(station: int, server: int = 0) -> int:
    """The id of a station, or of one of its servers. A record's kind is added to it."""
    return (server * limits.STATIONS + station) * len(KINDS)


def job_id(source: int, number: int) -> int:
    return number * limits.SOURCES + source


class Log:
    def __init__(self, clock: Clock, recorder: Recorder):
        self._clock = clock
        self._recorder = recorder
        self._numbers: list[float] = []
        self._flushed = 0

    def record(self, now: float, kind: int, place: _Identified, job: _Identified | None = None) -> None:
        """Write a record of `kind` at a station or a server."""
        self._numbers.extend((now, kind + place.id, _NO_JOB if job is None else job.id))

    def __len__(self) -> int:
        """How many records have been written."""
        return self._flushed + len(self._numbers) // 3

    def flush(self) -> None:
        """Hand what has been written to the recorder."""
        numbers, count = self._numbers, len(self._numbers) // 3
        # struct reads Python numbers several times faster than numpy does.
        ticks = np.frombuffer(Struct(f"{count}d").pack(*numbers[0::3]), np.float64)
        codes = np.frombuffer(Struct(f"{count}q").pack(*numbers[1::3]), np.int64)
        ids = np.frombuffer(Struct(f"{count}q").pack(*numbers[2::3]), np.int64)
        numbers.clear()
        self._flushed += count
        places, kinds = np.divmod(codes, len(KINDS))
        servers, stations = np.divmod(places, limits.STATIONS)
        jobs, sources = np.divmod(ids, limits.SOURCES)
        jobs[ids == _NO_JOB], sources[ids == _NO_JOB] = 0, -1
        time = self._clock.time(ticks)
        self._recorder.write(Records.from_columns(time, kinds, stations, servers, sources, jobs))
