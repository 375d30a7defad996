"""Picks out, from the records round an instant, those that explain a difference there."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.harness.compare.state import Condition, Entity, condition_name, entity_name, entity_of, rows
from worldviews.harness.compare.trajectories import Lane
from worldviews.harness.compare.verdict import Explanation
from worldviews.rules import records as r
from worldviews.trace.records import Names, Record, Records

_MOST_KEPT = 200  # records of one instant
_HISTORY = 4
_TIMED = (r.FINISH, r.REPAIR_END, r.FAIL, r.ON, r.OFF, r.RENEGE)
_OF_A_NEW_JOB = (r.ARRIVE, r.LOSE, r.BALK)


class Side(NamedTuple):
    """A lane's records round the instant, and its `conditions` of whatever has parted there."""

    lane: Lane
    records: Records
    conditions: Mapping[Entity, Condition | None]
    remark: str = ""
    """What to add to its conditions, if it is a record that sets it apart rather than a state."""


def explain(a: Side, b: Side, time: float, end: float, tolerance: float, names: Names) -> Explanation:
    """The instant at `time`, which with a `tolerance` began a little earlier and has lasted until `end`."""
    sides = {a.lane.name: a, b.lane.name: b}
    spans = {
        name: np.flatnonzero((side.records.time >= time - tolerance) & (side.records.time <= end))
        for name, side in sides.items()
    }
    shown = {name: span[:_MOST_KEPT] for name, span in spans.items()}
    orders = {name: tuple(side.records[shown[name]].named(names)) for name, side in sides.items()}
    # A job that one side loses may join in the other, and it is the same step.
    steps = (
        record._replace(event="arrive") if record.event in ("lose", "balk") else record
        for name, side in sides.items()
        for record in side.records[np.fromiter(_timed(side.records, shown[name]), np.intp)].named(names)
    )
    timed = {record[1:]: record for record in steps}
    states = {
        entity_name(entity, names): {
            one.lane.name: condition_name(entity, one.conditions[entity], other.conditions[entity], names)
            + one.remark
            for one, other in ((a, b), (b, a))
        }
        for entity in list(a.conditions)[:_MOST_KEPT]
    }
    records, history = (
        _decisive(a, b, spans[a.lane.name], spans[b.lane.name], end, names) if states else ({}, ())
    )
    origins = {name: sides[name].lane.origin(record, names) for name, record in records.items() if record}
    known = {name: origin for name, origin in origins.items() if origin}
    return Explanation(time, tuple(timed.values()), orders, states, records, history, known)


def _timed(records: Records, span: NDArray[np.intp]) -> Iterator[int]:
    """The positions that open a timed step. A source's step shows as the first record of a new job."""
    for at in span.tolist():
        event, job = records.event[at], (True, int(records.source[at]), int(records.job[at]))
        if event in _TIMED or (event in _OF_A_NEW_JOB and not _of(records[:at], job).any()):
            yield at


def _decisive(
    a: Side, b: Side, span_a: NDArray[np.intp], span_b: NDArray[np.intp], end: float, names: Names
) -> tuple[dict[str, Record | None], tuple[Record, ...]]:
    """What each side does next with the first job or server that parts, and what led up to that."""
    own_a, own_b = _unshared(a, span_a, b.records[span_b]), _unshared(b, span_b, a.records[span_a])
    # The one whose record comes first in its instant, since the others mostly follow from it.
    firsts = [
        (at - span[0], side, at)
        for side, span, own in ((a, span_a, own_a), (b, span_b, own_b))
        for at in own[:1]
    ]
    if not firsts:  # the same records, in an order that matters
        firsts = [
            (0, a, int(at)) for at in span_a if entity_of(rows(a.records[at : at + 1])[0]) in a.conditions
        ]
    if not firsts:
        return {}, ()
    _, leader, first = min(firsts, key=lambda entry: entry[0])
    entity = entity_of(rows(leader.records[first : first + 1])[0])
    records = {}
    for side, own in ((a, own_a), (b, own_b)):
        its, later = _of(side.records, entity), side.records.time > end
        event, station = leader.records.event[first], leader.records.station[first]
        rivals = [at for at in own if (side.records.event[at], side.records.station[at]) == (event, station)]
        # What it did instead, if that can be told; else what it did next.
        choices = [*(at for at in own if its[at]), *rivals, *np.flatnonzero(its & later)[:1], *own]
        choices += np.flatnonzero(later)[:1].tolist()
        records[side.lane.name] = next(side.records[np.array(choices[:1], np.intp)].named(names), None)
    before = leader.records[:first]
    nearby = (before.station == leader.records.station[first]) & (before.event != r.ARRIVE)
    history = np.union1d(np.flatnonzero(_of(before, entity))[-_HISTORY:], np.flatnonzero(nearby)[-_HISTORY:])
    return records, tuple(before[history].named(names))


def _unshared(side: Side, span: NDArray[np.intp], theirs: Records) -> list[int]:
    """The positions of the records, of whatever has parted, that the other side lacks in this instant."""
    shared, own = Counter(row[1:] for row in rows(theirs)), []
    for at, row in zip(span.tolist(), rows(side.records[span]), strict=True):
        shared[row[1:]] -= 1
        if shared[row[1:]] < 0 and entity_of(row) in side.conditions:
            own.append(at)
    return own


def _of(records: Records, entity: Entity) -> NDArray[np.bool_]:
    is_job, owner, number = entity
    if is_job:
        return np.asarray((records.source == owner) & (records.job == number))
    return np.asarray((records.station == owner) & (records.server == number) & (records.job == 0))
