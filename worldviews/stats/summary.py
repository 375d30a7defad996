"""The keys of a run's statistics, as `Statistics.summary` returns them and as `--json` prints them.

The statistics are plain nested dicts, whose types are declared here. `RunStatistics`, the last class, is the
whole, and docs/statistics.md defines every figure. A figure is `None` if nothing was observed, and a
`NotRequired` key is present only for the models that it concerns. Times are in the model's own unit.

A *service level* is a figure that a model asks for with `within` or `percentiles`, such as `wait_within_20`
or `p90_time`. `served_within_20` is like `wait_within_20`, but counts jobs that never started as too late.
These keys contain the model's own numbers and cannot be declared, so the functions at the end of this file
make and recognise them.
"""

import math
import re
from collections.abc import Iterable
from typing import Literal, NotRequired, TypedDict

from worldviews.model import Model
from worldviews.model.facts import may_balk, may_renege
from worldviews.support.tables import format_exact

# Why a run ended. "departures" and "until" are the model's limits on the number of jobs that exit and on the
# time. "empty" means that no job was left.
Ending = Literal["departures", "until", "deadlock", "stalled", "empty"]


class Deadlock(TypedDict):
    """Jobs that wait for one another in a circle."""

    time: float  # when the circle formed
    stations: list[str]  # where its jobs are


class Stall(TypedDict):
    """Jobs are left, and none can ever move again."""

    time: float  # since when
    stations: dict[str, list[str]]  # what each station with a queue lacks, such as "a server on duty"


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
    offered: NotRequired[int]  # the jobs that asked for service, and started, reneged, balked or were lost


class TimeFigures(TypedDict):
    """The time that jobs spent at a station, from arrival to finish, or in the system."""

    mean_time: float | None
    sd_time: float | None
    min_time: float | None
    max_time: float | None
    time_histogram: Bins


class Losses(TypedDict):
    """The jobs that left the system without finishing their route."""

    lost: int  # found a station full
    reneged: int  # gave up waiting
    scrapped: int  # were discarded when their service was cut short
    balked: NotRequired[int]  # refused to join a queue


class SourceFigures(Losses, WaitFigures, TimeFigures):
    created: int
    exited: int
    in_system: int  # at the end
    mean_jobs: float | None


class SystemFigures(SourceFigures):
    throughput: float | None
    max_jobs: int


class SourceWaits(WaitFigures):
    """The waits of one source's jobs at one station."""

    waits: int  # how many were observed


class TimeShares(TypedDict):
    """The shares of their time on duty in which servers did not serve, and the figures of their shifts."""

    blocked: float | None  # holding a finished job whose next station is full
    down: float | None  # broken down
    idle: float | None
    on_duty: NotRequired[float | None]  # the share of all time that was spent on duty
    overtime: NotRequired[float]  # the total time, not a share, spent serving after going off duty


class ServerFigures(TimeShares):
    serving: float | None


class StationFigures(Losses, WaitFigures, TimeFigures, TimeShares):
    arrived: int
    started: int
    finished: int
    interrupted: int
    failures: int
    jockeyed: NotRequired[int]  # left for another station's queue
    present: int  # the jobs there at the end
    throughput: float | None
    mean_queue: float | None
    max_queue: int
    mean_jobs: float | None
    mean_busy: float | None
    occupancy: float | None  # mean_jobs / capacity; `None` if the capacity is unlimited
    utilization: float | None  # the share of their time on duty in which the servers served
    servers: list[ServerFigures]
    by_source: NotRequired[dict[str, SourceWaits]]


class CrewFigures(TypedDict):
    mean_busy: float | None
    utilization: float | None
    serving: float | None  # this and `repairing` are the two parts of `utilization`
    repairing: float | None


class PoolFigures(TypedDict):
    mean_busy: float | None
    max_busy: int
    utilization: float | None


class StockFigures(TypedDict):
    mean_level: float | None
    min_level: int | None
    max_level: int | None
    level: int  # at the end


class PeriodFigures(TypedDict):
    """Each figure is a list with a value for each period. Period i runs from `edges[i]` to `edges[i + 1]`."""

    every: float | None  # the length of a period
    edges: list[float]
    system: dict[str, list[float | None]]
    stations: dict[str, dict[str, list[float | None]]]


class RunStatistics(TypedDict):
    """The statistics of one run of a model."""

    warmup: float
    end: float
    ended_by: Ending
    records: int  # how many the run wrote
    include_reneged: NotRequired[bool]  # whether the waits include those of jobs that reneged
    deadlock: Deadlock | None
    stalled: NotRequired[Stall | None]
    system: SystemFigures
    sources: dict[str, SourceFigures]
    stations: dict[str, StationFigures]
    crews: dict[str, CrewFigures]
    pools: NotRequired[dict[str, PoolFigures]]
    stocks: NotRequired[dict[str, StockFigures]]
    periods: NotRequired[PeriodFigures]


# The keys of service levels


def within_key(name: str, limit: float) -> str:
    """The key of the share within `limit`, such as `wait_within_20`. `name` is `wait`, `time` or `served`."""
    return f"{name}_within_{format_exact(limit)}"


def percentile_key(name: str, percent: float) -> str:
    """The key of a percentile, such as `p90_wait`. `name` is `wait` or `time`."""
    return f"p{format_exact(percent)}_{name}"


def is_served_within(key: str) -> bool:
    """Whether `key` is a share of the jobs `offered` that started within a limit."""
    return key.startswith("served_within_")


def service_level_keys(keys: Iterable[str], name: str) -> list[str]:
    """Those of `keys` that are service levels of `name`, which is `wait` or `time`."""
    pattern = rf"{name}_within_.*|p\d.*_{name}"
    if name == "wait":
        pattern += "|served_within_.*"
    return [key for key in keys if re.fullmatch(pattern, key)]


def stations_that_lose_jobs(model: Model) -> frozenset[str]:
    """The stations at which a job may renege, balk or be lost.

    Only these stations have the figures `offered` and `served_within`, which at any other station would
    repeat `started` and `wait_within`.
    """
    # A full station loses a job that comes straight from a source, whatever its `when_full` says, since that
    # job has no server on which it could stay blocked.
    entrances = {name for source in model.sources.values() for name in source.destinations}
    names = set()
    for name, station in model.stations.items():
        can_be_full = station.capacity < math.inf
        loses_jobs = can_be_full and (station.when_full == "lose" or name in entrances)
        if loses_jobs or may_renege(station) or may_balk(station):
            names.add(name)
    return frozenset(names)
