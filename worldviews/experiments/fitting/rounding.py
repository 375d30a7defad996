"""What observed values were rounded to, in whatever unit they are written."""

import numpy as np

from worldviews.streams.clock import Floats

_NOISE = 1e-6  # values that are closer than this many standard deviations are one value
_TOLERANCE = 0.04  # of a step, by which a value may miss its multiple
_MOST_PARTS = 100  # the least gap is tried as this many steps at most
_FEWEST_GAPS = 5  # it takes this many gaps to show a step
_FEWEST_SIXTIETHS = 10  # any hundredth is a rounded sixtieth with a chance of 0.6


def on_grid(values: Floats) -> tuple[Floats, float]:
    """The values, which are not all equal, and the step that they were rounded to.

    Whole seconds, written in minutes, miss their multiples of 1/60 by a float's last bit or by the decimals
    that a file kept. Values that stand for the same multiple come back exactly equal.
    """
    values = exact_sixtieths(values)
    distinct, places = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    sd = float(values.std())
    for guess in _guesses(gaps[gaps > _NOISE * sd]):
        multiples = np.round(gaps / guess)
        # The guess comes from one gap and has its error, so it is refined twice.
        # First the short gaps, whose numbers of steps are surest, give a mean step.
        short = multiples <= multiples[multiples > 0].min() + 2
        step = float(gaps[short].sum() / multiples[short].sum())
        # With that the steps up to each value are counted, and the whole range then fixes the step.
        counts = np.append(0, np.cumsum(np.round(gaps / step)))
        step = float(gaps.sum() / counts[-1])
        grid = distinct[0] + counts * step
        if np.abs(grid - distinct).max() < _TOLERANCE * step:
            return grid[places], step
    # The values were not rounded, so any step that is small beside their spread will do.
    return values, float(np.clip(gaps.min(), _NOISE * sd, 1e-3 * sd))


def exact_sixtieths(values: Floats) -> Floats:
    """Restores whole seconds that were saved as minutes to two or three decimals, such as 0.02 and 0.03."""
    if len(np.unique(values)) >= _FEWEST_SIXTIETHS:
        sixtieths = np.round(values * 60) / 60
        for decimals in (2, 3):
            if np.allclose(sixtieths.round(decimals), values, rtol=0, atol=1e-9):
                return sixtieths
    return values


def _guesses(gaps: Floats) -> list[float]:
    """Steps that the gaps between neighbouring values may be multiples of, the largest first."""
    if len(gaps) < 2:
        return []
    gaps = np.sort(gaps)
    # If some gaps are far smaller than all the rest, they may be errors of the last decimal.
    # The first gap above such a leap is then a guess, provided that enough gaps are that long.
    leaps = np.flatnonzero(gaps[:-1] < _TOLERANCE * gaps[1:]) + 1
    coarse = [float(gaps[leap]) for leap in leaps[::-1] if len(gaps) - leap >= _FEWEST_GAPS]
    # Otherwise the least gap is a whole number of steps.
    fine = [float(gaps[0]) / parts for parts in range(1, _MOST_PARTS + 1)]
    return coarse + fine
