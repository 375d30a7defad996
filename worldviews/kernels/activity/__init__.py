"""The model rules as activity scanning."""

from worldviews.kernels.activity.kernel import ActivityKernel

__all__ = ["ActivityKernel"]
