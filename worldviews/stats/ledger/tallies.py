"""The two kinds of sum: levels over time, and tallies of observations."""

from worldviews.jit.structs import Inline, Row, cold, ordinal, spacing, truncate
from worldviews.stats.ledger.structs import (
    BINS,
    CELL_BITS,
    CELLS_PER_OCTAVE,
    OCTAVES,
    TALLIES_PER_RECORD,
    Histogram,
    Level,
    Sums,
    Tally,
    Within,
)


def move(level: Level, now: float, change: int) -> None:
    value = level.value
    if value > level.high and now > level.since:
        level.high = value
    level.area += value * (now - level.since)
    level.since = now
    level.value = value + change


def area_at(level: Level, time: float) -> float:
    return level.area + level.value * (time - level.since)


def observe(sums: Sums, tally: Tally, begin: float, end: float, served: bool) -> None:
    """Count the span from `begin` to `end`. A wait that ends in a start is `served`."""
    value = end - begin
    tally.total += value
    if tally.count & (tally.count + 1) == 0:  # this is observation 1, 2, 4, 8 and so on
        _recentre(tally, tally.total / (tally.count + 1))
    tally.count += 1
    deviation = value - tally.centre
    tally.deviations += deviation
    tally.squares += deviation * deviation
    if value < tally.low:
        tally.low = value
    if value > tally.high:
        tally.high = value
        widen(tally.histogram, value)
    tally.histogram.counts[truncate(value * tally.histogram.scale)] += 1
    if sums.limit_count:
        count_within(sums, sums.within, tally.number, begin, end, served)
    if sums.cell_room:
        _count_in_cell(sums, tally, value)


@cold
def _recentre(tally: Tally, centre: float) -> None:
    shift = centre - tally.centre
    tally.squares += shift * (tally.count * shift - 2 * tally.deviations)
    tally.deviations -= tally.count * shift
    tally.centre = centre


@cold
def widen(histogram: Histogram, value: float) -> None:
    """Make the bins wide enough to hold `value`."""
    doublings = 0
    while value * histogram.scale >= BINS:
        histogram.scale *= 0.5
        doublings += 1
    if doublings:
        for index in range(1, BINS):
            count = histogram.counts[index]
            histogram.counts[index] = 0
            # Machine code does not define a shift by more bits than a word has.
            histogram.counts[index >> doublings if doublings < 64 else 0] += count


def count_within(
    sums: Sums, table: Row[Inline[Within]], row: int, begin: float, end: float, served: bool
) -> None:
    """A limit allows for the rounding of a span's ends: 0.4 - 0.1 is within 0.3. A limit of 0 does not."""
    rounding = 2 * spacing(end)
    for index in range(sums.limit_count):
        limit = sums.limits[index]
        is_within = end - begin <= (limit + rounding if limit else 0.0)
        within = table[row * sums.limit_count + index]
        within.observed += is_within
        within.served += is_within & served


def _count_in_cell(sums: Sums, tally: Tally, value: float) -> None:
    """A float's exponent picks an octave, and the first bits of its fraction pick a cell of that."""
    bits = ordinal(value)
    octave = tally.number * OCTAVES + ((bits >> 52) & (OCTAVES - 1))
    if not sums.octaves[octave]:
        sums.octaves[octave] = sums.cell_count
        sums.cell_count += CELLS_PER_OCTAVE
        if sums.cell_count + TALLIES_PER_RECORD * CELLS_PER_OCTAVE > sums.cell_room:
            sums.needs_room = 1
    cell = sums.cells[sums.octaves[octave] + ((bits >> (52 - CELL_BITS)) & (CELLS_PER_OCTAVE - 1))]
    if value < cell.low or not cell.count:
        cell.low = value
    if value > cell.high:
        cell.high = value
    cell.count += 1
