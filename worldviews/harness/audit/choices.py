"""The auditor's checks of the three choices that a job makes from the lengths of queues.

A job may choose the shortest of several queues, *balk* (refuse to join a queue), or *jockey* (change queues).
These functions only read the auditor's state, and their callers report the violations.

A job that finds a station full waits at its *door*, and counts toward the station's length. Unless it blocks
a server, it writes no record until it is admitted or lost. If a simulator orders simultaneous steps in its
own way, the auditor cannot tell when such a job came to the door, and calls the job *unseen*. A choice is
reported only if it is wrong whether or not the unseen jobs were there.

A station's *excess* is its number of jobs less its servers on duty. It is *closed* if no server is on duty.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from worldviews.harness.audit.state import Instant, Job, Station

# A job jockeys only if its station's excess is greater by at least this much. With a difference of 1, the
# move would merely reverse the difference.
_JOCKEY_GAP = 2


def shortest_queue_problem(
    job: Job, stations: Mapping[str, Station], instant: Instant, *, by_excess: bool
) -> str | None:
    """Say why `job` should have gone to another station of its `to_shortest` list, or return `None`.

    `stations` are all the model's stations by name, and `instant` has the records of the present time.
    `by_excess` says whether the model compares stations by their excess or by their number of jobs.
    """
    chosen = job.target
    names = job.route.to_shortest
    if chosen is None or names is None or chosen.name not in names:
        return None  # there was no such choice, or the job has left its route, which is checked elsewhere
    # Give the job the benefit of the doubt, by counting unseen jobs only at the stations that it passed over.
    chosen_key = _sort_key(chosen, chosen.present_or_at_door, names.index(chosen.name), by_excess)
    for position, name in enumerate(names):
        other = stations[name]
        most_jobs = other.present_or_at_door + instant.most_unseen_at_door(other)
        other_key = _sort_key(other, most_jobs, position, by_excess)
        if other is chosen or other_key >= chosen_key:
            continue
        if chosen_key.closed and not other_key.closed:
            why = f"as {chosen} is closed"
        elif chosen_key.full and not other_key.full:
            why = f"as {chosen} is full"
        elif by_excess:
            why = f"with an excess of {other_key.length} to {chosen_key.length} at {chosen}"
        else:
            why = f"with {other_key.length} jobs to {chosen_key.length} at {chosen}"
        return f"{job} must go to {other}, {why}"
    return None


class _SortKey(NamedTuple):
    """How a station compares with the others. A job must go to the station with the least key."""

    closed: bool
    full: bool  # this counts only when stations are compared by excess, and is otherwise false
    length: float  # the excess or the number of jobs
    position: int  # in the `to_shortest` list


def _sort_key(station: Station, jobs: int, position: int, by_excess: bool) -> _SortKey:
    """Return the key that `station` would have with this number of `jobs`."""
    if not by_excess:
        return _SortKey(station.closed, full=False, length=jobs, position=position)
    excess = -math.inf if station.spec.servers == math.inf else jobs - station.servers_on_duty
    return _SortKey(station.closed, full=jobs >= station.spec.capacity, length=excess, position=position)


def balking_problem(
    job: Job, balks: bool, chances: Sequence[float], lengths: Iterable[int], uniform: float | None
) -> str | None:
    """Say why `job` was wrong to balk or, if `balks` is false, to join. Return `None` if it may be right.

    `chances[n]` is the chance of balking on finding n jobs, and the last entry also holds for longer queues.
    `lengths` are the numbers of jobs that this job may have found. The job must balk if its random draw,
    `uniform`, is below the chance. If the draw is `None`, it is unknown, and only a chance of 0 or 1 can be
    checked.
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
    """Whether a job could move now from `origin` to `target`, if `origin` had `unseen` more jobs."""
    if target is origin or target.jockeying_group is not origin.jockeying_group:
        return False
    if not origin.unstarted_jobs:  # a job whose service was interrupted waits where it is
        return False
    if target.closed or target.full:
        return False
    return origin.closed or origin.excess + unseen >= target.excess + _JOCKEY_GAP


def next_to_jockey(stations: Iterable[Station]) -> tuple[Job, Station] | None:
    """Return the job that must jockey next and the station that it moves to, or `None` if no job can move.

    A model lists groups of stations between which jobs jockey. Only the groups of `stations` are searched.
    The rules take the first group, its first station that can receive a job, the nearest station in the list
    that can send one, and the job that joined that station last.
    """
    groups = {station.jockeying_group for station in stations if station.jockeying_group}
    for group in sorted(groups, key=lambda group: group.index):
        origins = [
            (position, origin) for position, origin in enumerate(group.stations) if origin.unstarted_jobs
        ]
        for target_position, target in enumerate(group.stations):
            possible = [position for position, origin in origins if can_jockey(origin, target)]
            if possible:
                # If two stations are equally near, `min` takes the earlier, as the rules do.
                nearest = min(possible, key=lambda position: abs(position - target_position))
                return group.stations[nearest].last_unstarted(), target
    return None
