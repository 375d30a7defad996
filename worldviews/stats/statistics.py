"""The statistics of a run, derived from its model and its trajectory and from nothing else."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from worldviews.errors import key_path
from worldviews.model import Model
from worldviews.rules import records as r
from worldviews.stats.deadlock import find_deadlock
from worldviews.stats.totals import AWAITING_REPAIR, BLOCKED, IN_REPAIR, SERVING, UP, WAITING, Totals
from worldviews.streams import Clock
from worldviews.trace.records import CHUNK, Records

_LEAVING_COUNTS = {kind.outcome: kind.code for kind in r.KINDS if kind.leaves}
_STATION_COUNTS = {"arrived": r.ARRIVE, "finished": r.FINISH, **_LEAVING_COUNTS}
_STATION_COUNTS |= {"interrupted": r.INTERRUPT, "failures": r.FAIL}
del _STATION_COUNTS["exited"]


class Statistics:
    """A sink for the records of a run of `model`. `summary` can be read at any point, and changes nothing."""

    def __init__(self, model: Model, totals: type[Totals] = Totals):
        self._model = model
        self.totals = totals(model, self._on_clock(model.warmup))

    def __call__(self, records: Records) -> None:
        for start in range(0, len(records), CHUNK):
            self.totals.add(records[start : start + CHUNK])

    def restart(self, time: float) -> None:
        """Count anew from `time`, as after a warm-up. No record after `time` may have come yet."""
        self.totals.restart(time)

    def summary(self, end: float | None = None) -> dict[str, Any]:
        """The statistics up to `end`, by default the end of the run. No later record may have come."""
        model, totals = self._model, self.totals
        deadlock = find_deadlock(model, totals.open_jobs)
        if model.departures is not None and totals.exits >= model.departures:
            ended_by = "departures"
        else:
            ended_by = "until" if model.until is not None else "deadlock" if deadlock else "empty"
        if end is None:
            end = self._on_clock(model.until or 0.0) if ended_by == "until" else totals.last_time
        period = _Period(model, totals, max(end, totals.start, totals.last_time))
        return {
            "warmup": totals.start,
            "end": end,
            "ended_by": ended_by,
            "records": totals.records,
            "deadlock": deadlock,
            "system": period.system(),
            "sources": {name: period.source(index) for index, name in enumerate(model.sources)},
            "stations": {name: period.station(index, name) for index, name in enumerate(model.stations)},
            "crews": {name: period.crew(name) for name in model.crews},
        }

    def sums(self) -> Iterator[NDArray[Any]]:
        """Every array that the statistics so far consist of, to tell whether two runs have the same."""
        totals, jobs = self.totals, self.totals.open_jobs
        yield from (totals.station_counts, totals.source_counts, totals.created, totals.changed)
        yield from (totals.job_time, totals.source_time, totals.server_time)
        yield from (jobs.sources, jobs.numbers, *jobs.states())
        for levels in (totals.queues, totals.population):
            yield from (levels.since, levels.peak)
        for tally in (totals.station_waits, totals.station_times, totals.source_waits, totals.source_times):
            yield from (tally.count, tally.total, tally.squares, tally.low, tally.high)

    def _on_clock(self, time: float) -> float:
        if self._model.resolution is None:
            return time
        clock = Clock.of(self._model)
        return clock.time(clock.ticks(time))


def places(stats: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """The tables of a summary by their paths, such as `stations.cut`."""
    kinds = ("sources", "stations", "crews")
    named = {key_path((kind, name)): table for kind in kinds for name, table in stats[kind].items()}
    return {"system": stats["system"], **named}


def flatten(stats: Mapping[str, Any]) -> dict[str, float | None]:
    """The single figures of a summary by path, such as `stations.cut.mean_wait`: no histogram or server."""
    return {"end": stats["end"]} | {
        f"{place}.{key}": value
        for place, table in places(stats).items()
        for key, value in table.items()
        if not isinstance(value, dict | list)
    }


class _Period:
    """The totals with every open stretch of time closed at `end`."""

    def __init__(self, model: Model, totals: Totals, end: float):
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
        self._inside = np.bincount(sources, minlength=len(model.sources)).tolist()
        self._present = np.bincount(jobs.station, minlength=len(model.stations)).tolist()
        self._max_queues = totals.queues.peaks(end)
        self._max_jobs = totals.population.peaks(end)[0]
        self._all_waits = totals.station_waits.pooled()

    def _mean(self, area: float, places: float = 1) -> float | None:
        return float(area) / (self._length * places) if self._length > 0 and places < math.inf else None

    def system(self) -> dict[str, Any]:
        totals = self._totals
        counts = totals.source_counts.sum(axis=0).tolist()
        return {
            "created": int(totals.created.sum()),
            **{name: counts[event] for name, event in _LEAVING_COUNTS.items()},
            "in_system": sum(self._inside),
            "throughput": self._mean(counts[r.EXIT]),
            "mean_jobs": self._mean(self._source_time.sum()),
            "max_jobs": self._max_jobs,
            **totals.source_times.pooled().summary(0, "time"),
            **self._all_waits.summary(0, "wait"),
        }

    def source(self, index: int) -> dict[str, Any]:
        totals = self._totals
        return {
            "created": int(totals.created[index]),
            **{name: int(totals.source_counts[index, event]) for name, event in _LEAVING_COUNTS.items()},
            "in_system": self._inside[index],
            "mean_jobs": self._mean(self._source_time[index]),
            **totals.source_times.summary(index, "time"),
            **(totals.source_waits if totals.source_count > 1 else self._all_waits).summary(index, "wait"),
        }

    def station(self, index: int, name: str) -> dict[str, Any]:
        totals, station = self._totals, self._model.stations[name]
        jobs = self._station_job_time[index]
        present = jobs[WAITING] + jobs[SERVING] + jobs[BLOCKED]
        shares = self._shares(jobs[SERVING], self._station_server_time[index], station.servers)
        first = int(totals.first_slots[index])
        slots = range(first, first + int(station.servers)) if station.servers < math.inf else ()
        return {
            **{key: int(totals.station_counts[index, event]) for key, event in _STATION_COUNTS.items()},
            "started": int(totals.station_waits.count[index]),
            "present": self._present[index],
            **totals.station_waits.summary(index, "wait"),
            **totals.station_times.summary(index, "time"),
            "mean_queue": self._mean(jobs[WAITING]),
            "max_queue": self._max_queues[index],
            "mean_jobs": self._mean(present),
            "mean_busy": self._mean(jobs[SERVING]),
            "occupancy": self._mean(present, station.capacity),
            "utilization": shares.pop("serving"),
            **shares,
            "servers": [
                self._shares(self._job_time[s, SERVING], self._server_time[s].tolist(), 1) for s in slots
            ],
        }

    def _shares(self, serving: float, by_condition: list[float], servers: float) -> dict[str, float | None]:
        down = by_condition[AWAITING_REPAIR] + by_condition[IN_REPAIR]
        idle = max(self._length * servers - serving - by_condition[UP] - down, 0.0)
        times = {"serving": serving, "blocked": by_condition[UP], "down": down, "idle": idle}
        return {state: self._mean(time, servers) for state, time in times.items()}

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
