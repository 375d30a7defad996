"""The SimPy environment of a process engine."""

from collections.abc import Callable, Generator
from typing import Any

import simpy
from simpy.core import BoundClass
from simpy.events import AllOf, AnyOf, Event, Timeout


class Environment(simpy.Environment):
    """Behaves as SimPy's own. It also numbers its processes, and lets their resources be watched."""

    # SimPy binds these early, for speed, only if they stand in the environment's own class.
    timeout: Any = BoundClass(Timeout)
    event: Any = BoundClass(Event)
    all_of: Any = BoundClass(AllOf)
    any_of: Any = BoundClass(AnyOf)

    # A program's run wraps `simpy.Environment.schedule`, to notice other environments. This class keeps the
    # unwrapped method, so that it is not slowed.
    schedule = simpy.Environment.schedule

    def __init__(self) -> None:
        super().__init__(0.0)
        self.after_step: list[Callable[[], None]] = []
        """Each is called after every step."""
        self.before_run: Callable[[], None] | None = None
        """Called by `run`, which it can refuse by raising."""
        self._started: dict[str, int] = {}

    def process(self, generator: Generator[Event, Any, Any]) -> simpy.Process:
        process = simpy.Process(self, generator)
        kind = getattr(generator, "__name__", "process")
        self._started[kind] = number = self._started.get(kind, 0) + 1
        process.numbered_name = f"{kind} {number}"  # type: ignore[attr-defined]
        return process

    def step(self) -> None:
        simpy.Environment.step(self)
        for call in self.after_step:
            call()

    def run(self, until: float | Event | None = None) -> Any:
        if self.before_run is not None:
            self.before_run()
        return super().run(until)


def process_name(process: simpy.Process) -> str:
    """Such as `customer 3`. SimPy's own `name` is the same for all the processes of one function."""
    return getattr(process, "numbered_name", None) or process.name
