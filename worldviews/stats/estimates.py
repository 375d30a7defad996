"""Confidence intervals for the mean of a statistic over replications or batches, and tables of them.

The experiments use this module. `estimate` turns independent values into an `Estimate`, by Student's t.

A statistic is named by its *path*, such as `stations.cut.mean_wait`, which consists of a *place*
(`stations.cut`) and a *name* (`mean_wait`). The helpers that check and split paths are here too.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import MappingProxyType
from typing import Any

from worldviews.errors import bad_value, spelling_hint
from worldviews.rules import fields
from worldviews.support.exports import Exported, Rows
from worldviews.support.tables import Block, Grid

# These attributes of an `Estimate` are its keys in JSON and its columns in CSV.
COLUMNS = ("mean", "half_width", "low", "high", "sd", "n")


@dataclass(frozen=True)
class Estimate:
    """The mean of `n` values and its confidence interval.

    With one value, `half_width` and `sd` are `None`. With no values, so is `mean`.
    """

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

    # A subclass sets these two.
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
        """The header, and a row for each statistic, for `to_csv` and `to_dataframe`.

        `raw` asks instead for a row for each replication or batch. Subclasses deal with that case.
        """
        rows = ([path, *value.to_dict().values()] for path, value in self._estimates.items())
        return ["statistic", *COLUMNS], rows


def estimate(values: Iterable[float | None], confidence: float) -> Estimate:
    """Estimate the mean from independent `values`. A `None`, as from a run that saw no wait, is skipped."""
    seen = [value for value in values if value is not None]
    count = len(seen)
    if count < 2:
        return Estimate(float(seen[0]) if seen else None, None, None, count)
    mean = float(_clamped(math.fsum(seen) / count, seen))
    sd = math.sqrt(math.fsum((value - mean) ** 2 for value in seen) / (count - 1))
    return Estimate(mean, half_width(sd, count, confidence), sd, count)


def unweighted_equivalents(values: Sequence[float | None], weights: Sequence[float]) -> list[float]:
    """Return values from which `estimate` gives the weighted mean of `values`, and an interval for it.

    A busy day has both more jobs and longer waits, so the plain mean of several days' mean waits would be too
    low. Each value's deviation from the weighted mean is scaled by its weight over the average weight. The
    results have the weighted mean as their plain mean, and give its variance by the delta method. For
    example, the values 2 and 6 with the weights 1 and 3 have the weighted mean 5, and become 3.5 and 6.5.
    """
    seen = [value for value in values if value is not None]
    if len(seen) < 2:
        return seen
    # Callers give a value of `None` the weight 0, so any number can stand for it.
    pairs = [(value or 0.0, weight) for value, weight in zip(values, weights, strict=True)]
    total = sum(weights)
    mean = _clamped(math.fsum(value * weight for value, weight in pairs) / total, seen)
    return [mean + (value - mean) * weight * len(pairs) / total for value, weight in pairs]


def _clamped(mean: float, values: Sequence[float]) -> float:
    """`mean`, kept within the range of `values`.

    In floats, the mean of equal values may differ from them slightly, which would give them a false spread.
    """
    return min(max(mean, min(values)), max(values))


def half_width(sd: float, count: int, confidence: float) -> float:
    """Half the width of the interval for the mean of `count` values whose standard deviation is `sd`."""
    return _t_quantile(count - 1, confidence) * sd / math.sqrt(count)


@lru_cache(maxsize=64)
def _t_quantile(degrees_of_freedom: int, confidence: float) -> float:
    # `stdtrit` inverts Student's t distribution. It is far quicker to import than `scipy.stats`.
    from scipy.special import stdtrit

    return -float(stdtrit(degrees_of_freedom, (1 - confidence) / 2))


def checked_confidence(confidence: Any) -> float:
    level = fields.validate_at("confidence", fields.real, confidence)
    if not 0 < level < 1:
        raise bad_value(confidence, "must lie between 0 and 1; write 0.95 for 95%", "confidence")
    return level


def checked_statistic(path: str, known: Iterable[str], option: str) -> str:
    """Return `path` if it is among the `known` paths. Otherwise raise an error about the user's `option`."""
    paths = list(known)
    if path in paths:
        return path
    place, _ = split_path(path)
    request = service_level_request(path)
    place_has_waits = f"{place}.mean_wait" in paths
    if request and place_has_waits:
        [(key, number)] = request.items()
        problem = f"is worked out only on request; add --{key} {number:g}"
        raise bad_value(path, f"{problem}, or {key} = [{number:g}] in the model", option)
    # For a bare name such as `mean_wait`, the hint offers the paths that end in it.
    same_name = [other for other in paths if other.endswith(f".{path}")]
    raise bad_value(path, f"there is no such statistic; {spelling_hint(path, same_name or paths)}", option)


def service_level_request(path: str) -> dict[str, float]:
    """Some statistics are computed only if the model asks for them. Return the setting that asks for `path`.

    That is `{"percentiles": 90}` for `p90_wait`, and `{"within": 20}` for `wait_within_20`. For a statistic
    that needs no request, the result is empty.
    """
    _, name = split_path(path)
    number = r"(?:0|[1-9]\d*)(?:\.\d*[1-9])?"  # such as 20 or 0.5; a name never has 020 or 0.50
    if found := re.fullmatch(rf"(?:wait|time)_within_({number})", name):
        return {"within": float(found[1])}
    if found := re.fullmatch(rf"p({number})_(?:wait|time)", name):
        return {"percentiles": float(found[1])}
    return {}


def split_path(path: str) -> tuple[str, str]:
    """Return a path's place, which may be empty, and its name, which may have a dot: `wait_within_0.5`."""
    dots = [dot.start() for dot in re.finditer(r"\.(?!\d)", path)]  # a dot before a digit is a decimal point
    if not dots:
        return "", path
    last_dot = dots[-1]
    return path[:last_dot], path[last_dot + 1 :]


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def estimate_tables(estimates: Mapping[str, Estimate], count: int, *, is_of_model: bool) -> list[Block]:
    """Return a table for each place, given `estimates` by path from `count` replications or batches.

    `is_of_model` is false for a hand-written program. A program names its own statistics, so places such as
    `system` and `sources` have no special meaning for it.
    """
    places: dict[str, dict[str, Estimate]] = {}
    for path, value in estimates.items():
        place, name = split_path(path)
        if not place and is_of_model:
            place = "system"  # the statistic `end`, the time at which a run ended, has no place
        places.setdefault(place, {})[name] = value
    sources = [place for place in places if place.startswith("sources.")]
    # If a model has one source, its table would repeat the system's, and is dropped. The exception is a
    # source of *resident* jobs, which stand for a part of the plant, such as a supplier. The system's figures
    # leave those out, so the two values of `mean_jobs` differ.
    system_jobs = places.get("system", {}).get("mean_jobs")
    if is_of_model and len(sources) == 1 and places[sources[0]].get("mean_jobs") == system_jobs:
        del places[sources[0]]

    blocks: list[Block] = []
    for place, by_name in places.items():
        blocks += _place_table(place, by_name, count)
    return blocks


def _place_table(place: str, estimates: Mapping[str, Estimate], count: int) -> list[Block]:
    """The table of one place. Statistics that are always 0, or have no value, are only named below it."""
    shown, always_zero, without_value = {}, [], []
    for name, value in estimates.items():
        if not value.n:
            without_value.append(name)
        elif not value.mean and not value.sd:
            always_zero.append(name)
        else:
            shown[name] = value
    header = ["statistic", "mean", "±", "low", "high"]
    rows = [
        [name, value.mean, rounded_half_width(value.half_width), value.low, value.high]
        for name, value in shown.items()
    ]
    if any(value.n < count for value in shown.values()):  # some replication gave no value for a statistic
        header.append("n")
        for row, value in zip(rows, shown.values(), strict=True):
            row.append(value.n)
    blocks: list[Block] = [Grid(place, header, rows)]
    if always_zero:
        blocks.append(f"Always 0: {', '.join(always_zero)}.")
    if without_value:
        blocks.append(f"No value: {', '.join(without_value)}.")
    return blocks


def rounded_half_width(width: float | None) -> float | None:
    """A half-width to three digits. It is itself only an estimate, so more digits would mean nothing."""
    return None if width is None else float(f"{width:.3g}")
