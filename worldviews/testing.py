"""Helpers for your own tests of models and kernels, with pytest or any other runner.

`assert_equivalent` checks that kernels agree on a model, and `generate_model` makes random models to check
them on. Those models use the basic `FEATURES` by default; `ALL_FEATURES` adds shifts, pools and the rest.
"""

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
    """Run `model` on `kernels`, and raise `AssertionError` unless their records agree and obey the rules.

    The error's message is the printed verdict. If all is well, the verdict is returned. The arguments are
    those of `compare`, except that the `audit` against the rules is on by default.

    The records must be identical, unless you relax that. `accept` is the weakest agreement that passes, such
    as "same_states". Times may differ by `tolerance`, only the kinds of record in `events` are compared, and
    `ignore="servers"` disregards which server a job takes. If `events` leaves too little for the audit, a
    warning says what else to log.
    """
    __tracebackhide__ = True  # pytest then shows a failure at the caller's line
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
