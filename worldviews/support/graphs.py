"""Writes a directed graph as text, in the DOT language of Graphviz or as a Mermaid flowchart.

The diagrams of models and of event graphs build `Node`s and `Edge`s, and call `to_dot` or `to_mermaid`. They
pass the nodes in a mapping with any keys that they like, and an edge names its two ends by those keys. In the
output the nodes are called n0, n1 and so on, so a user's names appear only in labels, where they are escaped.
"""

import re
import warnings
from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

from worldviews.support.tables import replace_control_chars


class Node(NamedTuple):
    lines: tuple[str, ...]  # the lines of its label
    shape: str  # a key of `FILLS`
    row: int = 0  # the row in which our own SVG picture places it; DOT and Mermaid choose for themselves


class Edge(NamedTuple):
    tail: Hashable  # the key of the node that it leaves
    head: Hashable  # the key of the node that it points to
    lines: tuple[str, ...]  # the lines of its label, if it has one
    kind: str  # a key of `STROKES`


class Stroke(NamedTuple):
    colour: str
    style: str  # DOT's name for the style of line, or "" for a plain line


# How each kind of edge is drawn. The kinds differ in style as well as colour, for printing in grey.
STROKES = {
    "plain": Stroke("#39434f", ""),
    "broken": Stroke("#b3400a", "dashed"),  # an exception to the usual flow, such as reneging or cancelling
    "server": Stroke("#0067a3", "bold"),  # the path of a server
    "crew": Stroke("#00785a", "dotted"),  # the path of a crew or another shared resource
}
# The colour of each shape of node. A "terminal" is a box with round corners.
FILLS = {"oval": "#e3f0fa", "box": "#fdf1d8", "terminal": "#eceff2"}

_DOT_SHAPES = {"oval": "shape=ellipse", "box": "shape=box", "terminal": 'shape=box, style="rounded,filled"'}
_MERMAID_BRACKETS = {"oval": ("([", "])"), "box": ("[", "]"), "terminal": ("(", ")")}  # these set the shape
_MERMAID_ARROWS = {"": "-->", "bold": "==>", "dashed": "-.->", "dotted": "-.->"}  # by `Stroke.style`


def to_dot(title: str, nodes: Mapping[Hashable, Node], edges: Collection[Edge]) -> str:
    ids = {key: f"n{index}" for index, key in enumerate(nodes)}
    lines = [
        "digraph {",
        f'  graph [rankdir=LR, fontname="Helvetica", labelloc=t, label={_dot_label(title)}];',
        '  node [fontname="Helvetica", style=filled];',
        '  edge [fontname="Helvetica", fontsize=11];',
    ]
    for key, node in nodes.items():
        attributes = f'{_DOT_SHAPES[node.shape]}, fillcolor="{FILLS[node.shape]}"'
        lines.append(f"  {ids[key]} [label={_dot_label(*node.lines)}, {attributes}];")
    for edge in edges:
        colour, style = STROKES[edge.kind]
        edge_attributes = []
        if edge.lines:
            edge_attributes.append(f"label={_dot_label(*edge.lines)}")
        if style:
            edge_attributes.append(f'color="{colour}", style={style}')
        in_brackets = f" [{', '.join(edge_attributes)}]" if edge_attributes else ""
        lines.append(f"  {ids[edge.tail]} -> {ids[edge.head]}{in_brackets};")
    return "\n".join([*lines, "}", ""])


def to_mermaid(nodes: Mapping[Hashable, Node], edges: Collection[Edge]) -> str:
    """Return a Mermaid flowchart. Warn if it is too large for Mermaid's default settings."""
    ids = {key: f"n{index}" for index, key in enumerate(nodes)}
    lines = ["flowchart LR"]
    link_styles = []
    for key, node in nodes.items():
        opening, closing = _MERMAID_BRACKETS[node.shape]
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
        # The stack level makes the warning point past this module and its caller.
        warnings.warn(f"{problem}; raise {setting} in its configuration, or use DOT", stacklevel=4)


def _dot_label(*lines: str) -> str:
    # Graphviz reads HTML entities such as &lt; even in a plain label, so & is escaped too.
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;", "\n": " "})
    return '"' + "\\n".join(replace_control_chars(line).translate(escapes) for line in lines) + '"'


# Mermaid reads a label as HTML, Markdown and mathematics. A character that could mean something in those is
# written as a numeric code instead, such as #60; for <.
_MERMAID_SPECIAL_CHARACTER = re.compile(
    r"[^\w ,.()=+/?'-]"  # anything but letters, digits and harmless punctuation
    # An underscore at the edge of a word would be emphasis. [^\W_] is a letter or a digit.
    r"|(?<![^\W_])_|_(?![^\W_])"
    r"|^[-+]|(?<=\d)[.)](?= )"  # a bullet, or the dot of "1. ", which would begin a list
)
# Mermaid acts on three sequences even if they are written as codes: `\n`, the `:fa-` of an icon, and the `$$`
# of a formula. An invisible character, the word joiner, is put after the first character of each.
_MERMAID_COMMAND_START = re.compile(r"\\(?=n)|:(?=fa-)|\$(?=\$.*\$\$)")
_WORD_JOINER = "\u2060"


def _mermaid_label(*lines: str) -> str:
    escaped = []
    for line in lines:
        line = replace_control_chars(line).replace("\n", " ")
        line = _MERMAID_COMMAND_START.sub(lambda match: match[0] + _WORD_JOINER, line)
        escaped.append(_MERMAID_SPECIAL_CHARACTER.sub(lambda match: f"#{ord(match[0])};", line))
    return '"' + "<br>".join(escaped) + '"'
