"""A graph's functions in words, read from their source. Nothing here is ever run or evaluated."""

import ast
import inspect
import linecache
from copy import deepcopy
from functools import lru_cache
from types import CodeType
from typing import Any

from worldviews.engines.base import name_of
from worldviews.eventgraph.parts import Draw

Definition = ast.Lambda | ast.FunctionDef


def definition(function: Any) -> Definition | None:
    """The syntax tree of a plain function, if its source can be found."""
    if not inspect.isfunction(function):
        return None
    code = function.__code__
    found = _definitions("".join(linecache.getlines(code.co_filename, function.__globals__)))
    candidates = found.get((code.co_name, code.co_firstlineno), [])
    # Of several lambdas on one line, it is the smallest that holds the most of the code.
    return max(candidates, key=lambda node: (_held(node, code), node.col_offset), default=None)


@lru_cache(maxsize=8)
def _definitions(text: str) -> dict[tuple[str, int], list[Definition]]:
    found: dict[tuple[str, int], list[Definition]] = {}
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):
        return found
    for node in ast.walk(tree):
        if isinstance(node, ast.Lambda):
            found.setdefault(("<lambda>", node.lineno), []).append(node)
        elif isinstance(node, ast.FunctionDef):
            line = min([node.lineno, *(decorator.lineno for decorator in node.decorator_list)])
            found.setdefault((node.name, line), []).append(node)
    return found


def _held(node: Definition, code: CodeType) -> int:
    body = node.body if isinstance(node, ast.Lambda) else node
    start, end = (body.lineno, body.col_offset), (body.end_lineno or 0, body.end_col_offset or 0)
    return sum(
        start <= (line or 0, column or 0) and (end_line or 0, end_column or 0) <= end
        for line, end_line, column, end_column in code.co_positions()
    )


def state_name(node: Definition) -> str | None:
    """What a function calls the state."""
    return next((argument.arg for argument in [*node.args.posonlyargs, *node.args.args]), None)


def result(function: Any) -> ast.expr | None:
    """The expression that a function returns, if it consists of nothing else."""
    node = definition(function)
    if node is None or isinstance(node, ast.Lambda):
        return node and node.body
    statements = _statements(node)
    return statements[0].value if len(statements) == 1 and isinstance(statements[0], ast.Return) else None


def phrase(term: Any, fallback: str) -> str:
    """A condition, delay, priority or list of arguments, such as `S > 0`."""
    if isinstance(term, Draw):
        return f"a draw of {term.name}"
    if not callable(term):
        return ", ".join(map(repr, term)) if type(term) is tuple else str(term)
    if inspect.isfunction(term) and term.__doc__:
        words = _summary(term.__doc__)
        return words[0].lower() + words[1:] if words[1:2].islower() or words.startswith("A ") else words
    node, expression = definition(term), result(term)
    if node is not None and expression is not None:
        items = expression.elts if isinstance(expression, ast.Tuple) else [expression]
        return ", ".join(_without_state(item, node) for item in items)
    return fallback if name_of(term) == "<lambda>" else f"{name_of(term)}()"


def changes(change: Any) -> list[str]:
    """A vertex's state changes: its docstring, or else its statements if they are simple."""
    node = definition(change)
    if inspect.isfunction(change) and change.__doc__:
        return [_summary(change.__doc__)]
    if not isinstance(node, ast.FunctionDef):
        return [] if node is None else [_without_state(node.body, node)]
    lines = (_without_state(s, node) for s in _statements(node) if not isinstance(s, ast.Pass))
    return [line if "\n" not in line else line.splitlines()[0] + " ..." for line in lines]


def _summary(docstring: str) -> str:
    return docstring.strip().partition("\n")[0].removesuffix(".")


def _statements(node: ast.FunctionDef) -> list[ast.stmt]:
    return [s for s in node.body if not (isinstance(s, ast.Expr) and isinstance(s.value, ast.Constant))]


def _without_state(part: ast.AST, node: Definition) -> str:
    return ast.unparse(_BareVariables(state_name(node)).visit(deepcopy(part)))


class _BareVariables(ast.NodeTransformer):
    """Turns `s.Q` into `Q`, and `gap(s)` into `gap()`."""

    def __init__(self, state: str | None):
        self._state = state

    def _is_state(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Name) and node.id == self._state

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return ast.Name(node.attr, node.ctx) if self._is_state(node.value) else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        node.args = [argument for argument in node.args if not self._is_state(argument)]
        return self.generic_visit(node)
