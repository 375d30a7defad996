"""Statistics for models written directly on an engine: `Tally`, `TimeWeighted` and `Histogram`.

They follow the same definitions as the statistics of a model file. A model calls `Tally.add` or sets
`TimeWeighted.value` at nearly every step, so these two let the usual kind of number through with a quick
test, and give any other value the full check of `_finite`.
"""

import math
import numbers
import sys
import warnings
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Protocol, Self
from weakref import WeakSet

from worldviews.errors import SimulationError, bad_value
from worldviews.rules import fields
from worldviews.stats.spreads import GrowingBins
from worldviews.support.tables import Block, Displayed, Grid, format_value

_BATCH = 1024  # A histogram without edges collects this many observations before it bins them with numpy.
_BAR = 40  # the length of a histogram's longest bar, in characters
# `TimeWeighted` skips the full check for an integer below this bound, which surely fits in a float. The bound
# is low because Python compares small integers fastest.
_SMALL = 1 << 29


class HasNow(Protocol):
    """An engine, a SimPy environment or the state of an event graph."""

    @property
    def now(self) -> float: ...


def with_now(engine: HasNow) -> HasNow:
    """Return `engine`, or raise if it has no clock to read."""
    if not hasattr(engine, "now"):
        raise bad_value(engine, "must be the engine whose clock is to be read", "engine")
    return engine


def is_finite(value: Any) -> bool:
    """Whether `value` is a number that a finite float can hold."""
    if isinstance(value, int):
        return abs(value) <= sys.float_info.max
    return isinstance(value, (float, numbers.Real)) and math.isfinite(value)


def _finite(value: Any, name: str) -> Any:
    """Return `value`, or raise an error that blames the statistic called `name`."""
    if is_finite(value):
        return value
    raise SimulationError(f"{name} is given {value!r}, which is not a finite number")


class Statistic(Displayed):
    """The base of the statistics, which a run resets at the end of its warm-up.

    To find them, a run builds its model inside a `collecting` block. Each new statistic adds itself to that
    block's set. It does so in `__new__`, because a copy of a statistic does not pass through `__init__`.
    """

    def __new__(cls, *args: Any, **options: Any) -> Self:
        statistic = super().__new__(cls)
        if _collections:
            _collections[-1].add(statistic)
        return statistic

    def reset(self) -> None:
        raise NotImplementedError


# The sets of the `collecting` blocks that are open, the innermost last. This is a global and not a context
# variable, because a simulated process may run in a greenlet, which would not see the variable's value.
_collections: list[WeakSet[Statistic]] = []


@contextmanager
def collecting(made: WeakSet[Statistic]) -> Iterator[None]:
    """Add every statistic that is made within the block to `made`."""
    _collections.append(made)
    try:
        yield
    finally:
        _collections.pop()


class _Observations(Statistic):
    """The base of `Tally` and `Histogram`, which summarize the values that they are given and keep none."""

    _followers: tuple["Histogram", ...] = ()  # `add` and `reset` are passed on to each of these.

    def _new_follower(self) -> "Histogram":
        """Return a new histogram that is given every later `add` and `reset` too. The plots use this."""
        follower = Histogram()
        self._followers += (follower,)
        return follower


class Tally(_Observations):
    """Observations such as waits.

    `mean`, `min` and `max` are `None` until there is an observation, and `sd` until there are two.
    """

    def __init__(self, name: str = "the tally"):
        self.name = name
        self.reset()

    def reset(self) -> None:
        """Forget all observations, as after a warm-up."""
        self.count = 0
        self.total = 0.0
        self._running_mean = 0.0
        self._squares = 0.0  # the sum of the squared deviations from the running mean
        self._low = math.inf
        self._high = -math.inf
        for follower in self._followers:
            follower.reset()

    def add(self, value: float) -> None:
        """Observe a finite number."""
        if type(value) is not float or value - value != 0:  # For nan and inf, the difference is nan.
            value = float(_finite(value, self.name))
        self.count = count = self.count + 1
        self.total += value
        # Welford's update, in which a large mean costs no precision.
        deviation = value - self._running_mean
        self._running_mean = mean = self._running_mean + deviation / count
        self._squares += deviation * (value - mean)
        if value < self._low:
            self._low = value
        if value > self._high:
            self._high = value
        for follower in self._followers:
            follower.add(value)

    @property
    def mean(self) -> float | None:
        """The mean of the observations, or `None` without any."""
        if not self.count:
            return None
        # Rounding in the total could put the mean just outside the observations.
        return min(max(self.total / self.count, self._low), self._high)

    @property
    def sd(self) -> float | None:
        """The sample standard deviation, with n - 1 in the divisor."""
        return math.sqrt(self._squares / (self.count - 1)) if self.count > 1 else None

    @property
    def min(self) -> float | None:
        """The least observation, or `None` without any."""
        return self._low if self.count else None

    @property
    def max(self) -> float | None:
        """The greatest observation, or `None` without any."""
        return self._high if self.count else None

    def tables(self) -> list[Block]:
        keys = ("count", "mean", "sd", "min", "max")
        return [Grid("", ("", *keys), [(self.name, *(getattr(self, key) for key in keys))])]

    def __bool__(self) -> bool:
        # A tally is always true, or `if waits: waits.add(x)` would never fill it. The author may have meant
        # to ask whether it is empty, as one does of a list, so an empty tally gives a warning.
        if not self.count:
            warnings.warn(f"{self.name} is true though empty; test its count, or `is not None`", stacklevel=2)
        return True

    def __repr__(self) -> str:
        return f"<Tally of {self.count:,}, mean {format_value(self.mean)}>"


class TimeWeighted(Statistic):
    """A level such as a queue's length: assign to `value`. A value that lasts no time counts for nothing.

    The figures run up to the engine's present. `mean`, `min` and `max` are `None` until time has passed.
    In a condition, or when it is compared with a number by `==`, it stands for its present value.
    """

    def __init__(self, engine: HasNow, value: float = 0, name: str = "the level"):
        self.name = name
        self._engine = with_now(engine)
        self._value: float = _finite(value, name)
        # Another level that is reset with this one, so that the two cover the same span of time. A resource
        # sets this, because its utilization divides one level, the busy units, by another, the capacity.
        self._reset_too: TimeWeighted | None = None
        self.reset()

    def reset(self) -> None:
        """Count anew from now, as after a warm-up. The value stays."""
        self._start = self._engine.now
        self._changed = self._start  # when the present value was set
        # These three cover the time from `_start` to `_changed`, and so leave out the present value.
        self._area = 0.0
        self._low = math.inf
        self._high = -math.inf
        if self._reset_too is not None:
            self._reset_too.reset()

    def _set(self, value: float) -> None:
        if type(value) is not int or not -_SMALL < value < _SMALL:
            _finite(value, self.name)
        now = self._engine.now
        if now != self._changed:
            previous = self._value
            self._area += previous * (now - self._changed)
            if previous < self._low:
                self._low = previous
            if previous > self._high:
                self._high = previous
            self._changed = now
        self._value = value

    if TYPE_CHECKING:
        value: float
    else:
        # `attrgetter` is faster than a getter written in Python.
        value = property(attrgetter("_value"), _set, doc="The present level.")

    def _so_far(self) -> tuple[float, float, float]:
        """The area, the lowest and the highest, with the present value counted up to now."""
        value = self._value
        lasted = self._engine.now - self._changed
        if not lasted:
            return self._area, self._low, self._high
        return self._area + value * lasted, min(self._low, value), max(self._high, value)

    @property
    def area(self) -> float:
        """The integral of `value` over time, up to now."""
        area, _, _ = self._so_far()
        return area

    @property
    def mean(self) -> float | None:
        """The mean over time, or `None` if no time has passed."""
        length = self._engine.now - self._start
        return self.area / length if length else None

    @property
    def min(self) -> float | None:
        """The least value that lasted any time, or `None` if no time has passed."""
        _, lowest, _ = self._so_far()
        return lowest if self._engine.now > self._start else None

    @property
    def max(self) -> float | None:
        """The greatest value that lasted any time, or `None` if no time has passed."""
        _, _, highest = self._so_far()
        return highest if self._engine.now > self._start else None

    def tables(self) -> list[Block]:
        row = (self.name, self.mean, self.min, self.max, self.value)
        return [Grid("", ("", "mean over time", "min", "max", "now"), [row])]

    def __bool__(self) -> bool:
        # The author of `if level:` may have meant `if level is not None:`. The two differ only at 0.
        if not self._value:
            warnings.warn(f"{self.name} is 0, and so false; test its value, or `is not None`", stacklevel=2)
        return bool(self._value)

    def __eq__(self, other: object) -> bool:
        return self._value == other if isinstance(other, numbers.Real) else NotImplemented

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<TimeWeighted at {format_value(self.value)}, mean {format_value(self.mean)}>"


class Histogram(_Observations):
    """Counts of observations in bins that hold their lower edge and not their upper one.

    Without `edges`, there are at most 32 equal bins from 0 up, as in the statistics of a model file. Their
    width is a power of two, and doubles as larger values come. `below` and `above` count the observations
    that are outside all bins.
    """

    def __init__(self, name: str = "the histogram", edges: Iterable[float] | None = None):
        if not isinstance(name, str):
            raise bad_value(name, "must be text; give the bins as edges=[...]", "name")
        self.name = name
        self._edges = None if edges is None else fields.validate_at("edges", fields.array(fields.real), edges)
        if self._edges and (len(self._edges) < 2 or any(a >= b for a, b in pairwise(self._edges))):
            raise bad_value(self._edges, "must be two or more numbers, each above the one before", "edges")
        self.reset()

    def reset(self) -> None:
        """Forget all observations, as after a warm-up."""
        self.below = self.above = 0
        # With edges, `_counts` has the count of each bin. Without edges, observations collect in `_batch`,
        # and are moved from there to `_bins` when it is full or when the counts are read.
        self._counts = [0] * (len(self._edges) - 1 if self._edges else 0)
        self._batch: list[float] = []
        self._bins = GrowingBins()
        for follower in self._followers:
            follower.reset()

    def add(self, value: float) -> None:
        """Count a finite number in its bin."""
        value = float(_finite(value, self.name))
        if value < (self._edges[0] if self._edges else 0):
            self.below += 1
        elif self._edges is None:
            self._batch.append(value)
            if len(self._batch) == _BATCH:
                self._bin_batch()
        elif value >= self._edges[-1]:
            self.above += 1
        else:
            self._counts[bisect_right(self._edges, value) - 1] += 1
        for follower in self._followers:
            follower.add(value)

    def _bin_batch(self) -> None:
        self._bins.add(self._batch)
        self._batch = []

    def _total(self) -> int:
        """The number of observations, within the bins or outside them."""
        return self.below + sum(self.counts) + self.above

    @property
    def counts(self) -> list[int]:
        """The number of observations in each bin."""
        if self._edges:
            return list(self._counts)
        self._bin_batch()
        _, counts = self._bins.width_and_counts()
        return counts

    @property
    def edges(self) -> list[float]:
        """The bounds of the bins, one more than there are bins."""
        if self._edges:
            return list(self._edges)
        self._bin_batch()
        width, counts = self._bins.width_and_counts()
        return [index * width for index in range(len(counts) + 1)]

    def __repr__(self) -> str:
        return f"<Histogram of {self._total():,}>"

    def tables(self) -> list[Block]:
        edges = [-math.inf, *self.edges, math.inf]
        counts = [self.below, *self.counts, self.above]
        greatest_count = max(*counts, 1)
        rows = []
        for (low, high), count in zip(pairwise(edges), counts, strict=True):
            is_unbounded = not math.isfinite(high - low)
            if is_unbounded and count == 0:
                continue
            bar = "#" * math.ceil(_BAR * count / greatest_count)
            rows.append((low, high, count, bar))
        # No column of labels comes before the numbers, and one column of notes, the bars, comes after them.
        return [Grid(self.name, ("from", "below", "count", ""), rows, labels=0, notes=1)]
