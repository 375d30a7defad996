"""One generated model on several kernels: the unit of work of fuzzing."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from worldviews.errors import ModelError
from worldviews.harness.compare.comparing import compare, judge, named_kernels
from worldviews.harness.compare.findings import Cause
from worldviews.harness.compare.verdict import Verdict
from worldviews.harness.fuzz.generating import generate_model
from worldviews.harness.fuzz.shrinking import shrink
from worldviews.kernels import KernelSpec, kernel_maker
from worldviews.model import Model
from worldviews.trace.recorder import TooLong
from worldviews.trace.records import CHUNK

_SLOW_FAILURES = 4  # a shrinking ends after this many timeouts, since each takes that long


class Outcome(NamedTuple):
    records: int = 0
    refusal: str = ""
    failed: bool = False
    by_audit: bool = False  # and in no other way
    timed_out: bool = False


@dataclass(frozen=True)
class Trial:
    kernels: tuple[KernelSpec, ...]
    features: frozenset[str]
    native: bool
    timeout: float | None

    def __call__(self, numbers: range) -> list[Outcome]:
        """The outcomes of some generated models, up to the first failure."""
        outcomes = []
        for number in numbers:
            outcomes.append(self.outcome(self.model(number)))
            if outcomes[-1].failed:
                break
        return outcomes

    def model(self, number: int) -> Model:
        return generate_model(number, features=self.features)

    def verdict(self, model: Model) -> Verdict:
        return compare(model, self.kernels, native=self.native, audit=True, timeout=self.timeout)

    def outcome(self, model: Model, most: float = math.inf, audit: bool = True) -> Outcome:
        named = named_kernels(self.kernels)
        makers = {name: kernel_maker(spec, model, native=self.native) for name, spec in named.items()}
        try:
            verdict = judge(
                model, makers, native=self.native, audit=audit, timeout=self.timeout, brief=True, most=most
            )
        except ModelError as error:
            return Outcome(refusal=str(error))
        runs = verdict.kernels.values()
        failed = any(run.cause for run in runs) if self.native else not verdict.identical
        by_audit = not failed and any(run.violations for run in runs)
        timed_out = any(run.cause is Cause.TIMED_OUT for run in runs)
        return Outcome(max(run.records for run in runs), "", failed or by_audit, by_audit, timed_out)

    def shrunk(self, model: Model, outcome: Outcome) -> Model:
        """A smallest model that fails as well as one that had this `outcome`."""
        # A simplification can make an endless loop, which is slow to prove and no simpler to read.
        most = 2 * outcome.records + 1000 if outcome.records < CHUNK else math.inf
        timeouts = 0

        def fails(candidate: Model) -> bool:
            nonlocal timeouts
            if timeouts >= _SLOW_FAILURES:
                return False
            try:
                latest = self.outcome(candidate, most, outcome.by_audit)
            except (ModelError, TooLong):
                return False
            timeouts += latest.timed_out
            return latest.failed

        return shrink(model, fails)
