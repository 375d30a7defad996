"""Warnings of more work than a station, a crew or a pool can do.

Each compares a low estimate of the work with a high one of what can be done, so a warning can be believed,
and the lack of one is no proof of stability.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from worldviews.errors import key_path
from worldviews.model import Station
from worldviews.model.facts import crews_of, impatient
from worldviews.theory.capacity import lasting_breakdown, services_of
from worldviews.theory.formulas import FULL
from worldviews.theory.moments import decides_by_chance, is_random
from worldviews.theory.routing import Holdings, Node, Routing
from worldviews.theory.traffic import OVER, Rates, Traffic


def overload_warnings(routing: Routing, holdings: Holdings) -> list[str]:
    """A bottleneck holds jobs back, so its jobs are not counted against what lies beyond it."""
    traffic = Traffic(routing)
    demanded = traffic.loads(traffic.rates())
    overloaded = {name for node, load in demanded.items() if load > OVER for name in node.stations}
    served = _served(traffic, traffic.rates(stopped=overloaded))
    crews = _overloaded_crews(traffic, served)
    pools = _overloaded_pools(traffic, served, holdings)
    held_up = {
        name
        for name, station in routing.model.stations.items()
        if any(crew in crews for crew in crews_of(station)) or any(pool in pools for pool in station.take)
    }
    stations = _StationWarnings(traffic, holdings, traffic.rates(held_up, confined=overloaded), overloaded)
    return [*stations.warnings(), *crews.values(), *pools.values()]


class _StationWarnings:
    def __init__(self, traffic: Traffic, holdings: Holdings, rates: Rates, overloaded: set[str]):
        self._traffic, self._routing, self._model = traffic, traffic.routing, traffic.model
        self._holdings, self._rates, self._loads = holdings, rates, traffic.loads(rates)
        self._in_doubt = self._nodes_in_doubt(overloaded)
        self._random_arrivals = self._nodes_with_random_arrivals()

    def warnings(self) -> Iterator[str]:
        # On a loop only the highest load is sure to overflow, and of equal ones the first that jobs meet.
        busiest = [
            max(component, key=lambda node: round(self._loads.get(node, 0.0), 6))
            for component in self._routing.components
        ]
        positions = {name: position for position, name in enumerate(self._model.stations)}
        for node in sorted(
            filter(self._is_overloaded, busiest), key=lambda node: positions[node.stations[0]]
        ):
            subject = ", ".join(key_path(["stations", name]) for name in node.stations)
            if len(node.stations) > 1:
                subject += " taken together"
            yield f"{subject}: {self._problem(node)}; {self._outcome(node)}"

    def _nodes_in_doubt(self, overloaded: set[str]) -> set[Node]:
        """The nodes whose jobs may be held up before they come there."""
        routing, starts = self._routing, []
        for component in routing.components:
            inside = set(component)
            is_overloaded = any(not overloaded.isdisjoint(node.stations) for node in component)
            for node in component:
                targets = routing.following[node]
                # Classes that share a loop can starve one another although every load is below 1.
                may_starve = len(routing.classes[node]) > 1 and not inside.isdisjoint(targets)
                if may_starve or not self._traffic.keeps_up(node):
                    starts += [target for target in targets if target is not node]
                elif is_overloaded:
                    starts += [target for target in targets if target not in inside]
        return routing.downstream(starts)

    def _nodes_with_random_arrivals(self) -> set[Node]:
        starts = []
        for node, rates in self._rates.items():
            for source in self._traffic.sources_of.get(node, ()):
                has_random_gaps = source.interarrival is None or is_random(source.interarrival)
                if not source.stops and (has_random_gaps or decides_by_chance(source)):
                    starts.append(node)
            station = self._model.stations[node.stations[0]]
            if any(decides_by_chance(station.route_of(job_class)) for job_class in rates):
                starts += self._routing.following[node]
        return self._routing.downstream(starts)

    def _is_overloaded(self, node: Node) -> bool:
        """A load of exactly 1 is too much only if no job is turned away and something is random."""
        load = self._loads.get(node, 0.0)
        if load > OVER:
            return True
        if load < FULL or node in self._in_doubt or self._traffic.may_turn_away(node):
            return False
        return node in self._random_arrivals or any(
            is_random(service)
            for station in self._stations(node)
            for job_class in self._rates[node]
            for service in services_of(station, job_class)
        )

    def _problem(self, node: Node) -> str:
        if not any(self._traffic.capacity.servers[name] for name in node.stations):
            return "it is closed, and jobs keep coming"
        problem = f"the load is {_percent(self._loads[node])} of what it can serve"
        if any(station.shifts for station in self._stations(node)):
            return f"{problem}, allowing for shifts"
        if any(map(lasting_breakdown, self._stations(node))):
            return f"{problem}, allowing for breakdowns"
        return problem

    def _outcome(self, node: Node) -> str:
        stations = self._stations(node)
        if not self._traffic.may_turn_away(node):
            holds_units = all(
                self._holdings.surely_brings(node, job_class) for job_class in self._rates[node]
            )
            if holds_units or all(station.capacity < math.inf for station in stations):
                return "jobs will back up into the stations before it"
        if node not in self._in_doubt:
            if self._grows(node):
                return "its queue will grow without bound, and the averages with it"
            if all(self._turns_away(node, station) for station in stations):
                return "some of its jobs will leave unserved"
        return "not all jobs that are bound for it can be served"

    def _grows(self, node: Node) -> bool:
        """Whether jobs join faster than they can leave, however long the queue is."""
        classes, balking = self._rates[node], 0.0
        for station in self._stations(node):
            if station.capacity < math.inf or impatient(station, classes):
                return False
            for job_class in classes:
                chances = station.balk_of(job_class) or (0.0,)
                if 1 in chances:
                    return False
                balking = max(balking, chances[-1])
        if balking and node in self._routing.downstream(self._routing.following[node]):
            return False  # the jobs that balk would not come round again
        return not balking or self._loads[node] * (1 - balking) > OVER

    def _turns_away(self, node: Node, station: Station) -> bool:
        """Whether a long queue at `station` surely costs it jobs."""
        if station.capacity < math.inf and (station.when_full == "lose" or node in self._traffic.arrivals):
            return True
        for job_class in self._rates[node]:
            chances = station.balk_of(job_class) or (0.0,)
            if not (impatient(station, [job_class]) or chances[-1] > 0 or 1 in chances):
                return False
        return True

    def _stations(self, node: Node) -> list[Station]:
        return [self._model.stations[name] for name in node.stations]


def _served(traffic: Traffic, rates: Rates) -> Rates:
    """The rates of the jobs that each node would serve if it never waited for a crew or a pool."""
    served = {}
    for node, load in traffic.loads(rates).items():
        if share := min(traffic.share_served(node), 1 / max(load, 1.0)):
            served[node] = {job_class: rate * share for job_class, rate in rates[node].items()}
    return served


def _overloaded_crews(traffic: Traffic, served: Rates) -> dict[str, str]:
    """The warning for each crew that has too much work."""
    needed: dict[str, float] = defaultdict(float)
    callers: dict[str, set[str]] = defaultdict(set)
    if not traffic.short_crews:
        return {}
    for node, rates in served.items():
        calls = [_members_needed(traffic, name, rates) for name in node.stations]
        for crew in calls[0]:
            if least := min(call.get(crew, 0.0) for call in calls):
                needed[crew] += least
                callers[crew].update(node.stations)
    warnings = {}
    for crew, size in traffic.model.crews.items():
        if crew in traffic.short_crews and needed[crew] / size > OVER:
            where = ", ".join(key_path([name]) for name in traffic.routing.in_station_order(callers[crew]))
            problem = f"the work at {where} is {_percent(needed[crew] / size)} of what the crew can do"
            warnings[crew] = f"{key_path(['crews', crew])}: {problem}; not all jobs can be served"
    return warnings


def _members_needed(traffic: Traffic, name: str, rates: Mapping[str, float]) -> dict[str, float]:
    """The mean number of each crew's members that a station needs to serve jobs at these rates."""
    needed: dict[str, float] = defaultdict(float)
    crews = crews_of(traffic.model.stations[name])
    for crew, members in zip(crews, traffic.capacity.work(name, rates), strict=True):
        if crew is not None:
            needed[crew] += members
    return needed


def _overloaded_pools(traffic: Traffic, served: Rates, holdings: Holdings) -> dict[str, str]:
    """The warning for each pool that is too small. Units held by waiting jobs are not counted."""
    pools = traffic.model.pools
    if not pools:
        return {}
    held = np.zeros(len(pools))
    for node, rates in served.items():
        for job_class, rate in rates.items():
            serving = min(traffic.capacity.effort(name, job_class).serving for name in node.stations)
            if serving < math.inf:
                held += rate * serving * holdings.least_in_service(node, job_class)
    warnings = {}
    for (pool, size), units in zip(pools.items(), held.tolist(), strict=True):
        if units / size > OVER:
            problem = f"jobs in service alone would hold {_percent(units / size)} of it"
            warnings[pool] = f"{key_path(['pools', pool])}: {problem}; not all jobs can be served"
    return warnings


def _percent(load: float) -> str:
    if OVER < load < 1.01:
        return "just over 100%"
    return f"{load:.0%}" if load < 1000 else "over 100,000%"
