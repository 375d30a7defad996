"""The model rules in three phases.

A B is booked in the calendar and does only what is certain to happen at its time: it frees and moves
things, and never looks for what could start. The Cs do that, by their own tests, after the Bs.
"""

from dataclasses import dataclass
from math import inf

from worldviews.engines.three_phase import Bound, Conditional, ThreePhaseEngine
from worldviews.kernels.books import Crew, Job, JobHeap, Server, Source, Station, System
from worldviews.kernels.books.jobs import fewest_jobs
from worldviews.model import Model
from worldviews.rules.records import (
    BLOCK,
    EXIT,
    FAIL,
    INTERRUPT,
    LOSE,
    RENEGE,
    REPAIR_END,
    REPAIR_START,
    SCRAP,
)
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder


@dataclass(slots=True)
class _ServerBs:
    finish: Bound
    fail: Bound
    repair_end: Bound


class ThreePhaseKernel:
    """With `native`, all Bs of an instant run as they were booked, and then the Cs in whole passes."""

    def __init__(self, *, native: bool = False):
        self.native = native
        self.engine = ThreePhaseEngine()

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = system = System(model, draws, recorder)
        self.record = system.log.record
        self.engine.whole_passes = self.native
        self.b_order = (*model.ties, "lose_patience")
        with system.logging(self.engine):
            self.list_cs()
            self.book_first_bs()
            self.engine.run(system.until, system.stop)

    def b(self, step: str, subject: object, place: int = 0, server: int = 0) -> Bound:
        rank = 0 if self.native else (self.b_order.index(step) << 48) + (place << 32) + server
        return Bound(getattr(self, step), subject, rank, step)

    def list_cs(self) -> None:
        system, stations = self.system, self.system.stations
        repairing = {station.breakdown.crew for station in stations if station.breakdown is not None}

        def c(step: str, subjects: list[Station] | list[Crew]) -> None:
            for subject in subjects:
                self.engine.add(Conditional(step, getattr(self, f"can_{step}"), getattr(self, step), subject))

        c("admit", [station for station in stations if station.limited])
        c("repair_start", [crew for crew in system.own_repair_crews + system.crews if crew in repairing])
        c("start", [station for station in stations if station.crew is None])
        c("start_with_crew", [crew for crew in system.crews if crew.stations])
        c("preempt", [station for station in stations if station.preempt is not None])
        c("renege", [station for station in stations if station.has_patience])
        c("lose", [station for station in stations if station.limited])

    def book_first_bs(self) -> None:
        for source in self.system.sources:
            source.control = self.b("arrive", source, source.index)
            self.book_arrival(source)
        for station in self.system.stations:
            station.control = JobHeap()  # the waiting jobs whose patience has run out
            for server in station.servers:
                self.equip(server)
                if station.breakdown is not None:
                    server.uptime = station.breakdown.new_uptime()
                    if station.breakdown.calendar:
                        self.book_failure(server, server.uptime)

    def equip(self, server: Server) -> None:
        index = server.station.index
        server.control = _ServerBs(
            self.b("finish", server, len(self.system.stations) - index, server.number),
            self.b("fail", server, index, server.number),
            self.b("repair_end", server, index, server.number),
        )

    # Bs

    def arrive(self, source: Source) -> None:
        now = self.engine.now
        for job_id in next(source.batches):
            job = Job(source, job_id, now)
            station = next(source.targets)
            if station.present + station.at_door < station.capacity:
                self.join(job, station)
            else:
                source.count_held_back(now)
                station.wait_at_door(job)
        self.book_arrival(source)

    def finish(self, server: Server) -> None:
        now, station, job = self.engine.now, server.station, server.job
        self.record((now, server.finishes, job.id))
        if station.crew is not None:
            station.crew.free += 1
        if station.breakdown is not None:
            self.unbook_failure(server)
        target = fewest_jobs(job.visit.shortest) if job.visit.shortest else job.target
        if target is None:
            self.record((now, EXIT + station.place, job.id))
            self.system.exited += 1
        elif target.present + target.at_door < target.capacity or target is station:
            self.join(job, target)
        elif target.blocks:
            self.record((now, BLOCK + target.place, job.id))
            target.wait_at_door(job, server)
            return
        else:
            target.wait_at_door(job)
        station.vacate(server)
        station.present -= 1

    def fail(self, server: Server) -> None:
        station = server.station
        assert station.breakdown is not None
        self.record((self.engine.now, FAIL + server.place, 0))
        station.take_down(server)
        if server.job is not None and not server.blocked:
            if station.crew is not None:
                station.crew.free += 1
            self.displace(server, station.breakdown.fate)
            station.vacate(server)

    def repair_end(self, server: Server) -> None:
        station = server.station
        assert station.breakdown is not None
        self.record((self.engine.now, REPAIR_END + server.place, 0))
        station.bring_up(server)
        if station.breakdown.calendar:
            self.book_failure(server, server.uptime)

    def lose_patience(self, waiting: tuple[Station, Job]) -> None:
        """Only this much is certain: the job may yet start in this instant, so leaving is a C."""
        station, job = waiting
        job.control = None
        station.control.push(0, job)

    # Cs, each a test and an action

    def can_admit(self, station: Station) -> object:
        return station.at_door and station.present < station.capacity

    def admit(self, station: Station) -> None:
        job = station.leave_door()
        if job.server is not None:
            job.server.station.vacate(job.server)
            job.server.station.present -= 1
        self.join(job, station)

    def can_repair_start(self, crew: Crew) -> object:
        return crew.failed and crew.free

    def repair_start(self, crew: Crew) -> None:
        server = crew.failed.popleft()
        assert server.station.breakdown is not None
        self.record((self.engine.now, REPAIR_START + server.place, 0))
        crew.free -= 1
        self.engine.book(server.control.repair_end, next(server.station.breakdown.repairs))

    def can_start(self, station: Station) -> object:
        return station.queue and station.idle

    def start(self, station: Station) -> None:
        self.serve(station.seize())

    def can_start_with_crew(self, crew: Crew) -> object:
        return crew.free and any(station.queue and station.idle for station in crew.stations)

    def start_with_crew(self, crew: Crew) -> None:
        ready = (station for station in crew.stations if station.queue and station.idle)
        self.start(min(ready, key=lambda station: station.queue.first().order))

    def can_preempt(self, station: Station) -> object:
        # In whole passes a start may still be possible here, and then no job need be displaced.
        if not station.queue or (station.idle and (station.crew is None or station.crew.free)):
            return False
        server = station.weakest()
        return server is not None and station.queue.first().source.priority < server.job.source.priority

    def preempt(self, station: Station) -> None:
        server = station.weakest()
        assert server is not None and station.preempt is not None
        if station.breakdown is not None:
            self.unbook_failure(server)
        self.displace(server, station.preempt)
        server.job = station.queue.take()
        self.serve(server)

    def can_renege(self, station: Station) -> object:
        return station.control

    def renege(self, station: Station) -> None:
        job = station.control.take()
        self.record((self.engine.now, RENEGE + station.place, job.id))
        station.queue.discard(job)
        station.present -= 1

    def can_lose(self, station: Station) -> object:
        return station.unblocked_at_door and station.present >= station.capacity

    def lose(self, station: Station) -> None:
        job = station.turn_away()
        self.record((self.engine.now, LOSE + station.place, job.id))

    # Parts of several Bs and Cs

    def book_arrival(self, source: Source) -> None:
        gap = next(source.gaps)
        if gap < inf:
            self.engine.book(source.control, gap)
        else:
            self.system.stopped_sources += 1

    def join(self, job: Job, station: Station) -> None:
        station.enter(job)
        self.record((self.engine.now, station.arrivals, job.id))
        if job.patience is not None:
            job.control = self.b("lose_patience", (station, job))
            self.engine.book(job.control, job.patience)

    def serve(self, server: Server) -> None:
        engine, station, job = self.engine, server.station, server.job
        self.record((engine.now, server.starts, job.id))
        if job.patience is not None:
            if job.control is None:
                station.control.discard(job)
            else:
                engine.cancel(job.control)
            job.patience = job.control = None
        if server.control is None:
            self.equip(server)
        engine.book(server.control.finish, job.left)
        breakdown = station.breakdown
        if breakdown is not None and not breakdown.calendar and not server.control.fail.booking:
            self.book_failure(server, breakdown.time_to_failure(server, job))

    def book_failure(self, server: Server, delay: float) -> None:
        if delay < inf:
            self.engine.book(server.control.fail, delay)

    def unbook_failure(self, server: Server) -> None:
        """Strike out a failure that comes only during service, unless it is due now."""
        assert server.station.breakdown is not None
        failure = server.control.fail
        if not server.station.breakdown.calendar and failure.time > self.engine.now:
            server.uptime = failure.time - self.engine.now
            self.engine.cancel(failure)

    def displace(self, server: Server, fate: str) -> None:
        now, station, job = self.engine.now, server.station, server.job
        left = server.control.finish.time - now
        self.engine.cancel(server.control.finish)
        if fate == "scrap":
            self.record((now, SCRAP + server.place, job.id))
            station.present -= 1
        else:
            self.record((now, INTERRUPT + server.place, job.id))
            job.displace(fate, left)
            station.queue.add(job)
