"""Computes the statistics by which two trajectories are graded, and how far each of them may differ.

Trajectories whose records differ can still earn the grade "same statistics". The grading feeds each
trajectory to a `GradedStatistics`, asks it for its `figures`, and passes those to `differing_figures`.

A *figure* is one number, under a path such as "stations.desk.mean_wait". If the user allows times to differ
by a tolerance, each figure also has a *slack*: the most by which it can change if every time in the records
is off by that tolerance. With a tolerance of 0.01, a wait may begin 0.01 earlier and end 0.01 later, so a
mean wait has a slack of 0.02. Counts have no slack.
"""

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

# If each of n observations changes by at most d, their standard deviation changes by at most
# d * sqrt(n / (n - 1)). That factor is largest for n = 2.
SD_SLACK_FACTOR = math.sqrt(2)
# Percentiles are read from bins that are this wide, relative to their value. The smallest change can move a
# percentile into the next bin.
_PERCENTILE_BIN_WIDTH = 1 / 256

_DURATION_KEY = re.compile(r"(?P<measure>mean|min|max|sd|p\d.*)_(wait|time)")  # such as "p95_wait"
_SHARE_WITHIN_KEY = re.compile(r"(?P<stem>\w+_within_)(?P<limit>.+)")  # such as "wait_within_2"

# A mean over time is a sum of intervals, divided by the length of the run. For example, the mean queue is
# the sum of all the waits, divided by that length, and each wait begins with an arrival or an interruption.
# For each such figure of a station, this table has the events that can begin or cut one of its intervals.
_INTERVAL_EVENTS = {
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
_SERVER_EVENTS = tuple(kind.code for kind in r.KINDS if not kind.of_job)  # such as `fail`, which has no job


class Figure(NamedTuple):
    """A `value`, and its slack `below` and `above`. The value is `None` for a mean of no observations."""

    value: float | None
    below: float = 0.0
    above: float = 0.0

    @classmethod
    def with_slack(cls, value: float | None, slack: float) -> "Figure":
        return cls(value, slack, slack)

    def allows(self, other: float | None) -> bool:
        """Whether the value `other` lies within the slack, or differs only by floating-point rounding."""
        if self.value is None or other is None:
            return self.value is other
        return nearly_equal(self.value, other) or self.value - self.below <= other <= self.value + self.above


def differing_figures(
    first: Mapping[str, Figure], second: Mapping[str, Figure]
) -> dict[str, tuple[float | None, float | None]]:
    """Return, by path, the two values of each figure that differs by more than its slack.

    A figure that one side lacks counts as having the value `None` there.
    """
    differing = {}
    for path in {**first, **second}:
        a, b = first.get(path, Figure(None)), second.get(path, Figure(None))
        if not (a.allows(b.value) and b.allows(a.value)):
            differing[path] = a.value, b.value
    return differing


class GradedStatistics:
    """Call this with each chunk of a trajectory's records, and then ask for its `figures`.

    `waivers` are the differences that the user allows, among them the tolerance.

    The usual statistics need every kind of record. If the user compares only some kinds, pass `counts_only`.
    The figures are then the count and the mean time of each kind of record at each station.
    """

    def __init__(self, model: Model, replication: int, waivers: Waivers, *, counts_only: bool):
        self._model = model
        self._waivers = waivers
        # These two tables have a row for each station, and a column for each event.
        self._counts = np.zeros((len(model.stations), len(r.EVENTS)), np.int64)
        self._time_sums = np.zeros(self._counts.shape)
        self._statistics = None if counts_only else Statistics(model, replication=replication)

        # A model's `within` asks for figures such as the share of waits that are at most 2. If each wait may
        # be off by 0.02, that share may be anything from the share within 1.98 to the share within 2.02.
        # A second set of statistics measures the shares at those shifted limits.
        self._duration_error = 2 * waivers.tolerance  # a duration may be off at both ends
        self._shifted_statistics = None
        if waivers.tolerance and model.within and not counts_only:
            lower = {max(limit - self._duration_error, 0) for limit in model.within}
            upper = {limit + self._duration_error for limit in model.within}
            shifted_model = model.replace(within=sorted(lower | upper))
            self._shifted_statistics = Statistics(shifted_model, replication=replication)

    def __call__(self, chunk: Records) -> None:
        # `bincount` works in one dimension, so each record gets the index of its cell in the flattened table.
        shape, size = self._counts.shape, self._counts.size
        cells = chunk.station.astype(np.intp) * len(r.EVENTS) + chunk.event
        self._counts += np.bincount(cells, minlength=size).reshape(shape)
        self._time_sums += np.bincount(cells, weights=chunk.time, minlength=size).reshape(shape)
        for statistics in (self._statistics, self._shifted_statistics):
            if statistics is not None:
                statistics(chunk)

    def summary(self) -> Mapping[str, Any] | None:
        """Return the run's statistics to show, or `None` if the waivers have hidden records or servers."""
        if self._statistics is None or self._waivers.hides_anything:
            return None
        return self._statistics.summary()

    def has_observations(self) -> bool:
        """Whether any job shows in the figures. No job does if, say, the warm-up takes the whole run."""
        if self._statistics is None:
            return bool(self._counts.any())
        sources = self._statistics.summary()["sources"].values()
        return any(source["created"] or source["mean_jobs"] for source in sources)

    def figures(self) -> dict[str, Figure]:
        """Return each figure by its path."""
        if self._statistics is None:
            cells_with_records = np.argwhere(self._counts).tolist()
            return self._counts_and_mean_times(cells_with_records)
        summary = self._statistics.summary()
        shifted = flatten(self._shifted_statistics.summary()) if self._shifted_statistics else {}
        slacks = _Slacks(self._model, summary, self._counts, self._waivers.tolerance)
        figures = {"end": Figure.with_slack(summary["end"], self._waivers.tolerance)}
        # A path is a place, such as "stations.desk", followed by a key, such as "mean_wait".
        for place, table in figures_by_place(summary).items():
            for key, value in table.items():
                if isinstance(value, dict | list):  # such as a histogram, which is not compared
                    continue
                match = _SHARE_WITHIN_KEY.fullmatch(key)
                if match and shifted and value is not None:
                    stem = f"{place}.{match['stem']}"
                    figure = self._share_figure(value, stem, float(match["limit"]), shifted)
                else:
                    figure = Figure.with_slack(value, slacks.of(place, key, value or 0))
                figures[f"{place}.{key}"] = figure
        if self._waivers.any_server:
            self._replace_figures_that_need_server_numbers(figures)
        return figures

    def _share_figure(
        self, share: float, stem: str, limit: float, shifted: Mapping[str, float | None]
    ) -> Figure:
        """Return the `share` within `limit`, with a slack that reaches to the shares at the shifted limits.

        `shifted` has those shares by path. Each path is `stem` followed by a limit.
        """
        error = self._duration_error
        lowest = shifted[stem + format_exact(limit - error)] if limit >= error else 0
        highest = shifted[stem + format_exact(limit + error)]
        return Figure(share, below=share - (lowest or 0), above=(highest or 0) - share)

    def _replace_figures_that_need_server_numbers(self, figures: dict[str, Figure]) -> None:
        """Adapt `figures` to `--ignore servers`, under which the records do not say which server is meant.

        At a station where one of several servers fails or goes off duty, it is then not known whether that
        server was busy or idle. The figures that depend on this are removed. The counts and mean times of
        the servers' own records take their place.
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
            cells = [[index, event] for event in _SERVER_EVENTS if self._counts[index, event]]
            figures.update(self._counts_and_mean_times(cells))

    def _counts_and_mean_times(self, cells: list[list[int]]) -> dict[str, Figure]:
        """Return the count and the mean time of the records in each cell, given as [station, event]."""
        station_names = list(self._model.stations)
        figures = {}
        for station, event in cells:
            path = key_path(("stations", station_names[station], r.EVENTS[event]))
            count = int(self._counts[station, event])
            mean_time = float(self._time_sums[station, event]) / count
            figures[f"{path}.count"] = Figure(count)
            figures[f"{path}.mean_time"] = Figure.with_slack(mean_time, self._waivers.tolerance)
        return figures


class _Slacks:
    """Computes the slack of each figure in the `summary` of one run.

    `counts` has the number of records, with a row for each station and a column for each event. The slack of
    a mean over time depends on how many intervals it adds up, since each may be off by twice the tolerance.
    """

    def __init__(self, model: Model, summary: Mapping[str, Any], counts: Any, tolerance: float):
        self._tolerance = tolerance
        self._run_length = summary["end"] - summary["warmup"]
        self._ends_at_a_record = summary["ended_by"] != "until"
        self._slack_of_time_means: dict[tuple[str, str], float] = {}  # by place and key
        if tolerance and self._run_length > 0:
            self._add_jobs_in_system(summary)
            for (name, station), event_counts in zip(model.stations.items(), counts.tolist(), strict=True):
                self._add_station(name, station, summary["stations"][name], event_counts)
                self._add_crews_pools_and_stocks(model, station, event_counts)

    def of(self, place: str, key: str, value: float) -> float:
        """Return the slack of the figure `key` at `place`, which has this `value`."""
        if not self._tolerance:
            return 0.0
        if match := _DURATION_KEY.fullmatch(key):
            if match["measure"] == "sd":
                return 2 * self._tolerance * SD_SLACK_FACTOR
            if match["measure"].startswith("p"):  # a percentile
                return 2 * self._tolerance + value * _PERCENTILE_BIN_WIDTH
            return 2 * self._tolerance
        slack = self._slack_of_time_means.get((place, key), 0.0)
        # If the run ends at a record and not at a fixed time, its length may be off by the tolerance too.
        is_divided_by_run_length = slack > 0 or key == "throughput"
        if is_divided_by_run_length and self._ends_at_a_record and self._run_length > 0:
            slack += abs(value) * self._tolerance / self._run_length
        return slack

    def _add(self, place: str, key: str, intervals: float, divisor: float = 1) -> None:
        """Add the slack for this many `intervals` to a mean over time.

        Pass a `divisor` if the figure is a share. A utilization, for example, is divided by the servers.
        """
        slack = 2 * self._tolerance * intervals / (self._run_length * divisor)
        self._slack_of_time_means[place, key] = self._slack_of_time_means.get((place, key), 0.0) + slack

    def _add_jobs_in_system(self, summary: Mapping[str, Any]) -> None:
        """Each job spends one interval in the system, whether it has left by the end or not."""
        of_sources = {key_path(("sources", name)): table for name, table in summary["sources"].items()}
        for place, table in {"system": summary["system"], **of_sources}.items():
            # The table counts the jobs that have left under their outcomes, such as "exited" and "lost".
            departed = sum(table.get(kind.outcome, 0) for kind in r.KINDS if kind.leaves)
            self._add(place, "mean_jobs", departed + table["in_system"])

    def _add_station(
        self, name: str, station: Station, table: Mapping[str, Any], event_counts: list[int]
    ) -> None:
        share_on_duty = table.get("on_duty") or 1  # only a station with shifts has this figure
        mean_servers_on_duty = station.servers * share_on_duty
        divisors = {
            "utilization": mean_servers_on_duty,
            "blocked": mean_servers_on_duty,
            "down": mean_servers_on_duty,
            "idle": mean_servers_on_duty,
            "occupancy": station.capacity,
            "on_duty": station.servers,
            # Overtime is a total and not a mean, so this divisor undoes the division in `_add`.
            "overtime": 1 / self._run_length,
        }
        for key, events in _INTERVAL_EVENTS.items():
            intervals = sum(event_counts[event] for event in events)
            self._add(key_path(("stations", name)), key, intervals, divisors.get(key, 1))

    def _add_crews_pools_and_stocks(self, model: Model, station: Station, event_counts: list[int]) -> None:
        """Add the slack that one station contributes to the resources that stations share."""
        services = event_counts[r.START]
        if station.crew is not None:
            self._add_crew(model, station.crew, "serving", services)
        if station.breakdown and station.breakdown.crew is not None:
            self._add_crew(model, station.breakdown.crew, "repairing", event_counts[r.REPAIR_START])
        # A station takes units from pools and stocks when a service starts, and gives units when it finishes.
        for name, units in station.take.items():
            if name in model.pools:
                place = key_path(("pools", name))
                self._add(place, "mean_busy", units * services)
                self._add(place, "utilization", units * services, divisor=model.pools[name])
        for units_by_name, event in ((station.take, r.START), (station.give, r.FINISH)):
            for name, units in units_by_name.items():
                if name in model.stocks:
                    # A change of a stock has one time that may be off, where an interval has two.
                    self._add(key_path(("stocks", name)), "mean_level", units * event_counts[event] / 2)

    def _add_crew(self, model: Model, crew: str, work: str, intervals: int) -> None:
        """Add `intervals` of one kind of `work`, which is "serving" or "repairing"."""
        place = key_path(("crews", crew))
        self._add(place, "mean_busy", intervals)
        self._add(place, "utilization", intervals, divisor=model.crews[crew])
        self._add(place, work, intervals, divisor=model.crews[crew])
