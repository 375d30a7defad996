"""What every engine has besides its world view: running and halting, extension points, and checks.

A subclass supplies `_loop`, which is the world view's executive. `Engine` calls it for a batch of steps at a
time. Between batches it calls the heartbeat and looks for a loop in zero time, so a step pays for neither.

Where a step is run, a function kept in an attribute is first put in a local variable, as in
`action = bound.action`. Python takes longer over `bound.action(...)`.
"""

import dis
import inspect
import math
import numbers
import sys
from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import lru_cache
from itertools import pairwise, repeat
from traceback import walk_tb
from types import CodeType
from typing import TYPE_CHECKING, Any, TypeVar

from worldviews.errors import ModelError, SimulationError, bad_value

if TYPE_CHECKING:
    from worldviews.engines.base import Hooks

NEVER = math.inf
STEPS_PER_BATCH = 4096
SUSPENDS = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR

Routine = Callable[[Any], object]
Stop = Callable[[], object]
# A driver is called as `driver(advance, until, stop)`, where `advance(time, stop)` runs on through a time.
Driver = Callable[[Callable[..., None], float | None, Stop | None], None]
# A tie-breaker is given the tied steps in the model's order, and returns the position of the one to take.
TieBreaker = Callable[[list[Any]], int]
T = TypeVar("T")


class Outcome(Enum):
    """Why an engine's loop has returned."""

    FINISHED = auto()  # Nothing more is due by the end of the run.
    STOPPED = auto()  # The stop condition holds, or the model has called `halt`.
    UNFINISHED = auto()  # The loop has taken a whole batch of steps.


class Engine:
    """The frame round an engine's loop. Each world view advances time in its own way."""

    now: float

    def __init__(self) -> None:
        self.observer: Routine | None = None
        """Called after every step, with the notice, activity or event that ran."""
        self.heartbeat: Callable[[], object] | None = None
        """Called every few thousand steps."""
        self.instant_limit: float = 1_000_000
        """More steps than about this many in one instant are a loop in zero time."""
        self.halted = False
        """Whether `halt` has ended the latest run."""
        self.driver: Driver | None = None
        """If set, `run` leaves the running to it, so that it can pause on the way."""
        self.tie_breaker: TieBreaker | None = None
        """If set, it orders the timed steps that are due together, whatever their priorities."""
        self._hooks: Hooks | None = None
        self._running = False
        self._watched = False  # whether anyone is to be told of each step
        self._beat_time = -1.0
        self._beats_in_instant = 0

    def run(self, until: float | None = None, stop: Stop | None = None) -> None:
        """Run through time `until`, or until nothing is due, `stop()` holds as an instant ends, or `halt`.

        Afterwards `now` is `until`, unless there is none or the run was stopped or halted. It is then the
        time of the last step. Another call runs on from there.
        """
        checked_until(until, self.now)
        if stop is not None and not callable(stop):
            raise bad_value(stop, "must be a function, such as lambda: served >= 100", "stop")
        if self._running:
            raise SimulationError("the engine is already running; call run only from outside the model")
        self.halted = False
        if self.driver is None:
            self._advance(until, stop)
        else:
            self.driver(self._advance, until, stop)

    def halt(self) -> None:
        """End the run as soon as the present step is over, even if more is due in this instant."""
        if not self._running:
            raise SimulationError("there is no run to halt; call halt from inside the model")
        self.halted = True

    # What each world view supplies

    def _loop(self, last: float, stop: Stop | None) -> Outcome:
        """Take up to a batch of steps, none of them after time `last`."""
        raise NotImplementedError

    def _next_time(self) -> float:
        """The time of the earliest timer, or `NEVER`."""
        raise NotImplementedError

    def _place_of_error(self) -> str:
        """The step that was under way when the loop raised, as in `event arrive`."""
        raise NotImplementedError

    def _run_tied_instant(self, stop: Stop | None) -> Outcome:
        """Run the present instant, with its timed steps in the order that the tie-breaker gives."""
        raise NotImplementedError

    # Running

    def _advance(self, until: float | None, stop: Stop | None = None) -> None:
        end = checked_until(until, self.now)
        self._running = True
        self.halted = False
        try:
            if self.tie_breaker is None:
                outcome = self._run_through(finite_end(end), stop)
            else:
                outcome = self._run_by_instants(finite_end(end), stop)
        finally:
            self._running = False
        if outcome is Outcome.FINISHED and end < NEVER:
            self._move_clock(end)

    def _run_through(self, last: float, stop: Stop | None) -> Outcome:
        """Call the loop for batch after batch, until it has finished or stopped."""
        self._watched = self._wants_reports()
        self._beat_time = -1.0
        while True:
            try:
                outcome = self._loop(last, stop)
            except Exception as error:
                cause = self._cause_of(error)
                raise located_error(cause, self.now, self._place_of_error(), stop) from cause
            if self.halted:
                return Outcome.STOPPED
            if outcome is not Outcome.UNFINISHED:
                return outcome
            self._beat()

    def _move_clock(self, time: float) -> None:
        self.now = time

    def _cause_of(self, error: Exception) -> BaseException:
        return error

    # Ties

    def _run_by_instants(self, last: float, stop: Stop | None) -> Outcome:
        """Run an instant at a time, so that the steps of each can be put in order before it begins.

        What those steps then make possible, such as an event with no delay, keeps the model's own order.
        """
        instants = 0
        time = self.now
        while time <= last:
            self._move_clock(time)
            if self._run_tied_instant(stop) is Outcome.STOPPED:
                return Outcome.STOPPED
            instants += 1
            if instants % STEPS_PER_BATCH == 0 and self.heartbeat is not None:
                self.heartbeat()
            time = self._next_instant(last)
        return Outcome.FINISHED

    def _next_instant(self, last: float) -> float:
        return self._next_time()

    # Hooks and the observer

    def _attach(self, hooks: "Hooks") -> None:
        self._hooks = hooks

    def _wants_reports(self) -> bool:
        return self._hooks is not None or self.observer is not None

    def _report(self, step: Any) -> None:
        """Tell the hooks and the observer that `step` has run."""
        if self._hooks is not None:
            self._hooks.ran(step)
        if self.observer is not None:
            self.observer(step)

    # Between batches

    def _beat(self) -> None:
        """Call the heartbeat, and refuse to go on if the clock has stood still for too many steps."""
        if self.heartbeat is not None:
            self.heartbeat()
        if self.now == self._beat_time:
            self._beats_in_instant += 1
        else:
            self._beats_in_instant = 0
            self._beat_time = self.now
        if self._beats_in_instant * STEPS_PER_BATCH > self.instant_limit:
            raise SimulationError(
                f"at time {self.now:.15g}, in {self._place_of_loop()}: over {self.instant_limit:,.0f} steps "
                f"have run without time passing; {self._way_out_of_loop()}"
            )

    def _place_of_loop(self) -> str:
        """The step to blame for a loop in zero time."""
        return self._place_of_error()

    def _way_out_of_loop(self) -> str:
        return "give the loop a delay, or raise instant_limit"


def batch_of_steps() -> Iterator[None]:
    """What an engine's loop counts its steps with. It is faster than a `range`, which makes numbers."""
    return repeat(None, STEPS_PER_BATCH)


def do_nothing(subject: object) -> None:
    """The routine of a step that only holds a place and never runs, such as an event list's end marker."""


def chosen_order(tied: list[T], tie_breaker: Callable[[list[T]], int]) -> list[T]:
    """The `tied` steps in the order in which `tie_breaker` picks them, one at a time."""
    left = list(tied)
    order = []
    while len(left) > 1:
        order.append(left.pop(tie_breaker(left)))
    return order + left


def reporting_test(test: Routine, step: Any, hooks: "Hooks") -> Routine:
    """`test`, which is the condition of `step`, made to tell `hooks` each of its results."""

    def test_and_report(subject: Any) -> bool:
        held = bool(test(subject))
        hooks.tested(step, held)
        return held

    return test_and_report


def located_error(error: BaseException, now: float, place: str, stop: Stop | None = None) -> SimulationError:
    """`error` with the simulated time and the place where it happened, which may have been in `stop`."""
    stop_code = getattr(stop, "__code__", None)
    if any(frame.f_code is stop_code for frame, _ in walk_tb(error.__traceback__)):
        place = "the stop condition"
    if isinstance(error, ModelError):
        what = str(error)
    elif str(error):
        what = f"{type(error).__name__}: {error}"
    else:
        what = type(error).__name__
    return SimulationError(f"at time {now:.15g}, in {place}: {what}")


# Checks of what a model passes to an engine


def checked_delay(delay: float) -> float:
    """`delay` as a float, if it is a length of time."""
    try:
        if delay >= 0 and not isinstance(delay, bool):
            return float(delay)
    except (TypeError, ValueError, ArithmeticError):
        pass
    if callable(delay):
        raise SimulationError(f"the delay is {name_of(delay)} itself, not a number; call it to get one")
    raise SimulationError(f"the delay {delay!r} is not a number that is 0 or more")


def checked_priority(priority: float) -> float:
    """`priority`, if it is a finite number."""
    if type(priority) is int or (is_number(priority) and math.isfinite(priority)):
        return priority
    raise SimulationError(f"the priority {priority!r} is not a finite number")


def checked_until(until: float | None, now: float) -> float:
    """The last time to simulate, which is `NEVER` if there is none."""
    if until is None:
        return NEVER
    if not (is_number(until) and until >= now):
        raise bad_value(until, f"must be a time that is not before the present, {now:.15g}", "until")
    return float(until) if until <= sys.float_info.max else NEVER


def finite_end(until: float | None) -> float:
    """The last time to simulate. It is finite, so that a timer at `NEVER` lies beyond it."""
    return sys.float_info.max if until is None else min(until, sys.float_info.max)


def checked_routine(routine: Callable[..., object]) -> str:
    """The name of `routine`, if calling it will run it."""
    if not callable(routine):
        raise SimulationError(f"{routine!r} is not a function; pass the function itself, without calling it")
    code = getattr(routine, "__code__", None)
    if code is not None and code.co_flags & SUSPENDS:
        raise SimulationError(f"{name_of(routine)} yields or awaits, which only a process can do")
    return name_of(routine)


def check_condition(condition: Callable[[], object]) -> None:
    """Refuse a condition that could never hold."""
    name = checked_routine(condition)
    function = getattr(condition, "func", condition)  # of a functools.partial
    code = getattr(function, "__code__", None)
    if code is not None and code.co_name != "<lambda>" and _returns_nothing(code):
        raise SimulationError(f"the condition {name} returns nothing, so it can never hold; add a return")


@lru_cache(256)
def _returns_nothing(code: CodeType) -> bool:
    """Whether every `return` in `code` gives the constant `None`.

    The bytecode is read because a `None` at run time proves nothing: `return waiting and free_server()` may
    rightly give one.
    """
    gives_none = []
    for before, instruction in pairwise(dis.get_instructions(code)):
        if instruction.opname == "RETURN_CONST":
            gives_none.append(instruction.argval is None)
        elif instruction.opname == "RETURN_VALUE":
            loads_none = before.opname == "LOAD_CONST" and before.argval is None
            gives_none.append(loads_none and not instruction.is_jump_target)  # a jump brings another value
    return bool(gives_none) and all(gives_none)


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def name_of(function: object) -> str:
    """What to call a function or another object in a message."""
    function = getattr(function, "func", function)  # of a functools.partial
    name = getattr(function, "__name__", None) or getattr(function, "name", None)
    return str(name or type(function).__name__)


if TYPE_CHECKING:
    import simpy

    from worldviews.engines.process import Alarm, Life


class Hooks:
    """Hears what an engine does. An `item` is a notice, a B, a C, an activity or a SimPy event.

    An `immediate` item is due at once and has no timer: a conditional event, or a hand-over to a process.
    """

    def listed(self, item: Any, immediate: bool) -> None:
        """`item` has been put on the event list or the calendar."""

    def listed_again(self, item: Any) -> None:
        """`item` was posted while on the list, where it stands only once."""

    def cancelled(self, item: Any) -> None:
        """`item` is about to be taken off the list, or an `Alarm` to be cleared."""

    def due(self, item: Any, immediate: bool) -> None:
        """`item` has left the list, and is about to run. For a SimPy event it is `None`."""

    def ran(self, item: Any) -> None:
        """`item` has run. For a SimPy event it is `None`."""

    def tested(self, item: Any, held: bool) -> None:
        """The condition of an activity or a C has been tested."""

    def cells_read(self, count: int) -> None:
        """A row of time cells has been searched."""

    def created(self, process: "simpy.Process") -> None:
        """A model has called SimPy's own `env.process`."""

    def switched(self, life: "Life", name: str | None, verb: str) -> None:
        """A process is `started`, `resumed` or `interrupted`, or has `ended`. A bare one has no name."""

    def suspended(self, life: "Life", timer: "float | Alarm | None") -> None:
        """A process waits for a time, for an alarm or, with `None`, for another process."""

    def answered(self, answer: Callable[[], object], woke: bool) -> None:
        """A resource has answered a signal, and `woke` a process or did not."""


def attach(engine: object, hooks: Hooks) -> bool:
    """Tell `hooks` all that `engine` does from now on. The result is false if it is not one of our engines.

    Call it outside a run, and once for an engine. Processes that have already started are not followed.
    """
    if not isinstance(engine, Engine):
        return False
    if engine._hooks is not None:
        raise ValueError("the engine already has hooks")
    engine._attach(hooks)
    return True
