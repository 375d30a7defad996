"""Works out from a trajectory's records where each job is, and which servers are down or off duty.

Two correct kernels may write the records of one instant in different orders. A comparison therefore also asks
whether they are in the same *state* after each instant. A `State` gives the *condition* of each *entity*,
which is a job or a server: for example, that job 3 is in service at the desk, or that server 2 is down.

Updating a `State` record by record is slow, and is needless while the trajectories are identical. Until they
first differ, their records go to a `ThinnedHistory`, which can produce the `State` when it is wanted.

A record's `event` is an integer code, such as `r.ARRIVE`. `r.KINDS[event]` describes that kind of record.
"""

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from worldviews.rules import records as r
from worldviews.trace.records import CHUNK, Names, Records, array_by_event


class Entity(NamedTuple):
    """A job or a server."""

    is_job: bool
    owner: int
    """The index of a job's source, or of a server's station."""
    number: int
    """Jobs and servers count from 1. Servers are unnumbered if the records name none, as under
    `--ignore servers`. The number 0 then stands for all the servers of the station."""


class Row(NamedTuple):
    """One record, with the event, the station and the source as indices in place of names."""

    time: float
    event: int
    station: int
    server: int
    source: int
    job: int

    @property
    def entity(self) -> Entity:
        """The job that the record is about or, in a record such as `fail`, the server."""
        if self.event in _SERVER_CHANGE_BY_EVENT:
            return Entity(False, self.station, self.server)
        return Entity(True, self.source, self.job)

    @property
    def untimed(self) -> tuple[int, ...]:
        """All the fields but the time."""
        return self[1:]


def to_rows(records: Records) -> list[Row]:
    columns = [getattr(records, field).tolist() for field in Row._fields]
    return list(map(Row._make, zip(*columns, strict=True)))


class JobCondition(NamedTuple):
    """Where a job is, and what it is doing there."""

    event: int
    """The event of the job's latest record. A job that waits has `ARRIVE`, even after an interruption."""
    station: int
    server: int = 0
    """It is 0 if the record names no server."""
    blocked_for: int = -1
    """The station that a blocked job waits to enter, or -1 if the job is not blocked."""


class ServerCondition(NamedTuple):
    """How a server stands. The fields are counts and not flags, since one entity may be several servers."""

    down: int = 0
    in_repair: int = 0
    on_duty: int = 0
    """The change since time 0, which may be negative. No record says which servers are on duty at first."""


Condition = JobCondition | ServerCondition

# What a record adds to a server's counts, by `kind.server`, which names what happens to the server.
_SERVER_CHANGE_BY_EFFECT = {
    "awaiting_repair": ServerCondition(down=+1),
    "in_repair": ServerCondition(in_repair=+1),
    "up": ServerCondition(down=-1, in_repair=-1),
    "on_duty": ServerCondition(on_duty=+1),
    "off_duty": ServerCondition(on_duty=-1),
}
# The same by the code of the event, for the events that are about a server and no job.
_SERVER_CHANGE_BY_EVENT = {
    kind.code: _SERVER_CHANGE_BY_EFFECT[str(kind.server)] for kind in r.KINDS if not kind.of_job
}
_WAITING_EVENTS = frozenset(kind.code for kind in r.KINDS if kind.job == "waiting")  # the job then waits
_LEAVING_EVENTS = frozenset(kind.code for kind in r.KINDS if kind.leaves)  # the job leaves the system
# These two arrays are indexed by the code of an event.
_IS_ABOUT_A_JOB = array_by_event(lambda kind: kind.of_job)
_JOB_LEAVES = array_by_event(lambda kind: kind.leaves)

# A run has few distinct conditions, and looking one up is quicker than making it.
_cached_job_condition = lru_cache(maxsize=4096)(JobCondition)


class State:
    """The condition of each job and server, according to the records that have been applied so far.

    If the records are `filtered`, so that only some kinds come, the state may never learn that a job has
    left. To bound its memory, it then forgets the oldest jobs now and then, and keeps the latest `CHUNK`.
    """

    def __init__(self, filtered: bool = False):
        self.changed: dict[Entity, Condition] = {}
        """The entities that had a record in the latest instant, including any jobs that left in it."""
        self._jobs: dict[Entity, JobCondition] = {}  # those in the system, the oldest first
        self._servers: dict[Entity, ServerCondition] = {}
        self._filtered = filtered

    def get(self, entity: Entity) -> Condition | None:
        """Return the entity's condition, or `None` for a job that is yet to come or left earlier.

        A job that left in the latest instant still has a condition, which says how it left.
        """
        if not entity.is_job:
            return self._servers.get(entity, ServerCondition())
        if entity in self.changed:
            return self.changed[entity]
        return self._jobs.get(entity)

    def apply(self, instant: Iterable[Row]) -> None:
        """Update the state with the records of one instant or, to catch up with a history, of many."""
        self.changed = {}
        for row in instant:
            entity = row.entity
            if entity.is_job:
                self.changed[entity] = self._change_job(entity, row)
            else:
                self.changed[entity] = self.change_server(entity, row.event)
        if self._filtered and len(self._jobs) > 2 * CHUNK:
            first_kept = len(self._jobs) - CHUNK
            self._jobs = dict(islice(self._jobs.items(), first_kept, None))

    def _change_job(self, job: Entity, row: Row) -> JobCondition:
        """Apply a record to a job, and return the job's new condition."""
        if row.event in _LEAVING_EVENTS:
            self._jobs.pop(job, None)
            return _cached_job_condition(row.event, row.station)
        if row.event in _WAITING_EVENTS:
            condition = _cached_job_condition(r.ARRIVE, row.station)
        elif row.event == r.BLOCK:
            # The job stays where it is. The station in the record is the one that it wants to enter.
            before = self._jobs.get(job, JobCondition(r.BLOCK, row.station))
            condition = before._replace(event=r.BLOCK, blocked_for=row.station)
        else:
            condition = _cached_job_condition(row.event, row.station, row.server)
        self._jobs[job] = condition
        return condition

    def change_server(self, server: Entity, event: int, repeats: int = 1) -> ServerCondition:
        """Apply an event to a server `repeats` times, and return the server's new condition."""
        before = self._servers.get(server, ServerCondition())
        changes = _SERVER_CHANGE_BY_EVENT[event]
        counts = [count + repeats * change for count, change in zip(before, changes, strict=True)]
        self._servers[server] = ServerCondition(*counts)
        return self._servers[server]


class ThinnedHistory:
    """Call this with each chunk of a trajectory. It keeps just enough records to give the final `State`.

    From time to time it *thins* the records: it drops those that no longer affect the state, such as all the
    records of a job that has left. That is done on whole columns, and so is much quicker than updating a
    `State`. `filtered` is as for `State`.
    """

    def __init__(self, source_count: int, filtered: bool):
        self._source_count = source_count
        self._filtered = filtered
        self._chunks: list[Records] = []  # what the last thinning kept, and the chunks that have come since
        self._kept_by_last_thinning = 0
        # The order of a server's records does not matter to its condition, so they are only counted.
        self._server_event_counts: Counter[tuple[Entity, int]] = Counter()  # by server and event

    def __call__(self, chunk: Records) -> None:
        # If most jobs stay in the system, thinning drops little. Waiting until the records have doubled
        # keeps the total work in proportion to the length of the run.
        held = sum(map(len, self._chunks))
        if held >= max(CHUNK, 2 * self._kept_by_last_thinning):
            self._thin()
        self._chunks.append(chunk)

    def state(self) -> State:
        """Return a new `State`, as it stands after all the records so far."""
        state = State(self._filtered)
        if self._chunks:
            self._thin()
            state.apply(to_rows(self._chunks[0]))
        for (server, event), count in self._server_event_counts.items():
            state.change_server(server, event, repeats=count)
        return state

    def _thin(self) -> None:
        """Replace the chunks with one that has only the latest records of the jobs still in the system."""
        records = Records.join(self._chunks)
        is_about_a_job = _IS_ABOUT_A_JOB[records.event]
        server_rows = to_rows(records[~is_about_a_job])
        self._server_event_counts.update((row.entity, row.event) for row in server_rows)

        job_ids = records.job * self._source_count + records.source  # one integer for each (source, job)
        departed_ids = job_ids[_JOB_LEAVES[records.event]]
        is_still_here = is_about_a_job & ~np.isin(job_ids, departed_ids)

        # A job keeps its last record of each kind. Its very last record would not be enough, since a `block`
        # does not say where the job is; the `finish` before it does.
        newest_first = np.flatnonzero(is_still_here)[::-1]
        job_and_event_ids = job_ids[newest_first] * len(r.KINDS) + records.event[newest_first]
        _, first_of_each_id = np.unique(job_and_event_ids, return_index=True)
        kept = np.sort(newest_first[first_of_each_id])
        if self._filtered:  # jobs may have left without a record, so the oldest records are forgotten
            kept = kept[-CHUNK:]
        self._chunks = [records[kept]]
        self._kept_by_last_thinning = len(kept)


def describe_entity(entity: Entity, names: Names) -> str:
    if entity.is_job:
        return f"job {names.sources[entity.owner]} {entity.number}"
    station = names.stations[entity.owner]
    return f"server {station} {entity.number}" if entity.number else f"servers of {station}"


def describe_condition(
    entity: Entity, condition: Condition | None, other: Condition | None, names: Names
) -> str:
    """Describe the `condition` of an entity. `other` is its condition in the other trajectory of a pair."""
    if condition is None:
        return "not in the system"
    if isinstance(condition, JobCondition):
        return _describe_job(condition, names)
    is_numbered = entity.number != 0
    breakdown = _describe_breakdown(condition, is_numbered)
    if not isinstance(other, ServerCondition) or condition.on_duty == other.on_duty:
        return breakdown
    # `on_duty` is only a change since time 0, so duty can be described only by contrast with `other`.
    fewer, more = ("off duty", "on duty") if is_numbered else ("fewer on duty", "more on duty")
    return f"{breakdown}, {more if condition.on_duty > other.on_duty else fewer}"


def _describe_job(condition: JobCondition, names: Names) -> str:
    kind = r.KINDS[condition.event]  # `kind.job` says what a job is doing after a record of this kind
    station = names.stations[condition.station]
    place = f"on {station} {condition.server}" if condition.server else f"at {station}"
    if kind.job == "blocked":
        return f"blocked {place}, for {names.stations[condition.blocked_for]}"
    if kind.job == "moving":
        return f"finished at {station}" if kind.code == r.FINISH else f"moving on from {station}"
    if kind.leaves:
        return f"{kind.outcome} {place}"  # such as "reneged at desk"
    return f"in service {place}" if kind.job == "serving" else f"waiting {place}"


def _describe_breakdown(condition: ServerCondition, is_numbered: bool) -> str:
    down, in_repair = condition.down, condition.in_repair
    if not down:
        return "up"
    if not is_numbered or down != 1:
        return f"{down} down, {in_repair} under repair" if in_repair > 0 else f"{down} down"
    if in_repair > 0:
        return "under repair"
    # A negative count means that the ends of repairs are logged but not their starts. It is then not known
    # whether this repair has begun.
    return "awaiting repair" if in_repair == 0 else "down"
