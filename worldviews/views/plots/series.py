"""Sinks that reduce a trajectory of any length to what a plot can show, in bounded memory."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Model
from worldviews.rules import records as r
from worldviews.stats.ledger.ledger import UnitChanges
from worldviews.trace.records import Records, by_kind

STATES = ("serving", "blocked", "down", "idle", "off duty")
SERVING, BLOCKED, DOWN, IDLE, OFF = range(5)
_WORK = {"serving": SERVING, "blocked": BLOCKED}  # by what has become of a server's job
BINS = 480
MOST_SERVERS = 60
MOST_QUEUES = 24

_QUEUE_CHANGE = by_kind(lambda kind: kind.queue)

Floats = NDArray[np.float64]


def longest_queues(stats: Mapping[str, Any]) -> list[str]:
    """As many stations as a figure has room for, in their own order."""
    stations = stats["stations"]
    longest = set(sorted(stations, key=lambda name: -stations[name]["max_queue"])[:MOST_QUEUES])
    return [name for name in stations if name in longest]


class Outline(NamedTuple):
    """A step line: `high[n]` holds from `edges[n]` to the next edge."""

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
        self._level, self._since = level, 0.0

    def add(self, times: Floats, changes: NDArray[np.int64]) -> None:
        levels = self._level + np.cumsum(changes)
        since = np.clip(np.append(self._since, times[:-1]), *self.edges[[0, -1]])
        until = np.clip(times, *self.edges[[0, -1]])
        lasting = until > since
        held, since, until = (levels - changes)[lasting], since[lasting], until[lasting]
        self._level, self._since = levels[-1].item(), float(times[-1])
        if self.steps is not None and len(self.steps) + len(held) <= BINS:
            self.steps += zip(since.tolist(), held.tolist(), strict=True)
        else:
            self.steps = None
        first = np.searchsorted(self.edges, since, "right") - 1
        spans = np.searchsorted(self.edges, until, "left") - first
        bins = np.repeat(first - np.cumsum(spans) + spans, spans) + np.arange(spans.sum())
        np.maximum.at(self.high, bins, np.repeat(held, spans))

    def close(self) -> None:
        self.add(self.edges[-1:], np.zeros(1, np.int64))

    def outline(self, bins: int) -> Outline:
        """The steps themselves if they are few enough, else the peaks of `bins` bins, a divisor of `BINS`."""
        if self.steps and len(self.steps) <= 1.5 * bins:
            times, levels = zip(*self.steps, strict=True)
            return Outline(np.append(times, self.edges[-1]), np.array(levels), False)
        return Outline(self.edges[:: BINS // bins], self.high.reshape(bins, -1).max(axis=1), self.steps != [])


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
    """The same for the units held of each pool and the level of each stock, up to `MOST_QUEUES`."""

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
            if (own := units == unit).any():
                curve.add(times[own], changes[own])


class ServerRow:
    """One server's spells in each state while they are few, and its time in each state by bin."""

    def __init__(self, start: float, end: float):
        self.spells: list[tuple[float, float, int]] | None = []
        self.time = [[0.0] * BINS for _ in STATES]
        self.work, self.down, self.off = IDLE, False, False
        self._start, self._end = start, end
        self._since, self._state = start, IDLE

    def update(self, time: float) -> None:
        """End the present spell. A server that is both blocked and down counts as down."""
        since, until, state = self._since, min(max(time, self._start), self._end), self._state
        self._since, self._state = (
            until,
            DOWN if self.down else OFF if self.off and self.work == IDLE else self.work,
        )
        if until <= since:
            return
        if self.spells is not None:
            self.spells.append((since, until, state))
            self.spells = self.spells if len(self.spells) <= BINS else None
        scale = BINS / (self._end - self._start)
        left, right = (since - self._start) * scale, (until - self._start) * scale
        for index in range(int(left), min(math.ceil(right), BINS)):
            self.time[state][index] += min(right, index + 1) - max(left, index)


class ServerRows:
    """A sink that follows the servers of `stations`; at an `inf` station, those that are used."""

    def __init__(self, model: Model, stations: list[str], start: float, end: float):
        self.start, self.end = start, end
        self._names = list(model.stations)
        self._rows: dict[tuple[int, int], ServerRow] = defaultdict(lambda: ServerRow(start, end))
        self._finished: tuple[int, int] = (0, 0)  # a block record follows its finish at once
        self._blocked: dict[tuple[int, int], tuple[int, int]] = {}
        counts = sorted((model.stations[name].servers, name) for name in stations[:MOST_SERVERS])
        self._shown: dict[int, int] = {}  # how many servers of each station, shared out evenly
        room = MOST_SERVERS
        for position, (servers, name) in enumerate(counts):
            share = int(min(servers, room // (len(counts) - position), 12 if servers == math.inf else room))
            self._shown[self._names.index(name)] = share
            room -= share
            for number in range(1, 1 + (1 if servers == math.inf else share)):
                row, shifts = self._rows[self._names.index(name), number], model.stations[name].shifts
                row.off = shifts is not None and number > shifts.servers[0]
                row.update(start)
        self.has_shifts = any(model.stations[name].shifts for name in stations)
        self.partial = len(stations) > MOST_SERVERS
        self.partial |= any(self._shown[self._names.index(n)] < s < math.inf for s, n in counts)

    def __call__(self, records: Records) -> None:
        records = records[: int(np.searchsorted(records.time, self.end, "right"))]
        for time, event, station, number, *job in zip(*(c.tolist() for c in records.columns), strict=True):
            server: Any = (station, number)
            if event == r.FINISH:
                self._finished = server
            elif event == r.BLOCK:
                server = self._blocked[job[0], job[1]] = self._finished
            elif event == r.ARRIVE and self._blocked:
                server = self._blocked.pop((job[0], job[1]), server)
            if not server[1] or server[0] not in self._shown:
                continue
            if server[1] > self._shown[server[0]]:
                self.partial |= time >= self.start
                continue
            row = self._rows[server]
            kind = r.KINDS[event]
            if kind.server in ("on_duty", "off_duty"):
                row.off = kind.server == "off_duty"
            elif kind.job is None:
                row.down = kind.server != "up"
            else:
                row.work = _WORK.get(kind.job, IDLE)
            row.update(time)

    def rows(self) -> dict[tuple[str, int], ServerRow]:
        """By station and number, closed at `end`."""
        for row in self._rows.values():
            row.update(self.end)
        return {(self._names[station], number): row for (station, number), row in sorted(self._rows.items())}
