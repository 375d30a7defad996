"""Lanes: trajectories that the harness can draw on a chunk at a time, side by side."""

import math
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from greenlet import GreenletExit, getcurrent, greenlet

from worldviews.errors import ModelError, Unsupported
from worldviews.harness.audit import Auditor, unlogged
from worldviews.harness.compare.origins import origin_of, trace_origins
from worldviews.harness.compare.verdict import Cause, KernelRun, Pair, needing
from worldviews.harness.waivers import NOTHING, Waivers
from worldviews.kernels import Kernel
from worldviews.kernels.command import Command, CommandFailed, CommandTimedOut
from worldviews.model import Model
from worldviews.rules import fields
from worldviews.rules.records import EXIT
from worldviews.runner import simulate
from worldviews.streams import Clock, Draws
from worldviews.support.progress import progress_bar
from worldviews.support.tables import exact
from worldviews.trace.recorder import Recorder, Sink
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


TIMEOUT = 60.0
_LONGEST_TIMEOUT = 1e6  # seconds; the system's timers overflow at some point beyond
_RINGS = 4
_LEAVES = by_kind(lambda kind: kind.leaves)


def checked_timeout(timeout: Any) -> float | None:
    """Seconds, or `None` for never, which 0 and infinity mean too."""
    if timeout is None or fields.is_infinity(timeout):
        return None
    return min(fields.at("timeout", fields.non_negative, timeout), _LONGEST_TIMEOUT) or None


class _Silent(BaseException):
    """Raised inside a kernel that has gone quiet. Not an `Exception`, so that it is not caught there."""


class RunningLane(Lane):
    """`run` in a greenlet, which is suspended in mid-loop whenever it passes a chunk to its sink."""

    def __init__(
        self, name: str, run: Callable[[Sink], object], timeout: float | None, names: Names | None = None
    ):
        super().__init__(name, iter(self._advance, None), names)
        self._greenlet = greenlet(lambda: run(self._hand_over))
        self._timeout = timeout

    def written(self) -> object:
        """What changes for as long as the run is alive."""
        return self.records

    def _hand_over(self, records: Records) -> None:
        self._reader.switch(records)

    def _advance(self) -> Records | None:
        if self._greenlet.dead:
            return None
        self._reader = self._greenlet.parent = getcurrent()
        try:
            with _alarm(self._timeout, self.written):
                records: Records | None = self._greenlet.switch()
                return records if isinstance(records, Records) else None
        except (MemoryError, Unsupported):
            raise
        except CommandFailed as error:
            self.fail(Cause.TIMED_OUT if isinstance(error, CommandTimedOut) else Cause.RAISED, error.problem)
        except ModelError as error:
            self.refusal = error
            self.fail(Cause.REFUSED, f"refused the model: {error}")
        except _Silent:
            self.fail(Cause.TIMED_OUT, f"ran long: it passed on no records for {self._timeout:g} seconds")
        except (Exception, SystemExit) as error:
            self.raised = type(error).__name__
            self.fail(Cause.RAISED, f"raised {self.raised}: {error} ({origin_of(error)})")
        return None

    def close(self) -> None:
        if self._greenlet:  # started and not dead
            self._reader = self._greenlet.parent = getcurrent()
            try:
                with _alarm(self._timeout, self.written):
                    self._greenlet.throw(GreenletExit)
            except (Exception, _Silent):
                pass  # the verdict is in; how a kernel takes being abandoned has no bearing on it


class KernelLane(RunningLane):
    """A kernel on a model. With `traced`, the records of an outside kernel get their origins.

    `adjust` sees the draws before the kernel does.
    """

    def __init__(
        self,
        name: str,
        make: Callable[[], Kernel],
        model: Model,
        replication: int = 0,
        *,
        timeout: float | None,
        waivers: Waivers = NOTHING,
        built_in: bool = False,
        native: bool = False,
        audit: bool = False,
        cost: bool = False,
        traced: bool = False,
        most: float = math.inf,
        adjust: Callable[[Draws], None] | None = None,
    ):
        super().__init__(
            name,
            lambda sink: simulate(model, self, [sink], replication, judged=True),
            timeout,
            Names.of(model),
        )
        self._make, self._most, self._metered, self._adjust = make, most, cost, adjust
        self._kernel: Kernel | None = None
        self._recorder: Recorder | None = None
        self._cost: Any = None
        self._origins: dict[int, str] | None = {} if traced and not built_in else None
        self._most_jobs = np.array([source.jobs for source in model.sources.values()] + [0], np.float64)
        self._made = np.zeros(len(self._most_jobs), np.int64)
        self._gone = 0
        clock = Clock.of(model)
        self._end = max(clock.time(clock.ticks(model.until)), 0.0 if clock.rounds else model.until or 0.0)
        self._departures_left = model.departures
        self._is_customer = np.array([not source.resident for source in model.sources.values()] + [False])
        self._tolerance = waivers.tolerance
        self._auditor: Auditor | None = None
        self._unlogged: tuple[str, ...] = ()
        if audit:
            # Waivers excuse a built-in kernel nothing: it is the yardstick of the others.
            self._audit(model, replication, native, NOTHING if built_in else waivers)

    def _audit(self, model: Model, replication: int, native: bool, waivers: Waivers) -> None:
        if needed := unlogged(model, waivers.events):
            self._unlogged = tuple(needed)
            return
        self._auditor = Auditor(
            model,
            native=native or waivers.any_order,
            replication=replication,
            tolerance=waivers.tolerance,
            any_server=waivers.any_server,
            events=waivers.events,
        )
        self.sinks.append(self._auditor)

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self._recorder, recorder.most = recorder, self._most
        self._kernel = kernel = self._make()
        if isinstance(kernel, Command):
            kernel.timeout = self._timeout
        elif self._origins is not None:
            trace_origins(recorder, self._origins)
        if self._metered:
            from worldviews.harness.compare.cost import metered

            counts = metered(kernel)
        if self._adjust:
            self._adjust(draws)
        kernel.run(model, draws, recorder)
        if self._metered:
            self._cost = counts()

    def written(self) -> object:
        if isinstance(self._kernel, Command):
            return object()  # it times its program itself, in any thread
        return self._recorder and self._recorder.count

    def _hand_over(self, records: Records) -> None:
        if self._origins:
            indices = range(self.records, self.records + len(records))
            self.origins.append((records, [self._origins.pop(index, "") for index in indices]))
        elif self.origins:
            self.origins.clear()
        super()._hand_over(records)

    def _check(self, records: Records) -> None:
        super()._check(records)
        np.maximum.at(self._made, records.source, records.job * (records.source >= 0))
        self._gone += int(_LEAVES[records.event].sum())
        if (self._made > self._most_jobs).any():
            first = int(((records.job > self._most_jobs[records.source]) & (records.source >= 0)).argmax())
            self.fail(Cause.OVERRAN, "ran long: it made more jobs than a source has", first)
        elif self._gone > self._made.sum():
            self.fail(Cause.OVERRAN, "ran long: more jobs have left than were made")
        if self._departures_left:
            departs = (records.event == EXIT) & self._is_customer[records.source]
            exits = records.time[departs][: self._departures_left]
            self._departures_left -= len(exits)
            if not self._departures_left:
                self._end = min(self._end, float(exits[-1]))
        if records.time[-1] > self._end + self._tolerance:
            first = int((records.time > self._end + self._tolerance).argmax())
            late, end = exact(float(records.time[first])), exact(self._end)
            self.fail(Cause.OVERRAN, f"ran long: it wrote a record at {late}, after the end at {end}", first)

    def report(self) -> KernelRun:
        broken = None if self.refusal or self._auditor is None else tuple(self._auditor.finish())
        return replace(
            super().report(),
            cost=self._cost,
            violations=None if broken is None else tuple(map(str, broken)),
            broken=broken or (),
            unaudited=needing(self._unlogged) if self._unlogged else None,
            unlogged=self._unlogged,
        )


@contextmanager
def open_lanes(
    makers: Mapping[str, Callable[[], Lane]],
    until: float | None,
    built_in: Collection[str] = (),
    workers: int = 1,
) -> Iterator[list[Lane]]:
    """Lanes that show their progress, are measured against the `built_in` ones, and are closed at the end."""
    with ExitStack() as stack:
        if workers > 1:
            from worldviews.harness.compare.workers import remote_lanes

            lanes = stack.enter_context(remote_lanes(makers, workers))
        else:
            lanes = [stack.enter_context(closing(make())) for make in makers.values()]
        report = stack.enter_context(progress_bar("units of time" if until else "records", until))
        first = lanes[0]
        first.sinks.append(lambda _: report(first.last_time if until else first.records))
        for lane in lanes:
            lane.yardsticks = [other for other in lanes if other.name in built_in]
        yield lanes


def raise_shared_refusal(lanes: list[Lane], pairs: Iterable[Pair], native: bool) -> None:
    """If every kernel has found the model at fault, and alike, that is the model's fault and not theirs."""
    refusals = [lane.refusal for lane in lanes if lane.refusal is not None]
    if len(refusals) < len(lanes):
        return
    # Kernels may get a record or two further into the failing step, so only a conflict counts against them.
    conflict = any(
        pair.accept == "identical" and pair.difference and all(pair.difference.records.values())
        for pair in pairs
    )
    if native or (not conflict and len({refusal.path for refusal in refusals}) == 1):
        raise refusals[0]


@contextmanager
def _alarm(seconds: float | None, written: Callable[[], object]) -> Iterator[None]:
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
