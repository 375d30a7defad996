"""Sets trajectories side by side, record for record."""

from collections.abc import Iterable

import numpy as np

from worldviews.harness.compare.findings import Difference
from worldviews.trace.records import Names, Records

CONTEXT = 5  # records shown before a difference


def agreeing(a: Records, b: Records, tolerance: float) -> int:
    """How many records agree from the first on: bit for bit, but for times within `tolerance`."""
    count = min(len(a), len(b))
    for x, y in zip(a.columns, b.columns, strict=count > 0):  # an empty part has no column of values
        if x.tobytes() == y.tobytes():
            continue
        if tolerance and x is a.time:
            same = abs(x[:count] - y[:count]) <= tolerance
        else:
            same = x[:count].view(f"i{x.itemsize}") == y[:count].view(f"i{x.itemsize}")
        if not same.all():
            count = int(np.argmin(same))
    return count


class Alignment:
    """Finds the first `difference` of some lanes, whose chunks may come in any order.

    They have agreed on `index` records, which end with `before`.
    """

    def __init__(self, lanes: Iterable[str], index: int, before: Records, names: Names, tolerance: float):
        self.difference: Difference | None = None
        self._unmatched = dict.fromkeys(lanes, before[:0])
        self._ended: set[str] = set()
        self._index, self._before, self._names, self._tolerance = index, before[-CONTEXT:], names, tolerance

    def take(self, lane: str, chunk: Records | None) -> None:
        """The next chunk of any lane, or `None` at its end."""
        if self.difference is not None or lane not in self._unmatched:
            return
        if chunk is None:
            self._ended.add(lane)
        else:
            self._unmatched[lane] = Records.join([part for part in (self._unmatched[lane], chunk) if part])
        first, *others = self._unmatched.values()
        count = min(agreeing(first, other, self._tolerance) for other in others)
        if count:
            self._before = Records.join([self._before, first[max(count - CONTEXT, 0) : count]])[-CONTEXT:]
            self._index += count
        rest = self._unmatched = {name: records[count:] for name, records in self._unmatched.items()}
        if any(rest.values()) and all(records or name in self._ended for name, records in rest.items()):
            heads = {name: next(records[:1].named(self._names), None) for name, records in rest.items()}
            self.difference = Difference(self._index, tuple(self._before.named(self._names)), heads)
            self._unmatched = {}
