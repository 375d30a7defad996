"""The commands that show a model: `theory`, `report`, `table`, `show`, `models` and `export`.

Typer turns each `*_command` function into a command: the parameters become its options, and the docstring
its help. A parameter whose type is a class such as `ModelOptions` stands for a whole group of options.
Each command imports what it needs only when it runs, so that the command line starts quickly.

`report` and `table` also accept *programs*, which are models written in Python.
"""

import re
import shutil
import textwrap
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from worldviews.cli import options, output
from worldviews.cli.options import MeasureOptions, ModelOptions
from worldviews.errors import ModelError, bad_value, spelling_hint
from worldviews.support.files import atomic_write
from worldviews.support.tables import Grid, replace_control_chars

_DEFAULT_TABLE_ROWS = 200  # `table` stops here unless the user has said where to stop
_WIDEST_PROSE = 100  # `show` wraps its English at this many characters, even in a wider terminal
_VIEWS = ("english", "event-graph", "activity-cycle", "process-flow", "network")
_FORMATS = ("dot", "mermaid", "svg")
# The file of a bundled model that comes from the literature begins with a line like `# Source: AUTHORS, ...`.
_CREDIT = re.compile(r"# Source: ([^,\n]*)")

FromOption = Annotated[float | None, typer.Option("--from", metavar="T", help="The window's start.")]
ToOption = Annotated[float | None, typer.Option("--to", metavar="T", help="The window's end.")]


def theory_command(
    model: options.ModelArgument, settings: options.SetOption = None, as_json: output.JsonOption = False
) -> None:
    """Print a model's exact long-run values, or the reasons why no formula applies."""
    from worldviews.theory import load_warnings, theory

    loaded = ModelOptions(settings=settings).load_model(model)
    for warning in load_warnings(loaded):  # these warn of too heavy a workload, and of likely mistakes
        output.warn(warning)
    output.print_result(theory(loaded), as_json)


def report_command(
    model: options.RunnableArgument,
    *,
    page: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE.html", help="Write the page here.")
    ] = "report.html",
    native: options.NativeOption = False,
    start: FromOption = None,
    end: ToOption = None,
    changes: ModelOptions,
    replications: Annotated[
        int | None, typer.Option(metavar="N", help="Show intervals from N runs, and a plot by period.")
    ] = None,
    confidence: options.ConfidenceOption = None,
    kernel: Annotated[
        str | None, typer.Option(metavar="K", help="Run the replications on it.  [default: event]")
    ] = None,
    workers: options.WorkersOption = 1,
    measures: MeasureOptions,
) -> None:
    """Write one web page on which the four world views can be watched step by step."""
    from worldviews.harness.compare.verdict import headline
    from worldviews.views.report import write_report

    # These options affect only the replications. So does `--every`, which sets the periods of their plot.
    for_replications = options.only_given(confidence=confidence, kernel=kernel)
    if workers != 1:
        for_replications["workers"] = workers
    if replications is None:
        options.refuse_if_given(options.NEEDS_REPLICATIONS, **for_replications, every=measures.every)
    loaded = measures.applied_to(changes.load_model_or_programs(model))
    with options.errors_naming_flags():
        verdict = write_report(
            loaded, page, native=native, start=start, end=end, replications=replications, **for_replications
        )
    if len(verdict.kernels) > 1:  # a lone program has not been compared with anything
        output.print_tables([headline(verdict)])
    output.print_note(f"Wrote {page}.")
    if native:
        # Each kernel has broken ties in its own way, so differences are expected, and the page is there to
        # show them. The check then fails only if a kernel could not finish its run.
        any_run_failed = any(run.failure for run in verdict.kernels.values())
        output.exit_with_status(passed=not any_run_failed)
    else:
        output.exit_with_status(passed=verdict.passed)


def table_command(
    model: options.RunnableArgument,
    *,
    kernel: Annotated[
        str, typer.Option(metavar="K", help="event, activity, three-phase, process, or a program.")
    ] = "event",
    start: FromOption = None,
    end: ToOption = None,
    station: Annotated[str | None, typer.Option(metavar="NAME", help="Count only this station.")] = None,
    changes: ModelOptions,
    native: options.NativeOption = False,
    csv: Annotated[str | None, typer.Option(metavar="FILE.csv", help="Save the table here instead.")] = None,
    as_json: output.JsonOption = False,
) -> None:
    """Print the table of a simulation by hand, with what the kernel has pending."""
    from worldviews.programs import Programs
    from worldviews.views.by_hand import CsvRows, hand_table, stream_rows, without_warmup
    from worldviews.views.by_hand.terminal import table_lines
    from worldviews.views.probes import probe_of
    from worldviews.views.probes.base import format_time

    # The table has a row for each step, as in a textbook. Its sums run from time 0, so it has no warm-up.
    prepared = without_warmup(changes.load_model_or_programs(model))
    if csv is not None:
        if as_json:
            raise ModelError("cannot go with --json; keep one of the two", ("--csv",))
        with atomic_write(csv) as file:
            writer = CsvRows(file)
            # A probe runs the kernel a step at a time, and reports what it has pending. The rows are written
            # as they come, so the table may be of any length.
            probe = probe_of(kernel, native=native, model=prepared)
            stream_rows(prepared, probe, writer, start, end, station)
        output.print_note(f"Wrote {writer.count:,} rows to {csv}.")
        return
    user_gave_end = end is not None or changes.until is not None
    most_rows = None if user_gave_end or as_json else _DEFAULT_TABLE_ROWS
    table = hand_table(prepared, kernel, start=start, end=end, station=station, native=native, rows=most_rows)
    if as_json:
        rows = [row.to_dict() for row in table.rows]
        if isinstance(prepared, Programs):
            # Report the program that actually ran. `kernel` may still be the default, `event`.
            kernel = prepared.choose(kernel)
        output.print_json({"model": table.model, "kernel": kernel, "rows": rows})
        return
    for line in table_lines(table, shutil.get_terminal_size().columns):
        print(line)
    if table.cut:  # the limit of rows was reached before the run ended
        last_time = format_time(table.rows[-1].time)
        output.warn(f"stopped after {most_rows} rows, at time {last_time}; use --to or --csv for more")


def show_command(
    model: options.ModelArgument,
    view: Annotated[
        str, typer.Option("--as", metavar="VIEW", help=f"One of {', '.join(_VIEWS)}.")
    ] = "english",
    file_format: Annotated[
        str | None,
        typer.Option("--format", metavar="FORMAT", help="For a diagram: dot (default), mermaid or svg."),
    ] = None,
    settings: options.SetOption = None,
) -> None:
    """Describe a model in English, or draw it as a world view would."""
    from worldviews.views.diagrams import describe, draw

    _check_view(view, file_format)
    loaded = ModelOptions(settings=settings).load_model(model)
    if view == "english":
        width = min(shutil.get_terminal_size().columns, _WIDEST_PROSE)
        for line in replace_control_chars(describe(loaded)).split("\n"):
            print(textwrap.fill(line, width, break_long_words=False, break_on_hyphens=False))
        return
    # The library gives Python warnings, as for a diagram too large for Mermaid. They are caught, so that they
    # can be printed without a file name and a line number.
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        diagram = draw(loaded, view)
        writers = {"dot": diagram.to_dot, "mermaid": diagram.to_mermaid, "svg": diagram.to_svg}
        text = writers[file_format or "dot"]()
    for warning in caught:
        output.warn(str(warning.message))
    output.print_bytes([text.encode()])


def _check_view(view: str, file_format: str | None) -> None:
    if view in _FORMATS:  # the user has written `--as svg` for `--format svg`
        raise bad_value(view, f"is not known; try --as event-graph --format {view}", "--as")
    if view not in _VIEWS:
        raise bad_value(view, f"is not known; {spelling_hint(view, _VIEWS)}", "--as")
    if file_format is None:
        return
    if file_format not in _FORMATS:
        raise bad_value(file_format, f"is not known; {spelling_hint(file_format, _FORMATS)}", "--format")
    if view == "english":
        raise bad_value(file_format, "is for a diagram; choose one, as with --as event-graph", "--format")


def models_command(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Print this model's file.")] = None,
) -> None:
    """List the bundled models, or print one to start from."""
    from worldviews.model import bundled_models
    from worldviews.model.loading import bundled_folder

    models = bundled_models()
    programs = {path.name: path for path in sorted(bundled_folder().glob("*.py"))}
    if name is None:
        output.print_tables([*_model_tables(models), f"Written in Python: {', '.join(programs)}."])
        return
    files = models | programs
    if name not in files:
        raise bad_value(name, f"there is no such bundled model; {spelling_hint(name, files)}")
    output.print_bytes([files[name].read_bytes()])


def _model_tables(models: Mapping[str, Path]) -> list[Grid]:
    """Return a table of our own examples, and a table of the models that credit a published source."""
    from worldviews.model import load

    examples = []
    gallery = []
    for name, path in models.items():
        description = load(path).description
        credit = _CREDIT.match(path.read_text(encoding="utf-8"))
        if credit:
            gallery.append([name, description, credit[1]])
        else:
            examples.append([name, description])
    # `labels` counts the columns that hold words, and so are aligned left.
    return [
        Grid("Small examples", ["name", "description"], examples, labels=2),
        Grid("Gallery of published models", ["name", "description", "after"], gallery, labels=3),
    ]


def export_command(
    model: options.ModelArgument,
    changes: ModelOptions,
    replication: Annotated[int, typer.Option(metavar="N", help="Give the draws of this replication.")] = 0,
) -> None:
    """Print a model and its draws as the JSON that a cmd: kernel reads."""
    # A `cmd:` kernel is a simulator in any language, which is run as a separate command.
    from worldviews.kernels.document import document
    from worldviews.runner import prepare_model
    from worldviews.streams import Draws

    loaded = prepare_model(changes.load_model(model))
    json_pieces = document(loaded, Draws(loaded, replication))
    output.print_bytes(piece.encode() for piece in json_pieces)
