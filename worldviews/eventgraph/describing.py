"""A graph in English, in DOT and in Mermaid."""

from collections.abc import Hashable

from worldviews.eventgraph.parts import RUN, Edge, Parts, Vertex
from worldviews.eventgraph.source import changes, phrase
from worldviews.support import graphs


def sentence(parts: Parts, edge: Edge) -> str:
    origin = parts.vertices.get(edge.origin, edge.origin)
    opening = "At the start" if edge.origin == RUN else f"When {origin} occurs"
    condition = "" if edge.condition is None else f" if {phrase(edge.condition, 'its condition holds')},"
    target = edge.target + ("" if edge.arguments is None else f"({phrase(edge.arguments, '...')})")
    if edge.cancels:
        return f"{opening},{condition} cancel the first pending {target}, if there is one."
    when = f"after {phrase(edge.delay, 'its delay')}" if edge.delay else "at once"
    priority = f", with priority {phrase(edge.priority, 'as computed')}" if edge.priority else ""
    return f"{opening},{condition} schedule {target} {when}{priority}."


def dot(parts: Parts) -> str:
    return graphs.to_dot(parts.name, _nodes(parts), _edges(parts))


def mermaid(parts: Parts) -> str:
    return graphs.to_mermaid(_nodes(parts), _edges(parts))


def _nodes(parts: Parts) -> dict[Hashable, graphs.Node]:
    """A vertex that an edge names but nothing defines is drawn too."""
    named = (name for edge in parts.edges for name in (edge.origin, edge.target))
    missing = {name: Vertex(f"{name}?") for name in named if name not in parts.vertices}
    return {
        name: graphs.Node(_one_line_each(str(vertex), *changes(vertex.change)), "terminal")
        for name, vertex in (parts.vertices | missing).items()
    }


def _edges(parts: Parts) -> list[graphs.Edge]:
    return [
        graphs.Edge(e.origin, e.target, _label(e), "broken" if e.cancels else "plain") for e in parts.edges
    ]


def _label(edge: Edge) -> tuple[str, ...]:
    words = {"condition": "if", "delay": "after", "priority": "priority", "arguments": "with"}
    given = {
        k: term
        for k, term in edge.terms.items()
        if (term if k in ("delay", "priority") else term is not None)
    }
    return _one_line_each(*(f"{words[key]} {phrase(term, '...')}" for key, term in given.items()))


def _one_line_each(*texts: str) -> tuple[str, ...]:
    return tuple(" ".join(text.split()) for text in texts)
