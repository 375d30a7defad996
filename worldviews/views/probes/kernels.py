"""The event kernel's future event list, and the three-phase kernel's calendar."""

from dataclasses import dataclass
from heapq import nsmallest
from itertools import islice
from typing import Any

from worldviews.engines.base import NEVER
from worldviews.engines.process import Alarm, Life
from worldviews.rules.records import KINDS
from worldviews.views.probes.base import Pending, Probe


class ListProbe(Probe):
    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        items = self.engine.pending()
        return [Pending(self.time(i.time), i.name, self.subject(i.subject)) for i in items[:most]], len(items)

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
        if self.notes[-1].verb == "ran" and not self._made_a_step(item.name):
            self.notes[-1] = self.notes[-1]._replace(verb="in vain")
        super().ran(item)


class ThreePhaseProbe(ListProbe):
    holds = "calendar"

    def due(self, item: Any, immediate: bool) -> None:
        self.note("bound", item.name, item.subject)


class ActivityProbe(Probe):
    holds = "time cells"

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        """Every cell in its fixed place, empty ones too; if there are more than `most`, the earliest."""
        rows = self.engine.time_cells
        cells = [(time, row, index) for row in rows for index, time in enumerate(row)]
        shown = cells if most is None or len(cells) <= most else nsmallest(most, cells, lambda cell: cell[0])
        return [Pending(self.time(time), row.name, self._cell(row, n)) for time, row, n in shown], len(cells)

    def _cell(self, row: Any, index: int) -> str:
        of_one_owner = row.name in ("arrive", "renege", "shift")
        return str(row.owner) if of_one_owner else f"{row.owner} {index + 1}"


# The processes whose every waking is a step, even if it writes no record, and what they wait for.
_CLOCKWORK = {"source": ("arrive", "next arrival"), "shifts": ("shift", "next shift")}
_JOB_AWAITS = {"finish": "finish on", "admit": "a place at", "start": "a server at"}


@dataclass(eq=False, slots=True)
class _Process:
    """A live generator. It waits for a time, for an alarm or, with `None`, for another process."""

    generator: Any
    name: str
    timer: float | Alarm | None = None

    @property
    def due(self) -> float:
        if self.timer is None:
            return NEVER
        return self.timer.time if isinstance(self.timer, Alarm) else self.timer


class ProcessProbe(Probe):
    holds = "suspended processes"
    from_the_start = True

    def __init__(self, kernel: Any):
        super().__init__(kernel)
        # Apart, so that a long queue of jobs need not be searched for the next timer.
        self._timed: dict[Life, _Process] = {}
        self._untimed: dict[Life, _Process] = {}
        self._running: _Process
        self._hand_overs = 0  # those under way: a step of the rules is over when none is left
        self._opened = False
        self._timed_step: tuple[str, str] | None = None  # that of a source or of shifts, with its subject

    def listed(self, item: Any, immediate: bool) -> None:
        self._hand_overs += immediate

    def due(self, item: Any, immediate: bool) -> None:
        self._hand_overs -= immediate

    def switched(self, life: Any, name: str | None, verb: str) -> None:
        if verb == "started":
            self._running = _Process(life, self._name_of(life))
        elif verb != "ended":
            self._running = (self._timed if life in self._timed else self._untimed).pop(life)
        self.note(verb, life.__name__, self._running.name)
        if self.noting and verb == "resumed" and life.__name__ in _CLOCKWORK:
            self._timed_step = _CLOCKWORK[life.__name__][0], self._running.name

    def suspended(self, life: Life, timer: float | Alarm | None) -> None:
        self._running.timer = timer
        (self._untimed if timer is None else self._timed)[life] = self._running

    def answered(self, answer: Any, woke: bool) -> None:
        if self.noting:
            verb = "answered" if woke else "in vain"
            self.note(verb, answer.__name__.strip("_"), answer.__self__.owner)

    def _name_of(self, generator: Any) -> str:
        """From its arguments, which its frame holds even before it has run."""
        kind, names = generator.__name__, generator.gi_frame.f_locals
        if kind == "job":
            return f"{names['source']} {names['number']}"
        return str(
            names["self"].owner
            if kind == "impatience"
            else names.get("server") or names.get("station") or names["source"]
        )

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        timed, untimed = self._timed.values(), self._untimed.values()
        count = len(timed) + len(untimed)
        most = count if most is None else most
        # A list that is cut still shows both kinds.
        first = nsmallest(most - min(len(untimed), most // 3), timed, lambda process: process.due)
        first += islice(untimed, most - len(first))
        first.sort(key=lambda process: (process.due, process.due == NEVER and process.timer is not None))
        return [self._describe(process) for process in first], count

    def _describe(self, process: _Process) -> Pending:
        kind, timed = process.generator.__name__, process.timer is not None
        inner, parts = process.generator, set()
        names: dict[str, Any] = {}
        while inner is not None:
            names |= inner.gi_frame.f_locals
            parts.add(inner.__name__)
            inner = inner.gi_yieldfrom
        subject = process.name
        if kind in _CLOCKWORK:
            step, wait = _CLOCKWORK[kind]
        elif kind == "impatience":
            step, wait = "renege", "first deadline"
        elif kind == "breakdowns" and isinstance(process.timer, Alarm):
            step, wait = "fail", "a failure"
        elif kind == "breakdowns":
            step, wait = ("repair_end", "end of repair") if timed else ("repair_start", "a repairer")
        else:
            awaited = "admit" if "at_door" in parts else "start"
            step = "finish" if timed else awaited
            subject = str(names["server" if timed else "station"])
            wait = f"{_JOB_AWAITS[step]} {subject}"
            if (
                step == "start"
                and (station := names["station"]).idle
                and station.queue
                and (store := station.lacking())
            ):
                wait = f"units of {store.name} at {subject}"
        return Pending(self.time(process.due), step, subject, f"{kind} {process.name}", wait)

    def _open(self) -> None:
        while self._hand_overs:  # at time 0: let each process run to its first wait
            self.engine.env.step()
        self._opened = True
        super()._open()

    def ran(self, item: Any) -> None:
        if self._hand_overs or not self._opened:
            return
        timed, self._timed_step = self._timed_step, None
        if timed is not None:
            self._after(*timed)
        elif self._made_a_step(""):
            # No part of this kernel knows the steps by name; they show in what the processes write.
            self.system.log.flush()
            first = self._fresh[0]
            kind = KINDS[first.event[0]]
            self._after(kind.step or kind.name, self.system.stations[first.station[0]])
        else:
            self._after("", None)
