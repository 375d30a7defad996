"""Stations with their queues and doors: who is where, and nothing about when."""

import math
from bisect import bisect_left, insort
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import repeat

from worldviews import model as spec
from worldviews.kernels.books.jobs import NOT_DRAWN, Job, Route, Source
from worldviews.kernels.books.log import place_id
from worldviews.kernels.books.queues import JockeyQueue, new_queue
from worldviews.kernels.books.servers import UNLIMITED, Breakdown, Crew, InService, Roster, Server
from worldviews.kernels.books.units import Store, Storeroom
from worldviews.streams import Draws

_NOTHING_OF_ITS_OWN = spec.BySource()


class Visit:
    """The streams and the route that hold at a station for the jobs of a source."""

    def __init__(
        self, name: str, source: str, table: spec.Station, stations: Mapping[str, "Station"], draws: Draws
    ):
        own = table.by_source.get(source, _NOTHING_OF_ITS_OWN)

        def path(overridden: object) -> tuple[str, ...]:
            return ("stations", name, "by_source", source) if overridden else ("stations", name)

        self.services: Iterator[float] = repeat(NOT_DRAWN)
        if not table.service_by_server:
            self.services = iter(draws.durations(*path(own.service is not None), "service"))
        self.patiences: Iterator[float] | None = None
        if table.patience_of(source) is not None:
            self.patiences = iter(draws.durations(*path(own.patience is not None), "patience"))
        self.balk_chances = table.balk_of(source)
        if self.balk_chances is not None:
            self.balk_draws = iter(draws.uniforms(*path(own.balk is not None), "balk"))
        route = Route(path(own.has_route), table.route_of(source), stations, draws)
        self.targets = route.targets
        self.shortest = route.shortest

    def skip_draws(self) -> None:
        """A job that does not join makes the draws of joining, so that later jobs keep theirs."""
        for stream in (self.services, self.patiences, self.targets):
            if stream is not None:
                next(stream)


class Group:
    """Stations side by side, between which jobs jockey."""

    def __init__(self, index: int, names: Iterable[str]):
        self.index = index
        self.names = tuple(names)
        self.name = ", ".join(self.names)
        self.stations: list[Station] = []

    def nearest(self, stations: Iterable["Station"], to: "Station") -> "Station":
        """Of two that are as near, the earlier in the group's list."""
        positions = {station: position for position, station in enumerate(self.stations)}
        return min(
            stations, key=lambda station: (abs(positions[station] - positions[to]), positions[station])
        )

    def __repr__(self) -> str:
        return self.name


class Station:
    """A queue, its servers and its door. With `inf` servers, one that has never been used is always idle."""

    # Python is slower to reach the attributes of an ordinary object that has so many.
    __slots__ = """index name id capacity blocks preempt rank group crew take give breakdown roster
        has_balking has_patience unlimited on_duty servers _by_idle_key idle _in_service _plain_start queue
        present impatient at_door blocked_at_door unblocked_at_door visit by_source orders _enqueue _dequeue
        """.split()  # noqa: SIM905

    visit: Visit
    by_source: dict[Source, Visit]
    orders: Iterator[int]  # one counter for all stations

    def __init__(
        self,
        index: int,
        name: str,
        table: spec.Station,
        crews: Mapping[str, Crew],
        storeroom: Storeroom,
        group: Group | None,
        draws: Draws,
    ):
        self.index = index
        self.name = name
        self.id = place_id(index)
        self.capacity = int(min(table.capacity, UNLIMITED))
        self.blocks = table.when_full == "block"
        self.preempt = table.preempt
        self.rank = table.rank
        self.group = group
        self.crew = None if table.crew is None else crews[table.crew]
        self.take, self.give = storeroom.units(table.take), storeroom.units(table.give)
        if rivals := self.crew or (storeroom if self.take else None):
            rivals.stations.append(self)
        self.breakdown = None if table.breakdown is None else Breakdown(name, table.breakdown, crews, draws)
        self.roster = None if table.shifts is None else Roster(name, table.shifts, draws)
        self.has_balking = any(table.balk_of(source) is not None for source in ("", *table.by_source))
        self.has_patience = any(table.patience_of(source) is not None for source in ("", *table.by_source))

        self.unlimited = table.servers == math.inf
        self.on_duty = table.shifts.servers[0] if table.shifts else int(min(table.servers, UNLIMITED))
        self.servers = [Server(self, n) for n in range(1, (1 if self.unlimited else int(table.servers)) + 1)]
        for position, server in enumerate(self.servers if table.service_by_server else ()):
            server.works = iter(draws.durations("stations", name, "service_by_server", position))
        self._by_idle_key = {server.idle_key: server for server in self.servers}
        self.idle = sorted(server.idle_key for server in self.servers if server.on_duty)
        """The keys of the servers that are up, on duty and empty."""
        self._in_service = InService(self.servers) if table.preempt else None
        self._plain_start = not (self.unlimited or self.crew or table.preempt or table.service_by_server)

        self.queue = new_queue(table, impatient=self.has_patience, jockeys=group is not None)
        self._enqueue, self._dequeue = self.queue.add, self.queue.take  # bound once, for speed
        self.present = 0
        self.impatient = 0  # how many of its jobs may still renege
        self.at_door = 0
        self.blocked_at_door: deque[tuple[int, Job]] = deque()
        self.unblocked_at_door: deque[tuple[int, Job]] = deque()

    @property
    def limited(self) -> bool:
        return self.capacity < UNLIMITED

    @property
    def excess(self) -> int:
        return self.present + self.at_door - self.on_duty

    def has_room(self) -> bool:
        return self.present + self.at_door < self.capacity

    # The queue

    def balks(self, job: Job) -> bool:
        """Draw whether a job that comes here turns back."""
        visit = self.by_source.get(job.source, self.visit)
        chances, jobs = visit.balk_chances, self.present + self.at_door
        if chances is None or next(visit.balk_draws) >= chances[min(jobs, len(chances) - 1)]:
            return False
        visit.skip_draws()
        return True

    def enter(self, job: Job) -> None:
        """The job makes the draws of joining and enters the queue."""
        job.visit = visit = self.by_source.get(job.source, self.visit) if self.by_source else self.visit
        job.work = job.left = next(visit.services)
        if visit.patiences is not None:
            job.patience = next(visit.patiences)
            self.impatient += 1
        job.target = next(visit.targets)
        job.order = next(self.orders)
        self.present += 1
        enqueue = self._enqueue
        enqueue(job)

    def end_patience(self, job: Job) -> None:
        job.patience = None
        self.impatient -= 1

    def lacking(self) -> Store | None:
        """A pool or stock that has less than the next job must take."""
        if not self.queue.first().interrupted:
            for store, count in self.take.items():
                if store.level < count:
                    return store
        return None

    def last_unstarted(self) -> Job | None:
        """At a station of a group: of the waiting jobs that have not started, the last to join."""
        assert isinstance(self.queue, JockeyQueue)
        return next(reversed(self.queue.unstarted), None)

    # The servers

    def seize(self) -> Server:
        """Give the next job the lowest idle server and, if it needs one, a crew member."""
        server = self._by_idle_key[self.idle.pop()]
        if self._plain_start:
            dequeue = self._dequeue
            server.job = dequeue()
            return server
        if self.unlimited and not self.idle:
            self.servers.append(spare := Server(self, server.number + 1))
            self._by_idle_key[spare.idle_key] = spare
            self.idle.append(spare.idle_key)
        if self.crew is not None:
            self.crew.free -= 1
        self.put_next_on(server)
        return server

    def put_next_on(self, server: Server) -> None:
        server.job = job = self.queue.take()
        if server.works is not None and job.work == NOT_DRAWN:
            job.work = job.left = next(server.works)
        if self._in_service is not None:
            self._in_service.add(server)

    def outranked(self) -> Server | None:
        """The server of the weakest job in service, if the next job has a lower priority number."""
        server = self._in_service.weakest() if self._in_service else None
        if server and server.job and self.queue.first().source.priority < server.job.source.priority:
            return server
        return None

    def vacate(self, server: Server) -> None:
        """The server's job has left it."""
        server.job = None
        server.blocked = False
        if server.up and server.on_duty:
            insort(self.idle, server.idle_key)

    def take_down(self, server: Server) -> None:
        """The server has failed, and awaits its repair crew."""
        server.up = False
        if server.job is None and server.on_duty:
            del self.idle[bisect_left(self.idle, server.idle_key)]
        server.breakdown.crew.failed.append(server)

    def bring_up(self, server: Server) -> None:
        """The server is repaired: its crew member is free, and it has a new uptime."""
        server.up = True
        if server.job is None and server.on_duty:
            insort(self.idle, server.idle_key)
        server.breakdown.crew.free += 1
        server.uptime = server.breakdown.new_uptime()

    def change_shift(self) -> list[Server]:
        """Put the next shift's servers on duty. The result is those whose duty has changed, lowest first."""
        assert self.roster is not None
        before, self.on_duty = self.on_duty, self.roster.advance()
        changed = self.servers[min(before, self.on_duty) : max(before, self.on_duty)]
        for server in changed:
            server.on_duty = not server.on_duty
            if self._in_service is not None:
                self._in_service.add(server)
        # The highest numbers come and go, and their keys are at the front.
        keys = [server.idle_key for server in reversed(changed) if server.up and server.job is None]
        if self.on_duty > before:
            self.idle[:0] = keys
        else:
            del self.idle[: len(keys)]
        return changed

    # The door

    def wait_at_door(self, job: Job, blocking: Server | None = None) -> None:
        self.at_door += 1
        job.server = blocking
        if blocking is None:
            self.unblocked_at_door.append((next(self.orders), job))
        else:
            blocking.blocked = True
            self.blocked_at_door.append((next(self.orders), job))

    def leave_door(self) -> Job:
        """Take away the job that came to the door first."""
        self.at_door -= 1
        return min(line for line in (self.blocked_at_door, self.unblocked_at_door) if line).popleft()[1]

    def turn_away(self) -> Job:
        """Take away the first job at the door that is not blocked."""
        self.at_door -= 1
        job = self.unblocked_at_door.popleft()[1]
        self.by_source.get(job.source, self.visit).skip_draws()
        return job

    def __repr__(self) -> str:
        return self.name
