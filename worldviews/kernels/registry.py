"""The `Kernel` protocol, and the functions that turn what a user calls a kernel into one that can run.

Begin with `kernel_maker`. It is given a *spec*, which has one of these forms:

    "event"            a built-in kernel, or one that an installed package offers under that name
    "event+calendar"   a built-in kernel whose engine uses another kind of event list
    "module:Class"     a class to import
    "cmd:./sim"        a program in any language
    a callable         a kernel's class, or any other factory of kernels

Modules are imported only when a spec needs them, which keeps the start of a command quick.
"""

import inspect
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

from worldviews.errors import ModelError, bad_value, spelling_hint
from worldviews.model import Model
from worldviews.model.features import declared_features, unsupported_features
from worldviews.streams import Draws
from worldviews.support.importing import import_object
from worldviews.trace.recorder import Recorder

ENTRY_POINTS = "worldviews.kernels"  # the group of entry points under which packages offer kernels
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

    It may also have these attributes:

    - `features`: the names of the model features that it supports. Without it, the kernel is taken to support
      the basic set, `worldviews.model.features.FEATURES`.
    - `accept`, `tolerance`, `events` and `ignore`: the differences that `compare` is to allow it. They mean
      the same as the options of `compare` with those names.
    - `work_counts()`: a method that returns counts by name, which `--cost` adds to its table.
    """

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        """Simulate `model` on `draws` to its end, and write every record to `recorder`."""


KernelSpec = str | Callable[..., Kernel]


def kernel_maker(spec: KernelSpec, model: Model, *, native: bool = False) -> Callable[[], Kernel]:
    """Return a function that makes a new kernel for each run of `model`.

    With `native`, those kernels break ties in their world view's own way rather than by the rules. Raise
    `ModelError` if the kernel cannot do that, or if it does not support a feature that the model uses.
    """
    factory = find_kernel(spec)
    name = kernel_name(spec)
    if native and not takes_native(factory):
        problem = "has no native order; leave it out, give its class a native argument, or --accept a grade"
        raise bad_value(name, problem, "kernel")
    try:
        missing = unsupported_features(model, declared_features(factory))
    except ModelError as error:  # The kernel's `features` are not valid.
        raise bad_value(name, f"declares {error}", "kernel") from None
    if missing:
        raise bad_value(name, f"does not support {', '.join(missing)}, which this model uses", "kernel")
    return partial(factory, native=True) if native else factory


def kernel_name(spec: KernelSpec) -> str:
    """Return the name for results and messages: the spec's `name`, its class name, or the text given."""
    name = getattr(spec, "name", None)
    if name:
        return str(name)
    return str(getattr(spec, "__name__", spec))


def find_kernel(spec: KernelSpec) -> Callable[..., Kernel]:
    """Return the class or factory that `spec` names."""
    if not isinstance(spec, str):
        if not callable(spec):
            raise bad_value(spec, "must be a kernel's name or class, not an instance", "kernel")
        return spec
    if _normalised(spec) in _BUILT_IN:
        return _import(_BUILT_IN[_normalised(spec)])
    if spec.strip().startswith("cmd:"):
        from worldviews.kernels.command import command_factory

        return command_factory(spec)
    kernel, plus, list_name = spec.partition("+")
    if plus and _normalised(kernel) in _BUILT_IN:
        from worldviews.engines.event_lists import find_event_list

        return _WithEventList(find_kernel(kernel), find_event_list(list_name, _normalised(kernel), spec))
    if ":" in spec:
        return _import(spec.strip())
    return _installed(spec)


def _installed(name: str) -> Callable[..., Kernel]:
    """Return the kernel that some installed package offers under `name`."""
    from importlib.metadata import entry_points

    installed = {point.name: point.value for point in entry_points(group=ENTRY_POINTS)}
    if name not in installed:
        advice = spelling_hint(name, [*_BUILT_IN, *installed, "module:Class", "cmd:PROGRAM"])
        raise bad_value(name, f"there is no such kernel; {advice}", "kernel")
    return _import(installed[name])


class _WithEventList:
    """The factory for a spec such as "event+calendar". It replaces the event list of each new kernel."""

    def __init__(self, kernel: Any, event_list: Callable[[], Any]):
        self._kernel = kernel
        self.event_list = event_list
        self.features = kernel.features

    def __call__(self, *, native: bool = False) -> Any:
        kernel = self._kernel(native=native)
        kernel.engine.event_list = self.event_list()
        return kernel


def takes_native(spec: KernelSpec) -> bool:
    """Whether the kernel's class or factory has a parameter `native`."""
    return "native" in inspect.signature(find_kernel(spec)).parameters


def is_built_in(spec: KernelSpec) -> bool:
    """Whether `spec` leads to one of the five built-in classes, under any name. A subclass does not count."""
    factory = find_kernel(spec)
    for target in _BUILT_IN.values():
        module_name, class_name = target.split(":")
        # If `factory` were this class, its module would have been imported already.
        module = sys.modules.get(module_name)
        if getattr(module, class_name, None) is factory:
            return True
    return False


def needs_outside_code(spec: KernelSpec) -> bool:
    """Whether the kernel, or the event list that it is given, is not part of this package."""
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
    """Import "module:name", which must be a class with a method `run`, or a factory function."""
    found = import_object(target)
    if not callable(found) or (isinstance(found, type) and not hasattr(found, "run")):
        raise bad_value(target, "is not a kernel; name a class with run(model, draws, recorder)", "kernel")
    factory: Callable[..., Kernel] = found
    return factory
