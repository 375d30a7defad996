"""The kernels: simulators that run a model file by the rules of `docs/rules.md`.

`event`, `activity`, `three_phase` and `process` each carry out the rules in one world view, and are written
to be read. They share the passive bookkeeping in `books`. `compiled` is written to be fast, and does not
use even `books`. `command` runs an outside program as a kernel, and `document` writes that program's input.
`registry` finds a kernel by its name.

No kernel imports another, so that their agreement is evidence that they are right.
"""

from worldviews.kernels.registry import WORLD_VIEWS, Kernel, KernelSpec, kernel_maker, kernel_name

__all__ = ["WORLD_VIEWS", "Kernel", "KernelSpec", "kernel_maker", "kernel_name"]
