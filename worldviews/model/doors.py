"""Bounds the number of jobs that may yet queue up outside a full station, for the detection of deadlocks.

A job that finds a station full waits at the station's *door*. Stations may form a *jockeying group*, in which
a waiting job moves to another station when its own is two or more jobs ahead. The stations are compared by
their jobs, including those at the door, less their servers on duty.

So stations that block one another are not yet in deadlock if enough jobs can still come to a door: a waiting
job would then move away and make room. The code that detects deadlocks calls `Doors.yet_to_come` to learn how
many can come. The bound errs on the high side, so that no deadlock is reported wrongly. docs/rules.md has the
full rule, under "Looking ahead to jockeying".

A job *balances* a group if it picks the shortest queue of the whole group, and the group's stations are
alike. Such a job never puts one station two jobs ahead, so it cannot make another job move.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from typing import NamedTuple

from worldviews.model.duration import Duration
from worldviews.model.facts import max_in_service, may_renege, reachable, routes_of, when_full
from worldviews.model.spec import EXIT, Model, Routed, Source


class Feeder(NamedTuple):
    """A station that can send jobs to the door in question."""

    name: str
    balances: bool
    """Whether all the jobs that it sends balance the group."""


class Door(NamedTuple):
    """Where the jobs at the door of one station can come from: other stations, and sources."""

    feeders: list[Feeder]
    arrivals: float
    """The most jobs that sources can send to the station at one and the same time."""
    arrivals_balance: bool
    """Whether all the jobs from sources balance the group."""


class Doors:
    """The routes into a model's stations. `model.derived(Doors)` builds this once for each model."""

    def __init__(self, model: Model):
        self._model = model
        self.entrances = {name for source in model.sources.values() for name in source.destinations}
        """The stations to which sources lead."""
        self.onward: dict[str, list[str]] = {}
        """For each station, the others to which a job may go when it has finished."""
        self.by_station: dict[str, Door] = {}
        """The door of each station that is in a jockeying group."""
        # The jockeying group of each station, for only those groups whose stations are alike.
        self._group_if_alike = {
            name: set(group) for group in model.jockeying if _are_alike(model, group) for name in group
        }

        feeders: dict[str, list[Feeder]] = {name: [] for name in model.stations}
        for name, station in model.stations.items():
            # A station has its own route, and may have others for the jobs of particular sources.
            routes: list[Routed] = [station, *station.by_source.values()]
            self.onward[name] = sorted(
                {place for route in routes for place in route.destinations} - {name, EXIT}
            )
            for place in self.onward[name]:
                feeders[place].append(Feeder(name, self._all_pick_shortest(routes, place)))
        for group in model.jockeying:
            for name in group:
                sources = [source for source in model.sources.values() if name in source.destinations]
                self.by_station[name] = Door(
                    feeders=feeders[name],
                    arrivals=_most_jobs_in_an_instant(model, sources),
                    arrivals_balance=self._all_pick_shortest(sources, name),
                )

    def _all_pick_shortest(self, routes: Iterable[Routed], name: str) -> bool:
        """Whether the jobs on each of the `routes` that leads to the station `name` balance its group."""
        group = self._group_if_alike.get(name)
        return all(
            group is not None and group.issubset(route.to_shortest or ())
            for route in routes
            if name in route.destinations
        )

    def yet_to_come(
        self, occupied: Set[str], full_for_good: Set[str], blocked: Mapping[str, int]
    ) -> dict[str, float]:
        """For each station in a jockeying group, return how many more jobs can be at its door at once.

        The count is 0 if all those jobs balance the group, since they cannot make a job move. The arguments
        describe the suspected deadlock:

        - `occupied` are the stations that hold a job which may still move on;
        - `full_for_good` are the stations that are full of jobs that never leave;
        - `blocked` gives, by station, the number of servers that are held for ever by a blocked job.
        """
        model = self._model

        def usable_servers(name: str) -> float:
            return max_in_service(model.stations[name]) - blocked.get(name, 0)

        def next_places(name: str) -> set[str]:
            """The stations that a job can get into from this one, after its service or by jockeying."""
            after_service = self.onward[name] if usable_servers(name) else []
            return {*after_service, *routes_of(model).jockeying_group(name)} - full_for_good

        # These stations can still get a job, and so may pass one on.
        supplied = reachable((self.entrances | occupied) - full_for_good, next_places)
        counts: dict[str, float] = {}
        for name, door in self.by_station.items():
            feeders = [
                feeder for feeder in door.feeders if feeder.name in supplied and usable_servers(feeder.name)
            ]
            if door.arrivals_balance and all(feeder.balances for feeder in feeders):
                counts[name] = 0
            elif feeders and when_full(model.stations[name]) == "lose":
                # This station does not block. A job at its door has left the feeder's server, so a feeder can
                # send any number.
                counts[name] = math.inf
            else:
                # A job at this door holds its server at the feeder, so each server can send only one job.
                counts[name] = door.arrivals + sum(usable_servers(feeder.name) for feeder in feeders)
        return counts


def _are_alike(model: Model, group: Iterable[str]) -> bool:
    """Whether the stations have equal numbers of servers, and none has shifts, reneging or `take`.

    A job at a station with `take` needs units from a pool or a stock to start, as well as a server.
    """
    stations = [model.stations[name] for name in group]
    if any(station.shifts or station.take or may_renege(station) for station in stations):
        return False
    return len({station.servers for station in stations}) == 1


def _most_jobs_in_an_instant(model: Model, sources: Iterable[Source]) -> float:
    """The most jobs that the sources can make in one instant."""
    # These have each source's most jobs in an instant, by whether it can tie with another source.
    may_tie = []
    never_tie = []
    for source in sources:
        jobs_in_whole_run = source.jobs
        jobs = min(source.batch * _most_tied_arrivals(model, source), jobs_in_whole_run)
        if _times_are_continuous(model, source):
            never_tie.append(jobs)
        else:
            may_tie.append(jobs)
    # The sources that can tie may all arrive together. Any other source has its instant to itself.
    return max([sum(may_tie), *never_tie])


def _times_are_continuous(model: Model, source: Source) -> bool:
    """Whether the arrival times are continuous random numbers, which never coincide with another source's."""
    if model.resolution is not None or source.first is not None:
        return False  # the times are rounded, or the first is fixed
    if model.generator != "pcg64":
        # The other generators are congruential. They may have so few values that two sources draw the same.
        return False
    return source.profile is not None or (
        source.interarrival is not None and _is_continuous(source.interarrival)
    )


def _is_continuous(gap: Duration) -> bool:
    """Whether `gap` is drawn from a continuous distribution. `gap.of` holds the parts of a sum or mixture."""
    if gap.of:
        return all(_is_continuous(part) for part in gap.of)
    has_one_value = gap.sd == 0 or (gap.low is not None and gap.low == gap.high)
    has_listed_values = bool(gap.written_times)  # a constant, a sequence or a discrete distribution
    return not has_listed_values and not has_one_value


def _most_tied_arrivals(model: Model, source: Source) -> float:
    """The most arrivals of `source` that can fall on one instant."""
    gap = source.interarrival
    if model.resolution is not None:  # times are rounded to this, so a shorter gap can become 0
        return 1 if gap is not None and _shortest_gap(gap) >= model.resolution else math.inf
    if source.times:
        return max(Counter(source.times).values())
    return math.inf if gap is not None and _may_be_zero(gap) else 1


def _shortest_gap(gap: Duration) -> float:
    """Return a lower bound on the values of `gap`."""
    if gap.of:
        return min(_shortest_gap(part) for part in gap.of)
    return min(gap.written_times, default=gap.low or 0.0)


def _may_be_zero(gap: Duration) -> bool:
    """Whether `gap` can be 0, or too small to move a floating-point clock.

    Such tiny draws are common from a gamma or a Weibull that varies more than an exponential does.
    """
    if gap.of:
        return any(_may_be_zero(part) for part in gap.of)
    if gap.dist == "gamma":
        return (gap.sd or 0) > (gap.mean or 0)
    if gap.dist == "weibull":
        return (gap.shape or 0) < 1
    is_always_zero = gap.high == 0 or gap.mean == gap.sd == 0
    return is_always_zero or 0 in gap.written_times
