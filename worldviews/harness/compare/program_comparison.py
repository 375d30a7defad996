"""Compares programs, which are models written by hand in Python, for `compare`.

`ProgramComparison.run` has two stages. It first grades the programs by their records, as kernels are graded.
It then grades each pair again by the statistics that the two programs return under the same names.

A program returns a tree of named statistics. Each leaf is a bare number, or a table of *figures* such as a
mean and a maximum. There are tables for a *tally*, which summarises observations, and for a *level*, which
summarises a quantity over time. If the user allows times to differ by a tolerance, each figure gets a
*slack*: the most by which such differences could change it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from hashlib import blake2b
from typing import Any

from worldviews.errors import KeyPath, ModelError, bad_value, key_path
from worldviews.harness.compare.figures import SD_SLACK_FACTOR, Figure, differing_figures
from worldviews.harness.compare.grading import grade_trajectories
from worldviews.harness.compare.trajectories import (
    TIMEOUT,
    RunningTrajectory,
    Trajectory,
    checked_timeout,
    open_trajectories,
    raise_shared_refusal,
)
from worldviews.harness.compare.verdict import Cause, KernelRun, Pair, Verdict
from worldviews.harness.waivers import Grade, Waivers
from worldviews.kernels import WORLD_VIEWS
from worldviews.programs import Programs
from worldviews.runner import Simulation
from worldviews.stats.returned import returned_statistics
from worldviews.trace.recorder import Sink


@dataclass(frozen=True)
class ProgramComparison:
    """The programs to compare, and the options of `compare`. Make it with `of`, and then `run` it."""

    kernels: tuple[str, ...]
    """The names of the programs, which take the place of kernels in the verdict."""
    waivers: Waivers
    """The differences that the user allows, such as a tolerance."""
    cost: bool
    timeout: float | None

    @classmethod
    def of(
        cls,
        programs: Programs,
        kernels: Any,
        asked: Mapping[str, Any],
        *,
        native: bool = False,
        audit: bool = False,
        cost: bool = False,
        timeout: float | None = TIMEOUT,
        workers: int = 1,
    ) -> "ProgramComparison":
        """Validate the options of `compare`. `asked` has the waivers by name; `None` means "not given"."""
        waivers = Waivers.of(**asked)
        if workers != 1:
            raise bad_value(
                workers, "cannot share one run of programs; compare several replications", "workers"
            )
        if audit:
            problem = "checks the rules that only a model file declares; leave it out for programs"
            raise ModelError(problem, ("audit",))
        chosen = _chosen_programs(programs, kernels)
        for name in chosen.programs:
            # This raises `ModelError` if the program cannot run as asked, before any run has begun.
            Simulation(chosen, name, native)
        return cls(tuple(chosen.programs), waivers, cost, checked_timeout(timeout))

    @property
    def waived(self) -> dict[str, Waivers]:
        """The waivers under each program's name, or an empty dict if there are no waivers."""
        return dict.fromkeys(self.kernels, self.waivers) if self.waivers else {}

    def run(self, programs: Programs, replication: int = 0) -> Verdict:
        """Return the verdict on one replication."""
        programs = programs.only(*self.kernels)
        makers = {
            name: partial(
                ProgramTrajectory, name, programs, replication, timeout=self.timeout, cost=self.cost
            )
            for name in self.kernels
        }
        with open_trajectories(makers, programs.until) as trajectories:
            time_hashes = {trajectory.name: _start_hashing_times(trajectory) for trajectory in trajectories}
            runs, pairs, first_difference = grade_trajectories(
                trajectories, programs.names, model=None, waivers=self.waivers, may_be_empty=False
            )
        # If all the programs stopped with a `ModelError` about the same key, it is raised and not graded.
        raise_shared_refusal(trajectories, pairs, native=False)
        # The waiver `events` lists the kinds of record to compare. Programs name their kinds as they run, so
        # that list can be validated only now.
        self.waivers.check_events(programs.names.events)
        for trajectory in trajectories:
            runs[trajectory.name] = replace(runs[trajectory.name], stats=trajectory.report().stats)

        regraded = []
        for pair in pairs:
            # If all the times are equal, a tolerance in time cannot excuse a difference in the statistics.
            same_times = time_hashes[pair.first].digest() == time_hashes[pair.second].digest()
            tolerance = 0.0 if same_times else self.waivers.tolerance
            regraded.append(_regraded_by_statistics(pair, runs, tolerance))
        return Verdict(
            programs.name, runs, tuple(regraded), first_difference, seed=programs.seed, of_programs=True
        )


def _chosen_programs(programs: Programs, kernels: Any) -> Programs:
    """Return the programs that the argument `kernels` of `compare` selects."""
    listed: Iterable[Any] = kernels.split(",") if isinstance(kernels, str) else kernels
    if not isinstance(listed, Iterable):
        problem = "must be a list; to compare programs, write compare([first, second])"
        raise bad_value(kernels, problem, "kernels")
    specs = [spec.strip() if isinstance(spec, str) else spec for spec in listed if spec]
    is_default = tuple(specs) == WORLD_VIEWS  # the default of `compare`, which here means all the programs
    chosen = programs if is_default else programs.only(*specs)
    if len(chosen.programs) < 2:
        problem = "a comparison needs two programs; write the model in another world view too"
        raise bad_value(list(chosen.programs), problem).in_file(programs.file)
    return chosen


def _start_hashing_times(trajectory: Trajectory) -> blake2b:
    """Return a hash that will be updated with the times of the trajectory's records as they are read."""
    time_hash = blake2b()
    trajectory.sinks.append(lambda chunk: time_hash.update(chunk.time.tobytes()))
    return time_hash


def _regraded_by_statistics(pair: Pair, runs: Mapping[str, KernelRun], tolerance: float) -> Pair:
    """Return the pair, which was graded by its records alone, with a grade that allows for its statistics.

    If the statistics differ, the grade is DIFFERENT. If they agree but the records do not, it is
    SAME_STATISTICS.
    """
    first_summary, second_summary = runs[pair.first].stats, runs[pair.second].stats
    if first_summary is None or second_summary is None:  # a program has failed
        return pair
    first = shared_figures(first_summary, second_summary, tolerance)
    second = shared_figures(second_summary, first_summary, tolerance)
    differing = differing_figures(first, second)
    compared_count = len(first.keys() | second.keys())
    pair = replace(pair, moved=differing, figures=compared_count)
    if differing:
        return replace(pair, grade=Grade.DIFFERENT)
    # Figures that are all zero or missing would agree whatever the programs did.
    has_observations = any(figure.value for figure in first.values())
    if pair.grade != Grade.IDENTICAL and has_observations:
        advice = (*pair.advice, "If that is close enough, --accept same_statistics passes it.")
        return replace(pair, grade=Grade.SAME_STATISTICS, explanation=None, advice=advice)
    return pair


class ProgramTrajectory(RunningTrajectory):
    """One run of the program called `name`, read a chunk of records at a time.

    With `cost`, the work of its engine is counted.
    """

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
        self._replication = replication
        self._counts_work = cost
        # `_run` fills these in.
        self._kernel: Any = None  # the object that runs the program, and holds its engine and its log
        self._work_counts: Any = None
        self._summary: dict[str, Any] | None = None

    def _run(self, sink: Sink) -> None:
        self._kernel = self._simulation.new_kernel()
        if self._counts_work:
            from worldviews.harness.compare.cost import start_counting

            read_counts = start_counting(self._kernel)
        self._summary = self._simulation.measure([sink], self._replication, kernel=self._kernel)
        if self._counts_work:
            self._work_counts = read_counts()

    def sign_of_life(self) -> object:
        """Return a value that keeps changing while the run makes progress. The timeout watches this value."""
        if self._kernel is None:
            return None
        # The clock is included because a program may run for a long time without writing a record.
        return self._kernel.engine.now, len(self._kernel.system.log)

    def fail(self, cause: Cause, message: str, index: int | None = None) -> None:
        # `refusal` is the `ModelError` that ended the run, if any. The usual message, "refused the model",
        # does not suit a program, which is its own model. It becomes "stopped at time 3, in ...".
        if self.refusal:
            message = f"stopped {self.refusal.problem}"
        super().fail(cause, message, index)

    def report(self) -> KernelRun:
        summary = None if self.failure else self._summary
        return replace(super().report(), stats=summary, cost=self._work_counts)


def shared_figures(own: Mapping[str, Any], other: Mapping[str, Any], tolerance: float) -> dict[str, Figure]:
    """Return the figures of those statistics in `own` whose names `other` also uses, such as "wait.mean".

    `own` and `other` are the summaries of two runs, which hold the returned tree under "statistics".

    A name is shared even if the two runs give it different shapes. Say "wait" is a tally in one run, and a
    bare number or a group of statistics in the other. Its figures are still returned, so that the comparison
    reports the mismatch.
    """
    other_leaves = {path for path, _ in returned_statistics(other["statistics"])}
    other_leaves_and_groups = {prefix for path in other_leaves for prefix in _prefixes(path)}
    figures: dict[str, Figure] = {}
    for path, statistic in returned_statistics(own["statistics"]):
        lies_under_other_leaf = not other_leaves.isdisjoint(_prefixes(path))
        if path in other_leaves_and_groups or lies_under_other_leaf:
            figures |= _figures_of(path, statistic, own, tolerance)
    return figures


def _prefixes(path: KeyPath) -> list[KeyPath]:
    """For the path ("desk", "wait"), return ("desk",) and ("desk", "wait")."""
    return [path[:depth] for depth in range(1, len(path) + 1)]


def _figures_of(
    path: KeyPath, statistic: Any, summary: Mapping[str, Any], tolerance: float
) -> dict[str, Figure]:
    """Return each number in the `statistic` at `path` as a `Figure`, which is a value with its slack."""
    if not isinstance(statistic, Mapping):
        # A bare integer is taken to be a count, which must be equal. Any other number may be a duration,
        # whose start and end may each be off by the tolerance.
        slack = 0 if isinstance(statistic, int) else 2 * tolerance
        return {key_path(path): Figure.with_slack(statistic, slack)}
    slacks = _slacks(statistic, summary, tolerance)
    figures: dict[str, Figure] = {}
    for key, value in statistic.items():
        if isinstance(value, list):  # the bins or the edges of a histogram, which get no slack
            figures |= {key_path((*path, key, index)): Figure(item) for index, item in enumerate(value)}
        else:
            figures[key_path((*path, key))] = Figure.with_slack(value, slacks.get(key, 0.0))
    return figures


def _slacks(statistic: Mapping[str, Any], summary: Mapping[str, Any], tolerance: float) -> dict[str, float]:
    """Return the slack of each figure of a tally or a level. A figure that is left out has none."""
    if not tolerance:
        return {}
    is_tally = "sd" in statistic
    if is_tally:
        error = 2 * tolerance  # an observation may be a duration, whose start and end may both be off
        return {
            "mean": error,
            "min": error,
            "max": error,
            "sd": error * SD_SLACK_FACTOR,  # the most by which such errors can change it
            "total": error * statistic["count"],
        }
    is_level = statistic.get("area") is not None and statistic["mean"] is not None
    if is_level:
        # Assume that the level changes at most once for each record, and by at most its whole range.
        # Moving one such change by the tolerance alters the area under the level by tolerance * range.
        area_slack = tolerance * summary["records"] * (statistic["max"] - statistic["min"])
        run_length = summary["end"] - summary["warmup"]
        return {"area": area_slack, "mean": area_slack / run_length if run_length > 0 else 0.0}
    return {}
