"""Runs that ask a `Chooser` which step to take wherever several timed steps are due together.

A model runs on the three-phase kernel, whose Bs are exactly the timed steps of the rules. A program runs on
its own engine, with the chooser as that engine's tie-breaker.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from worldviews.engines.activity import Activity
from worldviews.engines.base import STEPS_PER_BATCH, Stop, finite_end, located_error
from worldviews.engines.three_phase import Bound, ThreePhaseEngine
from worldviews.kernels import kernel_maker
from worldviews.kernels.three_phase import ThreePhaseKernel
from worldviews.programs import Programs
from worldviews.programs.definition import describe_arguments
from worldviews.runner import Runnable

# A model's tied step is a B. A program's is known by its name alone.
Step = Bound | str
# A chooser is given the engine's time and the tied steps in the model's order. It returns the position of
# the one to take.
Chooser = Callable[[float, list[Any]], int]

# This B only notes that a job's patience is over. It is no step of the rules, so its order is no choice.
_BOOKKEEPING = "lose_patience"


class ChoosingEngine(ThreePhaseEngine):
    """A three-phase engine that can pause at each tie, so that a search can save the run there.

    With a chooser, `run` asks it at every tie. Without one, `run` does nothing, and the caller drives the
    engine by `run_to_tie` and `take`.
    """

    def __init__(self, choose: Chooser | None):
        super().__init__()
        self._choose = choose
        self._due: list[tuple[int, Bound]] = []  # the Bs due now, taken from the calendar with their bookings
        self._steps = 0

    def run(self, until: float | None = None, stop: Stop | None = None) -> None:
        if self._choose is None:
            return
        try:
            while tied := self.run_to_tie(until, stop):
                self.take(tied[self._choose(self.now, tied)])
        except Exception as error:
            raise located_error(error, self.now, "a step") from error

    def run_to_tie(self, until: float | None, stop: Stop | None) -> list[Bound]:
        """Go on to the next tie and return its steps. At the end of the run there are none."""
        while True:
            due = self._due_now()
            bookkeeping = [bound for bound in due if bound.name == _BOOKKEEPING]
            if bookkeeping:
                for bound in bookkeeping:
                    self.take(bound)
            elif len(due) > 1:
                return due
            elif due:
                self.take(due[0])
            elif self._try_cs():
                self._count_step()
            else:
                time = self._next_time()
                if time > finite_end(until) or (stop is not None and stop()):
                    return []
                self.now = time

    def take(self, bound: Bound) -> None:
        """Run one of the Bs that are due."""
        self._run_b(bound)
        self._count_step()

    def _due_now(self) -> list[Bound]:
        while self._entries[0][0] == self.now:
            _, _, booking, bound = self._pop(self._entries)
            self._due.append((booking, bound))
        # A B that has run or been cancelled no longer has the same booking.
        self._due = [(booking, bound) for booking, bound in self._due if booking == bound.booking]
        return sorted((bound for _, bound in self._due), key=lambda bound: bound.rank)

    def _count_step(self) -> None:
        self._steps += 1
        if self._steps % STEPS_PER_BATCH == 0 and self.heartbeat is not None:
            self.heartbeat()


@dataclass
class ChoosingKernels:
    """A factory of three-phase kernels that ask `choose` at every tie."""

    choose: Chooser | None
    name = "three-phase"
    features = ThreePhaseKernel.features

    def __call__(self) -> ThreePhaseKernel:
        kernel = ThreePhaseKernel()
        kernel.engine = ChoosingEngine(self.choose)
        return kernel


def choosing(model: Runnable, choose: Chooser) -> Any:
    """A kernel for a model, or a run of a program, that asks `choose` at every tie."""
    if isinstance(model, Programs):
        return _choosing_program(model, choose)
    return kernel_maker(ChoosingKernels(choose), model)()


def _choosing_program(programs: Programs, choose: Chooser) -> Any:
    first = next(iter(programs.programs))
    execution = programs.maker(first)()
    engine = execution.engine

    def break_tie(tied: list[Any]) -> int:
        return choose(engine.now, [_name_in_program(step) for step in tied])

    engine.tie_breaker = break_tie
    return execution


def _name_in_program(step: Any) -> str:
    """An engine gives a notice, a B or an activity, or else the name of a time cell or a timer."""
    if isinstance(step, str):
        return step
    if isinstance(step, Activity):
        return step.name
    return f"{step.name} {describe_arguments(step.subject)}".strip()


def step_name(step: Step) -> str:
    """Such as `finish cut 2` or `arrive parts`."""
    return step if isinstance(step, str) else f"{step.name} {step.subject!r}"
