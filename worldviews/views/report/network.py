"""The top of the page: the verdict in a sentence, and the network."""

from typing import Any

from worldviews.harness.compare.verdict import GRADE_WORDS, Verdict
from worldviews.model import EXIT, Model
from worldviews.model.facts import routes_of
from worldviews.support.tables import counted
from worldviews.views.diagrams.routes import depths, links, onward
from worldviews.views.diagrams.words import arrivals_label, service_label, station_facts, take_and_give_labels
from worldviews.views.probes.base import brief
from worldviews.views.report.columns import clipped

MOST_STATIONS = 100  # with more, the page leaves out what grows with each of them


def verdict_words(verdict: Verdict) -> tuple[str, str]:
    """A word or two, and a sentence."""
    who = "Each in its own textbook order of ties, the four kernels" if verdict.native else "The four kernels"
    who = f"The {len(verdict.kernels)} programs" if verdict.of_programs else who
    records = counted(verdict.records, "record")
    word = verdict.grade.replace("_", " ").capitalize()
    if len(verdict.kernels) == 1:
        return "One program", f"It wrote {records}. Write it in a second world view to have them compared."
    if verdict.identical:
        return word, f"{who} wrote the same {records}, with times equal bit for bit."
    if verdict.first_difference is None:
        failed = any(run.failure for run in verdict.kernels.values())
        but = "some of them failed" if failed else "return different statistics"
        return word, f"{who} agree on {records}, but {but}."
    kept = "" if verdict.grade == "different" else f", but they keep {GRADE_WORDS[verdict.grade]}"
    time = brief(verdict.first_difference.time)
    return word, f"{who} agree on {records} and first differ at time {time}{kept}."


def network(model: Model) -> dict[str, Any]:
    """Nodes with their ranks from left to right, and edges. The page places them to suit its width."""
    nodes: list[dict[str, Any]] = [
        {"kind": "source", "name": clipped(name), "facts": [arrivals_label(source)]}
        for name, source in model.sources.items()
    ]
    numbers = {name: index for index, name in enumerate([*model.stations, EXIT], len(nodes))}
    routes = [list(links(source)) for source in model.sources.values()]
    for index, (name, station) in enumerate(model.stations.items()):
        about = [
            f"takes {service_label(station)}",
            ", ".join(station_facts(station)),
            *filter(None, ["; ".join(take_and_give_labels(station))]),
        ]
        if len(routes_of(model).beside(name)) > 1:
            about[1] += ", jockeying"
        servers = None if station.servers == float("inf") else station.servers
        nodes.append(
            {"kind": "station", "name": clipped(name), "facts": about, "index": index, "servers": servers}
        )
        routes.append(onward(model, name))
    edges: dict[tuple[int, int], list[str]] = {}
    for tail, route in enumerate(routes):
        for link in route:
            edges.setdefault((tail, numbers[link.target]), []).append(link.label)
    if any(head == numbers[EXIT] for _, head in edges):
        nodes.append({"kind": "exit", "name": EXIT, "facts": []})
    for node, rank in zip(nodes, [*[0] * len(model.sources), *depths(model).values()], strict=False):
        node["rank"] = rank
    return {
        "nodes": nodes,
        "edges": [[*ends, clipped(", ".join(filter(None, labels)), 40)] for ends, labels in edges.items()],
        "crews": [[clipped(name), size] for name, size in model.crews.items()],
        "pools": [[clipped(name), size] for name, size in model.pools.items()],
        "stocks": [clipped(name) for name in model.stocks],
    }
