"""What jobs hold of pools and use up of stocks, and the warnings of slips in `take` and `give`."""

import math
from collections import defaultdict
from collections.abc import Iterator

from worldviews.errors import key_path
from worldviews.model import EXIT, Model, Source
from worldviews.model.facts import reachable, routes_of, shares, units_held
from worldviews.model.spec import Routed
from worldviews.theory.moments import moments

_MOST_VISITS = 20_000  # that are followed one by one; the rest are extrapolated


def unit_warnings(model: Model) -> Iterator[str]:
    routes = routes_of(model)
    visited = {name: station for name, station in model.stations.items() if routes.visitors[name]}
    for pool in model.pools:
        if not any(pool in station.take or pool in station.give for station in visited.values()):
            continue
        holdable = {
            name for s in model.sources for name, most in units_held(model, s, pool, max).items() if most
        }
        for name, station in visited.items():
            if pool in station.give and name not in holdable:
                problem = "no job can hold any of this pool here, so nothing is given back"
                problem += "; take it earlier, or make it a stock"
                yield f"{key_path(['stations', name, 'give', pool])}: {problem}"
            if pool in station.take and any(_hoards(model, s, pool, name) for s in routes.visitors[name]):
                problem = "a job can come back here without giving any back, and so drain the pool"
                yield f"{key_path(['stations', name, 'take', pool])}: {problem}; add a give to the loop"
    given = {stock for station in visited.values() for stock in station.give}
    for stock, level in model.stocks.items():
        takers = [name for name, station in visited.items() if stock in station.take]
        if takers and stock not in given and _demand(model, stock) > level * (1 + 1e-9):
            where = ", ".join(key_path([name]) for name in takers)
            problem = f"is taken at {where} and never given, and the run may ask for more than its {level:,}"
            yield f"{key_path(['stocks', stock])}: {problem}; add a give, or make it a pool"


def _hoards(model: Model, source: str, pool: str, taker: str) -> bool:
    """Whether a job of `source` can come back to `taker` with no station on its way giving `pool`."""

    def onward(name: str) -> list[str]:
        station = model.stations[name]
        return [] if pool in station.give else routes_of(model).next_starts(station.route_of(source))

    return taker in reachable(onward(taker), onward)


def _demand(model: Model, stock: str) -> float:
    """About how much of `stock` the run would take if no job waited."""
    until, total = math.inf if model.until is None else model.until, 0.0
    for name, source in model.sources.items():
        if each := _demand_of_job(model, name, stock, until):
            jobs = _expected_jobs(source, until)
            total += each * (jobs if source.resident else min(jobs, model.departures or math.inf))
    return total


def _demand_of_job(model: Model, source: str, stock: str, until: float) -> float:
    """Follows the chances of where a job is, visit by visit, until it has left or its time is up."""
    if not any(stock in model.stations[n].take for n in routes_of(model).visited[source] - {EXIT}):
        return 0.0
    chances, demand, elapsed, visits = _chances(model.sources[source]), 0.0, 0.0, 0
    while (inside := sum(chances.values())) > 1e-9 and elapsed <= until:
        if (visits := visits + len(chances)) > _MOST_VISITS + len(model.stations):
            return demand * until / elapsed if elapsed and demand else math.inf if demand else 0.0
        following: dict[str, float] = defaultdict(float)
        for name, chance in chances.items():
            station = model.stations[name]
            services = station.service_by_server or [station.service_of(source)]
            demand += chance * station.take.get(stock, 0)
            elapsed += chance / inside * max(moments(service).mean for service in services)
            for place, share in _chances(station.route_of(source)).items():
                following[place] += chance * share
        chances = following
    return demand


def _chances(route: Routed) -> dict[str, float]:
    chances = shares(route) or dict.fromkeys(route.destinations, 1 / len(set(route.destinations)))
    return {place: chance for place, chance in chances.items() if place != EXIT}


def _expected_jobs(source: Source, until: float) -> float:
    end = until if source.last is None else min(until, source.last)
    if profile := source.profile:
        cycles, rest = 0.0, end
        if profile.repeat:
            cycles, rest = divmod(end, sum(profile.periods)) if end < math.inf else (end, 0.0)
        arrivals = cycles * sum(profile.expected)
        for expected, length in zip(profile.expected, profile.periods, strict=True):
            arrivals, rest = arrivals + expected * min(max(rest / length, 0), 1), rest - length
        arrivals *= moments(profile.scale).mean if profile.scale else 1
    elif source.interarrival is None:
        arrivals = sum(time <= end for time in source.times or (source.first or 0.0,))
    else:
        gap, span = moments(source.interarrival).mean, end - (source.first or 0.0)
        arrivals = (
            0
            if span < 0
            else (span // gap if gap and span < math.inf else math.inf) + (source.first is not None)
        )
    return min(arrivals * source.batch, source.jobs)
