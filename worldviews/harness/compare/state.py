"""The state that a trajectory implies: where each job is, and which servers are down or off duty."""

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from worldviews.rules import records as r
from worldviews.trace.records import CHUNK, Names, Records, array_by_event


class Entity(NamedTuple):
    """A job or a server. Its `owner` is a job's source or a server's station.

    The servers of a station that have no number are one entity, with the number 0.
    """

    is_job: bool
    owner: int
    number: int


class Row(NamedTuple):
    """One record, with numbers in place of names."""

    time: float
    event: int
    station: int
    server: int
    source: int
    job: int

    @property
    def entity(self) -> Entity:
        """The job that the record is about or, if there is none, the server."""
        if self.event in _SERVER_CHANGES:
            return Entity(False, self.station, self.server)
        return Entity(True, self.source, self.job)

    @property
    def untimed(self) -> tuple[int, ...]:
        """All its fields but the time."""
        return self[1:]


class JobCondition(NamedTuple):
    """Where a job is. `event` is that of its latest record, or `ARRIVE` for any that leaves it waiting."""

    event: int
    station: int
    server: int = 0
    blocked_for: int = -1
    """The station that a blocked job waits to enter."""


class ServerCondition(NamedTuple):
    """Counts rather than flags, since the servers without a number share one condition."""

    down: int = 0
    in_repair: int = 0
    on_duty: int = 0
    """The change since time 0, since no record says who is on duty then."""


Condition = JobCondition | ServerCondition

_CHANGES_BY_NAME = {
    "awaiting_repair": ServerCondition(down=+1),
    "in_repair": ServerCondition(in_repair=+1),
    "up": ServerCondition(down=-1, in_repair=-1),
    "on_duty": ServerCondition(on_duty=+1),
    "off_duty": ServerCondition(on_duty=-1),
}
# For each kind of record that is about a server alone, this gives what it adds to the server's counts.
_SERVER_CHANGES = {kind.code: _CHANGES_BY_NAME[str(kind.server)] for kind in r.KINDS if not kind.of_job}
_WAITING = frozenset(kind.code for kind in r.KINDS if kind.job == "waiting")
_GONE = frozenset(kind.code for kind in r.KINDS if kind.leaves)
_OF_JOB = array_by_event(lambda kind: kind.of_job)
_LEAVES = array_by_event(lambda kind: kind.leaves)
# Few conditions are distinct, and looking one up is quicker than making it.
_job_condition = lru_cache(maxsize=4096)(JobCondition)


def rows(records: Records) -> list[Row]:
    columns = [getattr(records, field).tolist() for field in Row._fields]
    return list(map(Row._make, zip(*columns, strict=True)))


class State:
    """The condition of each job and server, as the records so far imply it.

    A `partial` state gets only some kinds of record. It may never hear that a job has left, so it remembers
    only the latest jobs.
    """

    def __init__(self, partial: bool = False):
        self.changed: dict[Entity, Condition] = {}
        """What the latest instant touched, jobs that have left included."""
        self._jobs: dict[Entity, JobCondition] = {}
        self._servers: dict[Entity, ServerCondition] = {}
        self._partial = partial

    def apply(self, instant: Iterable[Row]) -> None:
        """Move on by the records of one instant."""
        self.changed = {}
        for row in instant:
            entity = row.entity
            if entity.is_job:
                self.changed[entity] = self._change_job(entity, row)
            else:
                self.changed[entity] = self.change_server(entity, row.event)
        if self._partial and len(self._jobs) > 2 * CHUNK:
            self._jobs = dict(islice(self._jobs.items(), len(self._jobs) - CHUNK, None))

    def _change_job(self, job: Entity, row: Row) -> JobCondition:
        if row.event in _GONE:
            self._jobs.pop(job, None)
            return _job_condition(row.event, row.station)
        if row.event in _WAITING:
            condition = _job_condition(r.ARRIVE, row.station)
        elif row.event == r.BLOCK:  # the job stays where it is, and the record names where it wants to go
            before = self._jobs.get(job, JobCondition(r.BLOCK, row.station))
            condition = before._replace(event=r.BLOCK, blocked_for=row.station)
        else:
            condition = _job_condition(row.event, row.station, row.server)
        self._jobs[job] = condition
        return condition

    def change_server(self, server: Entity, event: int, times: int = 1) -> ServerCondition:
        """Apply so many records of one kind to a server. The result is its new condition."""
        before = self._servers.get(server, ServerCondition())
        counts = [
            count + times * change for count, change in zip(before, _SERVER_CHANGES[event], strict=True)
        ]
        self._servers[server] = ServerCondition(*counts)
        return self._servers[server]

    def get(self, entity: Entity) -> Condition | None:
        """Its condition; `None` for a job that is not in the system, and was not in the latest instant."""
        if not entity.is_job:
            return self._servers.get(entity, ServerCondition())
        if entity in self.changed:
            return self.changed[entity]
        return self._jobs.get(entity)


class ThinnedHistory:
    """A sink that keeps just enough of a trajectory to give the `State` at its end.

    It works on whole columns, which is far quicker than keeping a `State` up to date record by record.
    """

    def __init__(self, sources: int, partial: bool):
        self._sources = sources
        self._partial = partial
        self._parts: list[Records] = []
        self._left_by_thinning = 0
        self._server_records: Counter[tuple[Entity, int]] = Counter()  # by server and event

    def __call__(self, records: Records) -> None:
        # Waiting until the records have doubled keeps the cost of thinning in proportion to their number.
        if sum(map(len, self._parts)) >= max(CHUNK, 2 * self._left_by_thinning):
            self._thin()
        self._parts.append(records)

    def _thin(self) -> None:
        """Count the servers' records, and drop all records but the latest of the jobs in the system."""
        records = Records.join(self._parts)
        of_jobs = _OF_JOB[records.event]
        self._server_records.update((row.entity, row.event) for row in rows(records[~of_jobs]))

        job_ids = records.job * self._sources + records.source
        has_left = np.isin(job_ids, job_ids[_LEAVES[records.event]])
        latest_first = np.flatnonzero(of_jobs & ~has_left)[::-1]
        # A job keeps its last record of each kind, since a block needs the finish before it.
        job_and_kind = job_ids[latest_first] * len(r.KINDS) + records.event[latest_first]
        _, latest = np.unique(job_and_kind, return_index=True)
        kept = np.sort(latest_first[latest])
        if self._partial:
            kept = kept[-CHUNK:]
        self._parts = [records[kept]]
        self._left_by_thinning = len(kept)

    def state(self) -> State:
        """A new `State`, as it stands after all the records so far."""
        state = State(self._partial)
        if self._parts:
            self._thin()
            state.apply(rows(self._parts[0]))
        for (server, event), times in self._server_records.items():
            state.change_server(server, event, times)
        return state


def entity_name(entity: Entity, names: Names) -> str:
    if entity.is_job:
        return f"job {names.sources[entity.owner]} {entity.number}"
    station = names.stations[entity.owner]
    return f"server {station} {entity.number}" if entity.number else f"servers of {station}"


def condition_name(entity: Entity, condition: Condition | None, other: Condition | None, names: Names) -> str:
    """`condition` in words that tell it from the `other` trajectory's condition of the same entity."""
    if condition is None:
        return "not in the system"
    if isinstance(condition, JobCondition):
        return _job_words(condition, names)
    numbered = entity.number != 0
    health = _health_words(condition, numbered)
    if not isinstance(other, ServerCondition) or condition.on_duty == other.on_duty:
        return health
    # No record says who is on duty at time 0, but of two that differ, one has more.
    fewer, more = ("off duty", "on duty") if numbered else ("fewer on duty", "more on duty")
    return f"{health}, {more if condition.on_duty > other.on_duty else fewer}"


def _job_words(condition: JobCondition, names: Names) -> str:
    kind = r.KINDS[condition.event]
    station = names.stations[condition.station]
    place = f"on {station} {condition.server}" if condition.server else f"at {station}"
    if kind.job == "blocked":
        return f"blocked {place}, for {names.stations[condition.blocked_for]}"
    if kind.job == "moving":
        return f"finished at {station}" if kind.code == r.FINISH else f"moving on from {station}"
    if kind.leaves:
        return f"{kind.outcome} {place}"
    return f"in service {place}" if kind.job == "serving" else f"waiting {place}"


def _health_words(condition: ServerCondition, numbered: bool) -> str:
    down, in_repair = condition.down, condition.in_repair
    if not down:
        return "up"
    if not numbered or down != 1:
        return f"{down} down, {in_repair} under repair" if in_repair > 0 else f"{down} down"
    if in_repair > 0:
        return "under repair"
    # The count is negative if the ends of repairs are logged and their starts are not.
    return "awaiting repair" if in_repair == 0 else "down"
