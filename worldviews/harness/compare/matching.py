"""Matches the records of two trajectories one for one, whatever their order within an instant.

Equal states are not enough: a record that is doubled, or a second start that is misplaced, changes no state.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from worldviews.harness.compare.state import Row, rows
from worldviews.harness.waivers import Waivers
from worldviews.rules import records as r
from worldviews.trace.records import Records, by_kind

_OF_JOB = by_kind(lambda kind: kind.of_job)
_TIMED = (r.FINISH, r.REPAIR_END, r.FAIL, r.RENEGE, r.ON, r.OFF)
_OF_A_SERVICE = (r.START, r.FINISH, r.INTERRUPT, r.SCRAP)
_STOPS_A_SERVICE = (r.FAIL, r.OFF, r.INTERRUPT)
# Within one instant, each of these records can undo the other.
_OPPOSITE = {r.START: r.INTERRUPT, r.INTERRUPT: r.START, r.ARRIVE: r.JOCKEY, r.JOCKEY: r.ARRIVE}


@dataclass(frozen=True)
class _Chunk:
    records: Records
    made: NDArray[np.int64]
    """How many jobs each source had made before these records."""

    @cached_property
    def timed_steps(self) -> Records:
        """One record for each timed step. A shift or a batch is one step, though it has several records."""
        records = self.records
        opens = np.isin(records.event, _TIMED)
        new = np.flatnonzero(_OF_JOB[records.event] & (records.job > self.made[records.source]))
        _, firsts = np.unique(records.job[new] * len(self.made) + records.source[new], return_index=True)
        opens[new[firsts]] = True

        arrives = np.isin(np.arange(len(records)), new[firsts])
        shifts = np.isin(records.event, (r.ON, r.OFF))
        for several, owner in ((arrives, records.source), (shifts, records.station)):
            at = np.flatnonzero(several)
            at = at[np.lexsort((records.time[at], owner[at]))]
            same_step = (np.diff(owner[at]) == 0) & (np.diff(records.time[at]) == 0)
            opens[at[1:][same_step]] = False
        return records[opens]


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

    def between(self, start: float, end: float) -> list[Row]:
        return [row for chunk in self._chunks for row in rows(_between(chunk.records, start, end))]

    def has_tie(self, start: float, end: float) -> bool:
        """Whether several timed steps lie between these times."""
        near = [chunk for chunk in self._chunks if len(_between(chunk.records, start, end))]
        return sum(len(_between(chunk.timed_steps, start, end)) for chunk in near) > 1

    def latest_has_tie(self) -> bool:
        """Whether two timed steps of the latest chunk fall on one instant."""
        return bool((np.diff(self._chunks[-1].timed_steps.time) == 0).any())


def _between(records: Records, start: float, end: float) -> Records:
    return records[np.searchsorted(records.time, start) : np.searchsorted(records.time, end, "right")]


@dataclass(eq=False)
class Unmatched:
    """A record of the trajectory on `side` 0 or 1, for which the other has no counterpart so far."""

    row: Row
    side: int
    settled: bool = False


class Matching:
    """Finds the first judged record that the other trajectory lacks, and that no order of steps explains."""

    def __init__(self, first: RecentRecords, second: RecentRecords, waivers: Waivers):
        self._recent = first, second
        self._waivers = waivers
        self._by_time: deque[Unmatched] = deque()
        self._by_fields: dict[tuple[int, ...], deque[Unmatched]] = {}

    def add(self, first: list[Row], second: list[Row]) -> None:
        """Take the judged records that the two have at the next time."""
        if first == second and not self._by_fields:
            return
        for side, instant in enumerate((first, second)):
            for row in instant:
                alike = self._by_fields.setdefault(row[1:], deque())
                if alike and alike[0].side != side:
                    self._settle(alike[0])
                else:
                    alike.append(Unmatched(row, side))
                    self._by_time.append(alike[-1])

    def overdue(self, following: float) -> Unmatched | None:
        """The earliest record whose counterpart is too late, if the next record comes at `following`."""
        while self._by_time and self._by_time[0].settled:
            self._by_time.popleft()
        if self._by_time and following - self._by_time[0].row[0] > self._waivers.tolerance:
            return self._by_time[0]
        return None

    def excuse(self, record: Unmatched) -> bool:
        """Settle `record` if another valid order of the steps of its instant explains it."""
        explained = self._with_its_opposite(record) or self._on_another_server(record)
        if not explained and record.row[1] == r.BLOCK and self._is_admitted_at_once(record):
            explained = [record]
        for one in explained:
            self._settle(one)
        return bool(explained)

    def is_half_judged(self, record: Unmatched) -> bool:
        """Whether the kind of record that can undo this one is hidden by the waivers."""
        event = record.row[1]
        return event in _OPPOSITE and not self._waivers.judges(r.EVENTS[_OPPOSITE[event]])

    def _with_its_opposite(self, record: Unmatched) -> list[Unmatched]:
        """A job starts and is interrupted, or joins and jockeys, where in the other order it does neither."""
        _, event, station = record.row[:3]
        if event not in _OPPOSITE:
            return []
        opposite = _OPPOSITE[event]
        own, other = self._instant(record, record.side), self._instant(record, 1 - record.side)
        if not self.is_half_judged(record):
            partner = self._partner(record, opposite, record.side)
            # Nothing makes a job do both unless another job or a server does something in that instant.
            has_a_cause = any(row[4:] != record.row[4:] for row in own + other)
            return [record, partner] if partner and has_a_cause else []
        # With only one of the two judged, it could as well be a doubled record, so a tie must show too.
        if opposite in self._recent[record.side].kinds:
            shows = any(row[1:3] == (opposite, station) and row[4:] == record.row[4:] for row in own)
        else:
            signs = _STOPS_A_SERVICE if event in _OF_A_SERVICE else (r.JOCKEY,)
            shows = any(row[1] in signs and row[2] == station for row in own + other)
        return [record] if shows and self._is_tied(record) else []

    def _on_another_server(self, record: Unmatched) -> list[Unmatched]:
        """A service that begins and ends in one instant takes whichever server the order has left free."""
        if record.row[1] not in _OF_A_SERVICE:
            return []
        partner = self._partner(record, record.row[1], 1 - record.side)
        if partner is None:
            return []
        both = self._instant(record, 0) + self._instant(record, 1)
        starts = any(row[1] == r.START and row[4:] == record.row[4:] for row in both)
        return [record, partner] if starts and self._is_tied(record) else []

    def _is_admitted_at_once(self, block: Unmatched) -> bool:
        """Whether the job finds room in the same instant, so that in another order it is not blocked."""
        job, station = block.row[4:], block.row[2]
        both = self._instant(block, 0) + self._instant(block, 1)
        admitted = any(row[1:3] == (r.ARRIVE, station) and row[4:] == job for row in both)
        another_leaves = any(row[2] == station and row[4:] != job for row in both)
        return admitted and (another_leaves or self._is_tied(block))

    def _partner(self, record: Unmatched, event: int, side: int) -> Unmatched | None:
        """An unmatched record of that kind and side, for the same job, station and instant."""
        for other in self._by_time:
            if other.row[0] - record.row[0] > self._waivers.tolerance:
                break
            same_visit = other.row[2] == record.row[2] and other.row[4:] == record.row[4:]
            if same_visit and not other.settled and (other.row[1], other.side) == (event, side):
                return other
        return None

    def _instant(self, record: Unmatched, side: int) -> list[Row]:
        time, tolerance = record.row[0], self._waivers.tolerance
        return self._recent[side].between(time - tolerance, time + tolerance)

    def _is_tied(self, record: Unmatched) -> bool:
        """A stray record must not make a tie, so the trajectory that logs more must show it, or both."""
        time, tolerance = record.row[0], self._waivers.tolerance
        fullest = max(len(recent.kinds) for recent in self._recent)
        witnesses = [recent for recent in self._recent if len(recent.kinds) == fullest]
        return all(recent.has_tie(time - tolerance, time + tolerance) for recent in witnesses)

    def _settle(self, record: Unmatched) -> None:
        record.settled = True
        alike = self._by_fields[record.row[1:]]
        alike.remove(record)
        if not alike:
            del self._by_fields[record.row[1:]]
