"""Draws a model as an event graph, the notation of the event-scheduling world view.

A vertex is one routine of the event kernel at one place, such as `finish` at the station "teller". An edge
says that the routine may schedule or cancel another. For a single queue, `arrive` schedules itself and
`start`, `start` schedules `finish`, and `finish` schedules `start`.

Begin at `event_graph`, which follows the edges outwards from the vertex Run. `_Routines` has a method for
each routine of the kernel, which yields that routine's edges. It asks `_Possibilities` what can happen in
this model, so as to leave out edges that no run could take. A test checks that whatever the kernel schedules
or cancels in a run is an edge here.

Some of the model's terms:

- A *crew* has members whom stations share, for services or for repairs.
- A job may take *units* from a *pool*, to give back later, or from a *stock*, to use up. A station's `take`
  and `give` say how many units of each its jobs take at the start of a service and give at the finish.
- A station's *capacity* counts both its waiting jobs and those in service.
- A server's *uptime* is its time to the next failure. It runs either always or only during services.
- A job that finds a station full is at its *door*, until `admit` lets it in or `lose` turns it away. If the
  station *blocks*, a job from another station waits at the door and keeps its old server meanwhile.
- A job *balks* if it refuses to join a queue, *reneges* if it gives up waiting, and *jockeys* if it changes
  queues.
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
from worldviews.views.diagrams.words import model_title

# A vertex is `Vertex(kind, place)`, where `kind` is the name of a routine. The place is a source or a station
# or, with `of_crew=True`, a crew.
Vertex = NodeKey

_RUN = Vertex("run")
_START_WITH_UNITS = Vertex("start_with_units", "units")  # One event serves all the stations that need units.
_LEGEND = (
    "Each vertex is a routine of the event kernel. A solid edge schedules an event, at once unless it says "
    "“after”, if its condition holds. A dashed edge cancels one."
)
# These place each kind of vertex. The picture begins with the rows of `_ROWS_AT_TOP`. Then each station has a
# band of three rows, in the order in which jobs reach it.
_ROWS_AT_TOP = {"run": 0, "arrive": 1}
_ROWS_IN_BAND = {
    **dict.fromkeys(("admit", "lose", "ask_crew", "ask_units", "fail", "renege", "shift", "jockey"), 0),
    **dict.fromkeys(("start", "start_with_crew", "start_with_units", "preempt", "repair_start"), 1),
    **dict.fromkeys(("finish", "repair_end"), 2),
}


class Arc(NamedTuple):
    """An edge out of a routine, which schedules the event `head` or, with `cancels`, cancels it."""

    head: Vertex
    condition: str = ""  # the words after "if" in its label, or empty if it has no condition
    delay: str = ""  # the words after "after", or empty if the event is scheduled at once
    cancels: bool = False


Arcs = Iterator[Arc]
# Any routine that may put units into a pool or a stock has this edge.
_UNITS_FREED = Arc(_START_WITH_UNITS, "units awaited")


def event_graph(model: Model) -> Diagram:
    """The vertices that can be reached from Run, with their edges."""
    possible = _Possibilities(model)
    routines = _Routines(model, possible)
    diagram = Diagram(f"{model_title(model)}: event graph", _LEGEND, _rows(model, possible))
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


def _rows(model: Model, possible: "_Possibilities") -> Callable[[Vertex], int]:
    """Return the function that gives each vertex its row in the picture."""
    rows = Rows(model, _ROWS_AT_TOP, _ROWS_IN_BAND)
    # A vertex that several stations share is drawn in the band of one of those stations.
    home_station = {vertex: name for name, vertex in possible.jockey_vertices.items()}
    if possible.unit_takers:
        home_station[_START_WITH_UNITS] = possible.unit_takers[0]

    def row(vertex: Vertex) -> int:
        place = home_station.get(vertex, vertex.place)
        return rows(vertex._replace(place=place))

    return row


def _start_with_crew(crew: str) -> Vertex:
    return Vertex("start_with_crew", crew, of_crew=True)


class _Possibilities:
    """What can happen in a model, judged by its routes and sizes alone. Every `name` is that of a station."""

    def __init__(self, model: Model):
        self._model = model
        self._stations = model.stations
        self.visitors = routes_of(model).visitors
        """For each station, the sources whose jobs can reach it."""
        self.outflow = routes_of(model).onward
        """`outflow[a][b]` lists the sources whose jobs go from station `a` to station `b`."""
        self.inflow = self._inflow()
        """`inflow[b][a]` is the same list. `inflow[b][None]` lists the sources whose jobs begin at `b`."""

        self.unit_takers: list[str] = []
        """The stations at which jobs take units."""
        self.served_by: dict[str, list[str]] = defaultdict(list)
        """For each crew, the stations whose services need it."""
        self.repaired_by: dict[Vertex, list[str]] = defaultdict(list)
        """For each `repair_start` vertex, the stations whose repairs it starts."""
        for name, station in model.stations.items():
            visited = bool(self.visitors[name])
            if visited and station.take:
                self.unit_takers.append(name)
            if visited and station.crew is not None:
                self.served_by[station.crew].append(name)
            can_fail = breakdown_of(station) and (visited or self.fails_when_idle(name))
            if can_fail:
                self.repaired_by[self.repair_event(name)].append(name)

        self.jockey_vertices: dict[str, Vertex] = {}
        """For each station of a jockeying group, the one vertex of its group."""
        for group in model.jockeying:
            for name in group:
                self.jockey_vertices[name] = Vertex("jockey", ", ".join(group))

        self.holding_units: set[str] = set()
        """The stations at which a job in service may hold units of a pool."""
        self.keeping_units: set[str] = set()
        """The stations from which a finished job may take units of a pool with it."""
        for pool, source in product(model.pools, model.sources):
            upper_bounds = units_held(model, source, pool, max)  # on what a job holds in service, by station
            for name, most_held in upper_bounds.items():
                if most_held > 0:
                    self.holding_units.add(name)
                if most_held > model.stations[name].give.get(pool, 0):
                    self.keeping_units.add(name)

    def _inflow(self) -> dict[str, dict[str | None, list[str]]]:
        inflow: dict[str, dict[str | None, list[str]]] = {name: {} for name in self._stations}
        for source_name, source in self._model.sources.items():
            for target in source.destinations:
                inflow[target].setdefault(None, []).append(source_name)
        for name in self._stations:
            for target, sources in self.outflow[name].items():
                inflow[target][name] = sources
        return inflow

    def start_event(self, name: str) -> Vertex:
        """The event that is scheduled when a job may be able to start."""
        station = self._stations[name]
        if station.crew:
            return Vertex("ask_crew", name)
        if station.take:
            return Vertex("ask_units", name)
        return Vertex("start", name)

    def repair_event(self, name: str) -> Vertex:
        """The event that starts a repair: that of the repair crew, if there is one."""
        breakdown = self._stations[name].breakdown
        if breakdown and breakdown.crew:
            return Vertex("repair_start", breakdown.crew, of_crew=True)
        return Vertex("repair_start", name)

    def usable_servers(self, *names: str) -> float:
        """How many servers the stations have in all, not counting any beyond a station's capacity."""
        return sum(max_in_service(self._stations[name]) for name in names)

    def can_be_full(self, name: str) -> bool:
        return self._stations[name].capacity < math.inf

    def fails_when_idle(self, name: str) -> bool:
        return fails_when_idle(self._stations[name])

    def fails_only_in_service(self, name: str) -> bool:
        return bool(breakdown_of(self._stations[name])) and not self.fails_when_idle(name)

    def fails_by_chance(self, name: str) -> bool:
        """Whether each service may fail with a given probability, rather than when an uptime has run out."""
        breakdown = self._stations[name].breakdown
        return breakdown is not None and breakdown.probability is not None

    def can_wait(self, name: str) -> bool:
        """Whether a job can be left in the queue when every start that is possible has been made."""
        station = self._stations[name]
        can_be_held_up = bool(station.crew or station.take or station.shifts or breakdown_of(station))
        return station.capacity > station.servers or can_be_held_up

    def brings_units(self, name: str) -> bool:
        """Whether a job may hold units when it comes to a station, directly or by jockeying."""
        for member in routes_of(self._model).jockeying_group(name):  # It includes the station itself.
            if any(origin in self.keeping_units for origin in self.inflow[member]):
                return True
        return False

    def finish_frees_units(self, name: str) -> bool:
        """Whether a finish may free units that another job waits for."""
        station = self._stations[name]
        for store in station.give:  # A store is a pool or a stock.
            is_wanted = any(store in self._stations[taker].take for taker in self.unit_takers)
            # A job makes the units of a stock, but it can give to a pool only what it holds.
            can_be_given = store in self._model.stocks or name in self.holding_units
            if is_wanted and can_be_given:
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
        return self.usable_servers(name) > 1 and (crew is None or self._model.crews[crew] > 1)

    def two_can_leave_at_once(self, name: str) -> bool:
        """Whether two jobs can leave a station in one instant before any job at its door is admitted."""
        station = self._stations[name]
        two_can_finish = self.can_serve_two(name)
        can_be_blocked = any(may_block(self._model, name, target) for target in self.outflow[name])
        two_can_be_unblocked = can_be_blocked and self.usable_servers(name) > 1
        preemption_can_scrap = station.preempt == "scrap" and station.capacity > 1
        return two_can_finish or two_can_be_unblocked or preemption_can_scrap

    def two_can_await_repair(self, repair_event: Vertex) -> bool:
        """Whether two failed servers can be waiting for the same `repair_start` at once."""
        if repair_event.of_crew or self.fails_when_idle(repair_event.place):
            return self.usable_servers(*self.repaired_by[repair_event]) > 1
        # Without a crew a repair starts at once, so the two must fail in one instant. These servers fail only
        # in service, so both must be serving.
        return self.can_serve_two(repair_event.place)

    def most_at_door(self, name: str) -> float:
        """How many jobs can be at a station's door at once.

        A blocked job keeps a server of the station that it comes from, which limits the number of such jobs.
        If other jobs can come to the door, there is taken to be no limit.
        """
        most: float = 0
        for origin in self.inflow[name]:
            if origin == name:  # A job that returns to its own station never goes to the door.
                continue
            if origin is None or not may_block(self._model, origin, name):
                return math.inf
            most += self.usable_servers(origin)
        return most


class _Routines:
    """Yields the edges out of each routine of the event kernel, by a method that has the routine's name.

    Most routines move jobs in the same few ways. The private methods at the end yield the edges for those:
    `_join` a queue, begin to `_serve`, `_depart` after a service, and so on.
    """

    def __init__(self, model: Model, possible: _Possibilities):
        self.model = model
        self.stations = model.stations
        self.possible = possible
        self.visitors = possible.visitors

    def arcs_from(self, vertex: Vertex) -> Arcs:
        routine: Callable[[Vertex], Arcs] = getattr(self, vertex.kind)
        return routine(vertex)

    def run(self, _: Vertex) -> Arcs:
        for name in self.model.sources:
            yield Arc(Vertex("arrive", name), delay="first gap")
        for name in self.stations:
            if self.possible.fails_when_idle(name):
                yield Arc(Vertex("fail", name), delay="uptime")
        for name, station in self.stations.items():
            if any(duty_changes(station)):  # Some server comes on duty or goes off.
                yield Arc(Vertex("shift", name), delay="first shift")

    def arrive(self, vertex: Vertex) -> Arcs:
        source = self.model.sources[vertex.place]
        if source.jobs > source.batch:  # The source has more than one arrival.
            yield Arc(vertex, "more to come" if source.stops else "", delay="gap")
        for target in source.destinations:
            yield from self._join(target, [vertex.place])
            if self.possible.can_be_full(target):
                yield Arc(Vertex("lose", target), "full")

    def finish(self, vertex: Vertex) -> Arcs:
        name = vertex.place
        yield from self._free_crew_member(name)
        # An uptime that runs only in service is paused, by cancelling the failure. A failure by chance is
        # always scheduled before the finish, so a service that finishes has no such failure to cancel.
        if self.possible.fails_only_in_service(name) and not self.possible.fails_by_chance(name):
            yield Arc(Vertex("fail", name), cancels=True)
        for target in self.possible.outflow[name]:
            yield from self._join(target, self.possible.inflow[target][name])
            may_find_it_full = target != name and self.possible.can_be_full(target)
            if may_find_it_full and not may_block(self.model, name, target):
                yield Arc(Vertex("lose", target), "full")
        if self.possible.finish_frees_units(name):
            yield _UNITS_FREED
        yield from self._depart(name)

    def fail(self, vertex: Vertex) -> Arcs:
        name = vertex.place
        breakdown = self.stations[name].breakdown
        assert breakdown is not None
        yield Arc(self.possible.repair_event(name))
        if self.visitors[name]:
            yield from self._free_crew_member(name)
            fate = breakdown.job  # what becomes of the interrupted job
            yield from self._displace(name, fate, another_idle=self.stations[name].servers > 1)

    def repair_end(self, vertex: Vertex) -> Arcs:
        name = vertex.place
        repair_event = self.possible.repair_event(name)
        if self.possible.usable_servers(*self.possible.repaired_by[repair_event]) > 1:
            yield Arc(repair_event, "repair awaited")
        # The crew member who made the repair is free, and the same crew may also be needed for services.
        if repair_event.of_crew and self.possible.served_by[repair_event.place]:
            yield Arc(_start_with_crew(repair_event.place), "crew asked for")
        if self.possible.fails_when_idle(name):
            yield Arc(Vertex("fail", name), delay="uptime")
        if self.visitors[name]:
            yield Arc(self.possible.start_event(name), "job waits")

    def shift(self, vertex: Vertex) -> Arcs:
        name = vertex.place
        station = self.stations[name]
        assert station.shifts is not None
        # Two shifts that do not repeat have only one change, and `run` schedules that.
        if station.shifts.repeat or len(station.shifts.servers) > 2:
            yield Arc(vertex, "" if station.shifts.repeat else "more to come", delay="shift")
        yield from self._check_jockeying(name)
        if not self.visitors[name]:
            return
        yield Arc(self.possible.start_event(name), "job waits")
        # A server that was finishing a job after its shift may be on duty again, and so open to pre-emption.
        if station.preempt is not None:
            yield Arc(Vertex("preempt", name), "job waits")
        fate = interruption_fates(station).get("shifts")  # None unless the end of a shift can interrupt a job
        if fate:
            yield from self._free_crew_member(name)
            yield from self._displace(name, fate, another_idle=False)
            if self.possible.fails_only_in_service(name):
                yield Arc(Vertex("fail", name), cancels=True)

    def admit(self, vertex: Vertex) -> Arcs:
        name = vertex.place
        for origin, sources in self.possible.inflow[name].items():
            if origin is not None and may_block(self.model, origin, name):
                yield from self._depart(origin)  # The job gives up the server that it was blocking.
            if origin != name:
                yield from self._join(name, sources)
        if self.possible.two_can_leave_at_once(name) and self.possible.most_at_door(name) > 1:
            yield Arc(vertex, "room for more")

    def repair_start(self, vertex: Vertex) -> Arcs:
        for name in self.possible.repaired_by[vertex]:
            yield Arc(Vertex("repair_end", name), delay="repair")
        is_crew_of_one = vertex.of_crew and self.model.crews[vertex.place] <= 1
        if self.possible.two_can_await_repair(vertex) and not is_crew_of_one:
            yield Arc(vertex, "more can start")

    def start(self, vertex: Vertex) -> Arcs:
        yield from self._serve(vertex.place, self.visitors[vertex.place])
        if self.possible.usable_servers(vertex.place) > 1:
            yield Arc(vertex, "more can start")

    # A station that needs a crew or units does not start jobs itself. It asks, and a shared event chooses
    # among the stations that have asked.

    def ask_crew(self, vertex: Vertex) -> Arcs:
        crew = self.stations[vertex.place].crew
        assert crew is not None
        yield Arc(_start_with_crew(crew), "member free")

    def start_with_crew(self, vertex: Vertex) -> Arcs:
        for name in self.possible.served_by[vertex.place]:
            yield from self._serve(name, self.visitors[name])
        if self.model.crews[vertex.place] > 1:
            yield Arc(vertex, "member free")

    def ask_units(self, _: Vertex) -> Arcs:
        yield Arc(_START_WITH_UNITS)

    def start_with_units(self, vertex: Vertex) -> Arcs:
        for name in self.possible.unit_takers:
            yield from self._serve(name, self.visitors[name])
        yield Arc(vertex, "one started")

    def jockey(self, vertex: Vertex) -> Arcs:
        group = [name for name, shared in self.possible.jockey_vertices.items() if shared == vertex]
        group = [name for name in group if self.visitors[name]]
        if len(group) < 2:
            return
        for name in group:
            yield from self._join(name, self.visitors[name])  # A job may move to this station.
            if self.possible.can_wait(name):  # A job may also move away from it.
                yield from self._make_room(name)
                if may_renege(self.stations[name], self.visitors[name]):
                    yield Arc(Vertex("renege", name), cancels=True)

    def preempt(self, vertex: Vertex) -> Arcs:
        name = vertex.place
        station = self.stations[name]
        priorities = {source: self.model.sources[source].priority for source in self.visitors[name]}
        # A lower number is more urgent, so these sources' jobs can displace those of some other source.
        urgent = [source for source, priority in priorities.items() if priority < max(priorities.values())]
        can_wait_behind_another = station.capacity > 1 and self.possible.can_wait(name)
        if not urgent or not can_wait_behind_another:
            return
        if self.possible.fails_only_in_service(name):
            yield Arc(Vertex("fail", name), cancels=True)
        yield Arc(vertex, "job displaced")
        # The urgent job would have taken an idle server, unless it lacked a crew member to go with it.
        another_idle = station.servers > 1 and station.crew is not None
        for arc in self._displace(name, str(station.preempt), another_idle):
            if arc.head != vertex:  # The edge to `preempt` itself was yielded above.
                yield arc
        yield from self._serve(name, urgent)

    def renege(self, vertex: Vertex) -> Arcs:
        if self.possible.can_wait(vertex.place):
            yield from self._make_room(vertex.place)
            if self.possible.brings_units(vertex.place):
                yield _UNITS_FREED

    def lose(self, vertex: Vertex) -> Arcs:
        yield Arc(vertex, "more at door")
        if self.possible.brings_units(vertex.place):
            yield _UNITS_FREED

    # Several routines share these parts.

    def _join(self, name: str, sources: list[str]) -> Arcs:
        """A job of one of `sources` joins the queue."""
        yield Arc(self.possible.start_event(name), "server idle")
        if may_renege(self.stations[name], sources):
            yield Arc(Vertex("renege", name), delay="patience")
        if self.stations[name].preempt is not None:
            yield Arc(Vertex("preempt", name))
        yield from self._check_jockeying(name)

    def _check_jockeying(self, name: str) -> Arcs:
        """A station's jobs or servers have changed, so a job in its jockeying group may want to move."""
        if name in self.possible.jockey_vertices:
            yield Arc(self.possible.jockey_vertices[name])

    def _depart(self, name: str) -> Arcs:
        """A job leaves its server and its station."""
        yield from self._make_room(name)
        # Even a station with room for only one job has a job waiting now, if that job has come back to it.
        if self.stations[name].capacity > 1 or name in self.possible.outflow[name]:
            yield Arc(self.possible.start_event(name), "job waits")

    def _make_room(self, name: str) -> Arcs:
        """A job leaves a station, served or not, which makes room for another."""
        if self.possible.can_be_full(name):
            yield Arc(Vertex("admit", name), "job at door")
        yield from self._check_jockeying(name)

    def _serve(self, name: str, sources: list[str]) -> Arcs:
        """A job of one of `sources` starts its service."""
        yield Arc(Vertex("finish", name), delay="service")
        if may_renege(self.stations[name], sources):
            yield Arc(Vertex("renege", name), cancels=True)
        if self.possible.fails_only_in_service(name):
            if self.possible.fails_by_chance(name):
                yield Arc(Vertex("fail", name), "unlucky", delay="part of service")
            else:
                yield Arc(Vertex("fail", name), delay="uptime left")

    def _free_crew_member(self, name: str) -> Arcs:
        """A service ends or is interrupted, and its crew member, if it has one, comes free."""
        crew = self.stations[name].crew
        if crew is not None:
            repair_event = Vertex("repair_start", crew, of_crew=True)
            repaired = self.possible.repaired_by[repair_event]
            servers_that_may_be_down = self.possible.usable_servers(*repaired)
            if name in repaired:  # The server that frees the member was serving, so it was not down.
                servers_that_may_be_down -= 1
            if servers_that_may_be_down > 0:
                yield Arc(repair_event, "repair awaited")
            yield Arc(_start_with_crew(crew), "crew asked for")

    def _displace(self, name: str, fate: str, another_idle: bool) -> Arcs:
        """A job's service is interrupted. It is scrapped if `fate` is "scrap", and otherwise queues again.

        `another_idle` says whether another server may be idle at that moment, and so could take the job.
        """
        yield Arc(Vertex("finish", name), cancels=True)
        if fate == "scrap":
            yield from self._make_room(name)
            if name in self.possible.holding_units:
                yield _UNITS_FREED
            return
        if another_idle:
            yield Arc(self.possible.start_event(name), "server idle")
        if self.stations[name].preempt is not None:
            yield Arc(Vertex("preempt", name), "job displaced")
