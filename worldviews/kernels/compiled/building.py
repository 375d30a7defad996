"""Lays a model out as the structs of a simulation at time 0."""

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
from worldviews.model.doors import Doors
from worldviews.model.endings import can_deadlock, can_stall
from worldviews.model.facts import max_in_service
from worldviews.model.spec import Routed
from worldviews.rules.steps import timed_order
from worldviews.streams.draws import ENDLESS_SOURCE, Draws
from worldviews.streams.timetables import Lead, Timetables

_NO_LIMIT = 1 << 62
_STEP_REQUESTS = 64  # no step makes so many requests
_DISCIPLINES = {
    "fifo": state.FIFO,
    "lifo": state.LIFO,
    "priority": state.PRIORITY,
    "edd": state.EDD,
    "spt": state.SPT,
}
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
    """The simulation of `model`, whose memory belongs to `supplies`. It serves for any replication."""
    sim = supplies.keep(_Builder(model, draws, supplies).simulation())
    supplies.save()
    return sim


def _ranks(numbers: Iterable[float]) -> dict[float, int]:
    """The position of each of the `numbers` among the distinct ones, from 0 for the least."""
    return {number: place for place, number in enumerate(sorted(set(numbers)))}


def _crew_sizes(model: spec.Model) -> dict[tuple[str, str], int]:
    """The size of each crew, by the path of the table that it belongs to.

    A station whose repairs need no crew gets an unlimited one. These crews are listed first, because
    their repairs start first within an instant.
    """
    sizes = {}
    for name, table in model.stations.items():
        if table.breakdown is not None and table.breakdown.crew is None:
            sizes["stations", name] = _NO_LIMIT
    for name, size in model.crews.items():
        sizes["crews", name] = size
    return sizes


def _set_owner(part: Any, owner: Any) -> None:
    """Point a timer or a handle at its owner. The fields of `Owner` share their place, so any will do."""
    part.owner.job = address(owner)


def _draw_first_uptimes(uptimes: Feed, servers: list[state.Server], draws: Draws) -> None:
    for server, uptime in zip(servers, uptimes.open(draws).block(len(servers)).tolist(), strict=True):
        server.uptime = uptime


class _Builder:
    """Makes the structs of one model. Throughout, `table` is a part of the model's specification."""

    def __init__(self, model: spec.Model, draws: Draws, supplies: Supplies):
        self.model = model
        self.clock = draws.clock
        self.bursts = {name: draws.burst(name) for name in model.sources}
        self.supplies = supplies
        self.stations = {name: supplies.keep(state.Station(index=i)) for i, name in enumerate(model.stations)}
        self.crews = {
            key: supplies.keep(state.Crew(index=index, free=size))
            for index, (key, size) in enumerate(_crew_sizes(model).items())
        }
        self.stores = {
            name: supplies.keep(state.Store(level=level, is_pool=name in model.pools))
            for name, level in {**model.pools, **model.stocks}.items()
        }
        self.priorities = _ranks(table.priority for table in model.sources.values())
        self.ranks = _ranks(table.rank for table in model.stations.values())
        # For each step, in the order of `ties`, there is a list of timers for each station or source.
        self.timers: dict[str, list[list[state.Timer]]] = {step: [] for step in timed_order(model.ties)}

    def simulation(self) -> state.Simulation:
        model, supplies = self.model, self.supplies
        sources = [self.source(index, name) for index, name in enumerate(model.sources)]
        for name, station in self.stations.items():
            self.fill_station(station, name)
        groups = [self.group(index, names) for index, names in enumerate(model.jockeying)]
        open_ended = model.until is None
        # Setting the first timers may add a request for each source and station.
        most_requests = _STEP_REQUESTS + len(sources) + len(self.stations)
        sim = state.Simulation(
            stations=supplies.pointers(list(self.stations.values())),
            sources=supplies.pointers(sources),
            crews=supplies.pointers(list(self.crews.values())),
            groups=supplies.pointers(groups),
            station_count=len(self.stations),
            source_count=len(sources),
            requests=supplies.keep((state.Request * most_requests)()),
            until=min(self.clock.ticks(model.until), sys.float_info.max),
            open_ended=open_ended,
            exits_left=model.departures or _NO_LIMIT,
            running_sources=len(sources),
            can_deadlock=open_ended and can_deadlock(model),
            has_doors=open_ended and bool(model.jockeying) and can_deadlock(model),
            can_stall=open_ended and can_stall(model),
            rounds=self.clock.rounds,
            has_other_timers=bool(self.timers["fail"] or self.timers["shift"]),
        )
        self.add_containers(sim)
        if self.stores:
            self.add_takers(sim)
        if sim.can_deadlock or sim.can_stall:
            for names in model.jockeying:
                self.add_leads(names)
        if sim.has_doors:
            self.add_doors()
        return sim

    def add_containers(self, sim: state.Simulation) -> None:
        supplies = self.supplies
        supplies.make_tournament(sim, self.timers_in_firing_order())
        for heap in (sim.patiences, sim.later, *(crew.ready for crew in self.crews.values())):
            supplies.make_heap(heap)
        for bits in (sim.admits, sim.starts, sim.preempts, sim.jockeys, sim.losses):
            supplies.make_set(bits, len(self.stations))
        for bits in (sim.repair_starts, sim.crew_starts):
            supplies.make_set(bits, len(self.crews))
        supplies.add_spare_jobs(sim)

    def timers_in_firing_order(self) -> list[state.Timer]:
        """Within a step, places go in file order, except that the last station finishes first."""
        ordered = []
        for step, by_place in self.timers.items():
            for timers in reversed(by_place) if step == "finish" else by_place:
                ordered += timers
        return ordered

    def add_timers(self, step: str, timers: list[tuple[state.Timer, Any]]) -> None:
        """Note the timers of one station or source for `step`. Each comes with its owner."""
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
        self.supplies.make_heap(sim.takers, len(self.stations))  # one step may put them all in
        self.supplies.add_spare_lots(sim, max(len(table.take) for table in self.model.stations.values()))

    def lots(self, units: Mapping[str, int]) -> state.Lot | None:
        """The first of a chain of lots, with one for each store in `units`."""
        first = None
        for name, count in units.items():
            first = self.supplies.keep(state.Lot(next=first, store=self.stores[name], units=count))
        return first

    def group(self, index: int, names: Iterable[str]) -> state.Group:
        stations = [self.stations[name] for name in names]
        group = state.Group(index=index, size=len(stations), stations=self.supplies.pointers(stations))
        for station in stations:
            station.set(group=group)
        return self.supplies.keep(group)

    def add_leads(self, group: tuple[str, ...]) -> None:
        """Give each station of a group its leads over the others, which tell whether a job may yet jockey."""
        timetables = self.model.derived(Timetables)
        # Stations with the same timetable share their leads, so a large group of like tills costs little.
        # `examples` has one station's name for each timetable, by the timetable's number.
        examples = {timetables.number[name]: name for name in group}
        rows = {}
        for number, origin in examples.items():
            chains = {}
            for target_number, target in examples.items():
                chains[target_number] = self.leads(timetables.leads(origin, target))
            rows[number] = self.supplies.pointers([chains[timetables.number[name]] for name in group])
        for name in group:
            self.stations[name].set(leads=rows[timetables.number[name]])

    def add_doors(self) -> None:
        """Describe the routes, which tell who may yet come to the door of a station in a group."""
        doors, keep = self.model.derived(Doors), self.supplies.keep
        for name, station in self.stations.items():
            onward = [self.stations[place] for place in doors.onward[name]]
            station.set(
                onward=self.supplies.pointers([*onward, None]),
                places=max_in_service(self.model.stations[name]),
                is_entrance=name in doors.entrances,
            )
        for name, door in doors.by_station.items():
            first = None
            for feeder in door.feeders:
                feeding = self.stations[feeder.name]
                first = keep(state.Feeder(next=first, station=feeding, balances=feeder.balances))
            built = state.Door(feeders=first, arrivals=door.arrivals, arrivals_balance=door.arrivals_balance)
            self.stations[name].set(door=keep(built))

    def leads(self, leads: Iterable[Lead]) -> state.Lead | None:
        """The first of a chain of the `leads`."""
        first = None
        for lead in leads:
            first = self.supplies.keep(state.Lead(next=first, **lead._asdict()))
        return first

    def durations(self, *path: str | int) -> state.Stream:
        return self.supplies.feed("durations", *path).buffer

    def fill_route(self, route: state.Route, table: Routed, *path: str) -> None:
        if table.to_shortest is not None:
            targets = [self.stations[name] for name in table.to_shortest]
            route.set(shortest=len(targets), places=self.supplies.pointers(targets))
            route.by_excess = self.model.shortest_by == "excess"
        elif isinstance(table.to, Mapping):
            route.set(
                choices=self.supplies.feed("routes", *path, "to").buffer,
                places=self.supplies.pointers([self.stations.get(name) for name in table.to]),
            )
        else:
            route.set(target=self.stations.get(table.to or spec.EXIT))

    def source(self, index: int, name: str) -> state.Source:
        table = self.model.sources[name]

        def refuse() -> None:
            raise ModelError(ENDLESS_SOURCE, ("sources", name))

        source = state.Source(
            index=index,
            limit=table.limit or _NO_LIMIT,
            batch=table.batch,
            batch_left=table.batch,
            priority=self.priorities[table.priority],
            resident=table.resident,
            gaps=self.supplies.feed("gaps", name).buffer,
            dues=None if table.due is None else self.durations("sources", name, "due"),
            burst=self.bursts[name],
            supply=self.supplies.register(refuse),
        )
        self.add_timers("arrive", [(source.timer, source)])
        self.fill_route(source.route, table, "sources", name)
        return self.supplies.keep(source)

    def visit(self, name: str, source: str) -> state.Visit:
        """What holds at the station `name` for the jobs of `source`."""
        table = self.model.stations[name]
        own = table.by_source.get(source)
        # What `by_source` replaces is drawn from a stream of the source's own.
        shared_path = ("stations", name)
        own_path = (*shared_path, "by_source", source)

        visit = state.Visit()
        if table.service_by_server is None:
            path = own_path if own and own.service else shared_path
            visit.set(services=self.durations(*path, "service"))
        if chances := table.balk_of(source):
            path = own_path if own and own.balk else shared_path
            visit.set(
                balks=self.supplies.feed("uniforms", *path, "balk").buffer,
                chances=self.supplies.keep(np.array(chances, np.float64)),
                last_chance=len(chances) - 1,
            )
        if table.patience_of(source) is not None:
            path = own_path if own and own.patience else shared_path
            visit.set(patiences=self.durations(*path, "patience"))
        path = own_path if own and own.has_route else shared_path
        self.fill_route(visit.route, table.route_of(source), *path)
        return self.supplies.keep(visit)

    def fill_station(self, station: state.Station, name: str) -> None:
        table, supplies = self.model.stations[name], self.supplies
        visit = self.visit(name, "")  # no source has this name, so nothing is replaced
        station.set(
            capacity=0 if table.capacity == inf else int(table.capacity),
            discipline=_DISCIPLINES[table.discipline],
            crew=None if table.crew is None else self.crews["crews", table.crew],
            visit=visit,
            unlimited=table.servers == inf,
            blocks=table.when_full == "block",
            takes=self.lots(table.take),
            gives=self.lots(table.give),
            rank=self.ranks[table.rank],
        )
        _set_owner(station.ready, station)
        for line in (station.line, station.blocked_at_door, station.unblocked_at_door):
            # An empty line is its head alone. With the last `order`, the head sorts after any job.
            line.set(next=line, previous=line, order=state.LAST)
        supplies.make_heap(station.sorted)
        if table.take:
            supplies.make_heap(station.interrupted)
        if table.by_source:
            visits = [
                self.visit(name, source) if source in table.by_source else visit
                for source in self.model.sources
            ]
            station.set(by_source=supplies.pointers(visits))
        if table.preempt is not None:
            station.set(preempts=True, preempt_fate=_FATES[table.preempt])
            supplies.make_heap(station.serving)
        if table.shifts is not None:
            self.add_shifts(station, name, table.shifts)
        servers = self.add_servers(station, table)
        if table.service_by_server is not None:
            station.draws_at_start = True
            for index, server in enumerate(servers):
                server.set(services=self.durations("stations", name, "service_by_server", index))
        if table.breakdown is not None:
            self.add_breakdown(station, name, table.breakdown, servers)

    def add_servers(self, station: state.Station, table: spec.Station) -> list[state.Server]:
        supplies = self.supplies
        servers: list[state.Server] = []

        def grow() -> None:
            """Add servers. The loop asks for more only at an `inf` station, when all so far are taken."""
            known = station.server_count
            del servers[known:]  # those that an earlier run added
            count = max(2 * known, FIRST_ROOM) if station.unlimited else int(table.servers)
            for number in range(known + 1, count + 1):
                servers.append(supplies.keep(state.Server(station=station, number=number)))
                _set_owner(servers[-1].finish_handle, servers[-1])
            on_duty = count if table.shifts is None else table.shifts.servers[0]
            station.set(servers=supplies.pointers(servers), server_count=count, on_duty=on_duty)
            # All earlier servers are taken, so the idle ones are the new servers that are on duty.
            supplies.make_set(station.idle, count, range(known, on_duty))

        station.supply = supplies.register(grow)
        grow()
        if station.unlimited:
            supplies.make_heap(station.finishes)
            self.add_timers("finish", [(station.earliest_finish, None)])
        else:
            self.add_timers("finish", [(server.finish, server) for server in servers])
        return servers

    def add_shifts(self, station: state.Station, name: str, table: spec.Shifts) -> None:
        if table.repeat:
            most_ahead = [max(table.servers)] * len(table.servers)
        else:
            # This is a running maximum, taken from the last shift backwards.
            most_ahead = list(accumulate(reversed(table.servers), max))[::-1]
        shifts = state.Shifts(
            count=len(table.servers),
            servers=self.supplies.keep(np.array(table.servers, np.int64)),
            most_ahead=self.supplies.keep(np.array(most_ahead, np.int64)),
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
            failures=failures.buffer,
            repairs=self.durations(*path, "repair"),
            repair_crew=self.crews[("stations", name) if table.crew is None else ("crews", table.crew)],
            failure_fate=_FATES[table.job],
        )
        self.add_timers("fail", [(server.failure, server) for server in servers])
        self.add_timers("repair_end", [(server.repair, server) for server in servers])
