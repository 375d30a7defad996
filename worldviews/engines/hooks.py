"""Hooks into an engine's work, for whoever counts it or shows it.

Subclass `Hooks`, override the methods of interest, and `attach` an instance. The engine then calls them.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from worldviews.engines.base import Engine

if TYPE_CHECKING:
    import simpy

    from worldviews.engines.process import Alarm, Life


class Hooks:
    """Hears what an engine does. An `item` is a notice, a B, a C, an activity or a SimPy event.

    An `immediate` item is due at once and has no timer: a conditional event, or a hand-over to a process.
    """

    def listed(self, item: Any, immediate: bool) -> None:
        """`item` has been put on the event list or the calendar."""

    def listed_again(self, item: Any) -> None:
        """`item` was posted while on the list, where it stands only once."""

    def cancelled(self, item: Any) -> None:
        """`item` is about to be taken off the list, or an `Alarm` to be cleared."""

    def due(self, item: Any, immediate: bool) -> None:
        """`item` has left the list, and is about to run. For a SimPy event it is `None`."""

    def ran(self, item: Any) -> None:
        """`item` has run. For a SimPy event it is `None`."""

    def tested(self, item: Any, held: bool) -> None:
        """The condition of an activity or a C has been tested."""

    def cells_read(self, count: int) -> None:
        """A row of time cells has been searched."""

    def created(self, process: "simpy.Process") -> None:
        """A model has called SimPy's own `env.process`."""

    def switched(self, life: "Life", name: str | None, verb: str) -> None:
        """A process is `started`, `resumed` or `interrupted`, or has `ended`. A bare one has no name."""

    def suspended(self, life: "Life", timer: "float | Alarm | None") -> None:
        """A process waits for a time, for an alarm or, with `None`, for another process."""

    def answered(self, answer: Callable[[], object], woke: bool) -> None:
        """A resource has answered a signal, and `woke` a process or did not."""


def attach(engine: object, hooks: Hooks) -> bool:
    """Tell `hooks` all that `engine` does from now on. The result is false if it is not one of our engines.

    Call it outside a run, and once for an engine. Processes that have already started are not followed.
    """
    if not isinstance(engine, Engine):
        return False
    if engine._hooks is not None:
        raise ValueError("the engine already has hooks")
    engine._attach(hooks)
    return True
