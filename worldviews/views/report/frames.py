"""Records one kernel for the report's stepper, which shows the kernels side by side, a step at a time.

A *step* is one indivisible change, such as an arrival, and an *instant* is all the steps at one time. A
`Recording` makes a `Frame` for each step, with everything that the kernel's column shows just after it.

The kernel is run by a *probe*, which calls the recording's `opened` at the start of the time to be shown,
`moved` after each routine of the kernel, and `closed` at the end. Meanwhile the probe collects `notes` of the
kernel's work, such as the events that it schedules. The recording turns the notes since the previous step
into lines of the frame, and then clears them.

A *program*, which is a model written in Python, is recorded in the same way as a kernel.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from worldviews.errors import ModelError
from worldviews.kernels.books import Server, Station
from worldviews.model import Model
from worldviews.runner import Runnable
from worldviews.stats.display import describe
from worldviews.support.tables import format_value
from worldviews.trace.records import Names
from worldviews.views.diagrams.words import shortened
from worldviews.views.probes import probe_of
from worldviews.views.probes.base import Enough, Note, Pending, Step, Watcher
from worldviews.views.probes.handwritten import ProgramProbe
from worldviews.views.report.columns import (
    MOST_LISTED,
    Line,
    closing_lines,
    more_line,
    pending_lines,
    work_lines,
)

# A frame has at most this many servers and waiting jobs of a station, records, and highlighted stations.
_SERVERS_SHOWN = 6
_JOBS_SHOWN = 6
_RECORDS_SHOWN = 3
_STATIONS_HIGHLIGHTED = 8
# Each frame reads the whole state, which is slow in a large model. So a recording stops early when the reads
# of all its frames reach either of the next two limits, though never before `_FEWEST_STEPS`.
_MOST_ITEMS_READ = 3_000_000  # an item is a job, a server, or a pending event or timer
_MOST_STATIONS_READ = 40_000
_FEWEST_STEPS = 40


class Moment(NamedTuple):
    """A position in the stepper. Frames of different kernels with the same moment are shown together."""

    time: float
    step: int  # 1 for the first step of an instant, and so on; 0 for the state before any step


@dataclass
class Frame:
    """What a column of the stepper shows at one moment."""

    moment: Moment
    work: list[Line]
    """What the kernel did to make the step."""
    pending: list[Line]
    """What it holds for later, such as its future event list."""
    state: tuple[Any, ...]
    """The queues and servers, or a program's statistics, which the page shows above the columns."""
    phases: str = ""
    """Which of the phases A, B and C the step went through. Only the three-phase column shows them."""
    written: range = range(0)
    """The indices of the step's records, among all the records of the run."""
    records: list[Line] = field(default_factory=list)
    touched: list[int] = field(default_factory=list)
    """The indices of the stations that those records name."""
    closing: list[Line] = field(default_factory=list)
    """The work after the step, if it is the last of its instant."""


class Recording(Watcher):
    """The frames of at most `most_steps` steps of the kernel or program that `kernel` names.

    With `native`, simultaneous steps go in the textbook order of the kernel's world view.

    Steps get no frame until the run has written `first_record` records, so that an excerpt can begin in the
    middle of a long instant. `marked_record` is the index of the first record at which the kernels differ, if
    any. That record is highlighted, and is shown even if its step has too many records to list.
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
        """Whether a limit stopped the recording early."""
        self.skipped = False
        """Whether any step was left out because of `first_record`."""
        self._probe = probe_of(kernel, native=native, model=model)
        self._model = model
        self._names = Names.of(model)
        # `_view` is the world view, such as "three-phase", which decides the wording of the lines.
        if isinstance(model, Model):
            self._view = kernel
            affordable_steps = _MOST_STATIONS_READ // len(model.stations)  # Each frame reads every station.
            most_steps = min(most_steps, max(affordable_steps, _FEWEST_STEPS))
        else:
            self._view = model.programs[kernel].view
        self._most_steps = most_steps
        self._first_record = first_record
        self._marked_record = marked_record
        self._moment = Moment(0.0, 0)  # that of the latest step
        self._pending: list[Pending] | None = None  # those of the latest frame, to tell which are new
        self._items_read = 0
        # If the latest frame is of a program's step that wrote no record, this has what is needed to undo the
        # frame: the moment before it, and its notes.
        self._recordless_step: tuple[Moment, list[Note]] | None = None

    def run(self, start: float, end: float | None, *, known_to_fail: bool) -> None:
        """Record from time `start` to `end`, or to the end of the run if that is None.

        `known_to_fail` says that the comparison of the kernels has already met this kernel's error. The error
        is then ignored, and the frames up to the failure are kept.
        """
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
        """Add a frame for `step`. If the routine made no step, keep its notes for the next frame."""
        if step is None:
            return
        self._merge_recordless_step_into(step)
        before = self._moment
        is_new_instant = step.time > before.time
        notes = self._probe.notes
        if is_new_instant:  # The notes from the previous instant belong to the previous frame.
            self._close_instant()
            notes = [note for note in notes if note.time > before.time]
        if self._is_full():
            self.cut = True
            raise Enough  # The probe catches this, and ends the run.

        self._moment = Moment(step.time, 1 if is_new_instant else before.step + 1)
        self._recordless_step = None
        records_so_far = step.first + len(step.records)
        if records_so_far < self._first_record:
            self.skipped = True
        else:
            # If the recording starts after time 0, the kernel's clock is still short of that time when the
            # first frame is made. So the first step moves the clock, even if it is at the starting time.
            is_first_after_late_start = before.step == 0 and before.time > 0
            clock_moved = is_new_instant or is_first_after_late_start
            self.frames.append(self._frame_of_step(step, notes, clock_moved))
            if isinstance(self._probe, ProgramProbe) and len(step.records) == 0:
                self._recordless_step = (before, list(notes))
        self._probe.notes.clear()

    def closed(self) -> None:
        self._close_instant()

    def _merge_recordless_step_into(self, step: Step) -> None:
        """If a program's previous step wrote no record and `step` is in the same instant, make them one.

        One program may take two steps to write a record that another writes in one, and the stepper should
        show that record at the same moment in both. So the previous frame is removed, and its notes are put
        back, to become part of the frame of `step`.
        """
        if self._recordless_step is None or step.time != self._moment.time:
            return
        if len(self.frames) > 1:  # The first frame is the opening state, which must stay.
            self.frames.pop()
            self._moment, earlier_notes = self._recordless_step
            self._probe.notes[:] = earlier_notes + self._probe.notes

    def _is_full(self) -> bool:
        if len(self.frames) > self._most_steps:  # One frame is the opening state, and not a step.
            return True
        return self._items_read > _MOST_ITEMS_READ and len(self.frames) > _FEWEST_STEPS

    def _close_instant(self) -> None:
        """Add to the latest frame the work that the kernel did after that step, before its clock moved on."""
        if not self.frames:
            return
        latest = self.frames[-1]
        is_of_latest_step = latest.moment == self._moment  # It is not, if that step was skipped.
        if is_of_latest_step and not latest.closing:
            notes = [note for note in self._probe.notes if note.time <= self._moment.time]
            latest.closing = closing_lines(self._view, notes)

    def _frame(self, notes: list[Note], moved_to: float | None) -> Frame:
        """Return a frame of the kernel as it stands. `moved_to` is the new time, if the clock has moved."""
        pending, count = self._probe.pending(MOST_LISTED)
        lines = pending_lines(self._view, pending, count, self._pending, notes)
        self._pending = pending
        self._items_read += count
        return Frame(self._moment, work_lines(self._view, notes, moved_to), lines, self._state())

    def _frame_of_step(self, step: Step, notes: list[Note], clock_moved: bool) -> Frame:
        frame = self._frame(notes, moved_to=step.time if clock_moved else None)
        verbs = {note.verb for note in notes}
        # In the three-phase view, A moves the clock, B runs a timed (bound) event, and C runs an activity
        # whose condition held.
        went_through = {"A": clock_moved, "B": "bound" in verbs, "C": "held" in verbs}
        frame.phases = "".join(phase for phase, passed in went_through.items() if passed)
        frame.written = range(step.first, step.first + len(step.records))
        frame.records = self._record_lines(step, frame.written)
        frame.touched = sorted(set(step.records.station.tolist()))[:_STATIONS_HIGHLIGHTED]
        return frame

    def _record_lines(self, step: Step, written: range) -> list[Line]:
        """Return a line for each of the step's first few records, numbered from 1 through the run."""
        if not written:
            return [Line("", "–", shortened(f"{step.name} {step.subject}"), self._why_no_record(step))]
        shown = list(written)
        if len(written) > _RECORDS_SHOWN:
            shown = shown[: _RECORDS_SHOWN - 1]  # the last line counts the rest
        marked = self._marked_record
        if marked is not None and marked in written and marked not in shown:
            shown[-1] = marked  # The record that differs must be seen, so it takes the last place.
        lines = []
        for index in shown:
            offset = index - step.first
            record = next(step.records[offset : offset + 1].named(self._names))
            look = "differs" if index == marked else ""
            lines.append(Line(look, f"{index + 1:,}", shortened(describe(record))))
        if len(written) > len(shown):
            lines.append(more_line(len(written) - len(shown), "records"))
        return lines

    def _why_no_record(self, step: Step) -> str:
        if not isinstance(self._model, Model):
            return "no record"
        # An arriving job that finds its station full waits at the door, and has no record until it is let in
        # or lost. The only other step without a record is a shift that changes no server.
        return "to a door: no record" if step.name == "arrive" else "no change: no record"

    def _state(self) -> tuple[Any, ...]:
        """Return what the page shows above the columns.

        For a program, that is a `(name, value)` pair for each statistic. For a model file, it is `(exited,
        amounts, station, station, ...)`. `exited` counts the jobs that have left, and `amounts` has the free
        members of each crew, followed by the units in each pool and stock.
        """
        if isinstance(self._probe, ProgramProbe):
            return tuple(
                (shortened(name), format_value(value)) for name, value in self._probe.state().items()
            )
        system = self._probe.system
        self._items_read += sum(station.present + len(station.servers) for station in system.stations)
        amounts = [crew.free for crew in system.crews] + [store.level for store in system.stores]
        return (system.exited, tuple(amounts), *map(_station_state, system.stations))


class _StationState(NamedTuple):
    """What the page shows of a station. `network.js` reads these fields in this order."""

    waiting: int
    first_waiting: tuple[int, ...]  # the numbers of the jobs at the head of the queue
    at_door: int  # jobs that are outside because the station is full
    first_servers: tuple[tuple[str, int], ...]  # each server's CSS class, and its job's number or 0
    # These count the servers in each state. A `down` server has failed, and an `off` server is off duty.
    serving: int
    blocked: int
    down: int
    off: int


def _station_state(station: Station) -> _StationState:
    waiting = station.queue.jobs()
    servers = station.servers
    # A station with unlimited servers makes them as it needs them, and always has an unused one at the end.
    if station.unlimited and len(servers) > 1:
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
