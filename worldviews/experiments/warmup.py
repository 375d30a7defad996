"""How much of a run to leave out, by MSER-5: the cut that leaves the mean of the rest least uncertain."""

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
from worldviews.experiments.tasks import REPLICATIONS, Progress, blaming, checked_count, choose_executor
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
_BATCH = 5
# The number in a closed system never changes, and infinite servers have no queue, so both are watched.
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
    """The mean number of jobs in each of many equal slices of time, over all replications."""

    @property
    def time(self) -> float | None:
        """The suggested warm-up, or `None` if the model had not settled by half time."""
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
        if raw:
            starts = (self.end * index / SLICES for index in range(SLICES))
            return ["start", *self.series], zip(starts, *self.series.values(), strict=True)
        return ["series", "cut"], self.cuts.items()

    def tables(self) -> list[Block]:
        rows = []
        for name, cut in self.cuts.items():
            before, after = np.split(np.array(self.series[name]), [round(cut / self.end * SLICES)])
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
    replications: int = REPLICATIONS,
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
    pilot = prepare_model(as_model(model).replace(warmup=None), seed=seed, until=until)
    count = checked_count(replications)
    Simulation(pilot, kernel, native).suggest_compiled()
    end = end_of_run(pilot, kernel, native)
    if not end:
        raise ModelError("the run ends at time 0, so it has no warm-up; run longer", file=pilot.file)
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
    """How many leading values to drop, in fives, for the least squared standard error of the rest's mean.

    The last quarter is never cut into: a short tail can be flat by chance.
    """
    means = values[: len(values) // _BATCH * _BATCH].reshape(-1, _BATCH).mean(axis=1)
    errors = np.array([means[cut:].var() / (len(means) - cut) for cut in range(len(means) * 3 // 4 + 1)])
    noise = (1e-9 * np.abs(means).max()) ** 2  # so that rounding does not choose among equal cuts
    best_cuts = np.flatnonzero(errors <= errors.min() + noise)
    return _BATCH * int(best_cuts[0])


def _job_counts(model: Model, end: float, kernel: KernelSpec, native: bool, replication: int) -> Floats:
    """The time averages of `_SERIES` in each slice of one replication."""
    ledger = Ledger(model, every=Fraction(repr(end)) / SLICES)

    def count(records: Records) -> None:
        # On a clock with a `resolution`, a record may lie a little beyond `end`. One that an outside kernel
        # puts far beyond it would make the ledger add slices until the memory is full.
        if (time := float(records.time[-1])) > 2 * end:
            raise ModelError(
                f"a record has the time {format_exact(time)}, but the run ends at {format_exact(end)}"
            )
        ledger.add(records)

    with blaming(replication):
        Simulation(model, kernel, native).record([count], replication)
    sums = PeriodSums(ledger.closed(max(end, ledger.tables.root.now)), end)
    # The sums have a row for each slice, and a column for each station and a last for the system.
    return np.array([sums.mean("jobs")[:, -1], sums.mean("queue").sum(axis=1)])
