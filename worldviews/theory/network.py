"""The features of a model's stations that formulas depend on, and the checks that all solvers share."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from worldviews.errors import key_path
from worldviews.model import EXIT, Duration, Model, Station
from worldviews.model.facts import crews_of, max_in_service, may_balk, route_chances, routes_of
from worldviews.model.spec import Routed
from worldviews.theory.moments import is_exponential, is_independent, moments

# These choose without regard to a job's work or source, so they have the same mean waits.
FIFO_OR_LIFO = ("fifo", "lifo")

_KEYS_WITHOUT_FORMULA = {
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
        # A server is never in service and in repair at once, so one crew for both counts it once.
        if service_crew is not None and service_crew != repair_crew:
            calls[service_crew] += max_in_service(station)
    return {crew for crew, size in model.crews.items() if size < calls[crew]}


class Network:
    """A model as the solvers see it. Each `check_` method raises `NotExactError` if its condition fails.

    `visitors` has the stations that jobs can reach, in station order, with the sources whose jobs come there.
    """

    def __init__(self, model: Model):
        self.model = model
        self.routes = routes_of(model)
        self.visitors = {name: sources for name, sources in self.routes.visitors.items() if sources}
        self._short_crews = short_crews(model)

    def route(self, name: str, source: str) -> Routed:
        return self.model.stations[name].route_of(source)

    def path(self, name: str, source: str, key: str) -> tuple[str, ...]:
        """The path of the `key` that holds at a station for the jobs of `source`."""
        own = self.model.stations[name].by_source.get(source)
        if own is not None and getattr(own, key) is not None:
            return "stations", name, "by_source", source, key
        return "stations", name, key

    def priorities(self, name: str) -> set[float]:
        return {self.model.sources[source].priority for source in self.visitors[name]}

    def discipline(self, name: str) -> str:
        """The discipline in effect: `priority` and `edd` are `fifo` if they cannot tell the jobs apart."""
        discipline = self.model.stations[name].discipline
        dues = (self.model.sources[source].due for source in self.visitors[name])
        if discipline == "edd" and all(due is None or due.never for due in dues):
            return "fifo"
        if discipline == "priority" and len(self.priorities(name)) == 1:
            return "fifo"
        return discipline

    def services(self, name: str) -> list[Duration]:
        """The durations from which the work at a station is drawn."""
        station = self.model.stations[name]
        if station.service_by_server:
            return list(station.service_by_server)
        return [station.service_of(source) for source in self.visitors[name]]

    def has_exponential_service(self, name: str) -> bool:
        """Whether all jobs at a station have the same exponential service."""
        services = set(self.services(name))
        if not all(map(is_exponential, services)):
            return False
        return len({moments(service).mean for service in services}) == 1

    def balk(self, name: str) -> tuple[float, ...] | None:
        """The chances of balking at a station, unless they are all 0. They must be the same for every job."""
        station = self.model.stations[name]
        if not may_balk(station, self.visitors[name]):
            return None
        chances = {station.balk_of(source) for source in self.visitors[name]}
        if len(chances) > 1:
            raise NotExactError(("stations", name, "by_source"), "the formula needs jobs that balk alike")
        return chances.pop()

    def reneging_rate(self, name: str) -> float:
        """The rate at which a waiting job reneges. Jobs that can wait need one exponential patience."""
        station = self.model.stations[name]
        if station.capacity <= station.servers:
            return 0.0
        rates = set()
        for source in self.visitors[name]:
            patience = station.patience_of(source)
            if patience is not None and not is_exponential(patience):
                problem = f"is {patience.dist}, but the formula for reneging needs exponential patience"
                raise NotExactError(self.path(name, source, "patience"), problem)
            rates.add(1 / moments(patience).mean if patience else 0.0)
        if len(rates) > 1:
            problem = "the formula for reneging needs one patience"
            raise NotExactError(("stations", name, "by_source"), problem)
        return rates.pop()

    def check_source(self, name: str) -> None:
        """Refuse a source whose arrivals depend on the time of day."""
        source = self.model.sources[name]
        if source.last is not None:
            raise NotExactError(("sources", name, "last"), "the source closes, so its stream has no long run")
        if source.profile is not None:
            problem = "the formulas need one constant rate of arrivals"
            raise NotExactError(("sources", name, "profile"), problem)

    def check_servers(self, name: str) -> None:
        """Refuse a station unless its servers are alike, always at hand, and for its own queue alone."""
        station = self.model.stations[name]
        for key, feature in _KEYS_WITHOUT_FORMULA.items():
            if getattr(station, key):
                raise NotExactError(("stations", name, key), f"no formula here allows for {feature}")
        if len(self.routes.jockeying_group(name)) > 1:
            raise NotExactError(["jockeying"], "no formula here allows for jobs that change queues")
        service_crew, repair_crew = crews_of(station)
        problem = "the crew is smaller than the number of servers that call on it"
        if service_crew in self._short_crews:
            raise NotExactError(("stations", name, "crew"), problem)
        if repair_crew in self._short_crews:
            raise NotExactError(("stations", name, "breakdown", "crew"), problem)

    def check_services(self, name: str) -> None:
        """Refuse work unless its draws are independent and have a finite variance."""
        for source in self.visitors[name]:
            service = self.model.stations[name].service_of(source)
            path = self.path(name, source, "service")
            if not is_independent(service):
                raise NotExactError(path, "a sequence is not a series of independent draws")
            if moments(service).square == math.inf:
                raise NotExactError(path, "its variance is too large to compute")

    def check_none_leave(self, name: str, where: str, *, jobs_can_wait: bool = True) -> None:
        """Refuse balking and, if jobs can wait, reneging. `where` ends the message."""
        station = self.model.stations[name]
        for source in self.visitors[name]:
            if may_balk(station, [source]):
                problem = f"no formula here allows for balking {where}"
                raise NotExactError(self.path(name, source, "balk"), problem)
            if jobs_can_wait and station.patience_of(source) is not None:
                problem = f"no formula here allows for reneging {where}"
                raise NotExactError(self.path(name, source, "patience"), problem)

    def check_discipline(self, name: str, allowed: Iterable[str]) -> None:
        """Refuse pre-emption, and a discipline that is not `allowed`."""
        discipline = self.discipline(name)
        if discipline == "priority" and self.model.stations[name].preempt is not None:
            raise NotExactError(("stations", name, "preempt"), "no formula here allows for pre-emption")
        if discipline not in allowed:
            problem = f"no formula here allows for {discipline} at such a station"
            raise NotExactError(("stations", name, "discipline"), problem)

    def check_exponential(self, name: str, where: str) -> None:
        """Refuse a station unless all its jobs have one exponential service. `where` says when they must."""
        if self.has_exponential_service(name):
            return
        for source in self.visitors[name]:
            service = self.model.stations[name].service_of(source)
            if not is_exponential(service):
                problem = f"is {service.dist}, but {where} the formulas need exponential service"
                raise NotExactError(self.path(name, source, "service"), problem)
        problem = f"the mean service differs by source, but {where} the formulas need one mean"
        raise NotExactError(("stations", name, "by_source"), problem)


class Flow(NamedTuple):
    """The jobs of one source at one station: how often they are served, and their mean times a visit."""

    rate: float
    wait: float  # until the first start
    work: float
    interrupted: float = 0.0  # the time back in the queue, during repairs
    reneging_rate: float = 0.0  # of the jobs that join and are never served, which `rate` leaves out
    reneging_queue: float = 0.0  # the mean number of those in the queue


@dataclass(frozen=True)
class SolvedStation:
    """A station in the long run.

    `kind` names the queue, such as M/M/2, and `flows` are by source. `down` is the share of time in repair.
    `unserved` has the chances that an arrival is `lost`, `balked` or `reneged`, where that can happen.
    """

    kind: str
    flows: Mapping[str, Flow]
    down: float = 0.0
    unserved: Mapping[str, float] = field(default_factory=dict)


def all_values(network: Network, solved: Mapping[str, SolvedStation]) -> dict[str, float]:
    """Every value by its path. A source, or the system, has values only if all its stations are solved."""
    model = network.model
    tables: dict[tuple[str, ...], dict[str, float]] = {}
    for name, station in model.stations.items():
        if name in solved:
            tables["stations", name] = _station_values(model, station, solved[name])
    non_residents = [name for name, source in model.sources.items() if not source.resident]
    tables[("system",)] = _totals(network, solved, non_residents)
    for name in model.sources:
        totals = _totals(network, solved, [name])
        totals.pop("throughput", None)  # a run's statistics have none for a source
        tables["sources", name] = totals

    values = {}
    for path, table in tables.items():
        for key, value in table.items():
            values[f"{key_path(path)}.{key}"] = value
    return values


def _station_values(model: Model, station: Station, solved: SolvedStation) -> dict[str, float]:
    flows = solved.flows.values()
    rate = math.fsum(flow.rate for flow in flows)
    busy = math.fsum(flow.rate * flow.work for flow in flows)
    served_queue = math.fsum(flow.rate * (flow.wait + flow.interrupted) for flow in flows)
    queue = served_queue + math.fsum(flow.reneging_queue for flow in flows)
    values = {
        "mean_wait": _mean_wait(model, flows),
        "mean_time": (busy + served_queue) / rate,
        "mean_queue": queue,
        "mean_jobs": busy + queue,
        "mean_busy": busy,
    }
    if station.servers < math.inf:
        values["utilization"] = busy / station.servers
        if station.breakdown is not None:
            values["down"] = solved.down
        values["idle"] = max(1 - values["utilization"] - solved.down, 0.0)
    if station.capacity < math.inf:
        values["occupancy"] = (busy + queue) / station.capacity
    return values


def _totals(network: Network, solved: Mapping[str, SolvedStation], sources: list[str]) -> dict[str, float]:
    """The values for the jobs of `sources` over all their stations, or none if one of those is not solved."""
    flows = []
    exit_rates = []
    some_leave_midway = False
    for source in sources:
        for name in sorted(network.routes.visited[source] - {EXIT}):
            if name not in solved:
                return {}
            flow = solved[name].flows[source]
            flows.append(flow)
            exit_rates.append(flow.rate * route_chances(network.route(name, source)).get(EXIT, 0.0))
            if any(solved[name].unserved.values()) and network.routes.feeders[name]:
                some_leave_midway = True
    if not flows:
        return {}

    served_jobs = math.fsum(flow.rate * (flow.wait + flow.interrupted + flow.work) for flow in flows)
    throughput = math.fsum(exit_rates)
    values = {
        "mean_wait": _mean_wait(network.model, flows),
        "mean_jobs": served_jobs + math.fsum(flow.reneging_queue for flow in flows),
        "throughput": throughput,
    }
    # A run observes the time in system at exit, but `served_jobs` would include jobs that leave midway.
    if throughput and not some_leave_midway:
        values["mean_time"] = served_jobs / throughput
    return values


def _mean_wait(model: Model, flows: Collection[Flow]) -> float:
    """The mean queue over the rate of the jobs in it. Those that renege count if the model says so."""
    queues = [flow.rate * flow.wait for flow in flows]
    rates = [flow.rate for flow in flows]
    if model.include_reneged:
        queues += [flow.reneging_queue for flow in flows]
        rates += [flow.reneging_rate for flow in flows]
    return math.fsum(queues) / math.fsum(rates)
