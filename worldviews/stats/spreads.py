"""The figures of a tally, or of several pooled: mean, spread, histogram and service levels."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.jit.structs import Tables
from worldviews.model import Model
from worldviews.stats.ledger.layout import (
    BINS,
    CELL_BITS,
    CELLS_PER_OCTAVE,
    FIRST_BINS_PER_UNIT,
    FRACTION_BITS,
    OCTAVES,
    Histogram,
    Sums,
    Tally,
)
from worldviews.stats.ledger.posting import widen
from worldviews.stats.summary import percentile_key, within_key


class _Cells(NamedTuple):
    """The cells for percentiles that hold any observation, in ascending order."""

    cumulative: NDArray[Any]  # the number of observations in each cell and all before it
    lows: NDArray[Any]
    highs: NDArray[Any]


class Spread:
    """The observations of some tallies taken together. `name` says whether they are of `wait` or `time`."""

    def __init__(self, model: Model, tables: Tables[Sums], name: str, tallies: Sequence[Tally]):
        self._model = model
        self._tables = tables
        self._name = name
        self._tallies = [tally for tally in tallies if tally.count]
        self.count = sum(tally.count for tally in self._tallies)
        self._offered = sum(tally.offered for tally in tallies)

    def figures(self) -> dict[str, Any]:
        """The keys `mean_NAME`, `sd_NAME`, `min_NAME`, `max_NAME` and `NAME_histogram`."""
        mean, sd, low, high = self._moments
        width, counts = self._histogram
        return {
            f"mean_{self._name}": mean,
            f"sd_{self._name}": sd,
            f"min_{self._name}": low,
            f"max_{self._name}": high,
            f"{self._name}_histogram": {"width": width, "counts": list(counts)},
        }

    @cached_property
    def service_levels(self) -> dict[str, float | None]:
        """The share within each limit, and the percentiles."""
        levels: dict[str, float | None] = {}
        for limit, count in zip(self._model.within, self._within("observed"), strict=True):
            levels[within_key(self._name, limit)] = count / self.count if self.count else None
        if self._model.percentiles:
            cells = self._cells()
            for percent in self._model.percentiles:
                levels[percentile_key(self._name, percent)] = _percentile(cells, percent)
        return levels

    @cached_property
    def served(self) -> dict[str, float | None]:
        """For waits: the jobs `offered`, and the share of them that started within each limit."""
        if not self._model.within:
            return {}
        levels: dict[str, float | None] = {"offered": self._offered}
        for limit, count in zip(self._model.within, self._within("served"), strict=True):
            levels[within_key("served", limit)] = count / self._offered if self._offered else None
        return levels

    @cached_property
    def _moments(self) -> tuple[float | None, ...]:
        """The mean, the standard deviation, the least and the greatest."""
        tallies, count = self._tallies, self.count
        if not count:
            return None, None, None, None
        low, high = min(tally.low for tally in tallies), max(tally.high for tally in tallies)
        # Rounding must not carry a mean outside its own extremes.
        mean = min(max(sum(tally.total for tally in tallies) / count, low), high)
        if count == 1:
            return mean, None, low, high
        # Each tally has its deviations from a centre of its own. They are moved to the common mean.
        deviations = squares = 0.0
        for tally in tallies:
            shift = tally.centre - mean
            deviations += tally.deviations + tally.count * shift
            squares += tally.squares + shift * (2 * tally.deviations + tally.count * shift)
        # The deviations would sum to 0 if the mean were exact. This corrects the squares for its rounding.
        squares = max(squares - deviations * deviations / count, 0.0)
        sd = math.sqrt(squares / (count - 1)) if low < high else 0.0
        return mean, sd, low, high

    @cached_property
    def _histogram(self) -> tuple[float, list[int]]:
        highest = max((tally.high for tally in self._tallies), default=0.0)
        return _pooled_bins([tally.histogram for tally in self._tallies], highest)

    def _within(self, field: str) -> list[int]:
        """For each of the model's limits, a count of the ledger's `Within` over all the tallies."""
        limits = len(self._model.within)
        if not limits:
            return []
        counts = self._tables.array("within")[field]
        first_rows = [tally.number * limits for tally in self._tallies]  # a tally has a row for each limit
        return [sum(counts.item(first + limit) for first in first_rows) for limit in range(limits)]

    def _cells(self) -> _Cells:
        numbers = [tally.number for tally in self._tallies]
        first_cells = self._tables.array("octaves").reshape(-1, OCTAVES)[numbers]
        # An octave that is in use has a block of consecutive cells. One that is not has 0 as its first.
        rows = (first_cells[first_cells != 0, np.newaxis] + np.arange(CELLS_PER_OCTAVE)).ravel()
        cells = self._tables.array("cells")
        rows = rows[cells["count"][rows] != 0]
        counts = cells["count"][rows]
        lows = np.abs(cells["low"][rows])  # the sign bit of -0.0 would put it in a cell of its own
        highs = cells["high"][rows]
        if len(numbers) > 1:
            # Cells of different tallies are merged where their floats begin with the same bits.
            order = lows.argsort()
            leading_bits = lows[order].view(np.int64) >> (FRACTION_BITS - CELL_BITS)
            _, starts = np.unique(leading_bits, return_index=True)
            counts = np.add.reduceat(counts[order], starts)
            highs = np.maximum.reduceat(highs[order], starts)
            lows = lows[order][starts]
        return _Cells(counts.cumsum(), lows, highs)


class GrowingBins:
    """A histogram like those of the statistics, for any numbers from 0 up."""

    def __init__(self) -> None:
        self._histogram = Histogram(bins_per_unit=FIRST_BINS_PER_UNIT)
        self._highest = 0.0

    def add(self, values: Sequence[float]) -> None:
        self._highest = max([self._highest, *values])
        widen(self._histogram, self._highest)
        bins = (np.array(values) * self._histogram.bins_per_unit).astype(np.intp)
        for index, count in enumerate(np.bincount(bins).tolist()):
            self._histogram.counts[index] += count

    def width_and_counts(self) -> tuple[float, list[int]]:
        return _pooled_bins([self._histogram], self._highest)


def _pooled_bins(histograms: Sequence[Histogram], highest: float) -> tuple[float, list[int]]:
    """Merge `histograms` into the widest of their bins, and return that width and the counts."""
    scale = min((histogram.bins_per_unit for histogram in histograms), default=1.0)
    if len(histograms) == 1:
        counts = _counts_of(histograms[0])
    else:
        counts = [0] * BINS
        for histogram in histograms:
            width_ratio = (
                scale / histogram.bins_per_unit
            )  # the width of its bins over that of the pooled ones
            for index, count in enumerate(_counts_of(histogram)):
                counts[int(index * width_ratio)] += count
    while counts and not counts[-1]:  # empty bins at the top are dropped
        counts.pop()
    width = 1 / scale if highest > 0 else 1.0
    return width, counts


def _counts_of(histogram: Histogram) -> list[int]:
    array: Any = histogram.counts
    return list(array[:])  # slicing a ctypes array is far quicker than iterating over it


def _percentile(cells: _Cells, percent: float) -> float | None:
    """To within 0.4%, the least observation that at least `percent` of them do not exceed."""
    cumulative = cells.cumulative
    if not len(cumulative):
        return None
    rank = max(math.ceil(_as_share(percent) * cumulative.item(-1)), 1)
    index = int(cumulative.searchsorted(rank))
    first_rank: int = cumulative.item(index - 1) + 1 if index else 1
    last_rank: int = cumulative.item(index)
    low, high = float(cells.lows[index]), float(cells.highs[index])
    if rank == first_rank:
        return low
    # The observations of a cell are taken to be evenly spread.
    return high - (high - low) * (last_rank - rank) / (last_rank - first_rank)


@cache
def _as_share(percent: float) -> Fraction:
    return Fraction(repr(percent)) / 100
