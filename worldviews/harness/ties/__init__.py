"""Whether the order of simultaneous timed steps matters to a model."""

from worldviews.harness.ties.exploring import explore_ties
from worldviews.harness.ties.findings import Order, TieStudy

__all__ = ["Order", "TieStudy", "explore_ties"]
