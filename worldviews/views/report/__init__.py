"""One self-contained page on which the four world views can be watched at work."""

from worldviews.views.report.page import write_report

__all__ = ["write_report"]
