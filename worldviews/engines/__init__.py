"""An engine for each of the four world views, and the resources, statistics and streams that models use.

An engine keeps the clock and runs a model's steps in order. It knows nothing of queues or model files. Each
world view has its own module (`event`, `activity`, `three_phase` and `process`), and `base` has what they
share. This file only gathers the public names.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from worldviews.engines.activity import ActivityEngine as ActivityEngine
    from worldviews.engines.event import EventEngine as EventEngine
    from worldviews.engines.event_lists import CalendarQueue as CalendarQueue
    from worldviews.engines.event_lists import CountedList as CountedList
    from worldviews.engines.event_lists import EventList as EventList
    from worldviews.engines.event_lists import Heap as Heap
    from worldviews.engines.event_lists import SortedList as SortedList
    from worldviews.engines.process import ProcessEngine as ProcessEngine
    from worldviews.engines.processes.deadlock import DeadlockWarning as DeadlockWarning
    from worldviews.engines.processes.greenlets import hold as hold
    from worldviews.engines.processes.greenlets import release as release
    from worldviews.engines.processes.greenlets import seize as seize
    from worldviews.engines.processes.greenlets import wait as wait
    from worldviews.engines.processes.lifecycle import Interrupt as Interrupt
    from worldviews.engines.processes.resources import Preempted as Preempted
    from worldviews.engines.processes.resources import Resource as Resource
    from worldviews.engines.recorder import Recorder as Recorder
    from worldviews.engines.statistics import Histogram as Histogram
    from worldviews.engines.statistics import Tally as Tally
    from worldviews.engines.statistics import TimeWeighted as TimeWeighted
    from worldviews.engines.three_phase import Bound as Bound
    from worldviews.engines.three_phase import Conditional as Conditional
    from worldviews.engines.three_phase import ThreePhaseEngine as ThreePhaseEngine
    from worldviews.errors import SimulationError as SimulationError
    from worldviews.streams.generators import LinearCongruential as LinearCongruential
    from worldviews.streams.generators import MarseRoberts as MarseRoberts
    from worldviews.streams.stream import Streams as Streams

# The public names, by the module that defines them. `__getattr__` imports each on first use, so that a run
# loads only the engine that it needs. The imports above repeat this table for type checkers and editors.
_NAMES_BY_MODULE = {
    "worldviews.engines.activity": ("ActivityEngine",),
    "worldviews.engines.event": ("EventEngine",),
    "worldviews.engines.event_lists": ("CalendarQueue", "CountedList", "EventList", "Heap", "SortedList"),
    "worldviews.engines.process": ("ProcessEngine",),
    "worldviews.engines.processes.deadlock": ("DeadlockWarning",),
    "worldviews.engines.processes.greenlets": ("hold", "release", "seize", "wait"),
    "worldviews.engines.processes.lifecycle": ("Interrupt",),
    "worldviews.engines.processes.resources": ("Preempted", "Resource"),
    "worldviews.engines.recorder": ("Recorder",),
    "worldviews.engines.statistics": ("Histogram", "Tally", "TimeWeighted"),
    "worldviews.engines.three_phase": ("Bound", "Conditional", "ThreePhaseEngine"),
    "worldviews.errors": ("SimulationError",),
    "worldviews.streams.generators": ("LinearCongruential", "MarseRoberts"),
    "worldviews.streams.stream": ("Streams",),
}

__all__ = [name for names in _NAMES_BY_MODULE.values() for name in names]


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
