"""The model rules as event scheduling in machine code. It shares no bookkeeping with the other kernels.

Three modules are ordinary Python. `building` lays a model out as the structs of `state`, `supplies` gives
those memory and draws, and `kernel` runs the loop and takes its records. The rest are written in the subset
that `worldviews.jit` compiles. `loop` chooses the next of the `steps`, which are made of `moves`, and asks
`endings` when to stop. Beneath them are `units`, `queues`, `timers` and `containers`.
"""

from typing import Any


def __getattr__(name: str) -> Any:
    # The machine code is loaded when the class is asked for, before any run. So a missing numba is reported
    # as bad input, and compiling counts neither as the kernel's time nor against a comparison's timeout.
    if name != "CompiledKernel":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from worldviews.jit.loading import need_numba
    from worldviews.kernels.compiled.kernel import CompiledKernel, load_code

    need_numba()
    load_code()
    return CompiledKernel
