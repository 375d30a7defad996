"""The processes of a user's model, from `start` to their end.

A `Process` is SimPy's with a name, and with a check of what it waits for each time it suspends. The
`ProcessTable` of an engine knows which of them are alive, keeps their errors, and ends them at the close.
"""

import inspect
from collections.abc import Callable, Generator
from types import TracebackType
from typing import Any

import simpy
from simpy import Interrupt as Interrupt
from simpy.events import Condition, Initialize

from worldviews.engines.base import checked_delay, located_error
from worldviews.engines.processes.simpy_extensions import process_name
from worldviews.errors import SimulationError

# The life of a process is the generator that yields each event for which the process waits.
Life = Generator[simpy.Event, Any, Any]

_MACHINERY = ("worldviews.engines.", "simpy.")  # the modules whose frames a model's traceback leaves out
_MOST_IMMEDIATE_RESUMPTIONS = 100_000


class Process(simpy.Process):
    """A SimPy process with a name of its own. Wait for it to get its result, or `interrupt` it."""

    has_stack = False
    """Whether it is a plain function that is suspended on a greenlet."""

    def __init__(self, table: "ProcessTable", life: Life, name: str):
        # As in SimPy's own Process, the base initialiser is written out for speed.
        self.env = table.env
        self.callbacks = []
        self.life = self._generator = life
        self.expected: list[Any] = []
        """The holds and seizes that it has made in its latest step, and must wait for."""
        self.held: dict[Any, None] = {}
        """Its requests that have been granted and not released, oldest first."""
        self._table = table
        self._name = name
        self._target = Initialize(table.env, self)

    @property
    def name(self) -> str:
        return self._name

    @property
    def waits_for(self) -> str:
        """What it is suspended on, in words."""
        return describe_event(self.target)

    def close(self) -> None:
        """End where it stands. Whoever waits for it is not told."""
        self._ok, self._value = True, None
        self.life.close()

    def _resume(self, event: Any) -> None:
        """Run on to the next wait, as SimPy does, but catch a mistake in the very step that makes it."""
        self.env._active_proc = self._table.latest = self
        try:
            self._target = self._run_to_next_wait(event)
        except BaseException as error:
            self._target = self._fail(error)
        self.env._active_proc = None

    def _run_to_next_wait(self, event: Any) -> Any:
        """Resume it with `event`. The result is the event that it then waits for, or `None` if it ends."""
        expected = self.expected
        resumptions = 0
        while True:
            # If something else resumes it, such as an interrupt, it abandons its pending holds and seizes.
            while expected:
                made = expected.pop()
                if made is not event and made.callbacks is not None:
                    made.abandon()
            try:
                if event._ok:
                    event = self.life.send(event._value)
                else:
                    event._defused = True
                    event = self.life.throw(event._value)
            except StopIteration as end:
                result = end.value
                break
            if len(expected) != 1 or expected[0] is not event:  # Its one hold or seize needs no check.
                self._check(event)
            if event.callbacks is not None:  # SimPy sets them to None once an event is over.
                event.callbacks.append(self._resume)
                return event
            # An event that is over resumes it at once. The engine sees no step, and so could not see a loop.
            resumptions += 1
            if resumptions > _MOST_IMMEDIATE_RESUMPTIONS:
                raise SimulationError(
                    "it waits again and again, without time passing, for events that are over"
                )
        self._end(result)
        return None

    def _end(self, result: Any) -> None:
        if self.expected or self.held:
            self._check_end()
        self._ok, self._value = True, result
        self.env.schedule(self)
        self._table.alive.pop(self, None)

    def _fail(self, error: BaseException) -> Any:
        """End with `error`. The result is what it is left waiting for, if anything."""
        _strip_machinery(error)
        self._table.alive.pop(self, None)
        if self._table.halt_with(error, self):
            # It waits for ever, so that no other process takes its failure for a normal end.
            never = self.env.event()
            never.callbacks.append(self._resume)
            return never
        self._ok, self._value = False, error
        self.env.schedule(self)
        return None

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


def describe_event(event: simpy.Event) -> str:
    """What a process waits for, if it waits for `event`."""
    if isinstance(event, simpy.Process):
        return f"the end of {process_name(event)}"
    if isinstance(event, Condition):
        word = " or " if event._evaluate is Condition.any_events else " and "
        return word.join(describe_event(part) for part in event._events if not part.processed)
    kind = "its start" if isinstance(event, Initialize) else f"a SimPy {type(event).__name__}"
    return getattr(event, "waits_for", kind)


class ProcessTable:
    """The processes that one engine has started. `halt` halts it, and says whether it was running."""

    def __init__(self, env: simpy.Environment, halt: Callable[[], bool]):
        self.env = env
        self.alive: dict[Process, None] = {}
        """Those that have not ended, oldest first."""
        self.latest: Process | None = None
        """The one that was resumed last."""
        self.closed = False
        self._halt = halt
        self._started: dict[str, int] = {}
        self._fault: tuple[BaseException, Process] | None = None

    def numbered(self, kind: str) -> str:
        """The name for the next process of this kind, such as `customer 3`."""
        self._started[kind] = number = self._started.get(kind, 0) + 1
        return f"{kind} {number}"

    def start(self, life: Life, name: str) -> Process:
        process = Process(self, life, name)
        self.alive[process] = None
        return process

    def active(self, verb: str) -> Process:
        """The process that is running. `verb` says what it is needed for, in case there is none."""
        process = self.env.active_process
        if not isinstance(process, Process):
            raise SimulationError(f"only a process begun by this engine's start() can {verb}")
        return process

    def nothing_due(self) -> bool:
        """Whether nobody waits for any of the events that are left in SimPy's queue."""
        for _, _, _, event in self.env._queue:  # noqa: SIM110  (this runs at every instant, and `any` is slower)
            if event.callbacks:
                return False
        return True

    def next_to_resume(self) -> simpy.Process | None:
        """The process that waits for the first event in SimPy's queue, or whose end that event is."""
        if not self.env._queue:
            return None
        _, _, _, event = self.env._queue[0]
        owners = [getattr(callback, "__self__", None) for callback in event.callbacks]
        for owner in [*owners, event]:
            if isinstance(owner, simpy.Process):
                return owner
        return None

    # Errors

    def halt_with(self, error: BaseException, process: Process) -> bool:
        """Halt the engine, and keep `error` for it to raise. Under SimPy's own loop, the result is false."""
        halted = self._halt()
        if halted and self._fault is None:
            self._fault = error, process
        return halted

    def raise_fault(self) -> None:
        """Raise the error with which a process has halted the engine, if there is one."""
        if self._fault is None:
            return
        error, process = self._fault
        self._fault = None
        if not isinstance(error, Exception):  # such as KeyboardInterrupt
            raise error
        raise located_error(error, self.env.now, place_of(process)) from error

    # The end

    def have_stacks(self) -> bool:
        return any(process.has_stack for process in self.alive)

    def check_open(self) -> None:
        if self.closed:
            raise SimulationError(
                "the engine is closed and its processes have ended; to run on, give the run before pause=True"
            )

    def close(self) -> None:
        """End every process, and then raise the first error that any of them gave."""
        self.closed = True
        processes = self.alive
        self.alive = {}
        faults = []
        for process in processes:
            try:
                process.close()
            except Exception as error:
                faults.append((error, process))
        if faults:
            fault, process = faults[0]
            _strip_machinery(fault)
            raise located_error(fault, self.env.now, f"{place_of(process)}, as it was closed") from fault


def place_of(process: simpy.Process | None) -> str:
    """Where an error happened, for its message."""
    return "a callback" if process is None else f"process {process.name}"


def _strip_machinery(error: BaseException) -> None:
    """Leave only the model's own frames in a traceback."""
    kept = []
    link = error.__traceback__
    while link is not None:
        if not link.tb_frame.f_globals.get("__name__", "").startswith(_MACHINERY):
            kept.append(link)
        link = link.tb_next
    stripped = None
    for link in reversed(kept):
        stripped = TracebackType(stripped, link.tb_frame, link.tb_lasti, link.tb_lineno)
    error.__traceback__ = stripped
