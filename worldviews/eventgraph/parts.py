"""What an event graph is made of. Data only."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from worldviews.model import Duration

RUN = "Run"
Function = Callable[..., Any]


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
    """Its condition, delay, priority and arguments are constants or functions; `None` is none given."""

    origin: str
    target: str
    cancels: bool
    condition: Any
    arguments: Any
    delay: Any = 0
    priority: Any = 0

    def __str__(self) -> str:
        return f"the {'cancelling ' if self.cancels else ''}edge {self.origin} -> {self.target}"

    @property
    def terms(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("condition", "delay", "priority", "arguments")}


@dataclass(frozen=True)
class Draw:
    """A named stream of a graph. Called with the state, it gives the next draw of that state's run."""

    name: str
    duration: Duration | None

    def __call__(self, state: Any, *_: Any) -> float:
        value: float = state._world.draw(self)
        return value


@dataclass
class Parts:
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
    """How many of the state and a vertex's parameters `function` takes: all, the state only, or nothing."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # a built-in, such as random.random
        return 0
    kinds = list(signature.parameters.values())
    required = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in kinds)
    if any(p.default is p.empty and p.kind == p.KEYWORD_ONLY for p in kinds):
        return None
    # What has a default keeps it, so that `lambda s, k=k: ...` in a loop means what it says.
    if any(p.kind == p.VAR_POSITIONAL for p in kinds) and required <= 1 + parameters:
        return 1 + parameters
    return required if required in (0, 1, 1 + parameters) else None
