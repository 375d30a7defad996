"""C structs declared as annotated classes, which Python fills in and compiled code reads as objects.

A field is a number, a pointer to a struct, an `Inline` struct, or a `Array` of any of these. Pointers spare
compiled code the reference counts and the dozens of array arguments that would make it slow to build and to
run. In return, Python must keep alive whatever it has pointed a field at.
"""

import ctypes
import math
from collections.abc import Callable
from struct import pack, unpack
from typing import Annotated, Any, NamedTuple, Protocol, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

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
