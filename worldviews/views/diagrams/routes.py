"""What the diagrams share about a model's routes: the arrows between stations, and where nodes belong.

`route_links` and `links_from_station` give the arrows and their labels. `station_depths` numbers the stations
in the order in which jobs pass through them, and `Rows` uses those depths to give every node of a diagram its
row, so that the picture reads in the direction in which jobs flow.
"""

from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise
from statistics import median_high
from typing import NamedTuple

from worldviews.model import EXIT, Model
from worldviews.model.facts import crews_of
from worldviews.model.spec import Routed
from worldviews.views.diagrams.layout import rank_nodes


class Link(NamedTuple):
    """A way that jobs can take, to a station or to `EXIT`."""

    target: str
    label: str


def route_links(routed: Routed, whose: str = "") -> list[Link]:
    """Return a link to each destination of a source, a station, or a station's entry in `by_source`.

    If only some jobs take this route, `whose` names them. A label then reads like "parts: 30%".
    """
    links = []
    for target in routed.destinations:
        label = [whose] if whose else []
        if routed.to_shortest is not None and len(routed.to_shortest) > 1:
            label.append("if shortest")
        elif isinstance(routed.to, Mapping) and routed.to[target] < 1:  # `to` gives probabilities
            label.append(f"{routed.to[target] * 100:.4g}%")
        links.append(Link(target, ": ".join(label)))
    return links


def links_from_station(model: Model, name: str) -> list[Link]:
    """Return the links of a station's default route, and of the routes that it has for single sources."""
    station = model.stations[name]
    by_source = {source: routed for source, routed in station.by_source.items() if routed.has_route}
    default_is_used = len(by_source) < len(model.sources)
    links = []
    if default_is_used:
        links += route_links(station, whose="others" if by_source else "")
    for source, routed in by_source.items():
        links += route_links(routed, whose=source)
    return links


def jockeying_pairs(model: Model) -> list[tuple[str, str]]:
    """Return the `(from, to)` stations of the arrows that show jockeying, which is changing queues.

    A job may move between any two stations of a group. To keep the picture clear, only neighbours in the
    group are joined, in both directions.
    """
    pairs = []
    for group in model.jockeying:
        for left, right in pairwise(group):
            pairs += [(left, right), (right, left)]
    return pairs


def station_depths(model: Model) -> dict[str, int]:
    """Return how far each station and `EXIT` lie from the sources, which have the depth 0.

    For example, if jobs go from a source to `a`, to `b` and then out, the depths are 1, 2 and 3.
    """
    source_node = 0  # All sources count as this one node. The stations and the exit are numbered from 1.
    node_of = {name: node for node, name in enumerate([*model.stations, EXIT], 1)}
    edges = []
    for source in model.sources.values():
        edges += [(source_node, node_of[target]) for target in source.destinations]
    for name in model.stations:
        edges += [(node_of[name], node_of[link.target]) for link in links_from_station(model, name)]
    # Ranks increase along the edges, apart from any edge that leads back round a cycle.
    ranks = rank_nodes(len(node_of) + 1, edges)
    # A station that no job reaches may rank as low as the sources, but is still drawn after them.
    depths = {name: max(ranks[node] - ranks[source_node], 1) for name, node in node_of.items()}
    for group in model.jockeying:  # The stations of a group are drawn side by side.
        deepest = max(depths[name] for name in group)
        for name in group:
            depths[name] = deepest
    return depths


class NodeKey(NamedTuple):
    """Identifies a node of a diagram, as in `NodeKey("queue", "teller")`.

    `place` is the name of a source, a station or a crew. For the kind "units", it names a pool or a stock,
    from which jobs `take` units and to which they `give` them.
    """

    kind: str
    place: str = ""
    of_crew: bool = False  # whether the place is a crew, which may have a station's name


class Rows:
    """A function from the key of a node to the number of its row.

    `at_top` gives the rows of the kinds of node that come before all stations, such as arrivals. After those
    rows, each depth of the network has a *band* of rows, and `in_band` gives each kind's row within its band.
    A kind with the row -1 is drawn just before its band, in the last row of whatever comes before.

    For example, with `at_top={"arrive": 0}` and `in_band={"queue": 0, "serve": 1}`, a station of depth 1 has
    its nodes in rows 1 and 2, and a station of depth 2 has them in rows 3 and 4.
    """

    def __init__(self, model: Model, at_top: Mapping[str, int], in_band: Mapping[str, int]):
        self._at_top = at_top
        self._in_band = in_band
        self._depths = station_depths(model)
        # The depths of the stations that use each crew, and each pool or stock.
        self._crew_depths: dict[str | None, list[int]] = defaultdict(list)
        self._unit_depths: dict[str, list[int]] = defaultdict(list)
        for name, station in model.stations.items():
            for crew in crews_of(station):  # for services and for repairs, each `None` if there is none
                self._crew_depths[crew].append(self._depths[name])
            for pool_or_stock in {*station.take, *station.give}:
                self._unit_depths[pool_or_stock].append(self._depths[name])

    def __call__(self, key: NodeKey) -> int:
        if key.kind in self._at_top:
            return self._at_top[key.kind]
        top_height = max(self._at_top.values()) + 1
        band_height = max(self._in_band.values()) + 1
        band_start = top_height + band_height * (self._depth(key) - 1)
        return band_start + self._in_band[key.kind]

    def _depth(self, key: NodeKey) -> int:
        """Return the depth of a node. A crew, pool or stock has its users' median depth, or 1 if unused."""
        if key.kind == "units":
            return median_high(self._unit_depths.get(key.place, [1]))
        if key.of_crew:
            return median_high(self._crew_depths.get(key.place, [1]))
        return self._depths[key.place]
