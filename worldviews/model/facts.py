"""Facts that follow from a model without running it: who can go where, and what can happen at a station."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from itertools import pairwise

from worldviews.model.spec import EXIT, Breakdown, Model, Routed, Station


def reachable(starts: Iterable[str], onward: Callable[[str], Iterable[str]]) -> set[str]:
    """`starts` and every place that `onward` leads to from them."""
    seen = set(starts)
    frontier = list(seen)
    while frontier:
        fresh = set(onward(frontier.pop())) - seen
        seen |= fresh
        frontier.extend(fresh)
    return seen


class Routes:
    """Where a model's jobs can go. `routes_of` works it out once for each model."""

    def __init__(self, model: Model):
        self._stations = model.stations
        self._groups = {name: group for group in model.jockeying for name in group}
        # For each source, the places that its jobs can come to, `EXIT` among them.
        self.visited = {name: self.reached(name, spec.destinations) for name, spec in model.sources.items()}

    def beside(self, name: str) -> tuple[str, ...]:
        """The stations among which a job at `name` may jockey, `name` included."""
        return self._groups.get(name, (name,))

    def next_starts(self, route: Routed) -> list[str]:
        """The stations at which a job that takes `route` may next be served."""
        return [name for place in route.destinations if place != EXIT for name in self.beside(place)]

    def reached(self, source: str, starts: Iterable[str]) -> set[str]:
        """The places that a job of `source` can come to from `starts`, by its routes or by jockeying."""

        def next_places(name: str) -> Iterable[str]:
            if name == EXIT:
                return ()
            return (*self._stations[name].route_of(source).destinations, *self.beside(name))

        return reachable(starts, next_places)

    @cached_property
    def visitors(self) -> dict[str, list[str]]:
        """For every station, the sources whose jobs can come there."""
        found: dict[str, list[str]] = {name: [] for name in self._stations}
        for source, places in self.visited.items():
            for name in places - {EXIT}:
                found[name].append(source)
        return found

    @cached_property
    def onward(self) -> dict[str, dict[str, list[str]]]:
        """For every station, the stations that can come next, each with the sources whose jobs go so."""
        found: dict[str, dict[str, list[str]]] = {name: {} for name in self._stations}
        for name, sources in self.visitors.items():
            for source in sources:
                for place in self._stations[name].route_of(source).destinations:
                    if place != EXIT:
                        found[name].setdefault(place, []).append(source)
        return found

    @cached_property
    def feeders(self) -> dict[str, list[str]]:
        """For every station, the stations from which jobs can come straight to it."""
        found: dict[str, list[str]] = {name: [] for name in self._stations}
        for name, following in self.onward.items():
            for place in following:
                found[place].append(name)
        return found

    def downstream(self, names: Iterable[str]) -> set[str]:
        """`names`, and every station that their jobs can come to."""
        return reachable(names, lambda name: (*self.onward[name], *self.beside(name)))


def routes_of(model: Model) -> Routes:
    return model.derived(Routes)


def shares(route: Routed) -> dict[str, float]:
    """The chance of each destination. Empty if the choice depends on the queues."""
    if isinstance(route.to, Mapping):
        total = math.fsum(route.to.values())
        return {place: route.to[place] / total for place in route.destinations}
    return {} if len(set(route.destinations)) > 1 else {route.destinations[0]: 1.0}


def places(station: Station) -> float:
    """How many jobs can be in service at once."""
    return min(station.servers, station.capacity)


def when_full(station: Station) -> str | None:
    """`block` or `lose`, or `None` at a station that is never full."""
    return station.when_full if station.capacity < math.inf else None


def blocks(model: Model, origin: str, target: str) -> bool:
    """Whether a job that has finished at `origin` keeps its server while `target` is full."""
    return target not in (EXIT, origin) and when_full(model.stations[target]) == "block"


def impatient(station: Station, sources: Iterable[str] | None = None) -> bool:
    """Whether a job of one of `sources`, or by default of any source, may renege at `station`."""
    sources = ("", *station.by_source) if sources is None else sources
    return any(station.patience_of(source) is not None for source in sources)


def balks(station: Station, sources: Iterable[str] | None = None) -> bool:
    """Whether a job of one of `sources`, or by default of any source, may balk at `station`."""
    sources = ("", *station.by_source) if sources is None else sources
    return any(any(station.balk_of(source) or ()) for source in sources)


def breakdown_of(station: Station) -> Breakdown | None:
    """The station's breakdown, unless it never happens."""
    breakdown = station.breakdown
    if breakdown is None or breakdown.probability == 0 or (breakdown.uptime and breakdown.uptime.never):
        return None
    return breakdown


def fails_when_idle(station: Station) -> bool:
    breakdown = breakdown_of(station)
    return breakdown is not None and breakdown.uptime is not None and breakdown.clock == "calendar"


def crews_of(station: Station) -> tuple[str | None, str | None]:
    """The crew that a station's services need, and the crew that its repairs need."""
    breakdown = breakdown_of(station)
    return station.crew, breakdown.crew if breakdown else None


def interruptions(station: Station) -> dict[str, str]:
    """The fate of a job whose service is cut short, by each key that can cut it short."""
    breakdown = breakdown_of(station)
    fates = {"preempt": station.preempt, "breakdown": breakdown.job if breakdown else None}
    if (shifts := station.shifts) and shifts.job != "finish" and duty_changes(station)[1]:
        fates["shifts"] = shifts.job
    return {key: fate for key, fate in fates.items() if fate is not None}


def duty_changes(station: Station) -> tuple[bool, bool]:
    """Whether a server ever comes on duty, and whether one ever goes off."""
    shifts = station.shifts
    steps = list(pairwise([*shifts.servers, *shifts.servers[: shifts.repeat]])) if shifts else []
    return any(before < after for before, after in steps), any(before > after for before, after in steps)


def units_held(model: Model, source: str, pool: str, pick: Callable[[int, int], int]) -> dict[str, int]:
    """The `min` or the `max` that a job of `source` can hold of `pool` in service at each station."""
    starts, size, found = routes_of(model).next_starts, model.pools[pool], dict[str, int]()
    changes: dict[str, int] = defaultdict(int)
    coming = [(name, 0) for name in starts(model.sources[source])]
    while coming:
        name, units = coming.pop()
        station = model.stations[name]
        taken = station.take.get(pool, 0)
        units = pick(min(units + taken, size), found.get(name, min(units + taken, size)))
        if units != found.get(name):
            changes[name] += 1  # a loop that goes on changing it will reach the extreme
            found[name] = units if changes[name] < 50 else pick(taken, size)
            left = max(found[name] - station.give.get(pool, 0), 0)
            coming += [(place, left) for place in starts(station.route_of(source))]
    return found
