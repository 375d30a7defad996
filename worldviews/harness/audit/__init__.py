"""Checks a trajectory against its model. Written from the rules alone: nothing here comes from a kernel."""

from worldviews.harness.audit.auditor import UNDERSTOOD, Auditor
from worldviews.harness.audit.findings import Violation
from worldviews.harness.audit.report import Audit, audit

__all__ = ["UNDERSTOOD", "Audit", "Auditor", "Violation", "audit"]
