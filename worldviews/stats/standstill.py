"""Finds a deadlock or a stall in the state in which a run has left its jobs.

`Statistics.summary` calls `find_standstill`. The section "How a run ends" of docs/rules.md defines both:

- In a *deadlock*, some jobs wait for one another in a circle: for room, for servers or for units of pools.
  The rest of the model may still be running.
- In a *stall*, no job at all can ever move again, and some queue lacks units or a server on duty.

A job is *blocked* if it has finished at one station, but stays on its server because its next station is
full. It is then also said to be at that next station's *door*. A station is *jammed* if blocked jobs hold all
its servers on duty. To *jockey* is to move to a shorter queue within a group of stations, which may be a way
out for a job that is otherwise stuck.

To start at a station, a job must get the *units* that the station's `take` lists. It holds the units of a
*pool* until it gives them back, whereas it uses up those of a *stock*.

`RunState.jobs` has an array for each property of the jobs in the system. Its `event` is the code of each
job's last record, so ARRIVE or INTERRUPT means waiting, START in service, and BLOCK blocked. Its `awaited` is
the station that a blocked job waits to enter. Stations and sources appear there as indices. All times are in
the model's own unit, not in ticks.
"""

import math
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import count
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Model, Station
from worldviews.model.doors import Doors
from worldviews.model.endings import can_deadlock
from worldviews.model.facts import may_renege, routes_of
from worldviews.rules.records import ARRIVE, BLOCK, INTERRUPT, START
from worldviews.stats.ledger.ledger import RunState
from worldviews.stats.summary import Deadlock, Stall
from worldviews.streams import Clock
from worldviews.streams.draws import has_stopped
from worldviews.streams.timetables import Timetables


class Standstill(NamedTuple):
    """What a run's summary reports under `deadlock` and `stalled`."""

    deadlock: Deadlock | None = None
    stall: Stall | None = None
    # Whether there is a deadlock that involves no pool. Only such a deadlock ends a run.
    by_blocking: bool = False


def find_standstill(model: Model, state: RunState, end: float, replication: int) -> Standstill:
    """Return the earliest deadlock, and the stall, that hold at the time `end`.

    `replication` selects the run's random numbers, from which we learn whether more jobs will arrive.
    """
    if not len(state.jobs.event):
        return Standstill()
    queues = _queues_at_rest(model, state, end, replication)
    is_at_rest = queues is not None
    stall = None if queues is None else _stall(model, state, queues, end)
    stuck = _stuck_jobs(model, state, end, jockeying_is_over=is_at_rest)
    if not stuck:
        return Standstill(stall=stall)
    by_blocking = bool(_stuck_among(model, stuck, end, count_pools=False))
    return Standstill(_earliest_deadlock(model, stuck, end), stall, by_blocking)


# Stalls


class _Queue(NamedTuple):
    """Why the jobs that wait at a station do not start. A time is `inf` if it never comes."""

    short_of: list[str]  # the pools and stocks that have too few units for the next job
    closed_from: float  # from this time on, no server is on duty
    no_server_from: float  # from this time on, the station is either closed or jammed
    awaited: list[str]  # the stations that its blocked jobs wait to enter


def _queues_at_rest(model: Model, state: RunState, end: float, replication: int) -> dict[str, _Queue] | None:
    """If the run is *at rest*, so that no job can move again, return its queues by station; else `None`."""
    jobs, station_names, source_names = state.jobs, list(model.stations), list(model.sources)
    if (jobs.event == START).any() or not all(source.stops for source in model.sources.values()):
        return None  # a service will finish, or jobs will keep arriving
    queues = {}
    is_waiting = np.isin(jobs.event, (ARRIVE, INTERRUPT))
    for index in np.unique(jobs.station[is_waiting]).tolist():
        name = station_names[index]
        is_unstarted_here = (jobs.station == index) & (jobs.event == ARRIVE)
        waiting_sources = [source_names[source] for source in np.unique(jobs.source[is_unstarted_here])]
        if may_renege(model.stations[name], waiting_sources):
            return None  # a job will give up waiting
        queue = _queue_at(model, state, station_names, index)
        if not queue.short_of and queue.no_server_from > end:
            return None  # the next job can have its units, and may still get a server
        queues[name] = queue
    if _will_jockey(model, state, end) or not _sources_have_stopped(model, state, replication):
        return None
    return queues


def _queue_at(model: Model, state: RunState, station_names: list[str], index: int) -> _Queue:
    jobs, station = state.jobs, model.stations[station_names[index]]
    is_here = jobs.station == index
    is_blocked_here = is_here & (jobs.event == BLOCK)
    if (is_here & (jobs.event == INTERRUPT)).any():
        short_of = []  # an interrupted job is the next to start, and already has its units
    else:
        short_of = [name for name, units in station.take.items() if state.available[name] < units]
    return _Queue(
        short_of=short_of,
        closed_from=_no_server_from(model, station, blocked_servers=()),
        no_server_from=_no_server_from(model, station, jobs.server[is_blocked_here].tolist()),
        awaited=[station_names[target] for target in np.unique(jobs.awaited[is_blocked_here])],
    )


def _will_jockey(model: Model, state: RunState, end: float) -> bool:
    """Whether a coming change of shift will make a job jockey, if no other job moves before it."""
    jobs, names = state.jobs, list(model.stations)
    # A station's load is the number of jobs that are in it or at its door.
    present_or_at_door = np.concatenate([jobs.station, jobs.awaited[jobs.event == BLOCK]])
    load = dict(zip(names, np.bincount(present_or_at_door, minlength=len(names)).tolist(), strict=True))
    for index in np.unique(jobs.station[jobs.event == ARRIVE]):
        origin = names[index]
        for target in routes_of(model).jockeying_group(origin):
            if target != origin and load[target] < model.stations[target].capacity:
                margin = _margin_to_jockey(model, origin, target, end)
                if margin is not None and load[origin] - load[target] >= margin:
                    return True
    return False


def _sources_have_stopped(model: Model, state: RunState, replication: int) -> bool:
    """Whether no source has an arrival to come. The records do not show that, so the draws are replayed."""
    return all(
        has_stopped(model, replication, name, arrivals=math.ceil(jobs_made / source.batch))
        for (name, source), jobs_made in zip(model.sources.items(), state.made, strict=True)
    )


def _stall(model: Model, state: RunState, queues: dict[str, _Queue], end: float) -> Stall | None:
    """For a run at rest, return when it stalled and what each queue lacks, or `None` if it is no stall."""
    is_resident = np.array([source.resident for source in model.sources.values()])
    if is_resident[state.jobs.source].all():
        return None  # resident jobs, such as suppliers, are part of the plant and are meant to stay
    # A queue is *starved* if it lacks units or a server on duty. The stall begins when the last job has
    # moved, at least one queue is starved, and no queue can start a job: at the latest of those three times.
    # We do not know when a lack of units began, but it was no later than the last move, so 0 will do.
    starved_from = [0.0 if queue.short_of else queue.closed_from for queue in queues.values()]
    one_starved_from = min(starved_from, default=math.inf)
    if one_starved_from > end:
        return None  # every queue is merely jammed, which is a deadlock
    none_starts_from = max(0.0 if queue.short_of else queue.no_server_from for queue in queues.values())
    return {
        "time": max(state.last_move, one_starved_from, none_starts_from),
        "stations": {name: list(_lacks(queue, end)) for name, queue in queues.items()},
    }


def _lacks(queue: _Queue, end: float) -> Iterator[str]:
    """Yield what the queue lacks at the time `end`, in words for the user."""
    yield from queue.short_of
    if queue.closed_from <= end:
        yield "a server on duty"
    elif queue.no_server_from <= end:
        yield from (f"room at {name}" for name in queue.awaited)


# Deadlocks
#
# A job is *stuck* if it cannot move until another stuck job does. The search first supposes that no job which
# waits or is blocked will ever move. It then strikes out each job that could get what it needs even so, which
# frees what that job holds, and repeats until no more can be struck out. The jobs that remain are stuck.


@dataclass(eq=False, slots=True)
class _Job:
    """A job that waits or is blocked, and cannot renege."""

    index: int  # in the arrays of `RunState.jobs`
    since: float  # the time of its last record
    station: str
    started: bool  # whether it has been in service here; if so, it has its units and cannot jockey
    server: int  # if it is blocked, the number of the server that it stays on
    awaited: str | None  # the station that it waits to enter, or `None` if it is not blocked
    held: Mapping[str, int]  # its units of each pool


class _Need(NamedTuple):
    """What one job holds and another may wait for: room or a server at a station, or units of a pool."""

    kind: Literal["room", "server", "units"]
    name: str  # of the station or the pool


def _stuck_jobs(model: Model, state: RunState, end: float, *, jockeying_is_over: bool) -> list[_Job]:
    """Return the stuck jobs that hold something which others could need. Any such job means a deadlock.

    `jockeying_is_over` says that no job will jockey again, so that way out need not be considered.
    """
    jobs = state.jobs
    may_block_in_circle = model.derived(can_deadlock) and (jobs.event == BLOCK).any()
    # `holdings` lists the units of pools that jobs hold.
    if not state.holdings and not may_block_in_circle:
        return []
    # An unlimited queue may hold millions of jobs, which are in nobody's way. The search takes only the jobs
    # that hold limited room, a server, or units of a pool.
    is_limited = np.array([station.capacity < math.inf for station in model.stations.values()])
    holds_something = is_limited[jobs.station] | (jobs.event == BLOCK)
    holds_something[[holding.job for holding in state.holdings]] = True
    stuck = _stuck_among(model, _candidates(model, state, holds_something), end)
    if not stuck or not model.jockeying or jockeying_is_over:
        return stuck
    # Whether a job jockeys depends on the length of each queue in its group, so the search is made again
    # with all the jobs of those queues.
    is_in_group = np.array([len(routes_of(model).jockeying_group(name)) > 1 for name in model.stations])
    candidates = _candidates(model, state, holds_something | is_in_group[jobs.station])
    stuck = _stuck_despite_jockeying(model, state, candidates, end)
    return [job for job in stuck if holds_something[job.index]]


def _candidates(model: Model, state: RunState, is_chosen: NDArray[np.bool_]) -> list[_Job]:
    """Return those of the chosen jobs that could be stuck: they are not in service, and cannot renege."""
    jobs, station_names, source_names = state.jobs, list(model.stations), list(model.sources)
    held: dict[int, dict[str, int]] = defaultdict(dict)
    for holding in state.holdings:
        held[holding.job][holding.pool] = holding.units
    indices = np.flatnonzero(is_chosen & np.isin(jobs.event, (ARRIVE, INTERRUPT, BLOCK)))
    columns = (jobs.event, jobs.time, jobs.station, jobs.server, jobs.awaited, jobs.source)
    rows = zip(indices.tolist(), *(column[indices].tolist() for column in columns), strict=True)
    candidates = []
    for index, event, time, station, server, awaited, source in rows:
        name = station_names[station]
        started = event != ARRIVE
        if started or model.stations[name].patience_of(source_names[source]) is None:
            awaited_name = station_names[awaited] if event == BLOCK else None
            candidates.append(_Job(index, time, name, started, server, awaited_name, held.get(index, {})))
    return candidates


def _stuck_among(model: Model, jobs: list[_Job], time: float, *, count_pools: bool = True) -> list[_Job]:
    """Return the largest set of `jobs` that keep one another from moving from `time` on, if none jockeys.

    Without `count_pools`, the jobs are taken to hold no units.
    """
    held = _HeldResources(model, jobs, time, count_pools=count_pools)
    waiting_for: dict[_Need, list[_Job]] = defaultdict(list)
    for job in jobs:
        for need in held.unmet_needs(job):
            waiting_for[need].append(job)
    stuck, to_check = set(jobs), set(jobs)
    while freed := {job for job in to_check if not any(held.unmet_needs(job))}:
        stuck -= freed
        released = set()
        for job in freed:
            released.update(held.release(job))
        # Only the jobs that waited for what was released are checked again, so a long chain costs little.
        to_check = {job for need in released for job in waiting_for[need] if job in stuck}
    return [job for job in jobs if job in stuck]


class _HeldResources:
    """The room, servers and units that some jobs keep from all others from `time` on, if they never move."""

    def __init__(self, model: Model, jobs: list[_Job], time: float, *, count_pools: bool = True):
        self._model = model
        self._time = time
        self._count_pools = count_pools
        self.holders: dict[_Need, set[_Job]] = defaultdict(set)
        self._units_left = dict(model.pools)  # the units of each pool that these jobs do not hold
        self._jammed: dict[str, bool] = {}  # caches the results of `_is_jammed`
        for job in jobs:
            for need in self._held_by(job):
                self.holders[need].add(job)
                if need.kind == "units":
                    self._units_left[need.name] -= job.held[need.name]

    def unmet_needs(self, job: _Job) -> Iterator[_Need]:
        """Yield what `job` needs in order to move on, and cannot have while these resources are held."""
        if job.awaited is not None:
            room = _Need("room", job.awaited)
            if len(self.holders.get(room, ())) >= self._model.stations[job.awaited].capacity:
                yield room
            return
        if self._is_jammed(job.station):
            yield _Need("server", job.station)
        if not job.started:
            for name, units in self._model.stations[job.station].take.items():
                is_pool = name in self._units_left  # it may be a stock instead, which no job holds
                if is_pool and self._units_left[name] < units:
                    yield _Need("units", name)

    def release(self, job: _Job) -> list[_Need]:
        """Free what `job` holds, since the job may move after all. Return what was freed."""
        freed = self._held_by(job)
        for need in freed:
            self.holders[need].remove(job)
            if need.kind == "units":
                self._units_left[need.name] += job.held[need.name]
        self._jammed.pop(job.station, None)
        return freed

    def _held_by(self, job: _Job) -> list[_Need]:
        held = [_Need("room", job.station)]
        if job.awaited is not None:
            held.append(_Need("server", job.station))
        if self._count_pools:
            held += [_Need("units", pool) for pool in job.held]
        return held

    def _is_jammed(self, name: str) -> bool:
        if name not in self._jammed:
            blocked_servers = [job.server for job in self.holders.get(_Need("server", name), ())]
            if blocked_servers:
                station = self._model.stations[name]
                self._jammed[name] = _no_server_from(self._model, station, blocked_servers) <= self._time
            else:
                # The station may be closed, but its queue then waits for no other job, so is in no circle.
                self._jammed[name] = False
        return self._jammed[name]


def _earliest_deadlock(model: Model, stuck: list[_Job], end: float) -> Deadlock:
    """Return the time at which the first circle of `stuck` jobs formed, and the stations of its jobs."""
    # A circle can form when a job comes to wait or is blocked, or when the last free server goes off duty.
    possible_times = {job.since for job in stuck}
    for name in {job.station for job in stuck}:
        possible_times.update(time for time in _shift_changes(model, model.stations[name]) if time <= end)
    times = sorted(possible_times)

    def stuck_at(time: float) -> list[_Job]:
        return _stuck_among(model, [job for job in stuck if job.since <= time], time)

    # Once a circle has formed it stays, so bisection finds the first time at which any job is stuck.
    formed = times[bisect_left(times, True, key=lambda time: bool(stuck_at(time)))]
    stations = {job.station for job in _in_circles(model, stuck_at(formed), formed)}
    return {"time": formed, "stations": [name for name in model.stations if name in stations]}


def _in_circles(model: Model, stuck: list[_Job], time: float) -> list[_Job]:
    """Return the `stuck` jobs that are in a circle, and not merely held up behind one.

    In the wait-for graph, an edge leads from each job to its unmet needs, and from each need to the jobs that
    hold it. A circle is a strongly connected component of that graph which no edge leaves.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    held = _HeldResources(model, stuck, time)
    nodes: dict[Hashable, int] = {node: number for number, node in enumerate([*stuck, *held.holders])}
    edges = [(nodes[job], nodes[need]) for job in stuck for need in held.unmet_needs(job)]
    edges += [(nodes[need], nodes[job]) for need, jobs in held.holders.items() for job in jobs]
    from_nodes, to_nodes = np.array(edges).T
    graph = coo_array((np.ones(len(edges)), (from_nodes, to_nodes)), shape=(len(nodes), len(nodes)))
    _, component_of = connected_components(graph, connection="strong")
    edge_leaves = component_of[from_nodes] != component_of[to_nodes]
    held_up_components = set(component_of[from_nodes[edge_leaves]].tolist())
    return [job for job in stuck if component_of[nodes[job]] not in held_up_components]


# Jockeying as a way out of a deadlock
#
# A waiting job jockeys when the jobs at its station outnumber those at another station of its group by a
# *margin*. If the two have equally many servers on duty, the margin is 2. The future is unknown, so two
# bounds are compared for each job:
#
# - the *fewest* jobs that its station would need, if the other stations lost every job that is not stuck;
# - the *most* jobs that its station can have at a moment when this job is the next to jockey.
#
# The job stays stuck only if the most is below the fewest. For example, let A and B each have one server and
# room to spare. B holds 1 stuck job, so A needs 3. A holds a blocked job, and then the waiting jobs x and y.
# The last to join jockeys first, so y has its turn with 3 jobs at A, and may go. But x has its turn only
# when y and all later arrivals have gone. A then has 2 jobs, so x stays.


def _stuck_despite_jockeying(model: Model, state: RunState, jobs: list[_Job], end: float) -> list[_Job]:
    """Return the `jobs` that are stuck and can never jockey.

    Striking out a job that may jockey can free other jobs, so the search repeats until nothing changes.
    """
    present_at_turn = _present_at_turn(model, state)
    while True:
        stuck = _stuck_among(model, jobs, end)
        stuck_counts = Counter(job.station for job in stuck)
        fewest_needed = {name: _fewest_to_jockey(model, name, stuck_counts, end) for name in stuck_counts}
        most_when_full = _most_when_full(model, state, stuck, stuck_counts)
        still_stuck = []
        for job in stuck:
            fewest = fewest_needed[job.station]
            if job.started or fewest is None:
                still_stuck.append(job)
                continue
            most = present_at_turn[job.index]
            if most >= model.stations[job.station].capacity:
                # The station is full at this job's turn, so later jobs cannot join and jockey before it.
                # They wait at the door instead, where they count towards the margin.
                most = most_when_full[job.station]
            if most < fewest:
                still_stuck.append(job)
        if len(still_stuck) == len(stuck):
            return still_stuck
        jobs = still_stuck


def _fewest_to_jockey(model: Model, origin: str, stuck_counts: Counter[str], end: float) -> float | None:
    """The fewest jobs that `origin` must have for one to jockey, or `None` if no number is enough."""
    needed = []
    for target in routes_of(model).jockeying_group(origin):
        may_have_room = stuck_counts[target] < model.stations[target].capacity
        if target != origin and may_have_room:
            margin = _margin_to_jockey(model, origin, target, end)
            if margin is not None:
                needed.append(stuck_counts[target] + margin)
    return min(needed, default=None)


def _present_at_turn(model: Model, state: RunState) -> list[float]:
    """For each job, by its index, return how many jobs its station has when that job is the next to jockey.

    That is the jobs there now, less the waiting jobs that joined later. The result is 0 for a job whose
    station is in no jockeying group.
    """
    jobs = state.jobs
    grouped_stations = {name for group in model.jockeying for name in group}
    present = np.zeros(len(jobs.event))
    for index, name in enumerate(model.stations):
        if name in grouped_stations:
            is_here = jobs.station == index
            joining_times = np.sort(jobs.time[is_here & (jobs.event == ARRIVE)])
            joined_no_later = np.searchsorted(joining_times, jobs.time[is_here], side="right")
            joined_later = len(joining_times) - joined_no_later
            present[is_here] = is_here.sum() - joined_later
    counts: list[float] = present.tolist()
    return counts


def _most_when_full(
    model: Model, state: RunState, stuck: list[_Job], stuck_counts: Counter[str]
) -> dict[str, float]:
    """For each station of a jockeying group, the most jobs that can be in it and at its door at once.

    That is its capacity, plus the jobs at its door now, plus all that could yet come to its door together.
    """
    jobs, stations = state.jobs, model.stations

    def count_by_station(indices: NDArray[np.integer]) -> dict[str, int]:
        return dict(zip(stations, np.bincount(indices, minlength=len(stations)).tolist(), strict=True))

    present = count_by_station(jobs.station)
    at_door = count_by_station(jobs.awaited[jobs.event == BLOCK])
    # `Doors` follows the model's routes to count the jobs that could yet come to each door. It needs to know
    # which stations hold a job that may still move on, which can never let a job in, and how many servers of
    # each are blocked for good.
    blocked_for_good = Counter(job.station for job in stuck if job.awaited is not None)
    with_movable_jobs = {name for name in stations if present[name] > blocked_for_good[name]}
    full_for_good = {name for name in stuck_counts if stuck_counts[name] >= stations[name].capacity}
    yet_to_come = model.derived(Doors).yet_to_come(with_movable_jobs, full_for_good, blocked_for_good)
    return {name: stations[name].capacity + at_door[name] + more for name, more in yet_to_come.items()}


# What the shifts to come allow


def _margin_to_jockey(model: Model, origin: str, target: str, time: float) -> float | None:
    """By how many jobs `origin` must exceed `target` for a job to jockey from the first to the second.

    The margin depends on the servers on duty, so this is the least over all shifts from `time` on. It is
    minus infinity if `origin` closes while `target` is open, and `None` if `target` is never open again.
    """
    # These are the indices of the stations' shifts at `time`. Shifts that repeat give 0, so that all count.
    origin_shift = bisect_right(_shift_changes(model, model.stations[origin]), time)
    target_shift = bisect_right(_shift_changes(model, model.stations[target]), time)
    return model.derived(Timetables).least_lead(origin, origin_shift, target, target_shift)


def _no_server_from(model: Model, station: Station, blocked_servers: Iterable[int]) -> float:
    """The time from which only the `blocked_servers` are ever on duty, or `inf` if that time never comes."""
    blocked, shifts = set(blocked_servers), station.shifts
    # A shift of n servers has the numbers 1 to n on duty. It thus has a free server if n >= first_free.
    first_free = next(number for number in count(1) if number not in blocked)
    if first_free > station.servers:  # even the largest shift has no free server
        return 0.0
    if shifts is None or shifts.repeat or shifts.servers[-1] >= first_free:
        return math.inf
    last_with_free_server = max(
        index for index, servers in enumerate(shifts.servers) if servers >= first_free
    )
    return _shift_changes(model, station)[last_with_free_server]


def _shift_changes(model: Model, station: Station) -> list[float]:
    """The times at which the station's shifts end, but for the last shift, which holds for ever.

    The list is empty if the shifts repeat, since every shift will then come again and no change is final.
    """
    if station.shifts is None or station.shifts.repeat:
        return []
    clock = Clock.of(model)
    # The lengths are added up in ticks, as the kernels add them, so that the times match the records.
    lengths_in_ticks = clock.written(station.shifts.periods[:-1])
    changes: list[float] = clock.time(lengths_in_ticks.cumsum()).tolist()
    return changes
