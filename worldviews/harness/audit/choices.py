"""The choices that depend on the queues: the shortest, balking and jockeying.

Each check gives the problem in words, or `None`. A job at a door writes no record, so in an order other than
the rules' a queue's length may be known only between bounds.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from worldviews.harness.audit.state import Instant, Job, Station


def wrong_shortest(
    job: Job, stations: Mapping[str, Station], instant: Instant, *, by_excess: bool
) -> str | None:
    """A rival counts as better only if it is so with every job that may be unseen at its door."""
    chosen, names = job.target, job.route.to_shortest
    if chosen is None or names is None or chosen.name not in names:
        return None
    own = _standing(chosen, chosen.load, names.index(chosen.name), by_excess)
    for position, name in enumerate(names):
        rival = stations[name]
        other = _standing(rival, rival.load + instant.unseen(rival), position, by_excess)
        if rival is chosen or other >= own:
            continue
        if own.closed and not other.closed:
            why = f"as {chosen} is closed"
        elif own.full and not other.full:
            why = f"as {chosen} is full"
        elif by_excess:
            why = f"with an excess of {other.length} to {own.length} at {chosen}"
        else:
            why = f"with {other.length} jobs to {own.length} at {chosen}"
        return f"{job} must go to {rival}, {why}"
    return None


class _Standing(NamedTuple):
    """How `to_shortest` ranks a station. The least is the best."""

    closed: bool
    full: bool
    length: float
    position: int


def _standing(station: Station, jobs: int, position: int, by_excess: bool) -> _Standing:
    if not by_excess:
        return _Standing(station.closed, False, jobs, position)
    excess = -math.inf if station.spec.servers == math.inf else jobs - station.on_duty
    return _Standing(station.closed, jobs >= station.spec.capacity, excess, position)


def wrong_balk(
    job: Job, balks: bool, chances: Sequence[float], lengths: Iterable[int], u: float | None
) -> str | None:
    """`lengths` are the numbers of jobs that it may have found, and `u` is its draw if that is known."""
    possible = [chances[min(length, len(chances) - 1)] for length in lengths]
    drawn = "" if u is None else f" and it draws {u:.6g}"
    if balks and max(possible) <= (u or 0):
        return f"{job} must join: its chance of balking is {max(possible):g}{drawn}"
    if not balks and (min(possible) == 1 or (u is not None and u < min(possible))):
        return f"{job} must balk: its chance of that is {min(possible):g}{drawn}"
    return None


def may_jockey(origin: Station, target: Station, unseen: int = 0) -> bool:
    """Whether a job could move, if `unseen` more jobs were at the door of `origin`."""
    return (
        target is not origin
        and target.group is origin.group
        and bool(origin.unstarted)
        and not target.closed
        and target.load < target.spec.capacity
        and (origin.closed or origin.excess + unseen >= target.excess + 2)
    )


def first_move(stations: Iterable[Station]) -> tuple[Job, Station] | None:
    """In the groups of `stations`, the job that jockeys next, and where to."""
    groups = {station.group.index: station.group.stations for station in stations if station.group}
    for _, group in sorted(groups.items()):
        origins = [(place, origin) for place, origin in enumerate(group) if origin.unstarted]
        for position, target in enumerate(group):
            if near := [(abs(place - position), place) for place, x in origins if may_jockey(x, target)]:
                return next(reversed(group[min(near)[1]].unstarted)), target
    return None
