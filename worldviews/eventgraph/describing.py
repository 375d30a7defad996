"""A graph in English, in DOT and in Mermaid."""

from collections.abc import Hashable

from worldviews.eventgraph.definition import RUN, Definition, Edge, Vertex
from worldviews.eventgraph.source import changes, phrase
from worldviews.support import graphs


def sentence(definition: Definition, edge: Edge) -> str:
    """An edge in English, such as: When Enter occurs, if S > 0, schedule Start at once."""
    if edge.origin == RUN:
        opening = "At the start,"
    else:
        opening = f"When {definition.vertices.get(edge.origin, edge.origin)} occurs,"
    if edge.condition is not None:
        opening += f" if {phrase(edge.condition, 'its condition holds')},"
    target = edge.target
    if edge.arguments is not None:
        target += f"({phrase(edge.arguments, '...')})"
    if edge.cancels:
        return f"{opening} cancel the first pending {target}, if there is one."
    when = f"after {phrase(edge.delay, 'its delay')}" if edge.delay else "at once"
    if edge.priority:
        when += f", with priority {phrase(edge.priority, 'as computed')}"
    return f"{opening} schedule {target} {when}."


def dot(definition: Definition) -> str:
    return graphs.to_dot(definition.name, _nodes(definition), _edges(definition))


def mermaid(definition: Definition) -> str:
    return graphs.to_mermaid(_nodes(definition), _edges(definition))


def _nodes(definition: Definition) -> dict[Hashable, graphs.Node]:
    """Every vertex. One that an edge names but nothing defines is drawn too, with a question mark."""
    vertices = dict(definition.vertices)
    for edge in definition.edges:
        for name in (edge.origin, edge.target):
            vertices.setdefault(name, Vertex(f"{name}?"))
    return {
        name: graphs.Node(_one_line_each(str(vertex), *changes(vertex.change)), "terminal")
        for name, vertex in vertices.items()
    }


def _edges(definition: Definition) -> list[graphs.Edge]:
    return [
        graphs.Edge(edge.origin, edge.target, _label(edge), "broken" if edge.cancels else "plain")
        for edge in definition.edges
    ]


def _label(edge: Edge) -> tuple[str, ...]:
    """A line for each term that the edge has. A delay or a priority of 0 is left out."""
    lines = []
    if edge.condition is not None:
        lines.append(f"if {phrase(edge.condition, '...')}")
    if edge.delay:
        lines.append(f"after {phrase(edge.delay, '...')}")
    if edge.priority:
        lines.append(f"priority {phrase(edge.priority, '...')}")
    if edge.arguments is not None:
        lines.append(f"with {phrase(edge.arguments, '...')}")
    return _one_line_each(*lines)


def _one_line_each(*texts: str) -> tuple[str, ...]:
    return tuple(" ".join(text.split()) for text in texts)
