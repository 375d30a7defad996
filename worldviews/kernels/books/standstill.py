"""Tests of whether a run's jobs can ever move again. `System` uses them to end a run that has no `until`.

A job that has finished but finds its next station full is *blocked*. It stays on its server, so it is still
`present` at its own station, and it is also listed at the *door* of the full one. A deadlock is a circle of
stations whose blocked jobs wait for one another.

*Jockeying* can break such a circle. A waiting job moves to another station of its group once its own station
has a large enough *lead*, which is how many more jobs it has than the other, counting those at its door. With
one server at each station, a lead of 2 is needed. Suppose that A is full with 2 jobs, and B has 1 job and
room for more. Nobody moves yet. But if another job comes to A's door, a job moves to B, which frees a place
at A. The lead that is needed depends on the servers on duty, so a later shift may also allow a move.

Where there is doubt, the tests assume that a job will move. `docs/rules.md` has the exact definitions. The
tests never read through a queue, so their cost does not grow with the number of jobs in it.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from worldviews.kernels.books.stations import Station
from worldviews.model import Model
from worldviews.model.doors import Doors
from worldviews.streams.timetables import Timetables


class _Move(NamedTuple):
    """A waiting job may jockey from `origin` to `target` once `origin` has `lead_needed` more jobs."""

    origin: Station
    target: Station
    lead_needed: float


class Standstill:
    """The tests `deadlocked` and `no_job_can_move`. Call them only when no step is left in an instant."""

    def __init__(self, model: Model, stations: list[Station]):
        self._stations = stations
        # `derived` builds each of these once, for all the runs of the model.
        self._timetables = model.derived(Timetables)  # knows the leads that each shift needs
        self._doors = model.derived(Doors)  # knows the routes by which jobs can come to each door

    def deadlocked(self) -> bool:
        """Whether some stations can never pass on a job, whatever happens at the others.

        At first a station counts as *stuck* if it has blocked jobs, and none of its other jobs is in service,
        can renege or can start. The search then removes the stations from which a job may yet leave, until it
        finds no more. Any that remain are in a deadlock.
        """
        # For each station, this lists the station that each of its blocked jobs waits to enter.
        awaited: dict[Station, list[Station]] = defaultdict(list)
        for station in self._stations:
            for _, job in station.blocked_at_door:
                assert job.server is not None
                awaited[job.server.station].append(station)
        stuck = {station for station in awaited if _is_held_up(station, blocked_jobs=len(awaited[station]))}
        while stuck:
            # A station that is not stuck will make room in time, which frees the stations that wait for it.
            freed = {station for station in stuck if not stuck.issuperset(awaited[station])}
            if not freed:
                freed = self._freed_by_jockeying(stuck)
            if not freed:
                return True
            stuck -= freed
        return False

    def _freed_by_jockeying(self, stuck: set[Station]) -> set[Station]:
        """Return some of the `stuck` stations from which a job may yet jockey, if there are any at all."""
        moves = [move for origin in stuck for move in self._ways_to_jockey(origin)]
        # A target that is not stuck may lose its jobs, which could give the origin the lead that it needs.
        freed = {move.origin for move in moves if move.target not in stuck}
        if freed:
            return freed

        # Every target is stuck, and so keeps its jobs. A move needs room there, and a large enough lead.
        moves = [move for move in moves if move.target.has_room()]
        if not moves:
            return set()
        yet_to_come = self._jobs_yet_to_come(stuck)
        for origin, target, lead_needed in moves:
            most_jobs: float = origin.present + origin.at_door
            # Jobs that come later help only if the origin is full, so that they wait at its door. If it has
            # room, they join its queue and are the first to jockey away, which frees none of the stuck jobs.
            if not origin.has_room():
                most_jobs += yet_to_come[origin.name]
            if most_jobs - target.present >= lead_needed:
                freed.add(origin)
        return freed

    def _jobs_yet_to_come(self, stuck: set[Station]) -> dict[str, float]:
        """Return the most jobs that may still come to the door of each station in a group, by its name."""
        # At a stuck station, every job that is not in the queue is blocked.
        blocked_for_good = {station.name: station.present - station.queue.size() for station in stuck}
        with_movable_jobs = {
            station.name
            for station in self._stations
            if station.present > blocked_for_good.get(station.name, 0)
        }
        full_for_good = {station.name for station in stuck if not station.has_room()}
        return self._doors.yet_to_come(with_movable_jobs, full_for_good, blocked_for_good)

    def no_job_can_move(self) -> bool:
        """Whether no job will ever finish, renege, start or jockey, given that all sources have stopped."""
        stations = self._stations
        on_servers = sum(station.present - station.queue.size() for station in stations)
        blocked = sum(len(station.blocked_at_door) for station in stations)
        if on_servers > blocked:  # Some job is in service, and will finish.
            return False
        if any(station.impatient_jobs for station in stations):  # Some job will renege.
            return False
        with_queue = [station for station in stations if station.queue]
        if any(_may_start_later(station) for station in with_queue):
            return False
        return not any(self._will_jockey(station) for station in with_queue)

    def _will_jockey(self, origin: Station) -> bool:
        """Whether a job will jockey from `origin`, if every station keeps the jobs that it has now."""
        jobs = origin.present + origin.at_door
        return any(
            move.target.has_room() and jobs - move.target.present >= move.lead_needed
            for move in self._ways_to_jockey(origin)
        )

    def _ways_to_jockey(self, origin: Station) -> Iterator[_Move]:
        """Yield each move from `origin` that this shift or a later one allows, given a large enough lead."""
        if origin.group is None or origin.last_unstarted() is None:  # Only a job that has not started moves.
            return
        for target in origin.group.stations:
            if target is not origin:
                lead = self._timetables.least_lead(origin.name, _shift(origin), target.name, _shift(target))
                if lead is not None:  # None means that the target will never have a server on duty again.
                    yield _Move(origin, target, lead)


def _is_held_up(station: Station, blocked_jobs: int) -> bool:
    """Whether no job at the station is in service, can renege or can start."""
    in_service = station.present - station.queue.size() - blocked_jobs
    if in_service or station.impatient_jobs:
        return False
    return not station.queue or _is_jammed(station)


def _may_start_later(station: Station) -> bool:
    """Whether the next job in the queue may start, once a server has been repaired or has come on duty.

    It cannot if it lacks units from a pool or a stock, since no job is in service to supply them.
    """
    return station.lacking_store() is None and not _is_jammed(station)


def _is_jammed(station: Station) -> bool:
    """Whether every server that is on duty, now or in a later shift, holds a blocked job.

    This is also true of a station that has closed for good, since it has no such server.
    """
    # A `roster` is a station's shifts. A shift of n servers always has the first n on duty.
    servers = station.servers[: station.roster.most_to_come()] if station.roster else station.servers
    return all(server.blocked for server in servers)


def _shift(station: Station) -> int:
    """The position of the station's present shift, or 0 if it has no shifts."""
    return station.roster.shift if station.roster else 0
