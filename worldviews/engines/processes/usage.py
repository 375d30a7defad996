"""The figures of a resource, whether it is ours or one of SimPy's that is watched."""

from worldviews.engines.base import NEVER
from worldviews.engines.statistics import HasNow, Tally, TimeWeighted
from worldviews.support.tables import Block, Displayed, Grid

_UNLIMITED = -1  # stands for an infinite capacity in a statistic


class Usage(Displayed):
    """How a resource has been used: its `utilization`, `waits`, `queue` and `busy`."""

    def __init__(self, engine: HasNow, name: str):
        self.name = name
        self.queue = TimeWeighted(engine, name="queue")
        """How many processes wait."""
        self.busy = TimeWeighted(engine, name="busy")
        """How many units are held."""
        self._on_offer = TimeWeighted(engine)  # the capacity, or more while some work overtime
        self.busy._reset_too = self._on_offer
        self.waits = Tally("wait")
        """From asking to being granted."""

    @property
    def utilization(self) -> float | None:
        """The share of the units' time in which they were held. Overtime counts as the units' time too."""
        mean, on_offer = self.busy.mean, self._on_offer
        units = on_offer.min if on_offer.min == on_offer.max else on_offer.mean
        if mean is None or not units or on_offer.min == _UNLIMITED:
            return None
        return mean / units

    def reset(self) -> None:
        """Count anew from now, as after a warm-up."""
        for statistic in (self.queue, self.busy, self.waits):
            statistic.reset()

    def tables(self) -> list[Block]:
        header = ("seized", "mean wait", "max wait", "mean queue", "max queue", "utilization")
        waits, queue = self.waits, self.queue
        row = (waits.count, waits.mean, waits.max, queue.mean, queue.max, self.utilization)
        return [Grid(self.name, header, [row], labels=0)]

    def _note_offer(self, capacity: float) -> None:
        self._on_offer.value = max(capacity, self.busy.value) if capacity < NEVER else _UNLIMITED
