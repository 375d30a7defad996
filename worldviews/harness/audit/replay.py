"""Follows jobs from place to place, and checks what must hold in any order of simultaneous steps.

Each of the methods `arrive`, `block`, `lose`, `balk`, `exit`, `renege` and `jockey` checks one record of
that kind and applies it to the state. `servers.py` does the same for the records that name a server.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate, count

from worldviews.harness.audit import choices
from worldviews.harness.audit.draws import PossibleDraws
from worldviews.harness.audit.state import (
    BLOCKED,
    DESTINATION_EVENTS,
    ON_ITS_WAY,
    STOPPED,
    WAITING,
    Instant,
    Job,
    JockeyingGroup,
    Row,
    Server,
    Source,
    Station,
    Supply,
)
from worldviews.harness.audit.timers import NEVER, Span, Timer, Timers
from worldviews.harness.audit.violations import FatalViolation, Flag
from worldviews.model import EXIT, Model
from worldviews.rules import records as r


class Replay:
    """The state that the records so far lead to.

    Without `logs_exits`, a job that finishes and has no further record is taken to have left.
    """

    def __init__(self, model: Model, timers: Timers, draws: PossibleDraws, flag: Flag, logs_exits: bool):
        self.timers = timers
        self.draws = draws
        self.flag = flag
        self._logs_exits = logs_exits
        self._by_excess = model.shortest_by == "excess"

        crews = _supplies(model.crews)
        self.units = _supplies({**model.pools, **model.stocks})
        self.pools = model.pools
        self.sources = [Source(index, name, spec) for index, (name, spec) in enumerate(model.sources.items())]
        self.stations = [
            Station(index, name, spec, crews, self.units)
            for index, (name, spec) in enumerate(model.stations.items())
        ]
        self._stations_by_name = {station.name: station for station in self.stations}
        for index, names in enumerate(model.jockeying):
            group = JockeyingGroup(index, [self._stations_by_name[name] for name in names])
            for station in group.stations:
                station.group = group

        self.jobs: dict[tuple[int, int], Job] = {}  # by the source's index and the job's number
        self.non_residents = 0  # in the system
        self.departures = 0
        self.serial = count(1)  # numbers arrivals and failures in the order in which they happen

        self.instant = Instant([], [])
        self.awaiting_record: dict[Job, None] = {}  # the jobs that are `ON_ITS_WAY` or `STOPPED`
        self.changed_stations: set[Station] = set()  # where a conditional step may have become possible
        for source in self.sources:
            set_arrival_timer(source, timers, draws)

    # The records of jobs

    def arrive(self, row: Row, station: Station) -> None:
        job = self.job_of(row, ON_ITS_WAY, BLOCKED)
        if job.status == BLOCKED:
            self._unblock(job, station)
        else:
            self._reach(job, station)
        room = station.spec.capacity - station.present
        if room <= 0:
            self.flag("capacity", f"{station} is full, with {station.present} jobs")
        elif job.station is not station and self._ahead_at_door(job, station) >= room:
            self.flag("discipline", f"{station.first_at_door()} came to the door of {station} first")

        station.door.pop(job, None)
        patience = self._draw_on_joining(job, station)
        job.station = station
        job.join_order = next(self.serial)
        job.blocked_at = math.nan
        job.started = False
        job.patience = self.timers.set("renege", job, (station.index, job.join_order), patience)
        station.present += 1
        station.enqueue(job)

    def block(self, row: Row, station: Station) -> None:
        job = self.job_of(row, ON_ITS_WAY)
        if job.station is None:
            raise FatalViolation("capacity", "a job from a source never blocks")
        self._reach(job, station)
        if station.spec.when_full != "block":
            self.flag("capacity", f"{station} loses the jobs that find it full")
        self._check_full(job, station)
        job.status = BLOCKED
        job.blocked_at = self.timers.time
        job.station.blocked += 1
        station.door[job] = None

    def lose(self, row: Row, station: Station) -> None:
        job = self.job_of(row, ON_ITS_WAY)
        self._reach(job, station)
        if job.station is not None and station.spec.when_full != "lose":
            self.flag("capacity", f"{station} blocks the jobs of other stations that find it full")
        self._check_full(job, station)
        station.door.pop(job, None)
        self._draw_on_joining(job, station)
        self.remove(job)

    def balk(self, row: Row, station: Station) -> None:
        job = self.job_of(row, ON_ITS_WAY)
        self._reach(job, station, balks=True)
        self._draw_on_joining(job, station)
        self.remove(job)

    def exit(self, row: Row, station: Station) -> None:
        self._exit(self.job_of(row, ON_ITS_WAY))

    def renege(self, row: Row, station: Station) -> None:
        job = self.job_of(row, WAITING)
        self.fire(job.patience, f"the end of the patience of {job}")
        station.dequeue(job)
        self.leave_station(job)
        self.remove(job)

    def jockey(self, row: Row, station: Station) -> None:
        job = self.job_of(row, WAITING)
        if job.started:
            raise FatalViolation("jockeying", f"{job} has started")
        if station.group is None:
            raise FatalViolation("jockeying", f"{station} is in no group")
        self._put_on_its_way(job)
        target = job.target
        if target is None or self.instant.next_event_of_job(job) != r.ARRIVE:
            raise FatalViolation("jockeying", f"{job} does not join another queue")
        if not choices.can_jockey(station, target, self.instant.unseen_at_door(station)):
            self.flag("jockeying", f"no job can move from {station} to {target}")
        elif job is not station.last_unstarted():
            self.flag("jockeying", f"{station.last_unstarted()} joined last, so it is the one to move")
        job.destinations = (target.name,)
        job.may_balk = False
        self.instant.coming_from_stations[target.index] += 1
        self.timers.cancel(job.patience)
        station.dequeue(job)
        self.leave_station(job)

    # What a record is about

    def job_of(self, row: Row, *statuses: str) -> Job:
        """The job of a record, which must have one of these `statuses` and be where the record says.

        A job's first record makes it, along with the earlier jobs of its source that are not yet made.
        """
        source = self.sources[row.source]
        job = self.jobs.get((row.source, row.job))
        # A job is new until it has come to a station, though it may have been made with its batch.
        is_new = row.job > source.jobs_made or (job is not None and job.station is None)
        if is_new and row.event not in DESTINATION_EVENTS:
            raise FatalViolation("conservation", f"{source} {row.job} has not arrived anywhere")
        while row.job > source.jobs_made:
            self.make_batch(source, current_job=row.job)
        job = self.jobs.get((row.source, row.job))
        if job is None:
            raise FatalViolation("conservation", f"{source} {row.job} has left the system")
        if job.status not in statuses or not self._is_where_recorded(job, row):
            raise FatalViolation("conservation", f"{job} is {job.status} {_whereabouts(job)}")
        return job

    def _is_where_recorded(self, job: Job, row: Row) -> bool:
        if row.event not in DESTINATION_EVENTS and job.station is not self.stations[row.station]:
            return False
        if row.event == r.START or not row.server:
            return True
        return job.server is not None and job.server.number == row.server

    def server_of(self, row: Row, station: Station) -> Server:
        if row.server > station.spec.servers:
            raise FatalViolation("server", f"{station} has only {station.spec.servers}")
        return station.servers.setdefault(row.server, Server(station, row.server))

    # Changes of state

    def fire(self, timer: Timer | None, what: str) -> None:
        """Check that `timer` is due now, as a record says, and cancel it. `what` names it in a message."""
        if timer is None:
            self.flag("timing", f"{what} is not due at all")
            return
        if not self.timers.may_be_due(timer):
            self.flag("timing", f"{what} is due {self.timers.when(timer)}", timer.step)
        elif self.timers.exact and timer.latest < math.inf:
            # One time can stand for several ticks, and later timers count from this one's.
            self.timers.now = max(self.timers.now, timer.latest)
        self.timers.cancel(timer)

    def make_batch(self, source: Source, current_job: int = 0) -> list[Job]:
        """Take a source's arrive step, up to the point at which its jobs are on their way.

        Each job must have a record to come in this instant, except the one numbered `current_job`, whose
        record is being followed.
        """
        if source.timer is None:
            raise FatalViolation("conservation", f"{source} has stopped, after {source.jobs_made:,} jobs")
        self.fire(source.timer, f"the arrival of {source} {source.jobs_made + 1}")
        if not self.draws.known:
            problem = why_no_arrival_now(source, self.timers)
            if problem:
                self.flag("timing", problem)

        last = int(min(source.jobs_made + source.spec.batch, source.spec.limit or math.inf))
        jobs = []
        for number in range(source.jobs_made + 1, last + 1):
            due = self.timers.after(self.draws.duration(source.spec.due, "sources", source.name, "due"))
            destinations = self.draws.destinations(source.spec, "sources", source.name)
            job = Job(source, number, due, source.spec, destinations)
            first_row = self.instant.next_row(source, number)
            if first_row is not None:
                job.target = self.stations[first_row.station]
            elif number != current_job:
                raise FatalViolation("conservation", f"{job} is missing: it neither arrives nor is lost")
            self.jobs[source.index, number] = job
            self.awaiting_record[job] = None
            jobs.append(job)

        source.jobs_made = last
        source.batches_made += 1
        if not source.spec.resident:
            self.non_residents += len(jobs)
        set_arrival_timer(source, self.timers, self.draws)
        return jobs

    def send_on(self, job: Job) -> None:
        """Put a job that has finished on its way. It keeps its server only if it is about to block."""
        self._put_on_its_way(job)
        job.may_balk = True
        self.check_shortest(job)
        if job.target is not None:
            self.instant.coming_from_stations[job.target.index] += 1
        next_event = self.instant.next_event_of_job(job)
        if next_event != r.BLOCK:
            self.leave_server(job)
            self.leave_station(job)
        if next_event is None and not self._logs_exits:
            self._exit(job)

    def _put_on_its_way(self, job: Job) -> None:
        """The job's next record shows where it is going."""
        job.status = ON_ITS_WAY
        job.target = None
        next_row = self.instant.next_row(job.source, job.number)
        if next_row is not None and next_row.event in DESTINATION_EVENTS:
            job.target = self.stations[next_row.station]
        self.awaiting_record[job] = None

    def _reach(self, job: Job, station: Station, balks: bool = False) -> None:
        """Check the choices of a job on its way, at its first record at the station that it went to."""
        instant = self.instant
        job.target = station
        self._check_destination(job, station.name)
        if job.station is not None:
            instant.coming_from_stations[station.index] -= 1
        else:
            instant.coming_from_sources[station.index] -= 1
            # A new job that may have waited at the door chose at a moment that no record shows.
            chose_just_now = instant.at_first_record or balks or station.spec.capacity == math.inf
            if chose_just_now and not instant.doors_known:
                self.check_shortest(job)
        # While the doors are known, `Order` may have checked this choice already, and has cleared `may_balk`.
        if job.may_balk or not instant.doors_known:
            self.check_balk(job, station, balks)
        del self.awaiting_record[job]

    def _unblock(self, job: Job, admitting: Station) -> None:
        if job.target is not admitting:
            raise FatalViolation("routing", f"{job} is blocked at the door of {job.target}")
        assert job.station is not None
        job.station.blocked -= 1
        self.leave_server(job)
        self.leave_station(job)

    def _exit(self, job: Job) -> None:
        self._check_destination(job, EXIT)
        del self.awaiting_record[job]
        self.remove(job)
        if not job.source.spec.resident:
            self.departures += 1

    def leave_server(self, job: Job) -> None:
        server = job.server
        assert server is not None
        job.server = None
        server.job = None
        server.station.update_free(server)

    def leave_station(self, job: Job) -> None:
        station = job.station
        assert station is not None
        if station.full:
            station.last_full_at = self.timers.time
        station.present -= 1
        self.changed_stations.add(station)

    def remove(self, job: Job) -> None:
        """Take a job out of the system, and return the pool units that it holds."""
        del self.jobs[job.source.index, job.number]
        if not job.source.spec.resident:
            self.non_residents -= 1
        for pool, units in job.held.items():
            self.add_units(pool, units)

    def add_units(self, supply: Supply, units: int) -> None:
        supply.free += units
        self.changed_stations.update(supply.stations)

    def draw_work(self, job: Job, station: Station) -> None:
        """At a station with a duration for each server, this leaves the job to draw at its next start."""
        table, path = station.table_for(job.source, "service")
        job.work = job.work_left = self.draws.duration(table.service, *path, "service")

    def _draw_on_joining(self, job: Job, station: Station) -> Span:
        """Draw the job's work, route and patience, as even a job that is lost or balks does.

        Returns the patience.
        """
        self.draw_work(job, station)
        job.route, path = station.table_for(job.source, "to", "to_shortest")
        job.destinations = self.draws.destinations(job.route, *path)
        table, path = station.table_for(job.source, "patience")
        return self.draws.duration(table.patience, *path, "patience")

    # Checks

    def check_shortest(self, job: Job) -> None:
        problem = choices.wrong_shortest(job, self._stations_by_name, self.instant, by_excess=self._by_excess)
        if problem:
            self.flag("routing", problem)

    def check_balk(self, job: Job, station: Station, balks: bool) -> None:
        """Check that a job which has gone to `station` was right to balk or to join, and use up its draw.

        A job chooses once on its way, and not at all if it returns to the station that it has just left.
        """
        table, path = station.table_for(job.source, "balk")
        has_choice = job.may_balk and station is not job.station
        job.may_balk = False
        if not has_choice or table.balk is None:
            if balks:
                self.flag("balking", f"{job} cannot balk here")
            return

        uniform = self.draws.uniform(*path, "balk")
        lengths = [station.length]
        was_full = station.full or station.last_full_at == self.timers.time
        if was_full and not self.instant.doors_known:
            # Jobs may have made their draw and gone to wait at the full station's door, which has no record.
            lengths += self._other_lengths_found(station, table.balk, balks)
            if self.instant.destination_records[station.index] != 1:
                uniform = None  # several jobs came in this instant, so this draw may be another's
        problem = choices.wrong_balk(job, balks, table.balk, lengths, uniform)
        if problem:
            self.flag("balking", problem)

    def _other_lengths_found(self, station: Station, chances: Sequence[float], balks: bool) -> list[int]:
        """The numbers of jobs that an arrival may have found, at a station that was full in this instant."""
        longest = len(chances) - 1  # all greater lengths have the same chance of balking
        # It may have found jobs at the door of which the auditor does not know.
        with_unseen = station.length + self.instant.unseen_at_door(station)
        lengths = list(range(station.length, min(with_unseen, longest) + 1))
        if not balks:
            # It may have chosen earlier in the instant, when the station was full, and waited at the door.
            when_full = int(min(station.spec.capacity, longest))
            lengths += range(when_full, longest + 1)
        return lengths

    def _check_destination(self, job: Job, place: str) -> None:
        if place not in job.destinations:
            self.flag("routing", f"{job} must go to {' or '.join(job.destinations)}")

    def _check_full(self, job: Job, station: Station) -> None:
        """Check that a job which blocks or is lost can have found `station` full."""
        if station is job.station:
            self.flag("capacity", "a job that returns to its own station always joins")
            return
        other_jobs = station.length + self.instant.unseen_at_door(station)
        if job in station.door:
            other_jobs -= 1
        capacity = station.spec.capacity
        if other_jobs < capacity:
            self.flag("capacity", f"{station} has room: it holds {station.present} of {capacity}")

    def _ahead_at_door(self, job: Job, station: Station) -> int:
        """How many jobs surely came to the door of `station` before `job` did."""
        ahead = 0
        for other in station.door:
            if other is job:
                break
            # No record shows when a job on its way came, so it may be ahead of any blocked in this instant.
            if job.status == BLOCKED or other.blocked_at < self.timers.time:
                ahead += 1
        return ahead


def _whereabouts(job: Job) -> str:
    """The words that follow a job's status in a message."""
    if job.status == ON_ITS_WAY:
        return f"from {job.station or job.source}"
    if job.server is not None and job.status != STOPPED:
        return f"on {job.server}"
    return f"at {job.station}"


def _supplies(sizes: Mapping[str, int]) -> dict[str, Supply]:
    return {name: Supply(name, index, size, free=size) for index, (name, size) in enumerate(sizes.items())}


def set_arrival_timer(source: Source, timers: Timers, draws: PossibleDraws) -> None:
    """Set the source's timer, and note whether unknown draws may have stopped the source instead."""
    spec = source.spec
    gap = _next_gap(source, timers, draws)
    earliest, latest = timers.after(gap)
    last = timers.clock.ticks(spec.last)
    if earliest > last:
        gap = NEVER  # the arrival would surely come after the source's last time
    elif latest > last:
        gap = Span(gap.least, math.inf)  # it may come after that time, and so never
    # A profile's unknown gap has no upper bound either. But a profile that repeats, with no last time and no
    # scale that could be 0, surely brings another arrival.
    is_endless = spec.profile and spec.profile.repeat and not spec.profile.scale and spec.last is None
    source.may_have_stopped = gap.most == math.inf and not is_endless
    source.timer = timers.set("arrive", source, (source.index, 0), gap)


def _next_gap(source: Source, timers: Timers, draws: PossibleDraws) -> Span:
    spec = source.spec
    if source.jobs_made >= (spec.limit or math.inf):
        return NEVER
    if spec.profile is not None:
        return draws.profile_gap(source.name, spec)
    fixed_times = _fixed_times(source)
    if source.batches_made < len(fixed_times):
        gap = max(timers.clock.ticks(fixed_times[source.batches_made]) - timers.now, 0.0)
        return Span(gap, gap)
    return draws.duration(spec.interarrival, "sources", source.name, "interarrival", may_end=True)


def _fixed_times(source: Source) -> tuple[float, ...]:
    """The times of the arrivals that come before any gap is drawn."""
    spec = source.spec
    if spec.times:
        return spec.times
    if spec.first is None and spec.interarrival:
        return ()
    return (spec.first or 0.0,)


def why_no_arrival_now(source: Source, timers: Timers) -> str | None:
    """Why no draws could have led to an arrival of this source now, or `None` if some could."""
    margin = timers.margin(timers.now)
    if timers.now - margin > timers.clock.ticks(source.spec.last):
        return f"{source} has no arrival after its last time"
    profile = source.spec.profile
    if profile is None:
        return None

    if not source.period_ends:
        source.period_ends = list(accumulate(map(timers.clock.ticks, profile.periods)))
    ends = source.period_ends
    cycle_length = ends[-1]
    cycle_starts = [0.0]
    if profile.repeat:
        # Within the margin of rounding, the time may belong to the cycle before or after.
        cycle = timers.now // cycle_length
        cycle_starts = [cycle_length * number for number in (cycle - 1, cycle, cycle + 1) if number >= 0]
    for start in cycle_starts:
        # The time within this cycle lies between these two, and so in one of the periods that they touch.
        earliest = timers.now - start - margin
        latest = timers.now - start + margin
        first_period = bisect_left(ends, earliest)
        last_period = bisect_right(ends, latest)
        if latest >= 0 and any(profile.expected[first_period : last_period + 1]):
            return None
    return f"the profile of {source} expects no arrivals at this time"
