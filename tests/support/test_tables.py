import io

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
