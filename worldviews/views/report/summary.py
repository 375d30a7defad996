"""The top of the page: the verdict in a sentence, the network, and the main statistics beside theory."""

from collections.abc import Mapping
from typing import Any

from worldviews.errors import key_path
from worldviews.harness.compare.explain import GRADE_WORDS
from worldviews.harness.compare.verdict import Verdict
from worldviews.model import EXIT, Model
from worldviews.rules.records import KINDS
from worldviews.support.tables import Block, Grid, counted
from worldviews.theory import Theory
from worldviews.views.diagrams.flows import facts
from worldviews.views.diagrams.words import arrivals, depths, links, onward, short
from worldviews.views.probes.base import brief
from worldviews.views.report.columns import clipped

MOST_STATIONS = 100  # with more, the page leaves out what grows with each of them


def verdict_words(verdict: Verdict) -> tuple[str, str]:
    """A word or two, and a sentence."""
    who = "Each in its own textbook order of ties, the four kernels" if verdict.native else "The four kernels"
    records = counted(verdict.records, "record")
    word = verdict.grade.replace("_", " ").capitalize()
    if verdict.identical:
        return word, f"{who} wrote the same {records}, with times equal bit for bit."
    if verdict.first_difference is None:
        return word, f"{who} agree on {records}, but some of them failed."
    kept = "" if verdict.grade == "different" else f", but they keep {GRADE_WORDS[verdict.grade]}"
    time = brief(verdict.first_difference.time)
    return word, f"{who} agree on {records} and first differ at time {time}{kept}."


def network(model: Model) -> dict[str, Any]:
    """Nodes with their ranks from left to right, and edges. The page places them to suit its width."""
    nodes: list[dict[str, Any]] = [
        {"kind": "source", "name": clipped(name), "facts": [arrivals(source)]}
        for name, source in model.sources.items()
    ]
    numbers = {name: index for index, name in enumerate([*model.stations, EXIT], len(nodes))}
    routes = [list(links(source)) for source in model.sources.values()]
    for index, (name, station) in enumerate(model.stations.items()):
        about = [f"takes {short(station.service)}", ", ".join(facts(station))]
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
    }


def main_statistics(stats: Mapping[str, Any], theory: Theory) -> list[Block]:
    """A row for each station and one for the system, with the exact value beside each that has one."""

    def grid(label: str, rows: Mapping[Any, Any], keys: list[str], counts: tuple[str, ...]) -> Grid:
        keys = keys + [key for key in counts if any(row.get(key) for row in rows.values())]
        exact = {key: [theory.values.get(key_path((*path, key))) for path in rows] for key in keys}
        columns: list[tuple[str, list[Any]]] = []
        for key in keys:
            columns.append((key.replace("_", " "), [row.get(key, 0) for row in rows.values()]))
            columns += [("exact", exact[key])] if any(value is not None for value in exact[key]) else []
        names = ["all jobs" if len(path) == 1 else path[-1] for path in rows]
        header, values = zip(*columns, strict=True)
        return Grid("", [label, *header], list(zip(names, *values, strict=True)))

    stations = {("stations", name): row for name, row in list(stats["stations"].items())[:MOST_STATIONS]}
    lost = tuple(kind.outcome for kind in KINDS if kind.leaves and kind.name != "exit")
    by_station = ["utilization", "mean_queue", "max_queue", "mean_wait", "max_wait"]
    overall = ["created", "exited", "mean_jobs", "mean_time", "max_time"]
    more = len(stats["stations"]) - len(stations)
    return [
        grid("station", stations, by_station, ("blocked", "down", *lost)),
        *([f"{more:,} more stations are left out; `worldviews run` lists them all."] if more else []),
        grid("system", {("system",): stats["system"]}, overall, lost),
    ]
