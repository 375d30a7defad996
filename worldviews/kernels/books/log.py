"""The kernels' quick way of writing records: three numbers each, in a flat list.

A record is `time in ticks, event + place, job id`. A place packs a station and a server, and a job id
packs a source and a number. A record of no job has the id 0.
"""

from struct import Struct

import numpy as np

from worldviews.streams import Clock
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Records

_STATION_SHIFT, _SERVER_SHIFT, _JOB_SHIFT = 4, 15, 11
JOB_STRIDE = 1 << _JOB_SHIFT


def place(station: int, server: int = 0) -> int:
    return station << _STATION_SHIFT | server << _SERVER_SHIFT


class Log:
    def __init__(self, clock: Clock, recorder: Recorder):
        self._clock = clock
        self._recorder = recorder
        self._numbers: list[float] = []
        self._flushed = 0
        self.record = self._numbers.extend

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
        self._recorder.write(
            Records.from_columns(
                self._clock.time(ticks),
                codes & (1 << _STATION_SHIFT) - 1,
                (codes & (1 << _SERVER_SHIFT) - 1) >> _STATION_SHIFT,
                codes >> _SERVER_SHIFT,
                (ids & JOB_STRIDE - 1) - (ids == 0),
                ids >> _JOB_SHIFT,
            )
        )
