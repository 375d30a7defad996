"""Queueing theory beside simulation: exact long-run values, Little's law, and warnings before a run.

- `theory` returns a model's exact values, where a textbook formula applies. It is in the module `exact`,
  which picks one of the solvers `deterministic`, `closed_network` and `open_network`. `beside_tables` shows
  those values next to a simulation's estimates.
- `littles_law`, in `little`, checks the statistics of a run against Little's law.
- `load_warnings`, in `warnings`, finds overloads and likely mistakes in any model, using bounds where there
  is no exact value. Behind it, `routing` finds where jobs can go, `traffic` a lower bound on the rate at
  which they come to each station, and `capacity` the most that it can serve. `overload` compares the two.
"""

from worldviews.theory.exact import Theory, beside_tables, theory
from worldviews.theory.little import littles_law, littles_law_tables
from worldviews.theory.warnings import load_warnings

__all__ = ["Theory", "beside_tables", "littles_law", "littles_law_tables", "load_warnings", "theory"]
