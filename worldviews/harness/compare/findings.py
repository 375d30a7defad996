"""What a comparison found, as data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any

from worldviews.harness.audit.findings import Violation
from worldviews.harness.waivers import GRADES, NOTHING, Waivers
from worldviews.trace.records import Record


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
    """For each job or server whose state or records differ there, its condition in each trajectory."""
    records: Mapping[str, Record | None] = field(default_factory=dict)
    """If states part: what each trajectory does next with the first of those jobs or servers."""
    history: tuple[Record, ...] = ()
    """The latest records before that, of the same job or server and of its station."""
    origins: Mapping[str, str] = field(default_factory=dict)
    """Where in an outside kernel's code its one of `records` was written."""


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
    accept: str = GRADES[0]
    rounding: float | None = None
    """If the difference is only one of rounding, a tolerance that allows for it."""
    advice: tuple[str, ...] = ()
    unchecked: str | None = None
    """Why the waivers left nothing to judge, if so."""
    figures: int = 0
    """How many figures were compared. Of kernels with identical records, none need be."""
    partial: bool = False
    """Whether those figures were only the count and the mean time of each kind of record."""

    @property
    def accepted(self) -> bool:
        return GRADES.index(self.grade) <= GRADES.index(self.accept) and not self.unchecked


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
    raised: str | None = None
    """The name of the exception, if that is the cause."""
    broken: tuple[Violation, ...] = ()
    """The `violations` as objects."""
    unaudited: str | None = None
    """Why the auditor, though asked, could not follow it."""
    waivers: Waivers = NOTHING
    judged: int = 0
    """How many of its `records` are of the kinds that were judged."""
    unlogged: tuple[str, ...] = ()
    """The kinds of record that it must log too, if it is to be audited."""


def needing(kinds: Iterable[str]) -> str:
    """Why a kernel that does not log these `kinds` of record is not audited."""
    return f"the auditor needs its {', '.join(kinds)} records too"


@dataclass(frozen=True, repr=False)
class Findings:
    subject: str
    kernels: Mapping[str, KernelRun]
    pairs: tuple[Pair, ...]
    first_difference: Difference | None
    native: bool = False
    seed: int | None = None
    of_programs: bool = False

    @property
    def grade(self) -> str:
        """The worst grade of any pair."""
        return max((pair.grade for pair in self.pairs), key=GRADES.index, default="different")

    @property
    def identical(self) -> bool:
        """Whether all gave the same records, and none failed. Times are equal bit for bit unless `waived`."""
        return self.grade == "identical"

    @property
    def waived(self) -> Mapping[str, Waivers]:
        """The kernels for which anything was waived, and what."""
        return {name: run.waivers for name, run in self.kernels.items() if run.waivers}

    @property
    def unchecked(self) -> str | None:
        """Why the waivers left nothing to judge, if so. The verdict does not pass then."""
        return next((p.unchecked for p in self.pairs if p.unchecked and p.grade != "different"), None)

    @property
    def unaudited(self) -> Mapping[str, tuple[str, ...]]:
        """The kernels that the auditor, though asked, could not follow, and the kinds of record it lacked."""
        return {name: run.unlogged for name, run in self.kernels.items() if run.unlogged}

    @property
    def accepted(self) -> bool:
        """Whether every pair has a grade that passes, which by default is only `identical`."""
        return bool(self.pairs) and all(pair.accepted for pair in self.pairs)

    @property
    def passed(self) -> bool:
        """Whether the grades are `accepted`, and the auditor, if asked, found nothing."""
        return self.accepted and not any(run.violations for run in self.kernels.values())

    @property
    def records(self) -> int:
        """How many records agree in all trajectories, from the first on."""
        if self.first_difference is not None:
            return self.first_difference.index
        return next(iter(self.kernels.values())).judged

    @property
    def stats(self) -> Mapping[str, Any] | None:
        """The statistics of the first kernel that did not fail."""
        return next((run.stats for run in self.kernels.values() if run.stats and not run.failure), None)
