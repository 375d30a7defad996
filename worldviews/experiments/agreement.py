"""The comparison of kernels, over many replications."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from worldviews.experiments.summaries import REPLICATIONS, Progress, blaming, checked_count, choose_executor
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
from worldviews.harness.waivers import GRADES, Waivers, Words
from worldviews.kernels import WORLD_VIEWS, KernelSpec
from worldviews.programs import AnyModel, Programs
from worldviews.runner import runnable
from worldviews.stats.estimates import Estimate, estimate, rounded
from worldviews.support.tables import Block, Displayed, Grid, counted, figure
from worldviews.support.workers import ordered_map

_MOST_LISTED = 20
_CONFIDENCE = 0.95


@dataclass(frozen=True, repr=False)
class Agreement(Displayed):
    """The outcome of `compare_replications`. It is true if it `passed`."""

    model: Any
    kernels: tuple[str, ...]
    grades: tuple[str, ...]
    """Each replication's grade."""
    records: int
    """How many records agree, over all replications."""
    failed: tuple[int, ...]
    """The numbers of the replications that did not pass."""
    first_failure: Verdict | None
    native: bool = False
    audited: bool = False
    waived: Mapping[str, Waivers] = field(default_factory=dict)
    cost: Mapping[str, Mapping[str, Estimate]] = field(default_factory=dict)
    """If asked for, each kernel's counts of work in a replication, with 95% intervals."""
    unaudited: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The kernels that the auditor, though asked, could not follow, and the kinds of record it lacked."""

    @property
    def identical(self) -> bool:
        return all(grade == "identical" for grade in self.grades)

    @property
    def passed(self) -> bool:
        """Whether all have a grade that passes, and the auditor, if asked, found nothing."""
        return not self.failed

    def to_dict(self) -> dict[str, Any]:
        """What `compare --replications N --json` prints."""
        return {
            "model": self.model.name,
            "seed": self.model.seed,
            "native": self.native,
            "replications": len(self.grades),
            "identical": self.identical,
            "passed": self.passed,
            "grade": max(self.grades, key=GRADES.index),
            "grades": {grade: self.grades.count(grade) for grade in GRADES},
            "waived": {name: waivers.to_dict() for name, waivers in self.waived.items()},
            "unaudited": {name: list(kinds) for name, kinds in self.unaudited.items()},
            "records": self.records,
            "kernels": list(self.kernels),
            "failed": list(self.failed),
            "first_failure": None if self.first_failure is None else self.first_failure.to_dict(),
            "cost": {name: {k: e.to_dict() for k, e in own.items()} for name, own in self.cost.items()}
            or None,
        }

    def tables(self) -> list[Block]:
        heading = f"{self.model.name}, seed {self.model.seed}, on {', '.join(self.kernels)}"
        total = counted(len(self.grades), "replication")
        means = {name: {k: _with_width(e) for k, e in own.items()} for name, own in self.cost.items()}
        work = work_table("Work in a replication, with 95% intervals", means)
        if self.first_failure is None:
            audit = " The auditor found nothing." if self.audited else ""
            worst = max(self.grades, key=GRADES.index).replace("_", " ").capitalize()
            found = (
                f"{worst} in {total}: {self.records:,} records agree"
                if self.identical
                else f"{worst} or better in {total}, which passes"
            )
            return [
                heading,
                f"{found}{unaudited_clause(self.unaudited)}.{audit}",
                *waiver_lines(self.waived, len(self.kernels)),
                *unaudited_lines(self.unaudited),
                *work,
            ]
        listed = ", ".join(map(str, self.failed[:_MOST_LISTED]))
        if len(self.failed) > _MOST_LISTED:
            listed += ", ..."
        counts = [[grade.replace("_", " "), n] for grade in GRADES if (n := self.grades.count(grade))]
        return [
            heading,
            f"{len(self.failed):,} of {total} failed: {listed}.",
            Grid("", ["grade", "replications"], counts),
            *work,
            f"Replication {self.failed[0]}, which --only-replication {self.failed[0]} repeats alone:",
            *self.first_failure.tables(),
        ]

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        passed = len(self.grades) - len(self.failed)
        return f"<Agreement on {self.model.name!r}: {passed:,} of {len(self.grades):,} replications pass>"


def _with_width(count: Estimate) -> str:
    return figure(count.mean) + (f" ± {figure(rounded(count.half_width))}" if count.half_width else "")


class _Outcome(NamedTuple):
    """What a worker returns of a verdict. It sends the whole only of a `failure`."""

    grade: str
    records: int
    costs: Mapping[str, Mapping[str, int]]
    unaudited: Mapping[str, tuple[str, ...]]
    failure: Verdict | None


def _check(comparison: Comparison | ProgramComparison, model: Any, replication: int) -> _Outcome:
    with blaming(replication):
        verdict = comparison.run(model, replication)
    costs = {name: run.cost for name, run in verdict.kernels.items() if run.cost}
    return _Outcome(
        verdict.grade, verdict.records, costs, verdict.unaudited, None if verdict.passed else verdict
    )


def compare_replications(
    model: AnyModel,
    replications: int = REPLICATIONS,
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
    """`compare` the kernels on each of the replications that `replicate` would run.

    All are checked, even after a failure. The result has `passed`, `grades`, `failed` and `first_failure`.
    """
    model, count = runnable(model, seed=seed, until=until), checked_count(replications)
    asked: dict[str, Any] = {"accept": accept, "tolerance": tolerance, "events": events, "ignore": ignore}
    options: dict[str, Any] = {"native": native, "audit": audit, "cost": cost, "timeout": timeout}
    comparison: Comparison | ProgramComparison
    if isinstance(model, Programs):
        comparison = ProgramComparison.of(model, kernels, asked, **options)
        model = model.only(*comparison.kernels)
    else:
        comparison = Comparison.of(kernels, asked, **options)
        comparison.check_fit(model)  # refused here rather than by every worker
    unaudited: dict[str, tuple[str, ...]] = {}
    counts: dict[str, dict[str, list[float]]] = {}
    grades: list[str] = []
    failed: list[int] = []
    records, first_failure = 0, None
    with (
        choose_executor(workers, executor) as pool,
        closing(ordered_map(partial(_check, comparison, model), range(count), pool)) as outcomes,
    ):
        for number, outcome in enumerate(outcomes):
            grades.append(outcome.grade)
            records += outcome.records
            unaudited.update(outcome.unaudited)
            for name, found in outcome.costs.items():
                for key, amount in found.items():
                    counts.setdefault(name, {}).setdefault(key, []).append(amount)
            if outcome.failure is not None:
                first_failure = first_failure if failed else outcome.failure
                failed.append(number)
            if progress is not None:
                progress(number + 1, count)
    work = {name: {k: estimate(v, _CONFIDENCE) for k, v in own.items()} for name, own in counts.items()}
    return Agreement(
        model,
        tuple(comparison.kernels),
        tuple(grades),
        records,
        tuple(failed),
        first_failure,
        native,
        audit and not unaudited,
        comparison.waived,
        work,
        unaudited,
    )
