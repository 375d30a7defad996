"""`Log`, the buffer into which the four world-view kernels write their records.

Writing a record is the commonest thing that a kernel does, so it only appends three numbers to three lists:

- the time, in the *ticks* that kernels count, which the `Clock` converts to the model's unit;
- a code, which packs the server's number, the station's index and the kind of record;
- the job's id, which packs its number and its source's index.

Values are packed as digits are. If there could be only 10 sources, job 42 of source 3 would have the id 423.
`Log.flush` unpacks thousands of records at once with numpy, and passes them to the run's `Recorder`.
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

_NO_JOB_ID = -1  # logged in place of a job's id, in a record about a server alone
# Once unpacked, such a record has these as its job and its source.
_NO_JOB_NUMBER = 0
_NO_SOURCE = -1


class _Identified(Protocol):
    """A station or a server, whose `id` is from `place_id`, or a job, whose `id` is from `job_id`."""

    id: int


def place_id(station: int, server: int = 0) -> int:
    """Pack a station's index and a server's number, or 0 for no server. Adding a kind gives a code."""
    return (server * limits.STATIONS + station) * len(KINDS)


def job_id(source: int, number: int) -> int:
    """Pack the index of a job's source and the job's number."""
    return number * limits.SOURCES + source


class Log:
    """Collects the records of a run, until `flush` hands them to the recorder."""

    def __init__(self, clock: Clock, recorder: Recorder):
        self._clock = clock
        self._recorder = recorder
        self._ticks: list[float] = []
        self._codes: list[int] = []
        self._job_ids: list[int] = []
        self._flushed = 0  # how many records the recorder has been given

    def record(self, now: float, kind: int, place: _Identified, job: _Identified | None = None) -> None:
        """Write a record at a station or a server. `kind` is a position in `KINDS`, such as `START`."""
        self._ticks.append(now)
        self._codes.append(kind + place.id)
        self._job_ids.append(_NO_JOB_ID if job is None else job.id)

    def __len__(self) -> int:
        """How many records have been written."""
        return self._flushed + len(self._ticks)

    def flush(self) -> None:
        """Hand what has been written to the recorder."""
        ticks = _move_to_array(self._ticks, "d")
        codes = _move_to_array(self._codes, "q")
        job_ids = _move_to_array(self._job_ids, "q")
        self._flushed += len(ticks)
        places, kinds = _divmod(codes, len(KINDS))
        servers, stations = _divmod(places, limits.STATIONS)
        job_numbers, sources = _divmod(job_ids, limits.SOURCES)
        without_job = job_ids == _NO_JOB_ID
        job_numbers[without_job] = _NO_JOB_NUMBER
        sources[without_job] = _NO_SOURCE
        time = self._clock.time(ticks)
        self._recorder.write(Records.from_columns(time, kinds, stations, servers, sources, job_numbers))


def _move_to_array(numbers: list[Any], type_code: str) -> NDArray[Any]:
    """Return `numbers` as an array, and empty the list. `type_code` is "d" (float) or "q" (integer)."""
    # struct reads Python numbers several times faster than numpy does.
    packed = Struct(f"{len(numbers)}{type_code}").pack(*numbers)
    numbers.clear()
    return np.frombuffer(packed, type_code)


def _divmod(numbers: NDArray[np.int64], divisor: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the quotients and the remainders. This is several times faster than `np.divmod`."""
    quotients = numbers // divisor
    return quotients, numbers - quotients * divisor
