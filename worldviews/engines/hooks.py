"""Hooks into an engine's work, for whoever counts it or shows it.

`attach` wraps the methods of one engine object. The engine's class, which may be a subclass, still does
all the work, and an engine without hooks pays nothing.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import simpy
from simpy.events import NORMAL, URGENT

from worldviews.engines.activity import ActivityEngine, TimeCells
from worldviews.engines.base import NEVER, Engine, Routine
from worldviews.engines.event import EventEngine
from worldviews.engines.process import Alarm, Life, ProcessEngine
from worldviews.engines.processes.environment import process_name
from worldviews.engines.three_phase import ThreePhaseEngine


class Hooks:
    """Hears what an engine does. An `item` is a notice, a B, a C, an activity or a SimPy event.

    An `immediate` item is due at once and has no timer: a conditional event, or a hand-over to a process.
    """

    def listed(self, item: Any, immediate: bool) -> None:
        """`item` has been put on the event list or the calendar."""

    def listed_again(self, item: Any) -> None:
        """`item` was posted while on the list, where it stands only once."""

    def cancelled(self, item: Any) -> None:
        """`item` is about to be taken off the list, or an `Alarm` to be cleared."""

    def due(self, item: Any, immediate: bool) -> None:
        """`item` has left the list, and is about to run. For a SimPy event it is `None`."""

    def ran(self, item: Any) -> None:
        """`item` has run. For a SimPy event it is `None`."""

    def tested(self, item: Any, held: bool) -> None:
        """The condition of an activity or a C has been tested."""

    def cells_read(self, count: int) -> None:
        """A row of time cells has been searched."""

    def created(self, process: simpy.Process) -> None:
        """A model has called SimPy's own `env.process`."""

    def switched(self, life: Life, name: str | None, verb: str) -> None:
        """A process is `started`, `resumed` or `interrupted`, or has `ended`. A bare one has no name."""

    def suspended(self, life: Life, timer: float | Alarm | None) -> None:
        """A process waits for a time, for an alarm or, with `None`, for another process."""

    def answered(self, answer: Callable[[], object], woke: bool) -> None:
        """A resource has answered a signal, and `woke` a process or did not."""


def attach(engine: object, hooks: Hooks) -> bool:
    """Tell `hooks` all that `engine` does from now on. The result is false if it is none of the four kinds.

    Processes that have already been started are not followed.
    """
    if isinstance(engine, EventEngine):
        _hook_list(engine, hooks, "routine", "post", "post_at", "post_now")
    elif isinstance(engine, ThreePhaseEngine):
        _hook_list(engine, hooks, "action", "book")
        _hook_scan(engine, hooks, engine.conditionals, "test")
    elif isinstance(engine, ActivityEngine):
        _hook_scan(engine, hooks, engine.activities, "condition")
        _hook_cells(engine, hooks)
    elif isinstance(engine, ProcessEngine):
        _ProcessHooks(engine, hooks)
    else:
        return False
    return True


def _wrap(owner: object, method: str, wrapper: Callable[..., object]) -> None:
    """Have `wrapper` called instead, with the method itself as its first argument."""
    setattr(owner, method, partial(wrapper, getattr(owner, method)))


def _hook_list(engine: EventEngine | ThreePhaseEngine, hooks: Hooks, routine: str, *methods: str) -> None:
    # Whether each listed item is immediate. One of an engine's methods may call another: an item counts once.
    listed: dict[Any, bool] = {}

    def run(own: Routine, item: Any, subject: Any) -> None:
        setattr(item, routine, own)
        hooks.due(item, listed.pop(item))
        own(subject)
        hooks.ran(item)

    def enter(item: Any, immediate: bool = False) -> None:
        listed[item] = immediate
        setattr(item, routine, partial(run, getattr(item, routine), item))

    def post(immediate: bool, method: Callable[..., None], item: Any, *args: Any, **options: Any) -> None:
        again = item in listed
        method(item, *args, **options)
        if again:
            hooks.listed_again(item)
        elif item not in listed:
            enter(item, immediate)
            hooks.listed(item, immediate)

    def cancel(method: Routine, item: Any) -> None:
        if listed.pop(item, None) is not None:
            setattr(item, routine, getattr(item, routine).args[0])
            hooks.cancelled(item)
        method(item)

    for item in engine.pending():
        enter(item)
    for method in methods:
        _wrap(engine, method, partial(post, method == "post_now"))
    _wrap(engine, "cancel", cancel)


def _hook_scan(engine: Engine, hooks: Hooks, scanned: list[Any], condition: str) -> None:
    def hooked(item: Any) -> Any:
        own = getattr(item, condition)

        def test(subject: Any) -> bool:
            held = bool(own(subject))
            hooks.tested(item, held)
            return held

        def act(subject: Any) -> None:
            item.action(subject)
            hooks.ran(item)

        return item._replace(**{condition: test}, action=act)

    scanned[:] = map(hooked, scanned)
    _wrap(engine, "add", lambda add, item, *args, **options: add(hooked(item), *args, **options))


def _hook_cells(engine: ActivityEngine, hooks: Hooks) -> None:
    class Searched(TimeCells):
        def __iter__(self) -> Iterator[float]:
            hooks.cells_read(len(self))
            return super().__iter__()

    def hooked(row: TimeCells) -> TimeCells:
        if type(row) is TimeCells:
            row.__class__ = Searched
        return row

    for row in engine.time_cells:
        hooked(row)
    _wrap(engine, "cells", lambda cells, *args, **options: hooked(cells(*args, **options)))


class _ProcessHooks:
    def __init__(self, engine: ProcessEngine, hooks: Hooks):
        self._hooks, self._env = hooks, engine.env
        self._hand_overs = 0  # those under way, which come before all else
        _wrap(engine.env, "schedule", self._schedule)
        _wrap(engine.env, "step", self._step)
        _wrap(engine, "process", lambda process, life: process(self._followed(life, None)))
        _wrap(engine, "start", self._start)
        _wrap(engine.env, "process", self._start_simpy_process)
        _wrap(engine, "signal", self._signal)
        _wrap(engine, "alarm", self._alarm)

    def _schedule(self, schedule: Any, event: Any, priority: int = NORMAL, delay: float = 0) -> None:
        schedule(event, priority, delay)
        if priority == URGENT:
            self._hand_overs += 1
        else:
            event.timer = self._env.now + delay
        self._hooks.listed(event, priority == URGENT)

    def _step(self, step: Callable[[], None]) -> None:
        immediate = self._hand_overs > 0
        self._hand_overs -= immediate
        self._hooks.due(None, immediate)
        step()
        self._hooks.ran(None)

    def _start(self, start: Any, *args: Any, **options: Any) -> object:
        process = start(*args, **options)
        process.life = self._followed(process.life, process.name)
        return process

    def _start_simpy_process(self, start: Any, generator: Life) -> object:
        process = start(generator)
        process._generator = self._followed(generator, process_name(process))
        process._generator.__name__ = getattr(generator, "__name__", "process")  # SimPy reads `name` from it
        self._hooks.created(process)
        return process

    def _followed(self, life: Life, name: str | None) -> Life:
        resume: Callable[[Any], simpy.Event] = life.send
        verb, value = "started", None
        while True:
            self._hooks.switched(life, name, verb)
            try:
                event = resume(value)
            except StopIteration as end:
                self._hooks.switched(life, name, "ended")
                return end.value
            self._hooks.suspended(life, getattr(event, "timer", None))
            try:
                resume, verb, value = life.send, "resumed", (yield event)
            except GeneratorExit:
                life.close()
                raise
            except Exception as error:
                resume, verb, value = life.throw, "interrupted", error

    def _signal(self, signal: Any, priority: int, answer: Callable[[], object]) -> object:
        def hooked() -> None:
            before = self._hand_overs
            answer()
            self._hooks.answered(answer, self._hand_overs > before)

        return signal(priority, hooked)

    def _alarm(self, make: Callable[[int], Alarm], priority: int) -> Alarm:
        def bell(own: Callable[[], Any]) -> object:
            event = own()
            event.timer = alarm
            return event

        def clear(own: Callable[[], None]) -> None:
            if alarm.time != NEVER:
                self._hooks.cancelled(alarm)
            own()

        alarm = make(priority)
        _wrap(alarm, "bell", bell)
        _wrap(alarm, "clear", clear)
        return alarm
