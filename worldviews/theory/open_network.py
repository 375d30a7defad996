"""Models with Poisson sources: a Jackson network, and the single stations that it or a source feeds.

What leaves a Jackson network for good is a Poisson stream, so a station fed by nothing else can be solved
alone. What leaves any other station is not, and theory ends there.
"""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from worldviews.errors import key_path
from worldviews.model import EXIT
from worldviews.model.facts import blocks, reachable, shares
from worldviews.theory.moments import is_exponential, moments
from worldviews.theory.network import Network, NotExactError
from worldviews.theory.single_station import check_station, has_product_form, solve_station
from worldviews.theory.solution import Solved


def solve_open(network: Network) -> tuple[dict[str, Solved], list[str]]:
    """The stations that can be solved, and the reasons why the others cannot."""
    reasons: list[str] = []
    void: set[str] = set()

    def give_up(reason: NotExactError, names: Iterable[str]) -> None:
        reasons.append(str(reason))
        void.update(network.routes.downstream(set(names) - void))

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
        if name not in void:
            for problem, spoiled in _spoiled_by(network, name):
                give_up(problem, spoiled)
    for source in network.model.sources:
        if trapped := _trapped(network, source, void):
            problem = NotExactError(("sources", source), "some of its jobs never leave, so they pile up")
            give_up(problem, trapped)

    solved = {}
    for name, rates in _traffic(network, [name for name in network.visitors if name not in void]).items():
        try:
            solved[name] = solve_station(network, name, rates)
        except NotExactError as reason:
            give_up(reason, [name])
    return {name: station for name, station in solved.items() if name not in void}, reasons


def _check_source(network: Network, name: str) -> None:
    source, path = network.model.sources[name], ("sources", name)
    network.check_source(name)
    if source.jobs < math.inf:
        jobs = f"{source.jobs:,} job{'s' if source.jobs > 1 else ''}"
        key = ("limit",) if source.jobs == source.limit else ()
        raise NotExactError((*path, *key), f"the source stops after {jobs}, so its stream has no long run")
    assert source.interarrival is not None
    if not is_exponential(source.interarrival):
        problem = f"is {source.interarrival.dist}; the formulas need exponential gaps"
        raise NotExactError((*path, "interarrival"), f"{problem}, or one source and nothing but constants")
    if source.batch > 1:
        raise NotExactError((*path, "batch"), "the formulas need jobs that arrive one at a time")
    if not shares(source):
        raise NotExactError((*path, "to_shortest"), "no formula here allows for choosing the shortest queue")


def _check_not_blocked(network: Network, name: str) -> None:
    for place in sorted(network.routes.onward[name]):
        if blocks(network.model, name, place):
            problem = f"its jobs block when {key_path([place])} is full; no formula here allows for that"
            raise NotExactError(("stations", name), problem)


def _spoiled_by(network: Network, name: str) -> Iterable[tuple[NotExactError, Iterable[str]]]:
    """The stations to which `name` sends a stream that is not Poisson, with the reason."""
    if not has_product_form(network, name) and network.routes.onward[name]:
        targets = ", ".join(key_path([place]) for place in sorted(network.routes.onward[name]))
        problem = f"what it sends to {targets} is not a Poisson stream, so no formula holds from there on"
        yield NotExactError(("stations", name), problem), network.routes.onward[name]
        return
    for source in network.visitors[name]:
        route = network.route(name, source)
        if not shares(route):
            problem = "no formula here allows for choosing the shortest queue"
            yield NotExactError(network.path(name, source, "to_shortest"), problem), route.destinations


def _trapped(network: Network, source: str, void: set[str]) -> set[str]:
    """The stations from which a job of `source` can neither exit nor reach a station already given up."""
    names = network.routes.visited[source] - void - {EXIT}
    back = defaultdict(list)
    for name in names:
        for place in network.route(name, source).destinations:
            back[place if place in names else EXIT].append(name)
    return names - reachable([EXIT], back.__getitem__)


def _traffic(network: Network, names: list[str]) -> dict[str, dict[str, float]]:
    """The traffic equations: the rate of each source's jobs at each of `names`, which no other feeds."""
    model = network.model
    rates = {name: dict.fromkeys(network.visitors[name], 0.0) for name in names}
    special = {s for name in names for s, own in model.stations[name].by_source.items() if own.has_route}
    present = {source for name in names for source in rates[name]}
    ordinary = [source for source in model.sources if source in present - special]
    for group in [ordinary, *([source] for source in special & present)]:
        index = {name: n for n, name in enumerate(m for m in names if not rates[m].keys().isdisjoint(group))}
        balance, entering = np.eye(len(index)), np.zeros((len(index), len(group)))
        for name, column in index.items():
            for place, share in shares(network.route(name, group[0])).items():
                if place in index:
                    balance[index[place], column] -= share
        for column, source in enumerate(group):
            gaps = model.sources[source].interarrival
            assert gaps is not None
            for place, share in shares(model.sources[source]).items():
                if place in index:
                    entering[index[place], column] = share / moments(gaps).mean
        try:
            flows = np.linalg.solve(balance, entering)
        except np.linalg.LinAlgError:  # a chance of leaving that is lost in rounding
            flows = np.full_like(entering, math.inf)
        for name, row in zip(index, flows.tolist(), strict=True):
            rates[name].update((s, rate) for s, rate in zip(group, row, strict=True) if s in rates[name])
    return rates
