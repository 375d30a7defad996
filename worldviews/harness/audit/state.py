"""The auditor's own picture of a run: its sources, jobs, servers and stations.

The auditor checks a trajectory by replaying its records on these objects. They hold the state and answer
questions about it, while `replay.py` and `servers.py` make the changes. Each `spec` is the part of the model
that describes the object, and each `index` is its position in the model file.

- An *instant* is all the records that have one time. The class `Instant` lets the auditor look ahead in it.
- A job that finds a station full waits at its *door*. If the job keeps its server at the previous station
  meanwhile, it is *blocked*. Any other job at a door is admitted or lost within the same instant.
- A `Bounds` is the least and the most that a time or duration can be, in ticks of the model's clock. The two
  differ when the auditor does not know the run's random draws. Both are infinite in `NEVER`, which also
  stands for a value that has not been set yet.
- A `Timer` is a step that the auditor expects at a later time, such as the end of a service.
"""

import math
from bisect import bisect_left, insort
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from worldviews.errors import KeyPath
from worldviews.harness.audit.timers import NEVER, Bounds, Timer
from worldviews.model import spec as specs
from worldviews.rules import records as r

# A job's status, in the words that messages use.
WAITING = "waiting"
IN_SERVICE = "in service"
BLOCKED = "blocked"
# These two last only until the job's next record, which must come in the same instant.
ON_ITS_WAY = "on its way"  # it is new, has finished or is changing queues, and has yet to get anywhere
STOPPED = "on a server that has stopped"  # the server has failed or gone off duty during the service

# These records name the station to which a job went. All others name the station where it was.
DESTINATION_EVENTS = (r.ARRIVE, r.BLOCK, r.LOSE, r.BALK)
# A job's fate is what the model says becomes of it when its service is cut short. Each fate has its record.
RECORD_OF_FATE = {"resume": r.INTERRUPT, "restart": r.INTERRUPT, "resample": r.INTERRUPT, "scrap": r.SCRAP}


class Row(NamedTuple):
    """One record of the trajectory, with numbers in place of its names."""

    time: float  # in the model's unit
    event: int  # such as `r.ARRIVE`
    station: int  # the station's index
    server: int  # counted from 1, or 0 if the record names no server
    source: int  # the index of the job's source, or -1 if the record names no job
    job: int  # counted from 1 for each source, or 0 if the record names no job


@dataclass(eq=False)
class Supply:
    """Something countable that stations share: a crew of people, a pool of units to borrow, or a stock."""

    name: str
    index: int
    size: int  # at time 0
    free: int
    stations: list["Station"] = field(default_factory=list)  # the stations that take from it


def crew_is_available(crew: Supply | None) -> bool:
    """Whether `crew` has a free member. `None` means that no crew is needed, and gives true."""
    return crew is None or crew.free > 0


@dataclass(eq=False)
class JockeyingGroup:
    """Stations between which waiting jobs jockey, that is, change queues."""

    index: int
    stations: list["Station"]


@dataclass(eq=False)
class ShiftChange:
    """The next time that a station's number of servers on duty changes.

    If no change is to come, `timer` is `None`, and `position` points to a shift that has as many servers as
    are on duty now.
    """

    position: int = 0  # of the shift that then begins, in the station's list of shifts
    due: float = 0.0  # in ticks
    timer: Timer | None = None


@dataclass(eq=False)
class Source:
    index: int
    name: str
    spec: specs.Source
    jobs_made: int = 0
    batches_made: int = 0
    timer: Timer | None = None  # for the next arrival; `None` once the source has surely stopped
    may_have_stopped: bool = False  # whether an unknown draw may have stopped it, although `timer` is set
    # If the source has a profile of arrival rates, the tick at which each period ends. Filled on first use.
    period_ends: list[float] = field(default_factory=list)

    def __str__(self) -> str:
        return self.name


@dataclass(eq=False, slots=True)
class Job:
    source: Source
    number: int
    due: Bounds  # its due date
    route: specs.Routed  # the source or station whose `to` or `to_shortest` says where it goes next
    destinations: tuple[str, ...]  # where it may go next; a known routing draw narrows these to one
    status: str = ON_ITS_WAY
    station: "Station | None" = None  # where it is or has just been; `None` until it joins its first station
    server: "Server | None" = None
    target: "Station | None" = None  # where it is going, while on its way or blocked; `None` for the exit
    join_order: int = 0  # a number that is higher for a job that joined its station later
    # The service time drawn for it. If each server has its own distribution, this is `NEVER` until it starts.
    work: Bounds = NEVER
    # The service time that it needs from its next start. After an interruption this can be less than `work`.
    work_left: Bounds = NEVER
    patience_timer: Timer | None = None  # when this fires, the job gives up waiting
    queue_rank: Bounds = NEVER  # the queue's discipline serves the lowest rank first
    started: bool = False  # whether its service at this station has begun, even if it was then interrupted
    may_balk: bool = True  # whether it has yet to choose between joining `target` and refusing to
    held: dict[Supply, int] = field(default_factory=dict)  # how many units it holds of each pool
    fate: str = ""  # a key of `RECORD_OF_FATE`, set when its service is cut short
    blocked_at: float = math.nan  # the time of its block record; NaN unless it is blocked

    @property
    def has_taken_units(self) -> bool:
        """Whether it has taken units of a pool or stock in this visit, as a job does when it first starts."""
        return self.started and self.station is not None and bool(self.station.units_to_take)

    def __str__(self) -> str:
        return f"{self.source.name} {self.number}"


@dataclass(eq=False, slots=True)
class Server:
    station: "Station"
    number: int
    job: Job | None = None
    down: bool = False
    on_duty: bool = True
    failure_order: int = 0  # a number that is higher for a server that failed later
    uptime: Bounds = NEVER  # the time to its next failure, as drawn or as left when that timer was paused
    service_timer: Timer | None = None
    failure_timer: Timer | None = None
    repair_timer: Timer | None = None

    @property
    def job_in_service(self) -> Job | None:
        """Its job, unless that is blocked or stopped."""
        if self.job is not None and self.job.status == IN_SERVICE:
            return self.job
        return None

    def __str__(self) -> str:
        return f"server {self.number} of {self.station.name}"


# A job's rank under each queue discipline. A rank is a `Bounds` because two disciplines rank by values that
# may be random: "edd" (earliest due date) and "spt" (shortest processing time).
_RANK_BY_DISCIPLINE: dict[str, Callable[[Job], Bounds]] = {
    "fifo": lambda job: Bounds(0, 0),
    "lifo": lambda job: Bounds(-job.join_order, -job.join_order),
    "priority": lambda job: Bounds(job.source.spec.priority, job.source.spec.priority),
    "edd": lambda job: job.due,
    "spt": lambda job: job.work_left,
}


def _queue_order(job: Job) -> tuple[bool, float, int]:
    """Return the sort key of a queue.

    Interrupted jobs that have already taken their units come first, then the lowest rank, then the first to
    join. An uncertain rank counts as the most that it can be.
    """
    return not job.has_taken_units, job.queue_rank.most, job.join_order


class Station:
    """A station's queue, door and servers. Each `can_` method says whether a step is possible here now."""

    def __init__(
        self, index: int, name: str, spec: specs.Station, crews: dict[str, Supply], units: dict[str, Supply]
    ):
        """`crews` has the model's crews by name, and `units` its pools and stocks."""
        self.index = index
        self.name = name
        self.spec = spec
        self.path = ("stations", name)  # where the station is in the model, which names its random streams
        self.jockeying_group: JockeyingGroup | None = None

        self.crew = crews[spec.crew] if spec.crew else None  # each service needs one member of this crew
        self.repair_crew = crews[spec.breakdown.crew] if spec.breakdown and spec.breakdown.crew else None
        # How many units of each pool or stock a job needs in order to start.
        self.units_to_take = {units[unit]: count for unit, count in spec.take.items()}
        for supply in {self.crew, self.repair_crew, *self.units_to_take}:
            if supply is not None:
                supply.stations.append(self)

        self.jobs_present = 0  # how many jobs wait, are in service or are blocked here
        self.jobs_blocked = 0
        self.last_full_at = math.nan  # the last time at which a job left while the station was full
        self.queue: list[Job] = []  # the next to be served comes first
        # The next three are sets in order of entry. A plain dict would grow slow as its first key is removed
        # repeatedly.
        self.unstarted_jobs: OrderedDict[Job, None] = OrderedDict()  # the queue without its interrupted jobs
        self.door: OrderedDict[Job, None] = OrderedDict()
        self.awaiting_repair: OrderedDict[Server, None] = OrderedDict()

        self.servers_on_duty = spec.shifts.servers[0] if spec.shifts else spec.servers
        self.next_shift_change = ShiftChange()
        # During a change of shift, the numbers of the servers whose on or off record is still to come.
        self.servers_changing_duty: dict[int, None] = {}
        # Just after an urgent job has displaced another, the server on which the urgent job is to start.
        self.preempted_server: Server | None = None
        # A station with infinitely many servers begins with one, and `update_free` adds more as needed.
        count = 1 if spec.servers == math.inf else int(spec.servers)
        self.servers = {
            number: Server(self, number, on_duty=number <= self.servers_on_duty)
            for number in range(1, count + 1)
        }
        # The numbers of the servers that are up, on duty and empty, lowest first.
        self.free_servers = [number for number in self.servers if number <= self.servers_on_duty]

    def __str__(self) -> str:
        return self.name

    def settings_for(self, source: Source, *keys: str) -> tuple[specs.Station | specs.BySource, KeyPath]:
        """Return the part of the model that sets `keys` for a source's jobs, and the path of that part.

        That is the station's `by_source` entry for the source, if the entry sets any of the keys, such as
        "service". Otherwise it is the station itself.
        """
        own = self.spec.by_source.get(source.name)
        if own is not None and any(getattr(own, key) is not None for key in keys):
            return own, (*self.path, "by_source", source.name)
        return self.spec, self.path

    @property
    def present_or_at_door(self) -> int:
        return self.jobs_present + len(self.door)

    @property
    def full(self) -> bool:
        return self.present_or_at_door >= self.spec.capacity

    @property
    def excess(self) -> float:
        """How many more jobs it has than servers on duty. Jobs jockey by this measure."""
        return self.present_or_at_door - self.servers_on_duty

    @property
    def closed(self) -> bool:
        return self.servers_on_duty == 0

    @property
    def jobs_in_service(self) -> int:
        return self.jobs_present - len(self.queue) - self.jobs_blocked

    @property
    def shift_position(self) -> int:
        """The position of the present shift in the station's list of shifts, where -1 means the last.

        The auditor follows only the changes in the number on duty. So if successive shifts have the same
        number, this may give a later one of them than is under way.
        """
        change = self.next_shift_change
        return change.position - 1 if change.timer else change.position

    @property
    def most_servers_on_duty(self) -> float:
        """The most servers that are on duty, now or in a later shift."""
        if self.spec.shifts is None or self.spec.shifts.repeat:
            return self.spec.servers
        in_later_shifts = self.spec.shifts.servers[self.next_shift_change.position :]
        return max(self.servers_on_duty, *in_later_shifts)

    def enqueue(self, job: Job) -> None:
        job.queue_rank = _RANK_BY_DISCIPLINE[self.spec.discipline](job)
        job.status = WAITING
        insort(self.queue, job, key=_queue_order)
        if not job.started:
            self.unstarted_jobs[job] = None

    def dequeue(self, job: Job) -> None:
        del self.queue[bisect_left(self.queue, _queue_order(job), key=_queue_order)]
        self.unstarted_jobs.pop(job, None)

    def first_at_door(self) -> Job:
        return next(iter(self.door))

    def last_unstarted(self) -> Job:
        return next(reversed(self.unstarted_jobs))

    def first_awaiting_repair(self) -> Server:
        return next(iter(self.awaiting_repair))

    def first_changing_duty(self) -> Server:
        return self.servers[next(iter(self.servers_changing_duty))]

    def update_free(self, server: Server) -> None:
        """Bring `free_servers` up to date after a change to `server`."""
        position = bisect_left(self.free_servers, server.number)
        is_listed = position < len(self.free_servers) and self.free_servers[position] == server.number
        is_free = server.job is None and not server.down and server.on_duty
        if is_free and not is_listed:
            self.free_servers.insert(position, server.number)
        elif is_listed and not is_free:
            del self.free_servers[position]

        if not self.free_servers and self.spec.servers == math.inf:
            self._add_free_server()

    def _add_free_server(self) -> None:
        # The new number is normally the next in turn. But the records may have named servers 1 and 3, and not
        # 2. The count then suggests 3, which is taken, and the search goes down to the gap.
        number = len(self.servers) + 1
        while number in self.servers:
            number -= 1
        self.servers[number] = Server(self, number)
        self.free_servers.append(number)

    def shortages(self, job: Job) -> list[Supply]:
        """The pools and stocks that have too little for `job` to start."""
        if job.started:
            return []  # an interrupted job has kept the units that it took
        return [supply for supply, count in self.units_to_take.items() if supply.free < count]

    def can_admit(self) -> bool:
        return bool(self.door) and self.jobs_present < self.spec.capacity

    def can_repair(self) -> bool:
        return bool(self.awaiting_repair) and crew_is_available(self.repair_crew)

    def can_start(self) -> bool:
        if not self.queue or not self.free_servers:
            return False
        return crew_is_available(self.crew) and not self.shortages(self.queue[0])

    def job_to_preempt(self) -> Job | None:
        """Return the job in service that the first waiting job may displace, or `None` if there is none."""
        if self.spec.preempt is None or not self.queue:
            return None
        on_duty = [server for server in self.servers.values() if server.on_duty]
        jobs = [server.job_in_service for server in on_duty if server.job_in_service is not None]
        least_urgent = max(jobs, key=_queue_order, default=None)
        if least_urgent is not None and self.queue[0].queue_rank < least_urgent.queue_rank:
            return least_urgent
        return None


class Instant:
    """The records of the present time, arranged so that the auditor can look ahead at those still to come.

    Looking ahead answers two questions. A finish record does not say where its job goes, but the job's next
    record does. And a job at a door writes no record unless it blocks, so only its later arrive or lose
    record shows that it may be there now.
    """

    def __init__(self, rows: Sequence[Row], sources: Sequence[Source]):
        self.at_first_record = True  # the auditor clears this once it has replayed a record of the instant
        # The auditor sets this while it is checking the order of steps. It then knows when each job comes to
        # a door, and so each station's `door` is complete.
        self.doors_known = False
        # How many timers fired in this instant. A batch of arrivals, or a change of shift, has just one.
        self.timed_steps = 0

        # The next three are keyed by a station's index. The first two count the jobs whose record at that
        # station is still to come, and the auditor keeps them up to date as it replays the records.
        self.coming_from_sources: Counter[int] = Counter()  # the instant's new jobs, counted in advance
        self.coming_from_stations: Counter[int] = Counter()  # other jobs, counted as they leave a station
        self.destination_records: Counter[int] = Counter()  # the `DESTINATION_EVENTS` of the whole instant

        # The records still to come, by (source's index, job's number) and (station's index, server's number).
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

    def most_unseen_at_door(self, station: Station) -> int:
        """Return how many jobs may be at a station's door although `station.door` does not list them."""
        if self.doors_known:
            return 0
        unseen = self.coming_from_stations[station.index]
        if station.spec.capacity < math.inf:  # with unlimited room, a new job joins as soon as it is made
            unseen += self.coming_from_sources[station.index]
        return unseen

    def consume(self, row: Row) -> None:
        """Take `row`, which is about to be replayed, out of the records that are still to come."""
        if row.job:
            self._rows_of_job[row.source, row.job].popleft()
        if _is_about_server(row):
            self._rows_of_server[row.station, row.server].popleft()

    def next_row(self, source: Source, number: int) -> Row | None:
        """Return the next record in this instant of a source's job, even if the job has not been made yet."""
        rows = self._rows_of_job.get((source.index, number))
        return rows[0] if rows else None

    def next_event_of_job(self, job: Job) -> int | None:
        row = self.next_row(job.source, job.number)
        return None if row is None else row.event

    def next_event_of_server(self, server: Server) -> int | None:
        """Return the event of a server's next record in this instant, or `None` if it has no more.

        Callers use this to learn which of the server's own timers fires next. A change of shift may come
        before that, so the kinds of record that such a change can write are skipped.
        """
        station = server.station.index
        rows = self._rows_of_server.get((station, server.number))
        if not rows:
            # A record that names no server has the number 0, and may be about this server.
            rows = self._rows_of_server.get((station, 0))
        for row in rows or ():
            if row.event not in (r.ON, r.OFF, r.INTERRUPT, r.SCRAP):
                return row.event
        return None


def _is_about_server(row: Row) -> bool:
    """Whether a record names a server or, like a failure that lacks its server's number, names no job."""
    return bool(row.server) or not row.job
