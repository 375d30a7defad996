"""`Totals` summed by machine code, to the same bits: still from the records and from nothing else."""

from collections.abc import Callable
from typing import Any

import numpy as np

from worldviews.jit.loading import machine_code
from worldviews.jit.structs import address
from worldviews.kernels.compiled.statistics.open_jobs import OpenJob
from worldviews.kernels.compiled.statistics.sums import STRIDE, Sums, take_in
from worldviews.kernels.compiled.statistics.tallies import Batch, Observation, Tally
from worldviews.model import Model
from worldviews.stats.open_jobs import OpenJobs
from worldviews.stats.tallies import Tallies
from worldviews.stats.totals import Totals
from worldviews.trace.records import CHUNK, DTYPES, Records

_FIRST_ROWS = 2 * STRIDE  # a power of two
_OPEN_JOB, _BATCH, _OBSERVATION = map(np.dtype, (OpenJob, Batch, Observation))
_ARRAYS = """slot_counts first_slots condition holding changed station_counts source_counts created job_time
    source_time server_time"""
_TALLIES = ("station_waits", "station_times", "source_waits", "source_times")


def load_totals() -> Callable[[int], int]:
    return machine_code(take_in, "its statistics")


class CompiledTotals(Totals):
    """The compiled code adds to the very arrays of `Totals`. Only the open jobs are kept another way."""

    def __init__(self, model: Model, start: float):
        self._sums = Sums(station_count=len(model.stations), source_count=len(model.sources))
        self._jobs = np.zeros(_FIRST_ROWS, _OPEN_JOB)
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
        columns = list(map(np.ascontiguousarray, records.columns, DTYPES))
        sums.time, sums.event, sums.station, sums.server, sums.source, sums.job = map(address, columns)  # type: ignore[assignment]
        sums.count, sums.done = len(records), 0
        while not compiled(address(sums)):
            if sums.done < 0:
                raise ValueError("a record names a station, source or event that the model does not have")
            rows = np.zeros(2 * len(self._jobs), _OPEN_JOB)
            rows[: len(self._jobs)] = self._jobs
            self._house(rows)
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

    def _house(self, rows: Any) -> None:
        """Make these the rows of the open jobs. The compiled code links them anew."""
        self._jobs, self._buckets = rows, np.zeros(2 * len(rows), np.uintp)
        self._sums.jobs.set(rows=rows, buckets=self._buckets, mask=len(self._buckets) - 1, is_linked=False)

    def _point(self) -> None:
        sums = self._sums
        sums.set(start=float(self.start))
        self._house(self._jobs)
        sums.set(**{name: getattr(self, name) for name in _ARRAYS.split()})
        sums.queues.set(**vars(self.queues))
        sums.population.set(**vars(self.population))
        self._scratch = [_point_tally(getattr(sums, name), getattr(self, name)) for name in _TALLIES]


def _point_tally(tally: Tally, tallies: Tallies) -> list[Any]:
    """Gives the arrays that must be kept alive."""
    size = len(tallies.count)
    batches, observations = np.zeros(size, _BATCH), np.empty(CHUNK, _OBSERVATION)
    batches["low"], batches["high"], batches["scale"] = (
        tallies.low,
        tallies.high,
        np.ldexp(1.0, -tallies.exponent),
    )
    batches["bins"] = address(tallies.bins) + tallies.bins.strides[0] * np.arange(size)
    arrays = {
        name: getattr(tallies, name)
        for name in ("count", "total", "mean", "squares", "low", "high", "exponent")
    }
    tally.set(size=size, batches=batches, observations=observations, **arrays)
    return [batches, observations]
