"""Builds the series of values behind a stream of durations or choices.

Values come in blocks, since numpy draws many about as fast as one. A series is therefore a function, of the
type `Blocks`, that returns its next n values. The first half of this file makes and combines such series:

    series = then_never(listed(np.array([5.0, 7.0])))
    series(3)  # array([5., 7., inf])

The second half has *recipes*. A recipe holds all that can be worked out once from the model alone, and is
called for each replication to make a fresh series from that replication's random numbers.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Duration
from worldviews.streams.clock import Clock, Floats
from worldviews.streams.distributions import Transform, inverse_transform, weighted_chooser
from worldviews.streams.generators import Uniforms

# Takes n, and returns the next n values of a series, or fewer if the series runs out.
Blocks = Callable[[int], Floats]


def listed(values: Floats, *, repeat: bool = False) -> Blocks:
    """A series of the given `values`, which runs out after them unless it is to `repeat` them."""
    position = 0

    def block(count: int) -> Floats:
        nonlocal position
        start = position
        position += count
        if not repeat:
            return values[start:position].copy()
        if len(values) == 1:  # a quicker way for a constant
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
    """The values of `blocks`, and then `inf` for ever. A timer of that duration is never due."""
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
    """A series in which each value is the sum of one value from each part. It runs out when a part does."""

    def block(count: int) -> Floats:
        total = parts[0](count)
        for part in parts[1:]:
            values = part(len(total))
            total = total[: len(values)] + values
        return total

    return block


def mixed(parts: Sequence[Blocks], choices: Callable[[int], NDArray[np.intp]]) -> Blocks:
    """A series in which each value comes from one of the `parts`, whose index is drawn from `choices`.

    With the choices 0, 1, 0, it gives part 0's first value, part 1's first, and part 0's second. The series
    runs out at the first choice of a part that has no value left.
    """
    ended = False

    def block(count: int) -> Floats:
        nonlocal ended
        chosen = choices(0 if ended else count)
        values = np.empty(len(chosen))
        length = len(chosen)
        for index, part in enumerate(parts):
            slots = (chosen == index).nonzero()[0]
            drawn = part(len(slots))
            values[slots[: len(drawn)]] = drawn
            if len(drawn) < len(slots):
                ended = True
                first_unfilled = slots[len(drawn)]
                length = min(length, first_unfilled)
        return values[:length]

    return block


# Takes a stream's name, and returns that stream's series of uniform random numbers in one replication.
Generators = Callable[[str], Uniforms]
# Takes the generators of one replication, and returns a new series of values.
Recipe = Callable[[Generators], Blocks]


def duration_recipe(name: str, duration: Duration, clock: Clock) -> Recipe:
    """The recipe for the values of `duration`. `name` names its stream of uniforms.

    A duration is a list of values, a distribution, or a sum or a mixture of the durations in its `of`.
    The values are in *ticks*, the unit in which kernels count time. `clock` converts to ticks and, if the
    model has a `resolution`, rounds to whole ones.
    """
    if duration.dist in ("constant", "sequence"):
        ticks = clock.written(duration.written_times)  # "written" times stand in the model, and are not drawn
        return listed_recipe(ticks, repeat=not duration.runs_out)
    if duration.of is None:  # a single distribution
        return _transformed(name, inverse_transform(duration, clock))
    # A sum is rounded once, as a total, so its parts get a clock with the same tick that does not round.
    # That clock must be of the same class, since checks of golden files use a subclass that alters draws.
    parts_clock = type(clock)(clock.unit) if duration.dist == "sum" else clock
    parts = [duration_recipe(f"{name}.of[{n}]", part, parts_clock) for n, part in enumerate(duration.of, 1)]
    if duration.weights is None:  # a sum; a mixture has weights
        return _sum(parts, clock.rounds)
    return _mixture(name, parts, duration.weights)


def listed_recipe(values: Floats, *, repeat: bool = False) -> Recipe:
    return lambda generators: listed(values, repeat=repeat)


def choice_recipe(name: str, weights: Iterable[float]) -> Recipe:
    """The recipe for random indices of `weights`, each as likely as its weight. They come as floats."""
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
