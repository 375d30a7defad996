"""Finds the range of each statistic over the orders in which a run's simultaneous steps can be taken.

A *tie* is a point in a run at which several timed steps are due at once, and one must be picked to go next.
Three steps that are due together thus make a tie of three, and then a tie of two. The tied steps are listed
as the model would normally take them, so picking the first at every tie gives the model's *own order*. To
pick a later step is a *deviation*, and an order is written as the tuple of its deviations. A *chooser* is a
function that a run calls at each tie with the time and the tied steps, and that returns its pick's position.

`explore_ties` is the entry point. It runs the own order, and then searches the other orders, beginning with
those that have the fewest deviations. How it searches depends on what it is given:

- The run of a `Model` can be saved at a tie. `_StateSearch` tries each tied step from the saved state, and
  each such try is a *branch*. Where two orders reach the same state, only one is followed further.
- The run of a *program*, a simulation written in Python, cannot be saved. `_search_by_replay` therefore runs
  each order from the start. Programs come in a collection, `Programs`, of which one is explored.

If the search uses up its budget before it has covered every order, `_sample` tries some random orders too.
"""

import math
import random
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from graphlib import TopologicalSorter
from itertools import count, pairwise
from typing import Any, NamedTuple

from worldviews.errors import ModelError, bad_value
from worldviews.harness.ties.branching import BranchingRun
from worldviews.harness.ties.choosing import Chooser, Step, kernel_with_chooser, step_name
from worldviews.harness.ties.findings import Order, Range, TieStudy, describe_order
from worldviews.kernels import KernelSpec
from worldviews.kernels.registry import is_built_in
from worldviews.model import Model
from worldviews.programs import AnyModel, Programs
from worldviews.rules import fields
from worldviews.runner import Runnable, Simulation, prepare_runnable, select_program
from worldviews.stats.returned import is_from_program, returned_histograms
from worldviews.stats.statistics import flatten
from worldviews.support.progress import ReportProgress, progress_bar
from worldviews.support.rounding import nearly_equal
from worldviews.support.tables import format_exact

BUDGET = 5_000
SAMPLES = 100

# The budget is meant to limit the time that a search takes, so a long branch is charged more than a short
# one. A branch of a model, or a whole run of a program, costs 1, plus 1 for each of these amounts of work:
_MODEL_RECORDS_PER_COST = 500  # records that the branch writes, one for each thing that happens
_SNAPSHOT_BYTES_PER_COST = 30_000  # bytes in the saved run from which the branch starts
_PROGRAM_RECORDS_PER_COST = 50  # records that the program writes, or ties that it meets if those are more

# Once it is clear that a model's search cannot finish, it may spend only another 1/20 of the budget.
_CUT_SHORT_DIVISOR = 20


class _Deviation(NamedTuple):
    tie_number: int  # counts the ties of the run, from 0
    position: int  # of the step that is picked, in the list of tied steps; never 0


_Deviations = tuple[_Deviation, ...]  # an order
_OWN_ORDER: _Deviations = ()


class _Coverage(NamedTuple):
    """How far a search has got."""

    orders: int | None  # how many orders there are, or None if the search could not cover them all
    states: int  # how many distinct states it has visited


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

    Every order is explored if that takes at most `budget` branches, of which a long one counts as several.
    Otherwise `samples` more orders are drawn, seeded by the model's seed. Conditional steps, such as the
    start of a service, are not reordered. For a model, every built-in `kernel` gives the same result.

    Given programs, it explores the one that `kernel` names, and reorders even steps that the program gives
    different priorities. A program's state cannot be copied, so each order costs a whole run.
    """
    model = prepare_runnable(model, seed=seed, until=until)
    model, _ = select_program(model, kernel)  # This narrows `Programs` to one, and leaves a `Model` as it is.
    if isinstance(model, Model) and not is_built_in(kernel):
        problem = "must be a built-in kernel, since a model's orders are those of the rules; leave it out"
        raise bad_value(kernel, problem, "kernel")
    budget = fields.validate_at("budget", fields.whole(0), budget)
    samples = fields.validate_at("samples", fields.whole(0), samples)

    own_run = _RecordedRun(model, _scripted_chooser(_OWN_ORDER))
    extremes = _Extremes(own_run.stats)
    if isinstance(model, Programs):
        _check_explorable(model, extremes.own_values)
    try:
        with progress_bar("branches", budget) as report:
            if not own_run.tied_instants:
                coverage = _Coverage(orders=1, states=0)
            elif isinstance(model, Programs):
                coverage = _search_by_replay(model, budget, extremes, report)
            else:
                coverage = _StateSearch(model, budget, extremes).search(report)
        if coverage.orders is not None:  # Every order has been explored, so a sample could add nothing.
            samples = 0
        _sample(model, samples, extremes)
    except ModelError as error:
        # The own order ran without this error, so tell the user why an ordinary run does not show it.
        problem = f"under another order of ties, {error.problem}"
        raise ModelError(problem, error.path, model.file, error.value) from None
    ranges = extremes.ranges(model)
    return TieStudy(model, len(own_run.tied_instants), coverage.orders, coverage.states, samples, ranges)


def _check_explorable(programs: Programs, own_values: dict[str, float | None]) -> None:
    """Raise `ModelError` if the program's statistics could not show the effect of an order.

    `own_values` are the statistics from a run in the program's own order.
    """
    if len(own_values) == 1:  # The only value is then the run's end time, which every run reports.
        problem = "the program returns no statistics for an order to move; return some"
        raise ModelError(problem, file=programs.file)
    values_of_second_run = _values_by_path(Simulation(programs).measure())
    if values_of_second_run != own_values:
        problem = (
            "two runs in the same order differ; keep no state between runs, and take generators from streams"
        )
        raise ModelError(problem, file=programs.file)


class _RecordedRun:
    """Runs `model` from start to end with the chooser `choose`, and keeps the statistics and the ties met."""

    def __init__(self, model: Runnable, choose: Chooser):
        self._choose = choose
        self.tie_sizes: list[int] = []  # how many steps were tied, by the number of the tie
        self.tied_instants: set[float] = set()  # the times at which there were ties
        self.deviations: list[_Deviation] = []
        kernel = kernel_with_chooser(model, self._choose_and_record)
        self.stats = Simulation(model).measure(kernel=kernel)

    def _choose_and_record(self, now: float, tied: list[Step]) -> int:
        position = self._choose(now, tied)
        if position > 0:
            tie_number = len(self.tie_sizes)
            self.deviations.append(_Deviation(tie_number, position))
        self.tie_sizes.append(len(tied))
        self.tied_instants.add(now)
        return position


def _scripted_chooser(order: _Deviations) -> Chooser:
    """Return a chooser that makes the deviations of `order`, and picks the first step at every other tie."""
    position_by_tie = dict(order)
    tie_numbers = count()
    return lambda now, tied: position_by_tie.get(next(tie_numbers), 0)


def _values_by_path(stats: Mapping[str, Any]) -> dict[str, float | None]:
    """Return the numbers in a run's nested statistics, by paths such as `system.mean_wait`.

    In a program, a histogram or a deadlock may be all that an order changes, so these are given as numbers
    too. The path `sizes.counts[0, 5)` is the count of the bin from 0 to 5 in the histogram `sizes`.
    """
    values = flatten(stats)
    if not is_from_program(stats):
        return values
    for name, histogram in returned_histograms(stats).items():
        for (low, high), bin_count in zip(pairwise(histogram["edges"]), histogram["counts"], strict=True):
            values[f"{name}.counts[{format_exact(low)}, {format_exact(high)})"] = bin_count
    if "deadlock" in stats:
        values["deadlocked processes"] = len(stats["deadlock"]["waiting"])
    return values


class _Outcome(NamedTuple):
    """A value of one statistic, and the first order that was found to give it."""

    value: float | None  # None if the statistic is undefined, as a mean wait is when no job has started
    order: _Deviations


class _Extremes:
    """The lowest and highest value that each statistic has had in the orders tried so far.

    The keys of the dicts here are the statistics' paths, as `_values_by_path` gives them.
    """

    def __init__(self, own_stats: dict[str, Any]):
        self.own_values = _values_by_path(own_stats)
        self._lowest = {path: _Outcome(value, _OWN_ORDER) for path, value in self.own_values.items()}
        self._highest = dict(self._lowest)
        # For a statistic that has a value in the own order, this is the first order that left it undefined.
        self._undefined: dict[str, _Outcome] = {}

    def update(self, stats: Mapping[str, Any], order: _Deviations) -> None:
        """Take in the statistics of a run in `order`. Differences that are only rounding are ignored."""
        values = _values_by_path(stats)
        for path, own_value in self.own_values.items():
            if own_value is not None and values.get(path) is None:
                self._undefined.setdefault(path, _Outcome(None, order))
        for path, value in values.items():
            if value is None:
                continue
            if path not in self._lowest:
                # A program may add a statistic as it runs, and need not have done so in its own order.
                self._lowest[path] = self._highest[path] = _Outcome(None, _OWN_ORDER)
            low, high = self._lowest[path].value, self._highest[path].value
            if low is None or _is_clearly_less(value, low):
                self._lowest[path] = _Outcome(value, order)
            if high is None or _is_clearly_less(high, value):
                self._highest[path] = _Outcome(value, order)

    def ranges(self, model: Runnable) -> dict[str, Range]:
        """Return the range of each statistic, with the orders that give its lowest and highest values."""
        lowest = self._lowest
        ends = [*self._lowest.values(), *self._highest.values()]
        if all(end.order == _OWN_ORDER for end in ends):
            # No order gives another number. If one gives no number at all, the order still matters, so that
            # outcome is shown as the low end of the range.
            lowest = lowest | self._undefined
        # The user is shown an `Order`, which has the times and names of the steps. It takes a run of the
        # model to learn those, so each order is described only once, however many statistics refer to it.
        described = {_OWN_ORDER: Order(model, choices=())}
        ranges = {}
        for path in self._lowest:
            own_value = self.own_values.get(path)
            low, high = lowest[path], self._highest[path]
            for order in (low.order, high.order):
                if order not in described:
                    described[order] = describe_order(model, dict(order))
            ranges[path] = Range(
                own_value, low.value, high.value, described[low.order], described[high.order]
            )
        return ranges


def _is_clearly_less(a: float, b: float) -> bool:
    return a < b and not nearly_equal(a, b)


# Searching a model


class _Branch(NamedTuple):
    """A tied step that is still to be tried, with all that is needed to go back to its tie."""

    state: bytes  # the fingerprint of the run at the tie
    snapshot: bytes  # the run itself, saved at the tie
    tie_number: int
    order: _Deviations  # the deviations that led to the tie
    position: int  # of the step, in the list of tied steps
    ways: int  # how many interchangeable tied steps this step stands for, itself included


class _StateSearch:
    """Visits every state that a model's run can be in at a tie or at its end, as far as the budget allows.

    Two shortcuts keep the search small:

    - A state is known by its *fingerprint*, a hash of the simulated system and of its statistics so far.
      If A then B gives the same fingerprint as B then A, the rest of the run is explored only once.
    - Tied steps can be *interchangeable*, as when identical servers finish identical jobs. Only one step of
      such a set is tried.

    The states and the branches between them form a graph, in which each order is a path from the first tie
    to an end of the run. The orders can therefore be counted, although most of them are never run.
    """

    def __init__(self, model: Model, budget: int, extremes: _Extremes):
        self._run = BranchingRun(model)  # A new run goes as far as its first tie, and waits there.
        self._extremes = extremes
        self._budget = budget
        self._spending_limit = budget  # `_cut_short_if_too_wide` may lower this.
        self._spent = 0
        self._untried: deque[_Branch] = deque()  # those with the fewest deviations come first
        # This is the graph. For each state visited, it lists the branches that have been tried from there,
        # each as (the state that the branch led to, the branch's `ways`).
        self._successors: dict[bytes, list[tuple[bytes, int]]] = {}

    def search(self, report: ReportProgress) -> _Coverage:
        """Try the branches, and pass the statistics of each finished run to `extremes`."""
        first_state = self._run.fingerprint()
        self._successors[first_state] = []
        try:
            self._add_branches(first_state, tie_number=0, order=_OWN_ORDER)
            while self._untried:
                if self._spent >= self._spending_limit:
                    return _Coverage(orders=None, states=len(self._successors))
                report(self._spent)
                self._try_branch(self._untried.popleft())
        except RecursionError:
            # A run is saved by pickle, which recurses from each station to the next, and so fails on a very
            # long line of stations. Such a model can still be sampled.
            return _Coverage(orders=None, states=len(self._successors))
        return _Coverage(orders=self._count_orders(first_state), states=len(self._successors))

    def _add_branches(self, state: bytes, tie_number: int, order: _Deviations) -> None:
        """Save the run at its present tie, and add a branch for each set of interchangeable steps."""
        snapshot = self._run.save()
        ways_by_position = self._run.distinct_choices()
        first, *others = [
            _Branch(state, snapshot, tie_number, order, position, ways)
            for position, ways in ways_by_position.items()
        ]
        self._untried.appendleft(first)  # Picking the first step adds no deviation, so it is tried next.
        self._untried.extend(others)
        self._cut_short_if_too_wide(ways_by_position.values())

    def _cut_short_if_too_wide(self, set_sizes: Iterable[int]) -> None:
        """Lower the spending limit if this one instant has more states than the whole budget could cover.

        Part of the way through the instant, anything from 0 to n steps have been taken from a set of n
        interchangeable steps. Sets of 3 and 1 thus give about 4 * 2 states. If the states are too many, the
        search cannot finish, and the time is better spent on sampling.
        """
        states_in_instant = math.prod(size + 1 for size in set_sizes)
        if states_in_instant > self._budget:
            allowance = self._budget // _CUT_SHORT_DIVISOR
            self._spending_limit = min(self._spending_limit, self._spent + allowance)

    def _try_branch(self, branch: _Branch) -> None:
        """Go back to the branch's tie, take its step, and run on to the next tie or to the end."""
        run = self._run
        run.restore(branch.snapshot)
        records_before = run.statistics.records
        run.take(branch.position)
        records_written = run.statistics.records - records_before
        cost_of_running = records_written // _MODEL_RECORDS_PER_COST
        cost_of_restoring = len(branch.snapshot) // _SNAPSHOT_BYTES_PER_COST
        self._spent += 1 + cost_of_running + cost_of_restoring

        next_state = run.fingerprint()
        self._successors[branch.state].append((next_state, branch.ways))
        if next_state in self._successors:  # Another order has already reached this state.
            return
        self._successors[next_state] = []
        order = branch.order
        if branch.position > 0:
            order = (*order, _Deviation(branch.tie_number, branch.position))
        if run.tied:
            self._add_branches(next_state, branch.tie_number + 1, order)
        else:  # The run has ended.
            self._extremes.update(run.statistics.summary(), order)

    def _count_orders(self, first_state: bytes) -> int:
        """Return the number of paths from `first_state` to an end. Each branch counts `ways` times."""
        graph = {state: [later for later, _ in branches] for state, branches in self._successors.items()}
        paths_from: dict[bytes, int] = {}
        # The sorter yields each state after all the states that it leads to, so the ends come first.
        for state in TopologicalSorter(graph).static_order():
            branches = self._successors[state]
            if branches:
                paths_from[state] = sum(ways * paths_from[later] for later, ways in branches)
            else:
                paths_from[state] = 1
        return paths_from[first_state]


# Searching a program


def _search_by_replay(
    programs: Programs, budget: int, extremes: _Extremes, report: ReportProgress
) -> _Coverage:
    """Run the program in each order, as far as the budget allows, and pass the statistics to `extremes`.

    Each run shows which ties its order meets, and so which orders have one more deviation. Those are run in
    their turn. A program's states cannot be compared, so each order is reported as one state.
    """
    # One run can lead to very many further orders, so they are queued as one lazy iterator for each run.
    untried: deque[Iterable[_Deviations]] = deque()
    untried.append([_OWN_ORDER])
    orders_run = 0
    spent = 0
    while untried:
        for order in untried.popleft():
            if spent >= budget:
                return _Coverage(orders=None, states=orders_run)
            report(spent)
            run = _RecordedRun(programs, _scripted_chooser(order))
            extremes.update(run.stats, order)
            orders_run += 1
            length_of_run = max(run.stats["records"], len(run.tie_sizes))  # A program may write no records.
            spent += 1 + length_of_run // _PROGRAM_RECORDS_PER_COST
            untried.append(_with_one_more_deviation(order, run.tie_sizes))
    return _Coverage(orders=orders_run, states=orders_run)


def _with_one_more_deviation(order: _Deviations, tie_sizes: list[int]) -> Iterator[_Deviations]:
    """Yield each order that adds one deviation to `order`, whose run met ties of the sizes `tie_sizes`.

    The new deviation always comes after the existing deviations, so that no order is produced twice.
    """
    first_free_tie = order[-1].tie_number + 1 if order else 0
    for tie_number in range(first_free_tie, len(tie_sizes)):
        for position in range(1, tie_sizes[tie_number]):
            yield (*order, _Deviation(tie_number, position))


# Sampling


def _sample(model: Runnable, samples: int, extremes: _Extremes) -> None:
    """Run random orders, from two kinds of chooser by turns, and pass their statistics to `extremes`."""
    generator = random.Random(model.seed)
    with progress_bar("orders", samples) as report:
        for number in range(samples):
            choose = _fixed_ranking_chooser(generator) if number % 2 == 0 else _independent_chooser(generator)
            run = _RecordedRun(model, choose)
            extremes.update(run.stats, tuple(run.deviations))
            report(number + 1)


def _independent_chooser(generator: random.Random) -> Chooser:
    """Return a chooser that picks a step at random at each tie."""
    return lambda now, tied: int(generator.random() * len(tied))


def _fixed_ranking_chooser(generator: random.Random) -> Chooser:
    """Return a chooser that ranks the steps at random by name, and keeps to that ranking for the whole run.

    A statistic may reach its extreme only if the same step goes first at every tie, such as the arrival of a
    long job before that of a short job. Independent picks would almost never give such an order.
    """
    rank_by_name: defaultdict[str, float] = defaultdict(generator.random)

    def choose(now: float, tied: list[Step]) -> int:
        ranks = [rank_by_name[step_name(step)] for step in tied]
        return ranks.index(min(ranks))

    return choose
