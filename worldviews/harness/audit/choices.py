"""The choices that depend on the queues: the shortest, balking and jockeying.

Each check gives the problem in words, or `None`. A job at a door writes no record, so in an order other than
the rules' a queue's length may be known only between bounds.
"""

from collections.abc import Iterable, Mapping, Sequence

from worldviews.harness.audit.instant import Instant
from worldviews.harness.audit.state import Job, Station


def wrong_shortest(job: Job, stations: Mapping[str, Station], instant: Instant) -> str | None:
    chosen, names = job.target, job.route.to_shortest
    if chosen is None or names is None or chosen.name not in names:
        return None
    for position, rival in enumerate(stations[name] for name in names):
        most = rival.load + instant.unseen(rival)
        own = (chosen.closed, chosen.load, names.index(chosen.name))
        if rival is not chosen and (rival.closed, most, position) < own:
            why = (
                f"as {chosen} is closed"
                if chosen.closed > rival.closed
                else f"with {most} jobs to {chosen.load} at {chosen}"
            )
            return f"{job} must go to {rival}, {why}"
    return None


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
