"""The resources at which the processes of the process kernel meet.

SimPy's stock `Resource` grants a request at once, before the other jobs of that instant have joined the
queue. These grant it later in the instant, at the priority of the step. Each minds only its own affairs.
"""

from collections.abc import Callable

import simpy

from worldviews.engines.process import Life, ProcessEngine, Signal, Wait
from worldviews.kernels.books import Job, JobHeap, Server, Station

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
