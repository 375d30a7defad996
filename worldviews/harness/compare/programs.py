"""Compares hand-written programs by their records, as kernels are, and by the statistics they return."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from worldviews.errors import ModelError, refuse
from worldviews.harness.compare.figures import close
from worldviews.harness.compare.findings import Cause, KernelRun, Pair
from worldviews.harness.compare.running import RunningLane
from worldviews.kernels import WORLD_VIEWS
from worldviews.programs import Programs
from worldviews.runner import Simulation
from worldviews.stats.statistics import flatten
from worldviews.trace.recorder import Sink


def chosen_programs(programs: Programs, kernels: Any, *, native: bool, audit: bool) -> Programs:
    """Those that `kernels` name. The four world views, which are the default, stand for all."""
    if audit:
        raise ModelError(
            "checks the rules that only a model file declares; leave it out for programs", ("audit",)
        )
    listed: Iterable[Any] = kernels.split(",") if isinstance(kernels, str) else kernels
    if not isinstance(listed, Iterable):
        raise refuse(
            kernels, "must be a list; to compare programs, write compare([first, second])", "kernels"
        )
    specs = [spec.strip() if isinstance(spec, str) else spec for spec in listed if spec]
    chosen = programs if tuple(specs) == WORLD_VIEWS else programs.only(*specs)
    if len(chosen.programs) < 2:
        problem = "a comparison needs two programs; write the model in another world view too"
        raise refuse(list(chosen.programs), problem).in_file(programs.file)
    for name in chosen.programs:  # refused here rather than in a lane or by every worker
        chosen.maker(name, native=native)
    return chosen


class ProgramLane(RunningLane):
    def __init__(
        self,
        name: str,
        programs: Programs,
        replication: int = 0,
        *,
        timeout: float | None,
        cost: bool = False,
    ):
        super().__init__(name, self._run, timeout)
        self._simulation = Simulation(programs, name)
        self._replication, self._metered = replication, cost
        self._execution: Any = None
        self._cost: Any = None
        self._stats: dict[str, Any] | None = None

    def _run(self, sink: Sink) -> None:
        self._execution = self._simulation.new_kernel()
        if self._metered:
            from worldviews.harness.compare.cost import metered

            counts = metered(self._execution)
        self._stats = self._simulation.measure([sink], self._replication, on=self._execution)
        if self._metered:
            self._cost = counts()

    def written(self) -> object:
        # A program need not write records to be alive.
        return self._execution and (self._execution.engine.now, len(self._execution.system.log))

    def fail(self, cause: Cause, words: str, index: int | None = None) -> None:
        super().fail(cause, f"stopped {self.refusal.problem}" if self.refusal else words, index)

    def report(self) -> KernelRun:
        stats = None if self.failure else self._stats
        return replace(super().report(), stats=stats, cost=self._cost)


def with_statistics(pair: Pair, first: KernelRun, second: KernelRun, *, exact_times: bool) -> Pair:
    """The grade of two programs, given the statistics that both return under one name."""
    if first.stats is None or second.stats is None:
        return pair
    ours, theirs = flatten(first.stats), flatten(second.stats)
    # The end is left out: one view may have a last timer that does nothing.
    shared = {path: (ours[path], theirs[path]) for path in ours if path in theirs and path != "end"}
    moved = {path: both for path, both in shared.items() if not close(*both)}
    if pair.grade == "identical":
        return replace(pair, grade="different", moved=moved) if moved and exact_times else pair
    if any(ours[path] for path in shared) and not moved:
        advice = (*pair.advice, "If that is close enough, --accept same_statistics passes it.")
        return replace(pair, grade="same_statistics", explanation=None, advice=advice)
    return replace(pair, moved=moved)
