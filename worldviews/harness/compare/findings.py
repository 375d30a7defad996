"""What a comparison found, as data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any

from worldviews.trace.records import Record

GRADES = ("identical", "same_states", "same_statistics", "different")


class Cause(StrEnum):
    """Why a kernel failed."""

    RAISED = auto()
    REFUSED = auto()  # it found the model at fault, and another kernel did not
    MALFORMED = auto()
    BACK_IN_TIME = auto()
    OVERRAN = auto()  # past the end of the run, or of a source's jobs
    TIMED_OUT = auto()  # silent or endless, which is slow to find out
    STOPPED_EARLY = auto()


@dataclass(frozen=True)
class Difference:
    """The first record on which trajectories differ. `index` counts from 0; `None` is a trajectory's end."""

    index: int
    before: tuple[Record, ...]
    records: Mapping[str, Record | None]

    @property
    def time(self) -> float:
        return min(record.time for record in self.records.values() if record is not None)


@dataclass(frozen=True)
class Explanation:
    """The instant at which two states part or, if they never do, the first that is ordered differently."""

    time: float
    tied: tuple[Record, ...]
    """The timed steps that either trajectory has in that instant."""
    orders: Mapping[str, tuple[Record, ...]]
    states: Mapping[str, Mapping[str, str]]
    """For each job or server that ends the instant differently, its condition in each trajectory."""


@dataclass(frozen=True)
class Pair:
    """Two trajectories and the best of `GRADES` that they reach."""

    first: str
    second: str
    grade: str
    difference: Difference | None = None
    explanation: Explanation | None = None
    moved: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    """The statistics that differ, with their two values."""


@dataclass(frozen=True)
class KernelRun:
    """One kernel's part in a comparison. `seconds` is CPU time, draws included and statistics not."""

    records: int
    seconds: float
    stats: Mapping[str, Any] | None = None
    failure: str | None = None
    cost: Mapping[str, int] | None = None
    violations: tuple[str, ...] | None = None
    """What the auditor found; `None` if it was not asked."""
    cause: Cause | None = None


@dataclass(frozen=True, repr=False)
class Findings:
    subject: str
    kernels: Mapping[str, KernelRun]
    pairs: tuple[Pair, ...]
    first_difference: Difference | None
    native: bool = False
    seed: int | None = None

    @property
    def grade(self) -> str:
        """The worst grade of any pair."""
        return max((pair.grade for pair in self.pairs), key=GRADES.index, default="different")

    @property
    def identical(self) -> bool:
        """Whether all gave the same records, with times equal bit for bit, and none failed."""
        return self.grade == "identical"

    @property
    def passed(self) -> bool:
        """Whether they are identical, and the auditor, if asked, found nothing."""
        return self.identical and not any(run.violations for run in self.kernels.values())

    @property
    def records(self) -> int:
        """How many records agree in all trajectories, from the first on."""
        if self.first_difference is not None:
            return self.first_difference.index
        return next(iter(self.kernels.values())).records

    @property
    def stats(self) -> Mapping[str, Any] | None:
        """The statistics of the first kernel that did not fail."""
        return next((run.stats for run in self.kernels.values() if not run.failure), None)
