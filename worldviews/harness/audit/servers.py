"""Replays the records that name a server: those of services, failures, repairs and shifts.

The auditor checks a trajectory by replaying it on its own copy of the state, which a `Replay` holds. It
passes each record (a `Row`) and its station to the method of the same name here, such as `start` or `fail`.
The method checks that the record is possible, applies it, and sets the timers that a simulator would set. A
violation is either reported, and the replay goes on, or raised as `FatalViolation`.

A station's `spec` is its part of the model file. A random draw is asked for by the path of its key there,
which begins with `station.path`. A duration is a `Bounds`, from `least` to `most` ticks of the model's clock.
The two are equal if the auditor knows the run's random draws. `NEVER` is infinite at both ends, and sets no
timer. `ANY_TIME` runs from 0 to infinity.

A failure, the end of a shift or a more urgent job can cut a service short. The model then gives the job a
*fate*: it will "resume" with the work left, "restart" the same work or "resample" new work, or it is dropped
("scrap").
"""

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
    crew_is_available,
)
from worldviews.harness.audit.timers import ANY_TIME, NEVER, Bounds, Timer
from worldviews.harness.audit.violations import FatalViolation
from worldviews.rules import records as r


class Servers:
    """Checks each record that names a server, and applies it to the state in `replay`.

    With `any_server`, a job may start on any free server, and not only on the lowest.
    """

    def __init__(self, replay: Replay, any_server: bool):
        self._replay = replay
        self._report = replay.report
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
        job = self._replay.checked_job(row, WAITING)  # this raises unless the record's job is waiting here
        server = self._replay.checked_server(row, station)
        if server.down:
            raise FatalViolation("server", f"{server} is down")
        if server.job is not None:
            raise FatalViolation("server", f"{server} holds {server.job}")
        if not server.on_duty:
            raise FatalViolation("duty", f"{server} is off duty")
        self._check_discipline(job, station)
        self._check_choice_of_server(server)
        self._take_crew_member(station.crew)
        self._take_units(job, station)

        station.dequeue(job)
        self._timers.cancel(job.patience_timer)
        job.patience_timer = None
        job.status = IN_SERVICE
        job.started = True
        job.server = server
        server.job = job
        station.preempted_server = None
        station.update_free(server)
        self._set_service_timer(server, job)
        self._set_failure_in_service(server, job)

    def _check_choice_of_server(self, server: Server) -> None:
        """A job takes the lowest free server, unless it takes that of a job that it has displaced."""
        station = server.station
        if self._any_server or server is station.preempted_server:
            return
        lowest = station.free_servers[0]
        if server.number != lowest:
            self._report("server", f"server {lowest} is the lowest that is up and empty")

    def _set_service_timer(self, server: Server, job: Job) -> None:
        station = server.station
        by_server = station.spec.service_by_server
        # If each server has its own distribution, the job could not draw its work before it had a server.
        # Until then its `work` is `NEVER`.
        if by_server and job.work is NEVER:
            index = server.number - 1
            job.work = self._draws.duration(by_server[index], *station.path, "service_by_server", index)
            job.work_left = job.work
        # If services end together, the last station finishes first, and within a station the lowest server.
        tie_break = (-station.index, server.number)
        server.service_timer = self._timers.set("finish", server, tie_break, job.work_left)

    def finish(self, row: Row, station: Station) -> None:
        job = self._replay.checked_job(row, IN_SERVICE)
        server = station.servers[row.server]
        self._replay.fire_timer(server.service_timer, f"the finish of {job}")
        self._end_service(server)
        self._give_units(job, station)
        self._replay.route_finished_job(job)

    def interrupt_or_scrap(self, row: Row, station: Station) -> None:
        """Take a job off its server before it has finished, and requeue or remove it.

        If a fail or off record has just stopped the server, the job is `STOPPED`. If it is still in service,
        this record can only mean that a more urgent job pre-empts it.
        """
        replay = self._replay
        job = replay.checked_job(row, STOPPED, IN_SERVICE)
        if job.status == STOPPED:
            del replay.awaiting_record[job]  # this is the record that had to follow the stop
        else:
            self._preempt(job, station.servers[row.server])
        if row.event != RECORD_OF_FATE[job.fate]:
            self._report("fate", f'the fate of this job is "{job.fate}"')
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
        """Check that the queue's discipline allows `job` to start next."""
        first = station.queue[0]
        # An interrupted job that has already taken its units of a pool or stock goes before the others.
        if first.has_taken_units and not job.has_taken_units:
            self._report("discipline", f"{first} has taken its units, so it goes first")
        elif first.has_taken_units == job.has_taken_units:
            # The lowest rank goes first. A rank such as a due date may be known only between bounds, so
            # report the start only if `first` at its worst still beats `job` at its best.
            first_at_worst = (first.queue_rank.most, first.join_order)
            job_at_best = (job.queue_rank.least, job.join_order)
            if first_at_worst < job_at_best:
                self._report("discipline", f"under {station.spec.discipline}, {first} goes first")

    def _preempt(self, job: Job, server: Server) -> None:
        station = server.station
        expected = station.job_to_preempt()
        if expected is None or station.spec.preempt is None:
            raise FatalViolation("discipline", f"no failure and no waiting job can displace {job}")
        if expected is not job:
            self._report("discipline", f"{expected} is the one to be displaced")
        self._cut_service_short(server, job)
        job.fate = station.spec.preempt
        station.preempted_server = server

    def _stop_job(self, server: Server, fate: str) -> None:
        """Stop any service on a server that has failed or gone off duty.

        The job stays on the server until its own interrupt or scrap record, which must follow at the same
        time.
        """
        job = server.job_in_service
        if job is not None:
            self._cut_service_short(server, job)
            job.status = STOPPED
            job.fate = fate
            self._replay.awaiting_record[job] = None  # this dict serves as an ordered set

    def _cut_service_short(self, server: Server, job: Job) -> None:
        assert server.service_timer is not None
        job.work_left = self._timers.time_left(server.service_timer)
        self._timers.cancel(server.service_timer)
        self._end_service(server)

    def _end_service(self, server: Server) -> None:
        """Do what the rules say when a service stops. The caller has fired or cancelled its timer."""
        server.service_timer = None
        self._release_crew_member(server.station.crew)
        self._pause_failure(server)

    # Crews, pools and stocks
    #
    # A crew member is held for one service or repair. A job takes units when it starts and gives units when
    # it finishes. It only borrows those of a pool, whereas it uses up or makes those of a stock.

    def _take_crew_member(self, crew: Supply | None) -> None:
        if crew is None:
            return
        if not crew_is_available(crew):
            self._report("crew", f"all {crew.size} of {crew.name} are busy")
        crew.free -= 1

    def _release_crew_member(self, crew: Supply | None) -> None:
        if crew is not None:
            self._replay.add_units(crew, 1)

    def _take_units(self, job: Job, station: Station) -> None:
        if job.started:
            return  # an interrupted job has kept what it took
        for supply in station.shortages(job):
            needed = station.units_to_take[supply]
            self._report("units", f"{job} must take {needed} of {supply.name}, with {supply.free} there")
        for supply, units in station.units_to_take.items():
            supply.free -= units
            if supply.name in self._replay.pools:
                job.held[supply] = job.held.get(supply, 0) + units

    def _give_units(self, job: Job, station: Station) -> None:
        for name, units in station.spec.give.items():
            supply = self._replay.units[name]
            if name in self._replay.pools:
                held = job.held.get(supply, 0)
                units = min(units, held)  # a job cannot return more than it has borrowed
                job.held[supply] = held - units
            self._replay.add_units(supply, units)

    # Failures and repairs
    #
    # A server fails in one of three ways. With the "calendar" clock, its uptime runs down all the time. With
    # the "busy" clock, it runs down only during services. With a `probability`, each service may fail. There
    # is then no uptime, so drawing one gives `NEVER`, and `clock` has no effect.

    def fail(self, row: Row, station: Station) -> None:
        server = self._replay.checked_server(row, station)
        if server.down:
            raise FatalViolation("server", f"{server} is down already")
        if station.spec.breakdown is None:
            raise FatalViolation("server", f"{server} never fails")
        self._replay.fire_timer(server.failure_timer, f"the failure of {server}")
        server.down = True
        server.failure_timer = None
        server.failure_order = next(self._replay.sequence_numbers)
        station.update_free(server)
        station.awaiting_repair[server] = None  # this dict serves as an ordered set
        self._stop_job(server, station.spec.breakdown.job)

    def repair_start(self, row: Row, station: Station) -> None:
        server = self._replay.checked_server(row, station)
        breakdown = station.spec.breakdown
        if not server.down or breakdown is None:
            raise FatalViolation("server", f"{server} is up")
        if server not in station.awaiting_repair:
            raise FatalViolation("server", f"{server} is in repair already")
        self._take_crew_member(station.repair_crew)
        del station.awaiting_repair[server]
        repair = self._draws.duration(breakdown.repair, *station.path, "breakdown", "repair")
        tie_break = (station.index, server.number)
        server.repair_timer = self._timers.set("repair_end", server, tie_break, repair)

    def repair_end(self, row: Row, station: Station) -> None:
        server = self._replay.checked_server(row, station)
        if server.repair_timer is None:
            raise FatalViolation("server", f"{server} is not in repair")
        self._replay.fire_timer(server.repair_timer, f"the end of the repair of {server}")
        self._release_crew_member(station.repair_crew)
        server.down = False
        server.repair_timer = None
        station.update_free(server)
        self._draw_uptime(server)

    def _draw_uptime(self, server: Server) -> None:
        breakdown = server.station.spec.breakdown
        assert breakdown is not None
        path = (*server.station.path, "breakdown", "uptime")
        # If the uptimes are a list, it may end, and the server then never fails again.
        server.uptime = self._draws.duration(breakdown.uptime, *path, may_end=True)
        if breakdown.clock == "calendar":
            self._set_failure(server, server.uptime)

    def _set_failure(self, server: Server, uptime: Bounds) -> None:
        tie_break = (server.station.index, server.number)
        server.failure_timer = self._timers.set("fail", server, tie_break, uptime)

    def _set_failure_in_service(self, server: Server, job: Job) -> None:
        """At the start of a service, set the failure timer for a "busy" clock or a `probability`."""
        breakdown = server.station.spec.breakdown
        if breakdown is None:
            return
        # A timer is already set for an uptime on the "calendar" clock. It is also set if a failure is due
        # right now, and a simulator with its own order of simultaneous steps starts this job first.
        if server.failure_timer is not None:
            return
        if breakdown.probability:
            self._set_failure(server, self._draw_failure_during(job.work_left, server, breakdown.probability))
        elif breakdown.clock == "busy":
            self._set_failure(server, server.uptime)

    def _draw_failure_during(self, work: Bounds, server: Server, probability: float) -> Bounds:
        """Draw whether a service of length `work` fails, and return the time to the failure or `NEVER`."""
        uniform = self._draws.uniform(*server.station.path, "breakdown", "probability")
        # `uniform` is `None` if the draws are unknown. Even with known draws, the work can be unbounded:
        # if a job's finish was overdue and it was then interrupted, the auditor cannot tell what is left.
        if uniform is None or work.most == math.inf:
            return ANY_TIME
        if uniform >= probability:
            return NEVER
        # The same draw places the failure: with a probability of 0.2, a draw of 0.05 fails a quarter of the
        # way in.
        fraction = uniform / probability
        clock = self._timers.clock
        return Bounds(clock.round(fraction * work.least), clock.round(fraction * work.most))

    def _pause_failure(self, server: Server) -> None:
        """Stop a failure timer that runs only during services, and keep the time that it has left."""
        breakdown = server.station.spec.breakdown
        timer = server.failure_timer
        if timer is None or breakdown is None:
            return
        runs_all_the_time = breakdown.clock == "calendar" and breakdown.uptime
        # By the rules, a failure that is due just as the service ends still happens.
        if runs_all_the_time or self._is_failure_due(server, timer):
            return
        server.uptime = self._timers.time_left(timer)
        server.failure_timer = None
        self._timers.cancel(timer)

    def _is_failure_due(self, server: Server, timer: Timer) -> bool:
        timers = self._timers
        if timer.latest <= timers.now:
            return True
        if timers.exact:  # the draws are known, and no time is rounded
            return False
        # The timer is known only between bounds, so look ahead for a fail record at the present time.
        fails_next = self._replay.instant.next_event_of_server(server) == r.FAIL
        return fails_next and timers.may_be_due(timer)

    # Shifts

    def on_or_off(self, row: Row, station: Station) -> None:
        server = self._replay.checked_server(row, station)
        if not station.servers_changing_duty:  # this is the first record of a change of shift
            self.begin_shift(station)
        comes_on = row.event == r.ON
        if server.number not in station.servers_changing_duty or server.on_duty == comes_on:
            first = station.first_changing_duty()
            raise FatalViolation("duty", f"this shift takes {first} {'off' if first.on_duty else 'on'} duty")
        del station.servers_changing_duty[server.number]
        server.on_duty = comes_on
        station.servers_on_duty += 1 if comes_on else -1
        station.update_free(server)
        if not comes_on and station.spec.shifts:
            fate = station.spec.shifts.job
            if fate != "finish":  # with "finish", the server works overtime to complete its job
                self._stop_job(server, fate)

    def begin_shift(self, station: Station) -> None:
        """Fire a station's shift timer, and note the servers whose on or off records must now follow."""
        shifts = station.spec.shifts
        change = station.next_shift_change
        if shifts is None or change.timer is None:
            raise FatalViolation("duty", f"{station} has no change of shift to come")
        self._replay.fire_timer(change.timer, f"the change of shift at {station}")
        # Servers 1 to n are on duty, so a change between 2 and 5 on duty affects servers 3, 4 and 5.
        fewer, more = sorted((int(station.servers_on_duty), shifts.servers[change.position]))
        station.servers_changing_duty = dict.fromkeys(range(fewer + 1, more + 1))
        self._set_shift_timer(station)

    def _set_shift_timer(self, station: Station) -> None:
        """Set the timer for the next shift that has a different number of servers on duty, if there is one.

        A shift with the same number writes no record, so it is skipped.
        """
        shifts = station.spec.shifts
        # On entry, `change` has the position and the starting tick of the shift that has just begun.
        change = station.next_shift_change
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
                from_time_zero = Bounds(change.due, change.due)
                tie_break = (station.index, 0)
                change.timer = self._timers.set("shift", station, tie_break, from_time_zero, since=0.0)
                return

    # Traces that name no servers

    def infer_server(self, row: Row, station: Station) -> int:
        """Return the number of the server that a record is most likely about, when the record names none.

        If no server fits, return 1. Replaying the record on that server then reports what is wrong.
        """
        candidates = self._candidates(row, station)
        return candidates[0].number if candidates else 1

    def _candidates(self, row: Row, station: Station) -> list[Server]:
        """The servers that a record may be about, with the likeliest first."""
        servers = station.servers
        if row.event == r.START:
            if station.preempted_server is not None:
                return [station.preempted_server]
            return [servers[station.free_servers[0]]] if station.free_servers else []
        if row.job:
            job = self._replay.jobs.get((row.source, row.job))
            return [job.server] if job and job.server else []
        if row.event == r.REPAIR_START:
            return list(station.awaiting_repair)
        may_be_due = self._timers.may_be_due
        if row.event == r.REPAIR_END:
            deadlines = {}
            for server in servers.values():
                if server.repair_timer and may_be_due(server.repair_timer):
                    deadlines[server] = server.repair_timer.latest
            return sorted(deadlines, key=lambda server: deadlines[server])
        if row.event == r.FAIL:
            due = [
                server
                for server in servers.values()
                if server.failure_timer and may_be_due(server.failure_timer)
            ]
            return sorted(due, key=self._failure_preference)
        # Only on and off records are left.
        return [servers[number] for number in station.servers_changing_duty]

    def _failure_preference(self, server: Server) -> int:
        """Return a sort key that puts first the server most likely to have failed.

        A failure stops the server's job. So a server whose job is about to be interrupted or scrapped is the
        likeliest (0), then a server with no job in service (1), and last a server whose job goes on (2).
        """
        job = server.job_in_service
        if job is None:
            return 1
        is_cut_short = self._replay.instant.next_event_of_job(job) in (r.INTERRUPT, r.SCRAP)
        return 0 if is_cut_short else 2
