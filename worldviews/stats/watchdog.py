"""Stops a run that would never end, by watching its records. It thus guards every kernel alike."""

import math
from itertools import pairwise

import numpy as np

from worldviews.errors import ModelError, key_path
from worldviews.model import Model
from worldviews.rules.records import EXIT, FINISH
from worldviews.streams.draws import ENDLESS_SOURCE, Draws, has_stopped
from worldviews.trace.records import CHUNK, Names, Records, by_kind

LOOP_RECORDS = 100_000
STALL_RECORDS = 1_000_000
_RECORDS_PER_VISIT = 10  # generous: a plain visit writes three
_LEAVES = by_kind(lambda kind: kind.leaves)


class Watchdog:
    """A sink that raises `ModelError` at a loop in zero time, or when a run without `until` gets nowhere."""

    def __init__(self, model: Model, draws: Draws, replication: int = 0):
        self._model, self._replication = model, replication
        self._bursts = [draws.burst(name) for name in model.sources]
        self._watch: _Watch | None = None  # a run that fills no chunk needs none

    def __call__(self, records: Records) -> None:
        if len(records) < CHUNK:
            return  # the last chunk: the run has ended
        if self._watch is None:
            self._watch = _Watch(self._model, self._bursts, self._replication)
        self._watch(records)


class _Watch:
    """What the watchdog remembers from one full chunk to the next."""

    def __init__(self, model: Model, bursts: list[int], replication: int):
        self._model, self._replication = model, replication
        self._names = Names.of(model)
        servers = sum(station.servers for station in model.stations.values() if station.servers < math.inf)
        listed = sum(len(duration.written_times) for _, duration in model.durations() if duration.runs_out)
        self._slack = _RECORDS_PER_VISIT * (servers + listed)
        rotas = [station.shifts.servers for station in model.stations.values() if station.shifts]
        self._slack += sum(abs(after - before) for rota in rotas for before, after in pairwise(rota))
        self._within_instant, self._within_run = _Stocks(model), _Stocks(model)
        self._per_job = _RECORDS_PER_VISIT * len(model.stations)
        self._bursts = np.array(bursts)
        # Arrays by source have a last slot for the records of no job.
        self._jobs = np.array([source.jobs for source in model.sources.values()] + [math.inf])
        self._finite = np.array([source.stops for source in model.sources.values()] + [False])
        self._certain = np.array([not source.stops_by_chance for source in model.sources.values()] + [False])
        self._customer = np.array([not source.resident for source in model.sources.values()] + [False])
        self._made = np.zeros(len(model.sources) + 1, np.int64)
        self._made_before = self._made.copy()
        self._instant = math.nan
        self._moving: set[int] = set()
        self._looping = 0
        self._stalled = 0
        self._gone = 0

    def __call__(self, records: Records) -> None:
        if len(self._bursts) == 1:
            self._made[0] = max(self._made[0], records.job.max())
        else:
            np.maximum.at(self._made, records.source.astype(np.intp), records.job)
        if records.time[0] == records.time[-1]:
            self._watch_instant(records)
        if self._model.until is None:
            self._watch_progress(records)

    def _watch_instant(self, records: Records) -> None:
        if records.time[0] != self._instant:
            self._instant, self._looping, self._moving = float(records.time[0]), 0, set()
            self._made_before = self._made.copy()
            self._within_instant.start_afresh()
        when = f"at time {self._instant:.15g}"
        is_endless = (self._made - self._made_before)[:-1] > self._bursts
        if is_endless.any():
            source = self._names.sources[is_endless.argmax()]
            raise ModelError(f"{when}, {ENDLESS_SOURCE}", ("sources", source))
        self._moving.update((records.job * len(self._made) + records.source).tolist())
        closer = self._within_instant.head_for_an_end(records) or _LEAVES[records.event].any()
        self._looping = 0 if closer else self._looping + len(records)
        if self._looping > LOOP_RECORDS + self._slack + self._per_job * len(self._moving):
            problem = f"{when}, steps repeat without time passing at {self._places(records)}"
            raise ModelError(f"{problem}; make a duration there above 0")

    def _watch_progress(self, records: Records) -> None:
        closer = self._finite[records.source] & _LEAVES[records.event]
        self._gone += int(closer.sum())
        if self._model.departures is not None:
            closer |= (records.event == EXIT) & self._customer[records.source]
        if closer.any():
            self._within_run.start_afresh()
        # A finite source's timer is running down.
        awaited = (self._made < self._jobs)[self._finite & self._certain].any()
        moving = self._within_run.head_for_an_end(records) or awaited or closer.any()
        self._stalled = 0 if moving else self._stalled + len(records)
        inside = int(self._made[self._finite].sum()) - self._gone
        if self._stalled > STALL_RECORDS + self._slack + self._per_job * inside:
            if self._a_closing_time_is_to_come():
                self._stalled = 0
                return
            way_out = "until" if self._model.departures or self._finite[:-1].all() else "until or departures"
            raise ModelError(
                f"at time {records.time[-1]:.15g}, the run has come no closer to an end in {self._stalled:,} "
                f"records, the last at {self._places(records)}; set {way_out}"
            )

    def _a_closing_time_is_to_come(self) -> bool:
        made = dict(zip(self._model.sources, self._made.tolist(), strict=False))
        return any(
            not has_stopped(self._model, self._replication, name, -(-made[name] // source.batch))
            for name, source in self._model.sources.items()
            if source.stops_by_chance
        )

    def _places(self, records: Records) -> str:
        names = self._names.stations
        stations = [key_path(("stations", names[index])) for index in np.unique(records.station).tolist()]
        return ", ".join(stations[:10]) + (", ..." if len(stations) > 10 else "")


class _Stocks:
    """Tells whether stocks move in a way that cannot go on for ever, however many records it takes.

    A stock may run down once, and may climb once to the most that a station takes of it.
    """

    def __init__(self, model: Model):
        index = {name: position for position, name in enumerate(model.stocks)}
        entries = [
            (position, index[name], sign * count)
            for position, station in enumerate(model.stations.values())
            for units, sign in ((station.take, -1), (station.give, 1))
            for name, count in units.items()
            if name in index
        ]
        self._station, self._stock, self._change = np.array(entries, np.int64).reshape(-1, 3).T
        self._stations = len(model.stations)
        self._wanted = np.zeros(len(index))
        np.maximum.at(self._wanted, self._stock, -self._change)
        self.start_afresh()

    def start_afresh(self) -> None:
        self._level, self._highest = np.zeros((2, len(self._wanted)))  # from now, not from time 0
        self._fell, self._spent = np.zeros((2, len(self._wanted)), np.bool_)

    def head_for_an_end(self, records: Records) -> bool:
        if not len(self._stock):
            return False
        visits = np.bincount(records.station[records.event == FINISH], minlength=self._stations)
        change = np.bincount(self._stock, visits[self._station] * self._change, len(self._wanted))
        self._level += change
        self._spent |= self._fell & (change > 0)
        self._fell |= change < 0
        climbs = (self._level > self._highest) & (self._highest < self._wanted)
        self._highest = np.maximum(self._highest, self._level)
        return bool((climbs | (change < 0) & ~self._spent).any())
