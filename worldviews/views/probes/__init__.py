"""Probes, which look inside a running simulation so that its workings can be shown step by step.

Two views use them: the *hand tables*, which lay out a run as a textbook's simulation by hand does, and the
*stepper*, the part of the HTML report in which a reader steps through the kernels side by side.

A probe runs one simulation and calls a watcher after every step, so that the watcher can read the kernel's
own data, such as its event list or its suspended processes. `base` has what all probes share, `kernels` has
the probes for model files, and `handwritten` has those for *programs*, which are models written in Python.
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

    For a model file, `kernel` names one of the four kernels, and `model` is not needed. With `native`, the
    kernel breaks ties in its world view's own textbook order.

    If `model` is a `Programs`, which is a set of programs, `kernel` names one of them. `native` is then
    refused.
    """
    if isinstance(model, Programs):
        new_execution = model.maker(kernel, native=native)
        execution = new_execution()  # one run of the program, not yet started
        probe_class = PROGRAM_PROBES[execution.program.view]  # there is a class for each world view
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
