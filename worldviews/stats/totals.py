"""The running sums that statistics are made of, updated from a trajectory a chunk at a time."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from worldviews.errors import ModelError
from worldviews.model import Model
from worldviews.rules.records import ARRIVE, BLOCK, EVENTS, EXIT, FINISH, JOCKEY, RENEGE, START
from worldviews.stats.open_jobs import LEAVES, NOTHING, Chunk, JobStates, OpenJobs
from worldviews.stats.tallies import Tallies
from worldviews.trace.records import Records, by_kind

# Codes only grow, so a new kind of record is refused until the statistics have learnt what it means.
_LAST_KNOWN = JOCKEY

WAITING, SERVING, BLOCKED, MOVING = range(4)
UP, AWAITING_REPAIR, IN_REPAIR = range(3)
_PHASE = {"waiting": WAITING, "serving": SERVING, "blocked": BLOCKED}
_CONDITION = {"up": UP, "awaiting_repair": AWAITING_REPAIR, "in_repair": IN_REPAIR}

QUEUE_CHANGE = by_kind(lambda kind: kind.queue)
PHASES = by_kind(lambda kind: _PHASE.get(kind.job or "", MOVING), MOVING)
_CONDITION_AFTER = by_kind(lambda kind: _CONDITION.get(kind.server or "")).tolist()
_BREAKDOWN = by_kind(lambda kind: kind.server in _CONDITION)


class Moved(NamedTuple):
    """For each change of a level: the level that had stood `before` it, and `since` when."""

    key: NDArray[np.integer]
    time: NDArray[np.float64]
    change: NDArray[np.int64]
    before: NDArray[np.int64]
    since: NDArray[np.float64]


class Levels:
    """Counts that go up and down, and the highest that each has stood at for any length of time."""

    def __init__(self, size: int):
        self.level = np.zeros(size, np.int64)
        self.since = np.zeros(size)
        self.peak = np.zeros(size, np.int64)

    def add(self, keys: NDArray[np.integer], times: NDArray[np.float64], changes: NDArray[np.int64]) -> Moved:
        if not len(keys):
            return Moved(keys, times, changes, changes, times)
        if len(self.level) > 1:
            order = np.argsort(keys, kind="stable")
            keys, times, changes = keys[order], times[order], changes[order]
        firsts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        lasts = np.append(firsts[1:], len(keys)) - 1
        touched = keys[firsts]
        before = np.cumsum(changes) - changes
        before += np.repeat(self.level[touched] - before[firsts], lasts - firsts + 1)
        since = np.append(0.0, times[:-1])
        since[firsts] = self.since[touched]
        highest = np.maximum.reduceat(before * (times > since), firsts)
        self.peak[touched] = np.maximum(self.peak[touched], highest)
        self.level[touched], self.since[touched] = before[lasts] + changes[lasts], times[lasts]
        return Moved(keys, times, changes, before, since)

    def restart(self, time: float) -> None:
        self.since[:], self.peak[:] = time, 0

    def peaks(self, end: float) -> list[int]:
        peaks: list[int] = np.maximum(self.peak, self.level * (end > self.since)).tolist()
        return peaks


class Follower(Protocol):
    """Sums that only some models need, kept beside the totals and from the same chunks."""

    def add(self, chunk: Chunk) -> None: ...
    def restart(self, start: float) -> None: ...
    def sums(self) -> Iterator[NDArray[Any]]: ...


class Totals:
    """Sums over the time from `start`. A stretch of time is added when the record that ends it comes.

    Servers have slots in one row for the whole model; those of an `inf` station share a slot.
    """

    def __init__(self, model: Model, start: float):
        slots = [1 if s.servers == math.inf else int(s.servers) for s in model.stations.values()]
        self.slot_counts = np.array(slots, np.intp)
        self.first_slots = np.cumsum(self.slot_counts) - self.slot_counts
        self.source_count = len(model.sources)
        self.records = 0
        self.customer = np.array([not source.resident for source in model.sources.values()])
        self.include_reneged = model.include_reneged
        self.exits = 0  # of customers, from time 0
        self.made = np.zeros(self.source_count, np.int64)  # jobs, from time 0
        self.last_time = self.last_move = 0.0  # of any record, and of a job's
        self.followers: list[Follower] = []
        self.open_jobs = OpenJobs()
        self.queues = Levels(len(slots))
        self.population = Levels(1)
        self.condition = np.zeros(sum(slots), np.intp)  # UP, AWAITING_REPAIR or IN_REPAIR
        self.holding = np.zeros(sum(slots), np.intp)  # blocked jobs
        self.changed = np.zeros(sum(slots))  # when either last changed
        self.restart(start)

    def restart(self, start: float) -> None:
        """Forget the sums and count from `start`, which no record taken in so far lies after."""
        stations, sources, slots = len(self.slot_counts), self.source_count, len(self.condition)
        self.start = start
        self.station_counts = np.zeros((stations, len(EVENTS)), np.int64)
        self.source_counts = np.zeros((sources, len(EVENTS)), np.int64)
        self.created = np.zeros(sources, np.int64)
        self.station_waits, self.station_times = Tallies(stations), Tallies(stations)
        self.source_waits, self.source_times = Tallies(sources), Tallies(sources)
        self.job_time = np.zeros((slots, MOVING + 1))  # by phase; waiting goes to a station's first slot
        self.source_time = np.zeros(sources)
        self.server_time = np.zeros((slots, 3))  # by condition; for UP, only the time blocked
        self.queues.restart(start)
        self.population.restart(start)
        for follower in self.followers:
            follower.restart(start)

    def add(self, records: Records) -> None:
        """Take in the next records: at least one, and at most `CHUNK`."""
        if (code := int(records.event.view(np.uint8).max())) > _LAST_KNOWN:
            kind = EVENTS[code] if code < len(EVENTS) else code
            raise ModelError(f"the statistics do not know records of kind {kind}")
        self.records += len(records)
        self.last_time = float(records.time[-1])
        counted = int(np.searchsorted(records.time, self.start))
        _count(self.station_counts, records.station[counted:], records.event[counted:])
        chunk = self.open_jobs.join(records)
        if len(chunk.jobs):
            self._add_jobs(chunk.jobs, chunk.before)
        self._add_servers(chunk)
        for follower in self.followers:
            follower.add(chunk)

    def slots(self, stations: NDArray[np.integer], servers: NDArray[np.integer]) -> NDArray[np.intp]:
        within = np.minimum(np.maximum(servers, 1), self.slot_counts[stations]) - 1
        slots: NDArray[np.intp] = self.first_slots[stations] + within
        return slots

    def ends_a_wait(self, jobs: Records, before: JobStates) -> NDArray[np.bool_]:
        first_start: NDArray[np.bool_] = (jobs.event == START) & (before.event == ARRIVE)
        return first_start | (jobs.event == RENEGE) if self.include_reneged else first_start

    def add_stretches(
        self,
        job_time: NDArray[np.float64],
        source_time: NDArray[np.float64],
        states: JobStates,
        sources: NDArray[np.intp],
        ends: NDArray[np.float64] | float,
    ) -> None:
        """Add the time that jobs have spent in `states` up to `ends`, which are not before `start`."""
        lengths = ends - np.maximum(states.time, self.start)
        phases = PHASES[states.event]
        cells = self.slots(states.station, states.server * (phases != WAITING)) * (MOVING + 1) + phases
        np.add.at(job_time.reshape(-1), cells, lengths)
        np.add.at(source_time, sources, lengths)

    def _add_jobs(self, jobs: Records, before: JobStates) -> None:
        self.last_move = float(jobs.time[-1])
        event, station, source = (c.astype(np.intp) for c in (jobs.event, jobs.station, jobs.source))
        times = np.maximum(jobs.time, self.start)
        self.add_stretches(self.job_time, self.source_time, before, source, times)

        new = before.event == NOTHING
        changes = QUEUE_CHANGE[event]
        moves = np.flatnonzero(changes != 0)
        self.queues.add(jobs.station[moves], times[moves], changes[moves])
        moves = np.flatnonzero(new != LEAVES[event])
        if not self.customer.all():
            moves = moves[self.customer[source[moves]]]
        self.population.add(np.zeros(len(moves), np.int16), times[moves], np.where(new[moves], 1, -1))

        counted = int(np.searchsorted(jobs.time, self.start))

        def observed(mask: NDArray[np.bool_]) -> NDArray[np.intp]:
            return np.flatnonzero(mask[counted:]) + counted

        _count(self.source_counts, source[counted:], event[counted:])
        firsts, exits = np.flatnonzero(new), np.flatnonzero(jobs.event == EXIT)
        self.made += np.bincount(source[firsts], minlength=self.source_count)
        self.exits += int(np.count_nonzero(self.customer[source[exits]]))
        firsts, exits = firsts[firsts.searchsorted(counted) :], exits[exits.searchsorted(counted) :]
        self.created += np.bincount(source[firsts], minlength=self.source_count)
        starts = observed(self.ends_a_wait(jobs, before))
        waits = jobs.time[starts] - before.arrived[starts]
        self.station_waits.add(station[starts], waits)
        if self.source_count > 1:  # a lone source's waits are all the stations' waits
            self.source_waits.add(source[starts], waits)
        finishes = observed(jobs.event == FINISH)
        self.station_times.add(station[finishes], jobs.time[finishes] - before.arrived[finishes])
        self.source_times.add(source[exits], jobs.time[exits] - before.created[exits])

    def _add_servers(self, chunk: Chunk) -> None:
        """Follow blocking and breakdowns together, since a server that is both counts as down."""
        records, before = chunk.records, chunk.before
        changes = _BREAKDOWN.take(records.event)
        stations, servers = records.station, records.server
        if self.holding.any() or (records.event == BLOCK).any():
            moved = np.flatnonzero((chunk.jobs.event == BLOCK) | (before.event == BLOCK))
            if len(moved):
                positions = chunk.positions[moved]
                changes[positions] = True
                stations, servers = stations.copy(), servers.copy()
                stations[positions], servers[positions] = before.station[moved], before.server[moved]
        positions = np.flatnonzero(changes)
        if not len(positions):
            return
        touched, slots = np.unique(self.slots(stations[positions], servers[positions]), return_inverse=True)
        condition, holding = self.condition[touched].tolist(), self.holding[touched].tolist()
        spent = self.server_time[touched].tolist()
        changed = np.maximum(self.changed[touched], self.start).tolist()
        times = np.maximum(records.time[positions], self.start).tolist()
        for slot, event, time in zip(slots.tolist(), records.event[positions].tolist(), times, strict=True):
            weight = holding[slot] if condition[slot] == UP else 1
            spent[slot][condition[slot]] += (time - changed[slot]) * weight
            changed[slot] = time
            if _CONDITION_AFTER[event] is not None:
                condition[slot] = _CONDITION_AFTER[event]
            else:
                holding[slot] += 1 if event == BLOCK else -1
        self.condition[touched], self.holding[touched] = condition, holding
        self.server_time[touched], self.changed[touched] = spent, changed


def _count(counts: NDArray[np.int64], keys: NDArray[np.integer], events: NDArray[np.integer]) -> None:
    cells = keys.astype(np.intp) * len(EVENTS) + events
    counts += np.bincount(cells, minlength=counts.size).reshape(counts.shape)


def totals_for(kernel: object) -> type[Totals]:
    """The `fast_totals` that a kernel offers, which must give the same bits, or else the numpy ones."""
    return getattr(kernel, "fast_totals", Totals)
