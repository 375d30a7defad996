"""Reads a trajectory a chunk at a time, so that several can be compared in constant memory.

A trajectory is the records of one run, in order. Comparisons and golden files get them by calling
`Trajectory.read_chunk`. There are three classes, each a subclass of the one before:

- `Trajectory` reads chunks from any iterator, and checks that their records make sense.
- `RunningTrajectory` gets its chunks from a simulation, which it pauses between chunks.
- `KernelTrajectory` runs a kernel on a model, and also checks that the run ends where the model says.

A faulty simulator is a finding to report, so these classes note its `failure` and do not raise an exception.
To help its author, they also note the *origin* of a record or an exception: the line of the user's code that
wrote or raised it, as in "sim.py, line 12, called from line 40".

After the classes come `open_trajectories`, which makes the trajectories of one comparison, and then the code
for timeouts and for origins.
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
from typing import Any, NamedTuple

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
from worldviews.rules.records import EXIT, KINDS
from worldviews.runner import simulate
from worldviews.streams import Clock, Draws
from worldviews.support.progress import progress_bar
from worldviews.support.tables import format_exact
from worldviews.trace.recorder import Recorder, Sink
from worldviews.trace.records import Names, Record, Records, array_by_event

TIMEOUT = 60.0  # the default number of seconds for which a kernel may write nothing before it fails
_LONGEST_TIMEOUT = 1e6  # seconds; the system's timers overflow at some point beyond this
_CHECKS_PER_TIMEOUT = 4  # how often `_time_limit` looks for progress within the length of the timeout

# A run is taken to be endless once it has more records than
# RUNAWAY_RECORDS + _RUNAWAY_FACTOR * (the records that a built-in kernel has written).
RUNAWAY_RECORDS = 1_000_000
_RUNAWAY_FACTOR = 100

_EVENT_CODES = 256  # the code of an event fits in one byte
_NO_SOURCE = -1  # stands in the `source` column of a record that is not about a job
# These two arrays are indexed by the code of an event.
_IS_ABOUT_A_JOB = array_by_event(lambda kind: kind.of_job)
_JOB_LEAVES = array_by_event(lambda kind: kind.leaves)  # whether the event takes its job out of the system

# Code in these folders is not the user's own.
_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib"))


class Trajectory:
    """One trajectory, read from `chunks`. All chunks but the last have the same length.

    Given the `names` of a model's stations and sources, it checks that every record fits that model.
    Without `names`, it checks only that the times are in order.
    """

    def __init__(self, name: str, chunks: Iterator[Records], names: Names | None):
        self.name = name
        self.sinks: list[Sink] = []
        """Functions that are called with each chunk as it is read."""
        self.references: Sequence[Trajectory] = ()
        """The trajectories of the built-in kernels in the same comparison. They are trusted to end, so a run
        that is far longer than they are is taken to be endless."""
        self._names = names
        self._chunks = chunks

        # These describe the records that have been read so far.
        self.record_count = 0
        self.event_counts = np.zeros(_EVENT_CODES, np.int64)  # indexed by the code of the event
        self.last_time = 0.0
        self.seconds = 0.0  # the CPU time that it took to produce them
        self.recent_origins: deque[tuple[Records, list[str]]] = deque(maxlen=3)
        """The latest chunks, each with the origins of its records. It is empty if origins are not known."""

        # These are `None` unless the trajectory has failed.
        self.failure: str | None = None
        """What went wrong, in words that follow the trajectory's name, such as "wrote nothing"."""
        self.cause: Cause | None = None
        self.raised: str | None = None
        """The name of the exception, if the kernel raised one."""
        self.refusal: ModelError | None = None
        """The error, if the kernel stopped because it found the model at fault."""

    @property
    def is_reference(self) -> bool:
        return self in self.references

    @property
    def latest_origins(self) -> list[str]:
        """The origin of each record of the latest chunk. The list is empty if origins are not known."""
        if not self.recent_origins:
            return []
        _, origins = self.recent_origins[-1]
        return origins

    def read_chunk(self) -> Records | None:
        """Return the next chunk, or `None` at the end. The chunk in which a trajectory fails is its last."""
        started = time.process_time()
        chunk = None if self.failure else next(self._chunks, None)
        self.seconds += time.process_time() - started
        if chunk is not None:
            chunk = self._cut_at_malformed_record(chunk)
            chunk = self._cut_at_bad_time(chunk)
        if not chunk:
            return None
        self.last_time = float(chunk.time[-1])
        self._fail_if_too_long(chunk)
        self.record_count += len(chunk)
        self.event_counts += np.bincount(chunk.event.astype(np.uint8), minlength=_EVENT_CODES)
        for sink in self.sinks:
            sink(chunk)
        return chunk

    def fail(self, cause: Cause, message: str, index: int | None = None) -> None:
        """Note a failure. If one record is at fault, `index` is its position in the latest chunk."""
        origin = self.latest_origins[index] if self.recent_origins and index is not None else ""
        self.cause = cause
        self.failure = f"{message} ({origin})" if origin else message

    def _cut_at_malformed_record(self, chunk: Records) -> Records:
        """Fail at the first record that does not fit the model, and return only the records before it."""
        if self._names is None:
            return chunk
        event, station, source = chunk.event, chunk.station, chunk.source
        known_event = (event >= 0) & (event < len(KINDS))
        known_station = (station >= 0) & (station < len(self._names.stations))
        known_source = (source >= _NO_SOURCE) & (source < len(self._names.sources))
        needs_job = _IS_ABOUT_A_JOB.take(event, mode="clip")  # an unknown event must not raise IndexError
        has_job = (source >= 0) & (chunk.job > 0)
        is_valid = known_event & known_station & known_source & (has_job | ~needs_job)
        if is_valid.all():
            return chunk
        first_bad = int(is_valid.argmin())
        message = f"has no valid event, station, source or job in record {self._record_number(first_bad):,}"
        self.fail(Cause.MALFORMED, message, first_bad)
        return chunk[:first_bad]

    def _cut_at_bad_time(self, chunk: Records) -> Records:
        """Fail at the first time that goes back or is not finite, and return only the records before it."""
        times = chunk.time
        previous_times = np.append(self.last_time, times[:-1])
        # The test of the sign bit catches -0.0, which compares equal to 0.
        is_valid = (times >= previous_times) & np.isfinite(times) & ~np.signbit(times)
        if is_valid.all():
            return chunk
        first_bad = int(is_valid.argmin())
        where = f"{format_exact(float(times[first_bad]))} in record {self._record_number(first_bad):,}"
        self.fail(Cause.BACK_IN_TIME, f"went back in time, to {where}", first_bad)
        return chunk[:first_bad]

    def _record_number(self, index: int) -> int:
        """Return the number, counted from 1 over the whole run, of a record of the chunk being checked."""
        return self.record_count + index + 1

    def _fail_if_too_long(self, chunk: Records) -> None:
        """Fail if the run has far more records than its references. Only subclasses use the new `chunk`."""
        if not self.references or any(reference.failure for reference in self.references):
            return
        reference_count = max(reference.record_count for reference in self.references)
        limit = RUNAWAY_RECORDS + _RUNAWAY_FACTOR * reference_count
        if self.record_count > limit:
            self.fail(Cause.TIMED_OUT, f"ran long: it was still going after {limit:,} records")

    def origin(self, record: Record, names: Names) -> str:
        """Return the origin of a recent `record`, or "" if it is not known."""
        for chunk, origins in self.recent_origins:
            indices = np.flatnonzero(chunk.time == record.time)
            for index, written in zip(indices.tolist(), chunk[indices].named(names), strict=True):
                # With `--ignore servers`, `record` has had its server removed since it was written.
                if record in (written, written._replace(server=None)):
                    return str(origins[index])
        return ""

    def report(self) -> KernelRun:
        """Return this trajectory's entry in the verdict. Call it after the last chunk has been read."""
        return KernelRun(
            self.record_count, self.seconds, failure=self.failure, cause=self.cause, raised=self.raised
        )

    def close(self) -> None:
        """Stop whatever produces the chunks. A plain iterator needs no stopping."""


class _TimedOut(BaseException):
    """Interrupts a kernel that has stopped making progress. A kernel's `except Exception` lets it through."""


class RunningTrajectory(Trajectory):
    """The trajectory of a simulation that is still running.

    `run(sink)` must carry out the simulation and call `sink` with each chunk. It runs in a greenlet, which is
    a coroutine that can be paused anywhere in its call stack, so the simulator need not be a generator.
    The trajectory fails if the simulation makes no progress for `timeout` seconds; `None` sets no limit.
    """

    def __init__(
        self, name: str, run: Callable[[Sink], object], timeout: float | None, names: Names | None = None
    ):
        chunks = iter(self._run_to_next_chunk, None)  # this calls the method until it returns `None`
        super().__init__(name, chunks, names)
        self._running = greenlet(lambda: run(self._pause_with_chunk))
        self._waiting = getcurrent()  # the greenlet that has asked for the next chunk
        self._timeout = timeout

    def sign_of_life(self) -> object:
        """Return a value that keeps changing while the run makes progress. The timeout watches this value."""
        return self.record_count

    def _pause_with_chunk(self, chunk: Records) -> None:
        """Pause the simulation, which has just called this sink, and make `_run_to_next_chunk` return."""
        self._waiting.switch(chunk)

    def _run_to_next_chunk(self) -> Records | None:
        """Resume the simulation and return its next chunk, or `None` if it ends or fails first."""
        if self._running.dead:
            return None
        self._return_control_here()
        try:
            with _time_limit(self._timeout, self.sign_of_life):
                result = self._running.switch()  # a chunk or, at the end, whatever `run` returns
                return result if isinstance(result, Records) else None
        except (MemoryError, Unsupported):  # neither shows that the kernel is wrong
            raise
        except CommandFailed as error:  # the kernel is an external program
            self.fail(Cause.TIMED_OUT if isinstance(error, CommandTimedOut) else Cause.RAISED, error.problem)
        except ModelError as error:
            self.refusal = error
            self.fail(Cause.REFUSED, f"refused the model: {error}")
        except _TimedOut:
            self.fail(Cause.TIMED_OUT, f"ran long: it passed on no records for {self._timeout:g} seconds")
        except (Exception, SystemExit) as error:
            self.raised = type(error).__name__
            self.fail(Cause.RAISED, f"raised {self.raised}: {error} ({_origin_of_error(error)})")
        return None

    def _return_control_here(self) -> None:
        """Make the current greenlet the one that goes on when the simulation next pauses or ends."""
        self._waiting = getcurrent()
        self._running.parent = self._waiting

    def close(self) -> None:
        if self._running:  # a greenlet is true if it has started and has not yet ended
            self._return_control_here()
            try:
                with _time_limit(self._timeout, self.sign_of_life):
                    self._running.throw(GreenletExit)
            except (Exception, _TimedOut):
                pass  # the verdict is complete, so an error while the kernel unwinds does not count


class KernelTrajectory(RunningTrajectory):
    """One run of `model` on the kernel that `make_kernel` returns.

    - `waivers` are the differences that the user allows the kernel, such as a tolerance in its times.
    - `built_in` says that the kernel is one of ours, and `native` that it breaks ties in its own way.
    - With `audit`, an `Auditor` replays the records, and checks each against the model and the rules.
    - With `cost`, the kernel's work is counted, such as how many conditions it tests.
    - With `note_origins`, the origin of each record is noted, unless the kernel is built in.
    - `most_records` makes `read_chunk` raise `TooLong` if the kernel writes more records than that.
    - `adjust_draws` is called with the run's random draws before the kernel takes any, and may change them.
    """

    def __init__(
        self,
        name: str,
        make_kernel: Callable[[], Kernel],
        model: Model,
        replication: int = 0,
        *,
        timeout: float | None,
        waivers: Waivers = NO_WAIVERS,
        built_in: bool = False,
        native: bool = False,
        audit: bool = False,
        cost: bool = False,
        note_origins: bool = False,
        most_records: float = math.inf,
        adjust_draws: Callable[[Draws], None] | None = None,
    ):
        def run_simulation(sink: Sink) -> None:
            # This object is passed in place of the kernel, so that `simulate` calls the method `run` below.
            # A run that writes nothing is allowed here, because the comparison reports it.
            simulate(model, self, [sink], replication, allow_empty=True)

        super().__init__(name, run_simulation, timeout, Names.of(model))
        self._make_kernel = make_kernel
        self._most_records = most_records
        self._counts_work = cost
        self._notes_origins = note_origins and not built_in
        self._adjust_draws = adjust_draws
        self._limits = _ModelLimits(model, waivers.tolerance)

        # The method `run` fills these in.
        self._kernel: Kernel | None = None
        self._recorder: Recorder | None = None
        self._work_counts: Any = None
        self._pending_origins: dict[int, str] = {}  # by index in the run, for records not yet in a chunk

        self._auditor: Auditor | None = None
        # The auditor needs these kinds of record, but the waivers let the kernel omit them.
        self._unlogged: tuple[str, ...] = ()
        if audit:
            # Other kernels are measured against the built-in ones, so those are audited without waivers.
            self._attach_auditor(model, replication, native, NO_WAIVERS if built_in else waivers)

    def _attach_auditor(self, model: Model, replication: int, native: bool, waivers: Waivers) -> None:
        self._unlogged = tuple(unlogged_events(model, waivers.events))
        if self._unlogged:
            return  # no audit is possible, and `report` says why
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
        """Make the real kernel, attach whatever is to watch it, and run it."""
        self._recorder = recorder
        recorder.most = self._most_records
        self._kernel = kernel = self._make_kernel()
        if isinstance(kernel, Command):  # an external program
            kernel.timeout = self._timeout
        elif self._notes_origins:
            _note_origins(recorder, self._pending_origins)
        if self._counts_work:
            from worldviews.harness.compare.cost import start_counting

            read_counts = start_counting(kernel, recorder)
        if self._adjust_draws:
            self._adjust_draws(draws)
        kernel.run(model, draws, recorder)
        if self._counts_work:
            self._work_counts = read_counts()

    def sign_of_life(self) -> object:
        if isinstance(self._kernel, Command):
            # A `Command` enforces the timeout itself. A new object each time always looks like progress.
            return object()
        return self._recorder.count if self._recorder else None

    def _pause_with_chunk(self, chunk: Records) -> None:
        if self._pending_origins:
            indices = range(self.record_count, self.record_count + len(chunk))
            origins = [self._pending_origins.pop(index, "") for index in indices]
            self.recent_origins.append((chunk, origins))
        else:
            self.recent_origins.clear()  # or `latest_origins` would give the origins of an earlier chunk
        super()._pause_with_chunk(chunk)

    def _fail_if_too_long(self, chunk: Records) -> None:
        super()._fail_if_too_long(chunk)
        for overrun in (self._limits.check_jobs(chunk), self._limits.check_end(chunk)):
            if overrun is not None:
                self.fail(Cause.OVERRAN, f"ran long: {overrun.message}", overrun.position)

    def report(self) -> KernelRun:
        report = replace(super().report(), cost=self._work_counts)
        if self._unlogged:
            return replace(report, unlogged=self._unlogged, unaudited=why_unaudited(self._unlogged))
        if self._auditor is None or self.refusal:
            return report
        violations = tuple(self._auditor.finish())
        return replace(report, broken=violations, violations=tuple(map(str, violations)))


class _Overrun(NamedTuple):
    """How a run has exceeded a limit. If one record is at fault, `position` is its index in the chunk."""

    message: str
    position: int | None = None


class _ModelLimits:
    """Checks a run, chunk by chunk, against the number of jobs and the end that its model sets."""

    def __init__(self, model: Model, tolerance: float):
        # These three arrays are indexed by source. Each has an extra last entry, for `_NO_SOURCE` (-1).
        # The first holds floats, because a source without a limit has infinitely many jobs.
        sources = model.sources.values()
        self._most_jobs = np.array([source.jobs for source in sources] + [0], np.float64)
        self._jobs_made = np.zeros(len(self._most_jobs), np.int64)
        # A model's `departures` ends the run once that many jobs have exited. *Resident* jobs do not count,
        # because they stand for a part of the plant, such as a supplier.
        self._counts_as_departure = np.array([not source.resident for source in sources] + [False])

        self._jobs_gone = 0
        self._departures_to_go = model.departures  # `None` if the model sets no such limit
        self._end = _latest_time(model)  # this becomes the time of the last departure, if that is earlier
        self._tolerance = tolerance

    def check_jobs(self, chunk: Records) -> _Overrun | None:
        """Return an overrun if more jobs have come than the sources have, or more have left than came."""
        has_source = chunk.source >= 0
        # Each source numbers its jobs from 1, so the highest number seen is how many it has made.
        job_numbers = np.where(has_source, chunk.job, 0)
        np.maximum.at(self._jobs_made, chunk.source, job_numbers)
        self._jobs_gone += int(_JOB_LEAVES[chunk.event].sum())
        if (self._jobs_made > self._most_jobs).any():
            is_surplus = has_source & (chunk.job > self._most_jobs[chunk.source])
            return _Overrun("it made more jobs than a source has", int(is_surplus.argmax()))
        if self._jobs_gone > self._jobs_made.sum():
            return _Overrun("more jobs have left than were made")
        return None

    def check_end(self, chunk: Records) -> _Overrun | None:
        """Return an overrun if a record comes after `until`, or after the last of the `departures`."""
        if self._departures_to_go:
            is_departure = (chunk.event == EXIT) & self._counts_as_departure[chunk.source]
            departure_times = chunk.time[is_departure][: self._departures_to_go]
            self._departures_to_go -= len(departure_times)
            if self._departures_to_go == 0:
                self._end = min(self._end, float(departure_times[-1]))
        latest_allowed = self._end + self._tolerance
        if chunk.time[-1] <= latest_allowed:
            return None
        first_late = int((chunk.time > latest_allowed).argmax())
        late_time = format_exact(float(chunk.time[first_late]))
        return _Overrun(
            f"it wrote a record at {late_time}, after the end at {format_exact(self._end)}", first_late
        )


def _latest_time(model: Model) -> float:
    """Return the latest time that a record may have, which is infinite if the model has no `until`."""
    if model.until is None:
        return math.inf
    # Kernels count time in ticks, so they stop at `until` converted to ticks and back.
    clock = Clock.of(model)
    end = clock.time(clock.ticks(model.until))
    if clock.rounds:  # the model has a `resolution`, to which `until` is rounded too
        return end
    return max(end, model.until)  # the conversion can lose the last bit, but `until` itself is never too late


# Opening the trajectories of a comparison

Makers = Mapping[str, Callable[[], Trajectory]]  # for each trajectory's name, a function that makes it


@contextmanager
def local_trajectories(makers: Makers) -> Iterator[list[Trajectory]]:
    """Make the trajectories in this process, and close them at the end of the `with` block."""
    with ExitStack() as stack:
        yield [stack.enter_context(closing(make())) for make in makers.values()]


@contextmanager
def open_trajectories(
    makers: Makers,
    until: float | None,
    built_in: Collection[str] = (),
    start: Callable[[Makers], AbstractContextManager[list[Trajectory]]] = local_trajectories,
) -> Iterator[list[Trajectory]]:
    """Make the trajectories, and show a progress bar while the `with` block reads them.

    The bar follows the first trajectory up to the time `until`, or counts its records if that is `None`.
    `built_in` names the trajectories that are the others' references. A caller that wants worker processes
    passes its own `start`.
    """
    with (
        start(makers) as trajectories,
        progress_bar("units of time" if until else "records", until) as show_progress,
    ):
        first = trajectories[0]
        first.sinks.append(lambda _: show_progress(first.last_time if until else first.record_count))
        references = [trajectory for trajectory in trajectories if trajectory.name in built_in]
        for trajectory in trajectories:
            trajectory.references = references
        yield trajectories


def raise_shared_refusal(trajectories: list[Trajectory], pairs: Iterable[Pair], native: bool) -> None:
    """Raise the kernels' `ModelError` if all of them refused the model, since the fault is then the model's.

    `pairs` has the results of comparing the trajectories two at a time. The kernels must blame the same key
    of the model, and no pair may have conflicting records.

    Neither is required of `native` kernels, whose runs may differ because each breaks ties in its own way.
    """
    refusals = [trajectory.refusal for trajectory in trajectories if trajectory.refusal is not None]
    if len(refusals) < len(trajectories):
        return
    blame_same_key = len({refusal.path for refusal in refusals}) == 1
    if native or (blame_same_key and not any(map(_has_conflicting_records, pairs))):
        raise refusals[0]


def _has_conflicting_records(pair: Pair) -> bool:
    """Whether two trajectories that must be identical differ in more than their length.

    One kernel may write a record or two more than another before it meets the same fault in the model.
    """
    must_be_identical = pair.accept == Grade.IDENTICAL
    if not must_be_identical or pair.difference is None:
        return False
    return not pair.difference.is_at_an_end


# The timeout


def checked_timeout(timeout: Any) -> float | None:
    """Validate a user's timeout. Return seconds, or `None` (no limit) for `None`, 0 and infinity."""
    if timeout is None or fields.is_infinity(timeout):
        return None
    seconds: float = fields.validate_at("timeout", fields.non_negative, timeout)
    return min(seconds, _LONGEST_TIMEOUT) if seconds else None


@contextmanager
def _time_limit(seconds: float | None, sign_of_life: Callable[[], object]) -> Iterator[None]:
    """Raise `_TimedOut` inside the `with` block once `sign_of_life()` has stayed the same for `seconds`.

    This needs the signal SIGALRM. There is no limit where that is not available.
    """
    if not seconds or not _can_use_alarm():
        yield
        return
    # Several checks in a row must find no change. With only one, a process that the user had suspended
    # would time out as soon as it was resumed.
    recent_signs = deque([sign_of_life()], maxlen=_CHECKS_PER_TIMEOUT + 1)

    def check(*_: Any) -> None:
        recent_signs.append(sign_of_life())
        is_full_and_all_equal = recent_signs.count(recent_signs[0]) == recent_signs.maxlen
        if is_full_and_all_equal:
            raise _TimedOut

    interval = seconds / _CHECKS_PER_TIMEOUT
    previous_handler = signal.signal(signal.SIGALRM, check)
    signal.setitimer(signal.ITIMER_REAL, interval, interval)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous_handler)


def _can_use_alarm() -> bool:
    """Whether the platform has interval timers, this is the main thread, and no other alarm is set."""
    if not hasattr(signal, "setitimer") or threading.current_thread() is not threading.main_thread():
        return False
    seconds_left, _ = signal.getitimer(signal.ITIMER_REAL)
    return seconds_left <= 0


# Origins


def _note_origins(recorder: Recorder, origins: dict[int, str]) -> None:
    """Wrap `recorder.record` so that it puts each record's origin in `origins`, under the record's index."""
    write_record = recorder.record
    # A few lines write all the records, so each is described only once.
    origin_by_call_site: dict[tuple[CodeType, int, CodeType, int], str] = {}

    def record_with_origin(*args: Any, **kwargs: Any) -> None:
        # Most simulators write records through a helper of their own, so the helper's caller is noted too.
        inner = sys._getframe(1)
        outer = inner.f_back or inner
        call_site = (inner.f_code, inner.f_lasti, outer.f_code, outer.f_lasti)  # f_lasti: the instruction
        if call_site not in origin_by_call_site:
            stack = [(frame.f_code.co_filename, frame.f_lineno) for frame in (inner, outer)]
            origin_by_call_site[call_site] = _describe_stack(stack)
        origins[recorder.count] = origin_by_call_site[call_site]
        write_record(*args, **kwargs)

    recorder.record = record_with_origin  # type: ignore[method-assign]


def _origin_of_error(error: BaseException) -> str:
    """Describe where `error` was raised, by the user's own lines if the traceback has any."""
    # When a SimPy process raises, SimPy raises a copy. Only the original's traceback has the process's lines.
    original = error.__cause__
    if original is not None and original.__traceback__ and original.args == error.args:
        error = original
    stack = [(frame.f_code.co_filename, line) for frame, line in walk_tb(error.__traceback__)]
    stack.reverse()
    innermost_file, innermost_line = stack[0]
    return _describe_stack(stack) or f"{innermost_file}, line {innermost_line}"


def _describe_stack(stack: Iterable[tuple[str, int]]) -> str:
    """Describe a call stack, which is given as (file, line number) with the innermost call first.

    The result names the user's innermost line and its caller. If the user has no line in the stack, it names
    a library's line. If all lines are in this package or are built into Python, it is "".
    """
    distinct = dict.fromkeys(stack)  # so that a line is never said to be called from itself
    not_ours = [(file, line) for file, line in distinct if not file.startswith((_PACKAGE_FOLDER, "<frozen"))]
    if not not_ours:
        return ""
    users_lines = [(file, line) for file, line in not_ours if not file.startswith(_LIBRARY_FOLDERS)]
    file, line = users_lines[0] if users_lines else not_ours[0]
    place = f"{_relative_to_cwd(file)}, line {line}"
    if len(users_lines) < 2:
        return place
    calling_file, calling_line = users_lines[1]
    if calling_file == file:
        return f"{place}, called from line {calling_line}"
    return f"{place}, called from {_relative_to_cwd(calling_file)}, line {calling_line}"


def _relative_to_cwd(file: str) -> str:
    return file.removeprefix(os.getcwd() + os.sep)
