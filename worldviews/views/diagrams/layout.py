"""A layered layout of a directed graph, after Sugiyama, Tagawa and Toda.

Edges run along the depth axis, and each layer is a row across it. Nodes stand in the even layers. An edge
has a slot of its own in every layer that it crosses, and one of them holds its label, so nothing overlaps.
"""

from bisect import bisect_right, insort
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median

_SWEEPS = 12


@dataclass(eq=False)
class Slot:
    """A node or a piece of an edge. It reaches `before` and `after` its `position` across the layer."""

    before: float = 0
    after: float = 0
    length: float = 0
    layer: int = 0
    position: float = 0
    is_node: bool = False
    above: list["Slot"] = field(default_factory=list)
    below: list["Slot"] = field(default_factory=list)
    line: list["Slot"] = field(default_factory=list)
    """All the pieces of its edge."""


def ranks(count: int, edges: Sequence[tuple[int, int]]) -> list[int]:
    """A rank for each node, so that every edge goes forward but for those that close a cycle."""
    heads: list[list[int]] = [[] for _ in range(count)]
    for tail, head in edges:
        heads[tail].append(head)
    finished: list[int] = []
    seen: set[int] = set()
    for root in range(count):
        path = [] if root in seen else [(root, iter(heads[root]))]
        seen.add(root)
        while path:
            node = next((head for head in path[-1][1] if head not in seen), None)
            if node is None:
                finished.append(path.pop()[0])
            else:
                seen.add(node)
                path.append((node, iter(heads[node])))
    place = {node: index for index, node in enumerate(reversed(finished))}
    earlier: list[set[int]] = [set() for _ in range(count)]
    later: list[set[int]] = [set() for _ in range(count)]
    for edge in edges:
        first, second = sorted(edge, key=place.__getitem__)
        if first != second:
            earlier[second].add(first)
            later[first].add(second)
    rank = [0] * count
    for node in place:
        rank[node] = max((rank[other] + 1 for other in earlier[node]), default=0)
    for node in finished:  # moving a node forward shortens more edges than it lengthens
        if len(later[node]) > len(earlier[node]):
            rank[node] = min(rank[other] for other in later[node]) - 1
    return rank


def separated(rows: Sequence[int], edges: Sequence[tuple[int, int]]) -> list[int]:
    """Ranks close to the wished `rows`, with none empty and no edge within one."""
    neighbours: list[set[int]] = [set() for _ in rows]
    for tail, head in edges:
        neighbours[tail].add(head)
        neighbours[head].add(tail)
    placed: dict[int, tuple[int, int]] = {}
    for node, row in enumerate(rows):
        taken = {placed[other] for other in neighbours[node] if other in placed}
        placed[node] = next((row, extra) for extra in range(len(taken) + 1) if (row, extra) not in taken)
    rank = {place: index for index, place in enumerate(sorted(set(placed.values())))}
    return [rank[place] for place in placed.values()]


def chain(tail: Slot, head: Slot) -> list[Slot]:
    """The slots of an edge from its upper end to its lower, both included."""
    upper, lower = sorted((tail, head), key=lambda slot: slot.layer)
    line: list[Slot] = []
    line += [Slot(layer=layer, line=line) for layer in range(upper.layer + 1, lower.layer)]
    slots = [upper, *line, lower]
    for above, below in pairwise(slots):
        above.below.append(below)
        below.above.append(above)
    return slots


def arrange(nodes: Sequence[Slot]) -> list[list[Slot]]:
    """The layers, each in an order with few crossings."""
    layers: list[list[Slot]] = [[] for _ in range(max(node.layer for node in nodes) + 1)]
    seen: set[Slot] = set()
    stack = list(reversed(nodes))
    while stack:
        if (slot := stack.pop()) not in seen:
            seen.add(slot)
            slot.position = len(layers[slot.layer])
            layers[slot.layer].append(slot)
            stack += reversed(slot.below)
    best, fewest = [list(layer) for layer in layers], _crossings(layers)
    for sweep in range(_SWEEPS):
        for layer in layers[:: -1 if sweep % 2 else 1]:
            centres = {s: _centre(s.below if sweep % 2 else s.above) for s in layer}
            # A slot with no neighbour on that side keeps its place. Ties turn over every other time.
            movable = [slot for slot in layer if centres[slot] is not None][:: -1 if sweep % 4 > 1 else 1]
            moved = iter(sorted(movable, key=lambda slot: centres[slot] or 0))
            layer[:] = [slot if centres[slot] is None else next(moved) for slot in layer]
            for index, slot in enumerate(layer):
                slot.position = index
        if (crossings := _crossings(layers)) < fewest:
            best, fewest = [list(layer) for layer in layers], crossings
    return best


def _centre(slots: list[Slot]) -> float | None:
    return sum([slot.position for slot in slots]) / len(slots) if slots else None


def _crossings(layers: list[list[Slot]]) -> int:
    total = 0
    for layer in layers:
        ends: list[float] = []
        for slot in layer:
            for end in sorted(below.position for below in slot.below):
                total += len(ends) - bisect_right(ends, end)
                insort(ends, end)
    return total


def spread(layers: list[list[Slot]], gap: float) -> float:
    """Give each slot a position near its neighbours', and return the breadth of the whole."""
    for layer in layers:
        _settle(layer, [(0.0, 1.0)] * len(layer), gap)
    long_edges = [s.line for layer in layers for s in layer if len(s.line) > 1 and s is s.line[0]]
    for sweep in range(2 * _SWEEPS):
        # Once the nodes have found their places, long edges are pulled straight, and nodes give way.
        straight = long_edges if sweep >= _SWEEPS else []
        tracks = {line[0]: median(slot.position for slot in line) for line in straight}
        for layer in layers[:: -1 if sweep % 2 else 1]:
            wishes = [
                (tracks[slot.line[0]], 50.0)
                if slot.line and slot.line[0] in tracks
                else (_centre(slot.above + slot.below or [slot]) or 0.0, 1.0)
                for slot in layer
            ]
            _settle(layer, wishes, gap)
    slots = [slot for layer in layers for slot in layer]
    low = min(slot.position - slot.before for slot in slots)
    for slot in slots:
        slot.position -= low
    return max(slot.position + slot.after for slot in slots)


def _settle(layer: list[Slot], wishes: list[tuple[float, float]], gap: float) -> None:
    """Come near the weighted `wishes`, but keep the order and the gaps: slots that collide move as one."""
    offsets = [0.0]
    for left, right in pairwise(layer):
        offsets.append(
            offsets[-1] + left.after + right.before + gap * (2 if left.is_node or right.is_node else 1)
        )
    blocks: list[tuple[float, float, int]] = []  # the weighted sum of the wishes, the weight, the slots
    for (wish, weight), offset in zip(wishes, offsets, strict=False):
        total, size = (wish - offset) * weight, 1
        while blocks and blocks[-1][0] / blocks[-1][1] > total / weight:
            other = blocks.pop()
            total, weight, size = total + other[0], weight + other[1], size + other[2]
        blocks.append((total, weight, size))
    starts = (total / weight for total, weight, size in blocks for _ in range(size))
    for slot, start, offset in zip(layer, starts, offsets, strict=False):
        slot.position = start + offset
