"""The three-phase kernel's bookings, and the parts that several of its Bs and Cs have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from worldviews.engines.three_phase import Bound, Conditional, ThreePhaseEngine
from worldviews.kernels.books import (
    Crew,
    Group,
    Job,
    JobHeap,
    Server,
    Source,
    Station,
    Storeroom,
    System,
    as_priority,
)
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES
from worldviews.rules import records as kind
from worldviews.rules.steps import CONDITIONAL_STEPS, timed_order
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


_CS = {"start": ("start", "start_with_crew", "start_with_units")}  # of a step that has several


class ThreePhaseKernel(ThreePhaseParts):
    """With `native`, all Bs of an instant run as they were booked, and then the Cs in whole passes."""

    features = ALL_FEATURES

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.open_books(model, draws, recorder)
        self.engine.whole_passes = self.native
        with self.system.logging(self.engine):
            self.list_cs()
            self.book_first_bs()
            self.engine.run(self.system.until, self.system.stop)

    def list_cs(self) -> None:
        system, stations = self.system, self.system.stations
        subjects: dict[str, Sequence[object]] = {
            "admit": [station for station in stations if station.limited],
            "repair_start": system.repair_crews,
            "start": [station for station in stations if not station.crew and not station.take],
            "start_with_crew": [crew for crew in system.crews if crew.stations],
            "start_with_units": [system.storeroom] if system.storeroom.stations else [],
            "preempt": [station for station in stations if station.preempt],
            "jockey": system.groups,
            "renege": [station for station in stations if station.has_patience],
            "lose": [station for station in stations if station.limited],
        }
        for name in (name for step in CONDITIONAL_STEPS for name in _CS.get(step, [step])):
            for subject in subjects[name]:
                self.engine.add(Conditional(name, getattr(self, f"can_{name}"), getattr(self, name), subject))

    # Bs

    def arrive(self, source: Source) -> None:
        now = self.engine.now
        for number in next(source.batches):
            job = Job(source, number, now)
            station = next(source.targets)
            if station.has_balking and station.balks(job):
                self.leave(job, kind.BALK, station)
            elif station.present + station.at_door < station.capacity:
                self.join(job, station)
            else:
                source.count_held_back(now)
                station.wait_at_door(job)
        self.book_arrival(source)

    def finish(self, server: Server) -> None:
        now, station, job = self.engine.now, server.station, server.job
        assert job is not None
        self.log.record(now, kind.FINISH, server, job)
        if station.crew is not None:
            station.crew.free += 1
        if server.wears:
            self.unbook_failure(server)
        if station.give:
            job.give(station.give)
        target = self.system.shortest(job.visit.shortest) if job.visit.shortest else job.target
        if target is None:
            self.leave(job, kind.EXIT, station)
        elif target.has_balking and target is not station and target.balks(job):
            self.leave(job, kind.BALK, target)
        elif target.present + target.at_door < target.capacity or target is station:
            self.join(job, target)
        elif target.blocks:
            self.log.record(now, kind.BLOCK, target, job)
            target.wait_at_door(job, server)
            return
        else:
            target.wait_at_door(job)
        station.vacate(server)
        station.present -= 1

    def fail(self, server: Server) -> None:
        self.log.record(self.engine.now, kind.FAIL, server)
        server.station.take_down(server)
        if server.job is not None and not server.blocked:
            self.break_off(server, server.breakdown.fate)

    def repair_end(self, server: Server) -> None:
        self.log.record(self.engine.now, kind.REPAIR_END, server)
        server.station.bring_up(server)
        if not server.wears:
            self.book_failure(server, server.uptime)

    def shift(self, station: Station) -> None:
        assert station.roster is not None
        for server in station.change_shift():
            self.log.record(self.engine.now, kind.ON if server.on_duty else kind.OFF, server)
            if station.roster.fate and not server.on_duty and server.job and not server.blocked:
                self.break_off(server, station.roster.fate)
        self.book_shift(station)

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
        self.log.record(self.engine.now, kind.REPAIR_START, server)
        self.engine.book(self.control[server].repair_end, next(server.breakdown.repairs))

    def can_start(self, station: Station) -> object:
        return station.queue and station.idle

    def start(self, station: Station) -> None:
        self.serve(station.seize())

    def can_start_with_crew(self, crew: Crew) -> object:
        return crew.free and any(station.queue and station.idle for station in crew.stations)

    def start_with_crew(self, crew: Crew) -> None:
        self.start(min(filter(self.can_start, crew.stations), key=lambda s: (s.rank, s.queue.first().order)))

    def can_start_with_units(self, storeroom: Storeroom) -> object:
        return any(station.queue and station.idle and not station.lacking() for station in storeroom.stations)

    def start_with_units(self, storeroom: Storeroom) -> None:
        ready = {s: s.queue.first() for s in storeroom.stations if self.can_start(s) and not s.lacking()}
        station = min(ready, key=lambda s: (s.rank, ready[s].source.priority, ready[s].order))
        ready[station].take(station.take)
        self.start(station)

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
        station.put_next_on(server)
        self.serve(server)

    def can_jockey(self, group: Group) -> tuple[Station, Station] | None:
        """The stations from which and to which a job would move."""
        leaving = {s: s.excess if s.on_duty else inf for s in group.stations if s.last_unstarted()}
        highest = max(leaving.values(), default=-inf)
        for target in group.stations:
            if highest >= target.excess + 2 and target.on_duty and target.has_room():
                return group.nearest((s for s in leaving if leaving[s] >= target.excess + 2), target), target
        return None

    def jockey(self, group: Group) -> None:
        move = self.can_jockey(group)
        assert move is not None
        station, target = move
        job = station.last_unstarted()
        assert job is not None
        self.log.record(self.engine.now, kind.JOCKEY, station, job)
        self.withdraw(job, station)
        self.join(job, target)

    def can_renege(self, station: Station) -> object:
        return self.out_of_patience[station]

    def renege(self, station: Station) -> None:
        job = self.out_of_patience[station].first()
        self.leave(job, kind.RENEGE, station)
        self.withdraw(job, station)

    def can_lose(self, station: Station) -> object:
        return station.unblocked_at_door and station.present >= station.capacity

    def lose(self, station: Station) -> None:
        self.leave(station.turn_away(), kind.LOSE, station)


__all__ = ["ThreePhaseKernel"]
