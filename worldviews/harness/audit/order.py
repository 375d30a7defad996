"""The order of steps within an instant: of all that are possible, the first in the rules' table."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from worldviews.harness.audit import state as s
from worldviews.harness.audit.choices import first_move
from worldviews.harness.audit.replay import Ledger
from worldviews.harness.audit.servers import Shifts
from worldviews.harness.audit.state import Job, Row, Server, Source, Station
from worldviews.harness.audit.timers import Timer
from worldviews.rules import records as r


class Expected(NamedTuple):
    """The record that comes next. A server or job that is left out is for the ledger to check."""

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
        server = "" if self.server is None else f" {self.server.number}"
        return f"{r.EVENTS[self.event]} {self.station}{server}" + (f" ({self.job})" if self.job else "")


class Order:
    """Says, before each record of one instant, what the rules expect. The ledger then follows the record."""

    def __init__(self, ledger: Ledger, shifts: Shifts, rows: Sequence[Row]):
        self._shifts = shifts
        self._ledger, self._timers, self._row = ledger, ledger.timers, rows[0]
        self._expected = self._steps()
        if not self._timers.exact:
            for row in rows:
                self._learn(row)

    def expects(self, row: Row) -> Expected | str | None:
        if not self._timers.exact:
            self._learn(self._row)  # the record before this one may have set timers of no length
        self._row = row
        return next(self._expected, None)

    def _learn(self, row: Row) -> None:
        """Pin down the timers of a record's source, job and server, if their own records come next."""
        ledger, instant, pin = self._ledger, self._ledger.instant, self._timers.pin
        if row.job:
            self._learn_arrival(ledger.sources[row.source])
            job, coming = ledger.jobs.get((row.source, row.job)), instant.next_of_job(row.source, row.job)
            if job is not None and coming is not None and coming.event == r.RENEGE:
                pin(job.patience)
        station = ledger.stations[row.station]
        if row.event in (r.ON, r.OFF):
            pin(station.rota.timer)
        server = station.servers.get(row.server)
        if server is not None:
            timers = {r.FINISH: server.service, r.FAIL: server.failure, r.REPAIR_END: server.repair}
            pin(timers.get(instant.next_of_server(server) or 0))

    def _learn_arrival(self, source: Source) -> None:
        if not self._timers.exact and self._ledger.instant.next_of_job(source.index, source.made + 1):
            self._timers.pin(source.timer)

    def _steps(self) -> Iterator[Expected | str]:
        timers = self._timers
        while True:
            timer = timers.first()
            due = timer if timer is not None and timer.latest <= timers.now else None
            if due is not None and due.step != "renege":
                yield from self._timed(due)
            elif steps := self._conditional(due):
                yield from steps
            elif timers.exact and timer is not None and timers.fits(timer):
                timers.now = timer.latest  # a later tick that has the same time
            else:
                return

    def _timed(self, timer: Timer) -> Iterator[Expected | str]:
        if timer.step == "arrive":
            source: Source = timer.owner
            if self._ledger.instant.next_of_job(source.index, source.made + 1) is None:
                yield f"the arrival of {source} {source.made + 1}"  # which no record can match
            for new in self._ledger.create(source):
                self._ledger.check_shortest(new)
                yield from self._go(new)
            self._learn_arrival(source)
            return
        if timer.step == "shift":
            self._shifts.begin(timer.owner)
            for changing in [timer.owner.servers[number] for number in timer.owner.rota.changing]:
                yield Expected(r.OFF if changing.on_duty else r.ON, changing.station, changing)
                yield from _struck(changing)
            return
        server: Server = timer.owner
        station, job = server.station, server.job
        if timer.step == "repair_end":
            yield Expected(r.REPAIR_END, station, server)
        elif timer.step == "fail":
            yield Expected(r.FAIL, station, server)
            yield from _struck(server)
        elif job is not None:
            yield Expected(r.FINISH, station, server, job)
            if job.target is not None:
                yield from self._go(job)
            elif job in self._ledger.unsettled:
                yield Expected(r.EXIT, station, job=job)

    def _go(self, job: Job) -> Iterator[Expected]:
        target = job.target
        assert target is not None
        balks = self._ledger.instant.next_event(job) == r.BALK
        self._ledger.check_balk(job, target, balks)
        if balks:
            yield Expected(r.BALK, target, job=job)
        elif target is job.station or target.load < target.spec.capacity:
            yield Expected(r.ARRIVE, target, job=job)
        elif job.station is not None and target.spec.when_full == "block":
            yield Expected(r.BLOCK, target, job=job)
        else:
            target.door[job] = None
            self._ledger.stirred.add(target)

    def _conditional(self, patience: Timer | None) -> list[Expected]:
        stations = sorted(self._ledger.stirred, key=lambda station: station.index)
        for station in stations:
            if station.can_admit():
                return [Expected(r.ARRIVE, station, job=next(iter(station.door)))]
        if failed := [next(iter(station.awaiting_repair)) for station in stations if station.can_repair()]:
            server = min(failed, key=_turn_to_be_repaired)
            return [Expected(r.REPAIR_START, server.station, server)]
        if ready := [station for station in stations if station.can_start()]:
            return [Expected(r.START, self._first_to_start(ready))]
        for station in stations:
            if station.spec.preempt and (victim := station.victim()):
                displaced = Expected(s.RECORD_OF_FATE[station.spec.preempt], station, victim.server, victim)
                return [displaced, Expected(r.START, station, victim.server)]
        if move := first_move(stations):
            job, target = move
            assert job.station is not None
            return [Expected(r.JOCKEY, job.station, job=job), Expected(r.ARRIVE, target, job=job)]
        if patience is not None:
            return [Expected(r.RENEGE, patience.owner.station, job=patience.owner)]
        for station in stations:
            for job in station.door:
                if job.doing != s.BLOCKED:
                    return [Expected(r.LOSE, station, job=job)]
        return []

    def _first_to_start(self, ready: list[Station]) -> Station:
        first = min(ready, key=_turn_to_start)
        rivals = [station for station in ready if _turn_to_start(station)[:3] == _turn_to_start(first)[:3]]
        # Which job is next under these disciplines may rest on draws that are not known.
        if not self._timers.exact and any(station.spec.discipline in ("edd", "spt") for station in rivals):
            return next((station for station in rivals if station.index == self._row.station), first)
        return first


def _struck(server: Server) -> Iterator[Expected]:
    if (job := server.job) is not None and job.doing == s.STRUCK:
        yield Expected(s.RECORD_OF_FATE[job.fate], server.station, server, job)


def _turn_to_be_repaired(server: Server) -> tuple[int, int]:
    crew = server.station.repair_crew
    return (-1, server.station.index) if crew is None else (crew.index, server.failed)


def _turn_to_start(station: Station) -> tuple[float, ...]:
    """Its group, its place among the groups of that kind, its rank, and then what its next job brings."""
    job = station.queue[0]
    if station.needs:
        return 2, 0, station.spec.rank, job.source.spec.priority, job.arrival
    return (1, station.crew.index, station.spec.rank, job.arrival) if station.crew else (0, station.index)
