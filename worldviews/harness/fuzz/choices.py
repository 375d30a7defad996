"""The random choices from which models are made: numbers, times on a common grid, and durations."""

import random
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, TypeVar

from worldviews.model.spec import TABLES

T = TypeVar("T")
Keys = dict[str, Any]  # a table of a model, as its file has it

LONG = 60  # steps; a stretch in which any service fits, so that a run without `until` reaches its end


class Chooser:
    """A seeded source of random choices. The order in which they are made decides a seed's model.

    Times lie on a grid of multiples of `step`. `tie_density` is the chance that a duration keeps to that
    grid, and so can tie with another.
    """

    def __init__(self, seed: int):
        # Of Python's generator, only `random` is promised to stay the same.
        self.random = random.Random(seed).random
        self.tie_density = 1.0
        self.step = Fraction(1)

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def whole(self, low: int, high: int) -> int:
        """A whole number from `low` to `high`, both included."""
        return low + int(self.random() * (high - low + 1))

    def pick(self, choices: Sequence[T]) -> T:
        return choices[self.whole(0, len(choices) - 1)]

    def shuffled(self, choices: Sequence[T]) -> list[T]:
        return sorted(choices, key=lambda _: self.random())

    def some(self, choices: Sequence[T], count: int) -> list[T]:
        """At most `count` of `choices`, in a random order."""
        return self.shuffled(choices)[:count]

    def time(self, steps: float | Fraction) -> float:
        return float(Fraction(steps) * self.step)

    def times(self, most: int, count: int, *, zero: bool = True) -> list[float]:
        """`count` times of up to `most` steps, of which one is now and then off the grid.

        Unless all may be `zero`, one is too large to be rounded away.
        """
        steps: list[float | Fraction] = [self.whole(0, most) for _ in range(count)]
        if self.chance(0.04):
            steps[0] += self.pick([Fraction(1, 3), Fraction(1, 2), Fraction(1, 10)])
        if not zero and max(steps) < 2:
            steps[self.whole(0, count - 1)] = 2
        return [self.time(step) for step in steps]

    def duration(self, most: int, *, zero: bool = False, on_grid: bool | None = None) -> Any:
        """A duration of up to about `most` steps that never runs out."""
        if on_grid is None:
            on_grid = self.chance(self.tie_density)
        if not on_grid:
            return self.continuous(max(most // 2, 2))
        kind = self.pick(["constant", "constant", "sequence", "sequence", "discrete", "empirical"])
        if kind == "constant":
            return self.times(most, 1, zero=zero)[0]
        keys: Keys = {"dist": kind, "values": self.times(most, self.whole(2, 4), zero=zero)}
        if kind == "discrete":
            keys["weights"] = [self.whole(1, 3) for _ in keys["values"]]
        if kind == "sequence":
            keys["repeat"] = True
        return keys

    def continuous(self, steps: int) -> Keys:
        """A continuous distribution with a mean of about so many steps."""
        mean = self.time(steps)
        sd = self.time(Fraction(steps, 2))
        return self.pick(
            [
                {"dist": "exponential", "mean": mean},
                {"dist": "exponential", "rate": 1 / mean},
                {"dist": "uniform", "low": self.time(self.whole(0, 1)), "high": 2 * mean},
                {"dist": "triangular", "low": 0, "mode": mean, "high": 2 * mean},
                {"dist": "erlang", "k": self.whole(1, 4), "mean": mean},
                {"dist": "gamma", "mean": mean, "sd": sd},
                {"dist": "lognormal", "mean": mean, "sd": sd},
                {"dist": "normal", "mean": mean, "sd": sd},
                {"dist": "weibull", "shape": self.pick([0.9, 1.5, 3]), "scale": mean},
            ]
        )


def stretched(value: Any, factor: float | Fraction) -> Any:
    """A time, a list of times or a duration, as a file has it, made `factor` times as long."""
    if isinstance(value, list):
        return [stretched(item, factor) for item in value]
    if isinstance(value, dict):
        duration = dict(value)
        for key in value:
            if TABLES["duration"][key].time:
                duration[key] = stretched(value[key], factor)
        if "rate" in value:
            duration["rate"] = value["rate"] / factor
        return duration
    if isinstance(value, int | float):
        # The time is multiplied as the decimal that was written, so that times which tied still do.
        return float(Fraction(repr(value)) * Fraction(factor))
    return value


def with_overrides(station: Keys) -> list[Keys]:
    """A station's table, and the tables in which it overrides keys for some sources."""
    return [station, *station.get("by_source", {}).values()]
