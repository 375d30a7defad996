"""Stops a run that would never end. It looks only at the run's records, and so guards every kernel alike.

A run can be endless in two ways, and `Watchdog` has a watch for each:

- Steps repeat within one instant, as when a job circles between stations whose services take no time.
- The model has no `until`, and its run comes no closer to an end, as when resident jobs (those that are part
  of the plant) circle for ever while the last customer waits for a stock that nobody fills.

Each watch counts the records since the last sign of progress, and raises `ModelError` when they are more
than a sound model could need. Records come in chunks of `CHUNK`, with a numpy array for each field.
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

# A run may write this many records without progress, plus an allowance that grows with the model's size.
LOOP_RECORDS = 100_000  # within one instant
STALL_RECORDS = 1_000_000  # in a run without `until`
_RECORDS_PER_VISIT = 10  # this is generous, since an ordinary visit to a station writes three
_MOST_STATIONS_NAMED = 10  # in an error message
_LEAVES_SYSTEM = array_by_event(lambda kind: kind.leaves)  # by event code, whether the job leaves the system


class Watchdog:
    """Is called with each chunk of a run's records, and raises `ModelError` if the run would never end."""

    def __init__(self, model: Model, draws: Draws, replication: int = 0):
        self._model = model
        self._replication = replication
        self._most_jobs_per_instant = [draws.burst(name) for name in model.sources]
        # This counts the jobs that each source has made. A record that is about no job has the source -1,
        # so an extra element at the end lets the array be indexed by any record's source.
        self._made = np.zeros(len(model.sources) + 1, np.int64)
        self._watches: list[_InstantWatch | _ProgressWatch] = []

    def __call__(self, records: Records) -> None:
        if len(records) < CHUNK:
            return  # only the last chunk is short, so the run has ended
        if not self._watches:  # they are made only now, because a run of less than a chunk needs none
            self._watches.append(_InstantWatch(self._model, self._most_jobs_per_instant))
            if self._model.until is None:
                self._watches.append(_ProgressWatch(self._model, self._replication))
        self._count_jobs_made(records)
        for watch in self._watches:
            watch.check(records, self._made)

    def _count_jobs_made(self, records: Records) -> None:
        """A source numbers its jobs from 1, so the highest number is their count."""
        if len(self._model.sources) == 1:
            self._made[0] = max(self._made[0], records.job.max())  # far quicker than `maximum.at`
        else:
            np.maximum.at(self._made, records.source.astype(np.intp), records.job)


class _InstantWatch:
    """Looks for a loop in zero time, in the chunks whose records all have the same time.

    A source that makes more than its `most_jobs_per_instant` is taken to be in such a loop. Otherwise,
    progress means that a job leaves the system, or that a stock runs down or builds up.
    """

    def __init__(self, model: Model, most_jobs_per_instant: list[int]):
        self._model = model
        self._most_jobs_per_instant = np.array(most_jobs_per_instant)
        self._stock_trend = _StockTrend(model)
        self._instant = math.nan  # the time being watched; the fields below start anew when it changes
        self._made_before = np.zeros(len(most_jobs_per_instant) + 1, np.int64)
        self._jobs_seen: set[int] = set()
        self._records_without_progress = 0

    def check(self, records: Records, made: NDArray[np.int64]) -> None:
        if records.time[0] != records.time[-1]:
            return
        if records.time[0] != self._instant:
            self._start_instant(float(records.time[0]), made)
        when = f"at time {self._instant:.15g}"
        made_in_instant = (made - self._made_before)[:-1]  # the extra element is no source
        is_endless = made_in_instant > self._most_jobs_per_instant
        if is_endless.any():
            source = list(self._model.sources)[is_endless.argmax()]
            raise ModelError(f"{when}, {ENDLESS_SOURCE}", ("sources", source))

        job_keys = records.job * len(made) + records.source  # one integer for each job of each source
        self._jobs_seen.update(job_keys.tolist())
        stocks_progress = self._stock_trend.follow(records)
        if stocks_progress or _LEAVES_SYSTEM[records.event].any():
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
        self._stock_trend.reset()


class _ProgressWatch:
    """Watches whether a run without `until` comes closer to an end.

    Such a run ends when its sources have stopped and their jobs have left, or when the model's number of
    `departures` have exited. A source stops after a fixed number of jobs, or *by chance*: at a point that
    depends on its random draws, as with a closing time.
    """

    def __init__(self, model: Model, replication: int):
        self._model = model
        self._replication = replication
        sources = model.sources.values()
        # These arrays are indexed by source, and have an extra element for the source -1, like `made`.
        self._job_limits = np.array([source.jobs for source in sources] + [math.inf])
        self._stops = np.array([source.stops for source in sources] + [False])  # by chance or not
        self._stops_by_chance = np.array([source.stops_by_chance for source in sources] + [False])
        self._is_customer = np.array([not source.resident for source in sources] + [False])
        self._stock_trend = _StockTrend(model)
        self._jobs_gone = 0  # how many jobs of the sources that stop have left the system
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
        if self._a_source_has_yet_to_stop(made):
            self._records_without_progress = 0
            return
        some_source_never_stops = not self._stops[:-1].all()
        departures_may_help = some_source_never_stops and not self._model.departures
        way_out = "until or departures" if departures_may_help else "until"
        raise ModelError(
            f"at time {records.time[-1]:.15g}, the run has come no closer to an end in "
            f"{self._records_without_progress:,} records, the last at {_stations_in(self._model, records)}; "
            f"set {way_out}"
        )

    def _leaves_for_good(self, records: Records) -> NDArray[np.bool_]:
        """For each record, whether a job of a source that stops leaves the system."""
        leaves: NDArray[np.bool_] = self._stops[records.source] & _LEAVES_SYSTEM[records.event]
        return leaves

    def _shows_progress(self, records: Records, made: NDArray[np.int64]) -> bool:
        is_progress = self._leaves_for_good(records)
        if self._model.departures is not None:
            # The exit of any job but a resident one counts towards the `departures`.
            is_progress |= (records.event == EXIT) & self._is_customer[records.source]
        if is_progress.any():
            self._stock_trend.reset()  # after real progress, each stock may run down or build up once more
        stocks_progress = self._stock_trend.follow(records)
        # If a source has some of a fixed number of jobs still to make, its next arrival is drawing nearer.
        has_fixed_number = self._stops & ~self._stops_by_chance
        has_jobs_left = has_fixed_number & (made < self._job_limits)
        return bool(stocks_progress or is_progress.any() or has_jobs_left.any())

    def _a_source_has_yet_to_stop(self, made: NDArray[np.int64]) -> bool:
        """Whether a source that stops by chance has an arrival to come, so that the run is not stuck.

        `has_stopped` replays the source's draws, which is slow, so this is asked only before giving up.
        """
        for index, (name, source) in enumerate(self._model.sources.items()):
            batches = math.ceil(made[index] / source.batch)
            if source.stops_by_chance and not has_stopped(self._model, self._replication, name, batches):
                return True
        return False


def _allowance(model: Model, jobs: int) -> float:
    """The extra records allowed without progress, if each of so many `jobs` may visit every station."""
    return model.derived(_fixed_allowance) + _RECORDS_PER_VISIT * len(model.stations) * jobs


def _fixed_allowance(model: Model) -> float:
    """The records of one visit per server and per value of a finite sequence, and of all shift changes."""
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
    if len(paths) > _MOST_STATIONS_NAMED:
        paths[_MOST_STATIONS_NAMED:] = ["..."]
    return ", ".join(paths)


class _StockTrend:
    """Tells whether stocks move in a way that cannot go on for ever, however many records it takes.

    A sound model may write millions of records while a job works through a large stock, or builds up the
    units that a station is waiting for. A falling stock therefore counts as progress, unless it has been
    refilled after a fall. A rising stock counts while it reaches new heights, until it has risen by the most
    that any station takes of it at once.
    """

    def __init__(self, model: Model):
        stock_numbers = {name: number for number, name in enumerate(model.stocks)}
        # An *effect* is a station's index, a stock's index, and the change that one visit makes to the stock.
        effects = []
        for number, station in enumerate(model.stations.values()):
            changes = [(name, -units) for name, units in station.take.items()] + list(station.give.items())
            effects += [
                (number, stock_numbers[name], units) for name, units in changes if name in stock_numbers
            ]
        columns = np.array(effects, np.int64).reshape(-1, 3).T
        self._effect_station, self._effect_stock, self._effect_units = columns
        self._station_count = len(model.stations)
        self._stock_count = len(model.stocks)
        self._most_taken = np.zeros(self._stock_count)
        np.maximum.at(self._most_taken, self._effect_stock, -self._effect_units)
        self.reset()

    def reset(self) -> None:
        """Forget how the stocks have moved. Each stock's level is measured from its present value."""
        self._level = np.zeros(self._stock_count)
        self._highest = np.zeros(self._stock_count)
        self._has_fallen = np.zeros(self._stock_count, np.bool_)
        self._was_refilled = np.zeros(self._stock_count, np.bool_)

    def follow(self, records: Records) -> bool:
        """Follow the next `records`, and return whether they run a stock down or build one up."""
        if not len(self._effect_stock):
            return False
        visits = np.bincount(records.station[records.event == FINISH], minlength=self._station_count)
        units_by_effect = visits[self._effect_station] * self._effect_units
        change = np.bincount(self._effect_stock, weights=units_by_effect, minlength=self._stock_count)
        self._level += change
        self._was_refilled |= self._has_fallen & (change > 0)
        self._has_fallen |= change < 0
        runs_down = (change < 0) & ~self._was_refilled
        climbs = (self._level > self._highest) & (self._highest < self._most_taken)
        self._highest = np.maximum(self._highest, self._level)
        return bool((runs_down | climbs).any())
