"""The commands that run a model for its statistics: `run` and `sweep`. Begin at `run_command`.

`run` has four *methods*: a single run, independent replications, one long run in batches, and a study of
the warm-up. The options choose the method, and an option that belongs to another method is an error. The
model comes from a model file, or is a *program* written in Python, to which no exact theory applies.

Typer turns each `*_command` function into a command: the parameters become its options, and the docstring
its help. A parameter whose type is an `OptionGroup` stands for all the options that are the group's fields.
For example, `changes: ModelOptions` has `--seed`, `--until` and `--set`, which change the model. Each command
imports what it needs only when it runs, so that the command line starts quickly.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from worldviews.cli import options, output
from worldviews.cli.options import MeasureOptions, ModelOptions, OptionGroup, only_given, refuse_if_given
from worldviews.errors import bad_value
from worldviews.support.tables import Block

if TYPE_CHECKING:
    from worldviews.experiments.batches import BatchMeans
    from worldviews.experiments.replications import Replications
    from worldviews.runner import Runnable
    from worldviews.support.exports import Exported

# Little's law holds for any sound trajectory, so `run` uses it as a check on the kernel.
_LITTLE_FAILS = "Little's law fails, so the kernel's trajectory is unsound; see compare --audit"


@dataclass(frozen=True)
class _AllMeasureOptions(MeasureOptions):
    """The options that ask for more statistics, with one that only `run` and `sweep` offer."""

    waits_by_source: Annotated[
        bool, typer.Option("--waits-by-source", help="Give each source's waits at each station.")
    ] = False


@dataclass(frozen=True)
class _MethodOptions(OptionGroup):
    """The options of `run` that choose its method, or that belong to only some of the methods."""

    replications: Annotated[
        int | None, typer.Option(metavar="N", help="Estimate every statistic from N independent runs.")
    ] = None
    precision: Annotated[
        list[str] | None,
        typer.Option(
            metavar="STATISTIC=WIDTH",
            help="Add replications until a half-width is this small, as in stations.cut.mean_wait=0.1 "
            "or system.mean_time=2%. Repeatable.",
        ),
    ] = None
    max_replications: Annotated[
        int | None, typer.Option(metavar="N", help="Give up on --precision after N runs.  [default: 10000]")
    ] = None
    batches: Annotated[
        int | None, typer.Option(metavar="N", help="Estimate the averages of one long run from N batches.")
    ] = None
    suggest_warmup: Annotated[
        bool, typer.Option("--suggest-warmup", help="Find a warm-up time by MSER-5.")
    ] = False
    only_replication: options.OnlyReplicationOption = None
    confidence: options.ConfidenceOption = None
    workers: options.WorkersOption = 1
    dask: options.DaskOption = None

    @property
    def name(self) -> Literal["warm-up", "batches", "replications", "single"]:
        """The method that the user has chosen."""
        if self.suggest_warmup:
            return "warm-up"
        if self.batches is not None:
            return "batches"
        if self.replications is not None or self.precision:
            return "replications"
        return "single"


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
        """Raise an error if `--plot` or `--periods-csv` cannot be satisfied.

        Both save statistics by period, which a model has only if its key `every` gives the periods' length.
        """
        if not any(getattr(model, "every", None) for model in models):
            refuse_if_given("needs --every T; add it", plot=self.plot, periods_csv=self.periods_csv)
        output.check_picture_format(self.plot)

    @contextmanager
    def written_afterwards(self, result: "Exported") -> Iterator[None]:
        """Write the files when the block, which prints `result`, ends.

        A long run must not be lost, so they are written even if printing fails, as it does when piped into
        `head`. Likewise the files of periods are written even if those of the statistics fail.
        """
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
    """A result, and what `run` prints for it, which may add checks and theory to the result's own output.

    `to_dict` gives the JSON and `tables` the text. They are functions so that only one is computed.
    """

    result: "Exported"
    to_dict: Callable[[], dict[str, Any]]
    tables: Callable[[], Iterable[Block]]
    failures: list[str] = field(default_factory=list)  # the checks that failed; any makes the exit status 1


def run_command(
    model: options.RunnableArgument,
    *,
    kernel: options.KernelOption = "event",
    changes: ModelOptions,
    native: options.NativeOption = False,
    trace: Annotated[
        str | None, typer.Option(metavar="FILE.csv", help="Write the trajectory here; as JSON for FILE.json.")
    ] = None,
    method: _MethodOptions,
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

    loaded = measures.applied_to(changes.load_model_or_programs(model))
    files.check_periods([loaded])
    output.check_outputs(trace=trace, jobs=jobs, **asdict(files))
    if isinstance(loaded, Model):
        for warning in load_warnings(loaded):  # these are about the workload, such as an overloaded station
            output.warn(warning)
    else:
        problem = f"{options.NOT_FOR_PROGRAMS}; use --replications"
        refuse_if_given(problem, batches=method.batches, suggest_warmup=method.suggest_warmup)
    _refuse_options_of_other_methods(method, measures, files, trace, jobs)

    kernel_keywords = {"kernel": kernel, "native": native}
    with options.errors_naming_flags():  # an error then names the user's option, and not a Python argument
        if method.name == "warm-up":
            outcome = _study_warmup(loaded, kernel_keywords, method)
        elif method.name == "batches":
            outcome = _run_in_batches(loaded, kernel_keywords, method)
        elif method.name == "replications":
            outcome = _replicate(loaded, kernel_keywords, method, files.out)
        else:
            outcome = _run_once(loaded, kernel_keywords, method.only_replication, trace, jobs)

    with files.written_afterwards(outcome.result):
        output.print_result(outcome, as_json)
    for failure in outcome.failures:
        output.warn(failure)
    output.exit_with_status(passed=not outcome.failures)


def _refuse_options_of_other_methods(
    method: _MethodOptions, measures: MeasureOptions, files: _FileOptions, trace: str | None, jobs: str | None
) -> None:
    """Raise an error for an option that the chosen method would otherwise ignore in silence."""
    # Each of these is a dict of the options that the user actually gave.
    for_single_run = only_given(trace=trace, jobs=jobs, only_replication=method.only_replication)
    for_replications = only_given(
        precision=method.precision, max_replications=method.max_replications, out=files.out
    )
    has_several_workers = method.workers != 1
    for_workers = only_given(workers=has_several_workers, dask=method.dask)

    if method.name == "warm-up":
        refuse_if_given(
            "cannot go with --suggest-warmup; leave one out",
            **for_single_run,
            **for_replications,
            batches=method.batches,
            confidence=method.confidence,
            **measures.given(),
            plot=files.plot,
            periods_csv=files.periods_csv,
        )
    elif method.name == "batches":
        refuse_if_given(
            "cannot go with --batches; leave one out",
            replications=method.replications,
            **for_single_run,
            **for_workers,
            **for_replications,
        )
    elif method.name == "replications":
        refuse_if_given("is for a single run; leave out --replications and --precision", **for_single_run)
    else:
        refuse_if_given(
            options.NEEDS_REPLICATIONS, **for_workers, **for_replications, confidence=method.confidence
        )


def _run_once(
    model: Any, kernel_keywords: dict[str, Any], replication: int | None, trace: str | None, jobs: str | None
) -> _Outcome:
    from worldviews.runner import run
    from worldviews.stats.returned import is_from_program
    from worldviews.stats.statistics import flatten
    from worldviews.theory import beside_tables, littles_law, littles_law_tables, theory

    keywords = kernel_keywords | only_given(jobs=jobs, replication=replication)
    # Without a file for the trace, `trace=False` keeps `run` from holding the trajectory in memory.
    result = run(model, trace=False if trace is None else trace, **keywords)
    stats = result.stats
    if is_from_program(stats):  # theory and Little's law apply only to a model file
        return _Outcome(result, result.to_dict, result.tables)

    def tables() -> list[Block]:
        comparison_with_theory = beside_tables(theory(model), flatten(stats))
        return [*result.tables(), *littles_law_tables(stats), *comparison_with_theory]

    failures = [] if littles_law(stats)["holds"] else [_LITTLE_FAILS]
    return _Outcome(result, result.to_dict, tables, failures)


def _replicate(
    model: Any, kernel_keywords: dict[str, Any], method: _MethodOptions, out: str | None
) -> _Outcome:
    from worldviews.experiments.replications import replicate

    keywords = kernel_keywords | only_given(
        replications=method.replications,
        max_replications=method.max_replications,
        confidence=method.confidence,
    )
    with options.workers_and_progress(method.workers, method.dask, out) as parallel_keywords:
        precision = _half_widths(method.precision) if method.precision else None
        result = replicate(model, precision=precision, **keywords, **parallel_keywords)
    _note_resumed(result.resumed, out)
    failures = []
    if not result.precise:
        failures.append(
            f"the precision was not reached in {result.count:,} replications; raise --max-replications"
        )
    if result.littles_law["fails"] > 0:  # this counts the replications in which the law fails
        failures.append(_LITTLE_FAILS)
    return _outcome_with_theory(result, failures)


def _half_widths(precision: list[str]) -> dict[str, str]:
    """Return, by statistic, the half-width that `--precision` asks of its confidence interval.

    Each item is STATISTIC=WIDTH, or just a width for the default statistic. A width stays text, such as "2%".
    """
    from worldviews.experiments.replications import DEFAULT_STATISTIC
    from worldviews.model.overrides import split_setting

    widths = {}
    for text in precision:
        statistic, width = split_setting(text) if "=" in text else (DEFAULT_STATISTIC, text)
        widths[statistic] = width
    if len(widths) < len(precision):
        raise bad_value(precision, "names one statistic twice; keep one", "--precision")
    return widths


def _run_in_batches(model: Any, kernel_keywords: dict[str, Any], method: _MethodOptions) -> _Outcome:
    from worldviews.experiments.batches import batch_means
    from worldviews.theory import littles_law, littles_law_tables

    keywords = kernel_keywords | only_given(batches=method.batches, confidence=method.confidence)
    result = batch_means(model, **keywords)
    whole_run = result.result  # the one long run that was divided into batches
    stats = whole_run.stats
    failures = [] if littles_law(stats)["holds"] else [_LITTLE_FAILS]
    return _outcome_with_theory(result, failures, extra_tables=littles_law_tables(stats))


def _outcome_with_theory(
    result: "Replications | BatchMeans", failures: list[str], extra_tables: Iterable[Block] = ()
) -> _Outcome:
    """Return an outcome that shows the estimates, the `extra_tables`, and a comparison with exact theory."""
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
        comparison_with_theory = beside_tables(exact, means, widths)
        return [*result.tables(), *extra_tables, *comparison_with_theory]

    return _Outcome(result, to_dict, tables, failures)


def _study_warmup(model: Any, kernel_keywords: dict[str, Any], method: _MethodOptions) -> _Outcome:
    from worldviews.experiments.warmup import suggest_warmup

    keywords = kernel_keywords | only_given(replications=method.replications)
    with options.workers_and_progress(method.workers, method.dask) as parallel_keywords:
        result = suggest_warmup(model, **keywords, **parallel_keywords)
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

    loaded = measures.applied_to(changes.load_model_or_programs(model))
    grid = parse_vary(vary)
    # `sweep` makes the variants itself. They are made here too, to give errors and warnings before it starts.
    variants = variants_of(loaded, grid)
    files.check_periods(variant for _, variant in variants)
    for values, variant in variants:
        if isinstance(variant, Model):
            for warning in load_warnings(variant):
                output.warn(f"with {describe_settings(values)}: {warning}")
    output.check_outputs(**asdict(files))
    keywords = only_given(kernel=kernel, native=native, confidence=confidence, show=show)
    with (
        options.errors_naming_flags(),
        options.workers_and_progress(workers, dask, files.out) as parallel_keywords,
    ):
        result = sweep(loaded, grid, replications, **keywords, **parallel_keywords)
    _note_resumed(result.resumed, files.out)
    with files.written_afterwards(result):
        output.print_result(result, as_json)


def _note_resumed(count: int, out: str | None) -> None:
    """Tell the user if `count` replications were taken from the file `out`, rather than run again."""
    if count:
        output.print_note(f"Resumed from {out}, which had {count:,} of the replications.")
