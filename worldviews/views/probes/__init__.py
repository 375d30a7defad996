"""Probes that read a running kernel or program, for the hand tables and the stepper."""

from worldviews.errors import bad_value, spelling_hint
from worldviews.kernels.registry import find_kernel
from worldviews.programs import Programs
from worldviews.views.probes.base import Probe
from worldviews.views.probes.handwritten import PROGRAM_PROBES
from worldviews.views.probes.kernels import ActivityProbe, EventProbe, ProcessProbe, ThreePhaseProbe

_PROBES: dict[str, type[Probe]] = {
    "event": EventProbe,
    "activity": ActivityProbe,
    "three-phase": ThreePhaseProbe,
    "process": ProcessProbe,
}


def probe_of(kernel: str, *, native: bool = False, model: object = None) -> Probe:
    """A probe for one run: of the kernel of that name or, if `model` is programs, of one of them."""
    if isinstance(model, Programs):
        execution = model.maker(kernel, native=native)()
        return PROGRAM_PROBES[execution.program.view](execution)
    name = str(kernel).strip().lower().replace("_", "-")
    if name not in _PROBES:
        raise bad_value(
            kernel,
            f"only the four world views can be looked into; {spelling_hint(kernel, _PROBES)}",
            "kernel",
        )
    return _PROBES[name](find_kernel(name)(native=native))
