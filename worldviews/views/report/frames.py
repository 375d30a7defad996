"""Films one kernel through its probe: a frame for each step, with the kernel's insides just after it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from worldviews.errors import ModelError
from worldviews.kernels.books import Server, Station
from worldviews.model import Model
from worldviews.runner import Runnable
from worldviews.stats.display import describe
from worldviews.support.tables import figure
from worldviews.trace.records import Names
from worldviews.views.probes import probe_of
from worldviews.views.probes.base import Enough, Note, Pending, Step, Watcher
from worldviews.views.probes.handwritten import ProgramProbe
from worldviews.views.report.columns import (
    MOST_LISTED,
    Line,
    clipped,
    closing_lines,
    pending_lines,
    work_lines,
)

Key = tuple[float, int]  # a time, and the number of a step within its instant; 0 is before the first

SERVERS_SHOWN = 6
JOBS_SHOWN = 6
_RECORDS_SHOWN = 3
# Reading a kernel's lists costs their length, so a film of very long ones is shorter.
_MOST_ITEMS_READ = 3_000_000
_MOST_STATIONS_READ = 40_000


@dataclass
class Frame:
    key: Key
    phases: str
    written: range
    """The indices of the step's records."""
    records: list[Line]
    work: list[Line]
    pending: list[Line]
    network: tuple[Any, ...]
    touched: list[int]
    closing: list[Line] = field(default_factory=list)


class Film(Watcher):
    """The frames of at most `most` steps, from the one that passes `skip` records.

    It is `cut` if the window goes on after them. The record numbered `marked` is always shown.
    """

    def __init__(
        self, model: Runnable, kernel: str, native: bool, most: int, skip: int = 0, marked: int = -1
    ):
        self.frames: list[Frame] = []
        self.cut = self.skipped = False
        self.probe = probe_of(kernel, native=native, model=model)
        self._model, self._names = model, Names.of(model)
        if isinstance(model, Model):
            self._kernel, self._most = kernel, min(most, max(_MOST_STATIONS_READ // len(model.stations), 40))
        else:
            self._kernel, self._most = model.programs[kernel].view, most
        self._skip, self._marked = skip, marked
        self._key: Key = (0.0, 0)
        self._pending: list[Pending] | None = None
        self._items_read = 0
        self._silent: tuple[Key, list[Note]] | None = (
            None  # before a program's last step, if it wrote nothing
        )

    def shoot(self, start: float, end: float | None, *, known_to_fail: bool) -> "Film":
        """If the verdict reports that this kernel fails, its frames end there. Any other error is raised."""
        self._key = (start, 0)
        try:
            self.probe.watch(self._model, self, start, end)
        except ModelError:
            if not known_to_fail:
                raise
        return self

    def opened(self) -> None:
        notes = self.probe.notes
        self._add("", range(0), [], work_lines(self._kernel, notes, None), notes, [])
        notes.clear()

    def moved(self, step: Step | None) -> None:
        if step is None:
            return
        if self._silent is not None and step.time == self._key[0] and len(self.frames) > 1:
            # One view of a program may take two steps to the record that another writes in one.
            self.frames.pop()
            self._key, self.probe.notes[:0] = self._silent
        time, ordinal = self._key
        moved_on = step.time > time or (ordinal == 0 and time > 0)
        notes = self._close_instant() if step.time > time else self.probe.notes
        if len(self.frames) > self._most or (self._items_read > _MOST_ITEMS_READ and len(self.frames) > 40):
            self.cut = True
            raise Enough
        silent = isinstance(self.probe, ProgramProbe) and not len(step.records) and step.first >= self._skip
        self._silent = (self._key, list(notes)) if silent else None
        self._key = (step.time, 1 if step.time > time else ordinal + 1)
        written = range(step.first, step.first + len(step.records))
        if written.stop < self._skip:
            self.skipped = True
        else:
            verbs = {note.verb for note in notes}
            passed = {"A": moved_on, "B": "bound" in verbs, "C": "held" in verbs}
            phases = "".join(phase for phase in passed if passed[phase])
            work = work_lines(self._kernel, notes, step.time if moved_on else None)
            touched = sorted(set(step.records.station.tolist()))[:8]
            self._add(phases, written, list(self._records(step)), work, notes, touched)
        self.probe.notes.clear()

    def closed(self) -> None:
        self._close_instant()

    def _close_instant(self) -> list[Note]:
        """Give the last frame the notes of its own instant, and return the later ones."""
        time, notes = self._key[0], self.probe.notes
        if self.frames and self.frames[-1].key == self._key and not self.frames[-1].closing:
            self.frames[-1].closing = closing_lines(self._kernel, [n for n in notes if n.time <= time])
        return [note for note in notes if note.time > time]

    def _records(self, step: Step) -> Iterator[Line]:
        count, marked = len(step.records), self._marked - step.first
        if not count:
            why = "to a door" if step.name == "arrive" else "no change"
            tail = f"{why}: no record" if isinstance(self._model, Model) else "no record"
            yield Line("", "–", clipped(f"{step.name} {step.subject}"), tail)
        shown = list(range(count if count <= _RECORDS_SHOWN else _RECORDS_SHOWN - 1))
        if len(shown) <= marked < count:
            shown[-1] = marked
        for at in shown:
            record = next(step.records[at : at + 1].named(self._names))
            yield Line(
                "differs" if at == marked else "", f"{step.first + at + 1:,}", clipped(describe(record))
            )
        if count > len(shown):
            yield Line("faint", "⋮", f"{count - len(shown):,} more records")

    def _add(
        self,
        phases: str,
        written: range,
        records: list[Line],
        work: list[Line],
        notes: list[Note],
        touched: list[int],
    ) -> None:
        system = self.probe.system
        pending, count = self.probe.pending(MOST_LISTED)
        lines = pending_lines(pending, count, self._pending, notes, self._kernel)
        self._pending = pending
        self._items_read += count
        network: tuple[Any, ...]
        if isinstance(self.probe, ProgramProbe):
            network = tuple((clipped(name), figure(value)) for name, value in self.probe.state().items())
        else:
            self._items_read += sum(s.present + len(s.servers) for s in system.stations)
            free = (*(crew.free for crew in system.crews), *(store.level for store in system.stores))
            network = (system.exited, free, *map(_station, system.stations))
        self.frames.append(Frame(self._key, phases, written, records, work, lines, network, touched))


def _state(server: Server) -> str:
    if not server.up or server.blocked:
        return "blocked" if server.up else "down"
    if server.on_duty:
        return "serving" if server.job else "idle"
    return "serving overtime" if server.job else "off"


def _station(station: Station) -> tuple[Any, ...]:
    """From the kernel's books: the queue's length and head, the door, the servers and their counts."""
    waiting = station.queue.jobs()
    servers = station.servers[:-1] if station.unlimited and len(station.servers) > 1 else station.servers
    states = [_state(server).removesuffix(" overtime") for server in servers]
    return (
        len(waiting),
        tuple(job.number for job in waiting[:JOBS_SHOWN]),
        station.at_door,
        tuple((_state(s), s.job.number if s.job else 0) for s in servers[:SERVERS_SHOWN]),
        tuple(states.count(state) for state in ("serving", "blocked", "down", "off")),
    )
