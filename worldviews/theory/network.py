"""Who goes where in a model, and the features of a station that formulas depend on."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property

from worldviews.errors import key_path
from worldviews.model import EXIT, Breakdown, Model, Station
from worldviews.model.facts import reachable
from worldviews.model.spec import Routed
from worldviews.theory.moments import is_exponential, is_independent, moments


class NotExactError(Exception):
    """No formula holds. It reads as a sentence about a key of the model."""

    def __init__(self, path: Iterable[str], problem: str):
        super().__init__(f"{key_path(path)}: {problem}")


def shares(route: Routed) -> dict[str, float]:
    """The chance of each destination. Empty if the choice depends on the queues."""
    if isinstance(route.to, Mapping):
        total = math.fsum(route.to.values())
        return {place: route.to[place] / total for place in route.destinations}
    return {} if len(set(route.destinations)) > 1 else {route.destinations[0]: 1.0}


def places(station: Station) -> float:
    """How many jobs can be in service at once."""
    return min(station.servers, station.capacity)


def breakdown_of(station: Station) -> Breakdown | None:
    """The station's breakdown, unless it never happens."""
    breakdown = station.breakdown
    if breakdown is None or breakdown.probability == 0 or (breakdown.uptime and breakdown.uptime.never):
        return None
    return breakdown


class Network:
    """The stations that jobs can reach, in station order, with the sources whose jobs come to each."""

    def __init__(self, model: Model):
        self.model = model
        visitors: dict[str, list[str]] = {name: [] for name in model.stations}
        for source in model.sources:
            for name in self.reached(source, model.sources[source].destinations) - {EXIT}:
                visitors[name].append(source)
        self.visitors = {name: sources for name, sources in visitors.items() if sources}
        self.onward = {
            name: {place for source in sources for place in self.route(name, source).destinations} - {EXIT}
            for name, sources in self.visitors.items()
        }
        self.feeders: dict[str, list[str]] = {name: [] for name in self.visitors}
        for name, following in self.onward.items():
            for place in following:
                self.feeders[place].append(name)

    def route(self, name: str, source: str) -> Routed:
        return self.model.stations[name].route_of(source)

    def reached(self, source: str, starts: Iterable[str]) -> set[str]:
        """The places that a job of `source` can come to from `starts`."""
        return reachable(starts, lambda name: () if name == EXIT else self.route(name, source).destinations)

    def downstream(self, names: Iterable[str]) -> set[str]:
        """`names`, and every station that their jobs can come to."""
        return reachable(names, self.onward.__getitem__)

    @cached_property
    def short_crews(self) -> set[str]:
        """The crews with fewer members than there are servers that may call on them."""
        calls = dict.fromkeys(self.model.crews, 0.0)
        for station in self.model.stations.values():
            breakdown = breakdown_of(station)
            repairers = breakdown.crew if breakdown else None
            for crew in {station.crew, repairers}:
                if crew is not None:
                    calls[crew] += station.servers if crew == repairers else places(station)
        return {crew for crew, size in self.model.crews.items() if size < calls[crew]}

    def priorities(self, name: str) -> set[float]:
        return {self.model.sources[source].priority for source in self.visitors[name]}

    def discipline(self, name: str) -> str:
        """The discipline in effect: `priority` and `edd` are `fifo` if they cannot tell the jobs apart."""
        discipline = self.model.stations[name].discipline
        dues = (self.model.sources[source].due for source in self.visitors[name])
        if discipline == "edd" and all(due is None or due.never for due in dues):
            return "fifo"
        return "fifo" if discipline == "priority" and len(self.priorities(name)) == 1 else discipline

    def is_exponential(self, name: str) -> bool:
        """Whether all jobs at a station have the same exponential service."""
        services = {self.model.stations[name].service_of(source) for source in self.visitors[name]}
        return all(map(is_exponential, services)) and len({moments(s).mean for s in services}) == 1

    def path(self, name: str, source: str, key: str) -> tuple[str, ...]:
        """The path of the `key` that holds at a station for the jobs of `source`."""
        own = self.model.stations[name].by_source.get(source)
        replaced = own is not None and getattr(own, key) is not None
        return ("stations", name, *(("by_source", source) if replaced else ()), key)

    def check_crews(self, name: str) -> None:
        station = self.model.stations[name]
        breakdown = breakdown_of(station)
        for crew, *keys in ((station.crew, "crew"), (breakdown and breakdown.crew, "breakdown", "crew")):
            if crew in self.short_crews:
                problem = "the crew is smaller than the number of servers that call on it"
                raise NotExactError(("stations", name, *keys), problem)

    def check_services(self, name: str) -> None:
        for source in self.visitors[name]:
            service, path = self.model.stations[name].service_of(source), self.path(name, source, "service")
            if not is_independent(service):
                raise NotExactError(path, "a sequence is not a series of independent draws")
            if moments(service).square == math.inf:
                raise NotExactError(path, "its variance is too large to compute")

    def check_queue(self, name: str, disciplines: Iterable[str]) -> None:
        """Refuse a queue that jobs give up on, or whose discipline is none of `disciplines`."""
        station, discipline = self.model.stations[name], self.discipline(name)
        for source in self.visitors[name]:
            if station.patience_of(source) is not None:
                raise NotExactError(
                    self.path(name, source, "patience"), "no formula here allows for reneging"
                )
        if discipline == "priority" and station.preempt is not None:
            raise NotExactError(("stations", name, "preempt"), "no formula here allows for pre-emption")
        if discipline not in disciplines:
            problem = f"no formula here allows for {discipline} at such a station"
            raise NotExactError(("stations", name, "discipline"), problem)

    def check_exponential(self, name: str, where: str) -> None:
        if self.is_exponential(name):
            return
        station = self.model.stations[name]
        for source in self.visitors[name]:
            if not is_exponential(service := station.service_of(source)):
                problem = f"is {service.dist}, but {where} the formulas need exponential service"
                raise NotExactError(self.path(name, source, "service"), problem)
        problem = f"the mean service differs by source, but {where} the formulas need one mean"
        raise NotExactError(("stations", name, "by_source"), problem)
