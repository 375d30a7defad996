"""Solved stations, and the statistics that follow from them by Little's law."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from worldviews.errors import key_path
from worldviews.model import EXIT, Model, Station
from worldviews.model.facts import shares
from worldviews.theory.network import Network


class Flow(NamedTuple):
    """The jobs of one source at one station: how often they join, and their mean times for each visit."""

    rate: float
    wait: float  # until the first start
    work: float
    held: float = 0.0  # back in the queue, during repairs


@dataclass(frozen=True)
class Solved:
    """A station in the long run. `lost` is the chance that a job finds it full."""

    name: str
    flows: Mapping[str, Flow]
    down: float = 0.0
    lost: float = 0.0


def station_values(station: Station, solved: Solved) -> dict[str, float]:
    flows = solved.flows.values()
    busy = math.fsum(flow.rate * flow.work for flow in flows)
    queue = math.fsum(flow.rate * (flow.wait + flow.held) for flow in flows)
    values = {
        "mean_wait": _mean_wait(flows),
        "mean_time": (busy + queue) / math.fsum(flow.rate for flow in flows),
        "mean_queue": queue,
        "mean_jobs": busy + queue,
        "mean_busy": busy,
    }
    if station.servers < math.inf:
        values["utilization"] = busy / station.servers
        if station.breakdown is not None:
            values["down"] = solved.down
        values["idle"] = max(1 - values["utilization"] - solved.down, 0.0)
    if station.capacity < math.inf:
        values["occupancy"] = (busy + queue) / station.capacity
    return values


def all_values(network: Network, solved: Mapping[str, Solved]) -> dict[str, float]:
    """Every value by its path. A source, or the system, has values only if all its stations are solved."""
    model = network.model
    tables = {
        ("stations", name): station_values(station, solved[name])
        for name, station in model.stations.items()
        if name in solved
    }
    totals: dict[tuple[str, ...], dict[str, float]] = {}
    groups = {("system",): list(model.sources)} | {("sources", name): [name] for name in model.sources}
    for path, sources in groups.items():
        visits = [
            (name, source) for source in sources for name in sorted(network.routes.visited[source] - {EXIT})
        ]
        if all(name in solved for name, _ in visits):
            totals[path] = _totals(network, solved, visits)
            if path != ("system",):
                totals[path].pop("throughput")
    return {
        f"{key_path(path)}.{key}": value
        for path, table in (*tables.items(), *totals.items())
        for key, value in table.items()
    }


def _totals(
    network: Network, solved: Mapping[str, Solved], visits: list[tuple[str, str]]
) -> dict[str, float]:
    flows = [solved[name].flows[source] for name, source in visits]
    jobs = math.fsum(flow.rate * (flow.wait + flow.held + flow.work) for flow in flows)
    exits = math.fsum(
        flow.rate * _exit_share(network.model, name, source)
        for flow, (name, source) in zip(flows, visits, strict=True)
    )
    values = {"mean_wait": _mean_wait(flows), "mean_jobs": jobs, "throughput": exits}
    # Time in system is observed at exit, so the time of jobs lost on their way would have to be told apart.
    if exits and not any(solved[name].lost and network.routes.feeders[name] for name, _ in visits):
        values["mean_time"] = jobs / exits
    return values


def _exit_share(model: Model, name: str, source: str) -> float:
    return shares(model.stations[name].route_of(source)).get(EXIT, 0.0)


def _mean_wait(flows: Iterable[Flow]) -> float:
    flows = list(flows)
    return math.fsum(flow.rate * flow.wait for flow in flows) / math.fsum(flow.rate for flow in flows)
