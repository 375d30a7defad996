"""The figures of the system, sources, stations, crews, pools and stocks, from a closed ledger."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from worldviews.jit.tables import Tables
from worldviews.model import Model
from worldviews.rules import records as r
from worldviews.stats.ledger.layout import pairs_of
from worldviews.stats.ledger.structs import Level, Server, Source, Station, Sums, Tally
from worldviews.stats.service_levels import left_unserved
from worldviews.stats.spreads import Spread

_SOURCE_COUNTS = {kind.outcome: kind.code for kind in r.KINDS if kind.leaves}
_STATION_COUNTS = {
    "arrived": r.ARRIVE,
    "finished": r.FINISH,
    **{key: event for key, event in _SOURCE_COUNTS.items() if event != r.EXIT},
    "interrupted": r.INTERRUPT,
    "failures": r.FAIL,
    "jockeyed": r.JOCKEY,
}


class Figures:
    """`tables` hold the sums of a span of time of this `length`. The keys in `left_out` are not given."""

    def __init__(self, model: Model, tables: Tables[Sums], length: float, left_out: frozenset[str]):
        self._model = model
        self._tables = tables
        self._length = length
        self._left_out = left_out
        self._left_unserved = model.derived(left_unserved)
        self._stations: dict[str, Station] = dict(zip(model.stations, tables.rows("stations"), strict=True))
        self._sources: dict[str, Source] = dict(zip(model.sources, tables.rows("sources"), strict=True))
        self._servers: list[Server] = tables.rows("servers")
        self._spreads: dict[tuple[int, ...], Spread] = {}
        self._waits_by_source: dict[str, dict[str, Tally]] = {name: {} for name in model.stations}
        for (station, source), waits in zip(pairs_of(model), tables.rows("pairs")[1:], strict=True):
            self._waits_by_source[station][source] = waits

    def system(self) -> dict[str, Any]:
        customers = [source for source in self._sources.values() if source.is_customer]
        counts = self._counts(customers, _SOURCE_COUNTS)
        jobs = self._tables.root.customers
        return {
            "created": sum(source.created for source in customers),
            **counts,
            "in_system": jobs.value,
            "throughput": self._rate(counts["exited"]),
            "mean_jobs": self._mean(jobs),
            "max_jobs": jobs.high,
            **self._times_and_waits(customers),
        }

    def source(self, name: str) -> dict[str, Any]:
        source, sums = self._sources[name], self._tables.root
        jobs = source.jobs if sums.by_source else sums.customers
        return {
            "created": source.created,
            **self._counts([source], _SOURCE_COUNTS),
            "in_system": jobs.value,
            "mean_jobs": self._mean(jobs),
            **self._times_and_waits([source]),
        }

    def _times_and_waits(self, sources: Sequence[Source]) -> dict[str, Any]:
        times = self._spread("time", [source.times for source in sources])
        if self._tables.root.by_source:
            waits = self._spread("wait", [source.waits for source in sources])
        else:
            waits = self._spread("wait", [station.waits for station in self._stations.values()])
        served = waits.served if self._left_unserved else {}
        return times.figures() | waits.figures() | waits.service_levels | times.service_levels | served

    def station(self, name: str) -> dict[str, Any]:
        station = self._stations[name]
        counts = self._counts([station], _STATION_COUNTS)
        waits, times = self._spread("wait", [station.waits]), self._spread("time", [station.times])
        present = (station.queue, station.busy, station.blocked)
        job_time = sum(level.area for level in present)
        servers = self._servers[station.first_server : station.first_server + station.server_count]
        shares = self._shares(servers)
        figures = {
            **counts,
            "started": waits.count - (counts["reneged"] if self._model.include_reneged else 0),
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
                source: self._pair(name, source) for source in self._waits_by_source[name]
            }
        return figures

    def _pair(self, station: str, source: str) -> dict[str, Any]:
        waits = self._spread("wait", [self._waits_by_source[station][source]])
        served = waits.served if station in self._left_unserved else {}
        return {"waits": waits.count} | waits.figures() | waits.service_levels | served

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

    def crew(self, name: str) -> dict[str, Any]:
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

    def pools_and_stocks(self) -> dict[str, Any]:
        model = self._model
        pools, stocks = {}, {}
        for name, store in zip([*model.pools, *model.stocks], self._tables.rows("stores"), strict=True):
            level, mean = store.level, self._mean(store.level, store.low)
            if name in model.pools:
                utilization = None if mean is None else mean / model.pools[name]
                pools[name] = {"mean_busy": mean, "max_busy": level.high, "utilization": utilization}
            else:
                low, high = (None, None) if mean is None else (store.low, level.high)
                stocks[name] = {"mean_level": mean, "min_level": low, "max_level": high, "level": level.value}
        return {"pools": pools, "stocks": stocks}

    def _spread(self, name: str, tallies: Sequence[Tally]) -> Spread:
        """In a small model, the system, its source and its station pool the same tallies."""
        if not tallies:
            return Spread(self._model, self._tables, name, tallies)
        numbers = tuple(tally.number for tally in tallies)
        if numbers not in self._spreads:
            self._spreads[numbers] = Spread(self._model, self._tables, name, tallies)
        return self._spreads[numbers]

    def _counts(self, places: Sequence[Station | Source], events: Mapping[str, int]) -> dict[str, int]:
        counts = {key: 0 for key in events if key not in self._left_out}
        for place in places:
            by_event = place.counts
            for key in counts:
                counts[key] += by_event[events[key]]
        return counts

    def _rate(self, amount: float, places: float = 1) -> float | None:
        """`amount` for each unit of time, and for each of so many `places`."""
        return amount / (self._length * places) if self._length > 0 and places < math.inf else None

    def _mean(self, level: Level, low: int = 0) -> float | None:
        # Rounding must not carry a mean outside its own extremes.
        return float(min(max(level.area / self._length, low), level.high)) if self._length > 0 else None
