"""The report page."""

from worldviews.views.report import write_report

__all__ = ["write_report"]
