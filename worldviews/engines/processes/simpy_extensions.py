"""What the process engine adds to SimPy: its own `Environment`, and a few kinds of event.

SimPy runs the events of one instant by priority, lowest first, but uses only two: `URGENT` (0) to start or
interrupt a process, and `NORMAL` (1) for everything else. The timers, signals and alarms here take any
priority, which lets a model fix the order of simultaneous steps.

They set the private fields of a SimPy event themselves, as SimPy's subclasses do. An event that is to succeed
has `_ok = True`, and `_value` is what the waiting process receives.
"""

import math
from collections.abc import Callable, Generator
from typing import Any

import simpy
from simpy.core import BoundClass
from simpy.events import NORMAL, URGENT, AllOf, AnyOf, Event, Timeout

from worldviews.engines.base import NEVER

# The priorities of the engine's own events, which come after SimPy's. A *hold* is a process's wait for a
# length of time. A model may give a hold its own priority, of up to a billion either way, which is added to
# `HOLD`. The numbers lie so far apart that the sum still comes after SimPy's events and before `GRANT`.
HOLD = 1 << 32  # a hold ends
GRANT = 1 << 33  # a resource grants requests
GIVE_UP = 1 << 34  # a request's patience runs out


class Environment(simpy.Environment):
    """SimPy's environment, which also numbers its processes and can call back after each step."""

    # These repeat SimPy's own definitions. SimPy speeds up such attributes by binding them to each new
    # environment, but only those that it finds in the environment's own class, and not inherited ones.
    timeout: Any = BoundClass(Timeout)
    event: Any = BoundClass(Event)
    all_of: Any = BoundClass(AllOf)
    any_of: Any = BoundClass(AnyOf)

    # While a user's program runs, `programs/other_environments.py` wraps `simpy.Environment.schedule`, to
    # notice a model that is built on the wrong environment. This class keeps the original method, so that the
    # wrapper does not slow it.
    schedule = simpy.Environment.schedule

    def __init__(self) -> None:
        super().__init__(0.0)
        self.after_step: list[Callable[[], None]] = []
        """Functions to call after every step. Code that logs the changes of SimPy's resources uses this."""
        self.before_run: Callable[[], None] | None = None
        """Called first by `run`. For a user's program, which must not call `run`, it raises an error."""
        self._started: dict[str, int] = {}  # how many processes have been started, by their function's name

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
    """Return a name such as `customer 3`. SimPy's own `name` is the same for all processes of a function."""
    return getattr(process, "numbered_name", None) or process.name


class Timer(simpy.Event):
    """A timeout with a priority."""

    def __init__(self, env: simpy.Environment, delay: float, priority: Any = NORMAL):
        # As in SimPy's own Timeout, `Event.__init__` is written out rather than called, for speed.
        self.env = env
        self.callbacks = []
        self._ok = True
        self._value = None
        env.schedule(self, priority, delay)


class Hold(Timer):
    """The timer from `engine.hold`. It is an error for the process that made it not to wait for it."""

    # Words for messages, as in "it never waited for its hold" and "customer 3 waits for the end of a hold".
    verb = "hold"
    waits_for = "the end of a hold"

    def abandon(self) -> None:
        """The engine calls this if the waiting process is resumed by something else, such as an interrupt.

        There is nothing to do, because a hold runs on, and can be waited for again.
        """


class EndlessHold(Hold):
    """A hold for an infinite time, which is never put in SimPy's queue."""

    def __init__(self, env: simpy.Environment):
        simpy.Event.__init__(self, env)


class Wait(simpy.Event):
    """An event with no timer. A process waits for it until some other code calls `hand`."""

    def hand(self, value: Any = None) -> None:
        """Hand `value` to the waiting process, and resume that process before any timer that is due."""
        self._ok = True
        self._value = value
        self.env.schedule(self, URGENT)


class Signal:
    """Calls the function `answer` later in the present instant, at a given priority.

    Sending it again before then has no further effect. A resource sends its signal whenever a request comes
    or a unit is freed, and the answer serves the queue once the other steps of the instant are over.
    """

    def __init__(self, env: simpy.Environment, priority: int, answer: Callable[[], object]):
        self._env = env
        self._priority: Any = priority
        self._answer = answer
        self.is_pending = False
        """Whether it has been sent and not yet answered."""
        self._event = Wait(env)  # One event serves every sending, since it is never due twice at once.
        self._event._ok = True
        self._event._value = None
        self._callbacks: list[Any] = [self._deliver]

    def send(self) -> None:
        if not self.is_pending:
            self.is_pending = True
            self._event.callbacks = self._callbacks  # SimPy sets these to `None` when it runs the event.
            self._env.schedule(self._event, self._priority)

    def _deliver(self, _: simpy.Event) -> None:
        self.is_pending = False
        answer = self._answer  # Python calls a stored function faster through a local name.
        answer()


class Alarm:
    """A timer that can be cleared and set again, which a SimPy timeout cannot. A process waits for `bell()`.

    A timeout cannot be taken out of SimPy's queue, so one for each setting would pile up there. Instead the
    alarm starts a timeout only if none of its earlier ones will come in time. Set to 5 and then to 8, it
    keeps the timeout at 5, and when that comes it starts another for the remaining 3.

    An alarm of `NORMAL` priority is the exception. Its ties with other timeouts go by the order in which
    they were started, so every setting starts its own timeout, and only the newest counts.
    """

    def __init__(self, env: simpy.Environment, priority: int):
        self.time = NEVER
        """When it will ring."""
        self._env = env
        self._priority = priority
        # The times of its timeouts in SimPy's queue, in descending order, so the next to come is at the end.
        # At `NORMAL` priority they may be in any order, but the times then play no part.
        self._timeout_times: list[float] = []
        self._newest_timeout: simpy.Event | None = None
        self._bell = Wait(env)

    def bell(self) -> Wait:
        """Return a new event that happens when the alarm rings. Only the newest such event is rung."""
        self._bell = Wait(self._env)
        return self._bell

    def set(self, time: float) -> None:
        """Ring at `time`, in place of any time that was set before."""
        self.time = time
        if time == NEVER:
            return
        next_timeout_time = self._timeout_times[-1] if self._timeout_times else NEVER
        if self._priority == NORMAL or next_timeout_time > time:
            now = self._env.now
            delay = time - now
            # SimPy adds the delay to `now`, which may round to just after `time`. Shorten it until it does
            # not. A timeout that comes just too early is harmless, since `_on_timeout` starts another.
            while now + delay > time:
                delay = math.nextafter(delay, 0)
            self._timeout_times.append(now + delay)
            self._newest_timeout = Timer(self._env, delay, self._priority)
            self._newest_timeout.callbacks.append(self._on_timeout)

    def clear(self) -> None:
        self.time = NEVER

    def _on_timeout(self, timeout: simpy.Event) -> None:
        """Ring if it is time. Otherwise make sure that a later timeout will come, if the alarm is set."""
        self._timeout_times.pop()
        if self._priority == NORMAL and timeout is not self._newest_timeout:
            return
        if self.time == self._env.now:
            self.time = NEVER
            self._bell.hand()
        else:
            self.set(self.time)
