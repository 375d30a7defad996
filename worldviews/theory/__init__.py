"""Queueing theory beside simulation: exact long-run values, Little's law, and loads that cannot be served."""

from worldviews.theory.little import littles_law, littles_law_tables
from worldviews.theory.load import load_warnings
from worldviews.theory.recognize import theory
from worldviews.theory.result import Theory, beside_tables

__all__ = ["Theory", "beside_tables", "littles_law", "littles_law_tables", "load_warnings", "theory"]
