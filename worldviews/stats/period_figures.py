"""Arrivals, waits, queues and utilization in each period of one run, from a closed ledger."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from worldviews.errors import refuse
from worldviews.jit.tables import Tables
from worldviews.model import Model
from worldviews.model.table import plain
from worldviews.stats.ledger.ledger import periods_before
from worldviews.stats.ledger.structs import Sums
from worldviews.stats.service import left_unserved, within_key
from worldviews.support.tables import figure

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
