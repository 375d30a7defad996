"""Checks the records that name a server: services, failures and repairs."""

import math

from worldviews.harness.audit import state as s
from worldviews.harness.audit.replay import Ledger
from worldviews.harness.audit.state import Job, Row, Server, Station, Supply
from worldviews.harness.audit.timers import NEVER, Span
from worldviews.harness.audit.violations import Impossible
from worldviews.rules import records as r


class Servers:
    def __init__(self, ledger: Ledger, any_server: bool):
        self._ledger, self._flag, self._any_server = ledger, ledger.flag, any_server
        self._timers, self._chance = ledger.timers, ledger.chance
        for station in ledger.stations:
            if station.spec.breakdown is not None:
                for server in station.servers.values():
                    self._renew(server)

    def _renew(self, server: Server) -> None:
        breakdown, path = server.station.spec.breakdown, server.station.path
        assert breakdown is not None
        server.uptime = self._chance.draw(breakdown.uptime, *path, "breakdown", "uptime", may_end=True)
        if breakdown.clock == "calendar":
            self._set_failure(server, server.uptime)

    def _set_failure(self, server: Server, span: Span) -> None:
        server.failure = self._timers.set("fail", server, (server.station.index, server.number), span)

    def _hire(self, crew: Supply | None) -> None:
        if crew is not None:
            if not s.available(crew):
                self._flag("crew", f"all {crew.size} of {crew.name} are busy")
            crew.free -= 1

    def _release(self, crew: Supply | None) -> None:
        if crew is not None:
            self._ledger.restock(crew, 1)

    def _take(self, job: Job, station: Station) -> None:
        for supply in station.lacks(job):
            self._flag(
                "units", f"{job} must take {station.needs[supply]} of {supply.name}, with {supply.free} there"
            )
        for supply, units in () if job.started else station.needs.items():
            supply.free -= units
            if supply.name in self._ledger.pools:
                job.held[supply] = job.held.get(supply, 0) + units

    def _give(self, job: Job, station: Station) -> None:
        for name, units in station.spec.give.items():
            supply = self._ledger.units[name]
            if name in self._ledger.pools:
                units = min(units, job.held.get(supply, 0))
                job.held[supply] = job.held.get(supply, 0) - units
            self._ledger.restock(supply, units)

    def name(self, row: Row, station: Station) -> Row:
        """A record that names no server, with the one that it must be about. A start takes the lowest."""
        job, fits, servers = self._ledger.jobs.get((row.source, row.job)), self._timers.fits, station.servers
        if row.event == r.START:
            found = [station.cleared] if station.cleared else [servers[n] for n in station.free[:1]]
        elif row.job:
            found = [job.server] if job and job.server else []
        elif row.event == r.REPAIR_START:
            found = list(station.awaiting_repair)
        elif row.event == r.REPAIR_END:
            due = {x: x.repair.latest for x in servers.values() if x.repair and fits(x.repair)}
            found = sorted(due, key=due.__getitem__)
        elif row.event == r.FAIL:
            found = [x for x in servers.values() if x.failure and fits(x.failure)]
            found.sort(key=self._likeliest_to_fail)
        else:
            found = [servers[n] for n in station.rota.changing]
        return row._replace(server=found[0].number if found else 1)

    def _likeliest_to_fail(self, server: Server) -> int:
        if server.job is None or server.job.doing != s.IN_SERVICE:
            return 1
        return 0 if self._ledger.instant.next_event(server.job) in (r.INTERRUPT, r.SCRAP) else 2

    def start(self, row: Row, station: Station) -> None:
        job, server = self._ledger.job_of(row, s.WAITING), self._ledger.server_of(row, station)
        if server.down or server.job is not None:
            raise Impossible("server", f"{server} " + ("is down" if server.down else f"holds {server.job}"))
        if not server.on_duty:
            raise Impossible("duty", f"{server} is off duty")
        best = station.queue[0]
        if best.ahead > job.ahead:
            self._flag("discipline", f"{best} has taken its units, so it goes first")
        elif (best.claim[1], best.arrival) < (job.claim[0], job.arrival) and best.ahead == job.ahead:
            self._flag("discipline", f"under {station.spec.discipline}, {best} goes first")
        if server.number != station.free[0] and server is not station.cleared and not self._any_server:
            self._flag("server", f"server {station.free[0]} is the lowest that is up and empty")
        self._hire(station.crew)
        self._take(job, station)
        station.dequeue(job)
        self._timers.cancel(job.patience)
        job.doing, job.server, job.patience, job.started = s.IN_SERVICE, server, None, True
        server.job, station.cleared = job, None
        station.review(server)
        if (durations := station.spec.service_by_server) and job.work is NEVER:
            path = (*station.path, "service_by_server", server.number - 1)
            job.work = job.left = self._chance.draw(durations[server.number - 1], *path)
        server.service = self._timers.set("finish", server, (-station.index, server.number), job.left)
        self._arm(server, job)

    def _arm(self, server: Server, job: Job) -> None:
        """Set the failure timer that runs only during a service."""
        breakdown = server.station.spec.breakdown
        # In a native order a server may start though its failure is due. It keeps that, and draws no other.
        if breakdown is None or server.failure is not None:
            return
        span = server.uptime if breakdown.clock == "busy" else NEVER
        if breakdown.probability:
            u = self._chance.uniform(*server.station.path, "breakdown", "probability")
            if u is None or job.left[1] == math.inf:  # the work left is unknown after an overdue finish
                span = (0.0, math.inf)
            elif u < breakdown.probability:
                low, high = (self._timers.clock.round(u / breakdown.probability * x) for x in job.left)
                span = (low, high)
        self._set_failure(server, span)

    def _stop(self, server: Server) -> None:
        """A service stops. Its own timer has been dealt with."""
        timers, breakdown, failure = self._timers, server.station.spec.breakdown, server.failure
        server.service = None
        self._release(server.station.crew)
        if failure is None or breakdown is None or (breakdown.clock == "calendar" and breakdown.uptime):
            return
        coming = self._ledger.instant.next_of_server(server) == r.FAIL
        if failure.latest > timers.now and (timers.exact or not coming or not timers.fits(failure)):
            server.uptime, server.failure = timers.left(failure), None
            timers.cancel(failure)

    def _cut_short(self, server: Server, job: Job) -> None:
        assert server.service is not None
        job.left = self._timers.left(server.service)
        self._timers.cancel(server.service)
        self._stop(server)

    def finish(self, row: Row, station: Station) -> None:
        job, server = self._ledger.job_of(row, s.IN_SERVICE), station.servers[row.server]
        self._ledger.fire(server.service, f"the finish of {job}")
        self._stop(server)
        self._give(job, station)
        self._ledger.send_on(job)

    def strike(self, server: Server, fate: str) -> None:
        """Stop any service on a server that has failed or gone off duty. The job's own record is to come."""
        if server.job is not None and server.job.doing == s.IN_SERVICE:
            self._cut_short(server, server.job)
            server.job.doing, server.job.fate = s.STRUCK, fate
            self._ledger.unsettled[server.job] = None

    def fail(self, row: Row, station: Station) -> None:
        server = self._ledger.server_of(row, station)
        if server.down or station.spec.breakdown is None:
            raise Impossible("server", f"{server} " + ("is down already" if server.down else "never fails"))
        self._ledger.fire(server.failure, f"the failure of {server}")
        server.down, server.failure, server.failed = True, None, next(self._ledger.serial)
        station.review(server)
        station.awaiting_repair[server] = None
        self.strike(server, station.spec.breakdown.job)

    def displace(self, row: Row, station: Station) -> None:
        """An interrupt or a scrap, by a failure, a change of shift or a pre-emption."""
        ledger = self._ledger
        job, server = ledger.job_of(row, s.STRUCK, s.IN_SERVICE), station.servers[row.server]
        if job.doing == s.STRUCK:
            fate = job.fate
            del ledger.unsettled[job]
        else:
            fate, victim = station.spec.preempt or "", station.victim()
            if victim is None:
                raise Impossible("discipline", f"no failure and no waiting job can displace {job}")
            if victim is not job:
                self._flag("discipline", f"{victim} is the one to be displaced")
            self._cut_short(server, job)
            station.cleared = server
        if row.event != s.RECORD_OF_FATE[fate]:
            self._flag("fate", f'the fate of this job is "{fate}"')
        ledger.vacate(job)
        if row.event == r.SCRAP:
            ledger.depart(job)
            ledger.remove(job)
            return
        if fate == "resample":
            ledger.draw_work(job, station)
        elif fate == "restart":
            job.left = job.work
        station.enqueue(job)

    def repair_start(self, row: Row, station: Station) -> None:
        server = self._ledger.server_of(row, station)
        if server not in station.awaiting_repair or (breakdown := station.spec.breakdown) is None:
            raise Impossible("server", f"{server} " + ("is in repair already" if server.down else "is up"))
        self._hire(station.repair_crew)
        del station.awaiting_repair[server]
        repair = self._chance.draw(breakdown.repair, *station.path, "breakdown", "repair")
        server.repair = self._timers.set("repair_end", server, (station.index, server.number), repair)

    def repair_end(self, row: Row, station: Station) -> None:
        server = self._ledger.server_of(row, station)
        if server.repair is None:
            raise Impossible("server", f"{server} is not in repair")
        self._ledger.fire(server.repair, f"the end of the repair of {server}")
        self._release(station.repair_crew)
        server.down, server.repair = False, None
        station.review(server)
        self._renew(server)


class Shifts:
    def __init__(self, ledger: Ledger, servers: Servers):
        self._ledger, self._servers = ledger, servers
        for station in ledger.stations:
            self._set_timer(station)

    def _set_timer(self, station: Station) -> None:
        """For the next shift that changes a server's duty. Those before it leave no record."""
        shifts, timers, rota = station.spec.shifts, self._ledger.timers, station.rota
        rota.timer = None
        if shifts is None:
            return
        counts, lengths = shifts.servers, shifts.periods
        now = counts[rota.position]
        for _ in range(len(counts) - (1 if shifts.repeat else rota.position + 1)):
            rota.due += timers.clock.ticks(lengths[rota.position])
            rota.position = (rota.position + 1) % len(counts)
            if counts[rota.position] != now:
                rota.timer = timers.set("shift", station, (station.index, 0), (rota.due, rota.due), since=0.0)
                return

    def begin(self, station: Station) -> None:
        """A shift step, up to its first record. It leaves in `rota.changing` the servers that write one."""
        shifts, rota = station.spec.shifts, station.rota
        if shifts is None or rota.timer is None:
            raise Impossible("duty", f"{station} has no change of shift to come")
        self._ledger.fire(rota.timer, f"the change of shift at {station}")
        low, high = sorted((int(station.on_duty), shifts.servers[rota.position]))
        rota.changing = dict.fromkeys(range(low + 1, high + 1))
        self._set_timer(station)

    def change(self, row: Row, station: Station) -> None:
        server, rota = self._ledger.server_of(row, station), station.rota
        if not rota.changing:
            self.begin(station)
        if server.number not in rota.changing or server.on_duty == (row.event == r.ON):
            first = station.servers[next(iter(rota.changing))]
            raise Impossible("duty", f"this shift takes {first} {'off' if first.on_duty else 'on'} duty")
        del rota.changing[server.number]
        server.on_duty = row.event == r.ON
        station.on_duty += 1 if server.on_duty else -1
        station.review(server)
        if not server.on_duty and station.spec.shifts and station.spec.shifts.job != "finish":
            self._servers.strike(server, station.spec.shifts.job)
