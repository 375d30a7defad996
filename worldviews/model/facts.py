"""Facts that follow from a model without running it: where jobs can go, and what can happen at a station.

The theory, the diagrams, the statistics and the kernels all ask these questions. Stations and sources are
identified by name. A *place* is a station's name or `EXIT`.

A *route* is a part of the model that says where jobs go next, by the key `to` or `to_shortest`. Each source
and each station is a route. A station's `by_source` can override its route, patience or balking for the jobs
of some sources, and `station.route_of(source)`, `patience_of` and `balk_of` return whichever applies.

A job may also move by *jockeying*, which is changing queues within a group of stations that the model lists.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from itertools import pairwise

from worldviews.model.spec import EXIT, Breakdown, Model, Routed, Station

# This stands for every source that a station's `by_source` does not list. No real source has an empty name.
_ANY_OTHER_SOURCE = ""

# `units_held` follows a loop of stations at most about this many times, which keeps it quick for a huge pool.
_MOST_REVISIONS = 50


def reachable(starts: Iterable[str], onward: Callable[[str], Iterable[str]]) -> set[str]:
    """Return `starts` and every place that can be reached from them. `onward` gives a place's successors."""
    seen = set(starts)
    frontier = list(seen)
    while frontier:
        fresh = set(onward(frontier.pop())) - seen
        seen |= fresh
        frontier.extend(fresh)
    return seen


class Routes:
    """Where a model's jobs can go. Get it from `routes_of`, which builds it once for each model."""

    def __init__(self, model: Model):
        self._stations = model.stations
        self._groups = {name: group for group in model.jockeying for name in group}
        # For each source, the places that its jobs can come to, `EXIT` among them.
        self.visited = {name: self.reached(name, spec.destinations) for name, spec in model.sources.items()}

    def jockeying_group(self, name: str) -> tuple[str, ...]:
        """The stations among which a job at `name` may jockey, `name` included."""
        return self._groups.get(name, (name,))

    def next_starts(self, route: Routed) -> list[str]:
        """The stations at which a job that takes `route` may next start service, perhaps after jockeying."""
        return [name for place in route.destinations if place != EXIT for name in self.jockeying_group(place)]

    def reached(self, source: str, starts: Iterable[str]) -> set[str]:
        """The places that a job of `source` can come to from `starts`, by its routes or by jockeying."""

        def next_places(name: str) -> Iterable[str]:
            if name == EXIT:
                return ()
            return (*self._stations[name].route_of(source).destinations, *self.jockeying_group(name))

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
        """`onward[a][b]` lists the sources whose jobs can go from station a straight to station b."""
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
        return reachable(names, lambda name: (*self.onward[name], *self.jockeying_group(name)))


def routes_of(model: Model) -> Routes:
    return model.derived(Routes)  # This is `Routes(model)`, cached on the model.


def route_chances(route: Routed) -> dict[str, float]:
    """The probability of each destination of `route`. Empty if jobs pick the shortest of several queues."""
    if isinstance(route.to, Mapping):  # It has a weight for each place.
        total = math.fsum(route.to.values())
        return {place: route.to[place] / total for place in route.destinations}
    if len(set(route.destinations)) > 1:
        return {}
    return {route.destinations[0]: 1.0}


def max_in_service(station: Station) -> float:
    """How many jobs can be in service at once."""
    return min(station.servers, station.capacity)


def when_full(station: Station) -> str | None:
    """What happens to a job that finds `station` full: "block" or "lose". `None` if it is never full."""
    return station.when_full if station.capacity < math.inf else None


def may_block(model: Model, origin: str, target: str) -> bool:
    """Whether a job that has finished at `origin` keeps its server while `target` is full."""
    return target not in (EXIT, origin) and when_full(model.stations[target]) == "block"


def may_renege(station: Station, sources: Iterable[str] | None = None) -> bool:
    """Whether a job of one of `sources`, or by default of any source, may give up waiting at `station`."""
    if sources is None:
        sources = (_ANY_OTHER_SOURCE, *station.by_source)
    return any(station.patience_of(source) is not None for source in sources)


def may_balk(station: Station, sources: Iterable[str] | None = None) -> bool:
    """Whether a job of one of `sources`, or by default of any source, may refuse to join at `station`."""
    if sources is None:
        sources = (_ANY_OTHER_SOURCE, *station.by_source)
    # `balk_of` gives `None`, or the chance of balking for each number of jobs at the station.
    return any(chance > 0 for source in sources for chance in station.balk_of(source) or ())


def breakdown_of(station: Station) -> Breakdown | None:
    """The station's breakdown, or `None` if it has none or has one that never happens."""
    breakdown = station.breakdown
    if breakdown is None or breakdown.probability == 0 or (breakdown.uptime and breakdown.uptime.never):
        return None
    return breakdown


def fails_when_idle(station: Station) -> bool:
    """Whether a server can fail without a job, because its uptime runs all the time ("calendar")."""
    breakdown = breakdown_of(station)
    return breakdown is not None and breakdown.uptime is not None and breakdown.clock == "calendar"


def crews_of(station: Station) -> tuple[str | None, str | None]:
    """The names of the crews for a station's services and for its repairs, each `None` if none is needed."""
    breakdown = breakdown_of(station)
    return station.crew, breakdown.crew if breakdown else None


def interruption_fates(station: Station) -> dict[str, str]:
    """Return what becomes of a job whose service is cut short, for each cause that can occur at `station`.

    The causes are "preempt", "breakdown" and "shifts". The fates are "resume", "restart", "resample" and
    "scrap". An example is `{"breakdown": "resume", "shifts": "scrap"}`.
    """
    breakdown = breakdown_of(station)
    fates = {}
    if station.preempt is not None:
        fates["preempt"] = station.preempt
    if breakdown is not None:
        fates["breakdown"] = breakdown.job  # In a model file, the key `job` gives the fate.
    if station.shifts is not None and station.shifts.job != "finish":
        _, goes_off = duty_changes(station)
        if goes_off:
            fates["shifts"] = station.shifts.job
    return fates


def duty_changes(station: Station) -> tuple[bool, bool]:
    """Return two flags: whether a change of shift ever brings a server on duty, and ever takes one off."""
    if station.shifts is None:
        return False, False
    on_duty = list(station.shifts.servers)
    if station.shifts.repeat:
        on_duty.append(on_duty[0])
    comes_on = any(before < after for before, after in pairwise(on_duty))
    goes_off = any(before > after for before, after in pairwise(on_duty))
    return comes_on, goes_off


def units_held(model: Model, source: str, pool: str, pick: Callable[[int, int], int]) -> dict[str, int]:
    """Return a bound on the units of `pool` that a job of `source` holds in service, for each station.

    `pick` is `min` for the lower bound or `max` for the upper.

    A pool is a fixed number of units, such as pallets. A job borrows a station's `take` when it starts there,
    and returns its `give` when it finishes, so it may carry units from one station to others. This therefore
    follows every route, and visits a station again whenever a new way to it changes its bound.
    """
    routes = routes_of(model)
    size = model.pools[pool]
    held: dict[str, int] = {}
    revisions: dict[str, int] = defaultdict(int)
    # Each entry is a station, and the units that the job brings there.
    to_visit = [(name, 0) for name in routes.next_starts(model.sources[source])]
    while to_visit:
        name, brought = to_visit.pop()
        station = model.stations[name]
        taken = station.take.get(pool, 0)
        units = min(brought + taken, size)
        is_within_bound = name in held and pick(units, held[name]) == held[name]
        if is_within_bound:
            continue
        revisions[name] += 1
        if revisions[name] >= _MOST_REVISIONS:
            # The job is on a loop that gains or loses units each time round. Skip to the extreme: the whole
            # pool for `max`, and only what the job takes here for `min`.
            units = pick(taken, size)
        held[name] = units
        kept = max(units - station.give.get(pool, 0), 0)
        to_visit += [(place, kept) for place in routes.next_starts(station.route_of(source))]
    return held
