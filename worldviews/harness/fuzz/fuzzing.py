"""Compares and audits kernels on generated models, and shrinks the first failure."""

import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from worldviews.errors import refuse
from worldviews.harness.compare.comparison import Comparison
from worldviews.harness.compare.verdict import Verdict, unaudited_clause, unaudited_lines, waiver_lines
from worldviews.harness.fuzz.generating import checked_density
from worldviews.harness.fuzz.trials import Outcome, Trial
from worldviews.harness.waivers import NOTHING, Waivers, Words
from worldviews.kernels import WORLD_VIEWS, KernelSpec
from worldviews.kernels.registry import find_kernel
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES, declared_features, expand
from worldviews.model.loading import prepare
from worldviews.rules import fields
from worldviews.rules.records import EVENTS
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, Displayed, Grid
from worldviews.support.workers import ordered_map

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
    _options: Waivers = NOTHING  # those of the waivers that no kernel declared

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
    models = fields.at("models", fields.whole(1, _MODELS_A_SEED), models)
    seed = fields.at("seed", fields.whole(0, 2**32 - 1), seed)
    options: dict[str, Any] = {"accept": accept, "tolerance": tolerance, "events": events, "ignore": ignore}
    comparison = Comparison.of(kernels, options, native=native, audit=True, timeout=timeout)
    specs = comparison.kernels.values()
    if around is not None:
        if features is not None:
            raise refuse(features, "cannot go with around, whose model sets them; leave one out", "features")
        around = prepare(around)
        comparison.check_fit(around)
    allowed = expand(ALL_FEATURES if features is None else features)
    for spec in specs:
        allowed &= expand(declared_features(find_kernel(spec)))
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
    trial: Trial, numbers: range, executor: Executor | None, progress: Callable[[int], object] | None
) -> dict[int, Outcome]:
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


def _unlogged(outcomes: Iterable[Outcome]) -> dict[str, tuple[str, ...]]:
    """For each kernel, the kinds of record that the auditor lacked on any model."""
    lacked: dict[str, set[str]] = {}
    for outcome in outcomes:
        for name, kinds in outcome.unlogged:
            lacked.setdefault(name, set()).update(kinds)
    return {name: tuple(sorted(kinds, key=EVENTS.index)) for name, kinds in lacked.items()}


def _address(spec: KernelSpec) -> str:
    """A kernel as the command line names it."""
    return spec if isinstance(spec, str) else f"{spec.__module__}:{getattr(spec, '__qualname__', spec)}"
