"""What all probes share: a window of time, and cutting a kernel's work into the steps of the rules."""

import math
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple

from worldviews.engines.base import Stop
from worldviews.engines.hooks import Hooks, attach
from worldviews.errors import refuse
from worldviews.kernels.books import System
from worldviews.model import Model
from worldviews.model.table import plain
from worldviews.rules.steps import TIMED_STEPS
from worldviews.runner import Runnable, simulate
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names, Records

# A time that was printed and typed back may be a bit or two off its tick.
_SLACK = 1e-15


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
    """Raised by a watcher to end the run. Not an `Exception`, which an engine would blame on the model."""


class Watcher:
    """Is told what a probe sees, and may read the probe at those moments."""

    def recorded(self, records: Records) -> None:
        """The next records, whether in the window or before it."""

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
        self.kernel, self.engine = kernel, kernel.engine
        self.notes: list[Note] = []
        """What the kernel has done since the watcher last emptied this."""
        self.noting = False
        self.ended = False
        """Whether the run came to its own end inside the window."""
        self._fresh: list[Records] = []
        self._written = 0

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
        self._after(item.name, item.subject)

    def watch(self, model: Runnable, watcher: Watcher, start: float = 0.0, end: float | None = None) -> None:
        """Run a prepared model up to time `end`, and show `watcher` everything from time `start`."""
        self._watcher, self._start, self._end = watcher, start, end
        self.noting = start == 0
        if self.noting or self.from_the_start:
            attach(self.engine, self)
        self._take_control()
        with suppress(Enough):
            simulate(model, self, [])
            watcher.closed()

    def _take_control(self) -> None:
        self.engine.driver = self._run_in_two_legs

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.kernel.run(model, draws, _Tap(Names.of(model), recorder, self._take))

    def _take(self, records: Records) -> None:
        self._watcher.recorded(records)
        self._written += len(records)
        if self.noting:
            self._fresh.append(records)

    def _run_in_two_legs(self, run: Callable[..., object], until: float | None, stop: Stop | None) -> None:
        """The way to the window is run unobserved, at nearly the kernel's full speed."""
        until = math.inf if until is None else until
        unit = self.system.clock.unit
        if self._start > 0:
            run(min(until, float(Fraction(self._start) / unit) * (1 - _SLACK)), stop)
            self.system.log.flush()
            if not self.from_the_start:
                attach(self.engine, self)
        last = math.inf if self._end is None else float(Fraction(self._end) / unit) * (1 + _SLACK)
        self.noting = True
        self._open()
        run(min(until, last), stop)
        self.ended = until <= last or bool(stop and stop())

    def _open(self) -> None:
        self._watcher.opened()

    def _made_a_step(self, name: str) -> bool:
        # A timed step may write no record, as when all the jobs of an arrival go to a door.
        return name in TIMED_STEPS or self._has_written()

    def _has_written(self) -> bool:
        return bool(self._fresh) or len(self.system.log) > self._written

    def _after(self, name: str, subject: Any) -> None:
        step = None
        if self._made_a_step(name):
            self.system.log.flush()
            records, self._fresh = Records.join(self._fresh), []
            step = Step(self.now, name, self.subject(subject), records, self._written - len(records))
        self._watcher.moved(step)


class _Tap(Recorder):
    """Shows records as they are written, where a recorder would wait for a whole chunk."""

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


def brief(time: float) -> str:
    """A time as written, or to about seven digits if it was drawn."""
    if time >= 1e15 or 0 < time < 1:
        return f"{time:.6g}"
    text = f"{time:.{max(2, 7 - len(str(int(time))))}f}"
    return text.rstrip("0").rstrip(".") if float(text) == time else text


def checked_window(model: Runnable, start: float | None, end: float | None) -> tuple[float, float | None]:
    """The window that `start` and `end` describe. An end of `None` is the end of the run."""
    for key, time in (("from", start), ("to", end)):
        if time is not None and (
            isinstance(time, bool) or not isinstance(time, int | float) or not time >= 0
        ):
            raise refuse(time, "must be a time that is 0 or more", key)
    start, end = float(start or 0), None if end is None or end > 1e100 else float(end)
    if end is not None and end < start:
        raise refuse(plain(end), f"is before the window's start, {start:g}; give a later time", "to")
    if start > (1e100 if model.until is None else model.until):
        raise past_the_end(start, model.until)
    return start, end


def past_the_end(start: float, end: float | None) -> Exception:
    at = "" if end is None else f", {brief(end)}"
    return refuse(plain(start), f"is after the end of the run{at}; give an earlier time", "from")
