"""A model as an event graph: a vertex for each routine of the event kernel at each place.

`_Routines` follows that kernel routine by routine, and yields what each may schedule or cancel. It asks
`_Structure` what the model allows, so as to leave out the edges that no run could take. A test holds the
edges against the kernel's runs.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

from worldviews.model import EXIT, Model
from worldviews.model.facts import (
    breakdown_of,
    duty_changes,
    fails_when_idle,
    interruption_fates,
    max_in_service,
    may_balk,
    may_block,
    may_renege,
    routes_of,
    units_held,
)
from worldviews.views.diagrams.diagram import Diagram
from worldviews.views.diagrams.routes import NodeKey, Rows
from worldviews.views.diagrams.words import title

Vertex = NodeKey  # Its kind is the name of a routine.

_RUN = Vertex("run")
_START_WITH_UNITS = Vertex("start_with_units", "units")
_LEGEND = (
    "Each vertex is a routine of the event kernel. A solid edge schedules an event, at once unless it says "
    "“after”, if its condition holds. A dashed edge cancels one."
)
# These give the row of each kind of vertex; see `Rows`.
_ROWS_AT_TOP = {"run": 0, "arrive": 1}
_ROWS_IN_BAND = {
    **dict.fromkeys(("admit", "lose", "ask_crew", "ask_units", "fail", "renege", "shift", "jockey"), 0),
    **dict.fromkeys(("start", "start_with_crew", "start_with_units", "preempt", "repair_start"), 1),
    **dict.fromkeys(("finish", "repair_end"), 2),
}


class Arc(NamedTuple):
    """An edge out of a routine: it schedules or `cancels` the event `head`."""

    head: Vertex
    condition: str = ""
    delay: str = ""
    cancels: bool = False


Arcs = Iterator[Arc]
_OFFER_UNITS = Arc(_START_WITH_UNITS, "units awaited")


def event_graph(model: Model) -> Diagram:
    """The vertices that can be reached from Run, with their edges."""
    structure = _Structure(model)
    routines = _Routines(model, structure)
    diagram = Diagram(f"{title(model)}: event graph", _LEGEND, _rows(model, structure))
    diagram._node(_RUN, "terminal", "Run")
    unvisited = deque([_RUN])
    while unvisited:
        vertex = unvisited.popleft()
        for arc in routines.arcs_from(vertex):
            if arc.head not in diagram._nodes:
                diagram._node(arc.head, "oval", arc.head.kind, arc.head.place)
                unvisited.append(arc.head)
            diagram._edge(vertex, arc.head, *_label(arc), kind="broken" if arc.cancels else "plain")
    return diagram


def _label(arc: Arc) -> list[str]:
    if arc.cancels:
        return ["cancel"]
    lines = []
    if arc.condition:
        lines.append(f"if {arc.condition}")
    if arc.delay:
        lines.append(f"after {arc.delay}")
    return lines


def _rows(model: Model, structure: "_Structure") -> Callable[[Vertex], int]:
    """The row of each vertex. One that several stations share stands with one of them."""
    rows = Rows(model, _ROWS_AT_TOP, _ROWS_IN_BAND)
    stands_at = {vertex: name for name, vertex in structure.jockey_vertices.items()}
    if structure.takers:
        stands_at[_START_WITH_UNITS] = structure.takers[0]

    def row(vertex: Vertex) -> int:
        return rows(vertex._replace(place=stands_at.get(vertex, vertex.place)))

    return row


def _start_with_crew(crew: str) -> Vertex:
    return Vertex("start_with_crew", crew, of_crew=True)


class _Structure:
    """What the structure of a model allows. Every `name` is that of a station."""

    def __init__(self, model: Model):
        self._model = model
        self._stations = model.stations
        self.visitors = routes_of(model).visitors
        """For each station, the sources whose jobs can reach it."""
        self.outflow = routes_of(model).onward
        """For each station, the sources whose jobs go from it to each station."""
        self.inflow = self._inflow()
        """For each station, the sources whose jobs come from each station, or under None straight to it."""

        self.takers: list[str] = []
        """The stations at which jobs take units."""
        self.served_by: dict[str, list[str]] = defaultdict(list)
        """For each crew, the stations whose services need it."""
        self.repaired_by: dict[Vertex, list[str]] = defaultdict(list)
        """For each `repair_start`, the stations whose repairs it starts."""
        for name, station in model.stations.items():
            visited = bool(self.visitors[name])
            if visited and station.take:
                self.takers.append(name)
            if visited and station.crew is not None:
                self.served_by[station.crew].append(name)
            if breakdown_of(station) and (visited or self.fails_when_idle(name)):
                self.repaired_by[self.repairer(name)].append(name)

        self.jockey_vertices: dict[str, Vertex] = {}
        """For each station of a jockeying group, the one vertex of its group."""
        for group in model.jockeying:
            for name in group:
                self.jockey_vertices[name] = Vertex("jockey", ", ".join(group))

        self.holding_units: set[str] = set()
        """The stations at which a job in service may hold units of a pool."""
        self.keeping_units: set[str] = set()
        """The stations at which a job may still hold some after it has given."""
        for pool, source in product(model.pools, model.sources):
            for name, most in units_held(model, source, pool, max).items():
                if most > 0:
                    self.holding_units.add(name)
                if most > model.stations[name].give.get(pool, 0):
                    self.keeping_units.add(name)

    def _inflow(self) -> dict[str, dict[str | None, list[str]]]:
        inflow: dict[str, dict[str | None, list[str]]] = {name: {} for name in self._stations}
        for name, source in self._model.sources.items():
            for target in source.destinations:
                inflow[target].setdefault(None, []).append(name)
        for name in self._stations:
            for target, sources in self.outflow[name].items():
                inflow[target][name] = sources
        return inflow

    def starter(self, name: str) -> Vertex:
        """The event that is scheduled when a job may be able to start."""
        station = self._stations[name]
        if station.crew:
            return Vertex("ask_crew", name)
        if station.take:
            return Vertex("ask_units", name)
        return Vertex("start", name)

    def repairer(self, name: str) -> Vertex:
        """The event that starts a repair: that of the repair crew, if there is one."""
        breakdown = self._stations[name].breakdown
        if breakdown and breakdown.crew:
            return Vertex("repair_start", breakdown.crew, of_crew=True)
        return Vertex("repair_start", name)

    def servers(self, *names: str) -> float:
        """How many servers the stations can have in use together."""
        return sum(max_in_service(self._stations[name]) for name in names)

    def is_limited(self, name: str) -> bool:
        return self._stations[name].capacity < math.inf

    def fails_when_idle(self, name: str) -> bool:
        return fails_when_idle(self._stations[name])

    def fails_only_in_service(self, name: str) -> bool:
        return bool(breakdown_of(self._stations[name])) and not self.fails_when_idle(name)

    def fails_by_chance(self, name: str) -> bool:
        breakdown = self._stations[name].breakdown
        return breakdown is not None and breakdown.probability is not None

    def can_wait(self, name: str) -> bool:
        """Whether a job can be left in the queue when every start that is possible has been made."""
        station = self._stations[name]
        can_be_held_up = bool(station.crew or station.take or station.shifts or breakdown_of(station))
        return station.capacity > station.servers or can_be_held_up

    def brings_units(self, name: str) -> bool:
        """Whether a job may hold units when it comes to a station."""
        for place in routes_of(self._model).jockeying_group(name):
            if not self.keeping_units.isdisjoint(self.inflow[place]):
                return True
        return False

    def finish_frees_units(self, name: str) -> bool:
        """Whether a finish may free units that another job waits for."""
        station = self._stations[name]
        for store in station.give:
            wanted = any(store in self._stations[taker].take for taker in self.takers)
            if wanted and (store in self._model.stocks or name in self.holding_units):
                return True
        # A job that leaves the system also gives back what it has kept.
        exits = any(EXIT in station.route_of(source).destinations for source in self.visitors[name])
        balks_next = any(
            target != name and may_balk(self._stations[target], sources)
            for target, sources in self.outflow[name].items()
        )
        return name in self.keeping_units and (exits or balks_next)

    def can_serve_two(self, name: str) -> bool:
        crew = self._stations[name].crew
        return self.servers(name) > 1 and (crew is None or self._model.crews[crew] > 1)

    def can_free_two_places(self, name: str) -> bool:
        """Whether two places can come free before the first is filled."""
        station = self._stations[name]
        can_be_blocked = any(may_block(self._model, name, target) for target in self.outflow[name])
        two_blocked = can_be_blocked and self.servers(name) > 1
        scraps = station.preempt == "scrap" and station.capacity > 1
        return self.can_serve_two(name) or two_blocked or scraps

    def two_can_await_repair(self, repairer: Vertex) -> bool:
        """Whether two servers can await `repairer` at once. Without a crew, both must fail in one instant."""
        if repairer.of_crew or self.fails_when_idle(repairer.place):
            return self.servers(*self.repaired_by[repairer]) > 1
        return self.can_serve_two(repairer.place)

    def most_at_door(self, name: str) -> float:
        """How many jobs can be at a door at once. Only blocked jobs are bounded: each keeps a server."""
        most: float = 0
        for origin in self.inflow[name]:
            if origin == name:
                continue
            if origin is None or not may_block(self._model, origin, name):
                return math.inf
            most += self.servers(origin)
        return most


class _Routines:
    """What each routine may schedule and cancel. A public method has the name of its routine."""

    def __init__(self, model: Model, structure: _Structure):
        self.model = model
        self.stations = model.stations
        self.structure = structure
        self.visitors = structure.visitors

    def arcs_from(self, vertex: Vertex) -> Arcs:
        routine: Callable[[Vertex], Arcs] = getattr(self, vertex.kind)
        return routine(vertex)

    def run(self, _: Vertex) -> Arcs:
        for name in self.model.sources:
            yield Arc(Vertex("arrive", name), delay="first gap")
        for name in self.stations:
            if self.structure.fails_when_idle(name):
                yield Arc(Vertex("fail", name), delay="uptime")
        for name, station in self.stations.items():
            if any(duty_changes(station)):
                yield Arc(Vertex("shift", name), delay="first shift")

    def arrive(self, vertex: Vertex) -> Arcs:
        source = self.model.sources[vertex.place]
        if source.jobs > source.batch:  # The source has more than one arrival.
            yield Arc(vertex, "more to come" if source.stops else "", "gap")
        for target in source.destinations:
            yield from self._join(target, [vertex.place])
            if self.structure.is_limited(target):
                yield Arc(Vertex("lose", target), "full")

    def finish(self, vertex: Vertex) -> Arcs:
        name = vertex.place
        yield from self._free_member(name)
        if self.structure.fails_only_in_service(name) and not self.structure.fails_by_chance(name):
            yield Arc(Vertex("fail", name), cancels=True)
        for target in self.structure.outflow[name]:
            yield from self._join(target, self.structure.inflow[target][name])
            if (
                target != name
                and self.structure.is_limited(target)
                and not may_block(self.model, name, target)
            ):
                yield Arc(Vertex("lose", target), "full")
        if self.structure.finish_frees_units(name):
            yield _OFFER_UNITS
        yield from self._depart(name)

    def fail(self, vertex: Vertex) -> Arcs:
        name = vertex.place
        breakdown = self.stations[name].breakdown
        assert breakdown is not None
        yield Arc(self.structure.repairer(name))
        if self.visitors[name]:
            yield from self._free_member(name)
            yield from self._displace(name, breakdown.job, another_idle=self.stations[name].servers > 1)

    def repair_end(self, vertex: Vertex) -> Arcs:
        name = vertex.place
        repairer = self.structure.repairer(name)
        if self.structure.servers(*self.structure.repaired_by[repairer]) > 1:
            yield Arc(repairer, "repair awaited")
        if repairer.of_crew and self.structure.served_by[repairer.place]:
            yield Arc(_start_with_crew(repairer.place), "crew asked for")
        if self.structure.fails_when_idle(name):
            yield Arc(Vertex("fail", name), delay="uptime")
        if self.visitors[name]:
            yield Arc(self.structure.starter(name), "job waits")

    def shift(self, vertex: Vertex) -> Arcs:
        name = vertex.place
        station = self.stations[name]
        assert station.shifts is not None
        # Two shifts that do not repeat have only one change, and `run` schedules that.
        if station.shifts.repeat or len(station.shifts.servers) > 2:
            yield Arc(vertex, "" if station.shifts.repeat else "more to come", "shift")
        yield from self._compare_queues(name)
        if not self.visitors[name]:
            return
        yield Arc(self.structure.starter(name), "job waits")
        if station.preempt is not None:
            yield Arc(Vertex("preempt", name), "job waits")
        if fate := interruption_fates(station).get("shifts"):
            yield from self._free_member(name)
            yield from self._displace(name, fate, another_idle=False)
            if self.structure.fails_only_in_service(name):
                yield Arc(Vertex("fail", name), cancels=True)

    def admit(self, vertex: Vertex) -> Arcs:
        name = vertex.place
        for origin, sources in self.structure.inflow[name].items():
            if origin is not None and may_block(self.model, origin, name):
                yield from self._depart(origin)
            if origin != name:
                yield from self._join(name, sources)
        if self.structure.can_free_two_places(name) and self.structure.most_at_door(name) > 1:
            yield Arc(vertex, "room for more")

    def repair_start(self, vertex: Vertex) -> Arcs:
        for name in self.structure.repaired_by[vertex]:
            yield Arc(Vertex("repair_end", name), delay="repair")
        lone_repairer = vertex.of_crew and self.model.crews[vertex.place] <= 1
        if self.structure.two_can_await_repair(vertex) and not lone_repairer:
            yield Arc(vertex, "more can start")

    def start(self, vertex: Vertex) -> Arcs:
        yield from self._serve(vertex.place, self.visitors[vertex.place])
        if self.structure.servers(vertex.place) > 1 and self.stations[vertex.place].capacity > 1:
            yield Arc(vertex, "more can start")

    def ask_crew(self, vertex: Vertex) -> Arcs:
        crew = self.stations[vertex.place].crew
        assert crew is not None
        yield Arc(_start_with_crew(crew), "member free")

    def start_with_crew(self, vertex: Vertex) -> Arcs:
        for name in self.structure.served_by[vertex.place]:
            yield from self._serve(name, self.visitors[name])
        if self.model.crews[vertex.place] > 1:
            yield Arc(vertex, "member free")

    def ask_units(self, _: Vertex) -> Arcs:
        yield Arc(_START_WITH_UNITS)

    def start_with_units(self, vertex: Vertex) -> Arcs:
        for name in self.structure.takers:
            yield from self._serve(name, self.visitors[name])
        yield Arc(vertex, "one started")

    def jockey(self, vertex: Vertex) -> Arcs:
        group = [
            name
            for name, own in self.structure.jockey_vertices.items()
            if own == vertex and self.visitors[name]
        ]
        if len(group) < 2:
            return
        for name in group:
            yield from self._join(name, self.visitors[name])
            if self.structure.can_wait(name):
                yield from self._free_place(name)
                if may_renege(self.stations[name], self.visitors[name]):
                    yield Arc(Vertex("renege", name), cancels=True)

    def preempt(self, vertex: Vertex) -> Arcs:
        name = vertex.place
        station = self.stations[name]
        priorities = {source: self.model.sources[source].priority for source in self.visitors[name]}
        # A lower number is more urgent, so these sources' jobs can displace those of some other.
        urgent = [source for source, priority in priorities.items() if priority < max(priorities.values())]
        if urgent and station.capacity > 1 and self.structure.can_wait(name):
            if self.structure.fails_only_in_service(name):
                yield Arc(Vertex("fail", name), cancels=True)
            yield Arc(vertex, "job displaced")
            # A server is idle beside a waiting job only for want of a crew member.
            idle = station.servers > 1 and station.crew is not None
            for arc in self._displace(name, str(station.preempt), another_idle=idle):
                if arc.head != vertex:
                    yield arc
            yield from self._serve(name, urgent)

    def renege(self, vertex: Vertex) -> Arcs:
        if self.structure.can_wait(vertex.place):
            yield from self._free_place(vertex.place)
            if self.structure.brings_units(vertex.place):
                yield _OFFER_UNITS

    def lose(self, vertex: Vertex) -> Arcs:
        yield Arc(vertex, "more at door")
        if self.structure.brings_units(vertex.place):
            yield _OFFER_UNITS

    # Several routines share these parts.

    def _join(self, name: str, sources: list[str]) -> Arcs:
        """A job of one of `sources` joins the queue."""
        yield Arc(self.structure.starter(name), "server idle")
        if may_renege(self.stations[name], sources):
            yield Arc(Vertex("renege", name), delay="patience")
        if self.stations[name].preempt is not None:
            yield Arc(Vertex("preempt", name))
        yield from self._compare_queues(name)

    def _compare_queues(self, name: str) -> Arcs:
        if name in self.structure.jockey_vertices:
            yield Arc(self.structure.jockey_vertices[name])

    def _depart(self, name: str) -> Arcs:
        """A job leaves its server and its station."""
        yield from self._free_place(name)
        if self.stations[name].capacity > 1 or name in self.structure.outflow[name]:
            yield Arc(self.structure.starter(name), "job waits")

    def _free_place(self, name: str) -> Arcs:
        if self.structure.is_limited(name):
            yield Arc(Vertex("admit", name), "job at door")
        yield from self._compare_queues(name)

    def _serve(self, name: str, sources: list[str]) -> Arcs:
        """A job of one of `sources` starts its service."""
        yield Arc(Vertex("finish", name), delay="service")
        if may_renege(self.stations[name], sources):
            yield Arc(Vertex("renege", name), cancels=True)
        if self.structure.fails_only_in_service(name):
            if self.structure.fails_by_chance(name):
                yield Arc(Vertex("fail", name), "unlucky", "part of service")
            else:
                yield Arc(Vertex("fail", name), delay="uptime left")

    def _free_member(self, name: str) -> Arcs:
        """A service ends or is interrupted, and its crew member, if it has one, comes free."""
        crew = self.stations[name].crew
        if crew is not None:
            repairer = Vertex("repair_start", crew, of_crew=True)
            repaired = self.structure.repaired_by[repairer]
            can_be_down = self.structure.servers(*repaired)
            if name in repaired:  # the server that frees the member does not count
                can_be_down -= 1
            if can_be_down > 0:
                yield Arc(repairer, "repair awaited")
            yield Arc(_start_with_crew(crew), "crew asked for")

    def _displace(self, name: str, fate: str, another_idle: bool) -> Arcs:
        """A job is put off its server. `another_idle` says whether a second server may be idle then."""
        yield Arc(Vertex("finish", name), cancels=True)
        if fate == "scrap":
            yield from self._free_place(name)
            if name in self.structure.holding_units:
                yield _OFFER_UNITS
            return
        if another_idle:
            yield Arc(self.structure.starter(name), "server idle")
        if self.stations[name].preempt is not None:
            yield Arc(Vertex("preempt", name), "job displaced")
