"""A graph in English, in DOT and in Mermaid. Names and code stay plain text in each."""

import re

from worldviews.eventgraph.parts import RUN, Edge, Parts, Vertex
from worldviews.eventgraph.source import changes, phrase
from worldviews.support.tables import printable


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
    nodes = _nodes(parts)
    lines = [f"digraph {_dot_text([parts.name])} {{", "  rankdir=LR;", "  node [shape=box, style=rounded];"]
    lines += [f"  {key} [label={_dot_text(label)}];" for key, label in nodes.values()]
    for edge in parts.edges:
        style = ", style=dashed" if edge.cancels else ""
        ends = f"{nodes[edge.origin][0]} -> {nodes[edge.target][0]}"
        lines.append(f"  {ends} [label={_dot_text(_edge_label(edge))}{style}];")
    return "\n".join([*lines, "}"])


def mermaid(parts: Parts) -> str:
    nodes = _nodes(parts)
    lines = ["flowchart LR", *(f"  {key}({_mermaid_text(label)})" for key, label in nodes.values())]
    for edge in parts.edges:
        label = _edge_label(edge)
        arrow = ("-.->" if edge.cancels else "-->") + (f"|{_mermaid_text(label)}|" if label else "")
        lines.append(f"  {nodes[edge.origin][0]} {arrow} {nodes[edge.target][0]}")
    return "\n".join(lines)


def _nodes(parts: Parts) -> dict[str, tuple[str, list[str]]]:
    """Each vertex's key and label. One that an edge names but nothing defines is drawn too."""
    named = (name for edge in parts.edges for name in (edge.origin, edge.target))
    missing = {name: Vertex(f"{name}?") for name in named if name not in parts.vertices}
    return {
        name: (f"v{index}", [str(vertex), *changes(vertex.change)])
        for index, (name, vertex) in enumerate((parts.vertices | missing).items())
    }


def _edge_label(edge: Edge) -> list[str]:
    words = {"condition": "if", "delay": "after", "priority": "priority", "arguments": "with"}
    return [
        f"{words[key]} {phrase(term, '...')}"
        for key, term in edge.terms.items()
        if (term if key in ("delay", "priority") else term is not None)
    ]


def _dot_text(lines: list[str]) -> str:
    # Graphviz reads HTML entities even in a plain label.
    escaped = (re.sub(r'["\\]', r"\\\g<0>", _one_line(line)).replace("&", "&amp;") for line in lines)
    return '"' + "\\n".join(escaped) + '"'


def _mermaid_text(lines: list[str]) -> str:
    escaped = (re.sub(r"[^\w .,=+()\[\]-]", lambda m: f"#{ord(m[0])};", _one_line(line)) for line in lines)
    return '"' + "<br>".join(escaped) + '"'


def _one_line(text: str) -> str:
    return printable(" ".join(text.split()))
