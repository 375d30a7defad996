"""Joins each record to the one before it of the same job, across chunks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.rules.records import ARRIVE, BLOCK, EVENTS, JOCKEY
from worldviews.trace.records import CHUNK, Records, by_kind

NOTHING = len(EVENTS)  # the event before a job's first record
SOURCE_BITS = 11
_POSITION_BITS = CHUNK.bit_length() - 1
LEAVES = by_kind(lambda kind: kind.leaves, False)
OF_JOB = by_kind(lambda kind: kind.of_job)


class JobStates(NamedTuple):
    """Jobs as a record left them. A blocked job's `station` and `server` are those that it stays on."""

    time: NDArray[np.float64]
    event: NDArray[np.intp]
    station: NDArray[np.intp]
    server: NDArray[np.intp]
    created: NDArray[np.float64]
    arrived: NDArray[np.float64]  # at its latest station; jockeying does not count as arriving


class Chunk(NamedTuple):
    """Some `records`; those of `jobs`, at `positions` among them; and each job just `before` its record."""

    records: Records
    jobs: Records
    positions: NDArray[np.intp]
    before: JobStates


class OpenJobs:
    """The jobs that are in the system. Memory grows with their number, not with the length of the run."""

    def __init__(self) -> None:
        self._keys = np.empty(0, np.int64)  # sorted
        self._rows = np.empty((0, 7))  # the fields of JobStates, then the station named by the last record

    @classmethod
    def of(cls, keys: NDArray[np.int64], rows: NDArray[np.float64]) -> "OpenJobs":
        """Jobs that were kept elsewhere, in any order. A key is `number << SOURCE_BITS | source`."""
        jobs, order = cls(), np.argsort(keys)
        jobs._keys, jobs._rows = keys[order], rows[order]
        return jobs

    def states(self) -> JobStates:
        """Every job inside."""
        time, event, station, server, created, arrived, _ = self._rows.T
        return JobStates(time, event.astype(int), station.astype(int), server.astype(int), created, arrived)

    @property
    def sources(self) -> NDArray[np.intp]:
        return (self._keys & (1 << SOURCE_BITS) - 1).astype(np.intp)

    @property
    def numbers(self) -> NDArray[np.int64]:
        return self._keys >> SOURCE_BITS

    @property
    def awaited(self) -> NDArray[np.intp]:
        """For the jobs that are blocked, the stations that they wait for."""
        return self._rows[:, -1].astype(np.intp)

    def join(self, records: Records) -> Chunk:
        """Take in at most `CHUNK` records."""
        positions = np.flatnonzero(OF_JOB.take(records.event))
        jobs = records if len(positions) == len(records) else records[positions]
        return Chunk(records, jobs, positions, self._advance(jobs) if len(jobs) else OpenJobs().states())

    def _advance(self, records: Records) -> JobStates:
        count = len(records)
        positions = np.arange(count)
        order, keys, firsts = _by_job(records, positions)
        lasts = np.append(firsts[1:], count) - 1
        jobs = keys[firsts]

        rows = np.minimum(np.searchsorted(self._keys, jobs), len(self._keys) - 1)
        known = self._keys[rows] == jobs if len(self._keys) else np.zeros(len(jobs), np.bool_)
        rows = rows[known]
        carried = np.zeros((len(jobs), 7))
        carried[:, 0] = carried[:, 4] = records.time[order[firsts]]
        carried[:, 1] = NOTHING
        carried[known] = self._rows[rows]

        # From here on, position `count + n` stands for what was carried of the n-th job.
        previous = np.empty(count, np.intp)
        previous[order[1:]] = order[:-1]
        previous[order[firsts]] = np.arange(count, count + len(jobs))
        time = np.concatenate([records.time, carried[:, 0]])
        event, station, server = (
            np.concatenate([column, carried[:, index]], dtype=np.intp, casting="unsafe")
            for index, column in ((1, records.event), (2, records.station), (3, records.server))
        )
        blocks = np.flatnonzero(records.event == BLOCK)
        station[blocks], server[blocks] = station[previous[blocks]], server[previous[blocks]]

        created = np.empty(count)
        created[order] = np.repeat(carried[:, 4], lasts - firsts + 1)
        # A job's arrival time is that of its latest arrive record, or the carried one.
        event_before = event[previous]
        sorted_times = records.time[order]
        is_arrival = ((records.event == ARRIVE) & (event_before != JOCKEY))[order]
        sorted_times[firsts] = np.where(is_arrival[firsts], sorted_times[firsts], carried[:, 5])
        is_arrival[firsts] = True
        arrived = np.concatenate([records.time, carried[:, 5]])
        arrived[order] = sorted_times[np.maximum.accumulate(positions * is_arrival)]

        ends = order[lasts]
        inside = ~LEAVES[event[ends]]
        ends = ends[inside]
        columns = (time, event, station, server, created, arrived, records.station)
        self._replace(rows, jobs[inside], np.column_stack([column[ends] for column in columns]))
        return JobStates(
            time[previous], event_before, station[previous], server[previous], created, arrived[previous]
        )

    def _replace(self, old: NDArray[np.intp], keys: NDArray[np.int64], rows: NDArray[np.float64]) -> None:
        kept = np.delete(np.arange(len(self._keys) + len(keys)), old)
        all_keys = np.concatenate([self._keys, keys])
        chosen = kept[np.argsort(all_keys[kept], kind="stable")]
        self._keys = all_keys[chosen]
        self._rows = np.concatenate([self._rows, rows]).take(chosen, axis=0)


def _by_job(records: Records, positions: NDArray[np.intp]) -> tuple[NDArray[np.intp], ...]:
    """An order that puts each job's records together, their keys in it, and where each job begins."""
    keys = records.job << SOURCE_BITS | records.source
    # numpy sorts 16 bits by radix, several times faster, and 16 bits mostly tell a chunk's jobs apart.
    tags = records.job.astype(np.int16) << int(records.source.max()).bit_length() | records.source
    order = np.argsort(tags, kind="stable")
    grouped = keys[order]
    firsts = np.flatnonzero(np.append(True, grouped[1:] != grouped[:-1]))
    if np.diff(tags[order[firsts]]).all():
        return order, grouped, firsts
    # Sorting the positions along with the keys is much faster than a stable argsort.
    packed = np.sort(keys << _POSITION_BITS | positions)
    grouped = packed >> _POSITION_BITS
    return packed & CHUNK - 1, grouped, np.flatnonzero(np.append(True, grouped[1:] != grouped[:-1]))
