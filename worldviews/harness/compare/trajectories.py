"""Trajectories that are read a chunk at a time, so that several can be compared in constant memory.

A `Trajectory` checks its own records as they are read, and notes a failure instead of raising it.
A `RunningTrajectory` gets its records from a simulation that is paused between chunks, and a
`KernelTrajectory` is one whose simulation is a kernel on a model.
"""

import math
import os
import signal
import sys
import sysconfig
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import replace
from traceback import walk_tb
from types import CodeType
from typing import Any

import numpy as np
from greenlet import GreenletExit, getcurrent, greenlet

from worldviews.errors import ModelError, Unsupported
from worldviews.harness.audit import Auditor, unlogged_events
from worldviews.harness.compare.verdict import Cause, KernelRun, Pair, why_unaudited
from worldviews.harness.waivers import NO_WAIVERS, Grade, Waivers
from worldviews.kernels import Kernel
from worldviews.kernels.command import Command, CommandFailed, CommandTimedOut
from worldviews.model import Model
from worldviews.rules import fields
from worldviews.rules.records import EXIT
from worldviews.runner import simulate
from worldviews.streams import Clock, Draws
from worldviews.support.progress import progress_bar
from worldviews.support.tables import format_exact
from worldviews.trace.recorder import Recorder, Sink
from worldviews.trace.records import Names, Record, Records, array_by_event

# A trajectory is taken to be endless once it has this many records, plus so many for each of a reference's.
RUNAWAY_RECORDS = 1_000_000
_RUNAWAY_FACTOR = 100
_EVENT_CODES = 256
_OF_JOB = array_by_event(lambda kind: kind.of_job)
_LEAVES = array_by_event(lambda kind: kind.leaves)

TIMEOUT = 60.0  # seconds
_LONGEST_TIMEOUT = 1e6  # the system's timers overflow at some point beyond this
_CHECKS_PER_TIMEOUT = 4


class Trajectory:
    """One trajectory, read from `chunks`. All chunks but the last have the same length.

    With `names`, the records must be of a model's kind, and a malformed one fails the trajectory.
    """

    def __init__(self, name: str, chunks: Iterator[Records], names: Names | None):
        self.name = name
        self.records = 0
        """How many records have been read."""
        self.seconds = 0.0
        self.last_time = 0.0
        self.kinds = np.zeros(_EVENT_CODES, np.int64)
        """How many records it has had, by the code of their event."""
        self.failure: str | None = None
        self.cause: Cause | None = None
        self.raised: str | None = None
        self.refusal: ModelError | None = None
        """The kernel's own verdict that the model is at fault. It is a failure unless all kernels agree."""
        self.sinks: list[Sink] = []
        self.references: Sequence[Trajectory] = ()
        """The built-in kernels' trajectories. They are read first, so their length bounds this one's."""
        self.origins: deque[tuple[Records, list[str]]] = deque(maxlen=3)
        """If known, the latest chunks, and where in the user's code each of their records was written."""
        self._names = names
        self._chunks = chunks

    def fail(self, cause: Cause, words: str, index: int | None = None) -> None:
        """Note a failure. `index` is that of the record at fault, within the latest chunk."""
        origin = self.latest_origins[index] if self.origins and index is not None else ""
        self.cause = cause
        self.failure = f"{words} ({origin})" if origin else words

    @property
    def is_reference(self) -> bool:
        return self in self.references

    @property
    def latest_origins(self) -> list[str]:
        """Where each record of the latest chunk was written. It is empty if that is not known."""
        if not self.origins:
            return []
        _, origins = self.origins[-1]
        return origins

    def read_chunk(self) -> Records | None:
        """The next chunk, or `None` at the end. A trajectory ends with the chunk in which it fails."""
        started = time.process_time()
        records = None if self.failure else next(self._chunks, None)
        self.seconds += time.process_time() - started
        if records is not None:
            records = self._in_time_order(self._well_formed(records))
        if not records:
            return None
        self.last_time = float(records.time[-1])
        self._check_length(records)
        self.records += len(records)
        self.kinds += np.bincount(records.event.astype(np.uint8), minlength=_EVENT_CODES)
        for sink in self.sinks:
            sink(records)
        return records

    def _well_formed(self, records: Records) -> Records:
        """`records` up to the first that the statistics could not take."""
        if self._names is None:
            return records
        event, station, source = records.event, records.station, records.source
        known_event = (event >= 0) & (event < len(_OF_JOB))
        known_station = (station >= 0) & (station < len(self._names.stations))
        known_source = (source >= -1) & (source < len(self._names.sources))
        needs_job = _OF_JOB.take(event, mode="clip")
        has_job = (source >= 0) & (records.job > 0)
        sound = known_event & known_station & known_source & (has_job | ~needs_job)
        if sound.all():
            return records
        first = int(sound.argmin())
        number = self.records + first + 1
        self.fail(Cause.MALFORMED, f"has no valid event, station, source or job in record {number:,}", first)
        return records[:first]

    def _in_time_order(self, records: Records) -> Records:
        """`records` up to the first whose time goes back, or is no time at all."""
        times = records.time
        previous = np.append(self.last_time, times[:-1])
        # The sign bit catches -0.0, which compares equal to 0.
        sound = (times >= previous) & np.isfinite(times) & ~np.signbit(times)
        if sound.all():
            return records
        first = int(sound.argmin())
        where = f"{format_exact(float(times[first]))} in record {self.records + first + 1:,}"
        self.fail(Cause.BACK_IN_TIME, f"went back in time, to {where}", first)
        return records[:first]

    def _check_length(self, records: Records) -> None:
        """Fail if the trajectory has gone on for too long. `records` are its next chunk."""
        if self.references and not any(reference.failure for reference in self.references):
            most = RUNAWAY_RECORDS + _RUNAWAY_FACTOR * max(reference.records for reference in self.references)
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


def checked_timeout(timeout: Any) -> float | None:
    """Seconds, or `None` for never, which 0 and infinity mean too."""
    if timeout is None or fields.is_infinity(timeout):
        return None
    seconds: float = fields.validate_at("timeout", fields.non_negative, timeout)
    return min(seconds, _LONGEST_TIMEOUT) if seconds else None


class _Silent(BaseException):
    """Stops a kernel that has fallen silent. It is no `Exception`, so that the kernel does not catch it."""


class RunningTrajectory(Trajectory):
    """The records that `run` passes to its sink. It runs in a greenlet, which pauses after each chunk."""

    def __init__(
        self, name: str, run: Callable[[Sink], object], timeout: float | None, names: Names | None = None
    ):
        super().__init__(name, iter(self._resume, None), names)
        self._greenlet = greenlet(lambda: run(self._hand_over))
        self._reader = getcurrent()  # the greenlet that waits for the next chunk
        self._timeout = timeout

    def sign_of_life(self) -> object:
        """A value that keeps changing while the run makes progress. The timeout watches it."""
        return self.records

    def _hand_over(self, records: Records) -> None:
        """The sink of the run. It pauses the run, and makes `_resume` return `records`."""
        self._reader.switch(records)

    def _resume(self) -> Records | None:
        """Run until the next chunk. The result is `None` if the run ends or fails first."""
        if self._greenlet.dead:
            return None
        self._reader = self._greenlet.parent = getcurrent()
        try:
            with _time_limit(self._timeout, self.sign_of_life):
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
        if self._greenlet:  # a greenlet is true from its start until its end
            self._reader = self._greenlet.parent = getcurrent()
            try:
                with _time_limit(self._timeout, self.sign_of_life):
                    self._greenlet.throw(GreenletExit)
            except (Exception, _Silent):
                pass  # the verdict is complete, so an error while the kernel unwinds does not count


class KernelTrajectory(RunningTrajectory):
    """One run of the kernel that `make` gives, which fails if it goes beyond the ends that the model sets.

    With `traced`, the records of an outside kernel get their origins. A kernel that writes more than
    `most_records` raises `TooLong`. `adjust` may change the draws before the kernel takes any.
    """

    def __init__(
        self,
        name: str,
        make: Callable[[], Kernel],
        model: Model,
        replication: int = 0,
        *,
        timeout: float | None,
        waivers: Waivers = NO_WAIVERS,
        built_in: bool = False,
        native: bool = False,
        audit: bool = False,
        cost: bool = False,
        traced: bool = False,
        most_records: float = math.inf,
        adjust: Callable[[Draws], None] | None = None,
    ):
        super().__init__(
            name,
            # This object stands in for the kernel: its `run` makes the real one, and watches it.
            lambda sink: simulate(model, self, [sink], replication, allow_empty=True),
            timeout,
            Names.of(model),
        )
        self._make = make
        self._most_records = most_records
        self._metered = cost
        self._adjust = adjust
        self._kernel: Kernel | None = None
        self._recorder: Recorder | None = None
        self._cost: Any = None
        self._traced = traced and not built_in
        self._pending_origins: dict[int, str] = {}  # by index, for the records that are not yet in a chunk

        # Each array by source has one more entry, since a record without a source has -1 there.
        sources = model.sources.values()
        self._most_jobs = np.array([source.jobs for source in sources] + [0], np.float64)
        self._is_customer = np.array([not source.resident for source in sources] + [False])
        self._jobs_made = np.zeros(len(self._most_jobs), np.int64)
        self._jobs_gone = 0
        self._departures_left = model.departures
        self._end = _latest_time(model)
        self._tolerance = waivers.tolerance

        self._auditor: Auditor | None = None
        self._unlogged: tuple[str, ...] = ()
        if audit:
            # A built-in kernel is the reference for the others, so no waiver applies to its audit.
            self._attach_auditor(model, replication, native, NO_WAIVERS if built_in else waivers)

    def _attach_auditor(self, model: Model, replication: int, native: bool, waivers: Waivers) -> None:
        self._unlogged = tuple(unlogged_events(model, waivers.events))
        if self._unlogged:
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
        """`simulate` calls this in place of the kernel's `run`, so that the kernel can be watched."""
        self._recorder = recorder
        recorder.most = self._most_records
        self._kernel = kernel = self._make()
        if isinstance(kernel, Command):
            kernel.timeout = self._timeout
        elif self._traced:
            trace_origins(recorder, self._pending_origins)
        if self._metered:
            from worldviews.harness.compare.cost import metered

            counts = metered(kernel, recorder)
        if self._adjust:
            self._adjust(draws)
        kernel.run(model, draws, recorder)
        if self._metered:
            self._cost = counts()

    def sign_of_life(self) -> object:
        if isinstance(self._kernel, Command):
            return object()  # this always differs, since a `Command` times its program itself
        return self._recorder.count if self._recorder else None

    def _hand_over(self, records: Records) -> None:
        if self._pending_origins:
            indices = range(self.records, self.records + len(records))
            self.origins.append((records, [self._pending_origins.pop(index, "") for index in indices]))
        else:
            self.origins.clear()  # those of earlier chunks must not be taken for this one's
        super()._hand_over(records)

    def _check_length(self, records: Records) -> None:
        super()._check_length(records)
        self._check_jobs(records)
        self._check_end(records)

    def _check_jobs(self, records: Records) -> None:
        """Fail if more jobs come than the sources have, or more leave than came."""
        has_source = records.source >= 0
        # Jobs are numbered from 1, so the highest number seen is how many a source has made.
        np.maximum.at(self._jobs_made, records.source, np.where(has_source, records.job, 0))
        self._jobs_gone += int(_LEAVES[records.event].sum())
        if (self._jobs_made > self._most_jobs).any():
            surplus = has_source & (records.job > self._most_jobs[records.source])
            self.fail(Cause.OVERRAN, "ran long: it made more jobs than a source has", int(surplus.argmax()))
        elif self._jobs_gone > self._jobs_made.sum():
            self.fail(Cause.OVERRAN, "ran long: more jobs have left than were made")

    def _check_end(self, records: Records) -> None:
        """Fail if a record comes after `until`, or after the last of the model's `departures`."""
        if self._departures_left:
            departs = (records.event == EXIT) & self._is_customer[records.source]
            exits = records.time[departs][: self._departures_left]
            self._departures_left -= len(exits)
            if not self._departures_left:
                self._end = min(self._end, float(exits[-1]))
        if records.time[-1] > self._end + self._tolerance:
            first = int((records.time > self._end + self._tolerance).argmax())
            late, end = format_exact(float(records.time[first])), format_exact(self._end)
            self.fail(Cause.OVERRAN, f"ran long: it wrote a record at {late}, after the end at {end}", first)

    def report(self) -> KernelRun:
        run = replace(super().report(), cost=self._cost)
        if self._unlogged:
            return replace(run, unlogged=self._unlogged, unaudited=why_unaudited(self._unlogged))
        if self._auditor is None or self.refusal:
            return run
        broken = tuple(self._auditor.finish())
        return replace(run, broken=broken, violations=tuple(map(str, broken)))


def _latest_time(model: Model) -> float:
    """The latest time that a record may have: `until` as the model's clock has it."""
    clock = Clock.of(model)
    end = clock.time(clock.ticks(model.until))
    if clock.rounds or model.until is None:
        return end
    return max(end, model.until)  # converting to ticks and back can lose the last bit


Makers = Mapping[str, Callable[[], Trajectory]]  # by name, a function that makes each trajectory


@contextmanager
def local_trajectories(makers: Makers) -> Iterator[list[Trajectory]]:
    """Make the trajectories in this process, and close them at the end."""
    with ExitStack() as stack:
        yield [stack.enter_context(closing(make())) for make in makers.values()]


@contextmanager
def open_trajectories(
    makers: Makers,
    until: float | None,
    built_in: Collection[str] = (),
    start: Callable[[Makers], AbstractContextManager[list[Trajectory]]] = local_trajectories,
) -> Iterator[list[Trajectory]]:
    """The trajectories that `start` makes, with a progress bar and the `built_in` ones as references."""
    with (
        start(makers) as trajectories,
        progress_bar("units of time" if until else "records", until) as report,
    ):
        first = trajectories[0]
        first.sinks.append(lambda _: report(first.last_time if until else first.records))
        references = [trajectory for trajectory in trajectories if trajectory.name in built_in]
        for trajectory in trajectories:
            trajectory.references = references
        yield trajectories


def raise_shared_refusal(trajectories: list[Trajectory], pairs: Iterable[Pair], native: bool) -> None:
    """Raise the kernels' `ModelError` if all refused the model alike, since the fault is then the model's."""
    refusals = [trajectory.refusal for trajectory in trajectories if trajectory.refusal is not None]
    if len(refusals) < len(trajectories):
        return
    # Kernels may get a record or two further into the failing step, so only a conflict counts against them.
    conflict = any(
        pair.accept == Grade.IDENTICAL and pair.difference and not pair.difference.is_at_an_end
        for pair in pairs
    )
    same_key = len({refusal.path for refusal in refusals}) == 1
    if native or (same_key and not conflict):
        raise refusals[0]


def _alarm_is_set() -> bool:
    seconds_left, _ = signal.getitimer(signal.ITIMER_REAL)
    return seconds_left > 0


@contextmanager
def _time_limit(seconds: float | None, sign_of_life: Callable[[], object]) -> Iterator[None]:
    """Raise `_Silent` once `sign_of_life` has stood still for `seconds`.

    It does so only where the platform and the thread allow, and no other alarm is set.
    """
    available = hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()
    if not seconds or not available or _alarm_is_set():
        yield
        return
    # Several checks in a row must find no change, so that suspending the process causes no timeout.
    signs = deque([sign_of_life()], maxlen=_CHECKS_PER_TIMEOUT + 1)

    def check(*_: Any) -> None:
        signs.append(sign_of_life())
        if signs.count(signs[0]) == signs.maxlen:
            raise _Silent

    interval = seconds / _CHECKS_PER_TIMEOUT
    previous = signal.signal(signal.SIGALRM, check)
    signal.setitimer(signal.ITIMER_REAL, interval, interval)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep
_LIBRARIES = tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib"))

_Line = tuple[str, int]  # a file, and the number of a line in it


def trace_origins(recorder: Recorder, origins: dict[int, str]) -> None:
    """From now on, note in `origins` which line of code wrote each record, by the record's index."""
    record = recorder.record
    known: dict[tuple[CodeType, int, CodeType, int], str] = {}

    def traced(*fields: Any, **named: Any) -> None:
        # The origin has two frames, since most simulators log through a helper of their own.
        inner = sys._getframe(1)
        outer = inner.f_back or inner
        key = (inner.f_code, inner.f_lasti, outer.f_code, outer.f_lasti)
        if key not in known:
            known[key] = _in_words((frame.f_code.co_filename, frame.f_lineno) for frame in (inner, outer))
        origins[recorder.count] = known[key]
        record(*fields, **named)

    recorder.record = traced  # type: ignore[method-assign]


def origin_of(error: BaseException) -> str:
    """The lines that led to `error`: the user's own, if there are any."""
    cause = error.__cause__
    if cause is not None and cause.__traceback__ and cause.args == error.args:
        error = cause  # SimPy raises a copy of what a process raised
    lines = [(frame.f_code.co_filename, line) for frame, line in walk_tb(error.__traceback__)]
    words = _in_words(reversed(lines))
    if words:
        return words
    file, number = lines[-1]
    return f"{file}, line {number}"


def _in_words(innermost_first: Iterable[_Line]) -> str:
    """The innermost of the user's lines and its caller; failing that, a library's line; or else nothing."""
    distinct = dict.fromkeys(innermost_first)
    foreign = [(file, number) for file, number in distinct if not file.startswith((_PACKAGE, "<frozen"))]
    if not foreign:
        return ""
    users_lines = [(file, number) for file, number in foreign if not file.startswith(_LIBRARIES)]
    file, number = users_lines[0] if users_lines else foreign[0]
    words = f"{_shortened(file)}, line {number}"
    if len(users_lines) < 2:
        return words
    calling_file, calling_line = users_lines[1]
    if calling_file == file:
        return f"{words}, called from line {calling_line}"
    return f"{words}, called from {_shortened(calling_file)}, line {calling_line}"


def _shortened(file: str) -> str:
    return file.removeprefix(os.getcwd() + os.sep)
