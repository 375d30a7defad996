"""One run of an event graph: its state, its pending events, and what one event does to them.

Start at `GraphSimulation.fire`. When an event occurs, its vertex's function changes the state variables. Then
each edge that leaves the vertex, if its condition holds, schedules or cancels another event. A scheduled
event is called a *notice*, and is held as a `Pending`.

A simulation does not choose the next event. `running.py` fires them in the engine's order. `hazards.py` tries
other orders, and uses `fork` to copy a simulation wherever there is a choice.
"""

import textwrap
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from copy import copy, deepcopy
from decimal import Decimal
from functools import partial
from itertools import tee
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from worldviews.engines.base import NEVER, checked_delay, checked_priority, is_number
from worldviews.engines.statistics import TimeWeighted, is_finite
from worldviews.errors import ModelError, SimulationError, spelling_hint
from worldviews.eventgraph import lint
from worldviews.eventgraph.definition import RUN, Definition, Draw, Edge, as_arguments, inputs_taken
from worldviews.eventgraph.describing import describe_term
from worldviews.streams import Streams
from worldviews.support.tables import format_value

# A term is the condition, delay, priority or arguments of an edge. In this form it is called with the state,
# and with the arguments of the event from which the edge leaves.
Term = Callable[[Any, tuple[Any, ...]], Any]

# `brief_text` shows the items of a container that fit in this many characters, and to this depth of nesting.
_WIDEST_CONTAINER = 40
_DEEPEST = 3
_LONGEST_TEXT = 300  # Any other value is shown whole up to this length, and then loses its last words.


class State:
    """What the user's functions get as `s`: the state variables as attributes, and the time as `now`.

    Only declared variables can be set, so that a misspelt name is an error.
    """

    # `_simulation` has a slot of its own, so that `vars(state)` holds the variables and nothing else.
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
    """The notice of a scheduled event. Notices sort in the order in which they run."""

    time: float
    priority: float
    serial: int  # counts the notices of a run, in the order of scheduling
    event: str  # the name of the vertex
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
    """An edge as it was `written`, with its constants and functions all turned into `Term`s."""

    written: Edge
    condition: Term | None
    delay: Term
    priority: Term
    arguments: Term | None


class GraphSimulation:
    """All that changes in one run of a graph: the clock, the state, the pending notices and the random draws.

    `definition` is the graph itself: its variables, vertices, edges and invariants. The run begins with one
    notice, of the vertex `Run` with `arguments`, at time 0.
    """

    def __init__(self, definition: Definition, streams: Streams, arguments: Any):
        problem = next(lint.errors(definition), None)
        if problem is not None:
            raise ModelError(problem)
        arguments = deepcopy(as_arguments(arguments))
        if len(arguments) != len(definition.vertices[RUN].parameters):
            raise ModelError(f"the run {lint.describe_wrong_count(definition, RUN, len(arguments))}")
        self.definition = definition
        self.now = 0.0
        self.state = State(self)
        vars(self.state).update(deepcopy(definition.variables))
        # A `TimeWeighted` needs a clock, and reads the time from the state's `now`.
        self.levels = {
            name: TimeWeighted(self.state, value, name)
            for name, value in definition.variables.items()
            if is_finite(value)
        }
        """The statistics over time of each variable that has always been a finite number."""
        self.pending: dict[str, dict[int, Pending]] = {name: {} for name in definition.vertices}
        """The notices, by the name of their vertex and then by serial number."""
        self.pending[RUN][0] = Pending(time=0.0, priority=0, serial=0, event=RUN, arguments=arguments)
        self._last_serial = 0
        self._streams = streams
        self._open_streams: dict[str, Iterator[float]] = {}  # the draws that are still to come, by name
        self.draw_counts: Counter[str] = Counter()
        """How many draws have been taken from each stream."""
        # A copy of each stream at its beginning, which all forks share. It is `None` until the first fork.
        self._unread_streams: dict[str, Iterator[float]] | None = None
        self._edges: dict[str, list[_CallableEdge]] = {}  # by the vertex that they leave
        for name in definition.vertices:
            self._edges[name] = [_callable_edge(definition, edge) for edge in definition.edges_from(name)]

    def notices(self) -> list[Pending]:
        """All pending notices, in the order in which the engine would run them."""
        return sorted(notice for notices in self.pending.values() for notice in notices.values())

    def advance(self, time: float) -> None:
        """Note the variables' values in their statistics, and then move the clock on to `time`.

        Values are noted only when the clock moves, so one that lasted no time is never counted.
        """
        if time > self.now:
            variables = vars(self.state)
            for name, level in list(self.levels.items()):
                value = variables[name]
                if value is level.value:  # It is unchanged, so the slower tests can be skipped.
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
            except SimulationError as error:  # Add to the message which edge it was.
                raise SimulationError(f"on {edge.written}, {error}") from None
        return effects

    def broken_invariant(self) -> str | None:
        """Return a sentence about the first invariant that does not hold, or `None` if all do."""
        for number, invariant in enumerate(self.definition.invariants, 1):
            if not invariant(self.state):
                words = describe_term(invariant, fallback=f"number {number}")
                return f"the invariant {words} is broken, with {self.state}"
        return None

    def _follow(self, edge: _CallableEdge, origin_arguments: tuple[Any, ...], effects: Effects) -> None:
        """Schedule or cancel the edge's target if its condition holds, and add what was done to `effects`."""
        if edge.condition is not None and not edge.condition(self.state, origin_arguments):
            return
        target = edge.written.target
        arguments = None
        if edge.arguments is not None:
            arguments = as_arguments(edge.arguments(self.state, origin_arguments))
            if len(arguments) != len(self.definition.vertices[target].parameters):
                raise SimulationError(
                    f"it {lint.describe_wrong_count(self.definition, target, len(arguments))}"
                )
        if edge.written.cancels:
            self._cancel_first(target, arguments, effects)
            return
        time = self.now + checked_delay(edge.delay(self.state, origin_arguments))
        if time < NEVER:  # An infinite delay schedules nothing.
            self._last_serial += 1
            priority = checked_priority(edge.priority(self.state, origin_arguments))
            notice = Pending(time, priority, self._last_serial, target, arguments or ())
            self.pending[target][notice.serial] = notice
            effects.scheduled.append(notice)

    def _cancel_first(self, event: str, arguments: tuple[Any, ...] | None, effects: Effects) -> None:
        """Cancel the first notice of `event` that has these `arguments` or, for `None`, any arguments."""
        notices = self.pending[event]
        matches = list(notices.values())
        if arguments is not None:
            matches = [notice for notice in matches if _are_equal(notice.arguments, arguments)]
        if matches:
            first = min(matches)
            del notices[first.serial]
            effects.cancelled.append(first)

    # Random draws, and copies of the simulation that get the same draws

    def draw(self, draw: Draw) -> float:
        """Return the next value of the stream that `draw` names. A `Draw` calls this when it is evaluated."""
        if draw.name not in self._open_streams:
            self._open_streams[draw.name] = self._open(draw)
        self.draw_counts[draw.name] += 1
        return next(self._open_streams[draw.name])

    def _open(self, draw: Draw) -> Iterator[float]:
        """Return the draws of a stream from its beginning, for its first use in this simulation."""
        name = draw.name
        if draw.duration is None:
            stream = self._streams.uniforms(name)
        else:
            stream = self._streams.durations(name, draw.duration)
        if self._unread_streams is None:
            return iter(stream)
        # Forks share `_streams`, so another fork may already have taken draws from `stream`. Use the
        # unread copy, if there is one. `tee` splits it into two iterators that give the same values, of which
        # one stays unread for the next fork.
        unread = self._unread_streams.get(name, stream)
        self._unread_streams[name], draws = tee(unread)
        return draws

    def fork(self) -> "GraphSimulation":
        """Return an independent copy of the simulation, which has the same random draws ahead of it."""
        if self._unread_streams is None:
            self._unread_streams = {}
        other = copy(self)
        other.state = State(other)
        other.draw_counts = self.draw_counts.copy()
        other._open_streams = {}
        for name, draws in self._open_streams.items():
            self._open_streams[name], other._open_streams[name] = tee(draws)
        # The three deep copies share one memo. If a notice's argument is the very object that a variable
        # holds, such as a job, their copies are then one object too. The memo's first entry makes whatever
        # refers to this state, as the statistics do, refer to the other's.
        memo: dict[int, Any] = {id(self.state): other.state}
        vars(other.state).update(deepcopy(vars(self.state), memo))
        other.pending = deepcopy(self.pending, memo)
        other.levels = deepcopy(self.levels, memo)
        return other


def event_label(event: str, arguments: tuple[Any, ...]) -> str:
    """Return an event as it is shown to the user, such as `Enter` or `Leave(2)`."""
    if not arguments:
        return event
    return f"{event}({', '.join(map(brief_text, arguments))})"


def brief_text(value: Any, depth: int = 0) -> str:
    """Return a state variable or an argument as short text. `depth` counts the containers around it.

    A long container loses whole items from its end, as in `[1, 2, ...]`.
    """
    if depth > _DEEPEST:  # A value may even hold itself.
        return "..."
    inner = partial(brief_text, depth=depth + 1)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | deque):
        return "[" + _first_items(map(inner, value)) + "]"
    if isinstance(value, dict):
        return "{" + _first_items(f"{inner(key)}: {inner(item)}" for key, item in value.items()) + "}"
    if isinstance(value, set | frozenset) and value:  # An empty set must not look like an empty dict.
        return "{" + _first_items(map(inner, value)) + "}"
    if isinstance(value, float):
        return format_value(value)
    if isinstance(value, int) and abs(value) >= 10**_WIDEST_CONTAINER:
        return f"{Decimal(value):.3e}"  # It may be too large for a float.
    text = str(value) if isinstance(value, str | Real) else repr(value)
    return textwrap.shorten(text, _LONGEST_TEXT, placeholder=" ...")  # This also puts it on one line.


def _first_items(items: Iterable[str]) -> str:
    """Join the first of `items` and as many more as fit. An ellipsis stands for the rest."""
    kept: list[str] = []
    for item in items:
        if kept and len(", ".join([*kept, item])) > _WIDEST_CONTAINER:
            return ", ".join([*kept, "..."])
        kept.append(item)
    return ", ".join(kept)


def _callable_edge(definition: Definition, edge: Edge) -> _CallableEdge:
    parameter_count = len(definition.vertices[edge.origin].parameters)
    return _CallableEdge(
        written=edge,
        condition=None if edge.condition is None else _as_term(edge.condition, parameter_count),
        delay=_as_term(edge.delay, parameter_count),
        priority=_as_term(edge.priority, parameter_count),
        arguments=None if edge.arguments is None else _as_term(edge.arguments, parameter_count),
    )


def _as_term(value: Any, parameter_count: int) -> Term:
    """Turn a constant or a function into a `Term`, on an edge whose origin has this many parameters."""
    if not callable(value):
        if is_number(value):
            return lambda state, origin_arguments: value
        # Each notice gets its own copy, or what one run did to a list would show in the next.
        return lambda state, origin_arguments: deepcopy(value)
    # The user's function may take nothing, the state alone, or the state and all the origin's arguments.
    taken = inputs_taken(value, parameter_count)

    if taken == 0:
        return lambda state, origin_arguments: value()
    if taken == 1:
        return lambda state, origin_arguments: value(state)
    return lambda state, origin_arguments: value(state, *origin_arguments)


def _are_equal(ours: Any, theirs: Any) -> bool:
    """Whether two arguments are equal. They may hold numpy arrays, for which `==` gives an array."""
    if isinstance(ours, np.ndarray) or isinstance(theirs, np.ndarray):
        return np.array_equal(ours, theirs)
    if isinstance(ours, tuple | list) and type(ours) is type(theirs):
        return len(ours) == len(theirs) and all(map(_are_equal, ours, theirs))
    return ours is theirs or bool(ours == theirs)
