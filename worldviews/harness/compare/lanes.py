"""Lanes: trajectories that the harness can draw on a chunk at a time, side by side."""

import time
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from worldviews.errors import ModelError
from worldviews.harness.compare.findings import Cause, KernelRun
from worldviews.support.tables import exact
from worldviews.trace.recorder import Sink
from worldviews.trace.records import Names, Record, Records, by_kind

RUNAWAY_RECORDS = 1_000_000
_OF_JOB = by_kind(lambda kind: kind.of_job)


class Lane:
    """One trajectory, read from `chunks`. All chunks but the last have the same length.

    With `names`, the records must be of a model's kind, and a malformed one fails the lane.
    """

    def __init__(self, name: str, chunks: Iterator[Records], names: Names | None):
        self.name = name
        self.records = 0
        self.seconds = 0.0
        self.last_time = 0.0
        self.kinds = np.zeros(256, np.int64)
        """How many records it has had, by the code of their event."""
        self.failure: str | None = None
        self.cause: Cause | None = None
        self.raised: str | None = None
        self.refusal: ModelError | None = None
        """The kernel's own verdict that the model is at fault. It is a failure unless all kernels agree."""
        self.sinks: list[Sink] = []
        self.yardsticks: Sequence[Lane] = ()
        """Trusted lanes that are read at least as far, in time or in chunks, as this one."""
        self.origins: deque[tuple[Records, list[str]]] = deque(maxlen=3)
        """If known, the latest chunks, and where in the user's code each of their records was written."""
        self._names = names
        self._chunks = chunks

    def fail(self, cause: Cause, words: str, index: int | None = None) -> None:
        """`index` is that of the record at fault, within the latest chunk."""
        origin = self.origins[-1][1][index] if self.origins and index is not None else ""
        self.cause, self.failure = cause, f"{words} ({origin})" if origin else words

    def pull(self) -> Records | None:
        """The next chunk, or `None` at the end. A lane ends with the chunk in which it fails."""
        started = time.process_time()
        records = None if self.failure else next(self._chunks, None)
        self.seconds += time.process_time() - started
        if records is not None:
            records = self._in_time_order(self._well_formed(records))
        if records:
            self._check(records)
            self.records += len(records)
            self.kinds += np.bincount(records.event.astype(np.uint8), minlength=256)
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
        self.fail(Cause.MALFORMED, f"has no valid event, station, source or job in record {number:,}", first)
        return records[:first]

    def _in_time_order(self, records: Records) -> Records:
        """`records` up to the first whose time goes back, or is no time at all."""
        times = records.time
        sound = (times >= np.append(self.last_time, times[:-1])) & np.isfinite(times) & ~np.signbit(times)
        if sound.all():
            return records
        first = int(sound.argmin())
        where = f"{exact(float(times[first]))} in record {self.records + first + 1:,}"
        self.fail(Cause.BACK_IN_TIME, f"went back in time, to {where}", first)
        return records[:first]

    def _check(self, records: Records) -> None:
        self.last_time = float(records.time[-1])
        if self.yardsticks and not any(lane.failure for lane in self.yardsticks):
            most = RUNAWAY_RECORDS + 100 * max(lane.records for lane in self.yardsticks)
            if self.records > most:
                self.fail(Cause.TIMED_OUT, f"ran long: it was still going after {most:,} records")

    def origin(self, record: Record, names: Names) -> str:
        """Where a recent `record`, whose server may have been blanked, was written; or nothing."""
        for records, origins in self.origins:
            at = np.flatnonzero(records.time == record.time)
            for index, found in zip(at.tolist(), records[at].named(names), strict=True):
                if record in (found, found._replace(server=None)):
                    return str(origins[index])
        return ""

    def report(self) -> KernelRun:
        """Its own part in the verdict, once it has ended."""
        return KernelRun(
            self.records, self.seconds, failure=self.failure, cause=self.cause, raised=self.raised
        )

    def close(self) -> None:
        """Let go of whatever produces the chunks."""
