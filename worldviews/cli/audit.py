"""`worldviews audit`."""

from typing import Annotated

import typer

from worldviews.cli import common, waivers


def command(
    model: common.ModelArgument,
    trace: Annotated[str, typer.Argument(metavar="TRACE.csv", help="A trajectory, from any simulator.")],
    draws: Annotated[
        bool, typer.Option("--draws", help="Also check every random draw against the model's streams.")
    ] = False,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Check the draws, against the streams of this seed.")
    ] = None,
    replication: Annotated[
        int | None, typer.Option(metavar="N", help="Check the draws, against those of this replication.")
    ] = None,
    until: common.UntilOption = None,
    settings: common.SetOption = None,
    native: Annotated[
        bool, typer.Option("--native", help="Accept simultaneous steps in any physically valid order.")
    ] = False,
    tolerance: Annotated[
        float, typer.Option(metavar="T", help="How far a time may be off, in a file with few digits.")
    ] = 0.0,
    accept: waivers.AcceptOption = None,
    events: waivers.EventsOption = None,
    ignore: waivers.IgnoreOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Check that a trajectory obeys the rules of its model."""
    from worldviews.harness.audit import audit

    result = audit(
        common.open_model(model, settings, seed, until),
        trace,
        draws=draws or seed is not None or replication is not None,
        replication=replication or 0,
        native=native,
        tolerance=tolerance,
        accept=accept,
        events=events,
        ignore=ignore,
    )
    if as_json:
        common.show_json(result.to_dict())
    else:
        common.show(result.tables())
    raise typer.Exit(0 if result.passed else 1)
