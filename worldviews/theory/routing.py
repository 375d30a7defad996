"""The graph of where a model's jobs can go, on which the warnings about load and about pools are based.

Two simplifications keep the graph small in a large model:

- A *node* is usually one station. But if jobs pick the shortest queue of several stations, or jockey (change
  queues) among them, those stations together form one node, since no fixed share of jobs goes to each.
  Nodes can overlap: if some jobs choose between A and B, and others go straight to A, A is in two nodes.
- A *class* of jobs stands for sources that all stations treat alike. A source that some station names in its
  `by_source` table is a class of its own, with the source's name. All others form the class `OTHER_JOBS`.

`Routing` is the graph. `Holdings`, at the end of the file, works out how many units of a pool, such as beds
or pallets, a job may be holding when it comes to each node.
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

OTHER_JOBS = ""  # no source has an empty name, so a station uses its ordinary keys for this class


@dataclass(frozen=True, eq=False)
class Node:
    """One station, or several among which jobs choose. Each node is made once, and compared by identity."""

    stations: tuple[str, ...]


class Routing:
    """The nodes that jobs can reach, and the probabilities of going from one to the next.

    - `class_of[source]` is the class of a source's jobs.
    - `entries[source][node]` is the probability that the source sends a job to that node.
    - `rerouted` holds the classes that have a route of their own at some station.
    - `classes[node]` and `visitors[station]` hold the classes that can come there.
    - `following[node]` holds the nodes that can come next. It is a dict, used as a set that keeps its order.
    - `components` lists the strongly connected components: each is a set of nodes that all lead to one
      another (a *loop*), or a single node on no loop. Upstream components come first. Within a loop, each
      node but the first is listed after some node that leads to it.
    """

    def __init__(self, model: Model):
        self.model = model
        self._positions = {name: position for position, name in enumerate(model.stations)}
        self._jockeying_groups = {name: group for group in model.jockeying for name in group}
        self._nodes: dict[frozenset[str], Node] = {}
        # These cache the results of `after_station` and `after_node`. Classes that take the ordinary route
        # share the entry of `OTHER_JOBS`.
        self._chances_after_station: dict[tuple[str, str], dict[Node, float]] = {}
        self._chances_after_node: dict[tuple[Node, str], dict[Node, float]] = {}

        named: set[str] = set()  # the sources that some `by_source` names
        self.rerouted: set[str] = set()
        for station in model.stations.values():
            named.update(station.by_source)
            self.rerouted.update(source for source, keys in station.by_source.items() if keys.has_route)
        self.class_of = {source: source if source in named else OTHER_JOBS for source in model.sources}
        self.entries = {name: self._nodes_on_route(source) for name, source in model.sources.items()}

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
        """Return the probability of each node to which a job of this class goes after the station `name`."""
        station = self.model.stations[name]
        key = (name, job_class if job_class in station.by_source else OTHER_JOBS)
        if key not in self._chances_after_station:
            self._chances_after_station[key] = self._nodes_on_route(station.route_of(job_class))
        return self._chances_after_station[key]

    def after_node(self, node: Node, job_class: str) -> Mapping[Node, float]:
        """Return a lower bound on the probability of each next node, for a job of this class at `node`.

        The stations of `node` may have different routes, so the bound is the least probability over them. A
        node to which only some of them lead is included, with the bound 0.
        """
        key = (node, job_class if job_class in self.rerouted else OTHER_JOBS)
        if key not in self._chances_after_node:
            by_station = [self.after_station(name, job_class) for name in node.stations]
            least = {target: 0.0 for chances in by_station for target in chances}
            # A target to which the first station does not lead keeps the bound 0.
            for target in by_station[0]:
                least[target] = min(chances.get(target, 0.0) for chances in by_station)
            self._chances_after_node[key] = least
        return self._chances_after_node[key]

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
                for target in self.after_node(node, job_class):
                    self.following[node][target] = None
                    if target not in seen:
                        seen.add(target)
                        pending.append(target)

    def _nodes_on_route(self, route: Routed) -> dict[Node, float]:
        """Return the probability of each node to which the `route` of a source or a station leads."""
        if route.to_shortest:
            return {self._node_for(route.to_shortest): 1.0}
        chances: dict[Node, float] = defaultdict(float)
        for place, share in route_chances(route).items():
            if place != EXIT:
                chances[self._node_for([place])] += share
        return dict(chances)

    def _node_for(self, choices: Iterable[str]) -> Node:
        """Return the node made of the stations `choices`, and of all to which a job can jockey from them."""
        # In the key of `_nodes`, the first station of a jockeying group stands for the whole group.
        firsts = frozenset(self._group_of(name)[0] for name in choices)
        if firsts not in self._nodes:
            names = (name for first in firsts for name in self._group_of(first))
            self._nodes[firsts] = Node(tuple(self.in_station_order(names)))
        return self._nodes[firsts]

    def _group_of(self, name: str) -> tuple[str, ...]:
        """Return the jockeying group of a station, or the station alone if it is in none."""
        return self._jockeying_groups.get(name, (name,))


def _components(starts: Iterable[Node], following: Mapping[Node, Iterable[Node]]) -> list[list[Node]]:
    """Return the strongly connected components, upstream first, by Kosaraju's algorithm.

    A depth-first search puts the nodes in reverse postorder. Then, from each node in that order, a search
    along the reversed edges collects the nodes not yet seen, which form one component.
    """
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
    """Return the nodes reachable from `starts`, in the order in which a depth-first search leaves them.

    Nodes in `seen` are skipped, and the nodes found are added to it. The search keeps its own stack, because
    a line of stations can be too long for recursion.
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

_MOST_VISITS = 20  # how often `Holdings._bounds` visits a node before it gives up on a tight bound


class Holdings:
    """The least and the most units of each pool that a job of each class can bring to each node.

    A pool is a limited supply of units. A job takes the units in a station's `take` when its service starts,
    and carries them until it finishes at a station that lists them in `give`. Arrays have a column for each
    pool, so that one pass over the graph serves all pools.
    """

    def __init__(self, routing: Routing):
        model = routing.model
        self._routing = routing
        self._columns = {pool: column for column, pool in enumerate(model.pools)}
        self._sizes = np.array(list(model.pools.values()), dtype=np.int64)
        self._no_units = np.zeros_like(self._sizes)
        # The nodes, upstream first, and the position of each in that order.
        self._order = [node for component in routing.components for node in component]
        self._ranks = {node: rank for rank, node in enumerate(self._order)}
        # The units taken and given at each node, with a row for each of its stations.
        self._takes: dict[Node, Units] = {}
        self._gives: dict[Node, Units] = {}
        for node in self._order:
            stations = [model.stations[name] for name in node.stations]
            self._takes[node] = self._units_by_station([station.take for station in stations])
            self._gives[node] = self._units_by_station([station.give for station in stations])
        # The bounds on the units that a job brings, by class and then by node.
        self._least: dict[str, dict[Node, Units]] = {}
        self._most: dict[str, dict[Node, Units]] = {}
        if model.pools:
            for job_class in dict.fromkeys(routing.class_of.values()):
                self._least[job_class] = self._bounds(job_class, pick=np.minimum, extreme=self._no_units)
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

    def _units_by_station(self, tables: list[Mapping[str, int]]) -> Units:
        """Turn each station's `take` or `give` into a row of units.

        They may also name stocks. Those are ignored, since their units are used up or made, not carried.
        """
        rows = np.zeros((len(tables), len(self._columns)), dtype=np.int64)
        for row, table in enumerate(tables):
            for unit, count in table.items():
                if unit in self._columns:
                    rows[row, self._columns[unit]] = count
        return rows

    def _bounds(self, job_class: str, pick: np.ufunc, extreme: Units) -> dict[Node, Units]:
        """Return a bound on the units that a job of this class brings to each node, by any route.

        For the lower bound, `pick` is `np.minimum` and `extreme` is no units. For the upper bound, they are
        `np.maximum` and the whole of each pool.

        Each visit to a node passes its bound on to the nodes after it, and a node whose bound changes is
        visited again. Upstream nodes go first, so only a loop causes second visits. A loop that gains one
        unit each time round could take very long, so a node that is visited too often gets the `extreme`
        bound, which is always safe.
        """
        brought = dict.fromkeys(self._routing.first_nodes(job_class), self._no_units)
        visits: Counter[Node] = Counter()
        pending = set(brought)
        pending_ranks = sorted(self._ranks[node] for node in pending)  # a heap, to find the most upstream
        while pending:
            node = self._order[heapq.heappop(pending_ranks)]
            pending.remove(node)
            visits[node] += 1
            if visits[node] > _MOST_VISITS:
                brought[node] = extreme
            # The next two arrays have a row for each station of the node.
            in_service = np.minimum(brought[node] + self._takes[node], self._sizes)
            leaving_each_station = np.maximum(in_service - self._gives[node], 0)
            leaving = pick.reduce(leaving_each_station, axis=0)
            for target in self._routing.after_node(node, job_class):
                bound = pick(brought.get(target, leaving), leaving)
                if target in brought and np.array_equal(bound, brought[target]):
                    continue
                brought[target] = bound
                if target not in pending:
                    pending.add(target)
                    heapq.heappush(pending_ranks, self._ranks[target])
        return brought
