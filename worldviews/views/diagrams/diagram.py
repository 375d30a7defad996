"""Nodes and edges, and their text forms. Names appear only in labels, where they are escaped."""

import re
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from worldviews.support.tables import printable

# Each kind of edge has its own dashes as well as its own colour.
STROKES = {
    "plain": ("#39434f", ""),
    "broken": ("#b3400a", "dashed"),
    "server": ("#0067a3", "bold"),
    "crew": ("#00785a", "dotted"),
}
FILLS = {"oval": "#e3f0fa", "box": "#fdf1d8", "terminal": "#eceff2"}
_DOT_SHAPES = {
    "oval": "shape=ellipse",
    "box": "shape=box",
    "terminal": 'shape=box, style="rounded,filled"',
}
_MERMAID_SHAPES = {"oval": ("([", "])"), "box": ("[", "]"), "terminal": ("(", ")")}
_MERMAID_ARROWS = {"": "-->", "bold": "==>", "dashed": "-.->", "dotted": "-.->"}


class Node(NamedTuple):
    lines: tuple[str, ...]
    shape: str
    row: int


class Edge(NamedTuple):
    tail: Hashable
    head: Hashable
    lines: tuple[str, ...]
    kind: str


class Diagram:
    """A directed graph with a `title`, and a `legend` that says how to read it."""

    def __init__(self, title: str, legend: str, row: Callable[[Any], int]):
        self.title = title
        self.legend = legend
        self._row = row  # where a picture should have a node, by its key
        self._nodes: dict[Hashable, Node] = {}
        self._edges: dict[tuple[Hashable, Hashable, str], Edge] = {}

    def _node(self, key: Hashable, shape: str, *lines: str) -> Hashable:
        self._nodes.setdefault(key, Node(tuple(filter(None, lines)), shape, self._row(key)))
        return key

    def _edge(self, tail: Hashable, head: Hashable, *lines: str, kind: str = "plain") -> None:
        """A second edge of one kind between the same nodes only adds its label to the first."""
        known = self._edges.get((tail, head, kind))
        merged = dict.fromkeys(filter(None, (*(known.lines if known else ()), *lines)))
        self._edges[tail, head, kind] = Edge(tail, head, tuple(merged), kind)

    def to_dot(self) -> str:
        """The diagram in Graphviz's language."""
        ids = {key: f"n{index}" for index, key in enumerate(self._nodes)}
        lines = [
            "digraph {",
            f'  graph [rankdir=LR, fontname="Helvetica", labelloc=t, label={_dot(self.title)}];',
            '  node [fontname="Helvetica", style=filled];',
            '  edge [fontname="Helvetica", fontsize=11];',
        ]
        for key, node in self._nodes.items():
            look = f'{_DOT_SHAPES[node.shape]}, fillcolor="{FILLS[node.shape]}"'
            lines.append(f"  {ids[key]} [label={_dot(*node.lines)}, {look}];")
        for edge in self._edges.values():
            colour, style = STROKES[edge.kind]
            options = [f"label={_dot(*edge.lines)}"] if edge.lines else []
            options += [f'color="{colour}", style={style}'] if style else []
            listed = f" [{', '.join(options)}]" if options else ""
            lines.append(f"  {ids[edge.tail]} -> {ids[edge.head]}{listed};")
        return "\n".join([*lines, "}", ""])

    def to_mermaid(self) -> str:
        """The diagram as a Mermaid flowchart."""
        ids = {key: f"n{index}" for index, key in enumerate(self._nodes)}
        lines, coloured = ["flowchart LR"], []
        for key, node in self._nodes.items():
            opening, closing = _MERMAID_SHAPES[node.shape]
            lines.append(f"  {ids[key]}{opening}{_mermaid(*node.lines)}{closing}")
        for index, edge in enumerate(self._edges.values()):
            colour, style = STROKES[edge.kind]
            text = f"|{_mermaid(*edge.lines)}|" if edge.lines else ""
            lines.append(f"  {ids[edge.tail]} {_MERMAID_ARROWS[style]}{text} {ids[edge.head]}")
            coloured += [f"  linkStyle {index} stroke:{colour}"] if style else []
        return "\n".join([*lines, *coloured, ""])

    def to_svg(self, width: float = 1550) -> str:
        """A picture made without Graphviz: from left to right if that fits `width` pixels, else downwards."""
        from worldviews.views.diagrams.svg import to_svg

        return to_svg(self.title, self._nodes, list(self._edges.values()), width)

    def _repr_svg_(self) -> str:
        return self.to_svg()

    def __repr__(self) -> str:
        return f"<Diagram {self.title!r}: {len(self._nodes):,} nodes, {len(self._edges):,} edges>"


def _dot(*lines: str) -> str:
    # Graphviz reads entities even in a plain label.
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;", "\n": " "})
    return '"' + "\\n".join(printable(line).translate(escapes) for line in lines) + '"'


def _mermaid(*lines: str) -> str:
    """A label is read as HTML, Markdown and mathematics, so all but harmless signs become entity codes."""
    # These are read even after the codes are resolved, so an invisible word joiner has to break them up.
    lines = tuple(re.sub(r"\\(?=n)|:(?=fa-)|\$(?=\$.*\$\$)", "\\g<0>\u2060", line) for line in lines)
    risky = re.compile(r"[^\w ,.()=/?'-]|(?<![^\W_])_|_(?![^\W_])|^-|(?<=\d)[.)](?= )")
    return '"' + "<br>".join(risky.sub(lambda sign: f"#{ord(sign[0])};", line) for line in lines) + '"'
