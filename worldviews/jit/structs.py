"""Declares C structs as annotated classes, which Python fills in and compiled code reads as objects.

    class Queue(Struct):
        length: int          # a 64-bit integer; `Int8`, `Int16` and `Int32` are narrower
        first: Job           # a pointer to another struct
        level: Inline[Level] # a struct that lies within this one
        waits: Array[float]  # a pointer to an array, whose elements may be of any of these kinds

    lay_out(Queue)

The functions that work on structs are plain Python. They are either compiled to machine code by numba, or run
by Python's interpreter. Without structs, each would take dozens of numpy arrays as arguments, and numba would
count references to them, which is slow to compile and to run. A pointer has no reference count, so Python
must keep alive whatever it has pointed a field at.

After the declarations come `Tables`, which owns a struct's arrays and lets them grow, and then the
decorators and small helpers that the compiled functions may use.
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
    Literal,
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
# `Rare` marks a field that only a rarely used feature needs. A function can be compiled in a second, *plain*
# version for data that uses no such feature. In that version rare fields read as zero and writes to them are
# dropped, so the optimiser removes all the code that depends on them.
Rare = Annotated[T, "rare"]
Int8 = Annotated[int, ctypes.c_int8]
Int16 = Annotated[int, ctypes.c_int16]
Int32 = Annotated[int, ctypes.c_int32]


class Null:
    """The class of `NULL`, the pointer to nothing. In compiled code `NULL` tests false."""


NULL: Any = Null()


class Array(Protocol[T]):
    """A pointer to contiguous elements, such as the data of a numpy array. Indices are not checked.

    `Annotated[Array[int], 32]` declares instead 32 elements that lie within the struct.
    """

    def __getitem__(self, index: int, /) -> T: ...
    def __setitem__(self, index: int, value: T, /) -> None: ...


class FieldKind(NamedTuple):
    """What a field, an element of an array or an argument holds. `kind_of` reads it from an annotation."""

    form: Literal["number", "pointer", "inline", "array"]
    # For a number, this is its ctypes type. For a pointer or an inline struct, it is the struct's class.
    # For an array, it is the `FieldKind` of the elements.
    of: Any
    rare: bool = False
    length: int = 0  # the number of elements of an array that lies within the struct; otherwise 0

    @property
    def ctype(self) -> Any:
        """The ctypes type that stores it. A pointer is stored as an integer."""
        if self.length:
            return self.of.ctype * self.length
        return self.of if self.form in ("number", "inline") else ctypes.c_size_t


class Struct(ctypes.Structure):
    """The base class of structs. Fields start as zero. In Python, a pointer field reads as an address."""

    def __init__(self, **fields: Any):
        self.set(**fields)

    def set(self, **fields: Any) -> None:
        """Assign to fields. A number is stored, and a struct, an array or `None` is pointed at."""
        for name, value in fields.items():
            setattr(self, name, value if isinstance(value, _NUMBERS) else address(value))


class Variant(ctypes.Union):
    """The base class of C unions, whose fields all share the same memory."""


# The kind of each field, by the struct's class and the field's name. `lay_out` fills this in.
FIELD_KINDS: dict[type, dict[str, FieldKind]] = {}


def lay_out(*structs: Any) -> None:
    """Give struct classes the C layout that their annotations describe.

    Call this once all the classes that the annotations name exist. A struct that is `Inline` in another must
    come before the other, which needs its size.
    """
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
        return FieldKind("array", kind_of(get_args(hint)[0]))
    if get_origin(hint) is not Annotated:
        return FieldKind("pointer", hint)
    # Python flattens nested annotations, so `Rare[Int32]` arrives as `Annotated[int, c_int32, "rare"]`.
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
            kind = FieldKind("number", mark)  # the mark is the ctypes type of a narrow integer
    return kind


def address(target: Any) -> int:
    """The address of the data of a struct, a numpy array or a bytearray. `None` gives the null pointer."""
    if isinstance(target, bytearray):
        return ctypes.addressof(ctypes.c_char.from_buffer(target)) if target else 0
    if isinstance(target, np.ndarray):
        try:
            return ctypes.addressof(ctypes.c_char.from_buffer(target.data))
        except (TypeError, ValueError):
            # `from_buffer` refuses an array that is read-only or empty. This way is far slower.
            return int(target.ctypes.data)
    return 0 if target is None else ctypes.addressof(target)


S = TypeVar("S", bound=Struct)


class Tables(Generic[S]):
    """A struct, the `root`, together with the memory behind its `Array` fields.

    Each such array is called a table, and its elements are its rows. `buffers` has the bytes of each table
    under the name of its field. Rows refer to one another by index and hold no pointers. A table can
    therefore grow, the whole can be copied or pickled, and compiled or interpreted code can work on it.
    """

    def __init__(self, root: S):
        self.root = root
        self.buffers: dict[str, bytearray] = {}
        self._pointers_are_current = False

    def update_pointers(self) -> None:
        """Point the root's fields at the tables. Machine code needs this, since a table moves as it grows."""
        if not self._pointers_are_current:
            for name, buffer in self.buffers.items():
                setattr(self.root, name, address(buffer))
            self._pointers_are_current = True

    def __getstate__(self) -> dict[str, Any]:
        # The root of a pickled or deep copy still holds the addresses of the original's tables.
        return vars(self) | {"_pointers_are_current": False}

    def extend(self, name: str, rows: int) -> None:
        """Append `rows` rows of zeros. Views that were taken earlier no longer show the table."""
        self.buffers[name] = self.buffers.get(name, bytearray()) + bytes(rows * self._dtype(name).itemsize)
        self._pointers_are_current = False

    def allocate(self, name: str, rows: int) -> None:
        """Make the table `rows` rows of zeros, in place of any rows that it had."""
        self.buffers[name] = bytearray(rows * self._dtype(name).itemsize)
        self._pointers_are_current = False

    def length(self, name: str) -> int:
        return len(self.buffers[name]) // self._dtype(name).itemsize

    def array(self, name: str) -> NDArray[Any]:
        """A numpy view of the table. In a table of structs, `array(name)[field]` is a column."""
        return np.frombuffer(self.buffers[name], self._dtype(name))

    def rows(self, name: str) -> list[Any]:
        """The rows of a table of structs, as instances of their class that share the table's memory."""
        struct, buffer = _row_ctype(type(self.root), name), self.buffers[name]
        return [struct.from_buffer(buffer, start) for start in range(0, len(buffer), ctypes.sizeof(struct))]

    def copy(self, shared: Container[str] = ()) -> "Tables[S]":
        """Copy the root and the tables. The tables named in `shared` are not copied, but used by both."""
        copy = Tables(type(self.root).from_buffer_copy(self.root))
        for name, buffer in self.buffers.items():
            copy.buffers[name] = buffer if name in shared else buffer.copy()
        return copy

    def _dtype(self, name: str) -> np.dtype[Any]:
        return _row_dtype(type(self.root), name)


def _row_ctype(root_class: type, name: str) -> Any:
    return FIELD_KINDS[root_class][name].of.ctype


@cache
def _row_dtype(root_class: type, name: str) -> np.dtype[Any]:
    dtype: np.dtype[Any] = np.dtype(_row_ctype(root_class, name))
    return dtype


# Decorators for compiled functions. By default, the compiler inlines a function into each of its callers.


def inline_optional(function: F) -> F:
    """Leave it to the optimiser whether `function` is inlined or called."""
    vars(function)["inline_optional"] = True
    return function


def cold(function: F) -> F:
    """Mark `function` as rarely called. It is not inlined, and callers are optimised for not calling it."""
    vars(function)["cold"] = True
    return inline_optional(function)


# Helpers for compiled functions. These bodies run only when the caller is interpreted. The compiler instead
# puts a few machine instructions in the place of each call.


def lowest_bit(word: int) -> int:
    """The position of the lowest bit that is set: 2 for 0b1100."""
    lowest_alone = word & -word
    return lowest_alone.bit_length() - 1


def float_bits(number: float) -> int:
    """The 64 bits of a float as an integer. For floats from 0 up, a larger float gives a larger integer."""
    bits: int = unpack("q", pack("d", number))[0]
    return bits


def float_spacing(number: float) -> float:
    """The gap from a float of 0 or more to the next larger float."""
    return math.nextafter(abs(number), math.inf) - abs(number)


def truncate(number: float) -> int:
    """`int(number)`, compiled to a single instruction. The result must fit in 64 bits."""
    return int(number)


def choose_without_branch(condition: bool, if_true: T, if_false: T) -> T:
    """When compiled, this is quicker than `if` for a condition that the processor cannot predict."""
    return if_true if condition else if_false


# The compiler has its own code for these functions, and so does not compile their bodies.
INTRINSICS = (lowest_bit, float_bits, float_spacing, truncate, choose_without_branch)
