"""Describes a model's network of stations as JSON data, from which the report's `network.js` draws it.

No coordinates are given, because the script places the nodes to suit the width of the reader's screen.
"""

import math
from typing import Any

from worldviews.model import EXIT, Model
from worldviews.views.diagrams.routes import links_from_station, route_links, station_depths
from worldviews.views.diagrams.words import (
    arrivals_label,
    service_label,
    shortened,
    station_facts,
    take_and_give_labels,
)


def network(model: Model) -> dict[str, Any]:
    """Return the nodes and the edges, and the crews, pools and stocks that the stations share.

    The nodes are the sources, the stations and the exit, in that order. A node's `rank` is its distance from
    the sources, and its `facts` are the lines of text under its name. An edge is `[tail, head, label]`, where
    jobs go from `nodes[tail]` to `nodes[head]`.
    """
    depth = station_depths(model)
    nodes: list[dict[str, Any]] = []
    for name, source in model.sources.items():
        nodes.append({"kind": "source", "name": name, "facts": [arrivals_label(source)], "rank": 0})
    for index, (name, station) in enumerate(model.stations.items()):
        nodes.append(
            {
                "kind": "station",
                "name": name,
                "facts": _facts(model, name),
                "index": index,  # The page looks up the station's state at each step by this.
                "servers": None if station.servers == math.inf else station.servers,  # JSON has no `inf`.
                "rank": depth[name],
            }
        )
    edges = _edges(model)
    exit_node = len(nodes)
    if any(head == exit_node for _, head in edges):  # In a closed network no job exits.
        nodes.append({"kind": "exit", "name": EXIT, "facts": [], "rank": depth[EXIT]})
    return {
        "nodes": nodes,
        "edges": [[tail, head, ", ".join(labels)] for (tail, head), labels in edges.items()],
        "crews": [[shortened(name), size] for name, size in model.crews.items()],
        "pools": [[shortened(name), size] for name, size in model.pools.items()],
        "stocks": [shortened(name) for name in model.stocks],
    }


def _facts(model: Model, name: str) -> list[str]:
    """Return the lines under a station's name, such as `["lasts 5", "2 servers, holds 4"]`."""
    station = model.stations[name]
    traits = station_facts(station)
    if any(name in group and len(group) > 1 for group in model.jockeying):  # Jobs may change queues here.
        traits.append("jockeying")
    facts = [", ".join(traits), *take_and_give_labels(station)]
    if service := service_label(station):
        facts.insert(0, f"lasts {service}")
    return facts


def _edges(model: Model) -> dict[tuple[int, int], list[str]]:
    """Return the labels of each edge, keyed by `(tail, head)`.

    An edge has several labels if the jobs of different sources take it by routes of their own, as in
    "parts: 30%" and "others: 10%".
    """
    # The sources are the first nodes, so the numbers of the stations and the exit begin after theirs.
    numbers = {name: number for number, name in enumerate([*model.stations, EXIT], len(model.sources))}
    routes = [route_links(source) for source in model.sources.values()]
    routes += [links_from_station(model, name) for name in model.stations]
    edges: dict[tuple[int, int], list[str]] = {}
    for tail, route in enumerate(routes):  # `routes` is in the order of the nodes
        for link in route:
            labels = edges.setdefault((tail, numbers[link.target]), [])
            if link.label:
                labels.append(link.label)
    return edges
