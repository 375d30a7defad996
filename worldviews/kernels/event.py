"""The event kernel's notices, and the parts that several of its routines have in common."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf

from worldviews.engines.event import EventEngine, Notice
from worldviews.kernels.books import (
    Crew,
    Group,
    Job,
    Server,
    Source,
    Station,
    Store,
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


class EventKernel(EventParts):
    """With `native`, timed events run as they were scheduled, each followed at once by its consequences."""

    features = ALL_FEATURES

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.open_books(model, draws, recorder)
        with self.system.logging(self.engine):
            self.initialise()
            self.engine.run(self.system.until, self.system.stop)

    def initialise(self) -> None:
        system = self.system
        for index, crew in enumerate(system.own_repair_crews + system.crews):
            repair_start = self.notice("repair_start", crew, index)
            self.crews[crew] = CrewEvents(repair_start, self.notice("start_with_crew", crew, index))
        start = self.notice("start_with_units", system.storeroom, 0)
        self.units = UnitEvents(start, {store: set() for store in system.stores})
        self.jockeys = {group: self.notice("jockey", group, group.index) for group in system.groups}
        for source in system.sources:
            self.arrivals[source] = self.notice("arrive", source, source.index)
            self.schedule_arrival(source)
        for station in system.stations:
            asks = "start"
            if station.crew:
                asks = "ask_crew"
            elif station.take:
                asks = "ask_units"
            steps = ("shift", "admit", asks, "preempt", "lose")
            self.control[station] = StationEvents(*(self.notice(s, station, station.index) for s in steps))
            self.schedule_shift(station)
            for server in station.servers if station.breakdown else ():
                self.equip(server)
                server.uptime = server.breakdown.new_uptime()
                if not server.wears:
                    self.schedule_failure(server, server.uptime)

    # Timed events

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
                self.go_to_door(job, station)
        self.schedule_arrival(source)

    def finish(self, server: Server) -> None:
        now, station, job = self.engine.now, server.station, server.job
        assert job is not None
        self.log.record(now, kind.FINISH, server, job)
        if station.crew is not None or server.wears:
            self.stop_service(server)
        if station.give:
            self.offer_units(job.give(station.give))
        target = self.system.shortest(job.visit.shortest) if job.visit.shortest else job.target
        if target is None:
            self.leave(job, kind.EXIT, station)
        elif target.has_balking and target is not station and target.balks(job):
            self.leave(job, kind.BALK, target)
        elif target.present + target.at_door < target.capacity or target is station:
            self.join(job, target)
        elif target.blocks:
            self.log.record(now, kind.BLOCK, target, job)
            self.go_to_door(job, target, server)
            return
        else:
            self.go_to_door(job, target)
        self.depart(server)

    def fail(self, server: Server) -> None:
        self.log.record(self.engine.now, kind.FAIL, server)
        server.station.take_down(server)
        self.engine.post_now(self.crews[server.breakdown.crew].repair_start)
        if server.job is not None and not server.blocked:
            self.break_off(server, server.breakdown.fate)

    def repair_end(self, server: Server) -> None:
        self.log.record(self.engine.now, kind.REPAIR_END, server)
        server.station.bring_up(server)
        self.offer_member(server.breakdown.crew)
        if not server.wears:
            self.schedule_failure(server, server.uptime)
        if server.station.queue:
            self.engine.post_now(self.control[server.station].start)

    def shift(self, station: Station) -> None:
        assert station.roster is not None
        for server in station.change_shift():
            self.log.record(self.engine.now, kind.ON if server.on_duty else kind.OFF, server)
            if station.roster.fate and not server.on_duty and server.job and not server.blocked:
                self.break_off(server, station.roster.fate)
        self.schedule_shift(station)
        if station.queue and station.idle:
            self.engine.post_now(self.control[station].start)
        if station.queue and station.preempt:  # a server on overtime may be on duty again
            self.engine.post_now(self.control[station].preempt)
        if station.group:
            self.engine.post_now(self.jockeys[station.group])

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
            self.log.record(self.engine.now, kind.REPAIR_START, server)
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
            self.serve(min(events.asking, key=lambda s: (s.rank, s.queue.first().order)).seize())
            if crew.free:
                self.engine.post_now(events.start)

    def ask_units(self, station: Station) -> None:
        """Takes the place of `start` at a station with `take`."""
        self.units.asking.add(station)
        self.engine.post_now(self.units.start)

    def start_with_units(self, _: Storeroom) -> None:
        """Start the first station that has asked and can. One that lacks units waits for them to come."""
        events, ready = self.units, {}
        for station in events.asking:
            if not (station.queue and station.idle):
                continue
            if store := station.lacking():
                events.lacked_by[store].add(station)
            else:
                ready[station] = station.queue.first()
        events.asking = set(ready)
        if ready:
            station = min(ready, key=lambda s: (s.rank, ready[s].source.priority, ready[s].order))
            ready[station].take(station.take)
            self.serve(station.seize())
            self.engine.post_now(events.start)

    def preempt(self, station: Station) -> None:
        if station.queue and (server := station.outranked()):
            assert station.preempt is not None
            self.stop_failure_timer(server)
            self.displace(server, station.preempt)
            station.put_next_on(server)
            self.serve(server)
            self.engine.post_now(self.control[station].preempt)

    def jockey(self, group: Group) -> None:
        leaving = {station: job for station in group.stations if (job := station.last_unstarted())}
        pressure = {station: station.excess if station.on_duty else inf for station in leaving}
        highest = max(pressure.values(), default=-inf)
        for target in group.stations:
            if target.on_duty and target.has_room() and highest >= target.excess + 2:
                station = group.nearest((s for s in leaving if pressure[s] >= target.excess + 2), target)
                self.log.record(self.engine.now, kind.JOCKEY, station, leaving[station])
                self.withdraw(leaving[station], station)
                self.join(leaving[station], target)
                return

    def renege(self, waiting: tuple[Station, Job]) -> None:
        station, job = waiting
        self.leave(job, kind.RENEGE, station)
        self.withdraw(job, station)

    def lose(self, station: Station) -> None:
        if station.unblocked_at_door:
            self.leave(station.turn_away(), kind.LOSE, station)
            if station.unblocked_at_door:
                self.engine.post_now(self.control[station].lose)


__all__ = ["EventKernel"]
