"""Arrivals, waits, queues and utilization in each period of a run, such as each hour of a day.

A model asks for these figures by setting `every`, the length of a period. They come about in two steps:

1. `period_figures` reads the figures of one run from the run's *ledger*, which holds its running sums.
2. `Periods`, which users see, combines the figures of several replications into estimates.

A *place* is a station or the whole system. The jobs *offered* to a place are those that started, reneged,
balked or were lost there. `served_within` is a share of those jobs, and `wait_within` of the observed waits.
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

# These two limits bound the memory that the sums take.
MOST_PERIODS = 10_000
_MOST_PERIODS_TIMES_STATIONS = 500_000


def period_length(model: Model) -> Fraction | None:
    """`every` as the exact decimal that was written, so that 0.1 is 1/10, or `None` if it is not set."""
    return Fraction(repr(model.every)) if model.every else None


def check_period_count(model: Model, start: float, time: float) -> None:
    """Refuse an `every` that makes too many periods from `start` to `time`."""
    if not model.every or not math.isfinite(time):
        return
    most = min(MOST_PERIODS, _MOST_PERIODS_TIMES_STATIONS // len(model.stations))
    if (time - start) / model.every <= most - 1:
        return  # the exact count, which is slower, is needed only near the limit
    every = Fraction(repr(model.every))
    if periods_before(time, every) - periods_before(start, every) > most:
        problem = f"makes more than {most:,} periods by time {format_value(time)}; make it longer"
        raise bad_value(plain_data(model.every), problem, "every").in_file(model.file)


class PeriodSums:
    """Reads the ledger's sums by period, for a run that ended at the time `end`.

    Each method returns an array with a row for each period, and a column for each station and a last one for
    the system. Period i runs from `edges[i]` to `edges[i + 1]`. The warm-up may cut the first period short,
    and the end of the run may cut the last.
    """

    def __init__(self, tables: Tables[Sums], end: float):
        # The ledger's first row is for the warm-up, and it may have spare rows after the end of the run.
        ends = tables.array("period_ends")
        self._count = int(ends.searchsorted(end))  # the number of periods that were observed
        self.edges = np.append(ends[: self._count], end)
        self._lengths = np.diff(self.edges)[:, np.newaxis]
        places = tables.root.station_count + 1
        self._periods = tables.array("periods").reshape(len(ends), places)
        self._within = tables.array("period_within").reshape(len(ends), places, tables.root.limit_count)

    def total(self, field: str) -> NDArray[Any]:
        """A total over each period: `field` is "arrived", "offered", "waits" (a count) or "total_wait"."""
        return self._observed_rows(self._periods[field])

    def within(self, field: str, limit_index: int) -> NDArray[Any]:
        """The number of waits within the limit `model.within[limit_index]`.

        `field` is "observed" to count all such waits, or "served" to count those that ended in a start.
        """
        return self._observed_rows(self._within[field][:, :, limit_index])

    def mean(self, level: str) -> NDArray[np.float64]:
        """The mean over time of a count: `level` is "jobs", "queue", "busy", "on_duty" or "overtime".

        For each period, the ledger has the area under the count's graph up to that period's end.
        """
        areas = self._periods[level][: self._count + 1]
        area_in_period = areas[1:] - areas[:-1]
        means: NDArray[np.float64] = np.maximum(area_in_period / self._lengths, 0.0)
        return means

    def _observed_rows(self, sums: NDArray[Any]) -> NDArray[Any]:
        """The rows of `sums` without that of the warm-up, and without those after the end."""
        observed = sums[1 : self._count + 1].copy()
        if self._count + 1 < len(sums):
            # If the run ends just as a period does, the ledger has that instant's records in the next row.
            observed[-1:] += sums[self._count + 1]
        return observed


def period_figures(model: Model, tables: Tables[Sums], end: float) -> PeriodFigures:
    """Return the `periods` of one run's summary, in which each figure is a list with a value per period."""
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
    busy_on_duty = busy - sums.mean("overtime")  # a server may finish a job after its shift has ended
    of_system = {"created": arrived, **waits, "mean_jobs": sums.mean("jobs")}
    of_stations = {
        "arrived": arrived,
        **waits,
        "mean_queue": sums.mean("queue"),
        "mean_busy": busy,
        "utilization": _ratio(busy_on_duty, sums.mean("on_duty")).clip(0, 1),
    }
    # Only a place that may lose jobs has the figures in `served`. Elsewhere they would repeat `waits`.
    losing = model.derived(stations_that_lose_jobs)
    system_column = len(model.stations)
    return {
        "every": model.every,
        "edges": sums.edges.tolist(),
        "system": _figures_of_place((of_system | served) if losing else of_system, system_column),
        "stations": {
            name: _figures_of_place((of_stations | served) if name in losing else of_stations, index)
            for index, name in enumerate(model.stations)
        },
    }


def _ratio(sums: NDArray[Any], counts: NDArray[Any]) -> NDArray[Any]:
    """The quotients, with NaN where the count is 0."""
    ratios: NDArray[Any] = sums / np.where(counts > 0, counts, math.nan)
    return ratios


def _figures_of_place(arrays: dict[str, NDArray[Any]], column: int) -> dict[str, list[float | None]]:
    """The figures of one place as lists, with `None` for NaN."""
    figures = {}
    for key, array in arrays.items():
        figures[key] = [None if math.isnan(value) else value for value in array[:, column].tolist()]
    return figures


class _Run(NamedTuple):
    """The periods of one run. `figures[place][key]` has a value for each period."""

    edges: Sequence[float]
    figures: dict[str, Mapping[str, Any]]


_COUNT_KEYS = ("arrived", "created", "waits", "offered")  # these are counts; the others are means or shares


class Periods(Exported):
    """What a model with `every` gives: arrivals, waits, queue and utilization in each period.

    A wait counts in the period in which it began. A run counts in the periods that it reaches.
    """

    def __init__(self, runs: Sequence[Mapping[str, Any]], confidence: float = 0.95):
        # Each of the `runs` is the result of `period_figures` for one replication.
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
        """Estimate one figure from the runs that reach the period.

        A run's mean is weighted by the number of jobs, or the length of time, that it is a mean over.
        """
        runs = [run for run in self._runs if period + 1 < len(run.edges)]

        def in_each_run(key: str) -> list[Any]:
            return [run.figures[place][key][period] for run in runs]

        values = in_each_run(key)
        if key in _COUNT_KEYS:
            return estimate(values, self.confidence)
        if is_served_within(key):
            weights = in_each_run("offered")
        elif key == "mean_wait" or key.startswith("wait_within_"):
            weights = in_each_run("waits")
        else:  # the figure is a mean over time, and a run may have ended within the period
            lengths = [run.edges[period + 1] - run.edges[period] for run in runs]
            weights = [0 if value is None else length for value, length in zip(values, lengths, strict=True)]
        # `estimate` takes no weights, so it is given values whose plain mean is the weighted mean.
        return estimate(unweighted_equivalents(values, weights), self.confidence)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints under `periods`, over replications."""
        estimates = {path: [value.to_dict() for value in row] for path, row in self.estimates.items()}
        return {"every": self.every, "edges": list(self.edges), "estimates": estimates}

    def _rows(self, raw: bool) -> Rows:
        """The header and rows for `to_csv` and `to_dataframe`: each run's values if `raw`, else estimates."""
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
            is_weight = key in ("waits", "offered")  # these counts are kept in order to weight the means
            repeats_only_station = place == "system" and len(self.stations) == 1
            if not is_weight and not repeats_only_station:
                shown.setdefault(place, {})[key] = row
        heading = f"By period of {format_value(self.every)}"
        if self.count > 1:
            heading += (
                f", over {format_count(self.count, 'replication')} at {percent(self.confidence)} confidence"
            )
        heading += ". A wait counts in the period in which it began, if it ended before the run did."
        return [heading, *(self._grid(place, columns) for place, columns in shown.items())]

    def _grid(self, place: str, estimates: dict[str, Sequence[Estimate]]) -> Grid:
        """The table of one place, with a row for each period. `estimates` has a series for each figure."""
        if "utilization" in estimates:
            # Unlimited servers have no utilization, so their mean number busy is shown in its place.
            has_utilization = any(value.n for value in estimates["utilization"])
            del estimates["mean_busy" if has_utilization else "utilization"]
        # Each column is a heading and its cells.
        columns: list[tuple[str, Sequence[Any]]] = [("from", self.edges[:-1]), ("to", self.edges[1:])]
        for key, series in estimates.items():
            columns.append((key.replace("_", " "), [value.mean for value in series]))
            if self.count > 1:
                columns.append(("±", [rounded_half_width(value.half_width) for value in series]))
        # The first figure counts arrivals. It always has a value, so its `n` is the runs that reach a period.
        arrivals = next(iter(estimates.values()))
        run_counts = [value.n for value in arrivals]
        if min(run_counts) < self.count:
            columns.append(("runs", run_counts))
        header, cells = zip(*columns, strict=True)
        return Grid(place, header, list(zip(*cells, strict=True)), labels=0)  # no column names the rows

    def __repr__(self) -> str:
        runs = format_count(self.count, "run")
        return f"<Periods: {len(self.edges) - 1:,} of {format_value(self.every)}, {runs}>"


def matching_period_figures(stored: Any, like: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the periods of a run that an experiment has `stored`, with only the figures that `like` has.

    `like` is the periods of another run, and both have the form that `period_figures` returns. Return `None`
    if the stored periods have another `every`, lack one of those figures, or are damaged.
    """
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
    """Return the `keys` of one place's `stored` figures. Raise unless each has a number per period."""
    figures = {key: stored[key] for key in keys}
    if np.array(list(figures.values()), float).shape != (len(keys), periods):
        raise ValueError("a figure does not have one number for each period")
    return figures


def _by_place(run: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    stations = {key_path(("stations", name)): figures for name, figures in run["stations"].items()}
    return {"system": run["system"], **stations}
