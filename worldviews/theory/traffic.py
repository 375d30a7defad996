"""The long-run rates at which jobs are bound for each station. Only jobs that surely get by are counted."""

import math
from collections import defaultdict
from collections.abc import Mapping, Set

import numpy as np

from worldviews.model import Model, Source
from worldviews.model.facts import (
    breakdown_of,
    crews_of,
    interruption_fates,
    max_in_service,
    may_balk,
    may_block,
    may_renege,
)
from worldviews.streams import Clock
from worldviews.theory import formulas
from worldviews.theory.capacity import Capacity, mean_of
from worldviews.theory.moments import constant_of, is_exponential, is_independent, moments
from worldviews.theory.network import short_crews
from worldviews.theory.routing import Node, Routing

# For each node, the rate of each class of jobs that comes to it. Every rate is above 0.
Rates = dict[Node, dict[str, float]]

_KEPT_ON_A_LOOP = 1 - 1e-13  # so that the equations of a loop with no way out have a solution
_LONGEST_QUEUE = 1000  # cutting a queue short only lowers the share that is served


class Traffic:
    """A model's traffic equations, and what is known of the jobs that each node lets by.

    `arrivals` are the rates straight from the sources, and `sources_of` the sources that feed each node.
    """

    def __init__(self, routing: Routing):
        self.routing = routing
        self.model = routing.model
        self.capacity = Capacity(routing)
        self.short_crews = short_crews(self.model)
        clock = Clock.of(self.model)
        self.arrivals: Rates = defaultdict(lambda: defaultdict(float))
        self.sources_of: dict[Node, list[Source]] = defaultdict(list)
        for name, source in self.model.sources.items():
            rate = _long_run_rate(self.model, source, clock)
            for node, share in routing.entries[name].items():
                self.sources_of[node].append(source)
                if rate * share > 0:
                    self.arrivals[node][routing.class_of[name]] += rate * share
        self._fed_by_stations = {target for targets in routing.following.values() for target in targets}
        self._among_choices: set[str] = set()  # the stations that share a node with others
        self._returning_units: set[Node] = set()  # where jobs give back units that they took elsewhere
        for node in routing.classes:
            if len(node.stations) > 1:
                self._among_choices.update(node.stations)
            if any(map(self._returns_carried_units, node.stations)):
                self._returning_units.add(node)
        self._shares_served = {node: self._find_share_served(node) for node in routing.classes}

    def rates(self, stop_at: Set[str] = frozenset(), stop_after_loop_of: Set[str] = frozenset()) -> Rates:
        """Solve the traffic equations, one component after another.

        No job is counted beyond a station in `stop_at`. Beyond one in `stop_after_loop_of`, jobs are counted
        only at the nodes that share a loop with it.
        """
        rates: Rates = {node: dict(self.arrivals.get(node, {})) for node in self.routing.classes}
        for component in self.routing.components:
            inside = set(component)
            lets_jobs_out = all(stop_after_loop_of.isdisjoint(node.stations) for node in component)
            classes = dict.fromkeys(job_class for node in component for job_class in rates[node])
            for job_class in classes:
                onward = {node: self._onward(node, job_class, stop_at) for node in component}
                incoming = {node: rates[node].get(job_class, 0.0) for node in component}
                for node, rate in _solve_component(incoming, onward).items():
                    rates[node][job_class] = rate
                    if not lets_jobs_out:
                        continue
                    # The jobs that leave this component are among the incoming ones of a later component.
                    for target, share in onward[node].items():
                        if target not in inside and rate * share > 0:
                            rates[target][job_class] = rates[target].get(job_class, 0.0) + rate * share
        return {node: by_class for node, by_class in rates.items() if by_class}

    def loads(self, rates: Rates) -> dict[Node, float]:
        """The share of each node's greatest output that `rates` would take."""
        direct_loads = {}  # of each station, from the jobs that have no other choice
        for node, by_class in rates.items():
            if len(node.stations) == 1:
                name = node.stations[0]
                direct_loads[name] = self.capacity.load(name, by_class)
        loads = {}
        for node, by_class in rates.items():
            if len(node.stations) == 1:
                loads[node] = direct_loads[node.stations[0]]
            else:
                loads[node] = self._joint_load(node, by_class, direct_loads)
        return loads

    def share_served(self, node: Node) -> float:
        """The share of the jobs at `node` that surely neither are lost, balk, renege nor wait for a stock."""
        return self._shares_served[node]

    def may_turn_away(self, node: Node) -> bool:
        """Whether any job may be lost, balk or renege at `node`."""
        for name in node.stations:
            station = self.model.stations[name]
            classes = self.routing.visitors[name]
            if may_renege(station, classes) or may_balk(station, classes):
                return True
            if station.capacity < math.inf and (station.when_full == "lose" or node in self.sources_of):
                return True
        return False

    def keeps_up(self, node: Node) -> bool:
        """Whether `node` is known to serve all its jobs, provided that its load is below 1."""
        name = node.stations[0]
        station = self.model.stations[name]
        if name in self._among_choices or station.shifts or station.take or self.may_turn_away(node):
            return False
        fates = set(interruption_fates(station).values())
        # Where interrupted jobs do not resume, or unlike servers can be stopped or lack a crew, the load is
        # only a lower bound. One below 1 then proves nothing.
        if any(fate != "resume" for fate in fates):
            return False
        if station.service_by_server and (fates or station.crew):
            return False
        return self.short_crews.isdisjoint(crews_of(station)) and not self._may_be_blocked(node)

    def _may_be_blocked(self, node: Node) -> bool:
        targets = (name for target in self.routing.following[node] for name in target.stations)
        return any(may_block(self.model, node.stations[0], target) for target in targets)

    def _joint_load(self, node: Node, rates: Mapping[str, float], direct_loads: Mapping[str, float]) -> float:
        """The load of stations taken together: the rate of jobs that come, over the most that they can serve.

        A station serves the most jobs if all are of its quickest class, so its direct load is counted as so
        many of those. At best, the jobs that choose fill exactly what each station has to spare beside that.
        """
        jobs = sum(rates.values())
        most_jobs = 0.0
        for name in node.stations:
            load_per_job = self.capacity.least_load(name)
            if load_per_job == 0:
                return 0.0
            most_jobs += 1 / load_per_job
            jobs += min(direct_loads.get(name, 0.0), 1.0) / load_per_job
        return jobs / most_jobs if most_jobs else math.inf

    def _onward(self, node: Node, job_class: str, stop_at: Set[str]) -> dict[Node, float]:
        """The share of the jobs that come to `node` which surely go on to each next node."""
        if job_class not in self.routing.classes[node] or not stop_at.isdisjoint(node.stations):
            return {}
        # Jobs hold carried units while they queue too, so no formula says how many get past such a pool.
        if not self.routing.following[node] or node in self._returning_units:
            return {}
        survives = min(self.capacity.cost(name, job_class).survives for name in node.stations)
        leaving = self._shares_served[node] * survives
        return {target: leaving * chance for target, chance in self.routing.after(node, job_class).items()}

    def _returns_carried_units(self, name: str) -> bool:
        """Whether a station gives back pool units that a job took at another."""
        station = self.model.stations[name]
        returned = {pool: count for pool, count in station.give.items() if pool in self.model.pools}
        return any(count > station.take.get(pool, 0) for pool, count in returned.items())

    def _find_share_served(self, node: Node) -> float:
        """A lower bound on the share of the jobs that `node` serves. It is 0 where no better one is known."""
        for name in node.stations:
            if any(unit in self.model.stocks for unit in self.model.stations[name].take):
                return 0.0
        if not self.may_turn_away(node):
            return 1.0
        if not self._is_plain_queue(node):
            return 0.0
        # M/M/c/K gives a lower bound. Exponential service turns away more jobs than smoother service does,
        # and impatient jobs are served least if they do not wait at all.
        name = node.stations[0]
        job_class = self.routing.classes[node][0]
        station = self.model.stations[name]
        servers = int(max_in_service(station))
        room = (
            servers if may_renege(station, [job_class]) else min(station.capacity, servers + _LONGEST_QUEUE)
        )
        offered, _ = self.capacity.servers_needed(name, self.arrivals[node])
        occupancy = formulas.birth_death(offered, servers, room, station.balk_of(job_class) or (0.0,))
        return occupancy.served if occupancy else 0.0

    def _is_plain_queue(self, node: Node) -> bool:
        """Whether `node` is an M/G/c queue on its own, whose service varies no more than an exponential."""
        name = node.stations[0]
        classes = self.routing.classes[node]
        station = self.model.stations[name]
        if name in self._among_choices or node in self._fed_by_stations or self._may_be_blocked(node):
            return False
        if station.shifts or station.take or station.crew or station.preempt or station.service_by_server:
            return False
        if (
            breakdown_of(station)
            or max_in_service(station) == math.inf
            or len(classes) > 1
            or self.model.resolution
        ):
            return False
        service = station.service_of(classes[0])
        mean, square = moments(service)
        square_if_exponential = 2 * formulas.JUST_ABOVE_ONE * mean * mean
        is_smooth = is_independent(service) and square <= square_if_exponential < math.inf
        return is_smooth and all(map(_is_poisson, self.sources_of[node]))


def _is_poisson(source: Source) -> bool:
    return source.batch == 1 and source.interarrival is not None and is_exponential(source.interarrival)


def _long_run_rate(model: Model, source: Source, clock: Clock) -> float:
    """The jobs in a unit of time, or 0 if the source has no long run in this model."""
    until = math.inf if model.until is None else model.until
    if source.stops or (source.first or 0.0) > until:
        return 0.0
    if profile := source.profile:
        cycle = math.fsum(profile.periods)
        if until < 2 * cycle:
            return 0.0  # the run is a single day, whose rush hours need not be served before it ends
        scale = constant_of(profile.scale) if profile.scale else 1.0
        if scale is None:
            return 0.0  # each run draws a rate of its own
        return source.batch * scale * math.fsum(profile.expected) / cycle
    assert source.interarrival is not None
    gap = mean_of(source.interarrival, clock)
    return source.batch / gap if gap > 1e-200 else 0.0  # a smaller gap could overflow the equations


def _solve_component(
    incoming: Mapping[Node, float], onward: Mapping[Node, Mapping[Node, float]]
) -> dict[Node, float]:
    """The rates above 0 in one component, by the traffic equations λ = γ + λ P.

    γ are the `incoming` rates from outside the component, and P the shares that go `onward`.
    """
    nodes = list(incoming)
    rates = list(incoming.values())
    is_loop = len(nodes) > 1 or nodes[0] in onward[nodes[0]]
    if is_loop:
        columns = {node: column for column, node in enumerate(nodes)}
        equations = np.identity(len(nodes))
        for node, targets in onward.items():
            for target in targets.keys() & columns.keys():
                equations[columns[target], columns[node]] -= _KEPT_ON_A_LOOP * targets[target]
        rates = np.linalg.solve(equations, rates).tolist()
    return {node: rate for node, rate in zip(nodes, rates, strict=True) if rate > 0}
