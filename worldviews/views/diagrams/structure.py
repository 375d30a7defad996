"""What the structure of a model allows, which decides the edges that its event graph needs."""

import math
from collections import defaultdict
from itertools import product
from typing import NamedTuple

from worldviews.model import Model
from worldviews.model.facts import blocks, breakdown_of, fails_when_idle, places, routes_of, units_held


class Vertex(NamedTuple):
    routine: str
    place: str = ""
    of_crew: bool = False  # a crew may have a station's name


START_WITH_UNITS = Vertex("start_with_units", "units")


class Structure:
    def __init__(self, model: Model):
        self.model, self.stations, self.visitors = model, model.stations, routes_of(model).visitors
        # For each station, the sources whose jobs come to it from each other station, or (None) straight.
        self.inflow: dict[str, dict[str | None, list[str]]] = {
            name: defaultdict(list) for name in model.stations
        }
        self.outflow = routes_of(model).onward
        self.served: dict[str, list[str]] = defaultdict(list)
        self.repaired: dict[Vertex, list[str]] = defaultdict(list)
        for name, source in model.sources.items():
            for target in source.destinations:
                self.inflow[target][None].append(name)
        for name, station in model.stations.items():
            for target, sources in self.outflow[name].items():
                self.inflow[target][name] = sources
            if station.crew is not None and self.visitors[name]:
                self.served[station.crew].append(name)
            if breakdown_of(station) and (self.visitors[name] or self.on_calendar(name)):
                self.repaired[self.repairer(name)].append(name)
        self.takers = [
            name for name, station in model.stations.items() if station.take and self.visitors[name]
        ]
        self.jockeys = {
            name: Vertex("jockey", ", ".join(group)) for group in model.jockeying for name in group
        }
        # The stations at which a job may hold units of a pool: in service, and still after it has given.
        self.holding: set[str] = set()
        self.keeping: set[str] = set()
        for pool, visitor in product(model.pools, model.sources):
            for name, most in units_held(model, visitor, pool, max).items():
                if most > 0:
                    self.holding.add(name)
                if most > model.stations[name].give.get(pool, 0):
                    self.keeping.add(name)

    def brings_units(self, name: str) -> bool:
        """Whether a job may hold units when it comes to a station."""
        beside = routes_of(self.model).beside(name)
        return any(origin in self.keeping for place in beside for origin in self.inflow[place])

    def gives_what_is_taken(self, name: str) -> bool:
        wanted = {unit for taker in self.takers for unit in self.stations[taker].take}
        given = wanted.intersection(self.stations[name].give)
        return any(unit in self.model.stocks or name in self.holding for unit in given)

    def starter(self, name: str) -> Vertex:
        station = self.stations[name]
        if station.crew:
            return Vertex("ask_crew", name)
        return Vertex("ask_units" if station.take else "start", name)

    def repairer(self, name: str) -> Vertex:
        breakdown = self.stations[name].breakdown
        crew = breakdown and breakdown.crew
        return Vertex("repair_start", crew or name, bool(crew))

    def servers(self, names: list[str]) -> float:
        return sum(places(self.stations[name]) for name in names)

    def can_wait(self, name: str) -> bool:
        """Whether a job can be left in the queue when every start that is possible has been made."""
        station = self.stations[name]
        held_up = station.crew or station.take or station.shifts or breakdown_of(station)
        return station.capacity > station.servers or bool(held_up)

    def serves_two(self, name: str) -> bool:
        crew = self.stations[name].crew
        return self.servers([name]) > 1 and (crew is None or self.model.crews[crew] > 1)

    def frees_two(self, name: str) -> bool:
        """Whether two places can come free before the first is filled."""
        blocked = self.servers([name]) > 1 and any(blocks(self.model, name, to) for to in self.outflow[name])
        scraps = self.stations[name].preempt == "scrap" and self.stations[name].capacity > 1
        return self.serves_two(name) or blocked or scraps

    def two_await_repair(self, repairer: Vertex) -> bool:
        """Without a crew to wait for, that takes two failures in one instant."""
        if repairer.of_crew or self.on_calendar(repairer.place):
            return self.servers(self.repaired[repairer]) > 1
        return self.serves_two(repairer.place)

    def limited(self, name: str) -> bool:
        return self.stations[name].capacity < math.inf

    def door_holds(self, name: str) -> float:
        """How many jobs can be at a door at once: those that are blocked need a server each."""
        origins = [origin for origin in self.inflow[name] if origin != name]
        blockers = [origin for origin in origins if origin is not None and blocks(self.model, origin, name)]
        return self.servers(blockers) if len(blockers) == len(origins) else math.inf

    def on_calendar(self, name: str) -> bool:
        return fails_when_idle(self.stations[name])

    def wears(self, name: str) -> bool:
        return bool(breakdown_of(self.stations[name])) and not self.on_calendar(name)
