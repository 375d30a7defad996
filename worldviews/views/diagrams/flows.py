"""A model as the flow of its processes, and as a plain network."""

from collections.abc import Hashable
from itertools import pairwise
from math import inf

from worldviews.model import EXIT, Breakdown, Model, Station
from worldviews.model.facts import balks, blocks, breakdown_of, impatient, interruptions
from worldviews.views.diagrams.diagram import Diagram
from worldviews.views.diagrams.words import (
    DISCIPLINES,
    Link,
    arrivals,
    depths,
    links,
    listing,
    neighbours,
    number,
    onward,
    rows,
    short,
    staffing,
    title,
    units,
    work,
)

_LEGEND = (
    "A job's life reads along the solid lines. Ovals are where a process waits for another, boxes what it "
    "does itself. Dashed lines are the exceptions, and each thick loop is a process of breakdowns or shifts."
)
_CAUSES = {"preempt": "pre-empted", "breakdown": "failure", "shifts": "shift ends"}
_ROWS = {
    **dict.fromkeys(("seize", "lost", "balked", "fail", "exit"), 0),
    **dict.fromkeys(("hold", "reneged", "crew"), 1),
    **dict.fromkeys(("blocked", "scrapped", "repair"), 2),
    "release": 3,
    "up": -1,
    "shift": 1,
}


def network(model: Model) -> Diagram:
    depth, legend = depths(model), "Jobs go from the sources through the stations to the exit."
    diagram = Diagram(f"{title(model)}: network", legend, lambda key: depth.get(key, 0))
    for name, source in model.sources.items():
        diagram._node(("source", name), "oval", name, arrivals(source))
        for link in links(source):
            diagram._edge(("source", name), link.target, link.label)
    for name, station in model.stations.items():
        diagram._node(name, "box", name, ", ".join(facts(station)), work(station), *dealings(station))
        for link in onward(model, name):
            diagram._edge(name, link.target, link.label)
    for tail, head in neighbours(model):
        diagram._edge(tail, head, "jockeys", kind="broken")
    if any(edge.head == EXIT for edge in diagram._edges.values()):
        diagram._node(EXIT, "terminal", EXIT)
    return diagram


def facts(station: Station) -> list[str]:
    """What sets a station apart, in a word or two each."""
    found = [
        staffing(station),
        f"holds {station.capacity:,}" if station.capacity < inf else "",
        station.discipline if station.discipline != "fifo" else "",
        "balking" if balks(station) else "",
        "fails" if breakdown_of(station) else "",
    ]
    return list(filter(None, found))


def dealings(station: Station) -> list[str]:
    """What a job takes and gives there."""
    both = (("take", station.take), ("give", station.give))
    return [f"{verb} {', '.join(units(amounts))}" for verb, amounts in both if amounts]


def process_flow(model: Model) -> Diagram:
    diagram = Diagram(f"{title(model)}: process flow", _LEGEND, rows(model, _ROWS, {"generate": 0}))
    for name, source in model.sources.items():
        generate = diagram._node(("generate", name), "terminal", f"generate {name}", arrivals(source))
        for link in links(source):
            _send(diagram, model, generate, link)
    for name, station in model.stations.items():
        _station(diagram, model, name, station)
    for tail, head in neighbours(model):
        diagram._edge(("seize", tail), ("seize", head), "jockeys", kind="broken")
    return diagram


def _leave(diagram: Diagram, step: Hashable, how: str, place: str, when: str) -> None:
    diagram._edge(step, diagram._node((how, place), "terminal", how), when, kind="broken")


def _send(diagram: Diagram, model: Model, step: Hashable, link: Link, origin: str | None = None) -> None:
    target = link.target
    head = diagram._node((EXIT, EXIT), "terminal", EXIT) if target == EXIT else ("seize", target)
    diagram._edge(step, head, link.label)
    if target not in (EXIT, origin) and balks(model.stations[target]):
        _leave(diagram, step, "balked", target, f"will not join {target}")
    limited = target not in (EXIT, origin) and model.stations[target].capacity < inf
    if limited and (origin is None or not blocks(model, origin, target)):
        _leave(diagram, step, "lost", target, f"{target} full")


def _station(diagram: Diagram, model: Model, name: str, station: Station) -> None:
    crew = "" if station.crew is None else f"and one of {station.crew}"
    taken, given = (
        [f"{verb} {amount}" for amount in units(of)]
        for verb, of in (("and", station.take), ("give", station.give))
    )
    seize = diagram._node(
        ("seize", name), "oval", f"seize {name}", crew, *taken, DISCIPLINES[station.discipline]
    )
    own = (
        f"{source}: {short(t.service)}" for source, t in station.by_source.items() if t.service is not None
    )
    hold = diagram._node(("hold", name), "box", "hold", work(station), *own)
    release = diagram._node(("release", name), "box", f"release {name}", *given)
    diagram._edge(seize, hold)
    diagram._edge(hold, release)
    for link in onward(model, name):
        _send(diagram, model, release, link, name)
        if blocks(model, name, link.target):
            blocked = diagram._node(("blocked", name), "oval", "wait for a place", "keeping the server")
            diagram._edge(hold, blocked, f"{link.target} full", kind="broken")
            diagram._edge(blocked, release, kind="broken")
    if impatient(station):
        _leave(diagram, seize, "reneged", name, "out of patience")
    for key, fate in interruptions(station).items():
        if fate == "scrap":
            _leave(diagram, hold, "scrapped", name, _CAUSES[key])
        else:
            diagram._edge(hold, seize, f"{_CAUSES[key]}: {fate}", kind="broken")
    if shifts := station.shifts:
        shift = diagram._node(
            ("shift", name), "box", f"shift at {name}", f"on duty: {listing(shifts.servers)}"
        )
        lengths = shifts.periods if len(set(shifts.periods)) > 1 else shifts.periods[:1]
        diagram._edge(shift, shift, f"after {listing(lengths)}", kind="server")
        diagram._edge(shift, seize, "opens servers", kind="broken")
        if shifts.job != "finish":
            diagram._edge(shift, hold, "interrupts", kind="broken")
    if breakdown := breakdown_of(station):
        _breakdowns(diagram, name, breakdown)


def _breakdowns(diagram: Diagram, name: str, breakdown: Breakdown) -> None:
    if breakdown.uptime is None:
        uptime = f"fails in {number((breakdown.probability or 0) * 100)}% of starts"
    else:
        uptime = short(breakdown.uptime) + (" of service" if breakdown.clock == "busy" else "")
    steps = [
        diagram._node(("up", name), "box", f"{name} is up", uptime),
        fail := diagram._node(("fail", name), "box", "fail"),
        *([diagram._node(("crew", name), "oval", f"seize {breakdown.crew}")] if breakdown.crew else []),
        diagram._node(("repair", name), "box", "repair", short(breakdown.repair)),
    ]
    for tail, head in pairwise([*steps, steps[0]]):
        diagram._edge(tail, head, kind="server")
    diagram._edge(fail, ("hold", name), "interrupts", kind="broken")
