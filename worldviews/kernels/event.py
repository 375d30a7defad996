"""The model rules as event scheduling.

There is one routine for each event, and it schedules or cancels every event that its changes bear on.
A conditional step is an event with no delay. Its priority puts it after the timed events of its instant,
so it checks that it is still possible when its turn comes. Nothing scans for work.
"""

from dataclasses import dataclass, field
from math import inf

from worldviews.engines.event import EventEngine, Notice
from worldviews.kernels.books import Crew, Job, Server, Source, Station, System, as_priority
from worldviews.kernels.books.jobs import fewest_jobs
from worldviews.model import Model
from worldviews.rules import records as kind
from worldviews.rules.steps import CONDITIONAL_STEPS, timed_order
from worldviews.rules.terms import BASE_TERMS
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder

_ROUTINES = {"start": ("start", "ask_crew", "start_with_crew")}  # of a step that has several
_CONDITIONAL = [routine for step in CONDITIONAL_STEPS for routine in _ROUTINES.get(step, [step])]


@dataclass(slots=True)
class ServerEvents:
    finish: Notice
    fail: Notice
    repair_end: Notice


@dataclass(slots=True)
class StationEvents:
    admit: Notice
    start: Notice
    preempt: Notice
    lose: Notice


@dataclass(slots=True)
class CrewEvents:
    repair_start: Notice
    start: Notice
    asking: set[Station] = field(default_factory=set)  # stations that have asked for a member


class EventKernel:
    """With `native`, timed events run as they were scheduled, each followed at once by its consequences."""

    understands = BASE_TERMS

    def __init__(self, *, native: bool = False):
        self.native = native
        self.engine = EventEngine()
        self.control: dict[Station, StationEvents] = {}
        self.timers: dict[Server, ServerEvents] = {}
        self.crews: dict[Crew, CrewEvents] = {}
        self.arrivals: dict[Source, Notice] = {}
        self.reneges: dict[Job, Notice] = {}

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = system = System(model, draws, recorder)
        self.record = system.log.record
        self.steps = (*timed_order(model.ties), *_CONDITIONAL)
        with system.logging(self.engine):
            self.initialise()
            self.engine.run(system.until, system.stop)

    def notice(self, step: str, subject: object, place: int, within: int = 0) -> Notice:
        """A notice for the routine `step`, whose priority is the step's, then the place's."""
        priority = as_priority(self.steps.index(step), place, within)
        if self.native and (step not in _CONDITIONAL or step == "renege"):
            priority = as_priority(len(self.steps), 0)
        return Notice(getattr(self, step), subject, priority, step)

    def initialise(self) -> None:
        system = self.system
        for index, crew in enumerate(system.own_repair_crews + system.crews):
            repair_start = self.notice("repair_start", crew, index)
            self.crews[crew] = CrewEvents(repair_start, self.notice("start_with_crew", crew, index))
        for source in system.sources:
            self.arrivals[source] = self.notice("arrive", source, source.index)
            self.schedule_arrival(source)
        for station in system.stations:
            steps = ("admit", "start" if station.crew is None else "ask_crew", "preempt", "lose")
            self.control[station] = StationEvents(*(self.notice(s, station, station.index) for s in steps))
            for server in station.servers if station.breakdown else ():
                self.equip(server)
                server.uptime = server.breakdown.new_uptime()
                if not server.wears:
                    self.schedule_failure(server, server.uptime)

    def equip(self, server: Server) -> ServerEvents:
        index = server.station.index
        self.timers[server] = timers = ServerEvents(
            self.notice("finish", server, len(self.system.stations) - index, server.number),
            self.notice("fail", server, index, server.number),
            self.notice("repair_end", server, index, server.number),
        )
        return timers

    # Timed events

    def arrive(self, source: Source) -> None:
        now = self.engine.now
        for number in next(source.batches):
            job = Job(source, number, now)
            station = next(source.targets)
            if station.present + station.at_door < station.capacity:
                self.join(job, station)
            else:
                source.count_held_back(now)
                self.go_to_door(job, station)
        self.schedule_arrival(source)

    def finish(self, server: Server) -> None:
        now, station, job = self.engine.now, server.station, server.job
        assert job is not None
        self.record(now, kind.FINISH, server, job)
        if station.crew is not None or server.wears:
            self.stop_service(server)
        target = fewest_jobs(job.visit.shortest) if job.visit.shortest else job.target
        if target is None:
            self.record(now, kind.EXIT, station, job)
            self.system.exited += 1
        elif target.present + target.at_door < target.capacity or target is station:
            self.join(job, target)
        elif target.blocks:
            self.record(now, kind.BLOCK, target, job)
            target.wait_at_door(job, server)
            return
        else:
            self.go_to_door(job, target)
        self.depart(server)

    def fail(self, server: Server) -> None:
        self.record(self.engine.now, kind.FAIL, server)
        server.station.take_down(server)
        self.engine.post_now(self.crews[server.breakdown.crew].repair_start)
        if server.job is not None and not server.blocked:
            self.stop_service(server)
            self.displace(server, server.breakdown.fate)
            server.station.vacate(server)

    def repair_end(self, server: Server) -> None:
        self.record(self.engine.now, kind.REPAIR_END, server)
        server.station.bring_up(server)
        self.offer_member(server.breakdown.crew)
        if not server.wears:
            self.schedule_failure(server, server.uptime)
        if server.station.queue:
            self.engine.post_now(self.control[server.station].start)

    # Conditional events

    def admit(self, station: Station) -> None:
        if station.at_door and station.present < station.capacity:
            job = station.leave_door()
            if job.server is not None:
                self.depart(job.server)
            self.join(job, station)
            if station.at_door and station.present < station.capacity:
                self.engine.post_now(self.control[station].admit)

    def repair_start(self, crew: Crew) -> None:
        if crew.failed and crew.free:
            server = crew.take_repair()
            self.record(self.engine.now, kind.REPAIR_START, server)
            self.engine.post(self.timers[server].repair_end, next(server.breakdown.repairs))
            if crew.failed and crew.free:
                self.engine.post_now(self.crews[crew].repair_start)

    def start(self, station: Station) -> None:
        if station.queue and station.idle:
            self.serve(station.seize())
            if station.queue and station.idle:
                self.engine.post_now(self.control[station].start)

    def ask_crew(self, station: Station) -> None:
        """Takes the place of `start` at a station with a crew, which chooses among those that ask."""
        assert station.crew is not None
        self.crews[station.crew].asking.add(station)
        if station.crew.free:
            self.engine.post_now(self.crews[station.crew].start)

    def start_with_crew(self, crew: Crew) -> None:
        events = self.crews[crew]
        events.asking = {station for station in events.asking if station.queue and station.idle}
        if crew.free and events.asking:
            self.serve(min(events.asking, key=lambda station: station.queue.first().order).seize())
            if crew.free:
                self.engine.post_now(events.start)

    def preempt(self, station: Station) -> None:
        if station.queue and (server := station.outranked()):
            assert station.preempt is not None
            self.stop_failure_timer(server)
            self.displace(server, station.preempt)
            server.job = station.queue.take()
            self.serve(server)
            self.engine.post_now(self.control[station].preempt)

    def renege(self, waiting: tuple[Station, Job]) -> None:
        station, job = waiting
        self.record(self.engine.now, kind.RENEGE, station, job)
        del self.reneges[job]
        station.queue.discard(job)
        self.free_place(station)

    def lose(self, station: Station) -> None:
        if station.unblocked_at_door:
            self.record(self.engine.now, kind.LOSE, station, station.turn_away())
            if station.unblocked_at_door:
                self.engine.post_now(self.control[station].lose)

    # Parts of several events

    def schedule_arrival(self, source: Source) -> None:
        gap = next(source.gaps)
        if gap < inf:
            self.engine.post(self.arrivals[source], gap)
        else:
            self.system.stopped_sources += 1

    def join(self, job: Job, station: Station) -> None:
        station.enter(job)
        self.record(self.engine.now, kind.ARRIVE, station, job)
        if job.patience is not None:
            self.reneges[job] = self.notice("renege", (station, job), station.index, job.order)
            self.engine.post(self.reneges[job], job.patience)
        if station.idle:
            self.engine.post_now(self.control[station].start)
        if station.preempt is not None:
            self.engine.post_now(self.control[station].preempt)

    def go_to_door(self, job: Job, station: Station) -> None:
        station.wait_at_door(job)
        self.engine.post_now(self.control[station].lose)

    def serve(self, server: Server) -> None:
        engine, job = self.engine, server.job
        assert job is not None
        self.record(engine.now, kind.START, server, job)
        if job.patience is not None:
            engine.cancel(self.reneges.pop(job))
            job.patience = None
        timers = self.timers.get(server) or self.equip(server)
        engine.post(timers.finish, job.left)
        if server.wears and timers.fail.time == inf:
            self.schedule_failure(server, server.breakdown.time_to_failure(server, job))

    def depart(self, server: Server) -> None:
        station = server.station
        station.vacate(server)
        station.present -= 1
        if station.at_door:
            self.engine.post_now(self.control[station].admit)
        if station.queue:
            self.engine.post_now(self.control[station].start)

    def free_place(self, station: Station) -> None:
        station.present -= 1
        if station.at_door:
            self.engine.post_now(self.control[station].admit)

    def stop_service(self, server: Server) -> None:
        if crew := server.station.crew:
            crew.free += 1
            self.offer_member(crew)
        self.stop_failure_timer(server)

    def offer_member(self, crew: Crew) -> None:
        if crew.failed:
            self.engine.post_now(self.crews[crew].repair_start)
        if self.crews[crew].asking:
            self.engine.post_now(self.crews[crew].start)

    def schedule_failure(self, server: Server, delay: float) -> None:
        if delay < inf:
            self.engine.post(self.timers[server].fail, delay)

    def stop_failure_timer(self, server: Server) -> None:
        failure = self.timers[server].fail
        if server.wears and self.engine.now < failure.time < inf:
            server.uptime = failure.time - self.engine.now
            self.engine.cancel(failure)

    def displace(self, server: Server, fate: str) -> None:
        """The job in service is scrapped or goes back to the queue."""
        engine, station, job, finish = self.engine, server.station, server.job, self.timers[server].finish
        assert job is not None
        left = finish.time - engine.now
        engine.cancel(finish)
        if fate == "scrap":
            self.record(engine.now, kind.SCRAP, server, job)
            self.free_place(station)
            return
        self.record(engine.now, kind.INTERRUPT, server, job)
        job.displace(fate, left)
        station.queue.add(job)
        if station.idle:
            engine.post_now(self.control[station].start)
        if station.preempt is not None:
            engine.post_now(self.control[station].preempt)
