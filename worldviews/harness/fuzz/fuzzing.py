"""Tests kernels on many random models, and shrinks the first model on which they fail.

`fuzz` is the entry point, and returns a `Fuzzing`. A `Trial` generates each model from the model's number.
The trial then compares the kernels' records with each other, and has the auditor check them against the
rules. Some models neither pass nor fail. A model is *refused* if every kernel finds it at fault, and is
*skipped* if a kernel does not support it or if nothing in it could be checked. *Waivers* are differences
between the kernels that are allowed, such as a tolerance in their times.

A failure in a random model is hard to read, so `Trial.shrunk` simplifies the model for as long as it still
fails with the same *symptom*, such as the same kernel breaking the same rule.
"""

import math
import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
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

TIMEOUT = 10.0  # the default number of seconds for which a kernel may write nothing before it fails
_MODELS_PER_SEED = 10**9  # model n of seed s has the number s * _MODELS_PER_SEED + n
_MODELS_PER_TASK = 5  # an executor's workers are given this many at a time

# Fuzzing fails if it could check too few models.
_MOST_SKIPPED = 0.9  # as a share of all the models
_MOST_REFUSED = 0.1  # as a share of those that were not skipped

_MOST_LISTED = 10  # rows in the printed tables of refused and skipped models

# A *crowd* is a model with many jobs. In each thousand models, the twenty at these positions are crowds. They
# lie within the default 200, but after a hundred small models, since a small failure is quicker to shrink.
_CROWD_POSITIONS = range(104, 200, 5)
_CROWD_JOBS = 300

_MOST_TIMEOUTS = 4  # shrinking gives up after this many, since each one takes the whole timeout

_NOT_REPEATED = "The failure did not repeat: a kernel depends on more than its model and draws."
_NO_TIES = (
    "No model had a tie, so the order of simultaneous steps was not tested. "
    "To have ties, give --tie-density, such as 0.5."
)
_OWN_ORDER = (
    "Each trajectory obeys the rules in its own order of simultaneous steps. To accept any such order, "
    "give --native; to have no ties, --tie-density 0."
)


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
) -> "Fuzzing":
    """Compare and audit `kernels` on this many generated `models`, and shrink the first that fails.

    The models use the features that all the kernels support, or only those of them that are in `features`.
    If you give a model as `around`, they are instead variants of that model: they keep its stations, routes
    and policies, and vary its numbers, durations and seed. `tie_density` is the chance that a duration takes
    multiples of a common step, so that events coincide. A kernel can skip a model by raising `Unsupported`.
    A kernel fails if it writes nothing for `timeout` seconds.

    With `native`, each kernel orders simultaneous steps in its own way, and need only pass the audit.
    `accept`, `tolerance`, `events` and `ignore` relax the check, as they do in `compare`. An `executor`
    shares out the models, and does not change the result. `progress` is called with the number done so far.
    """
    models = fields.validate_at("models", fields.whole(1, _MODELS_PER_SEED), models)
    seed = fields.validate_at("seed", fields.whole(0, 2**32 - 1), seed)
    asked: dict[str, Any] = {"accept": accept, "tolerance": tolerance, "events": events, "ignore": ignore}
    comparison = Comparison.of(kernels, asked, native=native, audit=True, timeout=timeout)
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

    first_number = seed * _MODELS_PER_SEED
    outcomes = _try_until_failure(trial, range(first_number, first_number + models), executor, progress)
    failure = None
    last_number = max(outcomes)
    if outcomes[last_number].failed:
        original = trial.model(last_number)
        shrunk = trial.shrunk(original, outcomes[last_number])
        failure = Failure(original, shrunk, comparison.run(shrunk))
    return Fuzzing(
        kernels=tuple(map(_name_on_command_line, specs)),
        seed=seed,
        native=native,
        models=len(outcomes),
        records=sum(outcome.record_count for outcome in outcomes.values()),
        refused={number: outcome.why_refused for number, outcome in outcomes.items() if outcome.why_refused},
        failure=failure,
        skipped={number: outcome.why_skipped for number, outcome in outcomes.items() if outcome.why_skipped},
        unaudited=sum(bool(outcome.unlogged) for outcome in outcomes.values()),
        waived=comparison.waived,
        unlogged=_all_unlogged(outcomes.values()),
        tied=sum(outcome.has_tie for outcome in outcomes.values()),
        _options=Waivers.of(**asked),
    )


def _try_until_failure(
    trial: "Trial", numbers: range, executor: Executor | None, progress: Callable[[int], object] | None
) -> dict[int, "Outcome"]:
    """Return the outcome of each model by its number, up to and including the first that fails."""
    tasks = (numbers[start : start + _MODELS_PER_TASK] for start in range(0, len(numbers), _MODELS_PER_TASK))
    outcomes = {}
    with closing(ordered_map(trial, tasks, executor)) as outcomes_of_tasks:
        for number, outcome in zip(numbers, chain.from_iterable(outcomes_of_tasks), strict=False):
            outcomes[number] = outcome
            if outcome.failed:
                break
            if progress is not None:
                progress(len(outcomes))
    return outcomes


def _all_unlogged(outcomes: Iterable["Outcome"]) -> dict[str, tuple[str, ...]]:
    """Return, for each kernel, the kinds of record that the auditor lacked on any model."""
    lacked: dict[str, set[str]] = {}
    for outcome in outcomes:
        for name, kinds in outcome.unlogged:
            lacked.setdefault(name, set()).update(kinds)
    return {name: tuple(sorted(kinds, key=EVENTS.index)) for name, kinds in lacked.items()}


def _name_on_command_line(spec: KernelSpec) -> str:
    return spec if isinstance(spec, str) else f"{spec.__module__}:{getattr(spec, '__qualname__', spec)}"


@dataclass(frozen=True)
class Failure:
    """The `original` model that failed, the `model` to which it was shrunk, and the `verdict` on that."""

    original: Model
    model: Model
    verdict: Verdict


@dataclass(frozen=True, repr=False)
class Fuzzing(Displayed):
    """The result of `fuzz`. It is true if it `passed`."""

    kernels: tuple[str, ...]
    seed: int
    native: bool
    models: int
    """How many models were tried. If there is a `failure`, it was the last of them."""
    records: int
    """The sum, over the models, of the records in the longest trajectory."""
    refused: Mapping[int, str]
    """By the model's number, the reason for each refusal."""
    failure: Failure | None
    skipped: Mapping[int, str] = field(default_factory=dict)
    """By the model's number, the reason for each skip."""
    unaudited: int = 0
    """On how many models a kernel was only compared, since it logs too little for the auditor."""
    waived: Mapping[str, Waivers] = field(default_factory=dict)
    """By name, the differences that were allowed to each kernel that had any waivers."""
    unlogged: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The kernels that were only compared, and the kinds of record that the auditor lacked."""
    tied: int = 0
    """In how many models two timers fell due in the same instant."""
    _options: Waivers = NO_WAIVERS
    """The waivers that the caller gave, as opposed to those that kernels declare. `replay` repeats them."""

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
        """Return the command that shows the failure, once its model has been saved as `path`."""
        kernels = [] if self.kernels == WORLD_VIEWS else ["--kernels", ",".join(self.kernels)]
        if path.startswith("-"):  # it would be read as an option
            path = f"./{path}"
        native = ["--native"] if self.native else []
        flags = ["--audit", *native, *self._options.flags()]
        return shlex.join(["worldviews", "compare", path, *kernels, *flags])

    def to_dict(self) -> dict[str, Any]:
        """Return what `fuzz --json` prints."""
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
        """Return tables of the first models that were refused, and of the commonest reasons for skipping."""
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
            but_not_audited = unaudited_clause(self.unlogged)  # ", but the audit could not run on ..."
            how_many = "any" if self.unaudited == self.checked else f"{self.unaudited:,}"
            return f"{models} {agree} on {kernels}{but_not_audited} for {how_many} of them."
        return f"{models} {agree} and obey the rules on {kernels}."

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<Fuzzing of {self.models:,} models: {'passed' if self.passed else 'failed'}>"


def _hints(verdict: Verdict) -> list[str]:
    """Return any advice to print after the verdict on a shrunk model."""
    if not _shows_failure(verdict):
        return [_NOT_REPEATED]
    runs = verdict.kernels.values()
    # `violations` is () after a clean audit, and `None` if there was no audit.
    all_obey_the_rules = all(not run.failure and run.violations == () for run in runs)
    allows_another_order = any(run.waivers.any_order for run in runs)
    return [_OWN_ORDER] if all_obey_the_rules and allows_another_order else []


# Trying one model


class Outcome(NamedTuple):
    """How the kernels fared on one model."""

    record_count: int = 0
    """The number of records in the longest trajectory."""
    why_refused: str = ""
    why_skipped: str = ""
    failed: bool = False
    timed_out: bool = False
    """Whether a kernel failed by making no progress, or by seeming to run for ever."""
    unlogged: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """The name of each kernel that could not be audited, with the kinds of record that the auditor lacked."""
    has_tie: bool = False
    """Whether two timers fell due in the same instant."""


@dataclass(frozen=True)
class Trial:
    """Makes models from their numbers, runs `comparison` on them, and shrinks a model that fails.

    The other fields are the options of `fuzz`.
    """

    comparison: Comparison
    features: frozenset[str] = FEATURES
    tie_density: float | None = None
    around: Model | None = None

    def __call__(self, numbers: range) -> list[Outcome]:
        """Try the models with these numbers, up to the first that fails. This is one task for an executor."""
        outcomes = []
        for number in numbers:
            outcomes.append(self.outcome(self.model(number)))
            if outcomes[-1].failed:
                break
        return outcomes

    def model(self, number: int) -> Model:
        """Return the model with this number: a variant of `around`, a crowd, or an ordinary small model."""
        if self.around is not None:
            variant = vary(self.around, number, self.tie_density)
            tests_the_last_instant = number % 3 == 1  # one variant in three does
            return self._ending_on_a_record(variant) if tests_the_last_instant else variant
        position = number % 1000
        if position == _CROWD_POSITIONS[-1]:
            return self._crowd_beyond_a_chunk(number)
        return self._generated(number, crowd=_CROWD_JOBS if position in _CROWD_POSITIONS else 0)

    def _generated(self, number: int, crowd: int) -> Model:
        return generate_model(number, features=self.features, tie_density=self.tie_density, crowd=crowd)

    def _crowd_beyond_a_chunk(self, number: int) -> Model:
        """Return a crowd that is enlarged until it writes more than `CHUNK` records, or fails.

        Kernels hand over their records in chunks of that size, and this tests the step to the next chunk.
        """
        jobs = _CROWD_JOBS
        while jobs < CHUNK:  # this bounds the search, in case more jobs do not give more records
            outcome = self.outcome(self._generated(number, jobs), audit=False)
            was_not_checked = outcome.record_count == 0
            if outcome.failed or was_not_checked or outcome.record_count > CHUNK:
                break
            wanted_records = CHUNK * 5 // 4  # a quarter more than is needed, as a margin
            jobs = min(jobs * wanted_records // outcome.record_count, CHUNK)
        return self._generated(number, jobs)

    def _ending_on_a_record(self, model: Model) -> Model:
        """Return `model` with its `until` moved to the time of its last record that is compared, if possible.

        The instant at `until` is part of the run. A simulator that stops just before it will then fail.
        """
        all_waivers = self.comparison.waivers.values()
        # A correct kernel whose times are a little off could have that record just after the end.
        times_may_differ = any(
            waivers.tolerance or waivers.accept == Grade.SAME_STATISTICS for waivers in all_waivers
        )
        if model.until is None or times_may_differ:
            return model
        compared_events = [
            code for code, event in enumerate(EVENTS) if all(waivers.judges(event) for waivers in all_waivers)
        ]
        try:
            time = _last_time(model, compared_events)
            if time is None or time <= model.warmup:
                return model
            shorter = model.replace(until=time)
            # When `until` is converted to the clock's ticks, it may fall just short of the record.
            return shorter if _last_time(shorter, compared_events) == time else model
        except ModelError:  # the comparison will meet the same error, and report it
            return model

    def outcome(self, model: Model, audit: bool = True) -> Outcome:
        """Run the kernels on `model`."""
        comparison = replace(self.comparison, audit=audit)
        ties = _TieFinder(model)
        # An error here, such as a kernel that cannot be imported, must stop the fuzzing. Inside the `try`
        # it would be counted as a refusal of this one model.
        comparison.check_supported(model)
        try:
            # A `brief` verdict is quicker, since it need not explain a difference or have statistics.
            verdict = comparison.run(model, brief=True, sinks=[ties])
        except Unsupported as error:
            return Outcome(why_skipped=str(error) or "it is not supported")
        except ModelError as error:
            return Outcome(why_refused=str(error))
        runs = verdict.kernels.values()
        failed = _shows_failure(verdict)
        if comparison.native:  # the audit is then the only check
            why_unchecked = next((run.unaudited for run in runs if run.unaudited), None)
        else:
            why_unchecked = verdict.unchecked
        if why_unchecked and not failed:
            return Outcome(why_skipped=why_unchecked)
        return Outcome(
            record_count=max(run.records for run in runs),
            failed=failed,
            timed_out=_timed_out(verdict),
            unlogged=tuple(verdict.unaudited.items()),
            has_tie=ties.found,
        )

    def shrunk(self, model: Model, outcome: Outcome) -> Model:
        """Return a simpler model that fails in the same way as `model`, which had this `outcome`."""
        # A simplification can make jobs loop for ever, which is slow to detect and no simpler to read.
        # A candidate may therefore write only about twice the records, unless the run was long already.
        most_records = math.inf
        if outcome.record_count < 10 * CHUNK:
            most_records = 2 * outcome.record_count + 1000
        if outcome.timed_out:
            # All that matters then is whether a candidate times out too, which needs no audit.
            run = partial(replace(self.comparison, audit=False).run, brief=True)
            fails_alike = _timed_out
        else:
            run = partial(self.comparison.run, brief=False)
            original = run(model)
            if not _shows_failure(original):  # the failure did not repeat, so there is no symptom to keep
                return model
            fails_alike = partial(_has_same_failure, original)
        timeouts = 0

        def fails(candidate: Model) -> bool:
            nonlocal timeouts
            if timeouts >= _MOST_TIMEOUTS:
                return False
            try:
                verdict = run(candidate, most_records=most_records)
            except (ModelError, Unsupported, TooLong):
                return False
            if _timed_out(verdict):
                timeouts += 1
            return fails_alike(verdict)

        return shrink(model, fails)


def _shows_failure(verdict: Verdict) -> bool:
    """Whether fuzzing fails on this verdict. Native orders that only disagree are no failure here."""
    return _kernel_fails_or_disagrees(verdict) or _breaks_a_rule(verdict)


def _timed_out(verdict: Verdict) -> bool:
    return any(run.cause is Cause.TIMED_OUT for run in verdict.kernels.values())


def _breaks_a_rule(verdict: Verdict) -> bool:
    return any(run.violations for run in verdict.kernels.values())


def _kernel_fails_or_disagrees(verdict: Verdict) -> bool:
    """Whether the verdict shows a failure even without the audit. Native orders are allowed to disagree."""
    if any(run.cause for run in verdict.kernels.values()):
        return True
    return not verdict.native and any(map(_disagrees, verdict.pairs))


def _has_same_failure(original: Verdict, candidate: Verdict) -> bool:
    """Whether the verdict on a `candidate` shows the failure that the `original` verdict does."""
    if _timed_out(candidate) or _symptom(candidate) != _symptom(original):
        return False
    if _kernel_fails_or_disagrees(candidate):
        return True
    # A candidate that fails only the audit will do if the original, too, failed only the audit.
    return _breaks_a_rule(candidate) and not _kernel_fails_or_disagrees(original)


def _disagrees(pair: Pair) -> bool:
    """Whether two kernels were seen to disagree."""
    # If the waivers left nothing to judge, the pair is never `accepted`, but that alone is no disagreement.
    if pair.unchecked:
        return pair.grade == Grade.DIFFERENT
    return not pair.accepted


class _TieFinder:
    """Call this with each chunk of a trajectory. It sets `found` if two timers fall due together."""

    def __init__(self, model: Model):
        self.found = False
        self._recent = RecentRecords(len(model.sources), chunks_kept=1)

    def __call__(self, chunk: Records) -> None:
        if not self.found:
            self._recent(chunk)
            self.found = self._recent.latest_chunk_has_tie()


def _last_time(model: Model, events: list[int]) -> float | None:
    """Run `model` on the default kernel. Return the time of its last record of these `events`, if any."""
    chunks: list[Records] = []
    Simulation(model).record([chunks.append])
    records = Records.join(chunks)
    times = records.time[np.isin(records.event, events)]
    return float(times[-1]) if len(times) else None


def _symptom(verdict: Verdict) -> tuple[object, ...]:
    """Return a value that is equal for two verdicts if they seem to show the same fault.

    It leaves out times and job numbers, which change as a model shrinks. It describes the first of these that
    applies: a kernel that failed, a rule that was broken, or a pair of kernels that disagree.
    """
    for name, run in verdict.kernels.items():
        # A kernel that stops early is treated below, as one that disagrees with another.
        if run.cause and run.cause is not Cause.STOPPED_EARLY:
            return name, run.cause, run.raised

    failing_pairs = [] if verdict.native else [pair for pair in verdict.pairs if not pair.accepted]
    pair = failing_pairs[0] if failing_pairs else None
    # A difference that is due to rounding or to the order of a tie may be harmless. These two flags keep a
    # real fault from being shrunk into such a difference.
    by_rounding = pair is not None and pair.rounding is not None
    at_a_tie = pair is not None and _differs_at_a_tie(pair)
    for name, run in verdict.kernels.items():
        if run.broken:
            violation = run.broken[0]  # its `step` names the timer, if the fault is that one did not fire
            return name, violation.rule, violation.step, by_rounding, at_a_tie
    if pair is None:
        return ()
    differing_records = pair.difference.records.values() if pair.difference else ()
    which_have_ended = [record is None for record in differing_records]
    return pair.first, pair.second, which_have_ended, by_rounding, at_a_tie


def _differs_at_a_tie(pair: Pair) -> bool:
    """Whether the pair is allowed to order ties differently, and differs at an instant where steps tie."""
    return pair.accept != Grade.IDENTICAL and pair.explanation is not None and len(pair.explanation.tied) > 1
