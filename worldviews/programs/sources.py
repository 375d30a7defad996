"""The code behind a program, as far as it can be found."""

import hashlib
import inspect
import json
import linecache
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType
from typing import Any

import numpy as np


def digest(function: Any) -> str:
    """Changes with a function's file, and with the plain data and the files beside it that it names."""
    return hashlib.sha256("\0".join(_texts(function, set())).encode(errors="replace")).hexdigest()[:32]


def _texts(thing: Any, seen: set[int], folder: str | None = None) -> Iterator[str]:
    with suppress(TypeError, ValueError, RecursionError):
        yield json.dumps(thing)
        return
    if id(thing) in seen:
        return
    seen.add(id(thing))
    if inspect.isfunction(thing) and (graph := vars(thing).get("graph")):
        parts = graph._parts
        inner = [*parts.variables.values(), *(vertex.change for vertex in parts.vertices.values())]
        for term in (*inner, *(term for edge in parts.edges for term in edge.terms.values())):
            yield from [repr(term)] if hasattr(term, "duration") else _texts(term, seen)
        yield graph.describe()
    elif isinstance(thing, partial):
        for part in (thing.func, *thing.args, *thing.keywords, *thing.keywords.values()):
            yield from _texts(part, seen, folder)
    elif isinstance(thing, np.ndarray | np.generic):
        yield repr(thing.tolist())
    elif (file := _file_of(thing)) and folder in (None, os.path.dirname(file)):
        linecache.checkcache(file)
        yield "".join(linecache.getlines(file))
        if inspect.isfunction(thing):
            for inner in _reached(thing):
                yield from _texts(inner, seen, os.path.dirname(file))


def _file_of(thing: Any) -> str | None:
    try:
        return inspect.getfile(thing)
    except (TypeError, OSError):
        return None


def _reached(function: Any) -> Iterator[Any]:
    yield from (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # an empty cell
            yield cell.cell_contents
    codes = [function.__code__]
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        yield code.co_code.hex()  # all that there is of a function typed at the prompt
        yield from (constant for constant in code.co_consts if not isinstance(constant, CodeType))
        yield from (function.__globals__[name] for name in code.co_names if name in function.__globals__)


def listing(function: Any) -> str:
    """A program as its reader should see it: its source, or a graph in words. Empty if that is not known."""
    try:
        return str(function.graph) if hasattr(function, "graph") else inspect.getsource(function)
    except (OSError, TypeError):
        return ""
