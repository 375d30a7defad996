"""Whether the order of simultaneous timed steps matters to a model.

`exploring` searches or samples the orders, and `findings` holds and shows the result. `choosing` runs a model
or a program in one order. `branching` saves and restores a model's run, so that a search need not replay it.
"""

from worldviews.harness.ties.exploring import explore_ties
from worldviews.harness.ties.findings import Order, TieStudy

__all__ = ["Order", "TieStudy", "explore_ties"]
