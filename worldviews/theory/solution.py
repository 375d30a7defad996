"""Solved stations, and the statistics that follow from their rates and waits by Little's law, L = λ W."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from worldviews.errors import key_path
from worldviews.model import EXIT, Model, Station
from worldviews.model.facts import route_chances
from worldviews.theory.network import Network


class Flow(NamedTuple):
    """The jobs of one source at one station: how often they are served, and their mean times a visit."""

    rate: float
    wait: float  # until the first start
    work: float
    interrupted: float = 0.0  # the time back in the queue, during repairs
    reneging_rate: float = 0.0  # of the jobs that join and are never served, which `rate` leaves out
    reneging_queue: float = 0.0  # the mean number of those in the queue


@dataclass(frozen=True)
class SolvedStation:
    """A station in the long run.

    `kind` names the queue, such as M/M/2, and `flows` are by source. `down` is the share of time in repair.
    `unserved` has the chances that an arrival is `lost`, `balked` or `reneged`, where that can happen.
    """

    kind: str
    flows: Mapping[str, Flow]
    down: float = 0.0
    unserved: Mapping[str, float] = field(default_factory=dict)


def all_values(network: Network, solved: Mapping[str, SolvedStation]) -> dict[str, float]:
    """Every value by its path. A source, or the system, has values only if all its stations are solved."""
    model = network.model
    tables: dict[tuple[str, ...], dict[str, float]] = {}
    for name, station in model.stations.items():
        if name in solved:
            tables["stations", name] = _station_values(model, station, solved[name])
    non_residents = [name for name, source in model.sources.items() if not source.resident]
    tables[("system",)] = _totals(network, solved, non_residents)
    for name in model.sources:
        totals = _totals(network, solved, [name])
        totals.pop("throughput", None)  # a run's statistics have none for a source
        tables["sources", name] = totals

    values = {}
    for path, table in tables.items():
        for key, value in table.items():
            values[f"{key_path(path)}.{key}"] = value
    return values


def _station_values(model: Model, station: Station, solved: SolvedStation) -> dict[str, float]:
    flows = solved.flows.values()
    rate = math.fsum(flow.rate for flow in flows)
    busy = math.fsum(flow.rate * flow.work for flow in flows)
    served_queue = math.fsum(flow.rate * (flow.wait + flow.interrupted) for flow in flows)
    queue = served_queue + math.fsum(flow.reneging_queue for flow in flows)
    values = {
        "mean_wait": _mean_wait(model, flows),
        "mean_time": (busy + served_queue) / rate,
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


def _totals(network: Network, solved: Mapping[str, SolvedStation], sources: list[str]) -> dict[str, float]:
    """The values for the jobs of `sources` over all their stations, or none if one of those is not solved."""
    flows = []
    exit_rates = []
    some_leave_midway = False
    for source in sources:
        for name in sorted(network.routes.visited[source] - {EXIT}):
            if name not in solved:
                return {}
            flow = solved[name].flows[source]
            flows.append(flow)
            exit_rates.append(flow.rate * route_chances(network.route(name, source)).get(EXIT, 0.0))
            if any(solved[name].unserved.values()) and network.routes.feeders[name]:
                some_leave_midway = True
    if not flows:
        return {}

    served_jobs = math.fsum(flow.rate * (flow.wait + flow.interrupted + flow.work) for flow in flows)
    throughput = math.fsum(exit_rates)
    values = {
        "mean_wait": _mean_wait(network.model, flows),
        "mean_jobs": served_jobs + math.fsum(flow.reneging_queue for flow in flows),
        "throughput": throughput,
    }
    # A run observes the time in system at exit, but `served_jobs` would include jobs that leave midway.
    if throughput and not some_leave_midway:
        values["mean_time"] = served_jobs / throughput
    return values


def _mean_wait(model: Model, flows: Collection[Flow]) -> float:
    """The mean queue over the rate of the jobs in it. Those that renege count if the model says so."""
    queues = [flow.rate * flow.wait for flow in flows]
    rates = [flow.rate for flow in flows]
    if model.include_reneged:
        queues += [flow.reneging_queue for flow in flows]
        rates += [flow.reneging_rate for flow in flows]
    return math.fsum(queues) / math.fsum(rates)
