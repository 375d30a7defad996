"""Compiles functions over the structs of `jit.structs` into object code that runs without numba.

`jit.loading` calls `object_code` when its cache lacks a function. Nothing else imports this module, so numba,
which is slow to import, is loaded only for a compile.

numba compiles a function in two stages:

1. *Typing* works out the numba type of every expression. It must be told, for example, that `job.time` is a
   float64 if `job` points at a `Job`.
2. *Lowering* translates each typed expression into LLVM's intermediate representation (IR), a portable
   assembly language. It must be told that `job.time` is a load of 8 bytes from `job` plus the field's offset.

numba knows nothing of our structs, so most of this file registers callbacks for those two stages. Only numba
calls them, while it compiles. A lowering callback does not compute a result. It appends instructions to the
function being compiled, and returns the IR value that stands for their result. Its parameters are:

- `context`: numba's code generator;
- `builder`: llvmlite's `IRBuilder`, whose methods (`load`, `add`, `select`...) each emit one instruction;
- `signature`: the numba types of the operands, as `signature.args`, and of the result;
- `args`: the IR values of the operands.

A `FieldKind` says what a field holds. Its `form` is "number", "pointer", "array", or "inline" for a struct
that lies within another. Its `of` is the number's C type, the struct's class, or the kind of the array's
elements. An array field is a pointer, unless it has a `length`, in which case it too lies within the struct.

A field is *rare* if only a rarely used feature needs it. A function can be compiled in a full version and in
a *plain* one. In the plain version, rare fields read as zero and are never written, so the optimiser removes
all the code that depends on them.
"""

import ctypes
import operator
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any, NamedTuple, get_type_hints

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

# These are types of the IR. Calling one makes a constant of that type: `_INT64(8)` is 8, and `None` gives 0.
_BYTE_POINTER = ir.IntType(8).as_pointer()
_INT64 = ir.IntType(64)
# In plain code, every rare inline struct reads as the same block of zeros. Its 64 bytes must be enough for
# the largest such struct.
_ZERO_BLOCK = ir.ArrayType(_INT64, 8)


# From Python functions to object code


def object_code(functions: Sequence[Any], symbol: str, machine: Any, plain: bool) -> bytes:
    """Compile `functions` into an object file that exports the first of them as the C function `symbol`.

    The others are all the functions that the first calls, at any depth. `machine` is LLVM's description of
    the processor, and `plain` asks for the plain version.
    """
    for function in functions:
        _register(function)
    entry = _translate(functions[0], is_entry=True)
    module = llvm.parse_assembly(entry.library.get_llvm_str())
    for function in functions[1:]:
        module.link_in(llvm.parse_assembly(_translate(function).library.get_llvm_str()))
    _mark_cold_functions(module, functions)
    _define_constants(module, plain)
    _export_only(module, entry.fndesc.llvm_cfunc_wrapper_name, symbol)
    _optimise(module, machine)
    _check_stands_alone(module)
    code: bytes = machine.emit_object(module)
    return code


@cache
def _register(function: Any) -> Any:
    """Let compiled code call `function`. Return its numba signature, which comes from its annotations."""
    simple = {bool: types.boolean, type(None): types.none}
    hints = get_type_hints(function, include_extras=True).values()
    numba_types = [simple[hint] if hint in simple else _numba_type(kind_of(hint)) for hint in hints]
    *parameters, result = numba_types  # the return annotation comes last
    function_signature = result(*parameters)  # calling a numba type makes a signature with that result
    _declare_typing(function, types.Type, lambda *_: function_signature)  # `types.Type` matches every call

    @lower_builtin(function, *parameters)
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.call_internal(builder, _translate(function).fndesc, signature, args)

    return function_signature


@cache
def _translate(function: Any, is_entry: bool = False) -> Any:
    """Run numba's typing and lowering on `function`.

    The result has the function's IR in `library`, and its names within that IR in `fndesc`. `is_entry` is
    true for the one function that is called from outside the compiled code.

    numba's usual decorators are avoided for two reasons. They would make machine code of every function
    separately, which takes most of their time. They would also obey settings such as NUMBA_DEBUGINFO, with
    which the linked module cannot be built.
    """
    flags, signature = compiler.Flags(), _register(function)
    flags.no_compile = True  # stop at the IR
    flags.no_cpython_wrapper = True
    flags.no_cfunc_wrapper = not is_entry  # this wrapper gives a function C's calling convention
    flags.error_model = "numpy"  # a division by zero does not raise
    flags.forceinline = not hasattr(function, "inline_optional")  # a decorator sets that attribute
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(*contexts, function, signature.args, signature.return_type, flags, {})


def _mark_cold_functions(module: Any, functions: Sequence[Any]) -> None:
    """Tell LLVM that the functions with the decorator `cold` are rarely called, and are not to be inlined."""
    for function in functions:
        if hasattr(function, "cold"):
            translated = module.get_function(_translate(function).fndesc.mangled_name)
            translated.add_function_attribute("cold")
            translated.add_function_attribute("noinline")


def _define_constants(module: Any, plain: bool) -> None:
    """Define the two global constants that the IR uses for rare fields: `plain`, and a block of `zeros`.

    Until here the IR only names them, so that one translation serves for both versions of a function.
    """
    definitions = f"@plain = constant i1 {plain:d} @zeros = constant {_ZERO_BLOCK} zeroinitializer"
    module.link_in(llvm.parse_assembly(definitions))


def _export_only(module: Any, name: str, symbol: str) -> None:
    """Export the function `name` as `symbol`. Hide all else, so that the optimiser may inline or drop it."""
    for value in (*module.functions, *module.global_variables):
        if value.name == name:
            value.name = symbol
        elif not value.is_declaration:
            value.linkage = "internal"


def _optimise(module: Any, machine: Any) -> None:
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = tuning.loop_unrolling = False  # none of our loops gains by them
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)


def _check_stands_alone(module: Any) -> None:
    """Raise if the optimised code calls a function that it does not contain, other than LLVM's built-ins.

    numba emits calls into Python to report exceptions. With all our functions in one module, the optimiser
    sees that none can raise and drops those calls, so one that is left shows a mistake in a function.
    """
    outside = [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]
    if outside:
        raise RuntimeError(f"compiled code must stand alone, but it calls {', '.join(outside)}")


# Two new numba types


class _PointerType(types.Type):
    """The type of a pointer to an instance of the class `struct`."""

    def __init__(self, struct: type):
        self.struct = struct
        super().__init__(f"{struct.__name__}_{id(struct)}")  # numba tells types apart by their names

    def unify(self, context: Any, other: Any) -> Any:
        """Return the type of a variable that is given both this type and `other`, or `None` to refuse."""
        return self if other == _NULL_TYPE else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        """Accept `NULL`, and no other type, where this type of pointer is expected."""
        return Conversion.safe if other == _NULL_TYPE else None


class _ArrayType(types.Type):
    """The type of a pointer to the first element of an array. `element` says what the elements are."""

    def __init__(self, element: FieldKind):
        self.element = element
        size = ctypes.sizeof(element.ctype)
        super().__init__(f"Array[{element.form} {_numba_type(element)} of {size} bytes]")


# Compiled code writes `NULL` for a pointer to nothing. If it wrote `None`, numba would make the pointer
# optional, and would add to each use of it a test that raises an exception.
_NULL_TYPE = _PointerType(Null)
typeof_impl.register(Null)(lambda *_: _NULL_TYPE)  # gives the Python object `NULL` this type
# A *model* says how values of a numba type are held in the IR. An opaque one is a pointer to bytes.
register_model(_PointerType)(models.OpaqueModel)
register_model(_ArrayType)(models.OpaqueModel)


def _numba_type(kind: FieldKind) -> Any:
    """The type of a field's value once it has been read. An integer of any width is read as an int64."""
    if kind.form == "number":
        return types.float64 if kind.of is ctypes.c_double else types.int64
    return _ArrayType(kind.of) if kind.form == "array" else _PointerType(kind.of)


# Typing


@infer_getattr
class _FieldTyping(AttributeTemplate):
    """Gives numba the type of `pointer.name`, or `None` if the struct has no such field."""

    key = _PointerType  # the type whose attributes this class answers for

    def generic_resolve(self, pointer_type: _PointerType, name: str) -> Any:
        fields = FIELD_KINDS[pointer_type.struct]
        return _numba_type(fields[name]) if name in fields else None


def _declare_typing(function: Any, first_type: Any, signature_for: Callable[..., Any]) -> None:
    """Tell numba how to type those calls of `function` whose first argument is of the class `first_type`.

    `signature_for` is given the types of a call's arguments, and returns the signature to use, which is
    written `result_type(*parameter_types)`. numba converts the arguments to those parameter types.
    """

    class Template(AbstractTemplate):
        def generic(self, args: Any, keywords: Any) -> Any:
            applies = not args or isinstance(args[0], first_type)
            return signature_for(*args) if applies else None

    infer_global(function)(Template)


def _get_item_signature(array: _ArrayType, index: Any) -> Any:
    return _numba_type(array.element)(array, types.int64)


def _set_item_signature(array: _ArrayType, index: Any, value: Any) -> Any:
    return types.none(array, types.int64, _numba_type(array.element))


def _choice_signature(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Both alternatives, and the result, have the type of the first alternative."""
    return if_true(types.boolean, if_true, if_true)


_declare_typing(operator.getitem, _ArrayType, _get_item_signature)
_declare_typing(operator.setitem, _ArrayType, _set_item_signature)
_declare_typing(bool, _PointerType | _ArrayType, lambda pointer: types.boolean(pointer))
_declare_typing(operator.not_, _PointerType | _ArrayType, lambda pointer: types.boolean(pointer))
_declare_typing(lowest_bit, types.Integer, lambda _: types.int64(types.int64))
_declare_typing(float_bits, types.Float, lambda _: types.int64(types.float64))
_declare_typing(truncate, types.Float, lambda _: types.int64(types.float64))
_declare_typing(float_spacing, types.Float, lambda _: types.float64(types.float64))
_declare_typing(choose_without_branch, types.Boolean, _choice_signature)


# Lowering reads and writes of memory


class _Location(NamedTuple):
    """A field of a struct, or an element of an array, that is about to be read or written."""

    address: Any  # an IR value
    kind: FieldKind
    # LLVM is told that locations in different alias groups never overlap. It can then keep `job.time` in a
    # register across a write to any other field.
    alias_group: str


def _field(builder: Any, pointer_type: _PointerType, pointer: Any, name: str) -> _Location:
    """Emit the computation of the address of `pointer.name`."""
    struct = pointer_type.struct
    offset = _INT64(getattr(struct, name).offset)
    address = builder.gep(pointer, [offset], inbounds=True)  # `gep` adds an offset to a pointer
    fields_overlap = issubclass(struct, Variant)  # a variant is a C union
    alias_group = pointer_type.name if fields_overlap else f"{pointer_type.name}.{name}"
    return _Location(address, FIELD_KINDS[struct][name], alias_group)


def _element(builder: Any, array_type: _ArrayType, array: Any, index: Any) -> _Location:
    """Emit the computation of the address of `array[index]`."""
    offset = builder.mul(index, _INT64(ctypes.sizeof(array_type.element.ctype)))
    address = builder.gep(array, [offset], inbounds=True)
    return _Location(address, array_type.element, alias_group=array_type.name)


def _load(builder: Any, location: _Location) -> Any:
    """Emit the read of `location`, and return the value read."""
    address, kind, alias_group = location
    if kind.form == "inline" or kind.length:
        # A struct or an array that lies within its holder is not copied. Its value is its address.
        if not kind.rare:
            return address
        zeros = builder.bitcast(_global_constant(builder, "zeros", _ZERO_BLOCK), _BYTE_POINTER)
        return builder.select(_is_plain(builder), zeros, address)
    stored_type = _stored_type(kind)
    # `bitcast` changes the type of a value, here that of the pointer, and leaves its bits as they are.
    value = builder.load(builder.bitcast(address, stored_type.as_pointer()))
    _set_alias_group(builder, value, alias_group)
    if kind.rare:
        zero = stored_type(None)
        value = builder.select(_is_plain(builder), zero, value)
    if isinstance(stored_type, ir.IntType):
        return builder.sext(value, _INT64)  # widens it, and keeps its sign
    return value


def _store(builder: Any, location: _Location, value: Any) -> None:
    """Emit the write of `value` to `location`."""
    address, kind, alias_group = location
    if kind.form == "inline":
        raise TypeError(f"{alias_group} is an inline struct; assign its fields one by one")
    stored_type = _stored_type(kind)
    if isinstance(stored_type, ir.IntType):
        value = builder.trunc(value, stored_type)
    # The instructions that are emitted within an `if_then` block run only if its condition holds.
    skip_if_rare_and_plain = builder.if_then(builder.not_(_is_plain(builder))) if kind.rare else nullcontext()
    with skip_if_rare_and_plain:
        write = builder.store(value, builder.bitcast(address, stored_type.as_pointer()))
        _set_alias_group(builder, write, alias_group)


def _stored_type(kind: FieldKind) -> Any:
    """The IR type that a number or a pointer has in memory."""
    if kind.form != "number":
        return _BYTE_POINTER
    return ir.DoubleType() if kind.of is ctypes.c_double else ir.IntType(8 * ctypes.sizeof(kind.of))


def _set_alias_group(builder: Any, instruction: Any, alias_group: str) -> None:
    """Label a load or a store with its group, as a type of LLVM's type-based alias analysis (TBAA)."""
    add_metadata = builder.module.add_metadata
    root = add_metadata(["worldviews"])
    group = add_metadata([alias_group, root, _INT64(0)])  # the format is: name, parent, offset
    label = add_metadata([group, group, _INT64(0)])  # the format is: enclosing type, accessed type, offset
    instruction.set_metadata("tbaa", label)


def _is_plain(builder: Any) -> Any:
    """Emit the read of the constant that tells whether this is the plain version."""
    return builder.load(_global_constant(builder, "plain", ir.IntType(1)))


def _global_constant(builder: Any, name: str, ir_type: Any) -> Any:
    """The address of a constant that `_define_constants` will define. It is declared at its first use."""
    return builder.module.globals.get(name) or ir.GlobalVariable(builder.module, ir_type, name)


@lower_getattr_generic(_PointerType)
def _get_field(context: Any, builder: Any, pointer_type: _PointerType, pointer: Any, name: str) -> Any:
    return _load(builder, _field(builder, pointer_type, pointer, name))


@lower_setattr_generic(_PointerType)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    pointer_type, value_type = signature.args
    pointer, value = args
    field = _field(builder, pointer_type, pointer, name)
    converted = context.cast(builder, value, value_type, _numba_type(field.kind))
    _store(builder, field, converted)


@lower_builtin(operator.getitem, _ArrayType, types.int64)
def _get_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array, index = args
    return _load(builder, _element(builder, signature.args[0], array, index))


@lower_builtin(operator.setitem, _ArrayType, types.int64, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, args: Any) -> None:
    array, index, value = args
    _store(builder, _element(builder, signature.args[0], array, index), value)


# Lowering `NULL`, `a is b`, `if pointer` and `not pointer`


@lower_constant(_PointerType)
@lower_cast(_PointerType, _PointerType)
def _null(*_: Any) -> Any:
    """`NULL` is the only constant pointer, and the only pointer that may be converted to another type."""
    return _BYTE_POINTER(None)


@lower_builtin(operator.is_, _PointerType, _PointerType)
def _is_same(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.icmp_unsigned("==", *args)


@lower_builtin(bool, _PointerType)
@lower_builtin(bool, _ArrayType)
def _is_not_null(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return cgutils.is_not_null(builder, args[0])


@lower_builtin(operator.not_, _PointerType)
@lower_builtin(operator.not_, _ArrayType)
def _is_null(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return cgutils.is_null(builder, args[0])


# Lowering the small helpers of `jit.structs`, whose Python bodies only the interpreter uses


@lower_builtin(lowest_bit, types.int64)
def _lowest_bit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The position of the lowest set bit is the count of trailing zeros, which LLVM calls `cttz`."""
    return builder.cttz(args[0], cgutils.false_bit)  # a true flag would leave the result for 0 undefined


@lower_builtin(float_bits, types.float64)
def _float_bits(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(args[0], _INT64)


@lower_builtin(truncate, types.float64)
def _truncate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.fptosi(args[0], _INT64)  # "floating point to signed integer"


@lower_builtin(float_spacing, types.float64)
def _float_spacing(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The gap from a float of 0 or more to the next float, whose bits are those of the first plus 1."""
    all_but_sign = _INT64(2**63 - 1)  # the float may be -0.0, whose sign bit must be cleared
    bits = builder.and_(builder.bitcast(args[0], _INT64), all_but_sign)
    next_bits = builder.add(bits, _INT64(1))
    return builder.fsub(builder.bitcast(next_bits, ir.DoubleType()), builder.bitcast(bits, ir.DoubleType()))


@lower_builtin(choose_without_branch, types.boolean, types.Any, types.Any)
def _choose_without_branch(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    choice = builder.select(*args)
    # Without this hint, LLVM may turn the selection into a branch.
    choice.set_metadata("unpredictable", builder.module.add_metadata([]))
    return choice
