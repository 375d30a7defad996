"""Explores the orders of tied timed steps: all of them while a budget lasts, and a sample beyond.

A model is searched state by state, so orders that meet again are followed only once. A program cannot be
saved, so each of its orders is run from the start.
"""

import math
import random
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from graphlib import TopologicalSorter
from itertools import count
from typing import Any, NamedTuple

from worldviews.errors import ModelError, bad_value
from worldviews.harness.ties.branching import BranchingRun
from worldviews.harness.ties.choosing import Chooser, Step, choosing, step_name
from worldviews.harness.ties.findings import Order, Range, TieStudy, follow
from worldviews.kernels import KernelSpec
from worldviews.kernels.registry import is_built_in
from worldviews.model import Model
from worldviews.programs import AnyModel, Programs
from worldviews.rules import fields
from worldviews.runner import Runnable, Simulation, prepare_runnable, select_program
from worldviews.stats.statistics import flatten
from worldviews.support.progress import ReportProgress, progress_bar
from worldviews.support.rounding import nearly_equal

BUDGET = 5_000
SAMPLES = 100

# A branch costs one unit of the budget, and one more for each so many records written or bytes saved.
_RECORDS_PER_UNIT = 500
_RECORDS_PER_REPLAY_UNIT = 50
_BYTES_PER_UNIT = 30_000
_HOPELESS_SHARE = 20  # A search that cannot be completed goes on for a twentieth of the budget.

# An order is given by its departures from the model's own. Each is the number of a choice in the run, and
# the position among the tied steps of the one that is taken.
_Departures = tuple[tuple[int, int], ...]
_OWN_ORDER: _Departures = ()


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
    model, _ = select_program(prepare_runnable(model, seed=seed, until=until), kernel)
    if isinstance(model, Model) and not is_built_in(kernel):
        problem = "must be a built-in kernel, since a model's orders are those of the rules; leave it out"
        raise bad_value(kernel, problem, "kernel")
    budget = fields.validate_at("budget", fields.whole(0), budget)
    samples = fields.validate_at("samples", fields.whole(0), samples)

    own = _RecordingChooser(_scripted(_OWN_ORDER))
    extremes = _Extremes(own.run(model))
    if isinstance(model, Programs):
        _check_explorable(model, extremes.own)
    try:
        with progress_bar("branches", budget) as report:
            if not own.tie_sizes:
                coverage = _Coverage(orders=1, states=0)
            elif isinstance(model, Programs):
                coverage = _replay(model, budget, extremes, report)
            else:
                coverage = _StateSearch(model, budget, extremes).run(report)
        if coverage.orders is not None:  # Every order has been explored.
            samples = 0
        _sample(model, samples, extremes)
    except ModelError as error:
        problem = f"under another order of ties, {error.problem}"
        raise ModelError(problem, error.path, model.file, error.value) from None
    ranges = extremes.ranges(model)
    return TieStudy(model, len(own.instants), coverage.orders, coverage.states, samples, ranges)


def _check_explorable(programs: Programs, own: dict[str, Any]) -> None:
    """Refuse a program in whose figures, `own` in its own order, the effect of an order could not be seen."""
    if len(own) == 1:  # That one is the time at which the run ended.
        problem = "the program returns no statistics for an order to move; return some"
        raise ModelError(problem, file=programs.file)
    if flatten(Simulation(programs).measure()) != own:
        problem = (
            "two runs in the same order differ; keep no state between runs, and take generators from streams"
        )
        raise ModelError(problem, file=programs.file)


class _Coverage(NamedTuple):
    """How many orders there are, or `None` if the budget ran out, and how many states were visited."""

    orders: int | None
    states: int


class _Extreme(NamedTuple):
    value: float | None
    order: _Departures


class _Extremes:
    """The lowest and highest value of each statistic, with the first order found to reach it."""

    def __init__(self, own: dict[str, Any]):
        self.own = flatten(own)
        self._lowest = {path: _Extreme(value, _OWN_ORDER) for path, value in self.own.items()}
        self._highest = dict(self._lowest)

    def note(self, stats: Mapping[str, Any], order: _Departures) -> None:
        """Take in the statistics of one order. A difference that is only rounding counts for nothing."""
        for path, value in flatten(stats).items():
            if value is None:
                continue
            low, high = self._lowest[path].value, self._highest[path].value
            if low is None or (value < low and not nearly_equal(value, low)):
                self._lowest[path] = _Extreme(value, order)
            if high is None or (value > high and not nearly_equal(value, high)):
                self._highest[path] = _Extreme(value, order)

    def ranges(self, model: Runnable) -> dict[str, Range]:
        """Each order that reaches an end is run once more, to learn the times and names of its steps."""
        described = {_OWN_ORDER: Order(model, ())}
        ranges = {}
        for path, own in self.own.items():
            low, high = self._lowest[path], self._highest[path]
            for order in (low.order, high.order):
                if order not in described:
                    described[order] = follow(model, dict(order))
            ranges[path] = Range(own, low.value, high.value, described[low.order], described[high.order])
        return ranges


class _RecordingChooser:
    """Chooses as `choose` does, and notes each tie and each departure from the model's own order."""

    def __init__(self, choose: Chooser):
        self._choose = choose
        self.tie_sizes: list[int] = []
        self.departures: list[tuple[int, int]] = []
        self.instants: set[float] = set()

    def __call__(self, now: float, tied: list[Step]) -> int:
        position = self._choose(now, tied)
        if position:
            self.departures.append((len(self.tie_sizes), position))
        self.tie_sizes.append(len(tied))
        self.instants.add(now)
        return position

    def run(self, model: Runnable) -> dict[str, Any]:
        return Simulation(model).measure(kernel=choosing(model, self))


# Searching a model


class _Branch(NamedTuple):
    """A step that is still to be tried, from a tie that has been saved."""

    state: bytes  # the fingerprint of the run at the tie
    snapshot: bytes
    number: int  # of this choice in the run
    order: _Departures  # the way to the tie
    position: int  # of the step among the tied ones
    ways: int  # how many interchangeable steps it stands for


class _StateSearch:
    """Visits every state of a model's run, those with fewest departures from its own order first."""

    def __init__(self, model: Model, budget: int, extremes: _Extremes):
        self._run = BranchingRun(model)
        self._budget = budget
        self._extremes = extremes
        self._spent = 0
        self._limit = budget
        self._frontier: deque[_Branch] = deque()
        # For each state so far, the states that follow it, and by how many different steps.
        self._successors: dict[bytes, list[tuple[bytes, int]]] = {}

    def run(self, report: ReportProgress) -> _Coverage:
        root = self._run.fingerprint()
        self._successors[root] = []
        try:
            self._branch_out(root, 0, _OWN_ORDER)
            while self._frontier:
                if self._spent >= self._limit:
                    return _Coverage(None, len(self._successors))
                report(self._spent)
                self._follow(self._frontier.popleft())
        except RecursionError:  # The network is too deep for pickle to save.
            return _Coverage(None, len(self._successors))
        return _Coverage(self._count_orders(root), len(self._successors))

    def _branch_out(self, state: bytes, number: int, order: _Departures) -> None:
        """Save the run at its present tie, and add a branch for each distinct step."""
        snapshot = self._run.save()
        distinct = self._run.distinct_choices()
        own, *others = [
            _Branch(state, snapshot, number, order, position, ways) for position, ways in distinct.items()
        ]
        self._frontier.appendleft(own)  # It adds no departure, so it goes first.
        self._frontier.extend(others)
        # Each subset of the tied steps leads to a state. If those alone are too many, sampling does better.
        if math.prod(ways + 1 for ways in distinct.values()) > self._budget:
            self._limit = min(self._limit, self._spent + self._budget // _HOPELESS_SHARE)

    def _follow(self, branch: _Branch) -> None:
        """Take the branch's step, and run on to the next tie or the end."""
        run = self._run
        run.restore(branch.snapshot)
        records_before = run.statistics.records
        run.take(branch.position)
        written = run.statistics.records - records_before
        self._spent += 1 + written // _RECORDS_PER_UNIT + len(branch.snapshot) // _BYTES_PER_UNIT

        state = run.fingerprint()
        self._successors[branch.state].append((state, branch.ways))
        if state in self._successors:
            return
        self._successors[state] = []
        order = branch.order
        if branch.position:
            order = (*order, (branch.number, branch.position))
        if run.tied:
            self._branch_out(state, branch.number + 1, order)
        else:
            self._extremes.note(run.statistics.summary(), order)

    def _count_orders(self, root: bytes) -> int:
        """The number of paths from `root` to an end, counted from the ends backwards."""
        graph = {state: [later for later, _ in steps] for state, steps in self._successors.items()}
        paths: dict[bytes, int] = {}
        for state in TopologicalSorter(graph).static_order():
            steps = self._successors[state]
            paths[state] = sum(ways * paths[later] for later, ways in steps) if steps else 1
        return paths[root]


# Searching a program


def _replay(programs: Programs, budget: int, extremes: _Extremes, report: ReportProgress) -> _Coverage:
    """Run each order from the start, those with fewest departures first. Each counts as one state."""
    # One run can lead to very many further orders, so the frontier holds an iterator of them for each run.
    frontier: deque[Iterator[_Departures]] = deque([iter([_OWN_ORDER])])
    orders = 0
    spent = 0
    while frontier:
        for order in frontier.popleft():
            if spent >= budget:
                return _Coverage(None, orders)
            report(spent)
            chooser = _RecordingChooser(_scripted(order))
            stats = chooser.run(programs)
            extremes.note(stats, order)
            orders += 1
            spent += 1 + max(stats["records"], len(chooser.tie_sizes)) // _RECORDS_PER_REPLAY_UNIT
            frontier.append(_with_one_more_departure(order, chooser.tie_sizes))
    return _Coverage(orders, orders)


def _with_one_more_departure(order: _Departures, tie_sizes: list[int]) -> Iterator[_Departures]:
    """The orders that follow `order` through its last departure, and then depart once more."""
    last = max((number for number, _ in order), default=-1)
    for number in range(last + 1, len(tie_sizes)):
        for position in range(1, tie_sizes[number]):
            yield (*order, (number, position))


def _scripted(order: _Departures) -> Chooser:
    """A chooser that makes these departures, and takes the first step at every other tie."""
    positions = dict(order)
    numbers = count()
    return lambda now, tied: positions.get(next(numbers), 0)


# Sampling


def _sample(model: Runnable, samples: int, extremes: _Extremes) -> None:
    """Run random orders, drawn in two ways by turns."""
    generator = random.Random(model.seed)
    with progress_bar("orders", samples) as report:
        for number in range(samples):
            choose = _by_one_ranking(generator) if number % 2 == 0 else _afresh_at_each_tie(generator)
            chooser = _RecordingChooser(choose)
            stats = chooser.run(model)
            extremes.note(stats, tuple(chooser.departures))
            report(number + 1)


def _by_one_ranking(generator: random.Random) -> Chooser:
    """One random ranking of the steps holds for a whole run, to reach ends that fresh choices average out."""
    ranks: defaultdict[str, float] = defaultdict(generator.random)

    def choose(now: float, tied: list[Step]) -> int:
        ranks_of_tied = [ranks[step_name(step)] for step in tied]
        return ranks_of_tied.index(min(ranks_of_tied))

    return choose


def _afresh_at_each_tie(generator: random.Random) -> Chooser:
    return lambda now, tied: int(generator.random() * len(tied))
