"""The event kernel's future event list, and what each event schedules and cancels."""

from worldviews.engines.event import EventEngine, Notice
from worldviews.kernels.event import EventKernel
from worldviews.views.probes.base import Pending, Probe, label


class _NotingEngine(EventEngine):
    def __init__(self, probe: Probe):
        super().__init__()
        self._probe = probe

    def post(self, notice: Notice, delay: float) -> None:
        super().post(notice, delay)
        self._probe.note("scheduled", notice.name, notice.subject, notice.time)

    def post_now(self, notice: Notice) -> None:
        verb = "scheduled" if notice.entry is None else "listed"  # a notice stands on the list only once
        super().post_now(notice)
        self._probe.note(verb, notice.name, notice.subject, notice.time)

    def cancel(self, notice: Notice) -> None:
        if notice.entry is not None:
            self._probe.note("cancelled", notice.name, notice.subject, notice.time)
        super().cancel(notice)


class EventProbe(Probe):
    holds = "future event list"

    def __init__(self, native: bool):
        super().__init__(native)
        self.kernel = EventKernel(native=native)
        self.kernel.engine = _NotingEngine(self)

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        notices = self.kernel.engine.pending()
        return [Pending(self.time(n.time), n.name, label(n.subject)) for n in notices[:most]], len(notices)

    def _attach(self) -> None:
        self.kernel.engine.observer = self._observe

    def _observe(self, notice: Notice) -> None:
        verb = "ran" if self._caused or notice.name == "arrive" or self._has_written() else "in vain"
        self._note_cause(verb, notice.name, notice.subject)
        self._after(notice.name, notice.subject)
