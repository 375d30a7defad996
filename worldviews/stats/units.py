"""The levels of pools and stocks over time, for drawing."""

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Model
from worldviews.stats.ledger.ledger import Ledger
from worldviews.trace.records import Records


class UnitChanges:
    """Follows the units held of each pool, and the level of each stock, from their `initial` values."""

    def __init__(self, model: Model):
        self.names = [*model.pools, *model.stocks]
        self._ledger = Ledger(model)
        self._ledger.log_changes()
        self.initial = self._ledger.tables.array("stores")["level"]["value"].copy()

    def __call__(self, records: Records) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]:
        """For each change that the next records make: its time, its position in `names`, and its size."""
        self._ledger.add(records)
        changes = self._ledger.take_changes()
        return changes["time"], changes["store"], changes["units"]
