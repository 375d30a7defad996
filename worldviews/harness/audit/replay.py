"""Follows jobs from place to place, and checks what must hold in any order of simultaneous steps."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import count, takewhile

from worldviews.harness.audit import arrivals, choices
from worldviews.harness.audit import state as s
from worldviews.harness.audit.draws import Chance
from worldviews.harness.audit.state import Group, Instant, Job, Row, Server, Source, Station, Supply
from worldviews.harness.audit.timers import Span, Timer, Timers
from worldviews.harness.audit.violations import Impossible
from worldviews.model import EXIT, Model
from worldviews.rules import records as r


class Ledger:
    """The state that the records so far lead to. `flag(rule, problem, step)` hears of each violation."""

    def __init__(self, model: Model, timers: Timers, chance: Chance, flag: Callable[..., None], exits: bool):
        self.timers, self.chance, self.flag = timers, chance, flag
        self.logs_exits = exits  # else a job that finishes and goes nowhere has left
        crews, self.units = _supplies(model.crews), _supplies({**model.pools, **model.stocks})
        self.pools = model.pools
        self._by_excess = model.shortest_by == "excess"
        self.sources = [Source(i, *item) for i, item in enumerate(model.sources.items())]
        self.stations = [
            Station(i, *item, crews, self.units) for i, item in enumerate(model.stations.items())
        ]
        self._by_name = {station.name: station for station in self.stations}
        for index, names in enumerate(model.jockeying):
            group = Group(index, [self._by_name[name] for name in names])
            for station in group.stations:
                station.group = group
        self.jobs: dict[tuple[int, int], Job] = {}
        self.customers = self.exits = 0  # in the system, and out of it; residents are not counted
        self.serial = count(1)
        self.instant = Instant([], [])
        self.unsettled: dict[Job, None] = {}
        self.stirred: set[Station] = set()  # where a conditional step may have become possible
        for source in self.sources:
            arrivals.set_arrival(source, timers, chance)

    def fire(self, timer: Timer | None, what: str) -> None:
        """A record says that `timer` is due now."""
        if timer is None:
            self.flag("timing", f"{what} is not due at all")
            return
        if not self.timers.fits(timer):
            self.flag("timing", f"{what} is due {self.timers.when(timer)}", timer.step)
        elif self.timers.exact and timer.latest < math.inf:
            self.timers.now = max(self.timers.now, timer.latest)
        self.timers.cancel(timer)

    def create(self, source: Source, in_hand: int = 0) -> list[Job]:
        """The arrive step of a source, up to where its jobs go. Job `in_hand` has the present record."""
        if source.timer is None:
            raise Impossible("conservation", f"{source} has stopped, after {source.made:,} jobs")
        self.fire(source.timer, f"the arrival of {source} {source.made + 1}")
        if not self.chance.known and (problem := arrivals.why_closed(source, self.timers)):
            self.flag("timing", problem)
        last = min(source.made + source.spec.batch, source.spec.limit or math.inf)
        jobs = []
        for number in range(source.made + 1, int(last) + 1):
            due = self.timers.after(self.chance.draw(source.spec.due, "sources", source.name, "due"))
            options = self.chance.places(source.spec, "sources", source.name)
            job = Job(source, number, due, source.spec, options)
            first = self.instant.next_of_job(source.index, number)
            if first is None and number != in_hand:
                raise Impossible("conservation", f"{job} is missing: it neither arrives nor is lost")
            job.target = None if first is None else self.stations[first.station]
            self.jobs[source.index, number] = job
            self.unsettled[job] = None
            jobs.append(job)
        source.made, source.arrivals = int(last), source.arrivals + 1
        self.customers += 0 if source.spec.resident else len(jobs)
        arrivals.set_arrival(source, self.timers, self.chance)
        return jobs

    def job_of(self, row: Row, *doing: str) -> Job:
        """The job of a record, which must be `doing` one of these."""
        source, number = self.sources[row.source], row.job
        known = self.jobs.get((row.source, row.job))
        is_new = number > source.made or (known is not None and known.station is None)
        if is_new and row.event not in s.REACHING:
            raise Impossible("conservation", f"{source} {number} has not arrived anywhere")
        while number > source.made:
            self.create(source, number)
        job = self.jobs.get((row.source, row.job))
        if job is None:
            raise Impossible("conservation", f"{source} {number} has left the system")
        here = row.event in s.REACHING or job.station is self.stations[row.station]
        on = row.event == r.START or row.server in (0, job.server and job.server.number)
        if job.doing not in doing or not here or not on:
            where = f"on {job.server}" if job.server and job.doing != s.STRUCK else f"at {job.station}"
            place = f"from {job.station or source}" if job.doing == s.ON_ITS_WAY else where
            raise Impossible("conservation", f"{job} is {job.doing} {place}")
        return job

    def check_shortest(self, job: Job) -> None:
        if problem := choices.wrong_shortest(job, self._by_name, self.instant, by_excess=self._by_excess):
            self.flag("routing", problem)

    def check_balk(self, job: Job, station: Station, balks: bool) -> None:
        """A job has gone to a station: now if `Order` is at work, and else at some point of this instant."""
        table, path = station.table(job.source, "balk")
        free, job.may_balk = job.may_balk and station is not job.station, False
        if not free or table.balk is None:
            if balks:
                self.flag("balking", f"{job} cannot balk here")
            return
        u, lengths = self.chance.uniform(*path, "balk"), [station.load]
        was_full = station.load >= station.spec.capacity or station.full_at == self.timers.time
        if was_full and not self.instant.doors_known:  # jobs may have drawn, and gone to the door, unseen
            u = u if self.instant.reaching[station.index] == 1 else None
            beyond = len(table.balk) - 1
            lengths += range(station.load, min(station.load + self.instant.unseen(station), beyond) + 1)
            lengths += () if balks else range(int(min(station.spec.capacity, beyond)), beyond + 1)
        if problem := choices.wrong_balk(job, balks, table.balk, lengths, u):
            self.flag("balking", problem)

    def _check_place(self, job: Job, place: str) -> None:
        if place not in job.options:
            self.flag("routing", f"{job} must go to {' or '.join(job.options)}")

    def _reach(self, job: Job, station: Station, balks: bool = False) -> None:
        """A job on its way has its first record at the station that it went to."""
        job.target, instant = station, self.instant
        self._check_place(job, station.name)
        (instant.on_their_way if job.station else instant.unborn)[station.index] -= 1
        # A new job that may have waited at the door chose at a moment that no record shows.
        seen = instant.opening or balks or station.spec.capacity == math.inf
        if not job.station and not instant.doors_known and seen:
            self.check_shortest(job)
        if job.may_balk or not instant.doors_known:
            self.check_balk(job, station, balks)
        del self.unsettled[job]

    def _check_full(self, job: Job, station: Station) -> None:
        if station is job.station:
            self.flag("capacity", "a job that returns to its own station always joins")
        elif station.load - (job in station.door) + self.instant.unseen(station) < station.spec.capacity:
            self.flag(
                "capacity", f"{station} has room: it holds {station.present} of {station.spec.capacity}"
            )

    def draw_work(self, job: Job, station: Station) -> None:
        """At a station with a duration for each server, this leaves the job to draw at its next start."""
        table, path = station.table(job.source, "service")
        job.work = job.left = self.chance.draw(table.service, *path, "service")

    def _draw_for(self, job: Job, station: Station) -> Span:
        """Make the draws of joining. Returns the patience."""
        self.draw_work(job, station)
        job.route, path = station.table(job.source, "to", "to_shortest")
        job.options = self.chance.places(job.route, *path)
        table, path = station.table(job.source, "patience")
        return self.chance.draw(table.patience, *path, "patience")

    def vacate(self, job: Job) -> None:
        """Take a job off its server."""
        server, job.server = job.server, None
        assert server is not None
        server.job = None
        server.station.review(server)

    def depart(self, job: Job) -> None:
        """A job is no longer present at its station."""
        assert job.station is not None
        if job.station.load >= job.station.spec.capacity:
            job.station.full_at = self.timers.time
        job.station.present -= 1
        self.stirred.add(job.station)

    def restock(self, supply: Supply, units: int) -> None:
        supply.free += units
        self.stirred.update(supply.stations)

    def remove(self, job: Job) -> None:
        del self.jobs[job.source.index, job.number]
        self.customers -= not job.source.spec.resident
        for pool, units in job.held.items():
            self.restock(pool, units)

    def _set_out(self, job: Job) -> int | None:
        """Put a job on its way. Its next record shows where it goes; the event of that is returned."""
        coming = self.instant.next_of_job(job.source.index, job.number)
        goes = coming is not None and coming.event in s.REACHING
        job.doing, job.target = s.ON_ITS_WAY, self.stations[coming.station] if coming and goes else None
        self.unsettled[job] = None
        return coming and coming.event

    def _count_on_its_way(self, job: Job) -> None:
        if job.target is not None:
            self.instant.on_their_way[job.target.index] += 1

    def send_on(self, job: Job) -> None:
        """A job has finished. It keeps its server only if it is about to block."""
        event, job.may_balk = self._set_out(job), True
        self.check_shortest(job)
        self._count_on_its_way(job)
        if event != r.BLOCK:
            self.vacate(job)
            self.depart(job)
        if event is None and not self.logs_exits:
            self._leave(job)

    def jockey(self, row: Row, station: Station) -> None:
        job = self.job_of(row, s.WAITING)
        if station.group is None or job.started:
            raise Impossible(
                "jockeying", f"{job} has started" if job.started else f"{station} is in no group"
            )
        if self._set_out(job) != r.ARRIVE or (target := job.target) is None:
            raise Impossible("jockeying", f"{job} does not join another queue")
        if not choices.may_jockey(station, target, self.instant.unseen(station)):
            self.flag("jockeying", f"no job can move from {station} to {target}")
        elif job is not (last := next(reversed(station.unstarted))):
            self.flag("jockeying", f"{last} joined last, so it is the one to move")
        job.options, job.may_balk = (target.name,), False
        self._count_on_its_way(job)
        self.timers.cancel(job.patience)
        station.dequeue(job)
        self.depart(job)

    def arrive(self, row: Row, station: Station) -> None:
        job = self.job_of(row, s.ON_ITS_WAY, s.BLOCKED)
        ahead: Iterator[Job] = takewhile(lambda other: other is not job, station.door)
        if job.doing == s.BLOCKED:
            if job.target is not station:
                raise Impossible("routing", f"{job} is blocked at the door of {job.target}")
            assert job.station is not None
            job.station.blocked -= 1
            self.vacate(job)
            self.depart(job)
        else:
            self._reach(job, station)
            ahead = (other for other in ahead if other.blocked_at < self.timers.time)
        room = station.spec.capacity - station.present
        if room <= 0:
            self.flag("capacity", f"{station} is full, with {station.present} jobs")
        elif job.station is not station and station.door and sum(1 for _ in ahead) >= room:
            self.flag("discipline", f"{next(iter(station.door))} came to the door of {station} first")
        station.door.pop(job, None)
        patience = self._draw_for(job, station)
        job.station, job.arrival, job.blocked_at = station, next(self.serial), math.nan
        job.started = False
        job.patience = self.timers.set("renege", job, (station.index, job.arrival), patience)
        station.present += 1
        station.enqueue(job)

    def block(self, row: Row, station: Station) -> None:
        job = self.job_of(row, s.ON_ITS_WAY)
        if job.station is None:
            raise Impossible("capacity", "a job from a source never blocks")
        self._reach(job, station)
        if station.spec.when_full != "block":
            self.flag("capacity", f"{station} loses the jobs that find it full")
        self._check_full(job, station)
        job.doing, job.blocked_at = s.BLOCKED, self.timers.time
        job.station.blocked += 1
        station.door[job] = None

    def lose(self, row: Row, station: Station) -> None:
        job = self.job_of(row, s.ON_ITS_WAY)
        self._reach(job, station)
        if job.station is not None and station.spec.when_full != "lose":
            self.flag("capacity", f"{station} blocks the jobs of other stations that find it full")
        self._check_full(job, station)
        station.door.pop(job, None)
        self._draw_for(job, station)
        self.remove(job)

    def balk(self, row: Row, station: Station) -> None:
        job = self.job_of(row, s.ON_ITS_WAY)
        self._reach(job, station, balks=True)
        self._draw_for(job, station)
        self.remove(job)

    def exit(self, row: Row, station: Station) -> None:
        self._leave(self.job_of(row, s.ON_ITS_WAY))

    def _leave(self, job: Job) -> None:
        self._check_place(job, EXIT)
        del self.unsettled[job]
        self.remove(job)
        self.exits += not job.source.spec.resident

    def renege(self, row: Row, station: Station) -> None:
        job = self.job_of(row, s.WAITING)
        self.fire(job.patience, f"the end of the patience of {job}")
        station.dequeue(job)
        self.depart(job)
        self.remove(job)

    def server_of(self, row: Row, station: Station) -> Server:
        if row.server > station.spec.servers:
            raise Impossible("server", f"{station} has only {station.spec.servers}")
        return station.servers.setdefault(row.server, Server(station, row.server))


def _supplies(sizes: Mapping[str, int]) -> dict[str, Supply]:
    return {name: Supply(name, index, size, size) for index, (name, size) in enumerate(sizes.items())}
