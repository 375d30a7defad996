"""Explores the orders of simultaneous notices of equal priority.

A path runs as the engine would, taking the tied notice that was scheduled first. That is the *usual* order.
At each tie it leaves a branch for every other notice, with a copy of the simulation. A later path starts from
each branch, the earliest first. A path ends where it meets a tie that another has met in the very same state,
so orders that commute cost little.
"""

from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import count
from numbers import Real
from types import BuiltinFunctionType, FunctionType
from typing import Any, NamedTuple

import numpy as np

from worldviews.engines.base import located_error
from worldviews.errors import ModelError, SimulationError
from worldviews.eventgraph.running import Condition, GraphTable, Step
from worldviews.eventgraph.simulation import Effects, GraphSimulation, Pending, State, brief_text
from worldviews.support.rounding import nearly_equal
from worldviews.support.tables import Block, Displayed

Outcome = Callable[[Any], object]

_PICKLE_PROTOCOL = 4


@dataclass(frozen=True)
class Hazard:
    """An `order` of the events at `time` that leads to `problem`.

    `kind` is `invariant`, `error` or `outcome`. `usual` says that the order is the engine's own. `table` has
    the instants at which the run left that order, and the one at which it went wrong.
    """

    kind: str
    time: float
    order: tuple[str, ...]
    problem: str
    usual: bool
    state: dict[str, Any]
    table: GraphTable


@dataclass(frozen=True)
class Exploration(Displayed):
    """`complete` says that every order was accounted for and none is a hazard."""

    hazard: Hazard | None
    complete: bool
    ties: int
    events: int

    def tables(self) -> list[Block]:
        hazard = self.hazard
        effort = f"ties: {self.ties:,}, events run: {self.events:,}"
        if hazard is None:
            if self.complete:
                return [f"No tie hazard in any order ({effort})."]
            return [f"No tie hazard found, but not every order was tried ({effort}); raise limit."]
        usual = ", which is the engine's own" if hazard.usual else ""
        return [
            f"Tie hazard at time {hazard.time:.10g}, in the order {', '.join(hazard.order)}{usual}:",
            hazard.problem,
            *hazard.table.tables(),
        ]


@dataclass
class _Path:
    """One order of the events, which has brought `simulation` so many `steps` from the start.

    `choices` has the serial number of the notice taken at each step where it left the usual order.
    """

    simulation: GraphSimulation
    steps: int = 0
    choices: dict[int, int] = field(default_factory=dict)
    last_tie: float | None = None  # the time of the latest tie that it has met

    @property
    def is_usual(self) -> bool:
        return not self.choices


class _Branch(NamedTuple):
    """An order that is yet to be tried: `origin`, and then `notice`. Branches sort by time, then by age."""

    time: float
    number: int
    origin: _Path
    notice: Pending


class _Value(NamedTuple):
    """One part of an outcome, in a form to compare and in a form to show."""

    contents: Hashable
    text: str


@dataclass(frozen=True)
class _Finding:
    """What went wrong on a path. `kind` is as for a `Hazard`."""

    kind: str
    problem: str
    path: _Path
    error: Exception | None = None


def _fault(kind: str, error: Exception, path: _Path, notice: Pending) -> _Finding:
    return _Finding(kind, str(located_error(error, notice.time, f"event {notice.label}")), path, error)


class Explorer:
    """One search for a hazard, from the start of a run in `simulation`. It runs at most `limit` events."""

    def __init__(
        self,
        simulation: GraphSimulation,
        until: float,
        stop: Condition | None,
        outcome: Outcome | None,
        limit: int,
    ):
        self._start = simulation
        self._until = until
        self._stop = stop
        self._outcome = outcome
        self._limit = limit
        self._events = 0
        self._seen: set[Hashable] = set()  # the fingerprints of the simulations at all ties so far
        self._branches: list[_Branch] = []  # a heap
        self._branch_numbers = count()
        self._first_outcome: dict[str, _Value] | None = None  # that of the first path to reach its end
        # An edge that cancels without arguments takes the first of its target's notices. For such targets,
        # two simulations differ if the same notices were scheduled in another order.
        self._order_matters = {
            edge.target for edge in simulation.definition.edges if edge.cancels and edge.arguments is None
        }

    def explore(self) -> Exploration:
        usual = _Path(self._start.fork())
        finding = self._follow(usual)
        if finding is None and self._first_outcome is None:
            next_notice = usual.simulation.notices()[0]
            raise ModelError(
                f"at time {usual.simulation.now:.15g}, before event {next_notice.label}: the run "
                f"has not ended after {self._limit:,} events; give an earlier until or a stop, or raise limit"
            )
        self._check_repeatable(usual)
        if finding is None:
            finding = self._search()
        else:
            self._check_avoidable(finding)
        hazard = None if finding is None else self._hazard(finding)
        complete = hazard is None and self._tried_every_order()
        return Exploration(hazard, complete, ties=len(self._seen), events=self._events)

    # The search

    def _search(self) -> _Finding | None:
        """Follow the branches until one goes wrong."""
        changed_outcome = None
        while self._can_go_on():
            finding = self._follow_next_branch()
            if finding is None:
                continue
            # A broken invariant says more than a changed outcome, so it is worth looking on for one.
            if finding.kind != "outcome" or not self._start.definition.invariants:
                return finding
            if changed_outcome is None:
                changed_outcome = finding
        return changed_outcome

    def _check_avoidable(self, finding: _Finding) -> None:
        """The usual order has gone wrong. Try whether any other order gets past that instant.

        If none does, no tie is to blame, so the fault is raised as it would be in a plain run.
        """
        self._until = finding.path.simulation.now
        while self._can_go_on():
            self._follow_next_branch()
            if self._first_outcome is not None:  # Only a path that has reached its end sets this.
                return
        if self._tried_every_order():
            raise SimulationError(finding.problem) from finding.error

    def _can_go_on(self) -> bool:
        return bool(self._branches) and self._events < self._limit

    def _tried_every_order(self) -> bool:
        return not self._branches and self._events < self._limit

    def _follow_next_branch(self) -> _Finding | None:
        _, _, origin, notice = heappop(self._branches)
        choices = origin.choices | {origin.steps: notice.serial}
        return self._follow(_Path(origin.simulation.fork(), origin.steps, choices, last_tie=notice.time))

    def _follow(self, path: _Path) -> _Finding | None:
        """Run a path to its end, unless it goes wrong, meets a known tie, or reaches the limit first."""
        simulation = path.simulation
        while notices := simulation.notices():
            if notices[0].time > self._until:
                simulation.advance(self._until)
                break
            if self._events >= self._limit:
                return None
            # At the tie from which this path branched, the other branches have been left already.
            if path.steps not in path.choices:
                goes_on = self._leave_branches(path, notices)
                if not goes_on:
                    return None
            notice = _next_notice(path, path.steps, notices)
            assert notice is not None
            self._events += 1
            path.steps += 1
            try:
                simulation.fire(notice)
                broken = simulation.broken_invariant()
                stopped = not broken and self._stop is not None and self._stop(simulation.state)
            except Exception as error:
                return _fault("error", error, path, notice)
            if broken:
                return _fault("invariant", SimulationError(broken), path, notice)
            if stopped:
                break
        return self._compare_outcome(path)

    def _leave_branches(self, path: _Path, notices: list[Pending]) -> bool:
        """Leave a branch for each other notice that could come next. Return whether `path` is to go on."""
        others = _alternatives(notices)
        if not others:
            return True
        path.last_tie = notices[0].time
        fingerprint = self._fingerprint(path.simulation)
        if fingerprint in self._seen:
            # Another path has gone on from here. Only the usual one must still reach its end, or the limit.
            return path.is_usual
        self._seen.add(fingerprint)
        origin = _Path(path.simulation.fork(), path.steps, path.choices)
        for notice in others:
            heappush(self._branches, _Branch(notice.time, next(self._branch_numbers), origin, notice))
        return True

    def _fingerprint(self, simulation: GraphSimulation) -> Hashable:
        """A value that is equal for two simulations only if they have the same futures and outcomes."""
        pending: list[Hashable] = []
        for event, notices in simulation.pending.items():
            entries = [
                frozen((notice.time, notice.priority, notice.arguments))
                for notice in sorted(notices.values())
            ]
            if event in self._order_matters:
                pending.append(tuple(entries))
            else:  # Only how many there are of each notice counts.
                pending.append(frozenset(Counter(entries).items()))
        # The past matters only through the means over time, which are part of the default outcome.
        past = []
        if self._outcome is None:
            past = [(level.area, level.value) for level in simulation.levels.values()]
        state = frozen(vars(simulation.state))
        return simulation.now, state, tuple(pending), frozenset(simulation.drawn.items()), tuple(past)

    # Outcomes

    def _compare_outcome(self, path: _Path) -> _Finding | None:
        """For a path that has ended: how its outcome differs from the first, if it does."""
        outcome = self._measure(path.simulation)
        if self._first_outcome is None:
            self._first_outcome = outcome
        changes = []
        for name, value in outcome.items():
            first = self._first_outcome.get(name)
            if first is None or alike(value.contents, first.contents):
                continue
            if value.text == first.text:  # The difference lies in what is not shown.
                changes.append(f"{name} differs")
            else:
                changes.append(f"{name} is {value.text} instead of {first.text}")
        if not changes:
            return None
        return _Finding("outcome", "at the end, " + "; ".join(changes), path)

    def _measure(self, simulation: GraphSimulation) -> dict[str, _Value]:
        if self._outcome is None:
            means = {f"the mean of {name}": level.mean for name, level in simulation.levels.items()}
            values = vars(simulation.state) | means | {"the time": simulation.now}
        else:
            try:
                values = {"the outcome": self._outcome(simulation.state)}
            except Exception as error:
                raise located_error(error, simulation.now, "the outcome") from error
        return {
            name: _Value(frozen(value, ordered=False), brief_text(value)) for name, value in values.items()
        }

    # Running a path again

    def _check_repeatable(self, path: _Path) -> None:
        if self._fingerprint(self._replay(path, None)) != self._fingerprint(path.simulation):
            raise ModelError(
                "two runs in the same order differ, so no order can be blamed; keep all that changes in "
                "state variables, and draw from graph.stream"
            )

    def _replay(self, path: _Path, steps: list[Step] | None) -> GraphSimulation:
        """Run `path` again from the start, in a new simulation. Each event is added to `steps`, if given."""
        simulation = self._start.fork()
        for step in range(path.steps):
            notice = _next_notice(path, step, simulation.notices())
            if notice is None:
                break
            try:
                effects = simulation.fire(notice)
            except Exception:  # The finding has this error already. The row shows the state that it left.
                effects = Effects([], [])
            if steps is not None:
                steps.append(Step.of(simulation, notice, effects, list(simulation.definition.variables)))
        simulation.advance(path.simulation.now)
        return simulation

    def _hazard(self, finding: _Finding) -> Hazard:
        path = finding.path
        steps: list[Step] = []
        self._replay(path, steps)
        # The hazard lies at the last tie where the path left the usual order, or else at its last tie of all.
        instants = [steps[step].time for step in path.choices]
        if not instants:
            instants.append(path.last_tie or 0.0)
        time = instants[-1]
        if finding.kind != "outcome":
            instants.append(steps[-1].time)  # The table also shows where it went wrong.
        return Hazard(
            kind=finding.kind,
            time=time,
            order=tuple(step.label for step in steps if step.time == time),
            problem=finding.problem,
            usual=path.is_usual,
            state=dict(vars(path.simulation.state)),
            table=GraphTable("", [step for step in steps if step.time in instants]),
        )


def _next_notice(path: _Path, step: int, notices: list[Pending]) -> Pending | None:
    """The one of `notices` that `path` takes at `step`. A graph that does not repeat itself may lack it."""
    if step in path.choices:
        return next((notice for notice in notices if notice.serial == path.choices[step]), None)
    return notices[0] if notices else None


def _alternatives(notices: list[Pending]) -> list[Pending]:
    """The notices that could run in place of the first. Of several that are alike, one stands for all."""
    first = notices[0]
    tied = [notice for notice in notices if notice.time == first.time and notice.priority == first.priority]
    if len(tied) == 1:
        return []
    distinct: dict[Hashable, Pending] = {}
    for notice in tied:
        distinct.setdefault(frozen((notice.event, notice.arguments)), notice)
    return [notice for notice in distinct.values() if notice is not first]


def frozen(value: Any, *, ordered: bool = True, within: tuple[int, ...] = ()) -> Hashable:
    """Any value as nested tuples of plain ones, so that states can be hashed and compared by content.

    With `ordered`, the order of a dict counts, since it may matter later in a run. `within` has the ids of
    the containers that hold `value`, so that one which holds itself is noticed.
    """
    if isinstance(value, int | float | Real):
        number: Any = value
        return number if number == number else "nan"  # A nan must equal another.
    if value is None or isinstance(value, str | bytes | type | FunctionType | BuiltinFunctionType):
        return value
    if isinstance(value, State):
        return State  # A variable may refer back to the state, which is compared anyway.
    if id(value) in within:
        return "cycle", within.index(id(value))
    contents = [frozen(item, ordered=ordered, within=(*within, id(value))) for item in _items(value)]
    if isinstance(value, set | frozenset) or (isinstance(value, Mapping) and not ordered):
        contents.sort(key=repr)
    return tuple(contents)


def _items(value: Any) -> Iterable[Any]:
    """What a container, an array or any other object holds."""
    if isinstance(value, list | tuple | deque | set | frozenset):
        return value
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, np.ndarray | np.generic):
        return [value.tolist()]
    # The parts from which `copy` and `pickle` would rebuild an object are all that there is to it.
    try:
        parts = value.__reduce_ex__(_PICKLE_PROTOCOL)
    except TypeError as error:
        raise ModelError(f"exploring ties needs a state that can be copied: {error}") from None
    return [list(part) if isinstance(part, Iterator) else part for part in parts]


def alike(a: Hashable, b: Hashable) -> bool:
    """Whether two frozen values are equal, but for the rounding of sums taken in another order."""
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(alike, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return nearly_equal(a, b)
    return a == b
