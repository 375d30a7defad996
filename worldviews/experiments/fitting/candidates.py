"""Our distributions fitted to observed durations by maximum likelihood, and tested.

Observations are rounded, often to whole minutes. Each therefore counts as the interval that rounds to it, so
ties and zeros neither break a likelihood nor fail a test.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from worldviews.errors import ModelError
from worldviews.experiments.fitting.rounding import on_grid
from worldviews.model import Duration
from worldviews.model.duration import PARAMETERS
from worldviews.streams.clock import Floats

LEVEL = 0.01  # of every test that `fit` makes
_CLOSE = 0.01  # with enough data any formula fails a test; a distance this small does not matter
_CELLS = 400  # with more distinct values than this, neighbours share a cell of the likelihood
_WIDEST_CELL = 0.02  # as a share of its values
_LEAST_DIFFERENCE = 1e-9  # of two distribution functions, below which too few of its digits are right
_IMPOSSIBLE = -1e100  # a log-likelihood; the search cannot compare infinities

_Parameters = tuple[float, ...]


class _Family(NamedTuple):
    """Functions of `x` and of the parameters that a model file gives."""

    cdf: Callable[..., Any]
    log_density: Callable[..., Any]


def _gamma_log_density(x: Floats, shape: float, mean: float) -> Any:
    rate = shape / mean
    return special.xlogy(shape - 1, x * rate) - x * rate + np.log(rate) - special.gammaln(shape)


def _weibull_log_density(x: Floats, shape: float, scale: float) -> Any:
    return np.log(shape / scale) + special.xlogy(shape - 1, x / scale) - (x / scale) ** shape


def _normal_log_density(z: Floats, sd: Any) -> Any:
    return -(z**2) / 2 - np.log(sd * math.sqrt(2 * math.pi))


def _lognormal_scores(x: Floats, mean: float, sd: float) -> tuple[Floats, float]:
    """The standard scores of the logarithms, and the sd of the logarithms."""
    sigma = np.sqrt(np.log1p(np.square(sd / mean)))
    return np.log(x / mean) / sigma + sigma / 2, sigma


def _triangular_cdf(x: Floats, low: float, mode: float, high: float) -> Any:
    x = np.clip(x, low, high)
    rising = (x - low) ** 2 / ((high - low) * (mode - low))
    falling = 1 - (high - x) ** 2 / ((high - low) * (high - mode))
    return np.where((x < mode) | (mode == high), rising, falling)


def _triangular_log_density(x: Floats, low: float, mode: float, high: float) -> Any:
    height = np.where(x < mode, (x - low) / (mode - low), (high - x) / (high - mode))
    return np.log(2 * height / (high - low))


_FAMILIES = {
    "exponential": _Family(lambda x, mean: -np.expm1(-x / mean), lambda x, mean: -x / mean - np.log(mean)),
    "gamma": _Family(
        lambda x, mean, sd: special.gammainc((mean / sd) ** 2, x * mean / sd**2),
        lambda x, mean, sd: _gamma_log_density(x, (mean / sd) ** 2, mean),
    ),
    "erlang": _Family(lambda x, k, mean: special.gammainc(k, x * k / mean), _gamma_log_density),
    "lognormal": _Family(
        lambda x, mean, sd: special.ndtr(_lognormal_scores(x, mean, sd)[0]),
        lambda x, mean, sd: _normal_log_density(*_lognormal_scores(x, mean, sd)) - np.log(x),
    ),
    "weibull": _Family(lambda x, shape, scale: -np.expm1(-((x / scale) ** shape)), _weibull_log_density),
    # Our normal is cut off at 0.
    "normal": _Family(
        lambda x, mean, sd: 1 - special.ndtr((mean - x) / sd) / special.ndtr(mean / sd),
        lambda x, mean, sd: _normal_log_density((x - mean) / sd, sd) - special.log_ndtr(mean / sd),
    ),
    "uniform": _Family(
        lambda x, low, high: np.clip((x - low) / (high - low), 0, 1),
        lambda x, low, high: np.log(((low <= x) & (x <= high)) / (high - low)),
    ),
    "triangular": _Family(_triangular_cdf, _triangular_log_density),
}


@dataclass(frozen=True)
class Candidate:
    """A fitted distribution.

    `bic` ranks it: the lower the better. `distance` is the largest gap between its distribution function and
    the data's. `p` is that of a chi-square test, or `None` if the data are too few or too coarse for one.
    """

    duration: Duration
    bic: float
    distance: float
    p: float | None

    @property
    def fits(self) -> bool:
        return self.p is not None and (self.p >= LEVEL or self.distance <= _CLOSE)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"duration": self.duration.to_dict(), "fits": self.fits}


def candidates(values: Floats, *, are_gaps: bool = False) -> list[Candidate]:
    """Each distribution fitted to `values`, which are not all equal, from the best to the worst.

    With `are_gaps`, it is not the values that were rounded but the times that they lie between.
    """
    sample = _Sample(values, are_gaps)
    found = []
    with np.errstate(all="ignore"):
        for dist, parameters in sample.estimates().items():
            with suppress(ModelError):  # on data that are nearly all 0, an estimate may pass a model's limits
                found.append(sample.candidate(dist, parameters))
    return sorted(found, key=lambda candidate: candidate.bic)


class _Sample:
    """The values as `counts` in cells, each of which reaches from one of `lows` to one of `highs`.

    The values are divided by their mean, the `scale`, so that the search works alike in any unit.
    """

    def __init__(self, values: Floats, are_gaps: bool):
        values, step = on_grid(values)
        self.scale = float(values.mean())
        values = values / self.scale
        self.step = step / self.scale
        self.count = len(values)
        self.sd = float(values.std())
        self.distinct, counts = np.unique(values, return_counts=True)
        self.cumulative = np.cumsum(counts)
        firsts = self._firsts_of_cells()
        lasts = np.append(firsts[1:], len(self.distinct)) - 1
        self.counts = np.add.reduceat(counts, firsts)
        self.lows = self.distinct[firsts] - self.step / 2
        self.highs = self.distinct[lasts] + self.step / 2
        # A gap of 0.3 minutes is logged as 0 or as 1, by where in its minute it began. So the distribution
        # function is averaged over a step, unless the step is too small to matter.
        # The average is a Gauss-Legendre sum, with these `offsets` and `weights`.
        self.offsets = np.zeros(1)
        self.weights = np.ones(1)
        if are_gaps and self.step > 0.03 * self.sd:
            nodes, weights = special.roots_legendre(8)
            self.offsets = nodes * self.step / 2
            self.weights = weights / 2

    def _firsts_of_cells(self) -> Any:
        """The position in `distinct` of each cell's first value.

        Many values share cells, for speed. A cell stays narrow, or a long value would be lost in it.
        """
        if len(self.distinct) <= _CELLS:
            return np.arange(len(self.distinct))
        # A cell begins at each of some evenly spaced ranks, and wherever the values have grown by 2%.
        ranks = np.arange(_CELLS) * self.count // _CELLS
        by_count = np.searchsorted(self.cumulative, ranks, side="right")
        bands = np.floor(np.log(self.distinct + self.step) / _WIDEST_CELL)
        by_width = np.flatnonzero(np.diff(bands)) + 1
        return np.union1d(by_count, by_width)

    def estimates(self) -> dict[str, _Parameters]:
        """The likeliest parameters of each distribution."""
        sd = self.sd
        # The Weibull's shape is about the coefficient of variation to this power.
        starts = {"exponential": [1.0], "weibull": [min(sd**-1.086, 500), 1.0]}
        starts |= {dist: [1.0, sd] for dist in ("gamma", "lognormal", "normal")}
        # These parameters are all positive, so the search is over their logarithms.
        best = {dist: self._search(dist, np.log(start), np.exp) for dist, start in starts.items()}
        gamma_mean, gamma_sd = best["gamma"]
        shape = (gamma_mean / gamma_sd) ** 2
        if 1.5 <= shape < 1000:
            best["erlang"] = (round(shape), gamma_mean)
        low = max(float(self.lows[0]), 0.0)
        high = float(self.highs[-1])
        best["uniform"] = (low, high)
        best["triangular"] = self._triangular(low, high)
        return best

    def _triangular(self, low: float, high: float) -> _Parameters:
        """The search is over the mode, and over how far each end lies beyond the data's `low` or `high`."""

        def corners(free: Floats) -> tuple[float, float, float]:
            below, mode, above = free
            left = max(low - abs(below), 0)
            right = high + abs(above)
            return left, min(max(mode, left), right), right

        margin = (high - low) / math.sqrt(self.count)
        first_mode = max(3 - low - high, low + margin)  # the three corners have a mean of 1
        return self._search("triangular", [margin, first_mode, margin], corners)

    def _search(self, dist: str, start: Any, parameters: Callable[[Any], Any]) -> _Parameters:
        """The likeliest parameters. The search moves freely, and `parameters` makes its points valid."""
        simplex = np.vstack([start, start + min(self.sd, 1) * 0.2 * np.eye(len(start))])
        options = {"initial_simplex": simplex, "xatol": 1e-5 * min(self.sd, 1), "fatol": 1e-5}
        found = optimize.minimize(
            lambda free: -self._log_likelihood(dist, parameters(free)),
            start,
            method="Nelder-Mead",
            options=options,
        )
        return tuple(parameters(found.x))

    def _cdf(self, dist: str, parameters: _Parameters, bounds: Floats) -> Any:
        """The chance that a value is logged below each of `bounds`, which lie half-way between steps."""
        points = np.maximum(bounds[:, np.newaxis] + self.offsets, 0)
        return _FAMILIES[dist].cdf(points, *parameters) @ self.weights

    def _log_likelihood(self, dist: str, parameters: _Parameters) -> float:
        shares = self._cdf(dist, parameters, self.highs) - self._cdf(dist, parameters, self.lows)
        logs = np.log(shares)
        # Far out in a tail the two distribution functions cancel. The density is still exact there.
        faint = ~(shares > _LEAST_DIFFERENCE)  # this form counts NaN too
        if faint.any():
            lows, highs = np.maximum(self.lows[faint], 0), self.highs[faint]
            logs[faint] = _FAMILIES[dist].log_density((lows + highs) / 2, *parameters) + np.log(highs - lows)
        return float(self.counts @ np.fmax(logs, _IMPOSSIBLE))

    def candidate(self, dist: str, parameters: _Parameters) -> Candidate:
        bic = len(parameters) * math.log(self.count) - 2 * self._log_likelihood(dist, parameters)
        digits = 4 + max(0, round(-math.log10(self.sd)) - 1)  # a narrow distribution needs more
        keys = {}
        for name, value in zip(PARAMETERS[dist], parameters, strict=True):
            in_unit = value if name in ("k", "shape") else value * self.scale
            keys[name] = float(f"{in_unit:.{digits}g}")
        distance = self._distance(dist, parameters)
        p = self._chi_square(dist, parameters)
        return Candidate(Duration(dist=dist, **keys), bic, distance, p)

    def _distance(self, dist: str, parameters: _Parameters) -> float:
        """The largest gap between the fitted distribution function and the data's."""
        seen = np.append(0, self.cumulative) / self.count
        below = self._cdf(dist, parameters, self.distinct - self.step / 2)
        above = self._cdf(dist, parameters, self.distinct + self.step / 2)
        return float(max(np.abs(seen[:-1] - below).max(), np.abs(seen[1:] - above).max()))

    def _chi_square(self, dist: str, parameters: _Parameters) -> float | None:
        """The p of the chi-square test, or `None` if there are too few classes for one."""
        bounds, shares_below = self._class_bounds(dist, parameters)
        expected = np.diff(shares_below, prepend=0, append=1) * self.count
        freedom = len(expected) - 1 - len(parameters)
        if freedom < 1:
            return None
        distinct_below = np.searchsorted(self.distinct, bounds)
        counts_below = np.append(0, self.cumulative)[distinct_below]
        observed = np.diff(counts_below, prepend=0, append=self.count)
        statistic = ((observed - expected) ** 2 / expected).sum()
        return float(stats.chi2.sf(statistic, freedom))

    def _class_bounds(self, dist: str, parameters: _Parameters) -> tuple[Floats, Floats]:
        """The bounds between classes of about equal probability, and the fit's probability below each."""
        # The usual rule is 2 n^0.4 classes, and each should expect at least five values.
        classes = max(min(round(2 * self.count**0.4), self.count // 5, 100), 1)
        # The fit's quantiles are read off a fine grid.
        grid = np.union1d(np.linspace(self.lows[0], self.highs[-1], 2001), self.highs)
        quantiles = np.interp(np.arange(1, classes) / classes, self._cdf(dist, parameters, grid), grid)
        # Each is moved to lie half-way between two steps, so that no bound splits a rounded value.
        origin = self.distinct[0] + self.step / 2
        bounds = np.unique(origin + np.round((quantiles - origin) / self.step) * self.step)
        # A bound is dropped if it would make a class with no probability, in the middle or at either end.
        shares_below, firsts = np.unique(self._cdf(dist, parameters, bounds), return_index=True)
        bounds = bounds[firsts]
        inside = (shares_below > 0) & (shares_below < 1)
        return bounds[inside], shares_below[inside]
