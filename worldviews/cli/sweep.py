"""`worldviews sweep`."""

from typing import Annotated

import typer

from worldviews.cli import common, experiments, parallel


def command(
    model: common.RunnableArgument,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=A,B,C", help="A key's values, as in stations.cut.servers=1,2,3. Several make a grid."
        ),
    ],
    replications: Annotated[int, typer.Option(metavar="N", help="Runs of each variant.")] = 10,
    show: Annotated[
        list[str] | None,
        typer.Option(metavar="STATISTIC", help="Print this one's table, as in system.mean_time. Repeatable."),
    ] = None,
    kernel: common.KernelOption = "event",
    seed: common.SeedOption = None,
    until: common.UntilOption = None,
    settings: common.SetOption = None,
    native: common.NativeOption = False,
    confidence: experiments.ConfidenceOption = None,
    workers: parallel.WorkersOption = 1,
    dask: parallel.DaskOption = None,
    out: experiments.OutOption = None,
    csv: experiments.CsvOption = None,
    raw_csv: experiments.RawCsvOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Compare variants of a model with the first, on common random numbers."""
    from worldviews.experiments.grid import describe, parse_vary, variants_of
    from worldviews.experiments.sweeps import sweep
    from worldviews.model import Model
    from worldviews.theory import load_warnings

    opened, grid = common.open_runnable(model, settings, seed, until), parse_vary(vary)
    for values, variant in variants_of(opened, grid):
        for warning in load_warnings(variant) if isinstance(variant, Model) else ():
            common.warn(f"with {describe(values)}: {warning}")
    experiments.check_outputs({"out": out, "csv": csv, "raw_csv": raw_csv})
    options = experiments.given(kernel=kernel, native=native, confidence=confidence, show=show)
    with experiments.naming_flags(), experiments.shared_work(workers, dask, out) as sharing:
        result = sweep(opened, grid, replications, **options, **sharing)
    experiments.note_resumed(result.resumed, out)
    with experiments.exported(result, csv, raw_csv):
        if as_json:
            common.show_json(result.to_dict())
        else:
            common.show(result.tables())
