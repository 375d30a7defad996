"""Runs a function that was written for the compiler, in the interpreter at first and later as machine code.

Loading machine code takes longer than a short run does, and compiling it takes seconds. `Tiered` therefore
counts the work that a function is given, and changes over once there is enough. Both ways give the same
results, bit for bit. The function that adds a run's records to its statistics is run like this.

The function keeps all its data in a `Tables`, which has one ctypes struct, the `root`, and some arrays of
numbers or of structs, the *tables*. The function's only argument is the root, which has a field for each
table. Thus `root.stations[2]` is a row of the table whose bytes are in `buffers["stations"]`.
"""

import ctypes
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

from worldviews.jit.structs import FIELD_KINDS, Struct, Tables, address


class Tiered:
    """A function, `entry`, that is interpreted until this process has enough work to repay machine code.

    The caller announces work with `expect`, in a unit of its own, such as records. When the total reaches
    `load_after`, machine code is loaded if the cache on disk has it. If the function is still interpreted
    when the total reaches `compile_after`, it is compiled. If that fails too, it stays interpreted.
    `description` names the function in the message "Compiling ...".
    """

    def __init__(
        self, entry: Callable[[Any], int], description: str, load_after: float, compile_after: float
    ):
        self._entry = entry
        self._description = description
        self._load_after = load_after
        self._compile_after = compile_after
        self._work = 0
        self._code: Callable[[int], int] | None = None  # machine code, which takes the root's address
        self._plain_code: Callable[[int], int] | None = None  # see `compile`

    @property
    def is_compiled(self) -> bool:
        return self._code is not None

    def compile(self) -> None:
        """Use machine code from now on, whatever the amount of work, or raise `ModelError`.

        This also gets a second and quicker version, the *plain* one. A struct's field is marked `Rare` if
        only a rarely used feature needs it, and the plain version leaves out all code for such fields.
        """
        from worldviews.jit.loading import machine_code

        self._code = machine_code(self._entry, self._description)
        self._plain_code = machine_code(self._entry, f"{self._description} for plain models", plain=True)

    def expect(self, work: int) -> None:
        """Add `work` to the total, and change to machine code if the total reaches a threshold."""
        before = self._work
        self._work += work
        # An attempt is made only in the call that crosses its threshold, so a failed attempt is not repeated.
        if self._code is None and before < self._compile_after <= self._work:
            self._try_machine_code(may_compile=True)
        elif self._code is None and before < self._load_after <= self._work:
            self._try_machine_code(may_compile=False)

    def __call__(self, tables: Tables[Any], inputs: Mapping[str, Any], *, plain: bool = False) -> int:
        """Call the function on the root of `tables`, and return its result.

        `inputs` maps further fields of the root to numpy arrays, which are tables for this call alone.
        With `plain`, the caller promises that every `Rare` field is zero and stays so. The plain version is
        then used, if `compile` has provided it.
        """
        if self._code is None:
            return _interpret(self._entry, tables.root, {**tables.buffers, **inputs})
        tables.update_pointers()
        for name, array in inputs.items():
            setattr(tables.root, name, address(array))
        code = self._plain_code if plain and self._plain_code else self._code
        return code(ctypes.addressof(tables.root))

    def _try_machine_code(self, may_compile: bool) -> None:
        from worldviews.jit.loading import cached_machine_code, machine_code

        # A broken installation of numba may raise anything. The run can go on in the interpreter.
        with suppress(Exception):
            if may_compile:
                # The user did not ask for this compile, so it is announced only if they wait at a terminal.
                on_terminal = sys.stderr is not None and sys.stderr.isatty()
                self._code = machine_code(self._entry, self._description, quiet=not on_terminal)
            else:
                self._code = cached_machine_code(self._entry)


# The interpreter. A field of a ctypes struct is several times slower to use than an ordinary attribute, so
# the function is given a *stand-in* for each struct: a plain Python object with a copy of the fields.
# The stand-ins are written back to the structs when the function has returned.


def _interpret(entry: Callable[[Any], int], root: Struct, buffers: Mapping[str, Any]) -> int:
    """Call `entry` on a stand-in for `root`, with each of the `buffers` in the field of its name."""
    root_stand_in = _make_stand_in(root)
    struct_tables = []
    for name, buffer in buffers.items():
        row_kind = FIELD_KINDS[type(root)][name].of  # the field is declared as an array `of` this kind
        rows_are_structs = row_kind.form == "inline"  # "inline" is the form of a struct that is held in place
        if rows_are_structs:
            struct_tables.append(_StructTable(struct_class=row_kind.of, buffer=buffer))
            setattr(root_stand_in, name, struct_tables[-1])
        else:
            # A table of numbers is used in place. A memoryview can change its type only by way of bytes.
            format_code = row_kind.ctype._type_  # such as "d" for a double
            setattr(root_stand_in, name, memoryview(buffer).cast("B").cast(format_code))
    result = entry(root_stand_in)
    _write_back(root_stand_in, root)
    for table in struct_tables:
        table.write_back()
    return result


class _StructTable(dict[int, Any]):
    """A table of structs, as a dict from an index to the stand-in for that row.

    A stand-in is made when its row is first used. An index outside the table raises `ValueError`.
    """

    def __init__(self, struct_class: Any, buffer: bytearray):
        self._struct_class = struct_class
        self._buffer = buffer

    def __missing__(self, index: int) -> Any:
        stand_in = self[index] = _make_stand_in(self._struct_at(index))
        return stand_in

    def write_back(self) -> None:
        for index, stand_in in self.items():
            _write_back(stand_in, self._struct_at(index))

    def _struct_at(self, index: int) -> Any:
        return self._struct_class.from_buffer(self._buffer, index * ctypes.sizeof(self._struct_class))


class _Layout:
    """The names of a struct's fields, grouped by how they are copied, and the class of its stand-ins."""

    def __init__(self, struct_class: type):
        kinds = FIELD_KINDS[struct_class]
        self.numbers = [name for name, kind in kinds.items() if kind.form == "number"]
        # An array or another struct may lie within this struct. Such an array has the form "array", and is
        # known by its declared `length`. Only such a struct has the form "inline".
        self.inline_arrays = [name for name, kind in kinds.items() if kind.length]
        self.inline_structs = [name for name, kind in kinds.items() if kind.form == "inline"]
        self.stand_in_class = type(struct_class.__name__, (), {"__slots__": tuple(kinds)})


_layout_of = cache(_Layout)


def _make_stand_in(struct: Any) -> Any:
    layout = _layout_of(struct.__class__)
    stand_in = layout.stand_in_class()
    for name in layout.numbers:
        setattr(stand_in, name, getattr(struct, name))
    for name in layout.inline_arrays:
        setattr(stand_in, name, getattr(struct, name)[:])
    for name in layout.inline_structs:
        setattr(stand_in, name, _make_stand_in(getattr(struct, name)))
    return stand_in


def _write_back(stand_in: Any, struct: Any) -> None:
    layout = _layout_of(struct.__class__)
    for name in layout.numbers:
        setattr(struct, name, getattr(stand_in, name))
    for name in layout.inline_arrays:
        getattr(struct, name)[:] = getattr(stand_in, name)
    for name in layout.inline_structs:
        _write_back(getattr(stand_in, name), getattr(struct, name))
