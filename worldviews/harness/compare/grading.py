"""Reads trajectories side by side and grades each pair, in memory that does not grow with their length.

`compare` and `diff` call `grade_trajectories`. An *instant* is all that happens at one time. A pair gets the
best of these grades that holds:

- identical: they have the same records in the same order;
- same states: only the order of the records within instants differs, and after each instant every job and
  server is in the same state in both;
- same statistics: their states *part* (become different) at some instant, but their statistics agree;
- different: none of these holds, or one of them failed.

The reading has two stages. While all trajectories agree, whole chunks of records are compared, which is fast,
and one set of statistics serves for all. From the first chunk that differs, each trajectory has its own
statistics, and each pair is followed instant by instant until its states part.

The user's *waivers* relax the comparison. They may hide some kinds of record, or the numbers of servers.
What they leave to be compared is called the *judged* records.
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
from worldviews.harness.compare.explanation import Finished, with_advice
from worldviews.harness.compare.figures import GradedStatistics, differing_figures
from worldviews.harness.compare.matching import RecentRecords
from worldviews.harness.compare.state import ThinnedHistory
from worldviews.harness.compare.trajectories import Trajectory
from worldviews.harness.compare.verdict import Cause, Difference, KernelRun, Pair
from worldviews.harness.waivers import NO_WAIVERS, Grade, Waivers
from worldviews.model import Model
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names, Records

_ChunkOfEach = dict[Trajectory, Records | None]  # a trajectory that has ended has `None`


class Outcome(NamedTuple):
    """The parts of a verdict that come from reading the trajectories."""

    runs: dict[str, KernelRun]  # by the name of the trajectory
    pairs: tuple[Pair, ...]
    first_difference: Difference | None  # among all the trajectories


def grade_trajectories(
    trajectories: Sequence[Trajectory],
    names: Names,
    model: Model | None = None,
    waivers: Waivers = NO_WAIVERS,
    *,
    replication: int = 0,
    may_be_empty: bool = True,
    counts_only: bool = False,
) -> Outcome:
    """Read the trajectories to their ends, and grade every pair.

    Records refer to events, stations and sources by number, and `names` has their names.
    Without a `model` there are no states or statistics, so a pair is either identical or different.
    Unless `may_be_empty`, a trajectory with no records fails.

    With `counts_only`, the count and mean time of each kind of record are compared in place of the usual
    statistics. That is also done if the waivers hide some kinds, since the usual statistics need them all.
    """
    counts_only = counts_only or waivers.events is not None
    grader = _Grader(trajectories, names, model, waivers, replication, counts_only)
    differing_chunks = grader.read_while_all_agree(may_be_empty)
    if differing_chunks is None:
        return grader.grade_all_identical()
    return grader.grade_from(differing_chunks)


def read_without_grading(trajectories: Sequence[Trajectory]) -> Outcome:
    """Read the trajectories to their ends, taking turns, to learn only their failures and their audits."""
    unfinished = trajectories
    while unfinished:
        unfinished = [trajectory for trajectory in unfinished if trajectory.read_chunk() is not None]
    runs = {trajectory.name: trajectory.report() for trajectory in trajectories}
    return Outcome(runs, pairs=(), first_difference=None)


def judged_chunks(trajectory: Trajectory, names: Names, waivers: Waivers) -> Iterator[Records]:
    """Yield the judged records of a trajectory, in chunks that all have the same length but for the last."""
    chunks = iter(trajectory.read_chunk, None)
    if not waivers.hides_anything:
        yield from chunks
        return
    # Hiding records leaves chunks of uneven lengths, which would not line up with another trajectory's.
    # A `Recorder` gathers the records into full chunks again.
    full_chunks: list[Records] = []
    recorder = Recorder(names, full_chunks.append)
    for chunk in chunks:
        recorder.write(waivers.judged(chunk, names.events))
        if full_chunks:  # one chunk of input fills at most one
            yield full_chunks.pop()
    recorder.close()
    yield from full_chunks


class _Grader:
    """Carries what the trajectories have agreed on from the first stage of the reading into the second."""

    def __init__(
        self,
        trajectories: Sequence[Trajectory],
        names: Names,
        model: Model | None,
        waivers: Waivers,
        replication: int,
        counts_only: bool,
    ):
        self._trajectories = trajectories
        self._names = names
        self._model = model
        self._waivers = waivers
        self._counts_only = counts_only
        self._chunks = {trajectory: judged_chunks(trajectory, names, waivers) for trajectory in trajectories}
        # A trajectory is failed as endless if it gets far ahead of the *references*, which are our
        # built-in kernels. The references are therefore read first.
        self._reading_order = sorted(trajectories, key=lambda trajectory: not trajectory.is_reference)

        # These describe the judged records on which all have agreed. The history keeps just enough of those
        # records to rebuild the state of the jobs and servers, from which the second stage starts.
        hides_events = waivers.events is not None
        self._agreed_count = 0
        self._last_agreed_chunk = Records.join([])
        self._agreed_history = ThinnedHistory(len(names.sources), filtered=hides_events)
        self._agreed_statistics: GradedStatistics | None = None
        if model:
            self._agreed_statistics = GradedStatistics(model, replication, waivers, counts_only=counts_only)

        # Hidden records can explain a difference in the judged ones, so the last few chunks are also kept
        # unfiltered. If events are hidden, more are kept, since one judged chunk may then span many of them.
        chunks_kept = 16 if hides_events else 3
        self._unfiltered = {
            trajectory: RecentRecords(len(names.sources), chunks_kept) for trajectory in trajectories
        }
        if model:
            for trajectory in trajectories:
                trajectory.sinks.append(self._unfiltered[trajectory])

    def read_while_all_agree(self, may_be_empty: bool) -> _ChunkOfEach | None:
        """Return the first chunks that differ or in which a trajectory fails, or `None` if there are none."""
        while True:
            chunks = {trajectory: next(self._chunks[trajectory], None) for trajectory in self._reading_order}
            if not may_be_empty:
                self._fail_empty_trajectories()
            if any(trajectory.failure for trajectory in self._trajectories):
                return chunks
            first, *others = (chunks[trajectory] for trajectory in self._trajectories)
            if not all(_chunks_agree(first, other, self._waivers.tolerance) for other in others):
                return chunks
            if first is None:  # all have ended together
                return None
            self._agreed_count += len(first)
            self._last_agreed_chunk = first
            if self._agreed_statistics:
                self._agreed_statistics(first)
                self._agreed_history(first)

    def _fail_empty_trajectories(self) -> None:
        for trajectory in self._trajectories:
            if trajectory.record_count == 0 and not trajectory.failure:
                trajectory.fail(Cause.STOPPED_EARLY, "has no records")

    def grade_all_identical(self) -> Outcome:
        pairs = [
            Pair(a.name, b.name, Grade.IDENTICAL, accept=self._waivers.accept)
            for a, b in combinations(self._trajectories, 2)
        ]
        summary = self._agreed_statistics.summary() if self._agreed_statistics else None
        runs = {
            trajectory.name: self._report(trajectory, summary, self._agreed_count)
            for trajectory in self._trajectories
        }
        return self._outcome(runs, pairs, first_difference=None)

    def grade_from(self, differing_chunks: _ChunkOfEach) -> Outcome:
        """Read on from the first chunks that differ to the end, and grade each pair."""
        # An alignment finds the first record on which its trajectories differ.
        overall_alignment = self._new_alignment(self._trajectories)
        pair_alignments = {pair: self._new_alignment(pair) for pair in combinations(self._trajectories, 2)}
        alignments = [overall_alignment, *pair_alignments.values()]
        # Each trajectory carries on from its own copy of what has been agreed.
        statistics = {trajectory: self._copy_agreed_statistics() for trajectory in self._trajectories}
        judged_counts = dict.fromkeys(self._trajectories, self._agreed_count)

        def remaining_chunks(trajectory: Trajectory) -> Iterator[Records]:
            """Yield the trajectory's chunks, and pass each to the alignments and statistics on the way."""
            chunk = differing_chunks.pop(trajectory)
            own_statistics = statistics[trajectory]
            while True:
                for alignment in alignments:
                    alignment.add_chunk(trajectory.name, chunk)  # they must also get the `None` at the end
                if chunk is None:
                    return
                judged_counts[trajectory] += len(chunk)
                if own_statistics and not trajectory.failure:
                    own_statistics(chunk)
                yield chunk
                chunk = next(self._chunks[trajectory], None)

        # `follow` reads everything that is left. Each tracker finds out whether its pair's states part.
        readers = {
            trajectory: self._new_reader(trajectory, remaining_chunks(trajectory))
            for trajectory in self._reading_order
        }
        trackers = [
            PairTracker(readers[a], readers[b], alignment, self._names, self._waivers, self._model)
            for (a, b), alignment in pair_alignments.items()
        ]
        follow(list(readers.values()), trackers)
        _fail_those_that_stopped_early(trackers, judged_counts)

        # The statistics of a trajectory that failed are incomplete, and are neither compared nor shown.
        complete = {
            trajectory: own for trajectory, own in statistics.items() if own and not trajectory.failure
        }
        pairs = [
            self._advise_if_failing(self._grade_pair(tracker, complete), tracker) for tracker in trackers
        ]
        runs = {}
        for trajectory in self._trajectories:
            summary = complete[trajectory].summary() if trajectory in complete else None
            runs[trajectory.name] = self._report(trajectory, summary, judged_counts[trajectory])
        return self._outcome(runs, pairs, overall_alignment.difference)

    def _new_alignment(self, trajectories: Iterable[Trajectory]) -> Alignment:
        labels = [trajectory.name for trajectory in trajectories]
        tolerance = self._waivers.tolerance
        return Alignment(labels, self._agreed_count, self._last_agreed_chunk, self._names, tolerance)

    def _copy_agreed_statistics(self) -> GradedStatistics | None:
        # An entry in `memo` tells `deepcopy` to share that object, here the model, and not to copy it.
        return deepcopy(self._agreed_statistics, memo={id(self._model): self._model})

    def _new_reader(self, trajectory: Trajectory, chunks: Iterator[Records]) -> InstantReader:
        state = self._agreed_history.state() if self._model else None
        return InstantReader(trajectory, chunks, self._last_agreed_chunk, state, self._unfiltered[trajectory])

    def _grade_pair(self, tracker: PairTracker, statistics: Mapping[Trajectory, GradedStatistics]) -> Pair:
        """Grade a pair that has been read to its end. `statistics` lacks any trajectory that has none."""
        a, b = tracker.a.trajectory, tracker.b.trajectory
        accept = self._waivers.accept
        difference = tracker.alignment.difference
        if difference is None and not a.failure and not b.failure:
            return Pair(a.name, b.name, Grade.IDENTICAL, accept=accept)

        pair = Pair(a.name, b.name, Grade.DIFFERENT, difference, tracker.explanation, accept=accept)
        if a not in statistics or b not in statistics:  # one has failed, or there is no model
            # If one trajectory merely breaks off, there is no difference of order to explain.
            breaks_off = difference is None or difference.is_at_an_end
            return replace(pair, explanation=None) if breaks_off else pair

        figures_a, figures_b = statistics[a].figures(), statistics[b].figures()
        differing = differing_figures(figures_a, figures_b)
        pair = replace(pair, moved=differing, figures=len(figures_a), partial=self._counts_only)
        if not tracker.parted:
            return replace(pair, grade=Grade.SAME_STATES)
        # Statistics of no observations would agree whatever the trajectories did.
        if not differing and statistics[a].has_observations():
            return replace(pair, grade=Grade.SAME_STATISTICS)
        return pair

    def _advise_if_failing(self, pair: Pair, tracker: PairTracker) -> Pair:
        """Return the pair, with advice on the waivers that might help if it does not pass."""
        a, b = tracker.a.trajectory, tracker.b.trajectory
        # A trajectory that seems to stop early may only be leaving out some kind of record. No waiver can
        # excuse any other failure, such as an exception.
        no_waiver_helps = any(trajectory.cause not in (None, Cause.STOPPED_EARLY) for trajectory in (a, b))
        if pair.accepted or no_waiver_helps:
            return pair
        finished_a = Finished(a, tracker.a.recent_chunks[-1])
        finished_b = Finished(b, tracker.b.recent_chunks[-1])
        until = self._model.until if self._model else None
        return with_advice(pair, finished_a, finished_b, self._names, self._waivers, until)

    def _report(
        self, trajectory: Trajectory, summary: Mapping[str, object] | None, judged_count: int
    ) -> KernelRun:
        return replace(trajectory.report(), stats=summary, waivers=self._waivers, judged=judged_count)

    def _outcome(
        self, runs: dict[str, KernelRun], pairs: list[Pair], first_difference: Difference | None
    ) -> Outcome:
        unchecked = self._why_unchecked(runs.values())
        return Outcome(runs, tuple(replace(pair, unchecked=unchecked) for pair in pairs), first_difference)

    def _why_unchecked(self, runs: Iterable[KernelRun]) -> str | None:
        """Return the reason if the waivers are so wide that nothing was really checked, or else `None`."""
        waivers = self._waivers
        if waivers and not any(run.judged for run in runs):
            if waivers.events:
                return "there is no record of the kinds that are judged"
            return "there is no record"
        run_length = max(trajectory.last_time for trajectory in self._trajectories)
        if 0 < run_length <= waivers.tolerance:
            return f"the tolerance is as long as the whole run, {run_length:g}"
        return None


def _chunks_agree(a: Records | None, b: Records | None, tolerance: float) -> bool:
    if a is None or b is None:
        return a is b
    return len(a) == len(b) == count_agreeing(a, b, tolerance)


def _fail_those_that_stopped_early(
    trackers: list[PairTracker], judged_counts: Mapping[Trajectory, int]
) -> None:
    """Fail each trajectory that is only the beginning of another, unless that other has failed."""
    stopped = []
    for tracker in trackers:
        a, b = tracker.a.trajectory, tracker.b.trajectory
        # If a pair has not parted, any extra records at the end come from another valid order of the last
        # instant, and so the shorter trajectory has not stopped early.
        if not tracker.parted or a.failure or b.failure:
            continue
        for short, long in ((a, b), (b, a)):
            if _is_beginning_of(short, long, tracker, judged_counts[short]):
                stopped.append(short)
    for trajectory in stopped:
        count = trajectory.record_count
        message = f"stopped early, after {count:,} records" if count else "wrote nothing"
        trajectory.fail(Cause.STOPPED_EARLY, message)


def _is_beginning_of(short: Trajectory, long: Trajectory, tracker: PairTracker, short_length: int) -> bool:
    """Whether `short`, which has `short_length` judged records, parts from `long` only by ending."""
    difference = tracker.alignment.difference
    if difference is not None and difference.index == short_length:
        return True
    # The records may have differed earlier in a harmless way. What matters is where the states part. The
    # explanation gives each trajectory's record there, or `None` for a trajectory that has no more.
    records_at_parting = tracker.explanation.records if tracker.explanation else {}
    ends_at_parting = short.name in records_at_parting and records_at_parting[short.name] is None
    return ends_at_parting and short.last_time < long.last_time
