"""The rows of a "simulation by hand", the textbook table that follows a run one event at a time.

A *probe* runs the kernel, and calls the methods of a writer from this file: `opened` when the table begins,
`recorded` with each batch of records, `moved` after each of the kernel's routines, and `closed` at the end.
The writer reads the kernel's *pending* items, such as its scheduled events, from the probe.

A row begins with a *timed* step, such as an arrival, and includes the *conditional* steps that this makes
possible in the same instant, such as the start of a service. So a writer keeps the latest row as a draft,
updates it after each conditional step, and sends it on only when the next row begins.

`RowWriter` makes the `Row`s of a model file, with the running totals from `_Sums`. `ProgramRowWriter` makes
the `ProgramRow`s of a model that is written in Python.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from worldviews.kernels.books import Station
from worldviews.model import Model
from worldviews.programs import Programs
from worldviews.rules.records import ARRIVE, EXIT, FINISH, KINDS, START, Kind
from worldviews.rules.steps import TIMED_STEPS
from worldviews.stats.display import describe
from worldviews.trace.records import Names, Records
from worldviews.views.probes.base import Pending, Probe, Step, Watcher, format_time, late_start_error

_MOST_PENDING = 100  # A row lists this many pending items, and counts the rest.
# Once this many pending items have been read for one row, `RowWriter._pending` begins to skip readings.
_MOST_ITEMS_READ = 100_000
# The rules count a renege among the conditional steps, but a timer causes it, so it gets a row too.
_STEPS_WITH_A_ROW = (*TIMED_STEPS, "renege")
# These are the fields of a `Row` that a table shows as figures, each with its textbook symbol.
_SYMBOLS = {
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
    event: str  # the name of the timed step, such as "arrive"
    subject: str  # what the step is about, such as "parts 3"
    queue: int  # jobs that are waiting
    busy: int  # servers that are serving
    started: int  # waits that have ended with the start of a service
    sum_wait: float  # of those waits
    max_wait: float
    left: int  # jobs that have left the system, or the station if the table is of only one
    sum_time: float  # of the times that those jobs spent there
    max_time: float
    queue_area: float  # the integral of `queue` over time
    max_queue: int
    busy_area: float
    stations: dict[str, tuple[int, int]]
    """The queue and the busy servers of each station that the table covers."""
    free: dict[str, int]
    """For each pool and stock, the units that are there to be taken."""
    on_duty: dict[str, int]
    """The servers on duty at each of the `stations` that has shifts."""
    pending: tuple[Pending, ...]
    more_pending: int
    """How many more items are pending than `pending` lists."""

    @property
    def label(self) -> str:
        return f"{self.event} {self.subject}".strip()

    @property
    def headings(self) -> dict[str, str]:
        """For each of the `figures`, its heading in a CSV file mapped to its symbol in a printed table."""
        return _SYMBOLS

    @property
    def records(self) -> None:
        """Always None, since only a `ProgramRow` lists its records."""

    @property
    def figures(self) -> list[float]:
        return [getattr(self, name) for name in _SYMBOLS]

    def pending_items(
        self, write: Callable[[float], str] = format_time, most: int = _MOST_PENDING
    ) -> list[str]:
        """Return the first `most` pending items in words, and a count of the rest. `write` formats a time."""
        return _pending_texts(self.pending, self.more_pending, write, most)

    def to_dict(self) -> dict[str, Any]:
        keys = self._asdict()
        keys["stations"] = {
            name: {"queue": queue, "busy": busy} for name, (queue, busy) in self.stations.items()
        }
        keys["pending"] = [_pending_dict(item) for item in self.pending]
        for optional in ("free", "on_duty"):
            if not keys[optional]:
                del keys[optional]
        return keys


class ProgramRow(NamedTuple):
    """The state of a program after a step, which is a routine that moves the clock or writes a record.

    It has the properties of a `Row`, so that a table can lay out either.
    """

    time: float
    event: str
    subject: str
    state: dict[str, float]  # the figures of the statistics that the program returns, by their headings
    records: tuple[str, ...]  # what the step wrote, in words
    pending: tuple[Pending, ...]
    more_pending: int

    @property
    def label(self) -> str:
        return f"{self.event} {self.subject}".strip()

    @property
    def stations(self) -> dict[str, tuple[int, int]]:
        """Empty, as are `free` and `on_duty`: only a model file declares them."""
        return {}

    @property
    def free(self) -> dict[str, int]:
        return {}

    @property
    def on_duty(self) -> dict[str, int]:
        return {}

    @property
    def headings(self) -> dict[str, str]:
        return {name: name for name in self.state}

    @property
    def figures(self) -> list[float]:
        return list(self.state.values())

    def pending_items(
        self, write: Callable[[float], str] = format_time, most: int = _MOST_PENDING
    ) -> list[str]:
        return _pending_texts(self.pending, self.more_pending, write, most)

    def to_dict(self) -> dict[str, Any]:
        keys = self._asdict()
        keys["records"] = list(self.records)
        keys["pending"] = [_pending_dict(item) for item in self.pending]
        return keys


AnyRow = Row | ProgramRow
RowSink = Callable[[AnyRow], None]


def _pending_texts(
    pending: Sequence[Pending], unlisted: int, write: Callable[[float], str], most: int
) -> list[str]:
    # The activity kernel has a time cell for every timer, even one that is not running. Such a cell has
    # neither a process nor a time, and is only counted.
    filled = [item for item in pending if item.process or item.time < math.inf]
    texts = [_pending_text(item, write) for item in filled[:most]]
    more = unlisted + len(filled[most:])
    if more:
        texts.append(f"{more:,} more")
    empty = len(pending) - len(filled)
    if empty:
        texts.append(f"{empty:,} empty")
    return texts


def _pending_text(item: Pending, write: Callable[[float], str]) -> str:
    if item.process:
        text = f"{item.process} awaits {item.waits_for}"
    else:
        text = f"{item.step} {item.subject}".strip()
    if item.time < math.inf:
        text += f" at {write(item.time)}"
    return text


def _pending_dict(item: Pending) -> dict[str, Any]:
    keys = {key: value for key, value in item._asdict().items() if value != ""}
    if item.time == math.inf:
        keys["time"] = None  # JSON has no infinity
    return keys


def _opening_event(start: float) -> str:
    """Return the event of the first row: "begin" at time 0, or "state" if the table starts in mid-run."""
    return "begin" if start == 0 else "state"


class RowWriter(Watcher):
    """Calls `sink` with each row of a model file's run, from time `start`.

    The figures cover `only_station`, or all stations if that is None.
    """

    def __init__(self, model: Model, probe: Probe, sink: RowSink, start: float, only_station: str | None):
        self._model = model
        self._probe = probe
        self._sink = sink
        self._start = start
        self._names = Names.of(model)
        # The index of each station that the table counts.
        self._counted = {name: index for index, name in enumerate(model.stations)}
        only_index = None
        if only_station is not None:
            only_index = self._counted[only_station]
            self._counted = {only_station: only_index}
        self._sums = _Sums(model, only_index)
        self._draft: Row  # `opened` makes the first
        self._items_read = 0  # how many pending items have been read for the present draft

    def recorded(self, records: Records) -> None:
        self._sums.add(records)

    def opened(self) -> None:
        self._draft = self._row(self._start, _opening_event(self._start), "")

    def moved(self, step: Step | None) -> None:
        """Begin a new row or update the draft. `step` is None if the routine made no step of the model."""
        draft = self._draft
        if step is not None and step.name in _STEPS_WITH_A_ROW:
            self._send_draft(next_time=step.time)
            self._draft = self._row(step.time, step.name, self._subject(step))
        elif step is not None or self._probe.now == draft.time:
            # A conditional step, or other work in the same instant, only brings the present row up to date.
            self._draft = self._row(draft.time, draft.event, draft.subject)
        self._probe.notes.clear()  # These describe the kernel's own work, which a table does not show.

    def closed(self) -> None:
        """Send the last draft and, if the run itself has ended, a final row for its end."""
        if not self._probe.ended:
            self._send_draft(next_time=math.inf)
            return
        end = self._end_of_run()
        if end < self._start:
            raise late_start_error(self._start, end)
        self._send_draft(next_time=end)
        last_row = self._row(end, "end", "")
        # No time passes after the end, so the longest queue is the one that `_send_draft` has just settled.
        self._sink(last_row._replace(max_queue=self._draft.max_queue))

    def _end_of_run(self) -> float:
        """Return the time at which the run ended.

        That is the model's `until`, unless it has none or the run stopped sooner because the number of jobs
        in its `departures` had left. Then it is the time of the last record.
        """
        system = self._probe.system
        departures = self._model.departures
        ended_by_departures = departures is not None and system.exited >= departures
        if self._model.until is None or ended_by_departures:
            return self._sums.time
        return max(self._sums.time, system.clock.time(system.until))

    def _subject(self, step: Step) -> str:
        """Return what a step is about, read from its records so that every kernel gives the same words."""
        if step.name == "arrive":
            numbers = step.records.job.tolist()
            if not numbers:  # The station was full, so the jobs have no record until they are let in or lost.
                return step.subject
            if numbers[0] == numbers[-1]:  # It is a single job, not a batch.
                return f"{step.subject} {numbers[0]}"
            return f"{step.subject} {numbers[0]}-{numbers[-1]}"
        if step.name == "shift":  # it may change several servers, or none
            return step.subject
        record = next(step.records.named(self._names))
        return f"{record.station} {record.server}" if record.server else record.station

    def _send_draft(self, next_time: float) -> None:
        draft = self._draft
        # The draft's queue counts towards the maximum only if it lasts, that is, if the next row is later.
        if next_time > draft.time:
            self._draft = draft._replace(max_queue=max(draft.max_queue, draft.queue))
        self._items_read = 0
        self._sink(self._draft)

    def _pending(self) -> tuple[list[Pending], int]:
        """Return the first items that the kernel has pending, and the number that it has in all.

        If a batch of 10,000 jobs arrives, 10,000 starts may follow in one row. Reading a long list after each
        would take quadratic time. So once much has been read for a row, the reading is skipped whenever the
        next step is sure to be a conditional one. That step updates the draft, and so replaces the result.
        """
        if self._items_read > _MOST_ITEMS_READ and self._next_step_is_conditional():
            previous_count = len(self._draft.pending) + self._draft.more_pending
            return [], previous_count
        pending, count = self._probe.pending(_MOST_PENDING)
        self._items_read += count
        return pending, count

    def _next_step_is_conditional(self) -> bool:
        if not any(map(_has_a_conditional_step, self._probe.system.stations)):
            return False
        # A timed step would go first and begin a new row, as the finish of a service of length 0 does.
        return not self._probe.timer_may_be_next()

    def _row(self, time: float, event: str, subject: str) -> Row:
        sums = self._sums
        system = self._probe.system
        pending, count = self._pending()
        queue_area, busy_area = sums.areas(time)
        max_queue = sums.max_queue
        if time > sums.time:  # the present queue has lasted since the latest record
            max_queue = max(max_queue, sums.queue)
        stations = {}
        on_duty = {}
        for name, index in self._counted.items():
            stations[name] = (sums.queue_by_station[index], sums.busy_by_station[index])
            if self._model.stations[name].shifts:
                on_duty[name] = system.stations[index].on_duty
        return Row(
            time=time,
            event=event,
            subject=subject,
            queue=sums.queue,
            busy=sums.busy,
            started=sums.started,
            sum_wait=sums.sum_wait,
            max_wait=sums.max_wait,
            left=sums.left,
            sum_time=sums.sum_time,
            max_time=sums.max_time,
            queue_area=queue_area,
            max_queue=max_queue,
            busy_area=busy_area,
            stations=stations,
            free={store.name: store.level for store in system.stores},  # A store is a pool or a stock.
            on_duty=on_duty,
            pending=tuple(pending),
            more_pending=count - len(pending),
        )


def _has_a_conditional_step(station: Station) -> bool:
    """Return whether a job that found `station` full has yet to be let in or lost, or a job can start."""
    # These jobs wait outside without keeping a server, so they are let in or lost within this instant.
    if station.unblocked_at_door:
        return True
    if not station.queue or not station.idle:
        return False
    crew_is_ready = station.crew is None or station.crew.free > 0
    return crew_is_ready and station.lacking_store() is None


class ProgramRowWriter(Watcher):
    """Calls `sink` with each row of a program's run, from time `start`. Every step begins a new row."""

    def __init__(self, programs: Programs, probe: Any, sink: RowSink, start: float):
        self._names = programs.names
        self._probe = probe
        self._sink = sink
        self._start = start
        self._draft: ProgramRow

    def opened(self) -> None:
        if self._probe.engine.halted:  # The program ended its run before `start`.
            raise late_start_error(self._start, self._probe.now)
        self._draft = self._row(self._start, _opening_event(self._start), "", ())

    def moved(self, step: Step | None) -> None:
        draft = self._draft
        if step is not None:
            self._sink(draft)
            records = tuple(describe(record) for record in step.records.named(self._names))
            self._draft = self._row(step.time, step.name, step.subject, records)
        elif self._probe.now == draft.time:
            # A routine that writes no record may still change the statistics or the pending items.
            self._draft = self._row(draft.time, draft.event, draft.subject, draft.records)
        self._probe.notes.clear()

    def closed(self) -> None:
        self._sink(self._draft)
        if self._probe.ended:
            self._sink(self._row(self._probe.now, "end", "", ()))

    def _row(self, time: float, event: str, subject: str, records: tuple[str, ...]) -> ProgramRow:
        pending, count = self._probe.pending(_MOST_PENDING)
        unlisted = count - len(pending)
        return ProgramRow(time, event, subject, self._probe.state(), records, tuple(pending), unlisted)


_JobKey = tuple[int, int]  # the index of a job's source, and the job's number


class _Sums:
    """The running figures of a `Row`, kept from time 0 a record at a time, as one would on paper.

    They cover the station whose index is `only_station`, or all stations if that is None.
    """

    def __init__(self, model: Model, only_station: int | None):
        self.time = 0.0  # of the latest record

        self.queue_by_station = [0] * len(model.stations)
        self.busy_by_station = [0] * len(model.stations)
        self.queue = 0
        self.busy = 0
        self.max_queue = 0
        self.queue_area = 0.0
        self.busy_area = 0.0

        self.started = 0
        self.sum_wait = 0.0
        self.max_wait = 0.0

        self.left = 0
        self.sum_time = 0.0
        self.max_time = 0.0

        self._only_station = only_station
        self._leaving_event = EXIT if only_station is None else FINISH
        # The jobs of a resident source are part of the plant, such as a supplier. As in the statistics, their
        # waits and times count at a single station but not for the whole system.
        self._source_is_left_out = [
            only_station is None and source.resident for source in model.sources.values()
        ]
        self._waiting_since: dict[_JobKey, float] = {}  # until the job's first start at its station
        self._present_since: dict[_JobKey, float] = {}  # until the job's `_leaving_event`

    def areas(self, time: float) -> tuple[float, float]:
        """The areas under the queue length and the busy count, if neither changes before `time`."""
        gap = time - self.time
        return self.queue_area + self.queue * gap, self.busy_area + self.busy * gap

    def add(self, records: Records) -> None:
        columns = [column.tolist() for column in records.columns]
        for time, event, station, _server, source, number in zip(*columns, strict=True):
            if time > self.time:
                self._advance_to(time)
            kind = KINDS[event]  # This says what such a record does to a queue, a server and a job.
            counted = self._only_station in (None, station)
            if counted:
                self._change_counts(kind, station)
            if kind.of_job and not self._source_is_left_out[source]:
                self._follow_job(time, event, (source, number), counted)

    def _advance_to(self, time: float) -> None:
        self.queue_area, self.busy_area = self.areas(time)
        # A queue counts towards the maximum only if it lasts, which is known once the clock moves on.
        self.max_queue = max(self.max_queue, self.queue)
        self.time = time

    def _change_counts(self, kind: Kind, station: int) -> None:
        self.queue += kind.queue  # This is the change in the queue's length: +1, -1 or 0.
        self.queue_by_station[station] += kind.queue
        if kind.server == "seized":
            self.busy += 1
            self.busy_by_station[station] += 1
        elif kind.server == "released":
            self.busy -= 1
            self.busy_by_station[station] -= 1

    def _follow_job(self, time: float, event: int, job: _JobKey, counted: bool) -> None:
        """Note when a job's wait and stay begin. When either ends at a `counted` station, add it up."""
        if event == ARRIVE:
            # A job that changes queues arrives again, but has been waiting since its first arrival.
            self._waiting_since.setdefault(job, time)
            self._present_since.setdefault(job, time)
        elif event == START and job in self._waiting_since:
            wait = time - self._waiting_since.pop(job)
            if counted:
                self.started += 1
                self.sum_wait += wait
                self.max_wait = max(self.max_wait, wait)
        elif event == self._leaving_event:
            spent = time - self._present_since.pop(job)
            if counted:
                self.left += 1
                self.sum_time += spent
                self.max_time = max(self.max_time, spent)
        elif KINDS[event].leaves:  # The job has left in another way, as by reneging, and is not counted.
            self._waiting_since.pop(job, None)
            self._present_since.pop(job, None)
