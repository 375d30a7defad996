"""Explores the orders of tied timed steps: all of them while a budget lasts, and a sample beyond."""

import math
import random
from collections import defaultdict, deque
from collections.abc import Iterator
from graphlib import TopologicalSorter
from itertools import count
from typing import Any

from worldviews.engines.three_phase import Bound
from worldviews.errors import ModelError, refuse
from worldviews.harness.compare.figures import close
from worldviews.harness.ties.branching import BranchingRun
from worldviews.harness.ties.choosing import Chooser, choosing, step_name
from worldviews.harness.ties.findings import Order, Range, TieStudy, follow
from worldviews.kernels import KernelSpec
from worldviews.kernels.registry import is_built_in
from worldviews.model import Model
from worldviews.programs import AnyModel, Programs
from worldviews.rules import fields
from worldviews.runner import Runnable, Simulation, runnable, select_program
from worldviews.stats.statistics import flatten
from worldviews.support.progress import Report, progress_bar

BUDGET = 5_000
SAMPLES = 100

# A branch costs one unit of the budget, and one more for each so many records written or bytes saved.
_RECORDS_PER_UNIT = 500
_RECORDS_PER_REPLAY_UNIT = 50
_BYTES_PER_UNIT = 30_000
_HOPELESS_SHARE = 20  # a search that cannot be completed goes on for this part of the budget

# Where an order leaves the model's own: the number of the choice in the run, and the position taken.
_Choices = tuple[tuple[int, int], ...]


def explore_ties(
    model: AnyModel,
    *,
    kernel: KernelSpec = "event",
    seed: int | None = None,
    until: float | None = None,
    budget: int = BUDGET,
    samples: int = SAMPLES,
) -> TieStudy:
    """The range of each statistic over the orders in which simultaneous timed steps can be taken.

    Every order is explored if that takes at most `budget` branches. Otherwise `samples` more orders are
    drawn, seeded by the model's seed. Conditional steps keep the order of the rules.

    Of programs, the one that `kernel` names is explored, whatever its priorities say. Its state cannot be
    copied, so each order costs a whole run. A model's orders are those of the rules, on whichever kernel.
    """
    model, _ = select_program(runnable(model, seed=seed, until=until), kernel)
    if isinstance(model, Model) and not is_built_in(kernel):
        problem = "must be a built-in kernel, since a model's orders are those of the rules; leave it out"
        raise refuse(kernel, problem, "kernel")
    budget, samples = (
        fields.at("budget", fields.whole(0), budget),
        fields.at("samples", fields.whole(0), samples),
    )
    own = _Recorded(lambda now, tied: 0)
    extremes = _Extremes(own.run(model))
    if len(extremes.own) == 1:
        raise ModelError(
            "the program returns no statistics for an order to move; return some", file=model.file
        )
    if isinstance(model, Programs) and flatten(Simulation(model).measure()) != extremes.own:
        problem = (
            "two runs in the same order differ; keep no state between runs, and take generators from streams"
        )
        raise ModelError(problem, file=model.file)
    search: Any = _replay if isinstance(model, Programs) else _search
    try:
        with progress_bar("branches", budget) as report:
            orders, states = search(model, budget, extremes, report) if own.count else (1, 0)
        generator = random.Random(model.seed)
        with progress_bar("orders", samples) as report:
            for number in range(samples if orders is None else 0):
                sample = _Recorded(_ranking(generator) if number % 2 == 0 else _afresh(generator))
                extremes.note(sample.run(model), tuple(sample.choices))
                report(number + 1)
    except ModelError as error:
        problem = f"under another order of ties, {error.problem}"
        raise ModelError(problem, error.path, model.file, error.value) from None

    described: dict[_Choices, Order] = {}
    ranges = {}
    for path, ends in extremes.ends.items():
        for _, choices in ends:
            if choices not in described:
                described[choices] = follow(model, dict(choices)) if choices else Order(model, ())
        (low, low_choices), (high, high_choices) = ends
        ranges[path] = Range(extremes.own[path], low, high, described[low_choices], described[high_choices])
    return TieStudy(model, len(own.instants), orders, states, samples if orders is None else 0, ranges)


class _Extremes:
    """The lowest and highest value of each statistic, with the first order found to reach it."""

    def __init__(self, own: dict[str, Any]):
        self.own = flatten(own)
        self.ends: dict[str, list[tuple[Any, _Choices]]] = {
            p: [(v, ()), (v, ())] for p, v in self.own.items()
        }

    def note(self, stats: dict[str, Any], choices: _Choices) -> None:
        for path, value in flatten(stats).items():
            ends = self.ends[path]
            for side, sign in enumerate((-1, 1)):
                best = ends[side][0]
                if value is not None and (
                    best is None or (sign * (value - best) > 0 and not close(value, best))
                ):
                    ends[side] = value, choices


def _search(model: Model, budget: int, extremes: _Extremes, report: Report) -> tuple[int | None, int]:
    """Visit every state, those with fewest departures from the model's own order first.

    Returns the number of orders, or `None` if the budget ran out, and the number of states.
    """
    branch = BranchingRun(model)
    root = branch.fingerprint()
    onward: dict[bytes, list[tuple[bytes, int]]] = {root: []}  # each next state, and by how many steps
    frontier: deque[tuple[bytes, bytes, int, _Choices, int, int]] = deque()
    spent, limit = 0, budget

    def branch_out(state: bytes, depth: int, choices: _Choices) -> None:
        nonlocal limit
        snapshot, distinct = branch.save(), branch.distinct_choices()
        own, *others = ((state, snapshot, depth, choices, *choice) for choice in distinct.items())
        frontier.appendleft(own)
        frontier.extend(others)
        # Each subset of the tied steps leads to a state. If those alone are too many, sampling does better.
        if math.prod(size + 1 for size in distinct.values()) > budget:
            limit = min(limit, spent + budget // _HOPELESS_SHARE)

    try:
        branch_out(root, 0, _NO_CHOICES)
        while frontier:
            if spent >= limit:
                return None, len(onward)
            report(spent)
            parent, snapshot, depth, choices, choice, ways = frontier.popleft()
            branch.restore(snapshot)
            written = branch.statistics.records
            branch.take(choice)
            written = branch.statistics.records - written
            spent += 1 + written // _RECORDS_PER_UNIT + len(snapshot) // _BYTES_PER_UNIT
            state = branch.fingerprint()
            onward[parent].append((state, ways))
            if state in onward:
                continue
            onward[state] = []
            choices = (*choices, (depth, choice)) if choice else choices
            if branch.tied:
                branch_out(state, depth + 1, choices)
            else:
                extremes.note(branch.statistics.summary(), choices)
    except RecursionError:  # a network too deep to save
        return None, len(onward)
    orders: dict[bytes, int] = {}
    for state in TopologicalSorter({s: dict(steps) for s, steps in onward.items()}).static_order():
        orders[state] = sum(ways * orders[successor] for successor, ways in onward[state]) or 1
    return orders[root], len(onward)


def _replay(model: Programs, budget: int, extremes: _Extremes, report: Report) -> tuple[int | None, int]:
    """As `_search`, by running each order from the start. No two are known to meet in one state."""
    frontier: deque[Iterator[_Choices]] = deque([iter([_NO_CHOICES])])
    orders = spent = 0
    while frontier:
        for choices in frontier.popleft():
            if spent >= budget:
                return None, orders
            report(spent)
            order = _Recorded(_scripted(choices))
            extremes.note(stats := order.run(model), choices)
            orders, spent = (
                orders + 1,
                spent + 1 + max(stats["records"], order.count) // _RECORDS_PER_REPLAY_UNIT,
            )
            frontier.append(_departures(choices, order.widths))
    return orders, orders


def _departures(choices: _Choices, widths: list[int]) -> Iterator[_Choices]:
    """The orders that leave this one once more, after its own last departure."""
    for number in range(choices[-1][0] + 1 if choices else 0, len(widths)):
        yield from ((*choices, (number, choice)) for choice in range(1, widths[number]))


_NO_CHOICES: _Choices = ()


class _Recorded:
    """A chooser that notes what it chose."""

    def __init__(self, choose: Chooser):
        self._choose = choose
        self.count = 0
        self.widths: list[int] = []
        self.choices: list[tuple[int, int]] = []
        self.instants: set[float] = set()

    def __call__(self, now: float, tied: list[Bound]) -> int:
        choice = self._choose(now, tied)
        if choice:
            self.choices.append((self.count, choice))
        self.count += 1
        self.widths.append(len(tied))
        self.instants.add(now)
        return choice

    def run(self, model: Runnable) -> dict[str, Any]:
        return Simulation(model).measure(on=choosing(model, self))


def _scripted(choices: _Choices) -> Chooser:
    positions, numbers = dict(choices), count()
    return lambda now, tied: positions.get(next(numbers), 0)


def _ranking(generator: random.Random) -> Chooser:
    """One random ranking of the steps for a whole run, to reach ends that fresh choices average out."""
    ranks: defaultdict[str, float] = defaultdict(generator.random)
    return lambda now, tied: min(range(len(tied)), key=lambda position: ranks[step_name(tied[position])])


def _afresh(generator: random.Random) -> Chooser:
    return lambda now, tied: int(generator.random() * len(tied))
