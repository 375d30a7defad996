"""One generated model on several kernels: the unit of work of fuzzing."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from worldviews.errors import ModelError
from worldviews.harness.audit import Auditor
from worldviews.harness.compare.comparing import compare
from worldviews.harness.compare.lanes import KernelLane, guard_against_runaways
from worldviews.harness.compare.verdict import Verdict
from worldviews.harness.fuzz.generating import generate_model
from worldviews.harness.fuzz.shrinking import shrink
from worldviews.kernels import Kernel, KernelSpec, kernel_maker, kernel_name
from worldviews.model import Model
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder, Sink
from worldviews.trace.records import CHUNK, Names, Records

_SLOW_FAILURES = 4  # a shrinking ends after this many timeouts, since each takes that long
_SLOW = ("passed on no records", "still going")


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
        """What `verdict` would say, but sooner: with no statistics, and one audit for equal lanes."""
        makers = [kernel_maker(spec, model, native=self.native) for spec in self.kernels]
        if most < math.inf:
            makers = [partial(_CappedKernel, make, most) for make in makers]
        lanes = [
            KernelLane(kernel_name(spec), make, model, 0, self.timeout)
            for spec, make in zip(self.kernels, makers, strict=True)
        ]
        guard_against_runaways(lanes)
        auditors = [Auditor(model, native=self.native) for _ in lanes[: None if self.native else 1] if audit]
        failed = False
        try:
            while any(chunks := [lane.pull() for lane in lanes]):
                contents = {chunk and b"".join(map(bytes, chunk.columns)) for chunk in chunks}
                failed |= len(contents) > 1 and not self.native
                for auditor, chunk in zip(auditors, chunks, strict=False):
                    if chunk and not failed:
                        auditor(chunk)
        finally:
            for lane in lanes:
                lane.close()
        if all(lane.refusal for lane in lanes):
            try:
                self.verdict(model)  # it knows when refusals agree
            except ModelError as error:
                return Outcome(refusal=str(error))
        failed = failed or any(lane.failure for lane in lanes)
        by_audit = not failed and any(auditor.finish() for auditor in auditors)
        timed_out = any(words in (lane.failure or "") for lane in lanes for words in _SLOW)
        return Outcome(max(lane.records for lane in lanes), "", failed or by_audit, by_audit, timed_out)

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
            except (ModelError, _TooLong):
                return False
            timeouts += latest.timed_out
            return latest.failed

        return shrink(model, fails)


class _TooLong(BaseException):
    """Not an `Exception`, so that it is not taken for the kernel's own."""


class _CappedRecorder(Recorder):
    def __init__(self, names: Names, sink: Sink, most: float):
        super().__init__(names, sink)
        self._room = most

    def write(self, records: Records) -> None:
        self._room -= len(records)
        if self._room < 0:
            raise _TooLong
        super().write(records)


class _CappedKernel:
    def __init__(self, make: Callable[[], Kernel], most: float):
        self._kernel, self._most = make(), most

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        capped = _CappedRecorder(Names.of(model), recorder.write, self._most)
        self._kernel.run(model, draws, capped)
        capped.close()
