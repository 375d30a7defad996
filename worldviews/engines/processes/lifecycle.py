"""The processes of a user's model, from `ProcessEngine.start` to their end.

A process runs a generator, its *life*, which yields each event that the process waits for. Two kinds of event
are ours: a *hold*, from `engine.hold`, lets time pass, and a *seize*, from `resource.seize`, asks for some
*units* of a resource's capacity. In plain SimPy, a forgotten `yield` or a unit that is never released
silently gives wrong results. Our `Process` replaces SimPy's `_resume` with a version that catches such
mistakes, so start reading there.

A user may also write a process as a plain function, with no `yield`. It then runs on a call stack of its own
(a greenlet), and its life is a generator that yields on its behalf.

Each engine has a `ProcessTable`, which knows the processes that are alive, keeps the error of one that fails,
and ends them all when the engine is closed.

The code uses SimPy's private fields. An event's `_ok` says whether it succeeded, and `_value` is its result
or its exception. Its `callbacks` resume whoever waits for it, and are `None` once it is over. A process is
also an event, which happens when the process ends.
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

Life = Generator[simpy.Event, Any, Any]

_LIBRARY_MODULES = ("worldviews.engines.", "simpy.")  # A model's traceback leaves out their frames.
# A process that yields more finished events than this in a row is taken to be in an endless loop.
_MOST_IMMEDIATE_RESUMPTIONS = 100_000


class Process(simpy.Process):
    """A SimPy process with a name of its own. Wait for it to get its result, or `interrupt` it."""

    has_stack = False
    """Whether the process is a plain function that has begun on its own stack, and has not yet returned."""

    def __init__(self, table: "ProcessTable", life: Life, name: str):
        # As in SimPy's own Process, the base `__init__` is written out rather than called, for speed.
        self.env = table.env
        self.callbacks = []
        self.life = self._generator = life
        self.holds_and_seizes: list[Any] = []
        """The holds and seizes made since it was last resumed. `engine.hold` and `seize` add them here."""
        self.held: dict[Any, None] = {}
        """An ordered set of its seizes that have been granted and not released, oldest first."""
        self._table = table
        self._name = name
        self._target = Initialize(table.env, self)  # A process's target is the event that it waits for.

    @property
    def name(self) -> str:
        return self._name

    @property
    def waits_for(self) -> str:
        """What it is suspended on, in words."""
        return describe_event(self.target)

    def close(self) -> None:
        """End the process where it stands, running its `finally` blocks. Whoever waits for it is not told."""
        self._ok, self._value = True, None
        self.life.close()

    def _resume(self, event: Any) -> None:
        """Run the process until it next waits, ends or fails. SimPy calls this when `event` happens."""
        self.env._active_proc = self._table.latest = self
        try:
            self._target = self._run_to_next_wait(event)
        except BaseException as error:
            self._target = self._fail(error)
        self.env._active_proc = None

    def _run_to_next_wait(self, happened: Any) -> Any:
        """Resume the process with an event that has `happened`. Return the next event that it waits for.

        If the process ends instead, return `None`.
        """
        holds_and_seizes = self.holds_and_seizes
        immediate_resumptions = 0
        while True:
            # The process may have been waiting for a hold or a seize when another event, such as an
            # interrupt, resumed it. It then abandons those that are not over, and a seize leaves its queue.
            while holds_and_seizes:
                hold_or_seize = holds_and_seizes.pop()
                if hold_or_seize is not happened and hold_or_seize.callbacks is not None:
                    hold_or_seize.abandon()

            try:
                if happened._ok:
                    awaited = self.life.send(happened._value)
                else:
                    happened._defused = True  # This tells SimPy that someone has received the exception.
                    awaited = self.life.throw(happened._value)
            except StopIteration as end:
                result = end.value
                break

            # Usually the process has made one hold or seize and yielded it, which needs no check.
            if len(holds_and_seizes) != 1 or holds_and_seizes[0] is not awaited:
                self._check_wait(awaited)
            if awaited.callbacks is not None:
                awaited.callbacks.append(self._resume)
                return awaited

            # The event is already over, so the process goes on at once. The engine does not get control back
            # meanwhile, so an endless loop of such waits must be caught here.
            happened = awaited
            immediate_resumptions += 1
            if immediate_resumptions > _MOST_IMMEDIATE_RESUMPTIONS:
                raise SimulationError(
                    "it waits again and again, without time passing, for events that are over"
                )
        self._end(result)
        return None

    def _end(self, result: Any) -> None:
        """End the process normally, with the `result` that its life has returned."""
        if self.holds_and_seizes or self.held:
            self._check_end()
        self._ok, self._value = True, result
        self.env.schedule(self)  # This resumes whoever waits for the process to end.
        self._table.alive.pop(self, None)

    def _fail(self, error: BaseException) -> Any:
        """End the process with `error`. Return its new target, as `_run_to_next_wait` does."""
        _strip_library_frames(error)
        self._table.alive.pop(self, None)
        if self._table.halt_with(error, self):
            # The engine will raise the error. Leave the process waiting for ever, so that no other process
            # takes its failure for a normal end.
            never = self.env.event()
            never.callbacks.append(self._resume)
            return never
        # The user has called SimPy's `env.run` and not the engine's `run`, so fail as SimPy's processes do.
        self._ok, self._value = False, error
        self.env.schedule(self)
        return None

    def _check_wait(self, event: Any) -> None:
        """Raise if the process cannot wait for the `event` that it has yielded, or has forgotten another."""
        if not isinstance(event, simpy.Event):
            advice = "yield from it" if inspect.isgenerator(event) else "to pass time, use hold(delay)"
            raise SimulationError(f"it waits for {event!r}, which is not an event; {advice}")
        if event.env is not self.env:
            raise SimulationError("it waits for an event of another engine")
        if isinstance(event, simpy.Timeout):
            checked_delay(event._delay)  # SimPy refuses a negative delay, but not nan.
        self._check_none_forgotten(event)

    def _check_none_forgotten(self, awaited: simpy.Event | None) -> None:
        """Raise if the process has made a hold or a seize, other than `awaited`, that nobody waits for."""
        for event in self.holds_and_seizes:
            # An event that is part of a yielded `a | b` has a callback from that combination.
            if event is not awaited and not event.callbacks:
                # The event's `verb` is "hold" or "seize". A plain function cannot yield, so it must call the
                # function `hold(5)`, which waits. The method `engine.hold(5)` only makes the event.
                advice = f"call the function {event.verb}, not the method" if self.has_stack else "yield it"
                raise SimulationError(f"it never waited for its {event.verb}; {advice}")

    def _check_end(self) -> None:
        """Raise if the process ends with a hold or a seize never waited for, or with units not released."""
        self._check_none_forgotten(None)
        for request in self.held:
            if request.unit_numbers:  # This is empty if all its units were pre-empted, which is no mistake.
                raise SimulationError(f"it ended while holding {request.resource.name}; release that first")


def describe_event(event: simpy.Event) -> str:
    """Return the words for `event` that can follow "the process waits for" in a message."""
    if isinstance(event, simpy.Process):
        return f"the end of {process_name(event)}"
    if isinstance(event, Condition):  # `a | b` or `a & b`
        conjunction = " or " if event._evaluate is Condition.any_events else " and "
        return conjunction.join(describe_event(part) for part in event._events if not part.processed)
    default = "its start" if isinstance(event, Initialize) else f"a SimPy {type(event).__name__}"
    return getattr(event, "waits_for", default)  # Holds and seizes carry their own words.


class ProcessTable:
    """The processes that one engine has started.

    `halt_if_running` halts the engine and returns true, or returns false if the engine is not running.
    """

    def __init__(self, env: simpy.Environment, halt_if_running: Callable[[], bool]):
        self.env = env
        self.alive: dict[Process, None] = {}
        """An ordered set of the processes that have not ended, oldest first."""
        self.latest: Process | None = None
        """The process that was resumed last, which the engine blames if time stops passing."""
        self.closed = False
        self._halt_if_running = halt_if_running
        self._started: dict[str, int] = {}  # how many processes have been named, by their kind
        self._kept_error: tuple[BaseException, Process] | None = None

    def next_name(self, kind: str) -> str:
        """Return the name for the next process of this kind, such as `customer 3` for `customer`."""
        self._started[kind] = number = self._started.get(kind, 0) + 1
        return f"{kind} {number}"

    def start(self, life: Life, name: str) -> Process:
        process = Process(self, life, name)
        self.alive[process] = None
        return process

    def active(self, verb: str) -> Process:
        """Return the running process. If there is none, the error names `verb`, such as `seize the bed`."""
        process = self.env.active_process
        if not isinstance(process, Process):
            raise SimulationError(f"only a process begun by this engine's start() can {verb}")
        return process

    def nothing_due(self) -> bool:
        """Whether SimPy's queue has no event that anyone waits for.

        The queue need not be empty for that. The timer of an interrupted hold, for one, stays in it.
        """
        # This can run at every instant, and `any` is slower than a loop.
        for _, _, _, event in self.env._queue:  # noqa: SIM110
            if event.callbacks:
                return False
        return True

    def next_to_resume(self) -> simpy.Process | None:
        """Return the process that SimPy's next event resumes or, failing that, whose end it announces."""
        if not self.env._queue:
            return None
        _, _, _, event = self.env._queue[0]
        # The callback of a waiting process is its method `_resume`, whose `__self__` is the process.
        owners = [getattr(callback, "__self__", None) for callback in event.callbacks]
        for owner in [*owners, event]:
            if isinstance(owner, simpy.Process):
                return owner
        return None

    # Errors

    def halt_with(self, error: BaseException, process: Process) -> bool:
        """Halt the engine, and keep `error` for `raise_kept_error`. Return false if it is not running."""
        halted = self._halt_if_running()
        if halted and self._kept_error is None:
            self._kept_error = error, process
        return halted

    def raise_kept_error(self) -> None:
        """Raise the error with which a process has halted the engine, if there is one."""
        if self._kept_error is None:
            return
        error, process = self._kept_error
        self._kept_error = None
        if not isinstance(error, Exception):  # such as KeyboardInterrupt
            raise error
        raise located_error(error, self.env.now, place_of(process)) from error

    # Closing the engine

    def have_stacks(self) -> bool:
        """Whether any live process is a plain function, whose stack is freed only by `close`."""
        return any(process.has_stack for process in self.alive)

    def check_open(self) -> None:
        """Raise if the engine is closed. A run that leaves stacks alive closes it, unless `pause=True`."""
        if self.closed:
            raise SimulationError(
                "the engine is closed and its processes have ended; "
                "to run on, pass pause=True to the earlier call of run"
            )

    def close(self) -> None:
        """End every process, and then raise the first error that any of them gave."""
        self.closed = True
        processes = self.alive
        self.alive = {}
        errors = []
        for process in processes:
            try:
                process.close()
            except Exception as error:
                errors.append((error, process))
        if errors:
            first_error, process = errors[0]
            _strip_library_frames(first_error)
            place = f"{place_of(process)}, as it was closed"
            raise located_error(first_error, self.env.now, place) from first_error


def place_of(process: simpy.Process | None) -> str:
    """Name the place of an error. With no process running, it was in a callback of some SimPy event."""
    return "a callback" if process is None else f"process {process.name}"


def _strip_library_frames(error: BaseException) -> None:
    """Remove the frames of the engine and of SimPy from the traceback of `error`, and leave the model's."""
    kept = []
    link = error.__traceback__
    while link is not None:
        if not link.tb_frame.f_globals.get("__name__", "").startswith(_LIBRARY_MODULES):
            kept.append(link)
        link = link.tb_next
    stripped = None  # A traceback is a linked list, so the new one is built from its far end.
    for link in reversed(kept):
        stripped = TracebackType(stripped, link.tb_frame, link.tb_lasti, link.tb_lineno)
    error.__traceback__ = stripped
