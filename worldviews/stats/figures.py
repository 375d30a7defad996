"""The figures of the system, sources, stations and crews, from the totals."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Model
from worldviews.rules import records as r
from worldviews.stats.duty import Duty, duty_shares
from worldviews.stats.totals import AWAITING_REPAIR, BLOCKED, IN_REPAIR, SERVING, UP, WAITING, Totals

_LEAVING_COUNTS = {kind.outcome: kind.code for kind in r.KINDS if kind.leaves}
_STATION_COUNTS = {"arrived": r.ARRIVE, "finished": r.FINISH, **_LEAVING_COUNTS}
_STATION_COUNTS |= {"interrupted": r.INTERRUPT, "failures": r.FAIL, "jockeyed": r.JOCKEY}
del _STATION_COUNTS["exited"]


class Figures:
    """The totals with every open stretch of time closed at `end`."""

    def __init__(self, model: Model, totals: Totals, end: float, left_out: set[str], duty: Duty | None):
        self._left_out = left_out
        self._duty_times = duty.times(end) if duty else None
        self._model = model
        self._totals = totals
        self._length = end - totals.start
        jobs, sources = totals.open_jobs.states(), totals.open_jobs.sources
        self._job_time, self._source_time = totals.job_time.copy(), totals.source_time.copy()
        totals.add_stretches(self._job_time, self._source_time, jobs, sources, end)
        self._server_time = totals.server_time.copy()
        weights = np.where(totals.condition == UP, totals.holding, 1)
        open_time = (end - np.maximum(totals.changed, totals.start)) * weights
        self._server_time[np.arange(len(weights)), totals.condition] += open_time
        self._station_job_time = np.add.reduceat(self._job_time, totals.first_slots).tolist()
        self._station_server_time = np.add.reduceat(self._server_time, totals.first_slots).tolist()
        self._inside = np.bincount(sources, minlength=len(model.sources))
        self._present = np.bincount(jobs.station, minlength=len(model.stations)).tolist()
        self._max_queues = totals.queues.peaks(end)
        self._max_jobs = totals.population.peaks(end)[0]
        self._all_waits = totals.station_waits.pooled()

    def _mean(self, area: float, places: float = 1) -> float | None:
        return float(area) / (self._length * places) if self._length > 0 and places < math.inf else None

    def _counts(self, row: NDArray[np.int64], events: Mapping[str, int]) -> dict[str, int]:
        return {key: int(row[event]) for key, event in events.items() if key not in self._left_out}

    def system(self) -> dict[str, Any]:
        totals, customer = self._totals, self._totals.customer
        counts = self._counts(totals.source_counts[customer].sum(axis=0), _LEAVING_COUNTS)
        waits = self._all_waits if customer.all() else totals.source_waits.pooled(customer)
        return {
            "created": int(totals.created[customer].sum()),
            **counts,
            "in_system": int(self._inside[customer].sum()),
            "throughput": self._mean(counts["exited"]),
            "mean_jobs": self._mean(self._source_time[customer].sum()),
            "max_jobs": self._max_jobs,
            **totals.source_times.pooled(customer).summary(0, "time"),
            **waits.summary(0, "wait"),
        }

    def source(self, index: int) -> dict[str, Any]:
        totals = self._totals
        return {
            "created": int(totals.created[index]),
            **self._counts(totals.source_counts[index], _LEAVING_COUNTS),
            "in_system": int(self._inside[index]),
            "mean_jobs": self._mean(self._source_time[index]),
            **totals.source_times.summary(index, "time"),
            **(totals.source_waits if totals.source_count > 1 else self._all_waits).summary(index, "wait"),
        }

    def station(self, index: int, name: str) -> dict[str, Any]:
        totals, station = self._totals, self._model.stations[name]
        jobs = self._station_job_time[index]
        present = jobs[WAITING] + jobs[SERVING] + jobs[BLOCKED]
        first = int(totals.first_slots[index])
        slots = range(first, first + int(station.servers)) if station.servers < math.inf else range(0)
        if station.shifts is not None and self._duty_times is not None:
            shares = duty_shares(self._duty_times[slots])
            servers = [duty_shares(self._duty_times[[slot]]) for slot in slots]
        else:
            shares = self._shares(jobs[SERVING], self._station_server_time[index], station.servers)
            servers = [
                self._shares(self._job_time[s, SERVING], self._server_time[s].tolist(), 1) for s in slots
            ]
        counts = self._counts(totals.station_counts[index], _STATION_COUNTS)
        return {
            **counts,
            "started": int(totals.station_waits.count[index]) - totals.include_reneged * counts["reneged"],
            "present": self._present[index],
            "throughput": self._mean(counts["finished"]),
            **totals.station_waits.summary(index, "wait"),
            **totals.station_times.summary(index, "time"),
            "mean_queue": self._mean(jobs[WAITING]),
            "max_queue": self._max_queues[index],
            "mean_jobs": self._mean(present),
            "mean_busy": self._mean(jobs[SERVING]),
            "occupancy": self._mean(present, station.capacity),
            "utilization": shares.pop("serving"),
            **shares,
            "servers": servers,
        }

    def _shares(self, serving: float, by_condition: list[float], servers: float) -> dict[str, float | None]:
        down = by_condition[AWAITING_REPAIR] + by_condition[IN_REPAIR]
        idle = max(self._length * servers - serving - by_condition[UP] - down, 0.0)
        times = {"serving": serving, "blocked": by_condition[UP], "down": down, "idle": idle}
        always = {} if self._duty_times is None else {"on_duty": self._mean(self._length), "overtime": 0.0}
        return {state: self._mean(time, servers) for state, time in times.items()} | always

    def crew(self, name: str) -> dict[str, Any]:
        serving = repairing = 0.0
        for index, station in enumerate(self._model.stations.values()):
            if station.crew == name:
                serving += self._station_job_time[index][SERVING]
            if station.breakdown is not None and station.breakdown.crew == name:
                repairing += self._station_server_time[index][IN_REPAIR]
        size = self._model.crews[name]
        return {
            "mean_busy": self._mean(serving + repairing),
            "utilization": self._mean(serving + repairing, size),
            "serving": self._mean(serving, size),
            "repairing": self._mean(repairing, size),
        }
