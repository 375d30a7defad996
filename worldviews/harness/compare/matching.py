"""Pairs off the records of two trajectories, whatever their order within an instant.

A comparison that allows simultaneous steps to come in any order cannot rely on states alone, since a record
that is written twice changes no state. So it also feeds both trajectories to a `Matching`, in which each
record must find a *counterpart*: a record of the other trajectory with the same fields and time.

A different but valid order can, however, add a few records. Suppose that a job arrives just as the server
fails. If the arrival is taken first, the job starts and is at once interrupted. If the failure is taken
first, neither of those records is written. `Matching.excuse` knows such cases, and looks for evidence of them
in the same instant. The usual evidence is a *tie*: two or more *timed steps*, which are the steps that a
timer causes, such as that arrival and that failure.

The user's waivers may allow times to differ by a tolerance, which widens an "instant" by that much. They may
also *hide* some kinds of record, which then need no counterparts. Hidden records still serve as evidence, so
a `RecentRecords` keeps the latest records of each trajectory in full.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.harness.compare.state import Row, to_rows
from worldviews.harness.waivers import Waivers
from worldviews.model import Model
from worldviews.rules import records as r
from worldviews.trace.records import Records, array_by_event

# Each of these events begins a timed step. An arrival from a source is a timed step too, but has no event of
# its own: it shows as the first record of a new job.
TIMED_EVENTS = (r.FINISH, r.REPAIR_END, r.FAIL, r.RENEGE, r.ON, r.OFF)

_SERVICE_END_EVENTS = frozenset({r.FINISH, r.INTERRUPT, r.SCRAP})
_SERVICE_EVENTS = _SERVICE_END_EVENTS | {r.START}
_SERVER_STOP_EVENTS = frozenset({r.FAIL, r.OFF})
_SIGNS_OF_INTERRUPTION = _SERVER_STOP_EVENTS | {r.INTERRUPT}
_IS_ABOUT_A_JOB = array_by_event(lambda kind: kind.of_job)  # indexed by the code of an event

# An event and its *opposite* can cancel out within one instant. For example, a job that arrives at a queue
# and then jockeys to another has left the first queue as it found it. Likewise, a job that is blocked by a
# full station, and then arrives there after all, is no longer blocked.
_OPPOSITE = {
    r.START: r.INTERRUPT,
    r.INTERRUPT: r.START,
    r.ARRIVE: r.JOCKEY,
    r.JOCKEY: r.ARRIVE,
    r.BLOCK: r.ARRIVE,
}

Job = tuple[int, int]  # the index of its source, and its number


class Unmatched:
    """A record for which the other trajectory has had no counterpart so far."""

    def __init__(self, row: Row, side: int):
        self.row = row
        self.side = side
        """0 if the record is the first trajectory's, and 1 if it is the second's."""
        self.time = row.time
        self.event = row.event
        self.station = row.station
        self.job: Job = (row.source, row.job)
        self.settled = False
        """Whether the record has since found its counterpart, or been excused."""


class Neighbour(NamedTuple):
    """A record in the same instant as an unmatched record, which may be evidence for excusing it."""

    event: int
    station: int
    job: Job


class Matching:
    """Keeps the records of two trajectories that have no counterpart yet.

    After each `add`, the caller asks for any `overdue` record and tries to `excuse` it. A record that cannot
    be excused is a real difference between the trajectories.
    """

    def __init__(
        self, first: "RecentRecords", second: "RecentRecords", waivers: Waivers, model: Model | None
    ):
        self._recent = first, second  # indexed by `Unmatched.side`
        self._waivers = waivers
        stations = model.stations.values() if model else ()
        self._preempting_stations = {index for index, station in enumerate(stations) if station.preempt}
        # The unmatched records in order of time. A settled record is removed only when it reaches the front.
        self._by_time: deque[Unmatched] = deque()
        # The unmatched records again, under all their fields but the time. Those in one queue are all of the
        # same side, since records of opposite sides would have been paired off.
        self._by_fields: dict[tuple[int, ...], deque[Unmatched]] = {}

    def add(self, first: list[Row], second: list[Row]) -> None:
        """Add the records that each trajectory has at the next time, without those that are hidden."""
        if first == second and not self._by_fields:
            return  # this is the usual case: the records agree, and none is waiting for a counterpart
        for side, rows in enumerate((first, second)):
            for row in rows:
                with_same_fields = self._by_fields.setdefault(row.untimed, deque())
                if with_same_fields and with_same_fields[0].side != side:
                    self._settle(with_same_fields[0])
                else:
                    record = Unmatched(row, side)
                    with_same_fields.append(record)
                    self._by_time.append(record)

    def overdue(self, next_time: float) -> Unmatched | None:
        """Return the earliest unmatched record, if a counterpart at `next_time` would be too late for it."""
        while self._by_time and self._by_time[0].settled:
            self._by_time.popleft()
        if self._by_time and next_time - self._by_time[0].time > self._waivers.tolerance:
            return self._by_time[0]
        return None

    def excuse(self, record: Unmatched) -> bool:
        """Settle `record` and return true if another valid order of its instant's steps explains it.

        Another order can block a job for no time, add a record together with its opposite, or put a service
        that takes no time on another server.
        """
        # Each of these methods returns the records that it explains, which is an empty list if it fails.
        if record.event == r.BLOCK:
            explained = self._explain_by_admission(record)
        elif self.opposite_is_hidden(record):
            explained = self._explain_by_hidden_opposite(record)
        else:
            explained = self._explain_by_opposite(record)
        if not explained:
            explained = self._explain_by_another_server(record)
        for explained_record in explained:
            self._settle(explained_record)
        return bool(explained)

    def opposite_is_hidden(self, record: Unmatched) -> bool:
        """Whether the event of `record` has an opposite, and the waivers hide that opposite."""
        return record.event in _OPPOSITE and not self._waivers.judges(r.EVENTS[_OPPOSITE[record.event]])

    def _explain_by_admission(self, block: Unmatched) -> list[Unmatched]:
        """Explain a `block` of a job that is let into the full station later in the same instant.

        In another order the station makes room first, and the job is never blocked.
        """
        own, other = self._neighbours(block)
        is_admitted = _count(own + other, r.ARRIVE, block.job, block.station) > 0
        if not is_admitted:
            return []
        if self._either_logs(r.FINISH):
            # Each finish leads to at most one block, so any further block is a mistake.
            finishes = max(_count(own, r.FINISH, block.job), _count(other, r.FINISH, block.job))
            if _count(own, r.BLOCK, block.job) > finishes:
                return []
        return [block] if self._is_at_a_tie(block) else []

    def _explain_by_opposite(self, record: Unmatched) -> list[Unmatched]:
        """Explain `record` and its opposite, if the same trajectory has both in one instant.

        A job starts and is interrupted, or joins a queue and jockeys away. In another order it does neither.
        """
        if record.event not in _OPPOSITE:
            return []
        opposite = self._find_unmatched(record, _OPPOSITE[record.event], record.side)
        if opposite is None or not self._has_cause_to_be_undone(record):
            return []
        return [record, opposite]

    def _has_cause_to_be_undone(self, record: Unmatched) -> bool:
        """Whether another job or a server does something in the instant that could undo `record`."""
        own, other = self._neighbours(record)
        not_of_this_job = [neighbour for neighbour in own + other if neighbour.job != record.job]
        if record.event not in _SERVICE_EVENTS:
            # The job joined a queue and left it at once. It does so only if something else changed a queue.
            return bool(not_of_this_job)
        events_here = {
            neighbour.event for neighbour in not_of_this_job if neighbour.station == record.station
        }
        if r.START in events_here:
            # Another job may have pre-empted this one. No timer causes a pre-emption, so its place in the
            # order can vary even without a tie.
            return True
        a_server_stops = not events_here.isdisjoint(_SERVER_STOP_EVENTS)
        return a_server_stops and self._is_at_a_tie(record)

    def _explain_by_hidden_opposite(self, record: Unmatched) -> list[Unmatched]:
        """Explain `record` by an opposite that the waivers hide.

        A `start` whose `interrupt` is hidden looks just like a `start` that was written twice by mistake,
        so this case always needs a tie as well.
        """
        if self._may_have_hidden_opposite(record) and self._is_at_a_tie(record):
            return [record]
        return []

    def _may_have_hidden_opposite(self, record: Unmatched) -> bool:
        own, other = self._neighbours(record)
        opposite = _OPPOSITE[record.event]
        if opposite in self._recent[record.side].events_seen:
            # The simulator does write such records, so the opposite must be among the hidden ones.
            return _count(own, opposite, record.job, record.station) > 0

        # The simulator seems not to write such records at all, so the evidence has to be indirect.
        if record.event in _SERVICE_EVENTS:
            return self._may_be_interrupted(record, own + other)
        jockeys_here = any(
            neighbour.event == r.JOCKEY and neighbour.station == record.station for neighbour in own + other
        )
        if jockeys_here:
            return True
        # A job that also arrives at another station in this instant may have jockeyed there, provided that
        # some job is known to have jockeyed in this run.
        all_arrivals = _count(own, r.ARRIVE, record.job)
        arrivals_here = _count(own, r.ARRIVE, record.job, record.station)
        return all_arrivals > arrivals_here and self._either_logs(r.JOCKEY)

    def _explain_by_another_server(self, record: Unmatched) -> list[Unmatched]:
        """Explain `record`, and a record of the other trajectory that differs from it only in the server.

        A service that begins and ends in one instant takes whichever server is free at that point of the
        instant, and that depends on the order of the steps.
        """
        if record.event not in _SERVICE_EVENTS:
            return []
        on_other_server = self._find_unmatched(record, record.event, side=1 - record.side)
        if on_other_server is None:
            return []
        own, other = self._neighbours(record)
        events_of_visit = {
            neighbour.event
            for neighbour in own + other
            if neighbour.job == record.job and neighbour.station == record.station
        }
        begins = r.START in events_of_visit
        ends = not events_of_visit.isdisjoint(_SERVICE_END_EVENTS)
        if self._may_be_interrupted(record, own + other):
            # The simulator may not write the kinds of record that are hidden, so assume that they happened.
            if not self._waivers.judges("start"):
                begins = True
            if not self._waivers.judges("interrupt"):
                ends = True
        if begins and ends and self._is_at_a_tie(record):
            return [record, on_other_server]
        return []

    def _may_be_interrupted(self, record: Unmatched, neighbours: list[Neighbour]) -> bool:
        """Whether any of the `neighbours` suggests that the job of `record` is interrupted."""
        here = [neighbour for neighbour in neighbours if neighbour.station == record.station]
        another_starts = any(neighbour.event == r.START and neighbour.job != record.job for neighbour in here)
        if another_starts and record.station in self._preempting_stations:
            return True
        return any(neighbour.event in _SIGNS_OF_INTERRUPTION for neighbour in here)

    def _find_unmatched(self, record: Unmatched, event: int, side: int) -> Unmatched | None:
        """Return an unmatched `event` on `side` that has the job, station and instant of `record`."""
        for other in self._by_time:
            if other.time - record.time > self._waivers.tolerance:
                break
            same_visit = other.station == record.station and other.job == record.job
            if same_visit and not other.settled and (other.event, other.side) == (event, side):
                return other
        return None

    def _neighbours(self, record: Unmatched) -> tuple[list[Neighbour], list[Neighbour]]:
        """Return all the records of the instant of `record`: its own trajectory's, and the other's."""
        start, end = record.time - self._waivers.tolerance, record.time + self._waivers.tolerance
        own, other = self._recent[record.side], self._recent[1 - record.side]
        return own.between(start, end), other.between(start, end)

    def _either_logs(self, event: int) -> bool:
        """Whether either trajectory has had a record of this event so far."""
        return any(event in recent.events_seen for recent in self._recent)

    def _is_at_a_tie(self, record: Unmatched) -> bool:
        """Whether several timed steps fall in the instant of `record`.

        The trajectory that logs more kinds of record decides, since the other may leave out a tied step. If
        they log equally many, both must show the tie. If one were enough, a `finish` that it wrote twice by
        mistake would count as a tie, and could help to excuse its other mistakes.
        """
        time, tolerance = record.time, self._waivers.tolerance
        most_kinds = max(len(recent.events_seen) for recent in self._recent)
        deciding = [recent for recent in self._recent if len(recent.events_seen) == most_kinds]
        return all(recent.has_tie(time - tolerance, time + tolerance) for recent in deciding)

    def _settle(self, record: Unmatched) -> None:
        record.settled = True
        with_same_fields = self._by_fields[record.row.untimed]
        with_same_fields.remove(record)
        if not with_same_fields:
            del self._by_fields[record.row.untimed]


def _count(neighbours: list[Neighbour], event: int, job: Job, station: int | None = None) -> int:
    """Count the records of `event` that `job` has at `station`, or at any station if that is `None`."""
    return sum(
        neighbour.event == event and neighbour.job == job and station in (None, neighbour.station)
        for neighbour in neighbours
    )


class RecentRecords:
    """The latest `chunks_kept` chunks of a trajectory's records. Call the instance with each new chunk."""

    def __init__(self, source_count: int, chunks_kept: int):
        self.events_seen: set[int] = set()
        """The codes of all the events that the trajectory has had, including those in older chunks."""
        self._chunks: deque[_Chunk] = deque(maxlen=chunks_kept)
        # By source, the highest job number so far. Records without a source (-1) go to an extra last entry.
        self._highest_jobs = np.zeros(source_count + 1, np.int64)

    def __call__(self, records: Records) -> None:
        self._chunks.append(_Chunk(records, self._highest_jobs.copy()))
        np.maximum.at(self._highest_jobs, records.source, records.job)
        count_by_event = np.bincount(records.event)
        self.events_seen.update(np.flatnonzero(count_by_event).tolist())

    def between(self, start: float, end: float) -> list[Neighbour]:
        """Return the records from the time `start` to the time `end`, both included."""
        neighbours = []
        for chunk in self._chunks:
            for row in to_rows(_between(chunk.records, start, end)):
                neighbours.append(Neighbour(row.event, row.station, (row.source, row.job)))
        return neighbours

    def has_tie(self, start: float, end: float) -> bool:
        """Whether several timed steps lie between these times."""
        # Finding a chunk's timed steps is slow, so chunks with no records at these times are skipped.
        relevant = [chunk for chunk in self._chunks if len(_between(chunk.records, start, end))]
        return sum(len(_between(chunk.timed_steps, start, end)) for chunk in relevant) > 1

    def latest_chunk_has_tie(self) -> bool:
        """Whether any two timed steps of the latest chunk have the same time."""
        gaps = np.diff(self._chunks[-1].timed_steps.time)
        return bool((gaps == 0).any())


@dataclass(frozen=True)
class _Chunk:
    records: Records
    highest_jobs_before: NDArray[np.int64]
    """By source, the highest job number before this chunk. A job with a higher number is new in it."""

    @cached_property
    def timed_steps(self) -> Records:
        """One record for each timed step in the chunk."""
        records = self.records
        is_arrival = self._is_first_record_of_a_job()
        begins_a_step = np.isin(records.event, TIMED_EVENTS) | is_arrival
        # A batch of jobs from one source is a single step, and so is a change of shift at one station,
        # though each writes several records. Only the first of those records counts.
        is_shift = np.isin(records.event, (r.ON, r.OFF))
        begins_a_step[_repeats(is_arrival, records.source, records.time)] = False
        begins_a_step[_repeats(is_shift, records.station, records.time)] = False
        return records[begins_a_step]

    def _is_first_record_of_a_job(self) -> NDArray[np.bool_]:
        records = self.records
        is_of_new_job = records.job > self.highest_jobs_before[records.source]
        positions = np.flatnonzero(_IS_ABOUT_A_JOB[records.event] & is_of_new_job)
        # `np.unique` needs one integer for each job, so the job's number and its source are combined.
        job_ids = records.job[positions] * len(self.highest_jobs_before) + records.source[positions]
        _, first_of_each_job = np.unique(job_ids, return_index=True)
        is_first = np.zeros(len(records), bool)
        is_first[positions[first_of_each_job]] = True
        return is_first


def _repeats(
    is_chosen: NDArray[np.bool_], groups: NDArray[np.int16], times: NDArray[np.float64]
) -> NDArray[np.intp]:
    """Return the positions of the chosen records that share their group and time with an earlier chosen one.

    Each argument has one entry for each record. A record's group is its source or its station.
    """
    positions = np.flatnonzero(is_chosen)
    by_group_then_time = np.lexsort((times[positions], groups[positions]))
    positions = positions[by_group_then_time]
    is_like_previous = (np.diff(groups[positions]) == 0) & (np.diff(times[positions]) == 0)
    return np.asarray(positions[1:][is_like_previous])


def _between(records: Records, start: float, end: float) -> Records:
    """Return the records from the time `start` to the time `end`, both included."""
    return records[np.searchsorted(records.time, start) : np.searchsorted(records.time, end, "right")]
