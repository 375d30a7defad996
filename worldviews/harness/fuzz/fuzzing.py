"""Compares and audits kernels on generated models, and shrinks the first failure."""

import math
import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from worldviews.errors import ModelError, Unsupported, bad_value
from worldviews.harness.compare.comparison import Comparison
from worldviews.harness.compare.matching import RecentRecords
from worldviews.harness.compare.verdict import (
    Cause,
    Pair,
    Verdict,
    unaudited_clause,
    unaudited_lines,
    waiver_lines,
)
from worldviews.harness.fuzz.generating import checked_density, generate_model
from worldviews.harness.fuzz.shrinking import shrink
from worldviews.harness.fuzz.varying import vary
from worldviews.harness.waivers import NO_WAIVERS, Grade, Waivers, Words
from worldviews.kernels import WORLD_VIEWS, KernelSpec
from worldviews.kernels.registry import find_kernel
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES, FEATURES, declared_features, expand_features
from worldviews.model.loading import prepare_model
from worldviews.rules import fields
from worldviews.rules.records import EVENTS
from worldviews.runner import Simulation
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, Displayed, Grid
from worldviews.support.workers import ordered_map
from worldviews.trace.recorder import TooLong
from worldviews.trace.records import CHUNK, Records

TIMEOUT = 10.0  # seconds
_MODELS_A_SEED = 10**9  # model n of seed s has the number s * _MODELS_A_SEED + n
_MODELS_A_TASK = 5
_MOST_SKIPPED = 0.9  # a share of all models
_MOST_REFUSED = 0.1  # a share of those that were not skipped
_MOST_LISTED = 10
_NOT_REPEATED = "The failure did not repeat: a kernel depends on more than its model and draws."
_NO_TIES = (
    "No model had a tie, so the order of simultaneous steps was not tested. "
    "To have ties, give --tie-density, such as 0.5."
)
_OWN_ORDER = (
    "Each trajectory obeys the rules in its own order of simultaneous steps. To accept any such order, "
    "give --native; to have no ties, --tie-density 0."
)


@dataclass(frozen=True)
class Failure:
    """The `original` model that failed, the smallest `model` found that fails alike, and its `verdict`."""

    original: Model
    model: Model
    verdict: Verdict


@dataclass(frozen=True, repr=False)
class Fuzzing(Displayed):
    """The outcome of `fuzz`. It is true if it `passed`. `models` were tried, up to the first `failure`."""

    kernels: tuple[str, ...]
    seed: int
    native: bool
    models: int
    records: int
    """The sum, over the models, of the records in the longest trajectory."""
    refused: Mapping[int, str]
    """The models, by their number, that every kernel refused, and why."""
    failure: Failure | None
    skipped: Mapping[int, str] = field(default_factory=dict)
    """Likewise, the models for which a kernel raised `Unsupported`, or the waivers left nothing to check."""
    unaudited: int = 0
    """On how many models a kernel was only compared, since it logs too little for the auditor."""
    waived: Mapping[str, Waivers] = field(default_factory=dict)
    """The kernels for which anything was waived, and what."""
    unlogged: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The kernels that were only compared, and the kinds of record that the auditor lacked."""
    tied: int = 0
    """In how many models two timed steps fell on one instant."""
    _options: Waivers = NO_WAIVERS  # those of the waivers that no kernel declared

    @property
    def checked(self) -> int:
        """How many models were neither refused nor skipped."""
        return self.models - len(self.refused) - len(self.skipped)

    @property
    def passed(self) -> bool:
        """Whether no model failed, at most 90% were skipped, and at most 10% of the rest were refused."""
        skipped, refused = len(self.skipped), len(self.refused)
        few_skipped = skipped <= _MOST_SKIPPED * self.models
        few_refused = refused <= _MOST_REFUSED * (self.models - skipped)
        return self.failure is None and few_skipped and few_refused

    def replay(self, path: str) -> str:
        """The command that shows the failure, once its model has been saved as `path`."""
        kernels = [] if self.kernels == WORLD_VIEWS else ["--kernels", ",".join(self.kernels)]
        if path.startswith("-"):  # it would be read as an option
            path = f"./{path}"
        native = ["--native"] if self.native else []
        flags = ["--audit", *native, *self._options.flags()]
        return shlex.join(["worldviews", "compare", path, *kernels, *flags])

    def to_dict(self) -> dict[str, Any]:
        """What `fuzz --json` prints."""
        failure = None
        if self.failure is not None:
            failure = {key: part.to_dict() for key, part in vars(self.failure).items()}
        return {
            "kernels": list(self.kernels),
            "seed": self.seed,
            "native": self.native,
            "models": self.models,
            "records": self.records,
            "refused": [{"number": number, "reason": reason} for number, reason in self.refused.items()],
            "failure": failure,
            "skipped": [{"number": number, "reason": reason} for number, reason in self.skipped.items()],
            "unaudited": self.unaudited,
            "waived": {name: waivers.to_dict() for name, waivers in self.waived.items()},
            "unlogged": {name: list(kinds) for name, kinds in self.unlogged.items()},
            "tied": self.tied,
            "passed": self.passed,
        }

    def tables(self) -> list[Block]:
        return [*self._result_blocks(), *self._unchecked_tables()]

    def _result_blocks(self) -> list[Block]:
        kernels = ", ".join(self.kernels)
        if self.native:
            kernels += " in their native orders"
        refused, skipped = len(self.refused), len(self.skipped)
        if self.failure is not None:
            verdict = self.failure.verdict
            return [
                f"FAILED: model {self.models:,} of seed {self.seed} fails on {kernels}. Shrunk, it gives:",
                "",
                *verdict.tables(),
                *_hints(verdict),
                "",
                "The shrunk model:",
                "",
                self.failure.model.to_toml().rstrip(),
            ]
        if self.passed:
            blocks: list[Block] = [
                self._passed_headline(kernels),
                f"Records per kernel: {self.records:,}. Models refused: {refused:,}. Skipped: {skipped:,}.",
                *waiver_lines(self.waived, len(self.kernels)),
                *unaudited_lines(self.unlogged),
            ]
            if not self.tied:
                blocks.append(_NO_TIES)
            return blocks
        if skipped > _MOST_SKIPPED * self.models:
            return [
                f"FAILED: {skipped:,} of {self.models:,} models were skipped, so too little was checked.",
                "Generate models within the kernel's scope: declare its features, or give --around MODEL.",
            ]
        return [f"FAILED: {kernels} refused {refused:,} of {self.models:,} models."]

    def _unchecked_tables(self) -> list[Block]:
        """The first models that were refused, and the commonest reasons for skipping one."""
        tables: list[Block] = []
        if self.refused:
            title = f"Refused by every kernel, and so not checked: {len(self.refused):,}"
            rows = [[str(number), reason] for number, reason in self.refused.items()]
            tables.append(Grid(title, ["model", "reason"], rows[:_MOST_LISTED], labels=2))
        if self.skipped:
            title = f"Skipped, and so not checked: {len(self.skipped):,}"
            commonest = Counter(self.skipped.values()).most_common(_MOST_LISTED)
            rows = [[f"{count:,}", reason] for reason, count in commonest]
            tables.append(Grid(title, ["models", "reason"], rows, labels=2))
        return tables

    def _passed_headline(self, kernels: str) -> str:
        models = f"passed: {self.checked:,} models of seed {self.seed}"
        if self.native:
            return f"{models} obey the rules on {kernels}."
        agree = "agree" if self.waived else "are identical"
        if self.unaudited:
            which = "any" if self.unaudited == self.checked else f"{self.unaudited:,}"
            return f"{models} {agree} on {kernels}{unaudited_clause(self.unlogged)} for {which} of them."
        return f"{models} {agree} and obey the rules on {kernels}."

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<Fuzzing of {self.models:,} models: {'passed' if self.passed else 'failed'}>"


def _hints(verdict: Verdict) -> list[str]:
    """What to add to the verdict on a shrunk model."""
    if verdict.passed:
        return [_NOT_REPEATED]
    runs = verdict.kernels.values()
    all_obey = all(not run.failure and run.violations == () for run in runs)
    return [_OWN_ORDER] if all_obey and any(run.waivers.any_order for run in runs) else []


def fuzz(
    models: int = 200,
    *,
    seed: int = 1,
    kernels: Iterable[KernelSpec] | str = WORLD_VIEWS,
    native: bool = False,
    timeout: float | None = TIMEOUT,
    executor: Executor | None = None,
    progress: Callable[[int], object] | None = None,
    around: Model | StrPath | None = None,
    features: Words | None = None,
    tie_density: float | None = None,
    accept: str | None = None,
    tolerance: float | None = None,
    events: Words | None = None,
    ignore: Words | None = None,
) -> Fuzzing:
    """Compare and audit `kernels` on generated models, and shrink the first that fails.

    The models use the features that all the kernels support, or those of them that are in `features`. Or
    they are made `around` one: they keep its shape, keys and fixed words, and vary its numbers, durations and
    seed. `tie_density` is as in `generate_model`. A kernel skips a model by raising `Unsupported`.

    With `native`, each kernel runs in its own order and need only pass the audit. `accept`, `tolerance`,
    `events` and `ignore` are as in `compare`. The result is the same with any `executor`. `progress` hears
    how many models are done.
    """
    models = fields.validate_at("models", fields.whole(1, _MODELS_A_SEED), models)
    seed = fields.validate_at("seed", fields.whole(0, 2**32 - 1), seed)
    options: dict[str, Any] = {"accept": accept, "tolerance": tolerance, "events": events, "ignore": ignore}
    comparison = Comparison.of(kernels, options, native=native, audit=True, timeout=timeout)
    specs = comparison.kernels.values()
    if around is not None:
        if features is not None:
            raise bad_value(
                features, "cannot go with around, whose model sets them; leave one out", "features"
            )
        around = prepare_model(around)
        comparison.check_supported(around)
    allowed = expand_features(ALL_FEATURES if features is None else features)
    for spec in specs:
        allowed &= expand_features(declared_features(find_kernel(spec)))
    trial = Trial(comparison, allowed, checked_density(tie_density), around)

    numbers = range(seed * _MODELS_A_SEED, seed * _MODELS_A_SEED + models)
    outcomes = _outcomes(trial, numbers, executor, progress)
    failure = None
    number, outcome = next(reversed(outcomes.items()))  # only the last can have failed
    if outcome.failed:
        original = trial.model(number)
        model = trial.shrunk(original, outcome)
        failure = Failure(original, model, comparison.run(model))
    return Fuzzing(
        kernels=tuple(map(_address, specs)),
        seed=seed,
        native=native,
        models=len(outcomes),
        records=sum(one.records for one in outcomes.values()),
        refused={number: one.refusal for number, one in outcomes.items() if one.refusal},
        failure=failure,
        skipped={number: one.skip for number, one in outcomes.items() if one.skip},
        unaudited=sum(bool(one.unlogged) for one in outcomes.values()),
        waived=comparison.waived,
        unlogged=_unlogged(outcomes.values()),
        tied=sum(one.tied for one in outcomes.values()),
        _options=Waivers.of(**options),
    )


def _outcomes(
    trial: "Trial", numbers: range, executor: Executor | None, progress: Callable[[int], object] | None
) -> dict[int, "Outcome"]:
    """The outcome of each model by its number, up to the first that fails."""
    tasks = (numbers[start : start + _MODELS_A_TASK] for start in range(0, len(numbers), _MODELS_A_TASK))
    outcomes = {}
    with closing(ordered_map(trial, tasks, executor)) as results:
        for number, outcome in zip(numbers, chain.from_iterable(results), strict=False):
            outcomes[number] = outcome
            if outcome.failed:
                break
            if progress is not None:
                progress(len(outcomes))
    return outcomes


def _unlogged(outcomes: Iterable["Outcome"]) -> dict[str, tuple[str, ...]]:
    """For each kernel, the kinds of record that the auditor lacked on any model."""
    lacked: dict[str, set[str]] = {}
    for outcome in outcomes:
        for name, kinds in outcome.unlogged:
            lacked.setdefault(name, set()).update(kinds)
    return {name: tuple(sorted(kinds, key=EVENTS.index)) for name, kinds in lacked.items()}


def _address(spec: KernelSpec) -> str:
    """A kernel as the command line names it."""
    return spec if isinstance(spec, str) else f"{spec.__module__}:{getattr(spec, '__qualname__', spec)}"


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
        comparison.check_supported(model)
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
