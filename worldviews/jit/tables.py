"""A struct together with the tables that its `Array` fields stand for.

Rows refer to one another by position and hold no pointers. A table can therefore grow, the whole can be
copied or pickled, and the same code can work on it compiled or interpreted.
"""

import ctypes
from collections.abc import Container
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from worldviews.jit.structs import FIELD_KINDS, Struct, address

S = TypeVar("S", bound=Struct)


class Tables(Generic[S]):
    """`root` is the struct, and `buffers` has the bytes of each table under the name of its field."""

    def __init__(self, root: S):
        self.root = root
        self.buffers: dict[str, bytearray] = {}
        self._is_pointed = False

    def point(self) -> None:
        """Point the root's fields at the tables, for machine code."""
        if not self._is_pointed:
            for name, buffer in self.buffers.items():
                setattr(self.root, name, address(buffer))
            self._is_pointed = True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_is_pointed": False}  # a copy's root still points at the original's tables

    def extend(self, name: str, rows: int) -> None:
        """Append `rows` rows of zeros. Views that were taken earlier no longer show the table."""
        self.buffers[name] = self.buffers.get(name, bytearray()) + bytes(rows * self._dtype(name).itemsize)
        self._is_pointed = False

    def clear(self, name: str, rows: int) -> None:
        """Replace the table with `rows` rows of zeros."""
        self.buffers[name] = bytearray(rows * self._dtype(name).itemsize)
        self._is_pointed = False

    def length(self, name: str) -> int:
        return len(self.buffers[name]) // self._dtype(name).itemsize

    def array(self, name: str) -> NDArray[Any]:
        """A view of the table, to work on its columns."""
        return np.frombuffer(self.buffers[name], self._dtype(name))

    def rows(self, name: str) -> list[Any]:
        """A view of each row of a table of structs."""
        struct, buffer = FIELD_KINDS[type(self.root)][name].of.ctype, self.buffers[name]
        return [struct.from_buffer(buffer, start) for start in range(0, len(buffer), ctypes.sizeof(struct))]

    def copy(self, shared: Container[str] = ()) -> "Tables[S]":
        """A copy of the root and of every table but the `shared` ones."""
        copy = Tables(type(self.root).from_buffer_copy(self.root))
        for name, buffer in self.buffers.items():
            copy.buffers[name] = buffer if name in shared else buffer.copy()
        return copy

    def _dtype(self, name: str) -> np.dtype[Any]:
        return _row_dtype(type(self.root), name)


@cache
def _row_dtype(struct: type, name: str) -> np.dtype[Any]:
    dtype: np.dtype[Any] = np.dtype(FIELD_KINDS[struct][name].of.ctype)
    return dtype
