"""The mean and mean square of a model's durations, and tests of what kind of distribution they are.

Queueing formulas need these facts. A `Duration` has one of three forms: it combines the durations in `of`, as
a sum or (with `weights`) a mixture; or it has `written_times`, which are a constant or a list of values; or
it names a distribution and has its parameters, with all other fields `None`. The `drawn_parts` of a sum or a
mixture are those in `of`, less any whose weight is 0.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from worldviews.model import Duration
from worldviews.model.facts import route_chances
from worldviews.model.spec import Routed
from worldviews.model.table import Table


class Moments(NamedTuple):
    """The first two moments of a random variable X: the `mean` E[X] and the mean `square` E[X²]."""

    mean: float
    square: float


def moments(duration: Duration) -> Moments:
    """Return the moments of `duration`, which may be infinite. A `normal` is truncated at 0, as in a run."""
    if duration.of:
        parts = [moments(part) for part in duration.of]
        if duration.weights:
            return mixture(zip(duration.weights, parts, strict=True))
        return _moments_of_sum(parts)
    if values := duration.written_times:
        weights = duration.weights or [1.0] * len(values)
        return mixture((weight, Moments(x, x * x)) for x, weight in zip(values, weights, strict=True))
    given = {key: value for key, value in duration if value is not None}  # iterating yields its fields
    mean, variance = _mean_and_variance(duration.dist, given)
    return Moments(mean, mean * mean + variance)


def mixture(parts: Iterable[tuple[float, Moments]]) -> Moments:
    """Return the moments of a random choice among `parts`, which are pairs of a weight and moments."""
    chosen = [(weight, part) for weight, part in parts if weight > 0]
    total = math.fsum(weight for weight, _ in chosen)
    return Moments(
        math.fsum(weight / total * part.mean for weight, part in chosen),
        math.fsum(weight / total * part.square for weight, part in chosen),
    )


def _moments_of_sum(parts: list[Moments]) -> Moments:
    """The moments of a sum of independent durations, whose means and variances add up."""
    mean = math.fsum(part.mean for part in parts)
    if any(part.square == math.inf for part in parts):
        return Moments(mean, math.inf)
    variance = math.fsum(part.square - part.mean * part.mean for part in parts)
    return Moments(mean, mean * mean + variance)


def _mean_and_variance(dist: str, given: dict[str, float]) -> tuple[float, float]:
    """The mean and variance of a named distribution, from the parameters that the model has `given`."""
    if dist in ("exponential", "erlang"):
        mean = given["mean"] if "mean" in given else 1 / given["rate"]
        phases = given.get("k", 1)  # an exponential is an Erlang with one phase
        return mean, mean * mean / phases
    if dist == "uniform":
        low, high = given["low"], given["high"]
        return (low + high) / 2, (high - low) ** 2 / 12
    if dist == "triangular":
        low, mode, high = given["low"], given["mode"], given["high"]
        rise = mode - low
        fall = high - mode
        return (low + mode + high) / 3, (rise * rise + rise * fall + fall * fall) / 18
    if dist == "weibull":
        return _weibull(given["shape"], given["scale"])
    if dist == "normal" and given["sd"] > 0:
        return _truncated_normal(given["mean"], given["sd"])
    return given["mean"], given["sd"] ** 2  # a gamma, a lognormal, or a normal with no spread


def _weibull(shape: float, scale: float) -> tuple[float, float]:
    """Return the mean and variance of a Weibull, from E[Xⁿ] = scaleⁿ Γ(1 + n / shape)."""
    if shape < 0.025:  # the mean is then over 1e47 times the scale, and what follows could overflow
        return math.inf, math.inf
    first = math.gamma(1 + 1 / shape)
    second = math.gamma(1 + 2 / shape)
    return scale * first, scale**2 * max(second - first * first, 0.0)


def _truncated_normal(mean: float, sd: float) -> tuple[float, float]:
    """Return the mean and variance of a normal distribution whose negative values are rejected.

    Let z = mean / sd, and let r = φ(z) / Φ(z) be the inverse Mills ratio, the standard normal density over
    its distribution function. The truncated mean is then mean + sd r, and the variance sd² (1 - z r - r²).
    """
    z = min(mean / sd, 40.0)  # beyond this the ratio is 0 as a float
    ratio = math.sqrt(2 / math.pi) * math.exp(-z * z / 2) / math.erfc(-z / math.sqrt(2))
    return mean + sd * ratio, sd**2 * (1 - z * ratio - ratio * ratio)


def is_exponential(duration: Duration) -> bool:
    """Whether `duration` is exponential, perhaps as a special case of a gamma, an Erlang or a Weibull."""
    as_gamma = duration.dist == "gamma" and duration.sd == duration.mean
    as_erlang = duration.k == 1
    as_weibull = duration.shape == 1
    return duration.dist == "exponential" or as_gamma or as_erlang or as_weibull


def constant_of(duration: Duration) -> float | None:
    """Return the value that every draw of `duration` gives for ever, or `None` if there is no such value."""
    if duration.runs_out:  # a sequence that does not repeat
        return None
    if values := duration.written_times:
        weights = duration.weights or [1.0] * len(values)
        possible = {value for value, weight in zip(values, weights, strict=True) if weight > 0}
        return possible.pop() if len(possible) == 1 else None
    if duration.sd == 0:
        return duration.mean
    # A uniform or triangular of no width is constant. For any other distribution, `low` is `None`.
    return duration.low if duration.low == duration.high else None


def is_independent(duration: Duration) -> bool:
    """Whether the draws are independent and identically distributed. Those of a varying sequence are not."""
    if duration.dist == "sequence" and constant_of(duration) is None:
        return False
    return all(map(is_independent, duration.drawn_parts))


def is_random(duration: Duration) -> bool:
    """Whether the draws of `duration` depend on the seed."""
    if parts := duration.drawn_parts:
        chooses_a_part = duration.dist == "mixture" and len(set(parts)) > 1
        return chooses_a_part or any(map(is_random, parts))
    return duration.dist != "sequence" and constant_of(duration) is None


def decides_by_chance(table: Table) -> bool:
    """Whether a source, a station or another table of a model makes random draws apart from its durations.

    Those are draws for failures by `probability`, arrivals by `profile`, balking, and a choice of route.
    """
    if getattr(table, "probability", None) or getattr(table, "profile", None):
        return True
    balk = getattr(table, "balk", None) or ()  # a list of probabilities
    if any(0 < chance < 1 for chance in balk):
        return True
    return isinstance(table, Routed) and len(route_chances(table)) > 1
