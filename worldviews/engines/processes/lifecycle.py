"""The processes of a user's model: named, checked each time they suspend, and ended in good order."""

import inspect
import math
from collections.abc import Callable, Generator
from traceback import walk_tb
from types import FunctionType, TracebackType
from typing import Any

import simpy
from simpy import Interrupt as Interrupt
from simpy.events import Condition, Initialize

from worldviews.engines.base import Stop, checked_delay, failure, name_of
from worldviews.engines.processes.environment import process_name
from worldviews.errors import SimulationError

Life = Generator[simpy.Event, Any, Any]

_MACHINERY = ("worldviews.engines.", "simpy.")


class Process(simpy.Process):
    """A SimPy process with a name of its own. Wait for it to get its result, or `interrupt` it."""

    has_stack = False

    def __init__(self, lives: "Lives", life: Life, name: str):
        # As in SimPy's own Process, the base initialiser is written out for speed.
        self.env = lives.env
        self.callbacks = []
        self.life = self._generator = life
        self.expected: list[Any] = []
        """The holds and seizes that it has made in its latest step, and must wait for."""
        self.held: dict[Any, None] = {}
        """Its requests that have been granted and not released, oldest first."""
        self._lives = lives
        self._name = name
        self._target = Initialize(lives.env, self)

    @property
    def name(self) -> str:
        return self._name

    @property
    def waits_for(self) -> str:
        """What it is suspended on, in words."""
        return in_words(self.target)

    def close(self) -> None:
        """End where it stands. Whoever waits for it is not told."""
        self._ok, self._value = True, None
        self.life.close()

    def _resume(self, event: Any) -> None:
        """As in SimPy, but a mistake is caught in the very step that makes it."""
        env, lives, expected = self.env, self._lives, self.expected
        env._active_proc = lives.latest = self
        turns = 0
        try:
            while True:
                while expected:
                    if (made := expected.pop()) is not event and made.callbacks is not None:
                        made.abandon()
                try:
                    if event._ok:
                        event = self.life.send(event._value)
                    else:
                        event._defused = True
                        event = self.life.throw(event._value)
                except StopIteration as end:
                    event, result = None, end.value
                    break
                if len(expected) != 1 or expected[0] is not event:
                    self._check(event)
                if event.callbacks is not None:
                    event.callbacks.append(self._resume)
                    self._target, env._active_proc = event, None
                    return
                # An event that is over resumes it at once, so the engine sees no step.
                turns += 1
                if turns > 100_000:
                    raise SimulationError(
                        "it waits again and again, without time passing, for events that are over"
                    )
            if expected or self.held:
                self._check_end()
            self._ok, self._value = True, result
            env.schedule(self)
        except BaseException as error:
            _strip_machinery(error)
            if lives.fail(error, self):
                event = env.event()  # never happens, so nobody takes the failure for an end
                event.callbacks.append(self._resume)
            else:
                event, self._ok, self._value = None, False, error
                env.schedule(self)
        lives.alive.pop(self, None)
        self._target, env._active_proc = event, None

    def _check(self, event: Any) -> None:
        if not isinstance(event, simpy.Event):
            way = "yield from it" if inspect.isgenerator(event) else "to pass time, use hold(delay)"
            raise SimulationError(f"it waits for {event!r}, which is not an event; {way}")
        if event.env is not self.env:
            raise SimulationError("it waits for an event of another engine")
        if isinstance(event, simpy.Timeout):
            checked_delay(event._delay)  # SimPy lets nan through
        self._check_awaited(event)

    def _check_awaited(self, awaited: simpy.Event | None) -> None:
        for event in self.expected:
            if event is not awaited and not event.callbacks:
                way = f"call the function {event.verb}, not the method" if self.has_stack else "yield it"
                raise SimulationError(f"it never waited for its {event.verb}; {way}")

    def _check_end(self) -> None:
        self._check_awaited(None)
        for request in self.held:
            if request.numbers:
                raise SimulationError(f"it ended while holding {request.resource.name}; release that first")


def in_words(event: simpy.Event) -> str:
    """What a process waits for, if it waits for `event`."""
    if isinstance(event, simpy.Process):
        return f"the end of {process_name(event)}"
    if isinstance(event, Condition):
        word = " or " if event._evaluate is Condition.any_events else " and "
        return word.join(in_words(part) for part in event._events if not part.processed)
    kind = "its start" if isinstance(event, Initialize) else f"a SimPy {type(event).__name__}"
    return getattr(event, "waits_for", kind)


class Lives:
    """The processes that one engine has started."""

    def __init__(self, env: simpy.Environment, halt: Callable[[], bool]):
        self.env = env
        self.alive: dict[Process, None] = {}
        self.latest: Process | None = None
        self.closed = False
        self._halt = halt
        self._started: dict[str, int] = {}
        self._fault: tuple[BaseException, Process] | None = None

    def start(self, engine: Any, function: Any, args: tuple[Any, ...], name: str | None) -> Process:
        if self.closed:
            self.check_open()
        plain = type(function) is FunctionType  # the usual case, which needs no slow inspection
        if (
            function.__code__.co_flags & inspect.CO_GENERATOR
            if plain
            else inspect.isgeneratorfunction(function)
        ):
            life = function(*args)
        elif inspect.isgenerator(function) and not args:
            life = function
        elif callable(function) and not inspect.iscoroutinefunction(function):
            from worldviews.engines.processes.greenlets import on_greenlet

            life = on_greenlet(engine, function, args)
        else:
            raise SimulationError(
                f"{function!r} cannot be a process; pass a plain or generator function, then its arguments"
            )
        if name is None:
            kind = function.__name__ if plain else name_of(function)
            self._started[kind] = number = self._started.get(kind, 0) + 1
            name = f"{kind} {number}"
        process = Process(self, life, name)
        self.alive[process] = None
        return process

    def active(self, verb: str) -> Process:
        process = self.env.active_process
        if not isinstance(process, Process):
            raise SimulationError(f"only a process begun by this engine's start() can {verb}")
        return process

    def nothing_due(self) -> bool:
        """Whether all the timers that are left are such as nobody waits for any more."""
        for entry in self.env._queue:  # noqa: SIM110  (this runs at every instant, and `any` is slower)
            if entry[3].callbacks:
                return False
        return True

    def are_over(self, stop: Stop | None) -> object:
        """Whether to end an open run."""
        return self.nothing_due() or (stop is not None and stop())

    # Mistakes

    def fail(self, error: BaseException, process: Process) -> bool:
        """Halt the engine with `error`. If SimPy's own loop is running instead, the result is false."""
        halted = self._halt()
        if halted and self._fault is None:
            self._fault = error, process
        return halted

    def raise_fault(self) -> None:
        if self._fault is not None:
            (error, process), self._fault = self._fault, None
            if not isinstance(error, Exception):
                raise error
            raise failure(error, self.env.now, _place(process)) from error

    def blame(self, error: Exception) -> tuple[BaseException, str]:
        """The original of an error that came out of SimPy, and the process that it came from."""
        for frame, _ in walk_tb(error.__traceback__):
            if frame.f_code is simpy.Environment.step.__code__:
                event = frame.f_locals.get("event")
                if isinstance(event, simpy.Process) and not event.ok and not event.defused:
                    return event.value or error, _place(event)
        if math.isnan(self.env.peek()):
            return error, _place(self._next_to_resume())
        return error, _place(self.env.active_process)

    def busiest(self) -> str:
        """The place to blame if the latest steps were a loop."""
        latest, self.latest = self.latest, None
        return _place(latest or self._next_to_resume())

    def _next_to_resume(self) -> simpy.Process | None:
        for _, _, _, event in self.env._queue[:1]:
            for owner in [*(getattr(callback, "__self__", None) for callback in event.callbacks), event]:
                if isinstance(owner, simpy.Process):
                    return owner
        return None

    # The end

    def have_stacks(self) -> bool:
        return any(process.has_stack for process in self.alive)

    def check_open(self) -> None:
        if self.closed:
            raise SimulationError(
                "the engine is closed and its processes have ended; to run on, give the run before pause=True"
            )

    def close(self) -> None:
        self.closed = True
        faults = []
        processes, self.alive = self.alive, {}
        for process in processes:
            try:
                process.close()
            except Exception as error:
                faults.append((error, process))
        for fault, process in faults:
            _strip_machinery(fault)
            raise failure(fault, self.env.now, f"{_place(process)}, as it was closed") from fault


def _place(process: simpy.Process | None) -> str:
    return "a callback" if process is None else f"process {process.name}"


def _strip_machinery(error: BaseException) -> None:
    """Leave only the model's own frames in a traceback."""
    links, link = [], error.__traceback__
    while link is not None:
        if not link.tb_frame.f_globals.get("__name__", "").startswith(_MACHINERY):
            links.append(link)
        link = link.tb_next
    for kept in reversed(links):
        link = TracebackType(link, kept.tb_frame, kept.tb_lasti, kept.tb_lineno)
    error.__traceback__ = link
