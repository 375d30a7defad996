"""Recipes: how to make a stream's values, with all that replications have in common worked out beforehand."""

from collections.abc import Callable, Iterable

import numpy as np

from worldviews.model import Duration
from worldviews.streams.blocks import Blocks, listed, mixed, summed
from worldviews.streams.clock import Clock, Floats
from worldviews.streams.distributions import Transform, chooser, transform
from worldviews.streams.generators import Uniforms

# Gives the uniforms of one replication for a stream's name.
Generators = Callable[[str], Uniforms]
# Gives the values of one replication, from their beginning.
Recipe = Callable[[Generators], Blocks]


def duration_recipe(name: str, duration: Duration, clock: Clock) -> Recipe:
    """The values of `duration` in ticks."""
    if duration.dist in ("constant", "sequence"):
        return listed_recipe(clock.written(duration.written_times), repeat=not duration.runs_out)
    if duration.of is None:
        return _transformed(name, transform(duration, clock))
    own = type(clock)(clock.unit) if duration.dist == "sum" else clock  # a sum is rounded as a total
    parts = [duration_recipe(f"{name}.of[{n}]", part, own) for n, part in enumerate(duration.of, 1)]
    if duration.weights is None:
        return _sum(parts, clock.rounds)
    return _mixture(name, parts, duration.weights)


def listed_recipe(values: Floats, *, repeat: bool = False) -> Recipe:
    return lambda generators: listed(values, repeat=repeat)


def choice_recipe(name: str, weights: Iterable[float]) -> Recipe:
    """Positions in `weights`, each as likely as its weight."""
    pick = chooser(weights)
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
    pick = chooser(weights)

    def recipe(generators: Generators) -> Blocks:
        blocks = [part(generators) for part in parts]
        uniforms = generators(name)
        return mixed(blocks, lambda count: pick(uniforms(count)))

    return recipe
