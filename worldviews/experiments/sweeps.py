"""`sweep`, which replicates several variants of a model and compares each with the first.

A *variant* is the model with some keys changed, such as `stations.cut.servers = 2`. Those keys and values are
its *settings*. A sweep has a variant for every combination of the values that the user lists.

Replication n of every variant uses the same random numbers. A variant is compared with the first by
subtracting their results replication by replication, and much of the chance cancels in these *paired*
differences.

The file has the results first, then `sweep` itself, and last the reading and writing of settings as text. A
statistic is named by its *path*, such as `stations.cut.mean_wait`. `Programs` are simulations written in
Python, which can be swept in place of a model.
"""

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
from worldviews.experiments.tasks import (
    DEFAULT_REPLICATIONS,
    Progress,
    Sample,
    checked_count,
    run_replications,
)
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

# The printed result has a table for each of these statistics of the system, unless the user names others.
_SYSTEM_HEADLINES = ("mean_time", "mean_jobs", "throughput", "lost", "balked", "reneged", "scrapped")
# It also has tables for these statistics of each *place* that has a key varied. A place is a station, a pool
# of units that jobs borrow, or a stock of units that they use up.
_PLACE_HEADLINES = {
    "stations": ("mean_wait", "utilization"),
    "pools": ("utilization",),
    "stocks": ("mean_level",),
}
_MOST_PROGRAM_HEADLINES = 8  # A program has statistics of its own, and at most this many get a table.

# The pieces of text that matter when a list of values is split at its commas.
_TOKEN = re.compile(
    r"""
    "(?:[^"\\]|\\.)*"  # a string in double quotes, which may have escapes
    | (?<!\w)'[^']*'   # a string in single quotes; an apostrophe within a word does not begin one
    | [][{},]          # a bracket, a brace or a comma
    """,
    re.VERBOSE,
)


@dataclass(frozen=True)
class Variant:
    """One variant of a sweep, and its results."""

    settings: Mapping[str, Any]
    replications: Replications
    differences: Mapping[str, Estimate]
    """By how much each statistic exceeds that of the first variant, by path. Empty for the first variant."""

    @property
    def estimates(self) -> Mapping[str, Estimate]:
        return self.replications.estimates


class SweepPeriods(Exported, dict[str, Periods]):
    """Each variant's figures by period, keyed by the variant's settings in words.

    A model has such figures if its key `every` cuts the run into periods, such as hours. Besides being a
    dict, this class can export the figures of all variants as one file or DataFrame.
    """

    def __init__(self, variants: Sequence[Variant]):
        self._variants = [(v.settings, v.replications.periods) for v in variants if v.replications.periods]
        super().__init__((describe_settings(settings), periods) for settings, periods in self._variants)

    def to_dict(self) -> dict[str, Any]:
        return {name: periods.to_dict() for name, periods in self.items()}

    def _rows(self, raw: bool) -> Rows:
        """Return the header and rows for a CSV file: each variant's rows, with its settings in front."""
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
    """The result of `sweep`. The first of the `variants` is the one that the others are compared with."""

    def __init__(self, variants: Sequence[Variant], shown_paths: Sequence[str], resumed: int):
        self.variants = tuple(variants)
        self.resumed = resumed
        """How many runs were not made again, because an earlier sweep had stored them in the file `out`."""
        self._first = variants[0].replications  # the seed, count and confidence are taken from these
        self._keys = list(variants[0].settings)  # the keys that are varied
        self._shown_paths = shown_paths  # the statistics that the user wants tables of, if any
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
        """Return the header and rows for a CSV file: the estimates or, if `raw`, every replication."""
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
                # An estimate takes the `COLUMNS` (mean, half-width and so on), and so does its difference.
                difference = variant.differences[path].to_dict() if path in variant.differences else {}
                difference_cells = [difference.get(column) for column in COLUMNS]
                rows.append([*settings, path, *value.to_dict().values(), *difference_cells])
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
            # In a stall, jobs are left to which nothing more can happen.
            for what, numbers in (("Deadlock", runs.deadlocked), ("A stall", runs.stalled)):
                if numbers:
                    count = format_count(len(numbers), "replication")
                    blocks.append(f"{what} in {count} with {describe_settings(variant.settings)}.")
        blocks += self._notes_on_reneged_jobs()
        paths = self._shown_paths if self._shown_paths else self._headlines()
        blocks += [self._table(path) for path in paths]
        return blocks + self.periods.tables()

    def _notes_on_reneged_jobs(self) -> list[Block]:
        """Return notes on whether the waits count jobs that gave up, unless the variants differ in that."""
        # A program has no `include_reneged`.
        choices = {getattr(variant.replications.model, "include_reneged", False) for variant in self.variants}
        if len(choices) > 1:
            return []
        include_reneged = choices.pop()
        notes: list[Block] = [RENEGED_INCLUDED] if include_reneged else []
        return [*notes, *service_level_notes(self._first.values, include_reneged)]

    def _table(self, path: str) -> Grid:
        """Return the table of one statistic, with a row for each variant."""
        rows = []
        for variant in self.variants:
            value = variant.estimates.get(path)
            paired = variant.differences.get(path)
            row: list[Any] = [str(label(setting)) for setting in variant.settings.values()]
            if value:
                row += [value.mean, rounded_half_width(value.half_width)]
            else:  # this variant does not have the statistic
                row += [None, None]
            if paired:
                row += [paired.mean, rounded_half_width(paired.half_width), _verdict_on(paired)]
            else:
                row += ["", "", ""]
            rows.append(row)
        header = [*self._keys, "mean", "±", "difference", "±", ""]
        # The first columns (`labels`) and the last (`notes`) hold words, and the others hold figures.
        return Grid(path, header, rows, labels=len(self._keys), notes=1)

    def _headlines(self) -> list[str]:
        """Return the paths of the statistics that get a table when the user has named none."""
        if isinstance(self._first.model, Programs):
            return [path for path in self._first.values if _is_main_figure(path)][:_MOST_PROGRAM_HEADLINES]
        paths = [f"system.{name}" for name in _SYSTEM_HEADLINES] + self._headlines_of_varied_places()
        paths = [path for path in paths if not self._is_always_zero(path)]
        # Service levels, such as p90_wait, exist only if the model asks for them, so show them even if 0.
        system_keys = [key for owner, key in map(split_path, self._first.values) if owner == "system"]
        for name in ("wait", "time"):
            paths += [f"system.{key}" for key in service_level_keys(system_keys, name)]
        return paths

    def _headlines_of_varied_places(self) -> list[str]:
        """If `stations.cut.servers` is varied, for example, return the main statistics of `stations.cut`."""
        # A place is the first two parts of a key, such as ("stations", "cut"). Each place is listed once.
        places = dict.fromkeys(parts[:2] for parts in map(parse_path, self._keys) if len(parts) > 1)
        paths = []
        for kind, place in places:
            paths += [key_path((kind, place, name)) for name in _PLACE_HEADLINES.get(str(kind), ())]
        return paths

    def _is_always_zero(self, path: str) -> bool:
        values_by_variant = [variant.replications.values.get(path, ()) for variant in self.variants]
        return not any(chain.from_iterable(values_by_variant))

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
    """Whether a program's figure deserves a table: a single number that it returns, or a mean."""
    keys = parse_path(path)
    if len(keys) == 1:
        return path != "end"  # every run reports the time at which it ended
    # The figure is one of several that describe a tally or a resource, such as its count, mean and maximum.
    return keys[-1] in ("mean", "utilization")


def _verdict_on(difference: Estimate) -> str:
    if difference.mean is None or difference.half_width is None:
        return ""
    if difference.covers(0):
        return "unclear" if difference.half_width else "same"  # no width means that no replication differed
    return "higher" if difference.mean > 0 else "lower"


def sweep(
    model: AnyModel,
    vary: Mapping[str, Iterable[Any]],
    replications: int = DEFAULT_REPLICATIONS,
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
    # Load the model. If it is a set of programs, `kernel` names the program to run.
    model, kernel = select_program(as_runnable(model), kernel)
    combinations = variants_of(model.replace(**changes), vary)
    models = [changed_model for _, changed_model in combinations]
    # A sample collects one variant's results. It begins with an empty list for each statistic, so `show` can
    # be checked before anything is run.
    samples = [Sample(changed_model) for changed_model in models]
    known_paths = dict.fromkeys(chain.from_iterable(sample.values for sample in samples))
    if isinstance(show, str):
        show = [show]
    shown = [checked_statistic(path, known_paths, "show") for path in show]

    simulations = [Simulation(changed_model, kernel, native) for changed_model in models]
    # The journal is the file `out`, in which finished runs are stored so that a sweep can be resumed.
    with run_replications(simulations, count, workers, executor, out) as (summaries, journal):
        # The summaries come as replication 0 of every variant, then replication 1, and so on.
        for done, summary in enumerate(summaries):
            samples[done % len(samples)].add(summary)
            if progress is not None:
                progress(done + 1, count * len(samples))

    variants = []
    for (settings, changed_model), sample in zip(combinations, samples, strict=True):
        estimated = Replications(changed_model, kernel_name(kernel), confidence, sample)
        differences = {} if sample is samples[0] else _differences(sample, samples[0], confidence)
        variants.append(Variant(settings, estimated, differences))
    return Sweep(variants, shown, journal.resumed)


def _differences(sample: Sample, first: Sample, confidence: float) -> dict[str, Estimate]:
    """Estimate by how much each statistic of `sample` exceeds that of `first`, paired by replication."""

    def paired(path: str) -> Estimate:
        pairs = zip(sample.values[path], first.values[path], strict=True)
        return estimate((a - b for a, b in pairs if a is not None and b is not None), confidence)

    return {path: paired(path) for path in sample.values if path in first.values}


def variants_of(model: Runnable, vary: Mapping[str, Iterable[Any]]) -> list[tuple[dict[str, Any], Runnable]]:
    """Return the settings and the model of each combination in `vary`. The last key changes fastest."""
    if not isinstance(vary, Mapping) or not vary or not all(isinstance(key, str) for key in vary):
        raise bad_value(vary, 'must give keys their values, as in {"stations.cut.servers": [1, 2]}', "vary")
    if len({parse_path(key) for key in vary}) < len(vary):  # a key can be spelt with or without quotes
        raise bad_value(list(vary), "names one key twice; keep one", "vary")
    # Check that each key has a list of values, and convert each value with `_as_written`.
    axes = [fields.validate_at(key, fields.array(_as_written), values) for key, values in vary.items()]
    count = math.prod(map(len, axes))
    if not 2 <= count <= MOST_VARIANTS:
        advice = "list another value" if count < 2 else "list fewer values"
        raise ModelError(f"a sweep takes 2 to {MOST_VARIANTS:,} variants, and this has {count:,}; {advice}")
    variants = []
    for values in product(*axes):
        settings = dict(zip(vary, values, strict=True))
        try:
            variants.append((settings, _with_settings(model, settings)))
        except ModelError as error:
            problem = f"{error.problem} (with {describe_settings(settings)})"
            raise ModelError(problem, error.path, error.file, error.value) from None
    return variants


def _with_settings(model: Runnable, settings: dict[str, Any]) -> Runnable:
    if isinstance(model, Programs):
        return model.replace(**settings)
    return prepare_model(with_values(model, settings))


def _as_written(value: Any) -> Any:
    """Convert Python objects, such as numpy arrays and tuples, to the values that a model file holds."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _as_written(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_written(item) for item in value]
    return plain_data(value)


def parse_vary(options: Iterable[str]) -> dict[str, list[Any]]:
    """Parse the command's `--vary` options. `["a.b=1,2"]` gives `{"a.b": [1, 2]}`."""
    vary: dict[str, list[Any]] = {}
    for option in options:
        key, listed = split_setting(option)
        texts = _split_at_commas(listed)
        if not all(texts):
            raise bad_value(option, "has an empty value; write none to take the key out", "--vary")
        if key in vary:
            raise bad_value(option, f"varies {key} again; list all its values in one --vary", "--vary")
        vary[key] = [parse_value(text) for text in texts]
    return vary


def _split_at_commas(listed: str) -> list[str]:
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


def describe_settings(settings: Mapping[str, Any]) -> str:
    """Put a variant's settings into words, as in `stations.cut.servers = 2`. Long values are cut short."""
    return ", ".join(
        f"{key} = {'none' if value is None else quote_value(value)}" for key, value in settings.items()
    )


def label(value: Any) -> float | str:
    """Return a setting's value for a table cell. Numbers and text stay, and the rest is written as TOML."""
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        return value
    return "none" if value is None else _toml(value)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = []
        for key, item in value.items():
            is_bare = re.fullmatch(r"[\w-]+", key, re.ASCII)
            pairs.append(f"{key if is_bare else _toml(key)} = {_toml(item)}")
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False, default=str)
