"""Chooses between interpreting a function and running its machine code. Both give the same bits."""

import ctypes
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

from worldviews.jit.structs import FIELD_KINDS, Struct, Tables, address


class Tiered:
    """A function that is interpreted until this process has given it enough work to repay machine code.

    From `load_after` units of work it uses the code in the cache, and from `compile_after` it compiles if
    there is none. Where machine code cannot be had, it stays interpreted.
    """

    def __init__(self, entry: Callable[[Any], int], what: str, load_after: float, compile_after: float):
        self._entry = entry
        self._what = what
        self._load_after = load_after
        self._compile_after = compile_after
        self._work = 0
        self._code: Callable[[int], int] | None = None
        self._plain_code: Callable[[int], int] | None = None

    @property
    def is_compiled(self) -> bool:
        return self._code is not None

    def compile(self) -> None:
        """Use machine code from now on, with a second version for plain data, or raise `ModelError`."""
        from worldviews.jit.loading import machine_code

        self._code = machine_code(self._entry, self._what)
        self._plain_code = machine_code(self._entry, f"{self._what} for plain models", plain=True)

    def expect(self, work: int) -> None:
        """Count the work that is about to be done."""
        before = self._work
        self._work += work
        # Each attempt is made only as its threshold is crossed, so one that fails is not repeated.
        if self._code is None and before < self._compile_after <= self._work:
            self._try_machine_code(may_compile=True)
        elif self._code is None and before < self._load_after <= self._work:
            self._try_machine_code(may_compile=False)

    def __call__(self, tables: Tables[Any], lent: Mapping[str, Any], *, plain: bool = False) -> int:
        """Call the function on the root of `tables`.

        `lent` has arrays, by field name, for those `Array` fields of the root that are not among the tables.
        With `plain`, the caller promises that every `Rare` field is zero and stays so.
        """
        if self._code is None:
            return interpret(self._entry, tables.root, {**tables.buffers, **lent})
        tables.point()
        for name, array in lent.items():
            setattr(tables.root, name, address(array))
        code = self._plain_code if plain and self._plain_code else self._code
        return code(ctypes.addressof(tables.root))

    def _try_machine_code(self, may_compile: bool) -> None:
        from worldviews.jit.loading import cached_machine_code, machine_code

        # A numba that is broken may raise anything, and the interpreter gives the same result.
        with suppress(Exception):
            if may_compile:
                # Nobody asked for this compile, so only a person who waits at a terminal is told.
                on_terminal = sys.stderr is not None and sys.stderr.isatty()
                self._code = machine_code(self._entry, self._what, quiet=not on_terminal)
            else:
                self._code = cached_machine_code(self._entry)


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
