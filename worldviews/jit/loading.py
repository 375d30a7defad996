"""Gets a function's machine code from a cache on disk, or else compiles it, and makes it callable.

Begin with `machine_code`. A cache file holds a checksum followed by object code. The checksum covers a
*fingerprint* of everything that the code was made from, so a file that is out of date is compiled anew.

A function can be compiled in two versions, each with its own file. The *plain* version is quicker than the
full one, because it leaves out the code for rarely used features.

numba has a cache too, but that one needs numba imported, which takes longer than most compiled runs, and it
overlooks a change in any file but the function's own. Our files need only llvmlite, the binding to LLVM.
"""

import ctypes
import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, get_type_hints

from worldviews.errors import ModelError
from worldviews.jit.structs import FIELD_KINDS, INTRINSICS, FieldKind

_SYMBOL = "worldviews_entry"  # the name under which the object code exports its function
_CHECKSUM_SIZE = hashlib.sha256().digest_size
_OPTIMISATION_LEVEL = 3
_INSTALL = "install it (pip install numba), or choose another kernel"

# An *entry* is a function that Python calls into. It takes one struct, and returns an integer.
Entry = Callable[[Any], int]
# The machine code of an entry takes the address of that struct.
MachineCode = Callable[[int], int]

_lock = threading.Lock()
_loaded: dict[tuple[Entry, bool], MachineCode] = {}  # by the entry, and whether it is the plain version
_engines: list[Any] = []  # LLVM frees machine code with the engine that loaded it, so every engine is kept


def has_numba() -> bool:
    """Whether numba is installed. Importing it may still fail."""
    try:
        return bool(find_spec("numba") and find_spec("llvmlite"))
    except ImportError:
        return False


def need_numba() -> None:
    if not has_numba():
        raise ModelError(f"the compiled kernel needs numba; {_INSTALL}")


def machine_code(entry: Entry, description: str, *, plain: bool = False, quiet: bool = False) -> MachineCode:
    """Return the machine code of `entry`, compiling it if necessary, or raise `ModelError`.

    `entry` and the functions that it calls must be annotated, use only numbers, structs and constants, and
    neither raise nor allocate. Unless `quiet` is set, a compile prints "Compiling `description`" on standard
    error.

    `plain` asks for a quicker version, for data that uses no rare feature. In that version, the fields of
    structs that are marked `Rare` always read as zero, so the optimiser drops the code that depends on them.
    """
    with _lock:
        if (entry, plain) not in _loaded:
            need_numba()
            try:
                build = _Build(entry, plain)
                code = build.read_cache() or build.compile(description, quiet)
                _loaded[entry, plain] = build.load(code)
            except (ImportError, OSError) as error:
                raise ModelError(f"numba cannot be loaded ({error}); {_INSTALL}") from None
        return _loaded[entry, plain]


def cached_machine_code(entry: Entry) -> MachineCode | None:
    """Return the full, not the plain, machine code of `entry`, or `None` if that would take a compile."""
    plain = False
    with _lock:
        if (entry, plain) not in _loaded and has_numba() and _may_be_cached(entry):
            build = _Build(entry, plain)
            if code := build.read_cache():
                _loaded[entry, plain] = build.load(code)
        return _loaded.get((entry, plain))


def _may_be_cached(entry: Entry) -> bool:
    """Whether the name of any cache file begins with the name of `entry`.

    This is a quick first test. Working out the whole name needs LLVM, which is slow to import.
    """
    return any(any(folder.glob(f"{entry.__name__}.*.bin")) for folder in _cache_folders())


class _Build:
    """Reads, compiles and loads the object code of one entry for this Python and this processor."""

    def __init__(self, entry: Any, plain: bool):
        import llvmlite.binding as llvm

        try:
            llvm.check_jit_execution()
        except OSError:
            problem = "the compiled kernel needs executable memory, which this system forbids"
            raise ModelError(f"{problem}; choose another kernel") from None
        self._plain = plain
        self._machine, processor = _this_machine()
        self._functions = _entry_and_callees(entry)
        # The fingerprint is left out of the file's name, so that new code replaces old code in the cache.
        # `__file__` keeps two installations of the package apart.
        identity = f"{entry.__module__} {plain} {__file__} {processor}"
        short_hash = hashlib.sha256(identity.encode()).hexdigest()[:12]
        self._file_name = f"{entry.__name__}.{sys.implementation.cache_tag}-{short_hash}.bin"
        argument_struct = next(iter(get_type_hints(entry).values()))
        self._fingerprint = _fingerprint(self._functions, argument_struct)

    def read_cache(self) -> bytes | None:
        return _read_cache_file(self._file_name, self._fingerprint)

    def compile(self, description: str, quiet: bool) -> bytes:
        """Return new object code, and try to store it in the cache."""
        from worldviews.jit.lowering import object_code

        if not quiet:
            _say(f"Compiling {description}. This takes some seconds, and the result is kept.")
        code = object_code(self._functions, _SYMBOL, self._machine, self._plain)
        is_stored = _write_cache_file(self._file_name, self._fingerprint, code)
        if not is_stored and not quiet:
            _say("It could not be kept; set NUMBA_CACHE_DIR to a folder that can be written.")
        return code

    def load(self, code: bytes) -> MachineCode:
        """Put the object `code` into executable memory, and return its function."""
        import llvmlite.binding as llvm

        # An execution engine cannot be made without a module, so it is given an empty one.
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), self._machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines.append(engine)
        c_function_type = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
        return c_function_type(engine.get_function_address(_SYMBOL))


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _this_machine() -> tuple[Any, str]:
    """Return LLVM's target machine for this processor, and a text that identifies the processor and LLVM."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple = llvm.get_process_triple()  # such as "x86_64-unknown-linux-gnu"
    cpu = llvm.get_host_cpu_name()
    features = ""
    with suppress(RuntimeError):  # not every platform can list them
        features = llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(triple)
    family = target.name[:3]  # this is "x86" for both "x86" and "x86-64", and "ppc" for "ppc64le"
    # The relocation model says how code refers to addresses. These are the choices that numba makes.
    relocation = {"x86": "static", "ppc": "pic"}.get(family, "default")
    machine = target.create_target_machine(
        cpu, features, _OPTIMISATION_LEVEL, relocation, codemodel="jitdefault", jit=True
    )
    return machine, f"{triple} {cpu} {features} {llvm.llvm_version_info}"


# What the code is made from


def _entry_and_callees(entry: FunctionType) -> list[FunctionType]:
    """List `entry`, and then every function that it calls at any depth.

    The `INTRINSICS` are left out, since the compiler has its own code for those functions.
    """
    functions = [entry]
    for function in functions:  # the list grows as callees are found
        for value in _globals_used_by(function).values():
            if isinstance(value, FunctionType) and value not in (*INTRINSICS, *functions):
                functions.append(value)
    return functions


def _globals_used_by(function: FunctionType) -> dict[str, Any]:
    """The global values that `function` may read, under keys such as "package.module.NAME".

    A code object lists the names that it uses, but not which belong together: `limits.BATCH` appears as
    "limits" and "BATCH". Every name is therefore looked up in the function's own module, and in each module
    that is found in this way. That may find too much, but never too little.
    """
    names = function.__code__.co_names
    found = {}
    scopes = [function.__globals__]
    for scope in scopes:  # the list grows as modules are found
        for name in names:
            if name not in scope:
                continue
            value = scope[name]
            found[f"{scope['__name__']}.{name}"] = value
            if isinstance(value, ModuleType) and not any(vars(value) is known for known in scopes):
                scopes.append(vars(value))
    return found


def _fingerprint(functions: list[FunctionType], struct: type) -> bytes:
    """Hash all that shapes the machine code: the sources of `jit`, the `functions`, and the data's layout."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    definitions = [_definition(function, functions) for function in functions]
    return hashlib.sha256(repr([sources, definitions, _layouts(struct)]).encode()).digest()


def _definition(function: FunctionType, functions: list[FunctionType]) -> tuple[Any, ...]:
    """The bytecode, annotations and marks of `function`, with the constants and `functions` that it uses."""
    used: dict[str, Any] = {}
    for name, value in _globals_used_by(function).items():
        if value in functions:
            used[name] = functions.index(value)  # its repr has an address, which differs between processes
        elif isinstance(value, int | float | tuple | None):
            used[name] = value
    code = function.__code__
    marks = vars(function)  # decorators such as `cold` mark a function by setting an attribute
    return code.co_code, code.co_consts, code.co_names, function.__annotations__, marks, used


def _layouts(struct: type) -> list[Any]:
    """Every kind of field that can be reached from `struct`, each with its own fields if it is a struct.

    A kind's `of` is the kind of an array's elements, the class of a struct, or the type of a number.
    `FIELD_KINDS` maps the class of each struct to the kinds of its fields, by name.
    """
    kinds = [FieldKind("pointer", struct)]
    for kind in kinds:  # the list grows as the kinds of elements and fields are found
        inner = [kind.of] if kind.form == "array" else FIELD_KINDS.get(kind.of, {}).values()
        kinds += [other for other in inner if other not in kinds]
    return [(kind, FIELD_KINDS.get(kind.of)) for kind in kinds]


# The cache on disk


def _cache_folders() -> Iterator[Path]:
    """Yield the folders to try: one in NUMBA_CACHE_DIR if that is set, else the package's and the user's."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "worldviews"
        return
    yield Path(__file__).parent / "__pycache__"
    with suppress(RuntimeError):  # `Path.home` raises this for a user who has no home folder
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        yield Path(home) / "worldviews"


def _checksum(fingerprint: bytes, code: bytes) -> bytes:
    """What a cache file starts with. It does not match if the sources have changed or the file is damaged."""
    return hashlib.sha256(fingerprint + code).digest()


def _read_cache_file(name: str, fingerprint: bytes) -> bytes | None:
    """Return the object code in the file `name`, or `None` if no folder has a sound and current copy."""
    for folder in _cache_folders():
        with suppress(OSError):
            content = (folder / name).read_bytes()
            checksum, code = content[:_CHECKSUM_SIZE], content[_CHECKSUM_SIZE:]
            if checksum == _checksum(fingerprint, code):
                return code
    return None


def _write_cache_file(name: str, fingerprint: bytes, code: bytes) -> bool:
    """Store `code` in the first folder that can be written. Return whether there was such a folder."""
    for folder in _cache_folders():
        # The file is written under another name and then renamed, so no process reads half of it.
        draft = folder / f"{name}.{os.getpid()}"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_checksum(fingerprint, code) + code)
            draft.replace(folder / name)
            return True
        with suppress(OSError):
            draft.unlink()
    return False
