"""The rows of a program's table by hand. Its figures are those of the statistics that it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

from worldviews.programs import Programs
from worldviews.stats.display import describe
from worldviews.views.by_hand.pending import MOST_PENDING, pending_dicts, pending_texts
from worldviews.views.probes.base import Pending, Step, Watcher, brief, past_the_end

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
