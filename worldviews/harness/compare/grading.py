"""The one loop that compares lanes, in memory that does not grow with their length.

While all lanes agree, whole chunks are compared and one set of statistics serves for all. From the first
chunk that differs, each lane has its own, and pairs are followed instant by instant until their states part.
"""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

from worldviews.harness.compare.advice import advised
from worldviews.harness.compare.divergence import Alignment, Duo, Follower, agreeing, follow
from worldviews.harness.compare.figures import GradedStatistics, moved
from worldviews.harness.compare.matching import RecentRecords
from worldviews.harness.compare.state import Past
from worldviews.harness.compare.trajectories import Lane
from worldviews.harness.compare.verdict import Cause, Difference, KernelRun, Pair
from worldviews.harness.waivers import NOTHING, Waivers
from worldviews.model import Model
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names, Records


class Grading(NamedTuple):
    runs: dict[str, KernelRun]
    pairs: tuple[Pair, ...]
    first_difference: Difference | None


def grade(
    lanes: Sequence[Lane],
    names: Names,
    model: Model | None = None,
    waivers: Waivers = NOTHING,
    *,
    replication: int = 0,
    may_be_empty: bool = True,
    partial: bool = False,
) -> Grading:
    """Read the lanes to their ends and grade every pair. Without a model they are identical or different.

    Trajectories that are `partial` give no statistics, and are graded by counts and mean times instead.
    """
    grader = _Grader(lanes, names, model, waivers, replication, partial or waivers.events is not None)
    differing = grader.read_while_they_agree(may_be_empty)
    return grader.all_identical() if differing is None else grader.follow_from(differing)


class _Grader:
    """Holds what the lanes have agreed on, from which each goes on alone once they differ."""

    def __init__(
        self,
        lanes: Sequence[Lane],
        names: Names,
        model: Model | None,
        waivers: Waivers,
        replication: int,
        partial: bool,
    ):
        self._lanes, self._names, self._model = lanes, names, model
        self._waivers, self._partial = waivers, partial
        self._statistics = GradedStatistics(model, replication, waivers, partial=partial) if model else None
        self._past = Past(len(names.sources), partial=waivers.events is not None)
        self._agreed = 0
        self._last_agreed = Records.join([])
        # A chunk of judged records may be drawn from many whole ones.
        kept_chunks = 3 if waivers.events is None else 16
        self._whole = {lane: RecentRecords(len(names.sources), kept_chunks) for lane in lanes}
        if model:
            for lane in lanes:
                lane.sinks.append(self._whole[lane])
        self._judged = {lane: judged_chunks(lane, names, waivers) for lane in lanes}
        # The built-in kernels are read first, since the length of the others is checked against theirs.
        self._reading_order = sorted(lanes, key=lambda lane: lane not in lane.yardsticks)

    def read_while_they_agree(self, may_be_empty: bool) -> dict[Lane, Records | None] | None:
        """Each lane's chunk at the first that differs or fails, or `None` if all agree to the end."""
        while True:
            chunks = {lane: next(self._judged[lane], None) for lane in self._reading_order}
            for lane in self._lanes:
                if not (lane.records or may_be_empty or lane.failure):
                    lane.fail(Cause.STOPPED_EARLY, "has no records")
            first, *others = (chunks[lane] for lane in self._lanes)
            if any(lane.failure for lane in self._lanes):
                return chunks
            if not all(_same(first, other, self._waivers) for other in others):
                return chunks
            if first is None:
                return None
            self._agreed += len(first)
            self._last_agreed = first
            if self._statistics:
                self._statistics(first)
                self._past(first)

    def all_identical(self) -> Grading:
        lanes, waivers = self._lanes, self._waivers
        pairs = [Pair(a.name, b.name, "identical", accept=waivers.accept) for a, b in combinations(lanes, 2)]
        summaries = dict.fromkeys(lanes, self._statistics.summary() if self._statistics else None)
        return _grading(pairs, None, summaries, dict.fromkeys(lanes, self._agreed), waivers)

    def follow_from(self, chunks: dict[Lane, Records | None]) -> Grading:
        """Grade the lanes, which differ in these `chunks`, by following each pair to the end."""
        lanes, names, model, waivers = self._lanes, self._names, self._model, self._waivers
        alignments = {some: self._aligned(some) for some in (tuple(lanes), *combinations(lanes, 2))}
        statistics = {lane: deepcopy(self._statistics, {id(model): model}) for lane in lanes}
        counts = dict.fromkeys(lanes, self._agreed)

        def the_rest(lane: Lane) -> Iterator[Records]:
            chunk, sink = chunks.pop(lane), statistics[lane]
            while True:
                for alignment in alignments.values():
                    alignment.take(lane.name, chunk)
                if chunk is None:
                    return
                counts[lane] += len(chunk)
                if sink and not lane.failure:
                    sink(chunk)
                yield chunk
                chunk = next(self._judged[lane], None)

        followers = {lane: self._follower(lane, the_rest(lane)) for lane in self._reading_order}
        duos = [
            Duo(followers[a], followers[b], alignments[a, b], names, waivers, model)
            for a, b in combinations(lanes, 2)
        ]
        follow(list(followers.values()), duos)
        _blame_short_lanes(duos, counts)
        sound = {lane: sink for lane, sink in statistics.items() if sink and not lane.failure}
        until = model.until if model else None
        pairs = [_pair(duo, sound, names, waivers, until, self._partial) for duo in duos]
        summaries = {lane: sound[lane].summary() if lane in sound else None for lane in lanes}
        return _grading(pairs, alignments[tuple(lanes)].difference, summaries, counts, waivers)

    def _aligned(self, lanes: Sequence[Lane]) -> Alignment:
        labels = [lane.name for lane in lanes]
        return Alignment(labels, self._agreed, self._last_agreed, self._names, self._waivers.tolerance)

    def _follower(self, lane: Lane, chunks: Iterator[Records]) -> Follower:
        state = self._past.state() if self._model else None
        return Follower(lane, chunks, self._last_agreed, state, self._whole[lane])


def judged_chunks(lane: Lane, names: Names, waivers: Waivers) -> Iterator[Records]:
    """What `waivers` leave to judge of a lane, in chunks that all but the last have one length."""
    if not waivers.hides:
        yield from iter(lane.pull, None)
        return
    ready: list[Records] = []
    recorder = Recorder(names, ready.append)
    for chunk in iter(lane.pull, None):
        recorder.write(waivers.judged(chunk, names.events))
        if ready:
            yield ready.pop()
    recorder.close()
    yield from ready


def _same(a: Records | None, b: Records | None, waivers: Waivers) -> bool:
    if a is None or b is None:
        return a is b
    return len(a) == len(b) == agreeing(a, b, waivers.tolerance)


def _blame_short_lanes(duos: list[Duo], counts: dict[Lane, int]) -> None:
    """A trajectory that is just the beginning of a sound one has stopped early."""
    blamed = []
    for duo in duos:
        if not duo.parted:  # another order of the last instant explains what one of them lacks
            continue
        difference, parting = duo.alignment.difference, duo.explanation.records if duo.explanation else {}
        for short, long in ((duo.a.lane, duo.b.lane), (duo.b.lane, duo.a.lane)):
            cut = difference is not None and difference.index == counts[short]
            # After a harmless reordering, it is the beginning as far as the states go.
            cut |= parting.get(short.name, True) is None and short.last_time < long.last_time
            if cut and not (short.failure or long.failure):
                blamed.append(short)
    for lane in blamed:
        words = f"stopped early, after {lane.records:,} records" if lane.records else "wrote nothing"
        lane.fail(Cause.STOPPED_EARLY, words)


def _pair(
    duo: Duo,
    statistics: dict[Lane, GradedStatistics],
    names: Names,
    waivers: Waivers,
    until: float | None,
    partial: bool,
) -> Pair:
    a, b, difference = duo.a.lane, duo.b.lane, duo.alignment.difference
    pair = Pair(a.name, b.name, "different", difference, duo.explanation, accept=waivers.accept)
    if difference is None and not a.failure and not b.failure:
        return replace(pair, grade="identical", explanation=None)
    if a in statistics and b in statistics:
        ours, theirs = statistics[a].figures(), statistics[b].figures()
        pair = replace(pair, moved=moved(ours, theirs), figures=len(ours), partial=partial)
        if not duo.parted:
            pair = replace(pair, grade="same_states")
        elif not pair.moved and statistics[a].has_observed():
            pair = replace(pair, grade="same_statistics")
    elif difference is None or not all(difference.records.values()):
        # A trajectory that breaks off has taken no other order, so there is nothing to explain.
        pair = replace(pair, explanation=None)
    if pair.accepted or {a.cause, b.cause} - {None, Cause.STOPPED_EARLY}:
        return pair
    return advised(pair, duo.a, duo.b, names, waivers, until)


def _grading(
    pairs: list[Pair],
    first_difference: Difference | None,
    summaries: dict[Lane, Any],
    counts: dict[Lane, int],
    waivers: Waivers,
) -> Grading:
    span, unchecked = max(lane.last_time for lane in counts), None
    if waivers and not any(counts.values()):
        unchecked = "there is no record" + (" of the kinds that are judged" if waivers.events else "")
    elif waivers.tolerance >= span > 0:
        unchecked = f"the tolerance is as long as the whole run, {span:g}"
    runs = {
        lane.name: replace(lane.report(), stats=summaries[lane], waivers=waivers, judged=count)
        for lane, count in counts.items()
    }
    return Grading(runs, tuple(replace(pair, unchecked=unchecked) for pair in pairs), first_difference)
