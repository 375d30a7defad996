"""Series of values that are made many at a time, and ways to combine them."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from worldviews.streams.clock import Floats

# Gives the next n values, or fewer once a sequence has run out.
Blocks = Callable[[int], Floats]


def listed(values: Floats, *, repeat: bool = False) -> Blocks:
    """Given values, read once or round and round."""
    position = 0

    def block(count: int) -> Floats:
        nonlocal position
        start, position = position, position + count
        if not repeat:
            return values[start:position].copy()
        if len(values) == 1:
            return values.repeat(count)
        return values[np.arange(start, position) % len(values)]

    return block


def joined(first: Blocks, second: Blocks) -> Blocks:
    def block(count: int) -> Floats:
        head = first(count)
        return head if len(head) == count else np.concatenate([head, second(count - len(head))])

    return block


def then_never(blocks: Blocks) -> Blocks:
    return joined(blocks, lambda count: np.full(count, math.inf))


def at_most(blocks: Blocks, total: int) -> Blocks:
    def block(count: int) -> Floats:
        nonlocal total
        values = blocks(min(count, total))
        total -= len(values)
        return values

    return block


def summed(parts: Sequence[Blocks]) -> Blocks:
    """One value from each part, added from the first. It runs out when a part does."""

    def block(count: int) -> Floats:
        total = parts[0](count)
        for part in parts[1:]:
            values = part(len(total))
            total = total[: len(values)] + values
        return total

    return block


def mixed(parts: Sequence[Blocks], choices: Callable[[int], NDArray[np.intp]]) -> Blocks:
    """The next value of the part that each choice names. It runs out when that part has none."""
    ended = False

    def block(count: int) -> Floats:
        nonlocal ended
        chosen = choices(0 if ended else count)
        values, length = np.empty(len(chosen)), len(chosen)
        for index, part in enumerate(parts):
            places = (chosen == index).nonzero()[0]
            drawn = part(len(places))
            values[places[: len(drawn)]] = drawn
            if len(drawn) < len(places):
                ended, length = True, min(length, places[len(drawn)])
        return values[:length]

    return block
