"""Finds likely mistakes in a model before it is run, and words a warning for each.

`load_warnings` is the entry point. It collects the warnings of the four sections below, and those about too
much work from the module `overload`.

Several checks use the graph of `Routing`. A *node* is one station, or several among which jobs choose by the
lengths of their queues. A *class* is a group of sources whose jobs are treated alike. A *component* is a loop
of nodes that all lead to one another, or a single node on no loop. `routing.visitors` maps each station that
jobs can reach to the classes that come there. `routing.rerouted` has the classes that have a route of their
own at some station, and `OTHER_JOBS` is the class that always takes the ordinary routes.

A station's `take` lists the units that a job takes when its service starts, and `give` those that it gives
when it finishes. The units of a *pool* are borrowed and given back. Those of a *stock* are used up or made.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Set
from functools import cache

import numpy as np

from worldviews.errors import key_path
from worldviews.model import EXIT, Duration, Model, Source
from worldviews.model.facts import interruption_fates, route_chances
from worldviews.model.sources_and_stations import Shifts
from worldviews.model.spec import Routed
from worldviews.streams import Clock, Streams
from worldviews.theory.capacity import integrate_rate, services_of
from worldviews.theory.formulas import JUST_ABOVE_ONE
from worldviews.theory.moments import moments
from worldviews.theory.overload import overload_warnings
from worldviews.theory.routing import OTHER_JOBS, Holdings, Node, Routing

_SAMPLE_SIZE = 4000  # the service times drawn to estimate the share that is too long for a shift
_RARE = 0.001  # a smaller share of jobs is not worth a warning
_MOST_VISITS = 20_000  # `_visits_of_job` follows about this many visits, and extrapolates from there


def load_warnings(model: Model) -> list[str]:
    """Return a warning for each station, crew or pool that has too much work, and for each likely mistake.

    The mistakes are a misuse of `take` and `give`, shifts too short for a job that restarts, and a
    `to_shortest` among unequal stations. The lack of a warning does not prove that the model is stable.
    """
    routing = Routing(model)
    holdings = Holdings(routing)  # how many units of each pool a job can bring to each node
    warnings = [
        *_unequal_choice_warnings(model),
        *_restart_warnings(routing),
        *_pool_warnings(routing, holdings),
        *_stock_warnings(routing),
    ]
    # A load is a long-run figure, so there is none if every source stops.
    if not all(source.stops for source in model.sources.values()):
        warnings += overload_warnings(routing, holdings)
    return warnings


# The shortest queue


def _unequal_choice_warnings(model: Model) -> Iterator[str]:
    """Warn once of each set of unequal stations among which jobs pick the shortest queue.

    By default a job compares only the numbers of jobs, so it may prefer a full ward of 2 beds to a ward of 10
    beds with 6 patients. There is no warning if the user has chosen how to compare, with `shortest_by`.
    """
    if model.shortest_by is not None:
        return
    seen: set[frozenset[str]] = set()
    for path, table in model.tables():  # each source and station, and each table nested in one
        if not isinstance(table, Routed) or not table.to_shortest:
            continue
        if frozenset(table.to_shortest) in seen:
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


# Shifts that are too short


def _restart_warnings(routing: Routing) -> Iterator[str]:
    """Warn of jobs that can never finish, because their server goes off duty first and they restart."""
    model = routing.model
    clock = Clock.of(model)  # converts times to ticks, the unit in which a simulation counts
    # A service may end at the very moment when the shift does. The model's `ties` says which happens first.
    steps_before_finish = model.ties[: model.ties.index("finish")]
    finish_wins_ties = "shift" not in steps_before_finish

    @cache
    def share_too_long(service: Duration, longest_duty: float) -> float:
        """Return the share of service times that do not fit into `longest_duty`, which is in ticks."""
        if service.written_times:  # a constant or a list of values, which needs no sample
            work = clock.written(service.written_times)
            weights = service.weights
        else:
            draw_ticks = Streams().blocks("sample", service, clock)
            work = draw_ticks(_SAMPLE_SIZE)
            weights = None
        too_long = work > longest_duty if finish_wins_ties else work >= longest_duty
        return float(np.average(too_long, weights=weights))

    for name in routing.in_station_order(routing.visitors):
        station = model.stations[name]
        # For each cause of an interruption, this says what becomes of the job. It may "resume", "restart" the
        # same work, "resample" new work, or be discarded ("scrap"), in which case it does not stay for ever.
        fates = interruption_fates(station)
        begins_again = fates.get("shifts") in ("restart", "resample")
        if station.shifts is None or not begins_again or "scrap" in fates.values():
            continue
        longest_duty = _longest_on_duty(station.shifts, clock)
        if longest_duty == math.inf:
            continue
        # Find the share of jobs that are too long even on their best server, for the worst class.
        share = 0.0
        for job_class in routing.visitors[name]:
            by_server = [share_too_long(service, longest_duty) for service in services_of(station, job_class)]
            share = max(share, min(by_server))
        may_draw_shorter_work = "resample" in fates.values() and share < 1
        if share >= _RARE and not may_draw_shorter_work:
            yield _restart_warning(name, share, clock.time(longest_duty))


def _restart_warning(name: str, share: float, longest_duty: float) -> str:
    jobs = "a job that restarts"
    if share < 0.99:  # a greater share counts as all the jobs
        jobs = f"some jobs that restart (about {100 * share:.2g} in 100)"
    return (
        f"{key_path(['stations', name, 'shifts'])}: no shift is long enough for {jobs}, "
        f"since no server is on duty for more than {longest_duty:g} at a time; such a job never finishes; "
        'lengthen a shift, or make its job "resume" or "finish"'
    )


def _longest_on_duty(shifts: Shifts, clock: Clock) -> float:
    """Return the longest time for which a server stays on duty without a break, in ticks.

    With n servers on duty, they are always the first n. So the first server has the longest duty: it is on
    whenever any server is.
    """
    stays_on_after_last_shift = shifts.servers[-1] > 0 and not shifts.repeat
    if all(shifts.servers) or stays_on_after_last_shift:
        return math.inf
    periods = list(zip(shifts.servers, clock.written(shifts.periods).tolist(), strict=True))
    if shifts.repeat:
        periods += periods  # a duty may run on from one cycle into the next
    longest = current = 0.0
    for servers, length in periods:
        current = current + length if servers else 0.0
        longest = max(longest, current)
    return longest


# Pools


def _pool_warnings(routing: Routing, holdings: Holdings) -> Iterator[str]:
    """Warn of a `give` that can return nothing, and of a `take` that a job can repeat without a `give`."""
    model = routing.model
    nodes_of: dict[str, list[Node]] = defaultdict(list)  # the nodes that contain each station
    loop_of: dict[Node, set[Node]] = {}  # the component that contains each node
    for component in routing.components:
        loop = set(component)
        for node in component:
            loop_of[node] = loop
            for name in node.stations:
                nodes_of[name].append(node)
    given = {unit for station in model.stations.values() for unit in station.give}

    def can_drain(name: str, pool: str, node: Node) -> bool:
        """Whether a job can come back to the station `name`, in `node`, still holding units of `pool`."""
        if pool in given or routing.rerouted:
            return _can_return_holding(routing, name, pool, node, loop_of[node])
        # No station gives this pool back, and no class has a route of its own. So no search is needed: the
        # job can return if the station leads to any node of its own component.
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


def _can_return_holding(routing: Routing, taker: str, pool: str, home: Node, loop: Set[Node]) -> bool:
    """Whether a job can leave the station `taker` and come back without passing a `give` to `pool`.

    `home` is the node that contains `taker`, and `loop` is that node's component.
    """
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


# Stocks


def _stock_warnings(routing: Routing) -> Iterator[str]:
    """Warn of a stock that is never refilled, if the run is expected to take more than there is."""
    model = routing.model
    visited = {name: model.stations[name] for name in routing.in_station_order(routing.visitors)}
    given = {stock for station in visited.values() for stock in station.give}
    takers: dict[str, list[str]] = defaultdict(list)  # the stations that take each stock that is never given
    for name, station in visited.items():
        for stock in station.take:
            if stock in model.stocks and stock not in given:
                takers[stock].append(name)
    visits = _expected_visits(routing) if takers else {}
    for stock, names in takers.items():
        level = model.stocks[stock]
        demand = sum(visits.get(name, 0.0) * visited[name].take[stock] for name in names)
        if demand > level * JUST_ABOVE_ONE:  # the factor allows for rounding errors
            where = ", ".join(key_path([name]) for name in names)
            problem = f"is taken at {where} and never given, and the run may ask for more than its {level:,}"
            yield f"{key_path(['stocks', stock])}: {problem}; add a give, or make it a pool"


def _expected_visits(routing: Routing) -> dict[str, float]:
    """Estimate how many visits each station would get in the whole run, if no job ever waited."""
    model = routing.model
    until = math.inf if model.until is None else model.until
    # Sources of one class with the same first stations are followed once, since a model may have many.
    # The key is the class, and the pairs of a first station and its probability.
    jobs_by_start: dict[tuple[str, tuple[tuple[str, float], ...]], float] = defaultdict(float)
    for name, source in model.sources.items():
        jobs = _expected_jobs(source, until)
        # The run ends after `departures` exits. Resident jobs, such as a plant's suppliers, do not count.
        if not source.resident:
            jobs = min(jobs, model.departures or math.inf)
        if jobs:
            start = tuple(_next_station_chances(source).items())
            jobs_by_start[routing.class_of[name], start] += jobs
    visits: dict[str, float] = defaultdict(float)
    for (job_class, start), jobs in jobs_by_start.items():
        for name, count in _visits_of_job(model, job_class, dict(start), until).items():
            visits[name] += jobs * count
    return visits


def _visits_of_job(
    model: Model, job_class: str, chances: Mapping[str, float], until: float
) -> dict[str, float]:
    """Estimate one job's visits to each station, given the `chances` of each station being its first.

    Each round of the loop moves the job on by one station. It turns the probabilities of where the job is
    into those of where it is next, until the job has almost certainly left or the time has passed `until`.
    """
    visits: dict[str, float] = defaultdict(float)
    elapsed = 0.0  # the mean time in service so far, for a job that has not left
    followed = 0  # how many possible visits have been looked at
    most_followed = _MOST_VISITS + len(model.stations)  # so even a very long line is followed to its end
    while elapsed <= until:
        still_inside = sum(chances.values())
        if still_inside <= 1e-9:
            break
        followed += len(chances)
        if followed > most_followed:
            # Following the job further would take too long. Assume that it is on a loop, and goes on at the
            # same pace until the run ends.
            factor = until / elapsed if elapsed else math.inf
            return {name: count * factor for name, count in visits.items()}
        next_chances: dict[str, float] = defaultdict(float)
        for name, chance in chances.items():
            station = model.stations[name]
            visits[name] += chance
            # The servers may differ in speed, in which case the slowest is assumed.
            longest = max(moments(service).mean for service in services_of(station, job_class))
            chance_if_inside = chance / still_inside
            elapsed += chance_if_inside * longest
            for place, share in _next_station_chances(station.route_of(job_class)).items():
                next_chances[place] += chance * share
        chances = next_chances
    return visits


def _next_station_chances(route: Routed) -> dict[str, float]:
    """Return the probability of each station on `route`, taking a shortest-queue choice as evenly spread."""
    chances = route_chances(route)
    if not chances:  # the route has no fixed probabilities
        chances = dict.fromkeys(route.destinations, 1 / len(set(route.destinations)))
    return {place: chance for place, chance in chances.items() if place != EXIT}


def _expected_jobs(source: Source, until: float) -> float:
    end = until if source.last is None else min(until, source.last)
    return min(_expected_arrivals(source, end) * source.batch, source.jobs)


def _expected_arrivals(source: Source, end: float) -> float:
    """Estimate how many arrivals, each of one batch of jobs, `source` makes up to the time `end`."""
    if profile := source.profile:  # the rate of arrivals varies by period
        rates = [count / length for count, length in zip(profile.expected, profile.periods, strict=True)]
        scale = moments(profile.scale).mean if profile.scale else 1.0
        return scale * integrate_rate(rates, profile.periods, repeat=profile.repeat, until=end)
    first = source.first or 0.0
    if source.interarrival is None:  # the source lists its times, or has a single arrival
        times = source.times or (first,)
        return sum(time <= end for time in times)
    gap = moments(source.interarrival).mean
    if end < first:
        return 0
    if gap == 0 or end == math.inf:
        return math.inf
    whole_gaps = (end - first) // gap
    # A batch comes at the end of each gap, and one more at `first` if that is given.
    return whole_gaps if source.first is None else whole_gaps + 1
