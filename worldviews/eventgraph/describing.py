"""Describes an event graph in English, and draws it in Graphviz's DOT and in Mermaid.

A *vertex* of the graph is an event, which changes the state. An *edge* schedules or cancels another event.

The conditions, delays and state changes may be Python functions, whose first argument is the state. To put
them into words, this module finds each function's source and tidies it, so that `lambda s: s.Q > 0` becomes
`Q > 0`. The user's code is only read, and never run. The module `lint` also uses the last section, which
finds the source.
"""

import ast
import inspect
import linecache
from collections.abc import Hashable
from copy import deepcopy
from functools import lru_cache
from types import CodeType
from typing import Any

from worldviews.engines.base import name_of
from worldviews.eventgraph.definition import RUN, Definition, Draw, Edge, Vertex
from worldviews.support import graphs

FunctionNode = ast.Lambda | ast.FunctionDef

_VERTEX_SHAPE = "terminal"  # the rounded shape with which a flowchart starts and ends


# Whole graphs and their edges


def describe_edge(definition: Definition, edge: Edge) -> str:
    """An edge in English, such as: When Enter occurs, if S > 0, schedule Start at once."""
    if edge.origin == RUN:  # the vertex that occurs at time 0
        opening = "At the start,"
    else:
        origin = definition.vertices.get(edge.origin, edge.origin)  # A vertex prints with its parameters.
        opening = f"When {origin} occurs,"
    if edge.condition is not None:
        opening += f" if {describe_term(edge.condition, 'its condition holds')},"
    target = edge.target
    if edge.arguments is not None:
        target += f"({describe_term(edge.arguments, '...')})"
    if edge.cancels:
        return f"{opening} cancel the first pending {target}, if there is one."
    when = f"after {describe_term(edge.delay, 'its delay')}" if edge.delay else "at once"
    if edge.priority:
        when += f", with priority {describe_term(edge.priority, 'as computed')}"
    return f"{opening} schedule {target} {when}."


def dot(definition: Definition) -> str:
    return graphs.to_dot(definition.name, _nodes(definition), _edges(definition))


def mermaid(definition: Definition) -> str:
    return graphs.to_mermaid(_nodes(definition), _edges(definition))


def _nodes(definition: Definition) -> dict[Hashable, graphs.Node]:
    """Every vertex. One that an edge names but nothing defines is drawn too, with a question mark."""
    vertices = dict(definition.vertices)
    for edge in definition.edges:
        for name in (edge.origin, edge.target):
            vertices.setdefault(name, Vertex(f"{name}?"))
    return {
        name: graphs.Node(_one_line_each(str(vertex), *describe_changes(vertex.change)), shape=_VERTEX_SHAPE)
        for name, vertex in vertices.items()
    }


def _edges(definition: Definition) -> list[graphs.Edge]:
    """Every edge. One that cancels is drawn with a broken line."""
    return [
        graphs.Edge(edge.origin, edge.target, _label(edge), "broken" if edge.cancels else "plain")
        for edge in definition.edges
    ]


def _label(edge: Edge) -> tuple[str, ...]:
    """Return the lines of an edge's label. A delay or a priority of 0 is left out."""
    lines = []
    if edge.condition is not None:
        lines.append(f"if {describe_term(edge.condition, '...')}")
    if edge.delay:
        lines.append(f"after {describe_term(edge.delay, '...')}")
    if edge.priority:
        lines.append(f"priority {describe_term(edge.priority, '...')}")
    if edge.arguments is not None:
        lines.append(f"with {describe_term(edge.arguments, '...')}")
    return _one_line_each(*lines)


def _one_line_each(*texts: str) -> tuple[str, ...]:
    return tuple(" ".join(text.split()) for text in texts)


# Single functions in words


def describe_term(term: Any, fallback: str) -> str:
    """Put `term`, the condition, delay, priority or arguments of an edge, into words such as `S > 0`.

    A function is shown by its docstring, or else by the expression that it returns, or else by its name. A
    lambda whose source cannot be found has none of these, and is shown as `fallback`.
    """
    if isinstance(term, Draw):
        return f"a draw of {term.name}"
    if not callable(term):
        return ", ".join(map(repr, term)) if type(term) is tuple else str(term)
    if inspect.isfunction(term) and term.__doc__:
        return _in_mid_sentence(_docstring_summary(term.__doc__))
    node = syntax_tree(term)
    expression = returned_expression(term)
    if node is not None and expression is not None:
        items = expression.elts if isinstance(expression, ast.Tuple) else [expression]
        return ", ".join(_source_without_state(item, node) for item in items)
    return fallback if name_of(term) == "<lambda>" else f"{name_of(term)}()"


def describe_changes(change: Any) -> list[str]:
    """Describe a vertex's function `change`: by its docstring, or else with a line for each statement."""
    if inspect.isfunction(change) and change.__doc__:
        return [_docstring_summary(change.__doc__)]
    node = syntax_tree(change)
    if node is None:
        return []
    if isinstance(node, ast.Lambda):
        return [_source_without_state(node.body, node)]
    lines = []
    for statement in _effective_statements(node):
        if not isinstance(statement, ast.Pass):
            first_line, _, rest = _source_without_state(statement, node).partition("\n")
            lines.append(f"{first_line} ..." if rest else first_line)
    return lines


def _docstring_summary(docstring: str) -> str:
    first_line, _, _ = docstring.strip().partition("\n")
    return first_line.removesuffix(".")


def _in_mid_sentence(words: str) -> str:
    """`words` without their opening capital, unless they begin with a name such as `Q` or `CPU`."""
    second_letter = words[1:2]
    begins_with_article = words.startswith("A ")  # as in "A server is free", where "A" is not a name
    if second_letter.islower() or begins_with_article:
        return words[0].lower() + words[1:]
    return words


def _source_without_state(part: ast.AST, node: FunctionNode) -> str:
    """Return the source of `part`, a piece of the function `node`, with `s.Q` shortened to `Q`."""
    return ast.unparse(_BareVariables(state_name(node)).visit(deepcopy(part)))


class _BareVariables(ast.NodeTransformer):
    """Turns `s.Q` into `Q`, and `gap(s)` into `gap()`, if `state` is "s"."""

    def __init__(self, state: str | None):
        self._state = state

    def _is_state(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Name) and node.id == self._state

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return ast.Name(node.attr, node.ctx) if self._is_state(node.value) else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        node.args = [argument for argument in node.args if not self._is_state(argument)]
        return self.generic_visit(node)


# Finding a function's source


def syntax_tree(function: Any) -> FunctionNode | None:
    """The syntax tree of a plain function, if its source can be found."""
    if not inspect.isfunction(function):
        return None
    code = function.__code__
    file_text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    candidates = _functions_in(file_text).get((code.co_name, code.co_firstlineno), [])
    # Several lambdas may start on one line. Each bytecode instruction knows its place in the source, so
    # choose the lambda whose body covers the most of this function's instructions. If one lambda lies inside
    # another, both may cover them all. The function is then the inner lambda, which starts later.
    return max(candidates, key=lambda node: (_instructions_within(node, code), node.col_offset), default=None)


@lru_cache(maxsize=8)
def _functions_in(text: str) -> dict[tuple[str, int], list[FunctionNode]]:
    """The functions in the text of a file, by the name and the first line that their code objects have."""
    found: dict[tuple[str, int], list[FunctionNode]] = {}
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):
        return found
    for node in ast.walk(tree):
        if isinstance(node, ast.Lambda):
            found.setdefault(("<lambda>", node.lineno), []).append(node)
        elif isinstance(node, ast.FunctionDef):
            # The code of a decorated function begins at its first decorator.
            line = min([node.lineno, *(decorator.lineno for decorator in node.decorator_list)])
            found.setdefault((node.name, line), []).append(node)
    return found


def _instructions_within(node: FunctionNode, code: CodeType) -> int:
    """How many instructions of `code` come from the source of `node` or, for a lambda, of its body."""
    body = node.body if isinstance(node, ast.Lambda) else node
    # Positions are (line, column). Python may give `None` for either, which counts as 0.
    body_start = (body.lineno, body.col_offset)
    body_end = (body.end_lineno or 0, body.end_col_offset or 0)
    count = 0
    for line, end_line, column, end_column in code.co_positions():
        start = (line or 0, column or 0)
        end = (end_line or 0, end_column or 0)
        if body_start <= start and end <= body_end:
            count += 1
    return count


def state_name(node: FunctionNode) -> str | None:
    """Return what a function calls the state, which is its first parameter, or `None` if it has none."""
    inputs = [*node.args.posonlyargs, *node.args.args]
    return inputs[0].arg if inputs else None


def returned_expression(function: Any) -> ast.expr | None:
    """Return the expression that a function returns, or `None` if the function does more or has no source."""
    node = syntax_tree(function)
    if node is None:
        return None
    if isinstance(node, ast.Lambda):
        return node.body
    statements = _effective_statements(node)
    if len(statements) == 1 and isinstance(statements[0], ast.Return):
        return statements[0].value
    return None


def _effective_statements(node: ast.FunctionDef) -> list[ast.stmt]:
    """The statements of a function, without its docstring or any other bare constant."""
    return [
        statement
        for statement in node.body
        if not (isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant))
    ]
