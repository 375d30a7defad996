"""`worldviews run`."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from worldviews.cli import common, experiments, measures, parallel
from worldviews.cli.experiments import given, refuse_options
from worldviews.errors import refuse
from worldviews.support.tables import Block

if TYPE_CHECKING:
    from worldviews.experiments.batches import BatchMeans
    from worldviews.experiments.replications import Replications
    from worldviews.support.exports import Exported

_LITTLE_FAILS = "Little's law fails, so the kernel's trajectory is unsound; see compare --audit"


class _Outcome(NamedTuple):
    result: "Exported"
    data: Callable[[], Mapping[str, Any]]
    tables: Callable[[], Iterable[Block]]
    failures: Mapping[str, bool]


def command(
    model: common.RunnableArgument,
    kernel: common.KernelOption = "event",
    seed: common.SeedOption = None,
    until: common.UntilOption = None,
    settings: common.SetOption = None,
    native: common.NativeOption = False,
    trace: Annotated[
        str | None, typer.Option(metavar="FILE.csv", help="Write the trajectory here; as JSON for FILE.json.")
    ] = None,
    replications: Annotated[
        int | None, typer.Option(metavar="N", help="Estimate every statistic from N independent runs.")
    ] = None,
    precision: Annotated[
        list[str] | None,
        typer.Option(
            metavar="STATISTIC=WIDTH",
            help="Add replications until a half-width is this small, as in stations.cut.mean_wait=0.1 "
            "or system.mean_time=2%. Repeatable.",
        ),
    ] = None,
    max_replications: Annotated[
        int | None, typer.Option(metavar="N", help="Give up on --precision after N runs.  [default: 10000]")
    ] = None,
    batches: Annotated[
        int | None, typer.Option(metavar="N", help="Estimate the averages of one long run from N batches.")
    ] = None,
    suggest_warmup: Annotated[
        bool, typer.Option("--suggest-warmup", help="Find a warm-up time by MSER-5.")
    ] = False,
    only_replication: experiments.OnlyReplicationOption = None,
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
    jobs: Annotated[
        str | None, typer.Option(metavar="FILE.csv", help="Write a row for each visit of a job to a station.")
    ] = None,
) -> None:
    """Run a model on one kernel, once or many times, and print its statistics beside theory."""
    from worldviews.model import Model
    from worldviews.theory import load_warnings

    asked = given(within=within or None, percentiles=percentiles or None, every=every)
    asked |= given(include_reneged=include_reneged, waits_by_source=waits_by_source)
    opened = measures.asking(common.open_runnable(model, settings, seed, until), asked)
    measures.check_period_files([opened], plot, periods_csv)
    files = {"trace": trace, "jobs": jobs, "out": out, "csv": csv, "raw_csv": raw_csv}
    experiments.check_outputs(files | {"plot": plot, "periods_csv": periods_csv})
    if isinstance(opened, Model):
        for warning in load_warnings(opened):
            common.warn(warning)
    else:
        problem = "reads a model file's jobs and queues, which programs do not declare; use --replications"
        refuse_options(problem, batches=batches, suggest_warmup=suggest_warmup)

    how = {"kernel": kernel, "native": native}
    of_one_run = given(trace=trace, jobs=jobs, only_replication=only_replication)
    of_sharing = given(workers=workers != 1, dask=dask)
    of_estimating = given(precision=precision or None, max_replications=max_replications, out=out)
    with experiments.naming_flags():
        if suggest_warmup:
            rivals = of_one_run | of_estimating | given(batches=batches, confidence=confidence)
            rivals |= asked | given(plot=plot, periods_csv=periods_csv)
            refuse_options("cannot go with --suggest-warmup; leave one out", **rivals)
            with experiments.shared_work(workers, dask) as sharing:
                outcome = _warmup(opened, how | sharing | given(replications=replications))
        elif batches is not None:
            rivals = given(replications=replications) | of_one_run | of_sharing | of_estimating
            refuse_options("cannot go with --batches; leave one out", **rivals)
            outcome = _batches(opened, how | given(batches=batches, confidence=confidence))
        elif replications is not None or precision:
            refuse_options("is for a single run; leave out --replications and --precision", **of_one_run)
            how |= given(replications=replications, max_replications=max_replications, confidence=confidence)
            with experiments.shared_work(workers, dask, out) as sharing:
                outcome = _replications(opened, how | sharing, precision or [])
        else:
            rivals = of_sharing | of_estimating | given(confidence=confidence)
            refuse_options("needs --replications N; add it", **rivals)
            how |= given(jobs=jobs, replication=only_replication)
            outcome = _one_run(opened, how | {"trace": trace or False})

    periods = getattr(outcome.result, "periods", None)
    with (
        measures.period_files(periods, plot, periods_csv),
        experiments.exported(outcome.result, csv, raw_csv),
    ):
        if as_json:
            common.show_json(outcome.data())
        else:
            common.show(outcome.tables())
    failures = [failure for failure, found in outcome.failures.items() if found]
    for failure in failures:
        common.warn(failure)
    raise typer.Exit(1 if failures else 0)


def _one_run(model: Any, options: dict[str, Any]) -> _Outcome:
    from worldviews.runner import run
    from worldviews.stats.returned import is_returned
    from worldviews.stats.statistics import flatten
    from worldviews.theory import beside_tables, littles_law, littles_law_tables, theory

    result = run(model, **options)
    stats = result.stats
    if is_returned(stats):
        return _Outcome(result, result.to_dict, result.tables, {})
    return _Outcome(
        result,
        result.to_dict,
        lambda: [*result.tables(), *littles_law_tables(stats), *beside_tables(theory(model), flatten(stats))],
        {_LITTLE_FAILS: not littles_law(stats)["holds"]},
    )


def _replications(model: Any, options: dict[str, Any], precision: list[str]) -> _Outcome:
    from worldviews.experiments.replications import DEFAULT_STATISTIC, replicate
    from worldviews.model.overrides import split_setting

    targets = dict(split_setting(text) if "=" in text else (DEFAULT_STATISTIC, text) for text in precision)
    if len(targets) < len(precision):
        raise refuse(precision, "names one statistic twice; keep one", "--precision")
    result = replicate(model, precision=targets or None, **options)
    experiments.note_resumed(result.resumed, options.get("out"))
    too_wide = f"the precision was not reached in {result.count:,} replications; raise --max-replications"
    failures = {too_wide: not result.precise, _LITTLE_FAILS: result.littles_law["fails"] > 0}
    return _estimated(result, [], failures)


def _batches(model: Any, options: dict[str, Any]) -> _Outcome:
    from worldviews.experiments.batches import batch_means
    from worldviews.theory import littles_law, littles_law_tables

    result = batch_means(model, **options)
    stats = result.result.stats
    return _estimated(result, littles_law_tables(stats), {_LITTLE_FAILS: not littles_law(stats)["holds"]})


def _estimated(
    result: "Replications | BatchMeans", checks: list[Block], failures: dict[str, bool]
) -> _Outcome:
    from worldviews.model import Model
    from worldviews.theory import beside_tables, theory

    if not isinstance(result.model, Model):
        return _Outcome(result, result.to_dict, result.tables, failures)
    exact = theory(result.model)
    means = {path: estimate.mean for path, estimate in result.estimates.items()}
    widths = {path: estimate.half_width for path, estimate in result.estimates.items()}
    return _Outcome(
        result,
        lambda: result.to_dict() | {"theory": exact.to_dict()},
        lambda: [*result.tables(), *checks, *beside_tables(exact, means, widths)],
        failures,
    )


def _warmup(model: Any, options: dict[str, Any]) -> _Outcome:
    from worldviews.experiments.warmup import suggest_warmup

    result = suggest_warmup(model, **options)
    return _Outcome(result, result.to_dict, result.tables, {"no warm-up was found": result.time is None})
