"""Any state as nested tuples of plain values, so that two can be hashed and compared."""

import math
from collections import deque
from collections.abc import Hashable, Iterator, Mapping
from numbers import Real
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np

from worldviews.errors import ModelError
from worldviews.eventgraph.state import State


def frozen(value: Any, *, ordered: bool = True, within: tuple[int, ...] = ()) -> Hashable:
    """`value` by its contents. With `ordered`, the order of a dict counts, as it may later in a run."""
    if isinstance(value, int | float | Real):
        number: Any = value
        return number if number == number else "nan"
    if value is None or isinstance(value, str | bytes | type | FunctionType | BuiltinFunctionType):
        return value
    if isinstance(value, State):
        return State
    if id(value) in within:
        return "cycle", within.index(id(value))
    items: Any
    if isinstance(value, list | tuple | deque | set | frozenset):
        items = value
    elif isinstance(value, Mapping):
        items = value.items()
    elif isinstance(value, np.ndarray | np.generic):
        items = [value.tolist()]
    else:
        # What a copy is made from is all there is to an object.
        try:
            recipe = value.__reduce_ex__(4)
        except TypeError as error:
            raise ModelError(f"exploring ties needs a state that can be copied: {error}") from None
        items = [list(part) if isinstance(part, Iterator) else part for part in recipe]
    contents = [frozen(item, ordered=ordered, within=(*within, id(value))) for item in items]
    if isinstance(value, set | frozenset) or (isinstance(value, Mapping) and not ordered):
        contents.sort(key=repr)
    return tuple(contents)


def alike(a: Hashable, b: Hashable) -> bool:
    """Whether two frozen values are equal, but for the rounding of sums taken in another order."""
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(alike, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-12)
    return a == b
