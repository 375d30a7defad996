"""The textbook table of a simulation by hand: a row for each timed step, with what the kernel has pending."""

import csv
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

from worldviews.errors import refuse, suggest
from worldviews.model import Model
from worldviews.programs import AnyModel, Programs
from worldviews.rules.steps import TIMED_STEPS
from worldviews.runner import Runnable, opened, runnable
from worldviews.support.files import StrPath, as_cell, whole_file
from worldviews.support.tables import Block, Displayed, Grid, exact
from worldviews.trace.records import Names, Records
from worldviews.views.by_hand.rows import (
    MOST_PENDING,
    PROGRAM_KEY,
    ProgramClerk,
    ProgramRow,
    Sums,
    pending_dicts,
    pending_texts,
)
from worldviews.views.probes import probe_of
from worldviews.views.probes.base import (
    Enough,
    Pending,
    Probe,
    Step,
    Watcher,
    brief,
    checked_window,
    past_the_end,
)

_MOST_ITEMS_READ = 100_000
_FROM_TIMERS = (*TIMED_STEPS, "renege")  # a renege ranks among the conditional steps
FIGURES = {
    "queue": "Q",
    "busy": "B",
    "started": "N",
    "sum_wait": "ΣW",
    "max_wait": "W*",
    "left": "P",
    "sum_time": "ΣT",
    "max_time": "T*",
    "queue_area": "∫Q",
    "max_queue": "Q*",
    "busy_area": "∫B",
}


class Row(NamedTuple):
    """The state after a timed step and the conditional steps that follow it."""

    time: float
    event: str
    subject: str
    queue: int
    busy: int
    started: int
    sum_wait: float
    max_wait: float
    left: int
    sum_time: float
    max_time: float
    queue_area: float
    max_queue: int
    busy_area: float
    stations: dict[str, tuple[int, int]]
    """The queue and the busy servers of each station that is counted."""
    free: dict[str, int]
    """The units that can be taken of each pool and stock."""
    on_duty: dict[str, int]
    """The servers on duty at each counted station that has shifts."""
    pending: tuple[Pending, ...]
    more_pending: int

    @property
    def label(self) -> str:
        return f"{self.event} {self.subject}".strip()

    @property
    def headings(self) -> dict[str, str]:
        """The name of each of its `figures` in a file, and its symbol in a table."""
        return FIGURES

    @property
    def records(self) -> None:
        """Only a program's rows list them."""

    @property
    def figures(self) -> list[float]:
        return [getattr(self, name) for name in FIGURES]

    def pending_items(self, write: Callable[[float], str] = brief, most: int = MOST_PENDING) -> list[str]:
        return pending_texts(self.pending, self.more_pending, write, most)

    def to_dict(self) -> dict[str, Any]:
        stations = {name: {"queue": queue, "busy": busy} for name, (queue, busy) in self.stations.items()}
        keys = self._asdict() | {"stations": stations, "pending": pending_dicts(self.pending)}
        return {key: value for key, value in keys.items() if value or key not in ("free", "on_duty")}


@dataclass(repr=False)
class HandTable(Displayed):
    """The `rows` of a simulation by hand. It is `cut` if the limit on rows ended it."""

    model: str
    kernel: str
    holds: str
    station: str | None
    rows: list[Any] = field(default_factory=list)
    """Each a `Row`, or for a program a `ProgramRow`."""
    cut: bool = False

    @property
    def title(self) -> str:
        return f"{self.model} on {self.kernel}" + (f", station {self.station}" if self.station else "")

    @property
    def key(self) -> str:
        if isinstance(self.rows[0], ProgramRow):
            return PROGRAM_KEY
        left = "finished here, T time here" if self.station else "exited, T time in system"
        return f"Q waiting, B busy, N started, W wait, P {left}; Σ sum, * most, ∫ area. All from time 0."

    def tables(self) -> list[Block]:
        rows = [[brief(r.time), r.label, *r.figures, "; ".join(r.pending_items(most=12))] for r in self.rows]
        header = ["time", "event", *self.rows[0].headings.values(), self.holds]
        if notes := any(row.free or row.on_duty for row in self.rows[:1]):
            header.append("free, on duty")
            for cells, row in zip(rows, self.rows, strict=True):
                cells.append(
                    "; ".join(f"{name} {n:,}" for name, n in (*row.free.items(), *row.on_duty.items()))
                )
        return [Grid(self.title, header, rows, labels=2, notes=1 + notes), self.key]

    def to_csv(self, path: StrPath) -> None:
        with whole_file(path) as file:
            write = CsvRows(file)
            for row in self.rows:
                write(row)

    def __repr__(self) -> str:
        return f"<HandTable of {self.title}: {len(self.rows):,} rows>"


class CsvRows:
    """Writes rows as they come. With several stations, each has its own queue and busy columns too."""

    def __init__(self, file: IO[str]):
        self._writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        self.count = 0

    def __call__(self, row: Any) -> None:
        stations = row.stations if len(row.stations) > 1 else {}
        if not self.count:
            own = [f"{kind} {name}" for name in stations for kind in ("queue", "busy")]
            own += [*(f"free {name}" for name in row.free), *(f"on duty {name}" for name in row.on_duty)]
            if row.records is not None:
                own.append("records")
            self._writer.writerow(["time", "event", "subject", *map(as_cell, row.headings), *own, "pending"])
        self.count += 1
        figures = [*row.figures, *(n for pair in stations.values() for n in pair)]
        figures += [*row.free.values(), *row.on_duty.values()]
        pending = as_cell(" | ".join(row.pending_items(exact)))
        records = [] if row.records is None else [as_cell(" | ".join(row.records))]
        self._writer.writerow(
            [row.time, as_cell(row.event), as_cell(row.subject), *figures, *records, pending]
        )


def hand_table(
    model: AnyModel,
    kernel: str = "event",
    *,
    start: float | None = None,
    end: float | None = None,
    station: str | None = None,
    native: bool = False,
    rows: int | None = None,
) -> HandTable:
    """Simulate `model` as by hand, and give at most `rows` rows from time `start` to `end`.

    The sums are over all stations, or over the one `station`. They run from time 0, whatever the warm-up.
    The table of a program has the statistics that it returns instead.
    """
    model = without_warmup(model)
    probe = probe_of(kernel, native=native, model=model)
    kernel = model.choose(kernel) if isinstance(model, Programs) else kernel
    if rows is not None and (not isinstance(rows, int) or rows < 1):
        raise refuse(rows, "must be a whole number that is 1 or more", "rows")
    table = HandTable(model.name, f"native {kernel}" if native else kernel, probe.holds, station)

    def keep(row: Row) -> None:
        if len(table.rows) == rows:
            table.cut = True
            raise Enough
        table.rows.append(row)

    stream_rows(model, probe, keep, start, end, station)
    return table


def without_warmup(model: AnyModel) -> Runnable:
    """Prepared for a table, which has no warm-up and may end within the model's."""
    return runnable(opened(model).replace(warmup=0))


def stream_rows(
    model: Runnable,
    probe: Probe,
    sink: Callable[[Row], None],
    start: float | None,
    end: float | None,
    station: str | None,
) -> None:
    """Pass each row of a prepared model to `sink`, which may raise `Enough`."""
    start, end = checked_window(model, start, end)
    if isinstance(model, Programs):
        if station is not None:
            raise refuse(station, "is for a model file; a program's table has what it returns", "station")
        return probe.watch(model, ProgramClerk(model, probe, sink, start), start, end)
    if station is not None and station not in model.stations:
        raise refuse(station, f"there is no such station; {suggest(station, model.stations)}", "station")
    clerk = _Clerk(model, probe, sink, start, station)
    probe.watch(model, clerk, start, end)


class _Clerk(Watcher):
    """Keeps a draft of the present row, which is final once the next timed step has come."""

    def __init__(
        self, model: Model, probe: Probe, sink: Callable[[Row], None], start: float, only: str | None
    ):
        self._model, self._probe, self._sink, self._start = model, probe, sink, start
        self._names = Names.of(model)
        self._shown = {name: i for i, name in enumerate(model.stations) if only in (None, name)}
        self._with_shifts = {name: i for name, i in self._shown.items() if model.stations[name].shifts}
        self._sums = Sums(model, None if only is None else self._shown[only])
        self._draft: Row
        self._items_read = 0  # for the present row

    def recorded(self, records: Records) -> None:
        self._sums.add(records)

    def opened(self) -> None:
        self._draft = self._row(self._start, "state" if self._start else "begin", "")

    def moved(self, step: Step | None) -> None:
        draft = self._draft
        if step is not None and step.name in _FROM_TIMERS:
            self._finish(step.time)
            self._draft = self._row(step.time, step.name, self._subject(step))
        elif step is not None or self._probe.now == draft.time:
            self._draft = self._row(draft.time, draft.event, draft.subject)
        self._probe.notes.clear()

    def closed(self) -> None:
        if not self._probe.ended:
            self._finish(math.inf)
            return
        system, model, end = self._probe.system, self._model, self._sums.time
        if model.until is not None and system.exited < (model.departures or math.inf):
            end = max(end, system.clock.time(system.until))
        if end < self._start:
            raise past_the_end(self._start, end)
        self._finish(end)
        self._draft = self._row(end, "end", "")._replace(max_queue=self._draft.max_queue)
        self._sink(self._draft)

    def _subject(self, step: Step) -> str:
        """From the records, so that every kernel gives the same words."""
        if step.name == "arrive":
            numbers = step.records.job.tolist()
            ends = dict.fromkeys(numbers[:1] + numbers[-1:])
            return f"{step.subject} {'-'.join(map(str, ends))}".rstrip()
        if step.name == "shift":  # it may change several servers, or none
            return step.subject
        record = next(step.records.named(self._names))
        return f"{record.station} {record.server}" if record.server else record.station

    def _finish(self, next_time: float) -> None:
        draft, self._items_read = self._draft, 0
        if next_time > draft.time:  # a queue that lasts no time is no maximum
            self._draft = draft._replace(max_queue=max(draft.max_queue, draft.queue))
        self._sink(self._draft)

    def _pending(self) -> tuple[list[Pending], int]:
        """In a burst of starts or losses, reading a long list after each one would take quadratic time."""
        if self._items_read > _MOST_ITEMS_READ and any(
            s.unblocked_at_door or (s.queue and s.idle and (s.crew is None or s.crew.free))
            for s in self._probe.system.stations
        ):
            return [], self._draft.more_pending + len(self._draft.pending)
        pending, count = self._probe.pending(MOST_PENDING)
        self._items_read += count
        return pending, count

    def _row(self, time: float, event: str, subject: str) -> Row:
        sums = self._sums
        pending, count = self._pending()
        figures = {name: getattr(sums, name) for name in FIGURES}
        figures["queue_area"], figures["busy_area"] = sums.areas(time)
        figures["max_queue"] = max(sums.max_queue, sums.queue if time > sums.time else 0)
        stations = {name: (sums.queues[i], sums.busy_servers[i]) for name, i in self._shown.items()}
        system = self._probe.system
        figures["free"] = {store.name: store.level for store in system.stores}
        figures["on_duty"] = {name: system.stations[i].on_duty for name, i in self._with_shifts.items()}
        figures["pending"], figures["more_pending"] = tuple(pending), count - len(pending)
        return Row(time, event, subject, stations=stations, **figures)
