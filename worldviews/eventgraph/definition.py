"""What an event graph is made of: vertices, edges and streams, and the ways to call their functions."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from inspect import Parameter
from typing import Any

from worldviews.model import Duration

RUN = "Run"
Function = Callable[..., Any]
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


@dataclass(frozen=True)
class Vertex:
    """An event. `change(state, *parameters)` makes its state changes."""

    name: str
    change: Function | None = None
    parameters: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.name}({', '.join(self.parameters)})" if self.parameters else self.name


@dataclass(frozen=True)
class Edge:
    """An edge that schedules its `target` or, if it `cancels`, takes it off the list.

    Its *terms* are the condition, delay, priority and arguments. Each is a constant or a function, and a
    condition or arguments that were not given are `None`.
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
    """A named stream of a graph. Called with the state, it gives the next draw of that state's run."""

    name: str
    duration: Duration | None

    def __call__(self, state: Any, *_: Any) -> float:
        value: float = state._simulation.draw(self)
        return value


@dataclass
class Definition:
    """All that has been written of one graph. `variables` has the first value of each state variable."""

    name: str
    variables: dict[str, Any]
    vertices: dict[str, Vertex] = field(default_factory=lambda: {RUN: Vertex(RUN)})
    edges: list[Edge] = field(default_factory=list)
    invariants: list[Function] = field(default_factory=list)

    def edges_from(self, vertex: str) -> list[Edge]:
        return [edge for edge in self.edges if edge.origin == vertex]


def as_arguments(value: Any) -> tuple[Any, ...]:
    """A tuple is a list of arguments, and anything else is one."""
    return value if type(value) is tuple else (value,)


def inputs_taken(function: Function, parameters: int) -> int | None:
    """How many inputs to give a function on an edge whose origin has so many `parameters`.

    It may take nothing, the state alone, or the state and all parameters. None says that it fits no form.
    """
    try:
        inputs = inspect.signature(function).parameters.values()
    except ValueError:  # A built-in, such as random.random, has no signature.
        return 0
    # An input with a default keeps it, so that `lambda s, k=k: ...` in a loop means what it says.
    kinds = [one.kind for one in inputs if one.default is Parameter.empty]
    if Parameter.KEYWORD_ONLY in kinds:
        return None
    required = len([kind for kind in kinds if kind in POSITIONAL])
    everything = 1 + parameters
    if Parameter.VAR_POSITIONAL in kinds and required <= everything:
        return everything
    return required if required in (0, 1, everything) else None
