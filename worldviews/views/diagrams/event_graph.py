"""A model as an event graph: a vertex for each routine of the event kernel at each place.

The methods below follow that kernel's routines, and a test holds the edges against its runs.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from worldviews.model import EXIT, Model
from worldviews.model.facts import (
    balks,
    blocks,
    breakdown_of,
    duty_changes,
    fails_when_idle,
    impatient,
    interruptions,
    places,
    routes_of,
    units_held,
)
from worldviews.views.diagrams.diagram import Diagram
from worldviews.views.diagrams.words import rows, title


class Vertex(NamedTuple):
    routine: str
    place: str = ""
    of_crew: bool = False  # a crew may have a station's name


START_WITH_UNITS = Vertex("start_with_units", "units")


class Structure:
    def __init__(self, model: Model):
        self.model, self.stations, self.visitors = model, model.stations, routes_of(model).visitors
        # For each station, the sources whose jobs come to it from each other station, or (None) straight.
        self.inflow: dict[str, dict[str | None, list[str]]] = {
            name: defaultdict(list) for name in model.stations
        }
        self.outflow = routes_of(model).onward
        self.served: dict[str, list[str]] = defaultdict(list)
        self.repaired: dict[Vertex, list[str]] = defaultdict(list)
        for name, source in model.sources.items():
            for target in source.destinations:
                self.inflow[target][None].append(name)
        for name, station in model.stations.items():
            for target, sources in self.outflow[name].items():
                self.inflow[target][name] = sources
            if station.crew is not None and self.visitors[name]:
                self.served[station.crew].append(name)
            if breakdown_of(station) and (self.visitors[name] or self.on_calendar(name)):
                self.repaired[self.repairer(name)].append(name)
        self.takers = [
            name for name, station in model.stations.items() if station.take and self.visitors[name]
        ]
        self.jockeys = {
            name: Vertex("jockey", ", ".join(group)) for group in model.jockeying for name in group
        }
        # The stations at which a job may hold units of a pool: in service, and still after it has given.
        self.holding: set[str] = set()
        self.keeping: set[str] = set()
        for pool, visitor in product(model.pools, model.sources):
            for name, most in units_held(model, visitor, pool, max).items():
                if most > 0:
                    self.holding.add(name)
                if most > model.stations[name].give.get(pool, 0):
                    self.keeping.add(name)

    def brings_units(self, name: str) -> bool:
        """Whether a job may hold units when it comes to a station."""
        beside = routes_of(self.model).beside(name)
        return any(origin in self.keeping for place in beside for origin in self.inflow[place])

    def gives_what_is_taken(self, name: str) -> bool:
        wanted = {unit for taker in self.takers for unit in self.stations[taker].take}
        given = wanted.intersection(self.stations[name].give)
        return any(unit in self.model.stocks or name in self.holding for unit in given)

    def starter(self, name: str) -> Vertex:
        station = self.stations[name]
        if station.crew:
            return Vertex("ask_crew", name)
        return Vertex("ask_units" if station.take else "start", name)

    def repairer(self, name: str) -> Vertex:
        breakdown = self.stations[name].breakdown
        crew = breakdown and breakdown.crew
        return Vertex("repair_start", crew or name, bool(crew))

    def servers(self, names: list[str]) -> float:
        return sum(places(self.stations[name]) for name in names)

    def can_wait(self, name: str) -> bool:
        """Whether a job can be left in the queue when every start that is possible has been made."""
        station = self.stations[name]
        held_up = station.crew or station.take or station.shifts or breakdown_of(station)
        return station.capacity > station.servers or bool(held_up)

    def serves_two(self, name: str) -> bool:
        crew = self.stations[name].crew
        return self.servers([name]) > 1 and (crew is None or self.model.crews[crew] > 1)

    def frees_two(self, name: str) -> bool:
        """Whether two places can come free before the first is filled."""
        blocked = self.servers([name]) > 1 and any(blocks(self.model, name, to) for to in self.outflow[name])
        scraps = self.stations[name].preempt == "scrap" and self.stations[name].capacity > 1
        return self.serves_two(name) or blocked or scraps

    def two_await_repair(self, repairer: Vertex) -> bool:
        """Without a crew to wait for, that takes two failures in one instant."""
        if repairer.of_crew or self.on_calendar(repairer.place):
            return self.servers(self.repaired[repairer]) > 1
        return self.serves_two(repairer.place)

    def limited(self, name: str) -> bool:
        return self.stations[name].capacity < math.inf

    def door_holds(self, name: str) -> float:
        """How many jobs can be at a door at once: those that are blocked need a server each."""
        origins = [origin for origin in self.inflow[name] if origin != name]
        blockers = [origin for origin in origins if origin is not None and blocks(self.model, origin, name)]
        return self.servers(blockers) if len(blockers) == len(origins) else math.inf

    def on_calendar(self, name: str) -> bool:
        return fails_when_idle(self.stations[name])

    def wears(self, name: str) -> bool:
        return bool(breakdown_of(self.stations[name])) and not self.on_calendar(name)


_LEGEND = (
    "Each vertex is a routine of the event kernel. A solid edge schedules an event, at once unless it says "
    "“after”, if its condition holds. A dashed edge cancels one."
)
_ROWS = {
    **dict.fromkeys(("admit", "lose", "ask_crew", "ask_units", "fail", "renege", "shift", "jockey"), 0),
    **dict.fromkeys(("start", "start_with_crew", "start_with_units", "preempt", "repair_start"), 1),
    **dict.fromkeys(("finish", "repair_end"), 2),
}


class Arc(NamedTuple):
    head: Vertex
    condition: str = ""
    delay: str = ""
    cancels: bool = False


Arcs = Iterator[Arc]


def event_graph(model: Model) -> Diagram:
    """The vertices that can be reached from Run, with their edges."""
    routines, row = _Routines(model), rows(model, _ROWS, {"run": 0, "arrive": 1})
    # A vertex that several stations share stands with one of them.
    shared = {vertex: vertex._replace(place=name) for name, vertex in routines.jockeys.items()}
    shared[START_WITH_UNITS] = START_WITH_UNITS._replace(place=next(iter(routines.takers), ""))
    diagram = Diagram(f"{title(model)}: event graph", _LEGEND, lambda vertex: row(shared.get(vertex, vertex)))
    diagram._node(Vertex("run"), "terminal", "Run")
    vertices = [Vertex("run")]
    for vertex in vertices:
        for head, condition, delay, cancels in getattr(routines, vertex.routine)(vertex):
            if head not in diagram._nodes:
                diagram._node(head, "oval", head.routine, head.place)
                vertices.append(head)
            lines = ["cancel"] if cancels else [condition and f"if {condition}", delay and f"after {delay}"]
            diagram._edge(vertex, head, *lines, kind="broken" if cancels else "plain")
    return diagram


class _Routines(Structure):
    """What each routine may schedule and cancel."""

    def run(self, _: Vertex) -> Arcs:
        for name in self.model.sources:
            yield Arc(Vertex("arrive", name), delay="first gap")
        for name in filter(self.on_calendar, self.stations):
            yield Arc(Vertex("fail", name), delay="uptime")
        for name, station in self.stations.items():
            if any(duty_changes(station)):
                yield Arc(Vertex("shift", name), delay="first shift")

    def arrive(self, vertex: Vertex) -> Arcs:
        source = self.model.sources[vertex.place]
        if source.jobs > source.batch:
            yield Arc(vertex, "more to come" if source.stops else "", "gap")
        for target in source.destinations:
            yield from self.join(target, [vertex.place])
            if self.limited(target):
                yield Arc(Vertex("lose", target), "full")

    def finish(self, vertex: Vertex) -> Arcs:
        name = vertex.place
        breakdown = self.stations[name].breakdown
        yield from self.free_member(name)
        if self.wears(name) and breakdown is not None and breakdown.probability is None:
            yield Arc(Vertex("fail", name), cancels=True)
        for target in self.outflow[name]:
            yield from self.join(target, self.inflow[target][name])
            if target != name and self.limited(target) and not blocks(self.model, name, target):
                yield Arc(Vertex("lose", target), "full")
        exits = any(EXIT in self.stations[name].route_of(s).destinations for s in self.visitors[name])
        balked = any(
            balks(self.stations[to], sources) for to, sources in self.outflow[name].items() if to != name
        )
        yield from self.offer_units(
            self.gives_what_is_taken(name) or (name in self.keeping and (exits or balked))
        )
        yield from self.depart(name)

    def fail(self, vertex: Vertex) -> Arcs:
        name, breakdown = vertex.place, self.stations[vertex.place].breakdown
        assert breakdown is not None
        yield Arc(self.repairer(name))
        if self.visitors[name]:
            yield from self.free_member(name)
            yield from self.displace(name, breakdown.job, self.stations[name].servers > 1)

    def repair_end(self, vertex: Vertex) -> Arcs:
        name, repairer = vertex.place, self.repairer(vertex.place)
        if self.servers(self.repaired[repairer]) > 1:
            yield Arc(repairer, "repair awaited")
        if repairer.of_crew and self.served[repairer.place]:
            yield Arc(Vertex("start_with_crew", repairer.place, True), "crew asked for")
        if self.on_calendar(name):
            yield Arc(Vertex("fail", name), delay="uptime")
        if self.visitors[name]:
            yield Arc(self.starter(name), "job waits")

    def shift(self, vertex: Vertex) -> Arcs:
        name, station = vertex.place, self.stations[vertex.place]
        assert station.shifts is not None
        if station.shifts.repeat or len(station.shifts.servers) > 2:
            yield Arc(vertex, "" if station.shifts.repeat else "more to come", "shift")
        yield from self.compare_queues(name)
        if not self.visitors[name]:
            return
        yield Arc(self.starter(name), "job waits")
        if station.preempt is not None:
            yield Arc(Vertex("preempt", name), "job waits")
        if fate := interruptions(station).get("shifts"):
            yield from self.free_member(name)
            yield from self.displace(name, fate, another_idle=False)
            if self.wears(name):
                yield Arc(Vertex("fail", name), cancels=True)

    def admit(self, vertex: Vertex) -> Arcs:
        name = vertex.place
        for origin, sources in self.inflow[name].items():
            if origin is not None and blocks(self.model, origin, name):
                yield from self.depart(origin)
            if origin != name:
                yield from self.join(name, sources)
        if self.frees_two(name) and self.door_holds(name) > 1:
            yield Arc(vertex, "room for more")

    def repair_start(self, vertex: Vertex) -> Arcs:
        for name in self.repaired[vertex]:
            yield Arc(Vertex("repair_end", name), delay="repair")
        if self.two_await_repair(vertex) and (not vertex.of_crew or self.model.crews[vertex.place] > 1):
            yield Arc(vertex, "more can start")

    def start(self, vertex: Vertex) -> Arcs:
        yield from self.serve(vertex.place, self.visitors[vertex.place])
        if self.servers([vertex.place]) > 1 and self.stations[vertex.place].capacity > 1:
            yield Arc(vertex, "more can start")

    def ask_crew(self, vertex: Vertex) -> Arcs:
        yield Arc(Vertex("start_with_crew", str(self.stations[vertex.place].crew), True), "member free")

    def start_with_crew(self, vertex: Vertex) -> Arcs:
        for name in self.served[vertex.place]:
            yield from self.serve(name, self.visitors[name])
        if self.model.crews[vertex.place] > 1:
            yield Arc(vertex, "member free")

    def ask_units(self, _: Vertex) -> Arcs:
        yield Arc(START_WITH_UNITS)

    def start_with_units(self, vertex: Vertex) -> Arcs:
        for name in self.takers:
            yield from self.serve(name, self.visitors[name])
        yield Arc(vertex, "one started")

    def jockey(self, vertex: Vertex) -> Arcs:
        group = [name for name, own in self.jockeys.items() if own == vertex and self.visitors[name]]
        for name in group if len(group) > 1 else ():
            yield from self.join(name, self.visitors[name])
            if self.can_wait(name):
                yield from self.free_place(name)
                if impatient(self.stations[name], self.visitors[name]):
                    yield Arc(Vertex("renege", name), cancels=True)

    def preempt(self, vertex: Vertex) -> Arcs:
        name, station = vertex.place, self.stations[vertex.place]
        priorities = {source: self.model.sources[source].priority for source in self.visitors[name]}
        urgent = [source for source, priority in priorities.items() if priority < max(priorities.values())]
        if urgent and station.capacity > 1 and self.can_wait(name):
            if self.wears(name):
                yield Arc(Vertex("fail", name), cancels=True)
            yield Arc(vertex, "job displaced")
            # A server is idle beside a waiting job only for want of a crew member.
            idle = station.servers > 1 and station.crew is not None
            yield from (arc for arc in self.displace(name, str(station.preempt), idle) if arc.head != vertex)
            yield from self.serve(name, urgent)

    def renege(self, vertex: Vertex) -> Arcs:
        if self.can_wait(vertex.place):
            yield from self.free_place(vertex.place)
            yield from self.offer_units(self.brings_units(vertex.place))

    def lose(self, vertex: Vertex) -> Arcs:
        yield Arc(vertex, "more at door")
        yield from self.offer_units(self.brings_units(vertex.place))

    # Parts of several events

    def join(self, name: str, sources: list[str]) -> Arcs:
        yield Arc(self.starter(name), "server idle")
        if impatient(self.stations[name], sources):
            yield Arc(Vertex("renege", name), delay="patience")
        if self.stations[name].preempt is not None:
            yield Arc(Vertex("preempt", name))
        yield from self.compare_queues(name)

    def compare_queues(self, name: str) -> Arcs:
        if name in self.jockeys:
            yield Arc(self.jockeys[name])

    def offer_units(self, some_come_free: bool) -> Arcs:
        if some_come_free:
            yield Arc(START_WITH_UNITS, "units awaited")

    def depart(self, name: str) -> Arcs:
        yield from self.free_place(name)
        if self.stations[name].capacity > 1 or name in self.outflow[name]:
            yield Arc(self.starter(name), "job waits")

    def free_place(self, name: str) -> Arcs:
        if self.limited(name):
            yield Arc(Vertex("admit", name), "job at door")
        yield from self.compare_queues(name)

    def serve(self, name: str, sources: list[str]) -> Arcs:
        yield Arc(Vertex("finish", name), delay="service")
        if impatient(self.stations[name], sources):
            yield Arc(Vertex("renege", name), cancels=True)
        if self.wears(name):
            breakdown = self.stations[name].breakdown
            by_chance = breakdown is not None and breakdown.probability is not None
            yield Arc(
                Vertex("fail", name), *(("unlucky", "part of service") if by_chance else ("", "uptime left"))
            )

    def free_member(self, name: str) -> Arcs:
        crew = self.stations[name].crew
        if crew is not None:
            repairer = Vertex("repair_start", crew, True)
            # A server that has just finished a job is not itself down.
            if self.servers(self.repaired[repairer]) > (name in self.repaired[repairer]):
                yield Arc(repairer, "repair awaited")
            yield Arc(Vertex("start_with_crew", crew, True), "crew asked for")

    def displace(self, name: str, fate: str, another_idle: bool) -> Arcs:
        yield Arc(Vertex("finish", name), cancels=True)
        if fate == "scrap":
            yield from self.free_place(name)
            yield from self.offer_units(name in self.holding)
            return
        if another_idle:
            yield Arc(self.starter(name), "server idle")
        if self.stations[name].preempt is not None:
            yield Arc(Vertex("preempt", name), "job displaced")
