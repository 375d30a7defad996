"""Solves open networks, in which jobs arrive from Poisson sources, pass through stations and leave.

Begin at `solve_open`. Each station is solved on its own, at the arrival rate that the traffic equations give
it. That is valid for a station that is fed only by Poisson sources and by stations of *product form*, such as
M/M/c (Jackson's and Burke's theorems). Any other station may itself have a formula, but its output is not
Poisson, so the stations after it cannot be solved. Wherever an assumption fails, a check raises
`NotExactError` with the key to blame.

The second half of the file solves one station. In Kendall's notation, M/G/c/K has Poisson arrivals, general
service times (M if exponential), c servers and room for K jobs. A job *balks* if it refuses to join, and
*reneges* if it gives up waiting.

| Station                                     | Method                                       |
|---------------------------------------------|----------------------------------------------|
| M/M/c/K, M/G/c/c, or balking or reneging    | a birth-and-death chain                      |
| M/G/1 with breakdowns                       | Pollaczek-Khinchine, with repairs in service |
| M/G/inf                                     | no job waits                                 |
| M/M/c                                       | Erlang's C formula                           |
| M/G/1 with priorities                       | Cobham's formula                             |
| M/G/1                                       | the Pollaczek-Khinchine formula              |

`network.visitors` maps each station that jobs can reach to the sources whose jobs come there.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from worldviews.errors import key_path
from worldviews.model import EXIT, Breakdown
from worldviews.model.facts import (
    breakdown_of,
    max_in_service,
    may_block,
    may_renege,
    reachable,
    route_chances,
)
from worldviews.support.tables import format_value
from worldviews.theory import formulas
from worldviews.theory.formulas import JobClass
from worldviews.theory.moments import constant_of, is_exponential, is_independent, moments
from worldviews.theory.network import FIFO_OR_LIFO, Flow, Network, NotExactError, SolvedStation


def solve_open(network: Network) -> tuple[dict[str, SolvedStation], list[str]]:
    """Return the stations that can be solved, by name, and the reasons why the others cannot."""
    reasons: list[str] = []
    unsolvable: set[str] = set()

    def give_up(reason: NotExactError, names: Iterable[str]) -> None:
        """Record the `reason`, and mark the stations `names` and all stations after them as unsolvable."""
        reasons.append(str(reason))
        unsolvable.update(network.routes.downstream(set(names) - unsolvable))

    # First rule out the stations for which the model's structure breaks an assumption.
    for source, spec in network.model.sources.items():
        try:
            _check_source(network, source)
        except NotExactError as reason:
            give_up(reason, spec.destinations)
    for name in network.visitors:
        try:
            _check_station(network, name)
            _check_not_blocked(network, name)
        except NotExactError as reason:
            give_up(reason, [name])
    for name in network.visitors:
        if name not in unsolvable:
            for problem, targets in _streams_not_poisson(network, name):
                give_up(problem, targets)
    for source in network.model.sources:
        if trapping := _stations_with_no_way_out(network, source, unsolvable):
            problem = NotExactError(("sources", source), "some of its jobs never leave, so they pile up")
            give_up(problem, trapping)

    # Then solve the rest. A station can still fail here, if it is overloaded for example, and `give_up` then
    # discards the stations after it too, even if they have been solved already.
    solved = {}
    remaining = [name for name in network.visitors if name not in unsolvable]
    for name, rates in _arrival_rates(network, remaining).items():
        try:
            solved[name] = _solve_station(network, name, rates)
        except NotExactError as reason:
            give_up(reason, [name])
    return {name: station for name, station in solved.items() if name not in unsolvable}, reasons


def _check_source(network: Network, name: str) -> None:
    """Refuse a source unless it sends an endless Poisson stream to each of its stations."""
    source = network.model.sources[name]
    path = ("sources", name)
    network.check_constant_rate(name)
    if source.jobs < math.inf:
        jobs = f"{source.jobs:,} job{'s' if source.jobs > 1 else ''}"
        problem = f"the source stops after {jobs}, so its stream has no long run"
        raise NotExactError((*path, "limit") if source.jobs == source.limit else path, problem)
    assert source.interarrival is not None
    if not is_exponential(source.interarrival):
        problem = f"is {source.interarrival.dist}; the formulas need exponential gaps"
        raise NotExactError((*path, "interarrival"), f"{problem}, or one source and nothing but constants")
    if source.batch > 1:
        raise NotExactError((*path, "batch"), "the formulas need jobs that arrive one at a time")
    if not route_chances(source):  # the route has no fixed probabilities
        raise NotExactError((*path, "to_shortest"), "no formula here allows for choosing the shortest queue")


def _check_not_blocked(network: Network, name: str) -> None:
    """Refuse a station whose finished jobs must keep their server while the next station is full."""
    for place in sorted(network.routes.onward[name]):
        if may_block(network.model, name, place):
            problem = f"its jobs block when {key_path([place])} is full; no formula here allows for that"
            raise NotExactError(("stations", name), problem)


def _streams_not_poisson(network: Network, name: str) -> Iterator[tuple[NotExactError, Iterable[str]]]:
    """Yield each reason why the station's output is not Poisson, with the stations that receive it."""
    onward = network.routes.onward[name]
    if not has_product_form(network, name) and onward:
        targets = ", ".join(key_path([place]) for place in sorted(onward))
        problem = f"what it sends to {targets} is not a Poisson stream, so no formula holds from there on"
        yield NotExactError(("stations", name), problem), onward
        return
    for source in network.visitors[name]:
        route = network.route(name, source)
        if not route_chances(route):
            problem = "no formula here allows for choosing the shortest queue"
            yield NotExactError(network.path(name, source, "to_shortest"), problem), route.destinations


def _stations_with_no_way_out(network: Network, source: str, unsolvable: set[str]) -> set[str]:
    """Return the stations from which `source`'s jobs can reach neither the exit nor an `unsolvable` one."""
    names = network.routes.visited[source] - unsolvable - {EXIT}
    # The search goes backwards from the exit, which here stands for the unsolvable stations too.
    feeders = defaultdict(list)
    for name in names:
        for place in network.route(name, source).destinations:
            feeders[place if place in names else EXIT].append(name)
    return names - reachable([EXIT], lambda place: feeders[place])


def _arrival_rates(network: Network, names: list[str]) -> dict[str, dict[str, float]]:
    """Return the arrival rates at the stations `names`, by station and then by source.

    No station outside `names` sends jobs to them, so their traffic equations are complete.
    """
    model = network.model
    rates = {name: dict.fromkeys(network.visitors[name], 0.0) for name in names}
    sources = {source for name in names for source in network.visitors[name]}
    with_own_route: set[str] = set()
    for name in names:
        overrides = model.stations[name].by_source
        with_own_route.update(source for source, override in overrides.items() if override.has_route)

    # The sources that follow the stations' ordinary routes have the same routing matrix, so their equations
    # are solved together. A source with its own route at some station is solved alone.
    with_common_routes = [
        source for source in model.sources if source in sources and source not in with_own_route
    ]
    alone = [[source] for source in sources & with_own_route]
    for group in [with_common_routes, *alone]:
        visited = [name for name in names if not rates[name].keys().isdisjoint(group)]
        solution = _solve_traffic_equations(network, visited, group)
        for name, row in zip(visited, solution, strict=True):
            for source, rate in zip(group, row, strict=True):
                if source in rates[name]:
                    rates[name][source] = rate
    return rates


def _solve_traffic_equations(network: Network, names: list[str], sources: list[str]) -> list[list[float]]:
    """Return the arrival rates, with a row for each station in `names` and a column for each of `sources`.

    A source's rates λ solve the traffic equations λ[j] = γ[j] + Σ λ[i] P[i][j]. Here γ[j] is the rate
    straight from the source to station j, and P[i][j] is the probability of going from station i to j, which
    must be the same for all the `sources`.
    """
    index = {name: position for position, name in enumerate(names)}
    equations = np.eye(len(names))  # row j holds the coefficients of λ[j] - Σ λ[i] P[i][j]
    for name in names:
        for place, share in route_chances(network.route(name, sources[0])).items():
            if place in index:
                equations[index[place], index[name]] -= share
    from_outside = np.zeros((len(names), len(sources)))
    for column, source_name in enumerate(sources):
        source = network.model.sources[source_name]
        assert source.interarrival is not None
        for place, share in route_chances(source).items():
            if place in index:
                from_outside[index[place], column] = share / moments(source.interarrival).mean
    try:
        rates: list[list[float]] = np.linalg.solve(equations, from_outside).tolist()
    except np.linalg.LinAlgError:  # the chance of leaving some loop is so small that it rounds to 0
        rates = np.full_like(from_outside, math.inf).tolist()
    return rates


# One station with Poisson arrivals


def has_product_form(network: Network, name: str) -> bool:
    """Whether a station turns Poisson input into Poisson output, so that it can be part of a Jackson network.

    That holds for M/G/inf, and for M/M/c by Burke's theorem, provided that every job is served and nothing
    fails.
    """
    station = network.model.stations[name]
    if _some_leave_unserved(network, name) or breakdown_of(station):
        return False
    if station.servers == math.inf:
        return True
    return network.has_exponential_service(name) and network.discipline(name) in FIFO_OR_LIFO


def _check_station(network: Network, name: str) -> None:
    """Refuse a station for which no formula holds, whatever its load."""
    station = network.model.stations[name]
    network.check_plain_servers(name)
    network.check_independent_services(name)
    jobs_can_wait = station.servers < station.capacity
    if breakdown := breakdown_of(station):
        _check_breakdown(network, name, breakdown)
        network.check_no_balking_or_reneging(name, "beside breakdowns")
        network.check_discipline(name, ["fifo"])
    elif network.balk(name) or network.reneging_rate(name):
        network.check_exponential_service(name, "with balking or reneging")
        if network.reneging_rate(name):
            # Who reneges, and so the wait of the others, depends on the order of service.
            network.check_discipline(name, ["fifo"])
        elif jobs_can_wait:
            network.check_discipline(name, FIFO_OR_LIFO)
    elif not jobs_can_wait:
        return  # in M/G/c/c and M/G/inf, only the mean of the service time matters, not its distribution
    elif station.servers == 1 and station.capacity == math.inf:
        network.check_discipline(name, [*FIFO_OR_LIFO, "priority"])
    else:
        network.check_discipline(name, FIFO_OR_LIFO)
        network.check_exponential_service(
            name, "with several servers" if station.servers > 1 else "with a capacity"
        )


def _check_breakdown(network: Network, name: str, breakdown: Breakdown) -> None:
    station = network.model.stations[name]
    path = ("stations", name, "breakdown")
    if station.servers > 1 or station.capacity < math.inf:
        raise NotExactError(path, "the formula for breakdowns needs one server and no capacity")
    if breakdown.uptime is None:
        raise NotExactError((*path, "probability"), "the formula for breakdowns needs an exponential uptime")
    if not is_exponential(breakdown.uptime):
        raise NotExactError((*path, "uptime"), f"is {breakdown.uptime.dist}; the formula needs exponential")
    if not is_independent(breakdown.repair):
        raise NotExactError((*path, "repair"), "a sequence is not a series of independent draws")
    # Exponential work has no memory, so drawing it anew is the same as resuming.
    as_if_resumed = breakdown.job == "resample" and network.has_exponential_service(name)
    if breakdown.job != "resume" and not as_if_resumed:
        raise NotExactError((*path, "job"), f"is {breakdown.job}; the formula needs jobs that resume")


def _solve_station(network: Network, name: str, rates: Mapping[str, float]) -> SolvedStation:
    """Solve a station that has passed `_check_station`, given the arrival rate of each source's jobs."""
    station = network.model.stations[name]
    if not all(0 < rate < math.inf for rate in rates.values()):
        raise NotExactError(("stations", name), "its arrival rate is too extreme to compute with")
    # Each source's jobs form a class, with their arrival rate and the moments of their service time (`work`).
    classes = {source: JobClass(rate, moments(station.service_of(source))) for source, rate in rates.items()}
    if _some_leave_unserved(network, name):
        return _solve_birth_death(network, name, classes)
    if breakdown := breakdown_of(station):
        return _solve_with_breakdowns(network, name, classes, breakdown)

    kind = _kendall_notation(network, name)
    if station.servers == math.inf:
        return SolvedStation(kind, _flows(classes, wait=0.0))
    load = formulas.offered_load(classes.values())  # rate × mean service time: the mean busy servers
    _check_stable(name, load / station.servers)
    all_jobs = formulas.merged(classes.values())
    if station.servers > 1:
        wait = formulas.erlang_c_queue(load, int(station.servers)) / all_jobs.rate
        return SolvedStation(kind, _flows(classes, wait))
    if network.discipline(name) == "priority":
        return SolvedStation(f"{kind} with priorities", _flows_by_priority(network, name, classes))
    return SolvedStation(kind, _flows(classes, formulas.pollaczek_khinchine_wait(all_jobs)))


def _solve_with_breakdowns(
    network: Network, name: str, classes: Mapping[str, JobClass], breakdown: Breakdown
) -> SolvedStation:
    assert breakdown.uptime is not None
    uptime = moments(breakdown.uptime).mean
    repair = moments(breakdown.repair)
    repair_per_uptime = repair.mean / uptime
    load = formulas.offered_load(classes.values())
    _check_stable(name, load * (1 + repair_per_uptime))

    calendar = breakdown.clock == "calendar"
    all_jobs = formulas.merged(classes.values())
    wait = formulas.unreliable_server_wait(all_jobs, uptime, repair, calendar=calendar)
    # This is the share of time in repair. On the calendar clock the server alternates between uptimes and
    # repairs. On the busy clock it wears only while it serves, which is the share `load` of the time.
    down = repair_per_uptime / (1 + repair_per_uptime) if calendar else load * repair_per_uptime
    kind = f"{_kendall_notation(network, name)} with breakdowns on the {breakdown.clock} clock"
    return SolvedStation(kind, _flows(classes, wait, repair_per_uptime), down)


def _solve_birth_death(network: Network, name: str, classes: Mapping[str, JobClass]) -> SolvedStation:
    """Solve a station at which jobs may be lost, balk or renege. `classes` are its arrivals, by source."""
    station = network.model.stations[name]
    path = ("stations", name)
    balk = network.balk(name)
    reneging_rate = network.reneging_rate(name)
    has_capacity = station.capacity < math.inf
    total_rate = math.fsum(jobs.rate for jobs in classes.values())
    load = formulas.offered_load(classes.values())
    # `balk[n]` is the probability of balking when n jobs are present, and the last entry holds for any more.
    is_self_limiting = has_capacity or reneging_rate or (balk is not None and 1 in balk)
    if balk and not is_self_limiting:
        # Nothing limits the queue, so the station must keep up with the jobs that join even a long queue.
        _check_stable(name, load * (1 - balk[-1]) / station.servers)

    # The formula takes the rate of reneging per mean service time, and that time is `load / total_rate`.
    impatience = reneging_rate * load / total_rate
    occupancy = formulas.birth_death(
        load, max_in_service(station), station.capacity, balk or (0.0,), impatience
    )
    # `occupancy` is `None` if the chain has too many states. Its `served`, `lost`, `balked` and `reneged` are
    # the probabilities of each outcome for an arrival.
    if occupancy is not None and not occupancy.served and occupancy.balked == 1:
        raise NotExactError((*path, "balk"), "every job balks, so there is nothing to solve")
    if occupancy is None or not occupancy.served:
        raise NotExactError(
            (*path, "capacity") if has_capacity else path, "gives too many states to compute with"
        )

    # `queue` is the mean number of jobs waiting, and `reneging_queue` the part of it that will renege.
    # Little's law, applied to the rest, gives the wait of the jobs that are served.
    queue_of_served = occupancy.queue - occupancy.reneging_queue
    wait = queue_of_served / (total_rate * occupancy.served)
    flows = {}
    for source, (rate, work) in classes.items():
        flows[source] = Flow(
            rate * occupancy.served,
            wait,
            work.mean,
            reneging_rate=rate * occupancy.reneged,
            reneging_queue=occupancy.reneging_queue * rate / total_rate,
        )
    kind = _kendall_notation(network, name)
    unserved = {}  # the probability of each way in which an arrival can leave without service
    if has_capacity:
        kind += f"/{station.capacity}"
        unserved["lost"] = occupancy.lost
    if reneging_rate:
        kind += "+M (Erlang A)"
        unserved["reneged"] = occupancy.reneged
    if balk:
        kind += " with balking"
        unserved["balked"] = occupancy.balked
    return SolvedStation(kind, flows, unserved=unserved)


def _flows(classes: Mapping[str, JobClass], wait: float, repair_per_uptime: float = 0.0) -> dict[str, Flow]:
    """Return each source's flow at a station where all jobs have the same mean `wait`.

    `repair_per_uptime` is the mean repair time that interrupts each unit of service time.
    """
    return {
        source: Flow(rate, wait, work.mean, interrupted=work.mean * repair_per_uptime)
        for source, (rate, work) in classes.items()
    }


def _flows_by_priority(network: Network, name: str, classes: Mapping[str, JobClass]) -> dict[str, Flow]:
    """Return each source's flow by Cobham's formula, in which sources of equal priority form one class."""
    priority_of = {source: network.model.sources[source].priority for source in classes}
    priorities = sorted(network.priorities(name))
    merged_classes = []
    for priority in priorities:
        members = [jobs for source, jobs in classes.items() if priority_of[source] == priority]
        merged_classes.append(formulas.merged(members))
    waits = dict(zip(priorities, formulas.cobham_waits(merged_classes), strict=True))
    return {
        source: Flow(rate, waits[priority_of[source]], work.mean) for source, (rate, work) in classes.items()
    }


def _some_leave_unserved(network: Network, name: str) -> bool:
    """Whether a job may be lost, balk or renege at a station."""
    station = network.model.stations[name]
    reneges = station.servers < math.inf and may_renege(station, network.visitors[name])
    return reneges or station.capacity < math.inf or network.balk(name) is not None


def _check_stable(name: str, load: float) -> None:
    """Refuse a station unless `load` is below 1. Here that is the load for each server, its utilisation."""
    if not load < formulas.JUST_BELOW_ONE:  # written so that NaN is refused too
        problem = f"its load is {format_value(load)}, not below 1, so its queue has no long-run mean"
        raise NotExactError(("stations", name), problem)


def _kendall_notation(network: Network, name: str) -> str:
    """Return the name of the queue, such as M/D/1, where D stands for a constant service time."""
    station = network.model.stations[name]
    constants = {constant_of(station.service_of(source)) for source in network.visitors[name]}
    if network.has_exponential_service(name):
        service = "M"
    elif len(constants) == 1 and None not in constants:
        service = "D"
    else:
        service = "G"
    return f"M/{service}/{max_in_service(station)}"
