"""One model, four world views of discrete-event simulation, identical trajectories."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from worldviews.errors import ModelError as ModelError
    from worldviews.model import Breakdown as Breakdown
    from worldviews.model import BySource as BySource
    from worldviews.model import Duration as Duration
    from worldviews.model import Model as Model
    from worldviews.model import Source as Source
    from worldviews.model import Station as Station
    from worldviews.model import load as load
    from worldviews.model import loads as loads

# Names are imported on first use, so that `worldviews --help` does not wait for numpy.
_HOMES = {
    "ModelError": "errors",
    "Breakdown": "model",
    "BySource": "model",
    "Duration": "model",
    "Model": "model",
    "Source": "model",
    "Station": "model",
    "load": "model",
    "loads": "model",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'worldviews' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"worldviews.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
