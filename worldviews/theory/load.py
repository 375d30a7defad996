"""Warnings of stations and crews that are offered more work than they can do.

Only endless sources bring load. Where the flow past a station is in doubt, the lower figure is taken, so
that a warning can be believed; the lack of one is no proof of stability.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

from worldviews.errors import key_path
from worldviews.model import EXIT, Model
from worldviews.model.facts import crews_of, impatient, places, shares
from worldviews.model.spec import Routed
from worldviews.model.usage import not_understood
from worldviews.streams import Clock
from worldviews.theory import formulas
from worldviews.theory.completion_time import Effort, effort, lasting_breakdown, mean_of
from worldviews.theory.moments import is_exponential, is_random, moments
from worldviews.theory.network import UNDERSTOOD, Network

# A station, or the stations among which a job picks the shortest queue.
Node = tuple[str, ...]

_OVER = 1 + 1e-9
_MOST_UPDATES = 20_000  # flows round a loop are approached from below, so stopping early raises no alarm


def load_warnings(model: Model) -> list[str]:
    """One sentence for each station or crew whose load, allowing for breakdowns, cannot be served."""
    if all(source.jobs < math.inf for source in model.sources.values()) or not_understood(model, UNDERSTOOD):
        return []
    loads = _Loads(model)
    return [*loads.station_warnings(), *loads.crew_warnings()]


def _split(route: Routed) -> dict[Node, float]:
    if chances := shares(route):
        return {(place,): share for place, share in chances.items() if place != EXIT}
    return {tuple(sorted(set(route.destinations))): 1.0}


class _Loads:
    """The long-run rate at which each source's jobs come to each node.

    If `throttled`, an overloaded station sends on only what it can serve.
    """

    def __init__(self, model: Model, *, throttled: bool = True):
        self._throttled = throttled
        self.model, self.network, self.clock = model, Network(model), Clock.of(model)
        self.offered: dict[Node, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        self._efforts: dict[tuple[str, str | None], Effort] = {}
        self._sent: dict[tuple[Node, str], float] = defaultdict(float)
        for name, source in model.sources.items():
            if source.jobs == math.inf and source.interarrival is not None:
                gap = mean_of(source.interarrival, self.clock)
                for node, share in _split(source).items() if 1e-200 < gap < math.inf else ():
                    self.offered[node][name] += share * source.batch / gap
        pending = dict.fromkeys(self.offered)
        for _ in range(_MOST_UPDATES + len(model.stations)):
            if not pending:
                break
            del pending[node := next(iter(pending))]
            pending.update(dict.fromkeys(self._pass_on(node)))

    def effort(self, name: str, source: str) -> Effort:
        station = self.model.stations[name]
        ranks = self.network.priorities(name) if station.preempt in ("scrap", "resample") else ()
        if ranks and self.model.sources[source].priority > min(ranks):
            return Effort(0.0, 0.0, 0.0)  # pre-emption may cut its work to any length
        key = name, source if source in station.by_source else None
        if key not in self._efforts:
            self._efforts[key] = effort(station, station.service_of(source), self.clock)
        return self._efforts[key]

    def _pass_on(self, node: Node) -> Iterator[Node]:
        """Send on what more has come to `node`, and name the nodes that get it."""
        passing = self.passing(node)
        for source, rate in list(self.offered[node].items()):
            leaving = rate * passing * min(self.effort(name, source).survives for name in node)
            more = leaving - self._sent[node, source]
            if abs(more) > 1e-13 * leaving:
                self._sent[node, source] = leaving
                routes = [_split(self.network.route(name, source)) for name in node]
                for target in routes[0]:
                    if share := min(route.get(target, 0.0) for route in routes):
                        self.offered[target][source] += more * share
                        yield target

    def work(self, name: str, rates: Mapping[str, float]) -> tuple[float, float]:
        """The mean numbers of servers serving and in repair that `rates` would need at a station."""
        efforts = [(rate, self.effort(name, source)) for source, rate in rates.items() if rate > 0]
        return sum(r * e.serving for r, e in efforts), sum(r * e.repairing for r, e in efforts)

    def own_load(self, name: str, rates: Mapping[str, float]) -> float:
        """The share of a station's greatest output that `rates` would take."""
        station = self.model.stations[name]
        serving, repairing = self.work(name, rates)
        if places(station) == math.inf:
            return 0.0
        load = (serving + repairing) / places(station)
        breakdown = lasting_breakdown(station)
        if breakdown and breakdown.crew and is_exponential(breakdown.repair) and 0 < serving < math.inf:
            # Failed servers queue for the crew: the machine repair model says how many are up.
            servers, crew = int(station.servers), self.model.crews[breakdown.crew]
            if crew < servers and repairing < math.inf:
                up = formulas.closed_network([serving, repairing], [servers, crew], servers)[0].busy
                load = serving / up if up else math.inf
        return load

    def load(self, node: Node) -> float:
        if len(node) == 1:
            return self.own_load(node[0], self.offered[node])
        # At best the choosers fill what each station has to spare, each source where it is served fastest.
        spare = {name: max(1 - self.own_load(name, self.offered.get((name,), {})), 0.0) for name in node}
        rates = {source: rate for source, rate in self.offered[node].items() if rate > 0}
        room = 0.0
        for name in node:
            cheapest = min((self.own_load(name, {source: 1.0}) for source in rates), default=0.0)
            room += spare[name] / cheapest if cheapest else math.inf
        return sum(rates.values()) / room if room else math.inf

    def sheds(self, name: str) -> bool:
        """Whether jobs can be lost or give up at a station."""
        station, sources = self.model.stations[name], self.network.visitors[name]
        entry = any(name in self.model.sources[source].destinations for source in sources)
        loses = station.capacity < math.inf and (entry or station.when_full == "lose")
        return loses or impatient(station, sources)

    def passing(self, node: Node) -> float:
        """The share of the jobs that come to `node` which it serves, on the low side."""
        if not any(map(self.sheds, node)):
            return 1 / max(self.load(node), 1.0) if self._throttled else 1.0
        load, name, station = self.load(node), node[0], self.model.stations[node[0]]
        if len(node) > 1 or load == math.inf or not all(self._is_smooth(name, s) for s in self.offered[node]):
            return 0.0
        if places(station) == math.inf:
            return 1.0
        # Exponential times lose more than smoother ones, and having no patience loses the most.
        servers = int(places(station))
        capacity = (
            servers if impatient(station, self.offered[node]) else int(min(station.capacity, servers + 1000))
        )
        queue = formulas.finite_queue(load * servers, servers, capacity)
        serving, repairing = self.work(name, self.offered[node])
        return (queue.admitted if queue else 0.0) * (serving / (serving + repairing) if repairing else 1.0)

    def _is_smooth(self, name: str, source: str) -> bool:
        spec = self.model.sources[source]
        durations = (spec.interarrival, self.model.stations[name].service_of(source))
        both = [moments(duration) for duration in durations if duration is not None]
        return spec.batch == 1 and all(m.square <= 2 * _OVER * m.mean * m.mean for m in both)

    def too_much(self, load: float, names: Node) -> bool:
        """A load of exactly 1 is too much only for an endless queue in which something is random."""
        if load > _OVER or load < formulas.FULL or any(map(self.sheds, names)):
            return load > _OVER
        own = {("stations", name) for name in names}
        own |= {("sources", source) for name in names for source in self.network.visitors[name]}
        timing = (d for path, d in self.model.durations() if path[:2] in own and path[-1] != "due")
        by_chance = (
            len(shares(table)) > 1 if isinstance(table, Routed) else getattr(table, "probability", None)
            for path, table in self.model.tables()
            if path[:2] in own or (isinstance(table, Routed) and set(table.destinations) & set(names))
        )
        return any(map(is_random, timing)) or any(by_chance)

    def station_warnings(self) -> Iterator[str]:
        order = {name: position for position, name in enumerate(self.model.stations)}
        unthrottled = None
        for node in sorted(self.offered, key=lambda node: [order[name] for name in node]):
            load, stations = self.load(node), [self.model.stations[name] for name in node]
            if not self.too_much(load, node):
                continue
            if node[0] in self.network.routes.downstream(self.network.routes.onward[node[0]]):
                # On a loop, a station holds back its own input, which would hide how far it falls short.
                unthrottled = unthrottled or _Loads(self.model, throttled=False)
                load = max(load, unthrottled.load(node))
            if any(map(self.sheds, node)):
                outcome = "some of its jobs will leave unserved"
            elif all(station.capacity < math.inf for station in stations):
                outcome = "jobs will back up into the stations before it"
            else:
                outcome = "its queue will grow without bound, and the averages with it"
            subject = ", ".join(key_path(["stations", name]) for name in node)
            together = " taken together" if len(node) > 1 else ""
            allowing = ", allowing for breakdowns" if any(map(lasting_breakdown, stations)) else ""
            problem = f"the load is {_percent(load)} of what it can serve{allowing}"
            yield f"{subject}{together}: {problem}; {outcome}"

    def crew_warnings(self) -> Iterator[str]:
        needed: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        for node, rates in self.offered.items():
            calls = [self._calls(name, rates, self.passing(node)) for name in node]
            for crew in calls[0]:
                for name in node:
                    needed[crew][name] += min(call.get(crew, 0.0) for call in calls) / len(node)
        for crew, size in self.model.crews.items():
            load = sum(needed[crew].values()) / size
            if crew in self.network.short_crews and self.too_much(load, tuple(needed[crew])):
                where = ", ".join(key_path([name]) for name in needed[crew])
                problem = f"the work at {where} is {_percent(load)} of what the crew can do"
                yield f"{key_path(['crews', crew])}: {problem}; not all jobs can be served"

    def _calls(self, name: str, rates: Mapping[str, float], passing: float) -> dict[str, float]:
        """The mean number of each crew's members that a station needs for the jobs that it can serve."""
        calls: dict[str, float] = defaultdict(float)
        for crew, work in zip(crews_of(self.model.stations[name]), self.work(name, rates), strict=True):
            if crew is not None and passing and work:
                calls[crew] += work * passing
        return calls


def _percent(load: float) -> str:
    if _OVER < load < 1.01:
        return "just over 100%"
    return f"{load:.0%}" if load < 1000 else "over 100,000%"
