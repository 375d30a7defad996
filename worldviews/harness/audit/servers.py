"""Follows the records that name a server: those of services, failures, repairs and shifts."""

import math

from worldviews.harness.audit.replay import Replay
from worldviews.harness.audit.state import (
    IN_SERVICE,
    RECORD_OF_FATE,
    STOPPED,
    WAITING,
    Job,
    Row,
    Server,
    Station,
    Supply,
    is_available,
)
from worldviews.harness.audit.timers import ANY_TIME, NEVER, Span
from worldviews.harness.audit.violations import FatalViolation
from worldviews.rules import records as r


class Servers:
    """Checks each record that names a server, and applies it to the state in `replay`.

    With `any_server`, a job may start on any free server, and not only on the lowest.
    """

    def __init__(self, replay: Replay, any_server: bool):
        self._replay = replay
        self._flag = replay.flag
        self._timers = replay.timers
        self._draws = replay.draws
        self._any_server = any_server
        for station in replay.stations:
            if station.spec.breakdown is not None:
                for server in station.servers.values():
                    self._draw_uptime(server)
            self._set_shift_timer(station)

    # Services

    def start(self, row: Row, station: Station) -> None:
        job = self._replay.job_of(row, WAITING)
        server = self._replay.server_of(row, station)
        if server.down:
            raise FatalViolation("server", f"{server} is down")
        if server.job is not None:
            raise FatalViolation("server", f"{server} holds {server.job}")
        if not server.on_duty:
            raise FatalViolation("duty", f"{server} is off duty")
        self._check_discipline(job, station)
        if server.number != station.free[0] and server is not station.preempted and not self._any_server:
            self._flag("server", f"server {station.free[0]} is the lowest that is up and empty")
        self._take_crew_member(station.crew)
        self._take_units(job, station)

        station.dequeue(job)
        self._timers.cancel(job.patience)
        job.patience = None
        job.status = IN_SERVICE
        job.started = True
        job.server = server
        server.job = job
        station.preempted = None
        station.update_free(server)

        by_server = station.spec.service_by_server
        if by_server and job.work is NEVER:  # the work depends on the server, so it is not drawn yet
            index = server.number - 1
            job.work = self._draws.duration(by_server[index], *station.path, "service_by_server", index)
            job.work_left = job.work
        tie_break = (-station.index, server.number)  # the last station finishes first
        server.service = self._timers.set("finish", server, tie_break, job.work_left)
        self._set_failure_in_service(server, job)

    def finish(self, row: Row, station: Station) -> None:
        job = self._replay.job_of(row, IN_SERVICE)
        server = station.servers[row.server]
        self._replay.fire(server.service, f"the finish of {job}")
        self._end_service(server)
        self._give_units(job, station)
        self._replay.send_on(job)

    def interrupt_or_scrap(self, row: Row, station: Station) -> None:
        """The job was stopped by a failure or a change of shift, or else is being pre-empted."""
        replay = self._replay
        job = replay.job_of(row, STOPPED, IN_SERVICE)
        if job.status == STOPPED:
            del replay.awaiting_record[job]
        else:
            self._preempt(job, station.servers[row.server])
        if row.event != RECORD_OF_FATE[job.fate]:
            self._flag("fate", f'the fate of this job is "{job.fate}"')
        replay.leave_server(job)
        if row.event == r.SCRAP:
            replay.leave_station(job)
            replay.remove(job)
            return
        if job.fate == "resample":
            replay.draw_work(job, station)
        elif job.fate == "restart":
            job.work_left = job.work
        station.enqueue(job)

    def _check_discipline(self, job: Job, station: Station) -> None:
        """Check that `job` may be the next to start. Where ranks have bounds, any overlap allows it."""
        first = station.queue[0]
        if first.has_taken_units and not job.has_taken_units:
            self._flag("discipline", f"{first} has taken its units, so it goes first")
        elif first.has_taken_units == job.has_taken_units:
            is_surely_first = (first.rank.most, first.join_order) < (job.rank.least, job.join_order)
            if is_surely_first:
                self._flag("discipline", f"under {station.spec.discipline}, {first} goes first")

    def _preempt(self, job: Job, server: Server) -> None:
        station = server.station
        expected = station.job_to_preempt()
        if expected is None or station.spec.preempt is None:
            raise FatalViolation("discipline", f"no failure and no waiting job can displace {job}")
        if expected is not job:
            self._flag("discipline", f"{expected} is the one to be displaced")
        self._cut_service_short(server, job)
        job.fate = station.spec.preempt
        station.preempted = server

    def _stop_job(self, server: Server, fate: str) -> None:
        """Stop any service on a server that has failed or gone off duty. The job's own record is to come."""
        job = server.job_in_service
        if job is not None:
            self._cut_service_short(server, job)
            job.status = STOPPED
            job.fate = fate
            self._replay.awaiting_record[job] = None

    def _cut_service_short(self, server: Server, job: Job) -> None:
        assert server.service is not None
        job.work_left = self._timers.time_left(server.service)
        self._timers.cancel(server.service)
        self._end_service(server)

    def _end_service(self, server: Server) -> None:
        """Do what the rules say when a service stops. The caller has fired or cancelled its timer."""
        server.service = None
        self._release_crew_member(server.station.crew)
        self._pause_failure(server)

    # Crews, pools and stocks

    def _take_crew_member(self, crew: Supply | None) -> None:
        if crew is None:
            return
        if not is_available(crew):
            self._flag("crew", f"all {crew.size} of {crew.name} are busy")
        crew.free -= 1

    def _release_crew_member(self, crew: Supply | None) -> None:
        if crew is not None:
            self._replay.add_units(crew, 1)

    def _take_units(self, job: Job, station: Station) -> None:
        if job.started:
            return  # an interrupted job has kept what it took
        for supply in station.shortages(job):
            needed = station.takes[supply]
            self._flag("units", f"{job} must take {needed} of {supply.name}, with {supply.free} there")
        for supply, units in station.takes.items():
            supply.free -= units
            if supply.name in self._replay.pools:
                job.held[supply] = job.held.get(supply, 0) + units

    def _give_units(self, job: Job, station: Station) -> None:
        for name, units in station.spec.give.items():
            supply = self._replay.units[name]
            if name in self._replay.pools:
                held = job.held.get(supply, 0)
                units = min(units, held)
                job.held[supply] = held - units
            self._replay.add_units(supply, units)

    # Failures and repairs

    def fail(self, row: Row, station: Station) -> None:
        server = self._replay.server_of(row, station)
        if server.down:
            raise FatalViolation("server", f"{server} is down already")
        if station.spec.breakdown is None:
            raise FatalViolation("server", f"{server} never fails")
        self._replay.fire(server.failure, f"the failure of {server}")
        server.down = True
        server.failure = None
        server.failure_order = next(self._replay.serial)
        station.update_free(server)
        station.awaiting_repair[server] = None
        self._stop_job(server, station.spec.breakdown.job)

    def repair_start(self, row: Row, station: Station) -> None:
        server = self._replay.server_of(row, station)
        breakdown = station.spec.breakdown
        if not server.down or breakdown is None:
            raise FatalViolation("server", f"{server} is up")
        if server not in station.awaiting_repair:
            raise FatalViolation("server", f"{server} is in repair already")
        self._take_crew_member(station.repair_crew)
        del station.awaiting_repair[server]
        repair = self._draws.duration(breakdown.repair, *station.path, "breakdown", "repair")
        server.repair = self._timers.set("repair_end", server, (station.index, server.number), repair)

    def repair_end(self, row: Row, station: Station) -> None:
        server = self._replay.server_of(row, station)
        if server.repair is None:
            raise FatalViolation("server", f"{server} is not in repair")
        self._replay.fire(server.repair, f"the end of the repair of {server}")
        self._release_crew_member(station.repair_crew)
        server.down = False
        server.repair = None
        station.update_free(server)
        self._draw_uptime(server)

    def _draw_uptime(self, server: Server) -> None:
        breakdown = server.station.spec.breakdown
        assert breakdown is not None
        path = (*server.station.path, "breakdown", "uptime")
        server.uptime = self._draws.duration(breakdown.uptime, *path, may_end=True)
        if breakdown.clock == "calendar":
            self._set_failure(server, server.uptime)

    def _set_failure(self, server: Server, uptime: Span) -> None:
        server.failure = self._timers.set("fail", server, (server.station.index, server.number), uptime)

    def _set_failure_in_service(self, server: Server, job: Job) -> None:
        """Set the failure timer of a `busy` clock or a `probability`, which runs only during a service."""
        breakdown = server.station.spec.breakdown
        # In a native order a server may start though its failure is due. It keeps that, and draws no other.
        if breakdown is None or server.failure is not None:
            return
        uptime = server.uptime if breakdown.clock == "busy" else NEVER
        if breakdown.probability:
            uniform = self._draws.uniform(*server.station.path, "breakdown", "probability")
            work = job.work_left
            if uniform is None or work.most == math.inf:  # the work left is unknown after an overdue finish
                uptime = ANY_TIME
            elif uniform < breakdown.probability:
                # The same draw says how far through the work the failure comes.
                fraction = uniform / breakdown.probability
                clock = self._timers.clock
                uptime = Span(clock.round(fraction * work.least), clock.round(fraction * work.most))
        self._set_failure(server, uptime)

    def _pause_failure(self, server: Server) -> None:
        """Stop a failure timer that runs only during a service, unless it is due at this very time."""
        timers = self._timers
        breakdown = server.station.spec.breakdown
        failure = server.failure
        if failure is None or breakdown is None or (breakdown.clock == "calendar" and breakdown.uptime):
            return
        if failure.latest <= timers.now:
            return
        # Where the timer has only bounds, a fail record that comes next shows that it is due.
        fails_next = self._replay.instant.next_event_of_server(server) == r.FAIL
        if not timers.exact and fails_next and timers.may_be_due(failure):
            return
        server.uptime = timers.time_left(failure)
        server.failure = None
        timers.cancel(failure)

    # Shifts

    def on_or_off(self, row: Row, station: Station) -> None:
        server = self._replay.server_of(row, station)
        if not station.changing_duty:
            self.begin_shift(station)
        comes_on = row.event == r.ON
        if server.number not in station.changing_duty or server.on_duty == comes_on:
            first = station.first_changing_duty()
            raise FatalViolation("duty", f"this shift takes {first} {'off' if first.on_duty else 'on'} duty")
        del station.changing_duty[server.number]
        server.on_duty = comes_on
        station.on_duty += 1 if comes_on else -1
        station.update_free(server)
        if not comes_on and station.spec.shifts and station.spec.shifts.job != "finish":
            self._stop_job(server, station.spec.shifts.job)

    def begin_shift(self, station: Station) -> None:
        """Take a shift step up to its first record, and note the servers that must write one."""
        shifts = station.spec.shifts
        change = station.next_change
        if shifts is None or change.timer is None:
            raise FatalViolation("duty", f"{station} has no change of shift to come")
        self._replay.fire(change.timer, f"the change of shift at {station}")
        fewer, more = sorted((int(station.on_duty), shifts.servers[change.position]))
        station.changing_duty = dict.fromkeys(range(fewer + 1, more + 1))
        self._set_shift_timer(station)

    def _set_shift_timer(self, station: Station) -> None:
        """Set the timer for the next shift with another number on duty. Those before it write no record."""
        shifts = station.spec.shifts
        change = station.next_change
        change.timer = None
        if shifts is None:
            return
        counts = shifts.servers
        lengths = shifts.periods
        present_count = counts[change.position]
        later_shifts = len(counts) - 1 if shifts.repeat else len(counts) - 1 - change.position
        for _ in range(later_shifts):
            change.due += self._timers.clock.ticks(lengths[change.position])
            change.position = (change.position + 1) % len(counts)
            if counts[change.position] != present_count:
                due = Span(change.due, change.due)
                change.timer = self._timers.set("shift", station, (station.index, 0), due, since=0.0)
                return

    # Logs that name no servers

    def infer_server(self, row: Row, station: Station) -> int:
        """The number of the server that a record which names none must be about.

        If no server fits, this is 1, and following the record then reports what is wrong.
        """
        candidates = self._candidates(row, station)
        return candidates[0].number if candidates else 1

    def _candidates(self, row: Row, station: Station) -> list[Server]:
        """The servers that a record may be about, with the likeliest first."""
        servers = station.servers
        if row.event == r.START:
            if station.preempted is not None:
                return [station.preempted]
            return [servers[station.free[0]]] if station.free else []
        if row.job:
            job = self._replay.jobs.get((row.source, row.job))
            return [job.server] if job and job.server else []
        if row.event == r.REPAIR_START:
            return list(station.awaiting_repair)
        may_be_due = self._timers.may_be_due
        if row.event == r.REPAIR_END:
            deadlines = {}
            for server in servers.values():
                if server.repair and may_be_due(server.repair):
                    deadlines[server] = server.repair.latest
            return sorted(deadlines, key=lambda server: deadlines[server])
        if row.event == r.FAIL:
            due = [server for server in servers.values() if server.failure and may_be_due(server.failure)]
            return sorted(due, key=self._failure_preference)
        return [servers[number] for number in station.changing_duty]

    def _failure_preference(self, server: Server) -> int:
        """Ranks first a server whose job is about to be interrupted, and last one whose job goes on."""
        job = server.job_in_service
        if job is None:
            return 1
        is_cut_short = self._replay.instant.next_event_of_job(job) in (r.INTERRUPT, r.SCRAP)
        return 0 if is_cut_short else 2
