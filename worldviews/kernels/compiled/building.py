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
from worldviews.kernels.compiled import state as s
from worldviews.kernels.compiled.supplies import FIRST_ROOM, Feed, Supplies
from worldviews.model.doors import Doors
from worldviews.model.endings import can_deadlock, can_stall
from worldviews.model.facts import places
from worldviews.model.spec import Routed
from worldviews.rules.steps import timed_order
from worldviews.streams.draws import ENDLESS_SOURCE, Draws
from worldviews.streams.timetables import Lead, Timetables

_NO_LIMIT = 1 << 62
_STEP_REQUESTS = 64  # more than one step can make
_DISCIPLINES = {"fifo": s.FIFO, "lifo": s.LIFO, "priority": s.PRIORITY, "edd": s.EDD, "spt": s.SPT}
_FATES = {
    "resume": s.RESUME,
    "restart": s.RESTART,
    "resample": s.RESAMPLE,
    "scrap": s.SCRAP,
    "finish": s.OVERTIME,
}
_STEPS = {
    "finish": s.FINISH_STEP,
    "repair_end": s.REPAIR_END_STEP,
    "fail": s.FAIL_STEP,
    "shift": s.SHIFT_STEP,
    "arrive": s.ARRIVE_STEP,
}


def build(model: spec.Model, draws: Draws, supplies: Supplies) -> s.Simulation:
    """The simulation of `model`, whose memory belongs to `supplies`. It serves for any replication."""
    sim = supplies.keep(_Builder(model, draws, supplies).simulation())
    supplies.save()
    return sim


def _places(numbers: Iterable[float]) -> dict[float, int]:
    return {number: place for place, number in enumerate(sorted(set(numbers)))}


def _own(part: Any, owner: Any) -> None:
    """Let a timer or a ticket lead to its owner."""
    part.owner.job = address(owner)  # whatever it is: the fields share their place


def _draw_first_uptimes(uptimes: Feed, servers: list[s.Server], draws: Draws) -> None:
    for server, uptime in zip(servers, uptimes.open(draws).block(len(servers)).tolist(), strict=True):
        server.uptime = uptime


class _Builder:
    def __init__(self, model: spec.Model, draws: Draws, supplies: Supplies):
        self.model = model
        self.clock = draws.clock
        self.bursts = {name: draws.burst(name) for name in model.sources}
        self.supplies = supplies
        self.stations = {name: supplies.keep(s.Station(index=i)) for i, name in enumerate(model.stations)}
        # Repairs that need no crew go first, so their stations get endless crews ahead of the rest.
        sizes = {
            ("stations", name): _NO_LIMIT
            for name, table in model.stations.items()
            if table.breakdown is not None and table.breakdown.crew is None
        } | {("crews", name): size for name, size in model.crews.items()}
        self.crews = {
            key: supplies.keep(s.Crew(index=index, free=size))
            for index, (key, size) in enumerate(sizes.items())
        }
        self.stores = {
            name: supplies.keep(s.Store(level=level, is_pool=name in model.pools))
            for name, level in {**model.pools, **model.stocks}.items()
        }
        self.priorities = _places(table.priority for table in model.sources.values())
        self.ranks = _places(table.rank for table in model.stations.values())
        # For each step, in the order of `ties`: its timers in the order in which they fire.
        self.timers: dict[str, list[list[s.Timer]]] = {step: [] for step in timed_order(model.ties)}

    def simulation(self) -> s.Simulation:
        model, supplies = self.model, self.supplies
        sources = [self.source(index, name) for index, name in enumerate(model.sources)]
        for name, station in self.stations.items():
            self.furnish(station, name)
        groups = [self.group(index, names) for index, names in enumerate(model.jockeying)]
        open_ended = model.until is None
        sim = s.Simulation(
            stations=supplies.pointers(list(self.stations.values())),
            sources=supplies.pointers(sources),
            crews=supplies.pointers(list(self.crews.values())),
            groups=supplies.pointers(groups),
            station_count=len(self.stations),
            source_count=len(sources),
            requests=supplies.keep((s.Request * (_STEP_REQUESTS + len(sources) + len(self.stations)))()),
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
        self.timers["finish"].reverse()  # the last station first
        supplies.tournament(sim, [t for places in self.timers.values() for place in places for t in place])
        for heap in (sim.patiences, sim.later, *(crew.ready for crew in self.crews.values())):
            supplies.heap(heap)
        for bits in (sim.admits, sim.starts, sim.preempts, sim.jockeys, sim.losses):
            supplies.bits(bits, len(self.stations))
        for bits in (sim.repair_starts, sim.crew_starts):
            supplies.bits(bits, len(self.crews))
        supplies.jobs(sim)
        if self.stores:
            self.stock_up(sim)
        if sim.can_deadlock or sim.can_stall:
            for names in model.jockeying:
                self.leads(names)
        if sim.has_doors:
            self.doors()
        return sim

    def enter(self, step: str, timers: list[tuple[s.Timer, Any]]) -> None:
        """The timers of one station or source for `step`, each with its owner."""
        for timer, owner in timers:
            _own(timer, owner)
            timer.step = _STEPS[step]
        self.timers[step].append([timer for timer, _ in timers])

    def stock_up(self, sim: s.Simulation) -> None:
        takers: dict[str, list[s.Station]] = {name: [] for name in self.stores}
        for name, table in self.model.stations.items():
            for taken in table.take:
                takers[taken].append(self.stations[name])
        for name, store in self.stores.items():
            store.set(takers=self.supplies.pointers([*takers[name], None]))
        self.supplies.heap(sim.takers, len(self.stations))  # one step may put them all in
        self.supplies.lots(sim, max(len(table.take) for table in self.model.stations.values()))

    def lots(self, units: Mapping[str, int]) -> s.Lot | None:
        first = None
        for name, count in units.items():
            first = self.supplies.keep(s.Lot(next=first, store=self.stores[name], units=count))
        return first

    def group(self, index: int, names: Iterable[str]) -> s.Group:
        stations = [self.stations[name] for name in names]
        group = s.Group(index=index, size=len(stations), stations=self.supplies.pointers(stations))
        for station in stations:
            station.set(group=group)
        return self.supplies.keep(group)

    def leads(self, group: tuple[str, ...]) -> None:
        """Give the stations of a group what tells whether a job may yet jockey."""
        timetables = self.model.derived(Timetables)
        # Stations with the same timetable share their leads, so a large group of like tills costs little.
        examples = {timetables.number[name]: name for name in group}
        rows = {}
        for number, origin in examples.items():
            chains = {other: self.chain(timetables.leads(origin, name)) for other, name in examples.items()}
            rows[number] = self.supplies.pointers([chains[timetables.number[name]] for name in group])
        for name in group:
            self.stations[name].set(leads=rows[timetables.number[name]])

    def doors(self) -> None:
        """Give the stations what tells who may yet come to the door of one in a group."""
        doors, keep = self.model.derived(Doors), self.supplies.keep
        for name, station in self.stations.items():
            station.set(
                onward=self.supplies.pointers(
                    [*(self.stations[place] for place in doors.onward[name]), None]
                ),
                places=places(self.model.stations[name]),
                is_entrance=name in doors.entrances,
            )
        for name, door in doors.of.items():
            first = None
            for feeder in door.feeders:
                first = keep(
                    s.Feeder(next=first, station=self.stations[feeder.name], balances=feeder.balances)
                )
            built = s.Door(feeders=first, arrivals=door.arrivals, arrivals_balance=door.arrivals_balance)
            self.stations[name].set(door=keep(built))

    def chain(self, leads: Iterable[Lead]) -> s.Lead | None:
        first = None
        for lead in leads:
            first = self.supplies.keep(s.Lead(next=first, **lead._asdict()))
        return first

    def durations(self, *path: str | int) -> s.Stream:
        return self.supplies.feed("durations", *path).buffer

    def route(self, route: s.Route, table: Routed, *path: str) -> None:
        if table.to_shortest is not None:
            places = [self.stations[name] for name in table.to_shortest]
            route.set(shortest=len(places), places=self.supplies.pointers(places))
            route.by_excess = self.model.shortest_by == "excess"
        elif isinstance(table.to, Mapping):
            route.set(
                choices=self.supplies.feed("routes", *path, "to").buffer,
                places=self.supplies.pointers([self.stations.get(name) for name in table.to]),
            )
        else:
            route.set(target=self.stations.get(table.to or spec.EXIT))

    def source(self, index: int, name: str) -> s.Source:
        table = self.model.sources[name]

        def refuse() -> None:
            raise ModelError(ENDLESS_SOURCE, ("sources", name))

        source = s.Source(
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
        self.enter("arrive", [(source.timer, source)])
        self.route(source.route, table, "sources", name)
        return self.supplies.keep(source)

    def visit(self, name: str, source: str) -> s.Visit:
        table = self.model.stations[name]
        own = table.by_source.get(source)

        def path(replaced: object) -> tuple[str, ...]:
            return ("stations", name, "by_source", source) if replaced else ("stations", name)

        visit = s.Visit()
        if table.service_by_server is None:
            visit.set(services=self.durations(*path(own and own.service), "service"))
        if chances := table.balk_of(source):
            visit.set(
                balks=self.supplies.feed("uniforms", *path(own and own.balk), "balk").buffer,
                chances=self.supplies.keep(np.array(chances, np.float64)),
                last_chance=len(chances) - 1,
            )
        if table.patience_of(source) is not None:
            visit.set(patiences=self.durations(*path(own and own.patience), "patience"))
        self.route(visit.route, table.route_of(source), *path(own and own.has_route))
        return self.supplies.keep(visit)

    def furnish(self, station: s.Station, name: str) -> None:
        table, supplies = self.model.stations[name], self.supplies
        visit = self.visit(name, "")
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
        _own(station.ready, station)
        for line in (station.line, station.blocked_at_door, station.loose_at_door):
            line.set(next=line, previous=line, order=s.LAST)
        supplies.heap(station.sorted)
        if table.take:
            supplies.heap(station.supplied)
        if table.by_source:
            visits = [self.visit(name, x) if x in table.by_source else visit for x in self.model.sources]
            station.set(by_source=supplies.pointers(visits))
        if table.preempt is not None:
            station.set(preempts=True, preempt_fate=_FATES[table.preempt])
            supplies.heap(station.serving)
        if table.shifts is not None:
            self.roster(station, name, table.shifts)
        servers = self.staff(station, table)
        if table.service_by_server is not None:
            station.draws_at_start = True
            for index, server in enumerate(servers):
                server.set(services=self.durations("stations", name, "service_by_server", index))
        if table.breakdown is not None:
            self.wear(station, name, table.breakdown, servers)

    def staff(self, station: s.Station, table: spec.Station) -> list[s.Server]:
        supplies = self.supplies
        servers: list[s.Server] = []

        def add_servers() -> None:
            """Called again only for `inf` servers, when all that there are so far are taken."""
            known = station.server_count
            del servers[known:]  # those that an earlier run added
            count = max(2 * known, FIRST_ROOM) if station.unlimited else int(table.servers)
            for number in range(known + 1, count + 1):
                servers.append(supplies.keep(s.Server(station=station, number=number)))
                _own(servers[-1].finish_ticket, servers[-1])
            on_duty = count if table.shifts is None else table.shifts.servers[0]
            station.set(servers=supplies.pointers(servers), server_count=count, on_duty=on_duty)
            supplies.bits(station.idle, count, range(known, on_duty))

        station.supply = supplies.register(add_servers)
        add_servers()
        if station.unlimited:
            supplies.heap(station.finishes)
            self.enter("finish", [(station.first_finish, None)])
        else:
            self.enter("finish", [(server.finish, server) for server in servers])
        return servers

    def roster(self, station: s.Station, name: str, table: spec.Shifts) -> None:
        ahead = list(accumulate(reversed(table.servers), max))[::-1]
        shifts = s.Shifts(
            count=len(table.servers),
            servers=self.supplies.keep(np.array(table.servers, np.int64)),
            most_ahead=self.supplies.keep(
                np.array(ahead[:1] * len(ahead) if table.repeat else ahead, np.int64)
            ),
            lengths=self.supplies.feed("shifts", name).buffer,
            fate=_FATES[table.job],
        )
        station.set(shifts=self.supplies.keep(shifts))
        self.enter("shift", [(shifts.timer, station)])

    def wear(self, station: s.Station, name: str, table: spec.Breakdown, servers: list[s.Server]) -> None:
        path = ("stations", name, "breakdown")
        if table.probability is not None:
            failures = self.supplies.feed("uniforms", *path, "probability")
            station.set(wear=s.CHANCE, probability=table.probability)
        else:
            failures = self.supplies.feed("durations", *path, "uptime")
            station.wear = s.CALENDAR if table.clock == "calendar" else s.BUSY
            self.supplies.first_draws.append(partial(_draw_first_uptimes, failures, servers))
        station.set(
            failures=failures.buffer,
            repairs=self.durations(*path, "repair"),
            repair_crew=self.crews[("stations", name) if table.crew is None else ("crews", table.crew)],
            failure_fate=_FATES[table.job],
        )
        self.enter("fail", [(server.failure, server) for server in servers])
        self.enter("repair_end", [(x.repair, x) for x in servers])
