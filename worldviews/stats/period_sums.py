"""Arrivals, waits, queues and utilization in each period of a run, for the key `every`."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from worldviews.errors import refuse
from worldviews.model import Model
from worldviews.model.table import plain
from worldviews.rules.records import ARRIVE
from worldviews.stats.duty import OFF_DUTY, SERVING, ServerStates
from worldviews.stats.open_jobs import LEAVES, NOTHING, Chunk
from worldviews.stats.service import at_most, within_key
from worldviews.stats.totals import QUEUE_CHANGE, Totals
from worldviews.support.tables import figure
from worldviews.trace.records import by_kind

Floats = NDArray[np.float64]

MOST_PERIODS = 10_000
_MOST_CELLS = 500_000  # periods times stations
_BUSY_CHANGE = by_kind(lambda kind: (kind.server == "seized") - (kind.server == "released"))


class PeriodSums:
    """Sums in a row for each period, with a column for each station and a last one for the system.

    Periods end at the multiples of `every`. The warm-up may cut the first short, and the end the last.
    """

    def __init__(self, model: Model, every: float, totals: Totals):
        self._model, self._totals, self._every = model, totals, every
        self._system = len(model.stations)
        self._edges = np.array([totals.start])
        self._sums: dict[str, Floats] = {}
        self._servers = (
            ServerStates(model, totals) if any(s.shifts for s in model.stations.values()) else None
        )
        self._reach(max(totals.start, model.until or 0.0) if model.departures is None else totals.start)

    def restart(self, start: float) -> None:
        """Periods are fixed on the clock, so they go on as they were."""

    def add(self, chunk: Chunk) -> None:
        jobs, before = chunk.jobs, chunk.before
        self._reach(float(chunk.records.time[-1]))
        customer, system = self._totals.customer[jobs.source], np.full(len(jobs), self._system)
        new = (before.event == NOTHING) & customer
        self._observe("arrivals", jobs.station, jobs.time, jobs.event == ARRIVE)
        self._observe("arrivals", system, jobs.time, new)

        waited = self._totals.ends_a_wait(jobs, before)
        for column, counts in ((jobs.station, waited), (system, waited & customer)):
            at = np.flatnonzero(counts)
            place, begins, ends = column[at], before.arrived[at], jobs.time[at]
            self._observe("waits", place, begins, np.ones(len(at)))
            self._observe("wait", place, begins, ends - begins)
            for limit in self._model.within:
                self._observe(within_key("wait", limit), place, begins, at_most(limit, begins, ends))

        self._move("queue", jobs.station, jobs.time, QUEUE_CHANGE[jobs.event])
        self._move("busy", jobs.station, jobs.time, _BUSY_CHANGE[jobs.event])
        self._move("jobs", system, jobs.time, new.astype(np.int64) - (LEAVES[jobs.event] & customer))
        if self._servers is not None:
            moved = self._servers.advance(chunk)
            station = np.searchsorted(self._totals.first_slots, moved.key, "right") - 1
            for name, flags in (("off", OFF_DUTY), ("overtime", OFF_DUTY + SERVING)):
                was, now = (state & flags == flags for state in (moved.before, moved.before + moved.change))
                self._move(name, station, moved.time, now.astype(np.int64) - was)

    def sums(self) -> Iterator[NDArray[Any]]:
        return iter(self._sums.values())

    def _reach(self, time: float) -> None:
        """Have a period that holds `time`."""
        if time < self._edges[-1]:
            return
        every, start = Fraction(repr(self._every)), self._edges[0].item()
        first, last = (math.floor(Fraction(repr(float(t))) / every) for t in (start, time))
        most = min(MOST_PERIODS, _MOST_CELLS // self._system)
        if last - first > most:
            problem = f"makes more than {most:,} periods by time {figure(float(time))}; make it longer"
            raise refuse(plain(self._every), problem, "every").in_file(self._model.file)
        # As decimals, so that the third edge of `every = 0.1` is the 0.3 of the records.
        more = [float(every * n) for n in range(first + len(self._edges), last + 3)]
        self._edges = np.append(self._edges, more)
        self._sums = {name: np.pad(sums, ((0, len(more)), (0, 0))) for name, sums in self._sums.items()}

    def _table(self, name: str) -> Floats:
        if name not in self._sums:
            self._sums[name] = np.zeros((len(self._edges), self._system + 1))
        return self._sums[name]

    def _observe(self, name: str, columns: NDArray[Any], times: Floats, values: NDArray[Any]) -> None:
        at = np.flatnonzero((values != 0) & (times >= self._edges[0]))
        periods = np.searchsorted(self._edges, times[at], "right") - 1
        np.add.at(self._table(name).reshape(-1), periods * (self._system + 1) + columns[at], values[at] * 1.0)

    def _move(self, name: str, columns: NDArray[Any], times: Floats, changes: NDArray[Any]) -> None:
        """A period's area is its last level times its length, less what each change missed by coming late."""
        at = np.flatnonzero(changes)
        times = np.maximum(times[at], self._edges[0])
        late = times - self._edges[np.searchsorted(self._edges, times, "right") - 1]
        self._observe(name, columns[at], times, changes[at])
        self._observe(f"{name} missed", columns[at], times, changes[at] * late)

    def summary(self, end: float) -> dict[str, Any]:
        """`edges`, and for the system and each station every figure as a list, by period."""
        self._reach(end)
        count = int(np.searchsorted(self._edges, end))
        edges = np.append(self._edges[:count], end)
        lengths = np.diff(edges)[:, np.newaxis]

        def total(name: str) -> Floats:
            sums = self._table(name)[:count].copy()
            sums[-1:] += self._table(name)[count]  # the last period includes its end
            return sums

        def mean(name: str) -> Floats:
            levels = self._table(name)[:count].cumsum(axis=0)
            means: Floats = levels - self._table(f"{name} missed")[:count] / lengths
            return means

        stations = self._model.stations.values()
        on_duty = np.array([*(s.shifts.servers[0] if s.shifts else s.servers for s in stations), 0]) - mean(
            "off"
        )
        within = [within_key("wait", limit) for limit in self._model.within]
        waits: dict[str, NDArray[Any]] = {"mean_wait": total("wait")} | {key: total(key) for key in within}
        waits = {key: _ratio(sums, total("waits")) for key, sums in waits.items()}
        waits["waits"] = total("waits").astype(np.int64)
        arrivals = total("arrivals").astype(np.int64)
        of_system = {"created": arrivals, **waits, "mean_jobs": mean("jobs").clip(0)}
        of_stations = {
            "arrived": arrivals,
            **waits,
            "mean_queue": mean("queue").clip(0),
            "mean_busy": mean("busy").clip(0),
            "utilization": _ratio(mean("busy") - mean("overtime"), on_duty).clip(0, 1),
        }
        return {
            "every": self._every,
            "edges": edges.tolist(),
            "system": _column(of_system, self._system),
            "stations": {name: _column(of_stations, n) for n, name in enumerate(self._model.stations)},
        }


def _ratio(sums: Floats, counts: Floats) -> Floats:
    ratios: Floats = sums / np.where((counts > 0) & (counts < math.inf), counts, math.nan)
    return ratios


def _column(tables: dict[str, NDArray[Any]], index: int) -> dict[str, list[float | None]]:
    return {
        key: [None if math.isnan(x) else x for x in rows[:, index].tolist()] for key, rows in tables.items()
    }
