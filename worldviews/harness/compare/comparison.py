"""Runs one model on several kernels, on common random numbers, and gives the verdict.

`compare` validates its options as a `Comparison`. That opens a trajectory for each kernel, and has
`grade_trajectories` read them side by side.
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

_LISTED_KERNEL = re.compile(r"""(?:"[^"]*"|'[^']*'|[^,])+""")  # a program's arguments may quote a comma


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

    Four options ask for less, and override what a kernel declares under the same names: `accept` is the
    worst grade that passes, times may differ by `tolerance`, only the kinds of record in `events` are
    judged, and with `ignore="servers"` a job may take any free server or name none.

    With `native`, each kernel orders simultaneous events in its own way. With `cost`, their work is counted.
    With `audit`, each trajectory is also checked against the model, which `Verdict.passed` allows for.
    With `workers`, so many kernels run at a time, each in a process of its own. A kernel fails if it passes
    on no records for `timeout` seconds. If all kernels find the model at fault, their `ModelError` is raised.

    Given a list of programs, or a `.py` file of them, it compares them all, or those that `kernels` name.
    Statistics that two of them return under one name must agree too.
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
    """The kernels to compare, and how. Make it with `of`, which validates; it can then `run` any model."""

    kernels: Mapping[str, KernelSpec]
    waivers: Mapping[str, Waivers]
    """For each kernel, what it declares, overridden by what was asked."""
    built_in: tuple[str, ...]
    """The names of our own kernels among them."""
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
        """`asked` has the waivers as they were given, with `None` for those that were not."""
        named = _named(kernels)
        waivers = {name: Waivers.of(find_kernel(spec), **(asked or {})) for name, spec in named.items()}
        for own in waivers.values():
            own.check_events(EVENTS)
        built_in = tuple(name for name, spec in named.items() if is_built_in(spec))
        workers = fields.validate_at("workers", fields.whole(1, MOST_WORKERS), workers)
        return cls(named, waivers, built_in, native, audit, cost, checked_timeout(timeout), workers)

    @property
    def reference(self) -> str:
        """The name of the kernel that every other one is compared with."""
        return self.built_in[0]

    @property
    def waived(self) -> dict[str, Waivers]:
        """The kernels for which anything is waived, and what."""
        return {name: own for name, own in self.waivers.items() if own}

    def check_supported(self, model: Model) -> None:
        """Refuse a model that one of the kernels does not support."""
        for name in self.kernels:
            self._maker(name, model)

    def run(
        self,
        model: Model,
        replication: int = 0,
        *,
        brief: bool = False,
        most_records: float = math.inf,
        sinks: Iterable[Sink] = (),
    ) -> Verdict:
        """The verdict on one replication of a prepared model. `sinks` get the records of the reference.

        A `brief` verdict passes or fails alike, but comes sooner. It has no statistics, and of kernels that
        must be identical only the reference is audited. Native kernels are only audited.
        A kernel that writes more than `most_records` raises `TooLong`.
        """
        self.check_supported(model)
        outcomes = []
        for number, (waivers, names) in enumerate(self._rounds().items()):
            # The reference writes the same records in every round, so the sinks get those of the first alone.
            round_sinks = list(sinks) if number == 0 else []
            outcome = self._run_round(model, replication, names, waivers, brief, most_records, round_sinks)
            outcomes.append(outcome)
        return self._verdict(model, outcomes)

    def _verdict(self, model: Model, outcomes: list[Outcome]) -> Verdict:
        """Join the outcomes of the rounds."""
        runs: dict[str, KernelRun] = {}
        for outcome in reversed(outcomes):  # the reference keeps its run of the first round
            runs |= outcome.runs
        # The reference may have run under another kernel's waivers, which the verdict must not call its own.
        if runs[self.reference].waivers != self.waivers[self.reference]:
            runs[self.reference] = replace(runs[self.reference], waivers=NO_WAIVERS)
        failing = [outcome for outcome in outcomes if not all(pair.accepted for pair in outcome.pairs)]
        first_difference = failing[0].first_difference if failing else outcomes[0].first_difference
        pairs = tuple(pair for outcome in outcomes for pair in outcome.pairs)
        in_order = {name: runs[name] for name in self.kernels}
        return Verdict(model.name, in_order, pairs, first_difference, self.native, model.seed)

    def _rounds(self) -> dict[Waivers, list[str]]:
        """The kernels to run together under each set of waivers, each time with the reference.

        They run in separate rounds so that what one kernel declares excuses no other.
        """
        rounds = {}
        for waivers in dict.fromkeys(self.waivers.values()):
            names = [name for name in self.kernels if name == self.reference or self.waivers[name] == waivers]
            if len(names) > 1:
                rounds[waivers] = names
        return rounds

    def _maker(self, name: str, model: Model) -> Callable[[], Kernel]:
        spec = self.kernels[name]
        native = self.native
        if native and self.waivers[name].any_order and not takes_native(spec):
            native = (
                False  # it has only its own order of simultaneous events, so it need not be asked for that
            )
        return kernel_maker(spec, model, native=native)

    def _start(self, makers: Makers) -> AbstractContextManager[list[Trajectory]]:
        if self.workers == 1:
            return local_trajectories(makers)
        from worldviews.harness.compare.workers import worker_trajectories

        return worker_trajectories(makers, self.workers)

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
        # A brief verdict on kernels that must be identical needs only the reference's audit.
        audits_all = not brief or self.native or bool(waivers)
        makers = {
            name: partial(
                KernelTrajectory,
                name,
                self._maker(name, model),
                model,
                replication,
                timeout=self.timeout,
                waivers=waivers,
                built_in=name in self.built_in,
                native=self.native,
                audit=self.audit and (audits_all or name == self.reference),
                cost=self.cost,
                traced=not brief,
                most_records=most_records,
            )
            for name in names
        }
        # Waivers may hide records from the grading, but the statistics that are shown must count them all.
        unwaived_statistics = None
        if waivers.hides and not brief:
            unwaived_statistics = Statistics(model, replication=replication)
            sinks = [*sinks, unwaived_statistics]
        with open_trajectories(makers, model.until, self.built_in, self._start) as trajectories:
            trajectories[names.index(self.reference)].sinks += sinks
            if brief and self.native:
                outcome = read_without_grading(trajectories)
            else:
                # A brief verdict needs states and statistics only if a grade below identical can pass.
                measured = model if waivers.any_order or not brief else None
                outcome = grade_trajectories(
                    trajectories, Names.of(model), measured, waivers, replication=replication
                )
        raise_shared_refusal(trajectories, outcome.pairs, self.native)

        for name, run in outcome.runs.items():
            stats = run.stats
            if unwaived_statistics and name == self.reference and not run.failure:
                stats = unwaived_statistics.summary()
            if stats is not None:
                outcome.runs[name] = replace(run, stats={"model": model.name, "seed": model.seed, **stats})
        return outcome


def _named(kernels: Iterable[KernelSpec] | str) -> dict[str, KernelSpec]:
    """The kernels under distinct names, with `event` added if they need a reference.

    They need one if none is built in: outside kernels that all stopped early, or all wrote nothing, would
    agree. A single class, given as such or as `module:Class`, is also compared with `event`.
    """
    if isinstance(kernels, str):
        kernels = [name.strip() for name in _LISTED_KERNEL.findall(kernels) if name.strip()]
    if isinstance(kernels, type):
        name = kernel_name(kernels)
        problem = f"must be a list of kernels; to compare this one with event, write [{name}]"
        raise bad_value(name, problem, "kernels")
    if not isinstance(kernels, Iterable):
        raise bad_value(kernels, "must be a list of kernels, each a name or a class", "kernels")
    specs: list[KernelSpec] = list(kernels)
    lone_class = len(specs) == 1 and (not isinstance(specs[0], str) or ":" in specs[0])
    if lone_class or (specs and not any(map(is_built_in, specs))):
        specs.insert(0, "event")
    if len(specs) < 2:
        raise bad_value(
            [kernel_name(spec) for spec in specs], "a comparison needs two; add another", "kernels"
        )
    named: dict[str, KernelSpec] = {}
    for position, spec in enumerate(specs, 1):
        name = kernel_name(spec)
        if name in named:
            name = f"{name} #{position}"
        named[name] = spec
    return named
