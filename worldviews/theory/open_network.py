"""Models with Poisson sources: a Jackson network, and the single stations that it or a source feeds.

By Jackson's theorem, each station of such a network can be solved alone, at the rate that the traffic
equations give it. What leaves the network for good is a Poisson stream, so a station fed by nothing else can
be solved alone too. What leaves any other station is not, and theory ends there.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from worldviews.errors import key_path
from worldviews.model import EXIT
from worldviews.model.facts import may_block, reachable, route_chances
from worldviews.theory.moments import is_exponential, moments
from worldviews.theory.network import Network, NotExactError
from worldviews.theory.single_station import check_station, has_product_form, solve_station
from worldviews.theory.solution import SolvedStation


def solve_open(network: Network) -> tuple[dict[str, SolvedStation], list[str]]:
    """The stations that can be solved, and the reasons why the others cannot."""
    reasons: list[str] = []
    unsolvable: set[str] = set()

    def give_up(reason: NotExactError, names: Iterable[str]) -> None:
        """Give up these stations, and all that their jobs can come to."""
        reasons.append(str(reason))
        unsolvable.update(network.routes.downstream(set(names) - unsolvable))

    for source, spec in network.model.sources.items():
        try:
            _check_source(network, source)
        except NotExactError as reason:
            give_up(reason, spec.destinations)
    for name in network.visitors:
        try:
            check_station(network, name)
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

    solved = {}
    remaining = [name for name in network.visitors if name not in unsolvable]
    for name, rates in _arrival_rates(network, remaining).items():
        try:
            solved[name] = solve_station(network, name, rates)
        except NotExactError as reason:
            give_up(reason, [name])
    return {name: station for name, station in solved.items() if name not in unsolvable}, reasons


def _check_source(network: Network, name: str) -> None:
    """Refuse a source unless it sends an endless Poisson stream to each of its stations."""
    source = network.model.sources[name]
    path = ("sources", name)
    network.check_source(name)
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
    if not route_chances(source):
        raise NotExactError((*path, "to_shortest"), "no formula here allows for choosing the shortest queue")


def _check_not_blocked(network: Network, name: str) -> None:
    for place in sorted(network.routes.onward[name]):
        if may_block(network.model, name, place):
            problem = f"its jobs block when {key_path([place])} is full; no formula here allows for that"
            raise NotExactError(("stations", name), problem)


def _streams_not_poisson(network: Network, name: str) -> Iterator[tuple[NotExactError, Iterable[str]]]:
    """Each reason why `name` sends a stream that is not Poisson, with the stations that get it."""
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
    """The stations from which a job of `source` can neither exit nor reach a station already given up."""
    names = network.routes.visited[source] - unsolvable - {EXIT}
    # The search goes backwards from the exit, which here stands for the unsolvable stations too.
    feeders = defaultdict(list)
    for name in names:
        for place in network.route(name, source).destinations:
            feeders[place if place in names else EXIT].append(name)
    return names - reachable([EXIT], lambda place: feeders[place])


def _arrival_rates(network: Network, names: list[str]) -> dict[str, dict[str, float]]:
    """The rate of each source's jobs at each of the stations `names`, which no other station feeds."""
    model = network.model
    rates = {name: dict.fromkeys(network.visitors[name], 0.0) for name in names}
    sources = {source for name in names for source in network.visitors[name]}
    with_own_route: set[str] = set()
    for name in names:
        with_own_route.update(
            source for source, own in model.stations[name].by_source.items() if own.has_route
        )

    # Sources whose jobs take the same routes share one matrix, so their equations are solved together.
    sharing = [source for source in model.sources if source in sources and source not in with_own_route]
    alone = [[source] for source in sources & with_own_route]
    for group in [sharing, *alone]:
        visited = [name for name in names if not rates[name].keys().isdisjoint(group)]
        solution = _solve_traffic_equations(network, visited, group)
        for name, row in zip(visited, solution, strict=True):
            for source, rate in zip(group, row, strict=True):
                if source in rates[name]:
                    rates[name][source] = rate
    return rates


def _solve_traffic_equations(network: Network, names: list[str], sources: list[str]) -> list[list[float]]:
    """Solve λ = γ + λ P, where γ are the rates from outside and P the routing chances that `sources` share.

    The result has a row for each station and a column for each source.
    """
    index = {name: position for position, name in enumerate(names)}
    equations = np.eye(len(names))  # this becomes I minus the transpose of P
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
    except np.linalg.LinAlgError:  # the chance of leaving some loop is lost in rounding
        rates = np.full_like(from_outside, math.inf).tolist()
    return rates
