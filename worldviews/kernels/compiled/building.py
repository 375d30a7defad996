"""Lays a model out as the structs of a simulation at time 0."""

from collections.abc import Mapping
from math import inf

from worldviews import model as spec
from worldviews.errors import ModelError
from worldviews.kernels.compiled import state as s
from worldviews.kernels.compiled.jit.structs import address
from worldviews.kernels.compiled.supplies import FIRST_ROOM, Supplies
from worldviews.model.endings import can_deadlock
from worldviews.model.spec import Routed
from worldviews.streams.draws import ENDLESS_SOURCE, Draws

_NO_LIMIT = 1 << 62
_STEP_REQUESTS = 64  # more than one step can make
_DISCIPLINES = {"fifo": s.FIFO, "lifo": s.LIFO, "priority": s.PRIORITY, "edd": s.EDD, "spt": s.SPT}
_FATES = {"resume": s.RESUME, "restart": s.RESTART, "resample": s.RESAMPLE, "scrap": s.SCRAP_JOB}
_STEPS = {
    "finish": s.FINISH_STEP,
    "repair_end": s.REPAIR_END_STEP,
    "fail": s.FAIL_STEP,
    "arrive": s.ARRIVE_STEP,
}


def build(model: spec.Model, draws: Draws, supplies: Supplies) -> s.Simulation:
    """The simulation of `model`, whose memory belongs to `supplies`."""
    return _Builder(model, draws, supplies).simulation()


class _Builder:
    def __init__(self, model: spec.Model, draws: Draws, supplies: Supplies):
        self.model = model
        self.draws = draws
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

    def simulation(self) -> s.Simulation:
        model, supplies = self.model, self.supplies
        sources = [self.source(index, name) for index, name in enumerate(model.sources)]
        for name, station in self.stations.items():
            self.furnish(station, name)
        sim = s.Simulation(
            stations=supplies.pointers(list(self.stations.values())),
            sources=supplies.pointers(sources),
            crews=supplies.pointers(list(self.crews.values())),
            station_count=len(self.stations),
            source_count=len(sources),
            requests=supplies.keep((s.Request * (_STEP_REQUESTS + len(sources)))()),
            until=self.draws.clock.ticks(model.until),
            open_ended=model.until is None,
            exits_left=model.departures or _NO_LIMIT,
            alive=len(sources),
            can_deadlock=model.until is None and can_deadlock(model),
            rounds=self.draws.clock.rounds,
        )
        # The timers of time 0 are set in one go, with no pause to grow in.
        supplies.heap(sim.timers, len(sources) + sum(x.server_count for x in self.stations.values()))
        supplies.heap(sim.patiences)
        supplies.heap(sim.later)
        for crew in self.crews.values():
            supplies.heap(crew.ready)
        for bits in (sim.admits, sim.starts, sim.preempts, sim.losses):
            supplies.bits(bits, len(self.stations))
        for bits in (sim.repair_starts, sim.crew_starts):
            supplies.bits(bits, len(self.crews))
        supplies.jobs(sim)
        return sim

    def rank(self, step: str, place: int, server: int = 0) -> int:
        return s.rank_of(self.model.ties.index(step), place, server, _STEPS[step])

    def durations(self, *path: str) -> s.Stream:
        return self.supplies.stream(self.draws.durations(*path))

    def route(self, route: s.Route, table: Routed, *path: str) -> None:
        if table.to_shortest is not None:
            places = [self.stations[name] for name in table.to_shortest]
            route.set(shortest=len(places), places=self.supplies.pointers(places))
        elif isinstance(table.to, Mapping):
            route.set(
                choices=self.supplies.stream(self.draws.routes(*path, "to")),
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
            priority=table.priority,
            gaps=self.supplies.stream(self.draws.gaps(name)),
            dues=None if table.due is None else self.durations("sources", name, "due"),
            rank=self.rank("arrive", index),
            burst=self.draws.burst(name),
            supply=self.supplies.register(refuse),
        )
        source.timer.owner.source = address(source)  # type: ignore[assignment]
        self.route(source.route, table, "sources", name)
        return self.supplies.keep(source)

    def visit(self, name: str, source: str) -> s.Visit:
        table = self.model.stations[name]
        own = table.by_source.get(source)

        def path(replaced: object) -> tuple[str, ...]:
            return ("stations", name, "by_source", source) if replaced else ("stations", name)

        visit = s.Visit(services=self.durations(*path(own and own.service), "service"))
        if table.patience_of(source) is not None:
            visit.set(patiences=self.durations(*path(own and own.patience), "patience"))
        self.route(visit.route, table.route_of(source), *path(own and own.has_route))
        return self.supplies.keep(visit)

    def furnish(self, station: s.Station, name: str) -> None:
        table, supplies = self.model.stations[name], self.supplies
        visit = self.visit(name, "")
        station.set(
            capacity=int(min(table.capacity, _NO_LIMIT)),
            discipline=_DISCIPLINES[table.discipline],
            crew=None if table.crew is None else self.crews["crews", table.crew],
            visit=visit,
            unlimited=table.servers == inf,
            blocks=table.when_full == "block",
        )
        station.ready.owner.station = address(station)  # type: ignore[assignment]
        for line in (station.line, station.blocked_at_door, station.loose_at_door):
            line.set(next=line, previous=line, order=s.LAST_RANK)
        supplies.heap(station.sorted)
        if table.by_source:
            visits = [self.visit(name, x) if x in table.by_source else visit for x in self.model.sources]
            station.set(by_source=supplies.pointers(visits))
        if table.preempt is not None:
            station.set(preempts=True, preempt_fate=_FATES[table.preempt])
            supplies.heap(station.serving)

        servers: list[s.Server] = supplies.keep([])

        def add_servers() -> None:
            """Called again only for `inf` servers, when all that there are so far are taken."""
            known = len(servers)
            count = max(2 * known, FIRST_ROOM) if station.unlimited else int(table.servers)
            servers.extend(self.server(station, number) for number in range(known + 1, count + 1))
            station.set(servers=supplies.pointers(servers), server_count=count)
            supplies.bits(station.idle, count, range(known, count))

        station.supply = supplies.register(add_servers)
        add_servers()
        if table.breakdown is not None:
            self.wear(station, name, table.breakdown, servers)

    def wear(self, station: s.Station, name: str, table: spec.Breakdown, servers: list[s.Server]) -> None:
        path = ("stations", name, "breakdown")
        if table.probability is not None:
            failures = self.draws.uniforms(*path, "probability")
            station.set(wear=s.CHANCE, probability=table.probability)
        else:
            failures = self.draws.durations(*path, "uptime")
            station.wear = s.CALENDAR if table.clock == "calendar" else s.BUSY
            for server, uptime in zip(servers, failures.block(len(servers)).tolist(), strict=True):
                server.uptime = uptime
        station.set(
            failures=self.supplies.stream(failures),
            repairs=self.durations(*path, "repair"),
            repair_crew=self.crews[("stations", name) if table.crew is None else ("crews", table.crew)],
            failure_fate=_FATES[table.job],
        )

    def server(self, station: s.Station, number: int) -> s.Server:
        server = s.Server(station=station, number=number)
        server.finish_rank = self.rank("finish", len(self.stations) - 1 - station.index, number)
        server.fail_rank = self.rank("fail", station.index, number)
        server.repair_rank = self.rank("repair_end", station.index, number)
        server.timer.owner.server = server.failure.owner.server = address(server)  # type: ignore[assignment]
        return server
