"""How the values of a stream are made.

Values come in blocks, since numpy draws many as fast as one. The first half of this file builds series of
blocks and combines them. The second half has *recipes*: a recipe holds all that can be worked out from the
model alone, and gives a fresh series for each replication.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Duration
from worldviews.streams.clock import Clock, Floats
from worldviews.streams.distributions import Transform, inverse_transform, weighted_chooser
from worldviews.streams.generators import Uniforms

# Gives the next n values, or fewer once a sequence has run out.
Blocks = Callable[[int], Floats]


def listed(values: Floats, *, repeat: bool = False) -> Blocks:
    """Given values, read once or round and round."""
    position = 0

    def block(count: int) -> Floats:
        nonlocal position
        start = position
        position += count
        if not repeat:
            return values[start:position].copy()
        if len(values) == 1:
            return values.repeat(count)
        return values[np.arange(start, position) % len(values)]

    return block


def joined(first: Blocks, second: Blocks) -> Blocks:
    """The values of `first` until it runs out, and then those of `second`."""

    def block(count: int) -> Floats:
        head = first(count)
        return head if len(head) == count else np.concatenate([head, second(count - len(head))])

    return block


def then_never(blocks: Blocks) -> Blocks:
    """The values of `blocks`, and `inf` for ever once it has run out."""
    return joined(blocks, lambda count: np.full(count, math.inf))


def at_most(blocks: Blocks, total: int) -> Blocks:
    """The first `total` values of `blocks`."""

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
        values = np.empty(len(chosen))
        length = len(chosen)
        for index, part in enumerate(parts):
            places = (chosen == index).nonzero()[0]
            drawn = part(len(places))
            values[places[: len(drawn)]] = drawn
            if len(drawn) < len(places):
                # The series ends at the first choice that this part could not serve.
                ended = True
                length = min(length, places[len(drawn)])
        return values[:length]

    return block


# Gives the uniforms of one replication for a stream's name.
Generators = Callable[[str], Uniforms]
# Gives the values of one replication, from their beginning.
Recipe = Callable[[Generators], Blocks]


def duration_recipe(name: str, duration: Duration, clock: Clock) -> Recipe:
    """The values of `duration` in ticks."""
    if duration.dist in ("constant", "sequence"):
        return listed_recipe(clock.written(duration.written_times), repeat=not duration.runs_out)
    if duration.of is None:
        return _transformed(name, inverse_transform(duration, clock))
    # A sum is rounded once, as a total, so its parts get a clock that does not round.
    parts_clock = type(clock)(clock.unit) if duration.dist == "sum" else clock
    parts = [duration_recipe(f"{name}.of[{n}]", part, parts_clock) for n, part in enumerate(duration.of, 1)]
    if duration.weights is None:
        return _sum(parts, clock.rounds)
    return _mixture(name, parts, duration.weights)


def listed_recipe(values: Floats, *, repeat: bool = False) -> Recipe:
    return lambda generators: listed(values, repeat=repeat)


def choice_recipe(name: str, weights: Iterable[float]) -> Recipe:
    """Positions in `weights`, each as likely as its weight."""
    pick = weighted_chooser(weights)
    return _transformed(name, lambda uniforms: pick(uniforms).astype(np.float64))


def _transformed(name: str, to_values: Transform) -> Recipe:
    def recipe(generators: Generators) -> Blocks:
        uniforms = generators(name)
        return lambda count: to_values(uniforms(count))

    return recipe


def _sum(parts: list[Recipe], rounds: bool) -> Recipe:
    def recipe(generators: Generators) -> Blocks:
        total = summed([part(generators) for part in parts])
        return (lambda count: np.rint(total(count))) if rounds else total

    return recipe


def _mixture(name: str, parts: list[Recipe], weights: Iterable[float]) -> Recipe:
    pick = weighted_chooser(weights)

    def recipe(generators: Generators) -> Blocks:
        blocks = [part(generators) for part in parts]
        uniforms = generators(name)
        return mixed(blocks, lambda count: pick(uniforms(count)))

    return recipe
