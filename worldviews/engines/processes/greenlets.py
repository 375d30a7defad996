"""What a process without `yield` calls: each function suspends the stack that it is called on."""

import inspect
from collections.abc import Callable, Generator
from typing import Any

import simpy
from greenlet import GreenletExit, getcurrent, greenlet

from worldviews.engines.processes.resources import Resource, named, positional_too
from worldviews.errors import SimulationError

_PATIENCE = 100  # how often a function that catches its own ending is told again


class Stack(greenlet):  # type: ignore[misc, unused-ignore]  # greenlet may come without types
    engine: Any
    parent: greenlet


def on_greenlet(
    engine: Any, function: Callable[..., object], args: tuple[Any, ...]
) -> Generator[simpy.Event, Any, Any]:
    """`function(*args)` as a generator of the events that it waits for, which is all that SimPy asks."""
    process = engine.lives.active("run")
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
            resume, value = stack.switch, (yield event)
        except GeneratorExit:
            _unwind(stack)
            raise
        except BaseException as error:
            resume, value = stack.throw, error
    process.has_stack = False
    if inspect.isgenerator(event):  # such as from `lambda: customer(3)`
        return (yield from event)
    return event


def _unwind(stack: Stack) -> None:
    stack.parent = getcurrent()
    for _ in range(_PATIENCE):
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
        priority, patience = named(unnamed, priority, patience)
    stack = _current("seize", "resource.seize()")
    unit: int | None = stack.parent.switch(
        resource.seize(priority=priority, patience=patience, units=units, preempt=preempt)
    )
    return unit


def release(resource: Resource, *, units: int | None = None) -> None:
    """Give back what this process seized last of `resource`, or so many `units` of all that it holds."""
    resource.release(units=units)


def wait(event: simpy.Event) -> Any:
    """Wait for any SimPy event, another process included. The result is its value."""
    return _current("wait", "the event").parent.switch(event)


def _current(verb: str, instead: str) -> Stack:
    stack = getcurrent()
    if not isinstance(stack, Stack):
        raise SimulationError(
            f"{verb}() works only in a plain function begun by engine.start(function, *args); "
            f"in a generator, yield {instead}"
        )
    return stack
