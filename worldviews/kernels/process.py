"""The kernel that runs a model as interacting SimPy processes.

Every job is a process, whose life is `ProcessKernel.job`. Sources, shifts, each server's breakdowns and each
station's impatience are processes too. They meet only at resources and through `simpy.Interrupt`, so no part
of the kernel sees all the steps. The order within an instant comes from the priorities of SimPy's events.

SimPy's own `Resource` grants a request at once, before the other jobs of that instant have joined the queue.
The resources in the second half of this file grant it later in the instant. They are built from four small
additions to SimPy:

- A `Timer` is a timeout with a priority.
- An `Alarm` is a timer that can be set, cleared and set again. A process waits for its `bell()`.
- A `Wait` is an event on which a process waits until another calls its `hand(value)`.
- A `Signal`, once sent, calls a function later in the same instant, at its priority. Sending it again before
  then does nothing. A process that frees something calls a resource's `offer`, which sends such a signal.

`run` is the entry point. The state is in the objects of `books`, such as `Station` and `Job`, which set no
timers. The steps and their order are those of `docs/rules.md`, and so are these terms:

- A station has a *place* for each job that it can hold. A job that finds them all taken waits at the *door*.
  A *blocked* job keeps its last server meanwhile. Any other job at the door is lost, unless a place comes
  free in the same instant.
- A *crew* has members whom stations share for services and repairs. *Units* are what a job takes from a
  *store*, which is a pool or a stock, when it starts at a station with `take`.
- The *fate* of a job whose service is broken off is "scrap", or else says how much work it has when it
  queues again: "resume", "restart" or "resample".
- Waiting jobs *jockey* between the stations of a *group*, according to each station's *excess*, which is its
  jobs less its servers on duty. A station with no server on duty is *closed*.

A station's `queue` and `idle` (its idle servers) are collections, so each is true if it is not empty. Its
`present` counts the jobs in the queue or on a server, and its `roster` has its shifts. A job's `left` is the
work that it still needs. Times are in *ticks*, the unit in which kernels count, and `inf` means never.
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
# A `Life` is the generator of a whole process. A `Stage` is a part of a job's life, which returns a T.
Stage = Generator[simpy.Event, Any, T]
# This is `ProcessKernel.priority`. It takes the name of a step and the index of a station, crew or group.
Priority = Callable[[str, int], int]

# A job jockeys to a station whose excess is at least this much below that of its own station. With a gap
# of only 1, the move would merely reverse the difference.
JOCKEY_GAP = 2

# The step `start` has three priorities: for stations that need only a server, those that need a crew member,
# and those that need units.
START_GRANTS = ("start", "start_with_crew", "start_with_units")

# The causes with which a job's process is interrupted. In the queue, the cause is `OUT_OF_PATIENCE` or the
# station to jockey to. In service it is `PREEMPTED`, or the job's fate after a failure or the end of a shift.
OUT_OF_PATIENCE = "out of patience"
PREEMPTED = "preempted"


def awaiting(step: str, subject: object, event: Any) -> Any:
    """Label the event that a process is about to yield with the step that it `waits_for`, and where.

    The label has no effect on the run. It is shown to users who step through the run.
    """
    event.waits_for = step, subject
    return event


@dataclass(slots=True)
class ServerTimers:
    """What ends a server's services, and what makes it fail."""

    finish: Alarm  # ends a service that can be interrupted
    finish_priority: int  # the priority of the cheaper `Timer` that ends any other service
    fail: Alarm


class ProcessKernel:
    """Runs a model on the process engine.

    With `native`, all events have the same priority, so ties go by SimPy's own order and not by the rules.
    """

    features = ALL_FEATURES  # the features of a model that this kernel supports

    def __init__(self, *, native: bool = False):
        self.native = native
        # The engine's default is a subclass of SimPy's environment, which is slower and is not needed here.
        self.engine = ProcessEngine(simpy.Environment(0.0))
        self.station_resources: dict[Station, StationResource] = {}
        self.crew_resources: dict[Crew, CrewResource] = {}
        self.group_resources: dict[Group, GroupResource] = {}
        self.timers: dict[Server, ServerTimers] = {}
        self.on_activate: Callable[[Life, simpy.Process, str], None] | None = None
        """If set, this is called with the generator, the process and the name of each new process."""

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = System(model, draws, recorder)
        self.log = self.system.log
        self.env = self.engine.env
        # `steps` has the names of the steps, in their order within an instant. Those that a timer causes come
        # first, and then those that happen when a condition holds.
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
        """A new job comes to its first station. Return that station, or None if the job balks or is lost."""
        if station.has_balking and station.balks(job):
            self.leave(job, kind.BALK, station)
            return None
        if station.has_room():
            return station
        job.source.count_job_sent_to_door(self.engine.now)  # This raises if the source never lets time pass.
        return (yield from self.at_door(job, station))

    def visit(self, job: Job, station: Station) -> Stage[Server | None]:
        """Queue and be served. Return the server on which the job finishes, or None if it drops out."""
        self.join(job, station)
        while True:
            try:
                server: Server = yield self.station_resources[station].request(job)
            except simpy.Interrupt as interrupt:
                if interrupt.cause == OUT_OF_PATIENCE:
                    self.renege(job, station)
                    return None
                assert isinstance(interrupt.cause, Station)  # The group calls the job over to this station.
                station = self.jockey(job, station, interrupt.cause)
            else:
                fate = yield from self.service(job, server)
                if fate is None:
                    return server
                if fate == "scrap":
                    return None
                # With any other fate, the job is back in the queue.

    def join(self, job: Job, station: Station) -> None:
        """The job enters the station's queue."""
        self.station_resources[station].join(job)
        self.log.record(self.engine.now, kind.ARRIVE, station, job)

    def renege(self, job: Job, station: Station) -> None:
        """The job leaves the queue and the system."""
        self.station_resources[station].withdraw(job)
        self.leave(job, kind.RENEGE, station)

    def jockey(self, job: Job, station: Station, target: Station) -> Station:
        """The job moves from the queue of `station` to that of `target`. Return `target`."""
        self.station_resources[station].withdraw(job)
        self.log.record(self.engine.now, kind.JOCKEY, station, job)
        self.join(job, target)
        return target

    def service(self, job: Job, server: Server) -> Stage[str | None]:
        """Be served. Return None if the service finishes, or the job's fate if it is interrupted."""
        station = server.station
        resource = self.station_resources[station]
        self.log.record(self.engine.now, kind.START, server, job)
        if station.take:
            job.take_units(station.take)
        if job.patience is not None:
            resource.end_patience(job)
        timers = self.timers.get(server) or self.add_timers(server)
        if resource.can_interrupt:
            return (yield from self.interruptible_service(job, server, timers))
        yield awaiting("finish", server, Timer(self.env, job.left, timers.finish_priority))
        return None

    def interruptible_service(self, job: Job, server: Server, timers: ServerTimers) -> Stage[str | None]:
        """Wait for the finish and return None, or be interrupted and return the job's fate."""
        due = self.engine.now + job.left
        timers.finish.set(due)
        if server.fails_only_in_service:
            self.start_failure_timer(job, server, timers.fail)
        cause = None
        try:
            yield awaiting("finish", server, timers.finish.bell())
        except simpy.Interrupt as interrupt:
            cause = interrupt.cause
            timers.finish.clear()
        if server.fails_only_in_service:
            self.stop_failure_timer(server, timers.fail)
        if cause is None:
            return None
        return self.displace(job, server, cause, due - self.engine.now)

    def start_failure_timer(self, job: Job, server: Server, failure: Alarm) -> None:
        """Set the alarm for a failure during the service that is starting."""
        # If the last service stopped just when a failure was due, the alarm is still set.
        # That failure will happen in this instant, so no other is drawn.
        if failure.time == inf:
            failure.set(self.engine.now + server.breakdown.time_to_failure(server, job))

    def stop_failure_timer(self, server: Server, failure: Alarm) -> None:
        """Clear the alarm and keep the uptime that is left. A failure that is due right now still happens."""
        if failure.time > self.engine.now:
            server.uptime = failure.time - self.engine.now
            failure.clear()

    def displace(self, job: Job, server: Server, cause: str, left: float) -> str:
        """A job that is interrupted with `left` ticks to go is scrapped or queues again. Return its fate."""
        station = server.station
        if cause == PREEMPTED:  # The next job already has the server and the crew member.
            assert station.preempt is not None
            fate: str = station.preempt
        else:
            fate = cause
            station.vacate(server)
            if station.crew is not None:
                self.crew_resources[station.crew].release()
        if fate == "scrap":
            self.leave(job, kind.SCRAP, server)
            self.station_resources[station].free_place()
        else:
            self.log.record(self.engine.now, kind.INTERRUPT, server, job)
            job.note_interruption(fate, left)
            station.queue.add(job)
        return fate

    def move_on(self, job: Job, server: Server) -> Stage[Station | None]:
        """Finish, and give back the server. Return the station that lets the job in, or None if it leaves."""
        station = server.station
        self.finish(job, server)
        target = self.system.next_station(job)
        if target is None:
            self.leave(job, kind.EXIT, station)
        elif target is station:
            pass  # The job already has a place here, so it neither balks nor waits.
        elif target.has_balking and target.balks(job):
            self.leave(job, kind.BALK, target)
            target = None
        elif not target.has_room():
            return (yield from self.move_to_full_station(job, server, target))
        self.station_resources[station].depart(server)
        return target

    def finish(self, job: Job, server: Server) -> None:
        """The service is done. Its crew member is free, and the job gives any units that it is to give."""
        station = server.station
        self.log.record(self.engine.now, kind.FINISH, server, job)
        if station.crew is not None:
            self.crew_resources[station.crew].release()
        if station.give:
            stores_that_rose = job.give_units(station.give)
            if stores_that_rose:
                self.unit_resource.offer()

    def move_to_full_station(self, job: Job, server: Server, target: Station) -> Stage[Station | None]:
        """Go from `server` to the door of `target`. Return `target`, or None if the job is lost."""
        resource = self.station_resources[server.station]
        if not target.blocks:
            resource.depart(server)
            return (yield from self.at_door(job, target))
        self.log.record(self.engine.now, kind.BLOCK, target, job)
        yield from self.at_door(job, target, blocking=server)  # A blocked job is never lost.
        resource.depart(server)
        return target

    def at_door(self, job: Job, station: Station, blocking: Server | None = None) -> Stage[Station | None]:
        """Wait outside a full station. Return the station on admission, or None if the job is lost."""
        admitted = yield self.station_resources[station].request_place(job, blocking)
        if admitted:
            return station
        self.leave(job, kind.LOSE, station)
        return None

    def leave(self, job: Job, record_kind: int, where: Station | Server) -> None:
        """The job leaves the system with a last record, such as `kind.EXIT`, and gives back its units."""
        self.log.record(self.engine.now, record_kind, where, job)
        job.source.counts.gone[record_kind] += 1
        if job.held:
            job.give_all_back()
            self.unit_resource.offer()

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
        resource = self.station_resources[station]
        priority = self.priority("shift", station.index)
        fate = station.roster.fate  # None if a server finishes its job as overtime
        while (length := next(station.roster.lengths)) < inf:
            yield awaiting("shift", station, Timer(self.env, length, priority))
            for server in station.change_shift():
                self.log.record(self.engine.now, kind.ON if server.on_duty else kind.OFF, server)
                if fate is not None and server.serving and not server.on_duty:
                    resource.users[server].interrupt(fate)
                    # The job's record must come before that of the next server. This wait takes no time,
                    # but it lets the interrupted process run first.
                    pause = Wait(self.env)
                    pause.hand()
                    yield awaiting("shift", station, pause)
            resource.note_new_shift()

    def breakdowns(self, server: Server) -> Life:
        """A server fails, waits for a repairer and is repaired, over and over."""
        station = server.station
        breakdown = server.breakdown
        crew = self.crew_resources[breakdown.crew]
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
                self.station_resources[station].users[server].interrupt(breakdown.fate)

            yield crew.request_repair(server)
            self.log.record(self.engine.now, kind.REPAIR_START, server)

            yield awaiting("repair_end", server, Timer(self.env, next(breakdown.repairs), repair_priority))
            self.log.record(self.engine.now, kind.REPAIR_END, server)
            station.bring_up(server)  # This also frees the repairer, and draws the next uptime.
            crew.offer()
            self.station_resources[station].offer()

    # Setting up

    def initialise(self) -> None:
        """Make the resources, and start every process but the jobs."""
        system, engine, stations = self.system, self.engine, self.station_resources
        # A station whose breakdown names no crew has an unlimited crew of its own. Within an instant, those
        # crews start their repairs first.
        for index, crew in enumerate(system.own_repair_crews + system.crews):
            self.crew_resources[crew] = CrewResource(engine, crew, index, self.priority, stations)
        self.unit_resource = UnitResource(engine, system.storeroom, self.priority, stations)
        for group in system.groups:
            self.group_resources[group] = GroupResource(engine, group, self.priority, stations)
        for source in system.sources:
            self.activate(self.source(source), source)
        for station in system.stations:
            self.open_station(station)

    def open_station(self, station: Station) -> None:
        """Make the station's resource, and start the processes for its patience, shifts and breakdowns."""
        if station.crew:
            start = self.crew_resources[station.crew].start
        elif station.take:
            start = self.unit_resource.start
        else:
            start = None
        change = self.group_resources[station.group].change if station.group else None
        self.station_resources[station] = StationResource(self.engine, station, self.priority, start, change)
        if station.has_patience:
            self.activate(self.station_resources[station].impatience(), station)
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
        reversed_index = len(self.system.stations) - index  # Of tied finishes, the last station's goes first.
        finish_priority = self.priority("finish", reversed_index, server.number)
        self.timers[server] = ServerTimers(
            finish_priority=finish_priority,
            finish=self.engine.alarm(finish_priority),
            fail=self.engine.alarm(self.priority("fail", index, server.number)),
        )
        return self.timers[server]

    def priority(self, step: str, index: int, server_number: int = 0) -> int:
        """Return the SimPy priority of a step.

        Events that are due together go in the order of `self.steps`. Those of one step go by the `index` of
        their station, source, crew or group, and then by `server_number`.
        """
        if self.native:
            return NORMAL
        # Adding 1 puts every step after SimPy's own events, whose priority is at most `NORMAL`. The processes
        # that one step wakes or interrupts therefore run before the next step begins.
        return as_priority(self.steps.index(step) + 1, index, server_number)


class Request(Wait):
    """A job's wait for a server or for a place. It knows the job's process, so that it can be interrupted."""

    process: simpy.Process

    def __init__(self, env: simpy.Environment, step: str, station: Station):
        # Every visit makes a request. To save two calls, this does itself what `super().__init__(env)` and
        # `awaiting(step, station, self)` would do.
        self.env = env
        self.callbacks = []
        self.waits_for = step, station
        assert env._active_proc is not None
        self.process = env._active_proc


class StationResource:
    """The resource from which jobs request a station's servers, and places at it when it is full.

    If the station's services need a crew member or units, the resource that has those grants the starts, and
    `start` is its signal. If the station is in a group, `change` is the signal that tells the group of each
    change in its jobs or servers. Otherwise these are None.
    """

    def __init__(
        self,
        engine: ProcessEngine,
        station: Station,
        priority: Priority,
        start: Signal | None,
        change: Signal | None,
    ):
        self.owner = station  # Every resource has an `owner`, which is its object in the books.
        shifts_interrupt = station.roster is not None and station.roster.fate is not None
        self.can_interrupt = bool(station.breakdown or station.preempt or shifts_interrupt)
        """Whether anything can interrupt a service here."""
        self.users: dict[Server, simpy.Process] = {}
        """The process of the job that each server was last given to."""
        self._env = engine.env
        self._requests: dict[Job, Request] = {}  # of the jobs in the queue and at the door
        self._start = start or engine.signal(priority("start", station.index), self._grant_server)
        self._change = change
        self._admit = engine.signal(priority("admit", station.index), self._grant_place)
        self._preempt = engine.signal(priority("preempt", station.index), self._displace)
        self._lose = engine.signal(priority("lose", station.index), self._refuse_place)
        self._deadlines = JobHeap()  # the waiting jobs, by the time at which their patience runs out
        self._first_deadline = engine.alarm(priority("renege", station.index))

    # What processes and other resources ask of it

    def join(self, job: Job) -> None:
        """The job enters the queue."""
        self.owner.enter(job)
        if job.patience is not None:
            self._deadlines.push(self._env.now + job.patience, job)
            self._reset_alarm()

    def request(self, job: Job) -> simpy.Event:
        """Return the event on which a job in the queue waits. Its value is the server that the job gets."""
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
        """Put a job at the door, and return an event whose value says whether the job is admitted."""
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

    def note_new_shift(self) -> None:
        """The servers on duty have changed, so a job may start, pre-empt or jockey."""
        self.offer()
        # A job that was being finished as overtime can be pre-empted again if its server is back on duty.
        if self.owner.queue and self.owner.preempt:
            self._preempt.send()
        if self._change is not None:
            self._change.send()

    # Patience

    def impatience(self) -> Life:
        """A process that interrupts each job whose patience runs out.

        It has one alarm for the whole queue. SimPy cannot cancel a timeout, so if each job had its own, those
        of the jobs that have started would pile up in SimPy's queue.
        """
        while True:
            yield awaiting("renege", self.owner, self._first_deadline.bell())
            job = self._deadlines.first()
            self._requests[job].process.interrupt(OUT_OF_PATIENCE)

    def end_patience(self, job: Job) -> None:
        """The job can no longer renege."""
        self.owner.end_patience(job)
        self._deadlines.discard(job)
        self._reset_alarm()

    def _reset_alarm(self) -> None:
        deadline = self._deadlines.first_key()
        if deadline != self._first_deadline.time:
            self._first_deadline.set(deadline)

    # What its signals call. Each takes one step, and sends its signal again if another may follow.

    def _grant_server(self) -> None:
        station = self.owner
        if station.queue and station.idle:
            self.hand_over(station.seize_server())
            if station.queue and station.idle:
                self._start.send()

    def _displace(self) -> None:
        """Give the next job in the queue the server of a less urgent job."""
        station = self.owner
        if not station.queue:
            return
        has_free_server = station.idle and (station.crew is None or station.crew.free)
        if has_free_server:
            # With `native`, this signal can come while a start is still possible. The start must go first,
            # so try again later in the instant.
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
            job = station.leave_door()
            self._requests.pop(job).hand(True)
            if station.at_door:
                self._admit.send()

    def _refuse_place(self) -> None:
        station = self.owner
        if station.unblocked_at_door:
            # With `native`, this signal can come while a place is free. The signal to admit a job is then
            # pending, so refuse nobody yet.
            if station.present >= station.capacity:
                job = station.turn_away()
                self._requests.pop(job).hand(False)
            if station.unblocked_at_door:
                self._lose.send()


StationResources = Mapping[Station, StationResource]


class CrewResource:
    """The resource that gives a crew's members to repairs and to services."""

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
        """Return the event on which a failed server waits for a member to repair it."""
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
            server = crew.take_repair()
            self._repair_requests.pop(server).hand()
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
            if station.queue and station.idle and station.lacking_store() is None:
                ready.append(station)
        if ready:
            station = min(ready, key=turn_for_units)
            self._stations[station].hand_over(station.seize_server())
            self.start.send()


class GroupResource:
    """A group of stations. After a `change` at any of them, it may call a job over to a shorter queue."""

    def __init__(self, engine: ProcessEngine, group: Group, priority: Priority, stations: StationResources):
        self.owner = group
        self.change = engine.signal(priority("jockey", group.index), self._call_over)
        self._stations = stations

    def _call_over(self) -> None:
        """Move one job, if any would move.

        The target is the first station of the group to which any job would move. Of the stations with such a
        job, the origin is the one nearest to the target.
        """
        group = self.owner
        # The job that may move from a station is the last to join of those that have never started there.
        # For each station with such a job, `limits` has the highest excess that the job would accept at a
        # target. A job at a closed station accepts any.
        limits = {}
        for station in group.stations:
            if station.last_unstarted():
                limits[station] = station.excess - JOCKEY_GAP if station.on_duty else inf
        if not limits:
            return
        highest = max(limits.values())
        for target in group.stations:
            if target.on_duty and target.has_room() and target.excess <= highest:
                willing = [station for station in limits if target.excess <= limits[station]]
                origin = group.nearest(willing, target)
                job = origin.last_unstarted()
                assert job is not None
                self._stations[origin].call_away(job, target)
                return


def turn_for_crew(station: Station) -> tuple[float, int]:
    """Order stations that want a crew member: by the model's `rank`, then by when the next job joined."""
    return station.rank, station.queue.first().order


def turn_for_units(station: Station) -> tuple[float, float, int]:
    """Order stations that want units: by `rank`, then by the next job's priority, then by when it joined."""
    job = station.queue.first()
    return station.rank, job.source.priority, job.order
