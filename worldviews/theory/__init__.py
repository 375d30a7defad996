"""Queueing theory beside simulation: exact long-run values, Little's law, and loads that cannot be served."""

from worldviews.theory.exact import Theory, beside_tables, theory
from worldviews.theory.little import littles_law, littles_law_tables
from worldviews.theory.warnings import load_warnings

__all__ = ["Theory", "beside_tables", "littles_law", "littles_law_tables", "load_warnings", "theory"]
