"""`validate`, which tests whether a model's mean of one statistic matches what was observed in reality.

The statistic is named by its *path*, such as `stations.desk.mean_wait`. The user gives one observed figure
for each of several days. There are two methods:

- If all days were alike, the model is replicated many times. Welch's interval for two samples then compares
  the mean of the runs with the mean of the days.
- If the days had different *settings*, which are values of the model's keys such as the number of servers,
  the model is run with each day's settings. A paired t-test then looks at the difference on each day.

The first half of the file has the result and the test. The second half, from `_read_days` on, reads the
figures and the settings from a data file.
"""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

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

POWER = 0.8  # the result reports the size of difference that the test would find with this chance
_DEFAULT_REPLICATIONS = {"welch": 100, "paired": 10}  # if paired, this is the number for each day

# A column holds a setting if its header begins with one of these sections and a dot, or is one of these keys.
_SECTIONS = ("sources", "stations", "crews", "pools", "stocks")
_TOP_KEYS = ("until", "warmup", "departures")
_ALL_MODEL_KEYS = sorted({key for keys in TABLES.values() for key in keys})  # at any level of a model file
_SHARE_STATISTIC = re.compile(r"utilization|\w+_within_[\d.]+")  # the statistics that lie from 0 to 1
_KEY_WITH_POSITION = re.compile(r"\w+(\[\d+\])+")  # such as servers[2], which names one item of a list

# There is a warning if the observed sd is over this many times the model's, given enough days to tell.
_MOST_SD_RATIO = 2.5
_FEWEST_DAYS_FOR_SD = 10


@dataclass(frozen=True)
class Columns:
    """How the columns of a data file were used. A `Name` is a column's header, or its number from 1."""

    observed: Name  # the column of observed figures
    settings: dict[str, Name]  # the column for each key of the model
    where: list[Name]  # the columns by which rows were selected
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
class _Days:
    """What was observed on each day."""

    values: Sequence[float]  # the figure of each day
    settings: dict[str, Sequence[Any]]  # for each key of the model that the days set, its value on each day
    columns: Columns | None  # `None` unless the figures came from a file


@dataclass(frozen=True)
class Validation(Displayed):
    """The result of `validate`."""

    model: str
    statistic: str
    method: str
    """Either "welch" or "paired"."""
    confidence: float
    settings: tuple[str, ...]
    """The keys of the model that were set for each day."""
    observed: Estimate
    simulated: Estimate
    difference: float
    """The model's mean less the observed mean. Its confidence interval is from `low` to `high`."""
    low: float
    high: float
    detectable: float
    """The difference that such a test finds four times in five. A smaller one is often missed."""
    warnings: tuple[str, ...]
    columns: Columns | None = None
    """How the columns were used, if the figures came from a data file."""

    @property
    def differs(self) -> bool:
        """Whether the interval leaves out 0."""
        return not self.low <= 0 <= self.high

    def to_dict(self) -> dict[str, Any]:
        """What `validate --json` prints."""
        keys = {key: list(value) if isinstance(value, tuple) else value for key, value in vars(self).items()}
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
            farthest_from_zero = max(-self.low, self.high)
            verdict += f"The model may be off by up to {self._format_difference(farthest_from_zero)}."
        return [
            f"{self.model}, {self.statistic}: {method}",
            *(self.columns.lines() if self.columns else ()),
            Grid("", ["", "mean", "sd", "n"], rows),
            f"Model less observed: {format_value(self.difference)}, from {interval}.",
            verdict,
            f"These data could have missed a difference below {self._format_difference(self.detectable)}; "
            f"one of that size is found {percent(POWER)} of the time.",
            *(f"Warning: {warning}." for warning in self.warnings),
        ]

    def _format_difference(self, difference: float) -> str:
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

    `observed` is either some numbers or a data file. For a file, `column` and the other `keys` say how to
    read it, as they do in a model. By default the column is the one named after the statistic, or else the
    file's only column. The model is run 100 times, and compared with the observations by Welch's interval.

    If the days differ, `settings` maps keys of the model to a column's name or to a value for each day. A
    column whose header is a key, such as `stations.desk.servers` in upper or lower case, is used without
    being listed. The model is then run 10 times for each day, and compared by a paired t-test.

    `replications` replaces the 100 or the 10.
    """
    base = as_model(model)
    confidence = checked_confidence(confidence)
    if seed is not None:
        base = base.replace(seed=seed)
    base = _model_reporting(statistic, base)
    # A `Sample` collects results by the path of each statistic, and has those paths before any run.
    all_statistics = list(Sample(prepare_runnable(base)).values)
    statistic = checked_statistic(statistic, all_statistics, "statistic")
    days = _read_days(observed, {"column": column} | keys, settings or {}, base, statistic, all_statistics)

    paired = bool(days.settings)
    method = "paired" if paired else "welch"
    count = checked_count(_DEFAULT_REPLICATIONS[method] if replications is None else replications)
    variants = _daily_variants(base, days) if paired else [base]
    estimates: list[Estimate] = []  # of the statistic, from the replications of each variant
    warnings = []
    for index, variant in enumerate(variants):
        show_progress = _overall_progress(progress, before=index * count, total=len(variants) * count)
        result = replicate(variant, count, kernel=kernel, executor=executor, progress=show_progress)
        estimates.append(estimate(result.values.get(statistic, ()), confidence))
        _check_has_values(estimates[-1], statistic, day=index + 1 if paired else None)
        if result.deadlocked or result.stalled:
            warnings = ["some runs ended in a deadlock or a stall, and are included"]

    real = estimate(days.values, confidence)
    if paired:
        test = _paired_test(estimates, days.values, confidence)
    else:
        test = _welch_test(estimates[0], real, days.values, confidence)
    # The checks above ensure that both means exist, so `or 0.0` is only for the type checker.
    difference = (test.simulated.mean or 0.0) - (real.mean or 0.0)
    # Without any spread the interval would have no width, and a rounding error would count as a difference.
    half_width = max(test.half_width, 1e-9 * abs(real.mean or 0.0))
    return Validation(
        model=base.name,
        statistic=statistic,
        method=method,
        confidence=confidence,
        settings=tuple(days.settings),
        observed=real,
        simulated=test.simulated,
        difference=difference,
        low=difference - half_width,
        high=difference + half_width,
        detectable=test.detectable,
        warnings=(*warnings, *test.warnings),
        columns=days.columns,
    )


def _model_reporting(statistic: str, model: Model) -> Model:
    """Return a model that reports `statistic`. For `p90_wait`, for example, add 90 to its `percentiles`."""
    for key, number in service_level_request(statistic).items():
        model = model.replace(**{key: [*getattr(model, key), number]})
    return model


class _Test(NamedTuple):
    """What either method finds."""

    simulated: Estimate  # the model's mean
    half_width: float  # of the interval for the difference between the model's mean and the observed mean
    detectable: float  # the difference that the test finds with a chance of `POWER`
    warnings: list[str]


def _paired_test(simulated_days: Sequence[Estimate], figures: Sequence[float], confidence: float) -> _Test:
    means = [day.mean or 0.0 for day in simulated_days]
    differences = [mean - figure for mean, figure in zip(means, figures, strict=True)]
    half_width, detectable = _margins([estimate(differences, confidence)], confidence)
    return _Test(estimate(means, confidence), half_width, detectable, _correlation_warning(differences))


def _welch_test(simulated: Estimate, real: Estimate, figures: Sequence[float], confidence: float) -> _Test:
    half_width, detectable = _margins([simulated, real], confidence)
    warnings = _spread_warning(real, simulated) + _correlation_warning(figures)
    return _Test(simulated, half_width, detectable, warnings)


def _margins(samples: Sequence[Estimate], confidence: float) -> tuple[float, float]:
    """Return the half-width of the interval for a difference of means, and the detectable difference.

    For two samples this is Welch's method. For one sample, of paired differences, it reduces to the t-test.
    """
    from scipy.special import stdtrit  # the quantile function of Student's t

    variances = [(sample.sd or 0.0) ** 2 / sample.n for sample in samples]  # of each sample's mean
    total = sum(variances)
    if total == 0:
        return 0.0, 0.0
    # The degrees of freedom come from the Welch-Satterthwaite formula.
    shares = [variance / total for variance in variances]
    freedom = 1 / sum(share**2 / (sample.n - 1) for share, sample in zip(shares, samples, strict=True))
    t_of_confidence = float(stdtrit(freedom, (1 + confidence) / 2))
    t_of_power = float(stdtrit(freedom, POWER))
    standard_error = math.sqrt(total)
    # A true difference of just the half-width would be found half the time. To be found with a chance of
    # `POWER`, it must be larger by `t_of_power` standard errors.
    return t_of_confidence * standard_error, (t_of_confidence + t_of_power) * standard_error


def _overall_progress(progress: Progress | None, before: int, total: int) -> Progress | None:
    """Wrap `progress` for one variant, so that it counts the runs done `before` and the `total` of all."""
    return None if progress is None else lambda done, _: progress(before + done, total)


def _check_has_values(simulated: Estimate, statistic: str, day: int | None) -> None:
    """Raise `ModelError` if too few replications gave the statistic a value.

    Welch's method, for which `day` is `None`, needs two values for a variance. A day's mean needs only one.
    """
    if day is None and simulated.n < 2:
        which = "in two replications or more"
    elif simulated.n < 1:
        which = f"with the settings of day {day}"
    else:
        return
    raise bad_value(statistic, f"has no value {which}; check the model, or run more", "statistic")


def _spread_warning(real: Estimate, simulated: Estimate) -> list[str]:
    """Warn if the observed figures vary far more than the runs do.

    A mean over a shorter time varies more, so each figure then probably covers less time than a run.
    """
    if real.n < _FEWEST_DAYS_FOR_SD or not simulated.sd:  # the two spreads cannot be compared
        return []
    if (real.sd or 0) > _MOST_SD_RATIO * simulated.sd:
        return ["the observations vary far more than the runs do; each should sum up as long a time"]
    return []


def _correlation_warning(series: Sequence[float]) -> list[str]:
    if not are_correlated(list(series)):
        return []
    return [
        "successive observations are correlated, as the waits of successive customers are, so the "
        "interval is too narrow; give one figure for each day or run"
    ]


def _daily_variants(model: Model, days: _Days) -> list[Model]:
    return [_variant(model, day, days.settings) for day in range(len(days.values))]


def _variant(model: Model, day: int, settings: Mapping[str, Sequence[Any]]) -> Model:
    """Return the model with one day's settings.

    Each day gets its own seed. With a shared seed, chance would push all the days' results the same way, and
    that error would not show in the spread of the differences.
    """
    changes = {"seed": (model.seed + day) % 2**64} | {key: values[day] for key, values in settings.items()}
    try:
        return with_values(model, changes)
    except ModelError as error:
        raise ModelError(f"{error.problem} (on day {day + 1})", error.path, error.file, error.value) from None


# Reading the observations


def _read_days(
    observed: Any,
    file_options: dict[str, Any],
    settings: Mapping[str, Any],
    model: Model,
    statistic: str,
    all_statistics: Sequence[str],
) -> _Days:
    """Return the observed figures of `statistic`, and the settings that each day had.

    `observed` is some numbers, or a data file to be read with `file_options`. `settings` maps keys of the
    model to a column's name or to a value for each day. `all_statistics` has the path of every statistic.
    """
    model_dict = model.to_dict()
    settings = {_as_in_model(key, model_dict): given for key, given in settings.items()}
    columns = None
    if isinstance(observed, str | os.PathLike):
        column = _observed_column({"file": observed} | file_options, statistic)
        # Read the cells as numbers or lengths of time, and tell the user what was read.
        values: Sequence[float] = announce_and_wrap(column, durations(column))
        # A setting's column is either named by the user, or has the key for its header.
        setting_columns = {
            key: sibling_column(column, name) for key, name in settings.items() if isinstance(name, str | int)
        }
        setting_columns |= _columns_headed_by_keys(column, model_dict, all_statistics, given=set(settings))
        settings |= {key: _setting_values(cells) for key, cells in setting_columns.items()}
        columns = _use_of_columns(column, setting_columns)
    else:
        for key, value in file_options.items():
            if value is not None:
                raise bad_value(value, "is for a data file; take it out", key)
        values = fields.validate_at("observed", fields.array(fields.real), observed)
    by_day = _settings_by_day(settings, len(values))
    _check_figures(values, statistic)
    return _Days(values, by_day, columns)


def _settings_by_day(settings: Mapping[str, Any], days: int) -> dict[str, Sequence[Any]]:
    """Return the settings after checking that each is a list with a value for each of the `days`."""
    by_day: dict[str, Sequence[Any]] = {}
    for key, values in settings.items():
        by_day[key] = fields.validate_at(key, fields.array(fields.anything), values)
        if len(by_day[key]) != days:
            problem = f"has {len(by_day[key])} values for {days} days; give one each"
            raise ModelError(problem, ("settings", key))
    return by_day


def _check_figures(values: Sequence[float], statistic: str) -> None:
    if len(values) < 2:
        problem = "one observation has no spread; give a figure for each of several days"
        raise ModelError(problem, ("observed",))
    _, name = split_path(statistic)
    if _SHARE_STATISTIC.fullmatch(name) and max(values) > 1:
        problem = f"has {max(values):g}, but {statistic} is a share from 0 to 1; write 0.84 or 84%, not 84"
        raise ModelError(problem, ("observed",))


def _observed_column(file_options: dict[str, Any], statistic: str) -> Column:
    if file_options["column"] is None:
        # Try a header such as "system.mean_wait", and then one such as "mean_wait".
        _, short_name = split_path(statistic)
        for name in (statistic, short_name):
            with suppress(NoSuchColumn):
                return read_column(Options.of(file_options | {"column": name}, FILE_KEYS))
    return read_column(Options.of(file_options, FILE_KEYS))


def _columns_headed_by_keys(
    observed: Column, model: Mapping[str, Any], all_statistics: Sequence[str], given: set[str]
) -> dict[str, Column]:
    """Return the file's other columns whose headers are keys of the model, except for the `given` keys."""
    found: dict[str, Column] = {}
    statistic_names = set(map(normalize_name, all_statistics))
    for index, header in enumerate(observed.header.cells if observed.header else ()):
        name = normalize_name(header)
        # A statistic's path, such as stations.desk.mean_wait, looks like a key but is not one.
        if index in observed.indices or name in statistic_names or not _looks_like_key(name):
            continue
        key = _as_in_model(str(header), model)
        if key in found:
            problem = f"columns {found[key].indices[0] + 1} and {index + 1} both stand for {key}"
            raise observed.options.error(f"{problem}; rename one, or choose with --setting")
        if key not in given:
            found[key] = sibling_column(observed, index + 1)  # this takes a column's number, counted from 1
    return found


def _looks_like_key(header: str) -> bool:
    section, dot, _ = header.partition(".")
    return section in _SECTIONS if dot else header in _TOP_KEYS


def _as_in_model(path: str, model: Mapping[str, Any]) -> str:
    """Return `path` as the model spells it, such as `stations.desk.servers` for `Stations.Desk.Servers`.

    A part that matches no key is kept, and the model refuses it later when the setting is applied.
    """
    parts: list[str] = []
    table: Any = model  # the part of the model that the path has reached so far
    for part in parse_path(path):
        key = _key_meant(part, table, path)
        parts.append(key)
        table = table.get(key) if isinstance(table, Mapping) else None
    # `key_path` puts a part with unusual characters in quotes. A part such as Servers[2] must not get them,
    # because it is a key followed by a position. `_key_meant` does not see that key, so lower its case here.
    spelt = [part.lower() if _KEY_WITH_POSITION.fullmatch(part) else key_path([part]) for part in parts]
    return ".".join(spelt)


def _key_meant(part: str, table: Any, path: str) -> str:
    """Return the key of `table` that one `part` of `path` means, ignoring case, spaces and underscores."""
    written = list(table) if isinstance(table, Mapping) else []
    if part in written:
        return part
    alike: list[str] = [key for key in written if normalize_name(key) == normalize_name(part)]
    if len(alike) > 1:
        raise bad_value(path, f"may mean {' or '.join(map(quote_value, alike))}; write it as the model does")
    if alike:
        return alike[0]
    # A key that has its default is not written in the model, so every key that a model may have is tried.
    return next((key for key in _ALL_MODEL_KEYS if normalize_name(key) == normalize_name(part)), part)


def _use_of_columns(observed: Column, settings: Mapping[str, Column]) -> Columns:
    """Return what each column of the file was used for, so that the result can tell the user."""
    # A `Column` has the `indices` of its cells in a row. There are several only if each value is spread over
    # several cells, such as a start and an end.
    selecting = [sibling_column(observed, name).indices[0] for name, _ in observed.options.where or ()]
    used = {*observed.indices, *selecting, *(column.indices[0] for column in settings.values())}
    first_rows = observed.rows.top()
    not_empty = {index for row in first_rows for index, cell in enumerate(row.cells) if cell != ""}
    return Columns(
        observed=observed.name(observed.indices[0]),
        settings={key: observed.name(column.indices[0]) for key, column in settings.items()},
        where=[observed.name(index) for index in selecting],
        unused=[observed.name(index) for index in sorted(not_empty - used)],
    )


def _setting_values(column: Column) -> Sequence[Any]:
    """Return the values in a column of settings: numbers, or else each cell read as `--set` reads it."""
    cells = list(column)
    if "" in cells:
        raise column.error(cells.index(""), "is empty; give each day its setting")
    if all(map(is_number, cells)):
        return read_numbers(column)
    return [parse_value(str(cell)) for cell in cells]
