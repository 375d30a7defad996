"""The model rules as activity scanning.

Every step is a condition and an action, listed in the order of the rules. An action changes the state and
writes time cells; it tells nobody. The scan finds whatever has become possible. There is no event list.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from worldviews.engines.activity import Activity, ActivityEngine, TimeCells
from worldviews.kernels.books import Crew, Job, JobHeap, Server, Source, Station, System
from worldviews.kernels.books.jobs import fewest_jobs
from worldviews.model import Model
from worldviews.rules import records as kind
from worldviews.rules.steps import CONDITIONAL_STEPS, timed_order
from worldviews.rules.terms import BASE_TERMS
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder

_ACTIVITIES = {"start": ("start", "start_with_crew")}  # of a step that has several


@dataclass(slots=True)
class Cells:
    """A station's time cells: a row for each kind, with a cell for each server."""

    finish: TimeCells
    fail: TimeCells
    repair_end: TimeCells
    # One cell for the whole queue, so that a long queue does not slow the scan: the earliest of `deadlines`.
    renege: TimeCells
    deadlines: JobHeap


class ActivityKernel:
    """With `native`, the scan goes on down the list after an action, in whole passes."""

    understands = BASE_TERMS

    def __init__(self, *, native: bool = False):
        self.native = native
        self.engine = ActivityEngine()
        self.control: dict[Station, Cells] = {}
        self.arrivals: dict[Source, TimeCells] = {}

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = system = System(model, draws, recorder)
        self.record = system.log.record
        self.engine.whole_passes = self.native
        with system.logging(self.engine):
            self.list_activities(timed_order(model.ties))
            self.set_first_cells()
            self.engine.run(system.until, system.stop)

    def list_activities(self, ties: tuple[str, ...]) -> None:
        system, stations = self.system, self.system.stations
        subjects: dict[str, Sequence[object]] = {
            "finish": stations[::-1],
            "repair_end": [station for station in stations if station.breakdown],
            "fail": [station for station in stations if station.breakdown],
            "arrive": system.sources,
            "admit": [station for station in stations if station.limited],
            "repair_start": system.repair_crews,
            "start": [station for station in stations if station.crew is None],
            "start_with_crew": [crew for crew in system.crews if crew.stations],
            "preempt": [station for station in stations if station.preempt],
            "renege": [station for station in stations if station.has_patience],
            "lose": [station for station in stations if station.limited],
        }
        for name in (name for step in (*ties, *CONDITIONAL_STEPS) for name in _ACTIVITIES.get(step, [step])):
            for subject in subjects.get(name, ()):
                self.engine.add(Activity(name, getattr(self, f"can_{name}"), getattr(self, name), subject))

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
                cells("renege", int(station.has_patience), station),
                JobHeap(),
            )
            for server in failing:
                server.uptime = server.breakdown.new_uptime()
                if not server.wears:
                    self.control[station].fail[server.number - 1] = server.uptime
        self.engine.time_cells = [row for row in self.engine.time_cells if row]

    # The activities, each a condition and an action

    def can_finish(self, station: Station) -> bool:
        return self.engine.now in self.control[station].finish

    def finish(self, station: Station) -> None:
        server = station.servers[self.control[station].finish.take()]
        now, job = self.engine.now, server.job
        assert job is not None
        self.record(now, kind.FINISH, server, job)
        if station.crew is not None:
            station.crew.free += 1
        if server.wears:
            self.stop_wear(server)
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

    def can_repair_end(self, station: Station) -> bool:
        return self.engine.now in self.control[station].repair_end

    def repair_end(self, station: Station) -> None:
        server = station.servers[self.control[station].repair_end.take()]
        self.record(self.engine.now, kind.REPAIR_END, server)
        station.bring_up(server)
        if not server.wears:
            self.control[station].fail.set(server.uptime, server.number - 1)

    def can_fail(self, station: Station) -> bool:
        return self.engine.now in self.control[station].fail

    def fail(self, station: Station) -> None:
        server = station.servers[self.control[station].fail.take()]
        self.record(self.engine.now, kind.FAIL, server)
        station.take_down(server)
        if server.job is not None and not server.blocked:
            if station.crew is not None:
                station.crew.free += 1
            self.displace(server, server.breakdown.fate)
            station.vacate(server)

    def can_arrive(self, source: Source) -> bool:
        return self.engine.now in self.arrivals[source]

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
        self.record(self.engine.now, kind.REPAIR_START, server)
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
            self.stop_wear(server)
        self.displace(server, station.preempt)
        server.job = station.queue.take()
        self.serve(server)

    def can_renege(self, station: Station) -> bool:
        return self.engine.now in self.control[station].renege

    def renege(self, station: Station) -> None:
        cells = self.control[station]
        job = cells.deadlines.take()
        cells.renege[0] = cells.deadlines.first_key()
        self.record(self.engine.now, kind.RENEGE, station, job)
        station.queue.discard(job)
        station.present -= 1

    def can_lose(self, station: Station) -> object:
        return station.unblocked_at_door and station.present >= station.capacity

    def lose(self, station: Station) -> None:
        self.record(self.engine.now, kind.LOSE, station, station.turn_away())

    # Parts of several actions

    def set_arrival(self, source: Source) -> None:
        self.arrivals[source][0] = time = self.engine.now + next(source.gaps)
        if time == inf:
            self.system.stopped_sources += 1

    def join(self, job: Job, station: Station) -> None:
        station.enter(job)
        self.record(self.engine.now, kind.ARRIVE, station, job)
        if job.patience is not None:
            cells = self.control[station]
            cells.deadlines.push(self.engine.now + job.patience, job)
            cells.renege[0] = cells.deadlines.first_key()

    def serve(self, server: Server) -> None:
        now, job, cells, index = self.engine.now, server.job, self.control[server.station], server.number - 1
        assert job is not None
        self.record(now, kind.START, server, job)
        if job.patience is not None:
            job.patience = None
            cells.deadlines.discard(job)
            cells.renege[0] = cells.deadlines.first_key()
        cells.finish[index] = now + job.left
        if server.wears and cells.fail[index] == inf:
            cells.fail[index] = now + server.breakdown.time_to_failure(server, job)

    def stop_wear(self, server: Server) -> None:
        """Empty a failure cell that runs only during service, unless it is due now."""
        failures, index = self.control[server.station].fail, server.number - 1
        if failures[index] > self.engine.now:
            server.uptime = failures[index] - self.engine.now
            failures[index] = inf

    def displace(self, server: Server, fate: str) -> None:
        now, station, job = self.engine.now, server.station, server.job
        assert job is not None
        left = self.control[station].finish[server.number - 1] - now
        self.control[station].finish[server.number - 1] = inf
        if fate == "scrap":
            self.record(now, kind.SCRAP, server, job)
            station.present -= 1
        else:
            self.record(now, kind.INTERRUPT, server, job)
            job.displace(fate, left)
            station.queue.add(job)
