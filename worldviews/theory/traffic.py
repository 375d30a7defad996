"""The long-run traffic of any model, and the load that it puts on each station.

Only endless sources bring load. Where the flow past a station is in doubt, the lower figure is taken.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

from worldviews.model import EXIT, Model, Source
from worldviews.model.facts import balks, impatient, places, shares
from worldviews.model.spec import Routed
from worldviews.streams import Clock
from worldviews.theory import formulas
from worldviews.theory.capacity import mean_servers, pooled
from worldviews.theory.completion_time import Effort, effort, lasting_breakdown, mean_of
from worldviews.theory.moments import decides_by_chance, is_exponential, is_random, moments
from worldviews.theory.network import Network

# A station, or the stations among which a job picks the shortest queue or jockeys.
Node = tuple[str, ...]

OVER = 1 + 1e-9
_MOST_UPDATES = 20_000  # flows round a loop are approached from below, so stopping early raises no alarm


class Loads:
    """The long-run rate at which each source's jobs come to each node.

    If `throttled`, an overloaded station sends on only what it can serve.
    """

    def __init__(self, model: Model, *, throttled: bool = True):
        self._throttled = throttled
        self.model, self.network, self.clock = model, Network(model), Clock.of(model)
        self.offered: dict[Node, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        self.servers = {
            name: mean_servers(model.stations[name], self.network.services(name), model.until)
            for name in self.network.visitors
        }
        self._efforts: dict[tuple[str, str | None], Effort] = {}
        self._sent: dict[tuple[Node, str], float] = defaultdict(float)
        for name, source in model.sources.items():
            if rate := self._rate(source):
                for node, share in self._split(source).items():
                    self.offered[node][name] += share * rate
        pending = dict.fromkeys(self.offered)
        for _ in range(_MOST_UPDATES + len(model.stations)):
            if not pending:
                break
            del pending[node := next(iter(pending))]
            pending.update(dict.fromkeys(self._pass_on(node)))

    def _rate(self, source: Source) -> float:
        if source.stops:
            return 0.0
        if profile := source.profile:
            scale = moments(profile.scale).mean if profile.scale else 1.0
            return source.batch * scale * math.fsum(profile.expected) / math.fsum(profile.periods)
        assert source.interarrival is not None
        gap = mean_of(source.interarrival, self.clock)
        return source.batch / gap if gap > 1e-200 else 0.0

    def _split(self, route: Routed) -> dict[Node, float]:
        beside, nodes = self.network.routes.beside, defaultdict[Node, float](float)
        choices: dict[Node, float] = {(place,): share for place, share in shares(route).items()}
        choices = choices or {route.destinations: 1.0}
        for choice, share in choices.items():
            if choice != (EXIT,):
                nodes[tuple(sorted({name for place in choice for name in beside(place)}))] += share
        return nodes

    def effort(self, name: str, source: str) -> Effort:
        station = self.model.stations[name]
        ranks = self.network.priorities(name) if station.preempt in ("scrap", "resample") else ()
        if ranks and self.model.sources[source].priority > min(ranks):
            return Effort(0.0, 0.0, 0.0)  # pre-emption may cut its work to any length
        key = name, source if source in station.by_source else None
        if key not in self._efforts:
            services = station.service_by_server or [station.service_of(source)]
            own = pooled(station, [effort(station, service, self.clock) for service in services])
            # Repairs go on while their servers are off duty, so they may cost nothing.
            self._efforts[key] = own._replace(repairing=0.0) if station.shifts else own
        return self._efforts[key]

    def _pass_on(self, node: Node) -> Iterator[Node]:
        """Send on what more has come to `node`, and name the nodes that get it."""
        passing = self.passing(node)
        for source, rate in list(self.offered[node].items()):
            leaving = rate * passing * min(self.effort(name, source).survives for name in node)
            more = leaving - self._sent[node, source]
            if abs(more) > 1e-13 * leaving:
                self._sent[node, source] = leaving
                routes = [self._split(self.network.route(name, source)) for name in node]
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
        if (at_work := self.servers[name]) in (0, math.inf):
            return 0.0 if at_work or not any(rates.values()) else math.inf
        load = (serving + repairing) / at_work
        breakdown = lasting_breakdown(station)
        if (
            breakdown
            and breakdown.crew
            and is_exponential(breakdown.repair)
            and 0 < serving < math.inf
            and not station.shifts
        ):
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
        """Whether jobs can be lost, balk or give up at a station."""
        station, sources = self.model.stations[name], self.network.visitors[name]
        entry = any(name in self.model.sources[source].destinations for source in sources)
        loses = station.capacity < math.inf and (entry or station.when_full == "lose")
        scraps = station.shifts is not None and station.shifts.job == "scrap"
        return loses or scraps or impatient(station, sources) or balks(station, sources)

    def passing(self, node: Node) -> float:
        """The share of the jobs that come to `node` which it serves, on the low side."""
        if any(stock in self.model.stocks for name in node for stock in self.model.stations[name].take):
            return 0.0
        if not any(map(self.sheds, node)):
            return 1 / max(self.load(node), 1.0) if self._throttled else 1.0
        load, name, station = self.load(node), node[0], self.model.stations[node[0]]
        if len(node) > 1 or load == math.inf or not all(self._is_smooth(name, s) for s in self.offered[node]):
            return 0.0
        balks = {station.balk_of(source) or (0.0,) for source in self.offered[node]}
        if places(station) == math.inf or len(balks) > 1:
            return (places(station) == math.inf) * (1 - max(map(max, balks)))
        # Exponential times lose more than smoother ones, and having no patience loses the most.
        servers = int(places(station))
        capacity = (
            servers if impatient(station, self.offered[node]) else int(min(station.capacity, servers + 1000))
        )
        queue = formulas.birth_death(load * servers, servers, capacity, balks.pop())
        serving, repairing = self.work(name, self.offered[node])
        return (queue.admitted if queue else 0.0) * (serving / (serving + repairing) if repairing else 1.0)

    def _is_smooth(self, name: str, source: str) -> bool:
        spec, station = self.model.sources[source], self.model.stations[name]
        if spec.profile or station.shifts or station.take or station.service_by_server:
            return False
        durations = (spec.interarrival, station.service_of(source))
        both = [moments(duration) for duration in durations if duration is not None]
        return spec.batch == 1 and all(m.square <= 2 * OVER * m.mean * m.mean for m in both)

    def too_much(self, load: float, names: Node) -> bool:
        """A load of exactly 1 is too much only for an endless queue in which something is random."""
        if load > OVER or load < formulas.FULL or any(map(self.sheds, names)):
            return load > OVER
        own = {("stations", name) for name in names}
        own |= {("sources", source) for name in names for source in self.network.visitors[name]}
        timing = (d for path, d in self.model.durations() if path[:2] in own and "due" not in path[2:3])
        by_chance = (
            decides_by_chance(table)
            for path, table in self.model.tables()
            if path[:2] in own or (isinstance(table, Routed) and set(table.destinations) & set(names))
        )
        return any(map(is_random, timing)) or any(by_chance)
