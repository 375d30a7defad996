"""Small, realistic faults for the harness to find. Each wraps one method of a kernel, an engine or the books.

A fault whose method has gone raises `AttributeError` when it is planted. One that no longer has an effect
is not caught, which fails its test.
"""

import math
from collections.abc import Callable
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

from worldviews.engines.activity import ActivityEngine, TimeCells
from worldviews.engines.event import EventEngine
from worldviews.engines.process import Alarm
from worldviews.engines.three_phase import ThreePhaseEngine
from worldviews.kernels.activity import ActivityKernel
from worldviews.kernels.books import Job, Source, Station, System
from worldviews.kernels.books.queues import Queue
from worldviews.kernels.books.servers import Breakdown
from worldviews.kernels.event import EventKernel
from worldviews.kernels.process import ProcessKernel
from worldviews.kernels.process.resources import StationResource
from worldviews.kernels.process.shared import CrewResource
from worldviews.kernels.three_phase import ThreePhaseKernel
from worldviews.rules.records import EXIT

SHARED = "shared"


class Fault(NamedTuple):
    kernel: str  # the one that it harms, or SHARED
    owner: type
    method: str
    wrapper: Callable

    @contextmanager
    def planted(self):
        sound = getattr(self.owner, self.method)
        with mock.patch.object(self.owner, self.method, lambda *a, **k: self.wrapper(sound, *a, **k)):
            yield


FAULTS = {}


def fault(kernel, owner, method):
    def register(wrapper):
        FAULTS[wrapper.__name__] = Fault(kernel, owner, method, wrapper)

    return register


def swapped(step, one, other):
    return {one: other, other: one}.get(step, step)


# Event scheduling


@fault("event", EventKernel, "notice")
def finishes_tie_by_highest_server(sound, self, step, subject, place, within=0):
    return sound(self, step, subject, place, 99 - within if step == "finish" else within)


@fault("event", EventKernel, "stop_failure_timer")
def failure_timer_is_not_cancelled(sound, self, server):
    pass


@fault("event", EventKernel, "free_place")
def freed_place_wakes_nobody(sound, self, station):
    station.present -= 1


@fault("event", EventKernel, "displace")
def restart_for_resume(sound, self, server, fate):
    sound(self, server, "restart" if fate == "resume" else fate)


@fault("event", EventEngine, "cancel")
def engine_misses_the_cancelling_of_patience(sound, self, notice):
    if notice.name != "renege":
        sound(self, notice)


@fault("event", EventEngine, "post")
def repair_ends_one_bit_late(sound, self, notice, delay):
    sound(self, notice, math.nextafter(delay, math.inf) if notice.name == "repair_end" and delay else delay)


# Activity scanning


@fault("activity", ActivityKernel, "list_activities")
def arrivals_and_finishes_swap_ranks(sound, self, ties):
    sound(self, tuple(swapped(step, "arrive", "finish") for step in ties))


@fault("activity", ActivityKernel, "can_admit")
def job_at_the_door_takes_up_its_own_place(sound, self, station):
    return sound(self, station) and station.has_room()


@fault("activity", ActivityKernel, "stop_wear")
def busy_clock_starts_afresh(sound, self, server):
    uptime = server.uptime
    sound(self, server)
    server.uptime = uptime


@fault("activity", ActivityKernel, "start_with_crew")
def crew_goes_to_the_first_station(sound, self, crew):
    self.start(next(station for station in crew.stations if station.queue and station.idle))


@fault("activity", TimeCells, "take")
def engine_takes_the_last_due_cell(sound, self):
    self.reverse()
    index = sound(self)
    self.reverse()
    return len(self) - 1 - index


@fault("activity", ActivityEngine, "run")
def engine_leaves_out_the_last_instant(sound, self, until, stop):
    sound(self, math.nextafter(until, 0) if until < math.inf else until, stop)


# Three phases


@fault("three-phase", ThreePhaseKernel, "b")
def finishes_tie_by_first_station(sound, self, step, subject, place=0, server=0):
    return sound(self, step, subject, 99 - place if step == "finish" else place, server)


@fault("three-phase", ThreePhaseKernel, "lose_patience")
def job_reneges_as_a_b(sound, self, waiting):
    sound(self, waiting)
    self.renege(waiting[0])


@fault("three-phase", ThreePhaseKernel, "unbook_failure")
def failure_due_at_a_finish_is_dropped(sound, self, server):
    sound(self, server)
    self.engine.cancel(self.control[server].fail)


@fault("three-phase", ThreePhaseKernel, "repair_start")
def repair_is_drawn_from_the_service_stream(sound, self, crew):
    station = crew.failed[0].station
    station.breakdown.repairs = station.visit.services
    sound(self, crew)


@fault("three-phase", ThreePhaseEngine, "run")
def engine_tries_the_cs_in_whole_passes(sound, self, until, stop):
    self.whole_passes = True
    sound(self, until, stop)


# Process interaction


@fault("process", ProcessKernel, "priority")
def reneging_and_losing_swap_ranks(sound, self, step, *place):
    return sound(self, swapped(step, "renege", "lose"), *place)


@fault("process", StationResource, "offer")
def repaired_server_wakes_nobody(sound, self):
    pass


@fault("process", StationResource, "end_patience")
def patience_runs_on_in_service(sound, self, job):
    job.patience = None


@fault("process", CrewResource, "release")
def crew_member_is_released_twice(sound, self):
    sound(self)
    sound(self)


@fault("process", Alarm, "set")
def alarm_rings_one_bit_late(sound, self, time):
    sound(self, time if float(time).is_integer() or time == self.time else math.nextafter(time, math.inf))


# The books, which all four kernels share: they agree, and only the auditor can tell


@fault(SHARED, Job, "displace")
def resample_keeps_the_old_draw(sound, self, fate, left):
    sound(self, "restart" if fate == "resample" else fate, left)


@fault(SHARED, Job, "__init__")
def due_date_counts_from_time_zero(sound, self, source, number, now):
    sound(self, source, number, 0.0)


@fault(SHARED, Queue, "__init__")
def shortest_work_first_is_first_come(sound, self, discipline):
    sound(self, discipline)
    if discipline == "spt":
        self._key = lambda job: 0


@fault(SHARED, Source, "__init__")
def limit_lets_a_whole_batch_in(sound, self, index, name, model, *rest):
    source = model.sources[name]
    sources = dict(model.sources) | {name: source.replace(limit=None)}
    sound(self, index, name, model.replace(sources=sources), *rest)


@fault(SHARED, Station, "__init__")
def capacity_leaves_out_a_job_in_service(sound, self, *arguments):
    sound(self, *arguments)
    self.capacity += self.limited


@fault(SHARED, Station, "turn_away")
def lost_job_makes_no_draws(sound, self):
    self.at_door -= 1
    return self.unblocked_at_door.popleft()[1]


@fault(SHARED, Station, "leave_door")
def door_admits_the_latest_blocked_job(sound, self):
    self.blocked_at_door.reverse()
    job = sound(self)
    self.blocked_at_door.reverse()
    return job


@fault(SHARED, Station, "outranked")
def preemption_displaces_the_earliest_arrival(sound, self):
    serving = (server for server in self.servers if server.job is not None and not server.blocked)
    return sound(self) and max(serving, key=lambda server: (server.job.source.priority, -server.job.order))


@fault(SHARED, Breakdown, "time_to_failure")
def failure_comes_at_u_of_the_work(sound, self, server, job):
    delay = sound(self, server, job)
    return delay if self._probability is None else delay * self._probability


@fault(SHARED, System, "_ended")
def run_waits_for_one_more_departure(sound, self):
    self.customers.gone[EXIT] -= 1
    ended = sound(self)
    self.customers.gone[EXIT] += 1
    return ended
