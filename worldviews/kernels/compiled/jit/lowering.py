"""Teaches numba the structs, and turns a function of one struct into object code.

Only a compile imports this module, and with it numba.
"""

import ctypes
import operator
from collections.abc import Callable, Iterable
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import types
from numba.core.imputils import lower_builtin, lower_cast, lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from worldviews.kernels.compiled.jit.structs import KINDS, Kind, Variant, lowest_bit

_BYTES = ir.IntType(8).as_pointer()
_WORD = ir.IntType(64)


class _Pointer(types.Type):
    def __init__(self, struct: type):
        self.struct = struct
        super().__init__(f"{struct.__module__}.{struct.__name__}")

    @property
    def key(self) -> type:
        return self.struct


class _Row(types.Type):
    def __init__(self, kind: Kind):
        self.kind = kind
        super().__init__(f"Row[{kind.form} {_type_of(kind)} of {ctypes.sizeof(kind.ctype)} bytes]")

    @property
    def key(self) -> Kind:
        return self.kind


register_model(_Pointer)(models.OpaqueModel)
register_model(_Row)(models.OpaqueModel)


def _type_of(kind: Kind) -> Any:
    """The type of a value once it is read. Narrow integers are widened."""
    if kind.form == "number":
        return types.float64 if kind.of is ctypes.c_double else types.int64
    return _Row(kind.of) if kind.form == "row" else _Pointer(kind.of)


def _stored_as(kind: Kind) -> Any:
    if kind.form != "number":
        return _BYTES
    return ir.DoubleType() if kind.of is ctypes.c_double else ir.IntType(8 * ctypes.sizeof(kind.of))


def _tag(builder: Any, access: Any, name: str) -> None:
    """Tell LLVM that accesses under different names never overlap, so that values can stay in registers."""
    add = builder.module.add_metadata
    family = add([name, add(["worldviews"]), _WORD(0)])
    access.set_metadata("tbaa", add([family, family, _WORD(0)]))


def _load(builder: Any, place: Any, kind: Kind, name: str) -> Any:
    if kind.form == "inline":
        return place
    value = builder.load(builder.bitcast(place, _stored_as(kind).as_pointer()))
    _tag(builder, value, name)
    return builder.sext(value, _WORD) if isinstance(value.type, ir.IntType) else value


def _store(builder: Any, place: Any, kind: Kind, name: str, value: Any) -> None:
    if kind.form == "inline":
        raise TypeError(f"{name} is an inline struct; assign its fields one by one")
    stored = _stored_as(kind)
    value = builder.trunc(value, stored) if isinstance(stored, ir.IntType) else value
    _tag(builder, builder.store(value, builder.bitcast(place, stored.as_pointer())), name)


def _field(builder: Any, owner: _Pointer, pointer: Any, name: str) -> tuple[Any, Kind, str]:
    place = builder.gep(pointer, [_WORD(getattr(owner.struct, name).offset)], inbounds=True)
    shared = issubclass(owner.struct, Variant)
    return place, KINDS[owner.struct][name], owner.name if shared else f"{owner.name}.{name}"


def _element(builder: Any, row: _Row, pointer: Any, index: Any) -> tuple[Any, Kind, str]:
    offset = builder.mul(index, _WORD(ctypes.sizeof(row.kind.ctype)))
    return builder.gep(pointer, [offset], inbounds=True), row.kind, row.name


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Pointer

    def generic_resolve(self, owner: _Pointer, name: str) -> Any:
        return _type_of(KINDS[owner.struct][name]) if name in KINDS[owner.struct] else None


@lower_getattr_generic(_Pointer)
def _get_field(context: Any, builder: Any, owner: _Pointer, pointer: Any, name: str) -> Any:
    return _load(builder, *_field(builder, owner, pointer, name))


@lower_setattr_generic(_Pointer)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    owner, given = signature.args
    place, kind, tag = _field(builder, owner, args[0], name)
    _store(builder, place, kind, tag, context.cast(builder, args[1], given, _type_of(kind)))


@lower_cast(types.NoneType, _Pointer)
def _null(*_: Any) -> Any:
    return _BYTES(None)


@lower_builtin(operator.is_, _Pointer, _Pointer)
def _same(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.icmp_unsigned("==", *args)


@intrinsic
def _get_item(_: Any, row: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load(builder, *_element(builder, row, *args))

    return _type_of(row.kind)(row, types.int64), generate


@intrinsic
def _set_item(_: Any, row: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _store(builder, *_element(builder, row, args[0], args[1]), args[2])

    return types.none(row, types.int64, _type_of(row.kind)), generate


@intrinsic
def _is_set(_: Any, pointer: Any) -> Any:
    return types.boolean(pointer), lambda c, builder, s, args: builder.icmp_unsigned(
        "!=", args[0], _BYTES(None)
    )


@intrinsic
def _lowest_bit(_: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda c, builder, s, args: builder.cttz(args[0], ir.IntType(1)(0))


# numba wants an overload and its implementation to have equal signatures, so these have no annotations.
_OVERLOADS: dict[Any, Any] = {
    operator.getitem: lambda a, i: (lambda a, i: _get_item(a, i)) if isinstance(a, _Row) else None,
    operator.setitem: lambda a, i, v: (lambda a, i, v: _set_item(a, i, v)) if isinstance(a, _Row) else None,
    bool: lambda a: (lambda a: _is_set(a)) if isinstance(a, _Pointer | _Row) else None,
    operator.not_: lambda a: (lambda a: not _is_set(a)) if isinstance(a, _Pointer | _Row) else None,
    lowest_bit: lambda word: lambda word: _lowest_bit(word),
}
for _function, _implementation in _OVERLOADS.items():
    overload(_function)(_implementation)

_known: set[Any] = {lowest_bit}


def object_code(
    entry: Callable[[Any], int], struct: type, helpers: Iterable[Any], symbol: str, machine: Any
) -> bytes:
    """`entry`, which calls `helpers`, as the C function `symbol`. It needs nothing of numba's to run."""
    for helper in set(helpers) - _known:
        register_jitable(error_model="numpy")(helper)
        _known.add(helper)
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False  # structs cannot be interpreted
    try:
        compiled = numba.cfunc(types.int64(_Pointer(struct)), error_model="numpy")(entry)
    finally:
        numba.config.DISABLE_JIT = disabled

    module = llvm.parse_assembly(compiled.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == compiled.native_name:
            value.name = symbol
        elif not value.is_declaration:
            value.linkage = "internal"
            if value.is_function:
                value.add_function_attribute("alwaysinline")
    # Seen whole, the code cannot raise, so the optimiser drops numba's calls into Python for exceptions.
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    outside = [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]
    if outside:
        raise RuntimeError(f"{entry.__name__} must not raise or allocate, but it calls {', '.join(outside)}")
    code: bytes = machine.emit_object(module)
    return code
