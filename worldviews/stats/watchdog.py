"""Stops a run that would never end, by watching its records. It thus guards every kernel alike.

There are two such runs: one whose steps repeat within an instant, and one without `until` that comes no
closer to an end. Each has a watch, which counts the records since the last sign of progress and raises when
they are more than the model could need.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from worldviews.errors import ModelError, key_path
from worldviews.model import Model
from worldviews.rules.records import EXIT, FINISH
from worldviews.streams.draws import ENDLESS_SOURCE, Draws, has_stopped
from worldviews.trace.records import CHUNK, Records, array_by_event

LOOP_RECORDS = 100_000
STALL_RECORDS = 1_000_000
_RECORDS_PER_VISIT = 10  # generous: a plain visit writes three
_MOST_NAMED = 10
_LEAVES = array_by_event(lambda kind: kind.leaves)


class Watchdog:
    """A sink that raises `ModelError` at a loop in zero time, or when a run without `until` gets nowhere."""

    def __init__(self, model: Model, draws: Draws, replication: int = 0):
        self._model = model
        self._replication = replication
        self._bursts = [draws.burst(name) for name in model.sources]
        # Arrays by source have a last slot for the records of no job, whose source is -1.
        self._made = np.zeros(len(model.sources) + 1, np.int64)
        self._watches: list[_InstantWatch | _ProgressWatch] = []

    def __call__(self, records: Records) -> None:
        if len(records) < CHUNK:
            return  # this is the last chunk, so the run has ended
        if not self._watches:  # they are made late, because a short run needs none
            self._watches.append(_InstantWatch(self._model, self._bursts))
            if self._model.until is None:
                self._watches.append(_ProgressWatch(self._model, self._replication))
        self._count_jobs_made(records)
        for watch in self._watches:
            watch.check(records, self._made)

    def _count_jobs_made(self, records: Records) -> None:
        """A source numbers its jobs from 1, so the highest number is their count."""
        if len(self._model.sources) == 1:
            self._made[0] = max(self._made[0], records.job.max())  # this is far quicker
        else:
            np.maximum.at(self._made, records.source.astype(np.intp), records.job)


class _InstantWatch:
    """Watches the chunks that lie within one instant.

    `bursts` has, for each source, the most jobs that it can soundly make within one instant.
    """

    def __init__(self, model: Model, bursts: list[int]):
        self._model = model
        self._bursts = np.array(bursts)
        self._stocks = _StockTrend(model)
        self._instant = math.nan
        self._made_before = np.zeros(len(bursts) + 1, np.int64)
        self._jobs_seen: set[int] = set()
        self._records_without_progress = 0

    def check(self, records: Records, made: NDArray[np.int64]) -> None:
        if records.time[0] != records.time[-1]:
            return
        if records.time[0] != self._instant:
            self._start_instant(float(records.time[0]), made)
        when = f"at time {self._instant:.15g}"
        is_endless = (made - self._made_before)[:-1] > self._bursts
        if is_endless.any():
            source = list(self._model.sources)[is_endless.argmax()]
            raise ModelError(f"{when}, {ENDLESS_SOURCE}", ("sources", source))

        job_keys = records.job * len(made) + records.source  # one integer for each job of each source
        self._jobs_seen.update(job_keys.tolist())
        if self._stocks.heads_for_an_end(records) or _LEAVES[records.event].any():
            self._records_without_progress = 0
        else:
            self._records_without_progress += len(records)
        if self._records_without_progress > LOOP_RECORDS + _allowance(self._model, len(self._jobs_seen)):
            problem = f"{when}, steps repeat without time passing at {_stations_in(self._model, records)}"
            raise ModelError(f"{problem}; make a duration there above 0")

    def _start_instant(self, time: float, made: NDArray[np.int64]) -> None:
        self._instant = time
        self._made_before = made.copy()
        self._jobs_seen = set()
        self._records_without_progress = 0
        self._stocks.start_afresh()


class _ProgressWatch:
    """Watches whether a run without `until` comes closer to an end."""

    def __init__(self, model: Model, replication: int):
        self._model = model
        self._replication = replication
        sources = model.sources.values()
        # As in `made`, the last slot of each array is for the records of no job.
        self._job_limits = np.array([source.jobs for source in sources] + [math.inf])
        self._stops = np.array([source.stops for source in sources] + [False])
        self._stops_by_chance = np.array([source.stops_by_chance for source in sources] + [False])
        self._is_customer = np.array([not source.resident for source in sources] + [False])
        self._stocks = _StockTrend(model)
        self._jobs_gone = 0  # of the sources that stop
        self._records_without_progress = 0

    def check(self, records: Records, made: NDArray[np.int64]) -> None:
        self._jobs_gone += int(self._leaves_for_good(records).sum())
        if self._shows_progress(records, made):
            self._records_without_progress = 0
            return
        self._records_without_progress += len(records)
        jobs_inside = int(made[self._stops].sum()) - self._jobs_gone
        if self._records_without_progress <= STALL_RECORDS + _allowance(self._model, jobs_inside):
            return
        if self._a_closing_time_is_to_come(made):
            self._records_without_progress = 0
            return
        way_out = "until" if self._model.departures or self._stops[:-1].all() else "until or departures"
        raise ModelError(
            f"at time {records.time[-1]:.15g}, the run has come no closer to an end in "
            f"{self._records_without_progress:,} records, the last at {_stations_in(self._model, records)}; "
            f"set {way_out}"
        )

    def _leaves_for_good(self, records: Records) -> NDArray[np.bool_]:
        """For each record, whether a job of a source that stops leaves the system."""
        leaves: NDArray[np.bool_] = self._stops[records.source] & _LEAVES[records.event]
        return leaves

    def _shows_progress(self, records: Records, made: NDArray[np.int64]) -> bool:
        is_progress = self._leaves_for_good(records)
        if self._model.departures is not None:
            is_progress |= (records.event == EXIT) & self._is_customer[records.source]
        if is_progress.any():
            self._stocks.start_afresh()
        stocks_progress = self._stocks.heads_for_an_end(records)
        # The timer of a source that has some of a fixed number of jobs left is running down.
        has_jobs_left = (made < self._job_limits) & self._stops & ~self._stops_by_chance
        return bool(stocks_progress or is_progress.any() or has_jobs_left.any())

    def _a_closing_time_is_to_come(self, made: NDArray[np.int64]) -> bool:
        """Whether some source that stops by chance has yet to stop."""
        for index, (name, source) in enumerate(self._model.sources.items()):
            batches = math.ceil(made[index] / source.batch)
            if source.stops_by_chance and not has_stopped(self._model, self._replication, name, batches):
                return True
        return False


def _allowance(model: Model, jobs: int) -> float:
    """The records that a sound model may write without progress, while so many `jobs` are moving."""
    return model.derived(_fixed_allowance) + _RECORDS_PER_VISIT * len(model.stations) * jobs


def _fixed_allowance(model: Model) -> float:
    """Every server may act, every listed duration may be used, and every change of shift may be made."""
    servers = sum(station.servers for station in model.stations.values() if station.servers < math.inf)
    listed = sum(len(duration.written_times) for _, duration in model.durations() if duration.runs_out)
    changes_of_duty = 0
    for station in model.stations.values():
        if station.shifts:
            changes_of_duty += sum(abs(after - before) for before, after in pairwise(station.shifts.servers))
    return _RECORDS_PER_VISIT * (servers + listed) + changes_of_duty


def _stations_in(model: Model, records: Records) -> str:
    names = list(model.stations)
    paths = [key_path(("stations", names[index])) for index in np.unique(records.station).tolist()]
    if len(paths) > _MOST_NAMED:
        paths[_MOST_NAMED:] = ["..."]
    return ", ".join(paths)


class _StockTrend:
    """Tells whether stocks move in a way that cannot go on for ever, however many records it takes.

    A stock may run down once, and may climb once to the most that a station takes of it.
    """

    def __init__(self, model: Model):
        stock_numbers = {name: number for number, name in enumerate(model.stocks)}
        effects = []  # each is a station, a stock, and the change that one visit there makes to it
        for number, station in enumerate(model.stations.values()):
            changes = [(name, -units) for name, units in station.take.items()] + list(station.give.items())
            effects += [
                (number, stock_numbers[name], units) for name, units in changes if name in stock_numbers
            ]
        self._station, self._stock, self._change = np.array(effects, np.int64).reshape(-1, 3).T
        self._station_count = len(model.stations)
        self._stock_count = len(model.stocks)
        self._most_taken = np.zeros(self._stock_count)
        np.maximum.at(self._most_taken, self._stock, -self._change)
        self.start_afresh()

    def start_afresh(self) -> None:
        """Forget how the stocks have moved. Their levels count from now on."""
        self._level = np.zeros(self._stock_count)
        self._highest = np.zeros(self._stock_count)
        self._has_fallen = np.zeros(self._stock_count, np.bool_)
        self._was_refilled = np.zeros(self._stock_count, np.bool_)

    def heads_for_an_end(self, records: Records) -> bool:
        """Follow the next `records`, and tell whether they run a stock down or build one up."""
        if not len(self._stock):
            return False
        visits = np.bincount(records.station[records.event == FINISH], minlength=self._station_count)
        units_by_effect = visits[self._station] * self._change
        change = np.bincount(self._stock, weights=units_by_effect, minlength=self._stock_count)
        self._level += change
        self._was_refilled |= self._has_fallen & (change > 0)
        self._has_fallen |= change < 0
        runs_down = (change < 0) & ~self._was_refilled
        climbs = (self._level > self._highest) & (self._highest < self._most_taken)
        self._highest = np.maximum(self._highest, self._level)
        return bool((runs_down | climbs).any())
