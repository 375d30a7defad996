import io
import sys

import pytest

from worldviews.cli import main
from worldviews.support import progress
from worldviews.support.progress import progress_bar, showing_progress


@pytest.fixture
def terminal(monkeypatch):
    def attach(is_terminal=True):
        stderr = io.StringIO()
        stderr.isatty = lambda: is_terminal
        monkeypatch.setattr(sys, "stderr", stderr)
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
        monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0)
        return stderr

    return attach


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_bar_shows_only_on_a_terminal(is_terminal, terminal):
    stderr = terminal(is_terminal)
    with showing_progress(), progress_bar("replications", 8) as report:
        report(3)
    assert "3/8 replications" in stderr.getvalue() if is_terminal else stderr.getvalue() == ""


def test_the_library_draws_nothing(terminal):
    stderr = terminal()
    with progress_bar("replications", 8) as report:
        report(3)
    assert stderr.getvalue() == ""


def test_only_the_outer_bar_draws(terminal):
    stderr = terminal()
    with showing_progress(), progress_bar("replications", 8) as outer, progress_bar("records") as inner:
        inner(5)
        outer(3)
    assert "replications" in stderr.getvalue()
    assert "records" not in stderr.getvalue()


@pytest.mark.parametrize(
    ("options", "seconds", "is_terminal", "hints"),
    [
        ("--replications 3", 0, True, 1),
        ("--batches 2 --kernel process", 0, True, 1),
        ("--replications 3", 60, True, 0),
        ("--replications 3", 0, False, 0),
        ("--replications 3 --native", 0, True, 0),
        ("--replications 3 --kernel compiled", 0, True, 0),
    ],
)
def test_a_long_experiment_tells_of_the_compiled_kernel(
    terminal, monkeypatch, options, seconds, is_terminal, hints
):
    pytest.importorskip("numba")
    stderr = terminal(is_terminal)
    monkeypatch.setattr(progress, "HINT_SECONDS", seconds)
    with pytest.raises(SystemExit):
        main(["run", "mm1", "--until", "2000", *options.split()])
    assert stderr.getvalue().count("--kernel compiled gives the same figures sooner.\n") == hints
