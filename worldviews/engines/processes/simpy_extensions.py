"""The SimPy environment of a process engine."""

import math
from collections.abc import Callable, Generator
from typing import Any

import simpy
from simpy.core import BoundClass
from simpy.events import NORMAL, URGENT, AllOf, AnyOf, Event, Timeout

from worldviews.engines.base import NEVER


class Environment(simpy.Environment):
    """Behaves as SimPy's own. It also numbers its processes, and lets their resources be watched."""

    # SimPy binds these early, for speed, only if they stand in the environment's own class.
    timeout: Any = BoundClass(Timeout)
    event: Any = BoundClass(Event)
    all_of: Any = BoundClass(AllOf)
    any_of: Any = BoundClass(AnyOf)

    # A program's run wraps `simpy.Environment.schedule`, to notice other environments. This class keeps the
    # unwrapped method, so that it is not slowed.
    schedule = simpy.Environment.schedule

    def __init__(self) -> None:
        super().__init__(0.0)
        self.after_step: list[Callable[[], None]] = []
        """Each is called after every step."""
        self.before_run: Callable[[], None] | None = None
        """Called by `run`, which it can refuse by raising."""
        self._started: dict[str, int] = {}

    def process(self, generator: Generator[Event, Any, Any]) -> simpy.Process:
        process = simpy.Process(self, generator)
        kind = getattr(generator, "__name__", "process")
        self._started[kind] = number = self._started.get(kind, 0) + 1
        process.numbered_name = f"{kind} {number}"  # type: ignore[attr-defined]
        return process

    def step(self) -> None:
        simpy.Environment.step(self)
        for call in self.after_step:
            call()

    def run(self, until: float | Event | None = None) -> Any:
        if self.before_run is not None:
            self.before_run()
        return super().run(until)


def process_name(process: simpy.Process) -> str:
    """Such as `customer 3`. SimPy's own `name` is the same for all the processes of one function."""
    return getattr(process, "numbered_name", None) or process.name


# SimPy runs the events of one instant by priority, lowest first, and its own have 0 or 1. These come after
# them, and lie so far apart that a hold's own priority can be added to `HOLD`.
HOLD = 1 << 32  # a hold ends
GRANT = 1 << 33  # a resource grants requests
GIVE_UP = 1 << 34  # a request's patience runs out


class Timer(simpy.Event):
    """A timeout with a priority. Above `NORMAL`, it lets SimPy's own hand-overs in its instant go first."""

    def __init__(self, env: simpy.Environment, delay: float, priority: Any = NORMAL):
        # As in SimPy's own Timeout, the base initialiser is written out for speed.
        self.env = env
        self.callbacks = []
        self._ok = True
        self._value = None
        env.schedule(self, priority, delay)


class Hold(Timer):
    """A timer that the process which made it must wait for."""

    verb = "hold"
    waits_for = "the end of a hold"

    def abandon(self) -> None:
        """Called when something else resumes its process. The timer runs on, and can be awaited again."""


class EndlessHold(Hold):
    """A hold for an infinite time, which is never put in SimPy's queue."""

    def __init__(self, env: simpy.Environment):
        simpy.Event.__init__(self, env)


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
        self._priority: Any = priority
        self._answer = answer
        self._sent = False
        self._event = Wait(env)  # used again and again, since it is never due twice at once
        self._event._ok = True
        self._event._value = None
        self._callbacks: list[Any] = [self._deliver]

    def send(self) -> None:
        if not self._sent:
            self._sent = True
            self._event.callbacks = self._callbacks
            self._env.schedule(self._event, self._priority)

    def _deliver(self, _: simpy.Event) -> None:
        self._sent = False
        answer = self._answer  # Python calls a stored function faster through a local name.
        answer()


class Alarm:
    """A timer that can be cleared and set again, which a SimPy timeout cannot.

    A timeout for each setting would pile up in SimPy's queue. So the alarm books a new timeout only if all
    those that it has booked are too late. When one comes before the alarm's time, it books the rest.
    """

    def __init__(self, env: simpy.Environment, priority: int):
        self.time = NEVER
        self._env = env
        self._priority = priority
        self._booked: list[float] = []  # the times of its timeouts in SimPy's queue, with the earliest last
        self._latest: simpy.Event | None = None  # the timeout that it booked last
        self._bell = Wait(env)

    def bell(self) -> Wait:
        """The event for the one process that waits on this alarm."""
        self._bell = Wait(self._env)
        return self._bell

    def set(self, time: float) -> None:
        """Ring at `time`, in place of any time that was set before."""
        self.time = time
        if time == NEVER:
            return
        # At NORMAL priority the order of booking settles ties, so every setting must book its own timeout.
        if self._priority == NORMAL or not self._booked or time < self._booked[-1]:
            now = self._env.now
            delay = time - now
            # Rounding must not make it late. If it makes it early, `_wake` books the rest.
            while now + delay > time:
                delay = math.nextafter(delay, 0)
            self._booked.append(now + delay)
            self._latest = Timer(self._env, delay, self._priority)
            self._latest.callbacks.append(self._wake)

    def clear(self) -> None:
        self.time = NEVER

    def _wake(self, timeout: simpy.Event) -> None:
        """One of the booked timeouts has come. Ring if it is time, and otherwise wait on."""
        self._booked.pop()
        if self._priority == NORMAL and timeout is not self._latest:
            return  # A later setting has booked its own timeout.
        if self.time == self._env.now:
            self.time = NEVER
            self._bell.hand()
        else:
            self.set(self.time)
