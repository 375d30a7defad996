"""Processes that are plain functions, with no `yield`.

Each runs on a stack of its own, a greenlet, so that it can suspend from any depth of calls. `hold`, `seize`
and `wait` switch from that stack to the generator from `on_greenlet`, which yields their event to SimPy.
"""

import inspect
from collections.abc import Callable, Generator
from typing import Any

import simpy
from greenlet import GreenletExit, getcurrent, greenlet

from worldviews.engines.processes.resources import Resource, given_by_position, positional_too
from worldviews.errors import SimulationError

_MOST_EXITS = 100  # how many times a function that catches `GreenletExit` is sent it again


class Stack(greenlet):  # type: ignore[misc, unused-ignore]  # greenlet may come without types
    """The greenlet of one process."""

    engine: Any
    parent: greenlet


def on_greenlet(
    engine: Any, function: Callable[..., object], args: tuple[Any, ...]
) -> Generator[simpy.Event, Any, Any]:
    """`function(*args)` as a generator of the events that it waits for, which is all that SimPy asks."""
    process = engine._processes.active("run")
    stack = Stack(lambda _: function(*args))
    stack.engine = engine
    process.has_stack = True
    resume: Callable[[Any], Any] = stack.switch
    value: Any = None
    while True:
        stack.parent = getcurrent()  # a later run may be called from another greenlet
        event = resume(value)
        if stack.dead:
            break
        try:
            value = yield event
            resume = stack.switch
        except GeneratorExit:
            _unwind(stack)
            raise
        except BaseException as error:
            value = error
            resume = stack.throw
    process.has_stack = False
    result = event  # The last switch has brought the function's return value.
    if inspect.isgenerator(result):  # such as from `lambda: customer(3)`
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
    stack = _current("hold", "engine.hold(delay)")
    stack.parent.switch(stack.engine.hold(delay, priority))


@positional_too
def seize(
    resource: Resource,
    *unnamed: Any,
    priority: float = 0,
    patience: float | None = None,
    units: int = 1,
    preempt: bool = False,
) -> int | None:
    """Wait for `units` of `resource`, as `Resource.seize` describes.

    The result is the lowest of their numbers, or `None` if `patience` ran out first.
    """
    if unnamed:
        priority, patience = given_by_position(unnamed, priority, patience)
    stack = _current("seize", "resource.seize()")
    request = resource.seize(priority=priority, patience=patience, units=units, preempt=preempt)
    unit: int | None = stack.parent.switch(request)
    return unit


def release(resource: Resource, *, units: int | None = None) -> None:
    """Give back what this process seized last of `resource`, or so many `units` of all that it holds."""
    resource.release(units=units)


def wait(event: simpy.Event) -> Any:
    """Wait for any SimPy event, another process included. The result is its value."""
    return _current("wait", "the event").parent.switch(event)


def _current(verb: str, instead: str) -> Stack:
    """The stack of the running process. The arguments are for the error if there is none."""
    stack = getcurrent()
    if not isinstance(stack, Stack):
        raise SimulationError(
            f"{verb}() works only in a plain function begun by engine.start(function, *args); "
            f"in a generator, yield {instead}"
        )
    return stack
