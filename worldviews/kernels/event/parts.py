"""The event kernel's notices, and the parts that several of its routines have in common."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf

from worldviews.engines.event import EventEngine, Notice
from worldviews.kernels.books import Crew, Group, Job, Server, Source, Station, Store, System, as_priority
from worldviews.model import Model
from worldviews.rules import records as kind
from worldviews.rules.steps import CONDITIONAL_STEPS, timed_order
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder

_ROUTINES = {"start": ("start", "ask_crew", "start_with_crew", "ask_units", "start_with_units")}
CONDITIONAL = [routine for step in CONDITIONAL_STEPS for routine in _ROUTINES.get(step, [step])]


@dataclass(slots=True)
class ServerEvents:
    finish: Notice
    fail: Notice
    repair_end: Notice


@dataclass(slots=True)
class StationEvents:
    shift: Notice
    admit: Notice
    start: Notice
    preempt: Notice
    lose: Notice


@dataclass(slots=True)
class CrewEvents:
    repair_start: Notice
    start: Notice
    asking: set[Station] = field(default_factory=set)  # stations that have asked for a member


@dataclass(slots=True)
class UnitEvents:
    start: Notice
    lacked_by: dict[Store, set[Station]]  # whom a unit that comes to each store may wake
    asking: set[Station] = field(default_factory=set)  # stations whose next job may have what it takes


class EventParts:
    system: System
    steps: tuple[str, ...]
    units: UnitEvents

    def __init__(self, *, native: bool = False):
        self.native = native
        self.engine = EventEngine()
        self.control: dict[Station, StationEvents] = {}
        self.timers: dict[Server, ServerEvents] = {}
        self.crews: dict[Crew, CrewEvents] = {}
        self.arrivals: dict[Source, Notice] = {}
        self.reneges: dict[Job, Notice] = {}
        self.jockeys: dict[Group, Notice] = {}

    def open_books(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = System(model, draws, recorder)
        self.log = self.system.log
        self.steps = (*timed_order(model.ties), *CONDITIONAL)

    def notice(self, step: str, subject: object, place: int, within: int = 0) -> Notice:
        """A notice for the routine `step`, whose priority is the step's, then the place's."""
        priority = as_priority(self.steps.index(step), place, within)
        if self.native and (step not in CONDITIONAL or step == "renege"):
            priority = as_priority(len(self.steps), 0)
        return Notice(getattr(self, step), subject, priority, step)

    def equip(self, server: Server) -> ServerEvents:
        index = server.station.index
        self.timers[server] = timers = ServerEvents(
            self.notice("finish", server, len(self.system.stations) - index, server.number),
            self.notice("fail", server, index, server.number),
            self.notice("repair_end", server, index, server.number),
        )
        return timers

    def schedule_arrival(self, source: Source) -> None:
        gap = next(source.gaps)
        if gap < inf:
            self.engine.post(self.arrivals[source], gap)
        else:
            self.system.stopped_sources += 1

    def schedule_shift(self, station: Station) -> None:
        if station.roster and (length := next(station.roster.lengths)) < inf:
            self.engine.post(self.control[station].shift, length)

    def join(self, job: Job, station: Station) -> None:
        station.enter(job)
        self.log.record(self.engine.now, kind.ARRIVE, station, job)
        if job.patience is not None:
            self.reneges[job] = self.notice("renege", (station, job), station.index, job.order)
            self.engine.post(self.reneges[job], job.patience)
        if station.idle:
            self.engine.post_now(self.control[station].start)
        if station.preempt is not None:
            self.engine.post_now(self.control[station].preempt)
        if station.group is not None:
            self.engine.post_now(self.jockeys[station.group])

    def go_to_door(self, job: Job, station: Station, blocking: Server | None = None) -> None:
        station.wait_at_door(job, blocking)
        if blocking is None:
            self.engine.post_now(self.control[station].lose)
        if station.group is not None:
            self.engine.post_now(self.jockeys[station.group])

    def withdraw(self, job: Job, station: Station) -> None:
        """The job leaves the queue unserved."""
        if job.patience is not None:
            self.engine.cancel(self.reneges.pop(job))
            station.end_patience(job)
        station.queue.discard(job)
        self.free_place(station)

    def leave(self, job: Job, how: int, place: Station | Server) -> None:
        self.log.record(self.engine.now, how, place, job)
        job.source.census.gone[how] += 1
        if job.held:
            self.offer_units(job.give_all_back())

    def offer_units(self, stores: Iterable[Store]) -> None:
        for store in stores:
            if woken := self.units.lacked_by[store]:
                self.units.asking |= woken
                woken.clear()
                self.engine.post_now(self.units.start)

    def serve(self, server: Server) -> None:
        engine, job = self.engine, server.job
        assert job is not None
        self.log.record(engine.now, kind.START, server, job)
        if job.patience is not None:
            engine.cancel(self.reneges.pop(job))
            server.station.end_patience(job)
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
        if station.group is not None:
            self.engine.post_now(self.jockeys[station.group])

    def free_place(self, station: Station) -> None:
        station.present -= 1
        if station.at_door:
            self.engine.post_now(self.control[station].admit)
        if station.group is not None:
            self.engine.post_now(self.jockeys[station.group])

    def break_off(self, server: Server, fate: str) -> None:
        """A server that has failed or gone off duty gives up its job."""
        self.stop_service(server)
        self.displace(server, fate)
        server.station.vacate(server)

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
            self.leave(job, kind.SCRAP, server)
            self.free_place(station)
            return
        self.log.record(engine.now, kind.INTERRUPT, server, job)
        job.displace(fate, left)
        station.queue.add(job)
        if station.idle:
            engine.post_now(self.control[station].start)
        if station.preempt is not None:
            engine.post_now(self.control[station].preempt)
