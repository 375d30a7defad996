"""Checks a trajectory against its model. Written from the rules alone: nothing here comes from a kernel."""

from worldviews.harness.audit.auditor import Auditor
from worldviews.harness.audit.findings import Violation
from worldviews.harness.audit.report import Audit, audit
from worldviews.harness.audit.scope import unlogged

__all__ = ["Audit", "Auditor", "Violation", "audit", "unlogged"]
