"""The auditor's check that the steps of one instant, which all have the same time, come in the right order.

docs/rules.md has a table of steps. Whenever several steps are possible, the first in the table happens, and
the table is then read again from the top:

1. The *timed* steps, which happen when a timer is due: finish, repair_end, fail, shift and arrive.
   A model may reorder these five.
2. The *conditional* steps, which happen when the state allows: admit, repair_start, start, preempt, jockey,
   renege and lose.

`Order` works through that table as a simulator would, predicts each record, and compares the prediction with
the real record (a `Row`). Begin reading at `Order.problem_with`. A station's or a source's `spec` is its
table in the model, and `replay.instant` has the records of this instant that are still to be applied.

The auditor may not know the run's random draws, or the times may be rounded. `timers.exact` is then false,
and a timer has only an earliest and a latest time. To learn which timers are due, `Order` looks ahead for
their records in the instant, and *narrows* the bounds of those timers to the present time.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from worldviews.harness.audit.choices import next_to_jockey
from worldviews.harness.audit.replay import Replay
from worldviews.harness.audit.servers import Servers
from worldviews.harness.audit.state import BLOCKED, RECORD_OF_FATE, STOPPED, Job, Row, Server, Source, Station
from worldviews.harness.audit.timers import Timer
from worldviews.rules import records as r


class _Expected(NamedTuple):
    """The record that should come next. A `server` or `job` of `None` matches any."""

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
    """The prediction that a source's next job arrives, when the instant has no record of that job.

    The station is unknown without a record, so this cannot be an `_Expected`. It matches nothing.
    """

    source: Source

    def matches(self, row: Row) -> bool:
        return False

    def __str__(self) -> str:
        return f"the arrival of {self.source} {self.source.jobs_made + 1}"


class Order:
    """Compares each record of one instant with the record that the rules expect.

    The predictions come from a generator, which reads the state of the run from `replay`. After each call of
    `problem_with`, the auditor applies the real record to that state. So whenever the generator resumes after
    a `yield`, the record that it yielded has taken effect.

    `rows` are all the records of the instant. `servers` is the part of the auditor that applies the records
    about servers, and is needed here to begin a shift.
    """

    def __init__(self, replay: Replay, servers: Servers, rows: Sequence[Row]):
        self._replay = replay
        self._servers = servers
        self._timers = replay.timers
        self._row = rows[0]  # the record most recently passed to `problem_with`
        self._expected = self._expected_records()
        if not self._timers.exact:
            for row in rows:
                self._narrow_timers(row)

    def problem_with(self, row: Row) -> str | None:
        """Say why `row` is not the next record by the rules, or return `None` if it is."""
        if not self._timers.exact:
            # The previous record may have set a timer that is due at once, such as for a service of length 0.
            self._narrow_timers(self._row)
        self._row = row
        expected = next(self._expected, None)
        if expected is None:
            return "no step is possible here"
        if not expected.matches(row):
            return f"by the rules, {expected} comes next"
        return None

    def _narrow_timers(self, row: Row) -> None:
        """Look ahead in the instant for the source, job, station and server that `row` names.

        If the next record of one of them is that of a timer, make the timer due now. For example, if the
        server's next record is a finish, its service timer is due now.
        """
        replay, timers = self._replay, self._timers
        if row.job:  # It is 0 if the record names no job.
            self._narrow_arrival_timer(replay.sources[row.source])
            job = replay.jobs.get((row.source, row.job))
            if job is not None and replay.instant.next_event_of_job(job) == r.RENEGE:
                timers.narrow_to_now(job.patience_timer)
        station = replay.stations[row.station]
        if row.event in (r.ON, r.OFF):
            timers.narrow_to_now(station.next_shift_change.timer)
        server = station.servers.get(row.server)
        if server is not None:
            event = replay.instant.next_event_of_server(server)
            if event == r.FINISH:
                timers.narrow_to_now(server.service_timer)
            elif event == r.FAIL:
                timers.narrow_to_now(server.failure_timer)
            elif event == r.REPAIR_END:
                timers.narrow_to_now(server.repair_timer)

    def _narrow_arrival_timer(self, source: Source) -> None:
        if not self._timers.exact and self._next_job_has_record(source):
            self._timers.narrow_to_now(source.timer)

    def _next_job_has_record(self, source: Source) -> bool:
        return self._replay.instant.next_row(source, source.jobs_made + 1) is not None

    def _expected_records(self) -> Iterator[_Expected | _MissingArrival]:
        """Yield the records of the first possible step, again and again, until no step is possible."""
        timers = self._timers
        while True:
            timer = timers.first()
            due = None
            if timer is not None and timer.latest <= timers.now:
                due = timer
            # Reneging has a timer too, but the rules put it among the conditional steps. Its timer sorts
            # after all others of the same time, so it cannot hide a timed step that is due.
            if due is not None and due.step != "renege":
                yield from self._timed_step(due)
                continue
            records = self._conditional_step(due_patience=due)
            if records:
                yield from records
            elif timers.exact and timer is not None and timers.may_be_due(timer):
                # Timers count in ticks, and two tick values that differ in their last bit can convert to the
                # same time in the records. This timer is such a case, so move on to its tick within the same
                # instant.
                timers.now = timer.latest
            else:
                return

    def _timed_step(self, timer: Timer) -> Iterator[_Expected | _MissingArrival]:
        owner = timer.owner  # a source for "arrive", a station for "shift", and otherwise a server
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
            yield _MissingArrival(source)  # this is a mismatch, so the generator is never resumed
        for job in self._replay.make_batch(source):
            self._replay.check_shortest(job)  # If it must join the shortest queue, check its choice.
            yield from self._go_to_target(job)
        self._narrow_arrival_timer(source)  # the source's next batch may come in this instant too

    def _shift(self, station: Station) -> Iterator[_Expected]:
        self._servers.begin_shift(station)
        # Loop over a copy, because applying each record removes its server from `servers_changing_duty`.
        for number in list(station.servers_changing_duty):
            server = station.servers[number]
            yield _Expected(r.OFF if server.on_duty else r.ON, station, server)
            yield from _record_of_stopped_job(server)

    def _finish(self, server: Server) -> Iterator[_Expected]:
        job = server.job
        assert job is not None
        yield _Expected(r.FINISH, server.station, server, job)
        # Applying the finish record has set the job's target, which is `None` if the job leaves the system.
        if job.target is not None:
            yield from self._go_to_target(job)
        elif job in self._replay.awaiting_record:  # in a trace without exit records, it has already left
            yield _Expected(r.EXIT, server.station, job=job)

    def _go_to_target(self, job: Job) -> Iterator[_Expected]:
        """Yield the record, if any, that a job writes on reaching the station that it is going to."""
        target = job.target
        assert target is not None
        # Balking (refusing to join) may depend on an unknown draw. Take the choice from the job's next
        # record, and check separately that it was allowed.
        balks = self._replay.instant.next_event_of_job(job) == r.BALK
        self._replay.check_balk(job, target, balks)
        comes_from_station = job.station is not None
        if balks:
            yield _Expected(r.BALK, target, job=job)
        elif target is job.station or not target.full:  # a job that returns to its own station always joins
            yield _Expected(r.ARRIVE, target, job=job)
        elif comes_from_station and target.spec.when_full == "block":
            yield _Expected(r.BLOCK, target, job=job)
        else:
            # The job waits at the full station's door, and writes no record until it is admitted or lost.
            target.door[job] = None  # `door` is a dict that serves as an ordered set.
            self._replay.changed_stations.add(target)

    def _conditional_step(self, due_patience: Timer | None) -> list[_Expected]:
        """Return the records of the first conditional step that is possible, or an empty list.

        `due_patience` is the timer of a waiting job whose patience has run out, if there is such a job.
        """
        # A step can have become possible only at a station that has changed in this instant.
        stations = sorted(self._replay.changed_stations, key=lambda station: station.index)
        return (
            _admit(stations)
            or _start_repair(stations)
            or self._start_service(stations)
            or _preempt(stations)
            or _jockey(stations)
            or _renege(due_patience)
            or _lose(stations)
        )

    def _start_service(self, stations: list[Station]) -> list[_Expected]:
        ready = [station for station in stations if station.can_start()]
        if not ready:
            return []
        # Only the station is predicted. The job and the server are checked when the record is applied.
        return [_Expected(r.START, self._first_to_start(ready))]

    def _first_to_start(self, ready: list[Station]) -> Station:
        first = min(ready, key=lambda station: (_start_order(station), _next_job_order(station)))
        if self._timers.exact:
            return first
        # A tie between stations is broken by their next jobs. If a queue is ordered by due date ("edd") or by
        # service time ("spt"), its next job depends on draws that may be unknown, so accept any tied station.
        tied = [station for station in ready if _start_order(station) == _start_order(first)]
        next_job_is_unsure = any(station.spec.discipline in ("edd", "spt") for station in tied)
        recorded = self._replay.stations[self._row.station]
        if next_job_is_unsure and recorded in tied:
            return recorded
        return first


def _admit(stations: list[Station]) -> list[_Expected]:
    for station in stations:
        if station.can_admit():
            return [_Expected(r.ARRIVE, station, job=station.first_at_door())]
    return []


def _start_repair(stations: list[Station]) -> list[_Expected]:
    failed = [station.first_awaiting_repair() for station in stations if station.can_repair()]
    if not failed:
        return []
    server = min(failed, key=_repair_order)
    return [_Expected(r.REPAIR_START, server.station, server)]


def _preempt(stations: list[Station]) -> list[_Expected]:
    for station in stations:
        displaced = station.job_to_preempt()
        fate = station.spec.preempt  # what becomes of a displaced job, such as "resume" or "scrap"
        if fate and displaced is not None:
            return [
                _Expected(RECORD_OF_FATE[fate], station, displaced.server, displaced),
                _Expected(r.START, station, displaced.server),
            ]
    return []


def _jockey(stations: list[Station]) -> list[_Expected]:
    move = next_to_jockey(stations)
    if move is None:
        return []
    job, target = move
    assert job.station is not None
    return [_Expected(r.JOCKEY, job.station, job=job), _Expected(r.ARRIVE, target, job=job)]


def _renege(due_patience: Timer | None) -> list[_Expected]:
    if due_patience is None:
        return []
    job = due_patience.owner
    return [_Expected(r.RENEGE, job.station, job=job)]


def _lose(stations: list[Station]) -> list[_Expected]:
    for station in stations:
        for job in station.door:
            if job.status != BLOCKED:  # a blocked job may wait at the door for as long as it takes
                return [_Expected(r.LOSE, station, job=job)]
    return []


def _record_of_stopped_job(server: Server) -> Iterator[_Expected]:
    """Yield the interrupt or scrap record, if a failure or a change of shift has just stopped a service."""
    job = server.job
    if job is not None and job.status == STOPPED:
        yield _Expected(RECORD_OF_FATE[job.fate], server.station, server, job)


def _repair_order(server: Server) -> tuple[int, int]:
    """Return the sort key for repairs.

    Stations that need no repair crew come first, in the model's order. Then come the crews in the model's
    order, each with its earliest failure first.
    """
    crew = server.station.repair_crew
    if crew is None:
        return -1, server.station.index
    return crew.index, server.failure_order


def _start_order(station: Station) -> tuple[float, ...]:
    """Return the sort key for starts at different stations.

    The rules have three groups: (1) stations that need nothing shared, (2) those that need a crew, and (3)
    those that take units of a pool or stock. Where stations compete, the lowest `rank` in the model goes
    first.
    """
    if station.units_to_take:
        return 3, station.spec.rank
    if station.crew:
        return 2, station.crew.index, station.spec.rank
    return 1, station.index


def _next_job_order(station: Station) -> tuple[float, ...]:
    """Return the sort key that breaks ties in `_start_order`, which comes from the station's next job.

    The job that joined its queue first wins. For units, the priority of the job's source counts before that.
    """
    job = station.queue[0]
    if station.units_to_take:
        return job.source.spec.priority, job.join_order
    return (job.join_order,)
