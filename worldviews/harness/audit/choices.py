"""The rules for the choices that depend on the queues: the shortest queue, balking and jockeying.

Each `wrong_` function gives the problem in words, or `None`. A job at a door writes no record, so in an order
other than the rules' a queue's length may be known only between bounds.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from worldviews.harness.audit.state import Instant, Job, Station

_JOCKEY_GAP = 2  # with a smaller difference, a move would leave the queues no more even


def wrong_shortest(
    job: Job, stations: Mapping[str, Station], instant: Instant, *, by_excess: bool
) -> str | None:
    """Check a choice by `to_shortest`. A rival must be better even with all who may be unseen at its door."""
    chosen = job.target
    names = job.route.to_shortest
    if chosen is None or names is None or chosen.name not in names:
        return None
    own = _preference(chosen, chosen.length, names.index(chosen.name), by_excess)
    for position, name in enumerate(names):
        rival = stations[name]
        other = _preference(rival, rival.length + instant.unseen_at_door(rival), position, by_excess)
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


class _Preference(NamedTuple):
    """How `to_shortest` ranks a station. The least is the best."""

    closed: bool
    full: bool
    length: float
    position: int


def _preference(station: Station, jobs: int, position: int, by_excess: bool) -> _Preference:
    if not by_excess:
        return _Preference(station.closed, False, jobs, position)
    excess = -math.inf if station.spec.servers == math.inf else jobs - station.on_duty
    return _Preference(station.closed, jobs >= station.spec.capacity, excess, position)


def wrong_balk(
    job: Job, balks: bool, chances: Sequence[float], lengths: Iterable[int], uniform: float | None
) -> str | None:
    """Check a choice to balk or to join.

    `lengths` are the numbers of jobs that the job may have found, and `uniform` is its draw if that is known.
    """
    possible = [chances[min(length, len(chances) - 1)] for length in lengths]
    least, most = min(possible), max(possible)
    if uniform is None:
        must_join = most == 0
        must_balk = least == 1
        drawn = ""
    else:
        must_join = uniform >= most
        must_balk = uniform < least
        drawn = f" and it draws {uniform:.6g}"
    if balks and must_join:
        return f"{job} must join: its chance of balking is {most:g}{drawn}"
    if not balks and must_balk:
        return f"{job} must balk: its chance of that is {least:g}{drawn}"
    return None


def can_jockey(origin: Station, target: Station, unseen: int = 0) -> bool:
    """Whether a job could move now, if `unseen` more jobs were at the door of `origin`."""
    return (
        target is not origin
        and target.group is origin.group
        and bool(origin.unstarted)
        and not target.closed
        and not target.full
        and (origin.closed or origin.excess + unseen >= target.excess + _JOCKEY_GAP)
    )


def next_to_jockey(stations: Iterable[Station]) -> tuple[Job, Station] | None:
    """In the groups of `stations`, the job that jockeys next, and where to."""
    groups = {station.group for station in stations if station.group}
    for group in sorted(groups, key=lambda group: group.index):
        origins = [(position, origin) for position, origin in enumerate(group.stations) if origin.unstarted]
        for target_position, target in enumerate(group.stations):
            possible = [position for position, origin in origins if can_jockey(origin, target)]
            if possible:
                # Of two that are equally near, `min` takes the earlier, as the rules do.
                nearest = min(possible, key=lambda position: abs(position - target_position))
                return group.stations[nearest].last_unstarted(), target
    return None
