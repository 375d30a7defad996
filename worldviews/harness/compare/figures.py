"""The statistics by which two trajectories are graded."""

import math
from typing import Any

import numpy as np

from worldviews.errors import key_path
from worldviews.harness.waivers import Waivers
from worldviews.model import Model
from worldviews.rules.records import EVENTS
from worldviews.stats.statistics import Statistics, flatten
from worldviews.trace.records import Records

Moved = dict[str, tuple[float | None, float | None]]


class Census:
    """The count and mean time of each kind of record at each station: all that part of a trace can give."""

    def __init__(self, model: Model):
        self._stations = list(model.stations)
        self._counts = np.zeros((len(self._stations), len(EVENTS)), np.int64)
        self._times = np.zeros(self._counts.shape)

    def __call__(self, records: Records) -> None:
        np.add.at(self._counts, (records.station, records.event), 1)
        np.add.at(self._times, (records.station, records.event), records.time)

    def summary(self) -> dict[str, Any]:
        figures: dict[str, Any] = {}
        for station, event in np.argwhere(self._counts).tolist():
            path = key_path(("stations", self._stations[station], EVENTS[event]))
            count = figures[f"{path}.count"] = int(self._counts[station, event])
            figures[f"{path}.mean_time"] = float(self._times[station, event]) / count
        return {"census": figures}


def measure(model: Model, replication: int, waivers: Waivers) -> Statistics | Census:
    """The statistics of a run if what is judged of it can give them, and otherwise a census."""
    needs_servers = any(s.servers > 1 and (s.breakdown or s.shifts) for s in model.stations.values())
    if waivers.events is not None or (waivers.any_server and needs_servers):
        return Census(model)
    return Statistics(model, replication=replication)


def observed(summary: dict[str, Any]) -> bool:
    """Whether any job shows in these statistics. None does if the warm-up has taken the whole run."""
    if "census" in summary:
        return bool(summary["census"])
    return any(source["created"] or source["mean_jobs"] for source in summary["sources"].values())


def moved(one: dict[str, Any], other: dict[str, Any], slack: float) -> Moved:
    """The figures that differ by more than `slack`, or the order of summing, can explain."""
    ours, theirs = (
        summary["census"] if "census" in summary else flatten(summary) for summary in (one, other)
    )
    values = {path: (ours.get(path), theirs.get(path)) for path in ours | theirs}
    return {path: both for path, both in values.items() if not close(*both, slack)}


def close(a: float | None, b: float | None, slack: float = 0.0) -> bool:
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-9, abs_tol=max(slack, 1e-12))
    return a == b
