"""The kernel that runs a model by event scheduling in machine code.

The other kernels share their code for jobs, queues and servers. This one uses none of it, so comparing it
with them can reveal a fault that they all have in common.

Three modules are ordinary Python. `kernel` is the entry point, which calls the compiled loop and takes its
records. `building` lays a model out as the C structs that `state` declares, and `supplies` gives those
structs their memory and their random draws.

The rest are written in the subset of Python that `worldviews.jit` compiles. `steps` has the loop and the
steps of the rules. The steps are made of `moves`, and `endings` says when the run is over. Beneath these are
`queues`, `timers` and `containers`.
"""

from typing import Any


def __getattr__(name: str) -> Any:
    """Give `CompiledKernel` to whoever imports it, after loading or compiling its machine code.

    If that were left to the first run, a missing numba would look like a failure of the kernel, and the
    seconds of compiling would count as the kernel's time and against a comparison's timeout.
    """
    if name != "CompiledKernel":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from worldviews.jit.loading import need_numba
    from worldviews.kernels.compiled.kernel import CompiledKernel, load_code

    need_numba()
    load_code()
    return CompiledKernel
