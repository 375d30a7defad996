"""`Totals` summed by machine code, to the same bits: still from the records and from nothing else."""

from collections.abc import Callable
from typing import Any

import numpy as np

from worldviews.kernels.compiled.jit.loading import machine_code
from worldviews.kernels.compiled.jit.structs import address
from worldviews.kernels.compiled.statistics.sums import OpenJob, Sums, take_in
from worldviews.kernels.compiled.statistics.tallies import Tally
from worldviews.model import Model
from worldviews.stats.open_jobs import LEAVES, OF_JOB, OpenJobs
from worldviews.stats.tallies import Tallies
from worldviews.stats.totals import AWAITING_REPAIR, IN_REPAIR, PHASES, QUEUE_CHANGE, UP, Totals
from worldviews.trace.records import CHUNK, Records, by_kind

FIRST_JOBS = 256  # a power of two
_OPEN_JOB = np.dtype(OpenJob)
_ARRAYS = """slot_counts first_slots condition holding changed station_counts source_counts created job_time
    source_time server_time"""
_TALLIES = ("station_waits", "station_times", "source_waits", "source_times")
_CONDITIONS = {"awaiting_repair": AWAITING_REPAIR, "in_repair": IN_REPAIR}
_STATES = np.where(OF_JOB, PHASES[:-1], by_kind(lambda kind: _CONDITIONS.get(kind.server or "", UP)))
_EFFECTS = np.column_stack([OF_JOB, LEAVES[:-1], QUEUE_CHANGE, _STATES]).astype(np.int64)  # rows of `Effect`


def load_totals() -> Callable[[int], int]:
    return machine_code(take_in, "its statistics")


class CompiledTotals(Totals):
    """The compiled code adds to the very arrays of `Totals`. Only the open jobs are kept another way."""

    def __init__(self, model: Model, start: float):
        self._sums = Sums(station_count=len(model.stations), source_count=len(model.sources))
        self._jobs = np.zeros(0, _OPEN_JOB)
        self._grow()
        super().__init__(model, start)

    def restart(self, start: float) -> None:
        super().restart(start)
        self._scratch: list[Any] = []  # none means that the sums do not point at the arrays yet

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_scratch": []}  # a copy must point at its own arrays

    def add(self, records: Records) -> None:
        sums, compiled = self._sums, load_totals()
        if len(records) > CHUNK:
            raise ValueError(f"{len(records):,} records are more than a chunk")
        if not self._scratch:
            self._point()
        records = Records.from_columns(*records.columns)
        sums.records.point_at(records.columns)
        sums.count, sums.done = len(records), 0
        while not compiled(address(sums)):
            if sums.done < 0:
                raise ValueError("a record names a station, source or event that the model does not have")
            self._grow()
        self.records += len(records)
        self.exits = sums.exits
        self.last_time = float(records.time[-1])
        self._open_jobs: OpenJobs | None = None

    @property
    def open_jobs(self) -> OpenJobs:
        if self._open_jobs is None:
            jobs = self._jobs[np.flatnonzero(self._jobs["key"])]
            fields = ("time", "event", "station", "server", "created", "arrived", "awaited")
            self._open_jobs = OpenJobs.of(jobs["key"], np.column_stack([jobs[name] for name in fields]))
        return self._open_jobs

    @open_jobs.setter
    def open_jobs(self, jobs: OpenJobs) -> None:
        self._open_jobs = jobs

    def _grow(self) -> None:
        """Double the table of open jobs. The compiled code links the rows anew."""
        rows = np.zeros(max(2 * len(self._jobs), FIRST_JOBS), _OPEN_JOB)
        rows[: len(self._jobs)] = self._jobs
        self._jobs, self._buckets = rows, np.zeros(2 * len(rows), np.int32)
        self._sums.set(jobs=rows, buckets=self._buckets, room=len(rows), linked=False)

    def _point(self) -> None:
        sums = self._sums
        sums.set(start=float(self.start), jobs=self._jobs, buckets=self._buckets, effects=_EFFECTS)
        sums.set(**{name: getattr(self, name) for name in _ARRAYS.split()})
        sums.queues.set(**vars(self.queues))
        sums.population.set(**vars(self.population))
        self._scratch = [_point_tally(getattr(sums, name), getattr(self, name)) for name in _TALLIES]


def _point_tally(tally: Tally, tallies: Tallies) -> dict[str, Any]:
    size = len(tallies.count)
    scratch = {
        "keys": np.empty(CHUNK + 1, np.int16),
        "values": np.empty(CHUNK + 1),
        "new_count": np.zeros(size, np.int64),
        **{name: np.zeros(size) for name in ("new_total", "new_mean", "new_excess", "new_squares")},
        "scale": np.ldexp(1.0, -tallies.exponent),
    }
    tally.set(size=size, **scratch, **vars(tallies))
    return scratch
