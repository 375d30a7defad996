"""Replays the records that move jobs from place to place, and checks that each record is possible.

`Replay` holds the auditor's copy of the state of a run. The auditor passes each record (a `Row`) and its
station to the method of the same name, such as `arrive` or `block`, which checks the record and applies it.
The checks here hold in any order of simultaneous steps. `order.py` checks that order, and `servers.py`
replays the records that name a server. A violation is either reported, and the replay goes on, or raised as
`FatalViolation`.

A job is *on its way* from when it is made, finishes a service or changes queues until its next record, which
must come in the same *instant* (at the same time). `self.instant` lets the checks look ahead at such records.
Meanwhile `job.target` is where the job is going, and `job.station` is where it came from, or `None` if it is
new. The `spec` of a station or source is its description in the model.

A job that finds a station full waits at its *door*. It either *blocks*, which keeps its old server and writes
a record, or waits without a record until it is admitted or lost later in the instant. While `order.py` is
checking the order, it tracks the jobs that wait without a record, and `instant.doors_known` is true.
Otherwise such jobs are *unseen*, and the checks allow both for their being at the door and for their not
having come yet.

Timers count in *ticks* of the model's clock, and `timers.record_time` is the present time as the records give
it. Each drawn duration is a `Bounds`, the least and the most that it can be. The two are equal if
`draws.known`, which means that the run used the model's own random streams. `NEVER` is an infinite `Bounds`.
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
from worldviews.harness.audit.timers import NEVER, Bounds, Timer, Timers
from worldviews.harness.audit.violations import FatalViolation, ReportViolation
from worldviews.model import EXIT, Model
from worldviews.rules import records as r


class Replay:
    """The state that the records so far lead to.

    `logs_exits` is false for a trace without exit records. A job that finishes and has no further record in
    the instant is then taken to have left the system.
    """

    def __init__(
        self, model: Model, timers: Timers, draws: PossibleDraws, report: ReportViolation, logs_exits: bool
    ):
        self.timers = timers
        self.draws = draws  # draws by a path in the model, such as "stations", "desk", "service"
        self.report = report
        self._logs_exits = logs_exits
        # The shortest queue is the one with the fewest jobs or, by "excess", the fewest beyond its servers.
        self._by_excess = model.shortest_by == "excess"

        crews = _supplies(model.crews)
        self.units = _supplies({**model.pools, **model.stocks})  # the pools and stocks, by name
        self.pools = model.pools  # a job borrows the units of a pool, but uses up those of a stock
        self.sources = [Source(index, name, spec) for index, (name, spec) in enumerate(model.sources.items())]
        self.stations = [
            Station(index, name, spec, crews, self.units)
            for index, (name, spec) in enumerate(model.stations.items())
        ]
        self._stations_by_name = {station.name: station for station in self.stations}
        for index, names in enumerate(model.jockeying):
            group = JockeyingGroup(index, [self._stations_by_name[name] for name in names])
            for station in group.stations:
                station.jockeying_group = group

        self.jobs: dict[tuple[int, int], Job] = {}  # by the source's index and the job's number
        # Resident jobs are part of the plant, such as a supplier. They count in neither of the next two.
        self.non_residents = 0  # how many jobs are in the system
        self.departures = 0  # how many jobs have exited
        self.sequence_numbers = count(1)  # numbers the joinings of queues, and the failures, in their order

        self.instant = Instant([], [])  # the auditor replaces this at each new time
        # An ordered set of the jobs that must have another record in this instant, because they are on their
        # way or their server has stopped.
        self.awaiting_record: dict[Job, None] = {}
        # The stations that this instant has touched. Only there can a new step have become possible.
        self.changed_stations: set[Station] = set()
        for source in self.sources:
            _set_arrival_timer(source, timers, draws)

    # The records of jobs

    def arrive(self, row: Row, station: Station) -> None:
        job = self.checked_job(row, ON_ITS_WAY, BLOCKED)
        if job.status == BLOCKED:
            self._unblock(job, station)
        else:
            self._reach(job, station)
        room = station.spec.capacity - station.jobs_present
        is_returning = job.station is station  # a job that rejoins its own station does not pass the door
        if room <= 0:
            self.report("capacity", f"{station} is full, with {station.jobs_present} jobs")
        elif not is_returning and self._ahead_at_door(job, station) >= room:
            self.report("discipline", f"{station.first_at_door()} came to the door of {station} first")

        station.door.pop(job, None)
        patience = self._draw_on_joining(job, station)
        job.station = station
        job.join_order = next(self.sequence_numbers)
        job.blocked_at = math.nan  # it is not blocked
        job.started = False
        tie_break = (station.index, job.join_order)  # the order of jobs whose patience ends at the same time
        job.patience_timer = self.timers.set("renege", job, tie_break, patience)
        station.jobs_present += 1
        station.enqueue(job)

    def block(self, row: Row, station: Station) -> None:
        job = self.checked_job(row, ON_ITS_WAY)
        if job.station is None:
            raise FatalViolation("capacity", "a job from a source never blocks")
        self._reach(job, station)
        if station.spec.when_full != "block":
            self.report("capacity", f"{station} loses the jobs that find it full")
        self._check_full(job, station)
        job.status = BLOCKED
        job.blocked_at = self.timers.record_time
        job.station.jobs_blocked += 1
        station.door[job] = None

    def lose(self, row: Row, station: Station) -> None:
        job = self.checked_job(row, ON_ITS_WAY)
        self._reach(job, station)
        if job.station is not None and station.spec.when_full != "lose":
            self.report("capacity", f"{station} blocks the jobs of other stations that find it full")
        self._check_full(job, station)
        station.door.pop(job, None)
        self._draw_on_joining(job, station)
        self.remove(job)

    def balk(self, row: Row, station: Station) -> None:
        """The job refuses to join `station`, and leaves the system."""
        job = self.checked_job(row, ON_ITS_WAY)
        self._reach(job, station, balks=True)
        self._draw_on_joining(job, station)
        self.remove(job)

    def exit(self, row: Row, station: Station) -> None:
        self._depart(self.checked_job(row, ON_ITS_WAY))

    def renege(self, row: Row, station: Station) -> None:
        """The job's patience has run out, so it leaves the queue and the system."""
        job = self.checked_job(row, WAITING)
        self.fire_timer(job.patience_timer, f"the end of the patience of {job}")
        station.dequeue(job)
        self.leave_station(job)
        self.remove(job)

    def jockey(self, row: Row, station: Station) -> None:
        """The job leaves this station's queue for another. Its arrive record there is still to come."""
        job = self.checked_job(row, WAITING)
        if job.started:
            raise FatalViolation("jockeying", f"{job} has started")
        if station.jockeying_group is None:
            raise FatalViolation("jockeying", f"{station} is in no group")
        self._put_on_its_way(job)
        target = job.target
        if target is None or self.instant.next_event_of_job(job) != r.ARRIVE:
            raise FatalViolation("jockeying", f"{job} does not join another queue")
        if not choices.can_jockey(station, target, self.instant.most_unseen_at_door(station)):
            self.report("jockeying", f"no job can move from {station} to {target}")
        elif job is not station.last_unstarted():
            self.report("jockeying", f"{station.last_unstarted()} joined last, so it is the one to move")
        # The arrive record must not be judged by the job's usual route, and a job that jockeys never balks.
        job.destinations = (target.name,)
        job.may_balk = False
        self.instant.coming_from_stations[target.index] += 1
        self.timers.cancel(job.patience_timer)
        station.dequeue(job)
        self.leave_station(job)

    # Finding the job and the server that a record names

    def checked_job(self, row: Row, *statuses: str) -> Job:
        """Return the job that a record names. It must have one of `statuses`, and be where the record says.

        No record says that a source has made a job. So on a job's first record, this makes the job's batch,
        and any earlier batches of its source that have not been made.
        """
        source = self.sources[row.source]
        job = self.jobs.get((row.source, row.job))
        is_unmade = row.job > source.jobs_made
        is_new = is_unmade or (job is not None and job.station is None)  # it has yet to join any station
        # `DESTINATION_EVENTS` are arrive, block, lose and balk, which a job writes on reaching a station.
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
        # A destination event names the station that the job went to, and any other the station it is at.
        if row.event not in DESTINATION_EVENTS and job.station is not self.stations[row.station]:
            return False
        if row.event == r.START or not row.server:  # a job is not on its server until it has started
            return True
        return job.server is not None and job.server.number == row.server

    def checked_server(self, row: Row, station: Station) -> Server:
        if row.server > station.spec.servers:
            raise FatalViolation("server", f"{station} has only {station.spec.servers}")
        # A station with infinitely many servers creates them as they are needed.
        return station.servers.setdefault(row.server, Server(station, row.server))

    # Changes of state

    def fire_timer(self, timer: Timer | None, what: str) -> None:
        """Check that `timer` is due now, as a record says, and remove it. `what` names it in a message."""
        if timer is None:
            self.report("timing", f"{what} is not due at all")
            return
        if not self.timers.may_be_due(timer):
            self.report("timing", f"{what} is due {self.timers.when(timer)}", timer.step)
        elif self.timers.exact and timer.latest < math.inf:
            # With `exact`, times must match bit for bit. But two tick values that differ in their last bit
            # can convert to the same time in the records. Move to this timer's own tick, from which the next
            # timers must be counted.
            self.timers.now = max(self.timers.now, timer.latest)
        self.timers.cancel(timer)

    def make_batch(self, source: Source, current_job: int = 0) -> list[Job]:
        """Fire a source's timer, and make and return its next batch of jobs, which are then on their way.

        If a job's record is being replayed, `current_job` is that job's number, and otherwise it is 0. Every
        other job of the batch must have a record still to come in this instant.
        """
        if source.timer is None:
            raise FatalViolation("conservation", f"{source} has stopped, after {source.jobs_made:,} jobs")
        self.fire_timer(source.timer, f"the arrival of {source} {source.jobs_made + 1}")
        # With unknown draws the timer has wide bounds, and may allow a time that the source does not.
        if not self.draws.known:
            problem = _why_no_arrival_now(source, self.timers)
            if problem:
                self.report("timing", problem)

        last_number = int(min(source.jobs_made + source.spec.batch, source.spec.limit or math.inf))
        numbers = range(source.jobs_made + 1, last_number + 1)
        jobs = [self._make_job(source, number, current_job) for number in numbers]
        source.jobs_made = last_number
        source.batches_made += 1
        if not source.spec.resident:
            self.non_residents += len(jobs)
        _set_arrival_timer(source, self.timers, self.draws)
        return jobs

    def _make_job(self, source: Source, number: int, current_job: int) -> Job:
        time_allowed = self.draws.duration(source.spec.due, "sources", source.name, "due")
        due_date = self.timers.after(time_allowed)
        destinations = self.draws.destinations(source.spec, "sources", source.name)
        job = Job(source, number, due=due_date, route=source.spec, destinations=destinations)
        first_row = self.instant.next_row(source, number)
        if first_row is not None:
            job.target = self.stations[first_row.station]
        elif number != current_job:
            raise FatalViolation("conservation", f"{job} is missing: it neither arrives nor is lost")
        self.jobs[source.index, number] = job
        self.awaiting_record[job] = None
        return job

    def route_finished_job(self, job: Job) -> None:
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
            self._depart(job)

    def _put_on_its_way(self, job: Job) -> None:
        """Mark a job as on its way, and take its target from its next record. An exit leaves no target."""
        job.status = ON_ITS_WAY
        job.target = None
        next_row = self.instant.next_row(job.source, job.number)
        if next_row is not None and next_row.event in DESTINATION_EVENTS:
            job.target = self.stations[next_row.station]
        self.awaiting_record[job] = None

    def _reach(self, job: Job, station: Station, balks: bool = False) -> None:
        """A job on its way has reached `station`. Check its choice of station, and of whether to balk."""
        instant = self.instant
        job.target = station
        self._check_destination(job, station.name)
        # The two `coming_from_` counters hold the jobs that have yet to reach each station in this instant.
        if job.station is not None:
            # The job comes from a station, and its choice of the shortest queue was checked when it finished.
            instant.coming_from_stations[station.index] -= 1
        else:
            instant.coming_from_sources[station.index] -= 1
            # A new job may have chosen its station earlier in the instant, when the queues were different,
            # and waited unseen at the door. Its choice can be checked here only if it cannot have waited.
            cannot_have_waited = instant.at_first_record or balks or station.spec.capacity == math.inf
            if cannot_have_waited and not instant.doors_known:  # if they are known, `order.py` has checked it
                self.check_shortest(job)
        # `order.py` also calls `check_balk`, which clears `may_balk`. The choice must not be checked twice.
        is_balk_checked = instant.doors_known and not job.may_balk
        if not is_balk_checked:
            self.check_balk(job, station, balks)
        del self.awaiting_record[job]

    def _unblock(self, job: Job, admitting: Station) -> None:
        """Release the server and the place that a blocked job has kept, now that it is admitted."""
        if job.target is not admitting:
            raise FatalViolation("routing", f"{job} is blocked at the door of {job.target}")
        assert job.station is not None
        job.station.jobs_blocked -= 1
        self.leave_server(job)
        self.leave_station(job)

    def _depart(self, job: Job) -> None:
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
            station.last_full_at = self.timers.record_time
        station.jobs_present -= 1
        self.changed_stations.add(station)

    def remove(self, job: Job) -> None:
        """Take a job out of the system, and give back the pool units that it holds."""
        del self.jobs[job.source.index, job.number]
        if not job.source.spec.resident:
            self.non_residents -= 1
        for pool, units in job.held.items():
            self.add_units(pool, units)

    def add_units(self, supply: Supply, units: int) -> None:
        supply.free += units
        self.changed_stations.update(supply.stations)  # a job there may have been waiting for these units

    def draw_work(self, job: Job, station: Station) -> None:
        """Draw a job's `work`, which is its service time.

        If each server of the station has its own distribution, there is nothing to draw until the job has a
        server. The work is then set to `NEVER`, and is drawn when the job starts.
        """
        # `settings` is the station's `by_source` entry for this job if that sets the key, or else its `spec`.
        settings, path = station.settings_for(job.source, "service")
        job.work = job.work_left = self.draws.duration(settings.service, *path, "service")

    def _draw_on_joining(self, job: Job, station: Station) -> Bounds:
        """Draw a job's service time, route and patience at `station`, and return the patience.

        A job that is lost or balks makes these draws too, so that later jobs get the same draws whether or
        not it joins.
        """
        self.draw_work(job, station)
        job.route, path = station.settings_for(job.source, "to", "to_shortest")
        job.destinations = self.draws.destinations(job.route, *path)
        settings, path = station.settings_for(job.source, "patience")
        return self.draws.duration(settings.patience, *path, "patience")

    # Checks

    def check_shortest(self, job: Job) -> None:
        """If a job's route sends it to the shortest of several queues, check that it chose rightly."""
        problem = choices.shortest_queue_problem(
            job, self._stations_by_name, self.instant, by_excess=self._by_excess
        )
        if problem:
            self.report("routing", problem)

    def check_balk(self, job: Job, station: Station, balks: bool) -> None:
        """Check that a job which has gone to `station` was right to balk or to join, and use up its draw.

        `balks` says which it did. A job makes this choice once on its way, and not at all if it returns to
        the station that it has just left.
        """
        settings, path = station.settings_for(job.source, "balk")
        has_choice = job.may_balk and station is not job.station
        job.may_balk = False
        if not has_choice or settings.balk is None:
            if balks:
                self.report("balking", f"{job} cannot balk here")
            return

        chances = settings.balk  # the chance of balking on finding 0 jobs, 1 job, and so on
        uniform = self.draws.uniform(*path, "balk")
        lengths = [station.present_or_at_door]  # each number of jobs that this job may have found
        was_full = station.full or station.last_full_at == self.timers.record_time
        if was_full and not self.instant.doors_known:
            # This job or others may have chosen earlier in the instant, and then waited unseen at the door.
            lengths += self._other_lengths_found(station, chances, balks)
            if self.instant.destination_records[station.index] != 1:
                # Several jobs came in this instant, and may have drawn in another order than their records.
                uniform = None  # the draw is unknown, so only a chance of 0 or 1 can rule a choice out
        problem = choices.balking_problem(job, balks, chances, lengths, uniform)
        if problem:
            self.report("balking", problem)

    def _other_lengths_found(self, station: Station, chances: Sequence[float], balks: bool) -> list[int]:
        """The numbers of jobs that an arrival may have found, at a station that was full in this instant."""
        longest = len(chances) - 1  # all greater lengths have the same chance of balking
        # The job may have found unseen jobs at the door.
        with_unseen = station.present_or_at_door + self.instant.most_unseen_at_door(station)
        lengths = list(range(station.present_or_at_door, min(with_unseen, longest) + 1))
        if not balks:
            # The job may have chosen earlier in the instant, when the station was full, and then waited.
            when_full = int(min(station.spec.capacity, longest))
            lengths += range(when_full, longest + 1)
        return lengths

    def _check_destination(self, job: Job, place: str) -> None:
        if place not in job.destinations:
            self.report("routing", f"{job} must go to {' or '.join(job.destinations)}")

    def _check_full(self, job: Job, station: Station) -> None:
        """Check that a job which blocks or is lost can have found `station` full."""
        if station is job.station:
            self.report("capacity", "a job that returns to its own station always joins")
            return
        other_jobs = station.present_or_at_door + self.instant.most_unseen_at_door(station)
        if job in station.door:  # `order.py` has put it there, and it must not count itself
            other_jobs -= 1
        capacity = station.spec.capacity
        if other_jobs < capacity:
            self.report("capacity", f"{station} has room: it holds {station.jobs_present} of {capacity}")

    def _ahead_at_door(self, job: Job, station: Station) -> int:
        """Return how many jobs surely came to the door of `station` before `job` did."""
        ahead = 0
        for other in station.door:
            if other is job:
                break
            # A blocked job has a known place in the line. Any other job came at some unrecorded point of this
            # instant, so it is surely behind only the jobs that blocked at an earlier time.
            # `blocked_at` is NaN for a job that is not blocked, which makes the comparison false.
            if job.status == BLOCKED or other.blocked_at < self.timers.record_time:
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
    """Return the crews, pools or stocks of these sizes by name, with all their units free."""
    return {name: Supply(name, index, size, free=size) for index, (name, size) in enumerate(sizes.items())}


# When a source's next arrival is due


def _set_arrival_timer(source: Source, timers: Timers, draws: PossibleDraws) -> None:
    """Set the timer for a source's next arrival, and note whether the source may have stopped instead."""
    spec = source.spec
    gap = _next_gap(source, timers, draws)
    earliest, latest = timers.after(gap)
    last_allowed = timers.clock.ticks(spec.last)  # the source has no arrival after this; infinite if not set
    if earliest > last_allowed:
        gap = NEVER
    elif latest > last_allowed:
        gap = Bounds(gap.least, math.inf)  # the unknown draw may be too late, and then no arrival comes
    source.may_have_stopped = gap.most == math.inf and not _has_endless_profile(source)
    source.timer = timers.set("arrive", source, tie_break=(source.index, 0), duration=gap)


def _has_endless_profile(source: Source) -> bool:
    """Whether a source's profile of arrival rates surely brings another arrival, however long the gap."""
    profile = source.spec.profile
    if profile is None or not profile.repeat:
        return False
    return not profile.scale and source.spec.last is None  # a `scale` multiplies the rates, and may draw 0


def _next_gap(source: Source, timers: Timers, draws: PossibleDraws) -> Bounds:
    """Return the bounds on the time from now to a source's next arrival, or `NEVER` if it has no more."""
    spec = source.spec
    if source.jobs_made >= (spec.limit or math.inf):
        return NEVER
    if spec.profile is not None:
        return draws.profile_gap(source.name, spec)
    fixed_times = _fixed_times(source)
    if source.batches_made < len(fixed_times):
        gap = max(timers.clock.ticks(fixed_times[source.batches_made]) - timers.now, 0.0)
        return Bounds(gap, gap)
    return draws.duration(spec.interarrival, "sources", source.name, "interarrival", may_end=True)


def _fixed_times(source: Source) -> tuple[float, ...]:
    """Return the arrival times that the model states outright. Gaps are drawn only after these."""
    spec = source.spec
    if spec.times:
        return spec.times
    if spec.first is None and spec.interarrival:
        return ()  # even the first arrival comes after a drawn gap
    return (spec.first or 0.0,)


def _why_no_arrival_now(source: Source, timers: Timers) -> str | None:
    """Say why no draws could have led to an arrival of this source now, or return `None` if some could."""
    margin = timers.margin(timers.now)  # how many ticks the present time may be off through rounding
    if timers.now - margin > timers.clock.ticks(source.spec.last):
        return f"{source} has no arrival after its last time"
    profile = source.spec.profile
    if profile is None:
        return None

    # A profile is a cycle of periods, each with an expected number of arrivals. Look for a period that
    # expects some, and lies within the margin of the present time.
    if not source.period_ends:
        source.period_ends = list(accumulate(map(timers.clock.ticks, profile.periods)))
    ends = source.period_ends
    cycle_length = ends[-1]
    cycle_starts = [0.0]
    if profile.repeat:
        # The margin may reach into the cycle before or after the present one.
        cycle = timers.now // cycle_length
        cycle_starts = [cycle_length * number for number in (cycle - 1, cycle, cycle + 1) if number >= 0]
    for start in cycle_starts:
        # These bound the present time, counted from the start of this cycle.
        earliest = timers.now - start - margin
        latest = timers.now - start + margin
        first_period = bisect_left(ends, earliest)
        last_period = bisect_right(ends, latest)
        if latest >= 0 and any(profile.expected[first_period : last_period + 1]):
            return None
    return f"the profile of {source} expects no arrivals at this time"
