"""The state that a trajectory implies: where each job is, and which servers are down or off duty."""

from collections import Counter
from collections.abc import Iterable
from itertools import islice

import numpy as np

from worldviews.rules import records as r
from worldviews.trace.records import CHUNK, Names, Records, by_kind

# time, event, station, server, source, job, as numbers
Row = tuple[float, int, int, int, int, int]
# A job is (True, source, number) and a server (False, station, number). Servers with no number share 0.
Entity = tuple[bool, int, int]
# A job's is the event that stands for it, its station, its server, and the station that it is blocked for.
# A server's is three counts, so that servers can share one: down, under repair, and on duty since time 0.
Condition = tuple[int, ...]

_SERVER_CHANGES = {
    "awaiting_repair": (1, 0, 0),
    "in_repair": (0, 1, 0),
    "up": (-1, -1, 0),
    "on_duty": (0, 0, 1),
    "off_duty": (0, 0, -1),
}
_CHANGES = {kind.code: _SERVER_CHANGES[kind.server or ""] for kind in r.KINDS if not kind.of_job}
_AS_AT_FIRST = (0, 0, 0)
_STANDS_FOR = [r.ARRIVE if kind.job == "waiting" else kind.code for kind in r.KINDS]
_GONE = frozenset(kind.code for kind in r.KINDS if kind.leaves)
_OF_JOB, _LEAVES = by_kind(lambda kind: kind.of_job), by_kind(lambda kind: kind.leaves)


def rows(records: Records) -> list[Row]:
    return list(zip(*(column.tolist() for column in records.columns), strict=True))


def entity_of(row: Row) -> Entity:
    return (False, row[2], row[3]) if row[1] in _CHANGES else (True, row[4], row[5])


class State:
    """A `partial` one may not hear of a job's leaving, so it remembers only the latest jobs."""

    def __init__(self, partial: bool = False):
        self.changed: dict[Entity, Condition] = {}
        """What the latest instant touched, jobs that have left included."""
        self._jobs: dict[Entity, Condition] = {}
        self._servers: dict[Entity, Condition] = {}
        self._partial = partial

    def apply(self, instant: Iterable[Row]) -> None:
        """Move on by the records of one instant."""
        self.changed = {}
        changed, jobs = self.changed, self._jobs
        for _, event, station, server, source, job in instant:
            if event in _CHANGES:
                changed[False, station, server] = self.change_server(event, station, server)
                continue
            entity = (True, source, job)
            if event == r.BLOCK:  # the record names the station that the job waits for
                changed[entity] = (event, *jobs.get(entity, (0, station, 0))[1:3], station)
            else:
                stands_for = _STANDS_FOR[event]
                holds = stands_for != r.ARRIVE and event not in _GONE
                changed[entity] = (stands_for, station, server if holds else 0)
            if event in _GONE:
                jobs.pop(entity, None)
            else:
                jobs[entity] = changed[entity]
        if self._partial and len(jobs) > 2 * CHUNK:
            self._jobs = dict(islice(jobs.items(), len(jobs) - CHUNK, None))

    def change_server(self, event: int, station: int, server: int, times: int = 1) -> Condition:
        before = self._servers.get((False, station, server), _AS_AT_FIRST)
        after = tuple(count + times * change for count, change in zip(before, _CHANGES[event], strict=True))
        self._servers[False, station, server] = after
        return after

    def get(self, entity: Entity) -> Condition | None:
        """`None` for a job that is not in the system, and was not in the latest instant."""
        if entity[0]:
            return self.changed.get(entity) or self._jobs.get(entity)
        return self._servers.get(entity, _AS_AT_FIRST)


class Past:
    """Keeps, of the chunks that it is given, just enough to tell the state after them."""

    def __init__(self, sources: int, partial: bool):
        self._sources, self._partial = sources, partial
        self._parts: list[Records] = []
        self._kept = 0
        self._server_records: Counter[tuple[int, int, int]] = Counter()

    def __call__(self, records: Records) -> None:
        if sum(map(len, self._parts)) >= max(CHUNK, 2 * self._kept):
            self._thin()
        self._parts.append(records)

    def _thin(self) -> None:
        records = Records.join(self._parts)
        of_jobs = _OF_JOB[records.event]
        self._server_records.update(row[1:4] for row in rows(records[~of_jobs]))
        jobs = records.job * self._sources + records.source
        inside = np.flatnonzero(of_jobs & ~np.isin(jobs, jobs[_LEAVES[records.event]]))[::-1]
        # A job's last record of each kind, since a block needs the finish before it.
        _, lasts = np.unique(jobs[inside] * len(r.KINDS) + records.event[inside], return_index=True)
        kept = np.sort(inside[lasts])[-CHUNK if self._partial else 0 :]
        self._parts, self._kept = [records[kept]], len(kept)

    def state(self) -> State:
        state = State(self._partial)
        if self._parts:
            self._thin()
            state.apply(rows(self._parts[0]))
        for (event, station, server), times in self._server_records.items():
            state.change_server(event, station, server, times)
        return state


def entity_name(entity: Entity, names: Names) -> str:
    is_job, owner, number = entity
    if is_job:
        return f"job {names.sources[owner]} {number}"
    return f"server {names.stations[owner]} {number}" if number else f"servers of {names.stations[owner]}"


def condition_name(entity: Entity, condition: Condition | None, other: Condition | None, names: Names) -> str:
    """`condition` in words, such as set it apart from the `other`."""
    if condition is None:
        return "not in the system"
    if not entity[0]:
        return _server_words(condition, other or condition, numbered=bool(entity[2]))
    kind, station = r.KINDS[condition[0]], names.stations[condition[1]]
    place = f"on {station} {condition[2]}" if condition[2] else f"at {station}"
    if kind.job == "blocked":
        return f"blocked {place}, for {names.stations[condition[3]]}"
    if kind.job == "moving":
        return f"finished at {station}" if kind.code == r.FINISH else f"moving on from {station}"
    return f"{kind.outcome or ('in service' if kind.job == 'serving' else 'waiting')} {place}"


def _server_words(condition: Condition, other: Condition, numbered: bool) -> str:
    down, in_repair, duty = condition
    if not down:
        health = "up"
    elif not numbered or down != 1:
        health = f"{down} down, {in_repair} under repair" if in_repair > 0 else f"{down} down"
    elif in_repair > 0:
        health = "under repair"
    else:
        health = "awaiting repair" if in_repair == 0 else "down"
    if duty == other[2]:
        return health
    # No record says who is on duty at time 0, but of two that differ, one has more.
    fewer, more = ("off duty", "on duty") if numbered else ("fewer on duty", "more on duty")
    return f"{health}, {more if duty > other[2] else fewer}"
