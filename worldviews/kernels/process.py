"""The resources at which the processes of the process kernel meet.

SimPy's stock `Resource` grants a request at once, before the other jobs of that instant have joined the
queue. These grant it later in the instant, at the priority of the step. Each minds only its own affairs.
"""

from collections.abc import Callable, Generator, Mapping
from math import inf
from typing import Any, NamedTuple, TypeVar

import simpy
from simpy.events import NORMAL

from worldviews.engines.process import Alarm, Life, ProcessEngine, Signal, Timer, Wait
from worldviews.kernels.books import (
    Crew,
    Group,
    Job,
    JobHeap,
    Server,
    Source,
    Station,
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

Priority = Callable[[str, int], int]

PREEMPTED = "preempted"  # the cause of an interrupt; that of a failure or a shift is the job's fate


class Request(Wait):
    """A job's wait for a server or at a door."""

    process: simpy.Process

    def __init__(self, env: simpy.Environment):
        self.env = env
        self.callbacks = []
        assert env._active_proc is not None
        self.process = env._active_proc


class StationResource:
    """A station's servers and its places.

    If a crew or the storeroom grants its starts, it sends them `start`. It sends its group each `change`.
    """

    def __init__(
        self,
        engine: ProcessEngine,
        station: Station,
        priority: Priority,
        start: Signal | None,
        change: Signal | None,
    ):
        self.owner = station
        self.interrupts = bool(
            station.breakdown or station.preempt or (station.roster and station.roster.fate)
        )
        self.users: dict[Server, simpy.Process] = {}
        self._env = engine.env
        self._requests: dict[Job, Request] = {}
        self._start = start or engine.signal(priority("start", station.index), self._grant_server)
        self._change = change
        self._admit = engine.signal(priority("admit", station.index), self._grant_place)
        self._preempt = engine.signal(priority("preempt", station.index), self._displace)
        self._lose = engine.signal(priority("lose", station.index), self._refuse_place)
        self._deadlines = JobHeap()
        self._first_deadline = engine.alarm(priority("renege", station.index))

    def join(self, job: Job) -> None:
        self.owner.enter(job)
        if job.patience is not None:
            self._deadlines.push(self._env.now + job.patience, job)
            self._reset_alarm()

    def request(self, job: Job) -> simpy.Event:
        """For a job in the queue: the event that gives it a server."""
        self._requests[job] = request = Request(self._env)
        if self.owner.idle:
            self._start.send()
        if self.owner.preempt is not None:
            self._preempt.send()
        if self._change is not None:
            self._change.send()
        return request

    def call_away(self, job: Job, target: Station) -> None:
        """Interrupt a waiting job, which is to move to `target`."""
        self._requests[job].process.interrupt(target)

    def withdraw(self, job: Job) -> None:
        """Leave the queue without a server."""
        del self._requests[job]
        if job.patience is not None:
            self.end_patience(job)
        self.owner.queue.discard(job)
        self.free_place()

    def knock(self, job: Job, blocking: Server | None) -> simpy.Event:
        """Put a job at the door. The event says whether it is admitted."""
        self._requests[job] = request = Request(self._env)
        self.owner.wait_at_door(job, blocking)
        if blocking is None:
            self._lose.send()
        if self._change is not None:
            self._change.send()
        return request

    def depart(self, server: Server) -> None:
        """Give back a server and a place."""
        station = self.owner
        station.vacate(server)
        station.present -= 1
        if station.at_door:
            self._admit.send()
        if station.queue:
            self._start.send()
        if self._change is not None:
            self._change.send()

    def free_place(self) -> None:
        self.owner.present -= 1
        if self.owner.at_door:
            self._admit.send()
        if self._change is not None:
            self._change.send()

    def offer(self) -> None:
        """A server is up again."""
        if self.owner.queue:
            self._start.send()

    def review(self) -> None:
        """The servers on duty have changed."""
        self.offer()
        if self.owner.queue and self.owner.preempt:  # a server on overtime may be on duty again
            self._preempt.send()
        if self._change is not None:
            self._change.send()

    def hand_over(self, server: Server) -> None:
        """Resume the job that has been given `server`."""
        assert server.job is not None
        request = self._requests.pop(server.job)
        self.users[server] = request.process
        request.hand(server)

    def end_patience(self, job: Job) -> None:
        self.owner.end_patience(job)
        self._deadlines.discard(job)
        self._reset_alarm()

    def impatience(self) -> Life:
        """Interrupts each job whose patience runs out. A timeout for every job would outlive most of them."""
        while True:
            yield self._first_deadline.bell()
            self._requests[self._deadlines.first()].process.interrupt()

    def _reset_alarm(self) -> None:
        if self._deadlines.first_key() != self._first_deadline.time:
            self._first_deadline.set(self._deadlines.first_key())

    def _grant_server(self) -> None:
        station = self.owner
        if station.queue and station.idle:
            self.hand_over(station.seize())
            if station.queue and station.idle:
                self._start.send()

    def _displace(self) -> None:
        station = self.owner
        if station.queue and station.idle and (station.crew is None or station.crew.free):
            self._preempt.send()  # only in SimPy's own order can a start still be on its way; it goes first
        elif station.queue and (server := station.outranked()):
            self.users[server].interrupt(PREEMPTED)
            station.put_next_on(server)
            self.hand_over(server)
            self._preempt.send()

    def _grant_place(self) -> None:
        station = self.owner
        if station.at_door and station.present < station.capacity:
            self._requests.pop(station.leave_door()).hand(True)
            if station.at_door:
                self._admit.send()

    def _refuse_place(self) -> None:
        station = self.owner
        if station.unblocked_at_door:
            if station.present >= station.capacity:  # else, in SimPy's own order, an admission is on its way
                self._requests.pop(station.turn_away()).hand(False)
            if station.unblocked_at_door:
                self._lose.send()


Resources = Mapping[Station, StationResource]


class CrewResource:
    """A crew, whose members go to repairs and to services."""

    def __init__(
        self, engine: ProcessEngine, crew: Crew, index: int, priority: Priority, stations: Resources
    ):
        self.owner = crew
        self.start = engine.signal(priority("start_with_crew", index), self._grant_service)
        self._env = engine.env
        self._stations = stations
        self._repair = engine.signal(priority("repair_start", index), self._grant_repair)
        self._repair_requests: dict[Server, Wait] = {}

    def request_repair(self, server: Server) -> simpy.Event:
        """For a failed server: the event that gives it a member."""
        self._repair_requests[server] = request = Wait(self._env)
        self._repair.send()
        return request

    def release(self) -> None:
        self.owner.free += 1
        self.offer()

    def offer(self) -> None:
        """A member is free."""
        if self.owner.failed:
            self._repair.send()
        if self.owner.stations:
            self.start.send()

    def _grant_repair(self) -> None:
        crew = self.owner
        if crew.failed and crew.free:
            self._repair_requests.pop(crew.take_repair()).hand()
            if crew.failed and crew.free:
                self._repair.send()

    def _grant_service(self) -> None:
        crew = self.owner
        ready = [station for station in crew.stations if station.queue and station.idle]
        if ready and crew.free:
            station = min(ready, key=lambda station: (station.rank, station.queue.first().order))
            self._stations[station].hand_over(station.seize())
            if crew.free:
                self.start.send()


class UnitResource:
    """The pools and stocks. A job is granted its server only when it can take all that it needs."""

    def __init__(self, engine: ProcessEngine, storeroom: Storeroom, priority: Priority, stations: Resources):
        self.owner = storeroom
        self.start = engine.signal(priority("start_with_units", 0), self._grant_units)
        self._stations = stations

    def offer(self) -> None:
        """A job has given units."""
        self.start.send()

    def _grant_units(self) -> None:
        ready = {s: s.queue.first() for s in self.owner.stations if s.queue and s.idle and not s.lacking()}
        if ready:
            station = min(ready, key=lambda s: (s.rank, ready[s].source.priority, ready[s].order))
            self._stations[station].hand_over(station.seize())
            self.start.send()


class GroupResource:
    """Stations side by side. Told of a `change` at one of them, it calls a job over to a shorter queue."""

    def __init__(self, engine: ProcessEngine, group: Group, priority: Priority, stations: Resources):
        self.owner = group
        self.change = engine.signal(priority("jockey", group.index), self._call_over)
        self._stations = stations

    def _call_over(self) -> None:
        group = self.owner
        last = {station: job for station in group.stations if (job := station.last_unstarted())}
        # A job moves to an excess at least 2 below its own station's, or to any from a closed station.
        accepts = {station: station.excess - 2 if station.on_duty else inf for station in last}
        bound = max(accepts.values(), default=-inf)
        target = next((s for s in group.stations if s.on_duty and s.has_room() and s.excess <= bound), None)
        if target is not None:
            station = group.nearest((s for s in last if target.excess <= accepts[s]), target)
            self._stations[station].call_away(last[station], target)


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


__all__ = ["ProcessKernel"]
