"""Whether a run is over, judged at the end of an instant."""

import math

from worldviews.harness.audit.ledger import Ledger
from worldviews.harness.audit.state import Station
from worldviews.model import Model


def ending(model: Model, ledger: Ledger, stirred: list[Station]) -> tuple[str, bool]:
    """How the run has ended, or "", and whether that is certain: unknown draws may have stopped a source."""
    if ledger.exits >= (model.departures or math.inf):
        return f"with departure {model.departures:,}", True
    if model.until is not None:
        return "", False
    if any(station.door or station.blocked for station in stirred) and _deadlocked(ledger.stations):
        return "in deadlock", True
    if any(source.timer and not source.may_stop for source in ledger.sources):
        return "", False
    certain = not any(source.timer for source in ledger.sources)
    if not ledger.customers:
        return "with no job left", certain
    return ("in a stall", certain) if _stalled(ledger.stations) else ("", False)


def _deadlocked(stations: list[Station]) -> bool:
    """Whether some stations are full, and can make room only by sending a job to one another."""
    stuck = {station for station in stations if _is_stuck(station)}
    while loose := {a for a in stuck for x in a.servers.values() if x.job and x.job.target not in stuck}:
        stuck -= loose
    return bool(stuck)


def _is_stuck(station: Station) -> bool:
    if station.present < station.spec.capacity or station.serving or not station.blocked:
        return False
    return not station.queue or (_all_blocked(station) and not _impatient(station))


def _stalled(stations: list[Station]) -> bool:
    if any(station.serving for station in stations):
        return False
    waiting = [station for station in stations if station.queue]
    others = [station for station in waiting if not (station.lacks() or station.most_to_come == 0)]
    return len(others) < len(waiting) and all(map(_all_blocked, others)) and not any(map(_impatient, waiting))


def _all_blocked(station: Station) -> bool:
    """Whether every server that is on duty, or will be, holds a job. None of them is in service."""
    return all(x.job for x in station.servers.values() if x.number <= station.most_to_come)


def _impatient(station: Station) -> bool:
    return any(job.patience for job in station.queue)
