"""Draws a progress bar on standard error while a command runs in a terminal.

Any long task can report its progress, without knowing whether anybody is watching:

    with progress_bar("replications", total=100) as report:
        for done in range(100):
            report(done)

The bar is drawn only inside `showing_progress`, which the command line enters. Otherwise `report` does
nothing, so a Python program that uses the library sees no bars.
"""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

ReportProgress = Callable[..., None]  # called as `report(done)`, or `report(done, total)` with a new total

DELAY_SECONDS = 0.5  # a command that is over sooner shows no bar
HINT_SECONDS = 3.0  # a command that is over sooner does not print the text given to `hint_if_slow`
_REDRAW_SECONDS = 0.1


class _Terminal:
    """The state that all the bars of one command share. Times are readings of `time.monotonic`."""

    def __init__(self) -> None:
        self.owner_pid = os.getpid()  # a forked worker inherits this object, but must not draw
        self.has_bar = False  # whether a `progress_bar` block is open
        self.next_draw_time = time.monotonic() + DELAY_SECONDS
        self.hint: str | None = None
        self.hint_time = time.monotonic() + HINT_SECONDS


_terminal: _Terminal | None = None  # this is None when no bars are to be drawn


@contextmanager
def showing_progress() -> Iterator[None]:
    """Let `progress_bar` draw within this block, if standard error is a terminal."""
    global _terminal
    _terminal = _Terminal() if sys.stderr is not None and sys.stderr.isatty() else None
    try:
        yield
    finally:
        _terminal = None


def hint_if_slow(hint: str) -> None:
    """Have `hint` printed once above the bar, if the command turns out to take long."""
    if _terminal is not None:
        _terminal.hint = hint


@contextmanager
def progress_bar(unit: str, total: float | None = None) -> Iterator[ReportProgress]:
    """Yield a function that reports how many `unit`s are done. The bar is erased when the block ends.

    If blocks are nested, only the outermost draws. So a single run shows its own progress, but a run that is
    one of many replications leaves the terminal to their bar.
    """
    terminal = _terminal
    if terminal is None or terminal.has_bar or terminal.owner_pid != os.getpid():
        yield lambda done, total=None: None
        return
    bar = _Bar(terminal, unit, total)
    terminal.has_bar = True
    try:
        yield bar.report
    finally:
        terminal.has_bar = False
        bar.erase()


class _Bar:
    def __init__(self, terminal: _Terminal, unit: str, total: float | None):
        self._terminal = terminal
        self._unit = unit
        self._total = total  # this is None while the total is unknown
        self._display: Any = None  # it is made at the first drawing, since importing Rich takes time

    def report(self, done: float, total: float | None = None) -> None:
        """Note the amount done and any new estimate of the total, and redraw the bar if that is due."""
        if total:
            self._total = total
        terminal = self._terminal
        if time.monotonic() >= terminal.next_draw_time and terminal.owner_pid == os.getpid():
            terminal.next_draw_time = time.monotonic() + _REDRAW_SECONDS
            self._draw(done)

    def _draw(self, done: float) -> None:
        if self._display is None:
            self._display = _new_display()
        display = self._display
        amount = f"{done:,.0f}/{self._total:,.0f}" if self._total else f"{done:,.0f}"
        description = f"{amount} {self._unit}"
        display.update(display.task_ids[0], completed=done, total=self._total, description=description)
        display.start()  # this does nothing after the first time
        terminal = self._terminal
        if terminal.hint and time.monotonic() >= terminal.hint_time:
            display.console.print(terminal.hint, markup=False, highlight=False, soft_wrap=True)
            terminal.hint_time = math.inf  # never again
        display.refresh()

    def erase(self) -> None:
        if self._display is not None:
            self._display.stop()


def _new_display() -> Any:
    """Return a Rich progress display with one bar."""
    from rich import progress
    from rich.console import Console

    display = progress.Progress(
        progress.BarColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.TimeRemainingColumn(),
        console=Console(file=sys.stderr),
        auto_refresh=False,  # refreshing would need a thread, and forking workers is unsafe beside one
        transient=True,
        redirect_stdout=False,
    )
    display.add_task("", total=None)
    return display
