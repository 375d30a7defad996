"""Whether a run is over, judged at the end of an instant.

The words *stuck*, *jammed*, *at rest* and *stall* are those of "How a run ends" in docs/rules.md.
"""

import math
from typing import NamedTuple

from worldviews.harness.audit.replay import Replay
from worldviews.harness.audit.state import Station
from worldviews.model import Model
from worldviews.model.doors import Doors
from worldviews.model.endings import can_deadlock
from worldviews.streams.timetables import Timetables


class Ending(NamedTuple):
    """How a run has ended. It is not `certain` if the draws are unknown, and a source may yet go on."""

    how: str
    certain: bool


def find_ending(model: Model, replay: Replay, changed: list[Station]) -> Ending | None:
    """The ending that the run has reached, if any. `changed` are the stations that this instant touched."""
    if replay.departures >= (model.departures or math.inf):
        return Ending(f"with departure {model.departures:,}", certain=True)
    if model.until is not None:
        return None
    # With jockeying, a step at a station that blocks nobody can settle a deadlock elsewhere.
    may_be_new_deadlock = model.jockeying or any(station.door or station.blocked for station in changed)
    if may_be_new_deadlock and model.derived(can_deadlock) and _stuck_stations(model, replay.stations):
        return Ending("in deadlock", certain=True)

    if any(source.timer and not source.may_have_stopped for source in replay.sources):
        return None
    certain = not any(source.timer for source in replay.sources)
    if not replay.non_residents:
        return Ending("with no job left", certain)
    if not _is_at_rest(model, replay.stations):
        return None
    if any(_is_starved(station) for station in replay.stations if station.queue):
        return Ending("in a stall", certain)
    return Ending("in deadlock", certain)


def _stuck_stations(model: Model, stations: list[Station]) -> set[Station]:
    """The stations that are stuck together: of those that stand still, all that have no way out.

    A station with a way out may free those that wait for it, so the search repeats until it drops no more.
    """
    stuck = {station for station in stations if _stands_still(station)}
    while True:
        with_way_out = {station for station in stuck if _waits_for_others(station, stuck)}
        if not with_way_out:
            with_way_out = _open_to_jockeying(model, stations, stuck)
        if not with_way_out:
            return stuck
        stuck -= with_way_out


def _stands_still(station: Station) -> bool:
    """Whether a station holds a blocked job, and none of its other jobs can start, finish or renege."""
    if station.serving or not station.blocked:
        return False
    return not station.queue or (_is_jammed(station) and not _has_impatient_job(station))


def _waits_for_others(station: Station, stuck: set[Station]) -> bool:
    """Whether a blocked job of `station` waits for a station that is not stuck, and so may yet have room."""
    return any(server.job.target not in stuck for server in station.servers.values() if server.job)


def _open_to_jockeying(model: Model, stations: list[Station], stuck: set[Station]) -> set[Station]:
    """Those of `stuck` from which a job may jockey."""
    grouped = [station for station in stuck if station.group is not None]
    if not grouped:
        return set()
    full = {station.name for station in stuck if station.full}
    blocked = {station.name: station.blocked for station in stuck}
    occupied = {station.name for station in stations if station.present > blocked.get(station.name, 0)}
    yet_to_come = model.derived(Doors).yet_to_come(occupied, full, blocked)
    found = set()
    for station in grouped:
        most_jobs: float = station.length
        if station.full:  # jobs that come to its door add to its excess, and so may cause a move
            most_jobs += yet_to_come[station.name]
        if _may_jockey_later(model, station, most_jobs, stuck):
            found.add(station)
    return found


def _is_at_rest(model: Model, stations: list[Station]) -> bool:
    """Whether no job can ever move again, given that the sources have stopped."""
    if any(station.serving for station in stations):
        return False
    with_queue = [station for station in stations if station.queue]
    for station in with_queue:
        can_never_start = _is_starved(station) or _is_jammed(station)
        if _has_impatient_job(station) or not can_never_start:
            return False
    all_stations = set(stations)
    return not any(_may_jockey_later(model, station, station.length, all_stations) for station in with_queue)


def _may_jockey_later(model: Model, origin: Station, jobs: float, stuck: set[Station]) -> bool:
    """Whether a job may ever leave `origin` while it has so many `jobs`. The `stuck` stations keep theirs."""
    if origin.group is None or not origin.unstarted:
        return False
    timetables = model.derived(Timetables)
    for target in origin.group.stations:
        # The lead is how many more jobs `origin` must have than `target` for one to move.
        lead = timetables.least_lead(origin.name, origin.shift, target.name, target.shift)
        if target is origin or lead is None:
            continue
        if target not in stuck or (not target.full and jobs - target.length >= lead):
            return True
    return False


def _is_starved(station: Station) -> bool:
    """Whether the next job in the queue lacks units, or the station is closed for good."""
    return bool(station.shortages(station.queue[0])) or station.most_on_duty == 0


def _is_jammed(station: Station) -> bool:
    """Whether every server that is on duty, or will be, holds a job. The caller knows that none is served."""
    return all(server.job for server in station.servers.values() if server.number <= station.most_on_duty)


def _has_impatient_job(station: Station) -> bool:
    return any(job.patience for job in station.queue)
