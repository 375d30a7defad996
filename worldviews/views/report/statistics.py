"""Makes the report's tables of statistics, as HTML.

The figures are those of one run, taken from the *verdict* of comparing the kernels, or are confidence
intervals if there are replications. Where queueing theory gives an exact value, it is shown beside the
figure. The page shows a few main statistics, and has the full tables folded away under them.
`model_statistics` and `program_statistics` return variables for the page's template.

A statistic is found by its *path*, such as "stations.desk.mean_wait". That consists of the path of a *place*,
"stations.desk", and a *key*, "mean_wait".
"""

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

MOST_STATIONS = 100  # A larger model gets only this many rows, and neither the full tables nor diagrams.
# These keys, such as "lost" and "reneged", count the jobs that leave the system by any way but the exit.
_UNSERVED = tuple(kind.outcome for kind in KINDS if kind.leaves and kind.name != "exit")


class _Group(NamedTuple):
    """The columns of the main table for one kind of place."""

    row_label: str  # the heading of the first column, which has the names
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
    """Return the template's variables for the statistics of a model file."""
    stats = verdict.stats
    if stats is None:  # No kernel finished its run.
        return {"stats": None}
    known_theory = theory(model)  # Its `values` are the exact figures, by path.
    # These are the simulated figures, by path: each an `Estimate` if there are replications, else a number.
    values: Mapping[str, Any] = replications.estimates if replications else flatten(stats)
    all_statistics = ""
    if len(model.stations) + len(model.sources) <= MOST_STATIONS:
        if replications:
            means = {path: estimate.mean for path, estimate in values.items()}
            half_widths = {path: estimate.half_width for path, estimate in values.items()}
            simulated = estimate_tables(values, replications.count, is_of_model=True)
            compared_with_theory = beside_tables(known_theory, means, half_widths)
        else:
            simulated = statistics_tables(stats)
            compared_with_theory = beside_tables(known_theory, values)
        all_statistics = to_html([*simulated, *compared_with_theory])
    return _about_the_sample(verdict, replications) | {
        "theory": known_theory,
        "main_statistics": to_html(_main_tables(model, values, known_theory.values)),
        "all_statistics": all_statistics,
    }


def program_statistics(verdict: Verdict, replications: Replications | None) -> dict[str, Any]:
    """Return the template's variables for the statistics of programs, which are models written in Python."""
    tables: list[Block] = []
    if replications:
        tables = estimate_tables(replications.estimates, replications.count, is_of_model=False)
    elif verdict.stats:
        _heading, *tables = statistics_tables(verdict.stats)  # The page has its own heading.
    return _about_the_sample(verdict, replications) | {
        "main_statistics": to_html(tables),
        "all_statistics": "",
    }


def _about_the_sample(verdict: Verdict, replications: Replications | None) -> dict[str, Any]:
    """Return the variables for the note that says which run or runs the figures come from."""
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
    # `model.tables` gives the parts of the model file, such as its stations, which may route at random.
    return any(decides_by_chance(part) for _, part in model.tables())


def _main_tables(model: Model, values: Mapping[str, Any], exact: Mapping[str, float]) -> list[Block]:
    blocks: list[Block] = []
    for kind, members in (("stations", model.stations), ("pools", model.pools), ("stocks", model.stocks)):
        shown = list(members)[:MOST_STATIONS]
        if shown:
            places = {name: key_path([kind, name]) for name in shown}
            blocks.append(_main_table(_GROUPS[kind], places, values, exact))
        if len(members) > len(shown):
            left_out = len(members) - len(shown)
            blocks.append(f"{left_out:,} more {kind} are left out; `worldviews run` lists them all.")
    blocks.append(_main_table(_GROUPS["system"], {"all jobs": "system"}, values, exact))
    return blocks


def _main_table(
    group: _Group, places: Mapping[str, str], values: Mapping[str, Any], exact: Mapping[str, float]
) -> Grid:
    """Return a table with a row for each of `places`, which maps the name of a row to the path of its place.

    A column is followed by one headed "exact" if theory has a value for any of its rows.
    """
    paths = list(places.values())
    header = [group.row_label]
    columns: list[list[Any]] = [list(places)]
    for key in (*group.keys, *_service_level_columns(paths, values), *group.optional_keys):
        simulated_values = [values.get(f"{path}.{key}") for path in paths]
        if key in group.optional_keys and not any(map(_mean, simulated_values)):
            continue
        header.append(key.replace("_", " "))
        columns.append([_cell(value) for value in simulated_values])
        exact_values = [exact.get(f"{path}.{key}") for path in paths]
        if any(value is not None for value in exact_values):
            header.append("exact")
            columns.append(exact_values)
    rows = list(zip(*columns, strict=True))
    return Grid("", header, rows)


def _service_level_columns(paths: list[str], values: Mapping[str, Any]) -> list[str]:
    """Return the keys of the percentiles and the shares within a time limit that any of the places has.

    These *service levels* concern either the wait at a station or the time in the system. Examples are
    "p90_wait" and "time_within_20".
    """
    keys = []
    for path, key in map(split_path, values):
        if path not in paths or key in keys:
            continue
        is_service_level = service_level_keys([key], "wait") or service_level_keys([key], "time")
        if is_service_level:
            keys.append(key)
    return keys


def _mean(value: Any) -> Any:
    return value.mean if isinstance(value, Estimate) else value


def _cell(value: Any) -> Any:
    """Return an estimate as text, such as `3.14 ± 0.27`, and anything without an interval as a plain value.

    Both numbers are rounded at the second significant digit of the half-width, but keep their whole part.
    """
    if not isinstance(value, Estimate) or value.mean is None or not value.half_width:
        return _mean(value)
    _, _, exponent_text = f"{value.half_width:.1e}".partition("e")
    exponent = int(exponent_text)  # the power of ten of its first significant digit
    decimals = max(1 - exponent, 0)
    if decimals > 6 or abs(value.mean) >= 1e12:  # Fixed notation would be too long.
        return f"{value.mean:.5g} ± {value.half_width:.2g}"
    return f"{value.mean:,.{decimals}f} ± {value.half_width:,.{decimals}f}"
