"""Converts between a model's own time and *ticks*, the unit in which kernels count.

In floats 0.1 + 0.2 is not 0.3, so two events that the modeller meant to tie would not. Kernels therefore
count in ticks that make whole numbers of the *written* times, which are those that stand in the model, as
opposed to random draws. With a tick of 0.1, the sum is 1 + 2 = 3 exactly.

Ticks are still floats, and a random draw need not be a whole number of them. Only if the model sets a
`resolution` is every time rounded to whole ticks of that length.

`Clock.of` chooses a model's tick. It is usually one of 1, 0.1, 0.01 and so on. A model may ask for another
fraction with its key `ticks_per_unit`. In a model in minutes, `ticks_per_unit = 60` makes every second a
whole number of ticks. That key is ignored if the model sets a `resolution`. It is also ignored unless the
model has both written arrival times and written durations, since their sums are what has to be exact.
"""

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

_MOST_DECIMALS = 9  # a time with more decimal places has no say in the choice of the tick
_EXACT_BELOW = 1e15  # a float is sure to keep a number's digits only if there are at most 15


class Clock:
    """Converts between a model's own time and ticks. It does not tell the time: kernels do.

    `unit` is the length of a tick. If the clock `rounds`, every time is made a whole number of ticks.
    """

    def __init__(self, unit: Fraction = Fraction(1), *, rounds: bool = False):
        self.unit = unit
        self.rounds = rounds
        self._numerator = float(unit.numerator)
        self._denominator = float(unit.denominator)
        # A tick of 1/100 can be written as a decimal, since 100 divides a power of ten. One of 1/60 cannot.
        # Any large power will do for the test.
        self._is_decimal = 10**18 % unit.denominator == 0

    @classmethod
    def of(cls, model: Model) -> "Clock":
        if model.resolution is not None:
            return cls(Fraction(repr(model.resolution)), rounds=True)
        return cls(Fraction(1, model.derived(_ticks_per_unit)))  # `derived` computes it once for a model

    def ticks(self, time: float | None) -> float:
        """Convert a written time to ticks, reading it as the decimal that was written. `None` gives `inf`."""
        if time is None or time == math.inf:
            return math.inf
        if not self._is_decimal and not self.rounds and _is_whole(np.float64(time), self._denominator):
            # With a tick of 1/60, no decimal is exactly 20 ticks. The nearest, 0.3333333333333333, is
            # therefore taken as 20.
            return float(round(time * self._denominator))
        # The decimal and the tick are divided as exact fractions, so that the result is rounded only once.
        numerator, denominator = Decimal(repr(float(time))).as_integer_ratio()
        numerator *= self.unit.denominator
        denominator *= self.unit.numerator
        return float(round(Fraction(numerator, denominator))) if self.rounds else numerator / denominator

    def written(self, times: Iterable[float]) -> Floats:
        """Convert many written times to ticks. The result is that of `ticks` for each, but comes quicker."""
        given = np.fromiter(times, dtype=np.float64)
        if self.unit == 1 and not self.rounds:
            return given
        ticks = np.rint(given * self._denominator)
        # That is right if the tick is 1/n and the time is a whole number of ticks. Redo the others singly.
        is_right = _is_whole(given, self._denominator) & (self._numerator == 1)
        others = np.flatnonzero(~is_right)
        ticks[others] = [self.ticks(time) for time in given[others].tolist()]
        return ticks

    def drawn(self, durations: Floats) -> Floats:
        """Convert random draws to ticks."""
        if self._denominator != 1:
            durations = durations * self._denominator
        if self._numerator != 1:
            durations = durations / self._numerator
        return np.rint(durations) if self.rounds else durations

    def round(self, ticks: float) -> float:
        """Round a duration that was computed during the run, if the model has a `resolution`."""
        return float(round(ticks)) if self.rounds else ticks

    def time(self, ticks: Times) -> Times:
        """Convert ticks to the model's own time. It divides, as 3 / 10 gives 0.3 but 3 * 0.1 does not."""
        if self._numerator != 1:
            ticks = ticks * self._numerator
        return ticks / self._denominator if self._denominator != 1 else ticks


def uses_ticks_per_unit(model: Model) -> bool:
    """Whether the model's key `ticks_per_unit` is taken into account in choosing its tick."""
    return model.ticks_per_unit > 1 and model.resolution is None and _adds_written_times(model)


def _ticks_per_unit(model: Model) -> int:
    """Return how many ticks make one unit of the model's time.

    This is the least power of ten that makes whole numbers of the written times: 100 for 1.5 and 0.25. If the
    model requests a number, the result is also a multiple of that. With a request of 60, the time 0.25 is
    already whole and needs no decimal places, but 0.01 needs two, and the result is then lcm(60, 100) = 300.
    """
    requested = model.ticks_per_unit if uses_ticks_per_unit(model) else 1
    times = _written_times(model)
    needs_finer_tick = ~_is_whole(times, requested) & (times < math.inf)
    places = _decimal_places_needed(times[needs_finer_tick])
    return math.lcm(requested, int(10**places))


def _decimal_places_needed(times: Floats) -> int:
    """The most decimal places of any of `times`, ignoring those with more than `_MOST_DECIMALS`."""
    needed = 0
    # A model may list a great many times, so they are tested together, for 1 place, then 2, and so on.
    remaining = times
    for places in range(1, _MOST_DECIMALS + 1):
        fits = _is_whole(remaining, 10.0**places)
        if fits.any():
            needed = places
            remaining = remaining[~fits]
    # `_is_whole` is always false beyond 15 digits, so the loop can miss a time such as 12345678.12345678.
    # The places of such large times are counted one by one.
    large_times = remaining[remaining * 10**_MOST_DECIMALS >= _EXACT_BELOW]
    for time in set(large_times.tolist()):
        if _decimal_places(time) <= _MOST_DECIMALS:
            needed = max(needed, _decimal_places(time))
    return needed


def _written_times(model: Model) -> Floats:
    """The times that have a say in the choice of the tick, such as constant durations and arrival times."""
    values = (use.value for use in used_keys(model) if use.key.sets_tick)
    # The value of a key is one time or a tuple of times.
    tuples = (value if isinstance(value, tuple) else (value,) for value in values)
    return np.fromiter(chain.from_iterable(tuples), np.float64)


def _adds_written_times(model: Model) -> bool:
    """Whether a run can add a written duration to a written arrival time.

    If all arrivals or all durations are random, the size of a tick cannot make or break a tie.
    """
    gaps = (source.interarrival for source in model.sources.values() if source.profile is None)
    # A gap of `None` means that the source lists its arrival times. A gap with parts (`of`) is a sum or a
    # mixture, and some of those parts may be written.
    has_written_arrivals = any(gap is None or gap.written_times or gap.of for gap in gaps)
    # A duration of `inf` is written too, but it `never` ends, and so cannot tie with anything.
    has_written_durations = any(
        duration.written_times and not duration.never for _, duration in model.durations()
    )
    return has_written_arrivals and has_written_durations


def _is_whole(times: Any, ticks_per_unit: float) -> Any:
    """For each time, whether it is the float nearest to a whole number of ticks below `_EXACT_BELOW`."""
    ticks = np.rint(times * ticks_per_unit)
    return (ticks / ticks_per_unit == times) & (ticks < _EXACT_BELOW)


def _decimal_places(time: float) -> int:
    return 0 if time.is_integer() else -int(Decimal(repr(time)).as_tuple().exponent)
