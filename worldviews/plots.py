"""The report's plots as matplotlib functions."""

from worldviews.views.plots import gantt, queue_length, waits, work

__all__ = ["gantt", "queue_length", "waits", "work"]
