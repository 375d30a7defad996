"""Reduces a run of any length to what a plot can show, in a fixed amount of memory.

The classes `QueueCurves`, `UnitCurves` and `ServerRows` are *sinks*: a run calls them with one chunk of its
records after another. They keep what happens in a *window* of time from `start` to `end`, and `drawing` then
plots that.

Each keeps its data in two forms. The exact form is a list of *spans*, the stretches of time in which a queue
or a server does not change, and is dropped if it gets too long. The summary divides the window into `BINS`
equal bins, and has each bin's longest queue, or the share of the bin that a server spent in each state.
"""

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
BINS = 480  # A plot may join the bins into fewer, whose number must divide this.
MOST_QUEUES = 24  # panels in one figure
_MOST_STEPS_PER_BIN = 1.5  # A curve with more steps than this for each bin of a plot is drawn by its peaks.
_MOST_SERVERS = 60  # rows in one figure
_MOST_OF_UNLIMITED = 12  # rows for a station that has unlimited servers

# Indexed by the event code of a record, this gives +1, -1 or 0: the change in the queue at its station.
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
    """A step line to draw, which has the height `heights[n]` from time `edges[n]` to `edges[n + 1]`."""

    edges: Floats
    heights: NDArray[np.int64]
    thinned: bool  # whether the heights are the peaks of bins, rather than the exact steps


class QueueCurve:
    """The length of a queue, or another level, from time `start` to `end`. At time 0 it is `level`.

    As in the statistics, a level that lasts no time is ignored.
    """

    def __init__(self, start: float, end: float, level: int = 0):
        self.edges = np.linspace(start, end, BINS + 1)
        self.peaks = np.zeros(BINS, np.int64)
        """The highest level in each bin. Bin n lies between `edges[n]` and `edges[n + 1]`."""
        self.steps: list[tuple[float, int]] | None = []
        """The start and the level of each span, which is one step of the line. None if there are too many."""
        self._level = level
        self._last_change = 0.0

    def add(self, times: Floats, changes: NDArray[np.int64]) -> None:
        """Change the level by `changes[n]` at `times[n]`, for each n in turn."""
        # Each change ends a span, which began at the previous change and has the level before this one.
        levels_after = self._level + np.cumsum(changes)
        span_levels = levels_after - changes
        previous_times = np.append(self._last_change, times[:-1])
        self._level = levels_after[-1].item()
        self._last_change = float(times[-1])

        # The spans are cut to the window, which leaves those outside it with no length.
        window_start, window_end = self.edges[0], self.edges[-1]
        span_starts = np.clip(previous_times, window_start, window_end)
        span_ends = np.clip(times, window_start, window_end)
        has_length = span_ends > span_starts
        self._keep_steps(span_starts[has_length], span_levels[has_length])
        self._update_peaks(span_starts[has_length], span_ends[has_length], span_levels[has_length])

    def _keep_steps(self, starts: Floats, levels: NDArray[np.int64]) -> None:
        if self.steps is not None and len(self.steps) + len(levels) <= BINS:
            self.steps += zip(starts.tolist(), levels.tolist(), strict=True)
        else:
            self.steps = None

    def _update_peaks(self, starts: Floats, ends: Floats, levels: NDArray[np.int64]) -> None:
        """Make each bin's peak at least the level of every span that overlaps the bin.

        A loop over the spans would be slow, so this builds arrays with an entry for each bin of each span.
        The comments follow two spans, of which the first overlaps bins 4 to 6 and the second bins 6 and 7.
        """
        first_bins = np.searchsorted(self.edges, starts, "right") - 1  # [4, 6]
        after_last_bins = np.searchsorted(self.edges, ends, "left")  # [7, 8]
        bin_counts = after_last_bins - first_bins  # [3, 2]
        first_entries = np.cumsum(bin_counts) - bin_counts  # [0, 3]
        entries = np.arange(bin_counts.sum())  # [0, 1, 2, 3, 4]
        offsets_in_span = entries - np.repeat(first_entries, bin_counts)  # [0, 1, 2, 0, 1]
        entry_bins = np.repeat(first_bins, bin_counts) + offsets_in_span  # [4, 5, 6, 6, 7]
        entry_levels = np.repeat(levels, bin_counts)
        np.maximum.at(self.peaks, entry_bins, entry_levels)

    def close(self) -> None:
        """End the last span, by adding a change of 0 at the end of the window."""
        self.add(self.edges[-1:], np.zeros(1, np.int64))

    def outline(self, bins: int) -> Outline:
        """Return the line for a plot with room for `bins` bins, which must be a divisor of `BINS`."""
        if self.steps and len(self.steps) <= _MOST_STEPS_PER_BIN * bins:
            starts, levels = zip(*self.steps, strict=True)
            return Outline(np.append(starts, self.edges[-1]), np.array(levels), thinned=False)
        joined = BINS // bins  # how many of our bins make one of the plot's
        peaks = self.peaks.reshape(bins, joined).max(axis=1)
        # A window of length 0 has no step at all. Its peaks, all 0, are drawn, but nothing was thinned out.
        is_empty_window = self.steps == []
        return Outline(self.edges[::joined], peaks, thinned=not is_empty_window)


class QueueCurves:
    """A sink that keeps a `QueueCurve` for each of `stations`."""

    def __init__(self, model: Model, stations: list[str], start: float, end: float):
        self.curves = {name: QueueCurve(start, end) for name in stations}
        self._indices = {name: index for index, name in enumerate(model.stations)}

    def __call__(self, records: Records) -> None:
        changes = _QUEUE_CHANGE[records.event]
        for name, curve in self.curves.items():
            is_at_station = records.station == self._indices[name]
            positions = np.flatnonzero(is_at_station & (changes != 0))
            if len(positions):
                curve.add(records.time[positions], changes[positions])

    def close(self) -> None:
        for curve in self.curves.values():
            curve.close()


class UnitCurves(QueueCurves):
    """A sink that keeps a curve of the units held of each pool and of the level of each stock.

    Jobs borrow units from a *pool* and give them back, and use up the units of a *stock*. Both are *stores*.
    This class inherits only `close`. Its `curves` are keyed by the titles of their panels.
    """

    def __init__(self, model: Model, start: float, end: float):
        # This finds the changes of level in a chunk of records. It numbers the pools first, then the stocks.
        self._changes_in = UnitChanges(model)
        titles = [f"{name}, of {size:,}" for name, size in model.pools.items()] + list(model.stocks)
        stores = list(zip(titles, self._changes_in.initial.tolist(), strict=True))
        self.curves = {title: QueueCurve(start, end, level) for title, level in stores[:MOST_QUEUES]}

    def __call__(self, records: Records) -> None:
        times, stores, changes = self._changes_in(records)
        for store, curve in enumerate(self.curves.values()):
            is_of_store = stores == store
            if is_of_store.any():
                curve.add(times[is_of_store], changes[is_of_store])


class Span(NamedTuple):
    """A stretch of time that a server spends in one of the `STATES`."""

    since: float
    until: float
    state: int


class ServerRow:
    """What one server does from `start` to `end`."""

    def __init__(self, start: float, end: float, *, off_duty: bool = False):
        self.spans: list[Span] | None = []
        """Its spans, or None once there have been too many to keep."""
        self.shares = [[0.0] * BINS for _ in STATES]
        """`shares[state][n]` is the fraction of bin n that the server spends in that state."""
        self._start = start
        self._end = end
        self._since = start  # when the present span began
        self._job_state = IDLE  # SERVING, BLOCKED by a job that cannot move on, or IDLE
        self._down = False
        self._off_duty = off_duty

    def record(self, time: float, kind: Kind) -> None:
        """Update the state for a record, whose `kind` says what becomes of the server and of its job."""
        self.end_span(time)
        if kind.server in ("on_duty", "off_duty"):
            self._off_duty = kind.server == "off_duty"
        elif kind.job is None:  # A failure, or the start or the end of a repair. Only the end says "up".
            self._down = kind.server != "up"
        elif kind.job == "serving":
            self._job_state = SERVING
        elif kind.job == "blocked":
            self._job_state = BLOCKED
        else:
            self._job_state = IDLE

    def _state(self) -> int:
        """A server that is down counts as down even if blocked. It counts as off duty only without a job."""
        if self._down:
            return DOWN
        if self._off_duty and self._job_state == IDLE:
            return OFF
        return self._job_state

    def end_span(self, time: float) -> None:
        """End the present span at `time`, cut to the window, and add it to the bins that it overlaps."""
        until = min(max(time, self._start), self._end)
        span = Span(self._since, until, self._state())
        self._since = span.until
        if span.until <= span.since:
            return
        if self.spans is not None and len(self.spans) < BINS:
            self.spans.append(span)
        else:
            self.spans = None
        # `left` and `right` are the ends of the span, measured in bins. A span from 2.5 to 4.25 adds 0.5 to
        # bin 2, 1 to bin 3, and 0.25 to bin 4.
        bins_per_time = BINS / (self._end - self._start)
        left = (span.since - self._start) * bins_per_time
        right = (span.until - self._start) * bins_per_time
        for index in range(int(left), min(math.ceil(right), BINS)):
            overlap = min(right, index + 1) - max(left, index)
            self.shares[span.state][index] += overlap


class ServerRows:
    """A sink that keeps a `ServerRow` for each server of `stations`, as far as a figure has room for them."""

    def __init__(self, model: Model, stations: list[str], start: float, end: float):
        self.start = start
        self.end = end
        self.has_shifts = any(model.stations[name].shifts for name in stations)
        self.partial = len(stations) > _MOST_SERVERS
        """Whether some servers are left out."""
        self._names = list(model.stations)
        self._rows: dict[_ServerKey, ServerRow] = {}
        self._rows_allowed: dict[int, int] = {}  # keyed by the index of a station
        self._last_finished: _ServerKey = (0, 0)  # the server of the latest finish
        self._blocked: dict[_JobKey, _ServerKey] = {}  # the server that each blocked job is keeping
        for name, allowed in _share_out_rows(model, stations[:_MOST_SERVERS]).items():
            station = model.stations[name]
            index = self._names.index(name)
            self._rows_allowed[index] = allowed
            rows_at_first = allowed
            if station.servers == math.inf:
                rows_at_first = 1  # The other servers get their rows when they are first used.
            elif allowed < station.servers:
                self.partial = True
            for number in range(1, rows_at_first + 1):
                # If the first shift has n servers, those numbered from 1 to n begin the run on duty.
                off_duty = station.shifts is not None and number > station.shifts.servers[0]
                self._rows[index, number] = ServerRow(start, end, off_duty=off_duty)

    def __call__(self, records: Records) -> None:
        count_up_to_end = int(np.searchsorted(records.time, self.end, "right"))
        columns = [column.tolist() for column in records[:count_up_to_end].columns]
        for time, event, station, number, source, job in zip(*columns, strict=True):
            station, number = self._server_concerned(event, (station, number), (source, job))
            names_no_server = number == 0  # Servers are numbered from 1.
            if names_no_server or station not in self._rows_allowed:
                continue
            if number > self._rows_allowed[station]:
                if time >= self.start:
                    self.partial = True
                continue
            if (station, number) not in self._rows:
                self._rows[station, number] = ServerRow(self.start, self.end)
            self._rows[station, number].record(time, KINDS[event])

    def _server_concerned(self, event: int, named: _ServerKey, job: _JobKey) -> _ServerKey:
        """Return the server whose state a record changes, which is usually the one `named` in the record.

        Blocking is the exception. A job that finds its next station full keeps its old server. The `block`
        record that begins this, and the `arrive` that ends it, name only the next station. So the old server
        is remembered from the job's `finish`, which comes just before the `block`.
        """
        if event == FINISH:
            self._last_finished = named
        elif event == BLOCK:
            self._blocked[job] = self._last_finished
            return self._last_finished
        elif event == ARRIVE and job in self._blocked:
            return self._blocked.pop(job)
        return named

    def rows(self) -> dict[tuple[str, int], ServerRow]:
        """End each row's last span, and return the rows by station name and server number."""
        for row in self._rows.values():
            row.end_span(self.end)
        return {(self._names[station], number): row for (station, number), row in sorted(self._rows.items())}


def _share_out_rows(model: Model, stations: list[str]) -> dict[str, int]:
    """Return how many rows each station gets. They share evenly, but a small one passes on its spare rows."""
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
