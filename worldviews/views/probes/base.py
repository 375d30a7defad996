"""The base class of the probes, which look inside a running kernel so that its work can be shown.

Probes supply the data for the table of a simulation by hand, and for the page that steps through a run.

Begin at `Probe.watch`. It runs a model, and reports to a `Watcher` during the *window*, which is the stretch
of simulated time that the user asked to see. The probe listens to the kernel's engine through hooks, and
gives the watcher three kinds of information:

- A `Step` is one indivisible change of the model, such as an arrival or the start of a service. Steps are
  defined by docs/rules.md, so they are the same on every kernel.
- A `Note` is a piece of the kernel's own work towards a step, such as testing a condition.
- A `Pending` item is something that the kernel holds for later, such as a scheduled event.

Kernels count time in ticks. A probe converts ticks, so every time that it gives out is in the model's unit.
The functions at the end check a window and format its times, for the plots as well.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple

from worldviews.engines.base import Hooks, Stop, attach
from worldviews.errors import bad_value
from worldviews.kernels.books import System
from worldviews.model import Model
from worldviews.model.table import plain_data
from worldviews.rules.steps import TIMED_STEPS
from worldviews.runner import Runnable, simulate
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names, Records

# A user may copy a time from a table to `--from` or `--to`. Rounding can put that number just beside the tick
# that it came from, so each end of the window is moved outwards by this fraction of its time.
_SLACK = 1e-15
_ENDLESS = 1e100  # A window that ends later than this is treated as having no end.


class Pending(NamedTuple):
    """What a kernel holds for later: a scheduled event, a timer of the activity scan or a waiting process."""

    time: float  # when it is due, or `inf` if no timer runs for it
    step: str  # the step that it will cause, such as "finish"
    subject: str  # what that step is about, such as the server "teller 1"
    # Only the process view fills in these two, as in "job parts 3" and "a server at teller".
    process: str = ""
    waits_for: str = ""


class Note(NamedTuple):
    """One piece of a kernel's own work, such as a test or a cancellation."""

    time: float
    verb: str  # what was done, such as "scheduled"; a tested condition either "held" or "failed"
    step: str  # the event, activity or kind of process that it was done to, such as "finish"
    subject: str
    due: float = math.inf  # the time of an event that was scheduled or cancelled


class Step(NamedTuple):
    """One step that the kernel has made, and the records that it wrote."""

    time: float
    name: str
    subject: str
    records: Records
    first: int  # the index of its first record among all the records of the run


class Enough(BaseException):
    """A watcher raises this to end the run early.

    It is not an `Exception`, because the engine would catch that and report it as an error in the model.
    """


class Watcher:
    """Receives a probe's reports. A subclass overrides the methods it needs, which may read the probe."""

    def recorded(self, records: Records) -> None:
        """Called whenever the kernel has written `records`, even before the window."""

    def opened(self) -> None:
        """Called when the window begins."""

    def moved(self, step: Step | None) -> None:
        """Called in the window after the kernel has run a routine, such as an event or an activity.

        `step` is None if the routine made no step.
        """

    def closed(self) -> None:
        """Called when the window or the run is over, unless the watcher has raised `Enough`."""


class Probe(Hooks):
    """Runs one kernel, and reports its work to a watcher. There is a subclass for each world view."""

    holds: ClassVar[str]
    """The world view's name for its pending items, such as "future event list"."""

    needs_hooks_from_start: ClassVar[bool] = False
    """Hooks slow the engine down, so unless this is true they are attached only when the window begins."""

    def __init__(self, kernel: Any):
        self.kernel = kernel
        self.engine = kernel.engine
        self.notes: list[Note] = []
        """What the kernel has done since the watcher last emptied this list."""
        self.in_window = False
        """Whether the run has reached the window."""
        self.ended = False
        """Whether the run came to its own end inside the window."""
        self._unreported: list[Records] = []  # the records of the step that is under way
        self._records_received = 0

    # Running the kernel

    def watch(self, model: Runnable, watcher: Watcher, start: float = 0.0, end: float | None = None) -> None:
        """Run `model`, and report to `watcher` from time `start` to `end`, or to the end of the run."""
        self._watcher = watcher
        self._start = start
        self._end = end
        self.in_window = start == 0
        if self.in_window or self.needs_hooks_from_start:
            attach(self.engine, self)
        self._install_driver()
        with suppress(Enough):
            simulate(model, self, [])  # The probe is passed as the kernel, so this calls `run` below.
            watcher.closed()

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        """Run the real kernel, with a recorder that also passes its records to `_receive`."""
        self.kernel.run(model, draws, _ForwardingRecorder(Names.of(model), recorder, self._receive))

    def _receive(self, records: Records) -> None:
        self._watcher.recorded(records)
        self._records_received += len(records)
        if self.in_window:
            self._unreported.append(records)

    def _install_driver(self) -> None:
        """Make the engine call `_drive` when the kernel asks it to run."""
        self.engine.driver = self._drive

    def _drive(self, run_to: Callable[..., object], until: float | None, stop: Stop | None) -> None:
        """Run the engine in two stages: up to the window, and then through it.

        `run_to(tick, stop)` advances the engine. `until` is the tick at which the kernel wants the run to
        end, and `stop` is its condition for ending sooner. The kernel may have neither.
        """
        if until is None:
            until = math.inf
        if self._start > 0:
            just_before_window = self._ticks(self._start) * (1 - _SLACK)
            run_to(min(until, just_before_window), stop)
            self._flush_records()  # Otherwise the window's first step would get these earlier records.
            if not self.needs_hooks_from_start:
                attach(self.engine, self)
        window_end = math.inf if self._end is None else self._ticks(self._end) * (1 + _SLACK)
        self.in_window = True
        self._open_window()
        run_to(min(until, window_end), stop)
        self.ended = until <= window_end or (stop is not None and bool(stop()))

    def _open_window(self) -> None:
        self._watcher.opened()

    def _ticks(self, time: float) -> float:
        """Return `time` in ticks. It is not rounded, since a window may begin or end between two ticks."""
        return float(Fraction(time) / self.system.clock.unit)

    # What a watcher can read

    @property
    def system(self) -> System:
        """The kernel's jobs, stations and servers, with its clock and its log of records."""
        system: System = self.kernel.system
        return system

    @property
    def now(self) -> float:
        return self.time(self.engine.now)

    def time(self, ticks: float) -> float:
        return self.system.clock.time(ticks)

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        """Return the first `most` pending items, or all of them, and the number that there are in all."""
        raise NotImplementedError

    def timer_may_be_next(self) -> bool:
        """Whether a timer may fire before the conditional step that is waiting, which the caller has found.

        This is much quicker than reading `pending`.
        """
        raise NotImplementedError

    # Following the engine. It calls the hooks `tested` and `ran`, and subclasses add others.

    def tested(self, item: Any, held: bool) -> None:
        self.note("held" if held else "failed", item.name, item.subject)

    def ran(self, item: Any) -> None:
        self._report(item.name, item.subject)

    def note(self, verb: str, step: str, subject: Any, due_tick: float = math.inf) -> None:
        if self.in_window:
            self.notes.append(Note(self.now, verb, step, self.subject_text(subject), self.time(due_tick)))

    def subject_text(self, subject: Any) -> str:
        """Return in words what an event or an activity is about."""
        return subject_name(subject)

    def _report(self, name: str, subject: Any) -> None:
        """Tell the watcher that the routine `name` has run, and pass on the step that it made, if any."""
        step = None
        if self._made_a_step(name):
            self._flush_records()
            records = Records.join(self._unreported)
            self._unreported = []
            first_index = self._records_received - len(records)
            step = Step(self.now, name, self.subject_text(subject), records, first_index)
        self._watcher.moved(step)

    def _made_a_step(self, name: str) -> bool:
        # A step that a timer causes may write no record, as when an arriving job finds its station full and
        # has yet to be admitted or lost.
        return name in TIMED_STEPS or self._has_written()

    def _has_written(self) -> bool:
        """Return whether the kernel has written a record since the last step."""
        has_buffered_records = len(self.system.log) > self._records_received
        return bool(self._unreported) or has_buffered_records

    def _flush_records(self) -> None:
        """Make the kernel's log, which buffers its records, send them to `_receive` now."""
        self.system.log.flush()


class _ForwardingRecorder(Recorder):
    """Wraps `recorder`, and shows records to `listener` at once rather than when a whole chunk is full."""

    def __init__(self, names: Names, recorder: Recorder, listener: Callable[[Records], None]):
        super().__init__(names, listener)
        self._recorder = recorder
        self._listener = listener

    def write(self, records: Records) -> None:
        if len(records):
            self._listener(records)
            self._recorder.write(records)


def subject_name(subject: Any) -> str:
    """Return the name of a source, station, server or crew. A waiting job is given as `(station, job)`."""
    if isinstance(subject, tuple):
        station, job = subject
        return f"{station} ({job})"
    return "" if subject is None else str(subject)


def format_time(time: float) -> str:
    """Return a time to about seven digits. A time that needs fewer, such as 2.5, is not padded with zeros."""
    if time >= 1e15 or 0 < time < 1:  # Such a time may need an exponent.
        return f"{time:.6g}"
    whole_digits = len(str(int(time)))
    decimals = max(2, 7 - whole_digits)
    text = f"{time:.{decimals}f}"
    if float(text) == time:  # Nothing was rounded away, so trailing zeros say nothing.
        return text.rstrip("0").rstrip(".")
    return text


def checked_window(model: Runnable, start: float | None, end: float | None) -> tuple[float, float | None]:
    """Return the start and the end of a window, or raise an error that names the option `from` or `to`.

    The start defaults to 0. An end of None means the end of the run.
    """
    _check_time(start, "from")
    _check_time(end, "to")
    start = float(start) if start else 0.0
    end = None if end is None or end > _ENDLESS else float(end)
    if end is not None and end < start:
        raise bad_value(plain_data(end), f"is before the window's start, {start:g}; give a later time", "to")
    latest_start = _ENDLESS if model.until is None else model.until
    if start > latest_start:
        raise late_start_error(start, model.until)
    return start, end


def _check_time(time: object, key: str) -> None:
    if time is None:
        return
    # `not time >= 0` refuses NaN too.
    if isinstance(time, bool) or not isinstance(time, int | float) or not time >= 0:
        raise bad_value(time, "must be a time that is 0 or more", key)


def late_start_error(start: float, end: float | None) -> Exception:
    """Return the error for a window that starts after the run's `end`, which is None if it is not known."""
    at = "" if end is None else f", {format_time(end)}"
    return bad_value(plain_data(start), f"is after the end of the run{at}; give an earlier time", "from")
