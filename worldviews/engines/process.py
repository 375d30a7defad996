"""Process interaction: all that an entity does is written as one function, which suspends while it waits.

The engine runs on a real `simpy.Environment`, so SimPy's own events and resources work on it. To SimPy it
adds named processes that are checked for mistakes, priorities for simultaneous steps, and reports of
deadlock.

SimPy runs a process as a generator that yields the events it waits for, which is called its *life* here. A
user may also write a plain function. That is run on a stack of its own, a greenlet, behind such a generator.

`ProcessEngine._loop` has SimPy take one step at a time. Hand-written models call `start` and `hold`. The
process kernel uses the unchecked `process`, `signal` and `alarm`. The supporting classes are in `processes/`.
"""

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
    Hooks,
    Outcome,
    Stop,
    batch_of_steps,
    checked_delay,
    finite_end,
    is_number,
    name_of,
)
from worldviews.engines.processes.deadlock import (
    DeadlockWarning,
    Waiting,
    deadlock_summary,
    deadlocked,
    describe_waits,
)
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

# SimPy runs the events of an instant by priority. That of a hold is `HOLD` plus the priority that the model
# gives. This limit keeps every hold after SimPy's own events, and before resources grant their requests.
_MOST_PRIORITY = 10**9
# SimPy's queue holds (time, priority, serial number, event). This stands for the first entry of an empty one.
_NOTHING_DUE: Any = (NEVER, 0, 0, None)


class ProcessEngine(Engine):
    """Runs processes on `env`, a SimPy environment."""

    def __init__(self, env: simpy.Environment | None = None) -> None:
        super().__init__()
        self.env: simpy.Environment = Environment() if env is None else env
        self.warns_of_deadlock = True
        """Whether a run that ends in a `deadlock` gives a `DeadlockWarning`."""
        self._processes = ProcessTable(self.env, self._halt_if_running)
        self._monitor: Monitor | None = None  # It reports to the hooks, once any are attached.
        self._event: simpy.Event | None = None  # the event that SimPy is processing, or processed last
        self._ends_when_idle = False  # whether this run ends once nobody waits for any event that is due
        # Closing ends the processes, so these keep what they were waiting for. They are `None` until then.
        self._waiting_at_close: list[Waiting] | None = None
        self._deadlock_at_close: list[Waiting] | None = None
        self._names_in_last_warning: set[str] = set()  # of the processes in the last deadlock reported

    # Models read `now` very often, and `attrgetter` is faster than a method. Type checkers are left to see
    # the plain float that the base class declares.
    if not TYPE_CHECKING:
        now = property(attrgetter("env._now"), doc="SimPy's clock.")

    def _loop(self, last: float, stop: Stop | None) -> Outcome:
        """Have SimPy process up to a batch of events, none of them after the time `last`."""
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
                if math.isnan(time):  # SimPy accepts `env.timeout(nan)`.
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
            # `name_of` would do for a plain function too, but is slower.
            kind = function.__name__ if type(function) is FunctionType else name_of(function)
            name = self._processes.next_name(kind)
        if self._monitor is not None:
            life = self._monitor.reporting_life(life, name)
        return self._processes.start(life, name)

    def _life_of(self, function: Any, args: tuple[Any, ...]) -> Life:
        """Return the generator that SimPy is to run for `function(*args)`."""
        # The first test finds the usual case quickly. `inspect` is slower, but also recognises methods.
        is_usual_case = type(function) is FunctionType and function.__code__.co_flags & inspect.CO_GENERATOR
        if is_usual_case or inspect.isgeneratorfunction(function):
            life: Life = function(*args)
        elif inspect.isgenerator(function) and not args:  # as in `start(customer(3))`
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
        """Return the event that a process yields to let `delay` pass. Holds that tie go by priority."""
        # The checks are called only for an argument that is not plainly valid, since calls take time.
        if type(priority) is not int or abs(priority) > _MOST_PRIORITY:
            priority = _checked_hold_priority(priority)
        if type(delay) is not float or not delay >= 0.0:  # Unlike `delay < 0.0`, this also catches nan.
            delay = checked_delay(delay)
        env = self.env
        event = Hold(env, delay, HOLD + priority) if delay < NEVER else EndlessHold(env)
        process = env._active_proc
        if type(process) is Process:
            process.holds_and_seizes.append(event)  # so that a forgotten `yield` is caught
        return event

    def suspended(self) -> list[Process]:
        """The processes from `start` that have not ended, oldest first."""
        return list(self._processes.alive)

    def waiting(self) -> list[Waiting]:
        """What each suspended process waits for, or waited for when the engine was closed."""
        if self._waiting_at_close is not None:
            return self._waiting_at_close
        return describe_waits(self.suspended())

    def deadlock(self) -> list[Waiting]:
        """The entries of `waiting` for the processes that are deadlocked.

        Such processes wait for resources that the others hold, or for the others to end, or are queued behind
        processes that do. Once nothing is due, no cycle is needed: if nothing can wake process A, and B waits
        for A to end or to release a resource, then both are deadlocked.
        """
        if self._deadlock_at_close is not None:
            return self._deadlock_at_close
        return describe_waits(deadlocked(self._processes))

    def process(self, life: Life) -> simpy.Process:
        """Start a generator as a bare SimPy process. Unlike `start`, this neither names nor checks it."""
        if self._monitor is not None:
            life = self._monitor.reporting_life(life, None)
        return simpy.Process(self.env, life)

    def signal(self, priority: int, answer: Callable[[], object]) -> Signal:
        """A new signal. Its `send` has `answer` called later in the same instant, at `priority`."""
        if self._monitor is not None:
            answer = self._monitor.reporting_answer(answer)
        return Signal(self.env, priority, answer)

    def alarm(self, priority: int) -> Alarm:
        """A new alarm, which is a timer that can be cleared and set again."""
        if self._monitor is not None:
            return self._monitor.alarm(priority)
        return Alarm(self.env, priority)

    def run(self, until: float | None = None, stop: Stop | None = None, *, pause: bool = False) -> None:
        """Run as every engine does. Unlike in SimPy's own `run`, the events at the time `until` happen.

        A suspended plain function holds a stack that the garbage collector cannot free. If any is left, the
        run therefore ends with `close`. To run on later instead, pass `pause=True`, and call `close` at last.

        A `deadlock` at the end is reported by a `DeadlockWarning`.
        """
        self._processes.check_open()
        try:
            super().run(until, stop)
        except BaseException as error:
            # A run that fails must free the stacks too. But the engine stays open if the call was refused
            # before anything ran: for a bad argument, or because the model called `run` during a run.
            had_bad_arguments = isinstance(error, ModelError) and not isinstance(error, SimulationError)
            has_run = not had_bad_arguments and not self._running
            if has_run and self._processes.have_stacks():
                with suppress(SimulationError):  # The first error is the one to report.
                    self._close()
            raise
        if not pause and self._processes.have_stacks():
            self._close()
        if not pause or self._processes.nothing_due():  # With nothing due, even a paused run is over.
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
        names = {waiting.process for waiting in deadlock}
        # A deadlock that shares a process with the last one reported is the same one, perhaps grown.
        if names and names.isdisjoint(self._names_in_last_warning):
            self._names_in_last_warning = names
            message = describe_deadlock(deadlock_summary(deadlock, self.now))
            warnings.warn(message, DeadlockWarning, stacklevel=3)

    # What the base class calls, to run the loop and to report on it

    def _run_through(self, last: float, stop: Stop | None) -> Outcome:
        self._ends_when_idle = self._should_end_when_idle(last)
        self._event = None
        outcome = super()._run_through(last, stop)
        # A process from `start` that fails does not raise through SimPy. It halts the engine, and its error
        # is kept for this call.
        self._processes.raise_kept_error()
        return outcome

    def _should_end_when_idle(self, last: float) -> bool:
        """Whether the run has no end time, and has processes from `start`.

        SimPy's queue keeps timers that nobody waits for any more, such as that of an interrupted hold. Such a
        run ends when only these are left, so that they do not move the clock past its last real step.
        """
        has_no_end_time = last == finite_end(until=None)
        return has_no_end_time and bool(self._processes.alive)

    def _next_time(self) -> float:
        return self.env.peek()

    def _move_clock(self, time: float) -> None:
        self.env._now = time  # Waiting for a timeout instead could miss `time` by rounding.

    def _halt_if_running(self) -> bool:
        """Halt the engine if it is running, and return whether it was."""
        if self._running:
            self.halt()
        return self._running

    def _attach(self, hooks: Hooks) -> None:
        super()._attach(hooks)
        self._monitor = Monitor(self.env, hooks)

    def _run_tied_instant(self, stop: Stop | None) -> Outcome:
        assert self.tie_breaker is not None
        reorder_timers(self.env, self.tie_breaker)
        return self._run_through(self.now, stop)

    def _next_instant(self, last: float) -> float:
        if self._should_end_when_idle(last) and self._processes.nothing_due():
            return NEVER
        return self._next_time()

    # Which process an error is reported for

    def _failed_process(self) -> simpy.Process | None:
        """Return the bare SimPy process, such as one from `env.process`, whose error SimPy has just raised.

        In SimPy, a process that fails becomes a failed event. Its error is raised when that event is
        processed, unless another process has caught ("defused") it. For any other error, return `None`.
        """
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
        if math.isnan(self.env.peek()):  # `_loop` has refused a timeout of nan, so blame whoever awaits it.
            return place_of(self._processes.next_to_resume())
        return place_of(self.env.active_process)

    def _between_batches(self) -> None:
        super()._between_batches()
        # A zero-time loop is blamed on the process that ran last, but only if it ran in the latest batch.
        self._processes.latest = None

    def _place_of_zero_time_loop(self) -> str:
        """Blame the process from `start` that ran last or, if none has run lately, the next to run."""
        return place_of(self._processes.latest or self._processes.next_to_resume())


def _checked_hold_priority(priority: Any) -> int:
    if not (is_number(priority) and abs(priority) <= _MOST_PRIORITY and priority % 1 == 0):
        raise SimulationError(f"the priority {priority!r} is not a whole number from -10**9 to 10**9")
    return int(priority)
