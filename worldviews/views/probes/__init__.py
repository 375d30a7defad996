"""Probes, which look inside a running kernel or program for the hand tables and the report's stepper.

A probe runs one simulation and tells a watcher after every step, so that the watcher can read the event list,
the time cells or the suspended processes. `base` has what all probes share, `kernels` has the probes for
model files, and `handwritten` has those for programs, which are models written in Python.
"""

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
    """Return a new probe, which is good for one run.

    `kernel` names one of the four kernels or, if `model` is a `Programs`, one of its programs. Any other
    `model` is ignored. With `native`, ties are broken in the world view's own textbook order.
    """
    if isinstance(model, Programs):
        new_execution = model.maker(kernel, native=native)
        execution = new_execution()
        probe_class = PROGRAM_PROBES[execution.program.view]
        return probe_class(execution)
    name = str(kernel).strip().lower().replace("_", "-")
    if name not in _PROBES:
        raise bad_value(
            kernel,
            f"only the four world views can be looked into; {spelling_hint(kernel, _PROBES)}",
            "kernel",
        )
    kernel_class = find_kernel(name)
    return _PROBES[name](kernel_class(native=native))
