"""A layered layout of a directed graph, after Sugiyama, Tagawa and Toda.

Edges run along the depth axis, and each layer is a row across it. Nodes stand in the even layers. An edge
has a slot of its own in every layer that it crosses, and one of them holds its label, so nothing overlaps.

A picture is laid out in four stages: `separated` gives each node its rank, `chain` gives each edge its slots,
`arrange` orders each layer, and `spread` gives each slot its position.
"""

import itertools
from bisect import bisect_right, insort
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

_SWEEPS = 12
_STRAIGHTENING_WEIGHT = 50.0  # A long edge's wish to be straight counts this many times a node's wish.


@dataclass(eq=False)
class Slot:
    """A node or a piece of an edge.

    Across its layer, it reaches `before` and `after` its `position`. Along the depth axis, it has a `length`.
    It is joined to the slots `above` and `below` it, in the neighbouring layers.
    """

    before: float = 0
    after: float = 0
    length: float = 0
    layer: int = 0
    position: float = 0
    is_node: bool = False
    above: list["Slot"] = field(default_factory=list)
    below: list["Slot"] = field(default_factory=list)
    pieces: list["Slot"] = field(default_factory=list)
    """All the pieces of its edge. A node has none."""


def ranks(count: int, edges: Sequence[tuple[int, int]]) -> list[int]:
    """A rank for each of `count` nodes, so that every edge goes forward but for those that close a cycle."""
    order = _topological_order(count, edges)
    place = {node: index for index, node in enumerate(order)}
    earlier: list[set[int]] = [set() for _ in range(count)]
    later: list[set[int]] = [set() for _ in range(count)]
    for edge in edges:
        first, second = sorted(edge, key=lambda node: place[node])
        if first != second:
            earlier[second].add(first)
            later[first].add(second)
    rank = [0] * count
    for node in order:
        rank[node] = max((rank[other] + 1 for other in earlier[node]), default=0)
    for node in reversed(order):
        if len(later[node]) > len(earlier[node]):  # moving it forward shortens more edges than it lengthens
            rank[node] = min(rank[other] for other in later[node]) - 1
    return rank


def _topological_order(count: int, edges: Sequence[tuple[int, int]]) -> list[int]:
    """The reverse of the order in which a depth-first search finishes the nodes. Cycles are allowed."""
    heads: list[list[int]] = [[] for _ in range(count)]
    for tail, head in edges:
        heads[tail].append(head)
    untried = [iter(own) for own in heads]
    finished: list[int] = []
    seen: set[int] = set()
    for root in range(count):
        if root in seen:
            continue
        seen.add(root)
        path = [root]  # a stack, since a long line of stations would be too deep for recursion
        while path:
            following = next(untried[path[-1]], None)
            if following is None:
                finished.append(path.pop())
            elif following not in seen:
                seen.add(following)
                path.append(following)
    return finished[::-1]


def separated(rows: Sequence[int], edges: Sequence[tuple[int, int]]) -> list[int]:
    """Ranks close to the wished `rows`, with none empty and no edge within one."""
    neighbours: list[set[int]] = [set() for _ in rows]
    for tail, head in edges:
        neighbours[tail].add(head)
        neighbours[head].add(tail)
    # A row is split into sub-rows, and a node takes the first in which it has no neighbour.
    placed: dict[int, tuple[int, int]] = {}
    for node, row in enumerate(rows):
        taken = {placed[other] for other in neighbours[node] if other in placed}
        sub_row = 0
        while (row, sub_row) in taken:
            sub_row += 1
        placed[node] = (row, sub_row)
    rank = {place: index for index, place in enumerate(sorted(set(placed.values())))}
    return [rank[place] for place in placed.values()]


def chain(tail: Slot, head: Slot) -> list[Slot]:
    """Join two nodes by a slot in each layer between them. Return all the slots, from `tail` to `head`."""
    upper, lower = sorted((tail, head), key=lambda slot: slot.layer)
    pieces = [Slot(layer=layer) for layer in range(upper.layer + 1, lower.layer)]
    for piece in pieces:
        piece.pieces = pieces
    slots = [upper, *pieces, lower]
    for above, below in itertools.pairwise(slots):
        above.below.append(below)
        below.above.append(above)
    return slots if upper is tail else slots[::-1]


def arrange(nodes: Sequence[Slot]) -> list[list[Slot]]:
    """The layers, each in an order with few crossings. Until `spread`, a slot's position is its index."""
    layers = _depth_first_layers(nodes)
    best = [list(layer) for layer in layers]
    fewest = _crossings(layers)
    for sweep in range(_SWEEPS):
        upwards = sweep % 2 == 1
        reverse_ties = sweep % 4 >= 2  # in every other pair of sweeps, so that both orders are tried
        for layer in reversed(layers) if upwards else layers:
            _sort_by_neighbours(layer, upwards, reverse_ties)
        crossings = _crossings(layers)
        if crossings < fewest:
            best = [list(layer) for layer in layers]
            fewest = crossings
    return best


def _depth_first_layers(nodes: Sequence[Slot]) -> list[list[Slot]]:
    layers: list[list[Slot]] = [[] for _ in range(max(node.layer for node in nodes) + 1)]
    seen: set[Slot] = set()
    stack = list(reversed(nodes))
    while stack:
        slot = stack.pop()
        if slot not in seen:
            seen.add(slot)
            slot.position = len(layers[slot.layer])
            layers[slot.layer].append(slot)
            stack += reversed(slot.below)
    return layers


def _sort_by_neighbours(layer: list[Slot], upwards: bool, reverse_ties: bool) -> None:
    """Sort a layer by the mean position of each slot's neighbours in the layer that the sweep has just left.

    A slot with no neighbour there keeps its place.
    """
    centres = {}
    for slot in layer:
        neighbours = slot.below if upwards else slot.above
        if neighbours:
            centres[slot] = _mean_position(neighbours)
    movable = list(centres)
    if reverse_ties:
        movable.reverse()
    movable.sort(key=lambda slot: centres[slot])
    free_places = [index for index, slot in enumerate(layer) if slot in centres]
    for index, slot in zip(free_places, movable, strict=True):
        layer[index] = slot
        slot.position = index


def _mean_position(slots: list[Slot]) -> float:
    return sum([slot.position for slot in slots]) / len(slots)


def _crossings(layers: list[list[Slot]]) -> int:
    """Count the crossings. An edge crosses each that starts before it and ends after it, a layer below."""
    total = 0
    for layer in layers:
        ends: list[float] = []  # where the layer's edges so far end, sorted
        for slot in layer:
            for end in sorted(below.position for below in slot.below):
                total += len(ends) - bisect_right(ends, end)
                insort(ends, end)
    return total


class _Wish(NamedTuple):
    """The position that a slot would like, and how much that counts."""

    position: float
    weight: float = 1.0


def spread(layers: list[list[Slot]], gap: float) -> float:
    """Give each slot a position near its neighbours', and return the breadth of the whole."""
    slots = list(itertools.chain.from_iterable(layers))
    for layer in layers:
        _settle(layer, [_Wish(0.0)] * len(layer), gap)
    # Each edge of several pieces is listed once, at its first piece.
    long_edges = [slot.pieces for slot in slots if len(slot.pieces) > 1 and slot is slot.pieces[0]]
    tracks: dict[Slot, float] = {}  # for each piece of a long edge, the position of the whole edge
    for sweep in range(2 * _SWEEPS):
        # Once the nodes have found their places, long edges are pulled straight, and nodes give way.
        if sweep >= _SWEEPS:
            for pieces in long_edges:
                tracks |= dict.fromkeys(pieces, median(piece.position for piece in pieces))
        upwards = sweep % 2 == 1
        for layer in reversed(layers) if upwards else layers:
            _settle(layer, [_wish(slot, tracks) for slot in layer], gap)
    low = min(slot.position - slot.before for slot in slots)
    for slot in slots:
        slot.position -= low
    return max(slot.position + slot.after for slot in slots)


def _wish(slot: Slot, tracks: dict[Slot, float]) -> _Wish:
    if slot in tracks:
        return _Wish(tracks[slot], _STRAIGHTENING_WEIGHT)
    neighbours = slot.above + slot.below
    return _Wish(_mean_position(neighbours) if neighbours else slot.position)


class _Block(NamedTuple):
    """Neighbouring slots that touch, and so move as one."""

    weighted_sum: float  # of the shifts that they wish for
    weight: float
    size: int

    @property
    def shift(self) -> float:
        return self.weighted_sum / self.weight


def _settle(layer: list[Slot], wishes: list[_Wish], gap: float) -> None:
    """Bring the slots as near to their `wishes` as their order and the gaps between them allow.

    The slots are packed tight, and then each is shifted. One that would be shifted less than the slot before
    it would run into that, so the two become a block with their mean shift.
    """
    if not layer:
        return
    packed = [0.0]
    for left, right in itertools.pairwise(layer):
        space = 2 * gap if left.is_node or right.is_node else gap
        packed.append(packed[-1] + left.after + right.before + space)
    blocks: list[_Block] = []
    for wish, position in zip(wishes, packed, strict=True):
        block = _Block((wish.position - position) * wish.weight, wish.weight, 1)
        while blocks and blocks[-1].shift > block.shift:
            other = blocks.pop()
            block = _Block(
                block.weighted_sum + other.weighted_sum, block.weight + other.weight, block.size + other.size
            )
        blocks.append(block)
    shifts = []
    for block in blocks:
        shifts += [block.shift] * block.size
    for slot, position, shift in zip(layer, packed, shifts, strict=True):
        slot.position = position + shift
