"""Finds a function's machine code in the cache, or compiles it, and makes it callable.

numba's own cache would need numba imported, which takes longer than most compiled runs, and it overlooks a
change in any file but the function's own. This one holds object code, which llvmlite loads alone.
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

_SYMBOL = "worldviews_entry"
_CHECKSUM_SIZE = hashlib.sha256().digest_size
_OPTIMISATION_LEVEL = 3
_INSTALL = "install it (pip install numba), or choose another kernel"

Entry = Callable[[Any], int]
MachineCode = Callable[[int], int]

_lock = threading.Lock()
_loaded: dict[tuple[Entry, bool], MachineCode] = {}
_engines: list[Any] = []  # LLVM frees machine code with its engine, so every engine is kept


def has_numba() -> bool:
    """Whether it is installed. It may still fail to load."""
    try:
        return bool(find_spec("numba") and find_spec("llvmlite"))
    except ImportError:
        return False


def need_numba() -> None:
    if not has_numba():
        raise ModelError(f"the compiled kernel needs numba; {_INSTALL}")


def machine_code(entry: Entry, what: str, *, plain: bool = False, quiet: bool = False) -> MachineCode:
    """`entry` as a C function, to be called with the address of its one argument, a struct.

    `entry` and the functions that it calls are annotated, use only numbers, structs and constants, and
    neither raise nor allocate. Unless it is `quiet`, a compile says on standard error that it is compiling
    `what`. `plain` code is only for structs whose `Rare` fields do not matter.
    """
    with _lock:
        if (entry, plain) not in _loaded:
            need_numba()
            try:
                build = _Build(entry, plain)
                _loaded[entry, plain] = build.link(build.cached() or build.compile(what, quiet))
            except (ImportError, OSError) as error:
                raise ModelError(f"numba cannot be loaded ({error}); {_INSTALL}") from None
        return _loaded[entry, plain]


def cached_machine_code(entry: Entry) -> MachineCode | None:
    """`machine_code`, or `None` if that would take a compile."""
    with _lock:
        if (entry, False) not in _loaded and has_numba() and _may_be_cached(entry):
            build = _Build(entry, plain=False)
            if code := build.cached():
                _loaded[entry, False] = build.link(code)
        return _loaded.get((entry, False))


def _may_be_cached(entry: Entry) -> bool:
    """Whether any file has the function's name. The exact name would take loading LLVM, which is slow."""
    return any(any(folder.glob(f"{entry.__name__}.*.bin")) for folder in _folders())


class _Build:
    """The object code of one function for this Python and this processor."""

    def __init__(self, entry: Any, plain: bool):
        import llvmlite.binding as llvm

        try:
            llvm.check_jit_execution()
        except OSError:
            problem = "the compiled kernel needs executable memory, which this system forbids"
            raise ModelError(f"{problem}; choose another kernel") from None
        self._plain = plain
        self._machine, processor = _this_machine()
        self._functions = _called_from(entry)
        # There is one file for each function, Python and processor, so old code does not pile up.
        place = hashlib.sha256(f"{entry.__module__} {plain} {__file__} {processor}".encode()).hexdigest()[:12]
        self._file = f"{entry.__name__}.{sys.implementation.cache_tag}-{place}.bin"
        struct = next(iter(get_type_hints(entry).values()))  # the type of its one argument
        self._key = _fingerprint(self._functions, struct)

    def cached(self) -> bytes | None:
        return _read(self._file, self._key)

    def compile(self, what: str, quiet: bool) -> bytes:
        from worldviews.jit.lowering import object_code

        if not quiet:
            _say(f"Compiling {what}. This takes some seconds, and the result is kept.")
        code = object_code(self._functions, _SYMBOL, self._machine, self._plain)
        if not _write(self._file, self._key, code) and not quiet:
            _say("It could not be kept; set NUMBA_CACHE_DIR to a folder that can be written.")
        return code

    def link(self, code: bytes) -> MachineCode:
        import llvmlite.binding as llvm

        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), self._machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines.append(engine)
        return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(engine.get_function_address(_SYMBOL))


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _this_machine() -> tuple[Any, str]:
    """LLVM's target for this processor, and a text that differs wherever its code would not run."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple = llvm.get_process_triple()
    cpu = llvm.get_host_cpu_name()
    features = ""
    with suppress(RuntimeError):  # not every platform can list them
        features = llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(triple)
    family = target.name[:3]
    reloc = {"x86": "static", "ppc": "pic"}.get(family, "default")  # the relocation model, as numba picks it
    machine = target.create_target_machine(
        cpu, features, _OPTIMISATION_LEVEL, reloc, codemodel="jitdefault", jit=True
    )
    return machine, f"{triple} {cpu} {features} {llvm.llvm_version_info}"


def _globals_of(function: FunctionType) -> dict[str, Any]:
    """What `function` may read from outside itself, as `NAME` or as `module.NAME` at any depth."""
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


def _called_from(entry: FunctionType) -> list[FunctionType]:
    """`entry`, and then every function that it calls at any depth."""
    functions = [entry]
    for function in functions:  # the list grows as callees are found
        for value in _globals_of(function).values():
            if isinstance(value, FunctionType) and value not in (*INTRINSICS, *functions):
                functions.append(value)
    return functions


def _fingerprint(functions: list[FunctionType], struct: type) -> bytes:
    """A hash of all that shapes the code: this package, functions, the constants they read, and layouts."""
    parts: list[Any] = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    for function in functions:
        used: dict[str, Any] = {}
        for name, value in _globals_of(function).items():
            if value in functions:
                used[name] = functions.index(value)
            elif isinstance(value, int | float | tuple | None):
                used[name] = value
        code = function.__code__
        parts.append(
            (code.co_code, code.co_consts, code.co_names, function.__annotations__, vars(function), used)
        )
    kinds = [FieldKind("pointer", struct)]
    for kind in kinds:  # the list grows as the kinds of fields are found
        inner = [kind.of] if kind.form == "row" else FIELD_KINDS.get(kind.of, {}).values()
        kinds += [other for other in inner if other not in kinds]
        parts.append((kind, FIELD_KINDS.get(kind.of)))
    return hashlib.sha256(repr(parts).encode()).digest()


def _folders() -> Iterator[Path]:
    """Where the cache may be: where numba is told to keep its own, else in the package or with the user."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "worldviews"
        return
    yield Path(__file__).parent / "__pycache__"
    with suppress(RuntimeError):  # a user without a home
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        yield Path(home) / "worldviews"


def _checksum(key: bytes, code: bytes) -> bytes:
    """What a cache file starts with. It does not match if the sources have changed or the file is damaged."""
    return hashlib.sha256(key + code).digest()


def _read(name: str, key: bytes) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            content = (folder / name).read_bytes()
            checksum, code = content[:_CHECKSUM_SIZE], content[_CHECKSUM_SIZE:]
            if checksum == _checksum(key, code):
                return code
    return None


def _write(name: str, key: bytes, code: bytes) -> bool:
    """Keep `code` in the first folder that can be written, and tell whether there was one."""
    for folder in _folders():
        # The file is written under another name and then renamed, so no process reads half of it.
        draft = folder / f"{name}.{os.getpid()}"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_checksum(key, code) + code)
            draft.replace(folder / name)
            return True
        with suppress(OSError):
            draft.unlink()
    return False
