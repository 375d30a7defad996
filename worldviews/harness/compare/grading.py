"""Reads trajectories side by side and grades each pair, in memory that does not grow with their length.

While all agree, whole chunks are compared and one set of statistics serves for all. From the first chunk that
differs, each has its own statistics, and the pairs are followed instant by instant until their states part.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

from worldviews.harness.compare.divergence import (
    Alignment,
    InstantReader,
    PairTracker,
    count_agreeing,
    follow,
)
from worldviews.harness.compare.explanation import Ending, with_advice
from worldviews.harness.compare.figures import GradedStatistics, moved
from worldviews.harness.compare.matching import RecentRecords
from worldviews.harness.compare.state import ThinnedHistory
from worldviews.harness.compare.trajectories import Trajectory
from worldviews.harness.compare.verdict import Cause, Difference, KernelRun, Pair
from worldviews.harness.waivers import NO_WAIVERS, Grade, Waivers
from worldviews.model import Model
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names, Records

_Chunks = dict[Trajectory, Records | None]  # one chunk of each, or `None` for one that has ended


class Outcome(NamedTuple):
    """The parts of a verdict that come from reading the trajectories."""

    runs: dict[str, KernelRun]
    pairs: tuple[Pair, ...]
    first_difference: Difference | None


def grade_trajectories(
    trajectories: Sequence[Trajectory],
    names: Names,
    model: Model | None = None,
    waivers: Waivers = NO_WAIVERS,
    *,
    replication: int = 0,
    may_be_empty: bool = True,
    partial: bool = False,
) -> Outcome:
    """Read the trajectories to their ends and grade every pair.

    Without a model there are no states or statistics, so a pair is either identical or different.
    Trajectories that are `partial` give no statistics, and are graded by counts and mean times instead.
    """
    is_partial = partial or waivers.events is not None
    grader = _Grader(trajectories, names, model, waivers, replication, is_partial)
    differing = grader.read_while_they_agree(may_be_empty)
    return grader.all_identical() if differing is None else grader.follow_from(differing)


def read_without_grading(trajectories: Sequence[Trajectory]) -> Outcome:
    """Read the trajectories to their ends, in turns, only for their failures and their audits."""
    unfinished = trajectories
    while unfinished:
        unfinished = [trajectory for trajectory in unfinished if trajectory.read_chunk() is not None]
    return Outcome({trajectory.name: trajectory.report() for trajectory in trajectories}, (), None)


def judged_chunks(trajectory: Trajectory, names: Names, waivers: Waivers) -> Iterator[Records]:
    """What `waivers` leave to judge of a trajectory, in chunks of one length, except for the last."""
    chunks = iter(trajectory.read_chunk, None)
    if not waivers.hides:
        yield from chunks
        return
    ready: list[Records] = []
    recorder = Recorder(names, ready.append)
    for chunk in chunks:
        recorder.write(waivers.judged(chunk, names.events))
        if ready:
            yield ready.pop()
    recorder.close()
    yield from ready


class _Grader:
    """Holds what the trajectories have agreed on, from which each goes on alone once they differ."""

    def __init__(
        self,
        trajectories: Sequence[Trajectory],
        names: Names,
        model: Model | None,
        waivers: Waivers,
        replication: int,
        partial: bool,
    ):
        self._trajectories = trajectories
        self._names = names
        self._model = model
        self._waivers = waivers
        self._partial = partial
        self._chunks = {one: judged_chunks(one, names, waivers) for one in trajectories}
        # The built-in kernels are read first, since the length of the others is checked against theirs.
        self._reading_order = sorted(trajectories, key=lambda one: not one.is_reference)

        # These describe the records on which all have agreed.
        self._agreed = 0
        self._last_agreed = Records.join([])
        self._statistics = GradedStatistics(model, replication, waivers, partial=partial) if model else None
        self._history = ThinnedHistory(len(names.sources), partial=waivers.events is not None)

        # A chunk of judged records may be drawn from many unfiltered ones.
        kept_chunks = 3 if waivers.events is None else 16
        self._unfiltered = {one: RecentRecords(len(names.sources), kept_chunks) for one in trajectories}
        if model:
            for trajectory in trajectories:
                trajectory.sinks.append(self._unfiltered[trajectory])

    def read_while_they_agree(self, may_be_empty: bool) -> _Chunks | None:
        """The first chunks that differ or in which one fails, or `None` if all agree to the end."""
        while True:
            chunks = {one: next(self._chunks[one], None) for one in self._reading_order}
            for trajectory in self._trajectories:
                if not may_be_empty and not trajectory.records and not trajectory.failure:
                    trajectory.fail(Cause.STOPPED_EARLY, "has no records")
            if any(trajectory.failure for trajectory in self._trajectories):
                return chunks
            first, *others = (chunks[trajectory] for trajectory in self._trajectories)
            if not all(_same(first, other, self._waivers.tolerance) for other in others):
                return chunks
            if first is None:
                return None
            self._agreed += len(first)
            self._last_agreed = first
            if self._statistics:
                self._statistics(first)
                self._history(first)

    def all_identical(self) -> Outcome:
        pairs = [
            Pair(a.name, b.name, Grade.IDENTICAL, accept=self._waivers.accept)
            for a, b in combinations(self._trajectories, 2)
        ]
        stats = self._statistics.summary() if self._statistics else None
        runs = {one.name: self._run(one, stats, self._agreed) for one in self._trajectories}
        return self._outcome(runs, pairs, None)

    def follow_from(self, chunks: _Chunks) -> Outcome:
        """Grade the trajectories, which differ in these `chunks`, by following each pair to the end."""
        of_all = self._alignment(self._trajectories)
        of_pairs = {pair: self._alignment(pair) for pair in combinations(self._trajectories, 2)}
        alignments = [of_all, *of_pairs.values()]
        statistics = {one: self._copy_of_statistics() for one in self._trajectories}
        judged = dict.fromkeys(self._trajectories, self._agreed)

        def remaining_chunks(trajectory: Trajectory) -> Iterator[Records]:
            """Its chunks from the differing one on. Each also goes to the alignments and the statistics."""
            chunk = chunks.pop(trajectory)
            sink = statistics[trajectory]
            while True:
                for alignment in alignments:
                    alignment.take(trajectory.name, chunk)
                if chunk is None:
                    return
                judged[trajectory] += len(chunk)
                if sink and not trajectory.failure:
                    sink(chunk)
                yield chunk
                chunk = next(self._chunks[trajectory], None)

        readers = {one: self._reader(one, remaining_chunks(one)) for one in self._reading_order}
        trackers = [
            PairTracker(readers[a], readers[b], alignment, self._names, self._waivers, self._model)
            for (a, b), alignment in of_pairs.items()
        ]
        follow(list(readers.values()), trackers)
        _fail_those_that_stopped_early(trackers, judged)

        sound = {one: sink for one, sink in statistics.items() if sink and not one.failure}
        pairs = [self._graded_pair(tracker, sound) for tracker in trackers]
        runs = {}
        for trajectory in self._trajectories:
            stats = sound[trajectory].summary() if trajectory in sound else None
            runs[trajectory.name] = self._run(trajectory, stats, judged[trajectory])
        return self._outcome(runs, pairs, of_all.difference)

    def _alignment(self, trajectories: Iterable[Trajectory]) -> Alignment:
        labels = [trajectory.name for trajectory in trajectories]
        return Alignment(labels, self._agreed, self._last_agreed, self._names, self._waivers.tolerance)

    def _copy_of_statistics(self) -> GradedStatistics | None:
        shared = {id(self._model): self._model}  # the copies need no model of their own
        return deepcopy(self._statistics, memo=shared)

    def _reader(self, trajectory: Trajectory, chunks: Iterator[Records]) -> InstantReader:
        state = self._history.state() if self._model else None
        return InstantReader(trajectory, chunks, self._last_agreed, state, self._unfiltered[trajectory])

    def _graded_pair(self, tracker: PairTracker, statistics: Mapping[Trajectory, GradedStatistics]) -> Pair:
        """`statistics` are those of the trajectories that did not fail."""
        a, b = tracker.a.trajectory, tracker.b.trajectory
        difference = tracker.alignment.difference
        if difference is None and not a.failure and not b.failure:
            return Pair(a.name, b.name, Grade.IDENTICAL, accept=self._waivers.accept)

        pair = Pair(
            a.name, b.name, Grade.DIFFERENT, difference, tracker.explanation, accept=self._waivers.accept
        )
        if a in statistics and b in statistics:
            ours, theirs = statistics[a].figures(), statistics[b].figures()
            pair = replace(pair, moved=moved(ours, theirs), figures=len(ours), partial=self._partial)
            if not tracker.parted:
                pair = replace(pair, grade=Grade.SAME_STATES)
            elif not pair.moved and statistics[a].has_observed():
                pair = replace(pair, grade=Grade.SAME_STATISTICS)
        elif difference is None or difference.is_at_an_end:
            # A trajectory that breaks off has taken no other order, so there is nothing to explain.
            pair = replace(pair, explanation=None)

        no_waiver_helps = any(one.cause not in (None, Cause.STOPPED_EARLY) for one in (a, b))
        if pair.accepted or no_waiver_helps:
            return pair
        first = Ending(a, tracker.a.recent_chunks[-1])
        second = Ending(b, tracker.b.recent_chunks[-1])
        until = self._model.until if self._model else None
        return with_advice(pair, first, second, self._names, self._waivers, until)

    def _run(self, trajectory: Trajectory, stats: Mapping[str, object] | None, judged: int) -> KernelRun:
        return replace(trajectory.report(), stats=stats, waivers=self._waivers, judged=judged)

    def _outcome(
        self, runs: dict[str, KernelRun], pairs: list[Pair], difference: Difference | None
    ) -> Outcome:
        unchecked = self._why_unchecked(runs.values())
        return Outcome(runs, tuple(replace(pair, unchecked=unchecked) for pair in pairs), difference)

    def _why_unchecked(self, runs: Iterable[KernelRun]) -> str | None:
        """Why the waivers have left nothing to judge, if so."""
        waivers = self._waivers
        if waivers and not any(run.judged for run in runs):
            if waivers.events:
                return "there is no record of the kinds that are judged"
            return "there is no record"
        length = max(trajectory.last_time for trajectory in self._trajectories)
        if 0 < length <= waivers.tolerance:
            return f"the tolerance is as long as the whole run, {length:g}"
        return None


def _same(a: Records | None, b: Records | None, tolerance: float) -> bool:
    if a is None or b is None:
        return a is b
    return len(a) == len(b) == count_agreeing(a, b, tolerance)


def _fail_those_that_stopped_early(trackers: list[PairTracker], judged: Mapping[Trajectory, int]) -> None:
    """Fail each trajectory that is just the beginning of a sound one."""
    stopped = []
    for tracker in trackers:
        a, b = tracker.a.trajectory, tracker.b.trajectory
        # If they have not parted, another order of the last instant explains what one of them lacks.
        if not tracker.parted or a.failure or b.failure:
            continue
        for short, long in ((a, b), (b, a)):
            if _is_beginning_of(short, long, tracker, judged[short]):
                stopped.append(short)
    for trajectory in stopped:
        count = trajectory.records
        words = f"stopped early, after {count:,} records" if count else "wrote nothing"
        trajectory.fail(Cause.STOPPED_EARLY, words)


def _is_beginning_of(short: Trajectory, long: Trajectory, tracker: PairTracker, judged: int) -> bool:
    """Whether `short`, which has so many `judged` records, parts from `long` only by ending."""
    difference = tracker.alignment.difference
    if difference is not None and difference.index == judged:
        return True
    # After a harmless reordering the records differ earlier, but the states may still part only at its end.
    parting = tracker.explanation.records if tracker.explanation else {}
    ends_there = short.name in parting and parting[short.name] is None
    return ends_there and short.last_time < long.last_time
