"""A model tested against reality, from one observed figure for each day or run.

`read_days` finds the figures, and the settings that each day had. `validate` runs the model and compares.
"""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from worldviews.datafiles import announce_and_wrap, read_column
from worldviews.datafiles.header import NoSuchColumn, normalize_name, sibling_column
from worldviews.datafiles.numbers import is_number, read_numbers
from worldviews.datafiles.options import FILE_KEYS, Name, Options
from worldviews.datafiles.table import Column
from worldviews.datafiles.times import durations
from worldviews.errors import ModelError, bad_value, key_path, quote_value
from worldviews.experiments.batches import are_correlated
from worldviews.experiments.replications import replicate
from worldviews.experiments.tasks import Progress, Sample, checked_count
from worldviews.kernels import KernelSpec
from worldviews.model import Model
from worldviews.model.loading import as_model
from worldviews.model.overrides import parse_path, parse_value, with_values
from worldviews.model.spec import TABLES
from worldviews.rules import fields
from worldviews.runner import prepare_runnable
from worldviews.stats.estimates import (
    Estimate,
    checked_confidence,
    checked_statistic,
    estimate,
    percent,
    service_level_request,
    split_path,
)
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, Displayed, Grid, format_value

POWER = 0.8  # the chance that the test finds a difference of the `detectable` size
_REPLICATIONS = {"welch": 100, "paired": 10}
_SECTIONS = ("sources", "stations", "crews", "pools", "stocks")
_TOP_KEYS = ("until", "warmup", "departures")
_KEYS = sorted({key for keys in TABLES.values() for key in keys})
_SHARE = re.compile(r"utilization|\w+_within_[\d.]+")
_INDEXED = re.compile(r"\w+(\[\d+\])+")


@dataclass(frozen=True)
class Columns:
    """What became of each column of a file: the `observed` figures, the `settings` by key, and the rest."""

    observed: Name
    settings: dict[str, Name]
    where: list[Name]  # those that chose the rows
    unused: list[Name]

    def lines(self) -> list[str]:
        used = [f"{quote_value(self.observed)} for the observed figure"]
        used += [f"{quote_value(name)} for {key}" for key, name in self.settings.items()]
        used += [f"{quote_value(name)} to choose rows" for name in self.where]
        lines = [f"Columns used: {', '.join(used)}."]
        if self.unused:
            lines.append(
                f"Columns left: {', '.join(map(quote_value, self.unused))}. "
                "If one holds a key of the model, give --setting KEY=COLUMN."
            )
        return lines


@dataclass(frozen=True)
class Days:
    """What was observed: a figure for each day, and the columns that were read if it came from a file."""

    values: Sequence[float]
    settings: dict[str, Sequence[Any]]  # each key's value on each day
    columns: Columns | None


def read_days(
    observed: Any,
    keys: dict[str, Any],
    settings: Mapping[str, Any],
    model: Model,
    statistic: str,
    statistics: Sequence[str],
) -> Days:
    """The observed figures, and the settings that each day had.

    `observed` is some numbers, or a data file that `keys` say how to read. `settings` maps keys of the model
    to a column's name or to a value for each day. `statistics` are the names of all the model's figures.
    """
    written = model.to_dict()
    settings = {_as_in_model(key, written): held for key, held in settings.items()}
    columns = None
    if isinstance(observed, str | os.PathLike):
        column = _observed_column({"file": observed} | keys, statistic)
        values: Sequence[float] = announce_and_wrap(column, durations(column))
        # A setting's column is either named by the user, or has the key for its header.
        setting_columns = {
            key: sibling_column(column, name) for key, name in settings.items() if isinstance(name, str | int)
        }
        setting_columns |= _headed_by_keys(column, written, statistics, given=set(settings))
        settings |= {key: _cells(cells) for key, cells in setting_columns.items()}
        columns = _use_of_columns(column, setting_columns)
    else:
        for key, value in keys.items():
            if value is not None:
                raise bad_value(value, "is for a data file; take it out", key)
        values = fields.validate_at("observed", fields.array(fields.real), observed)
    by_day = _settings_by_day(settings, len(values))
    _check_figures(values, statistic)
    return Days(values, by_day, columns)


def _settings_by_day(settings: Mapping[str, Any], days: int) -> dict[str, Sequence[Any]]:
    by_day: dict[str, Sequence[Any]] = {}
    for key, held in settings.items():
        by_day[key] = fields.validate_at(key, fields.array(fields.anything), held)
        if len(by_day[key]) != days:
            problem = f"has {len(by_day[key])} values for {days} days; give one each"
            raise ModelError(problem, ("settings", key))
    return by_day


def _check_figures(values: Sequence[float], statistic: str) -> None:
    if len(values) < 2:
        problem = "one observation has no spread; give a figure for each of several days"
        raise ModelError(problem, ("observed",))
    if _SHARE.fullmatch(split_path(statistic)[1]) and max(values) > 1:
        problem = f"has {max(values):g}, but {statistic} is a share from 0 to 1; write 0.84 or 84%, not 84"
        raise ModelError(problem, ("observed",))


def _observed_column(keys: dict[str, Any], statistic: str) -> Column:
    if keys["column"] is None:
        for name in (statistic, split_path(statistic)[1]):
            with suppress(NoSuchColumn):
                return read_column(Options.of(keys | {"column": name}, FILE_KEYS))
    return read_column(Options.of(keys, FILE_KEYS))


def _headed_by_keys(
    column: Column, model: Mapping[str, Any], statistics: Sequence[str], given: set[str]
) -> dict[str, Column]:
    """The columns whose headers are keys of the `model`, other than the keys that are `given` already.

    A header that is the name of one of the `statistics` is never taken for a key.
    """
    found: dict[str, Column] = {}
    figures = set(map(normalize_name, statistics))
    for index, header in enumerate(column.header.cells if column.header else ()):
        section, dot, _ = normalize_name(header).partition(".")
        is_key = section in _SECTIONS if dot else section in _TOP_KEYS
        if not is_key or normalize_name(header) in figures or index in column.indices:
            continue
        key = _as_in_model(str(header), model)
        if key in found:
            problem = f"columns {found[key].indices[0] + 1} and {index + 1} both stand for {key}"
            raise column.options.error(f"{problem}; rename one, or choose with --setting")
        if key not in given:
            found[key] = sibling_column(column, index + 1)
    return found


def _as_in_model(path: str, model: Mapping[str, Any]) -> str:
    """`path` as the model spells it. What matches nothing is left for the model to refuse."""
    parts: list[str] = []
    table: Any = model
    for part in parse_path(path):
        key = _key_meant(part, table, path)
        parts.append(key)
        table = table.get(key) if isinstance(table, Mapping) else None
    # A part such as Servers[2] is a key and a position, and needs no quotes.
    return ".".join(part.lower() if _INDEXED.fullmatch(part) else key_path([part]) for part in parts)


def _key_meant(part: str, table: Any, path: str) -> str:
    """The key of `table` that one `part` of `path` means, whatever its case and spaces."""
    written = list(table) if isinstance(table, Mapping) else []
    if part in written:
        return part
    alike: list[str] = [key for key in written if normalize_name(key) == normalize_name(part)]
    if len(alike) > 1:
        raise bad_value(path, f"may mean {' or '.join(map(quote_value, alike))}; write it as the model does")
    if alike:
        return alike[0]
    # A key that has its default is not written in the model, so every key that a model may have is tried.
    return next((key for key in _KEYS if normalize_name(key) == normalize_name(part)), part)


def _use_of_columns(column: Column, settings: Mapping[str, Column]) -> Columns:
    choosing = [sibling_column(column, name).indices[0] for name, _ in column.options.where or ()]
    used = {*column.indices, *choosing, *(cells.indices[0] for cells in settings.values())}
    top = column.rows.top()
    filled = {index for row in top for index, cell in enumerate(row.cells) if cell != ""}
    return Columns(
        observed=column.name(column.indices[0]),
        settings={key: column.name(cells.indices[0]) for key, cells in settings.items()},
        where=[column.name(index) for index in choosing],
        unused=[column.name(index) for index in sorted(filled - used)],
    )


def _cells(column: Column) -> Sequence[Any]:
    """The values in a column of settings: numbers, or else whatever `--set` would read."""
    cells = list(column)
    if "" in cells:
        raise column.error(cells.index(""), "is empty; give each day its setting")
    if all(map(is_number, cells)):
        return read_numbers(column)
    return [parse_value(str(cell)) for cell in cells]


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
    columns: Columns | None = None  # of a data file

    @property
    def differs(self) -> bool:
        """Whether the interval leaves out 0."""
        return not self.low <= 0 <= self.high

    def to_dict(self) -> dict[str, Any]:
        """What `validate --json` prints."""
        keys = {key: list(held) if isinstance(held, tuple) else held for key, held in vars(self).items()}
        estimates = {"observed": self.observed.to_dict(), "simulated": self.simulated.to_dict()}
        columns = asdict(self.columns) if self.columns else None
        return keys | estimates | {"columns": columns, "differs": self.differs}

    def tables(self) -> list[Block]:
        method = (
            f"paired t-test, with each day's {', '.join(self.settings)}"
            if self.settings
            else "Welch's interval"
        )
        rows = [
            ["observed", self.observed.mean, self.observed.sd, self.observed.n],
            ["model", self.simulated.mean, self.simulated.sd, self.simulated.n],
        ]
        interval = (
            f"{format_value(self.low)} to {format_value(self.high)} at {percent(self.confidence)} confidence"
        )
        if self.differs:
            verdict = f"DIFFERENT: the model's figure is too {'high' if self.difference > 0 else 'low'}."
        else:
            verdict = "NO DIFFERENCE FOUND, which is no proof that there is none. "
            verdict += f"The model may be off by up to {self._size(max(-self.low, self.high))}."
        return [
            f"{self.model}, {self.statistic}: {method}",
            *(self.columns.lines() if self.columns else ()),
            Grid("", ["", "mean", "sd", "n"], rows),
            f"Model less observed: {format_value(self.difference)}, from {interval}.",
            verdict,
            f"These data could have missed a difference below {self._size(self.detectable)}; "
            f"one of that size is found {percent(POWER)} of the time.",
            *(f"Warning: {warning}." for warning in self.warnings),
        ]

    def _size(self, difference: float) -> str:
        if not self.observed.mean:
            return f"{difference:.3g}"
        return f"{difference:.3g} ({abs(difference / self.observed.mean):.0%} of the observed mean)"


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
    headed by a key, such as `stations.desk.servers`, in any case, needs no entry. Each day is then run 10
    times, for a paired t-test. `replications` changes either number.
    """
    base = as_model(model)
    confidence = checked_confidence(confidence)
    if seed is not None:
        base = base.replace(seed=seed)
    # A run reports a percentile or a share within some time only if the model asks for it.
    for key, number in service_level_request(statistic).items():
        base = base.replace(**{key: [*getattr(base, key), number]})
    known = list(Sample(prepare_runnable(base)).values)
    statistic = checked_statistic(statistic, known, "statistic")
    days = read_days(observed, {"column": column} | keys, settings or {}, base, statistic, known)

    paired = bool(days.settings)
    method = "paired" if paired else "welch"
    count = checked_count(_REPLICATIONS[method] if replications is None else replications)
    variants = _daily_variants(base, days) if paired else [base]
    runs: list[Estimate] = []  # the statistic over the replications of each variant
    warnings = []
    for index, variant in enumerate(variants):
        report = _part_of(progress, before=index * count, total=len(variants) * count)
        result = replicate(variant, count, kernel=kernel, executor=executor, progress=report)
        run = estimate(result.values.get(statistic, ()), confidence)
        _check_has_values(run, statistic, day=index + 1 if paired else None)
        runs.append(run)
        if result.deadlocked or result.stalled:
            warnings = ["some runs ended in a deadlock or a stall, and are included"]

    real = estimate(days.values, confidence)
    if paired:
        means = [run.mean or 0.0 for run in runs]
        simulated = estimate(means, confidence)
        differences = [mean - value for mean, value in zip(means, days.values, strict=True)]
        half_width, detectable = _margins([estimate(differences, confidence)], confidence)
        warnings += _correlation_warning(differences)
    else:
        simulated = runs[0]
        half_width, detectable = _margins([simulated, real], confidence)
        warnings += _spread_warning(real, simulated) + _correlation_warning(days.values)
    difference = (simulated.mean or 0.0) - (real.mean or 0.0)
    # Without any spread the interval would have no width, and a rounding error would count as a difference.
    half_width = max(half_width, 1e-9 * abs(real.mean or 0.0))
    return Validation(
        model=base.name,
        statistic=statistic,
        method=method,
        confidence=confidence,
        settings=tuple(days.settings),
        observed=real,
        simulated=simulated,
        difference=difference,
        low=difference - half_width,
        high=difference + half_width,
        detectable=detectable,
        warnings=tuple(warnings),
        columns=days.columns,
    )


def _part_of(progress: Progress | None, before: int, total: int) -> Progress | None:
    """Reports the progress of one day's runs as that of all."""
    return None if progress is None else lambda done, _: progress(before + done, total)


def _check_has_values(run: Estimate, statistic: str, day: int | None) -> None:
    if day is None and run.n < 2:
        which = "in two replications or more"
    elif run.n < 1:
        which = f"with the settings of day {day}"
    else:
        return
    raise bad_value(statistic, f"has no value {which}; check the model, or run more", "statistic")


def _spread_warning(real: Estimate, simulated: Estimate) -> list[str]:
    if real.n >= 10 and (real.sd or 0) > 2.5 * (simulated.sd or math.inf):
        return ["the observations vary far more than the runs do; each should sum up as long a time"]
    return []


def _correlation_warning(series: Sequence[float]) -> list[str]:
    if not are_correlated(list(series)):
        return []
    return [
        "successive observations are correlated, as the waits of successive customers are, so the "
        "interval is too narrow; give one figure for each day or run"
    ]


def _margins(samples: Sequence[Estimate], confidence: float) -> tuple[float, float]:
    """The half-width of the interval, and the detectable difference.

    This is Welch's method for two samples. For one sample, of paired differences, it reduces to the t-test.
    """
    from scipy.special import stdtrit

    variances = [(sample.sd or 0.0) ** 2 / sample.n for sample in samples]
    total = sum(variances)
    if total == 0:
        return 0.0, 0.0
    shares = [variance / total for variance in variances]
    freedom = 1 / sum(share**2 / (sample.n - 1) for share, sample in zip(shares, samples, strict=True))
    t_of_confidence = float(stdtrit(freedom, (1 + confidence) / 2))
    t_of_power = float(stdtrit(freedom, POWER))
    standard_error = math.sqrt(total)
    return t_of_confidence * standard_error, (t_of_confidence + t_of_power) * standard_error


def _daily_variants(model: Model, days: Days) -> list[Model]:
    return [_variant(model, day, days.settings) for day in range(len(days.values))]


def _variant(model: Model, day: int, settings: Mapping[str, Sequence[Any]]) -> Model:
    """The model with one day's settings.

    Each day has a seed of its own, since errors that all days shared would not show in the spread.
    """
    changes = {"seed": (model.seed + day) % 2**64} | {key: values[day] for key, values in settings.items()}
    try:
        return with_values(model, changes)
    except ModelError as error:
        raise ModelError(f"{error.problem} (on day {day + 1})", error.path, error.file, error.value) from None
