"""Processes without `yield`: plain functions that suspend from any depth, each on a stack of its own."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import simpy
from greenlet import GreenletExit, getcurrent, greenlet

from worldviews.errors import SimulationError

if TYPE_CHECKING:
    from worldviews.engines.process import ProcessEngine
    from worldviews.engines.processes.named import Life
    from worldviews.engines.processes.resources import Resource

_PATIENCE = 100  # how often a function that catches its own ending is told again


def hold(delay: float, priority: int = 0) -> None:
    """Let `delay` pass. Holds that end together go by priority, lower first."""
    stack = _current("hold", "engine.hold(delay)")
    _suspend(stack, stack.engine.hold(delay, priority))


def seize(resource: "Resource", priority: float = 0, patience: float | None = None) -> int | None:
    """Wait for a unit of `resource`. The result is its number, or `None` if `patience` ran out first."""
    stack = _current("seize", "resource.seize()")
    unit: int | None = _suspend(stack, resource.seize(priority, patience))
    return unit


def release(resource: "Resource") -> None:
    """Give back the unit of `resource` that this process seized last."""
    resource.release()


def wait(event: simpy.Event) -> Any:
    """Wait for any SimPy event, another process included. The result is its value."""
    return _suspend(_current("wait", "the event"), event)


class _Stack(greenlet):  # type: ignore[misc, unused-ignore]  # greenlet may come without types
    engine: "ProcessEngine"


def _current(verb: str, instead: str) -> _Stack:
    stack = getcurrent()
    if not isinstance(stack, _Stack):
        raise SimulationError(
            f"{verb}() works only in a plain function begun by engine.start(function, *args); "
            f"in a generator, yield {instead}"
        )
    return stack


def _suspend(stack: _Stack, event: simpy.Event) -> Any:
    assert stack.parent is not None
    return stack.parent.switch(event)


def on_greenlet(engine: "ProcessEngine", function: Callable[..., object], args: tuple[Any, ...]) -> "Life":
    """`function(*args)` as a generator of the events that it waits for, which is all that SimPy asks."""
    process = engine.lives.active("run")
    stack = _Stack(lambda _: function(*args))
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


def _unwind(stack: _Stack) -> None:
    stack.parent = getcurrent()
    for _ in range(_PATIENCE):
        stack.throw(GreenletExit)
        if stack.dead:
            return
    raise SimulationError("it catches GreenletExit and goes on; catch Interrupt or Exception instead")
