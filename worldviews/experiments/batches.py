"""Intervals from one long run, by the means of consecutive batches."""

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

BATCHES = 20
MOST_BATCHES = 1_000

# Counts and extremes grow with the length of a batch, so their batch means would say nothing of the run.
_TIME_AVERAGES = {
    *("mean_jobs", "mean_queue", "mean_busy", "mean_level", "throughput", "occupancy"),
    *("on_duty", "serving", "repairing"),
}
_SHARES_OF_DUTY = ("utilization", "blocked", "down", "idle")
_TESTED_FOR_CORRELATION = ("system.mean_jobs", "system.mean_wait")
_CRITICAL_Z = 2.326  # 1% of a standard normal distribution lies above this


class BatchMeans(Estimated):
    """What `batch_means` gave. `estimates` and `values` are by path, such as `stations.cut.mean_wait`."""

    def __init__(self, result: Result, confidence: float, batches: "_Batches"):
        self.result = result
        """The run as a whole, without its trace."""
        self.model = result.model
        self.kernel = result.kernel
        self.confidence = confidence
        self.count = batches.count
        self._edges = batches.edges
        self.periods = result.periods
        self._stats = result.stats
        self._values = {path: tuple(values) for path, values in batches.values.items()}
        # A mean is estimated from its weighted batches. A percentile has no weights, and another method.
        weighted = {
            path: unweighted_equivalents(self._values[path], weights)
            for path, weights in batches.weights.items()
        }
        whole = flatten(self._stats)
        self._estimates = {}
        for path, values in self._values.items():
            if path in weighted:
                self._estimates[path] = estimate(weighted[path], confidence)
            else:
                self._estimates[path] = _percentile_estimate(whole[path], values, confidence)
        self.correlated = any(are_correlated(weighted[path]) for path in _TESTED_FOR_CORRELATION)
        """Whether neighbouring batches are too much alike for the intervals to be trusted."""

    def to_dict(self) -> dict[str, Any]:
        """What `run --batches N --json` prints, but for the theory."""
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
        blocks += estimate_tables(self._estimates, self.count)
        if self.periods:
            blocks += self.periods.tables()
        return blocks

    def __repr__(self) -> str:
        return f"<BatchMeans of {self.model.name!r} on {self.kernel}: {self.count:,} batches>"


def batch_means(
    model: Model | StrPath,
    batches: int = BATCHES,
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
    simulation.suggest_compiled()
    # The batches have statistics of their own, which restart at each edge. `measure` keeps the whole run's.
    per_batch = Statistics(model.replace(every=None))
    sink = _Batches(model, per_batch, end_of_run(model, kernel, native), count)
    stats = simulation.measure([sink])
    sink.close()
    return BatchMeans(Result(model, simulation.name, stats, None), confidence, sink)


def end_of_run(model: Model, kernel: KernelSpec, native: bool) -> float:
    """When the plain run ends. Unless `until` alone decides that, it takes a run to find out."""
    if model.until is not None and model.departures is None:
        return float(Statistics(model).summary()["end"])  # this is `until`, as the model's clock rounds it
    return float(run(model, kernel, native=native, trace=False).stats["end"])


class _Batches:
    """A sink that sums up the averages of each span. A record on an edge belongs to the later one."""

    def __init__(self, model: Model, statistics: Statistics, end: float, count: int):
        self._statistics = statistics
        start = self._statistics.start
        if end <= start:
            problem = f"the run ends at {format_value(end)}, which leaves no time after the warm-up"
            raise ModelError(f"{problem} to cut into batches; run longer", file=model.file)
        self.edges: list[float] = np.linspace(start, end, count + 1).tolist()
        self.count = count
        self.values: dict[str, list[float | None]] = {}  # each figure's value in each batch, by its path
        self.weights: dict[str, list[float]] = {}  # the weight of each of those values, except percentiles
        self._done = 0  # how many batches have ended

    def __call__(self, records: Records) -> None:
        while self._done < self.count - 1:  # the last batch takes all the records that are left
            inside = int(np.searchsorted(records.time, self.edges[self._done + 1]))
            if inside == len(records):
                break
            self._statistics(records[:inside])
            records = records[inside:]
            self._end_batch()
        self._statistics(records)

    def close(self) -> None:
        """End the batches that no record has ended."""
        while self._done < self.count:
            self._end_batch()

    def _end_batch(self) -> None:
        self._done += 1
        stats = self._statistics.summary(self.edges[self._done])
        self._statistics.restart(self.edges[self._done])
        for place, table in figures_by_place(stats).items():
            weights = _weights(table)
            for key, value in table.items():
                if key not in weights:
                    continue
                path = f"{place}.{key}"
                weight = weights[key]
                self.values.setdefault(path, []).append(value)
                if weight is not None:
                    self.weights.setdefault(path, []).append(0 if value is None else weight)


def _weights(table: Mapping[str, Any]) -> dict[str, float | None]:
    """The figures of `table` that batches can estimate, each with the weight of this batch.

    The weight is what the figure is an average over: time, time on duty, or jobs. A percentile has `None`.
    """
    weights: dict[str, float | None] = dict.fromkeys(_TIME_AVERAGES, 1)
    weights |= dict.fromkeys(_SHARES_OF_DUTY, table.get("on_duty") or 1)
    for name in ("wait", "time"):
        histogram = table.get(f"{name}_histogram")
        if not histogram:
            continue
        observations = sum(histogram["counts"])
        for key in (f"mean_{name}", *service_level_keys(table, name)):
            if is_served_within(key):
                weights[key] = table["offered"]
            elif key.startswith("p"):  # a percentile, such as p90_wait
                weights[key] = None
            else:
                weights[key] = observations
    return weights


def _percentile_estimate(whole: float | None, values: Sequence[float | None], confidence: float) -> Estimate:
    """The method of sectioning.

    The estimate is the `whole` run's percentile, since that of a batch is biased. The interval comes from
    the spread of the batches' `values` about it.
    """
    seen = [value for value in values if value is not None]
    if whole is None or len(seen) < 2:
        return Estimate(whole, None, None, len(seen))
    sd = math.sqrt(math.fsum((value - whole) ** 2 for value in seen) / (len(seen) - 1))
    return Estimate(whole, half_width(sd, len(seen), confidence), sd, len(seen))


def are_correlated(values: Sequence[float]) -> bool:
    """Von Neumann's test for positive correlation between neighbours, at the 1% level."""
    count = len(values)
    if count < 3 or math.isclose(min(values), max(values)):
        return False
    mean = math.fsum(values) / count
    steps = math.fsum((after - before) ** 2 for before, after in pairwise(values))
    spread = math.fsum((value - mean) ** 2 for value in values)
    # Without correlation, the statistic 1 - steps / (2 * spread) is about normal, with mean 0 and this sd.
    sd = math.sqrt((count - 2) / (count**2 - 1))
    # The test is `statistic > z * sd`, multiplied out since tiny values can make `spread` 0.
    return 2 * spread - steps > 2 * spread * _CRITICAL_Z * sd
