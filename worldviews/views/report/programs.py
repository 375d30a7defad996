"""What the page shows of programs, in the place of a model file's network, theory and diagrams."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from worldviews.experiments.replications import Replications
from worldviews.harness.compare.verdict import Verdict
from worldviews.programs import Programs
from worldviews.stats.display import statistics_tables
from worldviews.stats.estimates import estimate_tables, percent
from worldviews.support.tables import Block, to_html
from worldviews.views.plots import drawing
from worldviews.views.plots.programs import Followed, draw_levels, draw_observations
from worldviews.views.report.pictures import WORK, Picture, picture

_MOST_HISTOGRAMS = 5


def program_parts(programs: Programs, verdict: Verdict, many: Replications | None) -> dict[str, Any]:
    stats = verdict.stats
    tables: list[Block] = []
    if many:
        tables = estimate_tables(many.estimates, many.count)
    elif stats:
        tables = statistics_tables(stats)[1:]
    return {
        "title": programs.name,
        "random": None,  # not known
        "warnings": [],
        "stats": stats,
        "stats_kernel": next((name for name, run in verdict.kernels.items() if not run.failure), ""),
        "confidence": many and percent(many.confidence),
        "main_statistics": to_html(tables),
        "all_statistics": "",
        "pictures": _pictures(programs, verdict),
        "columns": {name: one.view for name, one in programs.programs.items()},
        "listings": {name: _listing(one.function) for name, one in programs.programs.items()},
        "network": None,
    }


def _listing(function: Any) -> str:
    """A program as its reader should see it: its source, or a graph in words."""
    if hasattr(function, "graph"):
        return str(function.graph)
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):  # it was typed at the prompt, or is no plain function
        return "The source of this program is not available."


def _pictures(programs: Programs, verdict: Verdict) -> list[Picture]:
    runs = {
        name: Followed(programs, name, 0, run.stats["end"])
        for name, run in verdict.kernels.items()
        if run.stats
    }
    plots: list[tuple[str, str, Callable[[Any], object], bool]] = []
    if any(run.curves for run in runs.values()):
        caption = "The whole run. Where the programs agree, their lines lie on one another."
        plots.append(("Levels", caption, partial(draw_levels, runs=runs), True))
    observed = dict.fromkeys(name for run in runs.values() for name in run.histograms)
    for name in list(observed)[:_MOST_HISTOGRAMS]:
        draw = partial(draw_observations, runs=runs, name=name)
        plots.append((name, "The observations after the warm-up.", draw, False))
    if costs := {name: run.cost for name, run in verdict.kernels.items() if run.cost is not None}:
        plots.append(("Work", WORK, partial(drawing.work, costs=costs), False))
    return [picture(*plot) for plot in plots]
