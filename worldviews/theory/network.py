"""The features of a model's stations that formulas depend on."""

import math
from collections.abc import Iterable

from worldviews.errors import key_path
from worldviews.model import Duration, Model
from worldviews.model.facts import crews_of, places, routes_of
from worldviews.model.spec import Routed
from worldviews.theory.moments import is_exponential, is_independent, moments

_UNSOLVED = {
    "take": "waiting for a pool or a stock",
    "shifts": "shifts",
    "service_by_server": "servers that differ",
}


class NotExactError(Exception):
    """No formula holds. It reads as a sentence about a key of the model."""

    def __init__(self, path: Iterable[str], problem: str):
        super().__init__(f"{key_path(path)}: {problem}")


def short_crews(model: Model) -> set[str]:
    """The crews with fewer members than there are servers that may call on them."""
    calls = dict.fromkeys(model.crews, 0.0)
    for station in model.stations.values():
        service_crew, repair_crew = crews_of(station)
        if repair_crew is not None:
            calls[repair_crew] += station.servers
        if service_crew is not None and service_crew != repair_crew:
            calls[service_crew] += places(station)
    return {crew for crew, size in model.crews.items() if size < calls[crew]}


class Network:
    """The stations that jobs can reach, in station order, with the sources whose jobs come to each."""

    def __init__(self, model: Model):
        self.model, self.routes = model, routes_of(model)
        self.visitors = {name: sources for name, sources in self.routes.visitors.items() if sources}
        self.short_crews = short_crews(model)

    def route(self, name: str, source: str) -> Routed:
        return self.model.stations[name].route_of(source)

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
        services = set(self.services(name))
        return all(map(is_exponential, services)) and len({moments(s).mean for s in services}) == 1

    def path(self, name: str, source: str, key: str) -> tuple[str, ...]:
        """The path of the `key` that holds at a station for the jobs of `source`."""
        own = self.model.stations[name].by_source.get(source)
        replaced = own is not None and getattr(own, key) is not None
        return ("stations", name, *(("by_source", source) if replaced else ()), key)

    def check_source(self, name: str) -> None:
        source = self.model.sources[name]
        if source.last is not None:
            raise NotExactError(("sources", name, "last"), "the source closes, so its stream has no long run")
        if source.profile is not None:
            raise NotExactError(
                ("sources", name, "profile"), "the formulas need one constant rate of arrivals"
            )

    def check_servers(self, name: str) -> None:
        """Refuse a station unless its servers are alike, always at hand, and for its own queue alone."""
        for key, rule in _UNSOLVED.items():
            if getattr(self.model.stations[name], key):
                raise NotExactError(("stations", name, key), f"no formula here allows for {rule}")
        if len(self.routes.beside(name)) > 1:
            raise NotExactError(["jockeying"], "no formula here allows for jobs that change queues")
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

    def balk(self, name: str) -> tuple[float, ...] | None:
        """The chances of balking at a station, unless they are all 0. They must be the same for every job."""
        found = {self.model.stations[name].balk_of(source) or (0.0,) for source in self.visitors[name]}
        if not any(map(any, found)):
            return None
        if len(found) > 1:
            raise NotExactError(("stations", name, "by_source"), "the formula needs jobs that balk alike")
        return found.pop()

    def impatience(self, name: str) -> float:
        """The rate at which a waiting job reneges. Every job must have the same exponential patience."""
        rates = set()
        for source in self.visitors[name]:
            patience = self.model.stations[name].patience_of(source)
            if patience is not None and not is_exponential(patience):
                problem = f"is {patience.dist}, but the formula for reneging needs exponential patience"
                raise NotExactError(self.path(name, source, "patience"), problem)
            rates.add(1 / moments(patience).mean if patience else 0.0)
        if len(rates) > 1:
            raise NotExactError(
                ("stations", name, "by_source"), "the formula for reneging needs one patience"
            )
        return rates.pop()

    def check_none_leave(self, name: str, where: str, *, queues: bool = True) -> None:
        """Refuse balking and, if jobs can be left waiting, reneging."""
        station = self.model.stations[name]
        for source in self.visitors[name]:
            if any(station.balk_of(source) or ()):
                raise NotExactError(
                    self.path(name, source, "balk"), f"no formula here allows for balking {where}"
                )
            if queues and station.patience_of(source) is not None:
                problem = f"no formula here allows for reneging {where}"
                raise NotExactError(self.path(name, source, "patience"), problem)

    def services(self, name: str) -> list[Duration]:
        station = self.model.stations[name]
        return list(station.service_by_server or map(station.service_of, self.routes.visitors[name]))

    def check_queue(self, name: str, disciplines: Iterable[str]) -> None:
        """Refuse a queue whose discipline is none of `disciplines`."""
        station, discipline = self.model.stations[name], self.discipline(name)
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
