"""Draws a model in two ways: as a plain `network`, and as the `process_flow` of the process world view.

The network has one node for each source and station. The process flow follows a job, which at each station
*seizes* a server, *holds* it for the service, and *releases* it. Breakdowns and shifts are processes of their
own, drawn as loops beside the station.

A node is identified by a key, usually a `NodeKey` of its kind and its place, and adding it again does
nothing. An edge may name a node that is added later. An edge of the kind "broken" is dashed, and one of the
kind "server" is thick.
"""

from collections.abc import Hashable
from itertools import pairwise
from math import inf

from worldviews.model import EXIT, Breakdown, Model, Shifts, Station
from worldviews.model.facts import breakdown_of, interruption_fates, may_balk, may_block, may_renege
from worldviews.views.diagrams.diagram import Diagram
from worldviews.views.diagrams.routes import (
    Link,
    NodeKey,
    Rows,
    jockeying_pairs,
    links_from_station,
    route_links,
    station_depths,
)
from worldviews.views.diagrams.words import (
    DISCIPLINES,
    arrivals_label,
    duration_label,
    format_number,
    model_title,
    number_list,
    service_label,
    station_facts,
    take_and_give_labels,
    unit_phrases,
)

_NETWORK_LEGEND = "Jobs go from the sources through the stations to the exit."
_PROCESS_LEGEND = (
    "A job's life reads along the solid lines. Ovals are where a process waits for another, boxes what it "
    "does itself. Dashed lines are the exceptions, and each thick loop is a process of breakdowns or shifts."
)
# The words for each cause of an interrupted service, keyed by the station's setting that brings it about.
_CAUSES = {"preempt": "pre-empted", "breakdown": "failure", "shifts": "shift ends"}
# These give the row of each kind of node in the process flow. The sources come first, in the top row. Below
# them, the stations at each distance from the sources share a band of four rows, counted from 0. A node in
# the row -1 stands just above its band.
_ROWS_AT_TOP = {"generate": 0}
_ROWS_IN_BAND = {
    "up": -1,
    **dict.fromkeys(("seize", "lost", "balked", "fail", "exit"), 0),
    **dict.fromkeys(("hold", "reneged", "crew", "shift"), 1),
    **dict.fromkeys(("blocked", "scrapped", "repair"), 2),
    "release": 3,
}


def network(model: Model) -> Diagram:
    """Return a diagram with a node for each source and station, and an edge for each route."""
    # The key of a station, or of the exit, is simply its name, and its row is its distance from the sources.
    # A source may have the name of a station, so it gets a `NodeKey`, and thus the default row 0.
    depths = station_depths(model)
    diagram = Diagram(f"{model_title(model)}: network", _NETWORK_LEGEND, lambda key: depths.get(key, 0))
    for name, source in model.sources.items():
        node = diagram._node(NodeKey("source", name), "oval", name, arrivals_label(source))
        for link in route_links(source):
            diagram._edge(node, link.target, link.label)
    for name, station in model.stations.items():
        facts = ", ".join(station_facts(station))
        diagram._node(name, "box", name, facts, service_label(station), *take_and_give_labels(station))
        for link in links_from_station(model, name):
            diagram._edge(name, link.target, link.label)
    for tail, head in jockeying_pairs(model):
        diagram._edge(tail, head, "jockeys", kind="broken")
    if any(edge.head == EXIT for edge in diagram._edges.values()):
        diagram._node(EXIT, "terminal", EXIT)
    return diagram


def process_flow(model: Model) -> Diagram:
    """Return a diagram of a job's life, beside the processes that bring breakdowns and shifts."""
    rows = Rows(model, _ROWS_AT_TOP, _ROWS_IN_BAND)
    diagram = Diagram(f"{model_title(model)}: process flow", _PROCESS_LEGEND, rows)
    for name, source in model.sources.items():
        generate = NodeKey("generate", name)
        diagram._node(generate, "terminal", f"generate {name}", arrivals_label(source))
        for link in route_links(source):
            _add_link(diagram, model, generate, link, origin=None)
    for name, station in model.stations.items():
        _add_visit(diagram, model, name, station)
        _add_reneging_and_interruptions(diagram, name, station)
        if station.shifts:
            _add_shifts(diagram, name, station.shifts)
        if breakdown := breakdown_of(station):
            _add_breakdowns(diagram, name, breakdown)
    for tail, head in jockeying_pairs(model):
        diagram._edge(NodeKey("seize", tail), NodeKey("seize", head), "jockeys", kind="broken")
    return diagram


def _add_visit(diagram: Diagram, model: Model, name: str, station: Station) -> None:
    """Draw how a job seizes a server, holds it, releases it and goes on."""
    needs = [] if station.crew is None else [f"and one of {station.crew}"]
    needs += [f"and {amount}" for amount in unit_phrases(station.take)]
    discipline = DISCIPLINES[station.discipline]
    seize = diagram._node(NodeKey("seize", name), "oval", f"seize {name}", *needs, discipline)

    services = [service_label(station)]
    for source, override in station.by_source.items():
        if override.service is not None:
            services.append(f"{source}: {duration_label(override.service)}")
    hold = diagram._node(NodeKey("hold", name), "box", "hold", *services)

    given = [f"give {amount}" for amount in unit_phrases(station.give)]
    release = diagram._node(NodeKey("release", name), "box", f"release {name}", *given)

    diagram._edge(seize, hold)
    diagram._edge(hold, release)
    for link in links_from_station(model, name):
        _add_link(diagram, model, release, link, origin=name)
        if may_block(model, name, link.target):
            blocked = diagram._node(
                NodeKey("blocked", name), "oval", "wait for a place", "keeping the server"
            )
            diagram._edge(hold, blocked, f"{link.target} full", kind="broken")
            diagram._edge(blocked, release, kind="broken")


def _add_link(diagram: Diagram, model: Model, step: Hashable, link: Link, origin: str | None) -> None:
    """Draw where a job goes after the node `step`, and how it may balk or be lost on the way.

    `origin` is the station that the job leaves, or None if it comes from a source.
    """
    target = link.target
    if target == EXIT:
        diagram._edge(step, diagram._node(NodeKey("exit", EXIT), "terminal", EXIT), link.label)
        return
    diagram._edge(step, NodeKey("seize", target), link.label)
    if target == origin:  # A job that returns to its own station has a place there, so it always gets in.
        return
    if may_balk(model.stations[target]):
        _add_early_end(diagram, step, NodeKey("balked", target), f"will not join {target}")
    waits_for_room = origin is not None and may_block(model, origin, target)
    if model.stations[target].capacity < inf and not waits_for_room:
        _add_early_end(diagram, step, NodeKey("lost", target), f"{target} full")


def _add_reneging_and_interruptions(diagram: Diagram, name: str, station: Station) -> None:
    """Draw how a job reneges, and what becomes of it when its service is interrupted."""
    seize = NodeKey("seize", name)
    hold = NodeKey("hold", name)
    if may_renege(station):
        _add_early_end(diagram, seize, NodeKey("reneged", name), "out of patience")
    for cause, fate in interruption_fates(station).items():
        if fate == "scrap":  # With any other fate, such as "resume", the job waits for a server again.
            _add_early_end(diagram, hold, NodeKey("scrapped", name), _CAUSES[cause])
        else:
            diagram._edge(hold, seize, f"{_CAUSES[cause]}: {fate}", kind="broken")


def _add_early_end(diagram: Diagram, step: Hashable, end: NodeKey, reason: str) -> None:
    """Draw a dashed edge to a node such as "balked" or "lost", at which a job leaves the system unserved."""
    diagram._node(end, "terminal", end.kind)
    diagram._edge(step, end, reason, kind="broken")


def _add_shifts(diagram: Diagram, name: str, shifts: Shifts) -> None:
    on_duty = f"on duty: {number_list(shifts.servers)}"
    shift = diagram._node(NodeKey("shift", name), "box", f"shift at {name}", on_duty)
    all_equal = len(set(shifts.periods)) == 1  # `periods` has the length of each shift
    lengths = shifts.periods[:1] if all_equal else shifts.periods
    diagram._edge(shift, shift, f"after {number_list(lengths)}", kind="server")
    diagram._edge(shift, NodeKey("seize", name), "opens servers", kind="broken")
    if shifts.job != "finish":
        diagram._edge(shift, NodeKey("hold", name), "interrupts", kind="broken")


def _add_breakdowns(diagram: Diagram, name: str, breakdown: Breakdown) -> None:
    up = diagram._node(NodeKey("up", name), "box", f"{name} is up", _uptime_label(breakdown))
    fail = diagram._node(NodeKey("fail", name), "box", "fail")
    loop = [up, fail]
    if breakdown.crew:
        loop.append(diagram._node(NodeKey("crew", name), "oval", f"seize {breakdown.crew}"))
    loop.append(diagram._node(NodeKey("repair", name), "box", "repair", duration_label(breakdown.repair)))
    for tail, head in pairwise([*loop, up]):
        diagram._edge(tail, head, kind="server")
    diagram._edge(fail, NodeKey("hold", name), "interrupts", kind="broken")


def _uptime_label(breakdown: Breakdown) -> str:
    if breakdown.uptime is None:  # The server has a chance of failing in each service instead.
        assert breakdown.probability is not None
        return f"fails in {format_number(breakdown.probability * 100)}% of starts"
    if breakdown.clock == "busy":  # The uptime passes only during service.
        return f"{duration_label(breakdown.uptime)} of service"
    return duration_label(breakdown.uptime)
