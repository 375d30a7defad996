"""`worldviews report`."""

import sys
from typing import Annotated

import typer

from worldviews.cli import common
from worldviews.cli.table import FromOption, ToOption


def command(
    model: common.ModelArgument,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE.html", help="Write the page here.")
    ] = "report.html",
    native: common.NativeOption = False,
    start: FromOption = None,
    end: ToOption = None,
    seed: common.SeedOption = None,
    until: common.UntilOption = None,
    settings: common.SetOption = None,
) -> None:
    """Write one web page on which the four world views can be watched step by step."""
    from worldviews.harness.compare.explain import headline
    from worldviews.support.tables import printable
    from worldviews.views.report import write_report

    verdict = write_report(
        common.open_model(model, settings, seed, until), output, native=native, start=start, end=end
    )
    common.show([headline(verdict)])
    print(f"Wrote {printable(output)}.", file=sys.stderr)
    # Native kernels are expected to differ: showing how is what the page is for.
    failed = any(run.failure for run in verdict.kernels.values()) if native else not verdict.passed
    raise typer.Exit(int(failed))
