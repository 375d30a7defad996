"""Compares and audits kernels on generated models, and shrinks the first failure."""

import shlex
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from typing import Any

from worldviews.harness.compare.comparing import named_kernels
from worldviews.harness.compare.verdict import Verdict
from worldviews.harness.fuzz.trials import Trial
from worldviews.kernels import WORLD_VIEWS, KernelSpec, kernel_maker
from worldviews.kernels.registry import find_kernel
from worldviews.model import Model
from worldviews.model.features import declared_features, expand
from worldviews.rules import fields
from worldviews.support.tables import Block, Displayed, Grid
from worldviews.support.workers import ordered_map

TIMEOUT = 10.0
_MODELS_A_SEED = 10**9  # model n of seed s is `generate_model(s * _MODELS_A_SEED + n)`
_MODELS_A_TASK = 5
_MOST_REFUSED = 0.1
_NOT_REPEATED = "The failure did not repeat: a kernel depends on more than its model and draws."


@dataclass(frozen=True)
class Failure:
    """The `original` model that failed, the smallest `model` found that still does, and its `verdict`."""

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
    """In the longest trajectory of each model."""
    refused: Mapping[int, str]
    """The models, by their number for `generate_model`, that every kernel refused, and why."""
    failure: Failure | None

    @property
    def passed(self) -> bool:
        """Whether no model failed, and at most one in ten was refused."""
        return self.failure is None and len(self.refused) <= _MOST_REFUSED * self.models

    def replay(self, path: str) -> str:
        """The command that shows the failure, once its model has been saved as `path`."""
        kernels = [] if self.kernels == WORLD_VIEWS else ["--kernels", ",".join(self.kernels)]
        path = f"./{path}" if path.startswith("-") else path
        return shlex.join(["worldviews", "compare", path, *kernels, "--audit", *["--native"] * self.native])

    def to_dict(self) -> dict[str, Any]:
        """What `fuzz --json` prints."""
        return vars(self) | {
            "kernels": list(self.kernels),
            "passed": self.passed,
            "refused": [{"number": number, "reason": reason} for number, reason in self.refused.items()],
            "failure": self.failure and {key: part.to_dict() for key, part in vars(self.failure).items()},
        }

    def tables(self) -> list[Block]:
        kernels = ", ".join(self.kernels) + (" in their native orders" if self.native else "")
        checked, blocks = self.models - len(self.refused), list[Block]()
        if self.failure is not None:
            blocks += [
                f"FAILED: model {self.models:,} of seed {self.seed} fails on {kernels}. Shrunk, it gives:",
                "",
                *self.failure.verdict.tables(),
                *[_NOT_REPEATED] * bool(self.failure.verdict),
                "",
                "The shrunk model:",
                "",
                self.failure.model.to_toml().rstrip(),
            ]
        elif self.passed:
            found = "obey the rules" if self.native else "are identical and obey the rules"
            blocks.append(f"passed: {checked:,} models of seed {self.seed} {found} on {kernels}.")
            blocks.append(f"Records per kernel: {self.records:,}. Models refused: {len(self.refused):,}.")
        else:
            blocks.append(f"FAILED: {kernels} refused {len(self.refused):,} of {self.models:,} models.")
        if self.refused:
            title = f"Refused by every kernel, and so not checked: {len(self.refused):,}"
            rows = [[str(number), reason] for number, reason in self.refused.items()]
            blocks.append(Grid(title, ["model", "reason"], rows[:10], labels=2))
        return blocks

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<Fuzzing of {self.models:,} models: {'passed' if self.passed else 'failed'}>"


def fuzz(
    models: int = 200,
    *,
    seed: int = 1,
    kernels: Iterable[KernelSpec] | str = WORLD_VIEWS,
    native: bool = False,
    timeout: float | None = TIMEOUT,
    executor: Executor | None = None,
    progress: Callable[[int], object] | None = None,
) -> Fuzzing:
    """Compare and audit `kernels` on generated models that use only the features that all of them support.

    With `native`, each kernel runs in its own order and need only pass the audit. The result is the same
    with any `executor`. `progress` hears how many models are done.
    """
    models = fields.at("models", fields.whole(1, _MODELS_A_SEED), models)
    seed = fields.at("seed", fields.whole(0, 2**32 - 1), seed)
    specs = tuple(named_kernels(kernels).values())
    features = frozenset.intersection(*(expand(declared_features(find_kernel(spec))) for spec in specs))
    trial = Trial(specs, features, native, timeout)
    numbers = range(seed * _MODELS_A_SEED, seed * _MODELS_A_SEED + models)
    for spec in specs:  # a kernel with no native order is bad input, not a refusal of each model
        kernel_maker(spec, trial.model(numbers[0]), native=native)

    done, records, refused, failure = 0, 0, {}, None
    tasks = (numbers[start : start + _MODELS_A_TASK] for start in range(0, models, _MODELS_A_TASK))
    with closing(ordered_map(trial, tasks, executor)) as results:
        for number, outcome in zip(numbers, chain.from_iterable(results), strict=False):
            done, records = done + 1, records + outcome.records
            if outcome.refusal:
                refused[number] = outcome.refusal
            if outcome.failed:
                break
            if progress is not None:
                progress(done)
    if outcome.failed:
        original = trial.model(number)
        model = trial.shrunk(original, outcome)
        failure = Failure(original, model, trial.verdict(model))
    return Fuzzing(tuple(map(_address, specs)), seed, native, done, records, refused, failure)


def _address(spec: KernelSpec) -> str:
    """A kernel as the command line names it."""
    return spec if isinstance(spec, str) else f"{spec.__module__}:{getattr(spec, '__qualname__', spec)}"
