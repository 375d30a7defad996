"""The four world views as small general-purpose executives, and what a model written on them needs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from worldviews.engines.activity import ActivityEngine as ActivityEngine
    from worldviews.engines.event import EventEngine as EventEngine
    from worldviews.engines.greenlets import hold as hold
    from worldviews.engines.greenlets import release as release
    from worldviews.engines.greenlets import seize as seize
    from worldviews.engines.greenlets import wait as wait
    from worldviews.engines.lives import Interrupt as Interrupt
    from worldviews.engines.process import ProcessEngine as ProcessEngine
    from worldviews.engines.resources import Resource as Resource
    from worldviews.engines.three_phase import ThreePhaseEngine as ThreePhaseEngine
    from worldviews.errors import SimulationError as SimulationError
    from worldviews.streams.classic import LinearCongruential as LinearCongruential
    from worldviews.streams.classic import MarseRoberts as MarseRoberts
    from worldviews.streams.stream import Streams as Streams
    from worldviews.trace.direct import Histogram as Histogram
    from worldviews.trace.direct import Recorder as Recorder
    from worldviews.trace.direct import Tally as Tally
    from worldviews.trace.direct import TimeWeighted as TimeWeighted

# Names are imported on first use, so that a kernel loads its own engine and no other.
_NAMES = {
    "engines.event": ("EventEngine",),
    "engines.activity": ("ActivityEngine",),
    "engines.three_phase": ("ThreePhaseEngine",),
    "engines.process": ("ProcessEngine",),
    "engines.lives": ("Interrupt",),
    "engines.resources": ("Resource",),
    "engines.greenlets": ("hold", "seize", "release", "wait"),
    "errors": ("SimulationError",),
    "streams.stream": ("Streams",),
    "streams.classic": ("LinearCongruential", "MarseRoberts"),
    "trace.direct": ("Tally", "TimeWeighted", "Histogram", "Recorder"),
}

__all__ = [name for names in _NAMES.values() for name in names]


def __getattr__(name: str) -> Any:
    for home, names in _NAMES.items():
        if name in names:
            return getattr(import_module(f"worldviews.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
