"""Arrivals, waits, queues and utilization in each period of a model with `every`.

`period_figures` reads those of one run from its closed ledger, and `Periods` estimates them from many runs.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.errors import bad_value, key_path
from worldviews.jit.structs import Tables
from worldviews.model import Model
from worldviews.model.table import plain_data
from worldviews.stats.estimates import (
    COLUMNS,
    Estimate,
    estimate,
    percent,
    rounded_half_width,
    split_path,
    unweighted_equivalents,
)
from worldviews.stats.ledger.layout import Sums
from worldviews.stats.ledger.ledger import periods_before
from worldviews.stats.summary import PeriodFigures, is_served_within, stations_that_lose_jobs, within_key
from worldviews.support.exports import Exported, Rows
from worldviews.support.tables import Block, Grid, format_count, format_value

MOST_PERIODS = 10_000
_MOST_CELLS = 500_000  # periods times stations


def period_length(model: Model) -> Fraction | None:
    """`every` as the decimal that was written."""
    return Fraction(repr(model.every)) if model.every else None


def check_period_count(model: Model, start: float, time: float) -> None:
    """Refuse an `every` that makes too many periods from `start` to `time`."""
    if not model.every or not math.isfinite(time):
        return
    most = min(MOST_PERIODS, _MOST_CELLS // len(model.stations))
    if (time - start) / model.every <= most - 1:
        return  # the exact count, which is slower, is needed only near the limit
    every = Fraction(repr(model.every))
    if periods_before(time, every) - periods_before(start, every) > most:
        problem = f"makes more than {most:,} periods by time {format_value(time)}; make it longer"
        raise bad_value(plain_data(model.every), problem, "every").in_file(model.file)


class PeriodSums:
    """Arrays with a row for each period, and a column for each station and a last one for the system.

    The warm-up may cut the first period short, and the end of the run the last.
    """

    def __init__(self, tables: Tables[Sums], end: float):
        ends = tables.array("period_ends")  # the first is the end of the warm-up
        self._count = int(ends.searchsorted(end))
        self.edges = np.append(ends[: self._count], end)
        self._lengths = np.diff(self.edges)[:, np.newaxis]
        places = tables.root.station_count + 1
        self._periods = tables.array("periods").reshape(len(ends), places)
        self._within = tables.array("period_within").reshape(len(ends), places, tables.root.limit_count)

    def total(self, field: str) -> NDArray[Any]:
        """A count or sum of the ledger's `Period`."""
        return self._observed(self._periods[field])

    def within(self, field: str, limit: int) -> NDArray[Any]:
        """A count of the ledger's `Within`, for the limit at this position of the model's `within`."""
        return self._observed(self._within[field][:, :, limit])

    def mean(self, level: str) -> NDArray[np.float64]:
        """The mean of a level. The ledger has its area up to the end of each period."""
        areas = self._periods[level][: self._count + 1]
        means: NDArray[np.float64] = np.maximum((areas[1:] - areas[:-1]) / self._lengths, 0.0)
        return means

    def _observed(self, sums: NDArray[Any]) -> NDArray[Any]:
        """The rows of `sums` without that of the warm-up, and without those after the end."""
        observed = sums[1 : self._count + 1].copy()
        if self._count + 1 < len(sums):
            # If the run ends just as a period does, the ledger has that instant's records in the next row.
            observed[-1:] += sums[self._count + 1]
        return observed


def period_figures(model: Model, tables: Tables[Sums], end: float) -> PeriodFigures:
    """`edges`, and for the system and each station every figure as a list, by period."""
    sums = PeriodSums(tables, end)
    arrived = sums.total("arrived")
    wait_count = sums.total("waits")
    offered = sums.total("offered")
    waits = {"mean_wait": _ratio(sums.total("total_wait"), wait_count)}
    served = {"offered": offered} if model.within else {}
    for index, limit in enumerate(model.within):
        waits[within_key("wait", limit)] = _ratio(sums.within("observed", index), wait_count)
        served[within_key("served", limit)] = _ratio(sums.within("served", index), offered)
    waits["waits"] = wait_count
    busy = sums.mean("busy")
    busy_on_duty = busy - sums.mean("overtime")
    of_system = {"created": arrived, **waits, "mean_jobs": sums.mean("jobs")}
    of_stations = {
        "arrived": arrived,
        **waits,
        "mean_queue": sums.mean("queue"),
        "mean_busy": busy,
        "utilization": _ratio(busy_on_duty, sums.mean("on_duty")).clip(0, 1),
    }
    # Only a place that may leave a job unserved has the figures in `served`.
    unserved = model.derived(stations_that_lose_jobs)
    system_column = len(model.stations)
    return {
        "every": model.every,
        "edges": sums.edges.tolist(),
        "system": _column((of_system | served) if unserved else of_system, system_column),
        "stations": {
            name: _column((of_stations | served) if name in unserved else of_stations, index)
            for index, name in enumerate(model.stations)
        },
    }


def _ratio(sums: NDArray[Any], counts: NDArray[Any]) -> NDArray[Any]:
    """The quotients, with NaN where the count is 0."""
    ratios: NDArray[Any] = sums / np.where(counts > 0, counts, math.nan)
    return ratios


def _column(arrays: dict[str, NDArray[Any]], place: int) -> dict[str, list[float | None]]:
    """The figures of one place as lists, with `None` for NaN."""
    figures = {}
    for key, array in arrays.items():
        figures[key] = [None if math.isnan(value) else value for value in array[:, place].tolist()]
    return figures


class _Run(NamedTuple):
    """The periods of one run. `figures[place][key]` has a value for each period."""

    edges: Sequence[float]
    figures: dict[str, Mapping[str, Any]]


_COUNTS = ("arrived", "created", "waits", "offered")


class Periods(Exported):
    """What a model with `every` gives: arrivals, waits, queue and utilization in each period.

    A wait counts in the period in which it began. A run counts in the periods that it reaches.
    """

    def __init__(self, runs: Sequence[Mapping[str, Any]], confidence: float = 0.95):
        self.count = len(runs)
        """The number of replications."""
        self.confidence = confidence
        self.every: float = runs[0]["every"]
        longest_run = max(runs, key=lambda run: run["edges"][-1])
        self.edges: tuple[float, ...] = tuple(longest_run["edges"])
        """Period i runs from `edges[i]` to `edges[i + 1]`."""
        self.stations: tuple[str, ...] = tuple(runs[0]["stations"])
        self._runs = [_Run(run["edges"], _by_place(run)) for run in runs]

    @cached_property
    def estimates(self) -> Mapping[str, tuple[Estimate, ...]]:
        """By path, such as `stations.desk.mean_wait`, an estimate for each period."""
        periods = range(len(self.edges) - 1)
        estimates = {}
        for place, figures in self._runs[0].figures.items():
            for key in figures:
                estimates[f"{place}.{key}"] = tuple(self._estimate(place, key, period) for period in periods)
        return estimates

    def _estimate(self, place: str, key: str, period: int) -> Estimate:
        """Each run that reaches the period is weighted by what its figure is a mean over: jobs or time."""
        runs = [run for run in self._runs if period + 1 < len(run.edges)]

        def in_each_run(key: str) -> list[Any]:
            return [run.figures[place][key][period] for run in runs]

        values = in_each_run(key)
        if key in _COUNTS:
            return estimate(values, self.confidence)
        if is_served_within(key):
            weights = in_each_run("offered")
        elif key == "mean_wait" or key.startswith("wait_within_"):
            weights = in_each_run("waits")
        else:
            lengths = [run.edges[period + 1] - run.edges[period] for run in runs]
            weights = [0 if value is None else length for value, length in zip(values, lengths, strict=True)]
        return estimate(unweighted_equivalents(values, weights), self.confidence)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints under `periods`, over replications."""
        estimates = {path: [value.to_dict() for value in row] for path, row in self.estimates.items()}
        return {"every": self.every, "edges": list(self.edges), "estimates": estimates}

    def _rows(self, raw: bool) -> Rows:
        if raw:
            return ["replication", "start", "end", *self.estimates], self._rows_of_runs()
        return ["statistic", "start", "end", *COLUMNS], self._rows_of_estimates()

    def _rows_of_runs(self) -> Iterator[list[Any]]:
        for replication, run in enumerate(self._runs):
            columns = [column for figures in run.figures.values() for column in figures.values()]
            for period, (start, end) in enumerate(pairwise(run.edges)):
                yield [replication, start, end, *(column[period] for column in columns)]

    def _rows_of_estimates(self) -> Iterator[list[Any]]:
        for path, estimates in self.estimates.items():
            for (start, end), value in zip(pairwise(self.edges), estimates, strict=True):
                yield [path, start, end, *value.to_dict().values()]

    def tables(self) -> list[Block]:
        if len(self.edges) < 2:
            return ["No period was observed."]
        shown: dict[str, dict[str, Sequence[Estimate]]] = {}
        for path, row in self.estimates.items():
            place, key = split_path(path)
            is_weight = key in ("waits", "offered")
            repeats_the_station = place == "system" and len(self.stations) == 1
            if not is_weight and not repeats_the_station:
                shown.setdefault(place, {})[key] = row
        heading = f"By period of {format_value(self.every)}"
        if self.count > 1:
            heading += (
                f", over {format_count(self.count, 'replication')} at {percent(self.confidence)} confidence"
            )
        heading += ". A wait counts in the period in which it began, if it ended before the run did."
        return [heading, *(self._grid(place, columns) for place, columns in shown.items())]

    def _grid(self, place: str, columns: dict[str, Sequence[Estimate]]) -> Grid:
        if "utilization" in columns:
            # Unlimited servers have no utilization, so their mean number busy is shown in its place.
            has_utilization = any(value.n for value in columns["utilization"])
            del columns["mean_busy" if has_utilization else "utilization"]
        cells: list[tuple[str, Sequence[Any]]] = [("from", self.edges[:-1]), ("to", self.edges[1:])]
        for key, row in columns.items():
            cells.append((key.replace("_", " "), [value.mean for value in row]))
            if self.count > 1:
                cells.append(("±", [rounded_half_width(value.half_width) for value in row]))
        arrivals = next(iter(columns.values()))  # every run that reaches a period has this figure
        reached = [value.n for value in arrivals]
        if min(reached) < self.count:
            cells.append(("runs", reached))
        header, figures = zip(*cells, strict=True)
        return Grid(place, header, list(zip(*figures, strict=True)), labels=0)

    def __repr__(self) -> str:
        runs = format_count(self.count, "run")
        return f"<Periods: {len(self.edges) - 1:,} of {format_value(self.every)}, {runs}>"


def matching_period_figures(stored: Any, like: Mapping[str, Any]) -> dict[str, Any] | None:
    """Just those figures of a run's `stored` periods that `like` has; `None` if one is missing or unsound."""
    try:
        if stored["every"] != like["every"]:
            return None
        edges = [float(edge) for edge in stored["edges"]]
        periods = len(edges) - 1
        system = _picked(stored["system"], like["system"], periods)
        stations = {
            name: _picked(stored["stations"][name], keys, periods) for name, keys in like["stations"].items()
        }
    except (LookupError, TypeError, ValueError):
        return None
    return {"every": like["every"], "edges": edges, "system": system, "stations": stations}


def _picked(stored: Any, keys: Mapping[str, Any], periods: int) -> dict[str, Any]:
    figures = {key: stored[key] for key in keys}
    if np.array(list(figures.values()), float).shape != (len(keys), periods):
        raise ValueError("a figure does not have one number for each period")
    return figures


def _by_place(run: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    stations = {key_path(("stations", name)): figures for name, figures in run["stations"].items()}
    return {"system": run["system"], **stations}
