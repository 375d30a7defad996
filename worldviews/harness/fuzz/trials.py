"""One generated model on several kernels: the unit of work of fuzzing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from worldviews.errors import ModelError, Unsupported
from worldviews.harness.compare.comparing import judge, kernel_makers
from worldviews.harness.compare.findings import Cause
from worldviews.harness.compare.verdict import Verdict
from worldviews.harness.fuzz.generating import generate_model
from worldviews.harness.fuzz.shrinking import shrink
from worldviews.harness.fuzz.varying import vary
from worldviews.harness.waivers import Waivers
from worldviews.kernels import KernelSpec
from worldviews.model import Model
from worldviews.model.features import FEATURES
from worldviews.trace.recorder import TooLong
from worldviews.trace.records import CHUNK

# In each thousand models, these are crowds, and the last of them crosses a chunk of records. Small models
# come first, since a failure in one of them is quick to shrink.
_CROWDS = range(104, 200, 5)
_CROWD = 300  # jobs
_SLOW_FAILURES = 4  # a shrinking ends after this many timeouts, since each takes that long


class Outcome(NamedTuple):
    records: int = 0
    refusal: str = ""
    skip: str = ""
    failed: bool = False
    timed_out: bool = False
    unaudited: bool = False  # a kernel was only compared


@dataclass(frozen=True)
class Trial:
    kernels: Mapping[str, KernelSpec]
    waivers: Mapping[str, Waivers]
    native: bool
    timeout: float | None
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
        if self.around is not None:
            return vary(self.around, number, self.tie_density)
        generate = partial(generate_model, number, features=self.features, tie_density=self.tie_density)
        jobs = _CROWD if number % 1000 in _CROWDS else 0
        while number % 1000 == _CROWDS[-1] and jobs < CHUNK:
            outcome = self.outcome(generate(crowd=jobs), audit=False)
            if outcome.failed or not 0 < outcome.records <= CHUNK:
                break
            jobs = min(jobs * CHUNK * 5 // (4 * outcome.records), CHUNK)
        return generate(crowd=jobs)

    def verdict(self, model: Model, audit: bool = True, **options: Any) -> Verdict:
        makers = kernel_makers(self.kernels, model, self.native, self.waivers)
        options |= {"waivers": self.waivers, "native": self.native, "timeout": self.timeout}
        return judge(model, makers, audit=audit, **options)

    def outcome(self, model: Model, most: float = math.inf, audit: bool = True) -> Outcome:
        # Outside the `try`, since a kernel that cannot be imported is no refusal of a model.
        kernel_makers(self.kernels, model, self.native, self.waivers)
        try:
            verdict = self.verdict(model, audit, brief=True, most=most)
        except Unsupported as error:
            return Outcome(skip=str(error) or "it is not supported")
        except ModelError as error:
            return Outcome(refusal=str(error))
        runs = verdict.kernels.values()
        unaudited = next((run.unaudited for run in runs if run.unaudited), None)
        pairs = () if self.native else verdict.pairs
        differs = any(pair.grade == "different" or not (pair.accepted or pair.unchecked) for pair in pairs)
        failed = differs or any(run.cause or run.violations for run in runs)
        if not failed and (skip := unaudited if self.native else verdict.unchecked):
            return Outcome(skip=skip)
        timed_out = any(run.cause is Cause.TIMED_OUT for run in runs)
        return Outcome(max(run.records for run in runs), "", "", failed, timed_out, bool(unaudited))

    def shrunk(self, model: Model, outcome: Outcome) -> Model:
        """A smallest model that fails in the way in which `model` did, with this `outcome`."""
        # A simplification can make an endless loop, which is slow to prove and no simpler to read.
        most = 2 * outcome.records + 1000 if outcome.records < 10 * CHUNK else math.inf
        symptom = None if outcome.timed_out else _symptom(self.verdict(model))
        by_audit = not outcome.timed_out and not self.outcome(model, audit=False).failed
        timeouts = 0

        def fails(candidate: Model) -> bool:
            nonlocal timeouts
            if timeouts >= _SLOW_FAILURES:
                return False
            try:
                latest = self.outcome(candidate, most, by_audit)
                timeouts += latest.timed_out
                if latest.timed_out or outcome.timed_out:
                    return latest.timed_out == outcome.timed_out
                return latest.failed and _symptom(self.verdict(candidate, most=most)) == symptom
            except (ModelError, TooLong):
                return False

        return shrink(model, fails)


def _symptom(verdict: Verdict) -> tuple[object, ...]:
    """What tells one failure from another, and stays the same while a model shrinks round its fault."""
    pair = None if verdict.native else next((pair for pair in verdict.pairs if not pair.accepted), None)
    records = list(pair.difference.records.values()) if pair and pair.difference else []
    # Whole numbers make ties, at which a kernel with an order of its own may part though nothing is wrong.
    tied = pair and pair.accept != "identical" and pair.explanation and len(pair.explanation.tied) > 1
    harmless = bool(pair and pair.rounding), bool(tied)
    for name, run in verdict.kernels.items():
        if run.cause and run.cause is not Cause.STOPPED_EARLY:
            return name, run.cause, run.raised
    for name, run in verdict.kernels.items():
        if run.broken:
            return name, run.broken[0].rule, run.broken[0].step, harmless
    return pair and (pair.first, pair.second), [record is None for record in records], harmless
