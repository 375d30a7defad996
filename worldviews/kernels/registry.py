"""The kernel protocol, and finding a kernel by its name."""

import inspect
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

from worldviews.errors import ModelError, refuse, suggest
from worldviews.model import Model
from worldviews.model.features import declared_features, lacking
from worldviews.streams import Draws
from worldviews.support.importing import import_object
from worldviews.trace.recorder import Recorder

ENTRY_POINTS = "worldviews.kernels"
WORLD_VIEWS = ("event", "activity", "three-phase", "process")
_BUILT_IN = {
    "event": "worldviews.kernels.event:EventKernel",
    "activity": "worldviews.kernels.activity:ActivityKernel",
    "three-phase": "worldviews.kernels.three_phase:ThreePhaseKernel",
    "process": "worldviews.kernels.process:ProcessKernel",
    "compiled": "worldviews.kernels.compiled:CompiledKernel",
}


class Kernel(Protocol):
    """A class whose instances are made without arguments, one for each run.

    It may have `features`, the names of the model features that it supports. The default is `FEATURES`.
    It may declare `accept`, `tolerance`, `events` and `ignore`, as `compare` takes them.
    It may have a method `work_counts()`, whose dict of numbers by name is added to those of `--cost`.
    """

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        """Simulate `model` on `draws` to its end, and write every record to `recorder`."""


# A kernel is given as a name, "event+calendar", "module:Class", "cmd:PROGRAM", or a class or factory.
KernelSpec = str | Callable[..., Kernel]


def kernel_name(spec: KernelSpec) -> str:
    """What results and messages call a kernel: its `name`, or else its class name, or else the text given."""
    name = getattr(spec, "name", None)
    if name:
        return str(name)
    return str(getattr(spec, "__name__", spec))


def find_kernel(spec: KernelSpec) -> Callable[..., Kernel]:
    """The class or factory that `spec` names."""
    if not isinstance(spec, str):
        if not callable(spec):
            raise refuse(spec, "must be a kernel's name or class, not an instance", "kernel")
        return spec
    if _normalised(spec) in _BUILT_IN:
        return _import(_BUILT_IN[_normalised(spec)])
    if spec.strip().startswith("cmd:"):
        from worldviews.kernels.command import command_factory

        return command_factory(spec)
    view, plus, event_list = spec.partition("+")
    if plus and _normalised(view) in _BUILT_IN:
        from worldviews.engines.event_lists import find_event_list

        return _WithEventList(find_kernel(view), find_event_list(event_list, _normalised(view), spec))
    if ":" in spec:
        return _import(spec.strip())
    return _installed(spec)


def _installed(name: str) -> Callable[..., Kernel]:
    """The kernel that some installed package offers under `name`."""
    from importlib.metadata import entry_points

    installed = {point.name: point.value for point in entry_points(group=ENTRY_POINTS)}
    if name not in installed:
        way_out = suggest(name, [*_BUILT_IN, *installed, "module:Class", "cmd:PROGRAM"])
        raise refuse(name, f"there is no such kernel; {way_out}", "kernel")
    return _import(installed[name])


class _WithEventList:
    """Makes a built-in kernel with another event list."""

    def __init__(self, kernel: Any, event_list: Callable[[], Any]):
        self._kernel = kernel
        self.event_list = event_list
        self.features = kernel.features

    def __call__(self, *, native: bool = False) -> Any:
        kernel = self._kernel(native=native)
        kernel.engine.event_list = self.event_list()
        return kernel


def kernel_maker(spec: KernelSpec, model: Model, *, native: bool = False) -> Callable[[], Kernel]:
    """What makes a kernel that is fit for `model`. With `native`, the class is called with `native=True`."""
    factory = find_kernel(spec)
    name = kernel_name(spec)
    if native and not takes_native(factory):
        problem = "has no native order; leave it out, give its class a native argument, or --accept a grade"
        raise refuse(name, problem, "kernel")
    try:
        missing = lacking(model, declared_features(factory))
    except ModelError as error:
        raise refuse(name, f"declares {error}", "kernel") from None
    if missing:
        raise refuse(name, f"does not support {', '.join(missing)}, which this model uses", "kernel")
    return partial(factory, native=True) if native else factory


def takes_native(spec: KernelSpec) -> bool:
    return "native" in inspect.signature(find_kernel(spec)).parameters


def is_built_in(spec: KernelSpec) -> bool:
    """Whether `spec` stands for one of our five classes, whatever it is called. A subclass does not."""
    factory = find_kernel(spec)
    for target in _BUILT_IN.values():
        module_name, class_name = target.split(":")
        # A class whose module has not been imported cannot be this one, so nothing need be imported.
        module = sys.modules.get(module_name)
        if getattr(module, class_name, None) is factory:
            return True
    return False


def needs_outside_code(spec: KernelSpec) -> bool:
    """Whether the kernel, or the event list that it is given, is not one of ours."""
    from worldviews.engines.event_lists import EVENT_LISTS

    factory = find_kernel(spec)
    if isinstance(factory, _WithEventList):
        return factory.event_list not in EVENT_LISTS.values()
    return not is_built_in(factory)


def is_world_view(spec: KernelSpec) -> bool:
    """Whether `spec` names one of the `WORLD_VIEWS`, with its own event list or another."""
    if not isinstance(spec, str):
        return False
    view, _, _ = spec.partition("+")
    return _normalised(view) in WORLD_VIEWS


def _normalised(name: str) -> str:
    return name.strip().lower().replace("_", "-")


def _import(target: str) -> Callable[..., Kernel]:
    found = import_object(target)
    if not callable(found) or (isinstance(found, type) and not hasattr(found, "run")):
        raise refuse(target, "is not a kernel; name a class with run(model, draws, recorder)", "kernel")
    factory: Callable[..., Kernel] = found
    return factory
