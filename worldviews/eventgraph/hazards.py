"""Searches an event graph for a *tie hazard*: an order of simultaneous events that makes the run go wrong.

In an event graph, each vertex is a kind of event, and each edge schedules or cancels an event at its target.

Scheduled events, or *notices*, are *tied* if they have the same time and priority. The engine takes them in
the order of scheduling, which is called the *usual* order here. An order is a hazard if it breaks one of the
user's invariants, raises an error, or changes the *outcome*, the values at the end of the run. The usual
order can be a hazard too, if it fails at an instant that another order gets past.

Start at `Explorer.explore`. A *path* is one run. It follows the usual order, and at each tie it saves a
*branch*, with a copy of the simulation, for every other notice that could have come next. Each branch later
starts a new path, the earliest first.

Most orders make no difference: A then B often leaves the same state as B then A. So a path is dropped when it
comes to a tie that another path has met in the very same state.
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

OutcomeFunction = Callable[[Any], object]  # It takes the state at the end of a run.

_PICKLE_PROTOCOL = 4  # the one that the `copy` module asks objects for


@dataclass(frozen=True)
class Hazard:
    """An `order` of the events at `time` that leads to `problem`.

    `kind` is `invariant`, `error` or `outcome`. `usual` says that the order is the engine's own. `state` has
    the variables when that run ended. `table` has the events of the instants at which the run left the
    engine's order, and of the instant at which it went wrong.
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
    """The result of a search, which met `ties` different ties and ran `events` events in all.

    `complete` says that every order was accounted for, and that none is a hazard.
    """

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
    """One run, with its own order of events."""

    simulation: GraphSimulation
    length: int = 0  # how many events it has run since time 0
    # Where it has left the usual order. {7: 12} means that after 7 events it took the notice of serial 12.
    choices: dict[int, int] = field(default_factory=dict)
    last_tie_time: float | None = None  # the time of the latest tie that it has met

    @property
    def is_usual(self) -> bool:
        return not self.choices


class _Branch(NamedTuple):
    """An order that is yet to be tried: the path `origin` up to a tie, and then `notice`."""

    time: float
    number: int  # Branches of equal time are tried in the order in which they were saved.
    origin: _Path
    notice: Pending


class _OutcomePart(NamedTuple):
    """One part of an outcome, such as a variable: its `contents` to compare, and its `text` to show."""

    contents: Hashable
    text: str


@dataclass(frozen=True)
class _Finding:
    """What went wrong on a path. `kind` is as for a `Hazard`."""

    kind: str
    problem: str
    path: _Path
    error: Exception | None = None


def _finding_from_error(kind: str, error: Exception, path: _Path, notice: Pending) -> _Finding:
    return _Finding(kind, str(located_error(error, notice.time, f"event {notice.label}")), path, error)


class Explorer:
    """One search for a hazard, from the start of a run in `simulation`. It runs at most `limit` events.

    Each path runs through the time `until`, or until `stop(state)` holds. If `outcome` is `None`, the outcome
    is the variables, their means over time and the time at the end.
    """

    def __init__(
        self,
        simulation: GraphSimulation,
        until: float,
        stop: Condition | None,
        outcome: OutcomeFunction | None,
        limit: int,
    ):
        self._start = simulation
        self._until = until
        self._stop = stop
        self._outcome_function = outcome
        self._limit = limit
        self._events_run = 0
        self._seen_ties: set[Hashable] = set()  # the fingerprints of the simulations at all ties so far
        self._branches: list[_Branch] = []  # a heap
        self._branch_numbers = count()
        # The outcome of the first path to reach its end, by the name of each part. All others must match it.
        self._first_outcome: dict[str, _OutcomePart] | None = None
        # An edge that cancels without arguments takes the first pending notice of its target. For these
        # vertices, it therefore matters which of two tied notices was scheduled first.
        self._cancelled_by_position = {
            edge.target for edge in simulation.definition.edges if edge.cancels and edge.arguments is None
        }

    def explore(self) -> Exploration:
        """Run the usual order, and then the others until one goes wrong or the limit is reached."""
        usual = _Path(self._start.fork())
        finding = self._follow(usual)
        # A path that ends without a finding sets the first outcome, unless `limit` has cut it short.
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
            self._raise_if_unavoidable(finding)
        hazard = None if finding is None else self._hazard(finding)
        complete = hazard is None and self._tried_every_order()
        return Exploration(hazard, complete, ties=len(self._seen_ties), events=self._events_run)

    # The search

    def _search(self) -> _Finding | None:
        """Follow the branches, and return what went wrong on one of them, or `None` if nothing did."""
        changed_outcome = None
        while self._can_go_on():
            finding = self._follow_next_branch()
            if finding is None:
                continue
            # A broken invariant tells the user more than a changed outcome does. So if the graph has
            # invariants, keep the first changed outcome in reserve, and search on.
            if finding.kind != "outcome" or not self._start.definition.invariants:
                return finding
            if changed_outcome is None:
                changed_outcome = finding
        return changed_outcome

    def _raise_if_unavoidable(self, finding: _Finding) -> None:
        """Raise the `finding` of the usual order as an error, if no other order gets past its instant.

        No tie is to blame in that case, so it is reported as it would be in a plain run.
        """
        self._until = finding.path.simulation.now  # From here on, a path ends once it is past that instant.
        while self._can_go_on():
            self._follow_next_branch()
            if self._first_outcome is not None:  # Only a path that has reached its end sets this.
                return
        if self._tried_every_order():
            raise SimulationError(finding.problem) from finding.error

    def _can_go_on(self) -> bool:
        return bool(self._branches) and self._events_run < self._limit

    def _tried_every_order(self) -> bool:
        return not self._branches and self._events_run < self._limit

    def _follow_next_branch(self) -> _Finding | None:
        _, _, origin, notice = heappop(self._branches)
        choices = origin.choices | {origin.length: notice.serial}
        path = _Path(origin.simulation.fork(), origin.length, choices, last_tie_time=notice.time)
        return self._follow(path)

    def _follow(self, path: _Path) -> _Finding | None:
        """Run a path on, and return what went wrong on it.

        Return `None` if it ends with the same outcome as the first, is dropped at a known tie, or reaches the
        limit.
        """
        simulation = path.simulation
        while notices := simulation.notices():
            if notices[0].time > self._until:
                simulation.advance(self._until)
                break
            if self._events_run >= self._limit:
                return None
            # A path that comes from a branch begins at a tie whose other branches have been saved already.
            is_at_its_branch = path.length in path.choices
            if not is_at_its_branch:
                goes_on = self._save_branches(path, notices)
                if not goes_on:
                    return None
            notice = _next_notice(path, path.length, notices)
            assert notice is not None
            self._events_run += 1
            path.length += 1
            try:
                simulation.fire(notice)
                broken = simulation.broken_invariant()
                stopped = not broken and self._stop is not None and self._stop(simulation.state)
            except Exception as error:
                return _finding_from_error("error", error, path, notice)
            if broken:
                return _finding_from_error("invariant", SimulationError(broken), path, notice)
            if stopped:
                break
        return self._compare_outcome(path)

    def _save_branches(self, path: _Path, notices: list[Pending]) -> bool:
        """If `path` is at a tie, save a branch for each other choice. Return whether `path` is to go on."""
        others = _alternatives(notices)
        if not others:
            return True
        path.last_tie_time = notices[0].time
        fingerprint = self._fingerprint(path.simulation)
        if fingerprint in self._seen_ties:
            # This tie has been met before in the same state, so all that can follow is being tried. The usual
            # path must still go on, since it provides the first outcome. It is the first path, so it gets
            # here only if the graph is going round in a circle.
            return path.is_usual
        self._seen_ties.add(fingerprint)
        origin = _Path(path.simulation.fork(), path.length, path.choices)
        for notice in others:
            heappush(self._branches, _Branch(notice.time, next(self._branch_numbers), origin, notice))
        return True

    def _fingerprint(self, simulation: GraphSimulation) -> Hashable:
        """Return a value that two simulations share only if they have the same futures and outcomes."""
        pending: list[Hashable] = []
        for event, notices in simulation.pending.items():  # For each vertex, the notices by serial number.
            entries = [
                _hashable((notice.time, notice.priority, notice.arguments))
                for notice in sorted(notices.values())
            ]
            if event in self._cancelled_by_position:
                pending.append(tuple(entries))
            else:  # Every order of tied notices will be tried, so only the count of each entry matters.
                pending.append(frozenset(Counter(entries).items()))
        # The past matters only through the means over time, which are part of the default outcome. A `level`
        # is the time-weighted statistic of one variable.
        past = []
        if self._outcome_function is None:
            past = [(level.area, level.value) for level in simulation.levels.values()]
        state = _hashable(vars(simulation.state))
        draws_taken = frozenset(simulation.draw_counts.items())  # These fix each stream's next random draw.
        return simulation.now, state, tuple(pending), draws_taken, tuple(past)

    # Outcomes

    def _compare_outcome(self, path: _Path) -> _Finding | None:
        """Return how the outcome of a path that has ended differs from the first outcome, or `None`."""
        outcome = self._outcome_of(path.simulation)
        if self._first_outcome is None:
            self._first_outcome = outcome
        changes = []
        for name, value in outcome.items():
            first = self._first_outcome.get(name)  # A variable that stopped being a number has no mean.
            if first is None or _nearly_same(value.contents, first.contents):
                continue
            if value.text == first.text:  # The texts are rounded or cut short, and hide the difference.
                changes.append(f"{name} differs")
            else:
                changes.append(f"{name} is {value.text} instead of {first.text}")
        if not changes:
            return None
        return _Finding("outcome", "at the end, " + "; ".join(changes), path)

    def _outcome_of(self, simulation: GraphSimulation) -> dict[str, _OutcomePart]:
        if self._outcome_function is None:
            means = {f"the mean of {name}": level.mean for name, level in simulation.levels.items()}
            values = vars(simulation.state) | means | {"the time": simulation.now}
        else:
            try:
                values = {"the outcome": self._outcome_function(simulation.state)}
            except Exception as error:
                raise located_error(error, simulation.now, "the outcome") from error
        return {
            name: _OutcomePart(_hashable(value, ordered=False), brief_text(value))
            for name, value in values.items()
        }

    # Running a path again

    def _check_repeatable(self, path: _Path) -> None:
        """Raise if `path` ends differently when run again, as it may if the graph uses Python's `random`."""
        repeated = self._replay(path, steps=None)
        if self._fingerprint(repeated) != self._fingerprint(path.simulation):
            raise ModelError(
                "two runs in the same order differ, so no order can be blamed; keep all that changes in "
                "state variables, and draw from graph.stream"
            )

    def _replay(self, path: _Path, steps: list[Step] | None) -> GraphSimulation:
        """Run `path` again in a new simulation, and return that. Add each event to `steps`, if given."""
        simulation = self._start.fork()
        for position in range(path.length):
            notice = _next_notice(path, position, simulation.notices())
            if notice is None:
                break
            try:
                effects = simulation.fire(notice)
            except Exception:  # This error ended the path the first time. Its event still gets a row.
                effects = Effects([], [])
            if steps is not None:
                steps.append(Step.of(simulation, notice, effects, list(simulation.definition.variables)))
        simulation.advance(path.simulation.now)
        return simulation

    def _hazard(self, finding: _Finding) -> Hazard:
        """Turn a finding into the report for the user, by running its path again to make a table."""
        path = finding.path
        steps: list[Step] = []
        self._replay(path, steps)
        # The hazard is put at the last tie where the path left the usual order. If it never did, the hazard
        # is put at the last tie that it met.
        instants = [steps[position].time for position in path.choices]
        if not instants:
            instants.append(path.last_tie_time or 0.0)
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


def _next_notice(path: _Path, position: int, notices: list[Pending]) -> Pending | None:
    """Return the notice that `path` takes after `position` events, out of the sorted pending `notices`.

    Return `None` if it is not there, which happens only in the replay of a graph that is not repeatable.
    """
    if position in path.choices:
        return next((notice for notice in notices if notice.serial == path.choices[position]), None)
    return notices[0] if notices else None


def _alternatives(notices: list[Pending]) -> list[Pending]:
    """Return the notices that are tied with the first, and so could run in its place.

    Notices of the same event with equal arguments are interchangeable, so only one of them is tried.
    """
    first = notices[0]
    tied = [notice for notice in notices if notice.time == first.time and notice.priority == first.priority]
    if len(tied) == 1:
        return []
    distinct: dict[Hashable, Pending] = {}
    for notice in tied:
        distinct.setdefault(_hashable((notice.event, notice.arguments)), notice)
    return [notice for notice in distinct.values() if notice is not first]


def _hashable(value: Any, *, ordered: bool = True, within: tuple[int, ...] = ()) -> Hashable:
    """Return any value as nested tuples of plain values, so that states can be compared by their content.

    With `ordered`, the order of a dict's keys counts, since it may affect the rest of a run. `within` has the
    ids of the containers around `value`, so that a container which holds itself does not recurse for ever.
    """
    if isinstance(value, int | float | Real):
        number: Any = value
        is_nan = number != number
        return "nan" if is_nan else number  # A nan equals nothing, but two states that hold one are alike.
    if value is None or isinstance(value, str | bytes | type | FunctionType | BuiltinFunctionType):
        return value
    if isinstance(value, State):
        return State  # A variable may refer back to the state, which is compared anyway, so this is a marker.
    if id(value) in within:
        return "cycle", within.index(id(value))
    contents = [_hashable(item, ordered=ordered, within=(*within, id(value))) for item in _items(value)]
    order_is_irrelevant = isinstance(value, set | frozenset) or (isinstance(value, Mapping) and not ordered)
    if order_is_irrelevant:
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
    # For any other object, take the parts from which `copy` would rebuild it: its class, its attributes, and
    # iterators over any items.
    try:
        parts = value.__reduce_ex__(_PICKLE_PROTOCOL)
    except TypeError as error:
        raise ModelError(f"exploring ties needs a state that can be copied: {error}") from None
    return [list(part) if isinstance(part, Iterator) else part for part in parts]


def _nearly_same(a: Hashable, b: Hashable) -> bool:
    """Whether two results of `_hashable` are equal, but for the rounding of sums taken in another order."""
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_nearly_same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return nearly_equal(a, b)
    return a == b
