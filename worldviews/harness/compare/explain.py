"""A verdict in words and tables."""

from dataclasses import replace
from itertools import zip_longest
from math import inf

from worldviews.harness.compare.findings import GRADES, Difference, Findings, Pair
from worldviews.stats.display import describe, record_cells
from worldviews.support.tables import Block, Dim, Grid, exact
from worldviews.trace.records import Record

GRADE_WORDS = {
    "identical": "identical records",
    "same_states": "the same state at the end of every instant",
    "same_statistics": "the same statistics",
    "different": "different",
}
_MOST_ROWS = 16


def finding_tables(verdict: Findings) -> list[Block]:
    """The verdict, the kernels, and any difference with its explanation."""
    blocks: list[Block] = [headline(verdict)]
    for name, run in verdict.kernels.items():
        if run.failure:
            blocks.append(f"FAILED: {name} {run.failure}")
        blocks += [f"AUDIT: {name}: {violation}" for violation in run.violations or ()]
    if all(run.violations == () for run in verdict.kernels.values()):
        blocks.append("Audit: every trajectory obeys the model.")
    if verdict.seed is not None:
        rows = [[name, run.records, f"{run.seconds:.3f}"] for name, run in verdict.kernels.items()]
        blocks.append(Grid("", ["kernel", "records", "CPU seconds"], rows))
    costs = {name: run.cost for name, run in verdict.kernels.items() if run.cost is not None}
    if costs:
        keys = next(iter(costs.values()))
        counts = [[key.replace("_", " "), *(cost[key] for cost in costs.values())] for key in keys]
        blocks.append(Grid("Work", ["", *costs], counts))
    if verdict.identical:
        return blocks
    if len(verdict.pairs) > 1:
        grades = [[pair.first, pair.second, GRADE_WORDS[pair.grade]] for pair in verdict.pairs]
        blocks.append(Grid("Pairs", ["", "", "grade"], grades, labels=3))
    if verdict.first_difference is not None:
        blocks.append(difference_table(verdict.first_difference))
    return blocks + explanation_tables(worst_pair(verdict))


def headline(verdict: Findings) -> str:
    what = "traces" if verdict.seed is None else "native kernels" if verdict.native else "kernels"
    subject = verdict.subject + ("" if verdict.seed is None else f", seed {verdict.seed}")
    count = len(verdict.kernels)
    if verdict.identical:
        return f"IDENTICAL: {count} {what} agree on all {verdict.records:,} records ({subject})."
    if verdict.first_difference is None:
        return f"DIFFERENT: {count} {what} agree on {verdict.records:,} records, but some failed ({subject})."
    kept = "" if verdict.grade == "different" else f", but keep {GRADE_WORDS[verdict.grade]}"
    title = verdict.grade.replace("_", " ").upper()
    return f"{title}: {count} {what} agree on {verdict.records:,} records and then differ{kept} ({subject})."


def worst_pair(verdict: Findings) -> Pair:
    """The pair most worth explaining: of those with the worst grade, the first to part."""
    return max(
        verdict.pairs, key=lambda p: (GRADES.index(p.grade), -p.explanation.time if p.explanation else -inf)
    )


def difference_table(difference: Difference) -> Grid:
    """The records before the difference, then one from each trajectory with the shared fields dimmed."""
    first = difference.index - len(difference.before) + 1
    rows: list[list[str]] = [
        [Dim(cell) for cell in ("all", f"{n:,}", *record_cells(record))]
        for n, record in enumerate(difference.before, first)
    ]
    cells = {
        name: ["(ended)", "", "", "", "", ""] if record is None else record_cells(record)
        for name, record in difference.records.items()
    }
    shared = [len(set(column)) == 1 for column in zip(*cells.values(), strict=True)]
    for name, line in cells.items():
        dimmed = (Dim(cell) if same else cell for cell, same in zip(line, shared, strict=True))
        rows.append([name, f"{difference.index + 1:,}", *dimmed])
    marks = ["", "", *("" if same else "^^^" for same in shared)]
    return Grid("First difference", ["", "record", *Record._fields], [*rows, marks], labels=8)


def explanation_tables(pair: Pair) -> list[Block]:
    explanation, names = pair.explanation, [pair.first, pair.second]
    if explanation is None:
        return []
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
    if pair.moved:
        moves = [[k, a, b, None if a is None or b is None else b - a] for k, (a, b) in pair.moved.items()]
        blocks += _cut(Grid("Statistics that moved", ["", *names, "change"], moves), 3 * _MOST_ROWS)
    return blocks


def _cut(grid: Grid, most: int = _MOST_ROWS) -> list[Block]:
    if len(grid.rows) <= most:
        return [grid]
    return [replace(grid, rows=grid.rows[:most]), f"({len(grid.rows) - most} more in --json)"]
