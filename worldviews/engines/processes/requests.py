"""A process's request for units of a resource: first a place in the queue, then what it holds."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, TypeVar

from worldviews.engines.processes.named import Process
from worldviews.engines.processes.timers import Timer, Wait
from worldviews.errors import SimulationError

F = TypeVar("F", bound=Callable[..., Any])

NOT_SIMPYS = (
    "write `yield resource.seize()` and later `resource.release()`, "
    "or make a simpy.Resource and pass it to log.watch"
)


class Preempted(NamedTuple):
    """The `cause` of the `Interrupt` of a process that has lost `units` of `resource`, held `since` then."""

    resource: Any
    by: Process
    since: float
    units: int


class Request(Wait):
    verb = "seize"
    deadline: Timer | None = None
    numbers: list[int]
    """Once granted, the units that it still holds: none after a pre-emption."""

    def __init__(self, process: Process, resource: Any, priority: float, units: int, preempts: bool):
        self.env = env = process.env
        self.callbacks = []
        self.process = process
        self.resource = resource
        self.priority = priority
        self.units = units
        self.preempts = preempts
        self.since = env._now  # when it was made, and then when it was granted
        self.waiting = True

    @property
    def waits_for(self) -> str:
        return str(self.resource.name if self.units == 1 else f"{self.units} units of {self.resource.name}")

    def __enter__(self) -> NoReturn:
        raise SimulationError(f"a seize of {self.resource.name} cannot head a with block; {NOT_SIMPYS}")

    def __exit__(self, *error: object) -> None:
        """Python calls `__enter__` only if this exists too."""

    def abandon(self) -> None:
        """Its process has been resumed by something else, and so leaves the queue."""
        if self.waiting:
            self.resource._leave(self)
            self.callbacks = _Withdrawn()

    def give_up(self, _: object) -> None:
        if self.waiting:
            self.resource._leave(self)
            self.hand(None)


class _Withdrawn(list[Any]):
    """The callbacks of a request that will never be granted. To wait for it again would be to hang."""

    def append(self, callback: Any) -> None:
        raise SimulationError("it waits again for a seize that it had left the queue of; seize anew")


def named(unnamed: tuple[Any, ...], priority: float, patience: float | None) -> tuple[float, float | None]:
    """The priority and the patience of a `seize` that was given them by position."""
    if len(unnamed) > 2 or priority != 0 or (len(unnamed) == 2 and patience is not None):
        raise TypeError("seize() takes only priority and patience by position, and each only once")
    first = unnamed[0]
    warnings.warn(
        f"seize takes {first!r} as a priority, not as a number of units; write priority={first!r} or units=",
        stacklevel=3,
    )
    return first, unnamed[1] if len(unnamed) == 2 else patience


def positional_too(seize: F) -> F:
    """Show what `*unnamed` stands for in the signature. Only with it can a call by position be noticed."""
    signature = inspect.signature(seize)
    first, _, priority, patience, *rest = signature.parameters.values()
    either = [parameter.replace(kind=first.kind) for parameter in (priority, patience)]
    vars(seize)["__signature__"] = signature.replace(parameters=[first, *either, *rest])
    return seize
