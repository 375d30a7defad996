"""Percentiles of many series of observations, in memory that does not grow with their number."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

_MANTISSA_BITS = 8  # a bin's ends differ by at most 1 part in 256
_BIN_BITS = 11 + _MANTISSA_BITS


class Quantiles:
    """Histograms whose bins are the floats that begin with the same bits, so their width is relative.

    Only bins that have been hit are kept, each with its count and its lowest and highest value.
    """

    def __init__(self) -> None:
        self.bins = np.empty(0, np.int64)  # sorted; the series' key, then the leading bits
        self.count = np.empty(0, np.int64)
        self.low, self.high = np.empty(0), np.empty(0)

    def add(self, keys: NDArray[np.intp], values: NDArray[np.float64]) -> None:
        hit = keys.astype(np.int64) << _BIN_BITS | np.abs(values).view(np.int64) >> 52 - _MANTISSA_BITS
        bins, which = np.unique(hit, return_inverse=True)
        at = np.searchsorted(self.bins, bins)
        new = np.append(self.bins, -1)[at] != bins
        if new.any():
            self.bins, self.count = (
                np.insert(self.bins, at[new], bins[new]),
                np.insert(self.count, at[new], 0),
            )
            self.low, self.high = np.insert(self.low, at[new], math.inf), np.insert(self.high, at[new], 0)
            at = np.searchsorted(self.bins, bins)
        self.count[at] += np.bincount(which)
        np.minimum.at(self.low, at[which], values)
        np.maximum.at(self.high, at[which], values)

    def percentiles(self, key: int, percents: Sequence[float]) -> list[float | None]:
        """For each p, to within 0.4%, the least observation that at least p% of them do not exceed."""
        first, last = np.searchsorted(self.bins, [key << _BIN_BITS, key + 1 << _BIN_BITS]).tolist()
        reached = self.count[first:last].cumsum()
        if first == last:
            return [None] * len(percents)
        found: list[float | None] = []
        for percent in percents:
            rank = max(math.ceil(Fraction(repr(percent)) * int(reached[-1]) / 100), 1)
            index = int(np.searchsorted(reached, rank))
            count, low, high = (column[first + index].item() for column in (self.count, self.low, self.high))
            above = int(reached[index]) - rank  # observations of this bin, taken to be evenly spread
            found.append(low if above == count - 1 else high - (high - low) * above / (count - 1))
        return found
