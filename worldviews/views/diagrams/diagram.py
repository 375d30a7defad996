"""`Diagram`, the directed graph that `draw` returns, and its forms as DOT, Mermaid and SVG.

The other modules of this package build a diagram by calling `_node` and `_edge`. Those names begin with an
underscore only to keep them out of the public API.
"""

from collections.abc import Callable, Hashable
from typing import Any

from worldviews.support.graphs import Edge, Node, to_dot, to_mermaid


class Diagram:
    """A directed graph with a `title`, and a `legend` that says how to read it.

    `row` is a function from the key of a node to the number of its row. `to_svg` places the rows in ascending
    order, from left to right or from top to bottom.
    """

    def __init__(self, title: str, legend: str, row: Callable[[Any], int]):
        self.title = title
        self.legend = legend
        self._row = row
        self._nodes: dict[Hashable, Node] = {}
        self._edges: dict[tuple[Hashable, Hashable, str], Edge] = {}  # keyed by tail, head and kind

    def _node(self, key: Hashable, shape: str, *lines: str) -> Hashable:
        """Add a node unless there is one with that `key` already, and return `key`.

        `shape` is "oval", "box" or "terminal". `lines` are the lines of its label, and empty ones are left
        out.
        """
        if key not in self._nodes:
            label = tuple(line for line in lines if line)
            self._nodes[key] = Node(label, shape, self._row(key))
        return key

    def _edge(self, tail: Hashable, head: Hashable, *lines: str, kind: str = "plain") -> None:
        """Add an edge, labelled with `lines`, between the nodes with the keys `tail` and `head`.

        `kind` chooses the stroke: "plain", "broken" (dashed), "server" (thick) or "crew" (dotted). If the two
        nodes have an edge of that kind already, any new lines are added to its label instead.
        """
        known = self._edges.get((tail, head, kind))
        label = list(known.lines) if known else []
        for line in lines:
            if line and line not in label:
                label.append(line)
        self._edges[tail, head, kind] = Edge(tail, head, tuple(label), kind)

    def to_dot(self) -> str:
        """The diagram in Graphviz's language."""
        return to_dot(self.title, self._nodes, self._edges.values())

    def to_mermaid(self) -> str:
        """The diagram as a Mermaid flowchart. It warns if that is larger than Mermaid draws by default."""
        return to_mermaid(self._nodes, self._edges.values())

    def to_svg(self, width: float = 1550) -> str:
        """A picture made without Graphviz: from left to right if that fits `width` pixels, else downwards."""
        from worldviews.views.diagrams.svg import to_svg

        return to_svg(self.title, self._nodes, list(self._edges.values()), width)

    def _repr_svg_(self) -> str:
        return self.to_svg()

    def __repr__(self) -> str:
        return f"<Diagram {self.title!r}: {len(self._nodes):,} nodes, {len(self._edges):,} edges>"
