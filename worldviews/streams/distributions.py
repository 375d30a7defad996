"""Inverse transforms: one uniform gives one value, so that draws stay paired between variants.

These formulas are part of what a seed means. Changing one changes users' trajectories.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Duration
from worldviews.streams.clock import Clock, Floats

Transform = Callable[[Floats], Floats]

_LONGEST = 1e120  # an extreme tail must not overflow into "never"


def inverse_transform(duration: Duration, clock: Clock) -> Transform:
    """The map from uniforms on (0, 1) to values of a random `duration`, in ticks."""
    if duration.values is not None:
        values = clock.written(duration.values)
        if duration.weights is None:
            return lambda u: values[(u * len(values)).astype(np.intp)]
        pick = weighted_chooser(duration.weights)
        return lambda u: values[pick(u)]
    parameters = {
        key: value for key, value in duration if value is not None and key not in ("dist", "repeat")
    }
    if parameters.get("sd") == 0:
        mean = clock.ticks(duration.mean)
        return lambda u: np.full(len(u), mean)
    quantile = _QUANTILES[duration.dist]
    return lambda u: clock.drawn(quantile(u, **parameters))


def weighted_chooser(weights: Iterable[float]) -> Callable[[Floats], NDArray[np.intp]]:
    """The map from uniforms to positions in `weights`, each as likely as its weight."""
    bounds = np.cumsum(np.array(list(weights), dtype=np.float64))
    bounds /= bounds[-1]
    return lambda u: bounds.searchsorted(u, side="right")


def _exponential(u: Floats, mean: float | None = None, rate: float = 1.0) -> Floats:
    # ln u rather than ln(1 - u), as in Law and Kelton, whose figures can then be reproduced.
    values: Floats = np.log(u)
    values *= -(1 / rate if mean is None else mean)
    return values


def _uniform(u: Floats, low: float, high: float) -> Floats:
    return low + u * (high - low)


def _triangular(u: Floats, low: float, mode: float, high: float) -> Floats:
    width = high - low
    rising = low + np.sqrt(u * width * (mode - low))
    falling = high - np.sqrt((1 - u) * width * (high - mode))
    return np.where(u * width < mode - low, rising, np.maximum(falling, low))


def _gamma_of_shape(u: Floats, shape: float, mean: float) -> Floats:
    from scipy.special import gammaincinv

    return _bounded(gammaincinv(shape, u) * (mean / shape))


def _erlang(u: Floats, k: int, mean: float) -> Floats:
    return _gamma_of_shape(u, k, mean)


def _gamma(u: Floats, mean: float, sd: float) -> Floats:
    return _gamma_of_shape(u, _square(mean / sd), mean)


def _lognormal(u: Floats, mean: float, sd: float) -> Floats:
    from scipy.special import ndtri

    variance = math.log1p(_square(sd / mean))
    return _bounded(np.exp(math.log(mean) - variance / 2 + math.sqrt(variance) * ndtri(u)))


def _normal(u: Floats, mean: float, sd: float) -> Floats:
    from scipy.special import ndtr, ndtri

    # Inverting the upper tail keeps its precision and leaves out the part below zero.
    return _bounded(mean - sd * ndtri((1 - u) * ndtr(mean / sd)))


def _weibull(u: Floats, shape: float, scale: float) -> Floats:
    with np.errstate(over="ignore"):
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
