"""A model's routes as a graph that stays small, however many sources or queues to choose from it has."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from worldviews.model import EXIT, Model
from worldviews.model.facts import shares
from worldviews.model.spec import Routed

# A source that some `by_source` names is a class of jobs. All other sources form this one class.
OTHER_JOBS = ""


@dataclass(frozen=True, eq=False)
class Node:
    """One station, or the stations among which a job picks the shortest queue or jockeys."""

    stations: tuple[str, ...]


class Routing:
    """The nodes that jobs can come to, and the chances of going from one to the next.

    `classes` gives the classes of jobs that can come to each node, and `following` the nodes that can come
    next. `components` are the graph's strongly connected components: its loops, and the nodes on no loop.
    Each component, and each node within one, is listed after some node from which jobs come to it.
    `rerouted` are the classes that have a route of their own at some station.
    """

    def __init__(self, model: Model):
        self.model = model
        self._positions = {name: position for position, name in enumerate(model.stations)}
        self._groups = {name: group for group in model.jockeying for name in group}
        self._nodes: dict[frozenset[str], Node] = {}
        self._splits: dict[tuple[str, str], dict[Node, float]] = {}
        self._least_chances: dict[tuple[Node, str], dict[Node, float]] = {}
        own_keys = [pair for station in model.stations.values() for pair in station.by_source.items()]
        named = {source for source, _ in own_keys}
        self.rerouted = {source for source, own in own_keys if own.has_route}
        self.class_of = {source: source if source in named else OTHER_JOBS for source in model.sources}
        self.entries = {name: self._split(source) for name, source in model.sources.items()}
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
        sources = (source for source, own in self.class_of.items() if job_class in (None, own))
        return list(dict.fromkeys(node for source in sources for node in self.entries[source]))

    def after_station(self, name: str, job_class: str) -> Mapping[Node, float]:
        """The chance of each node that a job can go to from a station."""
        station = self.model.stations[name]
        key = name, job_class if job_class in station.by_source else OTHER_JOBS
        if key not in self._splits:
            self._splits[key] = self._split(station.route_of(job_class))
        return self._splits[key]

    def after(self, node: Node, job_class: str) -> Mapping[Node, float]:
        """For each node that can follow `node`, the least chance of it, whichever station serves the job."""
        key = node, job_class if job_class in self.rerouted else OTHER_JOBS
        if key not in self._least_chances:
            splits = [self.after_station(name, job_class) for name in node.stations]
            least = {target: 0.0 for split in splits for target in split}
            for target in splits[0]:
                least[target] = min(split.get(target, 0.0) for split in splits)
            self._least_chances[key] = least
        return self._least_chances[key]

    def downstream(self, starts: Iterable[Node]) -> set[Node]:
        """`starts`, and every node that jobs can come to from them."""
        return set(_postorder(starts, self.following, set()))

    def in_station_order(self, names: Iterable[str]) -> list[str]:
        return sorted(names, key=self._positions.__getitem__)

    def _explore(self) -> None:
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

    def _split(self, route: Routed) -> dict[Node, float]:
        if route.to_shortest:
            return {self._node(route.to_shortest): 1.0}
        chances: dict[Node, float] = defaultdict(float)
        for place, share in shares(route).items():
            if place != EXIT:
                chances[self._node([place])] += share
        return dict(chances)

    def _node(self, choices: Iterable[str]) -> Node:
        # The first station of a jockeying group stands for all of it, so that a large group is listed once.
        firsts = frozenset(self._groups.get(name, (name,))[0] for name in choices)
        if firsts not in self._nodes:
            names = (name for first in firsts for name in self._groups.get(first, (first,)))
            self._nodes[firsts] = Node(tuple(self.in_station_order(names)))
        return self._nodes[firsts]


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
    """The nodes not yet `seen`, as a depth-first search leaves them. A line can be too long for recursion."""
    finished: list[Node] = []
    path: list[Node] = []
    untried = [iter(starts)]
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
    """Bounds on the units with which the jobs of each class come to each node."""

    def __init__(self, routing: Routing):
        self._routing, model = routing, routing.model
        self._columns = {pool: column for column, pool in enumerate(model.pools)}
        self._sizes = np.array(list(model.pools.values()), dtype=np.int64)
        self._none = np.zeros_like(self._sizes)
        self._order = [node for component in routing.components for node in component]
        self._ranks = {node: rank for rank, node in enumerate(self._order)}
        self._takes = {
            node: self._rows([model.stations[n].take for n in node.stations]) for node in self._order
        }
        self._gives = {
            node: self._rows([model.stations[n].give for n in node.stations]) for node in self._order
        }
        classes = dict.fromkeys(routing.class_of.values()) if model.pools else ()
        self._least = {job_class: self._bounds(job_class, np.minimum, self._none) for job_class in classes}
        self._most = {job_class: self._bounds(job_class, np.maximum, self._sizes) for job_class in classes}

    def surely_brings(self, node: Node, job_class: str) -> bool:
        """Whether every job of a class comes to `node` with a unit of some pool."""
        return bool(self._columns) and bool(self._least[job_class][node].any())

    def may_bring(self, node: Node, pool: str) -> bool:
        """Whether any job can come to `node` with a unit of `pool`."""
        column = self._columns[pool]
        return any(self._most[job_class][node][column] for job_class in self._routing.classes[node])

    def least_in_service(self, node: Node, job_class: str) -> Units:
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
        """The minimum or the maximum, as `pick` says, over all ways to each node."""
        brought = dict.fromkeys(self._routing.first_nodes(job_class), self._none)
        revisions: Counter[Node] = Counter()
        pending = sorted(self._ranks[node] for node in brought)
        waiting = set(brought)
        while pending:
            node = self._order[heapq.heappop(pending)]
            waiting.remove(node)
            revisions[node] += 1
            if revisions[node] > _MOST_REVISIONS:
                brought[node] = extreme
            in_service = np.minimum(brought[node] + self._takes[node], self._sizes)
            leaving = pick.reduce(np.maximum(in_service - self._gives[node], 0), axis=0)
            for target in self._routing.after(node, job_class):
                bound = pick(brought.get(target, leaving), leaving)
                if target not in brought or not np.array_equal(bound, brought[target]):
                    brought[target] = bound
                    if target not in waiting:
                        waiting.add(target)
                        heapq.heappush(pending, self._ranks[target])
        return brought
