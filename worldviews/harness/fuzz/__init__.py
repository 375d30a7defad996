"""Generated models, and the shrinking of one that fails."""

from worldviews.harness.fuzz.generating import UNDERSTOOD

__all__ = ["UNDERSTOOD"]
