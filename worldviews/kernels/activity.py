"""The model rules as activity scanning.

Every step is a condition and an action, listed in the order of the rules. An action changes the state and
writes time cells; it tells nobody. The scan finds whatever has become possible. There is no event list.
"""

from dataclasses import dataclass
from math import inf

from worldviews.engines.activity import Activity, ActivityEngine, TimeCells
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
class _Cells:
    """A station's time cells: a row for each kind, with a cell for each server."""

    finish: TimeCells
    fail: TimeCells
    repair_end: TimeCells
    # One cell for the whole queue, so that a long queue does not slow the scan: the earliest of `deadlines`.
    renege: TimeCells
    deadlines: JobHeap


class ActivityKernel:
    """With `native`, the scan goes on down the list after an action, in whole passes."""

    def __init__(self, *, native: bool = False):
        self.native = native
        self.engine = ActivityEngine()

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = system = System(model, draws, recorder)
        self.record = system.log.record
        self.engine.whole_passes = self.native
        with system.logging(self.engine):
            self.list_activities(model.ties)
            self.set_first_cells()
            self.engine.run(system.until, system.stop)

    def list_activities(self, ties: tuple[str, ...]) -> None:
        system, stations = self.system, self.system.stations
        unreliable = [station for station in stations if station.breakdown is not None]
        repair_crews = {station.breakdown.crew for station in stations if station.breakdown is not None}
        timed = {
            "finish": stations[::-1],
            "repair_end": unreliable,
            "fail": unreliable,
            "arrive": system.sources,
        }
        for step, subjects in (
            *((step, timed[step]) for step in ties),
            ("admit", [station for station in stations if station.limited]),
            (
                "repair_start",
                [crew for crew in system.own_repair_crews + system.crews if crew in repair_crews],
            ),
            ("start", [station for station in stations if station.crew is None]),
            ("start_with_crew", [crew for crew in system.crews if crew.stations]),
            ("preempt", [station for station in stations if station.preempt is not None]),
            ("renege", [station for station in stations if station.has_patience]),
            ("lose", [station for station in stations if station.limited]),
        ):
            assert isinstance(subjects, list)
            for subject in subjects:
                self.engine.add(Activity(step, getattr(self, f"can_{step}"), getattr(self, step), subject))

    def set_first_cells(self) -> None:
        cells = self.engine.cells
        for source in self.system.sources:
            source.control = cells("arrive", 1, source)
            self.set_arrival(source)
        for station in self.system.stations:
            failing = len(station.servers) if station.breakdown is not None else 0
            station.control = _Cells(
                cells("finish", len(station.servers), station),
                cells("fail", failing, station),
                cells("repair_end", failing, station),
                cells("renege", int(station.has_patience), station),
                JobHeap(),
            )
            if station.breakdown is not None:
                for server in station.servers:
                    server.uptime = station.breakdown.new_uptime()
                    if station.breakdown.calendar:
                        station.control.fail[server.number - 1] = server.uptime
        self.engine.time_cells = [row for row in self.engine.time_cells if row]

    # The activities, each a condition and an action

    def can_finish(self, station: Station) -> bool:
        return self.engine.now in station.control.finish

    def finish(self, station: Station) -> None:
        now, server = self.engine.now, station.servers[station.control.finish.take()]
        job = server.job
        self.record((now, server.finishes, job.id))
        if station.crew is not None:
            station.crew.free += 1
        if station.breakdown is not None:
            self.stop_wear(server)
        target = fewest_jobs(job.visit.shortest) if job.visit.shortest else job.target
        if target is None:
            self.record((now, EXIT + station.place, job.id))
            self.system.exited += 1
        elif target is station or target.has_room():
            self.join(job, target)
        elif target.blocks:
            self.record((now, BLOCK + target.place, job.id))
            target.wait_at_door(job, server)
            return
        else:
            target.wait_at_door(job)
        station.vacate(server)
        station.present -= 1

    def can_repair_end(self, station: Station) -> bool:
        return self.engine.now in station.control.repair_end

    def repair_end(self, station: Station) -> None:
        assert station.breakdown is not None
        server = station.servers[station.control.repair_end.take()]
        self.record((self.engine.now, REPAIR_END + server.place, 0))
        station.bring_up(server)
        if station.breakdown.calendar:
            station.control.fail.set(server.uptime, server.number - 1)

    def can_fail(self, station: Station) -> bool:
        return self.engine.now in station.control.fail

    def fail(self, station: Station) -> None:
        assert station.breakdown is not None
        server = station.servers[station.control.fail.take()]
        self.record((self.engine.now, FAIL + server.place, 0))
        station.take_down(server)
        if server.job is not None and not server.blocked:
            if station.crew is not None:
                station.crew.free += 1
            self.displace(server, station.breakdown.fate)
            station.vacate(server)

    def can_arrive(self, source: Source) -> bool:
        return self.engine.now in source.control

    def arrive(self, source: Source) -> None:
        now = self.engine.now
        for job_id in next(source.batches):
            job = Job(source, job_id, now)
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
        server = crew.failed.popleft()
        station = server.station
        assert station.breakdown is not None
        self.record((self.engine.now, REPAIR_START + server.place, 0))
        crew.free -= 1
        station.control.repair_end.set(next(station.breakdown.repairs), server.number - 1)

    def can_start(self, station: Station) -> object:
        return station.queue and station.idle

    def start(self, station: Station) -> None:
        server = station.seize()
        if station.unlimited and len(station.control.finish) < server.number:
            station.control.finish.append(inf)
        self.serve(server)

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
            self.stop_wear(server)
        self.displace(server, station.preempt)
        server.job = station.queue.take()
        self.serve(server)

    def can_renege(self, station: Station) -> bool:
        return self.engine.now in station.control.renege

    def renege(self, station: Station) -> None:
        cells = station.control
        job = cells.deadlines.take()
        cells.renege[0] = cells.deadlines.first_key()
        self.record((self.engine.now, RENEGE + station.place, job.id))
        station.queue.discard(job)
        station.present -= 1

    def can_lose(self, station: Station) -> object:
        return station.unblocked_at_door and station.present >= station.capacity

    def lose(self, station: Station) -> None:
        job = station.turn_away()
        self.record((self.engine.now, LOSE + station.place, job.id))

    # Parts of several actions

    def set_arrival(self, source: Source) -> None:
        source.control[0] = time = self.engine.now + next(source.gaps)
        if time == inf:
            self.system.stopped_sources += 1

    def join(self, job: Job, station: Station) -> None:
        station.enter(job)
        self.record((self.engine.now, station.arrivals, job.id))
        if job.patience is not None:
            cells = station.control
            cells.deadlines.push(self.engine.now + job.patience, job)
            cells.renege[0] = cells.deadlines.first_key()

    def serve(self, server: Server) -> None:
        now, station, job = self.engine.now, server.station, server.job
        cells, index, breakdown = station.control, server.number - 1, station.breakdown
        self.record((now, server.starts, job.id))
        if job.patience is not None:
            job.patience = None
            cells.deadlines.discard(job)
            cells.renege[0] = cells.deadlines.first_key()
        cells.finish[index] = now + job.left
        if breakdown is not None and not breakdown.calendar and cells.fail[index] == inf:
            cells.fail[index] = now + breakdown.time_to_failure(server, job)

    def stop_wear(self, server: Server) -> None:
        """Empty a failure cell that runs only during service, unless it is due now."""
        station, index = server.station, server.number - 1
        assert station.breakdown is not None
        if not station.breakdown.calendar and station.control.fail[index] > self.engine.now:
            server.uptime = station.control.fail[index] - self.engine.now
            station.control.fail[index] = inf

    def displace(self, server: Server, fate: str) -> None:
        now, station, job = self.engine.now, server.station, server.job
        left = station.control.finish[server.number - 1] - now
        station.control.finish[server.number - 1] = inf
        if fate == "scrap":
            self.record((now, SCRAP + server.place, job.id))
            station.present -= 1
        else:
            self.record((now, INTERRUPT + server.place, job.id))
            job.displace(fate, left)
            station.queue.add(job)
