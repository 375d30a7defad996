"""The resources at which the processes of the process kernel meet.

SimPy's stock `Resource` grants a request at once, before the other jobs of that instant have joined the
queue. These grant it later in the instant, at the priority of the step. Each minds only its own affairs.
"""

from collections.abc import Callable, Mapping
from typing import cast

import simpy

from worldviews.engines.process import Life, ProcessEngine, Signal, Wait
from worldviews.kernels.books import Crew, Job, JobHeap, Server, Station

Priority = Callable[[str, int], int]

PREEMPTED = "preempted"  # the cause of an interrupt; that of a failure is the job's fate


class Request(Wait):
    """A job's wait for a server or at a door."""

    process: simpy.Process

    def __init__(self, env: simpy.Environment):
        self.env = env
        self.callbacks = []
        self.process = cast("simpy.Process", env.active_process)


class StationResource:
    """A station's servers and its places. Another resource may grant its starts, when sent `start`."""

    def __init__(self, engine: ProcessEngine, station: Station, priority: Priority, start: Signal | None):
        self.owner = station
        self.interrupts = station.breakdown is not None or station.preempt is not None
        self.users: dict[Server, simpy.Process] = {}
        self._env = engine.env
        self._requests: dict[Job, Request] = {}
        self._start = start or engine.signal(priority("start", station.index), self._grant_server)
        self._admit = engine.signal(priority("admit", station.index), self._grant_place)
        self._preempt = engine.signal(priority("preempt", station.index), self._displace)
        self._lose = engine.signal(priority("lose", station.index), self._refuse_place)
        self._deadlines = JobHeap()
        self._first_deadline = engine.alarm(priority("renege", station.index))

    def request(self, job: Job) -> simpy.Event:
        """For a job in the queue: the event that gives it a server."""
        self._requests[job] = request = Request(self._env)
        if self.owner.idle:
            self._start.send()
        if self.owner.preempt is not None:
            self._preempt.send()
        return request

    def withdraw(self, job: Job) -> None:
        """Leave the queue without a server."""
        del self._requests[job]
        self.owner.queue.discard(job)
        self.free_place()

    def knock(self, job: Job, blocking: Server | None) -> simpy.Event:
        """Put a job at the door. The event says whether it is admitted."""
        self._requests[job] = request = Request(self._env)
        self.owner.wait_at_door(job, blocking)
        if blocking is None:
            self._lose.send()
        return request

    def depart(self, server: Server) -> None:
        """Give back a server and a place."""
        self.owner.vacate(server)
        self.free_place()
        if self.owner.queue:
            self._start.send()

    def free_place(self) -> None:
        self.owner.present -= 1
        if self.owner.at_door:
            self._admit.send()

    def offer(self) -> None:
        """A server is up again."""
        if self.owner.queue:
            self._start.send()

    def hand_over(self, server: Server) -> None:
        """Resume the job that has been given `server`."""
        assert server.job is not None
        request = self._requests.pop(server.job)
        self.users[server] = request.process
        request.hand(server)

    def watch_patience(self, job: Job) -> None:
        assert job.patience is not None
        self._deadlines.push(self._env.now + job.patience, job)
        self._reset_alarm()

    def end_patience(self, job: Job) -> None:
        job.patience = None
        self._deadlines.discard(job)
        self._reset_alarm()

    def impatience(self) -> Life:
        """Interrupts each job whose patience runs out. A timeout for every job would outlive most of them."""
        while True:
            yield self._first_deadline.bell()
            self._requests[self._deadlines.take()].process.interrupt()
            self._reset_alarm()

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
            server.job = station.queue.take()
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
            station = min(ready, key=lambda station: station.queue.first().order)
            self._stations[station].hand_over(station.seize())
            if crew.free:
                self.start.send()
