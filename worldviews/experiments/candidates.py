"""Our distributions fitted to observed durations by maximum likelihood, and tested.

Observations are rounded, often to whole minutes. Each therefore counts as the interval that rounds to it, so
ties and zeros neither break a likelihood nor fail a test.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from worldviews.model import Duration
from worldviews.rules.keys import PARAMETERS
from worldviews.streams.clock import Floats

LEVEL = 0.01  # of every test that `fit` makes
_CLOSE = 0.01  # with enough data any formula fails a test; a distance this small does not matter
_MOST_CELLS = 400


def _lognormal(x: Floats, mean: float, sd: float) -> Any:
    variance = math.log1p((sd / mean) ** 2)
    return special.ndtr((np.log(x / mean) + variance / 2) / math.sqrt(variance))


def _triangular(x: Floats, low: float, mode: float, high: float) -> Any:
    return stats.triang.cdf(x, (mode - low) / (high - low), low, high - low)


# The distribution functions, with the parameters of a model file. Our normal is cut off at 0.
_CDFS: dict[str, Callable[..., Any]] = {
    "exponential": lambda x, mean: -np.expm1(-x / mean),
    "gamma": lambda x, mean, sd: special.gammainc((mean / sd) ** 2, x * mean / sd**2),
    "erlang": lambda x, k, mean: special.gammainc(k, x * k / mean),
    "lognormal": _lognormal,
    "weibull": lambda x, shape, scale: -np.expm1(-((x / scale) ** shape)),
    "normal": lambda x, mean, sd: 1 - special.ndtr((mean - x) / sd) / special.ndtr(mean / sd),
    "uniform": lambda x, low, high: np.clip((x - low) / (high - low), 0, 1),
    "triangular": _triangular,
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


def candidates(values: Floats) -> list[Candidate]:
    """Each distribution fitted to `values`, which are not all equal, from the best to the worst."""
    scale = float(values.mean())  # the search works near 1, whatever the unit
    sample = _Sample(values / scale)
    with np.errstate(all="ignore"):
        found = [sample.judged(dist, best, scale) for dist, best in sample.fitted().items()]
    return sorted(found, key=lambda candidate: candidate.bic)


def _step(distinct: Floats, sd: float) -> float:
    """What the values were rounded to: the largest step that all their differences are multiples of."""
    gaps = np.diff(distinct)
    for parts in range(1, 101) if len(gaps) > 1 else ():
        steps = gaps[:1000] / gaps.min() * parts
        if np.abs(steps - np.round(steps)).max() < 0.01:
            return max(float(gaps.min()) / parts, 1e-6 * sd)
    return float(np.clip(gaps.min(), 1e-6 * sd, 1e-3 * sd))


class _Sample:
    """Counts of values in cells from `lows` to `highs`."""

    def __init__(self, values: Floats):
        self.count, self.sd = len(values), float(values.std())
        distinct, counts = np.unique(np.round(values / self.sd, 9) * self.sd, return_counts=True)
        half = _step(distinct, self.sd) / 2
        firsts = np.arange(len(distinct))
        if len(distinct) > _MOST_CELLS:
            shares = np.arange(_MOST_CELLS) * self.count / _MOST_CELLS
            firsts = np.unique(np.searchsorted(np.cumsum(counts), shares, side="right"))
        self.counts = np.add.reduceat(counts, firsts)
        self.lows = np.maximum(distinct[firsts] - half, 0)
        self.highs = distinct[np.append(firsts[1:], len(distinct)) - 1] + half
        if len(firsts) < len(distinct):
            self.lows[1:] = self.highs[:-1]
        self._distinct, self._below, self._half = distinct, np.cumsum(counts), half

    def fitted(self) -> dict[str, tuple[float, ...]]:
        low, high, sd = float(self.lows[0]), float(self.highs[-1]), self.sd
        starts = {"exponential": [1.0], "weibull": [min(sd**-1.086, 500), 1.0]}
        starts |= {dist: [1.0, sd] for dist in ("gamma", "lognormal", "normal")}
        best = {dist: self._search(dist, np.log(start), np.exp) for dist, start in starts.items()}
        shape = (best["gamma"][0] / best["gamma"][1]) ** 2
        if 1.5 <= shape < 1000:
            best["erlang"] = (round(shape), best["gamma"][0])
        best["uniform"] = (low, high)

        def corners(free: Floats) -> tuple[float, float, float]:
            left, right = max(low - abs(free[0]), 0), high + abs(free[2])
            return left, min(max(free[1], left), right), right

        margin = (high - low) / math.sqrt(self.count)
        best["triangular"] = self._search(
            "triangular", [margin, max(3 - low - high, low + margin), margin], corners
        )
        return best

    def _search(self, dist: str, start: Any, parameters: Callable[[Any], Any]) -> tuple[float, ...]:
        simplex = np.vstack([start, start + min(self.sd, 1) * 0.2 * np.eye(len(start))])
        options = {"initial_simplex": simplex, "xatol": 1e-5 * min(self.sd, 1), "fatol": 1e-5}
        found = optimize.minimize(
            lambda free: -self._log_likelihood(dist, parameters(free)),
            start,
            method="Nelder-Mead",
            options=options,
        )
        return tuple(map(float, parameters(found.x)))

    def _log_likelihood(self, dist: str, parameters: Any) -> float:
        shares = _CDFS[dist](self.highs, *parameters) - _CDFS[dist](self.lows, *parameters)
        return float(self.counts @ np.log(np.maximum(np.nan_to_num(shares), 1e-300)))

    def judged(self, dist: str, parameters: tuple[float, ...], scale: float) -> Candidate:
        bic = len(parameters) * math.log(self.count) - 2 * self._log_likelihood(dist, parameters)
        above = _CDFS[dist](self._distinct + self._half, *parameters)
        below = _CDFS[dist](np.maximum(self._distinct - self._half, 0), *parameters)
        seen = self._below / self.count
        distance = max(np.abs(seen - above).max(), np.abs(np.append(0, seen[:-1]) - below).max())
        digits = 4 + max(0, round(-math.log10(self.sd)) - 1)
        keys = {
            name: float(f"{value if name in ('k', 'shape') else value * scale:.{digits}g}")
            for name, value in zip(PARAMETERS[dist], parameters, strict=True)
        }
        return Candidate(Duration(dist=dist, **keys), bic, float(distance), self._test(dist, parameters))

    def _test(self, dist: str, parameters: tuple[float, ...]) -> float | None:
        """The chi-square test on classes of about equal probability, whose bounds split no rounded value."""
        classes = min(round(2 * self.count**0.4), self.count // 5, 100)
        grid = np.union1d(np.linspace(self.lows[0], self.highs[-1], 2001), self.highs)
        bounds = np.interp(
            np.arange(1, max(classes, 1)) / max(classes, 1), _CDFS[dist](grid, *parameters), grid
        )
        width, origin = 2 * self._half, self._distinct[0] + self._half
        bounds = np.unique(origin + np.round((bounds - origin) / width) * width)
        shares = _CDFS[dist](np.maximum(bounds, 0), *parameters)
        shares, kept = np.unique(shares, return_index=True)
        inside = (shares > 0) & (shares < 1)
        below = np.append(0, self._below)[np.searchsorted(self._distinct, bounds[kept][inside])]
        expected = np.diff(shares[inside], prepend=0, append=1) * self.count
        freedom = len(expected) - 1 - len(parameters)
        if freedom < 1:
            return None
        observed = np.diff(below, prepend=0, append=self.count)
        return float(stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), freedom))
