"""Records one kernel through its probe: a frame for each step, with the kernel's insides just after it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from worldviews.errors import ModelError
from worldviews.kernels.books import Server, Station
from worldviews.model import Model
from worldviews.runner import Runnable
from worldviews.stats.display import describe
from worldviews.support.tables import format_value
from worldviews.trace.records import Names
from worldviews.views.probes import probe_of
from worldviews.views.probes.base import Enough, Note, Pending, Step, Watcher
from worldviews.views.probes.handwritten import ProgramProbe
from worldviews.views.report.columns import (
    MOST_LISTED,
    Line,
    clipped,
    closing_lines,
    more_line,
    pending_lines,
    work_lines,
)

_SERVERS_SHOWN = 6
_JOBS_SHOWN = 6
_RECORDS_SHOWN = 3
_MOST_TOUCHED = 8
# Reading a kernel's lists costs their length, so a recording stops early if they are very long.
_MOST_ITEMS_READ = 3_000_000
_MOST_STATIONS_READ = 40_000
_FEWEST_STEPS = 40  # Neither of those limits stops it before this many steps.


class Moment(NamedTuple):
    """A place on the clock that the kernels share."""

    time: float
    step: int  # its number within the instant; 0 is before the first


@dataclass
class Frame:
    """What a column of the stepper shows at one moment."""

    moment: Moment
    work: list[Line]
    pending: list[Line]
    state: tuple[Any, ...]
    """The values that the page shows above the columns; see `Recording._state`."""
    phases: str = ""
    """The letters of the three-phase approach's phases that the step went through."""
    written: range = range(0)
    """The indices of the step's records."""
    records: list[Line] = field(default_factory=list)
    touched: list[int] = field(default_factory=list)
    """The indices of the stations that those records name."""
    closing: list[Line] = field(default_factory=list)
    """The work after the step, if it is the last of its instant."""


class Recording(Watcher):
    """The `frames` of at most `most_steps` steps of one kernel or program.

    It has `skipped` the steps that end before the record at index `first_record`, if there are any. It is
    `cut` if the window goes on after its last frame. The record at index `marked_record` is always shown.
    """

    def __init__(
        self,
        model: Runnable,
        kernel: str,
        native: bool,
        most_steps: int,
        first_record: int,
        marked_record: int | None,
    ):
        self.frames: list[Frame] = []
        self.cut = False
        self.skipped = False
        self._probe = probe_of(kernel, native=native, model=model)
        self._model = model
        self._names = Names.of(model)
        if isinstance(model, Model):
            self._view = kernel
            affordable_steps = _MOST_STATIONS_READ // len(model.stations)  # Each frame reads every station.
            most_steps = min(most_steps, max(affordable_steps, _FEWEST_STEPS))
        else:
            self._view = model.programs[kernel].view
        self._most_steps = most_steps
        self._first_record = first_record
        self._marked_record = marked_record
        self._moment = Moment(0.0, 0)
        self._pending: list[Pending] | None = None  # as of the last frame
        self._items_read = 0
        # If a program's last step wrote no record: the moment before that step, and the step's notes.
        self._silent_step: tuple[Moment, list[Note]] | None = None

    def run(self, start: float, end: float | None, *, known_to_fail: bool) -> None:
        """Record from `start` to `end`. If the kernel is `known_to_fail`, its error only ends the frames."""
        self._moment = Moment(start, 0)
        try:
            self._probe.watch(self._model, self, start, end)
        except ModelError:
            if not known_to_fail:
                raise

    def opened(self) -> None:
        self.frames.append(self._frame(self._probe.notes, moved_to=None))
        self._probe.notes.clear()

    def moved(self, step: Step | None) -> None:
        if step is None:
            return
        self._take_back_silent_step(step)
        before = self._moment
        new_instant = step.time > before.time
        notes = self._close_instant() if new_instant else self._probe.notes
        if self._is_full():
            self.cut = True
            raise Enough

        self._silent_step = None
        is_silent = isinstance(self._probe, ProgramProbe) and len(step.records) == 0
        if is_silent and step.first >= self._first_record:
            self._silent_step = (before, list(notes))
        self._moment = Moment(step.time, 1 if new_instant else before.step + 1)
        if step.first + len(step.records) < self._first_record:
            self.skipped = True
        else:
            # A window that opens after time 0 opens before the kernel has moved its clock there.
            clock_moved = new_instant or (before.step == 0 and before.time > 0)
            self.frames.append(self._frame_of_step(step, notes, clock_moved))
        self._probe.notes.clear()

    def closed(self) -> None:
        self._close_instant()

    def _take_back_silent_step(self, step: Step) -> None:
        """Make a program's step that wrote nothing part of the next step of its instant.

        One view of a program may take two steps to the record that another writes in one, and the stepper
        should show that record in one row.
        """
        if self._silent_step is not None and step.time == self._moment.time and len(self.frames) > 1:
            self.frames.pop()
            self._moment, earlier_notes = self._silent_step
            self._probe.notes[:] = earlier_notes + self._probe.notes

    def _is_full(self) -> bool:
        if len(self.frames) > self._most_steps:
            return True
        return self._items_read > _MOST_ITEMS_READ and len(self.frames) > _FEWEST_STEPS

    def _close_instant(self) -> list[Note]:
        """Give the last frame the notes of its own instant, and return the later ones."""
        time = self._moment.time
        notes = self._probe.notes
        if self.frames:
            last = self.frames[-1]
            if last.moment == self._moment and not last.closing:
                last.closing = closing_lines(self._view, [note for note in notes if note.time <= time])
        return [note for note in notes if note.time > time]

    def _frame(self, notes: list[Note], moved_to: float | None) -> Frame:
        """The kernel's insides as they stand, after the work that `notes` tell of."""
        pending, count = self._probe.pending(MOST_LISTED)
        lines = pending_lines(self._view, pending, count, self._pending, notes)
        self._pending = pending
        self._items_read += count
        return Frame(self._moment, work_lines(self._view, notes, moved_to), lines, self._state())

    def _frame_of_step(self, step: Step, notes: list[Note], clock_moved: bool) -> Frame:
        frame = self._frame(notes, moved_to=step.time if clock_moved else None)
        verbs = {note.verb for note in notes}
        went_through = {"A": clock_moved, "B": "bound" in verbs, "C": "held" in verbs}
        frame.phases = "".join(phase for phase, passed in went_through.items() if passed)
        frame.written = range(step.first, step.first + len(step.records))
        frame.records = self._record_lines(step, frame.written)
        frame.touched = sorted(set(step.records.station.tolist()))[:_MOST_TOUCHED]
        return frame

    def _record_lines(self, step: Step, written: range) -> list[Line]:
        if not written:
            return [Line("", "–", clipped(f"{step.name} {step.subject}"), self._why_no_record(step))]
        shown = list(written)
        if len(written) > _RECORDS_SHOWN:
            shown = shown[: _RECORDS_SHOWN - 1]  # the last line counts the rest
        marked = self._marked_record
        if marked is not None and marked in written and marked not in shown:
            shown[-1] = marked
        lines = []
        for index in shown:
            offset = index - step.first
            record = next(step.records[offset : offset + 1].named(self._names))
            look = "differs" if index == marked else ""
            lines.append(Line(look, f"{index + 1:,}", clipped(describe(record))))
        if len(written) > len(shown):
            lines.append(more_line(len(written) - len(shown), "records"))
        return lines

    def _why_no_record(self, step: Step) -> str:
        if not isinstance(self._model, Model):
            return "no record"
        return "to a door: no record" if step.name == "arrive" else "no change: no record"

    def _state(self) -> tuple[Any, ...]:
        """What the script shows above the columns.

        For a program, that is the name and the value of each statistic. For a model file, it is the number
        of exits, the free members of the crews followed by the levels of the stores, and then each station.
        """
        if isinstance(self._probe, ProgramProbe):
            return tuple((clipped(name), format_value(value)) for name, value in self._probe.state().items())
        system = self._probe.system
        self._items_read += sum(station.present + len(station.servers) for station in system.stations)
        amounts = [crew.free for crew in system.crews] + [store.level for store in system.stores]
        return (system.exited, tuple(amounts), *map(_station_state, system.stations))


class _StationState(NamedTuple):
    """A station as the kernel's books have it. `network.js` reads these fields in this order."""

    waiting: int
    first_waiting: tuple[int, ...]  # the numbers of the jobs at the head of the queue
    at_door: int
    first_servers: tuple[tuple[str, int], ...]  # the look of each, and the number of its job or 0
    serving: int
    blocked: int
    down: int
    off: int


def _station_state(station: Station) -> _StationState:
    waiting = station.queue.jobs()
    servers = station.servers
    if station.unlimited and len(servers) > 1:  # the books keep one spare server that was never used
        servers = servers[:-1]
    states = [_server_state(server) for server in servers]
    first_servers = []
    for server, state in zip(servers[:_SERVERS_SHOWN], states, strict=False):
        look = "serving overtime" if state == "serving" and not server.on_duty else state
        first_servers.append((look, server.job.number if server.job else 0))
    return _StationState(
        waiting=len(waiting),
        first_waiting=tuple(job.number for job in waiting[:_JOBS_SHOWN]),
        at_door=station.at_door,
        first_servers=tuple(first_servers),
        serving=states.count("serving"),
        blocked=states.count("blocked"),
        down=states.count("down"),
        off=states.count("off"),
    )


def _server_state(server: Server) -> str:
    if not server.up:
        return "down"
    if server.blocked:
        return "blocked"
    if server.job:
        return "serving"
    return "idle" if server.on_duty else "off"
