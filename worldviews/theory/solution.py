"""Solved stations, and the statistics that follow from them by Little's law."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from worldviews.errors import key_path
from worldviews.model import EXIT, Model, Station
from worldviews.model.facts import shares
from worldviews.theory.network import Network


class Flow(NamedTuple):
    """The jobs of one source at one station: how often they are served, and their mean times a visit."""

    rate: float
    wait: float  # until the first start
    work: float
    held: float = 0.0  # back in the queue, during repairs
    reneging: float = 0.0  # the rate of those that join and are never served
    in_vain: float = 0.0  # the mean number of those in the queue


@dataclass(frozen=True)
class Solved:
    """A station in the long run. `unserved` has the chances that an arrival is lost, balks or reneges."""

    name: str
    flows: Mapping[str, Flow]
    down: float = 0.0
    unserved: Mapping[str, float] = field(default_factory=dict)


def station_values(model: Model, station: Station, solved: Solved) -> dict[str, float]:
    flows = solved.flows.values()
    busy = math.fsum(flow.rate * flow.work for flow in flows)
    queue = math.fsum(flow.rate * (flow.wait + flow.held) for flow in flows)
    time = (busy + queue) / math.fsum(flow.rate for flow in flows)
    queue += math.fsum(flow.in_vain for flow in flows)
    values = {
        "mean_wait": _mean_wait(model, flows),
        "mean_time": time,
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
        ("stations", name): station_values(model, station, solved[name])
        for name, station in model.stations.items()
        if name in solved
    }
    totals: dict[tuple[str, ...], dict[str, float]] = {}
    customers = [name for name, source in model.sources.items() if not source.resident]
    groups = {("system",): customers} | {("sources", name): [name] for name in model.sources}
    for path, sources in groups.items():
        visits = [
            (name, source) for source in sources for name in sorted(network.routes.visited[source] - {EXIT})
        ]
        if visits and all(name in solved for name, _ in visits):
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
    in_vain = math.fsum(flow.in_vain for flow in flows)
    exits = math.fsum(
        flow.rate * _exit_share(network.model, name, source)
        for flow, (name, source) in zip(flows, visits, strict=True)
    )
    values = {"mean_wait": _mean_wait(network.model, flows), "mean_jobs": jobs + in_vain, "throughput": exits}
    # Time in system is observed at exit, so the time of jobs lost on their way would have to be told apart.
    if exits and not any(
        any(solved[name].unserved.values()) and network.routes.feeders[name] for name, _ in visits
    ):
        values["mean_time"] = jobs / exits
    return values


def _exit_share(model: Model, name: str, source: str) -> float:
    return shares(model.stations[name].route_of(source)).get(EXIT, 0.0)


def _mean_wait(model: Model, flows: Collection[Flow]) -> float:
    counted = flows if model.include_reneged else ()
    waited = math.fsum([*(flow.rate * flow.wait for flow in flows), *(flow.in_vain for flow in counted)])
    return waited / math.fsum([*(flow.rate for flow in flows), *(flow.reneging for flow in counted)])
