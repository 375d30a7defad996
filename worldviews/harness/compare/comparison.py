"""Runs one model on several kernels with the same random numbers, and says whether their records agree.

`compare` is the public entry point. It validates its options as a `Comparison`, whose method `run` starts the
kernels and has `grade_trajectories` read their records side by side. `fuzz` and the golden files use
`Comparison` directly.

Every comparison includes at least one of our built-in kernels, and the first of those is the *reference*.
A *waiver* is a difference from the reference that is to be allowed, such as a tolerance in the times. The
caller may ask for waivers, and a kernel may declare its own. Kernels with different waivers are compared with
the reference in separate *rounds*, so that one kernel's waivers cannot excuse another kernel.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from worldviews.errors import bad_value
from worldviews.harness.compare.grading import Outcome, grade_trajectories, read_without_grading
from worldviews.harness.compare.program_comparison import ProgramComparison
from worldviews.harness.compare.trajectories import (
    TIMEOUT,
    KernelTrajectory,
    Makers,
    Trajectory,
    checked_timeout,
    local_trajectories,
    open_trajectories,
    raise_shared_refusal,
)
from worldviews.harness.compare.verdict import KernelRun, Verdict
from worldviews.harness.waivers import NO_WAIVERS, Waivers, Words
from worldviews.kernels import WORLD_VIEWS, Kernel, KernelSpec, kernel_maker, kernel_name
from worldviews.kernels.registry import find_kernel, is_built_in, takes_native
from worldviews.model import Model
from worldviews.programs import AnyModel, Programs
from worldviews.rules import fields
from worldviews.rules.records import EVENTS
from worldviews.runner import checked_replication, prepare_runnable
from worldviews.stats.statistics import Statistics
from worldviews.support.workers import MOST_WORKERS
from worldviews.trace.recorder import Sink
from worldviews.trace.records import Names

# This matches one kernel in a list with commas between. A kernel may be the command line of an external
# program, so a comma within quotes does not end it.
_LISTED_KERNEL = re.compile(r"""(?:"[^"]*"|'[^']*'|[^,])+""")


def compare(
    model: AnyModel,
    kernels: Iterable[KernelSpec] | str = WORLD_VIEWS,
    *,
    seed: int | None = None,
    until: float | None = None,
    replication: int = 0,
    native: bool = False,
    cost: bool = False,
    audit: bool = False,
    timeout: float | None = TIMEOUT,
    accept: str | None = None,
    tolerance: float | None = None,
    events: Words | None = None,
    ignore: Words | None = None,
    workers: int = 1,
) -> Verdict:
    """Check that `kernels` give `model` the same records, with times equal bit for bit.

    Four options, the waivers, relax the check. They override a kernel's attributes of the same names.
    `accept` is the worst grade that passes, such as "same_states". Times may differ by `tolerance`. Only the
    kinds of record in `events` are compared. With `ignore="servers"`, a job may take any free server or name
    none.

    With `native`, each kernel orders simultaneous events in its own way. With `cost`, their work is counted.
    With `audit`, each trajectory must also obey the rules of the model. If `workers` is above 1, each kernel
    gets a process of its own, and that many run at a time. A kernel fails if it writes no records for
    `timeout` seconds. If all kernels find the model at fault, their `ModelError` is raised.

    In place of a model you may give programs, which are models written in Python, as a list or a `.py` file.
    All of them are compared, or those that `kernels` names. If two of them return a statistic under the same
    name, its values must agree too.
    """
    model = prepare_runnable(model, seed=seed, until=until)
    replication = checked_replication(replication)
    asked = {"accept": accept, "tolerance": tolerance, "events": events, "ignore": ignore}
    options: dict[str, Any] = {"native": native, "audit": audit, "cost": cost, "timeout": timeout}
    if isinstance(model, Programs):
        return ProgramComparison.of(model, kernels, asked, workers=workers, **options).run(model, replication)
    return Comparison.of(kernels, asked, workers=workers, **options).run(model, replication)


@dataclass(frozen=True)
class Comparison:
    """The kernels to compare, and the options of `compare`. Make it with `of`, and then `run` any model."""

    kernels: Mapping[str, KernelSpec]
    """Each kernel as the caller gave it, under a name that is unique in this comparison."""
    waivers: Mapping[str, Waivers]
    """By name, the waivers that each kernel declares, overridden by those that the caller asked for."""
    built_in: tuple[str, ...]
    """The names of the built-in kernels among `kernels`."""
    native: bool
    audit: bool
    cost: bool
    timeout: float | None
    workers: int

    @classmethod
    def of(
        cls,
        kernels: Iterable[KernelSpec] | str,
        asked: Mapping[str, Any] | None = None,
        *,
        native: bool = False,
        audit: bool = False,
        cost: bool = False,
        timeout: float | None = TIMEOUT,
        workers: int = 1,
    ) -> "Comparison":
        """Validate the options. `asked` has the caller's waivers by name; `None` means "not given"."""
        specs = _with_unique_names(_with_reference(_as_list(kernels)))
        waivers = {name: Waivers.of(find_kernel(spec), **(asked or {})) for name, spec in specs.items()}
        for own_waivers in waivers.values():
            own_waivers.check_events(EVENTS)  # refuses a name in `events` that is no kind of record
        built_in = tuple(name for name, spec in specs.items() if is_built_in(spec))
        workers = fields.validate_at("workers", fields.whole(1, MOST_WORKERS), workers)
        return cls(specs, waivers, built_in, native, audit, cost, checked_timeout(timeout), workers)

    @property
    def reference(self) -> str:
        """The name of the kernel with which every other kernel is compared."""
        return self.built_in[0]

    @property
    def waived(self) -> dict[str, Waivers]:
        """The entries of `waivers` that are not empty."""
        return {name: waivers for name, waivers in self.waivers.items() if waivers}

    def check_supported(self, model: Model) -> None:
        """Raise `ModelError` if one of the kernels does not support `model`."""
        for name in self.kernels:
            self._kernel_maker(name, model)  # this raises the error, and its result is not needed

    def run(
        self,
        model: Model,
        replication: int = 0,
        *,
        brief: bool = False,
        most_records: float = math.inf,
        sinks: Iterable[Sink] = (),
    ) -> Verdict:
        """Return the verdict on one replication of `model`, which must already be loaded and checked.

        Each of the `sinks` is called with each chunk of the reference's records. `TooLong` is raised if a
        kernel writes more than `most_records`.

        `brief` is for fuzzing, which needs only to know quickly whether a model fails. The verdict may then
        lack statistics and explanations. Kernels in their native orders are then only audited, not compared.
        """
        self.check_supported(model)
        outcomes = []
        for number, (waivers, names) in enumerate(self._rounds().items()):
            # The reference writes the same records in every round, and the sinks must get them only once.
            round_sinks = list(sinks) if number == 0 else []
            outcome = self._run_round(model, replication, names, waivers, brief, most_records, round_sinks)
            outcomes.append(outcome)
        return self._join_rounds(model, outcomes)

    def _rounds(self) -> dict[Waivers, list[str]]:
        """Return, for each distinct set of waivers, the names of its kernels and of the reference."""
        rounds = {}
        for waivers in dict.fromkeys(self.waivers.values()):
            names = [name for name in self.kernels if name == self.reference or self.waivers[name] == waivers]
            if len(names) > 1:  # the reference alone has nothing to be compared with
                rounds[waivers] = names
        return rounds

    def _run_round(
        self,
        model: Model,
        replication: int,
        names: list[str],
        waivers: Waivers,
        brief: bool,
        most_records: float,
        sinks: list[Sink],
    ) -> Outcome:
        """Run the kernels with these `names` side by side, and grade them under `waivers`."""
        makers = {
            name: self._trajectory_maker(name, model, replication, waivers, brief, most_records)
            for name in names
        }
        # The waivers may hide some kinds of record, or the servers' numbers. The grading then sees too little
        # for a run's full statistics, so those are computed separately, from all the reference's records.
        reference_statistics = None
        if waivers.hides_anything and not brief:
            reference_statistics = Statistics(model, replication=replication)
            sinks = [*sinks, reference_statistics]

        with open_trajectories(makers, model.until, self.built_in, self._start_trajectories) as trajectories:
            trajectories[names.index(self.reference)].sinks += sinks
            outcome = self._grade(trajectories, model, replication, waivers, brief)
        # If all the kernels stopped with a `ModelError` about the same key, the fault is the model's.
        raise_shared_refusal(trajectories, outcome.pairs, self.native)

        # Label each kernel's statistics with the model and the seed.
        for name, run in outcome.runs.items():
            stats = run.stats
            if reference_statistics and name == self.reference and not run.failure:
                stats = reference_statistics.summary()
            if stats is not None:
                outcome.runs[name] = replace(run, stats={"model": model.name, "seed": model.seed, **stats})
        return outcome

    def _trajectory_maker(
        self, name: str, model: Model, replication: int, waivers: Waivers, brief: bool, most_records: float
    ) -> Callable[[], Trajectory]:
        """Return a function that makes one kernel's trajectory, here or in a worker process."""
        # If all kernels must write the same records, a brief verdict needs to audit only the reference.
        must_be_identical = not self.native and not waivers
        skips_audit = brief and must_be_identical and name != self.reference
        return partial(
            KernelTrajectory,
            name,
            self._kernel_maker(name, model),
            model,
            replication,
            timeout=self.timeout,
            waivers=waivers,
            built_in=name in self.built_in,
            native=self.native,
            audit=self.audit and not skips_audit,
            cost=self.cost,
            note_origins=not brief,  # explanations cite the line of code that wrote a record
            most_records=most_records,
        )

    def _kernel_maker(self, name: str, model: Model) -> Callable[[], Kernel]:
        spec = self.kernels[name]
        # An outside kernel may have no option `native` because it always breaks ties in its own way. If its
        # waivers allow any order of simultaneous events, we assume so, and do not pass it that option.
        is_always_native = self.native and self.waivers[name].any_order and not takes_native(spec)
        return kernel_maker(spec, model, native=self.native and not is_always_native)

    def _start_trajectories(self, makers: Makers) -> AbstractContextManager[list[Trajectory]]:
        if self.workers == 1:
            return local_trajectories(makers)
        from worldviews.harness.compare.workers import worker_trajectories

        return worker_trajectories(makers, self.workers)

    def _grade(
        self, trajectories: list[Trajectory], model: Model, replication: int, waivers: Waivers, brief: bool
    ) -> Outcome:
        if brief and self.native:
            return read_without_grading(trajectories)
        # Without a model, the grading skips states and statistics, and tells only identical from different.
        # That is enough for a brief verdict, unless the waivers accept a grade between those two, as they do
        # when they allow any order of simultaneous events.
        model_for_grading = None if brief and not waivers.any_order else model
        return grade_trajectories(
            trajectories, Names.of(model), model_for_grading, waivers, replication=replication
        )

    def _join_rounds(self, model: Model, outcomes: list[Outcome]) -> Verdict:
        runs: dict[str, KernelRun] = {}
        for outcome in outcomes:
            for name, run in outcome.runs.items():
                runs.setdefault(name, run)  # the reference runs in every round, and its first run is shown
        # The reference's run is labelled with the waivers of its round, which may be another kernel's. They
        # are then removed, so that the verdict does not say that anything was waived for the reference.
        if runs[self.reference].waivers != self.waivers[self.reference]:
            runs[self.reference] = replace(runs[self.reference], waivers=NO_WAIVERS)
        runs_in_order = {name: runs[name] for name in self.kernels}

        pairs = tuple(pair for outcome in outcomes for pair in outcome.pairs)
        failed_rounds = [outcome for outcome in outcomes if not all(pair.accepted for pair in outcome.pairs)]
        shown_round = failed_rounds[0] if failed_rounds else outcomes[0]
        return Verdict(
            model.name, runs_in_order, pairs, shown_round.first_difference, self.native, model.seed
        )


def _as_list(kernels: Iterable[KernelSpec] | str) -> list[KernelSpec]:
    """Return the argument `kernels` as a list. It may be one text with commas between the kernels."""
    if isinstance(kernels, str):
        return [name.strip() for name in _LISTED_KERNEL.findall(kernels) if name.strip()]
    if isinstance(kernels, type):
        name = kernel_name(kernels)
        problem = f"must be a list of kernels; to compare this one with event, write [{name}]"
        raise bad_value(name, problem, "kernels")
    if not isinstance(kernels, Iterable):
        raise bad_value(kernels, "must be a list of kernels, each a name or a class", "kernels")
    return list(kernels)


def _with_reference(specs: list[KernelSpec]) -> list[KernelSpec]:
    """Return the kernels to compare, with the built-in kernel `event` in front where it is needed.

    It is needed if no kernel is built in, since outside kernels that all wrote nothing would agree with each
    other. It is also added if the only kernel is a class or a "module:Class", even a built-in one.
    """
    is_single_class = len(specs) == 1 and (not isinstance(specs[0], str) or ":" in specs[0])
    are_all_outside = bool(specs) and not any(map(is_built_in, specs))
    if is_single_class or are_all_outside:
        specs = ["event", *specs]
    if len(specs) < 2:
        raise bad_value(
            [kernel_name(spec) for spec in specs], "a comparison needs two; add another", "kernels"
        )
    return specs


def _with_unique_names(specs: list[KernelSpec]) -> dict[str, KernelSpec]:
    """Return the kernels by name. A name that repeats gets the kernel's position, as in "event #2"."""
    named: dict[str, KernelSpec] = {}
    for position, spec in enumerate(specs, 1):
        name = kernel_name(spec)
        if name in named:
            name = f"{name} #{position}"
        named[name] = spec
    return named
