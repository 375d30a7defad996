"""When a function is interpreted, and when it becomes machine code."""

import os
import subprocess
import sys

import pytest

from worldviews.jit import loading
from worldviews.jit.structs import Array, Inline, Struct, Tables, lay_out
from worldviews.jit.tiering import Tiered


class Counter(Struct):
    count: int


class Counters(Struct):
    rows: Array[Inline[Counter]]
    chosen: int


lay_out(Counter, Counters)


def count_chosen(counters: Counters) -> int:
    counters.rows[counters.chosen].count += 1
    return counters.rows[counters.chosen].count


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Acts as a new process would. Gives whether machine code is in use after each amount of work."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    def start(*amounts):
        monkeypatch.setattr(loading, "_loaded", {})
        tiered, tables = Tiered(count_chosen, "a test", load_after=10, compile_after=100), Tables(Counters())
        tables.allocate("rows", 1)
        compiled = []
        for calls, work in enumerate(amounts, 1):
            tiered.expect(work)
            assert tiered(tables, {}) == calls
            tables.extend("rows", 1000)
            compiled.append(tiered.is_compiled)
        return compiled

    return start


def test_it_compiles_after_much_work_and_loads_after_a_little(start, capsys):
    pytest.importorskip("numba")
    assert start(5, 5, 89, 1, 1) == [False, False, False, True, True]
    assert start(5, 5, 1) == [False, True, True]
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("missing", ["numba", "llvmlite.binding", "worldviews.jit.lowering"])
def test_it_stays_interpreted_where_numba_is_missing_or_cannot_load(start, monkeypatch, missing):
    monkeypatch.setitem(sys.modules, missing, None)
    monkeypatch.delattr("llvmlite.binding", raising=False)
    assert start(10, 100, 1000) == [False, False, False]


@pytest.mark.parametrize("position", [-1, 1])
def test_the_interpreter_refuses_a_row_outside_its_table(position):
    tables = Tables(Counters(chosen=position))
    tables.allocate("rows", 1)
    with pytest.raises(ValueError, match=r"offset|too small"):
        Tiered(count_chosen, "a test", 10, 100)(tables, {})


def test_the_first_command_of_the_readme_waits_for_no_compiler(tmp_path):
    command = ["compare", "tandem-breakdowns"]
    code = f"import sys, worldviews.cli as c\ntry: c.main({command})\nfinally: print(*sys.modules)"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True
    )
    assert {"numba", "llvmlite"}.isdisjoint(done.stdout.split())
