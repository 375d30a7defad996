"""The resources that several stations share: a crew, the storeroom, and a group's room to jockey in."""

from collections.abc import Mapping
from math import inf

import simpy

from worldviews.engines.process import ProcessEngine, Wait
from worldviews.kernels.books import Crew, Group, Server, Station, Storeroom
from worldviews.kernels.process.resources import Priority, StationResource

Resources = Mapping[Station, StationResource]


class CrewResource:
    """A crew, whose members go to repairs and to services."""

    def __init__(
        self, engine: ProcessEngine, crew: Crew, index: int, priority: Priority, stations: Resources
    ):
        self.owner = crew
        self.start = engine.signal(priority("start_with_crew", index), self._grant_service)
        self._env = engine.env
        self._stations = stations
        self._repair = engine.signal(priority("repair_start", index), self._grant_repair)
        self._repair_requests: dict[Server, Wait] = {}

    def request_repair(self, server: Server) -> simpy.Event:
        """For a failed server: the event that gives it a member."""
        self._repair_requests[server] = request = Wait(self._env)
        self._repair.send()
        return request

    def release(self) -> None:
        self.owner.free += 1
        self.offer()

    def offer(self) -> None:
        """A member is free."""
        if self.owner.failed:
            self._repair.send()
        if self.owner.stations:
            self.start.send()

    def _grant_repair(self) -> None:
        crew = self.owner
        if crew.failed and crew.free:
            self._repair_requests.pop(crew.take_repair()).hand()
            if crew.failed and crew.free:
                self._repair.send()

    def _grant_service(self) -> None:
        crew = self.owner
        ready = [station for station in crew.stations if station.queue and station.idle]
        if ready and crew.free:
            station = min(ready, key=lambda station: (station.rank, station.queue.first().order))
            self._stations[station].hand_over(station.seize())
            if crew.free:
                self.start.send()


class UnitResource:
    """The pools and stocks. A job is granted its server only when it can take all that it needs."""

    def __init__(self, engine: ProcessEngine, storeroom: Storeroom, priority: Priority, stations: Resources):
        self.owner = storeroom
        self.start = engine.signal(priority("start_with_units", 0), self._grant_units)
        self._stations = stations

    def offer(self) -> None:
        """A job has given units."""
        self.start.send()

    def _grant_units(self) -> None:
        ready = {s: s.queue.first() for s in self.owner.stations if s.queue and s.idle and not s.lacking()}
        if ready:
            station = min(ready, key=lambda s: (s.rank, ready[s].source.priority, ready[s].order))
            self._stations[station].hand_over(station.seize())
            self.start.send()


class GroupResource:
    """Stations side by side. Told of a `change` at one of them, it calls a job over to a shorter queue."""

    def __init__(self, engine: ProcessEngine, group: Group, priority: Priority, stations: Resources):
        self.owner = group
        self.change = engine.signal(priority("jockey", group.index), self._call_over)
        self._stations = stations

    def _call_over(self) -> None:
        group = self.owner
        last = {station: job for station in group.stations if (job := station.last_unstarted())}
        # A job moves to an excess at least 2 below its own station's, or to any from a closed station.
        accepts = {station: station.excess - 2 if station.on_duty else inf for station in last}
        bound = max(accepts.values(), default=-inf)
        target = next((s for s in group.stations if s.on_duty and s.has_room() and s.excess <= bound), None)
        if target is not None:
            station = group.nearest((s for s in last if target.excess <= accepts[s]), target)
            self._stations[station].call_away(last[station], target)
