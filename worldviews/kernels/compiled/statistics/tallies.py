"""What `Tallies.add` does, to be compiled: the same terms in the same order, and so the same bits."""

from worldviews.jit.structs import Inline, Row, Struct, lay_out, seldom, truncate
from worldviews.stats.tallies import BINS


class Batch(Struct):
    """The sums of one key's observations in the present chunk."""

    count: int
    total: float
    low: float  # this and `high` are those of all chunks
    high: float
    mean: float
    excess: float
    squares: float
    scale: float  # 1 / the bins' width
    bins: Row[int]


class Observation(Struct):
    batch: Batch
    value: float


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
    batches: Row[Inline[Batch]]
    observations: Row[Inline[Observation]]
    observed: int


lay_out(Batch, Observation, Tally)


def greater(one: float, other: float) -> float:
    return one if one > other else other


def observe(tally: Tally, key: int, value: float) -> None:
    batch, observation = tally.batches[key], tally.observations[tally.observed]
    observation.batch, observation.value = batch, value
    tally.observed += 1
    batch.count += 1
    batch.total += value
    if value < batch.low:
        batch.low = value
    if value > batch.high:
        batch.high = value


@seldom
def merge(tally: Tally) -> None:
    """Take in the chunk's observations, now that their means and their highest are known."""
    for key in range(tally.size):
        batch = tally.batches[key]
        if batch.count:
            batch.mean = batch.total / batch.count
            tally.low[key], tally.high[key] = batch.low, batch.high
            tally.exponent[key] += _widen_bins(batch)
    for index in range(tally.observed):
        batch, value = tally.observations[index].batch, tally.observations[index].value
        deviation = value - batch.mean
        batch.excess += deviation
        batch.squares += deviation * deviation
        batch.bins[truncate(value * batch.scale) & BINS - 1] += 1
    tally.observed = 0
    for key in range(tally.size):
        batch, old, new = tally.batches[key], tally.count[key], tally.batches[key].count
        if new:
            correction = batch.excess / new
            squares = greater(batch.squares - batch.excess * correction, 0.0)
            shift, share = batch.mean + correction - tally.mean[key], new / (old + new)
            tally.squares[key] += squares + shift * shift * (old * share)
            tally.mean[key] += shift * share
            tally.count[key] += new
            tally.total[key] += batch.total
            batch.count, batch.total, batch.excess, batch.squares = 0, 0.0, 0.0, 0.0


def _widen_bins(batch: Batch) -> int:
    """Gives the number of doublings."""
    doublings = 0
    while batch.high * batch.scale >= BINS:
        batch.scale *= 0.5
        doublings += 1
    for index in range(1, BINS if doublings else 0):
        count = batch.bins[index]
        batch.bins[index] = 0
        batch.bins[index >> doublings if doublings < BINS else 0] += count
    return doublings
