"""Matches the records of two trajectories one for one, whatever their order within an instant.

Equal states are not enough: a record that is doubled, or a second start that is misplaced, changes no state.
Yet a valid order of simultaneous steps can add or change a few records, as when a job starts and is at once
interrupted. `Matching.excuse` knows those cases, and asks for evidence of each in the same instant.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.harness.compare.state import Row, rows
from worldviews.harness.waivers import Waivers
from worldviews.model import Model
from worldviews.rules import records as r
from worldviews.trace.records import Records, array_by_event

_OF_JOB = array_by_event(lambda kind: kind.of_job)
# Each of these kinds of record opens a timed step. A new job's first record does so too.
TIMED = (r.FINISH, r.REPAIR_END, r.FAIL, r.RENEGE, r.ON, r.OFF)
_ENDS_A_SERVICE = frozenset({r.FINISH, r.INTERRUPT, r.SCRAP})
_OF_A_SERVICE = _ENDS_A_SERVICE | {r.START}
_STOPS_A_SERVER = frozenset({r.FAIL, r.OFF})
_STOPS_A_SERVICE = _STOPS_A_SERVER | {r.INTERRUPT}
# For each kind of record, this gives the kind that can undo it within one instant.
_UNDONE_BY = {
    r.START: r.INTERRUPT,
    r.INTERRUPT: r.START,
    r.ARRIVE: r.JOCKEY,
    r.JOCKEY: r.ARRIVE,
    r.BLOCK: r.ARRIVE,
}

Job = tuple[int, int]  # its source and its number


class Neighbour(NamedTuple):
    """A record in the same instant as an unmatched one, reduced to what `Matching.excuse` needs."""

    event: int
    station: int
    job: Job


@dataclass(frozen=True)
class _Chunk:
    records: Records
    made: NDArray[np.int64]
    """How many jobs each source had made before these records."""

    @cached_property
    def timed_steps(self) -> Records:
        """One record for each timed step. A shift or a batch is one step, though it has several records."""
        records = self.records
        of_new_jobs = np.flatnonzero(_OF_JOB[records.event] & (records.job > self.made[records.source]))
        job_ids = records.job[of_new_jobs] * len(self.made) + records.source[of_new_jobs]
        _, first_of_each = np.unique(job_ids, return_index=True)
        is_arrival = np.zeros(len(records), bool)
        is_arrival[of_new_jobs[first_of_each]] = True
        is_shift = np.isin(records.event, (r.ON, r.OFF))

        opens_a_step = np.isin(records.event, TIMED) | is_arrival
        opens_a_step[_repeats(is_arrival, records.source, records.time)] = False
        opens_a_step[_repeats(is_shift, records.station, records.time)] = False
        return records[opens_a_step]


def _repeats(
    chosen: NDArray[np.bool_], owners: NDArray[np.int16], times: NDArray[np.float64]
) -> NDArray[np.intp]:
    """The positions of the `chosen` records that have the same owner and time as an earlier chosen one."""
    positions = np.flatnonzero(chosen)
    positions = positions[np.lexsort((times[positions], owners[positions]))]
    like_previous = (np.diff(owners[positions]) == 0) & (np.diff(times[positions]) == 0)
    return np.asarray(positions[1:][like_previous])


class RecentRecords:
    """A sink that keeps the latest `chunks` of a trajectory, with nothing hidden by waivers."""

    def __init__(self, sources: int, chunks: int):
        self.kinds: set[int] = set()
        """The kinds of record that the trajectory has had."""
        self._chunks: deque[_Chunk] = deque(maxlen=chunks)
        self._made = np.zeros(sources + 1, np.int64)  # the last takes the records without a source

    def __call__(self, records: Records) -> None:
        self._chunks.append(_Chunk(records, self._made.copy()))
        np.maximum.at(self._made, records.source, records.job)
        self.kinds.update(np.flatnonzero(np.bincount(records.event)).tolist())

    def between(self, start: float, end: float) -> list[Neighbour]:
        neighbours = []
        for chunk in self._chunks:
            for row in rows(_between(chunk.records, start, end)):
                neighbours.append(Neighbour(row.event, row.station, (row.source, row.job)))
        return neighbours

    def has_tie(self, start: float, end: float) -> bool:
        """Whether several timed steps lie between these times."""
        # Only the chunks that reach these times are searched for steps, since that is slow.
        near = [chunk for chunk in self._chunks if len(_between(chunk.records, start, end))]
        return sum(len(_between(chunk.timed_steps, start, end)) for chunk in near) > 1

    def latest_has_tie(self) -> bool:
        """Whether two timed steps of the latest chunk fall on one instant."""
        return bool((np.diff(self._chunks[-1].timed_steps.time) == 0).any())


def _between(records: Records, start: float, end: float) -> Records:
    return records[np.searchsorted(records.time, start) : np.searchsorted(records.time, end, "right")]


class Unmatched:
    """A record of the trajectory on `side` 0 or 1, for which the other has no counterpart so far."""

    def __init__(self, row: Row, side: int):
        self.row = row
        self.side = side
        self.time = row.time
        self.event = row.event
        self.station = row.station
        self.job: Job = (row.source, row.job)
        self.settled = False
        """Whether it has since been matched or excused."""


class Matching:
    """Finds the first judged record that the other trajectory lacks, and that no order of steps explains."""

    def __init__(self, first: RecentRecords, second: RecentRecords, waivers: Waivers, model: Model | None):
        self._recent = first, second
        self._waivers = waivers
        stations = model.stations.values() if model else ()
        self._preempting = {index for index, station in enumerate(stations) if station.preempt}
        # Both hold the unmatched records. Settled ones leave `_by_time` only once they reach its front.
        self._by_time: deque[Unmatched] = deque()
        self._by_fields: dict[tuple[int, ...], deque[Unmatched]] = {}

    def add(self, first: list[Row], second: list[Row]) -> None:
        """Take the judged records that the two have at the next time."""
        if first == second and not self._by_fields:
            return
        for side, instant in enumerate((first, second)):
            for row in instant:
                alike = self._by_fields.setdefault(row.untimed, deque())
                if alike and alike[0].side != side:
                    self._settle(alike[0])
                else:
                    record = Unmatched(row, side)
                    alike.append(record)
                    self._by_time.append(record)

    def overdue(self, next_time: float) -> Unmatched | None:
        """The earliest record whose counterpart is too late, if the next record comes at `next_time`."""
        while self._by_time and self._by_time[0].settled:
            self._by_time.popleft()
        if self._by_time and next_time - self._by_time[0].time > self._waivers.tolerance:
            return self._by_time[0]
        return None

    def excuse(self, record: Unmatched) -> bool:
        """Settle `record` if another valid order of the steps of its instant explains it.

        Another order can do three things: block a job for no time, add a record together with the one that
        undoes it (its *opposite*), or put a service that takes no time on another server.
        """
        if record.event == r.BLOCK:
            explained = self._admitted_at_once(record)
        elif self.is_half_judged(record):
            explained = self._undone_by_a_hidden_record(record)
        else:
            explained = self._undone_at_once(record)
        if not explained:
            explained = self._on_another_server(record)
        for one in explained:
            self._settle(one)
        return bool(explained)

    def is_half_judged(self, record: Unmatched) -> bool:
        """Whether the kind of record that can undo this one is hidden by the waivers."""
        return record.event in _UNDONE_BY and not self._waivers.judges(r.EVENTS[_UNDONE_BY[record.event]])

    # Each of the four methods that `excuse` tries gives the records that it explains, or none.

    def _undone_at_once(self, record: Unmatched) -> list[Unmatched]:
        """A job starts and is interrupted, or joins and jockeys, where in the other order it does neither."""
        if record.event not in _UNDONE_BY:
            return []
        opposite = self._partner(record, _UNDONE_BY[record.event], record.side)
        if opposite is None or not self._has_cause_to_be_undone(record):
            return []
        return [record, opposite]

    def _has_cause_to_be_undone(self, record: Unmatched) -> bool:
        """Whether the instant has a step of another job, or of a server, that could undo `record`."""
        own, other = self._instants(record)
        of_others = [near for near in own + other if near.job != record.job]
        if record.event not in _OF_A_SERVICE:
            return bool(of_others)  # only another job's step can make a job jockey
        events_here = {near.event for near in of_others if near.station == record.station}
        if r.START in events_here:
            # Pre-emption is a conditional step, so its order can vary though no timed steps tie.
            return True
        return not events_here.isdisjoint(_STOPS_A_SERVER) and self._is_tied(record)

    def _undone_by_a_hidden_record(self, record: Unmatched) -> list[Unmatched]:
        """As `_undone_at_once`, where the waivers hide the opposite record.

        Without its opposite, `record` looks just like one that was written twice, so a tie must show too.
        """
        if self._may_have_hidden_opposite(record) and self._is_tied(record):
            return [record]
        return []

    def _may_have_hidden_opposite(self, record: Unmatched) -> bool:
        own, other = self._instants(record)
        opposite = _UNDONE_BY[record.event]
        if opposite in self._recent[record.side].kinds:
            # The trajectory logs that kind, though it is not judged, so the opposite itself must be there.
            return _count(own, opposite, record.job, record.station) > 0
        # It does not log that kind, so only other records can show that the job was interrupted or jockeyed.
        if record.event in _OF_A_SERVICE:
            return self._may_stop_a_service(record, own + other)
        if any(near.event == r.JOCKEY and near.station == record.station for near in own + other):
            return True
        joins_anywhere = _count(own, r.ARRIVE, record.job)
        joins_here = _count(own, r.ARRIVE, record.job, record.station)
        return joins_anywhere > joins_here and self._has_had(r.JOCKEY)

    def _on_another_server(self, record: Unmatched) -> list[Unmatched]:
        """A service that begins and ends in one instant takes whichever server the order has left free."""
        if record.event not in _OF_A_SERVICE:
            return []
        # The other trajectory has the same record, but for the server.
        partner = self._partner(record, record.event, 1 - record.side)
        if partner is None:
            return []
        own, other = self._instants(record)
        of_the_visit = {
            near.event for near in own + other if near.job == record.job and near.station == record.station
        }
        begins = r.START in of_the_visit
        ends = not of_the_visit.isdisjoint(_ENDS_A_SERVICE)
        if self._may_stop_a_service(record, own + other):
            # The waivers may hide the interruption, or the start that follows it.
            if not self._waivers.judges("start"):
                begins = True
            if not self._waivers.judges("interrupt"):
                ends = True
        if begins and ends and self._is_tied(record):
            return [record, partner]
        return []

    def _admitted_at_once(self, block: Unmatched) -> list[Unmatched]:
        """A job finishes and finds room later in that instant, so that in another order it is not blocked."""
        own, other = self._instants(block)
        is_admitted = _count(own + other, r.ARRIVE, block.job, block.station) > 0
        if not is_admitted:
            return []
        if self._has_had(r.FINISH):
            # A finish leads to one block at most, so a further block is a doubled or a late record.
            finishes = max(_count(own, r.FINISH, block.job), _count(other, r.FINISH, block.job))
            if _count(own, r.BLOCK, block.job) > finishes:
                return []
        return [block] if self._is_tied(block) else []

    def _may_stop_a_service(self, record: Unmatched, instant: list[Neighbour]) -> bool:
        """Whether something in the instant could interrupt the job of `record`."""
        here = [near for near in instant if near.station == record.station]
        another_starts = any(near.event == r.START and near.job != record.job for near in here)
        if another_starts and record.station in self._preempting:
            return True
        return any(near.event in _STOPS_A_SERVICE for near in here)

    def _partner(self, record: Unmatched, event: int, side: int) -> Unmatched | None:
        """An unmatched record of that kind and side, for the same job, station and instant."""
        for other in self._by_time:
            if other.time - record.time > self._waivers.tolerance:
                break
            same_visit = other.station == record.station and other.job == record.job
            if same_visit and not other.settled and (other.event, other.side) == (event, side):
                return other
        return None

    def _instants(self, record: Unmatched) -> tuple[list[Neighbour], list[Neighbour]]:
        """All that happens in the instant of `record`: in its own trajectory, and in the other."""
        start, end = record.time - self._waivers.tolerance, record.time + self._waivers.tolerance
        own, other = self._recent[record.side], self._recent[1 - record.side]
        return own.between(start, end), other.between(start, end)

    def _has_had(self, event: int) -> bool:
        """Whether either trajectory is known to log this kind of record."""
        return any(event in recent.kinds for recent in self._recent)

    def _is_tied(self, record: Unmatched) -> bool:
        """Whether several timed steps fall in the instant of `record`.

        The trajectory that logs more kinds of record must show the tie. If they log as many, both must, so
        that a stray record cannot make the tie that would excuse it.
        """
        time, tolerance = record.time, self._waivers.tolerance
        fullest = max(len(recent.kinds) for recent in self._recent)
        witnesses = [recent for recent in self._recent if len(recent.kinds) == fullest]
        return all(recent.has_tie(time - tolerance, time + tolerance) for recent in witnesses)

    def _settle(self, record: Unmatched) -> None:
        record.settled = True
        alike = self._by_fields[record.row.untimed]
        alike.remove(record)
        if not alike:
            del self._by_fields[record.row.untimed]


def _count(instant: list[Neighbour], event: int, job: Job, station: int | None = None) -> int:
    """How many records of that kind the job has, at one `station` or at any."""
    return sum(
        near.event == event and near.job == job and station in (None, near.station) for near in instant
    )
