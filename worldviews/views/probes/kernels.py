"""The probes of the four kernels: what each has pending, and how its work falls into steps."""

from dataclasses import dataclass
from heapq import nsmallest
from itertools import islice
from typing import Any, NamedTuple

import simpy

from worldviews.engines.base import NEVER
from worldviews.engines.process import Alarm, Life
from worldviews.rules.records import KINDS
from worldviews.views.probes.base import Pending, Probe


class ListProbe(Probe):
    """Notes each change to a future event list or a calendar."""

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        items = self.engine.pending()
        shown = [
            Pending(self.time(item.time), item.name, self.subject(item.subject)) for item in items[:most]
        ]
        return shown, len(items)

    def listed(self, item: Any, immediate: bool) -> None:
        self.note("scheduled", item.name, item.subject, item.time)

    def listed_again(self, item: Any) -> None:
        self.note("listed", item.name, item.subject, item.time)

    def cancelled(self, item: Any) -> None:
        self.note("cancelled", item.name, item.subject, item.time)


class EventProbe(ListProbe):
    holds = "future event list"

    def due(self, item: Any, immediate: bool) -> None:
        self.note("ran", item.name, item.subject)

    def ran(self, item: Any) -> None:
        # An event that has neither made a step nor scheduled anything has run in vain.
        if self.notes[-1].verb == "ran" and not self._made_a_step(item.name):
            self.notes[-1] = self.notes[-1]._replace(verb="in vain")
        super().ran(item)


class ThreePhaseProbe(ListProbe):
    holds = "calendar"

    def due(self, item: Any, immediate: bool) -> None:
        self.note("bound", item.name, item.subject)


class _Cell(NamedTuple):
    time: float
    row: Any
    position: int


class ActivityProbe(Probe):
    holds = "time cells"

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        """Every cell in its fixed place, empty ones too; if there are more than `most`, the earliest."""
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

    def _cell_name(self, row: Any, position: int) -> str:
        """The source, station or server that a cell belongs to."""
        if row.name in ("arrive", "renege", "shift"):
            return str(row.owner)
        return f"{row.owner} {position + 1}"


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
# These steps may write no record, so they show only in the waking of their process.
_SILENT_STEPS = ("arrive", "shift")


@dataclass(eq=False, slots=True)
class _Process:
    """A live process of the kernel, such as the `kind` "job" with the `name` "parts 2"."""

    process: Any
    kind: str
    name: str
    timer: float | Alarm | None = None  # None while it waits for another process

    @property
    def due(self) -> float:
        if self.timer is None:
            return NEVER
        return self.timer.time if isinstance(self.timer, Alarm) else self.timer

    @property
    def waits_for(self) -> tuple[str, Any]:
        """The step that will resume it, and the subject of that step."""
        step, subject = self.process.target.waits_for
        return step, subject


class ProcessProbe(Probe):
    """Follows every process, since the kernel keeps no list of them.

    One step of the rules takes several of SimPy's: a timer or a signal, and then the hand-overs by which
    processes resume one another. The step is over when no hand-over is left.
    """

    holds = "suspended processes"
    from_the_start = True

    def __init__(self, kernel: Any):
        super().__init__(kernel)
        kernel.on_activate = self._activated
        # The two kinds are kept apart, so that a long queue of jobs need not be searched for the next timer.
        self._timed: dict[Life, _Process] = {}
        self._untimed: dict[Life, _Process] = {}
        self._running: _Process
        self._hand_overs = 0
        self._opened = False
        self._silent_step: tuple[str, str] | None = None  # the one under way, with its subject

    def _activated(self, life: Any, process: simpy.Process, name: str) -> None:
        self._untimed[life] = _Process(process, life.__name__, name)

    def listed(self, item: Any, immediate: bool) -> None:
        if immediate:
            self._hand_overs += 1

    def due(self, item: Any, immediate: bool) -> None:
        if immediate:
            self._hand_overs -= 1

    def switched(self, life: Life, name: str | None, verb: str) -> None:
        if verb != "ended":  # A process that ends is the one that is running.
            self._running = self._timed.pop(life) if life in self._timed else self._untimed.pop(life)
        self.note(verb, self._running.kind, self._running.name)
        if self.noting and verb == "resumed":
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
        if self.noting:
            resource = answer.__self__
            self.note("answered" if woke else "in vain", answer.__name__.strip("_"), resource.owner)

    def ran(self, item: Any) -> None:
        if self._hand_overs or not self._opened:
            return
        if self._silent_step is not None:
            step, subject = self._silent_step
            self._silent_step = None
            self._report(step, subject)
        elif self._has_written():
            # This kernel has no routine named after each step, so the step's first record supplies the name.
            self.system.log.flush()
            records = self._unreported[0]
            kind = KINDS[records.event[0]]
            self._report(kind.step or kind.name, self.system.stations[records.station[0]])
        else:
            self._report("", None)

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        count = len(self._timed) + len(self._untimed)
        if most is None:
            most = count
        # A list that is cut keeps up to a third of its lines for the processes without a timer.
        kept_for_untimed = min(len(self._untimed), most // 3)
        shown = nsmallest(most - kept_for_untimed, self._timed.values(), key=lambda process: process.due)
        shown += islice(self._untimed.values(), most - len(shown))
        shown.sort(key=_listing_order)
        return [self._describe(process) for process in shown], count

    def _describe(self, process: _Process) -> Pending:
        step, subject = process.waits_for
        words = _WAITS_FOR[step].format(subject)
        if step == "start" and subject.idle and subject.queue:  # A server is free, so units may be lacking.
            store = subject.lacking_store()
            if store is not None:
                words = f"units of {store.name} at {subject}"
        return Pending(self.time(process.due), step, str(subject), f"{process.kind} {process.name}", words)

    def _open(self) -> None:
        while self._hand_overs:  # At time 0, each process must first run to its first wait.
            self.engine.env.step()
        self._opened = True
        super()._open()


def _listing_order(process: _Process) -> tuple[float, bool]:
    """Processes are listed by their times. Those that wait on an alarm that is not set come last."""
    alarm_is_off = process.timer is not None and process.due == NEVER
    return process.due, alarm_is_off
