"""Teaches numba the structs, and turns a function of one struct into object code.

Only a compile imports this module, and with it numba.
"""

import ctypes
import operator
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any, get_type_hints

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import cgutils, compiler, types
from numba.core.imputils import (
    lower_builtin,
    lower_cast,
    lower_constant,
    lower_getattr_generic,
    lower_setattr_generic,
)
from numba.core.registry import cpu_target
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import models, register_model, typeof_impl

from worldviews.jit.structs import (
    FIELD_KINDS,
    FieldKind,
    Null,
    Variant,
    choose_without_branch,
    float_bits,
    float_spacing,
    kind_of,
    lowest_bit,
    truncate,
)

_BYTES = ir.IntType(8).as_pointer()
_WORD = ir.IntType(64)
_BLANK = ir.ArrayType(_WORD, 8)  # as large as any rare inline struct


class _Pointer(types.Type):
    def __init__(self, struct: type):
        self.struct = struct
        super().__init__(f"{struct.__name__}_{id(struct)}")  # numba tells types apart by their names

    def unify(self, context: Any, other: Any) -> Any:
        return self if other == _NULL else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == _NULL else None


class _Row(types.Type):
    def __init__(self, kind: FieldKind):
        self.kind = kind
        super().__init__(f"Row[{kind.form} {_type_of(kind)} of {ctypes.sizeof(kind.ctype)} bytes]")


_NULL = _Pointer(Null)  # numba's own `None` would be tested, and raise, wherever it met a pointer
typeof_impl.register(Null)(lambda *_: _NULL)
register_model(_Pointer)(models.OpaqueModel)
register_model(_Row)(models.OpaqueModel)


def _type_of(kind: FieldKind) -> Any:
    """The type of a value once it is read. Narrow integers are widened."""
    if kind.form == "number":
        return types.float64 if kind.of is ctypes.c_double else types.int64
    return _Row(kind.of) if kind.form == "row" else _Pointer(kind.of)


def _stored_as(kind: FieldKind) -> Any:
    if kind.form != "number":
        return _BYTES
    return ir.DoubleType() if kind.of is ctypes.c_double else ir.IntType(8 * ctypes.sizeof(kind.of))


def _tag(builder: Any, access: Any, name: str) -> None:
    """Tell LLVM that accesses under different names never overlap, so that values can stay in registers."""
    add = builder.module.add_metadata
    # In LLVM's type-based alias analysis, a type is (name, parent, offset), and a tag (base, type, offset).
    root = add(["worldviews"])
    alias_type = add([name, root, _WORD(0)])
    access.set_metadata("tbaa", add([alias_type, alias_type, _WORD(0)]))


def _constant(builder: Any, name: str, kind: Any) -> Any:
    """A constant that `object_code` defines, so that one translation serves for plain code and full."""
    return builder.module.globals.get(name) or ir.GlobalVariable(builder.module, kind, name)


def _is_plain(builder: Any) -> Any:
    return builder.load(_constant(builder, "plain", ir.IntType(1)))


def _load(builder: Any, place: Any, kind: FieldKind, name: str) -> Any:
    """Emit the read of a field or an element. In plain code, a rare one gives zero or a blank struct."""
    if kind.form == "inline" or kind.length:
        blank = builder.bitcast(_constant(builder, "blank", _BLANK), _BYTES)
        return builder.select(_is_plain(builder), blank, place) if kind.rare else place
    value = builder.load(builder.bitcast(place, _stored_as(kind).as_pointer()))
    _tag(builder, value, name)
    if kind.rare:
        zero = value.type(None)
        value = builder.select(_is_plain(builder), zero, value)
    return builder.sext(value, _WORD) if isinstance(value.type, ir.IntType) else value


def _store(builder: Any, place: Any, kind: FieldKind, name: str, value: Any) -> None:
    """Emit the write of a field or an element. In plain code, a rare one is not written."""
    if kind.form == "inline":
        raise TypeError(f"{name} is an inline struct; assign its fields one by one")
    stored = _stored_as(kind)
    value = builder.trunc(value, stored) if isinstance(stored, ir.IntType) else value
    guard = builder.if_then(builder.not_(_is_plain(builder))) if kind.rare else nullcontext()
    with guard:
        _tag(builder, builder.store(value, builder.bitcast(place, stored.as_pointer())), name)


def _field(builder: Any, owner: _Pointer, pointer: Any, name: str) -> tuple[Any, FieldKind, str]:
    """The address of a field, its kind, and its name for `_tag`. The fields of a variant share one name."""
    place = builder.gep(pointer, [_WORD(getattr(owner.struct, name).offset)], inbounds=True)
    shared = issubclass(owner.struct, Variant)
    return place, FIELD_KINDS[owner.struct][name], owner.name if shared else f"{owner.name}.{name}"


def _element(builder: Any, row: _Row, pointer: Any, index: Any) -> tuple[Any, FieldKind, str]:
    """The address of an element of a row, its kind, and its name for `_tag`."""
    offset = builder.mul(index, _WORD(ctypes.sizeof(row.kind.ctype)))
    return builder.gep(pointer, [offset], inbounds=True), row.kind, row.name


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Pointer

    def generic_resolve(self, owner: _Pointer, name: str) -> Any:
        return _type_of(FIELD_KINDS[owner.struct][name]) if name in FIELD_KINDS[owner.struct] else None


@lower_getattr_generic(_Pointer)
def _get_field(context: Any, builder: Any, owner: _Pointer, pointer: Any, name: str) -> Any:
    return _load(builder, *_field(builder, owner, pointer, name))


@lower_setattr_generic(_Pointer)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    owner, given = signature.args
    place, kind, tag = _field(builder, owner, args[0], name)
    _store(builder, place, kind, tag, context.cast(builder, args[1], given, _type_of(kind)))


@lower_constant(_Pointer)
@lower_cast(_Pointer, _Pointer)
def _null(*_: Any) -> Any:
    return _BYTES(None)


@lower_builtin(operator.is_, _Pointer, _Pointer)
def _same(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.icmp_unsigned("==", *args)


@lower_builtin(operator.getitem, _Row, types.int64)
def _get_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _load(builder, *_element(builder, signature.args[0], *args))


@lower_builtin(operator.setitem, _Row, types.int64, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, args: Any) -> None:
    _store(builder, *_element(builder, signature.args[0], args[0], args[1]), args[2])


def _declare(function: Any, signature: Callable[..., Any], ours: Any = _Pointer | _Row) -> None:
    """Tell numba the `signature` of `function`, where its first argument has one of `ours` as its type."""

    class Template(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            return signature(*args) if all(isinstance(first, ours) for first in args[:1]) else None

    infer_global(function)(Template)


# Calling a numba type makes a signature: `result(*parameters)`.
_declare(operator.getitem, lambda row, _: _type_of(row.kind)(row, types.int64))
_declare(operator.setitem, lambda row, *_: types.none(row, types.int64, _type_of(row.kind)))
_declare(bool, types.boolean)
_declare(operator.not_, types.boolean)
_declare(lowest_bit, lambda _: types.int64(types.int64), types.Integer)
_declare(float_bits, lambda _: types.int64(types.float64), types.Float)
_declare(truncate, lambda _: types.int64(types.float64), types.Float)
_declare(float_spacing, lambda _: types.float64(types.float64), types.Float)
_declare(choose_without_branch, lambda _, one, __: one(types.boolean, one, one), types.Boolean)


@lower_builtin(bool, _Pointer)
@lower_builtin(bool, _Row)
def _is_not_null(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return cgutils.is_not_null(builder, args[0])


@lower_builtin(operator.not_, _Pointer)
@lower_builtin(operator.not_, _Row)
def _is_null(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return cgutils.is_null(builder, args[0])


@lower_builtin(lowest_bit, types.int64)
def _lowest_bit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.cttz(args[0], cgutils.false_bit)


@lower_builtin(float_bits, types.float64)
def _ordinal(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(args[0], _WORD)


@lower_builtin(truncate, types.float64)
def _truncate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.fptosi(args[0], _WORD)


@lower_builtin(float_spacing, types.float64)
def _spacing(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    bits = builder.and_(builder.bitcast(args[0], _WORD), _WORD(2**63 - 1))  # -0.0 has a sign to drop
    following = builder.add(bits, _WORD(1))
    return builder.fsub(builder.bitcast(following, args[0].type), builder.bitcast(bits, args[0].type))


@lower_builtin(choose_without_branch, types.boolean, types.Any, types.Any)
def _choose(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    choice = builder.select(*args)
    choice.set_metadata("unpredictable", builder.module.add_metadata([]))
    return choice


@cache
def _signature(function: Any) -> Any:
    """numba's signature of `function`, from its annotations. This also lets compiled code call it."""
    simple = {bool: types.boolean, type(None): types.none}
    hints = get_type_hints(function, include_extras=True).values()
    numba_types = [simple[hint] if hint in simple else _type_of(kind_of(hint)) for hint in hints]
    *parameters, result = numba_types  # the return annotation comes last
    _declare(function, lambda *_: result(*parameters), types.Type)

    @lower_builtin(function, *parameters)
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.call_internal(builder, _translated(function).fndesc, signature, args)

    return result(*parameters)


@cache
def _translated(function: Any, is_entry: bool = False) -> Any:
    """`function` as LLVM's IR.

    numba's decorators would make machine code of every part, which takes most of their time, and would heed
    settings such as NUMBA_DEBUGINFO, with which the whole cannot be built.
    """
    flags, signature = compiler.Flags(), _signature(function)
    flags.no_compile = True
    flags.no_cpython_wrapper = True
    flags.no_cfunc_wrapper = not is_entry
    flags.error_model = "numpy"  # a division by zero does not raise
    flags.forceinline = not hasattr(function, "inline_optional")
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(*contexts, function, signature.args, signature.return_type, flags, {})


def object_code(functions: Sequence[Any], symbol: str, machine: Any, plain: bool) -> bytes:
    """The first of `functions`, which calls the rest, as the C function `symbol`. It runs without numba."""
    for function in functions:
        _signature(function)
    entry = _translated(functions[0], is_entry=True)
    module = llvm.parse_assembly(entry.library.get_llvm_str())
    for function in functions[1:]:
        module.link_in(llvm.parse_assembly(_translated(function).library.get_llvm_str()))
    for function in functions:
        if hasattr(function, "cold"):
            translated = module.get_function(_translated(function).fndesc.mangled_name)
            translated.add_function_attribute("cold")
            translated.add_function_attribute("noinline")
    constants = f"@plain = constant i1 {plain:d} @blank = constant {_BLANK} zeroinitializer"
    module.link_in(llvm.parse_assembly(constants))
    # Only the entry is exported, so the optimiser may inline or drop everything else.
    for value in (*module.functions, *module.global_variables):
        if value.name == entry.fndesc.llvm_cfunc_wrapper_name:
            value.name = symbol
        elif not value.is_declaration:
            value.linkage = "internal"
    # With every function in one module, the optimiser sees that none can raise, and drops numba's calls into
    # Python for exceptions.
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = tuning.loop_unrolling = False  # no loop here gains by them
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    outside = [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]
    if outside:
        raise RuntimeError(f"compiled code must stand alone, but it calls {', '.join(outside)}")
    code: bytes = machine.emit_object(module)
    return code
