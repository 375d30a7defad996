"""A directed graph in DOT and in Mermaid. Names appear only in labels, where they are escaped."""

import re
import warnings
from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

from worldviews.support.tables import replace_control_chars


class Stroke(NamedTuple):
    colour: str
    style: str  # this is DOT's name for the dashes, and is empty for a plain line


# Each kind of edge has its own dashes as well as its own colour.
STROKES = {
    "plain": Stroke("#39434f", ""),
    "broken": Stroke("#b3400a", "dashed"),
    "server": Stroke("#0067a3", "bold"),
    "crew": Stroke("#00785a", "dotted"),
}
FILLS = {"oval": "#e3f0fa", "box": "#fdf1d8", "terminal": "#eceff2"}
_DOT_SHAPES = {"oval": "shape=ellipse", "box": "shape=box", "terminal": 'shape=box, style="rounded,filled"'}
_MERMAID_SHAPES = {"oval": ("([", "])"), "box": ("[", "]"), "terminal": ("(", ")")}
_MERMAID_ARROWS = {"": "-->", "bold": "==>", "dashed": "-.->", "dotted": "-.->"}
# Mermaid reads a label as HTML, Markdown and mathematics, so these signs are written as entity codes.
_MERMAID_RISKY_SIGN = re.compile(
    r"[^\w ,.()=+/?'-]"  # all but the harmless signs
    r"|(?<![^\W_])_|_(?![^\W_])"  # an underscore at the edge of a word, which would be emphasis
    r"|^[-+]|(?<=\d)[.)](?= )"  # what would begin an item of a list
)
# Mermaid acts on a `\n`, an icon's `:fa-` and `$$` even if they are written as codes.
_MERMAID_COMMAND_START = re.compile(r"\\(?=n)|:(?=fa-)|\$(?=\$.*\$\$)")
_WORD_JOINER = "\u2060"  # it is invisible, and breaks up such a command


class Node(NamedTuple):
    lines: tuple[str, ...]
    shape: str  # a key of `FILLS`
    row: int = 0  # the row in which a picture should place it


class Edge(NamedTuple):
    tail: Hashable
    head: Hashable
    lines: tuple[str, ...]
    kind: str  # a key of `STROKES`


def to_dot(title: str, nodes: Mapping[Hashable, Node], edges: Collection[Edge]) -> str:
    ids = {key: f"n{index}" for index, key in enumerate(nodes)}
    lines = [
        "digraph {",
        f'  graph [rankdir=LR, fontname="Helvetica", labelloc=t, label={_dot_label(title)}];',
        '  node [fontname="Helvetica", style=filled];',
        '  edge [fontname="Helvetica", fontsize=11];',
    ]
    for key, node in nodes.items():
        look = f'{_DOT_SHAPES[node.shape]}, fillcolor="{FILLS[node.shape]}"'
        lines.append(f"  {ids[key]} [label={_dot_label(*node.lines)}, {look}];")
    for edge in edges:
        colour, style = STROKES[edge.kind]
        options = []
        if edge.lines:
            options.append(f"label={_dot_label(*edge.lines)}")
        if style:
            options.append(f'color="{colour}", style={style}')
        listed = f" [{', '.join(options)}]" if options else ""
        lines.append(f"  {ids[edge.tail]} -> {ids[edge.head]}{listed};")
    return "\n".join([*lines, "}", ""])


def to_mermaid(nodes: Mapping[Hashable, Node], edges: Collection[Edge]) -> str:
    """A flowchart. It warns if that is larger than Mermaid draws by default."""
    ids = {key: f"n{index}" for index, key in enumerate(nodes)}
    lines = ["flowchart LR"]
    link_styles = []
    for key, node in nodes.items():
        opening, closing = _MERMAID_SHAPES[node.shape]
        lines.append(f"  {ids[key]}{opening}{_mermaid_label(*node.lines)}{closing}")
    for index, edge in enumerate(edges):
        colour, style = STROKES[edge.kind]
        text = f"|{_mermaid_label(*edge.lines)}|" if edge.lines else ""
        lines.append(f"  {ids[edge.tail]} {_MERMAID_ARROWS[style]}{text} {ids[edge.head]}")
        if style:
            link_styles.append(f"  linkStyle {index} stroke:{colour}")
    chart = "\n".join([*lines, *link_styles, ""])
    _warn_above_mermaid_limit(len(edges), "edges", most=500, setting="maxEdges")
    _warn_above_mermaid_limit(len(chart), "characters", most=50_000, setting="maxTextSize")
    return chart


def _warn_above_mermaid_limit(size: int, unit: str, *, most: int, setting: str) -> None:
    if size > most:
        problem = f"the diagram has {size:,} {unit}, and Mermaid draws at most {most:,}"
        warnings.warn(f"{problem}; raise {setting} in its configuration, or use DOT", stacklevel=4)


def _dot_label(*lines: str) -> str:
    # Graphviz reads entities even in a plain label.
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;", "\n": " "})
    return '"' + "\\n".join(replace_control_chars(line).translate(escapes) for line in lines) + '"'


def _mermaid_label(*lines: str) -> str:
    escaped = []
    for line in lines:
        line = replace_control_chars(line).replace("\n", " ")
        line = _MERMAID_COMMAND_START.sub(lambda start: start[0] + _WORD_JOINER, line)
        escaped.append(_MERMAID_RISKY_SIGN.sub(lambda sign: f"#{ord(sign[0])};", line))
    return '"' + "<br>".join(escaped) + '"'
