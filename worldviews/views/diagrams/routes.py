"""The routes that a diagram draws between stations, and the rows in which they put its nodes."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise
from statistics import median_high
from typing import NamedTuple

from worldviews.model import EXIT, Model
from worldviews.model.facts import crews_of
from worldviews.model.spec import Routed
from worldviews.views.diagrams.layout import ranks


class Link(NamedTuple):
    """A way that jobs can take, to a station or to `EXIT`."""

    target: str
    label: str


def links(table: Routed, whose: str = "") -> list[Link]:
    """A link to each destination of a route. `whose` names the jobs that take it, if not all do."""
    found = []
    for target in table.destinations:
        label = [whose] if whose else []
        if table.to_shortest is not None and len(table.to_shortest) > 1:
            label.append("if shortest")
        elif isinstance(table.to, Mapping) and table.to[target] < 1:
            label.append(f"{table.to[target] * 100:.4g}%")
        found.append(Link(target, ": ".join(label)))
    return found


def onward(model: Model, name: str) -> list[Link]:
    """Where jobs go from a station, by its own route and by those of single sources."""
    station = model.stations[name]
    own_routes = {source: table for source, table in station.by_source.items() if table.has_route}
    found = []
    if len(own_routes) < len(model.sources):  # Some source's jobs take the station's own route.
        found += links(station, "others" if own_routes else "")
    for source, table in own_routes.items():
        found += links(table, source)
    return found


def jockeying_pairs(model: Model) -> list[tuple[str, str]]:
    """The moves, both ways, between neighbours in each jockeying group. They stand for all its moves."""
    pairs = []
    for group in model.jockeying:
        for left, right in pairwise(group):
            pairs += [(left, right), (right, left)]
    return pairs


def depths(model: Model) -> dict[str, int]:
    """How far down the network each station and `EXIT` lie. The sources are at 0."""
    source_node = 0  # All sources count as this one node. The stations and the exit are numbered from 1.
    numbers = {name: number for number, name in enumerate([*model.stations, EXIT], 1)}
    edges = []
    for source in model.sources.values():
        edges += [(source_node, numbers[target]) for target in source.destinations]
    for name in model.stations:
        edges += [(numbers[name], numbers[link.target]) for link in onward(model, name)]
    rank = ranks(len(numbers) + 1, edges)
    depth = {name: max(rank[number] - rank[source_node], 1) for name, number in numbers.items()}
    for group in model.jockeying:  # its stations stand side by side
        deepest = max(depth[name] for name in group)
        for name in group:
            depth[name] = deepest
    return depth


class NodeKey(NamedTuple):
    """Identifies a node by its `kind`, such as `queue` or `arrive`, and the `place` that it belongs to.

    The place of the kind `units` is a pool or a stock.
    """

    kind: str
    place: str = ""
    of_crew: bool = False  # whether the place is a crew, which may have a station's name


class Rows:
    """Gives each node of a diagram its row.

    The kinds in `at_top` have fixed rows. Below them, each depth of the network has a band of rows, and
    `in_band` gives each kind's row within a band.
    """

    def __init__(self, model: Model, at_top: Mapping[str, int], in_band: Mapping[str, int]):
        self._at_top = at_top
        self._in_band = in_band
        self._depths = depths(model)
        # The depths of the stations that use each crew, and each pool or stock.
        self._crew_depths: dict[str | None, list[int]] = defaultdict(list)
        self._unit_depths: dict[str, list[int]] = defaultdict(list)
        for name, station in model.stations.items():
            for crew in crews_of(station):
                self._crew_depths[crew].append(self._depths[name])
            for store in {*station.take, *station.give}:
                self._unit_depths[store].append(self._depths[name])

    def __call__(self, key: NodeKey) -> int:
        if key.kind in self._at_top:
            return self._at_top[key.kind]
        top_height = max(self._at_top.values()) + 1
        band_height = max(self._in_band.values()) + 1
        return top_height + band_height * (self._depth(key) - 1) + self._in_band[key.kind]

    def _depth(self, key: NodeKey) -> int:
        """A crew, a pool or a stock stands in the middle of the stations that use it."""
        if key.kind == "units":
            return median_high(self._unit_depths.get(key.place, [1]))
        if key.of_crew:
            return median_high(self._crew_depths.get(key.place, [1]))
        return self._depths[key.place]
