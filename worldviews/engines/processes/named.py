"""The processes of a user's model: named, checked each time they suspend, and ended in good order."""

import inspect
import math
from collections import Counter
from collections.abc import Callable, Generator
from traceback import walk_tb
from types import TracebackType
from typing import Any, NamedTuple, TypeVar

import simpy
from simpy import Interrupt as Interrupt
from simpy.events import Initialize

from worldviews.engines.base import Stop, checked_delay, failure, name_of
from worldviews.errors import SimulationError

Life = Generator[simpy.Event, Any, Any]
E = TypeVar("E", bound=simpy.Event)

_MACHINERY = ("worldviews.engines.", "simpy.")


class _Expected(NamedTuple):
    """A hold or a seize. A seize is withdrawn if its process goes on before it is granted."""

    event: simpy.Event
    verb: str
    withdraw: Callable[[Any], None] | None


class Process(simpy.Process):
    """A SimPy process with a name of its own. Wait for it to get its result, or `interrupt` it."""

    def __init__(self, lives: "Lives", life: Life, name: str):
        self.life = life
        self.has_stack = False
        self.expected: list[_Expected] = []
        self.held: list[tuple[Any, int]] = []
        """Each unit that it has seized, as a resource and a number."""
        self._name = name
        super().__init__(lives.env, _Supervisor(lives, self))  # type: ignore[arg-type]  # it acts as a generator

    @property
    def name(self) -> str:
        return self._name

    @property
    def waits_for(self) -> str:
        """What it is suspended on, in words."""
        event = self.target
        if isinstance(event, Process):
            return f"the end of {event.name}"
        if any(expected.event is event and expected.verb == "hold" for expected in self.expected):
            return "the end of a hold"
        kind = "its start" if isinstance(event, Initialize) else f"a SimPy {type(event).__name__}"
        return getattr(event, "waits_for", kind)

    def close(self) -> None:
        """End where it stands. Whoever waits for it is not told."""
        self._ok, self._value = True, None
        self.life.close()


class _Supervisor:
    """Stands between SimPy and a life, to catch a mistake in the very step that makes it."""

    def __init__(self, lives: "Lives", process: Process):
        self._lives = lives
        self._process = process
        self._turns = 0

    def send(self, value: Any) -> simpy.Event:
        return self._resume(self._process.life.send, value)

    def throw(self, error: BaseException) -> simpy.Event:
        # SimPy throws a copy, whose cause is the original. One of them is enough in a traceback.
        return self._resume(self._process.life.throw, error.__cause__ or error)

    def _resume(self, resume: Callable[[Any], Any], value: Any) -> simpy.Event:
        lives, process = self._lives, self._process
        lives.latest = process
        for event, _, withdraw in process.expected:
            if withdraw is not None and not event.processed:
                withdraw(event)
        process.expected.clear()
        try:
            try:
                return self._checked(resume(value))
            except StopIteration as end:
                result = end.value
            self._check_end()
        except BaseException as error:
            lives.alive.pop(process, None)
            _strip_machinery(error)
            if not lives.fail(error, process):
                raise
            return lives.env.event()  # never happens, so nobody takes the failure for an end
        lives.alive.pop(process, None)
        raise StopIteration(result)

    def _checked(self, event: Any) -> simpy.Event:
        if not isinstance(event, simpy.Event):
            way = "yield from it" if inspect.isgenerator(event) else "to pass time, use hold(delay)"
            raise SimulationError(f"it waits for {event!r}, which is not an event; {way}")
        if event.env is not self._lives.env:
            raise SimulationError("it waits for an event of another engine")
        if isinstance(event, simpy.Timeout):
            checked_delay(event._delay)  # SimPy lets nan through
        self._check_awaited(event)
        # SimPy resumes a process at once for an event that is over, so the engine sees no step.
        self._turns = self._turns + 1 if event.processed else 0
        if self._turns > 100_000:
            raise SimulationError("it waits again and again, without time passing, for events that are over")
        return event

    def _check_awaited(self, awaited: simpy.Event | None) -> None:
        for event, verb, _ in self._process.expected:
            if event is not awaited and not event.callbacks:
                way = f"call the function {verb}, not the method" if self._process.has_stack else "yield it"
                raise SimulationError(f"it never waited for its {verb}; {way}")

    def _check_end(self) -> None:
        self._check_awaited(None)
        for resource, _ in self._process.held:
            raise SimulationError(f"it ended while holding {resource.name}; release that first")


class Lives:
    """The processes that one engine has started."""

    def __init__(self, env: simpy.Environment, halt: Callable[[], bool]):
        self.env = env
        self.alive: dict[Process, None] = {}
        self.latest: Process | None = None
        self.closed = False
        self._halt = halt
        self._started: Counter[str] = Counter()
        self._fault: tuple[BaseException, Process] | None = None

    def start(self, engine: Any, function: Any, args: tuple[Any, ...], name: str | None) -> Process:
        self.check_open()
        if inspect.isgeneratorfunction(function):
            life = function(*args)
        elif inspect.isgenerator(function) and not args:
            life = function
        elif callable(function) and not inspect.iscoroutinefunction(function):
            from worldviews.engines.processes.stacks import on_greenlet

            life = on_greenlet(engine, function, args)
        else:
            raise SimulationError(
                f"{function!r} cannot be a process; pass a plain or generator function, then its arguments"
            )
        if name is None:
            kind = name_of(function)
            self._started[kind] += 1
            name = f"{kind} {self._started[kind]}"
        process = Process(self, life, name)
        self.alive[process] = None
        return process

    def active(self, verb: str) -> Process:
        process = self.env.active_process
        if not isinstance(process, Process):
            raise SimulationError(f"only a process begun by this engine's start() can {verb}")
        return process

    def expect(self, event: E, verb: str, withdraw: Callable[[E], None] | None = None) -> E:
        """Note an event that the active process must wait for."""
        process = self.env.active_process
        if isinstance(process, Process):
            process.expected.append(_Expected(event, verb, withdraw))
        return event

    def are_over(self, stop: Stop | None) -> object:
        """Whether to end an open run. A timer that nobody waits for any more must not draw it out."""
        return not any(entry[3].callbacks for entry in self.env._queue) or (stop is not None and stop())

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
