"""Draws a diagram as SVG: from left to right if that fits a page, else from top to bottom."""

import html
import math
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import accumulate

from rich.cells import cell_len, set_cell_size

from worldviews.errors import ModelError
from worldviews.support.graphs import FILLS, STROKES, Edge, Node
from worldviews.views.diagrams.layout import Slot, arrange, chain, separated, spread

_NARROWEST_ROW = 90
_MOST_SLOTS = 30_000
_LONGEST_LINE = 44
_FONT, _SMALL, _LEADING = 14, 12, 1.25
_MARGIN, _LOOP = 14, 26
_DASHES = {"dashed": ' stroke-dasharray="6 4"', "dotted": ' stroke-dasharray="2 4" stroke-width="2.2"'}
_DASHES["bold"] = ' stroke-width="2.6"'
_NOT_XML = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ufffe\uffff]")

Point = tuple[float, float]  # along the edges, and across them


class TooLarge(ModelError):
    """A diagram that nobody could read as one picture."""


def to_svg(title: str, nodes: Mapping[Hashable, Node], edges: Sequence[Edge], width: float) -> str:
    if len({node.row for node in nodes.values()}) * _NARROWEST_ROW <= width:
        picture = _Picture(nodes, edges, sideways=True)
        if picture.depth <= width:
            return picture.svg(title)
    return _Picture(nodes, edges, sideways=False).svg(title)


def _escaped(text: str) -> str:
    return html.escape(_NOT_XML.sub("\ufffd", text))


def _clipped(line: str) -> str:
    return line if cell_len(line) <= _LONGEST_LINE else set_cell_size(line, _LONGEST_LINE - 1) + "…"


def _extent(lines: Sequence[str], first: int) -> Point:
    """The width and height of a label, judged without its font."""
    sizes = [first, *[_SMALL] * len(lines)][: len(lines)]
    widths = (
        size * (0.57 * cell_len(text) + 0.25 * sum(letter.isupper() or letter in "mw%@" for letter in text))
        for size, text in zip(sizes, map(_clipped, lines), strict=True)
    )
    return max(widths, default=0), sum(sizes) * _LEADING


class _Picture:
    def __init__(self, nodes: Mapping[Hashable, Node], edges: Sequence[Edge], *, sideways: bool):
        self._nodes, self._edges, self._sideways = nodes, edges, sideways
        self._numbers = numbers = {key: index for index, key in enumerate(nodes)}
        rank = separated([n.row for n in nodes.values()], [(numbers[e.tail], numbers[e.head]) for e in edges])
        if sum(2 * abs(rank[numbers[e.tail]] - rank[numbers[e.head]]) + 8 for e in edges) > _MOST_SLOTS:
            raise TooLarge("the diagram is too large for one picture; write it as DOT instead")
        self._slots: dict[Hashable, Slot] = {}
        self._radii: dict[Hashable, Point] = {}
        for key, node in nodes.items():
            width, height = _extent(node.lines, _FONT)
            grown = (
                (width * 1.1 + 24, height * 1.25 + 16) if node.shape == "oval" else (width + 20, height + 16)
            )
            length, breadth = self._turned(grown)
            self._radii[key] = (length / 2, breadth / 2)
            self._slots[key] = Slot(breadth / 2, breadth / 2, length, 2 * rank[numbers[key]], is_node=True)
        self._chains = {edge: self._reserve(edge) for edge in edges}
        layers = arrange(list(self._slots.values()))
        self.breadth = spread(layers, 9)
        self._lengths = [max((slot.length for slot in layer), default=0) for layer in layers]
        # Edges that move far across need more room between two layers.
        shifts = [
            max((abs(s.position - b.position) for s in ss for b in s.below), default=0) for ss in layers
        ]
        gaps = [min(20 + shift / 5, 60) for shift in shifts]
        self._starts = [0, *accumulate(map(sum, zip(self._lengths, gaps, strict=True)))]
        self.depth = self._starts[-1] - gaps[-1]

    def _turned(self, point: Point) -> Point:
        return point if self._sideways else (point[1], point[0])

    def _reserve(self, edge: Edge) -> list[Slot]:
        """Make room for an edge and its label. A loop has no slots; it stands beside its node."""
        length, breadth = self._turned(_extent(edge.lines, _SMALL))
        if edge.tail == edge.head:
            slot = self._slots[edge.tail]
            slot.after += _LOOP + breadth
            slot.length = max(slot.length, length)
            return []
        slots = chain(self._slots[edge.tail], self._slots[edge.head])
        if edge.lines:
            middle = self._label_slot(edge, slots)
            middle.length, middle.before, middle.after = length, breadth / 2, breadth / 2
        return slots

    def _label_slot(self, edge: Edge, slots: list[Slot]) -> Slot:
        """Next to the tail, where a reader starts."""
        return slots[1 if slots[0] is self._slots[edge.tail] else -2]

    def _middle(self, slot: Slot) -> float:
        return self._starts[slot.layer] + self._lengths[slot.layer] / 2

    def _at(self, *points: Point) -> str:
        return " ".join(f"{x:.0f},{y:.0f}" for x, y in map(self._turned, points))

    def _port(self, key: Hashable, towards: Slot) -> Point:
        """Where an edge meets a node. The edges on one side are spaced out in the order of their slots."""
        slot, (length, breadth) = self._slots[key], self._radii[key]
        side = 1 if towards.layer > slot.layer else -1
        others = sorted(slot.below if side > 0 else slot.above, key=lambda other: other.position)
        offset = (others.index(towards) - (len(others) - 1) / 2) * min(16, 1.6 * breadth / len(others))
        inset = math.sqrt(1 - (offset / breadth) ** 2) if self._nodes[key].shape == "oval" else 1
        return self._middle(slot) + side * length * inset, slot.position + offset

    def _path(self, edge: Edge) -> tuple[str, Point]:
        """An edge's line, and the middle of its label."""
        slots = self._chains[edge]
        half = self._turned(_extent(edge.lines, _SMALL))[1] / 2
        if not slots:
            slot = self._slots[edge.tail]
            middle, rim = self._middle(slot), slot.position + self._radii[edge.tail][1] - 2
            far = rim + _LOOP * 1.2
            curve = self._at((middle - 26, far), (middle + 26, far), (middle + 9, rim + 1))
            return f"M{self._at((middle - 9, rim))}C{curve}", (middle, rim + _LOOP + 2 + half)
        labelled = self._label_slot(edge, slots)
        slots = slots if slots[0] is self._slots[edge.tail] else slots[::-1]
        way = 1 if slots[-1].layer > slots[0].layer else -1
        start, end = self._port(edge.tail, slots[1]), self._port(edge.head, slots[-2])
        # A layer with neither nodes nor labels is no obstacle, and one curve is calmer than two.
        slots = [slot for slot in slots if self._lengths[slot.layer]]
        across = [start[1], *(slot.position for slot in slots[1:-1]), end[1]]
        path = f"M{self._at(start)}"
        for index in range(len(slots) - 1):  # straight within each layer, and a curve to the next
            here, there = slots[index : index + 2]
            leave = self._middle(here) + way * self._lengths[here.layer] / 2
            reach = self._middle(there) - way * (self._lengths[there.layer] / 2 + 7 * there.is_node)
            bend, first, second = (leave + reach) / 2, across[index], across[index + 1]
            if abs(first - second) >= 0.5:
                path += (
                    f"L{self._at((leave, first))}C{self._at((bend, first), (bend, second), (reach, second))}"
                )
        return f"{path}L{self._at(end)}", (self._middle(labelled), labelled.position)

    def _text(self, lines: Sequence[str], middle: Point, first: int, look: str = "") -> Iterator[str]:
        x, y = self._turned(middle)
        y -= _extent(lines, first)[1] / 2
        for index, line in enumerate(lines):
            size = _SMALL if index else first
            y += size * _LEADING
            weight = ' font-weight="600"' if size == _FONT else ""
            place = f'x="{x:.0f}" y="{y - size * 0.3:.0f}" font-size="{size}"'
            yield f"<text {place}{weight}{look}>{_escaped(_clipped(line))}</text>"

    def _label(self, edge: Edge, middle: Point) -> Iterator[str]:
        """It lies on its line, so that there is no doubt whose it is."""
        (x, y), (width, height) = self._turned(middle), _extent(edge.lines, _SMALL)
        if edge.lines and edge.tail != edge.head:
            box = (
                f'x="{x - width / 2:.0f}" y="{y - height / 2:.0f}" width="{width:.0f}" height="{height:.0f}"'
            )
            yield f'<rect {box} fill="#fff"/>'
        yield from self._text(edge.lines, middle, _SMALL, f' fill="{STROKES[edge.kind][0]}"')

    def _shape(self, key: Hashable) -> str:
        slot, shape = self._slots[key], self._nodes[key].shape
        (x, y), (rx, ry) = self._turned((self._middle(slot), slot.position)), self._turned(self._radii[key])
        look = f'fill="{FILLS[shape]}" stroke="#39434f" stroke-width="1.2"'
        if shape == "oval":
            return f'<ellipse cx="{x:.0f}" cy="{y:.0f}" rx="{rx:.0f}" ry="{ry:.0f}" {look}/>'
        box = f'x="{x - rx:.0f}" y="{y - ry:.0f}" width="{2 * rx:.0f}" height="{2 * ry:.0f}"'
        return f'<rect {box} rx="{14 if shape == "terminal" else 2}" {look}/>'

    def svg(self, title: str) -> str:
        width, height = (round(size + 2 * _MARGIN) for size in self._turned((self.depth, self.breadth)))
        parts = [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" role="img" '
            f'viewBox="{-_MARGIN} {-_MARGIN} {width} {height}" aria-label="{_escaped(title)}" fill="#1b2430" '
            'font-family="system-ui, Helvetica, Arial, sans-serif" text-anchor="middle">',
            f'<rect x="{-_MARGIN}" y="{-_MARGIN}" width="{width}" height="{height}" fill="#fff"/>',
        ]
        # Several pictures may share a page, so each has markers of its own.
        prefix = re.sub(r"\W", "", title.rpartition(":")[2]) + ("-across" if self._sideways else "-down")
        for kind, (colour, _) in STROKES.items():
            parts.append(
                f'<marker id="{prefix}-{kind}" viewBox="0 0 10 10" refX="9" refY="5" markerWidth="10" '
                f'markerHeight="10" markerUnits="userSpaceOnUse" orient="auto">'
                f'<path d="M0,1L10,5L0,9z" fill="{colour}"/></marker>'
            )
        for edge in self._edges:
            (colour, style), (path, middle) = STROKES[edge.kind], self._path(edge)
            arrow = f'marker-end="url(#{prefix}-{edge.kind})"'
            look = f'fill="none" stroke="{colour}"{_DASHES.get(style, "")} {arrow}'
            group = (
                f'<g data-ends="{self._numbers[edge.tail]} {self._numbers[edge.head]}" stroke-width="1.2">'
            )
            parts += [group, f'<path d="{path}" {look}/>', *self._label(edge, middle), "</g>"]
        for key, node in self._nodes.items():
            slot = self._slots[key]
            group = f'<g data-node="{self._numbers[key]}"><title>{_escaped(" ".join(node.lines))}</title>'
            text = self._text(node.lines, (self._middle(slot), slot.position), _FONT)
            parts += [group, self._shape(key), *text, "</g>"]
        return "".join([*parts, "</svg>\n"])
