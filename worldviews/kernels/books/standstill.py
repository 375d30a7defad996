"""Whether jobs have come to a standstill that ends a run. Neither test reads through a queue."""

from collections import defaultdict
from collections.abc import Iterator

from worldviews.kernels.books.stations import Station
from worldviews.model import Model
from worldviews.model.doors import Doors
from worldviews.streams.timetables import Timetables


class Standstill:
    """The two tests, for the end of an instant."""

    def __init__(self, model: Model, stations: list[Station]):
        self._stations = stations
        self._timetables = model.derived(Timetables)
        self._doors = model.derived(Doors)

    def deadlocked(self) -> bool:
        """Whether some stations can never pass on a job, whatever happens at the others."""
        awaited: dict[Station, list[Station]] = defaultdict(list)  # one entry for each blocked job
        for station in self._stations:
            for _, job in station.blocked_at_door:
                assert job.server is not None
                awaited[job.server.station].append(station)
        stuck = {
            station
            for station, targets in awaited.items()
            if station.present == len(targets) + station.queue.size()
            and not station.impatient
            and (not station.queue or _is_jammed(station))
        }
        while stuck:
            # Each station that is awaited is full, or it would block nobody.
            freed = {station for station in stuck if not stuck.issuperset(awaited[station])}
            freed = freed or self._those_that_may_jockey(stuck)
            if not freed:
                return True
            stuck -= freed
        return False

    def no_job_can_move(self) -> bool:
        """For a run whose sources have stopped. It is then in a stall or a deadlock, if a job is left."""
        stations = self._stations
        in_service = sum(s.present - s.queue.size() - len(s.blocked_at_door) for s in stations)
        if in_service or any(station.impatient for station in stations):
            return False
        waiting = [station for station in stations if station.queue]
        if not all(station.lacking() or _is_jammed(station) for station in waiting):
            return False
        return not any(
            target.has_room() and origin.present + origin.at_door - target.present >= lead
            for origin in waiting
            for target, lead in self._ways_to_jockey(origin)
        )

    def _those_that_may_jockey(self, stuck: set[Station]) -> set[Station]:
        """Some of the `stuck` stations from which a job may yet jockey, if there are any."""
        ways = [(origin, target, lead) for origin in stuck for target, lead in self._ways_to_jockey(origin)]
        if freed := {origin for origin, target, _ in ways if target not in stuck}:
            return freed
        ways = [(origin, target, lead) for origin, target, lead in ways if target.has_room()]
        yet_to_come = self._yet_to_come(stuck) if ways else {}
        for origin, target, lead in ways:
            jobs: float = origin.present + origin.at_door
            if not origin.has_room():  # otherwise the jobs that come later join it, and jockey first
                jobs += yet_to_come[origin.name]
            if jobs - target.present >= lead:
                freed.add(origin)
        return freed

    def _yet_to_come(self, stuck: set[Station]) -> dict[str, float]:
        blocked = {station.name: station.present - station.queue.size() for station in stuck}
        occupied = {
            station.name for station in self._stations if station.present > blocked.get(station.name, 0)
        }
        sealed = {station.name for station in stuck if not station.has_room()}
        return self._doors.yet_to_come(occupied, sealed, blocked)

    def _ways_to_jockey(self, origin: Station) -> Iterator[tuple[Station, float]]:
        """Where a job of `origin` may jockey to, now or later, and the least lead that it takes."""
        if origin.group is None or origin.last_unstarted() is None:
            return
        for target in origin.group.stations:
            if target is not origin:
                lead = self._timetables.least_lead(origin.name, _shift(origin), target.name, _shift(target))
                if lead is not None:
                    yield target, lead


def _shift(station: Station) -> int:
    return station.roster.shift if station.roster else 0


def _is_jammed(station: Station) -> bool:
    """Whether every server on duty, now or in a later shift, holds a blocked job. There may be none."""
    servers = station.servers[: station.roster.most_to_come()] if station.roster else station.servers
    return all(server.blocked for server in servers)
