"""The types of what `Statistics.summary` returns. The values are plain dicts, as in the JSON.

A figure is `None` where nothing was observed, and a `NotRequired` key is there only for the models that it
concerns. The keys of service levels, such as `wait_within_20`, contain the model's own numbers and cannot be
declared here: `service_levels` spells them.
"""

import math
import re
from collections.abc import Iterable
from typing import Literal, NotRequired, TypedDict

from worldviews.model import Model
from worldviews.model.facts import may_balk, may_renege
from worldviews.support.tables import format_exact

Ending = Literal["departures", "until", "deadlock", "stalled", "empty"]


class Deadlock(TypedDict):
    time: float
    stations: list[str]


class Stall(TypedDict):
    time: float
    stations: dict[str, list[str]]  # what each station lacks


class Bins(TypedDict):
    """A histogram whose first bin starts at 0."""

    width: float
    counts: list[int]


class WaitFigures(TypedDict):
    mean_wait: float | None
    sd_wait: float | None
    min_wait: float | None
    max_wait: float | None
    wait_histogram: Bins
    offered: NotRequired[int]


class TimeFigures(TypedDict):
    mean_time: float | None
    sd_time: float | None
    min_time: float | None
    max_time: float | None
    time_histogram: Bins


class Losses(TypedDict):
    """The jobs that left the system without finishing their route."""

    lost: int
    reneged: int
    scrapped: int
    balked: NotRequired[int]


class SourceFigures(Losses, WaitFigures, TimeFigures):
    created: int
    exited: int
    in_system: int
    mean_jobs: float | None


class SystemFigures(SourceFigures):
    throughput: float | None
    max_jobs: int


class SourceWaits(WaitFigures):
    """The waits of one source's jobs at one station."""

    waits: int


class TimeShares(TypedDict):
    """The shares of their time on duty in which servers did not serve, and the figures of their shifts."""

    blocked: float | None
    down: float | None
    idle: float | None
    on_duty: NotRequired[float | None]
    overtime: NotRequired[float]


class ServerFigures(TimeShares):
    serving: float | None


class StationFigures(Losses, WaitFigures, TimeFigures, TimeShares):
    arrived: int
    started: int
    finished: int
    interrupted: int
    failures: int
    jockeyed: NotRequired[int]
    present: int
    throughput: float | None
    mean_queue: float | None
    max_queue: int
    mean_jobs: float | None
    mean_busy: float | None
    occupancy: float | None
    utilization: float | None
    servers: list[ServerFigures]
    by_source: NotRequired[dict[str, SourceWaits]]


class CrewFigures(TypedDict):
    mean_busy: float | None
    utilization: float | None
    serving: float | None
    repairing: float | None


class PoolFigures(TypedDict):
    mean_busy: float | None
    max_busy: int
    utilization: float | None


class StockFigures(TypedDict):
    mean_level: float | None
    min_level: int | None
    max_level: int | None
    level: int


class PeriodFigures(TypedDict):
    """Each figure is a list with a value for each period. Period i runs from `edges[i]` to `edges[i + 1]`."""

    every: float | None
    edges: list[float]
    system: dict[str, list[float | None]]
    stations: dict[str, dict[str, list[float | None]]]


class RunStatistics(TypedDict):
    """The statistics of one run of a model."""

    warmup: float
    end: float
    ended_by: Ending
    records: int
    include_reneged: NotRequired[bool]
    deadlock: Deadlock | None
    stalled: NotRequired[Stall | None]
    system: SystemFigures
    sources: dict[str, SourceFigures]
    stations: dict[str, StationFigures]
    crews: dict[str, CrewFigures]
    pools: NotRequired[dict[str, PoolFigures]]
    stocks: NotRequired[dict[str, StockFigures]]
    periods: NotRequired[PeriodFigures]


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
        if loses_jobs or may_renege(station) or may_balk(station):
            names.add(name)
    return frozenset(names)
