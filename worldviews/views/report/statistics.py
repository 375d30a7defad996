"""The page's statistics: those of one run, or intervals from replications, with the exact values beside."""

from collections.abc import Mapping
from typing import Any

from worldviews.errors import key_path
from worldviews.experiments.replications import Replications
from worldviews.harness.compare.verdict import Verdict
from worldviews.model import Model
from worldviews.rules.records import KINDS
from worldviews.stats.display import statistics_tables
from worldviews.stats.estimates import Estimate, estimate_tables, percent, split_path
from worldviews.stats.service_levels import asked_of
from worldviews.stats.statistics import flatten
from worldviews.support.tables import Block, Grid, to_html
from worldviews.theory import beside_tables, theory
from worldviews.theory.moments import decides_by_chance, is_random
from worldviews.views.report.network import MOST_STATIONS

_UNSERVED = tuple(kind.outcome for kind in KINDS if kind.leaves and kind.name != "exit")
# For each group of statistics: the label of its rows, its columns, and those that are shown unless all 0.
_COLUMNS = {
    "stations": (
        "station",
        ("utilization", "mean_queue", "max_queue", "mean_wait", "max_wait"),
        ("blocked", "down", "overtime", *_UNSERVED, "jockeyed"),
    ),
    "pools": ("pool", ("utilization", "mean_busy", "max_busy"), ()),
    "stocks": ("stock", ("mean_level", "min_level", "max_level", "level"), ()),
    "system": ("system", ("created", "exited", "mean_jobs", "mean_time", "max_time"), _UNSERVED),
}


def figures(model: Model, verdict: Verdict, replications: Replications | None) -> dict[str, Any]:
    """What the template shows of the statistics."""
    stats = verdict.stats
    if stats is None:
        return {"stats": None}
    exact = theory(model)
    values: Mapping[str, Any] = replications.estimates if replications else flatten(stats)
    rest: list[Block] = []
    if len(model.stations) + len(model.sources) <= MOST_STATIONS:
        if replications:
            means = {path: estimate.mean for path, estimate in values.items()}
            widths = {path: estimate.half_width for path, estimate in values.items()}
            rest = [*estimate_tables(values, replications.count), *beside_tables(exact, means, widths)]
        else:
            rest = [*statistics_tables(stats), *beside_tables(exact, values)]
    return {
        "stats": stats,
        "stats_kernel": next(name for name, run in verdict.kernels.items() if not run.failure),
        "confidence": replications and percent(replications.confidence),
        "theory": exact,
        "main_statistics": to_html(_main_tables(model, values, exact.values)),
        "all_statistics": rest and to_html(rest),
    }


def has_chance(model: Model) -> bool:
    """Whether another seed could give another run."""
    timing = (duration for _, duration in model.durations())
    return any(map(is_random, timing)) or any(decides_by_chance(table) for _, table in model.tables())


def _main_tables(model: Model, values: Mapping[str, Any], exact: Mapping[str, float]) -> list[Block]:
    blocks: list[Block] = []
    for group, (label, keys, optional) in _COLUMNS.items():
        names = ["all jobs"] if group == "system" else list(getattr(model, group))
        places = [key_path([group] if group == "system" else [group, name]) for name in names[:MOST_STATIONS]]
        if not places:
            continue
        # Only some stations may have a `served_within`.
        own_keys = (key for place, key in map(split_path, values) if place in places)
        asked = list(dict.fromkeys(filter(_is_service_level, own_keys)))
        columns: list[tuple[str, list[Any]]] = [(label, names[:MOST_STATIONS])]
        for key in (*keys, *asked, *optional):
            found = [values.get(f"{place}.{key}") for place in places]
            if key not in optional or any(getattr(value, "mean", value) for value in found):
                columns.append((key.replace("_", " "), [_cell(value) for value in found]))
                known = [exact.get(f"{place}.{key}") for place in places]
                columns += [("exact", known)] if any(value is not None for value in known) else []
        header, cells = zip(*columns, strict=True)
        blocks.append(Grid("", header, list(zip(*cells, strict=True))))
        if (more := len(names) - len(places)) > 0:
            blocks.append(f"{more:,} more {group} are left out; `worldviews run` lists them all.")
    return blocks


def _is_service_level(key: str) -> bool:
    return bool(asked_of([key], "wait") or asked_of([key], "time"))


def _cell(value: Any) -> Any:
    """An interval has the digits that its half-width leaves meaningful."""
    if not isinstance(value, Estimate):
        return value
    if value.mean is None or not value.half_width:
        return value.mean
    decimals = max(1 - int(f"{value.half_width:.1e}".partition("e")[2]), 0)
    if decimals > 6 or abs(value.mean) >= 1e12:
        return f"{value.mean:.5g} ± {value.half_width:.2g}"
    return f"{value.mean:,.{decimals}f} ± {value.half_width:,.{decimals}f}"
