"""What `Tallies.add` does, to be compiled: the same terms in the same order, and so the same bits."""

from math import trunc

from worldviews.kernels.compiled.jit.structs import Int16, Row, Struct, lay_out
from worldviews.stats.tallies import BINS


class Tally(Struct):
    """The arrays of `Tallies`, and the observations of the present chunk."""

    size: int
    count: Row[int]
    total: Row[float]
    mean: Row[float]
    squares: Row[float]
    low: Row[float]
    high: Row[float]
    exponent: Row[int]
    bins: Row[int]
    scale: Row[float]  # 1 / the bins' width
    observed: int
    keys: Row[Int16]
    values: Row[float]
    new_count: Row[int]
    new_total: Row[float]
    new_mean: Row[float]
    new_excess: Row[float]
    new_squares: Row[float]


lay_out(Tally)


def greater(one: float, other: float) -> float:
    return one if one > other else other


def observe(tally: Tally, key: int, value: float) -> None:
    tally.keys[tally.observed] = key
    tally.values[tally.observed] = value
    tally.observed += 1
    tally.new_count[key] += 1
    tally.new_total[key] += value
    if value < tally.low[key]:
        tally.low[key] = value
    if value > tally.high[key]:
        tally.high[key] = value


def merge(tally: Tally) -> None:
    """Take in the chunk's observations, now that their means and their highest are known."""
    for key in range(tally.size):
        if tally.new_count[key]:
            tally.new_mean[key] = tally.new_total[key] / tally.new_count[key]
            _widen_bins(tally, key)
    for index in range(tally.observed):
        key, value = tally.keys[index], tally.values[index]
        deviation = value - tally.new_mean[key]
        tally.new_excess[key] += deviation
        tally.new_squares[key] += deviation * deviation
        tally.bins[key * BINS + (trunc(value * tally.scale[key]) & BINS - 1)] += 1
    tally.observed = 0
    for key in range(tally.size):
        old, new = tally.count[key], tally.new_count[key]
        if new:
            correction = tally.new_excess[key] / new
            squares = greater(tally.new_squares[key] - tally.new_excess[key] * correction, 0.0)
            shift, share = tally.new_mean[key] + correction - tally.mean[key], new / (old + new)
            tally.squares[key] += squares + shift * shift * (old * share)
            tally.mean[key] += shift * share
            tally.count[key] += new
            tally.total[key] += tally.new_total[key]
            tally.new_count[key] = 0
            tally.new_total[key] = tally.new_excess[key] = tally.new_squares[key] = 0.0


def _widen_bins(tally: Tally, key: int) -> None:
    doublings = 0
    while tally.high[key] * tally.scale[key] >= BINS:
        tally.scale[key] *= 0.5
        doublings += 1
    if doublings:
        tally.exponent[key] += doublings
        for index in range(1, BINS):
            count = tally.bins[key * BINS + index]
            tally.bins[key * BINS + index] = 0
            tally.bins[key * BINS + (index >> doublings if doublings < BINS else 0)] += count
