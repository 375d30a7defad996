"""Draws a diagram as SVG: from left to right if that fits a page, else from top to bottom.

The geometry is worked out in depth and breadth, as `layout` has it, and turned into x and y only when it is
written. All sizes are in pixels.
"""

import html
import math
import re
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from rich.cells import cell_len, chop_cells

from worldviews.errors import ModelError
from worldviews.support.graphs import FILLS, STROKES, Edge, Node
from worldviews.views.diagrams.layout import Slot, arrange, chain, separated, spread

_NARROWEST_ROW = 90
_MOST_SLOTS = 30_000
_LONGEST_LINE = 44  # letters
_HEADING_FONT = 14
_SMALL_FONT = 12
_LINE_HEIGHT = 1.25  # times the font's size
_MARGIN = 14
_SLOT_GAP = 9
_PORT_GAP = 16  # between the edges on one side of a node, if it is broad enough
_LOOP_SIZE = 26
_ARROW_ROOM = 7  # A curve ends this far before a node, so that its arrow points straight at it.
_STROKE_STYLES = {
    "": "",
    "dashed": ' stroke-dasharray="6 4"',
    "dotted": ' stroke-dasharray="2 4" stroke-width="2.2"',
    "bold": ' stroke-width="2.6"',
}
_NOT_XML = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ufffe\uffff]")


class TooLarge(ModelError):
    """A diagram that nobody could read as one picture."""


def to_svg(title: str, nodes: Mapping[Hashable, Node], edges: Sequence[Edge], width: float) -> str:
    rows = {node.row for node in nodes.values()}
    if len(rows) * _NARROWEST_ROW <= width:  # otherwise it cannot fit, and need not be laid out twice
        picture = _Picture(nodes, edges, sideways=True)
        if picture.size.depth <= width:
            return picture.svg(title)
    return _Picture(nodes, edges, sideways=False).svg(title)


class _Point(NamedTuple):
    """A place or a size: along the edges, and across them."""

    depth: float
    breadth: float


class _Label:
    """Lines of text, with their size judged without the font. A node's first line is its heading."""

    def __init__(self, lines: Sequence[str], *, has_heading: bool):
        self.lines: list[tuple[str, int]] = []  # each with the size of its font
        for index, line in enumerate(lines):
            font = _HEADING_FONT if has_heading and index == 0 else _SMALL_FONT
            self.lines += [(part, font) for part in _wrapped(line)]
        self.width = max((_text_width(text, font) for text, font in self.lines), default=0)
        self.height = sum(font for _, font in self.lines) * _LINE_HEIGHT

    def svg(self, x: float, y: float, attributes: str = "") -> str:
        """The text elements, centred on `x` and `y`."""
        elements = []
        bottom = y - self.height / 2
        for text, font in self.lines:
            bottom += font * _LINE_HEIGHT
            baseline = bottom - font * 0.3  # This leaves room for descenders.
            weight = ' font-weight="600"' if font == _HEADING_FONT else ""
            place = f'x="{x:.0f}" y="{baseline:.0f}" font-size="{font}"'
            elements.append(f"<text {place}{weight}{attributes}>{_escaped(text)}</text>")
        return "".join(elements)


def _wrapped(line: str) -> list[str]:
    """Break a long line between words, and within a word only if that is too long by itself."""
    if cell_len(line) <= _LONGEST_LINE:
        return [line]
    parts = []
    for part in textwrap.wrap(line, _LONGEST_LINE, break_on_hyphens=False):
        parts += chop_cells(part, _LONGEST_LINE)  # textwrap does not know that some letters are twice as wide
    return parts


def _text_width(text: str, font: int) -> float:
    """The width of an average letter is taken as 0.57 of the font's size, and of a wide one as 0.82."""
    wide_letters = sum(letter.isupper() or letter in "mw%@" for letter in text)
    return font * (0.57 * cell_len(text) + 0.25 * wide_letters)


def _escaped(text: str) -> str:
    return html.escape(_NOT_XML.sub("\ufffd", text))


def _box(x: float, y: float, width: float, height: float) -> str:
    """The attributes of a rectangle that is centred on `x` and `y`."""
    return f'x="{x - width / 2:.0f}" y="{y - height / 2:.0f}" width="{width:.0f}" height="{height:.0f}"'


class _Picture:
    """A diagram that is laid out `sideways`, from left to right, or else downwards."""

    def __init__(self, nodes: Mapping[Hashable, Node], edges: Sequence[Edge], *, sideways: bool):
        self._nodes = nodes
        self._edges = edges
        self._sideways = sideways
        self._numbers = {key: number for number, key in enumerate(nodes)}
        self._node_labels = {key: _Label(node.lines, has_heading=True) for key, node in nodes.items()}
        self._edge_labels = {edge: _Label(edge.lines, has_heading=False) for edge in edges}

        self._sizes = {key: self._node_size(key) for key in nodes}
        self._slots: dict[Hashable, Slot] = {}
        for key, rank in zip(nodes, self._ranks(), strict=True):
            length, breadth = self._sizes[key]
            self._slots[key] = Slot(breadth / 2, breadth / 2, length, layer=2 * rank, is_node=True)
        self._chains: dict[Edge, list[Slot]] = {}
        for edge in edges:
            self._make_room(edge)

        layers = arrange(list(self._slots.values()))
        breadth = spread(layers, _SLOT_GAP)
        self._layer_lengths = [max((slot.length for slot in layer), default=0) for layer in layers]
        self._layer_starts = [0.0]
        for layer, length in zip(layers[:-1], self._layer_lengths[:-1], strict=True):
            self._layer_starts.append(self._layer_starts[-1] + (length + _gap_after(layer)))
        self.size = _Point(self._layer_starts[-1] + self._layer_lengths[-1], breadth)

    # These methods lay the picture out.

    def _ranks(self) -> list[int]:
        ends = [(self._numbers[edge.tail], self._numbers[edge.head]) for edge in self._edges]
        ranks = separated([node.row for node in self._nodes.values()], ends)
        # An edge has two slots for each rank that it crosses. Drawing it costs about as much as eight slots.
        slots = sum(2 * abs(ranks[tail] - ranks[head]) + 8 for tail, head in ends)
        if slots > _MOST_SLOTS:
            raise TooLarge("the diagram is too large for one picture; write it as DOT instead")
        return ranks

    def _node_size(self, key: Hashable) -> _Point:
        label = self._node_labels[key]
        if self._nodes[key].shape == "oval":  # it must be larger than a box to clear the label's corners
            return self._from_page(label.width * 1.1 + 24, label.height * 1.25 + 16)
        return self._from_page(label.width + 20, label.height + 16)

    def _label_size(self, edge: Edge) -> _Point:
        label = self._edge_labels[edge]
        return self._from_page(label.width, label.height)

    def _make_room(self, edge: Edge) -> None:
        """Give an edge and its label their slots. A loop has none, and widens its node's instead."""
        label = self._label_size(edge)
        if edge.tail == edge.head:
            slot = self._slots[edge.tail]
            slot.after += _LOOP_SIZE + label.breadth
            slot.length = max(slot.length, label.depth)
            return
        self._chains[edge] = chain(self._slots[edge.tail], self._slots[edge.head])
        slot = self._label_slot(edge)
        slot.length = label.depth
        slot.before = slot.after = label.breadth / 2

    def _label_slot(self, edge: Edge) -> Slot:
        """A label stands next to the tail, where a reader starts."""
        return self._chains[edge][1]

    # These methods give places in the finished layout.

    def _from_page(self, x: float, y: float) -> _Point:
        return _Point(x, y) if self._sideways else _Point(y, x)

    def _on_page(self, point: _Point) -> tuple[float, float]:
        """The x and y of a place, or the width and height of a size."""
        return (point.depth, point.breadth) if self._sideways else (point.breadth, point.depth)

    def _coordinates(self, *points: _Point) -> str:
        return " ".join(f"{x:.0f},{y:.0f}" for x, y in map(self._on_page, points))

    def _centre(self, slot: Slot) -> _Point:
        return _Point(self._layer_starts[slot.layer] + self._layer_lengths[slot.layer] / 2, slot.position)

    def _port(self, key: Hashable, towards: Slot) -> _Point:
        """Where an edge meets a node. The edges on one side are spaced out in the order of their slots."""
        slot = self._slots[key]
        size = self._sizes[key]
        forwards = towards.layer > slot.layer
        on_this_side = sorted(slot.below if forwards else slot.above, key=lambda other: other.position)
        spacing = min(_PORT_GAP, 0.8 * size.breadth / len(on_this_side))
        middle_index = (len(on_this_side) - 1) / 2
        offset = (on_this_side.index(towards) - middle_index) * spacing
        reach = size.depth / 2
        if self._nodes[key].shape == "oval":  # The port lies on the ellipse, not on the box round it.
            reach *= math.sqrt(1 - (2 * offset / size.breadth) ** 2)
        centre = self._centre(slot)
        return _Point(centre.depth + (reach if forwards else -reach), centre.breadth + offset)

    def _path(self, edge: Edge) -> str:
        """An edge's line: straight within each layer, with a curve to the next."""
        slots = self._chains[edge]
        direction = 1 if slots[-1].layer > slots[0].layer else -1
        start = self._port(edge.tail, slots[1])
        end = self._port(edge.head, slots[-2])
        # A layer with neither nodes nor labels is no obstacle, and one curve is calmer than two.
        slots = [slot for slot in slots if self._layer_lengths[slot.layer]]
        breadths = [start.breadth, *(slot.position for slot in slots[1:-1]), end.breadth]
        path = f"M{self._coordinates(start)}"
        for (here, old), (there, new) in pairwise(zip(slots, breadths, strict=True)):
            if abs(old - new) < 0.5:  # The line goes straight on.
                continue
            clearance = _ARROW_ROOM if there.is_node else 0
            leave = self._centre(here).depth + direction * self._layer_lengths[here.layer] / 2
            reach = self._centre(there).depth - direction * (self._layer_lengths[there.layer] / 2 + clearance)
            bend = (leave + reach) / 2
            path += f"L{self._coordinates(_Point(leave, old))}"
            path += f"C{self._coordinates(_Point(bend, old), _Point(bend, new), _Point(reach, new))}"
        return f"{path}L{self._coordinates(end)}"

    def _loop(self, edge: Edge) -> tuple[str, _Point]:
        """The line of an edge from a node to itself, and the centre of its label."""
        depth, breadth = self._centre(self._slots[edge.tail])
        # The loop is a Bézier curve between two points just inside the node's side, 9 either way of its
        # middle. Its two control points lie at the breadth `far`.
        rim = breadth + self._sizes[edge.tail].breadth / 2 - 2
        far = rim + _LOOP_SIZE * 1.2
        start = _Point(depth - 9, rim)
        curve = (_Point(depth - _LOOP_SIZE, far), _Point(depth + _LOOP_SIZE, far), _Point(depth + 9, rim + 1))
        label_centre = _Point(depth, rim + _LOOP_SIZE + 2 + self._label_size(edge).breadth / 2)
        return f"M{self._coordinates(start)}C{self._coordinates(*curve)}", label_centre

    # These methods write the SVG. The report's script reads `data-node` and `data-ends`.

    def svg(self, title: str) -> str:
        width, height = (round(size + 2 * _MARGIN) for size in self._on_page(self.size))
        # Several pictures may share a page, so each has markers of its own.
        kind_of_diagram = re.sub(r"\W", "", title.rpartition(":")[2])
        markers = f"{kind_of_diagram}-across" if self._sideways else f"{kind_of_diagram}-down"
        parts = [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" role="img" '
            f'viewBox="{-_MARGIN} {-_MARGIN} {width} {height}" aria-label="{_escaped(title)}" fill="#1b2430" '
            'font-family="system-ui, Helvetica, Arial, sans-serif" text-anchor="middle">',
            f'<rect x="{-_MARGIN}" y="{-_MARGIN}" width="{width}" height="{height}" fill="#fff"/>',
        ]
        parts += [_arrowhead(f"{markers}-{kind}", colour) for kind, (colour, _) in STROKES.items()]
        parts += [self._edge_svg(edge, f"{markers}-{edge.kind}") for edge in self._edges]
        parts += [self._node_svg(key) for key in self._nodes]
        parts.append("</svg>\n")
        return "".join(parts)

    def _edge_svg(self, edge: Edge, marker: str) -> str:
        colour, style = STROKES[edge.kind]
        label = self._edge_labels[edge]
        is_loop = edge.tail == edge.head
        if is_loop:
            path, label_centre = self._loop(edge)
        else:
            path = self._path(edge)
            label_centre = self._centre(self._label_slot(edge))
        x, y = self._on_page(label_centre)
        look = f'fill="none" stroke="{colour}"{_STROKE_STYLES[style]} marker-end="url(#{marker})"'
        parts = [
            f'<g data-ends="{self._numbers[edge.tail]} {self._numbers[edge.head]}" stroke-width="1.2">',
            f'<path d="{path}" {look}/>',
        ]
        if edge.lines and not is_loop:  # the label lies on its line, so that there is no doubt whose it is
            parts.append(f'<rect {_box(x, y, label.width, label.height)} fill="#fff"/>')
        parts += [label.svg(x, y, f' fill="{colour}"'), "</g>"]
        return "".join(parts)

    def _node_svg(self, key: Hashable) -> str:
        node = self._nodes[key]
        x, y = self._on_page(self._centre(self._slots[key]))
        width, height = self._on_page(self._sizes[key])
        look = f'fill="{FILLS[node.shape]}" stroke="#39434f" stroke-width="1.2"'
        if node.shape == "oval":
            shape = f'<ellipse cx="{x:.0f}" cy="{y:.0f}" rx="{width / 2:.0f}" ry="{height / 2:.0f}" {look}/>'
        else:
            corner = 14 if node.shape == "terminal" else 2
            shape = f'<rect {_box(x, y, width, height)} rx="{corner}" {look}/>'
        tooltip = f"<title>{_escaped(' '.join(node.lines))}</title>"
        return f'<g data-node="{self._numbers[key]}">{tooltip}{shape}{self._node_labels[key].svg(x, y)}</g>'


def _gap_after(layer: list[Slot]) -> float:
    """The room between a layer and the next. Edges that move far across need more."""
    farthest = 0.0
    for slot in layer:
        for below in slot.below:
            farthest = max(farthest, abs(slot.position - below.position))
    return min(20 + farthest / 5, 60)


def _arrowhead(name: str, colour: str) -> str:
    return (
        f'<marker id="{name}" viewBox="0 0 10 10" refX="9" refY="5" markerWidth="10" '
        f'markerHeight="10" markerUnits="userSpaceOnUse" orient="auto">'
        f'<path d="M0,1L10,5L0,9z" fill="{colour}"/></marker>'
    )
