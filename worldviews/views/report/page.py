"""Builds the report: runs the kernels, gathers the parts and fills the template."""

import base64
import hashlib
import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

from worldviews.errors import ModelError
from worldviews.experiments.replications import Replications, replicate
from worldviews.experiments.summaries import checked_count
from worldviews.harness.compare.comparison import compare
from worldviews.harness.compare.verdict import (
    Verdict,
    difference_table,
    explanation_tables,
    finding_tables,
    worst_pair,
)
from worldviews.kernels import KernelSpec
from worldviews.model import Model
from worldviews.programs import AnyModel, Programs
from worldviews.runner import Runnable, runnable
from worldviews.stats.display import describe, describe_stall, statistics_tables
from worldviews.stats.estimates import checked_confidence, estimate_tables, percent
from worldviews.support.files import StrPath, whole_file
from worldviews.support.progress import progress_bar
from worldviews.support.tables import Block, printable, to_html
from worldviews.theory import load_warnings
from worldviews.views.diagrams import draw
from worldviews.views.diagrams.english import english
from worldviews.views.diagrams.svg import TooLarge
from worldviews.views.diagrams.words import title
from worldviews.views.plots import drawing
from worldviews.views.plots.program_statistics import FollowedProgram, draw_levels, draw_observations
from worldviews.views.probes.base import brief, checked_window, past_the_end
from worldviews.views.report.columns import clipped
from worldviews.views.report.network import MOST_STATIONS, network, verdict_words
from worldviews.views.report.pictures import WORK, Picture, picture
from worldviews.views.report.statistics import figures, has_chance
from worldviews.views.report.stepper import Stepper, as_json

_VIEWS = {"event-graph": "Event graph", "activity-cycle": "Activity cycle", "process-flow": "Process flow"}
_DOES_NOT_REPEAT = "does not repeat; keep no state between runs, and take generators from streams"
_MOST_PERIODS = 60
_DIAGRAM_BYTES = 250_000


def write_report(
    model: AnyModel,
    path: StrPath,
    *,
    seed: int | None = None,
    until: float | None = None,
    native: bool = False,
    start: float | None = None,
    end: float | None = None,
    replications: int | None = None,
    confidence: float = 0.95,
    kernel: KernelSpec = "event",
    workers: int = 1,
) -> Verdict:
    """Write the report of `model` to `path`, and return the verdict that heads it.

    The stepper covers the time from `start` to `end`, as far as its limit on steps allows. The statistics
    are those of one run or, with `replications`, intervals at that `confidence` and a plot by period. The
    replications run on `kernel`, shared among `workers` processes. Programs get a column each.
    """
    model = runnable(model, seed=seed, until=until)
    start, end = checked_window(model, start, end)
    if replications is not None:
        checked_count(replications, least=2)
        checked_confidence(confidence)
    with whole_file(path) as file:  # first, so that a bad path does not cost a long run
        verdict = _verdict(model, native)
        last = max((run.stats["end"] for run in verdict.kernels.values() if run.stats), default=start)
        if start > last:
            raise past_the_end(start, last)
        many = None
        if replications is not None and verdict.stats is not None:
            how: dict[str, Any] = {"kernel": kernel, "native": native, "workers": workers}
            with progress_bar("replications") as how["progress"]:
                many = replicate(_by_period(model, last), replications, confidence=confidence, **how)
        file.write(_page(model, verdict, many, start, end, last))
    return verdict


def _verdict(model: Runnable, native: bool) -> Verdict:
    if isinstance(model, Model) or len(model.programs) > 1:
        return compare(model, native=native, cost=True)
    # A lone program is worth watching too. It is compared with itself, which shows only that it repeats.
    (name,) = model.programs
    verdict = compare(model.twice(), native=native, cost=True)
    if not verdict.identical:
        problem = next(iter(verdict.kernels.values())).failure or _DOES_NOT_REPEAT
        raise ModelError(f"{name} {problem}", file=model.file)
    return replace(verdict, kernels={name: next(iter(verdict.kernels.values()))})


def _by_period(model: Runnable, last: float) -> Runnable:
    """With periods, if it has none: its own shifts or hours if a plot can show them, else round ones."""
    if not isinstance(model, Model) or model.every is not None or not last:
        return model
    lengths = [getattr(table, "lengths", None) for _, table in model.tables()]
    own = [length for length in lengths if isinstance(length, float) and 4 <= last / length <= _MOST_PERIODS]
    power = 10.0 ** math.floor(math.log10(last / 12))
    every = min(own, default=next(n * power for n in (5, 2, 1) if n == 1 or last / (n * power) >= 12))
    return model.replace(every=max(every, model.resolution or 0))


def _page(
    model: Runnable, verdict: Verdict, many: Replications | None, start: float, end: float | None, last: float
) -> str:
    from jinja2 import Environment, StrictUndefined

    from worldviews.views.report.page import program_parts

    stepper = Stepper(model, verdict, start, end)
    reel = stepper.window
    stop = reel.keys[-1][0] if reel.cut else min(last, last if end is None else end)
    script = "\n".join(_asset(name) for name in ("network.js", "stepper.js", "page.js"))
    template = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    template.filters.update(brief=brief, printable=printable, stall=describe_stall)
    parts = (
        _model_parts(model, verdict, many, (start, stop))
        if isinstance(model, Model)
        else program_parts(model, verdict, many)
    )
    return template.from_string(_asset("page.html")).render(
        **parts,
        model=model,
        file=Path(model.file).name if model.file and Path(model.file).stem != parts["title"] else "",
        replications=many,
        verdict=verdict,
        words=verdict_words(verdict),
        findings=to_html(finding_tables(verdict)),
        difference=_difference(verdict),
        window={"start": start, "end": stop, "steps": len(reel.keys) - 1, "cut": reel.cut, "last": last},
        data=as_json(stepper.data() | {"network": parts["network"]}),
        style=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _model_parts(
    model: Model, verdict: Verdict, many: Replications | None, window: tuple[float, float]
) -> dict[str, Any]:
    from worldviews.views.report.pictures import pictures

    return figures(model, verdict, many) | {
        "title": title(model),
        "random": has_chance(model),
        "warnings": load_warnings(model)[:5],
        "pictures": pictures(model, verdict, window, many),
        "columns": {name: name for name in verdict.kernels},
        "views": [_view(model, kind) for kind in _VIEWS],
        "english": english(model)[: 2 * MOST_STATIONS],
        "network": network(model),
    }


def _asset(name: str) -> str:
    return (files("worldviews.views.report") / "assets" / name).read_text(encoding="utf-8")


def _difference(verdict: Verdict) -> dict[str, Any] | None:
    difference, pair = verdict.first_difference, worst_pair(verdict)
    if difference is None:
        return None
    writers: dict[str, list[str]] = {}
    for name, record in difference.records.items():
        later = "" if record is None or record.time == difference.time else f" at time {brief(record.time)}"
        writers.setdefault(
            "nothing more" if record is None else clipped(describe(record)) + later, []
        ).append(name)
    # The ties that explain the first difference, which may come before any pair's states part.
    instants = (
        p.explanation for p in verdict.pairs if p.explanation and p.explanation.time == difference.time
    )
    tied = max((explanation.tied for explanation in instants if not verdict.of_programs), key=len, default=())
    return {
        "record": difference.index + 1,
        "time": difference.time,
        "writers": writers,
        "written": {name: record for record, names in writers.items() for name in names},
        "tied": [clipped(describe(record)) for record in tied[:6]],
        "pair": pair,
        "tables": to_html([difference_table(difference), *explanation_tables(pair)]),
    }


def _view(model: Model, kind: str) -> dict[str, Any]:
    diagram = draw(model, kind)
    try:
        svg = diagram.to_svg() if len(model.stations) <= MOST_STATIONS else ""
    except TooLarge:
        svg = ""
    fits = len(svg.encode()) <= _DIAGRAM_BYTES
    # A diagram that runs across a laptop's page runs down a phone's.
    narrow = diagram.to_svg(width=0) if 0 < len(svg) < _DIAGRAM_BYTES / 10 else svg
    return {
        "kind": kind,
        "name": _VIEWS[kind],
        "legend": diagram.legend,
        "svg": svg * fits,
        "narrow": narrow * (narrow != svg),
    }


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
        name: FollowedProgram(programs, name, 0, run.stats["end"])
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
