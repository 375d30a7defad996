"""The model rules as interacting SimPy processes.

Every job is a process whose life reads from top to bottom. Sources, shifts, each server's breakdowns and
each station's impatience are processes too. They meet only at resources and through `simpy.Interrupt`, so no
part of the kernel sees all the steps. The order within an instant comes from the priorities of their events.

SimPy's own `Resource` grants a request at once, before the other jobs of that instant have joined the queue.
The resources in the second half of this file grant it later in the instant. To that end each sends itself a
`Signal`, which SimPy delivers at the priority of the step.
"""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from math import inf
from typing import Any, TypeVar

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

T = TypeVar("T")
Stage = Generator[simpy.Event, Any, T]  # A stage is a part of a job's life, and has a result of type T.
Priority = Callable[[str, int], int]  # It gives the priority of a step at the place with a given index.

JOCKEY_GAP = 2  # A job moves to a station whose excess is at least this much below that of its own.

# The step `start` is granted by a station, a crew or the storeroom, in this order.
START_GRANTS = ("start", "start_with_crew", "start_with_units")

# This is the cause of a pre-emption's interrupt. A failure or a shift gives the job's fate as the cause.
PREEMPTED = "preempted"


def awaiting(step: str, subject: object, event: Any) -> Any:
    """Label the event that a process is about to yield with the step that it `waits_for`, and where.

    The label has no effect on the run. Hand tables and the stepper show it.
    """
    event.waits_for = step, subject
    return event


@dataclass(slots=True)
class ServerTimers:
    """A service that can be interrupted ends by the alarm `finish`. Any other ends by a cheaper `Timer`."""

    finish_priority: int
    finish: Alarm
    fail: Alarm


class ProcessKernel:
    """Runs a model on the process engine.

    With `native`, no event has a priority, and SimPy's own order decides.
    """

    features = ALL_FEATURES

    def __init__(self, *, native: bool = False):
        self.native = native
        self.engine = ProcessEngine(simpy.Environment(0.0))  # SimPy's unaltered environment is the fastest.
        self.stations: dict[Station, StationResource] = {}
        self.crews: dict[Crew, CrewResource] = {}
        self.groups: dict[Group, GroupResource] = {}
        self.timers: dict[Server, ServerTimers] = {}
        self.on_activate: Callable[[Life, simpy.Process, str], None] | None = None
        """If set, this is told of each new process: its life, the process, and whose life it is."""

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = System(model, draws, recorder)
        self.log = self.system.log
        self.env = self.engine.env
        self.steps = list(timed_order(model.ties))
        for step in CONDITIONAL_STEPS:
            self.steps.extend(START_GRANTS if step == "start" else [step])
        with self.system.logging(self.engine):
            self.initialise()
            self.engine.run(self.system.until, self.system.stop)

    # The life of a job

    def job(self, source: Source, number: int) -> Life:
        """A job visits one station after another, until it exits or drops out."""
        job = Job(source, number, self.engine.now)
        station = yield from self.come_in(job, next(source.targets))
        while station is not None:
            server = yield from self.visit(job, station)
            if server is None:
                break
            station = yield from self.move_on(job, server)

    def come_in(self, job: Job, station: Station) -> Stage[Station | None]:
        """A new job comes to its first station. The result is that station, if it lets the job in."""
        if station.has_balking and station.balks(job):
            self.leave(job, kind.BALK, station)
            return None
        if station.present + station.at_door < station.capacity:
            return station
        job.source.count_job_sent_to_door(self.engine.now)
        return (yield from self.at_door(job, station))

    def visit(self, job: Job, station: Station) -> Stage[Server | None]:
        """Queue and be served until the work is done. The result is the server, unless the job drops out."""
        resource = self.stations[station]
        resource.join(job)
        self.log.record(self.engine.now, kind.ARRIVE, station, job)
        while True:
            try:
                server: Server = yield resource.request(job)
            except simpy.Interrupt as interrupt:
                resource.withdraw(job)
                if interrupt.cause is None:  # Its patience has run out.
                    self.leave(job, kind.RENEGE, station)
                    return None
                # Any other cause is the station to which its group calls it over.
                station = self.jockey(job, station, interrupt.cause)
                resource = self.stations[station]
                continue

            self.log.record(self.engine.now, kind.START, server, job)
            if station.take:
                job.take(station.take)
            if job.patience is not None:
                resource.end_patience(job)
            timers = self.timers.get(server) or self.add_timers(server)
            if not resource.interrupts:
                yield awaiting("finish", server, Timer(self.env, job.left, timers.finish_priority))
                return server
            fate = yield from self.interruptible_service(job, server, timers)
            if fate is None:
                return server
            if fate == "scrap":
                return None

    def jockey(self, job: Job, station: Station, target: Station) -> Station:
        """A job that has withdrawn from `station` joins `target`, which is the result."""
        self.log.record(self.engine.now, kind.JOCKEY, station, job)
        self.stations[target].join(job)
        self.log.record(self.engine.now, kind.ARRIVE, target, job)
        return target

    def interruptible_service(self, job: Job, server: Server, timers: ServerTimers) -> Stage[str | None]:
        """Be served. The result is the job's fate if the service is interrupted, and None if it finishes."""
        engine = self.engine
        due = engine.now + job.left
        timers.finish.set(due)
        # The alarm is still set only if the failure is due in this instant, and then it stands.
        if server.fails_only_in_service and timers.fail.time == inf:
            timers.fail.set(engine.now + server.breakdown.time_to_failure(server, job))
        cause = None
        try:
            yield awaiting("finish", server, timers.finish.bell())
        except simpy.Interrupt as interrupt:
            cause = interrupt.cause
            timers.finish.clear()
        # The server wears no further, but a failure that is due in this instant still happens.
        if server.fails_only_in_service and timers.fail.time > engine.now:
            server.uptime = timers.fail.time - engine.now
            timers.fail.clear()
        if cause is None:
            return None
        return self.displace(job, server, cause, due - engine.now)

    def displace(self, job: Job, server: Server, cause: str, left: float) -> str:
        """An interrupted job is scrapped or goes back to the queue. The result is its fate."""
        station = server.station
        if cause == PREEMPTED:  # The next job already has the server and the crew member.
            assert station.preempt is not None
            fate: str = station.preempt
        else:
            fate = cause
            station.vacate(server)
            if station.crew is not None:
                self.crews[station.crew].release()
        if fate == "scrap":
            self.leave(job, kind.SCRAP, server)
            self.stations[station].free_place()
        else:
            self.log.record(self.engine.now, kind.INTERRUPT, server, job)
            job.note_interruption(fate, left)
            station.queue.add(job)
        return fate

    def move_on(self, job: Job, server: Server) -> Stage[Station | None]:
        """Finish, and give back the server when the job can. The result is the station that lets it in."""
        now = self.engine.now
        station = server.station
        self.log.record(now, kind.FINISH, server, job)
        if station.crew is not None:
            self.crews[station.crew].release()
        if station.give:
            risen = job.give(station.give)
            if risen:
                self.units.offer()

        # A job that returns to its own station already has a place there, so it neither balks nor waits.
        target = self.system.shortest(job.visit.shortest) if job.visit.shortest else job.target
        if target is None:
            self.leave(job, kind.EXIT, station)
        elif target.has_balking and target is not station and target.balks(job):
            self.leave(job, kind.BALK, target)
            target = None
        elif target.present + target.at_door >= target.capacity and target is not station:
            if not target.blocks:
                self.stations[station].depart(server)
                return (yield from self.at_door(job, target))
            self.log.record(now, kind.BLOCK, target, job)
            yield from self.at_door(job, target, server)  # The job keeps its server until it is admitted.
        self.stations[station].depart(server)
        return target

    def at_door(self, job: Job, station: Station, blocking: Server | None = None) -> Stage[Station | None]:
        """Wait outside a full station. The result is the station, unless the job is lost."""
        admitted = yield self.stations[station].request_place(job, blocking)
        if admitted:
            return station
        self.leave(job, kind.LOSE, station)
        return None

    def leave(self, job: Job, how: int, place: Station | Server) -> None:
        """The job leaves the system with a record of the kind `how`, and gives back its units."""
        self.log.record(self.engine.now, how, place, job)
        job.source.counts.gone[how] += 1
        if job.held:
            job.give_all_back()
            self.units.offer()

    # The other processes

    def source(self, source: Source) -> Life:
        """A source waits for each arrival, and starts a process for every job of its batch."""
        priority = self.priority("arrive", source.index)
        while (gap := next(source.gaps)) < inf:
            yield awaiting("arrive", source, Timer(self.env, gap, priority))
            for number in next(source.batches):
                self.activate(self.job(source, number), source, number)
        self.system.stopped_sources += 1

    def shifts(self, station: Station) -> Life:
        """At the end of each shift, a station's servers come on duty or go off."""
        assert station.roster is not None
        resource = self.stations[station]
        priority = self.priority("shift", station.index)
        while (length := next(station.roster.lengths)) < inf:
            yield awaiting("shift", station, Timer(self.env, length, priority))
            for server in station.change_shift():
                self.log.record(self.engine.now, kind.ON if server.on_duty else kind.OFF, server)
                if station.roster.fate and server.serving and not server.on_duty:
                    resource.users[server].interrupt(station.roster.fate)
                    # A wait of no time lets the job get off this server before the next server goes.
                    pause = Wait(self.env)
                    pause.hand()
                    yield awaiting("shift", station, pause)
            resource.review()

    def breakdowns(self, server: Server) -> Life:
        """A server fails, waits for a repairer and is repaired, over and over."""
        station = server.station
        breakdown = server.breakdown
        crew = self.crews[breakdown.crew]
        failure = self.add_timers(server).fail
        repair_priority = self.priority("repair_end", station.index, server.number)
        server.uptime = breakdown.new_uptime()
        while True:
            if not server.fails_only_in_service:  # Otherwise each job sets the alarm while it is served.
                failure.set(self.engine.now + server.uptime)
            yield awaiting("fail", server, failure.bell())
            self.log.record(self.engine.now, kind.FAIL, server)
            station.take_down(server)
            if server.serving:
                self.stations[station].users[server].interrupt(breakdown.fate)

            yield crew.request_repair(server)
            self.log.record(self.engine.now, kind.REPAIR_START, server)

            yield awaiting("repair_end", server, Timer(self.env, next(breakdown.repairs), repair_priority))
            self.log.record(self.engine.now, kind.REPAIR_END, server)
            station.bring_up(server)
            crew.offer()
            self.stations[station].offer()

    # Setting up

    def initialise(self) -> None:
        """Make the resources, and start every process but the jobs."""
        system = self.system
        for index, crew in enumerate(system.own_repair_crews + system.crews):
            self.crews[crew] = CrewResource(self.engine, crew, index, self.priority, self.stations)
        self.units = UnitResource(self.engine, system.storeroom, self.priority, self.stations)
        for group in system.groups:
            self.groups[group] = GroupResource(self.engine, group, self.priority, self.stations)
        for source in system.sources:
            self.activate(self.source(source), source)
        for station in system.stations:
            self.open_station(station)

    def open_station(self, station: Station) -> None:
        if station.crew:
            start = self.crews[station.crew].start
        elif station.take:
            start = self.units.start
        else:
            start = None
        change = self.groups[station.group].change if station.group else None
        self.stations[station] = StationResource(self.engine, station, self.priority, start, change)
        if station.has_patience:
            self.activate(self.stations[station].impatience(), station)
        if station.roster:
            self.activate(self.shifts(station), station)
        if station.breakdown:
            for server in station.servers:
                self.activate(self.breakdowns(server), server)

    def activate(self, life: Life, owner: Source | Station | Server, number: int | None = None) -> None:
        """Start a process of `owner`. A job's owner is its source, and only a job has a `number`."""
        process = self.engine.process(life)
        if self.on_activate is not None:
            self.on_activate(life, process, str(owner) if number is None else f"{owner} {number}")

    def add_timers(self, server: Server) -> ServerTimers:
        index = server.station.index
        last_first = len(self.system.stations) - index  # Of tied finishes, the last station's comes first.
        finish_priority = self.priority("finish", last_first, server.number)
        self.timers[server] = ServerTimers(
            finish_priority=finish_priority,
            finish=self.engine.alarm(finish_priority),
            fail=self.engine.alarm(self.priority("fail", index, server.number)),
        )
        return self.timers[server]

    def priority(self, step: str, place: int, within: int = 0) -> int:
        """Tied events come in the order of their steps, then by `place`, and then by `within`."""
        if self.native:
            return NORMAL
        # Steps count from 1, so that all rank after `NORMAL`. The processes that one step wakes or
        # interrupts therefore run before the next step begins.
        return as_priority(self.steps.index(step) + 1, place, within)


class Request(Wait):
    """A job's wait for a server or for a place. It knows the job's process, so that it can be interrupted."""

    process: simpy.Process

    def __init__(self, env: simpy.Environment, step: str, station: Station):
        # Every visit makes a request, so the base initialiser and `awaiting` are written out for speed.
        self.env = env
        self.callbacks = []
        self.waits_for = step, station
        assert env._active_proc is not None
        self.process = env._active_proc


class StationResource:
    """A station's servers and its places.

    If a crew or the storeroom grants the station's starts, `start` is their signal. If the station is in a
    group, `change` is the signal that tells the group of each change in its jobs or servers.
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
        shifts_interrupt = station.roster is not None and station.roster.fate is not None
        self.interrupts = bool(station.breakdown or station.preempt or shifts_interrupt)
        """Whether anything can interrupt a service here."""
        self.users: dict[Server, simpy.Process] = {}
        """The process of the job that each server was last given to."""
        self._env = engine.env
        self._requests: dict[Job, Request] = {}
        self._start = start or engine.signal(priority("start", station.index), self._grant_server)
        self._change = change
        self._admit = engine.signal(priority("admit", station.index), self._grant_place)
        self._preempt = engine.signal(priority("preempt", station.index), self._displace)
        self._lose = engine.signal(priority("lose", station.index), self._refuse_place)
        self._deadlines = JobHeap()
        self._first_deadline = engine.alarm(priority("renege", station.index))

    # What processes and other resources ask of it

    def join(self, job: Job) -> None:
        """The job enters the queue."""
        self.owner.enter(job)
        if job.patience is not None:
            self._deadlines.push(self._env.now + job.patience, job)
            self._reset_alarm()

    def request(self, job: Job) -> simpy.Event:
        """For a job in the queue: the event that gives it a server."""
        request = Request(self._env, "start", self.owner)
        self._requests[job] = request
        if self.owner.idle:
            self._start.send()
        if self.owner.preempt is not None:
            self._preempt.send()
        if self._change is not None:
            self._change.send()
        return request

    def request_place(self, job: Job, blocking: Server | None) -> simpy.Event:
        """Put a job at the door. The event says whether it is admitted."""
        request = Request(self._env, "admit", self.owner)
        self._requests[job] = request
        self.owner.wait_at_door(job, blocking)
        if blocking is None:
            self._lose.send()
        if self._change is not None:
            self._change.send()
        return request

    def hand_over(self, server: Server) -> None:
        """Resume the job that has been put on `server`."""
        assert server.job is not None
        request = self._requests.pop(server.job)
        self.users[server] = request.process
        request.hand(server)

    def call_away(self, job: Job, target: Station) -> None:
        """Interrupt a waiting job, which is to move to `target`."""
        self._requests[job].process.interrupt(target)

    def withdraw(self, job: Job) -> None:
        """The job leaves the queue unserved."""
        del self._requests[job]
        if job.patience is not None:
            self.end_patience(job)
        self.owner.queue.discard(job)
        self.free_place()

    def depart(self, server: Server) -> None:
        """A finished job gives back its server and its place."""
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
        """A job that has not finished gives back its place."""
        self.owner.present -= 1
        if self.owner.at_door:
            self._admit.send()
        if self._change is not None:
            self._change.send()

    def offer(self) -> None:
        """A server is up again, so a job may start."""
        if self.owner.queue:
            self._start.send()

    def review(self) -> None:
        """The servers on duty have changed, so a job may start, pre-empt or jockey."""
        self.offer()
        if self.owner.queue and self.owner.preempt:  # A server on overtime may be on duty again.
            self._preempt.send()
        if self._change is not None:
            self._change.send()

    # Patience

    def impatience(self) -> Life:
        """A process that interrupts each job whose patience runs out.

        It has one alarm for the whole queue, since a timeout for every job would outlive most of them.
        """
        while True:
            yield awaiting("renege", self.owner, self._first_deadline.bell())
            job = self._deadlines.first()
            self._requests[job].process.interrupt()

    def end_patience(self, job: Job) -> None:
        """The job can no longer renege."""
        self.owner.end_patience(job)
        self._deadlines.discard(job)
        self._reset_alarm()

    def _reset_alarm(self) -> None:
        deadline = self._deadlines.first_key()
        if deadline != self._first_deadline.time:
            self._first_deadline.set(deadline)

    # The answers to its signals. Each takes one step, and sends its signal again if another may follow.

    def _grant_server(self) -> None:
        station = self.owner
        if station.queue and station.idle:
            self.hand_over(station.seize_server())
            if station.queue and station.idle:
                self._start.send()

    def _displace(self) -> None:
        station = self.owner
        if not station.queue:
            return
        if station.idle and (station.crew is None or station.crew.free):
            # In SimPy's own order a start can still be on its way, and it must go first.
            self._preempt.send()
            return
        server = station.server_to_preempt()
        if server is not None:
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
            # In SimPy's own order a place can still be free, and an admission is then on its way.
            if station.present >= station.capacity:
                self._requests.pop(station.turn_away()).hand(False)
            if station.unblocked_at_door:
                self._lose.send()


StationResources = Mapping[Station, StationResource]


class CrewResource:
    """A crew, whose members go to repairs and to services."""

    def __init__(
        self, engine: ProcessEngine, crew: Crew, index: int, priority: Priority, stations: StationResources
    ):
        self.owner = crew
        self.start = engine.signal(priority("start_with_crew", index), self._grant_service)
        self._env = engine.env
        self._stations = stations
        self._repair = engine.signal(priority("repair_start", index), self._grant_repair)
        self._repair_requests: dict[Server, Wait] = {}

    def request_repair(self, server: Server) -> Any:
        """For a failed server: the event that gives it a member."""
        request = Wait(self._env)
        self._repair_requests[server] = request
        self._repair.send()
        return awaiting("repair_start", server, request)

    def release(self) -> None:
        """A member comes back from a service."""
        self.owner.free += 1
        self.offer()

    def offer(self) -> None:
        """A member is free, so a repair or a service may start."""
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
            station = min(ready, key=turn_for_crew)
            self._stations[station].hand_over(station.seize_server())
            if crew.free:
                self.start.send()


class UnitResource:
    """The pools and stocks. A job is granted its server only when it can take all that it needs."""

    def __init__(
        self, engine: ProcessEngine, storeroom: Storeroom, priority: Priority, stations: StationResources
    ):
        self.owner = storeroom
        self.start = engine.signal(priority("start_with_units", 0), self._grant_units)
        self._stations = stations

    def offer(self) -> None:
        """A job has given units, so another may start."""
        self.start.send()

    def _grant_units(self) -> None:
        ready = []
        for station in self.owner.stations:
            if station.queue and station.idle and not station.lacking_store():
                ready.append(station)
        if ready:
            station = min(ready, key=turn_for_units)
            self._stations[station].hand_over(station.seize_server())
            self.start.send()


class GroupResource:
    """Stations side by side. Told of a `change` at one of them, it calls a job over to a shorter queue."""

    def __init__(self, engine: ProcessEngine, group: Group, priority: Priority, stations: StationResources):
        self.owner = group
        self.change = engine.signal(priority("jockey", group.index), self._call_over)
        self._stations = stations

    def _call_over(self) -> None:
        group = self.owner
        # For each station, this is the highest excess of a target that its last job would move to.
        # A job at a closed station accepts any target.
        accepted = {}
        for station in group.stations:
            if station.last_unstarted():
                accepted[station] = station.excess - JOCKEY_GAP if station.on_duty else inf
        if not accepted:
            return
        highest = max(accepted.values())
        for target in group.stations:
            if target.on_duty and target.has_room() and target.excess <= highest:
                willing = [station for station in accepted if target.excess <= accepted[station]]
                origin = group.nearest(willing, target)
                job = origin.last_unstarted()
                assert job is not None
                self._stations[origin].call_away(job, target)
                return


def turn_for_crew(station: Station) -> tuple[float, int]:
    """A crew serves the station of the lowest rank, and then the one whose next job joined first."""
    return station.rank, station.queue.first().order


def turn_for_units(station: Station) -> tuple[float, float, int]:
    """Units go to the station of the lowest rank, then by its next job's priority and order of joining."""
    job = station.queue.first()
    return station.rank, job.source.priority, job.order
