"""The Bs and the Cs.

A B is booked in the calendar and does only what is certain to happen at its time: it frees and moves
things, and never looks for what could start. The Cs do that, by their own tests, after the Bs.
"""

from collections.abc import Sequence
from math import inf

from worldviews.engines.three_phase import Conditional
from worldviews.kernels.books import Crew, Group, Job, Server, Source, Station, Storeroom
from worldviews.kernels.three_phase.parts import ThreePhaseParts
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES
from worldviews.rules import records as kind
from worldviews.rules.steps import CONDITIONAL_STEPS
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder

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
