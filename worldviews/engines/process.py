"""Process interaction on a real `simpy.Environment`."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import simpy

from worldviews.engines.base import NEVER, Engine, Stop, checked_delay, failure, horizon, is_number
from worldviews.engines.processes.deadlock import DeadlockWarning, Waiting, deadlocked, described, summary
from worldviews.engines.processes.environment import Environment
from worldviews.engines.processes.lifecycle import Life as Life
from worldviews.engines.processes.lifecycle import Lives, Process
from worldviews.engines.processes.timers import HOLD, EndlessHold, Hold
from worldviews.engines.processes.timers import Alarm as Alarm
from worldviews.engines.processes.timers import Signal as Signal
from worldviews.engines.processes.timers import Timer as Timer
from worldviews.engines.processes.timers import Wait as Wait
from worldviews.errors import ModelError, SimulationError
from worldviews.stats.returned import describe_deadlock

_MOST_PRIORITY = 10**9


class ProcessEngine(Engine):
    """Runs processes on `env`, a SimPy environment."""

    def __init__(self, env: simpy.Environment | None = None) -> None:
        super().__init__()
        self.env: simpy.Environment = Environment() if env is None else env
        self.warns_of_deadlock = True
        """Whether a run that ends in a `deadlock` gives a `DeadlockWarning`."""
        self.lives = Lives(self.env, self._halt_if_running)
        self._at_close: tuple[list[Waiting], list[Waiting]] | None = None  # all who waited, and the deadlock
        self._warned_of: set[str] = set()

    if not TYPE_CHECKING:
        now = property(attrgetter("env._now"), doc="SimPy's clock.")  # read without a Python call

    def start(self, function: Callable[..., object] | Life, *args: Any, name: str | None = None) -> Process:
        """Start `function(*args)` as a process, now. It may be a generator function or a plain one."""
        return self.lives.start(self, function, args, name)

    def hold(self, delay: float, priority: int = 0) -> simpy.Event:
        """The event for a process to yield, to pass `delay`. Holds that end together go by priority."""
        if type(priority) is not int or abs(priority) > _MOST_PRIORITY:
            if not (is_number(priority) and abs(priority) <= _MOST_PRIORITY and priority % 1 == 0):
                raise SimulationError(f"the priority {priority!r} is not a whole number from -10**9 to 10**9")
            priority = int(priority)
        if type(delay) is not float or not delay >= 0.0:
            delay = checked_delay(delay)
        env = self.env
        event = Hold(env, delay, HOLD + priority) if delay < NEVER else EndlessHold(env)
        process = env._active_proc
        if type(process) is Process:
            process.expected.append(event)
        return event

    def suspended(self) -> list[Process]:
        """The processes from `start` that have not ended, oldest first."""
        return list(self.lives.alive)

    def waiting(self) -> list[Waiting]:
        """What each suspended process waits for, or waited for when the engine was closed."""
        return described(self.suspended()) if self._at_close is None else self._at_close[0]

    def deadlock(self) -> list[Waiting]:
        """Those of `waiting` that wait for one another's units or ends, or behind those who do.

        Once nothing is due, it also has those who wait for a process that nothing can wake.
        """
        return described(deadlocked(self.lives)) if self._at_close is None else self._at_close[1]

    def process(self, life: Life) -> simpy.Process:
        """Start a generator as a bare SimPy process. Unlike `start`, this checks nothing."""
        return simpy.Process(self.env, life)

    def signal(self, priority: int, answer: Callable[[], object]) -> Signal:
        return Signal(self.env, priority, answer)

    def alarm(self, priority: int) -> Alarm:
        return Alarm(self.env, priority)

    def run(self, until: float | None = None, stop: Stop | None = None, *, pause: bool = False) -> None:
        """As on every engine, and unlike SimPy's own `run`, the events at `until` happen.

        A suspended plain function holds a stack that the garbage collector cannot free. If there is one,
        the run therefore ends with `close`, unless it is to `pause`.

        A `deadlock` at the end is reported by a `DeadlockWarning`.
        """
        self.lives.check_open()
        try:
            super().run(until, stop)
        except BaseException as error:
            # A refused call has run nothing, and must lose nothing.
            refused = isinstance(error, ModelError) and not isinstance(error, SimulationError)
            if self.lives.have_stacks() and not refused and not self._running:
                with suppress(SimulationError):  # the first error is the one to report
                    self._close()
            raise
        if not pause and self.lives.have_stacks():
            self._close()
        if not pause or self.lives.nothing_due():
            self._warn_of_deadlock()

    def close(self) -> None:
        """End the processes from `start` where they stand, running their `finally` blocks."""
        if self._running:
            raise SimulationError("a running engine cannot be closed; call halt instead")
        self._close()
        self._warn_of_deadlock()

    def _close(self) -> None:
        self._at_close = self._at_close or (self.waiting(), self.deadlock())
        self.lives.close()

    def _warn_of_deadlock(self) -> None:
        if not self.warns_of_deadlock:
            return
        deadlock = self.deadlock()
        if deadlock and self._warned_of.isdisjoint(waiting.process for waiting in deadlock):
            self._warned_of = {waiting.process for waiting in deadlock}
            warnings.warn(describe_deadlock(summary(deadlock, self.now)), DeadlockWarning, 3)

    def _loop(self, last: float, stop: Stop | None) -> bool:
        queue, step, observer = self.env._queue, self.env.step, self.observer
        now, lives, own_stop = self.now, self.lives, stop
        if lives.alive and last == horizon(None):
            stop = partial(lives.are_over, stop)
        while True:
            try:
                for _ in self._steps_to_beat():
                    time = queue[0][0] if queue else NEVER
                    if time != now:
                        if stop is not None and stop():
                            return True
                        if not time <= last:
                            if time > last:
                                return False
                            raise SimulationError("the delay nan is not a number that is 0 or more")
                        now = time
                    step()
                    if observer is not None:
                        observer(None)
            except Exception as error:
                cause, place = lives.blame(error)
                raise failure(cause, now, place, own_stop) from cause
            if self.halted:
                lives.raise_fault()
                return True
            self._beat(now, lives.busiest())

    def _next_time(self) -> float:
        return self.env.peek()

    def _move_clock(self, time: float) -> None:
        self.env._now = time  # a timeout could miss it, since now + (time - now) need not be time

    def _halt_if_running(self) -> bool:
        if self._running:
            self.halt()
        return self._running
