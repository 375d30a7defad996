"""The model rules as event scheduling."""

from worldviews.kernels.event.kernel import EventKernel

__all__ = ["EventKernel"]
