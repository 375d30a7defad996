"""The report's plots as matplotlib functions."""

from worldviews.views.plots import gantt, levels, queue_length, waits, work

__all__ = ["gantt", "levels", "queue_length", "waits", "work"]
