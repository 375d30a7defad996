"""Where a model's jobs can go, and how many units of each pool they can bring there.

The graph stays small, however many sources or queues to choose from the model has: sources that are treated
alike are one class of jobs, and the stations among which a job chooses are one node.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from worldviews.model import EXIT, Model
from worldviews.model.facts import route_chances
from worldviews.model.spec import Routed

# A source that some `by_source` names is a class of jobs. All other sources form this one class.
OTHER_JOBS = ""


@dataclass(frozen=True, eq=False)
class Node:
    """One station, or the stations among which a job picks the shortest queue or jockeys."""

    stations: tuple[str, ...]


class Routing:
    """The nodes that jobs can come to, and the chances of going from one to the next.

    - `class_of` gives each source's class, and `entries` the chance of each node that it sends jobs to.
    - `rerouted` are the classes that have a route of their own at some station.
    - `classes` gives the classes that can come to each node, and `visitors` those at each station.
    - `following` gives the nodes that can come after each node, as the keys of a dict to keep their order.
    - `components` are the graph's strongly connected components: its loops, and the nodes on no loop. Each
      component, and each node within one, is listed after some node from which jobs come to it.
    """

    def __init__(self, model: Model):
        self.model = model
        self._positions = {name: position for position, name in enumerate(model.stations)}
        self._jockeying_groups = {name: group for group in model.jockeying for name in group}
        self._nodes: dict[frozenset[str], Node] = {}
        self._chances_after_station: dict[tuple[str, str], dict[Node, float]] = {}
        self._least_chances: dict[tuple[Node, str], dict[Node, float]] = {}

        named: set[str] = set()
        self.rerouted: set[str] = set()
        for station in model.stations.values():
            named.update(station.by_source)
            self.rerouted.update(source for source, own in station.by_source.items() if own.has_route)
        self.class_of = {source: source if source in named else OTHER_JOBS for source in model.sources}
        self.entries = {name: self._chances_of(source) for name, source in model.sources.items()}

        self.classes: dict[Node, list[str]] = defaultdict(list)
        self.following: dict[Node, dict[Node, None]] = defaultdict(dict)
        self._explore()
        self.components = _components(self.first_nodes(), self.following)
        self.visitors: dict[str, set[str]] = defaultdict(set)
        for node, classes in self.classes.items():
            for name in node.stations:
                self.visitors[name].update(classes)

    def first_nodes(self, job_class: str | None = None) -> list[Node]:
        """The nodes to which sources send the jobs of one class, or of all."""
        nodes: list[Node] = []
        for source, own_class in self.class_of.items():
            if job_class is None or own_class == job_class:
                nodes.extend(self.entries[source])
        return list(dict.fromkeys(nodes))

    def after_station(self, name: str, job_class: str) -> Mapping[Node, float]:
        """The chance of each node that a job can go to from a station."""
        station = self.model.stations[name]
        key = (name, job_class if job_class in station.by_source else OTHER_JOBS)
        if key not in self._chances_after_station:
            self._chances_after_station[key] = self._chances_of(station.route_of(job_class))
        return self._chances_after_station[key]

    def after(self, node: Node, job_class: str) -> Mapping[Node, float]:
        """For each node that can follow `node`, the least chance of it, whichever station serves the job."""
        key = (node, job_class if job_class in self.rerouted else OTHER_JOBS)
        if key not in self._least_chances:
            by_station = [self.after_station(name, job_class) for name in node.stations]
            least = {target: 0.0 for chances in by_station for target in chances}
            for target in by_station[0]:  # any other target has no chance from the first station
                least[target] = min(chances.get(target, 0.0) for chances in by_station)
            self._least_chances[key] = least
        return self._least_chances[key]

    def downstream(self, starts: Iterable[Node]) -> set[Node]:
        """`starts`, and every node that jobs can come to from them."""
        return set(_postorder(starts, self.following, set()))

    def in_station_order(self, names: Iterable[str]) -> list[str]:
        return sorted(names, key=self._positions.__getitem__)

    def _explore(self) -> None:
        """Follow each class of jobs from its sources, to fill in `classes` and `following`."""
        for job_class in dict.fromkeys(self.class_of.values()):
            pending = self.first_nodes(job_class)
            seen = set(pending)
            while pending:
                node = pending.pop()
                self.classes[node].append(job_class)
                for target in self.after(node, job_class):
                    self.following[node][target] = None
                    if target not in seen:
                        seen.add(target)
                        pending.append(target)

    def _chances_of(self, route: Routed) -> dict[Node, float]:
        """The chance of each node to which `route` leads."""
        if route.to_shortest:
            return {self._node(route.to_shortest): 1.0}
        chances: dict[Node, float] = defaultdict(float)
        for place, share in route_chances(route).items():
            if place != EXIT:
                chances[self._node([place])] += share
        return dict(chances)

    def _node(self, choices: Iterable[str]) -> Node:
        """The one node for these stations, with all to which a job can jockey from them."""
        # The first station of a jockeying group stands for all of it, so that a large group is listed once.
        firsts = frozenset(self._group_of(name)[0] for name in choices)
        if firsts not in self._nodes:
            names = (name for first in firsts for name in self._group_of(first))
            self._nodes[firsts] = Node(tuple(self.in_station_order(names)))
        return self._nodes[firsts]

    def _group_of(self, name: str) -> tuple[str, ...]:
        return self._jockeying_groups.get(name, (name,))


def _components(starts: Iterable[Node], following: Mapping[Node, Iterable[Node]]) -> list[list[Node]]:
    """Kosaraju's algorithm, which finds the strongly connected components in topological order."""
    order = _postorder(starts, following, set())[::-1]
    ranks = {node: rank for rank, node in enumerate(order)}
    preceding: dict[Node, list[Node]] = {node: [] for node in order}
    for node in order:
        for target in following[node]:
            preceding[target].append(node)
    seen: set[Node] = set()
    components = []
    for node in order:
        if node not in seen:
            components.append(sorted(_postorder([node], preceding, seen), key=ranks.__getitem__))
    return components


def _postorder(starts: Iterable[Node], edges: Mapping[Node, Iterable[Node]], seen: set[Node]) -> list[Node]:
    """The nodes not yet `seen`, in the order in which a depth-first search leaves them.

    The search keeps its own stack, because a line of stations can be too long for recursion.
    """
    finished: list[Node] = []
    path: list[Node] = []
    untried = [iter(starts)]  # the starts, and then the edges of each node on the path
    while untried:
        node = next(untried[-1], None)
        if node is None:
            untried.pop()
            if path:
                finished.append(path.pop())
        elif node not in seen:
            seen.add(node)
            path.append(node)
            untried.append(iter(edges[node]))
    return finished


# A number of units for each pool, in the order of the model's pools.
Units = NDArray[np.int64]

_MOST_REVISIONS = 20  # of one node's bound; a loop that changes it more often is taken to the extreme


class Holdings:
    """The least and the most units of each pool with which the jobs of each class come to each node.

    Arrays have a column for each pool, so that one pass over the graph serves all pools.
    """

    def __init__(self, routing: Routing):
        model = routing.model
        self._routing = routing
        self._columns = {pool: column for column, pool in enumerate(model.pools)}
        self._sizes = np.array(list(model.pools.values()), dtype=np.int64)
        self._none = np.zeros_like(self._sizes)
        self._order = [node for component in routing.components for node in component]
        self._ranks = {node: rank for rank, node in enumerate(self._order)}
        # These two have a row for each of the node's stations.
        self._takes: dict[Node, Units] = {}
        self._gives: dict[Node, Units] = {}
        for node in self._order:
            stations = [model.stations[name] for name in node.stations]
            self._takes[node] = self._rows([station.take for station in stations])
            self._gives[node] = self._rows([station.give for station in stations])
        self._least: dict[str, dict[Node, Units]] = {}
        self._most: dict[str, dict[Node, Units]] = {}
        if model.pools:
            for job_class in dict.fromkeys(routing.class_of.values()):
                self._least[job_class] = self._bounds(job_class, pick=np.minimum, extreme=self._none)
                self._most[job_class] = self._bounds(job_class, pick=np.maximum, extreme=self._sizes)

    def surely_brings(self, node: Node, job_class: str) -> bool:
        """Whether every job of a class comes to `node` with a unit of some pool."""
        if not self._routing.model.pools:
            return False
        return bool(self._least[job_class][node].any())

    def may_bring(self, node: Node, pool: str) -> bool:
        """Whether any job can come to `node` with a unit of `pool`."""
        column = self._columns[pool]
        return any(self._most[job_class][node][column] for job_class in self._routing.classes[node])

    def least_in_service(self, node: Node, job_class: str) -> Units:
        """The fewest units that a job of a class holds while it is served at `node`."""
        least: Units = np.minimum(self._least[job_class][node] + self._takes[node].min(axis=0), self._sizes)
        return least

    def _rows(self, tables: list[Mapping[str, int]]) -> Units:
        """A row of units for each `take` or `give`, without the stocks."""
        rows = np.zeros((len(tables), len(self._columns)), dtype=np.int64)
        for row, table in enumerate(tables):
            for unit, count in table.items():
                if unit in self._columns:
                    rows[row, self._columns[unit]] = count
        return rows

    def _bounds(self, job_class: str, pick: np.ufunc, extreme: Units) -> dict[Node, Units]:
        """The minimum or the maximum, as `pick` says, of the units brought over all ways to each node.

        A node whose bound changes is visited again, until none does. Visits go upstream first, which makes
        one visit enough for a node that has no loop before it. A node that is revised too often is given the
        `extreme` bound, which is always safe, so that a loop need not be followed one unit at a time.
        """
        brought = dict.fromkeys(self._routing.first_nodes(job_class), self._none)
        revisions: Counter[Node] = Counter()
        pending = set(brought)
        pending_ranks = sorted(self._ranks[node] for node in pending)  # a heap
        while pending:
            node = self._order[heapq.heappop(pending_ranks)]
            pending.remove(node)
            revisions[node] += 1
            if revisions[node] > _MOST_REVISIONS:
                brought[node] = extreme
            in_service = np.minimum(brought[node] + self._takes[node], self._sizes)
            leaving_each_station = np.maximum(in_service - self._gives[node], 0)
            leaving = pick.reduce(leaving_each_station, axis=0)
            for target in self._routing.after(node, job_class):
                bound = pick(brought.get(target, leaving), leaving)
                if target in brought and np.array_equal(bound, brought[target]):
                    continue
                brought[target] = bound
                if target not in pending:
                    pending.add(target)
                    heapq.heappush(pending_ranks, self._ranks[target])
        return brought
