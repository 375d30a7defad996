"""The model rules as interacting SimPy processes.

Every job is a process whose life reads from top to bottom. Sources and the breakdowns of each server are
processes beside them. They meet only at resources and through `simpy.Interrupt`; no part of the kernel sees
all the steps. The order within an instant comes from the priorities of the events that they wait for.
"""

from math import inf

import simpy
from simpy.events import NORMAL

from worldviews.engines.process import Life, ProcessEngine, Timer
from worldviews.kernels.books import Job, Server, Source, Station, System
from worldviews.kernels.books.jobs import fewest_jobs
from worldviews.kernels.process_resources import PREEMPTED, CrewResource, StationResource
from worldviews.model import Model
from worldviews.rules.records import (
    BLOCK,
    EXIT,
    FAIL,
    INTERRUPT,
    LOSE,
    RENEGE,
    REPAIR_END,
    REPAIR_START,
    SCRAP,
)
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder

_CONDITIONAL = ("admit", "repair_start", "start", "start_with_crew", "preempt", "renege", "lose")


class _Timers:
    """A server's timers. A service that nothing can interrupt needs no alarm, only a priority."""

    def __init__(self, engine: ProcessEngine, finish: int, fail: int):
        self.finish_priority = finish
        self.finish = engine.alarm(finish)
        self.fail = engine.alarm(fail)


class ProcessKernel:
    """With `native`, no event has a priority, and SimPy's own order decides."""

    def __init__(self, *, native: bool = False):
        self.native = native
        self.engine = ProcessEngine()

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = system = System(model, draws, recorder)
        self.record = system.log.record
        self.env = self.engine.env
        self.steps = (*model.ties, *_CONDITIONAL)
        with system.logging(self.engine):
            for index, crew in enumerate(system.own_repair_crews + system.crews):
                crew.control = CrewResource(self.engine, crew, index, self.priority)
            for source in system.sources:
                self.engine.process(self.source(source))
            for station in system.stations:
                station.control = StationResource(self.engine, station, self.priority)
                if station.has_patience:
                    self.engine.process(station.control.impatience())
                if station.breakdown is not None:
                    for server in station.servers:
                        self.engine.process(self.breakdowns(server))
            self.engine.run(system.until, system.stop)

    def priority(self, step: str, place: int, server: int = 0) -> int:
        """All steps rank after `NORMAL`, so that the hand-overs of one are over before the next begins."""
        return NORMAL if self.native else ((self.steps.index(step) + 1) << 48) + (place << 32) + server

    def equip(self, server: Server) -> _Timers:
        index = server.station.index
        finish = self.priority("finish", len(self.system.stations) - index, server.number)
        server.control = timers = _Timers(self.engine, finish, self.priority("fail", index, server.number))
        return timers

    def source(self, source: Source) -> Life:
        env, priority = self.env, self.priority("arrive", source.index)
        for gap in source.gaps:
            if gap == inf:
                break
            yield Timer(env, gap, priority)
            for job_id in next(source.batches):
                self.engine.process(self.job(source, job_id))
        self.system.stopped_sources += 1

    def job(self, source: Source, job_id: int) -> Life:
        env, record, now = self.env, self.record, self.env.now
        job = Job(source, job_id, now)
        station = next(source.targets)
        if not station.has_room():
            source.count_held_back(now)
            if not (yield from self.at_door(job, station, None)):
                return

        while True:
            resource = station.control
            station.enter(job)
            record((now, station.arrivals, job_id))
            if job.patience is not None:
                resource.watch_patience(job)

            while True:  # until the work is done, however often it is interrupted
                try:
                    server = yield resource.request(job)
                except simpy.Interrupt:
                    record((env.now, RENEGE + station.place, job_id))
                    station.queue.discard(job)
                    resource.leave()
                    return
                now = env.now
                record((now, server.starts, job_id))
                if job.patience is not None:
                    resource.end_patience(job)
                timers = server.control or self.equip(server)
                if not resource.interrupts:
                    yield Timer(env, job.left, timers.finish_priority)
                    break
                if (yield from self.interruptible_service(job, server)):
                    break
                if job.control is None:
                    return

            now = env.now
            record((now, server.finishes, job_id))
            if station.crew is not None:
                station.crew.control.release()
            target = fewest_jobs(job.visit.shortest) if job.visit.shortest else job.target
            if target is None:
                record((now, EXIT + station.place, job_id))
                self.system.exited += 1
                resource.depart(server)
                return
            if target is station or target.has_room():
                resource.depart(server)
            elif target.blocks:
                record((now, BLOCK + target.place, job_id))
                yield from self.at_door(job, target, server)
                resource.depart(server)
                now = env.now
            else:
                resource.depart(server)
                if not (yield from self.at_door(job, target, None)):
                    return
            station = target

    def at_door(self, job: Job, station: Station, blocking: Server | None) -> Life:
        """Wait at a door. The result is whether the job is admitted."""
        admitted = yield station.control.knock(job, blocking)
        if not admitted:
            self.record((self.env.now, LOSE + station.place, job.id))
        return admitted

    def interruptible_service(self, job: Job, server: Server) -> Life:
        """Be served until the work is done (the result is true), or a failure or pre-emption interrupts."""
        env, station, timers = self.env, server.station, server.control
        breakdown = station.breakdown
        wears = breakdown is not None and not breakdown.calendar
        due = env.now + job.left
        timers.finish.set(due)
        if breakdown is not None and wears and timers.fail.time == inf:
            timers.fail.set(env.now + breakdown.time_to_failure(server, job))
        cause = None
        try:
            yield timers.finish.bell()
        except simpy.Interrupt as interrupt:
            cause = interrupt.cause
            timers.finish.clear()
        if wears and timers.fail.time > env.now:
            server.uptime = timers.fail.time - env.now
            timers.fail.clear()
        if cause is None:
            return True

        if cause is PREEMPTED:  # the next job has the server and the crew member
            fate = station.preempt
        else:
            fate = cause
            station.vacate(server)
            if station.crew is not None:
                station.crew.control.release()
        assert fate is not None
        if fate == "scrap":
            self.record((env.now, SCRAP + server.place, job.id))
            station.control.leave()
            job.control = None
        else:
            self.record((env.now, INTERRUPT + server.place, job.id))
            job.displace(fate, due - env.now)
            station.queue.add(job)
        return False

    def breakdowns(self, server: Server) -> Life:
        env, station, breakdown = self.env, server.station, server.station.breakdown
        assert breakdown is not None
        failure = self.equip(server).fail
        repair_priority = self.priority("repair_end", station.index, server.number)
        server.uptime = breakdown.new_uptime()
        while True:
            if breakdown.calendar:  # otherwise each job sets the alarm while it is served
                failure.set(env.now + server.uptime)
            yield failure.bell()
            self.record((env.now, FAIL + server.place, 0))
            station.take_down(server)
            if server.job is not None and not server.blocked:
                server.job.control.process.interrupt(breakdown.fate)

            yield breakdown.crew.control.request_repair(server)
            self.record((env.now, REPAIR_START + server.place, 0))
            yield Timer(env, next(breakdown.repairs), repair_priority)

            self.record((env.now, REPAIR_END + server.place, 0))
            station.bring_up(server)
            breakdown.crew.control.offer()
            station.control.offer()
