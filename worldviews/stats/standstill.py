"""Finds a deadlock or a stall in the state in which a trajectory leaves its jobs."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from worldviews.model import Model
from worldviews.model.facts import impatient, routes_of
from worldviews.rules.records import ARRIVE, BLOCK, INTERRUPT, START
from worldviews.stats.deadlock import DeadlockSearch
from worldviews.stats.shifts_to_come import least_lead, no_server_from
from worldviews.stats.state import RunState
from worldviews.streams.draws import has_stopped


class Standstill(NamedTuple):
    """What a summary has under `deadlock` and `stalled`."""

    deadlock: dict[str, Any] | None = None
    stall: dict[str, Any] | None = None
    by_blocking: bool = False  # there is a deadlock that needs no pool, and only such a one ends a run


class _Queue(NamedTuple):
    """Why the jobs that wait at a station do not start. A time is `inf` if that cause never holds."""

    short_of: list[str]  # pools and stocks
    closed_from: float
    jammed_from: float
    awaited: list[str]  # by its blocked jobs


def find_standstill(model: Model, state: RunState, end: float, replication: int) -> Standstill:
    """The earliest deadlock, and the stall, that hold at `end`."""
    if not len(state.jobs.event):
        return Standstill()
    queues = _queues_at_rest(model, state, end, replication)
    search = DeadlockSearch(model, state, end, none_jockeys=queues is not None)
    deadlock = search.earliest()
    stall = None if queues is None else _stall(model, state, queues, end)
    return Standstill(deadlock, stall, deadlock is not None and search.finds_one_without_pools())


def _queues_at_rest(model: Model, state: RunState, end: float, replication: int) -> dict[str, _Queue] | None:
    """The stations at which a job waits, if no job can ever move again. Otherwise `None`."""
    jobs, names, sources = state.jobs, list(model.stations), list(model.sources)
    if (jobs.event == START).any() or not all(source.stops for source in model.sources.values()):
        return None
    queues = {}
    for index in np.unique(jobs.station[np.isin(jobs.event, (ARRIVE, INTERRUPT))]).tolist():
        station, here = model.stations[names[index]], jobs.station == index
        unstarted, blocked = here & (jobs.event == ARRIVE), here & (jobs.event == BLOCK)
        if impatient(station, [sources[source] for source in np.unique(jobs.source[unstarted])]):
            return None
        resumes = (here & (jobs.event == INTERRUPT)).any()  # such a job is next, and has its units
        queue = queues[names[index]] = _Queue(
            [name for name, units in station.take.items() if state.available[name] < units and not resumes],
            no_server_from(model, station, ()),
            no_server_from(model, station, jobs.server[blocked].tolist()),
            [names[target] for target in np.unique(jobs.awaited[blocked])],
        )
        if not queue.short_of and queue.jammed_from > end:
            return None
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
        for target in routes_of(model).beside(origin):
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


def _stall(model: Model, state: RunState, queues: dict[str, _Queue], end: float) -> dict[str, Any] | None:
    """Since when the run has stalled, and what each station where a job waits lacks."""
    resident = np.array([source.resident for source in model.sources.values()])
    if resident[state.jobs.source].all():
        return None
    one_starved = min((0.0 if x.short_of else x.closed_from for x in queues.values()), default=math.inf)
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
