"""The activity kernel's time cells."""

from heapq import nsmallest
from typing import Any

from worldviews.views.probes.base import Pending, Probe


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
