"""Compares and audits kernels on generated models, and shrinks the first failure."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import closing
from itertools import chain
from typing import Any

from worldviews.errors import refuse
from worldviews.harness.compare.comparing import kernel_makers, kernel_waivers, named_kernels
from worldviews.harness.fuzz.generating import UNDERSTOOD, checked_density
from worldviews.harness.fuzz.report import Failure, Fuzzing
from worldviews.harness.fuzz.trials import Trial
from worldviews.harness.waivers import Waivers, Words
from worldviews.kernels import WORLD_VIEWS, KernelSpec
from worldviews.kernels.registry import find_kernel
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES, declared_features, expand
from worldviews.model.preparing import prepare
from worldviews.model.usage import check_understood
from worldviews.rules import fields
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
    named = named_kernels(kernels)
    waivers = kernel_waivers(named, **options)
    if around is not None:
        if features is not None:
            raise refuse(features, "cannot go with around, whose model sets them; leave one out", "features")
        around = prepare(around)
        check_understood(around, UNDERSTOOD, "fuzz")
        kernel_makers(named, around, native, waivers)
    allowed = expand(ALL_FEATURES if features is None else features)
    allowed = allowed.intersection(*(expand(declared_features(find_kernel(spec))) for spec in named.values()))
    trial = Trial(named, waivers, native, timeout, allowed, checked_density(tie_density), around)

    numbers = range(seed * _MODELS_A_SEED, seed * _MODELS_A_SEED + models)
    done, records, unaudited, refused, skipped, failure = 0, 0, 0, {}, {}, None
    tasks = (numbers[start : start + _MODELS_A_TASK] for start in range(0, models, _MODELS_A_TASK))
    with closing(ordered_map(trial, tasks, executor)) as results:
        for number, outcome in zip(numbers, chain.from_iterable(results), strict=False):
            done, records, unaudited = done + 1, records + outcome.records, unaudited + outcome.unaudited
            if outcome.refusal:
                refused[number] = outcome.refusal
            if outcome.skip:
                skipped[number] = outcome.skip
            if outcome.failed:
                break
            if progress is not None:
                progress(done)
    if outcome.failed:
        original = trial.model(number)
        model = trial.shrunk(original, outcome)
        failure = Failure(original, model, trial.verdict(model))
    waived = {name: own for name, own in waivers.items() if own}
    addresses = tuple(map(_address, named.values()))
    given = Waivers.of(**options)
    return Fuzzing(
        addresses, seed, native, done, records, refused, failure, skipped, unaudited, waived, given
    )


def _address(spec: KernelSpec) -> str:
    """A kernel as the command line names it."""
    return spec if isinstance(spec, str) else f"{spec.__module__}:{getattr(spec, '__qualname__', spec)}"
