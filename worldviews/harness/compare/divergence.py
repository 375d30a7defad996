"""Finds where trajectories diverge: first in their records, and then in their states.

An `Alignment` finds the first record that differs. That may be a harmless reordering within an instant, so
`follow` then reads on, an instant at a time, and a `PairTracker` finds out whether two states part.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from worldviews.harness.compare.explanation import Side, explain
from worldviews.harness.compare.matching import Matching, RecentRecords, Unmatched
from worldviews.harness.compare.state import Condition, Entity, Row, State, rows
from worldviews.harness.compare.trajectories import Trajectory
from worldviews.harness.compare.verdict import Difference, Explanation
from worldviews.harness.waivers import Waivers
from worldviews.model import Model
from worldviews.trace.records import Names, Records

_CONTEXT = 5  # records shown before a difference
_CHUNKS_KEPT = 3  # an explanation looks back no further


def count_agreeing(a: Records, b: Records, tolerance: float) -> int:
    """How many records agree from the first on: bit for bit, but for times within `tolerance`."""
    count = min(len(a), len(b))
    if count == 0:
        return 0
    for ours, theirs in zip(a.columns, b.columns, strict=True):
        if ours.tobytes() == theirs.tobytes():
            continue
        if tolerance and ours is a.time:  # this is the column of times
            same = abs(ours[:count] - theirs[:count]) <= tolerance
        else:
            bits = f"i{ours.itemsize}"  # as integers, times are equal only if every bit is
            same = ours[:count].view(bits) == theirs[:count].view(bits)
        if not same.all():
            count = int(np.argmin(same))
    return count


class Alignment:
    """Finds the first `difference` among the trajectories with these `labels`, given their chunks.

    The chunks of different trajectories may come in any order. The trajectories have already agreed on
    `index` records, which end with `before`.
    """

    def __init__(self, labels: Iterable[str], index: int, before: Records, names: Names, tolerance: float):
        self.difference: Difference | None = None
        self._pending = dict.fromkeys(labels, before[:0])  # the records of each that are not yet compared
        self._ended: set[str] = set()
        self._index = index
        self._before = before[-_CONTEXT:]
        self._names = names
        self._tolerance = tolerance

    def take(self, label: str, chunk: Records | None) -> None:
        """Take the next chunk of any trajectory, or `None` at its end."""
        if self.difference is not None or label not in self._pending:
            return
        if chunk is None:
            self._ended.add(label)
        elif self._pending[label]:
            self._pending[label] = Records.join([self._pending[label], chunk])
        else:
            self._pending[label] = chunk
        self._drop_agreeing()

        # What is left is a difference, unless some trajectory has yet to deliver its next record.
        awaited = any(not records and name not in self._ended for name, records in self._pending.items())
        if any(self._pending.values()) and not awaited:
            differing = {
                name: next(records[:1].named(self._names), None) for name, records in self._pending.items()
            }
            self.difference = Difference(self._index, tuple(self._before.named(self._names)), differing)
            self._pending = {}

    def _drop_agreeing(self) -> None:
        first, *others = self._pending.values()
        count = min(count_agreeing(first, other, self._tolerance) for other in others)
        if count:
            last_agreed = first[:count][-_CONTEXT:]
            self._before = Records.join([self._before, last_agreed])[-_CONTEXT:]
            self._index += count
            self._pending = {name: records[count:] for name, records in self._pending.items()}


class InstantReader:
    """Reads the remaining `chunks` of a trajectory an instant at a time, and keeps its `state` up to date.

    `last` is the chunk before them. `unfiltered` has its latest records, with none hidden by waivers.
    """

    def __init__(
        self,
        trajectory: Trajectory,
        chunks: Iterator[Records],
        last: Records,
        state: State | None,
        unfiltered: RecentRecords,
    ):
        self.trajectory = trajectory
        self.unfiltered = unfiltered
        self.state = state
        self.recent_chunks = deque([last], maxlen=_CHUNKS_KEPT)
        self.instant: list[Row] = []
        self.next_time = math.inf
        """The time of its next record, which is infinite at its end."""
        self._chunks = chunks
        self._instants = (list(group) for _, group in groupby(self._rows(), attrgetter("time")))
        self._read_next_instant()

    def _rows(self) -> Iterator[Row]:
        for chunk in iter(self.read_chunk, None):
            yield from rows(chunk)

    def read_chunk(self) -> Records | None:
        chunk = next(self._chunks, None)
        if chunk is not None:
            self.recent_chunks.append(chunk)
        return chunk

    def _read_next_instant(self) -> None:
        self._next_instant: list[Row] = next(self._instants, [])
        self.next_time = self._next_instant[0].time if self._next_instant else math.inf

    def advance(self, time: float) -> None:
        """Go on to the instant at `time`, in which this trajectory may have no records."""
        self.instant = []
        if self.next_time <= time:
            self.instant = self._next_instant
            self._read_next_instant()
        if self.state is not None:
            self.state.apply(self.instant)


class _Lead(NamedTuple):
    """At `time`, an entity came into a `condition` in one trajectory, and the other has yet to follow."""

    time: float
    reader: InstantReader
    condition: Condition


class PairTracker:
    """Compares two trajectories instant by instant, until they have `parted`.

    They part when a job or a server has been in different conditions for longer than the tolerance, or when
    a record has found no counterpart within that time. Without states, they part at their first difference.
    """

    def __init__(
        self,
        a: InstantReader,
        b: InstantReader,
        alignment: Alignment,
        names: Names,
        waivers: Waivers,
        model: Model | None,
    ):
        self.a, self.b = a, b
        self.alignment = alignment
        self.explanation: Explanation | None = None
        self.parted = False
        self._names = names
        self._tolerance = waivers.tolerance
        self._matching = Matching(a.unfiltered, b.unfiltered, waivers, model)
        self._leads: dict[Entity, list[_Lead]] = {}  # the oldest comes first
        # This is a lower bound on the times of the leads. It is made exact only when it seems overdue.
        self._oldest_lead = math.inf

    def check(self, time: float, next_time: float) -> None:
        """Compare the instant at `time`, after which nothing happens until `next_time`."""
        a, b = self.a, self.b
        if a.state and b.state:
            if self._leads or a.instant != b.instant:
                self._update_leads(time, a.state, b.state)
            self._matching.add(a.instant, b.instant)
            unmatched = self._first_unmatched(next_time)
            if overdue := self._overdue_entities(next_time):
                self.parted = True
                self._explain(self._oldest_lead, time, overdue)
                return
            if unmatched:
                self.parted = True
                self._explain(unmatched.time, time, [unmatched.row.entity], unmatched)
                return

        # The first difference in the records serves as the explanation, unless the states part later.
        difference = self.alignment.difference
        if difference and not self.explanation and self._is_overdue(difference.time, next_time):
            self.parted = a.state is None  # without states there is nothing more to follow
            self._explain(difference.time, time, [])

    def _is_overdue(self, since: float, next_time: float) -> bool:
        return next_time - since > self._tolerance

    def _update_leads(self, time: float, first: State, second: State) -> None:
        """Note who is ahead with each entity that this instant has changed."""
        for entity in first.changed.keys() | second.changed.keys():
            leads = self._leads.pop(entity, [])
            if first.get(entity) == second.get(entity):
                continue
            for reader, state in ((self.a, first), (self.b, second)):
                if entity in state.changed:
                    leads = _leads_after(leads, _Lead(time, reader, state.changed[entity]))
            if leads:
                self._leads[entity] = leads
                self._oldest_lead = min(self._oldest_lead, leads[0].time)

    def _overdue_entities(self, next_time: float) -> list[Entity]:
        """The entities with the oldest lead, if the other trajectory can no longer catch up in time."""
        if not self._leads or not self._is_overdue(self._oldest_lead, next_time):
            return []
        self._oldest_lead = min(leads[0].time for leads in self._leads.values())
        if not self._is_overdue(self._oldest_lead, next_time):
            return []
        return sorted(entity for entity, leads in self._leads.items() if leads[0].time == self._oldest_lead)

    def _first_unmatched(self, next_time: float) -> Unmatched | None:
        """The first record that has no counterpart in time, and that no other order of steps explains."""
        while record := self._matching.overdue(next_time):
            if not self._matching.excuse(record):
                return record
            if self._matching.is_half_judged(record):
                # The record that undoes this one is hidden, so the job only seems to be in another state.
                self._leads.pop(record.row.entity, None)
        return None

    def _explain(
        self, since: float, now: float, parted: list[Entity], extra: Unmatched | None = None
    ) -> None:
        """`extra` is the record that only one trajectory has, if that is what parts them."""
        sides = []
        for position, reader in enumerate((self.a, self.b)):
            conditions = {entity: self._condition(reader, entity) for entity in parted}
            remark = ""
            if extra and extra.side == position:
                remark = f", with one more {self._names.events[extra.event]} record"
            sides.append(Side(reader.trajectory, Records.join(reader.recent_chunks), conditions, remark))
        first, second = sides
        self.explanation = explain(first, second, since, now, self._tolerance, self._names)

    def _condition(self, reader: InstantReader, entity: Entity) -> Condition | None:
        # The leads come first, since a job that has left is no longer in the state.
        for lead in reversed(self._leads.get(entity, [])):
            if lead.reader is reader:
                return lead.condition
        return reader.state.get(entity) if reader.state else None


def _leads_after(leads: list[_Lead], change: _Lead) -> list[_Lead]:
    """The leads of an entity after a `change` in one trajectory.

    If the other trajectory has led into the same condition, this one has caught up to there, and only the
    other's later leads remain. Otherwise the change is a lead itself.
    """
    theirs = [lead for lead in leads if lead.reader is not change.reader]
    for position, lead in enumerate(theirs):
        if lead.condition == change.condition:
            return theirs[position + 1 :]
    return [*leads, change]


def follow(readers: Sequence[InstantReader], trackers: Sequence[PairTracker]) -> None:
    """Read all trajectories to their ends, instant by instant for as long as any pair has not parted."""
    time = min(reader.next_time for reader in readers)
    while trackers and time < math.inf:
        for reader in readers:
            reader.advance(time)
        next_time = min([reader.next_time for reader in readers])
        for tracker in trackers:
            tracker.check(time, next_time)
        trackers = [tracker for tracker in trackers if not tracker.parted]
        time = next_time
    # The rest is read in turns, so that no trajectory gets far ahead of its references.
    while readers:
        readers = [reader for reader in readers if reader.read_chunk() is not None]
