"""The auditor's picture of the system, and of the instant that it is in."""

import math
from bisect import bisect_left, insort
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from worldviews.harness.audit.timing import NEVER, Path, Span, Timer
from worldviews.model import spec as tables
from worldviews.rules import records as r

# What a job is doing. No instant ends with one that is on its way or struck.
ON_ITS_WAY, WAITING, IN_SERVICE, BLOCKED = "on its way", "waiting", "in service", "blocked"
STRUCK = "on a failed server"

RECORD_OF_FATE = {"resume": r.INTERRUPT, "restart": r.INTERRUPT, "resample": r.INTERRUPT, "scrap": r.SCRAP}


class Row(NamedTuple):
    """A record, with the numbers that `Records` has for its names."""

    time: float
    event: int
    station: int
    server: int
    source: int
    job: int


@dataclass(eq=False)
class Crew:
    name: str
    index: int
    size: int
    busy: int = 0
    stations: list["Station"] = field(default_factory=list)


def available(crew: Crew | None) -> bool:
    return crew is None or crew.busy < crew.size


@dataclass(eq=False)
class Source:
    index: int
    name: str
    spec: tables.Source
    made: int = 0
    arrivals: int = 0
    timer: Timer | None = None

    def __str__(self) -> str:
        return self.name


@dataclass(eq=False, slots=True)
class Job:
    source: Source
    number: int
    due: Span
    route: tables.Routed
    options: tuple[str, ...]  # the places that its routing number leaves open
    doing: str = ON_ITS_WAY
    station: "Station | None" = None  # where it is or, on its way, where it finished
    server: "Server | None" = None
    target: "Station | None" = None  # where it is going; `None` also stands for the exit
    arrival: int = 0  # its place in the order of all arrive records
    work: Span = NEVER  # its latest draw
    left: Span = NEVER
    patience: Timer | None = None
    claim: Span = NEVER  # by which the discipline ranks it, lowest first
    fate: str = ""  # once it is struck
    blocked_at: float = math.nan

    def __str__(self) -> str:
        return f"{self.source.name} {self.number}"


@dataclass(eq=False, slots=True)
class Server:
    station: "Station"
    number: int
    job: Job | None = None
    down: bool = False
    failed: int = 0  # its place in the order of all fail records
    uptime: Span = NEVER  # what is left of it while a busy clock stands still
    service: Timer | None = None
    failure: Timer | None = None
    repair: Timer | None = None

    def __str__(self) -> str:
        return f"server {self.number} of {self.station.name}"


# By discipline, what a job is ranked by. The lowest goes first.
_CLAIMS: dict[str, Callable[[Job], Span]] = {
    "fifo": lambda job: (0, 0),
    "lifo": lambda job: (-job.arrival, -job.arrival),
    "priority": lambda job: (job.source.spec.priority, job.source.spec.priority),
    "edd": lambda job: job.due,
    "spt": lambda job: job.left,
}


def _in_queue(job: Job) -> tuple[float, int]:
    return job.claim[1], job.arrival


class Station:
    def __init__(self, index: int, name: str, spec: tables.Station, crews: dict[str, Crew]):
        self.index, self.name, self.spec, self.path = index, name, spec, ("stations", name)
        self.crew = crews.get(spec.crew or "")
        self.repair_crew = crews.get((spec.breakdown and spec.breakdown.crew) or "")
        for crew in {self.crew, self.repair_crew}:
            if crew is not None:
                crew.stations.append(self)
        self.present = 0
        self.queue: list[Job] = []  # the next to be served comes first
        self.door: OrderedDict[Job, None] = OrderedDict()  # a dict is slow to lose its first, over and over
        self.awaiting_repair: OrderedDict[Server, None] = OrderedDict()
        self.blocked = 0
        self.cleared: Server | None = None  # by a pre-emption, for the next start
        count = 1 if spec.servers == math.inf else int(spec.servers)
        self.servers = {number: Server(self, number) for number in range(1, count + 1)}
        self.free = list(self.servers)  # the numbers of those up and empty, in order

    def __str__(self) -> str:
        return self.name

    def table(self, source: Source, *keys: str) -> tuple[tables.Station | tables.BySource, Path]:
        """The table whose `keys` hold for a source's jobs, and its path."""
        own = self.spec.by_source.get(source.name)
        if own is not None and any(getattr(own, key) is not None for key in keys):
            return own, (*self.path, "by_source", source.name)
        return self.spec, self.path

    @property
    def load(self) -> int:
        """The jobs present, and those known to be at the door."""
        return self.present + len(self.door)

    def enqueue(self, job: Job) -> None:
        job.claim, job.doing = _CLAIMS[self.spec.discipline](job), WAITING
        insort(self.queue, job, key=_in_queue)

    def dequeue(self, job: Job) -> None:
        del self.queue[bisect_left(self.queue, _in_queue(job), key=_in_queue)]

    def take(self, server: Server) -> None:
        """Take a server out of the free ones, if it is among them."""
        at = bisect_left(self.free, server.number)
        if self.free[at : at + 1] == [server.number]:
            del self.free[at]
        if not self.free and self.spec.servers == math.inf:
            number = next(n for n in range(len(self.servers) + 1, 0, -1) if n not in self.servers)
            self.servers[number] = Server(self, number)
            self.free.append(number)

    def offer(self, server: Server) -> None:
        """Count a server among the free ones, if it is now up and empty."""
        if server.job is None and not server.down:
            insort(self.free, server.number)

    def can_admit(self) -> bool:
        return bool(self.door) and self.present < self.spec.capacity

    def can_repair(self) -> bool:
        return bool(self.awaiting_repair) and available(self.repair_crew)

    def can_start(self) -> bool:
        return bool(self.queue and self.free) and available(self.crew)

    def victim(self) -> Job | None:
        """The job that a pre-emption would displace, if one is possible."""
        if self.spec.preempt is None or not self.queue:
            return None
        serving = (s.job for s in self.servers.values() if s.job is not None and s.job.doing == IN_SERVICE)
        worst = max(serving, key=_in_queue, default=None)
        return worst if worst is not None and self.queue[0].claim < worst.claim else None


class Instant:
    """The records of one time that are still to come.

    A job that finds no room writes nothing until it is admitted or lost, and a draw may be unknown until
    its record comes. Both can be learnt by looking ahead within the instant.
    """

    def __init__(self, rows: Sequence[Row], sources: Sequence[Source]):
        self._of_job: dict[tuple[int, int], deque[Row]] = {}
        self._of_server: dict[tuple[int, int], deque[Row]] = {}
        self.unborn: Counter[int] = Counter()  # by station, jobs whose first record is still to come there
        self.on_their_way: Counter[int] = Counter()  # likewise, jobs from other stations
        self.timed_steps = 0
        for row in rows:
            _, event, station, server, source, job = row
            if job:
                if job > sources[source].made and (source, job) not in self._of_job:
                    self.unborn[station] += 1
                    self.timed_steps += (job - 1) % sources[source].spec.batch == 0
                self._of_job.setdefault((source, job), deque()).append(row)
            if server:
                self._of_server.setdefault((station, server), deque()).append(row)
            self.timed_steps += event in (r.FINISH, r.REPAIR_END, r.FAIL, r.RENEGE)

    def pass_over(self, row: Row) -> None:
        if row.job:
            self._of_job[row.source, row.job].popleft()
        if row.server:
            self._of_server[row.station, row.server].popleft()

    def next_of_job(self, source: int, number: int) -> Row | None:
        rows = self._of_job.get((source, number))
        return rows[0] if rows else None

    def next_of_server(self, station: int, number: int) -> int | None:
        """The event of a server's next record."""
        rows = self._of_server.get((station, number))
        return rows[0].event if rows else None
