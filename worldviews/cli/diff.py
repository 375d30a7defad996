"""`worldviews diff`."""

from typing import Annotated

import typer

from worldviews.cli import common, waivers


def command(
    traces: Annotated[list[str], typer.Argument(metavar="A.csv B.csv ...", help="Trace files.")],
    model: Annotated[
        str | None,
        typer.Option("--model", metavar="MODEL", help="Their model, for its warm-up, end and sizes."),
    ] = None,
    accept: waivers.AcceptOption = None,
    tolerance: waivers.ToleranceOption = None,
    events: waivers.EventsOption = None,
    ignore: waivers.IgnoreOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Give the graded verdict for trace files from any simulator."""
    from worldviews.harness.compare.diff import diff

    common.conclude(
        diff(*traces, model=model, accept=accept, tolerance=tolerance, events=events, ignore=ignore), as_json
    )
