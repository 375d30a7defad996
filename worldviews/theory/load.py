"""Warnings before a run: of more work than a station, a crew or a pool can do, and of slips with units.

They err on the low side, so that a warning can be believed; the lack of one is no proof of stability.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

from worldviews.errors import key_path
from worldviews.model import Model
from worldviews.model.facts import crews_of, impatient, units_held
from worldviews.model.usage import not_understood
from worldviews.theory.completion_time import lasting_breakdown
from worldviews.theory.network import UNDERSTOOD
from worldviews.theory.traffic import OVER, Loads, Node
from worldviews.theory.units import unit_warnings


def load_warnings(model: Model) -> list[str]:
    """One sentence for each station, crew or pool whose load, allowing for breakdowns, cannot be served.

    It also warns of a `give` to a pool that no job can hold there, of a loop that takes from a pool and
    never gives back, and of a stock that nothing refills and that will not last the run.
    """
    if not_understood(model, UNDERSTOOD):
        return []
    if all(source.stops for source in model.sources.values()):
        return list(unit_warnings(model))
    loads = Loads(model)
    return [*unit_warnings(model), *_of_stations(loads), *_of_crews(loads), *_of_pools(loads)]


def _of_stations(loads: Loads) -> Iterator[str]:
    model, routes = loads.model, loads.network.routes
    order = {name: position for position, name in enumerate(model.stations)}
    unthrottled = None
    for node in sorted(loads.offered, key=lambda node: [order[name] for name in node]):
        load, stations = loads.load(node), [model.stations[name] for name in node]
        if not loads.too_much(load, node):
            continue
        if node[0] in routes.downstream(routes.onward[node[0]]):
            # On a loop, a station holds back its own input, which would hide how far it falls short.
            unthrottled = unthrottled or Loads(model, throttled=False)
            load = max(load, unthrottled.load(node))
        subject = ", ".join(key_path(["stations", name]) for name in node)
        together = " taken together" if len(node) > 1 else ""
        rules = ["shifts"] * any(s.shifts for s in stations)
        rules = rules or ["breakdowns"] * any(map(lasting_breakdown, stations))
        problem = f"the load is {_percent(load)} of what it can serve" + "".join(
            f", allowing for {r}" for r in rules
        )
        if not any(loads.servers[name] for name in node):
            problem = "it is closed, and jobs keep coming"
        yield f"{subject}{together}: {problem}; {_outcome(loads, node, load)}"


def _outcome(loads: Loads, node: Node, load: float) -> str:
    model, sources = loads.model, loads.offered[node]
    stations = [model.stations[name] for name in node]
    joining = min(1 - (station.balk_of(s) or (0.0,))[-1] for station in stations for s in sources)
    only_balking = not any(
        s.capacity < math.inf or impatient(s, sources) or s.shifts or 1 in (s.balk_of(source) or ())
        for s in stations
        for source in sources
    )
    if any(map(loads.sheds, node)) and not (only_balking and load * joining > OVER):
        return "some of its jobs will leave unserved"
    holding = all(
        any(
            units_held(model, source, pool, min).get(name, 0) > station.take.get(pool, 0)
            for pool in model.pools
        )
        for name, station in zip(node, stations, strict=True)
        for source in sources
    )
    if holding or all(station.capacity < math.inf for station in stations):
        return "jobs will back up into the stations before it"
    return "its queue will grow without bound, and the averages with it"


def _of_crews(loads: Loads) -> Iterator[str]:
    needed: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for node, rates in loads.offered.items():
        calls = [_calls(loads, name, rates, loads.passing(node)) for name in node]
        for crew in calls[0]:
            for name in node:
                needed[crew][name] += min(call.get(crew, 0.0) for call in calls) / len(node)
    for crew, size in loads.model.crews.items():
        load = sum(needed[crew].values()) / size
        if crew in loads.network.short_crews and loads.too_much(load, tuple(needed[crew])):
            where = ", ".join(key_path([name]) for name in needed[crew])
            problem = f"the work at {where} is {_percent(load)} of what the crew can do"
            yield f"{key_path(['crews', crew])}: {problem}; not all jobs can be served"


def _calls(loads: Loads, name: str, rates: Mapping[str, float], passing: float) -> dict[str, float]:
    """The mean number of each crew's members that a station needs for the jobs that it can serve."""
    calls: dict[str, float] = defaultdict(float)
    for crew, work in zip(crews_of(loads.model.stations[name]), loads.work(name, rates), strict=True):
        if crew is not None and passing and work:
            calls[crew] += work * passing
    return calls


def _of_pools(loads: Loads) -> Iterator[str]:
    """Only time in service counts, though a job holds its units while it waits too."""
    model = loads.model
    passing = {node: share for node in loads.offered if model.pools and (share := loads.passing(node))}
    for pool, size in model.pools.items():
        least = {source: units_held(model, source, pool, min) for source in model.sources}
        units = sum(
            rate * share * min(loads.effort(n, source).serving * least[source][n] for n in node)
            for node, share in passing.items()
            for source, rate in loads.offered[node].items()
            if rate > 0 and all(least[source].get(name) for name in node)
        )
        if units / size > OVER:
            problem = f"jobs in service alone would hold {_percent(units / size)} of it"
            yield f"{key_path(['pools', pool])}: {problem}; not all jobs can be served"


def _percent(load: float) -> str:
    if OVER < load < 1.01:
        return "just over 100%"
    return f"{load:.0%}" if load < 1000 else "over 100,000%"
