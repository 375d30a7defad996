"""Draws a diagram as SVG without Graphviz: from left to right if that fits the page, else downwards.

`to_svg` makes a `_Picture`, which measures the labels, has `layout` arrange them, and writes the SVG. The
layout is a series of *layers* that the edges run through. Within a layer, each node and each passing edge has
a *slot*, which is the room reserved for it. Nodes are in the even layers, so that an edge always has a slot
for its label. Each node comes with the number of a *row*, and the layers keep the order of those rows.

A slot's `above` and `below` are the slots joined to it in the previous layer and in the next. An edge runs
from its *tail* to its *head*, and meets each of those nodes at a *port*.

The same code serves both directions, because it works in *depth*, which is the distance along the flow from
layer to layer, and *breadth*, which is the distance across it. They become x and y only when the SVG is
written. Sizes are in pixels unless a comment says otherwise.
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
from worldviews.views.diagrams.layout import Slot, connect, order_layers, position_slots, ranks_from_rows

_LEAST_ROW_DEPTH = 90  # A row of nodes and the edges that leave it take about this much at the least.
_MOST_SLOTS = 30_000  # A diagram that needs more is refused.
_EDGE_COST_IN_SLOTS = 8  # Drawing an edge is about as much work as laying out this many slots.
_MARGIN = 14
_SLOT_GAP = 9

_LONGEST_LINE = 44  # in letters
_HEADING_FONT = 14
_SMALL_FONT = 12
# These four are multiples of the font's size. The viewer chooses the font, so widths are estimates.
_LINE_HEIGHT = 1.25
_DESCENT = 0.3  # from the baseline to the bottom of the line
_LETTER_WIDTH = 0.57
_WIDE_LETTER_EXTRA = 0.25

# Each of these pairs has a value for the width and one for the height.
_BOX_PADDING = (20, 16)
_OVAL_PADDING = (24, 16)
_OVAL_SCALE = (1.1, 1.25)  # An oval must be larger than a box to clear the corners of its label.

_PORT_GAP = 16  # between the edges that meet one side of a node, if that side is broad enough
_PORT_SHARE = 0.8  # Those edges keep within this fraction of the side.
_ARROW_ROOM = 7  # A curve ends this far before a node, so that its arrowhead points straight at the node.
_LOOP_SIZE = 26  # how far an edge from a node to itself stands out
_LOOP_HALF_MOUTH = 9  # half the distance between the two ends of such a loop
_LOOP_INSET = 2  # A loop starts this far inside the node, so that it still touches an oval's curved side.

# The gap between two layers grows by one pixel for every `_EDGE_SLANT` that an edge must move across.
_EDGE_SLANT = 5
_LEAST_LAYER_GAP = 20
_MOST_LAYER_GAP = 60

# These are the SVG attributes for each style of line.
_STROKE_STYLES = {
    "": "",
    "dashed": ' stroke-dasharray="6 4"',
    "dotted": ' stroke-dasharray="2 4" stroke-width="2.2"',
    "bold": ' stroke-width="2.6"',
}
# XML forbids or discourages these characters even when they are escaped, so they are replaced.
_NOT_XML = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ufffe\uffff]")


class TooLarge(ModelError):
    """A diagram that nobody could read as one picture."""


def to_svg(title: str, nodes: Mapping[Hashable, Node], edges: Sequence[Edge], width: float) -> str:
    """Return the picture from left to right if that is at most `width` wide, and otherwise downwards."""
    rows = {node.row for node in nodes.values()}
    might_fit = len(rows) * _LEAST_ROW_DEPTH <= width  # This saves laying out a large diagram twice.
    if might_fit:
        picture = _Picture(nodes, edges, sideways=True)
        if picture.size.depth <= width:
            return picture.svg(title)
    return _Picture(nodes, edges, sideways=False).svg(title)


class _Point(NamedTuple):
    """A position or a size."""

    depth: float
    breadth: float


class _Label:
    """Wrapped lines of text and their estimated size. With `has_heading`, the first is larger and bold."""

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
            baseline = bottom - font * _DESCENT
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
    wide_letters = sum(letter.isupper() or letter in "mw%@" for letter in text)
    # `cell_len` is like `len`, but counts a double-width letter, such as a Chinese one, as two.
    return font * (_LETTER_WIDTH * cell_len(text) + _WIDE_LETTER_EXTRA * wide_letters)


def _escaped(text: str) -> str:
    return html.escape(_NOT_XML.sub("\ufffd", text))


def _rectangle_attributes(x: float, y: float, width: float, height: float) -> str:
    """The attributes of a rectangle that is centred on `x` and `y`."""
    return f'x="{x - width / 2:.0f}" y="{y - height / 2:.0f}" width="{width:.0f}" height="{height:.0f}"'


class _Picture:
    """A diagram that is laid out `sideways`, from left to right, or else downwards."""

    def __init__(self, nodes: Mapping[Hashable, Node], edges: Sequence[Edge], *, sideways: bool):
        self._nodes = nodes
        self._edges = edges
        self._sideways = sideways
        self._node_numbers = {key: number for number, key in enumerate(nodes)}
        self._node_labels = {key: _Label(node.lines, has_heading=True) for key, node in nodes.items()}
        self._edge_labels = {edge: _Label(edge.lines, has_heading=False) for edge in edges}

        self._node_sizes = {key: self._node_size(key) for key in nodes}

        self._node_slots: dict[Hashable, Slot] = {}
        for key, rank in zip(nodes, self._ranks(), strict=True):
            size = self._node_sizes[key]
            half = size.breadth / 2
            # A slot extends `before` and `after` its position in breadth, and has a `length` in depth.
            slot = Slot(before=half, after=half, length=size.depth, layer=2 * rank, is_node=True)
            self._node_slots[key] = slot
        # For each edge but a loop, this has its tail's slot, then its own slots, and then its head's slot.
        self._edge_slots: dict[Edge, list[Slot]] = {}
        for edge in edges:
            self._make_room(edge)

        layers = order_layers(list(self._node_slots.values()))
        breadth = position_slots(layers, _SLOT_GAP)  # This sets each slot's `position`, in breadth.
        # A layer is as long, in depth, as its longest slot. The layers follow one another with gaps between.
        self._layer_lengths = [max((slot.length for slot in layer), default=0) for layer in layers]
        self._layer_starts = [0.0]
        for layer, length in zip(layers[:-1], self._layer_lengths[:-1], strict=True):
            self._layer_starts.append(self._layer_starts[-1] + (length + _gap_after(layer)))
        self.size = _Point(self._layer_starts[-1] + self._layer_lengths[-1], breadth)

    # These methods lay the picture out.

    def _ranks(self) -> list[int]:
        """Return each node's rank: a node of rank r goes in layer 2r. Raise `TooLarge` if need be."""
        ends = [(self._node_numbers[edge.tail], self._node_numbers[edge.head]) for edge in self._edges]
        ranks = ranks_from_rows([node.row for node in self._nodes.values()], ends)
        layers_crossed = sum(2 * abs(ranks[tail] - ranks[head]) for tail, head in ends)
        if layers_crossed + _EDGE_COST_IN_SLOTS * len(ends) > _MOST_SLOTS:
            raise TooLarge("the diagram is too large for one picture; write it as DOT instead")
        return ranks

    def _node_size(self, key: Hashable) -> _Point:
        label = self._node_labels[key]
        if self._nodes[key].shape == "oval":
            width = label.width * _OVAL_SCALE[0] + _OVAL_PADDING[0]
            height = label.height * _OVAL_SCALE[1] + _OVAL_PADDING[1]
        else:
            width = label.width + _BOX_PADDING[0]
            height = label.height + _BOX_PADDING[1]
        return self._from_xy(width, height)

    def _label_size(self, edge: Edge) -> _Point:
        label = self._edge_labels[edge]
        return self._from_xy(label.width, label.height)

    def _make_room(self, edge: Edge) -> None:
        """Give an edge its slots, and size one for its label. A loop enlarges its node's slot instead."""
        label = self._label_size(edge)
        if edge.tail == edge.head:
            slot = self._node_slots[edge.tail]
            slot.after += _LOOP_SIZE + label.breadth
            slot.length = max(slot.length, label.depth)
            return
        self._edge_slots[edge] = connect(self._node_slots[edge.tail], self._node_slots[edge.head])
        slot = self._label_slot(edge)
        slot.length = label.depth
        slot.before = slot.after = label.breadth / 2

    def _label_slot(self, edge: Edge) -> Slot:
        """Return the slot for an edge's label. It is the one next to the tail, where a reader starts."""
        return self._edge_slots[edge][1]

    # These methods give places in the finished layout.

    def _from_xy(self, x: float, y: float) -> _Point:
        """Convert an x and a y, or a width and a height, to depth and breadth."""
        return _Point(x, y) if self._sideways else _Point(y, x)

    def _to_xy(self, point: _Point) -> tuple[float, float]:
        """The x and y of a place, or the width and height of a size."""
        return (point.depth, point.breadth) if self._sideways else (point.breadth, point.depth)

    def _coordinates(self, *points: _Point) -> str:
        return " ".join(f"{x:.0f},{y:.0f}" for x, y in map(self._to_xy, points))

    def _centre(self, slot: Slot) -> _Point:
        return _Point(self._layer_starts[slot.layer] + self._layer_lengths[slot.layer] / 2, slot.position)

    def _port(self, key: Hashable, towards: Slot) -> _Point:
        """Return the point on the outline of a node at which its edge to the slot `towards` meets it.

        The edges on one side of a node are spread evenly about its middle, in the order of their slots.
        """
        slot = self._node_slots[key]
        size = self._node_sizes[key]
        forwards = towards.layer > slot.layer
        on_this_side = sorted(slot.below if forwards else slot.above, key=lambda other: other.position)
        spacing = min(_PORT_GAP, _PORT_SHARE * size.breadth / len(on_this_side))
        middle_index = (len(on_this_side) - 1) / 2
        breadth_offset = (on_this_side.index(towards) - middle_index) * spacing

        depth_offset = size.depth / 2
        if self._nodes[key].shape == "oval":
            # On an ellipse, the two offsets satisfy x² + y² = 1 when each is taken as a share of its radius.
            share_of_radius = 2 * breadth_offset / size.breadth
            depth_offset *= math.sqrt(1 - share_of_radius**2)
        if not forwards:
            depth_offset = -depth_offset
        centre = self._centre(slot)
        return _Point(centre.depth + depth_offset, centre.breadth + breadth_offset)

    def _path(self, edge: Edge) -> str:
        """Return the SVG path of an edge, which runs straight through each layer and curves between them.

        In a path, `M` moves to the start, `L` draws a straight line, and `C` draws a Bézier curve.
        """
        slots = self._edge_slots[edge]
        start = self._port(edge.tail, towards=slots[1])
        end = self._port(edge.head, towards=slots[-2])
        # A layer with neither nodes nor labels has no length. Skipping it gives one curve in place of two.
        slots = [slot for slot in slots if self._layer_lengths[slot.layer] > 0]
        breadths = [start.breadth, *(slot.position for slot in slots[1:-1]), end.breadth]
        path = f"M{self._coordinates(start)}"
        for (slot, breadth), (next_slot, next_breadth) in pairwise(zip(slots, breadths, strict=True)):
            if abs(breadth - next_breadth) < 0.5:  # Within half a pixel, the line goes straight on.
                continue
            start_depth, end_depth = self._gap_between(slot, next_slot)
            middle_depth = (start_depth + end_depth) / 2
            control_points = (_Point(middle_depth, breadth), _Point(middle_depth, next_breadth))
            path += f"L{self._coordinates(_Point(start_depth, breadth))}"
            path += f"C{self._coordinates(*control_points, _Point(end_depth, next_breadth))}"
        return f"{path}L{self._coordinates(end)}"

    def _gap_between(self, slot: Slot, next_slot: Slot) -> tuple[float, float]:
        """Return the depths between which an edge may curve on its way from `slot` to `next_slot`."""
        direction = 1 if next_slot.layer > slot.layer else -1
        after_centre = self._layer_lengths[slot.layer] / 2
        before_next_centre = self._layer_lengths[next_slot.layer] / 2
        if next_slot.is_node:
            before_next_centre += _ARROW_ROOM
        return (
            self._centre(slot).depth + direction * after_centre,
            self._centre(next_slot).depth - direction * before_next_centre,
        )

    def _loop(self, edge: Edge) -> tuple[str, _Point]:
        """Return the SVG path of an edge from a node to itself, and the centre of its label.

        The loop is one Bézier curve that leaves the node's side and comes back to it. The label lies beyond.
        """
        depth, breadth = self._centre(self._node_slots[edge.tail])
        side = breadth + self._node_sizes[edge.tail].breadth / 2 - _LOOP_INSET
        start = _Point(depth - _LOOP_HALF_MOUTH, side)
        end = _Point(depth + _LOOP_HALF_MOUTH, side + _LOOP_INSET / 2)  # The arrowhead goes in less far.
        # A Bézier curve falls short of its control points, so they lie further out than the loop does.
        control_breadth = side + _LOOP_SIZE * 1.2
        first_control = _Point(depth - _LOOP_SIZE, control_breadth)
        second_control = _Point(depth + _LOOP_SIZE, control_breadth)
        path = f"M{self._coordinates(start)}C{self._coordinates(first_control, second_control, end)}"
        label_start = side + _LOOP_SIZE + _LOOP_INSET
        return path, _Point(depth, label_start + self._label_size(edge).breadth / 2)

    # These methods write the SVG. The report's script uses the attributes `data-node` and `data-ends` to
    # highlight a node and its edges.

    def svg(self, title: str) -> str:
        width, height = (round(size + 2 * _MARGIN) for size in self._to_xy(self.size))
        # An arrowhead is an SVG marker with an id. Several pictures may share a page, so the ids begin with
        # the kind of diagram and its direction. The title "port: event graph" may give "eventgraph-down".
        _, _, after_colon = title.rpartition(":")
        kind_of_diagram = re.sub(r"\W", "", after_colon)
        id_prefix = f"{kind_of_diagram}-across" if self._sideways else f"{kind_of_diagram}-down"
        parts = [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" role="img" '
            f'viewBox="{-_MARGIN} {-_MARGIN} {width} {height}" aria-label="{_escaped(title)}" fill="#1b2430" '
            'font-family="system-ui, Helvetica, Arial, sans-serif" text-anchor="middle">',
            f'<rect x="{-_MARGIN}" y="{-_MARGIN}" width="{width}" height="{height}" fill="#fff"/>',
        ]
        parts += [_arrowhead(f"{id_prefix}-{kind}", colour) for kind, (colour, _) in STROKES.items()]
        parts += [self._edge_svg(edge, f"{id_prefix}-{edge.kind}") for edge in self._edges]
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
        x, y = self._to_xy(label_centre)
        look = f'fill="none" stroke="{colour}"{_STROKE_STYLES[style]} marker-end="url(#{marker})"'
        ends = f"{self._node_numbers[edge.tail]} {self._node_numbers[edge.head]}"
        parts = [f'<g data-ends="{ends}" stroke-width="1.2">', f'<path d="{path}" {look}/>']
        if edge.lines and not is_loop:  # The label lies on the line, so a white box hides the line behind it.
            parts.append(f'<rect {_rectangle_attributes(x, y, label.width, label.height)} fill="#fff"/>')
        parts += [label.svg(x, y, f' fill="{colour}"'), "</g>"]
        return "".join(parts)

    def _node_svg(self, key: Hashable) -> str:
        node = self._nodes[key]
        x, y = self._to_xy(self._centre(self._node_slots[key]))
        width, height = self._to_xy(self._node_sizes[key])
        look = f'fill="{FILLS[node.shape]}" stroke="#39434f" stroke-width="1.2"'
        if node.shape == "oval":
            shape = f'<ellipse cx="{x:.0f}" cy="{y:.0f}" rx="{width / 2:.0f}" ry="{height / 2:.0f}" {look}/>'
        else:
            corner_radius = 14 if node.shape == "terminal" else 2
            shape = f'<rect {_rectangle_attributes(x, y, width, height)} rx="{corner_radius}" {look}/>'
        tooltip = f"<title>{_escaped(' '.join(node.lines))}</title>"
        text = self._node_labels[key].svg(x, y)
        return f'<g data-node="{self._node_numbers[key]}">{tooltip}{shape}{text}</g>'


def _gap_after(layer: list[Slot]) -> float:
    """Return the room between a layer and the next. An edge that moves far across needs more."""
    farthest = 0.0
    for slot in layer:
        for below in slot.below:
            farthest = max(farthest, abs(slot.position - below.position))
    return min(_LEAST_LAYER_GAP + farthest / _EDGE_SLANT, _MOST_LAYER_GAP)


def _arrowhead(name: str, colour: str) -> str:
    return (
        f'<marker id="{name}" viewBox="0 0 10 10" refX="9" refY="5" markerWidth="10" '
        f'markerHeight="10" markerUnits="userSpaceOnUse" orient="auto">'
        f'<path d="M0,1L10,5L0,9z" fill="{colour}"/></marker>'
    )
