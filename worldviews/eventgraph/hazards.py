"""Explores the orders of simultaneous notices of equal priority.

A path runs as the engine would, the first scheduled first, and leaves a copy of the world at each tie. Each
copy later takes the other notices first. A path ends where it meets a tie that another has met in the very
same world, so orders that commute cost little. Earlier ties are taken up first.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import count
from numbers import Real
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np

from worldviews.engines.base import NEVER, failure
from worldviews.errors import ModelError, SimulationError
from worldviews.eventgraph.running import Condition, GraphTable, Step
from worldviews.eventgraph.state import Effects, Pending, State, World, shown
from worldviews.support.tables import Block, Displayed

Outcome = Callable[[Any], object]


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
        hazard, effort = self.hazard, f"ties: {self.ties:,}, events run: {self.events:,}"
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
    world: World
    steps: int = 0
    choices: dict[int, int] = field(default_factory=dict)  # the serial number taken at a step, if unusual
    last_tie: float | None = None


@dataclass(frozen=True)
class _Finding:
    kind: str
    problem: str
    path: _Path
    error: Exception | None = None


def _fault(kind: str, error: Exception, path: _Path, notice: Pending) -> _Finding:
    return _Finding(kind, str(failure(error, notice.time, f"event {notice.label}")), path, error)


class Explorer:
    def __init__(
        self, world: World, until: float, stop: Condition | None, outcome: Outcome | None, limit: int
    ):
        self._start = world
        self._until = until
        self._stop = stop
        self._outcome = outcome
        self._limit = limit
        self._events = 0
        self._seen: set[Hashable] = set()
        self._branches: list[tuple[float, int, _Path, Pending]] = []
        self._serials = count()
        self._usual: dict[str, tuple[Hashable, str]] | None = None
        # Which notice such an edge cancels depends on the order of scheduling.
        self._order_counts = {e.target for e in world.parts.edges if e.cancels and e.arguments is None}

    def explore(self) -> Exploration:
        path = _Path(self._start.fork())
        finding = self._follow(path, None)
        if finding is None and self._usual is None:
            raise ModelError(
                f"at time {path.world.now:.15g}, before event {path.world.notices()[0].label}: the run "
                f"has not ended after {self._limit:,} events; give an earlier until or a stop, or raise limit"
            )
        self._check_repeatable(path)
        if finding is None:
            finding = self._search()
        else:
            self._check_avoidable(finding)
        hazard = None if finding is None else self._hazard(finding)
        return Exploration(hazard, hazard is None and self._exhausted(), len(self._seen), self._events)

    def _other_orders(self) -> Iterator[_Finding | None]:
        while self._branches and self._events < self._limit:
            _, _, origin, first = heappop(self._branches)
            choices = origin.choices | {origin.steps: first.serial}
            yield self._follow(_Path(origin.world.fork(), origin.steps, choices, first.time), first.serial)

    def _exhausted(self) -> bool:
        return not self._branches and self._events < self._limit

    def _search(self) -> _Finding | None:
        changed = None
        for found in filter(None, self._other_orders()):
            # A broken invariant says more than a changed outcome, so it is worth looking on for one.
            if found.kind != "outcome" or not self._start.parts.invariants:
                return found
            changed = changed or found
        return changed

    def _check_avoidable(self, finding: _Finding) -> None:
        """Raise the fault of the usual order if no other gets through its instant: no tie is to blame."""
        self._until = finding.path.world.now
        for _ in self._other_orders():
            if self._usual is not None:
                return
        if self._exhausted():
            raise SimulationError(finding.problem) from finding.error

    def _follow(self, path: _Path, first: int | None) -> _Finding | None:
        """Run on in the usual order, after the notice numbered `first`."""
        world = path.world
        while (notices := world.notices()) and notices[0].time <= self._until:
            if self._events >= self._limit:
                return None
            notice = notices[0] if first is None else next(n for n in notices if n.serial == first)
            if first is None and not self._branch(path, notices):
                return None
            first, self._events, path.steps = None, self._events + 1, path.steps + 1
            try:
                world.fire(notice)
                broken = world.broken_invariant()
                stopped = not broken and self._stop is not None and self._stop(world.state)
            except Exception as error:
                return _fault("error", error, path, notice)
            if broken:
                return _fault("invariant", SimulationError(broken), path, notice)
            if stopped:
                break
        else:
            if notices and self._until < NEVER:
                world.advance(self._until)
        return self._compare(path)

    def _branch(self, path: _Path, notices: list[Pending]) -> bool:
        """Note the other notices that could come next. The result is false if this is trodden ground."""
        tied = [notice for notice in notices if notice[:2] == notices[0][:2]]
        if len(tied) == 1:
            return True
        distinct: dict[Hashable, Pending] = {}
        for notice in tied:
            distinct.setdefault(frozen((notice.event, notice.arguments)), notice)
        if len(distinct) == 1:
            return True
        path.last_tie, key = notices[0].time, self._key(path.world)
        if key in self._seen:
            return not path.choices  # the first path must reach its end, or the limit
        self._seen.add(key)
        origin = _Path(path.world.fork(), path.steps, path.choices)
        for notice in list(distinct.values())[1:]:
            heappush(self._branches, (notice.time, next(self._serials), origin, notice))
        return True

    def _key(self, world: World) -> Hashable:
        lists = []
        for event, notices in world.pending.items():
            entries = [frozen((n.time, n.priority, n.arguments)) for n in sorted(notices.values())]
            lists.append(
                tuple(entries) if event in self._order_counts else frozenset(Counter(entries).items())
            )
        # The past matters only as far as the outcome holds it.
        past = [(level.area, level.value) for level in world.levels.values() if self._outcome is None]
        return world.now, frozen(vars(world.state)), tuple(lists), frozenset(world.drawn.items()), tuple(past)

    def _compare(self, path: _Path) -> _Finding | None:
        outcome = self._measure(path.world)
        if self._usual is None:
            self._usual = outcome
        changes = [
            f"{name} is {text} instead of {self._usual[name][1]}"
            if text != self._usual[name][1]
            else f"{name} differs"
            for name, (value, text) in outcome.items()
            if name in self._usual and not alike(value, self._usual[name][0])
        ]
        return _Finding("outcome", "at the end, " + "; ".join(changes), path) if changes else None

    def _measure(self, world: World) -> dict[str, tuple[Hashable, str]]:
        if self._outcome is None:
            means = {f"the mean of {name}": level.mean for name, level in world.levels.items()}
            values = vars(world.state) | means | {"the time": world.now}
        else:
            try:
                values = {"the outcome": self._outcome(world.state)}
            except Exception as error:
                raise failure(error, world.now, "the outcome") from error
        return {name: (frozen(value, ordered=False), shown(value)) for name, value in values.items()}

    def _check_repeatable(self, path: _Path) -> None:
        if self._key(self._replay(path, None)) != self._key(path.world):
            raise ModelError(
                "two runs in the same order differ, so no order can be blamed; keep all that changes in "
                "state variables, and draw from graph.stream"
            )

    def _replay(self, path: _Path, steps: list[Step] | None) -> World:
        world = self._start.fork()
        for step in range(path.steps):
            notices = world.notices()
            taken = [n for n in notices if n.serial == path.choices.get(step, n.serial)]
            if not taken:
                break
            try:
                effects = world.fire(taken[0])
            except Exception:  # already reported, if it is the last step; the row shows where it stood
                effects = Effects([], [])
            if steps is not None:
                steps.append(Step.of(world, taken[0], effects, list(world.parts.variables)))
        world.advance(path.world.now)
        return world

    def _hazard(self, finding: _Finding) -> Hazard:
        path = finding.path
        steps: list[Step] = []
        self._replay(path, steps)
        instants = [steps[step].time for step in path.choices] or [path.last_tie or 0.0]
        time, wrong = instants[-1], [] if finding.kind == "outcome" else [steps[-1].time]
        order = tuple(step.label for step in steps if step.time == time)
        table = GraphTable("", [step for step in steps if step.time in instants + wrong])
        state = dict(vars(path.world.state))
        return Hazard(finding.kind, time, order, finding.problem, not path.choices, state, table)


def frozen(value: Any, *, ordered: bool = True, within: tuple[int, ...] = ()) -> Hashable:
    """`value` by its contents. With `ordered`, the order of a dict counts, as it may later in a run."""
    if isinstance(value, int | float | Real):
        number: Any = value
        return number if number == number else "nan"
    if value is None or isinstance(value, str | bytes | type | FunctionType | BuiltinFunctionType):
        return value
    if isinstance(value, State):
        return State
    if id(value) in within:
        return "cycle", within.index(id(value))
    items: Any
    if isinstance(value, list | tuple | deque | set | frozenset):
        items = value
    elif isinstance(value, Mapping):
        items = value.items()
    elif isinstance(value, np.ndarray | np.generic):
        items = [value.tolist()]
    else:
        # What a copy is made from is all there is to an object.
        try:
            recipe = value.__reduce_ex__(4)
        except TypeError as error:
            raise ModelError(f"exploring ties needs a state that can be copied: {error}") from None
        items = [list(part) if isinstance(part, Iterator) else part for part in recipe]
    contents = [frozen(item, ordered=ordered, within=(*within, id(value))) for item in items]
    if isinstance(value, set | frozenset) or (isinstance(value, Mapping) and not ordered):
        contents.sort(key=repr)
    return tuple(contents)


def alike(a: Hashable, b: Hashable) -> bool:
    """Whether two frozen values are equal, but for the rounding of sums taken in another order."""
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(alike, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-12)
    return a == b
