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

_SERVER_WORDS = {"awaiting_repair": "awaiting repair", "in_repair": "under repair"}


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
        for source, number, *state in zip(*(c.tolist() for c in columns), strict=True):
            conditions[True, source, number] = _condition(*state) or ()
        for slot in np.flatnonzero(totals.condition).tolist():
            station = int(np.searchsorted(totals.first_slots, slot, side="right")) - 1
            event = r.FAIL if totals.condition[slot] == AWAITING_REPAIR else r.REPAIR_START
            conditions[False, station, slot - int(totals.first_slots[station]) + 1] = (event,)
        return cls(conditions)

    def apply(self, rows: Iterable[Row]) -> None:
        """Move on by the records of one instant."""
        self.changed, self.created = {}, set()
        for _, event, station, server, source, job in rows:
            kind = r.KINDS[event]
            entity = (True, source, job) if kind.of_job else (False, station, server)
            if kind.of_job and entity not in self._conditions:
                self.created.add(entity)
            origin = self._conditions.get(entity, (0, station, 0)) if kind.job == "blocked" else None
            place = origin[1:3] if origin else (station, server)
            self.changed[entity] = condition = _condition(event, place[0], place[1], station)
            if condition is None or kind.leaves:
                self._conditions.pop(entity, None)
            else:
                self._conditions[entity] = condition

    def get(self, entity: Entity) -> Condition | None:
        return self.changed[entity] if entity in self.changed else self._conditions.get(entity)

    def differences(self, other: "State") -> list[Entity]:
        """What differs after the latest instant, given that nothing did before it."""
        return sorted(e for e in self.changed.keys() | other.changed.keys() if self.get(e) != other.get(e))


def _condition(event: int, station: int, server: int, awaited: int) -> Condition | None:
    kind = r.KINDS[event]
    if not kind.of_job:
        return None if kind.server == "up" else (event,)
    if kind.job == "waiting" or kind.leaves:
        return event if kind.leaves else r.ARRIVE, station, 0
    return event, station, server, awaited if kind.job == "blocked" else station


def entity_name(entity: Entity, names: Names) -> str:
    is_job, owner, n = entity
    return f"job {(*names.sources, '?')[owner]} {n}" if is_job else f"server {names.stations[owner]} {n}"


def condition_name(entity: Entity, condition: Condition | None, names: Names) -> str:
    if condition is None:
        return "not in the system" if entity[0] else "up"
    kind = r.KINDS[condition[0]]
    if not kind.of_job:
        return _SERVER_WORDS.get(kind.server or "", kind.name)
    station, server = names.stations[condition[1]], condition[2]
    if kind.job == "blocked":
        return f"blocked on {station} {server}, for {names.stations[condition[3]]}"
    phrases = {"waiting": f"waiting at {station}", "serving": f"in service on {station} {server}"}
    return phrases.get(kind.job or "") or f"{kind.outcome or 'finished'} at {station}"
