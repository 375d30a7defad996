"""Checks a trajectory against its model. Written from the rules alone: nothing here comes from a kernel."""

from worldviews.harness.audit.auditor import Auditor, unlogged
from worldviews.harness.audit.report import Audit, audit
from worldviews.harness.audit.violations import Violation

__all__ = ["Audit", "Auditor", "Violation", "audit", "unlogged"]
