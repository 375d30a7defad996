"""Stations with their queues and doors: who is where, and nothing about when."""

import math
from bisect import bisect_left, insort
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import repeat

from worldviews import model as spec
from worldviews.kernels.books.jobs import NOT_DRAWN, Job, Route, Source, Store, Storeroom
from worldviews.kernels.books.log import place_id
from worldviews.kernels.books.queues import JockeyQueue, new_queue
from worldviews.kernels.books.servers import UNLIMITED, Breakdown, Crew, InService, Roster, Server
from worldviews.streams import Draws

ANY_SOURCE = ""
_NO_OVERRIDES = spec.BySource()


class Visit:
    """The streams and the route that hold at a station for the jobs of a source.

    With `ANY_SOURCE`, they are those for every source that the station's `by_source` does not name.
    """

    def __init__(
        self, name: str, source: str, table: spec.Station, stations: Mapping[str, "Station"], draws: Draws
    ):
        own = table.by_source.get(source, _NO_OVERRIDES)

        def path(overridden: bool) -> tuple[str, ...]:
            """The path that names a key's stream: the source's own if it overrides the key."""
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
        """The one of `stations` that stands nearest `to`. Of two that are as near, it is the earlier."""
        positions = {station: position for position, station in enumerate(self.stations)}

        def distance_then_position(station: Station) -> tuple[int, int]:
            return abs(positions[station] - positions[to]), positions[station]

        return min(stations, key=distance_then_position)

    def __repr__(self) -> str:
        return self.name


class Station:
    """A queue, its servers and its door.

    A job is `present` while it waits in the queue or is on a server. One that finds the station full waits
    `at_door`. A station with `inf` servers adds one whenever the last idle one is taken.
    """

    # Without slots, Python is slower to reach the attributes of an object that has so many.
    __slots__ = (
        "_by_idle_key", "_dequeue", "_enqueue", "_in_service", "_plain_start", "at_door", "blocked_at_door",
        "blocks", "breakdown", "by_source", "capacity", "crew", "give", "group", "has_balking",
        "has_patience", "id", "idle", "impatient_jobs", "index", "name", "on_duty", "order_counter",
        "preempt", "present", "queue", "rank", "roster", "servers", "take", "unblocked_at_door", "unlimited",
        "visit",
    )  # fmt: skip

    # `System` sets these once all stations exist, since a route may lead to any of them.
    visit: Visit
    by_source: dict[Source, Visit]
    order_counter: Iterator[int]  # the counter of `Job.order`, which all stations share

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
        self.take = storeroom.units(table.take)
        self.give = storeroom.units(table.give)
        if self.crew is not None:
            self.crew.stations.append(self)
        elif self.take:
            storeroom.stations.append(self)
        self.breakdown = None if table.breakdown is None else Breakdown(name, table.breakdown, crews, draws)
        self.roster = None if table.shifts is None else Roster(name, table.shifts, draws)
        sources = (ANY_SOURCE, *table.by_source)
        self.has_balking = any(table.balk_of(source) is not None for source in sources)
        self.has_patience = any(table.patience_of(source) is not None for source in sources)
        self._make_servers(table, draws)

        self.queue = new_queue(table, impatient=self.has_patience, jockeys=group is not None)
        # Every visit calls these two, so they are looked up only once.
        self._enqueue = self.queue.add
        self._dequeue = self.queue.take
        self.present = 0
        self.impatient_jobs = 0  # how many of its jobs may still renege
        self.at_door = 0
        # Each job at the door stands in one of these lines, with its order of coming there.
        self.blocked_at_door: deque[tuple[int, Job]] = deque()
        self.unblocked_at_door: deque[tuple[int, Job]] = deque()

    def _make_servers(self, table: spec.Station, draws: Draws) -> None:
        self.unlimited: bool = table.servers == math.inf
        self.on_duty: int = table.shifts.servers[0] if table.shifts else int(min(table.servers, UNLIMITED))
        count = 1 if self.unlimited else int(table.servers)
        self.servers: list[Server] = [Server(self, number) for number in range(1, count + 1)]
        if table.service_by_server:
            for server in self.servers:
                server.service_times = iter(
                    draws.durations("stations", self.name, "service_by_server", server.index)
                )
        self._by_idle_key = {server.idle_key: server for server in self.servers}
        self.idle: list[int] = sorted(server.idle_key for server in self.servers if server.on_duty)
        """The sorted keys of the servers that are up, on duty and empty."""
        self._in_service = InService(self.servers) if table.preempt else None
        # At most stations a start only moves a job onto a server, and `seize` takes a short cut.
        self._plain_start = not (self.unlimited or table.crew or table.preempt or table.service_by_server)

    @property
    def can_be_full(self) -> bool:
        """Whether it can be full."""
        return self.capacity < UNLIMITED

    @property
    def excess(self) -> int:
        """How many more jobs it has, counting those at the door, than servers on duty."""
        return self.present + self.at_door - self.on_duty

    def has_room(self) -> bool:
        """Whether a job that comes now may join. On their busiest paths, kernels inline this for speed."""
        return self.present + self.at_door < self.capacity

    # The queue

    def balks(self, job: Job) -> bool:
        """Draw whether a job that comes here turns back."""
        visit = self.by_source.get(job.source, self.visit)
        chances = visit.balk_chances
        if chances is None:
            return False
        # The last chance holds for any greater number of jobs too.
        chance = chances[min(self.present + self.at_door, len(chances) - 1)]
        if next(visit.balk_draws) >= chance:
            return False
        visit.skip_draws()
        return True

    def enter(self, job: Job) -> None:
        """The job makes the draws of joining and enters the queue."""
        visit = self.by_source.get(job.source, self.visit) if self.by_source else self.visit
        job.visit = visit
        job.work = job.left = next(visit.services)
        if visit.patiences is not None:
            job.patience = next(visit.patiences)
            self.impatient_jobs += 1
        job.target = next(visit.targets)
        job.order = next(self.order_counter)
        self.present += 1
        enqueue = self._enqueue  # Python calls a stored function faster through a local name.
        enqueue(job)

    def end_patience(self, job: Job) -> None:
        """The job can no longer renege."""
        job.patience = None
        self.impatient_jobs -= 1

    def lacking_store(self) -> Store | None:
        """A pool or stock that has less than the next job must take, if there is one."""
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

    def seize_server(self) -> Server:
        """Give the next job the lowest idle server and, if it needs one, a crew member."""
        server = self._by_idle_key[self.idle.pop()]
        if self._plain_start:
            dequeue = self._dequeue
            server.job = dequeue()
            return server
        if self.unlimited and not self.idle:
            spare = Server(self, server.number + 1)
            self.servers.append(spare)
            self._by_idle_key[spare.idle_key] = spare
            self.idle.append(spare.idle_key)
        if self.crew is not None:
            self.crew.free -= 1
        self.put_next_on(server)
        return server

    def put_next_on(self, server: Server) -> None:
        """Move the next job from the queue onto `server`, whose own stream may give it its work."""
        job = self.queue.take()
        server.job = job
        if server.service_times is not None and job.work == NOT_DRAWN:
            job.work = job.left = next(server.service_times)
        if self._in_service is not None:
            self._in_service.add(server)

    def server_to_preempt(self) -> Server | None:
        """The server of the least urgent job in service, if the next job has a lower priority number."""
        assert self._in_service is not None
        server = self._in_service.weakest()
        if server is None or server.job is None:
            return None
        if self.queue.first().source.priority < server.job.source.priority:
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
        before = self.on_duty
        self.on_duty = self.roster.advance()
        changed = self.servers[min(before, self.on_duty) : max(before, self.on_duty)]
        for server in changed:
            server.on_duty = not server.on_duty
            if self._in_service is not None:
                self._in_service.add(server)
        # Only the highest-numbered servers come on or go off, so their keys belong at the front of `idle`.
        keys = [server.idle_key for server in reversed(changed) if server.up and server.job is None]
        if self.on_duty > before:
            self.idle[:0] = keys
        else:
            del self.idle[: len(keys)]
        return changed

    # The door

    def wait_at_door(self, job: Job, blocking: Server | None = None) -> None:
        """The job finds the station full. If it is `blocking` a server, it stays on that meanwhile."""
        self.at_door += 1
        job.server = blocking
        if blocking is None:
            self.unblocked_at_door.append((next(self.order_counter), job))
        else:
            blocking.blocked = True
            self.blocked_at_door.append((next(self.order_counter), job))

    def leave_door(self) -> Job:
        """Take away the job that came to the door first."""
        self.at_door -= 1
        blocked, unblocked = self.blocked_at_door, self.unblocked_at_door
        # Entries compare by their order of coming to the door.
        if blocked and (not unblocked or blocked[0] < unblocked[0]):
            _, job = blocked.popleft()
        else:
            _, job = unblocked.popleft()
        return job

    def turn_away(self) -> Job:
        """Take away the first job at the door that is not blocked."""
        self.at_door -= 1
        _, job = self.unblocked_at_door.popleft()
        self.by_source.get(job.source, self.visit).skip_draws()
        return job

    def __repr__(self) -> str:
        return self.name
