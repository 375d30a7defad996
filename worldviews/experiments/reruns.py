"""Checks a program by running one of its replications again.

A model file says all that bears on its results. A program can depend on any module or file, and can leave
something behind for its next run, so only its behaviour tells whether its replications belong together.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import NamedTuple

from worldviews.errors import ModelError, quote_value
from worldviews.experiments.journal import AFRESH, Journal, Key
from worldviews.programs import Programs
from worldviews.runner import Runnable, Simulation
from worldviews.stats.statistics import flatten
from worldviews.support.files import warn_user
from worldviews.support.rounding import nearly_equal
from worldviews.support.workers import ordered_map

Figures = Mapping[str, float | None]

_SAME = "Every replication gave the same figures."


class _Rerun(NamedTuple):
    """A replication that is to be run again, so many `times`, and the figures that it should give."""

    simulation: Simulation
    replication: int
    expected: Figures
    times: int = 1


class _Difference(NamedTuple):
    """A rerun that did not give its expected figures."""

    description: str
    drew_globally: bool  # whether it drew from `random` or `numpy.random`
    rerun: _Rerun
    figures: Figures  # what it gave instead


def _first_difference(rerun: _Rerun) -> _Difference | None:
    for _ in range(rerun.times):
        execution = rerun.simulation.new_kernel()
        figures = flatten(rerun.simulation.measure(replication=rerun.replication, kernel=execution))
        for path, value in figures.items():
            if path in rerun.expected and not nearly_equal(value, rerun.expected[path]):
                description = (
                    f"replication {rerun.replication} gave {path} = {quote_value(rerun.expected[path])}, "
                    f"and gives {quote_value(value)} when it is run again"
                )
                return _Difference(description, execution.drew_globally, rerun, figures)
    return None


def check_stored(variants: Sequence[Simulation], journal: Journal, executor: Executor | None) -> None:
    """Refuse a journal unless each variant of a program still gives its last stored replication."""
    if not isinstance(variants[0].model, Programs):
        return
    last_by_variant: dict[int, Key] = {key.variant: key for key in sorted(journal.stored)}
    reruns = [
        _Rerun(variants[key.variant], key.replication, journal.stored[key].statistics)
        for key in last_by_variant.values()
    ]
    with closing(ordered_map(_first_difference, reruns, executor)) as differences:
        difference = next(filter(None, differences), None)
    if difference is None:
        return
    causes = (
        "The program or something that it reads has changed, or it keeps state between runs, "
        "or it draws from a generator that the run does not seed"
    )
    if journal.has_digests:  # release 0.2.0 wrote it, and may have stored figures that cannot be repeated
        if reason := _why_uncheckable(difference, executor):
            warn_user(
                f"{journal.name} cannot be checked against the program, since {reason}; "
                "if it ran on workers, or the program has changed, start afresh"
            )
            return
        if any(variant.model.warmup for variant in variants):
            causes += ", or the figure is one that release 0.2.0 failed to reset at the warm-up"
    raise ModelError(
        f"cannot be resumed, since {difference.description}. {causes}; {AFRESH}", file=journal.name
    )


def _why_uncheckable(difference: _Difference, executor: Executor | None) -> str | None:
    """Why this difference need not mean that the program has changed, or `None` if it does.

    Release 0.2.0 resumed programs whose runs cannot be repeated, so its journals of them must still open.
    """
    if difference.drew_globally:
        return "release 0.2.0 did not seed random and numpy.random"
    rerun = difference.rerun
    if _repeat(rerun.simulation, rerun.replication, difference.figures, executor) is not None:
        return "it gives other figures each time that a replication is run"
    return None


def _repeat(
    simulation: Simulation, replication: int, figures: Figures, executor: Executor | None
) -> _Difference | None:
    """Run a replication again, and say how it differs from `figures`, if it does."""
    # A worker may get a fresh copy of the program with each task. It runs the replication twice,
    # since only then can state that the program keeps between runs show.
    rerun = _Rerun(simulation, replication, figures, times=1 if executor is None else 2)
    (difference,) = ordered_map(_first_difference, [rerun], executor)
    return difference


def check_repeats(
    simulation: Simulation, replication: int, figures: Figures, executor: Executor | None
) -> None:
    """Warn unless a replication of a program that has just given `figures` gives them again."""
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
    """An experiment estimates only the figures that a program has before it runs."""
    known = flatten(simulation.new_kernel().summary_without_running(simulation.model))
    late = [path for path in figures if path not in known]
    if late:
        warn_user(
            f"the program {simulation.name} adds figures such as {late[0]} to its result during the run, and "
            "the experiment leaves them out; make the resource or statistic before the program returns, or "
            "return a function that reads the figure at the end"
        )


def same_figures_note(model: Runnable) -> str:
    """What to say of an experiment whose replications all gave the same figures."""
    if not isinstance(model, Programs):
        return _SAME
    way_out = "draw from streams, or from random or numpy.random without seeding them"
    if any("seed" in one.parameters for one in model.programs.values()):
        return (
            f"{_SAME} The likely cause is the program's own parameter seed, which is the same in every "
            f"replication; {way_out}."
        )
    return f"{_SAME} If the program is meant to be random, it probably sets a seed of its own; {way_out}."
