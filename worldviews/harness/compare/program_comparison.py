"""Compares hand-written programs by their records, as kernels are, and by the statistics they return."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from hashlib import blake2b
from typing import Any

from worldviews.errors import KeyPath, ModelError, bad_value, key_path
from worldviews.harness.compare.figures import SD_FACTOR, Figure, moved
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
    """What `Comparison` is for the kernels of a model. Make it with `of`, which validates."""

    kernels: tuple[str, ...]
    """The names of the programs."""
    waivers: Waivers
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
        """`kernels` name some of `programs`. The four world views, which are the default, stand for all."""
        waivers = Waivers.of(**asked)
        if workers != 1:
            raise bad_value(
                workers, "cannot share one run of programs; compare several replications", "workers"
            )
        if audit:
            problem = "checks the rules that only a model file declares; leave it out for programs"
            raise ModelError(problem, ("audit",))
        listed: Iterable[Any] = kernels.split(",") if isinstance(kernels, str) else kernels
        if not isinstance(listed, Iterable):
            problem = "must be a list; to compare programs, write compare([first, second])"
            raise bad_value(kernels, problem, "kernels")
        specs = [spec.strip() if isinstance(spec, str) else spec for spec in listed if spec]
        chosen = programs if tuple(specs) == WORLD_VIEWS else programs.only(*specs)
        if len(chosen.programs) < 2:
            problem = "a comparison needs two programs; write the model in another world view too"
            raise bad_value(list(chosen.programs), problem).in_file(programs.file)
        # Making a simulation refuses a program that cannot run as asked, before any run has begun.
        for name in chosen.programs:
            Simulation(chosen, name, native)
        return cls(tuple(chosen.programs), waivers, cost, checked_timeout(timeout))

    @property
    def waived(self) -> dict[str, Waivers]:
        """The programs for which anything is waived, and what."""
        return dict.fromkeys(self.kernels, self.waivers) if self.waivers else {}

    def run(self, programs: Programs, replication: int = 0) -> Verdict:
        """The verdict on one replication."""
        programs = programs.only(*self.kernels)
        makers = {
            name: partial(
                ProgramTrajectory, name, programs, replication, timeout=self.timeout, cost=self.cost
            )
            for name in self.kernels
        }
        with open_trajectories(makers, programs.until) as trajectories:
            digests = {trajectory.name: _digest_times(trajectory) for trajectory in trajectories}
            runs, pairs, first_difference = grade_trajectories(
                trajectories, programs.names, None, self.waivers, may_be_empty=False
            )
        raise_shared_refusal(trajectories, pairs, native=False)
        # Programs name their kinds of record as they run, so these are known only now.
        self.waivers.check_events(programs.names.events)
        for trajectory in trajectories:
            runs[trajectory.name] = replace(runs[trajectory.name], stats=trajectory.report().stats)

        graded = []
        for pair in pairs:
            # If the times are equal, the tolerance cannot excuse a difference in the statistics.
            same_times = digests[pair.first].digest() == digests[pair.second].digest()
            tolerance = 0.0 if same_times else self.waivers.tolerance
            graded.append(_with_statistics(pair, runs, tolerance))
        return Verdict(
            programs.name, runs, tuple(graded), first_difference, False, programs.seed, of_programs=True
        )


def _digest_times(trajectory: Trajectory) -> blake2b:
    """A digest that takes in the times of the trajectory's records as they are read."""
    digest = blake2b()
    trajectory.sinks.append(lambda records: digest.update(records.time.tobytes()))
    return digest


def _with_statistics(pair: Pair, runs: Mapping[str, KernelRun], tolerance: float) -> Pair:
    """Grade two programs again, given the statistics that both return under one name."""
    first, second = runs[pair.first].stats, runs[pair.second].stats
    if first is None or second is None:
        return pair
    ours = shared_figures(first, second, tolerance)
    theirs = shared_figures(second, first, tolerance)
    pair = replace(pair, moved=moved(ours, theirs), figures=len(ours.keys() | theirs.keys()))
    if pair.moved:
        return replace(pair, grade=Grade.DIFFERENT)
    has_observed = any(figure.value for figure in ours.values())
    if pair.grade != Grade.IDENTICAL and has_observed:
        advice = (*pair.advice, "If that is close enough, --accept same_statistics passes it.")
        return replace(pair, grade=Grade.SAME_STATISTICS, explanation=None, advice=advice)
    return pair


class ProgramTrajectory(RunningTrajectory):
    """One run of one program."""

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
        self._metered = cost
        self._execution: Any = None
        self._cost: Any = None
        self._stats: dict[str, Any] | None = None

    def _run(self, sink: Sink) -> None:
        self._execution = self._simulation.new_kernel()
        if self._metered:
            from worldviews.harness.compare.cost import metered

            counts = metered(self._execution)
        self._stats = self._simulation.measure([sink], self._replication, kernel=self._execution)
        if self._metered:
            self._cost = counts()

    def sign_of_life(self) -> object:
        if self._execution is None:
            return None
        # The clock counts too, since a program may run for long without writing a record.
        return self._execution.engine.now, len(self._execution.system.log)

    def fail(self, cause: Cause, words: str, index: int | None = None) -> None:
        super().fail(cause, f"stopped {self.refusal.problem}" if self.refusal else words, index)

    def report(self) -> KernelRun:
        stats = None if self.failure else self._stats
        return replace(super().report(), stats=stats, cost=self._cost)


def shared_figures(own: Mapping[str, Any], other: Mapping[str, Any], tolerance: float) -> dict[str, Figure]:
    """The figures of those statistics in the summary `own` whose names the summary `other` uses too.

    A name counts whatever it stands for there, so a tally here and a number there have different figures.
    """
    their_paths = {path for path, _ in returned_statistics(other["statistics"])}
    their_names = {name for path in their_paths for name in _prefixes(path)}
    figures: dict[str, Figure] = {}
    for path, statistic in returned_statistics(own["statistics"]):
        # The other may have a group where this has a statistic, or a statistic where this has a group.
        if path in their_names or their_paths.intersection(_prefixes(path)):
            figures |= _figures_of(path, statistic, own, tolerance)
    return figures


def _prefixes(path: KeyPath) -> list[KeyPath]:
    """The paths of the groups that hold `path`, and that path itself."""
    return [path[:depth] for depth in range(1, len(path) + 1)]


def _figures_of(path: KeyPath, statistic: Any, run: Mapping[str, Any], tolerance: float) -> dict[str, Figure]:
    """Each number in one statistic of a `run`, by its path, with each bin and edge of a histogram."""
    if not isinstance(statistic, Mapping):
        # A bare number may be a duration, and so gets the slack of one. A count must be equal.
        slack = 0 if isinstance(statistic, int) else 2 * tolerance
        return {key_path(path): Figure.within(statistic, slack)}
    slacks = _slacks(statistic, run, tolerance)
    figures: dict[str, Figure] = {}
    for key, value in statistic.items():
        if isinstance(value, list):
            figures |= {key_path((*path, key, index)): Figure(item) for index, item in enumerate(value)}
        else:
            figures[key_path((*path, key))] = Figure.within(value, slacks.get(key, 0.0))
    return figures


def _slacks(statistic: Mapping[str, Any], run: Mapping[str, Any], tolerance: float) -> dict[str, float]:
    """How far the figures of a statistic can move if each time is off by `tolerance`."""
    if not tolerance:
        return {}
    if "sd" in statistic:  # a tally, whose observations may be durations
        error = 2 * tolerance  # a duration has two ends
        return {
            "mean": error,
            "min": error,
            "max": error,
            "sd": error * SD_FACTOR,
            "total": error * statistic["count"],
        }
    if statistic.get("area") is not None and statistic["mean"] is not None:
        # A level is taken to change with each record at most, and by no more than its range.
        area = tolerance * run["records"] * (statistic["max"] - statistic["min"])
        length = run["end"] - run["warmup"]
        return {"area": area, "mean": area / length if length > 0 else 0.0}
    return {}
