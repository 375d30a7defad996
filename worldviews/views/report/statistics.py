"""The page's statistics: those of one run, or intervals from replications, with the exact values beside."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from worldviews.errors import key_path
from worldviews.experiments.replications import Replications
from worldviews.harness.compare.verdict import Verdict
from worldviews.model import Model
from worldviews.rules.records import KINDS
from worldviews.stats.display import statistics_tables
from worldviews.stats.estimates import Estimate, estimate_tables, percent, split_path
from worldviews.stats.statistics import flatten
from worldviews.stats.summary import service_level_keys
from worldviews.support.tables import Block, Grid, to_html
from worldviews.theory import beside_tables, theory
from worldviews.theory.moments import decides_by_chance, is_random

MOST_STATIONS = 100  # With more, the page leaves out what grows with each of them.
# These statistics count the jobs that leave the system by any way but the exit.
_UNSERVED = tuple(kind.outcome for kind in KINDS if kind.leaves and kind.name != "exit")


class _Group(NamedTuple):
    """The main table of one group of statistics."""

    row_label: str
    keys: tuple[str, ...]
    optional_keys: tuple[str, ...] = ()  # each is shown unless it is 0 in every row


_GROUPS = {
    "stations": _Group(
        "station",
        ("utilization", "mean_queue", "max_queue", "mean_wait", "max_wait"),
        ("blocked", "down", "overtime", *_UNSERVED, "jockeyed"),
    ),
    "pools": _Group("pool", ("utilization", "mean_busy", "max_busy")),
    "stocks": _Group("stock", ("mean_level", "min_level", "max_level", "level")),
    "system": _Group("system", ("created", "exited", "mean_jobs", "mean_time", "max_time"), _UNSERVED),
}


def model_statistics(model: Model, verdict: Verdict, replications: Replications | None) -> dict[str, Any]:
    """The template's variables for the statistics of a model file."""
    stats = verdict.stats
    if stats is None:
        return {"stats": None}
    exact = theory(model)
    values: Mapping[str, Any] = replications.estimates if replications else flatten(stats)
    all_statistics = ""
    if len(model.stations) + len(model.sources) <= MOST_STATIONS:
        if replications:
            means = {path: estimate.mean for path, estimate in values.items()}
            widths = {path: estimate.half_width for path, estimate in values.items()}
            tables = [*estimate_tables(values, replications.count), *beside_tables(exact, means, widths)]
        else:
            tables = [*statistics_tables(stats), *beside_tables(exact, values)]
        all_statistics = to_html(tables)
    return _about_the_sample(verdict, replications) | {
        "theory": exact,
        "main_statistics": to_html(_main_tables(model, values, exact.values)),
        "all_statistics": all_statistics,
    }


def program_statistics(verdict: Verdict, replications: Replications | None) -> dict[str, Any]:
    """The template's variables for the statistics that programs return."""
    tables: list[Block] = []
    if replications:
        tables = estimate_tables(replications.estimates, replications.count)
    elif verdict.stats:
        _heading, *tables = statistics_tables(verdict.stats)  # the page has its own
    return _about_the_sample(verdict, replications) | {
        "main_statistics": to_html(tables),
        "all_statistics": "",
    }


def _about_the_sample(verdict: Verdict, replications: Replications | None) -> dict[str, Any]:
    finished = [name for name, run in verdict.kernels.items() if not run.failure]
    return {
        "stats": verdict.stats,
        "stats_kernel": finished[0] if finished else "",
        "confidence": percent(replications.confidence) if replications else None,
    }


def has_chance(model: Model) -> bool:
    """Whether another seed could give another run."""
    if any(is_random(duration) for _, duration in model.durations()):
        return True
    return any(decides_by_chance(table) for _, table in model.tables())


def _main_tables(model: Model, values: Mapping[str, Any], exact: Mapping[str, float]) -> list[Block]:
    blocks: list[Block] = []
    for key, members in (("stations", model.stations), ("pools", model.pools), ("stocks", model.stocks)):
        shown = list(members)[:MOST_STATIONS]
        if shown:
            places = {name: key_path([key, name]) for name in shown}
            blocks.append(_main_table(_GROUPS[key], places, values, exact))
        if len(members) > len(shown):
            left_out = len(members) - len(shown)
            blocks.append(f"{left_out:,} more {key} are left out; `worldviews run` lists them all.")
    blocks.append(_main_table(_GROUPS["system"], {"all jobs": "system"}, values, exact))
    return blocks


def _main_table(
    group: _Group, places: Mapping[str, str], values: Mapping[str, Any], exact: Mapping[str, float]
) -> Grid:
    """A row for each of `places`, which gives the path of a row's statistics by the row's name."""
    paths = list(places.values())
    header = [group.row_label]
    columns: list[list[Any]] = [list(places)]
    for key in (*group.keys, *_service_level_keys(paths, values), *group.optional_keys):
        found = [values.get(f"{path}.{key}") for path in paths]
        if key in group.optional_keys and not any(map(_mean, found)):
            continue
        header.append(key.replace("_", " "))
        columns.append([_cell(value) for value in found])
        known = [exact.get(f"{path}.{key}") for path in paths]
        if any(value is not None for value in known):
            header.append("exact")
            columns.append(known)
    return Grid("", header, list(zip(*columns, strict=True)))


def _service_level_keys(paths: list[str], values: Mapping[str, Any]) -> list[str]:
    """The percentiles and shares within a time that any of the places has. Not all need have the same."""
    keys = []
    for path, key in map(split_path, values):
        if path not in paths or key in keys:
            continue
        if service_level_keys([key], "wait") or service_level_keys([key], "time"):
            keys.append(key)
    return keys


def _mean(value: Any) -> Any:
    return value.mean if isinstance(value, Estimate) else value


def _cell(value: Any) -> Any:
    """An interval is rounded to the second significant digit of its half-width."""
    if not isinstance(value, Estimate) or value.mean is None or not value.half_width:
        return _mean(value)
    _, _, exponent_text = f"{value.half_width:.1e}".partition("e")
    exponent = int(exponent_text)  # the power of ten of its first significant digit
    decimals = max(1 - exponent, 0)
    if decimals > 6 or abs(value.mean) >= 1e12:  # Fixed notation would be too long.
        return f"{value.mean:.5g} ± {value.half_width:.2g}"
    return f"{value.mean:,.{decimals}f} ± {value.half_width:,.{decimals}f}"
