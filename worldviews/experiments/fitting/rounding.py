"""Finds the step to which observed values were rounded, so that `fit` can allow for the rounding.

Durations logged in whole seconds and written in minutes, for example, have a step of 1/60. The file does not
say so, and its values miss the exact multiples: 7 seconds may be written as 0.1167.

`snap_to_grid` sorts the distinct values and looks at the *gaps* between neighbours, each of which should be a
whole number of steps. For 0.5, 1.0, 1.75 and 2.75 the gaps are 0.5, 0.75 and 1.0. It tries the smallest gap
as the step, then half of it, and so on. Here 0.5 fails and 0.25 succeeds.
"""

import numpy as np

from worldviews.streams.clock import Floats

_NOISE = 1e-6  # a gap of fewer standard deviations than this is too small to suggest a step
_TOLERANCE = 0.04  # a value may miss its place on the grid by this share of a step
_MOST_STEPS_IN_SMALLEST_GAP = 100
_FEWEST_GAPS = 5  # a step larger than the smallest gap is tried only if this many gaps are at least as large
# Of all numbers with two decimals, 60% look like whole seconds written in minutes. It takes this many
# distinct values before it is unlikely that all do so by chance.
_FEWEST_TO_SHOW_SECONDS = 10


def snap_to_grid(values: Floats) -> tuple[Floats, float]:
    """Return the values moved to their exact places on an even grid, and the step of that grid.

    Values that stand for the same grid point come back exactly equal. The values must not all be equal.
    """
    values = restore_whole_seconds(values)
    distinct, index_in_distinct = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    sd = float(values.std())
    for guess in _guesses_at_step(gaps[gaps > _NOISE * sd]):
        grid, step = _grid_for_guess(distinct, gaps, guess)
        if np.abs(grid - distinct).max() < _TOLERANCE * step:
            return grid[index_in_distinct], step
    # No grid fits, so the values were not rounded. Callers still need a step, and any will do that is tiny
    # beside the spread of the values.
    return values, float(np.clip(gaps.min(), _NOISE * sd, 1e-3 * sd))


def _grid_for_guess(distinct: Floats, gaps: Floats, guess: float) -> tuple[Floats, float]:
    """Refine a guess at the step. Return the grid point for each distinct value, and the refined step."""
    # The guess comes from a single gap and has that gap's error, which would add up over a long gap. So
    # first take a better step from the short gaps alone, whose numbers of steps are not in doubt.
    steps_in_gap = np.round(gaps / guess)
    fewest_steps = steps_in_gap[steps_in_gap > 0].min()
    is_short = steps_in_gap <= fewest_steps + 2
    step = float(gaps[is_short].sum() / steps_in_gap[is_short].sum())
    # Then count the steps from the first value to each value, and divide the whole range by the last count.
    steps_from_first = np.append(0, np.cumsum(np.round(gaps / step)))
    step = float(gaps.sum() / steps_from_first[-1])
    return distinct[0] + steps_from_first * step, step


def restore_whole_seconds(values: Floats) -> Floats:
    """Undo the rounding of whole seconds that were saved as minutes with two or three decimals.

    For example, 0.02 and 0.03 become 1/60 and 2/60. The values are changed only if all of them look like
    this, and there are enough of them to rule out chance.
    """
    if len(np.unique(values)) >= _FEWEST_TO_SHOW_SECONDS:
        sixtieths = np.round(values * 60) / 60
        for decimals in (2, 3):
            if np.allclose(sixtieths.round(decimals), values, rtol=0, atol=1e-9):
                return sixtieths
    return values


def _guesses_at_step(gaps: Floats) -> list[float]:
    """Return the steps that the gaps may be multiples of, with the largest first."""
    if len(gaps) < 2:
        return []
    gaps = np.sort(gaps)
    # The same grid point may be written in two ways, such as 0.1167 and 0.11667, which makes a tiny gap that
    # is no step at all. So where the sorted gaps leap from tiny to much larger, guess the larger gap.
    after_leaps = np.flatnonzero(gaps[:-1] < _TOLERANCE * gaps[1:]) + 1  # the indices of those larger gaps
    coarse = [float(gaps[index]) for index in after_leaps[::-1] if len(gaps) - index >= _FEWEST_GAPS]
    # If those guesses fail, the smallest gap should be a whole number of steps.
    fine = [float(gaps[0]) / steps for steps in range(1, _MOST_STEPS_IN_SMALLEST_GAP + 1)]
    return coarse + fine
