"""Process interaction on a real `simpy.Environment`. The parts that it uses are in `processes/`."""

import inspect
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from operator import attrgetter
from types import FunctionType
from typing import TYPE_CHECKING, Any, cast

import simpy

from worldviews.engines.base import (
    NEVER,
    Engine,
    Outcome,
    Stop,
    batch_of_steps,
    checked_delay,
    finite_end,
    is_number,
    name_of,
)
from worldviews.engines.processes.deadlock import DeadlockWarning, Waiting, deadlocked, described, summary
from worldviews.engines.processes.lifecycle import Life as Life
from worldviews.engines.processes.lifecycle import Process, ProcessTable, place_of
from worldviews.engines.processes.monitoring import Monitor
from worldviews.engines.processes.simpy_extensions import HOLD, EndlessHold, Environment, Hold
from worldviews.engines.processes.simpy_extensions import Alarm as Alarm
from worldviews.engines.processes.simpy_extensions import Signal as Signal
from worldviews.engines.processes.simpy_extensions import Timer as Timer
from worldviews.engines.processes.simpy_extensions import Wait as Wait
from worldviews.engines.processes.ties import reorder_timers
from worldviews.errors import ModelError, SimulationError
from worldviews.stats.returned import describe_deadlock

if TYPE_CHECKING:
    from worldviews.engines.base import Hooks

_MOST_PRIORITY = 10**9
_NOTHING_DUE: Any = (NEVER, 0, 0, None)  # stands for the first entry of an empty queue


class ProcessEngine(Engine):
    """Runs processes on `env`, a SimPy environment."""

    def __init__(self, env: simpy.Environment | None = None) -> None:
        super().__init__()
        self.env: simpy.Environment = Environment() if env is None else env
        self.warns_of_deadlock = True
        """Whether a run that ends in a `deadlock` gives a `DeadlockWarning`."""
        self._processes = ProcessTable(self.env, self._halt_if_running)
        self._monitor: Monitor | None = None
        self._event: simpy.Event | None = None  # the one that SimPy is processing, or processed last
        self._ends_when_idle = False
        # Closing ends the processes, so these keep what they were waiting for.
        self._waiting_at_close: list[Waiting] | None = None
        self._deadlock_at_close: list[Waiting] | None = None
        self._warned_of: set[str] = set()

    if not TYPE_CHECKING:
        now = property(attrgetter("env._now"), doc="SimPy's clock.")  # read without a Python call

    def _loop(self, last: float, stop: Stop | None) -> Outcome:
        queue, step = self.env._queue, self.env.step
        now = self.now
        for _ in batch_of_steps():
            if self.halted:
                return Outcome.STOPPED
            time, _, _, event = queue[0] if queue else _NOTHING_DUE
            if time != now:  # The instant is over.
                if self._ends_when_idle and self._processes.nothing_due():
                    return Outcome.STOPPED
                if stop is not None and stop():
                    return Outcome.STOPPED
                if time > last:
                    return Outcome.FINISHED
                if math.isnan(time):
                    raise SimulationError("the delay nan is not a number that is 0 or more")
                now = time
            self._event = event
            step()  # SimPy moves the clock, and resumes the processes that wait for the event.
            if self.observer is not None:
                self.observer(None)
        return Outcome.UNFINISHED

    # What a model calls

    def start(self, function: Callable[..., object] | Life, *args: Any, name: str | None = None) -> Process:
        """Start `function(*args)` as a process, now. It may be a generator function or a plain one."""
        self._processes.check_open()
        life = self._life_of(function, args)
        if name is None:
            kind = function.__name__ if type(function) is FunctionType else name_of(function)
            name = self._processes.numbered(kind)
        if self._monitor is not None:
            life = self._monitor.followed(life, name)
        return self._processes.start(life, name)

    def _life_of(self, function: Any, args: tuple[Any, ...]) -> Life:
        # The first test is for the usual case, which it finds faster than `inspect` does.
        is_usual = type(function) is FunctionType and function.__code__.co_flags & inspect.CO_GENERATOR
        if is_usual or inspect.isgeneratorfunction(function):
            life: Life = function(*args)
        elif inspect.isgenerator(function) and not args:
            life = cast(Life, function)
        elif callable(function) and not inspect.iscoroutinefunction(function):
            from worldviews.engines.processes.greenlets import on_greenlet

            life = on_greenlet(self, function, args)
        else:
            raise SimulationError(
                f"{function!r} cannot be a process; pass a plain or generator function, then its arguments"
            )
        return life

    def hold(self, delay: float, priority: int = 0) -> simpy.Event:
        """The event for a process to yield, to pass `delay`. Holds that end together go by priority."""
        if type(priority) is not int or abs(priority) > _MOST_PRIORITY:
            if not (is_number(priority) and abs(priority) <= _MOST_PRIORITY and priority % 1 == 0):
                raise SimulationError(f"the priority {priority!r} is not a whole number from -10**9 to 10**9")
            priority = int(priority)
        if type(delay) is not float or not delay >= 0.0:  # Written so, the test catches nan too.
            delay = checked_delay(delay)
        env = self.env
        event = Hold(env, delay, HOLD + priority) if delay < NEVER else EndlessHold(env)
        process = env._active_proc
        if type(process) is Process:
            process.expected.append(event)
        return event

    def suspended(self) -> list[Process]:
        """The processes from `start` that have not ended, oldest first."""
        return list(self._processes.alive)

    def waiting(self) -> list[Waiting]:
        """What each suspended process waits for, or waited for when the engine was closed."""
        if self._waiting_at_close is not None:
            return self._waiting_at_close
        return described(self.suspended())

    def deadlock(self) -> list[Waiting]:
        """Those of `waiting` that wait for one another's units or ends, or behind those who do.

        Once nothing is due, it also has those who wait for a process that nothing can wake.
        """
        if self._deadlock_at_close is not None:
            return self._deadlock_at_close
        return described(deadlocked(self._processes))

    def process(self, life: Life) -> simpy.Process:
        """Start a generator as a bare SimPy process. Unlike `start`, this checks nothing."""
        if self._monitor is not None:
            life = self._monitor.followed(life, None)
        return simpy.Process(self.env, life)

    def signal(self, priority: int, answer: Callable[[], object]) -> Signal:
        """A new signal. Once sent, it calls `answer` later in the same instant, at `priority`."""
        if self._monitor is not None:
            answer = self._monitor.reporting_answer(answer)
        return Signal(self.env, priority, answer)

    def alarm(self, priority: int) -> Alarm:
        """A new alarm, which is a timer that can be cleared and set again."""
        if self._monitor is not None:
            return self._monitor.alarm(priority)
        return Alarm(self.env, priority)

    def run(self, until: float | None = None, stop: Stop | None = None, *, pause: bool = False) -> None:
        """As on every engine, and unlike SimPy's own `run`, the events at `until` happen.

        A suspended plain function holds a stack that the garbage collector cannot free. If there is one,
        the run therefore ends with `close`, unless it is to `pause`.

        A `deadlock` at the end is reported by a `DeadlockWarning`.
        """
        self._processes.check_open()
        try:
            super().run(until, stop)
        except BaseException as error:
            # A call with bad arguments has run nothing, so it leaves the processes alive.
            refused = isinstance(error, ModelError) and not isinstance(error, SimulationError)
            if self._processes.have_stacks() and not refused and not self._running:
                with suppress(SimulationError):  # the first error is the one to report
                    self._close()
            raise
        if not pause and self._processes.have_stacks():
            self._close()
        if not pause or self._processes.nothing_due():
            self._warn_of_deadlock()

    def close(self) -> None:
        """End the processes from `start` where they stand, running their `finally` blocks."""
        if self._running:
            raise SimulationError("a running engine cannot be closed; call halt instead")
        self._close()
        self._warn_of_deadlock()

    def _close(self) -> None:
        self._waiting_at_close = self.waiting()
        self._deadlock_at_close = self.deadlock()
        self._processes.close()

    def _warn_of_deadlock(self) -> None:
        if not self.warns_of_deadlock:
            return
        deadlock = self.deadlock()
        # A deadlock that shares a process with the last one reported is not reported again.
        if deadlock and self._warned_of.isdisjoint(waiting.process for waiting in deadlock):
            self._warned_of = {waiting.process for waiting in deadlock}
            warnings.warn(describe_deadlock(summary(deadlock, self.now)), DeadlockWarning, stacklevel=3)

    # What the base class calls, to run the loop and to report on it

    def _run_through(self, last: float, stop: Stop | None) -> Outcome:
        self._ends_when_idle = self._is_open_ended(last)
        self._event = None
        outcome = super()._run_through(last, stop)
        self._processes.raise_fault()  # A process that fails halts the engine, and leaves its error there.
        return outcome

    def _is_open_ended(self, last: float) -> bool:
        """Whether the run has no time limit, and so should end once nobody waits for any timer."""
        return bool(self._processes.alive) and last == finite_end(None)

    def _next_time(self) -> float:
        return self.env.peek()

    def _move_clock(self, time: float) -> None:
        self.env._now = time  # A timeout could miss it, since now + (time - now) need not be time.

    def _halt_if_running(self) -> bool:
        if self._running:
            self.halt()
        return self._running

    def _attach(self, hooks: "Hooks") -> None:
        super()._attach(hooks)
        self._monitor = Monitor(self.env, hooks)

    def _run_tied_instant(self, stop: Stop | None) -> Outcome:
        assert self.tie_breaker is not None
        reorder_timers(self.env, self.tie_breaker)
        return self._run_through(self.now, stop)

    def _next_instant(self, last: float) -> float:
        if self._is_open_ended(last) and self._processes.nothing_due():
            return NEVER
        return self._next_time()

    # Which process an error is reported for

    def _failed_process(self) -> simpy.Process | None:
        """The bare SimPy process whose error the latest step has raised, if there is one."""
        event = self._event
        if isinstance(event, simpy.Process) and not event.ok and not event.defused:
            return event
        return None

    def _cause_of(self, error: Exception) -> BaseException:
        # SimPy raises a copy of a process's error, which lacks the traceback into the model.
        process = self._failed_process()
        if process is not None and isinstance(process.value, BaseException):
            return process.value
        return error

    def _place_of_error(self) -> str:
        failed = self._failed_process()
        if failed is not None:
            return place_of(failed)
        if math.isnan(self.env.peek()):
            return place_of(self._processes.next_to_resume())
        return place_of(self.env.active_process)

    def _beat(self) -> None:
        super()._beat()
        self._processes.latest = None  # Only a process that runs in the next batch can be part of a loop.

    def _place_of_loop(self) -> str:
        return place_of(self._processes.latest or self._processes.next_to_resume())
