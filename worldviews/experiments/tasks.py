"""Replications as tasks: what a worker is sent, what it returns, and the loop that collects it."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from worldviews.errors import ModelError, bad_value
from worldviews.experiments.journal import VERDICTS, Journal, Key, Summary, open_journal
from worldviews.experiments.reruns import check_repeats, check_stored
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

REPLICATIONS = 10
MOST_REPLICATIONS = 1_000_000

# It is called with how many tasks are done, and how many there will be as far as is known.
Progress = Callable[[int, int], None]


def summarize(variants: Sequence[Simulation], key: Key) -> Summary:
    """Run one replication of one variant. A model holds its data files' values, so a worker reads none."""
    simulation = variants[key.variant]
    with blaming(key.replication):
        stats = simulation.measure(replication=key.replication)
    if isinstance(simulation.model, Programs):
        return Summary(flatten(stats), "deadlock" in stats, None)
    verdicts = (check["verdict"] for check in littles_law(stats)["checks"].values())
    worst = max(verdicts, key=VERDICTS.index, default=None)
    stalled = stats.get("stalled") is not None
    return Summary(flatten(stats), stats["deadlock"] is not None, worst, stalled, stats.get("periods"))


@contextmanager
def blaming(replication: int) -> Iterator[None]:
    """Name the replication in an error, unless it is the plain run."""
    try:
        yield
    except ModelError as error:
        if not replication:
            raise
        problem = f"{error.problem} (in replication {replication})"
        raise ModelError(problem, error.path, error.file, error.value) from None


@contextmanager
def summaries(
    variants: Sequence[Simulation],
    replications: int,
    workers: int,
    executor: Executor | None,
    out: StrPath | None,
) -> Iterator[tuple[Iterator[Summary], Journal]]:
    """Replication 0 of every variant, then replication 1, and so on.

    Each comes from `out` if it is there with every statistic that its variant has now, and is run otherwise.
    A program is checked by running replications again: beforehand one of each variant that is in `out`,
    and afterwards the first that was run.
    """
    models = [variant.model for variant in variants]
    # This is the first replication that was run, and not read from `out`.
    first_run: tuple[Key, Summary] | None = None

    def keys() -> Iterator[Key]:
        for number in range(replications):
            for variant in range(len(variants)):
                yield Key(variant, number)

    def collect(journal: Journal, pool: Executor | None) -> Generator[Summary, None, None]:
        nonlocal first_run
        stored = _usable(journal, models)
        missing = (key for key in keys() if key not in stored)
        run = partial(summarize, variants)
        with closing(ordered_map(run, missing, pool, on_result=journal.add)) as fresh:
            for key in keys():
                if key in stored:
                    journal.resumed += 1
                    yield stored[key]
                else:
                    summary = next(fresh)
                    if first_run is None:
                        first_run = key, summary
                    yield summary

    with (
        choose_executor(workers, executor) as pool,
        open_journal(out, models, variants[0].name, variants[0].native) as journal,
    ):
        check_stored(variants, journal, pool)
        variants[0].suggest_compiled()
        with closing(collect(journal, pool)) as collected:
            yield collected, journal
        if first_run is not None:
            key, summary = first_run
            check_repeats(variants[key.variant], key.replication, summary.statistics, pool)


def _usable(journal: Journal, models: Sequence[Runnable]) -> dict[Key, Summary]:
    """The stored replications that have, or can be given, every statistic that their variant has now."""
    if not journal.stored:
        return {}
    outlines = [Outline(model) for model in models]
    usable = {}
    for key, stored in journal.stored.items():
        filled = outlines[key.variant].fill(stored)
        if filled is not None:
            usable[key] = filled
    return usable


@contextmanager
def choose_executor(workers: int, executor: Executor | None) -> Iterator[Executor | None]:
    """The caller's own executor, which stays open, or else one of `workers` processes."""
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
    return fields.validate_at(option, fields.whole(least, MOST_REPLICATIONS), count)


class Sample:
    """The replications of one variant so far: each statistic's values, and how the runs fared."""

    def __init__(self, model: Runnable):
        self.values: dict[str, list[float | None]] = {path: [] for path in Outline(model).paths}
        self.deadlocked: list[int] = []
        self.stalled: list[int] = []
        self.periods: list[dict[str, Any]] = []
        self.littles_law = dict.fromkeys(VERDICTS, 0)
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


Figures = Mapping[str, Any]


class Outline:
    """The statistics that a run of a model will have."""

    def __init__(self, model: Runnable):
        self._model = model
        self._periods: Any = None
        self._warmup = 0.0
        if isinstance(model, Programs):
            stats = model.maker("event")().summary_without_running(model)
        else:
            stats = Statistics(model).summary()
            self._periods = stats.get("periods")
            self._warmup = stats["warmup"]
        self.paths = list(flatten(stats))

    def fill(self, stored: Summary) -> Summary | None:
        """A stored replication with all these statistics, or `None` if it must be run again."""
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
        """A figure that earlier releases did not store. Raises `LookupError` if theirs do not give it."""
        if not isinstance(self._model, Model):
            raise LookupError(path)
        place, key = split_path(path)
        if key == "throughput":
            finished = figures[f"{place}.finished"]
            end = figures["end"]
            return float(finished / (end - self._warmup)) if end > self._warmup else None
        if key != "offered" and not is_served_within(key):
            raise LookupError(path)
        started = _started(self._model, place, figures)
        reneged = figures[f"{place}.reneged"]
        lost = figures[f"{place}.lost"]
        balked = figures.get(f"{place}.balked", 0)
        offered: int = started + reneged + lost + balked
        if key == "offered":
            return offered
        if self._model.include_reneged and reneged:
            raise LookupError(path)  # the waits within the limit include some that did not end in a start
        # `served_within_5` is a share of the jobs offered, and `wait_within_5` one of those that started.
        wait_key = "wait" + key.removeprefix("served")
        share_of_started = figures[f"{place}.{wait_key}"] or 0.0
        served_in_time = round(share_of_started * started)
        return float(served_in_time / offered) if offered else None


def _started(model: Model, place: str, figures: Figures) -> int:
    """How many services started at `place`.

    Only stations store this count. For any other place it is the sum over all stations, which holds
    only if the model has a single source, and that is not resident.
    """
    if f"{place}.started" in figures:
        return int(figures[f"{place}.started"])
    if len(model.sources) > 1 or any(source.resident for source in model.sources.values()):
        raise LookupError(place)
    return sum(count for path, count in figures.items() if split_path(path)[1] == "started")
