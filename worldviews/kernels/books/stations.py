"""`Station`, which records the jobs in a station's queue, on its servers and at its door.

The kernels call its methods to move jobs. It sets no timers, and does not decide when a move happens.

A job that finds a station full waits at its *door*. If the station blocks and the job comes from a server,
the job is *blocked*: it keeps that server until it is let in. Any other job at the door is lost, unless a
place comes free in the same instant.

A *stream* is an iterator over the random draws for one purpose. Throughout, `table` is the station's part of
the model file.
"""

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

ANY_SOURCE = ""  # No real source has this name.
_NO_OVERRIDES = spec.BySource()


class Visit:
    """The streams from which the jobs of one source draw when they come to the station `name`.

    A station's `by_source` can override its service, patience, balking or route for some sources. Each of
    those has its own `Visit`, and all other sources share the one for `ANY_SOURCE`.
    """

    def __init__(
        self, name: str, source: str, table: spec.Station, stations: Mapping[str, "Station"], draws: Draws
    ):
        overrides = table.by_source.get(source, _NO_OVERRIDES)

        def path(overridden: bool) -> tuple[str, ...]:
            """Return the start of a stream's name. A source that overrides a key has its own stream."""
            return ("stations", name, "by_source", source) if overridden else ("stations", name)

        # With `service_by_server`, a job's work is drawn only when it gets a server.
        self.services: Iterator[float] = repeat(NOT_DRAWN)
        if not table.service_by_server:
            self.services = iter(draws.durations(*path(overrides.service is not None), "service"))
        self.patiences: Iterator[float] | None = None
        if table.patience_of(source) is not None:
            self.patiences = iter(draws.durations(*path(overrides.patience is not None), "patience"))
        # The chance that a job balks (refuses to join) on finding 0 jobs, 1 job and so on. None means never.
        self.balk_chances = table.balk_of(source)
        if self.balk_chances is not None:
            self.balk_draws = iter(draws.uniforms(*path(overrides.balk is not None), "balk"))
        route = Route(path(overrides.has_route), table.route_of(source), stations, draws)
        self.targets = route.targets  # yields each job's next station, or None for the exit
        self.shortest = route.shortest  # with `to_shortest`, the stations to choose from; otherwise empty

    def skip_draws(self) -> None:
        """Use up the draws of a job that balks or is lost.

        Later jobs then get the same draws as if it had joined, so that variants of a model can be compared.
        """
        for stream in (self.services, self.patiences, self.targets):
            if stream is not None:
                next(stream)


class Group:
    """Stations side by side, between which waiting jobs jockey (change queues)."""

    def __init__(self, index: int, names: Iterable[str]):
        self.index = index
        self.names = tuple(names)
        self.name = ", ".join(self.names)
        self.stations: list[Station] = []  # filled in once the stations exist

    def nearest(self, stations: Iterable["Station"], to: "Station") -> "Station":
        """Return the one of `stations` that is listed nearest to `to`. The earlier listed wins a tie."""
        positions = {station: position for position, station in enumerate(self.stations)}

        def distance_then_position(station: Station) -> tuple[int, int]:
            return abs(positions[station] - positions[to]), positions[station]

        return min(stations, key=distance_then_position)

    def __repr__(self) -> str:
        return self.name


class Station:
    """A queue, its servers and its door.

    A station with `inf` servers is `unlimited`. It begins with one server, and adds another whenever its last
    idle server is taken.
    """

    # Without slots, Python is slower to reach the attributes of an object that has so many.
    __slots__ = (
        "_by_idle_key", "_dequeue", "_enqueue", "_in_service", "_plain_start", "at_door", "blocked_at_door",
        "blocks", "breakdown", "by_source", "capacity", "crew", "give", "group", "has_balking",
        "has_patience", "id", "idle", "impatient_jobs", "index", "name", "on_duty", "order_counter",
        "preempt", "present", "queue", "rank", "roster", "servers", "take", "unblocked_at_door", "unlimited",
        "visit",
    )  # fmt: skip

    # `System`, which makes the stations, sets these once all exist, since a route may lead to any of them.
    visit: Visit
    by_source: dict[Source, Visit]
    order_counter: Iterator[int]  # numbers jobs as they join a queue or come to a door, at any station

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
        self.id = place_id(index)  # stands for the station in the log
        self.capacity = int(min(table.capacity, UNLIMITED))  # UNLIMITED is a large integer in place of inf
        self.blocks = table.when_full == "block"
        self.preempt = table.preempt  # what becomes of a pre-empted job, such as "resume", or else None
        self.rank = table.rank  # the lower rank wins when stations compete for a crew or for units
        self.group = group
        self.crew = None if table.crew is None else crews[table.crew]
        self.take = storeroom.units(table.take)  # what a job takes from pools and stocks when it starts
        self.give = storeroom.units(table.give)  # what a job gives to them when it finishes
        # The crew or the storeroom must know which stations compete for it. A station cannot take from both.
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
        # Every job calls these two methods, so for speed they are looked up only once.
        self._enqueue = self.queue.add
        self._dequeue = self.queue.take
        self.present = 0  # how many jobs are in the queue or on a server
        self.impatient_jobs = 0  # how many of its jobs may still renege
        self.at_door = 0  # how many jobs are at the door
        # Each job at the door is in one of these two lines, with a serial number that shows when it came.
        self.blocked_at_door: deque[tuple[int, Job]] = deque()
        self.unblocked_at_door: deque[tuple[int, Job]] = deque()

    def _make_servers(self, table: spec.Station, draws: Draws) -> None:
        self.unlimited: bool = table.servers == math.inf
        self.on_duty: int = table.shifts.servers[0] if table.shifts else int(min(table.servers, UNLIMITED))
        """How many servers are on duty. They are always those with the lowest numbers."""
        count = 1 if self.unlimited else int(table.servers)
        self.servers: list[Server] = [Server(self, number) for number in range(1, count + 1)]
        if table.service_by_server:
            for server in self.servers:
                stream = draws.durations("stations", self.name, "service_by_server", server.index)
                server.service_times = iter(stream)
        self._by_idle_key = {server.idle_key: server for server in self.servers}
        self.idle: list[int] = sorted(server.idle_key for server in self.servers if server.on_duty)
        """The sorted keys of the servers that are up, on duty and empty.

        A key is the server's number negated, so the lowest server, which is used first, is at the end.
        """
        self._in_service = InService(self.servers) if table.preempt else None  # finds the job to pre-empt
        # At most stations a start only moves a job onto a server, and `seize_server` takes a short cut.
        self._plain_start = not (self.unlimited or table.crew or table.preempt or table.service_by_server)

    @property
    def can_be_full(self) -> bool:
        return self.capacity < UNLIMITED

    @property
    def excess(self) -> int:
        """How many more jobs it has, counting those at the door, than servers on duty."""
        return self.present + self.at_door - self.on_duty

    def has_room(self) -> bool:
        """Whether a job that comes now may join. Jobs at the door have first claim on any free places."""
        return self.present + self.at_door < self.capacity

    # The queue

    def balks(self, job: Job) -> bool:
        """Draw whether a job that comes here refuses to join. If it does, use up its other draws too."""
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
        """Put the job in the queue, after drawing its work, its patience and its next station."""
        visit = self.by_source.get(job.source, self.visit) if self.by_source else self.visit
        job.visit = visit
        job.work = job.left = next(visit.services)  # its whole service time, and the part that is left
        if visit.patiences is not None:
            job.patience = next(visit.patiences)
            self.impatient_jobs += 1
        job.target = next(visit.targets)
        job.order = next(self.order_counter)
        self.present += 1
        enqueue = self._enqueue  # Python calls a stored function faster through a local name.
        enqueue(job)

    def end_patience(self, job: Job) -> None:
        """Note that the job can no longer renege, because it has started or left the queue."""
        job.patience = None
        self.impatient_jobs -= 1

    def lacking_store(self) -> Store | None:
        """Return a pool or stock that has too few units for the next job, or None if it lacks nothing."""
        if self.queue.first().interrupted:  # It took its units at its first start.
            return None
        for store, count in self.take.items():
            if store.level < count:
                return store
        return None

    def last_unstarted(self) -> Job | None:
        """Return the job that would jockey away: the last to join of those that have never started here.

        Return None if there is no such job. The station must be in a group.
        """
        assert isinstance(self.queue, JockeyQueue)
        return next(reversed(self.queue.unstarted), None)

    # The servers

    def seize_server(self) -> Server:
        """Move the next job onto the lowest idle server, take any crew member, and return the server."""
        server = self._by_idle_key[self.idle.pop()]
        if self._plain_start:
            dequeue = self._dequeue
            server.job = dequeue()
            return server
        if self.unlimited and not self.idle:
            # A new server keeps `idle` from ever being empty. Servers are taken lowest first, so the last
            # idle one had the highest number so far.
            spare = Server(self, server.number + 1)
            self.servers.append(spare)
            self._by_idle_key[spare.idle_key] = spare
            self.idle.append(spare.idle_key)
        if self.crew is not None:
            self.crew.free -= 1
        self.put_next_on(server)
        return server

    def put_next_on(self, server: Server) -> None:
        """Move the next job from the queue onto `server`, and draw its work if that was left until now."""
        job = self.queue.take()
        server.job = job
        if server.service_times is not None and job.work == NOT_DRAWN:
            job.work = job.left = next(server.service_times)
        if self._in_service is not None:
            self._in_service.add(server)

    def server_to_preempt(self) -> Server | None:
        """Return the server of the least urgent job in service, or None if the next job is no more urgent.

        A lower priority number is more urgent.
        """
        assert self._in_service is not None
        server = self._in_service.least_urgent()
        if server is None or server.job is None:
            return None
        if self.queue.first().source.priority < server.job.source.priority:
            return server
        return None

    def vacate(self, server: Server) -> None:
        """Take the job off the server, which becomes idle unless it is down or off duty."""
        server.job = None
        server.blocked = False
        if server.up and server.on_duty:
            insort(self.idle, server.idle_key)

    def take_down(self, server: Server) -> None:
        """Mark the server as failed, and put it in line for its repair crew.

        If the model names no such crew, the station has an unlimited crew of its own.
        """
        server.up = False
        if server.job is None and server.on_duty:
            del self.idle[bisect_left(self.idle, server.idle_key)]
        server.breakdown.crew.failed.append(server)

    def bring_up(self, server: Server) -> None:
        """Mark the server as repaired, free its repairer, and draw its next uptime."""
        server.up = True
        if server.job is None and server.on_duty:
            insort(self.idle, server.idle_key)
        server.breakdown.crew.free += 1
        server.uptime = server.breakdown.new_uptime()

    def change_shift(self) -> list[Server]:
        """Put the next shift's servers on duty. Return the servers whose duty has changed, lowest first."""
        assert self.roster is not None
        before = self.on_duty
        self.on_duty = self.roster.advance()
        changed = self.servers[min(before, self.on_duty) : max(before, self.on_duty)]
        for server in changed:
            server.on_duty = not server.on_duty
            if self._in_service is not None:
                self._in_service.add(server)  # This ignores a server that is off duty or not serving.
        # The servers that change have higher numbers than all that stay on duty. `idle` runs from the highest
        # number to the lowest, so only its front changes.
        keys = [server.idle_key for server in reversed(changed) if server.up and server.job is None]
        if self.on_duty > before:
            self.idle[:0] = keys
        else:
            del self.idle[: len(keys)]
        return changed

    # The door

    def wait_at_door(self, job: Job, blocking: Server | None = None) -> None:
        """Put the job at the door. For a blocked job, `blocking` is the server that it keeps meanwhile."""
        self.at_door += 1
        job.server = blocking
        if blocking is None:
            self.unblocked_at_door.append((next(self.order_counter), job))
        else:
            blocking.blocked = True
            self.blocked_at_door.append((next(self.order_counter), job))

    def leave_door(self) -> Job:
        """Remove and return the job that came to the door first, so that it can be let in."""
        self.at_door -= 1
        blocked, unblocked = self.blocked_at_door, self.unblocked_at_door
        # Entries compare by their serial numbers, so the lesser entry came first.
        if blocked and (not unblocked or blocked[0] < unblocked[0]):
            _, job = blocked.popleft()
        else:
            _, job = unblocked.popleft()
        return job

    def turn_away(self) -> Job:
        """Remove and return the first job at the door that is not blocked, which is lost."""
        self.at_door -= 1
        _, job = self.unblocked_at_door.popleft()
        self.by_source.get(job.source, self.visit).skip_draws()
        return job

    def __repr__(self) -> str:
        return self.name
