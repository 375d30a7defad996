"""The report's plots as matplotlib functions."""

from worldviews.views.plots import gantt, levels, qq, queue_length, waits, work
from worldviews.views.plots.periods import plot_periods

__all__ = ["gantt", "levels", "plot_periods", "qq", "queue_length", "waits", "work"]
