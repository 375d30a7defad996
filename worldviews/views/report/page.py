"""Builds the report: runs the kernels, gathers the parts and fills the template."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

from worldviews.harness.compare.comparing import compare
from worldviews.harness.compare.explain import (
    difference_table,
    explanation_tables,
    finding_tables,
    worst_pair,
)
from worldviews.harness.compare.verdict import Verdict
from worldviews.model import Model
from worldviews.runner import prepare
from worldviews.stats.display import describe, statistics_tables
from worldviews.stats.statistics import flatten
from worldviews.support.files import StrPath, whole_file
from worldviews.support.tables import printable, to_html
from worldviews.theory import beside_tables, load_warnings, theory
from worldviews.views.diagrams import draw
from worldviews.views.diagrams.english import english
from worldviews.views.diagrams.svg import TooLarge
from worldviews.views.probes.base import brief, checked_window, past_the_end
from worldviews.views.report.columns import clipped
from worldviews.views.report.stepper import Stepper, as_json
from worldviews.views.report.summary import MOST_STATIONS, main_statistics, network, verdict_words

_VIEWS = {"event-graph": "Event graph", "activity-cycle": "Activity cycle", "process-flow": "Process flow"}
_DIAGRAM_BYTES = 250_000


def write_report(
    model: Model | StrPath,
    path: StrPath,
    *,
    seed: int | None = None,
    until: float | None = None,
    native: bool = False,
    start: float | None = None,
    end: float | None = None,
) -> Verdict:
    """Write the report of `model` to `path`, and return the verdict that heads it.

    The stepper covers the time from `start` to `end`, as far as its limit on steps allows.
    """
    model = prepare(model, seed=seed, until=until)
    start, end = checked_window(model, start, end)
    with whole_file(path) as file:  # first, so that a bad path does not cost a long run
        verdict = compare(model, native=native, cost=True)
        file.write(_page(model, verdict, start, end))
    return verdict


def _page(model: Model, verdict: Verdict, start: float, end: float | None) -> str:
    from jinja2 import Environment, StrictUndefined

    from worldviews.views.report.pictures import pictures

    last = max((run.stats["end"] for run in verdict.kernels.values() if run.stats), default=start)
    if start > last:
        raise past_the_end(start, last)
    stepper = Stepper(model, verdict, start, end)
    reel = stepper.window
    stop = reel.keys[-1][0] if reel.cut else min(last, last if end is None else end)
    script = "\n".join(_asset(name) for name in ("network.js", "stepper.js", "page.js"))
    template = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    template.filters.update(brief=brief, printable=printable)
    return template.from_string(_asset("page.html")).render(
        model=model,
        verdict=verdict,
        words=verdict_words(verdict),
        findings=to_html(finding_tables(verdict)),
        warnings=load_warnings(model)[:5],
        **_statistics(model, verdict),
        difference=_difference(verdict),
        window={"start": start, "end": stop, "steps": len(reel.keys) - 1, "cut": reel.cut, "last": last},
        pictures=pictures(model, verdict, (start, stop)),
        views=[_view(model, kind) for kind in _VIEWS],
        english=english(model)[: 2 * MOST_STATIONS],
        data=as_json(stepper.data() | {"network": network(model)}),
        style=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _asset(name: str) -> str:
    return (files("worldviews.views.report") / "assets" / name).read_text(encoding="utf-8")


def _statistics(model: Model, verdict: Verdict) -> dict[str, Any]:
    stats = verdict.stats
    if stats is None:
        return {"stats": None}
    exact = theory(model)
    small = len(model.stations) + len(model.sources) <= MOST_STATIONS
    return {
        "stats": stats,
        "stats_kernel": next(name for name, run in verdict.kernels.items() if not run.failure),
        "theory": exact,
        "main_statistics": to_html(main_statistics(stats, exact)),
        "all_statistics": small
        and to_html([*statistics_tables(stats), *beside_tables(exact, flatten(stats))]),
    }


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
    tied = max((explanation.tied for explanation in instants), key=len, default=())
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
