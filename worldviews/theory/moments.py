"""What the formulas need to know of a duration: its kind, and its first two moments."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from worldviews.model import Duration
from worldviews.model.facts import shares
from worldviews.model.spec import Routed
from worldviews.model.table import Table


class Moments(NamedTuple):
    """E[X] and E[X²]."""

    mean: float
    square: float


def moments(duration: Duration) -> Moments:
    """The moments of what is really drawn: a `normal` is truncated at 0. They may be infinite."""
    if duration.of:
        parts = [moments(part) for part in duration.of]
        if duration.weights:
            return mixture(zip(duration.weights, parts, strict=True))
        total = math.fsum(part.mean for part in parts)
        spread = math.fsum(part.square - part.mean * part.mean for part in parts if part.square < math.inf)
        return Moments(total, total * total + spread if max(p.square for p in parts) < math.inf else math.inf)
    if values := duration.written_times:
        weights = duration.weights or [1.0] * len(values)
        return mixture((weight, Moments(x, x * x)) for x, weight in zip(values, weights, strict=True))
    mean, variance = _mean_and_variance(duration.dist, {k: v for k, v in duration if v is not None})
    return Moments(mean, mean * mean + variance)


def mixture(parts: Iterable[tuple[float, Moments]]) -> Moments:
    """The moments of a choice among durations, each as likely as its weight."""
    chosen = [(weight, part) for weight, part in parts if weight > 0]
    total = math.fsum(weight for weight, _ in chosen)
    return Moments(
        math.fsum(weight / total * part.mean for weight, part in chosen),
        math.fsum(weight / total * part.square for weight, part in chosen),
    )


def _mean_and_variance(dist: str, p: dict[str, float]) -> tuple[float, float]:
    if dist in ("exponential", "erlang"):
        mean = p["mean"] if "mean" in p else 1 / p["rate"]
        return mean, mean * mean / p.get("k", 1)
    if dist == "uniform":
        return (p["low"] + p["high"]) / 2, (p["high"] - p["low"]) ** 2 / 12
    if dist == "triangular":
        rise, fall = p["mode"] - p["low"], p["high"] - p["mode"]
        return (p["low"] + p["mode"] + p["high"]) / 3, (rise * rise + rise * fall + fall * fall) / 18
    if dist == "weibull":
        if p["shape"] < 0.025:  # the gamma function and its square would overflow
            return math.inf, math.inf
        first, second = (math.gamma(1 + n / p["shape"]) for n in (1, 2))
        return p["scale"] * first, p["scale"] ** 2 * max(second - first * first, 0.0)
    if dist == "normal" and p["sd"] > 0:
        z = min(p["mean"] / p["sd"], 40.0)
        hazard = math.sqrt(2 / math.pi) * math.exp(-z * z / 2) / math.erfc(-z / math.sqrt(2))
        return p["mean"] + p["sd"] * hazard, p["sd"] ** 2 * (1 - z * hazard - hazard * hazard)
    return p["mean"], p["sd"] ** 2


def is_exponential(duration: Duration) -> bool:
    """Whether `duration` is exponential, under any of its names."""
    as_gamma = duration.dist == "gamma" and duration.sd == duration.mean
    return duration.dist == "exponential" or duration.k == 1 or duration.shape == 1 or as_gamma


def constant_of(duration: Duration) -> float | None:
    """The one value that `duration` gives for ever, if there is only one."""
    if duration.runs_out:
        return None
    if values := duration.written_times:
        weights = duration.weights or [1.0] * len(values)
        possible = {value for value, weight in zip(values, weights, strict=True) if weight > 0}
        return possible.pop() if len(possible) == 1 else None
    if duration.sd == 0:
        return duration.mean
    return duration.low if duration.low == duration.high else None


def is_independent(duration: Duration) -> bool:
    """Whether the draws are endless, alike and independent of one another."""
    alone = duration.dist != "sequence" or constant_of(duration) is not None
    return alone and all(map(is_independent, duration.drawn_parts))


def is_random(duration: Duration) -> bool:
    if parts := duration.drawn_parts:
        return any(map(is_random, parts)) or (duration.dist == "mixture" and len(set(parts)) > 1)
    return duration.dist != "sequence" and constant_of(duration) is None


def decides_by_chance(table: Table) -> bool:
    """Whether chance has a say in a table of a model, other than through its durations."""
    balk = getattr(table, "balk", None) or ()
    drawn = (
        getattr(table, "probability", None) or getattr(table, "profile", None) or any(0 < c < 1 for c in balk)
    )
    return bool(drawn) or (isinstance(table, Routed) and len(shares(table)) > 1)
