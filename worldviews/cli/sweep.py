"""`worldviews sweep`."""

from typing import Annotated

import typer

from worldviews.cli import common, experiments, measures, parallel
from worldviews.cli.experiments import given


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
    within: measures.WithinOption = None,
    percentiles: measures.PercentilesOption = None,
    include_reneged: measures.IncludeRenegedOption = False,
    waits_by_source: measures.WaitsBySourceOption = False,
    every: measures.EveryOption = None,
    plot: measures.PlotOption = None,
    periods_csv: measures.PeriodsCsvOption = None,
) -> None:
    """Compare variants of a model with the first, on common random numbers."""
    from worldviews.experiments.sweeps import describe, parse_vary, sweep, variants_of
    from worldviews.model import Model
    from worldviews.theory import load_warnings

    asked = given(within=within or None, percentiles=percentiles or None, every=every)
    asked |= given(include_reneged=include_reneged, waits_by_source=waits_by_source)
    opened = measures.asking(common.open_runnable(model, settings, seed, until), asked)
    variants = variants_of(opened, grid := parse_vary(vary))
    measures.check_period_files([variant for _, variant in variants], plot, periods_csv)
    for values, variant in variants:
        for warning in load_warnings(variant) if isinstance(variant, Model) else ():
            common.warn(f"with {describe(values)}: {warning}")
    experiments.check_outputs(given(out=out, csv=csv, raw_csv=raw_csv, plot=plot, periods_csv=periods_csv))
    options = given(kernel=kernel, native=native, confidence=confidence, show=show)
    with experiments.naming_flags(), experiments.shared_work(workers, dask, out) as sharing:
        result = sweep(opened, grid, replications, **options, **sharing)
    experiments.note_resumed(result.resumed, out)
    with measures.period_files(result.periods, plot, periods_csv), experiments.exported(result, csv, raw_csv):
        if as_json:
            common.show_json(result.to_dict())
        else:
            common.show(result.tables())
