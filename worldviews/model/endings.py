"""Whether a model has a way to end. Checked when a run starts, since `until` may be given only then."""

import math

from worldviews.errors import ModelError, bad_value
from worldviews.model.facts import interruption_fates, may_balk, may_renege, routes_of, when_full
from worldviews.model.sources_and_stations import Profile, Shifts
from worldviews.model.spec import EXIT, Model, Station
from worldviews.model.table import plain_data


def check_can_end(model: Model) -> None:
    """Refuse a model that is certain to run for ever. One that only may is left to the watchdog."""
    _check_periods(model)
    if model.until is not None:
        if model.warmup and model.warmup >= model.until:
            problem = f"leaves no time to observe; make it less than until, {plain_data(model.until)}"
            raise bad_value(plain_data(model.warmup), problem, "warmup")
        return
    customers = {name: source for name, source in model.sources.items() if not source.resident}
    if not customers:
        raise ModelError("are all resident, so nothing ends the run; set until", ("sources",))
    if can_deadlock(model) or can_stall(model):
        return  # either would end the run
    visited = routes_of(model).visited
    if model.departures is not None:
        exits = sum(source.jobs for name, source in customers.items() if EXIT in visited[name])
        if exits >= model.departures:
            return
    for name in model.sources:
        _check_source_ends(model, name)


def _check_source_ends(model: Model, name: str) -> None:
    """Refuse a source that never stops, or whose jobs are certain to stay for ever."""
    source, visited = model.sources[name], routes_of(model).visited[name]
    if not source.stops:
        if model.departures is not None:
            problem = "cannot end the run: so many jobs never exit; set until"
            raise bad_value(model.departures, problem, "departures")
        problem = "never stops, so the run cannot end; set until or departures, or give the source a limit"
        raise ModelError(problem, ("sources", name))
    if source.resident or EXIT in visited:
        return
    if source.stops_by_chance:
        return  # it may make no job at all
    if len(model.sources) > 1 and all(model.stations[s].capacity < math.inf for s in source.destinations):
        return  # another source's jobs may fill the stations first, and these all be lost
    if not any(_can_drop(model.stations[place], name) for place in visited):
        raise ModelError("its jobs never leave, so the run cannot end; set until", ("sources", name))


def _check_periods(model: Model) -> None:
    """Refuse shifts or a profile whose periods would all be rounded to nothing, so that no time passes."""
    if model.resolution is None:
        return
    for path, table in model.tables():
        if isinstance(table, Shifts | Profile) and max(table.periods) <= model.resolution / 2:
            problem = f"would all be rounded to 0; make resolution, {plain_data(model.resolution)}, finer"
            raise bad_value(plain_data(table.lengths), problem, *path, "lengths")


def _may_keep_jobs_waiting(station: Station) -> bool:
    closes_for_good = station.shifts is not None and station.shifts.closed_from is not None
    return closes_for_good or bool(station.take)


def can_stall(model: Model) -> bool:
    """Whether every source stops, and a job may then wait for ever for units or at a closed station."""
    all_stop = all(source.stops for source in model.sources.values())
    return all_stop and any(_may_keep_jobs_waiting(station) for station in model.stations.values())


def can_deadlock(model: Model) -> bool:
    """Whether some stations that block lie on a cycle of routes."""
    blocking = {name: station for name, station in model.stations.items() if when_full(station) == "block"}
    onward = {name: _destinations(station) - {name} for name, station in blocking.items()}
    # A station that leads to none of the others is on no cycle. What is left when all such are gone has one.
    while True:
        dead_ends = [name for name, targets in onward.items() if onward.keys().isdisjoint(targets)]
        if not dead_ends:
            return bool(onward)
        for name in dead_ends:
            del onward[name]


def _destinations(station: Station) -> set[str]:
    return {place for table in (station, *station.by_source.values()) for place in table.destinations}


def _can_drop(station: Station, source: str) -> bool:
    """Whether a job of `source` can leave the system at `station` without an exit."""
    return (
        "scrap" in interruption_fates(station).values()
        or when_full(station) == "lose"
        or may_renege(station, [source])
        or may_balk(station, [source])
    )
