"""The outcome of a comparison, with its printed and JSON forms."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from enum import StrEnum, auto
from itertools import zip_longest
from math import inf
from typing import Any

from worldviews.harness.audit.violations import Violation
from worldviews.harness.waivers import GRADES, NOTHING, Waivers
from worldviews.stats.display import describe, describe_values, record_cells, statistics_tables
from worldviews.stats.returned import describe_deadlock
from worldviews.support.tables import Block, Dim, Displayed, Grid, counted, exact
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


class Verdict(Findings, Displayed):
    """The outcome of `compare` or `diff`. It is true if it `passed`."""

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
            "grade": self.grade,
            "waived": {name: waivers.to_dict() for name, waivers in self.waived.items()},
            "unchecked": self.unchecked,
            "records": self.records,
            "kernels": kernels,
            "first_difference": _plain(self.first_difference),
            "pairs": _plain(self.pairs),
            "stats": _plain(self.stats),
        }

    def tables(self) -> list[Block]:
        return finding_tables(self) + (statistics_tables(self.stats) if self.accepted and self.stats else [])

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<Verdict on {self.subject!r}: {self.grade}, {self.records:,} records agree>"


def _plain(value: Any) -> Any:
    if isinstance(value, Record):
        return _plain(value._asdict())
    if is_dataclass(value):
        return _plain(vars(value))
    if isinstance(value, float) and not abs(value) < float("inf"):
        return str(value)  # JSON has no NaN or infinity, which a faulty kernel may write as a time
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


GRADE_WORDS = {
    "identical": "identical records",
    "same_states": "the same state at the end of every instant",
    "same_statistics": "the same statistics",
    "different": "different",
}
_MOST_ROWS = 16


def finding_tables(verdict: Findings) -> list[Block]:
    """The verdict, the kernels, and any difference with its explanation."""
    blocks: list[Block] = [headline(verdict), *waiver_lines(verdict.waived, len(verdict.kernels))]
    for name, run in verdict.kernels.items():
        if run.failure:
            blocks.append(f"FAILED: {name} {run.failure}")
        if verdict.of_programs and run.stats and "deadlock" in run.stats:
            blocks.append(f"{name}: {describe_deadlock(run.stats['deadlock'])}")
    blocks += unaudited_lines(verdict.unaudited)
    if verdict.of_programs:
        blocks += _figures_lines(verdict)
    # Where states part, that is the news, and violations mostly follow from it.
    pair = worst_pair(verdict)
    parting = pair.explanation if pair.explanation and pair.explanation.records else None
    audit = _audit_lines(verdict)
    if not parting or pair.accepted:
        blocks, audit = blocks + audit, []
    blocks += _work_tables(verdict)
    if verdict.identical:
        return blocks
    if len(verdict.pairs) > 1:
        grades = [[pair.first, pair.second, _kept(pair)] for pair in verdict.pairs]
        blocks.append(Grid("Pairs", ["", "", "grade"], grades, labels=3))
    if pair.accepted:
        return blocks + _moved_tables(pair)
    if parting:
        blocks += _parting_tables(parting, pair.difference)
    elif difference := pair.difference if verdict.waived else verdict.first_difference:
        blocks.append(difference_table(difference))
    return [*blocks, *pair.advice, *explanation_tables(pair), *audit]


def waiver_lines(waived: Mapping[str, Waivers], kernels: int) -> list[Block]:
    """What was `waived`, and for whom unless it was for all the `kernels`."""
    holders: dict[Waivers, list[str]] = {}
    for name, waivers in waived.items():
        holders.setdefault(waivers, []).append(name)
    return [
        f"Waived{'' if len(names) == kernels else ' for ' + ', '.join(names)}: {waivers}."
        for waivers, names in holders.items()
    ]


def unaudited_lines(unlogged: Mapping[str, Iterable[str]]) -> list[str]:
    """For each kernel that could not be audited, what it must log so that it can."""
    return [
        f"Not audited: {name}, since {needing(kinds)}. Log them, and name them among its events."
        for name, kinds in unlogged.items()
    ]


def unaudited_clause(names: Iterable[str]) -> str:
    """What a headline adds for kernels that could not be audited."""
    listed = " and ".join(names)
    return f", but the audit could not run on {listed}" if listed else ""


def _figures_lines(verdict: Findings) -> list[Block]:
    if any(run.failure for run in verdict.kernels.values()):
        return []
    fewest, most = min(pair.figures for pair in verdict.pairs), max(pair.figures for pair in verdict.pairs)
    if most == 0:
        return ["Compared no figures, since no two programs return a statistic under one name."]
    if fewest == most:
        return [f"Compared {counted(most, 'figure')} that they return."]
    return [f"Compared {fewest:,} to {most:,} figures that they return, depending on the pair."]


def _kept(pair: Pair) -> str:
    """What the grade of a pair says that they have in common."""
    if pair.grade == "same_statistics" and pair.partial:
        return "the same count and mean time of each kind of record"
    return GRADE_WORDS[pair.grade]


def _audit_lines(verdict: Findings) -> list[Block]:
    if all(run.violations == () for run in verdict.kernels.values()):
        return ["Audit: every trajectory obeys the model."]
    return [
        f"AUDIT: {name}: {found}" for name, run in verdict.kernels.items() for found in run.violations or ()
    ]


def _work_tables(verdict: Findings) -> list[Block]:
    blocks: list[Block] = []
    if verdict.seed is not None:
        rows = [[name, run.records, f"{run.seconds:.3f}"] for name, run in verdict.kernels.items()]
        blocks.append(Grid("", [_runner(verdict), "records", "CPU seconds"], rows))
    costs = {name: run.cost for name, run in verdict.kernels.items() if run.cost is not None}
    return blocks + work_table("Work", costs)


def work_table(title: str, costs: Mapping[str, Mapping[str, Any]]) -> list[Block]:
    """A column for each kernel that has counts, and a row for each count that any of them has."""
    keys = dict.fromkeys(key for cost in costs.values() for key in cost)
    counts = [[key.replace("_", " "), *(cost.get(key) for cost in costs.values())] for key in keys]
    return [Grid(title, ["", *costs], counts)] if costs else []


def _runner(verdict: Findings) -> str:
    return "program" if verdict.of_programs else "kernel"


def headline(verdict: Findings) -> str:
    if verdict.seed is None:
        what, subject = "traces", verdict.subject
    else:
        what = f"native {_runner(verdict)}s" if verdict.native else f"{_runner(verdict)}s"
        subject = f"{verdict.subject}, seed {verdict.seed}"
    if verdict.unchecked:
        return f"NOT CHECKED: {verdict.unchecked} ({subject})."
    who = f"{len(verdict.kernels)} {what}"
    finding = _agreement(verdict, who) if verdict.accepted else _disagreement(verdict, who)
    return f"{finding} ({subject})."


def _title(verdict: Findings) -> str:
    return verdict.grade.replace("_", " ").upper()


def _agreement(verdict: Findings, who: str) -> str:
    audit = unaudited_clause(verdict.unaudited) if verdict.passed else ", but the audit fails"
    if verdict.identical:
        partial = any(waivers.events is not None for waivers in verdict.waived.values())
        records = "judged records" if partial else "records"
        return f"IDENTICAL: {who} agree on all {verdict.records:,} {records}{audit}"
    passes = ", which passes" if verdict.passed else ""
    return f"{_title(verdict)}: {who} keep {_kept(worst_pair(verdict))}{passes}{audit}"


def _disagreement(verdict: Findings, who: str) -> str:
    pair, title = worst_pair(verdict), _title(verdict)
    kept = "" if verdict.grade == "different" else f", but keep {_kept(pair)}"
    failed = [name for name in (pair.first, pair.second) if verdict.kernels[name].failure]
    explanation = pair.explanation
    if explanation and explanation.states:
        time = exact(explanation.time)
        if not all(explanation.records.get(name) for name in failed):
            return f"DIFFERENT: {who} keep the same states up to time {time}, but some failed"
        over = f", over {next(iter(explanation.states))}" if len(explanation.states) == 1 else ""
        return f"{title}: {pair.first} and {pair.second} part at time {time}{over}{kept}"
    if verdict.first_difference is None or (failed and not explanation):
        but = "return different statistics" if pair.moved and not failed else "some failed"
        return f"DIFFERENT: {who} agree on {verdict.records:,} records, but {but}"
    return f"{title}: {who} agree on {verdict.records:,} records and then differ{kept}"


def worst_pair(verdict: Findings) -> Pair:
    """The pair most worth explaining: of those that fail with the worst grade, the first to part."""

    def badness(pair: Pair) -> tuple[bool, int, float]:
        return (
            not pair.accepted,
            GRADES.index(pair.grade),
            -pair.explanation.time if pair.explanation else -inf,
        )

    return max(verdict.pairs, key=badness)


def difference_table(difference: Difference) -> Grid:
    """The records before the difference, then one from each trajectory with the shared fields dimmed."""
    rows = _marked("all", difference.before, difference.records)
    first = difference.index - len(difference.before) + 1
    for number, row in enumerate(rows[:-1], first):
        row.insert(1, Dim(f"{number:,}") if number <= difference.index else f"{difference.index + 1:,}")
    rows[-1].insert(1, "")
    return Grid("First difference", ["", "record", *Record._fields, "values"][: len(rows[0])], rows, labels=9)


def _parting_tables(parting: Explanation, difference: Difference | None) -> list[Block]:
    rows = _marked("before", parting.history, parting.records)
    blocks: list[Block] = [Grid("First difference in state", ["", *Record._fields], rows, labels=7)]
    blocks += [f"{name} wrote that record at {origin}." for name, origin in parting.origins.items()]
    if difference and difference.time < parting.time:
        where = f"record {difference.index + 1:,}, at time {exact(difference.time)}"
        blocks.append(f"The records differ earlier, from {where}, but not the states.")
    return blocks


def _marked(label: str, before: Sequence[Record], records: Mapping[str, Record | None]) -> list[list[str]]:
    """Rows of the records `before`, then of `records`, and last of carets under the fields that differ."""
    valued = any(record and record.values for record in (*before, *records.values()))

    def cells_of(record: Record | None) -> list[str]:
        if record is None:
            return ["(ended)", *[""] * (5 + valued)]
        return record_cells(record) + [describe_values(record)] * valued

    rows: list[list[str]] = [[Dim(cell) for cell in (label, *cells_of(record))] for record in before]
    cells = {name: cells_of(record) for name, record in records.items()}
    shared = [len(set(column)) == 1 for column in zip(*cells.values(), strict=True)]
    for name, line in cells.items():
        rows.append([name, *(Dim(cell) if same else cell for cell, same in zip(line, shared, strict=True))])
    return [*rows, ["", *("" if same else "^^^" for same in shared)]]


def explanation_tables(pair: Pair) -> list[Block]:
    explanation, names = pair.explanation, [pair.first, pair.second]
    if explanation is None:
        return _moved_tables(pair)
    parted = explanation.states or pair.grade == "different"
    what = "part" if parted else "take different orders to the same state"
    blocks: list[Block] = [f"{pair.first} and {pair.second} {what} at time {exact(explanation.time)}."]
    if len(explanation.tied) > 1:
        blocks.append("Steps tied there: " + "; ".join(map(describe, explanation.tied[:_MOST_ROWS])) + ".")
    orders = zip_longest(*(map(describe, explanation.orders[name]) for name in names), fillvalue="")
    blocks += _cut(Grid("The order that each took", names, list(orders), labels=2))
    if explanation.states:
        states = [[entity, *conditions.values()] for entity, conditions in explanation.states.items()]
        blocks += _cut(Grid("The states that followed", ["", *names], states, labels=3))
    return blocks + _moved_tables(pair)


def _moved_tables(pair: Pair) -> list[Block]:
    moves = [[path, a, b, None if a is None or b is None else b - a] for path, (a, b) in pair.moved.items()]
    grid = Grid("Statistics that moved", ["", pair.first, pair.second, "change"], moves)
    return _cut(grid, 3 * _MOST_ROWS) if moves else []


def _cut(grid: Grid, most: int = _MOST_ROWS) -> list[Block]:
    if len(grid.rows) <= most:
        return [grid]
    return [replace(grid, rows=grid.rows[:most]), f"({len(grid.rows) - most} more in --json)"]
