"""The figures of a tally, or of several pooled: mean, spread, histogram and service levels."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from worldviews.jit.tables import Tables
from worldviews.model import Model
from worldviews.stats.ledger.posting import widen
from worldviews.stats.ledger.structs import (
    BINS,
    CELL_BITS,
    CELLS_PER_OCTAVE,
    FINEST_SCALE,
    OCTAVES,
    Histogram,
    Sums,
    Tally,
)
from worldviews.stats.service_levels import percentile_key, within_key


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
        tallies, count = self._tallies, self.count
        if not count:
            return None, None, None, None
        low, high = min(tally.low for tally in tallies), max(tally.high for tally in tallies)
        # Rounding must not carry a mean outside its own extremes.
        mean = min(max(sum(tally.total for tally in tallies) / count, low), high)
        if count == 1:
            return mean, None, low, high
        # Every tally's deviations are moved to one centre, and then to the mean.
        deviations = squares = 0.0
        for tally in tallies:
            shift = tally.centre - mean
            deviations += tally.deviations + tally.count * shift
            squares += tally.squares + shift * (2 * tally.deviations + tally.count * shift)
        squares = max(squares - deviations * deviations / count, 0.0)
        return mean, math.sqrt(squares / (count - 1)) if low < high else 0.0, low, high

    @cached_property
    def _histogram(self) -> tuple[float, list[int]]:
        highest = max((tally.high for tally in self._tallies), default=0.0)
        return _pooled_bins([tally.histogram for tally in self._tallies], highest)

    def _within(self, field: str) -> list[int]:
        limits = len(self._model.within)
        if not limits:
            return []
        counts = self._tables.array("within")[field]
        return [sum(counts.item(tally.number * limits + n) for tally in self._tallies) for n in range(limits)]

    def _cells(self) -> tuple[NDArray[Any], ...]:
        """For the cells that were hit, in order: the number of observations up to each, its low, its high."""
        numbers = [tally.number for tally in self._tallies]
        firsts = self._tables.array("octaves").reshape(-1, OCTAVES)[numbers]
        rows = (firsts[firsts != 0, np.newaxis] + np.arange(CELLS_PER_OCTAVE)).ravel()
        cells = self._tables.array("cells")
        rows = rows[cells["count"][rows] != 0]
        counts, lows, highs = cells["count"][rows], np.abs(cells["low"][rows]), cells["high"][rows]
        if len(numbers) > 1:
            order = lows.argsort()
            _, starts = np.unique(lows[order].view(np.int64) >> (52 - CELL_BITS), return_index=True)
            counts = np.add.reduceat(counts[order], starts)
            highs = np.maximum.reduceat(highs[order], starts)
            lows = lows[order][starts]
        return counts.cumsum(), lows, highs


class GrowingBins:
    """A histogram like those of the statistics, for any numbers from 0 up."""

    def __init__(self) -> None:
        self._histogram = Histogram(scale=FINEST_SCALE)
        self._highest = 0.0

    def add(self, values: Sequence[float]) -> None:
        self._highest = max([self._highest, *values])
        widen(self._histogram, self._highest)
        bins = (np.array(values) * self._histogram.scale).astype(np.intp)
        for index, count in enumerate(np.bincount(bins).tolist()):
            self._histogram.counts[index] += count

    def width_and_counts(self) -> tuple[float, list[int]]:
        return _pooled_bins([self._histogram], self._highest)


def _pooled_bins(histograms: Sequence[Histogram], highest: float) -> tuple[float, list[int]]:
    """The widest of their bins, and the counts of them all in such bins, up to the last count above 0."""
    scale = min((histogram.scale for histogram in histograms), default=1.0)
    if len(histograms) == 1:
        counts = _counts_of(histograms[0])
    else:
        counts = [0] * BINS
        for histogram in histograms:
            narrowing = scale / histogram.scale
            for index, count in enumerate(_counts_of(histogram)):
                counts[int(index * narrowing)] += count
    while counts and not counts[-1]:
        counts.pop()
    return 1 / scale if highest > 0 else 1.0, counts


def _counts_of(histogram: Histogram) -> list[int]:
    array: Any = histogram.counts
    return list(array[:])  # ctypes copies a slice far sooner than it iterates


def _percentile(cells: tuple[NDArray[Any], ...], percent: float) -> float | None:
    """To within 0.4%, the least observation that at least `percent` of them do not exceed."""
    reached, lows, highs = cells
    if not len(reached):
        return None
    rank = max(math.ceil(_as_share(percent) * reached.item(-1)), 1)
    index = int(reached.searchsorted(rank))
    count = reached.item(index) - (reached.item(index - 1) if index else 0)
    low, high = float(lows[index]), float(highs[index])
    # The observations of a cell are taken to be evenly spread.
    above: int = reached.item(index) - rank
    return low if above == count - 1 else high - (high - low) * above / int(count - 1)


@cache
def _as_share(percent: float) -> Fraction:
    return Fraction(repr(percent)) / 100
