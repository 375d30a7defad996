"""The model rules in three phases."""

from worldviews.kernels.three_phase.kernel import ThreePhaseKernel

__all__ = ["ThreePhaseKernel"]
