"""Runs a simulation in which a function, the *chooser*, decides the order of simultaneous steps.

A *tie* is a point in a run at which several timed steps are due at once. At each tie the chooser picks the
step to take next. The rest of this package tries different orders by passing different choosers to
`kernel_with_chooser`, which handles two kinds of simulation:

- A `Model` runs on the three-phase kernel, with a `ChoosingEngine` in place of the usual engine. That kernel
  suits the purpose because it keeps the timed steps, or *Bs* (class `Bound`), apart from the conditional
  steps, or *Cs*. Only the Bs are reordered.
- A *program*, which is a simulation written in Python, runs on its own engine. Every engine has a hook for
  ordering tied steps, `tie_breaker`, and the chooser is attached there.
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

# A model's tied steps reach the chooser as Bs, and a program's as their names.
Step = Bound | str
# A chooser is called with the engine's time and a list of the tied steps, and returns the position of the
# step to take. The list is in the simulation's usual order, so always returning 0 gives an ordinary run.
Chooser = Callable[[float, list[Any]], int]

# The B of this name only notes that a job's patience has run out. The job leaves in a C, after all the Bs of
# the instant. The place of this B among the others thus makes no difference, so no chooser is asked about it.
_PATIENCE_B = "lose_patience"


def kernel_with_chooser(model: Runnable, choose: Chooser) -> Any:
    """Return a kernel that is good for one run of `model`, and that asks `choose` at every tie.

    For a program the result is an `Execution`, which can be passed wherever a kernel is expected.
    """
    if isinstance(model, Programs):
        return _execution_with_chooser(model, choose)
    make_kernel = kernel_maker(ChoosingKernels(choose), model)
    return make_kernel()


def step_name(step: Step) -> str:
    """Return a name such as `arrive parts`, or `finish cut 2` for server 2 of the station `cut`."""
    return step if isinstance(step, str) else f"{step.name} {step.subject!r}"


# Models


@dataclass
class ChoosingKernels:
    """A factory of three-phase kernels that ask `choose` at every tie.

    If `choose` is `None`, a kernel's `run` only sets the model up, and the caller then drives its engine.
    """

    choose: Chooser | None
    # The runner reads a factory's name, and the features of a model that its kernels support.
    name = "three-phase"
    features = ThreePhaseKernel.features

    def __call__(self) -> ThreePhaseKernel:
        kernel = ThreePhaseKernel()
        kernel.engine = ChoosingEngine(self.choose)
        return kernel


class ChoosingEngine(ThreePhaseEngine):
    """A three-phase engine that pauses at each tie until it is told which B to take.

    With a chooser, `run` asks the chooser at every tie. Without a chooser, `run` does nothing, and the caller
    calls `run_to_tie` and `take` by turns. A search does so in order to save the run at each tie.
    """

    def __init__(self, choose: Chooser | None):
        super().__init__()
        self._choose = choose
        # The Bs that are due now and have been taken out of the calendar, each as (booking number, B).
        self._due: list[tuple[int, Bound]] = []
        self._steps_taken = 0

    def run(self, until: float | None = None, stop: Stop | None = None) -> None:
        if self._choose is None:
            return
        try:
            while tied := self.run_to_tie(until, stop):
                position = self._choose(self.now, tied)
                self.take(tied[position])
        except Exception as error:
            # The kernel expects its engine to wrap any error in a `SimulationError` that gives the time.
            raise located_error(error, self.now, "a step") from error

    def run_to_tie(self, until: float | None, stop: Stop | None) -> list[Bound]:
        """Run on to the next tie and return its Bs, or return an empty list if the run ends first.

        The run ends when nothing more is due by the time `until`, or when `stop()` is true after an instant.
        """
        while True:
            due = self._due_now()
            patience_bs = [bound for bound in due if bound.name == _PATIENCE_B]
            if patience_bs:
                for bound in patience_bs:
                    self.take(bound)
            elif len(due) > 1:
                return due
            elif len(due) == 1:
                self.take(due[0])
            elif self._try_cs():  # This runs the first C that can start, and returns whether there was one.
                self._count_step()
            else:  # Nothing more can happen in this instant, so the clock moves on to the next B.
                next_time = self._next_time()  # infinite if no B is booked
                is_past_end = next_time > finite_end(until)  # An infinite time is past even an open end.
                if is_past_end or (stop is not None and stop()):
                    return []
                self.now = next_time

    def take(self, bound: Bound) -> None:
        """Run one of the Bs that are due."""
        self._run_b(bound)
        self._count_step()

    def _due_now(self) -> list[Bound]:
        """Return the Bs that are still to run at the present time, in their usual order."""
        # The base class keeps the calendar as a heap of (time, rank, booking number, B), which ends with an
        # entry that is never due.
        calendar = self._entries
        while calendar[0][0] == self.now:
            _, _, booking, bound = self._pop(calendar)
            self._due.append((booking, bound))
        # A B's `booking` changes when the B runs or is cancelled, so this drops all such Bs.
        self._due = [(booking, bound) for booking, bound in self._due if booking == bound.booking]
        return sorted((bound for _, bound in self._due), key=lambda bound: bound.rank)

    def _count_step(self) -> None:
        """Call `heartbeat` after each batch of steps, so that the kernel can flush its log."""
        self._steps_taken += 1
        if self._steps_taken % STEPS_PER_BATCH == 0 and self.heartbeat is not None:
            self.heartbeat()


# Programs


def _execution_with_chooser(programs: Programs, choose: Chooser) -> Any:
    """Prepare one run of the program in `programs`, a collection that the caller has narrowed to one."""
    program_name = next(iter(programs.programs))
    make_execution = programs.maker(program_name)
    execution = make_execution()
    engine = execution.engine

    def break_tie(tied: list[Any]) -> int:
        return choose(engine.now, [_name_in_program(step) for step in tied])

    engine.tie_breaker = break_tie
    return execution


def _name_in_program(step: Any) -> str:
    """Return the name of a step that an engine has passed to its `tie_breaker`."""
    if isinstance(step, str):  # The engine has already named the step, as it does a process's timer.
        return step
    if isinstance(step, Activity):
        return step.name
    # The step is a scheduled event or a B, whose `subject` holds the arguments for its routine.
    return f"{step.name} {describe_arguments(step.subject)}".strip()
