"""What the exact solvers have in common: their view of a model, their checks, and the form of their results.

Each solver (`open_network`, `closed_network` and `deterministic`) takes a `Network`, and returns a
`SolvedStation` for each station. A formula holds only under certain assumptions. Where the model breaks one,
a check raises `NotExactError`, whose message tells the user which key is the reason.

Throughout, `name` is the name of a station, and `source` that of a source. A station's `by_source` table can
override its keys for the jobs of one source, so most questions are asked for each source that visits. A job
*balks* if it refuses to join a queue, and *reneges* if it gives up waiting.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from worldviews.errors import key_path
from worldviews.model import Duration, Model
from worldviews.model.facts import crews_of, max_in_service, may_balk, routes_of
from worldviews.model.spec import Routed
from worldviews.theory.moments import is_exponential, is_independent, moments

# These disciplines pick the next job without regard to its work or its source, so they give equal mean waits.
FIFO_OR_LIFO = ("fifo", "lifo")

# The keys of a station that rule out every formula, each with the words for it in the message.
_KEYS_WITHOUT_FORMULA = {
    "take": "waiting for a pool or a stock",
    "shifts": "shifts",
    "service_by_server": "servers that differ",
}


class NotExactError(Exception):
    """No formula applies, because of the key at `path`. The message is the path and then the `problem`."""

    def __init__(self, path: Iterable[str], problem: str):
        super().__init__(f"{key_path(path)}: {problem}")


def short_crews(model: Model) -> set[str]:
    """Return the crews that have fewer members than there are servers which may need one at the same time.

    A crew is a group of people whom stations share. One member is held for each service or repair.
    """
    callers = dict.fromkeys(model.crews, 0.0)  # the number of servers that may need each crew
    for station in model.stations.values():
        service_crew, repair_crew = crews_of(station)
        if repair_crew is not None:
            callers[repair_crew] += station.servers
        # A server is never in service and in repair at once, so it counts once if one crew does both.
        if service_crew is not None and service_crew != repair_crew:
            callers[service_crew] += max_in_service(station)
    return {crew for crew, size in model.crews.items() if size < callers[crew]}


class Network:
    """A model as the solvers see it. Each `check_` method raises `NotExactError` if its assumption fails.

    `visitors` maps each station that jobs can reach, in the model's order, to the sources whose jobs come
    there.
    """

    def __init__(self, model: Model):
        self.model = model
        self.routes = routes_of(model)
        self.visitors = {name: sources for name, sources in self.routes.visitors.items() if sources}
        self._short_crews = short_crews(model)

    def route(self, name: str, source: str) -> Routed:
        """Return the table that says where the jobs of `source` go after the station."""
        return self.model.stations[name].route_of(source)

    def path(self, name: str, source: str, key: str) -> tuple[str, ...]:
        """Return the path to blame for `key`: under `by_source` if it is overridden there for `source`."""
        overrides = self.model.stations[name].by_source.get(source)
        if overrides is not None and getattr(overrides, key) is not None:
            return "stations", name, "by_source", source, key
        return "stations", name, key

    def priorities(self, name: str) -> set[float]:
        return {self.model.sources[source].priority for source in self.visitors[name]}

    def discipline(self, name: str) -> str:
        """The discipline in effect. It is FIFO if jobs go by priority or by due date (`edd`) but all tie."""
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
        """Return the probabilities of balking, by the number of jobs found, or `None` if no job balks.

        Raises `NotExactError` if they differ between sources.
        """
        station = self.model.stations[name]
        if not may_balk(station, self.visitors[name]):
            return None
        chances = {station.balk_of(source) for source in self.visitors[name]}
        if len(chances) > 1:
            raise NotExactError(("stations", name, "by_source"), "the formula needs jobs that balk alike")
        return chances.pop()

    def reneging_rate(self, name: str) -> float:
        """Return the rate at which a waiting job reneges, which is 0 if none does.

        Raises `NotExactError` unless all jobs that can wait have the same exponential patience, or none.
        """
        station = self.model.stations[name]
        if station.capacity <= station.servers:  # there is no room to wait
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

    def check_constant_rate(self, source_name: str) -> None:
        """Refuse a source that closes at some time, or whose rate of arrivals varies with the time."""
        source = self.model.sources[source_name]
        if source.last is not None:
            problem = "the source closes, so its stream has no long run"
            raise NotExactError(("sources", source_name, "last"), problem)
        if source.profile is not None:
            problem = "the formulas need one constant rate of arrivals"
            raise NotExactError(("sources", source_name, "profile"), problem)

    def check_plain_servers(self, name: str) -> None:
        """Refuse a station unless its servers are alike, are always available, and serve one queue."""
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

    def check_independent_services(self, name: str) -> None:
        """Refuse a station unless its service times are independent draws with a finite variance."""
        for source in self.visitors[name]:
            service = self.model.stations[name].service_of(source)
            path = self.path(name, source, "service")
            if not is_independent(service):
                raise NotExactError(path, "a sequence is not a series of independent draws")
            if moments(service).square == math.inf:
                raise NotExactError(path, "its variance is too large to compute")

    def check_no_balking_or_reneging(self, name: str, where: str, *, jobs_can_wait: bool = True) -> None:
        """Refuse a station at which jobs balk or, if `jobs_can_wait`, renege.

        `where` is a phrase for the end of the message, such as "in a closed network".
        """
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

    def check_exponential_service(self, name: str, where: str) -> None:
        """Refuse a station unless all its jobs have the same exponential service time.

        `where` is a phrase for the message that says when this is needed, such as "with several servers".
        """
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
    """The long-run figures for the jobs of one source at one station. Times are means for one visit."""

    rate: float  # the visits in a unit of time that end in service
    wait: float  # the time until service first starts
    work: float  # the time in service
    interrupted: float = 0.0  # the time spent back in the queue while the server is repaired
    reneging_rate: float = 0.0  # the visits in a unit of time that end in reneging
    reneging_queue: float = 0.0  # the mean number of waiting jobs that will renege


@dataclass(frozen=True)
class SolvedStation:
    """The long-run solution of one station."""

    kind: str  # the textbook name of the queue, such as "M/M/2"
    flows: Mapping[str, Flow]  # by the name of the source
    down: float = 0.0  # the share of the servers' time that is spent in repair
    # The probability that an arrival is "lost", "balked" or "reneged", for those outcomes that can happen.
    unserved: Mapping[str, float] = field(default_factory=dict)
