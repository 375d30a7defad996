"""Finds out whether the order of simultaneous steps changes a model's statistics.

A *tie* is a point in a run at which several timed steps, such as an arrival and the end of a service, are due
at once. `explore_ties`, which is behind the command `worldviews ties`, takes the tied steps in other orders
than the usual one, and returns a `TieStudy` with the range of each statistic.

- `exploring` has `explore_ties`, which searches the orders or samples them. Begin reading there.
- `choosing` runs a simulation in one order, by asking a function which step to take at each tie.
- `branching` saves a run at a tie and restores it, so that the search need not start again for each order.
- `findings` holds the result, and presents it as tables and as JSON.
"""

from worldviews.harness.ties.exploring import explore_ties
from worldviews.harness.ties.findings import Order, TieStudy

__all__ = ["Order", "TieStudy", "explore_ties"]
