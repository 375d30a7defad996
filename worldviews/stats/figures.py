"""Turns a run's running sums into the figures of its system, sources, stations, crews, pools and stocks.

`Statistics.summary` makes one `Figures`, and asks it for each part of the summary. During the run, the
*ledger* has added each record to the sums. It keeps the overall sums in the struct `tables.root`, and has a
table with a row for each station, another for the sources, and so on. The sums are of two main kinds:

- A `Level` follows a count over time, such as a queue's length. It has the count's last `value`, its highest
  value `high`, and the `area` under its graph, from which the mean comes.
- A `Tally` sums up observed waits or times. A `Spread` combines tallies, and gives their mean, standard
  deviation, histogram and *service levels*, which are figures such as `wait_within_20` or `p90_time`.

A source may be *resident*, which means that its jobs are part of the plant, as a supplier is. All other jobs
are *customers*, and only they count in the figures of the system.
"""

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

# These map the key of each count in the summary to the code of the event that it counts. A source has a count
# for each way in which a job can leave the system: "exited", "lost", "reneged" and so on.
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
    """Works out figures from `tables`, which hold the sums over an observed time of length `duration`.

    `keys_left_out` names the optional figures that do not concern this model, such as "balked".
    """

    def __init__(self, model: Model, tables: Tables[Sums], duration: float, keys_left_out: frozenset[str]):
        self._model = model
        self._tables = tables
        self._duration = duration
        self._keys_left_out = keys_left_out
        self._stations_that_lose_jobs = model.derived(stations_that_lose_jobs)
        self._stations: dict[str, Station] = dict(zip(model.stations, tables.rows("stations"), strict=True))
        self._sources: dict[str, Source] = dict(zip(model.sources, tables.rows("sources"), strict=True))
        self._servers: list[Server] = tables.rows("servers")
        store_names = [*model.pools, *model.stocks]  # the ledger calls both pools and stocks *stores*
        self._stores: dict[str, Store] = dict(zip(store_names, tables.rows("stores"), strict=True))
        self._spreads: dict[tuple[int, ...], Spread] = {}  # a cache; see `_spread`
        # If the model sets `waits_by_source`, the ledger has a tally for each pair of a station and a source.
        # This holds them by station and then by source.
        self._waits_by_source: dict[str, dict[str, Tally]] = {name: {} for name in model.stations}
        pair_waits = tables.rows("pair_waits")[1:]  # row 0 belongs to no station and source
        for (station, source), waits in zip(station_source_pairs(model), pair_waits, strict=True):
            self._waits_by_source[station][source] = waits

    def system(self) -> SystemFigures:
        """The figures of all customers together."""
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
        # If the model has only one source, and that makes customers, the ledger keeps no separate level or
        # waits for it. They would only repeat those of the system.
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
            # The model has only this source, so its waits are those of all the stations.
            waits = self._spread("wait", [station.waits for station in self._stations.values()])
        # `served_within` is like `wait_within`, but is a share of all the jobs that asked for service, even
        # those that never got it. If no job can be lost, the two are equal, and it is left out.
        served = waits.served_within if self._stations_that_lose_jobs else {}
        return times.figures() | waits.figures() | waits.service_levels | times.service_levels | served

    def station(self, name: str) -> StationFigures:
        station = self._stations[name]
        counts = self._counts([station], _STATION_COUNTS)
        waits, times = self._spread("wait", [station.waits]), self._spread("time", [station.times])
        job_levels = (station.queue, station.busy, station.blocked)  # each job here is in one of these
        total_job_time = sum(level.area for level in job_levels)
        servers = self._servers[station.first_server : station.first_server + station.server_count]
        shares = self._time_shares(servers)
        # A wait is observed at a job's first start and, with `include_reneged`, when a job reneges.
        reneged_among_waits = counts["reneged"] if self._model.include_reneged else 0
        figures = {
            **counts,
            "started": waits.count - reneged_among_waits,
            "present": sum(level.value for level in job_levels),
            "throughput": self._rate(counts["finished"]),
            **waits.figures(),
            **times.figures(),
            "mean_queue": self._mean(station.queue),
            "max_queue": station.queue.high,
            "mean_jobs": self._rate(total_job_time),
            "mean_busy": self._mean(station.busy),
            "occupancy": self._rate(total_job_time, self._model.stations[name].capacity),
            "utilization": shares.pop("serving"),
            **shares,
            "servers": [self._time_shares([server]) for server in servers],
            **waits.service_levels,
            **times.service_levels,
            **(waits.served_within if name in self._stations_that_lose_jobs else {}),
        }
        if self._model.waits_by_source:
            figures["by_source"] = {
                source: self._source_waits(name, source) for source in self._waits_by_source[name]
            }
        return cast(StationFigures, figures)

    def _source_waits(self, station: str, source: str) -> SourceWaits:
        waits = self._spread("wait", [self._waits_by_source[station][source]])
        served = waits.served_within if station in self._stations_that_lose_jobs else {}
        return cast(SourceWaits, {"waits": waits.count} | waits.figures() | waits.service_levels | served)

    def _time_shares(self, servers: Sequence[Server]) -> dict[str, float | None]:
        """The shares of their time on duty that `servers` spent in each state, and the figures of shifts."""
        duty = serving = blocked = down = off = overtime = 0.0
        for server in servers:
            duty += server.duty_time
            serving += server.serving_time
            blocked += server.blocked_time
            down += server.down_time
            off += server.off_time
            overtime += server.overtime
        idle = max(duty - serving - blocked - down, 0.0)  # rounding could make it negative
        times = {"serving": serving, "blocked": blocked, "down": down, "idle": idle}
        shares = {state: time / duty if duty else None for state, time in times.items()}
        if "on_duty" not in self._keys_left_out:
            on_duty = duty / (duty + off) if off else 1.0
            shares["on_duty"] = on_duty if self._duration > 0 else None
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
        store = self._stores[name]  # a pool's level is the number of units that jobs hold
        mean = self._mean(store.level, low=store.low)
        utilization = None if mean is None else mean / self._model.pools[name]
        return {"mean_busy": mean, "max_busy": store.level.high, "utilization": utilization}

    def stock(self, name: str) -> StockFigures:
        store = self._stores[name]
        is_observed = self._duration > 0
        return {
            "mean_level": self._mean(store.level, low=store.low),
            "min_level": store.low if is_observed else None,
            "max_level": store.level.high if is_observed else None,
            "level": store.level.value,
        }

    def _spread(self, name: str, tallies: Sequence[Tally]) -> Spread:
        """Combine `tallies`, whose observations are of the kind `name`: "wait" or "time".

        The result is cached, since with one source and one station the system, the source and the station
        all ask for the same waits.
        """
        # The cache's key is the tallies' numbers, which are unique in the ledger. With no tallies, waits and
        # times would have the same key, so that case is not cached.
        if not tallies:
            return Spread(self._model, self._tables, name, tallies)
        numbers = tuple(tally.number for tally in tallies)
        if numbers not in self._spreads:
            self._spreads[numbers] = Spread(self._model, self._tables, name, tallies)
        return self._spreads[numbers]

    def _counts(self, places: Sequence[Station | Source], events: Mapping[str, int]) -> dict[str, int]:
        """For each key of `events`, how many records of its event the `places` have had together."""
        counts = {key: 0 for key in events if key not in self._keys_left_out}
        for place in places:
            by_event = place.counts
            for key in counts:
                counts[key] += by_event[events[key]]
        return counts

    def _rate(self, amount: float, size: float = 1) -> float | None:
        """`amount` per unit of time, divided by `size`, which is a station's capacity or a crew's size."""
        if self._duration <= 0 or size == math.inf:
            return None
        return amount / (self._duration * size)

    def _mean(self, level: Level, low: int = 0) -> float | None:
        """The mean of a level over time. Despite rounding, it lies between `low` and the level's `high`."""
        if self._duration <= 0:
            return None
        return float(min(max(level.area / self._duration, low), level.high))
