"""Catches a program that builds its SimPy model, or a part of it, on an environment other than the engine's.

A *program* is a user's Python function that builds a model on an *engine*, which keeps the clock and then
runs the model. A SimPy program must use `engine.env`. One that was adapted from a script may still make its
own `simpy.Environment()`, which the engine never runs, and would silently give wrong results. That
environment may be hidden in a local variable, so it is detected by wrapping `simpy.Environment.schedule`.

Running another environment for a side calculation, such as a pilot run, is allowed. The two `check_` methods
refuse only the uses that must be mistakes.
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

_ADVICE = 'make none, build the model on engine.env in a "process" program, and do not run it'


class OtherEnvironments:
    """The environments, other than the engine's, on which one run of a program schedules events.

    `engine_env` is `None` if the engine is not based on SimPy. `count_records` returns how many records the
    program has written to the run's log so far.
    """

    def __init__(self, engine_env: simpy.Environment | None, count_records: Callable[[], int]):
        self._engine_env = engine_env
        self._count_records = count_records
        self._any_used = False
        self._any_wrote_records = False  # whether the log grew while one of these environments was run
        # The environments in which no process has been seen to run. Each has the first event that was
        # scheduled on it, and the time on its clock at that moment.
        self._idle: dict[simpy.Environment, tuple[simpy.Event, float]] = {}
        # The environments in which a process has run. Each has the count of records when that was first seen.
        self._active: WeakKeyDictionary[simpy.Environment, int] = WeakKeyDictionary()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Within this block, every call of SimPy's `schedule` on another environment is noted."""
        schedule = simpy.Environment.schedule
        thread = threading.get_ident()

        def note_and_schedule(env: simpy.Environment, event: simpy.Event, *args: Any, **options: Any) -> None:
            # Not every call comes from this program. Another thread may use SimPy, and the garbage collector
            # may at any moment close an earlier model's process, whose `finally` block then runs while a
            # `GeneratorExit` is being handled.
            is_in_collector = isinstance(sys.exception(), GeneratorExit)
            is_from_program = threading.get_ident() == thread and not is_in_collector
            if is_from_program and env is not self._engine_env:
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
        if env.active_process is not None:  # One of its processes is running, so someone runs `env`.
            self._idle.pop(env, None)
            records = self._count_records()
            records_at_start = self._active.setdefault(env, records)
            if records > records_at_start:
                self._any_wrote_records = True
        elif env not in self._active:
            self._idle.setdefault(env, (event, env.now))

    def check_after_build(self, engine: Engine) -> None:
        """Raise if the model is only on another environment, or has written records while running one.

        Call this when the program's function has returned, before the engine runs. A record gets its time
        from the engine's clock, which is then still at 0.
        """
        if self._any_used and engine._next_time() == NEVER:  # Nothing is scheduled on the engine.
            raise SimulationError(
                f"the model never used the engine's clock, but a simpy.Environment of its own; {_ADVICE}"
            )
        if self._any_wrote_records:
            raise SimulationError(
                "the model runs a simpy.Environment of its own, whose records would all be at time 0; "
                + _ADVICE
            )

    def check_after_run(self) -> None:
        """Raise if the model has put events on an environment that nobody has run."""
        for env, (first_event, time_then) in self._idle.items():
            # An idle environment may still have been run, with no process but only timeouts and callbacks.
            has_run = first_event.processed or env.now != time_then
            if not has_run:
                raise SimulationError(
                    "a part of the model is on a simpy.Environment of its own, which never ran; look for an "
                    "env at the top of a module or made by a class, and use engine.env in its place"
                )
