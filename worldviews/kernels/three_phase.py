"""The model rules in three phases.

A B is booked in the calendar and does only what is certain to happen at its time: it frees and moves
things, and never looks for what could start. The Cs do that, by their own tests, after the Bs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from worldviews.engines.three_phase import Bound, Conditional, ThreePhaseEngine
from worldviews.kernels.books import Crew, Job, JobHeap, Server, Source, Station, System, as_priority
from worldviews.kernels.books.jobs import fewest_jobs
from worldviews.model import Model
from worldviews.rules import records as kind
from worldviews.rules.steps import CONDITIONAL_STEPS, timed_order
from worldviews.rules.terms import BASE_TERMS
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder

_CS = {"start": ("start", "start_with_crew")}  # of a step that has several


@dataclass(slots=True)
class ServerBs:
    finish: Bound
    fail: Bound
    repair_end: Bound


class ThreePhaseKernel:
    """With `native`, all Bs of an instant run as they were booked, and then the Cs in whole passes."""

    understands = BASE_TERMS

    def __init__(self, *, native: bool = False):
        self.native = native
        self.engine = ThreePhaseEngine()
        self.control: dict[Server, ServerBs] = {}
        self.arrivals: dict[Source, Bound] = {}
        self.patiences: dict[Job, Bound] = {}
        self.out_of_patience: dict[Station, JobHeap] = {}

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = system = System(model, draws, recorder)
        self.record = system.log.record
        self.engine.whole_passes = self.native
        self.b_order = (*timed_order(model.ties), "lose_patience")
        with system.logging(self.engine):
            self.list_cs()
            self.book_first_bs()
            self.engine.run(system.until, system.stop)

    def b(self, step: str, subject: object, place: int = 0, server: int = 0) -> Bound:
        rank = 0 if self.native else as_priority(self.b_order.index(step), place, server)
        return Bound(getattr(self, step), subject, rank, step)

    def list_cs(self) -> None:
        system, stations = self.system, self.system.stations
        subjects: dict[str, Sequence[object]] = {
            "admit": [station for station in stations if station.limited],
            "repair_start": system.repair_crews,
            "start": [station for station in stations if station.crew is None],
            "start_with_crew": [crew for crew in system.crews if crew.stations],
            "preempt": [station for station in stations if station.preempt],
            "renege": [station for station in stations if station.has_patience],
            "lose": [station for station in stations if station.limited],
        }
        for name in (name for step in CONDITIONAL_STEPS for name in _CS.get(step, [step])):
            for subject in subjects.get(name, ()):
                self.engine.add(Conditional(name, getattr(self, f"can_{name}"), getattr(self, name), subject))

    def book_first_bs(self) -> None:
        for source in self.system.sources:
            self.arrivals[source] = self.b("arrive", source, source.index)
            self.book_arrival(source)
        for station in self.system.stations:
            self.out_of_patience[station] = JobHeap()
            for server in station.servers if station.breakdown else ():
                self.equip(server)
                server.uptime = server.breakdown.new_uptime()
                if not server.wears:
                    self.book_failure(server, server.uptime)

    def equip(self, server: Server) -> ServerBs:
        index = server.station.index
        self.control[server] = bs = ServerBs(
            self.b("finish", server, len(self.system.stations) - index, server.number),
            self.b("fail", server, index, server.number),
            self.b("repair_end", server, index, server.number),
        )
        return bs

    # Bs

    def arrive(self, source: Source) -> None:
        now = self.engine.now
        for number in next(source.batches):
            job = Job(source, number, now)
            station = next(source.targets)
            if station.has_room():
                self.join(job, station)
            else:
                source.count_held_back(now)
                station.wait_at_door(job)
        self.book_arrival(source)

    def finish(self, server: Server) -> None:
        now, station, job = self.engine.now, server.station, server.job
        assert job is not None
        self.record(now, kind.FINISH, server, job)
        if station.crew is not None:
            station.crew.free += 1
        if server.wears:
            self.unbook_failure(server)
        target = fewest_jobs(job.visit.shortest) if job.visit.shortest else job.target
        if target is None:
            self.record(now, kind.EXIT, station, job)
            self.system.exited += 1
        elif target is station or target.has_room():
            self.join(job, target)
        elif target.blocks:
            self.record(now, kind.BLOCK, target, job)
            target.wait_at_door(job, server)
            return
        else:
            target.wait_at_door(job)
        station.vacate(server)
        station.present -= 1

    def fail(self, server: Server) -> None:
        station = server.station
        self.record(self.engine.now, kind.FAIL, server)
        station.take_down(server)
        if server.job is not None and not server.blocked:
            if station.crew is not None:
                station.crew.free += 1
            self.displace(server, server.breakdown.fate)
            station.vacate(server)

    def repair_end(self, server: Server) -> None:
        self.record(self.engine.now, kind.REPAIR_END, server)
        server.station.bring_up(server)
        if not server.wears:
            self.book_failure(server, server.uptime)

    def lose_patience(self, waiting: tuple[Station, Job]) -> None:
        """Only this much is certain: the job may yet start in this instant, so leaving is a C."""
        station, job = waiting
        del self.patiences[job]
        self.out_of_patience[station].push(0, job)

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
        server = crew.take_repair()
        self.record(self.engine.now, kind.REPAIR_START, server)
        self.engine.book(self.control[server].repair_end, next(server.breakdown.repairs))

    def can_start(self, station: Station) -> object:
        return station.queue and station.idle

    def start(self, station: Station) -> None:
        self.serve(station.seize())

    def can_start_with_crew(self, crew: Crew) -> object:
        return crew.free and any(station.queue and station.idle for station in crew.stations)

    def start_with_crew(self, crew: Crew) -> None:
        self.start(
            min(filter(self.can_start, crew.stations), key=lambda station: station.queue.first().order)
        )

    def can_preempt(self, station: Station) -> object:
        # In whole passes a start may still be possible here, and then no job need be displaced.
        can_start = station.idle and (station.crew is None or station.crew.free)
        return station.queue and not can_start and station.outranked()

    def preempt(self, station: Station) -> None:
        server = station.outranked()
        assert server is not None and station.preempt is not None
        if server.wears:
            self.unbook_failure(server)
        self.displace(server, station.preempt)
        server.job = station.queue.take()
        self.serve(server)

    def can_renege(self, station: Station) -> object:
        return self.out_of_patience[station]

    def renege(self, station: Station) -> None:
        job = self.out_of_patience[station].take()
        self.record(self.engine.now, kind.RENEGE, station, job)
        station.queue.discard(job)
        station.present -= 1

    def can_lose(self, station: Station) -> object:
        return station.unblocked_at_door and station.present >= station.capacity

    def lose(self, station: Station) -> None:
        self.record(self.engine.now, kind.LOSE, station, station.turn_away())

    # Parts of several Bs and Cs

    def book_arrival(self, source: Source) -> None:
        gap = next(source.gaps)
        if gap < inf:
            self.engine.book(self.arrivals[source], gap)
        else:
            self.system.stopped_sources += 1

    def join(self, job: Job, station: Station) -> None:
        station.enter(job)
        self.record(self.engine.now, kind.ARRIVE, station, job)
        if job.patience is not None:
            self.patiences[job] = self.b("lose_patience", (station, job))
            self.engine.book(self.patiences[job], job.patience)

    def serve(self, server: Server) -> None:
        engine, job = self.engine, server.job
        assert job is not None
        self.record(engine.now, kind.START, server, job)
        if job.patience is not None:
            job.patience = None
            if job in self.patiences:
                engine.cancel(self.patiences.pop(job))
            else:
                self.out_of_patience[server.station].discard(job)
        bs = self.control.get(server) or self.equip(server)
        engine.book(bs.finish, job.left)
        if server.wears and not bs.fail.booking:
            self.book_failure(server, server.breakdown.time_to_failure(server, job))

    def book_failure(self, server: Server, delay: float) -> None:
        if delay < inf:
            self.engine.book(self.control[server].fail, delay)

    def unbook_failure(self, server: Server) -> None:
        """Strike out a failure that comes only during service, unless it is due now."""
        failure = self.control[server].fail
        if failure.time > self.engine.now:
            server.uptime = failure.time - self.engine.now
            self.engine.cancel(failure)

    def displace(self, server: Server, fate: str) -> None:
        now, station, job = self.engine.now, server.station, server.job
        assert job is not None
        left = self.control[server].finish.time - now
        self.engine.cancel(self.control[server].finish)
        if fate == "scrap":
            self.record(now, kind.SCRAP, server, job)
            station.present -= 1
        else:
            self.record(now, kind.INTERRUPT, server, job)
            job.displace(fate, left)
            station.queue.add(job)
