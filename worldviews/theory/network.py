"""The features of a model's stations that formulas depend on."""

import math
from collections.abc import Iterable
from functools import cached_property

from worldviews.errors import key_path
from worldviews.model import Model
from worldviews.model.facts import crews_of, places, routes_of
from worldviews.model.spec import Routed
from worldviews.rules.terms import BASE_TERMS
from worldviews.theory.moments import is_exponential, is_independent, moments

UNDERSTOOD = BASE_TERMS


class NotExactError(Exception):
    """No formula holds. It reads as a sentence about a key of the model."""

    def __init__(self, path: Iterable[str], problem: str):
        super().__init__(f"{key_path(path)}: {problem}")


class Network:
    """The stations that jobs can reach, in station order, with the sources whose jobs come to each."""

    def __init__(self, model: Model):
        self.model, self.routes = model, routes_of(model)
        self.visitors = {name: sources for name, sources in self.routes.visitors.items() if sources}

    def route(self, name: str, source: str) -> Routed:
        return self.model.stations[name].route_of(source)

    @cached_property
    def short_crews(self) -> set[str]:
        """The crews with fewer members than there are servers that may call on them."""
        calls = dict.fromkeys(self.model.crews, 0.0)
        for station in self.model.stations.values():
            for crew in filter(None, set(crews := crews_of(station))):
                calls[crew] += station.servers if crew == crews[1] else places(station)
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
        for crew, keys in zip(crews_of(self.model.stations[name]), ((), ("breakdown",)), strict=True):
            if crew in self.short_crews:
                problem = "the crew is smaller than the number of servers that call on it"
                raise NotExactError(("stations", name, *keys, "crew"), problem)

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
