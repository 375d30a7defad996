"""The commands that run a model for its statistics: `run` and `sweep`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from worldviews.cli import options, output
from worldviews.cli.options import MeasureOptions, ModelOptions, OptionGroup, given, refuse_options
from worldviews.errors import bad_value
from worldviews.support.tables import Block

if TYPE_CHECKING:
    from worldviews.experiments.batches import BatchMeans
    from worldviews.experiments.replications import Replications
    from worldviews.runner import Runnable
    from worldviews.support.exports import Exported

_LITTLE_FAILS = "Little's law fails, so the kernel's trajectory is unsound; see compare --audit"


@dataclass(frozen=True)
class _AllMeasureOptions(MeasureOptions):
    """The measures of `run` and `sweep`, which have one more than `report`."""

    waits_by_source: Annotated[
        bool, typer.Option("--waits-by-source", help="Give each source's waits at each station.")
    ] = False


@dataclass(frozen=True)
class _FileOptions(OptionGroup):
    """The options that save a result."""

    out: Annotated[
        str | None,
        typer.Option(metavar="FILE.jsonl", help="Keep each finished replication here, and resume from it."),
    ] = None
    csv: Annotated[str | None, typer.Option(metavar="FILE", help="Write a row for each statistic here.")] = (
        None
    )
    raw_csv: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write a row for each replication or batch here.")
    ] = None
    plot: Annotated[
        str | None,
        typer.Option(metavar="FILE.png", help="Plot the periods of --every here; or .svg or .pdf."),
    ] = None
    periods_csv: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write a row for each period and statistic here.")
    ] = None

    def check_periods(self, models: Iterable["Runnable"]) -> None:
        """Refuse the files of periods if no model has periods, and a plot in an unknown format."""
        if not any(getattr(model, "every", None) for model in models):
            refuse_options("needs --every T; add it", plot=self.plot, periods_csv=self.periods_csv)
        output.check_picture_format(self.plot)

    @contextmanager
    def written_afterwards(self, result: "Exported") -> Iterator[None]:
        """Write the files after the block has printed `result`, even if its reader has closed the pipe."""
        try:
            yield
        finally:
            try:
                self._write_statistics(result)
            finally:
                self._write_periods(result)

    def _write_statistics(self, result: "Exported") -> None:
        if self.csv is not None:
            result.to_csv(self.csv)
        if self.raw_csv is not None:
            result.to_csv(self.raw_csv, raw=True)

    def _write_periods(self, result: "Exported") -> None:
        periods = getattr(result, "periods", None)
        if periods is None:
            return
        if self.periods_csv is not None:
            periods.to_csv(self.periods_csv)
        if self.plot is not None:
            from worldviews.views.plots.periods import plot_periods

            output.save_picture(self.plot, partial(plot_periods, periods))


@dataclass(frozen=True)
class _Outcome:
    """A result, with what `run` prints of it. Only one of `to_dict` and `tables` is called."""

    result: "Exported"
    to_dict: Callable[[], dict[str, Any]]
    tables: Callable[[], Iterable[Block]]
    failures: list[str] = field(default_factory=list)  # each is a warning, and makes the exit status 1


def run_command(
    model: options.RunnableArgument,
    *,
    kernel: options.KernelOption = "event",
    changes: ModelOptions,
    native: options.NativeOption = False,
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
    only_replication: options.OnlyReplicationOption = None,
    confidence: options.ConfidenceOption = None,
    workers: options.WorkersOption = 1,
    dask: options.DaskOption = None,
    as_json: output.JsonOption = False,
    measures: _AllMeasureOptions,
    files: _FileOptions,
    jobs: Annotated[
        str | None, typer.Option(metavar="FILE.csv", help="Write a row for each visit of a job to a station.")
    ] = None,
) -> None:
    """Run a model on one kernel, once or many times, and print its statistics beside theory."""
    from worldviews.model import Model
    from worldviews.theory import load_warnings

    opened = measures.added_to(changes.open_runnable(model))
    files.check_periods([opened])
    output.check_outputs(trace=trace, jobs=jobs, **asdict(files))
    if isinstance(opened, Model):
        for warning in load_warnings(opened):
            output.warn(warning)
    else:
        problem = f"{options.NOT_FOR_PROGRAMS}; use --replications"
        refuse_options(problem, batches=batches, suggest_warmup=suggest_warmup)

    # There are four kinds of run. Each refuses the options that belong only to the others.
    for_one_run = given(trace=trace, jobs=jobs, only_replication=only_replication)
    for_workers = given(workers=workers != 1, dask=dask)
    for_replications = given(precision=precision, max_replications=max_replications, out=files.out)
    keywords: dict[str, Any] = {"kernel": kernel, "native": native}
    with options.naming_flags():
        if suggest_warmup:
            unfit = for_one_run | for_replications | given(batches=batches, confidence=confidence)
            unfit |= measures.asked() | given(plot=files.plot, periods_csv=files.periods_csv)
            refuse_options("cannot go with --suggest-warmup; leave one out", **unfit)
            keywords |= given(replications=replications)
            with options.shared_work(workers, dask) as sharing:
                outcome = _study_warmup(opened, keywords | sharing)
        elif batches is not None:
            unfit = given(replications=replications) | for_one_run | for_workers | for_replications
            refuse_options("cannot go with --batches; leave one out", **unfit)
            keywords |= given(batches=batches, confidence=confidence)
            outcome = _run_in_batches(opened, keywords)
        elif replications is not None or precision:
            refuse_options("is for a single run; leave out --replications and --precision", **for_one_run)
            keywords |= given(
                replications=replications, max_replications=max_replications, confidence=confidence
            )
            with options.shared_work(workers, dask, files.out) as sharing:
                outcome = _replicate(opened, keywords | sharing, precision or [])
        else:
            unfit = for_workers | for_replications | given(confidence=confidence)
            refuse_options(options.NEEDS_REPLICATIONS, **unfit)
            keywords |= given(jobs=jobs, replication=only_replication)
            keywords["trace"] = False if trace is None else trace
            outcome = _run_once(opened, keywords)

    with files.written_afterwards(outcome.result):
        output.print_result(outcome, as_json)
    for failure in outcome.failures:
        output.warn(failure)
    output.finish(passed=not outcome.failures)


def _run_once(model: Any, keywords: dict[str, Any]) -> _Outcome:
    from worldviews.runner import run
    from worldviews.stats.returned import is_from_program
    from worldviews.stats.statistics import flatten
    from worldviews.theory import beside_tables, littles_law, littles_law_tables, theory

    result = run(model, **keywords)
    stats = result.stats
    if is_from_program(stats):  # a program's own figures have no theory to stand beside
        return _Outcome(result, result.to_dict, result.tables)

    def tables() -> list[Block]:
        return [*result.tables(), *littles_law_tables(stats), *beside_tables(theory(model), flatten(stats))]

    failures = [] if littles_law(stats)["holds"] else [_LITTLE_FAILS]
    return _Outcome(result, result.to_dict, tables, failures)


def _replicate(model: Any, keywords: dict[str, Any], precision: list[str]) -> _Outcome:
    from worldviews.experiments.replications import replicate

    result = replicate(model, precision=_half_widths(precision) or None, **keywords)
    _note_resumed(result.resumed, keywords.get("out"))
    failures = []
    if not result.precise:
        failures.append(
            f"the precision was not reached in {result.count:,} replications; raise --max-replications"
        )
    if result.littles_law["fails"] > 0:
        failures.append(_LITTLE_FAILS)
    return _beside_theory(result, failures)


def _half_widths(precision: list[str]) -> dict[str, str]:
    """The half-width that `--precision` asks of each statistic."""
    from worldviews.experiments.replications import DEFAULT_STATISTIC
    from worldviews.model.overrides import split_setting

    widths = {}
    for text in precision:
        statistic, width = split_setting(text) if "=" in text else (DEFAULT_STATISTIC, text)
        widths[statistic] = width
    if len(widths) < len(precision):
        raise bad_value(precision, "names one statistic twice; keep one", "--precision")
    return widths


def _run_in_batches(model: Any, keywords: dict[str, Any]) -> _Outcome:
    from worldviews.experiments.batches import batch_means
    from worldviews.theory import littles_law, littles_law_tables

    result = batch_means(model, **keywords)
    stats = result.result.stats
    failures = [] if littles_law(stats)["holds"] else [_LITTLE_FAILS]
    return _beside_theory(result, failures, checks=littles_law_tables(stats))


def _beside_theory(
    result: "Replications | BatchMeans", failures: list[str], checks: Iterable[Block] = ()
) -> _Outcome:
    """Estimates, followed by the tables in `checks` and by the exact values, if there is a model file."""
    from worldviews.model import Model
    from worldviews.theory import beside_tables, theory

    if not isinstance(result.model, Model):
        return _Outcome(result, result.to_dict, result.tables, failures)
    exact = theory(result.model)

    def to_dict() -> dict[str, Any]:
        return result.to_dict() | {"theory": exact.to_dict()}

    def tables() -> list[Block]:
        means = {path: estimate.mean for path, estimate in result.estimates.items()}
        widths = {path: estimate.half_width for path, estimate in result.estimates.items()}
        return [*result.tables(), *checks, *beside_tables(exact, means, widths)]

    return _Outcome(result, to_dict, tables, failures)


def _study_warmup(model: Any, keywords: dict[str, Any]) -> _Outcome:
    from worldviews.experiments.warmup import suggest_warmup

    result = suggest_warmup(model, **keywords)
    failures = ["no warm-up was found"] if result.time is None else []
    return _Outcome(result, result.to_dict, result.tables, failures)


def sweep_command(
    model: options.RunnableArgument,
    *,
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
    kernel: options.KernelOption = "event",
    changes: ModelOptions,
    native: options.NativeOption = False,
    confidence: options.ConfidenceOption = None,
    workers: options.WorkersOption = 1,
    dask: options.DaskOption = None,
    as_json: output.JsonOption = False,
    measures: _AllMeasureOptions,
    files: _FileOptions,
) -> None:
    """Compare variants of a model with the first, on common random numbers."""
    from worldviews.experiments.sweeps import describe_settings, parse_vary, sweep, variants_of
    from worldviews.model import Model
    from worldviews.theory import load_warnings

    opened = measures.added_to(changes.open_runnable(model))
    grid = parse_vary(vary)
    variants = variants_of(opened, grid)
    files.check_periods(variant for _, variant in variants)
    for values, variant in variants:
        if isinstance(variant, Model):
            for warning in load_warnings(variant):
                output.warn(f"with {describe_settings(values)}: {warning}")
    output.check_outputs(**asdict(files))
    keywords = given(kernel=kernel, native=native, confidence=confidence, show=show)
    with options.naming_flags(), options.shared_work(workers, dask, files.out) as sharing:
        result = sweep(opened, grid, replications, **keywords, **sharing)
    _note_resumed(result.resumed, files.out)
    with files.written_afterwards(result):
        output.print_result(result, as_json)


def _note_resumed(count: int, out: str | None) -> None:
    if count:
        output.note(f"Resumed from {out}, which had {count:,} of the replications.")
