"""The activity kernel's time cells, and the parts that several of its actions have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from worldviews.engines.activity import Activity, ActivityEngine, TimeCells
from worldviews.kernels.books import Crew, Group, Job, JobHeap, Server, Source, Station, Storeroom, System
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES
from worldviews.rules import records as kind
from worldviews.rules.steps import CONDITIONAL_STEPS, timed_order
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder


@dataclass(slots=True)
class Cells:
    """A station's time cells: a row for each kind, with a cell for each server."""

    finish: TimeCells
    fail: TimeCells
    repair_end: TimeCells
    shift: TimeCells  # one for all servers
    # One cell for the whole queue, so that a long queue does not slow the scan: the earliest of `deadlines`.
    renege: TimeCells
    deadlines: JobHeap


class ActivityParts:
    system: System

    def __init__(self, *, native: bool = False):
        self.native = native
        self.engine = ActivityEngine()
        self.control: dict[Station, Cells] = {}
        self.arrivals: dict[Source, TimeCells] = {}

    def open_books(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = System(model, draws, recorder)
        self.log = self.system.log

    def set_first_cells(self) -> None:
        cells = self.engine.cells
        for source in self.system.sources:
            self.arrivals[source] = cells("arrive", 1, source)
            self.set_arrival(source)
        for station in self.system.stations:
            failing = station.servers if station.breakdown else []
            self.control[station] = Cells(
                cells("finish", len(station.servers), station),
                cells("fail", len(failing), station),
                cells("repair_end", len(failing), station),
                cells("shift", int(station.roster is not None), station),
                cells("renege", int(station.has_patience), station),
                JobHeap(),
            )
            if station.roster is not None:
                self.control[station].shift[0] = next(station.roster.lengths)
            for server in failing:
                server.uptime = server.breakdown.new_uptime()
                if not server.wears:
                    self.control[station].fail[server.number - 1] = server.uptime
        self.engine.time_cells = [row for row in self.engine.time_cells if row]

    def set_arrival(self, source: Source) -> None:
        self.arrivals[source][0] = time = self.engine.now + next(source.gaps)
        if time == inf:
            self.system.stopped_sources += 1

    def join(self, job: Job, station: Station) -> None:
        station.enter(job)
        self.log.record(self.engine.now, kind.ARRIVE, station, job)
        if job.patience is not None:
            cells = self.control[station]
            cells.deadlines.push(self.engine.now + job.patience, job)
            cells.renege[0] = cells.deadlines.first_key()

    def end_patience(self, job: Job, station: Station) -> None:
        cells = self.control[station]
        station.end_patience(job)
        cells.deadlines.discard(job)
        cells.renege[0] = cells.deadlines.first_key()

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
        now, job, cells, index = self.engine.now, server.job, self.control[server.station], server.number - 1
        assert job is not None
        self.log.record(now, kind.START, server, job)
        if job.patience is not None:
            self.end_patience(job, server.station)
        cells.finish[index] = now + job.left
        if server.wears and cells.fail[index] == inf:
            cells.fail[index] = now + server.breakdown.time_to_failure(server, job)

    def stop_wear(self, server: Server) -> None:
        """Empty a failure cell that runs only during service, unless it is due now."""
        failures, index = self.control[server.station].fail, server.number - 1
        if failures[index] > self.engine.now:
            server.uptime = failures[index] - self.engine.now
            failures[index] = inf

    def break_off(self, server: Server, fate: str) -> None:
        """A server that has failed or gone off duty gives up its job."""
        if server.station.crew is not None:
            server.station.crew.free += 1
        if server.wears and server.up:  # else its failure has come
            self.stop_wear(server)
        self.displace(server, fate)
        server.station.vacate(server)

    def displace(self, server: Server, fate: str) -> None:
        now, station, job = self.engine.now, server.station, server.job
        assert job is not None
        left = self.control[station].finish[server.number - 1] - now
        self.control[station].finish[server.number - 1] = inf
        if fate == "scrap":
            self.leave(job, kind.SCRAP, server)
            station.present -= 1
        else:
            self.log.record(now, kind.INTERRUPT, server, job)
            job.displace(fate, left)
            station.queue.add(job)


_ACTIVITIES = {"start": ("start", "start_with_crew", "start_with_units")}  # of a step that has several


class ActivityKernel(ActivityParts):
    """With `native`, the scan goes on down the list after an action, in whole passes."""

    features = ALL_FEATURES

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.open_books(model, draws, recorder)
        self.engine.whole_passes = self.native
        with self.system.logging(self.engine):
            self.list_activities(timed_order(model.ties))
            self.set_first_cells()
            self.engine.run(self.system.until, self.system.stop)

    def list_activities(self, ties: tuple[str, ...]) -> None:
        system, stations = self.system, self.system.stations
        subjects: dict[str, Sequence[object]] = {
            "finish": stations[::-1],
            "repair_end": [station for station in stations if station.breakdown],
            "fail": [station for station in stations if station.breakdown],
            "shift": [station for station in stations if station.roster],
            "arrive": system.sources,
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
        for name in (name for step in (*ties, *CONDITIONAL_STEPS) for name in _ACTIVITIES.get(step, [step])):
            for subject in subjects[name]:
                self.engine.add(Activity(name, getattr(self, f"can_{name}"), getattr(self, name), subject))

    # The activities, each a condition and an action

    def can_finish(self, station: Station) -> bool:
        return self.engine.now in self.control[station].finish

    def finish(self, station: Station) -> None:
        server = station.servers[self.control[station].finish.take()]
        now, job = self.engine.now, server.job
        assert job is not None
        self.log.record(now, kind.FINISH, server, job)
        if station.crew is not None:
            station.crew.free += 1
        if server.wears:
            self.stop_wear(server)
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

    def can_repair_end(self, station: Station) -> bool:
        return self.engine.now in self.control[station].repair_end

    def repair_end(self, station: Station) -> None:
        server = station.servers[self.control[station].repair_end.take()]
        self.log.record(self.engine.now, kind.REPAIR_END, server)
        station.bring_up(server)
        if not server.wears:
            self.control[station].fail.set(server.uptime, server.number - 1)

    def can_fail(self, station: Station) -> bool:
        return self.engine.now in self.control[station].fail

    def fail(self, station: Station) -> None:
        server = station.servers[self.control[station].fail.take()]
        self.log.record(self.engine.now, kind.FAIL, server)
        station.take_down(server)
        if server.job is not None and not server.blocked:
            self.break_off(server, server.breakdown.fate)

    def can_shift(self, station: Station) -> bool:
        return self.engine.now in self.control[station].shift

    def shift(self, station: Station) -> None:
        assert station.roster is not None
        for server in station.change_shift():
            self.log.record(self.engine.now, kind.ON if server.on_duty else kind.OFF, server)
            if station.roster.fate and not server.on_duty and server.job and not server.blocked:
                self.break_off(server, station.roster.fate)
        self.control[station].shift[0] = self.engine.now + next(station.roster.lengths)

    def can_arrive(self, source: Source) -> bool:
        return self.engine.now in self.arrivals[source]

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
        self.set_arrival(source)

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
        self.control[server.station].repair_end.set(next(server.breakdown.repairs), server.number - 1)

    def can_start(self, station: Station) -> object:
        return station.queue and station.idle

    def start(self, station: Station) -> None:
        server = station.seize()
        if station.unlimited and len(self.control[station].finish) < server.number:
            self.control[station].finish.append(inf)
        self.serve(server)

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
            self.stop_wear(server)
        self.displace(server, station.preempt)
        station.put_next_on(server)
        self.serve(server)

    def can_jockey(self, group: Group) -> bool:
        highest = max(
            (s.excess if s.on_duty else inf for s in group.stations if s.last_unstarted()), default=-inf
        )
        return any(s.on_duty and s.has_room() and highest >= s.excess + 2 for s in group.stations)

    def jockey(self, group: Group) -> None:
        leaving = {station: job for station in group.stations if (job := station.last_unstarted())}
        for target in (station for station in group.stations if station.on_duty and station.has_room()):
            if longer := [s for s in leaving if not s.on_duty or s.excess >= target.excess + 2]:
                station = group.nearest(longer, target)
                self.log.record(self.engine.now, kind.JOCKEY, station, leaving[station])
                self.withdraw(leaving[station], station)
                self.join(leaving[station], target)
                return

    def can_renege(self, station: Station) -> bool:
        return self.engine.now in self.control[station].renege

    def renege(self, station: Station) -> None:
        job = self.control[station].deadlines.first()
        self.leave(job, kind.RENEGE, station)
        self.withdraw(job, station)

    def can_lose(self, station: Station) -> object:
        return station.unblocked_at_door and station.present >= station.capacity

    def lose(self, station: Station) -> None:
        self.leave(station.turn_away(), kind.LOSE, station)


__all__ = ["ActivityKernel"]
