"""Output that is redirected on Windows, where a file or a pipe is in a code page and not in Unicode."""

import io
import sys

import pytest

import worldviews
from worldviews.cli import main
from worldviews.support.tables import Grid, to_text, write_blocks

GRID = Grid(
    "Waits", ["station", "mean", "note"], [["工場", 1.5, "short"], ["b", None, "a rather long note"]], notes=1
)


def test_words_go_left_and_figures_right_whatever_the_script():
    assert to_text(["Above", GRID]).splitlines() == [
        "Above",
        "",
        "Waits",
        "station  mean  note",
        "─────────────────────────────────",
        "工場      1.5  short",
        "b           -  a rather long note",
    ]


def test_a_narrow_terminal_folds_the_widest_column_and_loses_nothing(monkeypatch):
    monkeypatch.setenv("COLUMNS", "24")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("rich.style.Style.render", lambda self, text, **_: text)
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    write_blocks([GRID], terminal)
    assert terminal.getvalue().splitlines()[-2:] == ["b           -  a rather", "               long note"]


@pytest.fixture
def redirected(monkeypatch):
    """Runs a command, and returns the bytes of both its outputs."""

    def invoke(*arguments, encoding="cp1252"):
        output = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(sys, "stdout", output)
            patch.setattr(sys, "stderr", output)
            main([str(argument) for argument in arguments])
        return output.buffer.getvalue()

    return invoke


@pytest.mark.parametrize("encoding", ["cp1252", "cp1251", "cp932", "ascii"])
@pytest.mark.parametrize(
    "command",
    [
        "run mm1 --until 300",
        "run mm1 --until 300 --replications 3",
        "table bank-teller",
        "theory mm1",
        "show tandem-breakdowns",
        "compare bank-teller",
        "models",
    ],
)
def test_every_symbol_of_ours_has_a_stand_in(redirected, command, encoding):
    text = redirected(*command.split(), encoding=encoding).decode(encoding)
    assert text and "error:" not in text and "?" not in text and "\\u" not in text


def test_the_legend_names_the_stand_ins_that_head_the_columns(redirected):
    words = redirected("table", "bank-teller").decode("cp1252").split()
    assert "S sum, * most, A area." in " ".join(words)
    assert {"SW", "AQ"} <= set(words)


def test_a_name_in_another_script_is_escaped_and_its_table_stays_aligned(redirected, tmp_path):
    model = worldviews.Model(sources={"a": {"times": [0], "to": "Σα"}}, stations={"Σα": {"service": 2}})
    model.save(tmp_path / "m.toml")
    lines = redirected("run", tmp_path / "m.toml").decode("cp1252").splitlines()
    row = next(number for number, line in enumerate(lines) if line.startswith("\\u03a3\\u03b1"))
    assert len(lines[row]) == len(lines[row - 1])  # the rule above it


@pytest.mark.parametrize("name", ["Время", "Durée", "時間", "Σ", "a\\б", "\U0001f552"])
def test_the_line_that_fit_prints_loads(redirected, tmp_path, name):
    (tmp_path / "log.csv").write_text(f"id,{name}\n" + "a,2\nb,5\n" * 30, encoding="utf-8")
    line = redirected("fit", tmp_path / "log.csv", "--column", name).splitlines()[-1]
    (tmp_path / "m.toml").write_bytes(b"[sources.a]\nto = 'x'\n[stations.x]\n" + line)
    assert worldviews.load(tmp_path / "m.toml").stations["x"].service.values == (2, 5) * 30


def test_a_bundled_program_is_written_as_python_reads_it(redirected):
    assert "a·y(k)" in redirected("models", "difference_equation.py").decode("utf-8")
