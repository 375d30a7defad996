"""The auditor's own picture of jobs, servers and stations, and of the records left in the present instant."""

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

# A job's status, in the words that messages use.
WAITING = "waiting"
IN_SERVICE = "in service"
BLOCKED = "blocked"
# These two last only until the job's next record, which must come in the same instant.
ON_ITS_WAY = "on its way"
STOPPED = "on a server that has stopped"

# These records name the station to which a job went. All others name the station where it was.
DESTINATION_EVENTS = (r.ARRIVE, r.BLOCK, r.LOSE, r.BALK)
RECORD_OF_FATE = {"resume": r.INTERRUPT, "restart": r.INTERRUPT, "resample": r.INTERRUPT, "scrap": r.SCRAP}


class Row(NamedTuple):
    """A record, with the numbers that `Records` has for its names. A `server` or `job` of 0 is none."""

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


def is_available(crew: Supply | None) -> bool:
    """Whether a step that needs `crew`, or no crew, can have someone."""
    return crew is None or crew.free > 0


@dataclass(eq=False)
class JockeyingGroup:
    """Stations between which jobs jockey."""

    index: int
    stations: list["Station"]


@dataclass(eq=False)
class ShiftChange:
    """A station's next change of duty: the `position` of the shift that then begins, and when it is `due`."""

    position: int = 0
    due: float = 0.0
    timer: Timer | None = None


@dataclass(eq=False)
class Source:
    index: int
    name: str
    spec: tables.Source
    jobs_made: int = 0
    batches_made: int = 0
    timer: Timer | None = None
    may_have_stopped: bool = False  # only unknown draws could tell whether `timer` will ever fire
    period_ends: list[float] = field(default_factory=list)  # of its profile, in ticks

    def __str__(self) -> str:
        return self.name


@dataclass(eq=False, slots=True)
class Job:
    source: Source
    number: int
    due: Span
    route: tables.Routed  # the table that says where it goes next
    destinations: tuple[str, ...]  # those of `route` that its routing draw allows
    status: str = ON_ITS_WAY
    station: "Station | None" = None  # where it is or, on its way, where it finished
    server: "Server | None" = None
    target: "Station | None" = None  # where it is going; `None` also stands for the exit
    join_order: int = 0  # its place in the order of all arrive records
    work: Span = NEVER  # its latest draw; `NEVER` while it has yet to draw from a server's stream
    work_left: Span = NEVER
    patience: Timer | None = None
    rank: Span = NEVER  # the discipline serves the lowest first
    started: bool = False  # in this visit
    may_balk: bool = True  # it has yet to make that choice on its way
    held: dict[Supply, int] = field(default_factory=dict)  # units of pools
    fate: str = ""  # what is to become of it, once it is `STOPPED`
    blocked_at: float = math.nan

    @property
    def has_taken_units(self) -> bool:
        """Whether it has taken its units at this station, and so goes before jobs that have not."""
        return self.started and self.station is not None and bool(self.station.takes)

    def __str__(self) -> str:
        return f"{self.source.name} {self.number}"


@dataclass(eq=False, slots=True)
class Server:
    station: "Station"
    number: int
    job: Job | None = None
    down: bool = False
    on_duty: bool = True
    failure_order: int = 0  # its place in the order of all fail records
    uptime: Span = NEVER  # what is left of it while a busy clock stands still
    service: Timer | None = None
    failure: Timer | None = None
    repair: Timer | None = None

    @property
    def job_in_service(self) -> Job | None:
        """Its job, unless that is blocked or stopped."""
        if self.job is not None and self.job.status == IN_SERVICE:
            return self.job
        return None

    def __str__(self) -> str:
        return f"server {self.number} of {self.station.name}"


# A rank is a span, because a due date or an amount of work may be known only between bounds.
_RANK_BY_DISCIPLINE: dict[str, Callable[[Job], Span]] = {
    "fifo": lambda job: Span(0, 0),
    "lifo": lambda job: Span(-job.join_order, -job.join_order),
    "priority": lambda job: Span(job.source.spec.priority, job.source.spec.priority),
    "edd": lambda job: job.due,
    "spt": lambda job: job.work_left,
}


def _queue_order(job: Job) -> tuple[bool, float, int]:
    """Jobs that hold their units come first, then those of the lowest rank, then those that joined first."""
    return not job.has_taken_units, job.rank.most, job.join_order


class Station:
    """A station's queue, door and servers. The `can_` methods are the conditions of the rules' steps."""

    def __init__(
        self, index: int, name: str, spec: tables.Station, crews: dict[str, Supply], units: dict[str, Supply]
    ):
        self.index = index
        self.name = name
        self.spec = spec
        self.path = ("stations", name)
        self.group: JockeyingGroup | None = None

        self.crew = crews[spec.crew] if spec.crew else None
        self.repair_crew = crews[spec.breakdown.crew] if spec.breakdown and spec.breakdown.crew else None
        self.takes = {units[unit]: count for unit, count in spec.take.items()}
        for supply in {self.crew, self.repair_crew, *self.takes}:
            if supply is not None:
                supply.stations.append(self)

        self.present = 0  # the jobs that wait, are in service or are blocked here
        self.blocked = 0
        self.last_full_at = math.nan  # the last time at which a job left while the station was full
        self.queue: list[Job] = []  # the next to be served comes first
        # These three are ordered sets. A plain dict would grow slow as its first key is removed repeatedly.
        self.unstarted: OrderedDict[Job, None] = OrderedDict()  # of the jobs in the queue, as they joined
        self.door: OrderedDict[Job, None] = OrderedDict()
        self.awaiting_repair: OrderedDict[Server, None] = OrderedDict()

        self.on_duty = spec.shifts.servers[0] if spec.shifts else spec.servers
        self.next_change = ShiftChange()
        self.changing_duty: dict[int, None] = {}  # the servers whose record of this shift step is to come
        self.preempted: Server | None = None  # the next start takes over this server
        # With `inf` servers, `update_free` adds one whenever none is free.
        count = 1 if spec.servers == math.inf else int(spec.servers)
        self.servers = {
            number: Server(self, number, on_duty=number <= self.on_duty) for number in range(1, count + 1)
        }
        self.free = [number for number in self.servers if number <= self.on_duty]  # up, on duty and empty

    def __str__(self) -> str:
        return self.name

    def table_for(self, source: Source, *keys: str) -> tuple[tables.Station | tables.BySource, KeyPath]:
        """The table whose `keys` hold for a source's jobs, and its path."""
        own = self.spec.by_source.get(source.name)
        if own is not None and any(getattr(own, key) is not None for key in keys):
            return own, (*self.path, "by_source", source.name)
        return self.spec, self.path

    @property
    def length(self) -> int:
        """The jobs present, and those known to be at the door."""
        return self.present + len(self.door)

    @property
    def full(self) -> bool:
        return self.length >= self.spec.capacity

    @property
    def excess(self) -> float:
        """How many more jobs it has than servers on duty. Jobs jockey by this measure."""
        return self.length - self.on_duty

    @property
    def closed(self) -> bool:
        return self.on_duty == 0

    @property
    def serving(self) -> int:
        return self.present - len(self.queue) - self.blocked

    @property
    def shift(self) -> int:
        """The position of the last shift before the next change of duty."""
        change = self.next_change
        return change.position - 1 if change.timer else change.position

    @property
    def most_on_duty(self) -> float:
        """The most servers that are on duty, now or in a later shift."""
        if self.spec.shifts is None or self.spec.shifts.repeat:
            return self.spec.servers
        return max(self.on_duty, *self.spec.shifts.servers[self.next_change.position :])

    def enqueue(self, job: Job) -> None:
        job.rank = _RANK_BY_DISCIPLINE[self.spec.discipline](job)
        job.status = WAITING
        insort(self.queue, job, key=_queue_order)
        if not job.started:
            self.unstarted[job] = None

    def dequeue(self, job: Job) -> None:
        del self.queue[bisect_left(self.queue, _queue_order(job), key=_queue_order)]
        self.unstarted.pop(job, None)

    def first_at_door(self) -> Job:
        return next(iter(self.door))

    def last_unstarted(self) -> Job:
        return next(reversed(self.unstarted))

    def first_awaiting_repair(self) -> Server:
        return next(iter(self.awaiting_repair))

    def first_changing_duty(self) -> Server:
        return self.servers[next(iter(self.changing_duty))]

    def update_free(self, server: Server) -> None:
        """Bring `free` up to date after a change to `server`."""
        position = bisect_left(self.free, server.number)
        is_listed = position < len(self.free) and self.free[position] == server.number
        is_free = server.job is None and not server.down and server.on_duty
        if is_free and not is_listed:
            self.free.insert(position, server.number)
        elif is_listed and not is_free:
            del self.free[position]

        if not self.free and self.spec.servers == math.inf:
            # A record may have named a server out of turn and so taken the next number. That has left a lower
            # number unused.
            number = len(self.servers) + 1
            while number in self.servers:
                number -= 1
            self.servers[number] = Server(self, number)
            self.free.append(number)

    def shortages(self, job: Job) -> list[Supply]:
        """The pools and stocks that have too little for `job` to start."""
        if job.started:
            return []
        return [supply for supply, count in self.takes.items() if supply.free < count]

    def can_admit(self) -> bool:
        return bool(self.door) and self.present < self.spec.capacity

    def can_repair(self) -> bool:
        return bool(self.awaiting_repair) and is_available(self.repair_crew)

    def can_start(self) -> bool:
        if not self.queue or not self.free:
            return False
        return is_available(self.crew) and not self.shortages(self.queue[0])

    def job_to_preempt(self) -> Job | None:
        """The job that a pre-emption would displace, if one is possible."""
        if self.spec.preempt is None or not self.queue:
            return None
        on_duty = [server for server in self.servers.values() if server.on_duty]
        jobs = [server.job_in_service for server in on_duty if server.job_in_service is not None]
        least_urgent = max(jobs, key=_queue_order, default=None)
        if least_urgent is not None and self.queue[0].rank < least_urgent.rank:
            return least_urgent
        return None


class Instant:
    """The records of one time that are still to come.

    A job that finds no room writes nothing until it is admitted or lost, and a draw may be unknown until
    its record comes. Both can be learnt by looking ahead within the instant.
    """

    def __init__(self, rows: Sequence[Row], sources: Sequence[Source]):
        self.at_first_record = True
        # While the order of steps is being checked, `Order` puts at the doors the jobs that write no record.
        self.doors_known = False
        self.timed_steps = 0  # in the whole instant

        # These count by the index of the station.
        self.coming_from_sources: Counter[int] = Counter()  # new jobs whose first record is still to come
        self.coming_from_stations: Counter[int] = Counter()  # jobs on their way, likewise
        self.destination_records: Counter[int] = Counter()  # in the whole instant

        self._rows_of_job: dict[tuple[int, int], deque[Row]] = {}
        self._rows_of_server: dict[tuple[int, int], deque[Row]] = {}
        shift_steps = set()
        for row in rows:
            if row.job:
                self._add_job_row(row, sources[row.source])
            if _is_about_server(row):
                self._rows_of_server.setdefault((row.station, row.server), deque()).append(row)
            if row.event in (r.FINISH, r.REPAIR_END, r.FAIL, r.RENEGE):
                self.timed_steps += 1
            elif row.event in (r.ON, r.OFF):
                shift_steps.add((row.station, row.event))  # one step writes a record for each server
        self.timed_steps += len(shift_steps)

    def _add_job_row(self, row: Row, source: Source) -> None:
        key = (row.source, row.job)
        is_first_of_new_job = row.job > source.jobs_made and key not in self._rows_of_job
        if is_first_of_new_job:
            self.coming_from_sources[row.station] += 1
            is_first_of_batch = (row.job - 1) % source.spec.batch == 0
            if is_first_of_batch:
                self.timed_steps += 1
        self._rows_of_job.setdefault(key, deque()).append(row)
        if row.event in DESTINATION_EVENTS:
            self.destination_records[row.station] += 1

    def unseen_at_door(self, station: Station) -> int:
        """How many jobs may be at a station's door without the auditor knowing of it."""
        if self.doors_known:
            return 0
        unseen = self.coming_from_stations[station.index]
        if station.spec.capacity < math.inf:
            unseen += self.coming_from_sources[station.index]
        return unseen

    def consume(self, row: Row) -> None:
        """Take `row`, which is about to be followed, out of the records that are still to come."""
        if row.job:
            self._rows_of_job[row.source, row.job].popleft()
        if _is_about_server(row):
            self._rows_of_server[row.station, row.server].popleft()

    def next_row(self, source: Source, number: int) -> Row | None:
        """The next record of a job, which need not have been made yet."""
        rows = self._rows_of_job.get((source.index, number))
        return rows[0] if rows else None

    def next_event_of_job(self, job: Job) -> int | None:
        row = self.next_row(job.source, job.number)
        return None if row is None else row.event

    def next_event_of_server(self, server: Server) -> int | None:
        """The event of a server's next record, leaving out those that a change of shift can write."""
        station = server.station.index
        rows = self._rows_of_server.get((station, server.number))
        if not rows:
            rows = self._rows_of_server.get((station, 0))  # a record that names no server may be about this
        for row in rows or ():
            if row.event not in (r.ON, r.OFF, r.INTERRUPT, r.SCRAP):
                return row.event
        return None


def _is_about_server(row: Row) -> bool:
    """A record without a job is about a server, even if the log names none."""
    return bool(row.server) or not row.job
