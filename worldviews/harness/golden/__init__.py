"""Golden files: trajectories pinned across versions."""

from worldviews.harness.golden.checking import GoldenCheck, check_golden
from worldviews.harness.golden.pinning import record_golden

__all__ = ["GoldenCheck", "check_golden", "record_golden"]
