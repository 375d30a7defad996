"""Tallies of observations, many side by side, updated a chunk at a time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

_BIN_BITS = 5
BINS = 1 << _BIN_BITS
_NARROWEST = -1000  # as an exponent of 2


class Tallies:
    """For each of `size` keys: count, mean, spread, extremes and a histogram of values from 0 up.

    Each chunk's squares are taken about its own mean and merged by the formula of Chan, Golub and LeVeque,
    so a large mean costs no precision. A histogram's bins are a power of two wide, and pair up whenever a
    value outgrows them, so the range need not be known beforehand.
    """

    def __init__(self, size: int):
        self.count = np.zeros(size, np.int64)
        self.total = np.zeros(size)
        self.mean = np.zeros(size)  # free of the rounding that piles up in `total`
        self.squares = np.zeros(size)  # about the mean
        self.low = np.full(size, math.inf)
        self.high = np.full(size, -math.inf)
        self.exponent = np.full(size, _NARROWEST, np.int64)  # of the bins' width
        self.bins = np.zeros((size, BINS), np.int64)

    def add(self, keys: NDArray[np.intp], values: NDArray[np.float64]) -> None:
        if not len(values):
            return
        size = len(self.count)
        count = np.bincount(keys, minlength=size)
        total = np.bincount(keys, values, size)
        rough = total / np.maximum(count, 1)
        deviations = values - rough[keys]
        excess = np.bincount(keys, deviations, size)  # 0 but for the rounding of a long sum
        correction = excess / np.maximum(count, 1)
        squares = np.maximum(np.bincount(keys, deviations * deviations, size) - excess * correction, 0.0)
        self.merge(count, total, rough + correction, squares)
        np.minimum.at(self.low, keys, values)
        np.maximum.at(self.high, keys, values)
        self.widen_bins()
        positions = (values * np.ldexp(1.0, -self.exponent)[keys]).astype(np.intp)
        cells = keys * BINS + np.clip(positions, 0, BINS - 1)
        self.bins += np.bincount(cells, minlength=size * BINS).reshape(size, BINS)

    def merge(
        self, count: NDArray[Any], total: NDArray[Any], mean: NDArray[Any], squares: NDArray[Any]
    ) -> None:
        """Take in the counts, sums, means and squares of more observations."""
        shift, share = mean - self.mean, count / np.maximum(self.count + count, 1)
        self.squares += squares + shift * shift * (self.count * share)
        self.mean += shift * share
        self.count += count
        self.total += total

    def widen_bins(self) -> None:
        """Make each histogram reach its highest value."""
        needed = np.where(self.high > 0, np.frexp(self.high)[1] - _BIN_BITS, _NARROWEST)
        for key in np.flatnonzero(needed > self.exponent).tolist():
            self.bins[key] = _paired(self.bins[key], int(needed[key] - self.exponent[key]))
            self.exponent[key] = needed[key]

    def sums(self) -> Iterator[NDArray[Any]]:
        yield from (self.count, self.total, self.squares, self.low, self.high)

    def pooled(self, keys: NDArray[np.bool_] | slice = slice(None)) -> "Tallies":
        """One tally of the observations of `keys`, by default all."""
        pool, count, mean = Tallies(1), self.count[keys], self.mean[keys]
        pool.count[0], pool.total[0] = count.sum(), self.total[keys].sum()
        pool.mean[0] = (mean * (count / max(int(pool.count[0]), 1))).sum()
        shift = mean - pool.mean
        pool.squares[0] = (self.squares[keys] + count * shift * shift).sum()
        pool.low[0], pool.high[0] = (
            self.low[keys].min(initial=math.inf),
            self.high[keys].max(initial=-math.inf),
        )
        pool.exponent[0] = self.exponent[keys].max(initial=_NARROWEST)
        for bins, exponent in zip(self.bins[keys][count > 0], self.exponent[keys][count > 0], strict=True):
            pool.bins[0] += _paired(bins, int(pool.exponent[0] - exponent))
        return pool

    def summary(self, key: int, name: str) -> dict[str, Any]:
        """The keys `mean_NAME`, `sd_NAME`, `min_NAME`, `max_NAME` and `NAME_histogram`."""
        count = int(self.count[key])
        low, high = float(self.low[key]), float(self.high[key])
        return {
            # Rounding must not carry a mean outside its own extremes.
            f"mean_{name}": min(max(float(self.total[key]) / count, low), high) if count else None,
            f"sd_{name}": math.sqrt(self.squares[key] / (count - 1)) * (low < high) if count > 1 else None,
            f"min_{name}": low if count else None,
            f"max_{name}": high if count else None,
            f"{name}_histogram": {
                "width": math.ldexp(1.0, int(self.exponent[key])) if high > 0 else 1.0,
                "counts": np.trim_zeros(self.bins[key], "b").tolist() if count else [],
            },
        }


def _paired(bins: NDArray[np.int64], doublings: int) -> NDArray[np.int64]:
    wider = np.zeros(BINS, np.int64)
    group = 1 << min(doublings, _BIN_BITS)
    wider[: BINS // group] = bins.reshape(-1, group).sum(axis=1)
    return wider
