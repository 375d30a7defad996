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
from worldviews.kernels.books import Job, Source, Station, System, jobs
from worldviews.kernels.books.queues import Queue
from worldviews.kernels.books.servers import Breakdown, Roster
from worldviews.kernels.books.standstill import Standstill
from worldviews.kernels.books.stations import Visit
from worldviews.kernels.event import EventKernel
from worldviews.kernels.process import CrewResource, ProcessKernel, StationResource
from worldviews.kernels.three_phase import ThreePhaseKernel
from worldviews.rules.records import EXIT
from worldviews.streams import Draws

SHARED = "shared"


class Fault(NamedTuple):
    kernel: str  # the one that it harms, or SHARED
    owner: type
    method: str
    wrapper: Callable
    needs: str = ""  # features beyond those of the first release; the first is the rule that it breaks

    @contextmanager
    def planted(self):
        sound = getattr(self.owner, self.method)
        with mock.patch.object(self.owner, self.method, lambda *a, **k: self.wrapper(sound, *a, **k)):
            yield


FAULTS = {}


def fault(kernel, owner, method, needs=""):
    def register(wrapper):
        FAULTS[wrapper.__name__] = Fault(kernel, owner, method, wrapper, needs)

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


@fault("event", EventKernel, "offer_units", "stocks")
def unit_that_is_made_wakes_nobody(sound, self, stores):
    sound(self, [store for store in stores if store.is_pool])


@fault("event", EventKernel, "break_off", "shifts")
def job_works_on_whatever_the_shifts_say(sound, self, server, fate):
    if not server.up:
        sound(self, server, fate)


@fault("event", EventKernel, "ask_crew", "rank")
def crew_takes_no_notice_of_rank(sound, self, station):
    station.rank = 0
    sound(self, station)


# Activity scanning


@fault("activity", ActivityKernel, "list_activities")
def arrivals_and_finishes_swap_ranks(sound, self, ties):
    sound(self, tuple(swapped(step, "arrive", "finish") for step in ties))


@fault("activity", ActivityKernel, "can_admit")
def job_at_the_door_takes_up_its_own_place(sound, self, station):
    return sound(self, station) and station.has_room()


@fault("activity", ActivityKernel, "stop_failure_timer")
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


@fault("activity", ActivityKernel, "can_jockey", "jockeying shifts")
def job_stays_at_a_closed_station(sound, self, group):
    return sound(self, group) and all(station.on_duty for station in group.stations)


@fault("activity", ActivityKernel, "start_with_units", "pools")
def units_go_to_the_first_station(sound, self, storeroom):
    ready = [
        station for station in storeroom.stations if self.can_start(station) and not station.lacking_store()
    ]
    with mock.patch.object(storeroom, "stations", ready[:1]):
        sound(self, storeroom)


# Three phases


@fault("three-phase", ThreePhaseKernel, "new_b")
def finishes_tie_by_first_station(sound, self, step, subject, place=0, server=0):
    return sound(self, step, subject, 99 - place if step == "finish" else place, server)


@fault("three-phase", ThreePhaseKernel, "lose_patience")
def job_reneges_as_a_b(sound, self, waiting):
    sound(self, waiting)
    self.renege(waiting[0])


@fault("three-phase", ThreePhaseKernel, "unbook_failure")
def failure_due_at_a_finish_is_dropped(sound, self, server):
    sound(self, server)
    self.engine.cancel(self.server_bs[server].fail)


@fault("three-phase", ThreePhaseKernel, "repair_start")
def repair_is_drawn_from_the_service_stream(sound, self, crew):
    station = crew.failed[0].station
    station.breakdown.repairs = station.visit.services
    sound(self, crew)


@fault("three-phase", ThreePhaseEngine, "run")
def engine_tries_the_cs_in_whole_passes(sound, self, until, stop):
    self.whole_passes = True
    sound(self, until, stop)


@fault("three-phase", ThreePhaseKernel, "leave", "pools")
def job_leaves_with_its_units(sound, self, job, how, place):
    job.held.clear()
    sound(self, job, how, place)


def misread(rule, marker, key, value):
    """A fault by which a kernel draws as if every table that has `marker` had `key` at `value(table)`."""

    def changed(keys):
        if isinstance(keys, dict):
            keys = keys | {key: value(keys)} if marker in keys else keys
            return {name: changed(held) for name, held in keys.items()}
        return keys

    def wrapper(sound, self, model, draws, recorder):
        sound(self, model, Draws(type(model)(**changed(model.to_dict()))), recorder)

    return Fault("three-phase", ThreePhaseKernel, "run", wrapper, rule)


FAULTS["closing_time_is_late"] = misread("last", "last", "last", lambda keys: keys["last"] + 5)
FAULTS["profile_does_not_repeat"] = misread("profile", "expected", "repeat", lambda keys: False)
FAULTS["sum_leaves_out_a_part"] = misread("sum", "of", "of", lambda keys: [*keys["of"][:-1], 0])
FAULTS["mixture_swaps_its_parts"] = misread("mixture", "of", "of", lambda keys: keys["of"][::-1])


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


@fault("process", StationResource, "note_new_shift", "shifts")
def new_shift_wakes_nobody(sound, self):
    pass


@fault("process", ProcessKernel, "come_in", "balk")
def job_from_a_source_balks_only_if_there_is_room(sound, self, job, station):
    if station.has_room():
        return (yield from sound(self, job, station))
    return (yield from self.at_door(job, station))


# The books, which all four kernels share: they agree, and only the auditor can tell


@fault(SHARED, Job, "note_interruption")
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
    self.capacity += self.can_be_full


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


@fault(SHARED, Station, "server_to_preempt")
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


@fault(SHARED, Visit, "skip_draws", "balk")
def balking_job_makes_no_draws(sound, self):
    if self.balk_chances is None:
        sound(self)


@fault(SHARED, Job, "give_units", "pools")
def pool_is_given_more_than_was_taken(sound, self, units):
    self.held |= {store: count for store, count in units.items() if store.is_pool}
    return sound(self, units)


@fault(SHARED, Roster, "advance", "shifts")
def every_shift_has_a_server(sound, self):
    return sound(self) or 1


@fault(SHARED, Station, "last_unstarted", "jockeying")
def jockey_is_the_first_to_join(sound, self):
    return next(iter(self.queue.unstarted), None)


@fault(SHARED, Station, "put_next_on", "service_by_server")
def all_servers_draw_from_the_first_stream(sound, self, server):
    server.service_times = self.servers[0].service_times
    sound(self, server)


@fault(SHARED, Source, "__init__", "resident")
def resident_counts_as_a_customer(sound, self, *arguments):
    sound(self, *arguments)
    self.counts = arguments[-1]


@fault(SHARED, Standstill, "no_job_can_move", "stocks")
def any_lack_of_units_is_a_stall(sound, self):
    return any(station.queue and station.lacking_store() for station in self._stations)


@fault(SHARED, Standstill, "_ways_to_jockey", "jockeying shifts")
def run_ends_though_a_job_may_yet_jockey(sound, self, origin):
    return ()


@fault(SHARED, jobs, "least_excess", "shortest_by")
def excess_counts_jobs_alone(sound, stations):
    return jobs.fewest_jobs(stations)
