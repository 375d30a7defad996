"""Whether a run is over, judged at the end of an instant."""

import math

from worldviews.harness.audit.replay import Ledger
from worldviews.harness.audit.state import Station
from worldviews.model import Model
from worldviews.model.doors import Doors
from worldviews.model.endings import can_deadlock
from worldviews.streams.timetables import Timetables


def ending(model: Model, ledger: Ledger, stirred: list[Station]) -> tuple[str, bool]:
    """How the run has ended, or "", and whether that is certain: unknown draws may have stopped a source."""
    if ledger.exits >= (model.departures or math.inf):
        return f"with departure {model.departures:,}", True
    if model.until is not None:
        return "", False
    # With jockeying, a step at a station that blocks nobody can settle a deadlock elsewhere.
    suspect = model.jockeying or any(station.door or station.blocked for station in stirred)
    if suspect and model.derived(can_deadlock) and _deadlocked(model, ledger.stations):
        return "in deadlock", True
    if any(source.timer and not source.may_stop for source in ledger.sources):
        return "", False
    certain = not any(source.timer for source in ledger.sources)
    if not ledger.customers:
        return "with no job left", certain
    if not _no_job_can_move(model, ledger.stations):
        return "", False
    starved = any(_is_starved(station) for station in ledger.stations if station.queue)
    return "in a stall" if starved else "in deadlock", certain


def _deadlocked(model: Model, stations: list[Station]) -> bool:
    """Whether some stations can pass on a job only to one another, and have no room for it."""
    stuck = {station for station in stations if _stands_still(station)}
    while loose := _waiting_for_others(stuck) or _open_to_jockeying(model, stations, stuck):
        stuck -= loose
    return bool(stuck)


def _stands_still(station: Station) -> bool:
    if station.serving or not station.blocked:
        return False
    return not station.queue or (_all_blocked(station) and not _impatient(station))


def _waiting_for_others(stuck: set[Station]) -> set[Station]:
    """A job is blocked only by a full station, so one that is stuck will never admit it."""
    return {
        station
        for station in stuck
        if any(server.job.target not in stuck for server in station.servers.values() if server.job)
    }


def _open_to_jockeying(model: Model, stations: list[Station], stuck: set[Station]) -> set[Station]:
    """Those from which a job may jockey. At a full station, jobs that come to its door may make it."""
    grouped = [station for station in stuck if station.group is not None]
    if not grouped:
        return set()
    full = {station.name for station in stuck if station.load >= station.spec.capacity}
    blocked = {station.name: station.blocked for station in stuck}
    occupied = {station.name for station in stations if station.present > blocked.get(station.name, 0)}
    yet_to_come = model.derived(Doors).yet_to_come(occupied, full, blocked)
    loose = set()
    for station in grouped:
        more = yet_to_come[station.name] if station.name in full else 0
        if _may_jockey(model, station, station.load + more, stuck):
            loose.add(station)
    return loose


def _no_job_can_move(model: Model, stations: list[Station]) -> bool:
    if any(station.serving for station in stations):
        return False
    waiting = [station for station in stations if station.queue]
    if any(_impatient(station) or not (_is_starved(station) or _all_blocked(station)) for station in waiting):
        return False
    everywhere = set(stations)
    return not any(_may_jockey(model, station, station.load, everywhere) for station in waiting)


def _may_jockey(model: Model, origin: Station, jobs: float, stuck: set[Station]) -> bool:
    """Whether a job may ever move while `origin` has so many `jobs`. Those `stuck` keep theirs."""
    if origin.group is None or not origin.unstarted:
        return False
    timetables = model.derived(Timetables)
    for target in origin.group.stations:
        lead = timetables.least_lead(origin.name, origin.rota.shift, target.name, target.rota.shift)
        if target is origin or lead is None:
            continue
        if target not in stuck or (target.load < target.spec.capacity and jobs - target.load >= lead):
            return True
    return False


def _is_starved(station: Station) -> bool:
    """Whether the next job lacks units, or the station is closed for good."""
    return bool(station.lacks()) or station.most_to_come == 0


def _all_blocked(station: Station) -> bool:
    """Whether every server that is on duty, or will be, holds a job. None of them is in service."""
    return all(x.job for x in station.servers.values() if x.number <= station.most_to_come)


def _impatient(station: Station) -> bool:
    return any(job.patience for job in station.queue)
