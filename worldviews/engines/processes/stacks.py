"""Runs a plain function as a process, on a stack of its own, so that it can suspend from any depth."""

import inspect
from collections.abc import Callable, Generator
from typing import Any

import simpy
from greenlet import GreenletExit, getcurrent, greenlet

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
