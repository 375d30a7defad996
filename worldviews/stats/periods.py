"""The figures of each period, from one run or estimated from many."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from worldviews.errors import key_path, refuse
from worldviews.jit.tables import Tables
from worldviews.model import Model
from worldviews.model.table import plain
from worldviews.stats.estimates import COLUMNS, Estimate, estimate, levelled, percent, rounded, split_path
from worldviews.stats.ledger.ledger import periods_before
from worldviews.stats.ledger.structs import Sums
from worldviews.stats.service_levels import is_served_within, left_unserved, within_key
from worldviews.support.exports import Exported, Rows
from worldviews.support.tables import Block, Grid, counted, figure

MOST_PERIODS = 10_000
_MOST_CELLS = 500_000  # periods times stations


def period_length(model: Model) -> Fraction | None:
    """`every` as the decimal that was written."""
    return Fraction(repr(model.every)) if model.every else None


def check_period_count(model: Model, start: float, time: float) -> None:
    """Refuse an `every` that makes too many periods from `start` to `time`."""
    most = min(MOST_PERIODS, _MOST_CELLS // len(model.stations))
    if not model.every or not most - 1 < (time - start) / model.every or not math.isfinite(time):
        return
    every = Fraction(repr(model.every))
    if periods_before(time, every) - periods_before(start, every) > most:
        problem = f"makes more than {most:,} periods by time {figure(time)}; make it longer"
        raise refuse(plain(model.every), problem, "every").in_file(model.file)


class PeriodSums:
    """Arrays with a row for each period, and a column for each station and a last one for the system.

    The warm-up may cut the first period short, and the end of the run the last.
    """

    def __init__(self, tables: Tables[Sums], end: float):
        ends = tables.array("period_ends")  # the first is that of the warm-up
        self._count = int(ends.searchsorted(end))
        self.edges = np.append(ends[: self._count], end)
        self._lengths = np.diff(self.edges)[:, np.newaxis]
        places = tables.root.station_count + 1
        self._periods = tables.array("periods").reshape(len(ends), places)
        self._within = tables.array("period_within").reshape(len(ends), places, tables.root.limit_count)

    def total(self, field: str) -> NDArray[Any]:
        return self._observed(self._periods[field])

    def within(self, field: str, limit: int) -> NDArray[Any]:
        return self._observed(self._within[field][:, :, limit])

    def mean(self, level: str) -> NDArray[np.float64]:
        areas = self._periods[level][: self._count + 1]
        means: NDArray[np.float64] = np.maximum((areas[1:] - areas[:-1]) / self._lengths, 0.0)
        return means

    def _observed(self, sums: NDArray[Any]) -> NDArray[Any]:
        observed = sums[1 : self._count + 1].copy()
        if self._count + 1 < len(sums):
            observed[-1:] += sums[self._count + 1]  # the last period includes its end
        return observed


def period_figures(model: Model, tables: Tables[Sums], end: float) -> dict[str, Any]:
    """`edges`, and for the system and each station every figure as a list, by period."""
    sums = PeriodSums(tables, end)
    arrived, count, offered = sums.total("arrived"), sums.total("waits"), sums.total("offered")
    waits = {"mean_wait": _ratio(sums.total("total_wait"), count)}
    served = {"offered": offered} if model.within else {}
    for index, limit in enumerate(model.within):
        waits[within_key("wait", limit)] = _ratio(sums.within("observed", index), count)
        served[within_key("served", limit)] = _ratio(sums.within("served", index), offered)
    waits["waits"] = count
    busy = sums.mean("busy")
    of_system = {"created": arrived, **waits, "mean_jobs": sums.mean("jobs")}
    of_stations = {
        "arrived": arrived,
        **waits,
        "mean_queue": sums.mean("queue"),
        "mean_busy": busy,
        "utilization": _ratio(busy - sums.mean("overtime"), sums.mean("on_duty")).clip(0, 1),
    }
    unserved = model.derived(left_unserved)
    return {
        "every": model.every,
        "edges": sums.edges.tolist(),
        "system": _column(of_system | served if unserved else of_system, len(model.stations)),
        "stations": {
            name: _column(of_stations | served if name in unserved else of_stations, index)
            for index, name in enumerate(model.stations)
        },
    }


def _ratio(sums: NDArray[Any], counts: NDArray[Any]) -> NDArray[Any]:
    ratios: NDArray[Any] = sums / np.where(counts > 0, counts, math.nan)
    return ratios


def _column(tables: dict[str, NDArray[Any]], index: int) -> dict[str, list[float | None]]:
    return {
        key: [None if math.isnan(x) else x for x in rows[:, index].tolist()] for key, rows in tables.items()
    }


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
        self.edges: tuple[float, ...] = tuple(
            max((run["edges"] for run in runs), key=lambda edges: edges[-1])
        )
        """Period i runs from `edges[i]` to `edges[i + 1]`."""
        self.stations: tuple[str, ...] = tuple(runs[0]["stations"])
        self._runs = [(run["edges"], _by_place(run)) for run in runs]

    @cached_property
    def estimates(self) -> Mapping[str, tuple[Estimate, ...]]:
        """By path, such as `stations.desk.mean_wait`, an estimate for each period."""
        return {
            f"{place}.{key}": tuple(self._estimate(place, key, n) for n in range(len(self.edges) - 1))
            for place, table in self._runs[0][1].items()
            for key in table
        }

    def _estimate(self, place: str, key: str, period: int) -> Estimate:
        runs = [(edges, tables[place]) for edges, tables in self._runs if period + 1 < len(edges)]
        values = [table[key][period] for _, table in runs]
        if key in _COUNTS:
            return estimate(values, self.confidence)
        if is_served_within(key):
            weights = [table["offered"][period] for _, table in runs]
        elif "wait" in key:
            weights = [table["waits"][period] for _, table in runs]
        else:
            lengths = [edges[period + 1] - edges[period] for edges, _ in runs]
            weights = [0 if value is None else length for value, length in zip(values, lengths, strict=True)]
        return estimate(levelled(values, weights), self.confidence)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints under `periods`, over replications."""
        estimates = {path: [value.to_dict() for value in row] for path, row in self.estimates.items()}
        return {"every": self.every, "edges": list(self.edges), "estimates": estimates}

    def _rows(self, raw: bool) -> Rows:
        if raw:
            rows = (
                [number, *edges[n : n + 2], *(row[n] for table in tables.values() for row in table.values())]
                for number, (edges, tables) in enumerate(self._runs)
                for n in range(len(edges) - 1)
            )
            return ["replication", "start", "end", *self.estimates], rows
        return ["statistic", "start", "end", *COLUMNS], (
            [path, *self.edges[n : n + 2], *value.to_dict().values()]
            for path, row in self.estimates.items()
            for n, value in enumerate(row)
        )

    def tables(self) -> list[Block]:
        if len(self.edges) < 2:
            return ["No period was observed."]
        shown: dict[str, dict[str, Sequence[Estimate]]] = {}
        for path, row in self.estimates.items():
            place, key = split_path(path)
            if key not in ("waits", "offered") and (place != "system" or len(self.stations) > 1):
                shown.setdefault(place, {})[key] = row
        heading = f"By period of {figure(self.every)}"
        if self.count > 1:
            heading += f", over {counted(self.count, 'replication')} at {percent(self.confidence)} confidence"
        heading += ". A wait counts in the period in which it began, if it ended before the run did."
        return [heading, *(self._grid(place, columns) for place, columns in shown.items())]

    def _grid(self, place: str, columns: dict[str, Sequence[Estimate]]) -> Grid:
        if "utilization" in columns:  # which unlimited servers do not have
            del columns["mean_busy" if any(value.n for value in columns["utilization"]) else "utilization"]
        cells: list[tuple[str, Sequence[Any]]] = [("from", self.edges[:-1]), ("to", self.edges[1:])]
        for key, row in columns.items():
            cells.append((key.replace("_", " "), [value.mean for value in row]))
            if self.count > 1:
                cells.append(("±", [rounded(value.half_width) for value in row]))
        reached = [value.n for value in next(iter(columns.values()))]
        if min(reached) < self.count:
            cells.append(("runs", reached))
        header, figures = zip(*cells, strict=True)
        return Grid(place, header, list(zip(*figures, strict=True)), labels=0)

    def __repr__(self) -> str:
        return f"<Periods: {len(self.edges) - 1:,} of {figure(self.every)}, {counted(self.count, 'run')}>"


def narrowed(stored: Any, like: Mapping[str, Any]) -> dict[str, Any] | None:
    """Just those figures of a run's `stored` periods that `like` has; `None` if one is missing or unsound."""

    def pick(table: Any, keys: Mapping[str, Any]) -> dict[str, Any]:
        if np.array([table[key] for key in keys], float).shape != (len(keys), len(edges) - 1):
            raise ValueError
        return {key: table[key] for key in keys}

    try:
        edges = list(map(float, stored["edges"]))
        system = pick(stored["system"], like["system"])
        stations = {name: pick(stored["stations"][name], keys) for name, keys in like["stations"].items()}
        same = stored["every"] == like["every"]
    except (LookupError, TypeError, ValueError):
        return None
    return {"every": like["every"], "edges": edges, "system": system, "stations": stations} if same else None


def _by_place(run: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    stations = {key_path(("stations", name)): figures for name, figures in run["stations"].items()}
    return {"system": run["system"], **stations}
