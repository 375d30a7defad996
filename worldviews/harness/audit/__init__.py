"""Checks a trajectory against its model. It is written from the rules alone, and uses nothing of a kernel.

`audit` reads a trace into an `Auditor`, which takes the records an instant at a time. For each record,
`Order` says whether the rules expect it next. `Replay` or `Servers` then checks what must hold in any order,
and applies the record to the auditor's own state. At the end of the instant no step may be left possible,
and `find_ending` says whether the run is over.
"""

from worldviews.harness.audit.auditor import Auditor, unlogged
from worldviews.harness.audit.report import Audit, audit
from worldviews.harness.audit.violations import Violation

__all__ = ["Audit", "Auditor", "Violation", "audit", "unlogged"]
