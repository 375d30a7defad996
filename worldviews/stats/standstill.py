"""Finds a deadlock or a stall in the state in which a trajectory leaves its jobs."""

import math
from collections.abc import Iterable, Mapping
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Model, Station
from worldviews.model.facts import impatient, reachable
from worldviews.rules.records import ARRIVE, BLOCK, INTERRUPT, START
from worldviews.stats.open_jobs import OpenJobs
from worldviews.stats.totals import PHASES, WAITING, Totals
from worldviews.streams import Clock
from worldviews.streams.draws import has_stopped


def find_deadlock(model: Model, open_jobs: OpenJobs, end: float) -> dict[str, Any] | None:
    """The time and the stations of the earliest deadlock. Those merely held up behind it are left out."""
    jobs, sources, awaited = open_jobs.states(), open_jobs.sources, open_jobs.awaited
    names = list(model.stations)
    stuck: dict[str, set[str]] = {}
    since: dict[str, float] = {}
    for index in set(jobs.station[jobs.event == BLOCK].tolist()):
        station, here = model.stations[names[index]], jobs.station == index
        blocked = here & (jobs.event == BLOCK)
        everyone = blocked.sum() == here.sum()
        taken = 0.0 if everyone else _no_server_from(model, station, jobs.server[blocked].tolist())
        if (
            here.sum() == station.capacity
            and taken <= end
            and not (here & (jobs.event == START)).any()
            and not _may_renege(model, station, sources[here & (jobs.event == ARRIVE)])
        ):
            stuck[names[index]] = {names[target] for target in awaited[blocked].tolist()}
            since[names[index]] = max(float(jobs.time[here].max()), taken)

    # A knot is a set of stuck stations that wait only for one another, each in the end for all.
    ahead = {name: reachable([name], lambda place: stuck.get(place, ())) for name in stuck}
    knots = [group for name, group in ahead.items() if all(name in ahead.get(other, ()) for other in group)]
    if not knots:
        return None
    formed = [max(since[name] for name in knot) for knot in knots]
    first = set().union(*(knot for knot, time in zip(knots, formed, strict=True) if time == min(formed)))
    return {"time": min(formed), "stations": [name for name in names if name in first]}


def find_stall(
    model: Model, totals: Totals, available: Mapping[str, int], end: float, replication: int
) -> dict[str, Any] | None:
    """Since when the run has stalled, and what each station where a job waits lacks."""
    jobs, sources, awaited = totals.open_jobs.states(), totals.open_jobs.sources, totals.open_jobs.awaited
    if not totals.customer[sources].any() or (jobs.event == START).any():
        return None
    names, waiting = list(model.stations), PHASES[jobs.event] == WAITING
    lacks: dict[str, list[str]] = {}
    all_stuck, one_starved = totals.last_move, math.inf
    for index in np.unique(jobs.station[waiting]).tolist():
        station, here = model.stations[names[index]], jobs.station == index
        blocked = here & (jobs.event == BLOCK)
        resumes = (here & (jobs.event == INTERRUPT)).any()  # such a job is next, and has its units
        short = [name for name, units in station.take.items() if available[name] < units and not resumes]
        closed = _no_server_from(model, station, ())
        taken = _no_server_from(model, station, jobs.server[blocked].tolist())
        if _may_renege(model, station, sources[here & (jobs.event == ARRIVE)]):
            return None
        all_stuck = max(all_stuck, 0.0 if short else taken)
        one_starved = min(one_starved, 0.0 if short else closed)
        lacks[names[index]] = short
        if closed <= end:
            short.append("a server on duty")
        elif taken <= end:
            short += [f"room at {names[target]}" for target in np.unique(awaited[blocked]).tolist()]
    time = max(all_stuck, one_starved)
    if time > end:
        return None
    # A trajectory does not show whether a source has set its next timer, so the source's draws are replayed.
    for (name, source), made in zip(model.sources.items(), totals.made.tolist(), strict=True):
        if not source.stops or not has_stopped(model, replication, name, -(-made // source.batch)):
            return None
    return {"time": time, "stations": lacks}


def _may_renege(model: Model, station: Station, sources: NDArray[np.intp]) -> bool:
    names = list(model.sources)
    return impatient(station, [names[source] for source in set(sources.tolist())])


def _no_server_from(model: Model, station: Station, blocked: Iterable[int]) -> float:
    """The time from which no server but the `blocked` ones is ever on duty, or `inf` if there is none."""
    numbers, shifts = set(blocked), station.shifts
    first_free = next(number for number in count(1) if number not in numbers)
    if first_free > station.servers:
        return 0.0
    if shifts is None or shifts.repeat or shifts.servers[-1] >= first_free:
        return math.inf
    last = max(index for index, servers in enumerate(shifts.servers) if servers >= first_free)
    clock = Clock.of(model)
    return float(clock.time(clock.written(shifts.periods).cumsum())[last])
