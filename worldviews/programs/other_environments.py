"""Notices a SimPy model that is built, wholly or in part, on an environment other than the engine's.

A model may make its environment at any time and need not show it to anyone, so only SimPy's class can tell.
An environment that is run for a side calculation, such as a pilot run, is no mistake.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import simpy

from worldviews.engines.base import NEVER, Engine
from worldviews.errors import SimulationError

_WAY_OUT = 'make none, build the model on engine.env in a "process" program, and do not run it'


class OtherEnvironments:
    """The environments, other than `own`, on which one run of a program schedules events."""

    def __init__(self, own: simpy.Environment | None, count_records: Callable[[], int]):
        self._own = own
        self._count_records = count_records
        self._any_used = False
        self._any_wrote_records = False
        # Those in which no process has run, each with its first event and its time then.
        self._idle: dict[simpy.Environment, tuple[simpy.Event, float]] = {}
        # The others, each with the number of records when it began to run.
        self._active: WeakKeyDictionary[simpy.Environment, int] = WeakKeyDictionary()

    @contextmanager
    def noticed(self) -> Iterator[None]:
        """Within this block, SimPy's `schedule` also takes note of the environment."""
        schedule = simpy.Environment.schedule
        thread = threading.get_ident()

        def note_and_schedule(env: simpy.Environment, event: simpy.Event, *args: Any, **options: Any) -> None:
            # The garbage collector may run the `finally` block of an earlier model's process at any moment.
            is_collected = isinstance(sys.exception(), GeneratorExit)
            if env is not self._own and threading.get_ident() == thread and not is_collected:
                self._note(env, event)
            schedule(env, event, *args, **options)

        simpy.Environment.schedule = note_and_schedule  # type: ignore[method-assign, assignment]
        try:
            yield
        finally:
            simpy.Environment.schedule = schedule  # type: ignore[method-assign]

    def _note(self, env: simpy.Environment, event: simpy.Event) -> None:
        """Note that `event` is being scheduled on `env`, which is not the engine's."""
        self._any_used = True
        if env.active_process is not None:
            self._idle.pop(env, None)
            records = self._count_records()
            records_at_start = self._active.setdefault(env, records)
            if records > records_at_start:
                self._any_wrote_records = True
        elif env not in self._active:
            self._idle.setdefault(env, (event, env.now))

    def check_after_build(self, engine: Engine) -> None:
        """Refuse a model that has left the engine empty, or has written records from another environment."""
        if self._any_used and engine._next_time() == NEVER:
            raise SimulationError(
                f"the model never used the engine's clock, but a simpy.Environment of its own; {_WAY_OUT}"
            )
        if self._any_wrote_records:
            raise SimulationError(
                "the model runs a simpy.Environment of its own, whose records would all be at time 0; "
                + _WAY_OUT
            )

    def check_after_run(self) -> None:
        """Refuse a model that has put events on an environment which nobody has run."""
        for env, (first_event, time) in self._idle.items():
            if not first_event.processed and env.now == time:
                raise SimulationError(
                    "a part of the model is on a simpy.Environment of its own, which never ran; look for an "
                    "env at the top of a module or made by a class, and use engine.env in its place"
                )
