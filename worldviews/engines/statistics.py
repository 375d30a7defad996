"""Statistics for models written directly on an engine, defined as for a model file."""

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

from worldviews.errors import SimulationError, refuse
from worldviews.rules import fields
from worldviews.stats.spreads import GrowingBins
from worldviews.support.tables import Block, Displayed, Grid, format_value

_BATCH = 1024  # A histogram without edges bins so many observations at a time.
_BAR = 40  # the length of a histogram's longest bar, in characters
_SMALL = 1 << 29  # whole numbers below this need no check, and Python compares them fastest


class HasNow(Protocol):
    """An engine, a SimPy environment or the state of an event graph."""

    @property
    def now(self) -> float: ...


def with_now(engine: HasNow) -> HasNow:
    if not hasattr(engine, "now"):
        raise refuse(engine, "must be the engine whose clock is to be read", "engine")
    return engine


def is_finite(value: Any) -> bool:
    if isinstance(value, int):
        return abs(value) <= sys.float_info.max
    return isinstance(value, (float, numbers.Real)) and math.isfinite(value)


def _finite(value: Any, name: str) -> Any:
    if is_finite(value):
        return value
    raise SimulationError(f"{name} is given {value!r}, which is not a finite number")


class Statistic(Displayed):
    """What a warm-up resets. Each joins the set that is `collecting` when it is made or copied."""

    def __new__(cls, *args: Any, **options: Any) -> Self:
        statistic = super().__new__(cls)
        if _collections:
            _collections[-1].add(statistic)
        return statistic

    def reset(self) -> None:
        raise NotImplementedError


# A context variable would not reach a plain-function process, since each greenlet has its own context.
_collections: list[WeakSet[Statistic]] = []


@contextmanager
def collecting(made: WeakSet[Statistic]) -> Iterator[None]:
    """Add every statistic that is made within the block to `made`."""
    _collections.append(made)
    try:
        yield
    finally:
        _collections.pop()


class Tally(Statistic):
    """Observations such as waits. `mean`, `min` and `max` are `None` without any, and `sd` without two."""

    def __init__(self, name: str = "the tally"):
        self.name = name
        self.reset()

    def reset(self) -> None:
        """Forget all observations, as after a warm-up."""
        self.count = 0
        self.total = 0.0
        self._centre = 0.0  # the running mean
        self._squares = 0.0  # the sum of the squared deviations from it
        self._low, self._high = math.inf, -math.inf

    def add(self, value: float) -> None:
        """Observe a finite number."""
        if type(value) is not float or value - value != 0:  # The second test catches nan and inf.
            value = float(_finite(value, self.name))
        self.count = count = self.count + 1
        self.total += value
        # Welford's update, in which a large mean costs no precision.
        shift = value - self._centre
        self._centre = centre = self._centre + shift / count
        self._squares += shift * (value - centre)
        if value < self._low:
            self._low = value
        if value > self._high:
            self._high = value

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
        # Were an empty one false, `if waits: waits.add(x)` would never fill it.
        if not self.count:
            warnings.warn(f"{self.name} is true though empty; test its count, or `is not None`", stacklevel=2)
        return True

    def __repr__(self) -> str:
        return f"<Tally of {self.count:,}, mean {format_value(self.mean)}>"


class TimeWeighted(Statistic):
    """A level such as a queue's length: assign to `value`. A value that lasts no time counts for nothing.

    The figures run up to the engine's present. `mean`, `min` and `max` are `None` until time has passed.
    Its truth, and whether it equals a number, are those of its value.
    """

    def __init__(self, engine: HasNow, value: float = 0, name: str = "the level"):
        self.name = name
        self._engine = with_now(engine)
        self._value: float = _finite(value, name)
        self._reset_too: TimeWeighted | None = None  # one that must cover the same span of time
        self.reset()

    def reset(self) -> None:
        """Count anew from now, as after a warm-up. The value stays."""
        self._start = self._changed = self._engine.now
        self._area, self._low, self._high = 0.0, math.inf, -math.inf
        if self._reset_too is not None:
            self._reset_too.reset()

    def _set(self, value: float) -> None:
        if type(value) is not int or not -_SMALL < value < _SMALL:
            _finite(value, self.name)
        now = self._engine.now
        if now != self._changed:
            past = self._value
            self._area += past * (now - self._changed)
            if past < self._low:
                self._low = past
            if past > self._high:
                self._high = past
            self._changed = now
        self._value = value

    if TYPE_CHECKING:
        value: float
    else:
        value = property(attrgetter("_value"), _set, doc="The present level.")  # read without a Python call

    def _so_far(self) -> tuple[float, float, float]:
        """The area, the lowest and the highest, with the present value counted up to now."""
        lasted, value = self._engine.now - self._changed, self._value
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
        if not self._value:  # Only at 0 does `if level:` differ from `if level is not None:`.
            warnings.warn(f"{self.name} is 0, and so false; test its value, or `is not None`", stacklevel=2)
        return bool(self._value)

    def __eq__(self, other: object) -> bool:
        return self._value == other if isinstance(other, numbers.Real) else NotImplemented

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<TimeWeighted at {format_value(self.value)}, mean {format_value(self.mean)}>"


class Histogram(Statistic):
    """Counts of observations in bins that hold their lower edge and not their upper one.

    Without `edges`, the bins are those of a model file's statistics: from 0, at most 32, a power of two wide.
    """

    def __init__(self, name: str = "the histogram", edges: Iterable[float] | None = None):
        if not isinstance(name, str):
            raise refuse(name, "must be text; give the bins as edges=[...]", "name")
        self.name = name
        self._edges = None if edges is None else fields.at("edges", fields.array(fields.real), edges)
        if self._edges and (len(self._edges) < 2 or any(a >= b for a, b in pairwise(self._edges))):
            raise refuse(self._edges, "must be two or more numbers, each above the one before", "edges")
        self.reset()

    def reset(self) -> None:
        """Forget all observations, as after a warm-up."""
        self.below = self.above = 0
        self._counts = [0] * (len(self._edges) - 1 if self._edges else 0)
        self._bins = GrowingBins()
        self._batch: list[float] = []

    def add(self, value: float) -> None:
        """Count a finite number in its bin."""
        value = float(_finite(value, self.name))
        if value < (self._edges[0] if self._edges else 0):
            self.below += 1
        elif self._edges is None:
            self._batch.append(value)
            if len(self._batch) == _BATCH:
                self._growing_bins()
        elif value >= self._edges[-1]:
            self.above += 1
        else:
            self._counts[bisect_right(self._edges, value) - 1] += 1

    def _growing_bins(self) -> tuple[float, list[int]]:
        """Bin the batch of observations, and return the width of the bins and their counts."""
        batch, self._batch = self._batch, []
        self._bins.add(batch)
        return self._bins.width_and_counts()

    @property
    def counts(self) -> list[int]:
        """The number of observations in each bin."""
        return list(self._counts) if self._edges else self._growing_bins()[1]

    @property
    def edges(self) -> list[float]:
        """One more than `counts`. What falls outside them is counted in `below` and `above`."""
        if self._edges:
            return list(self._edges)
        width, counts = self._growing_bins()
        return [index * width for index in range(len(counts) + 1)]

    def __repr__(self) -> str:
        return f"<Histogram of {self.below + sum(self.counts) + self.above:,}>"

    def tables(self) -> list[Block]:
        edges = [-math.inf, *self.edges, math.inf]
        counts = [self.below, *self.counts, self.above]
        bins = zip(pairwise(edges), counts, strict=True)
        # The two unbounded bins are shown only if they hold anything.
        shown = [(low, high, count) for (low, high), count in bins if count or math.isfinite(high - low)]
        most = max((count for _, _, count in shown), default=0) or 1
        rows = [(low, high, count, "#" * math.ceil(_BAR * count / most)) for low, high, count in shown]
        return [Grid(self.name, ("from", "below", "count", ""), rows, labels=0, notes=1)]
