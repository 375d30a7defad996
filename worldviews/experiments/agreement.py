"""`compare_replications`, which checks that kernels agree on many replications of a model and not just one.

A worker runs each replication on every kernel and compares the trajectories. That gives a `Verdict`, whose
`Grade` says how closely they agree, from identical downward. The verdicts are added up into an `Agreement`.

Three options add to the comparison. A *waiver* is a difference that the user allows, such as a tolerance on
times. The *auditor* checks each trajectory against the rules. *Cost* counts the work that each kernel does.
"""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from worldviews.experiments.tasks import (
    DEFAULT_REPLICATIONS,
    Progress,
    checked_count,
    choose_executor,
    naming_replication_in_errors,
)
from worldviews.harness.compare.comparison import Comparison
from worldviews.harness.compare.program_comparison import ProgramComparison
from worldviews.harness.compare.trajectories import TIMEOUT
from worldviews.harness.compare.verdict import (
    Verdict,
    unaudited_clause,
    unaudited_lines,
    waiver_lines,
    work_table,
)
from worldviews.harness.waivers import Grade, Waivers, Words
from worldviews.kernels import WORLD_VIEWS, KernelSpec
from worldviews.programs import AnyModel, Programs
from worldviews.runner import prepare_runnable
from worldviews.stats.estimates import Estimate, estimate, rounded_half_width
from worldviews.support.tables import Block, Displayed, Grid, format_count, format_value
from worldviews.support.workers import ordered_map

_MOST_FAILURES_LISTED = 20
_CONFIDENCE = 0.95  # of the intervals for the counts of work


@dataclass(frozen=True, repr=False)
class Agreement(Displayed):
    """The outcome of `compare_replications`. As a condition, it is true if every replication `passed`."""

    model: Any
    """The model, or the programs, that were run."""
    kernels: tuple[str, ...]
    grades: tuple[Grade, ...]
    """Each replication's grade."""
    records: int
    """How many records agree, over all replications."""
    failed: tuple[int, ...]
    """The numbers of the replications that did not pass."""
    first_failure: Verdict | None
    """The full comparison of the first replication that did not pass."""
    native: bool = False
    """Whether each kernel ordered simultaneous steps in its own way, and not as the rules do."""
    audited: bool = False
    """Whether the auditor was asked for, and was able to check every kernel."""
    waived: Mapping[str, Waivers] = field(default_factory=dict)
    """The differences that were allowed, by kernel."""
    cost: Mapping[str, Mapping[str, Estimate]] = field(default_factory=dict)
    """If asked for, the mean work in a replication with its 95% interval, by kernel and by kind of work."""
    unaudited: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """For each kernel that the auditor could not check, the kinds of record that are missing from its log."""

    @property
    def identical(self) -> bool:
        return all(grade == Grade.IDENTICAL for grade in self.grades)

    @property
    def passed(self) -> bool:
        """Whether every replication has a passing grade, and the auditor, if asked, found nothing."""
        return not self.failed

    def to_dict(self) -> dict[str, Any]:
        """What `compare --replications N --json` prints."""
        cost = {}
        for name, counts in self.cost.items():
            cost[name] = {key: count.to_dict() for key, count in counts.items()}
        return {
            "model": self.model.name,
            "seed": self.model.seed,
            "native": self.native,
            "replications": len(self.grades),
            "identical": self.identical,
            "passed": self.passed,
            "grade": str(Grade.worst(self.grades)),
            "grades": {str(grade): self.grades.count(grade) for grade in Grade},
            "waived": {name: waivers.to_dict() for name, waivers in self.waived.items()},
            "unaudited": {name: list(kinds) for name, kinds in self.unaudited.items()},
            "records": self.records,
            "kernels": list(self.kernels),
            "failed": list(self.failed),
            "first_failure": None if self.first_failure is None else self.first_failure.to_dict(),
            "cost": cost or None,
        }

    def tables(self) -> list[Block]:
        heading = f"{self.model.name}, seed {self.model.seed}, on {', '.join(self.kernels)}"
        if self.first_failure is None:
            return [heading, *self._passed_lines(), *self._work_table()]
        return [
            heading,
            *self._failed_lines(),
            *self._work_table(),
            f"Replication {self.failed[0]}, which --only-replication {self.failed[0]} repeats alone:",
            *self.first_failure.tables(),
        ]

    def _passed_lines(self) -> list[Block]:
        total = format_count(len(self.grades), "replication")
        worst_grade = Grade.worst(self.grades).label.capitalize()
        if self.identical:
            found = f"{worst_grade} in {total}: {self.records:,} records agree"
        else:
            found = f"{worst_grade} or better in {total}, which passes"
        audit = " The auditor found nothing." if self.audited else ""
        return [
            f"{found}{unaudited_clause(self.unaudited)}.{audit}",
            *waiver_lines(self.waived, len(self.kernels)),
            *unaudited_lines(self.unaudited),
        ]

    def _failed_lines(self) -> list[Block]:
        total = format_count(len(self.grades), "replication")
        listed = ", ".join(map(str, self.failed[:_MOST_FAILURES_LISTED]))
        if len(self.failed) > _MOST_FAILURES_LISTED:
            listed += ", ..."
        counts = [[grade.label, self.grades.count(grade)] for grade in Grade if grade in self.grades]
        return [
            f"{len(self.failed):,} of {total} failed: {listed}.",
            Grid("", ["grade", "replications"], counts),
        ]

    def _work_table(self) -> list[Block]:
        means = {}
        for name, counts in self.cost.items():
            means[name] = {key: _format_with_interval(count) for key, count in counts.items()}
        return work_table("Work in a replication, with 95% intervals", means)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        passed = len(self.grades) - len(self.failed)
        return f"<Agreement on {self.model.name!r}: {passed:,} of {len(self.grades):,} replications pass>"


def compare_replications(
    model: AnyModel,
    replications: int = DEFAULT_REPLICATIONS,
    *,
    kernels: Iterable[KernelSpec] | str = WORLD_VIEWS,
    seed: int | None = None,
    until: float | None = None,
    native: bool = False,
    audit: bool = False,
    timeout: float | None = TIMEOUT,
    workers: int = 1,
    executor: Executor | None = None,
    progress: Progress | None = None,
    accept: str | None = None,
    tolerance: float | None = None,
    events: Words | None = None,
    ignore: Words | None = None,
    cost: bool = False,
) -> Agreement:
    """Run `compare` on each of the replications that `replicate` would run.

    `workers`, `executor` and `progress` are as in `replicate`, and the other options are as in `compare`.
    Every replication is checked, even after a failure. The result has `passed`, `grades`, `failed` and
    `first_failure`.
    """
    model = prepare_runnable(model, seed=seed, until=until)
    count = checked_count(replications)
    waivers: dict[str, Any] = {"accept": accept, "tolerance": tolerance, "events": events, "ignore": ignore}
    options: dict[str, Any] = {"native": native, "audit": audit, "cost": cost, "timeout": timeout}
    comparison: Comparison | ProgramComparison
    if isinstance(model, Programs):  # versions of a model in Python code, which take the place of kernels
        comparison = ProgramComparison.of(model, kernels, waivers, **options)
        model = model.only(*comparison.kernels)  # keep just the versions that are compared
    else:
        comparison = Comparison.of(kernels, waivers, **options)
        comparison.check_supported(model)  # refuse an unsupported model once, before any worker starts

    totals = _Totals()
    with (
        choose_executor(workers, executor) as pool,
        closing(ordered_map(partial(_compare_one, comparison, model), range(count), pool)) as outcomes,
    ):
        for number, outcome in enumerate(outcomes):
            totals.add(number, outcome)
            if progress is not None:
                progress(number + 1, count)
    return Agreement(
        model=model,
        kernels=tuple(comparison.kernels),
        grades=tuple(totals.grades),
        records=totals.records,
        failed=tuple(totals.failed),
        first_failure=totals.first_failure,
        native=native,
        audited=audit and not totals.unaudited,
        waived=comparison.waived,
        cost=totals.cost_estimates(),
        unaudited=totals.unaudited,
    )


class _Outcome(NamedTuple):
    """What a worker returns for one replication."""

    grade: Grade
    records: int  # how many agree
    costs: Mapping[str, Mapping[str, int]]  # by kernel and by kind of work
    unaudited: Mapping[str, tuple[str, ...]]  # as in `Agreement`
    failure: Verdict | None  # the whole verdict is sent back only if the replication failed


def _compare_one(comparison: Comparison | ProgramComparison, model: Any, replication: int) -> _Outcome:
    with naming_replication_in_errors(replication):
        verdict = comparison.run(model, replication)
    costs = {name: run.cost for name, run in verdict.kernels.items() if run.cost}
    failure = None if verdict.passed else verdict
    return _Outcome(verdict.grade, verdict.records, costs, verdict.unaudited, failure)


@dataclass
class _Totals:
    """What the replications so far add up to."""

    grades: list[Grade] = field(default_factory=list)
    records: int = 0
    failed: list[int] = field(default_factory=list)
    first_failure: Verdict | None = None
    unaudited: dict[str, tuple[str, ...]] = field(default_factory=dict)
    costs: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    """For each kernel and each kind of work, the count in every replication."""

    def add(self, replication: int, outcome: _Outcome) -> None:
        self.grades.append(outcome.grade)
        self.records += outcome.records
        self.unaudited.update(outcome.unaudited)
        for name, counts in outcome.costs.items():
            samples = self.costs.setdefault(name, {})
            for key, count in counts.items():
                samples.setdefault(key, []).append(count)
        if outcome.failure is not None:
            self.failed.append(replication)
            if self.first_failure is None:
                self.first_failure = outcome.failure

    def cost_estimates(self) -> dict[str, dict[str, Estimate]]:
        estimates = {}
        for name, samples in self.costs.items():
            estimates[name] = {key: estimate(sample, _CONFIDENCE) for key, sample in samples.items()}
        return estimates


def _format_with_interval(count: Estimate) -> str:
    if not count.half_width:
        return format_value(count.mean)
    return f"{format_value(count.mean)} ± {format_value(rounded_half_width(count.half_width))}"
