"""`worldviews fit`."""

from functools import partial
from typing import Annotated

import typer

from worldviews.cli import common, experiments, measures, observations


def command(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A CSV, text or .xlsx file of observations.")],
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="C", help="A name or a number. Give two for a date and a time, or a start and an end."
        ),
    ] = None,
    unit: observations.UnitOption = None,
    read: observations.ReadOption = None,
    arrivals: Annotated[
        bool | None,
        typer.Option("--arrivals/--durations", help="What the column holds, where that is in doubt."),
    ] = None,
    every: Annotated[
        float | None, typer.Option(metavar="T", help="The length of a profile's periods.")
    ] = None,
    observed: Annotated[
        str | None,
        typer.Option(
            metavar="SPANS",
            help="When arrivals were logged: each day's hours, as in 8:30-12:00,13:00-17:00, "
            "or for plain numbers 0-480. Otherwise this is worked out from the arrivals.",
        ),
    ] = None,
    plot: Annotated[
        str | None, typer.Option(metavar="FILE", help="Draw a Q-Q plot: .png, .svg or .pdf.")
    ] = None,
    as_json: common.JsonOption = False,
) -> None:
    """Fit distributions to observed durations or arrival times, and print the line for a model."""
    from worldviews.experiments.fitting import fit

    measures.check_picture(plot)
    names = [observations.column_name(name) for name in column or ()]
    with observations.reading(unit, read) as keys:
        keys |= {"column": names if len(names) > 1 else names[0]} if names else {}
        result = fit(file, arrivals=arrivals, every=every, observed=observed, **keys)
    if plot is not None:
        from worldviews.views.plots.qq import qq

        experiments.check_outputs({"plot": plot})
        measures.save_picture(plot, partial(qq, result))
    if as_json:
        common.show_json(result.to_dict())
    else:
        common.show(result.tables())
