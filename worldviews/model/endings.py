"""Checks, without running a model, whether its run has a way to end.

A run ends in one of these ways:

- at the time `until`;
- when the number of jobs that have exited reaches `departures`;
- without `until`, when the sources have stopped and every job has left;
- without `until`, at a *deadlock*, where full stations block one another in a circle, or at a *stall*, where
  the jobs that are left wait for something that will never come.

Only *customers* count as exits or as jobs left. The other jobs, those of a *resident* source, are part of the
plant, such as a supplier that goes round for ever.

`check_can_end` is called when a run is prepared and not when the model is loaded, because the caller may
supply `until` only then.
"""

import math

from worldviews.errors import ModelError, bad_value
from worldviews.model.facts import interruption_fates, may_balk, may_renege, routes_of, when_full
from worldviews.model.sources_and_stations import Profile, Shifts
from worldviews.model.spec import EXIT, Model, Station
from worldviews.model.table import plain_data


def check_can_end(model: Model) -> None:
    """Raise `ModelError` if the model is certain to run for ever, or its warm-up takes the whole run.

    A model that merely may run for ever is accepted. A watchdog stops it during the run if it gets nowhere.
    """
    _check_periods_take_time(model)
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
    visited = routes_of(model).visited  # for each source, the stations that its jobs can reach, and `EXIT`
    if model.departures is not None:
        # A source's `jobs` is the most that it can make, which may be `inf`.
        most_exits = sum(source.jobs for name, source in customers.items() if EXIT in visited[name])
        if most_exits >= model.departures:
            return
    # The only way left is for every source to stop, and for every customer to leave.
    for name in model.sources:
        _check_source_ends(model, name)


def _check_source_ends(model: Model, name: str) -> None:
    """Refuse a source that never stops, or whose jobs are certain to stay for ever."""
    source = model.sources[name]
    visited = routes_of(model).visited[name]
    if not source.stops:
        if model.departures is not None:  # The caller has found that too few jobs can exit to reach it.
            problem = "cannot end the run: so many jobs never exit; set until"
            raise bad_value(model.departures, problem, "departures")
        problem = "never stops, so the run cannot end; set until or departures, or give the source a limit"
        raise ModelError(problem, ("sources", name))
    if source.resident or EXIT in visited:
        return
    # This source's jobs have no route to the exit. The run can still end if none enters, or all drop out.
    if source.stops_by_chance:
        return  # the source may stop before it has made any job
    entrances_can_fill = all(model.stations[place].capacity < math.inf for place in source.destinations)
    if len(model.sources) > 1 and entrances_can_fill:
        return  # another source may fill those stations first, so that all this source's jobs are lost
    if not any(_can_leave_unserved(model.stations[place], name) for place in visited):
        raise ModelError("its jobs never leave, so the run cannot end; set until", ("sources", name))


def _check_periods_take_time(model: Model) -> None:
    """Refuse shifts or an arrival profile whose periods would all last no time.

    A model's `resolution`, if it has one, is the step to which all times are rounded.
    """
    if model.resolution is None:
        return
    for path, table in model.tables():
        if isinstance(table, Shifts | Profile) and max(table.periods) <= model.resolution / 2:
            problem = f"would all be rounded to 0; make resolution, {plain_data(model.resolution)}, finer"
            raise bad_value(plain_data(table.lengths), problem, *path, "lengths")


def _may_keep_jobs_waiting(station: Station) -> bool:
    """Whether jobs may wait at `station` for ever.

    They may if its last shift has no servers, or if they must `take` units from a pool or a stock in order to
    start, since those can run out.
    """
    closes_for_good = station.shifts is not None and station.shifts.closed_from is not None
    return closes_for_good or bool(station.take)


def can_stall(model: Model) -> bool:
    """Whether a stall is possible: every source stops, and a station may keep jobs waiting for ever."""
    all_stop = all(source.stops for source in model.sources.values())
    return all_stop and any(_may_keep_jobs_waiting(station) for station in model.stations.values())


def can_deadlock(model: Model) -> bool:
    """Whether a deadlock is possible: there is a cycle of stations that all block jobs when full."""
    blocking = {name: station for name, station in model.stations.items() if when_full(station) == "block"}
    onward = {name: _destinations(station) - {name} for name, station in blocking.items()}
    # A station that leads to no other blocking station cannot be on a cycle. Remove such dead ends until
    # there are no more. If any stations remain, each leads to another, so they contain a cycle.
    while True:
        dead_ends = [name for name, targets in onward.items() if onward.keys().isdisjoint(targets)]
        if not dead_ends:
            return bool(onward)
        for name in dead_ends:
            del onward[name]


def _destinations(station: Station) -> set[str]:
    """The places to which the jobs of any source may go from `station`."""
    return {place for table in (station, *station.by_source.values()) for place in table.destinations}


def _can_leave_unserved(station: Station, source: str) -> bool:
    """Whether a job of `source` can be scrapped, be lost, give up waiting or refuse to join at `station`."""
    return (
        "scrap" in interruption_fates(station).values()
        or when_full(station) == "lose"
        or may_renege(station, [source])
        or may_balk(station, [source])
    )
