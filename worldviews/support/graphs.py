"""A directed graph in DOT and in Mermaid. Names appear only in labels, where they are escaped."""

import re
import warnings
from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

from worldviews.support.tables import printable

# Each kind of edge has its own dashes as well as its own colour.
STROKES = {
    "plain": ("#39434f", ""),
    "broken": ("#b3400a", "dashed"),
    "server": ("#0067a3", "bold"),
    "crew": ("#00785a", "dotted"),
}
FILLS = {"oval": "#e3f0fa", "box": "#fdf1d8", "terminal": "#eceff2"}
_DOT_SHAPES = {"oval": "shape=ellipse", "box": "shape=box", "terminal": 'shape=box, style="rounded,filled"'}
_MERMAID_SHAPES = {"oval": ("([", "])"), "box": ("[", "]"), "terminal": ("(", ")")}
_MERMAID_ARROWS = {"": "-->", "bold": "==>", "dashed": "-.->", "dotted": "-.->"}
_MERMAID_LIMITS = {"edges": ("maxEdges", 500), "characters": ("maxTextSize", 50_000)}


class Node(NamedTuple):
    lines: tuple[str, ...]
    shape: str
    row: int = 0  # where a picture should have it


class Edge(NamedTuple):
    tail: Hashable
    head: Hashable
    lines: tuple[str, ...]
    kind: str


def to_dot(title: str, nodes: Mapping[Hashable, Node], edges: Collection[Edge]) -> str:
    ids = {key: f"n{index}" for index, key in enumerate(nodes)}
    lines = [
        "digraph {",
        f'  graph [rankdir=LR, fontname="Helvetica", labelloc=t, label={_dot(title)}];',
        '  node [fontname="Helvetica", style=filled];',
        '  edge [fontname="Helvetica", fontsize=11];',
    ]
    for key, node in nodes.items():
        look = f'{_DOT_SHAPES[node.shape]}, fillcolor="{FILLS[node.shape]}"'
        lines.append(f"  {ids[key]} [label={_dot(*node.lines)}, {look}];")
    for edge in edges:
        colour, style = STROKES[edge.kind]
        options = [f"label={_dot(*edge.lines)}"] if edge.lines else []
        options += [f'color="{colour}", style={style}'] if style else []
        listed = f" [{', '.join(options)}]" if options else ""
        lines.append(f"  {ids[edge.tail]} -> {ids[edge.head]}{listed};")
    return "\n".join([*lines, "}", ""])


def to_mermaid(nodes: Mapping[Hashable, Node], edges: Collection[Edge]) -> str:
    """A flowchart. It warns if that is larger than Mermaid draws by default."""
    ids = {key: f"n{index}" for index, key in enumerate(nodes)}
    lines, coloured = ["flowchart LR"], []
    for key, node in nodes.items():
        opening, closing = _MERMAID_SHAPES[node.shape]
        lines.append(f"  {ids[key]}{opening}{_mermaid(*node.lines)}{closing}")
    for index, edge in enumerate(edges):
        colour, style = STROKES[edge.kind]
        text = f"|{_mermaid(*edge.lines)}|" if edge.lines else ""
        lines.append(f"  {ids[edge.tail]} {_MERMAID_ARROWS[style]}{text} {ids[edge.head]}")
        coloured += [f"  linkStyle {index} stroke:{colour}"] if style else []
    chart = "\n".join([*lines, *coloured, ""])
    for size, (what, (setting, most)) in zip((len(edges), len(chart)), _MERMAID_LIMITS.items(), strict=True):
        if size > most:
            problem = f"the diagram has {size:,} {what}, and Mermaid draws at most {most:,}"
            warnings.warn(f"{problem}; raise {setting} in its configuration, or use DOT", stacklevel=3)
    return chart


def _dot(*lines: str) -> str:
    # Graphviz reads entities even in a plain label.
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;", "\n": " "})
    return '"' + "\\n".join(printable(line).translate(escapes) for line in lines) + '"'


def _mermaid(*lines: str) -> str:
    """A label is read as HTML, Markdown and mathematics, so all but harmless signs become entity codes."""
    # These are read even after the codes are resolved, so an invisible word joiner has to break them up.
    lines = tuple(printable(line).replace("\n", " ") for line in lines)
    lines = tuple(re.sub(r"\\(?=n)|:(?=fa-)|\$(?=\$.*\$\$)", "\\g<0>\u2060", line) for line in lines)
    risky = re.compile(r"[^\w ,.()=+/?'-]|(?<![^\W_])_|_(?![^\W_])|^[-+]|(?<=\d)[.)](?= )")
    return '"' + "<br>".join(risky.sub(lambda sign: f"#{ord(sign[0])};", line) for line in lines) + '"'
