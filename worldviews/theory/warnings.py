"""The warnings before a run."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Set
from functools import cache

import numpy as np

from worldviews.errors import key_path
from worldviews.model import EXIT, Duration, Model, Source
from worldviews.model.facts import interruptions, shares
from worldviews.model.sources_and_stations import Shifts
from worldviews.model.spec import Routed
from worldviews.streams import Clock, Streams
from worldviews.theory.capacity import services_of, total_until
from worldviews.theory.moments import moments
from worldviews.theory.overload import overload_warnings
from worldviews.theory.routing import OTHER_JOBS, Holdings, Node, Routing


def load_warnings(model: Model) -> list[str]:
    """One sentence for each station, crew or pool that has more work than it can do, and each likely mistake.

    The mistakes are in `take` and `give`, in shifts too short for a job that restarts, and in a `to_shortest`
    among unequal stations. The lack of a warning is no proof that the model is stable.
    """
    routing = Routing(model)
    holdings = Holdings(routing)
    warnings = [
        *_unequal_choices(model),
        *restart_warnings(routing),
        *pool_warnings(routing, holdings),
        *stock_warnings(routing),
    ]
    if not all(source.stops for source in model.sources.values()):
        warnings += overload_warnings(routing, holdings)
    return warnings


def _unequal_choices(model: Model) -> Iterator[str]:
    """Warns once of each set of unequal stations in a `to_shortest`, unless `shortest_by` is given."""
    if model.shortest_by is not None:
        return
    seen: set[frozenset[str]] = set()
    for path, table in model.tables():
        if not isinstance(table, Routed) or not table.to_shortest or frozenset(table.to_shortest) in seen:
            continue
        seen.add(frozenset(table.to_shortest))
        stations = [model.stations[name] for name in table.to_shortest]
        differences = []
        if len({station.servers for station in stations}) > 1:
            differences.append("servers")
        if len({station.capacity for station in stations}) > 1:
            differences.append("capacity")
        if differences:
            yield (
                f"{key_path([*path, 'to_shortest'])}: the stations differ in {' and '.join(differences)}, "
                "but a job counts only the jobs at each, so it may wait or be lost while another has room; "
                'set shortest_by to "excess" to allow for that, or to "jobs" to keep it'
            )


_DRAWS = 4000
_RARE = 0.001  # a smaller share of jobs is not worth a warning


def restart_warnings(routing: Routing) -> Iterator[str]:
    model, clock = routing.model, Clock.of(routing.model)
    finish_wins_ties = "shift" not in model.ties[: model.ties.index("finish")]

    @cache
    def share_too_long(service: Duration, on_duty: float) -> float:
        if service.written_times:
            work = clock.written(service.written_times)
        else:
            work = Streams().blocks("sample", service, clock)(_DRAWS)
        too_long = work > on_duty if finish_wins_ties else work >= on_duty
        return float(np.average(too_long, weights=service.weights if service.written_times else None))

    for name in routing.in_station_order(routing.visitors):
        station = model.stations[name]
        fates = interruptions(station)
        fate = fates.pop("shifts", None)
        if station.shifts is None or fate not in ("restart", "resample") or "scrap" in fates.values():
            continue
        on_duty = _longest_on_duty(station.shifts, clock)
        if on_duty == math.inf:
            continue
        share = max(
            min(share_too_long(service, on_duty) for service in services_of(station, job_class))
            for job_class in routing.visitors[name]
        )
        may_draw_again = fate == "resample" or "resample" in fates.values()
        if share < _RARE or (may_draw_again and share < 1):
            continue
        jobs = "a job that restarts"
        if share < 0.99:
            jobs = f"some jobs that restart (about {100 * share:.2g} in 100)"
        problem = f"no shift is long enough for {jobs}, since no server is on duty for more than"
        way_out = 'lengthen a shift, or make its job "resume" or "finish"'
        yield (
            f"{key_path(['stations', name, 'shifts'])}: {problem} {clock.time(on_duty):g} at a time; "
            f"such a job never finishes; {way_out}"
        )


def _longest_on_duty(shifts: Shifts, clock: Clock) -> float:
    """The longest unbroken duty in ticks. It is the first server's, which is on whenever any is."""
    if all(shifts.servers) or (shifts.servers[-1] and not shifts.repeat):
        return math.inf
    periods = list(zip(shifts.servers, clock.written(shifts.periods).tolist(), strict=True))
    if shifts.repeat:
        periods += periods  # a duty may run on from one cycle into the next
    longest = current = 0.0
    for servers, length in periods:
        current = current + length if servers else 0.0
        longest = max(longest, current)
    return longest


_MOST_VISITS = 20_000  # that are followed one by one; the rest are extrapolated


def pool_warnings(routing: Routing, holdings: Holdings) -> Iterator[str]:
    model = routing.model
    nodes_of: dict[str, list[Node]] = defaultdict(list)
    loop_of: dict[Node, set[Node]] = {}
    for component in routing.components:
        loop = set(component)
        for node in component:
            loop_of[node] = loop
            for name in node.stations:
                nodes_of[name].append(node)
    given = {unit for station in model.stations.values() for unit in station.give}

    def can_drain(name: str, pool: str, node: Node) -> bool:
        if pool in given or routing.rerouted:
            return _returns_holding(routing, name, pool, node, loop_of[node])
        # Every way round the loop keeps the units, so no search is needed.
        return not loop_of[node].isdisjoint(routing.after_station(name, OTHER_JOBS))

    for name in routing.in_station_order(nodes_of):
        station = model.stations[name]
        for pool in station.give:
            if pool not in model.pools or pool in station.take:
                continue
            if not any(holdings.may_bring(node, pool) for node in nodes_of[name]):
                problem = "no job can hold any of this pool here, so nothing is given back"
                way_out = "take it earlier, or make it a stock"
                yield f"{key_path(['stations', name, 'give', pool])}: {problem}; {way_out}"
        for pool in station.take:
            if pool not in model.pools or pool in station.give:
                continue
            if any(can_drain(name, pool, node) for node in nodes_of[name]):
                problem = "a job can come back here without giving any back, and so drain the pool"
                yield f"{key_path(['stations', name, 'take', pool])}: {problem}; add a give to the loop"


def _returns_holding(routing: Routing, taker: str, pool: str, home: Node, loop: Set[Node]) -> bool:
    """Whether a job can go from `taker` round `loop` to its node `home`, and not give `pool` back."""
    stations = routing.model.stations
    for job_class in routing.classes[home]:
        seen: set[Node] = set()
        pending = [taker]
        while pending:
            for node in routing.after_station(pending.pop(), job_class):
                if node is home:
                    return True
                if node in loop and node not in seen:
                    seen.add(node)
                    pending += [name for name in node.stations if pool not in stations[name].give]
    return False


def stock_warnings(routing: Routing) -> Iterator[str]:
    model = routing.model
    visited = {name: model.stations[name] for name in routing.in_station_order(routing.visitors)}
    given = {stock for station in visited.values() for stock in station.give}
    takers: dict[str, list[str]] = defaultdict(list)
    for name, station in visited.items():
        for stock in station.take:
            if stock in model.stocks and stock not in given:
                takers[stock].append(name)
    visits = _expected_visits(routing) if takers else {}
    for stock, names in takers.items():
        level = model.stocks[stock]
        if sum(visits.get(name, 0.0) * visited[name].take[stock] for name in names) > level * (1 + 1e-9):
            where = ", ".join(key_path([name]) for name in names)
            problem = f"is taken at {where} and never given, and the run may ask for more than its {level:,}"
            yield f"{key_path(['stocks', stock])}: {problem}; add a give, or make it a pool"


def _expected_visits(routing: Routing) -> dict[str, float]:
    """About how often the run would visit each station if no job waited."""
    model = routing.model
    until = math.inf if model.until is None else model.until
    jobs_by_start: dict[tuple[str, tuple[tuple[str, float], ...]], float] = defaultdict(float)
    for name, source in model.sources.items():
        jobs = _expected_jobs(source, until)
        if not source.resident:
            jobs = min(jobs, model.departures or math.inf)
        if jobs:
            jobs_by_start[routing.class_of[name], tuple(_chances(source).items())] += jobs
    visits: dict[str, float] = defaultdict(float)
    for (job_class, start), jobs in jobs_by_start.items():
        for name, count in _visits_of_job(model, job_class, dict(start), until).items():
            visits[name] += jobs * count
    return visits


def _visits_of_job(
    model: Model, job_class: str, chances: Mapping[str, float], until: float
) -> dict[str, float]:
    """Follows the `chances` of where a job is, visit by visit, until it has left or its time is up."""
    visits: dict[str, float] = defaultdict(float)
    elapsed, followed = 0.0, 0
    while (inside := sum(chances.values())) > 1e-9 and elapsed <= until:
        followed += len(chances)
        if followed > _MOST_VISITS + len(model.stations):
            factor = until / elapsed if elapsed else math.inf
            return {name: count * factor for name, count in visits.items()}
        following: dict[str, float] = defaultdict(float)
        for name, chance in chances.items():
            station = model.stations[name]
            visits[name] += chance
            longest = max(moments(service).mean for service in services_of(station, job_class))
            elapsed += chance / inside * longest
            for place, share in _chances(station.route_of(job_class)).items():
                following[place] += chance * share
        chances = following
    return visits


def _chances(route: Routed) -> dict[str, float]:
    chances = shares(route) or dict.fromkeys(route.destinations, 1 / len(set(route.destinations)))
    return {place: chance for place, chance in chances.items() if place != EXIT}


def _expected_jobs(source: Source, until: float) -> float:
    end = until if source.last is None else min(until, source.last)
    return min(_expected_arrivals(source, end) * source.batch, source.jobs)


def _expected_arrivals(source: Source, end: float) -> float:
    if profile := source.profile:
        rates = [count / length for count, length in zip(profile.expected, profile.periods, strict=True)]
        scale = moments(profile.scale).mean if profile.scale else 1.0
        return scale * total_until(rates, profile.periods, profile.repeat, end)
    if source.interarrival is None:
        return sum(time <= end for time in source.times or (source.first or 0.0,))
    gap, span = moments(source.interarrival).mean, end - (source.first or 0.0)
    if span < 0:
        return 0
    if gap == 0 or span == math.inf:
        return math.inf
    return span // gap if source.first is None else span // gap + 1
