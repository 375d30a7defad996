"""A model tested against reality, from one observed figure for each day or run."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from worldviews.datafiles.columns import logged, read_column
from worldviews.datafiles.header import beside
from worldviews.datafiles.numbers import is_number, read_numbers
from worldviews.datafiles.options import FILE_KEYS, Options
from worldviews.datafiles.table import Column
from worldviews.datafiles.times import durations
from worldviews.errors import ModelError, refuse
from worldviews.experiments.batches import are_correlated
from worldviews.experiments.replications import replicate
from worldviews.experiments.summaries import Progress, Sample, checked_count
from worldviews.kernels import KernelSpec
from worldviews.model import Model
from worldviews.model.loading import loaded
from worldviews.model.overrides import parse_value, with_values
from worldviews.rules import fields
from worldviews.runner import runnable
from worldviews.stats.estimates import (
    Estimate,
    checked_confidence,
    checked_statistic,
    estimate,
    percent,
    service_level,
    split_path,
)
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, Displayed, Grid, figure

POWER = 0.8
_SETTINGS = ("sources.", "stations.", "crews.", "pools.", "stocks.")
_REPLICATIONS = {"welch": 100, "paired": 10}


@dataclass(frozen=True)
class Validation(Displayed):
    """What `validate` found. `difference` is the model's mean less the observed one, from `low` to `high`.

    `detectable` is the difference that such a test finds four times in five. Smaller ones are often missed.
    """

    model: str
    statistic: str
    method: str  # "welch" or "paired"
    confidence: float
    settings: tuple[str, ...]
    observed: Estimate
    simulated: Estimate
    difference: float
    low: float
    high: float
    detectable: float
    warnings: tuple[str, ...]

    @property
    def differs(self) -> bool:
        """Whether the interval leaves out 0."""
        return not self.low <= 0 <= self.high

    def to_dict(self) -> dict[str, Any]:
        """What `validate --json` prints."""
        keys = {key: list(held) if isinstance(held, tuple) else held for key, held in vars(self).items()}
        estimates = {"observed": self.observed.to_dict(), "simulated": self.simulated.to_dict()}
        return keys | estimates | {"differs": self.differs}

    def tables(self) -> list[Block]:
        method = (
            f"paired t-test, with each day's {', '.join(self.settings)}"
            if self.settings
            else "Welch's interval"
        )
        rows = [
            [name, e.mean, e.sd, e.n] for name, e in (("observed", self.observed), ("model", self.simulated))
        ]
        interval = f"{figure(self.low)} to {figure(self.high)} at {percent(self.confidence)} confidence"
        if self.differs:
            verdict = f"DIFFERENT: the model's figure is too {'high' if self.difference > 0 else 'low'}."
        else:
            verdict = "NO DIFFERENCE FOUND, which is no proof that there is none. "
            verdict += f"The model may be off by up to {self._size(max(-self.low, self.high))}."
        return [
            f"{self.model}, {self.statistic}: {method}",
            Grid("", ["", "mean", "sd", "n"], rows),
            f"Model less observed: {figure(self.difference)}, from {interval}.",
            verdict,
            f"These data could have missed a difference below {self._size(self.detectable)}; "
            f"one of that size is found {percent(POWER)} of the time.",
            *(f"Warning: {warning}." for warning in self.warnings),
        ]

    def _size(self, difference: float) -> str:
        mean = self.observed.mean
        return f"{difference:.3g}" + (f" ({abs(difference / mean):.0%} of the observed mean)" if mean else "")


def validate(
    model: Model | StrPath,
    observed: StrPath | Iterable[float],
    statistic: str,
    *,
    column: str | int | None = None,
    settings: Mapping[str, Any] | None = None,
    confidence: float = 0.95,
    replications: int | None = None,
    kernel: KernelSpec = "event",
    seed: int | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **keys: Any,
) -> Validation:
    """Test whether the mean of `statistic` in `model` is that of `observed`, one figure for each day or run.

    `observed` is some numbers or a data file, which `column` and `keys` say how to read. Without `column`
    it is the one named after the statistic, or the only one. The model runs 100 times, for Welch's interval.

    If days differ, `settings` maps keys of the model to a column's name or to a value for each day. A column
    headed by a key, such as `stations.desk.servers`, needs no entry. Each day is then run 10 times, for a
    paired t-test. `replications` changes either number.
    """
    base, confidence = loaded(model), checked_confidence(confidence)
    base = base if seed is None else base.replace(seed=seed)
    for key, number in service_level(statistic).items():
        base = base.replace(**{key: [*getattr(base, key), number]})
    known = list(Sample(runnable(base)).values)
    statistic = checked_statistic(statistic, known, "statistic")
    values, days = _observations(observed, {"column": column} | keys, statistic, dict(settings or {}), known)
    if len(values) < 2:
        raise ModelError(
            "one observation has no spread; give a figure for each of several days", ("observed",)
        )
    method = "paired" if days else "welch"
    count = checked_count(_REPLICATIONS[method] if replications is None else replications)
    variants = [_variant(base, day, days) for day in range(len(values))] if days else [base]
    runs, warnings = [], []
    for done, variant in enumerate(variants):

        def report(so_far: int, _: int, done: int = done) -> None:
            if progress is not None:
                progress(done * count + so_far, len(variants) * count)

        result = replicate(variant, count, kernel=kernel, executor=executor, progress=report)
        runs.append(estimate(result.values.get(statistic, ()), confidence))
        if runs[-1].n < (1 if days else 2):
            which = f"with the settings of day {done + 1}" if days else "in two replications or more"
            raise refuse(statistic, f"has no value {which}; check the model, or run more", "statistic")
        if result.deadlocked or result.stalled:
            warnings = ["some runs ended in a deadlock or a stall, and are included"]
    real = estimate(values, confidence)
    if days:
        means = [run.mean or 0.0 for run in runs]
        simulated, series = estimate(means, confidence), [m - v for m, v in zip(means, values, strict=True)]
        parts = [estimate(series, confidence)]
    else:
        simulated, series, parts = runs[0], list(values), [runs[0], real]
        if real.n >= 10 and (real.sd or 0) > 2.5 * (simulated.sd or math.inf):
            warnings.append(
                "the observations vary far more than the runs do; each should sum up as long a time"
            )
    if are_correlated(series):
        warnings.append(
            "successive observations are correlated, as the waits of successive customers are, so the "
            "interval is too narrow; give one figure for each day or run"
        )
    difference = (simulated.mean or 0.0) - (real.mean or 0.0)
    width, detectable = _margins(parts, confidence)
    width = max(width, 1e-9 * abs(real.mean or 0.0))  # a model with no chance in it is allowed its rounding
    found = (difference, difference - width, difference + width, detectable)
    return Validation(
        base.name, statistic, method, confidence, tuple(days), real, simulated, *found, tuple(warnings)
    )


def _margins(samples: Sequence[Estimate], confidence: float) -> tuple[float, float]:
    """The half-width and the detectable difference. Welch's degrees of freedom are n - 1 for one sample."""
    from scipy.special import stdtrit

    variances = [(sample.sd or 0.0) ** 2 / sample.n for sample in samples]
    if not (total := sum(variances)):
        return 0.0, 0.0
    freedom = 1 / sum((v / total) ** 2 / (sample.n - 1) for v, sample in zip(variances, samples, strict=True))
    critical, powerful = (float(stdtrit(freedom, level)) for level in ((1 + confidence) / 2, POWER))
    return critical * math.sqrt(total), (critical + powerful) * math.sqrt(total)


def _variant(model: Model, day: int, settings: Mapping[str, Sequence[Any]]) -> Model:
    """Each day has a seed of its own: errors that all days shared would not show in the spread."""
    changes = {"seed": (model.seed + day) % 2**64} | {key: values[day] for key, values in settings.items()}
    try:
        return with_values(model, changes)
    except ModelError as error:
        raise ModelError(f"{error.problem} (on day {day + 1})", error.path, error.file, error.value) from None


def _observations(
    observed: Any, keys: dict[str, Any], statistic: str, settings: dict[str, Any], statistics: list[str]
) -> tuple[Sequence[float], dict[str, Sequence[Any]]]:
    """The observed figures, and each setting's value on each day."""
    if isinstance(observed, str | os.PathLike):
        column = _column({"file": observed} | keys, statistic)
        values: Sequence[float] = logged(column, durations(column))
        for index, name in enumerate(column.header.cells if column.header else ()):
            is_key = str(name).startswith(_SETTINGS) or name in ("until", "warmup", "departures")
            if is_key and name not in statistics and index not in column.indices:
                settings.setdefault(name, index + 1)
        for key, name in settings.items():
            if isinstance(name, str | int):
                settings[key] = _cells(beside(column, name))
    else:
        for key, value in keys.items():
            if value is not None:
                raise refuse(value, "is for a data file; take it out", key)
        values = fields.at("observed", fields.array(fields.real), observed)
    days = {key: fields.at(key, fields.array(lambda value: value), held) for key, held in settings.items()}
    for key, held in days.items():
        if len(held) != len(values):
            raise ModelError(
                f"has {len(held)} values for {len(values)} days; give one each", ("settings", key)
            )
    return values, dict(days)


def _column(keys: dict[str, Any], statistic: str) -> Column:
    if keys["column"] is None:
        for name in (statistic, split_path(statistic)[1]):
            try:
                return read_column(Options.of(keys | {"column": name}, FILE_KEYS))
            except ModelError as error:
                if not error.problem.startswith("has no column"):
                    raise
    return read_column(Options.of(keys, FILE_KEYS))


def _cells(column: Column) -> Sequence[Any]:
    if "" in (cells := list(column)):
        raise column.error(cells.index(""), "is empty; give each day its setting")
    return read_numbers(column) if all(map(is_number, cells)) else [parse_value(str(cell)) for cell in cells]
