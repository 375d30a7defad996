"""What the four engines share: the class `Engine`, its `Hooks`, and checks of what a model passes in.

An engine keeps the clock and runs a model's steps. A *step* is one indivisible piece of the model's code,
such as an event routine, an activity or the resumption of a process. An *instant* is all the steps that run
at one simulated time.

Start at `Engine.run`. Each world view is a subclass that supplies `_loop`, which chooses and runs the steps.
`Engine` calls `_loop` for a *batch* of a few thousand steps at a time. Housekeeping is done between batches,
so that it does not slow every step. That includes looking for a *zero-time loop*, in which steps keep causing
one another and the clock never moves.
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
    import simpy

    from worldviews.engines.process import Alarm, Life

NEVER = math.inf  # the time of something that is not due at all
STEPS_PER_BATCH = 4096
# A function whose code has any of these flags yields or awaits, so calling it does not run its body.
YIELDS_OR_AWAITS = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR

# A routine is an action or a condition of the model. Its one argument is its subject, such as a server.
Routine = Callable[[Any], object]
# A stop condition is tested at the end of each instant, and ends the run by returning true.
Stop = Callable[[], object]
# A driver takes over `Engine.run`, so that it can pause on the way. It is called as
# `driver(advance, until, stop)`, and each `advance(time, stop)` runs the model up to and including `time`.
Driver = Callable[[Callable[..., None], float | None, Stop | None], None]
# A tie-breaker is given the tied steps in the model's order, and returns the position of the one to take.
TieBreaker = Callable[[list[Any]], int]
T = TypeVar("T")


class Outcome(Enum):
    """Why an engine's loop has returned."""

    FINISHED = auto()  # Nothing more is due by the end of the run.
    STOPPED = auto()  # The stop condition holds, or the model has called `halt`.
    UNFINISHED = auto()  # The loop has taken a whole batch of steps.


class Hooks:
    """Callbacks for a tool that counts an engine's work or shows it step by step.

    Subclass this, override the methods of interest, and pass an instance to `attach`.

    An `item` is the engine's own form of a step: an event notice, an activity, a bound step (B) or
    conditional step (C) of the three-phase engine, or a SimPy event. It is `immediate` if no timer lies
    behind it: a notice from `post_now`, or the event by which one process starts or wakes another.
    """

    def listed(self, item: Any, immediate: bool) -> None:
        """`item` has been put on the event list."""

    def listed_again(self, item: Any) -> None:
        """`item` has been posted while it was already on the list. It will still run only once."""

    def cancelled(self, item: Any) -> None:
        """`item` is about to be taken off the list. On the process engine it is an `Alarm` being cleared."""

    def due(self, item: Any, immediate: bool) -> None:
        """`item` has left the list, and is about to run. On the process engine `item` is `None`."""

    def ran(self, item: Any) -> None:
        """`item` has run. On the process engine `item` is `None`."""

    def tested(self, item: Any, held: bool) -> None:
        """The condition of an activity or a C has been tested, with the result `held`."""

    def cells_read(self, count: int) -> None:
        """The activity engine has read `count` time cells in its search for the next time."""

    # The rest are called only by the process engine. A `life` is the generator that a process runs.

    def created(self, process: "simpy.Process") -> None:
        """The model has started `process` by SimPy's own `env.process`."""

    def switched(self, life: "Life", name: str | None, verb: str) -> None:
        """A process is about to be `started`, `resumed` or `interrupted`, or has `ended`, as `verb` says.

        `name` is `None` for a process from `engine.process`, which gives no names.
        """

    def suspended(self, life: "Life", timer: "float | Alarm | None") -> None:
        """A process has begun to wait. `timer` is the time or alarm that it waits for, if there is one."""

    def answered(self, answer: Callable[[], object], woke: bool) -> None:
        """A resource has called `answer` to serve its queue. `woke` says whether that resumed a process."""


class Engine:
    """The base class of the engines. It starts, ends and watches a run, and a subclass takes the steps."""

    now: float

    def __init__(self) -> None:
        self.observer: Routine | None = None
        """Called after every step, with the step that ran, or with `None` on the process engine."""
        self.heartbeat: Callable[[], object] | None = None
        """Called between batches, which is every few thousand steps."""
        self.instant_limit: float = 1_000_000
        """More steps than about this many in one instant are refused as a zero-time loop."""
        self.halted = False
        """Whether `halt` has ended the latest run."""
        self.driver: Driver | None = None
        """If set, `run` calls this function to do the running. A tool can thus pause a run on the way."""
        self.tie_breaker: TieBreaker | None = None
        """If set, this orders the steps whose timers run out together, whatever their priorities."""
        self._hooks: Hooks | None = None
        self._running = False
        self._reports_steps = False  # whether `_loop` must call `_report` after each step
        self._time_at_last_batch: float | None = None  # `None` until a batch has ended
        self._batches_in_instant = 0  # how many whole batches have run since the clock last moved

    def run(self, until: float | None = None, stop: Stop | None = None) -> None:
        """Run up to and including the time `until`.

        The run ends sooner if nothing more is due, if `stop()` is true at the end of an instant, or if the
        model calls `halt`.

        Afterwards `now` is `until`, unless there is none or the run was stopped or halted. It is then the
        time of the last step. Another call runs on from there.
        """
        checked_until(until, self.now)  # Refuse a bad `until` here, before a driver is given it.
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
        """Take up to a batch of steps, none of them after the time `last`, and return why the loop ended."""
        raise NotImplementedError

    def _next_time(self) -> float:
        """Return the time for which the next step is scheduled, or `NEVER` if there is none."""
        raise NotImplementedError

    def _place_of_error(self) -> str:
        """Name the step that was under way when the loop raised, as in `event arrive`."""
        raise NotImplementedError

    def _run_tied_instant(self, stop: Stop | None) -> Outcome:
        """Run the present instant, with the steps that are due in the order that the tie-breaker gives."""
        raise NotImplementedError

    # Running

    def _advance(self, until: float | None, stop: Stop | None = None) -> None:
        """Run up to and including `until`. `run` calls this once, but a driver may call it many times."""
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
        self._reports_steps = self._wants_reports()
        self._time_at_last_batch = None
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
            self._between_batches()

    def _move_clock(self, time: float) -> None:
        """Set the clock. The process engine overrides this, because SimPy keeps its clock."""
        self.now = time

    def _cause_of(self, error: Exception) -> BaseException:
        """Return the exception to report when `_loop` has raised `error`. A subclass may unwrap it."""
        return error

    # Running with a tie-breaker

    def _run_by_instants(self, last: float, stop: Stop | None) -> Outcome:
        """Run one instant at a time, so that the tie-breaker can order its steps before it begins.

        Steps that arise during the instant, such as an event with no delay, keep the model's own order.
        """
        instants = 0
        time = self.now
        while time <= last:
            self._move_clock(time)
            if self._run_tied_instant(stop) is Outcome.STOPPED:
                return Outcome.STOPPED
            instants += 1
            # A single instant seldom fills a batch, so the heartbeat needs this count of its own.
            if instants % STEPS_PER_BATCH == 0 and self.heartbeat is not None:
                self.heartbeat()
            time = self._next_instant(last)
        return Outcome.FINISHED

    def _next_instant(self, last: float) -> float:
        """Return the time of the next instant of a run through `last`, or `NEVER` to end the run."""
        return self._next_time()

    # Hooks and the observer

    def _attach(self, hooks: Hooks) -> None:
        self._hooks = hooks

    def _wants_reports(self) -> bool:
        """Whether anyone needs to be told of each step."""
        return self._hooks is not None or self.observer is not None

    def _report(self, step: Any) -> None:
        """Tell the hooks and the observer that `step` has run."""
        if self._hooks is not None:
            self._hooks.ran(step)
        if self.observer is not None:
            self.observer(step)

    # Between batches

    def _between_batches(self) -> None:
        """Call the heartbeat, and raise if the clock has stood still for too many steps."""
        if self.heartbeat is not None:
            self.heartbeat()
        if self.now == self._time_at_last_batch:
            self._batches_in_instant += 1
        else:
            self._batches_in_instant = 0
            self._time_at_last_batch = self.now
        if self._batches_in_instant * STEPS_PER_BATCH > self.instant_limit:
            raise SimulationError(
                f"at time {self.now:.15g}, in {self._place_of_zero_time_loop()}: "
                f"over {self.instant_limit:,.0f} steps have run without time passing; "
                f"{self._advice_on_zero_time_loop()}"
            )

    def _place_of_zero_time_loop(self) -> str:
        """Name the step to blame for a zero-time loop."""
        return self._place_of_error()

    def _advice_on_zero_time_loop(self) -> str:
        return "give the loop a delay, or raise instant_limit"


def attach(engine: object, hooks: Hooks) -> bool:
    """Have `engine` call `hooks` from now on. Return false, and do nothing, if it is not one of our engines.

    Call this outside a run, and only once for an engine. Processes that have already started are not
    reported.
    """
    if not isinstance(engine, Engine):
        return False
    if engine._hooks is not None:
        raise ValueError("the engine already has hooks")
    engine._attach(hooks)
    return True


# Helpers for the subclasses


def batch_of_steps() -> Iterator[None]:
    """Return an iterator of one batch's length. It is faster than a `range`, which must make each number."""
    return repeat(None, STEPS_PER_BATCH)


def do_nothing(subject: object) -> None:
    """The routine of a placeholder step that never runs, such as the end marker of an event list."""


def chosen_order(tied: list[T], tie_breaker: Callable[[list[T]], int]) -> list[T]:
    """Return the `tied` steps in the order in which `tie_breaker` picks them, one at a time."""
    remaining = list(tied)
    order = []
    while len(remaining) > 1:
        order.append(remaining.pop(tie_breaker(remaining)))
    return order + remaining


def reporting_test(test: Routine, step: Any, hooks: Hooks) -> Routine:
    """Wrap `test`, which is the condition of `step`, so that it tells `hooks` each of its results."""

    def test_and_report(subject: Any) -> bool:
        held = bool(test(subject))
        hooks.tested(step, held)
        return held

    return test_and_report


def located_error(error: BaseException, now: float, place: str, stop: Stop | None = None) -> SimulationError:
    """Return a new error that adds the simulated time and a `place`, such as `event arrive`, to `error`.

    An engine knows only which step ran last. If the traceback shows that `error` came from the stop condition
    `stop`, the message names that instead of `place`.
    """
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
    """Return `delay` as a float. Raise unless it is a number from 0 up, which includes `inf`."""
    try:
        if delay >= 0 and not isinstance(delay, bool):
            return float(delay)
    except (TypeError, ValueError, ArithmeticError):
        pass  # It cannot be compared with 0 or made a float, so it is refused below.
    if callable(delay):
        raise SimulationError(f"the delay is {name_of(delay)} itself, not a number; call it to get one")
    raise SimulationError(f"the delay {delay!r} is not a number that is 0 or more")


def checked_priority(priority: float) -> float:
    """Return `priority`. Raise unless it is a finite number."""
    if type(priority) is int or (is_number(priority) and math.isfinite(priority)):
        return priority
    raise SimulationError(f"the priority {priority!r} is not a finite number")


def checked_until(until: float | None, now: float) -> float:
    """Return `until` as a float, or `NEVER` for `None`. Raise unless it is a time from `now` on."""
    if until is None:
        return NEVER
    if not (is_number(until) and until >= now):
        raise bad_value(until, f"must be a time that is not before the present, {now:.15g}", "until")
    return float(until) if until <= sys.float_info.max else NEVER  # An int can be too large for a float.


def finite_end(until: float | None) -> float:
    """Return the last time to simulate, which is the largest float if the run has no end time.

    An engine runs whatever is due by this time. Were it infinite, steps that are due `NEVER` would run too.
    """
    return sys.float_info.max if until is None else min(until, sys.float_info.max)


def checked_routine(routine: Callable[..., object]) -> str:
    """Return the name of `routine`. Raise unless it is a function whose body runs when it is called."""
    if not callable(routine):
        raise SimulationError(f"{routine!r} is not a function; pass the function itself, without calling it")
    code = getattr(routine, "__code__", None)
    if code is not None and code.co_flags & YIELDS_OR_AWAITS:
        raise SimulationError(f"{name_of(routine)} yields or awaits, which only a process can do")
    return name_of(routine)


def check_condition(condition: Callable[[], object]) -> None:
    """Raise if `condition` is not a plain function, or if its author has forgotten the `return`."""
    name = checked_routine(condition)
    code = getattr(_without_partial(condition), "__code__", None)
    # A lambda is not examined, since it cannot lack a `return`.
    if code is not None and code.co_name != "<lambda>" and _returns_nothing(code):
        raise SimulationError(f"the condition {name} returns nothing, so it can never hold; add a return")


@lru_cache(256)
def _returns_nothing(code: CodeType) -> bool:
    """Whether every `return` in `code`, including the implicit one at its end, gives the constant `None`.

    The bytecode is read because a `None` at run time proves nothing: `return waiting and free_server()` may
    rightly give one.
    """
    gives_none = []  # a truth value for each return instruction
    for previous, instruction in pairwise(dis.get_instructions(code)):
        if instruction.opname == "RETURN_CONST":  # Some versions of Python return a constant in one go.
            gives_none.append(instruction.argval is None)
        elif instruction.opname == "RETURN_VALUE":
            loads_none = previous.opname == "LOAD_CONST" and previous.argval is None
            # In `return ready or None`, a jump also leads here, and brings the value of `ready`.
            gives_none.append(loads_none and not instruction.is_jump_target)
    return bool(gives_none) and all(gives_none)


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def name_of(function: object) -> str:
    """Return what to call a function or another object in a message."""
    function = _without_partial(function)
    name = getattr(function, "__name__", None) or getattr(function, "name", None)
    return str(name or type(function).__name__)


def _without_partial(function: object) -> object:
    """Return the function inside a `functools.partial`, and anything else as it is."""
    return getattr(function, "func", function)
