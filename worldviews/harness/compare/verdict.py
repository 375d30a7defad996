"""The result of a comparison, with its printed form and its JSON form.

`compare` and `diff` return a `Verdict`. It has a `KernelRun` for each trajectory, and a `Pair` for each two
of them, whose *grade* says how closely they agree. `GRADE_WORDS` lists the grades from best to worst. The
first half of this module defines those classes, whose field names are also the keys in the JSON. The second
half, from `finding_tables` on, prints a verdict as *blocks*: lines of text, and tables (`Grid`).

Two trajectories can differ in two ways. Their *records* may differ, which a `Difference` describes. That may
be only another order of simultaneous steps. It is more serious if they *part*, which means that some job or
server is in different states after an instant. An `Explanation` describes that instant.

*Waivers* are the differences that the user has allowed. They may limit the kinds of record that are *judged*.
The *audit* is a separate, optional check of each trajectory against the rules.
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
_MOST_ROWS = 16  # a printed table is cut off after this many rows, and the JSON has the rest
_MOST_MOVED_ROWS = 3 * _MOST_ROWS  # the same for the table of statistics that differ


class Cause(StrEnum):
    """Why a kernel failed."""

    RAISED = auto()  # it raised an exception or, if it is an external program, failed
    REFUSED = auto()  # it found the model at fault, and another kernel did not
    MALFORMED = auto()  # it wrote a record with no valid event, station, source or job
    BACK_IN_TIME = auto()
    OVERRAN = auto()  # it went past the end of the run, or made too many jobs
    TIMED_OUT = auto()  # it stopped making progress, or wrote far more records than the built-in kernels
    STOPPED_EARLY = auto()


@dataclass(frozen=True)
class Difference:
    """The first record on which some trajectories differ."""

    index: int
    """Its position, counted from 0. This is also the number of records that agree."""
    before: tuple[Record, ...]
    """The last few of the records that agree."""
    records: Mapping[str, Record | None]
    """By name, the record that each trajectory has there, or `None` if the trajectory has ended."""

    @property
    def time(self) -> float:
        return min(record.time for record in self.records.values() if record is not None)

    @property
    def is_at_an_end(self) -> bool:
        """Whether one of the trajectories has ended here."""
        return any(record is None for record in self.records.values())


@dataclass(frozen=True)
class Explanation:
    """The instant at which two trajectories part or, if they never do, the first that they order differently.

    In the second case, `states` and the fields after it are empty.
    """

    time: float
    tied: tuple[Record, ...]
    """One record for each timer, such as the end of a service, that fires then in either trajectory."""
    orders: Mapping[str, tuple[Record, ...]]
    """By name, the records that each trajectory has in that instant."""
    states: Mapping[str, Mapping[str, str]]
    """What differs afterwards, in words, such as {"job parts 3": {"event": "waiting at saw", ...}}."""
    records: Mapping[str, Record | None] = field(default_factory=dict)
    """By name, each trajectory's record at the point where they part, or `None` if it has no more."""
    history: tuple[Record, ...] = ()
    """The last few records before that point, of the same job or server and of its station."""
    origins: Mapping[str, str] = field(default_factory=dict)
    """By name, the line of code that wrote the entry in `records`. Built-in kernels have no entry here."""


@dataclass(frozen=True)
class Pair:
    """Two trajectories, by name, and the best grade that they reach."""

    first: str
    second: str
    grade: Grade
    difference: Difference | None = None
    explanation: Explanation | None = None
    moved: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    """By path, such as "system.mean_time", the two values of each statistic that differs. `None` means
    that a trajectory has no value."""
    accept: Grade = Grade.IDENTICAL
    """The worst grade that passes."""
    rounding: float | None = None
    """If the difference is only in the rounding of times, a tolerance that would allow for it."""
    advice: tuple[str, ...] = ()
    """Sentences that name options which might let the pair pass."""
    unchecked: str | None = None
    """If the waivers are so wide that they left nothing to judge, the reason in words."""
    figures: int = 0
    """How many numbers from the statistics were compared. It is 0 for kernels with identical records."""
    partial: bool = False
    """Whether those numbers were only the count and the mean time of each kind of record."""

    @property
    def accepted(self) -> bool:
        """Whether the grade passes, and something was left to judge."""
        return self.grade.rank <= self.accept.rank and not self.unchecked  # a lower rank is a better grade


@dataclass(frozen=True)
class KernelRun:
    """What one kernel, program or stored trace contributed to a comparison."""

    records: int
    """How many records it wrote."""
    seconds: float
    """Its CPU time, which includes drawing random numbers but not computing statistics."""
    stats: Mapping[str, Any] | None = None
    failure: str | None = None
    """What went wrong, if anything, in words that follow the kernel's name."""
    cost: Mapping[str, int] | None = None
    """The counts of its work by name, if they were asked for."""
    violations: tuple[str, ...] | None = None
    """The breaches of the rules that the auditor found, in words. It is `None` if there was no audit."""
    cause: Cause | None = None
    """The kind of `failure`."""
    raised: str | None = None
    """The name of the exception, if it raised one."""
    broken: tuple[Violation, ...] = ()
    """The same breaches as in `violations`, as objects."""
    unaudited: str | None = None
    """If an audit was asked for but could not run, the reason in words."""
    waivers: Waivers = NO_WAIVERS
    judged: int = 0
    """How many of its records are of the kinds that were judged."""
    unlogged: tuple[str, ...] = ()
    """If the audit could not run, the kinds of record that the auditor needed and did not get."""


def why_unaudited(kinds: Iterable[str]) -> str:
    """Return the reason for not auditing a kernel that does not log these `kinds` of record."""
    return f"the auditor needs its {', '.join(kinds)} records too"


@dataclass(frozen=True, repr=False)
class Verdict(Displayed):
    """The outcome of `compare` or `diff`. It is true if it `passed`."""

    subject: str
    """The name of the model or, from `diff`, the names of the traces."""
    kernels: Mapping[str, KernelRun]
    pairs: tuple[Pair, ...]
    first_difference: Difference | None
    """The first record that is not the same in all trajectories, or `None` if there is none."""
    native: bool = False
    """Whether each kernel ordered simultaneous steps in its own way."""
    seed: int | None = None
    """The seed of the run. It is `None` from `diff`, which compares stored traces and runs nothing."""
    of_programs: bool = False
    """Whether `kernels` are in fact programs, which are models written in Python."""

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
        """If the waivers left nothing to judge, the reason in words. The verdict then does not pass."""
        for pair in self.pairs:
            if pair.unchecked and pair.grade != Grade.DIFFERENT:
                return pair.unchecked
        return None

    @property
    def unaudited(self) -> Mapping[str, tuple[str, ...]]:
        """For each kernel on which the audit could not run, the kinds of record that the auditor lacked."""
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
        """Return what `compare --json` prints."""
        kernels = {name: _to_json_types(run) for name, run in self.kernels.items()}
        for run in kernels.values():
            # The JSON has these already: as "stats" and "waived" below, and as the run's "violations".
            del run["stats"], run["waivers"], run["broken"]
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
            "first_difference": _to_json_types(self.first_difference),
            "pairs": _to_json_types(self.pairs),
            "stats": _to_json_types(self.stats),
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


def _to_json_types(value: Any) -> Any:
    """Convert `value`, and everything in it, to the types that JSON has."""
    if isinstance(value, Grade):
        return str(value)
    if isinstance(value, Record):
        return _to_json_types(value._asdict())
    if is_dataclass(value):
        return _to_json_types(vars(value))
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)  # JSON has no NaN or infinity, which a faulty kernel may write as a time
    if isinstance(value, Mapping):
        return {key: _to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json_types(item) for item in value]
    return value


# Printing a verdict


def finding_tables(verdict: Verdict) -> list[Block]:
    """Return the printed verdict without the run's statistics: the headline, the audit and any difference."""
    pair = worst_pair(verdict)
    opening = _opening_lines(verdict)
    audit = _audit_lines(verdict)
    work = _work_tables(verdict)
    differences = [] if verdict.identical else _difference_tables(verdict, pair)
    # When states part, most of the auditor's violations are consequences of that, so they come after it.
    audit_comes_last = not pair.accepted and _parting(pair) is not None
    if audit_comes_last:
        return [*opening, *work, *differences, *audit]
    return [*opening, *audit, *work, *differences]


def worst_pair(verdict: Verdict) -> Pair:
    """Return the pair most worth explaining.

    A pair that fails comes before one that passes, then the worse grade wins, and then the earlier instant.
    """

    def badness(pair: Pair) -> tuple[bool, int, float]:
        parts_at = pair.explanation.time if pair.explanation else math.inf
        return not pair.accepted, pair.grade.rank, -parts_at

    return max(verdict.pairs, key=badness)


def _parting(pair: Pair) -> Explanation | None:
    """Return the pair's explanation if that has the records at which the states part, or else `None`."""
    return pair.explanation if pair.explanation and pair.explanation.records else None


def headline(verdict: Verdict) -> str:
    """Return the verdict in one sentence."""
    if verdict.seed is None:  # it comes from `diff`
        compared = "traces"
        subject = verdict.subject
    else:
        noun = _kernel_or_program(verdict)
        compared = f"native {noun}s" if verdict.native else f"{noun}s"
        subject = f"{verdict.subject}, seed {verdict.seed}"
    if verdict.unchecked:
        return f"NOT CHECKED: {verdict.unchecked} ({subject})."
    who = f"{len(verdict.kernels)} {compared}"  # such as "4 kernels"
    finding = _describe_agreement(verdict, who) if verdict.accepted else _describe_disagreement(verdict, who)
    return f"{finding} ({subject})."


def _kernel_or_program(verdict: Verdict) -> str:
    return "program" if verdict.of_programs else "kernel"


def _describe_agreement(verdict: Verdict, who: str) -> str:
    """Return the main part of the headline when every grade passes. The audit may still have failed."""
    audit = unaudited_clause(verdict.unaudited) if verdict.passed else ", but the audit fails"
    if verdict.identical:
        only_some_kinds = any(waivers.events is not None for waivers in verdict.waived.values())
        records = "judged records" if only_some_kinds else "records"
        return f"IDENTICAL: {who} agree on all {verdict.records:,} {records}{audit}"
    passes = ", which passes" if verdict.passed else ""
    return f"{verdict.grade.label.upper()}: {who} keep {_describe_grade(worst_pair(verdict))}{passes}{audit}"


def _describe_disagreement(verdict: Verdict, who: str) -> str:
    """Return the main part of the headline when a grade does not pass."""
    pair = worst_pair(verdict)
    title = verdict.grade.label.upper()
    but_keep = "" if verdict.grade == Grade.DIFFERENT else f", but keep {_describe_grade(pair)}"
    failed = [name for name in (pair.first, pair.second) if verdict.kernels[name].failure]
    explanation = pair.explanation

    if explanation and explanation.states:  # the pair has parted
        time = format_exact(explanation.time)
        # If a kernel that failed has no record at that point, the states differ only because it stopped.
        if any(explanation.records.get(name) is None for name in failed):
            return f"DIFFERENT: {who} keep the same states up to time {time}, but some failed"
        first_entity, *other_entities = explanation.states
        over = "" if other_entities else f", over {first_entity}"  # such as ", over job parts 3"
        return f"{title}: {pair.first} and {pair.second} part at time {time}{over}{but_keep}"

    agreed = f"{who} agree on {verdict.records:,} records"
    only_failure_to_report = bool(failed) and not explanation
    if verdict.first_difference is not None and not only_failure_to_report:
        return f"{title}: {agreed} and then differ{but_keep}"
    if pair.moved and not failed:
        return f"DIFFERENT: {agreed}, but return different statistics"
    return f"DIFFERENT: {agreed}, but some failed"


def _describe_grade(pair: Pair) -> str:
    """Say what the two trajectories have in common, according to their grade."""
    if pair.grade == Grade.SAME_STATISTICS and pair.partial:
        return "the same count and mean time of each kind of record"
    return GRADE_WORDS[pair.grade]


def _opening_lines(verdict: Verdict) -> list[Block]:
    """Return the headline, and what qualifies it: waivers, failures, deadlocks and gaps in the audit."""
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


def waiver_lines(waived: Mapping[str, Waivers], kernel_count: int) -> list[Block]:
    """Return a line for each distinct set of waivers. It names its kernels, unless it applies to them all."""
    names_by_waivers: dict[Waivers, list[str]] = {}
    for name, waivers in waived.items():
        names_by_waivers.setdefault(waivers, []).append(name)
    lines: list[Block] = []
    for waivers, names in names_by_waivers.items():
        for_whom = "" if len(names) == kernel_count else f" for {', '.join(names)}"
        lines.append(f"Waived{for_whom}: {waivers}.")
    return lines


def unaudited_lines(unlogged: Mapping[str, Iterable[str]]) -> list[str]:
    """Return a line for each kernel that could not be audited, given the kinds of record that it lacks."""
    return [
        f"Not audited: {name}, since {why_unaudited(kinds)}. Log them, and name them among its events."
        for name, kinds in unlogged.items()
    ]


def unaudited_clause(names: Iterable[str]) -> str:
    """Return what a headline adds about the kernels that could not be audited, or "" if there are none."""
    listed = " and ".join(names)
    return f", but the audit could not run on {listed}" if listed else ""


def _figures_lines(verdict: Verdict) -> list[Block]:
    """Say how many numbers were compared, out of the statistics that programs have returned."""
    if any(run.failure for run in verdict.kernels.values()):
        return []
    fewest = min(pair.figures for pair in verdict.pairs)
    most = max(pair.figures for pair in verdict.pairs)
    if most == 0:
        return ["Compared no figures, since no two programs return a statistic under one name."]
    if fewest == most:
        return [f"Compared {format_count(most, 'figure')} that they return."]
    return [f"Compared {fewest:,} to {most:,} figures that they return, depending on the pair."]


def _audit_lines(verdict: Verdict) -> list[Block]:
    all_audited_and_clean = all(run.violations == () for run in verdict.kernels.values())
    if all_audited_and_clean:
        return ["Audit: every trajectory obeys the model."]
    lines: list[Block] = []
    for name, run in verdict.kernels.items():
        lines += [f"AUDIT: {name}: {violation}" for violation in run.violations or ()]
    return lines


def _work_tables(verdict: Verdict) -> list[Block]:
    blocks: list[Block] = []
    if verdict.seed is not None:  # `diff` runs nothing, and so has no times to show
        rows = [[name, run.records, f"{run.seconds:.3f}"] for name, run in verdict.kernels.items()]
        blocks.append(Grid("", [_kernel_or_program(verdict), "records", "CPU seconds"], rows))
    costs = {name: run.cost for name, run in verdict.kernels.items() if run.cost is not None}
    return blocks + work_table("Work", costs)


def work_table(title: str, costs: Mapping[str, Mapping[str, Any]]) -> list[Block]:
    """Return a table with a column for each kernel in `costs` and a row for each count, or else nothing."""
    keys = dict.fromkeys(key for cost in costs.values() for key in cost)
    rows = [[key.replace("_", " "), *(cost.get(key) for cost in costs.values())] for key in keys]
    return [Grid(title, ["", *costs], rows)] if costs else []


def _text_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> Grid:
    """Return a table whose columns are all aligned on the left, as words are."""
    return Grid(title, header, rows, labels=len(header))


def _difference_tables(verdict: Verdict, worst: Pair) -> list[Block]:
    """Return the grades of all the pairs, and the details of the `worst`."""
    blocks: list[Block] = []
    if len(verdict.pairs) > 1:
        grades = [[pair.first, pair.second, _describe_grade(pair)] for pair in verdict.pairs]
        blocks.append(_text_table("Pairs", ["", "", "grade"], grades))
    if worst.accepted:
        return blocks + _moved_tables(worst)

    # With waivers, the first difference among all trajectories may be an allowed one, so the pair's is shown.
    difference = worst.difference if verdict.waived else verdict.first_difference
    if parting := _parting(worst):
        blocks += _parting_tables(parting, worst.difference)
    elif difference:
        blocks.append(difference_table(difference))
    return [*blocks, *worst.advice, *explanation_tables(worst)]


def difference_table(difference: Difference) -> Grid:
    """Return a table of the last records that agree, and then each trajectory's differing record."""
    rows = _contrasting_rows("all", difference.before, difference.records)
    # Add a column of record numbers, which count from 1.
    number = difference.index + 1
    earlier_numbers = [Dim(f"{n:,}") for n in range(number - len(difference.before), number)]
    differing_numbers = [f"{number:,}"] * len(difference.records)
    cells = [*earlier_numbers, *differing_numbers, ""]  # the last row has only carets
    for row, cell in zip(rows, cells, strict=True):
        row.insert(1, cell)
    header = ["", "record", *Record._fields]
    has_values = len(rows[0]) > len(header)  # `_contrasting_rows` adds a column for a program's values
    if has_values:
        header.append("values")
    return _text_table("First difference", header, rows)


def _parting_tables(parting: Explanation, difference: Difference | None) -> list[Block]:
    """Show the records at which the states part, and mention the first `difference` if it came earlier."""
    rows = _contrasting_rows("before", parting.history, parting.records)
    blocks: list[Block] = [_text_table("First difference in state", ["", *Record._fields], rows)]
    blocks += [f"{name} wrote that record at {origin}." for name, origin in parting.origins.items()]
    if difference and difference.time < parting.time:
        where = f"record {difference.index + 1:,}, at time {format_exact(difference.time)}"
        blocks.append(f"The records differ earlier, from {where}, but not the states.")
    return blocks


def _contrasting_rows(
    label: str, before: Sequence[Record], records: Mapping[str, Record | None]
) -> list[list[str]]:
    """Return rows that show in which fields the `records` of the trajectories differ.

    The records `before` come first, under `label`. Then each trajectory has a row, and a last row has carets
    under the fields that differ. All other fields are `Dim`, and so are printed faintly.
    """
    # Only a program's records can carry named values, which get a further column.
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
    cells_by_name = {name: cells_of(record) for name, record in records.items()}
    column_agrees = [len(set(column)) == 1 for column in zip(*cells_by_name.values(), strict=True)]
    for name, cells in cells_by_name.items():
        marked = [Dim(cell) if agrees else cell for cell, agrees in zip(cells, column_agrees, strict=True)]
        rows.append([name, *marked])
    carets = ["" if agrees else "^^^" for agrees in column_agrees]
    rows.append(["", *carets])
    return rows


def explanation_tables(pair: Pair) -> list[Block]:
    """Describe the instant that explains a pair: its tied steps, each order, and what followed from them."""
    explanation = pair.explanation
    names = [pair.first, pair.second]
    if explanation is None:
        return _moved_tables(pair)
    parted = explanation.states or pair.grade == Grade.DIFFERENT
    what = "part" if parted else "take different orders to the same state"
    blocks: list[Block] = [f"{pair.first} and {pair.second} {what} at time {format_exact(explanation.time)}."]
    if len(explanation.tied) > 1:
        steps = [describe(step) for step in explanation.tied[:_MOST_ROWS]]
        if len(explanation.tied) > _MOST_ROWS:
            steps.append(f"and {len(explanation.tied) - _MOST_ROWS:,} more")
        blocks.append(f"Steps tied there: {'; '.join(steps)}.")
    columns = [map(describe, explanation.orders[name]) for name in names]
    orders = list(zip_longest(*columns, fillvalue=""))
    blocks += _truncated(_text_table("The order that each took", names, orders), _MOST_ROWS)
    if explanation.states:
        states = [[entity, *conditions.values()] for entity, conditions in explanation.states.items()]
        blocks += _truncated(_text_table("The states that followed", ["", *names], states), _MOST_ROWS)
    return blocks + _moved_tables(pair)


def _moved_tables(pair: Pair) -> list[Block]:
    """Return the table of the statistics that differ, or nothing if none do."""
    rows = []
    for path, (first, second) in pair.moved.items():
        change = None if first is None or second is None else second - first
        rows.append([path, first, second, change])
    grid = Grid("Statistics that moved", ["", pair.first, pair.second, "change"], rows)
    return _truncated(grid, _MOST_MOVED_ROWS) if rows else []


def _truncated(grid: Grid, most_rows: int) -> list[Block]:
    """Return the first rows of `grid` and, if any are left out, a line that says how many."""
    if len(grid.rows) <= most_rows:
        return [grid]
    return [replace(grid, rows=grid.rows[:most_rows]), f"({len(grid.rows) - most_rows} more in --json)"]
