"""Decides where the nodes and edges of a directed graph go, by the method of Sugiyama, Tagawa and Toda.

The picture is a stack of *layers*, with layer 0 at the top, and edges run from layer to layer. Each layer is
a line of *slots*. A slot is the room for a node, or for one edge that passes through the layer. Since edges
have slots of their own, no edge or label can overlap a node.

The module `svg` lays out a picture by calling these functions in turn:

1. `ranks_from_rows` gives each node a *rank*. A node of rank r goes in layer 2r, so that every edge passes
   through at least one layer, where its label can go.
2. `connect` gives an edge its slots. For example, an edge from layer 0 to layer 4 gets slots in 1, 2 and 3.
3. `order_layers` orders the slots within each layer, so that few edges cross.
4. `position_slots` moves the slots along their layers, so that edges are short and straight.

Steps 3 and 4 work by *sweeps*, which improve one layer after another, alternately downwards and upwards.
`rank_nodes`, at the end, is separate: the module `routes` uses it to put a model's stations in order.
"""

import itertools
from bisect import bisect_right, insort
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

_SWEEPS = 12  # Ordering takes this many sweeps, and so does each of the two halves of positioning.
_STRAIGHTENING_WEIGHT = 50.0  # Keeping a long edge straight counts this many times more than placing a node.


@dataclass(eq=False)
class Slot:
    """The room for a node, or for one piece of an edge. Sizes are in pixels."""

    before: float = 0  # how far it extends along its layer, to the left of `position`
    after: float = 0  # and to the right
    length: float = 0  # its size in the direction of the edges
    layer: int = 0
    position: float = 0  # where it is along its layer
    is_node: bool = False
    above: list["Slot"] = field(default_factory=list)  # the slots that it is joined to in the previous layer
    below: list["Slot"] = field(default_factory=list)  # and in the next
    pieces: list["Slot"] = field(default_factory=list)  # all the slots of its edge; empty for a node


def ranks_from_rows(rows: Sequence[int], edges: Sequence[tuple[int, int]]) -> list[int]:
    """Return a rank for each node, given the row that the diagram asks for. Edges are pairs of node indices.

    The ranks keep the order of the rows, but leave no gaps. Two nodes that share an edge cannot share a
    layer, so a row with such nodes is split into sub-rows, each with its own rank.
    """
    neighbours: list[set[int]] = [set() for _ in rows]
    for tail, head in edges:
        neighbours[tail].add(head)
        neighbours[head].add(tail)
    # Each node takes the first sub-row in which it has no neighbour.
    placed: dict[int, tuple[int, int]] = {}  # the row and the sub-row of each node
    for node, row in enumerate(rows):
        taken = {placed[other] for other in neighbours[node] if other in placed}
        sub_row = 0
        while (row, sub_row) in taken:
            sub_row += 1
        placed[node] = (row, sub_row)
    rank_of = {place: rank for rank, place in enumerate(sorted(set(placed.values())))}
    return [rank_of[place] for place in placed.values()]


def connect(tail: Slot, head: Slot) -> list[Slot]:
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


def order_layers(nodes: Sequence[Slot]) -> list[list[Slot]]:
    """Return the slots of each layer, in the order with the fewest crossings that any sweep found.

    While this runs, the `position` of a slot is simply its index in its layer.
    """
    layers = _depth_first_layers(nodes)
    best = [list(layer) for layer in layers]
    fewest = _crossings(layers)
    for sweep in range(_SWEEPS):
        upwards = sweep % 2 == 1
        # Slots that tie in a sort are reversed in sweeps 2, 3, 6, 7 and so on, so both orders get tried.
        reverse_ties = sweep % 4 >= 2
        for layer in reversed(layers) if upwards else layers:
            _sort_by_neighbours(layer, upwards, reverse_ties)
        crossings = _crossings(layers)
        if crossings < fewest:
            best = [list(layer) for layer in layers]
            fewest = crossings
    return best


def _depth_first_layers(nodes: Sequence[Slot]) -> list[list[Slot]]:
    """Return the layers in a first order, that of a depth-first search, which keeps joined slots together."""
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
    """Count the pairs of edges that cross between one layer and the next.

    The edges out of a layer are taken from left to right. Each crosses every earlier edge that ends further
    to the right than it does.
    """
    total = 0
    for layer in layers:
        ends: list[float] = []  # where the layer's edges so far end, sorted
        for slot in layer:
            for end in sorted(below.position for below in slot.below):
                total += len(ends) - bisect_right(ends, end)
                insort(ends, end)
    return total


class _Target(NamedTuple):
    """The best position for a slot if no other were in its way, and how much it matters to get there."""

    position: float
    weight: float = 1.0


def position_slots(layers: list[list[Slot]], gap: float) -> float:
    """Set the `position` of every slot, and return the picture's breadth, its size along the layers.

    Two edges stay at least `gap` apart, and a node has twice that on each side.
    """
    slots = list(itertools.chain.from_iterable(layers))
    for layer in layers:  # To begin with, each layer is packed tight and centred on 0.
        _move_towards(layer, [_Target(0.0)] * len(layer), gap)

    # In the first half, every slot moves towards the slots that it is joined to.
    for sweep in range(_SWEEPS):
        _sweep_positions(layers, sweep, gap, straight_lines={})

    # In the second half, the pieces of each long edge are pulled into line, and nodes give way to them. An
    # edge is long if it has several pieces, and its first piece stands for it here.
    first_pieces = [slot for slot in slots if len(slot.pieces) > 1 and slot is slot.pieces[0]]
    for sweep in range(_SWEEPS):
        straight_lines: dict[Slot, float] = {}
        for first in first_pieces:
            line = median(piece.position for piece in first.pieces)
            straight_lines |= dict.fromkeys(first.pieces, line)
        _sweep_positions(layers, sweep, gap, straight_lines)

    left_edge = min(slot.position - slot.before for slot in slots)
    for slot in slots:
        slot.position -= left_edge
    return max(slot.position + slot.after for slot in slots)


def _sweep_positions(
    layers: list[list[Slot]], sweep: int, gap: float, straight_lines: dict[Slot, float]
) -> None:
    """Improve each layer once. `straight_lines` has the position that would put a slot in line."""
    upwards = sweep % 2 == 1
    for layer in reversed(layers) if upwards else layers:
        _move_towards(layer, [_target(slot, straight_lines) for slot in layer], gap)


def _target(slot: Slot, straight_lines: dict[Slot, float]) -> _Target:
    if slot in straight_lines:
        return _Target(straight_lines[slot], _STRAIGHTENING_WEIGHT)
    neighbours = slot.above + slot.below
    return _Target(_mean_position(neighbours) if neighbours else slot.position)


class _Block(NamedTuple):
    """A run of slots that touch, and so must all be shifted by the same distance."""

    weighted_shifts: float  # the sum, over its slots, of the shift to the slot's target times its weight
    weight: float  # the sum of those weights
    slot_count: int

    @property
    def shift(self) -> float:
        return self.weighted_shifts / self.weight

    def joined(self, other: "_Block") -> "_Block":
        return _Block(
            self.weighted_shifts + other.weighted_shifts,
            self.weight + other.weight,
            self.slot_count + other.slot_count,
        )


def _move_towards(layer: list[Slot], targets: list[_Target], gap: float) -> None:
    """Move the slots of a layer as near to their `targets` as they can get without overlapping.

    First the slots are packed tight, and then each is shifted to reach its target. If one slot needs a shift
    of 10 to the right and the next only 4, the first would run into the second. So the two become a block,
    which is shifted by their weighted mean: 7, if they weigh the same.
    """
    if not layer:
        return
    packed_positions = [0.0]
    for left, right in itertools.pairwise(layer):
        space = 2 * gap if left.is_node or right.is_node else gap
        packed_positions.append(packed_positions[-1] + left.after + right.before + space)

    blocks: list[_Block] = []
    for target, packed in zip(targets, packed_positions, strict=True):
        shift = target.position - packed
        block = _Block(shift * target.weight, target.weight, slot_count=1)
        while blocks and blocks[-1].shift > block.shift:
            block = block.joined(blocks.pop())
        blocks.append(block)

    shifts = []
    for block in blocks:
        shifts += [block.shift] * block.slot_count
    for slot, packed, shift in zip(layer, packed_positions, shifts, strict=True):
        slot.position = packed + shift


def rank_nodes(count: int, edges: Sequence[tuple[int, int]]) -> list[int]:
    """Return a rank for each of the nodes 0 to `count - 1`, such that ranks increase along the edges.

    That is impossible round a cycle, so the edge that closes a cycle is treated as if it were reversed.
    """
    order = _topological_order(count, edges)
    index_in_order = {node: index for index, node in enumerate(order)}
    # For each node, these hold its neighbours that come before it in that order, and after it.
    earlier: list[set[int]] = [set() for _ in range(count)]
    later: list[set[int]] = [set() for _ in range(count)]
    for edge in edges:
        first, second = sorted(edge, key=lambda node: index_in_order[node])
        if first != second:
            earlier[second].add(first)
            later[first].add(second)

    # Give each node the lowest rank that it can have.
    ranks = [0] * count
    for node in order:
        ranks[node] = max((ranks[other] + 1 for other in earlier[node]), default=0)
    # Then give a node the highest rank instead, if that shortens more edges than it lengthens.
    for node in reversed(order):
        if len(later[node]) > len(earlier[node]):
            ranks[node] = min(ranks[other] for other in later[node]) - 1
    return ranks


def _topological_order(count: int, edges: Sequence[tuple[int, int]]) -> list[int]:
    """Return the nodes in an order in which every edge goes forward, unless it closes a cycle.

    This is the reverse of the order in which a depth-first search finishes with the nodes.
    """
    successors: list[list[int]] = [[] for _ in range(count)]
    for tail, head in edges:
        successors[tail].append(head)
    untried = [iter(heads) for heads in successors]
    finished: list[int] = []
    seen: set[int] = set()
    for root in range(count):
        if root in seen:
            continue
        seen.add(root)
        path = [root]  # A stack is used, since a long line of stations would be too deep for recursion.
        while path:
            successor = next(untried[path[-1]], None)
            if successor is None:
                finished.append(path.pop())
            elif successor not in seen:
                seen.add(successor)
                path.append(successor)
    return finished[::-1]
