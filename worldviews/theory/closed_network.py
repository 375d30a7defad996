"""Solves closed networks, in which a fixed number of jobs circulate among the stations for ever.

The classic case is machine repair, where machines alternate between running and being repaired.
If `is_closed` holds, `exact.theory` calls `solve_closed`, which checks the assumptions of the Gordon-Newell
theorem, finds how often each station is visited, and passes the result to `formulas.gordon_newell`. Any check
that fails raises `NotExactError`, with the path of the model's key that is at fault.

`network.visitors` maps each station that jobs can reach to the sources whose jobs come there.
"""

import math

import numpy as np

from worldviews.model import EXIT
from worldviews.model.facts import breakdown_of, reachable, route_chances
from worldviews.theory import formulas
from worldviews.theory.moments import moments
from worldviews.theory.network import FIFO_OR_LIFO, Flow, Network, NotExactError, SolvedStation

_MOST_TERMS = 2e7  # limits the work of `gordon_newell` to about a second
_MOST_VISITS = 1e100  # a station may be visited this many times more, or less, often than the first


def is_closed(network: Network) -> bool:
    """Whether the sources make a finite number of jobs, none of which can exit."""
    if any(source.jobs == math.inf for source in network.model.sources.values()):
        return False
    for name, sources in network.visitors.items():
        if any(EXIT in network.route(name, source).destinations for source in sources):
            return False
    return True


def solve_closed(network: Network) -> dict[str, SolvedStation]:
    """Return the solution of each station by its name, or raise `NotExactError`."""
    model = network.model
    population = _population(network)
    jobs = sum(population.values())
    _check_network(network, jobs)

    any_source = next(iter(model.sources))  # the checks have shown that all jobs are alike
    names = list(network.visitors)
    servers = [model.stations[name].servers for name in names]
    work = [moments(model.stations[name].service_of(any_source)).mean for name in names]
    visits = _visit_ratios(network, names, any_source)
    # A station's demand is the service time that it gives a job for each visit to the first station.
    demands = [count * mean for count, mean in zip(visits, work, strict=True)]
    if not any(demands):
        raise NotExactError(["stations"], "the jobs go round without time passing")
    occupancies = formulas.gordon_newell(demands, servers, jobs)
    # By the utilization law, a station's mean number of busy servers is its demand times the throughput of
    # the first station. Summing over all stations gives that throughput.
    throughput = math.fsum(occupancy.busy for occupancy in occupancies) / math.fsum(demands)

    # In the machine repair model, one of two stations stands for the running machines, which never wait.
    is_machine_repair = len(names) == 2 and max(servers) >= jobs
    kind = "machine repair" if is_machine_repair else "closed Gordon-Newell network"
    solved = {}
    for index, name in enumerate(names):
        rate = throughput * visits[index]
        wait = occupancies[index].queue / rate  # by Little's law
        # Each source has its share of the station's rate, in proportion to its number of jobs.
        flows = {source: Flow(rate * count / jobs, wait, work[index]) for source, count in population.items()}
        solved[name] = SolvedStation(kind, flows)
    return solved


def _population(network: Network) -> dict[str, int]:
    """Return the number of jobs that each source makes. Refuse a source for which that number is random."""
    for name, source in network.model.sources.items():
        network.check_constant_rate(name)
        if source.stops_by_chance:
            raise NotExactError(("sources", name, "interarrival"), "chance decides how many jobs it makes")
    return {name: int(source.jobs) for name, source in network.model.sources.items()}


def _check_network(network: Network, jobs: int) -> None:
    """Refuse the network, with `jobs` in it, if the theorem does not hold or solving would be slow."""
    names = list(network.visitors)
    for name in names:
        _check_station(network, name, jobs)
    # Every station leads to every other if each lies both after the first station and before it.
    after_first = network.routes.downstream(names[:1])
    before_first = reachable(names[:1], lambda name: network.routes.feeders[name])
    if len(after_first & before_first) < len(names):
        raise NotExactError(["stations"], "a closed network needs every station to lead to every other")
    # `gordon_newell` does convolutions of about jobs² terms for each station beyond the second.
    terms = (len(names) - 2) * jobs * jobs
    if jobs > formulas.MOST_STATES or terms > _MOST_TERMS:
        raise NotExactError(["sources"], f"{jobs:,} jobs in a closed network are too many to compute with")


def _check_station(network: Network, name: str, jobs: int) -> None:
    station = network.model.stations[name]
    path = ("stations", name)
    if any(keys.service is not None or keys.has_route for keys in station.by_source.values()):
        problem = "the formula for a closed network needs jobs that are alike"
        raise NotExactError((*path, "by_source"), problem)
    if breakdown_of(station):
        raise NotExactError((*path, "breakdown"), "no formula here allows for breakdowns in a closed network")
    if station.capacity < jobs:
        raise NotExactError((*path, "capacity"), f"the formula needs room for all {jobs:,} jobs")
    if not route_chances(station):  # the route has no fixed probabilities
        raise NotExactError((*path, "to_shortest"), "no formula here allows for choosing the shortest queue")
    network.check_plain_servers(name)
    network.check_independent_services(name)
    jobs_can_wait = station.servers < jobs
    network.check_no_balking_or_reneging(name, "in a closed network", jobs_can_wait=jobs_can_wait)
    if jobs_can_wait:
        network.check_discipline(name, FIFO_OR_LIFO)
        network.check_exponential_service(name, "where jobs queue in a closed network")


def _visit_ratios(network: Network, names: list[str], source: str) -> list[float]:
    """Return the mean number of visits to each station in `names`, for each visit to the first.

    With P[i][j] the probability of going from station i to j, the visits v solve the traffic equations
    v[j] = Σ v[i] P[i][j]. These fix v only up to a factor, so the first equation is replaced by v[0] = 1.
    """
    index = {name: position for position, name in enumerate(names)}
    equations = np.eye(len(names))  # row j holds the coefficients of v[j] - Σ v[i] P[i][j]
    for name in names:
        for place, share in route_chances(network.route(name, source)).items():
            if place != names[0]:
                equations[index[place], index[name]] -= share
    right_side = np.zeros(len(names))
    right_side[0] = 1.0
    too_small = NotExactError(["stations"], "a routing probability is too small to compute with")
    try:
        visits: list[float] = np.linalg.solve(equations, right_side).tolist()
    except np.linalg.LinAlgError:
        raise too_small from None
    # Ratios beyond these bounds could overflow or underflow later.
    if not all(1 / _MOST_VISITS < count < _MOST_VISITS for count in visits):
        raise too_small
    return visits
