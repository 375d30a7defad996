"""For tests of models and of kernels, with pytest or any other runner."""

import warnings
from collections.abc import Iterable

from worldviews.harness.compare.comparison import compare
from worldviews.harness.compare.verdict import Verdict, unaudited_lines
from worldviews.harness.fuzz.generating import generate_model
from worldviews.harness.waivers import Words
from worldviews.kernels import WORLD_VIEWS, KernelSpec
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES, FEATURES
from worldviews.support.files import StrPath

__all__ = ["ALL_FEATURES", "FEATURES", "assert_equivalent", "generate_model"]


def assert_equivalent(
    model: Model | StrPath,
    kernels: Iterable[KernelSpec] | str = WORLD_VIEWS,
    *,
    seed: int | None = None,
    until: float | None = None,
    replication: int = 0,
    audit: bool = True,
    accept: str | None = None,
    tolerance: float | None = None,
    events: Words | None = None,
    ignore: Words | None = None,
) -> Verdict:
    """Raise `AssertionError` with the verdict, unless the trajectories are identical and obey the rules.

    `accept`, `tolerance`, `events` and `ignore` ask for less, as they do of `compare`.
    If a kernel logs too little for the audit, a warning says so, and says what to log.
    """
    __tracebackhide__ = True  # pytest then points at the caller
    verdict = compare(
        model,
        kernels,
        seed=seed,
        until=until,
        replication=replication,
        audit=audit,
        accept=accept,
        tolerance=tolerance,
        events=events,
        ignore=ignore,
    )
    if not verdict.passed:
        raise AssertionError(str(verdict))
    for line in unaudited_lines(verdict.unaudited):
        warnings.warn(line, stacklevel=2)
    return verdict
