"""What a process without `yield` calls: each function suspends the stack that it is called on."""

from typing import Any

import simpy
from greenlet import getcurrent

from worldviews.engines.processes.resources import Resource, named, positional_too
from worldviews.engines.processes.stacks import Stack
from worldviews.errors import SimulationError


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
