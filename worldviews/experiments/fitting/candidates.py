"""Fits each distribution that a model can use to observed durations, and tests how well it fits.

`fit_candidates` estimates each distribution's parameters by maximum likelihood, and returns a ranked list.

Observations are rounded to some *step*, often a whole minute. A logged 3 is therefore taken to mean "between
2.5 and 3.5", and its likelihood is the probability of that interval, and not the density at 3. That way, ties
and zeros neither break a likelihood nor fail a test. Such an interval, with the count of its values, is a
*bin*.

The chi-square test groups the values differently, into a few wide *classes* of about equal probability.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from worldviews.errors import ModelError
from worldviews.experiments.fitting.rounding import snap_to_grid
from worldviews.model import Duration
from worldviews.model.duration import PARAMETERS
from worldviews.streams.clock import Floats

SIGNIFICANCE = 0.01  # the level of the statistical tests that `fit` makes
# With enough data, every distribution fails the chi-square test. It still counts as a fit if its distribution
# function is nowhere further than this from that of the data.
_CLOSE_DISTANCE = 0.01
_MOST_SEPARATE_BINS = 400  # with more distinct values than this, neighbouring values share a bin, for speed
_WIDEST_BIN = 0.02  # the values that share a bin differ by at most about 2%
# A bin's probability is a difference of two values of a distribution function. Below this, the subtraction
# has lost too many digits.
_LEAST_ACCURATE_PROBABILITY = 1e-9
_IMPOSSIBLE = -1e100  # stands for a log-likelihood of minus infinity, which the optimizer cannot work with

_Parameters = tuple[float, ...]  # a distribution's parameters, in the order of `PARAMETERS`


class _Family(NamedTuple):
    """The two functions of a distribution. Each takes `x`, and then the parameters that a model gives."""

    cdf: Callable[..., Any]
    log_density: Callable[..., Any]


def _gamma_log_density(x: Floats, shape: float, mean: float) -> Any:
    rate = shape / mean
    return special.xlogy(shape - 1, x * rate) - x * rate + np.log(rate) - special.gammaln(shape)


def _weibull_log_density(x: Floats, shape: float, scale: float) -> Any:
    return np.log(shape / scale) + special.xlogy(shape - 1, x / scale) - (x / scale) ** shape


def _normal_log_density(z: Floats, sd: Any) -> Any:
    """Return the log density of a normal with this `sd`, at the points whose z-scores are `z`."""
    return -(z**2) / 2 - np.log(sd * math.sqrt(2 * math.pi))


def _lognormal_scores(x: Floats, mean: float, sd: float) -> tuple[Floats, float]:
    """Return the z-score of each log(x), and the sd of log(x), for a lognormal with this `mean` and `sd`."""
    sigma = np.sqrt(np.log1p(np.square(sd / mean)))
    return np.log(x / mean) / sigma + sigma / 2, sigma  # the mean of log(x) is log(mean) - sigma² / 2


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
    # A model's normal distribution is truncated at 0, so both functions are divided by the chance of x > 0.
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
    """A fitted distribution, and how well it fits."""

    duration: Duration
    bic: float
    """The Bayesian information criterion, which weighs the fit against the parameters. Lower is better."""
    distance: float
    """The largest gap between the fitted distribution function and that of the data."""
    p: float | None
    """The p-value of a chi-square test, or `None` if the data are too few or too coarse for the test."""

    @property
    def fits(self) -> bool:
        return self.p is not None and (self.p >= SIGNIFICANCE or self.distance <= _CLOSE_DISTANCE)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"duration": self.duration.to_dict(), "fits": self.fits}


def fit_candidates(values: Floats, *, are_gaps: bool = False) -> list[Candidate]:
    """Fit each distribution to `values`, which must not all be equal. Return the results with the best first.

    `are_gaps` says that the values are gaps between arrivals. What was rounded is then the two arrival times,
    and not the gap itself.
    """
    sample = _Sample(values, are_gaps)
    found = []
    with np.errstate(all="ignore"):  # the search tries extreme parameters, which overflow harmlessly
        for dist, parameters in sample.estimates().items():
            # If nearly all values are 0, an estimate can be outside the range that a model allows. Skip it.
            with suppress(ModelError):
                found.append(sample.candidate(dist, parameters))
    return sorted(found, key=lambda candidate: candidate.bic)


class _Sample:
    """The observed values, sorted into bins.

    The values are divided by their mean, `scale`, so that the search behaves the same in any unit. Everything
    in this class has that scaled unit, in which the mean is 1, until `candidate` converts the parameters
    back.
    """

    def __init__(self, values: Floats, are_gaps: bool):
        values, step = snap_to_grid(values)
        self.scale = float(values.mean())
        values = values / self.scale
        self.step = step / self.scale
        self.size = len(values)
        self.sd = float(values.std())
        self.distinct, repeats = np.unique(values, return_counts=True)
        self.count_up_to = np.cumsum(repeats)  # how many values are at most each distinct value

        firsts = self._first_index_of_each_bin()
        lasts = np.append(firsts[1:], len(self.distinct)) - 1
        self.bin_counts = np.add.reduceat(repeats, firsts)  # this sums `repeats` within each bin
        self.bin_lows = self.distinct[firsts] - self.step / 2
        self.bin_highs = self.distinct[lasts] + self.step / 2

        # In a log of whole minutes, a gap of 0.3 shows as 0 or as 1, depending on where in its minute it
        # began. To allow for that, `_cdf` averages the distribution function over one step, by Gauss-Legendre
        # quadrature with these `offsets` and `weights`. For durations, or a step that is too small to matter,
        # it uses the single offset 0.
        self.offsets = np.zeros(1)
        self.weights = np.ones(1)
        if are_gaps and self.step > 0.03 * self.sd:
            nodes, weights = special.roots_legendre(8)  # these are for the interval from -1 to 1
            self.offsets = nodes * self.step / 2
            self.weights = weights / 2

    def _first_index_of_each_bin(self) -> Any:
        """Return the index in `distinct` of each bin's first value."""
        if len(self.distinct) <= _MOST_SEPARATE_BINS:
            return np.arange(len(self.distinct))
        # Begin with bins that hold equal numbers of values.
        ranks = np.arange(_MOST_SEPARATE_BINS) * self.size // _MOST_SEPARATE_BINS
        by_count = np.searchsorted(self.count_up_to, ranks, side="right")
        # In the sparse tail, such a bin would be so wide that it hid how long its longest value is. So also
        # begin a new bin each time that the values have grown by the share `_WIDEST_BIN`. Adding a step keeps
        # the logarithm of a value of 0 finite.
        bands = np.floor(np.log(self.distinct + self.step) / _WIDEST_BIN)
        by_width = np.flatnonzero(np.diff(bands)) + 1
        return np.union1d(by_count, by_width)

    # Estimating parameters

    def estimates(self) -> dict[str, _Parameters]:
        """Return the likeliest parameters of each distribution, by its name."""
        sd = self.sd
        # Each search starts from parameters that give about the data's mean, which is 1, and their sd.
        weibull_shape = min(sd**-1.086, 500)  # a standard approximation, capped to keep powers finite
        starts = {"exponential": [1.0], "weibull": [weibull_shape, 1.0]}
        starts |= {dist: [1.0, sd] for dist in ("gamma", "lognormal", "normal")}
        # These parameters are all positive, so the search is over their logarithms.
        best = {dist: self._search(dist, np.log(start), np.exp) for dist, start in starts.items()}

        # An Erlang distribution is a gamma with a whole shape, so round the gamma's. With a shape of 1 it
        # would repeat the exponential.
        gamma_mean, gamma_sd = best["gamma"]
        shape = (gamma_mean / gamma_sd) ** 2
        if 1.5 <= shape < 1000:
            best["erlang"] = (round(shape), gamma_mean)

        low = max(float(self.bin_lows[0]), 0.0)
        high = float(self.bin_highs[-1])
        best["uniform"] = (low, high)
        best["triangular"] = self._triangular(low, high)
        return best

    def _triangular(self, low: float, high: float) -> _Parameters:
        """Return the likeliest low end, mode and high end for data that reach from `low` to `high`."""

        def corners(point: Floats) -> tuple[float, float, float]:
            # The search varies the mode, and how far each end of the triangle lies beyond the data.
            below, mode, above = point
            left = max(low - abs(below), 0)
            right = high + abs(above)
            return left, min(max(mode, left), right), right

        margin = (high - low) / math.sqrt(self.size)  # a first guess at how far the ends lie beyond the data
        # A triangle's mean is (low + mode + high) / 3, and the data's mean is 1.
        first_mode = max(3 - low - high, low + margin)
        return self._search("triangular", [margin, first_mode, margin], corners)

    def _search(self, dist: str, start: Any, to_parameters: Callable[[Any], Any]) -> _Parameters:
        """Return the parameters with the greatest likelihood, by a Nelder-Mead search from the point `start`.

        The search may try any point, and `to_parameters` turns each point into valid parameters.
        """
        # The first moves and the final precision are smaller for data with little spread.
        spread = min(self.sd, 1)
        simplex = np.vstack([start, start + spread * 0.2 * np.eye(len(start))])
        options = {"initial_simplex": simplex, "xatol": 1e-5 * spread, "fatol": 1e-5}
        found = optimize.minimize(
            lambda point: -self._log_likelihood(dist, to_parameters(point)),
            start,
            method="Nelder-Mead",
            options=options,
        )
        return tuple(to_parameters(found.x))

    def _cdf(self, dist: str, parameters: _Parameters, bounds: Floats) -> Any:
        """Return the chance that a value is logged below each of `bounds`."""
        points = np.maximum(bounds[:, np.newaxis] + self.offsets, 0)  # a row per bound, a column per offset
        return _FAMILIES[dist].cdf(points, *parameters) @ self.weights

    def _log_likelihood(self, dist: str, parameters: _Parameters) -> float:
        chances = self._cdf(dist, parameters, self.bin_highs) - self._cdf(dist, parameters, self.bin_lows)
        logs = np.log(chances)
        # Far out in a tail that subtraction is inaccurate, so use the density times the bin's width instead.
        inaccurate = np.isnan(chances) | (chances <= _LEAST_ACCURATE_PROBABILITY)
        if inaccurate.any():
            lows = np.maximum(self.bin_lows[inaccurate], 0)
            highs = self.bin_highs[inaccurate]
            log_densities = _FAMILIES[dist].log_density((lows + highs) / 2, *parameters)
            logs[inaccurate] = log_densities + np.log(highs - lows)
        return float(self.bin_counts @ np.fmax(logs, _IMPOSSIBLE))  # `fmax` replaces NaN too

    # Judging a fitted distribution

    def candidate(self, dist: str, parameters: _Parameters) -> Candidate:
        bic = len(parameters) * math.log(self.size) - 2 * self._log_likelihood(dist, parameters)
        # Four significant digits are usually enough. A narrow distribution needs more: an sd of 1% of the
        # mean gets five, and an sd of 0.1% gets six.
        digits = 4 + max(0, round(-math.log10(self.sd)) - 1)
        keys = {}
        for name, value in zip(PARAMETERS[dist], parameters, strict=True):
            has_unit = name not in ("k", "shape")
            unscaled = value * self.scale if has_unit else value
            keys[name] = float(f"{unscaled:.{digits}g}")
        distance = self._distance(dist, parameters)
        p = self._chi_square_p(dist, parameters)
        return Candidate(Duration(dist=dist, **keys), bic, distance, p)

    def _distance(self, dist: str, parameters: _Parameters) -> float:
        """Return the largest gap between the fitted distribution function and that of the data."""
        # The two are compared half a step below, and half a step above, each distinct value.
        observed = np.append(0, self.count_up_to) / self.size
        gaps_below = observed[:-1] - self._cdf(dist, parameters, self.distinct - self.step / 2)
        gaps_above = observed[1:] - self._cdf(dist, parameters, self.distinct + self.step / 2)
        return float(max(np.abs(gaps_below).max(), np.abs(gaps_above).max()))

    def _chi_square_p(self, dist: str, parameters: _Parameters) -> float | None:
        """Return the p-value of the chi-square test, or `None` if there are too few classes for the test."""
        bounds, chances_below = self._class_bounds(dist, parameters)
        expected = np.diff(chances_below, prepend=0, append=1) * self.size
        freedom = len(expected) - 1 - len(parameters)
        if freedom < 1:
            return None
        distinct_below = np.searchsorted(self.distinct, bounds)  # how many distinct values are below each
        counts_below = np.append(0, self.count_up_to)[distinct_below]
        observed = np.diff(counts_below, prepend=0, append=self.size)
        statistic = ((observed - expected) ** 2 / expected).sum()
        return float(stats.chi2.sf(statistic, freedom))

    def _class_bounds(self, dist: str, parameters: _Parameters) -> tuple[Floats, Floats]:
        """Return the bounds between the test's classes, and the fitted chance of a value below each bound."""
        # The usual rule is 2 n^0.4 classes for n values, and each class should expect at least five values.
        classes = max(min(round(2 * self.size**0.4), self.size // 5, 100), 1)
        # The bounds are quantiles of the fit. Find them by interpolating its distribution function.
        points = np.union1d(np.linspace(self.bin_lows[0], self.bin_highs[-1], 2001), self.bin_highs)
        wanted_chances = np.arange(1, classes) / classes
        quantiles = np.interp(wanted_chances, self._cdf(dist, parameters, points), points)
        # Move each bound to half-way between two rounded values, such as to 2.5. A true value and its rounded
        # value then fall in the same class.
        origin = self.distinct[0] + self.step / 2
        steps_from_origin = np.round((quantiles - origin) / self.step)
        bounds = np.unique(origin + steps_from_origin * self.step)
        # A class with no probability would divide by 0 in the test. So drop each bound whose chance is the
        # same as that of the bound before, or is 0 or 1.
        chances_below, kept = np.unique(self._cdf(dist, parameters, bounds), return_index=True)
        bounds = bounds[kept]
        inside = (chances_below > 0) & (chances_below < 1)
        return bounds[inside], chances_below[inside]
