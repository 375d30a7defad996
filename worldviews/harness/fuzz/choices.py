"""The random choices from which the fuzzer builds its models: numbers, times and durations.

Simulators most often go wrong when events *tie*, which means that they fall on the same instant. To make ties
common, most times in a generated model are small multiples of one `step`, and are then said to be *on the
grid*. With a step of 0.1, gaps of 0.2 between arrivals and a service of 0.4 keep falling together.
"""

import random
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, TypeVar

from worldviews.model.spec import TABLES

T = TypeVar("T")
Keys = dict[str, Any]  # a model or one of its tables, such as a station, in the form that a model file has

# A generated service all but surely fits into this many steps. A model without an end time needs some uptimes
# and shifts of this length, or a job that restarts after every interruption would never finish.
LONG_ENOUGH_STEPS = 60


class Chooser:
    """A seeded source of random choices. Any change in the order of the calls changes a seed's model."""

    def __init__(self, seed: int):
        # Python promises the same results in every version only for the method `random`, and not for
        # `choice` or `shuffle`. All the choices here are therefore built on that one method.
        self.random = random.Random(seed).random
        # The caller may set these two before it asks for times.
        self.step = Fraction(1)
        self.tie_density = 1.0
        """The chance that a duration is on the grid. Otherwise it has a continuous distribution."""

    def chance(self, probability: float) -> bool:
        """Return true with this probability."""
        return self.random() < probability

    def whole(self, low: int, high: int) -> int:
        """Return a whole number from `low` to `high`, both included."""
        return low + int(self.random() * (high - low + 1))

    def pick(self, choices: Sequence[T]) -> T:
        """Return one of `choices`. List a choice several times to make it more likely."""
        return choices[self.whole(0, len(choices) - 1)]

    def shuffled(self, choices: Sequence[T]) -> list[T]:
        return sorted(choices, key=lambda _: self.random())

    def some(self, choices: Sequence[T], count: int) -> list[T]:
        """Return at most `count` of `choices`, in a random order."""
        return self.shuffled(choices)[:count]

    def time(self, steps: float | Fraction) -> float:
        """Convert a number of steps to a time. This involves no chance."""
        return float(Fraction(steps) * self.step)

    def times(self, most_steps: int, count: int, *, may_be_zero: bool = True) -> list[float]:
        """Return `count` times of up to `most_steps` steps. Occasionally the first is put off the grid.

        If `may_be_zero` is false, some may still be 0, but at least one is 2 steps or more. A generated model
        rounds its times to a `resolution` of at most 2 steps, so that one cannot be rounded to zero.
        """
        steps: list[float | Fraction] = [self.whole(0, most_steps) for _ in range(count)]
        if self.chance(0.04):
            steps[0] += self.pick([Fraction(1, 3), Fraction(1, 2), Fraction(1, 10)])
        if not may_be_zero and max(steps) < 2:
            steps[self.whole(0, count - 1)] = 2
        return [self.time(in_steps) for in_steps in steps]

    def duration(self, most_steps: int, *, may_be_zero: bool = False, on_grid: bool | None = None) -> Any:
        """Return a duration of up to about `most_steps` steps: a constant, or the table of a distribution.

        If `on_grid` is `None`, it is decided by chance, according to `tie_density`. `may_be_zero` allows a
        duration on the grid that is always 0.
        """
        if on_grid is None:
            on_grid = self.chance(self.tie_density)
        if not on_grid:
            # The mean is about that of a time on the grid, but no less than the coarsest `resolution`.
            return self._continuous(mean_steps=max(most_steps // 2, 2))
        kind = self.pick(["constant", "constant", "sequence", "sequence", "discrete", "empirical"])
        if kind == "constant":
            return self.times(most_steps, 1, may_be_zero=may_be_zero)[0]
        values = self.times(most_steps, self.whole(2, 4), may_be_zero=may_be_zero)
        keys: Keys = {"dist": kind, "values": values}
        if kind == "discrete":
            keys["weights"] = [self.whole(1, 3) for _ in values]
        if kind == "sequence":
            keys["repeat"] = True  # otherwise the values would run out
        return keys

    def _continuous(self, mean_steps: int) -> Keys:
        """Return a continuous distribution with a mean of about `mean_steps` steps."""
        mean = self.time(mean_steps)
        sd = self.time(Fraction(mean_steps, 2))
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
    """Return `value` made `factor` times as long. It is a time, a list of times or a distribution's table.

    Anything else, such as the word "inf", is returned as it is.
    """
    if isinstance(value, list):
        return [stretched(item, factor) for item in value]
    if isinstance(value, dict):
        duration = dict(value)
        for key in value:
            is_a_time = TABLES["duration"][key].time  # true of `mean`, for example, but not of `shape`
            if is_a_time:
                duration[key] = stretched(value[key], factor)
        if "rate" in value:
            duration["rate"] = value["rate"] / factor
        return duration
    if isinstance(value, int | float):
        # In floats, 0.1 * 3 is 0.30000000000000004, which would no longer tie with 0.3. So the time is
        # multiplied exactly, as the decimal that it prints as.
        return float(Fraction(repr(value)) * Fraction(factor))
    return value


def with_by_source_tables(station: Keys) -> list[Keys]:
    """Return a station's table, followed by the tables that override its keys for one source's jobs."""
    return [station, *station.get("by_source", {}).values()]
