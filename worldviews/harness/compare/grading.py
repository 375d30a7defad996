"""Compares lanes as they advance, in memory that does not grow with their length.

While all lanes agree, whole chunks are compared and one set of statistics serves for all. From the first
chunk that differs, each lane has its own, and pairs are followed instant by instant until their states part.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from copy import deepcopy
from itertools import combinations, groupby, zip_longest
from typing import Any, NamedTuple

import numpy as np

from worldviews.harness.compare.findings import Cause, Difference, Explanation, Pair
from worldviews.harness.compare.lanes import Lane
from worldviews.harness.compare.state import Row, State, condition_name, entity_name
from worldviews.model import Model
from worldviews.rules import records as r
from worldviews.stats.statistics import Statistics, flatten
from worldviews.trace.records import Names, Record, Records

CONTEXT = 5  # records shown before a difference
_MOST_KEPT = 200  # records of one instant
_TIMED = (r.FINISH, r.REPAIR_END, r.FAIL, r.RENEGE)


class Grading(NamedTuple):
    pairs: tuple[Pair, ...]
    first_difference: Difference | None
    stats: dict[str, dict[str, Any] | None]


def grade(
    lanes: Sequence[Lane],
    names: Names,
    model: Model | None,
    *,
    may_be_empty: bool = True,
    follow: bool = True,
) -> Grading:
    """Read the lanes to their ends and grade every pair. Without a model they are identical or different.

    Unless it is to `follow` them, lanes that have split get no grades.
    """
    shared = Statistics(model) if model else None
    agreed, last = 0, Records.join([])
    while True:
        chunks = [lane.pull() for lane in lanes]
        for lane in lanes:
            if not (lane.records or may_be_empty or lane.failure):
                lane.fail(Cause.STOPPED_EARLY, "has no records")
        if any(lane.failure for lane in lanes) or not all(_same(chunks[0], chunk) for chunk in chunks[1:]):
            break
        if chunks[0] is None:
            stats = shared.summary() if shared else None
            pairs = tuple(Pair(a.name, b.name, "identical") for a, b in combinations(lanes, 2))
            return Grading(pairs, None, {lane.name: stats for lane in lanes})
        last = chunks[0]
        if shared:
            shared(last)
        agreed += len(last)

    if not follow:
        while sum(lane.pull() is not None for lane in lanes):
            pass
        return Grading((), None, {})
    before = _rows(last[-_MOST_KEPT:])
    followers = [
        _Follower(lane, chunk, deepcopy(shared, {id(model): model}), before, agreed)
        for lane, chunk in zip(lanes, chunks, strict=True)
    ]
    duos = [_Duo(a, b, names) for a, b in combinations(followers, 2)]
    _follow(followers, duos)
    unfinished = followers
    while unfinished:  # in turns, so that no lane gets far ahead of its yardsticks
        unfinished = [follower for follower in unfinished if follower.skip_chunk()]
    _blame_short_lanes(duos)
    stats_by_lane = {f.lane.name: f.summary() for f in followers}
    first = _first_difference([lane.name for lane in lanes], chunks, before, agreed, names)
    return Grading(tuple(duo.pair(stats_by_lane) for duo in duos), first, stats_by_lane)


def _same(a: Records | None, b: Records | None) -> bool:
    if a is None or b is None:
        return a is b
    return all(x.tobytes() == y.tobytes() for x, y in zip(a.columns, b.columns, strict=True))


def _rows(records: Records) -> list[Row]:
    return list(zip(*(column.tolist() for column in records.columns), strict=True))


def _named(rows: Sequence[Row], names: Names) -> tuple[Record, ...]:
    return tuple(Records.from_rows(rows).named(names))


def _first_difference(
    lanes: list[str], chunks: list[Records | None], before: list[Row], agreed: int, names: Names
) -> Difference | None:
    parts = [Records.join([]) if chunk is None else chunk for chunk in chunks]
    at = min(len(part) for part in parts)
    for part in parts[1:]:
        for x, y in zip(parts[0].columns, part.columns, strict=True):
            bits = f"i{x.itemsize}"
            at = int(np.append(x[:at].view(bits) != y[:at].view(bits), True).argmax())
    if all(len(part) == at for part in parts):
        return None
    context = (before + _rows(parts[0][max(at - CONTEXT, 0) : at]))[-CONTEXT:]
    records = (next(part[at : at + 1].named(names), None) for part in parts)
    return Difference(agreed + at, _named(context, names), dict(zip(lanes, records, strict=True)))


class _Follower:
    """A lane after the split, read an instant at a time."""

    def __init__(
        self, lane: Lane, chunk: Records | None, statistics: Statistics | None, before: list[Row], index: int
    ):
        self.lane = lane
        self.statistics = statistics
        self.state = State.of(statistics.totals) if statistics else State({})
        self.index = index  # of the first record of `instant`
        self.before = deque(before, _MOST_KEPT)
        self.instant: list[Row] = []
        self._chunks = self._read(chunk)
        rows = (row for records in self._chunks for row in _rows(records))
        self._instants = (list(group) for _, group in groupby(rows, key=lambda row: row[0]))
        self.ahead: list[Row] = next(self._instants, [])

    def _read(self, chunk: Records | None) -> Iterator[Records]:
        while chunk is not None:
            if self.statistics and not self.lane.failure:
                self.statistics(chunk)
            yield chunk
            chunk = self.lane.pull()

    def advance(self, moves: bool) -> None:
        """Go on to the next instant of any lane, in which this one has records only if it `moves`."""
        self.before.extend(self.instant)
        self.index += len(self.instant)
        self.instant = self.ahead if moves else []
        if moves:
            self.ahead = next(self._instants, [])
        if self.statistics:
            self.state.apply(self.instant)

    def skip_chunk(self) -> bool:
        """Read a chunk for its statistics alone. The result is whether there was one."""
        return next(self._chunks, None) is not None

    def summary(self) -> dict[str, Any] | None:
        return self.statistics.summary() if self.statistics and not self.lane.failure else None


def _follow(followers: list[_Follower], duos: list["_Duo"]) -> None:
    while duos and (times := [follower.ahead[0][0] for follower in followers if follower.ahead]):
        time = min(times)
        for follower in followers:
            # Written so that a time that is not a number moves on too.
            follower.advance(bool(follower.ahead) and not follower.ahead[0][0] > time)
        duos = [duo for duo in duos if duo.check(time)]


class _Duo:
    """Two followers, and what has been found between them so far."""

    def __init__(self, a: _Follower, b: _Follower, names: Names):
        self.a, self.b = a, b
        self.difference: Difference | None = None
        self._names = names
        self._explanation: Explanation | None = None
        self._states_parted = False

    def check(self, time: float) -> bool:
        """Compare the present instant. The result is whether the pair is still worth following."""
        a, b = self.a, self.b
        if a.instant == b.instant:
            return True
        self._states_parted = a.statistics is None or bool(a.state.differences(b.state))
        if self.difference is None or self._states_parted:
            self._explanation = self._explain(time)
        if self.difference is None:
            at = next(i for i, (x, y) in enumerate(zip_longest(a.instant, b.instant)) if x != y)
            context = [*a.before, *a.instant[:at]][-CONTEXT:]
            records = {
                f.lane.name: next(iter(_named((f.instant[at:] or f.ahead)[:1], self._names)), None)
                for f in (a, b)
            }
            self.difference = Difference(a.index + at, _named(context, self._names), records)
        return not self._states_parted

    def _explain(self, time: float) -> Explanation:
        names, both = self._names, (self.a, self.b)
        # The instant may have begun in the chunk before the split.
        orders = {f: [row for row in (*f.before, *f.instant) if row[0] == time][:_MOST_KEPT] for f in both}
        states = {
            entity_name(entity, names): {
                f.lane.name: condition_name(entity, f.state.get(entity), names) for f in both
            }
            for entity in self.a.state.differences(self.b.state)[:_MOST_KEPT]
        }
        tied = list(dict.fromkeys(row for f, rows in orders.items() for row in _timed(rows, f.state)))
        by_lane = {f.lane.name: _named(rows, names) for f, rows in orders.items()}
        return Explanation(time, _named(tied, names), by_lane, states)

    def pair(self, stats: dict[str, dict[str, Any] | None]) -> Pair:
        first, second = self.a.lane.name, self.b.lane.name
        one, other = stats[first], stats[second]
        if self.difference is None and not self.a.lane.failure and not self.b.lane.failure:
            return Pair(first, second, "identical")
        if one is None or other is None:
            # A trajectory that breaks off has taken no other order, so there is nothing to explain.
            conflict = self.difference is not None and all(self.difference.records.values())
            return Pair(first, second, "different", self.difference, self._explanation if conflict else None)
        moved = _moved(one, other)
        level = "same_states" if not self._states_parted else "different" if moved else "same_statistics"
        return Pair(first, second, level, self.difference, self._explanation, moved)


def _timed(rows: list[Row], state: State) -> Iterator[Row]:
    """The rows that open a timed step. A source's step shows as the first record of a new job."""
    seen = set()
    for row in rows:
        job = row[4:]
        if row[1] in (r.ARRIVE, r.LOSE):
            if job not in seen and (True, *job) in state.created:
                yield (row[0], r.ARRIVE, *row[2:])
        elif row[1] in _TIMED:
            yield row
        seen.add(job)


def _blame_short_lanes(duos: list[_Duo]) -> None:
    """A trajectory that is just the beginning of a sound one has stopped early."""
    blamed = [
        short
        for duo in duos
        for short, long in ((duo.a.lane, duo.b.lane), (duo.b.lane, duo.a.lane))
        if duo.difference and duo.difference.index == short.records and not (short.failure or long.failure)
    ]
    for lane in blamed:
        words = f"stopped early, after {lane.records:,} records" if lane.records else "wrote nothing"
        lane.fail(Cause.STOPPED_EARLY, words)


def _moved(one: dict[str, Any], other: dict[str, Any]) -> dict[str, tuple[float | None, float | None]]:
    """The figures that differ by more than the order of summing can explain."""
    theirs = flatten(other)
    return {
        path: (mine, theirs[path]) for path, mine in flatten(one).items() if not close(mine, theirs[path])
    }


def close(a: float | None, b: float | None) -> bool:
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-12)
    return a == b
