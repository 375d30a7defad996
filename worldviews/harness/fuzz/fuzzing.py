"""Compares and audits kernels on generated models, and shrinks the first failure."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import closing
from itertools import chain
from typing import Any

from worldviews.errors import refuse
from worldviews.harness.compare.comparing import Comparison
from worldviews.harness.fuzz.generating import checked_density
from worldviews.harness.fuzz.report import Failure, Fuzzing
from worldviews.harness.fuzz.trials import Outcome, Trial
from worldviews.harness.waivers import Waivers, Words
from worldviews.kernels import WORLD_VIEWS, KernelSpec
from worldviews.kernels.registry import find_kernel
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES, declared_features, expand
from worldviews.model.preparing import prepare
from worldviews.rules import fields
from worldviews.rules.records import EVENTS
from worldviews.support.files import StrPath
from worldviews.support.workers import ordered_map

TIMEOUT = 10.0
_MODELS_A_SEED = 10**9  # model n of seed s has the number s * _MODELS_A_SEED + n
_MODELS_A_TASK = 5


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
    allowed = allowed.intersection(*(expand(declared_features(find_kernel(spec))) for spec in specs))
    trial = Trial(comparison, allowed, checked_density(tie_density), around)

    numbers = range(seed * _MODELS_A_SEED, seed * _MODELS_A_SEED + models)
    tasks = (numbers[start : start + _MODELS_A_TASK] for start in range(0, models, _MODELS_A_TASK))
    outcomes: dict[int, Outcome] = {}
    failure = None
    with closing(ordered_map(trial, tasks, executor)) as results:
        for number, outcome in zip(numbers, chain.from_iterable(results), strict=False):
            outcomes[number] = outcome
            if outcome.failed:
                break
            if progress is not None:
                progress(len(outcomes))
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
