"""The auditor's picture of the system."""

import math
from bisect import bisect_left, insort
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from worldviews.errors import KeyPath
from worldviews.harness.audit.timers import NEVER, Span, Timer
from worldviews.model import spec as tables
from worldviews.rules import records as r

# What a job is doing. No instant ends with one that is on its way or struck.
ON_ITS_WAY, WAITING, IN_SERVICE, BLOCKED = "on its way", "waiting", "in service", "blocked"
STRUCK = "on a server that has stopped"

REACHING = (r.ARRIVE, r.BLOCK, r.LOSE, r.BALK)  # the records that name the station to which a job went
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
class Supply:
    """A crew, a pool or a stock, and the stations that take from it."""

    name: str
    index: int
    size: int  # at time 0
    free: int
    stations: list["Station"] = field(default_factory=list)


def available(crew: Supply | None) -> bool:
    return crew is None or crew.free > 0


@dataclass(eq=False)
class Group:
    """Stations between which jobs jockey."""

    index: int
    stations: list["Station"]


@dataclass(eq=False)
class Rota:
    """Where a station is in its shifts. `position` and `due` are those of the next change."""

    position: int = 0
    due: float = 0.0
    timer: Timer | None = None
    changing: dict[int, None] = field(default_factory=dict)  # servers whose record of this change is to come

    @property
    def shift(self) -> int:
        """The position of the last shift before the next change of duty."""
        return self.position - 1 if self.timer else self.position


@dataclass(eq=False)
class Source:
    index: int
    name: str
    spec: tables.Source
    made: int = 0
    arrivals: int = 0
    timer: Timer | None = None
    may_stop: bool = False
    period_ends: list[float] = field(default_factory=list)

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
    work: Span = NEVER  # its latest draw; `NEVER` while it has yet to draw from a server's stream
    left: Span = NEVER
    patience: Timer | None = None
    claim: Span = NEVER  # by which the discipline ranks it, lowest first
    started: bool = False  # in this visit
    may_balk: bool = True  # it has yet to make that choice on its way
    held: dict[Supply, int] = field(default_factory=dict)  # units of pools
    fate: str = ""  # once it is struck
    blocked_at: float = math.nan

    @property
    def ahead(self) -> bool:
        """Whether it has taken its units here, and so goes before jobs that have not."""
        return self.started and self.station is not None and bool(self.station.needs)

    def __str__(self) -> str:
        return f"{self.source.name} {self.number}"


@dataclass(eq=False, slots=True)
class Server:
    station: "Station"
    number: int
    job: Job | None = None
    down: bool = False
    on_duty: bool = True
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


def _in_queue(job: Job) -> tuple[bool, float, int]:
    return not job.ahead, job.claim[1], job.arrival


class Station:
    def __init__(
        self, index: int, name: str, spec: tables.Station, crews: dict[str, Supply], units: dict[str, Supply]
    ):
        self.index, self.name, self.spec, self.path = index, name, spec, ("stations", name)
        self.crew = crews.get(spec.crew or "")
        self.repair_crew = crews.get((spec.breakdown and spec.breakdown.crew) or "")
        self.needs = {units[name]: count for name, count in spec.take.items()}
        for supply in {self.crew, self.repair_crew, *self.needs}:
            if supply is not None:
                supply.stations.append(self)
        self.group: Group | None = None
        self.rota = Rota()
        self.on_duty = spec.shifts.servers[0] if spec.shifts else spec.servers
        self.full_at = math.nan  # the last time at which a job left it full
        self.present = 0
        self.queue: list[Job] = []  # the next to be served comes first
        self.unstarted: OrderedDict[Job, None] = OrderedDict()  # of those, in order of joining
        self.door: OrderedDict[Job, None] = OrderedDict()  # a dict is slow to lose its first, over and over
        self.awaiting_repair: OrderedDict[Server, None] = OrderedDict()
        self.blocked = 0
        self.cleared: Server | None = None  # by a pre-emption, for the next start
        count = 1 if spec.servers == math.inf else int(spec.servers)
        self.servers = {
            number: Server(self, number, on_duty=number <= self.on_duty) for number in range(1, count + 1)
        }
        self.free = [number for number in self.servers if number <= self.on_duty]  # up, on duty and empty

    def __str__(self) -> str:
        return self.name

    def table(self, source: Source, *keys: str) -> tuple[tables.Station | tables.BySource, KeyPath]:
        """The table whose `keys` hold for a source's jobs, and its path."""
        own = self.spec.by_source.get(source.name)
        if own is not None and any(getattr(own, key) is not None for key in keys):
            return own, (*self.path, "by_source", source.name)
        return self.spec, self.path

    @property
    def load(self) -> int:
        """The jobs present, and those known to be at the door."""
        return self.present + len(self.door)

    @property
    def excess(self) -> float:
        return self.load - self.on_duty

    @property
    def closed(self) -> bool:
        return self.on_duty == 0

    @property
    def serving(self) -> int:
        return self.present - len(self.queue) - self.blocked

    @property
    def most_to_come(self) -> float:
        """The most servers that are on duty, now or in a later shift."""
        if self.spec.shifts is None or self.spec.shifts.repeat:
            return self.spec.servers
        return max(self.on_duty, *self.spec.shifts.servers[self.rota.position :])

    def enqueue(self, job: Job) -> None:
        job.claim, job.doing = _CLAIMS[self.spec.discipline](job), WAITING
        insort(self.queue, job, key=_in_queue)
        if not job.started:
            self.unstarted[job] = None

    def dequeue(self, job: Job) -> None:
        del self.queue[bisect_left(self.queue, _in_queue(job), key=_in_queue)]
        self.unstarted.pop(job, None)

    def review(self, server: Server) -> None:
        """Count a server among the free ones, or not, now that something about it has changed."""
        at = bisect_left(self.free, server.number)
        listed = self.free[at : at + 1] == [server.number]
        is_free = server.job is None and not server.down and server.on_duty
        self.free[at : at + listed] = [server.number] * is_free
        if not self.free and self.spec.servers == math.inf:
            number = next(n for n in range(len(self.servers) + 1, 0, -1) if n not in self.servers)
            self.servers[number] = Server(self, number)
            self.free.append(number)

    def lacks(self, job: Job | None = None) -> list[Supply]:
        """The pools and stocks that have too little for `job`, by default the next."""
        if (job or self.queue[0]).started:
            return []
        return [supply for supply, count in self.needs.items() if supply.free < count]

    def can_admit(self) -> bool:
        return bool(self.door) and self.present < self.spec.capacity

    def can_repair(self) -> bool:
        return bool(self.awaiting_repair) and available(self.repair_crew)

    def can_start(self) -> bool:
        return bool(self.queue and self.free) and available(self.crew) and not self.lacks()

    def victim(self) -> Job | None:
        """The job that a pre-emption would displace, if one is possible."""
        if self.spec.preempt is None or not self.queue:
            return None
        serving = (x.job for x in self.servers.values() if x.on_duty and x.job and x.job.doing == IN_SERVICE)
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
        self.reaching: Counter[int] = Counter()  # by station, all such records of the instant
        self.opening = True  # no record has been followed yet
        self.doors_known = False  # `Order` is at work, and puts at the doors the jobs that write no record
        self.timed_steps = 0
        for row in rows:
            _, event, station, server, source, job = row
            if job:
                if job > sources[source].made and (source, job) not in self._of_job:
                    self.unborn[station] += 1
                    self.timed_steps += (job - 1) % sources[source].spec.batch == 0
                self._of_job.setdefault((source, job), deque()).append(row)
                self.reaching[station] += event in REACHING
            if server or not job:
                self._of_server.setdefault((station, server), deque()).append(row)
            self.timed_steps += event in (r.FINISH, r.REPAIR_END, r.FAIL, r.RENEGE)
        self.timed_steps += len({(row.station, row.event) for row in rows if row.event in (r.ON, r.OFF)})

    def unseen(self, station: Station) -> int:
        """How many jobs may be at a station's door without a record or `Order` having said so."""
        if self.doors_known:
            return 0
        waits = station.spec.capacity < math.inf
        return self.on_their_way[station.index] + waits * self.unborn[station.index]

    def pass_over(self, row: Row) -> None:
        if row.job:
            self._of_job[row.source, row.job].popleft()
        if row.server or not row.job:
            self._of_server[row.station, row.server].popleft()

    def next_of_job(self, source: int, number: int) -> Row | None:
        rows = self._of_job.get((source, number))
        return rows[0] if rows else None

    def next_of_server(self, server: Server) -> int | None:
        """The event of a server's next record, but for what a shift does. One with no server may be its."""
        station = server.station.index
        rows = self._of_server.get((station, server.number)) or self._of_server.get((station, 0)) or ()
        return next((row.event for row in rows if row.event not in (r.ON, r.OFF, r.INTERRUPT, r.SCRAP)), None)

    def next_event(self, job: Job) -> int | None:
        row = self.next_of_job(job.source.index, job.number)
        return None if row is None else row.event
