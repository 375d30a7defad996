"""The specification of a model: its types, their validation, and the reading of model files.

A `Model` is immutable data, which a kernel (a simulator) runs. Jobs come from its `Source`s and are served at
its `Station`s. Begin with `spec`, which defines `Model`, and `loading`, which reads one from a file.
"""

from worldviews.model.duration import Duration
from worldviews.model.loading import bundled_models, load, loads
from worldviews.model.sources_and_stations import Profile, Shifts
from worldviews.model.spec import EXIT, Breakdown, BySource, Model, Source, Station
from worldviews.rules.steps import DEFAULT_TIES as TIMED_STEPS

# `EXIT` is the destination of a job that leaves the system. `TIMED_STEPS` names steps such as "finish" and
# "arrive", in the order in which they run when due together. A model's key `ties` can change that order.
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
