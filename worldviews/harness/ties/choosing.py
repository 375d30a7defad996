"""The three-phase kernel with a choice wherever several timed steps are due together."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from worldviews.engines.base import NEVER, STEPS_PER_BEAT, Stop, failure, horizon
from worldviews.engines.three_phase import Bound, ThreePhaseEngine
from worldviews.harness.ties.programs import choosing_program
from worldviews.kernels import kernel_maker
from worldviews.kernels.three_phase import ThreePhaseKernel
from worldviews.programs import Programs
from worldviews.runner import Runnable

# From the time in ticks and the tied steps, in the model's order, the position of the one to take.
Chooser = Callable[[float, list[Bound]], int]


class ChoosingEngine(ThreePhaseEngine):
    """Asks `choose` at every tie. Without it, `run` does nothing, and the caller uses `settle` and `take`."""

    def __init__(self, choose: Chooser | None):
        super().__init__()
        self._choose = choose
        self._due: list[tuple[int, Bound]] = []  # out of the calendar, with their bookings
        self._steps = 0

    def run(self, until: float | None = None, stop: Stop | None = None) -> None:
        try:
            while self._choose is not None and (tied := self.settle(until, stop)):
                self.take(tied[self._choose(self.now, tied)])
        except Exception as error:
            raise failure(error, self.now, "a step") from error

    def settle(self, until: float | None, stop: Stop | None) -> list[Bound]:
        """Go on to the next tie and return its steps; at the end of the run, none."""
        while True:
            due = self._due_now()
            silent = [bound for bound in due if bound.name == "lose_patience"]  # no step of the rules
            if silent or len(due) == 1:
                for bound in silent or due:
                    self.take(bound)
            elif due:
                return due
            elif ready := next((c for c in self.conditionals if c.test(c.subject)), None):
                ready.action(ready.subject)
                self._count_step()
            else:
                while self._entries[0][2] != self._entries[0][3].booking:
                    self._pop(self._entries)
                if self._entries[0][0] > horizon(until) or (stop is not None and stop()):
                    return []
                self.now = self._entries[0][0]

    def take(self, bound: Bound) -> None:
        bound.booking, bound.time = 0, NEVER
        bound.action(bound.subject)
        self._count_step()

    def _due_now(self) -> list[Bound]:
        while self._entries[0][0] == self.now:
            self._due.append(self._pop(self._entries)[2:])
        self._due = [(booking, bound) for booking, bound in self._due if booking == bound.booking]
        return sorted((bound for _, bound in self._due), key=lambda bound: bound.rank)

    def _count_step(self) -> None:
        self._steps += 1
        if self._steps % STEPS_PER_BEAT == 0 and self.heartbeat is not None:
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
        return choosing_program(model, choose)
    return kernel_maker(ChoosingKernels(choose), model)()


def step_name(bound: Bound | str) -> str:
    """Such as `finish cut 2` or `arrive parts`. A program's steps come as their names."""
    return bound if isinstance(bound, str) else f"{bound.name} {bound.subject!r}"
