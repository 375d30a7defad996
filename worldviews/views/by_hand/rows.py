"""What a kernel or a program has pending, as a row of the table shows it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from worldviews.model import Model
from worldviews.programs import Programs
from worldviews.rules import records as r
from worldviews.stats.display import describe
from worldviews.trace.records import Records
from worldviews.views.probes.base import Pending, Step, Watcher, brief, past_the_end

MOST_PENDING = 100  # listed in a row; the rest are counted


def pending_texts(
    pending: Sequence[Pending], more: int, write: Callable[[float], str], most: int
) -> list[str]:
    def text(item: Pending) -> str:
        what = (
            f"{item.process} awaits {item.waits_for}"
            if item.process
            else f"{item.step} {item.subject}".strip()
        )
        return what if item.time == math.inf else f"{what} at {write(item.time)}"

    held = [item for item in pending if item.process or item.time < math.inf]
    rest = {"more": more + len(held[most:]), "empty": len(pending) - len(held)}
    return [*map(text, held[:most]), *(f"{count:,} {word}" for word, count in rest.items() if count)]


def pending_dicts(pending: Sequence[Pending]) -> list[dict[str, Any]]:
    return [
        {key: value for key, value in item._asdict().items() if value != ""}
        | ({"time": None} if item.time == math.inf else {})
        for item in pending
    ]


_BUSY = {"seized": 1, "released": -1}


class Sums:
    """Sums from time 0 over all stations or, given its index, over `only` one."""

    def __init__(self, model: Model, only: int | None):
        stations = len(model.stations)
        self.queues, self.busy_servers = [0] * stations, [0] * stations
        self.queue = self.busy = self.started = self.left = self.max_queue = 0
        self.sum_wait = self.max_wait = self.sum_time = self.max_time = 0.0
        self.time = self.queue_area = self.busy_area = 0.0
        self._only = only
        # As in the statistics, the waits and times of residents count at a station but not in the system.
        self._left_out = [only is None and source.resident for source in model.sources.values()]
        self._arrived: dict[tuple[int, int], float] = {}  # until the job's first start there
        self._entered: dict[tuple[int, int], float] = {}

    def areas(self, time: float) -> tuple[float, float]:
        """Under the queue length and the busy count, up to a time that no later record precedes."""
        gap = time - self.time
        return self.queue_area + self.queue * gap, self.busy_area + self.busy * gap

    def add(self, records: Records) -> None:
        only = self._only
        for time, event, station, _, source, number in zip(
            *(c.tolist() for c in records.columns), strict=True
        ):
            if time > self.time:
                self.queue_area, self.busy_area = self.areas(time)
                self.time, self.max_queue = time, max(self.max_queue, self.queue)
            counted, kind = only in (None, station), r.KINDS[event]
            if counted:
                busy = _BUSY.get(kind.server or "", 0)
                self.queue += kind.queue
                self.queues[station] += kind.queue
                self.busy += busy
                self.busy_servers[station] += busy
            if kind.of_job and not self._left_out[source]:
                self._follow(time, event, (source, number), counted)

    def _follow(self, time: float, event: int, job: tuple[int, int], counted: bool) -> None:
        if event == r.ARRIVE:
            self._arrived[job] = self._arrived.get(job, time)  # a job that jockeys keeps its first joining
            self._entered.setdefault(job, time)
        elif event == r.START and job in self._arrived:
            wait = time - self._arrived.pop(job)
            if counted:
                self.started += 1
                self.sum_wait += wait
                self.max_wait = max(self.max_wait, wait)
        elif event == (r.EXIT if self._only is None else r.FINISH):
            spent = time - self._entered.pop(job)
            if counted:
                self.left += 1
                self.sum_time += spent
                self.max_time = max(self.max_time, spent)
        elif r.KINDS[event].leaves:
            self._arrived.pop(job, None)
            self._entered.pop(job, None)


PROGRAM_KEY = "A level stands with its area ∫, and a tally with its count N and its sum Σ. All from time 0."


class ProgramRow(NamedTuple):
    """The state after a step that moves the clock or writes a record, and any silent ones after it."""

    time: float
    event: str
    subject: str
    state: dict[str, float]
    records: tuple[str, ...]
    pending: tuple[Pending, ...]
    more_pending: int

    @property
    def label(self) -> str:
        return f"{self.event} {self.subject}".strip()

    @property
    def stations(self) -> dict[str, Any]:
        """Empty, as are `free` and `on_duty`: only a model file declares them."""
        return {}

    free = on_duty = stations  # type: ignore[misc]

    @property
    def headings(self) -> dict[str, str]:
        return {name: name for name in self.state}

    @property
    def figures(self) -> list[float]:
        return list(self.state.values())

    def pending_items(self, write: Callable[[float], str] = brief, most: int = MOST_PENDING) -> list[str]:
        return pending_texts(self.pending, self.more_pending, write, most)

    def to_dict(self) -> dict[str, Any]:
        return self._asdict() | {"records": list(self.records), "pending": pending_dicts(self.pending)}


class ProgramClerk(Watcher):
    """Keeps a draft of the present row, which is final once the next step has come."""

    def __init__(self, programs: Programs, probe: Any, sink: Callable[[Any], None], start: float):
        self._names, self._probe, self._sink, self._start = programs.names, probe, sink, start
        self._draft: ProgramRow

    def opened(self) -> None:
        if self._probe.engine.halted:
            raise past_the_end(self._start, self._probe.now)
        self._draft = self._row(self._start, "state" if self._start else "begin", "", ())

    def moved(self, step: Step | None) -> None:
        if step is not None:
            self._sink(self._draft)
            records = tuple(map(describe, step.records.named(self._names)))
            self._draft = self._row(step.time, step.name, step.subject, records)
        elif self._probe.now == self._draft.time:
            self._draft = self._row(*self._draft[:3], self._draft.records)
        self._probe.notes.clear()

    def closed(self) -> None:
        self._sink(self._draft)
        if self._probe.ended:
            self._sink(self._row(self._probe.now, "end", "", ()))

    def _row(self, time: float, event: str, subject: str, records: tuple[str, ...]) -> ProgramRow:
        pending, count = self._probe.pending(MOST_PENDING)
        return ProgramRow(
            time, event, subject, self._probe.state(), records, tuple(pending), count - len(pending)
        )
