"""The model specification: types, validation and files. Data only."""

from worldviews.model.duration import Duration
from worldviews.model.loading import bundled_models, load, loads
from worldviews.model.sources_and_stations import Profile, Shifts
from worldviews.model.spec import EXIT, Breakdown, BySource, Model, Source, Station
from worldviews.rules.steps import DEFAULT_TIES as TIMED_STEPS

__all__ = [
    "EXIT",
    "TIMED_STEPS",
    "Breakdown",
    "BySource",
    "Duration",
    "Model",
    "Profile",
    "Shifts",
    "Source",
    "Station",
    "bundled_models",
    "load",
    "loads",
]
