"""Student's t interval for a mean, and tables of such estimates."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import MappingProxyType
from typing import Any

from worldviews.errors import refuse, suggest
from worldviews.rules import fields
from worldviews.support.exports import Exported, Rows
from worldviews.support.tables import Block, Grid

COLUMNS = ("mean", "half_width", "low", "high", "sd", "n")


@dataclass(frozen=True)
class Estimate:
    """The mean of `n` values and its confidence interval. What too few values cannot give is `None`."""

    mean: float | None
    half_width: float | None
    sd: float | None
    n: int

    @property
    def low(self) -> float | None:
        """The lower end of the interval, if there is one."""
        return None if self.mean is None or self.half_width is None else self.mean - self.half_width

    @property
    def high(self) -> float | None:
        """The upper end of the interval, if there is one."""
        return None if self.mean is None or self.half_width is None else self.mean + self.half_width

    def covers(self, value: float) -> bool:
        """Whether there is an interval, and `value` lies in it."""
        return self.low is not None and self.high is not None and self.low <= value <= self.high

    def to_dict(self) -> dict[str, Any]:
        return {column: getattr(self, column) for column in COLUMNS}


class Estimated(Exported):
    """A result whose `estimates` and `values` are by path, such as `stations.cut.mean_wait`."""

    _values: dict[str, tuple[float | None, ...]]
    _estimates: dict[str, Estimate]

    @property
    def values(self) -> Mapping[str, tuple[float | None, ...]]:
        """Each statistic in each replication or batch."""
        return MappingProxyType(self._values)

    @property
    def estimates(self) -> Mapping[str, Estimate]:
        return MappingProxyType(self._estimates)

    def _rows(self, raw: bool) -> Rows:
        return ["statistic", *COLUMNS], ([path, *e.to_dict().values()] for path, e in self._estimates.items())


def estimate(values: Iterable[float | None], confidence: float) -> Estimate:
    """The estimate from independent `values`. `None`, a mean of no observations, is left out."""
    seen = [value for value in values if value is not None]
    count = len(seen)
    if count < 2:
        return Estimate(float(seen[0]) if seen else None, None, None, count)
    # Equal values must give their own value and no spread, whatever the rounding.
    mean = float(min(max(math.fsum(seen) / count, min(seen)), max(seen)))
    sd = math.sqrt(math.fsum((value - mean) ** 2 for value in seen) / (count - 1))
    return Estimate(mean, half_width(sd, count, confidence), sd, count)


def levelled(values: Sequence[float | None], weights: Sequence[float]) -> list[float]:
    """Values whose plain mean and variance are those of the weighted mean, by the delta method.

    A busy batch or day has both more jobs and longer waits, so the plain mean of the means would be biased.
    """
    seen = [value for value in values if value is not None]
    if len(seen) < 2:
        return seen
    pairs = [(value or 0.0, weight) for value, weight in zip(values, weights, strict=True)]
    total = sum(weights)
    mean = min(max(math.fsum(value * weight for value, weight in pairs) / total, min(seen)), max(seen))
    return [mean + (value - mean) * weight * len(pairs) / total for value, weight in pairs]


def half_width(sd: float, count: int, confidence: float) -> float:
    return _t_quantile(count - 1, confidence) * sd / math.sqrt(count)


@lru_cache(maxsize=64)
def _t_quantile(freedom: int, confidence: float) -> float:
    from scipy.special import stdtrit  # far quicker to import than scipy.stats

    return -float(stdtrit(freedom, (1 - confidence) / 2))


def checked_confidence(confidence: Any) -> float:
    level = fields.at("confidence", fields.real, confidence)
    if not 0 < level < 1:
        raise refuse(confidence, "must lie between 0 and 1; write 0.95 for 95%", "confidence")
    return level


def checked_statistic(path: str, known: Iterable[str], option: str) -> str:
    """`path`, if it is that of a statistic."""
    paths = list(known)
    if path not in paths:
        place = split_path(path)[0]
        for key, number in service_level(path).items():
            if f"{place}.mean_wait" in paths:
                problem = f"is worked out only on request; add --{key} {number:g}"
                raise refuse(path, f"{problem}, or {key} = [{number:g}] in the model", option)
        same_name = [other for other in paths if other.endswith(f".{path}")]
        raise refuse(path, f"there is no such statistic; {suggest(path, same_name or paths)}", option)
    return path


def service_level(path: str) -> dict[str, float]:
    """The key of a model and the number in it that give a statistic such as `p90_wait`, if it needs one."""
    number = r"(?:0|[1-9]\d*)(?:\.\d*[1-9])?"
    pattern = rf"(?:wait|time)_within_(?P<within>{number})|p(?P<percentiles>{number})_(?:wait|time)"
    found = re.fullmatch(pattern, split_path(path)[1])
    return {key: float(text) for key, text in found.groupdict().items() if text} if found else {}


def split_path(path: str) -> tuple[str, str]:
    """A statistic's place and its name, which may hold a decimal point, as in `wait_within_0.5`."""
    dots = [dot.start() for dot in re.finditer(r"\.(?!\d)", path)]
    return (path[: dots[-1]], path[dots[-1] + 1 :]) if dots else ("", path)


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def estimate_tables(estimates: Mapping[str, Estimate], count: int) -> list[Block]:
    """A table for the system and for each source, station and crew, from `count` replications or batches."""
    places: dict[str, dict[str, Estimate]] = {}
    for path, value in estimates.items():
        place, name = split_path(path)
        places.setdefault(place or ("system" if "system.mean_time" in estimates else ""), {})[name] = value
    sources = [place for place in places if place.startswith("sources.")]
    if len(sources) == 1 and places[sources[0]].get("mean_jobs") == places.get("system", {}).get("mean_jobs"):
        del places[sources[0]]  # its figures are the system's, unless it is resident

    blocks: list[Block] = []
    for place, named in places.items():
        zero = [name for name, value in named.items() if value.n and not value.mean and not value.sd]
        shown = {name: value for name, value in named.items() if value.n and name not in zero}
        partial = any(value.n < count for value in shown.values())
        header = ["statistic", "mean", "±", "low", "high", *(["n"] if partial else [])]
        rows = [
            [name, value.mean, rounded(value.half_width), value.low, value.high, value.n][: len(header)]
            for name, value in shown.items()
        ]
        blocks.append(Grid(place, header, rows))
        notes = {"Always 0": zero, "No value": [name for name, value in named.items() if not value.n]}
        blocks += [f"{label}: {', '.join(names)}." for label, names in notes.items() if names]
    return blocks


def rounded(width: float | None) -> float | None:
    """A half-width to three digits, which is more than is known of it."""
    return width and float(f"{width:.3g}")
