"""Every job is a process whose life reads from top to bottom, beside sources, breakdowns and shifts.

They meet only at resources and through `simpy.Interrupt`; no part of the kernel sees all the steps. The
order within an instant comes from the priorities of the events that they wait for.
"""

from collections.abc import Generator
from math import inf
from typing import Any, NamedTuple, TypeVar

import simpy
from simpy.events import NORMAL

from worldviews.engines.process import Alarm, Life, ProcessEngine, Timer, Wait
from worldviews.kernels.books import Crew, Job, Server, Source, Station, System, as_priority
from worldviews.kernels.process.resources import PREEMPTED, StationResource
from worldviews.kernels.process.shared import CrewResource, GroupResource, UnitResource
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES
from worldviews.rules import records as kind
from worldviews.rules.steps import CONDITIONAL_STEPS, timed_order
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder

T = TypeVar("T")
Stage = Generator[simpy.Event, Any, T]  # a part of a life, and what comes of it

_GRANTS = {"start": ("start", "start_with_crew", "start_with_units")}  # of a step that has several
_CONDITIONAL = [grant for step in CONDITIONAL_STEPS for grant in _GRANTS.get(step, [step])]


class Alarms(NamedTuple):
    finish_priority: int  # a service that nothing can interrupt needs no alarm, only this
    finish: Alarm
    fail: Alarm


class ProcessKernel:
    """With `native`, no event has a priority, and SimPy's own order decides."""

    features = ALL_FEATURES

    def __init__(self, *, native: bool = False):
        self.native = native
        self.engine = ProcessEngine(simpy.Environment(0.0))  # SimPy's own steps are the fastest
        self.control: dict[Station, StationResource] = {}
        self.crews: dict[Crew, CrewResource] = {}
        self.alarms: dict[Server, Alarms] = {}

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = system = System(model, draws, recorder)
        self.log = system.log
        self.env = self.engine.env
        self.steps = (*timed_order(model.ties), *_CONDITIONAL)
        with system.logging(self.engine):
            for index, crew in enumerate(system.own_repair_crews + system.crews):
                self.crews[crew] = CrewResource(self.engine, crew, index, self.priority, self.control)
            self.units = UnitResource(self.engine, system.storeroom, self.priority, self.control)
            self.groups = {
                g: GroupResource(self.engine, g, self.priority, self.control) for g in system.groups
            }
            for source in system.sources:
                self.engine.process(self.source(source))
            for station in system.stations:
                self.open_station(station)
            self.engine.run(system.until, system.stop)

    def open_station(self, station: Station) -> None:
        start = None
        if station.crew:
            start = self.crews[station.crew].start
        elif station.take:
            start = self.units.start
        change = self.groups[station.group].change if station.group else None
        self.control[station] = resource = StationResource(self.engine, station, self.priority, start, change)
        if station.has_patience:
            self.engine.process(resource.impatience())
        if station.roster:
            self.engine.process(self.shifts(station))
        for server in station.servers if station.breakdown else ():
            self.engine.process(self.breakdowns(server))

    def priority(self, step: str, place: int, server: int = 0) -> int:
        """All steps rank after `NORMAL`, so that the hand-overs of one are over before the next begins."""
        return NORMAL if self.native else as_priority(self.steps.index(step) + 1, place, server)

    def equip(self, server: Server) -> Alarms:
        index, alarm = server.station.index, self.engine.alarm
        finish = self.priority("finish", len(self.system.stations) - index, server.number)
        self.alarms[server] = Alarms(
            finish, alarm(finish), alarm(self.priority("fail", index, server.number))
        )
        return self.alarms[server]

    def source(self, source: Source) -> Life:
        priority = self.priority("arrive", source.index)
        while (gap := next(source.gaps)) < inf:
            yield Timer(self.env, gap, priority)
            for number in next(source.batches):
                self.engine.process(self.job(source, number))
        self.system.stopped_sources += 1

    def job(self, source: Source, number: int) -> Life:
        job = Job(source, number, self.engine.now)
        station = yield from self.come_in(job, next(source.targets))
        while station is not None:
            server = yield from self.visit(job, station)
            if server is None:
                break
            station = yield from self.move_on(job, server)

    def come_in(self, job: Job, station: Station) -> Stage[Station | None]:
        """The result is the station, if it lets the job in."""
        if station.has_balking and station.balks(job):
            self.leave(job, kind.BALK, station)
            return None
        if station.has_room():
            return station
        job.source.count_held_back(self.engine.now)
        return (yield from self.at_door(job, station))

    def visit(self, job: Job, station: Station) -> Stage[Server | None]:
        """Queue and be served until the work is done. The result is the server, unless the job drops out."""
        engine, resource = self.engine, self.control[station]
        resource.join(job)
        self.log.record(engine.now, kind.ARRIVE, station, job)
        while True:
            try:
                server: Server = yield resource.request(job)
            except simpy.Interrupt as call:
                resource.withdraw(job)
                if call.cause is None:
                    self.leave(job, kind.RENEGE, station)
                    return None
                self.log.record(engine.now, kind.JOCKEY, station, job)
                station, resource = call.cause, self.control[call.cause]
                resource.join(job)
                self.log.record(engine.now, kind.ARRIVE, station, job)
                continue
            self.log.record(engine.now, kind.START, server, job)
            if station.take:
                job.take(station.take)
            if job.patience is not None:
                resource.end_patience(job)
            alarms = self.alarms.get(server) or self.equip(server)
            if not resource.interrupts:
                yield Timer(self.env, job.left, alarms.finish_priority)
                return server
            fate = yield from self.interruptible_service(job, server, alarms)
            if fate is None or fate == "scrap":
                return server if fate is None else None

    def interruptible_service(self, job: Job, server: Server, alarms: Alarms) -> Stage[str | None]:
        """The result is the job's fate, if a failure or a pre-emption stops the service."""
        engine, due, cause = self.engine, self.engine.now + job.left, None
        alarms.finish.set(due)
        if server.wears and alarms.fail.time == inf:
            alarms.fail.set(engine.now + server.breakdown.time_to_failure(server, job))
        try:
            yield alarms.finish.bell()
        except simpy.Interrupt as interrupt:
            cause = interrupt.cause
            alarms.finish.clear()
        if server.wears and alarms.fail.time > engine.now:
            server.uptime = alarms.fail.time - engine.now
            alarms.fail.clear()
        return cause and self.displace(job, server, cause, due - engine.now)

    def displace(self, job: Job, server: Server, cause: str, left: float) -> str:
        station, fate = server.station, cause
        if station.preempt and cause is PREEMPTED:  # the next job has the server and the crew member
            fate = station.preempt
        else:
            station.vacate(server)
            if station.crew is not None:
                self.crews[station.crew].release()
        if fate == "scrap":
            self.leave(job, kind.SCRAP, server)
            self.control[station].free_place()
        else:
            self.log.record(self.engine.now, kind.INTERRUPT, server, job)
            job.displace(fate, left)
            station.queue.add(job)
        return fate

    def move_on(self, job: Job, server: Server) -> Stage[Station | None]:
        """Finish, and give back the server when the job can. The result is the station that lets it in."""
        now, station, resource = self.engine.now, server.station, self.control[server.station]
        self.log.record(now, kind.FINISH, server, job)
        if station.crew is not None:
            self.crews[station.crew].release()
        if station.give and job.give(station.give):
            self.units.offer()
        target = self.system.shortest(job.visit.shortest) if job.visit.shortest else job.target
        if target is None:
            self.leave(job, kind.EXIT, station)
        elif target.has_balking and target is not station and target.balks(job):
            self.leave(job, kind.BALK, target)
            target = None
        elif target is not station and not target.has_room():
            if not target.blocks:
                resource.depart(server)
                return (yield from self.at_door(job, target))
            self.log.record(now, kind.BLOCK, target, job)
            yield from self.at_door(job, target, server)
        resource.depart(server)
        return target

    def at_door(self, job: Job, station: Station, blocking: Server | None = None) -> Stage[Station | None]:
        if (yield self.control[station].knock(job, blocking)):
            return station
        self.leave(job, kind.LOSE, station)
        return None

    def leave(self, job: Job, how: int, place: Station | Server) -> None:
        self.log.record(self.engine.now, how, place, job)
        job.source.census.gone[how] += 1
        if job.held:
            job.give_all_back()
            self.units.offer()

    def shifts(self, station: Station) -> Life:
        assert station.roster is not None
        resource, priority = self.control[station], self.priority("shift", station.index)
        while (length := next(station.roster.lengths)) < inf:
            yield Timer(self.env, length, priority)
            for server in station.change_shift():
                self.log.record(self.engine.now, kind.ON if server.on_duty else kind.OFF, server)
                if station.roster.fate and not server.on_duty and server.job and not server.blocked:
                    resource.users[server].interrupt(station.roster.fate)
                    (turn := Wait(self.env)).hand()
                    yield turn  # the job gets off this server before the next server goes
            resource.review()

    def breakdowns(self, server: Server) -> Life:
        engine, station, breakdown = self.engine, server.station, server.breakdown
        failure, resource, crew = self.equip(server).fail, self.control[station], self.crews[breakdown.crew]
        repair_priority = self.priority("repair_end", station.index, server.number)
        server.uptime = breakdown.new_uptime()
        while True:
            if not server.wears:  # otherwise each job sets the alarm while it is served
                failure.set(engine.now + server.uptime)
            yield failure.bell()
            self.log.record(engine.now, kind.FAIL, server)
            station.take_down(server)
            if server.job is not None and not server.blocked:
                resource.users[server].interrupt(breakdown.fate)

            yield crew.request_repair(server)
            self.log.record(engine.now, kind.REPAIR_START, server)
            yield Timer(self.env, next(breakdown.repairs), repair_priority)

            self.log.record(engine.now, kind.REPAIR_END, server)
            station.bring_up(server)
            crew.offer()
            resource.offer()
