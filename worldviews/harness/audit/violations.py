"""What the auditor finds."""

from dataclasses import dataclass

from worldviews.stats.display import describe
from worldviews.support.tables import exact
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
        return f"time {exact(self.time)}, {self.place}: {self.rule}: {self.problem}"


class Impossible(Exception):
    """A violation after which the audit does not go on. Its arguments are those of `Ledger.flag`."""
