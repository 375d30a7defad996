"""Finds a deadlock in the state in which a trajectory leaves its jobs."""

from typing import Any

from worldviews.model import Model
from worldviews.model.facts import reachable
from worldviews.rules.records import ARRIVE, BLOCK
from worldviews.stats.open_jobs import OpenJobs


def find_deadlock(model: Model, open_jobs: OpenJobs) -> dict[str, Any] | None:
    """The time and the stations of the earliest deadlock. Those merely held up behind it are left out."""
    jobs, sources, awaited = open_jobs.states(), open_jobs.sources, open_jobs.awaited
    names, source_names = list(model.stations), list(model.sources)
    stuck: dict[str, set[str]] = {}
    since: dict[str, float] = {}
    for index in set(jobs.station[jobs.event == BLOCK].tolist()):
        station, here = model.stations[names[index]], jobs.station == index
        blocked = here & (jobs.event == BLOCK)
        unstarted = set(sources[here & (jobs.event == ARRIVE)].tolist())
        if (
            here.sum() == station.capacity
            and blocked.sum() == min(station.servers, station.capacity)
            and all(station.patience_of(source_names[source]) is None for source in unstarted)
        ):
            stuck[names[index]] = {names[target] for target in awaited[blocked].tolist()}
            since[names[index]] = float(jobs.time[here].max())

    # A knot is a set of stuck stations that wait only for one another, each in the end for all.
    ahead = {name: reachable([name], lambda place: stuck.get(place, ())) for name in stuck}
    knots = [group for name, group in ahead.items() if all(name in ahead.get(other, ()) for other in group)]
    if not knots:
        return None
    formed = [max(since[name] for name in knot) for knot in knots]
    first = set().union(*(knot for knot, time in zip(knots, formed, strict=True) if time == min(formed)))
    return {"time": min(formed), "stations": [name for name in names if name in first]}
