"""Finds a deadlock or a stall in the state in which a trajectory leaves its jobs.

In a *deadlock*, jobs wait for one another in a circle: for room, for servers or for the units of pools. In a
*stall*, no job can ever move again, and some lack units or a server on duty. Times are the model's own.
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
    """What a summary has under `deadlock` and `stalled`."""

    deadlock: Deadlock | None = None
    stall: Stall | None = None
    by_blocking: bool = False  # a deadlock holds without any pool; only then is `ended_by` "deadlock"


class _Queue(NamedTuple):
    """Why the jobs that wait at a station do not start. A time is `inf` if that cause never holds."""

    short_of: list[str]  # pools and stocks
    closed_from: float  # no server is on duty from this time on
    jammed_from: float  # every server on duty holds a blocked job from this time on
    awaited: list[str]  # the stations that its blocked jobs wait for


def find_standstill(model: Model, state: RunState, end: float, replication: int) -> Standstill:
    """The earliest deadlock, and the stall, that hold at `end`."""
    if not len(state.jobs.event):
        return Standstill()
    queues = _queues_at_rest(model, state, end, replication)
    search = _DeadlockSearch(model, state, end, none_jockeys=queues is not None)
    deadlock = search.earliest()
    stall = None if queues is None else _stall(model, state, queues, end)
    return Standstill(deadlock, stall, deadlock is not None and search.finds_one_without_pools())


# Stalls


def _queues_at_rest(model: Model, state: RunState, end: float, replication: int) -> dict[str, _Queue] | None:
    """The stations at which a job waits, if no job can ever move again. Otherwise `None`."""
    jobs, names, sources = state.jobs, list(model.stations), list(model.sources)
    if (jobs.event == START).any() or not all(source.stops for source in model.sources.values()):
        return None
    queues = {}
    is_waiting = np.isin(jobs.event, (ARRIVE, INTERRUPT))
    for index in np.unique(jobs.station[is_waiting]).tolist():
        station = model.stations[names[index]]
        here = jobs.station == index
        unstarted = here & (jobs.event == ARRIVE)
        blocked = here & (jobs.event == BLOCK)
        if may_renege(station, [sources[source] for source in np.unique(jobs.source[unstarted])]):
            return None
        short_of = [name for name, units in station.take.items() if state.available[name] < units]
        if (here & (jobs.event == INTERRUPT)).any():
            short_of = []  # an interrupted job is next, and already has its units
        queue = _Queue(
            short_of=short_of,
            closed_from=_no_server_from(model, station, ()),
            jammed_from=_no_server_from(model, station, jobs.server[blocked].tolist()),
            awaited=[names[target] for target in np.unique(jobs.awaited[blocked])],
        )
        if not queue.short_of and queue.jammed_from > end:
            return None  # it has its units, and may still get a server
        queues[names[index]] = queue
    if _will_jockey(model, state, end) or not _sources_have_stopped(model, state, replication):
        return None
    return queues


def _will_jockey(model: Model, state: RunState, end: float) -> bool:
    """Whether a shift to come may make a job jockey, if no other job moves before."""
    jobs, names = state.jobs, list(model.stations)
    present_or_at_door = np.concatenate([jobs.station, jobs.awaited[jobs.event == BLOCK]])
    load = dict(zip(names, np.bincount(present_or_at_door, minlength=len(names)).tolist(), strict=True))
    for index in np.unique(jobs.station[jobs.event == ARRIVE]):
        origin = names[index]
        for target in routes_of(model).jockeying_group(origin):
            if target != origin and load[target] < model.stations[target].capacity:
                lead = least_lead(model, origin, target, end)
                if lead is not None and load[origin] - load[target] >= lead:
                    return True
    return False


def _sources_have_stopped(model: Model, state: RunState, replication: int) -> bool:
    """A trajectory does not show whether a source has set its next timer, so its draws are replayed."""
    return all(
        has_stopped(model, replication, name, math.ceil(made / source.batch))
        for (name, source), made in zip(model.sources.items(), state.made, strict=True)
    )


def _stall(model: Model, state: RunState, queues: dict[str, _Queue], end: float) -> Stall | None:
    """Since when the run has stalled, and what each station where a job waits lacks."""
    resident = np.array([source.resident for source in model.sources.values()])
    if resident[state.jobs.source].all():
        return None
    # A queue is starved if it lacks units or a server on duty. A lack of units began no later than the last
    # move, so 0 can stand for its time. A stall needs one queue to be starved, and all to be stuck.
    starved_from = [0.0 if queue.short_of else queue.closed_from for queue in queues.values()]
    one_starved = min(starved_from, default=math.inf)
    if one_starved > end:
        return None  # all are merely jammed, which is a deadlock
    all_stuck = max(0.0 if queue.short_of else queue.jammed_from for queue in queues.values())
    return {
        "time": max(state.last_move, one_starved, all_stuck),
        "stations": {name: list(_lacks(queue, end)) for name, queue in queues.items()},
    }


def _lacks(queue: _Queue, end: float) -> Iterator[str]:
    yield from queue.short_of
    if queue.closed_from <= end:
        yield "a server on duty"
    elif queue.jammed_from <= end:
        yield from (f"room at {name}" for name in queue.awaited)


# Deadlocks


@dataclass(eq=False, slots=True)
class _Job:
    """A job that waits or is blocked, and cannot renege."""

    position: int  # among the open jobs
    since: float
    station: str
    started: bool
    server: int  # the one that it stays on, if it is blocked
    awaited: str | None  # the station that it waits for, if it is blocked
    held: Mapping[str, int]  # its units of each pool


class _Need(NamedTuple):
    """The room or a server of the station called `name`, or the units of the pool called so."""

    kind: Literal["room", "server", "units"]
    name: str


class _DeadlockSearch:
    """A search of the state at `end`. With `none_jockeys`, it is known that no job will jockey any more.

    A job is *stuck* if it cannot move before another stuck job does. The search begins with all jobs that
    wait or are blocked, and strikes out those that may move, until only stuck ones are left.
    """

    def __init__(self, model: Model, state: RunState, end: float, *, none_jockeys: bool):
        self._model = model
        self._state = state
        self._end = end
        self._stuck: list[_Job] = []
        may_block_in_circle = model.derived(can_deadlock) and (state.jobs.event == BLOCK).any()
        if not state.holdings and not may_block_in_circle:
            return
        # A queue may hold millions of jobs, so only those that can hold up another are looked at first.
        limited = np.array([station.capacity < math.inf for station in model.stations.values()])
        hinders = limited[state.jobs.station] | (state.jobs.event == BLOCK)
        hinders[[holding.job for holding in state.holdings]] = True
        self._stuck = _stuck_among(model, self._jobs(hinders), end)
        if self._stuck and model.jockeying and not none_jockeys:
            grouped = np.array([len(routes_of(model).jockeying_group(name)) > 1 for name in model.stations])
            # Whether a job jockeys depends on the length of each queue in its group, so all of those count.
            candidates = self._jobs(hinders | grouped[state.jobs.station])
            staying = self._without_those_that_may_jockey(candidates)
            self._stuck = [job for job in staying if hinders[job.position]]

    def earliest(self) -> Deadlock | None:
        """The time and the stations of the first circle. Those merely held up behind it are left out."""
        if not self._stuck:
            return None
        model = self._model
        times = {job.since for job in self._stuck}
        for name in {job.station for job in self._stuck}:  # a circle may close when a server goes off duty
            times.update(time for time in _shift_changes(model, model.stations[name]) if time <= self._end)

        def stuck_at(time: float) -> list[_Job]:
            return _stuck_among(model, [job for job in self._stuck if job.since <= time], time)

        # A circle that has closed stays closed, so bisection finds the first time at which there is one.
        ordered = sorted(times)
        first_with_circle = bisect_left(ordered, True, key=lambda time: bool(stuck_at(time)))
        closed = ordered[first_with_circle]
        stations = {job.station for job in _in_circles(model, stuck_at(closed), closed)}
        return {"time": closed, "stations": [name for name in model.stations if name in stations]}

    def finds_one_without_pools(self) -> bool:
        return bool(_stuck_among(self._model, self._stuck, self._end, over_pools=False))

    def _jobs(self, chosen: NDArray[np.bool_]) -> list[_Job]:
        """Of the `chosen` open jobs, those that are not in service and cannot renege."""
        jobs, stations, sources = self._state.jobs, list(self._model.stations), list(self._model.sources)
        held: dict[int, dict[str, int]] = defaultdict(dict)
        for holding in self._state.holdings:
            held[holding.job][holding.pool] = holding.units
        positions = np.flatnonzero(chosen & np.isin(jobs.event, (ARRIVE, INTERRUPT, BLOCK)))
        columns = (jobs.event, jobs.time, jobs.station, jobs.server, jobs.awaited, jobs.source)
        rows = zip(positions.tolist(), *(column[positions].tolist() for column in columns), strict=True)
        found = []
        for position, event, time, station, server, awaited, source in rows:
            name = stations[station]
            started = event != ARRIVE
            if started or self._model.stations[name].patience_of(sources[source]) is None:
                target = stations[awaited] if event == BLOCK else None
                found.append(_Job(position, time, name, started, server, target, held.get(position, {})))
        return found

    def _without_those_that_may_jockey(self, jobs: list[_Job]) -> list[_Job]:
        """The stuck `jobs` that can never jockey. One that can may free others, so the search repeats."""
        model = self._model
        present_when_last = self._present_when_last()
        while True:
            stuck = _stuck_among(model, jobs, self._end)
            staying = Counter(job.station for job in stuck)
            fewest_to_jockey = {name: self._fewest_to_jockey(name, staying) for name in staying}
            most_when_full = self._most_when_full(stuck, staying)
            jobs = []
            for job in stuck:
                needed = fewest_to_jockey[job.station]
                if job.started or needed is None:
                    jobs.append(job)
                    continue
                most_jobs = present_when_last[job.position]
                if most_jobs >= model.stations[job.station].capacity:
                    most_jobs = most_when_full[job.station]  # later jobs wait at the door, and count too
                if most_jobs < needed:
                    jobs.append(job)
            if len(jobs) == len(stuck):
                return jobs

    def _fewest_to_jockey(self, origin: str, staying: Counter[str]) -> float | None:
        """How many jobs `origin` must have for one to jockey, if the others lose all but those `staying`."""
        model, needed = self._model, []
        for target in routes_of(model).jockeying_group(origin):
            if target != origin and staying[target] < model.stations[target].capacity:
                lead = least_lead(model, origin, target, self._end)
                if lead is not None:
                    needed.append(staying[target] + lead)
        return min(needed, default=None)

    def _present_when_last(self) -> list[float]:
        """For each job in a group, the jobs at its station once those that joined later have jockeyed."""
        jobs, grouped = self._state.jobs, self._model.derived(Doors).by_station
        present = np.zeros(len(jobs.event))
        for index, name in enumerate(self._model.stations):
            if name in grouped:
                here = jobs.station == index
                joined = np.sort(jobs.time[here & (jobs.event == ARRIVE)])
                later = len(joined) - np.searchsorted(joined, jobs.time[here], side="right")
                present[here] = here.sum() - later
        counts: list[float] = present.tolist()
        return counts

    def _most_when_full(self, stuck: list[_Job], staying: Counter[str]) -> dict[str, float]:
        """For each station of a group, the most jobs that can be present and at its door at once."""
        jobs, stations = self._state.jobs, self._model.stations
        present = dict(zip(stations, np.bincount(jobs.station, minlength=len(stations)), strict=True))
        awaited = np.bincount(jobs.awaited[jobs.event == BLOCK], minlength=len(stations))
        at_door = dict(zip(stations, awaited.tolist(), strict=True))
        blocked = Counter(job.station for job in stuck if job.awaited is not None)
        occupied = {name for name in stations if present[name] > blocked[name]}
        full_for_good = {name for name in staying if staying[name] >= stations[name].capacity}
        yet_to_come = self._model.derived(Doors).yet_to_come(occupied, full_for_good, blocked)
        return {name: stations[name].capacity + at_door[name] + more for name, more in yet_to_come.items()}


class _HeldResources:
    """The room, servers and units that some jobs keep from all others from `time` on, if they never move."""

    def __init__(self, model: Model, jobs: list[_Job], time: float, *, over_pools: bool = True):
        self._model = model
        self._time = time
        self._over_pools = over_pools
        self.holders: dict[_Need, set[_Job]] = defaultdict(set)
        self._left = dict(model.pools)
        self._jammed: dict[str, bool] = {}  # worked out when it is asked for
        for job in jobs:
            for need in self._held_by(job):
                self.holders[need].add(job)
                if need.kind == "units":
                    self._left[need.name] -= job.held[need.name]

    def release(self, job: _Job) -> list[_Need]:
        """Take it that `job` may move after all, and return what it held."""
        kept = self._held_by(job)
        for need in kept:
            self.holders[need].remove(job)
            if need.kind == "units":
                self._left[need.name] += job.held[need.name]
        self._jammed.pop(job.station, None)
        return kept

    def _held_by(self, job: _Job) -> list[_Need]:
        kept = [_Need("room", job.station)]
        if job.awaited is not None:
            kept.append(_Need("server", job.station))
        if self._over_pools:
            kept += [_Need("units", pool) for pool in job.held]
        return kept

    def _is_jammed(self, name: str) -> bool:
        """Whether blocked jobs hold all its servers. A station that is merely closed waits for no job."""
        if name not in self._jammed:
            blocked = [job.server for job in self.holders.get(_Need("server", name), ())]
            since = _no_server_from(self._model, self._model.stations[name], blocked) if blocked else math.inf
            self._jammed[name] = since <= self._time
        return self._jammed[name]

    def unmet_needs(self, job: _Job) -> Iterator[_Need]:
        """What `job` needs to move on, and can never have."""
        if job.awaited is not None:
            room = _Need("room", job.awaited)
            if len(self.holders.get(room, ())) >= self._model.stations[job.awaited].capacity:
                yield room
            return
        if self._is_jammed(job.station):
            yield _Need("server", job.station)
        if not job.started:
            for name, units in self._model.stations[job.station].take.items():
                if name in self._left and self._left[name] < units:
                    yield _Need("units", name)


def _stuck_among(model: Model, jobs: list[_Job], time: float, *, over_pools: bool = True) -> list[_Job]:
    """The largest set of `jobs` that keep one another from moving from `time` on, if none jockeys."""
    held = _HeldResources(model, jobs, time, over_pools=over_pools)
    waiting_for: dict[_Need, list[_Job]] = defaultdict(list)
    for job in jobs:
        for need in held.unmet_needs(job):
            waiting_for[need].append(job)
    stuck, doubtful = set(jobs), set(jobs)
    while freed := {job for job in doubtful if not any(held.unmet_needs(job))}:
        stuck -= freed
        # Only those that waited for the freed jobs are looked at again, so a long line costs little.
        released = {need for job in freed for need in held.release(job)}
        doubtful = {job for need in released for job in waiting_for[need] if job in stuck}
    return [job for job in jobs if job in stuck]


def _in_circles(model: Model, stuck: list[_Job], time: float) -> list[_Job]:
    """The `stuck` jobs that are in a circle, and not merely held up behind one.

    A circle is a strongly connected component of the wait-for graph that no edge leaves.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    held = _HeldResources(model, stuck, time)
    # A job leads to its needs, and a need to the jobs that keep it.
    numbers: dict[Hashable, int] = {node: number for number, node in enumerate([*stuck, *held.holders])}
    edges = [(numbers[job], numbers[need]) for job in stuck for need in held.unmet_needs(job)]
    edges += [(numbers[need], numbers[job]) for need, jobs in held.holders.items() for job in jobs]
    tails, heads = np.array(edges).T
    graph = coo_array((np.ones(len(edges)), (tails, heads)), shape=(len(numbers), len(numbers)))
    _, component = connected_components(graph, connection="strong")
    leaves_component = component[tails] != component[heads]
    held_up = set(component[tails[leaves_component]].tolist())
    return [job for job in stuck if component[numbers[job]] not in held_up]


# What the shifts still allow


def _shift_changes(model: Model, station: Station) -> list[float]:
    """The times at which one shift gives way to the next. There are none if the shifts repeat."""
    if station.shifts is None or station.shifts.repeat:
        return []
    clock = Clock.of(model)
    changes: list[float] = clock.time(clock.written(station.shifts.periods[:-1]).cumsum()).tolist()
    return changes


def _no_server_from(model: Model, station: Station, blocked: Iterable[int]) -> float:
    """The time from which no server but the `blocked` ones is ever on duty, or `inf` if there is none."""
    numbers, shifts = set(blocked), station.shifts
    # A shift of n servers has the numbers 1 to n on duty, so the lowest that is not blocked decides.
    first_free = next(number for number in count(1) if number not in numbers)
    if first_free > station.servers:
        return 0.0
    if shifts is None or shifts.repeat or shifts.servers[-1] >= first_free:
        return math.inf
    last = max(index for index, servers in enumerate(shifts.servers) if servers >= first_free)
    return _shift_changes(model, station)[last]


def least_lead(model: Model, origin: str, target: str, time: float) -> float | None:
    """How many more jobs `origin` must have for one to jockey at `time` or later. `None` if none ever can."""
    origin_shift = bisect_right(_shift_changes(model, model.stations[origin]), time)
    target_shift = bisect_right(_shift_changes(model, model.stations[target]), time)
    return model.derived(Timetables).least_lead(origin, origin_shift, target, target_shift)
