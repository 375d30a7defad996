"""Explains why two trajectories differ.

`explain` picks out the records and states that matter in the instant at which they part. `with_advice` says
when a difference may be no fault, and names the option that would allow for it.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.harness.compare.matching import TIMED
from worldviews.harness.compare.state import Condition, Entity, condition_name, entity_name, rows
from worldviews.harness.compare.trajectories import Trajectory
from worldviews.harness.compare.verdict import Explanation, Pair
from worldviews.harness.waivers import Grade, Waivers
from worldviews.rules import records as r
from worldviews.trace.records import Names, Record, Records

_MOST_SHOWN = 200  # records of one instant, and entities that part in it
_HISTORY = 4  # earlier records of an entity, and as many of its station
_OF_A_NEW_JOB = (r.ARRIVE, r.LOSE, r.BALK)

_NOISE = 1e-10  # relative: far above what sums of floats lose, and far below any mistake in a model
_DECIMALS = range(3, 13)  # a simulator that prints its times may have rounded them to so many
_LAST_TIMES = 50  # so many times are enough to show how many decimals are printed
_FEWEST_MISSING = 3  # with fewer records of a kind, their absence does not look deliberate


class Side(NamedTuple):
    """One trajectory of a pair, with its `records` round the instant.

    `conditions` says how this trajectory leaves each job or server on which the two disagree.
    """

    trajectory: Trajectory
    records: Records
    conditions: Mapping[Entity, Condition | None]
    remark: str = ""
    """What to add to its conditions, if it is a record that sets it apart rather than a state."""


class _Instant:
    """The records of one side between two times. A position is an index into all the side's `records`."""

    def __init__(self, side: Side, start: float, end: float):
        self.side = side
        self.name = side.trajectory.name
        self.records = side.records
        self.end = end
        self.positions = np.flatnonzero((side.records.time >= start) & (side.records.time <= end))

    def record(self, position: int, names: Names) -> Record:
        return next(self.records[position : position + 1].named(names))

    def entity(self, position: int) -> Entity:
        (row,) = rows(self.records[position : position + 1])
        return row.entity

    def order(self, names: Names) -> tuple[Record, ...]:
        return tuple(self.records[self.positions[:_MOST_SHOWN]].named(names))

    def opens_a_timed_step(self, position: int) -> bool:
        """A source's step has no record of its own, and shows as the first record of a new job."""
        event = self.records.event[position]
        if event in _OF_A_NEW_JOB:
            return not _is_about(self.records[:position], self.entity(position)).any()
        return event in TIMED

    def unshared(self, other: "_Instant") -> list[int]:
        """The positions of the records that are about what has parted, and that the `other` side lacks."""
        theirs = Counter(row.untimed for row in rows(other.records[other.positions]))
        unshared = []
        for position, row in zip(self.positions.tolist(), rows(self.records[self.positions]), strict=True):
            if theirs[row.untimed]:
                theirs[row.untimed] -= 1
            elif row.entity in self.side.conditions:
                unshared.append(position)
        return unshared


def explain(a: Side, b: Side, time: float, end: float, tolerance: float, names: Names) -> Explanation:
    """The instant at `time`, which with a `tolerance` began a little earlier and has lasted until `end`."""
    first = _Instant(a, time - tolerance, end)
    second = _Instant(b, time - tolerance, end)
    orders = {first.name: first.order(names), second.name: second.order(names)}
    states = {
        entity_name(entity, names): {
            first.name: _condition_words(entity, a, b, names),
            second.name: _condition_words(entity, b, a, names),
        }
        for entity in list(a.conditions)[:_MOST_SHOWN]
    }
    explanation = Explanation(time, _timed_steps(first, second, names), orders, states)
    return _with_decisive_records(explanation, first, second, names) if states else explanation


def _condition_words(entity: Entity, side: Side, other: Side, names: Names) -> str:
    return condition_name(entity, side.conditions[entity], other.conditions[entity], names) + side.remark


def _timed_steps(first: _Instant, second: _Instant, names: Names) -> tuple[Record, ...]:
    """One record for each timed step that either side has."""
    steps = {}
    for instant in (first, second):
        for position in instant.positions[:_MOST_SHOWN].tolist():
            if not instant.opens_a_timed_step(position):
                continue
            record = instant.record(position, names)
            # A job that one side loses may join in the other, and it is the same step.
            if record.event in ("lose", "balk"):
                record = record._replace(event="arrive")
            steps[_untimed(record)] = record
    return tuple(steps.values())


def _with_decisive_records(
    explanation: Explanation, first: _Instant, second: _Instant, names: Names
) -> Explanation:
    """Add what each side does with the first job or server that parts, and what led up to that."""
    unshared = {first: first.unshared(second), second: second.unshared(first)}
    earliest = _earliest_parting(unshared)
    if earliest is None:
        return explanation
    leader, position = earliest
    records: dict[str, Record | None] = {}
    origins = {}
    for instant in (first, second):
        counterpart = _counterpart(instant, unshared[instant], leader, position)
        record = None if counterpart is None else instant.record(counterpart, names)
        records[instant.name] = record
        origin = instant.side.trajectory.origin(record, names) if record else ""
        if origin:
            origins[instant.name] = origin
    return replace(explanation, records=records, history=_history(leader, position, names), origins=origins)


def _earliest_parting(unshared: Mapping[_Instant, list[int]]) -> tuple[_Instant, int] | None:
    """The side and position of the first unshared record, from which the others mostly follow.

    That side is called the *leader*. It is the one with fewer records of the instant before its unshared one.
    """
    records_before = {
        instant: positions[0] - int(instant.positions[0])
        for instant, positions in unshared.items()
        if positions
    }
    if records_before:
        leader = min(records_before, key=lambda instant: records_before[instant])
        return leader, unshared[leader][0]
    # Both sides have the same records, in an order that matters.
    leader = next(iter(unshared))
    for position in leader.positions.tolist():
        if leader.entity(position) in leader.side.conditions:
            return leader, position
    return None


def _counterpart(instant: _Instant, unshared: list[int], leader: _Instant, position: int) -> int | None:
    """The position of what one side did instead of the leader's record, or else of what it did next."""
    records = instant.records
    same_entity = _is_about(records, leader.entity(position))
    same_event = records.event == leader.records.event[position]
    same_step = same_event & (records.station == leader.records.station[position])
    later = records.time > instant.end
    best_first = (
        [at for at in unshared if same_entity[at]],
        [at for at in unshared if same_step[at]],
        np.flatnonzero(same_entity & later),
        unshared,
        np.flatnonzero(later),
    )
    for candidates in best_first:
        if len(candidates):
            return int(candidates[0])
    return None


def _history(instant: _Instant, position: int, names: Names) -> tuple[Record, ...]:
    """The latest records before `position` of the same job or server, and of the same station."""
    before = instant.records[:position]
    of_entity = np.flatnonzero(_is_about(before, instant.entity(position)))
    station = instant.records.station[position]
    of_station = np.flatnonzero((before.station == station) & (before.event != r.ARRIVE))
    return tuple(before[np.union1d(of_entity[-_HISTORY:], of_station[-_HISTORY:])].named(names))


def _is_about(records: Records, entity: Entity) -> NDArray[np.bool_]:
    is_job, owner, number = entity
    if is_job:
        return np.asarray((records.source == owner) & (records.job == number))
    return np.asarray((records.station == owner) & (records.server == number) & (records.job == 0))


def _untimed(record: Record) -> Record:
    """A key that is equal for two records that differ only in their times or values."""
    return record.carrying(None)._replace(time=0.0)


class Ending(NamedTuple):
    """A trajectory that has been read to its end, and the last chunk of its judged records."""

    trajectory: Trajectory
    last_chunk: Records


def with_advice(
    pair: Pair, a: Ending, b: Ending, names: Names, waivers: Waivers, until: float | None
) -> Pair:
    """A `pair` that has not passed, with advice on the options that might let it pass."""
    shown: Mapping[str, Record | None] = {}
    if pair.explanation and pair.explanation.records:
        shown = pair.explanation.records
    elif pair.difference:
        shown = pair.difference.records
    first, second = shown.get(pair.first), shown.get(pair.second)

    advice = []
    if first and second:
        if _differ_only_in_time(first, second):
            enough = _tolerance_for_rounding(first.time, second.time, a, b)
            if enough > waivers.tolerance:
                gap = f"These times differ by only {abs(first.time - second.time):.2g}, which is rounding"
                on_rounding = f"{gap}; --tolerance {enough:g} allows for it."
                return replace(pair, rounding=enough, advice=(on_rounding,))
        if _is_on_another_server(first, second):
            advice.append("These records name different servers; if any will do, give --ignore servers.")
    advice += _on_missing_records(b.trajectory, a.trajectory, first, names, waivers, until)
    advice += _on_missing_records(a.trajectory, b.trajectory, second, names, waivers, until)
    if pair.grade != Grade.DIFFERENT:
        advice.append(f"If that is close enough, --accept {pair.grade} passes it.")
    return replace(pair, advice=tuple(advice))


def _differ_only_in_time(first: Record, second: Record) -> bool:
    return _untimed(first) == _untimed(second) and first.values == second.values


def _is_on_another_server(first: Record, second: Record) -> bool:
    """Whether two records, whatever their times and values, differ in the server alone."""
    with_same_server = _untimed(first)._replace(server=second.server)
    return first.server != second.server and with_same_server == _untimed(second)


def _on_missing_records(
    suspect: Trajectory,
    other: Trajectory,
    record: Record | None,
    names: Names,
    waivers: Waivers,
    until: float | None,
) -> list[str]:
    """Advice on the records that `suspect` seems not to write. The `other` has `record` where they differ."""
    if suspect.is_reference:
        return []
    advice = []
    if record and record.time == until and suspect.last_time < record.time:
        advice.append(f"{suspect.name} has no records at until itself, whose instant is part of the run.")

    logged, missing = [], []
    for code, event in enumerate(names.events):
        if not waivers.judges(event):
            continue
        if suspect.kinds[code]:
            logged.append(event)
        elif other.kinds[code] >= _FEWEST_MISSING:
            missing.append(event)
    ran_long_enough = suspect.last_time >= other.last_time / 2
    if logged and missing and ran_long_enough:
        way_out = f"if it does not log them, --events {','.join(logged)} judges the rest"
        advice.append(f"{suspect.name} has no {', '.join(missing)} records at all; {way_out}.")
    return advice


def _tolerance_for_rounding(time_a: float, time_b: float, a: Ending, b: Ending) -> float:
    """A tolerance for the whole run, if rounding explains these two times; otherwise 0."""
    if abs(time_a - time_b) <= _NOISE * max(time_a, time_b) < math.inf:
        # The error of a sum grows with the clock, so the power of ten is chosen for the end of the run.
        error_at_end = max(a.trajectory.last_time, 1.0) * 1e-13
        return max(1e-9, 10.0 ** math.ceil(math.log10(error_at_end)))
    for full, rounded, ending in ((time_a, time_b, b), (time_b, time_a, a)):
        decimals = _printed_decimals(full, rounded, ending.last_chunk)
        if decimals is not None:
            return 10.0**-decimals
    return 0.0


def _printed_decimals(full: float, rounded: float, last_chunk: Records) -> int | None:
    """How many decimals a trajectory keeps throughout, if it has `rounded` for the time `full`."""
    fitting = [n for n in _DECIMALS if round(full, n) == rounded]
    times = last_chunk.time[-_LAST_TIMES:]
    fitting_at_end = [n for n in range(_DECIMALS.stop) if np.all(times.round(n) == times)]
    if not fitting or not fitting_at_end:
        return None
    if len(times) < _LAST_TIMES:  # so few times may have fewer decimals by chance
        return max(fitting)
    # If it prints a fixed number of digits in all, its last times have the fewest decimals.
    return min(max(fitting), min(fitting_at_end))
