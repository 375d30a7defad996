"""Runs an experiment's replications, on workers if asked, and reuses those that are already stored.

Start at `run_replications`. The experiments `replicate` and `sweep` both call it, and add each result to a
`Sample`. Small helpers such as `choose_executor` and `checked_count` serve the other experiments too.

- A *variant* is one version of the model, bound to its kernel. Only a sweep has more than one.
- A `Summary` is what is kept of a replication. It is mainly the statistics, each under a *path* such as
  `stations.cut.mean_wait`.
- The *journal* is the file in which summaries are stored, so that an experiment can be resumed.
- `Programs` are simulations written in Python, which can be run in place of a `Model`. `Runnable` is either.
"""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from worldviews.errors import ModelError, bad_value
from worldviews.experiments.journal import LITTLES_LAW_VERDICTS, Journal, RunId, Summary, open_journal
from worldviews.experiments.reruns import refuse_if_program_changed, warn_unless_repeatable
from worldviews.model import Model
from worldviews.programs import Programs
from worldviews.rules import fields
from worldviews.runner import Runnable, Simulation
from worldviews.stats.estimates import split_path
from worldviews.stats.periods import matching_period_figures
from worldviews.stats.statistics import Statistics, flatten
from worldviews.stats.summary import is_served_within
from worldviews.support.files import StrPath
from worldviews.support.workers import open_executor, ordered_map
from worldviews.theory import littles_law

DEFAULT_REPLICATIONS = 10
MOST_REPLICATIONS = 1_000_000

# A callback that receives the number of runs done, and the number expected in all.
Progress = Callable[[int, int], None]
Figures = Mapping[str, Any]  # a replication's statistics by path


@contextmanager
def run_replications(
    variants: Sequence[Simulation],
    replications: int,
    workers: int,
    executor: Executor | None,
    out: StrPath | None,
) -> Iterator[tuple[Iterator[Summary], Journal]]:
    """Start the workers and open the journal. Provide an iterator over the summaries, and the journal.

    `out` is the journal's path, or `None` to store nothing. The runs go to the caller's `executor` if there
    is one, and otherwise to `workers` processes.

    The iterator gives replication 0 of every variant, then replication 1, and so on. The caller may stop
    early. A replication is read from the journal if it is there with all the statistics that are wanted.
    Otherwise it is run, and added to the journal.
    """
    models = [variant.model for variant in variants]
    with (
        choose_executor(workers, executor) as pool,
        open_journal(out, models, variants[0].name, variants[0].native) as journal,
    ):
        refuse_if_program_changed(variants, journal, pool)
        variants[0].suggest_compiled()  # if this takes long, tell the user of the faster kernel
        collector = _Collector(variants, replications, journal, pool)
        with closing(collector.summaries()) as summaries:
            yield summaries, journal
        # A program may keep state between runs by mistake, so one of its replications is run a second time.
        if collector.first_fresh is not None:
            run_id, summary = collector.first_fresh
            warn_unless_repeatable(variants[run_id.variant], run_id.replication, summary.statistics, pool)


class _Collector:
    """Merges stored replications with fresh ones, which it runs on `pool`."""

    def __init__(
        self, variants: Sequence[Simulation], replications: int, journal: Journal, pool: Executor | None
    ):
        self._variants = variants
        self._replications = replications
        self._journal = journal
        self._pool = pool
        self.first_fresh: tuple[RunId, Summary] | None = None  # the first replication that had to be run

    def summaries(self) -> Generator[Summary, None, None]:
        stored = self._usable_stored()
        missing = (run_id for run_id in self._run_ids() if run_id not in stored)
        run = partial(_run_one, self._variants)
        # `fresh` gives the results of the missing replications, in the order of `missing`.
        with closing(ordered_map(run, missing, self._pool, on_result=self._journal.add)) as fresh:
            for run_id in self._run_ids():
                if run_id in stored:
                    self._journal.resumed += 1  # This counts the replications that were reused.
                    yield stored[run_id]
                else:
                    summary = next(fresh)
                    if self.first_fresh is None:
                        self.first_fresh = run_id, summary
                    yield summary

    def _run_ids(self) -> Iterator[RunId]:
        for replication in range(self._replications):
            for variant in range(len(self._variants)):
                yield RunId(variant, replication)

    def _usable_stored(self) -> dict[RunId, Summary]:
        """Return the stored replications that have, or can be given, all the statistics that are wanted."""
        if not self._journal.stored:
            return {}
        wanted = [_WantedStatistics(variant.model) for variant in self._variants]
        usable = {}
        for run_id, stored in self._journal.stored.items():
            completed = wanted[run_id.variant].complete(stored)
            if completed is not None:
                usable[run_id] = completed
        return usable


def _run_one(variants: Sequence[Simulation], run_id: RunId) -> Summary:
    """Run one replication of one variant. This is the task that a worker carries out."""
    simulation = variants[run_id.variant]
    with naming_replication_in_errors(run_id.replication):
        stats = simulation.measure(replication=run_id.replication)
    if isinstance(simulation.model, Programs):  # Its statistics have the key "deadlock" only if there is one.
        return Summary(flatten(stats), deadlock="deadlock" in stats, littles_law=None)
    # Each check of Little's law has one of the `LITTLES_LAW_VERDICTS`, which are listed from best to worst.
    verdicts = (check["verdict"] for check in littles_law(stats)["checks"].values())
    return Summary(
        flatten(stats),
        deadlock=stats["deadlock"] is not None,
        littles_law=max(verdicts, key=LITTLES_LAW_VERDICTS.index, default=None),
        stalled=stats.get("stalled") is not None,
        periods=stats.get("periods"),
    )


class Sample:
    """The replications of one variant so far: each statistic's values, and how the runs ended."""

    def __init__(self, model: Runnable):
        # Each statistic's value in each replication, by path.
        self.values: dict[str, list[float | None]] = {path: [] for path in _WantedStatistics(model).paths}
        self.deadlocked: list[int] = []  # the numbers of the replications that ran into a deadlock
        self.stalled: list[int] = []  # and of those that ended with jobs to which nothing more could happen
        # If the model asks for figures by period, such as for each hour, this has those of each replication.
        self.periods: list[dict[str, Any]] = []
        self.littles_law = dict.fromkeys(LITTLES_LAW_VERDICTS, 0)  # how many replications had each verdict
        self.count = 0

    def add(self, summary: Summary) -> None:
        for path, values in self.values.items():
            values.append(summary.statistics.get(path))
        if summary.deadlock:
            self.deadlocked.append(self.count)
        if summary.stalled:
            self.stalled.append(self.count)
        if summary.periods:
            self.periods.append(summary.periods)
        if summary.littles_law is not None:
            self.littles_law[summary.littles_law] += 1
        self.count += 1


@contextmanager
def naming_replication_in_errors(replication: int) -> Iterator[None]:
    """Add the replication's number to any `ModelError` in the block.

    Replication 0 is not named, since it is the same as a single run of the model.
    """
    try:
        yield
    except ModelError as error:
        if not replication:
            raise
        problem = f"{error.problem} (in replication {replication})"
        raise ModelError(problem, error.path, error.file, error.value) from None


@contextmanager
def choose_executor(workers: int, executor: Executor | None) -> Iterator[Executor | None]:
    """Provide the caller's own executor, which is left open, or else a pool of `workers` processes.

    For a single worker this provides `None`, which means that tasks run in this process.
    """
    if executor is not None and not hasattr(executor, "submit"):
        raise bad_value(executor, "must be a concurrent.futures executor", "executor")
    if executor is not None and workers != 1:
        raise bad_value(workers, "cannot go with an executor, which has its own; keep one", "workers")
    if executor is not None:
        yield executor
    else:
        with open_executor(workers) as own:
            yield own


def checked_count(count: int, option: str = "replications", least: int = 1) -> int:
    """Return `count` if it is a valid number of replications, or raise an error that names `option`."""
    return fields.validate_at(option, fields.whole(least, MOST_REPLICATIONS), count)


class _WantedStatistics:
    """The statistics that a run of a model gives, found without running it.

    A stored replication may lack some of them, because the model has since asked for more or because an
    earlier release stored fewer. Where they follow from the stored figures, `complete` adds them and so saves
    a run.
    """

    def __init__(self, model: Runnable):
        self._model = model
        self._periods: Any = None  # the layout of the figures by period, if the model has any
        self._warmup = 0.0
        if isinstance(model, Programs):
            # Building a program, without running it, shows the names of its statistics. "event" is the
            # default choice among the programs, and gives the first if none is in that world view.
            new_execution = model.maker("event")
            stats = new_execution().summary_without_running(model)
        else:
            stats = Statistics(model).summary()  # a summary of no records has all the keys
            self._periods = stats.get("periods")
            self._warmup = stats["warmup"]
        self.paths = list(flatten(stats))

    def complete(self, stored: Summary) -> Summary | None:
        """Return a stored replication with all the wanted statistics, or `None` if it must be run again."""
        figures = dict(stored.statistics)
        try:
            for path in self.paths:
                if path not in figures:
                    figures[path] = self._deduced(path, figures)
        except LookupError:
            return None
        periods = None
        if self._periods:
            periods = matching_period_figures(stored.periods, self._periods)
            if not periods:
                return None
        return stored._replace(statistics=figures, periods=periods)

    def _deduced(self, path: str, figures: Figures) -> float | None:
        """Work out a missing statistic from the stored `figures`, or raise `LookupError`."""
        if not isinstance(self._model, Model):
            raise LookupError(path)
        place, name = split_path(path)  # such as "stations.cut" and "throughput"
        if name == "throughput":
            finished = figures[f"{place}.finished"]
            end = figures["end"]
            return float(finished / (end - self._warmup)) if end > self._warmup else None
        if name == "offered":
            return _count_offered(self._model, place, figures)
        if is_served_within(name):
            return _share_served_within(self._model, place, name, figures)
        raise LookupError(path)


def _share_served_within(model: Model, place: str, name: str, figures: Figures) -> float | None:
    """Work out a statistic such as `served_within_5` from the stored `wait_within_5`.

    Both count the jobs that started after a wait of at most 5. The first divides that count by all the jobs
    offered (see `_count_offered`), and the second by the jobs that started.
    """
    if model.include_reneged and figures[f"{place}.reneged"]:
        # The stored share then also counts jobs that gave up waiting, and they cannot be separated out.
        raise LookupError(name)
    offered = _count_offered(model, place, figures)
    wait_name = "wait" + name.removeprefix("served")
    share_of_started = figures[f"{place}.{wait_name}"] or 0.0
    served_in_time = round(share_of_started * _count_started(model, place, figures))
    return float(served_in_time / offered) if offered else None


def _count_offered(model: Model, place: str, figures: Figures) -> int:
    """Return how many jobs either started at `place` or left it without being served."""
    reneged = figures[f"{place}.reneged"]
    lost = figures[f"{place}.lost"]
    balked = figures.get(f"{place}.balked", 0)
    offered: int = _count_started(model, place, figures) + reneged + lost + balked
    return offered


def _count_started(model: Model, place: str, figures: Figures) -> int:
    """Return how many jobs started at `place`, which is a station, a source or the whole system.

    A job counts once for each visit to a station, even if it is interrupted and starts again.
    """
    if f"{place}.started" in figures:
        return int(figures[f"{place}.started"])
    # Only stations store this count. Their sum is the count for a source or the system only if all jobs come
    # from one source. That source must not be resident, since the system's figures leave out resident jobs.
    if len(model.sources) > 1 or any(source.resident for source in model.sources.values()):
        raise LookupError(place)
    return sum(count for path, count in figures.items() if split_path(path)[1] == "started")
