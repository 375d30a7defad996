"""Decides whether the rules say that a run is over. The auditor calls `find_ending` after each instant.

An instant is all that happens at one time. Apart from its time limit, `until`, a run ends when enough jobs
have departed, when no job is left and none will come, or when jobs are left that can never move. The last
case needs some terms:

- A job is *blocked* if it has finished, but keeps its server while it waits at the *door* of a full station.
- A station is *jammed* if every server that is on duty, now or later, holds a blocked job.
- A station is *starved* if its next job lacks units of a pool or stock, or no server will be on duty again.
- A set of stations is *stuck* if their blocked jobs wait only for stations of the set, and none of their
  other jobs can move. This is a *deadlock*, and ends the run even if other stations are still working.
- A run is *at rest* if the sources have stopped and no job can move. It has ended in a *stall* if a station
  with a queue is starved, and otherwise in a deadlock.

A waiting job can also move by reneging (giving up) or by jockeying (changing to another queue of its group).
"How a run ends" in docs/rules.md has the exact definitions.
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
    """How a run has ended."""

    how: str  # words for a message, such as "in deadlock"
    certain: bool  # false if the run's random draws are unknown, and a source may yet send another job


def find_ending(model: Model, replay: Replay, changed: list[Station]) -> Ending | None:
    """Return the ending that the run has reached, or `None` if it goes on.

    `replay` is the state after the records so far, and `changed` are the stations that this instant touched.
    """
    if replay.departures >= (model.departures or math.inf):
        return Ending(f"with departure {model.departures:,}", certain=True)
    if model.until is not None:
        return None  # the run goes on to `until` even if nothing moves, and the caller checks that time
    if _is_worth_seeking_deadlock(model, changed) and _stuck_stations(model, replay.stations):
        return Ending("in deadlock", certain=True)

    # A source has a `timer` for its next arrival until it has surely stopped. If the draws are unknown, that
    # timer may be for an arrival that never comes, and the source then `may_have_stopped`.
    another_job_will_come = any(source.timer and not source.may_have_stopped for source in replay.sources)
    if another_job_will_come:
        return None
    certain = not any(source.timer for source in replay.sources)
    if replay.non_residents == 0:  # a resident job, such as a supplier, does not keep a run going
        return Ending("with no job left", certain)
    if not _is_at_rest(model, replay.stations):
        return None
    if any(_is_starved(station) for station in replay.stations if station.queue):
        return Ending("in a stall", certain)
    return Ending("in deadlock", certain)


def _is_worth_seeking_deadlock(model: Model, changed: list[Station]) -> bool:
    """Whether this instant can have completed a deadlock. If not, the stations need not be searched."""
    blocking_has_changed = any(station.door or station.jobs_blocked for station in changed)
    # With jockeying, a step at any station can take away a waiting job's last chance to change queues.
    if not blocking_has_changed and not model.jockeying:
        return False
    return model.derived(can_deadlock)  # `derived` calls the function on the model, and caches the result


def _stuck_stations(model: Model, stations: list[Station]) -> set[Station]:
    """Return the stations that are stuck, if any.

    Begin with all the stations at which nothing is happening, and drop those from which a job may still get
    out. A dropped station may later have room for the jobs that wait for it, so repeat until no more are
    dropped.
    """
    stuck = {station for station in stations if _stands_still(station)}
    while True:
        with_way_out = {station for station in stuck if _waits_for_unstuck_station(station, stuck)}
        if not with_way_out:
            with_way_out = _with_job_that_may_jockey(model, stations, stuck)
        if not with_way_out:
            return stuck
        stuck -= with_way_out


def _stands_still(station: Station) -> bool:
    """Whether a station holds a blocked job, and none of its other jobs can start, finish or renege."""
    if station.jobs_in_service or not station.jobs_blocked:
        return False
    if not station.queue:
        return True
    return _is_jammed(station) and not _has_impatient_job(station)


def _waits_for_unstuck_station(station: Station, stuck: set[Station]) -> bool:
    """Whether a blocked job of `station` waits for a station that is not stuck, and so may yet have room."""
    return any(server.job.target not in stuck for server in station.servers.values() if server.job)


def _with_job_that_may_jockey(model: Model, stations: list[Station], stuck: set[Station]) -> set[Station]:
    """Return the `stuck` stations that a waiting job may yet leave for another queue."""
    grouped = [station for station in stuck if station.jockeying_group is not None]
    if not grouped:
        return set()
    still_to_come = _most_jobs_still_to_come(model, stations, stuck)
    found = set()
    for station in grouped:
        most_jobs: float = station.present_or_at_door
        # Jobs that come to a full station wait at its door. They count among its jobs when queues are
        # compared, and so may yet cause a waiting job to jockey.
        if station.full:
            most_jobs += still_to_come[station.name]
        if _may_jockey_later(model, station, most_jobs, stuck):
            found.add(station)
    return found


def _most_jobs_still_to_come(model: Model, stations: list[Station], stuck: set[Station]) -> dict[str, float]:
    """Return, by station name, how many more jobs could ever be at the station's door at once."""
    full_for_good = {station.name for station in stuck if station.full}
    blocked_for_good = {station.name: station.jobs_blocked for station in stuck}
    with_other_jobs = {
        station.name for station in stations if station.jobs_present > blocked_for_good.get(station.name, 0)
    }
    return model.derived(Doors).yet_to_come(with_other_jobs, full_for_good, blocked_for_good)


def _is_at_rest(model: Model, stations: list[Station]) -> bool:
    """Whether no job can ever move again, given that the sources have stopped."""
    if any(station.jobs_in_service for station in stations):
        return False
    with_queue = [station for station in stations if station.queue]
    for station in with_queue:
        can_never_start = _is_starved(station) or _is_jammed(station)
        if _has_impatient_job(station) or not can_never_start:
            return False
    # Only jockeying could still change a station's number of jobs, so every station counts as stuck.
    stuck = set(stations)
    return not any(
        _may_jockey_later(model, station, station.present_or_at_door, stuck) for station in with_queue
    )


def _may_jockey_later(model: Model, origin: Station, origin_jobs: float, stuck: set[Station]) -> bool:
    """Whether a job may ever jockey away from `origin`, if that station has `origin_jobs` jobs.

    The `stuck` stations are taken to keep the jobs that they have, whereas any other station may empty.
    """
    if origin.jockeying_group is None or not origin.unstarted_jobs:  # an interrupted job never jockeys
        return False
    timetables = model.derived(Timetables)
    for target in origin.jockeying_group.stations:
        # The lead is how many more jobs `origin` must have than `target` for a job to move. It depends on the
        # servers on duty, so this is the least over the present shifts (`shift_position`) and those to come.
        # It is `None` if `target` never has a server on duty again.
        lead = timetables.least_lead(origin.name, origin.shift_position, target.name, target.shift_position)
        if target is origin or lead is None:
            continue
        if target not in stuck:
            return True
        if not target.full and origin_jobs - target.present_or_at_door >= lead:
            return True
    return False


def _is_starved(station: Station) -> bool:
    """Whether the next job in a station's queue lacks units, or no server will ever be on duty."""
    return bool(station.shortages(station.queue[0])) or station.most_servers_on_duty == 0


def _is_jammed(station: Station) -> bool:
    """Whether a station is jammed. It must have no job in service, so that any job on a server is blocked."""
    return all(
        server.job for server in station.servers.values() if server.number <= station.most_servers_on_duty
    )


def _has_impatient_job(station: Station) -> bool:
    return any(job.patience_timer for job in station.queue)
