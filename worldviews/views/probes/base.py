"""What all probes share: a window of time, and cutting a kernel's work into the steps of the rules.

A `Probe` runs one kernel and listens to its engine. It keeps a `Note` of each piece of the kernel's work, and
tells a `Watcher` after every `Step`. The watcher can then ask the probe what the kernel has `Pending`.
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

# A window is widened by this share, since a time that was printed and typed back may just miss its tick.
_SLACK = 1e-15
_ENDLESS = 1e100  # A later time than this stands for no end.


class Pending(NamedTuple):
    """Something that a kernel holds for later. `time` is `inf` if no timer runs for it."""

    time: float
    step: str
    subject: str
    process: str = ""
    waits_for: str = ""


class Note(NamedTuple):
    """One piece of a kernel's own work, such as a test or a cancellation."""

    time: float
    verb: str
    step: str
    subject: str
    due: float = math.inf


class Step(NamedTuple):
    """One step of the rules. `first` is the index of its first record in the trajectory."""

    time: float
    name: str
    subject: str
    records: Records
    first: int


class Enough(BaseException):
    """A watcher raises this to end the run. An engine would blame an `Exception` on the model."""


class Watcher:
    """A watcher is told what a probe sees, and may read the probe at those moments."""

    def recorded(self, records: Records) -> None:
        """The kernel has written `records`, in the window or before it."""

    def opened(self) -> None:
        """The window begins."""

    def moved(self, step: Step | None) -> None:
        """The kernel has made a step or, with `None`, has done something that the rules do not count."""

    def closed(self) -> None:
        """The window or the run is over."""


class Probe(Hooks):
    """Runs one kernel, and takes notes of its engine's work. All times that it gives are the model's own."""

    holds: ClassVar[str]
    """What the world view calls the things that it has pending."""

    from_the_start: ClassVar[bool] = False
    """Whether it must follow the engine on the way to the window, which is slower."""

    def __init__(self, kernel: Any):
        self.kernel = kernel
        self.engine = kernel.engine
        self.notes: list[Note] = []
        """What the kernel has done since the watcher last emptied this."""
        self.noting = False
        """Whether the run has reached the window."""
        self.ended = False
        """Whether the run came to its own end inside the window."""
        self._unreported: list[Records] = []  # the records of the step that is under way
        self._written = 0  # how many records have reached the probe

    @property
    def system(self) -> System:
        system: System = self.kernel.system
        return system

    @property
    def now(self) -> float:
        return self.time(self.engine.now)

    def time(self, ticks: float) -> float:
        return self.system.clock.time(ticks)

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        """The first `most` things that the kernel has pending, and how many it has."""
        raise NotImplementedError

    def subject(self, subject: Any) -> str:
        """What an event, an activity, a B or a C is about, in words."""
        return label(subject)

    def note(self, verb: str, step: str, subject: Any, due: float = math.inf) -> None:
        if self.noting:
            self.notes.append(Note(self.now, verb, step, self.subject(subject), self.time(due)))

    def tested(self, item: Any, held: bool) -> None:
        self.note("held" if held else "failed", item.name, item.subject)

    def ran(self, item: Any) -> None:
        self._report(item.name, item.subject)

    def watch(self, model: Runnable, watcher: Watcher, start: float = 0.0, end: float | None = None) -> None:
        """Run a prepared model up to time `end`, and show `watcher` everything from time `start`."""
        self._watcher = watcher
        self._start = start
        self._end = end
        self.noting = start == 0
        if self.noting or self.from_the_start:
            attach(self.engine, self)
        self._take_control()
        with suppress(Enough):
            simulate(model, self, [])
            watcher.closed()

    def _take_control(self) -> None:
        """Have the kernel's one call of `engine.run` go through `_drive`."""
        self.engine.driver = self._drive

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        """Stand in for the kernel, so that the probe sees its records as they are written."""
        self.kernel.run(model, draws, _ForwardingRecorder(Names.of(model), recorder, self._receive))

    def _receive(self, records: Records) -> None:
        self._watcher.recorded(records)
        self._written += len(records)
        if self.noting:
            self._unreported.append(records)

    def _drive(self, run: Callable[..., object], until: float | None, stop: Stop | None) -> None:
        """Run the engine up to the window, and then through it. For speed, hooks are attached late."""
        if until is None:
            until = math.inf
        if self._start > 0:
            just_before_start = self._ticks(self._start) * (1 - _SLACK)
            run(min(until, just_before_start), stop)
            self.system.log.flush()
            if not self.from_the_start:
                attach(self.engine, self)
        last = math.inf if self._end is None else self._ticks(self._end) * (1 + _SLACK)
        self.noting = True
        self._open()
        run(min(until, last), stop)
        self.ended = until <= last or (stop is not None and bool(stop()))

    def _ticks(self, time: float) -> float:
        """`time` in ticks. It is not rounded, since a window may begin or end between two."""
        return float(Fraction(time) / self.system.clock.unit)

    def _open(self) -> None:
        self._watcher.opened()

    def _made_a_step(self, name: str) -> bool:
        # A timed step may write no record, as when all the jobs of an arrival go to a door.
        return name in TIMED_STEPS or self._has_written()

    def _has_written(self) -> bool:
        """Whether the kernel has written a record since the last step."""
        return bool(self._unreported) or len(self.system.log) > self._written

    def _report(self, name: str, subject: Any) -> None:
        """Tell the watcher that the routine `name` has run, and of the step that it made, if any."""
        step = None
        if self._made_a_step(name):
            self.system.log.flush()
            records = Records.join(self._unreported)
            self._unreported = []
            step = Step(self.now, name, self.subject(subject), records, self._written - len(records))
        self._watcher.moved(step)


class _ForwardingRecorder(Recorder):
    """Shows records to `listener` at once, where `recorder` would wait for a whole chunk."""

    def __init__(self, names: Names, recorder: Recorder, listener: Callable[[Records], None]):
        super().__init__(names, listener)
        self._recorder = recorder
        self._listener = listener

    def write(self, records: Records) -> None:
        if len(records):
            self._listener(records)
            self._recorder.write(records)


def label(subject: Any) -> str:
    """A source, station, server, crew or waiting job by name."""
    if isinstance(subject, tuple):
        station, job = subject
        return f"{station} ({job})"
    return "" if subject is None else str(subject)


def format_time(time: float) -> str:
    """A time to about seven digits. One that needs fewer, such as 2.5, is not padded with zeros."""
    if time >= 1e15 or 0 < time < 1:
        return f"{time:.6g}"
    whole_digits = len(str(int(time)))
    decimals = max(2, 7 - whole_digits)
    text = f"{time:.{decimals}f}"
    if float(text) == time:  # Nothing was rounded away, so trailing zeros say nothing.
        return text.rstrip("0").rstrip(".")
    return text


def checked_window(model: Runnable, start: float | None, end: float | None) -> tuple[float, float | None]:
    """The window that `start` and `end` describe. An end of `None` is the end of the run."""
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
    """The error for a window that starts after the run's `end`."""
    at = "" if end is None else f", {format_time(end)}"
    return bad_value(plain_data(start), f"is after the end of the run{at}; give an earlier time", "from")
