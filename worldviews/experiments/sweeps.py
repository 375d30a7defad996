"""Sweeps: a grid of variants of a model, run on common random numbers and each compared with the first."""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from copy import deepcopy
from dataclasses import dataclass
from itertools import chain, product
from typing import Any

import numpy as np

from worldviews.errors import ModelError, bad_value, key_path, quote_value
from worldviews.experiments.replications import Replications
from worldviews.experiments.reruns import same_figures_note
from worldviews.experiments.tasks import REPLICATIONS, Progress, Sample, checked_count, summaries
from worldviews.kernels import KernelSpec, kernel_name
from worldviews.model.overrides import parse_path, parse_value, split_setting, with_values
from worldviews.model.table import plain_data
from worldviews.programs import AnyModel, Programs
from worldviews.rules import fields
from worldviews.runner import Runnable, Simulation, as_runnable, prepare_model, select_program
from worldviews.stats.display import RENEGED_INCLUDED, service_level_notes
from worldviews.stats.estimates import (
    COLUMNS,
    Estimate,
    checked_confidence,
    checked_statistic,
    estimate,
    percent,
    rounded_half_width,
    split_path,
)
from worldviews.stats.periods import Periods
from worldviews.stats.summary import service_level_keys
from worldviews.support.exports import Exported, Rows
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, Grid, format_count

MOST_VARIANTS = 10_000

# This matches a string in double or single quotes, a bracket or a comma.
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|(?<!\w)'[^']*'|[][{},]""")


def parse_vary(options: Iterable[str]) -> dict[str, list[Any]]:
    """The keys and values of some `KEY=A,B,C`."""
    vary: dict[str, list[Any]] = {}
    for option in options:
        key, listed = split_setting(option)
        texts = _split(listed)
        if not all(texts):
            raise bad_value(option, "has an empty value; write none to take the key out", "--vary")
        if key in vary:
            raise bad_value(option, f"varies {key} again; list all its values in one --vary", "--vary")
        vary[key] = [parse_value(text) for text in texts]
    return vary


def _split(listed: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    texts = []
    depth = 0
    start = 0
    for token in _TOKEN.finditer(listed):
        if token[0] in ("[", "{"):
            depth += 1
        elif token[0] in ("]", "}"):
            depth -= 1
        elif token[0] == "," and depth == 0:
            texts.append(listed[start : token.start()].strip())
            start = token.end()
    return [*texts, listed[start:].strip()]


def variants_of(model: Runnable, vary: Mapping[str, Iterable[Any]]) -> list[tuple[dict[str, Any], Runnable]]:
    """Each variant's settings and its model, ready to run. The last key changes fastest."""
    if not isinstance(vary, Mapping) or not vary or not all(isinstance(key, str) for key in vary):
        raise bad_value(vary, 'must give keys their values, as in {"stations.cut.servers": [1, 2]}', "vary")
    if len({parse_path(key) for key in vary}) < len(vary):
        raise bad_value(list(vary), "names one key twice; keep one", "vary")
    axes = [fields.validate_at(key, fields.array(_as_written), values) for key, values in vary.items()]
    count = math.prod(map(len, axes))
    if not 2 <= count <= MOST_VARIANTS:
        way_out = "list another value" if count < 2 else "list fewer values"
        raise ModelError(f"a sweep takes 2 to {MOST_VARIANTS:,} variants, and this has {count:,}; {way_out}")
    variants = []
    for values in product(*axes):
        settings = dict(zip(vary, values, strict=True))
        try:
            variants.append((settings, _variant(model, settings)))
        except ModelError as error:
            problem = f"{error.problem} (with {describe_settings(settings)})"
            raise ModelError(problem, error.path, error.file, error.value) from None
    return variants


def _variant(model: Runnable, settings: dict[str, Any]) -> Runnable:
    if isinstance(model, Programs):
        return model.replace(**settings)
    return prepare_model(with_values(model, settings))


def _as_written(value: Any) -> Any:
    """A value as a model file would hold it, whatever Python objects it came as."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _as_written(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_written(item) for item in value]
    return plain_data(value)


def describe_settings(settings: Mapping[str, Any]) -> str:
    """A variant's settings, for a message."""
    return ", ".join(
        f"{key} = {'none' if value is None else quote_value(value)}" for key, value in settings.items()
    )


def label(value: Any) -> float | str:
    """A setting's value for a cell: a number as it is, and anything else in full as `--vary` takes it."""
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        return value
    return "none" if value is None else _toml(value)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = []
        for key, held in value.items():
            is_bare = re.fullmatch(r"[\w-]+", key, re.ASCII)
            pairs.append(f"{key if is_bare else _toml(key)} = {_toml(held)}")
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False, default=str)


_HEADLINES = ("mean_time", "mean_jobs", "throughput", "lost", "balked", "reneged", "scrapped")
_MOST_HEADLINES = 8
_OWN_HEADLINES = {
    "stations": ("mean_wait", "utilization"),
    "pools": ("utilization",),
    "stocks": ("mean_level",),
}


@dataclass(frozen=True)
class Variant:
    """One combination of values, its replications, and by how much each statistic exceeds the first's."""

    settings: Mapping[str, Any]
    replications: Replications
    differences: Mapping[str, Estimate]
    """Paired by replication. Empty for the first variant."""

    @property
    def estimates(self) -> Mapping[str, Estimate]:
        return self.replications.estimates


class SweepPeriods(Exported, dict[str, Periods]):
    """The `Periods` of the variants that have them, with files and a DataFrame of them all."""

    def __init__(self, variants: Sequence[Variant]):
        self._variants = [(v.settings, v.replications.periods) for v in variants if v.replications.periods]
        super().__init__((describe_settings(settings), periods) for settings, periods in self._variants)

    def to_dict(self) -> dict[str, Any]:
        return {name: periods.to_dict() for name, periods in self.items()}

    def _rows(self, raw: bool) -> Rows:
        rows = []
        for settings, periods in self._variants:
            header, period_rows = periods._rows(raw)
            labels = {key: label(value) for key, value in settings.items()}
            rows += [labels | dict(zip(header, row, strict=True)) for row in period_rows]
        # Variants may have different columns, so a row is empty in those that its variant lacks.
        columns = list(dict.fromkeys(chain.from_iterable(rows)))
        return columns, (list(map(row.get, columns)) for row in rows)

    def tables(self) -> list[Block]:
        blocks: list[Block] = []
        for name, periods in self.items():
            blocks += [f"With {name}:", *periods.tables()]
        return blocks


class Sweep(Exported):
    """What `sweep` gave: the `variants`, of which the first is the one that the others are compared with."""

    def __init__(self, variants: Sequence[Variant], show: Sequence[str], resumed: int):
        self.variants = tuple(variants)
        self.resumed = resumed
        """How many runs were read from `out`."""
        self._first = variants[0].replications
        self._keys = list(variants[0].settings)
        self._show = show
        self.periods = SweepPeriods(self.variants)
        """Each variant's figures by period, under its settings. Empty unless the model has `every`."""

    def to_dict(self) -> dict[str, Any]:
        """What `sweep --json` prints."""
        return {
            "model": self._first.model.name,
            "seed": self._first.model.seed,
            "replications": self._first.count,
            "confidence": self._first.confidence,
            "variants": [_variant_to_dict(variant) for variant in self.variants],
        }

    def _rows(self, raw: bool) -> Rows:
        return self._replication_rows() if raw else self._estimate_rows()

    def _replication_rows(self) -> Rows:
        """A row for each replication of each variant. Variants may differ in which statistics they have."""
        paths = list(dict.fromkeys(chain.from_iterable(v.replications.values for v in self.variants)))
        rows: list[list[Any]] = []
        for variant in self.variants:
            settings = list(map(label, variant.settings.values()))
            values = variant.replications.values
            for number in range(self._first.count):
                figures = [values[path][number] if path in values else None for path in paths]
                rows.append([*settings, number, *figures])
        return [*self._keys, "replication", *paths], rows

    def _estimate_rows(self) -> Rows:
        """A row for each statistic of each variant."""
        rows: list[list[Any]] = []
        for variant in self.variants:
            settings = list(map(label, variant.settings.values()))
            for path, value in variant.estimates.items():
                paired = variant.differences[path].to_dict() if path in variant.differences else {}
                rows.append([*settings, path, *value.to_dict().values(), *map(paired.get, COLUMNS)])
        return [*self._keys, "statistic", *COLUMNS, *(f"difference_{column}" for column in COLUMNS)], rows

    def tables(self) -> list[Block]:
        first = self._first
        blocks: list[Block] = [
            f"{first.model.name} on {first.kernel}, seed {first.model.seed}",
            f"{len(self.variants):,} variants, {format_count(first.count, 'replication')} each. "
            "Differences are from the first, paired by replication. "
            f"Intervals at {percent(first.confidence)} confidence.",
        ]
        if all(variant.replications._all_alike for variant in self.variants):
            blocks.append(same_figures_note(first.model))
        for variant in self.variants:
            runs = variant.replications
            for what, stuck in (("Deadlock", runs.deadlocked), ("A stall", runs.stalled)):
                if stuck:
                    count = format_count(len(stuck), "replication")
                    blocks.append(f"{what} in {count} with {describe_settings(variant.settings)}.")
        # The notes on reneged jobs are given only if all variants treat them alike.
        include_reneged = {getattr(v.replications.model, "include_reneged", False) for v in self.variants}
        if include_reneged == {True}:
            blocks.append(RENEGED_INCLUDED)
        if len(include_reneged) == 1:
            blocks += service_level_notes(self._first.values, include_reneged.pop())
        paths = self._show if self._show else self._headlines()
        blocks += [self._table(path) for path in paths]
        return blocks + self.periods.tables()

    def _table(self, path: str) -> Grid:
        rows = []
        for variant in self.variants:
            value = variant.estimates.get(path)
            paired = variant.differences.get(path)
            row: list[Any] = [str(label(setting)) for setting in variant.settings.values()]
            row += [value.mean, rounded_half_width(value.half_width)] if value else [None, None]
            row += (
                [paired.mean, rounded_half_width(paired.half_width), _finding(paired)]
                if paired
                else ["", "", ""]
            )
            rows.append(row)
        header = [*self._keys, "mean", "±", "difference", "±", ""]
        return Grid(path, header, rows, labels=len(self._keys), notes=1)

    def _headlines(self) -> list[str]:
        """The main statistics of the system and of what varies, unless they are 0 throughout."""
        if isinstance(self._first.model, Programs):
            return [path for path in self._first.values if _is_main_figure(path)][:_MOST_HEADLINES]
        paths = [f"system.{name}" for name in _HEADLINES]
        # Varying stations.cut.servers brings in the main statistics of stations.cut.
        varied_places = dict.fromkeys(path[:2] for path in map(parse_path, self._keys) if len(path) > 1)
        for kind, place in varied_places:
            paths += [key_path((kind, place, name)) for name in _OWN_HEADLINES.get(str(kind), ())]
        paths = [path for path in paths if not self._is_always_zero(path)]
        # The service levels that were asked for are shown in any case.
        of_system = [key for place, key in map(split_path, self._first.values) if place == "system"]
        for name in ("wait", "time"):
            paths += [f"system.{key}" for key in service_level_keys(of_system, name)]
        return paths

    def _is_always_zero(self, path: str) -> bool:
        return not any(any(variant.replications.values.get(path, ())) for variant in self.variants)

    def __repr__(self) -> str:
        return f"<Sweep of {self._first.model.name!r}: {len(self.variants):,} variants>"


def _variant_to_dict(variant: Variant) -> dict[str, Any]:
    runs = variant.replications
    keys = {
        "settings": deepcopy(variant.settings),
        "deadlocked": list(runs.deadlocked),
        "stalled": list(runs.stalled),
        "estimates": {path: value.to_dict() for path, value in variant.estimates.items()},
        "differences": {path: value.to_dict() for path, value in variant.differences.items()},
    }
    if runs.periods:
        keys["periods"] = runs.periods.to_dict()
    return keys


def _is_main_figure(path: str) -> bool:
    """Whether a program's figure is a number that it computes, or the chief one of a statistic."""
    keys = parse_path(path)
    if len(keys) == 1:
        return path != "end"
    return keys[-1] in ("mean", "utilization")


def _finding(difference: Estimate) -> str:
    if difference.mean is None or difference.half_width is None:
        return ""
    if difference.covers(0):
        return "unclear" if difference.half_width else "same"
    return "higher" if difference.mean > 0 else "lower"


def sweep(
    model: AnyModel,
    vary: Mapping[str, Iterable[Any]],
    replications: int = REPLICATIONS,
    *,
    kernel: KernelSpec = "event",
    seed: int | None = None,
    until: float | None = None,
    native: bool = False,
    confidence: float = 0.95,
    show: Iterable[str] = (),
    workers: int = 1,
    executor: Executor | None = None,
    out: StrPath | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Replicate every combination of the values in `vary`, such as `{"stations.cut.servers": [1, 2, 3]}`.

    Replication n has the same streams in every variant, so chance largely cancels in their differences.
    `show` names the statistics that get a table when the result is printed. The rest is as in `replicate`.
    """
    count = checked_count(replications)
    confidence = checked_confidence(confidence)
    changes = {key: value for key, value in (("seed", seed), ("until", until)) if value is not None}
    model, kernel = select_program(as_runnable(model), kernel)
    grid = variants_of(model.replace(**changes), vary)
    models = [variant for _, variant in grid]
    samples = [Sample(variant) for variant in models]
    known = dict.fromkeys(chain.from_iterable(sample.values for sample in samples))
    if isinstance(show, str):
        show = [show]
    shown = [checked_statistic(path, known, "show") for path in show]

    simulations = [Simulation(variant, kernel, native) for variant in models]
    with summaries(simulations, count, workers, executor, out) as (results, journal):
        for done, summary in enumerate(results):
            samples[done % len(samples)].add(summary)  # the variants take turns
            if progress is not None:
                progress(done + 1, count * len(samples))

    variants = []
    for (settings, variant), sample in zip(grid, samples, strict=True):
        estimated = Replications(variant, kernel_name(kernel), confidence, sample)
        differences = {} if sample is samples[0] else _differences(sample, samples[0], confidence)
        variants.append(Variant(settings, estimated, differences))
    return Sweep(variants, shown, journal.resumed)


def _differences(sample: Sample, first: Sample, confidence: float) -> dict[str, Estimate]:
    def paired(path: str) -> Estimate:
        pairs = zip(sample.values[path], first.values[path], strict=True)
        return estimate((a - b for a, b in pairs if a is not None and b is not None), confidence)

    return {path: paired(path) for path in sample.values if path in first.values}
