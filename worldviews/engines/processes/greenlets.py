"""What a process without `yield` calls: each function suspends the stack that it is called on."""

from typing import Any

import simpy
from greenlet import getcurrent

from worldviews.engines.processes.resources import Resource
from worldviews.engines.processes.stacks import Stack
from worldviews.errors import SimulationError


def hold(delay: float, priority: int = 0) -> None:
    """Let `delay` pass. Holds that end together go by priority, lower first."""
    stack = _current("hold", "engine.hold(delay)")
    stack.parent.switch(stack.engine.hold(delay, priority))


def seize(resource: Resource, priority: float = 0, patience: float | None = None) -> int | None:
    """Wait for a unit of `resource`. The result is its number, or `None` if `patience` ran out first."""
    unit: int | None = _current("seize", "resource.seize()").parent.switch(resource.seize(priority, patience))
    return unit


def release(resource: Resource) -> None:
    """Give back the unit of `resource` that this process seized last."""
    resource.release()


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
