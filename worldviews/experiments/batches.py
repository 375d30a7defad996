"""`batch_means`, which gives confidence intervals from one long run in place of many replications.

The time after the warm-up is cut into equal spans, called *batches*, and each statistic is computed for each
batch. If the batches are long, their values are nearly independent, and so can be treated as a sample. A test
for correlation between neighbouring batches warns the user if they are too short for that.

Batches do not all count equally. A batch's mean wait, for example, is *weighted* by the number of jobs that
it averages over, so that the estimate equals the whole run's mean wait.

A statistic is named by its *path*, such as `stations.cut.mean_wait`.
"""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from itertools import pairwise
from typing import Any

import numpy as np

from worldviews.errors import ModelError
from worldviews.kernels import KernelSpec
from worldviews.model import Model
from worldviews.rules import fields
from worldviews.runner import Result, Simulation, prepare_model, run
from worldviews.stats.display import RENEGED_INCLUDED, describe_stall, service_level_notes
from worldviews.stats.estimates import (
    Estimate,
    Estimated,
    checked_confidence,
    estimate,
    estimate_tables,
    half_width,
    percent,
    unweighted_equivalents,
)
from worldviews.stats.statistics import Statistics, figures_by_place, flatten
from worldviews.stats.summary import is_served_within, service_level_keys
from worldviews.support.exports import Rows
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, format_value
from worldviews.trace.records import Records

DEFAULT_BATCHES = 20
MOST_BATCHES = 1_000

# These statistics are averages over time. Counts and extremes are not estimated at all, since they grow with
# the length of a batch.
_TIME_AVERAGES = {
    *("mean_jobs", "mean_queue", "mean_busy", "mean_level", "throughput", "occupancy"),
    *("on_duty", "serving", "repairing"),
}
# These are shares of the servers' time on duty.
_SHARES_OF_DUTY = ("utilization", "blocked", "down", "idle")
_TESTED_FOR_CORRELATION = ("system.mean_jobs", "system.mean_wait")
_CRITICAL_Z = 2.326  # 1% of a standard normal distribution lies above this


class BatchMeans(Estimated):
    """The result of `batch_means`.

    `estimates` has each statistic's mean and interval, and `values` has its value in each batch. Both are
    keyed by path, such as `stations.cut.mean_wait`.
    """

    def __init__(self, result: Result, confidence: float, batches: "_Batches"):
        self.result = result
        """The run as a whole, without its trace."""
        self.model = result.model
        self.kernel = result.kernel
        self.confidence = confidence
        self.count = batches.count
        """The number of batches."""
        self._edges = batches.edges
        self.periods = result.periods
        """The whole run's figures for each period of length `every`, if the model has that key."""
        self._stats = result.stats
        self._values = {path: tuple(values) for path, values in batches.values.items()}
        # `estimate` expects values of equal weight. So each weighted series is replaced by an unweighted one
        # that has the same mean and the right variance.
        unweighted = {
            path: unweighted_equivalents(self._values[path], weights)
            for path, weights in batches.weights.items()
        }
        whole_run = flatten(self._stats)  # each statistic of the whole run, by path
        self._estimates = {}
        for path, values in self._values.items():
            if path in unweighted:
                self._estimates[path] = estimate(unweighted[path], confidence)
            else:  # only percentiles have no weights
                self._estimates[path] = _percentile_estimate(whole_run[path], values, confidence)
        self.correlated = any(are_correlated(unweighted[path]) for path in _TESTED_FOR_CORRELATION)
        """Whether neighbouring batches are too much alike for the intervals to be trusted."""

    def to_dict(self) -> dict[str, Any]:
        """What `run --batches N --json` prints, except for the exact values that the command adds."""
        keys = {
            "model": self.model.name,
            "seed": self.model.seed,
            "batches": self.count,
            "warmup": self._edges[0],
            "end": self._edges[-1],
            "confidence": self.confidence,
            "correlated": self.correlated,
        }
        for key in ("deadlock", "stalled", "periods"):
            if key in self._stats:
                keys[key] = deepcopy(self._stats[key])
        keys["estimates"] = {path: value.to_dict() for path, value in self._estimates.items()}
        return keys

    def _rows(self, raw: bool) -> Rows:
        """Return the header and rows for a CSV file: a row per statistic or, if `raw`, per batch."""
        if not raw:
            return super()._rows(raw)
        columns = (self._edges[:-1], self._edges[1:], *self._values.values())
        return ["batch", "start", "end", *self._values], zip(range(self.count), *columns, strict=True)

    def tables(self) -> list[Block]:
        start, end = self._edges[0], self._edges[-1]
        blocks: list[Block] = [
            f"{self.model.name} on {self.kernel}, seed {self.model.seed}",
            f"One run from time {format_value(start)} to {format_value(end)}, in {self.count:,} batches of "
            f"{format_value((end - start) / self.count)}. "
            f"Intervals at {percent(self.confidence)} confidence.",
        ]
        if deadlock := self._stats["deadlock"]:
            blocks.append(f"Deadlock since time {format_value(deadlock['time'])}.")
        if stall := self._stats.get("stalled"):
            blocks.append(describe_stall(stall))
        if self.model.include_reneged:
            blocks.append(RENEGED_INCLUDED)
        blocks += service_level_notes(self._values, self.model.include_reneged)
        if self.correlated:
            blocks.append(
                "Neighbouring batches are correlated, so the intervals are too narrow. "
                "Run longer, take fewer batches, or lengthen the warm-up."
            )
        blocks += estimate_tables(self._estimates, self.count, is_of_model=True)
        if self.periods:
            blocks += self.periods.tables()
        return blocks

    def __repr__(self) -> str:
        return f"<BatchMeans of {self.model.name!r} on {self.kernel}: {self.count:,} batches>"


def batch_means(
    model: Model | StrPath,
    batches: int = DEFAULT_BATCHES,
    *,
    kernel: KernelSpec = "event",
    seed: int | None = None,
    until: float | None = None,
    native: bool = False,
    confidence: float = 0.95,
) -> BatchMeans:
    """Cut one run, from its warm-up on, into `batches` equal spans of time, and estimate its averages."""
    model = prepare_model(model, seed=seed, until=until)
    count = fields.validate_at("batches", fields.whole(2, MOST_BATCHES), batches)
    confidence = checked_confidence(confidence)
    simulation = Simulation(model, kernel, native)
    simulation.suggest_compiled()  # if this takes long, tell the user of the faster kernel
    # `measure` runs the model and returns the statistics of the whole run. It also passes the records to
    # `collector`, which has its own statistics that restart with each batch and need no figures by period.
    per_batch = Statistics(model.replace(every=None))
    collector = _Batches(model, per_batch, end_of_run(model, kernel, native), count)
    stats = simulation.measure([collector])
    collector.close()
    return BatchMeans(Result(model, simulation.name, stats, trace=None), confidence, collector)


def end_of_run(model: Model, kernel: KernelSpec, native: bool) -> float:
    """Return the time at which the model's first replication ends.

    If the model has no `until`, or may stop sooner after a number of `departures`, it is run to find out.
    """
    if model.until is not None and model.departures is None:
        # The model's clock may round `until`. Statistics that have seen no records end at that rounded time.
        return float(Statistics(model).summary()["end"])
    return float(run(model, kernel, native=native, trace=False).stats["end"])


class _Batches:
    """Receives a run's records in chunks, and keeps the statistics of each batch.

    A record whose time is exactly on the edge between two batches belongs to the later batch.
    """

    def __init__(self, model: Model, statistics: Statistics, end: float, count: int):
        self._statistics = statistics
        start = self._statistics.start  # the end of the warm-up
        if end <= start:
            problem = f"the run ends at {format_value(end)}, which leaves no time after the warm-up"
            raise ModelError(f"{problem} to cut into batches; run longer", file=model.file)
        # Batch n runs from `edges[n]` to `edges[n + 1]`.
        self.edges: list[float] = np.linspace(start, end, count + 1).tolist()
        self.count = count
        self.values: dict[str, list[float | None]] = {}  # each figure's value in each batch, by its path
        self.weights: dict[str, list[float]] = {}  # the weight of each of those values, except percentiles
        self._done = 0  # how many batches have ended

    def __call__(self, records: Records) -> None:
        while self._done < self.count - 1:  # the last batch takes all the records that are left
            batch_end = self.edges[self._done + 1]
            count_before_end = int(np.searchsorted(records.time, batch_end))
            if count_before_end == len(records):
                break
            self._statistics(records[:count_before_end])
            records = records[count_before_end:]
            self._end_batch()
        self._statistics(records)

    def close(self) -> None:
        """End the last batch, and any before it that come after the run's last record."""
        while self._done < self.count:
            self._end_batch()

    def _end_batch(self) -> None:
        self._done += 1
        stats = self._statistics.summary(self.edges[self._done])
        self._statistics.restart(self.edges[self._done])
        for place, table in figures_by_place(stats).items():
            # `table` has the statistics of one place, such as "system" or "stations.cut".
            weights = _weights(table)
            for key, value in table.items():
                if key not in weights:
                    continue
                path = f"{place}.{key}"
                weight = weights[key]
                self.values.setdefault(path, []).append(value)
                if weight is not None:
                    # A batch in which the statistic has no value, such as a wait with no jobs, has no weight.
                    self.weights.setdefault(path, []).append(0 if value is None else weight)


def _weights(table: Mapping[str, Any]) -> dict[str, float | None]:
    """Return this batch's weight for each statistic of one place that batches can estimate.

    The weight is the amount that the statistic averages over: time, time on duty, or jobs. All batches are
    equally long, so a time average has the weight 1. A percentile is no average, and has `None`.
    """
    weights: dict[str, float | None] = dict.fromkeys(_TIME_AVERAGES, 1)
    # Only a station with shifts has `on_duty`, its mean number of servers on duty.
    weights |= dict.fromkeys(_SHARES_OF_DUTY, table.get("on_duty") or 1)
    for name in ("wait", "time"):  # a job's wait in the queue, and its whole time at the place
        histogram = table.get(f"{name}_histogram")
        if not histogram:
            continue
        observations = sum(histogram["counts"])
        # The service levels are the percentiles, and the shares within a limit, such as wait_within_20.
        for key in (f"mean_{name}", *service_level_keys(table, name)):
            if is_served_within(key):  # this is a share of all jobs that came, even those that never started
                weights[key] = table["offered"]
            elif key.startswith("p"):  # a percentile, such as p90_wait
                weights[key] = None
            else:
                weights[key] = observations
    return weights


def _percentile_estimate(whole: float | None, values: Sequence[float | None], confidence: float) -> Estimate:
    """Estimate a percentile by the method of sectioning.

    The percentile of a short batch is biased, so the estimate is that of the whole run, `whole`. The interval
    comes from how far the batches' `values` lie from it.
    """
    seen = [value for value in values if value is not None]
    if whole is None or len(seen) < 2:
        return Estimate(whole, None, None, len(seen))
    sd = math.sqrt(math.fsum((value - whole) ** 2 for value in seen) / (len(seen) - 1))
    return Estimate(whole, half_width(sd, len(seen), confidence), sd, len(seen))


def are_correlated(values: Sequence[float]) -> bool:
    """Whether neighbouring values are positively correlated, by von Neumann's test at the 1% level.

    If they are, the steps from each value to the next are small compared with the spread of all the values.
    """
    count = len(values)
    if count < 3 or math.isclose(min(values), max(values)):
        return False
    mean = math.fsum(values) / count
    steps = math.fsum((after - before) ** 2 for before, after in pairwise(values))
    spread = math.fsum((value - mean) ** 2 for value in values)
    # Without correlation, the statistic 1 - steps / (2 * spread) is about normal, with mean 0 and this sd.
    sd = math.sqrt((count - 2) / (count**2 - 1))
    # This is `statistic > _CRITICAL_Z * sd`, multiplied out because the squares of tiny values can underflow
    # and make `spread` 0.
    return 2 * spread - steps > 2 * spread * _CRITICAL_Z * sd
