"""Notices a SimPy model that is built on an environment of its own, and not on the engine's."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import simpy


@contextmanager
def environments_used() -> Iterator[set[simpy.Environment]]:
    """Gathers every environment on which an event is scheduled within the block.

    The model may have made its environment at any time, and need not show it to anyone, so only SimPy's
    class can tell.
    """
    used: set[simpy.Environment] = set()
    schedule = simpy.Environment.schedule

    def note_and_schedule(env: simpy.Environment, *args: Any, **options: Any) -> None:
        used.add(env)
        schedule(env, *args, **options)

    simpy.Environment.schedule = note_and_schedule  # type: ignore[method-assign, assignment]
    try:
        yield used
    finally:
        simpy.Environment.schedule = schedule  # type: ignore[method-assign]
