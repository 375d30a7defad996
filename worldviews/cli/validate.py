"""`worldviews validate`."""

from typing import Annotated

import typer

from worldviews.cli import common, experiments, observations, parallel


def command(
    model: common.ModelArgument,
    observed: Annotated[
        str, typer.Option(metavar="FILE", help="A data file with a row for each day or run.")
    ],
    statistic: Annotated[
        str, typer.Option(metavar="PATH", help="What was observed, as in system.mean_wait.")
    ],
    column: Annotated[
        str | None,
        typer.Option(metavar="C", help="Its column, unless that is the only one or named after it."),
    ] = None,
    setting: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=COLUMN",
            help="A key that differs by day, as in stations.desk.servers=staff, for a paired test. "
            "A column headed by a key needs none. Repeatable.",
        ),
    ] = None,
    confidence: experiments.ConfidenceOption = None,
    replications: Annotated[
        int | None, typer.Option(metavar="N", help="Runs of the model: 100, or 10 for each day if paired.")
    ] = None,
    unit: observations.UnitOption = None,
    read: observations.ReadOption = None,
    kernel: common.KernelOption = "event",
    seed: common.SeedOption = None,
    until: common.UntilOption = None,
    settings: common.SetOption = None,
    workers: parallel.WorkersOption = 1,
    as_json: common.JsonOption = False,
) -> None:
    """Test a model against one observed figure for each day or run. Exit 1 if they differ."""
    from worldviews.experiments.validation import validate
    from worldviews.model.overrides import split_setting

    opened = common.open_model(model, settings, seed, until)
    daily = {key: observations.column_name(name) for key, name in map(split_setting, setting or ())}
    with (
        observations.reading(unit, read) as keys,
        experiments.naming_flags(),
        experiments.shared_work(workers, None) as sharing,
    ):
        keys |= experiments.given(confidence=confidence, column=column and observations.column_name(column))
        result = validate(
            opened,
            observed,
            statistic,
            settings=daily,
            replications=replications,
            kernel=kernel,
            **sharing,
            **keys,
        )
    if as_json:
        common.show_json(result.to_dict())
    else:
        common.show(result.tables())
    raise typer.Exit(int(result.differs))
