"""Finds the mistakes in an event graph that show without running it, and yields a sentence for each.

`errors` are checked before every run, and `EventGraph.lint` gives both those and the `warnings`. Some
warnings come from reading the source of the user's functions, and are skipped if there is no source.

An edge's *terms* are its condition, delay, priority and arguments. Each is a constant, or a function whose
first parameter is the state, written `s` here.
"""

import ast
from collections.abc import Iterator
from typing import Any

from worldviews.errors import spelling_hint
from worldviews.eventgraph.definition import RUN, Definition, Edge, as_arguments, inputs_taken
from worldviews.eventgraph.describing import returned_expression, state_name, syntax_tree


def errors(definition: Definition) -> Iterator[str]:
    """Yield the mistakes that keep a graph from running."""
    for edge in definition.edges:
        ends = [edge.origin] if edge.origin == edge.target else [edge.origin, edge.target]
        unknown = [name for name in ends if name not in definition.vertices]
        for name in unknown:
            yield f"{edge}: there is no vertex {name}; {spelling_hint(name, definition.vertices)}"
        if unknown:
            continue
        yield from _terms_that_do_not_fit(definition, edge)
        # A cancelling edge may omit the arguments, and then matches its target whatever arguments that has.
        # If a function computes the arguments, their number is checked by `warnings` and during the run.
        if edge.arguments is None and not edge.cancels:
            yield from _argument_count_errors(definition, edge, 0)
        elif edge.arguments is not None and not callable(edge.arguments):
            yield from _argument_count_errors(definition, edge, len(as_arguments(edge.arguments)))


def warnings(definition: Definition) -> Iterator[str]:
    """Yield what is most likely a mistake, though the graph may run."""
    edges = [  # An edge with an unknown vertex is reported by `errors`.
        edge
        for edge in definition.edges
        if edge.origin in definition.vertices and edge.target in definition.vertices
    ]
    scheduling = [edge for edge in edges if not edge.cancels]
    yield from _vertex_warnings(definition, scheduling)
    scheduled = {edge.target for edge in scheduling}
    for edge in edges:
        if edge.cancels and edge.target not in scheduled:
            yield f"{edge}: no edge schedules {edge.target}, so there is never anything to cancel"
        count = _count_from_source(definition, edge.arguments)
        if count is not None:
            yield from _argument_count_errors(definition, edge, count)
    yield from _unknown_variables(definition)


def describe_wrong_count(definition: Definition, target: str, count: int) -> str:
    """Return the end of a sentence, such as `gives 2 arguments, but Leave(i) takes 1`."""
    vertex = definition.vertices[target]
    noun = "argument" if count == 1 else "arguments"
    return f"gives {count} {noun}, but {vertex} takes {len(vertex.parameters)}"


def _terms_that_do_not_fit(definition: Definition, edge: Edge) -> Iterator[str]:
    """Yield an error for each function on `edge` that cannot be called with what its origin provides."""
    origin = definition.vertices[edge.origin]
    forms = "(s)"
    if origin.parameters:
        forms += f" or (s, {', '.join(origin.parameters)})"
    for key, term in edge.terms.items():
        if callable(term) and inputs_taken(term, len(origin.parameters)) is None:
            yield f"{edge}: its {key} does not fit {origin}; make it take {forms}"


def _argument_count_errors(definition: Definition, edge: Edge, count: int) -> Iterator[str]:
    """Yield an error if the target of `edge` does not take `count` arguments."""
    if count != len(definition.vertices[edge.target].parameters):
        yield f"{edge}: it {describe_wrong_count(definition, edge.target, count)}"


def _vertex_warnings(definition: Definition, scheduling: list[Edge]) -> Iterator[str]:
    """Yield the warnings about vertices. `scheduling` are the edges that schedule, rather than cancel."""
    reachable = {RUN} | _reachable_from(RUN, scheduling)
    immediate = [edge for edge in scheduling if edge.condition is None and not edge.delay]
    for name in definition.vertices:
        if name not in reachable:
            yield f"the vertex {name} is unreachable: no path of scheduling edges leads to it from Run"
        if name in _reachable_from(name, immediate):
            yield f"the vertex {name} is on a loop with no condition and no delay, so time cannot pass"


def _reachable_from(start: str, edges: list[Edge]) -> set[str]:
    """The vertices to which a path of one or more of `edges` leads from `start`."""
    reached: set[str] = set()
    frontier = {start}
    while frontier:
        frontier = {edge.target for edge in edges if edge.origin in frontier} - reached
        reached |= frontier
    return reached


def _count_from_source(definition: Definition, function: Any) -> int | None:
    """Return how many arguments an edge's `function` gives its target, such as 2 for `lambda s: (s.Q, 1)`.

    Return `None` if the source does not show this, or if `function` is in fact a constant.
    """
    expression = returned_expression(function)  # None unless the function is a single expression
    if isinstance(expression, ast.Tuple):
        if any(isinstance(item, ast.Starred) for item in expression.elts):
            return None
        return len(expression.elts)
    return 1 if _is_one_value(definition, function, expression) else None


def _is_one_value(definition: Definition, function: Any, expression: ast.expr | None) -> bool:
    """Whether the `expression` that `function` returns is most likely not a tuple."""
    if isinstance(expression, ast.Attribute):  # such as s.Q
        return isinstance(definition.variables.get(expression.attr), int | float | str)
    if isinstance(expression, ast.BinOp):  # such as i + 1
        return isinstance(expression.right, ast.Constant)
    if isinstance(expression, ast.Name):  # such as the parameter i
        return expression.id in function.__code__.co_varnames
    return isinstance(expression, ast.Constant | ast.Compare)  # such as 3, or s.Q > 0


def _unknown_variables(definition: Definition) -> Iterator[str]:
    """Yield a warning for each `s.name` that is neither a state variable nor the clock, `s.now`."""
    # Pair each function with the words for its place in the graph. A constant among them uses no variables.
    functions = [(f"the vertex {name}", vertex.change) for name, vertex in definition.vertices.items()]
    for edge in definition.edges:
        functions += [(str(edge), term) for term in edge.terms.values()]
    functions += [("an invariant", invariant) for invariant in definition.invariants]
    for place, function in functions:
        for name in _variables_used(function):
            if name not in definition.variables and name != "now":
                hint = spelling_hint(name, definition.variables)
                yield f"{place}: there is no state variable {name}; {hint}"


def _variables_used(function: Any) -> list[str]:
    """Return the names that the source of `function` reads or sets on the state, such as `Q` for `s.Q`."""
    node = syntax_tree(function)
    if node is None:
        return []
    state = state_name(node)  # what the function calls its first parameter
    names = set()
    for part in ast.walk(node):
        match part:
            case ast.Attribute(value=ast.Name(id=owner), attr=name) if owner == state:
                names.add(name)
    return sorted(names)
