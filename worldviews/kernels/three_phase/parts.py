"""The three-phase kernel's bookings, and the parts that several of its Bs and Cs have in common."""

from dataclasses import dataclass
from math import inf

from worldviews.engines.three_phase import Bound, ThreePhaseEngine
from worldviews.kernels.books import Job, JobHeap, Server, Source, Station, System, as_priority
from worldviews.model import Model
from worldviews.rules import records as kind
from worldviews.rules.steps import timed_order
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder


@dataclass(slots=True)
class ServerBs:
    finish: Bound
    fail: Bound
    repair_end: Bound


class ThreePhaseParts:
    system: System

    def __init__(self, *, native: bool = False):
        self.native = native
        self.engine = ThreePhaseEngine()
        self.control: dict[Server, ServerBs] = {}
        self.arrivals: dict[Source, Bound] = {}
        self.patiences: dict[Job, Bound] = {}
        self.out_of_patience: dict[Station, JobHeap] = {}

    def open_books(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = System(model, draws, recorder)
        self.log = self.system.log
        self.b_order = (*timed_order(model.ties), "lose_patience")

    def b(self, step: str, subject: object, place: int = 0, server: int = 0) -> Bound:
        rank = 0 if self.native else as_priority(self.b_order.index(step), place, server)
        return Bound(getattr(self, step), subject, rank, step)

    def book_first_bs(self) -> None:
        for source in self.system.sources:
            self.arrivals[source] = self.b("arrive", source, source.index)
            self.book_arrival(source)
        for station in self.system.stations:
            self.out_of_patience[station] = JobHeap()
            self.book_shift(station)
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

    def book_arrival(self, source: Source) -> None:
        gap = next(source.gaps)
        if gap < inf:
            self.engine.book(self.arrivals[source], gap)
        else:
            self.system.stopped_sources += 1

    def book_shift(self, station: Station) -> None:
        if station.roster and (length := next(station.roster.lengths)) < inf:
            self.engine.book(self.b("shift", station, station.index), length)

    def join(self, job: Job, station: Station) -> None:
        station.enter(job)
        self.log.record(self.engine.now, kind.ARRIVE, station, job)
        if job.patience is not None:
            self.patiences[job] = self.b("lose_patience", (station, job))
            self.engine.book(self.patiences[job], job.patience)

    def end_patience(self, job: Job, station: Station) -> None:
        station.end_patience(job)
        if job in self.patiences:
            self.engine.cancel(self.patiences.pop(job))
        else:
            self.out_of_patience[station].discard(job)

    def withdraw(self, job: Job, station: Station) -> None:
        """The job leaves the queue unserved."""
        if job.patience is not None:
            self.end_patience(job, station)
        station.queue.discard(job)
        station.present -= 1

    def leave(self, job: Job, how: int, place: Station | Server) -> None:
        self.log.record(self.engine.now, how, place, job)
        job.source.census.gone[how] += 1
        if job.held:
            job.give_all_back()

    def serve(self, server: Server) -> None:
        engine, job = self.engine, server.job
        assert job is not None
        self.log.record(engine.now, kind.START, server, job)
        if job.patience is not None:
            self.end_patience(job, server.station)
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

    def break_off(self, server: Server, fate: str) -> None:
        """A server that has failed or gone off duty gives up its job."""
        if server.station.crew is not None:
            server.station.crew.free += 1
        if server.wears and server.up:  # else its failure has come
            self.unbook_failure(server)
        self.displace(server, fate)
        server.station.vacate(server)

    def displace(self, server: Server, fate: str) -> None:
        now, station, job = self.engine.now, server.station, server.job
        assert job is not None
        left = self.control[server].finish.time - now
        self.engine.cancel(self.control[server].finish)
        if fate == "scrap":
            self.leave(job, kind.SCRAP, server)
            station.present -= 1
        else:
            self.log.record(now, kind.INTERRUPT, server, job)
            job.displace(fate, left)
            station.queue.add(job)
