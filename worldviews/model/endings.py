"""Whether a model has a way to end. Checked when a run starts, since `until` may be given only then."""

import math

from worldviews.errors import ModelError, refuse
from worldviews.model.facts import impatient, interruptions, routes_of, when_full
from worldviews.model.spec import EXIT, Model, Station
from worldviews.model.table import plain


def check_can_end(model: Model) -> None:
    """Refuse a model that is certain to run for ever. One that only may is left to the watchdog."""
    if model.until is not None:
        if model.warmup and model.warmup >= model.until:
            problem = f"leaves no time to observe; make it less than until, {plain(model.until)}"
            raise refuse(plain(model.warmup), problem, "warmup")
        return
    if can_deadlock(model):
        return
    visited = routes_of(model).visited
    if model.departures is not None:
        exits = sum(model.sources[name].jobs for name, places in visited.items() if EXIT in places)
        if exits >= model.departures:
            return
    for name, source in model.sources.items():
        if source.jobs == math.inf:
            if model.departures is not None:
                raise refuse(
                    model.departures, "cannot end the run: so many jobs never exit; set until", "departures"
                )
            problem = (
                "never stops, so the run cannot end; set until or departures, or give the source a limit"
            )
            raise ModelError(problem, ("sources", name))
        stations = [model.stations[place] for place in visited[name] if place != EXIT]
        # Another source's jobs may fill the stations first, and these all be lost.
        crowded = len(model.sources) > 1 and all(
            model.stations[s].capacity < math.inf for s in source.destinations
        )
        if (
            not crowded
            and EXIT not in visited[name]
            and not any(_can_drop(station, name) for station in stations)
        ):
            raise ModelError("its jobs never leave, so the run cannot end; set until", ("sources", name))


def can_deadlock(model: Model) -> bool:
    """Whether some stations that block lie on a cycle of routes."""
    blocking = {name: station for name, station in model.stations.items() if when_full(station) == "block"}
    onward = {
        name: {place for table in (station, *station.by_source.values()) for place in table.destinations}
        - {name}
        for name, station in blocking.items()
    }
    while ends := [name for name, places in onward.items() if onward.keys().isdisjoint(places)]:
        for name in ends:
            del onward[name]
    return bool(onward)


def _can_drop(station: Station, source: str) -> bool:
    return (
        "scrap" in interruptions(station).values()
        or when_full(station) == "lose"
        or impatient(station, [source])
    )
