"""Checks that a program's results are repeatable, by running one of its replications again.

A *program* is a simulation written in Python. Unlike a model file, it can depend on any module or file, and
can keep state from one run to the next. So the only way to tell that it has changed, or does not repeat, is
to run it and compare the figures. A simulation runs a program if its `model` is a `Programs`.

An experiment makes two checks, and both do nothing for a model file:

- `refuse_if_program_changed` comes before resuming from a *journal*, the file of stored replications.
- `warn_unless_repeatable` comes after the experiment has run.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import NamedTuple

from worldviews.errors import ModelError, quote_value
from worldviews.experiments.journal import START_AFRESH, Journal, RunId
from worldviews.programs import Programs
from worldviews.runner import Runnable, Simulation
from worldviews.stats.statistics import flatten
from worldviews.support.files import warn_user
from worldviews.support.rounding import nearly_equal
from worldviews.support.workers import ordered_map

Figures = Mapping[str, float | None]  # a replication's statistics by path, such as `wait.mean`


class _Rerun(NamedTuple):
    """A replication to run again, and the figures that it gave before."""

    simulation: Simulation
    replication: int
    expected: Figures
    times: int = 1  # how often to run it


class _Difference(NamedTuple):
    """A rerun that did not give its expected figures."""

    description: str
    drew_globally: bool  # whether it drew from `random` or `numpy.random`
    rerun: _Rerun
    figures: Figures  # what it gave instead


def _first_difference(rerun: _Rerun) -> _Difference | None:
    """Carry out a rerun, and return the first figure that differs, or `None` if all are as expected."""
    for _ in range(rerun.times):
        execution = rerun.simulation.new_kernel()  # one run of the program, kept to ask later how it drew
        figures = flatten(rerun.simulation.measure(replication=rerun.replication, kernel=execution))
        for path, value in figures.items():
            if path in rerun.expected and not nearly_equal(value, rerun.expected[path]):
                description = (
                    f"replication {rerun.replication} gave {path} = {quote_value(rerun.expected[path])}, "
                    f"and gives {quote_value(value)} when it is run again"
                )
                return _Difference(description, execution.drew_globally, rerun, figures)
    return None


def refuse_if_program_changed(
    variants: Sequence[Simulation], journal: Journal, executor: Executor | None
) -> None:
    """Raise `ModelError` unless each variant still gives the figures of its last stored replication.

    `variants` are the versions of the program in the experiment, such as one for each value in a sweep.
    """
    if not isinstance(variants[0].model, Programs):
        return
    # The ids are sorted, so each variant's highest replication overwrites its earlier ones.
    last_by_variant: dict[int, RunId] = {run_id.variant: run_id for run_id in sorted(journal.stored)}
    reruns = [
        _Rerun(variants[run_id.variant], run_id.replication, journal.stored[run_id].statistics)
        for run_id in last_by_variant.values()
    ]
    with closing(ordered_map(_first_difference, reruns, executor)) as differences:
        difference = next((found for found in differences if found is not None), None)
    if difference is None:
        return
    causes = (
        "The program or something that it reads has changed, or it keeps state between runs, "
        "or it draws from a generator that the run does not seed"
    )
    # A journal that has digests (hashes) of the program's code was begun by release 0.2.0. That release also
    # stored the runs of programs that never repeat their figures, and such a journal must still open.
    if journal.has_code_digests:
        if reason := _why_uncheckable(difference, executor):
            warn_user(
                f"{journal.name} cannot be checked against the program, since {reason}; "
                "if it ran on workers, or the program has changed, start afresh"
            )
            return
        if any(variant.model.warmup for variant in variants):
            causes += ", or the figure is one that release 0.2.0 failed to reset at the warm-up"
    raise ModelError(
        f"cannot be resumed, since {difference.description}. {causes}; {START_AFRESH}", file=journal.name
    )


def _why_uncheckable(difference: _Difference, executor: Executor | None) -> str | None:
    """Say why an unchanged program could differ from a journal of release 0.2.0, or return `None`."""
    if difference.drew_globally:
        return "release 0.2.0 did not seed random and numpy.random"
    # Run the replication once more, and compare it with the rerun instead of with the journal.
    rerun = difference.rerun
    if _repeat(rerun.simulation, rerun.replication, difference.figures, executor) is not None:
        return "it gives other figures each time that a replication is run"
    return None


def _repeat(
    simulation: Simulation, replication: int, figures: Figures, executor: Executor | None
) -> _Difference | None:
    """Run a replication again, and say how it differs from `figures`, if it does."""
    # A worker may get a fresh copy of the program with each task, which would hide any state that the program
    # keeps between runs. So on a worker, run the replication twice within one task.
    rerun = _Rerun(simulation, replication, figures, times=1 if executor is None else 2)
    (difference,) = ordered_map(_first_difference, [rerun], executor)  # on a worker, if there are any
    return difference


def warn_unless_repeatable(
    simulation: Simulation, replication: int, figures: Figures, executor: Executor | None
) -> None:
    """Run a replication of a program again, and warn unless it gives the same `figures` as it just did.

    Also warn of any figures that the experiment has left out.
    """
    if not isinstance(simulation.model, Programs):
        return
    difference = _repeat(simulation, replication, figures, executor)
    if difference is not None:
        warn_user(
            f"the program {simulation.name} keeps state between runs, or draws from a generator that the run "
            f"does not seed: {difference.description}. Make every statistic, counter and list inside the "
            "program, and take generators from streams"
        )
    _warn_of_late_figures(simulation, figures)


def _warn_of_late_figures(simulation: Simulation, figures: Figures) -> None:
    """Warn of figures that the program creates only during a run.

    A program's function normally builds the simulation and returns, and the run begins only then. An
    experiment lists its figures at that point, so it leaves out any that the run creates later.
    """
    known = flatten(simulation.new_kernel().summary_without_running(simulation.model))
    late = [path for path in figures if path not in known]
    if late:
        warn_user(
            f"the program {simulation.name} adds figures such as {late[0]} to its result during the run, and "
            "the experiment leaves them out; make the resource or statistic before the program returns, or "
            "return a function that reads the figure at the end"
        )


def same_figures_note(model: Runnable) -> str:
    """Return the note for an experiment whose replications all gave the same figures."""
    same = "Every replication gave the same figures."
    if not isinstance(model, Programs):
        return same
    advice = "draw from streams, or from random or numpy.random without seeding them"
    if any("seed" in program.parameters for program in model.programs.values()):
        return (
            f"{same} The likely cause is the program's own parameter seed, which is the same in every "
            f"replication; {advice}."
        )
    return f"{same} If the program is meant to be random, it probably sets a seed of its own; {advice}."
