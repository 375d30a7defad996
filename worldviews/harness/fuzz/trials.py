"""One generated model on several kernels: the unit of work of fuzzing."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from worldviews.errors import ModelError, Unsupported
from worldviews.harness.compare.comparison import Comparison
from worldviews.harness.compare.matching import RecentRecords
from worldviews.harness.compare.verdict import Cause, Pair, Verdict
from worldviews.harness.fuzz.generating import generate_model
from worldviews.harness.fuzz.shrinking import shrink
from worldviews.harness.fuzz.varying import vary
from worldviews.harness.waivers import Grade
from worldviews.model import Model
from worldviews.model.features import FEATURES
from worldviews.rules.records import EVENTS
from worldviews.runner import Simulation
from worldviews.trace.recorder import TooLong
from worldviews.trace.records import CHUNK, Records

# In each thousand models, these are crowds, and the last of them crosses a chunk of records. Small models
# come first, since a failure in one of them is quick to shrink.
_CROWDS = range(104, 200, 5)
_CROWD = 300  # jobs
_ENDS_ON_A_RECORD = 3  # one variant in so many has its `until` on a record
_SLOW_FAILURES = 4  # a shrinking ends after this many timeouts, since each takes that long


class Outcome(NamedTuple):
    """How one model fared. `refusal` or `skip` is the reason why it was not checked, if it was not."""

    records: int = 0
    refusal: str = ""
    skip: str = ""
    failed: bool = False
    timed_out: bool = False
    unlogged: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """Each kernel that was only compared, with the kinds of record that the auditor lacked."""
    tied: bool = False


@dataclass(frozen=True)
class Trial:
    """Makes models by their numbers, runs `comparison` on them, and shrinks one that fails."""

    comparison: Comparison
    features: frozenset[str] = FEATURES
    tie_density: float | None = None
    around: Model | None = None

    def __call__(self, numbers: range) -> list[Outcome]:
        """The outcomes of some generated models, up to the first failure."""
        outcomes = []
        for number in numbers:
            outcomes.append(self.outcome(self.model(number)))
            if outcomes[-1].failed:
                break
        return outcomes

    def model(self, number: int) -> Model:
        """The model with this number: a variant, a crowd, or an ordinary generated one."""
        if self.around is not None:
            variant = vary(self.around, number, self.tie_density)
            return self._ending_on_a_record(variant) if number % _ENDS_ON_A_RECORD == 1 else variant
        if number % 1000 == _CROWDS[-1]:
            return self._crowd_beyond_a_chunk(number)
        return self._generated(number, crowd=_CROWD if number % 1000 in _CROWDS else 0)

    def _generated(self, number: int, crowd: int) -> Model:
        return generate_model(number, features=self.features, tie_density=self.tie_density, crowd=crowd)

    def _crowd_beyond_a_chunk(self, number: int) -> Model:
        """A crowd that is grown until it writes more than a chunk of records, or fails."""
        jobs = _CROWD
        while jobs < CHUNK:
            outcome = self.outcome(self._generated(number, jobs), audit=False)
            if outcome.failed or not 0 < outcome.records <= CHUNK:
                break
            wanted_records = CHUNK * 5 // 4  # a quarter more than is needed, as a margin
            jobs = min(jobs * wanted_records // outcome.records, CHUNK)
        return self._generated(number, jobs)

    def _ending_on_a_record(self, model: Model) -> Model:
        """The model with its `until` at its last judged record, which only an inclusive end still writes."""
        waivers = self.comparison.waivers.values()
        # A correct kernel whose times are a little off could have that record just after the end.
        times_may_differ = any(own.tolerance or own.accept == Grade.SAME_STATISTICS for own in waivers)
        if model.until is None or times_may_differ:
            return model
        judged = [code for code, event in enumerate(EVENTS) if all(own.judges(event) for own in waivers)]
        try:
            time = _last_time(model, judged)
            if time is None or time <= model.warmup:
                return model
            shorter = model.replace(until=time)
            # Converted to ticks, `until` can fall a bit short of the record.
            return shorter if _last_time(shorter, judged) == time else model
        except ModelError:  # the comparison reports it
            return model

    def outcome(self, model: Model, most_records: float = math.inf, audit: bool = True) -> Outcome:
        comparison = replace(self.comparison, audit=audit)
        ties = _TieFinder(model)
        # This is outside the `try`, since a kernel that cannot be imported is no refusal of a model.
        comparison.check_fit(model)
        try:
            verdict = comparison.run(model, brief=True, most_records=most_records, sinks=[ties])
        except Unsupported as error:
            return Outcome(skip=str(error) or "it is not supported")
        except ModelError as error:
            return Outcome(refusal=str(error))
        runs = verdict.kernels.values()
        failed = any(run.cause or run.violations for run in runs)
        if comparison.native:  # the audit is the only check
            skip = next((run.unaudited for run in runs if run.unaudited), None)
        else:
            skip = verdict.unchecked
            failed = failed or any(map(_disagrees, verdict.pairs))
        if skip and not failed:
            return Outcome(skip=skip)
        return Outcome(
            records=max(run.records for run in runs),
            failed=failed,
            timed_out=any(run.cause is Cause.TIMED_OUT for run in runs),
            unlogged=tuple(verdict.unaudited.items()),
            tied=ties.found,
        )

    def shrunk(self, model: Model, outcome: Outcome) -> Model:
        """A smallest model that fails in the way in which `model` did, with this `outcome`."""
        # A simplification can make an endless loop, which is slow to prove and no simpler to read.
        # A candidate may therefore write only about twice the records, unless the run was long already.
        most_records = math.inf
        if outcome.records < 10 * CHUNK:
            most_records = 2 * outcome.records + 1000
        symptom = None if outcome.timed_out else _symptom(self.comparison.run(model))
        # The candidates are audited only if the comparison alone misses the failure.
        needs_audit = not outcome.timed_out and not self.outcome(model, audit=False).failed
        timeouts = 0

        def fails(candidate: Model) -> bool:
            nonlocal timeouts
            if timeouts >= _SLOW_FAILURES:
                return False
            try:
                latest = self.outcome(candidate, most_records, needs_audit)
                if latest.timed_out:
                    timeouts += 1
                if latest.timed_out or outcome.timed_out:
                    return latest.timed_out == outcome.timed_out
                if not latest.failed:
                    return False
                return _symptom(self.comparison.run(candidate, most_records=most_records)) == symptom
            except (ModelError, TooLong):
                return False

        return shrink(model, fails)


def _disagrees(pair: Pair) -> bool:
    """Whether a pair fails for another reason than that the waivers left nothing to judge."""
    if pair.unchecked:
        return pair.grade == Grade.DIFFERENT
    return not pair.accepted


class _TieFinder:
    """A sink that finds out whether two timed steps of a trajectory fall on one instant."""

    def __init__(self, model: Model):
        self.found = False
        self._recent = RecentRecords(len(model.sources), 1)

    def __call__(self, records: Records) -> None:
        if not self.found:
            self._recent(records)
            self.found = self._recent.latest_has_tie()


def _last_time(model: Model, events: list[int]) -> float | None:
    """The time of the last record with one of these `events`, in a run on the event kernel."""
    chunks: list[Records] = []
    Simulation(model).record([chunks.append])
    records = Records.join(chunks)
    times = records.time[np.isin(records.event, events)]
    return float(times[-1]) if len(times) else None


def _symptom(verdict: Verdict) -> tuple[object, ...]:
    """What tells one failure from another, and stays the same while a model shrinks round its fault."""
    for name, run in verdict.kernels.items():
        if run.cause and run.cause is not Cause.STOPPED_EARLY:
            return name, run.cause, run.raised

    failing = [] if verdict.native else [pair for pair in verdict.pairs if not pair.accepted]
    pair = failing[0] if failing else None
    # A difference that rounding or a tie explains may be harmless, so shrinking must not slide into one.
    by_rounding = pair is not None and pair.rounding is not None
    at_a_tie = pair is not None and _parts_at_a_tie(pair)
    for name, run in verdict.kernels.items():
        if run.broken:
            return name, run.broken[0].rule, run.broken[0].step, by_rounding, at_a_tie
    if pair is None:
        return ()
    records = pair.difference.records.values() if pair.difference else ()
    have_ended = [record is None for record in records]
    return pair.first, pair.second, have_ended, by_rounding, at_a_tie


def _parts_at_a_tie(pair: Pair) -> bool:
    """Whether the pair may order ties differently, and first differs at an instant where steps tie."""
    return pair.accept != Grade.IDENTICAL and pair.explanation is not None and len(pair.explanation.tied) > 1
