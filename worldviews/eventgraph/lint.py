"""Mistakes that show in a graph without running it."""

import ast
from collections.abc import Callable, Iterator
from typing import Any

from worldviews.errors import suggest
from worldviews.eventgraph.parts import RUN, Edge, Parts, as_arguments, inputs_taken
from worldviews.eventgraph.source import definition, result, state_name


def errors(parts: Parts) -> Iterator[str]:
    """What keeps a graph from running."""
    for edge in parts.edges:
        unknown = [name for name in dict.fromkeys((edge.origin, edge.target)) if name not in parts.vertices]
        for name in unknown:
            yield f"{edge}: there is no vertex {name}; {suggest(name, parts.vertices)}"
        if unknown:
            continue
        parameters = parts.vertices[edge.origin].parameters
        for key, term in edge.terms.items():
            if callable(term) and inputs_taken(term, len(parameters)) is None:
                forms = " or ".join(dict.fromkeys(["(s)", f"({', '.join(['s', *parameters])})"]))
                yield f"{edge}: its {key} does not fit {parts.vertices[edge.origin]}; make it take {forms}"
        if edge.arguments is None and not edge.cancels:
            yield from _misfit(parts, edge, 0)
        elif edge.arguments is not None and not callable(edge.arguments):
            yield from _misfit(parts, edge, len(as_arguments(edge.arguments)))


def warnings(parts: Parts) -> Iterator[str]:
    """What is most likely a mistake, though the graph may run."""
    edges = [e for e in parts.edges if e.origin in parts.vertices and e.target in parts.vertices]
    reachable = {RUN} | _reached(edges, RUN, lambda edge: True)
    for name in parts.vertices:
        if name not in reachable:
            yield f"the vertex {name} is unreachable: no path of scheduling edges leads to it from Run"
        if name in _reached(edges, name, lambda edge: edge.condition is None and not edge.delay):
            yield f"the vertex {name} is on a loop with no condition and no delay, so time cannot pass"
    for edge in edges:
        if edge.cancels and not any(other.target == edge.target and not other.cancels for other in edges):
            yield f"{edge}: no edge schedules {edge.target}, so there is never anything to cancel"
        count = _argument_count(parts, edge.arguments)
        if count is not None:
            yield from _misfit(parts, edge, count)
    functions = [(f"the vertex {name}", vertex.change) for name, vertex in parts.vertices.items()]
    functions += [(str(edge), term) for edge in parts.edges for term in edge.terms.values()]
    functions += [("an invariant", invariant) for invariant in parts.invariants]
    for place, function in functions:
        for name in _variables_used(function):
            if name not in parts.variables and name != "now":
                yield f"{place}: there is no state variable {name}; {suggest(name, parts.variables)}"


def misfit(parts: Parts, target: str, count: int) -> str:
    vertex = parts.vertices[target]
    noun = "argument" if count == 1 else "arguments"
    return f"gives {count} {noun}, but {vertex} takes {len(vertex.parameters)}"


def _misfit(parts: Parts, edge: Edge, count: int) -> Iterator[str]:
    if count != len(parts.vertices[edge.target].parameters):
        yield f"{edge}: it {misfit(parts, edge.target, count)}"


def _reached(edges: list[Edge], start: str, usable: Callable[[Edge], bool]) -> set[str]:
    reached: set[str] = set()
    frontier = {start}
    while frontier:
        frontier = {e.target for e in edges if e.origin in frontier and not e.cancels and usable(e)} - reached
        reached |= frontier
    return reached


def _argument_count(parts: Parts, function: Any) -> int | None:
    """How many arguments a function gives, where its source shows it."""
    expression = result(function)
    if isinstance(expression, ast.Tuple):
        return None if any(isinstance(e, ast.Starred) for e in expression.elts) else len(expression.elts)
    if isinstance(expression, ast.Attribute):
        return 1 if isinstance(parts.variables.get(expression.attr), int | float | str) else None
    if isinstance(expression, ast.BinOp):
        return 1 if isinstance(expression.right, ast.Constant) else None
    if isinstance(expression, ast.Name):
        return 1 if expression.id in function.__code__.co_varnames else None
    return 1 if isinstance(expression, ast.Constant | ast.Compare) else None


def _variables_used(function: Any) -> list[str]:
    node = definition(function)
    if node is None:
        return []
    state = state_name(node)
    return sorted(
        {
            part.attr
            for part in ast.walk(node)
            if isinstance(part, ast.Attribute) and isinstance(part.value, ast.Name) and part.value.id == state
        }
    )
