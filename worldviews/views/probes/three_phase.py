"""The three-phase kernel's calendar, the Bs that it runs and the Cs that it tries."""

from worldviews.engines.three_phase import Bound, Conditional, ThreePhaseEngine
from worldviews.kernels.three_phase import ThreePhaseKernel
from worldviews.views.probes.activity import noting_test
from worldviews.views.probes.base import Pending, Probe, label


class _NotingEngine(ThreePhaseEngine):
    def __init__(self, probe: Probe):
        super().__init__()
        self._probe = probe

    def book(self, bound: Bound, delay: float) -> None:
        super().book(bound, delay)
        self._probe.note("scheduled", bound.name, bound.subject, bound.time)

    def cancel(self, bound: Bound) -> None:
        if bound.booking:
            self._probe.note("cancelled", bound.name, bound.subject, bound.time)
        super().cancel(bound)


class ThreePhaseProbe(Probe):
    holds = "calendar"

    def __init__(self, native: bool):
        super().__init__(native)
        self.kernel = ThreePhaseKernel(native=native)
        self.kernel.engine = _NotingEngine(self)

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        bounds = self.kernel.engine.pending()
        return [Pending(self.time(b.time), b.name, label(b.subject)) for b in bounds[:most]], len(bounds)

    def _attach(self) -> None:
        engine = self.kernel.engine
        engine.conditionals[:] = [
            c._replace(test=noting_test(self, c.name, c.test)) for c in engine.conditionals
        ]
        engine.observer = self._observe

    def _observe(self, step: Bound | Conditional) -> None:
        if isinstance(step, Bound):
            self._note_cause("bound", step.name, step.subject)
        self._after(step.name, step.subject)
