"""The least and the most that a job can hold of every pool, found for all pools at once."""

import heapq
from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from worldviews.theory.routing import Node, Routing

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
