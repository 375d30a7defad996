"""One run's state and pending notices, and what one event does to them."""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from copy import copy, deepcopy
from functools import partial
from itertools import islice, tee
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from worldviews.engines.base import NEVER, checked_delay, checked_priority, is_number
from worldviews.engines.statistics import TimeWeighted, is_finite
from worldviews.errors import ModelError, SimulationError, suggest
from worldviews.eventgraph import lint
from worldviews.eventgraph.parts import RUN, Draw, Edge, Parts, as_arguments, inputs_taken
from worldviews.eventgraph.source import phrase
from worldviews.streams import Streams
from worldviews.support.tables import figure

Term = Callable[[Any, tuple[Any, ...]], Any]

_WIDEST = 40


class State:
    """The state variables as attributes, and the time as `now`."""

    __slots__ = ("__dict__", "_world")
    _world: "World"

    def __init__(self, world: "World"):
        object.__setattr__(self, "_world", world)

    @property
    def now(self) -> float:
        return self._world.now

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"there is no state variable {name}; {suggest(name, vars(self))}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self.__dict__:
            self.__getattr__(name)
        self.__dict__[name] = value

    def __repr__(self) -> str:
        return ", ".join(f"{name} = {shown(value)}" for name, value in vars(self).items())


class Pending(NamedTuple):
    """An event notice. Notices sort in the order in which they run."""

    time: float
    priority: float
    serial: int
    event: str
    arguments: tuple[Any, ...]

    @property
    def label(self) -> str:
        return f"{self.event}({', '.join(map(shown, self.arguments))})" if self.arguments else self.event

    def __str__(self) -> str:
        return f"{self.label} at {self.time:.7g}"


class Effects(NamedTuple):
    scheduled: list[Pending]
    cancelled: list[Pending]


class _Rule(NamedTuple):
    """An edge with each term as a function of the state and the origin's arguments."""

    edge: Edge
    condition: Term | None
    delay: Term
    priority: Term
    arguments: Term | None


class World:
    def __init__(self, parts: Parts, streams: Streams, arguments: Any):
        if problem := next(iter(lint.errors(parts)), None):
            raise ModelError(problem)
        arguments = deepcopy(as_arguments(arguments))
        if len(arguments) != len(parts.vertices[RUN].parameters):
            raise ModelError(f"the run {lint.misfit(parts, RUN, len(arguments))}")
        self.parts = parts
        self.now = 0.0
        self.state = State(self)
        vars(self.state).update(deepcopy(parts.variables))
        self.levels = {
            name: TimeWeighted(self.state, value, name)
            for name, value in parts.variables.items()
            if is_finite(value)
        }
        self.pending: dict[str, dict[int, Pending]] = {name: {} for name in parts.vertices}
        self.pending[RUN][0] = Pending(0.0, 0, 0, RUN, arguments)
        self.drawn: Counter[str] = Counter()
        self._serial = 0
        self._streams = streams
        self._draws: dict[str, Iterator[float]] = {}
        self._beginnings: dict[str, Iterator[float]] | None = None
        self._rules = {name: [_rule(parts, e) for e in parts.edges_from(name)] for name in parts.vertices}

    def notices(self) -> list[Pending]:
        return sorted(notice for notices in self.pending.values() for notice in notices.values())

    def advance(self, time: float) -> None:
        """Move the clock. Only a value with which an instant ends counts in the statistics."""
        if time > self.now:
            variables = vars(self.state)
            for name, level in list(self.levels.items()):
                value = variables[name]
                if value is level.value:
                    continue
                if not is_finite(value):
                    del self.levels[name]
                elif value != level.value:
                    level.value = value
            self.now = time

    def fire(self, notice: Pending) -> Effects:
        """Make the vertex's changes, and then follow its edges in the order in which they were written."""
        self.advance(notice.time)
        del self.pending[notice.event][notice.serial]
        change = self.parts.vertices[notice.event].change
        if change is not None:
            change(self.state, *notice.arguments)
        effects = Effects([], [])
        for rule in self._rules[notice.event]:
            try:
                self._follow(rule, notice.arguments, effects)
            except SimulationError as error:
                raise SimulationError(f"on {rule.edge}, {error}") from None
        return effects

    def broken_invariant(self) -> str | None:
        """The first invariant that does not hold, in words."""
        for number, invariant in enumerate(self.parts.invariants, 1):
            if not invariant(self.state):
                return f"the invariant {phrase(invariant, f'number {number}')} is broken, with {self.state}"
        return None

    def _follow(self, rule: _Rule, given: tuple[Any, ...], effects: Effects) -> None:
        state, target = self.state, rule.edge.target
        if rule.condition is not None and not rule.condition(state, given):
            return
        arguments = None if rule.arguments is None else as_arguments(rule.arguments(state, given))
        if arguments is not None and len(arguments) != len(self.parts.vertices[target].parameters):
            raise SimulationError(f"it {lint.misfit(self.parts, target, len(arguments))}")
        notices = self.pending[target]
        if rule.edge.cancels:
            matches = [n for n in notices.values() if arguments is None or _same(n.arguments, arguments)]
            if matches:
                effects.cancelled.append(notices.pop(min(matches).serial))
            return
        time = self.now + checked_delay(rule.delay(state, given))
        if time < NEVER:
            self._serial += 1
            priority = checked_priority(rule.priority(state, given))
            notices[self._serial] = Pending(time, priority, self._serial, target, arguments or ())
            effects.scheduled.append(notices[self._serial])

    # Draws, and copies that draw the same

    def draw(self, draw: Draw) -> float:
        if draw.name not in self._draws:
            self._draws[draw.name] = self._open(draw)
        self.drawn[draw.name] += 1
        return next(self._draws[draw.name])

    def _open(self, draw: Draw) -> Iterator[float]:
        streams, name = self._streams, draw.name
        stream = streams.uniforms(name) if draw.duration is None else streams.durations(name, draw.duration)
        if self._beginnings is None:
            return iter(stream)
        self._beginnings[name], draws = tee(self._beginnings.get(name, stream))
        return draws

    def fork(self) -> "World":
        """A copy that goes its own way from here, with the same draws ahead of it."""
        if self._beginnings is None:
            self._beginnings = {}  # shared by all copies, for the streams that none has opened yet
        twin = copy(self)
        twin.state, twin.drawn, twin._draws = State(twin), self.drawn.copy(), {}
        for name, draws in self._draws.items():
            self._draws[name], twin._draws[name] = tee(draws)
        # All in one, since an argument may be the very object that a state variable holds.
        memo = {id(self.state): twin.state}
        variables, twin.pending, twin.levels = deepcopy((vars(self.state), self.pending, self.levels), memo)
        vars(twin.state).update(variables)
        return twin


def shown(value: Any, depth: int = 0) -> str:
    """A state variable or an argument, briefly."""
    if depth > 3:  # it may even hold itself
        return "..."
    inner = partial(shown, depth=depth + 1)
    if isinstance(value, list | tuple | deque):
        text = f"[{', '.join(map(inner, islice(value, _WIDEST)))}]"
    elif isinstance(value, dict):
        text = "{" + ", ".join(f"{inner(k)}: {inner(v)}" for k, v in islice(value.items(), _WIDEST)) + "}"
    elif isinstance(value, float):
        text = figure(value)
    else:
        text = " ".join((str(value) if isinstance(value, str | Real) else repr(value)).split())
    return text if len(text) <= _WIDEST else text[: _WIDEST - 3] + "..."


def _rule(parts: Parts, edge: Edge) -> _Rule:
    parameters = len(parts.vertices[edge.origin].parameters)

    def term(value: Any) -> Term:
        if not callable(value):
            # Each notice gets its own, or what one run did to a list would show in the next.
            return (lambda *_: value) if is_number(value) else (lambda *_: deepcopy(value))
        taken = inputs_taken(value, parameters)
        if taken == 0:
            return lambda *_: value()
        return (lambda state, _: value(state)) if taken == 1 else (lambda state, given: value(state, *given))

    return _Rule(
        edge,
        None if edge.condition is None else term(edge.condition),
        term(edge.delay),
        term(edge.priority),
        None if edge.arguments is None else term(edge.arguments),
    )


def _same(ours: Any, theirs: Any) -> bool:
    """Equality that also holds for numpy arrays, whose own gives an array."""
    if isinstance(ours, np.ndarray) or isinstance(theirs, np.ndarray):
        return np.array_equal(ours, theirs)
    if isinstance(ours, tuple | list) and type(ours) is type(theirs):
        return len(ours) == len(theirs) and all(map(_same, ours, theirs))
    return ours is theirs or bool(ours == theirs)
