"""Runs code that was written for the compiler as plain Python.

ctypes is several times slower than ordinary attributes, so the code is given Python objects in place of the
structs. A row gets its object when it is first used, and all the objects are written back at the end.
"""

import ctypes
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from worldviews.jit.structs import FIELD_KINDS, Struct


def interpret(entry: Callable[[Any], int], root: Struct, buffers: Mapping[str, Any]) -> int:
    """Call `entry` on `root`, whose `Array` fields stand for the `buffers` of the same names."""
    fields = _read(root)
    tables = []
    for name, buffer in buffers.items():
        row = FIELD_KINDS[type(root)][name].of
        if row.form == "inline":
            tables.append(_StructTable(row.of, buffer))
            setattr(fields, name, tables[-1])
        else:
            # A memoryview is cast to another type only by way of bytes. `_type_` is that type's format code.
            setattr(fields, name, memoryview(buffer).cast("B").cast(row.ctype._type_))
    result = entry(fields)
    _write(fields, root)
    for table in tables:
        table.write_back()
    return result


class _StructTable(dict[int, Any]):
    """The stand-ins of the rows used so far, by position. A row outside the table raises `ValueError`."""

    def __init__(self, struct: Any, buffer: bytearray):
        self._struct = struct
        self._buffer = buffer

    def __missing__(self, position: int) -> Any:
        row = self[position] = _read(self._view(position))
        return row

    def write_back(self) -> None:
        for position, row in self.items():
            _write(row, self._view(position))

    def _view(self, position: int) -> Any:
        return self._struct.from_buffer(self._buffer, position * ctypes.sizeof(self._struct))


class _Layout:
    """The fields of a struct, sorted by how they are copied, and the class of its stand-ins."""

    def __init__(self, struct: type):
        kinds = FIELD_KINDS[struct]
        self.numbers = [name for name, kind in kinds.items() if kind.form == "number"]
        self.arrays = [name for name, kind in kinds.items() if kind.length]
        self.structs = [name for name, kind in kinds.items() if kind.form == "inline"]
        self.stand_in = type(struct.__name__, (), {"__slots__": tuple(kinds)})


_layout_of = cache(_Layout)


def _read(struct: Any) -> Any:
    layout = _layout_of(struct.__class__)
    fields = layout.stand_in()
    for name in layout.numbers:
        setattr(fields, name, getattr(struct, name))
    for name in layout.arrays:
        setattr(fields, name, getattr(struct, name)[:])
    for name in layout.structs:
        setattr(fields, name, _read(getattr(struct, name)))
    return fields


def _write(fields: Any, struct: Any) -> None:
    layout = _layout_of(struct.__class__)
    for name in layout.numbers:
        setattr(struct, name, getattr(fields, name))
    for name in layout.arrays:
        getattr(struct, name)[:] = getattr(fields, name)
    for name in layout.structs:
        _write(getattr(fields, name), getattr(struct, name))
