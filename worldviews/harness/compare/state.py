"""The state that a trajectory implies: where each job is, and which servers are down."""

from collections.abc import Iterable

import numpy as np

from worldviews.rules import records as r
from worldviews.stats.totals import AWAITING_REPAIR, Totals
from worldviews.trace.records import Names

# time, event, station, server, source, job, as numbers
Row = tuple[float, int, int, int, int, int]
# A job is (True, source, number) and a server (False, station, number).
Entity = tuple[bool, int, int]
# The event that stands for it, the station and the server; for a blocked job, then the station it waits for.
Condition = tuple[int, ...]

_GONE = {r.EXIT: "exited", r.LOSE: "lost", r.RENEGE: "reneged", r.SCRAP: "scrapped"}


class State:
    def __init__(self, conditions: dict[Entity, Condition]):
        self._conditions = conditions  # of jobs inside and of servers that are down
        self.changed: dict[Entity, Condition | None] = {}
        """What the latest instant touched, jobs that have left included."""
        self.created: set[Entity] = set()
        """The jobs that were new in the latest instant."""

    @classmethod
    def of(cls, totals: Totals) -> "State":
        """The state after the records that `totals` has taken in."""
        jobs = totals.open_jobs
        conditions: dict[Entity, Condition] = {}
        states = jobs.states()
        columns = (jobs.sources, jobs.numbers, states.event, states.station, states.server, jobs.awaited)
        for source, number, event, station, server, awaited in zip(
            *(c.tolist() for c in columns), strict=True
        ):
            conditions[True, source, number] = _job_condition(event, station, server, awaited)
        for slot in np.flatnonzero(totals.condition).tolist():
            station = int(np.searchsorted(totals.first_slots, slot, side="right")) - 1
            event = r.FAIL if totals.condition[slot] == AWAITING_REPAIR else r.REPAIR_START
            conditions[False, station, slot - int(totals.first_slots[station]) + 1] = (event,)
        return cls(conditions)

    def apply(self, rows: Iterable[Row]) -> None:
        """Move on by the records of one instant."""
        self.changed = {}
        changed = self.changed
        self.created = set()
        for _, event, station, server, source, job in rows:
            entity = (True, source, job) if event < r.FAIL else (False, station, server)
            if entity[0] and entity not in self._conditions:
                self.created.add(entity)
            if event == r.BLOCK:
                origin = self._conditions.get(entity, (0, station, 0))
                changed[entity] = _job_condition(event, origin[1], origin[2], station)
            elif event < r.FAIL:
                changed[entity] = _job_condition(event, station, server, station)
            else:
                changed[entity] = None if event == r.REPAIR_END else (event,)
            condition = changed[entity]
            if condition is None or event in _GONE:
                self._conditions.pop(entity, None)
            else:
                self._conditions[entity] = condition

    def get(self, entity: Entity) -> Condition | None:
        return self.changed[entity] if entity in self.changed else self._conditions.get(entity)

    def differences(self, other: "State") -> list[Entity]:
        """What differs after the latest instant, given that nothing did before it."""
        return sorted(e for e in self.changed.keys() | other.changed.keys() if self.get(e) != other.get(e))


def _job_condition(event: int, station: int, server: int, awaited: int) -> Condition:
    if event == r.BLOCK:
        return event, station, server, awaited
    if event in (r.START, r.FINISH):
        return event, station, server
    return r.ARRIVE if event == r.INTERRUPT else event, station, 0


def entity_name(entity: Entity, names: Names) -> str:
    is_job, owner, number = entity
    return (
        f"job {(*names.sources, '?')[owner]} {number}"
        if is_job
        else f"server {names.stations[owner]} {number}"
    )


def condition_name(entity: Entity, condition: Condition | None, names: Names) -> str:
    if condition is None:
        return "not in the system" if entity[0] else "up"
    event = condition[0]
    if not entity[0]:
        return {r.FAIL: "awaiting repair", r.REPAIR_START: "under repair"}.get(event, names.events[event])
    station, server = names.stations[condition[1]], condition[2]
    if event == r.BLOCK:
        return f"blocked on {station} {server}, for {names.stations[condition[3]]}"
    phrases = {r.ARRIVE: f"waiting at {station}", r.START: f"in service on {station} {server}"}
    return phrases.get(event) or f"{_GONE.get(event, 'finished')} at {station}"
