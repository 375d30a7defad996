"""Which jobs may yet come to the door of a full station, where jobs wait to get in.

A job at the door adds to the station's excess, and so can make a waiting job jockey to another station.
Whether a set of blocked stations is a deadlock therefore depends on how many such jobs can still come.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from typing import NamedTuple

from worldviews.model.duration import Duration
from worldviews.model.facts import max_in_service, may_renege, reachable, routes_of, when_full
from worldviews.model.spec import EXIT, Model, Routed, Source


class Feeder(NamedTuple):
    """A station whose jobs may go to another."""

    name: str
    balances: bool
    """Whether its jobs pick the shortest of some like stations. Such a choice never makes a job jockey."""


class Door(NamedTuple):
    """The ways to a station of a jockeying group."""

    feeders: list[Feeder]
    arrivals: float
    """The most jobs that sources can send in one instant."""
    arrivals_balance: bool
    """Whether all those jobs pick the shortest of some like stations."""


class Doors:
    """The ways to each station. `model.derived(Doors)` gives them."""

    def __init__(self, model: Model):
        self._model = model
        self.entrances = {name for source in model.sources.values() for name in source.destinations}
        """The stations to which sources lead."""
        self.onward: dict[str, list[str]] = {}
        """For each station, the others to which a job may go when it has finished."""
        self.by_station: dict[str, Door] = {}
        """The door of each station that is in a group."""
        self._like_group_of = {
            name: set(group) for group in model.jockeying if _are_alike(model, group) for name in group
        }

        feeders: dict[str, list[Feeder]] = {name: [] for name in model.stations}
        for name, station in model.stations.items():
            routes: list[Routed] = [station, *station.by_source.values()]
            self.onward[name] = sorted(
                {place for route in routes for place in route.destinations} - {name, EXIT}
            )
            for place in self.onward[name]:
                feeders[place].append(Feeder(name, self._all_balance(routes, place)))
        for group in model.jockeying:
            for name in group:
                sources = [source for source in model.sources.values() if name in source.destinations]
                self.by_station[name] = Door(
                    feeders=feeders[name],
                    arrivals=_most_at_once(model, sources),
                    arrivals_balance=self._all_balance(sources, name),
                )

    def _all_balance(self, routes: Iterable[Routed], name: str) -> bool:
        """Whether each route that leads to `name` picks the shortest of a group of like stations."""
        group = self._like_group_of.get(name)
        return all(
            group is not None and group.issubset(route.to_shortest or ())
            for route in routes
            if name in route.destinations
        )

    def yet_to_come(
        self, occupied: Set[str], sealed: Set[str], blocked: Mapping[str, int]
    ) -> dict[str, float]:
        """For each station of a group, how many more jobs can be at its door at once and make a job jockey.

        `blocked` counts the jobs at each station that are blocked for good, and the `occupied` stations hold
        others too. The `sealed` ones are full of jobs that never leave.
        """
        model = self._model

        def free_servers(name: str) -> float:
            return max_in_service(model.stations[name]) - blocked.get(name, 0)

        def next_places(name: str) -> set[str]:
            after_service = self.onward[name] if free_servers(name) else []
            return {*after_service, *routes_of(model).jockeying_group(name)} - sealed

        # These stations can still get a job, and so may pass one on.
        supplied = reachable((self.entrances | occupied) - sealed, next_places)
        counts: dict[str, float] = {}
        for name, door in self.by_station.items():
            feeders = [
                feeder for feeder in door.feeders if feeder.name in supplied and free_servers(feeder.name)
            ]
            if door.arrivals_balance and all(feeder.balances for feeder in feeders):
                counts[name] = 0
            elif feeders and when_full(model.stations[name]) == "lose":
                counts[name] = math.inf  # a job that is about to be lost keeps no server
            else:
                counts[name] = door.arrivals + sum(free_servers(feeder.name) for feeder in feeders)
        return counts


def _are_alike(model: Model, group: Iterable[str]) -> bool:
    """Whether the stations always have the same servers on duty, and their queues wait only for those."""
    stations = [model.stations[name] for name in group]
    if any(station.shifts or station.take or may_renege(station) for station in stations):
        return False
    return len({station.servers for station in stations}) == 1


def _most_at_once(model: Model, sources: Iterable[Source]) -> float:
    """The most jobs that the sources can make in one instant."""
    may_tie = []  # these sources can all make jobs in the same instant
    never_tie = [0.0]  # each of these has its instants to itself
    for source in sources:
        jobs = min(source.batch * _most_tied_arrivals(model, source), source.jobs)
        if _times_are_continuous(model, source):
            never_tie.append(jobs)
        else:
            may_tie.append(jobs)
    return max(sum(may_tie), *never_tie)


def _times_are_continuous(model: Model, source: Source) -> bool:
    """Whether its arrival times are so random that they never tie with those of another source."""
    if model.resolution is not None or model.generator != "pcg64" or source.first is not None:
        return False  # a classic generator may have few numbers to give
    return source.profile is not None or (
        source.interarrival is not None and _is_continuous(source.interarrival)
    )


def _is_continuous(gap: Duration) -> bool:
    if gap.of:
        return all(_is_continuous(part) for part in gap.of)
    has_one_value = gap.sd == 0 or (gap.low is not None and gap.low == gap.high)
    return not gap.written_times and not has_one_value


def _most_tied_arrivals(model: Model, source: Source) -> float:
    """The most arrivals of `source` that can fall on one instant."""
    gap = source.interarrival
    if model.resolution is not None:
        return 1 if gap is not None and _least(gap) >= model.resolution else math.inf
    if source.times:
        return max(Counter(source.times).values())
    return math.inf if gap is not None and _may_be_zero(gap) else 1


def _least(gap: Duration) -> float:
    """A value that no gap is below."""
    if gap.of:
        return min(_least(part) for part in gap.of)
    return min(gap.written_times, default=gap.low or 0.0)


def _may_be_zero(gap: Duration) -> bool:
    """Gaps that are spread more widely than exponential ones are often too small to move the clock."""
    if gap.of:
        return any(_may_be_zero(part) for part in gap.of)
    if gap.dist == "gamma":
        return (gap.sd or 0) > (gap.mean or 0)
    if gap.dist == "weibull":
        return (gap.shape or 0) < 1
    return 0 in gap.written_times or gap.high == 0 or gap.mean == gap.sd == 0
