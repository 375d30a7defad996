"""Draws a model as an activity cycle diagram, the notation of activity scanning and the three-phase method.

In this notation every entity goes round a closed cycle, in which activities (boxes) alternate with queues
(ovals). A job goes from "outside" through `arrive`, `queue` and `serve`, and back outside. A server goes from
`idle` to `serve` and back. Crew members, and the units of pools and stocks, have cycles too.

Begin at `activity_cycle`. A node is identified by a key such as `NodeKey("queue", "teller")`, and adding it
again does nothing. The `kind` of an edge chooses its stroke, as `_LEGEND` explains: "server" is thick, "crew"
is dotted, and "broken" is dashed.
"""

from collections.abc import Hashable
from itertools import product
from math import inf

from worldviews.model import EXIT, Breakdown, Model, Source, Station
from worldviews.model.facts import (
    breakdown_of,
    fails_when_idle,
    interruption_fates,
    may_balk,
    may_block,
    may_renege,
    units_held,
)
from worldviews.views.diagrams.diagram import Diagram
from worldviews.views.diagrams.routes import (
    Link,
    NodeKey,
    Rows,
    jockeying_pairs,
    links_from_station,
    route_links,
)
from worldviews.views.diagrams.words import (
    arrivals_label,
    count_phrase,
    duration_label,
    model_title,
    number_list,
    servers_label,
    service_label,
)

_LEGEND = (
    "Boxes are activities and ovals are queues. An activity starts when each cycle through it has an entity "
    "waiting. Thin lines carry jobs, thick ones servers, and dotted ones crew members or units; dashed ones "
    "are the exceptions to a job's way."
)
_OUTSIDE = NodeKey("outside")
# These give the row of each kind of node. The picture begins with the rows of `_ROWS_AT_TOP`. Then comes a
# band of rows for each station, in the order in which jobs reach them. The row -1 is just before the band.
_ROWS_AT_TOP = {"outside": 0, "gate": 0, "arrive": 1}
_ROWS_IN_BAND = {
    "off": -1,
    "queue": 0,
    "idle": 0,
    "serve": 1,
    "repair": 1,
    "blocked": 2,
    "down": 2,
    "crew": 2,
    "units": 2,
}


def activity_cycle(model: Model) -> Diagram:
    rows = Rows(model, _ROWS_AT_TOP, _ROWS_IN_BAND)
    diagram = Diagram(f"{model_title(model)}: activity cycle diagram", _LEGEND, rows)
    diagram._node(_OUTSIDE, "oval", "outside")
    for name, source in model.sources.items():
        _add_source(diagram, model, name, source)
    for name, station in model.stations.items():
        _add_station(diagram, model, name, station)
    for tail, head in jockeying_pairs(model):
        diagram._edge(NodeKey("queue", tail), NodeKey("queue", head), "jockeys", kind="broken")
    return diagram


def _add_source(diagram: Diagram, model: Model, name: str, source: Source) -> None:
    arrive = diagram._node(NodeKey("arrive", name), "box", f"arrive {name}", arrivals_label(source))
    diagram._edge(_OUTSIDE, arrive)
    if source.jobs > source.batch:
        # The source has more than one arrival. The notation shows this by an imaginary entity that `arrive`
        # needs and then returns to a "gate", so that each arrival can begin only when the one before is over.
        gate = diagram._node(NodeKey("gate", name), "oval", "gate", name)
        _add_cycle(diagram, arrive, gate, "server")
    for link in route_links(source):
        _add_link(diagram, model, arrive, link, origin=None)


def _add_station(diagram: Diagram, model: Model, name: str, station: Station) -> None:
    queue = diagram._node(NodeKey("queue", name), "oval", "queue", name)
    serve = diagram._node(NodeKey("serve", name), "box", f"serve {name}", service_label(station))
    idle = diagram._node(NodeKey("idle", name), "oval", f"idle {name}", servers_label(station))
    diagram._edge(queue, serve)
    _add_cycle(diagram, serve, idle, "server")
    if station.crew is not None:
        _add_crew(diagram, model, serve, station.crew)
    _add_units(diagram, model, name, station)
    if station.shifts is not None:
        on_duty = f"on duty: {number_list(station.shifts.servers)}"
        off = diagram._node(NodeKey("off", name), "box", f"off duty {name}", on_duty)
        _add_cycle(diagram, off, idle, "server")
    for link in links_from_station(model, name):
        _add_link(diagram, model, serve, link, origin=name)
    if may_renege(station):
        diagram._edge(queue, _OUTSIDE, "reneges", kind="broken")
    for fate in interruption_fates(station).values():
        if fate == "scrap":
            diagram._edge(serve, _OUTSIDE, "scrapped", kind="broken")
        else:
            diagram._edge(serve, queue, "interrupted", kind="broken")
    if breakdown := breakdown_of(station):
        _add_breakdowns(diagram, model, name, breakdown)


def _add_breakdowns(diagram: Diagram, model: Model, name: str, breakdown: Breakdown) -> None:
    idle = NodeKey("idle", name)
    down = diagram._node(NodeKey("down", name), "oval", "down", name)
    repair = diagram._node(NodeKey("repair", name), "box", f"repair {name}", duration_label(breakdown.repair))
    diagram._edge(NodeKey("serve", name), down, "fails", kind="server")
    if fails_when_idle(model.stations[name]):
        diagram._edge(idle, down, "fails", kind="server")
    diagram._edge(down, repair, kind="server")
    diagram._edge(repair, idle, kind="server")
    if breakdown.crew is not None:
        _add_crew(diagram, model, repair, breakdown.crew)


def _add_link(diagram: Diagram, model: Model, activity: Hashable, link: Link, origin: str | None) -> None:
    """Draw where a job goes after `activity`, and how it may balk, be blocked or be lost on the way.

    `origin` is the station that the job leaves, or None if it comes from a source.
    """
    target = link.target
    if target == EXIT:
        diagram._edge(activity, _OUTSIDE, link.label)
        return
    queue = NodeKey("queue", target)
    diagram._edge(activity, queue, link.label)
    if target == origin:  # A job that returns to its own station has a place there, so it always gets in.
        return
    if may_balk(model.stations[target]):
        diagram._edge(activity, _OUTSIDE, "balks", kind="broken")
    if origin is not None and may_block(model, origin, target):
        blocked = diagram._node(NodeKey("blocked", origin), "oval", "blocked", origin)
        diagram._edge(activity, blocked, "if full", kind="broken")
        diagram._edge(blocked, queue, "when room", kind="broken")
        diagram._edge(blocked, NodeKey("idle", origin), kind="server")
    elif model.stations[target].capacity < inf:
        diagram._edge(activity, _OUTSIDE, "lost if full", kind="broken")


def _add_cycle(diagram: Diagram, activity: Hashable, queue: Hashable, kind: str) -> None:
    """Draw an entity that goes from `queue` to `activity` and back."""
    diagram._edge(queue, activity, kind=kind)
    diagram._edge(activity, queue, kind=kind)


def _add_crew(diagram: Diagram, model: Model, activity: Hashable, crew: str) -> None:
    members = count_phrase(model.crews[crew], "member")
    key = NodeKey("crew", crew, of_crew=True)  # The flag tells a crew from a station with the same name.
    free = diagram._node(key, "oval", f"free {crew}", members)
    _add_cycle(diagram, activity, free, "crew")


def _add_units(diagram: Diagram, model: Model, name: str, station: Station) -> None:
    """Draw the units that a service takes from and gives to each store, which is a pool or a stock."""
    serve = NodeKey("serve", name)
    for store, amount in station.take.items():
        diagram._edge(_store_node(diagram, model, store), serve, f"take {amount:,}", kind="crew")
    for store, amount in station.give.items():
        diagram._edge(serve, _store_node(diagram, model, store), f"give {amount:,}", kind="crew")
    # A job that exits gives back whatever it still holds. `derived` caches the function's result.
    for pool in model.derived(_pools_held_at_exit).get(name, ()):
        diagram._edge(serve, _store_node(diagram, model, pool), "on exit", kind="crew")


def _store_node(diagram: Diagram, model: Model, name: str) -> Hashable:
    """The node of a pool or a stock, which is added when it is first needed."""
    key = NodeKey("units", name)
    if name in model.pools:
        return diagram._node(key, "oval", f"free {name}", count_phrase(model.pools[name], "unit"))
    return diagram._node(key, "oval", f"stock {name}", f"{model.stocks[name]:,} at first")


def _pools_held_at_exit(model: Model) -> dict[str, list[str]]:
    """For each station, the pools of which a job may still hold some when it exits from there."""
    held: dict[str, list[str]] = {name: [] for name in model.stations}
    for pool, source in product(model.pools, model.sources):
        most_held_in_service = units_held(model, source, pool, pick=max)  # by station, over all routes there
        for name, most_held in most_held_in_service.items():
            station = model.stations[name]
            keeps_some = most_held > station.give.get(pool, 0)
            exits = EXIT in station.route_of(source).destinations
            if keeps_some and exits and pool not in held[name]:
                held[name].append(pool)
    return held
