"""A model as an activity cycle diagram: each entity goes round, through activities and queues in turn."""

from collections.abc import Hashable
from itertools import product
from math import inf

from worldviews.model import EXIT, Model, Station
from worldviews.model.facts import (
    balks,
    blocks,
    breakdown_of,
    fails_when_idle,
    impatient,
    interruptions,
    units_held,
)
from worldviews.views.diagrams.diagram import Diagram
from worldviews.views.diagrams.words import (
    Link,
    arrivals,
    count,
    links,
    listing,
    neighbours,
    onward,
    rows,
    short,
    staffing,
    title,
    work,
)

_LEGEND = (
    "Boxes are activities and ovals are queues. An activity starts when each cycle through it has an entity "
    "waiting. Thin lines carry jobs, thick ones servers, and dotted ones crew members or units; dashed ones "
    "are the exceptions to a job's way."
)
_OUTSIDE = ("outside", "")
_TOP = {"outside": 0, "gate": 0, "arrive": 1}
_ROWS = {
    "queue": 0,
    "idle": 0,
    "serve": 1,
    "repair": 1,
    "blocked": 2,
    "down": 2,
    "crew": 2,
    "units": 2,
    "off": -1,
}


def activity_cycle(model: Model) -> Diagram:
    diagram = Diagram(f"{title(model)}: activity cycle diagram", _LEGEND, rows(model, _ROWS, _TOP))
    diagram._node(_OUTSIDE, "oval", "outside")
    for name, source in model.sources.items():
        arrive = diagram._node(("arrive", name), "box", f"arrive {name}", arrivals(source))
        diagram._edge(_OUTSIDE, arrive)
        if source.jobs > source.batch:  # the one entity that spaces the arrivals
            _cycle(diagram, arrive, diagram._node(("gate", name), "oval", "gate", name), "server")
        for link in links(source):
            _send(diagram, model, arrive, link)
    for name, station in model.stations.items():
        _station(diagram, model, name, station)
    for tail, head in neighbours(model):
        diagram._edge(("queue", tail), ("queue", head), "jockeys", kind="broken")
    return diagram


def _cycle(diagram: Diagram, activity: Hashable, queue: Hashable, kind: str) -> None:
    diagram._edge(queue, activity, kind=kind)
    diagram._edge(activity, queue, kind=kind)


def _crew(diagram: Diagram, model: Model, activity: Hashable, crew: str | None) -> None:
    if crew is not None:
        free = diagram._node(("crew", crew, True), "oval", f"free {crew}", count(model.crews[crew], "member"))
        _cycle(diagram, activity, free, "crew")


def _units(diagram: Diagram, model: Model, name: str) -> Hashable:
    if name in model.pools:
        return diagram._node(("units", name), "oval", f"free {name}", count(model.pools[name], "unit"))
    return diagram._node(("units", name), "oval", f"stock {name}", f"{model.stocks[name]:,} at first")


def _kept_to_exit(model: Model) -> dict[str, dict[str, None]]:
    """For each station, the pools of which a job may still hold some when it exits from there."""
    kept: dict[str, dict[str, None]] = {}
    for pool, source in product(model.pools, model.sources):
        for name, most in units_held(model, source, pool, max).items():
            station = model.stations[name]
            if most > station.give.get(pool, 0) and EXIT in station.route_of(source).destinations:
                kept.setdefault(name, {})[pool] = None
    return kept


def _send(diagram: Diagram, model: Model, activity: Hashable, link: Link, origin: str | None = None) -> None:
    target = link.target
    diagram._edge(activity, _OUTSIDE if target == EXIT else ("queue", target), link.label)
    if target not in (EXIT, origin) and balks(model.stations[target]):
        diagram._edge(activity, _OUTSIDE, "balks", kind="broken")
    if origin is not None and blocks(model, origin, target):
        blocked = diagram._node(("blocked", origin), "oval", "blocked", origin)
        diagram._edge(activity, blocked, "if full", kind="broken")
        diagram._edge(blocked, ("queue", target), "when room", kind="broken")
        diagram._edge(blocked, ("idle", origin), kind="server")
    elif target not in (EXIT, origin) and model.stations[target].capacity < inf:
        diagram._edge(activity, _OUTSIDE, "lost if full", kind="broken")


def _station(diagram: Diagram, model: Model, name: str, station: Station) -> None:
    queue = diagram._node(("queue", name), "oval", "queue", name)
    serve = diagram._node(("serve", name), "box", f"serve {name}", work(station))
    idle = diagram._node(("idle", name), "oval", f"idle {name}", staffing(station))
    diagram._edge(queue, serve)
    _cycle(diagram, serve, idle, "server")
    _crew(diagram, model, serve, station.crew)
    for store, amount in station.take.items():
        diagram._edge(_units(diagram, model, store), serve, f"take {amount:,}", kind="crew")
    for store, amount in station.give.items():
        diagram._edge(serve, _units(diagram, model, store), f"give {amount:,}", kind="crew")
    for pool in model.derived(_kept_to_exit).get(name, ()):
        diagram._edge(serve, _units(diagram, model, pool), "on exit", kind="crew")
    if station.shifts is not None:
        off = diagram._node(
            ("off", name), "box", f"off duty {name}", f"on duty: {listing(station.shifts.servers)}"
        )
        _cycle(diagram, off, idle, "server")
    for link in onward(model, name):
        _send(diagram, model, serve, link, name)
    if impatient(station):
        diagram._edge(queue, _OUTSIDE, "reneges", kind="broken")
    for fate in interruptions(station).values():
        place, how = (_OUTSIDE, "scrapped") if fate == "scrap" else (queue, "interrupted")
        diagram._edge(serve, place, how, kind="broken")
    if breakdown := breakdown_of(station):
        down = diagram._node(("down", name), "oval", "down", name)
        repair = diagram._node(("repair", name), "box", f"repair {name}", short(breakdown.repair))
        diagram._edge(serve, down, "fails", kind="server")
        if fails_when_idle(station):
            diagram._edge(idle, down, "fails", kind="server")
        diagram._edge(down, repair, kind="server")
        diagram._edge(repair, idle, kind="server")
        _crew(diagram, model, repair, breakdown.crew)
