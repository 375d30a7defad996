"""C structs declared as annotated classes, which Python fills in and compiled code reads as objects.

A field is a number, a pointer to a struct, an `Inline` struct, or a `Array` of any of these. Pointers spare
compiled code the reference counts and the dozens of array arguments that would make it slow to build and to
run. In return, Python must keep alive whatever it has pointed a field at.
"""

import ctypes
import math
from collections.abc import Callable, Container
from functools import cache
from struct import pack, unpack
from typing import (
    Annotated,
    Any,
    Generic,
    NamedTuple,
    Protocol,
    TypeVar,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np
from numpy.typing import NDArray

_NUMBERS = (int, float)
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

Inline = Annotated[T, "inline"]
# A function can be compiled a second time as *plain* code, for data that makes no use of its `Rare` fields.
# There they read as zero and writes to them are dropped, so the optimiser removes all that depends on them.
Rare = Annotated[T, "rare"]
Int8 = Annotated[int, ctypes.c_int8]
Int16 = Annotated[int, ctypes.c_int16]
Int32 = Annotated[int, ctypes.c_int32]


class Null:
    """A pointer to nothing, which tests false."""


NULL: Any = Null()


class Array(Protocol[T]):
    """A pointer to the data of a contiguous numpy array. Indices are not checked."""

    def __getitem__(self, index: int, /) -> T: ...
    def __setitem__(self, index: int, value: T, /) -> None: ...


class FieldKind(NamedTuple):
    """What a field holds: a ctypes `number`, a `pointer` or `inline` struct, or a `row` of a kind."""

    form: str
    of: Any
    rare: bool = False
    length: int = 0  # above 0 for an array within the struct, written `Annotated[Row[...], length]`

    @property
    def ctype(self) -> Any:
        if self.length:
            return self.of.ctype * self.length
        return self.of if self.form in ("number", "inline") else ctypes.c_size_t


class Struct(ctypes.Structure):
    """Starts as all zeros. In Python, a pointer field reads as an address."""

    def __init__(self, **fields: Any):
        self.set(**fields)

    def set(self, **fields: Any) -> None:
        """Assign numbers, and point at structs, arrays or `None`."""
        for name, value in fields.items():
            setattr(self, name, value if isinstance(value, _NUMBERS) else address(value))


class Variant(ctypes.Union):
    """Fields that share their place."""


FIELD_KINDS: dict[type, dict[str, FieldKind]] = {}


def lay_out(*structs: Any) -> None:
    """Give classes their C layout, once all that they name exist. An inline struct goes before its holder."""
    for struct in structs:
        hints = get_type_hints(struct, include_extras=True)
        FIELD_KINDS[struct] = {name: kind_of(hint) for name, hint in hints.items()}
        struct._fields_ = [(name, kind.ctype) for name, kind in FIELD_KINDS[struct].items()]


def kind_of(hint: Any) -> FieldKind:
    """What a field or an argument with the annotation `hint` holds."""
    if hint is int:
        return FieldKind("number", ctypes.c_int64)
    if hint is float:
        return FieldKind("number", ctypes.c_double)
    if get_origin(hint) is Array:
        return FieldKind("row", kind_of(get_args(hint)[0]))
    if get_origin(hint) is not Annotated:
        return FieldKind("pointer", hint)
    base, *marks = get_args(hint)
    kind = kind_of(base)
    for mark in marks:
        if mark == "rare":
            kind = kind._replace(rare=True)
        elif mark == "inline":
            kind = FieldKind("inline", base)
        elif isinstance(mark, int):
            kind = kind._replace(length=mark)
        else:
            kind = FieldKind("number", mark)  # the ctypes type of a narrow integer
    return kind


def address(target: Any) -> int:
    """Where the data of a struct, an array or a bytearray lies. `None` gives the null pointer."""
    if isinstance(target, bytearray):
        return ctypes.addressof(ctypes.c_char.from_buffer(target)) if target else 0
    if isinstance(target, np.ndarray):
        try:
            return ctypes.addressof(ctypes.c_char.from_buffer(target.data))  # the quicker way, by far
        except (TypeError, ValueError):  # read-only or empty
            return int(target.ctypes.data)
    return 0 if target is None else ctypes.addressof(target)


def inline_optional(function: F) -> F:
    """Mark a function of which the optimiser may keep one copy. All others are copied into every caller."""
    vars(function)["inline_optional"] = True
    return function


def cold(function: F) -> F:
    """Like `inline_optional`, and the optimiser also lays the callers out for the case that they do not call it."""
    vars(function)["cold"] = True
    return inline_optional(function)


# These bodies serve the interpreter. `lowering` replaces each with a machine instruction or two.


def lowest_bit(word: int) -> int:
    """The position of the lowest bit that is set."""
    lowest_alone = word & -word
    return lowest_alone.bit_length() - 1


def float_bits(time: float) -> int:
    """The bits of a float, which from 0 up are in the same order as its values."""
    bits: int = unpack("q", pack("d", time))[0]
    return bits


def float_spacing(time: float) -> float:
    """The gap from a float of 0 or more to the next."""
    return math.nextafter(abs(time), math.inf) - abs(time)


def truncate(number: float) -> int:
    return int(number)


def choose_without_branch(condition: bool, one: T, other: T) -> T:
    """Compiled, this selects without a branch, which is quicker if the condition is hard to predict."""
    return one if condition else other


INTRINSICS = (lowest_bit, float_bits, float_spacing, truncate, choose_without_branch)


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
