"""Works out what to tell the user about two trajectories that differ.

The module has two entry points, and each is followed by its helpers:

- `explain` is called at the instant in which two trajectories *part*: a job or a server (an *entity*) ends up
  in different conditions in them. It picks out the few records that show why. If they have not parted, but
  only ordered an instant differently, it gives just the two orders.
- `with_advice` is called after both have been read to the end. It looks for signs of a harmless difference,
  such as times that were printed with few decimals, and names the option that would allow for it.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.harness.compare.matching import TIMED_EVENTS
from worldviews.harness.compare.state import Condition, Entity, describe_condition, describe_entity, to_rows
from worldviews.harness.compare.trajectories import Trajectory
from worldviews.harness.compare.verdict import Explanation, Pair
from worldviews.harness.waivers import Grade, Waivers
from worldviews.rules import records as r
from worldviews.trace.records import Names, Record, Records

_MOST_SHOWN = 200  # an explanation holds at most this many records of each side, and this many entities
_HISTORY_LENGTH = 4  # it also shows this many earlier records of an entity, and as many of its station
_ARRIVAL_EVENTS = (r.ARRIVE, r.LOSE, r.BALK)  # a job that comes to a station joins, is lost or balks

# A relative difference below this is put down to floating-point arithmetic. It is far above what sums of
# floats lose, and far below any mistake in a model.
_FLOAT_NOISE = 1e-10
_PRINTED_DECIMALS = range(3, 13)  # the numbers of decimals to which a simulator is thought to round its times
_TIMES_SAMPLED = 50  # a trajectory's last times, from which its number of decimals is inferred
# A kind of record seems to be left out on purpose if one side has none, and the other at least this many.
_FEWEST_MISSING = 3


class Side(NamedTuple):
    """One of the two trajectories, as it stands at the instant that is to be explained."""

    trajectory: Trajectory
    records: Records
    """Its latest records. They include the instant, and usually some before and after it."""
    conditions: Mapping[Entity, Condition | None]
    """The condition, on this side, of each *disputed* entity, which is one on which the two sides disagree.

    It is `None` for a job that is not in the system. The mapping is empty if the sides have not parted.
    """
    remark: str = ""
    """Words to add to each condition, such as ", with one more start record"."""


def explain(a: Side, b: Side, time: float, end: float, tolerance: float, names: Names) -> Explanation:
    """Explain the difference that began at `time`.

    Times may differ by `tolerance`, so the comparison waits that long for the other side to catch up, and
    `end` is the last time that it read. The "instant" thus reaches from `time - tolerance` to `end`. Without
    a tolerance, `end` equals `time`.
    """
    first = _Instant(a, time - tolerance, end)
    second = _Instant(b, time - tolerance, end)
    orders = {first.name: first.shown_records(names), second.name: second.shown_records(names)}
    states = {
        describe_entity(entity, names): {
            first.name: _describe_side(entity, a, b, names),
            second.name: _describe_side(entity, b, a, names),
        }
        for entity in list(a.conditions)[:_MOST_SHOWN]
    }
    explanation = Explanation(time, _timed_steps(first, second, names), orders, states)
    return _with_decisive_records(explanation, first, second, names) if states else explanation


class _Instant:
    """The records that one side has from the time `start` to the time `end`.

    Throughout this module, a *position* is an index into all the side's `records`, not just the instant's.
    """

    def __init__(self, side: Side, start: float, end: float):
        self.side = side
        self.name = side.trajectory.name
        self.records = side.records
        self.end = end
        self.positions = np.flatnonzero((side.records.time >= start) & (side.records.time <= end))

    def record(self, position: int, names: Names) -> Record:
        return next(self.records[position : position + 1].named(names))

    def entity(self, position: int) -> Entity:
        (row,) = to_rows(self.records[position : position + 1])
        return row.entity

    def shown_records(self, names: Names) -> tuple[Record, ...]:
        return tuple(self.records[self.positions[:_MOST_SHOWN]].named(names))

    def begins_a_timed_step(self, position: int) -> bool:
        """Whether the record begins a *timed step*, which is a step that a timer causes, such as a finish."""
        event = self.records.event[position]
        if event in _ARRIVAL_EVENTS:
            # A timer causes an arrival from a source, but not an arrival from another station. They can be
            # told apart only in that a job from a source has no earlier record.
            return not _is_about(self.records[:position], self.entity(position)).any()
        return event in TIMED_EVENTS

    def unshared_positions(self, other: "_Instant") -> list[int]:
        """Return the positions of the records about the disputed entities that the `other` side lacks."""
        others_unused = Counter(row.untimed for row in to_rows(other.records[other.positions]))
        own_rows = to_rows(self.records[self.positions])
        unshared = []
        for position, row in zip(self.positions.tolist(), own_rows, strict=True):
            if others_unused[row.untimed]:
                others_unused[row.untimed] -= 1
            elif row.entity in self.side.conditions:
                unshared.append(position)
        return unshared


def _describe_side(entity: Entity, side: Side, other: Side, names: Names) -> str:
    return describe_condition(entity, side.conditions[entity], other.conditions[entity], names) + side.remark


def _timed_steps(first: _Instant, second: _Instant, names: Names) -> tuple[Record, ...]:
    """Return one record for each timed step that either side has in the instant."""
    steps = {}  # a step that both sides have gets the same key, and so is listed once
    for instant in (first, second):
        for position in instant.positions[:_MOST_SHOWN].tolist():
            if not instant.begins_a_timed_step(position):
                continue
            record = instant.record(position, names)
            # A new job may be lost on one side and join the queue on the other. That is one step, not two.
            if record.event in ("lose", "balk"):
                record = record._replace(event="arrive")
            steps[_without_time_and_values(record)] = record
    return tuple(steps.values())


def _with_decisive_records(
    explanation: Explanation, first: _Instant, second: _Instant, names: Names
) -> Explanation:
    """Add the record with which the difference begins, the other side's alternative, and what led to them."""
    unshared = {first: first.unshared_positions(second), second: second.unshared_positions(first)}
    decisive = _decisive_record(unshared)
    if decisive is None:
        return explanation
    records: dict[str, Record | None] = {}
    origins = {}  # the line of a side's code that wrote its record, where that is known
    for instant in (first, second):
        position = _closest_to(decisive, instant, unshared[instant])
        record = None if position is None else instant.record(position, names)
        records[instant.name] = record
        origin = instant.side.trajectory.origin(record, names) if record else ""
        if origin:
            origins[instant.name] = origin
    return replace(explanation, records=records, history=_history(decisive, names), origins=origins)


class _Decisive(NamedTuple):
    """Locates the record with which the difference begins. The other differences mostly follow from it."""

    instant: _Instant
    position: int


def _decisive_record(unshared: Mapping[_Instant, list[int]]) -> _Decisive | None:
    """Return the unshared record that comes soonest within its side's instant.

    `unshared` has the unshared positions of each side. The result is `None` if there is no record to blame.
    """
    offset_in_instant = {
        instant: positions[0] - int(instant.positions[0])
        for instant, positions in unshared.items()
        if positions
    }
    if offset_in_instant:
        soonest = min(offset_in_instant, key=lambda instant: offset_in_instant[instant])
        return _Decisive(soonest, unshared[soonest][0])
    # Both sides have the same records, so their order made the difference. Take the first side's first
    # record about a disputed entity.
    first = next(iter(unshared))
    for position in first.positions.tolist():
        if first.entity(position) in first.side.conditions:
            return _Decisive(first, position)
    return None


def _closest_to(decisive: _Decisive, instant: _Instant, unshared: list[int]) -> int | None:
    """Return the position of the record to show for the side of `instant`, or `None` if it has no more.

    On the decisive record's own side, that is normally the decisive record. On the other side, it is what
    happened instead or, failing that, what happened next. `unshared` has this side's unshared positions.
    """
    records = instant.records
    decisive_records = decisive.instant.records
    same_entity = _is_about(records, decisive.instant.entity(decisive.position))
    same_event = records.event == decisive_records.event[decisive.position]
    same_station = records.station == decisive_records.station[decisive.position]
    is_later = records.time > instant.end
    in_order_of_preference = (
        [position for position in unshared if same_entity[position]],
        [position for position in unshared if same_event[position] and same_station[position]],
        np.flatnonzero(same_entity & is_later),
        unshared,
        np.flatnonzero(is_later),
    )
    for positions in in_order_of_preference:
        if len(positions):
            return int(positions[0])
    return None


def _history(decisive: _Decisive, names: Names) -> tuple[Record, ...]:
    """Return the last records before the decisive one: of its entity, and of its station.

    Arrivals at the station are left out, since a run of them would crowd out what its servers last did.
    """
    instant, position = decisive
    before = instant.records[:position]
    of_entity = np.flatnonzero(_is_about(before, instant.entity(position)))
    station = instant.records.station[position]
    of_station = np.flatnonzero((before.station == station) & (before.event != r.ARRIVE))
    shown = np.union1d(of_entity[-_HISTORY_LENGTH:], of_station[-_HISTORY_LENGTH:])
    return tuple(before[shown].named(names))


def _is_about(records: Records, entity: Entity) -> NDArray[np.bool_]:
    """Return, for each of the `records`, whether it is about `entity`."""
    if entity.is_job:
        return np.asarray((records.source == entity.owner) & (records.job == entity.number))
    has_no_job = records.job == 0
    return np.asarray((records.station == entity.owner) & (records.server == entity.number) & has_no_job)


def _without_time_and_values(record: Record) -> Record:
    """Return `record` at time 0, and without the named values that a program's records may carry."""
    return record.carrying(None)._replace(time=0.0)


# Advice


class Finished(NamedTuple):
    """A trajectory that has been read to its end, and the last chunk of its records that was compared."""

    trajectory: Trajectory
    last_chunk: Records


def with_advice(
    pair: Pair, a: Finished, b: Finished, names: Names, waivers: Waivers, until: float | None
) -> Pair:
    """Add advice to `pair`, the result of a failed comparison, on the options that might let it pass.

    `waivers` are the options already given. `until` is the end time of the model, if it has one.
    """
    record_a, record_b = _differing_records(pair)
    advice = []
    if record_a and record_b:
        if _differ_only_in_time(record_a, record_b):
            needed = _tolerance_for_rounding(record_a.time, record_b.time, a, b)
            if needed > waivers.tolerance:
                gap = abs(record_a.time - record_b.time)
                finding = f"These times differ by only {gap:.2g}, which is rounding"
                on_rounding = f"{finding}; --tolerance {needed:g} allows for it."
                return replace(pair, rounding=needed, advice=(on_rounding,))
        if _differ_only_in_server(record_a, record_b):
            advice.append("These records name different servers; if any will do, give --ignore servers.")
    advice += _advice_on_missing_records(b.trajectory, a.trajectory, record_a, names, waivers, until)
    advice += _advice_on_missing_records(a.trajectory, b.trajectory, record_b, names, waivers, until)
    if pair.grade != Grade.DIFFERENT:
        advice.append(f"If that is close enough, --accept {pair.grade} passes it.")
    return replace(pair, advice=tuple(advice))


def _differing_records(pair: Pair) -> tuple[Record | None, Record | None]:
    """Return the record of each side at which the two part or, failing that, first differ."""
    records: Mapping[str, Record | None] = {}
    if pair.explanation and pair.explanation.records:
        records = pair.explanation.records
    elif pair.difference:
        records = pair.difference.records
    return records.get(pair.first), records.get(pair.second)


def _differ_only_in_time(a: Record, b: Record) -> bool:
    return _without_time_and_values(a) == _without_time_and_values(b) and a.values == b.values


def _differ_only_in_server(a: Record, b: Record) -> bool:
    """Whether two records, whatever their times and values, differ in the server alone."""
    a_on_server_of_b = _without_time_and_values(a)._replace(server=b.server)
    return a.server != b.server and a_on_server_of_b == _without_time_and_values(b)


def _advice_on_missing_records(
    suspect: Trajectory,
    other: Trajectory,
    others_record: Record | None,
    names: Names,
    waivers: Waivers,
    until: float | None,
) -> list[str]:
    """Return advice on records that `suspect` seems never to write, though the `other` trajectory does.

    `others_record` is the record that `other` has where the two differ.
    """
    if suspect.is_reference:  # our built-in kernels write everything
        return []
    advice = []
    # Events at exactly the end time belong to the run, but a simulator may stop just before them.
    if others_record and others_record.time == until and suspect.last_time < others_record.time:
        advice.append(f"{suspect.name} has no records at until itself, whose instant is part of the run.")

    logged, missing = [], []
    for code, event in enumerate(names.events):
        if not waivers.judges(event):
            continue
        if suspect.event_counts[code]:
            logged.append(event)
        elif other.event_counts[code] >= _FEWEST_MISSING:
            missing.append(event)
    # A run that stopped early may lack a kind of record only because it never got that far.
    ran_long_enough = suspect.last_time >= other.last_time / 2
    if logged and missing and ran_long_enough:
        remedy = f"if it does not log them, --events {','.join(logged)} judges the rest"
        advice.append(f"{suspect.name} has no {', '.join(missing)} records at all; {remedy}.")
    return advice


def _tolerance_for_rounding(time_a: float, time_b: float, a: Finished, b: Finished) -> float:
    """Return a tolerance that should cover the whole run, or 0 if rounding does not explain the two times."""
    noise = _FLOAT_NOISE * max(time_a, time_b)
    if math.isfinite(noise) and abs(time_a - time_b) <= noise:
        # The error of a sum grows with the clock. Allow for 13 correct digits at the end of the run, round
        # that up to a power of ten, and suggest no less than 1e-9.
        error_at_end = max(a.trajectory.last_time, 1.0) * 1e-13
        return max(1e-9, 10.0 ** math.ceil(math.log10(error_at_end)))
    # Otherwise one side may have printed its times with a few decimals. Try each side as that one.
    for full_time, rounded_time, rounding_side in ((time_a, time_b, b), (time_b, time_a, a)):
        decimals = _printed_decimals(full_time, rounded_time, rounding_side.last_chunk)
        if decimals is not None:
            return 10.0**-decimals
    return 0.0


def _printed_decimals(full_time: float, rounded_time: float, last_chunk: Records) -> int | None:
    """Return the number of decimals to which a trajectory seems to round its times, or `None` if it does not.

    The trajectory has `rounded_time`, such as 1.235, where the other has `full_time`, such as 1.23456. The
    times in its `last_chunk` must look rounded too.
    """
    # Several numbers of decimals may fit: 1.23001 rounds to 1.23 with 3 and with 4. The highest is taken,
    # since it gives the smallest tolerance.
    fitting_here = [n for n in _PRINTED_DECIMALS if round(full_time, n) == rounded_time]
    last_times = last_chunk.time[-_TIMES_SAMPLED:]
    fitting_at_end = [n for n in range(_PRINTED_DECIMALS.stop) if np.all(last_times.round(n) == last_times)]
    if not fitting_here or not fitting_at_end:
        return None
    if len(last_times) < _TIMES_SAMPLED:  # a few times may all have fewer decimals by chance
        return max(fitting_here)
    # A format such as %.6g gives 1.23457 early in the run but 1234.57 late, so the last times may be coarser.
    return min(max(fitting_here), min(fitting_at_end))
