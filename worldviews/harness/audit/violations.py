"""What the auditor finds."""

from collections.abc import Callable
from dataclasses import dataclass

from worldviews.stats.display import describe
from worldviews.support.tables import format_exact
from worldviews.trace.records import Record


@dataclass(frozen=True)
class Violation:
    """A broken rule. `index` counts records from 0; without a `record`, one is missing at that index."""

    time: float
    index: int
    record: Record | None
    rule: str
    problem: str
    step: str = ""
    """The step whose timer was not kept, if that is the problem."""

    @property
    def place(self) -> str:
        if self.record is not None:
            return f"record {self.index + 1:,}, {describe(self.record)}"
        return f"after record {self.index:,}" if self.index else "before any record"

    def __str__(self) -> str:
        return f"time {format_exact(self.time)}, {self.place}: {self.rule}: {self.problem}"


# A check calls `flag(rule, problem)` or `flag(rule, problem, step)` to report a violation and go on.
Flag = Callable[..., None]


class FatalViolation(Exception):
    """A violation that stops the audit, mostly because the state after the record cannot be known."""

    def __init__(self, rule: str, problem: str, step: str = ""):
        super().__init__(rule, problem, step)
        self.rule = rule
        self.problem = problem
        self.step = step
