"""The statistics of a run, derived from its model and its trajectory and from nothing else."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from worldviews.errors import key_path
from worldviews.model import Model
from worldviews.model.usage import check_understood, uses
from worldviews.rules.terms import BASE_TERMS, terms
from worldviews.stats.duty import Duty
from worldviews.stats.figures import Figures
from worldviews.stats.period_sums import PeriodSums
from worldviews.stats.returned import is_returned, returned_figures
from worldviews.stats.service import ServiceLevels
from worldviews.stats.standstill import find_standstill
from worldviews.stats.state import Holding, OpenJobs, RunState
from worldviews.stats.totals import Totals
from worldviews.stats.units import Units
from worldviews.streams import Clock
from worldviews.trace.records import CHUNK, Records

# A kernel's `fast_totals` need know none of these. A model that uses one is summed in numpy.
_BEYOND_FAST_TOTALS = terms(
    top="pools stocks jockeying within percentiles include_reneged waits_by_source every",
    source="resident",
    station="shifts balk",
    by_source="balk",
)
UNDERSTOOD = BASE_TERMS | terms(
    top="pools stocks jockeying shortest_by=jobs,excess",
    source="profile last resident",
    by_source="balk",
    station="take give rank service_by_server shifts balk",
    shifts="servers lengths repeat job=finish,resume,restart,resample,scrap",
    profile="expected lengths repeat scale",
    duration="dist=sum,mixture of",
)

# Figures that are left out unless the model uses one of these keys.
_ONLY_WITH = {
    "balked": terms(station="balk", by_source="balk"),
    "jockeyed": terms(top="jockeying"),
    "stalled": terms(top="pools stocks", source="resident", station="shifts"),
}


class Statistics:
    """A sink for the records of a run of `model`. `summary` can be read at any point, and changes nothing.

    The number of the `replication` matters only for telling whether a source has stopped, in a stall.
    """

    def __init__(self, model: Model, totals: type[Totals] = Totals, replication: int = 0):
        self._model, self._replication = model, replication
        used, start = model.derived(_terms_used), self._on_clock(model.warmup)
        self._left_out = {key for key, needed in _ONLY_WITH.items() if not used & needed}
        self.totals = (Totals if used & _BEYOND_FAST_TOTALS else totals)(model, start)
        self._units = Units(model, start) if model.pools or model.stocks else None
        self._duty = Duty(model, self.totals) if "station.shifts" in used else None
        asked = model.within or model.percentiles or model.waits_by_source
        self._service = ServiceLevels(model, self.totals) if asked else None
        self._periods = PeriodSums(model, model.every, self.totals) if model.every else None
        self.totals.followers += filter(None, (self._units, self._duty, self._service, self._periods))

    def __call__(self, records: Records) -> None:
        for start in range(0, len(records), CHUNK):
            self.totals.add(records[start : start + CHUNK])

    def state(self) -> RunState:
        """The jobs and units as the records so far have left them."""
        inside, at = self.totals.open_jobs, self.totals.open_jobs.states()
        columns = (at.event, at.time, at.station, at.server, inside.awaited, at.created, at.arrived)
        holdings, pools = [], list(self._model.pools)
        for key, pool, units in self._units._moves.holdings.T.tolist() if self._units else ():
            holdings.append(Holding(int(np.searchsorted(inside._keys, key)), pools[pool], units))
        available = self._units.available() if self._units else {}
        jobs = OpenJobs(inside.sources, inside.numbers, *columns)
        return RunState(jobs, holdings, available, self.totals.made.tolist(), self.totals.last_move)

    def restart(self, time: float) -> None:
        """Count anew from `time`, as after a warm-up. No record after `time` may have come yet."""
        self.totals.restart(time)

    def summary(self, end: float | None = None) -> dict[str, Any]:
        """The statistics up to `end`, by default the end of the run. No later record may have come."""
        model, totals = self._model, self.totals
        departed = model.departures is not None and totals.exits >= model.departures
        if end is None:
            end = totals.last_time if departed or model.until is None else self._on_clock(model.until)
        now = max(end, totals.last_time)
        deadlock, stalled, by_blocking = find_standstill(model, self.state(), now, self._replication)
        endings = {"departures": departed, "until": model.until is not None}
        endings |= {"deadlock": by_blocking, "stalled": bool(stalled)}
        last = max(now, totals.start)
        figures = Figures(model, totals, last, self._left_out, self._duty)
        stats = {
            "warmup": totals.start,
            "end": end,
            "ended_by": next((ending for ending, found in endings.items() if found), "empty"),
            "records": totals.records,
            **({"include_reneged": True} if model.include_reneged else {}),
            "deadlock": deadlock,
            **({} if "stalled" in self._left_out else {"stalled": stalled}),
            "system": figures.system(),
            "sources": {name: figures.source(index) for index, name in enumerate(model.sources)},
            "stations": {name: figures.station(index, name) for index, name in enumerate(model.stations)},
            "crews": {name: figures.crew(name) for name in model.crews},
            **(self._units.summary(last) if self._units else {}),
            **({"periods": self._periods.summary(last)} if self._periods else {}),
        }
        if self._service is not None:
            self._service.add_to(stats)
        return stats

    def sums(self) -> Iterator[NDArray[Any]]:
        """Every array that the statistics so far consist of, to tell whether two runs have the same."""
        totals, jobs = self.totals, self.totals.open_jobs
        yield from (totals.station_counts, totals.source_counts, totals.created, totals.changed)
        yield from (totals.job_time, totals.source_time, totals.server_time)
        yield from (jobs.sources, jobs.numbers, *jobs.states())
        for levels in (totals.queues, totals.population):
            yield from (levels.since, levels.peak)
        for tally in (totals.station_waits, totals.station_times, totals.source_waits, totals.source_times):
            yield from tally.sums()
        for follower in totals.followers:
            yield from follower.sums()

    def _on_clock(self, time: float) -> float:
        if self._model.resolution is None:
            return time
        clock = Clock.of(self._model)
        return clock.time(clock.ticks(time))


def _terms_used(model: Model) -> frozenset[str]:
    check_understood(model, UNDERSTOOD, "the code of the statistics")
    return frozenset(use.term for use in uses(model))


def places(stats: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """The tables of a summary by their paths, such as `stations.cut`."""
    kinds = ("sources", "stations", "crews", "pools", "stocks")
    named = {key_path((kind, name)): table for kind in kinds for name, table in stats.get(kind, {}).items()}
    for place, table in list(named.items()):
        named |= {
            f"{place}.{key_path(('by_source', s))}": own for s, own in table.get("by_source", {}).items()
        }
    return {"system": stats["system"], **named}


def flatten(stats: Mapping[str, Any]) -> dict[str, float | None]:
    """The single figures of a summary by path, such as `stations.cut.mean_wait`: no histogram or server."""
    if is_returned(stats):
        return returned_figures(stats)
    return {"end": stats["end"]} | {
        f"{place}.{key}": value
        for place, table in places(stats).items()
        for key, value in table.items()
        if not isinstance(value, dict | list)
    }
