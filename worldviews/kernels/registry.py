"""The kernel protocol, and finding a kernel by its name."""

import inspect
import os
import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, Protocol

from worldviews.errors import ModelError, refuse, suggest
from worldviews.model import Model
from worldviews.model.features import FEATURES, features_of
from worldviews.model.usage import check_understood
from worldviews.streams import Draws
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

    It may have `features`, the names in `FEATURES` that it supports; without them it claims all.
    """

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        """Simulate `model` on `draws` to its end, and write every record to `recorder`."""


# A name, "module:Class", or the class (or other factory) itself.
KernelSpec = str | Callable[..., Kernel]


def kernel_name(spec: KernelSpec) -> str:
    return str(getattr(spec, "name", None) or getattr(spec, "__name__", spec))


def find_kernel(spec: KernelSpec) -> Callable[..., Kernel]:
    """The class or factory that `spec` names."""
    if not isinstance(spec, str):
        if not callable(spec):
            raise refuse(spec, "must be a kernel's name or class, not an instance", "kernel")
        return spec
    if is_built_in(spec):
        return _import(_BUILT_IN[_normal(spec)])
    if ":" in spec:
        # A console script, unlike `python -m`, does not look for modules in the working folder.
        if os.getcwd() not in sys.path:
            sys.path.append(os.getcwd())
        return _import(spec.strip())
    from importlib.metadata import entry_points

    installed = {point.name: point.value for point in entry_points(group=ENTRY_POINTS)}
    if spec not in installed:
        way_out = suggest(spec, [*_BUILT_IN, *installed, "module:Class"])
        raise refuse(spec, f"there is no such kernel; {way_out}", "kernel")
    return _import(installed[spec])


def kernel_maker(spec: KernelSpec, model: Model, *, native: bool = False) -> Callable[[], Kernel]:
    """What makes a kernel that is fit for `model`. With `native`, the class is called with `native=True`."""
    factory, name = find_kernel(spec), kernel_name(spec)
    if native and "native" not in inspect.signature(factory).parameters:
        raise refuse(name, "has no native order; leave it out, or give its class a native argument", "kernel")
    missing = features_of(model) - supported_features(spec) if hasattr(factory, "features") else ()
    if missing:
        raise refuse(name, f"does not support {', '.join(sorted(missing))}, which this model uses", "kernel")
    if hasattr(factory, "understands"):
        check_understood(model, factory.understands, f"the {name} kernel")
    return partial(factory, native=True) if native else factory


def is_built_in(spec: KernelSpec) -> bool:
    return isinstance(spec, str) and _normal(spec) in _BUILT_IN


def _normal(name: str) -> str:
    return name.strip().lower().replace("_", "-")


def supported_features(spec: KernelSpec) -> frozenset[str]:
    features = frozenset(getattr(find_kernel(spec), "features", FEATURES))
    for unknown in sorted(features - FEATURES):
        problem = f"declares the unknown feature {unknown!r}; {suggest(unknown, sorted(FEATURES))}"
        raise refuse(kernel_name(spec), problem, "kernel")
    return features


def _import(target: str) -> Callable[..., Kernel]:
    module, _, attribute = target.partition(":")
    try:
        found: Any = import_module(module)
        for part in attribute.split("."):
            found = getattr(found, part)
    except ModelError:
        raise
    except Exception as error:
        raise refuse(target, f"cannot be imported: {type(error).__name__}: {error}", "kernel") from None
    if not callable(found) or (isinstance(found, type) and not hasattr(found, "run")):
        raise refuse(target, "is not a kernel; name a class with run(model, draws, recorder)", "kernel")
    factory: Callable[..., Kernel] = found
    return factory
