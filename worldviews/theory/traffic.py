"""Lower bounds on the long-run rate at which jobs come to each station, for the warnings about overload.

The rates solve the traffic equations: the rate into a station is the rate straight from the sources, plus its
share of the rate out of every station. Jobs can drop out on the way. They may be *lost* at a full station,
*balk* (refuse to join), *renege* (give up waiting) or be scrapped. Only the share that certainly gets through
is counted, and where no formula gives that share it is taken as 0, so no rate is overstated.

The equations are set up on the graph of `Routing`. A *node* is one station, or several among which jobs
choose by the lengths of their queues. A *class* is a group of sources whose jobs are treated alike. A
*component* is a loop of nodes that all lead to one another, or a single node on no loop. A *load* is an
arrival rate as a share of the most that can be served, which `Capacity` knows.

Begin at `Traffic.rates` and `Traffic.loads`.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Set
from itertools import pairwise

import numpy as np

from worldviews.model import Duration, Model, Source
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
from worldviews.theory.capacity import Capacity, rounded_mean
from worldviews.theory.moments import constant_of, is_exponential, is_independent, moments
from worldviews.theory.network import short_crews
from worldviews.theory.routing import Node, Routing

# For each node, the rate of each class of jobs that comes to it. Every rate is above 0.
Rates = dict[Node, dict[str, float]]

# The equations of a loop that no job can leave have no solution. Multiplying each share on a loop by this
# factor lets a tiny part leak away, which gives such a loop a huge but finite rate.
_KEPT_ON_A_LOOP = 1 - 1e-13

# `_find_share_served` cuts a queue off at this length. That can only lower the share, so it is safe.
_LONGEST_QUEUE = 1000


class Traffic:
    """A model's traffic equations, and what is known about the jobs that get through each node.

    `arrivals` are the rates straight from the sources, and `sources_of[node]` are the sources that feed a
    node. `short_crews` are the crews with fewer members than the servers that may need one.

    Four of `routing`'s tables are used throughout. `entries[source]` has the share of a source's jobs that
    goes to each node, and `following[node]` the nodes that can come next. `classes[node]` has the classes
    that can come to a node, and `visitors[name]` those that can come to a station.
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
        self._in_shared_nodes: set[str] = set()  # the stations that are in a node of several stations
        self._nodes_returning_units: set[Node] = set()
        for node in routing.classes:
            if len(node.stations) > 1:
                self._in_shared_nodes.update(node.stations)
            if any(map(self._returns_carried_units, node.stations)):
                self._nodes_returning_units.add(node)
        self._shares_served = {node: self._find_share_served(node) for node in routing.classes}

    def rates(self, stop_at: Set[str] = frozenset(), stop_after_loop_of: Set[str] = frozenset()) -> Rates:
        """Solve the traffic equations one component at a time, upstream first. Omit nodes without jobs.

        The arguments name stations that are bottlenecks, whose output is unknown. No job is counted as
        leaving a station in `stop_at`. Jobs do leave a station in `stop_after_loop_of`, so that its own rate
        includes their return visits, but none is counted as leaving its component.
        """
        # A node's entry starts with the jobs from sources, gains those from earlier components, and is then
        # replaced by the solution for its own component.
        rates: Rates = {node: dict(self.arrivals.get(node, {})) for node in self.routing.classes}
        for component in self.routing.components:
            inside = set(component)
            lets_jobs_out = all(stop_after_loop_of.isdisjoint(node.stations) for node in component)
            classes = dict.fromkeys(job_class for node in component for job_class in rates[node])
            for job_class in classes:
                onward = {node: self._shares_onward(node, job_class, stop_at) for node in component}
                incoming = {node: rates[node].get(job_class, 0.0) for node in component}
                for node, rate in _solve_component(incoming, onward).items():
                    rates[node][job_class] = rate
                    if lets_jobs_out:
                        _pass_out(rates, job_class, rate, onward[node], inside)
        return {node: by_class for node, by_class in rates.items() if by_class}

    def loads(self, rates: Rates) -> dict[Node, float]:
        """Return the load that `rates` put on each node. Above 1, the node is overloaded."""
        direct_loads = {}  # each station's load from the jobs that are sent to it without a choice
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
        """Return a lower bound on the share of the jobs coming to `node` that get to start service."""
        return self._shares_served[node]

    def may_turn_away(self, node: Node) -> bool:
        """Whether any job may be lost, balk or renege at `node`."""
        for name in node.stations:
            station = self.model.stations[name]
            classes = self.routing.visitors[name]
            if may_renege(station, classes) or may_balk(station, classes):
                return True
            # Even at a station that blocks when full, a job straight from a source is lost, since it has no
            # server on which to wait.
            loses_when_full = station.when_full == "lose" or node in self.sources_of
            if station.capacity < math.inf and loses_when_full:
                return True
        return False

    def keeps_up(self, node: Node) -> bool:
        """Whether `node` is known to serve all its jobs, provided that its load is below 1."""
        name = node.stations[0]  # if the node has others, this one is in `_in_shared_nodes`
        station = self.model.stations[name]
        if name in self._in_shared_nodes or station.shifts or station.take or self.may_turn_away(node):
            return False
        # A *fate* is what becomes of an interrupted job, such as "resume", "restart" or "scrap".
        fates = set(interruption_fates(station).values())
        # In the next two cases `Capacity` gives only a lower bound on the load, so a load below 1 proves
        # nothing: if interrupted jobs do not simply resume, and if servers of different speeds can be
        # interrupted or need a crew.
        if any(fate != "resume" for fate in fates):
            return False
        if station.service_by_server and (fates or station.crew):
            return False
        return self.short_crews.isdisjoint(crews_of(station)) and not self._may_be_blocked(node)

    def _may_be_blocked(self, node: Node) -> bool:
        """Whether a finished job may have to keep its server at `node`, because the next station is full."""
        targets = (name for target in self.routing.following[node] for name in target.stations)
        return any(may_block(self.model, node.stations[0], target) for target in targets)

    def _joint_load(self, node: Node, rates: Mapping[str, float], direct_loads: Mapping[str, float]) -> float:
        """Return the load of a node of several stations: the jobs that come, over the most it can serve.

        `rates` are those of the jobs that choose among the stations. A station may also get jobs that have no
        choice, and `direct_loads` gives the load from those. To err on the low side, every job is taken to be
        of the station's cheapest class. A station that can serve 10 such jobs an hour and has a direct load
        of 0.4 thus adds 10 to what the node can serve, and 4 to the jobs that come.
        """
        jobs = sum(rates.values())
        most_jobs = 0.0
        for name in node.stations:
            load_per_job = self.capacity.least_load_per_job(name)
            if load_per_job == 0:  # this station can serve any number of jobs
                return 0.0
            most_jobs += 1 / load_per_job
            jobs += min(direct_loads.get(name, 0.0), 1.0) / load_per_job
        return jobs / most_jobs if most_jobs else math.inf

    def _shares_onward(self, node: Node, job_class: str, stop_at: Set[str]) -> dict[Node, float]:
        """For each next node, return the share of the jobs coming to `node` that certainly go on to it."""
        if job_class not in self.routing.classes[node] or not stop_at.isdisjoint(node.stations):
            return {}
        if not self.routing.following[node]:
            return {}
        if node in self._nodes_returning_units:
            # These jobs have held units of a pool since an earlier station, even while they queued. The pool
            # may limit how many get this far, and no formula says by how much.
            return {}
        not_scrapped = min(self.capacity.cost(name, job_class).survives for name in node.stations)
        leaving = self._shares_served[node] * not_scrapped
        return {
            target: leaving * chance for target, chance in self.routing.after_node(node, job_class).items()
        }

    def _returns_carried_units(self, name: str) -> bool:
        """Whether a job returns units to a pool at this station (`give`) that it took at another (`take`)."""
        station = self.model.stations[name]
        returned = {pool: count for pool, count in station.give.items() if pool in self.model.pools}
        return any(count > station.take.get(pool, 0) for pool, count in returned.items())

    def _find_share_served(self, node: Node) -> float:
        """Work out `share_served`. The result is 0 where no better bound is known."""
        for name in node.stations:
            if any(unit in self.model.stocks for unit in self.model.stations[name].take):
                return 0.0  # the stock may run out
        if not self.may_turn_away(node):
            return 1.0
        if not self._is_plain_queue(node):
            return 0.0
        # The M/M/c/K queue, with c servers and room for K jobs, gives a lower bound. Its exponential service
        # turns away more jobs than more regular service does, except in the cases below. Those count on no
        # waiting room, for which the formula holds with any distribution of service.
        name = node.stations[0]
        job_class = self.routing.classes[node][0]
        station = self.model.stations[name]
        servers = int(max_in_service(station))
        service = station.service_of(job_class)
        balk_chances = station.balk_of(job_class) or (0.0,)  # by the number of jobs that an arrival finds
        crowds_attract = any(later < earlier for earlier, later in pairwise(balk_chances))
        if may_renege(station, [job_class]):
            room: float = servers  # the worst case is that no job is willing to wait at all
        elif not _is_at_least_as_regular_as_exponential(service):
            room = servers
        elif crowds_attract and not is_exponential(service):
            room = servers  # regular service keeps the queue short, and so makes more of these jobs balk
        else:
            room = min(station.capacity, servers + _LONGEST_QUEUE)
        offered_load, _ = self.capacity.servers_needed(name, self.arrivals[node])
        occupancy = formulas.birth_death(offered_load, servers, room, balk_chances)
        return occupancy.served if occupancy else 0.0  # it is `None` if the queue is too large to solve

    def _is_plain_queue(self, node: Node) -> bool:
        """Whether `node` is simple enough for the bound in `_find_share_served`.

        It must be a single station with plain servers and one class of jobs, fed only by Poisson sources. Its
        service times must vary no more than exponential ones do.
        """
        name = node.stations[0]
        classes = self.routing.classes[node]
        station = self.model.stations[name]
        if name in self._in_shared_nodes or node in self._fed_by_stations or self._may_be_blocked(node):
            return False
        if station.shifts or station.take or station.crew or station.preempt or station.service_by_server:
            return False
        if breakdown_of(station) or max_in_service(station) == math.inf:
            return False
        if len(classes) > 1 or self.model.resolution:  # a resolution rounds the times
            return False
        service = station.service_of(classes[0])
        mean, square = moments(service)
        # An exponential time S has E[S²] = 2 E[S]². The extra factor allows for rounding errors.
        square_if_exponential = 2 * formulas.JUST_ABOVE_ONE * mean * mean
        varies_little = square <= square_if_exponential < math.inf
        return varies_little and is_independent(service) and all(map(_is_poisson, self.sources_of[node]))


def _is_at_least_as_regular_as_exponential(service: Duration) -> bool:
    """Whether a service that has lasted longer is no less likely to end soon.

    The caller has checked that `service` has no more variance than an exponential, which gives a gamma or a
    Weibull this property. Low variance alone is not enough. A service of either 0 or 2 can turn away more
    jobs than an exponential, and so can a lognormal, whose rare long services fill the waiting room.
    """
    if constant_of(service) is not None:
        return True
    return service.dist in ("exponential", "erlang", "gamma", "weibull", "normal", "uniform", "triangular")


def _is_poisson(source: Source) -> bool:
    return source.batch == 1 and source.interarrival is not None and is_exponential(source.interarrival)


def _long_run_rate(model: Model, source: Source, clock: Clock) -> float:
    """Return the jobs that `source` makes in a unit of time, or 0 if it has no steady rate in this run."""
    until = math.inf if model.until is None else model.until
    if source.stops or (source.first or 0.0) > until:
        return 0.0
    if profile := source.profile:  # the rate varies by period, in a cycle that repeats
        cycle = math.fsum(profile.periods)
        if until < 2 * cycle:
            return 0.0  # so short a run is like a single day, in which a backlog cannot pile up for long
        scale = constant_of(profile.scale) if profile.scale else 1.0  # a factor on the whole profile
        if scale is None:
            return 0.0  # the scale is random, so each run has a different rate
        return source.batch * scale * math.fsum(profile.expected) / cycle
    assert source.interarrival is not None
    gap = rounded_mean(source.interarrival, clock)  # the mean after rounding to any resolution of the clock
    return source.batch / gap if gap > 1e-200 else 0.0  # a smaller gap could overflow the equations


def _solve_component(
    incoming: Mapping[Node, float], onward: Mapping[Node, Mapping[Node, float]]
) -> dict[Node, float]:
    """Solve the traffic equations of one component, and return the rate at each node where it is above 0.

    The rates λ solve λ[j] = γ[j] + Σ λ[i] P[i][j]. Here γ[j] is the rate `incoming` to node j from outside
    the component, and P[i][j] is the share of node i's jobs that go `onward` to node j.
    """
    nodes = list(incoming)
    rates = list(incoming.values())
    is_loop = len(nodes) > 1 or nodes[0] in onward[nodes[0]]
    if is_loop:
        columns = {node: column for column, node in enumerate(nodes)}
        equations = np.identity(len(nodes))  # row j holds the coefficients of λ[j] - Σ λ[i] P[i][j]
        for node, targets in onward.items():
            for target in targets.keys() & columns.keys():
                equations[columns[target], columns[node]] -= _KEPT_ON_A_LOOP * targets[target]
        rates = np.linalg.solve(equations, rates).tolist()
    return {node: rate for node, rate in zip(nodes, rates, strict=True) if rate > 0}


def _pass_out(
    rates: Rates, job_class: str, rate: float, shares: Mapping[Node, float], component: Set[Node]
) -> None:
    """Add to `rates` the `shares` of a node's `rate` that go to nodes outside its `component`."""
    for target, share in shares.items():
        if target not in component and rate * share > 0:
            rates[target][job_class] = rates[target].get(job_class, 0.0) + rate * share
