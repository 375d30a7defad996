"""The activity kernel's time cells, and the parts that several of its actions have in common."""

from dataclasses import dataclass
from math import inf

from worldviews.engines.activity import ActivityEngine, TimeCells
from worldviews.kernels.books import Job, JobHeap, Server, Source, Station, System
from worldviews.model import Model
from worldviews.rules import records as kind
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
