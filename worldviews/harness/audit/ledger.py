"""Follows jobs from place to place, and checks what must hold in any order of simultaneous steps."""

import math
from collections.abc import Callable, Iterator
from itertools import count, takewhile

from worldviews.harness.audit import state as s
from worldviews.harness.audit.findings import Impossible
from worldviews.harness.audit.state import Crew, Instant, Job, Row, Server, Source, Station
from worldviews.harness.audit.timing import NEVER, Chance, Timer, Timers
from worldviews.model import EXIT, Model
from worldviews.rules import records as r


class Ledger:
    """The state that the records so far lead to. `flag(rule, problem)` hears of each violation."""

    def __init__(self, model: Model, timers: Timers, chance: Chance, flag: Callable[[str, str], None]):
        self.timers, self.chance, self.flag = timers, chance, flag
        crews = {name: Crew(name, i, size) for i, (name, size) in enumerate(model.crews.items())}
        self.sources = [Source(i, *item) for i, item in enumerate(model.sources.items())]
        self.stations = [Station(i, *item, crews) for i, item in enumerate(model.stations.items())]
        self._by_name = {station.name: station for station in self.stations}
        self.jobs: dict[tuple[int, int], Job] = {}
        self.exits = 0
        self.serial = count(1)
        self.instant = Instant([], [])
        self.opening = True  # no record of this instant has been followed yet
        self.doors_known = False  # `Order` is at work, and puts at the doors the jobs that write no record
        self.unsettled: dict[Job, None] = {}
        self.stirred: set[Station] = set()  # where a conditional step may have become possible
        for source in self.sources:
            self.set_arrival(source)

    def fire(self, timer: Timer | None, what: str) -> None:
        """A record says that `timer` is due now."""
        if timer is None:
            self.flag("timing", f"{what} is not due at all")
            return
        if not self.timers.fits(timer):
            self.flag("timing", f"{what} is due {self.timers.when(timer)}")
        elif self.timers.exact and timer.latest < math.inf:
            self.timers.now = max(self.timers.now, timer.latest)
        self.timers.cancel(timer)

    def set_arrival(self, source: Source) -> None:
        spec, clock = source.spec, self.timers.clock
        written = spec.times or (() if spec.first is None and spec.interarrival else (spec.first or 0.0,))
        if source.made >= (spec.limit or math.inf):
            gap = NEVER
        elif source.arrivals < len(written):
            wait = max(clock.ticks(written[source.arrivals]) - self.timers.now, 0.0)
            gap = (wait, wait)
        else:
            gap = self.chance.draw(spec.interarrival, "sources", source.name, "interarrival", may_end=True)
        source.timer = self.timers.set("arrive", source, (source.index, 0), gap)

    def create(self, source: Source, in_hand: int = 0) -> list[Job]:
        """The arrive step of a source, up to where its jobs go. Job `in_hand` has the present record."""
        if source.timer is None:
            raise Impossible("conservation", f"{source} has stopped, after {source.made:,} jobs")
        self.fire(source.timer, f"the arrival of {source} {source.made + 1}")
        last = min(source.made + source.spec.batch, source.spec.limit or math.inf)
        jobs = []
        for number in range(source.made + 1, int(last) + 1):
            due = self.timers.after(self.chance.draw(source.spec.due, "sources", source.name, "due"))
            job = Job(
                source, number, due, source.spec, self.chance.places(source.spec, "sources", source.name)
            )
            first = self.instant.next_of_job(source.index, number)
            if first is None and number != in_hand:
                raise Impossible("conservation", f"{job} is missing: it neither arrives nor is lost")
            job.target = None if first is None else self.stations[first.station]
            self.jobs[source.index, number] = job
            self.unsettled[job] = None
            jobs.append(job)
        source.made, source.arrivals = int(last), source.arrivals + 1
        self.set_arrival(source)
        return jobs

    def job_of(self, row: Row, *doing: str) -> Job:
        """The job of a record, which must be `doing` one of these."""
        source, number = self.sources[row.source], row.job
        known = self.jobs.get((row.source, row.job))
        is_new = number > source.made or (known is not None and known.station is None)
        if is_new and row.event not in (r.ARRIVE, r.LOSE, r.BLOCK):
            raise Impossible("conservation", f"{source} {number} has not arrived anywhere")
        while number > source.made:
            self.create(source, number)
        job = self.jobs.get((row.source, row.job))
        if job is None:
            raise Impossible("conservation", f"{source} {number} has left the system")
        here = row.event in (r.ARRIVE, r.BLOCK, r.LOSE) or job.station is self.stations[row.station]
        on = (
            not row.server
            or row.event == r.START
            or (job.server is not None and job.server.number == row.server)
        )
        if job.doing not in doing or not here or not on:
            where = f"on {job.server}" if job.server and job.doing != s.STRUCK else f"at {job.station}"
            place = f"from {job.station or source}" if job.doing == s.ON_ITS_WAY else where
            raise Impossible("conservation", f"{job} is {job.doing} {place}")
        return job

    def _unseen(self, station: Station) -> int:
        """How many jobs may be at a station's door without a record or `Order` having said so."""
        if self.doors_known:
            return 0
        waits = station.spec.capacity < math.inf
        return self.instant.on_their_way[station.index] + waits * self.instant.unborn[station.index]

    def check_shortest(self, job: Job) -> None:
        chosen, names = job.target, job.route.to_shortest
        if chosen is None or names is None or chosen.name not in names:
            return
        for position, rival in enumerate(self._by_name[name] for name in names):
            most = rival.load + self._unseen(rival)
            if rival is not chosen and (most, position) < (chosen.load, names.index(chosen.name)):
                self.flag(
                    "routing", f"{job} must go to {rival}, with {most} jobs to {chosen.load} at {chosen}"
                )

    def _check_place(self, job: Job, place: str) -> None:
        if place not in job.options:
            self.flag("routing", f"{job} must go to {' or '.join(job.options)}")

    def _reach(self, job: Job, station: Station) -> None:
        """A job on its way has its first record at the station that it went to."""
        job.target = station
        self._check_place(job, station.name)
        (self.instant.on_their_way if job.station else self.instant.unborn)[station.index] -= 1
        # A new job that may have waited at the door chose at a moment that no record shows.
        if not job.station and not self.doors_known and (self.opening or station.spec.capacity == math.inf):
            self.check_shortest(job)
        del self.unsettled[job]

    def _check_full(self, job: Job, station: Station) -> None:
        if station is job.station:
            self.flag("capacity", "a job that returns to its own station always joins")
        elif station.load - (job in station.door) + self._unseen(station) < station.spec.capacity:
            self.flag(
                "capacity", f"{station} has room: it holds {station.present} of {station.spec.capacity}"
            )

    def draw_work(self, job: Job, station: Station) -> None:
        table, path = station.table(job.source, "service")
        job.work = job.left = self.chance.draw(table.service, *path, "service")

    def _draw_for(self, job: Job, station: Station) -> tuple[float, float]:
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
        server.station.offer(server)

    def depart(self, job: Job) -> None:
        """A job is no longer present at its station."""
        assert job.station is not None
        job.station.present -= 1
        self.stirred.add(job.station)

    def remove(self, job: Job) -> None:
        del self.jobs[job.source.index, job.number]

    def send_on(self, job: Job) -> None:
        """A job has finished. Its next record shows where it goes, and whether it keeps its server."""
        coming = self.instant.next_of_job(job.source.index, job.number)
        goes = coming is not None and coming.event in (r.ARRIVE, r.BLOCK, r.LOSE)
        job.doing, job.target = s.ON_ITS_WAY, self.stations[coming.station] if coming and goes else None
        self.check_shortest(job)
        self.unsettled[job] = None
        if job.target is not None:
            self.instant.on_their_way[job.target.index] += 1
        if coming is None or coming.event != r.BLOCK:
            self.vacate(job)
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

    def exit(self, row: Row, station: Station) -> None:
        job = self.job_of(row, s.ON_ITS_WAY)
        self._check_place(job, EXIT)
        del self.unsettled[job]
        self.remove(job)
        self.exits += 1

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

    def deadlocked(self) -> bool:
        """Whether some stations are full, and can make room only by sending a job to one another."""
        stuck = {station for station in self.stations if _is_stuck(station)}
        while loose := {a for a in stuck for x in a.servers.values() if x.job and x.job.target not in stuck}:
            stuck -= loose
        return bool(stuck)


def _is_stuck(station: Station) -> bool:
    spec = station.spec
    full = station.present >= spec.capacity and station.blocked == min(spec.servers, spec.capacity)
    return full and all(job.patience is None for job in station.queue)
