"""The model rules as interacting SimPy processes."""

from worldviews.kernels.process.kernel import ProcessKernel

__all__ = ["ProcessKernel"]
