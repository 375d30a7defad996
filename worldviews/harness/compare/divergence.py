"""Sets trajectories side by side, record for record."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np

from worldviews.harness.compare.explanation import Side, explain
from worldviews.harness.compare.matching import Matching, RecentRecords, Unmatched
from worldviews.harness.compare.state import Condition, Entity, Row, State, entity_of, rows
from worldviews.harness.compare.trajectories import Lane
from worldviews.harness.compare.verdict import Difference, Explanation
from worldviews.harness.waivers import Waivers
from worldviews.model import Model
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


class Follower:
    """The `chunks` of a lane after the split, read an instant at a time. `last` is the chunk before them."""

    def __init__(
        self, lane: Lane, chunks: Iterator[Records], last: Records, state: State | None, whole: RecentRecords
    ):
        self.lane = lane
        self.whole = whole
        self.state = state
        self.recent = deque([last], 3)
        self.instant: list[Row] = []
        self._chunks = chunks
        all_rows = (row for records in iter(self.read_chunk, None) for row in rows(records))
        self._instants = (list(group) for _, group in groupby(all_rows, itemgetter(0)))
        self.ahead: list[Row] = next(self._instants, [])

    def read_chunk(self) -> Records | None:
        if (chunk := next(self._chunks, None)) is not None:
            self.recent.append(chunk)
        return chunk

    def advance(self, time: float) -> None:
        """Go on to the next instant of any lane, in which this one may have no records."""
        self.instant = []
        if self.ahead and self.ahead[0][0] <= time:
            self.instant, self.ahead = self.ahead, next(self._instants, [])
        if self.state is not None:
            self.state.apply(self.instant)


class Duo:
    """Two followers, and what has been found between them so far.

    A job or a server may be in different conditions for as long as the `tolerance`, and no longer.
    Each record must have its counterpart within that time too.
    """

    def __init__(
        self,
        a: Follower,
        b: Follower,
        alignment: Alignment,
        names: Names,
        waivers: Waivers,
        model: Model | None,
    ):
        self.a, self.b, self.alignment = a, b, alignment
        self.explanation: Explanation | None = None
        self.parted = False
        self._names, self._tolerance = names, waivers.tolerance
        self._matching = Matching(a.whole, b.whole, waivers, model)
        # When each came into which condition, in which follower, for those that the other has yet to reach.
        self._apart: dict[Entity, list[tuple[float, Follower, Condition]]] = {}
        self._since = math.inf  # no later than any of those times

    def check(self, time: float, following: float) -> bool:
        """Compare the instant at `time`. The result is whether the pair is still worth following."""
        a, b, difference = self.a, self.b, self.alignment.difference
        unmatched = None
        if a.state and b.state:
            if self._apart or a.instant != b.instant:
                self._note(time, a.state, b.state)
            self._matching.add(a.instant, b.instant)
            unmatched = self._first_unmatched(following)
            if self._apart and self._is_over(self._since, following):
                self._since = min(leads[0][0] for leads in self._apart.values())
                self.parted = self._is_over(self._since, following)
        if self.parted:
            parted = [entity for entity, leads in self._apart.items() if leads[0][0] == self._since]
            self._explain(self._since, time, sorted(parted))
        elif unmatched:
            self.parted = True
            self._explain(unmatched.time, time, [entity_of(unmatched.row)], unmatched)
        elif difference and not self.explanation and self._is_over(difference.time, following):
            self.parted = a.state is None
            self._explain(difference.time, time, [])
        return not self.parted

    def _first_unmatched(self, following: float) -> Unmatched | None:
        while record := self._matching.overdue(following):
            if not self._matching.excuse(record):
                return record
            if self._matching.is_half_judged(record):
                # The record that undoes this one is hidden, so the job only seems to be in another state.
                self._apart.pop(entity_of(record.row), None)
        return None

    def _is_over(self, since: float, following: float) -> bool:
        return following - since > self._tolerance

    def _note(self, time: float, first: State, second: State) -> None:
        for entity in first.changed.keys() | second.changed.keys():
            leads = self._apart.pop(entity, [])
            if first.get(entity) == second.get(entity):
                continue
            for follower, state in ((self.a, first), (self.b, second)):
                if (condition := state.changed.get(entity)) is not None:
                    others = [lead for lead in leads if lead[1] is not follower]
                    reached = [lead[2] for lead in others]
                    if condition in reached:
                        leads = others[reached.index(condition) + 1 :]
                    else:
                        leads.append((time, follower, condition))
            if leads:
                self._apart[entity] = leads
                self._since = min(self._since, leads[0][0])

    def _explain(
        self, since: float, now: float, parted: list[Entity], extra: Unmatched | None = None
    ) -> None:
        def side(follower: Follower) -> Side:
            conditions: dict[Entity, Condition | None] = {}
            for entity in parted:  # a job that has left is no longer in the state
                own = [lead[2] for lead in self._apart.get(entity, ()) if lead[1] is follower]
                if own:
                    conditions[entity] = own[-1]
                else:
                    conditions[entity] = follower.state.get(entity) if follower.state else None
            has_it = extra is not None and follower is (self.a, self.b)[extra.side]
            remark = f", with one more {self._names.events[extra.event]} record" if extra and has_it else ""
            return Side(follower.lane, Records.join(follower.recent), conditions, remark)

        self.explanation = explain(side(self.a), side(self.b), since, now, self._tolerance, self._names)


def follow(followers: Sequence[Follower], duos: Sequence[Duo]) -> None:
    """Read all followers to their ends."""

    def next_time() -> float:
        return min([follower.ahead[0][0] for follower in followers if follower.ahead], default=math.inf)

    following = next_time()
    while duos and any(follower.ahead for follower in followers):
        time = following
        for follower in followers:
            follower.advance(time)
        following = next_time()
        duos = [duo for duo in duos if duo.check(time, following)]
    while followers:  # in turns, so that no lane gets far ahead of its yardsticks
        followers = [follower for follower in followers if follower.read_chunk() is not None]
