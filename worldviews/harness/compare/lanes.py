"""Lanes: trajectories that the harness can draw on a chunk at a time, side by side."""

import signal
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from greenlet import GreenletExit, getcurrent, greenlet

from worldviews.errors import ModelError
from worldviews.harness.compare.findings import Cause
from worldviews.kernels import Kernel
from worldviews.model import Model
from worldviews.rules.records import EXIT
from worldviews.runner import simulate
from worldviews.streams import Clock, Draws
from worldviews.support.tables import exact
from worldviews.trace.recorder import Recorder, Sink
from worldviews.trace.records import Names, Records, by_kind

RUNAWAY_RECORDS = 1_000_000
_RINGS = 4
_OF_JOB, _LEAVES = by_kind(lambda kind: kind.of_job), by_kind(lambda kind: kind.leaves)


class Lane:
    """One trajectory, read from `chunks`. All chunks but the last have the same length.

    With `names`, the records must be of a model's kind, and a malformed one fails the lane.
    """

    def __init__(self, name: str, chunks: Iterator[Records], names: Names | None):
        self._names = names
        self.name = name
        self.records = 0
        self.seconds = 0.0
        self.failure: str | None = None
        self.cause: Cause | None = None
        self.refusal: ModelError | None = None
        """The kernel's own verdict that the model is at fault. It is a failure unless all kernels agree."""
        self.sinks: list[Sink] = []
        self.yardsticks: Sequence[Lane] = ()
        """Trusted lanes that are read at least as far, in time or in chunks, as this one."""
        self._chunks = chunks
        self._last_time = 0.0

    def fail(self, cause: Cause, words: str) -> None:
        self.cause, self.failure = cause, words

    def pull(self) -> Records | None:
        """The next chunk, or `None` at the end. A lane ends with the chunk in which it fails."""
        started = time.process_time()
        records = None if self.failure else next(self._chunks, None)
        self.seconds += time.process_time() - started
        if records is not None:
            records = self._well_formed(records)
        if records:
            self._check(records)
            self.records += len(records)
            for sink in self.sinks:
                sink(records)
        return records or None

    def _well_formed(self, records: Records) -> Records:
        """`records` up to the first that the statistics could not take."""
        if self._names is None:
            return records
        event, station, source = records.event, records.station, records.source
        sound = (event >= 0) & (event < len(_OF_JOB)) & (station >= 0) & (station < len(self._names.stations))
        sound &= (source >= -1) & (source < len(self._names.sources))
        sound &= ~_OF_JOB.take(event, mode="clip") | ((source >= 0) & (records.job > 0))
        if sound.all():
            return records
        first = int(sound.argmin())
        number = self.records + first + 1
        self.fail(Cause.MALFORMED, f"has no valid event, station, source or job in record {number:,}")
        return records[:first]

    def _check(self, records: Records) -> None:
        times = records.time
        sound = (times >= np.append(self._last_time, times[:-1])) & np.isfinite(times) & ~np.signbit(times)
        if not sound.all():
            first = int(sound.argmin())
            where = f"{exact(float(times[first]))} in record {self.records + first + 1:,}"
            self.fail(Cause.BACK_IN_TIME, f"went back in time, to {where}")
        self._last_time = float(times[-1])
        if self.yardsticks and not any(lane.failure for lane in self.yardsticks):
            most = RUNAWAY_RECORDS + 100 * max(lane.records for lane in self.yardsticks)
            if self.records > most:
                self.fail(Cause.TIMED_OUT, f"ran long: it was still going after {most:,} records")


class _Silent(BaseException):
    """Raised inside a kernel that has gone quiet. Not an `Exception`, so that it is not caught there."""


class KernelLane(Lane):
    """A kernel running in a greenlet, which is suspended in mid-loop whenever it has filled a chunk."""

    def __init__(
        self,
        name: str,
        make: Callable[[], Kernel],
        model: Model,
        replication: int,
        timeout: float | None,
        most: float,
    ):
        super().__init__(name, iter(self._advance, None), Names.of(model))
        self._make, self._most = make, most
        self._recorder: Recorder | None = None
        self._greenlet = greenlet(lambda: simulate(model, self, [self._hand_over], replication, judged=True))
        self._most_jobs = np.array([source.jobs for source in model.sources.values()] + [0], np.float64)
        self._made = np.zeros(len(self._most_jobs), np.int64)
        self._gone = 0
        self._timeout = timeout
        clock = Clock.of(model)
        self._end = max(clock.time(clock.ticks(model.until)), 0.0 if clock.rounds else model.until or 0.0)
        self._departures_left = model.departures

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self._recorder, recorder.most = recorder, self._most
        self._make().run(model, draws, recorder)

    def _written(self) -> int:
        return 0 if self._recorder is None else self._recorder.count

    def _hand_over(self, records: Records) -> None:
        self._reader.switch(records)

    def _advance(self) -> Records | None:
        if self._greenlet.dead:
            return None
        self._reader = self._greenlet.parent = getcurrent()
        try:
            with _alarm(self._timeout, self._written):
                records: Records | None = self._greenlet.switch()
                return records if isinstance(records, Records) else None
        except ModelError as error:
            self.refusal = error
            self.fail(Cause.REFUSED, f"refused the model: {error}")
        except _Silent:
            self.fail(Cause.TIMED_OUT, f"ran long: it passed on no records for {self._timeout:g} seconds")
        except (Exception, SystemExit) as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{frame.filename}, line {frame.lineno}"
            self.fail(Cause.RAISED, f"raised {type(error).__name__}: {error} ({where})")
        return None

    def _check(self, records: Records) -> None:
        super()._check(records)
        np.maximum.at(self._made, records.source, records.job * (records.source >= 0))
        self._gone += int(_LEAVES[records.event].sum())
        if (self._made > self._most_jobs).any():
            self.fail(Cause.OVERRAN, "ran long: it made more jobs than a source has")
        elif self._gone > self._made.sum():
            self.fail(Cause.OVERRAN, "ran long: more jobs have left than were made")
        if self._departures_left:
            exits = records.time[records.event == EXIT][: self._departures_left]
            self._departures_left -= len(exits)
            if not self._departures_left:
                self._end = min(self._end, float(exits[-1]))
        if records.time[-1] > self._end:
            late, end = exact(float(records.time[(records.time > self._end).argmax()])), exact(self._end)
            self.fail(Cause.OVERRAN, f"ran long: it wrote a record at {late}, after the end at {end}")

    def close(self) -> None:
        if self._greenlet:  # started and not dead
            self._reader = self._greenlet.parent = getcurrent()
            try:
                with _alarm(self._timeout, self._written):
                    self._greenlet.throw(GreenletExit)
            except (Exception, _Silent):
                pass  # the verdict is in; how a kernel takes being abandoned has no bearing on it


@contextmanager
def _alarm(seconds: float | None, written: Callable[[], int]) -> Iterator[None]:
    """Raise `_Silent` once `written` has stood still for `seconds`.

    It does so only where the platform and the thread allow, and no other alarm is set.
    """
    available = hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()
    if not seconds or not available or signal.getitimer(signal.ITIMER_REAL)[0]:
        yield
        return
    # Several rings must pass in silence, so that the one after a suspension of the process is harmless.
    counts = deque([written()], _RINGS + 1)

    def ring(*_: Any) -> None:
        counts.append(written())
        if counts.count(counts[0]) > _RINGS:
            raise _Silent

    previous = signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, seconds / _RINGS, seconds / _RINGS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
