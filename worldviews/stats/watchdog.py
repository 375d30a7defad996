"""Stops a run that would never end, by watching its records. It thus guards every kernel alike."""

import math

import numpy as np

from worldviews.errors import ModelError, key_path
from worldviews.model import Model
from worldviews.rules.records import EXIT
from worldviews.stats.open_jobs import LEAVES
from worldviews.streams.draws import ENDLESS_SOURCE, Draws
from worldviews.trace.records import CHUNK, Names, Records

LOOP_RECORDS = 100_000
STALL_RECORDS = 1_000_000
_RECORDS_PER_VISIT = 10  # generous: a plain visit writes three


class Watchdog:
    """A sink that raises `ModelError` at a loop in zero time, or when a run without `until` gets nowhere."""

    def __init__(self, model: Model, draws: Draws):
        self._model = model
        self._names = Names.of(model)
        servers = sum(station.servers for station in model.stations.values() if station.servers < math.inf)
        listed = sum(len(duration.written_times) for _, duration in model.durations() if duration.runs_out)
        self._slack = _RECORDS_PER_VISIT * (servers + listed)
        self._per_job = _RECORDS_PER_VISIT * len(model.stations)
        self._bursts = np.array([draws.burst(name) for name in model.sources])
        # Arrays by source have a last slot for the records of no job.
        self._jobs = np.array([source.jobs for source in model.sources.values()] + [math.inf])
        self._finite = self._jobs < math.inf
        self._made = np.zeros(len(model.sources) + 1, np.int64)
        self._made_before = self._made.copy()
        self._instant = math.nan
        self._moving: set[int] = set()
        self._looping = 0
        self._stalled = 0
        self._gone = 0

    def __call__(self, records: Records) -> None:
        if len(records) < CHUNK:
            return  # the last chunk: the run has ended
        if len(self._bursts) == 1:
            self._made[0] = max(self._made[0], records.job.max())
        else:
            np.maximum.at(self._made, records.source, records.job)
        if records.time[0] == records.time[-1]:
            self._watch_instant(records)
        if self._model.until is None:
            self._watch_progress(records)

    def _watch_instant(self, records: Records) -> None:
        if records.time[0] != self._instant:
            self._instant, self._looping, self._moving = float(records.time[0]), 0, set()
            self._made_before = self._made.copy()
        when = f"at time {self._instant:.15g}"
        for source in np.flatnonzero((self._made - self._made_before)[:-1] > self._bursts).tolist():
            raise ModelError(f"{when}, {ENDLESS_SOURCE}", ("sources", self._names.sources[source]))
        self._moving.update((records.job * len(self._made) + records.source).tolist())
        self._looping = 0 if LEAVES[records.event].any() else self._looping + len(records)
        if self._looping > LOOP_RECORDS + self._slack + self._per_job * len(self._moving):
            problem = f"{when}, steps repeat without time passing at {self._places(records)}"
            raise ModelError(f"{problem}; make a duration there above 0")

    def _watch_progress(self, records: Records) -> None:
        closer = self._finite[records.source] & LEAVES[records.event]
        self._gone += int(closer.sum())
        if self._model.departures is not None:
            closer |= records.event == EXIT
        awaited = (self._made < self._jobs)[self._finite].any()  # a finite source's timer is running down
        self._stalled = 0 if awaited or closer.any() else self._stalled + len(records)
        inside = int(self._made[self._finite].sum()) - self._gone
        if self._stalled > STALL_RECORDS + self._slack + self._per_job * inside:
            way_out = "until" if self._model.departures or self._finite[:-1].all() else "until or departures"
            raise ModelError(
                f"at time {records.time[-1]:.15g}, the run has come no closer to an end in {self._stalled:,} "
                f"records, the last at {self._places(records)}; set {way_out}"
            )

    def _places(self, records: Records) -> str:
        names = self._names.stations
        stations = [key_path(("stations", names[index])) for index in np.unique(records.station).tolist()]
        return ", ".join(stations[:10]) + (", ..." if len(stations) > 10 else "")
