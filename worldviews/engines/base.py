"""What every engine has besides its world view: running and halting, hooks, and errors that say where."""

import dis
import math
import numbers
import sys
from collections import deque
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import pairwise, repeat
from types import CodeType
from typing import Any

from worldviews.errors import ModelError, SimulationError, refuse

NEVER = math.inf
Routine = Callable[[Any], object]
Stop = Callable[[], object]
# It is given a function that runs on through a time or to a stop, and then the `until` and `stop` of the run.
Driver = Callable[[Callable[..., None], float | None, Stop | None], None]

# Engines look up from their loop after this many steps, so that the checks cost a step nothing.
STEPS_PER_BEAT = 4096

SUSPENDS = 0x20 | 0x80 | 0x200  # inspect's CO_GENERATOR, CO_COROUTINE and CO_ASYNC_GENERATOR


class Engine:
    """The frame round an engine's loop. It has no loop: each world view advances time in its own way."""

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
        """If set, `run` leaves the running to it, so that it can pause on the way to look or to reorder."""
        self._beat_time = -1.0
        self._beats_in_instant = 0
        self._running = False
        self._steps_left: Iterator[None] = iter(())

    def run(self, until: float | None = None, stop: Stop | None = None) -> None:
        """Run through time `until`, or until nothing is due, `stop()` holds as an instant ends, or `halt`.

        Afterwards `now` is `until`, unless there is none or the run was stopped or halted. It is then the
        time of the last step. Another call runs on from there.
        """
        checked_until(until, self.now)
        if stop is not None and not callable(stop):
            raise refuse(stop, "must be a function, such as lambda: served >= 100", "stop")
        if self._running:
            raise SimulationError("the engine is already running; call run only from outside the model")
        if self.driver is None:
            self._advance(until, stop)
        else:
            self.halted = False
            self.driver(self._advance, until, stop)

    def _advance(self, until: float | None, stop: Stop | None = None) -> None:
        last = checked_until(until, self.now)
        self._running, self.halted, self._beat_time = True, False, -1.0
        try:
            stopped = self._loop(horizon(last), stop)
        finally:
            self._running = False
        if not stopped and last < NEVER:
            self._move_clock(last)

    def halt(self) -> None:
        """End the run as soon as the present step is over, even if more is due in this instant."""
        if not self._running:
            raise SimulationError("there is no run to halt; call halt from inside the model")
        self.halted = True
        deque(self._steps_left, maxlen=0)  # the loop runs out of steps, so it need not test a flag at each

    def _loop(self, last: float, stop: Stop | None) -> bool:
        """Run through time `last`. The result is whether the run was stopped or halted."""
        raise NotImplementedError

    def _next_time(self) -> float:
        """The time of the earliest timer, or `NEVER`."""
        raise NotImplementedError

    def _move_clock(self, time: float) -> None:
        self.now = time

    def _steps_to_beat(self) -> Iterator[None]:
        self._steps_left = repeat(None, STEPS_PER_BEAT)
        return self._steps_left

    def _beat(self, now: float, place: str) -> None:
        if self.heartbeat is not None:
            self.heartbeat()
        self._beats_in_instant = self._beats_in_instant + 1 if now == self._beat_time else 0
        self._beat_time = now
        if self._beats_in_instant * STEPS_PER_BEAT > self.instant_limit:
            raise SimulationError(
                f"at time {now:.15g}, in {place}: over {self.instant_limit:,.0f} steps have run without time "
                f"passing; {self._way_out_of_loop()}"
            )

    def _way_out_of_loop(self) -> str:
        return "give the loop a delay, or raise instant_limit"


def failure(error: BaseException, now: float, place: str, stop: Stop | None = None) -> SimulationError:
    """`error` with the simulated time and the place where it happened, which may have been `stop`."""
    called = error.__traceback__
    while called is not None:
        if called.tb_frame.f_code is getattr(stop, "__code__", None):
            place = "the stop condition"
        called = called.tb_next
    what = str(error)
    if not isinstance(error, ModelError):
        what = type(error).__name__ + (f": {what}" if what else "")
    return SimulationError(f"at time {now:.15g}, in {place}: {what}")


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
    if type(priority) is int or (is_number(priority) and math.isfinite(priority)):
        return priority
    raise SimulationError(f"the priority {priority!r} is not a finite number")


def checked_until(until: float | None, now: float) -> float:
    """The last time to simulate, which is `NEVER` if there is none."""
    if until is None:
        return NEVER
    if not (is_number(until) and until >= now):
        raise refuse(until, f"must be a time that is not before the present, {now:.15g}", "until")
    return float(until) if until <= sys.float_info.max else NEVER


def horizon(until: float | None) -> float:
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
    name, function = checked_routine(condition), getattr(condition, "func", condition)
    code = getattr(function, "__code__", None)
    if code is not None and code.co_name != "<lambda>" and _returns_nothing(code):
        raise SimulationError(f"the condition {name} returns nothing, so it can never hold; add a return")


@lru_cache(256)
def _returns_nothing(code: CodeType) -> bool:
    # A None at run time proves nothing, since `return waiting and free_server()` may rightly give one.
    nothing = [
        step.argval is None
        if step.opname == "RETURN_CONST"
        else before.opname == "LOAD_CONST" and before.argval is None and not step.is_jump_target
        for before, step in pairwise(dis.get_instructions(code))
        if step.opname in ("RETURN_VALUE", "RETURN_CONST")
    ]
    return bool(nothing) and all(nothing)


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def name_of(function: object) -> str:
    function = getattr(function, "func", function)  # of a functools.partial
    name = getattr(function, "__name__", None) or getattr(function, "name", None)
    return str(name or type(function).__name__)
