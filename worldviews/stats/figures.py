"""The figures of the system, sources, stations, crews, pools and stocks, from a closed ledger."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

from worldviews.jit.structs import Tables
from worldviews.model import Model
from worldviews.rules.records import ARRIVE, EXIT, FAIL, FINISH, INTERRUPT, JOCKEY, KINDS
from worldviews.stats.ledger.layout import (
    Level,
    Server,
    Source,
    Station,
    Store,
    Sums,
    Tally,
    station_source_pairs,
)
from worldviews.stats.spreads import Spread
from worldviews.stats.summary import (
    CrewFigures,
    PoolFigures,
    SourceFigures,
    SourceWaits,
    StationFigures,
    StockFigures,
    SystemFigures,
    stations_that_lose_jobs,
)

# These map the key of each count to the event that it counts.
_SOURCE_COUNTS = {kind.outcome: kind.code for kind in KINDS if kind.leaves}
_STATION_COUNTS = {
    "arrived": ARRIVE,
    "finished": FINISH,
    **{key: event for key, event in _SOURCE_COUNTS.items() if event != EXIT},
    "interrupted": INTERRUPT,
    "failures": FAIL,
    "jockeyed": JOCKEY,
}


class Figures:
    """Works out figures from `tables`, which hold the sums over a span of time of this `length`.

    The keys in `left_out` are not given.
    """

    def __init__(self, model: Model, tables: Tables[Sums], length: float, left_out: frozenset[str]):
        self._model = model
        self._tables = tables
        self._length = length
        self._left_out = left_out
        self._left_unserved = model.derived(stations_that_lose_jobs)
        self._stations: dict[str, Station] = dict(zip(model.stations, tables.rows("stations"), strict=True))
        self._sources: dict[str, Source] = dict(zip(model.sources, tables.rows("sources"), strict=True))
        self._servers: list[Server] = tables.rows("servers")
        store_names = [*model.pools, *model.stocks]
        self._stores: dict[str, Store] = dict(zip(store_names, tables.rows("stores"), strict=True))
        self._spreads: dict[tuple[int, ...], Spread] = {}
        self._waits_by_source: dict[str, dict[str, Tally]] = {name: {} for name in model.stations}
        pair_waits = tables.rows("pair_waits")[1:]  # row 0 takes the jobs that are where no route leads
        for (station, source), waits in zip(station_source_pairs(model), pair_waits, strict=True):
            self._waits_by_source[station][source] = waits

    def system(self) -> SystemFigures:
        """The figures of all jobs but the resident ones."""
        customers = [source for source in self._sources.values() if source.is_customer]
        counts = self._counts(customers, _SOURCE_COUNTS)
        jobs = self._tables.root.customers
        figures = {
            "created": sum(source.created for source in customers),
            **counts,
            "in_system": jobs.value,
            "throughput": self._rate(counts["exited"]),
            "mean_jobs": self._mean(jobs),
            "max_jobs": jobs.high,
            **self._times_and_waits(customers),
        }
        return cast(SystemFigures, figures)

    def source(self, name: str) -> SourceFigures:
        source, sums = self._sources[name], self._tables.root
        # The ledger keeps no level for a lone source of customers, since its jobs are the system's.
        jobs = source.jobs if sums.has_source_sums else sums.customers
        figures = {
            "created": source.created,
            **self._counts([source], _SOURCE_COUNTS),
            "in_system": jobs.value,
            "mean_jobs": self._mean(jobs),
            **self._times_and_waits([source]),
        }
        return cast(SourceFigures, figures)

    def _times_and_waits(self, sources: Sequence[Source]) -> dict[str, Any]:
        times = self._spread("time", [source.times for source in sources])
        if self._tables.root.has_source_sums:
            waits = self._spread("wait", [source.waits for source in sources])
        else:
            # There is one source, so every wait at a station is one of its waits.
            waits = self._spread("wait", [station.waits for station in self._stations.values()])
        served = waits.served if self._left_unserved else {}
        return times.figures() | waits.figures() | waits.service_levels | times.service_levels | served

    def station(self, name: str) -> StationFigures:
        station = self._stations[name]
        counts = self._counts([station], _STATION_COUNTS)
        waits, times = self._spread("wait", [station.waits]), self._spread("time", [station.times])
        present = (station.queue, station.busy, station.blocked)
        job_time = sum(level.area for level in present)
        servers = self._servers[station.first_server : station.first_server + station.server_count]
        shares = self._shares(servers)
        reneged_among_waits = counts["reneged"] if self._model.include_reneged else 0
        figures = {
            **counts,
            "started": waits.count - reneged_among_waits,
            "present": sum(level.value for level in present),
            "throughput": self._rate(counts["finished"]),
            **waits.figures(),
            **times.figures(),
            "mean_queue": self._mean(station.queue),
            "max_queue": station.queue.high,
            "mean_jobs": self._rate(job_time),
            "mean_busy": self._mean(station.busy),
            "occupancy": self._rate(job_time, self._model.stations[name].capacity),
            "utilization": shares.pop("serving"),
            **shares,
            "servers": [self._shares([server]) for server in servers],
            **waits.service_levels,
            **times.service_levels,
            **(waits.served if name in self._left_unserved else {}),
        }
        if self._model.waits_by_source:
            figures["by_source"] = {
                source: self._source_waits(name, source) for source in self._waits_by_source[name]
            }
        return cast(StationFigures, figures)

    def _source_waits(self, station: str, source: str) -> SourceWaits:
        waits = self._spread("wait", [self._waits_by_source[station][source]])
        served = waits.served if station in self._left_unserved else {}
        return cast(SourceWaits, {"waits": waits.count} | waits.figures() | waits.service_levels | served)

    def _shares(self, servers: Sequence[Server]) -> dict[str, float | None]:
        """How some servers have spent their time on duty."""
        duty = serving = blocked = down = off = overtime = 0.0
        for server in servers:
            duty += server.duty_time
            serving += server.serving_time
            blocked += server.blocked_time
            down += server.down_time
            off += server.off_time
            overtime += server.overtime
        idle = max(duty - serving - blocked - down, 0.0)
        times = {"serving": serving, "blocked": blocked, "down": down, "idle": idle}
        shares = {state: time / duty if duty else None for state, time in times.items()}
        if "on_duty" not in self._left_out:
            on_duty = duty / (duty + off) if off else 1.0
            shares["on_duty"] = on_duty if self._length > 0 else None
            shares["overtime"] = overtime
        return shares

    def crew(self, name: str) -> CrewFigures:
        serving = repairing = 0.0
        for spec, station in zip(self._model.stations.values(), self._stations.values(), strict=True):
            if spec.crew == name:
                serving += station.busy.area
            if spec.breakdown is not None and spec.breakdown.crew == name:
                repairing += station.repairing.area
        size = self._model.crews[name]
        return {
            "mean_busy": self._rate(serving + repairing),
            "utilization": self._rate(serving + repairing, size),
            "serving": self._rate(serving, size),
            "repairing": self._rate(repairing, size),
        }

    def pool(self, name: str) -> PoolFigures:
        store = self._stores[name]
        mean = self._mean(store.level, store.low)
        utilization = None if mean is None else mean / self._model.pools[name]
        return {"mean_busy": mean, "max_busy": store.level.high, "utilization": utilization}

    def stock(self, name: str) -> StockFigures:
        store = self._stores[name]
        is_observed = self._length > 0
        return {
            "mean_level": self._mean(store.level, store.low),
            "min_level": store.low if is_observed else None,
            "max_level": store.level.high if is_observed else None,
            "level": store.level.value,
        }

    def _spread(self, name: str, tallies: Sequence[Tally]) -> Spread:
        """The `tallies` pooled. The result is kept, since a small model's places often pool the same ones."""
        if not tallies:
            return Spread(self._model, self._tables, name, tallies)
        numbers = tuple(tally.number for tally in tallies)
        if numbers not in self._spreads:
            self._spreads[numbers] = Spread(self._model, self._tables, name, tallies)
        return self._spreads[numbers]

    def _counts(self, places: Sequence[Station | Source], events: Mapping[str, int]) -> dict[str, int]:
        """For each key of `events`, how many records of its event the `places` have had together."""
        counts = {key: 0 for key in events if key not in self._left_out}
        for place in places:
            by_event = place.counts
            for key in counts:
                counts[key] += by_event[events[key]]
        return counts

    def _rate(self, amount: float, places: float = 1) -> float | None:
        """`amount` for each unit of time, and for each of so many `places`."""
        if self._length <= 0 or places == math.inf:
            return None
        return amount / (self._length * places)

    def _mean(self, level: Level, low: int = 0) -> float | None:
        """The mean of a level over time. Rounding must not carry it outside the level's own extremes."""
        if self._length <= 0:
            return None
        return float(min(max(level.area / self._length, low), level.high))
