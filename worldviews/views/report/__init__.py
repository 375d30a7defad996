"""Writes the report, one self-contained HTML page on which the four world views can be watched at work.

Begin at `write_report`. It compares the kernels on the model, which gives the *verdict*, and then fills the
template `assets/page.html`. The other modules of this package make the parts of the page:

- `statistics` makes the tables, and `pictures` makes the plots.
- `network` makes the data from which the page's script draws the stations.
- `stepper` records the *stepper*, in which a reader steps through the kernels side by side, in a column each.
  It covers only a *window* of the run's time.

The model may also be a set of *programs*, which are written in Python. Each program then takes the place of a
kernel.
"""

import base64
import hashlib
import inspect
import math
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

from worldviews.errors import ModelError
from worldviews.experiments.replications import Replications, replicate
from worldviews.experiments.tasks import checked_count
from worldviews.harness.compare.comparison import compare
from worldviews.harness.compare.verdict import (
    GRADE_WORDS,
    Verdict,
    difference_table,
    explanation_tables,
    finding_tables,
    worst_pair,
)
from worldviews.kernels import KernelSpec
from worldviews.model import Model
from worldviews.programs import AnyModel, Programs
from worldviews.runner import Runnable, prepare_runnable
from worldviews.stats.display import describe, describe_stall
from worldviews.stats.estimates import checked_confidence
from worldviews.support.files import StrPath, atomic_write
from worldviews.support.progress import progress_bar
from worldviews.support.tables import format_count, replace_control_chars, to_html
from worldviews.theory import load_warnings
from worldviews.views.diagrams import draw
from worldviews.views.diagrams.english import english_paragraphs
from worldviews.views.diagrams.svg import TooLarge
from worldviews.views.diagrams.words import model_title, shortened
from worldviews.views.probes.base import checked_window, format_time, late_start_error
from worldviews.views.report.network import network
from worldviews.views.report.statistics import MOST_STATIONS, has_chance, model_statistics, program_statistics
from worldviews.views.report.stepper import Stepper, as_json

__all__ = ["write_report"]


_DIAGRAMS = {"event-graph": "Event graph", "activity-cycle": "Activity cycle", "process-flow": "Process flow"}
_DOES_NOT_REPEAT = "does not repeat; keep no state between runs, and take generators from streams"
_SCRIPTS = ("network.js", "stepper.js", "page.js")
# The plot by period uses a model's own shifts or arrival periods if the run has this many of them.
_FEWEST_OWN_PERIODS = 4
_MOST_OWN_PERIODS = 60
_FEWEST_ROUND_PERIODS = 12  # Otherwise it uses a round length that gives at least this many periods.
_MOST_DIAGRAM_BYTES = 250_000  # A larger diagram is left out of the page.
_MOST_BYTES_TO_DRAW_TWICE = 25_000  # A smaller diagram gets a second picture, for a phone.
_MOST_ENGLISH_PARAGRAPHS = 2 * MOST_STATIONS  # There is about one for each source and each station.
_MOST_WARNINGS = 5
_MOST_TIED_STEPS = 6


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
    replications run on `kernel`, shared among `workers` processes. With `native`, each kernel orders
    simultaneous steps in its own textbook way. If `model` is a set of programs, they replace the kernels.
    """
    model = prepare_runnable(model, seed=seed, until=until)
    start, end = checked_window(model, start, end)
    if replications is not None:  # Bad values raise an error now, rather than after the comparison.
        checked_count(replications, least=2)
        checked_confidence(confidence)
    # The file is opened first, so that a bad path is reported before a long run rather than after it.
    with atomic_write(path) as file:
        verdict = _compare_kernels(model, native)
        # A kernel that failed has no statistics. If all of them failed, `verdict.stats` is None too.
        end_of_run = max((run.stats["end"] for run in verdict.kernels.values() if run.stats), default=start)
        if start > end_of_run:
            raise late_start_error(start, end_of_run)
        replicated = None
        if replications is not None and verdict.stats is not None:
            with progress_bar("replications") as progress:
                replicated = replicate(
                    _with_periods(model, end_of_run),
                    replications,
                    confidence=confidence,
                    kernel=kernel,
                    native=native,
                    workers=workers,
                    progress=progress,
                )
        file.write(_page_html(model, verdict, replicated, start, end, end_of_run))
    return verdict


def _compare_kernels(model: Runnable, native: bool) -> Verdict:
    """Return the verdict. `cost=True` has each kernel's work counted too, for the page to plot."""
    if isinstance(model, Model) or len(model.programs) > 1:
        return compare(model, native=native, cost=True)
    # A single program has nothing to be compared with, but the page is built from a verdict. So the program
    # is compared with a second run of itself, and that run is then dropped from the verdict.
    (name,) = model.programs
    verdict = compare(model.first_and_its_copy(), native=native, cost=True)
    first_run = next(iter(verdict.kernels.values()))
    if first_run.failure:
        raise ModelError(f"{name} {first_run.failure}", file=model.file)
    if not verdict.identical:
        raise ModelError(f"{name} {_DOES_NOT_REPEAT}", file=model.file)
    return replace(verdict, kernels={name: first_run})


def _with_periods(model: Runnable, end_of_run: float) -> Runnable:
    """Return the model with `every` set, so that its statistics are also kept by period for the plot.

    `every` is the length of a period. The model's own shifts or arrival periods are used if the run has a
    suitable number of them. Otherwise the length is a round number.
    """
    if not isinstance(model, Model):  # Programs have no periods.
        return model
    if model.every is not None or end_of_run == 0:
        return model
    shifts = [station.shifts for station in model.stations.values()]
    profiles = [source.profile for source in model.sources.values()]
    own_lengths = []
    for table in (*shifts, *profiles):
        # `lengths` is a single number if the periods are equal. Unequal ones, a tuple, cannot be used.
        if table is None or not isinstance(table.lengths, float):
            continue
        if _FEWEST_OWN_PERIODS <= end_of_run / table.lengths <= _MOST_OWN_PERIODS:
            own_lengths.append(table.lengths)
    every = min(own_lengths) if own_lengths else _round_period(end_of_run)
    if model.resolution is not None:  # A period should not be shorter than the smallest step of the clock.
        every = max(every, model.resolution)
    return model.replace(every=every)


def _round_period(end_of_run: float) -> float:
    """Return the longest length of 1, 2 or 5 times a power of ten that gives enough periods: 20 for 480."""
    power = 10.0 ** math.floor(math.log10(end_of_run / _FEWEST_ROUND_PERIODS))
    for length in (5 * power, 2 * power):
        if end_of_run / length >= _FEWEST_ROUND_PERIODS:
            return length
    return power


def _page_html(
    model: Runnable,
    verdict: Verdict,
    replications: Replications | None,
    start: float,
    end: float | None,
    end_of_run: float,
) -> str:
    stepper = Stepper(model, verdict, start, end)
    window = stepper.window
    if window.cut:  # The stepper reached a limit on its size before `end`.
        end = window.moments[-1].time
    elif end is None or end > end_of_run:
        end = end_of_run
    if isinstance(model, Model):
        parts = _model_parts(model, verdict, replications, (start, end))
    else:
        parts = _program_parts(model, verdict, replications)
    file_name = ""  # It is shown beside the title, unless the two are the same.
    if model.file and Path(model.file).stem != parts["title"]:
        file_name = Path(model.file).name
    steps = len(window.moments) - 1  # The first moment is the state before any step.
    return _render(
        **parts,
        model=model,
        file=file_name,
        replications=replications,
        verdict=verdict,
        verdict_word=_verdict_word(verdict),
        verdict_sentence=_verdict_sentence(verdict),
        findings=to_html(finding_tables(verdict)),
        difference=_difference_parts(verdict),
        window={"start": start, "end": end, "steps": steps, "cut": window.cut, "end_of_run": end_of_run},
        data=as_json(stepper.data() | {"network": parts["network"]}),
    )


def _render(**variables: Any) -> str:
    from jinja2 import Environment, StrictUndefined

    jinja = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    jinja.filters.update(
        format_time=format_time,
        printable=replace_control_chars,
        stall=describe_stall,
        thousands="{:,}".format,
    )
    script = "\n".join(_asset(name) for name in _SCRIPTS)
    # The page's security policy names this hash, so no other script can run in it.
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    template = jinja.from_string(_asset("page.html"))
    return template.render(**variables, style=_asset("page.css"), script=script, script_hash=script_hash)


def _asset(name: str) -> str:
    return (files("worldviews.views.report") / "assets" / name).read_text(encoding="utf-8")


def _model_parts(
    model: Model, verdict: Verdict, replications: Replications | None, window: tuple[float, float]
) -> dict[str, Any]:
    """Return the template's variables for a model file."""
    from worldviews.views.report.pictures import column_colours, model_pictures

    # `columns` gives the world view of each column of the stepper. A kernel is named after its world view.
    columns = {name: name for name in verdict.kernels}
    colours = column_colours(columns)
    return (
        model_statistics(model, verdict, replications)
        | {
            "title": model_title(model),
            "random": has_chance(model),
            "warnings": load_warnings(model)[:_MOST_WARNINGS],  # of overloads and likely mistakes
            "pictures": model_pictures(model, verdict, window, replications, colours),
            "columns": columns,
            "colours": colours,
            "diagrams": [_diagram_tab(model, kind) for kind in _DIAGRAMS],
            "english": english_paragraphs(model)[:_MOST_ENGLISH_PARAGRAPHS],
            "network": network(model),
        }
    )


def _program_parts(programs: Programs, verdict: Verdict, replications: Replications | None) -> dict[str, Any]:
    """Return the template's variables for programs, whose code is shown in place of the diagrams."""
    from worldviews.views.report.pictures import column_colours, program_pictures

    columns = {name: program.view for name, program in programs.programs.items()}
    colours = column_colours(columns)
    return program_statistics(verdict, replications) | {
        "title": programs.name,
        "random": None,  # Whether a program draws random numbers is not known.
        "warnings": [],
        "pictures": program_pictures(programs, verdict, colours),
        "columns": columns,
        "colours": colours,
        "listings": {name: _source_listing(program.function) for name, program in programs.programs.items()},
        "network": None,
    }


def _verdict_word(verdict: Verdict) -> str:
    if len(verdict.kernels) == 1:
        return "One program"
    return verdict.grade.replace("_", " ").capitalize()


def _verdict_sentence(verdict: Verdict) -> str:
    records = format_count(verdict.records, "record")
    if len(verdict.kernels) == 1:
        return f"It wrote {records}. Write it in a second world view to have them compared."
    if verdict.of_programs:
        who = f"The {len(verdict.kernels)} programs"
    elif verdict.native:
        who = "Each in its own textbook order of ties, the four kernels"
    else:
        who = "The four kernels"
    if verdict.identical:
        return f"{who} wrote the same {records}, with times equal bit for bit."
    if verdict.first_difference is None:
        failed = any(run.failure for run in verdict.kernels.values())
        but = "some of them failed" if failed else "return different statistics"
        return f"{who} agree on {records}, but {but}."
    # The grades between "identical" and "different" each name something that the runs still have in common.
    kept = "" if verdict.grade == "different" else f", but they keep {GRADE_WORDS[verdict.grade]}"
    time = format_time(verdict.first_difference.time)
    return f"{who} agree on {records} and first differ at time {time}{kept}."


def _difference_parts(verdict: Verdict) -> dict[str, Any] | None:
    """Return the template's variables for the first record at which the kernels differ, if they do."""
    difference = verdict.first_difference
    if difference is None:
        return None
    written: dict[str, str] = {}  # what each kernel writes there
    writers: dict[str, list[str]] = {}  # the reverse: for each such text, the kernels that write it
    for name, record in difference.records.items():
        if record is None:
            text = "nothing more"
        elif record.time == difference.time:
            text = shortened(describe(record))
        else:
            text = f"{shortened(describe(record))} at time {format_time(record.time)}"
        written[name] = text
        writers.setdefault(text, []).append(name)
    pair = worst_pair(verdict)
    return {
        "record": difference.index + 1,  # The page numbers records from 1.
        "time": difference.time,
        "written": written,
        "writers": writers,
        "tied": _tied_steps(verdict, difference.time),
        "explanation": pair.explanation,
        "tables": to_html([difference_table(difference), *explanation_tables(pair)]),
    }


def _tied_steps(verdict: Verdict, time: float) -> list[str]:
    """Return in words the steps that are due together at `time`, whose order may explain a difference.

    Each pair of kernels that differs at that time has its own list of such steps. The longest is used.
    """
    if verdict.of_programs:
        return []
    ties = []
    for pair in verdict.pairs:
        if pair.explanation and pair.explanation.time == time:
            ties.append(pair.explanation.tied)
    most = max(ties, key=len, default=())
    return [shortened(describe(record)) for record in most[:_MOST_TIED_STEPS]]


def _diagram_tab(model: Model, kind: str) -> dict[str, str]:
    """Return the template's variables for the tab that shows one kind of diagram.

    `svg` is the picture, or is empty if the diagram is too large. `narrow` is a second picture for a phone,
    or is empty if a phone is to show `svg` too.
    """
    diagram = draw(model, kind)
    tab = {"kind": kind, "name": _DIAGRAMS[kind], "legend": diagram.legend, "svg": "", "narrow": ""}
    if len(model.stations) > MOST_STATIONS:
        return tab
    try:
        svg = diagram.to_svg()
    except TooLarge:
        return tab
    if len(svg.encode()) <= _MOST_DIAGRAM_BYTES:
        tab["svg"] = svg
    # A small diagram that runs across a laptop's page is drawn again to run down a phone's.
    if len(svg) < _MOST_BYTES_TO_DRAW_TWICE:
        downwards = diagram.to_svg(width=0)
        if downwards != svg:
            tab["narrow"] = downwards
    return tab


def _source_listing(function: Any) -> str:
    """A program as its reader should see it: its source, or an event graph in words."""
    if hasattr(function, "graph"):  # The program was made from an event graph, and has no source of its own.
        return str(function.graph)
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):  # it was typed at the prompt, or is no plain function
        return "The source of this program is not available."
