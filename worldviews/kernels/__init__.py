"""The model rules, written once in each world view. No kernel imports another."""

from worldviews.kernels.registry import WORLD_VIEWS, Kernel, KernelSpec, kernel_maker, kernel_name

__all__ = ["WORLD_VIEWS", "Kernel", "KernelSpec", "kernel_maker", "kernel_name"]
