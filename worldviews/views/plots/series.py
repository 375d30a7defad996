"""Sinks that reduce a trajectory of any length to what a plot can show, in bounded memory."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Model
from worldviews.rules.records import ARRIVE, BLOCK, FINISH, KINDS, Kind
from worldviews.stats.ledger.ledger import UnitChanges
from worldviews.trace.records import Records, array_by_event

STATES = ("serving", "blocked", "down", "idle", "off duty")
SERVING, BLOCKED, DOWN, IDLE, OFF = range(5)
BINS = 480  # A window has this many bins. A plot joins them into fewer, whose number must divide this.
MOST_QUEUES = 24
_MOST_STEPS_PER_BIN = 1.5  # A curve with more steps than this for each bin is thinned to its peaks.
_MOST_SERVERS = 60
_MOST_OF_UNLIMITED = 12  # servers that are shown of a station whose number is `inf`

_QUEUE_CHANGE = array_by_event(lambda kind: kind.queue)

Floats = NDArray[np.float64]
_ServerKey = tuple[int, int]  # the index of its station, and its number
_JobKey = tuple[int, int]  # the index of its source, and its number


def longest_queues(stats: Mapping[str, Any]) -> list[str]:
    """The stations with the longest queues, as many as a figure has room for, in the model's order."""
    stations = stats["stations"]
    longest = set(sorted(stations, key=lambda name: -stations[name]["max_queue"])[:MOST_QUEUES])
    return [name for name in stations if name in longest]


class Outline(NamedTuple):
    """A step line: `high[n]` holds from `edges[n]` to the next edge. If `thinned`, it is a bin's peak."""

    edges: Floats
    high: NDArray[np.int64]
    thinned: bool


class QueueCurve:
    """A queue or another level from `start` to `end`: its steps while few, and its peaks in `BINS` bins.

    As in the statistics, a length that lasts no time counts for nothing.
    """

    def __init__(self, start: float, end: float, level: int = 0):
        self.edges = np.linspace(start, end, BINS + 1)
        self.high = np.zeros(BINS, np.int64)
        self.steps: list[tuple[float, int]] | None = []
        """The time and the level of each step, or None once there have been too many to keep."""
        self._level = level
        self._since = 0.0

    def add(self, times: Floats, changes: NDArray[np.int64]) -> None:
        """Change the level by `changes[n]` at `times[n]`."""
        # Each change ends a spell at the level before it. Spells are cut to the window.
        start, end = self.edges[0], self.edges[-1]
        levels_after = self._level + np.cumsum(changes)
        levels = levels_after - changes
        since = np.clip(np.append(self._since, times[:-1]), start, end)
        until = np.clip(times, start, end)
        self._level = levels_after[-1].item()
        self._since = float(times[-1])

        lasting = until > since
        self._keep_steps(since[lasting], levels[lasting])
        self._raise_peaks(since[lasting], until[lasting], levels[lasting])

    def _keep_steps(self, times: Floats, levels: NDArray[np.int64]) -> None:
        if self.steps is not None and len(self.steps) + len(levels) <= BINS:
            self.steps += zip(times.tolist(), levels.tolist(), strict=True)
        else:
            self.steps = None

    def _raise_peaks(self, since: Floats, until: Floats, levels: NDArray[np.int64]) -> None:
        """Raise each bin to the level of every spell that touches it."""
        first_bins = np.searchsorted(self.edges, since, "right") - 1
        bin_counts = np.searchsorted(self.edges, until, "left") - first_bins
        # The arrays below have an entry for each bin of each spell.
        first_entries = np.cumsum(bin_counts) - bin_counts
        place_in_spell = np.arange(bin_counts.sum()) - np.repeat(first_entries, bin_counts)
        bins = np.repeat(first_bins, bin_counts) + place_in_spell
        np.maximum.at(self.high, bins, np.repeat(levels, bin_counts))

    def close(self) -> None:
        """End the last spell at the end of the window."""
        self.add(self.edges[-1:], np.zeros(1, np.int64))

    def outline(self, bins: int) -> Outline:
        """The steps themselves if they are few enough, else the peaks of `bins` bins, a divisor of `BINS`."""
        if self.steps and len(self.steps) <= _MOST_STEPS_PER_BIN * bins:
            times, levels = zip(*self.steps, strict=True)
            return Outline(np.append(times, self.edges[-1]), np.array(levels), thinned=False)
        peaks = self.high.reshape(bins, -1).max(axis=1)
        has_no_length = self.steps == []  # Only a window of length 0 has no step at all.
        return Outline(self.edges[:: BINS // bins], peaks, thinned=not has_no_length)


class QueueCurves:
    """A sink that keeps a `QueueCurve` for each of `stations`."""

    def __init__(self, model: Model, stations: list[str], start: float, end: float):
        self.curves = {name: QueueCurve(start, end) for name in stations}
        self._indices = {name: index for index, name in enumerate(model.stations)}

    def __call__(self, records: Records) -> None:
        changes = _QUEUE_CHANGE[records.event]
        for name, curve in self.curves.items():
            own = np.flatnonzero((records.station == self._indices[name]) & (changes != 0))
            if len(own):
                curve.add(records.time[own], changes[own])

    def close(self) -> None:
        for curve in self.curves.values():
            curve.close()


class UnitCurves(QueueCurves):
    """A sink that keeps a curve of the units held of each pool and of the level of each stock."""

    def __init__(self, model: Model, start: float, end: float):
        self._changes = UnitChanges(model)
        titles = [f"{name}, of {size:,}" for name, size in model.pools.items()] + list(model.stocks)
        levels = self._changes.initial.tolist()[:MOST_QUEUES]
        self.curves = {
            title: QueueCurve(start, end, level) for title, level in zip(titles, levels, strict=False)
        }

    def __call__(self, records: Records) -> None:
        times, units, changes = self._changes(records)
        for unit, curve in enumerate(self.curves.values()):
            own = units == unit
            if own.any():
                curve.add(times[own], changes[own])


class Spell(NamedTuple):
    """A stretch of time that a server spends in one of the `STATES`."""

    since: float
    until: float
    state: int


class ServerRow:
    """What one server does from `start` to `end`."""

    def __init__(self, start: float, end: float, *, off_duty: bool = False):
        self.spells: list[Spell] | None = []
        """Its spells, or None once there have been too many to keep."""
        self.time = [[0.0] * BINS for _ in STATES]
        """For each state, the share of each bin that it spends in it."""
        self._start = start
        self._end = end
        self._since = start
        self._job_state = IDLE
        self._down = False
        self._off_duty = off_duty

    def record(self, time: float, kind: Kind) -> None:
        """Follow a record that concerns this server."""
        self.end_spell(time)
        if kind.server in ("on_duty", "off_duty"):
            self._off_duty = kind.server == "off_duty"
        elif kind.job is None:  # The record is about a breakdown or a repair.
            self._down = kind.server != "up"
        elif kind.job == "serving":
            self._job_state = SERVING
        elif kind.job == "blocked":
            self._job_state = BLOCKED
        else:
            self._job_state = IDLE

    def _state(self) -> int:
        """A server that is both blocked and down counts as down, and one on overtime as serving."""
        if self._down:
            return DOWN
        if self._off_duty and self._job_state == IDLE:
            return OFF
        return self._job_state

    def end_spell(self, time: float) -> None:
        """End the present spell at `time`, cut to the window, and add it to the bins that it overlaps."""
        until = min(max(time, self._start), self._end)
        spell = Spell(self._since, until, self._state())
        self._since = spell.until
        if spell.until <= spell.since:
            return
        if self.spells is not None and len(self.spells) < BINS:
            self.spells.append(spell)
        else:
            self.spells = None
        # `left` and `right` are the ends of the spell, measured in bins.
        bins_per_time = BINS / (self._end - self._start)
        left = (spell.since - self._start) * bins_per_time
        right = (spell.until - self._start) * bins_per_time
        for index in range(int(left), min(math.ceil(right), BINS)):
            self.time[spell.state][index] += min(right, index + 1) - max(left, index)


class ServerRows:
    """A sink that keeps a `ServerRow` for each server of `stations`. It is `partial` if it leaves any out."""

    def __init__(self, model: Model, stations: list[str], start: float, end: float):
        self.start = start
        self.end = end
        self.has_shifts = any(model.stations[name].shifts for name in stations)
        self.partial = len(stations) > _MOST_SERVERS
        self._names = list(model.stations)
        self._rows: dict[_ServerKey, ServerRow] = {}
        self._most_shown: dict[int, int] = {}  # by the index of a station
        self._last_finished: _ServerKey = (0, 0)
        self._blocked: dict[_JobKey, _ServerKey] = {}
        for name, shown in _servers_shown(model, stations[:_MOST_SERVERS]).items():
            station = model.stations[name]
            index = self._names.index(name)
            self._most_shown[index] = shown
            if station.servers == math.inf:
                shown = 1  # the others get their rows when they are first used
            elif shown < station.servers:
                self.partial = True
            for number in range(1, shown + 1):
                off_duty = station.shifts is not None and number > station.shifts.servers[0]
                self._rows[index, number] = ServerRow(start, end, off_duty=off_duty)

    def __call__(self, records: Records) -> None:
        records = records[: int(np.searchsorted(records.time, self.end, "right"))]
        columns = [column.tolist() for column in records.columns]
        for time, event, station, number, source, job in zip(*columns, strict=True):
            station, number = self._server_concerned(event, (station, number), (source, job))
            if number == 0 or station not in self._most_shown:
                continue
            if number > self._most_shown[station]:
                if time >= self.start:
                    self.partial = True
                continue
            if (station, number) not in self._rows:
                self._rows[station, number] = ServerRow(self.start, self.end)
            self._rows[station, number].record(time, KINDS[event])

    def _server_concerned(self, event: int, named: _ServerKey, job: _JobKey) -> _ServerKey:
        """The server whose state a record changes. The records that begin and end a blocking name none."""
        if event == FINISH:
            self._last_finished = named
        elif event == BLOCK:  # it follows its job's finish at once
            self._blocked[job] = self._last_finished
            return self._last_finished
        elif event == ARRIVE and job in self._blocked:
            return self._blocked.pop(job)
        return named

    def rows(self) -> dict[tuple[str, int], ServerRow]:
        """The rows by station and number, closed at `end`."""
        for row in self._rows.values():
            row.end_spell(self.end)
        return {(self._names[station], number): row for (station, number), row in sorted(self._rows.items())}


def _servers_shown(model: Model, stations: list[str]) -> dict[str, int]:
    """Share the plot's rows evenly among `stations`. What a small one does not need goes to the larger."""
    smallest_first = sorted(stations, key=lambda name: (model.stations[name].servers, name))
    shown: dict[str, int] = {}
    room = _MOST_SERVERS
    for name in smallest_first:
        servers = model.stations[name].servers
        wanted = _MOST_OF_UNLIMITED if servers == math.inf else int(servers)
        even_share = room // (len(stations) - len(shown))
        shown[name] = min(wanted, even_share)
        room -= shown[name]
    return shown
