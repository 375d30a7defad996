"""`worldviews report`."""

import sys
from typing import Annotated

import typer

from worldviews.cli import common, experiments, measures, parallel
from worldviews.cli.table import FromOption, ToOption


def command(
    model: common.RunnableArgument,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE.html", help="Write the page here.")
    ] = "report.html",
    native: common.NativeOption = False,
    start: FromOption = None,
    end: ToOption = None,
    seed: common.SeedOption = None,
    until: common.UntilOption = None,
    settings: common.SetOption = None,
    replications: Annotated[
        int | None, typer.Option(metavar="N", help="Show intervals from N runs, and a plot by period.")
    ] = None,
    confidence: experiments.ConfidenceOption = None,
    kernel: Annotated[
        str | None, typer.Option(metavar="K", help="Run the replications on it.  [default: event]")
    ] = None,
    workers: parallel.WorkersOption = 1,
    every: measures.EveryOption = None,
    within: measures.WithinOption = None,
    percentiles: measures.PercentilesOption = None,
    include_reneged: measures.IncludeRenegedOption = False,
) -> None:
    """Write one web page on which the four world views can be watched step by step."""
    from worldviews.harness.compare.verdict import headline
    from worldviews.support.tables import printable
    from worldviews.views.report import write_report

    many = experiments.given(confidence=confidence, kernel=kernel, workers=workers != 1 and workers)
    if replications is None:
        experiments.refuse_options("needs --replications N; add it", **many, every=every)
    asked = experiments.given(every=every, within=within or None, percentiles=percentiles or None)
    asked |= experiments.given(include_reneged=include_reneged)
    opened = measures.asking(common.open_runnable(model, settings, seed, until), asked)
    with experiments.naming_flags():
        verdict = write_report(
            opened, output, native=native, start=start, end=end, replications=replications, **many
        )
    if len(verdict.kernels) > 1:
        common.show([headline(verdict)])
    print(f"Wrote {printable(output)}.", file=sys.stderr)
    # Native kernels are expected to differ: showing how is what the page is for.
    failed = any(run.failure for run in verdict.kernels.values()) if native else not verdict.passed
    raise typer.Exit(int(failed))
