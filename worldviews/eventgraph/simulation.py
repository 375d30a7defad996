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
from worldviews.errors import ModelError, SimulationError, spelling_hint
from worldviews.eventgraph import lint
from worldviews.eventgraph.definition import RUN, Definition, Draw, Edge, as_arguments, inputs_taken
from worldviews.eventgraph.describing import phrase
from worldviews.streams import Streams
from worldviews.support.tables import format_value

Term = Callable[[Any, tuple[Any, ...]], Any]  # It takes the state and the arguments of an edge's origin.

# A value is shown in at most so many characters, and to this depth of nesting.
_WIDEST = 40
_DEEPEST = 3


class State:
    """The state variables as attributes, and the time as `now`."""

    __slots__ = ("__dict__", "_simulation")
    _simulation: "GraphSimulation"

    def __init__(self, simulation: "GraphSimulation"):
        object.__setattr__(self, "_simulation", simulation)

    @property
    def now(self) -> float:
        return self._simulation.now

    def __getattr__(self, name: str) -> Any:
        raise _no_such_variable(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self.__dict__:
            raise _no_such_variable(self, name)
        self.__dict__[name] = value

    def __repr__(self) -> str:
        return ", ".join(f"{name} = {brief_text(value)}" for name, value in vars(self).items())


def _no_such_variable(state: State, name: str) -> AttributeError:
    return AttributeError(f"there is no state variable {name}; {spelling_hint(name, vars(state))}")


class Pending(NamedTuple):
    """An event notice. Notices sort in the order in which they run."""

    time: float
    priority: float
    serial: int
    event: str
    arguments: tuple[Any, ...]

    @property
    def label(self) -> str:
        return event_label(self.event, self.arguments)

    def __str__(self) -> str:
        return f"{self.label} at {self.time:.7g}"


class Effects(NamedTuple):
    """What one event has done to the list of notices."""

    scheduled: list[Pending]
    cancelled: list[Pending]


class _CallableEdge(NamedTuple):
    """An edge with each term as a function of the state and the origin's arguments."""

    written: Edge
    condition: Term | None
    delay: Term
    priority: Term
    arguments: Term | None


class GraphSimulation:
    """All that changes in one run of a graph: the clock, the state, the pending notices and the draws.

    It does not choose the next event. Whoever runs it picks one of its `notices`, and has it `fire` that.
    """

    def __init__(self, definition: Definition, streams: Streams, arguments: Any):
        problem = next(lint.errors(definition), None)
        if problem is not None:
            raise ModelError(problem)
        arguments = deepcopy(as_arguments(arguments))
        if len(arguments) != len(definition.vertices[RUN].parameters):
            raise ModelError(f"the run {lint.misfit(definition, RUN, len(arguments))}")
        self.definition = definition
        self.now = 0.0
        self.state = State(self)
        vars(self.state).update(deepcopy(definition.variables))
        self.levels = {
            name: TimeWeighted(self.state, value, name)
            for name, value in definition.variables.items()
            if is_finite(value)
        }
        """The statistics over time of each variable that has always been a finite number."""
        self.pending: dict[str, dict[int, Pending]] = {name: {} for name in definition.vertices}
        """The notices of each vertex, by their serial numbers."""
        self.pending[RUN][0] = Pending(time=0.0, priority=0, serial=0, event=RUN, arguments=arguments)
        self.drawn: Counter[str] = Counter()
        self._serial = 0
        self._streams = streams
        self._draws: dict[str, Iterator[float]] = {}
        # Once a simulation is forked, all its copies share this. It holds an unread copy of each stream that
        # one of them has opened, so that another which opens the stream later gets the same draws.
        self._beginnings: dict[str, Iterator[float]] | None = None
        self._edges: dict[str, list[_CallableEdge]] = {}
        for name in definition.vertices:
            self._edges[name] = [_callable_edge(definition, edge) for edge in definition.edges_from(name)]

    def notices(self) -> list[Pending]:
        """All pending notices, in the order in which the engine would run them."""
        return sorted(notice for notices in self.pending.values() for notice in notices.values())

    def advance(self, time: float) -> None:
        """Move the clock. Only a value with which an instant ends counts in the statistics."""
        if time > self.now:
            variables = vars(self.state)
            for name, level in list(self.levels.items()):
                value = variables[name]
                if value is level.value:  # it has not changed, and so needs no check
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
        change = self.definition.vertices[notice.event].change
        if change is not None:
            change(self.state, *notice.arguments)
        effects = Effects([], [])
        for edge in self._edges[notice.event]:
            try:
                self._follow(edge, notice.arguments, effects)
            except SimulationError as error:
                raise SimulationError(f"on {edge.written}, {error}") from None
        return effects

    def broken_invariant(self) -> str | None:
        """The first invariant that does not hold, in words."""
        for number, invariant in enumerate(self.definition.invariants, 1):
            if not invariant(self.state):
                return f"the invariant {phrase(invariant, f'number {number}')} is broken, with {self.state}"
        return None

    def _follow(self, edge: _CallableEdge, given: tuple[Any, ...], effects: Effects) -> None:
        """Schedule or cancel the edge's target, if its condition holds. Its origin was `given` arguments."""
        if edge.condition is not None and not edge.condition(self.state, given):
            return
        target = edge.written.target
        arguments = None
        if edge.arguments is not None:
            arguments = as_arguments(edge.arguments(self.state, given))
            if len(arguments) != len(self.definition.vertices[target].parameters):
                raise SimulationError(f"it {lint.misfit(self.definition, target, len(arguments))}")
        if edge.written.cancels:
            self._cancel_first(target, arguments, effects)
            return
        time = self.now + checked_delay(edge.delay(self.state, given))
        if time < NEVER:
            self._serial += 1
            priority = checked_priority(edge.priority(self.state, given))
            notice = Pending(time, priority, self._serial, target, arguments or ())
            self.pending[target][notice.serial] = notice
            effects.scheduled.append(notice)

    def _cancel_first(self, event: str, arguments: tuple[Any, ...] | None, effects: Effects) -> None:
        """Cancel the first notice of `event` that has these `arguments` or, with None, any arguments."""
        notices = self.pending[event]
        matches = list(notices.values())
        if arguments is not None:
            matches = [notice for notice in matches if _same(notice.arguments, arguments)]
        if matches:
            first = min(matches)
            del notices[first.serial]
            effects.cancelled.append(first)

    # Draws, and copies that draw the same

    def draw(self, draw: Draw) -> float:
        if draw.name not in self._draws:
            self._draws[draw.name] = self._open(draw)
        self.drawn[draw.name] += 1
        return next(self._draws[draw.name])

    def _open(self, draw: Draw) -> Iterator[float]:
        name = draw.name
        if draw.duration is None:
            stream = self._streams.uniforms(name)
        else:
            stream = self._streams.durations(name, draw.duration)
        if self._beginnings is None:
            return iter(stream)
        self._beginnings[name], draws = tee(self._beginnings.get(name, stream))
        return draws

    def fork(self) -> "GraphSimulation":
        """A copy that goes its own way from here, with the same draws ahead of it."""
        if self._beginnings is None:
            self._beginnings = {}
        other = copy(self)
        other.state = State(other)
        other.drawn = self.drawn.copy()
        other._draws = {}
        for name, draws in self._draws.items():
            self._draws[name], other._draws[name] = tee(draws)
        # One memo serves all three copies, since an argument may be the very object that a variable holds.
        # It also makes whatever refers to this state refer to the other's.
        memo: dict[int, Any] = {id(self.state): other.state}
        vars(other.state).update(deepcopy(vars(self.state), memo))
        other.pending = deepcopy(self.pending, memo)
        other.levels = deepcopy(self.levels, memo)
        return other


def event_label(event: str, arguments: tuple[Any, ...]) -> str:
    """Such as `Enter` or `Leave(2)`."""
    if not arguments:
        return event
    return f"{event}({', '.join(map(brief_text, arguments))})"


def brief_text(value: Any, depth: int = 0) -> str:
    """A state variable or an argument, briefly."""
    if depth > _DEEPEST:  # A value may even hold itself.
        return "..."
    inner = partial(brief_text, depth=depth + 1)
    if isinstance(value, list | tuple | deque):
        items = [inner(item) for item in islice(value, _WIDEST)]
        text = "[" + ", ".join(items) + "]"
    elif isinstance(value, dict):
        items = [f"{inner(key)}: {inner(item)}" for key, item in islice(value.items(), _WIDEST)]
        text = "{" + ", ".join(items) + "}"
    elif isinstance(value, float):
        text = format_value(value)
    else:
        text = str(value) if isinstance(value, str | Real) else repr(value)
        text = " ".join(text.split())
    if len(text) > _WIDEST:
        return text[: _WIDEST - len("...")] + "..."
    return text


def _callable_edge(definition: Definition, edge: Edge) -> _CallableEdge:
    parameters = len(definition.vertices[edge.origin].parameters)
    return _CallableEdge(
        written=edge,
        condition=None if edge.condition is None else _term(edge.condition, parameters),
        delay=_term(edge.delay, parameters),
        priority=_term(edge.priority, parameters),
        arguments=None if edge.arguments is None else _term(edge.arguments, parameters),
    )


def _term(value: Any, parameters: int) -> Term:
    """A constant or a function as a `Term`, on an edge whose origin has so many `parameters`."""
    if not callable(value):
        if is_number(value):
            return lambda state, given: value
        # Each notice gets its own copy, or what one run did to a list would show in the next.
        return lambda state, given: deepcopy(value)
    taken = inputs_taken(value, parameters)
    if taken == 0:
        return lambda state, given: value()
    if taken == 1:
        return lambda state, given: value(state)
    return lambda state, given: value(state, *given)


def _same(ours: Any, theirs: Any) -> bool:
    """Whether two arguments are equal. They may hold numpy arrays, for which `==` gives an array."""
    if isinstance(ours, np.ndarray) or isinstance(theirs, np.ndarray):
        return np.array_equal(ours, theirs)
    if isinstance(ours, tuple | list) and type(ours) is type(theirs):
        return len(ours) == len(theirs) and all(map(_same, ours, theirs))
    return ours is theirs or bool(ours == theirs)
