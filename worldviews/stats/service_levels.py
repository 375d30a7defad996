"""The keys of service levels, and the stations that have a `served_within`."""

import math
import re
from collections.abc import Iterable

from worldviews.model import Model
from worldviews.model.facts import balks, impatient
from worldviews.support.tables import format_exact


def within_key(name: str, limit: float) -> str:
    """The key of the share within `limit`, such as `wait_within_20`. `name` is `wait`, `time` or `served`."""
    return f"{name}_within_{format_exact(limit)}"


def percentile_key(name: str, percent: float) -> str:
    return f"p{format_exact(percent)}_{name}"


def is_served_within(key: str) -> bool:
    return key.startswith("served_within_")


def service_level_keys(keys: Iterable[str], name: str) -> list[str]:
    """Those of `keys` that are service levels of `name`, which is `wait` or `time`."""
    pattern = rf"{name}_within_.*|p\d.*_{name}"
    if name == "wait":
        pattern += "|served_within_.*"
    return [key for key in keys if re.fullmatch(pattern, key)]


def stations_that_lose_jobs(model: Model) -> frozenset[str]:
    """The stations at which a job may renege, balk or be lost."""
    # A full station loses a job that comes straight from a source, whatever its `when_full` says, since that
    # job has no server on which it could stay blocked.
    entrances = {name for source in model.sources.values() for name in source.destinations}
    names = set()
    for name, station in model.stations.items():
        loses_jobs = station.capacity < math.inf and (station.when_full == "lose" or name in entrances)
        if loses_jobs or impatient(station) or balks(station):
            names.add(name)
    return frozenset(names)
