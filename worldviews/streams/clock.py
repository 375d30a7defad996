"""The decimal clock: the unit that kernels count in, so that 0.1 + 0.2 ties with 0.3."""

import math
from collections.abc import Iterable, Iterator
from decimal import Decimal
from fractions import Fraction
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Model
from worldviews.model.usage import uses

Floats = NDArray[np.float64]
Times = TypeVar("Times", float, Floats)

_MOST_DECIMALS = 9


class Clock:
    """Converts between a model's own time and ticks. It does not tell the time: kernels do."""

    def __init__(self, unit: Fraction = Fraction(1), *, rounds: bool = False):
        self.unit = unit
        self.rounds = rounds
        self._numerator = float(unit.numerator)
        self._denominator = float(unit.denominator)

    @classmethod
    def of(cls, model: Model) -> "Clock":
        if model.resolution is not None:
            return cls(Fraction(repr(model.resolution)), rounds=True)
        decimals = (_decimals(time) for time in set(_written_times(model)) if time < math.inf)
        return cls(Fraction(1, 10 ** max((n for n in decimals if n <= _MOST_DECIMALS), default=0)))

    def ticks(self, time: float | None) -> float:
        """A written time in ticks, converted as the decimal that was written. `None` is never."""
        if time is None or time == math.inf:
            return math.inf
        numerator, denominator = Decimal(repr(float(time))).as_integer_ratio()
        numerator *= self.unit.denominator
        denominator *= self.unit.numerator
        return float(round(Fraction(numerator, denominator))) if self.rounds else numerator / denominator

    def written(self, times: Iterable[float]) -> Floats:
        """`ticks` of many written times."""
        if self.unit == 1 and not self.rounds:
            return np.array(list(times), dtype=np.float64)
        return np.array([self.ticks(time) for time in times], dtype=np.float64)

    def drawn(self, durations: Floats) -> Floats:
        """Random draws in ticks."""
        if self._denominator != 1:
            durations = durations * self._denominator
        if self._numerator != 1:
            durations = durations / self._numerator
        return np.rint(durations) if self.rounds else durations

    def round(self, ticks: float) -> float:
        """A duration computed during the run, made whole if the model has a `resolution`."""
        return float(round(ticks)) if self.rounds else ticks

    def time(self, ticks: Times) -> Times:
        """Ticks in the model's own time: 3 tenths is 3 / 10."""
        if self._numerator != 1:
            ticks = ticks * self._numerator
        return ticks / self._denominator if self._denominator != 1 else ticks


def _written_times(model: Model) -> Iterator[float]:
    for use in uses(model):
        if use.key.sets_tick:
            yield from use.value if isinstance(use.value, tuple) else (use.value,)


def _decimals(time: float) -> int:
    return 0 if time.is_integer() else -int(Decimal(repr(time)).as_tuple().exponent)
