"""Stations with their servers, doors and crews: who is where, and nothing about when."""

import math
from bisect import bisect_left, insort
from collections import deque
from collections.abc import Iterator, Mapping

from worldviews import model as spec
from worldviews.kernels.books.jobs import Job, Route, Source
from worldviews.kernels.books.log import place_id
from worldviews.kernels.books.queues import new_queue
from worldviews.streams import Draws

# Stands for no limit. Python compares small integers much faster than an integer with `inf`.
UNLIMITED = (1 << 30) - 1
_NOTHING_OF_ITS_OWN = spec.BySource()


class Crew:
    """A pool of people, with the stations that they serve and the failed servers that await them."""

    def __init__(self, name: str, size: int):
        self.name = name
        self.free = size
        self.stations: list[Station] = []
        self.failed: deque[Server] = deque()

    def take_repair(self) -> "Server":
        """Give a member to the server that failed first."""
        self.free -= 1
        return self.failed.popleft()

    def __repr__(self) -> str:
        return self.name


class Breakdown:
    """How a station's servers fail. One that names no crew has an unlimited crew of its own."""

    def __init__(self, station: str, table: spec.Breakdown, crews: Mapping[str, Crew], draws: Draws):
        path = ("stations", station, "breakdown")
        self.fate = table.job
        self.crew = Crew(station, UNLIMITED) if table.crew is None else crews[table.crew]
        self.calendar = table.uptime is not None and table.clock == "calendar"
        self.repairs = iter(draws.durations(*path, "repair"))
        self._probability = table.probability
        self._round = draws.clock.round
        self._draws = iter(
            draws.uniforms(*path, "probability") if table.uptime is None else draws.durations(*path, "uptime")
        )

    def new_uptime(self) -> float:
        """The uptime of a server that is as new: `inf` if it has none."""
        return next(self._draws) if self._probability is None else math.inf

    def time_to_failure(self, server: "Server", job: Job) -> float:
        """Off the calendar clock: how long a service that starts can last before its server fails."""
        if self._probability is None:
            return server.uptime
        u = next(self._draws)
        return self._round(u / self._probability * job.left) if u < self._probability else math.inf


class Server:
    """One server. While it is `blocked`, its `job` is finished and waits at a door."""

    breakdown: Breakdown  # only at a station that has one

    def __init__(self, station: "Station", number: int):
        self.station = station
        self.number = number
        self.id = place_id(station.index, number)
        self.idle_key = -number  # sorts the lowest idle server to the end, where it is cheap to take
        self.job: Job | None = None
        self.blocked = False
        self.up = True
        self.uptime = math.inf  # what is left of it
        self.wears = False  # its failure timer runs only during service
        if station.breakdown is not None:
            self.breakdown, self.wears = station.breakdown, not station.breakdown.calendar

    def __repr__(self) -> str:
        return f"{self.station.name} {self.number}"


class Visit:
    """The streams and the route that hold at a station for the jobs of a source."""

    def __init__(
        self, name: str, source: str, table: spec.Station, stations: Mapping[str, "Station"], draws: Draws
    ):
        own = table.by_source.get(source, _NOTHING_OF_ITS_OWN)

        def path(overridden: object) -> tuple[str, ...]:
            return ("stations", name, "by_source", source) if overridden else ("stations", name)

        self.services = iter(draws.durations(*path(own.service is not None), "service"))
        self.patiences: Iterator[float] | None = None
        if table.patience_of(source) is not None:
            self.patiences = iter(draws.durations(*path(own.patience is not None), "patience"))
        route = Route(path(own.has_route), table.route_of(source), stations, draws)
        self.targets = route.targets
        self.shortest = route.shortest


class Station:
    """A queue, its servers and its door. With `inf` servers, one that has never been used is always idle."""

    visit: Visit

    def __init__(self, index: int, name: str, table: spec.Station, crews: Mapping[str, Crew], draws: Draws):
        self.index = index
        self.name = name
        self.id = place_id(index)
        self.capacity = int(min(table.capacity, UNLIMITED))
        self.limited = table.capacity < math.inf
        self.blocks = table.when_full == "block"
        self.preempt = table.preempt
        self.crew = None if table.crew is None else crews[table.crew]
        self.breakdown = None if table.breakdown is None else Breakdown(name, table.breakdown, crews, draws)
        self.has_patience = any(table.patience_of(source) is not None for source in ("", *table.by_source))
        self.unlimited = table.servers == math.inf
        self.servers = [Server(self, n) for n in range(1, (1 if self.unlimited else int(table.servers)) + 1)]
        self._by_idle_key = {server.idle_key: server for server in self.servers}
        self.idle = sorted(self._by_idle_key)  # the keys of the servers that could start a job
        self.queue = new_queue(table.discipline, disturbed=self.has_patience or self.breakdown is not None)
        self.by_source: dict[Source, Visit] = {}
        self.orders: Iterator[int] = iter(())  # one counter for all stations, which System supplies
        self.present = 0
        self.at_door = 0
        self.blocked_at_door: deque[tuple[int, Job]] = deque()
        self.unblocked_at_door: deque[tuple[int, Job]] = deque()
        self._tickets = 0

    def has_room(self) -> bool:
        return self.present + self.at_door < self.capacity

    def enter(self, job: Job) -> None:
        """The job makes the draws of joining and enters the queue."""
        job.visit = visit = self.by_source.get(job.source, self.visit) if self.by_source else self.visit
        job.work = job.left = next(visit.services)
        if visit.patiences is not None:
            job.patience = next(visit.patiences)
        job.target = next(visit.targets)
        job.order = next(self.orders)
        self.present += 1
        self.queue.add(job)

    def seize(self) -> Server:
        """Give the next job the lowest idle server and, if it needs one, a crew member."""
        server = self._by_idle_key[self.idle.pop()]
        if self.unlimited and not self.idle:
            self.servers.append(spare := Server(self, server.number + 1))
            self._by_idle_key[spare.idle_key] = spare
            self.idle.append(spare.idle_key)
        if self.crew is not None:
            self.crew.free -= 1
        server.job = self.queue.take()
        return server

    def vacate(self, server: Server) -> None:
        """The server's job has left it."""
        server.job = None
        server.blocked = False
        if server.up:
            insort(self.idle, server.idle_key)

    def take_down(self, server: Server) -> None:
        """The server has failed, and awaits its repair crew."""
        server.up = False
        if server.job is None:
            del self.idle[bisect_left(self.idle, server.idle_key)]
        server.breakdown.crew.failed.append(server)

    def bring_up(self, server: Server) -> None:
        """The server is repaired: its crew member is free, and it has a new uptime."""
        server.up = True
        if server.job is None:
            insort(self.idle, server.idle_key)
        server.breakdown.crew.free += 1
        server.uptime = server.breakdown.new_uptime()

    def outranked(self) -> Server | None:
        """The server of the weakest job in service, if the next job has a lower priority number."""
        serving = [(s.job.source.priority, s.job.order, s) for s in self.servers if s.job and not s.blocked]
        priority, _, server = max(serving, default=(-math.inf, 0, None))
        return server if self.queue.first().source.priority < priority else None

    def wait_at_door(self, job: Job, blocking: Server | None = None) -> None:
        self._tickets += 1
        self.at_door += 1
        job.server = blocking
        if blocking is None:
            self.unblocked_at_door.append((self._tickets, job))
        else:
            blocking.blocked = True
            self.blocked_at_door.append((self._tickets, job))

    def leave_door(self) -> Job:
        """Take away the job that came to the door first."""
        self.at_door -= 1
        return min(line for line in (self.blocked_at_door, self.unblocked_at_door) if line).popleft()[1]

    def turn_away(self) -> Job:
        """Take away the first job at the door that is not blocked. It makes the draws of joining."""
        self.at_door -= 1
        job = self.unblocked_at_door.popleft()[1]
        visit = self.by_source.get(job.source, self.visit)
        for stream in (visit.services, visit.patiences, visit.targets):
            if stream is not None:
                next(stream)
        return job

    def __repr__(self) -> str:
        return self.name
