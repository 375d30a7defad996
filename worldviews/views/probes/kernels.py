"""The probes of the four kernels, one for each world view.

A probe looks inside a running kernel, so that a table or a page can show its work step by step. The base
class runs the kernel, and each class here adds the two things that differ between world views:

- `pending` returns the first `most` items that the kernel holds for later, and the number of them in all.
- The engine calls hooks as it works: `listed` when it schedules an item, `due` just before the item runs, and
  `ran` just after. The hooks describe that work by `note(verb, step, subject)`. When a routine is over, they
  call `_report`, which tells the probe's *watcher*, the object that builds the table or the page.

A *step* is one indivisible change of the model, such as an arrival or the start of a service. Its *subject*
is the source, station or server that it is about. Engines count in ticks, and `self.time` converts those.
"""

from dataclasses import dataclass
from heapq import nsmallest
from itertools import islice
from typing import Any, NamedTuple

import simpy

from worldviews.engines.base import NEVER
from worldviews.engines.process import Alarm, Life, Signal
from worldviews.rules.records import KINDS
from worldviews.views.probes.base import Pending, Probe


class ListProbe(Probe):
    """The base for the two world views that keep their scheduled events in a list. It notes each change."""

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        items = self.engine.pending()
        shown = [
            Pending(self.time(item.time), item.name, self.subject_text(item.subject)) for item in items[:most]
        ]
        return shown, len(items)

    def timer_may_be_next(self) -> bool:
        # The first entry of the list may belong to a timer that has been cancelled, hence the "may".
        earliest_time, *_ = self.engine._entries[0]
        return bool(earliest_time <= self.engine.now)

    def listed(self, item: Any, immediate: bool) -> None:
        self.note("scheduled", item.name, item.subject, item.time)

    def listed_again(self, item: Any) -> None:
        """Note that the kernel tried to schedule an event that is on the list already."""
        self.note("listed", item.name, item.subject, item.time)

    def cancelled(self, item: Any) -> None:
        self.note("cancelled", item.name, item.subject, item.time)


class EventProbe(ListProbe):
    holds = "future event list"

    def due(self, item: Any, immediate: bool) -> None:
        self.note("ran", item.name, item.subject)

    def ran(self, item: Any) -> None:
        # `due` made the note "ran" just before the event ran. If that is still the last note, the event has
        # scheduled and cancelled nothing.
        left_list_unchanged = self.notes[-1].verb == "ran"
        if left_list_unchanged and not self._made_a_step(item.name):
            self.notes[-1] = self.notes[-1]._replace(verb="in vain")
        super().ran(item)


class ThreePhaseProbe(ListProbe):
    holds = "calendar"

    def due(self, item: Any, immediate: bool) -> None:
        self.note("bound", item.name, item.subject)  # The calendar holds only Bs, the bound events.

    def timer_may_be_next(self) -> bool:
        # Here a patience timer has left the calendar by the time that its job reneges, which is a C.
        return super().timer_may_be_next() or any(self.kernel.out_of_patience.values())


class _Cell(NamedTuple):
    """A time cell, in which the activity scan keeps the time at which one timer runs out."""

    time: float  # in ticks, or `inf` if the cell is empty
    row: Any  # the cells of one kind of step at one place, such as a station's finishes
    position: int  # its index in that row


class ActivityProbe(Probe):
    holds = "time cells"

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        """Return all cells in their fixed order, even empty ones, or only the `most` earliest."""
        cells = []
        for row in self.engine.time_cells:
            cells += [_Cell(time, row, position) for position, time in enumerate(row)]
        count = len(cells)
        if most is not None and count > most:
            cells = nsmallest(most, cells, key=lambda cell: cell.time)
        shown = [
            Pending(self.time(time), row.name, self._cell_name(row, position))
            for time, row, position in cells
        ]
        return shown, count

    def timer_may_be_next(self) -> bool:
        return any(self.engine.now in row for row in self.engine.time_cells)

    def _cell_name(self, row: Any, position: int) -> str:
        """Return the name of the source, station or server that a cell belongs to."""
        if row.name in ("arrive", "renege", "shift"):  # The other rows have a cell for each server.
            return str(row.owner)
        server_number = position + 1
        return f"{row.owner} {server_number}"


# This says in words what a process waits for, by the step that will resume it. `{}` is its subject.
_WAITS_FOR = {
    "arrive": "next arrival",
    "shift": "next shift",
    "renege": "first deadline",
    "fail": "a failure",
    "repair_start": "a repairer",
    "repair_end": "end of repair",
    "finish": "finish on {}",
    "admit": "a place at {}",
    "start": "a server at {}",
}
# These steps may write no record. They are recognised when a process that waited for one is resumed.
_SILENT_STEPS = ("arrive", "shift")


@dataclass(eq=False, slots=True)
class _Process:
    """A live process of the kernel, such as the `kind` "job" with the `name` "parts 2"."""

    simpy_process: Any
    kind: str
    name: str
    # This is the tick that it waits for, or an alarm that others can set and clear, or None while it waits
    # for another process.
    timer: float | Alarm | None = None

    @property
    def due(self) -> float:
        if self.timer is None:
            return NEVER
        return self.timer.time if isinstance(self.timer, Alarm) else self.timer

    @property
    def waits_for(self) -> tuple[str, Any]:
        """The step that will resume it, and the subject of that step."""
        # The kernel puts this label on each SimPy event that a process yields.
        step, subject = self.simpy_process.target.waits_for
        return step, subject


class ProcessProbe(Probe):
    """The probe of the process kernel. The kernel keeps no list of its processes, so the probe keeps one.

    One step takes several SimPy events. The first is a timer running out, or a resource answering a request.
    Then come the *hand-overs*, the events without delay by which processes resume one another. The probe
    counts the hand-overs that are scheduled and have not yet run. When none is left, the step is over.
    """

    holds = "suspended processes"
    needs_hooks_from_start = True

    def __init__(self, kernel: Any):
        super().__init__(kernel)
        kernel.on_activate = self._activated
        # Suspended processes are keyed by their generators, whose type is `Life`. Those with a timer are kept
        # apart, so that `pending` need not search a long queue of jobs for the earliest timers.
        self._timed: dict[Life, _Process] = {}
        self._untimed: dict[Life, _Process] = {}
        self._running: _Process  # It is in neither dict until it is suspended again.
        self._hand_overs = 0
        self._watcher_is_ready = False  # whether the watcher has been told that the window has begun
        # If the step under way is one of `_SILENT_STEPS`, this has its name and its subject.
        self._silent_step: tuple[str, str] | None = None

    def _activated(self, life: Any, process: simpy.Process, name: str) -> None:
        """Begin to follow a process that the kernel has just made. `life` is its generator."""
        self._untimed[life] = _Process(process, life.__name__, name)

    def listed(self, item: Any, immediate: bool) -> None:
        if immediate:  # A hand-over has been scheduled.
            self._hand_overs += 1

    def due(self, item: Any, immediate: bool) -> None:
        if immediate:  # A hand-over is about to run.
            self._hand_overs -= 1

    def switched(self, life: Life, name: str | None, verb: str) -> None:
        """Note that a process is "started", "resumed" or "interrupted", or has "ended"."""
        if verb != "ended":  # A process that ends is in `_running` already.
            self._running = self._timed.pop(life) if life in self._timed else self._untimed.pop(life)
        self.note(verb, self._running.kind, self._running.name)
        if self.in_window and verb == "resumed":
            step, _ = self._running.waits_for
            if step in _SILENT_STEPS:
                self._silent_step = step, self._running.name

    def suspended(self, life: Life, timer: float | Alarm | None) -> None:
        self._running.timer = timer
        if timer is None:
            self._untimed[life] = self._running
        else:
            self._timed[life] = self._running

    def answered(self, answer: Any, woke: bool) -> None:
        """Note that a resource has run its method `answer`, such as `grant_server`, to wake a process."""
        if self.in_window:
            resource = answer.__self__
            action = answer.__name__.strip("_")
            self.note("answered" if woke else "in vain", action, resource.owner)

    def ran(self, item: Any) -> None:
        """After each SimPy event, report the step if it is over and the window has begun."""
        if self._hand_overs or not self._watcher_is_ready:
            return
        if self._silent_step is not None:
            step, subject = self._silent_step
            self._silent_step = None
            self._report(step, subject)
        elif self._has_written():
            self._report(*self._step_of_first_record())
        else:
            self._report("", None)  # The watcher is told that the kernel ran but made no step.

    def _step_of_first_record(self) -> tuple[str, Any]:
        """Return the name and the station of the step under way.

        Other kernels name each routine after its step, but a process makes steps of many kinds. So the step
        is identified by the first record that it has written.
        """
        self._flush_records()
        records = self._unreported[0]
        kind = KINDS[records.event[0]]
        step_name = kind.step or kind.name  # `kind.step` is set only where the two names differ.
        return step_name, self.system.stations[records.station[0]]

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        count = len(self._timed) + len(self._untimed)
        if most is None:
            most = count
        # If not all can be shown, up to a third of the lines are kept for the processes without a timer.
        kept_for_untimed = min(len(self._untimed), most // 3)
        shown = nsmallest(most - kept_for_untimed, self._timed.values(), key=lambda process: process.due)
        shown += islice(self._untimed.values(), most - len(shown))
        shown.sort(key=_listing_order)
        return [self._describe(process) for process in shown], count

    def timer_may_be_next(self) -> bool:
        # Looking at every process would be slow, so look only at SimPy's next event. If that belongs to a
        # `Signal`, it is a resource's answer to a request, and no timer.
        _, _, _, next_event = self.engine.env._queue[0]
        receivers = [getattr(callback, "__self__", None) for callback in next_event.callbacks]
        return not any(isinstance(receiver, Signal) for receiver in receivers)

    def _describe(self, process: _Process) -> Pending:
        step, subject = process.waits_for
        words = _WAITS_FOR[step].format(subject)
        if step == "start" and subject.idle and subject.queue:
            # Jobs wait although a server is idle, so a pool or a stock may lack the units that they need.
            store = subject.lacking_store()
            if store is not None:
                words = f"units of {store.name} at {subject}"
        return Pending(self.time(process.due), step, str(subject), f"{process.kind} {process.name}", words)

    def _open_window(self) -> None:
        # At time 0 the processes have not started. Run each to its first wait, so that it can be listed.
        while self._hand_overs:
            self.engine.env.step()
        self._watcher_is_ready = True
        super()._open_window()


def _listing_order(process: _Process) -> tuple[float, bool]:
    """Sort timed processes by time. Then come those without a timer, and last those whose alarm is off."""
    alarm_is_off = process.timer is not None and process.due == NEVER
    return process.due, alarm_is_off
