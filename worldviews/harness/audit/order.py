"""Checks the order of steps within an instant: of all that are possible, the first in the rules' table."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from worldviews.harness.audit.choices import next_to_jockey
from worldviews.harness.audit.replay import Replay
from worldviews.harness.audit.servers import Servers
from worldviews.harness.audit.state import BLOCKED, RECORD_OF_FATE, STOPPED, Job, Row, Server, Source, Station
from worldviews.harness.audit.timers import Timer
from worldviews.rules import records as r


class _Expected(NamedTuple):
    """The record that comes next. Where `server` or `job` is left out, following the record checks it."""

    event: int
    station: Station
    server: Server | None = None
    job: Job | None = None

    def matches(self, row: Row) -> bool:
        server, job = self.server, self.job
        return (
            (self.event, self.station.index) == (row.event, row.station)
            and (server is None or server.number == row.server)
            and (job is None or (job.source.index, job.number) == (row.source, row.job))
        )

    def __str__(self) -> str:
        text = f"{r.EVENTS[self.event]} {self.station}"
        if self.server is not None:
            text += f" {self.server.number}"
        if self.job is not None:
            text += f" ({self.job})"
        return text


class _MissingArrival(NamedTuple):
    """A source's arrival is the next step, but the instant has no record of its job."""

    source: Source

    def matches(self, row: Row) -> bool:
        return False

    def __str__(self) -> str:
        return f"the arrival of {self.source} {self.source.jobs_made + 1}"


class Order:
    """Compares each record of one instant with the one that the rules expect.

    A generator yields the expected records. The auditor follows each real record before it asks about the
    next, so the generator always resumes in the state after the record that it yielded.
    """

    def __init__(self, replay: Replay, servers: Servers, rows: Sequence[Row]):
        self._replay = replay
        self._servers = servers
        self._timers = replay.timers
        self._row = rows[0]  # the latest record to be checked
        self._expected = self._expected_records()
        if not self._timers.exact:
            for row in rows:
                self._narrow_timers(row)

    def problem_with(self, row: Row) -> str | None:
        """Why `row` is not the next record by the rules, or `None` if it is."""
        if not self._timers.exact:
            self._narrow_timers(self._row)  # the record before this one may have set timers of no length
        self._row = row
        expected = next(self._expected, None)
        if expected is None:
            return "no step is possible here"
        if not expected.matches(row):
            return f"by the rules, {expected} comes next"
        return None

    def _narrow_timers(self, row: Row) -> None:
        """Make the timers of a record's source, job and server due now, if their own records come next.

        Without the run's draws, only the records can tell which timers are due in this instant.
        """
        replay, timers = self._replay, self._timers
        if row.job:
            self._narrow_arrival_timer(replay.sources[row.source])
            job = replay.jobs.get((row.source, row.job))
            if job is not None and replay.instant.next_event_of_job(job) == r.RENEGE:
                timers.narrow_to_now(job.patience)
        station = replay.stations[row.station]
        if row.event in (r.ON, r.OFF):
            timers.narrow_to_now(station.next_change.timer)
        server = station.servers.get(row.server)
        if server is not None:
            event = replay.instant.next_event_of_server(server)
            if event == r.FINISH:
                timers.narrow_to_now(server.service)
            elif event == r.FAIL:
                timers.narrow_to_now(server.failure)
            elif event == r.REPAIR_END:
                timers.narrow_to_now(server.repair)

    def _narrow_arrival_timer(self, source: Source) -> None:
        if not self._timers.exact and self._next_job_has_record(source):
            self._timers.narrow_to_now(source.timer)

    def _next_job_has_record(self, source: Source) -> bool:
        return self._replay.instant.next_row(source, source.jobs_made + 1) is not None

    def _expected_records(self) -> Iterator[_Expected | _MissingArrival]:
        """Read the rules' table from the top, again and again, until no step is possible."""
        timers = self._timers
        while True:
            timer = timers.first()
            due = None
            if timer is not None and timer.latest <= timers.now:
                due = timer
            # Reneging has a timer too, but the rules put it among the conditional steps.
            if due is not None and due.step != "renege":
                yield from self._timed_step(due)
                continue
            records = self._conditional_step(due_patience=due)
            if records:
                yield from records
            elif timers.exact and timer is not None and timers.may_be_due(timer):
                # The timer is at a later tick that converts to the same time, so it belongs to this instant.
                timers.now = timer.latest
            else:
                return

    def _timed_step(self, timer: Timer) -> Iterator[_Expected | _MissingArrival]:
        owner = timer.owner
        if timer.step == "arrive":
            yield from self._arrive(owner)
        elif timer.step == "shift":
            yield from self._shift(owner)
        elif timer.step == "repair_end":
            yield _Expected(r.REPAIR_END, owner.station, owner)
        elif timer.step == "fail":
            yield _Expected(r.FAIL, owner.station, owner)
            yield from _record_of_stopped_job(owner)
        else:
            yield from self._finish(owner)

    def _arrive(self, source: Source) -> Iterator[_Expected | _MissingArrival]:
        if not self._next_job_has_record(source):
            yield _MissingArrival(source)
        for job in self._replay.make_batch(source):
            self._replay.check_shortest(job)
            yield from self._go_to_target(job)
        self._narrow_arrival_timer(source)

    def _shift(self, station: Station) -> Iterator[_Expected]:
        self._servers.begin_shift(station)
        for number in list(station.changing_duty):  # following each record takes its server out
            server = station.servers[number]
            yield _Expected(r.OFF if server.on_duty else r.ON, station, server)
            yield from _record_of_stopped_job(server)

    def _finish(self, server: Server) -> Iterator[_Expected]:
        job = server.job
        assert job is not None
        yield _Expected(r.FINISH, server.station, server, job)
        if job.target is not None:
            yield from self._go_to_target(job)
        elif job in self._replay.awaiting_record:  # otherwise the log has no exit records
            yield _Expected(r.EXIT, server.station, job=job)

    def _go_to_target(self, job: Job) -> Iterator[_Expected]:
        target = job.target
        assert target is not None
        balks = self._replay.instant.next_event_of_job(job) == r.BALK
        self._replay.check_balk(job, target, balks)
        if balks:
            yield _Expected(r.BALK, target, job=job)
        elif target is job.station or not target.full:
            yield _Expected(r.ARRIVE, target, job=job)
        elif job.station is not None and target.spec.when_full == "block":
            yield _Expected(r.BLOCK, target, job=job)
        else:
            # The job writes no record until it is admitted or lost.
            target.door[job] = None
            self._replay.changed_stations.add(target)

    def _conditional_step(self, due_patience: Timer | None) -> list[_Expected]:
        """The records of the first conditional step that is possible, or none."""
        stations = sorted(self._replay.changed_stations, key=lambda station: station.index)
        for station in stations:
            if station.can_admit():
                return [_Expected(r.ARRIVE, station, job=station.first_at_door())]

        failed = [station.first_awaiting_repair() for station in stations if station.can_repair()]
        if failed:
            server = min(failed, key=_repair_order)
            return [_Expected(r.REPAIR_START, server.station, server)]

        ready = [station for station in stations if station.can_start()]
        if ready:
            return [_Expected(r.START, self._first_to_start(ready))]

        for station in stations:
            displaced = station.job_to_preempt()
            if station.spec.preempt and displaced is not None:
                return [
                    _Expected(RECORD_OF_FATE[station.spec.preempt], station, displaced.server, displaced),
                    _Expected(r.START, station, displaced.server),
                ]

        move = next_to_jockey(stations)
        if move is not None:
            job, target = move
            assert job.station is not None
            return [_Expected(r.JOCKEY, job.station, job=job), _Expected(r.ARRIVE, target, job=job)]

        if due_patience is not None:
            return [_Expected(r.RENEGE, due_patience.owner.station, job=due_patience.owner)]

        for station in stations:
            for job in station.door:
                if job.status != BLOCKED:
                    return [_Expected(r.LOSE, station, job=job)]
        return []

    def _first_to_start(self, ready: list[Station]) -> Station:
        first = min(ready, key=lambda station: (_start_order(station), _next_job_order(station)))
        if self._timers.exact:
            return first
        # Under these disciplines, which job is next may rest on unknown draws. The record then decides.
        tied = [station for station in ready if _start_order(station) == _start_order(first)]
        recorded = self._replay.stations[self._row.station]
        if recorded in tied and any(station.spec.discipline in ("edd", "spt") for station in tied):
            return recorded
        return first


def _record_of_stopped_job(server: Server) -> Iterator[_Expected]:
    job = server.job
    if job is not None and job.status == STOPPED:
        yield _Expected(RECORD_OF_FATE[job.fate], server.station, server, job)


def _repair_order(server: Server) -> tuple[int, int]:
    """Stations without a crew go first, in order. Then each crew repairs its earliest failure."""
    crew = server.station.repair_crew
    if crew is None:
        return -1, server.station.index
    return crew.index, server.failure_order


def _start_order(station: Station) -> tuple[float, ...]:
    """The order of starts, as far as the station decides it.

    The first number is the rules' group: plain starts, then those with a crew, then those with units.
    """
    if station.takes:
        return 3, station.spec.rank
    if station.crew:
        return 2, station.crew.index, station.spec.rank
    return 1, station.index


def _next_job_order(station: Station) -> tuple[float, ...]:
    """The next job breaks the ties of `_start_order`."""
    job = station.queue[0]
    if station.takes:
        return job.source.spec.priority, job.join_order
    return (job.join_order,)
