"""Finds where trajectories diverge: first in their records, and then in their states.

The grading turns to this module once it has met a chunk of records that is not the same in all trajectories.
An `Alignment` finds the first record that differs. That difference may be harmless, since two kernels may
take simultaneous steps in different orders and still reach the same *state*, in which every job and server
(every *entity*) is in the same condition. So `follow` reads on, one instant at a time, with an
`InstantReader` for each trajectory. After each instant, a `PairTracker` checks whether two trajectories have
*parted*, which means that they differ in a way that the order within an instant does not explain.

*Waivers* are the differences that the user allows. They may hide some kinds of record, or let times differ by
a tolerance. With a tolerance of 0.01, for example, a job may finish at 5.000 in one trajectory and at 5.004
in the other. In between, the first has a *lead* on that job. The trajectories part if a lead lasts for longer
than the tolerance.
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
from worldviews.harness.compare.state import Condition, Entity, Row, State, to_rows
from worldviews.harness.compare.trajectories import Trajectory
from worldviews.harness.compare.verdict import Difference, Explanation
from worldviews.harness.waivers import Waivers
from worldviews.model import Model
from worldviews.trace.records import Names, Records

_RECORDS_SHOWN_BEFORE = 5  # a difference is shown with this many of the agreeing records before it
_CHUNKS_KEPT = 3  # an explanation can draw on this many of the latest chunks


def count_agreeing(a: Records, b: Records, tolerance: float) -> int:
    """Count the records that agree, from the first on. They must be equal bit for bit.

    The exception is that times may differ by `tolerance`, if that is not 0.
    """
    count = min(len(a), len(b))
    if count == 0:
        return 0
    # Each column with a difference cuts `count` back to the position of that difference.
    for column_a, column_b in zip(a.columns, b.columns, strict=True):
        if column_a.tobytes() == column_b.tobytes():
            continue
        if tolerance and column_a is a.time:
            agrees = abs(column_a[:count] - column_b[:count]) <= tolerance
        else:
            integer_type = f"i{column_a.itemsize}"  # floats that are viewed as integers compare bit for bit
            agrees = column_a[:count].view(integer_type) == column_b[:count].view(integer_type)
        if not agrees.all():
            count = int(np.argmin(agrees))
    return count


class Alignment:
    """Finds the first record on which two or more trajectories differ, and sets `difference` to describe it.

    `labels` are the names of the trajectories. They have already agreed on `agreed_count` records, which end
    with `last_agreed`. The caller passes their further chunks to `add_chunk`, and may let one trajectory get
    ahead of the others.
    """

    def __init__(
        self, labels: Iterable[str], agreed_count: int, last_agreed: Records, names: Names, tolerance: float
    ):
        self.difference: Difference | None = None
        no_records = last_agreed[:0]
        self._pending = dict.fromkeys(labels, no_records)  # by label, the records not yet known to agree
        self._ended: set[str] = set()
        self._agreed_count = agreed_count
        self._last_agreed = last_agreed[-_RECORDS_SHOWN_BEFORE:]
        self._names = names
        self._tolerance = tolerance

    def add_chunk(self, label: str, chunk: Records | None) -> None:
        """Add a trajectory's next chunk, or `None` at its end. A label that is not among ours is ignored."""
        if self.difference is not None or label not in self._pending:
            return
        if chunk is None:
            self._ended.add(label)
        elif self._pending[label]:
            self._pending[label] = Records.join([self._pending[label], chunk])
        else:
            self._pending[label] = chunk
        self._drop_agreeing()

        # Any records that are left disagree, unless they only wait for another trajectory's next chunk.
        must_wait = any(not records and name not in self._ended for name, records in self._pending.items())
        if any(self._pending.values()) and not must_wait:
            self._note_difference()

    def _drop_agreeing(self) -> None:
        first, *others = self._pending.values()
        count = min(count_agreeing(first, other, self._tolerance) for other in others)
        if count:
            newly_agreed = first[:count][-_RECORDS_SHOWN_BEFORE:]
            self._last_agreed = Records.join([self._last_agreed, newly_agreed])[-_RECORDS_SHOWN_BEFORE:]
            self._agreed_count += count
            self._pending = {name: records[count:] for name, records in self._pending.items()}

    def _note_difference(self) -> None:
        # A trajectory that has ended has `None` in place of a record.
        first_pending = {
            name: next(records[:1].named(self._names), None) for name, records in self._pending.items()
        }
        before = tuple(self._last_agreed.named(self._names))
        self.difference = Difference(self._agreed_count, before, first_pending)
        self._pending = {}


def follow(readers: Sequence["InstantReader"], trackers: Sequence["PairTracker"]) -> None:
    """Read all the trajectories to their ends, and have each tracker check every instant until it parts."""
    time = min(reader.next_time for reader in readers)
    while trackers and time < math.inf:
        for reader in readers:
            reader.advance(time)
        next_time = min([reader.next_time for reader in readers])
        for tracker in trackers:
            tracker.check(time, next_time)
        trackers = [tracker for tracker in trackers if not tracker.parted]
        time = next_time

    # Reading a chunk also feeds the statistics and the audit of the rules, which still need the rest. The
    # readers take turns, since a run with far more records than the built-in kernels' is taken to be endless.
    unfinished = readers
    while unfinished:
        unfinished = [reader for reader in unfinished if reader.read_chunk() is not None]


class InstantReader:
    """Reads the remaining `chunks` of a trajectory one instant at a time, and keeps its `state` up to date.

    `previous_chunk` is the last chunk on which all trajectories agreed, and `state` starts as it was after
    that chunk. `state` is `None` if there is no model by which to follow it. The `chunks` lack any records
    that the user's waivers hide, but `unfiltered` has the latest records in full.
    """

    def __init__(
        self,
        trajectory: Trajectory,
        chunks: Iterator[Records],
        previous_chunk: Records,
        state: State | None,
        unfiltered: RecentRecords,
    ):
        self.trajectory = trajectory
        self.unfiltered = unfiltered
        self.state = state
        self.recent_chunks = deque([previous_chunk], maxlen=_CHUNKS_KEPT)
        self.instant: list[Row] = []
        """The records at the time that was last passed to `advance`."""
        self.next_time = math.inf
        """The time of the next record after those. It is infinite at the end of the trajectory."""
        self._chunks = chunks
        self._instants = (list(rows) for _, rows in groupby(self._rows(), attrgetter("time")))
        self._look_ahead()

    def advance(self, time: float) -> None:
        """Go on to the instant at `time`, in which this trajectory may have no records."""
        self.instant = []
        if self.next_time <= time:
            self.instant = self._next_instant
            self._look_ahead()
        if self.state is not None:
            self.state.apply(self.instant)

    def read_chunk(self) -> Records | None:
        """Return the next chunk, or `None` at the end. This does not update the state."""
        chunk = next(self._chunks, None)
        if chunk is not None:
            self.recent_chunks.append(chunk)
        return chunk

    def _rows(self) -> Iterator[Row]:
        for chunk in iter(self.read_chunk, None):
            yield from to_rows(chunk)

    def _look_ahead(self) -> None:
        self._next_instant: list[Row] = next(self._instants, [])
        self.next_time = self._next_instant[0].time if self._next_instant else math.inf


class _Lead(NamedTuple):
    """At `time`, an entity came into `condition` in the trajectory of `reader`, but not yet in the other."""

    time: float
    reader: InstantReader
    condition: Condition


class PairTracker:
    """Compares two trajectories instant by instant, until they have `parted`.

    They part when a lead outlasts the tolerance, or when a record has found no equal record in the other
    trajectory within the tolerance. Without a `model` there are no states, and they part at the first
    difference that their `alignment` finds.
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
        self.parted = False
        self.explanation: Explanation | None = None
        """It describes the instant at which they parted or, until then, that of their first difference."""
        self._names = names
        self._tolerance = waivers.tolerance
        self._matching = Matching(a.unfiltered, b.unfiltered, waivers, model)
        self._leads: dict[Entity, list[_Lead]] = {}  # each list has its oldest lead first
        # No lead is older than this. To save a search at every instant, it is not updated when a lead ends,
        # but only when it seems to be overdue.
        self._oldest_lead_time = math.inf

    def check(self, time: float, next_time: float) -> None:
        """Compare the instant at `time`. No trajectory has another record before `next_time`."""
        a, b = self.a, self.b
        if a.state and b.state:
            if self._leads or a.instant != b.instant:
                self._update_leads(time, a.state, b.state)
            self._matching.add(a.instant, b.instant)
            unmatched = self._first_unmatched(next_time)  # this comes first, since it may cancel leads
            overdue_entities = self._overdue_entities(next_time)
            if overdue_entities:
                self.parted = True
                self._explain(self._oldest_lead_time, time, overdue_entities)
                return
            if unmatched:
                self.parted = True
                self._explain(unmatched.time, time, [unmatched.row.entity], unmatched)
                return

        # Explain the first difference in the records as soon as its instant is over, while those records
        # are still at hand. If the states part later, the code above replaces this explanation.
        difference = self.alignment.difference
        if difference and not self.explanation and self._is_overdue(difference.time, next_time):
            self.parted = a.state is None  # without states, any difference in the records is final
            self._explain(difference.time, time, entities=[])

    def _is_overdue(self, since: float, next_time: float) -> bool:
        return next_time - since > self._tolerance

    def _update_leads(self, time: float, state_a: State, state_b: State) -> None:
        """Begin or end leads on the entities that have changed in this instant."""
        for entity in state_a.changed.keys() | state_b.changed.keys():
            leads = self._leads.pop(entity, [])
            if state_a.get(entity) == state_b.get(entity):
                continue  # the trajectories agree on this entity, which ends all its leads
            for reader, state in ((self.a, state_a), (self.b, state_b)):
                if entity in state.changed:
                    leads = _leads_after(leads, _Lead(time, reader, state.changed[entity]))
            if leads:
                self._leads[entity] = leads
                self._oldest_lead_time = min(self._oldest_lead_time, leads[0].time)

    def _first_unmatched(self, next_time: float) -> Unmatched | None:
        """Return the first record that the other trajectory lacks, unless the order of steps explains it."""
        while record := self._matching.overdue(next_time):
            is_explained_by_order = self._matching.excuse(record)
            if not is_explained_by_order:
                return record
            if self._matching.opposite_is_hidden(record):
                # A hidden record has undone this one. For example, the job started and was at once
                # interrupted. The state then wrongly has the job in service, so that lead does not count.
                self._leads.pop(record.row.entity, None)
        return None

    def _overdue_entities(self, next_time: float) -> list[Entity]:
        """Return the entities with the oldest lead, if that lead will have outlasted the tolerance."""
        if not self._leads or not self._is_overdue(self._oldest_lead_time, next_time):
            return []
        # The lead from that time may have ended since, so find the true oldest and test again.
        oldest = self._oldest_lead_time = min(leads[0].time for leads in self._leads.values())
        if not self._is_overdue(oldest, next_time):
            return []
        return sorted(entity for entity, leads in self._leads.items() if leads[0].time == oldest)

    def _explain(
        self, since: float, now: float, entities: list[Entity], unmatched: Unmatched | None = None
    ) -> None:
        """Set `explanation` for a difference in these `entities`, which has lasted from `since` to `now`.

        If the difference is a record that only one trajectory has, `unmatched` is that record.
        """
        sides = []
        for position, reader in enumerate((self.a, self.b)):
            conditions = {entity: self._condition(reader, entity) for entity in entities}
            remark = ""
            if unmatched and unmatched.side == position:
                remark = f", with one more {self._names.events[unmatched.event]} record"
            sides.append(Side(reader.trajectory, Records.join(reader.recent_chunks), conditions, remark))
        first, second = sides
        self.explanation = explain(first, second, since, now, self._tolerance, self._names)

    def _condition(self, reader: InstantReader, entity: Entity) -> Condition | None:
        """Return the latest condition of `entity` in one trajectory."""
        # The state soon forgets a job that has left the system, but a lead still says how the job left.
        for lead in reversed(self._leads.get(entity, [])):
            if lead.reader is reader:
                return lead.condition
        return reader.state.get(entity) if reader.state else None


def _leads_after(leads: list[_Lead], change: _Lead) -> list[_Lead]:
    """Return the leads on one entity after a `change` of its condition in one trajectory.

    Suppose that trajectory A has the leads [waiting, in service]. If the job now starts waiting in B, then B
    has caught up that far, and A is left with [in service]. A change that A has not made is a new lead of B.
    """
    others_leads = [lead for lead in leads if lead.reader is not change.reader]
    for position, lead in enumerate(others_leads):
        if lead.condition == change.condition:
            return others_leads[position + 1 :]
    return [*leads, change]
