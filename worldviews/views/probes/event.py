"""The event kernel's future event list, and the three-phase kernel's calendar."""

from typing import Any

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
