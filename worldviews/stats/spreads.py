"""The figures of observed waits or times: mean, standard deviation, histogram and service levels.

A run does not keep its observations. For each station and source, its *ledger* keeps a `Tally` of running
sums instead. `Spread` pools one or more tallies, and works out the figures from those sums. Besides the sums
for the mean and the variance, a tally has:

- a histogram of `BINS` equal bins from 0 up, whose width is a power of two and doubles as larger values come;
- a count of the observations within each limit of the model's `within`, in the ledger's table "within";
- for percentiles, counts in many narrow ranges of values, called *cells*. Each *octave* (1 to 2, 2 to 4 and
  so on) is cut into 256 cells, which are consecutive rows of the table "cells".
"""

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
    """The cells that hold any observation, in ascending order, as three arrays."""

    cumulative: NDArray[Any]  # the number of observations in each cell and all before it
    lows: NDArray[Any]  # the least observation in each cell
    highs: NDArray[Any]  # the greatest


class Spread:
    """The observations of some tallies taken together.

    `tables` are the ledger's. `name` is "wait" or "time", and goes into the figures' keys, as in "mean_wait".
    """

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
        """The share of observations within each limit of the model's `within`, and the percentiles."""
        levels: dict[str, float | None] = {}
        for limit, count in zip(self._model.within, self._counts_within("observed"), strict=True):
            levels[within_key(self._name, limit)] = count / self.count if self.count else None
        if self._model.percentiles:
            cells = self._filled_cells()
            for percent in self._model.percentiles:
                levels[percentile_key(self._name, percent)] = _percentile(cells, percent)
        return levels

    @cached_property
    def served_within(self) -> dict[str, float | None]:
        """For waits: the number of jobs `offered`, and the share of them that started within each limit.

        The jobs offered are all that started, reneged, balked or were lost.
        """
        if not self._model.within:
            return {}
        levels: dict[str, float | None] = {"offered": self._offered}
        for limit, count in zip(self._model.within, self._counts_within("served"), strict=True):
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
        # Each tally has the sums of d and of d², where d is an observation less the tally's own `centre`.
        # The deviation from the common mean is d + shift, whose sums follow from those two.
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

    def _counts_within(self, field: str) -> list[int]:
        """For each of the model's limits, the number of observations that are within it.

        `field` is "observed" to count them all, or "served" to count only the waits that ended in a start.
        """
        limit_count = len(self._model.within)
        if not limit_count:
            return []
        counts = self._tables.array("within")[field]
        # The table has the tallies in order of their numbers, and each tally has one row for each limit.
        first_rows = [tally.number * limit_count for tally in self._tallies]
        return [sum(counts.item(first + offset) for first in first_rows) for offset in range(limit_count)]

    def _filled_cells(self) -> _Cells:
        # For each tally and octave, the table "octaves" has the row of its first cell, or 0 if it has none.
        tally_numbers = [tally.number for tally in self._tallies]
        first_rows = self._tables.array("octaves").reshape(-1, OCTAVES)[tally_numbers]
        first_rows = first_rows[first_rows != 0]
        rows = (first_rows[:, np.newaxis] + np.arange(CELLS_PER_OCTAVE)).ravel()  # all those octaves' cells
        cells = self._tables.array("cells")
        rows = rows[cells["count"][rows] != 0]
        counts = cells["count"][rows]
        lows = np.abs(cells["low"][rows])  # this turns -0.0 into 0.0, since merging compares their bits
        highs = cells["high"][rows]
        if len(tally_numbers) > 1:
            counts, lows, highs = _merge_cells(counts, lows, highs)
        return _Cells(counts.cumsum(), lows, highs)


def _merge_cells(counts: NDArray[Any], lows: NDArray[Any], highs: NDArray[Any]) -> tuple[NDArray[Any], ...]:
    """Sort the cells of several tallies, and merge those that cover the same range of values."""
    order = lows.argsort()
    counts, lows, highs = counts[order], lows[order], highs[order]
    # All the floats of one range begin with the same bits: the exponent, and CELL_BITS of the fraction.
    leading_bits = lows.view(np.int64) >> (FRACTION_BITS - CELL_BITS)
    _, range_starts = np.unique(leading_bits, return_index=True)
    # `reduceat` combines the entries from each start up to the next.
    merged_counts = np.add.reduceat(counts, range_starts)
    merged_highs = np.maximum.reduceat(highs, range_starts)
    return merged_counts, lows[range_starts], merged_highs


class GrowingBins:
    """A histogram of any numbers from 0 up, with bins like a tally's. Models written in Python use it."""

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
    """Merge `histograms` into the widest of their bins, and return that width and the counts.

    `highest` is the greatest value in any of them. If it is 0 the bins were never widened from their tiny
    first width, so a width of 1 is reported instead.
    """
    bins_per_unit = min((histogram.bins_per_unit for histogram in histograms), default=1.0)
    if len(histograms) == 1:
        counts = _counts_of(histograms[0])
    else:
        counts = [0] * BINS
        for histogram in histograms:
            # Widths are powers of two, so each narrower bin lies wholly within one of the pooled bins.
            width_ratio = bins_per_unit / histogram.bins_per_unit
            for index, count in enumerate(_counts_of(histogram)):
                counts[int(index * width_ratio)] += count
    while counts and not counts[-1]:  # empty bins at the top are dropped
        counts.pop()
    width = 1 / bins_per_unit if highest > 0 else 1.0
    return width, counts


def _counts_of(histogram: Histogram) -> list[int]:
    array: Any = histogram.counts
    return list(array[:])  # slicing a ctypes array is far quicker than iterating over it


def _percentile(cells: _Cells, percent: float) -> float | None:
    """Estimate the least observation that is not exceeded by `percent` of all the observations.

    The estimate lies in the right cell, so it is off by at most 1 part in 256. Ranks count from 1.
    """
    cumulative = cells.cumulative
    if not len(cumulative):
        return None
    rank = max(math.ceil(_as_share(percent) * cumulative.item(-1)), 1)
    # Find the cell that holds this rank, and the ranks of that cell's first and last observations.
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
    """`percent` / 100 exactly. In floats, 7% of 100 observations is just over 7, and would give rank 8."""
    return Fraction(repr(percent)) / 100
