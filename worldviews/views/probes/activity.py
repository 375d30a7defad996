"""The activity kernel's time cells, and the conditions that it tests."""

from heapq import nsmallest
from typing import Any

from worldviews.engines.activity import Activity
from worldviews.engines.base import Routine
from worldviews.kernels.activity import ActivityKernel
from worldviews.views.probes.base import Pending, Probe


def noting_test(probe: Probe, step: str, test: Routine) -> Routine:
    """`test`, leaving a note of each outcome."""

    def noted(subject: Any) -> object:
        outcome = test(subject)
        probe.note("held" if outcome else "failed", step, subject)
        return outcome

    return noted


class ActivityProbe(Probe):
    holds = "time cells"

    def __init__(self, native: bool):
        super().__init__(native)
        self.kernel = ActivityKernel(native=native)

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        """Every cell in its fixed place, empty ones too; if there are more than `most`, the earliest."""
        rows = self.kernel.engine.time_cells
        cells = [(time, row, index) for row in rows for index, time in enumerate(row)]
        shown = cells if most is None or len(cells) <= most else nsmallest(most, cells, lambda cell: cell[0])
        return [
            Pending(
                self.time(time),
                row.name,
                str(row.owner) if row.name in ("arrive", "renege") else f"{row.owner} {index + 1}",
            )
            for time, row, index in shown
        ], len(cells)

    def _attach(self) -> None:
        engine = self.kernel.engine
        engine.activities[:] = [
            activity._replace(condition=noting_test(self, activity.name, activity.condition))
            for activity in engine.activities
        ]
        engine.observer = self._observe

    def _observe(self, activity: Activity) -> None:
        self._after(activity.name, activity.subject)
