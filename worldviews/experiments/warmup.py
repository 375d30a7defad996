"""`suggest_warmup`, which says how much of a run's start to leave out because the model began empty.

The run is cut into `SLICES` equal slices of time. The mean number of jobs in each slice, averaged over
several replications, gives a *series* that typically rises at first and then settles.

The method MSER-5 (the marginal standard error rule, on groups of five slices) then picks the *cut*: the point
from which the rest of the series has the least standard error of its mean. Dropping the unsettled start
lowers that error, whereas dropping more only leaves fewer values and so raises it.
"""

from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from worldviews.errors import ModelError
from worldviews.experiments.batches import end_of_run
from worldviews.experiments.tasks import (
    DEFAULT_REPLICATIONS,
    Progress,
    checked_count,
    choose_executor,
    naming_replication_in_errors,
)
from worldviews.kernels import KernelSpec
from worldviews.model import Model
from worldviews.model.loading import as_model
from worldviews.runner import Simulation, prepare_model
from worldviews.stats.ledger.ledger import Ledger
from worldviews.stats.periods import PeriodSums
from worldviews.support.exports import Exported, Rows
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, Grid, format_count, format_exact, format_value
from worldviews.support.workers import ordered_map
from worldviews.trace.records import Records

SLICES = 1_000
_GROUP = 5  # the 5 of MSER-5
# Two series are examined, because either may be flat from the start. The number of jobs in a closed system
# never changes, and a station with infinitely many servers has no queue.
_SERIES = ("jobs_in_system", "jobs_waiting")

Floats = NDArray[np.float64]


@dataclass(frozen=True, repr=False)
class Warmup(Exported):
    """What `suggest_warmup` found in runs from time 0 to `end`."""

    model: Model
    replications: int
    end: float
    cuts: Mapping[str, float]
    """The time at which MSER-5 cuts each of the `series`."""
    series: Mapping[str, tuple[float, ...]]
    """For `jobs_in_system` and `jobs_waiting`, the mean in each slice of time, over all replications."""

    @property
    def time(self) -> float | None:
        """The suggested warm-up, which is the later cut, or `None` if that is in the run's second half."""
        latest = max(self.cuts.values())
        return latest if latest <= self.end / 2 else None

    def to_dict(self) -> dict[str, Any]:
        """What `run --suggest-warmup --json` prints."""
        return {
            "model": self.model.name,
            "seed": self.model.seed,
            "replications": self.replications,
            "end": self.end,
            "warmup": self.time,
            "cuts": dict(self.cuts),
        }

    def _rows(self, raw: bool) -> Rows:
        """Return the header and rows for a CSV file: a row for each series or, if `raw`, for each slice."""
        if raw:
            starts = (self.end * index / SLICES for index in range(SLICES))
            return ["start", *self.series], zip(starts, *self.series.values(), strict=True)
        return ["series", "cut"], self.cuts.items()

    def tables(self) -> list[Block]:
        rows = []
        for name, cut in self.cuts.items():
            slices_dropped = round(cut / self.end * SLICES)
            before, after = np.split(np.array(self.series[name]), [slices_dropped])
            means = [float(part.mean()) if len(part) else None for part in (before, after)]
            rows.append([name.replace("_", " "), cut, *means])
        advice = "No warm-up found: the model had not settled by half time. Run longer, or check its load."
        if self.time is not None:
            advice = f"Suggested: warmup = {self.time:.12g}"
        return [
            f"{self.model.name}, seed {self.model.seed}: MSER-5 on the mean of "
            f"{format_count(self.replications, 'replication')} from time 0 to {format_value(self.end)}",
            Grid("", ["series", "cut at", "mean before", "mean after"], rows),
            advice,
        ]

    def __repr__(self) -> str:
        return f"<Warmup of {self.model.name!r}: {self.time}>"


def suggest_warmup(
    model: Model | StrPath,
    replications: int = DEFAULT_REPLICATIONS,
    *,
    kernel: KernelSpec = "event",
    seed: int | None = None,
    until: float | None = None,
    native: bool = False,
    workers: int = 1,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Warmup:
    """Suggest a `warmup` from the numbers of jobs in the system and waiting, averaged over replications."""
    # The pilot runs must be observed from time 0, so any warm-up that the model has is taken out.
    pilot = prepare_model(as_model(model).replace(warmup=None), seed=seed, until=until)
    count = checked_count(replications)
    Simulation(pilot, kernel, native).suggest_compiled()  # if this takes long, tell of the faster kernel
    end = end_of_run(pilot, kernel, native)
    if not end:
        raise ModelError("the run ends at time 0, so it has no warm-up; run longer", file=pilot.file)
    # `end` is where replication 0 ends. Give all replications that end, and no limit on their number of
    # departures, so that their slices cover the same times.
    task = partial(_job_counts, pilot.replace(until=end, departures=None), end, kernel, native)
    total = np.zeros((len(_SERIES), SLICES))
    with choose_executor(workers, executor) as pool, closing(ordered_map(task, range(count), pool)) as runs:
        for done, counts in enumerate(runs, 1):
            total += counts
            if progress is not None:
                progress(done, count)
    series = dict(zip(_SERIES, total / count, strict=True))
    cuts = {name: end * mser5(values) / SLICES for name, values in series.items()}
    return Warmup(pilot, count, end, cuts, {name: tuple(values.tolist()) for name, values in series.items()})


def mser5(values: Floats) -> int:
    """Return how many leading values to drop, a multiple of five, to minimise the rest's standard error."""
    group_count = len(values) // _GROUP
    means = values[: group_count * _GROUP].reshape(group_count, _GROUP).mean(axis=1)
    # The last quarter is always kept, since a short tail can be flat by chance and so have a tiny error.
    cuts = range(group_count * 3 // 4 + 1)
    squared_errors = np.array([means[cut:].var() / (group_count - cut) for cut in cuts])
    # In a flat series, the errors differ only by rounding. Treat them as equal, and take the earliest cut.
    rounding_noise = (1e-9 * np.abs(means).max()) ** 2
    best_cuts = np.flatnonzero(squared_errors <= squared_errors.min() + rounding_noise)
    return _GROUP * int(best_cuts[0])


def _job_counts(model: Model, end: float, kernel: KernelSpec, native: bool, replication: int) -> Floats:
    """Run one replication, and return an array with a row for each of `_SERIES` and a column per slice."""
    # A ledger adds up the records into sums for each period of length `every`, which here is a slice. The
    # length is an exact fraction of `end` as it prints, so that the last slice ends precisely there.
    ledger = Ledger(model, every=Fraction(repr(end)) / SLICES)

    def add_to_ledger(records: Records) -> None:
        # A faulty third-party kernel could write a time far beyond `end`, and the ledger would then add
        # slices until the memory is full. The limit is generous because a model that rounds its times to a
        # `resolution` can rightly have a record a little beyond `end`.
        last_time = float(records.time[-1])
        if last_time > 2 * end:
            raise ModelError(
                f"a record has the time {format_exact(last_time)}, but the run ends at {format_exact(end)}"
            )
        ledger.add(records)

    with naming_replication_in_errors(replication):
        Simulation(model, kernel, native).record([add_to_ledger], replication)
    last_record_time = ledger.tables.root.now
    closed_tables = ledger.closed(max(end, last_record_time))  # extends the sums beyond the last record
    sums = PeriodSums(closed_tables, end)
    # Each mean has a row for each slice. It has a column for each station, and a last column for the system.
    jobs_in_system = sums.mean("jobs")[:, -1]
    jobs_waiting = sums.mean("queue").sum(axis=1)  # jobs wait only at stations, so the last column adds 0
    return np.array([jobs_in_system, jobs_waiting])
