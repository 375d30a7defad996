"""What every engine has besides its world view: hooks, and errors that say when and where."""

import math
import sys
from collections.abc import Callable
from typing import Any

from worldviews.errors import SimulationError

NEVER = math.inf
Routine = Callable[[Any], object]
Stop = Callable[[], object]

# Engines look up from their loop after this many steps, so that the checks cost a step nothing.
STEPS_PER_BEAT = 2048


class Engine:
    """The hooks of an engine. It has no loop: each world view advances time in its own way."""

    now: float

    def __init__(self) -> None:
        self.observer: Routine | None = None
        """Called after every step, with the notice, activity or event that ran."""
        self.heartbeat: Callable[[], object] | None = None
        """Called every few thousand steps."""
        self.instant_limit: float = 1_000_000
        """More steps than about this many in one instant are a loop in zero time."""
        self._beat_time = -1.0
        self._beats_in_instant = 0

    def _beat(self, now: float, place: str) -> None:
        if self.heartbeat is not None:
            self.heartbeat()
        self._beats_in_instant = self._beats_in_instant + 1 if now == self._beat_time else 0
        self._beat_time = now
        if self._beats_in_instant * STEPS_PER_BEAT > self.instant_limit:
            raise SimulationError(
                f"at time {now:.15g}, in {place}: over {self.instant_limit:,.0f} steps have run without time "
                "passing; give the loop a delay, or raise the engine's instant_limit"
            )


def failure(error: BaseException, now: float, place: str) -> SimulationError:
    """`error` with the simulated time and the place where it happened."""
    what = str(error) if isinstance(error, SimulationError) else f"{type(error).__name__}: {error}"
    return SimulationError(f"at time {now:.15g}, in {place}: {what}")


def checked_delay(delay: float) -> float:
    """`delay` as a float, if it is a length of time."""
    try:
        if delay >= 0 and not isinstance(delay, bool):
            return float(delay)
    except TypeError:
        pass
    raise SimulationError(f"the delay {delay!r} is not a number that is 0 or more")


def horizon(until: float | None) -> float:
    """The last time to simulate. It is finite, so that a timer at `NEVER` lies beyond it."""
    return sys.float_info.max if until is None else min(until, sys.float_info.max)


def name_of(function: object) -> str:
    return str(getattr(function, "__name__", None) or function)
