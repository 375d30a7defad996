"""Builds the C structs of a compiled simulation from a model, as they stand at time 0.

`kernel` calls `build` once for a model, and reuses the result for every replication. `state` declares the
structs and explains their fields. Two things about them matter throughout:

- A field that points to another struct holds only an address, which keeps nothing alive. Every struct and
  array is therefore passed to `supplies.keep`, which holds on to it and returns it.
- `struct.set(field=value)` and the constructors take a struct, an array or None for a pointer field.
  `supplies.pointers` makes an array of pointers. Where no length is stored, a None marks its end.

The compiled loop cannot allocate or raise. It asks Python to call a function that `supplies.register` has
given a number, and the fields named `..._handler` hold those numbers.

A *stream* is a struct that buffers the random draws for one purpose. A *feed* is the Python object that keeps
a stream, its `buffer`, filled. `supplies.feed` finds it by the kind of draw and a path in the model, such as
`"durations", "stations", "cut", "service"`.

A *store* is a pool or a stock, from which jobs take units. A job that finds a station full waits at its
*door*. Waiting jobs *jockey* (change queues) between the stations of a *group*.
"""

import sys
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import accumulate
from math import inf
from typing import Any

import numpy as np

from worldviews import model as spec
from worldviews.errors import ModelError
from worldviews.jit.structs import address
from worldviews.kernels.compiled import state
from worldviews.kernels.compiled.supplies import FIRST_ROOM, Feed, Supplies
from worldviews.model.doors import Door, Doors
from worldviews.model.endings import can_deadlock, can_stall
from worldviews.model.facts import max_in_service
from worldviews.model.spec import Routed
from worldviews.rules.steps import timed_order
from worldviews.streams.draws import ENDLESS_SOURCE, Draws
from worldviews.streams.timetables import Lead, Timetables

_NO_LIMIT = 1 << 62  # a count that no run reaches
_REQUESTS_PER_STEP = 64  # more than the requests for memory and draws that any one step makes of Python
_ANY_SOURCE = ""  # No real source has this name, so a station's `by_source` overrides nothing for it.
_DISCIPLINES = {
    "fifo": state.FIFO,
    "lifo": state.LIFO,
    "priority": state.PRIORITY,
    "edd": state.EDD,
    "spt": state.SPT,
}
# What becomes of a job whose server fails, goes off duty or is pre-empted.
_FATES = {
    "resume": state.RESUME,
    "restart": state.RESTART,
    "resample": state.RESAMPLE,
    "scrap": state.SCRAP,
    "finish": state.OVERTIME,
}
_STEPS = {
    "finish": state.FINISH_STEP,
    "repair_end": state.REPAIR_END_STEP,
    "fail": state.FAIL_STEP,
    "shift": state.SHIFT_STEP,
    "arrive": state.ARRIVE_STEP,
}


def build(model: spec.Model, draws: Draws, supplies: Supplies) -> state.Simulation:
    """Return the simulation of `model`. Its memory belongs to `supplies`, which can restore it after a run.

    No random number is drawn here, so `draws` may be that of any replication.
    """
    sim = supplies.keep(_Builder(model, draws, supplies).make_simulation())
    supplies.save()
    return sim


def _ranks(numbers: Iterable[float]) -> dict[float, int]:
    """Map each number to its rank from 0: for 2.5, -1 and 2.5, return `{-1: 0, 2.5: 1}`."""
    return {number: rank for rank, number in enumerate(sorted(set(numbers)))}


def _crew_sizes(model: spec.Model) -> dict[tuple[str, str], int]:
    """Return the size of each crew. The model's own crews have keys such as `("crews", "fitters")`.

    A station whose repairs need no crew gets an unlimited one, with a key such as `("stations", "cut")`.
    Those crews are listed first, because their repairs start first within an instant.
    """
    sizes = {}
    for name, table in model.stations.items():
        if table.breakdown is not None and table.breakdown.crew is None:
            sizes["stations", name] = _NO_LIMIT
    for name, size in model.crews.items():
        sizes["crews", name] = size
    return sizes


def _set_owner(part: Any, owner: Any) -> None:
    """Point a timer, or the handle of a heap entry, at the server, source or station that it stands for."""
    part.owner.job = address(owner)  # `part.owner` is a C union, so setting `job` sets all its fields.


def _draw_first_uptimes(uptimes: Feed, servers: list[state.Server], draws: Draws) -> None:
    """Give each server its first uptime. This runs at the start of each replication."""
    first_uptimes = uptimes.open(draws).block(len(servers)).tolist()
    for server, uptime in zip(servers, first_uptimes, strict=True):
        server.uptime = uptime


class _Builder:
    """Makes the structs of one model. Begin with `make_simulation`.

    Throughout, `table` is a part of the model file, such as that of one station.
    """

    def __init__(self, model: spec.Model, draws: Draws, supplies: Supplies):
        self.model = model
        self.clock = draws.clock
        # More jobs than this from one source in one instant mean an endless loop.
        self.most_per_instant = {name: draws.burst(name) for name in model.sources}
        self.supplies = supplies
        # The stations are made blank first and filled in later, since any route may point to any of them.
        self.stations = {name: supplies.keep(state.Station(index=i)) for i, name in enumerate(model.stations)}
        self.crews = {
            key: supplies.keep(state.Crew(index=index, free=size))
            for index, (key, size) in enumerate(_crew_sizes(model).items())
        }
        self.stores = {
            name: supplies.keep(state.Store(level=level, is_pool=name in model.pools))
            for name, level in {**model.pools, **model.stocks}.items()
        }
        # The model allows any numbers for these, but the structs hold small integers in the same order.
        self.priority_ranks = _ranks(table.priority for table in model.sources.values())
        self.station_ranks = _ranks(table.rank for table in model.stations.values())
        # The keys are the timed steps, in their order within an instant. Each step has one list of timers for
        # each station or source.
        self.timers: dict[str, list[list[state.Timer]]] = {step: [] for step in timed_order(model.ties)}

    def make_simulation(self) -> state.Simulation:
        model, supplies = self.model, self.supplies
        sources = [self.make_source(index, name) for index, name in enumerate(model.sources)]
        for name, station in self.stations.items():
            self.fill_station(station, name)
        groups = [self.make_group(index, names) for index, names in enumerate(model.jockeying)]
        open_ended = model.until is None
        # The loop lists its requests to Python in this ctypes array. At time 0 it draws for every source and
        # station without a pause, and each draw may lead to a request.
        most_requests = _REQUESTS_PER_STEP + len(sources) + len(self.stations)
        requests = (state.Request * most_requests)()
        sim = state.Simulation(
            stations=supplies.pointers(list(self.stations.values())),
            sources=supplies.pointers(sources),
            crews=supplies.pointers(list(self.crews.values())),
            groups=supplies.pointers(groups),
            station_count=len(self.stations),
            source_count=len(sources),
            requests=supplies.keep(requests),
            # The loop ends when the next timer is due after `until`. A timer that is not set is due at inf,
            # so `until` must be finite even if the model has none.
            until=min(self.clock.ticks(model.until), sys.float_info.max),
            open_ended=open_ended,
            exits_left=model.departures or _NO_LIMIT,
            running_sources=len(sources),
            can_deadlock=open_ended and can_deadlock(model),
            may_jockey_out_of_deadlock=open_ended and bool(model.jockeying) and can_deadlock(model),
            can_stall=open_ended and can_stall(model),
            rounds_to_ticks=self.clock.rounds,
            has_other_timers=bool(self.timers["fail"] or self.timers["shift"]),
        )
        self.add_containers(sim)
        if self.stores:
            self.add_takers(sim)
        # A run whose jobs seem stuck must not end if one of them may yet jockey to another queue. To judge
        # that, the loop needs to know how far a queue must lead another for a job to move, and how many more
        # jobs can come to its door.
        if sim.can_deadlock or sim.can_stall:
            for names in model.jockeying:
                self.add_leads(names)
        if sim.may_jockey_out_of_deadlock:
            self.add_doors()
        return sim

    def add_containers(self, sim: state.Simulation) -> None:
        """Allocate the tournament tree that finds the next timer, the heaps and sets, and some blank jobs."""
        supplies = self.supplies
        supplies.make_tournament(sim, self.timers_in_firing_order())
        supplies.make_heap(sim.near_patiences)
        supplies.make_heap(sim.far_patiences)
        for crew in self.crews.values():
            supplies.make_heap(crew.ready_stations)
        supplies.make_set(sim.admit_candidates, len(self.stations))
        supplies.make_set(sim.start_candidates, len(self.stations))
        supplies.make_set(sim.preempt_candidates, len(self.stations))
        supplies.make_set(sim.lose_candidates, len(self.stations))
        supplies.make_set(sim.jockey_candidates, len(self.stations))  # Groups never outnumber stations.
        supplies.make_set(sim.repair_candidates, len(self.crews))
        supplies.make_set(sim.crew_start_candidates, len(self.crews))
        supplies.add_spare_jobs(sim)

    def timers_in_firing_order(self) -> list[state.Timer]:
        """Return all timers, in the order in which they fire if they are due together.

        Those of one step go in the order of the model file, except that the last station finishes first.
        """
        ordered = []
        for step, by_place in self.timers.items():
            in_order = by_place[::-1] if step == "finish" else by_place
            for timers in in_order:
                ordered += timers
        return ordered

    def add_timers(self, step: str, timers: list[tuple[state.Timer, Any]]) -> None:
        """Add the timers that one station or source has for `step`, given as `(timer, owner)` pairs."""
        for timer, owner in timers:
            _set_owner(timer, owner)
            timer.step = _STEPS[step]
        self.timers[step].append([timer for timer, _ in timers])

    def add_takers(self, sim: state.Simulation) -> None:
        """Tell each pool and stock which stations take from it, and make room for what jobs hold."""
        takers: dict[str, list[state.Station]] = {name: [] for name in self.stores}
        for name, table in self.model.stations.items():
            for taken in table.take:
                takers[taken].append(self.stations[name])
        for name, store in self.stores.items():
            store.set(takers=self.supplies.pointers([*takers[name], None]))
        # One step that gives units may make every station ready, and a heap cannot grow within a step.
        self.supplies.make_heap(sim.ready_for_units, room=len(self.stations))
        most_stores_per_start = max(len(table.take) for table in self.model.stations.values())
        self.supplies.add_spare_lots(sim, most_stores_per_start)

    def make_lots(self, units: Mapping[str, int]) -> state.Lot | None:
        """Return a linked list with a *lot*, a number of units, for each pool or stock in `units`."""
        first = None
        for name, count in units.items():
            first = self.supplies.keep(state.Lot(next=first, store=self.stores[name], units=count))
        return first

    def make_group(self, index: int, names: Iterable[str]) -> state.Group:
        stations = [self.stations[name] for name in names]
        group = state.Group(index=index, size=len(stations), stations=self.supplies.pointers(stations))
        for station in stations:
            station.set(group=group)
        return self.supplies.keep(group)

    def add_leads(self, group: tuple[str, ...]) -> None:
        """Tell each station of a group what *leads* over each other station make one of its jobs jockey.

        A lead is how many more jobs one station has than another. The lead that is needed varies with the
        servers on duty, so a pair of stations has a list of them. The list depends only on the *timetables*
        of the two, which say how many servers are on duty at each time.
        """
        timetables = self.model.derived(Timetables)
        timetable_of = timetables.number  # a number for each station, which is the same for equal timetables
        # The work is done for one station of each timetable, so a large group of like stations costs little.
        representatives = {timetable_of[name]: name for name in group}
        arrays = {}  # for each timetable of an origin, an array with the leads over each station of the group
        for origin in representatives.values():
            leads_over = {}  # by the timetable of the target
            for target in representatives.values():
                leads_over[timetable_of[target]] = self.make_leads(timetables.leads(origin, target))
            in_group_order = [leads_over[timetable_of[name]] for name in group]
            arrays[timetable_of[origin]] = self.supplies.pointers(in_group_order)
        for name in group:
            self.stations[name].set(leads=arrays[timetable_of[name]])

    def add_doors(self) -> None:
        """Record the routes, which tell how many jobs may yet come to wait at a full station's door."""
        doors = self.model.derived(Doors)
        for name, station in self.stations.items():
            onward = [self.stations[place] for place in doors.onward[name]]
            station.set(
                onward=self.supplies.pointers([*onward, None]),
                most_in_service=max_in_service(self.model.stations[name]),
                is_entrance=name in doors.entrances,
            )
        for name, door in doors.by_station.items():
            self.stations[name].set(door=self.make_door(door))

    def make_door(self, door: Door) -> state.Door:
        """Copy `door` to structs. Its *feeders*, the stations that send jobs to it, become a linked list.

        Jobs *balance* if they pick the shortest of a group of like stations, and so never make a job jockey.
        """
        first = None
        for feeder in door.feeders:
            station = self.stations[feeder.name]
            first = self.supplies.keep(state.Feeder(next=first, station=station, balances=feeder.balances))
        struct = state.Door(feeders=first, arrivals=door.arrivals, arrivals_balance=door.arrivals_balance)
        return self.supplies.keep(struct)

    def make_leads(self, leads: Iterable[Lead]) -> state.Lead | None:
        """Return the `leads` as a linked list of structs, or None if there are none."""
        first = None
        for lead in leads:
            first = self.supplies.keep(state.Lead(next=first, **lead._asdict()))
        return first

    def duration_stream(self, *path: str | int) -> state.Stream:
        return self.supplies.feed("durations", *path).buffer

    def fill_route(self, route: state.Route, table: Routed, *path: str) -> None:
        """Fill in a route. For the exit, `self.stations.get` gives None, which becomes a null pointer."""
        if table.to_shortest is not None:
            targets = [self.stations[name] for name in table.to_shortest]
            route.set(shortest_of=len(targets), targets=self.supplies.pointers(targets))
            route.by_excess = self.model.shortest_by == "excess"
        elif isinstance(table.to, Mapping):  # a probability for each name
            route.set(
                choices=self.supplies.feed("routes", *path, "to").buffer,
                targets=self.supplies.pointers([self.stations.get(name) for name in table.to]),
            )
        else:
            route.set(target=self.stations.get(table.to or spec.EXIT))

    def make_source(self, index: int, name: str) -> state.Source:
        table = self.model.sources[name]

        def raise_endless() -> None:
            """The loop asks for this if the source sends too many jobs to a full station in one instant."""
            raise ModelError(ENDLESS_SOURCE, ("sources", name))

        source = state.Source(
            index=index,
            limit=table.limit or _NO_LIMIT,
            batch=table.batch,
            batch_left=table.batch,
            priority=self.priority_ranks[table.priority],
            resident=table.resident,
            gaps=self.supplies.feed("gaps", name).buffer,
            dues=None if table.due is None else self.duration_stream("sources", name, "due"),
            most_per_instant=self.most_per_instant[name],
            endless_handler=self.supplies.register(raise_endless),
        )
        self.add_timers("arrive", [(source.timer, source)])
        self.fill_route(source.route, table, "sources", name)
        return self.supplies.keep(source)

    def make_visit(self, name: str, source: str) -> state.Visit:
        """Return the streams and the route that the station `name` has for the jobs of `source`."""
        table = self.model.stations[name]
        overrides = table.by_source.get(source)
        # If `by_source` overrides a key for this source, the source has its own stream for that key.
        shared_path = ("stations", name)
        own_path = (*shared_path, "by_source", source)

        visit = state.Visit()
        if table.service_by_server is None:
            path = own_path if overrides and overrides.service else shared_path
            visit.set(services=self.duration_stream(*path, "service"))
        if chances := table.balk_of(source):
            path = own_path if overrides and overrides.balk else shared_path
            visit.set(
                balk_draws=self.supplies.feed("uniforms", *path, "balk").buffer,
                balk_chances=self.supplies.keep(np.array(chances, np.float64)),
                last_balk_index=len(chances) - 1,
            )
        if table.patience_of(source) is not None:
            path = own_path if overrides and overrides.patience else shared_path
            visit.set(patiences=self.duration_stream(*path, "patience"))
        path = own_path if overrides and overrides.has_route else shared_path
        self.fill_route(visit.route, table.route_of(source), *path)
        return self.supplies.keep(visit)

    def fill_station(self, station: state.Station, name: str) -> None:
        table, supplies = self.model.stations[name], self.supplies
        visit = self.make_visit(name, _ANY_SOURCE)
        station.set(
            capacity=0 if table.capacity == inf else int(table.capacity),  # 0 means no limit
            discipline=_DISCIPLINES[table.discipline],
            crew=None if table.crew is None else self.crews["crews", table.crew],
            visit=visit,
            unlimited=table.servers == inf,
            blocks=table.when_full == "block",
            takes=self.make_lots(table.take),
            gives=self.make_lots(table.give),
            rank=self.station_ranks[table.rank],
        )
        _set_owner(station.ready_handle, station)
        self.add_queues(station, table)
        if table.by_source:
            visits = [
                self.make_visit(name, source) if source in table.by_source else visit
                for source in self.model.sources
            ]
            station.set(by_source=supplies.pointers(visits))
        if table.preempt is not None:
            station.set(preempts=True, preempt_fate=_FATES[table.preempt])
        if table.shifts is not None:
            self.add_shifts(station, name, table.shifts)
        servers = self.add_servers(station, table)
        if table.service_by_server is not None:
            station.draws_at_start = True  # A job cannot draw its service time until it has a server.
            for index, server in enumerate(servers):
                server.set(services=self.duration_stream("stations", name, "service_by_server", index))
        if table.breakdown is not None:
            self.add_breakdown(station, name, table.breakdown, servers)

    def add_queues(self, station: state.Station, table: spec.Station) -> None:
        """Set up the lines and the heaps that hold the station's jobs."""
        for line in (station.line, station.blocked_at_door, station.unblocked_at_door):
            # A line is a circular list whose head is a dummy job, so in an empty line the head points to
            # itself. Jobs are numbered by `order` as they come. The head gets the highest number, so that an
            # empty line is never chosen when two lines are compared for the job that came first.
            line.set(next=line, previous=line, order=state.MAX_INT)
        self.supplies.make_heap(station.sorted_jobs)
        if table.take:
            self.supplies.make_heap(station.interrupted_jobs)
        if table.preempt is not None:
            self.supplies.make_heap(station.preemptable_jobs)

    def add_servers(self, station: state.Station, table: spec.Station) -> list[state.Server]:
        """Make the station's servers and their finish timers, and return the servers."""
        supplies = self.supplies
        servers: list[state.Server] = []

        def grow() -> None:
            """Make the first servers. At an `inf` station, double them whenever all are taken."""
            known = station.server_count
            # The struct is restored after each run, but this list may still have servers that a run added.
            del servers[known:]
            count = max(2 * known, FIRST_ROOM) if station.unlimited else int(table.servers)
            for number in range(known + 1, count + 1):
                servers.append(supplies.keep(state.Server(station=station, number=number)))
                _set_owner(servers[-1].finish_handle, servers[-1])
            on_duty = count if table.shifts is None else table.shifts.servers[0]
            station.set(servers=supplies.pointers(servers), server_count=count, on_duty=on_duty)
            # All earlier servers are taken, so the idle ones are the new servers that are on duty.
            supplies.make_set(station.idle, count, range(known, on_duty))

        station.add_servers_handler = supplies.register(grow)
        grow()
        if station.unlimited:
            supplies.make_heap(station.finishes)
            # One timer stands for all the servers. The loop points it at whichever finishes next.
            self.add_timers("finish", [(station.earliest_finish, None)])
        else:
            self.add_timers("finish", [(server.finish, server) for server in servers])
        return servers

    def add_shifts(self, station: state.Station, name: str, table: spec.Shifts) -> None:
        # For each shift, this is the most servers on duty in it or in any later one.
        if table.repeat:
            most_to_come = [max(table.servers)] * len(table.servers)
        else:
            # A running maximum from the last shift backwards turns [1, 3, 2] into [3, 3, 2].
            most_to_come = list(accumulate(reversed(table.servers), max))[::-1]
        shifts = state.Shifts(
            count=len(table.servers),
            servers=self.supplies.keep(np.array(table.servers, np.int64)),
            most_to_come=self.supplies.keep(np.array(most_to_come, np.int64)),
            lengths=self.supplies.feed("shifts", name).buffer,
            fate=_FATES[table.job],
        )
        station.set(shifts=self.supplies.keep(shifts))
        self.add_timers("shift", [(shifts.timer, station)])

    def add_breakdown(
        self, station: state.Station, name: str, table: spec.Breakdown, servers: list[state.Server]
    ) -> None:
        path = ("stations", name, "breakdown")
        if table.probability is not None:
            failures = self.supplies.feed("uniforms", *path, "probability")
            station.set(failure_mode=state.CHANCE, probability=table.probability)
        else:
            failures = self.supplies.feed("durations", *path, "uptime")
            station.failure_mode = state.CALENDAR if table.clock == "calendar" else state.BUSY
            self.supplies.first_draws.append(partial(_draw_first_uptimes, failures, servers))
        station.set(
            failure_draws=failures.buffer,
            repairs=self.duration_stream(*path, "repair"),
            repair_crew=self.crews[("stations", name) if table.crew is None else ("crews", table.crew)],
            failure_fate=_FATES[table.job],
        )
        self.add_timers("fail", [(server.failure, server) for server in servers])
        self.add_timers("repair_end", [(server.repair, server) for server in servers])
