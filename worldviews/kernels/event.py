"""The model rules as event scheduling.

There is one routine for each event, and it schedules or cancels every event that its changes bear on.
A conditional step is an event with no delay. Its priority puts it after the timed events of its instant,
so it checks that it is still possible when its turn comes. Nothing scans for work.
"""

from dataclasses import dataclass, field
from math import inf

from worldviews.engines.event import EventEngine, Notice
from worldviews.kernels.books import Crew, Job, Server, Source, Station, System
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

_CONDITIONAL = ("admit", "repair_start", "start", "ask_crew", "start_with_crew", "preempt", "renege", "lose")


@dataclass(slots=True)
class _ServerEvents:
    finish: Notice
    fail: Notice
    repair_end: Notice


@dataclass(slots=True)
class _StationEvents:
    admit: Notice
    start: Notice
    preempt: Notice
    lose: Notice


@dataclass(slots=True)
class _CrewEvents:
    repair_start: Notice
    start: Notice
    asking: set[Station] = field(default_factory=set)  # stations that have asked for a member


class EventKernel:
    """With `native`, timed events run as they were scheduled, each followed at once by its consequences."""

    def __init__(self, *, native: bool = False):
        self.native = native
        self.engine = EventEngine()

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = system = System(model, draws, recorder)
        self.record = system.log.record
        self.steps = (*model.ties, *_CONDITIONAL)
        with system.logging(self.engine):
            self.initialise()
            self.engine.run(system.until, system.stop)

    def notice(self, step: str, subject: object, place: int, within: int = 0) -> Notice:
        """A notice for the routine `step`, whose priority is the step's, then the place's."""
        priority = (self.steps.index(step) << 60) + (place << 44) + within
        if self.native and (step not in _CONDITIONAL or step == "renege"):
            priority = len(self.steps) << 60
        return Notice(getattr(self, step), subject, priority, step)

    def initialise(self) -> None:
        system = self.system
        for index, crew in enumerate(system.own_repair_crews + system.crews):
            repair_start = self.notice("repair_start", crew, index)
            crew.control = _CrewEvents(repair_start, self.notice("start_with_crew", crew, index))
        for source in system.sources:
            source.control = self.notice("arrive", source, source.index)
            self.schedule_arrival(source)
        for station in system.stations:
            steps = ("admit", "start" if station.crew is None else "ask_crew", "preempt", "lose")
            station.control = _StationEvents(*(self.notice(step, station, station.index) for step in steps))
            for server in station.servers:
                self.equip(server)
                if station.breakdown is not None:
                    server.uptime = station.breakdown.new_uptime()
                    if station.breakdown.calendar and server.uptime < inf:
                        self.engine.post(server.control.fail, server.uptime)

    def equip(self, server: Server) -> _ServerEvents:
        index = server.station.index
        server.control = events = _ServerEvents(
            self.notice("finish", server, len(self.system.stations) - index, server.number),
            self.notice("fail", server, index, server.number),
            self.notice("repair_end", server, index, server.number),
        )
        return events

    # Timed events

    def arrive(self, source: Source) -> None:
        now = self.engine.now
        for job_id in next(source.batches):
            job = Job(source, job_id, now)
            station = next(source.targets)
            if station.present + station.at_door < station.capacity:
                self.join(job, station)
            else:
                source.count_held_back(now)
                self.go_to_door(job, station, None)
        self.schedule_arrival(source)

    def finish(self, server: Server) -> None:
        engine, record, station, job = self.engine, self.record, server.station, server.job
        record((engine.now, server.finishes, job.id))
        if station.crew is not None or station.breakdown is not None:
            self.stop_service(server)
        target = fewest_jobs(job.visit.shortest) if job.visit.shortest else job.target
        if target is None:
            record((engine.now, EXIT + station.place, job.id))
            self.system.exited += 1
        elif target.present + target.at_door < target.capacity or target is station:
            self.join(job, target)
        elif target.blocks:
            record((engine.now, BLOCK + target.place, job.id))
            self.go_to_door(job, target, server)
            return
        else:
            self.go_to_door(job, target, None)
        station.vacate(server)
        station.present -= 1
        if station.at_door:
            engine.post_now(station.control.admit)
        if station.queue:
            engine.post_now(station.control.start)

    def fail(self, server: Server) -> None:
        station, breakdown = server.station, server.station.breakdown
        assert breakdown is not None
        self.record((self.engine.now, FAIL + server.place, 0))
        station.take_down(server)
        self.engine.post_now(breakdown.crew.control.repair_start)
        if server.job is not None and not server.blocked:
            self.stop_service(server)
            self.displace(server, breakdown.fate)
            station.vacate(server)

    def repair_end(self, server: Server) -> None:
        station, breakdown = server.station, server.station.breakdown
        assert breakdown is not None
        self.record((self.engine.now, REPAIR_END + server.place, 0))
        station.bring_up(server)
        self.offer_member(breakdown.crew)
        if breakdown.calendar and server.uptime < inf:
            self.engine.post(server.control.fail, server.uptime)
        if station.queue:
            self.engine.post_now(station.control.start)

    # Conditional events

    def admit(self, station: Station) -> None:
        if station.at_door and station.present < station.capacity:
            job = station.leave_door()
            if job.server is not None:
                origin = job.server.station
                origin.vacate(job.server)
                self.free_place(origin)
                if origin.queue:
                    self.engine.post_now(origin.control.start)
            self.join(job, station)
            if station.at_door and station.present < station.capacity:
                self.engine.post_now(station.control.admit)

    def repair_start(self, crew: Crew) -> None:
        if crew.failed and crew.free:
            server = crew.failed.popleft()
            assert server.station.breakdown is not None
            self.record((self.engine.now, REPAIR_START + server.place, 0))
            crew.free -= 1
            self.engine.post(server.control.repair_end, next(server.station.breakdown.repairs))
            if crew.failed and crew.free:
                self.engine.post_now(crew.control.repair_start)

    def start(self, station: Station, server: Server | None = None) -> None:
        """Also run by a crew for the station of its choice, and by a pre-emption with its `server`."""
        if server is None:
            if not (station.queue and station.idle):
                return
            server = station.seize()
        engine, record, job = self.engine, self.record, server.job
        record((engine.now, server.starts, job.id))
        if job.patience is not None:
            engine.cancel(job.control)
            job.patience = job.control = None
        events = server.control or self.equip(server)  # an `inf` station gains servers as it goes
        engine.post(events.finish, job.left)
        if station.breakdown is not None and not station.breakdown.calendar:
            self.start_failure_timer(server)
        if station.idle and station.queue and station.crew is None:
            engine.post_now(station.control.start)

    def ask_crew(self, station: Station) -> None:
        """Takes the place of `start` at a station with a crew, which chooses among those that ask."""
        assert station.crew is not None
        station.crew.control.asking.add(station)
        if station.crew.free:
            self.engine.post_now(station.crew.control.start)

    def start_with_crew(self, crew: Crew) -> None:
        events = crew.control
        events.asking = {station for station in events.asking if station.queue and station.idle}
        if crew.free and events.asking:
            self.start(min(events.asking, key=lambda station: station.queue.first().order))
            if crew.free:
                self.engine.post_now(events.start)

    def preempt(self, station: Station) -> None:
        server = station.weakest() if station.queue else None
        if server is not None and station.queue.first().source.priority < server.job.source.priority:
            assert station.preempt is not None
            self.stop_failure_timer(server)
            self.displace(server, station.preempt)
            server.job = station.queue.take()
            self.start(station, server)
            self.engine.post_now(station.control.preempt)

    def renege(self, waiting: tuple[Station, Job]) -> None:
        station, job = waiting
        self.record((self.engine.now, RENEGE + station.place, job.id))
        job.control = None
        station.queue.discard(job)
        self.free_place(station)

    def lose(self, station: Station) -> None:
        if station.unblocked_at_door:
            job = station.turn_away()
            self.record((self.engine.now, LOSE + station.place, job.id))
            if station.unblocked_at_door:
                self.engine.post_now(station.control.lose)

    # Parts of several events

    def schedule_arrival(self, source: Source) -> None:
        gap = next(source.gaps)
        if gap < inf:
            self.engine.post(source.control, gap)
        else:
            self.system.stopped_sources += 1

    def join(self, job: Job, station: Station) -> None:
        engine, record = self.engine, self.record
        station.enter(job)
        record((engine.now, station.arrivals, job.id))
        if job.patience is not None:
            job.control = self.notice("renege", (station, job), station.index, job.order)
            engine.post(job.control, job.patience)
        if station.idle:
            engine.post_now(station.control.start)
        if station.preempt is not None:
            engine.post_now(station.control.preempt)

    def go_to_door(self, job: Job, station: Station, blocking: Server | None) -> None:
        station.wait_at_door(job, blocking)
        if blocking is None:
            self.engine.post_now(station.control.lose)

    def free_place(self, station: Station) -> None:
        station.present -= 1
        if station.at_door:
            self.engine.post_now(station.control.admit)

    def stop_service(self, server: Server) -> None:
        crew = server.station.crew
        if crew is not None:
            crew.free += 1
            self.offer_member(crew)
        self.stop_failure_timer(server)

    def offer_member(self, crew: Crew) -> None:
        if crew.failed:
            self.engine.post_now(crew.control.repair_start)
        if crew.control.asking:
            self.engine.post_now(crew.control.start)

    def start_failure_timer(self, server: Server) -> None:
        assert server.station.breakdown is not None
        if server.control.fail.time == inf:
            delay = server.station.breakdown.time_to_failure(server, server.job)
            if delay < inf:
                self.engine.post(server.control.fail, delay)

    def stop_failure_timer(self, server: Server) -> None:
        breakdown, failure = server.station.breakdown, server.control.fail
        if breakdown is not None and not breakdown.calendar and self.engine.now < failure.time < inf:
            server.uptime = failure.time - self.engine.now
            self.engine.cancel(failure)

    def displace(self, server: Server, fate: str) -> None:
        """The job in service is scrapped or goes back to the queue."""
        engine, station, job = self.engine, server.station, server.job
        left = server.control.finish.time - engine.now
        engine.cancel(server.control.finish)
        if fate == "scrap":
            self.record((engine.now, SCRAP + server.place, job.id))
            self.free_place(station)
            return
        self.record((engine.now, INTERRUPT + server.place, job.id))
        job.displace(fate, left)
        station.queue.add(job)
        if station.idle:
            engine.post_now(station.control.start)
        if station.preempt is not None:
            engine.post_now(station.control.preempt)
