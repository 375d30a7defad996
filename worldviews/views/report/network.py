"""A model's network, as the data that `network.js` draws. The script places the nodes to suit its width."""

import math
from typing import Any

from worldviews.model import EXIT, Model
from worldviews.model.facts import routes_of
from worldviews.views.diagrams.routes import depths, links, onward
from worldviews.views.diagrams.words import arrivals_label, service_label, station_facts, take_and_give_labels
from worldviews.views.report.columns import clipped


def network(model: Model) -> dict[str, Any]:
    """The nodes are the sources, the stations and the exit, in that order. Ranks go from left to right."""
    depth = depths(model)
    nodes: list[dict[str, Any]] = []
    for name, source in model.sources.items():
        nodes.append({"kind": "source", "name": name, "facts": [arrivals_label(source)], "rank": 0})
    for index, (name, station) in enumerate(model.stations.items()):
        nodes.append(
            {
                "kind": "station",
                "name": name,
                "facts": _facts(model, name),
                "index": index,
                "servers": None if station.servers == math.inf else station.servers,
                "rank": depth[name],
            }
        )
    edges = _edges(model)
    exit_node = len(nodes)
    if any(head == exit_node for _, head in edges):
        nodes.append({"kind": "exit", "name": EXIT, "facts": [], "rank": depth[EXIT]})
    return {
        "nodes": nodes,
        "edges": [[tail, head, ", ".join(labels)] for (tail, head), labels in edges.items()],
        "crews": [[clipped(name), size] for name, size in model.crews.items()],
        "pools": [[clipped(name), size] for name, size in model.pools.items()],
        "stocks": [clipped(name) for name in model.stocks],
    }


def _facts(model: Model, name: str) -> list[str]:
    """The lines under a station's name."""
    station = model.stations[name]
    traits = station_facts(station)
    if len(routes_of(model).jockeying_group(name)) > 1:
        traits.append("jockeying")
    facts = [", ".join(traits), *take_and_give_labels(station)]
    if service := service_label(station):
        facts.insert(0, f"lasts {service}")  # It does not say "takes", which is the word for units.
    return facts


def _edges(model: Model) -> dict[tuple[int, int], list[str]]:
    """The labels of the links between each two nodes, by the numbers of the nodes."""
    # The sources are the first nodes, so the numbers of the stations and the exit begin after theirs.
    numbers = {name: number for number, name in enumerate([*model.stations, EXIT], len(model.sources))}
    routes = [links(source) for source in model.sources.values()]
    routes += [onward(model, name) for name in model.stations]
    edges: dict[tuple[int, int], list[str]] = {}
    for tail, route in enumerate(routes):
        for link in route:
            labels = edges.setdefault((tail, numbers[link.target]), [])
            if link.label:
                labels.append(link.label)
    return edges
