"""Processes that are plain functions, with no `yield`.

SimPy can run only generators. A plain function is therefore run on a *greenlet*, a call stack of its own that
can be suspended at any depth of calls, and `on_greenlet` makes a generator that stands in for it.

`greenlet.switch(x)` suspends the caller and resumes that greenlet, where the call of `switch` that last
suspended it returns `x`. So when the function calls `hold(5)`:

1. `hold` makes a timer, and switches with it to its greenlet's `parent`, which is running the generator.
2. The generator yields the timer to SimPy.
3. When SimPy resumes the generator, that switches back, and `hold` returns.
"""

import inspect
from collections.abc import Callable, Generator
from typing import Any

import simpy
from greenlet import GreenletExit, getcurrent, greenlet

from worldviews.engines.processes.resources import (
    Resource,
    priority_and_patience_by_position,
    with_positional_signature,
)
from worldviews.errors import SimulationError

# A function may catch the `GreenletExit` that is meant to end it. It is sent one at most this many times.
_MOST_EXITS = 100


class Stack(greenlet):  # type: ignore[misc, unused-ignore]  # greenlet may come without types
    """The greenlet of one process."""

    engine: Any
    parent: greenlet


def on_greenlet(
    engine: Any, function: Callable[..., object], args: tuple[Any, ...]
) -> Generator[simpy.Event, Any, Any]:
    """Run `function(*args)` on a greenlet, yield each event that it waits for, and return its result."""
    process = engine._processes.active("run")  # the process whose generator this is
    stack = Stack(lambda _: function(*args))  # The first switch starts it, and passes an unused `None`.
    stack.engine = engine
    process.has_stack = True  # This tells the engine that the process is a plain function.
    # The function is resumed either by `switch` with an event's value, or by `throw` with an exception.
    resume: Callable[[Any], Any] = stack.switch
    value: Any = None
    while True:
        # The function switches to its parent to wait. That must be the greenlet that is running the engine
        # now, which need not be the one that made an earlier call of `engine.run`.
        stack.parent = getcurrent()
        event_or_result = resume(value)
        if stack.dead:  # The function has returned.
            break
        try:
            value = yield event_or_result
            resume = stack.switch
        except GeneratorExit:  # The engine is being closed.
            _unwind(stack)
            raise
        except BaseException as error:  # such as an `Interrupt`
            value = error
            resume = stack.throw
    process.has_stack = False
    result = event_or_result
    # In `engine.start(lambda: customer(3))`, the function only makes the generator that is meant to run.
    if inspect.isgenerator(result):
        return (yield from result)
    return result


def _unwind(stack: Stack) -> None:
    """End a suspended function, running its `finally` blocks."""
    stack.parent = getcurrent()
    for _ in range(_MOST_EXITS):
        stack.throw(GreenletExit)
        if stack.dead:
            return
    raise SimulationError("it catches GreenletExit and goes on; catch Interrupt or Exception instead")


def hold(delay: float, priority: int = 0) -> None:
    """Let `delay` pass. Holds that end together go by priority, lower first."""
    stack = _current_stack("hold", "engine.hold(delay)")
    stack.parent.switch(stack.engine.hold(delay, priority))


@with_positional_signature
def seize(
    resource: Resource,
    *unnamed: Any,
    priority: float = 0,
    patience: float | None = None,
    units: int = 1,
    preempt: bool = False,
) -> int | None:
    """Wait for `units` of `resource`, as `Resource.seize` describes.

    Units are numbered. Return the lowest number among those seized, or `None` if `patience` ran out first.
    """
    # `priority` and `patience` may also be given by position. They are then collected as `unnamed` in order
    # to warn, since `seize(tellers, 2)` looks like a request for 2 units. The decorator hides `unnamed` from
    # the signature that `help` shows.
    if unnamed:
        priority, patience = priority_and_patience_by_position(unnamed, priority, patience)
    stack = _current_stack("seize", "resource.seize()")
    request = resource.seize(priority=priority, patience=patience, units=units, preempt=preempt)
    unit: int | None = stack.parent.switch(request)
    return unit


def release(resource: Resource, *, units: int | None = None) -> None:
    """Give back what this process took in its latest `seize` of `resource`, or else this many `units`."""
    resource.release(units=units)


def wait(event: simpy.Event) -> Any:
    """Wait for any SimPy event, another process included. The result is its value."""
    return _current_stack("wait", "the event").parent.switch(event)


def _current_stack(verb: str, instead: str) -> Stack:
    """Return the greenlet of the running process, or raise if the caller is not a plain-function process.

    The error names the function `verb` that was called, and what a generator should yield `instead`.
    """
    stack = getcurrent()
    if not isinstance(stack, Stack):
        raise SimulationError(
            f"{verb}() works only in a plain function begun by engine.start(function, *args); "
            f"in a generator, yield {instead}"
        )
    return stack
