"""Process interaction on a real `simpy.Environment`."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import simpy

from worldviews.engines.base import NEVER, Engine, Stop, checked_delay, failure, horizon, is_number
from worldviews.engines.processes.named import Life as Life
from worldviews.engines.processes.named import Lives, Process
from worldviews.engines.processes.timers import HOLD
from worldviews.engines.processes.timers import Alarm as Alarm
from worldviews.engines.processes.timers import Signal as Signal
from worldviews.engines.processes.timers import Timer as Timer
from worldviews.engines.processes.timers import Wait as Wait
from worldviews.errors import ModelError, SimulationError

_MOST_PRIORITY = 10**9


class ProcessEngine(Engine):
    """Runs processes on `env`, an ordinary SimPy environment."""

    def __init__(self, env: simpy.Environment | None = None) -> None:
        super().__init__()
        self.env = simpy.Environment(0.0) if env is None else env
        self.lives = Lives(self.env, self._halt_if_running)

    @property
    def now(self) -> float:  # type: ignore[override]  # SimPy owns the clock
        return self.env.now

    def start(self, function: Callable[..., object] | Life, *args: Any, name: str | None = None) -> Process:
        """Start `function(*args)` as a process, now. It may be a generator function or a plain one."""
        return self.lives.start(self, function, args, name)

    def hold(self, delay: float, priority: int = 0) -> simpy.Event:
        """The event for a process to yield, to pass `delay`. Holds that end together go by priority."""
        if not (is_number(priority) and abs(priority) <= _MOST_PRIORITY and priority % 1 == 0):
            raise SimulationError(f"the priority {priority!r} is not a whole number from -10**9 to 10**9")
        delay = checked_delay(delay)
        event = Timer(self.env, delay, HOLD + int(priority)) if delay < NEVER else self.env.event()
        return self.lives.expect(event, "hold")

    def suspended(self) -> list[Process]:
        """The processes from `start` that have not ended, oldest first."""
        return list(self.lives.alive)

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
        """
        self.lives.check_open()
        try:
            super().run(until, stop)
        except BaseException as error:
            # A refused call has run nothing, and must lose nothing.
            refused = isinstance(error, ModelError) and not isinstance(error, SimulationError)
            if self.lives.have_stacks() and not refused and not self._running:
                with suppress(SimulationError):  # the first error is the one to report
                    self.close()
            raise
        if not pause and self.lives.have_stacks():
            self.close()

    def close(self) -> None:
        """End the processes from `start` where they stand, running their `finally` blocks."""
        if self._running:
            raise SimulationError("a running engine cannot be closed; call halt instead")
        self.lives.close()

    def _loop(self, last: float, stop: Stop | None) -> bool:
        peek, step, observer = self.env.peek, self.env.step, self.observer
        now, lives, own_stop = self.now, self.lives, stop
        if lives.alive and last == horizon(None):
            stop = partial(lives.are_over, stop)
        while True:
            try:
                for _ in self._steps_to_beat():
                    time = peek()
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
            if self._halted:
                lives.raise_fault()
                return True
            self._beat(now, lives.busiest())

    def _move_clock(self, time: float) -> None:
        self.env._now = time  # a timeout could miss it, since now + (time - now) need not be time

    def _halt_if_running(self) -> bool:
        if self._running:
            self.halt()
        return self._running
