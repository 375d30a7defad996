"""Models in which a fixed number of jobs go round for ever: machine repair and other closed networks."""

import math

import numpy as np

from worldviews.model import EXIT
from worldviews.model.facts import breakdown_of, reachable, shares
from worldviews.theory import formulas
from worldviews.theory.moments import moments
from worldviews.theory.network import Network, NotExactError
from worldviews.theory.single_station import BLIND
from worldviews.theory.solution import Flow, Solved

_MOST_TERMS = 2e7  # of the convolutions: about a second


def is_closed(network: Network) -> bool:
    return all(source.jobs < math.inf for source in network.model.sources.values()) and not any(
        EXIT in network.route(name, source).destinations
        for name, sources in network.visitors.items()
        for source in sources
    )


def solve_closed(network: Network) -> dict[str, Solved]:
    model, names = network.model, list(network.visitors)
    for source in model.sources:
        network.check_source(source)
        if model.sources[source].stops_by_chance:
            raise NotExactError(("sources", source, "interarrival"), "chance decides how many jobs it makes")
    population = {name: int(source.jobs) for name, source in model.sources.items()}
    jobs, anyone = sum(population.values()), next(iter(model.sources))
    for name in names:
        _check_station(network, name, jobs)
    cycle = network.routes.downstream(names[:1]) & reachable(names[:1], network.routes.feeders.__getitem__)
    if len(cycle) < len(names):
        raise NotExactError(["stations"], "a closed network needs every station to lead to every other")
    if jobs > formulas.MOST_STATES or (len(names) - 2) * jobs * jobs > _MOST_TERMS:
        raise NotExactError(["sources"], f"{jobs:,} jobs in a closed network are too many to compute with")

    stations = [model.stations[name] for name in names]
    work = [moments(station.service_of(anyone)).mean for station in stations]
    visits = _visits(network, names, anyone)
    demands = [count * mean for count, mean in zip(visits, work, strict=True)]
    if not any(demands):
        raise NotExactError(["stations"], "the jobs go round without time passing")
    held = formulas.closed_network(demands, [station.servers for station in stations], jobs)
    rounds = math.fsum(station.busy for station in held) / math.fsum(demands)
    running = [station.servers >= jobs for station in stations]
    is_repair = len(names) == 2 and any(running)
    return {
        name: Solved(
            "machine repair" if is_repair else "closed Gordon-Newell network",
            {
                source: Flow(rounds * count * members / jobs, own.queue / (rounds * count), mean)
                for source, members in population.items()
            },
        )
        for name, count, mean, own in zip(names, visits, work, held, strict=True)
    }


def _check_station(network: Network, name: str, jobs: int) -> None:
    station, path = network.model.stations[name], ("stations", name)
    if any(own.service is not None or own.has_route for own in station.by_source.values()):
        raise NotExactError(
            (*path, "by_source"), "the formula for a closed network needs jobs that are alike"
        )
    if breakdown_of(station):
        raise NotExactError((*path, "breakdown"), "no formula here allows for breakdowns in a closed network")
    if station.capacity < jobs:
        raise NotExactError((*path, "capacity"), f"the formula needs room for all {jobs:,} jobs")
    if not shares(station):
        raise NotExactError((*path, "to_shortest"), "no formula here allows for choosing the shortest queue")
    network.check_servers(name)
    network.check_services(name)
    network.check_none_leave(name, "in a closed network", queues=station.servers < jobs)
    if station.servers < jobs:
        network.check_queue(name, BLIND)
        network.check_exponential(name, "where jobs queue in a closed network")


def _visits(network: Network, names: list[str], source: str) -> list[float]:
    """The visits to each station for each visit to the first."""
    index = {name: position for position, name in enumerate(names)}
    balance = np.eye(len(names))
    for name in names:
        for place, share in shares(network.route(name, source)).items():
            if index[place]:
                balance[index[place], index[name]] -= share
    try:
        visits: list[float] = np.linalg.solve(balance, np.eye(1, len(names))[0]).tolist()
    except np.linalg.LinAlgError:
        visits = [math.inf]
    if not all(1e-100 < count < 1e100 for count in visits):
        raise NotExactError(["stations"], "a routing probability is too small to compute with")
    return visits
