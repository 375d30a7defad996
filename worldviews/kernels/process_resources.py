"""The resources at which the processes of the process kernel meet.

SimPy's stock `Resource` grants a request at once, before the other jobs of that instant have joined the
queue. These grant it later in the instant, at the priority of the step. Each minds only its own affairs.
"""

from collections.abc import Callable

import simpy

from worldviews.engines.process import Life, ProcessEngine, Signal, Wait
from worldviews.kernels.books import Crew, Job, JobHeap, Server, Station

Priority = Callable[[str, int], int]

PREEMPTED = object()  # the cause of an interrupt; that of a failure is the job's fate


class Request(Wait):
    """A job's wait for a server or at a door. It stays in `job.control`, as the way to reach its process."""

    def __init__(self, env: simpy.Environment):
        self.env = env
        self.callbacks = []
        self.process = env.active_process


class StationResource:
    """A station's servers and its places."""

    def __init__(self, engine: ProcessEngine, station: Station, priority: Priority):
        self._env = engine.env
        self._station = station
        self.interrupts = station.breakdown is not None or station.preempt is not None
        own_start = engine.signal(priority("start", station.index), self._grant_server)
        self._start: Signal = own_start if station.crew is None else station.crew.control.start
        self._admit = engine.signal(priority("admit", station.index), self._grant_place)
        self._preempt = engine.signal(priority("preempt", station.index), self._displace)
        self._lose = engine.signal(priority("lose", station.index), self._refuse_place)
        self._deadlines = JobHeap()
        self._first_deadline = engine.alarm(priority("renege", station.index))

    def request(self, job: Job) -> simpy.Event:
        """For a job in the queue: the event that gives it a server."""
        job.control = request = Request(self._env)
        if self._station.idle:
            self._start.send()
        if self._station.preempt is not None:
            self._preempt.send()
        return request

    def knock(self, job: Job, blocking: Server | None) -> simpy.Event:
        """Put a job at the door. The event says whether it is admitted."""
        job.control = request = Request(self._env)
        self._station.wait_at_door(job, blocking)
        if blocking is None:
            self._lose.send()
        return request

    def depart(self, server: Server) -> None:
        """Give back a server and a place."""
        station = self._station
        station.vacate(server)
        station.present -= 1
        if station.at_door:
            self._admit.send()
        if station.queue:
            self._start.send()

    def leave(self) -> None:
        """Give back a place."""
        self._station.present -= 1
        if self._station.at_door:
            self._admit.send()

    def offer(self) -> None:
        """A server is up again."""
        if self._station.queue:
            self._start.send()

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
            self._deadlines.take().control.process.interrupt()
            self._reset_alarm()

    def _reset_alarm(self) -> None:
        if self._deadlines.first_key() != self._first_deadline.time:
            self._first_deadline.set(self._deadlines.first_key())

    def _grant_server(self) -> None:
        station = self._station
        if station.queue and station.idle:
            server = station.seize()
            server.job.control.hand(server)
            if station.queue and station.idle:
                self._start.send()

    def _displace(self) -> None:
        station = self._station
        if not station.queue:
            return
        if station.idle and (station.crew is None or station.crew.free):
            # Only in SimPy's own order can a start still be on its way. It goes first.
            self._preempt.send()
            return
        server = station.weakest()
        if server is not None and station.queue.first().source.priority < server.job.source.priority:
            server.job.control.process.interrupt(PREEMPTED)
            server.job = station.queue.take()
            server.job.control.hand(server)
            self._preempt.send()

    def _grant_place(self) -> None:
        station = self._station
        if station.at_door and station.present < station.capacity:
            station.leave_door().control.hand(True)
            if station.at_door:
                self._admit.send()

    def _refuse_place(self) -> None:
        station = self._station
        if station.unblocked_at_door:
            if station.present >= station.capacity:  # else, in SimPy's own order, an admission is on its way
                station.turn_away().control.hand(False)
            if station.unblocked_at_door:
                self._lose.send()


class CrewResource:
    """A crew, whose members go to repairs and to services."""

    def __init__(self, engine: ProcessEngine, crew: Crew, index: int, priority: Priority):
        self._env = engine.env
        self._crew = crew
        self._repair = engine.signal(priority("repair_start", index), self._grant_repair)
        self._repair_requests: dict[Server, Wait] = {}
        self.start = engine.signal(priority("start_with_crew", index), self._grant_service)

    def request_repair(self, server: Server) -> simpy.Event:
        """For a failed server: the event that gives it a member."""
        self._repair_requests[server] = request = Wait(self._env)
        self._repair.send()
        return request

    def release(self) -> None:
        self._crew.free += 1
        self.offer()

    def offer(self) -> None:
        """A member is free."""
        if self._crew.failed:
            self._repair.send()
        if self._crew.stations:
            self.start.send()

    def _grant_repair(self) -> None:
        crew = self._crew
        if crew.failed and crew.free:
            crew.free -= 1
            self._repair_requests.pop(crew.failed.popleft()).hand()
            if crew.failed and crew.free:
                self._repair.send()

    def _grant_service(self) -> None:
        crew = self._crew
        ready = [station for station in crew.stations if station.queue and station.idle]
        if ready and crew.free:
            server = min(ready, key=lambda station: station.queue.first().order).seize()
            server.job.control.hand(server)
            if crew.free:
                self.start.send()
