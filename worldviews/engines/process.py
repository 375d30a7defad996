"""Process interaction on a real `simpy.Environment`, with the few kinds of event that SimPy lacks."""

import math
from collections.abc import Callable, Generator
from itertools import repeat
from typing import Any

import simpy
from simpy.events import NORMAL, URGENT

from worldviews.engines.base import NEVER, STEPS_PER_BEAT, Engine, Stop, failure, horizon

Life = Generator[simpy.Event, Any, Any]


class Timer(simpy.Event):
    """A timeout with a priority. Above `NORMAL`, it lets SimPy's own hand-overs in its instant go first."""

    def __init__(self, env: simpy.Environment, delay: float, priority: Any = NORMAL):
        # As in SimPy's own Timeout, the base initialiser is written out for speed.
        self.env = env
        self.callbacks = []
        self._ok = True
        self._value = None
        env.schedule(self, priority, delay)


class Wait(simpy.Event):
    """What a process waits on until another hands it something."""

    def hand(self, value: Any = None) -> None:
        """Resume the waiting process before anything else that is due, as SimPy does for an interrupt."""
        self._ok = True
        self._value = value
        self.env.schedule(self, URGENT)


class Signal:
    """Calls `answer` later in the present instant, at its priority, once however often it is sent."""

    def __init__(self, env: simpy.Environment, priority: int, answer: Callable[[], object]):
        self._env = env
        self._priority = priority
        self._answer = answer
        self._sent = False

    def send(self) -> None:
        if not self._sent:
            self._sent = True
            Timer(self._env, 0, self._priority).callbacks.append(self._deliver)

    def _deliver(self, _: simpy.Event) -> None:
        self._sent = False
        self._answer()


class Alarm:
    """A timer that can be cleared and set again, which a SimPy timeout cannot.

    Stale timeouts would pile up in SimPy's queue, so the alarm books a new one only if none that it has
    booked comes in time, and books again when one comes early.
    """

    def __init__(self, env: simpy.Environment, priority: int):
        self.time = NEVER
        self._env = env
        self._priority = priority
        self._booked: list[float] = []  # the earliest is last
        self._latest: simpy.Event | None = None
        self._bell = Wait(env)

    def bell(self) -> Wait:
        """The event for the one process that waits on this alarm."""
        self._bell = Wait(self._env)
        return self._bell

    def set(self, time: float) -> None:
        self.time = time
        if time == NEVER:
            return
        # At NORMAL priority the order of booking settles ties, so every setting must book its own timeout.
        if self._priority == NORMAL or not self._booked or time < self._booked[-1]:
            now = self._env.now
            delay = time - now
            while now + delay > time:  # rounding may overshoot; falling short is made up on waking
                delay = math.nextafter(delay, 0)
            self._booked.append(now + delay)
            self._latest = Timer(self._env, delay, self._priority)
            self._latest.callbacks.append(self._wake)

    def clear(self) -> None:
        self.time = NEVER

    def _wake(self, timeout: simpy.Event) -> None:
        self._booked.pop()
        if self._priority == NORMAL and timeout is not self._latest:
            return
        if self.time == self._env.now:
            self.time = NEVER
            self._bell.hand()
        else:
            self.set(self.time)


class ProcessEngine(Engine):
    """Runs processes on `env`, an ordinary SimPy environment."""

    def __init__(self, env: simpy.Environment | None = None) -> None:
        super().__init__()
        self.env = simpy.Environment(0.0) if env is None else env

    @property
    def now(self) -> float:  # type: ignore[override]  # SimPy owns the clock
        return self.env.now

    def process(self, life: Life) -> simpy.Process:
        """Start a generator as a process."""
        return simpy.Process(self.env, life)

    def signal(self, priority: int, answer: Callable[[], object]) -> Signal:
        return Signal(self.env, priority, answer)

    def alarm(self, priority: int) -> Alarm:
        return Alarm(self.env, priority)

    def run(self, until: float | None = None, stop: Stop | None = None) -> None:
        """Run through time `until`, or until nothing is due, or until `stop()` holds as an instant ends.

        SimPy's own `run(until)` would leave out the events at `until`.
        """
        peek, step, observer = self.env.peek, self.env.step, self.observer
        now, last = self.now, horizon(until)
        while True:
            try:
                for _ in repeat(None, STEPS_PER_BEAT):
                    time = peek()
                    if time > now:
                        if time > last or (stop is not None and stop()):
                            return
                        now = time
                    step()
                    if observer is not None:
                        observer(None)
            except Exception as error:
                raise failure(error, now, "a process") from error
            self._beat(now, "a process")
