"""`replicate`, which runs a model many times on independent random numbers and estimates its statistics.

Each run is a *replication*. Each statistic, named by a *path* such as `stations.cut.mean_wait`, gets its mean
over the replications and a confidence interval. The *half-width* is the distance from the mean to either end
of the interval. The user can ask for a precision, and replications are then added until the half-width is
small enough.

The file has the result first, then `replicate` itself, and last the `Target` that tracks a precision.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from worldviews.errors import ModelError, bad_value
from worldviews.experiments.reruns import same_figures_note
from worldviews.experiments.tasks import (
    DEFAULT_REPLICATIONS,
    Progress,
    Sample,
    checked_count,
    run_replications,
)
from worldviews.kernels import KernelSpec
from worldviews.model import Model
from worldviews.programs import AnyModel
from worldviews.runner import Runnable, Simulation, prepare_runnable
from worldviews.stats.display import RENEGED_INCLUDED, service_level_notes
from worldviews.stats.estimates import (
    Estimated,
    checked_confidence,
    checked_statistic,
    estimate,
    estimate_tables,
    half_width,
    percent,
)
from worldviews.stats.periods import Periods
from worldviews.support.exports import Rows
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, format_count, format_value

DEFAULT_STATISTIC = "system.mean_time"
DEFAULT_MAX_REPLICATIONS = 10_000  # where the search for a precision gives up

# The greatest half-width that is wanted: a number such as 0.05, or a share of the mean such as "2%".
# A single value applies to `DEFAULT_STATISTIC`, and a mapping has a value for each statistic's path.
Precision = float | str | Mapping[str, float | str]


class Replications(Estimated):
    """The result of `replicate`.

    `estimates` has each statistic's mean and interval, and `values` has its value in each replication. Both
    are keyed by path, such as `stations.cut.mean_wait`.
    """

    def __init__(
        self,
        model: Runnable,
        kernel: str,
        confidence: float,
        sample: Sample,  # the results of the replications
        targets: Sequence["Target"] = (),
        resumed: int = 0,
    ):
        self.model: Any = model
        self.kernel = kernel
        self.confidence = confidence
        self.count = sample.count
        """The number of replications."""
        self.resumed = resumed
        """How many replications were read from the file `out` instead of being run."""
        self.deadlocked = tuple(sample.deadlocked)
        """The numbers of the replications that ran into a deadlock."""
        self.stalled = tuple(sample.stalled)
        """The numbers of the replications that ended with jobs to which nothing more could happen."""
        self.periods = Periods(sample.periods, confidence) if sample.periods else None
        """The estimates for each period, if the model's key `every` cuts the run into periods."""
        self.littles_law = dict(sample.littles_law)
        """How many replications had each verdict on Little's law: `holds`, `unclear` and `fails`."""
        self._values = {path: tuple(values) for path, values in sample.values.items()}
        self._estimates = {path: estimate(values, confidence) for path, values in self._values.items()}
        self._targets = tuple(targets)

    @property
    def precise(self) -> bool:
        """Whether the precision asked for, if any, was reached."""
        return all(target.reached for target in self._targets)

    @property
    def _all_alike(self) -> bool:
        """Whether there are several replications, and all gave exactly the same figures."""
        return self.count > 1 and all(len(set(values)) == 1 for values in self._values.values())

    def to_dict(self) -> dict[str, Any]:
        """What `run --replications N --json` prints, except for the theory that the command adds."""
        keys = {
            "model": self.model.name,
            "seed": self.model.seed,
            "replications": self.count,
            "confidence": self.confidence,
            "precision": {target.statistic: target.to_dict() for target in self._targets},
            "deadlocked": list(self.deadlocked),
            "stalled": list(self.stalled),
            "littles_law": dict(self.littles_law),
            "estimates": {path: value.to_dict() for path, value in self._estimates.items()},
        }
        if self.periods:
            keys["periods"] = self.periods.to_dict()
        return keys

    def _rows(self, raw: bool) -> Rows:
        """Return the header and rows for a CSV file: a row per statistic or, if `raw`, per replication."""
        if raw:
            return ["replication", *self._values], zip(range(self.count), *self._values.values(), strict=True)
        return super()._rows(raw)

    def tables(self) -> list[Block]:
        blocks: list[Block] = [
            f"{self.model.name} on {self.kernel}, seed {self.model.seed}",
            f"{format_count(self.count, 'replication')}, "
            f"each counted from time {format_value(self.model.warmup)}. "
            f"Intervals at {percent(self.confidence)} confidence.",
        ]
        if self.count == 1:
            blocks.append("An interval needs two replications or more.")
        elif self._all_alike:
            blocks.append(same_figures_note(self.model))
        blocks += self._how_the_runs_went()
        # With this key, the waits of jobs that gave up are counted too. A model written in Python lacks it.
        include_reneged = getattr(self.model, "include_reneged", False)
        if include_reneged:
            blocks.append(RENEGED_INCLUDED)
        blocks += service_level_notes(self._values, include_reneged)
        blocks += map(str, self._targets)
        blocks += estimate_tables(self._estimates, self.count, is_of_model=isinstance(self.model, Model))
        return blocks + (self.periods.tables() if self.periods else [])

    def _how_the_runs_went(self) -> list[str]:
        lines = []
        phrases = {"holds": "holds", "unclear": "is unclear", "fails": "fails"}
        found = [f"{phrases[verdict]} in {count:,}" for verdict, count in self.littles_law.items() if count]
        if found:
            lines.append(f"Little's law {' and '.join(found)} of them.")
        warmup = self.model.warmup
        end_times = self._values["end"]
        early = sum(end is not None and end <= warmup for end in end_times)
        if warmup and early:
            lines.append(f"{early:,} of them ended before the warm-up did. Their counts of 0 are included.")
        for what, numbers in (("Deadlock", self.deadlocked), ("A stall", self.stalled)):
            if numbers:
                first = f"the first being replication {numbers[0]}"
                lines.append(f"{what} in {len(numbers):,} of them, {first}. The estimates include these.")
        return lines

    def __repr__(self) -> str:
        return f"<Replications of {self.model.name!r} on {self.kernel}: {self.count:,}>"


def replicate(
    model: AnyModel,
    replications: int = DEFAULT_REPLICATIONS,
    *,
    kernel: KernelSpec = "event",
    seed: int | None = None,
    until: float | None = None,
    native: bool = False,
    confidence: float = 0.95,
    precision: Precision | None = None,
    max_replications: int | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    out: StrPath | None = None,
    progress: Progress | None = None,
) -> Replications:
    """Run `model` several times on independent random numbers, and estimate every statistic.

    `seed` and `until` replace the model's own. With `native`, the kernel orders simultaneous events in its
    own textbook way.

    With a `precision` such as `{"stations.cut.mean_wait": "2%"}`, replications are added until the interval
    is that narrow, or until there are `max_replications`.

    The replications run on `workers` processes or on your own `executor`, with the same result either way.
    Each is appended to the file `out` as it ends, and those that the file already has are not run again.
    `progress` is called with the number of replications done and the number expected.
    """
    simulation = Simulation.of(prepare_runnable(model, seed=seed, until=until), kernel, native=native)
    model = simulation.model
    least = checked_count(replications)
    confidence = checked_confidence(confidence)
    sample = Sample(model)  # this collects the results, and already knows the paths of the statistics
    targets = _targets_of(precision, paths=sample.values, confidence=confidence)
    # The experiment runs at least `least` replications, and at most `most`.
    most = max(least, DEFAULT_MAX_REPLICATIONS) if targets else least
    if max_replications is not None:
        if not targets:
            raise bad_value(max_replications, "needs a precision to aim for; add one", "max_replications")
        most = checked_count(max_replications, "max_replications")
        least = min(least, most)

    # A summary has the statistics of one replication. The journal reads and writes the file `out`.
    with run_replications([simulation], most, workers, executor, out) as (summaries, journal):
        # The results come in the order of their numbers, whichever worker finishes first. The loop therefore
        # stops at the same replication with any number of workers.
        for summary in summaries:
            sample.add(summary)
            expected = least  # a forecast of the final number of replications, for `progress`
            for target in targets:
                target.add(summary.statistics[target.statistic])
                if sample.count >= least:
                    target.check_observed(least)
                    needed = min(sample.count * target.growth_needed(), most)
                    expected = max(expected, math.ceil(needed))
            if progress is not None:
                progress(sample.count, expected)
            if sample.count >= least and all(target.reached for target in targets):
                break
    return Replications(model, simulation.name, confidence, sample, targets, journal.resumed)


class Target:
    """The half-width that is wanted for one statistic, and the half-width that it has so far."""

    def __init__(self, statistic: str, wanted: Any, confidence: float):
        self.statistic = statistic
        self.relative = isinstance(wanted, str) and wanted.strip().endswith("%")
        try:
            # The limit is the greatest half-width allowed. If it is `relative`, it is a share of the mean.
            self.limit = float(wanted.strip()[:-1]) / 100 if self.relative else float(wanted)
        except (TypeError, ValueError, OverflowError):
            self.limit = math.nan  # this fails the test below
        if isinstance(wanted, bool) or not 0 < self.limit < math.inf:
            problem = "must be a half-width above 0 such as 0.05, or a share of the mean such as 2%"
            raise bad_value(wanted, problem, "precision")
        self._confidence = confidence
        # The target is checked after every replication, so the variance is kept up to date by Welford's
        # method instead of being computed from all the values each time.
        self._count = 0
        self._mean = 0.0
        self._squares = 0.0  # the sum of the squared deviations from the mean

    def add(self, value: float | None) -> None:
        if value is not None:
            self._count += 1
            shift = value - self._mean
            self._mean += shift / self._count
            self._squares += shift * (value - self._mean)

    def check_observed(self, replications: int) -> None:
        """Raise `ModelError` if the statistic has had no value in the first `replications`."""
        if not self._count:
            problem = f"{self.statistic} has no value in any of the first {replications:,} replications"
            advice = "choose another statistic, or start with more replications"
            raise ModelError(f"{problem}; {advice}", ("precision",))

    @property
    def _half_width(self) -> float:
        if self._count < 2:
            return math.inf
        return half_width(math.sqrt(self._squares / (self._count - 1)), self._count, self._confidence)

    @property
    def _allowed(self) -> float:
        return self.limit * abs(self._mean) if self.relative else self.limit

    @property
    def reached(self) -> bool:
        return self._half_width <= self._allowed

    def growth_needed(self) -> float:
        """Return the factor by which the number of replications must grow, roughly, to reach the target."""
        if self.reached:
            return 1.0
        # Halving a half-width takes four times the replications. The cap of 1e6 only keeps the result finite.
        too_wide = self._half_width / self._allowed if self._allowed else math.inf
        return min(too_wide, 1e6) ** 2

    def __str__(self) -> str:
        wanted = percent(self.limit) if self.relative else format_value(self.limit)
        if self._count < 2:
            return f"{self.statistic} has too few values for an interval; ±{wanted} was asked for."
        share = ""
        if self.relative and self._mean:
            share = f" ({100 * self._half_width / abs(self._mean):.3g}%)"
        verdict = "within" if self.reached else "wider than"
        return (
            f"{self.statistic} is {format_value(self._mean)} ±{self._half_width:.3g}{share}: "
            f"{verdict} the ±{wanted} asked for."
        )

    def to_dict(self) -> dict[str, Any]:
        return {"limit": self.limit, "relative": self.relative, "reached": self.reached}


def _targets_of(precision: Precision | None, paths: Iterable[str], confidence: float) -> list[Target]:
    if precision is None:
        return []
    wanted = precision if isinstance(precision, Mapping) else {DEFAULT_STATISTIC: precision}
    return [Target(checked_statistic(path, paths, "precision"), wanted[path], confidence) for path in wanted]
