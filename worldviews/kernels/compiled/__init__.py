"""The model rules as event scheduling in machine code. It shares no bookkeeping with the other kernels."""

from typing import Any


def __getattr__(name: str) -> Any:
    # Asking for the kernel loads its code. A missing numba is then bad input and not a failed run, and a
    # compile counts neither as the kernel's time nor against a comparison's timeout.
    if name != "CompiledKernel":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from worldviews.jit.loading import need_numba
    from worldviews.kernels.compiled.kernel import CompiledKernel, load_code

    need_numba()
    load_code()
    return CompiledKernel
