"""Queueing theory beside simulation: exact long-run values, Little's law, and warnings before a run.

`exact` finds a model's values. It picks one of the solvers `deterministic`, `closed_network` and
`open_network`, which decide whether a textbook result in `formulas` applies.

`warnings` works for any model, and so deals in bounds. `routing` says where jobs can go, `traffic` how many
surely do, and `capacity` how many a station can serve at most. `overload` compares the last two.
"""

from worldviews.theory.exact import Theory, beside_tables, theory
from worldviews.theory.little import littles_law, littles_law_tables
from worldviews.theory.warnings import load_warnings

__all__ = ["Theory", "beside_tables", "littles_law", "littles_law_tables", "load_warnings", "theory"]
