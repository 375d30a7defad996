"""The rule that says when there are enough replications."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from worldviews.errors import ModelError, refuse
from worldviews.stats.estimates import checked_statistic, half_width, percent
from worldviews.support.tables import figure

DEFAULT_STATISTIC = "system.mean_time"

# A half-width such as 0.05, or a share of the mean such as "2%": for DEFAULT_STATISTIC, or by statistic.
Precision = float | str | Mapping[str, float | str]


class Target:
    """How tight one statistic's interval is to be, and how tight it is so far."""

    def __init__(self, statistic: str, wanted: Any, confidence: float):
        self.statistic = statistic
        self.relative = isinstance(wanted, str) and wanted.strip().endswith("%")
        try:
            self.limit = float(wanted.strip()[:-1]) / 100 if self.relative else float(wanted)
        except (TypeError, ValueError, OverflowError):
            self.limit = math.nan
        if isinstance(wanted, bool) or not 0 < self.limit < math.inf:
            problem = "must be a half-width above 0 such as 0.05, or a share of the mean such as 2%"
            raise refuse(wanted, problem, "precision")
        self._confidence = confidence
        # Welford's running sums, so that a check costs the same however many came before.
        self._count, self._mean, self._squares = 0, 0.0, 0.0

    def add(self, value: float | None) -> None:
        if value is not None:
            self._count += 1
            shift = value - self._mean
            self._mean += shift / self._count
            self._squares += shift * (value - self._mean)

    def check_observed(self, replications: int) -> None:
        if not self._count:
            problem = f"{self.statistic} has no value in any of the first {replications:,} replications"
            way_out = "choose another statistic, or start with more replications"
            raise ModelError(f"{problem}; {way_out}", ("precision",))

    @property
    def _half_width(self) -> float:
        if self._count < 2:
            return math.inf
        return half_width(math.sqrt(self._squares / (self._count - 1)), self._count, self._confidence)

    @property
    def _allowed(self) -> float:
        return self.limit * abs(self._mean) if self.relative else self.limit

    @property
    def reached(self) -> bool:
        return self._half_width <= self._allowed

    def growth(self) -> float:
        """About how many times the replications so far will be needed."""
        if self.reached:
            return 1.0
        return min(self._half_width / self._allowed, 1e6) ** 2 if self._allowed else 1e12

    def __str__(self) -> str:
        wanted = percent(self.limit) if self.relative else figure(self.limit)
        if self._count < 2:
            return f"{self.statistic} has too few values for an interval; ±{wanted} was asked for."
        share = f" ({100 * self._half_width / abs(self._mean):.3g}%)" if self.relative and self._mean else ""
        return (
            f"{self.statistic} is {figure(self._mean)} ±{self._half_width:.3g}{share}: "
            f"{'within' if self.reached else 'wider than'} the ±{wanted} asked for."
        )

    def to_dict(self) -> dict[str, Any]:
        return {"limit": self.limit, "relative": self.relative, "reached": self.reached}


def targets_of(precision: Precision | None, paths: Iterable[str], confidence: float) -> list[Target]:
    if precision is None:
        return []
    wanted = precision if isinstance(precision, Mapping) else {DEFAULT_STATISTIC: precision}
    return [Target(checked_statistic(path, paths, "precision"), wanted[path], confidence) for path in wanted]
