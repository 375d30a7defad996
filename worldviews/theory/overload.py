"""Warns of stations, crews and pools that are given more work than they can do.

A *crew* is people whom stations share for services or repairs, and a *pool* is units that jobs borrow. A
*load* is the work that comes, as a share of the most that can be done. The loads come from `Traffic`, which
solves the traffic equations. Where it is unsure, it underestimates the work and overestimates what can be
done. So a warning can be trusted, but the lack of one does not prove that the model is stable.

The work is traced through the graph of `Routing`. A *node* is one station, or several among which jobs choose
by the lengths of their queues. A *class* is a group of sources whose jobs are treated alike, and `Rates` are
arrival rates by node and then by class. A *component* is a loop of nodes that all lead to one another, or a
single node on no loop.

Begin at `overload_warnings`. `JUST_BELOW_ONE` and `JUST_ABOVE_ONE` stand for 1, allowing for rounding errors.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from worldviews.errors import key_path
from worldviews.model import Station
from worldviews.model.facts import crews_of, may_renege
from worldviews.theory.capacity import lasting_breakdown, services_of
from worldviews.theory.formulas import JUST_ABOVE_ONE, JUST_BELOW_ONE
from worldviews.theory.moments import decides_by_chance, is_random
from worldviews.theory.routing import Holdings, Node, Routing
from worldviews.theory.traffic import Rates, Traffic


def overload_warnings(routing: Routing, holdings: Holdings) -> list[str]:
    """Return the warnings about stations, then those about crews, then those about pools.

    A bottleneck passes on fewer jobs than come to it, so its jobs must not be counted against what lies
    beyond it. The rates are therefore computed three times, each time stopping at the bottlenecks found so
    far. `holdings` says which units of pools the jobs carry from station to station.
    """
    traffic = Traffic(routing)

    # First pass: find the stations that are overloaded if nothing holds jobs back.
    overloaded: set[str] = set()
    for node, load in traffic.loads(traffic.rates()).items():
        if load > JUST_ABOVE_ONE:
            overloaded.update(node.stations)

    # Second pass: count no job beyond those stations, and find the overloaded crews and pools.
    served = _rates_served(traffic, traffic.rates(stop_at=overloaded))
    crews = _overloaded_crews(traffic, served)
    pools = _overloaded_pools(traffic, served, holdings)

    # Third pass: find the stations that are still overloaded when all these bottlenecks hold jobs back.
    short_of_crew_or_pool = set()
    for name, station in routing.model.stations.items():
        if any(crew in crews for crew in crews_of(station)) or any(pool in pools for pool in station.take):
            short_of_crew_or_pool.add(name)
    # If an overloaded station is on a loop, its load must include the jobs that come back to it. So its jobs
    # are followed round the loop, and are dropped only where they leave the loop.
    rates = traffic.rates(stop_at=short_of_crew_or_pool, stop_after_loop_of=overloaded)
    stations = _StationWarnings(traffic, holdings, rates, overloaded)
    return [*stations.warnings(), *crews.values(), *pools.values()]


class _StationWarnings:
    """Decides which nodes to warn of at these `rates`, and words each warning.

    `overloaded` are the stations whose load was above 1 in the first pass, before any jobs were held back.
    """

    def __init__(self, traffic: Traffic, holdings: Holdings, rates: Rates, overloaded: set[str]):
        self._traffic = traffic
        self._routing = traffic.routing
        self._model = traffic.model
        self._holdings = holdings
        self._rates = rates
        self._loads = traffic.loads(rates)
        self._uncertain_nodes = self._nodes_with_uncertain_rates(overloaded)
        self._random_arrivals = self._nodes_with_random_arrivals()

    def warnings(self) -> Iterator[str]:
        # On a loop, the busiest node slows the flow to the others, so only its queue is certain to grow.
        # Loads are rounded so that, of equally busy nodes, `max` picks the first that jobs come to.
        busiest = [
            max(component, key=lambda node: round(self._loads.get(node, 0.0), 6))
            for component in self._routing.components
        ]
        to_report = [node for node in busiest if self._deserves_warning(node)]
        positions = {name: position for position, name in enumerate(self._model.stations)}
        for node in sorted(to_report, key=lambda node: positions[node.stations[0]]):
            subject = ", ".join(key_path(["stations", name]) for name in node.stations)
            if len(node.stations) > 1:
                subject += " taken together"
            yield f"{subject}: {self._describe_load(node)}; {self._describe_outcome(node)}"

    def _nodes_with_uncertain_rates(self, overloaded: set[str]) -> set[Node]:
        """Return the nodes that may get fewer jobs than their rates say, as an earlier node holds jobs up.

        A warning claims less about such a node, since the queue that grows may be the earlier node's.
        """
        directly_after: list[Node] = []  # the nodes that come next after one that holds jobs up
        for component in self._routing.components:
            inside = set(component)
            has_overload = any(not overloaded.isdisjoint(node.stations) for node in component)
            for node in component:
                targets = self._routing.following[node]
                if self._may_fall_behind(node, inside):
                    directly_after += [target for target in targets if target is not node]
                elif has_overload:
                    # The overload holds up the jobs for the nodes beyond this component. The nodes within it
                    # are not marked, since `warnings` reports only the busiest, which is the bottleneck.
                    directly_after += [target for target in targets if target not in inside]
        return self._routing.downstream(directly_after)

    def _may_fall_behind(self, node: Node, component: set[Node]) -> bool:
        """Whether `node` may pass on fewer jobs than come to it, even at a load below 1."""
        is_on_a_loop = not component.isdisjoint(self._routing.following[node])
        if is_on_a_loop and len(self._routing.classes[node]) > 1:
            return True  # one class may keep the servers so busy that another never gets round the loop
        return not self._traffic.keeps_up(node)  # it may turn jobs away, be blocked, or lack a crew

    def _nodes_with_random_arrivals(self) -> set[Node]:
        """Return the nodes that lie downstream of a random source or of a random choice of route."""
        starts = []
        for node, rates in self._rates.items():
            for source in self._traffic.sources_of.get(node, ()):
                # Sources that stop do not count. Any other that has no `interarrival` has a `profile`, which
                # gives Poisson arrivals.
                has_random_gaps = source.interarrival is None or is_random(source.interarrival)
                if not source.stops and (has_random_gaps or decides_by_chance(source)):
                    starts.append(node)
            station = self._model.stations[node.stations[0]]
            if any(decides_by_chance(station.route_of(job_class)) for job_class in rates):
                starts += self._routing.following[node]
        return self._routing.downstream(starts)

    def _deserves_warning(self, node: Node) -> bool:
        """Whether `node` is certainly overloaded.

        A load of exactly 1 is borderline. The queue then grows without bound only if arrivals or services are
        random, all the jobs really come, and none is turned away.
        """
        load = self._loads.get(node, 0.0)
        if load > JUST_ABOVE_ONE:
            return True
        if load < JUST_BELOW_ONE or node in self._uncertain_nodes or self._traffic.may_turn_away(node):
            return False
        return node in self._random_arrivals or self._has_random_service(node)

    def _has_random_service(self, node: Node) -> bool:
        for station in self._stations(node):
            for job_class in self._rates[node]:
                if any(map(is_random, services_of(station, job_class))):
                    return True
        return False

    def _describe_load(self, node: Node) -> str:
        has_servers_in_long_run = any(self._traffic.capacity.servers[name] for name in node.stations)
        if not has_servers_in_long_run:
            return "it is closed, and jobs keep coming"
        problem = f"the load is {_percent(self._loads[node])} of what it can serve"
        if any(station.shifts for station in self._stations(node)):
            return f"{problem}, allowing for shifts"
        if any(map(lasting_breakdown, self._stations(node))):
            return f"{problem}, allowing for breakdowns"
        return problem

    def _describe_outcome(self, node: Node) -> str:
        """Return the most specific consequence that is certain to follow at an overloaded node."""
        stations = self._stations(node)
        if not self._traffic.may_turn_away(node):
            # No job is turned away, so if the queue is limited, the jobs that do not fit wait upstream. A
            # capacity limits it. So does the size of a pool, if every job comes here holding a unit.
            holds_units = all(
                self._holdings.surely_brings(node, job_class) for job_class in self._rates[node]
            )
            if holds_units or all(station.capacity < math.inf for station in stations):
                return "jobs will back up into the stations before it"
        if node not in self._uncertain_nodes:
            if self._queue_surely_grows(node):
                return "its queue will grow without bound, and the averages with it"
            if all(self._surely_turns_away(node, station) for station in stations):
                return "some of its jobs will leave unserved"
        return "not all jobs that are bound for it can be served"

    def _queue_surely_grows(self, node: Node) -> bool:
        """Whether jobs join faster than they can leave, however long the queue is.

        A job may balk, or refuse to join. `balk_of` gives the probability of that for each number of jobs
        present, and its last entry holds for all longer queues. A job may also renege, or give up waiting.
        """
        classes = self._rates[node]
        most_balking = 0.0  # the highest probability of balking at a long queue
        for station in self._stations(node):
            if station.capacity < math.inf or may_renege(station, classes):
                return False
            for job_class in classes:
                chances = station.balk_of(job_class) or (0.0,)
                if 1 in chances:  # the queue never gets past the length at which every job balks
                    return False
                most_balking = max(most_balking, chances[-1])
        if not most_balking:
            return True
        is_on_a_loop = node in self._routing.downstream(self._routing.following[node])
        if is_on_a_loop:
            return False  # the load counts return visits, which the jobs that balk would not make
        return self._loads[node] * (1 - most_balking) > JUST_ABOVE_ONE

    def _surely_turns_away(self, node: Node, station: Station) -> bool:
        """Whether a long queue at `station` is certain to make some jobs leave unserved."""
        # A full station either loses a job or blocks it, which leaves it waiting on its previous server. A
        # job straight from a source (one of `arrivals`) has no such server, so it is lost in either case.
        loses_when_full = station.when_full == "lose" or node in self._traffic.arrivals
        if station.capacity < math.inf and loses_when_full:
            return True
        for job_class in self._rates[node]:
            chances = station.balk_of(job_class) or (0.0,)
            balks_at_a_long_queue = chances[-1] > 0 or 1 in chances
            if not balks_at_a_long_queue and not may_renege(station, [job_class]):
                return False
        return True

    def _stations(self, node: Node) -> list[Station]:
        return [self._model.stations[name] for name in node.stations]


def _rates_served(traffic: Traffic, rates: Rates) -> Rates:
    """Return the part of `rates` that each node would serve if it never had to wait for a crew or a pool."""
    served = {}
    for node, load in traffic.loads(rates).items():
        share_within_capacity = 1 / max(load, 1.0)  # at a load of 2, only half the jobs can be served
        share = min(traffic.share_served(node), share_within_capacity)
        if share:
            served[node] = {job_class: rate * share for job_class, rate in rates[node].items()}
    return served


def _overloaded_crews(traffic: Traffic, served: Rates) -> dict[str, str]:
    """Return a warning for each crew that has too much work, by the crew's name."""
    # Only a short crew, which has fewer members than the servers that may need one, can be a bottleneck.
    if not traffic.short_crews:
        return {}
    needed: dict[str, float] = defaultdict(float)  # the mean number of members that each crew needs
    callers: dict[str, set[str]] = defaultdict(set)  # the stations that need each crew
    for node, rates in served.items():
        # Where jobs choose among stations, all of them may go to the one that needs the crew least.
        by_station = [_members_needed(traffic, name, rates) for name in node.stations]
        for crew in by_station[0]:  # for any other crew, the least would be the first station's 0
            least = min(members.get(crew, 0.0) for members in by_station)
            if least:
                needed[crew] += least
                callers[crew].update(node.stations)
    warnings = {}
    for crew, size in traffic.model.crews.items():
        if crew in traffic.short_crews and needed[crew] / size > JUST_ABOVE_ONE:
            where = ", ".join(key_path([name]) for name in traffic.routing.in_station_order(callers[crew]))
            problem = f"the work at {where} is {_percent(needed[crew] / size)} of what the crew can do"
            warnings[crew] = f"{key_path(['crews', crew])}: {problem}; not all jobs can be served"
    return warnings


def _members_needed(traffic: Traffic, name: str, rates: Mapping[str, float]) -> dict[str, float]:
    """The mean number of each crew's members that a station needs to serve jobs at these rates."""
    needed: dict[str, float] = defaultdict(float)
    service_crew, repair_crew = crews_of(traffic.model.stations[name])
    serving, repairing = traffic.capacity.servers_needed(name, rates)
    if service_crew is not None:
        needed[service_crew] += serving
    if repair_crew is not None:
        needed[repair_crew] += repairing
    return needed


def _overloaded_pools(traffic: Traffic, served: Rates, holdings: Holdings) -> dict[str, str]:
    """Return a warning for each pool that is too small, by the pool's name.

    By Little's law, the mean number of units in use is the rate of jobs × their time in service × the units
    that each holds. Units that jobs hold while they wait are left out, which errs on the low side.
    """
    pools = traffic.model.pools
    if not pools:
        return {}
    held = np.zeros(len(pools))  # the mean units in use, for each pool
    for node, rates in served.items():
        for job_class, rate in rates.items():
            time_in_service = min(traffic.capacity.cost(name, job_class).serving for name in node.stations)
            if time_in_service < math.inf:
                held += rate * time_in_service * holdings.least_in_service(node, job_class)
    warnings = {}
    for (pool, size), units in zip(pools.items(), held.tolist(), strict=True):
        if units / size > JUST_ABOVE_ONE:
            problem = f"jobs in service alone would hold {_percent(units / size)} of it"
            warnings[pool] = f"{key_path(['pools', pool])}: {problem}; not all jobs can be served"
    return warnings


def _percent(load: float) -> str:
    if JUST_ABOVE_ONE < load < 1.01:
        return "just over 100%"
    return f"{load:.0%}" if load < 1000 else "over 100,000%"
