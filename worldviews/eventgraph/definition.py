"""What an event graph is made of: vertices, edges and random streams. `EventGraph` fills in a `Definition`.

A vertex is an event, which changes the state variables and may have parameters, as in `Leave(i)`. When it
occurs, each edge that leaves it may schedule or cancel another event. The user's functions, on vertices and
edges alike, take the *state* first: an object with the variables as its attributes.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from inspect import Parameter
from typing import Any

from worldviews.model import Duration

RUN = "Run"  # the name of the vertex that every graph has, and that occurs at time 0
Function = Callable[..., Any]
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


@dataclass(frozen=True)
class Vertex:
    """An event. `change(state, *parameters)` makes its state changes, and is `None` if it makes none."""

    name: str
    change: Function | None = None
    parameters: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.name}({', '.join(self.parameters)})" if self.parameters else self.name


@dataclass(frozen=True)
class Edge:
    """An edge that schedules its `target` or, if it `cancels`, takes a pending `target` off the event list.

    Its *terms* are the condition, the delay, the priority (of events at one time, the lowest goes first) and
    the arguments for the target. Each is a constant or a function. `condition` and `arguments` are `None` if
    they were not given.
    """

    origin: str
    target: str
    cancels: bool
    condition: Any
    arguments: Any
    delay: Any = 0
    priority: Any = 0

    def __str__(self) -> str:
        kind = "cancelling edge" if self.cancels else "edge"
        return f"the {kind} {self.origin} -> {self.target}"

    @property
    def terms(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("condition", "delay", "priority", "arguments")}


@dataclass(frozen=True)
class Draw:
    """A named random stream of a graph. Called with a run's state, it returns that run's next draw.

    `duration` is the distribution, or `None` for uniforms between 0 and 1.
    """

    name: str
    duration: Duration | None

    def __call__(self, state: Any, *_: Any) -> float:
        # As a term of an edge, this is also given the origin's arguments, which it ignores.
        # The generators belong to the run, which the state knows as `_simulation`.
        value: float = state._simulation.draw(self)
        return value


@dataclass
class Definition:
    """The parts of one graph, as the user has declared them so far.

    `variables` has the initial value of each state variable. `invariants` are functions of the state that
    must be true after every event.
    """

    name: str
    variables: dict[str, Any]
    vertices: dict[str, Vertex] = field(default_factory=lambda: {RUN: Vertex(RUN)})
    edges: list[Edge] = field(default_factory=list)
    invariants: list[Function] = field(default_factory=list)

    def edges_from(self, vertex: str) -> list[Edge]:
        return [edge for edge in self.edges if edge.origin == vertex]


def as_arguments(value: Any) -> tuple[Any, ...]:
    """Return `value` as a tuple of arguments. A tuple is several, but a named tuple or a list is one."""
    return value if type(value) is tuple else (value,)


def inputs_taken(function: Function, parameter_count: int) -> int | None:
    """Return how many values to pass to a function on an edge, whose origin has `parameter_count` parameters.

    On an edge from `Leave(i, j)`, a function may take `()`, `(s)` or `(s, i, j)`, where `s` is the state.
    The result is then 0, 1 or 3. It is `None` for a function of any other form.
    """
    try:
        inputs = inspect.signature(function).parameters.values()
    except ValueError:  # Some built-in functions have no signature. They are called with nothing.
        return 0
    # An input with a default is not counted, since `lambda s, k=k: ...` is meant to remember a loop's `k`.
    kinds_without_default = [each.kind for each in inputs if each.default is Parameter.empty]
    if Parameter.KEYWORD_ONLY in kinds_without_default:
        return None
    required = len([kind for kind in kinds_without_default if kind in POSITIONAL])
    state_and_parameters = 1 + parameter_count
    if Parameter.VAR_POSITIONAL in kinds_without_default and required <= state_and_parameters:
        return state_and_parameters  # It has `*args`, and so takes all there are.
    return required if required in (0, 1, state_and_parameters) else None
