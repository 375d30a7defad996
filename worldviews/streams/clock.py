"""The decimal clock: the unit that kernels count in, so that 0.1 + 0.2 ties with 0.3."""

import math
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from itertools import chain
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Model
from worldviews.model.features import used_keys

Floats = NDArray[np.float64]
Times = TypeVar("Times", float, Floats)

_MOST_DECIMALS = 9
_EXACT = 1e15  # a decimal of up to 15 digits comes back from a float as it was written


class Clock:
    """Converts between a model's own time and ticks. It does not tell the time: kernels do.

    `unit` is the length of a tick. If the clock `rounds`, every time is made a whole number of ticks.
    """

    def __init__(self, unit: Fraction = Fraction(1), *, rounds: bool = False):
        self.unit = unit
        self.rounds = rounds
        self._numerator = float(unit.numerator)
        self._denominator = float(unit.denominator)
        # A tick such as 1/60 is no decimal, so a time that is whole ticks cannot be written exactly.
        self._is_decimal = 10**18 % unit.denominator == 0

    @classmethod
    def of(cls, model: Model) -> "Clock":
        if model.resolution is not None:
            return cls(Fraction(repr(model.resolution)), rounds=True)
        return cls(Fraction(1, model.derived(_ticks_per_unit)))

    def ticks(self, time: float | None) -> float:
        """A written time in ticks, converted as the decimal that was written. `None` is never."""
        if time is None or time == math.inf:
            return math.inf
        if not self._is_decimal and not self.rounds and _is_whole(np.float64(time), self._denominator):
            # With a tick of 1/60, the float nearest to 1/3 stands for exactly 20 ticks.
            return float(round(time * self._denominator))
        # The decimal is divided by the tick in whole numbers, so that the result is rounded only once.
        numerator, denominator = Decimal(repr(float(time))).as_integer_ratio()
        numerator *= self.unit.denominator
        denominator *= self.unit.numerator
        return float(round(Fraction(numerator, denominator))) if self.rounds else numerator / denominator

    def written(self, times: Iterable[float]) -> Floats:
        """`ticks` of many written times."""
        given = np.fromiter(times, dtype=np.float64)
        if self.unit == 1 and not self.rounds:
            return given
        ticks = np.rint(given * self._denominator)
        # That product is exact only for whole ticks of the form 1/n. The other times take the slow way.
        others = np.flatnonzero(~_is_whole(given, self._denominator) | (self._numerator != 1))
        ticks[others] = [self.ticks(time) for time in given[others].tolist()]
        return ticks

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


def uses_ticks_per_unit(model: Model) -> bool:
    """Whether the model's `ticks_per_unit` bears on its runs."""
    return model.ticks_per_unit > 1 and model.resolution is None and _has_exact_sums(model)


def _ticks_per_unit(model: Model) -> int:
    """The fewest ticks in a unit of time that make whole numbers of the times written in the model."""
    parts = model.ticks_per_unit if uses_ticks_per_unit(model) else 1
    times = _written_times(model)
    # Each pass sets aside the times that a tick so fine would hold. The last pass to find any decides.
    times = times[~_is_whole(times, parts) & (times < math.inf)]
    decimals = 0
    for count in range(1, _MOST_DECIMALS + 1):
        whole = _is_whole(times, 10.0**count)
        if whole.any():
            decimals = count
            times = times[~whole]
    # Floats cannot tell whether a large time is whole ticks, so its digits are counted.
    large_times = times[times * 10**_MOST_DECIMALS >= _EXACT]
    for time in set(large_times.tolist()):
        if _decimals(time) <= _MOST_DECIMALS:
            decimals = max(decimals, _decimals(time))
    return math.lcm(parts, int(10**decimals))


def _written_times(model: Model) -> Floats:
    """The times that have a say in the size of a tick."""
    written = (use.value for use in used_keys(model) if use.key.sets_tick)
    lists = (value if isinstance(value, tuple) else (value,) for value in written)
    return np.fromiter(chain.from_iterable(lists), np.float64)


def _has_exact_sums(model: Model) -> bool:
    """Whether a run can add a written duration to a written arrival time.

    If all arrivals or all durations are random, the size of a tick cannot make or break a tie.
    """
    gaps = (source.interarrival for source in model.sources.values() if source.profile is None)
    # A source without `interarrival` lists its times, and a sum or a mixture (`of`) may have written parts.
    has_written_arrivals = any(gap is None or gap.written_times or gap.of for gap in gaps)
    has_written_durations = any(one.written_times and not one.never for _, one in model.durations())
    return has_written_arrivals and has_written_durations


def _is_whole(times: Any, parts: float) -> Any:
    """Whether each time is the float nearest to a whole number of 1 / `parts`."""
    whole = np.rint(times * parts)
    return (whole / parts == times) & (whole < _EXACT)


def _decimals(time: float) -> int:
    return 0 if time.is_integer() else -int(Decimal(repr(time)).as_tuple().exponent)
