"""Whether jobs have come to a standstill, which ends a run that has no `until`.

`docs/rules.md` defines a deadlock, a run at rest, and looking ahead to jockeying. No test here reads through
a queue, so its cost does not grow with the number of jobs.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from worldviews.kernels.books.stations import Station
from worldviews.model import Model
from worldviews.model.doors import Doors
from worldviews.streams.timetables import Timetables


class _Way(NamedTuple):
    """A job of `origin` may jockey to `target` once `origin` has at least `lead` more jobs than `target`."""

    origin: Station
    target: Station
    lead: float


class Standstill:
    """The tests for a deadlock and for a run at rest. Both are for the end of an instant."""

    def __init__(self, model: Model, stations: list[Station]):
        self._stations = stations
        self._timetables = model.derived(Timetables)
        self._doors = model.derived(Doors)

    def deadlocked(self) -> bool:
        """Whether some stations can never pass on a job, whatever happens at the others."""
        # For each station, this lists the station that each of its blocked jobs waits to enter.
        awaited: dict[Station, list[Station]] = defaultdict(list)
        for station in self._stations:
            for _, job in station.blocked_at_door:
                assert job.server is not None
                awaited[job.server.station].append(station)
        # Begin with the stations that cannot move by themselves, and take out those that others may free.
        stuck = {station for station, targets in awaited.items() if _is_held_up(station, len(targets))}
        while stuck:
            # An awaited station is full, or it would block nobody. Unless it is stuck, it will make room.
            freed = {station for station in stuck if not stuck.issuperset(awaited[station])}
            if not freed:
                freed = self._those_that_may_jockey(stuck)
            if not freed:
                return True
            stuck -= freed
        return False

    def no_job_can_move(self) -> bool:
        """Whether a run whose sources have stopped is at rest. Any job left is then stalled or deadlocked."""
        stations = self._stations
        # A blocked job is present at one station and listed at the door of another. So a single term
        # means nothing, but the sum takes off each blocked job once.
        in_service = sum(
            station.present - station.queue.size() - len(station.blocked_at_door) for station in stations
        )
        if in_service or any(station.impatient_jobs for station in stations):
            return False
        waiting = [station for station in stations if station.queue]
        if not all(station.lacking_store() or _is_jammed(station) for station in waiting):
            return False
        return not any(self._will_jockey(station) for station in waiting)

    def _will_jockey(self, origin: Station) -> bool:
        """Whether a job will jockey from `origin`, with the jobs that each station has now."""
        jobs = origin.present + origin.at_door
        return any(
            way.target.has_room() and jobs - way.target.present >= way.lead
            for way in self._ways_to_jockey(origin)
        )

    def _those_that_may_jockey(self, stuck: set[Station]) -> set[Station]:
        """Some of the `stuck` stations from which a job may yet jockey, if there are any."""
        ways = [way for origin in stuck for way in self._ways_to_jockey(origin)]
        # A target that is not stuck may lose its jobs, and so become short enough.
        freed = {way.origin for way in ways if way.target not in stuck}
        if freed:
            return freed
        # Every target keeps its jobs, so a move needs room there, and enough jobs at the origin.
        ways = [way for way in ways if way.target.has_room()]
        if not ways:
            return set()
        yet_to_come = self._yet_to_come(stuck)
        for origin, target, lead in ways:
            jobs: float = origin.present + origin.at_door
            # Later jobs add to the lead only by waiting at the door of a full station. Where there is room,
            # they join the queue, and would jockey before the jobs that are there now.
            if not origin.has_room():
                jobs += yet_to_come[origin.name]
            if jobs - target.present >= lead:
                freed.add(origin)
        return freed

    def _yet_to_come(self, stuck: set[Station]) -> dict[str, float]:
        """The most jobs that may still come to the door of each station, by its name."""
        # At a stuck station, every job that is not in the queue is blocked.
        blocked = {station.name: station.present - station.queue.size() for station in stuck}
        occupied = {
            station.name for station in self._stations if station.present > blocked.get(station.name, 0)
        }
        sealed = {station.name for station in stuck if not station.has_room()}
        return self._doors.yet_to_come(occupied, sealed, blocked)

    def _ways_to_jockey(self, origin: Station) -> Iterator[_Way]:
        """The ways in which a job of `origin` may jockey, in this shift or a later one."""
        if origin.group is None or origin.last_unstarted() is None:
            return
        for target in origin.group.stations:
            if target is not origin:
                lead = self._timetables.least_lead(origin.name, _shift(origin), target.name, _shift(target))
                if lead is not None:
                    yield _Way(origin, target, lead)


def _is_held_up(station: Station, blocked: int) -> bool:
    """Whether no job at the station is in service, can renege or can start. `blocked` is a job count."""
    in_service = station.present - station.queue.size() - blocked
    if in_service or station.impatient_jobs:
        return False
    return not station.queue or _is_jammed(station)


def _shift(station: Station) -> int:
    return station.roster.shift if station.roster else 0


def _is_jammed(station: Station) -> bool:
    """Whether every server on duty, now or in a later shift, holds a blocked job. There may be none."""
    servers = station.servers[: station.roster.most_to_come()] if station.roster else station.servers
    return all(server.blocked for server in servers)
