"""The cache of machine code, tried on a small function that calls into another module."""

import importlib
import sys

import pytest

from worldviews import ModelError
from worldviews.jit import loading
from worldviews.jit.structs import address

pytest.importorskip("numba")

SOURCES = {
    "cached_box": """
from worldviews.jit.structs import Struct, lay_out
class Box(Struct):
    value: int
lay_out(Box)
FACTOR = 2
OFFSET = 1
def scaled(box: Box) -> int:
    return box.value * FACTOR
""",
    "cached_entry": """
import cached_box
def entry(box: cached_box.Box) -> int:
    return cached_box.scaled(box) + cached_box.OFFSET
""",
}


@pytest.fixture
def start(tmp_path, monkeypatch, capsys):
    """Acts as a new process would, after an edit. Gives the result for 10, and what went to stderr."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def start(old="", new=""):
        for name, source in SOURCES.items():
            (tmp_path / f"{name}.py").write_text(source.replace(old, new))
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        module = importlib.import_module("cached_entry")
        box = module.cached_box.Box(value=10)
        return loading.machine_code(module.entry, "a test")(address(box)), capsys.readouterr().err

    return start


def test_only_the_first_start_compiles_and_says_so(start):
    result, said = start()
    assert result == 21 and said.startswith("Compiling a test.")
    assert start() == (21, "")


@pytest.mark.parametrize(
    ("old", "new", "result"),
    [
        ("FACTOR = 2", "FACTOR = 3", 31),
        ("OFFSET = 1", "OFFSET = 5", 25),
        ("value * F", "value - F", 9),
        ("    value:", "    pad: int\n    value:", 21),
    ],
    ids=["constant", "module.NAME", "function", "layout"],
)
def test_a_change_in_another_module_is_compiled(start, tmp_path, old, new, result):
    start()
    assert start(old, new)[0] == result
    assert len(list(tmp_path.glob("cache/*/*"))) == 1


def test_a_damaged_file_is_replaced(start, tmp_path):
    start()
    (file,) = tmp_path.glob("cache/*/*")
    file.write_bytes(file.read_bytes()[:-100])
    result, said = start()
    assert result == 21 and "Compiling" in said
    assert start() == (21, "")


def test_a_read_only_install_keeps_its_code_with_the_user_or_does_without(start, tmp_path, monkeypatch):
    # Permissions would not stop root, so a file stands where the folder would be.
    (tmp_path / "package").mkdir()
    (tmp_path / "package" / "__pycache__").touch()
    monkeypatch.setattr(loading, "__file__", str(tmp_path / "package" / "loading.py"))
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    start()
    assert start() == (21, "") and list(tmp_path.glob("home/worldviews/*"))

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "package" / "__pycache__"))
    result, said = start()
    assert result == 21 and "set NUMBA_CACHE_DIR" in said


@pytest.mark.parametrize("setting", ["DISABLE_JIT", "DEBUGINFO_DEFAULT", "BOUNDSCHECK"])
def test_it_compiles_whatever_numba_is_told(start, monkeypatch, setting):
    monkeypatch.setattr(f"numba.config.{setting}", 1)
    assert start()[0] == 21


def test_a_system_that_forbids_executable_memory_gets_an_error(start, monkeypatch):
    def forbid():
        raise PermissionError(13, "cannot allocate executable memory")

    monkeypatch.setattr("llvmlite.binding.check_jit_execution", forbid)
    with pytest.raises(ModelError, match=r"needs executable memory.*choose another kernel"):
        start()
