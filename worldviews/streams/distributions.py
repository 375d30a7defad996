"""Turns uniform random numbers into draws from a distribution, by its inverse distribution function.

Each uniform gives exactly one value. Two variants of a model therefore use the same uniform for the same
draw, even if their distributions differ, which makes the comparison between them more precise.

These formulas are part of what a seed means. Changing one changes users' trajectories. In all of them, `u` is
an array of uniforms strictly between 0 and 1.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Duration
from worldviews.streams.clock import Clock, Floats

Transform = Callable[[Floats], Floats]

_LONGEST = 1e120  # caps draws, since an overflow to `inf` would mean that a timer is never due


def inverse_transform(duration: Duration, clock: Clock) -> Transform:
    """Return the function from uniforms to values of a random `duration`, in the ticks of `clock`."""
    if duration.values is not None:  # the draw is one of some listed values
        values = clock.written(duration.values)  # in ticks
        if duration.weights is None:
            return lambda u: values[(u * len(values)).astype(np.intp)]
        pick = weighted_chooser(duration.weights)
        return lambda u: values[pick(u)]
    # Iterating over a `Duration` gives pairs such as ("mean", 2), and ("sd", None) for a key not in use.
    parameters = {
        key: value for key, value in duration if value is not None and key not in ("dist", "repeat")
    }
    if parameters.get("sd") == 0:  # the duration is a constant, and some formulas would divide by 0
        mean = clock.ticks(duration.mean)
        return lambda u: np.full(len(u), mean)
    quantile = _QUANTILES[duration.dist]
    return lambda u: clock.drawn(quantile(u, **parameters))


def weighted_chooser(weights: Iterable[float]) -> Callable[[Floats], NDArray[np.intp]]:
    """Return the function from uniforms to indices of `weights`, each as likely as its weight."""
    bounds = np.cumsum(np.array(list(weights), dtype=np.float64))
    bounds /= bounds[-1]
    return lambda u: bounds.searchsorted(u, side="right")


def _exponential(u: Floats, mean: float | None = None, rate: float = 1.0) -> Floats:
    # Law and Kelton's textbook takes ln(u), not ln(1 - u). Doing the same lets us reproduce its figures.
    values: Floats = np.log(u)
    values *= -(1 / rate if mean is None else mean)
    return values


def _uniform(u: Floats, low: float, high: float) -> Floats:
    return low + u * (high - low)


def _triangular(u: Floats, low: float, mode: float, high: float) -> Floats:
    width = high - low
    rising = low + np.sqrt(u * width * (mode - low))
    falling = high - np.sqrt((1 - u) * width * (high - mode))
    falling = np.maximum(falling, low)  # rounding could take it just below `low`
    is_below_mode = u * width < mode - low
    return np.where(is_below_mode, rising, falling)


def _gamma_of_shape(u: Floats, shape: float, mean: float) -> Floats:
    from scipy.special import gammaincinv  # the inverse distribution function of a gamma with scale 1

    return _bounded(gammaincinv(shape, u) * (mean / shape))


def _erlang(u: Floats, k: int, mean: float) -> Floats:
    return _gamma_of_shape(u, k, mean)


def _gamma(u: Floats, mean: float, sd: float) -> Floats:
    return _gamma_of_shape(u, _square(mean / sd), mean)


def _lognormal(u: Floats, mean: float, sd: float) -> Floats:
    from scipy.special import ndtri  # the inverse distribution function of the standard normal

    # `mean` and `sd` are those of the draws. This is the variance of their logarithm.
    variance = math.log1p(_square(sd / mean))
    return _bounded(np.exp(math.log(mean) - variance / 2 + math.sqrt(variance) * ndtri(u)))


def _normal(u: Floats, mean: float, sd: float) -> Floats:
    """A normal distribution without its part below 0."""
    from scipy.special import ndtr, ndtri  # the standard normal's distribution function, and its inverse

    # The draw is found from the chance of exceeding it, which keeps the precision of the upper tail.
    chance_above_zero = ndtr(mean / sd)
    return _bounded(mean - sd * ndtri((1 - u) * chance_above_zero))


def _weibull(u: Floats, shape: float, scale: float) -> Floats:
    with np.errstate(over="ignore"):  # a tiny shape overflows, and `_bounded` then caps the result
        return _bounded(scale * (-np.log(u)) ** (1 / shape))


def _square(ratio: float) -> float:
    """The square of a ratio, which is first limited so that it can become neither 0 nor infinite."""
    return min(max(ratio, 1e-100), 1e100) ** 2


def _bounded(values: Any) -> Floats:
    bounded: Floats = np.minimum(np.maximum(values, 0.0), _LONGEST)
    return bounded


_QUANTILES: dict[str, Callable[..., Floats]] = {
    "exponential": _exponential,
    "uniform": _uniform,
    "triangular": _triangular,
    "erlang": _erlang,
    "gamma": _gamma,
    "lognormal": _lognormal,
    "normal": _normal,
    "weibull": _weibull,
}
