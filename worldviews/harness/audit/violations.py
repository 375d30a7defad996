"""How the auditor, which checks a trajectory against the rules, reports a rule that is broken.

After most violations the audit goes on, and the caller gets a list of `Violation` objects at the end. A check
that cannot let the audit go on raises `FatalViolation`, which the auditor catches and adds to the same list.
"""

from collections.abc import Callable
from dataclasses import dataclass

from worldviews.stats.display import describe
from worldviews.support.tables import format_exact
from worldviews.trace.records import Record


@dataclass(frozen=True)
class Violation:
    """A broken rule, and the place in the trajectory where it was found."""

    time: float
    """The time at which the rule was broken, in the model's own unit."""
    index: int
    """How many records come before this place in the trajectory."""
    record: Record | None
    """The record at fault. `None` if a record is missing, or has a name that the model does not know."""
    rule: str
    """The name of the rule, such as `timing` or `capacity`."""
    problem: str
    """What is wrong, in words."""
    step: str = ""
    """If a timer did not fire when it was due, the step that it was set for, such as `finish`."""

    @property
    def place(self) -> str:
        """The place in words. Messages count records from 1."""
        if self.record is not None:
            return f"record {self.index + 1:,}, {describe(self.record)}"
        return f"after record {self.index:,}" if self.index else "before any record"

    def __str__(self) -> str:
        return f"time {format_exact(self.time)}, {self.place}: {self.rule}: {self.problem}"


# The function that the auditor gives its checks for reporting a violation after which the audit can go on.
# It is called as `report(rule, problem)` or `report(rule, problem, step)`.
ReportViolation = Callable[..., None]


class FatalViolation(Exception):
    """Stops the audit, usually because the state of the system after the faulty record cannot be known.

    The arguments become the fields of the same names in a `Violation`.
    """

    def __init__(self, rule: str, problem: str, step: str = ""):
        super().__init__(rule, problem, step)
        self.rule = rule
        self.problem = problem
        self.step = step
