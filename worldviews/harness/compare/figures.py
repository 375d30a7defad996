"""The statistics by which two trajectories are graded, and how far a tolerance in time can move each."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from worldviews.errors import key_path
from worldviews.harness.waivers import Waivers
from worldviews.model import Model, Station
from worldviews.rules import records as r
from worldviews.stats.statistics import Statistics, figures_by_place, flatten
from worldviews.support.rounding import nearly_equal
from worldviews.support.tables import format_exact
from worldviews.trace.records import Records

Moved = dict[str, tuple[float | None, float | None]]

# If every observation moves by d, a sample's standard deviation moves by at most d times this.
SD_FACTOR = math.sqrt(2)
_PERCENTILE_BIN = 1 / 256  # relative; a small change can take a percentile into the next bin
# These match the keys of statistics, such as `p95_wait` and `wait_within_2`.
_OF_DURATIONS = re.compile(r"(?P<measure>mean|min|max|sd|p\d.*)_(wait|time)")
_SHARE_WITHIN = re.compile(r"(?P<stem>\w+_within_)(?P<limit>.+)")

# For each mean over time at a station: the kinds of record that begin the spells which it adds up.
_SPELLS = {
    "mean_queue": (r.ARRIVE, r.INTERRUPT),
    "mean_jobs": (r.ARRIVE,),
    "mean_busy": (r.START,),
    "occupancy": (r.ARRIVE,),
    "utilization": (r.START, r.ON, r.OFF),
    "blocked": (r.FINISH, r.FAIL, r.ON, r.OFF),
    "down": (r.FAIL, r.ON, r.OFF),
    "idle": (r.START, r.FINISH, r.FAIL, r.ON, r.OFF),
    "on_duty": (r.ON, r.OFF),
    "overtime": (r.OFF,),
}
_SERVER_KINDS = tuple(kind.code for kind in r.KINDS if not kind.of_job)


class Figure(NamedTuple):
    """A statistic, and how far it could be `below` or `above` that if times were off by the tolerance."""

    value: float | None
    below: float = 0.0
    above: float = 0.0

    @classmethod
    def within(cls, value: float | None, slack: float) -> "Figure":
        return cls(value, slack, slack)

    def allows(self, other: float | None) -> bool:
        if self.value is None or other is None:
            return self.value is other
        return nearly_equal(self.value, other) or self.value - self.below <= other <= self.value + self.above


def moved(one: Mapping[str, Figure], other: Mapping[str, Figure]) -> Moved:
    """The figures that differ by more than their slack, or that only one of the two has."""
    found: Moved = {}
    for path in {**one, **other}:
        ours, theirs = one.get(path, Figure(None)), other.get(path, Figure(None))
        if not (ours.allows(theirs.value) and theirs.allows(ours.value)):
            found[path] = ours.value, theirs.value
    return found


class GradedStatistics:
    """A sink for the judged records of a trajectory, which gives the figures that they can support.

    Some kinds of record alone give no statistics. Such a trajectory is `partial`, and its figures are the
    count and the mean time of each kind at each station.
    """

    def __init__(self, model: Model, replication: int, waivers: Waivers, *, partial: bool):
        self._model = model
        self._waivers = waivers
        # For each station and kind of record, these have the count of records and the sum of their times.
        self._counts = np.zeros((len(model.stations), len(r.EVENTS)), np.int64)
        self._times = np.zeros(self._counts.shape)
        self._statistics = None if partial else Statistics(model, replication=replication)
        # The shares within slightly other limits say how many observations lie near each limit.
        self._near_limits = None
        if waivers.tolerance and model.within and not partial:
            error = 2 * waivers.tolerance  # a duration has two ends
            lower = {max(limit - error, 0) for limit in model.within}
            upper = {limit + error for limit in model.within}
            limits = sorted(lower | upper)
            self._near_limits = Statistics(model.replace(within=limits), replication=replication)

    def __call__(self, records: Records) -> None:
        # A record's cell is its place in the flattened table of stations by events.
        cells = records.station.astype(np.intp) * len(r.EVENTS) + records.event
        self._counts += np.bincount(cells, minlength=self._counts.size).reshape(self._counts.shape)
        self._times += np.bincount(cells, records.time, self._counts.size).reshape(self._counts.shape)
        for sink in (self._statistics, self._near_limits):
            if sink is not None:
                sink(records)

    def summary(self) -> Mapping[str, Any] | None:
        """The statistics of the run, unless the waivers have hidden some of it."""
        if self._statistics is None or self._waivers.hides:
            return None
        return self._statistics.summary()

    def has_observed(self) -> bool:
        """Whether any job shows in the figures. None does if the warm-up has taken the whole run."""
        if self._statistics is None:
            return bool(self._counts.any())
        sources = self._statistics.summary()["sources"].values()
        return any(source["created"] or source["mean_jobs"] for source in sources)

    def figures(self) -> dict[str, Figure]:
        """Each figure by its path."""
        if self._statistics is None:
            return self._counts_and_times(np.argwhere(self._counts).tolist())
        stats = self._statistics.summary()
        near = flatten(self._near_limits.summary()) if self._near_limits else {}
        slack = _Slack(self._model, stats, self._counts, self._waivers.tolerance)
        figures = {"end": Figure.within(stats["end"], self._waivers.tolerance)}
        for place, table in figures_by_place(stats).items():
            for key, value in table.items():
                if isinstance(value, dict | list):
                    continue
                share = _SHARE_WITHIN.fullmatch(key)
                if share and near and value is not None:
                    figure = self._share(value, near, f"{place}.{share['stem']}", float(share["limit"]))
                else:
                    figure = Figure.within(value, slack.of(place, key, value or 0))
                figures[f"{place}.{key}"] = figure
        return self._without_server_numbers(figures) if self._waivers.any_server else figures

    def _share(self, value: float, near: Mapping[str, float | None], stem: str, limit: float) -> Figure:
        """The share within `limit`, which may lie anywhere between the shares at the `near` limits."""
        error = 2 * self._waivers.tolerance
        lowest = near[stem + format_exact(limit - error)] if limit >= error else 0
        highest = near[stem + format_exact(limit + error)]
        return Figure(value, below=value - (lowest or 0), above=(highest or 0) - value)

    def _without_server_numbers(self, figures: dict[str, Figure]) -> dict[str, Figure]:
        """Where several servers fail or change shift, their states cannot be told without their numbers.

        The counts and times of those servers' own records then stand in for the shares of their time.
        """
        for index, (name, station) in enumerate(self._model.stations.items()):
            if station.servers == 1 or not (station.breakdown or station.shifts):
                continue
            keys = ["blocked", "down", "idle"]
            if station.shifts:
                keys += ["utilization", "on_duty", "overtime"]
            paths = [key_path(("stations", name, key)) for key in keys]
            if station.breakdown and station.breakdown.crew:
                crew = station.breakdown.crew
                paths += [key_path(("crews", crew, key)) for key in ("mean_busy", "utilization", "repairing")]
            for path in paths:
                figures.pop(path, None)
            cells = [[index, event] for event in _SERVER_KINDS if self._counts[index, event]]
            figures |= self._counts_and_times(cells)
        return figures

    def _counts_and_times(self, cells: list[list[int]]) -> dict[str, Figure]:
        """The count and the mean time of the records in each cell, which is a station and an event."""
        stations = list(self._model.stations)
        figures = {}
        for station, event in cells:
            path = key_path(("stations", stations[station], r.EVENTS[event]))
            count = int(self._counts[station, event])
            mean_time = float(self._times[station, event]) / count
            figures[f"{path}.count"] = Figure(count)
            figures[f"{path}.mean_time"] = Figure.within(mean_time, self._waivers.tolerance)
        return figures


class _Slack:
    """The most that a figure can move if the time of each record is off by `tolerance`.

    A duration or a spell has two ends, and so is off by twice that. Counts and peaks get no slack.
    """

    def __init__(self, model: Model, stats: Mapping[str, Any], counts: Any, tolerance: float):
        self._tolerance = tolerance
        self._length = stats["end"] - stats["warmup"]
        self._end_can_move = stats["ended_by"] != "until"
        self._of_means: dict[tuple[str, str], float] = {}  # by place and key
        if tolerance and self._length > 0:
            self._add_jobs(stats)
            for (name, station), row in zip(model.stations.items(), counts.tolist(), strict=True):
                self._add_station(name, station, stats["stations"][name], row)
                self._add_shared(model, station, row)

    def of(self, place: str, key: str, value: float) -> float:
        """The slack of the figure `key` at `place`, which has this `value`."""
        if not self._tolerance:
            return 0.0
        if duration := _OF_DURATIONS.fullmatch(key):
            if duration["measure"] == "sd":
                return 2 * self._tolerance * SD_FACTOR
            if duration["measure"].startswith("p"):
                return 2 * self._tolerance + value * _PERCENTILE_BIN
            return 2 * self._tolerance
        slack = self._of_means.get((place, key), 0.0)
        divides_by_length = slack > 0 or key == "throughput"
        if divides_by_length and self._end_can_move and self._length > 0:
            slack += abs(value) * self._tolerance / self._length
        return slack

    def _add(self, place: str, key: str, spells: float, divisor: float = 1) -> None:
        """Allow for so many more spells in a mean over time, which may be a share of `divisor`."""
        slack = 2 * self._tolerance * spells / (self._length * divisor)
        self._of_means[place, key] = self._of_means.get((place, key), 0.0) + slack

    def _add_jobs(self, stats: Mapping[str, Any]) -> None:
        tables = {key_path(("sources", name)): table for name, table in stats["sources"].items()}
        for place, table in {"system": stats["system"], **tables}.items():
            left = sum(table.get(kind.outcome, 0) for kind in r.KINDS if kind.leaves)
            self._add(place, "mean_jobs", left + table["in_system"])

    def _add_station(self, name: str, station: Station, table: Mapping[str, Any], counts: list[int]) -> None:
        on_duty = station.servers * (table.get("on_duty") or 1)
        divisors = {
            "utilization": on_duty,
            "blocked": on_duty,
            "down": on_duty,
            "idle": on_duty,
            "occupancy": station.capacity,
            "on_duty": station.servers,
            "overtime": 1 / self._length,  # it is a total, so this undoes the division by the length
        }
        for key, kinds in _SPELLS.items():
            spells = sum(counts[kind] for kind in kinds)
            self._add(key_path(("stations", name)), key, spells, divisors.get(key, 1))

    def _add_shared(self, model: Model, station: Station, counts: list[int]) -> None:
        """The station's part in the figures of crews, pools and stocks."""
        if station.crew is not None:
            self._add_crew(model, station.crew, "serving", counts[r.START])
        if station.breakdown and station.breakdown.crew is not None:
            self._add_crew(model, station.breakdown.crew, "repairing", counts[r.REPAIR_START])
        for name, units in station.take.items():
            if name in model.pools:
                place = key_path(("pools", name))
                self._add(place, "mean_busy", units * counts[r.START])
                self._add(place, "utilization", units * counts[r.START], model.pools[name])
        for moves, kind in ((station.take, r.START), (station.give, r.FINISH)):
            for name, units in moves.items():
                if name in model.stocks:
                    # A change of a stock has one end, which is half a spell.
                    self._add(key_path(("stocks", name)), "mean_level", units * counts[kind] / 2)

    def _add_crew(self, model: Model, crew: str, work: str, spells: int) -> None:
        place = key_path(("crews", crew))
        self._add(place, "mean_busy", spells)
        self._add(place, "utilization", spells, model.crews[crew])
        self._add(place, work, spells, model.crews[crew])
