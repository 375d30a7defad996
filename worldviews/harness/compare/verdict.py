"""The outcome of a comparison: what was found, and its printed and JSON forms.

A `Verdict` has a `KernelRun` for each trajectory, and a graded `Pair` for each two of them. A pair that is
not identical has its first `Difference` and, if one could be found, an `Explanation`.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from enum import StrEnum, auto
from itertools import zip_longest
from typing import Any

from worldviews.harness.audit.violations import Violation
from worldviews.harness.waivers import NO_WAIVERS, Grade, Waivers
from worldviews.stats.display import describe, describe_values, record_cells, statistics_tables
from worldviews.stats.returned import describe_deadlock
from worldviews.support.tables import Block, Dim, Displayed, Grid, format_count, format_exact
from worldviews.trace.records import Record

GRADE_WORDS = {
    Grade.IDENTICAL: "identical records",
    Grade.SAME_STATES: "the same state at the end of every instant",
    Grade.SAME_STATISTICS: "the same statistics",
    Grade.DIFFERENT: "different",
}
_MOST_ROWS = 16


class Cause(StrEnum):
    """Why a kernel failed."""

    RAISED = auto()
    REFUSED = auto()  # it found the model at fault, and another kernel did not
    MALFORMED = auto()
    BACK_IN_TIME = auto()
    OVERRAN = auto()  # it went past the end of the run, or made too many jobs
    TIMED_OUT = auto()  # it fell silent or would not end, which is slow to find out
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

    @property
    def is_at_an_end(self) -> bool:
        """Whether one of the trajectories has ended here."""
        return any(record is None for record in self.records.values())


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
    """For each outside kernel, the line of its code that wrote its entry in `records`."""


@dataclass(frozen=True)
class Pair:
    """Two trajectories, by name, and the best grade that they reach."""

    first: str
    second: str
    grade: Grade
    difference: Difference | None = None
    explanation: Explanation | None = None
    moved: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    """The statistics that differ, with their two values."""
    accept: Grade = Grade.IDENTICAL
    """The worst grade that passes."""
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
        """Whether the grade passes, and something was left to judge."""
        return self.grade.rank <= self.accept.rank and not self.unchecked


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
    waivers: Waivers = NO_WAIVERS
    judged: int = 0
    """How many of its `records` are of the kinds that were judged."""
    unlogged: tuple[str, ...] = ()
    """The kinds of record that it must log too, if it is to be audited."""


def why_unaudited(kinds: Iterable[str]) -> str:
    """Why a kernel that does not log these `kinds` of record is not audited."""
    return f"the auditor needs its {', '.join(kinds)} records too"


@dataclass(frozen=True, repr=False)
class Verdict(Displayed):
    """The outcome of `compare` or `diff`. It is true if it `passed`."""

    subject: str
    kernels: Mapping[str, KernelRun]
    pairs: tuple[Pair, ...]
    first_difference: Difference | None
    native: bool = False
    seed: int | None = None
    of_programs: bool = False

    @property
    def grade(self) -> Grade:
        """The worst grade of any pair."""
        return Grade.worst(pair.grade for pair in self.pairs)

    @property
    def identical(self) -> bool:
        """Whether all gave the same records, and none failed. Times are equal bit for bit unless `waived`."""
        return self.grade == Grade.IDENTICAL

    @property
    def waived(self) -> Mapping[str, Waivers]:
        """The kernels for which anything was waived, and what."""
        return {name: run.waivers for name, run in self.kernels.items() if run.waivers}

    @property
    def unchecked(self) -> str | None:
        """Why the waivers left nothing to judge, if so. The verdict does not pass then."""
        for pair in self.pairs:
            if pair.unchecked and pair.grade != Grade.DIFFERENT:
                return pair.unchecked
        return None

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

    def to_dict(self) -> dict[str, Any]:
        """What `compare --json` prints."""
        kernels = {name: _plain(run) for name, run in self.kernels.items()}
        for run in kernels.values():
            del run["stats"], run["waivers"], run["broken"]  # each is given in another form
        return {
            "model": self.subject,
            "seed": self.seed,
            "native": self.native,
            "identical": self.identical,
            "passed": self.passed,
            "grade": str(self.grade),
            "waived": {name: waivers.to_dict() for name, waivers in self.waived.items()},
            "unchecked": self.unchecked,
            "records": self.records,
            "kernels": kernels,
            "first_difference": _plain(self.first_difference),
            "pairs": _plain(self.pairs),
            "stats": _plain(self.stats),
        }

    def tables(self) -> list[Block]:
        blocks = finding_tables(self)
        if self.accepted and self.stats:
            blocks += statistics_tables(self.stats)
        return blocks

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<Verdict on {self.subject!r}: {self.grade}, {self.records:,} records agree>"


def _plain(value: Any) -> Any:
    """`value` in the types that JSON has."""
    if isinstance(value, Grade):
        return str(value)
    if isinstance(value, Record):
        return _plain(value._asdict())
    if is_dataclass(value):
        return _plain(vars(value))
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)  # JSON has no NaN or infinity, which a faulty kernel may write as a time
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value


def finding_tables(verdict: Verdict) -> list[Block]:
    """The printed verdict, but for the statistics: the kernels, and any difference with its explanation."""
    pair = worst_pair(verdict)
    parting = None  # the explanation, if it shows the records at which the states part
    if pair.explanation and pair.explanation.records:
        parting = pair.explanation
    # Violations mostly follow from a parting of states, so they are printed after it.
    audit_comes_last = parting is not None and not pair.accepted

    blocks = _opening_lines(verdict)
    if not audit_comes_last:
        blocks += _audit_lines(verdict)
    blocks += _work_tables(verdict)
    if verdict.identical:
        return blocks
    if len(verdict.pairs) > 1:
        grades = [[one.first, one.second, _in_common(one)] for one in verdict.pairs]
        blocks.append(Grid("Pairs", ["", "", "grade"], grades, labels=3))
    if pair.accepted:
        return blocks + _moved_tables(pair)

    # With waivers, the first difference among all trajectories may be one that is allowed.
    difference = pair.difference if verdict.waived else verdict.first_difference
    if parting:
        blocks += _parting_tables(parting, pair.difference)
    elif difference:
        blocks.append(difference_table(difference))
    blocks += pair.advice
    blocks += explanation_tables(pair)
    if audit_comes_last:
        blocks += _audit_lines(verdict)
    return blocks


def _opening_lines(verdict: Verdict) -> list[Block]:
    """The headline, and what qualifies it: waivers, failures, deadlocks and gaps in the audit."""
    lines: list[Block] = [headline(verdict), *waiver_lines(verdict.waived, len(verdict.kernels))]
    for name, run in verdict.kernels.items():
        if run.failure:
            lines.append(f"FAILED: {name} {run.failure}")
        if verdict.of_programs and run.stats and "deadlock" in run.stats:
            lines.append(f"{name}: {describe_deadlock(run.stats['deadlock'])}")
    lines += unaudited_lines(verdict.unaudited)
    if verdict.of_programs:
        lines += _figures_lines(verdict)
    return lines


def waiver_lines(waived: Mapping[str, Waivers], kernels: int) -> list[Block]:
    """What was `waived`, and for whom unless it was for all the `kernels`."""
    holders: dict[Waivers, list[str]] = {}
    for name, waivers in waived.items():
        holders.setdefault(waivers, []).append(name)
    lines: list[Block] = []
    for waivers, names in holders.items():
        for_whom = "" if len(names) == kernels else f" for {', '.join(names)}"
        lines.append(f"Waived{for_whom}: {waivers}.")
    return lines


def unaudited_lines(unlogged: Mapping[str, Iterable[str]]) -> list[str]:
    """For each kernel that could not be audited, what it must log so that it can."""
    return [
        f"Not audited: {name}, since {why_unaudited(kinds)}. Log them, and name them among its events."
        for name, kinds in unlogged.items()
    ]


def unaudited_clause(names: Iterable[str]) -> str:
    """What a headline adds for kernels that could not be audited."""
    listed = " and ".join(names)
    return f", but the audit could not run on {listed}" if listed else ""


def _figures_lines(verdict: Verdict) -> list[Block]:
    """How many of the figures that programs return were compared."""
    if any(run.failure for run in verdict.kernels.values()):
        return []
    fewest = min(pair.figures for pair in verdict.pairs)
    most = max(pair.figures for pair in verdict.pairs)
    if most == 0:
        return ["Compared no figures, since no two programs return a statistic under one name."]
    if fewest == most:
        return [f"Compared {format_count(most, 'figure')} that they return."]
    return [f"Compared {fewest:,} to {most:,} figures that they return, depending on the pair."]


def _in_common(pair: Pair) -> str:
    """What the grade of a pair says that they have in common."""
    if pair.grade == Grade.SAME_STATISTICS and pair.partial:
        return "the same count and mean time of each kind of record"
    return GRADE_WORDS[pair.grade]


def _audit_lines(verdict: Verdict) -> list[Block]:
    if all(run.violations == () for run in verdict.kernels.values()):
        return ["Audit: every trajectory obeys the model."]
    lines: list[Block] = []
    for name, run in verdict.kernels.items():
        lines += [f"AUDIT: {name}: {violation}" for violation in run.violations or ()]
    return lines


def _work_tables(verdict: Verdict) -> list[Block]:
    blocks: list[Block] = []
    if verdict.seed is not None:  # stored traces have no seed, and no run to time
        rows = [[name, run.records, f"{run.seconds:.3f}"] for name, run in verdict.kernels.items()]
        blocks.append(Grid("", [_noun(verdict), "records", "CPU seconds"], rows))
    costs = {name: run.cost for name, run in verdict.kernels.items() if run.cost is not None}
    return blocks + work_table("Work", costs)


def work_table(title: str, costs: Mapping[str, Mapping[str, Any]]) -> list[Block]:
    """A column for each kernel that has counts, and a row for each count that any of them has."""
    keys = dict.fromkeys(key for cost in costs.values() for key in cost)
    counts = [[key.replace("_", " "), *(cost.get(key) for cost in costs.values())] for key in keys]
    return [Grid(title, ["", *costs], counts)] if costs else []


def _noun(verdict: Verdict) -> str:
    return "program" if verdict.of_programs else "kernel"


def headline(verdict: Verdict) -> str:
    """The verdict in one sentence."""
    if verdict.seed is None:
        compared = "traces"
        subject = verdict.subject
    else:
        compared = f"native {_noun(verdict)}s" if verdict.native else f"{_noun(verdict)}s"
        subject = f"{verdict.subject}, seed {verdict.seed}"
    if verdict.unchecked:
        return f"NOT CHECKED: {verdict.unchecked} ({subject})."
    who = f"{len(verdict.kernels)} {compared}"
    finding = _agreement(verdict, who) if verdict.accepted else _disagreement(verdict, who)
    return f"{finding} ({subject})."


def _agreement(verdict: Verdict, who: str) -> str:
    """The headline's finding if all grades pass. `who` is such as "4 kernels"."""
    audit = unaudited_clause(verdict.unaudited) if verdict.passed else ", but the audit fails"
    if verdict.identical:
        partial = any(waivers.events is not None for waivers in verdict.waived.values())
        records = "judged records" if partial else "records"
        return f"IDENTICAL: {who} agree on all {verdict.records:,} {records}{audit}"
    passes = ", which passes" if verdict.passed else ""
    return f"{verdict.grade.label.upper()}: {who} keep {_in_common(worst_pair(verdict))}{passes}{audit}"


def _disagreement(verdict: Verdict, who: str) -> str:
    """The headline's finding if a grade does not pass: where states part, or else where records do."""
    pair = worst_pair(verdict)
    title = verdict.grade.label.upper()
    kept = "" if verdict.grade == Grade.DIFFERENT else f", but keep {_in_common(pair)}"
    failed = [name for name in (pair.first, pair.second) if verdict.kernels[name].failure]
    explanation = pair.explanation
    if explanation and explanation.states:
        time = format_exact(explanation.time)
        # A kernel that failed with no record to show here has only stopped, and has not taken another course.
        broke_off = any(explanation.records.get(name) is None for name in failed)
        if broke_off:
            return f"DIFFERENT: {who} keep the same states up to time {time}, but some failed"
        over = f", over {next(iter(explanation.states))}" if len(explanation.states) == 1 else ""
        return f"{title}: {pair.first} and {pair.second} part at time {time}{over}{kept}"
    agreed = f"{who} agree on {verdict.records:,} records"
    if verdict.first_difference is None or (failed and not explanation):
        # No differing record is to blame.
        if pair.moved and not failed:
            return f"DIFFERENT: {agreed}, but return different statistics"
        return f"DIFFERENT: {agreed}, but some failed"
    return f"{title}: {agreed} and then differ{kept}"


def worst_pair(verdict: Verdict) -> Pair:
    """The pair most worth explaining: of those that fail with the worst grade, the first to part."""

    def badness(pair: Pair) -> tuple[bool, int, float]:
        parts_at = pair.explanation.time if pair.explanation else math.inf
        return not pair.accepted, pair.grade.rank, -parts_at

    return max(verdict.pairs, key=badness)


def difference_table(difference: Difference) -> Grid:
    """The records before the difference, then one from each trajectory with the shared fields dimmed."""
    rows = _marked_rows("all", difference.before, difference.records)
    number = difference.index + 1  # records are shown as counted from 1
    earlier = [Dim(f"{n:,}") for n in range(number - len(difference.before), number)]
    differing = [f"{number:,}"] * len(difference.records)
    numbers = [*earlier, *differing, ""]  # the last row is that of the carets
    for row, cell in zip(rows, numbers, strict=True):
        row.insert(1, cell)
    header = ["", "record", *Record._fields]
    if len(rows[0]) > len(header):
        header.append("values")
    return Grid("First difference", header, rows, labels=9)


def _parting_tables(parting: Explanation, difference: Difference | None) -> list[Block]:
    rows = _marked_rows("before", parting.history, parting.records)
    blocks: list[Block] = [Grid("First difference in state", ["", *Record._fields], rows, labels=7)]
    blocks += [f"{name} wrote that record at {origin}." for name, origin in parting.origins.items()]
    if difference and difference.time < parting.time:
        where = f"record {difference.index + 1:,}, at time {format_exact(difference.time)}"
        blocks.append(f"The records differ earlier, from {where}, but not the states.")
    return blocks


def _marked_rows(
    label: str, before: Sequence[Record], records: Mapping[str, Record | None]
) -> list[list[str]]:
    """Rows of the records `before`, then of `records`, and last of carets under the fields that differ."""
    has_values = any(record and record.values for record in (*before, *records.values()))

    def cells_of(record: Record | None) -> list[str]:
        if record is None:
            cells = ["(ended)", "", "", "", "", ""]
            values = ""
        else:
            cells = record_cells(record)
            values = describe_values(record)
        return [*cells, values] if has_values else cells

    rows: list[list[str]] = []
    for record in before:
        rows.append([Dim(cell) for cell in (label, *cells_of(record))])
    lines = {name: cells_of(record) for name, record in records.items()}
    shared = [len(set(column)) == 1 for column in zip(*lines.values(), strict=True)]
    for name, line in lines.items():
        marked = [Dim(cell) if same else cell for cell, same in zip(line, shared, strict=True)]
        rows.append([name, *marked])
    carets = ["" if same else "^^^" for same in shared]
    rows.append(["", *carets])
    return rows


def explanation_tables(pair: Pair) -> list[Block]:
    """The instant that explains a pair: its tied steps, each order, and what followed from them."""
    explanation = pair.explanation
    names = [pair.first, pair.second]
    if explanation is None:
        return _moved_tables(pair)
    parted = explanation.states or pair.grade == Grade.DIFFERENT
    what = "part" if parted else "take different orders to the same state"
    blocks: list[Block] = [f"{pair.first} and {pair.second} {what} at time {format_exact(explanation.time)}."]
    if len(explanation.tied) > 1:
        blocks.append("Steps tied there: " + "; ".join(map(describe, explanation.tied[:_MOST_ROWS])) + ".")
    columns = [map(describe, explanation.orders[name]) for name in names]
    orders = zip_longest(*columns, fillvalue="")
    blocks += _truncated(Grid("The order that each took", names, list(orders), labels=2))
    if explanation.states:
        states = [[entity, *conditions.values()] for entity, conditions in explanation.states.items()]
        blocks += _truncated(Grid("The states that followed", ["", *names], states, labels=3))
    return blocks + _moved_tables(pair)


def _moved_tables(pair: Pair) -> list[Block]:
    moves = []
    for path, (first, second) in pair.moved.items():
        change = None if first is None or second is None else second - first
        moves.append([path, first, second, change])
    grid = Grid("Statistics that moved", ["", pair.first, pair.second, "change"], moves)
    return _truncated(grid, 3 * _MOST_ROWS) if moves else []


def _truncated(grid: Grid, most: int = _MOST_ROWS) -> list[Block]:
    """The first rows of `grid`, and a line that says how many were left out."""
    if len(grid.rows) <= most:
        return [grid]
    return [replace(grid, rows=grid.rows[:most]), f"({len(grid.rows) - most} more in --json)"]
