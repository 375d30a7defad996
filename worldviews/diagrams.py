"""A queueing model as each world view would draw it, and in plain English."""

from worldviews.views.diagrams import Diagram, describe, draw

__all__ = ["Diagram", "describe", "draw"]
